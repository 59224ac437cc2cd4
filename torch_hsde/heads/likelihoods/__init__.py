"""Likelihoods give the law of an observation from its channel's predictor.

Their methods take observations `z` (N, M) with NaN where missing, and the predictors' `mean` and `variance` (N, M).
"""

from typing import Protocol

from torch_hsde.heads.arrays import Array


class Likelihood(Protocol):
    @property
    def is_quadratic(self) -> bool:
        """Whether the log likelihood is so in the predictor; its derivatives then need no variance."""

    def derivatives(self, z: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The expected slope, and minus the expected curvature, of the log likelihood; 0 where missing."""

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        """The expected observation, its derivative by `mean`, and the noise's variance there."""

    def distance(self, predictor: Array, moved: Array, widened: Array) -> Array:
        """How far a site is from holding once the predictor's mean and variance have gained so much; 1 is far."""
