"""Tables with one row a sample and one column a channel."""

from typing import Any

import numpy as np

from torch_hsde.data.clock import place_on_grid, spread
from torch_hsde.data.names import counted, listed, match
from torch_hsde.data.options import Options
from torch_hsde.data.samples import Samples
from torch_hsde.data.tables.columns import Columns, clock_readings, constant_columns, is_missing
from torch_hsde.data.tables.roles import has_role


def read_wide(
    columns: Columns, time: str | None, times: np.ndarray | None, rows: list[np.ndarray], options: Options
) -> Samples:
    channels, behavior, labels, ignored = _assign_roles(columns, rows, options)
    values = np.column_stack([columns[name] for name in channels + behavior]).astype(np.float64)
    step, notes, starts = None, [], []
    counters = [name for name in ignored if has_role(name, "counter") and _counts_rows(columns[name], rows)]
    clock = time or next(iter(counters), None)
    if time is None and options.ticks_per_second:
        raise ValueError("`time_unit` and `sample_rate` describe a time column; give `time_column`, or only `dt`.")
    if clock is None:
        if any(part[-1] - part[0] >= len(part) for part in rows):
            raise ValueError(
                "The rows of a trial are not together, and no time column orders them; "
                "give `time_column`, or a `trial_column` that does not reuse its numbers."
            )
        trials = [values[part] for part in rows]
    else:
        readings, ticks = (columns[clock], None) if times is None else clock_readings(times, clock, options)
        rows = [part[np.argsort(readings[part], kind="stable")] for part in rows]
        step, positions = place_on_grid([readings[part].astype(np.float64) for part in rows], f"Column {clock!r}")
        bins = sum(places[-1] + 1 for places in positions)
        options.check_size(bins, values.shape[1], 8, f"look for a jump in column {clock!r}")
        trials = [spread(values[part], places) for part, places in zip(rows, positions, strict=True)]
        if bins > len(values):
            notes.append(f"gaps in {clock} became {counted(int(bins) - len(values), 'missing bin')}")
        if time is None or step is None:
            step = None
        else:
            if ticks is None:
                _require_plausible_seconds(step, values[:, : len(channels)], time, options)
            step = float(f"{step / (ticks or 1.0):.15g}")
            notes.insert(0, f"step from {time}")
            starts = [readings[part[0]] / (ticks or 1.0) for part in rows]
    if unused := [name for name in ignored if name != clock]:
        notes.append(f"ignored: {listed(unused, 4)}")
    return Samples(
        [trial[:, : len(channels)] for trial in trials],
        channels,
        step,
        [trial[:, len(channels) :] for trial in trials] if behavior else None,
        behavior,
        labels,
        notes,
        starts,
    )


def _assign_roles(
    columns: Columns, rows: list[np.ndarray], options: Options
) -> tuple[list[str], list[str], dict[str, list[Any]], list[str]]:
    """Sorts the columns into channels, behaviour, labels, and those that are of no use."""
    numeric = [name for name, values in columns.items() if values.dtype.kind in "biuf"]
    behavior = [numeric[index] for index in match(options.behavior or [], numeric, "behavior")]
    signals = [
        name
        for name in numeric
        if name not in behavior and not any(has_role(name, role) for role in ("time", "counter", "trial"))
    ]
    if options.channels:
        allowed = [name for name in numeric if name in signals or name in options.channels]
        channels = [allowed[index] for index in match(options.channels, allowed, "channels")]
    else:
        tags = constant_columns({name: columns[name] for name in signals if has_role(name, "label")}, rows)
        channels = _guess_channels({name: columns[name] for name in signals if name not in tags}, rows, options)
    rest = {
        name: values
        for name, values in columns.items()
        if name not in channels and name not in behavior and not (name in numeric and has_role(name, "neural"))
    }
    labels = constant_columns(
        {
            n: v
            for n, v in rest.items()
            if n not in numeric or (len(rows) > 1 and max(map(len, rows)) > 1) or has_role(n, "label")
        },
        rows,
    )
    if options.behavior is None:
        behavior = [name for name in rest if name in signals and name not in labels]
    return channels, behavior, labels, [name for name in rest if name not in behavior and name not in labels]


def _guess_channels(columns: Columns, rows: list[np.ndarray], options: Options) -> list[str]:
    """The columns named like channels, or else all of them, provided that none stands out."""
    if not columns:
        raise ValueError("The table is empty of numeric columns that could be channels.")
    if named := [name for name in columns if has_role(name, "neural")]:
        return named
    for name, values in columns.items():
        waits = np.concatenate([np.diff(values[part].astype(np.float64)) for part in rows])
        if len(waits) > 4 and waits.min() > 0 and np.mean(abs(waits / np.median(waits) - 1) < 0.05) > 0.9:
            raise ValueError(
                f"Column {name!r} rises evenly, like time; give it as `time_column`, or list the `channels`."
            )
    if options.behavior is None:
        suspects = [name for name in columns if has_role(name, "behavior")]
        if 0 < len(suspects) < len(columns):
            raise ValueError(f"These columns may be behaviour: {listed(suspects)}; give `behavior` or `channels`.")
        continuous = [name for name, values in columns.items() if not _are_counts(values)]
        counts = [n for n, v in columns.items() if n not in continuous and len(np.unique(v[~is_missing(v)])) > 1]
        if counts and continuous and options.head is None:
            raise ValueError(
                f"Some columns hold counts ({listed(counts, 4)}) and some do not ({listed(continuous, 4)}); "
                "give `channels` or `behavior`, or set `head` to 'gaussian' to take them all."
            )
    return list(columns)


def _require_plausible_seconds(step: float, values: np.ndarray, time: str, options: Options) -> None:
    if step >= 1 and options.dt is None and options.head != "gaussian" and _are_counts(values):
        raise ValueError(
            f"Column {time!r} steps by {step:g}, which is long for spike counts if it means seconds; "
            "give `time_unit` ('s', 'ms' or 'us') or `sample_rate`."
        )


def _are_counts(values: np.ndarray) -> bool:
    return not ((values < 0) | (np.floor(values) < values)).any()


def _counts_rows(values: np.ndarray, rows: list[np.ndarray]) -> bool:
    if values.dtype.kind not in "iuf" or not _are_counts(values):
        return False
    return all((values[part][1:] > values[part][:-1]).all() for part in rows)
