"""Counts in other units, such as Hz: `z / size` has the law of a likelihood of counts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torch_hsde.heads.arrays import Array
from torch_hsde.heads.likelihoods.counts import Counts
from torch_hsde.heads.likelihoods.formulas import Formulas


@dataclass
class ScaledFormulas(Formulas):
    """Those of the `counts` `z / size`. `size` is () or (M,), and `divisor` is that with infinity in place of 0."""

    counts: Formulas
    size: Array
    divisor: Array

    def converted(self, convert: Callable[[Array], Array]) -> Self:
        counts = self.counts.converted(convert)
        return type(self)(counts.readout, counts, convert(self.size), convert(self.divisor))

    def expected_log_probs(self, z: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        return self.counts.expected_log_probs(z / self.divisor, mean, variance)

    def constant(self, z: Tensor) -> Tensor | float:
        return self.counts.constant(z / self.divisor)

    def derivatives(self, z: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        return self.counts.derivatives(z / self.divisor, mean, variance)

    def expected(self, mean: Array, variance: Array) -> Array:
        return self.size * self.counts.expected(mean, variance)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
        expected, growth, noise = self.counts.moments(mean, variance)
        return self.size * expected, self.size * growth, self.size * self.size * noise + (self.size == 0)

    def change(self, predictor: Array, moved: Array, widened: Array) -> Array:
        return self.counts.change(predictor, moved, widened)

    def noise_information(self, z: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        return self.counts.noise_information(z, mean, variance)

    def statistic(self, z: Tensor) -> Tensor:
        return (z / self.divisor).nan_to_num()

    def natural_form(self, expected: Tensor) -> tuple[Tensor, Tensor]:
        return self.counts.natural_form(expected / self.divisor + 1e-30)

    def kernel(self) -> tuple[str, list[Tensor]]:
        name, constants = self.counts.kernel()
        return f"scaled:{name}", [*constants, 1 / self.divisor]


class ScaledCounts:
    """Stands in for the likelihood `counts`, where one spike adds `size` (). What has no units is left to it."""

    takes_counts = False

    def __init__(self, counts: Counts, size: Tensor) -> None:
        self.counts, self.size = counts, size

    def __getattr__(self, name: str) -> object:
        return getattr(self.counts, name)

    def formulas(self, head: object, readout: object, dtype: torch.dtype) -> ScaledFormulas:
        size = self.size.to(dtype)
        return ScaledFormulas(readout, self.counts.formulas(head, readout, dtype), size, size)

    def mean(self, predictor: Tensor) -> Tensor:
        return self.size * self.counts.mean(predictor)

    def log_prob(self, z: Tensor, predictor: Tensor) -> Tensor:
        return self.counts.log_prob(z / self.size, predictor)

    def log_likelihood(self, z: Tensor, predictor: Tensor, fill_values: Tensor | None) -> Tensor:
        return self.counts.log_likelihood(z / self.size, predictor, fill_values)

    def sample(self, predictor: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return self.size * self.counts.sample(predictor, generator)

    def spike_size(self) -> Tensor:
        return self.size

    def limits(self, z: Tensor) -> tuple[Tensor, Tensor]:
        center, reach = self.counts.limits(z / self.size)
        return self.size * center, self.size * reach

    def scales(self, z: Tensor) -> tuple[Tensor, Tensor]:
        center, scale = self.counts.scales(z / self.size)
        return self.size * center, self.size * scale

    def initialize(self, z: Tensor) -> Tensor:
        return self.counts.initialize(z / self.size)
