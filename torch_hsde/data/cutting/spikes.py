"""Counts spike times into the bins of trials, with NaN where a unit was not recorded."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import islice
from math import inf, nan

import numpy as np

from torch_hsde._utils.warning import warn
from torch_hsde.data.clock import Indices, Intervals, Times, bin_index, covered, lengths_of, merge, position, touched
from torch_hsde.data.columns import numeric_names
from torch_hsde.data.cutting.windows import LONG_PAUSE, asked_trials, trials_within
from torch_hsde.data.names import with_role
from torch_hsde.data.options import Options
from torch_hsde.data.recording import COMPACT_VALUES, as_floats
from torch_hsde.data.samples import Clocks, Samples, Span, Spikes, Values, ask_for_one_clock, span_of
from torch_hsde.data.silence import SHORT_SILENCE, longest_usual

_SMALLER = "give a larger `bin_size`, `trials`, a `window` or fewer `channels`, check the unit of the times"
_ENOUGH_SPIKES = 100  # to tell from their reach when the recording ran
_JUDGED = slice(100_000)  # spikes of a segment, for the unit of their times


def count_spikes(samples: Samples, units: list[int], options: Options) -> Clocks:
    """Fills the `trials` and `edges` of `samples` with the counts of those `units`."""
    width = samples.step = options.bin_size or options.dt or 0.0
    if not width:
        raise ValueError("The data are spike times; give `bin_size` in seconds, such as 0.02.")
    if options.dt not in (None, width):
        raise ValueError("Spike times have no step of their own; leave `dt` out and keep `bin_size`.")
    if options.deconvolve:
        raise ValueError("`deconvolve` applies to fluorescence, and these are spike times; leave it out.")
    if not (ticks := options.ticks_per_second):
        _warn_if_not_seconds(samples.spikes)
    elif ticks > 1:
        _bring_bounds_to_seconds(samples, ticks)
    if options.trials is not None and len(samples.spikes) > 1:
        samples.spikes = [_pool(samples.spikes)]
    if clocks := asked_trials(samples, options):
        _hold_to_spikes(clocks, samples, options)
    else:
        clocks = trials_within(_whole_segments(samples), samples)

    samples.is_counted, num_bins = options.head != "gaussian", clocks.lengths.sum()
    is_compact = samples.is_counted and samples.is_one_clock and num_bins * len(units) >= COMPACT_VALUES
    options.check_size(num_bins, len(units), 2 if is_compact else 4, _SMALLER)
    starts_and_lengths = zip(clocks.bounds[:, 0], clocks.lengths, strict=True)
    samples.edges = [start + np.arange(length) * width for start, length in starts_and_lengths]
    columns = np.full(len(samples.source_channels), -1)
    columns[units] = range(len(units))
    for segment in np.unique(clocks.segments):
        edges = [samples.edges[trial] for trial in np.flatnonzero(clocks.segments == segment)]
        samples.trials += _count(samples.spikes[segment], columns, edges, width, is_compact)
    return clocks


def _count(spikes: Spikes, columns: Indices, edges: list[Times], width: float, is_compact: bool) -> list[Values]:
    """(time, channels) counts in each trial's bins. Unit i goes to `columns[i]`, or nowhere if that is negative."""
    ends, num_columns = lengths_of(edges).cumsum(), columns.max() + 1
    counts = np.zeros((ends[-1], num_columns), np.uint16 if is_compact else np.float32)
    trials = np.split(counts, ends[:-1])
    near = [(trial[0] - width, trial[-1] + 2 * width) for trial in edges]
    for times, units in spikes.chunks():
        firsts, lasts = times.searchsorted(near).T
        for trial in np.flatnonzero(lasts > firsts):
            piece = slice(firsts[trial], lasts[trial])
            bins, targets = bin_index(times[piece], edges[trial][0], width), columns[units[piece]]
            inside = (bins >= 0) & (bins < len(edges[trial])) & (targets >= 0)
            np.add.at(trials[trial].ravel(), (bins * num_columns + targets)[inside], counts.dtype.type(1))

    counts = as_floats(counts) if is_compact else counts
    observed_alike = defaultdict(list)  # most units share their intervals, which are then looked up once
    for intervals, column in zip(spikes.observed, columns, strict=False):
        if intervals is not None and column >= 0:
            observed_alike[intervals.astype(float).tobytes()].append(column)
    for key, group in observed_alike.items():
        unseen = ~covered(np.frombuffer(key).reshape(-1, 2), np.concatenate(edges), width)
        counts[np.ix_(unseen, group)] = nan
    return np.split(counts, ends[:-1])


def _warn_if_not_seconds(segments: Sequence[Spikes]) -> None:
    """If even the busiest unit's spikes never come close together."""
    chunks = [chunk for spikes in segments[:50] for chunk in islice(spikes.chunks(), 1)]
    busiest = np.bincount(np.concatenate([units[_JUDGED] for _, units in chunks]), minlength=1).argmax()
    waits = np.concatenate([np.diff(times[_JUDGED][units[_JUDGED] == busiest]) for times, units in chunks])
    if len(waits) >= 10 and np.quantile(waits, 0.05) > 0.5 and np.median(waits) > 3:
        warn(
            f"A unit's spikes are typically {np.median(waits):.3g} apart, so they may not be seconds; give `time_unit` "
            "('s', 'ms' or 'us') or `sample_rate`."
        )


def _bring_bounds_to_seconds(samples: Samples, ticks: float) -> None:
    """A source whose spikes count that many `ticks` a second may have its bounds and trials in their unit."""
    last_spike = max(spikes.stretches.max(initial=0) for spikes in samples.spikes)
    far = ticks**0.5 * (last_spike or inf)
    for table in samples.tables.values():
        names = with_role(numeric_names(table), "instant")
        if any((table[name] > far).any() for name in names):
            table |= {name: table[name] / ticks for name in names}
    for spikes in samples.spikes:
        spikes.observed = [
            times / ticks if times is not None and (times > far).any() else times for times in spikes.observed
        ]


def _share_a_clock(segments: Sequence[Spikes]) -> bool:
    """Whether the times run on from trial to trial, instead of starting again in each."""
    if len(segments) == 1 or any(spikes.count < 2 and not spikes.stated_span for spikes in segments):
        return False
    starts, stops = np.transpose(sorted(spikes.span for spikes in segments))
    return all(starts[1:] >= stops[:-1])


def _pool(segments: Sequence[Spikes]) -> Spikes:
    if not _share_a_clock(segments):
        raise ask_for_one_clock(len(segments))
    chunks = [chunk for spikes in segments for chunk in spikes.chunks()]
    by_unit = zip(*(spikes.observed for spikes in segments), strict=False)
    return Spikes(lambda: chunks, list(map(np.concatenate, by_unit)))


def _between_pauses(stretches: Intervals, count: int) -> tuple[Intervals, float]:
    """The (n, 2) runs that `stretches` of `count` spikes form between long pauses, and the longest silence in them.

    With a `count` of 0 no silence is a pause.
    """
    silences = stretches[1:, 0] - stretches[:-1, 1]
    usual = longest_usual(silences, LONG_PAUSE)
    runs = merge(stretches, 2 * usual)
    pauses = silences[silences > usual]
    if len(pauses) and count * pauses.min() > _ENOUGH_SPIKES * np.diff(runs).sum() and count > 10 * len(runs):
        return runs, usual
    return merge(stretches, inf), silences.max(initial=SHORT_SILENCE)


def _whole_segments(samples: Samples) -> list[list[Span]]:
    """For each segment its stated bounds, or else whole bins around each run of spikes.

    Those start at 0, unless spikes come before that, or the clock evidently started before the recording did:
    the silence before the first spike is over a second long, and longer than any later one.
    """

    def in_bins(first: float, last: float) -> Span:
        start = position(first, 0.0, width) // 1 * width
        return start, start + (position(last, start, width) // 1 + 1) * width

    segments, width = samples.spikes, samples.step
    spans = [span for spikes in segments if (span := spikes.stated_span)]
    if len(spans) < len(segments):
        stretches = merge(np.concatenate([spikes.stretches for spikes in segments]), SHORT_SILENCE)
        if not len(stretches):
            raise ValueError("The data are empty: there is not one spike.")
        if _share_a_clock(segments):
            samples.note("the trials share one clock, so each runs from its first spike to its last")
            return [[in_bins(*span_of(spikes.stretches))] for spikes in segments]
        runs, silence = _between_pauses(stretches, segments[0].count if len(segments) == 1 else 0)
        if 0 <= runs[0, 0] <= silence:
            runs[0, 0] = 0
        if len(runs) > 1:
            return [[in_bins(*run) for run in runs]]
        spans = [in_bins(*runs[0])] * len(segments)
    if len(set(spans)) == 1:
        samples.note(f"spikes binned from {spans[0][0]:.10g} to {spans[0][1]:.10g} s")
    return [[span] for span in spans]


def _hold_to_spikes(clocks: Clocks, samples: Samples, options: Options) -> None:
    """Refuses trials on another clock; marks as unobserved what lies well beyond all spikes, and trials in a pause."""
    spikes, (starts, stops) = samples.spikes[0], clocks.bounds.T
    has_table = options.trials is not None or "trials" in samples.tables
    are_many = has_table and spikes.count >= _ENOUGH_SPIKES  # which count for more than any bounds that are stated
    spans = [span_of(spikes.stretches)] if are_many else [segment.span for segment in samples.spikes]
    firsts, lasts = np.array(spans)[clocks.segments].T
    misses = (stops <= firsts) | (starts > lasts)
    if misses.all() or (misses.any() and _share_a_clock(samples.spikes)):
        trial = misses.argmax()
        raise ValueError(
            f"Trials miss all spikes: trial {trial} runs from {starts[trial]:.10g} to {stops[trial]:.10g} s, and the "
            f"spikes from {firsts[trial]:.10g} to {lasts[trial]:.10g} s. `trials` and `window` must be on that clock, "
            "in seconds or in columns named like start_ms. If the spikes are in milliseconds, give `time_unit`."
        )
    first, last = clocks.span = spikes.span
    if not are_many or any(intervals is not None for intervals in spikes.observed):
        clocks.outside = ((stops <= first) | (starts > last)) & bool(has_table and spikes.stated_span)
        return
    runs, silence = _between_pauses(spikes.stretches, spikes.count)
    if len(runs) > max(2, len(starts) / 2):  # pauses between most trials are those of units that only respond
        runs, silence = _between_pauses(spikes.stretches, 0)
    recorded = np.add(runs, (-silence, silence))
    # A trial that has spikes near it was recorded, also where it reaches into a pause.
    live = clocks.bounds[touched(recorded, starts, stops - starts)]
    recorded = np.r_[recorded, live.clip(*span_of(recorded))]
    clocks.outside = ~covered(recorded, starts, stops - starts)
    if clocks.outside.any():
        spikes.observed = [recorded] * len(samples.source_channels)
