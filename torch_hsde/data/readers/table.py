"""Tables, from files or memory: finds their trials, and whether a row is a sample or a spike.

Tables with one row a sample and one column a channel.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torch_hsde.data.clock import place_on_grid
from torch_hsde.data.names import counted, listed, match, numbered
from torch_hsde.data.options import Options
from torch_hsde.data.orientation import orient, usual_order, warn_if_transposed
from torch_hsde.data.readers.spike_times import (
    find_spike_times,
    read_files_of_spike_times,
    read_spike_rows,
    read_spike_times,
)
from torch_hsde.data.samples import Samples, are_counts
from torch_hsde.data.tables.columns import (
    Columns,
    clock_in_seconds,
    clock_readings,
    constant_columns,
    distinct,
    first_values,
    frame_columns,
    is_missing,
)
from torch_hsde.data.tables.delimited import is_number
from torch_hsde.data.tables.files import TEXT, load_columns
from torch_hsde.data.tables.roles import has_role, ticks_per_second
from torch_hsde.data.tables.tracking import refuse_tracking
from torch_hsde.data.trains import rises_like_spikes


def read_wide(
    columns: Columns, time: str | None, rows: list[np.ndarray], labels: dict[str, list[Any]], options: Options
) -> Samples:
    """Reads the `time` column and those of values. `rows` holds each trial's row numbers."""
    others = {name: values for name, values in columns.items() if name != time}
    channels, behavior, own_labels, ignored = _assign_roles(others, rows, options)
    counters = [name for name in ignored if has_role(name, "counter") or has_role(name, "frame")]
    counters = [name for name in counters if _counts_rows(columns[name], rows)]
    counter = next((name for name in counters if has_role(name, "counter")), None)
    frames = [name for name in counters if has_role(name, "frame")][:1]
    values = np.column_stack([columns[name] for name in channels + behavior + frames]).astype(np.float64)
    notes, times = [], []
    if time:
        is_signal = options.head == "gaussian" or not are_counts(values[:, : len(channels)])
        clock, options = clock_in_seconds(columns[time], time, options, may_be_slow=is_signal)
        rows = [part[np.argsort(clock[part], kind="stable")] for part in rows]
        trials, times, notes = [values[part] for part in rows], [clock[part] for part in rows], [f"step from {time}"]
    elif options.ticks_per_second:
        raise ValueError("`time_unit` and `sample_rate` describe a time column; give `time_column`, or only `dt`.")
    elif counter:
        trials = _spread(values, rows, columns[counter], counter, options)
        if missing := sum(map(len, trials)) - len(values):
            notes = [f"gaps in {counter} became {counted(missing, 'missing bin')}"]
    elif any(part[-1] - part[0] >= len(part) for part in rows):
        raise ValueError(
            "The rows of a trial are not together, and no time column orders them; "
            "give `time_column`, or a `trial_column` that does not reuse its numbers."
        )
    else:
        trials = [values[part] for part in rows]
    if unused := [name for name in ignored if time or name != counter]:
        notes.append(f"ignored: {listed(unused, 4)}")
    samples = Samples(
        [trial[:, : len(channels)] for trial in trials], channels, labels=labels | own_labels, notes=notes
    )
    samples.quality = [options.grades.get(name, "") for name in channels] if options.grades else None
    samples.frames = trials[0][:, -1] if frames else None
    if behavior:
        samples.add_behavior(behavior, [trial[:, len(channels) :][:, : len(behavior)] for trial in trials])
    if time:
        samples.times, samples.clock, samples.options = times, time, options
    return samples


def _spread(
    values: np.ndarray, rows: list[np.ndarray], numbers: np.ndarray, name: str, options: Options
) -> list[np.ndarray]:
    """Each trial's (time, columns) values, with NaN where the rows' `numbers` skip."""
    places = place_on_grid([numbers[part].astype(np.float64) for part in rows], f"Column {name!r}").places
    options.check_size(sum(at[-1] + 1 for at in places), values.shape[1], 8, f"look for a jump in column {name!r}")
    trials = [np.full((at[-1] + 1, values.shape[1]), np.nan) for at in places]
    for trial, at, part in zip(trials, places, rows, strict=True):
        trial[at] = values[part]
    return trials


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
    empty = [name for name in numeric if is_missing(columns[name]).all()]
    if options.grades:  # the source lists its cells
        channels = [name for name in signals if name in options.grades]
    elif options.channels:
        allowed = [name for name in numeric if name in signals or name in options.channels]
        channels = [allowed[index] for index in match(options.channels, allowed, "channels")]
    else:
        tags = constant_columns({name: columns[name] for name in signals if has_role(name, "label")}, rows)
        # An empty column is a dead channel, unless its name gives it another role.
        unused = [n for n in empty if has_role(n, "label") or has_role(n, "behavior")]
        candidates = {name: columns[name] for name in signals if name not in tags and name not in unused}
        _refuse_cell_numbers(candidates, columns, rows)
        channels = _guess_channels(candidates, rows, options)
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
        behavior = [name for name in rest if name in signals and name not in labels and name not in empty]
    return channels, behavior, labels, [name for name in rest if name not in behavior and name not in labels]


def _refuse_cell_numbers(candidates: Columns, columns: Columns, rows: list[np.ndarray]) -> None:
    """A column of whole numbers says which cell a row is from if its name, its order or the table's frames show it."""
    frames = next((values for name, values in columns.items() if has_role(name, "counter")), None)
    frames = next((values for name, values in columns.items() if has_role(name, "frame")), frames)
    if frames is not None and len(distinct(frames[rows[0]])[0]) == len(rows[0]):
        frames = None  # only repeated ones tell
    has_channels = any(has_role(name, "neural") and not has_role(name, "cell id") for name in candidates)
    for name, values in candidates.items():
        is_unit, is_id = has_role(name, "unit"), has_role(name, "cell id") and not has_channels
        if not (is_unit or is_id or (frames is not None and not has_channels)) or not are_counts(values):
            continue
        _, cells, uses = np.unique(values, return_inverse=True, return_counts=True)
        is_ordered = len(candidates) > 1 and (uses.min() == uses.max() or (values[1:] >= values[:-1]).all())
        is_key = frames is not None and not has_channels
        if frames is not None and is_key and not is_unit:  # each cell is in a frame once, and in many frames
            pairs = (distinct(frames)[1] * len(uses) + cells)[rows[0]]
            is_key = len(np.unique(pairs)) == len(pairs) and 4 * float(np.median(uses)) > len(np.unique(frames))
        if len(uses) > 1 and (is_id or is_key or (is_unit and is_ordered)):
            if has_role(name, "repetition"):
                raise ValueError(f"Column {name!r} seems to number trials; give it as `trial_column`.")
            raise ValueError(
                f"Column {name!r} numbers cells, and is no channel. If each row is a cell, give `axes` as "
                "'channels,time'; if it is one cell in one frame, pivot the table to one column a cell; if it is a "
                "spike, give `time_column` and `unit_column`. If it numbers trials, give `trial_column`."
            )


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
        continuous = [name for name, values in columns.items() if not are_counts(values)]
        counts = [n for n, v in columns.items() if n not in continuous and len(np.unique(v[~is_missing(v)])) > 1]
        if counts and continuous and options.head is None:
            raise ValueError(
                f"Some columns hold counts ({listed(counts, 4)}) and some do not ({listed(continuous, 4)}); "
                "give `channels` or `behavior`, or set `head` to 'gaussian' to take them all. "
                "If each row is one spike, give `time_column` and `unit_column`."
            )
    return list(columns)


def _counts_rows(values: np.ndarray, rows: list[np.ndarray]) -> bool:
    if values.dtype.kind not in "iuf" or not are_counts(values) or np.isinf(values).any():
        return False
    return all((values[part][1:] > values[part][:-1]).all() for part in rows)


_COLUMN_OPTIONS = ("time_column", "trial_column", "time_unit", "sample_rate")


def read_table_file(path: Path, options: Options) -> Samples:
    return read_table_files([path], options)


def read_table_files(paths: Sequence[Path], options: Options) -> Samples:
    """Reads files with the same columns as one table, so that each column has one role in all of them."""
    tables, notes, grades = zip(*(load_columns(path, options) for path in paths), strict=True)
    used: tuple[str, ...] = (
        "header",
        "decimal",
        "encoding",
        *(() if paths[0].suffix.lower() in TEXT else ("variable",)),
    )
    if grades[0]:
        options, used = replace(options, grades=grades[0]), (*used, "quality")
        if len({tuple(options.pick(list(own), list(own.values()))[0]) for own in grades}) > 1:
            raise ValueError("The files differ in the cells that they reject; name those to read in `channels`.")
    samples = _read_tables(dict(zip((path.name for path in paths), tables, strict=True)), options, used)
    samples.notes += [note for file_notes in notes for note in file_notes]
    return samples


def read_data_frames(frames: Sequence[Any], options: Options) -> Samples:
    """Reads one DataFrame, or several as one trial each."""
    for index, frame in enumerate(frames):
        if frame.empty:
            raise ValueError(f"DataFrame {index} is empty." if len(frames) > 1 else "The DataFrame is empty.")
    samples = _read_tables({f"DataFrame {i}": frame_columns(frame, options) for i, frame in enumerate(frames)}, options)
    if len(frames) > 1:
        samples.labels.pop("file", None)
    return samples


def _read_tables(tables: dict[str, Columns], options: Options, also_accept: tuple[str, ...] = ()) -> Samples:
    tables, also_accept = _orient(tables, options), (*also_accept, "axes")
    # Time now runs down the rows, which is all that is left to say of the axes.
    options = replace(options, axes=options.axes and "time,channels")
    first_name, first = next(iter(tables.items()))
    if not options.channels:
        refuse_tracking(first)
    for name, table in tables.items():
        if different := sorted(table.keys() ^ first.keys()):
            raise ValueError(f"{name} and {first_name} differ in their columns: {listed(different)}.")
    if samples := _read_spike_columns(tables, options, also_accept):
        return samples
    columns = {name: np.concatenate([table[name] for table in tables.values()]) for name in first}
    lengths = [len(next(iter(table.values()))) for table in tables.values()]
    return read_table(columns, options, np.repeat(list(tables), lengths) if len(tables) > 1 else None, also_accept)


def read_table(
    columns: Columns, options: Options, files: np.ndarray | None = None, also_accept: tuple[str, ...] = ()
) -> Samples:
    """Reads (rows,) columns. `files` says which file each row is from; a trial never spans two."""
    time, trial = _find(columns, "time", options), _find(columns, "trial", options)
    unit = _find(columns, "unit", options) if time or options.unit_column else None
    if unit and not options.unit_column and len(columns) > 2 + bool(trial) and _is_constant(columns[unit]):
        unit = None  # A wide table that names its unit of measurement, or its one cell.

    blank = np.logical_and.reduce([is_missing(values) for values in columns.values()])
    notes = []
    if blank.any() and (time or trial or any(has_role(name, "counter") for name in columns)):
        columns = {name: values[~blank] for name, values in columns.items()}
        files = None if files is None else files[~blank]
    elif blank.any():
        notes.append(f"{counted(int(blank.sum()), 'row')} of empty cells taken as missing bins")
    if blank.all():
        raise ValueError("The table is empty: every cell is missing.")
    if time and not (trial or unit) and files is None and len(distinct(columns[time])[0]) < len(columns[time]):
        trial = next((name for name in columns if has_role(name, "repetition")), None)
    for name in filter(None, (time, trial, unit)):
        if (missing := is_missing(columns[name])).any():
            raise ValueError(f"Column {name!r} is empty in data row {missing.argmax() + 1}; fill it in.")

    keys = {name: values for name, values in (("file", files), (trial, columns.get(trial or ""))) if values is not None}
    rows = _group_rows(list(keys.values()), len(next(iter(columns.values()))))
    labels = {str(name): first_values(values, rows) for name, values in keys.items()}
    others = {name: values for name, values in columns.items() if name not in (time, trial, unit)}
    if unit or (time and _is_one_unit(columns[time], others, rows, options)):
        options.accept("a table of spike times", "unit_column", "quality", *_COLUMN_OPTIONS, *also_accept)
        if time is None:
            raise ValueError(f"No column of spike times was found among {listed(columns)}; give `time_column`.")
        times, ticks, options = clock_readings(columns[time], time, options)
        units = columns[unit] if unit else np.zeros(len(times), dtype=int)
        _require_one_spike_a_row(columns, times, units, unit)
        labels |= constant_columns(others, rows) if keys else {}
        return read_spike_rows(times, units, options, ticks, rows, labels, others)
    options.accept("a table of samples", "behavior", *_COLUMN_OPTIONS, *also_accept)
    samples = read_wide(
        {name: values for name, values in columns.items() if name != trial}, time, rows, labels, options
    )
    samples.notes += notes
    return samples


def _read_spike_columns(tables: dict[str, Columns], options: Options, also_accept: tuple[str, ...]) -> Samples | None:
    """Spike times that no name gives away: a column for each unit, or a column of times beside one of units."""
    first = next(iter(tables.values()))
    names = [name for name in first if not name.startswith("Unnamed: ")]
    if options.time_column or options.unit_column or not names:
        return None
    if any(has_role(name, role) for name in names for role in ("trial", "unit", "counter")):
        return None
    # Beside one time column, whole numbers could as well be samples at uneven times.
    has_clock = len(names) > 1 and sum(has_role(name, "time") for name in names) == 1
    if has_clock and not any(has_role(name, "cluster") for name in names):
        return None
    trials = []
    for table in tables.values():
        if any(table[name].dtype.kind not in "iuf" for name in names):
            return None
        found = find_spike_times(np.column_stack([table[name] for name in names]), options, time_axis=0)
        if found is None or (isinstance(found, tuple) and len(tables) > 1):
            return None
        trials.append(found)
    options.accept("a table of spike times", "time_unit", "sample_rate", *also_accept)
    if len(rates := set(map(ticks_per_second, names)) - {None}) == 1 and not options.ticks_per_second:
        options = replace(options, sample_rate=rates.pop())
    if len(tables) > 1 and len(names) == 1:
        return read_files_of_spike_times([trains[0] for trains in trials], list(tables), options)
    if len(tables) > 1:
        return read_spike_times(trials, options, names, {"file": list(tables)})
    samples = read_spike_times(trials[0], options, names)
    samples.notes.insert(
        0, "each row taken as a spike" if isinstance(trials[0], tuple) else "each column taken as a unit"
    )
    return samples


def _is_one_unit(times: np.ndarray, others: Columns, rows: list[np.ndarray], options: Options) -> bool:
    """Whether irregular times have nothing beside them that could be their samples."""
    is_alone = len(constant_columns(others, rows)) == len(others) and (len(rows) > 1 or not others)
    return is_alone and options.dt is None and rises_like_spikes(np.sort(times[max(rows, key=len)]))


def _require_one_spike_a_row(columns: Columns, times: np.ndarray, units: np.ndarray, unit: str | None) -> None:
    (instants, when), (ids, who) = distinct(times), distinct(units)
    is_full = len(ids) > 1 and len(instants) > 2 and len(np.unique(when * len(ids) + who)) == len(instants) * len(ids)
    are_inscopix_events = list(columns) == ["Time (s)", "Cell Name", "Value"]
    if is_full or (any(has_role(name, "value") for name in columns) and not are_inscopix_events):
        raise ValueError(
            f"The table seems to hold a value for each {unit!r} and time, not one row a spike; "
            "pivot it to one column a channel."
        )


def _find(columns: Columns, role: str, options: Options) -> str | None:
    names = list(columns)
    if (given := getattr(options, f"{role}_column")) is not None:
        found = [names[index] for index in match([given], names, f"{role}_column")]
    else:
        taken = [*(options.channels or []), *(options.behavior or [])]
        found = [name for name in names if has_role(name, role) and name not in taken]
    if len(found) > 1:
        raise ValueError(f"Several columns could give the {role}: {listed(found)}; pick with `{role}_column`.")
    return found[0] if found else None


def _is_constant(values: np.ndarray) -> bool:
    return len(distinct(values[~is_missing(values)])[0]) <= 1


def _orient(tables: dict[str, Columns], options: Options) -> dict[str, Columns]:
    """A block of numbers whose columns have no names, or only numbers, may have time along its rows."""
    numeric = [
        {
            name: values
            for name, values in table.items()
            if values.dtype.kind in "biuf" and not has_role(name, "counter") and not has_role(name, "unit")
        }
        for table in tables.values()
    ]
    is_bare = all(
        list(own) == numbered("column", len(table)) for own, table in zip(numeric, tables.values(), strict=True)
    )
    if not is_bare and not all(own and all(map(is_number, own)) for own in numeric):
        if options.axes and not all(name.startswith("column_") for table in tables.values() for name in table):
            raise ValueError("`axes` does not apply to a table with a header, whose rows are time; leave it out.")
        return tables
    blocks = [np.column_stack(list(own.values())) for own in numeric]
    if find_spike_times(blocks[0], options) is not None:
        if find_spike_times(blocks[0], options, time_axis=0) is not None:
            return tables
        trials = [block.T for block in blocks]
    elif is_bare or options.axes:
        trials = orient(blocks, options, usual_order(blocks), next(iter(tables)))
    else:
        warn_if_transposed(blocks)
        return tables
    columns = (dict(zip(numbered("column", trial.shape[1]), trial.T, strict=True)) for trial in trials)
    return dict(zip(tables, columns, strict=True))


def _group_rows(keys: list[np.ndarray], num_rows: int) -> list[np.ndarray]:
    """The rows of each trial, with the trials in order of first appearance."""
    codes = np.zeros(num_rows, dtype=np.int64)
    for values in keys:
        codes = codes * num_rows + distinct(values)[1]
    order = np.argsort(codes, kind="stable")
    return sorted(np.split(order, np.flatnonzero(np.diff(codes[order])) + 1), key=lambda part: part[0])
