"""Runs the E-step on ragged trials, in groups of similar length."""

import torch

from lightning_modules.batches.forms import TrialBatch
from torch_hsde.data import pad_trials
from torch_hsde.data.grouping import group_by_length
from torch_hsde.data.inputs import pad_inputs
from torch_hsde.learning.em import ExpectationMaximization, Expectations
from torch_hsde.learning.statistics import add_up


def expect(em: ExpectationMaximization, batch: TrialBatch, seed: int, day: int = 0) -> list[Expectations]:
    """The E-step of each group of the batch's trials."""
    parts = []
    for group in map(batch.pick, group_by_length(batch.trials)):
        cells = torch.stack(group.cells) if group.cells else None
        parts.append(em.expect(*pad_trials(group.trials), seed, pad_inputs(group.inputs), cells, day))
    return parts


def merge(parts: list[Expectations]) -> Expectations | None:
    """What the M-step needs of all the groups together. The posterior is the first group's."""
    if len(parts) <= 1:
        return next(iter(parts), None)
    z, mean, covariance = map(torch.cat, zip(*(part.rows for part in parts), strict=True))
    _, _, statistics, curve, response, conditions = zip(*parts, strict=True)
    by_grid = conditions[0] and list(map(add_up, zip(*conditions, strict=True)))
    sums = add_up(statistics), add_up(curve), add_up(response), by_grid
    return Expectations(parts[0].posterior, (z, mean, covariance), *sums)
