"""Picks the reader for a file, a folder or data in memory."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from torch_hsde.data.files import existing, library_of
from torch_hsde.data.names import listed
from torch_hsde.data.options import Options
from torch_hsde.data.readers.alf import is_alf_folder, read_alf
from torch_hsde.data.readers.arrays import read_arrays, to_numpy
from torch_hsde.data.readers.axes import is_vector
from torch_hsde.data.readers.folder import Reader, read_folder
from torch_hsde.data.readers.hdf5 import read_hdf5
from torch_hsde.data.readers.matlab import read_eeglab, read_matlab
from torch_hsde.data.readers.numpy_files import read_npy, read_npz
from torch_hsde.data.readers.nwb import read_nwb
from torch_hsde.data.readers.objects.mne import MNE_SUFFIXES, read_mne, read_mne_file
from torch_hsde.data.readers.objects.neo import read_neo
from torch_hsde.data.readers.objects.pynapple import read_pynapple
from torch_hsde.data.readers.objects.xarray import read_xarray
from torch_hsde.data.readers.other_formats import refuse_other_format
from torch_hsde.data.readers.phy import is_phy_folder, read_phy
from torch_hsde.data.readers.spike_times import SPIKE_TIME_OPTIONS, find_spike_times, read_spike_times
from torch_hsde.data.readers.suite2p import TRACES, is_suite2p_folder, read_suite2p
from torch_hsde.data.readers.table import read_data_frames, read_table, read_table_file
from torch_hsde.data.readers.variables import Layout, read_variables
from torch_hsde.data.samples import Samples
from torch_hsde.data.tables.files import TABLE_SUFFIXES
from torch_hsde.data.tables.roles import has_role
from torch_hsde.data.trials import is_data_frame

_FILES: dict[str, Reader] = {
    ".nwb": read_nwb,
    ".h5": read_hdf5,
    ".hdf5": read_hdf5,
    ".mat": read_matlab,
    ".npy": read_npy,
    ".npz": read_npz,
    **dict.fromkeys(TABLE_SUFFIXES, read_table_file),
    ".set": read_eeglab,
    **dict.fromkeys(MNE_SUFFIXES, read_mne_file),
}
_FOLDERS = {is_phy_folder: read_phy, is_alf_folder: read_alf, is_suite2p_folder: read_suite2p}
_OBJECTS = {"neo": read_neo, "pynapple": read_pynapple, "mne": read_mne, "xarray": read_xarray}


def read_path(source: str | PathLike[str], options: Options) -> Samples:
    if source == "":
        raise ValueError("The path is empty; name a file or a folder.")
    path = existing(source)
    if path.is_dir():
        return _read_any_folder(path, options)
    if path.name in ("params.py", "spike_times.npy") and is_phy_folder(path.parent):
        return read_phy(path.parent, options)
    if "spikes.times." in path.name and is_alf_folder(path.parent):
        return read_alf(path.parent, options)
    if path.stem in TRACES and (path.parent / "iscell.npy").is_file() and not options.axes:
        return read_suite2p(path.parent, replace(options, variable=path.stem))
    suffix = ".fif" if path.name.endswith(".fif.gz") else path.suffix.lower()
    if suffix not in _FILES:
        refuse_other_format(path)
        raise ValueError(f"{path.name} is in no format that can be read; save it as one of {listed(_FILES, 30)}.")
    return _FILES[suffix](path, options)


def _folder_reader(folder: Path) -> Reader | None:
    return next((reader for is_known, reader in _FOLDERS.items() if is_known(folder)), None)


def _read_any_folder(folder: Path, options: Options) -> Samples:
    if reader := _folder_reader(folder):
        return reader(folder, options)
    try:
        return read_folder(folder, options, _FILES)
    except ValueError:
        # It may be the folder of a session, with a sorter's output further down.
        for pattern in ("*", "*/*", "*/*/*"):
            if inside := [path for path in sorted(folder.glob(pattern)) if path.is_dir() and _folder_reader(path)]:
                break
        else:
            refuse_other_format(folder)
            raise
    raise ValueError(f"{folder} holds sorted data further down; name one of: {listed(inside)}.")


def read_memory(source: Any, options: Options) -> Samples:
    first = source
    while isinstance(first, list | tuple | dict) and len(first) and not library_of(first):
        first = next(iter(first.values() if isinstance(first, dict) else first))
    library = library_of(first)
    if library == "quantities" and first.simplified.dimensionality.string == "s":
        library = "neo"
    # With `axes`, an object is a bare array.
    if library in _OBJECTS and not (options.axes and hasattr(first, "__array__")):
        return _OBJECTS[library](source, options)
    if isinstance(source, dict):
        return _read_dict(source, options)
    items = list(source) if isinstance(source, list | tuple) else [source]
    if library == "pandas" and first.ndim == 1 and len(items) == 1 and first.index.dtype.kind in "fmM":
        items = [first.to_frame(first.name or "channel_0")]
    if items and all(map(is_data_frame, items)):
        return read_data_frames(items, options)
    return read_arrays(source, options)


def _read_dict(source: dict[Any, Any], options: Options) -> Samples:
    """Columns with a time among them, each unit's spike times, or the arrays of a file."""
    variables = {str(key): np.asarray(v) if np.isscalar(v) else to_numpy(v, options) for key, v in source.items()}
    variables = {name: np.asarray(value) if is_vector(value) else value for name, value in variables.items()}
    if not any(np.size(value) > 1 if isinstance(value, np.ndarray) else value for value in variables.values()):
        raise ValueError(f"The dict holds no arrays; its keys are: {listed(variables)}.")
    if not all(map(is_vector, variables.values())):
        return read_variables(variables, options, Layout())
    is_table = len(set(map(len, variables.values()))) == 1
    if is_table and (options.dt or options.time_column or any(has_role(name, "time") for name in variables)):
        return read_table(variables, options)
    if (found := find_spike_times(list(variables.values()), options)) is None:
        return read_variables(variables, options, Layout())
    options.accept("spike times", *SPIKE_TIME_OPTIONS)
    return read_spike_times(found, options, [f"unit_{name}" if name.isdecimal() else name for name in variables])
