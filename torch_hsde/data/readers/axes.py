"""Which axis of an array, or of a list of arrays, is which."""

import re
from typing import Any

import numpy as np

from torch_hsde.data.names import listed
from torch_hsde.data.options import Options
from torch_hsde.data.orientation import time_axis, warn_if_transposed

TRIAL, TIME, CHANNEL = range(3)
_AXES = {
    "trial": TRIAL,
    "batch": TRIAL,
    "time": TIME,
    "bin": TIME,
    "channel": CHANNEL,
    "neuron": CHANNEL,
    "unit": CHANNEL,
}
TIME_FIRST, CHANNELS_FIRST = "time,channels", "channels,time"


def axis_roles(axes: str) -> list[int]:
    roles = [_AXES.get(word.removesuffix("s"), -1) for word in re.findall(r"[a-z]+", axes.lower())]
    if not roles or -1 in roles or len(set(roles)) < len(roles):
        raise ValueError(f"`axes` must order time, channels and trials, as in '{CHANNELS_FIRST}', not {axes!r}.")
    return roles


def orient(data: Any, options: Options, usual: str | None, name: str = "The array") -> list[np.ndarray]:
    """Cuts an array, or a list of trials, into (time, channels) trials.

    Args:
        data: An array of up to three axes, or a list with one array a trial.
        options: Their `axes` has the last word.
        usual: The order in a trial that this source is known to have. Without one, the shape must be telling.
        name: What to call the data in an error.
    """
    if isinstance(data, list) and not _is_plain_block(data):
        trials = [_numbers(trial, name) for trial in data]
        if options.axes:
            roles = axis_roles(options.axes)
            axes = options.axes if TIME in roles else f"{options.axes},time"  # Cells hold vectors along time.
            if roles[0] != TRIAL and len(axis_roles(axes)) > trials[0].ndim:
                return _transpose(_numbers(trials, name), axes, name)
            return [_transpose(trial, axes, name, is_trial=True)[0] for trial in trials]
        return _orient_trials(trials, usual, name)
    array = _numbers(data, name)
    if options.axes:
        return _transpose(array, options.axes, name)
    if array.ndim == 3:
        if usual is None:
            raise ValueError(
                f"{name} has shape {array.shape}, and the order of its axes is open; "
                "give `axes`, such as 'trials,time,channels', 'trials,channels,time' or 'channels,time,trials'."
            )
        return _orient_trials(list(array), usual, name)
    return _orient_trials([array], usual, name)


def usual_order(data: Any) -> str | None:
    """Python files put time first, which is trusted if it gives more bins than channels or the values agree."""
    trials = data if isinstance(data, list) or data.ndim == 3 else [data]
    if all(np.ndim(trial) < 2 or np.shape(trial)[-2] >= np.shape(trial)[-1] for trial in trials):
        return TIME_FIRST
    are_matrices = all(isinstance(t, np.ndarray) and t.ndim == 2 and t.dtype.kind in "biuf" for t in trials)
    return TIME_FIRST if are_matrices and time_axis(trials) == 0 else None


def _orient_trials(trials: list[np.ndarray], usual: str | None, name: str) -> list[np.ndarray]:
    for trial in trials:
        if trial.ndim not in (1, 2):
            raise ValueError(f"{name} has a trial of shape {trial.shape}; a trial is (time, channels).")
    if all(trial.ndim == 1 for trial in trials):
        return [trial[:, None] for trial in trials]
    if any(trial.ndim == 1 for trial in trials):
        raise ValueError(f"{name} mixes vectors and matrices; make every trial (time, channels).")
    rows, columns = ({trial.shape[axis] for trial in trials} for axis in (0, 1))
    # Only time may differ in length between trials, which tells the axes apart.
    varying = {order for order, sizes in ((TIME_FIRST, rows), (CHANNELS_FIRST, columns)) if len(sizes) > 1}
    if len(varying) > 1 or (usual and varying - {usual}):
        raise ValueError(
            f"The trials differ in their number of channels: {listed((t.shape for t in trials), 4)}; "
            "fill a missing channel with NaN, or give `axes` if the axis that varies is time."
        )
    if varying:
        usual = varying.pop()
    elif usual is None and min(rows) >= 10 * min(columns):
        usual = TIME_FIRST
    if usual is None:
        raise ValueError(
            f"{name} has trials of shape {trials[0].shape}, and either axis could be time; "
            f"give `axes` as '{TIME_FIRST}' or '{CHANNELS_FIRST}'."
        )
    if usual == CHANNELS_FIRST:
        return [trial.T for trial in trials]
    warn_if_transposed(trials)
    return trials


def _transpose(array: np.ndarray, axes: str, name: str, is_trial: bool = False) -> list[np.ndarray]:
    roles = axis_roles(axes)
    if is_trial and roles[0] == TRIAL:
        roles = roles[1:]
    if len(roles) != array.ndim or TIME not in roles or (is_trial and TRIAL in roles):
        raise ValueError(f"`axes` {axes!r} does not fit: {name} has shape {array.shape}; name each axis once.")
    absent = tuple(role for role in range(3) if role not in roles)
    return list(np.expand_dims(array.transpose(np.argsort(roles)), absent))


def _numbers(data: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(data)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths; a trial is (time, channels).") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} holds {array.dtype.name} values; real numbers are needed.")
    if array.size == 0:
        raise ValueError(f"{name} is empty, or has an empty trial (shape {array.shape}).")
    return array


def is_vector(item: Any) -> bool:
    return item.ndim == 1 if isinstance(item, np.ndarray) else isinstance(item, list) and all(map(np.isscalar, item))


def _is_plain_block(data: list[Any]) -> bool:
    """Whether plain lists spell one (time,) or (time, channels) array."""
    are_rows = all(isinstance(row, list) and is_vector(row) for row in data)
    return is_vector(data) or (are_rows and len({len(row) for row in data}) == 1)
