"""One pass over the training data before EM, which needs its size and starts from it."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import torch
from lightning import Trainer
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from lightning_modules.batches.forms import as_batch
from lightning_modules.batches.loader import TrialLoader
from lightning_modules.runtime.processes import gather, without_repeats

_MOST_VALUES = 2**27  # kept of a loader's trials, since they may not all fit in memory


class Survey(NamedTuple):
    """The training set, over all processes.

    Attributes:
        trials: each (time, channels); all of them, or an even sample of a large loader's.
        num_steps: in the whole set.
        num_observed: its values that are not missing.
    """

    trials: list[Tensor]
    num_steps: int
    num_observed: int


def count_observed(trial: Tensor) -> int:
    return trial.numel() - int(trial.isnan().sum())


def survey(trainer: Trainer) -> Survey:
    loader = trainer.train_dataloader
    if isinstance(loader, TrialLoader):
        trials = loader.data.trials
        return Survey(trials, sum(map(len, trials)), sum(map(count_observed, trials)))
    with torch.random.fork_rng(devices=[]):  # shuffling here must not change the order of training
        shares = gather(trainer, _survey_share(trainer, loader))
    kept, steps, observed = zip(*shares, strict=True)
    return Survey([trial for share in kept for trial in share], sum(steps), sum(observed))


def _survey_share(trainer: Trainer, loader: Any) -> Survey:
    if isinstance(loader, Iterator | list | tuple | dict):
        raise ValueError(
            "Training needs one loader that can be passed over many times, such as a DataLoader; "
            "wrap trials in a TrialDataModule."
        )
    limit = None
    if isinstance(getattr(loader, "dataset", None), IterableDataset) and trainer.num_training_batches < 2**62:
        limit = int(trainer.num_training_batches)  # a stream may never end
    kept: list[Tensor] = []
    steps = observed = seen = size = 0
    stride = 1
    for index, batch in enumerate(islice(_second_pass(loader), limit)):
        for trial in without_repeats(as_batch(batch), loader, index).trials:
            if seen % stride == 0:
                kept.append(trial.detach().cpu().clone())
                size += trial.numel()
            steps, observed, seen = steps + len(trial), observed + count_observed(trial), seen + 1
            if size * trainer.world_size > _MOST_VALUES and len(kept) > 1:
                kept, stride = kept[::2], 2 * stride
                size = sum(trial.numel() for trial in kept)
    return Survey(kept, steps, observed)


def _second_pass(loader: Any) -> Any:
    """Persistent workers have one iterator, which the Trainer already holds."""
    if not (isinstance(loader, DataLoader) and loader.persistent_workers):
        return loader
    order: dict[str, Any] = {"batch_size": loader.batch_size}
    if not isinstance(loader.dataset, IterableDataset):
        batched = loader.batch_sampler is not None
        order = {"batch_sampler": loader.batch_sampler} if batched else {**order, "sampler": loader.sampler}
    return DataLoader(loader.dataset, collate_fn=loader.collate_fn, **order)
