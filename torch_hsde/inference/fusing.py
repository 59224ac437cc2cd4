"""Chooses between a head's own tensor code and the fused CPU kernels that equal it."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_hsde.heads.base import Head
from torch_hsde.heads.presets import has_closed_forms

if TYPE_CHECKING:
    from torch_hsde.inference.backends.numba.heads.head import FusedHead


def can_fuse(tensor: Tensor, backend: str) -> bool:
    """Whether CPU kernels may work on `tensor` and its like, given the name of the engine's `backend`."""
    return backend in ("auto", "numba") and tensor.is_cpu and not torch.is_grad_enabled()


def fuse(head: Head, backend: str, dtype: torch.dtype, change: Tensor | None = None) -> "FusedHead | None":
    """The `FusedHead` of a single group for beliefs in `dtype`, or None where only its own code will do."""
    if not (can_fuse(head.center, backend) and has_closed_forms(head)):
        return None
    from torch_hsde.inference.backends.numba.heads.head import FusedHead  # importing numba takes a while

    return FusedHead(head, dtype, change)
