"""From `trials`, `align` and `window` to the start and stop of each trial."""

import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from torch_hsde.data.cutting.clock import Series
from torch_hsde.data.names import counted, has_role, listed, match, ticks_per_second
from torch_hsde.data.options import Options
from torch_hsde.data.tables.columns import Columns, seconds

_SLACK = 0.01  # seconds by which an event may miss its trial
LONG_PAUSE = 60.0  # seconds without data, after which a new trial begins


@dataclass
class Session:
    """What a source holds beside its neural data, which come in one part or in one part a trial."""

    labels: dict[str, list[Any]] = field(default_factory=dict)  # one value a part
    tables: dict[str, Columns] = field(default_factory=dict)  # by name; the one called "trials" is the default
    behavior: list[list[Series]] = field(default_factory=list)  # for each part, or empty
    frames: np.ndarray | None = None  # as in `Options`


class Windows(NamedTuple):
    """The trials to cut."""

    bounds: np.ndarray  # (trials, 2) start and stop on the source's clock
    parts: np.ndarray  # (trials,) the part of the source that each is cut from
    starts: np.ndarray  # (trials,) where each one's `times` begin
    labels: dict[str, list[Any]]
    notes: list[str]

    @classmethod
    def of_parts(cls, bounds: Any, session: Session, notes: list[str]) -> "Windows":
        bounds = np.array(bounds, dtype=np.float64)
        return cls(bounds, np.arange(len(bounds)), bounds[:, 0], session.labels, notes)

    @classmethod
    def between_pauses(cls, bounds: Any, counts: list[int], session: Session) -> "Windows":
        """Each part gives that many `counts` of the `bounds`."""
        bounds, pauses = np.array(bounds, dtype=np.float64), sum(counts) - len(counts)
        notes = [f"cut into trials at {counted(pauses, 'long pause')} (see `window`)"] if pauses else []
        whole = cls.of_parts(np.zeros((len(counts), 2)), session, notes).take(np.repeat(np.arange(len(counts)), counts))
        return whole._replace(bounds=bounds, starts=bounds[:, 0])

    def take(self, rows: np.ndarray) -> "Windows":
        labels = {name: [values[row] for row in rows] for name, values in self.labels.items()}
        return Windows(self.bounds[rows], self.parts[rows], self.starts[rows], labels, self.notes)


def ask_for_one_clock(num_parts: int) -> ValueError:
    return ValueError(
        f"The data are already {num_parts} trials, each on a clock of its own, so a table of times does not "
        "apply; leave it out, or cut each trial with `window`."
    )


def find_windows(session: Session, num_parts: int, options: Options) -> Windows | None:
    """The trials that the options or the source's own table give; None if each part is a trial as it stands."""
    table = options.trials if isinstance(options.trials, dict) else _named_table(session, options.trials)
    if table is not None:
        return _from_table(table, np.zeros(len(next(iter(table.values()))), np.int64), options)
    if options.align:
        if not session.labels:
            others = f", as one of its tables: {listed(session.tables)}" if session.tables else ""
            raise ValueError(
                f"`align` needs a table of trials and the source has none so called; give `trials`{others}."
            )
        table = {name: np.array(values) for name, values in session.labels.items()}
        return _from_table(table, np.arange(num_parts), options)
    return Windows.of_parts([options.window] * num_parts, session, []) if options.window else None


def _named_table(session: Session, name: str | None) -> Columns | None:
    if name is None:
        return session.tables.get("trials")
    if not session.tables:
        raise ValueError(f"`trials`: {name!r} is no table file, and the source has no tables of its own.")
    return session.tables[_one(name, list(session.tables), "trials")]


def _from_table(table: Columns, parts: np.ndarray, options: Options) -> Windows:
    is_given = table is options.trials
    start, stop, length = (_column(table, role) for role in ("start", "stop", "duration"))
    if options.frame_rate is None:  # frames that are not needed need no rate
        start = None if start and options.align and has_role(start, "frame") else start
        stop = None if stop and (length or options.window) and has_role(stop, "frame") else stop
    if options.window:
        needed = _event(table, start, options)
        events = seconds(table[needed], needed, options)
        if start and needed != start and not parts.any():  # several parts have a clock each
            checked = _within_trials(events, needed, *_edges(table, start, stop, length, options))
            table = table if checked is events else table | {needed: checked * (ticks_per_second(needed) or 1.0)}
            events = checked
        bounds = events[:, None] + np.array(options.window)
        starts = np.full(len(bounds), options.window[0])
    elif options.align:
        raise ValueError("`align` needs a `window` around it, in seconds, such as (-0.25, 0.45).")
    elif start and (end := stop or length):
        needed, bounds = "start or stop", np.column_stack(_edges(table, start, stop, length, options))
        starts = bounds[:, 0]
        if np.isfinite(starts).any() and np.isnan(bounds[:, 1]).all():
            raise ValueError(
                f"The trials' {end} is missing throughout; give a `window` from their start, such as (0, 1)."
            )
    else:
        raise ValueError(
            f"The trials have no start and stop, only: {listed(table)}; give a `window` in seconds, such as "
            "(-0.2, 0.5), around the event that `align` names, or name two columns start and stop."
        )
    known = np.isfinite(bounds).all(1)
    if not known.any():
        raise ValueError(f"No trial has a {needed}; give another `align` column, with a `window`.")
    notes = [] if known.all() else [f"dropped {counted(int((~known).sum()), 'trial')} without {needed}"]
    if is_given:
        if (backward := bounds[:, 1] < bounds[:, 0]).any():
            raise ValueError(f"Row {backward.argmax() + 1} of `trials` stops before it starts; mend it.")
        table = {name: values for name, values in table.items() if name not in (start, stop)}
    if (bounds[known, 1] <= bounds[known, 0]).all():
        raise ValueError("The trials have no length; give a `window` around their starts, such as (-0.2, 0.5).")
    labels = {name: values.astype(str) if values.dtype.kind in "mM" else values for name, values in table.items()}
    windows = Windows(bounds, parts, starts, {name: values.tolist() for name, values in labels.items()}, notes)
    return windows.take(np.flatnonzero(known))


def _edges(table: Columns, start: str, stop: str | None, length: str | None, options: Options) -> list[np.ndarray]:
    """Each trial's start and stop in seconds; NaN where it has none."""
    starts = seconds(table[start], start, options)
    if not (end := stop or length) or (table[end].dtype.kind in "OU" and options.window):
        return [starts, np.full(len(starts), np.nan)]
    return [starts, seconds(table[end], end, options) + (0 if stop else starts)]


def _within_trials(events: np.ndarray, name: str, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """`events` on the source's clock, if they count from their trials' `starts`, and NaN where 0 stands for none."""
    following = np.r_[np.sort(starts), np.inf][np.searchsorted(np.sort(starts), starts, "right")]
    stops = np.where(stops > starts, stops, np.where(np.isnan(following), np.inf, following))

    def outside(times: np.ndarray) -> np.ndarray:
        return (times < starts - _SLACK) | (times > stops + _SLACK)

    if not (wrong := outside(events)).any():
        return events
    # Negative times that vary are times, whereas 0, -1 or -999 stands for none.
    unset = (events <= 0) & ((events % 1 == 0) | (len(np.unique(events[events < 0])) == 1))
    findings, count = [], int((stated := np.isfinite(events) & ~unset).sum())
    are_relative = (later := stated & (events > 0)).any() and outside(starts + events)[later].mean() <= 0.1
    if are_relative and wrong[stated].mean() >= 0.5:
        events, wrong = starts + events, unset
        findings.append("evidently counts from each trial's start, and is taken so")
    elif (astray := wrong & stated).any():
        findings.append(
            f"lies outside its own trial in {astray.sum():,} of {count:,} ({listed(np.flatnonzero(astray), 4)})"
        )
    if (unset := unset & wrong).any():
        events = np.where(unset, np.nan, events)
        findings.append(f"is 0 or less in {counted(int(unset.sum()), 'trial')}, which are dropped as lacking it")
    finding = "; it ".join(findings)
    warnings.warn(
        f"`align`: {name} {finding}. It should be in seconds on the clock of the trials' starts, and NaN if missing.",
        stacklevel=2,
    )
    return events


def _column(table: Columns, role: str) -> str | None:
    """The column with a role. Of several, one that says 'start', 'stop' or 'end' comes before 'onset' or 'offset'."""
    names = (name for name in table if has_role(name, role))
    return min(names, key=lambda name: (has_role(name, "frame"), "set" in name.lower()), default=None)


def _event(table: Columns, start: str | None, options: Options) -> str:
    times = [name for name, values in table.items() if values.dtype.kind in "iufmM"]
    if options.align:
        return options.align if options.align in table else _one(options.align, times, "align")
    candidates = [start] if start else [name for name in table if has_role(name, "time")] or times
    if len(candidates) != 1:
        raise ValueError(f"`window` could be measured from any of: {listed(candidates or table)}; pick with `align`.")
    return candidates[0]


def _one(pattern: str, names: list[str], option: str) -> str:
    picked = [names[index] for index in match([pattern], names, option)]
    if len(picked) > 1:
        raise ValueError(f"`{option}` matches several names: {listed(picked)}; give one.")
    return picked[0]
