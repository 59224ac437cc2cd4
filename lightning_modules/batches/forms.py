"""Brings any loader's batch into one form."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_hsde.data import as_trials
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.channels import find_columns, take_columns
from torch_hsde.data.inputs import inputs_for
from torch_hsde.data.trials import channel_names_of

_FORMS = (
    "a batch must be z of shape (batch, time, channels), (z, lengths), {'z': z, 'lengths': lengths}, "
    "or a list of (time, channels) trials"
)


def as_batch(batch: Any, input_names: Sequence[str] = (), channel_names: list[str] | None = None) -> TrialBatch:
    """What a loader yielded, as a `TrialBatch` for a model whose inputs and channels have these names."""
    if names := None if isinstance(batch, TrialBatch) else channel_names_of(batch):
        batch = TrialBatch(as_trials(batch), channel_names=names)
    if isinstance(batch, TrialBatch) and (columns := find_columns(batch.channel_names, channel_names, strict=False)):
        trials, targets = take_columns(batch.trials, columns), batch.targets and take_columns(batch.targets, columns)
        batch = batch._replace(trials=trials, targets=targets, channel_names=channel_names)
    inputs: Any = batch.inputs if isinstance(batch, TrialBatch) else None
    if isinstance(batch, Mapping) and "inputs" in batch:
        if input_names:
            inputs = batch["inputs"]
        else:  # the key may serve the user's own callbacks
            warnings.warn("The batch's 'inputs' are ignored; to use them, build HSDE(..., inputs=k).", stacklevel=2)
    elif input_names and type(batch) in (list, tuple) and len(batch) == 3 and getattr(batch[0], "ndim", None) == 3:
        *batch, inputs = batch
    found = _observations(batch)
    if not found.trials or not (input_names or inputs):
        return found
    if inputs is None:
        raise ValueError(
            "This model needs its inputs, and the batch has none; give TrialDataModule `inputs`, or let your loader "
            "yield {'z': z, 'lengths': lengths, 'inputs': inputs} with inputs of shape (batch, time, k)."
        )
    if getattr(inputs, "ndim", None) == 3 and inputs.shape[:2] == _padded_shape(batch):
        inputs = [padded[: len(trial)] for padded, trial in zip(inputs, found.trials, strict=True)]
    return found._replace(inputs=inputs_for(input_names, found.trials, inputs))


def _padded_shape(batch: Any) -> tuple[int, ...]:
    return tuple((batch["z"] if isinstance(batch, Mapping) else batch[0]).shape[:2])


def _observations(batch: Any) -> TrialBatch:
    if isinstance(batch, TrialBatch):
        return batch
    if isinstance(batch, Mapping):
        if "z" not in batch:
            raise ValueError(f"The batch has the keys {list(batch)}, but {_FORMS}.")
        return TrialBatch(_unpad(batch["z"], batch.get("lengths")))
    if not isinstance(batch, list | tuple):
        return TrialBatch(_unpad(batch))
    if all(getattr(item, "ndim", None) == 2 for item in batch):
        return TrialBatch(as_trials(batch))
    if len(batch) > 2:
        raise ValueError(f"The batch has {len(batch)} parts, but {_FORMS}.")
    trials = _unpad(*batch)
    # A TensorDataset of trials and labels looks the same, and would silently lose most of each trial.
    tails = (padded[len(trial) :] for padded, trial in zip(batch[0], trials, strict=True))
    if any(len(torch.as_tensor(tail).nan_to_num().unique()) > 1 for tail in tails):
        raise ValueError(
            "The batch's second part is taken as lengths, but data follow them. Leave labels out, or "
            "yield {'z': z, 'lengths': lengths} to cut the trials there."
        )
    return TrialBatch(trials)


def _unpad(z: Any, lengths: Any = None) -> list[Tensor]:
    if getattr(z, "ndim", None) != 3:
        found = f"the shape {tuple(z.shape)}" if hasattr(z, "shape") else f"the type {type(z).__name__}"
        raise ValueError(f"The observations have {found}, but {_FORMS}.")
    if lengths is None:
        return as_trials(z)
    (count, steps, _), lengths = z.shape, torch.as_tensor(lengths)
    if lengths.shape != (count,) or ((lengths % 1 != 0) | (lengths < 1) | (lengths > steps)).any():
        raise ValueError(f"lengths must hold one whole number from 1 to {steps} for each trial; {_FORMS}.")
    return as_trials([trial[: int(length)] for trial, length in zip(z, lengths.tolist(), strict=True)])
