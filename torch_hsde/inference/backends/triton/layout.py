"""How a Gaussian over `(y, x, m)` lies in memory and in registers.

D is padded with zeros to a power of two, the *width* W; zeros stay zeros under every step. A *packed*
Gaussian is `cells(W)` numbers: the six lower W x W blocks, the three parts of the vector, and W spare.
Kernels hold a *tile* of L Gaussians at once, one in each *lane*.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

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
