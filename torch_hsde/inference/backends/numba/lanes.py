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
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
_INT32 = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


class View(types.Type):
    """The layout is part of the type, so that one of the two strides is a constant; but see `any_layout`."""

    def __init__(self, dtype: Any, shared: bool, transposed: bool | None = False) -> None:
        self.dtype, self.shared, self.transposed = dtype, shared, transposed
        super().__init__(f"View({dtype}, {shared}, {transposed})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


@register_model(View)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, kind: View) -> None:
        strides = ("down", "across") if kind.transposed is None else ("stride",)
        members = [("data", types.CPointer(kind.dtype)), *((name, types.intp) for name in strides)]
        super().__init__(manager, kind, members)


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    if isinstance(kind, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, lanes.dtype), _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, LANES), [0] * LANES))


def _layout(builder: Any, kind: View, view: Any) -> list[Any]:
    """The first cell's address, and the strides from row to row and from column to column."""
    data, *strides = cgutils.unpack_tuple(builder, view)
    if kind.transposed is not None:
        strides.insert(0 if kind.transposed else 1, strides[0].type(1 if kind.shared else LANES))
    return [data, *strides]


def _address(builder: Any, kind: View, view: Any, row: Any, column: Any, *lane: Any) -> Any:
    data, down, across = _layout(builder, kind, view)
    offsets = [builder.mul(row, down), builder.mul(column, across)]
    for offset in (*(offsets[::-1] if kind.transposed else offsets), *lane):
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
def any_layout(typing: Any, view: Any) -> Any:
    """The same view with both strides as variables, so that a long routine is compiled once for all layouts."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.make_anonymous_struct(builder, _layout(builder, view, values[0]))

    return View(view.dtype, view.shared, None)(view), generate


# Indexing and arithmetic emit their instructions in place. As overloads, each use would be a function to compile.
@type_callable(operator.getitem)
def _type_load(typing: Any) -> Any:
    def signature(view: Any, index: Any) -> Any:
        if not isinstance(view, View):
            return None
        return (view.dtype if len(index) == 3 else Lanes(view.dtype))(view, types.UniTuple(types.intp, len(index)))

    return signature


@lower_builtin(operator.getitem, View, types.UniTuple)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (view, index), result = signature.args, signature.return_type
    pointer = _address(builder, view, values[0], *cgutils.unpack_tuple(builder, values[1]))
    if len(index) == 3:
        return builder.load(pointer)
    if view.shared:
        return _as_lanes(context, builder, builder.load(pointer), view.dtype, result)
    return builder.load(builder.bitcast(pointer, context.get_value_type(result).as_pointer()), align=4)


@type_callable(operator.setitem)
def _type_store(typing: Any) -> Any:
    def signature(view: Any, index: Any, value: Any) -> Any:
        return types.none(view, types.UniTuple(types.intp, len(index)), value) if isinstance(view, View) else None

    return signature


@lower_builtin(operator.setitem, View, types.UniTuple, types.Any)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    view, index, value = signature.args
    pointer = _address(builder, view, values[0], *cgutils.unpack_tuple(builder, values[1]))
    if len(index) == 3:
        builder.store(context.cast(builder, values[2], value, view.dtype), pointer)
    else:
        packed = _as_lanes(context, builder, values[2], value, Lanes(view.dtype))
        builder.store(packed, builder.bitcast(pointer, packed.type.as_pointer()), align=4)
    return context.get_dummy_value()


def _define(emit: Callable[..., Any], *functions: Any) -> None:
    """Gives `functions` a meaning for two operands, either of which may be a plain number."""

    def result(left: Any, right: Any) -> Lanes | None:
        return next((kind for kind in (left, right) if isinstance(kind, Lanes)), None)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs, lanes = zip(values, signature.args, strict=True), signature.return_type
        return emit(builder, *(_as_lanes(context, builder, value, kind, lanes) for value, kind in pairs))

    for function in functions:
        type_callable(function)(lambda typing: result)
        for operands in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
            lower_builtin(function, *operands)(generate)


def _arithmetic(instruction: str) -> Callable[..., Any]:
    # "contract" allows fused multiply-adds and nothing else of fast maths.
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",))


def at_least(value: Any, floor: Any) -> Any:
    """The larger of the two; a NaN in `value` stays."""
    return floor if value < floor else value


_define(_arithmetic("fadd"), operator.add, operator.iadd)
_define(_arithmetic("fsub"), operator.sub, operator.isub)
_define(_arithmetic("fmul"), operator.mul, operator.imul)
_define(_arithmetic("fdiv"), operator.truediv)
_define(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a), at_least)


@intrinsic
def gather(typing: Any, tiles: Any, rows: Any, particles: Any, row: Any, column: Any) -> Any:
    """Cell `[row, column]` of eight `particles`, given as integer lanes, from stacked `tiles` of `rows` rows each."""
    lanes = Lanes(tiles.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        view, height, numbers, *cell = values
        first, width = _address(builder, tiles, view, *cell), height.type(LANES)
        tile_size, result = builder.mul(height, _layout(builder, tiles, view)[1]), context.get_constant_undef(lanes)
        for lane in map(_INT32, range(LANES)):
            number = builder.sext(builder.extract_element(numbers, lane), width.type)
            offset = builder.add(builder.mul(builder.udiv(number, width), tile_size), builder.urem(number, width))
            result = builder.insert_element(result, builder.load(builder.gep(first, [offset])), lane)
        return result

    return lanes(tiles, types.intp, particles, types.intp, types.intp), generate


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
