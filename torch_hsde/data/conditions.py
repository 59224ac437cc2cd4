"""Places a recording's trials in tables of condition averages."""

import numpy as np
import torch
from torch import Tensor

from torch_hsde.averages import Grid
from torch_hsde.data.clock import lengths_of
from torch_hsde.data.inputs import label_text
from torch_hsde.data.names import listed, natural_key
from torch_hsde.data.recording import Recording

_ALL_TRIALS = "all trials"
_MOST_KEPT_CELLS = 4096  # over the tables that nobody asked for, which must not swell a model's file


def _first_bins(recording: Recording) -> list[int]:
    """Each trial's first bin, counted from its time 0. Times on a running clock count from the trial's start."""
    starts = np.array(recording.starts or [0.0] * len(recording)) / recording.dt
    hold_zero = ((starts <= 0) & (starts + lengths_of(recording.stored) > 0)).all()
    aligned = recording.align is not None or hold_zero or np.ptp(starts) < 0.5
    return np.floor(starts * aligned + 0.501).astype(int).tolist()


def _conditions(recording: Recording, label: str | None) -> list[str]:
    """One for each trial; empty where the label is missing."""
    if label is None:
        return [_ALL_TRIALS] * len(recording)
    if label not in recording.labels:
        raise ValueError(
            f"`align_on` is {label!r}, but the recording's labels are: {listed(recording.labels)}. Name one of those, "
            "or read the data with a table of `trials` that has this column."
        )
    return list(map(label_text, recording.labels[label]))


def grid_of(recording: Recording, label: str | None) -> Grid:
    """The grid of the values of `label`, or for None of all trials as one condition."""
    firsts, conditions = _first_bins(recording), set(_conditions(recording, label)) - {""}
    stop = max(first + len(trial) for first, trial in zip(firsts, recording.stored, strict=True))
    return Grid(label, sorted(sorted(conditions), key=natural_key), range(min(firsts), stop), recording.align)


def grids_worth_keeping(recording: Recording) -> list[Grid]:
    """For a later day's sake: those of the labels whose values repeat, and of all trials, as far as they are small."""
    grids = [grid_of(recording, label) for label in recording.labels]
    grids = [grid for grid in grids if 0 < len(grid.conditions) < len(recording)]
    grids += [grid_of(recording, None)] if grids else []
    kept: list[Grid] = []
    for grid in sorted(grids, key=lambda grid: (str(grid.label).lower() != "condition", grid.size)):
        if grid.size + sum(other.size for other in kept) <= _MOST_KEPT_CELLS:
            kept.append(grid)
    return kept


def first_cells(recording: Recording, grids: list[Grid]) -> list[Tensor]:
    """For each trial, (grids,) the cell of its first bin; -1 where it has no condition."""
    columns, firsts = [], _first_bins(recording)
    for grid in grids:
        origins = {name: row * len(grid.bins) - grid.bins.start for row, name in enumerate(grid.conditions)}
        pairs = zip(_conditions(recording, grid.label), firsts, strict=True)
        columns.append([origins[name] + first if name and not grid.states else -1 for name, first in pairs])
    return list(torch.tensor(columns).T)
