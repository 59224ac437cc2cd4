"""One pass over the training data before EM, which needs its size and starts from it."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

import torch
from lightning import Trainer
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from lightning_modules.batches.forms import as_batch
from lightning_modules.batches.loader import TrialLoader
from lightning_modules.runtime.processes import gather, without_repeats
from torch_hsde import HSDE
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.compact import count_observed

_MOST_VALUES = 2**25  # kept of a loader's trials, since they may not all fit in memory


class Survey(NamedTuple):
    """The training set, over all processes.

    Attributes:
        data: all of its trials, or an even sample of a large loader's.
        num_steps: in the whole set, or in as much of it as `limit_train_batches` lets an epoch see.
        num_observed: its values that are not missing.
    """

    data: TrialBatch
    num_steps: int
    num_observed: int


def survey(trainer: Trainer, model: HSDE) -> Survey:
    loader, input_names = trainer.train_dataloader, model.input_names
    if isinstance(loader, TrialLoader):
        return Survey(
            as_batch(loader.whole, input_names, model.channel_names), loader.data.num_steps, loader.data.num_observed
        )
    if model.guide is not None:
        raise ValueError("A guided model trains on a TrialDataModule; give that the trials and the `guide`.")
    with torch.random.fork_rng(devices=[]):  # shuffling here must not change the order of training
        shares = gather(trainer, _survey_share(trainer, loader, input_names))
    kept, steps, observed = zip(*shares, strict=True)
    trials, inputs = [*chain(*(own.trials for own in kept))], [*chain(*(own.inputs for own in kept))]
    return Survey(TrialBatch(trials, inputs=inputs or None), sum(steps), sum(observed))


def _survey_share(trainer: Trainer, loader: Any, input_names: Sequence[str]) -> Survey:
    if isinstance(loader, Iterator | list | tuple | dict):
        raise ValueError(
            "Training needs one loader that can be passed over many times, such as a DataLoader; "
            "wrap trials in a TrialDataModule."
        )
    limit = int(trainer.num_training_batches) if trainer.num_training_batches < 2**62 else None  # of an epoch
    kept: list[Tensor] = []
    inputs: list[Tensor] = []
    steps = observed = seen = size = 0
    stride = 1
    for index, batch in enumerate(islice(_second_pass(loader), limit)):
        own = without_repeats(as_batch(batch, input_names), loader, index)
        for position, trial in enumerate(own.trials):
            if seen % stride == 0:
                kept.append(trial.detach().cpu().clone())
                inputs += [own.inputs[position].cpu().clone()] if own.inputs else []
                size += trial.numel()
            steps, observed, seen = steps + len(trial), observed + count_observed(trial), seen + 1
            if size * trainer.world_size > _MOST_VALUES and len(kept) > 1:
                kept, inputs, stride = kept[::2], inputs[::2], 2 * stride
                size = sum(trial.numel() for trial in kept)
    return Survey(TrialBatch(kept, inputs=inputs), steps, observed)


def _second_pass(loader: Any) -> Any:
    """Persistent workers have one iterator, which the Trainer already holds."""
    if not (isinstance(loader, DataLoader) and loader.persistent_workers):
        return loader
    order: dict[str, Any] = {"batch_size": loader.batch_size}
    if not isinstance(loader.dataset, IterableDataset):
        batched = loader.batch_sampler is not None
        order = {"batch_sampler": loader.batch_sampler} if batched else {**order, "sampler": loader.sampler}
    return DataLoader(loader.dataset, collate_fn=loader.collate_fn, **order)
