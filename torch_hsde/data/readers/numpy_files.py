"""Recordings in NumPy's .npy and .npz files."""

from pathlib import Path

from torch_hsde.data.files import load_npy, load_npz, opening, pickle_error
from torch_hsde.data.names import matches
from torch_hsde.data.options import Options
from torch_hsde.data.readers import pynapple
from torch_hsde.data.readers.arrays import read_arrays, to_numpy
from torch_hsde.data.readers.axes import usual_order
from torch_hsde.data.readers.table import read_table
from torch_hsde.data.readers.variables import Layout, read_variables
from torch_hsde.data.samples import Samples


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
            raise pickle_error(f"{name} in {path.name}", ", or pick another `variable`")
    return read_variables(plain, options, Layout())
