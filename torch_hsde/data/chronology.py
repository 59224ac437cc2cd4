"""The order in which trials were recorded, which a file that is sorted by condition hides."""

import hashlib
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_hsde.data.inputs import label_text
from torch_hsde.data.recording import Recording

_JUMP = 3.0  # of the squared change between conditions, over that within them
_ROUGHER = 6.0  # over the root of the trials' number: about four standard errors of a log ratio of squared changes
_REPEATS = 3  # of a value, for a label to name conditions
_COUNTS_TIME = re.compile(
    r"(run|block|session|day|date|file|recording|segment|epoch)[\W_]*(id|idx|index|n[a-z]*)?", re.I
)


class Timing(NamedTuple):
    """When a trial was recorded.

    Attributes:
        rank: among the trials, in time.
        block: the number of its label's value, if a label sorts the file, or else 0.
        clock: see `Recording`.
        onset: in seconds on that clock.
        first_bin: likewise in bins. Unlike the onset, it follows a trial into its pieces.
        conditions: the name and the value of each of its labels whose values repeat and do not count time.
    """

    rank: int
    block: int
    clock: int = 0
    onset: float = 0.0
    first_bin: int = 0
    conditions: tuple[tuple[str, str], ...] = ()


def clock_of(path: Path, *contents: str | None) -> int:
    """A number for an unchanged file, or for a folder, and for the options that pick its `contents`."""
    path = path.expanduser().resolve()
    version = (path.stat().st_size, path.stat().st_mtime_ns) if path.is_file() else None
    return int.from_bytes(hashlib.sha256(ascii((str(path), version, contents)).encode()).digest()[:7])


def chronology(count: int, labels: Mapping[str, Sequence[object]], onsets: Sequence[float]) -> list[Timing]:
    """Of `count` trials, by their `onsets` on a clock if those tell them apart, and otherwise by their order.

    Where one of the `labels` sorts them, each condition is taken to span the whole session, in its own order.
    A label that is named like "run" or "day" sorts them by time instead.
    """
    moments, blocks = np.array(onsets, float), np.zeros(count, int)
    if len(np.unique(moments)) < count:
        runs = (_sorted_runs(values) for name, values in labels.items() if not _COUNTS_TIME.fullmatch(name))
        sizes, random = max(runs, key=len, default=[count]), np.random.default_rng(0)
        moments = np.concatenate([(np.arange(size) + random.random(size)) / size for size in sizes])  # never periodic
        blocks = np.repeat(np.arange(len(sizes)), sizes)
    return list(map(Timing, moments.argsort(kind="stable").argsort().tolist(), blocks.tolist()))


def timing_of(recording: Recording) -> list[Timing]:
    labels, onsets = recording.labels, recording.onsets or recording.starts
    timing = chronology(len(recording), labels, onsets)
    texts = {name: list(map(label_text, values)) for name, values in labels.items() if not _COUNTS_TIME.fullmatch(name)}
    repeating = [name for name, values in texts.items() if _REPEATS * len(set(values)) <= len(values)]
    return [
        trial._replace(
            clock=recording.clock,
            onset=onset,
            first_bin=round(onset / recording.dt),
            conditions=tuple((name, texts[name][index]) for name in repeating),
        )
        for index, (trial, onset) in enumerate(zip(timing, onsets or [0.0] * len(timing), strict=True))
    ]


def confirmed(timing: list[Timing], profiles: Callable[[], np.ndarray]) -> list[Timing]:
    """`timing` if the trials' `profiles` (trials, features) jump where the blocks meet, and otherwise the file's order.

    A label may count time under any name, but what only drifts changes as much within blocks as between them.
    """
    blocks = np.array([trial.block for trial in timing])
    if not blocks.any():
        return timing
    width, values = max(1, min(5, int(np.median(np.bincount(blocks))) // 3)), np.nan_to_num(profiles())
    sums = np.cumsum([0 * values[0], *values], 0)
    jumps = np.square(sums[2 * width :] - 2 * sums[width:-width] + sums[: -2 * width]).sum(1)
    at = np.arange(len(jumps)) + width
    between, within = jumps[blocks[at] != blocks[at - 1]], jumps[blocks[at + width - 1] == blocks[at - width]]
    noise = width * np.median(np.square(np.diff(values, axis=0)).sum(1))  # of sparse channels, it dwarfs any jump
    is_sorted = (
        len(between)
        and len(within)
        and between.mean() > max(noise + _JUMP * (within.mean() - noise), np.quantile(within, 0.95))
    )
    if is_sorted and not _is_rougher(values, blocks, np.argsort([trial.rank for trial in timing])):
        return timing
    return [trial._replace(rank=rank) for rank, trial in enumerate(timing)]


def _is_rougher(values: np.ndarray, blocks: np.ndarray, order: np.ndarray) -> bool:
    """Whether some column of `values` (trials, features), less its `blocks`' means, is far rougher in that `order`.

    The blocks were then recorded one after another, as when a unit is lost within one of them alone.
    """
    numbers = np.unique(blocks, return_inverse=True)[1]
    centred = values - np.stack([values[numbers == block].mean(0) for block in range(numbers.max() + 1)])[numbers]
    in_order, in_file = (np.square(np.diff(series, axis=0)).sum(0) for series in (centred[order], centred))
    return bool((in_order > in_file * np.exp(_ROUGHER / np.sqrt(len(values)))).any())


def _sorted_runs(values: Sequence[object]) -> list[int]:
    """The number of trials with each value, if equal values come together and mostly repeat; else that of all."""
    texts = list(map(label_text, values))
    sizes = [len(list(run)) for _, run in groupby(texts)]
    return sizes if len(sizes) == len(set(texts)) and np.median(sizes) >= _REPEATS else [len(texts)]
