"""The streaming filter run over whole trials, differentiably."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_hsde._utils.memory import require_memory
from torch_hsde.heads.arrays import Array
from torch_hsde.heads.base import working_dtype
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.engine import backend_of
from torch_hsde.model import HSDE
from torch_hsde.posterior import Posterior
from torch_hsde.streaming.filter import OnlineFilter, on_host

_HEAD_TAPE = 60  # the tensors of a head's `row_size` that autograd keeps of a bin's iterated pseudo-observations


def _drift_covariance(online: OnlineFilter) -> Array:
    return online.basis @ online.stream.drift_covariance @ online.basis.T / online.dt**2


# By the names of `Posterior`'s fields. Only a taped filter knows the last two.
SERIES: dict[str, Callable[[OnlineFilter], Array]] = {
    "mean": OnlineFilter.mean,
    "covariance": OnlineFilter.covariance,
    "drift_mean": OnlineFilter.drift,
    "drift_covariance": _drift_covariance,
    "event_probability": lambda online: online.stream.event_probability.detach(),
}


def filter_trials(model: HSDE, batch: Batch, particles: int, seed: int, names: Sequence[str]) -> list[Tensor]:
    """The filtered `SERIES` (B, T, ...) of those `names`, on the model's device; zero past a trial's end."""
    sources = batch.rows, batch.drive, *model.parameters(), *model.buffers()
    recording = torch.is_grad_enabled() and any(part is not None and part.requires_grad for part in sources)
    differentiable = recording or not set(names) <= set(list(SERIES)[:3])
    _check_memory(model, batch, particles, recording)
    (trials, steps), lengths = batch.inside.shape, on_host(batch.lengths, differentiable)
    shortest, longest = int(lengths.min()), int(lengths.max())

    def by_step(rows: Tensor, fill: float) -> list[Array]:
        return list(on_host(batch.unpack(rows, fill).transpose(0, 1)[:longest], differentiable))

    with torch.set_grad_enabled(recording):
        online = OnlineFilter(
            model.process, model.head, trials, particles, seed, backend_of(model.engine), differentiable
        )
        drives, records = [None] * longest if batch.drive is None else by_step(batch.drive, 0), []
        for step, (z, drive) in enumerate(zip(by_step(batch.rows, torch.nan), drives, strict=True)):
            online.take_in(z, drive, None if step < shortest else lengths <= step)
            records.append([torch.as_tensor(SERIES[name](online)) for name in names])
        records += [records[-1]] * (steps - longest)
        series = [torch.stack(column, 1) for column in zip(*records, strict=True)]
        series = [part.to(batch.rows.device, working_dtype(model.process.basis)) for part in series]
        # Zeros, not None, for the waits: DistributedDataParallel waits for a gradient of every parameter.
        nothing = 0 * sum(parameter.sum() for parameter in model.process.waits.parameters())
        return [batch.unpack(batch.pack(part)) + nothing for part in series]


def filtered_posterior(model: HSDE, batch: Batch, whole: Posterior, particles: int, seed: int) -> Posterior:
    """The SDE's posterior of `whole` trials, with the five fields that run over time filtered instead."""
    *moments, probability = filter_trials(model, batch, particles, seed, list(SERIES))
    probability[:, 0] = 0  # the first segment's start is no inducing point
    return Posterior._make([*moments, probability, *whole[len(SERIES) :]])


def _check_memory(model: HSDE, batch: Batch, particles: int, recording: bool) -> None:
    from torch_hsde.inference.backends.numba.differentiable import (
        DifferentiableStream,
    )  # importing numba takes a while

    (trials, steps), dim = batch.inside.shape, model.latent_dim
    states, each_step = DifferentiableStream.bytes_a_step(dim, particles), 8 * (model.num_channels + 6 * dim * dim)
    if recording:
        each_step += states + 8 * (
            30 * dim * dim + (10 if model.head.is_conjugate else _HEAD_TAPE) * model.head.row_size
        )
    require_memory(
        trials * (steps * each_step + 3 * states),
        torch.device("cpu"),
        f"lower num_particles ({particles}) or latent_dim ({dim}), pass fewer or shorter trials at once, or use "
        "torch.no_grad()",
    )
