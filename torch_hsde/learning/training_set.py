"""The days of a fit, as one process sees them. A fit of a single recording has one day."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch_hsde.data.batches import TrialBatch
from torch_hsde.heads.guide import guided
from torch_hsde.learning.alignment import Conditions
from torch_hsde.learning.maximization import Total, alone
from torch_hsde.learning.model_parts import ModelParts


@dataclass
class TrainingSet:
    """Every process must call the last three alike. Their defaults are those of one process that holds every day.

    Attributes:
        models: this process's, by the numbers of their days. They share one latent process.
        data: their training trials.
        conditions: by which days are aligned, if they are.
        for_own_days: gives a function's result for each of this process's days, by number.
        of_all_days: gives the list of every day's value, from each process's own by number.
        total: adds a tensor up over processes.
    """

    models: dict[int, Any]
    data: dict[int, TrialBatch]
    conditions: Conditions | None = None
    for_own_days: Callable[[Callable[[int], Any]], dict[int, Any]] = lambda work: {0: work(0)}
    of_all_days: Callable[[dict[int, Any]], list[Any]] = lambda own: list(own.values())
    total: Total = alone

    @staticmethod
    def of_one(model: ModelParts, data: TrialBatch) -> "TrainingSet":
        return TrainingSet({0: model}, {0: data})

    def guided(self) -> "TrainingSet":
        """The same days as training sees them, with any guide as further channels."""
        data = {number: own.joined(self.models[number].guide) for number, own in self.data.items()}
        return replace(self, models={number: guided(model) for number, model in self.models.items()}, data=data)

    def sum(self, size: Callable[[int], int]) -> int:
        """Of each day's `size`, over all days."""
        return sum(self.of_all_days({number: size(number) for number in self.models}))
