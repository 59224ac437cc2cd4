"""Tables, from files or memory: finds their trials, and whether a row is a sample or a spike."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torch_hsde.data.names import counted, listed, match
from torch_hsde.data.options import Options
from torch_hsde.data.readers import arrays
from torch_hsde.data.samples import Samples
from torch_hsde.data.tables.columns import Columns, constant_columns, distinct, first_values, is_missing
from torch_hsde.data.tables.delimited import load_columns
from torch_hsde.data.tables.long import read_long
from torch_hsde.data.tables.roles import has_role
from torch_hsde.data.tables.wide import read_wide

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
    for name in filter(None, (time, trial, unit)):
        if (missing := is_missing(columns[name])).any():
            raise ValueError(f"Column {name!r} is empty in data row {missing.argmax() + 1}; fill it in.")

    keys = {name: values for name, values in (("file", files), (trial, columns.get(trial or ""))) if values is not None}
    rows = _group_rows(list(keys.values()), len(next(iter(columns.values()))))
    labels = {str(name): first_values(values, rows) for name, values in keys.items()}
    others = {name: values for name, values in columns.items() if name not in (time, trial, unit)}
    if unit:
        options.accept("a table of spike times", "unit_column", "window", *_COLUMN_OPTIONS, *also_accept)
        if time is None:
            raise ValueError(f"No column of spike times was found among {listed(columns)}; give `time_column`.")
        labels |= constant_columns(others, rows) if keys else {}
        return read_long(columns, time, unit, rows, labels, options)
    options.accept("a table of samples", "behavior", *_COLUMN_OPTIONS, *also_accept)
    samples = read_wide(others, time, columns.get(time or ""), rows, options)
    samples.labels = labels | samples.labels
    samples.notes += notes
    return samples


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


def _orient_unnamed(tables: Sequence[Columns], options: Options, name: str) -> tuple[Columns, ...]:
    """A block of numbers without a header may have been saved with time along its rows."""
    if any(values.dtype == object for table in tables for values in table.values()):
        return tuple(tables)
    blocks = [np.column_stack(list(table.values())) for table in tables]
    trials = arrays.orient(blocks, options, arrays.usual_order(blocks), name)
    return tuple({f"column_{index}": values for index, values in enumerate(trial.T)} for trial in trials)


def _group_rows(keys: list[np.ndarray], num_rows: int) -> list[np.ndarray]:
    """The rows of each trial, with the trials in order of first appearance."""
    codes = np.zeros(num_rows, dtype=np.int64)
    for values in keys:
        codes = codes * num_rows + distinct(values)[1]
    order = np.argsort(codes, kind="stable")
    return sorted(np.split(order, np.flatnonzero(np.diff(codes[order])) + 1), key=lambda part: part[0])
