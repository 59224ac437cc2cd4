"""Batches for the module: from our own loaders, whose trials are in memory, and from those of the user."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain, islice, zip_longest
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, RandomSampler, SubsetRandomSampler

from torch_hsde import HSDE
from torch_hsde._utils.warning import warn
from torch_hsde.data import as_trials
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.inputs import inputs_for
from torch_hsde.data.names import find_columns, take_columns
from torch_hsde.data.recording import require_same_step
from torch_hsde.data.trials import channel_names_of
from torch_hsde.learning.training_set import Team

_MOST_VALUES, _VALUES_A_BATCH = 2**26, 2**24  # beyond the first, the default is no longer one batch
_MOST_ON_DEVICE = 2**28  # values; of more, each batch is sent to a GPU when its turn comes
_MOST_SURVEYED = 2**25  # the values that are kept of a user's loader, whose trials may not all fit in memory
_FORMS = (
    "a batch must be z of shape (batch, time, channels), (z, lengths), {'z': z, 'lengths': lengths}, "
    "or a list of (time, channels) trials"
)


class ByDay(dict[int, TrialBatch]):
    """A batch of each of this process's days, by their numbers."""


class TrialLoader:
    """Yields this process's share of each batch. No trial is repeated to even the shares out, so some may be empty.

    A trial always goes to the same process, which keeps its E-step state. Shuffling follows from the seed and
    the step alone, so a resumed fit sees the batches that an uninterrupted one would.

    Args:
        days: all the trials of each of this process's days.
        batch_size: the most trials of one day in a batch, over all processes; None for all.
        team: the processes, each of which must build its loader at the same point.
        seed: shuffles if it is given.
        step: tells how many batches have been trained on; by default, every pass is the first epoch.
        whole: the trials from which those of `days` were cut, if they are pieces.
    """

    def __init__(
        self,
        days: dict[int, TrialBatch],
        batch_size: int | None,
        team: Team,
        seed: int | None = None,
        step: Callable[[], int] | None = None,
        whole: dict[int, TrialBatch] | None = None,
    ) -> None:
        self.days, self.whole, self.sharers, self.seed, self.step = days, whole or days, team.within_day, seed, step
        most_trials = max(team.for_all_days(lambda day: len(days[day].trials)))
        values = sum(team.for_all_days(lambda day: days[day].num_steps * days[day].num_channels))
        if batch_size:
            self.count = math.ceil(most_trials / batch_size)
        else:
            self.count = min(most_trials, math.ceil(values / _VALUES_A_BATCH)) if values > _MOST_VALUES else 1
        self.served, device = days, torch.device(team.device)
        if device.type != "cpu" and values <= _MOST_ON_DEVICE:
            self.served = {day: data.to(device) for day, data in days.items()}

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[ByDay]:
        for index in range(self.count):
            epoch, position = divmod(self.step() if self.step else index, self.count)
            yield ByDay({day: self._share(data, epoch, position) for day, data in self.served.items()})

    def _share(self, data: TrialBatch, epoch: int, position: int) -> TrialBatch:
        order = np.arange(len(data.trials))
        if self.seed is not None and self.count > 1:
            np.random.default_rng([self.seed, epoch]).shuffle(order)
        # Even sizes: a small remainder would make one M-step of each epoch much noisier than the rest.
        batch = np.array_split(order, self.count)[position]
        rank_by_length = np.argsort([-len(trial) for trial in data.trials], kind="stable").argsort()
        return data.pick(batch[rank_by_length[batch] % self.sharers.size == self.sharers.rank])

    # Lightning takes a loader for resumable if it has these two. The Trainer's step is all the state needed.
    def state_dict(self) -> dict[str, object]:
        return {}

    def load_state_dict(self, state: dict[str, object]) -> None:
        pass


def by_day(batch: object, models: Mapping[int, HSDE], loader: object, batch_index: int) -> ByDay:
    """What a `loader` has yielded, as the `models` of this process's days take it."""
    if not isinstance(batch, ByDay):
        trials = for_model(as_batch(batch, bool(models[0].input_names)), models[0])
        return ByDay({0: _without_repeats(trials, loader, batch_index)})
    return ByDay({day: for_model(trials, models[day], checks_inputs=False) for day, trials in batch.items()})


def for_model(batch: TrialBatch, model: HSDE, checks_inputs: bool = True) -> TrialBatch:
    """With the channels of `model` in its order, if they have names. It refuses a `batch` that does not suit.

    A `TrialLoader`'s inputs were checked when they were read, and on a GPU each trial's would cost a wait.
    """
    require_same_step(batch.dt, model.dt)
    if columns := find_columns(batch.channel_names, model.channel_names, strict=False):
        trials, targets = take_columns(batch.trials, columns), batch.targets and take_columns(batch.targets, columns)
        batch = batch._replace(trials=trials, targets=targets, channel_names=model.channel_names)
    if not batch.trials:
        return batch
    if batch.num_channels != model.num_channels:
        raise ValueError(
            f"The data have {batch.num_channels} channels, but the model has {model.num_channels}; give the "
            "same channels, with NaN for those that are missing."
        )
    if model.input_names and batch.inputs is None:
        raise ValueError(
            "This model needs its inputs, and the batch has none; give TrialDataModule `inputs`, or let your loader "
            "yield {'z': z, 'lengths': lengths, 'inputs': inputs} with inputs of shape (batch, time, k)."
        )
    return batch._replace(inputs=inputs_for(model.input_names, batch.trials, batch.inputs)) if checks_inputs else batch


def as_batch(batch: Any, has_inputs: bool = False) -> TrialBatch:
    """One of the forms that a user's loader may yield. Its inputs are left for `for_model` to check."""
    if isinstance(batch, TrialBatch):
        return batch
    is_sequence = isinstance(batch, list | tuple)
    if channel_names_of(batch) or (is_sequence and all(getattr(item, "ndim", None) == 2 for item in batch)):
        return TrialBatch(as_trials(batch), channel_names=channel_names_of(batch))
    if isinstance(batch, Mapping):
        if "z" not in batch:
            raise ValueError(f"The batch has the keys {list(batch)}, but {_FORMS}.")
        z, lengths, inputs = batch["z"], batch.get("lengths"), batch.get("inputs")
    else:
        if is_sequence and len(batch) > 2 + has_inputs:
            raise ValueError(f"The batch has {len(batch)} parts, but {_FORMS}.")
        parts = list(batch) if is_sequence else [batch]
        z, lengths, inputs = parts + [None] * (3 - len(parts))
    trials = _unpad(z, lengths)
    if is_sequence:
        _require_only_padding(z, trials)
    if inputs is not None and not has_inputs:  # the key may serve the user's own callbacks
        warn("The batch's 'inputs' are ignored; to use them, build HSDE(..., inputs=k).")
        return TrialBatch(trials)
    if isinstance(inputs, Tensor | np.ndarray) and inputs.shape[:-1] == z.shape[:2]:
        inputs = [padded[: len(trial)] for padded, trial in zip(inputs, trials, strict=True)]
    return TrialBatch(trials, inputs=inputs)


def _unpad(z: Tensor, lengths: Tensor | None) -> list[Tensor]:
    if getattr(z, "ndim", None) != 3:
        form = f"the shape {tuple(z.shape)}" if hasattr(z, "shape") else f"the type {type(z).__name__}"
        raise ValueError(f"The observations have {form}, but {_FORMS}.")
    if lengths is None:
        return as_trials(z)
    (count, steps, _), lengths = z.shape, torch.as_tensor(lengths)
    if lengths.shape != (count,) or ((lengths % 1 != 0) | (lengths < 1) | (lengths > steps)).any():
        raise ValueError(f"lengths must hold one whole number from 1 to {steps} for each trial; {_FORMS}.")
    return as_trials([trial[: int(length)] for trial, length in zip(z, lengths.tolist(), strict=True)])


def _require_only_padding(z: Tensor, trials: list[Tensor]) -> None:
    """A TensorDataset of trials and labels looks like `(z, lengths)`, and would silently lose most of each trial."""
    tails = (padded[len(trial) :] for padded, trial in zip(z, trials, strict=True))
    if any(len(torch.as_tensor(tail).nan_to_num().unique()) > 1 for tail in tails):
        raise ValueError(
            "The batch's second part is taken as lengths, but data follow them. Leave labels out, or "
            "yield {'z': z, 'lengths': lengths} to cut the trials there."
        )


def _share(sampler: DistributedSampler) -> int:
    """The number of this process's items that are no repeats."""
    return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]


def _without_repeats(batch: TrialBatch, loader: object, batch_index: int) -> TrialBatch:
    """Drops the trial that a `DistributedSampler` repeats at the end of a share to make all shares equal."""
    batch_sampler = getattr(loader, "batch_sampler", None)
    sampler = getattr(loader if batch_sampler is None else batch_sampler, "sampler", None)
    if not isinstance(sampler, DistributedSampler):
        return batch
    share = _share(sampler)
    if batch_sampler is None:  # the data set's items are whole batches
        keep = len(batch.trials) * (batch_index < share)
    elif size := getattr(batch_sampler, "batch_size", None):
        keep = max(0, share - batch_index * size)
    else:
        return batch
    return batch.pick(range(min(keep, len(batch.trials))))


class Survey(NamedTuple):
    """One day's training trials, over all processes. EM needs their size, and starts from them.

    Attributes:
        data: all of them, or an even sample of a large loader's.
        num_steps: in all of them, or in as many as `limit_train_batches` lets an epoch see.
        num_observed: the values there that are not missing.
    """

    data: TrialBatch
    num_steps: int
    num_observed: int


def survey(loader: Iterable, num_batches: float, models: Mapping[int, HSDE], team: Team) -> dict[int, Survey]:
    """Of each of this process's days. A user's `loader` is passed over once, for at most `num_batches`."""
    if isinstance(loader, TrialLoader):
        return {
            day: Survey(for_model(loader.whole[day], models[day]), pieces.num_steps, pieces.num_observed)
            for day, pieces in loader.days.items()
        }
    if models[0].guide is not None:
        raise ValueError("A guided model trains on a TrialDataModule; give that the trials and the `guide`.")
    if isinstance(loader, Iterator | list | tuple | dict):
        raise ValueError(
            "Training needs one loader that can be passed over many times, such as a DataLoader; "
            "wrap trials in a TrialDataModule."
        )
    with torch.random.fork_rng(devices=[]):  # shuffling here must not change the order of training
        loader, limit = _second_pass(loader, int(num_batches) if num_batches < 2**62 else None)
        batches = (by_day(batch, models, loader, index)[0] for index, batch in enumerate(islice(loader, limit)))
        kept, steps, observed = zip(*team.gather(_even_sample(batches, _MOST_SURVEYED / team.size)), strict=True)
    trials, inputs = zip(*filter(None, chain(*zip_longest(*kept))), strict=True)  # as they were dealt to the processes
    data = TrialBatch(list(trials), inputs=list(inputs) if models[0].input_names else None).on_a_clock()
    return {0: Survey(data, sum(steps), sum(observed))}


def _even_sample(batches: Iterable[TrialBatch], most_values: float) -> tuple[list[list[Tensor]], int, int]:
    """Copies of some trials, each with its inputs; and the steps and the observed values of all."""
    kept = []
    steps = observed = seen = size = 0
    stride = 1
    for batch in batches:
        steps, observed = steps + batch.num_steps, observed + batch.num_observed
        for index, trial in enumerate(batch.trials):
            if seen % stride == 0:
                inputs = batch.inputs[index] if batch.inputs else trial[:, :0]
                kept.append([series.detach().cpu().clone() for series in (trial, inputs)])
                size += trial.numel()
            seen += 1
            if size > most_values and len(kept) > 1:
                kept, stride = kept[::2], 2 * stride
                size = sum(z.numel() for z, _ in kept)
    return kept, steps, observed


def _second_pass(loader: Iterable, num_batches: int | None) -> tuple[Iterable, int | None]:
    """A loader of the trials in so many batches, and the number of its own batches to take.

    Shuffled trials come in the data set's order, which the gains take for the order of time.
    """
    if not isinstance(loader, DataLoader):
        return loader, num_batches
    sampler = loader.sampler
    if isinstance(sampler, RandomSampler | SubsetRandomSampler | DistributedSampler) and loader.batch_sampler:
        drawn = chain(*islice(loader.batch_sampler, num_batches))
        indices = sorted(islice(drawn, _share(sampler) if isinstance(sampler, DistributedSampler) else None))
        options = {name: getattr(loader, name) for name in ("num_workers", "collate_fn", "worker_init_fn")}
        return DataLoader(loader.dataset, sampler=indices, **options), None
    if loader.persistent_workers:  # they have one iterator, which the Trainer already holds
        loader = copy.copy(loader)
        loader.num_workers = loader.timeout = 0
    return loader, num_batches
