"""pandas DataFrames, as tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_hsde.data.names import listed
from torch_hsde.data.options import Options
from torch_hsde.data.samples import Samples
from torch_hsde.data.tables.columns import Columns
from torch_hsde.data.tables.roles import has_role
from torch_hsde.data.tables.table import read_table


def read_data_frames(frames: Sequence[Any], options: Options) -> Samples:
    """Reads one DataFrame, or several as one trial each."""
    import pandas as pd

    for index, frame in enumerate(frames):
        if frame.empty:
            raise ValueError(f"DataFrame {index} is empty." if len(frames) > 1 else "The DataFrame is empty.")
        if different := set(frame.columns) ^ set(frames[0].columns):
            raise ValueError(f"DataFrames {index} and 0 differ in their columns: {listed(different)}.")
    frame = pd.concat(frames)
    if frame.index.name is None and frame.index.dtype.kind in "mM":
        frame = frame.rename_axis("time")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    columns: Columns = {}
    for label, series in frame.items():
        name = "_".join(str(part) for part in label if part != "") if isinstance(label, tuple) else str(label)
        if name in columns:
            raise ValueError(f"The DataFrame has two columns named {name!r}; rename one.")
        columns[name] = _series_values(series.infer_objects())
    parts = np.repeat(np.arange(len(frames)), [len(frame) for frame in frames]) if len(frames) > 1 else None
    samples = read_table(columns, options, parts)
    if parts is not None:
        del samples.labels["file"]
    return samples


def _series_values(series: Any) -> np.ndarray:
    if series.dtype.kind in "biuf":
        return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.astype(np.float64).to_numpy()
    if series.dtype.kind in "mM":
        return series.to_numpy(dtype=f"{series.dtype.kind}8[ns]")
    if series.dtype.name != "category" and has_role(str(series.name), "neural"):
        raise ValueError(f"Column {series.name!r} holds {series.dtype} values; convert it to real numbers.")
    return np.where(series.isna(), "", series.to_numpy(dtype=object))
