"""Starts a model from its data, so that users need to give only `dt` and `latent_dim`."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde.data.plausibility import check_counts
from torch_hsde.data.trials import as_trials, check_orientation
from torch_hsde.heads.base import Head, channel_range
from torch_hsde.heads.composed import ComposedHead
from torch_hsde.heads.gaussian import GaussianHead
from torch_hsde.inference.batch import Batch, make_batch
from torch_hsde.inference.engine import backend_of, observe, without_autocast
from torch_hsde.inference.kalman import apply
from torch_hsde.learning.components import leading_axes, principal_components, smooth, unfolded_components
from torch_hsde.learning.coordinates import fix_coordinates
from torch_hsde.learning.curve_start import start_curve
from torch_hsde.learning.maximization import maximize_head
from torch_hsde.parallel import own_threads, sum_rows
from torch_hsde.parts import ModelParts
from torch_hsde.process.latent import LatentProcess

_MOST_STEPS = 20_000  # a start needs no more
_PIECE = 2_000
_SHORTEST_WAIT = 4.0
_WAIT_IN_WIDTHS = 2.0
_INITIAL_TRIALS, _LONE_TRIAL_PRIOR = 4.0, 200.0  # the weight of the initial state's prior, in trials


@torch.no_grad()
def initialize(model: ModelParts, data: Any) -> None:
    """See `HSDE.initialize`."""
    head = model.head
    if not isinstance(head, ComposedHead) or head.curve is None or not head.curve.weight.requires_grad:
        _start_flat(model, data)
    else:
        curve, head.curve = head.curve, None
        try:
            start_curve(model, head, curve, *_start_flat(model, data, may_unfold=True))
        finally:
            head.curve = curve
    model.initialized.fill_(True)


def _start_flat(model: ModelParts, data: Any, may_unfold: bool = False) -> tuple[Batch, bool]:
    """Starts the head and the process.

    Returns:
        The part of the data that they were started from, and whether that was from its `unfolded_components`.
    """
    head, process, unfolded = model.head, model.process, None
    with without_autocast(model.initialized.device), own_threads():
        trials = as_trials(data)
        check_orientation(data)
        if head.takes_counts:
            check_counts(trials, model.dt)
        head.limit.fill_(math.inf)
        rows = make_batch(head, torch.cat(trials)[None]).rows
        if channel_range(rows).isnan().all():
            raise ValueError("Every value in the training data is missing (NaN); there is nothing to fit.")
        head.calibrate(rows)
        batch = _excerpt(head.screen(rows), [len(trial) for trial in trials])

        width, latents = principal_components(batch, head)
        units = latents.new_ones(head.latent_dim)
        if isinstance(head, ComposedHead) and not head.weight.requires_grad:
            latents = _invert(head, batch, width)
            units = _relative_units(process, latents)
        else:
            if isinstance(head, GaussianHead) and not head.bias.requires_grad:
                latents = _components_about_bias(head, batch, width)
            elif may_unfold and (unfolded := unfolded_components(batch, head, width, latents)) is not None:
                latents = unfolded
            _fit_head(head, batch, latents.to(observe(process, head).dtype), backend_of(model.engine))
        _start_process(process, batch, latents / units, width, units, len(trials))
        own = (latents - process.origin) / process.basis.diagonal()
        extended = pad(own, (1, 0), value=1.0)
        floor = pad(process.envelope[1] * 1e-3, (1, 0)).diag() * len(own)
        fix_coordinates(model, extended.T @ extended + floor)
    return batch, unfolded is not None


def _excerpt(rows: Tensor, lengths: list[int]) -> Batch:
    """Evenly spread pieces of the trials in `rows` (N, M), few enough to be quick."""
    pieces = [piece for trial in rows.split(lengths) for piece in trial.split(_PIECE) if not piece.isnan().all()]
    pieces = pieces[:: math.ceil(sum(map(len, pieces)) / _MOST_STEPS)]
    sizes = torch.tensor([len(piece) for piece in pieces], device=rows.device)
    return Batch.of_rows(torch.cat(pieces), sizes, int(sizes.max()))


def _components_about_bias(head: GaussianHead, batch: Batch, width: float) -> Tensor:
    """White but uncentred latents (N, D). With the bias given, they must carry the channels' means too."""
    offset = ((head.center.double() - head.bias) / head.scale).masked_fill(batch.rows.isnan().all(0), 0)
    smoothed = smooth(batch, head.standardize(batch.rows.double()), width) + offset
    latents = smoothed @ leading_axes(smoothed, head.latent_dim)
    latents = latents @ leading_axes(latents - latents.mean(0), head.latent_dim)
    variance = latents.var(0, correction=0)
    return latents / (variance + 1e-6 * variance[0] + 1e-8 * latents.square().mean(0) + 1e-12).sqrt()


def _fit_head(head: Head, batch: Batch, latents: Tensor, backend: str) -> None:
    """Regresses the data on `latents` (N, D), allowing that they are rough."""
    rows = batch.rows, latents, (0.1 * torch.eye(head.latent_dim).to(latents)).expand(len(latents), -1, -1)
    if not isinstance(head, ComposedHead):
        maximize_head(head, rows, steps=50)
        return
    head.set_rows(head.rows(torch.float64) * pad(latents.new_zeros(head.latent_dim), (0, 1), value=1.0))
    head.row_covariance.zero_()  # at an outlying latent, uncertain rows would make the rates overflow
    curvature = sum_rows(head.curvature, *rows, row_size=head.row_size)
    # The first prior is learned from this spread, and so starts wide.
    head.row_covariance.copy_(pad(torch.ones(head.latent_dim), (0, 1)).diag() / head.latent_dim)
    head.begin_ascent(curvature, 1.0)
    if isinstance(head, GaussianHead) and not head.bias.requires_grad:
        # Left in the residuals, the channels' means would be put down to noise before W could take them up.
        target = head.standardize(batch.rows.double()).nan_to_num() - head.rows(torch.float64)[:, -1]
        gram = latents.double().T @ latents.double() + 0.1 * len(latents) * torch.eye(head.latent_dim).to(target)
        head.set_rows(pad(torch.linalg.solve(gram, latents.double().T @ target).T, (0, 1)))
    for _ in range(3):
        head.anchor_prior()
        maximize_head(head, rows, backend=backend)
    head.anchor_prior()


def _invert(head: ComposedHead, batch: Batch, width: float) -> Tensor:
    """The latents (N, D) that best explain the smoothed data through a given `W`."""
    z = smooth(batch, batch.rows.double() - head.center, width) * (1.0 if head.exact_sites else 0.9) + head.center
    z = z.masked_fill(batch.rows.isnan().all(0), math.nan)
    latents = z.new_zeros(len(z), head.latent_dim)
    certain = z.new_zeros(len(z), head.latent_dim, head.latent_dim)
    for _ in range(1 if head.exact_sites else 20):
        precision, gradient = head.sites(z, latents, certain)
        information = precision.diagonal(dim1=-2, dim2=-1)
        # Capped for each latent, since the user's latents may differ in scale.
        ridge = torch.minimum(1e-6 * information.mean(), 1e-4 * information.mean(0)) + 1e-300
        step = apply(torch.linalg.inv(precision + ridge.diag()), gradient)
        distance = head.distance(z, latents, step, certain)
        latents = latents + (step if distance is None else step / distance.clamp(min=1)[:, None])
    return latents


def _relative_units(process: LatentProcess, latents: Tensor) -> Tensor:
    """(D,) 1, or less for a latent that is tiny beside the others and that no setting ties to their unit."""
    deviation = latents.std(0, correction=0)
    share = deviation / deviation.max()
    tied = process.anchored or min(len(process.bridge_noise.log_variance), len(process.latent_noise.log_variance)) == 1
    varies = (share > 1e-9) & (deviation > 1e-4 * latents.mean(0).abs())  # by more than rounding
    return torch.where(varies & (share < 0.01) & (not tied), share, 1.0)


def _start_process(
    process: LatentProcess, batch: Batch, latents: Tensor, width: float, units: Tensor, num_trials: int
) -> None:
    """Sets the frame, the waits, and the scales of marks and noise from rough `latents` (N, D) in `units` (D,)."""
    center, variance = latents.mean(0), latents.var(0, correction=0)
    variance = variance + 1e-4 * variance.max() if variance.max() > 0 else 1 + center.square()
    if not process.anchored:
        unit = variance.mean().sqrt()
        process.origin.copy_(center * units)
        process.basis.copy_((unit * units).diag())
        latents, center, variance = (latents - center) / unit, torch.zeros_like(center), variance / unit**2
    process.envelope.copy_(torch.stack([center, variance]))
    if process.waits.starts_from_data:
        process.waits.start_at(max(_SHORTEST_WAIT, _WAIT_IN_WIDTHS * width, 1.5 * process.waits.shortest))
    wait = float(process.waits.log_mean.mean().exp())

    padded, lag = batch.unpack(latents, math.nan), max(1, round(min(wait, 2 * width) / 2))
    slopes = ((padded[:, lag:] - padded[:, :-lag]) / lag).square().nanmean((0, 1))
    speed = torch.where(slopes > 0, slopes, 0.25 * variance / wait**2) + 1e-6 * variance / wait**2
    state_variance = torch.cat([variance, speed])
    process.marks.start_from(center, state_variance, wait)
    process.bridge_noise.start_at(0.1 * speed / wait**2)
    process.latent_noise.start_at(0.01 * speed * wait)
    rest, nothing = torch.cat([center, torch.zeros_like(center)]), latents.new_zeros(2 * process.dim, 0)
    process.initial.start_at(rest, nothing, state_variance.diag())
    # A few trials say nothing of how trials start. Learning it from them would let the first bins' latents go
    # anywhere, so the prior then holds the initial state near the law of any other step.
    imagined = _INITIAL_TRIALS + _LONE_TRIAL_PRIOR / num_trials**2
    process.initial.center_prior(rest, nothing, state_variance.diag(), latents.new_full((1,), imagined / 4), imagined)
