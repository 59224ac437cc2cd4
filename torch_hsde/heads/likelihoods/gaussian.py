"""Gaussian noise: `z = predictor + N(0, R)`. It computes in float64, because raw units can be anything."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_hsde._utils.parameters import (
    Preconditioner,
    as_covariance,
    check_choice,
    cholesky_direction,
    register,
    set_if_learned,
)
from torch_hsde.heads.arrays import Array, split_missing
from torch_hsde.heads.base import channel_moments, channel_quantiles
from torch_hsde.heads.likelihoods.base import Formulas, Likelihood

_ARTEFACT_FACTOR = 30.0
_NOISE_PRIOR = 0.01  # one prior pseudo-residual with this share of the channel's variance
_LOG_TWO_PI = math.log(2 * math.pi)


@dataclass
class GaussianFormulas(Formulas):
    """`z = center + scale * (predictor + noise)`. All are (M,).

    `precision` is the noise's, and `normalizer` minus twice its log normaliser.
    """

    center: Array
    scale: Array
    precision: Array
    normalizer: Array
    is_quadratic: ClassVar[bool] = True

    def _residual(self, z: Array, mean: Array) -> tuple[Array, Array]:
        """Each standardised residual, and its precision, which is 0 where `z` is missing."""
        seen, values = split_missing(z, mean)
        return (values - self.center) / self.scale - mean, seen * self.precision

    def expected_log_probs(self, z: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        residual, precision = self._residual(z, mean)
        return -0.5 * ((precision * (residual * residual + variance)).sum(-1) + (~z.isnan()).to(mean) @ self.normalizer)

    def derivatives(self, z: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        residual, precision = self._residual(z, mean)
        return residual * precision, precision

    def expected(self, mean: Array, variance: Array) -> Array:
        return self.center + self.scale * mean

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        return self.expected(mean, variance), self.scale, self.scale * self.scale / self.precision

    def change(self, predictor: Array, moved: Array, widened: Array) -> Array:
        return 0 * moved

    def noise_information(self, z: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """Each channel's number of observations."""
        return (~z.isnan()).sum(0).double()

    def statistic(self, z: Tensor) -> Tensor:
        return ((z - self.center) / self.scale).nan_to_num()

    def natural_form(self, expected: Tensor) -> tuple[Tensor, Tensor]:
        mean = self.statistic(expected)
        return self.precision * mean, 0.5 * self.precision * mean * mean

    def kernel(self) -> tuple[str, list[Tensor]]:
        return "gaussian", [self.center, self.scale, self.precision, self.normalizer]


@dataclass
class _Correlated(GaussianFormulas):
    """For a full `covariance` (M, M) of the standardised noise. The inherited constants are the channels' marginals."""

    covariance: Tensor

    def _observed_terms(self, seen: Tensor, merge: bool = True) -> tuple[Tensor, Tensor]:
        """The precision (N, M, M) of the entries `seen`, and the log normaliser (N,). If all rows are alike, N is 1."""
        patterns, index = seen, None
        if merge:
            patterns, index = (seen[:1], None) if seen.all() else seen.unique(dim=0, return_inverse=True)
        both = patterns[:, :, None] & patterns[:, None, :]
        identity = torch.eye(len(self.scale), dtype=self.scale.dtype, device=self.scale.device)
        root = torch.linalg.cholesky_ex(torch.where(both, self.covariance, identity)).L
        logs = root.diagonal(dim1=-2, dim2=-1).log() + patterns * (self.scale.log() + 0.5 * _LOG_TWO_PI)
        inverse = torch.linalg.solve_triangular(root, identity, upper=False)
        precision, normalizer = inverse.mT @ inverse * both, -logs.sum(-1)
        if index is None or len(patterns) == 1:
            return precision, normalizer
        return precision[index], normalizer[index]

    def weigh(self, z: Tensor, predictor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """At standardised predictors (N, P, M): the slopes (N, P, M), the log likelihood (N, P) and the precision."""
        residual = self.statistic(z.double())[:, None] - predictor
        # A filter's step has many particles in few rows, and merging rows would wait for the device.
        precision, normalizer = self._observed_terms(~z.isnan(), merge=predictor.shape[1] == 1)
        slope = residual @ (precision[0] if len(precision) == 1 else precision)
        return slope, normalizer[:, None] - 0.5 * (slope * residual).sum(-1), precision

    def objective(self, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        reading = self.readout.read(mean, covariance)
        _, value, precision = self.weigh(z, reading.mean[:, None])
        diagonal, cross = _split_precision(precision, reading.slopes)
        return value[:, 0] - 0.5 * ((diagonal * reading.variance).sum(-1) + (cross * covariance).sum((-2, -1)))

    def curvatures(self, z: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        precision = self._observed_terms(~z.isnan())[0].diagonal(dim1=-2, dim2=-1)
        return precision.expand(len(z), -1), self.noise_information(z, mean, mean)

    def pseudo_obs(self, z: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        reading = self.readout.read(mean, covariance, variance=False)
        slope, _, precision = self.weigh(z, reading.mean[:, None])
        diagonal, cross = _split_precision(precision, reading.slopes)
        own, gradient = self.readout.pseudo_obs(mean, reading, slope[:, 0], diagonal.expand(len(z), -1))
        return own + cross, gradient


class Gaussian(Likelihood):
    """See `GaussianHead`, whose `center` and `scale` it reads."""

    ascent_steps, dtype = 3, torch.float64
    center: Tensor
    scale: Tensor
    log_noise: Tensor
    noise_root: Tensor

    def __init__(self, num_channels: int, noise_variance: Any, noise: str) -> None:
        super().__init__()
        check_choice("noise", noise, "isotropic", "diagonal", "full")
        given = as_covariance("noise_variance", noise_variance, num_channels)
        if given is not None:
            noise = "diagonal" if given.count_nonzero() == num_channels else "full"
        self.noise, self.noise_is_given = noise, given is not None
        if noise == "full":
            root = None if given is None else torch.linalg.cholesky(given)
            register(self, "noise_root", root, torch.eye(num_channels))
        else:
            logs = None if given is None else given.diagonal().log()
            register(self, "log_noise", logs, torch.zeros(1 if noise == "isotropic" else num_channels))

    @property
    def noise_variance(self) -> Tensor:
        """`R` in float64: (M, M) if it is full, and otherwise its diagonal (M,)."""
        if self.noise == "full":
            root = self.noise_root.double().tril()
            return root @ root.T
        return self.log_noise.double().exp().expand(len(self.scale))

    @property
    def _marginal_variance(self) -> Tensor:
        return self.noise_variance.diagonal() if self.noise == "full" else self.noise_variance

    def formulas(self, head: Any, readout: Any, dtype: torch.dtype) -> Any:
        variance, scale = self._marginal_variance, self.scale.to(dtype)
        precision, normalizer = scale.square() / variance.to(dtype), variance.log() + _LOG_TWO_PI
        marginals = readout, self.center.to(dtype), scale, precision, normalizer.to(dtype)
        if self.noise == "full":
            return _Correlated(*marginals, self.noise_variance / scale / scale[:, None])
        return GaussianFormulas(*marginals)

    def mean(self, predictor: Tensor) -> Tensor:
        return predictor

    def log_prob(self, z: Tensor, predictor: Tensor) -> Tensor:
        """Each channel's marginal; with full noise their sum is not the joint, which `log_likelihood` is."""
        variance = self._marginal_variance
        return -0.5 * ((z - predictor).square() / variance + variance.log() + _LOG_TWO_PI)

    def log_likelihood(self, z: Tensor, predictor: Tensor, fill_values: Tensor | None) -> Tensor:
        if self.noise == "full":
            return self.formulas(None, None, torch.float64).weigh(z, (predictor - self.center) / self.scale)[1]
        # The bootstrap filter calls this in every step, so it touches the particles as little as it can.
        weight, variance = (~z.isnan()).double(), self.noise_variance
        squares = predictor.sub_(z.double().nan_to_num()[:, None]).square()
        normalizer = (weight @ (variance.log() + _LOG_TWO_PI))[:, None, None]
        return torch.baddbmm(normalizer, (weight / variance)[:, None], squares.mT, beta=-0.5, alpha=-0.5)[:, 0]

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        noise = torch.randn(predictor.shape, generator=generator, dtype=predictor.dtype, device=predictor.device)
        if self.noise == "full":
            return predictor + noise @ self.noise_root.to(noise.dtype).tril().T
        return predictor + noise * self.noise_variance.sqrt().to(noise.dtype)

    def limits(self, z: Tensor) -> tuple[Tensor, Tensor] | None:
        if self.noise_is_given:
            return None
        low, middle, high = channel_quantiles(z, 0.01, 0.5, 0.99)
        return middle, torch.where(high > low, _ARTEFACT_FACTOR * (high - low), math.inf)

    def initialize(self, z: Tensor) -> Tensor:
        variance = self.scale.double().square()
        if self.noise == "full":
            set_if_learned(self.noise_root, (0.5 * variance).sqrt().diag())
        else:
            set_if_learned(self.log_noise, (0.5 * (variance.mean() if self.noise == "isotropic" else variance)).log())
        return channel_moments(z)[0]

    def log_prior(self) -> Tensor:
        floor = _NOISE_PRIOR * self.scale.double().square()
        if self.noise == "full":
            root = self.noise_root.double().tril()
            whitened = torch.linalg.solve_triangular(root, floor.sqrt().diag(), upper=False)
            return -root.diagonal().abs().log().sum() - 0.5 * whitened.square().sum()
        return -0.5 * (self.noise_variance.log() + floor / self.noise_variance).sum()

    def scalars(self) -> dict[str, Tensor]:
        return {"noise/observation": self._marginal_variance.detach().sqrt().mean()}

    def preconditioner(self, information: Tensor) -> Preconditioner:
        count = information + 1
        root = self.noise_root.detach().double().clone() if self.noise == "full" else count

        def precondition(gradients: dict[str, Tensor]) -> dict[str, Tensor]:
            directions = {}
            if "noise_root" in gradients:
                directions["noise_root"] = cholesky_direction(root, gradients["noise_root"], count.max())
            if "log_noise" in gradients:
                directions["log_noise"] = 2 * gradients["log_noise"] / count.sum_to_size(self.log_noise.shape)
            return directions

        return precondition


def _split_precision(precision: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
    """The diagonal (N, M) of a full `precision` (N, M, M), and what the rest adds to that of `y` (N, D, D)."""
    diagonal = precision.diagonal(dim1=-2, dim2=-1)
    return diagonal, slopes @ (precision - diagonal.diag_embed()) @ slopes.mT
