"""How a Gaussian over `(y, x, m)` lies in memory and in registers.

D is padded with zeros to a power of two, the *width* W; zeros stay zeros under every step. A *packed*
Gaussian is `cells(W)` numbers: the six lower W x W blocks, the three parts of the vector, and W spare.
Kernels hold a *tile* of L Gaussians at once, one in each *lane*.

`Dynamics` in the form that the kernels read: contiguous, and padded with zeros to the width W.

How kernels are declared, tiled and launched.
"""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde.inference import kalman
from torch_hsde.process.dynamics import Dynamics

_LOWER_BLOCKS = ((0, 0), (1, 0), (1, 1), (2, 0), (2, 1), (2, 2))


class Blocks(NamedTuple):
    """A tile of states or of backward messages: vectors (L, W), and the matrix's lower blocks (L, W, W)."""

    y: tl.tensor
    x: tl.tensor
    m: tl.tensor
    yy: tl.tensor
    xy: tl.tensor
    xx: tl.tensor
    my: tl.tensor
    mx: tl.tensor
    mm: tl.tensor


def padded_width(dim: int) -> int:
    return max(2, triton.next_power_of_2(dim))


def cells(width: int) -> int:
    return (6 * width + 4) * width


def pack(vector: Tensor, matrix: Tensor) -> Tensor:
    """(cells,) from (3D,) and a symmetric (3D, 3D)."""
    dim = len(vector) // 3
    extra = padded_width(dim) - dim
    blocks = pad(matrix.reshape(3, dim, 3, dim), (0, extra, 0, 0, 0, extra))
    parts = [blocks[row, :, column] for row, column in _LOWER_BLOCKS]
    return torch.cat([*parts, pad(vector.reshape(3, dim), (0, extra, 0, 1))]).flatten()


def unpack(packed: Tensor, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """The vector (..., 3D), the matrix (..., 3D, 3D) and the first spare cell (...) of (..., cells)."""
    width = padded_width(dim)
    rows = packed.unflatten(-1, (-1, width))[..., :dim]
    blocks, vectors = rows[..., :-4, :].chunk(6, -2), rows[..., -4:, :]
    matrix = packed.new_zeros(*packed.shape[:-1], 3, dim, 3, dim)
    for (row, column), block in zip(_LOWER_BLOCKS, blocks, strict=True):
        matrix[..., row, :, column, :] = block[..., :dim, :]
    lower = matrix.flatten(-4, -3).flatten(-2).tril()
    return vectors[..., :3, :].flatten(-2), lower + lower.tril(-1).mT, vectors[..., 3, 0]


@triton.jit
def locate(packed: tl.tensor, index: tl.tensor, width: tl.constexpr) -> tl.tensor:
    """Pointers to the Gaussians number `index` of an array of packed ones."""
    return packed + index.to(tl.int64) * ((6 * width + 4) * width)


@triton.jit
def vector_cell(index: tl.tensor, width: tl.constexpr) -> tl.tensor:
    """The cell of the padded vector's entry `index`; 3W is the first spare cell."""
    return 6 * width * width + index


@triton.jit
def matrix_cell(row: tl.tensor, column: tl.tensor, width: tl.constexpr) -> tl.tensor:
    """The cell of the padded matrix's entry, or of its mirror image below the diagonal."""
    high, low = tl.maximum(row, column), tl.minimum(row, column)
    block = (high // width) * (high // width + 1) // 2 + low // width
    return (block * width + high % width) * width + low % width


@triton.jit
def load(packed: tl.tensor, live: tl.tensor, width: tl.constexpr) -> Blocks:
    """The Gaussians at the pointers `packed` (L,); zero unless `live` (L,)."""
    index, area = tl.arange(0, width), width * width
    vector, in_vector = packed[:, None] + 6 * area + index[None, :], live[:, None]
    block = packed[:, None, None] + index[None, :, None] * width + index[None, None, :]
    in_block = live[:, None, None]
    return Blocks(
        tl.load(vector, in_vector, 0.0),
        tl.load(vector + width, in_vector, 0.0),
        tl.load(vector + 2 * width, in_vector, 0.0),
        tl.load(block, in_block, 0.0),
        tl.load(block + area, in_block, 0.0),
        tl.load(block + 2 * area, in_block, 0.0),
        tl.load(block + 3 * area, in_block, 0.0),
        tl.load(block + 4 * area, in_block, 0.0),
        tl.load(block + 5 * area, in_block, 0.0),
    )


@triton.jit
def store(packed: tl.tensor, tile: Blocks, live: tl.tensor, width: tl.constexpr) -> None:
    """Writes the `live` (L,) lanes to the pointers `packed` (L,)."""
    index, area = tl.arange(0, width), width * width
    vector, in_vector = packed[:, None] + 6 * area + index[None, :], live[:, None]
    block = packed[:, None, None] + index[None, :, None] * width + index[None, None, :]
    in_block = live[:, None, None]
    tl.store(vector, tile.y, in_vector)
    tl.store(vector + width, tile.x, in_vector)
    tl.store(vector + 2 * width, tile.m, in_vector)
    tl.store(block, tile.yy, in_block)
    tl.store(block + area, tile.xy, in_block)
    tl.store(block + 2 * area, tile.xx, in_block)
    tl.store(block + 3 * area, tile.my, in_block)
    tl.store(block + 4 * area, tile.mx, in_block)
    tl.store(block + 5 * area, tile.mm, in_block)


class Model(NamedTuple):
    """The Gaussian parameters. Inside a kernel, each field is a pointer.

    Attributes:
        mark_mean: (E, W).
        mark_covariance: (E, W, W).
        feedback: (2, W, W), on `y` and on `x`.
        feedback_transposed: (2, W, W).
        variance: (2, W), the latent's and the bridge's.
    """

    mark_mean: Tensor
    mark_covariance: Tensor
    feedback: Tensor
    feedback_transposed: Tensor
    variance: Tensor

    @staticmethod
    def of(dynamics: Dynamics) -> "Model":
        extra = padded_width(dynamics.latent_dim) - dynamics.latent_dim
        feedback = torch.stack(dynamics.feedback.chunk(2, 1))
        parts = (
            dynamics.mark_mean,
            dynamics.mark_covariance,
            feedback,
            feedback.mT,
            torch.stack([dynamics.latent_variance, dynamics.bridge_variance]),
        )
        return Model._make(pad(part, (0, extra) * (part.dim() - 1)).contiguous() for part in parts)


class WaitLaw(NamedTuple):
    """The waits' parameters, all float64. Triton would round a Python float to float32.

    Attributes:
        probability: (E', N).
        cumulative: (E', N), ending in 1.
        repulsion: (1,).
    """

    probability: Tensor
    cumulative: Tensor
    repulsion: Tensor

    @staticmethod
    def of(dynamics: Dynamics) -> "WaitLaw":
        probability = dynamics.wait_log_prob.exp().contiguous()
        cumulative = probability.cumsum(-1)
        return WaitLaw(probability, cumulative / cumulative[:, -1:], probability.new_full((1,), dynamics.repulsion))


def initial_state(dynamics: Dynamics) -> Tensor:
    """(cells,) the packed state before its first mark."""
    return pack(*kalman.initial_state(dynamics, ()))


WORKSPACE_BYTES = 2**29  # what a call aims to use beyond its inputs and results
INTERPRETED = not isinstance(tl.cdiv, triton.JITFunction)  # by TRITON_INTERPRET=1, when Triton was imported
_MOST_WARPS, _MOST_REGISTERS = 8, 255  # together they fill a multiprocessor's register file


class Tiling(NamedTuple):
    """How many Gaussians a program holds at once, and its number of warps."""

    lanes: int
    warps: int

    def of(self, dtype: torch.dtype) -> "Tiling":
        """A float32 tiling, adapted to `dtype`. A float64 takes two registers."""
        if dtype == torch.float32:
            return self
        if self.lanes > 1:
            return Tiling(self.lanes // 2, self.warps)
        return Tiling(1, min(2 * self.warps, _MOST_WARPS))


# By width, for float32. `benchmarks/triton_resources.py` reports the registers and spills that chose these.
FILTER_TILINGS = {2: Tiling(128, 4), 4: Tiling(32, 4), 8: Tiling(16, 8), 16: Tiling(4, 8), 32: Tiling(1, 8)}
PATH_TILINGS = {2: Tiling(16, 1), 4: Tiling(8, 1), 8: Tiling(2, 1), 16: Tiling(1, 2), 32: Tiling(1, 8)}
MIXTURE_TILINGS = {2: Tiling(64, 4), 4: Tiling(16, 4), 8: Tiling(4, 4), 16: Tiling(1, 4), 32: Tiling(1, 8)}


def kernel(*aligned: str) -> Callable[[Callable[..., None]], Any]:
    """`triton.jit`, specialised only on constants and on the 16-byte alignment of the arguments `aligned`.

    By default Triton compiles again for an integer that is 1 or a multiple of 16, and for a slice that starts
    at an odd address. One binary for all sizes is also the one that the check on first use has run.
    """

    def declare(function: Callable[..., None]) -> Any:
        parameters = inspect.signature(function).parameters.values()
        free = [p.name for p in parameters if p.annotation is tl.tensor and p.name not in aligned]
        return triton.jit(function, do_not_specialize=free)

    return declare


def launch(function: Any, grid: tuple[int, ...], warps: int, *arguments: Any, **constants: Any) -> None:
    """Runs a kernel on the current stream of its tensors' device. The kernels assume contiguous tensors."""
    device = next(argument.device for argument in arguments if isinstance(argument, Tensor))
    # Triton launches on the current device, wherever the tensors are.
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        function[grid](
            *arguments,
            **constants,
            num_warps=warps,
            num_stages=1,  # a load that is prefetched for the next iteration would jump a barrier
            maxnreg=_MOST_REGISTERS,  # or ptxas spills to fit more programs than there usually are
            enable_fp_fusion=True,
        )


def trial_groups(trials: int, bytes_each: int) -> list[slice]:
    """Runs of trials whose workspaces fit in `WORKSPACE_BYTES` together."""
    size = max(1, WORKSPACE_BYTES // bytes_each)
    return [slice(first, first + size) for first in range(0, trials, size)]
