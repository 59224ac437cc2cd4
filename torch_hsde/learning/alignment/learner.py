"""Gathers the days' condition sums over a round, which is one pass over the data, and then aligns their heads."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from torch_hsde.averages import ConditionAverages, Grid
from torch_hsde.learning.alignment.procrustes import agreement, move_head, procrustes
from torch_hsde.learning.alignment.sums import ConditionSums
from torch_hsde.learning.maximization import Total
from torch_hsde.learning.model_parts import ModelParts
from torch_hsde.learning.statistics import add_up

_INERTIA = 0.1  # or latents that no condition moves would spin with the noise


class Conditions(NamedTuple):
    """What a fit does with its trials' conditions.

    Attributes:
        grids: on which the latents are averaged.
        aligns: whether the days' heads are held to the averages on the first grid.
        given: a fitted model's averages on that grid. They then stay as they are, as does the whole process.
    """

    grids: list[Grid]
    aligns: bool = False
    given: ConditionAverages | None = None


class AlignmentLearner:
    """Averages the latents of `models`, which are this process's days, on a training set of `total_steps` steps.

    Attributes:
        averages: of all days in the last round, on each grid; float32, on the CPU.
        others: for each day, the other days' averages or the given ones, if heads are aligned.
        agreement: each day's with those.
    """

    def __init__(self, conditions: Conditions, models: Sequence[ModelParts], total_steps: int, across: Total) -> None:
        self.conditions, self.models, self.total_steps, self.across = conditions, models, total_steps, across
        self.averages: list[ConditionAverages] = []
        self.others: list[ConditionAverages] = []
        self.agreement: list[float] = []
        self.steps, self.sums = 0.0, [self.empty() for _ in models]

    def empty(self) -> list[ConditionSums]:
        return [ConditionSums.empty(grid, self.models[0].process.origin) for grid in self.conditions.grids]

    def add(self, sums: list[list[ConditionSums]], steps: float) -> None:
        """Takes in each day's `sums` on each grid, of a batch of `steps` steps in all, and may end the round."""
        pairs = zip(self.sums, sums, strict=True)
        self.sums, self.steps = [list(map(add_up, zip(*pair, strict=True))) for pair in pairs], self.steps + steps
        if self.steps < self.total_steps - 0.5:
            return
        pooled = [ConditionSums._make(map(self.across, add_up(days))) for days in zip(*self.sums, strict=True)]
        averages = list(map(ConditionSums.averages, pooled, self.conditions.grids))
        self.averages = [own.to("cpu", torch.float32) for own in averages if own.counts.any()]
        if self.conditions.aligns:
            self._align([day[0] for day in self.sums], pooled[0])
        self.steps, self.sums = 0.0, [self.empty() for _ in self.models]

    def _align(self, days: list[ConditionSums], pooled: ConditionSums) -> None:
        grid, given = self.conditions.grids[0], self.conditions.given
        given = given and given.to(pooled.table.device, torch.float64)
        shared, self.others, self.agreement = given or pooled.averages(grid), [], []
        for model, sums in zip(self.models, days, strict=True):
            own, frame = sums.averages(grid), model.process.frame
            others = given or ConditionSums._make(map(torch.sub, pooled, sums)).averages(grid)
            self.others.append(others)
            self.agreement.append(agreement(own, others))
            if (own.counts * shared.counts).any():  # a round of a shortened epoch may miss a day
                move_head(model.head, procrustes(own, shared, _INERTIA), frame, frame)

    def state_dict(self, day: int) -> dict[str, Any]:
        return {"steps": self.steps, "sums": [list(sums) for sums in self.sums[day]] if self.steps else None}

    def load_state_dict(self, state: dict[str, Any], day: int) -> None:
        device, saved = self.models[day].initialized.device, state["sums"] or []
        # A fit may go on with other trials or labels. Their round then starts anew.
        if [len(table) for table, _ in saved] == [grid.size for grid in self.conditions.grids]:
            self.steps = state["steps"]
            self.sums[day] = [ConditionSums._make(part.to(device) for part in sums) for sums in saved]
