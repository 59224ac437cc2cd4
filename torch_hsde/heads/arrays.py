"""The few operations that differ between torch and NumPy.

Readouts and likelihoods are written once for both: batches need torch, and on a stream's single bin NumPy's
calls cost a fraction of torch's.
"""

from typing import Any, TypeAlias

import numpy as np
import scipy  # its submodules load on first use
import torch
from torch import Tensor
from torch.nn import functional

Array: TypeAlias = Any  # a Tensor or an ndarray, and the same throughout one call


def library(array: Array) -> Any:
    return torch if isinstance(array, Tensor) else np


def softplus(array: Array) -> Array:
    if isinstance(array, Tensor):
        return functional.softplus(array)
    return np.maximum(array, 0) + np.log1p(np.exp(-np.abs(array)))


def sigmoid(array: Array) -> Array:
    return array.sigmoid() if isinstance(array, Tensor) else scipy.special.expit(array)


def clip(array: Array, low: float | None = None, high: float | None = None) -> Array:
    if isinstance(array, Tensor):
        return array.clamp(low, high)
    array = array if low is None else np.maximum(array, low)  # several times quicker than `np.clip`
    return array if high is None else np.minimum(array, high)


def split_missing(z: Array, like: Array) -> tuple[Array, Array]:
    """1 where `z` is observed and 0 elsewhere, and `z` with 0 for NaN, both in the dtype of `like`."""
    if isinstance(z, Tensor):
        return (~z.isnan()).to(like.dtype), z.nan_to_num().to(like.dtype)
    seen = z == z
    return seen.astype(like.dtype), np.where(seen, z, 0.0)


def with_one(vectors: Array) -> Array:
    """(N, n + 1) from (N, n), with 1 in the last place."""
    if isinstance(vectors, Tensor):
        return functional.pad(vectors, (0, 1), value=1.0)
    return np.concatenate([vectors, np.ones((len(vectors), 1))], 1)


def contiguous(array: Array) -> Array:
    return array.contiguous() if isinstance(array, Tensor) else array


def outer(vectors: Array) -> Array:
    """(..., n, n) from (..., n)."""
    return vectors[..., :, None] * vectors[..., None, :]


def flatten(matrices: Array) -> Array:
    """(N, a b) from (N, a, b)."""
    return matrices.reshape(len(matrices), matrices.shape[1] * matrices.shape[2])


def to_numpy(value: Any) -> Any:
    """A tensor, or a named tuple that holds some, with float64 arrays in their place."""
    if isinstance(value, Tensor):
        return value.detach().double().contiguous().numpy()
    return value._make(map(to_numpy, value)) if hasattr(value, "_make") else value


def invert_shifted(matrices: Array) -> tuple[Array, Array]:
    """The inverse (N, n, n) and the log determinant (N,) of the identity plus each covariance (N, n, n)."""
    if not isinstance(matrices, Tensor):
        shifted = matrices + np.eye(matrices.shape[-1])
        return np.linalg.inv(shifted), np.linalg.slogdet(shifted)[1]
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    root = torch.linalg.cholesky_ex(matrices + identity).L
    inverse = torch.linalg.solve_triangular(root, identity, upper=False)
    return inverse.mT @ inverse, 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
