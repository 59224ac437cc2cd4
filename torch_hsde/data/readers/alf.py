"""ALF folders, as the International Brain Laboratory and Steinmetz et al. publish them."""

from pathlib import Path

import numpy as np

from torch_hsde.data.cutting.windows import Session
from torch_hsde.data.names import listed
from torch_hsde.data.options import Options
from torch_hsde.data.readers.numpy_loading import load_npy
from torch_hsde.data.readers.phy import cluster_labels
from torch_hsde.data.readers.sorting import Sorting
from torch_hsde.data.samples import Samples
from torch_hsde.data.tables.columns import Columns
from torch_hsde.data.tables.files import load_columns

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
