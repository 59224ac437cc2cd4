"""The tables that come beside a source: its `trials`, and `behavior` with times of its own, such as pose tracking."""

import io
import json
import re
from contextlib import suppress
from dataclasses import replace
from itertools import product
from math import nan
from os import PathLike
from pathlib import Path
from statistics import multimode
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_hsde._utils.warning import warn
from torch_hsde.data.columns import (
    SLEAP_COLUMNS,
    Column,
    Columns,
    blank_rows,
    columns_from,
    empty_names,
    frame_columns,
    named,
    numeric_names,
    select,
)
from torch_hsde.data.files import existing, is_data_frame, library_of, load_npy, load_npz, opening, read_text, suffix_of
from torch_hsde.data.names import are_unnamed, column_name, like, listed, numbered, ticks_per_second, with_role, without
from torch_hsde.data.options import Options
from torch_hsde.data.readers.arrays import Variables, plain_vectors
from torch_hsde.data.readers.matlab import open_variables, unpack
from torch_hsde.data.readers.objects import event_columns, in_seconds
from torch_hsde.data.table_files import TABLE_SUFFIXES, TEXT, load_tables

if TYPE_CHECKING:
    from pandas import DataFrame

_HDF5 = (".h5", ".hdf5", ".slp")
_LEAST_LIKELIHOOD = 0.6  # DeepLabCut's own `pcutoff`
_NO_COORDINATE = "likelihood||Unnamed: .*"  # the last two are of a column that was added
_SLEAP_AXES = ("track", "xy", "node", "frame")  # unless the file states their order
_TRACKING_HEADER = r'"?scorer.*\n(.*\n){1,4}"?coords|(?=.*\bframe_idx\b).*\binstance\.score\b'


def is_table_path(value: object) -> bool:
    """Whether a value of `trials` or `behavior` is a file, as opposed to a name in the source."""
    suffixes = (*TABLE_SUFFIXES, ".npy", ".npz", ".mat", *_HDF5)
    return isinstance(value, PathLike) or (isinstance(value, str) and suffix_of(value) in suffixes)


def add_side_tables(options: Options) -> None:
    """Turns the options' `trials` into columns or a name, and splits `behavior` into tables and names in the source."""
    # What describes the source's own layout does not describe these.
    plain = replace(options, dt=None, variable=None, header=None, time_column=None)
    if is_table_path(options.trials) or not isinstance(options.trials, str | None):
        options.trials = _trial_table(options.trials, plain)
    if (behavior := options.behavior) is None:
        return
    tables, patterns = [], []
    for source in [behavior] if isinstance(behavior, str) or _is_table(behavior) else behavior:
        if _is_table(source):
            tables.append(_behavior_table(source, plain))
        elif np.ndim(source):
            raise ValueError("`behavior` takes names, or tables with a time column; an array has no times of its own.")
        else:
            patterns.append(str(source))
    in_source = patterns
    for index, (time, *names) in enumerate(tables):
        in_source = [pattern for pattern in in_source if not like(pattern, names)]
        picked = [name for pattern in patterns for name in like(pattern, names)]
        tables[index] = select(tables[index], [time, *(picked or names)])
    options.behavior = in_source if in_source or not tables else None
    options.behavior_tables, options.behavior_patterns = tables, patterns


def _is_table(source: Any) -> bool:
    if library_of(source) == "pandas":  # a Series of names is a list of names
        return source.ndim == 2 or source.index.dtype.kind in "fmM"
    return is_table_path(source) or isinstance(source, dict) or library_of(source) in ("pynapple", "neo")


def _trial_table(source: object, options: Options) -> Columns:
    table = _columns_of(source, options, of_trials=True)
    table = select(table, named(table))
    if are_unnamed(list(table)) and len(table) <= 2:
        table = dict(zip(("start", "stop"), table.values(), strict=False))
    is_blank = blank_rows(table)
    if is_blank.all():
        raise ValueError("`trials` is empty; it needs one row a trial.")
    # Blank lines in a file are no trials, whereas a missing time in an array is one that gets dropped with a note.
    rows = ~is_blank if is_table_path(source) and len(table) > 1 else slice(None)
    return {name: _whole(values[rows]) for name, values in table.items()}


def _whole(values: Column) -> Column:
    """Numbers of conditions stay whole, and float32 times keep the digits that they were given."""
    if values.dtype == np.float32:
        values = values.astype(str).astype(float)
    is_whole = values.dtype.kind == "f" and all(abs(values) < 2**53) and not any(values % 1)
    return values.astype(np.int64) if is_whole else values


def _behavior_table(source: object, options: Options) -> Columns:
    """Time, then the numeric columns."""
    table = _tracking(source, options) or _columns_of(source, options, of_trials=False)
    times = with_role(table, "time") or with_role(table, "frame")
    # Of a camera's and a computer's, the recording's clock is the one that is plainly called time.
    times = [name for name in times if name.lower() in ("t", "time")] or times
    names = without(numeric_names(table), empty_names(table), with_role(table, "time", "counter", "frame", "trial"))
    if len(times) != 1 or not names:
        raise ValueError(
            f"`behavior`: the table needs one column named like time or time_ms, and numbers beside it; "
            f"it has: {listed(table)}."
        )
    return select(table, times + names)


# Columns from any kind of table


def _columns_of(source: Any, options: Options, of_trials: bool) -> Columns:
    if is_table_path(source):
        path = existing(source)
        if suffix_of(path) in TABLE_SUFFIXES:
            return load_tables([path], options, of_trials)[0].columns
        source = _load_arrays(path, options)
    match library_of(source):
        case "pynapple" if hasattr(source, "as_dataframe"):
            source = source.as_dataframe()
        case "pynapple":
            source = source.as_series() if hasattr(source, "values") else source.t
        case "neo" if of_trials:
            return event_columns(source)
        case "neo":
            return {"time": in_seconds(source.times)} | columns_from(source.magnitude, source.name or "behavior")
        case "quantities":
            source = in_seconds(source)
    if hasattr(source, "iloc"):
        name = "event" if of_trials else "behavior"
        return frame_columns(source if source.ndim == 2 else source.to_frame(source.name or name), options)
    with suppress(ValueError):  # of ragged lists
        if isinstance(source, dict):
            table = {str(name): _column(values, str(name)) for name, values in source.items()}
        else:
            array = np.asarray(source)
            table = select(array, array.dtype.names) if array.dtype.names else columns_from(array)
        if [len(shape) for shape in set(map(np.shape, table.values()))] == [1]:
            return table
    raise ValueError(
        "A table needs columns of one length. `trials` must be a table file, a DataFrame, a dict, an IntervalSet, a "
        "list of event times, a list of (start, stop), or the name of a table in the source."
    )


def _load_arrays(path: Path, options: Options) -> object:
    """A file's vectors of the commonest length, or else its only array."""
    match suffix_of(path):
        case ".npy":
            return load_npy(path)
        case ".npz":
            variables: Variables = load_npz(path)
        case ".mat":
            variables = open_variables(path, options)
        case _:
            raise ValueError(f"Tables are not read from files like {path.name}; save it as CSV, or pass a dict.")
    arrays = {name: unpack(value, path, options) for name, value in variables.items() if value is not None}
    lengths = [len(value) for value in arrays.values() if isinstance(value, list) or np.ndim(value) == 1]
    if len(arrays) == 1 and not lengths:
        return arrays.popitem()[1]
    return plain_vectors(arrays, max(multimode(lengths), default=0), fewest=1)


def _column(values: Any, name: str) -> Column:
    """Times with a physical unit come in the one that their `name` gives, or in seconds."""
    if library_of(values) in ("quantities", "neo") and values.units.simplified.dimensionality.string == "s":
        return values.magnitude * in_seconds(values.units) * (ticks_per_second(name) or 1)
    return np.asarray(values)


# Pose tracking, as a table with a column of frame numbers, and any of times


def _tracking(source: Any, options: Options) -> Columns | None:
    """From a file or a DataFrame of DeepLabCut or SLEAP; None if it is neither tool's."""
    if is_table_path(source):
        path = existing(source)
        if path.suffix.lower() in _HDF5:
            return _from_sleap_file(path)
        source = _open_tracking(path, options) if suffix_of(path) in TEXT else None
    if not is_data_frame(source):
        return None
    if source.columns.names[-1] == "coords":
        return _from_deeplabcut(source, options)
    return _from_sleap_rows(source, options) if set(source) >= SLEAP_COLUMNS else None


def _open_tracking(path: Path, options: Options) -> "DataFrame | None":
    text = read_text(path, options.encoding)
    header = re.match(_TRACKING_HEADER, text)
    if not header:
        return None
    import pandas as pd

    delimiter, levels = max(",;\t", key=header[0].count), header[0].count("\n")
    decimal = "," if delimiter != "," and "," in text else "."
    layout = {"header": list(range(levels + 1)), "index_col": 0} if levels else {}
    with opening(path, "a table of tracking"):
        return pd.read_csv(io.BytesIO(text.encode()), sep=delimiter, decimal=decimal, **layout)


def _from_deeplabcut(frame: "DataFrame", options: Options) -> Columns:
    """Its columns are (scorer, any individual, body part, coordinate). One that was added has only the first."""
    if frame.index.dtype.kind == "f" and not any(frame.index % 1):  # frames, or whole ticks if it is named so
        frame = frame.set_axis(frame.index.astype(int))
    table = _times(frame.set_axis(frame.columns.get_level_values(0), axis=1), options)
    if frame.index.dtype.kind in "iu":
        table["frame"] = frame.index.values
    if not table:
        raise ValueError("`behavior`: this DeepLabCut table holds labelled images; give that of an analysed video.")
    has_scorer = frame.columns.names[0] == "scorer"
    for label, values in frame.items():
        if not re.fullmatch(_NO_COORDINATE, str(label[-1])):
            likelihood = frame.get((*label[:-1], "likelihood"), 1.0)
            table[column_name(label[has_scorer:])] = np.where(likelihood < _LEAST_LIKELIHOOD, nan, values)
    if unsure := empty_names(table):
        warn(
            f"DeepLabCut's likelihood is under {_LEAST_LIKELIHOOD} throughout for {listed(unsure, 4)}, which are left "
            "out. To use them, drop the likelihood columns."
        )
    return table


def _from_sleap_rows(frame: "DataFrame", options: Options) -> Columns:
    """One row for each frame and animal."""
    points = frame.filter(regex=r"\.[xy]$").columns
    frame = frame.assign(track=frame.track.astype(object).fillna("") if "track" in frame else "")
    frame = frame.dropna(how="all", subset=points)  # a frame without an animal
    if frame.duplicated(["track", "frame_idx"]).any():
        raise ValueError(
            "`behavior`: SLEAP found several animals in a frame, but no identities; run its tracker first."
        )
    wide = frame.pivot(index="frame_idx", columns="track", values=points)
    table = {"frame": wide.index.values} | _times(frame.drop_duplicates("frame_idx").sort_values("frame_idx"), options)
    are_several = frame.track.nunique() > 1
    for (point, animal), values in wide.items():
        name = point.replace(".", "_")
        table[f"{animal}_{name}" if are_several else name] = values.to_numpy(float)
    return table


def _times(frame: "DataFrame", options: Options) -> Columns:
    """Any that were added to a tool's table, as a column or as its index."""
    columns = frame_columns(frame[with_role(frame, "time")], options)
    return select(columns, with_role(columns, "time"))


def _from_sleap_file(path: Path) -> Columns:
    import h5py

    with opening(path, "an HDF5 file"), h5py.File(path) as file:
        keys, tracks = list(file), file.get("tracks")
        if getattr(tracks, "ndim", 0) == 4:
            axes = json.loads(tracks.attrs["dims"]) if "dims" in tracks.attrs else _SLEAP_AXES
            points = tracks[:].transpose(list(map(axes.index, ("track", "node", "xy", "frame"))))
            animals, nodes = (
                [name.decode() for name in file.get(f"{kind}_names", [])] or numbered(kind, count)
                for kind, count in (("track", len(points)), ("node", points.shape[1]))
            )
            are_several, frames = np.isfinite(points).any((1, 2, 3)).sum() > 1, points.shape[3]
            series = zip(product(animals, nodes, "xy"), points.reshape(-1, frames), strict=True)
            seen = {column_name(key[not are_several :]): values for key, values in series if np.isfinite(values).any()}
            return {"frame": np.arange(frames)} | seen
    raise ValueError(
        f"`behavior`: of HDF5 files only SLEAP's analysis files are read, and {path.name} holds {listed(keys, 4)}. "
        "From a SLEAP project, export an analysis file. For DeepLabCut, give its CSV, or pandas.read_hdf(path)."
    )
