"""Judges from the values which axis is time: channels keep their own levels, and time has autocorrelation."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

_MOST_VALUES = 250_000
_LONGEST_AXIS = 2_000
_FEWEST_BINS = 8


class Oriented(list[torch.Tensor]):
    """Trials whose axes have been judged already, so that nobody is warned twice."""


class _Axis(NamedTuple):
    """What tells time from channels along one axis."""

    size: int
    correlation: float  # of neighbours, once each line along this axis has lost its mean
    jumps: float  # the variance of the means from one position to the next, beyond what noise gives
    noise: float  # what noise gives

    @property
    def has_levels(self) -> bool:
        return self.jumps > self.noise * (1 + 10 / self.size**0.5)


def time_axis(trials: Sequence[Any]) -> int | None:
    """Which axis of equally shaped 2-D trials is evidently time, or None if the values leave it open."""
    if len({tuple(trial.shape) for trial in trials}) > 1 or min(trials[0].shape) < 3:
        return None
    ranks = _ranks(trials)
    if np.isnan(ranks).all() or np.nanstd(ranks) == 0:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Means of lines that are all missing.
        rows, columns = _describe(ranks), _describe(ranks.swapaxes(1, 2))
    verdicts = [_is_time(rows, columns), _is_time(columns, rows)]
    return verdicts.index(True) if sum(verdicts) == 1 else None


def warn_if_transposed(trials: Sequence[Any]) -> None:
    """Warns if (time, channels) trials look like (channels, time), or as if trials and channels had swapped."""
    if has_trials_for_channels(trials):
        warnings.warn(
            f"The data were taken as {len(trials):,} trials of {trials[0].shape[1]:,} channels, but the trials differ "
            "in their rates as neurons do, and the channels hardly at all. If they are channels x time x trials, pass "
            "them to `read` with `axes` as 'channels,time,trials'; giving `axes` as they are silences this.",
            stacklevel=4,
        )
    if time_axis(trials) == 1:
        bins, channels = trials[0].shape
        order = "channels,time" if len(trials) == 1 else "trials,channels,time"
        warnings.warn(
            f"The data were taken as {bins:,} bins of {channels:,} channels, but they look like {bins:,} channels "
            f"over {channels:,} bins. If so, transpose them, or pass them to `read` with `axes` as '{order}'; "
            "giving `axes` as they are silences this.",
            stacklevel=4,
        )


def has_trials_for_channels(trials: Sequence[Any]) -> bool:
    """Whether the (time, channels) trials differ in their rates as neurons do, and the channels far less."""
    if len(trials) < _FEWEST_BINS or trials[0].shape[1] < 4 or len({tuple(trial.shape) for trial in trials}) > 1:
        return False
    rows = []
    for trial in trials[:: -(-len(trials) // 50)]:
        values = np.nan_to_num(_as_array(trial[: min(_LONGEST_AXIS, 1 + _MOST_VALUES // trial.shape[1])]))
        if values.min() < 0:  # such a signal may well differ more between trials
            return False
        if len(filled := np.flatnonzero(values.any(1))):  # an empty trial says nothing of rates
            rows.append(values.sum(0, dtype=np.float64) / [[len(values)], [1 + filled[-1] - filled[0]]])
    # Rates over the whole trial, and without the zeros at its ends, which may be padding.
    return len(rows) >= _FEWEST_BINS and all(map(_rows_differ, np.stack(rows, 1)))


def _rows_differ(levels: np.ndarray) -> bool:
    low, middle, high = np.quantile(levels.mean(1), [0.25, 0.5, 0.75])
    noise = np.median(levels.std(1)) / levels.shape[1] ** 0.5  # of a row's mean
    spread = levels.mean(0).std()
    if not high - low > max(middle / 2, 2.5 * spread, 4 * noise):
        return False
    # Trials may share a gain, but then the channels still differ, by more than the scatter around both explains.
    scatter = (levels - np.outer(levels.mean(1), levels.mean(0)) / levels.mean()).std() / len(levels) ** 0.5
    return bool(spread < max(2 * scatter, (high - low) / 15))


def _as_array(values: Any) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else values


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


def _ranks(trials: Sequence[Any]) -> np.ndarray:
    """(trials, rows, columns) ranks of an excerpt, which no artefact or unit of measurement can dominate."""
    rows, columns = (min(size, _LONGEST_AXIS) for size in trials[0].shape)
    if rows * columns > _MOST_VALUES:
        rows, columns = min(rows, _MOST_VALUES // min(columns, 500)), min(columns, _MOST_VALUES // min(rows, 500))
    pieces = [trial[:rows, :columns] for trial in trials[:: -(-len(trials) * rows * columns // _MOST_VALUES)]]
    values = np.stack(list(map(_as_array, pieces)))
    _, positions, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.where(values == values, (counts.cumsum() - counts / 2)[positions.reshape(values.shape)], np.nan)


def _describe(values: np.ndarray) -> _Axis:
    """Describes the middle axis of (trials, positions, lines)."""
    steps = np.diff(values, axis=1)
    centred = values - np.nanmean(values, axis=(0, 1))
    correlation = 1 - np.nanmean(steps**2) / (2 * np.nanmean(centred**2))
    noise = np.nanvar(steps, axis=(0, 2), ddof=1) / (steps == steps).sum((0, 2))
    squares = np.nanmean(steps, axis=(0, 2)) ** 2
    # Onsets and artefacts are a few large jumps in time, whereas channels differ throughout.
    squares = np.minimum(squares, np.nanquantile(squares, 0.8, method="lower") + np.nanmean(noise))
    return _Axis(values.shape[1], correlation, np.nanmean(squares) - np.nanmean(noise), np.nanmean(noise))
