"""The tables that come beside a source: its `trials`, and `behavior` with times of its own, such as pose tracking."""

import io
import json
import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from math import nan
from os import PathLike
from pathlib import Path
from statistics import multimode
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_hsde._utils.warning import warn
from torch_hsde.data.channels import are_unnamed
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
from torch_hsde.data.files import existing, library_of, load_npy, load_npz, opening, read_text, suffix_of
from torch_hsde.data.names import column_name, like, listed, numbered, ticks_per_second, with_role, without
from torch_hsde.data.options import Options
from torch_hsde.data.readers.arrays import Loader, Variables, plain_vectors
from torch_hsde.data.readers.matlab import open_variables, unpack
from torch_hsde.data.table_files import NUMBERS_AS_NAMES, TABLE_SUFFIXES, TEXT, load_columns

if TYPE_CHECKING:
    from neo import Event
    from pandas import DataFrame
    from quantities import Quantity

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
    names = named(table)
    table = select(table, names)
    if are_unnamed(names) and len(names) <= 2:
        table = dict(zip(("start", "stop"), table.values(), strict=False))
    elif names == numbered("column", len(names)) and not is_table_path(source):
        raise ValueError(f"`trials` has {len(table)} columns; give one event time, or one (start, stop), a row.")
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
    tracking = _tracking(source, options)
    table = tracking or _columns_of(source, options, of_trials=False)
    times = with_role(table, "time") or with_role(table, "frame")
    if tracking and times == ["frame"] and not options.frame_rate:
        raise ValueError(
            "`behavior`: tracking from DeepLabCut or SLEAP, in CSV or HDF5, counts frames; give `frame_rate`. If the "
            "video did not start with the recording, add a time column to its table instead."
        )
    # Of a camera's and a computer's, the recording's clock is the one that is plainly called time.
    times = [name for name in times if name.lower() in ("t", "time")] or times
    if len(times) != 1:
        raise ValueError(f"`behavior`: the table needs one column named like time or time_ms, among: {listed(table)}.")
    names = without(numeric_names(table), empty_names(table), with_role(table, "time", "counter", "frame", "trial"))
    if not names:
        raise ValueError(f"`behavior`: the table has no numeric column beside {times[0]!r}.")
    return select(table, times + names)


# Columns from any kind of table


def _columns_of(source: Any, options: Options, of_trials: bool) -> Columns:
    if is_table_path(source):
        source = _load_file(existing(source), options, of_trials)
    match library_of(source):
        case "pynapple" if hasattr(source, "as_dataframe"):
            source = source.as_dataframe()
        case "pynapple":
            source = source.as_series() if hasattr(source, "values") else source.t
        case "neo" if of_trials:
            return event_columns(source)
        case "neo":
            return {"time": _in_seconds(source.times)} | columns_from(source.magnitude, source.name or "behavior")
        case "quantities":
            source = _in_seconds(source)
    if hasattr(source, "iloc"):
        name = "event" if of_trials else "behavior"
        return frame_columns(source if source.ndim == 2 else source.to_frame(source.name or name), options)
    if isinstance(source, np.ndarray) and source.dtype.names:
        source = {name: source[name] for name in source.dtype.names}
    if isinstance(source, dict):
        table = {str(name): _column(values, str(name)) for name, values in source.items()}
        shapes = {values.shape for values in table.values()}
        if list(map(len, shapes)) != [1]:
            raise ValueError(f"A table needs columns of one length, but has: {listed(table)}.")
        return table
    with suppress(ValueError):  # of ragged lists
        array = np.asarray(source)
        if array.ndim in (1, 2) and array.dtype.kind in "iufmM":
            return columns_from(np.c_[array])
    raise ValueError(
        "`trials` must be a table file, a DataFrame, an IntervalSet, a list of event times, "
        "a list of (start, stop), or the name of a table in the source."
    )


def _load_file(path: Path, options: Options, of_trials: bool) -> object:
    """A file's columns, or its only array."""
    suffix = path.suffix.lower()
    if suffix in _HDF5:
        raise ValueError(f"`trials` is not read from HDF5 files; save those of {path.name} as CSV, or pass a dict.")
    if suffix == ".npy":
        return load_npy(path)
    if suffix == ".npz":
        return _columns_among(load_npz(path), np.asarray)
    if suffix == ".mat":
        return _columns_among(open_variables(path, options), partial(unpack, path=path, options=options))
    columns, notes, _ = load_columns(path, options, of_trials)
    if of_trials and NUMBERS_AS_NAMES in notes:
        warn(f"The first row of {path.name} was taken as names; if it is a trial, add a header.")
    return columns


def _columns_among(variables: Variables, load: Loader) -> object:
    """A file's vectors of the commonest length, or else its only array."""
    readable = [load(value) for value in variables.values() if value is not None]
    vectors = [value for value in readable if isinstance(value, list) or np.ndim(value) == 1]
    if len(readable) == 1 and not vectors:
        return readable[0]
    return plain_vectors(variables, max(multimode(map(len, vectors)), default=0), load, fewest=1)


def _column(values: Any, name: str) -> Column:
    """Times with a physical unit come in the one that their `name` gives, or in seconds."""
    if library_of(values) in ("quantities", "neo") and values.units.simplified.dimensionality.string == "s":
        return values.magnitude * _in_seconds(values.units) * (ticks_per_second(name) or 1)
    return np.asarray(values)


def event_columns(events: "Event") -> Columns:
    """A neo Event or Epoch as a table of trials."""
    columns = {"start": _in_seconds(events.times)}
    if hasattr(events, "durations"):
        columns["stop"] = columns["start"] + _in_seconds(events.durations)
    if len(events.labels):
        columns["label"] = events.labels
    return columns | dict(events.array_annotations)


def _in_seconds(times: "Quantity") -> Column:
    return times.rescale("s").magnitude


# Pose tracking, as a table with a column of frame numbers, and any of times


def _tracking(source: Any, options: Options) -> Columns | None:
    """From a file or a DataFrame of DeepLabCut or SLEAP; None if it is neither tool's."""
    if is_table_path(source):
        path = existing(source)
        if path.suffix.lower() in _HDF5:
            return _from_sleap_file(path)
        source = _open_tracking(path, options) if suffix_of(path) in TEXT else None
    if library_of(source) != "pandas" or source.ndim != 2:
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
