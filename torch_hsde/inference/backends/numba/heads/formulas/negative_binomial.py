"""The kernel of `NegativeBinomialFormulas`."""

from functools import cached_property

from torch_hsde.heads.likelihoods import base as quadrature
from torch_hsde.inference.backends.numba.heads.formulas.counts import CountEntry
from torch_hsde.inference.backends.numba.heads.vectors import Vector, log, log1p


class Formula(CountEntry):
    def __init__(self, link: str, *arguments: Vector) -> None:
        super().__init__(link, *arguments[:4])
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
        share = self._share(self.mean.at_least(quadrature.LOWEST))
        return 0.5 * self.seen * share * share / (1 + self.dispersion).call("sqrt")

    def moments(self) -> tuple[Vector, Vector, Vector]:
        expected, growth = self.expectations()
        return expected, growth, expected * (1 + self.dispersion * expected)
