"""Cuts samples into trials, with NaN where there are none."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from torch_hsde.data.angles import average, unit_of
from torch_hsde.data.calcium import deconvolve
from torch_hsde.data.cutting.behavior import add_behavior, mean_in_bins
from torch_hsde.data.cutting.clock import Grid, Series, bin_index, merge, place_on_grid, position, touched
from torch_hsde.data.cutting.windows import LONG_PAUSE, Session, Windows, ask_for_one_clock, find_windows
from torch_hsde.data.kinds import rises_like_spikes
from torch_hsde.data.lengths import trim
from torch_hsde.data.names import counted, duration, has_role, listed
from torch_hsde.data.options import Options
from torch_hsde.data.samples import Clocks, Samples, are_counts, dropped_notes, settle_step

_ROWS_AT_ONCE = 2048
_LONG_PAUSE_STEPS = 100


def cut_samples(samples: Samples, options: Options, times: Sequence[np.ndarray] = (), clock: str = "time") -> Samples:
    """Cuts samples that are in memory. Without each trial's (time,) `times`, in seconds, its clock starts at 0."""
    trim(samples, options)
    step = 1.0 if times else settle_step(samples, options.dt)
    names, parts = samples.channel_names + samples.behavior_names, []
    for index, trial in enumerate(samples.trials):
        values = trial if samples.behavior is None else np.hstack([trial, samples.behavior[index]])
        part = Series.of(clock, names, values, times[index][: len(trial)] if times else None, step=step)
        parts.append(replace(part, quality=samples.quality))
    frames = None
    if samples.frames is not None and len(parts) == 1:
        frames = np.array([samples.frames[: parts[0].length], parts[0].times(0, parts[0].length)])
        frames = frames[:, np.isfinite(frames).all(0)]
    options = options if samples.quality else replace(options, quality=None)  # a folder's channels are picked already
    cut = cut_series(parts, Session(samples.labels, frames=frames), options, num_behavior=len(samples.behavior_names))
    cut.notes[:0], cut.is_trimmed = samples.notes, samples.is_trimmed
    cut.padded_length = None if options.need_a_clock else samples.padded_length
    cut.source_channels = samples.source_channels or cut.source_channels
    return cut


def cut_series(parts: list[Series], session: Session, options: Options, num_behavior: int = 0) -> Samples:
    """Cuts one series, or one a trial. Their last `num_behavior` columns are behaviour."""
    first = parts[0]
    if any(part.columns != first.columns or not np.isclose(part.step, first.step, 1e-9, 0) for part in parts):
        raise ValueError("The trials differ in their channels or their sampling rate; read them one by one.")
    if options.trials is not None and len(parts) > 1:
        parts, session = [_pool(parts)], Session(tables=session.tables)
    num_rows = sum(part.length for part in parts)
    parts = [part.without_bad_times() for part in parts]
    untimed = num_rows - sum(part.length for part in parts)
    notes = [f"left out {counted(untimed, 'sample')} with a bad timestamp"] if untimed else []

    split = len(first.columns) - num_behavior
    channels, dropped = options.pick(first.columns[:split], first.quality)
    columns, notes = [*channels, *range(split, len(first.columns))], notes + dropped
    grid, step = None, first.step
    if parts[0].timestamps is not None:
        grid = place_on_grid([part.times(0, part.length) for part in parts], f"The clock {first.name!r}", options.dt)
        _warn_if_spikes(parts[0], columns[: len(channels)])
        step = grid.step or settle_step(Samples([], []), options.dt)
        parts = [replace(part, timestamps=times) for part, times in zip(parts, grid.times, strict=True)]
        notes += grid.notes

    if options.deconvolve:
        parts, note = _deconvolved(parts, columns, len(channels), grid, step, options)
        notes.append(note)
    windows, lengths = _windows(parts, grid, step, session, options)
    remedy = f"look for a jump in column {first.name!r}, give" if grid else "give"
    options.check_size(lengths.sum(), len(columns), 8, f"{remedy} `trials`, a shorter `window` or fewer `channels`")
    samples = Samples([], [first.columns[column] for column in channels], step, labels=windows.labels)
    samples.is_deconvolved, samples.source_channels = (
        options.deconvolve,
        first.columns[:split] if len(channels) < split else [],
    )
    behavior, outside = [], []
    for (start, _), part, length in zip(windows.bounds, windows.parts, lengths.astype(int), strict=True):
        begin, rows, edges = _locate(parts[part], grid, part, start, length, step)
        values = parts[part].values(begin, begin + len(rows), columns) if len(rows) else np.empty((0, len(columns)))
        samples.trials.append(_fill(values[:, : len(channels)], rows, length, options))
        behavior.append(_fill(values[:, len(channels) :], rows, length, options, first.columns[split:]))
        samples.edges.append(edges)
        outside.append(not len(rows))
    samples.clocks[""] = Clocks(windows.bounds, parts[0].span, np.array(outside), len(parts) == 1, all(outside))
    if (
        grid
        and not options.need_a_clock
        and (gaps := lengths.sum() - sum(1 + np.count_nonzero(np.diff(at)) for at in grid.places)) > 0
    ):
        notes.append(f"gaps in {first.name} became {counted(int(gaps), 'missing bin')}")
    samples.starts, samples.notes = windows.starts.tolist(), windows.notes + notes
    if num_behavior:
        samples.add_behavior(first.columns[split:], behavior)
    add_behavior(samples, windows.parts, session, options)
    return samples


def _deconvolved(
    parts: list[Series], columns: list[int], count: int, grid: Grid | None, step: float, options: Options
) -> tuple[list[Series], str]:
    """`parts` with events in the first `count` of those `columns`, and a note. Dropped frames restart the decay."""
    places = grid.places if grid else [np.arange(part.length) for part in parts]
    rows = [np.arange(len(at)) + (np.diff(at, prepend=at[0]) > 1).cumsum() for at in places]
    options.check_size(sum(map(len, rows)), count, 8, "deconvolve fewer `channels` at a time")
    traces = [np.full((own[-1] + 1, count), np.nan, order="F") for own in rows]
    for part, own, trace in zip(parts, rows, traces, strict=True):
        for first in range(0, part.length, _ROWS_AT_ONCE):
            last = min(part.length, first + _ROWS_AT_ONCE)
            trace[own[first:last]] = part.values(first, last, columns[:count])
    events, note = deconvolve(traces, step, options.decay)

    def read(part: Series, own: np.ndarray, found: np.ndarray, first: int, last: int, _: list[int]) -> np.ndarray:
        behavior = [part.values(first, last, columns[count:])] if columns[count:] else []
        return np.hstack([found[own[first:last]], *behavior])

    return [replace(own[0], read=partial(read, *own)) for own in zip(parts, rows, events, strict=True)], note


def blank(samples: Samples, intervals: np.ndarray, only_trial: int | None = None) -> None:
    """Makes the bins missing that touch one of the (n, 2) intervals."""
    assert samples.step is not None
    for index, (trial, edges) in enumerate(zip(samples.trials, samples.edges, strict=True)):
        if len(intervals) and only_trial in (None, index):
            trial[touched(intervals, edges, samples.step)] = np.nan


def _warn_if_spikes(series: Series, channels: list[int]) -> None:
    last = min(series.length, 200)
    if last >= 20 and len(channels) <= 3 and rises_like_spikes(series.times(0, last), spread=3):
        for column, values in zip(channels, series.values(0, last, channels).T, strict=True):
            if are_counts(values):
                warnings.warn(
                    f"{series.columns[column]} holds whole numbers at times as irregular as spike times. If each row "
                    "is one spike and those are its units, give `unit_column` and `bin_size`, and no `dt`.",
                    stacklevel=2,
                )


def _pool(parts: list[Series]) -> Series:
    parts = sorted(parts, key=lambda part: part.times(0, 1)[0])
    times = np.concatenate([part.times(0, part.length) for part in parts])
    if (np.diff(times) <= 0).any():
        raise ask_for_one_clock(len(parts))
    values = np.concatenate([part.values(0, part.length) for part in parts])
    return Series.of(parts[0].name, parts[0].columns, values, times)


def _windows(
    parts: list[Series], grid: Grid | None, step: float, session: Session, options: Options
) -> tuple[Windows, np.ndarray]:
    """The trials that hold at least one step, and their (trials,) numbers of steps."""
    own_rate = None if grid or parts[0].start else 1 / step
    if (frames := session.frames) is not None and frames.shape[1] > 1:
        own_rate = float(np.median(np.diff(frames[0]) / np.diff(frames[1]).clip(1e-12)))
    if own_rate and np.isclose(own_rate, options.frame_rate or own_rate, rtol=0.01 if grid else 1e-5):
        options = replace(options, frame_rate=options.frame_rate or own_rate, frames=frames)
    elif own_rate and options.behavior_tables:
        for name in options.trials if isinstance(options.trials, dict) else ():
            if has_role(name, "frame") and (name == options.align or (has_role(name, "start") and not options.align)):
                raise ValueError(
                    f"{name!r} could count the recording's frames, {own_rate:g} a second, or those of `frame_rate`; "
                    "give the trials' times in seconds, under another name."
                )
    windows = find_windows(session, len(parts), options)
    if windows is None:
        runs = [
            _runs(grid.places[at], grid.times[at], step) if grid else [(own.start, own.length)]
            for at, own in enumerate(parts)
        ]
        starts, lengths = np.concatenate(runs).T
        return Windows.between_pauses(
            np.column_stack([starts, starts + lengths * step]), list(map(len, runs)), session
        ), lengths
    lengths = np.floor(position(windows.bounds[:, 1], windows.bounds[:, 0], step))
    kept = np.flatnonzero(lengths >= 1)
    if not len(kept):
        raise ValueError(f"Every trial is shorter than the step of {duration(step)}; their times are in seconds.")
    windows.notes.extend(dropped_notes(len(lengths) - len(kept), 0))
    return windows.take(kept), lengths[kept]


def _runs(places: np.ndarray, times: np.ndarray, step: float) -> list[tuple[float, int]]:
    """The start and the number of steps of each stretch of samples between long pauses."""
    runs = merge(np.column_stack([places, places]), max(LONG_PAUSE / step, _LONG_PAUSE_STEPS))
    firsts, lasts = np.searchsorted(places, runs[:, 0]), np.searchsorted(places, runs[:, 1], "right") - 1
    if (is_run := lasts > firsts).sum() < 2:  # a lone sample is rather a bad timestamp
        return [(times[0], places[-1] - places[0] + 1)]
    if not is_run.all():
        warnings.warn(
            f"Left out the lone samples at {listed(times[firsts[~is_run]], 3)} s; check their timestamps.", stacklevel=2
        )
    return list(zip(times[firsts[is_run]], (places[lasts] - places[firsts] + 1)[is_run], strict=True))


def _locate(
    series: Series, grid: Grid | None, part: int, start: float, length: int, step: float
) -> tuple[int, np.ndarray, np.ndarray]:
    """A trial's first sample, the (samples,) rows that its samples go to, and the (length,) times of its rows."""
    early = start - (grid.jitter if grid else 0.0)
    first = series.first_from(early)
    if first == series.length:
        return first, np.empty(0, np.int64), start + np.arange(length) * step
    offset = max(int(bin_index(series.times(first, first + 1)[0], early, step)), 0)
    if grid is None:
        rows = np.arange(offset, min(length, offset + series.length - first))
    else:
        places = grid.places[part]
        # Jitter must not open a gap before the first sample.
        offset = min(offset, places[first] - places[first - 1] - 1) if first else offset
        origin = places[first] - offset
        rows = places[first : np.searchsorted(places, origin + length)] - origin
    lags = series.times(first, first + len(rows)) - rows * step
    steps = np.arange(length)
    return first, rows, steps * step + (np.interp(steps, rows, lags) if len(rows) else start)


def _fill(
    values: np.ndarray, rows: np.ndarray, length: int, options: Options, behavior: Sequence[str] = ()
) -> np.ndarray:
    """Puts (samples, k) values in their rows. Where several share one, counts add up and others are averaged."""
    filled = np.full((length, values.shape[1]), np.nan)
    if np.diff(rows).all():
        filled[rows] = values
        return filled
    means = partial(mean_in_bins, bins=rows, length=length)
    add_up = not behavior and options.head != "gaussian" and (options.head == "events" or are_counts(values))
    for column, signal in enumerate(values.T):
        if add_up:
            filled[rows, column] = np.bincount(rows, signal)[rows]
        else:
            name = behavior[column] if behavior else ""
            filled[:, column] = average(signal, name, unit_of(name, "", [signal], options) if behavior else "", means)
    return filled
