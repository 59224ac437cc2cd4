"""Kernels for `learning.curves.learner`: a channel's normal equations, and the spectrum of their matrix."""

import math
from collections.abc import Callable

from numpy import ndarray
from torch import Tensor

from torch_hsde.heads.readouts import RadialBasis
from torch_hsde.inference.backends.numba.compiling import kernel, scalar_kernel
from torch_hsde.inference.backends.numba.heads.entries import arrays
from torch_hsde.inference.backends.numba.heads.readouts import RadialTables
from torch_hsde.inference.backends.numba.lanes import (
    LANES,
    block,
    lane_view,
    shared_view,
    subtract_product,
    transposed,
    zero_like,
)

_PANEL = 3 * LANES  # the features that `subtract_product` takes at once
_GATHERED = 64  # rows at a time
_MOST_SWEEPS = 60  # for one eigenvalue, which takes two or three unless it is NaN


def expected_rbfs(rbfs: RadialBasis) -> Callable[[Tensor, Tensor], Tensor]:
    """`rbfs.expected`, for contiguous beliefs."""
    tables = RadialTables(rbfs, rbfs.metric.dtype)
    return lambda mean, covariance: tables.expected(mean, covariance)[0]


def add_products(sums: Tensor, features: Tensor, rows: Tensor, weight: Tensor, targets: Tensor) -> None:
    """Adds to m channels' `sums` (m, F + 2, F) of `add_equations`, whose Gram matrices count in their lower triangles.

    Args:
        sums: contiguous.
        features: (N, F), contiguous, in whole panels.
        rows: (m, n) each channel's among those.
        weight: (m, n).
        targets: (m, n, 2).
    """
    size = features.shape[1]
    workspace = features.new_empty(2, _GATHERED, size + LANES), features.new_empty(size + 2, size)
    _add_products(*arrays(sums, features, *map(Tensor.contiguous, (rows, weight, targets)), *workspace))


@kernel
def _add_products(
    totals: ndarray,
    features: ndarray,
    rows: ndarray,
    weight: ndarray,
    targets: ndarray,
    gathered: ndarray,
    sums: ndarray,
) -> None:
    """`add_products`, with the workspaces `gathered` (2, _GATHERED, F + 8) and `sums` (F + 2, F)."""
    count, size, tiles = rows.shape[1], totals.shape[2], features.shape[1] // LANES
    table, out = lane_view(features, 0, tiles), transposed(lane_view(sums, 0, tiles))
    plain, scaled = lane_view(gathered, 0, tiles + 1), lane_view(gathered, _GATHERED * (tiles + 1), tiles + 1)
    factors = transposed(shared_view(gathered, _GATHERED * (tiles + 1) * LANES, (tiles + 1) * LANES))
    for channel in range(len(totals)):
        for i in range(size + 2):
            for tile in range(tiles):
                out[tile, i] = zero_like(table)
        for first in range(0, count, _GATHERED):
            depth = min(_GATHERED, count - first)
            for k in range(depth):
                source, factor = rows[channel, first + k], -weight[channel, first + k]
                for tile in range(tiles):
                    plain[k, tile] = table[source, tile]
                    scaled[k, tile] = plain[k, tile] * factor
                for side in range(2):
                    gathered[1, k, size + side] = -targets[channel, first + k, side]
            for tile in range(0, tiles, _PANEL // LANES):
                start = tile * LANES
                left, right = block(transposed(plain), tile, 0), block(factors, start, 0)
                subtract_product(block(out, tile, start), left, right, _PANEL // LANES, size + 2 - start, depth, False)
        for i in range(size + 2):
            for j in range(size):
                totals[channel, i, j] += sums[i, j]


def spectrum(matrices: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues (M, K) of symmetric float64 `matrices`, and `vectors` (M, K) along the axes, up to their signs.

    Most of `eigh`'s time goes into the axes themselves.
    """
    values, along = vectors.new_zeros(2, *vectors.shape)
    for matrix, vector, diagonal, components in zip(*arrays(matrices, vectors, values, along), strict=True):
        beside = vector.copy()
        _tridiagonalize(matrix.copy(), beside, vector.copy(), diagonal, components)
        _diagonalize(diagonal, beside, components)
    return values, along


@scalar_kernel
def _tridiagonalize(matrix: ndarray, vector: ndarray, image: ndarray, diagonal: ndarray, components: ndarray) -> None:
    """Householder's reflections, the first of which turns `vector` onto the last axis, where `components` gets it.

    `vector` ends as the entries beside the `diagonal`, and a 0. `matrix` and `image` (K,) are used up.
    """
    count = len(vector)
    for size in range(count, 0, -1):
        squares = 0.0
        for j in range(size):
            vector[j] = vector[j] if size == count else matrix[size, j]
            squares += vector[j] * vector[j]
            image[j] = 0.0
        length = -math.copysign(math.sqrt(squares), vector[size - 1])
        if squares > 1e-290:
            scale = 1 / (squares - length * vector[size - 1])
            vector[size - 1] -= length
            overlap = 0.0
            for i in range(size):
                share = scale * vector[i]
                for j in range(size):
                    image[j] += share * matrix[i, j]
            for j in range(size):
                overlap += 0.5 * scale * vector[j] * image[j]
            for j in range(size):
                image[j] -= overlap * vector[j]
            for i in range(size):
                first, second = vector[i], image[i]
                for j in range(size):
                    matrix[i, j] -= first * image[j] + second * vector[j]
        diagonal[size - 1], vector[size - 1] = matrix[size - 1, size - 1], length
    components[-1], vector[-1] = vector[-1], 0.0


@kernel
def _diagonalize(diagonal: ndarray, beside: ndarray, components: ndarray) -> None:
    """The implicit QL method on a tridiagonal matrix, in place. Its rotations turn `components` too."""
    count, largest = len(diagonal), 0.0
    for i in range(count):
        largest = max(largest, abs(diagonal[i]) + abs(beside[i]))
    for first in range(count):
        for _ in range(_MOST_SWEEPS):
            last = first
            while last < count - 1 and abs(beside[last]) > 1e-16 * largest + 1e-140:
                last += 1
            if last == first:
                break
            gap = (diagonal[first + 1] - diagonal[first]) / (2 * beside[first])
            shift = diagonal[first] - beside[first] / (gap + math.copysign(math.sqrt(gap * gap + 1), gap))
            pivot, sine, cosine, moved = diagonal[last] - shift, 1.0, 1.0, 0.0
            for i in range(last - 1, first - 1, -1):
                bulge, kept = sine * beside[i], cosine * beside[i]
                beside[i + 1] = length = math.sqrt(bulge * bulge + pivot * pivot)
                sine, cosine = (bulge / length, pivot / length) if length > 0 else (0.0, 1.0)
                below = diagonal[i + 1] - moved
                turned = (diagonal[i] - below) * sine + 2 * cosine * kept
                moved, pivot = sine * turned, cosine * turned - kept
                diagonal[i + 1] = below + moved
                upper, lower = components[i], components[i + 1]
                components[i], components[i + 1] = cosine * upper - sine * lower, sine * upper + cosine * lower
            diagonal[first] -= moved
            beside[first], beside[last] = pivot, 0.0
