"""Which bin a time falls in, and which bins an interval covers, untouched by rounding error."""

from typing import Any

import numpy as np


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
