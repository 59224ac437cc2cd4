"""The tables that come beside a source: its `trials`, and `behavior` with times of its own."""

import warnings
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from torch_hsde.data.files import existing, library_of, load_npy, load_npz
from torch_hsde.data.names import listed, matches, numbered
from torch_hsde.data.options import Options
from torch_hsde.data.readers.matlab import open_variables, unpack
from torch_hsde.data.tables.columns import Columns, frame_columns, is_missing
from torch_hsde.data.tables.delimited import NUMBERS_AS_NAMES
from torch_hsde.data.tables.files import TABLE_SUFFIXES, load_columns
from torch_hsde.data.tables.roles import has_role, ticks_per_second
from torch_hsde.data.tables.tracking import TRACKING_SUFFIXES, load_tracking


def is_table_path(value: Any) -> bool:
    """Whether a value of `trials` or `behavior` is a file, as opposed to a name in the source."""
    suffixes = (*TABLE_SUFFIXES, ".npy", ".npz", ".mat", *TRACKING_SUFFIXES)
    return isinstance(value, PathLike) or (isinstance(value, str) and value.lower().endswith(suffixes))


def with_side_tables(options: Options, trials: Any, behavior: Any) -> Options:
    """The options with `trials` as columns or a name, and `behavior` split into tables and names in the source."""
    # What describes the source's own layout does not describe these.
    plain = replace(options, dt=None, variable=None, header=None, quality=None, time_column=None)
    if trials is not None and (is_table_path(trials) or not isinstance(trials, str)):
        trials = _trial_table(trials, plain)
    if behavior is None:
        return replace(options, trials=trials)
    is_one = isinstance(behavior, str | PathLike | dict) or _is_timed(behavior)
    items = [behavior] if is_one else list(behavior)
    is_table = [is_table_path(item) or isinstance(item, dict) or _is_timed(item) for item in items]
    if any(np.ndim(item) for item, table in zip(items, is_table, strict=True) if not table):
        raise ValueError("`behavior` takes names, or tables with a time column; an array has no times of its own.")
    patterns = [str(item) for item, table in zip(items, is_table, strict=True) if not table]
    tables = [_behavior_table(item, plain) for item, table in zip(items, is_table, strict=True) if table]
    own = [p for p in patterns if not any(matches(p, name) for table in tables for name in list(table)[1:])]
    tables = [_pick(table, patterns) for table in tables]
    return replace(
        options,
        trials=trials,
        behavior=own or (None if tables else []),
        behavior_tables=tables,
        behavior_patterns=patterns,
    )


def _is_timed(item: Any) -> bool:
    if library_of(item) == "pandas":  # A Series of names is a list of names.
        return item.ndim == 2 or item.index.dtype.kind in "fmM"
    return library_of(item) in ("pynapple", "neo")


def _load_file(path: Path, options: Options, of_trials: bool) -> Any:
    suffix = path.suffix.lower()
    if suffix in TRACKING_SUFFIXES:
        raise ValueError(f"`trials` is not read from HDF5 files; save those of {path.name} as CSV, or pass a dict.")
    if suffix == ".npy":
        return load_npy(path)
    if suffix == ".npz":
        return _columns_among({name: value for name, value in load_npz(path).items() if value is not None})
    if suffix == ".mat":
        with open_variables(path) as variables:
            return _columns_among({name: unpack(v, path, options) for name, v in variables.items() if v is not None})
    columns, notes, _ = load_columns(path, options, of_trials)
    if of_trials and NUMBERS_AS_NAMES in notes:
        warnings.warn(f"The first row of {path.name} was taken as names; if it is a trial, add a header.", stacklevel=2)
    return columns


def _columns_among(variables: dict[str, Any]) -> Any:
    """A file's only array, or else its vectors of the commonest length."""
    vectors = {}
    for name, value in variables.items():
        if isinstance(value, list) and all(np.size(item) <= 1 for item in value if not isinstance(item, list)):
            value = np.array([np.ravel(item)[0] if np.size(item) == 1 else np.nan for item in value])
        if isinstance(value, np.ndarray) and value.ndim == 1:
            vectors[name.rpartition(".")[2]] = value
    if len(variables) == 1 and not vectors:
        return next(iter(variables.values()))
    length = max(
        sorted(map(len, vectors.values()), reverse=True), key=list(map(len, vectors.values())).count, default=0
    )
    return {name: values for name, values in vectors.items() if len(values) == length}


def _load(source: Any, options: Options, of_trials: bool) -> Columns:
    if is_table_path(source):
        source = _load_file(existing(source), options, of_trials)
    library = library_of(source)
    if library == "pynapple" and hasattr(source, "as_dataframe"):
        source = source.as_dataframe()
    elif library == "pynapple":
        source = source.as_series() if hasattr(source, "values") else source.t
    elif library == "neo" and of_trials:
        return event_columns(source)
    elif library == "neo":
        names = numbered(source.name or "behavior", source.shape[1])
        return {"time": source.times.rescale("s").magnitude, **dict(zip(names, source.magnitude.T, strict=True))}
    elif library == "quantities":
        source = source.rescale("s").magnitude
    if library_of(source) == "pandas" and hasattr(source, "iloc"):
        name = "event" if of_trials else "behavior"
        return frame_columns(source if source.ndim == 2 else source.to_frame(source.name or name), options)
    if getattr(getattr(source, "dtype", None), "names", None):
        source = {name: source[name] for name in source.dtype.names}
    if isinstance(source, dict):
        table = {str(name): _column(values, str(name)) for name, values in source.items()}
        if len({values.shape for values in table.values()}) != 1 or any(v.ndim != 1 for v in table.values()):
            raise ValueError(f"A table needs columns of one length, but has: {listed(table)}.")
        return table
    try:
        array = np.asarray(source)
    except ValueError:
        array = np.empty(())
    if array.ndim not in (1, 2) or array.dtype.kind not in "iufmM":
        raise ValueError(
            "`trials` must be a table file, a DataFrame, an IntervalSet, a list of event times, "
            "a list of (start, stop), or the name of a table in the source."
        )
    columns = np.atleast_2d(array.T)
    return dict(zip(numbered("column", len(columns)), columns, strict=True))


def _column(values: Any, name: str) -> np.ndarray:
    """Times with a physical unit come in the one that their `name` gives, or in seconds."""
    if library_of(values) in ("quantities", "neo") and values.units.simplified.dimensionality.string == "s":
        return values.magnitude * float(values.units.rescale("s")) * (ticks_per_second(name) or 1.0)
    return np.asarray(values)


def event_columns(events: Any) -> Columns:
    """A neo Event or Epoch as a table of trials."""
    columns = {"start": events.times.rescale("s").magnitude}
    if hasattr(events, "durations"):
        columns["stop"] = columns["start"] + events.durations.rescale("s").magnitude
    return columns | ({"label": events.labels} if len(events.labels) else {}) | dict(events.array_annotations)


def _trial_table(source: Any, options: Options) -> Columns:
    table = _load(source, options, of_trials=True)
    table = {name: values for name, values in table.items() if not name.startswith("Unnamed: ")}
    if list(table) in (numbered("column", 1), numbered("column", 2), ["0"], ["0", "1"]):
        table = dict(zip(("start", "stop"), table.values(), strict=False))
    elif table and list(table) == numbered("column", len(table)) and not is_table_path(source):
        raise ValueError(f"`trials` has {len(table)} columns; give one event time, or one (start, stop), a row.")
    filled = ~np.logical_and.reduce([is_missing(values) for values in table.values()])
    if not filled.any():
        raise ValueError("`trials` is empty; it needs one row a trial.")
    # Blank lines in a file are no trials, whereas a missing time in an array is one that gets dropped with a note.
    rows = filled if is_table_path(source) and len(table) > 1 else slice(None)
    return {name: _whole(values[rows]) for name, values in table.items()}


def _whole(values: np.ndarray) -> np.ndarray:
    """Numbers of conditions stay whole, and float32 times keep the digits that they were given."""
    if values.dtype == np.float32:
        values = values.astype(str).astype(np.float64)
    is_whole = values.dtype.kind == "f" and (np.abs(values) < 2**53).all() and not (values % 1).any()
    return values.astype(np.int64) if is_whole else values


def _behavior_table(source: Any, options: Options) -> Columns:
    """Time, then the numeric columns."""
    tracking = load_tracking(existing(source) if is_table_path(source) else source, options)
    table = tracking or _load(source, options, of_trials=False)
    times = [name for name in table if has_role(name, "time")] or [name for name in table if has_role(name, "frame")]
    if tracking and times == ["frame"] and options.frame_rate is None:
        raise ValueError(
            "`behavior`: tracking from DeepLabCut or SLEAP, in CSV or HDF5, counts frames; give `frame_rate`. If the "
            "video did not start with the recording, add a time column to its table instead."
        )
    # Of a camera's and a computer's, the recording's clock is the one that is plainly called time.
    times = [name for name in times if name.lower() in ("t", "time")] or times
    if len(times) != 1:
        raise ValueError(f"`behavior`: the table needs one column named like time or time_ms, among: {listed(table)}.")
    names = [
        name
        for name, values in table.items()
        if values.dtype.kind in "biuf"
        and not is_missing(values).all()
        and not any(has_role(name, role) for role in ("time", "counter", "frame", "trial"))
    ]
    if not names:
        raise ValueError(f"`behavior`: the table has no numeric column beside {times[0]!r}.")
    return {name: table[name] for name in times + names}


def _pick(table: Columns, patterns: list[str]) -> Columns:
    """The columns that the patterns pick, or all if they pick none."""
    time, *names = table
    picked = [name for pattern in patterns for name in names if matches(pattern, name)]
    return {name: table[name] for name in (time, *(picked or names))}
