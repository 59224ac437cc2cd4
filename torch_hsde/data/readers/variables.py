"""Finds the recording among the named arrays of a MATLAB, NumPy or HDF5 file."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torch_hsde.data.cutting.signals import cut_samples
from torch_hsde.data.kinds import rises_like_spikes
from torch_hsde.data.names import has_role, listed, match, matches, natural_key, numbered, unique_or
from torch_hsde.data.options import Options
from torch_hsde.data.readers import axes
from torch_hsde.data.readers.arrays import samples_from
from torch_hsde.data.readers.spike_times import (
    SPIKE_TIME_OPTIONS,
    as_trials_of_trains,
    find_spike_times,
    leaves,
    read_spike_times,
)
from torch_hsde.data.readers.table import read_table
from torch_hsde.data.samples import Samples
from torch_hsde.data.tables.columns import clock_in_seconds, quality_labels

_CLOCK_OPTIONS = ("time_column", "time_unit", "sample_rate")
_MOST_BEHAVIORS = 32  # in one variable that nobody asked for; a wider one is rather a movie


@dataclass
class Layout:
    """What a kind of file says about its variables. By default, what Python's files do."""

    load: Callable[[Any], Any] = lambda value: value  # fetches a value that is still on disk
    default: str | None = None  # the variable that is marked as the recording

    def usual_order(self, name: str, data: Any) -> str | None:
        return axes.usual_order(data)

    def arrange(self, name: str, data: Any, options: Options) -> tuple[Any, Options, list[str]]:
        """The loaded data as arrays in lists, the options that say how those nest, and notes."""
        return data, options, []


def read_variables(variables: dict[str, Any], options: Options, layout: Layout) -> Samples:
    """Reads the variable that the options name, or the only one that could be a recording.

    Args:
        variables: By name, an array or a list with one entry a trial.
        options: Their `variable` may match several, which are then the trials, the channels or the units.
        layout: What the kind of file says.
    """
    load, step = layout.load, _stated_step(variables, layout, options)
    behavior = _matching(options.behavior or [], variables, "behavior")
    signals = {name: value for name, value in variables.items() if name not in behavior}
    if rows := _spike_rows(signals, options, load, has_step=bool(options.dt or step)):
        time, unit, *_ = rows
        samples = read_table(rows, replace(options, time_column=time, unit_column=unit), also_accept=("variable",))
        samples.notes.insert(0, f"from {listed(rows)}")
        return samples

    names = _choose(signals, options, layout)
    data = load(variables[names[0]]) if len(names) == 1 else [load(variables[name]) for name in names]
    data, options, notes = layout.arrange(names[0], data, options)
    notes.insert(0, f"from {listed(names, 3)}")
    others = {name: value for name, value in signals.items() if name not in names}
    found = None if step and not isinstance(data, list) else find_spike_times(data, options)
    if found is not None:
        options.accept("spike times", "variable", *SPIKE_TIME_OPTIONS)
        trials = [[]] if isinstance(found, tuple) else as_trials_of_trains(found, options)
        # Beside a struct array of units, the other fields describe those.
        of_trials = {name: v for name, v in others.items() if not has_role(getattr(v, "name", ""), "unit")}
        quality = quality_labels(_labels(others, len(trials[0]), load))
        units = names if len(names) > 1 else None
        samples = read_spike_times(found, options, units, _labels(of_trials, len(trials), load), quality)
        samples.notes[:0] = notes
        return samples

    samples = samples_from(axes.orient(data, options, layout.usual_order(names[0], data), names[0]))
    samples.step, samples.labels = step, _labels(others, len(samples.trials), load)
    samples.notes = notes + (["step from the file's dt, taken as seconds"] if step else [])
    if len(names) > 1:
        _name_channels(samples, names, options)
    for name in behavior:
        add_behavior(samples, name, _oriented(load(variables[name]), name, options))
    if options.behavior is None and not options.behavior_tables:
        _add_evident_behavior(samples, others, load, options)
    clock = _clock(others, samples, options)
    options.accept("arrays of samples", "variable", "axes", "behavior", *(_CLOCK_OPTIONS if clock else ()))
    if clock is None:
        return samples
    times, options = clock_in_seconds(np.ravel(load(others[clock])), clock, options)
    samples.notes.append(f"times from {clock}")
    return cut_samples(samples, options, [times] * len(samples.trials), clock)


def add_behavior(samples: Samples, name: str, data: Any) -> None:
    """Appends an array that has the trials' lengths, in either orientation, to the behaviour."""
    data = data if isinstance(data, list) else np.atleast_1d(data)
    pieces = list(data) if isinstance(data, list) or len(samples.trials) > 1 or data.ndim == 3 else [data]
    pieces = [np.atleast_2d(np.transpose(piece)).T for piece in pieces]
    lengths = [len(trial) for trial in samples.trials]
    if [len(piece) for piece in pieces] != lengths:
        pieces = [piece.T for piece in pieces]
    if (
        [len(piece) for piece in pieces] != lengths
        or len({piece.shape[1:] for piece in pieces}) > 1
        or any(piece.ndim != 2 or piece.dtype.kind not in "biuf" for piece in pieces)
    ):
        raise ValueError(f"`behavior`: {name} does not hold numbers for each trial and bin of the recording.")
    width = pieces[0].shape[1]
    samples.add_behavior(numbered(name, width) if width > 1 else [name], pieces)


def _oriented(values: np.ndarray, name: str, options: Options) -> np.ndarray | list[np.ndarray]:
    """A behaviour of three axes has them in the recording's order."""
    return axes.orient(values, options, None, name) if options.axes and getattr(values, "ndim", 0) == 3 else values


def _add_evident_behavior(
    samples: Samples, variables: dict[str, np.ndarray], load: Callable[[object], np.ndarray], options: Options
) -> None:
    """Appends the `variables` that are named like behaviour, and that hold finite values or NaN for each bin."""
    num_bins = sum(map(len, samples.trials))
    for name in filter(_is_behavior, sorted(variables, key=natural_key)):
        if not num_bins <= _size(variables[name]) <= _MOST_BEHAVIORS * num_bins:
            continue
        with suppress(ValueError, TypeError):  # it is on other bins, or holds no numbers
            values = _oriented(load(variables[name]), name, options)
            if not any(np.isinf(trial).any() for trial in (values if isinstance(values, list) else [values])):
                add_behavior(samples, name, values)


def _is_behavior(name: str) -> bool:
    return has_role(_last_part(name), "behavior") or has_role(_last_part(name), "angle")


def _size(value: object) -> int:
    """The number of entries of an array, or of the arrays in nested lists."""
    return sum(map(_size, value)) if isinstance(value, list) else getattr(value, "size", 0) or 0


def _last_part(name: str) -> str:
    return name.replace("/", ".").rpartition(".")[2]


def _vectors(variables: dict[str, Any], given: str | None, role: str) -> list[str]:
    """The vectors that an option names, or else those whose names have a role."""
    names = [name for name, value in variables.items() if not isinstance(value, list) and _rank(value) == 1]
    if given:
        return [name for name in names if matches(given, name) or matches(given, _last_part(name))]
    return [name for name in names if has_role(_last_part(name), role)]


def _spike_rows(variables: dict[str, Any], options: Options, load: Any, has_step: bool) -> dict[str, np.ndarray]:
    """The times, the units and any trials, where those are vectors with one value a spike."""
    has_matrix = max(map(_rank, variables.values()), default=0) > 1
    if has_step and has_matrix and not (options.unit_column or options.variable):
        return {}
    pairs = [
        (time, unit)
        for time in _vectors(variables, options.time_column, "spikes")
        for unit in _vectors(variables, options.unit_column, "cluster")
        if variables[time].size == variables[unit].size and time != unit
        if not options.variable
        or matches(options.variable, time)
        or time.startswith((f"{options.variable}.", f"{options.variable}/"))
    ]
    # Templates stand in for clusters only before curation.
    pairs = [pair for pair in pairs if "template" not in pair[1].lower()] or pairs
    if len(pairs) > 1:
        raise ValueError(f"The spikes could be any of: {listed(pairs)}; pick with `time_column` and `unit_column`.")
    if not pairs:
        if options.unit_column:
            raise ValueError(
                f"`unit_column` and `time_column` must name vectors of one length, of: {listed(variables)}."
            )
        return {}
    size = variables[pairs[0][0]].size
    trials = [name for name in _vectors(variables, options.trial_column, "trial") if variables[name].size == size]
    rows = {name: np.ravel(load(variables[name])) for name in (*pairs[0], *trials[:1])}
    units = rows[pairs[0][1]]
    are_ids = (units.dtype.kind != "f" or not (units % 1).any()) and len(np.unique(units)) < size
    # Beside a matrix, they may as well be its clock and a state for each of its samples.
    if not options.unit_column and not (are_ids and (not has_matrix or rises_like_spikes(np.sort(rows[pairs[0][0]])))):
        return {}
    return {("trial" if name in trials and not options.trial_column else name): values for name, values in rows.items()}


def _clock(variables: dict[str, Any], samples: Samples, options: Options) -> str | None:
    """The vector that holds the time of each sample. A step that is known makes it needless, but for cutting."""
    if not options.time_column and (options.dt or samples.step) and not options.need_a_clock:
        return None
    lengths = {len(trial) for trial in samples.trials}
    names = [name for name in _vectors(variables, options.time_column, "time") if {variables[name].size} == lengths]
    if len(names) > 1 or (options.time_column and not names):
        raise ValueError(
            f"`time_column` must name one vector with a time for each sample, of: {listed(names or variables)}."
        )
    return names[0] if names else None


def _name_channels(samples: Samples, names: list[str], options: Options) -> None:
    if options.axes and axes.axis_roles(options.axes)[0] == axes.CHANNEL:
        samples.channel_names = unique_or(names, samples.channel_names)
    elif not options.axes and len(samples.channel_names) == 1 and has_role(_last_part(names[0]), "neural"):
        warnings.warn(
            f"{listed(names, 3)} were taken as trials; if they are channels, give `axes` as 'channels,time'.",
            stacklevel=2,
        )


def _labels(variables: dict[str, Any], num_trials: int, load: Any) -> dict[str, list[Any]]:
    return {
        name.rpartition(".")[2]: [_plain(item) for item in load(value)]
        for name, value in variables.items()
        if _is_one_a_trial(value, num_trials)
    }


def _matching(patterns: list[str], variables: dict[str, Any], option: str) -> list[str]:
    names = sorted(variables, key=natural_key)
    return [names[index] for index in match(patterns, names, option)]


def _choose(variables: dict[str, Any], options: Options, layout: Layout) -> list[str]:
    if options.variable:
        inside = {name: value for name, value in variables.items() if name.startswith(f"{options.variable}.")}
        if not inside:
            return _matching([options.variable], variables, "variable")
        variables = inside
    if layout.default in variables:
        return [layout.default]
    ranks = {name: _rank(value) for name, value in variables.items()}
    best = min(2, max(ranks.values(), default=0))
    candidates = [name for name, rank in ranks.items() if rank >= best]
    if best == 0:
        raise ValueError(f"The file is empty of numeric arrays; its variables are: {listed(variables)}.")
    if len(candidates) > 1 and options.dt is None:
        timed = [name for name in candidates if has_role(_last_part(name), "spikes")]
        if len(timed) == 1 and any(
            rises_like_spikes(np.ravel(leaf)) for leaf in leaves(layout.load(variables[timed[0]]))
        ):
            return timed
    # The largest is the recording if the others are named like behaviour, or if it alone is named like activity.
    largest = max(candidates, key=lambda name: _size(variables[name]))
    allowed = [name for name in candidates if not _is_behavior(name)]
    if [largest] in (candidates, allowed, [name for name in allowed if has_role(_last_part(name), "activity")]):
        return [largest]
    shown = (f"{name} {_shape(variables[name])}" for name in sorted(candidates, key=natural_key))
    raise ValueError(
        f"Several variables could be the recording: {listed(shown)}; "
        "pick one with `variable`, or give it a pattern to read several as trials or as units. For one time and "
        "one unit a spike, give `time_column` and `unit_column`."
    )


def _rank(value: Any) -> int:
    """The number of axes longer than 1, or 0 for what is not numeric."""
    if isinstance(value, list):
        deepest = max(map(_rank, value), default=0)
        return deepest + 1 if deepest else 0
    is_numeric = hasattr(value, "dtype") and value.dtype.kind in "biufc"
    return sum(size > 1 for size in value.shape or ()) if is_numeric else 0


def _shape(value: Any) -> str:
    return f"(list of {len(value)})" if isinstance(value, list) else str(value.shape)


def _is_one_a_trial(value: Any, num_trials: int) -> bool:
    if num_trials == 1:
        return False
    if isinstance(value, list):
        return len(value) == num_trials and all(not isinstance(i, list) and np.size(i) == 1 for i in value)
    return getattr(value, "shape", None) == (num_trials,)


def _plain(item: Any) -> Any:
    item = np.asarray(item).item()
    return item.decode(errors="replace") if isinstance(item, bytes) else item


def _stated_step(variables: dict[str, Any], layout: Layout, options: Options) -> float | None:
    if options.dt is None and "dt" in variables and np.size(variables["dt"]) == 1:
        step = np.ravel(layout.load(variables["dt"]))[0]
        if isinstance(step, np.integer | np.floating) and 0 < step < np.inf:
            return float(str(step))  # By way of its digits, so that a float32 0.02 stays 0.02.
    return None
