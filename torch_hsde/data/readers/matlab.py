"""MATLAB files of every version: arrays, cell arrays and struct arrays."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torch_hsde.data.options import Options
from torch_hsde.data.readers.arrays import CHANNELS_FIRST
from torch_hsde.data.readers.files import opening
from torch_hsde.data.readers.variables import read_variables
from torch_hsde.data.samples import Samples

# DataHigh's and GPFA's struct arrays, whose trials are neurons x time.
_KNOWN_FIELDS = ("D.data", "dat.spikes")


def read_matlab(path: Path, options: Options) -> Samples:
    variables = _load(path)
    known = [name for name in _KNOWN_FIELDS if name in variables]
    for name in known:
        if isinstance(variables[name], list):
            variables[name] = _restore_neuron_axis(variables[name])
    samples = read_variables(
        variables,
        options,
        usual_order=lambda name, _: CHANNELS_FIRST if name in known else None,
        default=known[0] if len(known) == 1 else None,
        load=lambda value: _unpack(value, options),
    )
    samples.labels.pop("epochStarts", None)  # DataHigh's plot settings
    return samples


def _load(path: Path) -> dict[str, Any]:
    """All variables by dotted name. A cell array, or a field of a struct array, is a list."""
    import scipy.io

    with opening(path, "a MATLAB file"), path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] < 2:
            content = {name: _simplify(value) for name, value in scipy.io.loadmat(file).items()}
        else:
            content = _load_version_7_3(path)
    return _flatten({name: value for name, value in content.items() if not name.startswith(("__", "#"))})


def _load_version_7_3(path: Path) -> dict[str, Any]:
    import h5py

    try:
        from pymatreader import read_mat
    except ImportError:
        raise ImportError(
            f'{path.name} is a MATLAB 7.3 file and needs the `matlab` extra: pip install "torch-hsde[matlab]".'
        ) from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # About objects in variables that may never be used.
        content = read_mat(path)
    with h5py.File(path, "r") as file:
        _mark_grids(content, file)
    return content


def _mark_grids(content: dict[str, Any], group: Any) -> None:
    """pymatreader flattens a cell array of several rows and columns, which would pass for a list of units."""
    for name, value in content.items():
        stored = group[name]
        if isinstance(value, dict) and hasattr(stored, "keys"):
            _mark_grids(value, stored)
        elif stored.attrs.get("MATLAB_class") == b"cell" and not _is_vector(stored.shape):
            content[name] = np.empty(stored.shape[::-1], dtype=object)


def _simplify(value: Any) -> Any:
    """Brings SciPy's arrays into pymatreader's form: squeezed, with lists for cells and dicts for structs."""
    if type(value) is not np.ndarray:
        return value
    if value.dtype.names:
        fields = {name: [_simplify(item) for item in value[name].ravel("F")] for name in value.dtype.names}
        return {name: items[0] for name, items in fields.items()} if value.size == 1 else fields
    if value.dtype == object:
        if value.size == 1:
            return _simplify(value.item())
        return [_simplify(item) for item in value.ravel("F")] if _is_vector(value.shape) else value
    return value.item() if value.size == 1 else value.ravel() if value.size == 0 else value.squeeze()


def _is_vector(shape: tuple[int, ...]) -> bool:
    return sum(size > 1 for size in shape) <= 1


def _unpack(value: Any, options: Options) -> Any:
    """A chosen variable as dense arrays."""
    if isinstance(value, list):
        return [_unpack(item, options) for item in value]
    if hasattr(value, "toarray"):
        options.check_size(max(value.shape), min(value.shape), 8, "save a part of the sparse matrix")
        return value.toarray()
    if isinstance(value, np.ndarray) and value.dtype == object:
        raise ValueError(
            f"The variable is a {value.shape} cell array, whose rows could be trials or units; "
            "save one cell a trial, each a matrix or a cell array of spike times."
        )
    return value


def _flatten(content: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    variables: dict[str, Any] = {}
    for name, value in content.items():
        if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            value = {key: [item.get(key) for item in value] for key in value[0]}
        if isinstance(value, dict):
            variables |= _flatten(value, f"{prefix}{name}.")
        else:
            variables[prefix + name] = _as_arrays(value)
    return variables


def _as_arrays(value: Any) -> Any:
    if isinstance(value, list):
        return [_as_arrays(item) for item in value]
    # A unit with one spike has been squeezed to a number.
    return np.atleast_1d(value) if isinstance(value, int | float) else value


def _restore_neuron_axis(trials: list[Any]) -> list[Any]:
    """Undoes the squeezing of a trial with one bin, or of trials with one neuron."""
    if not all(isinstance(trial, np.ndarray) for trial in trials):
        return trials
    several_neurons = any(trial.ndim == 2 for trial in trials)
    return [t if t.ndim != 1 else t[:, None] if several_neurons else t[None, :] for t in trials]
