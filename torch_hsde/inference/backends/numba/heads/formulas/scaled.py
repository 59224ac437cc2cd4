"""The kernel of `ScaledFormulas`."""

from torch_hsde.inference.backends.numba.heads.formulas import negative_binomial, poisson
from torch_hsde.inference.backends.numba.heads.formulas.counts import CountEntry
from torch_hsde.inference.backends.numba.heads.vectors import Vector

_COUNTS = {"poisson": poisson.Formula, "negative_binomial": negative_binomial.Formula}


def Formula(law: str, link: str, z: Vector, *arguments: Vector) -> CountEntry:
    *others, inverse_size = arguments
    return _COUNTS[law](link, z * inverse_size, *others)
