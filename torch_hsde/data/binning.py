"""Counts spike times into bins, exactly."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_hsde.data.names import duration, match
from torch_hsde.data.options import Options
from torch_hsde.data.samples import Samples, dropped_notes

_SMALLER = "give a larger `bin_size`, a `window` or fewer `channels`, check the unit of the times"


def position(times: Any, start: float, width: float, round_down: bool = False) -> np.ndarray:
    """Times in bins after `start`, nudged so that rounding error never moves one across an edge.

    In floating point 0.06 / 0.02 may fall short of 3. The nudge is a nanosecond plus the error of the
    subtraction, far below any sampling period. It is upward, for use with floor, unless `round_down`.
    """
    slack = 1e-9 + 4 * np.finfo(np.float64).eps * np.maximum(np.abs(times), abs(start))
    return (times - start + (-slack if round_down else slack)) / width


def bin_index(times: Any, start: float, width: float) -> np.ndarray:
    """The bin of each time; a bin includes its left edge."""
    return np.floor(position(times, start, width)).astype(np.int64)


def as_seconds(times: Any, name: str, ticks_per_second: float | None = None) -> np.ndarray:
    """One unit's spike times, checked and sorted, in float64 seconds."""
    times = np.asarray(times).ravel()
    if times.dtype.kind not in "iuf" or not np.isfinite(times).all():
        raise ValueError(f"The spike times of {name} hold NaN, infinite or other values that are no times.")
    seconds = times.astype(np.float64)
    if times.dtype == np.float32:
        # The float32 nearest to a bin edge may lie half a step below it.
        seconds += np.spacing(np.abs(times)).astype(np.float64) / 2
    return np.sort(seconds / (ticks_per_second or 1.0))


def spike_bin_size(options: Options) -> float:
    if options.bin_size and options.dt and options.dt != options.bin_size:
        raise ValueError("Spike times have no step of their own; leave `dt` out and keep `bin_size`.")
    width = options.bin_size or options.dt
    if width is None:
        raise ValueError("The data are spike times; give `bin_size` in seconds, such as 0.02.")
    return width


def span(trains: Sequence[np.ndarray], width: float, start: float | None = None) -> tuple[float, float]:
    """A window of whole bins around all spikes, for a source that states no start or stop.

    It starts at 0, unless spikes come before that, or the clock evidently started before the recording did:
    the silence before the first spike is over a second long, and longer than any later one.
    """
    times = np.sort(np.concatenate(trains))
    if not len(times):
        raise ValueError("The data are empty: there is not one spike.")
    if start is None:
        starts_at_zero = 0 <= times[0] <= max(1.0, np.diff(times).max(initial=0.0))
        start = 0.0 if starts_at_zero else float(np.floor(position(times[0], 0.0, width))) * width
    return start, start + (float(np.floor(position(times[-1], start, width))) + 1) * width


def bin_spikes(
    trials: Sequence[Sequence[np.ndarray]],
    windows: Any,
    names: list[str],
    options: Options,
    labels: dict[str, list[Any]] | None = None,
    observed: Sequence[np.ndarray | None] | None = None,
) -> tuple[Samples, np.ndarray]:
    """Counts the spikes of the units that `options.channels` picks.

    Args:
        trials: For each trial, each unit's sorted spike times in seconds.
        windows: (trials, 2) start and stop, on the clock of those times.
        names: One name a unit.
        options: Give the bin size, the channels and the size limit.
        labels: One value a trial for each name.
        observed: For each unit, the (n, 2) intervals in which it was recorded, or None for always.

    Returns:
        The counts, and the start time of each of their trials; one shorter than a bin is left out.
    """
    width = spike_bin_size(options)
    units = match(options.channels, names, "channels") if options.channels else range(len(names))
    windows = np.asarray(windows, dtype=np.float64)
    lengths = np.array([np.floor(position(stop, start, width)) for start, stop in windows])
    kept = np.flatnonzero(lengths >= 1)
    if not len(kept):
        longest = duration(np.diff(windows).max())
        raise ValueError(f"`bin_size` is longer than the longest trial ({longest}); it is in seconds.")
    options.check_size(lengths[kept].sum(), len(units), 4, _SMALLER)

    intervals = {unit: _merge(observed[unit]) if observed else None for unit in units}
    counts = []
    for index in kept.tolist():
        start, length = windows[index, 0], int(lengths[index])
        trial = np.empty((length, len(units)), dtype=np.float32)
        for column, unit in enumerate(units):
            trial[:, column] = _count(trials[index][unit], start, length, width)
            if (recorded := intervals[unit]) is not None:
                trial[~_covered(recorded, start, length, width), column] = np.nan
        counts.append(trial)

    partial = sum(position(windows[i, 1], windows[i, 0], width, round_down=True) > lengths[i] for i in kept)
    samples = Samples(
        counts,
        [names[unit] for unit in units],
        width,
        labels={name: [values[index] for index in kept] for name, values in (labels or {}).items()},
        notes=dropped_notes(len(windows) - len(kept), int(partial)),
        starts=windows[kept, 0].tolist(),
    )
    return samples, windows[kept, 0]


def bin_unbounded(
    trials: Sequence[Sequence[np.ndarray]],
    names: list[str],
    options: Options,
    labels: dict[str, list[Any]] | None = None,
    start: float | None = None,
) -> Samples:
    """Bins spike times that come without trial bounds: over `options.window`, or as far as they reach."""
    width = spike_bin_size(options)
    pooled = [np.concatenate(trial) for trial in trials]
    window = options.window or span(pooled, width, start)
    windows, note = [window] * len(trials), f"spikes binned from {window[0]:.10g} to {window[1]:.10g} s"
    if not options.window and _follow_one_another(pooled):
        firsts = [bin_index(times.min(), 0.0, width) * width for times in pooled]
        windows = [span([times], width, float(first)) for times, first in zip(pooled, firsts, strict=True)]
        note = "the trials share one clock, so each runs from its first spike to its last"
    samples, _ = bin_spikes(trials, windows, names, options, labels)
    if options.window:
        silent = [not counts.any() for counts in samples.trials]
        if all(silent) or (any(silent) and _follow_one_another(pooled)):
            raise ValueError(
                f"`window` {window} misses all spikes of trial {silent.index(True)}; it is in seconds, "
                "on the clock of the spike times, and the same for every trial."
            )
    samples.notes.insert(0, note)
    return samples


def _follow_one_another(trials: list[np.ndarray]) -> bool:
    """Whether the times run on from trial to trial, instead of starting again in each."""
    if len(trials) < 2 or any(len(times) < 2 for times in trials):
        return False
    reach = np.array(sorted((times.min(), times.max()) for times in trials))
    return bool((reach[1:, 0] > reach[:-1, 1]).all())


def _count(times: np.ndarray, start: float, length: int, width: float) -> np.ndarray:
    first, last = np.searchsorted(times, [start - width, start + (length + 1) * width])
    bins = bin_index(times[first:last], start, width)
    return np.bincount(bins[(bins >= 0) & (bins < length)], minlength=length)


def _merge(intervals: np.ndarray | None) -> np.ndarray | None:
    """Joins intervals that touch, so that a bin across the joint counts as observed."""
    if intervals is None or not len(intervals):
        return intervals
    intervals = intervals[np.argsort(intervals[:, 0])]
    reach = np.maximum.accumulate(intervals[:, 1])
    opens = np.r_[True, intervals[1:, 0] > reach[:-1] + 1e-9]
    return np.column_stack([intervals[opens, 0], reach[np.r_[opens[1:], True]]])


def _covered(intervals: np.ndarray, start: float, length: int, width: float) -> np.ndarray:
    """(length,) marks of the bins that lie wholly inside an interval."""
    covered = np.zeros(length, dtype=bool)
    near = intervals[(intervals[:, 1] > start) & (intervals[:, 0] < start + length * width)]
    for opening, closing in near.clip(start, start + (length + 1) * width):
        first = int(np.ceil(position(opening, start, width, round_down=True)))
        covered[first : bin_index(closing, start, width)] = True
    return covered
