"""The `triton` backend: fused time loops for CUDA. `selection` states its limits."""

from torch_hsde.inference.backends.eager import Stream  # one step at a time leaves no loop to fuse
from torch_hsde.inference.backends.triton.filtering import run_filter
from torch_hsde.inference.backends.triton.smoothing import smooth
from torch_hsde.inference.backends.triton.tracing import event_probability, trace_paths

__all__ = ["Stream", "event_probability", "run_filter", "smooth", "trace_paths"]
