"""Tells spike times from samples by their values."""

from collections.abc import Iterable

import numpy as np


def rises_like_spikes(values: np.ndarray, spread: float = 1.5) -> bool:
    """Whether (n,) values only rise, at steps whose quartiles differ by a factor that no clock or ramp shows."""
    if len(values) < 4 or values.dtype.kind not in "iuf" or not (values[1:] >= values[:-1]).all():
        return False
    shorter, longer = np.quantile(np.diff(values), [0.25, 0.75])
    # A clock that is rounded to whole ticks steps by two neighbouring numbers.
    return bool(longer > spread * shorter > 0 and len(np.unique(np.diff(values).round(9))) > 2)


def padded_trains(lines: Iterable[np.ndarray]) -> list[np.ndarray] | None:
    """The lines without the NaN or zeros that pad them, if each is one unit's spike times."""
    trains = []
    for line in lines:
        if line.dtype.kind not in "iuf":
            return None
        train = line[: np.flatnonzero((line == line) & (line != 0)).max(initial=-1) + 1]
        if not (train[1:] >= train[:-1]).all():
            return None
        trains.append(train)
    verdicts = [rises_like_spikes(train) for train in trains if len(train) >= 4]
    return trains if verdicts and np.mean(verdicts) > 0.5 else None


def times_and_units(first: np.ndarray, second: np.ndarray) -> tuple[int, int] | None:
    """The positions of the times and the units, if two (n,) vectors hold one spike a row."""
    if len(first) != len(second) or len(first) < 4 or not {first.dtype.kind, second.dtype.kind} <= set("iuf"):
        return None
    for order, (times, units) in (((0, 1), (first, second)), ((1, 0), (second, first))):
        if not np.isfinite(units).all() or (units % 1).any() or 2 * len(np.unique(units)) > len(units):
            continue
        by_unit = np.argsort(units, kind="stable")
        in_order = (times[by_unit][1:] >= times[by_unit][:-1]) | (np.diff(units[by_unit]) > 0)
        if in_order.all() and rises_like_spikes(np.sort(times)):
            return order
    return None
