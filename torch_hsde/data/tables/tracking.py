"""Pose tracking from DeepLabCut and SLEAP, as a table with a column of frame numbers, and any of times."""

import json
import re
import warnings
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from torch_hsde.data.files import opening
from torch_hsde.data.names import listed, numbered
from torch_hsde.data.options import Options
from torch_hsde.data.tables.columns import Columns, frame_columns, is_missing
from torch_hsde.data.tables.roles import has_role

TRACKING_SUFFIXES = (".h5", ".hdf5", ".slp")
_LEAST_LIKELIHOOD = 0.6  # DeepLabCut's own `pcutoff`
_SLEAP_AXES = ("track", "xy", "node", "frame")
_SLEAP_COLUMNS = {"frame_idx", "instance.score"}
_MARKS = (
    ({"scorer", "coords"}, "DeepLabCut"),
    ({"df_with_missing"}, "DeepLabCut"),
    (_SLEAP_COLUMNS, "SLEAP"),
    ({"tracks", "node_names"}, "SLEAP"),
)


def refuse_tracking(names: Iterable[str]) -> None:
    """As the recording itself, by the `names` of a table's columns or first rows, or of an HDF5 file's contents."""
    found = set(names)
    if tool := next((tool for marks, tool in _MARKS if marks <= found), None):
        raise ValueError(f"This is {tool}'s tracking; give it as the `behavior` of a recording, with `frame_rate`.")


def load_tracking(source: Any, options: Options) -> Columns | None:
    """Of a path or a DataFrame; None if it is neither tool's."""
    if isinstance(source, Path) and source.suffix.lower() in TRACKING_SUFFIXES:
        return _from_hdf5(source)
    if isinstance(source, Path) and source.suffix.lower() in (".csv", ".tsv", ".txt"):
        source = _open_text(source)
    if not hasattr(source, "iloc") or source.ndim != 2:
        return None
    if source.columns.names[-1] == "coords":
        return _from_deeplabcut(source, options)
    return _from_sleap_rows(source, options) if set(source.columns) >= _SLEAP_COLUMNS else None


def _open_text(path: Path) -> Any:
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        lines = list(islice(file, 6))
    rows = [re.split(r"[,;\t]", line.replace('"', "").strip()) for line in lines]
    firsts = [cells[0] for cells in rows]
    is_deeplabcut = firsts[:1] == ["scorer"] and "coords" in firsts
    if not is_deeplabcut and not (rows and set(rows[0]) >= _SLEAP_COLUMNS):
        return None
    import pandas as pd

    delimiter = max(",;\t", key=lines[0].count)
    decimal = "," if delimiter != "," and "," in lines[-1] else "."
    layout: Any = {"header": list(range(firsts.index("coords") + 1)), "index_col": 0} if is_deeplabcut else {}
    with opening(path, "a table of tracking"):
        return pd.read_csv(path, sep=delimiter, decimal=decimal, **layout)


def _times(frame: Any, options: Options) -> Columns:
    """Any that were added to the tool's table, as a column or as its index."""
    return {name: values for name, values in frame_columns(frame, options).items() if has_role(name, "time")}


def _from_deeplabcut(frame: Any, options: Options) -> Columns:
    """Its columns are (scorer, any individual, body part, coordinate). One that was added has only the first."""
    if frame.index.dtype.kind == "f" and (frame.index % 1 == 0).all():  # frames, or whole ticks if it is named so
        frame = frame.set_axis(frame.index.astype(int))
    is_added = np.array([name[-1] == "" or str(name[-1]).startswith("Unnamed: ") for name in frame.columns])
    added = frame.loc[:, is_added].set_axis(frame.columns.get_level_values(0)[is_added], axis=1)
    table = _times(added, options) | ({"frame": frame.index.to_numpy()} if frame.index.dtype.kind in "iu" else {})
    if not table:
        raise ValueError("`behavior`: this DeepLabCut table holds labelled images; give that of an analysed video.")
    for *point, coordinate in frame.columns[~is_added]:
        if coordinate != "likelihood":
            values, likelihood = frame[(*point, coordinate)].to_numpy(float), frame.get((*point, "likelihood"), 1.0)
            name = "_".join(map(str, [*point[frame.columns.names[0] == "scorer" :], coordinate]))
            table[name] = np.where(np.asarray(likelihood) < _LEAST_LIKELIHOOD, np.nan, values)
    if unsure := [name for name, values in table.items() if is_missing(values).all()]:
        warnings.warn(
            f"DeepLabCut's likelihood is under {_LEAST_LIKELIHOOD} throughout for {listed(unsure, 4)}, which are left "
            "out. To use them, drop the likelihood columns.",
            stacklevel=2,
        )
    return table


def _from_sleap_rows(frame: Any, options: Options) -> Columns:
    """One row for each frame and animal."""
    frame = frame.assign(track=frame["track"].astype(object).fillna("") if "track" in frame else "")
    if frame.duplicated(["track", "frame_idx"]).any():
        raise ValueError(
            "`behavior`: SLEAP found several animals in a frame, but no identities; run its tracker first."
        )
    points = [name for name in frame.columns if name.endswith((".x", ".y"))]
    wide = frame.pivot(index="frame_idx", columns="track", values=points)
    several = frame.track.nunique() > 1
    clocks = _times(frame.drop_duplicates("frame_idx").sort_values("frame_idx").drop(columns=points), options)
    return {"frame": wide.index.to_numpy(), **clocks} | {
        f"{track}_" * several + point.replace(".", "_"): values.to_numpy(float)
        for (point, track), values in wide.items()
    }


def _from_hdf5(path: Path) -> Columns:
    import h5py

    with opening(path, "an HDF5 file"), h5py.File(path, "r") as file:
        keys, tracks = list(file), file.get("tracks")
        if is_sleap := getattr(tracks, "ndim", 0) == 4:
            axes = json.loads(tracks.attrs["dims"]) if "dims" in tracks.attrs else _SLEAP_AXES
            points = tracks[:].transpose([axes.index(axis) for axis in _SLEAP_AXES])
            animals, nodes = (
                [name.decode() for name in file.get(key, [])] or numbered(key.removesuffix("_names"), count)
                for key, count in (("track_names", len(points)), ("node_names", points.shape[2]))
            )
    if not is_sleap:
        raise ValueError(
            f"`behavior`: of HDF5 files only SLEAP's analysis files are read, and {path.name} holds {listed(keys, 4)}. "
            "From a SLEAP project, export an analysis file. For DeepLabCut, give its CSV, or pandas.read_hdf(path)."
        )
    return {"frame": np.arange(points.shape[3])} | {
        f"{animal}_" * (len(animals) > 1) + f"{node}_{axis}": points[track, place, number]
        for track, animal in enumerate(animals)
        for number, node in enumerate(nodes)
        for place, axis in enumerate("xy")
    }
