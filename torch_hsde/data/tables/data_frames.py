"""The columns of pandas DataFrames."""

import warnings
from typing import Any

import numpy as np

from torch_hsde.data.names import column_name
from torch_hsde.data.options import Options
from torch_hsde.data.tables.columns import Columns
from torch_hsde.data.tables.roles import has_role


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
