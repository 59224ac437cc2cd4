"""The predictor `W y + b`, with a Gaussian uncertainty about each channel's row `(w, b)`."""

from typing import NamedTuple

from torch import Tensor

from torch_hsde.heads.arrays import Array, flatten, outer, with_one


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
        weight: (M, D).
        bias: (M,).
        squares: (M, D^2) `w w'`.
        doubt: (M, (D + 1)^2) each row's covariance.
        weight_doubt: (M, D^2) that of `w` alone.
    """

    weight: Array
    bias: Array
    squares: Array
    doubt: Array
    weight_doubt: Array

    @staticmethod
    def of(rows: Tensor, covariance: Tensor) -> "Flat":
        """From `rows` (M, D + 1) and their `covariance` (M, D + 1, D + 1)."""
        weight = rows[:, :-1]
        return Flat(weight, rows[:, -1], flatten(outer(weight)), flatten(covariance), flatten(covariance[:, :-1, :-1]))

    def at(self, y: Array) -> Array:
        """The predictors (..., M) at `y` (..., D)."""
        return y @ self.weight.T + self.bias

    def row_variance(self, mean: Array) -> Array:
        """(N, M) what the rows' uncertainty adds to the predictors' variance at `y = mean`."""
        return flatten(outer(with_one(mean))) @ self.doubt.T

    def read(self, mean: Array, covariance: Array, variance: bool = True) -> Reading:
        spread = None
        if variance:
            spread = self.row_variance(mean) + flatten(covariance) @ (self.squares + self.weight_doubt).T
        return Reading(self.at(mean), spread, self.weight.T)

    def doubt_sites(self, mean: Array, curvature: Array) -> tuple[Array, Array]:
        """The part of `sites` that keeps `y` from where the rows' uncertainty weighs most."""
        count, dim = mean.shape
        doubt = (curvature @ self.doubt[:, : dim * (dim + 1)]).reshape(count, dim, dim + 1)
        return doubt[..., :-1], -(doubt * with_one(mean)[:, None]).sum(-1)

    def sites(self, mean: Array, reading: Reading, slope: Array, curvature: Array) -> tuple[Array, Array]:
        """See `Head.sites`; `slope` and minus the `curvature` (N, M) are the log likelihood's in the predictor."""
        precision, gradient = self.doubt_sites(mean, curvature)
        return (curvature @ self.squares).reshape(precision.shape) + precision, slope @ self.weight + gradient

    def change(self, shift: Array, widening: Array) -> tuple[Array, Array]:
        """What the predictors' mean and variance (N, M) gain when a belief gains `shift` and `widening`."""
        return shift @ self.weight.T, flatten(widening) @ self.squares.T

    def bend(self, shift: Array, widening: Array) -> Array:
        """How far the `slopes` are from holding after that change; a flat readout's always do."""
        return 0.0
