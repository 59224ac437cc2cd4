"""Arithmetic and elementary functions on eight floats at once, where the C library would take them one by one.

An operation on a `Vector` emits LLVM's vector instructions. So a formula on them is plain Python that runs once, while
its kernel compiles, and its constants take the dtype at hand.
"""

import math
from collections.abc import Callable, Sequence
from functools import partialmethod
from typing import Any

from llvmlite import ir
from llvmlite.ir import IRBuilder, Value, VectorType
from numba.core import cgutils

LANES = 8
INT32 = ir.IntType(32)
_LOG_TWO_HEAD = 0.693359375  # has so few digits that its multiples are exact
_LOG_TWO_TAIL = -2.1219444005469058e-4
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730)  # of the orders 2, 4, ...
_SHIFT = 8  # from where Stirling's series holds


def call_llvm(builder: IRBuilder, name: str, result: ir.Type, *arguments: Value) -> Value:
    """One of LLVM's own functions."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}"), arguments)


class Vector:
    """`LANES` floats in the function that `builder` is writing, with the methods of a tensor that formulas use.

    Every operation keeps a NaN.
    """

    def __init__(self, builder: IRBuilder, value: Value) -> None:
        self.builder, self.value = builder, value
        is_single = isinstance(value.type.element, ir.FloatType)
        self.bits, self.digits, self.exponent_bias = (32, 23, 127) if is_single else (64, 52, 1023)

    def like(self, other: Any) -> "Vector":
        """A number or an LLVM value as a `Vector`."""
        if isinstance(other, Vector):
            return other
        return Vector(self.builder, other if isinstance(other, Value) else self.value.type([float(other)] * LANES))

    def _emit(self, instruction: str, other: object) -> "Vector":
        # "contract" allows fused multiply-adds and nothing else of fast maths.
        return self.like(getattr(self.builder, instruction)(self.value, self.like(other).value, flags=("contract",)))

    __add__ = __radd__ = partialmethod(_emit, "fadd")
    __sub__ = partialmethod(_emit, "fsub")
    __mul__ = __rmul__ = partialmethod(_emit, "fmul")
    __truediv__ = partialmethod(_emit, "fdiv")

    def __rtruediv__(self, other: float) -> "Vector":
        return self.like(other) / self

    def __neg__(self) -> "Vector":
        return -1 * self

    def _apply(self, name: str) -> "Vector":
        return self.like(call_llvm(self.builder, f"{name}.v{LANES}f{self.bits}", self.value.type, self.value))

    __abs__, sqrt = partialmethod(_apply, "fabs"), partialmethod(_apply, "sqrt")

    def _select(self, comparison: str, other: object, chosen: object, otherwise: object) -> "Vector":
        """`chosen` where the comparison of this with `other` holds, which with a NaN it never does."""
        holds = self.builder.fcmp_ordered(comparison, self.value, self.like(other).value)
        return self.like(self.builder.select(holds, self.like(chosen).value, self.like(otherwise).value))

    def clamp(self, low: float | None, high: float | None = None) -> "Vector":
        raised = self if low is None else self._select("<", low, low, self)
        return raised if high is None else raised._select(">", high, high, raised)

    def nan_to_num(self) -> "Vector":
        return self._select("==", self, self, 0)

    def split_missing(self) -> tuple["Vector", "Vector"]:
        return self._select("==", self, 1, 0), self.nan_to_num()

    def _polynomial(self, coefficients: Sequence[float]) -> "Vector":
        """With the constant first. Even and odd powers are summed apart, which halves the wait for results."""
        square, halves = self * self, []
        for *lower, highest in (coefficients[::2], coefficients[1::2]):
            total = self.like(highest)
            for coefficient in reversed(lower):
                total = total * square + coefficient
            halves.append(total)
        return halves[0] + self * halves[1]

    def _integers(self, number: int) -> Value:
        """As wide as the floats."""
        return VectorType(ir.IntType(self.bits), LANES)([number] * LANES)

    def _as_integers(self) -> Value:
        return self.builder.bitcast(self.value, self._integers(0).type)

    def exp(self) -> "Vector":
        """For values from -80 to 80."""
        # Adding so large a number rounds, and leaves the biased power of two in the lowest bits.
        large = 2.0**self.digits + self.exponent_bias
        shifted = self * (1 / math.log(2)) + large
        power = shifted - large
        scale = self.builder.shl(shifted._as_integers(), self._integers(self.digits))
        rest = self - power * _LOG_TWO_HEAD - power * _LOG_TWO_TAIL
        series = rest._polynomial([1 / math.factorial(order) for order in range(8 if self.bits == 32 else 14)])
        return series * self.builder.bitcast(scale, self.value.type)

    def _twice_artanh(self, largest: float) -> "Vector":
        """`log((1 + x) / (1 - x))`, for `x` up to `largest` in size."""
        terms = math.ceil((self.digits - 2) / -math.log2(largest**2))
        return self * (self * self)._polynomial([2 / (2 * order + 1) for order in range(terms)])

    def log(self) -> "Vector":
        """For positive values."""
        builder, digits = self.builder, self._integers(self.digits)
        biased = builder.lshr((self * math.sqrt(2))._as_integers(), digits)
        power = builder.sub(biased, self._integers(self.exponent_bias))
        fraction = builder.sub(self._as_integers(), builder.shl(power, digits))
        fraction = self.like(builder.bitcast(fraction, self.value.type))
        power = self.like(builder.sitofp(builder.trunc(power, VectorType(INT32, LANES)), self.value.type))
        return ((fraction - 1) / (fraction + 1))._twice_artanh(0.172) + (power * math.log(2) + 0 * self)  # keeps a NaN

    def log1p(self) -> "Vector":
        """For values of at least 0."""
        rounded = 1 + self
        return rounded.log() + (self - (rounded - 1)) / rounded

    def _decay(self) -> "Vector":
        return (-abs(self)).clamp(-80).exp()

    def softplus(self) -> "Vector":
        decay = self._decay()
        return self.clamp(0) + (decay / (2 + decay))._twice_artanh(1 / 3)

    def sigmoid(self) -> "Vector":
        decay = self._decay()
        return self._select(">", 0, 1, decay) / (1 + decay)

    def unless_zero(self, compute: Callable) -> "Vector":
        """See `heads.arrays.unless_zero`. LLVM also skips whatever only `compute` needs."""
        builder, zero = self.builder, self.like(0).value
        flags = builder.bitcast(builder.fcmp_unordered("!=", self.value, zero), ir.IntType(LANES))
        skipping = builder.block
        with builder.if_then(builder.icmp_unsigned("!=", flags, flags.type(0))):
            result, computing = compute(), builder.block
        either = builder.phi(zero.type)
        either.add_incoming(zero, skipping)
        either.add_incoming(result.value, computing)
        return self.like(either)

    def clumping(self, dispersion: "Vector", order: int = 0) -> "Vector":
        """`_clumping` of these counts, or with `order` 1 its derivative. Both are 0 for counts of 0 and 1."""
        repeats = self * (self - 1)
        return repeats.unless_zero(lambda: repeats._select("==", 0, 0, _clumping(self, dispersion)[order]))

    def lgamma(self) -> "Vector":
        """For values of at least 1."""
        return (self - 1).clumping(self.like(1))


def _clumping(spikes: Vector, dispersion: Vector) -> tuple[Vector, Vector]:
    """`log(1 + k dispersion)` summed over k below the count, and its derivative by the log dispersion.

    With a dispersion of 1 it is the log factorial. It is a difference of two log gamma functions, whose large terms
    are cancelled by hand.
    """
    size = 1 / dispersion
    start = size + _SHIFT
    end, growth = start + spikes, (spikes / start).log1p()
    value = (end - 0.5) * growth - spikes + spikes * (_SHIFT * dispersion).log1p()
    digamma = growth + 0.5 * spikes / start / end
    for parity in (0, 1):  # two products, since one could overflow
        product = spikes.like(1)
        for shift in range(parity, _SHIFT, 2):
            step = 1 / (size + shift)
            ratio = 1 + spikes * step
            product, digamma = product * ratio, digamma + spikes * step * step / ratio
        value = value - product.log()
    orders = list(enumerate(_BERNOULLI, 1))
    for sign, inverse in ((1, 1 / end), (-1, 1 / start)):
        square = inverse * inverse
        value = value + inverse * square._polynomial([sign * b / (2 * n * (2 * n - 1)) for n, b in orders])
        digamma = digamma - square * square._polynomial([sign * b / (2 * n) for n, b in orders])
    return value, spikes - size * digamma
