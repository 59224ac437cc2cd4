"""The readouts of `torch_hsde.heads.readouts`, as tables that meet a block of beliefs in matrix products and kernels.

Channels are padded with zeros to whole `Lanes`. Symmetric matrices are *packed*: their lower triangles, one row after
another. With L = D + 1, a belief's *moments* are the L (L + 1) / 2 entries of `E[x x']` for `x = (y, 1)`, and then the
D (D + 1) / 2 of its covariance. The first of those two thus ends with the mean of `x`.
"""

import math
from functools import cache
from typing import NamedTuple

import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde.heads.arrays import outer, with_one
from torch_hsde.heads.readouts import FAINTEST, Curved, Flat, RadialBasis
from torch_hsde.inference.backends.numba.compiling import kernel
from torch_hsde.inference.backends.numba.heads.entries import arrays, evaluate
from torch_hsde.inference.backends.numba.lanes import LANES, dot, lane_view, shared_view, transposed, zero_like
from torch_hsde.process.catalogue import lower_triangle

_LONGEST_ROW = 2**13  # or, with many channels, a block would have too few rows to repay reading the tables


@cache
def _repeats(size: int) -> Tensor:
    """How many entries of its matrix each packed one stands for."""
    return lower_triangle(2 - torch.eye(size, dtype=torch.int8, device="cpu"))


def _moments(mean: Tensor, covariance: Tensor) -> Tensor:
    """(n, L^2)."""
    moments = mean.new_empty(len(mean), (mean.shape[1] + 1) ** 2)
    _pack_moments(*arrays(mean, covariance, moments))
    return moments


class Reading(NamedTuple):
    """Of n beliefs, with M padded: the predictors' `mean` and `variance` (n, M), and the beliefs' `moments`.

    A curve's `slopes` are (n, D, M).
    """

    mean: Tensor
    variance: Tensor
    moments: Tensor
    slopes: Tensor | None = None


class FlatTables:
    """A `Flat` in `dtype`, with its channels padded to whole `Lanes`. All methods take contiguous tensors."""

    def __init__(self, flat: Flat, dtype: torch.dtype) -> None:
        self.dim, channels = flat.slopes.shape
        sizes = self.dim + 1, self.dim
        self.split = math.comb(self.dim + 2, 2)  # of the moments
        self.dtype, self.padding = dtype, -channels % LANES
        self.rows = self.table(torch.column_stack([flat.slopes.T, flat.bias]))
        matrices = flat.loading_covariance.view(channels, self.dim + 1, -1), flat.squares.view(channels, self.dim, -1)
        self.squares = self.table(torch.cat([*map(lower_triangle, matrices)], 1))
        self.spread = self.squares * torch.cat([*map(_repeats, sizes)])[:, None]
        self.row_size = self.distance_size = 2 * self.rows.shape[1] + len(self.squares)

    def table(self, by_channel: Tensor) -> Tensor:
        """(X, M) from (M, X)."""
        return pad(by_channel.T.to(self.dtype), (0, self.padding)).contiguous()

    def extended(self, moments: Tensor) -> Tensor:
        """(n, L) the mean of `(y, 1)`."""
        return moments[:, self.split - self.dim - 1 : self.split]

    def read(self, mean: Tensor, covariance: Tensor, variance: bool = True) -> Reading:
        """Without `variance`, any numbers stand in for it."""
        moments = _moments(mean, covariance)
        predictor = self.extended(moments) @ self.rows
        return Reading(predictor, moments @ self.spread if variance else torch.zeros_like(predictor), moments)

    def sum_channels(self, reading: Reading, slope: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
        """The `sums` and the `gradient` that `factor_pseudo_obs` takes."""
        return curvature @ self.squares.T, slope @ self.rows[:-1].T


class RadialTables:
    """`RadialBasis` in `dtype`."""

    def __init__(self, rbfs: RadialBasis, dtype: torch.dtype) -> None:
        self.metric, self.centers = rbfs.metric.to(dtype).contiguous(), with_one(rbfs.centers.double())
        self.squares = (lower_triangle(outer(self.centers)) * _repeats(len(self.metric) + 1)).T.to(dtype).contiguous()

    def expected(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The RBFs' means (n, K), and the `turn` of `_blur`."""
        count, dim = mean.shape
        exponent, turn = mean.new_empty(count, len(self.squares)), mean.new_empty(count, dim, dim + 1)
        workspace = mean.new_zeros(3 * (dim + 1) ** 2 * LANES)
        _blur(*arrays(mean, covariance, self.metric, workspace, exponent, turn))
        heights = exponent @ self.squares
        evaluate("heights", lambda logs, _: [logs[0].clamp(FAINTEST, -FAINTEST).exp()], [heights], [], [heights])
        return heights, turn


class CurvedTables(FlatTables):
    """A `Curved`. Its slopes are linear in the RBFs' centres, so one product sums over the RBFs for all of them."""

    def __init__(self, curved: Curved, dtype: torch.dtype) -> None:
        super().__init__(curved.flat, dtype)
        self.rbfs, self.weight = RadialTables(curved.rbfs, dtype), self.table(curved.weight)
        self.weighted_centers = (self.rbfs.centers.to(dtype)[..., None] * self.weight[:, None]).flatten(1)
        self.row_size = min(_LONGEST_ROW, self.weighted_centers.shape[1] + (len(self.weight) + self.row_size) // 2)

    def read(self, mean: Tensor, covariance: Tensor, variance: bool = True) -> Reading:
        moments, (heights, turn) = _moments(mean, covariance), self.rbfs.expected(mean, covariance)
        predictor = self.extended(moments) @ self.rows
        uncertainty = moments[:, : self.split] @ self.spread[: self.split]
        slopes, sums = mean.new_empty(*mean.shape, self.rows.shape[1]), heights @ self.weighted_centers
        _add_curve(*arrays(turn, covariance, self.rows[:-1], sums, slopes, predictor, uncertainty))
        return Reading(predictor, uncertainty, moments, slopes)

    def sum_channels(self, reading: Reading, slope: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
        assert reading.slopes is not None
        sums, gradient = torch.empty_like(reading.moments), slope.new_empty(len(slope), self.dim)
        sums[:, : self.split] = curvature @ self.squares[: self.split].T
        workspace = slope.new_empty(slope.shape[1] + (self.dim + 1) * LANES)
        _sum_slopes(*arrays(reading.slopes, slope, curvature, workspace, sums, gradient))
        return sums, gradient


@kernel
def _pack_moments(mean: ndarray, covariance: ndarray, moments: ndarray) -> None:
    """Fills `moments` (n, L^2) from `mean` (n, D) and `covariance` (n, D, D)."""
    count, dim = mean.shape
    second = (dim + 1) * (dim + 2) // 2
    for row in range(count):
        at = 0
        for i in range(dim):
            for j in range(i + 1):
                moments[row, at + j] = covariance[row, i, j] + mean[row, i] * mean[row, j]
                moments[row, second + at + j] = covariance[row, i, j]
            moments[row, second - dim - 1 + i] = mean[row, i]
            at += i + 1
        moments[row, second - 1] = 1


@kernel
def factor_pseudo_obs(
    sums: ndarray, gradient: ndarray, mean: ndarray, jitter: float, factor: ndarray, target: ndarray
) -> None:
    """The work of `Observer.pseudo_obs_rows` on the head's sums over channels.

    Args:
        sums: (n, L^2) packed like moments: each row's covariance, and then the square of its slopes, times curvature.
        gradient: (n, D) the slopes times the likelihood's.
        mean: (n, D).
        jitter: the share of the precision's diagonal to add.
        factor: (n, D, D) float64 zeros, to fill.
        target: (n, D) float64, likewise.
    """
    count, dim = mean.shape
    second = (dim + 1) * (dim + 2) // 2
    for row in range(count):
        at = 0
        for i in range(dim):
            target[row, i] = gradient[row, i] - sums[row, second - dim - 1 + i] - sums[row, at + i] * mean[row, i]
            for j in range(i):
                target[row, i] -= sums[row, at + j] * mean[row, j]
                target[row, j] -= sums[row, at + j] * mean[row, i]
            at += i + 1
        for j in range(dim):  # a column's entries do not wait for each other
            inverse = 0.0
            for i in range(j, dim):
                at = i * (i + 1) // 2 + j
                total = (sums[row, at] + sums[row, second + at]) * (1 + jitter * (i == j)) + 1e-14 * (i == j)
                for k in range(j):
                    total -= factor[row, i, k] * factor[row, j, k]
                if i == j:
                    inverse = 1 / math.sqrt(total)
                    target[row, j] *= inverse
                else:
                    target[row, i] -= total * inverse * target[row, j]
                factor[row, i, j] = total * inverse
            for i in range(j, dim):
                target[row, j] += factor[row, i, j] * mean[row, i]


@kernel
def _blur(
    mean: ndarray, covariance: ndarray, metric: ndarray, workspace: ndarray, exponent: ndarray, turn: ndarray
) -> None:
    """`RadialBasis._blurred`, eight beliefs at a time, as coefficients of each RBF's `c = (center, 1)`.

    Args:
        mean: (n, D).
        covariance: (n, D, D).
        metric: (D, D).
        workspace: 3 L^2 cells.
        exponent: (n, L (L + 1) / 2), to fill: the log of an RBF's mean is this times `c c'`, packed as for a trace.
        turn: (n, D, L), to fill: the gradient of that log is this times `c`.
    """
    count, dim = mean.shape
    size = dim + 1
    belief, half = lane_view(workspace, 0, size), lane_view(workspace, size * size, size)
    swept, weights = lane_view(workspace, 2 * size * size, size), shared_view(metric, 0, dim)
    for first in range(0, count, LANES):
        lanes = min(LANES, count - first)
        for lane in range(lanes):
            for i in range(dim):
                belief[dim, i, lane] = mean[first + lane, i]
                for j in range(dim):
                    belief[i, j, lane] = covariance[first + lane, i, j]
        for i in range(dim):
            for j in range(size):
                half[i, j] = dot(weights, i, belief, j, 0, dim)
            for j in range(i + 1):
                swept[i, j] = swept[j, i] = dot(weights, j, half, i, 0, dim)
            swept[i, i] += 1
            swept[i, dim] = swept[dim, i] = half[i, dim]
        swept[dim, dim] = zero_like(belief)
        # Sweeping [[S, p], [p', 0]] leaves minus the matrix of the form (center - p)' S^-1 (center - p).
        for k in range(dim):
            belief[0, k] = swept[k, k]
            inverse = 1 / swept[k, k]
            for i in range(size):
                half[0, i] = swept[k, i]
            for i in range(size):
                share = half[0, i] * inverse
                for j in range(i):
                    swept[i, j] = swept[j, i] = swept[i, j] - share * half[0, j]
                swept[i, i] -= share * half[0, i]
            for i in range(size):
                swept[i, k] = swept[k, i] = half[0, i] * inverse
            swept[k, k] = 0 - inverse
        for i in range(dim):
            for j in range(size):
                half[i, j] = 0 - dot(transposed(weights), i, swept, j, 0, dim)
        for lane in range(lanes):
            at, determinant = 0, 1.0
            for i in range(size):
                for j in range(i + 1):
                    exponent[first + lane, at + j] = 0.5 * swept[i, j, lane]
                at += i + 1
            for i in range(dim):
                determinant *= belief[0, i, lane]
                for j in range(size):
                    turn[first + lane, i, j] = half[i, j, lane]
            exponent[first + lane, at - 1] -= 0.5 * math.log(determinant)


@kernel
def _add_curve(
    turn: ndarray,
    covariance: ndarray,
    weight: ndarray,
    sums: ndarray,
    slopes: ndarray,
    mean: ndarray,
    variance: ndarray,
) -> None:
    """Completes a `Reading`.

    Args:
        turn: (n, D, L) from `_blur`.
        covariance: (n, D, D).
        weight: (D, M) the flat part's.
        sums: (n, L M) over the RBFs, of each one's mean times its `(center, 1)` times its weights.
        slopes: (n, D, M), to fill.
        mean: (n, M) the flat part's, to add to.
        variance: (n, M) what the rows' uncertainty gives, to add to.
    """
    count, dim, size = turn.shape
    tiles = weight.shape[1] // LANES
    flat, means, variances = lane_view(weight, 0, tiles), lane_view(mean, 0, tiles), lane_view(variance, 0, tiles)
    for row in range(count):
        given = transposed(lane_view(sums, row * size * tiles, tiles))
        row_slopes = transposed(lane_view(slopes, row * dim * tiles, tiles))
        turning, spread = shared_view(turn, row * dim * size, size), shared_view(covariance, row * dim * dim, dim)
        for tile in range(tiles):
            for i in range(dim):
                row_slopes[tile, i] = flat[i, tile] + dot(turning, i, given, tile, 0, size)
        for tile in range(tiles):
            total = variances[row, tile]
            for i in range(dim):
                total += row_slopes[tile, i] * (
                    2 * dot(spread, i, row_slopes, tile, 0, i) + spread[i, i] * row_slopes[tile, i]
                )
            variances[row, tile] = total
            means[row, tile] += given[tile, dim]


@kernel
def _sum_slopes(
    slopes: ndarray, slope: ndarray, curvature: ndarray, workspace: ndarray, sums: ndarray, gradient: ndarray
) -> None:
    """Fills the last part of `sums` (n, L^2), and `gradient` (n, D), for `factor_pseudo_obs`.

    The predictors' `slopes` are (n, D, M), and the likelihood's `slope` and `curvature` (n, M). `workspace` has
    M / 8 + L cells.
    """
    count, dim, channels = slopes.shape
    tiles = channels // LANES
    weighted, totals = lane_view(workspace, 0, tiles), lane_view(workspace, tiles, dim + 1)
    first, second = lane_view(slope, 0, tiles), lane_view(curvature, 0, tiles)
    for row in range(count):
        row_slopes, at = lane_view(slopes, row * dim * tiles, tiles), (dim + 1) * (dim + 2) // 2
        for i in range(dim):
            for tile in range(tiles):
                weighted[0, tile] = row_slopes[i, tile] * second[row, tile]
            for j in range(i + 1):
                totals[0, j] = dot(weighted, 0, row_slopes, j, 0, tiles)
            totals[0, i + 1] = dot(first, row, row_slopes, i, 0, tiles)
            for j in range(i + 2):
                total = totals[0, j, 0]
                for lane in range(1, LANES):
                    total += totals[0, j, lane]
                if j <= i:
                    sums[row, at + j] = total
                else:
                    gradient[row, i] = total
            at += i + 1
