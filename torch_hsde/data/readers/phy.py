"""Kilosort and Phy output folders."""

import csv
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from torch_hsde.data.cutting.windows import Session
from torch_hsde.data.names import counted
from torch_hsde.data.options import Options
from torch_hsde.data.readers.sorting import Sorting
from torch_hsde.data.samples import Samples
from torch_hsde.data.text import read_text

_SAMPLE_RATE = re.compile(r"^sample_rate\s*=\s*([^#;\n]*)", re.MULTILINE)
_LABEL_FILES = ("cluster_KSLabel.tsv", "cluster_info.tsv", "cluster_groups.csv", "cluster_group.tsv")  # The last wins.


def is_phy_folder(folder: Path) -> bool:
    return (folder / "spike_times.npy").is_file()


def read_phy(folder: Path, options: Options) -> Samples:
    options.accept("a Kilosort/Phy folder", "sample_rate", "quality")
    # Phy writes spike_clusters.npy when it first opens a sorting; until then each template is a cluster.
    assignments = _first_file(folder, "spike_clusters.npy", "spike_templates.npy")
    if assignments is None:
        raise FileNotFoundError(f"{folder} has spike_times.npy but no spike_clusters.npy to go with it.")
    rate = options.sample_rate or _sample_rate(folder / "params.py")
    labels, curated = cluster_labels(folder)
    sorting = Sorting(folder / "spike_times.npy", assignments, rate)
    samples = sorting.read(labels, Session(), replace(options, sample_rate=rate))
    if options.quality and (count := len(set(samples.channel_names) - {f"unit_{cluster}" for cluster in curated})):
        samples.notes.append(f"{counted(count, 'unit')} labelled by Kilosort alone")
    return samples


def cluster_labels(folder: Path) -> tuple[dict[int, str], set[int]]:
    """Each cluster's label from curation, or else from Kilosort; and the clusters that were curated."""
    labels: dict[str, dict[int, str]] = {"kslabel": {}, "group": {}}
    for path in (folder / name for name in _LABEL_FILES if (folder / name).is_file()):
        lines = read_text(path, "latin-1").lower().splitlines() or [""]
        delimiter = next((mark for mark in "\t;," if mark in lines[0]), "\t")
        rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter)]
        has_names = bool(labels.keys() & set(rows[0]))
        for number, row in enumerate(rows, start=1):
            cells = dict(zip(rows[0] if has_names else ("id", "group"), row, strict=False))
            for kind in labels.keys() & cells.keys():
                if (cluster := cells.get("cluster_id", row[0])).isdecimal():
                    labels[kind] |= {int(cluster): cells[kind]} if cells[kind] not in ("", "nan", "unsorted") else {}
                elif cells[kind] in ("noise", "mua", "good"):
                    raise ValueError(f"{path}, line {number}, does not start with a cluster id; mend it.")
    return labels["kslabel"] | labels["group"], set(labels["group"])


def _first_file(folder: Path, *names: str) -> Path | None:
    return next((folder / name for name in names if (folder / name).is_file()), None)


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
