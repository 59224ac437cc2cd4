"""The kernel of `GaussianFormulas`."""

from torch_hsde.inference.backends.numba.heads.formulas.base import Entry
from torch_hsde.inference.backends.numba.heads.vectors import (
    Vector,
)


class Formula(Entry):
    def __init__(self, *arguments: Vector) -> None:
        super().__init__(*arguments[:3])
        self.center, self.scale, self.precision, normalizer = arguments[3:]
        residual = (self.z - self.center) / self.scale - self.mean
        self.bend = self.seen * self.precision
        self.slope = self.bend * residual
        misfit = self.bend * (residual * residual + self.variance)
        self.value = self.objective = -0.5 * (misfit + self.seen * normalizer)
        self.noise_information = self.seen
        self.by_noise = 0.5 * (misfit - self.noise_information)

    def moments(self) -> tuple[Vector, Vector, Vector]:
        return self.center + self.scale * self.mean, self.scale, self.scale * self.scale / self.precision
