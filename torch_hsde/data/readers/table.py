"""Tables, from a file or a DataFrame: wide ones with a row a sample, and long ones with a row a spike."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torch_hsde.data.binning import as_seconds, bin_unbounded
from torch_hsde.data.clock import place_on_grid, spread
from torch_hsde.data.columns import has_role, ticks_per_second
from torch_hsde.data.names import counted, listed, match, natural_key
from torch_hsde.data.options import Options
from torch_hsde.data.readers import arrays
from torch_hsde.data.readers.delimited import load_columns
from torch_hsde.data.samples import Samples

Columns = dict[str, np.ndarray]

_TEXT_OPTIONS = ("header", "decimal", "encoding")
_COLUMN_OPTIONS = ("time_column", "trial_column", "time_unit", "sample_rate")


def read_delimited(path: Path, options: Options) -> Samples:
    return read_delimited_files([path], options)


def read_delimited_files(paths: Sequence[Path], options: Options) -> Samples:
    """Reads files with the same columns as one table, so that each column has one role in all of them."""
    tables, notes = zip(*(load_columns(path, options) for path in paths), strict=True)
    if all(name == f"column_{index}" for table in tables for index, name in enumerate(table)):
        tables = _orient_unnamed(tables, options, paths[0].name)
    elif options.axes:
        raise ValueError("`axes` does not apply to a table with a header, whose rows are time; leave it out.")
    for path, table in zip(paths, tables, strict=True):
        if different := sorted(table.keys() ^ tables[0].keys()):
            raise ValueError(f"{path.name} and {paths[0].name} differ in their columns: {listed(different)}.")
    columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    lengths = [len(next(iter(table.values()))) for table in tables]
    files = np.repeat([path.name for path in paths], lengths) if len(paths) > 1 else None
    samples = read_table(columns, options, files, also_accept=(*_TEXT_OPTIONS, "axes"))
    samples.notes += [note for file_notes in notes for note in file_notes]
    return samples


def read_data_frames(frames: Sequence[Any], options: Options) -> Samples:
    """Reads one DataFrame, or several as one trial each."""
    import pandas as pd

    for index, frame in enumerate(frames):
        if frame.empty:
            raise ValueError(f"DataFrame {index} is empty." if len(frames) > 1 else "The DataFrame is empty.")
        if different := set(frame.columns) ^ set(frames[0].columns):
            raise ValueError(f"DataFrames {index} and 0 differ in their columns: {listed(different)}.")
    frame = pd.concat(frames)
    if frame.index.name is None and frame.index.dtype.kind in "mM":
        frame = frame.rename_axis("time")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    columns: Columns = {}
    for label, series in frame.items():
        name = "_".join(str(part) for part in label if part != "") if isinstance(label, tuple) else str(label)
        if name in columns:
            raise ValueError(f"The DataFrame has two columns named {name!r}; rename one.")
        columns[name] = _series_values(series.infer_objects())
    parts = np.repeat(np.arange(len(frames)), [len(frame) for frame in frames]) if len(frames) > 1 else None
    samples = read_table(columns, options, parts)
    samples.labels.pop("file", None) if parts is not None else None
    return samples


def read_table(
    columns: Columns, options: Options, files: np.ndarray | None = None, also_accept: tuple[str, ...] = ()
) -> Samples:
    """Reads (rows,) columns. `files` says which file each row is from; a trial never spans two."""
    time = _find(columns, "time", options.time_column)
    trial = _find(columns, "trial", options.trial_column)
    # A wide table may have a channel that is just called "unit", but its times never repeat a unit's name.
    unit = _find(columns, "unit", options.unit_column) if time or options.unit_column else None

    blank = np.logical_and.reduce([_is_missing(values) for values in columns.values()])
    notes = []
    if blank.any() and (time or trial or any(has_role(name, "counter") for name in columns)):
        columns = {name: values[~blank] for name, values in columns.items()}
        files = None if files is None else files[~blank]
    elif blank.any():
        notes.append(f"{counted(int(blank.sum()), 'row')} of empty cells taken as missing bins")
    if blank.all():
        raise ValueError("The table is empty: every cell is missing.")
    for name in filter(None, (time, trial, unit)):
        if (missing := _is_missing(columns[name])).any():
            raise ValueError(f"Column {name!r} is empty in data row {missing.argmax() + 1}; fill it in.")

    keys = {
        name: values
        for name, values in (("file", files), (trial, columns.get(trial or "")))
        if values is not None
    }
    rows = _group_rows(list(keys.values()), len(next(iter(columns.values()))))
    labels = {str(name): _first_values(values, rows) for name, values in keys.items()}
    others = {name: values for name, values in columns.items() if name not in (time, trial, unit)}
    if unit:
        options.accept("a table of spike times", "unit_column", "window", *_COLUMN_OPTIONS, *also_accept)
        if time is None:
            raise ValueError(
                f"No column of spike times was found among {listed(columns)}; give `time_column`."
            )
        labels |= _labels(others, rows) if keys else {}
        return _read_long(columns, time, unit, rows, labels, options)
    options.accept("a table of samples", "behavior", *_COLUMN_OPTIONS, *also_accept)
    samples = _read_wide(others, time, columns.get(time or ""), rows, options)
    samples.labels = labels | samples.labels
    samples.notes += notes
    return samples


def _read_long(
    columns: Columns, time: str, unit: str, rows: list[np.ndarray], labels: dict[str, Any], options: Options
) -> Samples:
    times, ticks = _clock_readings(columns[time], time, options)
    ids, units = np.unique(
        columns[unit].astype(str) if columns[unit].dtype == object else columns[unit], return_inverse=True
    )
    values = [name for name in columns if has_role(name, "value")]
    share_times = (
        len(ids) > 1
        and len(times) > 2 * len(ids)
        and len(np.unique(times)) * len(ids) * len(rows) == len(times)
    )
    if values or share_times:
        raise ValueError(
            f"The table has a row for each {unit!r} and time, with values in {listed(values) if values else 'other columns'}; "
            "pivot it to one column a channel, or keep one row a spike."
        )
    if ticks is None:
        arrays.require_seconds(times)
    names = [str(name) if isinstance(name, str) else f"unit_{name}" for name in map(_plain, ids)]
    order = sorted(range(len(names)), key=lambda index: natural_key(names[index]))
    trials = []
    for part in rows:
        part = part[np.argsort(units[part], kind="stable")]
        trains = np.split(times[part], np.searchsorted(units[part], np.arange(1, len(ids))))
        trials.append([as_seconds(trains[index], names[index], ticks) for index in order])
    return bin_unbounded(trials, [names[index] for index in order], options, labels)


def _read_wide(
    columns: Columns, time: str | None, times: np.ndarray | None, rows: list[np.ndarray], options: Options
) -> Samples:
    channels, behavior, labels, ignored = _assign_roles(columns, rows, options)
    values = np.column_stack([columns[name] for name in channels + behavior]).astype(np.float64)
    step, notes = None, []
    counters = [name for name in ignored if has_role(name, "counter") and _counts_rows(columns[name], rows)]
    clock = time or next(iter(counters), None)
    if time is None and options.ticks_per_second:
        raise ValueError(
            "`time_unit` and `sample_rate` describe a time column; give `time_column`, or only `dt`."
        )
    if clock is None:
        trials = [values[part] for part in rows]
    else:
        readings, ticks = (columns[clock], None) if times is None else _clock_readings(times, clock, options)
        rows = [part[np.argsort(readings[part], kind="stable")] for part in rows]
        step, positions = place_on_grid(
            [readings[part].astype(np.float64) for part in rows], f"Column {clock!r}"
        )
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
        tags = _labels({name: columns[name] for name in signals if has_role(name, "label")}, rows)
        channels = _guess_channels(
            {name: columns[name] for name in signals if name not in tags}, rows, options
        )
    rest = {
        name: values
        for name, values in columns.items()
        if name not in channels
        and name not in behavior
        and not (name in numeric and has_role(name, "neural"))
    }
    labels = _labels(
        {n: v for n, v in rest.items() if n not in numeric or len(rows) > 1 or has_role(n, "label")}, rows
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
            raise ValueError(
                f"These columns may be behaviour: {listed(suspects)}; give `behavior` or `channels`."
            )
        continuous = [name for name, values in columns.items() if not _are_counts(values)]
        counts = [
            n for n, v in columns.items() if n not in continuous and len(np.unique(v[~_is_missing(v)])) > 1
        ]
        if counts and continuous and options.head is None:
            raise ValueError(
                f"Some columns hold counts ({listed(counts, 4)}) and some do not ({listed(continuous, 4)}); "
                "give `channels` or `behavior`, or set `head` to 'gaussian' to take them all."
            )
    return list(columns)


def _find(columns: Columns, role: str, given: str | None) -> str | None:
    names = list(columns)
    if given is not None:
        found = [names[index] for index in match([given], names, f"{role}_column")]
    else:
        found = [name for name in names if has_role(name, role)]
    if len(found) > 1:
        raise ValueError(
            f"Several columns could give the {role}: {listed(found)}; pick with `{role}_column`."
        )
    return found[0] if found else None


def _clock_readings(values: np.ndarray, name: str, options: Options) -> tuple[np.ndarray, float | None]:
    """A time column as numbers, and how many of them make a second if that is known."""
    if values.dtype.kind in "iuf":
        if np.isinf(values).any():
            raise ValueError(f"Column {name!r} has an infinite time; delete that row.")
        return values, options.ticks_per_second or ticks_per_second(name)
    import pandas as pd

    if values.dtype.kind not in "mM":
        text = pd.Series(values).astype(str).str.replace(",", ".")
        if text.str.fullmatch(r"-?(\d+ days? \+?)?\d+:\d\d:\d\d(\.\d+)?").all():
            parsed = pd.to_timedelta(text, errors="coerce")
        else:
            parsed = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce").dt.tz_localize(None)
        if parsed.isna().any():
            raise ValueError(
                f"Column {name!r} holds {values[parsed.isna().argmax()]!r}, which is not a number, hh:mm:ss or "
                "an ISO 8601 date; rewrite it, or pick another `time_column`."
            )
        values = parsed.to_numpy()
    elapsed = values - values.min() if values.dtype.kind == "M" else values
    return elapsed / np.timedelta64(1, "s"), 1.0


def _require_plausible_seconds(step: float, values: np.ndarray, time: str, options: Options) -> None:
    if step >= 1 and options.dt is None and options.head != "gaussian" and _are_counts(values):
        raise ValueError(
            f"Column {time!r} steps by {step:g}, which is long for spike counts if it means seconds; "
            "give `time_unit` ('s', 'ms' or 'us') or `sample_rate`."
        )


def _orient_unnamed(tables: Sequence[Columns], options: Options, name: str) -> tuple[Columns, ...]:
    """A block of numbers without a header may have been saved with time along its rows."""
    if any(values.dtype == object for table in tables for values in table.values()):
        return tuple(tables)
    blocks = [np.column_stack(list(table.values())) for table in tables]
    trials = arrays.orient(blocks, options, arrays.usual_order(blocks), name)
    return tuple({f"column_{index}": values for index, values in enumerate(trial.T)} for trial in trials)


def _series_values(series: Any) -> np.ndarray:
    if series.dtype.kind in "biuf":
        return (
            series.to_numpy() if isinstance(series.dtype, np.dtype) else series.astype(np.float64).to_numpy()
        )
    if series.dtype.kind in "mM":
        return series.to_numpy(dtype=f"{series.dtype.kind}8[ns]")
    if series.dtype.name != "category" and has_role(str(series.name), "neural"):
        raise ValueError(f"Column {series.name!r} holds {series.dtype} values; convert it to real numbers.")
    return np.where(series.isna(), "", series.to_numpy(dtype=object))


def _group_rows(keys: list[np.ndarray], num_rows: int) -> list[np.ndarray]:
    """The rows of each trial, with the trials in order of first appearance."""
    codes = np.zeros(num_rows, dtype=np.int64)
    for values in keys:
        codes = (
            codes * num_rows
            + np.unique(values.astype(str) if values.dtype == object else values, return_inverse=True)[1]
        )
    order = np.argsort(codes, kind="stable")
    return sorted(np.split(order, np.flatnonzero(np.diff(codes[order])) + 1), key=lambda part: part[0])


def _labels(columns: Columns, rows: list[np.ndarray]) -> dict[str, list[Any]]:
    """The columns that hold one value in each trial."""
    if all(len(part) == 1 for part in rows):
        columns = {name: values for name, values in columns.items() if values.dtype == object}
    return {
        name: _first_values(values, rows)
        for name, values in columns.items()
        if not _is_missing(values).all()
        and all((values[part] == values[part[0]]).all() or _is_missing(values[part]).all() for part in rows)
    }


def _first_values(values: np.ndarray, rows: list[np.ndarray]) -> list[Any]:
    return [_plain(values[part[0]]) for part in rows]


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _is_missing(values: np.ndarray) -> np.ndarray:
    return values == "" if values.dtype.kind in "OU" else values != values


def _are_counts(values: np.ndarray) -> bool:
    return not ((values < 0) | (np.floor(values) < values)).any()


def _counts_rows(values: np.ndarray, rows: list[np.ndarray]) -> bool:
    if values.dtype.kind not in "iuf" or not _are_counts(values):
        return False
    return all((values[part][1:] > values[part][:-1]).all() for part in rows)
