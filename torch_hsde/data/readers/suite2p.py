"""suite2p's output: the traces of its regions, and which are cells. Its pickled ops.npy and stat.npy stay shut."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torch_hsde.data.columns import grades
from torch_hsde.data.files import load_npy
from torch_hsde.data.names import counted, listed, natural_key, numbered
from torch_hsde.data.options import Options
from torch_hsde.data.readers.arrays import Loader, Variables
from torch_hsde.data.samples import Samples

TRACES = ("spks", "F", "Fneu", "F_chan2", "Fneu_chan2")

_NEUROPIL_SHARE = 0.7  # suite2p's own default
_NAMES = {name.lower(): name for name in TRACES} | {"deconvolved": "spks", "fluorescence": "F", "neuropil": "Fneu"}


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
