"""NumPy's and HDF5 files: any array, and the layouts of scipy.sparse, pynapple, CaImAn and the benchmarks.

Nothing is unpickled.
"""

import re
from math import nan
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torch_hsde._utils.warning import warn
from torch_hsde.data.columns import columns_from, grades, refuse_tracking, select
from torch_hsde.data.files import load_npy, load_npz, opening, pickle_error
from torch_hsde.data.kinds import are_numbers
from torch_hsde.data.names import has_role, like, listed, numbered, without
from torch_hsde.data.options import Options, the_only
from torch_hsde.data.orientation import CHANNELS_FIRST, is_vector
from torch_hsde.data.readers.arrays import Loader, Variables, add_behavior, plain_vectors, read_arrays, read_variables
from torch_hsde.data.readers.objects import read_saved_pynapple
from torch_hsde.data.readers.table import read_table
from torch_hsde.data.samples import Samples, as_labels

_TENSOR = re.compile(r"(?:(.*)/)?(train|eval|valid|test)_(?:spikes_held(?:in|out)|(?:recon|encod)_data)")
_CAIMAN_TRACES = re.compile(r"estimates/(C|S|R|YrA|F_dff)")
_SAME_SPLIT = {"eval": "valid", "valid": "eval"}


def read_npy(path: Path, options: Options) -> Samples:
    array = load_npy(path)
    columns = select(array, array.dtype.names or ())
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


def read_hdf5(path: Path, options: Options) -> Samples:
    import h5py

    def load(dataset: h5py.Dataset) -> NDArray:
        channels = dataset.shape[-1] if dataset.ndim > 1 else 1
        options.check_size(dataset.size / max(channels, 1), channels, dataset.dtype.itemsize, "save a part of it")
        with opening(path, "an HDF5 file"):
            return np.asarray(dataset[()])

    names: list[str] = []
    with opening(path, "an HDF5 file"):
        file = options.open_files.enter_context(h5py.File(path))
        file.visit(names.append)
        datasets = {name: file[name] for name in names if isinstance(file[name], h5py.Dataset)}
    variable = options.variable
    if not variable:
        refuse_tracking(names)
    elif any(map(_CAIMAN_TRACES.fullmatch, like(variable, datasets))):
        return _read_caiman(datasets, options, load)
    tensors = [tensor.groups("") for tensor in map(_TENSOR.fullmatch, datasets) if tensor]
    groups = sorted({group for group, _ in tensors if variable in (None, group)})
    if not groups:
        return read_variables(datasets, options, load)
    chosen = the_only(groups, f"The data set in {path.name}", "variable")
    splits = sorted({split for group, split in tensors if group == chosen})
    return _read_split(file[f"/{chosen}"], splits, options, load)


def _read_caiman(datasets: Variables, options: Options, load: Loader) -> Samples:
    """Traces are (components, time), and None is saved as the text "NoneType"."""

    def numbers(name: str) -> list:
        return load(datasets[name]).ravel().tolist() if name in datasets and are_numbers(datasets[name]) else []

    rate, good, bad = map(numbers, ("params/data/fr", "estimates/idx_components", "estimates/idx_components_bad"))
    options.axes = options.axes or CHANNELS_FIRST
    samples = read_variables(datasets, options, load)
    if any(rate) and not (samples.step or options.dt):
        samples.step = 1 / rate[0]
    count = len(samples.channel_names)
    # Once components are selected, the lists may still number all of them.
    if len(good) == count:
        samples.quality = ["good"] * count
    elif max([0, *good, *bad]) >= count:
        warn(f"CaImAn's idx_components does not fit the {count:,} traces, so all are read; pick by `channels`.")
    elif good or len(bad) == count:
        samples.quality = grades(np.isin(range(count), good))
    return samples


def _read_split(group: Variables, splits: list[str], options: Options, load: Loader) -> Samples:
    """Reads one of the `splits` of a benchmark's tensors, with their behaviour and lengths."""
    options.accept("benchmark tensors", "variable", "split", "behavior")
    asked = options.split or (splits[0] if len(splits) == 1 else "train")
    split = asked if asked in splits else _SAME_SPLIT.get(asked)
    if split not in splits:
        raise ValueError(f"The file has no {asked!r} trials; set `split` to one of: {listed(splits)}.")
    prefix = f"{split}_"
    datasets = {
        name.removeprefix(prefix): node
        for name, node in group.items()
        if name.startswith(prefix) and hasattr(node, "shape")
    }

    keys = {stem: key for stem in ("heldin", "heldout") if (key := f"spikes_{stem}") in datasets}
    keys = keys or {"channel": "recon_data" if "recon_data" in datasets else "encod_data"}
    tensors = [load(datasets[key]) for key in keys.values()]
    shape = tensors[0].shape
    if any(tensor.ndim != 3 or tensor.shape[:2] != shape[:2] for tensor in tensors):
        raise ValueError(
            f"The {split} tensors must be (trials, time, channels) alike, not {listed(map(np.shape, tensors))}."
        )
    names = [name for stem, key in keys.items() for name in numbered(stem, datasets[key].shape[2])]
    # What a split withholds comes as missing channels, so that it fits a model of the training trials.
    if list(keys) == ["heldin"]:
        names += numbered("heldout", _num_channels(group, "train_spikes_heldout") or _num_named_heldout(options))
    elif "encod_data" in keys.values():
        names += numbered("channel", _num_channels(group, "train_recon_data"))[len(names) :]
    if len(tensors) == 1 and len(names) > shape[2]:
        tensors.append(np.full((*shape[:2], len(names) - shape[2]), nan, "f4"))
    samples = Samples(list(np.dstack(tensors)), names, notes=[f"{split} split"])

    for name, lengths in plain_vectors(datasets, shape[0], load, fewest=1).items():
        if has_role(name, "length") or str(options.lengths).endswith(name):
            samples.labels[prefix + name] = lengths
    by_default = options.behavior is None and "behavior" in datasets
    for name in ["behavior"] if by_default else options.matching("behavior", datasets):
        values = load(datasets[name])
        if values.ndim == 2 and len(values) == shape[0]:  # DMFC_RSG's behaviour is a few numbers a trial
            samples.labels |= as_labels(columns_from(values, name))
            continue
        if values.ndim == 3 and (forward := shape[1] - values.shape[1]) > 0:
            # lfads-torch appends the forward-prediction bins to the spikes, but not to the behaviour.
            values = np.pad(values.astype(float), [(0, 0), (0, forward), (0, 0)], constant_values=nan)
            samples.note(f"{name} is missing in the last {forward} bins")
        add_behavior(samples, name, values, options)
    return samples


def _num_channels(group: Variables, name: str) -> int:
    return group[name].shape[-1] if name in group else 0


def _num_named_heldout(options: Options) -> int:
    """nlb_tools' evaluation file does not say how many channels it withholds, but `channels` may."""
    numbers = re.findall(r"\bheldout_(\d{1,5})\b", " ".join(options.channels or ()))
    return max([-1, *map(int, numbers)]) + 1
