"""Fits a long recording on a sample that grows, so that few passes over all of it remain.

Far from the maximum, a small sample shows the way as well as all the data do (Byrd, Chin, Nocedal and Wu 2012).
A sample has spikes enough, and misses no channel, guide or brief input.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_hsde._utils.parallel import parallel_map
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.recording import expanded
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import spike_sizes
from torch_hsde.learning.catalogue.pieces import subsample
from torch_hsde.learning.em import ExpectationMaximization
from torch_hsde.schedules import FIRST_SAMPLE, first_sample_steps, growing_samples, piece_steps

_ENOUGH_BINS = 1000
_FEWEST_PIECES = 32  # or a sample of them would be no sample


def grow(em: ExpectationMaximization, days: list[TrialBatch], seed_of: Callable[[int], int]) -> bool:
    """Every process must call it, with all the pieces of each of its `days`. For `seed_of`, see `run`.

    Returns:
        Whether the data were long enough for a sample.
    """
    whole, sharers = [day.total_steps for day in em.days], em.team.within_day
    firsts = [
        first_sample(model.head, steps) if len(pieces.trials) >= _FEWEST_PIECES else steps
        for model, steps, pieces in zip(em.models, whole, days, strict=True)
    ]
    first_total = sum(em.team.across_days.gather(sum(firsts)))
    if 2 * first_total > em.total_steps:
        return False
    is_curved = any(em.team.across_days.gather(any(day.curves for day in em.days)))
    presences = list(map(presence, days))
    for factor, least, most in growing_samples(first_total, em.total_steps, is_curved):
        samples = [
            _sample(pieces, present, factor * first)
            for pieces, present, first in zip(days, presences, firsts, strict=True)
        ]
        shares = [sample.pick(range(sharers.rank, len(sample.trials), sharers.size)) for sample in samples]
        em.resize([sample.num_steps for sample in samples])
        em.run(shares, seed_of, least, most, FIRST_SAMPLE)
    em.resize(whole)
    return True


def first_sample(head: Head, total_steps: int) -> int:
    """`first_sample_steps` for the data to which `head` was calibrated."""
    spikes = float((head.center / spike_sizes(head)).nansum())
    return first_sample_steps(total_steps, spikes or math.inf)


def sample_of_pieces(data: TrialBatch, dt: float, steps: int, lead: int = 0) -> TrialBatch:
    """About that many `steps` of the `data`, whose long trials are cut as for training; see `in_pieces`."""
    pieces = data.in_pieces(piece_steps(dt), lead)
    return _sample(pieces, presence(pieces), steps)


def _sample(pieces: TrialBatch, present: Tensor, steps: int) -> TrialBatch:
    chosen = subsample(torch.tensor(list(map(len, pieces.trials))), steps)
    return pieces.pick(covering(chosen, present))


def presence(data: TrialBatch) -> Tensor:
    """(trials, columns) each trial's bins with each channel and guide, and all of them if an input changes in it."""

    def observed(series: Tensor) -> Tensor:
        if series.sum().isnan():
            return (~expanded(series).isnan()).sum(0).cpu()
        return torch.full(series.shape[1:], len(series))

    def of_trial(index: int) -> Tensor:
        columns = [observed(series[index]) for series in filter(None, (data.trials, data.guide))]
        if data.inputs:
            inputs = data.inputs[index]
            columns.append((inputs != inputs[:1]).any(0).cpu() * len(inputs))
        return torch.cat(columns)

    return torch.stack(parallel_map(of_trial, range(len(data.trials))))


def covering(chosen: Tensor, present: Tensor) -> list[int]:
    """The trials that are `chosen` (trials,), and enough others for each column of their `presence`."""
    chosen, wanted = chosen.clone(), present.sum(0).clamp(max=_ENOUGH_BINS)
    for column in (present[chosen].sum(0) < wanted).nonzero()[:, 0].tolist():
        lacking = wanted[column] - present[chosen, column].sum()
        bins, order = (present[:, column] * ~chosen).sort(descending=True, stable=True)
        chosen[order[bins.cumsum(0) - bins < lacking]] = True
    return chosen.nonzero()[:, 0].tolist()
