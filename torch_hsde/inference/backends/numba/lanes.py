"""SIMD types for numba: eight particles side by side, so that every operation is a packed instruction.

LLVM does not reliably vectorise short loops over particles, nor keep their sums in registers. These types say
it outright. A `Lanes` value holds one number of each particle. A view is a matrix of them over raw memory:
`view[i, j]` is a `Lanes`, and `view[i, j, lane]` one particle's number. A shared view shows an ordinary
matrix to all lanes. Views check no bounds and own no memory, so kernels take their workspace as an argument.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
_INT32 = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


class View(types.Type):
    """The layout is part of the type, so that one of the two strides is a constant."""

    def __init__(self, dtype: Any, shared: bool, transposed: bool = False) -> None:
        self.dtype, self.shared, self.transposed = dtype, shared, transposed
        super().__init__(f"View({dtype}, {shared}, {transposed})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


@register_model(View)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, kind: View) -> None:
        super().__init__(manager, kind, [("data", types.CPointer(kind.dtype)), ("stride", types.intp)])


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    if isinstance(kind, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, lanes.dtype), _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, LANES), [0] * LANES))


def _address(builder: Any, kind: View, view: Any, row: Any, column: Any, *lane: Any) -> Any:
    data, stride = cgutils.unpack_tuple(builder, view, 2)
    slow, fast = (column, row) if kind.transposed else (row, column)
    for offset in (builder.mul(slow, stride), builder.mul(fast, fast.type(1 if kind.shared else LANES)), *lane):
        data = builder.gep(data, [offset], inbounds=True)
    return data


def _view_maker(shared: bool) -> Any:
    width = 1 if shared else LANES

    def make(typing: Any, array: Any, start: Any, columns: Any) -> Any:
        kind = View(array.dtype, shared)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            data = context.make_array(array)(context, builder, values[0]).data
            step = context.get_constant(types.intp, width)
            first = builder.gep(data, [builder.mul(values[1], step)], inbounds=True)
            return cgutils.make_anonymous_struct(builder, [first, builder.mul(values[2], step)])

        return kind(array, types.intp, types.intp), generate

    return intrinsic(make)


# Both take a contiguous array, the view's first cell in it, and the number of columns.
lane_view = _view_maker(shared=False)
shared_view = _view_maker(shared=True)


@intrinsic
def block(typing: Any, view: Any, row: Any, column: Any) -> Any:
    """The view that starts at `view[row, column]`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.insert_value(values[0], _address(builder, view, *values), 0)

    return view(view, types.intp, types.intp), generate


@intrinsic
def transposed(typing: Any, view: Any) -> Any:
    flipped = View(view.dtype, view.shared, not view.transposed)
    return flipped(view), lambda context, builder, signature, values: values[0]


@intrinsic
def _load(typing: Any, view: Any, index: Any) -> Any:
    lanes = Lanes(view.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _address(builder, view, values[0], *cgutils.unpack_tuple(builder, values[1]))
        if len(index) == 3:
            return builder.load(pointer)
        if view.shared:
            return _as_lanes(context, builder, builder.load(pointer), view.dtype, lanes)
        return builder.load(builder.bitcast(pointer, context.get_value_type(lanes).as_pointer()), align=4)

    result = view.dtype if len(index) == 3 else lanes
    return result(view, types.UniTuple(types.intp, len(index))), generate


@intrinsic
def _store(typing: Any, view: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _address(builder, view, values[0], *cgutils.unpack_tuple(builder, values[1]))
        if len(index) == 3:
            builder.store(context.cast(builder, values[2], value, view.dtype), pointer)
        else:
            packed = _as_lanes(context, builder, values[2], value, Lanes(view.dtype))
            builder.store(packed, builder.bitcast(pointer, packed.type.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.none(view, types.UniTuple(types.intp, len(index)), value), generate


def _elementwise(emit: Callable[..., Any]) -> Any:
    """An intrinsic of two operands, either of which may be a plain number."""

    def typed(typing: Any, left: Any, right: Any) -> Any:
        lanes = left if isinstance(left, Lanes) else right

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            return emit(builder, *(_as_lanes(context, builder, value, kind, lanes) for value, kind in pairs))

        return lanes(left, right), generate

    return intrinsic(typed)


def _define_operator(instruction: str, *operators: Any) -> None:
    # "contract" allows fused multiply-adds and nothing else of fast maths.
    packed = _elementwise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",)))

    def select(left: Any, right: Any) -> Any:
        if isinstance(left, Lanes) or isinstance(right, Lanes):
            return lambda left, right: packed(left, right)
        return None

    for function in operators:
        overload(function, strict=False)(select)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)
at_least = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a))


@overload(operator.getitem, strict=False)
def _getitem(view: Any, index: Any) -> Any:
    return (lambda view, index: _load(view, index)) if isinstance(view, View) else None


@overload(operator.setitem, strict=False)
def _setitem(view: Any, index: Any, value: Any) -> Any:
    return (lambda view, index, value: _store(view, index, value)) if isinstance(view, View) else None


@intrinsic
def zero_like(typing: Any, view: Any) -> Any:
    lanes = Lanes(view.dtype)
    return lanes(view), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(values[0].type, [values[0].type])
        name = f"llvm.sqrt.v{LANES}f{value.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return value(value), generate


@intrinsic
def where(typing: Any, flag: Any, chosen: Any, other: Any) -> Any:
    """`chosen` in the lanes where `flag` is not zero, and `other` in the rest."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        condition = builder.fcmp_ordered("!=", values[0], ir.Constant(values[0].type, None))
        return builder.select(condition, values[1], values[2])

    return chosen(flag, chosen, other), generate


@intrinsic
def converted(typing: Any, value: Any, view: Any) -> Any:
    """Whole numbers as the floats that `view` holds."""
    lanes = Lanes(view.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.sitofp(values[0], context.get_value_type(lanes))

    return lanes(value, view), generate


@intrinsic
def split_exponent(typing: Any, value: Any) -> Any:
    """`(f, e)` with `value = f 2^e` and `f` in [1, 2), for positive values."""
    width = value.dtype.bitwidth
    digits, bias = (23, 127) if width == 32 else (52, 1023)
    whole, result = ir.VectorType(ir.IntType(width), LANES), types.UniTuple(value, 2)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], whole)
        fraction = builder.or_(builder.and_(bits, whole([2**digits - 1] * LANES)), whole([bias << digits] * LANES))
        exponent = builder.sub(builder.lshr(bits, whole([digits] * LANES)), whole([bias] * LANES))
        exponent = builder.sitofp(builder.trunc(exponent, ir.VectorType(_INT32, LANES)), values[0].type)
        return context.make_tuple(builder, result, [builder.bitcast(fraction, values[0].type), exponent])

    return result(value), generate
