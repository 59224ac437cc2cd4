"""Compiles a likelihood's formulas into a loop over the entries of a block of rows, eight channels at a time.

A method of `Formulas` runs once on `Vector`s, while its kernel compiles. That takes a fraction of the time that numba
needs to infer the types of the same formula. LLVM drops what no result needs, and computes only once what two share.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import ir
from llvmlite.ir import IRBuilder, Value, VectorType
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from torch import Tensor

from torch_hsde.inference.backends.numba.compiling import kernel
from torch_hsde.inference.backends.numba.vectors import INT32, LANES, Vector, call_llvm

_FORMULAS: dict[str, Callable] = {}  # by the name of their kernel, which is all that numba's cache can hold


class _Channels:
    """Loads and stores the `LANES` channels from `first` on, or as many of them as lie below `count`."""

    def __init__(self, builder: IRBuilder, first: Value, count: Value) -> None:
        self.builder, self.first = builder, first
        left = builder.trunc(builder.sub(count, first), INT32)
        self.are_whole = builder.icmp_signed(">=", left, INT32(LANES))
        numbers = VectorType(INT32, LANES)
        left = builder.insert_element(numbers(None), left, INT32(0))
        left = builder.shuffle_vector(left, left, numbers(None))
        self.mask = builder.icmp_signed("<", numbers(list(range(LANES))), left)

    def _pointer(self, array: Any, row: Value) -> tuple[Value, Vector]:
        """To these channels in that `row`, and zeros of their type."""
        builder, kind = self.builder, VectorType(array.data.type.pointee, LANES)
        offset = builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), self.first)
        return builder.bitcast(builder.gep(array.data, [offset]), kind.as_pointer()), Vector(builder, kind(None))

    def load(self, array: object, row: Value) -> Vector:
        pointer, zeros = self._pointer(array, row)
        name = f"masked.load.v{LANES}f{zeros.bits}.p0"
        return zeros.like(call_llvm(self.builder, name, zeros.value.type, pointer, INT32(4), self.mask, zeros.value))

    def store(self, array: object, row: Value, vector: Vector) -> None:
        pointer, _ = self._pointer(array, row)
        with self.builder.if_else(self.are_whole, likely=True) as (whole, partial):  # a masked store is slow
            with whole:
                self.builder.store(vector.value, pointer, align=4)
            with partial:
                name = f"masked.store.v{LANES}f{vector.bits}.p0"
                call_llvm(self.builder, name, ir.VoidType(), vector.value, pointer, INT32(4), self.mask)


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
            cgutils.for_range_slice(builder, zero, count, count.type(LANES)) as (first, _),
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
