"""The formulas of `torch_hsde.heads.likelihoods` on `Vector`s. A kernel holds only the attributes that it asks for.

A likelihood takes an observation, its predictor's mean and variance, and then its channel's constants. It offers:

    value: the expected log likelihood.
    objective: that, up to terms that depend on the observation alone.
    slope: its derivative by the mean.
    bend: minus twice its derivative by the variance.
    curvature: `bend`, but at least 0.
    by_noise: its derivative by the log of the channel's dispersion or noise variance.
    noise_information: the entry's share of what `precondition_noise` needs.
    score, score_information: see `Pairing.score`.
"""

from collections.abc import Callable, Iterable
from functools import cached_property, partial, reduce
from operator import add, mul
from typing import Any

from torch_hsde.heads.likelihoods import links
from torch_hsde.heads.readouts.curved import FAINTEST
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


class _Likelihood:
    slope: Vector
    bend: Vector

    def __init__(self, z: Vector, mean: Vector, variance: Vector) -> None:
        self.seen, self.z = z.where("==", z, 1, 0), z.where("==", z, z, 0)
        self.mean, self.variance = mean, variance

    def moments(self) -> tuple[Vector, Vector, Vector]:
        raise NotImplementedError

    @property
    def curvature(self) -> Vector:
        return self.bend.at_least(0.0)

    @cached_property
    def _scores(self) -> tuple[Vector, Vector]:
        expected, growth, noise = self.moments()
        gain = self.seen * growth / (noise + growth * growth * self.variance)
        return gain * (self.z - expected), gain * growth

    score = property(lambda self: self._scores[0])
    score_information = property(lambda self: self._scores[1])


class _Gaussian(_Likelihood):
    def __init__(self, *arguments: Vector) -> None:
        super().__init__(*arguments[:3])
        self.center, self.scale, self.precision, share, normalizer = arguments[3:]
        residual = (self.z - self.center) / self.scale - self.mean
        self.bend = self.seen * self.precision
        self.slope = self.bend * residual
        misfit = self.bend * (residual * residual + self.variance)
        self.value = self.objective = -0.5 * (misfit + self.seen * normalizer)
        self.noise_information = self.seen * share
        self.by_noise = 0.5 * (misfit - self.noise_information)

    def moments(self) -> tuple[Vector, Vector, Vector]:
        return self.center + self.scale * self.mean, self.scale, self.scale * self.scale / self.precision


class _Counts(_Likelihood):
    """At each node of the quadrature, a term for silence plus one that is proportional to the count."""

    def __init__(self, exponential: bool, z: Vector, mean: Vector, variance: Vector, unit: Vector) -> None:
        super().__init__(z, mean, variance)
        self.exponential, self.unit = exponential, unit
        self.deviation = variance.at_least(links.LEAST_VARIANCE).call("sqrt")

    def count(self, predictor: Vector) -> Vector:
        return exp(predictor.at_most(links.HIGHEST)) if self.exponential else self.unit * softplus(predictor)

    def rise(self, predictor: Vector) -> Vector:
        """The derivative of `count`."""
        return self.count(predictor) if self.exponential else self.unit * sigmoid(predictor)

    def averages(self, function: Callable[[Vector], Vector], count: int = links.FITTING_NODES) -> list[Vector]:
        """The mean of `function` of the predictor, and the mean of that times the node."""
        terms = [
            (node, weight, function((self.mean + node * self.deviation if node else self.mean).at_least(links.LOWEST)))
            for node, weight in links.normal_quadrature(count)
        ]
        tilted = _sum(node * weight * value for node, weight, value in terms if node)
        return [_sum(weight * value for _, weight, value in terms), tilted]

    def expectations(self) -> tuple[Vector, Vector]:
        """The expected count, and its derivative by the mean."""
        if self.exponential:
            expected = self.count((self.mean + 0.5 * self.variance).at_least(links.LOWEST))
            return expected, expected
        nodes = links.PREDICTING_NODES
        return self.averages(self.count, nodes)[0], self.averages(self.rise, nodes)[0]

    def combine(self, silence: Callable[[Vector], Vector], spike: Callable[[Vector], Vector]) -> list[Vector]:
        """The `averages` of `count * spike - silence`, where it is observed."""
        losses = self.averages(silence)
        gains = unless_zero(self.z, lambda: [self.z * part for part in self.averages(spike)])
        return [gain - self.seen * loss for gain, loss in zip(gains, losses, strict=True)]

    def clumping(self, dispersion: Vector) -> list[Vector]:
        return unless_zero(self.z * (self.z - 1), lambda: _clumping(self.z, dispersion))


class _Poisson(_Counts):
    def __init__(self, exponential: bool, *arguments: Vector) -> None:
        super().__init__(exponential, *arguments[:4])
        self.weight = arguments[4]

    @cached_property
    def _derivatives(self) -> tuple[Vector, Vector]:
        if self.exponential:
            expected = self.seen * self.expectations()[0]
            return self.z - expected, expected
        slope, tilted = self.combine(self.rise, lambda node: sigmoid(node) / softplus(node))
        return slope, -tilted / self.deviation

    slope = property(lambda self: self.weight * self._derivatives[0])
    bend = property(lambda self: self.weight * self._derivatives[1])

    @property
    def objective(self) -> Vector:
        if self.exponential:
            return self.weight * (self.z * self.mean - self.seen * self.expectations()[0])
        return self.weight * self.combine(self.count, lambda node: log(self.count(node)))[0]

    @property
    def value(self) -> Vector:
        return self.objective - self.weight * self.clumping(self.z.like(1))[0]

    def moments(self) -> tuple[Vector, Vector, Vector]:
        expected, growth = self.expectations()
        return expected, growth, expected / self.weight


class _NegativeBinomial(_Counts):
    def __init__(self, exponential: bool, *arguments: Vector) -> None:
        super().__init__(exponential, *arguments[:4])
        self.dispersion = arguments[4]

    def _excess(self, predictor: Vector) -> Vector:
        return self.dispersion * self.count(predictor)

    def _share(self, predictor: Vector) -> Vector:
        """Of the variance that is beyond a Poisson's."""
        return self._excess(predictor) / (1 + self._excess(predictor))

    @cached_property
    def _derivatives(self) -> list[Vector]:
        def silence(node: Vector) -> Vector:
            return self.rise(node) / (1 + self._excess(node))

        return self.combine(silence, lambda node: silence(node) / self.count(node))

    @cached_property
    def _clumps(self) -> list[Vector]:
        return self.clumping(self.dispersion)

    slope = property(lambda self: self._derivatives[0])
    bend = property(lambda self: -self._derivatives[1] / self.deviation)

    @property
    def objective(self) -> Vector:
        terms = self.combine(
            lambda node: log1p(self._excess(node)) / self.dispersion,
            lambda node: log(self.count(node) / (1 + self._excess(node))),
        )
        return terms[0] + self._clumps[0]

    @property
    def value(self) -> Vector:
        return self.objective - self.clumping(self.z.like(1))[0]

    @property
    def by_noise(self) -> Vector:
        terms = self.combine(
            lambda node: (self._share(node) - log1p(self._excess(node))) / self.dispersion,
            lambda node: -self._share(node),
        )
        return terms[0] + self._clumps[1]

    @property
    def noise_information(self) -> Vector:
        share = self._share(self.mean.at_least(links.LOWEST))
        return 0.5 * self.seen * share * share / (1 + self.dispersion).call("sqrt")

    def moments(self) -> tuple[Vector, Vector, Vector]:
        expected, growth = self.expectations()
        return expected, growth, expected * (1 + self.dispersion * expected)


class _Move:
    """`Link.distance`, or -1 where `z` is missing. `easing` is 1 for softplus, and 0 for the exponential."""

    def __init__(self, z: Vector, predictor: Vector, moved: Vector, widened: Vector, easing: Vector) -> None:
        inverse = 1 / (1 + easing * abs(predictor))
        self.distance = z.where("==", z, abs((moved + 0.5 * widened * inverse) * inverse), -1)


class _Bump:
    def __init__(self, logs: Vector) -> None:
        self.height = exp(logs.at_least(FAINTEST).at_most(-FAINTEST))


FORMULAS: dict[str, Callable[..., Any]] = {
    "gaussian": _Gaussian,
    "poisson_exp": partial(_Poisson, True),
    "poisson_softplus": partial(_Poisson, False),
    "negative_binomial_exp": partial(_NegativeBinomial, True),
    "negative_binomial_softplus": partial(_NegativeBinomial, False),
    "move": _Move,
    "bump": _Bump,
}
