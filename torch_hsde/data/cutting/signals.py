"""Cuts series of samples into trials, with NaN where there are none."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import nan

import numpy as np

from torch_hsde._utils.parallel import slices
from torch_hsde._utils.warning import warn
from torch_hsde.data.angles import average, circle_of
from torch_hsde.data.calcium import deconvolve
from torch_hsde.data.clock import Indices, Intervals, Times, bin_index, merge, place_on_grid
from torch_hsde.data.cutting.behavior import mean_in_bins
from torch_hsde.data.cutting.windows import LONG_PAUSE, asked_trials, trials_within
from torch_hsde.data.kinds import are_counts, rises_like_spikes
from torch_hsde.data.names import has_role, listed, with_role
from torch_hsde.data.options import Options
from torch_hsde.data.samples import Clocks, Samples, Series, Values, pool

NO_STEP = "The data do not state their time step; give `dt`, the seconds between samples."

_ROWS_AT_ONCE = 2048
_LONG_PAUSE_STEPS = 100


def cut_series(samples: Samples, channels: list[int], options: Options) -> Clocks:
    """Fills the `trials`, `behavior` and `edges` of `samples` from those `channels` of their series."""
    if options.trials is not None:
        samples.series = [pool(samples.series)]
    first = samples.series[0]
    options = _with_own_frames(first, samples, options)
    segments = samples.series if first.timestamps is None else _on_grid(samples, channels, options)
    samples.step = segments[0].step
    signals = _deconvolved(segments, channels, options) if options.deconvolve else segments
    behavior = list(range(-len(samples.behavior_names), 0))  # the last columns

    clocks = asked_trials(samples, options) or trials_within(list(map(_runs, segments)), samples)
    remedy = "look for a jump in the times, give `trials`, a shorter `window` or fewer `channels`"
    options.check_size(clocks.lengths.sum(), len(channels + behavior), 8, remedy)
    for trial, segment in enumerate(clocks.segments):
        piece, rows, edges = _locate(segments[segment], clocks.bounds[trial, 0], int(clocks.lengths[trial]))
        binned, behaving = (np.full((len(edges), len(columns)), nan) for columns in (channels, behavior))
        if len(rows):
            _fill(binned, rows, signals[segment].values(piece, channels), [], options)
            if behavior:
                _fill(behaving, rows, segments[segment].values(piece, behavior), samples.behavior_names, options)
        clocks.outside[trial] = not len(rows)
        samples.trials.append(binned)
        samples.behavior.append(behaving)
        samples.edges.append(edges)
    start, stop = clocks.span = segments[0].span
    if clocks.outside.all():
        raise ValueError(
            f"The data are empty: no trial holds a sample, and the samples run from {start:.10g} to {stop:.10g} s; "
            "`trials` and `window` are in seconds, on that clock."
        )
    return clocks


def _with_own_frames(series: Series, samples: Samples, options: Options) -> Options:
    """The options with the source's own frame rate and frame numbers, by which `trials` may be timed."""
    frames, is_even = None, series.timestamps is None
    rate = 1 / series.step if is_even and not series.start else None
    if samples.frames is not None:
        frames = np.array([samples.frames[: series.length], series.times()])
        frames = frames[:, np.isfinite(frames).all(0)]
        counts, waits = np.diff(frames)
        if len(counts):
            rate = np.median(counts / waits.clip(1e-12))
    if not rate:
        return options
    if np.isclose(rate, options.frame_rate or rate, rtol=1e-5 if is_even else 0.01):
        return replace(options, frame_rate=options.frame_rate or rate, frames=frames)
    if options.behavior_tables and isinstance(options.trials, dict):
        for name in with_role(options.trials, "frame"):
            if name == options.align or (not options.align and has_role(name, "start")):
                raise ValueError(
                    f"{name!r} could count the recording's frames, {rate:g} a second, or those of `frame_rate`; "
                    "give the trials' times in seconds, under another name."
                )
    return options


def _on_grid(samples: Samples, channels: list[int], options: Options) -> Sequence[Series]:
    """The series, which have timestamps, with a step and with a place for each sample."""
    segments = [series.without_bad_times(options) for series in samples.series]
    first, judged = segments[0], slice(200)
    grid = place_on_grid([series.times() for series in segments], f"The clock {first.name!r}", options.dt)
    if not (step := grid.step or options.dt):
        raise ValueError(NO_STEP)
    samples.notes += grid.notes
    if first.length >= 20 and len(channels) <= 3 and rises_like_spikes(first.times(judged), spread=3):
        for column in channels:
            if are_counts(first.values(judged, [column])):
                warn(
                    f"{first.columns[column]} holds whole numbers at times as irregular as spike times. If each row "
                    "is one spike and those are its units, give `unit_column` and `bin_size`, and no `dt`."
                )
    return [
        replace(series, timestamps=times, step=step, places=places, jitter=grid.jitter)
        for series, times, places in zip(segments, grid.times, grid.places, strict=True)
    ]


def _deconvolved(segments: Sequence[Series], channels: list[int], options: Options) -> list[Series]:
    """Series that give the events of those `channels`."""
    num_samples = sum(series.length for series in segments)
    options.check_size(num_samples, len(channels), 8, "deconvolve fewer `channels` at a time")
    traces, places = [], []
    for series in segments:
        rows = np.arange(series.length)
        if series.places is not None:  # one missing row stands for any dropped frames, and restarts the decay
            rows[1:] += np.cumsum(np.diff(series.places) > 1)
        trace = np.full((rows[-1] + 1, len(channels)), nan, order="F")
        for piece in slices(series.length, _ROWS_AT_ONCE):
            trace[rows[piece]] = series.values(piece, channels)
        traces.append(trace)
        places.append(rows)
    events, note = deconvolve(traces, series.step, options.decay)
    options.notes.append(note)

    def with_events(series: Series, events: Values, rows: Indices) -> Series:
        return replace(series, read=lambda piece, _: events[rows[piece]])

    return list(map(with_events, segments, events, places))


def _runs(series: Series) -> Intervals:
    """The (n, 2) bounds of the stretches of samples between long pauses."""
    places, step = series.places, series.step
    if places is None:
        return series.start + np.array([[0, series.length * step]])
    runs = merge(np.c_[places, places], max(LONG_PAUSE / step, _LONG_PAUSE_STEPS))
    firsts = places.searchsorted(runs[:, 0])
    starts, is_lone = series.times()[firsts], np.diff(firsts, append=len(places)) == 1
    if np.sum(~is_lone) < 2:  # a lone sample is rather a bad timestamp
        return starts[0] + np.array([[0, (np.ptp(places) + 1) * step]])
    if is_lone.any():
        warn(f"Left out the lone samples at {listed(starts[is_lone], 3)} s; check their timestamps.")
    return np.c_[starts, starts + (runs[:, 1] - runs[:, 0] + 1) * step][~is_lone]


def _locate(series: Series, start: float, length: int) -> tuple[slice, Indices, Times]:
    """The samples in a trial of `length` steps, the (samples,) rows that they go to, and all rows' (length,) times."""
    places, step, steps = series.places, series.step, np.arange(length)
    early = start - series.jitter
    first = series.first_from(early)
    rows = steps[:0]
    if first < series.length:
        offset = max(int(bin_index(series.times(slice(first, first + 1))[0], early, step)), 0)
        if places is None:
            rows = steps[offset:][: series.length - first]
        else:
            if first:  # jitter must not open a gap before the first sample
                offset = min(offset, places[first] - places[first - 1] - 1)
            origin = places[first] - offset
            rows = places[first : places.searchsorted(origin + length)] - origin
    piece = slice(first, first + len(rows))
    # The rows follow the samples' own times, so that behaviour keeps step with a clock that drifts.
    origins = np.interp(steps, rows, series.times(piece) - rows * step) if len(rows) else start
    return piece, rows, origins + steps * step


def _fill(binned: Values, rows: Indices, values: Values, behavior: list[str], options: Options) -> None:
    """Puts (samples, columns) `values`, of channels or of that `behavior`, into their `rows` of `binned`.

    Where several share a row, counts and events add up, and all else is averaged.
    """
    if np.diff(rows).all():
        binned[rows] = values
        return
    means = partial(mean_in_bins, bins=rows, length=len(binned))
    adds_up = options.head == "events" or (options.head != "gaussian" and are_counts(values))
    for column, signal in enumerate(values.T):
        if behavior:
            binned[:, column] = average(signal, circle_of(behavior[column], "", [signal], options), means)
        else:
            binned[rows, column] = (np.bincount(rows, signal) if adds_up else means(signal))[rows]
