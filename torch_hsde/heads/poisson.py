"""The head for counts."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear, softplus

from torch_hsde.heads.base import channel_moments, channel_quantiles
from torch_hsde.heads.linear import LinearHead, outer
from torch_hsde.parameters import check_choice

LOWEST, HIGHEST = -40.0, 25.0  # on what is exponentiated, so that float32 neither overflows nor reaches 0
_ARTEFACT_FACTOR = 30.0
_KNEE_SHARE = 0.5  # of the rate at which the typical spike is fired
LEAST_VARIANCE = 1e-5  # of a predictor, so that differences between nodes keep some digits
_FITTING_NODES, _PREDICTING_NODES = 3, 9


@functools.cache
def _normal_quadrature(count: int) -> tuple[list[float], list[float]]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes.tolist(), (weights / weights.sum()).tolist()


def _deviation(variance: Tensor) -> Tensor:
    return variance.clamp(min=LEAST_VARIANCE).sqrt()


def _nodes(predictor: Tensor, variance: Tensor, count: int) -> list[tuple[Tensor, float]]:
    """Gauss-Hermite values (N, M) of a Gaussian predictor, each with its weight."""
    deviation = _deviation(variance)
    pairs = zip(*_normal_quadrature(count), strict=True)
    return [(predictor.add(deviation, alpha=node).clamp(min=LOWEST), weight) for node, weight in pairs]


def _expected_exp(predictor: Tensor, variance: Tensor) -> Tensor:
    return predictor.add(variance, alpha=0.5).clamp(LOWEST, HIGHEST).exp()


class PoissonHead(LinearHead):
    """`count ~ Poisson(dt * rate)`, with `rate = exp(W y + b)` or `rate = knee * softplus(W y + b)`.

    Softplus is exponential at rates below the knee and linear above, which predicts real neurons better. The
    knee is set from the training data, at half the rate at which their typical spike is fired.

    Args:
        num_channels: M.
        latent_dim: D.
        weight: fixes `W` (M, D).
        bias: fixes `b`, a number or (M,); with the "exp" link, the log of a rate per second.
        link: "exp" or "softplus". By default "exp" where `weight` or `bias` is given, and else "softplus".
        screen_artefacts: treats as missing, with a warning, any count more than 30 times one plus the
            busiest channel's 99th percentile in the training data.

    Attributes:
        knee: in spikes per second; 1 before a fit, with the "exp" link, and where `W` or `b` is fixed.
    """

    takes_counts = True
    ascent_steps = 1
    knee: Tensor

    def __init__(
        self,
        num_channels: int,
        latent_dim: int,
        weight: Any = None,
        bias: Any = None,
        link: str | None = None,
        screen_artefacts: bool = True,
    ) -> None:
        super().__init__(num_channels, latent_dim, weight, bias, screen_artefacts)
        self.link = link or ("softplus" if weight is None and bias is None else "exp")
        check_choice("link", self.link, "exp", "softplus")
        self.register_buffer("knee", torch.ones(()))

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "link": self.link}

    def mean(self, y: Tensor) -> Tensor:
        predictor = linear(y, self.weight.to(y.dtype), self.bias.to(y.dtype))
        if self.link == "exp":
            return (predictor + math.log(self.dt)).clamp(LOWEST, HIGHEST).exp()
        return self.dt * self.knee * softplus(predictor.clamp(min=LOWEST))

    def log_prob(self, z: Tensor, y: Tensor) -> Tensor:
        count = self.mean(y)
        return z * count.log() - count - torch.lgamma(z + 1)

    def log_likelihood(self, z: Tensor, y: Tensor) -> Tensor:
        seen, z, count = (~z.isnan()).to(y.dtype), z.nan_to_num().to(y.dtype), self.mean(y)
        total = count.log() @ z[..., None] - count @ seen[..., None]
        return total[..., 0] - torch.lgamma(z + 1).sum(-1, keepdim=True)

    def sample(self, y: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return torch.poisson(self.mean(y), generator)

    def check(self, z: Tensor) -> None:
        if (z < 0).any():
            raise ValueError("The Poisson head needs counts, but the data are negative; use the Gaussian head.")

    def calibrate(self, z: Tensor) -> None:
        if self.screen_artefacts:
            self.limit.fill_(_ARTEFACT_FACTOR * (1 + channel_quantiles(z, 0.99).max()))
            z = self.screen(z)
        mean = channel_moments(z)[0]
        # The population's mean damps the few spikes of a nearly silent unit, and gives a silent one a rate.
        self._set_scales(z, mean, (mean + 0.1 * mean.mean()).sqrt())
        seen = (~z.isnan()).sum(0)
        pooled = (z.nansum() + 0.5) / seen.sum()
        count = (mean * seen + 0.5) / (seen + 0.5 / pooled)
        if self.link == "exp":
            bias = count.log()
        else:
            if self.weight.requires_grad and self.bias.requires_grad:
                self.knee.copy_(_KNEE_SHARE * _count_near_spikes(z).clamp(min=pooled) / self.dt)
            relative = count / (self.knee * self.dt)
            bias = relative + (-(-relative).expm1()).log()  # the inverse of softplus
        self.set_rows(torch.cat([self.rows(torch.float64)[:, :-1], bias[:, None]], 1))

    def predictor_units(self) -> tuple[Tensor, Tensor]:
        offset = -math.log(self.dt) if self.link == "exp" else 0.0
        return torch.full_like(self.bias, offset, dtype=torch.float64), torch.ones_like(self.bias)

    def objective(self, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        predictor, variance = self.predictor(mean, covariance)
        seen, counts = (~z.isnan()).to(mean.dtype), z.nan_to_num().to(mean.dtype)
        if self.link == "exp":
            return (counts * predictor - seen * _expected_exp(predictor, variance)).sum(-1)
        unit = self.knee.to(mean.dtype) * self.dt
        total, exposure = counts.sum(-1) * unit.log(), seen * unit
        for node, weight in _nodes(predictor, variance, _FITTING_NODES):
            relative = softplus(node)
            total = total + weight * (counts * relative.log() - exposure * relative).sum(-1)
        return total

    def expected_log_prob(self, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        return self.objective(z, mean, covariance) - torch.lgamma(z.nan_to_num().to(mean.dtype) + 1).sum(-1)

    def predict(self, mean: Tensor, covariance: Tensor) -> Tensor:
        predictor, variance = self.predictor(mean, covariance)
        if self.link == "exp":
            return _expected_exp(predictor, variance)
        terms = [weight * softplus(node) for node, weight in _nodes(predictor, variance, _PREDICTING_NODES)]
        return self.dt * self.knee * torch.stack(terms).sum(0)

    def derivatives(self, z: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        predictor, variance = self.predictor(mean, covariance)
        seen, counts = (~z.isnan()).to(mean.dtype), z.nan_to_num().to(mean.dtype)
        if self.link == "exp":
            expected = seen * _expected_exp(predictor, variance)
            return counts - expected, expected
        exposure = seen * (self.knee.to(mean.dtype) * self.dt)
        slopes = []
        for node, _ in _nodes(predictor, variance, _FITTING_NODES):
            slopes.append(node.sigmoid() * (counts / softplus(node) - exposure))
        low, middle, high = slopes
        # The secant is the quadrature's own derivative by the variance. Second derivatives at the nodes would
        # miss a bend that lies between them.
        curvature = (low - high) / (12**0.5 * _deviation(variance))
        return (low + 4 * middle + high) / 6, curvature.clamp(min=0)  # concave but for rounding

    def distance(self, z: Tensor, mean: Tensor, shift: Tensor, widening: Tensor) -> Tensor:
        """Roughly the largest change in an observed channel's log rate."""
        weight = self.weight.to(shift.dtype)
        moved, widened = shift @ weight.T, 0.5 * widening.flatten(1) @ outer(weight).flatten(1).T
        if self.link == "softplus":
            flattening = 1 + linear(mean, weight, self.bias.to(shift.dtype)).abs()
            moved, widened = moved / flattening, widened / flattening.square()
        return ((moved + widened).abs() * ~z.isnan()).amax(-1)


def _count_near_spikes(z: Tensor) -> Tensor:
    """The mean count of a unit in the bins after its own spikes, in `z` (N, M): about `E[r^2] / E[r]`."""
    lags = range(1, 5)
    products = [(piece[lag:] * piece[:-lag]).nansum() for piece in z.split(4096) for lag in lags]
    spikes = [(piece[lag:] * 0 + piece[:-lag]).nansum() for piece in z.split(4096) for lag in lags]
    return torch.stack(products).sum() / torch.stack(spikes).sum().clamp(min=1)
