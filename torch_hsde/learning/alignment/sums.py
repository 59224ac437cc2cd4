"""Condition averages in a form that adds up over trials, days and processes."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde.averages import ConditionAverages, Grid
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.variational import Belief
from torch_hsde.learning.alignment.states import nearest_states
from torch_hsde.process.latent import Frame


class ConditionSums(NamedTuple):
    """Float64 sums over the steps that hold data and have a condition.

    Attributes:
        table: (cells, 1 + D) of `(1, y)` in each cell of a `Grid`.
        squares: (D, D) of `y y'` over all cells.
    """

    table: Tensor
    squares: Tensor

    @staticmethod
    def empty(grid: Grid, like: Tensor) -> "ConditionSums":
        """For latents `like` (..., D)."""
        dim = like.shape[-1]
        shapes = (grid.size, 1 + dim), (dim, dim)
        return ConditionSums._make(like.new_zeros(shape, dtype=torch.float64) for shape in shapes)

    def mapped(self, change: Frame) -> "ConditionSums":
        """The sums of the latents that `change` makes of these."""
        counts, turned = self.table[:, :1], change.vectors(self.table[:, 1:])
        cross = (turned.sum(0) + 0.5 * counts.sum() * change.origin).outer(change.origin)
        return ConditionSums(
            torch.cat([counts, turned + counts * change.origin], 1), change.covariances(self.squares) + cross + cross.T
        )

    def averages(self, grid: Grid) -> ConditionAverages:
        counts, sums = self.table[:, 0], self.table[:, 1:]
        means = sums / counts.clamp(min=1)[:, None]
        return ConditionAverages(grid, counts, means, (self.squares - sums.T @ means) / counts.sum().clamp(min=1))


def sum_by_condition(
    grids: list[Grid], first_cells: Tensor, batch: Batch, marginals: Belief, guide: Tensor | None = None
) -> list[ConditionSums]:
    """The sums of the rows' `marginals` on each grid, where the trials begin at `first_cells` (B, grids).

    A grid of states follows the columns of the `guide` (N, K) instead.
    """
    observed, steps, found = batch.observed(), batch.steps(), []
    extended, covariance = pad(marginals.mean.double(), (1, 0), value=1.0), marginals.covariance.flatten(1)
    for grid, firsts in zip(grids, first_cells.to(steps.device).T, strict=True):
        firsts, sums = batch.per_row(firsts), ConditionSums.empty(grid, marginals.mean)
        cells = (firsts + steps).masked_fill(firsts < 0, -1)
        if grid.states and guide is not None:
            cells = nearest_states(grid, guide, batch.lengths)
        used = observed & (cells >= 0)
        rows, uncertainty = extended[used], (used.to(covariance) @ covariance).view_as(sums.squares)
        table = sums.table.index_add_(0, cells[used], rows)
        found.append(ConditionSums(table, rows[:, 1:].T @ rows[:, 1:] + uncertainty))
    return found
