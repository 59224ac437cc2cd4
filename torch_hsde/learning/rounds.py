"""Gathers sums over a round, which is one pass over the data, for the learners that then move once."""

from typing import Any, Generic, TypeVar

import torch
from torch.utils._pytree import tree_map

Sums = TypeVar("Sums")  # tensors, in named tuples and lists
State = dict[str, Any]  # saved tensors and plain data


class RoundLearner(Generic[Sums]):
    """A subclass says in `end_round` what follows from the sums, which are on the CPU.

    Attributes:
        total_steps: of the training set, and so of a round.
        round: counted from 0.
        steps: in this round so far.
        sums: over those steps; None before the round's first batch.
    """

    total_steps: int
    round, steps = 0, 0.0
    sums: Sums | None = None

    def add(self, sums: Sums, steps: float) -> None:
        """Takes in the `sums` of a batch of that many `steps`, which may end the round."""
        self.sums = sums if self.sums is None else tree_map(torch.add, self.sums, sums)
        self.steps += steps
        if self.round_is_over:
            self.end_round(self.sums)

    @property
    def round_is_over(self) -> bool:
        return self.steps > self.total_steps - 0.5

    def end_round(self, sums: Sums) -> None:
        raise NotImplementedError

    def next_round(self) -> None:
        self.round, self.steps, self.sums = self.round + 1, 0.0, None
