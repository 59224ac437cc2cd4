"""Gathers the days' condition sums over a round, which is one pass over the data, and then aligns their heads.

States of a guide, which stand in for conditions where days share a behaviour but no trial structure.

A state is a k-means cluster of the behaviour and its change, such as running leftward through the middle of a track.

Condition averages in a form that adds up over trials, days and processes.

Procrustes alignment (Schonemann 1966) of one day's latents to the shared ones, and the stitching of many days.

Between whitened condition averages `A` and `B`, the best rotation is `U V'`, where `B'A = U S V'`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde.averages import ConditionAverages, Grid
from torch_hsde.data.names import listed, numbered
from torch_hsde.heads.base import Head, channel_moments
from torch_hsde.heads.groups import with_loadings
from torch_hsde.heads.guide import Ranges, encode
from torch_hsde.heads.likelihood_head import affine_matrix
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.resampling import scramble
from torch_hsde.inference.variational import Belief
from torch_hsde.learning.kmeans import kmeans, nearest_center
from torch_hsde.learning.maximization import Total, add_up
from torch_hsde.learning.model_parts import ModelParts
from torch_hsde.process.latent import Frame

_MOST_STATES, _BINS_A_STATE, _MOST_BINS = 48, 20, 20_000
_CLEAR_CHANGE = 0.3  # standard deviations; a smaller change may be the tracking's jitter
_LAGS = (1, 2, 4, 8, 16, 32)


def _with_changes(columns: Tensor, lengths: Tensor, lag: int) -> Tensor:
    """(N, 2K), from the `columns` (N, K) of trials of those `lengths`, and their change within `lag` bins."""
    ends, rows = lengths.cumsum(0), torch.arange(len(columns), device=columns.device)
    first, last = (ends - lengths).repeat_interleave(lengths), (ends - 1).repeat_interleave(lengths)
    return torch.cat([columns, columns[(rows + lag).minimum(last)] - columns[(rows - lag).maximum(first)]], 1).double()


def guide_grid(ranges: Ranges, trials: list[Tensor]) -> Grid:
    """The states of the behaviour (time, k) in the `trials` of all days."""
    columns, lengths = encode(ranges, torch.cat(trials).cpu()), torch.tensor(list(map(len, trials)))
    for lag in _LAGS:
        points = _with_changes(columns, lengths, lag)
        center, scale = channel_moments(points)
        if (scale[columns.shape[1] :] / scale[: columns.shape[1]]).nanmean() > _CLEAR_CHANGE:
            break
    scale = scale.where(scale > 0, 1.0)
    points = ((points - center) / scale)[~columns.isnan().all(1)].nan_to_num()
    points = points[scramble(torch.arange(len(points))).argsort()[:_MOST_BINS]]
    centers = kmeans(points, max(1, min(_MOST_STATES, len(points) // _BINS_A_STATE)))
    states = {"lag": lag, "center": center.tolist(), "scale": scale.tolist(), "centers": centers.tolist()}
    return Grid(None, numbered("state", len(centers)), range(1), None, states)


def nearest_states(grid: Grid, columns: Tensor, lengths: Tensor) -> Tensor:
    """(N,) the state of each bin of a guide's `columns` (N, K) in trials of those `lengths`; -1 without any."""
    assert grid.states is not None
    points = _with_changes(columns, lengths, grid.states["lag"])
    center, scale, centers = (points.new_tensor(grid.states[name]) for name in ("center", "scale", "centers"))
    return nearest_center(((points - center) / scale).nan_to_num(), centers).masked_fill(columns.isnan().all(1), -1)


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


def _common_weights(own: ConditionAverages, shared: ConditionAverages) -> Tensor:
    """(cells,) a day's trials in the cells that `shared` has too."""
    return own.counts * (shared.counts > 0)


def procrustes(own: ConditionAverages, shared: ConditionAverages, inertia: float = 0.0) -> Frame:
    """The map under which `own` latents have the `shared` mean and covariance, and then the nearest averages.

    All three are taken over the cells that both have. Plain regression would shrink a latent as far as its averages
    are noise, and erase one that the conditions do not move.

    Args:
        own: a day's, in float64.
        shared: on the same grid.
        inertia: draws the map toward the identity, as hard as a latent would whose averages held this share of its
            variance.
    """
    weights = _common_weights(own, shared)
    weights = weights / weights.sum()
    source, target = (part.means - weights @ part.means for part in (own, shared))
    covariances = [part.spread + moves.T * weights @ moves for part, moves in ((own, source), (shared, target))]
    jitter = 1e-10 * torch.eye(source.shape[1]).to(source)
    own_root, shared_root = (torch.linalg.cholesky(part + jitter * part.trace()) for part in covariances)
    whitening, cross = torch.linalg.inv(own_root), target.T * weights @ source + inertia * covariances[0]
    left, _, right = torch.linalg.svd(torch.linalg.solve(shared_root, cross) @ whitening.T)
    basis = shared_root @ left @ right @ whitening
    return Frame(basis, weights @ shared.means - basis @ (weights @ own.means))


def agreement(own: ConditionAverages, others: ConditionAverages) -> float:
    """The R2 of a day's averages against `others`, with no map, in units where the others' latents are white.

    It is NaN if they have no cell in common.
    """
    weights = _common_weights(own, others)
    if not weights.any():
        return torch.nan
    moves, misses = others.means - weights @ others.means / weights.sum(), own.means - others.means
    between, error = (part.T * weights @ part / weights.sum() for part in (moves, misses))
    precision = torch.linalg.pinv(between + others.spread, hermitian=True)
    return float(1 - (precision * error).sum() / (precision * between).sum().clamp(min=1e-12))


def stitch(days: list[ConditionSums], grid: Grid, first: int, given: ConditionAverages | None = None) -> list[Frame]:
    """Each day's map into the space of the `given` averages, or else of day number `first`.

    Days join one by one, so that two which have nothing in common can meet through a third.
    """
    blank = days[first].squares
    maps = {} if given else {first: Frame(torch.eye(len(blank)).to(blank), torch.zeros_like(blank[0]))}
    pooled, waiting = days[first], {day: sums.averages(grid) for day, sums in enumerate(days) if day not in maps}
    while waiting:
        shared = given or pooled.averages(grid)
        overlaps = {day: float(_common_weights(own, shared).sum()) for day, own in waiting.items()}
        day = max(overlaps, key=overlaps.__getitem__)
        if not overlaps[day]:
            raise ValueError(_unlinked(list(waiting), waiting[day], shared, "the model" if given else "the other days"))
        maps[day] = procrustes(waiting.pop(day), shared)
        pooled = add_up([pooled, days[day].mapped(maps[day])])
    return [maps[day] for day in range(len(days))]


def _unlinked(days: list[int], own: ConditionAverages, shared: ConditionAverages, others: str) -> str:
    grid = own.grid
    mine, theirs = (
        [name for name, row in zip(grid.conditions, part.counts.view(-1, len(grid.bins)), strict=True) if row.any()]
        for part in (own, shared)
    )
    opening = f"Nothing links day{'s' * (len(days) > 1)} {listed(day + 1 for day in days)} to {others}"
    if grid.states:
        return f"{opening}: their guides have no values in common. Give each day's in the same units and coordinates."
    if set(mine) & set(theirs):
        return f"{opening}: their trials cover different times. Read all days with the same `align` and `window`."
    return (
        f"{opening}: {grid.label} is {listed(mine, 6)} in the training trials of one, and {listed(theirs, 6)} in "
        f"those of {others}. Spell the values alike, or choose another label for `align_on`."
    )


def move_head(head: Head, change: Frame, before: Frame, after: Frame) -> None:
    """`head` read the latents through the frame `before`; it then reads their `change` through `after`."""
    back = affine_matrix(*before) @ torch.linalg.inv(affine_matrix(*after) @ affine_matrix(*change))
    for _, group in with_loadings(head):
        group.change_coordinates(back[:-1, :-1], back[:-1, -1])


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
