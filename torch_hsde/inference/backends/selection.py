"""Picks the backend for a device."""

import importlib
from typing import Any

from torch_hsde.inference.backends import eager
from torch_hsde.process.dynamics import Dynamics

BACKENDS = ("auto", "torch", "numba", "triton")


def select_backend(name: str, dynamics: Dynamics, particles: int) -> Any:
    """The module that implements `types.Backend` for `dynamics`' device, with `particles` in an island."""
    device = dynamics.feedback.device
    if name == "numba" and device.type != "cpu":
        raise ValueError(f"The numba backend runs on the CPU, not on {device}; use backend='auto'.")
    if name == "numba" or (name == "auto" and device.type == "cpu"):
        return importlib.import_module("torch_hsde.inference.backends.numba")  # importing numba takes a while
    return eager
