"""neo's blocks, segments, spike trains and signals, in whatever units they come."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torch_hsde.data.cutting.clock import Series
from torch_hsde.data.cutting.signals import cut_series
from torch_hsde.data.cutting.spikes import Spikes, as_seconds, cut_spikes
from torch_hsde.data.cutting.windows import Session
from torch_hsde.data.names import counted, listed, match, numbered, unique_or
from torch_hsde.data.options import Options
from torch_hsde.data.readers.side_tables import event_columns
from torch_hsde.data.samples import Samples
from torch_hsde.data.tables.columns import plain, quality_labels


def read_neo(source: Any, options: Options) -> Samples:
    """Reads one object, or a list with a segment, a signal or a list of spike trains for each trial."""
    options.accept("neo's objects", "variable", "behavior", "quality", "time_unit")
    options = replace(options, time_unit=options.time_unit and "s")  # the objects state their units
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
        return cut_series(_in_one_unit(items, "channel"), Session(), options)
    return _read_trains([items] if _is_single(items[0]) else [list(trial) for trial in items], Session(), options)


def _is_single(item: Any) -> bool:
    return hasattr(item, "analogsignals") or hasattr(item, "units")


def _is_signal(item: Any) -> bool:
    return len(getattr(item, "shape", ())) == 2


def _read_segments(segments: list[Any], options: Options) -> Samples:
    if not options.variable and 0 < len(filled := [own for own in segments if len(own.spiketrains)]) < len(segments):
        samples = _read_segments(filled, options)
        samples.notes.append(f"dropped {counted(len(segments) - len(filled), 'segment')} without spike trains")
        return samples
    signals = [[*segment.analogsignals, *segment.irregularlysampledsignals] for segment in segments]
    if len(set(map(len, signals))) > 1 and (options.variable or options.behavior or not len(segments[0].spiketrains)):
        raise ValueError("The segments differ in their signals; read them one by one.")
    names = unique_or([signal.name for signal in signals[0]], numbered("signal", len(signals[0])))
    behavior = match(options.behavior or [], names, "behavior")
    for own in signals:
        if {signal.name for signal in own} == set(names):
            own.sort(key=lambda signal: names.index(signal.name))
    series = [_in_one_unit([own[index] for own in signals], names[index]) for index in behavior]
    session = Session(behavior=[list(own) for own in zip(*series, strict=True)])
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
    return cut_series(_in_one_unit([own[picked[0]] for own in signals], names[picked[0]]), session, options)


def _read_trains(trials: list[list[Any]], session: Session, options: Options, keys: Sequence[Any] = ()) -> Samples:
    own = [unique_or([getattr(train, "name", None) for train in trial], [""] * len(trial)) for trial in trials]
    stated = [name for names in own for name in names]
    are_named = not keys and all(stated) and (len(trials) == 1 or len(set(stated)) < len(stated))  # some name recurs
    if not are_named:
        if len(set(map(len, trials))) > 1:
            raise ValueError("The trials differ in their number of spike trains; give a silent unit an empty one.")
        own = [unique_or(keys or own[0], numbered("unit", len(trials[0])))] * len(trials)
    by_name = [dict(zip(*pair, strict=True)) for pair in zip(own, trials, strict=True)]
    units = {name: train for trial in by_name for name, train in trial.items()}
    parts = []
    for trial in by_name:
        trains = {name: train.load() if hasattr(train, "load") else train for name, train in trial.items()}
        times = {name: as_seconds(t.magnitude, "a SpikeTrain", 1 / _seconds(t.units)) for name, t in trains.items()}
        bounds = {
            n: np.array([[_seconds(t.t_start), _seconds(t.t_stop)]]) for n, t in trains.items() if hasattr(t, "t_stop")
        }
        observed = [bounds.get(name, np.empty((0, 2))) for name in units] if len(bounds) == len(trains) else []
        parts.append(Spikes.of([times.get(name, np.empty(0)) for name in units], observed))
    notes = [getattr(train, "annotations", {}) for train in units.values()]
    quality = quality_labels({key: [note.get(key, "") for note in notes] for key in notes[0]})
    samples = cut_spikes(parts, list(units), session, options, quality)
    if absent := [name for name in units if not all(name in trial for trial in by_name)]:
        samples.notes.append(f"{listed(absent, 4)} missing in the trials that lack them")
    return samples


def _in_one_unit(signals: list[Any], name: str) -> list[Series]:
    """One signal's trials, in the physical unit of the first."""
    signals = [signal.load() if hasattr(signal, "load") else signal for signal in signals]
    return [_series(own if own.units == signals[0].units else own.rescale(signals[0].units), name) for own in signals]


def _series(signal: Any, name: str) -> Series:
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
