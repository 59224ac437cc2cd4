"""What the heads for counts share: the link, and their start from the data."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_hsde.heads.base import channel_counts, channel_moments, channel_quantiles, channel_range
from torch_hsde.heads.composed import ComposedHead
from torch_hsde.heads.likelihoods.links import Link
from torch_hsde.heads.likelihoods.negative_binomial import NegativeBinomial
from torch_hsde.heads.likelihoods.poisson import Poisson
from torch_hsde.parameters import check_choice
from torch_hsde.spelling import suggests_keywords

_ARTEFACT_FACTOR = 30.0
_KNEE_SHARE = 0.5  # of the rate at which the typical spike is fired


@suggests_keywords
class CountHead(ComposedHead):
    """See `PoissonHead` for the arguments."""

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
        manifold: str = "flat",
    ) -> None:
        super().__init__(num_channels, latent_dim, weight, bias, screen_artefacts, manifold)
        self.link = link or ("softplus" if weight is None and bias is None else "exp")
        check_choice("link", self.link, "exp", "softplus")
        self.register_buffer("knee", torch.ones(()))

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "link": self.link}

    def count_link(self, dtype: torch.dtype) -> Link:
        return Link(self.link == "exp", self.knee.to(dtype) * self.dt)

    def likelihood(self, dtype: torch.dtype) -> Poisson | NegativeBinomial:
        raise NotImplementedError

    def mean(self, y: Tensor) -> Tensor:
        predictor = self.predictor(y)
        return self.count_link(y.dtype).count(predictor + math.log(self.dt) if self.link == "exp" else predictor)

    def log_prob(self, z: Tensor, y: Tensor) -> Tensor:
        return self.likelihood(y.dtype).log_prob(z, self.mean(y))

    def log_likelihood(self, z: Tensor, y: Tensor) -> Tensor:
        return self.likelihood(y.dtype).log_likelihood(z, self.mean(y))

    def sample(self, y: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return self.likelihood(y.dtype).sample(self.mean(y), generator)

    def check(self, z: Tensor) -> None:
        if (channel_range(z) < 0).any():
            raise ValueError(f"{type(self).__name__} needs counts, but the data are negative; use the Gaussian head.")

    def calibrate(self, z: Tensor) -> None:
        if self.screen_artefacts:
            self.limit.fill_(_ARTEFACT_FACTOR * (1 + channel_quantiles(z, 0.99).max()))
            z = self.screen(z)
        mean = channel_moments(z)[0]
        # The population's mean damps the few spikes of a nearly silent unit, and gives a silent one a rate.
        self._set_scales(z, mean, (mean + 0.1 * mean.mean()).sqrt())
        seen = channel_counts(z).long()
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
        return self.likelihood(mean.dtype).objective(z, *self.readout(mean.dtype).read(mean, covariance)[:2])

    def expected_log_prob(self, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        constant = self.likelihood(mean.dtype).constant(z.nan_to_num().to(mean.dtype))
        return self.objective(z, mean, covariance) + constant.sum(-1)

    def predict(self, mean: Tensor, covariance: Tensor) -> Tensor:
        return self.count_link(mean.dtype).expected_count(*self.readout(mean.dtype).read(mean, covariance)[:2])

    def noise_information(self, z: Tensor, predictor: Tensor) -> Tensor:
        """(M,) float64 for `precondition_noise`, given the predictors (N, M)."""
        return z.new_zeros(self.num_channels, dtype=torch.float64)

    def curvature(self, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        predictor, variance, _ = self.readout(mean.dtype).read(mean, covariance)
        curvature = self.likelihood(mean.dtype).derivatives(z, predictor, variance)[1]
        return self.information(curvature, mean, covariance, self.noise_information(z, predictor))


def _count_near_spikes(z: Tensor) -> Tensor:
    """The mean count of a unit in the bins after its own spikes, in `z` (N, M): about `E[r^2] / E[r]`."""
    lags = range(1, 5)
    products = [(piece[lag:] * piece[:-lag]).nansum() for piece in z.split(4096) for lag in lags]
    spikes = [(piece[lag:] * 0 + piece[:-lag]).nansum() for piece in z.split(4096) for lag in lags]
    return torch.stack(products).sum() / torch.stack(spikes).sum().clamp(min=1)
