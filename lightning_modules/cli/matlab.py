"""Writes the results as a MATLAB version 5 file, which SciPy opens too."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.io import savemat
from torch import Tensor

from lightning_modules.cli.spilling import Spill
from torch_hsde import HSDE
from torch_hsde._utils.memory import available_bytes
from torch_hsde.analysis.held_out import GivenScores
from torch_hsde.analysis.posteriors import Trial
from torch_hsde.analysis.results import plain_label
from torch_hsde.data import Recording
from torch_hsde.saving.atomic import open_atomically

FORMAT_VERSION = 1
_LARGEST_VARIABLE = 2**31 - 2**24  # bytes; MATLAB opens no more from this format


def _cells(items: Sequence[Any]) -> np.ndarray:
    cells = np.empty(len(items), dtype=object)
    for index, item in enumerate(items):
        cells[index] = item
    return cells


def _arrays(tensors: Sequence[Tensor]) -> np.ndarray:
    return _cells([(values[:, None] if values.ndim == 1 else values).numpy() for values in tensors])


def write_matlab(
    path: Path, results: list[Trial], model: HSDE, recording: Recording, scores: GivenScores, spill: Spill | None
) -> None:
    """Writes the file that docs/results.md describes; it appears whole or not at all.

    A `spill` has the rates and their bands, if the `results` lack them.
    """
    names = [name for name in results[0] if name != "log_evidence"]
    contents: dict[str, Any] = {name: _arrays([trial[name] for trial in results]) for name in names}
    if recording.behavior is not None:
        contents["behavior"] = _arrays(recording.behavior)
    too_large = [name for name, cells in contents.items() if sum(cell.nbytes for cell in cells) > _LARGEST_VARIABLE]
    spilled = ["rates", "rate_std"] if spill else []
    size = sum(trial.numel() for trial in recording.stored) * results[0]["latents"].itemsize
    if size > min(_LARGEST_VARIABLE, available_bytes(torch.device("cpu")) / 3):  # SciPy makes copies
        too_large, spilled = too_large + spilled, []
    if too_large:
        warnings.warn(
            f"A .mat file holds 2 GB in one variable, which must fit in memory too, so {path.name} lacks "
            f"{', '.join(too_large)}. Take the latents, rates and behaviour from results.nc, or "
            "run hsde predict on part of the recording at a time.",
            stacklevel=2,
        )
    contents = {name: cells for name, cells in contents.items() if name not in too_large} | {
        "times": _cells([times[:, None] for times in recording.times]),
        "format_version": float(FORMAT_VERSION),
        "dt": model.dt,
        "log_evidence": np.array([float(trial["log_evidence"]) for trial in results]),
        "explained_variance": model.explained_variance.double().cpu().numpy(),
        "channel_score": scores.channel_scores.double().numpy(),
        "channel_names": _cells(recording.channel_names),
    }
    if recording.behavior is not None:
        contents["behavior_names"] = _cells(recording.behavior_names)
    if model.input_names:
        contents["input_names"] = _cells(model.input_names)
    if model.guide is not None:
        contents["guide_names"] = _cells(model.guide.names)
        contents["is_training"] = scores.is_training
    if recording.labels:  # not a struct, since a column's name need not be a MATLAB identifier
        columns = [_cells([plain_label(value) for value in values]) for values in recording.labels.values()]
        contents |= {"label_names": _cells(list(recording.labels)), "labels": np.stack(columns, 1)}
    with open_atomically(path) as file:
        savemat(file, contents, oned_as="column")
        for name in spilled if spill else ():  # further calls append
            savemat(file, {name: _cells([spill.read(name, index) for index in range(len(results))])})  # type: ignore[union-attr]
