"""Arrays and lists of arrays, in memory or from a file: which axis is which, and spike times."""

import re
from typing import Any

import numpy as np
import torch

from torch_hsde.data.binning import as_seconds, bin_unbounded
from torch_hsde.data.names import listed, numbered
from torch_hsde.data.options import Options
from torch_hsde.data.orientation import time_axis, warn_if_transposed
from torch_hsde.data.samples import Samples

SPIKE_TIME_OPTIONS = ("window", "time_unit", "sample_rate")

_AXES = {"trial": 0, "batch": 0, "time": 1, "bin": 1, "channel": 2, "neuron": 2, "unit": 2}
TIME_FIRST, CHANNELS_FIRST = "time,channels", "channels,time"


def read_arrays(data: Any, options: Options) -> Samples:
    """Reads in-memory data, whose axes are (trials, time, channels) unless `options.axes` says otherwise."""
    data = to_numpy(data)
    if holds_spike_times(data, options):
        options.accept("lists of spike times", *SPIKE_TIME_OPTIONS)
        return read_spike_times(data, options)
    options.accept("arrays of samples", "axes")
    return samples_from(orient(data, options, usual=TIME_FIRST))


def samples_from(trials: list[np.ndarray]) -> Samples:
    return Samples(trials, numbered("channel", trials[0].shape[1]))


def to_numpy(data: Any) -> Any:
    """An array, or nested lists of arrays. Plain lists of numbers stay lists until their meaning is known."""
    if isinstance(data, torch.Tensor):
        data = data.detach().cpu().to_dense()
        return (data.float() if data.dtype == torch.bfloat16 else data).numpy()
    if isinstance(data, list | tuple) or (isinstance(data, np.ndarray) and data.dtype == object and data.ndim):
        items = [item if np.isscalar(item) or item is None else to_numpy(item) for item in data]
        return [np.nan if item is None else item for item in items]
    if np.ma.isMaskedArray(data):
        return np.ma.filled(data.astype(np.float64), np.nan)
    if hasattr(data, "toarray"):
        return data.toarray()
    if not hasattr(data, "__array__"):
        raise ValueError(f"Cannot read the type {type(data).__name__}; pass a path, an array, a list or a DataFrame.")
    return np.asarray(data)


def holds_spike_times(data: Any, options: Options) -> bool:
    """A list of vectors, or of such lists, is spike times unless `dt` or `axes` calls it samples."""
    if not isinstance(data, list) or not data or options.axes:
        return False
    trials = [data] if all(map(_is_vector, data)) else data
    if not all(isinstance(trial, list) and all(map(_is_vector, trial)) for trial in trials):
        return False
    if options.dt is None:
        return True
    trains = [np.asarray(train) for trial in trials for train in trial]
    if max(map(len, trains)) > 3 and all((train[1:] > train[:-1]).all() for train in trains):
        raise ValueError(
            "Every list rises, as spike times do. For spike times give `bin_size` and no `dt`; "
            "for samples give `axes`, such as 'time'."
        )
    return False


def read_spike_times(data: list[Any], options: Options, names: list[str] | None = None) -> Samples:
    """Reads one vector of times a unit, or one such list a trial."""
    trials = [data] if all(map(_is_vector, data)) else data
    names = names or numbered("unit", len(trials[0]))
    for index, trial in enumerate(trials):
        if len(trial) != len(names):
            raise ValueError(
                f"Trial {index} has spike times of {len(trial)} units but trial 0 has {len(names)}; "
                "give a silent unit an empty list."
            )
    trains = [np.asarray(train) for trial in trials for train in trial]
    if any(train.dtype.kind in "iuf" and (train[1:] < train[:-1]).any() for train in trains):
        raise ValueError("The lists are not in rising order. If they are samples give `dt`; if spike times, sort them.")
    seconds = [
        [as_seconds(train, name, options.ticks_per_second) for train, name in zip(trial, names, strict=True)]
        for trial in trials
    ]
    if options.ticks_per_second is None:
        require_seconds(np.concatenate(trains))
    return bin_unbounded(seconds, names, options)


def require_seconds(times: np.ndarray) -> None:
    """Refuses to take spike times for seconds when all are whole numbers."""
    if len(times) and (times % 1 == 0).all():
        raise ValueError(
            "The spike times are all whole numbers, so they may not be seconds; "
            "give `time_unit` ('s', 'ms' or 'us') or `sample_rate`."
        )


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
            return [_transpose(trial, options.axes, name, is_trial=True)[0] for trial in trials]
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
    roles = [_AXES.get(word.removesuffix("s"), -1) for word in re.findall(r"[a-z]+", axes.lower())]
    if -1 in roles or 1 not in roles or len(set(roles)) < len(roles):
        raise ValueError(f"`axes` must order time, channels and trials, as in '{CHANNELS_FIRST}', not {axes!r}.")
    if is_trial and roles[0] == 0:
        roles = roles[1:]
    if len(roles) != array.ndim or (is_trial and 0 in roles):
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


def _is_vector(item: Any) -> bool:
    return item.ndim == 1 if isinstance(item, np.ndarray) else isinstance(item, list) and all(map(np.isscalar, item))


def _is_plain_block(data: list[Any]) -> bool:
    """Whether plain lists spell one (time,) or (time, channels) array."""
    are_rows = all(isinstance(row, list) and _is_vector(row) for row in data)
    return _is_vector(data) or (are_rows and len({len(row) for row in data}) == 1)
