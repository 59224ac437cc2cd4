"""Arrays, alone or as the named variables of a file or a dict.

Among variables, finds the recording with its clock, its behaviour and its labels."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import product
from math import inf, nan
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_hsde._utils.warning import warn
from torch_hsde.data.columns import clock_in_seconds, count_values, select
from torch_hsde.data.kinds import are_real, rises_like_spikes
from torch_hsde.data.names import as_text, has_role, listed, matches, natural_key, with_role, without
from torch_hsde.data.options import TIME_UNITS, Options, by_digits
from torch_hsde.data.orientation import CHANNEL, TIME_FIRST, Nested, axis_roles, is_vector, orient, usual_order
from torch_hsde.data.readers.spike_times import find_spike_times, leaves, read_spike_times
from torch_hsde.data.readers.table import read_table
from torch_hsde.data.samples import Labels, Samples, column_names, of_arrays, to_numpy

Variables = dict[str, Any]  # arrays, nested lists of them, text, or what stands for an array on disk
Loader = Callable[[Any], Any]  # fetches one of those

_MOST_BEHAVIORS = 32  # in one variable that nobody asked for; a wider one is rather a movie


def read_arrays(data: object, options: Options, file: str = "") -> Samples:
    """Reads samples or spike times. In memory time comes first, whereas for a `file` that must be plausible."""
    arrays = to_numpy(data, options)
    if samples := _read_if_spike_times(arrays, options):
        return samples
    options.accept("arrays of samples", "axes")
    return of_arrays(orient(arrays, options, usual_order(arrays) if file else TIME_FIRST, file or "The array"))


def read_dict(source: dict, options: Options) -> Samples:
    """Columns with a time among them, each unit's spike times, or the arrays of a file."""
    variables: Variables = {}
    for key, value in source.items():
        value = np.array(value) if np.isscalar(value) else to_numpy(value, options)
        variables[str(key)] = np.asarray(value) if is_vector(value) else value
    values = list(variables.values())
    if all(map(is_vector, values)):
        has_clock = options.dt or options.time_column or with_role(variables, "time")
        if has_clock and len(set(map(len, values))) == 1:
            return read_table(variables, options)
        units = [f"unit_{name}" if name.isdecimal() else name for name in variables]
        if samples := _read_if_spike_times(values, options, units):
            return samples
    return read_variables(variables, options)


def read_variables(
    variables: Variables,
    options: Options,
    load: Loader = lambda value: value,
    arrange: Callable[..., tuple[Nested, str | None]] | None = None,
) -> Samples:
    """Reads the variable that the options name, or the only one that could be a recording.

    Args:
        variables: The file's contents.
        options: Their `variable` may match several, which are then the trials, the channels or the units.
        load: Fetches a variable from disk.
        arrange: From a variable's name, its data and the options to its layout, and the `usual` order of `orient`.
            It may set `axes`. By default the layout is Python's.
    """
    step = 0.0 if options.dt else _stated_step(variables.get("dt", ()), load)
    behavior = options.matching("behavior", sorted(variables, key=natural_key))
    signals: Variables = select(variables, without(variables, behavior))
    if samples := _read_spike_rows(signals, options, load, options.dt or step):
        return samples

    names = _choose(signals, options, load)
    arrays = [load(signals.pop(name)) for name in names]
    data, units = (arrays, names) if len(names) > 1 else (arrays[0], [])
    data, usual = arrange(names[0], data, options) if arrange else (data, None)
    options.variable = None
    options.notes.append(f"from {listed(names, 3)}")
    if (isinstance(data, list) or not step) and (samples := _read_if_spike_times(data, options, units)):
        # Beside a struct array of units, the other fields describe those.
        of_trials = {name: value for name, value in signals.items() if not has_role(getattr(value, "name", ""), "unit")}
        samples.labels = plain_vectors(of_trials, len(samples.spikes), load)
        samples.channel_table = plain_vectors(signals, len(samples.channel_names), load)
        return samples

    are_channels = options.axes and axis_roles(options.axes)[0] == CHANNEL
    trials = orient(data, options, usual if arrange else usual_order(data), names[0])
    samples = of_arrays(trials, units if are_channels else ())
    if units and not options.axes and trials[0].shape[1] == 1 and _is_named(names[0], "neural"):
        warn(f"{listed(names, 3)} were taken as trials; if they are channels, give `axes` as 'channels,time'.")
    samples.step, samples.labels = step, plain_vectors(signals, len(trials), load)
    samples.channel_table = plain_vectors(signals, len(samples.channel_names), load)
    # With as many trials as channels, only its name shows that a variable is of the channels.
    for name in without(samples.labels, with_role(samples.labels, "area"), options.areas or ()):
        samples.channel_table.pop(name, None)
    if step:
        samples.note("step from the file's dt, taken as seconds")
    for name in behavior:
        add_behavior(samples, name, load(variables[name]), options)
    if options.behavior is None and not options.behavior_tables:
        _add_evident_behavior(samples, signals, load, options)
    clock = _clock(signals, samples, options)
    options.accept("arrays of samples", "axes", "behavior", *(("time_column", *TIME_UNITS) if clock else ()))
    if clock:
        times = clock_in_seconds(np.ravel(load(signals[clock])), clock, options)
        samples.times, samples.clock = [times] * len(trials), clock
        samples.note(f"times from {clock}")
    return samples


def _read_if_spike_times(data: Nested, options: Options, units: Sequence[str] = ()) -> Samples | None:
    if not (spike_times := find_spike_times(data, options)):
        return None
    options.accept("spike times", "axes", *TIME_UNITS)
    return read_spike_times(spike_times, options, units)


def _stated_step(variable: NDArray, load: Loader) -> float:
    step = np.ravel(load(variable))[0] if np.size(variable) == 1 else None
    return by_digits(step) if isinstance(step, np.integer | np.floating) and 0 < step < inf else 0.0


def _read_spike_rows(variables: Variables, options: Options, load: Loader, step: float) -> Samples | None:
    """Reads times, units and any trials, where those are vectors with one value a spike."""
    has_matrix, group = any(_rank(value) > 1 for value in variables.values()), options.variable
    if step and has_matrix and not (options.unit_column or group):
        return None
    times = _vectors(variables, options.time_column, "spikes")
    ids = _vectors(variables, (options.unit_column or [""])[-1], "cluster") or _vectors(variables, None, "probe")
    ids = [name for name in ids if "template" not in name.lower()] or ids  # which are clusters only before curation
    pairs = [
        (time, unit)
        for time, unit in product(times, ids)
        if not group or matches(group, time) or time.startswith((f"{group}.", f"{group}/"))
        if variables[time].size == variables[unit].size and time != unit
    ]
    if len(pairs) > 1 or (options.unit_column and not pairs):
        raise ValueError(
            f"`time_column` and `unit_column` must name vectors of one length, of: {listed(pairs or variables)}."
        )
    if not pairs:
        return None
    ((time, unit),) = pairs
    names = [time, unit, *_vectors(variables, options.trial_column, "trial")]
    names += [name for given in (None, *(options.unit_column or ())) for name in _vectors(variables, given, "probe")]
    names = [name for name in names if variables[name].size == variables[time].size]
    columns = {_last(name): np.ravel(load(variables[name])) for name in names}
    if not options.unit_column:
        units = columns["unit"] = columns.pop(_last(unit))
        # Beside a matrix, they may as well be its clock and a state for each of its samples.
        is_clock = has_matrix and not rises_like_spikes(np.sort(columns[_last(time)]))
        if is_clock or count_values(units) == len(units) or any(units % 1):
            return None
    options.time_column, options.trial_column = _last(time), options.trial_column and _last(options.trial_column)
    options.unit_column, options.variable = options.unit_column and list(map(_last, options.unit_column)), None
    options.notes.append(f"from {time}, {unit}")
    return read_table(columns, options)


def _choose(variables: Variables, options: Options, load: Loader) -> list[str]:
    """The names of the recording: those that `variable` matches, or the likeliest in the file or in that struct."""
    names = list(variables)
    if options.variable:
        fields = [name for name in names if name.startswith(f"{options.variable}.")]
        if not fields:
            return options.matching("variable", sorted(names, key=natural_key))
        names = fields
    ranks = {name: min(_rank(variables[name]), 2) for name in names}
    highest = max(ranks.values(), default=0)
    if not highest:
        raise ValueError(f"The file or dict is empty of numeric arrays; it holds only: {listed(names)}.")
    candidates = [name for name in names if ranks[name] == highest]
    timed = [name for name in candidates if _is_named(name, "spikes")]
    if len(candidates) > len(timed) == 1 and not options.dt:
        trains = map(np.ravel, leaves(load(variables[timed[0]])))
        if any(map(rises_like_spikes, trains)):
            return timed
    # The largest is the recording if the others are named like behaviour, or if it alone is named like activity.
    largest = [max(candidates, key=lambda name: _size(variables[name]))]
    allowed = [name for name in candidates if not _is_named(name, "behavior", "angle")]
    if largest in (candidates, allowed, [name for name in allowed if _is_named(name, "activity")]):
        return largest
    shown = (f"{name} {_shape(variables[name])}" for name in sorted(candidates, key=natural_key))
    raise ValueError(
        f"Several variables could be the recording: {listed(shown)}; "
        "pick one with `variable`, or give it a pattern to read several as trials or as units. For one time and "
        "one unit a spike, give `time_column` and `unit_column`."
    )


def _clock(variables: Variables, samples: Samples, options: Options) -> str | None:
    """The vector that holds the time of each sample. A step that is known makes it needless, but for cutting."""
    if (options.dt or samples.step) and not (options.time_column or options.need_a_clock):
        return None
    lengths = set(map(len, samples.trials))
    names = [name for name in _vectors(variables, options.time_column, "time") if {variables[name].size} == lengths]
    if len(names) > 1 or (options.time_column and not names):
        raise ValueError(
            f"`time_column` must name one vector with a time for each sample, of: {listed(names or variables)}."
        )
    return names[0] if names else None


def add_behavior(samples: Samples, name: str, data: Nested, options: Options) -> None:
    """Appends a variable that has the trials' lengths, in either orientation, to the behaviour."""
    if not isinstance(data, list):
        if np.ndim(data) == 3:  # its axes are in the recording's order
            data = orient(data, options, None, name) if options.axes else data
        else:
            data = np.atleast_1d(data) if len(samples.trials) > 1 else [data]
    transposed = [np.atleast_2d(np.transpose(trial)) for trial in data]
    for trials in ([trial.T for trial in transposed], transposed):
        width = max((trial.shape[1] for trial in trials), default=0)
        shapes = [trial.shape for trial in trials if are_real(trial)]
        if len(shapes) == len(trials) and shapes == [(len(trial), width) for trial in samples.trials]:
            return samples.add_behavior(column_names(name, width), trials)
    raise ValueError(f"`behavior`: {name} does not hold numbers for each trial and bin of the recording.")


def _add_evident_behavior(samples: Samples, variables: Variables, load: Loader, options: Options) -> None:
    """Appends the `variables` that are named like behaviour, and that hold finite values or NaN for each bin."""
    num_bins = sum(map(len, samples.trials))
    for name in sorted(variables, key=natural_key):
        if _is_named(name, "behavior", "angle") and 1 <= _size(variables[name]) / num_bins <= _MOST_BEHAVIORS:
            with suppress(ValueError, TypeError):  # it is on other bins, or holds no numbers
                data = load(variables[name])
                if not any(np.isinf(leaf).any() for leaf in leaves(data)):
                    add_behavior(samples, name, data, options)


def plain_vectors(variables: Variables, count: int, load: Loader = lambda value: value, fewest: int = 2) -> Labels:
    """The variables that hold `count` plain values. An empty cell of MATLAB's is missing."""
    labels = {}
    for name, variable in variables.items():
        shape = getattr(variable, "shape", None)
        if isinstance(variable, list) and all(not isinstance(cell, list) and np.size(cell) <= 1 for cell in variable):
            shape = (len(variable),)
        if count >= fewest and shape == (count,):
            values = (np.asarray(value).item() if np.size(value) else nan for value in load(variable))
            labels[name.rpartition(".")[2]] = list(map(as_text, values))
    return labels


def _vectors(variables: Variables, given: str | None, role: str) -> list[str]:
    """The vectors that an option names, in full or by their last part, or else those whose names have a role."""
    return [
        name
        for name, value in variables.items()
        if not isinstance(value, list) and _rank(value) == 1
        if (matches(given, name) or matches(f"*[./]{given}", name) if given else _is_named(name, role))
    ]


def _is_named(name: str, *roles: str) -> bool:
    """Whether the last part of a name, after any structs and groups, has one of the `roles`."""
    return has_role(_last(name), *roles)


def _last(name: str) -> str:
    return re.split("[./]", name)[-1]


def _rank(value: Nested) -> int:
    """The number of axes longer than 1, or 0 for what is not numeric."""
    if isinstance(value, list):
        deepest = max(map(_rank, value), default=0)
        return deepest and deepest + 1
    is_numeric = hasattr(value, "dtype") and value.dtype.kind in "biufc"
    return sum(size > 1 for size in value.shape or ()) if is_numeric else 0


def _shape(value: Nested) -> object:
    return f"(list of {len(value)})" if isinstance(value, list) else value.shape


def _size(value: object) -> int:
    """The number of entries of an array, or of the arrays in nested lists."""
    return sum(map(_size, value)) if isinstance(value, list) else getattr(value, "size", 0) or 0
