"""Groups ragged trials, so that padding wastes little, and divides long ones."""

import math
from collections.abc import Sequence

from torch import Tensor

INFERENCE_STEPS = 50_000  # in one call of the engine, which then needs a few hundred MB
_FREE_PADDING = 4096  # steps; cheaper than another call of the engine

Place = tuple[int, slice]  # a trial's index, and some of its bins


def cut_into_runs(lengths: Sequence[int], most_steps: float = math.inf) -> list[slice]:
    """Consecutive runs of trials that padding at most doubles, each within `most_steps` if it can be."""
    starts, longest, steps = [0], 0, 0
    for index, length in enumerate(lengths):
        padded = max(longest, length) * (index - starts[-1] + 1)
        if steps and padded > min(2 * (steps + length) + _FREE_PADDING, most_steps):
            starts.append(index)
            longest = steps = 0
        longest, steps = max(longest, length), steps + length
    return list(map(slice, starts, [*starts[1:], len(lengths)])) if lengths else []


def group_by_length(trials: Sequence[Tensor], most_steps: float = math.inf) -> list[list[int]]:
    """The indices of `trials`, in groups that are worth padding together."""
    order = sorted(range(len(trials)), key=lambda index: -len(trials[index]))
    return [sorted(order[run]) for run in cut_into_runs([len(trials[i]) for i in order], most_steps)]


def even_slices(length: int, longest: int) -> list[slice]:
    count = math.ceil(length / longest)
    return [slice(length * part // count, length * (part + 1) // count) for part in range(count)]


def holds_data(trial: Tensor) -> bool:
    return not (trial[:1].isnan().all() and trial.isnan().all())  # the first bin mostly settles it


def places_of_pieces(trials: Sequence[Tensor], longest: int) -> list[Place]:
    """Those of at most `longest` bins into which `trials` (time, channels) divide, as far as they hold any data."""
    places = ((index, bins) for index, trial in enumerate(trials) for bins in even_slices(len(trial), longest))
    return [(index, bins) for index, bins in places if holds_data(trials[index][bins])]
