"""MNE's Raw, Epochs and Evoked, and the EEG and MEG files that MNE opens."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torch_hsde.data.clock import Intervals
from torch_hsde.data.columns import Columns, frame_columns
from torch_hsde.data.files import opening, require
from torch_hsde.data.names import listed, without
from torch_hsde.data.options import Options
from torch_hsde.data.samples import Samples, Series, Values, as_labels, as_list, join, of_series

if TYPE_CHECKING:
    from mne import Epochs, Evoked
    from mne.io import Raw

MNE_SUFFIXES = (".fif", ".edf", ".bdf", ".gdf", ".vhdr", ".cnt", ".snirf")

_NOT_NEURAL = {
    "stim",
    "eog",
    "ecg",
    "emg",
    "misc",
    "resp",
    "bio",
    "chpi",
    "ref_meg",
    "syst",
    "ias",
    "exci",
    "gsr",
    "temperature",
    "eyegaze",
    "pupil",
}


def read_mne_file(path: Path, options: Options, has_epochs: bool = False, scale: float = 1.0) -> Samples:
    """Reads any of MNE's formats, or an EEGLAB file, which `has_epochs` or not."""
    mne = require("mne", "eeg", path.name)
    with opening(path, "an EEG or MEG file"), mne.use_log_level("error"):
        reader = mne.read_epochs_eeglab if has_epochs else mne.io.read_raw
        if ".fif" in path.suffixes:
            reader = {"evoked": mne.read_evokeds, "epochs": mne.read_epochs}.get(mne.what(path), reader)
        source = reader(path)
    return read_mne(source, options, scale)


def read_mne(source: object, options: Options, scale: float = 1.0) -> Samples:
    """Reads one object, or a list of them as trials. Values are MNE's, times `scale`."""
    options.accept("MNE's data", "behavior")
    first, *others = objects = as_list(source)
    if not hasattr(first, "get_channel_types") or not hasattr(first, "times") or hasattr(first, "freqs"):
        raise ValueError(f"MNE's {type(first).__name__} is not read; pass a Raw, Epochs or Evoked.")
    names, kinds = first.ch_names, first.get_channel_types()
    if any(other.ch_names != names for other in others):
        raise ValueError("MNE's objects differ in their channels; read them one by one.")

    behavior = options.matching("behavior", names)
    unwanted = {"stim"} if set(kinds) <= _NOT_NEURAL else _NOT_NEURAL
    bad = {name for data in objects for name in data.info["bads"]}
    marked = [name for name, kind in zip(names, kinds, strict=True) if name in bad or kind in unwanted]
    left_out = without(marked, behavior, options.channels or ())  # one that `channels` names in full is read
    channels = without(names, behavior, left_out)
    if not channels:
        raise ValueError(
            f"Every channel is marked bad or holds no signal: {listed(left_out)}; name some in `channels`."
        )

    samples = join([_read_object(data, channels + behavior, scale, options) for data in objects])
    samples.channel_names, samples.behavior_names = channels, behavior
    if left_out:
        samples.note(f"left out {listed(left_out, 4)}, as bad or not neural")
    if options.window:  # from the nearest sample, as in mne.Epochs
        (start, stop), step = options.window, samples.step
        shift = round(start / step) * step - start
        options.window = start + shift, stop + shift
    return samples


def _read_object(data: "Raw | Epochs | Evoked", names: list[str], scale: float, options: Options) -> Samples:
    """The channels with those `names`. An Evoked is one epoch."""
    picks, rate = np.array(list(map(data.ch_names.index, names))), data.info["sfreq"]
    if hasattr(data, "first_time"):

        def read(rows: slice, columns: list[int]) -> Values:
            return scale * data.get_data(picks[columns], rows.start, rows.stop, verbose="error").T

        tables, bad_spans = _annotations(data, rate)
        raw = Series("Raw", names, data.n_times, read, step=1 / rate, invalid=bad_spans)
        return replace(of_series([raw]), tables=tables)
    if hasattr(data, "events"):
        trials = data.get_data(picks, verbose="error")  # first, since loading may reject epochs
        conditions = {code: name for name, code in data.event_id.items()}
        labels = {"condition": [conditions[code] for code in data.events[:, 2]]}
        if data.metadata is not None:
            labels |= as_labels(frame_columns(data.metadata, options))
    else:
        trials, labels = [data.get_data(picks)], {"condition": [data.comment]}
    if not len(trials):
        raise ValueError("The data are empty: every epoch was dropped.")
    series = [Series.of("Epochs", names, scale * trial.T, start=data.times[0], step=1 / rate) for trial in trials]
    return replace(of_series(series), labels=labels)


def _annotations(raw: "Raw", rate: float) -> tuple[dict[str, Columns], Intervals]:
    """A table of trials for each description and one for all; and the spans that are marked as bad."""
    # MNE keeps onsets in microseconds, and takes the nearest sample.
    starts = np.round((raw.annotations.onset - raw.first_time) * rate) / rate
    stops = starts + np.round(raw.annotations.duration * rate) / rate
    texts = np.array(list(raw.annotations.description), str)
    events = {"start": starts, "stop": stops, "description": texts}
    tables = {text: {name: events[name][texts == text] for name in events} for text in np.unique(texts)}
    is_bad = [text.lower().startswith("bad") for text in texts]
    return tables | {"annotations": events}, np.c_[starts, stops][is_bad]
