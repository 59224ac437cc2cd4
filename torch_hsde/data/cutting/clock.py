"""Finds the step of a series of times, and each sample's place on an even grid."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_hsde.data.cutting.binning import bin_index
from torch_hsde.data.names import counted, duration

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
