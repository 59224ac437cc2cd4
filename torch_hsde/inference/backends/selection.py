"""Picks the backend for a device."""

import functools
import importlib
import sys
import warnings
from typing import Any

import torch

from torch_hsde.inference.backends import eager
from torch_hsde.process.dynamics import Dynamics

BACKENDS = ("auto", "torch", "numba", "triton")

# The triton backend's limits. Beyond the first two, a state or an island's weights outgrow the registers.
TRITON_MAX_LATENT_DIM = 32
TRITON_MAX_PARTICLES = 1024  # in an island
TRITON_DTYPES = (torch.float32, torch.float64)

_TRITON = "torch_hsde.inference.backends.triton"


def select_backend(name: str, dynamics: Dynamics, particles: int) -> Any:
    """The module that implements `types.Backend` for `dynamics`' device, with `particles` in an island."""
    device = dynamics.feedback.device
    if name == "numba" and device.type != "cpu":
        raise ValueError(f"The numba backend runs on the CPU, not on {device}; use backend='auto'.")
    if name == "numba" or (name == "auto" and device.type == "cpu"):
        return importlib.import_module("torch_hsde.inference.backends.numba")  # importing numba takes a while
    if name == "triton" or (name == "auto" and device.type == "cuda"):
        obstacle = _triton_obstacle(dynamics, particles)
        if obstacle is None:
            return importlib.import_module(_TRITON)
        if name == "triton":
            raise ValueError(f"The triton backend cannot run: {obstacle}. backend='auto' runs anywhere.")
        _warn_once(
            f"Using the slower torch backend, because the triton backend cannot run: {obstacle}. "
            "Pass backend='torch' to silence this warning."
        )
    return eager


def _triton_obstacle(dynamics: Dynamics, particles: int) -> str | None:
    """Why the triton backend cannot take this job, if it cannot."""
    device, dtype = dynamics.feedback.device, dynamics.feedback.dtype
    if dynamics.latent_dim > TRITON_MAX_LATENT_DIM:
        return f"latent_dim is {dynamics.latent_dim}, and its limit is {TRITON_MAX_LATENT_DIM}"
    if particles > TRITON_MAX_PARTICLES:
        return f"islands of {particles} particles exceed its limit, {TRITON_MAX_PARTICLES} (see num_islands)"
    if dtype not in TRITON_DTYPES:
        return f"it computes in {' or '.join(map(str, TRITON_DTYPES))}, not in {dtype}"
    if failure := _import_failure():
        return failure
    if device.type == "cuda":
        verification = importlib.import_module(f"{_TRITON}.verification")
        return _comparison_failure(verification.Variant.of(dynamics, particles))
    if device.type == "cpu" and importlib.import_module(f"{_TRITON}.layout").INTERPRETED:
        return None
    return f"it needs CUDA tensors, and the model is on {device} (call model.cuda())"


@functools.cache
def _import_failure() -> str | None:
    try:
        importlib.import_module(_TRITON)
    except Exception as error:  # a Triton that does not fit this torch can fail in any way
        return f'Triton is missing or broken ({_summary(error)}); install it with pip install "torch-hsde[cuda]"'
    return None


@functools.cache
def _comparison_failure(variant: Any) -> str | None:
    """Compiles the kernels of a `verification.Variant`, and compares them with the torch backend."""
    verification = importlib.import_module(f"{_TRITON}.verification")
    print("torch-hsde: checking the CUDA kernels; the first run compiles them.", file=sys.stderr, flush=True)
    try:
        names = verification.disagreements(importlib.import_module(_TRITON), variant)
    except torch.OutOfMemoryError:
        raise  # says nothing about the kernels, so it must not be remembered
    except Exception as error:  # no C compiler, an old driver, an unsupported GPU, a read-only cache, ...
        return f"a trial run on {variant.device} failed ({_summary(error)})"
    return f"on {variant.device} it disagrees with the torch backend in {', '.join(names)}" if names else None


def _summary(error: Exception) -> str:
    """Triton's compiler quotes the source first, and gives its reason last."""
    return ": ".join([type(error).__name__, *str(error).strip().splitlines()[-1:]])


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, stacklevel=3)
