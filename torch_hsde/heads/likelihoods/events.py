"""Deconvolved calcium events, or any non-negative values: `z / size` is taken for a count of spikes.

That is the quasi-Poisson likelihood (Wedderburn 1974), `log p = (z log(mean) - mean) / size + constant`, whose variance
is `size * mean`. It needs no whole numbers, and nothing depends on a cell's units.
"""

from typing import Any

import torch
from torch import Tensor

from torch_hsde.heads.channels import channel_moments, channel_range
from torch_hsde.heads.likelihoods.counts import Counts
from torch_hsde.heads.likelihoods.poisson import PoissonFormulas
from torch_hsde.heads.likelihoods.scaled import ScaledFormulas

_MOST_SPIKES = 100.0  # in a bin, on average; a nearly constant channel would otherwise claim endless precision
_ROUNDING_ERROR = 1e-6  # of the largest event; a deconvolution may leave its zeros so far from 0


class Events(Counts):
    """See `EventsHead`."""

    takes_counts = False
    size: Tensor

    def __init__(self, num_channels: int) -> None:
        super().__init__("softplus")
        self.register_buffer("size", torch.ones(num_channels))

    @property
    def divisor(self) -> Tensor:
        """A cell without any event in training has no units. Its size is 0, and its later values count for nothing."""
        return torch.where(self.size > 0, self.size, torch.inf)

    def formulas(self, head: Any, readout: Any, dtype: torch.dtype) -> ScaledFormulas:
        counts = PoissonFormulas(readout, False, self.knee.to(dtype) * self.dt, None)
        return ScaledFormulas(readout, counts, self.size.to(dtype), self.divisor.to(dtype))

    def mean(self, predictor: Tensor) -> Tensor:
        return self.size.to(predictor.dtype) * super().mean(predictor)

    def log_prob(self, z: Tensor, predictor: Tensor) -> Tensor:
        counts, expected = z / self.divisor, super().mean(predictor)
        return counts * expected.log() - expected - torch.lgamma(counts + 1)

    def log_likelihood(self, z: Tensor, predictor: Tensor, fill_values: Tensor | None) -> Tensor:
        return (self.log_prob(z.nan_to_num()[:, None].to(predictor.dtype), predictor) * ~z.isnan()[:, None]).sum(-1)

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return self.size.to(predictor.dtype) * torch.poisson(super().mean(predictor), generator)

    def check(self, z: Tensor) -> None:
        lowest, highest = channel_range(z).nan_to_num()
        if lowest.min() < -_ROUNDING_ERROR * highest.maximum(self.size).max():
            raise ValueError(
                "The events head needs values of 0 or more, but the data are negative. For fluorescence or dF/F, read "
                "them with deconvolve=True; for other signals, use the Gaussian head."
            )

    def spike_size(self) -> Tensor:
        return self.divisor

    def limits(self, z: Tensor) -> None:  # type: ignore[override]
        """None before the sizes are known; see `EventsHead.calibrate`."""

    def scales(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Neighbouring bins share their rate, so half their squared difference is the noise: `size * mean`."""
        (mean, deviation), steps = channel_moments(z), channel_moments(z.diff(dim=0))[1] if len(z) > 1 else 0 * z[0]
        size = (torch.where(steps > 0, 0.5 * steps.square(), deviation.square()) / mean).maximum(mean / _MOST_SPIKES)
        self.size.copy_(torch.where(mean > 0, size, 0.0))
        center, scale = super().scales(z / self.divisor)
        return center * self.size, scale * self.size

    def initialize(self, z: Tensor) -> Tensor:
        return super().initialize(z / self.divisor)
