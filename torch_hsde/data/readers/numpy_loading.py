"""The arrays in .npy and .npz files. Nothing is ever unpickled."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torch_hsde.data.files import opening


def load_npz(path: Path) -> dict[str, np.ndarray | None]:
    """The file's arrays, with None for a pickled one."""
    with path.open("rb") as file, opening(path, "a .npz file"), np.lib.npyio.NpzFile(file) as archive:
        return {name: _unless_pickled(partial(archive.get, name)) for name in archive.files}


def load_npy(path: Path, mapped: bool = False) -> np.ndarray:
    """The file's array; if it is `mapped`, it stays on disk."""
    with path.open("rb") as file, opening(path, "a .npy file"):
        is_bare_pickle = file.peek(1)[:1] == b"\x80"
        load = partial(np.lib.format.open_memmap, path, "r") if mapped else partial(np.lib.format.read_array, file)
        array = None if is_bare_pickle else _unless_pickled(load)
    if array is None:
        raise pickle_error(path.name)
    return array


def _unless_pickled(load: Callable[[], Any]) -> np.ndarray | None:
    try:
        return load()
    except ValueError as error:
        if "allow_pickle" in str(error) or "Python objects" in str(error):
            return None
        raise


def pickle_error(name: str, alternative: str = "") -> ValueError:
    return ValueError(
        f"{name} is a pickled array, which could run code and is not opened; "
        f"save plain arrays, with numpy.savez(path, *trials) for ragged ones{alternative}."
    )
