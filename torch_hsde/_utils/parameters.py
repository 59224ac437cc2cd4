"""What heads and processes share: checks of a user's arguments, and values that are either learned or given."""

from collections.abc import Callable
from math import inf
from numbers import Integral, Real
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor, nn

# Turns gradients into ascent directions, both by parameter name. Frozen parameters are absent.
Preconditioner = Callable[[dict[str, Tensor]], dict[str, Tensor]]


def is_number(value: object, kind: type) -> TypeGuard[float]:
    """Whether `value` is of that `kind` from the module `numbers`. Python's bools would pass for integers."""
    return isinstance(value, kind) and not isinstance(value, bool)


def check_positive(name: str, value: object) -> float:
    if is_number(value, Real) and 0 < value < inf:
        return float(value)
    raise ValueError(f"{name} must be a positive, finite number, not {value!r}.")


def check_count(name: str, value: object, most: float = inf) -> int:
    if not is_number(value, Integral) or value < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}.")
    if value > most:
        raise ValueError(f"{name} is {value:,}, which would take too much time and memory; give at most {most:,}.")
    return int(value)


def check_seed(value: object) -> int:
    if is_number(value, Integral) and 0 <= int(value) < 2**64:
        return int(value)
    raise ValueError(f"seed must be a whole number from 0 to 2**64 - 1, not {value!r}.")


def check_choice(name: str, value: object, *choices: str) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def as_values(name: str, value: object, *shapes: tuple[int, ...]) -> Tensor | None:
    """`value` as a finite float64 tensor of one of `shapes`; None stays None."""
    if value is None:
        return None
    value = value.copy() if isinstance(value, np.ndarray) else value  # torch refuses reversed axes
    try:
        tensor = torch.as_tensor(value, dtype=torch.float64).detach().cpu()
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be a number or an array of numbers, not {value!r}.") from error
    if tensor.shape not in shapes:
        allowed = " or ".join(dict.fromkeys(map(str, shapes)))
        raise ValueError(f"{name} has shape {tuple(tensor.shape)}; give it the shape {allowed}.")
    if not tensor.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity; give finite values.")
    return tensor


def as_covariance(name: str, value: object, size: int) -> Tensor | None:
    """A positive definite (size, size) matrix from a variance, (size,) variances or a matrix."""
    tensor = as_values(name, value, (), (size,), (size, size))
    if tensor is None:
        return None
    matrix = tensor if tensor.dim() == 2 else tensor.expand(size).diag()
    deviation = matrix.diagonal().abs().sqrt()
    if ((matrix - matrix.T).abs() > 1e-4 * deviation.outer(deviation)).any() or torch.linalg.cholesky_ex(matrix).info:
        raise ValueError(f"{name} must be positive (as a matrix: symmetric and positive definite).")
    return matrix


def register(module: nn.Module, name: str, given: Tensor | None, initial: Tensor) -> None:
    """A given value becomes a buffer, so that no optimiser and no `requires_grad_` can move it."""
    if given is None:
        module.register_parameter(name, nn.Parameter(initial))
    else:
        module.register_buffer(name, given.to(initial.dtype).expand_as(initial).clone())


def set_if_learned(parameter: Tensor, value: Tensor | float) -> None:
    """Leaves a given or a frozen value as it is."""
    if parameter.requires_grad:
        parameter.detach().copy_(torch.as_tensor(value, dtype=torch.float64))


def invert(matrix: Tensor) -> Tensor:
    """`matrix.inverse()`, without a wait for a GPU's error code."""
    return torch.linalg.inv_ex(matrix, check_errors=matrix.is_cpu).inverse


def invert_free(precision: Tensor, free: Tensor) -> Tensor:
    """The inverse of `precision` (..., n, n) among the entries where `free` (n,) holds; zero in the rest."""
    both = free[:, None] & free
    return invert(precision.where(both, (~free).diag())) * both


def cholesky_direction(root: Tensor, gradient: Tensor, count: Tensor) -> Tensor:
    """The natural gradient of a covariance's Cholesky factor (..., n, n), given `count` (...) samples."""
    whitened = root.tril().mT @ gradient.tril()
    with_half_diagonal = (whitened.tril() + whitened.tril(-1)) / 2
    return root.tril() @ with_half_diagonal / count[..., None, None]


def require_no_rounding(module: nn.Module, state_dict: dict[str, Tensor], prefix: str, metadata: dict) -> None:
    """Refuses float64 values that `load_state_dict` would round. Like torch, it never changes the module's dtype."""
    if metadata.get("assign_to_params_buffers"):
        return
    for name, present in module.state_dict(prefix=prefix).items():
        saved = state_dict.get(name, present)
        is_wider = isinstance(saved, Tensor) and saved.dtype == torch.float64 != present.dtype
        if is_wider and not saved.allclose(saved.to(present.dtype).double(), rtol=0, atol=0, equal_nan=True):
            raise ValueError(
                f"The state_dict is float64, and this {present.dtype} module would round {name}. Call "
                ".double() on the model, or on the network that holds it, before loading, and .float() after it if "
                "you want the values rounded."
            )


class ResizableBuffers(nn.Module):
    """A module whose buffers take their sizes from the data. A subclass registers empty ones, given no arguments."""

    def fill(self, **values: object) -> None:
        """Replaces those buffers, whatever their sizes."""
        for name, value in values.items():
            setattr(self, name, torch.as_tensor(value).to(self.get_buffer(name), copy=True))

    def clear(self) -> None:
        self.fill(**type(self)().state_dict())

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *arguments: Any) -> None:
        self.fill(**{name: state_dict[prefix + name] for name in self._buffers if prefix + name in state_dict})
        super()._load_from_state_dict(state_dict, prefix, *arguments)
