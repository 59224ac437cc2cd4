"""How Gaussians and parameters lie in memory and in registers, and how kernels are tiled and launched.

D is padded with zeros to a power of two, the *width* W; zeros stay zeros under every step. A *packed* Gaussian over
`(y, x, m)` is `cells(W)` numbers: the six lower W x W blocks, the three parts of the vector, and W spare, which keep
the next one aligned. Kernels hold a *tile* of L Gaussians at once, one in each *lane*.
"""

import inspect
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._pytree import tree_map_only

from torch_hsde.inference import kalman
from torch_hsde.process.dynamics import Dynamics

# To Triton every value is a tensor. These say what one holds.
Pointer: TypeAlias = tl.tensor  # an address, or one for each lane
Size: TypeAlias = tl.tensor  # a whole number that is not compiled in
Mask: TypeAlias = tl.tensor  # a flag for each lane
Vector: TypeAlias = tl.tensor  # (L, W)
Block: TypeAlias = tl.tensor  # (L, W, W)

_LOWER_BLOCKS = ((0, 0), (1, 0), (1, 1), (2, 0), (2, 1), (2, 2))


class Blocks(NamedTuple):
    """A tile of states or of backward messages: vectors (L, W), and the matrix's lower blocks (L, W, W)."""

    y: Vector
    x: Vector
    m: Vector
    yy: Block
    xy: Block
    xx: Block
    my: Block
    mx: Block
    mm: Block


def padded_width(dim: int) -> int:
    return max(2, triton.next_power_of_2(dim))


def cells(width: int) -> int:
    return (6 * width + 4) * width


def initial_state(dynamics: Dynamics) -> Tensor:
    """(cells,) the packed state before its first mark."""
    (vector, matrix), dim = kalman.initial_state(dynamics, ()), dynamics.latent_dim
    extra = padded_width(dim) - dim
    blocks = pad(matrix.reshape(3, dim, 3, dim), (0, extra, 0, 0, 0, extra))
    lower = [blocks[row, :, column] for row, column in _LOWER_BLOCKS]
    return torch.cat([*lower, pad(vector.reshape(3, dim), (0, extra, 0, 1))]).flatten()


def unpack(packed: Tensor, dim: int) -> kalman.Gaussian:
    """The Gaussians (...) in `packed` (..., cells)."""
    width, entry = padded_width(dim), torch.arange(3 * dim, device=packed.device)
    block, within = entry // dim, entry % dim
    row_start = (block * (block + 1) // 2 * width + within) * width
    lower = (row_start[:, None] + block * width**2 + within).tril()
    return kalman.Gaussian(packed[..., (6 * width + block) * width + within], packed[..., lower.maximum(lower.T)])


@triton.jit
def block_offsets(width: tl.constexpr) -> Block:
    """(1, W, W) where each entry of a block lies, from its first."""
    index = tl.arange(0, width)
    return index[None, :, None] * width + index[None, None, :]


@triton.jit
def _locate(packed: Pointer, number: tl.tensor, live: Mask, width: tl.constexpr) -> tuple[Pointer, Mask, Pointer, Mask]:
    """Where the first vector and the first block of the Gaussians `number` (L,) lie, each with its mask."""
    start, index = packed + number.to(tl.int64) * ((6 * width + 4) * width), tl.arange(0, width)
    vector = start[:, None] + 6 * width * width + index[None, :]
    block = start[:, None, None] + block_offsets(width)
    return vector, live[:, None], block, live[:, None, None]


@triton.jit
def load(packed: Pointer, number: tl.tensor, live: Mask, width: tl.constexpr) -> Blocks:
    """The Gaussians `number` (L,) of an array of `packed` ones; zero unless `live` (L,)."""
    vector, in_vector, block, in_block = _locate(packed, number, live, width)
    area = width * width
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
def store(packed: Pointer, number: tl.tensor, tile: Blocks, live: Mask, width: tl.constexpr) -> None:
    """Writes the `live` (L,) lanes to the Gaussians `number` (L,) of an array of `packed` ones."""
    vector, in_vector, block, in_block = _locate(packed, number, live, width)
    for index in tl.static_range(3):
        tl.store(vector + index * width, tile[index], in_vector)
    for index in tl.static_range(6):
        tl.store(block + index * width * width, tile[3 + index], in_block)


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
        tables = dynamics.mark_mean, dynamics.mark_covariance, feedback, feedback.mT, dynamics.noise_variance
        return Model._make(pad(table, (0, extra) * (table.dim() - 1)) for table in tables)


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
        probability, cumulative = dynamics.wait_distribution()
        return WaitLaw(probability, cumulative, probability.new_full((1,), dynamics.repulsion))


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


def kernel(*aligned: str) -> Callable[[Callable[..., None]], triton.JITFunction]:
    """`triton.jit`, specialised only on constants and on the 16-byte alignment of the arguments `aligned`.

    By default Triton compiles again for an integer that is 1 or a multiple of 16, and for a slice that starts
    at an odd address. One binary for all sizes is also the one that the check on first use has run.
    """

    def declare(function: Callable[..., None]) -> triton.JITFunction:
        parameters = inspect.signature(function).parameters.items()
        free = [name for name, given in parameters if given.annotation is tl.tensor and name not in aligned]
        return triton.jit(function, do_not_specialize=free)

    return declare


def launch(function: triton.JITFunction, programs: int, warps: int, *arguments: object, **constants: int) -> None:
    """Runs a kernel on the current stream of its tensors' device. Those that it writes must be contiguous."""
    tensor = next(argument for argument in arguments if isinstance(argument, Tensor))
    with torch.cuda.device_of(tensor):  # Triton launches on the current device, wherever the tensors are
        function[programs,](
            *tree_map_only(Tensor, Tensor.contiguous, arguments),
            **constants,
            num_warps=warps,
            num_stages=1,  # a load that is prefetched for the next iteration would jump a barrier
            maxnreg=_MOST_REGISTERS,  # or ptxas spills to fit more programs than there usually are
            enable_fp_fusion=True,
        )
