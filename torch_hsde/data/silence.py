"""Zeros in all channels at once: padding, which is cut off, and silences in which nothing may have been recorded.

Both are judged by each bin's *level*: a size of its values, which is 0 only if all are, and NaN if all are missing.
A bin is *empty* if its level is 0.
"""

from collections.abc import Sequence
from itertools import starmap
from math import log

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torch_hsde._utils.parallel import slices
from torch_hsde._utils.warning import warn
from torch_hsde.data.clock import lengths_of
from torch_hsde.data.names import counted, listed

SHORT_SILENCE = 1.0  # seconds; it says nothing about whether the recording ran
_UNLIKE = 5  # times as long as the next shorter silence
_CHANCE = 1e-6  # of a run of empty bins, if bins were independent
_CHANCE_IF_MANY, _CHANCE_IF_ALONE = 1e-3, 1e-12  # the same of the zeros that end many trials, or only a few
_MISSED = 200  # values that a silence would have held
_MISSED_IF_UNLIKE, _MISSED_A_TRIAL = 30, 10  # the same, where the rest of the data show nothing like it
_MISSED_IN_BASELINE = 10  # bins with a value, over all trials
_FADED = 2.5  # times fainter than the rest of the data
_USUAL_STEP = 0.02  # where it is not known
_MOST_VALUES = 2**18  # in one piece of work
_FEWEST_TRIALS = 3  # fewer cannot show what is usual


def find_padding(trials: Sequence[Tensor | NDArray]) -> list[slice] | None:
    """The bins of each of the (time, channels) `trials` that were recorded, if the rest is surely padding.

    Padding fills trials of different lengths up to one. So zeros that are equally long in all trials are none, and
    neither are those after a response that rises from a baseline of zeros.
    """
    if len(trials) < _FEWEST_TRIALS or len({trial.shape for trial in trials}) > 1:
        return None
    levels = _levels(trials).reshape(len(trials), -1)
    if levels.all() or (levels > 0).any(1).sum() < _FEWEST_TRIALS:
        return None
    has_data = levels.any(1)
    leads, tails = _padding(levels[has_data, ::-1], is_front=True), _padding(levels[has_data], is_front=False)
    if not (leads.any() or tails.any()):
        return None
    bounds = np.zeros((len(trials), 2), int)
    bounds[has_data] = np.c_[leads, levels.shape[1] - tails]
    return list(starmap(slice, bounds.tolist()))


def warn_of_silence(trials: Sequence[Tensor], dt: float | None, may_be_padded: bool) -> None:
    """If `trials` (time, channels) may be padded, or hold a silence that their activity rules out."""
    levels, sizes = _levels(trials), lengths_of(trials)
    if levels.all() or not (levels > 0).any():
        return
    if may_be_padded and not np.ptp(sizes) and _end_in_zeros(levels.reshape(len(trials), -1)):
        warn(
            "The trials end in zeros in all channels, which are fitted as silence. If they are padding, give `read` "
            "the `lengths`, or set those bins to NaN."
        )
        return
    silences = _unlikely_silences(trials, levels, sizes, dt or _USUAL_STEP)
    if len(silent := np.flatnonzero(silences)):
        warn(
            f"All channels are 0 for up to {silences.max():,} bins on end in {counted(len(silent), 'trial')} "
            f"({listed(silent, 4)}), which would be fitted as silence. If nothing was recorded then, give `trials` or "
            "`lengths` that leave it out, or set it to NaN; if trials are empty, check their clock, or an array's "
            "`axes`."
        )


def longest_usual(silences: NDArray, shortest_pause: float = 0.0) -> float:
    """The longest of the (n,) `silences`, in seconds, but for pauses: those that are unlike all shorter ones."""
    usual = SHORT_SILENCE
    for silence in np.sort(silences[silences > usual]):
        if silence >= shortest_pause and silence > _UNLIKE * usual:
            break
        usual = silence
    return usual


class _Tails:
    """The empty bins at the end of n trials of one length, from their (n, time) `levels`. No trial is wholly empty.

    Attributes:
        lengths: (n,) in bins.
        gaps: The lengths of all other runs of empty bins, with a 0 between neighbouring values.
        last_gaps: (n,) those before each trial's last value.
        to_last_value: (n, time) the bins that remain until then.
        by_chance: The longest run that independent bins would give.
        longest_usual: That, or the longest of nearly all `gaps`.
        share: (time,) of the trials that go on beyond a bin, the share that has a value in it.
        few: The number of trials that makes a habit.
    """

    def __init__(self, levels: NDArray) -> None:
        count, steps = levels.shape
        runs, owners = _runs(levels.ravel(), np.full(count, steps))
        is_tail = np.diff(owners, append=-1) != 0
        self.lengths, self.gaps, self.last_gaps = runs[is_tail], runs[~is_tail], runs[np.roll(is_tail, -1)]
        self.to_last_value = np.arange(steps)[::-1] - self.lengths[:, None]
        bins = levels.size - self.lengths.sum()
        empty_share = max(self.gaps.sum() / bins, 1 / (bins + 1))
        self.by_chance = max(log(_CHANCE, empty_share) - 1, 0)
        self.longest_usual = max(np.quantile(self.gaps, 0.999), self.by_chance)
        goes_on = self.to_last_value > 0
        self.share = np.sum(levels != 0, 0, where=goes_on) / (goes_on.sum(0) + 1)
        self.few = max(_FEWEST_TRIALS, 0.05 * count)

    def are_unlikely(self, chance: float) -> NDArray:
        """(n,) whether each is unusual, and rarer than `chance` if bins have values with their `share`."""
        chances = np.r_[1, (1 - self.share[::-1]).cumprod()]
        return (self.lengths > self.longest_usual) & (chances[self.lengths] < chance)


def _padding(levels: NDArray, is_front: bool) -> NDArray:
    """(n,) how many of the last bins of (n, time) `levels` are surely padding."""
    tails = _Tails(levels)
    lengths, gaps, to_last_value = tails.lengths, tails.gaps, tails.to_last_value
    is_padded = tails.are_unlikely(_CHANCE_IF_MANY)
    is_habit = is_padded.sum() >= tails.few
    if is_habit:
        is_padded |= lengths > tails.by_chance
    else:  # as when only the last piece of a recording is padded
        is_padded = tails.are_unlikely(_CHANCE_IF_ALONE) & (lengths > _UNLIKE * gaps.max())
    if not is_padded.any():
        return 0 * lengths

    # A response that dies down is faint before its last value, and states of silence come within trials too.
    is_late = is_padded[:, None] & (to_last_value > 0) & (to_last_value <= 3 * (1 + gaps.mean()))
    sizes = np.nan_to_num(levels)
    fades = _FADED * sizes[is_late].sum() < is_late.sum() * sizes[to_last_value >= 0].mean()
    recurs = 4 * np.sum(2 * gaps > np.median(lengths[is_padded])) > is_padded.sum()
    if is_front:  # a baseline comes in every trial, or has stray values
        has_baseline = lengths.min() > tails.longest_usual or sum(tails.last_gaps > tails.by_chance) >= tails.few
    else:
        has_baseline = levels.any(0).argmax() * len(gaps) / levels.shape[1] > _MISSED_IN_BASELINE
    if fades or recurs or has_baseline:
        return 0 * lengths
    # Sparse data go on for a usual gap after their last spike, and cutting that off would raise every rate.
    return (lengths - round(gaps.mean())).clip(0) * (is_padded | is_habit)


def _end_in_zeros(levels: NDArray) -> bool:
    """Whether (trials, time) `levels` are often 0 for longer at the end than the activity before allows."""
    levels = levels[levels.any(1)]
    if len(levels) < _FEWEST_TRIALS:
        return False
    tails = _Tails(levels)
    last = tails.to_last_value[:, 0].max()
    tails.share[last:] = tails.share[:last][-10:].mean() if last else 0
    return tails.are_unlikely(_CHANCE_IF_MANY).sum() >= tails.few


def _unlikely_silences(trials: Sequence[Tensor], levels: NDArray, sizes: NDArray, dt: float) -> NDArray:
    """(trials,) the bins of each one's longest silence that the activity elsewhere rules out, or 0."""
    starts, is_filled = sizes.cumsum() - sizes, levels > 0
    filled, observed = np.add.reduceat([is_filled, levels >= 0], starts, 1)
    is_empty = (filled == 0) & (observed > 0)
    runs, owners = _runs(levels, sizes)
    is_long = (runs * dt >= SHORT_SILENCE) & (filled[owners] > 0)
    runs, owners = runs[is_long], owners[is_long]
    bins_with_data = observed[~is_empty].sum()
    # The values that a bin would have held, from the share of filled bins and a sample of the first of those.
    trial = int(np.argmax(filled > 0))
    sample = trials[trial][is_filled.argmax() - starts[trial] :][: 1 + 2**16 // trials[0].shape[1]].abs() > 0
    values_a_bin = filled.sum() / (bins_with_data - runs.max(initial=0)) * float(sample.sum() / sample.any(1).sum())

    missed = runs * values_a_bin
    is_pause = (runs * dt > longest_usual(runs * dt)) & (missed > _MISSED_IF_UNLIKE)
    is_pause &= filled.sum() > 10 * (1 + is_pause.sum())
    longest = np.zeros_like(sizes)
    np.maximum.at(longest, owners, runs * (is_pause | (missed > _MISSED)))

    # Short trials are judged together. Where trials are empty by chance, others nearly are.
    missed = observed * values_a_bin * is_empty
    totals = np.add.reduceat(np.nan_to_num(levels), starts, dtype=float)
    is_faint = (filled > 0) & (4 * totals < observed * totals.sum() / bins_with_data)
    is_due = missed > _MISSED_A_TRIAL
    are_unlike = missed[is_due].sum() > 2 * _MISSED_IF_UNLIKE and is_due.sum() > 2 * is_faint.sum()
    return np.where(is_due if are_unlike else missed > _MISSED, observed, longest)


def _runs(levels: NDArray, sizes: NDArray) -> tuple[NDArray, NDArray]:
    """The (n,) numbers of empty bins before each other bin and at the end of each trial, and their (n,) trials."""
    marks = np.flatnonzero(np.insert(levels, sizes.cumsum(), 1))
    return np.diff(marks, prepend=-1) - 1, (sizes + 1).cumsum().searchsorted(marks, "right")


def _levels(trials: Sequence[Tensor | NDArray]) -> NDArray:
    """(bins,) of all trials, one after another."""
    levels = []
    for trial in trials:
        for bins in slices(len(trial), 1 + _MOST_VALUES // max(1, trial.shape[1])):
            piece = trial[bins]
            values = abs(np.asarray(piece.float().numpy(force=True) if isinstance(piece, Tensor) else piece, "f4"))
            sums = np.einsum("tc->t", values)  # far quicker than `sum` over few channels
            is_partial = np.isnan(sums)
            sums[is_partial] = np.fmax.reduce(values[is_partial], 1)
            levels.append(sums)
    return np.concatenate(levels)
