"""What the kernels of counts share."""

from collections.abc import Callable, Iterable
from functools import reduce
from operator import add, mul

from torch_hsde.heads.likelihoods import base as quadrature
from torch_hsde.inference.backends.numba.heads.formulas.base import Entry
from torch_hsde.inference.backends.numba.heads.vectors import (
    Vector,
    exp,
    log,
    log1p,
    polynomial,
    sigmoid,
    softplus,
    unless_zero,
)

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730)  # of the orders 2, 4, ...
_SHIFT = 8  # from where Stirling's series holds


def _sum(terms: Iterable[Vector]) -> Vector:
    return reduce(add, terms)


def _clumping(counts: Vector, dispersion: Vector) -> tuple[Vector, Vector]:
    """`log(1 + k dispersion)` summed over k below the count, and its derivative by the log dispersion.

    With a dispersion of 1 it is the log factorial. It is a difference of two log gamma functions, whose large terms
    are cancelled by hand.
    """
    size = 1 / dispersion
    start, end = size + _SHIFT, size + _SHIFT + counts
    growth, steps = log1p(counts / start), [1 / (size + step) for step in range(_SHIFT)]
    ratios = [1 + counts * step for step in steps]
    value = (end - 0.5) * growth - counts + counts * log1p(_SHIFT * dispersion)
    value = value - log(reduce(mul, ratios[::2])) - log(reduce(mul, ratios[1::2]))
    digamma = growth + counts * _sum(step * step / ratio for step, ratio in zip(steps, ratios, strict=True))
    digamma = digamma + 0.5 * counts / start / end
    orders = list(enumerate(_BERNOULLI, 1))
    for sign, inverse in ((1, 1 / end), (-1, 1 / start)):
        square = inverse * inverse
        value = value + inverse * polynomial(square, [sign * b / (2 * n * (2 * n - 1)) for n, b in orders])
        digamma = digamma - square * polynomial(square, [sign * b / (2 * n) for n, b in orders])
    repeats = counts * (counts - 1)
    return repeats.where("==", 0, 0, value), repeats.where("==", 0, 0, counts - size * digamma)


class CountEntry(Entry):
    """At each node of the quadrature, a term for silence plus one that is proportional to the count."""

    def __init__(self, link: str, z: Vector, mean: Vector, variance: Vector, unit: Vector) -> None:
        super().__init__(z, mean, variance)
        self.exponential, self.unit = link == "exp", unit
        self.deviation = variance.at_least(quadrature.LEAST_VARIANCE).call("sqrt")

    def count(self, predictor: Vector) -> Vector:
        return exp(predictor.at_most(quadrature.HIGHEST)) if self.exponential else self.unit * softplus(predictor)

    def rise(self, predictor: Vector) -> Vector:
        """The derivative of `count`."""
        return self.count(predictor) if self.exponential else self.unit * sigmoid(predictor)

    def averages(self, function: Callable[[Vector], Vector], count: int = quadrature.FITTING_NODES) -> list[Vector]:
        """The mean of `function` of the predictor, and the mean of that times the node."""
        terms = [
            (
                node,
                weight,
                function((self.mean + node * self.deviation if node else self.mean).at_least(quadrature.LOWEST)),
            )
            for node, weight in quadrature.normal_quadrature(count)
        ]
        tilted = _sum(node * weight * value for node, weight, value in terms if node)
        return [_sum(weight * value for _, weight, value in terms), tilted]

    def expectations(self) -> tuple[Vector, Vector]:
        """The expected count, and its derivative by the mean."""
        if self.exponential:
            expected = self.count((self.mean + 0.5 * self.variance).at_least(quadrature.LOWEST))
            return expected, expected
        nodes = quadrature.PREDICTING_NODES
        return self.averages(self.count, nodes)[0], self.averages(self.rise, nodes)[0]

    def combine(self, silence: Callable[[Vector], Vector], spike: Callable[[Vector], Vector]) -> list[Vector]:
        """The `averages` of `count * spike - silence`, where it is observed."""
        losses = self.averages(silence)
        gains = unless_zero(self.z, lambda: [self.z * part for part in self.averages(spike)])
        return [gain - self.seen * loss for gain, loss in zip(gains, losses, strict=True)]

    def clumping(self, dispersion: Vector) -> list[Vector]:
        return unless_zero(self.z * (self.z - 1), lambda: _clumping(self.z, dispersion))
