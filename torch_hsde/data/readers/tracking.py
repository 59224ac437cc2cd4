"""Pose tracking from DeepLabCut and SLEAP, as a table with a column of frame numbers."""

import json
import warnings
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from torch_hsde.data.files import opening
from torch_hsde.data.names import listed, numbered
from torch_hsde.data.tables.columns import Columns

TRACKING_SUFFIXES = (".h5", ".hdf5", ".slp")
_LEAST_LIKELIHOOD = 0.6  # DeepLabCut's own `pcutoff`
_SLEAP_AXES = ("track", "xy", "node", "frame")


def load_tracking(source: Any) -> Columns | None:
    """Of a path or a DataFrame; None if it is neither tool's."""
    if isinstance(source, Path) and source.suffix.lower() in TRACKING_SUFFIXES:
        return _from_hdf5(source)
    if isinstance(source, Path) and source.suffix.lower() == ".csv":
        source = _open_csv(source)
    if not hasattr(source, "iloc") or source.ndim != 2:
        return None
    if source.columns.names[-1] == "coords":
        return _from_deeplabcut(source)
    return _from_sleap_rows(source) if {"frame_idx", "instance.score"} <= set(source.columns) else None


def _open_csv(path: Path) -> Any:
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        lines = [line.split(",") for line in islice(file, 4)]
    firsts = [cells[0] for cells in lines]
    is_deeplabcut = firsts[:1] == ["scorer"] and "coords" in firsts
    if not is_deeplabcut and "instance.score" not in (lines or [[]])[0]:
        return None
    import pandas as pd

    with opening(path, "a table of tracking"):
        layout: Any = {"header": list(range(firsts.index("coords") + 1)), "index_col": 0} if is_deeplabcut else {}
        return pd.read_csv(path, **layout)


def _from_deeplabcut(frame: Any) -> Columns:
    """Its columns are (scorer, any individual, body part, coordinate)."""
    if frame.index.dtype.kind not in "iu":
        raise ValueError("`behavior`: this DeepLabCut table holds labelled images; give that of an analysed video.")
    table = {"frame": frame.index.to_numpy()}
    for *point, coordinate in frame.columns:
        if coordinate != "likelihood":
            values, likelihood = frame[(*point, coordinate)].to_numpy(float), frame.get((*point, "likelihood"), 1.0)
            name = "_".join(map(str, [*point[frame.columns.names[0] == "scorer" :], coordinate]))
            table[name] = np.where(np.asarray(likelihood) < _LEAST_LIKELIHOOD, np.nan, values)
    if unsure := [name for name, values in table.items() if np.isnan(values).all()]:
        warnings.warn(
            f"DeepLabCut's likelihood is under {_LEAST_LIKELIHOOD} throughout for {listed(unsure, 4)}, which are left "
            "out. To use them, drop the likelihood columns.",
            stacklevel=2,
        )
    return table


def _from_sleap_rows(frame: Any) -> Columns:
    """One row for each frame and animal."""
    frame = frame.assign(track=frame.get("track", "")).fillna({"track": ""})
    if frame.duplicated(["track", "frame_idx"]).any():
        raise ValueError(
            "`behavior`: SLEAP found several animals in a frame, but no identities; run its tracker first."
        )
    points = [name for name in frame.columns if name.endswith((".x", ".y"))]
    wide = frame.pivot(index="frame_idx", columns="track", values=points)
    several = frame.track.nunique() > 1
    return {"frame": wide.index.to_numpy()} | {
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
