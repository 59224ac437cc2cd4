"""Hides part of the data, so that the model can be scored on predicting it."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde import HSDE
from torch_hsde.data.batches import TrialBatch

_PERIOD = 4  # one channel in this many is held out
_STRETCH, _MOST_STRETCHES = 500, 8  # the fewest bins in each of several, and their number in a trial
_CARRIED_OVER = 0.3  # a correlation; the public recordings, of which some drift, reach 0.2


def _hide(batch: TrialBatch, masks: list[Tensor]) -> TrialBatch:
    pairs = list(zip(batch.trials, masks, strict=True))
    return batch._replace(
        trials=[trial.masked_fill(mask, torch.nan) for trial, mask in pairs],
        targets=[trial.masked_fill(~mask, torch.nan) for trial, mask in pairs],
    )


def stretches(length: int, fraction: float, steps: int) -> Tensor:
    """(length,) bool, that share of consecutive bins or trials, which have that many `steps` in all.

    The stretches are few and long, since slow signals make their ends resemble the bins next to them.
    """
    mask = torch.zeros(length, dtype=torch.bool)
    for part in mask.tensor_split(max(1, min(_MOST_STRETCHES, int(fraction * min(length, steps / _STRETCH))))):
        size = min(len(part) - 1, max(1, round(fraction * len(part))))
        part[(len(part) - size + 1) // 2 :][:size] = True
    return mask


def are_like_neighbors(batch: TrialBatch) -> bool:
    """Whether the channels' means carry over from trial to trial. Training would then give a lone trial away."""
    profiles = batch.profiles()
    return bool((profiles[1:] * profiles[:-1]).nanmean() > _CARRIED_OVER)


def hide_stretches(batch: TrialBatch, fraction: float) -> TrialBatch:
    """Hides that share of each trial, in all channels and any guide at once."""
    masks = [stretches(len(trial), fraction, len(trial)).to(trial.device)[:, None] for trial in batch.trials]
    guide = [own.masked_fill(mask, torch.nan) for own, mask in zip(batch.guide or (), masks, strict=False)]
    return _hide(batch, masks)._replace(guide=guide or None)


def scored_batches(batch: TrialBatch, model: HSDE, channels: Sequence[int] | None) -> list[TrialBatch]:
    """With `channels` hidden. Held-out stretches are few, so by default they hide each quarter in turn."""
    parts = quarters(model.num_channels) if batch.targets is not None and channels is None else [channels]
    return [hide_channels(held_out_trials(batch, model), own) for own in parts]


def quarters(count: int) -> list[Sequence[int] | None]:
    """For `hide_channels`, of that many channels. The last is its default."""
    return [range(first, count, _PERIOD) for first in range(_PERIOD)] if count >= _PERIOD else [None]


def held_out_trials(batch: TrialBatch, model: HSDE) -> TrialBatch:
    """The stretches that `hide_stretches` hid, each as a trial; or the `batch` itself, if it has no targets.

    Each begins with the empty bins in which earlier inputs to the `model` still act on it.
    """
    if batch.targets is None:
        return batch
    lead, places = model.process.input_steps, []
    for index, (seen, hidden) in enumerate(zip(batch.trials, batch.targets, strict=True)):
        edges = pad(seen.isnan().all(1).int(), (1, 1)).diff().nonzero().view(-1, 2).tolist()
        for (_, before), (start, stop) in pairwise([(0, 0), *edges]):
            if not hidden[start:stop].isnan().all():
                places.append((index, slice(max(before, start - lead), stop)))
    return batch._replace(trials=batch.targets, targets=None, guide=None).excerpts(places)


def _hide_entries(batch: TrialBatch) -> TrialBatch:
    """Hides one pair of bins in every four, staggered over the channels."""
    masks = []
    for trial in batch.trials:
        bins, channels = (torch.arange(size, device=trial.device) for size in trial.shape)
        masks.append((bins[:, None] // 2 + channels) % _PERIOD == _PERIOD // 2)
    return _hide(batch, masks)


def hide_channels(batch: TrialBatch, channels: Sequence[int] | None) -> TrialBatch:
    """Hides `channels`, or every fourth. With fewer than four, it hides a quarter of each instead."""
    if not batch.trials:
        return _hide(batch, [])
    mask = torch.zeros_like(batch.trials[0][0], dtype=torch.bool)
    if channels is None and len(mask) < _PERIOD:
        return _hide_entries(batch)
    mask[slice(_PERIOD - 1, None, _PERIOD) if channels is None else list(channels)] = True
    return _hide(batch, [mask] * len(batch.trials))
