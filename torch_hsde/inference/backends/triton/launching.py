"""How kernels are declared, tiled and launched."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

WORKSPACE_BYTES = 2**29  # what a call aims to use beyond its inputs and results
INTERPRETED = not isinstance(tl.cdiv, triton.JITFunction)  # by TRITON_INTERPRET=1, when Triton was imported
_MOST_WARPS, _MOST_REGISTERS = 8, 255  # together they fill a multiprocessor's register file


class Tiling(NamedTuple):
    """How many Gaussians a program holds at once, and its number of warps."""

    lanes: int
    warps: int

    def of(self, dtype: torch.dtype) -> "Tiling":
        """A float32 tiling, adapted to `dtype`. A float64 takes two registers."""
        if dtype == torch.float32:
            return self
        if self.lanes > 1:
            return Tiling(self.lanes // 2, self.warps)
        return Tiling(1, min(2 * self.warps, _MOST_WARPS))


# By width, for float32. `benchmarks/triton_resources.py` reports the registers and spills that chose these.
FILTER_TILINGS = {2: Tiling(128, 4), 4: Tiling(32, 4), 8: Tiling(16, 8), 16: Tiling(4, 8), 32: Tiling(1, 8)}
PATH_TILINGS = {2: Tiling(16, 1), 4: Tiling(8, 1), 8: Tiling(2, 1), 16: Tiling(1, 2), 32: Tiling(1, 8)}
MIXTURE_TILINGS = {2: Tiling(64, 4), 4: Tiling(16, 4), 8: Tiling(4, 4), 16: Tiling(1, 4), 32: Tiling(1, 8)}


def kernel(*aligned: str) -> Callable[[Callable[..., None]], Any]:
    """`triton.jit`, specialised only on constants and on the 16-byte alignment of the arguments `aligned`.

    By default Triton compiles again for an integer that is 1 or a multiple of 16, and for a slice that starts
    at an odd address. One binary for all sizes is also the one that the check on first use has run.
    """

    def declare(function: Callable[..., None]) -> Any:
        parameters = inspect.signature(function).parameters.values()
        free = [p.name for p in parameters if p.annotation is tl.tensor and p.name not in aligned]
        return triton.jit(function, do_not_specialize=free)

    return declare


def launch(function: Any, grid: tuple[int, ...], warps: int, *arguments: Any, **constants: Any) -> None:
    """Runs a kernel on the current stream of its tensors' device. The kernels assume contiguous tensors."""
    device = next(argument.device for argument in arguments if isinstance(argument, Tensor))
    # Triton launches on the current device, wherever the tensors are.
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        function[grid](
            *arguments,
            **constants,
            num_warps=warps,
            num_stages=1,  # a load that is prefetched for the next iteration would jump a barrier
            maxnreg=_MOST_REGISTERS,  # or ptxas spills to fit more programs than there usually are
            enable_fp_fusion=True,
        )


def trial_groups(trials: int, bytes_each: int) -> list[slice]:
    """Runs of trials whose workspaces fit in `WORKSPACE_BYTES` together."""
    size = max(1, WORKSPACE_BYTES // bytes_each)
    return [slice(first, first + size) for first in range(0, trials, size)]
