"""Helpers for values that are either learned or given, and for checking what users give.

A module whose buffers take their sizes from the data.
"""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

# Turns gradients into ascent directions, both by parameter name. Frozen parameters are absent.
Preconditioner = Callable[[dict[str, Tensor]], dict[str, Tensor]]


def register(module: nn.Module, name: str, given: Tensor | None, initial: Tensor) -> None:
    """A given value becomes a buffer, so that no optimiser and no `requires_grad_` can move it."""
    if given is None:
        module.register_parameter(name, nn.Parameter(initial))
    else:
        module.register_buffer(name, given.to(initial.dtype).expand_as(initial).clone())


def set_if_learned(parameter: Tensor, value: Tensor | float) -> None:
    if parameter.requires_grad:
        parameter.detach().copy_(torch.as_tensor(value, dtype=torch.float64).expand_as(parameter))


def require_no_rounding(module: nn.Module, state_dict: dict[str, Tensor], prefix: str, metadata: dict) -> None:
    """Refuses float64 values that `load_state_dict` would round. Like torch, it never changes the module's dtype."""
    if metadata.get("assign_to_params_buffers"):
        return
    for name, present in (*module.named_parameters(), *module.named_buffers()):
        saved = state_dict.get(prefix + name)
        is_wider = isinstance(saved, Tensor) and saved.dtype == torch.float64 != present.dtype
        if saved is not None and is_wider and not saved.allclose(saved.to(present.dtype).double(), 0, 0, True):
            raise ValueError(
                f"The state_dict is float64, and this {present.dtype} module would round {prefix + name}. Call "
                ".double() on the model, or on the network that holds it, before loading, and .float() after it if "
                "you want the values rounded."
            )


def as_values(name: str, value: Any, *shapes: tuple[int, ...]) -> Tensor | None:
    """`value` as a finite float64 tensor of one of `shapes`; None stays None."""
    if value is None:
        return None
    value = value.copy() if isinstance(value, np.ndarray) else value  # torch refuses reversed axes
    try:
        tensor = torch.as_tensor(value, dtype=torch.float64).detach().cpu()
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be a number or an array of numbers, not {value!r}.") from error
    if tuple(tensor.shape) not in shapes:
        allowed = " or ".join(dict.fromkeys(map(str, shapes)))
        raise ValueError(f"{name} has shape {tuple(tensor.shape)}; give it the shape {allowed}.")
    if not tensor.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity; give finite values.")
    return tensor


def as_covariance(name: str, value: Any, size: int) -> Tensor | None:
    """A positive definite (size, size) matrix from a variance, (size,) variances or a matrix."""
    tensor = as_values(name, value, (), (size,), (size, size))
    if tensor is None:
        return None
    matrix = tensor if tensor.dim() == 2 else tensor.expand(size).diag()
    deviation = matrix.diagonal().abs().sqrt()
    if ((matrix - matrix.T).abs() > 1e-4 * deviation.outer(deviation)).any() or torch.linalg.cholesky_ex(matrix).info:
        raise ValueError(f"{name} must be positive (as a matrix: symmetric and positive definite).")
    return matrix


def check_positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)


def check_count(name: str, value: Any, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}.")
    if int(value) > most:
        raise ValueError(f"{name} is {value:,}, which would take too much time and memory; give at most {most:,}.")
    return int(value)


def check_seed(value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not 0 <= int(value) < 2**64:
        raise ValueError(f"seed must be a whole number from 0 to 2**64 - 1, not {value!r}.")
    return int(value)


def check_choice(name: str, value: Any, *choices: str) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def invert_free(precision: Tensor, free: Tensor) -> Tensor:
    """The inverse of `precision` (..., n, n) among the entries where `free` (n,) holds; zero in the rest."""
    both = free[:, None] & free[None, :]
    identity = torch.eye(len(free), dtype=precision.dtype, device=precision.device)
    return torch.linalg.inv(torch.where(both, precision, identity)) * both


def cholesky_direction(root: Tensor, gradient: Tensor, count: Tensor) -> Tensor:
    """The natural gradient of a covariance's Cholesky factor (..., n, n), given `count` (...) samples."""
    whitened = (root.tril().mT @ gradient.tril()).tril()
    whitened = whitened - 0.5 * whitened.diagonal(dim1=-2, dim2=-1).diag_embed()
    return root.tril() @ whitened / count[..., None, None]


class ResizableBuffers(nn.Module):
    """A subclass registers its empty buffers in a constructor without arguments."""

    def fill(self, **values: object) -> None:
        """Replaces those buffers, whatever their sizes."""
        for name, value in values.items():
            setattr(self, name, torch.as_tensor(value).to(self.get_buffer(name), copy=True))

    def clear(self) -> None:
        self.fill(**type(self)().state_dict())

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any) -> None:
        self.fill(**{name: state_dict[prefix + name] for name in self._buffers if prefix + name in state_dict})
        super()._load_from_state_dict(state_dict, prefix, *arguments)
