"""Small operations on arrays, most of which differ between torch, NumPy and the CPU kernels' `Vector`.

Readouts and likelihoods are written once. Batches run them on torch. A stream's single bin runs them on NumPy, whose
calls cost a fraction of torch's. The likelihoods' formulas also run on `Vector`s, which compiles them into kernels.
"""

import math
from collections.abc import Callable, Collection, Iterable
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import scipy  # its submodules load on first use
import torch
from torch import Tensor
from torch.linalg import diagonal
from torch.nn import functional

Array: TypeAlias = Any  # a Tensor, an ndarray or a Vector, and the same throughout one call

LOG_TWO_PI = math.log(2 * math.pi)
_NUMPY: tuple = (np.ndarray, np.generic)


def library(array: Array) -> ModuleType:
    """NumPy serves a `Vector` too: `np.exp(vector)` calls `vector.exp()`."""
    return torch if isinstance(array, Tensor) else np


def softplus(array: Array) -> Array:
    if isinstance(array, _NUMPY):
        return np.maximum(array, 0) + np.log1p(np.exp(-abs(array)))
    return functional.softplus(array) if isinstance(array, Tensor) else array.softplus()


def sigmoid(array: Array) -> Array:
    return scipy.special.expit(array) if isinstance(array, _NUMPY) else array.sigmoid()


def clip(array: Array, low: float | None = None, high: float | None = None) -> Array:
    if not isinstance(array, _NUMPY):
        return array.clamp(low, high)
    array = array if low is None else np.maximum(array, low)  # several times quicker than `np.clip`
    return array if high is None else np.minimum(array, high)


def split_missing(z: Array, like: Array) -> tuple[Array, Array]:
    """1 where `z` is observed and 0 elsewhere, and `z` with 0 for NaN, both in the dtype of `like`."""
    if isinstance(z, Tensor):
        return (~z.isnan()).to(like), z.nan_to_num().to(like)
    if isinstance(z, _NUMPY):
        seen = z == z
        return seen.astype(like.dtype), np.where(seen, z, 0.0)
    return z.split_missing()


def unless_zero(factor: Array, compute: Callable) -> Array:
    """`compute()`, which must be 0 wherever `factor` is. A `Vector` skips it where all eight entries are."""
    return factor.unless_zero(compute) if hasattr(factor, "unless_zero") else compute()


def with_one(vectors: Array) -> Array:
    """(N, n + 1) from (N, n), with 1 in the last place."""
    if isinstance(vectors, Tensor):
        return functional.pad(vectors, (0, 1), value=1.0)
    return np.concatenate([vectors, np.ones((len(vectors), 1))], 1)


def indices(count: int, like: Tensor) -> Tensor:
    """(count,) int64 from 0, on the device of `like`."""
    return torch.arange(count, device=like.device)


def identity_matrix(size: int, like: Tensor) -> Tensor:
    """(size, size) in the dtype and on the device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def outer(vectors: Array) -> Array:
    """(..., n, n) from (..., n)."""
    return vectors[..., None] * vectors[..., None, :]


def flatten(matrices: Array) -> Array:
    """(N, a b) from (N, a, b)."""
    count, rows, columns = matrices.shape
    return matrices.reshape(count, rows * columns)


def join_flat(tensors: Iterable[Tensor]) -> Tensor:
    """All their entries in one float64 vector, without gradients."""
    return torch.cat([tensor.detach().double().flatten() for tensor in tensors])


def split_like(vector: Tensor, tensors: Collection[Tensor]) -> list[Tensor]:
    """The reverse of `join_flat`."""
    pieces = vector.split([tensor.numel() for tensor in tensors])
    return list(map(Tensor.view_as, pieces, tensors))


def to_numpy(tensor: Tensor) -> np.ndarray:
    """In float64."""
    return tensor.detach().double().contiguous().numpy()


def invert_shifted(matrices: Array) -> tuple[Array, Array]:
    """The inverse (N, n, n) and the log determinant (N,) of the identity plus each covariance (N, n, n)."""
    size = matrices.shape[-1]
    if isinstance(matrices, _NUMPY):
        shifted = matrices + np.eye(size)
        return np.linalg.inv(shifted), np.linalg.slogdet(shifted)[1]
    return invert_covariance(matrices + identity_matrix(size, matrices))


def invert_covariance(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse (N, n, n) and the log determinant (N,) of each. It never waits for the device."""
    root = torch.linalg.cholesky_ex(matrices).L
    inverse = torch.linalg.solve_triangular(root, identity_matrix(root.shape[-1], root), upper=False)
    return inverse.mT @ inverse, 2 * diagonal(root).log().sum(1)
