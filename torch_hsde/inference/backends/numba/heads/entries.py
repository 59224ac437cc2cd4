"""Compiles a likelihood's formulas into a loop over the entries of a block of rows, eight channels at a time.

Arithmetic on a `Vector` emits LLVM's vector instructions. So a method of `Formulas` is plain Python that runs once,
while its kernel compiles. That takes a fraction of the time that numba needs to infer the types of the same formula,
and constants take the dtype at hand. LLVM drops what no result needs, and computes only once what two results share.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partialmethod
from typing import Any

from llvmlite import ir
from llvmlite.ir import IRBuilder, Value, VectorType
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from torch import Tensor

# A kernel's cache follows the files that this folder imports from, and these are compiled in.
from torch_hsde.heads.likelihoods import base, counts, gaussian  # noqa: F401
from torch_hsde.inference.backends.numba.compiling import kernel

WIDTH = 8
_INT32 = ir.IntType(32)
_LOG_TWO_HEAD = 0.693359375  # has so few digits that its multiples are exact
_LOG_TWO_TAIL = -2.1219444005469058e-4
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730)  # of the orders 2, 4, ...
_SHIFT = 8  # from where Stirling's series holds

_FORMULAS: dict[str, Callable] = {}  # by the name of their kernel, which is all that numba's cache can hold


def _call(builder: IRBuilder, name: str, result: ir.Type, *arguments: Value) -> Value:
    """One of LLVM's own functions."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}"), arguments)


class Vector:
    """`WIDTH` floats in the function that `builder` is writing, with the methods of a tensor that formulas use.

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
        return Vector(self.builder, other if isinstance(other, Value) else self.value.type([float(other)] * WIDTH))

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
        return self.like(_call(self.builder, f"{name}.v{WIDTH}f{self.bits}", self.value.type, self.value))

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
        return VectorType(ir.IntType(self.bits), WIDTH)([number] * WIDTH)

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
        power = self.like(builder.sitofp(builder.trunc(power, VectorType(_INT32, WIDTH)), self.value.type))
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
        flags = builder.bitcast(builder.fcmp_unordered("!=", self.value, zero), ir.IntType(WIDTH))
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


class _Channels:
    """Loads and stores the `WIDTH` channels from `first` on, or as many of them as lie below `count`."""

    def __init__(self, builder: IRBuilder, first: Value, count: Value) -> None:
        self.builder, self.first = builder, first
        left = builder.trunc(builder.sub(count, first), _INT32)
        self.are_whole = builder.icmp_signed(">=", left, _INT32(WIDTH))
        numbers = VectorType(_INT32, WIDTH)
        left = builder.insert_element(numbers(None), left, _INT32(0))
        left = builder.shuffle_vector(left, left, numbers(None))
        self.mask = builder.icmp_signed("<", numbers(list(range(WIDTH))), left)

    def _pointer(self, array: Any, row: Value) -> tuple[Value, Vector]:
        """To these channels in that `row`, and zeros of their type."""
        builder, kind = self.builder, VectorType(array.data.type.pointee, WIDTH)
        offset = builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), self.first)
        return builder.bitcast(builder.gep(array.data, [offset]), kind.as_pointer()), Vector(builder, kind(None))

    def load(self, array: object, row: Value) -> Vector:
        pointer, zeros = self._pointer(array, row)
        name = f"masked.load.v{WIDTH}f{zeros.bits}.p0"
        return zeros.like(_call(self.builder, name, zeros.value.type, pointer, _INT32(4), self.mask, zeros.value))

    def store(self, array: object, row: Value, vector: Vector) -> None:
        pointer, _ = self._pointer(array, row)
        with self.builder.if_else(self.are_whole, likely=True) as (whole, partial):  # a masked store is slow
            with whole:
                self.builder.store(vector.value, pointer, align=4)
            with partial:
                name = f"masked.store.v{WIDTH}f{vector.bits}.p0"
                _call(self.builder, name, ir.VoidType(), vector.value, pointer, _INT32(4), self.mask)


@intrinsic(prefer_literal=True)
def _loop(typing: object, name: types.StringLiteral, inputs: object, constants: object, outputs: object) -> tuple:
    def generate(context: Any, builder: IRBuilder, signature: Any, values: tuple) -> Value:
        sources, per_channel, targets = (
            [context.make_array(kind.dtype)(context, builder, array) for array in cgutils.unpack_tuple(builder, group)]
            for kind, group in zip(signature.args[1:], values[1:], strict=True)
        )
        rows, count = cgutils.unpack_tuple(builder, sources[0].shape)
        zero = count.type(0)
        with (
            cgutils.for_range(builder, rows) as row,
            cgutils.for_range_slice(builder, zero, count, count.type(WIDTH)) as (first, _),
        ):
            channels = _Channels(builder, first, count)
            entries = [channels.load(array, row.index) for array in sources]
            results = _FORMULAS[name.literal_value](entries, (channels.load(array, zero) for array in per_channel))
            for array, result in zip(targets, results, strict=True):
                channels.store(array, row.index, result)
        return context.get_dummy_value()

    return types.none(name, inputs, constants, outputs), generate


@cache
def _kernel(name: str) -> Callable:
    def loop(inputs: tuple, constants: tuple, outputs: tuple) -> None:
        _loop(name, inputs, constants, outputs)

    loop.__qualname__ = name  # names its files in the cache
    return kernel(loop)


def arrays(*tensors: Tensor) -> tuple:
    """NumPy's views of contiguous tensors."""
    return tuple(map(Tensor.numpy, tensors))


def evaluate(
    name: str, formula: Callable, inputs: list[Tensor], constants: list[Tensor], outputs: list[Tensor]
) -> None:
    """Fills `outputs` with the results of `formula`. All tensors are contiguous, and of one dtype.

    Args:
        name: tells the formula from every other.
        formula: takes `Vector`s of the inputs in a list, and of the constants in an iterator, and returns a list.
        inputs: the first is (n, M), and the others may be wider.
        constants: (1, M) each.
        outputs: (n, M), or wider, in which case the rest is left alone. They may be among the inputs.
    """
    _FORMULAS.setdefault(name, formula)
    _kernel(name)(arrays(*inputs), arrays(*constants), arrays(*outputs))
