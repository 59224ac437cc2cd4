"""A table as (rows,) arrays by name: how a DataFrame becomes one, and what its columns say of times and of units."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import chain, zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from torch_hsde.data.kinds import are_numbers, are_real
from torch_hsde.data.names import as_text, column_name, has_role, matches_any, ticks_per_second, with_role, without
from torch_hsde.data.options import REJECTED, Options

if TYPE_CHECKING:
    from pandas import DataFrame, Series

Column = NDArray  # (rows,) numbers, times, or text as objects
Columns = dict[str, Column]

FOOTER_ROWS = 50  # that may follow the data
_GRADES, _UNGRADED = {"good", "mua", "sua", "accepted"}, {"", "nan", "unsorted"}
SLEAP_COLUMNS = {"frame_idx", "instance.score"}
_TRACKING = (
    ({"scorer", "coords"}, "DeepLabCut"),
    ({"df_with_missing"}, "DeepLabCut"),
    (SLEAP_COLUMNS, "SLEAP"),
    ({"tracks", "node_names"}, "SLEAP"),
)


def is_missing(values: Column) -> Column:
    """(rows,) marks NaN, NaT and empty text."""
    return (values != values) | (values == "")


def blank_rows(columns: Columns) -> Column:
    """(rows,) marks those in which every cell is missing."""
    return np.all(list(map(is_missing, columns.values())), 0)


def rows_above_totals(rows: Iterable[Sequence[object]]) -> int:
    """The number of a table's last `rows` that come before any that sum it up, such as Total, or Mean and SD.

    Each of those has a word that no other row has, whereas a condition called "mean" recurs. In the first cell, other
    words may follow it.
    """
    words = [with_role([*map(str, cells), str(cells[0]).partition(" ")[0]], "total")[:1] for cells in rows]
    count = len(words)
    while count and words[count - 1] and words.count(words[count - 1]) == 1:
        count -= 1
    return count if with_role(chain(*words[count:]), "aside") else len(words)


def columns_from(block: NDArray, stem: str = "column") -> Columns:
    """Numbers those of a (rows, columns) `block`. A (rows,) vector is one."""
    return {f"{stem}_{index}": values for index, values in enumerate([block] if block.ndim < 2 else block.T)}


def select(columns: Columns | NDArray, names: Iterable[str]) -> Columns:
    """Of a table, or of a structured array."""
    return {name: columns[name] for name in names}


def in_rows(columns: Columns, rows: NDArray | slice) -> Columns:
    return {name: values[rows] for name, values in columns.items()}


def stack(columns: Columns, names: list[str]) -> NDArray:
    """(rows, names) values."""
    return np.column_stack([columns[name] for name in names])


def named(columns: Columns) -> list[str]:
    """The names, but for those that stand in for an empty one, as above a saved index."""
    return [name for name in columns if not name.startswith("Unnamed: ")]


def numeric_names(columns: Columns) -> list[str]:
    return [name for name, values in columns.items() if are_real(values)]


def empty_names(columns: Columns) -> list[str]:
    return [name for name, values in columns.items() if is_missing(values).all()]


def codes_of(*columns: Column) -> Column:
    """(rows,) numbers from 0, which are equal where the rows agree in all `columns`, and rise as the first does."""
    if len(columns) > 1:
        return codes_of(codes_of(columns[0]) * len(columns[0]) + codes_of(*columns[1:]))
    return np.unique(columns[0].astype(str) if columns[0].dtype == object else columns[0], return_inverse=True)[1]


def count_values(values: Column) -> int:
    present = values[~is_missing(values)]
    return len(set(map(str, present)) if values.dtype == object else np.unique(present))


def unit_names(ids: Columns) -> list[str]:
    """Each row's, such as unit_7 or tetrode_2_cluster_1. An id that is text stands for itself."""
    stems = ["unit"] if len(ids) == 1 else ids
    words = (
        [value if isinstance(value, str) else f"{stem}_{value}" for value in map(plain, values)]
        for stem, values in zip(stems, ids.values(), strict=True)
    )
    return list(map("_".join, zip(*words, strict=True)))


def told_apart(names: list[str], where: str, options: Options) -> list[str]:
    """A table's `names`, with those that repeat marked as in "Other (1 of 2)", unless they name channels or bounds."""
    uses, seen, marked = Counter(names), Counter[str](), []
    for name in names:
        if name and uses[name] > 1:
            is_channel = matches_any(options.channels, name) if options.channels else has_role(name, "neural")
            if is_channel or has_role(name, "start", "stop", "duration"):
                raise ValueError(f"{where} has two columns named {name!r}; rename one.")
            seen[name] += 1
            name = f"{name} ({seen[name]} of {uses[name]})"
        marked.append(name)
    return marked


def plain(value: Any) -> Any:
    """A cell as Python's own type. A whole number becomes an int, as labels should be."""
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def refuse_tracking(names: Iterable[str]) -> None:
    """As the recording itself, by the `names` of a table's columns or first rows, or of an HDF5 file's contents."""
    held = set(names)
    for marks, tool in _TRACKING:
        if marks <= held:
            raise ValueError(f"This is {tool}'s tracking; give it as the `behavior` of a recording, with `frame_rate`.")


# DataFrames


def frame_columns(frame: "DataFrame", options: Options) -> Columns:
    """Each column by name. A named index is a column too, and so is one of times."""
    has_clock = options.time_column or with_role(map(str, frame), "time")
    if frame.index.name is None and frame.index.dtype.kind in ("mM" if has_clock else "fmM"):
        frame = frame.rename_axis("time")
    frame = frame.reset_index(without(frame.index.names, frame, [None])).infer_objects()
    names = told_apart(list(map(column_name, frame)), "The DataFrame", options)
    return {name: _series_values(series, name) for name, (_, series) in zip(names, frame.items(), strict=True)}


def _series_values(series: "Series", name: str) -> Column:
    kind = series.dtype.kind
    if kind in "biuf":  # pandas' own types may hold NA
        return series.to_numpy(None if isinstance(series.dtype, np.dtype) else float)
    if kind in "mM":
        return series.to_numpy(f"{kind}8[ns]")
    if series.dtype != "category" and has_role(str(series.name), "neural"):
        raise ValueError(f"Column {name!r} holds {series.dtype} values; convert it to real numbers.")
    return np.where(series.isna(), "", series.to_numpy(object))


# Times


def clock_readings(values: Column, name: str, options: Options) -> tuple[Column, float | None]:
    """The source's time column as numbers, and how many make a second if that is known. Dates set `first_date`."""
    if are_numbers(values):
        if np.isinf(values).any():
            raise ValueError(f"Column {name!r} has an infinite time; delete that row.")
        is_unix = 1e12 < values.min() < 2e12  # milliseconds since 1970, as Java and JavaScript count
        return values, options.ticks_per_second or ticks_per_second(name) or (1e3 if is_unix else None)
    values = _parse_times(values, name)
    if values.dtype.kind == "M":
        options.first_date = values.min()
    return seconds(values, name, options), 1.0


def clock_in_seconds(values: Column, name: str, options: Options, may_be_slow: bool = False) -> Column:
    """Samples' times in seconds. Long steps need a unit, unless they `may_be_slow`."""
    readings, ticks = clock_readings(values, name, options)
    if not (ticks or options.dt or may_be_slow):
        steps = np.diff(np.unique(readings))
        if len(steps) and np.median(steps) >= 1:
            raise ValueError(
                f"The clock {name!r} steps by {np.median(steps):g}, which is long if it means seconds; "
                "give `time_unit` ('s', 'ms' or 'us') or `sample_rate`."
            )
    return readings.astype(float) / (ticks or 1)


def seconds(values: Column, name: str, options: Options) -> Column:
    """A column of trial or behaviour times in seconds on the source's clock; NaN where it is empty."""
    if values.dtype == object:
        with suppress(ValueError):  # numbers may have been kept as text
            values = np.char.replace(np.where(values == "", "nan", values).astype(str), ",", ".").astype(float)
    if not are_numbers(values):
        values = _parse_times(values, name)
        if values.dtype.kind == "M":
            if options.first_date is None:
                raise ValueError(
                    f"Column {name!r} holds dates, but the recording's clock does not; give seconds on it."
                )
            values = values - options.first_date
        return values / np.timedelta64(1, "s")
    if not has_role(name, "frame"):
        return values.astype(float) / (ticks_per_second(name, options.sample_rate) or 1)
    if options.frame_rate is None:
        raise ValueError(
            f"Column {name!r} counts frames, as tracking does in CSV or HDF5; give `frame_rate`. If frame 0 is not the "
            "recording's time 0, add a time column in seconds instead."
        )
    if options.frames is None or has_role(name, "duration"):
        return values / options.frame_rate
    numbers, times = options.frames
    beyond = values - values.clip(numbers[0], numbers[-1])
    return np.interp(values, numbers, times) + beyond / options.frame_rate


def _parse_times(values: Column, name: str) -> Column:
    """Text as timedelta64 or datetime64."""
    if values.dtype.kind in "mM":
        return values
    import pandas as pd

    text, is_present = np.char.replace(values.astype(str), ",", "."), ~is_missing(values)
    if all(re.fullmatch(r"-?(\d+ days? \+?)?\d+:\d\d:\d\d(\.\d+)?", cell) for cell in text[is_present]):
        times = pd.to_timedelta(text, errors="coerce")
    else:
        times = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    is_wrong = times.isna() & is_present
    if is_wrong.any():
        # Among numbers, the first word is the one to blame.
        culprit = values[np.argmax(is_wrong * (1 + pd.isna(pd.to_numeric(text, errors="coerce"))))]
        raise ValueError(
            f"Column {name!r} holds {culprit!r}, which is not a number, hh:mm:ss or an ISO 8601 date; "
            "rewrite it, or pick another `time_column` or `align`."
        )
    return times.to_numpy(f"{times.dtype.kind}8[ns]")


# The quality of units


def grades(are_cells: Iterable[object]) -> list[str]:
    return ["good" if is_cell else "rejected" for is_cell in are_cells]


def quality_labels(columns: Mapping[str, Iterable[object]]) -> list[str] | None:
    """Each unit's grade, such as "good", from the columns that hold one; after a "|" comes any other label.

    A column is known by its words, or else by its name. A curator's comes before a program's, which fills its gaps.
    """
    graded, others = [], []
    for name in sorted(columns, key=_precedence):
        words = words_in(columns[name])
        held = {word.strip().casefold() for word in words}
        marks = held - _UNGRADED
        is_named = has_role(name, "quality") and any(words)
        has_grades = marks & _GRADES and (is_named or marks <= _GRADES | REJECTED)
        # "noise" may as well be a stimulus or a treatment, unless it is the one mark on otherwise unmarked units.
        rejects = marks & REJECTED and (has_role(name, "verdict") or (marks <= REJECTED and held != marks))
        if has_grades or (is_named and rejects):
            graded.append(words)
        elif is_named:
            others.append(words)
    # Each unit gets its first verdict that is one.
    by_unit = zip(*graded, strict=True)
    best = [min(verdicts, key=lambda word: word.strip().casefold() in _UNGRADED) for verdicts in by_unit]
    if not others:
        return best or None
    return [f"{grade}|{other}" for grade, other in zip_longest(best, others[0], fillvalue="")]


def _precedence(name: str) -> tuple[bool, ...]:
    return has_role(name, "automatic"), not has_role(name, "quality"), "quality" not in name.lower()


def words_in(column: Iterable) -> list[str]:
    """A column's text, with "" where it is missing. One that holds anything else has no words."""
    words = ["" if str(value) in ("None", "nan") else as_text(value) for value in column]
    return words if all(isinstance(word, str) for word in words) else []
