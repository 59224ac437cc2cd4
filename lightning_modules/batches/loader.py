"""The loaders of the data modules. The trials are in memory, so there is nothing for workers to do."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from torch_hsde.data.batches import INFERENCE_STEPS, TrialBatch, cut_into_runs

_MOST_VALUES, _VALUES_A_BATCH = 2**26, 2**24  # beyond the first, the default is no longer one batch


class TrialLoader:
    """Yields this process's share of each batch. No trial is repeated to even the shares out.

    A trial always goes to the same process, which keeps its E-step state. Shuffling follows from the seed and
    the step alone, so a resumed fit sees the batches that an uninterrupted one would.

    Args:
        data: all the trials.
        batch_size: trials in a batch, over all processes; None for all.
        rank: of this process.
        world_size: the number of processes.
        seed: shuffles if it is given.
        step: tells how many batches have been trained on; by default, every pass is the first epoch.
        count: the batches in an epoch, in place of a `batch_size`. Some may be empty.
        whole: the trials from which `data` were cut, if they are pieces.
    """

    def __init__(
        self,
        data: TrialBatch,
        batch_size: int | None,
        rank: int = 0,
        world_size: int = 1,
        seed: int | None = None,
        step: Callable[[], int] | None = None,
        count: int | None = None,
        whole: TrialBatch | None = None,
    ) -> None:
        self.data, self.whole, self.seed, self.step = data, whole or data, seed, step
        values = sum(trial.numel() for trial in data.trials)
        parts = min(len(data.trials), math.ceil(values / _VALUES_A_BATCH)) if values > _MOST_VALUES else 1
        self._count = count or (math.ceil(len(data.trials) / batch_size) if batch_size else parts)
        by_length = np.argsort([-len(trial) for trial in data.trials], kind="stable")
        self._is_mine = np.argsort(by_length) % world_size == rank

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[TrialBatch]:
        for index in range(len(self)):
            epoch, position = divmod(self.step() if self.step else index, len(self))
            order = np.arange(len(self.data.trials))
            if self.seed is not None and len(self) > 1:
                np.random.default_rng([self.seed, epoch]).shuffle(order)
            # Even sizes: a small remainder would make one M-step of each epoch much noisier than the rest.
            yield self.data.pick(i for i in np.array_split(order, len(self))[position] if self._is_mine[i])

    # Lightning takes a loader for resumable if it has these two. The Trainer's step is all the state needed.
    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


class DaysLoader(TrialLoader):
    """Yields a list with a share of each of this process's `days`, in `count` batches. `data` is the first day."""

    def __init__(self, days: list[TrialBatch], count: int, seed: int, step: Callable[[], int] | None) -> None:
        super().__init__(days[0], None, count=count)
        self.days = [TrialLoader(day, None, seed=seed, step=step, count=count) for day in days]

    def __iter__(self) -> Iterator[Any]:
        return map(list, zip(*self.days, strict=True))


def prediction_batches(
    data: TrialBatch, batch_size: int | None, rank: int = 0, world_size: int = 1
) -> list[TrialBatch]:
    """This process's consecutive share of the trials, in their order."""
    count = len(data.trials)
    share = range(count * rank // world_size, count * (rank + 1) // world_size)
    runs = [share[run] for run in cut_into_runs([len(data.trials[index]) for index in share], INFERENCE_STEPS)]
    size = batch_size or count
    return [data.pick(run[start : start + size]) for run in runs for start in range(0, len(run), size)]


class Batches:
    """A list of batches as one loader; Lightning would take a plain list for several."""

    def __init__(self, batches: list[Any]) -> None:
        self.batches = batches

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.batches)
