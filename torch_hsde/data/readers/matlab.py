"""MATLAB files of any version: arrays, cells and structs however nested, and the layouts of particular programs.

A file becomes variables with dotted names. Of version 7.3, only those that are used get loaded.
"""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from torch_hsde._utils.warning import warn
from torch_hsde.data.columns import columns_from
from torch_hsde.data.files import load_npy, opening
from torch_hsde.data.kinds import are_real
from torch_hsde.data.names import counted, has_role
from torch_hsde.data.options import Options, the_only
from torch_hsde.data.orientation import CHANNELS_FIRST, Nested, is_vector
from torch_hsde.data.readers.arrays import Loader, Variables, read_variables
from torch_hsde.data.readers.objects import read_mne_file
from torch_hsde.data.readers.sorters import read_planes
from torch_hsde.data.readers.spike_times import leaves
from torch_hsde.data.samples import Samples, as_labels, as_list, of_arrays, to_numpy

if TYPE_CHECKING:
    from h5py import Group, HLObject

_KNOWN_FIELDS = ("D.data", "dat.spikes")  # DataHigh's and GPFA's struct arrays, whose trials are neurons x time
_NUMERIC = rb"double|single|logical|u?int(8|16|32|64)"


class Cells(list):
    """A cell array, or one field of a struct array, in MATLAB's order of elements."""

    def __init__(self, cells: Iterable, name: str, shape: Iterable[int], of_structs: bool = False) -> None:
        super().__init__(cells)
        self.name, self.of_structs, self.grid = name, of_structs, _squeezed(shape)


@dataclass
class Stored:
    """An array that is still on disk."""

    shape: tuple[int, ...]
    size: int
    load: Callable[[], object]
    dtype = np.dtype(float)


def read_matlab(path: Path, options: Options) -> Samples:
    load = partial(unpack, path=path, options=options)
    variables = open_variables(path, options)
    if not options.axes:
        if {"iscell", "F"} <= set(variables):
            return _read_fall(variables, path, load, options)
        if samples := _read_fieldtrip(variables, load, options):
            return samples
    known = [name for name in _KNOWN_FIELDS if name in variables and options.variable in (None, name.split(".")[0])]
    if len(known) == 1:
        options.variable = known[0]
    samples = read_variables(variables, options, load, _arrange)
    samples.labels.pop("epochStarts", None)  # DataHigh's plot settings
    return samples


def read_eeglab(path: Path, options: Options) -> Samples:
    """Values stay in the file's own unit, which MNE takes for microvolts."""
    fields = {name.removeprefix("EEG."): value for name, value in open_variables(path, options).items()}
    if not {"data", "srate", "nbchan"} <= set(fields):
        raise ValueError(f"{path.name} is no EEGLAB data set: it lacks data, srate or nbchan.")
    num_trials = int(fields.get("trials", [1])[0])
    if isinstance(fields["data"], str) or any(name.startswith("chanlocs") for name in fields):
        return read_mne_file(path, options, num_trials > 1, scale=1e6)
    # MNE opens no set that lacks the list of channels.
    options.accept("an EEGLAB file")
    values = unpack(fields["data"], path, options).reshape(int(fields["nbchan"][0]), -1, num_trials)
    times = fields.get("xmin", 0) + np.arange(values.shape[1]) / fields["srate"]
    return replace(of_arrays(list(values.T)), times=[times] * num_trials)


def _read_fall(variables: Variables, path: Path, load: Loader, options: Options) -> Samples:
    """suite2p's GUI rewrites iscell.npy after every click, and Fall.mat only on request."""
    if path.name == "Fall.mat" and (beside := path.with_name("iscell.npy")).is_file():
        saved, curated = np.atleast_2d(load(variables["iscell"])), load_npy(beside)
        if saved.shape == curated.shape and any(saved[:, 0] != curated[:, 0]):
            variables["iscell"] = curated
            warn("Fall.mat and the iscell.npy beside it disagree; the latter is used. Save Fall.mat anew.")
    rate = variables.get("ops.fs")
    return read_planes({"": variables}, load, options, 1 / float(rate[0]) if rate else 0.0)


def _read_fieldtrip(variables: Variables, load: Loader, options: Options) -> Samples | None:
    """FieldTrip's raw data, if the file has any and the options leave room for them."""
    structs = [
        f"{prefix}trial"
        for prefix in re.findall(r"(?m)^(?!.*\.cfg\.)(.*\.|)trial$", "\n".join(variables))
        if {f"{prefix}time", f"{prefix}label"} <= variables.keys() and f"{prefix}timestamp" not in variables
        if options.variable in (None, prefix[:-1], f"{prefix}trial")
    ]
    if not structs:
        return None
    prefix = the_only(structs, "FieldTrip's data", "variable").removesuffix("trial")
    options.accept("FieldTrip's data", "variable")
    trials, times, names = (as_list(load(variables[prefix + name])) for name in ("trial", "time", "label"))
    if list(map(np.size, trials)) != [len(names) * np.size(time) for time in times]:
        raise ValueError(
            "FieldTrip's trial, time and label do not fit together; save raw data, as ft_preprocessing gives."
        )
    samples = of_arrays([trial.reshape(len(names), -1).T for trial in trials], names)
    samples.times = [time.astype(float) for time in times]
    info = variables.get(f"{prefix}trialinfo")
    if isinstance(info, np.ndarray | Stored) and info.size and info.size % len(trials) == 0:
        samples.labels = as_labels(columns_from(load(info).reshape(len(trials), -1), "trialinfo"))
    return samples


def _arrange(name: str, data: Nested, options: Options) -> tuple[Nested, str | None]:
    """The data, and the order in a trial where that is known."""
    if name not in _KNOWN_FIELDS:
        return _unnest(name, data, options) if isinstance(data, Cells) else data, None
    if isinstance(data, Cells):  # loading has squeezed any trial with one bin, or trials with one neuron
        vector_shape = (-1, 1) if 2 in map(np.ndim, data) else (1, -1)
        data = [np.reshape(trial, vector_shape) if is_vector(trial) else trial for trial in data]
    return data, CHANNELS_FIRST


def _unnest(name: str, data: Cells, options: Options) -> list:
    """Nested lists, with `axes` set to what the cells and structs say about trials and units."""
    are_vectors = all(map(is_vector, data))
    if len(data.grid) > 1 and (are_vectors or not data.of_structs):
        if not (options.axes and are_vectors) or len(data.grid) > 2:
            raise ValueError(
                f"{name} is a {data.grid} {'struct' if data.of_structs else 'cell'} array, whose rows could be "
                "trials or units; if each holds a vector, give `axes` as 'trials,channels' or 'channels,trials'."
            )
        return [data[row :: data.grid[0]] for row in range(data.grid[0])]
    inner = [cell for cell in data if isinstance(cell, Cells)]
    filled = list(filter(np.size, leaves(data)))
    if inner and set(map(np.ndim, filled)) == {2}:  # trials in blocks
        return filled
    if options.dt or options.axes or (inner and not all(map(is_vector, filled))):
        return data

    # These are spike times. The names of the cells tell trials from units, or else whether they form a rectangle.
    outer_is = partial(has_role, data.name)
    if not inner:
        options.axes = "trials" if data.of_structs and outer_is("trial") else None
    elif _depth(data) > 2:
        raise ValueError(
            f"{name} may nest days or epochs as well as tetrodes; if all are units, give `axes` as 'channels'."
        )
    elif outer_is("unit") or has_role(inner[0].name, "trial"):
        options.axes = "channels,trials"
    elif outer_is("probe"):
        return filled
    elif not (outer_is("trial") or has_role(inner[0].name, "unit")):
        if list(map(len, inner)) != [len(inner[0])] * len(data):
            return filled if data.of_structs else data
        warn(
            f"{name} was taken as {counted(len(data), 'trial')} of {counted(len(inner[0]), 'unit')}; give `axes` as "
            "'trials,channels' to confirm that, 'channels,trials' for the reverse, or 'channels' if all are units."
        )
    return data


def _depth(data: object) -> int:
    """The number of levels at which spikes lie in several cells."""
    filled = [cell for cell in data if any(map(len, leaves(cell)))] if isinstance(data, Cells) else []
    return (len(filled) > 1) + max(map(_depth, filled), default=0)


def open_variables(path: Path, options: Options) -> Variables:
    """Squeezed arrays, text, `Stored` arrays and nested `Cells`; None for an object that cannot be read."""
    import h5py
    from scipy.io.matlab import loadmat, matfile_version

    with opening(path, "a MATLAB file"), path.open("rb") as file:
        if matfile_version(file)[0] < 2:
            content = {name: _simplify(value, name) for name, value in loadmat(file).items() if name[:2] != "__"}
        else:  # version 7.3 is HDF5
            content = _outline_members(options.open_files.enter_context(h5py.File(path)))
    return _flatten(content)


def unpack(value: object, path: Path, options: Options) -> Any:
    """A chosen variable as dense arrays."""
    if value is None:
        raise ValueError(f"That variable of {path.name} is damaged, or an object such as a table; save a plain array.")
    if isinstance(value, Cells):
        cells = (np.empty(0) if cell is None else unpack(cell, path, options) for cell in value)
        return Cells(cells, value.name, value.grid, value.of_structs)
    if isinstance(value, Stored):
        with opening(path, "a MATLAB file"):
            value = value.load()
    return to_numpy(value, options) if hasattr(value, "toarray") else value


def _simplify(value: object, name: str) -> object:
    """What scipy loaded from a file before version 7.3, with structs as dicts."""
    if type(value) is not np.ndarray:
        return value
    if fields := value.dtype.names:
        structs = [{field: _simplify(struct[field], field) for field in fields} for struct in value.ravel("F")]
        return _contain(structs, name, value.shape)
    if value.dtype == object:
        inner_name = name if value.size == 1 else ""
        return _contain([_simplify(cell, inner_name) for cell in value.ravel("F")], name, value.shape)
    return value.item() if value.dtype.kind == "U" and value.size == 1 else _squeeze(value)


def _outline_members(group: "Group") -> Variables:
    """Those of a version 7.3 file or of a struct in it. One that cannot be read does not spoil the others."""
    members = dict.fromkeys(name for name in group if not name.startswith("#"))
    for name in members:
        with suppress(OSError, LookupError, ValueError, TypeError, RecursionError):
            members[name] = _outline(group[name], name)
    return members


def _outline(node: "HLObject", name: str) -> object:
    kind = np.bytes_(node.attrs.get("MATLAB_class", b""))
    if "MATLAB_empty" in node.attrs:
        return "" if kind == b"char" else np.empty(0)
    if "MATLAB_sparse" in node.attrs:
        from scipy.sparse import csc_array

        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        return Stored(
            shape, prod(shape), lambda: csc_array((node.get("data", []), node.get("ir", []), node["jc"]), shape)
        )
    if kind == b"struct":
        fields = _outline_members(node)
        # In a struct array each field is a list of references, without a class of its own.
        lists = [child for child in node.values() if "MATLAB_class" not in child.attrs]
        if not lists or lists[0].size == 1:
            return fields
        structs = ({field: cells[index] for field, cells in fields.items() if cells} for index in range(lists[0].size))
        return Cells(structs, name, lists[0].shape[::-1])
    if not hasattr(node, "dtype"):
        return None
    if node.dtype == object and kind in (b"cell", b""):
        inner_name, file = name if node.size == 1 or not kind else "", node.file
        return _contain([_outline(file[cell], inner_name) for cell in node[()].flat], name, node.shape[::-1])
    if kind == b"char" and node.ndim == 2:
        lines = ["".join(map(chr, line)) for line in node[()].T]
        return lines[0] if len(lines) == 1 else np.array(lines)
    if not re.fullmatch(_NUMERIC, kind) or not are_real(node):
        return None
    if node.size == 1:
        return node[()].ravel()
    return Stored(_squeezed(node.shape[::-1]), node.size, lambda: _squeeze(node[()].T))


def _contain(cells: list, name: str, shape: Iterable[int]) -> object:
    return cells[0] if len(cells) == 1 else Cells(cells, name, shape)


def _squeeze(values: NDArray) -> NDArray:
    return values.ravel() if values.size < 2 else values.squeeze()


def _squeezed(shape: Iterable[int]) -> tuple[int, ...]:
    return tuple(size for size in shape if size > 1)


def _flatten(content: Variables, prefix: str = "") -> Variables:
    """Gives each field of a struct a name of its own, however deep in cells the structs lie."""
    variables: Variables = {}
    for name, value in content.items():
        structs = (leaf for leaf in leaves(value) if isinstance(leaf, dict))
        if fields := dict.fromkeys(field for struct in structs for field in struct):
            variables |= _flatten({field: _field(value, field) for field in fields}, f"{prefix}{name}.")
        else:
            variables[prefix + name] = value
    return variables


def _field(value: object, field: str) -> object:
    """One field of every struct, nested as they are, with None where a cell holds no struct."""
    if isinstance(value, Cells):
        return Cells((_field(cell, field) for cell in value), value.name, value.grid, of_structs=True)
    return value.get(field) if isinstance(value, dict) else None
