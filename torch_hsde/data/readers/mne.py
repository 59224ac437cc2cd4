"""MNE's Raw, Epochs and Evoked, and the EEG and MEG files that MNE opens."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torch_hsde.data.cutting.clock import Series
from torch_hsde.data.cutting.signals import blank, cut_series
from torch_hsde.data.cutting.windows import Session
from torch_hsde.data.files import opening, require
from torch_hsde.data.names import listed, match
from torch_hsde.data.options import Options
from torch_hsde.data.samples import Samples
from torch_hsde.data.tables.columns import frame_columns

MNE_SUFFIXES = (".fif", ".edf", ".bdf", ".gdf", ".vhdr", ".cnt", ".snirf")
_NOT_NEURAL = {"stim", "eog", "ecg", "emg", "misc", "resp", "bio", "chpi", "ref_meg", "syst", "ias", "exci"}
_NOT_NEURAL |= {"gsr", "temperature", "eyegaze", "pupil"}


def read_mne_file(path: Path, options: Options, has_epochs: bool = False, scale: float = 1.0) -> Samples:
    mne = require("mne", "eeg", path.name)
    with opening(path, "an EEG or MEG file"), mne.use_log_level("error"):
        kind = mne.what(path) if ".fif" in path.suffixes else None
        if kind == "evoked":
            source = mne.read_evokeds(path)
        elif kind == "epochs":
            source = mne.read_epochs(path)
        else:
            source = mne.read_epochs_eeglab(path) if has_epochs else mne.io.read_raw(path)
    return read_mne(source, options, scale)


def read_mne(source: Any, options: Options, scale: float = 1.0) -> Samples:
    """Reads one object, or a list of them as trials. Values are MNE's, times `scale`."""
    options.accept("MNE's data", "behavior")
    items = list(source) if isinstance(source, list | tuple) else [source]
    if not hasattr(items[0], "get_channel_types") or not hasattr(items[0], "times") or hasattr(items[0], "freqs"):
        raise ValueError(f"MNE's {type(items[0]).__name__} is not read; pass a Raw, Epochs or Evoked.")
    names = items[0].ch_names
    behavior = [names[index] for index in match(options.behavior or [], names, "behavior")]
    channels, left_out = _channels(items, behavior, options)
    parts, labels = [], []
    for item in items:
        if item.ch_names != names:
            raise ValueError("MNE's objects differ in their channels; read them one by one.")
        own_parts, own_labels = _parts(item, channels + behavior, scale, options)
        parts += own_parts
        labels.append(own_labels)
    shared = [name for name in labels[0] if all(name in own for own in labels)]
    session = Session({name: [value for own in labels for value in own[name]] for name in shared})

    if options.window:  # from the nearest sample, as in mne.Epochs
        shift = round(options.window[0] / parts[0].step) * parts[0].step - options.window[0]
        options = replace(options, window=(options.window[0] + shift, options.window[1] + shift))
    is_raw = all(hasattr(item, "first_time") for item in items)
    if is_raw and len(items) == 1:
        events = _annotations(items[0])
        session.tables = {
            str(text): {name: values[events["description"] == text] for name, values in events.items()}
            for text in np.unique(events["description"])
        } | {"annotations": events}
    samples = cut_series(parts, session, options, num_behavior=len(behavior))
    for index, raw in enumerate(items if is_raw else []):
        events = _annotations(raw)
        is_bad = np.array([text.lower().startswith("bad") for text in events["description"]], dtype=bool)
        blank(samples, np.column_stack([events["start"], events["stop"]])[is_bad], index if len(items) > 1 else None)
    samples.notes += [f"left out {listed(left_out, 4)}, as bad or not neural"] if left_out else []
    return samples


def _channels(items: list[Any], behavior: list[str], options: Options) -> tuple[list[str], list[str]]:
    """The channels to read and those left out. One that `channels` names in full is read whatever it is."""
    kinds = dict(zip(items[0].ch_names, items[0].get_channel_types(), strict=True))
    bad = {name for item in items for name in item.info["bads"]}
    unwanted = _NOT_NEURAL if set(kinds.values()) - _NOT_NEURAL else {"stim"}
    others = [name for name in kinds if name not in behavior]
    left_out = [n for n in others if (n in bad or kinds[n] in unwanted) and n not in (options.channels or [])]
    if len(left_out) == len(others):
        raise ValueError(f"Every channel is marked bad or holds no signal: {listed(others)}; name some in `channels`.")
    return [name for name in others if name not in left_out], left_out


def _parts(item: Any, names: list[str], scale: float, options: Options) -> tuple[list[Series], dict[str, list[Any]]]:
    picks, step = np.array([item.ch_names.index(name) for name in names]), 1 / item.info["sfreq"]
    if hasattr(item, "first_time"):

        def read(first: int, last: int, columns: list[int]) -> np.ndarray:
            return scale * item.get_data(picks[columns], start=first, stop=last, verbose="error").T

        return [Series("Raw", names, item.n_times, read, step=step)], {}
    if hasattr(item, "events"):
        trials = item.get_data(picks, verbose="error")  # First, since loading may reject epochs.
        conditions = {code: name for name, code in item.event_id.items()}
        labels = {"condition": [conditions[code] for code in item.events[:, 2]]}
        if item.metadata is not None:
            labels |= {name: values.tolist() for name, values in frame_columns(item.metadata, options).items()}
    else:
        trials, labels = item.get_data(picks)[None], {"condition": [item.comment]}
    if not len(trials):
        raise ValueError("The data are empty: every epoch was dropped.")
    return [Series.of("Epochs", names, scale * trial.T, start=item.times[0], step=step) for trial in trials], labels


def _annotations(raw: Any) -> dict[str, np.ndarray]:
    rate = raw.info["sfreq"]  # MNE keeps onsets in microseconds, and takes the nearest sample
    starts = np.round((raw.annotations.onset - raw.first_time) * rate) / rate
    stops = starts + np.round(raw.annotations.duration * rate) / rate
    descriptions = np.array(raw.annotations.description.tolist(), dtype=str)
    return {"start": starts, "stop": stops, "description": descriptions}
