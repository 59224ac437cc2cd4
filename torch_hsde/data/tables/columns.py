"""The values of a table's columns, as times and as labels. `rows` holds each trial's row numbers.

The columns of pandas DataFrames.
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torch_hsde.data.names import column_name
from torch_hsde.data.options import REJECTED, Options
from torch_hsde.data.tables.roles import has_role, ticks_per_second

Columns = dict[str, np.ndarray]

_GRADES, _UNGRADED = {"good", "mua", "sua", "accepted"}, {"", "nan", "unsorted"}


def clock_readings(values: np.ndarray, name: str, options: Options) -> tuple[np.ndarray, float | None, Options]:
    """The source's time column as numbers, how many make a second if that is known, and options on its clock."""
    if values.dtype.kind in "iuf":
        if np.isinf(values).any():
            raise ValueError(f"Column {name!r} has an infinite time; delete that row.")
        return values, options.ticks_per_second or ticks_per_second(name), options
    values = _parse_times(values, name)
    if values.dtype.kind == "M":
        options = replace(options, first_date=values.min())
    return seconds(values, name, options), 1.0, options


def clock_in_seconds(
    values: np.ndarray, name: str, options: Options, may_be_slow: bool = False
) -> tuple[np.ndarray, Options]:
    """Samples' times in seconds, and options on their clock. Long steps need a unit, unless they `may_be_slow`."""
    readings, ticks, options = clock_readings(values, name, options)
    if ticks is None and options.dt is None and not may_be_slow and len(instants := np.unique(readings)) > 1:
        step = np.median(np.diff(instants))
        if step >= 1:
            raise ValueError(
                f"The clock {name!r} steps by {step:g}, which is long if it means seconds; "
                "give `time_unit` ('s', 'ms' or 'us') or `sample_rate`."
            )
    return readings.astype(np.float64) / (ticks or 1.0), options


def seconds(values: np.ndarray, name: str, options: Options) -> np.ndarray:
    """A column of trial or behaviour times in seconds on the source's clock; NaN where it is empty."""
    if values.dtype.kind in "iuf" and has_role(name, "frame"):
        if options.frame_rate is None:
            raise ValueError(
                f"Column {name!r} counts frames; give `frame_rate`, or times in seconds under another name."
            )
        if options.frames is None or has_role(name, "duration"):
            return values / options.frame_rate
        numbers, times = options.frames
        return (
            np.interp(values, numbers, times) + (values - np.clip(values, numbers[0], numbers[-1])) / options.frame_rate
        )
    if values.dtype.kind in "iuf":
        return values.astype(np.float64) / (ticks_per_second(name, options.sample_rate) or 1.0)
    values = _parse_times(values, name)
    if values.dtype.kind == "M":
        if options.first_date is None:
            raise ValueError(f"Column {name!r} holds dates, but the recording's clock does not; give seconds on it.")
        values = values - options.first_date
    return values / np.timedelta64(1, "s")


def _parse_times(values: np.ndarray, name: str) -> np.ndarray:
    if values.dtype.kind in "mM":
        return values
    import pandas as pd

    text, missing = pd.Series(values).astype(str).str.replace(",", "."), is_missing(values)
    if text[~missing].str.fullmatch(r"-?(\d+ days? \+?)?\d+:\d\d:\d\d(\.\d+)?").all():
        parsed = pd.to_timedelta(text, errors="coerce")
    else:
        parsed = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce").dt.tz_localize(None)
    if (wrong := parsed.isna().to_numpy() & ~missing).any():
        words = wrong & pd.to_numeric(text, errors="coerce").isna().to_numpy()
        raise ValueError(
            f"Column {name!r} holds {values[(words if words.any() else wrong).argmax()]!r}, which is not a number, "
            "hh:mm:ss or an ISO 8601 date; rewrite it, or pick another `time_column` or `align`."
        )
    return parsed.to_numpy()


def constant_columns(columns: Columns, rows: list[np.ndarray]) -> dict[str, list[Any]]:
    """The columns that hold one value in each trial."""
    return {
        name: first_values(values, rows)
        for name, values in columns.items()
        if not is_missing(values).all()
        and all((values[part] == values[part[0]]).all() or is_missing(values[part]).all() for part in rows)
    }


def quality_labels(columns: Mapping[str, Any]) -> list[str] | None:
    """Each unit's grade, such as "good", from the columns that hold one; after a "|" comes any other label.

    A column is known by its words, or else by its name. A curator's comes before a program's, which fills its gaps.
    """
    graded, others = [], []
    for name in sorted(
        columns, key=lambda n: (has_role(n, "automatic"), not has_role(n, "quality"), "quality" not in n.lower())
    ):
        words = [value.decode(errors="replace") if isinstance(value, bytes) else value for value in columns[name]]
        words = ["" if word is None or (isinstance(word, float) and word != word) else word for word in words]
        if not all(isinstance(word, str) for word in words) or not any(words):
            continue
        held, is_named = {word.strip().casefold() for word in words}, has_role(name, "quality")
        found = held - _UNGRADED
        # "noise" may as well be a stimulus or a treatment, unless it is the one mark on otherwise unmarked units.
        rejects = found & REJECTED and (has_role(name, "verdict") or (found <= REJECTED and held & _UNGRADED))
        if (found & _GRADES or rejects) if is_named else (found & _GRADES and found <= _GRADES | REJECTED):
            graded.append(words)
        elif is_named:
            others.append(words)
    best = [
        next((w for w in own if w.strip().casefold() not in _UNGRADED), own[0]) for own in zip(*graded, strict=True)
    ]
    if not others:
        return best or None
    return [f"{grade}|{other}" for grade, other in zip(best or [""] * len(others[0]), others[0], strict=True)]


def first_values(values: np.ndarray, rows: list[np.ndarray]) -> list[Any]:
    return [plain(values[part[0]]) for part in rows]


def plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def is_missing(values: np.ndarray) -> np.ndarray:
    return (values != values) | (values == "" if values.dtype.kind in "OU" else False)


def distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A column's sorted distinct values, and each row's position among them."""
    return np.unique(values.astype(str) if values.dtype == object else values, return_inverse=True)


def frame_columns(frame: Any, options: Options) -> Columns:
    """Each column by name. A named index is a column too, and so is one of times."""
    if frame.index.name is None and _is_indexed_by_time(frame, options):
        frame = frame.rename_axis("time")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    columns: Columns = {}
    for label, series in frame.items():
        name = column_name(label)
        if name in columns:
            raise ValueError(f"The DataFrame has two columns named {name!r}; rename one.")
        columns[name] = _series_values(series.infer_objects())
    return columns


def _is_indexed_by_time(frame: Any, options: Options) -> bool:
    index = frame.index
    if index.dtype.kind != "f":
        return index.dtype.kind in "mM"
    if options.time_column or any(has_role(str(name), "time") for name in frame.columns):
        return False
    if options.dt and len(index) > 1 and not options.ticks_per_second:
        step = np.median(np.diff(index))
        if step > 100 * options.dt or (step > 2 * options.dt and not (index % 1).to_numpy().any()):
            warnings.warn(
                f"The DataFrame's index steps by {step:g}, so it is not in seconds and was ignored; "
                "give `time_unit` if it is time.",
                stacklevel=2,
            )
            return False
    return True


def _series_values(series: Any) -> np.ndarray:
    if series.dtype.kind in "biuf":
        return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.astype(np.float64).to_numpy()
    if series.dtype.kind in "mM":
        return series.to_numpy(dtype=f"{series.dtype.kind}8[ns]")
    if series.dtype.name != "category" and has_role(str(series.name), "neural"):
        raise ValueError(f"Column {series.name!r} holds {series.dtype} values; convert it to real numbers.")
    return np.where(series.isna(), "", series.to_numpy(dtype=object))
