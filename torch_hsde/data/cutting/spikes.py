"""Counts spike times into the bins of trials."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torch_hsde.data.cutting.behavior import add_behavior
from torch_hsde.data.cutting.binning import bin_index, covered, merge, position
from torch_hsde.data.cutting.windows import Session, Windows, ask_for_one_clock, find_windows
from torch_hsde.data.names import counted, duration, listed, match
from torch_hsde.data.options import Options
from torch_hsde.data.samples import Samples, dropped_notes

# Rising (spikes,) times in seconds, with each spike's unit as a position in the list of names.
Chunk = tuple[np.ndarray, np.ndarray]

_SMALLER = "give a larger `bin_size`, `trials`, a `window` or fewer `channels`, check the unit of the times"
_PAUSE = 1.0  # seconds; a shorter silence says nothing about whether the recording ran
_ENOUGH_SPIKES = 100  # to tell from their reach when it ran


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
                pauses = np.flatnonzero(np.diff(times) > _PAUSE)
                stretches.append(np.column_stack([times[np.r_[0, pauses + 1]], times[np.r_[pauses, -1]]]))
                count += len(times)
        return merge(np.concatenate(stretches), _PAUSE), count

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
    parts: list[Spikes], names: list[str], session: Session, options: Options, quality: list[str] | None = None
) -> Samples:
    """Counts the spikes of the units that `channels` and `quality` pick.

    Args:
        parts: The spikes of a session, or of each trial.
        names: One name a unit.
        session: What else the source holds.
        options: Give the bin size and the trials.
        quality: Each unit's label, such as "good", if the source has them.
    """
    width = _bin_size(options)
    units, notes = _pick_units(names, quality, options)
    if options.trials is not None and len(parts) > 1:
        parts, session = [_pool(parts)], Session(tables=session.tables)
    windows = find_windows(session, len(parts), options)
    if windows is None:
        windows = _whole_parts(parts, session, width)
    elif options.trials is not None or "trials" not in session.tables:
        parts = _check_overlap(parts, windows, len(names), options)

    starts, stops = windows.bounds.T
    lengths = np.floor(position(stops, starts, width))
    kept = np.flatnonzero(lengths >= 1)
    if not len(kept):
        longest = duration((stops - starts).max())
        raise ValueError(f"`bin_size` is longer than the longest trial ({longest}); it is in seconds.")
    options.check_size(lengths[kept].sum(), len(units), 4, _SMALLER)
    partial = (position(stops, starts, width, round_down=True) > lengths)[kept].sum()
    notes += dropped_notes(len(lengths) - len(kept), int(partial))
    windows, lengths = windows.take(kept), lengths[kept].astype(np.int64)

    samples = Samples([], [names[unit] for unit in units], width, labels=windows.labels)
    samples.edges = [start + np.arange(length) * width for start, length in zip(starts[kept], lengths, strict=True)]
    columns = np.full(len(names), -1)
    columns[units] = np.arange(len(units))
    for part in np.unique(windows.parts):
        edges = [samples.edges[trial] for trial in np.flatnonzero(windows.parts == part)]
        samples.trials += _count(parts[part], columns, edges, width)
    samples.starts, samples.notes = windows.starts.tolist(), windows.notes + notes
    add_behavior(samples, windows.parts, session, options)
    return samples


def _count(spikes: Spikes, columns: np.ndarray, edges: list[np.ndarray], width: float) -> list[np.ndarray]:
    """(time, channels) counts in each trial's bins. Unit i goes to `columns[i]`, or nowhere if that is negative."""
    ends, num_columns = np.cumsum([len(trial) for trial in edges]), columns.max() + 1
    counts = np.zeros((ends[-1], num_columns), dtype=np.float32)
    trials = np.split(counts, ends[:-1])
    near = np.array([(trial[0] - width, trial[-1] + 2 * width) for trial in edges])
    for times, units in spikes.chunks:
        firsts, lasts = np.searchsorted(times, near).T
        for trial in np.flatnonzero(lasts > firsts):
            piece = slice(firsts[trial], lasts[trial])
            bins, at = bin_index(times[piece], edges[trial][0], width), columns[units[piece]]
            inside = (bins >= 0) & (bins < len(edges[trial])) & (at >= 0)
            np.add.at(trials[trial].reshape(-1), (bins * num_columns + at)[inside], np.float32(1))

    alike: dict[bytes, list[int]] = {}
    for unit, intervals in enumerate(spikes.observed):
        if intervals is not None and columns[unit] >= 0:
            alike.setdefault(intervals.astype(np.float64).tobytes(), []).append(columns[unit])
    for key, group in alike.items():
        unseen = ~covered(np.frombuffer(key).reshape(-1, 2), np.concatenate(edges), width)
        counts[np.ix_(unseen, np.array(group))] = np.nan
    return trials


def _bin_size(options: Options) -> float:
    if options.bin_size and options.dt and options.dt != options.bin_size:
        raise ValueError("Spike times have no step of their own; leave `dt` out and keep `bin_size`.")
    width = options.bin_size or options.dt
    if width is None:
        raise ValueError("The data are spike times; give `bin_size` in seconds, such as 0.02.")
    return width


def _pick_units(names: list[str], quality: list[str] | None, options: Options) -> tuple[list[int], list[str]]:
    fit, notes = options.of_quality(quality, len(names))
    if options.channels:
        fit = [fit[index] for index in match(options.channels, [names[unit] for unit in fit], "channels")]
    return fit, notes


def _longest_silence(stretches: np.ndarray) -> float:
    return (stretches[1:, 0] - stretches[:-1, 1]).max(initial=_PAUSE)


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
        reaches = [part.reach()[0] for part in parts]
        pooled = merge(np.concatenate(reaches), _PAUSE)
        if not len(pooled):
            raise ValueError("The data are empty: there is not one spike.")
        if len(parts) > 1 and _share_a_clock(parts):
            note = "the trials share one clock, so each runs from its first spike to its last"
            return Windows.of_parts([around(reach) for reach in reaches], session, [note])
        bounds = [around(pooled, 0 <= pooled.min() <= _longest_silence(pooled))] * len(parts)
    notes = [f"spikes binned from {bounds[0][0]:.10g} to {bounds[0][1]:.10g} s"] if len(set(bounds)) == 1 else []
    return Windows.of_parts(bounds, session, notes)


def _check_overlap(parts: list[Spikes], windows: Windows, num_units: int, options: Options) -> list[Spikes]:
    """Refuses trials that are on another clock, and marks as unobserved what lies well beyond all spikes."""
    reaches = [part.reach() for part in parts]
    spans = [
        part.stated_bounds() or (stretches.min(initial=np.inf), stretches.max(initial=-np.inf))
        for part, (stretches, _) in zip(parts, reaches, strict=True)
    ]
    (firsts, lasts), (starts, stops) = np.array(spans)[windows.parts].T, windows.bounds.T
    misses = (stops <= firsts) | (starts > lasts)
    if options.trials is None:
        if misses.all() or (misses.any() and _share_a_clock(parts)):
            raise ValueError(
                f"`window` {options.window} misses all spikes of trial {misses.argmax()}; it is in seconds, "
                "on the clock of the spike times, and the same for every trial unless `align` is given."
            )
        return parts
    if misses.all():
        raise ValueError(
            f"`trials` run from {starts.min():.10g} to {stops.max():.10g} s and miss all spikes, from {firsts[0]:.10g} "
            f"to {lasts[0]:.10g} s; they must be on that clock, in seconds or in columns named like start_ms."
        )
    (part,), ((stretches, count),) = parts, reaches
    if any(intervals is not None for intervals in part.observed) or count < _ENOUGH_SPIKES:
        return parts
    recorded = np.array(spans) + np.array([-1, 1]) * _longest_silence(stretches)
    if beyond := np.flatnonzero((starts < recorded.min()) | (stops > recorded.max())).tolist():
        warnings.warn(
            f"The spikes run from {firsts[0]:.10g} to {lasts[0]:.10g} s, so bins well outside that are taken as "
            f"missing in {counted(len(beyond), 'trial')} ({listed(beyond, 4)}); check the clock of `trials`.",
            stacklevel=2,
        )
    return [replace(part, observed=[recorded] * num_units)]
