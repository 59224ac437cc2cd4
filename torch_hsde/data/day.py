"""Where data enter a fit: they are checked here once, and go on as a `TrialBatch` with their conditions."""

import copy
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torch_hsde.averages import Grid
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.chronology import timing_of
from torch_hsde.data.clock import lengths_of
from torch_hsde.data.inputs import Source, label_text
from torch_hsde.data.kinds import infer_head
from torch_hsde.data.names import listed, natural_key
from torch_hsde.data.orientation import warn_if_transposed
from torch_hsde.data.recording import Recording
from torch_hsde.data.silence import find_padding, warn_of_silence
from torch_hsde.data.trials import blank_padding, channel_names_of, stored_trials, was_read

_ALL_TRIALS = "all trials"
_MOST_KEPT_CELLS = 4096  # over the tables that nobody asked for, which must not swell a model's file


class Day:
    """One recording on its way to a fit.

    Args:
        data: a `Recording`, or trials in any form that `as_trials` takes.
        dt: the step of trials that do not know their own.
        is_training: whether a model will learn from them, so that doubts about them are worth a warning.

    Attributes:
        recording: None for arrays.
        all: every trial at its full length, with NaN in any padding.
        train: the training trials, once they have been split from `val`, the validation data.
    """

    train: TrialBatch
    val: TrialBatch | None = None

    def __init__(self, data: object, dt: float | None = None, is_training: bool = True) -> None:
        self.recording = data if isinstance(data, Recording) else None
        trials = [trial.detach() for trial in stored_trials(data)]
        self._recorded = None if was_read(data) else find_padding(trials)
        self.all = TrialBatch(blank_padding(trials, self._recorded), dt=dt, channel_names=channel_names_of(data))
        if self.recording:
            self.all = self.all._replace(dt=self.recording.dt, timing=timing_of(self.recording))
        if is_training:
            self.all = self.all.on_a_clock()
        if is_training and not was_read(data):
            if not self.recording:
                warn_if_transposed(self.all.trials)
            warn_of_silence(self.all.trials, self.all.dt, may_be_padded=not self._recorded)

    @property
    def source(self) -> Source:
        """Where inputs and a guide are looked up, and what their arrays must match."""
        return self.recording or self.all.trials

    @cached_property
    def suited_head(self) -> str:
        return self.recording.head if self.recording else infer_head(self.all.trials, self.all.dt)

    def restricted_to(self, trials: TrialBatch) -> Self:
        """The day with only those `trials`, which have no padding. It suits the same head, whatever they hold."""
        day = copy.copy(self)
        day.all, day._recorded, day.suited_head = trials, None, self.suited_head
        return day

    def without_padding(self) -> TrialBatch:
        """`all`, up to the end of each trial's recorded bins.

        Every trial keeps its place and its times, so one without data is a single missing bin.
        """
        if self._recorded is None:
            return self.all
        guide = self.all.guide and blank_padding(self.all.guide, self._recorded)
        places = [(index, slice(0, max(bins.stop, 1))) for index, bins in enumerate(self._recorded)]
        return self.all._replace(guide=guide).excerpts(places)


# The trials' places in tables of condition averages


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
