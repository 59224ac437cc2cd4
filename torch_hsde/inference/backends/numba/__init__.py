"""The `numba` backend: fused time loops for the CPU, with eight particles in every instruction."""

from torch_hsde.inference.backends.numba.filtering import Stream, event_probability, run_filter, trace_paths
from torch_hsde.inference.backends.numba.smoothing import smooth

__all__ = ["Stream", "event_probability", "run_filter", "smooth", "trace_paths"]
