"""The `triton` backend: fused time loops for CUDA. `selection` states its limits."""

from torch_hsde.inference.backends.eager import Stream  # one step at a time leaves no loop to fuse
from torch_hsde.inference.backends.triton.filtering import event_probability, run_filter, trace_paths
from torch_hsde.inference.backends.triton.smoothing import smooth

__all__ = ["Stream", "event_probability", "run_filter", "smooth", "trace_paths"]
