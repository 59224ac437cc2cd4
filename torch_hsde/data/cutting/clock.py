"""Finds the step of a series of times, and each sample's place on an even grid.

Which bin a time falls in, and which bins an interval covers, untouched by rounding error.

Samples on a clock, which stay on disk until a part of them is needed.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torch_hsde.data.names import counted, duration


def slack(times: Any, start: Any = 0.0) -> Any:
    """A nanosecond plus the error of a subtraction: far below any sampling period."""
    return 1e-9 + 4 * np.finfo(np.float64).eps * np.maximum(np.abs(times), np.abs(start))


def position(times: Any, start: Any, width: float, round_down: bool = False) -> np.ndarray:
    """Times in bins after `start`, nudged so that rounding error never moves one across an edge.

    In floating point 0.06 / 0.02 may fall short of 3. The nudge is upward, for use with floor, unless `round_down`.
    """
    return (times - start + (-1 if round_down else 1) * slack(times, start)) / width


def bin_index(times: Any, start: float, width: float) -> np.ndarray:
    """The bin of each time; a bin includes its left edge."""
    return np.floor(position(times, start, width)).astype(np.int64)


def merge(intervals: np.ndarray, within: float = 1e-9) -> np.ndarray:
    """Sorts (n, 2) intervals, and joins those that overlap or come `within` that many seconds."""
    if not len(intervals):
        return intervals
    intervals = intervals[np.argsort(intervals[:, 0], kind="stable")]
    reach = np.maximum.accumulate(intervals[:, 1])
    opens = np.r_[True, intervals[1:, 0] > reach[:-1] + within]
    return np.column_stack([intervals[opens, 0], reach[np.r_[opens[1:], True]]])


def covered(intervals: np.ndarray, edges: np.ndarray, width: Any) -> np.ndarray:
    """Marks the bins, given by their left edges, that lie wholly inside the (n, 2) intervals."""
    openings, closings = merge(intervals).T
    margin = slack(edges)
    return edges + width - margin <= np.r_[-np.inf, closings][np.searchsorted(openings, edges + margin, "right")]


def touched(intervals: np.ndarray, edges: np.ndarray, width: Any) -> np.ndarray:
    """Marks the bins that share some time with one of the (n, 2) intervals."""
    return ~covered(np.r_[-np.inf, merge(intervals).ravel(), np.inf].reshape(-1, 2), edges, width)


# A sample may be this fraction of a step early or late: clocks jitter, and files round.
_JITTER = 0.3
_LONG_PAUSE = 10  # steps, after which sampling may resume at any phase
_IF_SPIKES = "if each row is one spike, give `unit_column` and `bin_size`"


class Grid(NamedTuple):
    """Samples numbered on an even grid, so that a gap skips numbers."""

    step: float | None  # None if no trial has two samples
    places: list[np.ndarray]  # for each trial, the (samples,) numbers from 0
    times: list[np.ndarray]  # for each trial, the (samples,) times at which the samples now count
    jitter: float = 0.0  # how early a sample may be for the start of a trial that it belongs to
    notes: tuple[str, ...] = ()


def place_on_grid(trials: Sequence[np.ndarray], name: str, dt: float | None = None) -> Grid:
    """Places each trial's (samples,) rising times on their own grid or, if they stray from one, on that of `dt`."""
    waits = np.concatenate([np.diff(times) for times in trials])
    earlier = np.concatenate([times[:-1] for times in trials])
    if not len(waits):
        return Grid(None, [np.zeros(len(times), np.int64) for times in trials], list(trials))
    if (waits <= 0).mean() > (0.05 if dt else 0):
        raise ValueError(
            f"{name} repeats or runs backward at {earlier[np.argmax(waits <= 0)]:.10g}; if the rows hold "
            f"several trials give `trial_column`, and {_IF_SPIKES}."
        )
    shortest = np.quantile(waits[waits > 0], 0.1, method="lower")
    if waits.sum() > 2**52 * max(float(shortest), dt or 0.0):
        raise ValueError(
            f"{name} jumps after {earlier[waits.argmax()]:.10g}, too far to count in steps; mend that time."
        )
    typical = waits[(waits > 0.5 * shortest) & (waits < 1.6 * shortest)].mean()
    steps = np.maximum(np.round(waits / typical), 1)
    uneven = (np.abs(waits / typical - steps) > _JITTER) & (steps < _LONG_PAUSE)
    if uneven.any():
        if dt is None:
            raise ValueError(
                f"{name} is not evenly spaced: {waits[uneven][0]:.6g} passes after {earlier[uneven][0]:.10g}, where "
                f"the step is {typical:.6g}; give `dt` to move each sample to its nearest bin, or {_IF_SPIKES}."
            )
        return _nearest_bins(trials, name, dt)

    errors = waits - steps * typical
    jitter = float(np.abs(errors[steps == 1]).max())
    in_run = ~_are_pauses(waits, steps, typical, jitter)
    # Within a run the errors cancel, but for those of its two ends.
    ends = min(1, (len(trials) + (~in_run).sum()) / steps[in_run].sum())
    error = (np.ptp(errors[in_run]) + 2 * np.spacing(np.abs(earlier).max())) * ends
    step = _simplest_step(waits[in_run].sum() / steps[in_run].sum(), error)
    jitter += abs(step - typical)
    grid = Grid(step, [_count_steps(times, step, jitter) for times in trials], list(trials), jitter)
    drift = max(np.abs(times - times[0] - step * at).max() for times, at in zip(trials, grid.places, strict=True))
    if dt is None:
        return grid._replace(notes=(f"the clock strays up to {duration(drift)} from even",)) if drift > step else grid
    # A `dt` that only rounds the clock's own step leaves the grid alone, as does one that contradicts it.
    if drift < 0.1 * step:
        is_own = math.isclose(step, dt, rel_tol=1e-3) or not math.isclose(step, dt, rel_tol=0.02)
    else:
        is_own = len(waits) >= 20 and not math.isclose(step, dt, rel_tol=0.25)
    return grid if is_own else _nearest_bins(trials, name, dt)


def _are_pauses(waits: np.ndarray, steps: np.ndarray, step: float, jitter: float) -> np.ndarray:
    """Marks the waits that are long, or that dropped samples and jitter do not explain."""
    return (steps >= _LONG_PAUSE) | ((steps > 1) & (np.abs(waits - steps * step) > 1.5 * jitter + 1e-9))


def _count_steps(times: np.ndarray, step: float, jitter: float) -> np.ndarray:
    """Counts steps within a run of samples, but starts each run by absolute time, so that pauses add no drift."""
    waits = np.diff(times)
    steps = np.maximum(np.round(waits / step), 1)
    counted_places = np.r_[0, steps.cumsum()].astype(np.int64)
    resumes = np.r_[True, _are_pauses(waits, steps, step, jitter)]
    shifts = bin_index(times[resumes], times[0] - step / 2, step) - counted_places[resumes]
    rows = np.arange(len(times))
    return np.maximum.accumulate(counted_places + shifts[resumes.cumsum() - 1] - rows) + rows


def _nearest_bins(trials: Sequence[np.ndarray], name: str, dt: float) -> Grid:
    places, moved = [], []
    for times in trials:
        # The grid passes through the first sample, unless that one is so early or late that others would collide.
        phase = np.angle(np.exp(2j * np.pi * (times - times[0]) / dt).mean()) / (2 * np.pi)
        origins = times[0], times[0] + phase * dt
        first, centred = (bin_index(times, origin - dt / 2, dt) for origin in origins)
        is_centred = not np.diff(first).all() and bool(np.diff(centred).all())
        places.append(centred if is_centred else first)
        moved.append(origins[is_centred] + places[-1] * dt)
    distances = np.abs(np.concatenate(moved) - np.concatenate(trials))
    notes = [f"samples moved to their nearest bins by up to {duration(float(f'{round(distances.max(), 9):.3g}'))}"]
    steps = np.concatenate([np.diff(at) for at in places])
    if shared := int((steps == 0).sum()):
        notes.append(f"{counted(shared, 'sample')} joined another in its bin")
    if shared > 0.2 * len(steps):
        warnings.warn(f"{name} puts {shared:,} samples in a bin with another; lower `dt`.", stacklevel=2)
    if np.median(steps) > 300:
        raise ValueError(f"{name} steps by about {np.median(steps) * dt:.3g}, far more than `dt`; give `time_unit`.")
    return Grid(dt, places, moved, dt / 2, tuple(notes))


def _simplest_step(mean: float, error: float) -> float:
    """The roundest step or rate within `error` of the mean: 0.001 and 1/30, not 0.00099999 and 0.03334."""
    for digits in range(1, 13):
        for step in (float(f"{mean:.{digits}g}"), 1 / float(f"{1 / mean:.{digits}g}")):
            if abs(step - mean) <= error + 1e-12 * mean:
                return step
    return float(mean)


@dataclass
class Series:
    """Samples at `timestamps` or, without those, every `step` seconds from `start`."""

    name: str
    columns: list[str]
    length: int
    read: Callable[[int, int, list[int]], np.ndarray]  # the values from one row up to another, of some columns
    timestamps: np.ndarray | None = None
    start: float = 0.0
    step: float = 1.0
    unit: str = ""
    quality: list[str] | None = None  # each column's label, as in `Samples`

    @classmethod
    def of(
        cls,
        name: str,
        columns: list[str],
        values: np.ndarray,
        timestamps: np.ndarray | None = None,
        start: float = 0.0,
        step: float = 1.0,
        unit: str = "",
    ) -> "Series":
        """From (time,) or (time, columns) values in memory."""
        if values.dtype.kind not in "biuf" or not values.size:
            raise ValueError(f"{name} is empty, or holds no real numbers.")
        block = values.reshape(len(values), -1)
        return cls(name, columns, len(block), lambda a, b, picked: block[a:b, picked], timestamps, start, step, unit)

    def first_from(self, time: float) -> int:
        """The first sample that is not before `time`."""
        if self.timestamps is not None:
            return int(np.searchsorted(self.timestamps, time - slack(time)))
        return int(np.clip(np.ceil(position(time, self.start, self.step, round_down=True)), 0, self.length))

    def times(self, first: int, last: int) -> np.ndarray:
        if self.timestamps is not None:
            return self.timestamps[first:last]
        return self.start + np.arange(first, last) * self.step

    @property
    def span(self) -> tuple[float, float]:
        return self.times(0, 1)[0], self.times(self.length - 1, self.length)[0]

    def values(self, first: int, last: int, columns: list[int] | None = None) -> np.ndarray:
        picked = list(range(len(self.columns))) if columns is None else columns
        return np.asarray(self.read(first, last, picked), dtype=np.float64)

    def without_bad_times(self) -> "Series":
        """Leaves out the samples whose timestamp is missing, or out of line with both its neighbours."""
        if self.timestamps is None:
            return self
        rows = np.flatnonzero(np.isfinite(self.timestamps))
        times = np.r_[-np.inf, self.timestamps[rows], np.inf]
        before, own, after = times[:-2], times[1:-1], times[2:]
        rows = rows[(before > after) | ((before <= own) & (own <= after))]
        if len(self.timestamps) != self.length or not len(rows) or (np.diff(self.timestamps[rows]) < 0).any():
            raise ValueError(
                f"The timestamps of {self.name} do not rise, or are not one for each row of its data; "
                "pick another `variable` or other `behavior`."
            )
        if len(rows) == self.length:
            return self

        def read(first: int, last: int, columns: list[int]) -> np.ndarray:
            return self.read(rows[first], rows[last - 1] + 1, columns)[rows[first:last] - rows[first]]

        return replace(self, length=len(rows), read=read, timestamps=self.timestamps[rows])
