"""Puts several days into one latent space, by the Procrustes alignment of their condition averages (Schonemann 1966).

Between whitened averages `A` and `B`, the best rotation is `U V'`, where `B'A = U S V'`. `stitch` maps the days' first
guesses into one space, and the `AlignmentLearner` holds them there after each round of EM.

Where days share a behaviour but no trial structure, the states of a guide stand in for conditions. A state is a k-means
cluster of the behaviour and its change, such as running leftward through the middle of a track.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torch_hsde._utils.parallel import send, sum_by
from torch_hsde.averages import ConditionAverages, Grid
from torch_hsde.data.names import listed, numbered
from torch_hsde.heads.base import Head, channel_moments
from torch_hsde.heads.groups import with_loadings
from torch_hsde.heads.guide import Ranges, encode
from torch_hsde.heads.likelihood_head import affine_matrix
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.kalman import with_intercept
from torch_hsde.inference.resampling import scramble
from torch_hsde.inference.variational import Belief
from torch_hsde.learning.curves.placement import kmeans, nearest_center
from torch_hsde.learning.maximization import Total
from torch_hsde.learning.model_parts import ModelParts
from torch_hsde.learning.rounds import RoundLearner, State
from torch_hsde.process.latent import Frame

_INERTIA = 0.1  # or latents that no condition moves would spin with the noise
_MOST_STATES, _BINS_A_STATE, _MOST_BINS = 48, 20, 20_000
_CLEAR_CHANGE = 0.3  # standard deviations; a smaller change may be the tracking's jitter
_LAGS = (1, 2, 4, 8, 16, 32)  # bins, over which a behaviour's change is tried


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


class ConditionSums(NamedTuple):
    """Condition averages in a form that adds up over trials, days and processes.

    Both are float64 sums over the steps that hold data and have a condition.

    Attributes:
        table: (cells, 1 + D) of `(1, y)` in each cell of a `Grid`.
        squares: (D, D) of `y y'` over all cells.
    """

    table: Tensor
    squares: Tensor

    def mapped(self, change: Frame) -> "ConditionSums":
        """The sums of the latents that `change` makes of these."""
        counts, turned = self.table[:, :1], change.vectors(self.table[:, 1:])
        shifts = counts * change.origin
        cross = (turned + shifts / 2).sum(0).outer(change.origin)
        return ConditionSums(
            torch.cat([counts, turned + shifts], 1), change.covariances(self.squares) + cross + cross.T
        )

    def averages(self, grid: Grid) -> ConditionAverages:
        counts, sums = self.table[:, 0], self.table[:, 1:]
        means = sums / counts.clamp(min=1)[:, None]
        return ConditionAverages(grid, counts, means, (self.squares - sums.T @ means) / counts.sum().clamp(min=1))


def sum_by_condition(
    grids: list[Grid], first_cells: Tensor, batch: Batch, marginals: Belief, guide: Tensor
) -> list[ConditionSums]:
    """The sums of the rows' `marginals` on each grid, where the trials begin at `first_cells` (B, grids).

    A grid of states follows the columns of the `guide` (N, K) instead.
    """
    (mean, covariance), observed, steps, sums = marginals, batch.observed(), batch.steps(), []
    for grid, firsts in zip(grids, map(batch.per_row, send(first_cells, steps).T), strict=True):
        cells = (firsts + steps).masked_fill(firsts < 0, -1)
        if grid.states:
            cells = nearest_states(grid, guide, batch.lengths)
        is_used = observed & (cells >= 0)
        latents = mean.double().where(is_used[:, None], 0.0)
        table = sum_by(cells.where(is_used, -1) + 1, with_intercept(latents), 1 + grid.size)[1:]
        sums.append(ConditionSums(table, latents.T @ latents + torch.tensordot(is_used.to(covariance), covariance, 1)))
    return sums


def guide_grid(ranges: Ranges, trials: list[Tensor]) -> Grid:
    """The states of the behaviour (time, k) in the `trials` of all days."""
    columns, lengths = encode(ranges, torch.cat(trials).cpu()), torch.tensor(list(map(len, trials)))
    for lag in _LAGS:
        points = _with_changes(columns, lengths, lag)
        center, scale = channel_moments(points)
        of_values, of_changes = scale.chunk(2)
        if (of_changes / of_values).nanmean() > _CLEAR_CHANGE:
            break
    scale = scale.where(scale > 0, 1.0)
    points = ((points - center) / scale)[~columns.isnan().all(1)].nan_to_num()
    points = points[scramble(torch.arange(len(points))).argsort()[:_MOST_BINS]]
    centers = kmeans(points, max(1, min(_MOST_STATES, len(points) // _BINS_A_STATE)))
    states = {"lag": lag, "center": center.tolist(), "scale": scale.tolist(), "centers": centers.tolist()}
    return Grid(None, numbered("state", len(centers)), range(1), None, states)


def nearest_states(grid: Grid, columns: Tensor, lengths: Tensor) -> Tensor:
    """(N,) the state of each bin of a guide's `columns` (N, K) in trials of those `lengths`; -1 without any."""
    assert grid.states
    points = _with_changes(columns, lengths, grid.states["lag"])
    center, scale, centers = (points.new_tensor(grid.states[name]) for name in ("center", "scale", "centers"))
    return nearest_center(((points - center) / scale).nan_to_num(), centers).masked_fill(columns.isnan().all(1), -1)


def _with_changes(columns: Tensor, lengths: Tensor, lag: int) -> Tensor:
    """(N, 2K), from the `columns` (N, K) of trials of those `lengths`, and their change within `lag` bins."""
    return torch.cat([columns, shifted(columns, lengths, lag) - shifted(columns, lengths, -lag)], 1).double()


def shifted(series: Tensor, lengths: Tensor, lag: int) -> Tensor:
    """The `series` (N, ...) of trials of those `lengths`, `lag` bins later, as far as each trial reaches."""
    ends = lengths.cumsum(0)
    first, last = torch.stack([ends - lengths, ends - 1]).repeat_interleave(lengths, 1)
    return series[(torch.arange(len(series), device=ends.device) + lag).clamp(first, last)]


def _common_trials(day: ConditionAverages, shared: ConditionAverages) -> Tensor:
    """(cells,) a day's trials in the cells that `shared` has too."""
    return day.counts * (shared.counts > 0)


def procrustes(day: ConditionAverages, shared: ConditionAverages, inertia: float = 0.0) -> Frame:
    """The map under which a `day`'s latents have the `shared` mean and covariance, and then the nearest averages.

    All three are taken over the cells that both have. Plain regression would shrink a latent as far as its averages
    are noise, and erase one that the conditions do not move.

    Args:
        day: its averages, in float64.
        shared: on the same grid.
        inertia: draws the map toward the identity, as hard as a latent would whose averages held this share of its
            variance.
    """
    weights = _common_trials(day, shared)
    weights = weights / weights.sum()
    source, target = day.means - weights @ day.means, shared.means - weights @ shared.means
    covariances = day.spread + source.T * weights @ source, shared.spread + target.T * weights @ target
    jitter = 1e-10 * torch.eye(len(day.spread)).to(source)
    day_root, shared_root = (torch.linalg.cholesky(matrix + jitter * matrix.trace()) for matrix in covariances)
    whitening, cross = day_root.inverse(), target.T * weights @ source + inertia * covariances[0]
    left, _, right = torch.linalg.svd(shared_root.inverse() @ cross @ whitening.T)
    basis = shared_root @ left @ right @ whitening
    return Frame(basis, weights @ (shared.means - day.means @ basis.T))


def agreement(day: ConditionAverages, others: ConditionAverages) -> float:
    """The R2 of a `day`'s averages against `others`, with no map, in units where the others' latents are white.

    It is NaN if they have no cell in common.
    """
    weights = _common_trials(day, others)
    if not weights.any():
        return torch.nan
    weights = weights / weights.sum()
    moves, misses = others.means - weights @ others.means, day.means - others.means
    between, error = moves.T * weights @ moves, misses.T * weights @ misses
    precision = torch.linalg.pinv(between + others.spread, hermitian=True)
    return float(1 - (precision * error).sum() / (precision * between).sum().clamp(min=1e-12))


def stitch(days: list[ConditionSums], grid: Grid, first: int, given: ConditionAverages | None = None) -> list[Frame]:
    """Each day's map into the space of the `given` averages, or else of day number `first`.

    Days join one by one, so that two which have nothing in common can meet through a third.
    """
    pooled = days[first]
    identity = torch.eye(len(pooled.squares)).to(pooled.squares)
    maps = {} if given else {first: Frame(identity, 0 * identity[0])}
    waiting = {day: sums.averages(grid) for day, sums in enumerate(days) if day not in maps}
    while waiting:
        shared = given or pooled.averages(grid)
        day = max(waiting, key=lambda day: float(_common_trials(waiting[day], shared).sum()))
        if not _common_trials(waiting[day], shared).any():
            raise ValueError(_unlinked(list(waiting), waiting[day], shared, "the model" if given else "the other days"))
        maps[day] = procrustes(waiting.pop(day), shared)
        pooled = tree_map(torch.add, pooled, days[day].mapped(maps[day]))
    return [maps[day] for day in sorted(maps)]


def _unlinked(days: list[int], first: ConditionAverages, shared: ConditionAverages, others: str) -> str:
    """Why those `days`, of which the `first` has those averages, cannot join the `others`."""
    grid = shared.grid
    mine, theirs = (
        list(compress(grid.conditions, averages.counts.view(-1, len(grid.bins)).any(1))) for averages in (first, shared)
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
    back = affine_matrix(*before) @ (affine_matrix(*after) @ affine_matrix(*change)).inverse()
    for _, group in with_loadings(head):
        group.change_coordinates(back[:-1, :-1], back[:-1, -1])


class AlignmentLearner(RoundLearner[list[list[ConditionSums]]]):
    """Averages the latents of `models`, which are this process's days, on a training set of `total_steps` steps.

    Its sums are each day's on each grid. `across` adds a tensor up over the processes that hold other days.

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

    def empty(self) -> list[ConditionSums]:
        """One day's sums of no trials."""
        basis = self.models[0].process.basis.double().cpu()
        return [ConditionSums(basis.new_zeros(grid.size, 1 + len(basis)), 0 * basis) for grid in self.conditions.grids]

    def end_round(self, sums: list[list[ConditionSums]]) -> None:
        self.next_round()
        grids, aligns, given = self.conditions
        pooled = tree_map(lambda *days: self.across(torch.stack(days).sum(0)), *sums)
        averages = list(map(ConditionSums.averages, pooled, grids))
        self.averages = [on_grid.to("cpu", torch.float32) for on_grid in averages if on_grid.counts.any()]
        if not aligns:
            return
        given = given and given.to("cpu", torch.float64)
        shared, self.others, self.agreement = given or averages[0], [], []
        for model, (day_sums, *_) in zip(self.models, sums, strict=True):
            day, frame = day_sums.averages(grids[0]), model.process.frame
            others = given or tree_map(torch.sub, pooled[0], day_sums).averages(grids[0])
            self.others.append(others)
            self.agreement.append(agreement(day, others))
            if _common_trials(day, shared).any():  # a round of a shortened epoch may miss a day
                move_head(model.head, procrustes(day, shared, _INERTIA), frame, frame)

    def state_dict(self, day: int) -> State:
        return {"steps": self.steps, "sums": self.sums and list(map(list, self.sums[day]))}

    def load_state_dict(self, state: State, day: int) -> None:
        saved = state["sums"] or []
        # A fit may go on with other trials or labels. Their round then starts anew.
        if [len(table) for table, _ in saved] == [grid.size for grid in self.conditions.grids]:
            self.steps, self.sums = state["steps"], self.sums or [self.empty() for _ in self.models]
            self.sums[day] = list(map(ConditionSums._make, saved))
