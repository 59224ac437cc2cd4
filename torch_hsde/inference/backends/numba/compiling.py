"""Decorators that compile the kernels and keep them on disk."""

import functools
import hashlib
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

_OPTIONS = {"nogil": True, "error_model": "numpy"}
# Inner routines allocate nothing. Counting references to shared arrays would make threads contend.
_INNER = {**_OPTIONS, "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

routine: Callable[[Any], Any] = numba.njit(**_INNER)
inlined: Callable[[Any], Any] = numba.njit(forceinline=True, **_INNER)
# Numba optimises a routine again inside each of its callers. Pasting in a layer that only calls others saves that.
pasted: Callable[[Any], Any] = numba.njit(inline="always", **_INNER)


@functools.cache
def _source_digest(package: Path) -> str:
    """Of this folder, and of `package` if that lies within it."""
    folder = Path(__file__).parent
    shared = [folder.parents[1] / name for name in ("resampling.py", "types.py")]
    own = sorted(package.glob("*.py")) if folder in package.parents else []
    sources = b"".join(path.read_bytes() for path in (*sorted(folder.glob("*.py")), *own, *shared))
    return hashlib.sha256(sources).hexdigest()[:8]


def kernel(function: Any) -> Any:
    """Compiles an entry point on first use."""
    # Numba checks only the entry point's own file for changes; the name makes its cache follow the others too.
    function.__qualname__ += f"_{_source_digest(Path(function.__code__.co_filename).parent)}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache folder can be written
        return numba.njit(**_OPTIONS)(function)


class _Notice(event.Listener):
    """Explains the pause, once. Numba sends this event only when its cache has missed."""

    def __init__(self) -> None:
        self.unsaid = threading.Lock()

    def on_start(self, started: event.Event) -> None:
        ours = str(started.data["dispatcher"].py_func.__module__).startswith("torch_hsde.")
        if ours and self.unsaid.acquire(blocking=False):
            print("torch-hsde: compiling the CPU kernels; later runs reuse them.", file=sys.stderr, flush=True)

    def on_end(self, ended: event.Event) -> None:
        """Nothing to add."""


event.register("numba:compile", _Notice())
