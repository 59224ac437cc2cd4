"""Runs the model on ragged trials, in groups of similar length."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from lightning_modules.batches import group_by_length
from lightning_modules.loader import INFERENCE_STEPS
from torch_hsde import HSDE, Posterior
from torch_hsde.data import pad_trials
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


@torch.no_grad()
def infer(model: HSDE, trials: Sequence[Tensor], seed: int) -> Posterior:
    """The posterior of `trials`. A trial's random numbers follow from `seed` and its data, in any batch."""
    return model(*pad_trials(trials), generator=torch.Generator().manual_seed(seed))


def infer_in_groups(
    model: HSDE, trials: Sequence[Tensor], seed: int, batch_size: int | None = None
) -> Iterator[tuple[list[int], Posterior]]:
    """The indices of each group of `trials`, and its posterior."""
    for group in group_by_length(trials, INFERENCE_STEPS):
        size = batch_size or len(group)
        for indices in (group[start : start + size] for start in range(0, len(group), size)):
            yield indices, infer(model, [trials[index] for index in indices], seed)
