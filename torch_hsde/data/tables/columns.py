"""The values of a table's columns, as times and as labels. `rows` holds each trial's row numbers."""

from typing import Any

import numpy as np

from torch_hsde.data.options import Options
from torch_hsde.data.tables.roles import ticks_per_second

Columns = dict[str, np.ndarray]


def clock_readings(values: np.ndarray, name: str, options: Options) -> tuple[np.ndarray, float | None]:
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
                f"Column {name!r} holds {values[parsed.isna().argmax()]!r}, which is not a number, "
                "hh:mm:ss or an ISO 8601 date; rewrite it, or pick another `time_column`."
            )
        values = parsed.to_numpy()
    elapsed = values - values.min() if values.dtype.kind == "M" else values
    return elapsed / np.timedelta64(1, "s"), 1.0


def constant_columns(columns: Columns, rows: list[np.ndarray]) -> dict[str, list[Any]]:
    """The columns that hold one value in each trial."""
    return {
        name: first_values(values, rows)
        for name, values in columns.items()
        if not is_missing(values).all()
        and all((values[part] == values[part[0]]).all() or is_missing(values[part]).all() for part in rows)
    }


def first_values(values: np.ndarray, rows: list[np.ndarray]) -> list[Any]:
    return [plain(values[part[0]]) for part in rows]


def plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def is_missing(values: np.ndarray) -> np.ndarray:
    return values == "" if values.dtype.kind in "OU" else values != values


def distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A column's sorted distinct values, and each row's position among them."""
    return np.unique(values.astype(str) if values.dtype == object else values, return_inverse=True)
