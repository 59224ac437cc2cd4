"""Which axis of an array is time, and which are trials and channels.

The option `axes` has the last word. Without it the shapes decide, or else the values: channels keep their own levels,
and time has autocorrelation.
"""

import re
import warnings
from collections.abc import Sequence
from math import ceil, nan
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from torch_hsde._utils.warning import warn
from torch_hsde.data.kinds import are_real
from torch_hsde.data.names import listed
from torch_hsde.data.options import Options
from torch_hsde.data.samples import Samples, Spikes, Values, join
from torch_hsde.data.trials import is_list_of_trials

Nested = NDArray | list  # an array, or arrays in lists of any depth
Trials = Sequence[Tensor | Values]

TRIAL, TIME, CHANNEL = range(3)
TIME_FIRST, CHANNELS_FIRST = "time,channels", "channels,time"

_AXES = {
    "trial": TRIAL,
    "batch": TRIAL,
    "time": TIME,
    "bin": TIME,
    "channel": CHANNEL,
    "neuron": CHANNEL,
    "unit": CHANNEL,
}
_MOST_VALUES = 250_000  # that are judged
_LONGEST_AXIS = 2_000
_FEWEST_BINS = 8


class _Axis(NamedTuple):
    """What tells time from channels along one axis."""

    size: int
    correlation: float  # of neighbours, once each line along this axis has lost its mean
    jumps: float  # the variance of the means from one position to the next, beyond what noise gives
    noise: float  # what noise gives

    @property
    def has_levels(self) -> bool:
        return self.jumps > self.noise * (1 + 10 / self.size**0.5)


def axis_roles(axes: str) -> list[int]:
    roles = [_AXES.get(word.removesuffix("s"), -1) for word in re.findall(r"[a-z]+", axes.lower())]
    if not roles or -1 in roles or len(set(roles)) < len(roles):
        raise ValueError(f"`axes` must order time, channels and trials, as in '{CHANNELS_FIRST}', not {axes!r}.")
    return roles


def orient(data: Nested, options: Options, usual: str | None, name: str) -> list[Values]:
    """Splits an array, or a list of trials, into (time, channels) trials.

    Args:
        data: An array of up to three axes, or a list with one array a trial.
        options: Their `axes` has the last word.
        usual: The order in a trial that this source is known to have. Without one, the shape must be telling.
        name: What to call the data in an error.
    """
    if not is_list_of_trials(data):
        array = _numbers(data, name)
        if options.axes:
            return _transpose(array, axis_roles(options.axes), name, options)
        if array.ndim == 3 and not usual:
            raise ValueError(
                f"{name} has shape {array.shape}, and the order of its axes is open; "
                "give `axes`, such as 'trials,time,channels', 'trials,channels,time' or 'channels,time,trials'."
            )
        return _orient_by_shape(list(array) if array.ndim == 3 else [array], usual, name)
    trials = [_numbers(trial, name) for trial in data]
    if not options.axes:
        return _orient_by_shape(trials, usual, name)
    roles = axis_roles(options.axes)
    if TIME not in roles:  # cells hold vectors along time
        roles.append(TIME)
    if roles[0] != TRIAL:
        if len(roles) > trials[0].ndim:
            return _transpose(_numbers(trials, name), roles, name, options)
        roles.insert(0, TRIAL)
    return [_transpose(trial[None], roles, name, options)[0] for trial in trials]


def is_one_channel(samples: Samples, file: str, options: Options) -> bool:
    """Whether a `file` of a folder is a channel: by `axes`, or as it holds one unit's bare spike times."""
    if options.axes:
        is_meant = axis_roles(options.axes)[0] == CHANNEL
    else:
        is_meant = len(samples.spikes) == 1 and not (samples.spikes[0].observed or file.lower().startswith("trial"))
    return is_meant and len(samples.channel_names) == 1


def join_files(sources: list[Samples], files: list[str], options: Options) -> Samples:
    """The `files` as trials that are labelled by them, or as channels that are named after them."""
    pairs = list(zip(sources, files, strict=True))
    if not all(is_one_channel(*pair, options) for pair in pairs):
        for samples, file in pairs:
            samples.labels = {"file": [file] * len(samples.trials or samples.spikes)} | samples.labels
        return join(sources, files)

    def design(samples: Samples) -> str:
        conditions = [values for values in samples.labels.values() if len(set(values)) > 1]
        return str([list(map(len, samples.trials)), len(samples.spikes), conditions, samples.times[:1]])

    first = sources[0]
    for samples, file in pairs:
        if design(samples) != design(first):
            raise ValueError(
                f"{file} and {files[0]} differ in their trials, times or labels, so they are not channels that were "
                "recorded together; keep only the files of one session in the folder, or give other `axes`."
            )
    first.channel_names = [Path(file).stem for file in files]
    first.trials = list(map(np.hstack, zip(*(samples.trials for samples in sources), strict=True)))
    first.spikes = [
        Spikes.of({file: next(iter(unit.chunks()))[0] for file, unit in zip(files, units, strict=True)}, None)
        for units in zip(*(samples.spikes for samples in sources), strict=True)
    ]
    # What a file states of all its trials describes its channel.
    constants = [name for name, values in first.labels.items() if len(set(values)) == 1]
    first.channel_table = {name: [samples.labels.pop(name, [""])[0] for samples in sources] for name in constants}
    return first


def usual_order(data: Nested) -> str | None:
    """Python files put time first, which is trusted if it gives more bins than channels or the values agree."""
    trials = list(data) if isinstance(data, list) or data.ndim == 3 else [data]
    if all(len(shape) < 2 or shape[-2] >= shape[-1] for shape in map(np.shape, trials)):
        return TIME_FIRST
    are_matrices = all(getattr(trial, "ndim", 0) == 2 and are_real(trial) for trial in trials)
    return TIME_FIRST if are_matrices and time_axis(trials) == 0 else None


def is_vector(data: object) -> bool:
    return data.ndim == 1 if isinstance(data, np.ndarray) else isinstance(data, list) and all(map(np.isscalar, data))


def _numbers(data: ArrayLike, name: str) -> NDArray:
    try:
        array = np.asarray(data)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths; a trial is (time, channels).") from None
    if not are_real(array):
        raise ValueError(f"{name} holds {array.dtype.name} values; real numbers are needed.")
    if not array.size:
        raise ValueError(f"{name} is empty, or has an empty trial (shape {array.shape}).")
    return array


def _transpose(array: NDArray, roles: list[int], name: str, options: Options) -> list[Values]:
    if options.file and len(roles) > array.ndim and roles[0] != TIME:
        roles = roles[1:]  # the first is the axis of a folder's files
    if len(roles) != array.ndim or TIME not in roles or roles.count(TRIAL) > 1:
        raise ValueError(f"`axes` {options.axes!r} does not fit: {name} has shape {array.shape}; name each axis once.")
    absent = tuple({TRIAL, CHANNEL}.difference(roles))
    return list(np.expand_dims(array.transpose(np.argsort(roles)), absent))


def _orient_by_shape(trials: list[Values], usual: str | None, name: str) -> list[Values]:
    shapes = [trial.shape for trial in trials]
    if (ranks := set(map(len, shapes))) == {1}:
        return [trial[:, None] for trial in trials]
    if ranks != {2}:
        raise ValueError(f"{name} has trials of shape {listed(shapes, 4)}; make every trial (time, channels).")
    # Only time may differ in length between trials, which tells the axes apart.
    rows_vary, columns_vary = np.ptp(shapes, 0)
    if rows_vary or columns_vary:
        order = TIME_FIRST if rows_vary else CHANNELS_FIRST
        if (rows_vary and columns_vary) or usual not in (None, order):
            raise ValueError(
                f"The trials differ in their number of channels: {listed(shapes, 4)}; "
                "fill a missing channel with NaN, or give `axes` if the axis that varies is time."
            )
        usual = order
    if usual == CHANNELS_FIRST:
        return [trial.T for trial in trials]
    # A matrix that is ten times as tall as it is wide has time in its rows.
    if not usual and shapes[0][0] < 10 * shapes[0][1]:
        raise ValueError(
            f"{name} has trials of shape {shapes[0]}, and either axis could be time; "
            f"give `axes` as '{TIME_FIRST}' or '{CHANNELS_FIRST}'."
        )
    warn_if_transposed(trials)
    return trials


def time_axis(trials: Trials) -> int | None:
    """Which axis of equally shaped 2-D trials is evidently time, or None if the values leave it open."""
    if len({trial.shape for trial in trials}) > 1 or min(trials[0].shape) < 3:
        return None
    ranks = _ranks(trials)
    with warnings.catch_warnings(
        action="ignore"
    ):  # lines may be all missing, and constant values give NaN and no verdict
        rows, columns = _describe(ranks), _describe(ranks.swapaxes(1, 2))
    rows_are_time, columns_are_time = _is_time(rows, columns), _is_time(columns, rows)
    return None if rows_are_time == columns_are_time else int(columns_are_time)


def warn_if_transposed(trials: Trials) -> None:
    """Warns if (time, channels) trials look like (channels, time), or as if trials and channels had swapped."""
    if has_trials_for_channels(trials):
        warn(
            f"The data were taken as {len(trials):,} trials of {trials[0].shape[1]:,} channels, but the trials differ "
            "in their rates as neurons do, and the channels hardly at all. If they are channels x time x trials, pass "
            "them to `read` with `axes` as 'channels,time,trials'; giving `axes` as they are silences this."
        )
    if time_axis(trials) == 1:
        bins, channels = trials[0].shape
        order = "channels,time" if len(trials) == 1 else "trials,channels,time"
        warn(
            f"The data were taken as {bins:,} bins of {channels:,} channels, but they look like {bins:,} channels "
            f"over {channels:,} bins. If so, transpose them, or pass them to `read` with `axes` as '{order}'; "
            "giving `axes` as they are silences this."
        )


def has_trials_for_channels(trials: Trials) -> bool:
    """Whether the (time, channels) trials differ in their rates as neurons do, and the channels far less."""
    if len(trials) < _FEWEST_BINS or trials[0].shape[1] < 4 or len({trial.shape for trial in trials}) > 1:
        return False
    rows = []
    for trial in trials[:: ceil(len(trials) / 50)]:
        values = np.nan_to_num(_as_array(trial[: min(_LONGEST_AXIS, 1 + _MOST_VALUES // trial.shape[1])]))
        if values.min() < 0:  # such a signal may well differ more between trials
            return False
        if len(filled := np.flatnonzero(values.any(1))):  # an empty trial says nothing of rates
            rows.append(values.sum(0, float) / [[len(values)], [1 + filled[-1] - filled[0]]])
    # Rates over the whole trial, and without the zeros at its ends, which may be padding.
    return len(rows) >= _FEWEST_BINS and all(map(_rows_differ, np.stack(rows, 1)))


def _rows_differ(levels: NDArray) -> bool:
    low, middle, high = np.quantile(levels.mean(1), [0.25, 0.5, 0.75])
    noise = np.median(levels.std(1)) / levels.shape[1] ** 0.5  # of a row's mean
    spread = levels.mean(0).std()
    if not high - low > max(middle / 2, 2.5 * spread, 4 * noise):
        return False
    # Trials may share a gain, but then the channels still differ, by more than the scatter around both explains.
    scatter = (levels - np.outer(levels.mean(1), levels.mean(0)) / levels.mean()).std() / len(levels) ** 0.5
    return spread < max(2 * scatter, (high - low) / 15)


def _as_array(values: Tensor | Values) -> Values:
    return values.numpy(force=True) if isinstance(values, Tensor) else values


def _is_time(time: _Axis, channels: _Axis) -> bool:
    if time.size < _FEWEST_BINS:
        return False
    if channels.has_levels and channels.jumps > 4 * time.jumps and channels.correlation < max(time.correlation, 0.5):
        return True
    if time.has_levels and time.jumps > channels.jumps:
        return False
    # Neighbouring electrodes resemble each other too, so then time must be far longer as well as smoother.
    if channels.correlation > 0.3:
        return time.size > 5 * channels.size and 1 - channels.correlation > 1.5 * (1 - time.correlation)
    return time.correlation > max(channels.correlation, 0) + 0.1 + 3 / time.size**0.5


def _ranks(trials: Trials) -> NDArray:
    """(trials, rows, columns) ranks of an excerpt, which no artefact or unit of measurement can dominate."""
    shape = np.minimum(trials[0].shape, _LONGEST_AXIS)
    rows, columns = np.minimum(shape, _MOST_VALUES // shape[::-1].clip(max=500))
    stride = ceil(len(trials) * rows * columns / _MOST_VALUES)
    values = np.stack([_as_array(trial[:rows, :columns]) for trial in trials[::stride]])
    _, positions, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.where(values == values, (counts.cumsum() - counts / 2)[positions.reshape(values.shape)], nan)


def _describe(values: NDArray) -> _Axis:
    """Describes the middle axis of (trials, positions, lines)."""
    steps = np.diff(values, axis=1)
    centred = values - np.nanmean(values, (0, 1))
    correlation = 1 - np.nanmean(steps**2) / (2 * np.nanmean(centred**2))
    noise = np.nanmean(np.nanvar(steps, (0, 2), ddof=1) / (steps == steps).sum((0, 2)))
    squares = np.nanmean(steps, (0, 2)) ** 2
    # Onsets and artefacts are a few large jumps in time, whereas channels differ throughout.
    squares = np.minimum(squares, np.nanquantile(squares, 0.8, method="lower") + noise)
    return _Axis(values.shape[1], correlation, np.nanmean(squares) - noise, noise)
