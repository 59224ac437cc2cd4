"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torch_hsde.data.names import matches
from torch_hsde.data.options import Options
from torch_hsde.data.readers.arrays import read_arrays, to_numpy
from torch_hsde.data.readers.axes import usual_order
from torch_hsde.data.readers.files import opening
from torch_hsde.data.readers.objects import pynapple
from torch_hsde.data.readers.variables import Layout, read_variables
from torch_hsde.data.samples import Samples
from torch_hsde.data.tables.table import read_table


def read_npy(path: Path, options: Options) -> Samples:
    array = load_npy(path)
    if array.dtype.names and array.ndim == 1 and all(array[name].ndim == 1 for name in array.dtype.names):
        return read_table({name: array[name] for name in array.dtype.names}, options)
    return read_arrays(array, options, usual_order(array), path.name)


def read_npz(path: Path, options: Options) -> Samples:
    variables = load_npz(path)
    plain = {name: value for name, value in variables.items() if value is not None}
    if {"format", "shape", "data"} <= plain.keys() and not options.variable:
        import scipy.sparse

        with opening(path, "a sparse matrix"):
            matrix = scipy.sparse.load_npz(path)
        array = to_numpy(matrix, options)
        return read_arrays(array, options, usual_order(array), path.name)
    if {"type", "t", "start", "end"} <= plain.keys() and not options.variable:
        return pynapple.read_saved(plain, options)
    # A pickled variable may be the recording, so another is never picked in its place.
    for name in variables.keys() - plain.keys():
        if matches(options.variable or "*", name):
            raise _pickle_error(f"{name} in {path.name}", ", or pick another `variable`")
    return read_variables(plain, options, Layout())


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
        raise _pickle_error(path.name)
    return array


def _unless_pickled(load: Callable[[], Any]) -> np.ndarray | None:
    try:
        return load()
    except ValueError as error:
        if "allow_pickle" in str(error) or "Python objects" in str(error):
            return None
        raise


def _pickle_error(name: str, alternative: str = "") -> ValueError:
    return ValueError(
        f"{name} is a pickled array, which could run code and is not opened; "
        f"save plain arrays, with numpy.savez(path, *trials) for ragged ones{alternative}."
    )
