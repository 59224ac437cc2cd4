"""Where each trial begins and ends: from `trials`, `align` and `window`, and from the `lengths` of padded ones."""

from contextlib import suppress
from math import inf, nan

import numpy as np
from numpy.typing import NDArray

from torch_hsde._utils.warning import warn
from torch_hsde.data.clock import Indices, Intervals, Mask, Times, lengths_of, merge, position
from torch_hsde.data.columns import Columns, seconds, select
from torch_hsde.data.kinds import are_numbers
from torch_hsde.data.names import counted, duration, has_role, like, listed, ticks_per_second, with_role, without
from torch_hsde.data.options import Options, the_only
from torch_hsde.data.samples import Clocks, Samples, Values, as_labels, span_of
from torch_hsde.data.silence import find_padding

LONG_PAUSE = 60.0  # seconds without data, after which a new trial begins

_SLACK = 0.01  # seconds by which an event may miss its trial


def asked_trials(samples: Samples, options: Options) -> Clocks | None:
    """The trials that the options or the source's own table give, in bins of their step; None if there are none."""
    num_segments = len(samples.spikes or samples.series)
    samples.is_one_clock = num_segments == 1
    tables = samples.tables
    if isinstance(options.trials, str):
        if not tables:
            raise ValueError(f"`trials`: {options.trials!r} is no table file, and the source has no tables of its own.")
        table = tables[the_only(options.matching("trials", tables), "The table of trials", "trials")]
    else:
        table = options.trials or tables.get("trials", {})
    if options.align and not table:
        if not samples.labels:
            others = f", as one of its tables: {listed(tables)}" if tables else ""
            raise ValueError(
                f"`align` needs a table of trials and the source has none so called; give `trials`{others}."
            )
        table = {name: np.array(values) for name, values in samples.labels.items()}
    if not table:
        return trials_within([[options.window]] * num_segments, samples) if options.window else None
    bounds = _read_bounds(table, samples, options)
    return _in_bins(bounds, np.arange(len(bounds)) % num_segments, samples)


def trials_within(runs: list, samples: Samples) -> Clocks:
    """A trial for each of every segment's (n, 2) `runs`, with that segment's labels."""
    segments = np.arange(len(runs)).repeat(lengths_of(runs))
    if pauses := len(segments) - len(runs):
        samples.note(f"cut into trials at {counted(pauses, 'long pause')} (see `window`)")
    samples.keep_labels(segments)
    return _in_bins(np.concatenate(runs, dtype=float), segments, samples)


def _in_bins(bounds: Intervals, segments: Indices, samples: Samples) -> Clocks:
    (starts, stops), width = bounds.T, samples.step
    lengths = np.floor(position(stops, starts, width))
    # Samples are whole, so only spikes can fill a part of a bin.
    are_partial = (-position(starts, stops, width) > lengths) & bool(samples.spikes)
    kept = trials_with_a_bin(samples, stops - starts, lengths, are_partial, width)
    samples.keep_labels(kept)
    return Clocks(bounds[kept], segments[kept], lengths[kept], span_of(bounds[kept]), np.zeros_like(kept, bool))


def trials_with_a_bin(samples: Samples, durations: Times, lengths: NDArray, are_partial: Mask, width: float) -> Indices:
    """The trials that fill a bin of that `width`. All that is dropped is noted.

    `durations` in seconds, `lengths` in whole bins and `are_partial`, for a last bin, are (trials,).
    """
    kept = np.flatnonzero(lengths >= 1)
    if not len(kept):
        raise ValueError(
            f"A bin of {duration(width)} is longer than the longest trial ({duration(np.nanmax(durations))}); "
            "`bin_size` and the trials' times are in seconds."
        )
    if count := (lengths < 1).sum():
        samples.note(f"dropped {counted(count, 'trial')} shorter than a bin")
    if count := are_partial[kept].sum():
        samples.note(f"dropped a partial last bin in {counted(count, 'trial')}")
    return kept


def _read_bounds(table: Columns, samples: Samples, options: Options) -> Intervals:
    """Each row's (start, stop), or NaN if it lacks a time. The table's columns become the labels."""
    start, stop = _column(table, "start"), _column(table, "stop")
    end = stop or _column(table, "duration")

    def stated_bounds() -> Intervals:
        starts = seconds(table[start], start, options)
        ends = seconds(table[end], end, options) if end else nan * starts
        return np.c_[starts, ends if stop else starts + ends]

    labels = dict(table)
    if options.window:
        needed = _event_column(table, start, options)
        events = seconds(table[needed], needed, options)
        has_own_start = samples.is_one_clock and start not in ("", needed)
        with suppress(ValueError):  # of bounds that cannot be read, which the window does not need
            if has_own_start and _hold_to_trials(events, needed, *stated_bounds().T):
                labels[needed] = events * (ticks_per_second(needed) or 1.0)
        bounds = events[:, None] + options.window
    elif options.align:
        raise ValueError("`align` needs a `window` around it, in seconds, such as (-0.25, 0.45).")
    elif start and end:
        needed, bounds = "start or stop", stated_bounds()
        if np.isnan(bounds[:, 1]).all() and np.isfinite(bounds).any():
            raise ValueError(
                f"The trials' {end} is missing throughout; give a `window` from their start, such as (0, 1)."
            )
    else:
        raise ValueError(
            f"The trials have no start and stop, only: {listed(table)}; give a `window` in seconds, such as "
            "(-0.2, 0.5), around the event that `align` names, or name two columns start and stop."
        )

    is_unknown = ~np.isfinite(bounds).all(1)
    if is_unknown.all():
        raise ValueError(f"No trial has a {needed}; give another `align` column, with a `window`.")
    if is_unknown.any():
        samples.note(f"dropped {counted(is_unknown.sum(), 'trial')} without {needed}")
    bounds[is_unknown] = nan
    durations, is_given = np.diff(bounds), table is options.trials
    if is_given and (durations < 0).any():
        raise ValueError(f"Row {np.argmax(durations < 0) + 1} of `trials` stops before it starts; mend it.")
    if not (durations > 0).any():
        raise ValueError("The trials have no length; give a `window` around their starts, such as (-0.2, 0.5).")
    samples.labels = as_labels(select(labels, without(labels, (start, stop) if is_given else ())))
    return bounds


def _hold_to_trials(events: Times, name: str, starts: Times, stops: Times) -> bool:
    """Whether some of the (trials,) `events` lie outside their trials, which gets a warning.

    They are mended in place where the cause is evident: they count from the `starts`, or 0 stands for none.
    """
    in_order = np.sort(starts)
    following = np.fmin(np.r_[in_order, inf][in_order.searchsorted(starts, "right")], inf)
    stops = np.where(stops > starts, stops, following)

    def are_outside(times: Times) -> Mask:
        return (times < starts - _SLACK) | (times > stops + _SLACK)

    is_wrong = are_outside(events)
    if not is_wrong.any():
        return False
    # Negative times that vary are times, whereas 0, -1 or -999 stands for none.
    is_unset = (events <= 0) & ((events % 1 == 0) | (len(set(events[events < 0])) == 1))
    is_stated, findings = np.isfinite(events) & ~is_unset, []
    fits_from_start = ~are_outside(starts + events)[is_stated & (events > 0)]
    if len(fits_from_start) and fits_from_start.mean() >= 0.9 and is_wrong[is_stated].mean() >= 0.5:
        events += starts
        findings.append("evidently counts from each trial's start, and is taken so")
    else:
        is_unset &= is_wrong
        if len(astray := np.flatnonzero(is_wrong & is_stated)):
            findings.append(
                f"lies outside its own trial in {len(astray):,} of {is_stated.sum():,} ({listed(astray, 4)})"
            )
    if is_unset.any():
        events[is_unset] = nan
        findings.append(f"is 0 or less in {counted(is_unset.sum(), 'trial')}, which are dropped as lacking it")
    warn(
        f"`align`: {name} {'; it '.join(findings)}. It should be in seconds on the clock of the trials' starts, and "
        "NaN if missing."
    )
    return True


def _column(table: Columns, role: str) -> str:
    """The column with a role, or "". One that says 'start', 'stop' or 'end' comes before 'onset' or 'offset'."""
    return min(with_role(table, role), key=lambda name: (has_role(name, "frame"), "set" in name.lower()), default="")


def _event_column(table: Columns, start: str, options: Options) -> str:
    """The one that `window` is measured from."""
    if options.align in table:
        return options.align
    times = [name for name, values in table.items() if values.dtype.kind in "iufmM"]
    starts = [start] if start else with_role(table, "time")
    return the_only(options.matching("align", times) or starts or times, "The event for `window`", "align", table)


def warn_if_crowded(clocks: Clocks, is_one_clock: bool, options: Options) -> None:
    """Trials that share a time, or a sliver of the data. This needs no names of columns."""
    lead = options.window[0] if options.window else 0
    events = (clocks.bounds[:, 0] - lead).round(6) + 0.0  # which turns -0 into 0
    count, name = len(events), options.align or "The trials' time"
    if count < 4:
        return
    # A few trials may crowd by chance. A train of stimuli may overlap too, but is in order.
    are_disordered = is_one_clock and count >= 8 and min(np.diff(events)) <= 0
    are_early = max(abs(events)) < np.ptp(clocks.span) * min(3 / count, 0.2)
    if are_disordered and are_early and len(merge(clocks.bounds, -1e-6)) <= count / 2:
        warn(
            f"{options.file}{name} lies between {events.min():.6g} and {events.max():.6g} s throughout, so the trials "
            f"overlap in a sliver of the data, which run to {clocks.span[1]:.6g} s. If it counts from each trial's "
            "start, add those starts to it, or give them in seconds as a column named start."
        )
        return
    times, uses = np.unique(events, return_counts=True)
    time, shared = times[uses.argmax()], max(uses)
    is_odd = shared >= 2 if time == times[0] <= 0 else is_one_clock and shared >= max(3, count / 20)
    if is_odd and sum(uses == 1) > max(1, (count - shared) / 2):
        warn(
            f"{options.file}{name} is {time:.10g} s in {shared:,} trials ({listed(np.flatnonzero(events == time), 4)}),"
            " and differs in the others. If that stands for an event that never came, write NaN, and those trials are "
            "dropped."
        )


def trim_padding(samples: Samples, options: Options) -> None:
    """Cuts trials to their `lengths`, or to a label that is named so and leaves only padding, or else by the values."""
    if samples.is_trimmed:
        return
    sizes, label = lengths_of(samples.trials), _label_of_lengths(samples, options)
    if label or options.lengths is not None:
        lengths = np.ravel(samples.labels.get(label, options.lengths))
        if not _are_lengths(lengths, samples.trials):
            raise ValueError(
                f"`lengths` must hold a whole number of the source's bins, from 1 to {sizes.max():,}, "
                f"for each of its {counted(len(sizes), 'trial')}, but is: {listed(lengths.tolist(), 6)}."
            )
        lengths = lengths.astype(int)
        if count := (lengths < sizes).sum():
            samples.note(f"cut {counted(count, 'trial')} to {label or '`lengths`'}")
        starts = (sizes - lengths) * (_padded_end(lengths, samples.trials) < 0)
        _keep_bins(samples, list(map(slice, starts, starts + lengths)), may_cut=True)
    elif recorded := find_padding(samples.trials):
        padded = counted(len(recorded) - recorded.count(slice(0, sizes[0])), "trial")
        if options.as_is:
            samples.note(f"kept zeros that look like padding in {padded}")
            samples.is_trimmed = True
        else:
            samples.note(f"left out the zeros that pad {padded}")
            _keep_bins(samples, recorded, may_cut=not (options.window and samples.edges))


def _label_of_lengths(samples: Samples, options: Options) -> str:
    """The label that `lengths` names or, without that option, the first that evidently holds them; or else ""."""
    given, labels = options.lengths, samples.labels
    if given is None:
        named = with_role(labels, "length")
        return next((name for name in named if _padded_end(np.array(labels[name]), samples.trials)), "")
    if not isinstance(given, str):
        return ""
    # Failing the name itself, a group or a split may come first, as in session/lengths and train_lengths.
    names = like(given, labels) or like(f"*[/_]{given}", labels) or options.matching("lengths", labels)
    return the_only(names, repr(given), "lengths")


def _are_lengths(lengths: NDArray, trials: list[Values]) -> bool:
    if not are_numbers(lengths) or lengths.shape != (len(trials),):
        return False
    return any(lengths) and all(lengths.clip(0, lengths_of(trials)) // 1 == lengths)


def _padded_end(lengths: NDArray, trials: list[Values]) -> int:
    """1 if only padding follows the (trials,) `lengths`, -1 if it leads, and 0 for durations in another unit."""
    if _are_lengths(lengths, trials):
        for way in (1, -1):
            rests = (trial[::way][int(length) :] for trial, length in zip(trials, lengths, strict=True))
            if not any(np.nan_to_num(rest).any() for rest in rests):
                return way
    return 0


def _keep_bins(samples: Samples, recorded: list[slice], may_cut: bool) -> None:
    """Padding at the front is missing, so that the bins keep their times; a trial without data is one missing bin."""
    samples.padded_length, samples.is_trimmed = max(map(len, samples.trials)), True
    for trials in filter(None, (samples.trials, samples.behavior)):
        for index, bins in enumerate(recorded):
            values = trials[index][: max(bins.stop, 1) if may_cut else None]
            if bins != slice(0, len(values)):
                values = nan * values
                values[bins] = trials[index][bins]
            trials[index] = values
