"""Whitens the reported latents and orders them by explained variance, as GPFA's orthonormalisation does.

The likelihood is the same under `y -> A y + c` with `W -> W A^-1`, so that fixes what it leaves free (Yu et al. 2009).
"""

from collections.abc import Sequence
from itertools import zip_longest

import torch
from torch import Tensor

from torch_hsde.heads.base import Head, working_dtype
from torch_hsde.heads.groups import all_have_loadings, groups_of, has_given_loadings, with_loadings
from torch_hsde.heads.likelihood_head import LikelihoodHead
from torch_hsde.learning.maximization import Total, alone
from torch_hsde.learning.model_parts import ModelParts

_STEP = 1e-3  # standard deviations, over which a slope is measured
_SAMPLED, _SLOPED = 2048, 256  # latents, at which a curve's rates and its slopes are taken


def latent_moments(moments: Tensor) -> tuple[Tensor, Tensor]:
    """The mean (D,) and covariance (D, D) of `y`, from the summed `moments` (1 + D, 1 + D) of `(1, y)`."""
    mean = moments[0, 1:] / moments[0, 0]
    return mean, moments[1:, 1:] / moments[0, 0] - mean.outer(mean)


@torch.no_grad()
def fix_coordinates(
    model: ModelParts | Sequence[ModelParts], moments: Tensor, across: Total = alone, samples: Sequence[Tensor] = ()
) -> None:
    """Makes the latents centred, white and ordered by explained variance, and records that variance.

    The model's law is unchanged. Coordinates that the user pinned, by giving `W` or any value in latent
    units, stay as they are.

    Args:
        model: the model, or those of several days that share a process. Order and sign follow all their channels.
        moments: (1 + D, 1 + D) of `(1, y)` over the training steps, in the process's own coordinates.
        across: adds up over the processes that hold other days.
        samples: for each model, (n, D) of its training latents in those coordinates. Only a curve needs them.
    """
    models = model if isinstance(model, Sequence) else [model]
    process, (own_mean, own_covariance) = models[0].process, latent_moments(moments)
    process.envelope.copy_(torch.stack([own_mean, own_covariance.diagonal()]))
    mean, covariance = process.frame.points(own_mean), process.frame.covariances(own_covariance)
    heads = [head for day in models for _, head in with_loadings(day.head)]
    is_free = all(all_have_loadings(day.head) and not has_given_loadings(day.head) for day in models)
    root, failed = torch.linalg.cholesky_ex(covariance)
    if not is_free or process.anchored or failed:
        record_explained_variance(models, moments, samples)
        return
    slopes = [_slopes(day, mean, covariance) for day in models]
    effects = [_effects(*day, covariance) for day in zip_longest(models, slopes, samples)]
    basis = root @ torch.linalg.eigh(across(root.T @ torch.stack(effects).sum(0) @ root)).eigenvectors.flip(1)
    # The sum of cubes follows the strongest loadings, and flips less readily than the single largest.
    basis = basis * torch.where(across((torch.cat(slopes) @ basis).pow(3).sum(0)) < 0, -1.0, 1.0)
    origin = mean if all(head.bias.requires_grad for head in heads) else torch.zeros_like(mean)
    for head in heads:
        head.change_coordinates(basis, origin)
    for day, effect in zip(models, effects, strict=True):
        _record(day, (effect @ basis * basis).sum(0))
    process.origin.copy_(torch.linalg.solve(basis, process.origin - origin))
    process.basis.copy_(torch.linalg.solve(basis, process.basis.double()))


@torch.no_grad()
def record_explained_variance(models: Sequence[ModelParts], moments: Tensor, samples: Sequence[Tensor] = ()) -> None:
    """That of each latent as it stands; the arguments are as for `fix_coordinates`."""
    frame, (own_mean, own_covariance) = models[0].process.frame, latent_moments(moments)
    mean, covariance = frame.points(own_mean), frame.covariances(own_covariance)
    for model, sample in zip_longest(models, samples):
        effect = _effects(model, _slopes(model, mean, covariance), sample, covariance)
        _record(model, effect.diagonal() * covariance.diagonal())


def _slopes(model: ModelParts, mean: Tensor, covariance: Tensor) -> Tensor:
    dtype = working_dtype(model.process.basis)
    return model.head.sensitivity(mean.to(dtype), covariance.to(dtype))


def _effects(model: ModelParts, slopes: Tensor, sample: Tensor | None, covariance: Tensor) -> Tensor:
    """(D, D) `G`, such that latents of that `covariance` explain the variance `trace(G covariance)` of the channels.

    For a flat head `G` is the outer product of its `slopes` (M, D). A place field has no slope on average, though.
    So for a curve it is the mean outer product of the local slopes (the active subspace; Constantine 2015).
    """
    effects = slopes.new_zeros(covariance.shape)
    for channels, head in groups_of(model.head):
        is_bent = isinstance(head, LikelihoodHead) and head.curve is not None and head.curve.is_active
        if is_bent and sample is not None and len(sample) > 1:
            effects += _effects_of_curve(head, model.process.frame.points(sample[:_SAMPLED]), covariance.double())
        else:
            effects += slopes[channels].T @ slopes[channels]
    return effects


def _effects_of_curve(head: Head, latents: Tensor, covariance: Tensor) -> Tensor:
    """The rates' variance over a sample of `latents` (n, D), shared out among the directions by their slopes."""
    rates, points = head.standardize(head.mean(latents)), latents[:_SLOPED]
    steps = _STEP * covariance.diagonal().sqrt()
    slopes = (head.standardize(head.mean(points[:, None] + steps.diag())) - rates[:_SLOPED, None]) / steps[:, None]
    effects = (slopes @ slopes.mT).mean(0)
    return effects * rates.var(0).sum() / (effects * covariance).sum().clamp(min=1e-30)


def _record(model: ModelParts, explained: Tensor) -> None:
    # Slopes are a linear account, which can overstate what a steep link explains.
    model.explained_variance.copy_(explained / torch.maximum(model.head.total_variance.double(), explained.sum()))
