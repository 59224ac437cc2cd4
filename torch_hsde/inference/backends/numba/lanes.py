"""SIMD types for numba: eight particles side by side, so that every operation is a packed instruction.

LLVM does not reliably vectorise short loops over particles, nor keep their sums in registers. These types say
it outright. A `Lanes` value holds one number of each particle. A view is a matrix of them over raw memory:
`view[i, j]` is a `Lanes`, and `view[i, j, lane]` one particle's number. A shared view shows an ordinary
matrix to all lanes. Views check no bounds and own no memory, so kernels take their workspace as an argument.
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


@_operation(lambda tiles, rows, particles, row, column: Lanes(tiles.dtype))
def gather(call: _Call, tiles: Value, rows: Value, particles: Value, row: Value, column: Value) -> Value:
    """Cell `[row, column]` of eight `particles`, given as integer lanes, from stacked `tiles` of `rows` rows each."""
    builder, first, width = call.builder, call.address(tiles, row, column), rows.type(LANES)
    tile_size, result = builder.mul(rows, call.layout(tiles)[1]), call.context.get_constant_undef(call.result)
    for lane in map(INT32, range(LANES)):
        number = builder.sext(builder.extract_element(particles, lane), width.type)
        offset = builder.add(builder.mul(builder.udiv(number, width), tile_size), builder.urem(number, width))
        result = builder.insert_element(result, builder.load(builder.gep(first, [offset])), lane)
    return result


@_operation(lambda view: Lanes(view.dtype))
def zero_like(call: _Call, view: Value) -> Value:
    return call.context.get_constant_null(call.result)


@_operation(lambda value, view: Lanes(view.dtype))
def converted(call: _Call, value: Value, view: Value) -> Value:
    """Whole numbers as the floats that `view` holds."""
    return call.builder.sitofp(value, call.context.get_value_type(call.result))
