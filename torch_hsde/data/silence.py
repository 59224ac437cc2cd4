"""Zeros in all channels at once, which mostly mean that nothing was recorded and would be fitted as silence."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_hsde.data.names import counted, listed

_CHANCE = 1e-6  # of a run of empty bins, if bins were independent
_MISSED, _SHORTEST = 200, 1.0  # values that a silence would have held; and its seconds, unless it is a whole trial
_USUAL_STEP = 0.02  # where it is not known
_MOST_VALUES = 2**24  # in one piece of work


def describe_silence(trials: Sequence[Tensor], dt: float | None, may_be_padded: bool = True) -> str | None:
    """A warning if `trials` (time, channels) end in padding, or hold a silence that their activity rules out."""
    filled = _filled_bins(trials)
    sizes = np.array([trial.shape[0] for trial in trials])
    if not (count := sum(map(len, filled))) or count == sizes.sum():
        return None
    ends = np.array([own[-1] + 1 if len(own) else 0 for own in filled])
    tails, inner = sizes - ends, [own - 1 - np.concatenate(([-1], own))[:-1] for own in filled]
    empty_share = max(1 - count / ends.sum(), 1 / (ends.sum() + 1))
    usual = max(np.quantile(np.concatenate(inner), 0.999), math.log(_CHANCE) / math.log(empty_share) - 1, 0)
    padded = np.flatnonzero((tails > usual) & (ends > 0) & may_be_padded & (np.ptp(sizes) == 0))
    if len(padded):  # a response may just die down
        padded = padded[_chance_of_tails(filled, ends, len(trials[0]))[padded] < math.log(_CHANCE) / 2]
    if len(padded) >= max(3, 0.05 * len(trials)):
        return (
            f"{counted(len(padded), 'trial')} of {len(trials):,} end in zeros in all channels, as padding does. They "
            "would be fitted as silence, and lower every rate; give `read` the `lengths`, or set those bins to NaN."
        )
    sample = next(trial for trial, own in zip(trials, filled, strict=True) if len(own))[
        : _MOST_VALUES // trials[0].shape[1]
    ]
    values_a_bin = count / ends.sum() * float(sample.nan_to_num().count_nonzero() / max(1, _is_filled(sample).sum()))
    longest = np.maximum(tails, [own.max(initial=0) for own in inner])
    is_long = (longest * (dt or _USUAL_STEP) >= _SHORTEST) | (ends == 0)
    if not len(silent := np.flatnonzero(is_long & (longest * values_a_bin > _MISSED))):
        return None
    return (
        f"All channels are 0 for up to {longest[silent].max():,} bins on end in {counted(len(silent), 'trial')} "
        f"({listed(silent, 4)}), which would be fitted as silence. If nothing was recorded then, give `trials` or "
        "`lengths` that leave it out, or set it to NaN; if trials are empty, check their clock."
    )


def _chance_of_tails(filled: list[np.ndarray], ends: np.ndarray, length: int) -> np.ndarray:
    """(trials,) log probability of the zeros from each of the `ends` on, by the trials that go on beyond those bins."""
    going = len(ends) - np.bincount(ends, minlength=length + 1).cumsum()[1:]
    share = np.bincount(np.concatenate([own[:-1] for own in filled]), minlength=length) / (going + 1)
    last = np.count_nonzero(going)
    share[last:] = share[max(0, last - 10) : last].mean() if last else 0
    return np.r_[np.log1p(-share)[::-1].cumsum()[::-1], 0][ends]


def _is_filled(trial: Tensor) -> np.ndarray:
    """(time,) False where all that is not missing is 0. A bin that is missing throughout is no silence."""
    sums, values = trial.detach().sum(1).cpu().numpy(), trial.detach().cpu().numpy()
    is_filled = np.abs(sums) > 0
    if not is_filled.all():  # the sum settles most bins
        others = np.flatnonzero(~is_filled)
        for own in np.array_split(others, 1 + len(others) * values.shape[1] // _MOST_VALUES):
            is_filled[own] = (np.fmax.reduce(values[own], 1) != 0) | (np.fmin.reduce(values[own], 1) != 0)
    return is_filled


def _filled_bins(trials: Sequence[Tensor]) -> list[np.ndarray]:
    """Of each trial. Short ones are looked at together, which is quicker."""
    count, filled = max(1, 2**18 // max(trial.numel() for trial in trials)), []
    for first in range(0, len(trials), count):
        group = list(trials[first : first + count])
        is_filled = _is_filled(torch.cat(group) if count > 1 else group[0])
        filled += [
            own.nonzero()[0] for own in np.split(is_filled, np.cumsum([own.shape[0] for own in group[:-1]], dtype=int))
        ]
    return filled
