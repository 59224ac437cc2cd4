"""Zeros in all channels at once, which mostly mean that nothing was recorded and would be fitted as silence."""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torch_hsde.data.names import counted, listed

_CHANCE = 1e-6  # of a run of empty bins, if bins were independent
_MISSED, _SHORTEST = 200, 1.0  # values that a silence would have held; and its seconds, unless it is a whole trial
_USUAL_STEP = 0.02  # where it is not known
_MOST_VALUES = 2**24  # in one piece of work


def describe_silence(trials: Sequence[Tensor], dt: float | None, may_be_padded: bool = True) -> str | None:
    """A warning if `trials` (time, channels) end in padding, or hold a silence that their activity rules out."""
    filled = [np.flatnonzero(_is_filled(trial)) for trial in trials]
    if not (count := sum(map(len, filled))) or count == sum(map(len, trials)):
        return None
    ends = np.array([own[-1] + 1 if len(own) else 0 for own in filled])
    tails, inner = np.array(list(map(len, trials))) - ends, [np.diff(own, prepend=-1) - 1 for own in filled]
    empty_share = max(1 - count / ends.sum(), 1 / (ends.sum() + 1))
    usual = max(np.quantile(np.concatenate(inner), 0.999), math.log(_CHANCE) / math.log(empty_share) - 1, 0)
    padded = np.flatnonzero((tails > usual) & (ends > 0))
    if may_be_padded and len(set(map(len, trials))) == 1 and len(padded) >= max(3, 0.05 * len(trials)):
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


def _is_filled(trial: Tensor) -> np.ndarray:
    """(time,) False where all that is not missing is 0. A bin that is missing throughout is no silence."""
    is_filled = trial.detach().cpu().numpy().any(1)
    if trial.detach().sum().isnan():
        is_filled = (trial.nan_to_num().any(1) | trial.isnan().all(1)).cpu().numpy()
    return is_filled
