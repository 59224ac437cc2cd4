"""Brings behaviour onto the bins of the trials, with angles averaged along the circle."""

from math import inf, nan

import numpy as np

from torch_hsde._utils.warning import warn
from torch_hsde.data.angles import Ends, average, circle_of, is_angle, warn_if_it_wraps
from torch_hsde.data.clock import Indices, Times, slack
from torch_hsde.data.columns import seconds, stack
from torch_hsde.data.names import has_role, listed, matches_any
from torch_hsde.data.options import Options
from torch_hsde.data.samples import (
    Clocks,
    Samples,
    Series,
    Values,
    ask_for_one_clock,
    pool,
)


def add_timed_behavior(samples: Samples, clocks: Clocks, options: Options) -> None:
    """Appends the source's series that have times of their own, and the tables among the `options`."""
    for segments in samples.timed_behavior:
        _append([pool(segments)] if samples.is_one_clock else segments, "", samples, clocks, options)
    for table in options.behavior_tables:
        firsts, lasts = np.transpose(sorted((edges[0], edges[-1]) for edges in samples.edges))
        if clocks.segments.any() and any(firsts[1:] <= lasts[:-1]):
            raise ask_for_one_clock(len(firsts))
        time, *names = table
        times = seconds(table[time], time, options)
        order = times.argsort(kind="stable")
        series = Series.of(listed(names, 3), names, stack(table, names)[order], timestamps=times[order])
        _append([series.without_bad_times(options)], time, samples, clocks, options)


def _append(segments: list[Series], time_column: str, samples: Samples, clocks: Clocks, options: Options) -> None:
    """Appends one behaviour, which has a series for each segment of the source or one for all."""
    first, names = segments[0], segments[0].columns
    if repeated := set(names) & set(samples.behavior_names):
        raise ValueError(f"`behavior` holds {listed(sorted(repeated))} twice; rename or leave out one.")
    options.check_size(clocks.lengths.sum(), len(samples.behavior_names + names), 8, "pick less `behavior`")
    for column, name in enumerate(names):
        _settle_angle(
            name, first.unit, [series.values(columns=[column])[:, 0] for series in segments], samples, options
        )
    for series in segments:
        if series.timestamps is not None:
            series.step = np.median(np.diff(series.timestamps)) if series.length > 1 else 0.0
    trials = [
        _resample(segments[segment], edges, samples)
        for segment, edges in zip(clocks.segments % len(segments), samples.edges, strict=True)
    ]
    samples.add_behavior(names, trials)
    if time_column and all(np.isnan(values).all() for values in trials):
        raise ValueError(
            f"`behavior`: {first.name} runs from {first.span[0]:.10g} to {first.span[1]:.10g} s, and has no value in "
            "any trial; its times must be on the recording's clock, in seconds or named like time_ms."
        )
    if samples.is_one_clock:
        _audit_clock(first, time_column, clocks, options)


def _audit_clock(series: Series, time_column: str, clocks: Clocks, options: Options) -> None:
    """A source's own behaviour often covers only a part of it, unlike a table with a `time_column` for these trials."""
    (first, last), length = series.span, np.ptp(clocks.span)
    bounds = clocks.bounds[~clocks.outside].clip(*clocks.span)
    in_frames, is_slow = has_role(time_column, "frame"), last - first >= series.length - 1
    is_long = last - first > length * (1.5 if in_frames else 10 if is_slow else inf)
    is_short = time_column and np.diff(bounds.clip(first, last)).sum() < 0.7 * np.diff(bounds).sum()
    if is_long or is_short:
        advice = "Check `frame_rate`" if in_frames else "Check its clock, which is in seconds unless named like time_ms"
        ending = "." if is_long else "; if that is right, it is missing in many bins, which `trials` can leave out."
        warn(
            f"{options.file}The behaviour {series.name} runs from {first:.6g} to {last:.6g} s, but the data from "
            f"{clocks.span[0]:.6g} to {clocks.span[1]:.6g} s. {advice}{ending}"
        )


def _resample(series: Series, edges: Times, samples: Samples) -> Values:
    """(time, k) values: the mean of a bin's samples, or else interpolated at its centre; NaN in a gap."""
    width = samples.step
    piece = slice(max(series.first_from(edges[0]) - 1, 0), series.first_from(edges[-1] + width) + 1)
    times, centres = series.times(piece), edges + width / 2
    nudged = times + slack(times)
    bins = edges.searchsorted(nudged, "right") - 1
    bins[nudged >= edges[bins] + width] = -1
    is_bridged = np.r_[inf, np.diff(times), inf][times.searchsorted(centres)] < 1.5 * series.step

    def on_bins(values: Values) -> Values:
        means = mean_in_bins(values, bins, len(edges))
        return np.where(np.isnan(means) & is_bridged, np.interp(centres, times, values), means)

    columns = zip(series.values(piece).T, series.columns, strict=True)
    return np.column_stack([average(values, samples.circles[name], on_bins) for values, name in columns])


def finish_behavior(samples: Samples, factor: int, options: Options) -> tuple[dict[str, list[Values]], list[str]]:
    """By name, each trial's (bins,) means over `factor` steps; and which of the names are angles.

    A clock that nobody asked for is left out.
    """
    columns, angles = {}, []
    if samples.behavior_names:  # another session may have no behaviour at all
        options.matching("angles", samples.behavior_names)

    def means(values: Values) -> Values:
        length = len(values) // factor
        return mean_in_bins(values, np.arange(len(values)) // factor, length)[:length]

    for column, name in enumerate(samples.behavior_names):
        trials = [values[:, column].astype(float) for values in samples.behavior]
        values = np.concatenate(trials)
        if _is_clock(name, values) and not matches_any(options.behavior_patterns, name):
            samples.note(f"left out the timestamps {name}")
            continue
        if np.isinf(values).any():
            raise ValueError(
                f"The behaviour {name} has an infinite value; write NaN for a missing value, or pick other `behavior`."
            )
        ends = samples.circles.get(name) or _settle_angle(name, "", trials, samples, options)
        if ends or matches_any(options.angles, name):
            angles.append(name)
        elif options.angles != []:
            warn_if_it_wraps(values, name)
        columns[name] = [average(values, ends, means) for values in trials] if ends or factor > 1 else trials
    return columns, angles


def _settle_angle(name: str, unit: str, trials: list[Values], samples: Samples, options: Options) -> Ends | None:
    """Records and returns any circle of a behaviour's (time,) `trials`."""
    ends = samples.circles[name] = circle_of(name, unit, trials, options)
    if ends and not (is_angle(name, unit) or matches_any(options.angles, name)):
        samples.note(f"{name} taken as an angle")
    if ends and not ends[0] and -1 in np.concatenate(trials):
        samples.note(f"-1 taken as missing in {name}")
    return ends


def _is_clock(name: str, values: Values) -> bool:
    """Whether (n,) values rise evenly, and are named like time or count from 1970."""
    values = values[np.isfinite(values)]
    if len(values) < 10 or not (has_role(name, "clock") or values.min() > 1e9):
        return False
    steps = np.diff(values)
    usual = np.median(steps)
    return np.mean(abs(steps - usual) < 0.6 * usual) > 0.8


def mean_in_bins(values: Values, bins: Indices, length: int) -> Values:
    """The (length,) means of the values that are present and have a bin; NaN for an empty one."""
    inside = (bins >= 0) & ~np.isnan(values)
    counts = np.bincount(bins[inside], minlength=length)
    return np.bincount(bins[inside], values[inside], length) / np.where(counts, counts, nan)
