"""Small matrices for numba, with eight particles side by side, so that every operation is a packed instruction.

LLVM does not reliably vectorise short loops over particles, nor keep their sums in registers. These types say
it outright. A `Lanes` value holds one number of each particle. A view is a matrix of them over raw memory:
`view[i, j]` is a `Lanes`, and `view[i, j, lane]` one particle's number. A shared view shows an ordinary
matrix to all lanes. Views check no bounds and own no memory, so kernels take their workspace as an argument.

The types and their instructions come first, and then the algebra that is written in them.
"""

import inspect
import operator
from collections.abc import Callable
from typing import NamedTuple

from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.types import Type, UniTuple, intp
from numba.core.typing import Signature
from numba.extending import lower_builtin, models, register_model, type_callable

from torch_hsde.inference.backends.numba.compiling import Floats, inlined, routine
from torch_hsde.inference.backends.numba.vectors import INT32, LANES, Vector


class Lanes(Type):
    def __init__(self, dtype: Type) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


class View(Type):
    """The layout is part of the type, so that one of the two strides is a constant; but see `any_layout`."""

    def __init__(self, dtype: Type, shared: bool, transposed: bool | None = False) -> None:
        self.dtype, self.shared, self.transposed = dtype, shared, transposed
        super().__init__(f"View({dtype}, {shared}, {transposed})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


@register_model(View)
class _ViewModel(models.StructModel):
    def __init__(self, manager: DataModelManager, kind: View) -> None:
        strides = ("down", "across") if kind.transposed is None else ("stride",)
        members = [("data", types.CPointer(kind.dtype)), *((name, intp) for name in strides)]
        super().__init__(manager, kind, members)


class _Call(NamedTuple):
    """One use of an operation: the `builder` that writes its instructions, and numba's types of its arguments."""

    context: BaseContext
    builder: IRBuilder
    kinds: tuple[Type, ...]
    result: Type

    def as_lanes(self, value: Value, kind: Type, dtype: Type) -> Value:
        """Lanes as they are, or a plain number of that `kind` in all lanes of that `dtype`."""
        if isinstance(kind, Lanes):
            return value
        empty = self.context.get_constant_undef(Lanes(dtype))
        first = self.builder.insert_element(empty, self.context.cast(self.builder, value, kind, dtype), INT32(0))
        return self.builder.shuffle_vector(first, empty, ir.VectorType(INT32, LANES)(None))

    def layout(self, view: Value) -> list[Value]:
        """Of the first argument: its first cell's address, and its strides between rows and between columns."""
        kind, (data, *strides) = self.kinds[0], cgutils.unpack_tuple(self.builder, view)
        if kind.transposed is not None:
            strides.insert(0 if kind.transposed else 1, cgutils.intp_t(1 if kind.shared else LANES))
        return [data, *strides]

    def address(self, view: Value, row: Value, column: Value, *lane: Value) -> Value:
        """Of a cell of the first argument, or of one `lane` in it."""
        (data, down, across), builder = self.layout(view), self.builder
        offsets = [builder.mul(row, down), builder.mul(column, across)]
        for offset in (*(offsets[::-1] if self.kinds[0].transposed else offsets), *lane):
            data = builder.gep(data, [offset], inbounds=True)
        return data


def _emits(function: Callable, *kinds: object) -> Callable:
    """Decorates what writes the instructions of `function` for arguments of those `kinds`, given a `_Call` and them.

    The instructions are written in place. As numba's overloads, each use would be a function to compile.
    """

    def register(emit: Callable[..., Value]) -> Callable:
        @lower_builtin(function, *kinds)
        def lower(context: BaseContext, builder: IRBuilder, signature: Signature, values: list[Value]) -> Value:
            return emit(_Call(context, builder, signature.args, signature.return_type), *values)

        return emit

    return register


def _operation(result_of: Callable[..., Type]) -> Callable:
    """Like `_emits`, for a new function of compiled code. `result_of` gives its type from those of its arguments."""

    def signature(*kinds: Type) -> Signature:
        widened = [intp if isinstance(kind, types.Integer) else kind for kind in kinds]
        return result_of(*kinds)(*widened)

    signature.pysig = inspect.signature(result_of)  # type: ignore[attr-defined]

    def define(emit: Callable[..., Value]) -> Callable:
        type_callable(emit)(lambda context: signature)
        return _emits(emit, types.VarArg(types.Any))(emit)

    return define


def _view_maker(shared: bool) -> Callable:
    @_operation(lambda array, start, columns: View(array.dtype, shared))
    def make_view(call: _Call, array: Value, start: Value, columns: Value) -> Value:
        builder, width = call.builder, start.type(1 if shared else LANES)
        data = call.context.make_array(call.kinds[0])(call.context, builder, array).data
        first = builder.gep(data, [builder.mul(start, width)], inbounds=True)
        return cgutils.make_anonymous_struct(builder, [first, builder.mul(columns, width)])

    return make_view


# Both take a contiguous array, the view's first cell in it, and the number of columns.
lane_view = _view_maker(shared=False)
shared_view = _view_maker(shared=True)


@_operation(lambda view, row, column: view)
def block(call: _Call, view: Value, row: Value, column: Value) -> Value:
    """The view that starts at `view[row, column]`."""
    return call.builder.insert_value(view, call.address(view, row, column), 0)


@_operation(lambda view: View(view.dtype, view.shared, not view.transposed))
def transposed(call: _Call, view: Value) -> Value:
    return view


@_operation(lambda view: View(view.dtype, view.shared, None))
def any_layout(call: _Call, view: Value) -> Value:
    """The same view with both strides as variables, so that a long routine is compiled once for all layouts."""
    return cgutils.make_anonymous_struct(call.builder, call.layout(view))


def _load_signature(view: Type, index: Type) -> Signature | None:
    if not isinstance(view, View):
        return None
    result = view.dtype if len(index) == 3 else Lanes(view.dtype)
    return result(view, UniTuple(intp, len(index)))


def _store_signature(view: Type, index: Type, value: Type) -> Signature | None:
    return types.none(view, UniTuple(intp, len(index)), value) if isinstance(view, View) else None


type_callable(operator.getitem)(lambda context: _load_signature)
type_callable(operator.setitem)(lambda context: _store_signature)


@_emits(operator.getitem, View, UniTuple)
def _load(call: _Call, view: Value, index: Value) -> Value:
    context, builder, (kind, indices), result = call
    pointer = call.address(view, *cgutils.unpack_tuple(builder, index))
    if len(indices) == 3:
        return builder.load(pointer)
    if kind.shared:
        return call.as_lanes(builder.load(pointer), kind.dtype, kind.dtype)
    return builder.load(builder.bitcast(pointer, context.get_value_type(result).as_pointer()), align=4)


@_emits(operator.setitem, View, UniTuple, types.Any)
def _store(call: _Call, view: Value, index: Value, value: Value) -> Value:
    context, builder, (kind, indices, given), _ = call
    pointer = call.address(view, *cgutils.unpack_tuple(builder, index))
    if len(indices) == 3:
        builder.store(context.cast(builder, value, given, kind.dtype), pointer)
    else:
        packed = call.as_lanes(value, given, kind.dtype)
        builder.store(packed, builder.bitcast(pointer, packed.type.as_pointer()), align=4)
    return context.get_dummy_value()


def _lanes_among(left: Type, right: Type) -> Lanes | None:
    return next((kind for kind in (left, right) if isinstance(kind, Lanes)), None)


def _binary(method: Callable, *functions: Callable) -> None:
    """Gives `functions` the meaning of a `Vector`'s `method`, for two operands of which one may be a plain number."""

    def emit(call: _Call, *operands: Value) -> Value:
        left, right = map(call.as_lanes, operands, call.kinds, [call.result.dtype] * 2)
        return method(Vector(call.builder, left), right).value

    for function in functions:
        type_callable(function)(lambda context: _lanes_among)
        for kinds in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
            _emits(function, *kinds)(emit)


def _unary(method: Callable) -> Callable:
    """A `Vector`'s `method`, as a function of lanes in compiled code."""
    return _operation(lambda value: value)(lambda call, value: method(Vector(call.builder, value)).value)


def at_least(value: Lanes, floor: Lanes | float) -> Lanes:
    """The larger of the two; a NaN in `value` stays."""
    raise NotImplementedError("at_least runs only in compiled code.")


_binary(Vector.__add__, operator.add, operator.iadd)
_binary(Vector.__sub__, operator.sub, operator.isub)
_binary(Vector.__mul__, operator.mul, operator.imul)
_binary(Vector.__truediv__, operator.truediv)
_binary(Vector.clamp, at_least)
sqrt, log, exp = map(_unary, (Vector.sqrt, Vector.log, Vector.exp))


@_operation(lambda view: Lanes(view.dtype))
def zero_like(call: _Call, view: Value) -> Value:
    return call.context.get_constant_null(call.result)


@_operation(lambda value, view: Lanes(view.dtype))
def converted(call: _Call, value: Value, view: Value) -> Value:
    """Whole numbers as the floats that `view` holds."""
    return call.builder.sitofp(value, call.context.get_value_type(call.result))


@inlined
def tile_view(tile: Floats) -> View:
    """Of a whole contiguous array (rows, columns, LANES)."""
    return lane_view(tile, 0, tile.shape[1])


@inlined
def dot(left: View, row: int, right: View, other: int, start: int, stop: int) -> Lanes:
    """The product of two rows, over columns `start` to `stop`."""
    total = zero_like(left)
    for k in range(start, stop):
        total += left[row, k] * right[other, k]
    return total


@inlined
def _put(out: View, i: int, j: int, repeated: int, subtract: bool, first: Lanes, second: Lanes, third: Lanes) -> None:
    """Stores three cells of a row, or subtracts from those that are not among the `repeated` first."""
    if not subtract:
        out[i, j], out[i, j + 1], out[i, j + 2] = first, second, third
        return
    if repeated < 1:
        out[i, j] -= first
    if repeated < 2:
        out[i, j + 1] -= second
    out[i, j + 2] -= third


@routine
def _product(out: View, left: View, right: View, rows: int, columns: int, depth: int, lower: bool,
             subtract: bool) -> None:  # fmt: skip
    """`left right'` in 3 x 3 blocks: nine sums in registers for six loads.

    A block that would cross an edge is moved back inside. With `lower`, blocks above the diagonal are skipped.
    """
    if min(rows, columns) < 3:
        for i in range(rows):
            for j in range(i + 1 if lower else columns):
                total = dot(left, i, right, j, 0, depth)
                out[i, j] = out[i, j] - total if subtract else total
        return
    row = 0
    while row < rows:
        i, column = min(row, rows - 3), 0
        while column < (row + 1 if lower else columns):
            j = min(column, columns - 3)
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = zero_like(out)
            for k in range(depth):
                b0, b1, b2 = right[j, k], right[j + 1, k], right[j + 2, k]
                a = left[i, k]
                s00, s01, s02 = s00 + a * b0, s01 + a * b1, s02 + a * b2
                a = left[i + 1, k]
                s10, s11, s12 = s10 + a * b0, s11 + a * b1, s12 + a * b2
                a = left[i + 2, k]
                s20, s21, s22 = s20 + a * b0, s21 + a * b1, s22 + a * b2
            if row - i < 1:
                _put(out, i, j, column - j, subtract, s00, s01, s02)
            if row - i < 2:
                _put(out, i + 1, j, column - j, subtract, s10, s11, s12)
            _put(out, i + 2, j, column - j, subtract, s20, s21, s22)
            column += 3
        row += 3


@inlined
def multiply(out: View, left: View, right: View, rows: int, columns: int, depth: int, lower: bool) -> None:
    """`out = left right'` for `left` (rows, depth) and `right` (columns, depth)."""
    _product(any_layout(out), any_layout(left), any_layout(right), rows, columns, depth, lower, False)


@inlined
def subtract_product(out: View, left: View, right: View, rows: int, columns: int, depth: int, lower: bool) -> None:
    """`out -= left right'`."""
    _product(any_layout(out), any_layout(left), any_layout(right), rows, columns, depth, lower, True)


@routine
def copy(out: View, source: View, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            out[i, j] = source[i, j]


@routine
def clear(out: View, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            out[i, j] = zero_like(out)


@routine
def mirror(matrix: View, size: int) -> None:
    """Copies the lower triangle to the upper."""
    for i in range(size):
        for j in range(i):
            matrix[j, i] = matrix[i, j]


@inlined
def any_lane(view: View, row: int, column: int) -> bool:
    is_set = False
    for lane in range(LANES):
        is_set |= view[row, column, lane] != 0
    return is_set
