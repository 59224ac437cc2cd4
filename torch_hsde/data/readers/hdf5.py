"""HDF5 files: the tensors of the Neural Latents Benchmark and of lfads-torch, or any dataset."""

import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torch_hsde.data.files import opening
from torch_hsde.data.names import has_role, listed, match, matches, numbered
from torch_hsde.data.options import Options
from torch_hsde.data.readers.axes import CHANNELS_FIRST
from torch_hsde.data.readers.variables import Layout, add_behavior, read_variables
from torch_hsde.data.samples import Samples
from torch_hsde.data.tables.columns import refuse_tracking

_TENSOR = re.compile(r"(?:(.*)/)?(train|eval|valid|test)_(?:spikes_held(?:in|out)|(?:recon|encod)_data)")
_CAIMAN_TRACES = re.compile(r"estimates/(C|S|R|YrA|F_dff)")
_SAME_SPLIT = {"eval": "valid", "valid": "eval"}


def read_hdf5(path: Path, options: Options) -> Samples:
    import h5py

    with opening(path, "an HDF5 file"):
        file = h5py.File(path, "r")
    with file:
        names: list[str] = []
        with opening(path, "an HDF5 file"):
            file.visit(names.append)
            datasets = {name: file[name] for name in names if isinstance(file[name], h5py.Dataset)}
        load = partial(_load, path=path, options=options)
        if any(_CAIMAN_TRACES.fullmatch(name) and matches(options.variable or "", name) for name in datasets):
            return _read_caiman(datasets, options, load)
        if not options.variable:
            refuse_tracking(names)
        groups = sorted({found[1] or "" for name in datasets if (found := _TENSOR.fullmatch(name))})
        if not groups or (options.variable and options.variable not in groups):
            return read_variables(datasets, options, Layout(load))
        if len(groups) > 1 and not options.variable:
            raise ValueError(f"{path.name} holds several data sets: {listed(groups)}; pick with `variable`.")
        group = options.variable or groups[0]
        inside = {name.rpartition("/")[2]: d for name, d in datasets.items() if name.rpartition("/")[0] == group}
        return _read_split(inside, options, load)


def _load(dataset: Any, path: Path, options: Options) -> np.ndarray:
    channels = dataset.shape[-1] if dataset.ndim > 1 else 1
    options.check_size(dataset.size / max(channels, 1), channels, dataset.dtype.itemsize, "save a part of it")
    with opening(path, "an HDF5 file"):
        return np.asarray(dataset[()])


def _read_caiman(datasets: dict[str, Any], options: Options, load: Callable[[Any], np.ndarray]) -> Samples:
    """Traces are (components, time), and None is saved as the text "NoneType"."""
    rate, good, bad = (
        load(datasets[name]).ravel() if name in datasets and datasets[name].dtype.kind in "iuf" else np.zeros(0)
        for name in ("params/data/fr", "estimates/idx_components", "estimates/idx_components_bad")
    )
    samples = read_variables(
        datasets, replace(options, quality=None, axes=options.axes or CHANNELS_FIRST), Layout(load)
    )
    samples.step = samples.step or (1 / float(rate[0]) if rate.any() and not options.dt else None)
    count = len(samples.channel_names)
    # Once components are selected, the lists may still number all of them.
    if len(good) != count and max([*good, *bad], default=0) >= count:
        warnings.warn(
            f"CaImAn's idx_components does not fit the {count:,} traces, so all are read; pick by `channels`.",
            stacklevel=2,
        )
    elif len(good) == count:
        samples.quality = ["good"] * count
    elif len(good) or len(bad) == count:
        samples.quality = np.where(np.isin(np.arange(count), good), "good", "rejected").tolist()
    options.of_quality(samples.quality, count)  # refuses a `quality` that the file does not state
    return samples


def _read_split(datasets: dict[str, Any], options: Options, load: Callable[[Any], np.ndarray]) -> Samples:
    options.accept("benchmark tensors", "variable", "split", "behavior")
    splits = sorted({found[2] for name in datasets if (found := _TENSOR.fullmatch(name))})
    split = options.split or (splits[0] if len(splits) == 1 else "train")
    if split not in splits:
        if _SAME_SPLIT.get(split) not in splits:
            raise ValueError(f"The file has no {split!r} trials; set `split` to one of: {listed(splits)}.")
        split = _SAME_SPLIT[split]

    stems = {"spikes_heldin": "heldin", "spikes_heldout": "heldout"}
    if not any(f"{split}_{key}" in datasets for key in stems):
        stems = {"recon_data" if f"{split}_recon_data" in datasets else "encod_data": "channel"}
    parts = {stem: load(datasets[f"{split}_{key}"]) for key, stem in stems.items() if f"{split}_{key}" in datasets}
    shapes = [part.shape for part in parts.values()]
    if any(len(shape) != 3 or shape[:2] != shapes[0][:2] for shape in shapes):
        raise ValueError(f"The {split} tensors must be (trials, time, channels) alike, not {listed(shapes)}.")
    # What a split withholds comes as missing channels, so that it fits a model of the training trials.
    if list(parts) == ["heldin"] or "encod_data" in stems:
        stem, withheld = next(iter(parts)).replace("heldin", "heldout"), _num_withheld(datasets, shapes[0][2], options)
        missing = np.full((*shapes[0][:2], withheld), np.nan, "f4")
        parts[stem] = np.dstack([parts[stem], missing]) if stem in parts else missing
    samples = Samples(
        list(np.concatenate(list(parts.values()), axis=-1)),
        [name for stem, part in parts.items() for name in numbered(stem, part.shape[-1])],
        notes=[f"{split} split"],
    )

    extras = {name.removeprefix(f"{split}_"): d for name, d in datasets.items() if name.startswith(f"{split}_")}
    for name, values in extras.items():
        is_asked = isinstance(options.lengths, str) and options.lengths in (name, f"{split}_{name}")
        if values.shape == (len(samples.trials),) and (is_asked or has_role(name, "length")):
            samples.labels[f"{split}_{name}"] = load(values).tolist()
    patterns = options.behavior if options.behavior is not None else [n for n in extras if n == "behavior"]
    for index in match(patterns, list(extras), "behavior"):
        name = list(extras)[index]
        _add_extra(samples, name, load(extras[name]))
    return samples


def _num_withheld(datasets: dict[str, Any], num_present: int, options: Options) -> int:
    if "train_spikes_heldout" in datasets:
        return int(datasets["train_spikes_heldout"].shape[-1])
    if "train_recon_data" in datasets:
        return max(datasets["train_recon_data"].shape[-1] - num_present, 0)
    # nlb_tools' evaluation file does not say how many there are.
    named = (re.fullmatch(r"heldout_(\d{1,5})", name) for name in options.channels or [])
    return max((int(found[1]) + 1 for found in named if found), default=0)


def _add_extra(samples: Samples, name: str, values: np.ndarray) -> None:
    if values.ndim == 2 and len(values) == len(samples.trials):
        # DMFC_RSG's behaviour is a few numbers a trial.
        samples.labels |= dict(zip(numbered(name, values.shape[1]), values.T.tolist(), strict=True))
        return
    if values.ndim == 3 and (forward := len(samples.trials[0]) - values.shape[1]) > 0:
        # lfads-torch appends the forward-prediction bins to the spikes, but not to the behaviour.
        values = np.pad(values.astype(np.float64), [(0, 0), (0, forward), (0, 0)], constant_values=np.nan)
        samples.notes.append(f"{name} is missing in the last {forward} bins")
    add_behavior(samples, name, values)
