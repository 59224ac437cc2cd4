"""Finds the step of a column of times, and the gaps in it."""

from collections.abc import Sequence

import numpy as np

# A sample may be this fraction of a step early or late: clocks jitter, and files round.
_JITTER = 0.3


def place_on_grid(
    trials: Sequence[np.ndarray], name: str, step: float | None = None
) -> tuple[float | None, list[np.ndarray]]:
    """Numbers each trial's samples on an even grid, so that a gap skips numbers.

    Args:
        trials: For each trial, its (time,) rising times.
        name: What to call the times in an error.
        step: The grid's step, if it is known.

    Returns:
        The step, which is None if no trial has two samples, and each trial's (time,) grid positions.
    """
    waits = np.concatenate([np.diff(times) for times in trials])
    earlier = np.concatenate([times[:-1] for times in trials])
    if not len(waits):
        return step, [np.zeros(len(times)) for times in trials]
    if (waits <= 0).any():
        raise ValueError(
            f"{name} repeats or runs backward at {earlier[np.argmax(waits <= 0)]:.10g}; if the rows hold "
            "several trials give `trial_column`, and if each is one spike, `unit_column`."
        )
    shortest = np.quantile(waits, 0.1, method="lower")
    typical = step or waits[(waits > 0.5 * shortest) & (waits < 1.6 * shortest)].mean()
    steps = np.maximum(np.round(waits / typical), 1)
    # After a long pause, sampling may resume at any phase.
    uneven = (np.abs(waits / typical - steps) > _JITTER) & (steps < 10)
    if uneven.any():
        raise ValueError(
            f"{name} is not evenly spaced: {waits[uneven][0]:.6g} passes after {earlier[uneven][0]:.10g}, "
            f"where the step is {typical:.6g}; resample the data onto an even grid."
        )
    if step is None:
        step = _simplest_step(waits[steps == 1], runs=len(trials) + int((steps > 1).sum()), times=earlier)
    return step, [np.r_[0, np.maximum(np.round(np.diff(times) / step), 1).cumsum()] for times in trials]


def spread(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Puts (time, channels) rows at their grid positions, with NaN between."""
    if positions[-1] + 1 == len(values):
        return values
    filled = np.full((int(positions[-1]) + 1, values.shape[1]), np.nan)
    filled[positions.astype(np.int64)] = values
    return filled


def _simplest_step(waits: np.ndarray, runs: int, times: np.ndarray) -> float:
    """The roundest step or rate that the times allow: 0.001 and 1/30, not 0.00099999 and 0.03334."""
    mean = float(waits.mean())
    # Within an unbroken run the errors cancel, but for those of its two ends.
    error = (np.ptp(waits) + 2 * np.spacing(np.abs(times).max())) * min(1, runs / len(waits)) + 1e-12 * mean
    for digits in range(1, 13):
        for step in (float(f"{mean:.{digits}g}"), 1 / float(f"{1 / mean:.{digits}g}")):
            if abs(step - mean) <= error:
                return step
    return mean
