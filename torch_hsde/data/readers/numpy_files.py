"""NumPy's .npy and .npz files, also as scipy.sparse and pynapple write them. Nothing is unpickled."""

from pathlib import Path

from torch_hsde.data.files import load_npy, load_npz, opening, pickle_error
from torch_hsde.data.names import like, without
from torch_hsde.data.options import Options
from torch_hsde.data.orientation import is_vector
from torch_hsde.data.readers.arrays import read_arrays, read_variables
from torch_hsde.data.readers.objects import read_saved_pynapple
from torch_hsde.data.readers.table import read_table
from torch_hsde.data.samples import Samples


def read_npy(path: Path, options: Options) -> Samples:
    array = load_npy(path)
    columns = {name: array[name] for name in array.dtype.names or ()}
    if columns and all(map(is_vector, columns.values())):
        return read_table(columns, options)
    return read_arrays(array, options, path.name)


def read_npz(path: Path, options: Options) -> Samples:
    variables = load_npz(path)
    arrays = {name: value for name, value in variables.items() if value is not None}
    if {"format", "shape", "data"} <= set(arrays) and not options.variable:
        import scipy.sparse

        with opening(path, "a sparse matrix"):
            matrix = scipy.sparse.load_npz(path)
        return read_arrays(matrix, options, path.name)
    if {"type", "t", "start", "end"} <= set(arrays) and not options.variable:
        return read_saved_pynapple(arrays, options)
    # A pickled variable may be the recording, so another is never picked in its place.
    for name in like(options.variable or "*", without(variables, arrays)):
        raise pickle_error(f"{name} in {path.name}", ", or pick another `variable`")
    return read_variables(arrays, options)
