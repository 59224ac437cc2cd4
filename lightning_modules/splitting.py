"""Holds trials, stretches of time or channels out, so that the model can be scored on them."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde import HSDE
from torch_hsde.data.batches import TrialBatch

_STRETCH, _MOST_STRETCHES = 500, 8  # the fewest bins in each of several, and their number in a trial
_CARRIED_OVER = 0.3  # a correlation; the public recordings, of which some drift, reach 0.2


def split(data: TrialBatch, fraction: float, seed: int) -> tuple[TrialBatch, TrialBatch | None]:
    """The training and the validation data."""
    if fraction == 0:
        return data, None
    count = round(fraction * len(data.trials))
    if count == 0:
        return _hide_stretches(data, fraction)
    held = set(np.random.default_rng(seed).permutation(len(data.trials))[:count].tolist())
    ordered = data.in_order_of_time()
    if _are_like_neighbors(ordered):
        data, held = ordered, set(stretches(len(data.trials), fraction, data.num_steps).nonzero()[:, 0].tolist())
    return data.pick(sorted(set(range(len(data.trials))) - held)), data.pick(sorted(held))


def stretches(length: int, fraction: float, steps: int) -> Tensor:
    """(length,) bool, that share of consecutive bins or trials, which have that many `steps` in all.

    The stretches are few and long, since slow signals make their ends resemble the bins next to them.
    """
    mask = torch.zeros(length, dtype=torch.bool)
    count = max(1, min(_MOST_STRETCHES, int(fraction * min(length, steps / _STRETCH))))
    for section in mask.tensor_split(count):
        size = min(len(section) - 1, max(1, round(fraction * len(section))))
        section[(len(section) - size + 1) // 2 :][:size] = True
    return mask


def _are_like_neighbors(batch: TrialBatch) -> bool:
    """Whether the channels' means carry over from trial to trial. Training would then give a lone trial away."""
    profiles = batch.profiles()
    return bool((profiles[1:] * profiles[:-1]).nanmean() > _CARRIED_OVER)


def _hide_stretches(data: TrialBatch, fraction: float) -> tuple[TrialBatch, TrialBatch]:
    """The data without that share of each trial's time, in channels and guide alike; and with it as the `targets`."""
    are_held = [stretches(len(trial), fraction, len(trial))[:, None] for trial in data.trials]

    def only(series: list[Tensor], held: bool) -> list[Tensor]:
        pairs = zip(series, are_held, strict=True)
        return [values.masked_fill(is_held.to(values.device) != held, torch.nan) for values, is_held in pairs]

    seen = data._replace(trials=only(data.trials, held=False))
    guide = data.guide and only(data.guide, held=False)
    return seen._replace(guide=guide), seen._replace(targets=only(data.trials, held=True))


def held_out_trials(batch: TrialBatch, model: HSDE) -> TrialBatch:
    """The stretches that `split` hid, each as a trial; or the `batch` itself, if it has no targets.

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
    return batch._replace(trials=batch.targets, targets=None).excerpts(places)


def check_held_out_channels(channels: Sequence[int] | Tensor | None, count: int) -> list[int] | None:
    """The distinct indices, in rising order, if they leave some of `count` channels to predict them from."""
    if channels is None:
        return None
    given = torch.as_tensor(channels).tolist()
    are_indices = isinstance(given, list) and set(map(type, given)) == {int}
    if not (are_indices and set(given) < set(range(count))):
        raise ValueError(f"held_out_channels must be some, but not all, of the indices 0 to {count - 1}.")
    return sorted(set(given))
