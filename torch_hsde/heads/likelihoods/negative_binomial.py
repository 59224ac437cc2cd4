"""Counts whose variance is `mean + dispersion * mean^2`: a Poisson whose rate has a Gamma-distributed gain.

The log dispersions have a Gaussian prior of unit spread about their own mean, so that a unit with few spikes borrows
from the rest.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_hsde._utils.parameters import Preconditioner, as_values, register, set_if_learned
from torch_hsde.heads.arrays import Array, split_missing
from torch_hsde.heads.base import channel_moments
from torch_hsde.heads.likelihoods.base import expectation, expected_derivatives
from torch_hsde.heads.likelihoods.counts import CountFormulas, Counts

_TYPICAL, _TYPICAL_SPREAD = math.log(0.1), 3.0  # the prior on the channels' mean log dispersion


@dataclass
class NegativeBinomialFormulas(CountFormulas):
    """`dispersion` is (M,)."""

    dispersion: Array

    def constant(self, z: Tensor) -> Tensor:
        return -torch.lgamma(z.nan_to_num().to(self.unit.dtype) + 1).sum(-1)

    def expected_log_probs(self, z: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        seen, counts = split_missing(z, mean)
        weight = torch.addcdiv(counts, seen, self.dispersion)
        total = expectation(lambda at: _terms(counts, weight, self.count(at), self.dispersion).sum(-1), mean, variance)
        if counts.requires_grad or counts.device.type != "cpu":
            return total + _clumping(counts, self.dispersion).sum(-1)
        # Most counts are 0 or 1, which add nothing, and the gamma function would take most of the time.
        row, channel = (counts * (counts - 1)).nonzero(as_tuple=True)
        return total.index_add(0, row, _clumping(counts[row, channel], self.dispersion[channel]))

    def derivatives(self, z: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        seen, counts = split_missing(z, mean)

        def slope(predictor: Array) -> Array:
            expected, growth = self.count_and_growth(predictor)
            return growth * (counts - seen * expected) / (1 + self.dispersion * expected)

        return expected_derivatives(slope, mean, variance)

    def noise(self, expected: Array) -> Array:
        return expected * (1 + self.dispersion * expected)

    def noise_information(self, z: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """Fisher's, on each log dispersion; exact where that is small."""
        excess = self.dispersion * self.count(mean)
        share = 0.5 * (~z.isnan() * (excess / (1 + excess)).square()).sum(0)
        return share.double() / (1 + self.dispersion.double()).sqrt()

    def natural_form(self, expected: Tensor) -> tuple[Tensor, Tensor]:
        excess = (self.dispersion * expected).log1p()
        return expected.log() - excess, excess / self.dispersion

    def kernel(self) -> tuple[str, list[Tensor]]:
        return f"negative_binomial:{self.link}", [self.unit, self.dispersion]


class NegativeBinomial(Counts):
    """See `NegativeBinomialHead`."""

    log_dispersion: Tensor

    def __init__(self, num_channels: int, link: str, dispersion: Any) -> None:
        super().__init__(link)
        given = as_values("dispersion", dispersion, (), (num_channels,))
        if given is not None and (given <= 0).any():
            raise ValueError("dispersion must be positive; for none, use PoissonHead.")
        register(self, "log_dispersion", None if given is None else given.log(), torch.full((num_channels,), _TYPICAL))

    @property
    def log_noise(self) -> Tensor:
        """The parameter by which the kernel differentiates."""
        return self.log_dispersion

    def formulas(self, head: Any, readout: Any, dtype: torch.dtype) -> NegativeBinomialFormulas:
        link = vars(super().formulas(head, readout, dtype))
        return NegativeBinomialFormulas(**link, dispersion=self.log_dispersion.to(dtype).exp())

    def log_prob(self, z: Tensor, predictor: Tensor) -> Tensor:
        dispersion = self.log_dispersion.to(predictor.dtype).exp()
        terms = _terms(z, z + 1 / dispersion, self.mean(predictor), dispersion)
        return terms + _clumping(z, dispersion) - torch.lgamma(z + 1)

    def log_likelihood(self, z: Tensor, predictor: Tensor, fill_values: Tensor | None) -> Tensor:
        seen, counts = split_missing(z[:, None], predictor)  # the gamma functions are then taken once for a bin
        return (seen * self.log_prob(counts, predictor)).sum(-1)

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        shape = (1 / self.log_dispersion.to(predictor.dtype).exp()).expand_as(predictor).contiguous()
        gain = torch._standard_gamma(shape, generator) / shape  # `distributions.Gamma` takes no generator
        return torch.poisson(gain * self.mean(predictor), generator)

    def initialize(self, z: Tensor) -> Tensor:
        """Neighbouring bins share their rate, so what differs between them beyond a Poisson's noise is dispersion."""
        mean, deviation = channel_moments(z[:100_000])
        noise = 0.5 * channel_moments(z[:100_000].diff(dim=0))[1].square() if len(z) > 1 else mean
        excess = (noise - mean).sum() / (mean.square() + (deviation.square() - noise).clamp(min=0)).sum()
        set_if_learned(self.log_dispersion, excess.nan_to_num().clamp(0.05, 20).log())
        return super().initialize(z)

    def log_prior(self) -> Tensor:
        logs = self.log_dispersion.double()
        spread = (logs - logs.mean()).square().sum() + ((logs.mean() - _TYPICAL) / _TYPICAL_SPREAD).square()
        return -0.5 * spread

    def scalars(self) -> dict[str, Tensor]:
        return {"noise/dispersion": self.log_dispersion.detach().exp().median()}

    def preconditioner(self, information: Tensor) -> Preconditioner:
        # The prior ties the channels to their mean, and leaves that mean nearly free: Sherman-Morrison.
        count = len(information)
        inverse, tie = 1 / (information + 1), 1 / count - 1 / (count * _TYPICAL_SPREAD) ** 2

        def precondition(gradients: dict[str, Tensor]) -> dict[str, Tensor]:
            if "log_dispersion" not in gradients:
                return {}
            own = inverse * gradients["log_dispersion"]
            step = own + inverse * tie * own.sum() / (1 - tie * inverse.sum())
            return {"log_dispersion": step / step.abs().max().clamp(min=1)}

        return precondition


def _terms(counts: Tensor, weight: Tensor, expected: Tensor, dispersion: Tensor) -> Tensor:
    """Those that depend on the `expected` count; `weight` is `counts + 1 / dispersion`, or 0 if missing."""
    return counts * expected.log() - weight * (dispersion * expected).log1p()


def _clumping(counts: Tensor, dispersion: Tensor) -> Tensor:
    """`log(1 + k dispersion)` summed over k below the count; in float64, since its terms nearly cancel."""
    size, precise = 1 / dispersion.double(), counts.double()
    return (torch.lgamma(precise + size) - torch.lgamma(size) - precise * size.log()).to(counts.dtype)
