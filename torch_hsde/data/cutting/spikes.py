"""Counts spike times into the bins of trials."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from torch_hsde.data.compact import COMPACT_VALUES, as_floats
from torch_hsde.data.cutting.behavior import add_behavior
from torch_hsde.data.cutting.clock import bin_index, covered, merge, position, touched
from torch_hsde.data.cutting.windows import LONG_PAUSE, Session, Windows, ask_for_one_clock, find_windows
from torch_hsde.data.names import duration, has_role
from torch_hsde.data.options import Options
from torch_hsde.data.samples import Clocks, Samples, dropped_notes
from torch_hsde.data.silence import SHORT_SILENCE, longest_usual

# Rising (spikes,) times in seconds, with each spike's unit as a position in the list of names.
Chunk = tuple[np.ndarray, np.ndarray]

_SMALLER = "give a larger `bin_size`, `trials`, a `window` or fewer `channels`, check the unit of the times"
_ENOUGH_SPIKES = 100  # to tell from their reach when it ran
_JUDGED_SPIKES = 100_000


@dataclass
class Spikes:
    """The spikes of a session, or of one trial."""

    chunks: Iterable[Chunk]  # may be gone through several times
    observed: Sequence[np.ndarray | None] = ()  # for each unit, the (n, 2) intervals in which it was recorded

    @classmethod
    def of(cls, trains: Sequence[np.ndarray], observed: Sequence[np.ndarray | None] = ()) -> "Spikes":
        """From each unit's times in seconds."""
        units = np.repeat(np.arange(len(trains)), [len(train) for train in trains])
        return cls([in_order(np.concatenate(trains), units)], observed)

    def reach(self) -> tuple[np.ndarray, int]:
        """The (n, 2) stretches of spikes without a pause, and the number of spikes."""
        stretches, count = [np.empty((0, 2))], 0
        for times, _ in self.chunks:
            if len(times):
                pauses = np.flatnonzero(np.diff(times) > SHORT_SILENCE)
                stretches.append(np.column_stack([times[np.r_[0, pauses + 1]], times[np.r_[pauses, -1]]]))
                count += len(times)
        return merge(np.concatenate(stretches), SHORT_SILENCE), count

    def stated_bounds(self) -> tuple[float, float] | None:
        stated = [intervals for intervals in self.observed if intervals is not None]
        if len(stated) < len(self.observed) or not sum(map(len, stated)):
            return None
        return np.concatenate(stated).min(), np.concatenate(stated).max()


def in_order(times: np.ndarray, units: np.ndarray) -> Chunk:
    if (times[1:] >= times[:-1]).all():
        return times, units
    order = np.argsort(times, kind="stable")
    return times[order], units[order]


def as_seconds(times: Any, name: str, ticks_per_second: float | None = None) -> np.ndarray:
    """Spike times, checked, in float64 seconds."""
    times = np.asarray(times).ravel()
    if times.dtype.kind not in "iuf" or not np.isfinite(times).all():
        raise ValueError(f"The spike times of {name} hold NaN, infinite or other values that are no times.")
    seconds = times.astype(np.float64)
    if times.dtype == np.float32:
        # The float32 nearest to a bin edge may lie half a step below it.
        seconds += np.spacing(np.abs(times)).astype(np.float64) / 2
    return seconds / (ticks_per_second or 1.0)


def cut_spikes(
    parts: list[Spikes],
    names: list[str],
    session: Session,
    options: Options,
    quality: list[str] | None = None,
    kind: str = "noise unit",
) -> Samples:
    """Counts the spikes of the units that `channels` and `quality` pick.

    Args:
        parts: The spikes of a session, or of each trial.
        names: One name a unit.
        session: What else the source holds.
        options: Give the bin size and the trials.
        quality: Each unit's label, such as "good", if the source has them.
        kind: What to call one that the source rejects.
    """
    width = _bin_size(options)
    units, notes = options.pick(names, quality, kind)
    if not (ticks := options.ticks_per_second):
        _warn_if_not_seconds(parts)
    elif ticks > 1:
        parts, session = _in_seconds(parts, session, ticks)
    if options.trials is not None and len(parts) > 1:
        parts, session = [_pool(parts)], Session(tables=session.tables)
    windows = find_windows(session, len(parts), options)
    if windows is None:
        windows = _whole_parts(parts, session, width)
        span, outside = (windows.bounds.min(), windows.bounds.max()), np.zeros(len(windows.bounds), bool)
    else:
        parts, span, outside = _check_overlap(parts, windows, len(names), options, "trials" in session.tables)

    starts, stops = windows.bounds.T
    lengths = np.floor(position(stops, starts, width))
    kept = np.flatnonzero(lengths >= 1)
    if not len(kept):
        longest = duration((stops - starts).max())
        raise ValueError(f"`bin_size` is longer than the longest trial ({longest}); it is in seconds.")
    is_large = lengths[kept].sum() * len(units) >= COMPACT_VALUES and len(parts) == 1 and options.head != "gaussian"
    options.check_size(lengths[kept].sum(), len(units), 2 if is_large else 4, _SMALLER)
    partial = (position(stops, starts, width, round_down=True) > lengths)[kept].sum()
    notes += dropped_notes(len(lengths) - len(kept), int(partial))
    windows, lengths = windows.take(kept), lengths[kept].astype(np.int64)

    samples = Samples([], [names[unit] for unit in units], width, labels=windows.labels)
    samples.edges = [start + np.arange(length) * width for start, length in zip(starts[kept], lengths, strict=True)]
    columns = np.full(len(names), -1)
    columns[units] = np.arange(len(units))
    for part in np.unique(windows.parts):
        edges = [samples.edges[trial] for trial in np.flatnonzero(windows.parts == part)]
        samples.trials += _count(parts[part], columns, edges, width, is_large)
    samples.is_counted = options.head != "gaussian"
    samples.starts, samples.notes = windows.starts.tolist(), windows.notes + notes
    samples.clocks[""] = Clocks(windows.bounds, span, outside[kept], len(parts) == 1)
    samples.source_channels = names if len(units) < len(names) else []
    add_behavior(samples, windows.parts, session, options)
    return samples


def _count(
    spikes: Spikes, columns: np.ndarray, edges: list[np.ndarray], width: float, compact: bool
) -> list[np.ndarray]:
    """(time, channels) counts in each trial's bins. Unit i goes to `columns[i]`, or nowhere if that is negative."""
    ends, num_columns = np.cumsum([len(trial) for trial in edges]), columns.max() + 1
    counts = np.zeros((ends[-1], num_columns), dtype=np.uint16 if compact else np.float32)
    trials = np.split(counts, ends[:-1])
    near = np.array([(trial[0] - width, trial[-1] + 2 * width) for trial in edges])
    for times, units in spikes.chunks:
        firsts, lasts = np.searchsorted(times, near).T
        for trial in np.flatnonzero(lasts > firsts):
            piece = slice(firsts[trial], lasts[trial])
            bins, at = bin_index(times[piece], edges[trial][0], width), columns[units[piece]]
            inside = (bins >= 0) & (bins < len(edges[trial])) & (at >= 0)
            np.add.at(trials[trial].reshape(-1), (bins * num_columns + at)[inside], counts.dtype.type(1))

    counts = as_floats(counts) if compact else counts
    alike: dict[bytes, list[int]] = {}
    for unit, intervals in enumerate(spikes.observed):
        if intervals is not None and columns[unit] >= 0:
            alike.setdefault(intervals.astype(np.float64).tobytes(), []).append(columns[unit])
    for key, group in alike.items():
        unseen = ~covered(np.frombuffer(key).reshape(-1, 2), np.concatenate(edges), width)
        counts[np.ix_(unseen, np.array(group))] = np.nan
    return np.split(counts, ends[:-1])


def _bin_size(options: Options) -> float:
    if options.bin_size and options.dt and options.dt != options.bin_size:
        raise ValueError("Spike times have no step of their own; leave `dt` out and keep `bin_size`.")
    width = options.bin_size or options.dt
    if width is None:
        raise ValueError("The data are spike times; give `bin_size` in seconds, such as 0.02.")
    return width


def _warn_if_not_seconds(parts: list[Spikes]) -> None:
    """If even the busiest unit's spikes never come close together."""
    chunks = [chunk for part in parts[:50] for chunk in islice(part.chunks, 1) if len(chunk[0])]
    if not chunks:
        return
    busiest = np.bincount(np.concatenate([units[:_JUDGED_SPIKES] for _, units in chunks])).argmax()
    waits = np.concatenate(
        [np.diff(times[:_JUDGED_SPIKES][units[:_JUDGED_SPIKES] == busiest]) for times, units in chunks]
    )
    if len(waits) >= 10 and np.quantile(waits, 0.05) > 0.5 and np.median(waits) > 3:
        warnings.warn(
            f"A unit's spikes are typically {np.median(waits):.3g} apart, so they may not be seconds; give `time_unit` "
            "('s', 'ms' or 'us') or `sample_rate`.",
            stacklevel=2,
        )


def _in_seconds(parts: list[Spikes], session: Session, ticks: float) -> tuple[list[Spikes], Session]:
    """A source whose spikes count that many `ticks` a second may have its bounds and trials in their unit."""
    if not session.tables and not any(part.observed for part in parts):
        return parts, session
    far = np.sqrt(ticks) * (max(part.reach()[0].max(initial=0) for part in parts) or np.inf)

    def is_far(times: np.ndarray) -> bool:
        return bool(np.fmax.reduce(times, None, initial=0) > far)

    tables = {}
    for key, table in session.tables.items():
        times = {name: own for name, own in table.items() if own.dtype.kind in "iuf" and has_role(name, "instant")}
        tables[key] = table | {name: own / ticks for name, own in times.items() if any(map(is_far, times.values()))}
    observed = ([own / ticks if own is not None and is_far(own) else own for own in part.observed] for part in parts)
    return list(map(Spikes, (part.chunks for part in parts), observed)), replace(session, tables=tables)


def _between_pauses(stretches: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """The (n, 2) runs that `stretches` of `count` spikes form between long pauses, and the longest silence in them."""
    silences = stretches[1:, 0] - stretches[:-1, 1]
    usual = longest_usual(silences, LONG_PAUSE)
    runs = merge(stretches, 2 * usual)
    pauses = silences[silences > usual]
    if len(pauses) and count * pauses.min() > _ENOUGH_SPIKES * np.diff(runs).sum() and count > 10 * len(runs):
        return runs, usual
    return merge(stretches, np.inf), silences.max(initial=SHORT_SILENCE)


def _share_a_clock(parts: list[Spikes]) -> bool:
    """Whether the times run on from trial to trial, instead of starting again in each."""
    bounds = []
    for part in parts:
        stretches, count = part.reach()
        if (stated := part.stated_bounds()) is None and count < 2:
            return False
        bounds.append(stated or (stretches.min(), stretches.max()))
    starts, stops = np.array(sorted(bounds)).T
    return len(parts) > 1 and bool((starts[1:] >= stops[:-1]).all())


def _pool(parts: list[Spikes]) -> Spikes:
    if not _share_a_clock(parts):
        raise ask_for_one_clock(len(parts))
    by_unit: Any = zip(*(part.observed for part in parts), strict=True)
    return Spikes([chunk for part in parts for chunk in part.chunks], [np.concatenate(each) for each in by_unit])


def _whole_parts(parts: list[Spikes], session: Session, width: float) -> Windows:
    """Each part within its stated bounds, or else in whole bins around the spikes.

    Those start at 0, unless spikes come before that, or the clock evidently started before the recording did:
    the silence before the first spike is over a second long, and longer than any later one.
    """

    def around(stretches: np.ndarray, from_zero: bool = False) -> tuple[float, float]:
        start = 0.0 if from_zero else float(np.floor(position(stretches.min(), 0.0, width))) * width
        return start, start + (float(np.floor(position(stretches.max(), start, width))) + 1) * width

    bounds: list[Any] = [part.stated_bounds() for part in parts]
    if None in bounds:
        reaches, counts = zip(*(part.reach() for part in parts), strict=True)
        pooled, count = merge(np.concatenate(reaches), SHORT_SILENCE), sum(counts)
        if not len(pooled):
            raise ValueError("The data are empty: there is not one spike.")
        if len(parts) > 1 and _share_a_clock(parts):
            note = "the trials share one clock, so each runs from its first spike to its last"
            return Windows.of_parts([around(reach) for reach in reaches], session, [note])
        runs, silence = _between_pauses(pooled, count if len(parts) == 1 else 0)
        bounds = [around(runs[0], 0 <= pooled.min() <= silence)] * len(parts)
        if len(runs) > 1:
            return Windows.between_pauses([*bounds, *map(around, runs[1:])], [len(runs)], session)
    notes = [f"spikes binned from {bounds[0][0]:.10g} to {bounds[0][1]:.10g} s"] if len(set(bounds)) == 1 else []
    return Windows.of_parts(bounds, session, notes)


def _check_overlap(
    parts: list[Spikes], windows: Windows, num_units: int, options: Options, has_table: bool
) -> tuple[list[Spikes], tuple[float, float], np.ndarray]:
    """Refuses trials on another clock; marks as unobserved what lies well beyond all spikes, and trials in a pause.

    Returns:
        The parts, the span of the spikes, and (trials,) which reach beyond them.
    """
    reaches = [part.reach() for part in parts]
    spans = [
        part.stated_bounds() or (stretches.min(initial=np.inf), stretches.max(initial=-np.inf))
        for part, (stretches, _) in zip(parts, reaches, strict=True)
    ]
    (firsts, lasts), (starts, stops) = np.array(spans)[windows.parts].T, windows.bounds.T
    misses = (stops <= firsts) | (starts > lasts)
    span = firsts[0], lasts[0]
    if options.trials is None and not has_table:
        if misses.all() or (misses.any() and _share_a_clock(parts)):
            raise ValueError(
                f"`window` {options.window} misses all spikes of trial {misses.argmax()}; it is in seconds, "
                "on the clock of the spike times, and the same for every trial unless `align` is given."
            )
        return parts, span, np.zeros(len(misses), bool)
    (part,), ((stretches, count),) = parts, reaches
    if count >= _ENOUGH_SPIKES and (starts.min() > stretches.max() or stops.max() <= stretches.min()):
        misses, firsts, lasts = np.ones(1, bool), [stretches.min()], [stretches.max()]  # whatever bounds are stated
    if misses.all():
        raise ValueError(
            f"`trials` run from {starts.min():.10g} to {stops.max():.10g} s and miss all spikes, from {firsts[0]:.10g} "
            f"to {lasts[0]:.10g} s; they must be on that clock, in seconds or in columns named like start_ms. "
            "If it is the spikes that are in milliseconds, give `time_unit`."
        )
    if any(intervals is not None for intervals in part.observed) or count < _ENOUGH_SPIKES:
        return parts, span, misses & (part.stated_bounds() is not None)
    runs, silence = _between_pauses(stretches, count)
    if len(runs) > max(2, len(starts) / 2):  # pauses between most trials are those of units that only respond
        runs, silence = _between_pauses(stretches, 0)
    recorded = runs + np.array([-silence, silence])
    # A trial that has spikes near it was recorded, also where it reaches into a pause.
    live = windows.bounds[touched(recorded, starts, stops - starts)]
    recorded = merge(np.r_[recorded, live.clip(recorded.min(), recorded.max())])
    beyond = ~covered(recorded, starts, stops - starts)
    return [replace(part, observed=[recorded] * num_units)] if beyond.any() else parts, span, beyond
