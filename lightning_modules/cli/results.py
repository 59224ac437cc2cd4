"""Infers every trial, and writes the results as a MATLAB version 5 file, which SciPy opens too."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.io import savemat
from torch import Tensor
from tqdm.auto import tqdm

from lightning_modules.inference import infer_in_groups
from torch_hsde import HSDE, Posterior
from torch_hsde.data import Recording
from torch_hsde.storage import open_atomically

FORMAT_VERSION = 1
_LARGEST_VARIABLE = 2**31 - 2**24  # bytes; MATLAB opens no more from this format

Trial = dict[str, Tensor]


@torch.no_grad()
def infer_trials(model: HSDE, trials: list[Tensor], seed: int, batch_size: int | None, progress: bool) -> list[Trial]:
    """The results of each trial, without padding and on the CPU."""
    results: dict[int, Trial] = {}
    hidden = not (progress and sys.stderr.isatty())
    with tqdm(desc="Inferring", total=len(trials), unit="trial", leave=False, disable=hidden) as bar:
        for indices, posterior in infer_in_groups(model, trials, seed, batch_size):
            rates = model.predict(posterior)
            results |= {index: _cut(posterior, rates, row, model.dt) for row, index in enumerate(indices)}
            bar.update(len(indices))
    return [results[index] for index in range(len(trials))]


def _cut(posterior: Posterior, rates: Tensor, row: int, dt: float) -> Trial:
    length, events = int(posterior.lengths[row]), posterior.events
    series = {
        "latents": posterior.mean[row],
        "latent_std": posterior.covariance[row].diagonal(dim1=-2, dim2=-1).clamp(min=0).sqrt(),
        "latent_covariance": posterior.covariance[row],
        "drift": posterior.drift_mean[row],
        "rates": rates[row],
        "event_probability": posterior.event_probability[row],
    }
    inside = (events.waits[row] > 0) & ((events.times[row] / dt).round() < length)
    result = {name: values[:length] for name, values in series.items()} | {
        "event_draw": inside.nonzero()[:, 0].double() + 1,
        "event_time": events.times[row][inside],
        "event_mark": events.marks[row][inside],
        "log_evidence": posterior.log_evidence[row],
    }
    return {name: values.to("cpu", copy=True) for name, values in result.items()}


def _cells(items: Sequence[Any]) -> np.ndarray:
    cells = np.empty(len(items), dtype=object)
    for index, item in enumerate(items):
        cells[index] = item
    return cells


def _arrays(tensors: Sequence[Tensor]) -> np.ndarray:
    return _cells([(values[:, None] if values.ndim == 1 else values).numpy() for values in tensors])


def _label(value: Any) -> Any:
    if value is None:
        return np.nan
    return value if isinstance(value, str | float | int | np.number) else str(value)


def write_results(path: Path, results: list[Trial], model: HSDE, recording: Recording) -> None:
    """Writes the file that docs/training.md describes; it appears whole or not at all."""
    names = [name for name in results[0] if name != "log_evidence"]
    contents: dict[str, Any] = {name: _arrays([trial[name] for trial in results]) for name in names}
    if recording.behavior is not None:
        contents["behavior"] = _arrays(recording.behavior)
    for name, cells in contents.items():
        if (size := sum(array.nbytes for array in cells)) > _LARGEST_VARIABLE:
            raise ValueError(
                f"The results' {name} take {size / 1e9:.1f} GB, and a .mat file holds 2 GB in one variable; "
                "run hsde predict on part of the recording at a time, or load the model in Python."
            )
    contents |= {
        "format_version": float(FORMAT_VERSION),
        "dt": model.dt,
        "log_evidence": np.array([float(trial["log_evidence"]) for trial in results]),
        "explained_variance": model.explained_variance.double().cpu().numpy(),
        "channel_names": _cells(recording.channel_names),
    }
    if recording.behavior is not None:
        contents["behavior_names"] = _cells(recording.behavior_names)
    if recording.labels:  # not a struct, since a column's name need not be a MATLAB identifier
        columns = [_cells([_label(value) for value in values]) for values in recording.labels.values()]
        contents |= {"label_names": _cells(list(recording.labels)), "labels": np.stack(columns, 1)}
    with open_atomically(path) as file:
        savemat(file, contents, oned_as="column")
