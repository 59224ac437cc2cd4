"""Small-matrix algebra on views, eight particles at a time."""

from torch_hsde.inference.backends.numba.compiling import inlined, routine
from torch_hsde.inference.backends.numba.lanes import (
    LANES,
    Lanes,
    View,
    any_layout,
    zero_like,
)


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
