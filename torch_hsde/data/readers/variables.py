"""Finds the recording among the named arrays of a MATLAB, NumPy or HDF5 file."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torch_hsde.data.names import listed, match, natural_key, numbered
from torch_hsde.data.options import Options
from torch_hsde.data.readers import arrays
from torch_hsde.data.samples import Samples


def read_variables(
    variables: dict[str, Any],
    options: Options,
    usual_order: Callable[[str, Any], str | None],
    default: str | None = None,
    load: Callable[[Any], Any] = lambda value: value,
) -> Samples:
    """Reads the variable that the options name, or the only one that could be a recording.

    Args:
        variables: By name, an array or a list with one entry a trial.
        options: Their `variable` may match several, which are then the trials, or the units' spike times.
        usual_order: The order of axes to expect of a variable, given its name and its value.
        default: The variable that the file's layout marks as the recording.
        load: Fetches a value that is still on disk.
    """
    behavior = _matching(options.behavior or [], variables, "behavior")
    names = _choose({name: value for name, value in variables.items() if name not in behavior}, options, default)
    data = load(variables[names[0]]) if len(names) == 1 else [load(variables[name]) for name in names]
    if arrays.holds_spike_times(data, options):
        options.accept("spike times", "variable", *arrays.SPIKE_TIME_OPTIONS)
        samples = arrays.read_spike_times(data, options, names if len(names) > 1 else None)
    else:
        options.accept("arrays of samples", "variable", "axes", "behavior")
        samples = arrays.samples_from(arrays.orient(data, options, usual_order(names[0], data), names[0]))
        if options.dt is None and "dt" in variables and np.size(variables["dt"]) == 1:
            _take_step(samples, np.ravel(load(variables["dt"]))[0])
    samples.notes.insert(0, f"from {listed(names, 3)}")
    for name in behavior:
        values = load(variables[name])
        if options.axes and getattr(values, "ndim", 0) == 3:
            values = arrays.orient(values, options, None, name)
        add_behavior(samples, name, values)
    for name, value in variables.items():
        if name not in names and name not in behavior and _is_one_a_trial(value, len(samples.trials)):
            values = load(value)
            samples.labels[name.rpartition(".")[2]] = [_plain(item) for item in values]
    return samples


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
    samples.behavior_names += numbered(name, width) if width > 1 else [name]
    if samples.behavior is not None:
        pieces = [np.hstack(pair) for pair in zip(samples.behavior, pieces, strict=True)]
    samples.behavior = pieces


def _matching(patterns: list[str], variables: dict[str, Any], option: str) -> list[str]:
    names = sorted(variables, key=natural_key)
    return [names[index] for index in match(patterns, names, option)]


def _choose(variables: dict[str, Any], options: Options, default: str | None) -> list[str]:
    if options.variable:
        inside = {name: value for name, value in variables.items() if name.startswith(f"{options.variable}.")}
        if not inside:
            return _matching([options.variable], variables, "variable")
        variables = inside
    if default in variables:
        return [default]
    ranks = {name: _rank(value) for name, value in variables.items()}
    best = min(2, max(ranks.values(), default=0))
    candidates = [name for name, rank in ranks.items() if rank >= best]
    if best == 0:
        raise ValueError(f"The file is empty of numeric arrays; its variables are: {listed(variables)}.")
    if len(candidates) > 1:
        shown = (f"{name} {_shape(variables[name])}" for name in sorted(candidates, key=natural_key))
        raise ValueError(
            f"Several variables could be the recording: {listed(shown)}; "
            "pick one with `variable`, or give it a pattern to read several as trials."
        )
    return candidates


def _rank(value: Any) -> int:
    """The number of axes longer than 1, or 0 for what is not numeric."""
    if isinstance(value, list):
        deepest = max(map(_rank, value), default=0)
        return deepest + 1 if deepest else 0
    is_numeric = hasattr(value, "dtype") and (value.dtype.kind in "biufc" or (value.dtype == object and value.ndim > 1))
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


def _take_step(samples: Samples, step: Any) -> None:
    if isinstance(step, np.integer | np.floating) and 0 < step < np.inf:
        samples.step = float(str(step))  # By way of its digits, so that a float32 0.02 stays 0.02.
        samples.notes.append("step from the file's dt, taken as seconds")
