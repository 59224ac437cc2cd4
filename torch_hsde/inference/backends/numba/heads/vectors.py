"""Eight channels side by side, in LLVM's vector instructions.

Arithmetic on a `Vector` emits code, so a formula is plain Python that runs once, while its kernel compiles. That takes
a fraction of the time that numba needs to infer the types of the same formula, and constants take the dtype at hand.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

WIDTH = 8
_LOG_TWO_HEAD = 0.693359375  # has so few digits that its multiples are exact
_LOG_TWO_TAIL = -2.1219444005469058e-4


class Vector:
    """`WIDTH` floats in the function that `builder` is writing. Every operation keeps a NaN."""

    def __init__(self, builder: ir.IRBuilder, value: Any) -> None:
        self.builder, self.value = builder, value
        self.bits = 32 if isinstance(value.type.element, ir.FloatType) else 64

    def like(self, other: Any) -> "Vector":
        """A number or an LLVM value as a `Vector`."""
        if isinstance(other, Vector):
            return other
        return Vector(self.builder, other if isinstance(other, ir.Value) else self.value.type([float(other)] * WIDTH))

    def _emit(self, instruction: str, other: Any) -> "Vector":
        # "contract" allows fused multiply-adds and nothing else of fast maths.
        return self.like(getattr(self.builder, instruction)(self.value, self.like(other).value, flags=("contract",)))

    def __add__(self, other: Any) -> "Vector":
        return self._emit("fadd", other)

    def __sub__(self, other: Any) -> "Vector":
        return self._emit("fsub", other)

    def __mul__(self, other: Any) -> "Vector":
        return self._emit("fmul", other)

    def __truediv__(self, other: Any) -> "Vector":
        return self._emit("fdiv", other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> "Vector":
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> "Vector":
        return self.like(other) / self

    def __neg__(self) -> "Vector":
        return self.like(self.builder.fneg(self.value))

    def __abs__(self) -> "Vector":
        return self.call("fabs")

    def call(self, name: str) -> "Vector":
        """One of LLVM's own functions, such as "sqrt"."""
        kind = ir.FunctionType(self.value.type, [self.value.type])
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}.v{WIDTH}f{self.bits}")
        return self.like(self.builder.call(function, [self.value]))

    def where(self, comparison: str, other: Any, chosen: Any, otherwise: Any) -> "Vector":
        """`chosen` where the comparison of this with `other` holds, which with a NaN it never does."""
        holds = self.builder.fcmp_ordered(comparison, self.value, self.like(other).value)
        return self.like(self.builder.select(holds, self.like(chosen).value, self.like(otherwise).value))

    def at_least(self, low: float) -> "Vector":
        return self.where("<", low, low, self)

    def at_most(self, high: float) -> "Vector":
        return self.where(">", high, high, self)


def unless_zero(factor: Vector, compute: Callable[[], Sequence[Vector]]) -> list[Vector]:
    """The results of `compute`, which must be 0 wherever `factor` is. It is skipped if all of `factor` is."""
    builder, zero = factor.builder, factor.like(0).value
    flags = builder.bitcast(builder.fcmp_unordered("!=", factor.value, zero), ir.IntType(WIDTH))
    skipping = builder.block
    with builder.if_then(builder.icmp_unsigned("!=", flags, flags.type(0))):
        results, computing = compute(), builder.block
    merged = [builder.phi(zero.type) for _ in results]
    for either, result in zip(merged, results, strict=True):
        either.add_incoming(zero, skipping)
        either.add_incoming(result.value, computing)
    return [factor.like(either) for either in merged]


def polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """With the constant first. Even and odd powers are summed apart, which halves the wait for results."""
    square, halves = x * x, []
    for *lower, highest in (coefficients[::2], coefficients[1::2]):
        total = x.like(highest)
        for coefficient in reversed(lower):
            total = total * square + coefficient
        halves.append(total)
    return halves[0] + x * halves[1]


def _layout(x: Vector) -> tuple[Callable[[int], Any], int, int]:
    """Makes whole numbers as wide as the floats; then the floats' digits, and the bias of their exponent."""
    whole = ir.VectorType(ir.IntType(x.bits), WIDTH)
    digits, bias = (23, 127) if x.bits == 32 else (52, 1023)
    return lambda number: whole([number] * WIDTH), digits, bias


def exp(x: Vector) -> Vector:
    """For `x` from -80 to 80."""
    builder, (whole, digits, bias) = x.builder, _layout(x)
    # Adding so large a number rounds, and leaves the biased power of two in the lowest bits.
    shifted = x * (1 / math.log(2)) + (2.0**digits + bias)
    power = shifted - (2.0**digits + bias)
    scale = builder.shl(builder.bitcast(shifted.value, whole(0).type), whole(digits))
    rest = x - power * _LOG_TWO_HEAD - power * _LOG_TWO_TAIL
    series = polynomial(rest, [1 / math.factorial(order) for order in range(8 if x.bits == 32 else 14)])
    return series * builder.bitcast(scale, x.value.type)


def _log_of_ratio(ratio: Vector, largest: float) -> Vector:
    """`log((1 + ratio) / (1 - ratio))`, for ratios up to `largest` in size."""
    terms = math.ceil((_layout(ratio)[1] - 2) * math.log(2) / -math.log(largest**2))
    return ratio * polynomial(ratio * ratio, [2 / (2 * order + 1) for order in range(terms)])


def log(x: Vector) -> Vector:
    """For positive `x`."""
    builder, (whole, digits, bias) = x.builder, _layout(x)
    bits = builder.bitcast(x.value, whole(0).type)
    biased = builder.lshr(builder.bitcast((x * math.sqrt(2)).value, bits.type), whole(digits))
    power = builder.sub(biased, whole(bias))
    fraction = x.like(builder.bitcast(builder.sub(bits, builder.shl(power, whole(digits))), x.value.type))
    power = x.like(builder.sitofp(builder.trunc(power, ir.VectorType(ir.IntType(32), WIDTH)), x.value.type))
    return _log_of_ratio((fraction - 1) / (fraction + 1), 0.172) + (power * math.log(2) + 0 * x)  # keeps a NaN


def log1p(x: Vector) -> Vector:
    """For `x` of at least 0."""
    rounded = 1 + x
    return log(rounded) + (x - (rounded - 1)) / rounded


def _decay(x: Vector) -> Vector:
    return exp(-abs(x).at_most(80.0))


def softplus(x: Vector) -> Vector:
    decay = _decay(x)
    return x.at_least(0.0) + _log_of_ratio(decay / (2 + decay), 1 / 3)


def sigmoid(x: Vector) -> Vector:
    decay = _decay(x)
    return x.where(">", 0.0, 1.0, decay) / (1 + decay)
