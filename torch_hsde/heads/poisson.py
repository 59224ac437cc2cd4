"""The head for counts."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear

from torch_hsde.heads.base import channel_moments, channel_quantiles
from torch_hsde.heads.linear import LinearHead, outer

_LARGEST_LOG_COUNT = 25.0
_ARTEFACT_FACTOR = 30.0


def _capped_exp(log_count: Tensor) -> Tensor:
    return log_count.clamp(-2 * _LARGEST_LOG_COUNT, _LARGEST_LOG_COUNT).exp()


class PoissonHead(LinearHead):
    """`count ~ Poisson(dt * exp(W y + b))`.

    Args:
        num_channels: M.
        latent_dim: D.
        weight: fixes `W` (M, D).
        bias: fixes `b`, a number or (M,), the log of a rate per second.
        screen_artefacts: treats as missing, with a warning, any count more than 30 times one plus the busiest
            channel's 99th percentile in the training data.
    """

    takes_counts = True

    def __init__(
        self,
        num_channels: int,
        latent_dim: int,
        weight: Any = None,
        bias: Any = None,
        screen_artefacts: bool = True,
    ) -> None:
        super().__init__(num_channels, latent_dim, weight, bias, screen_artefacts)

    def _log_count(self, y: Tensor) -> Tensor:
        return linear(y, self.weight.to(y.dtype), self.bias.to(y.dtype) + math.log(self.dt))

    def log_prob(self, z: Tensor, y: Tensor) -> Tensor:
        log_count = self._log_count(y)
        return z * log_count - _capped_exp(log_count) - torch.lgamma(z + 1)

    def log_likelihood(self, z: Tensor, y: Tensor) -> Tensor:
        seen, z, log_count = (~z.isnan()).to(y.dtype), z.nan_to_num().to(y.dtype), self._log_count(y)
        total = log_count @ z[..., None] - _capped_exp(log_count) @ seen[..., None]
        return total[..., 0] - torch.lgamma(z + 1).sum(-1, keepdim=True)

    def mean(self, y: Tensor) -> Tensor:
        return _capped_exp(self._log_count(y))

    def sample(self, y: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return torch.poisson(self.mean(y), generator)

    def check(self, z: Tensor) -> None:
        if (z < 0).any():
            raise ValueError(
                "The Poisson head needs counts, but the data are negative; use the Gaussian head."
            )

    def calibrate(self, z: Tensor) -> None:
        if self.screen_artefacts:
            self.limit.fill_(_ARTEFACT_FACTOR * (1 + channel_quantiles(z, 0.99).max()))
            z = self.screen(z)
        mean = channel_moments(z)[0]
        # The population's mean damps the few spikes of a nearly silent unit, and gives a silent one a rate.
        self._set_scales(z, mean, (mean + 0.1 * mean.mean()).sqrt())
        seen = (~z.isnan()).sum(0)
        pooled = (z.nansum() + 0.5) / seen.sum()
        start = (mean * seen + 0.5) / (seen + 0.5 / pooled)
        self.set_rows(torch.cat([self.rows(torch.float64)[:, :-1], start.log()[:, None]], 1))

    def predictor_units(self) -> tuple[Tensor, Tensor]:
        return torch.full_like(self.bias, -math.log(self.dt), dtype=torch.float64), torch.ones_like(self.bias)

    def expected_log_prob(self, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        log_count, variance = self.predictor(mean, covariance)
        counts = z.nan_to_num().to(mean.dtype)
        rate = _capped_exp(log_count + 0.5 * variance).masked_fill(z.isnan(), 0)
        return (counts * log_count - rate - torch.lgamma(counts + 1)).sum(-1)

    def predict(self, mean: Tensor, covariance: Tensor) -> Tensor:
        log_count, variance = self.predictor(mean, covariance)
        return _capped_exp(log_count + 0.5 * variance)

    def derivatives(self, z: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        rate = self.predict(mean, covariance).masked_fill(z.isnan(), 0)
        return z.nan_to_num().to(rate.dtype) - rate, rate

    def distance(self, z: Tensor, shift: Tensor, widening: Tensor) -> Tensor:
        """The largest change in an observed channel's log rate."""
        weight = self.weight.to(shift.dtype)
        change = torch.addmm(shift @ weight.T, widening.flatten(1), outer(weight).flatten(1).T, alpha=0.5)
        return change.masked_fill(z.isnan(), 0).abs().amax(-1)

    def sensitivity(self, mean: Tensor, covariance: Tensor) -> Tensor:
        return self.weight.double() * (self.center / self.scale)[:, None]
