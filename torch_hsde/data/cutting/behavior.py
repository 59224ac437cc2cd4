"""Brings behaviour that has times of its own onto the bins of the trials."""

from functools import partial
from itertools import compress

import numpy as np

from torch_hsde.data.angles import average, is_angle, marks_missing, unit_of
from torch_hsde.data.cutting.clock import Series, slack
from torch_hsde.data.cutting.windows import Session, ask_for_one_clock
from torch_hsde.data.names import listed
from torch_hsde.data.options import Options
from torch_hsde.data.samples import BehaviorClock, Samples
from torch_hsde.data.tables.columns import Columns, seconds


def add_behavior(samples: Samples, parts: np.ndarray, session: Session, options: Options) -> None:
    """Appends the session's series and the tables in `options`; trial i was cut from the session's `parts[i]`."""
    for by_part in zip(*session.behavior, strict=True):
        _append(samples, [by_part[part] for part in parts], options)
    for table in options.behavior_tables:
        reach = np.array(sorted((edges[0], edges[-1]) for edges in samples.edges))
        if parts.any() and (reach[1:, 0] <= reach[:-1, 1]).any():
            raise ask_for_one_clock(len(parts))
        _append(samples, [_as_series(table, options)] * len(parts), options, next(iter(table)))


def mean_in_bins(values: np.ndarray, bins: np.ndarray, length: int) -> np.ndarray:
    """The (length,) means of the values that are present and have a bin; NaN for an empty one."""
    inside = (bins >= 0) & ~np.isnan(values)
    counts = np.bincount(bins[inside], minlength=length)
    return np.bincount(bins[inside], values[inside], minlength=length) / np.where(counts, counts, np.nan)


def _as_series(table: Columns, options: Options) -> Series:
    """From a table whose first column is time."""
    time, *names = table
    times = seconds(table[time], time, options)
    rows = np.argsort(times, kind="stable")
    values = np.column_stack([table[name] for name in names])
    return Series.of(listed(names, 3), names, values[rows], times[rows]).without_bad_times()


def _append(samples: Samples, by_trial: list[Series], options: Options, clock: str = "") -> None:
    assert samples.step is not None
    first, names = by_trial[0], by_trial[0].columns
    if repeated := set(names) & set(samples.behavior_names):
        raise ValueError(f"`behavior` holds {listed(sorted(repeated))} twice; rename or leave out one.")
    options.check_size(sum(map(len, samples.edges)), len(samples.behavior_names + names), 8, "pick less `behavior`")
    periods = {key: _period(series) for key, series in {id(series): series for series in by_trial}.items()}
    units, marked = [], []
    for column, name in enumerate(names):
        values = first.values(0, first.length, [column])[:, 0]
        units.append(unit_of(name, first.unit, [values], options))
        marked.append(is_angle(name, units[-1]) and marks_missing(values))
    samples.notes += [f"-1 taken as missing in {name}" for name in compress(names, marked)]
    pieces = [
        _resample(series, periods[id(series)], edges, samples.step, units, marked)
        for series, edges in zip(by_trial, samples.edges, strict=True)
    ]
    samples.add_behavior(names, pieces)
    samples.behavior_units |= dict(zip(names, units, strict=True))
    has_values = not all(np.isnan(values).all() for values in pieces)
    samples.clocks[""].behavior.append(BehaviorClock(first.name, clock, first.span, first.length, has_values))


def _period(series: Series) -> float:
    if series.timestamps is None:
        return series.step
    return float(np.median(np.diff(series.timestamps))) if series.length > 1 else 0.0


def _resample(
    series: Series, period: float, edges: np.ndarray, width: float, units: list[str], marked: list[bool]
) -> np.ndarray:
    """(time, k) values: the mean of a bin's samples, or else interpolated at its centre; NaN in a gap."""
    first = max(series.first_from(edges[0]) - 1, 0)
    last = min(series.first_from(edges[-1] + width) + 1, series.length)
    times, centres = series.times(first, last), edges + width / 2
    nudged = times + slack(times)
    bins = np.searchsorted(edges, nudged, "right") - 1
    bins[nudged >= edges[bins] + width] = -1
    is_bridged = np.r_[np.inf, np.diff(times), np.inf][np.searchsorted(times, centres)] < 1.5 * period
    means = partial(mean_in_bins, bins=bins, length=len(edges))

    def on_bins(values: np.ndarray) -> np.ndarray:
        inside = means(values)
        return np.where(np.isnan(inside) & is_bridged, np.interp(centres, times, values), inside)

    block = series.values(first, last)
    columns = zip(np.where((block == -1) & marked, np.nan, block).T, series.columns, units, strict=True)
    return np.column_stack([average(values, name, unit, on_bins) for values, name, unit in columns])
