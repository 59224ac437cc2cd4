"""The order in which trials were recorded, which a file that is sorted by condition hides."""

from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from torch_hsde.data.events import label_text
from torch_hsde.data.recording import Recording


class Timing(NamedTuple):
    """A trial's `rank` in time, and its `block`: which condition it is, if the file is sorted by one, or else 0."""

    rank: int
    block: int


def chronology(count: int, labels: Iterable[Sequence[Any]], onsets: Sequence[float]) -> list[Timing]:
    """Of `count` trials, by their `onsets` on a clock if those tell them apart, and otherwise by their order.

    Where one of the `labels` sorts them, each condition is taken to span the whole session, in its own order.
    """
    moments, blocks = np.array(onsets, float), np.zeros(count, int)
    if len(np.unique(moments)) < count:
        sizes = max(map(_sorted_runs, labels), key=len, default=[count])
        moments = np.concatenate([(np.arange(size) + 0.5) / size for size in sizes])
        blocks = np.repeat(np.arange(len(sizes)), sizes)
    return list(map(Timing, moments.argsort(kind="stable").argsort().tolist(), blocks.tolist()))


def timing_of(recording: Recording) -> list[Timing]:
    return chronology(len(recording), recording.labels.values(), recording.onsets or recording.starts)


def _sorted_runs(values: Sequence[Any]) -> list[int]:
    """The number of trials with each value, if equal values come together and mostly repeat; else that of all."""
    texts = list(map(label_text, values))
    sizes = [len(list(run)) for _, run in groupby(texts)]
    return sizes if len(sizes) == len(set(texts)) and np.median(sizes) >= 3 else [len(texts)]
