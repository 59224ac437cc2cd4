"""Takes samples of pieces of the training trials, and infers them, for the last steps of a fit and for its checks.

The pieces are the trials of one `Batch`, which is cut into smaller ones only for the engine.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress

import torch
from torch import Tensor

from torch_hsde._utils.parallel import own_threads
from torch_hsde.data.batches import INFERENCE_STEPS, Place, TrialBatch, cut_into_runs
from torch_hsde.heads.groups import has_learned_curve
from torch_hsde.inference.artefacts import without_artefacts
from torch_hsde.inference.batch import Batch, batch_of, make_batch, standardized_inputs
from torch_hsde.inference.engine import Engine, Training, make_posterior, require_sound, without_autocast
from torch_hsde.inference.gains import steadied
from torch_hsde.inference.resampling import scramble
from torch_hsde.learning.model_parts import ModelParts


def subsample(sizes: Tensor, most: float) -> Tensor:
    """(P,) bool, some of the items of those `sizes` (P,), with about `most` in all.

    They are spread through the recording at random. Even spacing could fall in step with a cycle of conditions.
    """
    order = scramble(torch.arange(len(sizes), device=sizes.device) + 1).argsort()
    return (sizes[order].cumsum(0) - sizes[order] < most)[order.argsort()]


def thinned(pieces: Batch, chosen: Tensor, most: int) -> Tensor:
    """(P,) bool, a `subsample` of about `most` bins of those `pieces` that are `chosen` (P,)."""
    return chosen.masked_scatter(chosen, subsample(pieces.lengths[chosen], most))


def sample_of(places: list[Place], most: int) -> list[Place]:
    """A `subsample` of about `most` bins."""
    sizes = torch.tensor([bins.stop - bins.start for _, bins in places])
    return list(compress(places, subsample(sizes, most)))


def pieces_at(model: ModelParts, data: TrialBatch, places: list[Place]) -> Batch:
    """Those `places` of the `data`: checked, steadied, on the model's device, and driven by any inputs."""
    pieces, inputs = data.excerpts(places), data.inputs
    lengths = list(map(len, pieces.trials))
    batch = batch_of(make_batch(model.head, torch.cat(pieces.trials)[None]).rows, lengths)
    drive = torch.cat([_drive(model, inputs[index], bins) for index, bins in places]) if inputs else None
    rows = steadied(model.gains, batch, pieces.starts()).rows
    return without_artefacts(model.process, model.head, batch_of(rows, lengths, drive))


def _drive(model: ModelParts, inputs: Tensor, bins: slice) -> Tensor:
    """(time, D) in those `bins` of a trial with `inputs` (time, k), of which earlier ones still act."""
    process = model.process
    assert process.response
    acting = inputs[None, max(0, bins.start - process.input_steps) : bins.stop]
    inside = process.basis.new_ones(acting.shape[:2], dtype=torch.bool)
    return process.response(standardized_inputs(process, acting, inside))[0, bins.start - bins.stop :]


def in_batches(pieces: Batch) -> Iterator[Batch]:
    """Runs of consecutive `pieces` that suit one call of the engine."""
    lengths = pieces.lengths.tolist()
    for run in cut_into_runs(lengths, INFERENCE_STEPS):
        rows = slice(sum(lengths[: run.start]), sum(lengths[: run.stop]))
        drive = None if pieces.drive is None else pieces.drive[rows]
        yield batch_of(pieces.rows[rows], lengths[run], drive)


def infer_pieces(
    model: ModelParts, pieces: Batch, seed: int, engine: Engine | None = None, passes: int | None = None
) -> list[Tensor]:
    """The SDE's posterior in the N bins of the `pieces`, by that `engine` or else the model's.

    With a limit on the `passes` of CVI, it may be rough.

    Returns:
        The mean (N, D), the covariance (N, D, D) and the drift's mean (N, D), in users' coordinates.
    """
    moments, training = [], Training(len(pieces.rows), None, passes) if passes else None
    for batch in in_batches(pieces):
        estimate = require_sound((engine or model.engine)(model.process, model.head, batch, seed, training))
        moments.append(map(batch.pack, make_posterior(model.process, estimate, batch)[:3]))
    return list(map(torch.cat, zip(*moments, strict=True)))


def rescale_explained_variance(model: ModelParts, z: Tensor, expected: Tensor) -> None:
    """Keeps the proportions between a curved model's shares, and sets their sum from training bins `z` (N, M).

    During EM the shares come from the rates at the latents' means. A mean can lie off the manifold, where a curve
    overshoots. But if `z` is a rate `r` plus noise, its covariance with `E[r | z]`, the `expected` (N, M), is the
    variance of `r`.
    """
    head = model.head
    if has_learned_curve(head):
        z, rates = (head.standardize(rows).double() for rows in (z, expected))
        deviations = z - z.nanmean(0)
        share = (deviations * rates).nanmean(0).nansum() / deviations.square().nanmean(0).nansum()
        model.explained_variance.mul_(share.clamp(0, 1) / model.explained_variance.sum().clamp(min=1e-30))


@contextmanager
def quietly(model: ModelParts) -> Iterator[None]:
    """For inference on the training data, about which the fit has already given its warnings."""
    device = model.initialized.device
    with torch.no_grad(), without_autocast(device), own_threads(), warnings.catch_warnings(action="ignore"):
        yield
