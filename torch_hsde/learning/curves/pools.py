"""Runs of neighbouring bins, over which a curve's regression takes sums."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor


class Pools(NamedTuple):
    """n runs of P rows of one trial. A trial's last run may be shorter; it then repeats its last row.

    Attributes:
        rows: (n, P).
        real: (n, P) bool, False for a repeat.
    """

    rows: Tensor
    real: Tensor

    @staticmethod
    def of(steps: Tensor, size: int) -> "Pools":
        """From the rows' `step_numbers` (N,), the first of which is a multiple of `size`."""
        starts = (steps % size == 0).nonzero()
        last = torch.cat([starts[1:], starts.new_full((1, 1), len(steps))]) - 1
        rows = starts + torch.arange(size, device=steps.device)
        return Pools(rows.minimum(last), rows <= last)

    def gather(self, values: Tensor) -> Tensor:
        """(n, P, ...) from (N, ...)."""
        return values.index_select(0, self.rows.flatten()).unflatten(0, tuple(self.rows.shape))

    def sum(self, values: Tensor) -> Tensor:
        """(n, M) from (N, M)."""
        return (self.gather(values) * self.real[..., None].to(values)).sum(1)


def blocks(steps: Tensor, size: int, length: int) -> list[slice]:
    """Slices of about `length` rows, which split none of `Pools.of(steps, size)`."""
    starts = (steps % size == 0).nonzero()[:, 0]
    wanted = -(-len(steps) // length)
    cuts = [*starts[:: -(-len(starts) // wanted)].tolist(), len(steps)]
    return list(itertools.starmap(slice, itertools.pairwise(cuts)))
