"""Sees to it that a sample of a long recording has spikes enough, and misses no channel, guide or brief input."""

import math

import torch
from torch import Tensor

from torch_hsde._utils.parallel import parallel_map
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.compact import expanded
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import spike_sizes
from torch_hsde.learning.catalogue.pieces import subsample
from torch_hsde.schedules import first_sample_steps, piece_steps

_ENOUGH_BINS, _GROUPS = 1000, 16


def first_sample(head: Head, total_steps: int) -> int:
    """`first_sample_steps` for the data to which `head` was calibrated."""
    spikes = float((head.center / spike_sizes(head)).nansum())
    return first_sample_steps(total_steps, spikes or math.inf)


def sample_of_pieces(data: TrialBatch, dt: float, steps: int, lead: int = 0) -> TrialBatch:
    """About that many `steps` of the `data`, whose long trials are cut as for training; see `in_pieces`."""
    pieces = data.in_pieces(piece_steps(dt), lead)
    return pieces.pick(covering(subsample(torch.tensor(list(map(len, pieces.trials))), steps), presence(pieces)))


def presence(data: TrialBatch) -> Tensor:
    """(trials, columns) each trial's bins with each channel and guide, and all of them if an input changes in it."""

    def observed(series: Tensor) -> Tensor:
        if series.sum().isnan():
            return (~expanded(series).isnan()).sum(0).cpu()
        return torch.full(series.shape[1:], len(series))

    def of_trial(index: int) -> Tensor:
        columns = [observed(series[index]) for series in filter(None, (data.trials, data.guide))]
        if data.inputs:
            columns.append(((own := data.inputs[index]) != own[:1]).any(0).cpu() * len(own))
        return torch.cat(columns)

    groups = torch.arange(len(data.trials)).tensor_split(min(_GROUPS, len(data.trials)))
    return torch.cat(parallel_map(lambda own: torch.stack(list(map(of_trial, own.tolist()))), groups))


def covering(chosen: Tensor, present: Tensor) -> list[int]:
    """The trials that are `chosen` (trials,), and enough others for each column of their `presence`."""
    chosen, wanted = chosen.clone(), present.sum(0).clamp(max=_ENOUGH_BINS)
    for column in (present[chosen].sum(0) < wanted).nonzero()[:, 0].tolist():
        lacking = wanted[column] - present[chosen, column].sum()
        bins, order = (present[:, column] * ~chosen).sort(descending=True, stable=True)
        chosen[order[bins.cumsum(0) - bins < lacking]] = True
    return chosen.nonzero()[:, 0].tolist()
