"""Where data enter a fit: they are checked here once, and go on as a `TrialBatch`."""

import copy
from functools import cached_property
from typing import Self

from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.chronology import timing_of
from torch_hsde.data.inputs import Source
from torch_hsde.data.kinds import infer_head
from torch_hsde.data.orientation import warn_if_transposed
from torch_hsde.data.recording import Recording
from torch_hsde.data.silence import find_padding, warn_of_silence
from torch_hsde.data.trials import blank_padding, channel_names_of, stored_trials, was_read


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
