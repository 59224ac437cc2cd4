"""What the likelihoods of counts share: the link from a predictor to an expected count, and their start."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_hsde._utils.parameters import Preconditioner, check_choice
from torch_hsde.heads.arrays import Array, clip, library, sigmoid, softplus
from torch_hsde.heads.base import channel_counts, channel_moments, channel_quantiles, channel_range
from torch_hsde.heads.likelihoods.base import HIGHEST, LOWEST, PREDICTING_NODES, Formulas, Likelihood, expectation

_ARTEFACT_FACTOR = 30.0
KNEE_SHARE = 0.5  # of the rate at which the typical spike is fired


@dataclass
class CountFormulas(Formulas):
    """The expected count is `exp(predictor)` if it is `exponential`, and else `unit * softplus(predictor)`."""

    exponential: bool
    unit: Array

    def count(self, predictor: Array) -> Array:
        if self.exponential:
            return library(predictor).exp(clip(predictor, LOWEST, HIGHEST))
        return self.unit * softplus(clip(predictor, LOWEST))

    def count_and_growth(self, predictor: Array) -> tuple[Array, Array]:
        """The count, and the derivative of its logarithm, for a predictor of at least `LOWEST`."""
        if self.exponential:
            return self.count(predictor), 1.0
        relative = softplus(predictor)
        return self.unit * relative, sigmoid(predictor) / relative

    def expected(self, mean: Array, variance: Array) -> Array:
        if self.exponential:
            return self.count(mean + 0.5 * variance)
        return self.unit * expectation(softplus, mean, variance, PREDICTING_NODES)

    def noise(self, expected: Array) -> Array:
        """The variance of a count with that mean."""
        raise NotImplementedError

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        expected = self.expected(mean, variance)
        growth = expected if self.exponential else self.unit * expectation(sigmoid, mean, variance, PREDICTING_NODES)
        return expected, growth, self.noise(expected)

    def change(self, predictor: Array, moved: Array, widened: Array) -> Array:
        """Roughly that of the log count."""
        flattening = 1.0 if self.exponential else 1 + abs(predictor)
        return abs((moved + 0.5 * widened / flattening) / flattening)

    @property
    def link(self) -> str:
        return "exp" if self.exponential else "softplus"


class Counts(Likelihood):
    """The rate per second is `exp(predictor)` or `knee * softplus(predictor)`, as the `link` says.

    Attributes:
        learns_loadings: whether the head learns `W`; this and `learns_bias` are set by it.
    """

    takes_counts = learns_loadings = learns_bias = True
    knee: Tensor

    def __init__(self, link: str) -> None:
        super().__init__()
        check_choice("link", link, "exp", "softplus")
        self.link = link
        self.register_buffer("knee", torch.ones(()))

    def formulas(self, head: Any, readout: Any, dtype: torch.dtype) -> Any:
        return CountFormulas(readout, self.link == "exp", self.knee.to(dtype) * self.dt)

    @property
    def offset(self) -> float:
        """What standardises a predictor: under the exponential link, it becomes a log count in one bin."""
        return -math.log(self.dt) if self.link == "exp" else 0.0

    def mean(self, predictor: Tensor) -> Tensor:
        formulas = Counts.formulas(self, None, None, predictor.dtype)
        return formulas.count(predictor - self.offset if self.offset else predictor)

    def check(self, z: Tensor) -> None:
        if (channel_range(z) < 0).any():
            raise ValueError(
                f"{type(self).__name__}Head needs counts, but the data are negative; use the Gaussian head, or for "
                "calcium fluorescence read them with deconvolve=True."
            )

    def limits(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return z.new_zeros(()), _ARTEFACT_FACTOR * (1 + channel_quantiles(z, 0.99).max())

    def scales(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The population's mean damps the few spikes of a nearly silent unit, and gives a silent one a rate."""
        mean = channel_moments(z)[0]
        return mean, (mean + 0.1 * mean.mean()).sqrt()

    def initialize(self, z: Tensor) -> Tensor:
        seen = channel_counts(z).long()
        pooled = (z.nansum() + 0.5) / seen.sum()
        count = (channel_moments(z)[0] * seen + 0.5) / (seen + 0.5 / pooled)
        if self.link == "exp":
            return count.log() + self.offset
        if self.learns_loadings and self.learns_bias:
            self.knee.copy_(KNEE_SHARE * _count_near_spikes(z).clamp(min=pooled) / self.dt)
        return inverse_softplus(count / (self.knee * self.dt))

    def scalars(self) -> dict[str, Tensor]:
        return {}

    def preconditioner(self, information: Tensor) -> Preconditioner:
        return lambda gradients: {}


def inverse_softplus(values: Tensor) -> Tensor:
    return values + (-(-values).expm1()).log()


def _count_near_spikes(z: Tensor) -> Tensor:
    """The mean count of a unit in the bins after its own spikes, in `z` (N, M): about `E[r^2] / E[r]`."""
    lags = range(1, 5)
    products = [(piece[lag:] * piece[:-lag]).nansum() for piece in z.split(4096) for lag in lags]
    spikes = [(piece[lag:] * 0 + piece[:-lag]).nansum() for piece in z.split(4096) for lag in lags]
    return torch.stack(products).sum() / torch.stack(spikes).sum().clamp(min=1)
