"""A readout gives each channel's predictor from the latents: `W y + b` if it is flat, plus `V rbfs(y)` if it is curved.

Each channel's loadings `(w, b)` have a Gaussian posterior. Under a belief `N(m, V)`, the flat predictor has the mean
`w'm + b`, and the variance `w'Vw` plus what the loadings' covariance adds.

The curve is a Gaussian process on radial basis functions (RBFs), whose means and mean slopes under a Gaussian belief
have closed forms (Girard et al. 2003). The predictor is taken to be the linear function that has those (statistical
linearisation), which makes its pseudo-observations Gauss-Newton's.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import Buffer

from torch_hsde._utils.parallel import send
from torch_hsde._utils.ridge import principal_axes
from torch_hsde.heads.arrays import Array, clip, flatten, invert_shifted, library, outer, with_one

FIRST_LENGTH_SCALE = 0.6
FAINTEST = -25.0  # the log of an RBF; anything less would be slow in float32, and add nothing
_JITTER = 1e-3  # of the RBFs' Gram matrix, whose centres may nearly coincide


class Reading(NamedTuple):
    """The predictors under N beliefs.

    Attributes:
        mean: (N, M).
        variance: (N, M); None unless it was asked for.
        slopes: their expected derivatives by `y`, (N, D, M), or (D, M) if all beliefs share them.
    """

    mean: Array
    variance: Array
    slopes: Array


class Flat(NamedTuple):
    """Beliefs are a `mean` (N, D) and a `covariance` (N, D, D).

    Attributes:
        slopes: (D, M) the transpose of `W`.
        bias: (M,).
        squares: (M, D^2) `w w'`.
        loading_covariance: (M, (D + 1)^2) each channel's loadings' covariance.
        weight_covariance: (M, D^2) that of `w` alone.
    """

    slopes: Array
    bias: Array
    squares: Array
    loading_covariance: Array
    weight_covariance: Array

    @staticmethod
    def of(loadings: Tensor, covariance: Tensor) -> "Flat":
        """From `loadings` (M, D + 1) and their `covariance` (M, D + 1, D + 1)."""
        weight = loadings[:, :-1]
        matrices = outer(weight), covariance, covariance[:, :-1, :-1]
        return Flat(weight.T.contiguous(), loadings[:, -1], *map(flatten, matrices))

    def at(self, y: Array) -> Array:
        """The predictors (..., M) at `y` (..., D)."""
        return y @ self.slopes + self.bias

    def loading_variance(self, mean: Array) -> Array:
        """(N, M) what the loadings' uncertainty adds to the predictors' variance at `y = mean`."""
        return flatten(outer(with_one(mean))) @ self.loading_covariance.T

    def read(self, mean: Array, covariance: Array, variance: bool = True) -> Reading:
        spread = None
        if variance:
            spread = self.loading_variance(mean) + flatten(covariance) @ (self.squares + self.weight_covariance).T
        return Reading(self.at(mean), spread, self.slopes)

    def uncertainty_terms(self, mean: Array, curvature: Array) -> tuple[Array, Array]:
        """The part of `pseudo_obs` that keeps `y` from where the loadings' uncertainty weighs most."""
        count, dim = mean.shape
        loading_covariance = (curvature @ self.loading_covariance[:, : dim * (dim + 1)]).reshape(count, dim, dim + 1)
        return loading_covariance[..., :-1], -(loading_covariance * with_one(mean)[:, None]).sum(-1)

    def pseudo_obs(self, mean: Array, reading: Reading, slope: Array, curvature: Array) -> tuple[Array, Array]:
        """See `Head.pseudo_obs`; `slope` and minus the `curvature` (N, M) are the log likelihood's in the predictor."""
        precision, gradient = self.uncertainty_terms(mean, curvature)
        return (curvature @ self.squares).reshape(precision.shape) + precision, slope @ self.slopes.T + gradient

    def change(self, shift: Array, widening: Array) -> tuple[Array, Array]:
        """What the predictors' mean and variance (N, M) gain when a belief gains `shift` and `widening`."""
        return shift @ self.slopes, flatten(widening) @ self.squares.T

    def bend(self, shift: Array, widening: Array) -> Array:
        """How far the `slopes` are from holding after that change; a flat readout's always do."""
        return 0.0


class RadialBasis(NamedTuple):
    """K functions `exp(-|metric y - center|^2 / 2)`, with `metric` (D, D) and `centers` (K, D)."""

    metric: Array
    centers: Array

    def to(self, like: Tensor | torch.dtype) -> "RadialBasis":
        return RadialBasis(send(self.metric, like), send(self.centers, like))

    def through(self, change: Tensor) -> "RadialBasis":
        """The same functions, of latents that the `affine_matrix` `change` takes to `y`."""
        mapped = self.metric.to(change) @ change[:-1]
        return RadialBasis(mapped[:, :-1], self.centers.to(change) - mapped[:, -1])

    def widened(self, factor: float) -> "RadialBasis":
        return RadialBasis(self.metric / factor, self.centers / factor)

    def whitening(self) -> Tensor:
        """(K, K) of float64 RBFs. With independent unit weights, `rbfs @ whitening` is a unit Gaussian process.

        Its columns are that process's principal components over the centres, the largest and smoothest first.
        """
        variances, axes = principal_axes(self.gram())
        return axes * (variances + _JITTER).rsqrt()

    def gram(self) -> Tensor:
        """(K, K) each function at each centre."""
        return (-0.5 * torch.cdist(self.centers, self.centers).square()).exp()

    def at(self, y: Array) -> Array:
        """(..., K) at `y` (..., D)."""
        place = y @ self.metric.T
        logs = place @ self.centers.T
        logs -= 0.5 * (self.centers * self.centers).sum(-1)
        logs -= 0.5 * (place * place).sum(-1)[..., None]
        return _exp(logs)

    def _blurred(self, mean: Array, covariance: Array) -> tuple[Array, Array, Array]:
        """The means (N, K), the precision (N, D, D) of an RBF blurred by the belief, and that times its place."""
        place = mean @ self.metric.T
        precision, log_determinant = invert_shifted(self.metric @ covariance @ self.metric.T)
        pull = (precision * place[:, None]).sum(-1)
        lengths = flatten(precision) @ flatten(outer(self.centers)).T
        level = (pull * place).sum(-1) + log_determinant
        return _exp(pull @ self.centers.T - 0.5 * (lengths + level[:, None])), precision, pull

    def expected(self, mean: Array, covariance: Array) -> Array:
        """(N, K) under beliefs (N, D) and (N, D, D)."""
        return self._blurred(mean, covariance)[0]

    def expected_with_slopes(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """`expected`, and its derivatives (N, D, K) by `mean`."""
        values, precision, pull = self._blurred(mean, covariance)
        toward = (self.metric.T @ precision) @ self.centers.T - (pull @ self.metric)[..., None]
        return values, toward * values[:, None]


def _exp(logs: Array) -> Array:
    return library(logs).exp(clip(logs, FAINTEST))


class Curved(NamedTuple):
    """Has the methods of `Flat`. `weight` (M, K) is `V`."""

    flat: Flat
    rbfs: RadialBasis
    weight: Array

    def at(self, y: Array) -> Array:
        return self.flat.at(y) + self.rbfs.at(y) @ self.weight.T

    def read(self, mean: Array, covariance: Array, variance: bool = True) -> Reading:
        values, slopes = self.rbfs.expected_with_slopes(mean, covariance)
        slopes = slopes @ self.weight.T
        slopes += self.flat.slopes
        spread = None
        if variance:
            uncertainty = self.flat.loading_variance(mean) + flatten(covariance) @ self.flat.weight_covariance.T
            spread = (covariance @ slopes * slopes).sum(1) + uncertainty
        return Reading(self.flat.at(mean) + values @ self.weight.T, spread, slopes)

    def pseudo_obs(self, mean: Array, reading: Reading, slope: Array, curvature: Array) -> tuple[Array, Array]:
        precision, gradient = self.flat.uncertainty_terms(mean, curvature)
        slopes = reading.slopes
        precision = (slopes * curvature[:, None]) @ slopes.swapaxes(1, 2) + precision
        return precision, (slopes @ slope[..., None])[..., 0] + gradient

    @property
    def change(self) -> Callable:
        """That of the flat part; `bend` measures the rest."""
        return self.flat.change

    def bend(self, shift: Array, widening: Array) -> Array:
        """(N,) how far a belief moves over the RBFs, in length scales; less if the RBFs are faint."""
        metric = self.rbfs.metric
        moved, widened = shift @ metric.T, (widening * (metric.T @ metric)).sum((1, 2))
        steps = clip((moved * moved).sum(1), 1e-20) ** 0.5 + 0.1 * abs(widened)
        return steps * clip(abs(self.weight).max(), high=1.0)


Readout = Flat | Curved


class Curve(nn.Module):
    """The parameters of a head's curved part. It starts flat.

    Attributes:
        weight: (M, K) of the RBFs, in the head's standardised predictors.
        amplitude: (M,) each channel's prior standard deviation of the curve; 0 where a fit found the data flat.
        length_scale: of the RBFs, as a share of the latents' total spread.
    """

    def __init__(self, num_channels: int, latent_dim: int) -> None:
        super().__init__()
        # More latents need more RBFs, and with few channels more cost little.
        count = max(128, min(256, 32 * latent_dim, 8192 // num_channels))
        scale = 1 / (FIRST_LENGTH_SCALE * latent_dim**0.5)
        self.weight = nn.Parameter(torch.zeros(num_channels, count))
        self.metric = Buffer(scale * torch.eye(latent_dim))
        self.centers = Buffer(scale * torch.randn(count, latent_dim))
        self.amplitude = Buffer(torch.zeros(num_channels))
        self.length_scale = Buffer(torch.tensor(FIRST_LENGTH_SCALE))

    @property
    def is_active(self) -> bool:
        return bool(self.amplitude.any())

    def rbfs(self, dtype: torch.dtype) -> RadialBasis:
        return RadialBasis(self.metric, self.centers).to(dtype)

    def set_rbfs(self, rbfs: RadialBasis) -> None:
        self.metric.copy_(rbfs.metric)
        self.centers.copy_(rbfs.centers)
