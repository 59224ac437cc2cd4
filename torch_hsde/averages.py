"""The latents' averages over the trials of each condition. They are what ties another day to a model."""

from typing import Any, NamedTuple

import torch
from torch import Tensor


class Grid(NamedTuple):
    """The cells of a table of averages: one for each condition and bin, the bins of a condition side by side.

    Attributes:
        label: whose values are the conditions; None if all trials are one condition.
        conditions: as text.
        bins: counted from the trials' time 0.
        event: the name of that time, if it has one.
        states: if the conditions are states of a guide, and so change from bin to bin, what tells them apart.
    """

    label: str | None
    conditions: list[str]
    bins: range
    event: str | None
    states: dict[str, Any] | None = None

    @property
    def size(self) -> int:
        return len(self.conditions) * len(self.bins)

    def joined(self, other: "Grid") -> "Grid":
        """The smallest grid that holds both."""
        bins = range(min(self.bins.start, other.bins.start), max(self.bins.stop, other.bins.stop))
        return self._replace(conditions=list(dict.fromkeys(self.conditions + other.conditions)), bins=bins)


class ConditionAverages(NamedTuple):
    """In the process's own coordinates, which stay put when the reported ones turn.

    Attributes:
        grid: of the cells.
        counts: (cells,) the trials behind each average.
        means: (cells, D); 0 where the count is.
        spread: (D, D) the covariance of the latents about their averages.
    """

    grid: Grid
    counts: Tensor
    means: Tensor
    spread: Tensor

    def on(self, grid: Grid) -> "ConditionAverages":
        """The same averages, on a `grid` that holds theirs."""
        rows = torch.tensor([grid.conditions.index(name) for name in self.grid.conditions])
        cells = (rows[:, None] * len(grid.bins) + torch.tensor(self.grid.bins) - grid.bins.start).flatten()
        counts, means = self.counts.new_zeros(grid.size), self.means.new_zeros(grid.size, len(self.spread))
        counts[cells], means[cells] = self.counts, self.means
        return ConditionAverages(grid, counts, means, self.spread)

    def to(self, device: torch.device | str, dtype: torch.dtype) -> "ConditionAverages":
        return ConditionAverages(self.grid, *(tensor.to(device, dtype) for tensor in self[1:]))

    def plain(self) -> dict[str, Any]:
        """As tensors and plain data."""
        grid = self.grid._asdict() | {"bins": [self.grid.bins.start, self.grid.bins.stop]}
        return self._asdict() | {"grid": grid}

    @staticmethod
    def from_plain(plain: dict[str, Any]) -> "ConditionAverages":
        grid = Grid(**plain["grid"] | {"bins": range(*plain["grid"]["bins"])})
        return ConditionAverages(**plain)._replace(grid=grid)
