"""X and Y at any times, from inducing points alone."""

from typing import NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde._utils.memory import require_memory
from torch_hsde._utils.parameters import as_values
from torch_hsde.heads.base import working_dtype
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
    process: LatentProcess, events: Events, given_times: ArrayLike, initial_latent: object, initial_drift: object
) -> Reconstruction:
    """See `HSDE.reconstruct`. X is linear in each segment from one point to the next, and Y is its integral."""
    point_times, marks, is_real = _checked_points(events, process)
    (batch, count, _), frame = point_times.shape, process.frame
    mean_y, mean_x = process.initial.mean[0].double().chunk(2)
    first_y = _checked_start("initial_latent", initial_latent, frame.points(mean_y), batch)
    first_x = _checked_start("initial_drift", initial_drift, frame.vectors(mean_x) / process.dt, batch)
    times = torch.atleast_1d(torch.as_tensor(given_times, dtype=torch.float64, device=marks.device))
    if times.shape[:-1] not in ((), (batch,)):
        raise ValueError(f"times must be (N,) or ({batch}, N), not {tuple(times.shape)}.")
    if not (times.isfinite() & (times >= 0)).all():
        raise ValueError("times must be finite and at least 0: they are seconds from the trial's first bin.")
    times = times[..., None, :].expand(batch, count, -1)
    remedy = f"give fewer times ({times.shape[-1]:,}), or the inducing points of fewer trials ({batch:,})"
    require_memory(times.numel() * (24 + 48 * process.dim), marks.device, remedy)

    # Of each segment (B, K, 1 + S, ...): its start, X there, the slope of X, and the integral of X up to its start.
    starts, drifts = pad(point_times, (1, 0)), torch.cat([first_x.expand(-1, count, -1, -1), marks], 2)
    waits = starts.diff().where(is_real, torch.inf)[..., None]  # so that X stays level after the last point
    slopes = pad(drifts.diff(dim=2) / waits, (0, 0, 0, 1))
    areas = (drifts[:, :, :-1] + marks) / 2 * starts.diff()[..., None]
    integrals = pad(areas.cumsum(2), (0, 0, 1, 0))

    segment = torch.searchsorted(point_times.where(is_real, torch.inf), times.contiguous(), right=True)
    elapsed, at_start = (times - starts.gather(-1, segment))[..., None], take(drifts, segment)
    drift = at_start + take(slopes, segment) * elapsed
    integral = take(integrals, segment) + (at_start + drift) / 2 * elapsed
    # The grid's sum of `dt * x` takes each step's left end, and so trails the integral by half a step.
    latents = first_y + integral - process.dt / 2 * (drift - first_x)
    dtype = working_dtype(frame.basis)
    return Reconstruction(latents.to(dtype), drift.to(dtype))


def _checked_points(events: Events, process: LatentProcess) -> tuple[Tensor, Tensor, Tensor]:
    """Float64 times (B, K, S) and marks (B, K, S, D), zero in padding, and which are real (B, K, S)."""
    if not isinstance(events, Events):
        raise TypeError(f"events must be an Events, such as posterior.events, not a {type(events).__name__}.")
    device, fields = process.basis.device, (events.times, events.marks, events.count)
    times, marks, count = (field.to(device, torch.float64) for field in fields)
    if times.dim() != 3 or marks.shape != (*times.shape, process.dim) or count.shape != times.shape[:2]:
        raise ValueError(
            f"events must hold times (batch, K, S), marks (batch, K, S, {process.dim}) and count (batch, K), "
            f"not {tuple(times.shape)}, {tuple(marks.shape)} and {tuple(count.shape)}."
        )
    is_real = torch.arange(times.shape[-1], device=device) < count[..., None]
    is_sound = (pad(times, (1, 0)).diff() > 0) & times.isfinite() & marks.isfinite().all(-1)
    if not is_sound[is_real].all():
        raise ValueError("Inducing points need finite marks, and times that are above 0 and rise; sort them.")
    return times.where(is_real, 0), marks.where(is_real[..., None], 0), is_real


def _checked_start(name: str, given: object, default: Tensor, batch: int) -> Tensor:
    """Y or X at time 0, as float64 (batch, 1, 1, D)."""
    as_values(name, given, (len(default),), (batch, len(default)))  # for its checks; its result has no gradient
    value = default if given is None else torch.as_tensor(given, dtype=torch.float64).to(default)
    return value.expand(batch, -1)[:, None, None]
