"""Tables, from files or memory: finds their trials, whether a row is a sample or a spike, and each column's role.

Names decide where they can, and values otherwise. `rows` holds each trial's row numbers.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from torch_hsde._utils.warning import warn
from torch_hsde.data.clock import Indices, in_order_of_time, steps_within, times_if_gaps
from torch_hsde.data.columns import (
    FOOTER_ROWS,
    Column,
    Columns,
    blank_rows,
    clock_in_seconds,
    clock_readings,
    codes_of,
    count_values,
    empty_names,
    frame_columns,
    grades,
    in_rows,
    is_missing,
    named,
    numeric_names,
    plain,
    refuse_tracking,
    rows_above_totals,
    select,
    stack,
    unit_names,
)
from torch_hsde.data.files import suffix_of
from torch_hsde.data.kinds import are_counts, are_numbers, are_real, rises_like_spikes, unpadded_train
from torch_hsde.data.names import (
    has_role,
    listed,
    numbered,
    spelled_alike,
    stem_of,
    ticks_per_second,
    with_role,
    without,
)
from torch_hsde.data.options import TIME_UNITS, Options, the_only
from torch_hsde.data.orientation import (
    CHANNEL,
    TIME,
    TRIAL,
    axis_roles,
    join_files,
    orient,
    time_axis,
    usual_order,
    warn_if_transposed,
)
from torch_hsde.data.readers.spike_times import find_spike_times, read_spike_rows, read_spike_times
from torch_hsde.data.samples import Labels, Samples, of_arrays
from torch_hsde.data.table_files import TEXT, WORKBOOKS, as_floats, load_tables

if TYPE_CHECKING:
    from pandas import DataFrame

Rows = list[Indices]
_COLUMN_OPTIONS = ("time_column", "trial_column", *TIME_UNITS)


def read_table_files(paths: Sequence[Path], options: Options) -> Samples:
    tables, verdicts, _ = zip(*load_tables(paths, options), strict=True)
    if len({tuple(options.pick(list(cells), list(cells.values()))) for cells in verdicts if cells}) > 1:
        raise ValueError("The files differ in the cells that they reject; name those to read in `channels`.")
    # The options that opened the files are spent, and any others are refused.
    if suffix_of(paths[0]) in TEXT:
        options.header = options.decimal = options.encoding = None
    elif suffix_of(paths[0]) in WORKBOOKS:
        options.header = options.decimal = options.variable = None
    samples = _read_tables([path.name for path in paths], tables, options)
    if verdicts[0]:
        samples.quality = list(map(verdicts[0].__getitem__, samples.channel_names))
    return samples


def read_data_frames(frames: Sequence["DataFrame"], options: Options) -> Samples:
    """Reads one DataFrame, or several as one trial each."""
    for frame in frames:
        last = frame.tail(FOOTER_ROWS)
        if 0 < (count := rows_above_totals(last.itertuples())) < len(last):
            raise ValueError(f"The DataFrame's rows from {last.index[count]!r} on sum up the others; drop them.")
    samples = _read_tables(
        numbered("DataFrame", len(frames)), [frame_columns(frame, options) for frame in frames], options
    )
    if len(frames) > 1:
        samples.labels.pop("file", None)
    return samples


def _read_tables(files: list[str], tables: Sequence[Columns], options: Options) -> Samples:
    """Tables of samples or of spikes are read as one, so that each column has one role in all of them."""
    first, pairs = tables[0], list(zip(files, tables, strict=True))
    for file, table in pairs:
        if not any(map(len, table.values())):
            raise ValueError(f"{file} is empty.")
    if not options.channels:
        refuse_tracking(first)
    if len(tables) > 1:
        if options.axes or any(_read_spike_columns(table, options) for table in tables):
            sources = [_read_tables([file], [table], replace(options, file=file)) for file, table in pairs]
            return join_files(sources, files, options)
    elif samples := _read_spike_columns(first, options) or _read_by_axes(first, options):
        return samples
    for file, table in pairs:
        if different := sorted(set(table) ^ set(first)):
            raise ValueError(
                f"{file} and {files[0]} differ in their columns: {listed(different)}. If those are bins, give `axes`."
            )
    if not options.axes:
        _require_time_in_rows(tables, options, files[0])
    options.axes = None
    columns = {name: np.concatenate([table[name] for table in tables]) for name in first}
    file_of_row = np.repeat(files, [len(table[min(first)]) for table in tables]) if len(files) > 1 else None
    return read_table(columns, options, file_of_row)


def read_table(columns: Columns, options: Options, files: Column | None = None) -> Samples:
    """Reads (rows,) columns. `files` says which file each row is from; a trial never spans two."""
    time, trial = _find(columns, "time", options), _find(columns, "trial", options)
    is_blank = blank_rows(columns)
    if is_blank.all():
        raise ValueError("The table is empty: every cell is missing.")
    # Where only its place gives a row's time, a blank one is a missing bin.
    kept = ~is_blank | (not (time or trial or with_role(columns, "counter")))
    columns = in_rows(columns, kept)
    keys = {} if files is None else {"file": files[kept]}
    if options.unit_column and not time:
        raise ValueError(f"No column of spike times was found among {listed(columns)}; give `time_column`.")
    units = _unit_columns(columns, time, trial, options) if time else []
    if time and not (trial or units or keys) and _repeats(columns[time]):
        trial = next(iter(with_role(columns, "repetition")), None)
    if trial:
        columns[trial] = _filled_down(columns[trial])
    for name in filter(None, (time, trial, *units)):
        if (missing := is_missing(columns[name])).any():
            raise ValueError(f"Column {name!r} is empty in data row {missing.argmax() + 1}; fill it in.")

    if trial:
        keys[trial] = columns.pop(trial)
    rows = _group_rows(keys, kept.sum())
    others = select(columns, without(columns, [time], units))
    if not (time and (units or _is_one_unit(columns[time], others, rows, options))):
        options.accept("a table of samples", "behavior", *_COLUMN_OPTIONS)
        return _read_samples(columns, time, rows, _labels(keys, rows), options)

    options.accept("a table of spike times", "unit_column", *_COLUMN_OPTIONS)
    times, ticks = clock_readings(columns[time], time, options)
    ids = select(columns, units) or {"unit": np.zeros(len(times), int)}
    instants, cells = count_values(times), count_values(codes_of(*ids.values()))
    could_be_full = cells > 1 and 2 < instants <= len(times) / cells
    is_full = could_be_full and count_values(codes_of(times, *ids.values())) == instants * cells
    are_inscopix_events = list(columns) == ["Time (s)", "Cell Name", "Value"]
    if is_full or (with_role(columns, "value") and not are_inscopix_events):
        raise ValueError(
            f"The table seems to hold a value for each {listed(ids)} and time, not one row a spike; "
            "pivot it to one column a channel."
        )
    return read_spike_rows(times, ids, options, ticks, rows, _labels(keys | others, rows) if keys else {}, others)


def _by_name(columns: Columns, options: Options, *roles: str) -> list[str]:
    """The columns with those `roles`, but for any that the options name as signals."""
    return without(with_role(columns, *roles), options.channels or [], options.behavior or [])


def _find(columns: Columns, role: str, options: Options) -> str | None:
    """The column of the "time" or the "trial", by its option or else by its name."""
    option = f"{role}_column"
    names = options.matching(option, columns) or _by_name(columns, options, role)
    return the_only(names, f"The column of the {role}", option) if names else None


def _unit_columns(columns: Columns, time: str, trial: str | None, options: Options) -> list[str]:
    """Those that together say which unit fired, as a tetrode and its cluster do; none in a table of samples."""
    given, names = options.matching("unit_column", columns), _by_name(columns, options, "unit", "probe")
    counts = {name: count_values(columns[name]) for name in names}
    units = given or sorted(names, key=lambda name: (not has_role(name, "probe"), counts[name]))[-1:]
    if not given:
        if len(columns) > 2 + bool(trial) and max(counts.values(), default=0) <= 1:
            return []  # samples may name their unit of measurement, or their one cell
        # An electrode or an area may describe samples too.
        may_be_samples = options.dt and numeric_names(select(columns, units))
        if not with_role(units, "unit") and (may_be_samples or not rises_like_spikes(np.unique(columns[time]))):
            return []
    for name in without(names, units):
        codes, groups = codes_of(*select(columns, units).values()), codes_of(columns[name])
        most_groups = np.bincount(codes[np.unique(codes_of(codes, groups), return_index=True)[1]]).max()
        # Neurons fire by turns, whereas a flag such as `probe` lasts for a trial, and a spike's `area` is ever new.
        in_time = groups[codes_of(columns[trial or time], columns[time]).argsort()]
        are_mixed = 4 * np.count_nonzero(np.diff(in_time)) > len(groups) - np.bincount(groups).max()
        is_flag = not are_mixed and (trial or has_role(name, "place"))
        if most_groups > 1 and not is_flag and not (are_real(columns[name]) and has_role(name, "area")):
            doubt = f"One {listed(units)} has several values of {name!r}. If those are different neurons, give"
            doubt += f" `unit_column` as {[name, *units]}"
            if given:
                warn(f"{doubt}.")
            elif 2 * most_groups > counts[name]:  # the numbers start anew
                units.insert(0, name)
            else:
                raise ValueError(f"{doubt}, and otherwise as {units}.")
    return units


def _is_one_unit(times: Column, others: Columns, rows: Rows, options: Options) -> bool:
    """Whether irregular times have nothing beside them that could be their samples."""
    are_irregular = not options.dt and rises_like_spikes(np.sort(times[max(rows, key=len)]))
    return are_irregular and (not others or (len(rows) > 1 and len(_labels(others, rows)) == len(others)))


# Which columns belong together


def _block(columns: Columns) -> list[str]:
    """The numeric columns that hold the values, as opposed to those that describe the rows."""
    names = without(numeric_names(columns), with_role(columns, "time", "counter", "trial", "unit"))
    stems = Counter(map(stem_of, names))
    return [name for name in names if 2 * stems[stem_of(name)] > len(names)] or names


def _neurons_among(names: list[str]) -> list[str]:
    """Without markers and summaries; and where nearly all of the `names` follow one pattern, without the rest."""
    names = without(names, with_role(names, "aside")) or names
    if neurons := with_role(names, "neural"):
        return neurons
    stems = Counter(map(stem_of, names))
    alike = [name for name in names if stems[stem_of(name)] > 1 or has_role(name, "electrode")]
    if len(alike) >= 0.8 * len(names):
        return alike
    if len(alike) > max(2, len(names) / 2):
        raise ValueError(
            f"Most columns are named like {alike[0]!r}, but these are not: {listed(without(names, alike))}; "
            "give `channels`, which may be '*' for all."
        )
    return names


# Layouts in which a row is no sample and no spike


def _read_spike_columns(columns: Columns, options: Options) -> Samples | None:
    """Spike times in a column for each unit, or in a column beside one of units; None if the values are not such."""
    names = named(columns)
    # Beside one time column, whole numbers could as well be samples at uneven times.
    has_clock = len(names) > 1 and len(with_role(names, "time")) == 1 and not with_role(names, "cluster")
    has_roles = has_clock or options.time_column or options.unit_column or with_role(names, "trial", "unit", "counter")
    if has_roles or not names or without(names, numeric_names(columns)):
        return None
    signals = without(names, with_role(names, "aside")) or names
    values = stack(columns, signals)
    trains = find_spike_times(values, options, 0)
    # One file of a folder may have too few spikes to tell.
    if isinstance(trains, list) or (not trains and options.file and not (options.dt or options.axes)):
        signals = options.matching("channels", names) if options.channels and len(names) > 1 else _neurons_among(names)
        trains = [unpadded_train(columns[name]) for name in signals]
    elif not trains and (has_role(names[0], "placeholder") or names[0] == "0"):
        trains = find_spike_times(values, options, 1)
    if not trains:
        return None
    options.accept("a table of spike times", "axes", *TIME_UNITS)
    rates = set(filter(None, map(ticks_per_second, names)))
    if len(rates) == 1 and not options.ticks_per_second:
        options.sample_rate = rates.pop()
    samples = read_spike_times(trains, options, signals)
    if markers := without(names, signals):
        samples.tables = {name: {"start": unpadded_train(columns[name])} for name in markers}
        samples.note(f"no units: {listed(markers, 4)}")
    return samples


def _read_by_axes(columns: Columns, options: Options) -> Samples | None:
    """Reads a table whose rows, by `axes`, are channels or trials; None if they are time and its columns channels."""
    names, time = _block(columns), _find(columns, "time", options)
    roles = axis_roles(options.axes or "time")
    if options.file and roles[1:] == [TIME] and (time or len(names) == 1):
        return None  # the first axis is that of the files
    roles = roles[-2:]
    if roles in ([TIME], [TIME, CHANNEL]):
        return None
    if not names or TIME not in roles or (time and roles[1] == TIME):
        raise ValueError(f"`axes` does not apply as {options.axes!r} to a table with the columns {listed(columns, 6)}.")
    options.accept("a table with `axes`", "axes", "unit_column", *_COLUMN_OPTIONS)
    if roles[0] == TIME:
        values, others, times = stack(columns, names).T, {}, columns[time] if time else None
    else:
        columns, header = in_rows(columns, ~blank_rows(columns)), as_floats(names)
        values, others = stack(columns, names), select(columns, without(columns, names))
        times = header if options.ticks_per_second or any(header % 1 > 0) else None

    trial = _find(others, "trial", options)
    keys = {trial: _filled_down(others[trial])} if trial else {"": np.arange(len(values)) * (TRIAL in roles)}
    rows = _group_rows(keys, len(values))
    # A channel is named by a column that tells a trial's rows apart, or else by its tetrode and cluster.
    unique = [name for name in others if len(rows[0]) > 1 and not _repeats(others[name][rows[0]])]
    ids = with_role(unique, "unit")[:1] or (with_role(others, "unit") and with_role(others, "unit", "probe"))
    ids = options.matching("unit_column", others) or ids or unique[:1]
    stated = np.array(unit_names(select(others, ids)) or [""] * len(values))
    if len({tuple(stated[trial]) for trial in rows}) > 1:
        raise ValueError("The trials differ in their channels; give each the same rows, and name their `trial_column`.")
    samples = of_arrays([values[trial].T for trial in rows], stated[rows[0]])
    samples.labels, samples.channel_table = _labels(others, rows), in_rows(others, rows[0])
    if asides := with_role(samples.channel_names, "aside"):
        samples.quality = grades(name not in asides for name in samples.channel_names)
    if times is not None:
        samples.times = [clock_in_seconds(times, time or "the header", options)] * len(rows)
    return samples


def _require_time_in_rows(tables: Sequence[Columns], options: Options, file: str) -> None:
    """Without a time column, the header or the values may show that time runs along each row."""
    first, names = tables[0], _block(tables[0])
    if len(names) < 2 or _find(first, "time", options) or options.channels or has_role(names[1], "neural"):
        return
    blocks = [stack(table, names) for table in tables]
    is_from_pandas, is_wide = names[:2] == ["0", "1"], len(names) > len(blocks[0]) > 1
    has_named_rows = any(not (are_real(values) or _repeats(values)) for values in first.values())
    look_turned = is_wide and (has_named_rows or (not is_from_pandas and time_axis(blocks) == 1))
    if look_turned or has_role(names[1], "moment") or any(as_floats(names) % 1 > 0):
        raise ValueError(
            f"The columns of {file} ({listed(names, 4)}) seem to be times or trials, and no channels. Give `axes` for "
            "its rows and columns, as in 'channels,time', 'trials,time' or 'time,channels', after that of any files."
        )
    if is_from_pandas:
        warn_if_transposed(blocks)
    elif has_role(names[1], "placeholder"):
        orient(blocks, options, usual_order(blocks), file)


# One row a sample, and one column a channel


def _read_samples(columns: Columns, time: str | None, rows: Rows, labels: Labels, options: Options) -> Samples:
    """Orders each trial's rows by the `time` column, or else times them by a column that counts them."""
    if not (time or options.channels or with_role(columns, "neural")):
        for name in with_role(columns, "counter"):
            if 1 < count_values(columns[name][rows[0]]) < len(rows[0]):
                raise ValueError(
                    f"Several rows share their {name!r}. If each is one cell in one frame, pivot the table to one "
                    "column a cell; if they are of several trials, give `trial_column`; or else give `channels`."
                )
    channels, behavior, constants, ignored = _assign_roles(select(columns, without(columns, [time])), rows, options)
    counters = [name for name in with_role(ignored, "counter", "frame") if _counts_rows(columns[name], rows)]
    frames, values = with_role(counters, "frame"), stack(columns, channels).astype(float, copy=False)
    samples = Samples([], channels, labels=labels | constants)
    if time:
        is_signal = options.head == "gaussian" or not are_counts(values)
        clock = clock_in_seconds(columns[time], time, options, may_be_slow=is_signal)
        rows = [in_order_of_time(trial, clock) for trial in rows]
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
    above, last = values[:-1], values[-1]
    if not time and len(above) > 10 and (above != last).any():
        for total in above.sum(0), above.mean(0):
            if np.allclose(last, total, 1e-7, 0):
                raise ValueError("The table's last row is the sum or the mean of the others; delete it.")
    if ignored:
        samples.note(f"ignored: {listed(ignored, 4)}")

    samples.trials = [values[trial] for trial in rows]
    if behavior:
        values = stack(columns, behavior).astype(float)
        samples.add_behavior(behavior, [values[trial] for trial in rows])
    if frames:
        samples.frames = columns[frames[0]][rows[0]]
    return samples


def _counts_rows(values: Column, rows: Rows) -> bool:
    """Whether a column holds whole numbers that rise within each trial."""
    return are_numbers(values) and not (values % 1).any() and all(_steps(values, rows) > 0)


def _assign_roles(columns: Columns, rows: Rows, options: Options) -> tuple[list[str], list[str], Labels, list[str]]:
    """Sorts the columns into channels, behaviour, labels, and those that are of no use."""
    numeric, empty = numeric_names(columns), empty_names(columns)
    behavior = options.matching("behavior", numeric)
    reserved = behavior + with_role(numeric, "time", "counter", "trial")
    signals = without(numeric, reserved)
    if options.channels:  # a pattern picks only among the signals, and a full name any column
        picked = options.matching("channels", without(numeric, without(reserved, options.channels)))
        channels = without(numeric, without(numeric, picked))  # in the file's order, which `areas` may follow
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


def _guess_channels(columns: Columns, candidates: list[str], rows: Rows, options: Options) -> list[str]:
    """Those that are named like channels, or else all that may be neurons, provided that none stands out."""
    if not candidates:
        raise ValueError("The table is empty of numeric columns that could be channels.")
    if with_role(candidates, "neural"):
        return _neurons_among(candidates)
    for name in candidates:
        steps = _steps(columns[name], rows)
        if has_role(name, "unit", "cell id") and len(columns) > 1 and are_counts(columns[name]) and steps.any():
            raise ValueError(
                f"Column {name!r} numbers cells, and is no channel. If each row is a cell, give `axes` as "
                "'channels,time'; if it is one cell in one frame, pivot the table to one column a cell; if it is a "
                "spike, give `time_column` and `unit_column`."
            )
        if len(steps) > 4 and steps.min() > 0 and np.mean(abs(steps / np.median(steps) - 1) < 0.05) > 0.9:
            raise ValueError(
                f"Column {name!r} rises evenly, like time; give it as `time_column`, or list the `channels`."
            )
    names = _neurons_among(candidates)
    if options.behavior is None:
        suspects = with_role(names, "behavior", "measure")
        if 0 < len(suspects) < len(candidates):
            raise ValueError(f"These columns may be behaviour: {listed(suspects)}; give `behavior` or `channels`.")
        continuous = [name for name in names if not are_counts(columns[name])]
        counts = (name for name in without(names, continuous) if count_values(columns[name]) > 1)
        if continuous and not options.head and (name := next(counts, "")):
            raise ValueError(
                f"Some columns hold counts ({name}) and some do not ({listed(continuous, 4)}); "
                "give `channels` or `behavior`, or set `head` to 'gaussian' to take them all. "
                "If each row is one spike, give `time_column` and `unit_column`."
            )
    return names


# Groups of rows


def _group_rows(keys: Columns, count: int) -> Rows:
    """Splits `count` rows by their values in the `keys`, with the trials in order of first appearance."""
    codes = codes_of(*keys.values()) if keys else np.zeros(count)
    order = codes.argsort(kind="stable")
    return sorted(np.split(order, np.flatnonzero(np.diff(codes[order])) + 1), key=np.min)


def _filled_down(trials: Column) -> Column:
    """With each one's name in all its rows, if it is written only in the first."""
    is_first = ~is_missing(trials)
    if not is_first[0] or (is_first[1:] & (trials[1:] == trials[:-1])).any():
        return trials
    return trials[is_first][is_first.cumsum() - 1]


def _steps(values: Column, rows: Rows) -> NDArray:
    """The (n,) changes from row to row within the trials."""
    return steps_within(values[trial].astype(float) for trial in rows)


def _labels(columns: Columns, rows: Rows) -> Labels:
    """Each trial's value, for the columns that hold one a trial, perhaps only in its first row.

    Text, and numbers that are named like a label, may have a few odd cells.
    """
    labels = {}
    for name in without(columns, empty_names(columns)):
        values, is_present = columns[name], ~is_missing(columns[name])
        if values.dtype == object:
            values = np.fromiter(spelled_alike(values), object)
        is_tag = len(rows) > 1 and (not are_real(values) or has_role(name, "label"))
        usual, odd = [], []
        for trial in rows:
            cells = values[trial][is_present[trial]]
            value = cells[int(len(cells) > 2 and cells[1] == cells[2])] if len(cells) else values[trial[0]]
            usual.append(plain(value))
            odd += list(cells[cells != value][: len(rows)])
            is_late = is_present[trial].argmax() > 0 and not is_tag
            if is_late or len(odd) > is_tag * max(1, len(rows) // 10):
                break
        else:
            labels[name] = usual
            if odd:
                warn(f"Column {name!r} has one value a trial but for {listed(odd, 4)}, which is taken for a slip.")
    return labels


def _repeats(values: Column) -> bool:
    return count_values(values) < len(values)
