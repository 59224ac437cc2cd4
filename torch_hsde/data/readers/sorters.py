"""ALF folders, as the International Brain Laboratory and Steinmetz et al. publish them.

A spike sorter's two long vectors, one time and one cluster a spike, read from disk a piece at a time.

Kilosort and Phy output folders.
"""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torch_hsde.data.cutting.spikes import Chunk, Spikes, as_seconds, cut_spikes, in_order
from torch_hsde.data.cutting.windows import Session
from torch_hsde.data.files import load_npy, read_text
from torch_hsde.data.names import counted, listed
from torch_hsde.data.options import Options
from torch_hsde.data.samples import Samples
from torch_hsde.data.tables.columns import Columns
from torch_hsde.data.tables.files import load_columns

_CHUNK = 2**19  # spikes
_MOST_IDS = 10**8  # from the lowest cluster id to the highest


@dataclass
class Sorting:
    """The files of a sorting. With a `sample_rate`, times are sample numbers; otherwise `time_unit` applies."""

    times: Path
    clusters: Path
    sample_rate: float | None = None

    def read(self, labels: dict[int, str], session: Session, options: Options) -> Samples:
        """Counts the spikes of the clusters, leaving out those whose label is noise unless `quality` asks for it."""
        if (count := len(_vector(self.times))) != (assigned := len(_vector(self.clusters))):
            raise ValueError(
                f"{self.times.name} has {count:,} spikes but {self.clusters.name} has {assigned:,}; "
                "they must come from the same sorting."
            )
        found = np.unique(np.concatenate([np.unique(piece) for piece in _pieces(self.clusters, whole=True)])).tolist()
        if found[-1] - found[0] > _MOST_IDS:
            raise ValueError(f"{self.clusters.name} holds ids from {found[0]} to {found[-1]}; number them anew.")
        # Sample numbers count from the start of the recording, so only a trial that asks for it reaches before that.
        from_zero = bool(self.sample_rate) and options.trials is None and options.window is None
        chunks = _Chunks(self, found, 0.0 if from_zero else -np.inf, self.sample_rate or options.ticks_per_second)
        quality = [labels.get(cluster, "") for cluster in found] if labels else None
        samples = cut_spikes(
            [Spikes(chunks)], [f"unit_{cluster}" for cluster in found], session, options, quality, "noise cluster"
        )
        if from_zero and (early := sum(int((piece < 0).sum()) for piece in _pieces(self.times, whole=True))):
            samples.notes.append(f"dropped {counted(early, 'spike')} at negative times (see `window`)")
        return samples


class _Chunks:
    def __init__(self, sorting: Sorting, ids: list[int], earliest: float, ticks: float | None) -> None:
        self.sorting, self.lowest, self.earliest, self.ticks = sorting, ids[0], earliest, ticks
        self.positions = np.full(ids[-1] - ids[0] + 1, -1, dtype=np.int32)
        self.positions[np.array(ids) - ids[0]] = np.arange(len(ids))

    def __iter__(self) -> Iterator[Chunk]:
        files, rate = self.sorting, self.sorting.sample_rate
        for times, clusters in zip(_pieces(files.times, bool(rate)), _pieces(files.clusters, True), strict=True):
            seconds, units = as_seconds(times, files.times.name, self.ticks), self.positions[clusters - self.lowest]
            kept = (units >= 0) & (seconds >= self.earliest)
            yield in_order(seconds[kept], units[kept])


def _vector(path: Path) -> np.ndarray:
    values = load_npy(path, mapped=True)
    if values.size == 0:
        raise ValueError(f"{path.name} is empty: the sorting has no spikes.")
    if values.size != max(values.shape, default=0) or values.dtype.kind not in "iuf":
        raise ValueError(f"{path.name} must hold one number a spike, not {values.dtype.name} of shape {values.shape}.")
    return values.reshape(-1)


def _pieces(path: Path, whole: bool) -> Iterator[np.ndarray]:
    for first in range(0, len(_vector(path)), _CHUNK):
        piece = np.asarray(_vector(path)[first : first + _CHUNK])  # Mapped anew, so that what was read is let go.
        if whole and piece.dtype.kind == "f" and (piece % 1).any():
            raise ValueError(f"{path.name} must hold one whole number a spike, as Kilosort writes it.")
        yield piece.astype(np.int64) if whole else piece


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


_PHY_CODES = {0: "noise", 1: "mua", 3: "good|unsorted"}  # Steinmetz et al. analyse all from 2 on


def is_alf_folder(folder: Path) -> bool:
    return "times" in _attributes(folder, "spikes")


def read_alf(folder: Path, options: Options) -> Samples:
    options.accept("an ALF folder", "quality", "time_unit", "sample_rate")
    spikes = _attributes(folder, "spikes")
    if (clusters := spikes.get("clusters", spikes.get("templates"))) is None:
        raise FileNotFoundError(f"{folder} has {spikes['times'].name} but no spikes.clusters.npy to go with it.")
    files = {} if isinstance(options.trials, dict) else _trial_files(folder)
    trials = _trials(dict(files), options)
    session = Session(tables={"trials": trials} if trials else {})
    samples = Sorting(spikes["times"], clusters).read(_labels(folder, options), session, options)
    revisions = {path.parent.name for path in (*spikes.values(), *files.values()) if path.parent.name.startswith("#")}
    samples.notes += [f"from the revision {listed(sorted(revisions))}"] if revisions else []
    return samples


def _attributes(folder: Path, kind: str) -> dict[str, Path]:
    """The files of one object, named as in _namespace_object.attribute.extra.npy, by attribute.

    A file in a revision's folder, such as #2024-05-06#, replaces those of revisions that sort before it.
    """
    places = [folder, *sorted(folder.glob("#*#"))]
    paths = [path for place in places for name in (f"_*_{kind}", kind) for path in sorted(place.glob(f"{name}.*.*"))]
    return {path.name.split(".")[1]: path for path in paths if path.suffix in (".npy", ".pqt")}


def _trial_files(folder: Path) -> dict[str, Path]:
    """Those beside the spikes, or in the alf folder above those of the probes."""
    above = [parent for parent in folder.absolute().parents[:3] if parent.name == "alf"]
    return next(filter(None, (_attributes(place, "trials") for place in (folder, *above))), {})


def _trials(files: dict[str, Path], options: Options) -> Columns:
    columns: Columns = {}
    for name, path in sorted(files.items(), key=lambda item: (item[1].parent, item[0] != "table")):  # old ones first
        if name == "table":
            columns |= load_columns(path, options)[0]
            continue
        values = load_npy(path)
        if values.shape[1:] == (2,):
            columns |= {f"{name}_0": values[:, 0], f"{name}_1": values[:, 1]}
        elif values.shape[1:] in ((), (1,)):
            columns[name] = values.ravel()
    count = len(columns.get("intervals_0", ()))
    return {name: values for name, values in columns.items() if count and len(values) == count}


def _labels(folder: Path, options: Options) -> dict[int, str]:
    clusters = _attributes(folder, "clusters")
    if "_phy_annotation" in clusters:
        codes = load_npy(clusters["_phy_annotation"]).ravel().tolist()
        return {cluster: _PHY_CODES.get(code, "good" if code >= 2 else "") for cluster, code in enumerate(codes)}
    if options.quality and "metrics" in clusters:
        metrics = load_columns(clusters["metrics"], options)[0]
        if "label" in metrics:  # The share of the quality criteria that a cluster passes.
            ids = metrics.get("cluster_id", np.arange(len(metrics["label"])))
            return {int(id_): "good" if share == 1 else "mua" for id_, share in zip(ids, metrics["label"], strict=True)}
    return cluster_labels(folder)[0]
