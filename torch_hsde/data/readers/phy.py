"""Kilosort and Phy output folders."""

import re
from pathlib import Path

import numpy as np

from torch_hsde.data.binning import as_seconds, bin_unbounded
from torch_hsde.data.names import counted
from torch_hsde.data.options import Options
from torch_hsde.data.readers.numpy_files import load_npy
from torch_hsde.data.samples import Samples
from torch_hsde.data.text import read_text

_SAMPLE_RATE = re.compile(r"^sample_rate\s*=\s*([^#;\n]*)", re.MULTILINE)


def is_phy_folder(folder: Path) -> bool:
    return (folder / "spike_times.npy").is_file()


def read_phy(folder: Path, options: Options) -> Samples:
    options.accept("a Kilosort/Phy folder", "sample_rate", "window")
    # Phy writes spike_clusters.npy when it first opens a sorting; until then each template is a cluster.
    assignments = _first_file(folder, "spike_clusters.npy", "spike_templates.npy")
    if assignments is None:
        raise FileNotFoundError(f"{folder} has spike_times.npy but no spike_clusters.npy to go with it.")
    samples, clusters = _load_vector(folder / "spike_times.npy"), _load_vector(assignments)
    if len(samples) != len(clusters):
        raise ValueError(
            f"spike_times.npy has {len(samples):,} spikes but {assignments.name} has {len(clusters):,}; "
            "they must come from the same sorting."
        )
    rate = options.sample_rate or _sample_rate(folder / "params.py")

    order = np.argsort(clusters, kind="stable")
    ids, firsts = np.unique(clusters[order], return_index=True)
    noise = _noise_clusters(folder) & set(ids.tolist())
    trains = {
        f"unit_{cluster}": as_seconds(train, f"cluster {cluster}", rate)
        for cluster, train in zip(ids.tolist(), np.split(samples[order], firsts[1:]), strict=True)
        if cluster not in noise
    }
    if not trains:
        raise ValueError(f"The data are empty: every cluster in {folder} is labelled noise.")
    counts = bin_unbounded([list(trains.values())], list(trains), options, start=0.0)
    if noise:
        counts.notes.append(f"dropped {counted(len(noise), 'noise cluster')}")
    return counts


def _first_file(folder: Path, *names: str) -> Path | None:
    return next((folder / name for name in names if (folder / name).is_file()), None)


def _load_vector(path: Path) -> np.ndarray:
    values = load_npy(path)
    if values.size == 0:
        raise ValueError(f"{path.name} is empty: the sorting has no spikes.")
    if values.size != max(values.shape, default=0) or values.dtype.kind not in "iuf" or (values % 1).any():
        raise ValueError(
            f"{path.name} must hold one whole number a spike, as Kilosort writes it, "
            f"not {values.dtype.name} values of shape {values.shape}."
        )
    return values.ravel().astype(np.int64)


def _sample_rate(params: Path) -> float:
    """Reads the one assignment as text: params.py is a program, and is never run."""
    # The file's paths may be in any code page, and are of no interest.
    stated = _SAMPLE_RATE.findall(read_text(params, "latin-1")) if params.is_file() else []
    try:
        rate = float(stated[-1])
    except (IndexError, ValueError):
        rate = np.nan
    if not 0 < rate < np.inf:
        raise ValueError(
            f"{params.parent} has no params.py that sets sample_rate to a plain number; "
            "give `sample_rate`, such as 30000."
        )
    return rate


def _noise_clusters(folder: Path) -> set[int]:
    """The clusters that curation, or else Kilosort, calls noise."""
    path = _first_file(folder, "cluster_group.tsv", "cluster_groups.csv", "cluster_KSLabel.tsv")
    noise = set()
    for number, line in enumerate(read_text(path, "latin-1").splitlines() if path else [], start=1):
        cluster, *labels = (cell.strip(' "') for cell in re.split(r"[\t,;]", line.lower()))
        if "noise" in labels:
            if not cluster.isdecimal():
                raise ValueError(f"{path}, line {number}, does not start with a cluster id; mend it.")
            noise.add(int(cluster))
    return noise
