"""neo's blocks, segments, spike trains and signals, in whatever units they come."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torch_hsde.data.cutting.series import Series
from torch_hsde.data.cutting.signals import cut_series
from torch_hsde.data.cutting.spikes import Spikes, as_seconds, cut_spikes
from torch_hsde.data.cutting.windows import Session
from torch_hsde.data.names import listed, match, numbered, unique_or
from torch_hsde.data.options import Options
from torch_hsde.data.readers.side_tables import event_columns
from torch_hsde.data.samples import Samples
from torch_hsde.data.tables.columns import plain, quality_labels


def read_neo(source: Any, options: Options) -> Samples:
    """Reads one object, or a list with a segment, a signal or a list of spike trains for each trial."""
    options.accept("neo's objects", "variable", "behavior", "quality", "time_unit")
    if isinstance(source, dict):
        return _read_trains([list(source.values())], Session(), options, list(source))
    if type(source).__name__ in ("Event", "Epoch", "ImageSequence", "Group"):
        raise ValueError(f"neo's {type(source).__name__} is not read as a recording; pass spike trains or a signal.")
    items = list(source.segments) if hasattr(source, "segments") else [source] if _is_single(source) else list(source)
    if not items:
        raise ValueError("The data are empty: neo's object holds nothing.")
    if hasattr(items[0], "analogsignals"):
        return _read_segments(items, options)
    if _is_signal(items[0]):
        options.accept("a neo signal")
        return cut_series([_series(signal, "channel") for signal in items], Session(), options)
    return _read_trains([items] if _is_single(items[0]) else [list(trial) for trial in items], Session(), options)


def _is_single(item: Any) -> bool:
    return hasattr(item, "analogsignals") or hasattr(item, "units")


def _is_signal(item: Any) -> bool:
    return len(getattr(item, "shape", ())) == 2


def _read_segments(segments: list[Any], options: Options) -> Samples:
    signals = [[*segment.analogsignals, *segment.irregularlysampledsignals] for segment in segments]
    if len(set(map(len, signals))) > 1 and (options.variable or options.behavior or not len(segments[0].spiketrains)):
        raise ValueError("The segments differ in their signals; read them one by one.")
    names = unique_or([signal.name for signal in signals[0]], numbered("signal", len(signals[0])))
    behavior = match(options.behavior or [], names, "behavior")
    session = Session(behavior=[[_series(own[index], names[index]) for index in behavior] for own in signals])
    for name in segments[0].annotations:
        if all(np.isscalar(segment.annotations.get(name)) for segment in segments):
            session.labels[name] = [plain(segment.annotations[name]) for segment in segments]
    if len(segments) == 1 and isinstance(options.trials, str):
        session.tables = {str(item.name): event_columns(item) for item in (*segments[0].epochs, *segments[0].events)}

    if len(segments[0].spiketrains) and not options.variable:
        return _read_trains([list(segment.spiketrains) for segment in segments], session, options)
    options.accept("a neo signal", "variable", "behavior")
    picked = [index for index in match([options.variable or "*"], names, "variable") if index not in behavior]
    if len(picked) != 1:
        raise ValueError(f"The recording could be any of: {listed(names)}; pick with `variable`.")
    return cut_series([_series(own[picked[0]], names[picked[0]]) for own in signals], session, options)


def _read_trains(trials: list[list[Any]], session: Session, options: Options, keys: Sequence[Any] = ()) -> Samples:
    if len(set(map(len, trials))) > 1:
        raise ValueError("The trials differ in their number of spike trains; give a silent unit an empty one.")
    names = unique_or(keys or [getattr(train, "name", None) for train in trials[0]], numbered("unit", len(trials[0])))
    parts = []
    for trial in trials:
        trains = [train.load() if hasattr(train, "load") else train for train in trial]
        own = [getattr(train, "name", None) for train in trains]
        if set(own) == set(names):
            trains = [trains[own.index(name)] for name in names]
        times = [as_seconds(train.magnitude, "a SpikeTrain", 1 / _seconds(train.units)) for train in trains]
        bounds = [np.array([[_seconds(t.t_start), _seconds(t.t_stop)]]) for t in trains if hasattr(t, "t_stop")]
        parts.append(Spikes.of(times, bounds if len(bounds) == len(trains) else ()))
    notes = [getattr(train, "annotations", {}) for train in trials[0]]
    quality = quality_labels({key: [note.get(key, "") for note in notes] for key in notes[0]})
    return cut_spikes(parts, names, session, options, quality)


def _series(signal: Any, name: str) -> Series:
    signal = signal.load() if hasattr(signal, "load") else signal
    width = signal.shape[1]
    columns = unique_or(
        signal.array_annotations.get("channel_names", []), numbered(name, width) if width > 1 else [name]
    )
    series = Series.of(name, columns, signal.magnitude, unit=signal.dimensionality.string)
    if hasattr(signal, "sampling_period"):
        return replace(series, start=_seconds(signal.t_start), step=_seconds(signal.sampling_period))
    return replace(series, timestamps=signal.times.magnitude.astype(np.float64) * _seconds(signal.times.units))


def _seconds(quantity: Any) -> float:
    """By way of its digits, so that a float32 0.6 stays 0.6."""
    return float(f"{float(str(quantity.magnitude)) * float(quantity.units.rescale('s')):.15g}")
