"""suite2p's output: the traces of the regions that it calls cells. Its pickled ops.npy and stat.npy stay shut."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torch_hsde.data.files import load_npy
from torch_hsde.data.names import counted, listed, natural_key
from torch_hsde.data.options import Options
from torch_hsde.data.samples import Samples

TRACES = ("spks", "F", "Fneu", "F_chan2", "Fneu_chan2")
_NEUROPIL_SHARE = 0.7  # suite2p's own default
_NAMES = {name.lower(): name for name in TRACES} | {"deconvolved": "spks", "fluorescence": "F", "neuropil": "Fneu"}


def is_suite2p_folder(folder: Path) -> bool:
    return bool(_planes(folder))


def read_suite2p(folder: Path, options: Options) -> Samples:
    planes = {plane.name: {path.stem: path for path in plane.glob("*.npy")} for plane in _planes(folder)}
    return read_planes(planes, load_npy, options)


def read_planes(
    planes: Mapping[str, Mapping[str, Any]], load: Callable[[Any], Any], options: Options, step: float | None = None
) -> Samples:
    """Reads each plane's arrays, which `load` fetches, as the channels of one recording."""
    options.accept("suite2p's output", "variable", "quality")
    trace = _NAMES.get((options.variable or ("F" if options.deconvolve else "spks")).lower().removesuffix(".npy"))
    if options.deconvolve and trace == "spks":
        raise ValueError("suite2p's spks are deconvolved already; leave `variable` out, or set `head` to 'events'.")
    neuropil = {"F": "Fneu", "F_chan2": "Fneu_chan2"}.get(trace or "") if options.deconvolve else None
    blocks, names, quality, most = [], [], list[str](), 0
    for plane, arrays in planes.items():
        if trace is None or trace not in arrays:
            raise ValueError(f"Set `variable` to one of suite2p's traces: {listed(n for n in TRACES if n in arrays)}.")
        values, verdicts = np.atleast_2d(load(arrays[trace])), np.atleast_2d(load(arrays["iscell"]))
        if values.ndim != 2 or len(verdicts) != len(values):
            raise ValueError(
                f"{trace} has shape {values.shape} but iscell has {len(verdicts)} rows; run suite2p again."
            )
        if neuropil and (
            neuropil not in arrays or (around := np.atleast_2d(load(arrays[neuropil]))).shape != values.shape
        ):
            raise ValueError(
                f"{neuropil} is missing or unlike {trace}; run suite2p again, or give read the array itself."
            )
        values = values - _NEUROPIL_SHARE * around if neuropil else values
        is_joined = plane in ("combined", "") and "F" in arrays
        blocks.append(values[:, : unpadded(np.atleast_2d(load(arrays["F"])))].T if is_joined else values.T)
        names += [f"{plane}_roi_{cell}" if len(planes) > 1 else f"roi_{cell}" for cell in range(len(values))]
        quality += ["good" if is_cell else "rejected" for is_cell in verdicts[:, 0].tolist()]
        most = max(most, values.shape[1])
    if not (options.dt or step):
        raise ValueError("Give `dt`, the seconds between a plane's frames: 1 / fs in suite2p's settings.")
    frames = min(map(len, blocks))
    notes = [f"from {trace}" + f" less {_NEUROPIL_SHARE} {neuropil}" * bool(neuropil)]
    notes += [f"cut the planes to {counted(frames, 'frame')}"] if frames < most else []
    trial = blocks[0] if len(blocks) == 1 else np.hstack([block[:frames] for block in blocks])
    return Samples([trial], names, options.dt or step, notes=notes, quality=quality)


def unpadded(fluorescence: np.ndarray) -> int:
    """The frames of (regions, frames) that all planes have. suite2p fills the shorter planes up with zeros."""
    is_lit = (fluorescence[:, : fluorescence.shape[1] // 2] != 0).all(1)
    # Fluorescence is hardly ever 0. Where many regions are, it was thresholded, and last zeros only end a transient.
    padded = fluorescence[(fluorescence[:, -1] == 0) & is_lit & (is_lit.mean() > 0.6)]
    return fluorescence.shape[1] - int((padded[:, ::-1] != 0).argmax(1).max(initial=0))


def _planes(folder: Path) -> list[Path]:
    for pattern in ("", "combined/", "plane*/"):
        if found := [path.parent for path in folder.glob(f"{pattern}iscell.npy")]:
            return sorted(found, key=lambda plane: natural_key(plane.name))
    return []
