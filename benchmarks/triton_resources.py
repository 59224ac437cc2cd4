"""Compiles the Triton kernels without a GPU, and prints the registers and spills that ptxas reports.

python benchmarks/triton_resources.py --architectures 80 90 --dims 2 4 8 16 32
"""

import argparse
import io
import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from types import SimpleNamespace
from typing import Any
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from torch_hsde.inference.backends import triton as backend
from torch_hsde.inference.backends.selection import run_backend, small_problem


@contextmanager
def compile_only(architecture: int) -> Iterator[dict[str, Any]]:
    """Turns launches into compilations for `sm_<architecture>`, and yields the binaries by kernel name.

    The arguments still pass through Triton's own launch code, so they are specialised as on a GPU.
    """
    binaries, run = {}, triton.JITFunction.run
    driver = SimpleNamespace(
        get_current_device=lambda: f"sm_{architecture}",
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", architecture, 32),
    )

    def compile_kernel(kernel: Any, *arguments: Any, **options: Any) -> None:
        binaries[kernel.__name__] = run(kernel, *arguments, **{**options, "warmup": True})

    with (
        mock.patch.object(triton.JITFunction, "run", compile_kernel),
        mock.patch("triton.runtime.jit.driver", SimpleNamespace(active=driver)),
    ):
        yield binaries


def compile_backend(
    architecture: int, dim: int, dtype: torch.dtype, particles: int = 32, window: int = 0
) -> dict[str, Any]:
    """Every kernel's binary, by name."""
    with compile_only(architecture) as binaries:
        run_backend(backend, small_problem(dim, window).to(torch.device("cpu"), dtype), particles)
    return binaries


def resources(architecture: int, dim: int, dtype: torch.dtype, particles: int, window: int) -> dict[str, str]:
    """Cells of the table, from the log of the very ptxas runs that make the binaries."""
    knobs = triton.knobs
    with knobs.compilation.scope(), knobs.nvidia.scope(), redirect_stdout(io.StringIO()) as log:
        knobs.compilation.always_compile = knobs.nvidia.dump_ptxas_log = True
        binaries = compile_backend(architecture, dim, dtype, particles, window)
    pattern = r"entry function '(\w+)'.*?(\d+) bytes spill stores.*?Used (\d+) registers"
    cells = {
        f"`{name}`": registers if spilled == "0" else f"{registers} ({spilled})"
        for name, spilled, registers in re.findall(pattern, log.getvalue(), re.DOTALL)
    }
    return {**cells, "Shared bytes": str(max(binary.metadata.shared for binary in binaries.values()))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--architectures", type=int, nargs="+", default=[80, 90])
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 4, 8, 16, 32])
    parser.add_argument("--dtypes", nargs="+", choices=["float32", "float64"], default=["float32", "float64"])
    parser.add_argument("--particles", type=int, default=128, help="in an island")
    parser.add_argument("--window", type=int, default=0, help="of the repulsive prior")
    options = parser.parse_args()
    print(f"Triton {triton.__version__}. Registers a thread, with spilled bytes in brackets.\n")
    cases = itertools.product(options.architectures, options.dtypes, options.dims)
    row: dict[str, str] = {}  # a kernel that does not depend on D or dtype compiles once, and keeps its cell
    for number, (architecture, dtype, dim) in enumerate(cases):
        row |= {"Target": f"sm_{architecture}", "dtype": dtype, "D": str(dim)}
        row |= resources(architecture, dim, getattr(torch, dtype), options.particles, options.window)
        if number == 0:
            print(f"| {' | '.join(row)} |\n{'|---' * len(row)}|")
        print(f"| {' | '.join(row.values())} |", flush=True)


if __name__ == "__main__":
    main()
