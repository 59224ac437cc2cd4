"""Small-matrix algebra on views, eight particles at a time."""

from typing import Any

from torch_hsde.inference.backends.numba.compiling import inlined, routine
from torch_hsde.inference.backends.numba.lanes import LANES, zero_like

View = Any


@inlined
def _product(out: View, left: View, right: View, rows: int, columns: int, depth: int, lower: bool,
             keep: bool, sign: float) -> None:  # fmt: skip
    """`out = keep * out + sign * left right'`, in 3 x 3 blocks: nine sums in registers for six loads.

    At the edges indices are clamped, which computes and stores some cells twice, with the same value.
    With `lower`, blocks above the diagonal are skipped.
    """
    for i0 in range(0, rows, 3):
        i1, i2 = min(i0 + 1, rows - 1), min(i0 + 2, rows - 1)
        for j0 in range(0, i0 + 1 if lower else columns, 3):
            j1, j2 = min(j0 + 1, columns - 1), min(j0 + 2, columns - 1)
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = zero_like(out)
            if keep:
                s00, s01, s02 = out[i0, j0], out[i0, j1], out[i0, j2]
                s10, s11, s12 = out[i1, j0], out[i1, j1], out[i1, j2]
                s20, s21, s22 = out[i2, j0], out[i2, j1], out[i2, j2]
            for k in range(depth):
                b0, b1, b2 = right[j0, k], right[j1, k], right[j2, k]
                a = sign * left[i0, k]
                s00, s01, s02 = s00 + a * b0, s01 + a * b1, s02 + a * b2
                a = sign * left[i1, k]
                s10, s11, s12 = s10 + a * b0, s11 + a * b1, s12 + a * b2
                a = sign * left[i2, k]
                s20, s21, s22 = s20 + a * b0, s21 + a * b1, s22 + a * b2
            out[i0, j0], out[i0, j1], out[i0, j2] = s00, s01, s02
            out[i1, j0], out[i1, j1], out[i1, j2] = s10, s11, s12
            out[i2, j0], out[i2, j1], out[i2, j2] = s20, s21, s22


@routine
def multiply(out: View, left: View, right: View, rows: int, columns: int, depth: int, lower: bool) -> None:
    """`out = left right'` for `left` (rows, depth) and `right` (columns, depth)."""
    _product(out, left, right, rows, columns, depth, lower, False, 1.0)


@routine
def subtract_product(
    out: View, left: View, right: View, rows: int, columns: int, depth: int, lower: bool
) -> None:
    """`out -= left right'`."""
    _product(out, left, right, rows, columns, depth, lower, True, -1.0)


@inlined
def dot(left: View, row: int, right: View, other: int, start: int, stop: int) -> Any:
    """The product of two rows, over columns `start` to `stop`."""
    total = zero_like(left)
    for k in range(start, stop):
        total += left[row, k] * right[other, k]
    return total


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
    found = False
    for lane in range(LANES):
        found |= view[row, column, lane] != 0
    return found
