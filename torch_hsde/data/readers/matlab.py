"""MATLAB files: arrays, cells and structs however nested, and the layouts of FieldTrip, EEGLAB and suite2p."""

import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torch_hsde.data.cutting.signals import cut_samples
from torch_hsde.data.files import load_npy
from torch_hsde.data.names import counted, has_role, listed, numbered, unique_or
from torch_hsde.data.options import Options
from torch_hsde.data.readers.arrays import samples_from
from torch_hsde.data.readers.axes import CHANNELS_FIRST, is_vector
from torch_hsde.data.readers.matlab_files import Cells, open_variables, unpack
from torch_hsde.data.readers.mne import read_mne_file
from torch_hsde.data.readers.spike_times import leaves
from torch_hsde.data.readers.suite2p import read_planes
from torch_hsde.data.readers.variables import Layout, read_variables
from torch_hsde.data.samples import Samples

# DataHigh's and GPFA's struct arrays, whose trials are neurons x time.
_KNOWN_FIELDS = ("D.data", "dat.spikes")


def read_matlab(path: Path, options: Options) -> Samples:
    load = partial(unpack, path=path, options=options)
    with open_variables(path) as variables:
        if not options.axes and {"iscell", "F"} <= variables.keys():
            rate = variables.get("ops.fs")
            return read_planes(
                {"": _as_curated(variables, path, load)}, load, options, None if rate is None else 1 / float(rate[0])
            )
        if not options.axes and (prefix := _fieldtrip_struct(variables, options)) is not None:
            fields = {name.removeprefix(prefix): value for name, value in variables.items() if name.startswith(prefix)}
            return _read_fieldtrip(fields, load, options)
        known = [name for name in _KNOWN_FIELDS if name in variables]
        samples = read_variables(variables, options, _MatlabLayout(load, known))
    samples.labels.pop("epochStarts", None)  # DataHigh's plot settings
    return samples


def _as_curated(variables: dict[str, Any], path: Path, load: Any) -> dict[str, Any]:
    """suite2p's GUI rewrites iscell.npy after every click, and Fall.mat only on request."""
    if path.name != "Fall.mat" or not (beside := path.with_name("iscell.npy")).is_file():
        return variables
    saved, curated = np.atleast_2d(load(variables["iscell"])), load_npy(beside)
    if saved.shape != curated.shape or (saved[:, 0] == curated[:, 0]).all():
        return variables
    warnings.warn(
        "Fall.mat and the iscell.npy beside it disagree; the latter is used. Save Fall.mat anew.", stacklevel=2
    )
    return variables | {"iscell": curated}


def read_eeglab(path: Path, options: Options) -> Samples:
    """Values stay in the file's own unit, which MNE takes for microvolts."""
    with open_variables(path) as variables:
        fields = {name.removeprefix("EEG."): value for name, value in variables.items()}
        if not {"data", "srate", "nbchan"} <= fields.keys():
            raise ValueError(f"{path.name} is no EEGLAB data set: it lacks data, srate or nbchan.")
        num_trials = int(np.ravel(fields.get("trials", 1))[0])
        if isinstance(fields["data"], str) or any(name.startswith("chanlocs") for name in fields):
            return read_mne_file(path, options, has_epochs=num_trials > 1, scale=1e6)
        # MNE opens no set that lacks the list of channels.
        options.accept("an EEGLAB file")
        values = unpack(fields["data"], path, options).reshape(int(fields["nbchan"][0]), -1, num_trials)
    times = np.ravel(fields.get("xmin", 0.0))[0] + np.arange(values.shape[1]) / float(fields["srate"][0])
    return cut_samples(samples_from(list(values.T)), options, [times] * num_trials)


class _MatlabLayout(Layout):
    def __init__(self, load: Any, known: list[str]) -> None:
        super().__init__(load, default=known[0] if len(known) == 1 else None)
        self.known = known

    def usual_order(self, name: str, data: Any) -> str | None:
        return CHANNELS_FIRST if name in self.known else None

    def arrange(self, name: str, data: Any, options: Options) -> tuple[Any, Options, list[str]]:
        if not isinstance(data, Cells):
            return data, options, []
        if name in self.known:
            return _restore_neuron_axis(data), options, []
        if len(data.grid) > 1 and (not data.of_structs or all(map(is_vector, data))):
            if not options.axes or len(data.grid) > 2 or not all(map(is_vector, data)):
                raise ValueError(
                    f"{name} is a {data.grid} {'struct' if data.of_structs else 'cell'} array, whose rows could be "
                    "trials or units; if each holds a vector, give `axes` as 'trials,channels' or 'channels,trials'."
                )
            return [data[row :: data.grid[0]] for row in range(data.grid[0])], options, []
        matrices = [leaf for leaf in leaves(data) if np.size(leaf)]
        if any(isinstance(item, Cells) for item in data) and all(np.ndim(leaf) == 2 for leaf in matrices):
            return matrices, options, ["each matrix in the nested cells taken as a trial"]
        if options.dt or options.axes:
            return data, options, []
        return _arrange_spike_times(name, data, options)


def _arrange_spike_times(name: str, data: Cells, options: Options) -> tuple[Any, Options, list[str]]:
    """Tells nested trials from nested units, by the names of the cells and by whether they form a rectangle."""
    inner = [item for item in data if isinstance(item, Cells)]
    if not inner:
        return (
            data,
            replace(options, axes="trials") if data.of_structs and has_role(data.name, "trial") else options,
            [],
        )
    if not all(map(is_vector, leaves(data))):
        return data, options, []
    if _depth(data) > 2:
        raise ValueError(
            f"{name} may nest days or epochs as well as tetrodes; if all are units, give `axes` as 'channels'."
        )
    if has_role(data.name, "unit") or has_role(inner[0].name, "trial"):
        return data, replace(options, axes="channels,trials"), []
    if has_role(data.name, "trial") or (has_role(inner[0].name, "unit") and not has_role(data.name, "probe")):
        return data, options, []
    if len(inner) == len(data) and len(set(map(len, inner))) == 1 and not has_role(data.name, "probe"):
        warnings.warn(
            f"{name} was taken as {counted(len(data), 'trial')} of {counted(len(inner[0]), 'unit')}; give `axes` as "
            "'trials,channels' to confirm that, 'channels,trials' for the reverse, or 'channels' if all are units.",
            stacklevel=2,
        )
        return data, options, []
    if not data.of_structs and not has_role(data.name, "probe"):
        return data, options, []
    return [train for train in leaves(data) if len(train)], options, ["each cell with spikes taken as a unit"]


def _depth(data: Any) -> int:
    """The number of levels at which spikes lie in several cells."""
    filled = [item for item in data if any(map(len, leaves(item)))] if isinstance(data, Cells) else []
    return (len(filled) > 1) + max(map(_depth, filled), default=0)


def _restore_neuron_axis(trials: list[Any]) -> list[Any]:
    """Undoes the squeezing of a trial with one bin, or of trials with one neuron."""
    if not all(isinstance(trial, np.ndarray) for trial in trials):
        return trials
    several_neurons = any(trial.ndim == 2 for trial in trials)
    return [t if t.ndim != 1 else t[:, None] if several_neurons else t[None, :] for t in trials]


def _fieldtrip_struct(variables: dict[str, Any], options: Options) -> str | None:
    """The prefix of the variables of FieldTrip's raw data, if the options leave room for them."""
    prefixes = [name.removesuffix("trial") for name in variables if name.rpartition(".")[2] == "trial"]
    prefixes = [
        p for p in prefixes if {f"{p}time", f"{p}label"} <= variables.keys() and f"{p}timestamp" not in variables
    ]
    prefixes = [p for p in prefixes if ".cfg." not in p and options.variable in (None, p[:-1], f"{p}trial")]
    if len(prefixes) > 1:
        raise ValueError(
            f"The file holds several FieldTrip structs: {listed(p[:-1] for p in prefixes)}; pick with `variable`."
        )
    return prefixes[0] if prefixes else None


def _read_fieldtrip(fields: dict[str, Any], load: Any, options: Options) -> Samples:
    options.accept("FieldTrip's data", "variable")
    trials, times, names = (
        value if isinstance(value, list) else [value]
        for value in map(load, map(fields.get, ("trial", "time", "label")))
    )
    if [np.size(trial) for trial in trials] != [len(names) * np.size(time) for time in times]:
        raise ValueError(
            "FieldTrip's trial, time and label do not fit together; save raw data, as ft_preprocessing gives."
        )
    samples = Samples(
        [trial.reshape(len(names), -1).T for trial in trials], unique_or(names, numbered("channel", len(names)))
    )
    info = load(fields["trialinfo"]) if fields.get("trialinfo") is not None else None
    if isinstance(info, np.ndarray) and info.size and info.size % len(trials) == 0:
        columns = info.reshape(len(trials), -1).T.tolist()
        samples.labels = dict(zip(numbered("trialinfo", len(columns)), columns, strict=True))
    return cut_samples(samples, options, [time.astype(np.float64) for time in times])
