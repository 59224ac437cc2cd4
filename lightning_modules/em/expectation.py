"""Runs the E-step on ragged trials, in groups of similar length."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_hsde.data import pad_trials
from torch_hsde.data.grouping import group_by_length
from torch_hsde.learning.em import ExpectationMaximization, Expectations


def expect(em: ExpectationMaximization, trials: Sequence[Tensor], seed: int) -> list[Expectations]:
    """The E-step of each group of `trials`, which are (time, channels)."""
    return [em.expect(*pad_trials([trials[i] for i in group]), seed) for group in group_by_length(trials)]


def merge(parts: list[Expectations]) -> Expectations | None:
    """What the M-step needs of all the groups together. The posterior is the first group's."""
    if len(parts) <= 1:
        return next(iter(parts), None)
    z, mean, covariance = map(torch.cat, zip(*(part.rows for part in parts), strict=True))
    curves = [part.curve for part in parts if part.curve is not None]
    statistics, curve = _add([part.statistics for part in parts]), _add(curves) if curves else None
    return parts[0]._replace(rows=(z, mean, covariance), statistics=statistics, curve=curve)


def _add(sums: list[Any]) -> Any:
    """Named tuples of tensors, added field by field."""
    return sums[0]._make(torch.stack(field).sum(0) for field in zip(*sums, strict=True))
