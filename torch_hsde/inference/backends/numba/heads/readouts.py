"""The readouts of `torch_hsde.heads.readouts`, as packed tables that meet a block of beliefs in matrix products."""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde.heads.arrays import outer, with_one
from torch_hsde.heads.readouts import Curved, Flat, RadialBasis
from torch_hsde.inference.backends.numba.heads import curves, packed
from torch_hsde.inference.backends.numba.heads.entries import evaluate
from torch_hsde.inference.backends.numba.lanes import LANES


def arrays(*tensors: Tensor) -> list:
    """NumPy's views of contiguous tensors."""
    return [tensor.numpy() for tensor in tensors]


@functools.cache
def _triangle(size: int) -> tuple[np.ndarray, ...]:
    """Where the packed entries lie in a flat matrix, the reverse, and how often each occurs."""
    pairs = [(i, j) for i in range(size) for j in range(i + 1)]
    reverse = [max(i, j) * (max(i, j) + 1) // 2 + min(i, j) for i in range(size) for j in range(size)]
    return tuple(map(np.array, ([i * size + j for i, j in pairs], reverse, [1 if i == j else 2 for i, j in pairs])))


def pack(matrices: Tensor, for_trace: bool = False) -> Tensor:
    """(N, n (n + 1) / 2) from (N, n, n). `for_trace` doubles what stands for two entries."""
    places, _, repeats = map(torch.from_numpy, _triangle(matrices.shape[-1]))
    lower = matrices.flatten(1).index_select(1, places)
    return lower * repeats if for_trace else lower


def unpack(lower: Tensor, size: int) -> Tensor:
    """The reverse of `pack`."""
    return lower.index_select(1, torch.from_numpy(_triangle(size)[1])).view(-1, size, size)


def moments_of(mean: Tensor, covariance: Tensor) -> Tensor:
    """(n, L^2); see `packed.py`."""
    moments = mean.new_empty(len(mean), (mean.shape[1] + 1) ** 2)
    packed.pack_moments(*arrays(mean, covariance, moments))
    return moments


class Reading(NamedTuple):
    """Of n beliefs, with M padded: their `moments`, and the predictors' `mean` and `variance` (n, M).

    A curve's `slopes` are (n, D, M).
    """

    moments: Tensor
    mean: Tensor
    variance: Tensor
    slopes: Tensor | None = None


class FlatTables:
    """A `Flat` in `dtype`, with its channels padded to whole `Lanes`. All methods take contiguous tensors."""

    def __init__(self, flat: Flat, dtype: torch.dtype) -> None:
        channels, self.dim = flat.weight.shape
        self.split = (self.dim + 1) * (self.dim + 2) // 2  # of the moments
        self.dtype, self.padding = dtype, -channels % LANES
        self.rows = self.table(torch.cat([flat.weight, flat.bias[:, None]], 1))
        matrices = flat.loading_covariance.view(channels, self.dim + 1, -1), flat.squares.view(channels, self.dim, -1)
        self.squares = self.table(torch.cat([pack(part) for part in matrices], 1))
        repeats = np.concatenate([_triangle(size)[2] for size in (self.dim + 1, self.dim)])
        self.spread = self.squares * torch.from_numpy(repeats)[:, None].to(dtype)
        self.row_size = self.distance_size = 2 * self.rows.shape[1] + len(self.squares)

    def table(self, by_channel: Tensor) -> Tensor:
        """(X, M) from (M, X)."""
        return pad(by_channel.T.to(self.dtype), (0, self.padding)).contiguous()

    def extended(self, moments: Tensor) -> Tensor:
        """(n, L) the mean of `(y, 1)`."""
        return moments[:, self.split - self.dim - 1 : self.split]

    def at(self, y: Tensor) -> Tensor:
        return torch.addmm(self.rows[-1], y, self.rows[:-1])

    def read(self, mean: Tensor, covariance: Tensor, variance: bool = True) -> Reading:
        """Without `variance`, any numbers stand in for it."""
        moments = moments_of(mean, covariance)
        predictor = self.extended(moments) @ self.rows
        return Reading(moments, predictor, moments @ self.spread if variance else torch.zeros_like(predictor))

    def sum_channels(self, reading: Reading, slope: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
        """The `sums` and the `gradient` that `factor_pseudo_obs` takes."""
        return curvature @ self.squares.T, slope @ self.rows[:-1].T

    def change(self, shift: Tensor, widening: Tensor) -> tuple[Tensor, Tensor]:
        return shift @ self.rows[:-1], moments_of(shift, widening)[:, self.split :] @ self.spread[self.split :]


class RadialTables:
    """`RadialBasis` in `dtype`."""

    def __init__(self, rbfs: RadialBasis, dtype: torch.dtype) -> None:
        self.metric, self.centers = rbfs.metric.to(dtype).contiguous(), with_one(rbfs.centers.double())
        self.squares = pack(outer(self.centers), for_trace=True).T.to(dtype).contiguous()
        self.levels = -0.5 * rbfs.centers.square().sum(1, keepdim=True).T.to(dtype)
        self.places = rbfs.centers.T.to(dtype)

    def at(self, y: Tensor) -> Tensor:
        place = y @ self.metric.T
        return _heights(torch.addmm(self.levels - 0.5 * place.square().sum(1, keepdim=True), place, self.places))

    def expected(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The RBFs' means (n, K), and the `turn` of `curves.blur`."""
        count, dim = mean.shape
        exponent, turn = mean.new_empty(count, len(self.squares)), mean.new_empty(count, dim, dim + 1)
        curves.blur(*arrays(mean, covariance, self.metric, mean.new_zeros(3 * (dim + 1) ** 2 * LANES), exponent, turn))
        return _heights(exponent @ self.squares), turn


def _heights(logs: Tensor) -> Tensor:
    evaluate("radial", [logs], [], height=logs)
    return logs


class CurvedTables(FlatTables):
    """A `Curved`. Its slopes are linear in the RBFs' centres, so one product sums over the RBFs for all of them."""

    def __init__(self, curved: Curved, dtype: torch.dtype) -> None:
        super().__init__(curved.flat, dtype)
        self.rbfs, self.weight = RadialTables(curved.rbfs, dtype), self.table(curved.weight)
        self.weighted_centers = (self.rbfs.centers.to(dtype)[..., None] * self.weight[:, None]).flatten(1)
        self.row_size = (self.weighted_centers.shape[1] * 2 + len(self.weight) + self.row_size) // 2

    def at(self, y: Tensor) -> Tensor:
        return super().at(y).addmm_(self.rbfs.at(y), self.weight)

    def read(self, mean: Tensor, covariance: Tensor, variance: bool = True) -> Reading:
        moments, (heights, turn) = moments_of(mean, covariance), self.rbfs.expected(mean, covariance)
        predictor, uncertainty = (
            self.extended(moments) @ self.rows,
            moments[:, : self.split] @ self.spread[: self.split],
        )
        slopes, sums = mean.new_empty(*mean.shape, self.rows.shape[1]), heights @ self.weighted_centers
        curves.add_curve(*arrays(turn, covariance, self.rows[:-1], sums, slopes, predictor, uncertainty))
        return Reading(moments, predictor, uncertainty, slopes)

    def sum_channels(self, reading: Reading, slope: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
        assert reading.slopes is not None
        sums, gradient = torch.empty_like(reading.moments), slope.new_empty(len(slope), self.dim)
        sums[:, : self.split] = curvature @ self.squares[: self.split].T
        workspace = slope.new_empty(slope.shape[1] + (self.dim + 1) * LANES)
        curves.sum_slopes(*arrays(reading.slopes, slope, curvature, workspace, sums, gradient))
        return sums, gradient
