"""Counts whose variance equals their mean."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_hsde.heads.arrays import Array, split_missing
from torch_hsde.heads.likelihoods.links import Link, expectation, expected_derivatives


class Poisson(NamedTuple):
    link: Link

    @property
    def is_quadratic(self) -> bool:
        return False

    def kernel(self, counts: Tensor, seen: Tensor | float, expected: Tensor) -> Tensor:
        """The terms of each log probability that depend on the `expected` count."""
        return counts * expected.log() - seen * expected

    def objective(self, z: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """(N,) the expected log likelihood, without its `log z!`."""
        seen, counts = split_missing(z, mean)
        if self.link.exponential:
            return (counts * mean - seen * self.link.expected_count(mean, variance)).sum(-1)
        return expectation(lambda node: self.kernel(counts, seen, self.link.count(node)).sum(-1), mean, variance)

    def derivatives(self, z: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        seen, counts = split_missing(z, mean)
        if self.link.exponential:
            expected = seen * self.link.expected_count(mean, variance)
            return counts - expected, expected

        def slope(predictor: Array) -> Array:
            expected, growth = self.link.count_and_growth(predictor)
            return growth * (counts - seen * expected)

        return expected_derivatives(slope, mean, variance)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        expected = self.link.expected_count(mean, variance)
        return expected, self.link.expected_slope(mean, variance), expected

    def distance(self, predictor: Array, moved: Array, widened: Array) -> Array:
        return self.link.distance(predictor, moved, widened)

    def log_prob(self, z: Tensor, expected: Tensor) -> Tensor:
        return self.kernel(z, 1.0, expected) - torch.lgamma(z + 1)

    def log_likelihood(self, z: Tensor, expected: Tensor) -> Tensor:
        """(N, P) of the observed entries of `z` (N, M), for P `expected` counts each (N, P, M)."""
        seen, counts = split_missing(z, expected)
        total = expected.log() @ counts[..., None] - expected @ seen[..., None]  # `kernel`, with fewer passes
        return total[..., 0] - torch.lgamma(counts + 1).sum(-1, keepdim=True)

    def sample(self, expected: Tensor, generator: torch.Generator | None) -> Tensor:
        return torch.poisson(expected, generator)
