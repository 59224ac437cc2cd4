"""The `numba` backend: fused time loops for the CPU, with eight particles in every instruction."""

from torch_hsde.inference.backends.numba.filtering import Stream, run_filter, trace_paths
from torch_hsde.inference.backends.numba.smoothing import smooth

__all__ = ["Stream", "run_filter", "smooth", "trace_paths"]
