"""Counts in other units, such as Hz: `z / size` has the law of a likelihood of counts.

Deconvolved calcium events, or any non-negative values: `z / size` is taken for a count of spikes.

That is the quasi-Poisson likelihood (Wedderburn 1974), `log p = (z log(mean) - mean) / size + constant`, whose variance
is `size * mean`. It needs no whole numbers, and nothing depends on a cell's units.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torch_hsde.heads.arrays import Array
from torch_hsde.heads.base import channel_moments, channel_range
from torch_hsde.heads.likelihoods.base import Formulas
from torch_hsde.heads.likelihoods.counts import Counts
from torch_hsde.heads.likelihoods.poisson import PoissonFormulas


@dataclass
class ScaledFormulas(Formulas):
    """Those of the `counts` `z / size`. `size` is () or (M,), and `divisor` is that with infinity in place of 0."""

    counts: Formulas
    size: Array
    divisor: Array

    def converted(self, convert: Callable[[Array], Array]) -> Self:
        counts = self.counts.converted(convert)
        return type(self)(counts.readout, counts, convert(self.size), convert(self.divisor))

    def expected_log_probs(self, z: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        return self.counts.expected_log_probs(z / self.divisor, mean, variance)

    def constant(self, z: Tensor) -> Tensor | float:
        return self.counts.constant(z / self.divisor)

    def derivatives(self, z: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        return self.counts.derivatives(z / self.divisor, mean, variance)

    def expected(self, mean: Array, variance: Array) -> Array:
        return self.size * self.counts.expected(mean, variance)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        expected, growth, noise = self.counts.moments(mean, variance)
        return self.size * expected, self.size * growth, self.size * self.size * noise + (self.size == 0)

    def change(self, predictor: Array, moved: Array, widened: Array) -> Array:
        return self.counts.change(predictor, moved, widened)

    def noise_information(self, z: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        return self.counts.noise_information(z, mean, variance)

    def statistic(self, z: Tensor) -> Tensor:
        return (z / self.divisor).nan_to_num()

    def natural_form(self, expected: Tensor) -> tuple[Tensor, Tensor]:
        return self.counts.natural_form(expected / self.divisor + 1e-30)

    def kernel(self) -> tuple[str, list[Tensor]]:
        name, constants = self.counts.kernel()
        return f"scaled:{name}", [*constants, 1 / self.divisor]


class ScaledCounts:
    """Stands in for the likelihood `counts`, where one spike adds `size` (). What has no units is left to it."""

    takes_counts = False

    def __init__(self, counts: Counts, size: Tensor) -> None:
        self.counts, self.size = counts, size

    def __getattr__(self, name: str) -> object:
        return getattr(self.counts, name)

    def formulas(self, head: object, readout: object, dtype: torch.dtype) -> ScaledFormulas:
        size = self.size.to(dtype)
        return ScaledFormulas(readout, self.counts.formulas(head, readout, dtype), size, size)

    def mean(self, predictor: Tensor) -> Tensor:
        return self.size * self.counts.mean(predictor)

    def log_prob(self, z: Tensor, predictor: Tensor) -> Tensor:
        return self.counts.log_prob(z / self.size, predictor)

    def log_likelihood(self, z: Tensor, predictor: Tensor, fill_values: Tensor | None) -> Tensor:
        return self.counts.log_likelihood(z / self.size, predictor, fill_values)

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return self.size * self.counts.sample(predictor, generator)

    def spike_size(self) -> Tensor:
        return self.size

    def limits(self, z: Tensor) -> tuple[Tensor, Tensor]:
        center, reach = self.counts.limits(z / self.size)
        return self.size * center, self.size * reach

    def scales(self, z: Tensor) -> tuple[Tensor, Tensor]:
        center, scale = self.counts.scales(z / self.size)
        return self.size * center, self.size * scale

    def initialize(self, z: Tensor) -> Tensor:
        return self.counts.initialize(z / self.size)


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
