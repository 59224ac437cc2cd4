"""Ragged trials, with what training needs to know of each."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_hsde.data.chronology import Timing, confirmed
from torch_hsde.data.grouping import Place
from torch_hsde.heads.guide import Guide, encode


class TrialBatch(NamedTuple):
    """Trials without padding. It is empty on a process that has no share in the batch.

    Attributes:
        trials: each (time, channels).
        targets: each (time, channels), the entries that are hidden from `trials` and NaN elsewhere.
        dt: the trials' step in seconds, where it is known.
        inputs: each (time, k), for a model that has inputs.
        cells: each (grids,), where the trial begins in the tables of condition averages, if there are any.
        channel_names: where they are known.
        guide: each (time, k), the behaviour that guides a fit.
        timing: when each was recorded; None if they are in that order.
    """

    trials: list[Tensor]
    targets: list[Tensor] | None = None
    dt: float | None = None
    inputs: list[Tensor] | None = None
    cells: list[Tensor] | None = None
    channel_names: list[str] | None = None
    guide: list[Tensor] | None = None
    timing: list[Timing] | None = None

    @property
    def num_steps(self) -> int:
        return sum(map(len, self.trials))

    @property
    def num_observed(self) -> int:
        return sum(map(count_observed, self.trials))

    def pick(self, indices: Iterable[int]) -> "TrialBatch":
        chosen = list(indices)
        series = {name: getattr(self, name) for name in ("trials", "targets", "inputs", "cells", "guide", "timing")}
        picked: dict[str, Any] = {name: part and [part[index] for index in chosen] for name, part in series.items()}
        return self._replace(**picked)

    def in_order_of_time(self) -> "TrialBatch":
        def profiles() -> Any:
            means = torch.stack([trial.nanmean(0) for trial in self.trials]).cpu().double()
            return ((means := means - means.nanmean(0)) / means.square().nanmean(0).sqrt()).numpy()

        timing = confirmed(self.timing or [], profiles)
        return self._replace(timing=timing).pick(sorted(range(len(timing)), key=timing.__getitem__)) if timing else self

    def joined(self, guide: Guide | None) -> "TrialBatch":
        """With the columns of that `guide` after the channels, as a `GuidedHead` takes them."""
        if guide is None or not self.guide:
            return self
        dtype = torch.promote_types(self.trials[0].dtype, guide.center.dtype)
        pairs = zip(self.trials, self.guide, strict=True)
        trials = [torch.cat([z, encode(guide.ranges, own).to(z.device, dtype)], 1) for z, own in pairs]
        return self._replace(trials=trials, guide=None)

    def excerpts(self, places: Sequence[Place]) -> "TrialBatch":
        """Those parts of the trials, each as a trial."""
        picked = self.pick(index for index, _ in places)
        series: dict[str, Any] = {
            name: [own[bins] for own, (_, bins) in zip(part, places, strict=True)]
            for name in ("trials", "targets", "inputs", "guide")
            if (part := getattr(picked, name))
        }
        cells = [own + bins.start * (own >= 0) for own, (_, bins) in zip(picked.cells or (), places, strict=False)]
        return picked._replace(**series, cells=cells or None)

    def shortened(self, steps: int) -> "TrialBatch":
        """A copy of each trial's first `steps` bins, without targets."""
        inputs = self.inputs and [own[:steps].clone() for own in self.inputs]
        return TrialBatch(
            [trial[:steps].detach().clone() for trial in self.trials], None, self.dt, inputs, None, self.channel_names
        )


def count_observed(trial: Tensor) -> int:
    return trial.numel() - int(trial.isnan().sum())
