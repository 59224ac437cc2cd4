"""A radial basis function, from its logarithm."""

from torch_hsde.heads.readouts import FAINTEST
from torch_hsde.inference.backends.numba.heads.vectors import (
    Vector,
    exp,
)


class Formula:
    def __init__(self, logs: Vector) -> None:
        self.height = exp(logs.at_least(FAINTEST).at_most(-FAINTEST))
