"""The folders of programs that sort spikes or find cells: Kilosort and Phy, the IBL's ALF, and suite2p.

A sorting is two long vectors, with one time and one cluster a spike, which are read from disk a piece at a time.
suite2p's pickled ops.npy and stat.npy stay shut.
"""

import csv
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from importlib.util import find_spec
from math import inf
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torch_hsde._utils.parallel import slices
from torch_hsde.data.columns import Columns, grades
from torch_hsde.data.files import load_npy, read_text
from torch_hsde.data.kinds import are_numbers
from torch_hsde.data.names import counted, listed, natural_key, numbered, with_role
from torch_hsde.data.options import TIME_UNITS, Options
from torch_hsde.data.readers.arrays import Loader, Variables
from torch_hsde.data.samples import Chunk, Samples, Spikes, as_seconds, in_order
from torch_hsde.data.table_files import load_tables

Labels = dict[int, str]  # by cluster

_CHUNK = 2**19  # spikes
_MOST_IDS = 10**8  # from the lowest cluster id to the highest
_LABEL_FILES = ("cluster_KSLabel.tsv", "cluster_info.tsv", "cluster_groups.csv", "cluster_group.tsv")  # the last wins
_PHY_CODES = {0: "noise", 1: "mua", 3: "good|unsorted"}  # Steinmetz et al. analyse all from 2 on

TRACES = ("spks", "F", "Fneu", "F_chan2", "Fneu_chan2")

_NEUROPIL_SHARE = 0.7  # suite2p's own default
_NAMES = {name.lower(): name for name in TRACES} | {"deconvolved": "spks", "fluorescence": "F", "neuropil": "Fneu"}


# Kilosort, Phy and ALF


def is_phy_folder(folder: Path) -> bool:
    return (folder / "spike_times.npy").is_file()


def read_phy(folder: Path, options: Options) -> Samples:
    options.accept("a Kilosort/Phy folder", "sample_rate")
    # Phy writes spike_clusters.npy when it first opens a sorting; until then each template is a cluster.
    clusters = [*folder.glob("spike_clusters.npy"), *folder.glob("spike_templates.npy")]
    if not clusters:
        raise FileNotFoundError(f"{folder} has spike_times.npy but no spike_clusters.npy to go with it.")
    options.sample_rate = options.sample_rate or _sample_rate(folder)
    return _read_sorting(folder / "spike_times.npy", clusters[0], _phy_table(folder), options, are_samples=True)


def _sample_rate(folder: Path) -> float:
    """Reads the one assignment as text: params.py is a program, and is never run."""
    with suppress(FileNotFoundError, IndexError, ValueError):
        text = read_text(folder / "params.py", "latin-1")  # its paths may be in any code page, and are of no interest
        rate = float(re.findall(r"(?m)^sample_rate\s*=\s*([^#;\n]*)", text)[-1])
        if 0 < rate < inf:
            return rate
    raise ValueError(
        f"{folder} has no params.py that sets sample_rate to a plain number; give `sample_rate`, such as 30000."
    )


def _phy_table(folder: Path) -> dict[str, Labels]:
    """The columns of Phy's tables. Each cluster's "quality" is from curation, its "group", or else from Kilosort."""
    table: dict[str, Labels] = defaultdict(dict)
    others = [path for path in folder.glob("cluster_*.tsv") if not re.search("group|KSLabel|info", path.name)]
    for path in filter(Path.is_file, [*map(folder.joinpath, _LABEL_FILES), *others]):
        lines = read_text(path, "latin-1").split("\n")
        delimiter = max("\t;,", key=lines[0].count)
        rows = [list(map(str.strip, row)) for row in csv.reader(lines, delimiter=delimiter)]
        header = list(map(str.lower, rows[0]))
        if path not in others and not {"group", "kslabel"} & set(header):
            header = ["id", "group"]
        for number, row in enumerate(rows, 1):
            cells = dict(zip(header, row, strict=False))
            for name, cell in cells.items():
                cluster = cells.get("cluster_id", row[0])
                if cluster.isdecimal() and cell.lower() not in ("", "nan", "unsorted"):
                    table[name][int(cluster)] = cell
                elif name in ("group", "kslabel") and cell.lower() in ("noise", "mua", "good"):
                    raise ValueError(f"{path}, line {number}, does not start with a cluster id; mend it.")
    table["quality"] = table["kslabel"] | table["group"]
    return table


def is_alf_folder(folder: Path) -> bool:
    return "times" in _attributes(folder, "spikes")


def read_alf(folder: Path, options: Options) -> Samples:
    options.accept("an ALF folder", *TIME_UNITS)
    spikes = _attributes(folder, "spikes")
    if not (clusters := spikes.get("clusters", spikes.get("templates"))):
        raise FileNotFoundError(f"{folder} has {spikes['times'].name} but no spikes.clusters.npy to go with it.")
    samples = _read_sorting(spikes["times"], clusters, _alf_table(folder, options), options, are_samples=False)
    # The trials lie beside the spikes, or in the alf folder above those of the probes.
    places = [folder, *(parent for parent in folder.absolute().parents[:3] if parent.name == "alf")]
    by_place = (_attributes(place, "trials") for place in places if not isinstance(options.trials, dict))
    if trials := _alf_trials(next(filter(None, by_place), {}), options):
        samples.tables["trials"] = trials
    return samples


def _attributes(folder: Path, kind: str) -> dict[str, Path]:
    """The files of one ALF object, named as in _namespace_object.attribute.extra.npy, by attribute.

    A file in a revision's folder, such as #2024-05-06#, replaces those of revisions that sort before it.
    """
    places = [folder, *sorted(folder.glob("#*#"))]
    paths = [path for place in places for name in (f"_*_{kind}", kind) for path in sorted(place.glob(f"{name}.*.*"))]
    return {path.name.split(".")[1]: path for path in paths if path.suffix in (".npy", ".pqt")}


def _alf_trials(files: dict[str, Path], options: Options) -> Columns:
    columns: Columns = {}
    for name in sorted(files, key=lambda name: (files[name].parent, name != "table")):  # the later ones win
        if name == "table":
            columns |= load_tables([files[name]], options)[0].columns
            continue
        values = load_npy(files[name])
        if values.shape[1:] == (2,):
            columns[f"{name}_0"], columns[f"{name}_1"] = values.T
        elif values.shape[1:] in ((), (1,)):
            columns[name] = values.ravel()
    count = len(columns.get("intervals_0", ()))
    return {name: values for name, values in columns.items() if len(values) == count > 0}


def _alf_table(folder: Path, options: Options) -> dict[str, Labels]:
    """What is known of the clusters: their "quality", and any attribute that could hold their areas."""
    clusters, table = _attributes(folder, "clusters"), _phy_table(folder)
    has_metrics = "metrics" in clusters and (options.quality or find_spec("pyarrow"))
    metrics = load_tables([clusters["metrics"]], options)[0].columns if has_metrics else {}
    for name, values in metrics.items():
        table[name] = dict(zip(metrics.get("cluster_id", range(len(values))), values, strict=True))
    if path := clusters.get("_phy_annotation"):
        codes = enumerate(load_npy(path).flat)
        table["quality"] = {cluster: _PHY_CODES.get(code, "good" if code >= 2 else "") for cluster, code in codes}
    elif options.quality and "label" in metrics:  # the share of the criteria that a cluster passes
        table["quality"] = {cluster: "good" if share == 1 else "mua" for cluster, share in table["label"].items()}
    for name in (*with_role(clusters, "area"), *(options.areas or ())):
        with suppress(KeyError, ValueError):  # of a pickle
            table[name] = dict(enumerate(load_npy(clusters[name])))
    return table


def _read_sorting(
    times: Path, clusters: Path, table: dict[str, Labels], options: Options, are_samples: bool
) -> Samples:
    """From the files of the spikes' `times`, which `are_samples` or have any unit, and of their `clusters`."""
    count, num_assigned = len(_vector(times)), len(_vector(clusters))
    if count != num_assigned:
        raise ValueError(
            f"{times.name} has {count:,} spikes but {clusters.name} has {num_assigned:,}; "
            "they must come from the same sorting."
        )
    ids = np.unique(np.concatenate(list(map(np.unique, _pieces(clusters, True)))))
    if np.ptp(ids) > _MOST_IDS:
        raise ValueError(f"{clusters.name} holds ids from {ids[0]} to {ids[-1]}; number them anew.")
    positions = np.zeros(np.ptp(ids) + 1, np.int32)
    positions[ids - ids[0]] = range(len(ids))
    # Sample numbers count from the start of the recording, so only a trial that asks for it reaches before that.
    earliest = 0 if are_samples and not (options.trials or options.window) else -inf

    def chunks() -> Iterator[Chunk]:
        for ticks, numbers in zip(_pieces(times, are_samples), _pieces(clusters, True), strict=True):
            seconds = as_seconds(ticks, times.name, options.ticks_per_second)
            kept = seconds >= earliest
            yield in_order(seconds[kept], positions[numbers[kept] - ids[0]])

    spikes, names = Spikes(chunks), [f"unit_{cluster}" for cluster in ids]
    samples = Samples([], names, spikes=[spikes])
    samples.channel_table = {name: [table[name].get(cluster, "") for cluster in ids] for name in table if table[name]}
    samples.quality = samples.channel_table.get("quality")
    if spikes.count < count:
        samples.note(f"dropped {counted(count - spikes.count, 'spike')} at negative times (see `window`)")
    return samples


def _vector(path: Path) -> NDArray:
    values = load_npy(path, mapped=True)
    if not values.size:
        raise ValueError(f"{path.name} is empty: the sorting has no spikes.")
    if values.size not in values.shape or not are_numbers(values):
        raise ValueError(f"{path.name} must hold one number a spike, not {values.dtype.name} of shape {values.shape}.")
    return values.ravel()


def _pieces(path: Path, are_whole: bool) -> Iterator[NDArray]:
    for rows in slices(len(_vector(path)), _CHUNK):
        piece = np.asarray(_vector(path)[rows])  # mapped anew, so that what was read is let go
        if are_whole and piece.dtype.kind == "f" and (piece % 1).any():
            raise ValueError(f"{path.name} must hold one whole number a spike, as Kilosort writes it.")
        yield piece.astype(np.int64) if are_whole else piece


# suite2p


def suite2p_planes(folder: Path) -> list[Path]:
    """The folders of the planes, or this one if it is a plane; none if this is not suite2p's."""
    for pattern in ("iscell.npy", "plane*/iscell.npy", "combined/iscell.npy"):
        if planes := [path.parent for path in folder.glob(pattern)]:
            break
    return sorted(planes, key=lambda plane: natural_key(plane.name))


def read_suite2p(folder: Path, options: Options) -> Samples:
    """The GUI saves its curation only in the folder that it shows: a plane's, or `combined`, which may lack traces."""
    folder = folder.parent if folder.name == "combined" else folder
    planes = {plane.name: _arrays_in(plane) for plane in suite2p_planes(folder)}
    combined = _arrays_in(folder / "combined")
    has_traces = {"iscell"} < combined.keys() & {"iscell", *TRACES}
    samples = read_planes({"combined": combined} if has_traces else planes, load_npy, options)
    if "iscell" in combined:
        # Each has a row for each region, with its verdict and the classifier's probability.
        together = load_npy(combined["iscell"])
        apart = np.vstack([load_npy(arrays["iscell"]) for arrays in planes.values()])
        if together.shape == apart.shape:
            # Where they disagree, a curator has overruled the classifier in one of them.
            first, second = together[:, 0], apart[:, 0]
            samples.quality = grades(np.where(first == second, first, np.maximum(together, apart)[:, -1] < 0.5))
        elif not has_traces:
            raise ValueError("combined/iscell.npy does not fit the planes' regions; save it anew, or delete it.")
    return samples


def _arrays_in(folder: Path) -> Variables:
    return {path.stem: path for path in folder.glob("*.npy")}


def read_planes(planes: dict[str, Variables], load: Loader, options: Options, step: float = 0.0) -> Samples:
    """Reads each plane's arrays, which `load` fetches, as the channels of one recording."""
    options.accept("suite2p's output", "variable")
    asked = options.variable or ("F" if options.deconvolve else "spks")
    trace = _NAMES.get(asked.lower().removesuffix(".npy"), "")
    if options.deconvolve and trace == "spks":
        raise ValueError("suite2p's spks are deconvolved already; leave `variable` out, or set `head` to 'events'.")
    neuropil = options.deconvolve and {"F": "Fneu", "F_chan2": "Fneu_chan2"}.get(trace)
    blocks, names, quality, lengths = [], [], [], []
    for plane, arrays in planes.items():
        if trace not in arrays:
            present = [name for name in TRACES if name in arrays]
            raise ValueError(f"Set `variable` to one of suite2p's traces: {listed(present)}.")
        values, verdicts = np.atleast_2d(load(arrays[trace]), load(arrays["iscell"]))
        if values.ndim != 2 or len(verdicts) != len(values):
            raise ValueError(
                f"{trace} has shape {values.shape} but iscell has {len(verdicts)} rows; run suite2p again."
            )
        if neuropil:
            around = np.atleast_2d(load(arrays[neuropil]) if neuropil in arrays else [])
            if around.shape != values.shape:
                raise ValueError(
                    f"{neuropil} is missing or unlike {trace}; run suite2p again, or give read the array itself."
                )
            values = values - _NEUROPIL_SHARE * around
        is_joined = plane in ("combined", "") and "F" in arrays
        lengths.append(unpadded(np.atleast_2d(load(arrays["F"]))) if is_joined else values.shape[1])
        blocks.append(values.T)
        names += numbered(f"{plane}_roi" if len(planes) > 1 else "roi", len(values))
        quality += grades(verdicts[:, 0])
    if not (step := options.dt or step):
        raise ValueError("Give `dt`, the seconds between a plane's frames: 1 / fs in suite2p's settings.")
    notes = [f"from {trace} less {_NEUROPIL_SHARE} {neuropil}" if neuropil else f"from {trace}"]
    if (frames := min(lengths)) < max(map(len, blocks)):
        notes.append(f"cut the planes to {counted(frames, 'frame')}")
    blocks = [block[:frames] for block in blocks]
    return Samples([np.hstack(blocks)] if len(blocks) > 1 else blocks, names, step, notes=notes, quality=quality)


def unpadded(fluorescence: NDArray) -> int:
    """The frames of (regions, frames) that all planes have. suite2p fills the shorter planes up with zeros."""
    frames = fluorescence.shape[1]
    is_lit = fluorescence[:, : frames // 2].all(1)
    # Fluorescence is hardly ever 0. Where many regions are, it was thresholded, and last zeros only end a transient.
    padded = fluorescence[(fluorescence[:, -1] == 0) & is_lit & (is_lit.mean() > 0.6)]
    return frames - (padded[:, ::-1] != 0).argmax(1).max(initial=0)
