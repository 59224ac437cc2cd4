"""Zeros in all channels at once, which mostly mean that nothing was recorded and would be fitted as silence."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_hsde.data.names import counted, listed

SHORT_SILENCE = 1.0  # seconds; it says nothing about whether the recording ran
_UNLIKE = 5  # times as long as the next shorter silence
_CHANCE = 1e-6  # of a run of empty bins, if bins were independent
_MISSED = 200  # values that a silence would have held
_MISSED_IF_UNLIKE, _MISSED_A_TRIAL = 30, 10  # the same, where the rest of the data show nothing like it
_USUAL_STEP = 0.02  # where it is not known
_MOST_VALUES = 2**18  # in one piece of work


def describe_silence(trials: Sequence[Tensor], dt: float | None, may_be_padded: bool = True) -> str | None:
    """A warning if `trials` (time, channels) are padded, or hold a silence that their activity rules out."""
    levels, sizes = _levels(trials), np.array([trial.shape[0] for trial in trials])
    if (is_marked := levels != 0).all() or not (levels > 0).any():
        return None
    for way, verb in ((1, "end in"), (-1, "begin with")) if may_be_padded and not np.ptp(sizes) else ():
        if count := _num_padded(is_marked.reshape(len(trials), -1)[:, ::way], must_vary=way < 0):
            return (
                f"{counted(count, 'trial')} of {len(trials):,} {verb} zeros in all channels, as padding does. They "
                "would be fitted as silence, and lower every rate; give `read` the `lengths`, or set those bins to NaN."
            )
    if not (silences := _unlikely_silences(trials, levels, sizes, dt or _USUAL_STEP)).any():
        return None
    silent = np.flatnonzero(silences)
    return (
        f"All channels are 0 for up to {silences.max():,} bins on end in {counted(len(silent), 'trial')} "
        f"({listed(silent, 4)}), which would be fitted as silence. If nothing was recorded then, give `trials` or "
        "`lengths` that leave it out, or set it to NaN; if trials are empty, check their clock, or an array's `axes`."
    )


def longest_usual(silences: np.ndarray, shortest_pause: float = 0.0) -> float:
    """The longest of the (n,) `silences`, in seconds, but for pauses: those that are unlike all shorter ones."""
    ranked = np.r_[SHORT_SILENCE, np.sort(silences[silences > SHORT_SILENCE])]
    steps = np.flatnonzero((ranked[1:] >= shortest_pause) & (ranked[1:] > _UNLIKE * ranked[:-1]))
    return float(ranked[steps[0] if len(steps) else -1])


def _num_padded(is_marked: np.ndarray, must_vary: bool) -> int:
    """The trials of (trials, time) that end in too many empty bins, or 0 if they are few."""
    if len(is_marked := is_marked[is_marked.any(1)]) < 3:
        return 0
    tails, length = is_marked[:, ::-1].argmax(1), is_marked.shape[1]
    ends, (runs, owners) = length - tails, _runs(is_marked.ravel(), np.full(len(tails), length))
    empty_share = max(1 - is_marked.sum() / ends.sum(), 1 / (ends.sum() + 1))
    gaps = runs[np.diff(owners, append=-1) == 0]  # without each trial's last
    by_chance = max(math.log(_CHANCE) / math.log(empty_share) - 1, 0)
    usual = max(np.quantile(gaps, 0.999), by_chance)
    # A response may just die down, so the trials that go on beyond a bin say how often it is filled.
    stopping = np.bincount(ends, minlength=length + 1)[1:]
    going = len(ends) - stopping.cumsum()
    share, last = (is_marked.sum(0) - stopping) / (going + 1), np.count_nonzero(going)
    share[last:] = share[max(0, last - 10) : last].mean() if last else 0
    log_chances = np.r_[np.log1p(-share)[::-1].cumsum()[::-1], 0][ends]
    padding = tails[(tails > usual) & (log_chances < math.log(_CHANCE) / 2)]
    # Zeros at the front are rather a baseline if they are of one length, or other trials have stray values there.
    strays, few = np.sum(runs[np.cumsum(np.bincount(owners)) - 2] > by_chance), max(3, 0.05 * len(tails))
    is_padded = len(padding) >= few and (not must_vary or (np.ptp(padding) > usual and strays < few))
    return len(padding) if is_padded else 0


def _unlikely_silences(trials: Sequence[Tensor], levels: np.ndarray, sizes: np.ndarray, dt: float) -> np.ndarray:
    """(trials,) the bins of each one's longest silence that the activity elsewhere rules out, or 0."""
    filled, observed = (np.add.reduceat(own, sizes.cumsum() - sizes, dtype=int) for own in (levels > 0, levels >= 0))
    runs, owners = _runs(levels != 0, sizes)
    runs, owners = (own[(runs * dt >= SHORT_SILENCE) & (filled[owners] > 0)] for own in (runs, owners))
    is_empty, found = (filled == 0) & (observed > 0), np.zeros(len(sizes), int)
    if not len(runs) and not is_empty.any():
        return found
    share = filled.sum() / (observed[~is_empty].sum() - runs.max(initial=0))
    trial = int(np.argmax(filled > 0))
    sample = trials[trial][np.argmax(levels > 0) - sizes[:trial].sum() :][: 1 + 2**16 // trials[0].shape[1]].abs() > 0
    values_a_bin = share * float(sample.sum() / sample.any(1).sum())

    missed = runs * values_a_bin
    is_pause = runs * dt > longest_usual(runs * dt)
    is_pause &= (missed > _MISSED_IF_UNLIKE) & (filled.sum() > 10 * (1 + is_pause.sum()))
    np.maximum.at(found, owners, runs * (is_pause | (missed > _MISSED)))
    # Short trials are judged together. Where trials are empty by chance, others nearly are.
    missed = observed * values_a_bin * is_empty
    totals = np.add.reduceat(np.nan_to_num(levels), sizes.cumsum() - sizes, dtype=float)
    is_faint = (filled > 0) & (4 * totals < observed * totals.sum() / observed[~is_empty].sum())
    is_due = missed > _MISSED_A_TRIAL
    are_unlike = missed[is_due].sum() > 2 * _MISSED_IF_UNLIKE and is_due.sum() > 2 * is_faint.sum()
    return np.where(is_due if are_unlike else missed > _MISSED, observed, found)


def _runs(is_marked: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (n,) numbers of empty bins before each marked bin and at the end of each trial, and their (n,) trials."""
    ends = sizes.cumsum()
    marks = np.flatnonzero(np.insert(is_marked, ends, True))
    counts = np.diff(np.searchsorted(marks, ends + np.arange(len(ends))), prepend=-1)
    return np.diff(marks, prepend=-1) - 1, np.repeat(np.arange(len(sizes)), counts)


def _levels(trials: Sequence[Tensor]) -> np.ndarray:
    """(bins,) of all trials: a size of the values, which is 0 only if all are, and NaN where all are missing."""
    count, levels = max(1, _MOST_VALUES // max(trial.numel() for trial in trials)), []
    for first in range(0, len(trials), count):  # short trials together, and long ones in pieces, which is quicker
        group = torch.cat(list(trials[first : first + count])) if count > 1 else trials[first]
        for piece in group.detach().split(max(1, _MOST_VALUES // group.shape[1])):
            piece = piece.cpu().to(torch.promote_types(piece.dtype, torch.float32))
            sums = (piece @ piece.new_ones(piece.shape[1])).abs().numpy()
            if not (sums > 0).all() and not piece.min() >= 0:  # values may be missing, or cancel
                sums[~(sums > 0)] = np.fmax.reduce(np.abs(piece.numpy()[~(sums > 0)]), 1)
            levels.append(sums)
    return np.concatenate(levels)
