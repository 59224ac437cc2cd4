"""Spike times in plain lists and arrays: one vector a unit, a padded matrix, or one time and one unit a spike."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from torch_hsde._utils.parallel import slices
from torch_hsde.data.clock import Times
from torch_hsde.data.columns import Columns, codes_of, in_rows, is_missing, unit_names
from torch_hsde.data.kinds import are_numbers, never_falls, padded_trains, rises_like_spikes
from torch_hsde.data.names import has_role, natural_key, numbered, unique_or
from torch_hsde.data.options import Options
from torch_hsde.data.orientation import CHANNEL, TIME, TRIAL, Nested, axis_roles, is_vector
from torch_hsde.data.samples import Labels, Samples, Spikes, as_seconds

SpikeTimes = list | tuple  # trains in nested lists, or the pair of (spikes,) times and units


def find_spike_times(data: Nested, options: Options, time_axis: int | None = None) -> SpikeTimes | None:
    """The spike times, or None if the data are samples.

    Lists of vectors are spike times unless `dt` calls them samples. Arrays are if their values say so.
    """
    if options.dt and options.axes and TIME in axis_roles(options.axes):
        return None
    if is_vector(data):
        data = [data] if options.file and not options.dt else np.asarray(data)  # one file may have too few to tell
    spike_times = _in_lists(data, options) if isinstance(data, list) else _in_array(data, time_axis)
    if not (spike_times and options.dt):
        return spike_times
    lengths = list(map(len, leaves(spike_times[0] if isinstance(spike_times, tuple) else spike_times)))
    if isinstance(data, list) or (max(lengths) >= 8 and sum(lengths) < data.size):
        raise ValueError(
            "The values rise, as spike times do. For spike times give `bin_size` and no `dt`; "
            "for samples give `axes`, such as 'time,channels'."
        )
    return None  # Only suspicious, which earns a warning later.


def _in_lists(data: list, options: Options) -> SpikeTimes | None:
    trains = list(map(np.asarray, leaves(data)))
    if not all(map(is_vector, trains)):  # perhaps one padded matrix a trial
        trials = [_in_array(matrix) if isinstance(matrix, np.ndarray) else None for matrix in data]
        return trials if all(isinstance(trial, list) for trial in trials) else None
    if len(data) == len(trains) == 2 and (pair := _as_pair(trains)):
        return pair
    if set(map(len, trains)) == {2} and (pair := _as_pair(np.transpose(trains))):
        return pair
    if options.axes and not all(map(never_falls, trains)):
        return None
    all_rise = max(map(len, trains)) > 3 and all((train[1:] > train[:-1]).all() for train in trains)
    return data if all_rise or not options.dt else None


def _in_array(array: NDArray, time_axis: int | None = None) -> SpikeTimes | None:
    if not are_numbers(array) or array.ndim not in (1, 2, 3) or not array.size:
        return None
    if array.ndim == 2 and (pair := _as_pair(array if len(array) == 2 and time_axis is None else array.T)):
        return pair
    array = np.atleast_2d(array)
    for axis in np.argsort(array.shape)[::-1] if time_axis is None else [time_axis]:
        lines = np.moveaxis(array, axis, -1)
        trains = padded_trains(lines.reshape(-1, lines.shape[-1])) if lines.shape[-1] >= 4 else None
        if trains and lines.ndim == 3:  # a padded matrix for each trial
            return [trains[trial] for trial in slices(len(trains), lines.shape[1])]
        if trains:
            return trains
    return None


def _as_pair(vectors: Nested) -> tuple | None:
    """(times, units), if there are two `vectors` that hold those in either order, with one value a spike."""
    if len(vectors) != 2 or len(vectors[0]) != len(vectors[1]) or not all(map(are_numbers, vectors)):
        return None
    for times, units in vectors, vectors[::-1]:
        ids = np.unique(units)
        if 2 * len(ids) <= len(units) and np.isfinite(ids).all() and not any(ids % 1):
            by_unit = units.argsort(kind="stable")
            falls = times[by_unit][1:] < times[by_unit][:-1]
            if np.diff(units[by_unit])[falls].all() and rises_like_spikes(np.sort(times)):
                return times, units
    return None


def read_spike_times(spike_times: SpikeTimes, options: Options, names: Sequence[str] = ()) -> Samples:
    """Reads what `find_spike_times` gave. `names` serve if there is one for each unit."""
    ticks = options.ticks_per_second
    if isinstance(spike_times, tuple):
        return read_spike_rows(spike_times[0], {"unit": spike_times[1]}, options, ticks, [slice(None)], {}, {})
    trials = _trains_by_trial(spike_times, options)
    names = unique_or(names, numbered("unit", len(trials[0])))
    segments = [Spikes.of(dict(zip(names, trial, strict=True)), ticks) for trial in trials]
    trains = list(map(np.asarray, leaves(trials)))
    if not all(map(never_falls, trains)):
        raise ValueError("The lists are not in rising order. If they are samples give `dt`; if spike times, sort them.")
    if not ticks:
        _require_seconds(np.concatenate(trains))
    return Samples([], names, spikes=segments)


def _trains_by_trial(nest: list, options: Options) -> list[list]:
    """For each trial, each unit's spike times. The outer list is of trials, unless `axes` says otherwise."""
    roles = [role for role in axis_roles(options.axes or "trials,channels") if role != TIME]
    if CHANNEL not in roles or (options.file and roles == [CHANNEL, TRIAL] and all(map(is_vector, nest))):
        return [[train] for train in leaves(nest)]
    if roles == [CHANNEL] or all(map(is_vector, nest)):
        return [leaves(nest)]
    are_units = roles[0] == CHANNEL
    outer, inner = ("Unit", "trials") if are_units else ("Trial", "units")
    for index, trains in enumerate(nest):
        if len(trains) != len(nest[0]) or is_vector(trains) or not all(map(is_vector, trains)):
            raise ValueError(
                f"{outer} {index} has spike times of {len(trains)} {inner} but {outer.lower()} 0 has {len(nest[0])}; "
                "give a silent unit an empty list, or `axes` as 'channels' if all are units, grouped by tetrode."
            )
    return list(map(list, zip(*nest, strict=True))) if are_units else nest


def read_spike_rows(
    times: Times, ids: Columns, options: Options, ticks: float | None, rows: list, labels: Labels, others: Columns
) -> Samples:
    """Reads (spikes,) times, and the `ids` that name their units. `others` may describe those.

    `rows` holds each trial's spikes.
    """
    units = codes_of(*ids.values())
    firsts = np.zeros(units.max() + 1, int)
    firsts[units[::-1]] = np.arange(len(units))[::-1]
    stated = unit_names(in_rows(ids, firsts))
    order = sorted(range(len(stated)), key=lambda unit: natural_key(stated[unit]))
    firsts, units = firsts[order], np.argsort(order)[units]
    seconds = as_seconds(times, "the data", ticks)
    if not ticks:
        _require_seconds(times)
    elif not options.ticks_per_second:  # the column's name gave the unit
        options.time_unit = "s"

    spikes = [Spikes.of_rows(seconds[trial], units[trial]) for trial in rows]
    samples = Samples([], sorted(stated, key=natural_key), spikes=spikes, labels=labels)
    for name, column in (ids | others).items():
        values = column[firsts]
        # What varies within a unit, or not at all, rather describes the trials.
        is_telling = options.quality or has_role(name, "area") or len(set(values)) > 1
        if is_telling and ((column == values[units]) | is_missing(column)).all():
            samples.channel_table[name] = values
    return samples


def _require_seconds(times: Times) -> None:
    if len(times) and not (times % 1).any():
        raise ValueError(
            "The spike times are all whole numbers, so they may not be seconds; give `time_unit` ('s', 'ms' or 'us') "
            "or `sample_rate`."
        )


def leaves(data: object) -> list:
    """The arrays and plain vectors in nested lists."""
    if isinstance(data, list) and not is_vector(data):
        return [leaf for branch in data for leaf in leaves(branch)]
    return [data]
