"""Spike times in plain lists and arrays: one vector a unit, a padded matrix, or one time and one unit a spike."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torch_hsde.data.cutting.spikes import Spikes, as_seconds, cut_spikes, in_order
from torch_hsde.data.cutting.windows import Session
from torch_hsde.data.kinds import padded_trains, times_and_units
from torch_hsde.data.names import natural_key, numbered, unique_or
from torch_hsde.data.options import Options
from torch_hsde.data.readers.axes import CHANNEL, TIME, axis_roles, is_vector
from torch_hsde.data.samples import Samples
from torch_hsde.data.tables.columns import Columns, distinct, is_missing, plain, quality_labels

SPIKE_TIME_OPTIONS = ("time_unit", "sample_rate", "axes", "quality")


def find_spike_times(
    data: Any, options: Options, time_axis: int | None = None
) -> list[Any] | tuple[np.ndarray, np.ndarray] | None:
    """Lists of trains, or (times, units), if the data are spike times; None if they are samples.

    Lists of vectors are spike times unless `dt` calls them samples. Arrays are if their values say so.
    """
    if options.dt and options.axes and TIME in axis_roles(options.axes):
        return None
    if isinstance(data, list) and is_vector(data) and data:
        data = np.asarray(data)
    found = _in_array(data, time_axis) if isinstance(data, np.ndarray) else _in_lists(data, options)
    if found is None or options.dt is None:
        return found
    lengths = [len(train) for train in leaves(found[0] if isinstance(found, tuple) else found)]
    if isinstance(data, list) or (max(lengths) >= 8 and sum(lengths) < data.size):
        raise ValueError(
            "The values rise, as spike times do. For spike times give `bin_size` and no `dt`; "
            "for samples give `axes`, such as 'time,channels'."
        )
    return None  # Only suspicious, which earns a warning later.


def read_spike_times(
    found: Any,
    options: Options,
    names: list[str] | None = None,
    labels: dict[str, list[Any]] | None = None,
    quality: list[str] | None = None,
) -> Samples:
    """Reads what `find_spike_times` found. `names` serve if there is one for each unit."""
    if isinstance(found, tuple):
        return read_spike_rows(found[0], found[1], options, options.ticks_per_second)
    trials = as_trials_of_trains(found, options)
    names = unique_or(names or [], numbered("unit", len(trials[0])))
    trains = [np.asarray(train) for train in leaves(trials)]
    if any(train.dtype.kind in "iuf" and (train[1:] < train[:-1]).any() for train in trains):
        raise ValueError("The lists are not in rising order. If they are samples give `dt`; if spike times, sort them.")
    ticks = options.ticks_per_second
    parts = [Spikes.of([as_seconds(*pair, ticks) for pair in zip(trial, names, strict=True)]) for trial in trials]
    if ticks is None:
        _check_seconds(np.concatenate(trains))
    return cut_spikes(parts, names, Session(labels or {}), options, quality)


def read_files_of_spike_times(trains: list[np.ndarray], files: list[str], options: Options) -> Samples:
    """Reads one vector a file. The files are units, unless they are named as trials."""
    if all(file.lower().startswith("trial") for file in files):
        return read_spike_times([[train] for train in trains], options, labels={"file": files})
    return read_spike_times(trains, options, [file.rpartition(".")[0] for file in files])


def as_trials_of_trains(found: list[Any], options: Options) -> list[list[Any]]:
    """For each trial, each unit's spike times. The outer list is of trials, unless `axes` says otherwise."""
    roles = [role for role in axis_roles(options.axes or "trials,channels") if role != TIME]
    if roles == [CHANNEL] or (all(map(is_vector, found)) and CHANNEL in roles):
        return [leaves(found)]
    if CHANNEL not in roles:
        return [[train] for train in leaves(found)]
    outer, inner = ("Unit", "trials") if roles[0] == CHANNEL else ("Trial", "units")
    for index, item in enumerate(found):
        if len(item) != len(found[0]) or not all(map(is_vector, item)) or not len(item) or np.isscalar(item[0]):
            raise ValueError(
                f"{outer} {index} has spike times of {len(item)} {inner} but {outer.lower()} 0 has {len(found[0])}; "
                "give a silent unit an empty list, or `axes` as 'channels' if all are units, grouped by tetrode."
            )
    return [list(trial) for trial in zip(*found, strict=True)] if roles[0] == CHANNEL else found


def read_spike_rows(
    times: np.ndarray,
    units: np.ndarray,
    options: Options,
    ticks: float | None,
    rows: Sequence[Any] = (slice(None),),
    labels: dict[str, list[Any]] | None = None,
    others: Columns | None = None,
) -> Samples:
    """Reads (spikes,) times and units; `others` may hold their quality. `rows` holds each trial's spikes."""
    ids, positions = distinct(units)
    names = [name if isinstance(name, str) else f"unit_{name}" for name in map(plain, ids)]
    order = sorted(range(len(names)), key=lambda index: natural_key(names[index]))
    positions = np.argsort(order)[positions]
    seconds = as_seconds(times, "the data", ticks)
    if ticks is None:
        _check_seconds(times)
    elif not options.ticks_per_second:  # the column's name gave the unit
        options = replace(options, time_unit="s")
    examples = np.zeros(len(names), int)
    examples[positions[::-1]] = np.arange(len(positions))[::-1]
    grades = quality_labels(
        {
            name: words[examples]
            for name, words in (others or {}).items()
            # What varies within a unit, or not at all, rather describes the trials.
            if words.dtype.kind in "OUS"
            and (options.quality or len({*words[examples]}) > 1)
            and ((words == words[examples][positions]) | is_missing(words)).all()
        }
    )
    parts = [Spikes([in_order(seconds[part], positions[part])]) for part in rows]
    return cut_spikes(parts, [names[index] for index in order], Session(labels or {}), options, grades)


def _check_seconds(times: np.ndarray) -> None:
    if len(times) and (times % 1 == 0).all():
        raise ValueError(
            "The spike times are all whole numbers, so they may not be seconds; give `time_unit` ('s', 'ms' or 'us') "
            "or `sample_rate`."
        )


def leaves(data: Any) -> list[Any]:
    """The arrays and plain vectors in nested lists."""
    return (
        [leaf for item in data for leaf in leaves(item)] if isinstance(data, list) and not is_vector(data) else [data]
    )


def _is_nest(data: Any) -> bool:
    return is_vector(data) or (isinstance(data, list) and all(map(_is_nest, data)))


def _in_lists(data: Any, options: Options) -> Any:
    if not isinstance(data, list) or not data:
        return None
    if not _is_nest(data):  # Perhaps one padded matrix a trial.
        trials = [_in_array(item) if isinstance(item, np.ndarray) else None for item in data[:1]]
        trials += [_in_array(np.asarray(item)) for item in data[1:]] if isinstance(trials[0], list) else []
        return trials if all(isinstance(trial, list) for trial in trials) else None
    trains = [np.asarray(train) for train in leaves(data)]
    if len(data) == len(trains) == 2 and (order := times_and_units(*trains)):
        return trains[order[0]], trains[order[1]]
    if set(map(len, trains)) == {2} and isinstance(rows := _in_array(np.array(trains), time_axis=0), tuple):
        return rows
    all_rise = max(map(len, trains)) > 3 and all((train[1:] > train[:-1]).all() for train in trains)
    if options.axes and not all((train[1:] >= train[:-1]).all() for train in trains):
        return None
    return data if options.dt is None or all_rise else None


def _in_array(array: np.ndarray, time_axis: int | None = None) -> Any:
    if array.dtype.kind not in "iuf" or array.ndim not in (1, 2, 3) or not array.size:
        return None
    if array.ndim == 2 and 2 in array.shape:
        pair = array if len(array) == 2 and time_axis is None else array.T
        if len(pair) == 2 and (order := times_and_units(*pair)):
            return pair[order[0]], pair[order[1]]
    array = np.atleast_2d(array)
    for axis in np.argsort(array.shape)[::-1] if time_axis is None else [time_axis]:
        lines = np.moveaxis(array, axis, -1)
        if lines.shape[-1] >= 4 and (trains := padded_trains(lines[index] for index in np.ndindex(lines.shape[:-1]))):
            size = lines.shape[1]
            return trains if lines.ndim == 2 else [trains[at : at + size] for at in range(0, len(trains), size)]
    return None
