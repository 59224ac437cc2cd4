"""The objects of neo, pynapple, xarray and MNE, which state their own times, units and names; and MNE's files."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from torch_hsde.data.clock import Intervals, Times, slack, times_if_gaps
from torch_hsde.data.columns import (
    Column,
    Columns,
    clock_in_seconds,
    frame_columns,
    grades,
    in_rows,
    plain,
)
from torch_hsde.data.files import opening, require
from torch_hsde.data.kinds import are_numbers
from torch_hsde.data.names import counted, has_role, listed, numbered, ticks_per_second, unique_or, with_role, without
from torch_hsde.data.options import TIME_UNITS, Options, by_digits, the_only
from torch_hsde.data.readers.arrays import read_arrays
from torch_hsde.data.samples import (
    Samples,
    Series,
    Spikes,
    Values,
    as_labels,
    as_list,
    as_seconds,
    column_names,
    join,
    of_arrays,
    of_series,
)

if TYPE_CHECKING:
    from mne import Epochs, Evoked
    from mne.io import Raw
    from neo import AnalogSignal, Event, Segment, SpikeTrain
    from quantities import Quantity
    from xarray import DataArray, Dataset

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


# neo


def read_neo(source: Any, options: Options) -> Samples:
    """Reads one object, or a list with a segment, a signal or a list of spike trains for each trial."""
    options.accept("neo's objects", "variable", "behavior", "time_unit")
    if isinstance(source, dict):
        return _read_trains([list(source.values())], options, list(source))
    if type(source).__name__ in ("Event", "Epoch", "ImageSequence", "Group"):
        raise ValueError(f"neo's {type(source).__name__} is not read as a recording; pass spike trains or a signal.")
    is_single = hasattr(source, "analogsignals") or hasattr(source, "units")
    objects = [source] if is_single else list(getattr(source, "segments", source))
    if not objects:
        raise ValueError("The data are empty: neo's object holds nothing.")
    if hasattr(objects[0], "analogsignals"):
        return _read_segments(objects, options)
    if len(getattr(objects[0], "shape", ())) == 2:
        options.accept("a neo signal")
        return of_series(_in_one_unit(objects, "channel"))
    return _read_trains([objects] if hasattr(objects[0], "units") else objects, options)


def _read_segments(segments: list["Segment"], options: Options) -> Samples:
    with_trains = [segment for segment in segments if len(segment.spiketrains) and not options.variable]
    num_dropped = len(segments) - len(with_trains or segments)
    segments = with_trains or segments
    signals = [[*segment.analogsignals, *segment.irregularlysampledsignals] for segment in segments]
    if len(set(map(len, signals))) > 1 and (options.behavior or not with_trains):
        raise ValueError("The segments differ in their signals; read them one by one.")
    names = unique_or([signal.name for signal in signals[0]], numbered("signal", len(signals[0])))
    for trial in signals:
        if {signal.name for signal in trial} == set(names):
            trial.sort(key=lambda signal: names.index(signal.name))

    def series_named(name: str) -> list[Series]:
        return _in_one_unit([trial[names.index(name)] for trial in signals], name)

    behavior = options.matching("behavior", names)
    if with_trains:
        samples = _read_trains([segment.spiketrains for segment in segments], options)
    else:
        options.accept("a neo signal", "variable", "behavior")
        picked = without(options.matching("variable", names) or names, behavior)
        samples = of_series(series_named(the_only(picked, "The recording", "variable", names)))
    samples.timed_behavior = list(map(series_named, behavior))
    first = segments[0]
    for name in first.annotations:
        values = [segment.annotations.get(name) for segment in segments]
        if all(map(np.isscalar, values)):
            samples.labels[name] = list(map(plain, values))
    if len(segments) == 1 and isinstance(options.trials, str):
        samples.tables = {str(events.name): event_columns(events) for events in (*first.epochs, *first.events)}
    if num_dropped:
        samples.note(f"dropped {counted(num_dropped, 'segment')} without spike trains")
    return samples


def _read_trains(trials: list[list["SpikeTrain"]], options: Options, keys: Sequence[object] = ()) -> Samples:
    """Trains are matched across trials by their names if some name recurs, and otherwise by their order."""
    names = [unique_or([getattr(train, "name", None) for train in trial], [""] * len(trial)) for trial in trials]
    stated = list(chain(*names))
    if keys or not all(stated) or len(set(stated)) == len(stated):
        if len(set(map(len, trials))) > 1:
            raise ValueError("The trials differ in their number of spike trains; give a silent unit an empty one.")
        names = [unique_or(keys or names[0], numbered("unit", len(trials[0])))] * len(trials)
    by_name = list(map(dict, map(zip, names, trials)))
    units = {name: train for trial in by_name for name, train in trial.items()}

    segments = []
    for trial in by_name:
        times, observed = dict.fromkeys(units, np.empty(0)), dict.fromkeys(units, np.empty((0, 2)))
        for name, train in trial.items():
            train = _loaded(train)
            times[name] = as_seconds(train.magnitude, "a SpikeTrain", 1 / _seconds(train.units))
            if hasattr(train, "t_stop"):
                observed[name] = np.array([[_seconds(train.t_start), _seconds(train.t_stop)]])
        has_bounds = all(len(observed[name]) for name in trial)
        segments.append(Spikes.of(times, None, list(observed.values()) if has_bounds else ()))
    annotations = [getattr(train, "annotations", {}) for train in units.values()]
    samples = Samples([], list(units), spikes=segments)
    samples.channel_table = {key: [unit.get(key, "") for unit in annotations] for key in annotations[0]}
    options.time_unit = options.time_unit and "s"  # the trains state their units
    return samples


def _in_one_unit(signals: list["AnalogSignal"], name: str) -> list[Series]:
    """One signal's trials, in the physical unit of the first."""
    unit, segments = signals[0].units, []
    for signal in map(_loaded, signals):
        columns = unique_or(signal.array_annotations.get("channel_names", ()), column_names(name, signal.shape[1]))
        values = (signal if signal.units == unit else signal.rescale(unit)).magnitude
        series = Series.of(name, columns, values, unit=unit.dimensionality.string)
        if hasattr(signal, "sampling_period"):
            series.start, series.step = _seconds(signal.t_start), _seconds(signal.sampling_period)
        else:
            series.timestamps = in_seconds(signal.times.astype(float))
        segments.append(series)
    return segments


def _loaded(data: "Quantity") -> "Quantity":
    """neo's lazy readers give proxies."""
    return data.load() if hasattr(data, "load") else data


def _seconds(quantity: "Quantity") -> float:
    return float(f"{by_digits(quantity.magnitude[()]) * float(quantity.units.rescale('s')):.15g}")


def event_columns(events: "Event") -> Columns:
    """A neo Event or Epoch as a table of trials."""
    columns = {"start": in_seconds(events.times)}
    if hasattr(events, "durations"):
        columns["stop"] = columns["start"] + in_seconds(events.durations)
    if len(events.labels):
        columns["label"] = events.labels
    return columns | dict(events.array_annotations)


def in_seconds(times: "Quantity") -> Column:
    return times.rescale("s").magnitude


# pynapple


def read_pynapple(source: object, options: Options) -> Samples:
    """Reads one object; a list or dict of Ts, one a unit; or a list of the others, one a trial."""
    objects = source if isinstance(source, dict) else dict(enumerate(as_list(source)))
    first = next(iter(objects.values()))
    if not hasattr(first, "time_support"):
        raise ValueError(f"A pynapple {type(first).__name__} holds no recording; pass a TsGroup or a TsdFrame.")
    supports = [frame_columns(data.time_support.as_dataframe(), options) for data in objects.values()]
    if not hasattr(first, "values"):
        return _read_units({key: train.t for key, train in objects.items()}, supports, options)
    sources = []
    for data, support in zip(objects.values(), supports, strict=True):
        if hasattr(data, "to_tsd"):
            samples = _read_units({key: data[key].t for key in data}, [support], options)
        else:
            samples = _read_tsd(data.t, np.asarray(data.values), getattr(data, "columns", None), support, options)
        if hasattr(data, "metadata"):
            samples.channel_table = frame_columns(data.metadata, options)
        sources.append(samples)
    return join(sources)


def read_saved_pynapple(arrays: Columns, options: Options) -> Samples:
    """Reads the plain arrays of a saved object; its metadata are pickled, and stay shut."""
    support, times = {edge: arrays[edge] for edge in ("start", "end")}, arrays["t"]
    if "index" in arrays:
        keys = arrays.get("keys", np.unique(arrays["index"])).tolist()
        return _read_units({key: times[arrays["index"] == key] for key in keys}, [support], options)
    if "d" in arrays:
        return _read_tsd(times, arrays["d"], arrays.get("columns"), support, options)
    return _read_units({0: times}, [support], options)


def _read_units(trains: dict, supports: list[Columns], options: Options) -> Samples:
    """The units have one time support, or one each."""
    options.accept("pynapple's spike times", *TIME_UNITS)
    if not trains:
        raise ValueError("The data are empty: the TsGroup has no units.")
    trains = {key if isinstance(key, str) else f"unit_{key}": times for key, times in trains.items()}
    # A silent Ts has lost its support.
    distinct = {_epochs(support).tobytes(): support for support in supports if len(support["start"])}
    tables, observed = {}, []
    if len(distinct) > 1:
        observed = list(map(_stated_epochs, supports, trains.values()))
    elif distinct:
        (support,) = distinct.values()
        if (epochs := _stated_epochs(support, np.concatenate(list(trains.values())))) is not None:
            tables, observed = _as_trials(support), [epochs] * len(trains)
    return Samples([], list(trains), spikes=[Spikes.of(trains, options.ticks_per_second, observed)], tables=tables)


def _read_tsd(times: Times, values: Values, columns: NDArray | None, support: Columns, options: Options) -> Samples:
    """Each epoch of the `support` is a segment, unless the options cut trials anew."""
    options.accept("pynapple's samples")
    keys = range(prod(values.shape[1:])) if columns is None else columns.tolist()
    names = [key if isinstance(key, str) else f"channel_{key}" for key in keys]
    epochs, tables = _epochs(support), _as_trials(support)
    firsts, lasts = times.searchsorted(epochs + slack(epochs) * [-1, 1]).T
    filled = lasts > firsts
    # `count` stamps a bin with its centre, so that every epoch's first time is half a step into it.
    half = np.median(np.diff(times)) / 2 if len(times) > 1 else 0.0
    if np.allclose(times[firsts[filled]] - epochs[filled, 0], half, rtol=1e-4, atol=0):
        times = times - half
    if options.trials is not None or options.window or not any(filled):
        return replace(of_series([Series.of("time", names, values, timestamps=times)]), tables=tables)
    pieces = map(slice, firsts[filled], lasts[filled])
    samples = of_series([Series.of("time", names, values[piece], timestamps=times[piece]) for piece in pieces])
    if tables:
        samples.labels = as_labels(in_rows(support, filled))
    return samples


def _epochs(support: Columns) -> Intervals:
    return np.c_[support["start"], support["end"]]


def _stated_epochs(support: Columns, spike_times: Times) -> Intervals | None:
    """Where none is given, pynapple's time support runs from spike to spike, and says nothing of the recording."""
    return None if np.isin(_epochs(support), spike_times).all() else _epochs(support)


def _as_trials(support: Columns) -> dict[str, Columns]:
    """Several epochs of one object are its trials, and so is one that has labels."""
    return {"trials": support} if len(support["start"]) > 1 or len(support) > 2 else {}


# xarray


def read_xarray(source: object, options: Options) -> Samples:
    """Reads a DataArray or a Dataset by the names of its dimensions, or a list of them as trials."""
    return join([_read_data_array(data, options) for data in as_list(source)])


def _read_data_array(source: Any, options: Options) -> Samples:
    array, behavior = _choose_variables(source, options) if hasattr(source, "data_vars") else (source, [])
    dims = list(map(str, array.dims))

    def dimension(option: str, role: str, fallback: str) -> str | None:
        names = options.matching(option, dims) or with_role(dims, role) or with_role(dims, fallback)
        return names[0] if names else None

    time, trial = dimension("time_column", "time", "counter"), dimension("trial_column", "trial", "repetition")
    if not time:
        return read_arrays(array.values, replace(options, variable=None))
    options.accept("xarray's data", "variable", "behavior", "time_column", "trial_column", *TIME_UNITS)
    others = without(dims, [time, trial])
    if len(others) > 1:
        raise ValueError(f"Several dimensions could be the channels: {listed(others)}; name one as `trial_column`.")

    def trials_of(variable: "DataArray") -> list[Values]:
        ordered = variable.broadcast_like(array, exclude=others).transpose(*filter(None, (trial, time)), ...)
        return list(ordered.values.reshape(array.sizes.get(trial, 1), array.sizes[time], -1))

    keys = [(name, key) for name in others if name in array.coords for key in array[name].values.tolist()]
    samples = of_arrays(trials_of(array), [key if isinstance(key, str) else f"{name}_{key}" for name, key in keys])
    for name in behavior:
        if time not in source[name].dims:
            raise ValueError(f"`behavior`: {name} does not run along {time!r}.")
        trials = trials_of(source[name])
        samples.add_behavior(column_names(name, trials[0].shape[1]), trials)
    for label, coordinate in array.coords.items():
        values = coordinate.values
        if coordinate.dims == (trial,):
            samples.labels[str(label)] = values.tolist()
        elif list(coordinate.dims) == others != []:
            samples.channel_table[str(label)] = values
        elif coordinate.dims == (time,) and has_role(str(label), "frame") and are_numbers(values):
            samples.frames = values if all(values[1:] > values[:-1]) else None

    clock = array[time]
    unit, are_whole = clock.attrs.get("units", clock.attrs.get("unit")), clock.dtype.kind in "iu"
    is_numbering = are_whole and options.dt and not (unit or ticks_per_second(time) or options.ticks_per_second)
    if time in array.coords and not (is_numbering or has_role(time, "counter")):
        if unit and not (options.ticks_per_second or ticks_per_second(str(unit))):
            raise ValueError(f"The unit of {time!r}, {unit!r}, is unknown; give `time_unit` or `sample_rate`.")
        times = clock_in_seconds(clock.values, f"{time} ({unit})" if unit else time, options)
        samples.times = [times] * len(samples.trials)
    elif are_whole:
        with suppress(ValueError):  # numbers that do not rise evenly count no frames
            samples.times = times_if_gaps([clock.values], time, options.dt) * len(samples.trials)
    return samples


def _choose_variables(dataset: "Dataset", options: Options) -> tuple["DataArray", list[str]]:
    """The variable that holds the recording, and the names of behaviour. Variables along trials become coordinates."""
    names = list(map(str, dataset))
    behavior = options.matching("behavior", names)
    labels = [name for name in names if dataset[name].ndim == 1 and has_role(str(*dataset[name].dims), "trial")]
    asked = options.matching("variable", names) or names
    ranks = {name: dataset[name].ndim for name in without(asked, behavior, labels)}
    highest = max([0, *ranks.values()])
    picked = [name for name in ranks if ranks[name] == highest]
    dataset = dataset.set_coords(labels)
    if highest == 1:
        return dataset[picked].to_array("channel"), behavior
    return dataset[the_only(picked, "The recording", "variable", names)], behavior


# MNE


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
    channels = without(names, behavior)
    samples = join([_read_mne_object(data, channels + behavior, scale, options) for data in objects])
    samples.channel_names, samples.behavior_names = channels, behavior
    unwanted = {"stim"} if set(kinds) <= _NOT_NEURAL else _NOT_NEURAL
    bad = {name for data in objects for name in data.info["bads"]}
    samples.quality = grades(name not in bad and kinds[names.index(name)] not in unwanted for name in channels)
    if options.window:  # from the nearest sample, as in mne.Epochs
        (start, stop), step = options.window, samples.step
        shift = round(start / step) * step - start
        options.window = start + shift, stop + shift
    return samples


def _read_mne_object(data: "Raw | Epochs | Evoked", names: list[str], scale: float, options: Options) -> Samples:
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
    tables = {text: in_rows(events, texts == text) for text in np.unique(texts)}
    is_bad = [text.lower().startswith("bad") for text in texts]
    return tables | {"annotations": events}, np.c_[starts, stops][is_bad]
