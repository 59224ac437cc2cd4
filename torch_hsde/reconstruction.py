"""X and Y at any times, from inducing points alone."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde._utils.memory import require_memory
from torch_hsde.inference.resampling import take
from torch_hsde.posterior import Events
from torch_hsde.process.latent import LatentProcess


class Reconstruction(NamedTuple):
    """The noise-free path through each of K sequences of inducing points, at N times.

    Attributes:
        latents: (batch, K, N, D) Y.
        drift: (batch, K, N, D) X, in latent units per second.
    """

    latents: Tensor
    drift: Tensor


def reconstruct(
    process: LatentProcess, events: Events, times: Any, initial_latent: Any = None, initial_drift: Any = None
) -> Reconstruction:
    """See `HSDE.reconstruct`."""
    knots, marks, real = _checked_points(events, process)
    (batch, count, _), (own_y, own_x) = knots.shape, process.initial.mean[0].double().chunk(2)
    first_y = _start("initial_latent", initial_latent, process.frame.points(own_y), batch)
    first_x = _start("initial_drift", initial_drift, process.frame.vectors(own_x) / process.dt, batch)
    queries = _checked_times(times, batch).to(knots.device)[:, None].expand(-1, count, -1)
    remedy = f"give fewer times ({queries.shape[-1]:,}), or the events of fewer trials ({batch:,})"
    require_memory(queries.numel() * (24 + 48 * process.dim), knots.device, remedy)
    queries = queries.contiguous()

    starts, values = pad(knots, (1, 0)), torch.cat([first_x.expand(-1, count, -1, -1), marks], 2)
    waits, real = torch.where(real, starts.diff(), 1.0)[..., None], real[..., None]
    slopes = pad(torch.where(real, values.diff(dim=2) / waits, 0.0), (0, 0, 0, 1))
    areas = pad((0.5 * (values[:, :, :-1] + values[:, :, 1:]) * waits).cumsum(2), (0, 0, 1, 0))

    segment = torch.searchsorted(knots.masked_fill(~real[..., 0], torch.inf), queries, right=True)
    elapsed, value = (queries - starts.gather(-1, segment))[..., None], take(values, segment)
    drift = value + take(slopes, segment) * elapsed
    integral = take(areas, segment) + 0.5 * (value + drift) * elapsed
    # The grid's sum of `dt * x` takes each step's left end, and so trails the integral by half a step.
    latents = first_y + integral - 0.5 * process.dt * (drift - first_x)
    dtype = torch.promote_types(process.basis.dtype, torch.float32)
    return Reconstruction(latents.to(dtype), drift.to(dtype))


def _checked_points(events: Events, process: LatentProcess) -> tuple[Tensor, Tensor, Tensor]:
    """Float64 times (B, K, S) and marks (B, K, S, D), zero in padding, and which are real (B, K, S)."""
    if not isinstance(events, Events):
        raise TypeError(f"events must be an Events, such as posterior.events, not a {type(events).__name__}.")
    device = process.basis.device
    times, marks = (part.to(device, torch.float64) for part in (events.times, events.marks))
    if times.dim() != 3 or marks.shape != (*times.shape, process.dim) or events.count.shape != times.shape[:2]:
        raise ValueError(
            f"events must hold times (batch, K, S), marks (batch, K, S, {process.dim}) and count (batch, K), "
            f"not {tuple(times.shape)}, {tuple(marks.shape)} and {tuple(events.count.shape)}."
        )
    real = torch.arange(times.shape[-1], device=device) < events.count.to(device)[..., None]
    sound = (pad(times, (1, 0)).diff() > 0) & times.isfinite() & marks.isfinite().all(-1)
    if not sound[real].all():
        raise ValueError("Inducing points need finite marks, and times that are above 0 and rise; sort them.")
    return torch.where(real, times, 0.0), torch.where(real[..., None], marks, 0.0), real


def _checked_times(times: Any, batch: int) -> Tensor:
    """Float64 (batch, N)."""
    queries = torch.atleast_1d(torch.as_tensor(times, dtype=torch.float64))
    if queries.shape[:-1] not in ((), (batch,)):
        raise ValueError(f"times must be (N,) or ({batch}, N), not {tuple(queries.shape)}.")
    if not (queries.isfinite() & (queries >= 0)).all():
        raise ValueError("times must be finite and at least 0: they are seconds from the trial's first bin.")
    return queries.expand(batch, -1)


def _start(name: str, given: Any, default: Tensor, batch: int) -> Tensor:
    """Float64 (batch, 1, 1, D)."""
    value = default if given is None else torch.as_tensor(given, dtype=torch.float64).to(default)
    if value.shape not in (default.shape, (batch, len(default))) or not value.isfinite().all():
        raise ValueError(f"{name} must be finite, and of shape ({len(default)},) or ({batch}, {len(default)}).")
    return value.expand(batch, -1)[:, None, None]
