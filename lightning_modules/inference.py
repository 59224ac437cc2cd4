"""Runs the E-step on ragged trials, in groups of similar length."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_hsde.data import pad_trials
from torch_hsde.data.grouping import group_by_length
from torch_hsde.learning.em import ExpectationMaximization, Expectations
from torch_hsde.learning.statistics import Statistics


def expect(em: ExpectationMaximization, trials: Sequence[Tensor], seed: int) -> list[Expectations]:
    """The E-step of each group of `trials`, which are (time, channels)."""
    return [em.expect(*pad_trials([trials[i] for i in group]), seed) for group in group_by_length(trials)]


def merge(parts: list[Expectations]) -> Expectations | None:
    """What the M-step needs of all the groups together. The posterior is the first group's."""
    if len(parts) <= 1:
        return next(iter(parts), None)
    z, mean, covariance = map(torch.cat, zip(*(part.rows for part in parts), strict=True))
    statistics = zip(*(part.statistics for part in parts), strict=True)
    return parts[0]._replace(
        rows=(z, mean, covariance), statistics=Statistics._make(torch.stack(s).sum(0) for s in statistics)
    )
