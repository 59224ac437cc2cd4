"""The `triton` backend: fused time loops for CUDA. `selection` states its limits."""

from torch_hsde.inference.backends.triton.filtering import particle_span, run_filter, trace_paths
from torch_hsde.inference.backends.triton.layout import INTERPRETED, padded_width
from torch_hsde.inference.backends.triton.smoothing import smooth

__all__ = [
    "INTERPRETED",
    "padded_width",
    "particle_span",
    "run_filter",
    "smooth",
    "trace_paths",
]
