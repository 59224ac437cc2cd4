"""Gaussian noise: `z = predictor + N(0, R)`. It computes in float64, because raw units can be anything."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hsde._utils.parameters import (
    as_covariance,
    check_choice,
    check_count,
    cholesky_direction,
    register,
    set_if_learned,
)
from torch_hsde.heads.arrays import LOG_TWO_PI, Array, identity_matrix, invert_covariance, outer, split_missing
from torch_hsde.heads.base import Given, Head, channel_counts, channel_quantiles
from torch_hsde.heads.likelihoods.base import Formulas, Likelihood
from torch_hsde.heads.readouts import Reading, Readout

_ARTEFACT_FACTOR = 30.0
_NOISE_PRIOR = 0.01  # one prior pseudo-residual with this share of the channel's variance


@dataclass
class GaussianFormulas(Formulas):
    """`z = center + size * (predictor + noise)`. All are (M,).

    `precision` is that noise's, and `normalizer` minus twice the log normaliser of `z`. Both include the `weight`,
    which is 1 over the noise's redundancy.
    """

    center: Array
    precision: Array
    normalizer: Array
    weight: Array
    is_quadratic = True

    def rescale(self, z: Array) -> Array:
        return (z - self.center) / self.size

    def _misfit(self, z: Array, mean: Array, variance: Array, addend: Array) -> Array:
        """Half the sum of `addend` and the expected squared residual, in variances of the noise."""
        seen, values = split_missing(self.rescale(z), mean)
        residual = values - mean
        return 0.5 * seen * (self.precision * (residual * residual + variance) + addend)

    def objective_terms(self, z: Array, mean: Array, variance: Array) -> Array:
        return -self._misfit(z, mean, variance, self.normalizer)

    def noise_slope(self, z: Array, mean: Array, variance: Array) -> Array:
        """For `Vector`s, which have no autograd: the derivative of `objective_terms` by the noise's log variance."""
        return self._misfit(z, mean, variance, -self.weight)

    def noise_information(self, z: Array, mean: Array, variance: Array) -> Array:
        """It counts each channel's observations."""
        return split_missing(z, mean)[0] * self.weight

    def derivatives(self, z: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        seen, values = split_missing(self.rescale(z), mean)
        precision = seen * self.precision
        return precision * (values - mean), precision

    def expected(self, mean: Array, variance: Array) -> Array:
        return self.center + self.size * mean

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        return mean, 1.0, 1 / self.precision

    def change(self, predictor: Array, moved: Array, widened: Array) -> Array:
        return 0.0

    def natural_form(self, expected: Tensor) -> tuple[Tensor, Tensor]:
        mean = self.statistic(expected)
        return self.precision * mean, 0.5 * self.precision * mean * mean


@dataclass
class _Correlated(GaussianFormulas):
    """For a full `covariance` (M, M) of the standardised noise. The inherited constants are the channels' marginals."""

    covariance: Tensor

    def _weigh(self, z: Tensor, reading: Reading) -> tuple[Tensor, ...]:
        """At the predictors' mean: the log likelihood (N,), its slope (N, M), and the precision in two parts.

        Those are its diagonal (N, M), and what the rest adds to the precision of `y` (N, D, D).
        """
        terms, weight = _joint_terms(self.covariance, self.rescale(z), reading.mean[:, None]), self.weight[0]
        value, slope, precision = (weight * term for term in terms)
        diagonal = torch.linalg.diagonal(precision)
        cross = reading.slopes @ (precision - diagonal.diag_embed()) @ reading.slopes.mT
        log_sizes = (~z.isnan() * self.size.log()).sum(1)
        return value[:, 0] - weight * log_sizes, slope[:, 0], diagonal.expand_as(z), cross

    def objective(self, z: Tensor, mean: Tensor, covariance: Tensor, whole: bool = False) -> Tensor:
        reading = self.readout.read(mean, covariance)
        value, _, diagonal, cross = self._weigh(z, reading)
        return value - 0.5 * ((diagonal * reading.variance).sum(1) + (cross * covariance).sum((1, 2)))

    def curvatures(self, z: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        _, _, diagonal, _ = self._weigh(z, self.readout.read(mean, covariance, variance=False))
        return diagonal, channel_counts(z) * self.weight

    def pseudo_obs(self, z: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        reading = self.readout.read(mean, covariance, variance=False)
        _, slope, diagonal, cross = self._weigh(z, reading)
        precision, gradient = self.readout.pseudo_obs(mean, reading, slope, diagonal)
        return precision + cross, gradient


def _joint_terms(covariance: Tensor, z: Tensor, predictor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of the observed entries of `z` (N, M) about P predictors each (N, P, M), under a `covariance` (M, M).

    Returns:
        Their log likelihood (N, P), its slope (N, P, M), and their precision (N, M, M), or (1, M, M) if all rows
        lack the same channels.
    """
    patterns, index = ~z.isnan(), None
    # A filter's step has many particles in few rows, and merging rows would wait for the device.
    if predictor.shape[1] == 1:
        patterns, index = (patterns[:1], None) if patterns.all() else patterns.unique(dim=0, return_inverse=True)
    both = outer(patterns)
    precision, log_determinant = invert_covariance(covariance.where(both, identity_matrix(z.shape[1], covariance)))
    precision, normalizer = precision * both, log_determinant + LOG_TWO_PI * patterns.double().sum(1)
    if index is not None and len(patterns) > 1:
        precision, normalizer = precision[index], normalizer[index]
    residual = z.nan_to_num()[:, None] - predictor
    slope = residual @ precision.squeeze(0)
    return -0.5 * (normalizer[:, None] + (slope * residual).sum(2)), slope, precision


class Gaussian(Likelihood):
    """See `GaussianHead`. `R` is held as its Cholesky factor `noise_root` if it is full, and else as `log_noise`."""

    dtype = torch.float64
    log_noise: Tensor
    noise_root: Tensor

    def __init__(self, num_channels: int, noise_variance: Given, noise: str) -> None:
        super().__init__()
        self.num_channels = count = check_count("num_channels", num_channels)
        check_choice("noise", noise, "isotropic", "diagonal", "full")
        given = as_covariance("noise_variance", noise_variance, count)
        if given is not None:
            noise = "diagonal" if given.count_nonzero() == count else "full"
        self.noise, self.noise_is_given = noise, given is not None
        self.is_full = noise == "full"
        if self.is_full:
            root = None if given is None else torch.linalg.cholesky(given)
            register(self, "noise_root", root, torch.eye(count))
        else:
            logs = None if given is None else given.diagonal().log()
            register(self, "log_noise", logs, torch.zeros(1 if noise == "isotropic" else count))

    @property
    def _root(self) -> Tensor:
        return self.noise_root.double().tril()

    @property
    def noise_variance(self) -> Tensor:
        """`R` in float64: (M, M) if it is full, and otherwise its diagonal (M,)."""
        if self.is_full:
            return self._root @ self._root.T
        return self.log_noise.double().exp().expand(self.num_channels)

    @property
    def _marginal_variance(self) -> Tensor:
        return self.noise_variance.diagonal() if self.is_full else self.noise_variance

    def formulas(self, head: Head, readout: Readout | None, dtype: torch.dtype) -> GaussianFormulas:
        variance, scale = self._marginal_variance, head.scale.to(dtype)
        weight = head.weighed(torch.ones_like(scale))
        precision, normalizer = weight * scale.square() / variance.to(dtype), weight * (variance.log() + LOG_TWO_PI)
        marginals = readout, scale, head.center.to(dtype), precision, normalizer.to(dtype), weight
        if self.is_full:
            return _Correlated(*marginals, self.noise_variance / scale / scale[:, None])
        return GaussianFormulas(*marginals)

    def mean(self, predictor: Tensor) -> Tensor:
        return predictor

    def log_prob(self, z: Tensor, predictor: Tensor) -> Tensor:
        """Each channel's marginal; with full noise their sum is not the joint, which `log_likelihood` is."""
        variance = self._marginal_variance
        return -0.5 * ((z - predictor).square() / variance + variance.log() + LOG_TWO_PI)

    def log_likelihood(self, z: Tensor, predictor: Tensor, fill_values: Tensor | None) -> Tensor:
        variance = self.noise_variance
        if self.is_full:
            return _joint_terms(variance, z, predictor)[0]
        # The bootstrap filter calls this in every step, so it touches the particles as little as it can.
        seen, values = split_missing(z[:, None], predictor)
        squares = predictor.sub_(values).square()
        normalizer = (seen @ (variance.log() + LOG_TWO_PI))[..., None]
        return torch.baddbmm(normalizer, seen / variance, squares.mT, beta=-0.5, alpha=-0.5)[:, 0]

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        noise = predictor.new_empty(predictor.shape).normal_(generator=generator)
        if self.is_full:
            return predictor + noise @ self._root.T.to(noise)
        return predictor + noise * self.noise_variance.sqrt().to(noise)

    def limits(self, z: Tensor) -> tuple[Tensor, Tensor] | None:
        if self.noise_is_given:
            return None
        low, middle, high = channel_quantiles(z, 0.01, 0.5, 0.99)
        return middle, torch.where(high > low, _ARTEFACT_FACTOR * (high - low), math.inf)

    def start_noise(self, variance: Tensor) -> None:
        """Sets what is learned of `R` to that `variance` (M,) of each channel."""
        if self.is_full:
            set_if_learned(self.noise_root, variance.sqrt().diag())
        else:
            set_if_learned(self.log_noise, (variance.mean() if self.noise == "isotropic" else variance).log())

    def noise_prior(self, scale: Tensor) -> Tensor:
        """The log prior of `R`, for channels of that `scale` (M,)."""
        floor = _NOISE_PRIOR * scale.double().square()
        if self.is_full:
            whitened = torch.linalg.solve_triangular(self._root, floor.sqrt().diag(), upper=False)
            return -self._root.diagonal().abs().log().sum() - 0.5 * whitened.square().sum()
        return -0.5 * (self.noise_variance.log() + floor / self.noise_variance).sum()

    def scalars(self) -> dict[str, Tensor]:
        return {"noise/observation": self._marginal_variance.detach().sqrt().mean()}

    def preconditioner(self, information: Tensor, gradient: Tensor) -> Tensor:
        count = information + 1
        if self.is_full:
            return cholesky_direction(self._root, gradient.view_as(self.noise_root), count.max()).flatten()
        return 2 * gradient / count.sum_to_size(len(gradient))
