"""Runs the E-step on ragged trials, in groups of similar length."""

from collections.abc import Sequence
from typing import Any

import torch

from lightning_modules.batches.forms import TrialBatch
from torch_hsde.data import pad_trials
from torch_hsde.data.grouping import group_by_length
from torch_hsde.data.inputs import pad_inputs
from torch_hsde.learning.em import ExpectationMaximization, Expectations


def expect(em: ExpectationMaximization, batch: TrialBatch, seed: int) -> list[Expectations]:
    """The E-step of each group of the batch's trials."""
    groups = map(batch.pick, group_by_length(batch.trials))
    return [em.expect(*pad_trials(group.trials), seed, pad_inputs(group.inputs)) for group in groups]


def merge(parts: list[Expectations]) -> Expectations | None:
    """What the M-step needs of all the groups together. The posterior is the first group's."""
    if len(parts) <= 1:
        return next(iter(parts), None)
    z, mean, covariance = map(torch.cat, zip(*(part.rows for part in parts), strict=True))
    _, _, *sums = zip(*parts, strict=True)
    return Expectations(parts[0].posterior, (z, mean, covariance), *map(_add, sums))


def _add(sums: Sequence[Any]) -> Any:
    """Named tuples of tensors, added field by field; None stays None."""
    return sums[0] and sums[0]._make(torch.stack(field).sum(0) for field in zip(*sums, strict=True))
