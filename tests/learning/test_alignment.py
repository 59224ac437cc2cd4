from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.linalg import orthogonal_procrustes, sqrtm

from torch_hsde import PoissonHead
from torch_hsde.averages import ConditionAverages, Grid
from torch_hsde.data import Recording
from torch_hsde.data.day import first_cells, grid_of, grids_worth_keeping
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.variational import Belief
from torch_hsde.learning.alignment import agreement, move_head, procrustes, stitch, sum_by_condition
from torch_hsde.process.latent import Frame

GRID = Grid("condition", list("abcd"), range(10), None)


def normal(seed, *shape):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


def frame(seed):
    return Frame(normal(seed, 3, 3), normal(seed + 100, 3))


def sums_of(latents, conditions):
    """Of exactly known latents (trials, 10, 3)."""
    rows = latents.flatten(0, 1)
    batch = Batch.of_rows(rows, torch.full((len(latents),), 10), 10)
    certain = Belief(rows, rows.new_zeros(len(rows), 3, 3))
    return sum_by_condition([GRID], 10 * conditions[:, None], batch, certain, rows[:, :0])[0]


def test_averages_follow_each_trials_own_times_and_leave_out_what_is_missing():
    lengths, firsts, labels = [5, 3, 6, 4, 4], [-2, -1, -3, 0, -1], [1, 1.0, "2", float("nan"), 2]
    trials = [torch.ones(length, 2) for length in lengths]
    trials[2][1] = torch.nan
    recording = Recording(
        trials, 0.1, ["a", "b"], "poisson", labels={"side": labels}, starts=tuple(0.1 * np.array(firsts))
    )
    grid, mean = grid_of(recording, "side"), normal(0, sum(lengths), 3)
    assert (grid.conditions, grid.bins) == (["1", "2"], range(-3, 4))
    batch, uncertainty = (
        Batch.of_rows(torch.cat(trials), torch.tensor(lengths), 6),
        torch.eye(3).expand(len(mean), 3, 3),
    )
    (sums,) = sum_by_condition(
        [grid], torch.stack(first_cells(recording, [grid])), batch, Belief(mean, 0.5 * uncertainty), mean[:, :0]
    )

    keys = {"side": np.repeat([1, 1, 2, np.nan, 2], lengths), "time": np.concatenate(recording.times).round(6)}
    groups = pd.DataFrame(mean.numpy()).assign(**keys).drop(index=9).groupby(["side", "time"])
    averages = sums.averages(grid)
    assert_allclose(averages.means[averages.counts > 0], groups.mean())
    residuals = groups.transform(lambda column: column - column.mean()).dropna().to_numpy()
    assert_allclose(averages.spread, residuals.T @ residuals / len(residuals) + 0.5 * np.eye(3))

    wider = ConditionAverages.from_plain(averages.plain()).on(Grid("side", ["0", "2", "1"], range(-4, 6), None))
    assert_allclose(wider.means.view(3, 10, 3)[[2, 1], 1:8].flatten(0, 1), averages.means)
    assert wider.counts.sum() == averages.counts.sum()
    assert grid_of(replace(recording, starts=(0.0, 7.0, 14.0, 21.0, 28.0)), None).bins == range(6)  # a running clock


def test_only_small_tables_of_repeated_values_are_kept_unasked():
    labels = {"id": list(range(200)), "block": [index // 2 for index in range(200)], "condition": ["a", "b"] * 100}
    recording = Recording([torch.ones(50, 1)] * 200, 0.1, ["a"], "poisson", labels=labels)
    assert [grid.label for grid in grids_worth_keeping(recording)] == ["condition", None]
    assert not grids_worth_keeping(replace(recording, labels={}))


def test_the_match_is_procrustes_between_whitened_latents():
    conditions, routes = torch.arange(12) % 4, normal(0, 4, 10, 3)
    own, shared = (routes[conditions] + 0.5 * normal(seed, 12, 10, 3) for seed in (1, 2))
    own = frame(3).points(own)
    found = procrustes(sums_of(own, conditions).averages(GRID), sums_of(shared, conditions).averages(GRID))

    roots = [sqrtm(np.cov(y.flatten(0, 1).T, bias=True)) for y in (own, shared)]
    white = [(y - y.mean((0, 1))).numpy() @ np.linalg.inv(root) for y, root in zip((own, shared), roots, strict=True)]
    rotation, _ = orthogonal_procrustes(*(y.reshape(3, 40, 3).mean(0) for y in white))
    assert_allclose(found.points(own), white[0] @ rotation @ roots[1] + shared.mean((0, 1)).numpy(), atol=1e-6)


def test_days_without_a_common_condition_meet_through_a_third():
    routes, days = normal(0, 4, 10, 3), [torch.tensor(own) for own in ([0, 0], [2, 3], [0, 1, 2])]
    seen = [routes[days[0]], *(frame(day).points(routes[days[day]]) for day in (1, 2))]
    sums = list(map(sums_of, seen, days))
    maps = stitch(sums, GRID, first=0)
    for change, latents, conditions in zip(maps, seen, days, strict=True):
        assert_allclose(change.points(latents), routes[conditions], atol=1e-6)
    assert agreement(sums[1].mapped(maps[1]).averages(GRID), sums[2].mapped(maps[2]).averages(GRID)) > 0.999
    assert agreement(sums[1].averages(GRID), sums[2].averages(GRID)) < 0
    with pytest.raises(ValueError, match=r"Nothing links day 2 .* c, d .* and a in"):
        stitch(sums[:2], GRID, first=0)


@torch.no_grad()
def test_a_moved_head_reads_the_changed_latents_as_it_read_the_old():
    head, y = PoissonHead(5, 3, manifold="curved").double(), 0.3 * normal(0, 7, 3)
    head.curve.weight.copy_(normal(1, *head.curve.weight.shape))
    change, before, after = frame(2), frame(3), frame(4)
    expected = head.mean(before.points(y))
    move_head(head, change, before, after)
    assert_allclose(head.mean(after.points(change.points(y))), expected)
