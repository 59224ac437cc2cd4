"""Arithmetic on times that rounding error cannot upset: the bin of a time, the bins of an interval, and even grids."""

from collections.abc import Iterable, Sequence, Sized
from math import inf, pi
from sys import float_info
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use
from numpy.typing import NDArray

from torch_hsde._utils.warning import warn
from torch_hsde.data.names import counted, duration

Times = NDArray  # (n,) seconds
Seconds = float | Times
Intervals = NDArray  # (n, 2) starts and stops
Indices = NDArray  # (n,) whole numbers: of samples, bins, units or trials
Mask = NDArray  # (n,) booleans

_JITTER = 0.3  # steps by which a sample may be early or late: clocks jitter, and files round
_LONG_PAUSE = 10  # steps, after which sampling may resume at any phase
_BUNCHED, _LONGEST_PACKET = 0.45, 1.0  # the share of samples that follow another at once; seconds
_IF_SPIKES = "if each row is one spike, give `unit_column` and `bin_size`"


def slack(times: Seconds, start: Seconds = 0.0) -> Times:
    """A nanosecond plus the error of a subtraction: far below any sampling period."""
    return 1e-9 + 4 * float_info.epsilon * np.maximum(np.abs(times), np.abs(start))


def position(times: Seconds, start: Seconds, width: float) -> NDArray:
    """Times in bins after `start`, nudged upward for use with floor: in floating point 0.06 / 0.02 falls short of 3."""
    return (times - start + slack(times, start)) / width


def bin_index(times: Seconds, start: float, width: float) -> Indices:
    """The bin of each time; a bin includes its left edge."""
    return np.floor(position(times, start, width)).astype(np.int64)


def merge(intervals: Intervals, within: float = 1e-9) -> Intervals:
    """Sorts (n, 2) intervals, and joins those that overlap or come `within` that many seconds."""
    if not len(intervals):
        return intervals
    intervals = intervals[intervals[:, 0].argsort()]
    reach = np.maximum.accumulate(intervals[:, 1])
    opens = np.r_[True, intervals[1:, 0] > reach[:-1] + within]
    return np.c_[intervals[opens, 0], reach[np.roll(opens, -1)]]


def covered(intervals: Intervals, edges: Times, width: Seconds) -> Mask:
    """Marks the bins, given by their left edges, that lie wholly inside the (n, 2) intervals."""
    openings, closings = merge(intervals).T
    margin = slack(edges)
    return edges + width - margin <= np.r_[-inf, closings][openings.searchsorted(edges + margin, "right")]


def touched(intervals: Intervals, edges: Times, width: Seconds) -> Mask:
    """Marks the bins that share some time with one of the (n, 2) intervals."""
    return ~covered(np.r_[-inf, merge(intervals).ravel(), inf].reshape(-1, 2), edges, width)


class Grid(NamedTuple):
    """Samples numbered on an even grid, so that a gap skips numbers."""

    step: float | None  # None if no trial has two samples
    places: list[Indices]  # for each trial, the (samples,) numbers from 0
    times: Sequence[Times]  # for each trial, the (samples,) times at which the samples now count
    jitter: float = 0.0  # how early a sample may be for the start of a trial that it belongs to
    notes: Sequence[str] = ()


def place_on_grid(trials: Sequence[Times], name: str, dt: float | None = None) -> Grid:
    """Places each trial's (samples,) rising times on their own grid or, if they stray from one, on that of `dt`."""
    waits = steps_within(trials)
    earlier = np.concatenate([times[:-1] for times in trials])
    if not len(waits):
        return Grid(None, [np.arange(len(times)) for times in trials], trials)
    brief = waits[waits < _LONGEST_PACKET]
    repeats = (waits <= 0).mean() > (0.05 if dt else 0)
    if dt and (repeats or np.mean(waits < dt / 2) > _BUNCHED) and (grid := _unpacked(trials, waits, dt)):
        return grid
    if repeats or (not dt and len(brief) > 20 and np.mean(brief < 0.15 * brief.mean()) > _BUNCHED):
        raise ValueError(
            f"{name} repeats, or nearly, at {earlier[waits.argmin()]:.10g}. If even samples were stamped as their "
            f"packets came, give their true `dt`, which is about {waits.mean():.3g} (or `time_unit`); if the rows hold "
            f"several trials give `trial_column`, and {_IF_SPIKES}."
        )
    shortest = np.quantile(waits[waits > 0], 0.1, method="lower")
    if waits.sum() > 2**52 * max(shortest, dt or 0.0):
        raise ValueError(
            f"{name} jumps after {earlier[waits.argmax()]:.10g}, too far to count in steps; mend that time."
        )
    typical = waits[(waits > 0.5 * shortest) & (waits < 1.6 * shortest)].mean()
    steps = np.maximum(np.round(waits / typical), 1)
    uneven = (abs(waits / typical - steps) > _JITTER) & (steps < _LONG_PAUSE)
    if uneven.any():
        if dt:
            return _nearest_bins(trials, name, dt)
        raise ValueError(
            f"{name} is not evenly spaced: {waits[uneven][0]:.6g} passes after {earlier[uneven][0]:.10g}, where "
            f"the step is {typical:.6g}; give `dt` to move each sample to its nearest bin, or {_IF_SPIKES}."
        )

    errors = waits - steps * typical
    jitter = abs(errors[steps == 1]).max()
    is_pause = _are_pauses(waits, steps, typical, jitter)
    run_steps = steps[~is_pause].sum()
    # Within a run the errors cancel, but for those of its two ends.
    share_of_ends = min(1, (len(trials) + is_pause.sum()) / run_steps)
    error = (np.ptp(errors[~is_pause]) + 2 * np.spacing(abs(earlier).max())) * share_of_ends
    step = _simplest_step(waits[~is_pause].sum() / run_steps, error)
    jitter += abs(step - typical)
    places = [_count_steps(times, step, jitter) for times in trials]
    drift = max(abs(times - times[0] - step * numbers).max() for times, numbers in zip(trials, places, strict=True))
    # A `dt` that only rounds the clock's own step leaves the grid alone, as does one that contradicts it.
    mismatch = abs(step - dt) / max(step, dt) if dt else 0
    follows_dt = 1e-3 < mismatch <= 0.02 if drift < 0.1 * step else len(waits) < 20 or mismatch <= 0.25
    return _nearest_bins(trials, name, dt) if dt and follows_dt else Grid(step, places, trials, jitter)


def _unpacked(trials: Sequence[Times], waits: Times, dt: float) -> Grid | None:
    """Samples `dt` apart that were stamped as their packets arrived; None if they came at another rate.

    A stamp can only be late, so the least lag of the next seconds is the clock's. Where it leaps, packets were lost.
    """
    period = np.median(waits[waits > dt]) if waits.max() > dt else dt
    width, places, moved, drifts = round(max(2, 3 * period) / dt) + 1, [], [], []
    for times in trials:
        rows = np.arange(len(times))
        lags = scipy.ndimage.minimum_filter1d(times - dt * rows, width, mode="nearest", origin=-(width // 2))
        leaps = np.diff(lags, prepend=lags[0])
        is_lost = leaps > max(0.75 * period, 1.5 * dt)
        places.append(rows + np.round(leaps * is_lost / dt).astype(int).cumsum())
        moved.append(np.maximum.accumulate(lags + dt * rows))
        # Where samples come too fast, the lag falls even within the first seconds, which the filter hides.
        drifts.append(abs(leaps[~is_lost].sum()) + max(0, times[0] - lags[0] - 3 * period))
    gaps = np.sum(steps_within(places) > 1)
    if sum(drifts) > 0.03 * dt * len(waits) or gaps > 0.2 * np.sum(waits > dt):
        return None
    return Grid(dt, places, moved, dt / 2, ["samples stamped by packet taken as even"])


def times_if_gaps(numbers: Iterable[NDArray], name: str, dt: float | None) -> list[Times]:
    """From each trial's (samples,) frame or row `numbers`, their times if some were skipped; otherwise none."""
    places = place_on_grid([trial.astype(float) for trial in numbers], name).places
    return [dt * bins for bins in places] if dt and any(steps_within(places) > 1) else []


def in_order_of_time(rows: Indices, clock: Times) -> Indices:
    """A trial's `rows`, sorted by their times on the `clock`, unless those are uneven stamps that only jitter.

    Such samples came in their true order. A stamp can only be late, so the `clock` is then set back where it falls.
    """
    times = clock[rows]
    earliest, waits = np.minimum.accumulate(times[::-1])[::-1], np.diff(np.sort(times))
    is_jitter = 0 < (times - earliest).max() < min(_LONGEST_PACKET, waits.sum() / 4)
    if is_jitter and 2 * waits.min() < waits[waits < _LONGEST_PACKET].mean():
        clock[rows] = earliest
    return rows[clock[rows].argsort(kind="stable")]


def lengths_of(trials: Iterable[Sized]) -> Indices:
    return np.array(list(map(len, trials)))


def steps_within(trials: Iterable[NDArray]) -> NDArray:
    """The (n,) differences between neighbours, in all of the (samples,) `trials`."""
    return np.concatenate(list(map(np.diff, trials)))


def _are_pauses(waits: Times, steps: NDArray, step: float, jitter: float) -> Mask:
    """Marks the waits that are long, or that dropped samples and jitter do not explain."""
    return (steps >= _LONG_PAUSE) | ((steps > 1) & (abs(waits - steps * step) > 1.5 * jitter + 1e-9))


def _count_steps(times: Times, step: float, jitter: float) -> Indices:
    """Counts steps within a run of samples, but starts each run by absolute time, so that pauses add no drift."""
    waits = np.diff(times)
    steps = np.maximum(np.round(waits / step), 1)
    counted_places = np.r_[0, steps.cumsum()].astype(np.int64)
    resumes = np.r_[True, _are_pauses(waits, steps, step, jitter)]
    shifts = bin_index(times[resumes], times[0] - step / 2, step) - counted_places[resumes]
    rows = np.arange(len(times))
    return np.maximum.accumulate(counted_places + shifts[resumes.cumsum() - 1] - rows) + rows


def _nearest_bins(trials: Sequence[Times], name: str, dt: float) -> Grid:
    """Moves each sample to its nearest bin of `dt` seconds, by absolute time."""
    places, moved = [], []
    for times in trials:
        # The grid passes through the first sample, unless that one is so early or late that others would collide.
        phase = np.angle(np.exp(2j * pi * (times - times[0]) / dt).mean()) / (2 * pi)
        origins = times[0], times[0] + phase * dt
        first, centred = (bin_index(times, origin - dt / 2, dt) for origin in origins)
        is_centred = not np.diff(first).all() and bool(np.diff(centred).all())
        places.append(centred if is_centred else first)
        moved.append(origins[is_centred] + places[-1] * dt)
    distance = round(abs(np.concatenate(moved) - np.concatenate(trials)).max(), 9)
    notes = [f"samples moved to their nearest bins by up to {duration(float(f'{distance:.3g}'))}"]
    steps = steps_within(places)
    if shared := (steps == 0).sum():
        notes.append(f"{counted(shared, 'sample')} joined another in its bin")
    if shared > 0.2 * len(steps):
        warn(f"{name} puts {shared:,} samples in a bin with another; lower `dt`.")
    if np.median(steps) > 300:
        raise ValueError(f"{name} steps by about {np.median(steps) * dt:.3g}, far more than `dt`; give `time_unit`.")
    return Grid(dt, places, moved, dt / 2, notes)


def _simplest_step(mean: float, error: float) -> float:
    """The roundest step or rate within `error` of the mean: 0.001 and 1/30, not 0.00099999 and 0.03334."""
    for digits in range(1, 13):
        for step in (float(f"{mean:.{digits}g}"), 1 / float(f"{1 / mean:.{digits}g}")):
            if abs(step - mean) <= error + 1e-12 * mean:
                return step
    return float(mean)
