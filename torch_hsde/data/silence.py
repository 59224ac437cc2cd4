"""Zeros in all channels at once: padding, which is cut off, and silences in which nothing may have been recorded."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_hsde.data.names import counted, listed

SHORT_SILENCE = 1.0  # seconds; it says nothing about whether the recording ran
_UNLIKE = 5  # times as long as the next shorter silence
_CHANCE = 1e-6  # of a run of empty bins, if bins were independent
_MISSED = 200  # values that a silence would have held
_MISSED_IF_UNLIKE, _MISSED_A_TRIAL = 30, 10  # the same, where the rest of the data show nothing like it
_MISSED_IN_BASELINE = 10  # bins with a value, over all trials
_FADED = 2.5  # times fainter than the rest of the data
_USUAL_STEP = 0.02  # where it is not known
_MOST_VALUES = 2**18  # in one piece of work
_FEWEST_TRIALS = 3  # fewer cannot show what is usual


class _Tails(NamedTuple):
    """The empty bins at the end of trials of one length, for the n of those that hold any data."""

    lengths: np.ndarray  # (n,) in bins
    gaps: np.ndarray  # the lengths of all other runs of empty bins, with a 0 between neighbouring values
    last_gaps: np.ndarray  # (n,) those before each trial's last value
    by_chance: float  # the longest run that independent bins would give
    share: np.ndarray  # (time,) of the trials that go on beyond a bin, the share that has a value in it

    @property
    def longest_usual(self) -> float:
        return max(float(np.quantile(self.gaps, 0.999)), self.by_chance)

    @property
    def few(self) -> float:
        """The number of trials that makes a habit."""
        return max(_FEWEST_TRIALS, 0.05 * len(self.lengths))

    def are_unlikely(self, share: np.ndarray, chance: float) -> np.ndarray:
        """(n,) whether each is unusual, and rarer than `chance` if bins have values with that (time,) `share`."""
        log_chances = np.r_[0, np.log1p(-share)[::-1].cumsum()][self.lengths]
        return (self.lengths > self.longest_usual) & (log_chances < math.log(chance))


def find_padding(trials: Sequence[Tensor | np.ndarray]) -> list[slice] | None:
    """The bins of each of the (time, channels) `trials` that were recorded, if the rest is surely padding.

    Padding fills trials of different lengths up to one. So zeros that are equally long in all trials are none, and
    neither are those after a response that rises from a baseline of zeros.
    """
    if len(trials) < _FEWEST_TRIALS or len({tuple(trial.shape) for trial in trials}) > 1:
        return None
    levels = _levels(trials).reshape(len(trials), -1)
    if (is_marked := levels != 0).all() or (levels > 0).any(1).sum() < _FEWEST_TRIALS:
        return None
    leads, tails = _padding(levels[:, ::-1], is_front=True), _padding(levels, is_front=False)
    if not (leads.any() or tails.any()):
        return None
    length = levels.shape[1]
    bounds = zip(leads.tolist(), tails.tolist(), is_marked.any(1), strict=True)
    return [slice(lead, length - tail) if has_data else slice(0, 0) for lead, tail, has_data in bounds]


def describe_silence(trials: Sequence[Tensor], dt: float | None, may_be_padded: bool = True) -> str | None:
    """A warning if `trials` (time, channels) may be padded, or hold a silence that their activity rules out."""
    levels, sizes = _levels(trials), np.array([trial.shape[0] for trial in trials])
    if (is_marked := levels != 0).all() or not (levels > 0).any():
        return None
    if may_be_padded and not np.ptp(sizes) and _end_in_zeros(is_marked.reshape(len(trials), -1)):
        return (
            "The trials end in zeros in all channels, which are fitted as silence. If they are padding, give `read` "
            "the `lengths`, or set those bins to NaN."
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


def _padding(levels: np.ndarray, is_front: bool) -> np.ndarray:
    """(trials,) how many of the last bins of (trials, time) `levels` are surely padding."""
    padding, has_data = np.zeros(len(levels), int), (levels != 0).any(1)
    levels, is_marked = levels[has_data], levels[has_data] != 0
    tails = _find_tails(is_marked)
    is_padded = tails.are_unlikely(tails.share, math.sqrt(_CHANCE))
    is_habit = is_padded.sum() >= tails.few
    if not is_habit:  # as when only the last piece of a recording is padded
        is_padded = tails.are_unlikely(tails.share, _CHANCE**2) & (tails.lengths > _UNLIKE * tails.gaps.max())
    if not is_padded.any():
        return padding
    is_padded |= is_habit & (tails.lengths > tails.by_chance)

    # A response that dies down is faint before its last value, and states of silence come within trials too.
    to_last_value = levels.shape[1] - 1 - tails.lengths[:, None] - np.arange(levels.shape[1])
    is_last = is_padded[:, None] & (to_last_value > 0) & (to_last_value <= 3 * (1 + tails.gaps.mean()))
    sizes = np.nan_to_num(levels)
    fades = _FADED * sizes[is_last].sum() < is_last.sum() * sizes[to_last_value >= 0].mean()
    recurs = 4 * np.sum(2 * tails.gaps > np.median(tails.lengths[is_padded])) > is_padded.sum()
    if is_front:  # a baseline comes in every trial, or has stray values
        has_baseline = (
            tails.lengths.min() > tails.longest_usual or np.sum(tails.last_gaps > tails.by_chance) >= tails.few
        )
    else:
        has_baseline = is_marked.any(0).argmax() * is_marked.sum(0).mean() > _MISSED_IN_BASELINE
    if not (fades or recurs or has_baseline):
        # Sparse data go on for a usual gap after their last spike, and cutting that off would raise every rate.
        padding[has_data] = (tails.lengths - round(tails.gaps.mean())).clip(0) * (is_padded | is_habit)
    return padding


def _end_in_zeros(is_marked: np.ndarray) -> bool:
    """Whether (trials, time) `is_marked` is often False for longer at the end than the activity before allows."""
    if len(is_marked := is_marked[is_marked.any(1)]) < _FEWEST_TRIALS:
        return False
    tails = _find_tails(is_marked)
    share, last = tails.share.copy(), is_marked.shape[1] - tails.lengths.min() - 1
    share[last:] = share[max(0, last - 10) : last].mean() if last else 0
    return bool(tails.are_unlikely(share, math.sqrt(_CHANCE)).sum() >= tails.few)


def _find_tails(is_marked: np.ndarray) -> _Tails:
    """Of (n, time) `is_marked`, which is False where all channels are 0."""
    lengths, (count, steps) = is_marked[:, ::-1].argmax(1), is_marked.shape
    ends, (runs, owners) = steps - lengths, _runs(is_marked.ravel(), np.full(count, steps))
    empty_share = max(1 - is_marked.sum() / ends.sum(), 1 / (ends.sum() + 1))
    stopping = np.bincount(ends, minlength=steps + 1)[1:]
    return _Tails(
        lengths=lengths,
        gaps=runs[np.diff(owners, append=-1) == 0],
        last_gaps=runs[np.cumsum(np.bincount(owners)) - 2],
        by_chance=max(math.log(_CHANCE) / math.log(empty_share) - 1, 0),
        share=(is_marked.sum(0) - stopping) / (count - stopping.cumsum() + 1),
    )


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


def _levels(trials: Sequence[Tensor | np.ndarray]) -> np.ndarray:
    """(bins,) of all trials: a size of the values, which is 0 only if all are, and NaN where all are missing."""
    levels = []
    for trial in trials:
        step = max(1, _MOST_VALUES // max(1, trial.shape[1]))
        for first in range(0, len(trial), step):
            piece = trial[first : first + step]
            values = piece.detach().float().cpu().numpy() if isinstance(piece, Tensor) else piece.astype(np.float32)
            sums = np.abs(values, order="C") @ np.ones(values.shape[1], np.float32)
            if (is_partial := np.isnan(sums)).any():
                sums[is_partial] = np.fmax.reduce(np.abs(values[is_partial]), 1)
            levels.append(sums)
    return np.concatenate(levels)
