"""Tables, from files or memory: finds their trials, whether a row is a sample or a spike, and each column's role.

Names decide where they can, and values otherwise. `rows` holds each trial's row numbers.
"""

from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torch_hsde.data.clock import steps_within, times_if_gaps
from torch_hsde.data.kinds import are_counts, are_numbers, never_falls, rises_like_spikes
from torch_hsde.data.names import has_role, listed, numbered, ticks_per_second, with_role, without
from torch_hsde.data.options import TIME_UNITS, Options, the_only
from torch_hsde.data.orientation import orient, usual_order, warn_if_transposed
from torch_hsde.data.readers.spike_times import (
    find_spike_times,
    read_files_of_spike_times,
    read_spike_rows,
    read_spike_times,
)
from torch_hsde.data.samples import Samples
from torch_hsde.data.tables.columns import (
    Column,
    Columns,
    blank_rows,
    clock_in_seconds,
    clock_readings,
    columns_from,
    distinct,
    empty_names,
    frame_columns,
    is_missing,
    named,
    numeric_names,
    plain,
    refuse_tracking,
    select,
)
from torch_hsde.data.tables.files import WORKBOOKS, is_number, load_columns

if TYPE_CHECKING:
    from pandas import DataFrame

Rows = list[np.ndarray]
Labels = dict[str, list]  # one value a trial
_COLUMN_OPTIONS = ("time_column", "trial_column", *TIME_UNITS)


def read_table_file(path: Path, options: Options) -> Samples:
    return read_table_files([path], options)


def read_table_files(paths: Sequence[Path], options: Options) -> Samples:
    """Reads files with the same columns as one table, so that each column has one role in all of them."""
    tables, notes, grades = zip(*(load_columns(path, options) for path in paths), strict=True)
    if len({tuple(options.pick(list(cells), list(cells.values()))[0]) for cells in grades if cells}) > 1:
        raise ValueError("The files differ in the cells that they reject; name those to read in `channels`.")
    # The options that opened the files are spent.
    options.header = options.decimal = options.encoding = None
    if paths[0].suffix.lower() in WORKBOOKS:
        options.variable = None
    options.grades = grades[0]
    samples = _read_tables([path.name for path in paths], tables, options)
    samples.notes += chain(*notes)
    return samples


def read_data_frames(frames: Sequence["DataFrame"], options: Options) -> Samples:
    """Reads one DataFrame, or several as one trial each."""
    for index, frame in enumerate(frames):
        if frame.empty:
            raise ValueError(f"DataFrame {index} is empty.")
    names = numbered("DataFrame", len(frames))
    samples = _read_tables(names, [frame_columns(frame, options) for frame in frames], options)
    if len(frames) > 1:
        samples.labels.pop("file", None)
    return samples


def _read_tables(files: list[str], tables: Sequence[Columns], options: Options) -> Samples:
    tables = _orient(tables, options, files[0])
    # Time now runs down the rows, which is all that is left to say of the axes.
    options.axes = options.axes and "time,channels"
    first = tables[0]
    if not options.channels:
        refuse_tracking(first)
    for file, table in zip(files, tables, strict=True):
        if different := sorted(set(table) ^ set(first)):
            raise ValueError(f"{file} and {files[0]} differ in their columns: {listed(different)}.")
    if samples := _read_spike_columns(files, tables, options):
        return samples
    columns = {name: np.concatenate([table[name] for table in tables]) for name in first}
    file_of_row = np.repeat(files, [len(table[min(first)]) for table in tables]) if len(files) > 1 else None
    options.axes = None
    return read_table(columns, options, file_of_row)


def read_table(columns: Columns, options: Options, files: Column | None = None) -> Samples:
    """Reads (rows,) columns. `files` says which file each row is from; a trial never spans two."""
    time, trial = _find(columns, "time", options), _find(columns, "trial", options)
    unit = _find(columns, "unit", options) if time or options.unit_column else None
    if unit and not options.unit_column and len(columns) > 2 + bool(trial) and _count_values(columns[unit]) <= 1:
        unit = None  # a table of samples that names its unit of measurement, or its one cell

    is_blank = blank_rows(columns)
    if is_blank.all():
        raise ValueError("The table is empty: every cell is missing.")
    # Where only its place gives a row's time, a blank one is a missing bin.
    kept = ~is_blank | (not (time or trial or with_role(columns, "counter")))
    columns = {name: values[kept] for name, values in columns.items()}
    keys = {} if files is None else {"file": files[kept]}
    if time and not (trial or unit or keys) and _repeats(columns[time]):
        trial = next(iter(with_role(columns, "repetition")), None)
    for name in filter(None, (time, trial, unit)):
        if (missing := is_missing(columns[name])).any():
            raise ValueError(f"Column {name!r} is empty in data row {missing.argmax() + 1}; fill it in.")

    if trial:
        keys[trial] = columns.pop(trial)
    rows = _group_rows(keys, kept.sum())
    others = select(columns, without(columns, [time, unit]))
    if not unit and not (time and _is_one_unit(columns[time], others, rows, options)):
        options.accept("a table of samples", "behavior", *_COLUMN_OPTIONS)
        return _read_samples(columns, time, rows, _labels(keys, rows), options)

    options.accept("a table of spike times", "unit_column", *_COLUMN_OPTIONS)
    if time is None:
        raise ValueError(f"No column of spike times was found among {listed(columns)}; give `time_column`.")
    times, ticks = clock_readings(columns[time], time, options)
    units = columns[unit] if unit else np.zeros(len(times), int)
    instants, cells = _count_values(times), _count_values(units)
    is_full = cells > 1 and instants > 2 and _count_values(_pairs(times, units)) == instants * cells
    are_inscopix_events = list(columns) == ["Time (s)", "Cell Name", "Value"]
    if is_full or (with_role(columns, "value") and not are_inscopix_events):
        raise ValueError(
            f"The table seems to hold a value for each {unit!r} and time, not one row a spike; "
            "pivot it to one column a channel."
        )
    labels = _labels(keys, rows) | _labels(others, rows) if keys else {}
    return read_spike_rows(times, units, options, ticks, rows, labels, others)


def _find(columns: Columns, role: str, options: Options) -> str | None:
    """The column of the "time", the "trial" or the "unit", by its option or else by its name."""
    option = f"{role}_column"
    by_name = without(with_role(columns, role), options.channels or [], options.behavior or [])
    names = options.matching(option, columns) or by_name
    return the_only(names, f"The column of the {role}", option) if names else None


def _is_one_unit(times: Column, others: Columns, rows: Rows, options: Options) -> bool:
    """Whether irregular times have nothing beside them that could be their samples."""
    is_alone = not others or (len(rows) > 1 and len(_labels(others, rows)) == len(others))
    return is_alone and not options.dt and rises_like_spikes(np.sort(times[max(rows, key=len)]))


# Layouts that no name gives away


def _orient(tables: Sequence[Columns], options: Options, file: str) -> Sequence[Columns]:
    """A block of numbers whose columns have no names, or only numbers, may have time along its rows."""

    def block_names(table: Columns) -> list[str]:
        return without(numeric_names(table), with_role(table, "counter", "unit"))

    columns = {name: table[name] for table in tables for name in table}
    names, unnamed = block_names(columns), numbered("column", len(columns))
    if names != unnamed and not (names and all(map(is_number, names))):
        if options.axes and list(columns) != unnamed:
            raise ValueError("`axes` does not apply to a table with a header, whose rows are time; leave it out.")
        return tables
    blocks = [_stack(table, block_names(table)) for table in tables]
    if find_spike_times(blocks[0], options):
        if find_spike_times(blocks[0], options, time_axis=0):
            return tables
        blocks = [block.T for block in blocks]
    elif names == unnamed or options.axes:
        blocks = orient(blocks, options, usual_order(blocks), file)
    else:
        warn_if_transposed(blocks)
        return tables
    return list(map(columns_from, blocks))


def _read_spike_columns(files: list[str], tables: Sequence[Columns], options: Options) -> Samples | None:
    """Spike times in a column for each unit, or in a column beside one of units; None if the values are not such."""
    names = named(tables[0])
    # Beside one time column, whole numbers could as well be samples at uneven times.
    has_clock = len(names) > 1 and len(with_role(names, "time")) == 1 and not with_role(names, "cluster")
    has_roles = has_clock or options.time_column or options.unit_column or with_role(names, "trial", "unit", "counter")
    if has_roles or not names or without(names, numeric_names(tables[0])):
        return None
    trials: list = [find_spike_times(_stack(table, names), options, time_axis=0) for table in tables]
    are_units = all(isinstance(trial, list) for trial in trials)
    if not (are_units or (len(trials) == 1 and trials[0])):
        return None
    options.accept("a table of spike times", "axes", *TIME_UNITS)
    rates = set(filter(None, map(ticks_per_second, names)))
    if len(rates) == 1 and not options.ticks_per_second:
        options.sample_rate = rates.pop()
    if len(files) == 1:
        samples = read_spike_times(trials[0], options, names)
        samples.notes.insert(0, "each column taken as a unit" if are_units else "each row taken as a spike")
        return samples
    if len(names) == 1:
        return read_files_of_spike_times(list(chain(*trials)), files, options)
    return read_spike_times(trials, options, names, {"file": files})


# One row a sample, and one column a channel


def _read_samples(columns: Columns, time: str | None, rows: Rows, labels: Labels, options: Options) -> Samples:
    """Orders each trial's rows by the `time` column, or else times them by a column that counts them."""
    channels, behavior, constants, ignored = _assign_roles(select(columns, without(columns, [time])), rows, options)
    counters = [name for name in with_role(ignored, "counter", "frame") if _counts_rows(columns[name], rows)]
    frames, count = with_role(counters, "frame")[:1], len(channels)
    values = _stack(columns, channels + behavior + frames).astype(float, copy=False)
    samples = Samples([], channels, labels=labels | constants)
    if time:
        is_signal = options.head == "gaussian" or not are_counts(values[:, :count])
        clock = clock_in_seconds(columns[time], time, options, may_be_slow=is_signal)
        rows = [trial[clock[trial].argsort(kind="stable")] for trial in rows]
        samples.times, samples.clock = [clock[trial] for trial in rows], time
        samples.note(f"step from {time}")
    elif options.ticks_per_second:
        raise ValueError("`time_unit` and `sample_rate` describe a time column; give `time_column`, or only `dt`.")
    elif counters := with_role(counters, "counter"):
        counter = samples.clock = counters[0]
        ignored.remove(counter)
        samples.times = times_if_gaps((columns[counter][trial] for trial in rows), f"Column {counter!r}", options.dt)
    elif any(np.ptp(trial) >= len(trial) for trial in rows):
        raise ValueError(
            "The rows of a trial are not together, and no time column orders them; "
            "give `time_column`, or a `trial_column` that does not reuse its numbers."
        )
    if ignored:
        samples.note(f"ignored: {listed(ignored, 4)}")

    trials = [values[trial] for trial in rows]
    samples.trials = [trial[:, :count] for trial in trials]
    if behavior:
        samples.add_behavior(behavior, [trial[:, count : count + len(behavior)] for trial in trials])
    if frames:
        samples.frames = trials[0][:, -1]
    if options.grades:
        samples.quality = [options.grades[name] for name in channels]
    return samples


def _counts_rows(values: Column, rows: Rows) -> bool:
    """Whether a column holds whole numbers that rise within each trial."""
    are_whole = are_numbers(values) and are_counts(values) and np.isfinite(values).all()
    return are_whole and all(_steps(values, rows) > 0)


def _assign_roles(columns: Columns, rows: Rows, options: Options) -> tuple[list[str], list[str], Labels, list[str]]:
    """Sorts the columns into channels, behaviour, labels, and those that are of no use."""
    numeric = numeric_names(columns)
    behavior = options.matching("behavior", numeric)
    reserved = behavior + with_role(numeric, "time", "counter", "trial")
    signals = without(numeric, reserved)
    empty = empty_names(columns)
    if options.grades:  # the source lists its cells
        channels = [name for name in signals if name in options.grades]
    elif options.channels:  # a pattern picks only among the signals, and a full name any column
        barred = without(reserved, options.channels)
        picked = set(options.matching("channels", without(numeric, barred)))
        channels = [name for name in numeric if name in picked]
    else:
        # An empty column is a dead channel, unless its name gives it another role.
        tags = _labels(select(columns, with_role(signals, "label")), rows)
        candidates = without(signals, tags, with_role(empty, "label", "behavior"))
        channels = _guess_channels(columns, candidates, rows, options)

    rest = without(columns, channels, behavior, with_role(numeric, "neural"))
    # Only several trials of several rows show that a number is constant in each.
    has_trials = len(rows) > 1 and max(map(len, rows)) > 1
    unproven = [] if has_trials else without(numeric, with_role(rest, "label"))
    labels = _labels(select(columns, without(rest, unproven)), rows)
    rest = without(rest, labels)
    if options.behavior is None:
        behavior = [name for name in without(signals, empty) if name in rest]
    return channels, behavior, labels, without(rest, behavior)


def _guess_channels(columns: Columns, names: list[str], rows: Rows, options: Options) -> list[str]:
    """Those of the `names` that are like channels' names, or else all of them, provided that none stands out."""
    if not names:
        raise ValueError("The table is empty of numeric columns that could be channels.")
    _refuse_cell_numbers(columns, names, rows[0])
    if channels := with_role(names, "neural"):
        return channels
    for name in names:
        steps = _steps(columns[name], rows)
        if len(steps) > 4 and steps.min() > 0 and np.mean(abs(steps / np.median(steps) - 1) < 0.05) > 0.9:
            raise ValueError(
                f"Column {name!r} rises evenly, like time; give it as `time_column`, or list the `channels`."
            )
    if options.behavior is None:
        suspects = with_role(names, "behavior")
        if 0 < len(suspects) < len(names):
            raise ValueError(f"These columns may be behaviour: {listed(suspects)}; give `behavior` or `channels`.")
        continuous = [name for name in names if not are_counts(columns[name])]
        if continuous and not options.head:
            counts = [name for name in without(names, continuous) if _count_values(columns[name]) > 1]
            if counts:
                raise ValueError(
                    f"Some columns hold counts ({listed(counts, 4)}) and some do not ({listed(continuous, 4)}); "
                    "give `channels` or `behavior`, or set `head` to 'gaussian' to take them all. "
                    "If each row is one spike, give `time_column` and `unit_column`."
                )
    return names


def _refuse_cell_numbers(columns: Columns, names: list[str], first_trial: np.ndarray) -> None:
    """A column of whole numbers says which cell a row is from if its name, its order or the table's frames show it."""
    ids, units = with_role(names, "cell id"), with_role(names, "unit")
    has_channels = without(with_role(names, "neural"), ids)
    counters = with_role(columns, "frame") or with_role(columns, "counter")
    frames_repeat = counters and not has_channels and _repeats(columns[counters[0]][first_trial])
    for name in names if frames_repeat else units + ids:
        values = columns[name]
        _, uses = np.unique(values, return_counts=True)
        if len(uses) < 2 or not are_counts(values):
            continue
        if frames_repeat:  # each cell is in a frame once, and in many frames
            frames = columns[counters[0]]
            is_once = not _repeats(_pairs(frames, values)[first_trial])
            is_key = name in units or (is_once and 4 * np.median(uses) > _count_values(frames))
        else:
            is_key = name in units and len(names) > 1 and (not np.ptp(uses) or never_falls(values))
        if is_key or (name in ids and not has_channels):
            if has_role(name, "repetition"):
                raise ValueError(f"Column {name!r} seems to number trials; give it as `trial_column`.")
            raise ValueError(
                f"Column {name!r} numbers cells, and is no channel. If each row is a cell, give `axes` as "
                "'channels,time'; if it is one cell in one frame, pivot the table to one column a cell; if it is a "
                "spike, give `time_column` and `unit_column`. If it numbers trials, give `trial_column`."
            )


# Groups of rows


def _group_rows(keys: Columns, count: int) -> Rows:
    """Splits `count` rows by their values in the `keys`, with the trials in order of first appearance."""
    codes = np.zeros(count, int)
    for values in keys.values():
        codes = _pairs(codes, values)
    order = codes.argsort(kind="stable")
    return sorted(np.split(order, np.flatnonzero(np.diff(codes[order])) + 1), key=np.min)


def _pairs(first: Column, second: Column) -> Column:
    """Numbers that are equal where the rows agree in both columns."""
    return distinct(first)[1] * len(first) + distinct(second)[1]


def _steps(values: Column, rows: Rows) -> np.ndarray:
    """The (n,) changes from row to row within the trials."""
    return steps_within(values[trial].astype(float) for trial in rows)


def _labels(columns: Columns, rows: Rows) -> Labels:
    """Each trial's value, for the columns that hold one a trial."""
    labels = {}
    for name, values in columns.items():
        missing = is_missing(values)
        are_constant = ((values[trial] == values[trial[0]]).all() or missing[trial].all() for trial in rows)
        if all(are_constant) and not missing.all():
            labels[name] = [plain(values[trial[0]]) for trial in rows]
    return labels


def _count_values(values: Column) -> int:
    return len(distinct(values[~is_missing(values)])[0])


def _repeats(values: Column) -> bool:
    return len(distinct(values)[0]) < len(values)


def _stack(columns: Columns, names: list[str]) -> np.ndarray:
    return np.column_stack([columns[name] for name in names])
