"""Large recordings of spikes are held as float16, which is exact up to 2,048 and has NaN, until a batch needs them."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

COMPACT_VALUES = 2**24  # from which on that is worth it
_LARGEST_EXACT, _BLOCK_VALUES = 2048, 2**22


def as_floats(counts: NDArray) -> NDArray:
    """uint16 `counts` (time, channels) as float16 in the same memory, or as float32 if they are too large for that."""
    if counts.max() > _LARGEST_EXACT:
        return counts.astype(np.float32)
    for block in blocks([torch.from_numpy(counts.view(np.int16))]):
        block.view(torch.float16).copy_(block.half())
    return counts.view(np.float16)


def is_compact(trial: object) -> bool:
    return isinstance(trial, Tensor) and trial.dtype == torch.float16


def expanded(trial: Tensor) -> Tensor:
    """Compact counts as float32."""
    return trial.float() if is_compact(trial) else trial


def blocks(trials: Iterable[Tensor]) -> Iterator[Tensor]:
    """Views of consecutive bins of `trials` (time, channels), small enough to be copied."""
    for trial in trials:
        yield from [trial] if trial.numel() <= _BLOCK_VALUES else trial.split(max(1, _BLOCK_VALUES // trial.shape[1]))


def count_observed(trial: Tensor) -> int:
    return trial.numel() - sum(int(block.isnan().sum()) for block in blocks([trial]) if block.sum().isnan())


class ExpandedWhenAsked:
    """A dataclass's field of trials, which are expanded for good when it is first read."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, instance: object, owner: type) -> list[Tensor]:
        if instance is None:
            raise AttributeError(self.name)
        trials = vars(instance)[self.name]
        if isinstance(trials, list) and trials and is_compact(trials[0]):
            trials = vars(instance)[self.name] = list(map(expanded, trials))
        return trials

    def __set__(self, instance: object, trials: list[Tensor]) -> None:
        vars(instance)[self.name] = trials
