"""Whitens the reported latents and orders them by explained variance, as GPFA's orthonormalisation does.

The likelihood is the same under `y -> A y + c` with `W -> W A^-1`, so that fixes what it leaves free (Yu et al. 2009).
"""

from collections.abc import Sequence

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
    models: Sequence[ModelParts], moments: Tensor, across: Total = alone, samples: Sequence[Tensor] = ()
) -> None:
    """Makes the latents centred, white and ordered by explained variance, and records that variance.

    The model's law is unchanged. Coordinates that the user pinned, by giving `W` or any value in latent
    units, stay as they are.

    Args:
        models: one for each of the days that share a process. Order and sign follow all their channels.
        moments: (1 + D, 1 + D) of `(1, y)` over the training steps, in the process's own coordinates.
        across: adds up over the processes that hold other days.
        samples: for each model, (n, D) of its training latents in those coordinates. Only a curve needs them.
    """
    process, (mean, covariance) = models[0].process, latent_moments(moments)
    process.envelope.copy_(torch.stack([mean, covariance.diagonal()]))
    slopes, effects = record_explained_variance(models, moments, samples)
    is_free = all(all_have_loadings(day.head) and not has_given_loadings(day.head) for day in models)
    root, failed = torch.linalg.cholesky_ex(process.frame.covariances(covariance))
    if not is_free or process.anchored or failed:
        return
    basis = root @ torch.linalg.eigh(across(root.T @ effects.sum(0) @ root)).eigenvectors.flip(1)
    # The sum of cubes follows the strongest loadings, and flips less readily than the single largest.
    basis *= torch.where(across((slopes @ basis).pow(3).sum(0)) < 0, -1.0, 1.0)
    heads = [head for day in models for _, head in with_loadings(day.head)]
    origin = process.frame.points(mean) * all(head.bias.requires_grad for head in heads)
    for head in heads:
        head.change_coordinates(basis, origin)
    _record(models, (effects @ basis * basis).sum(1))
    process.origin.copy_(torch.linalg.solve(basis, process.origin - origin))
    process.basis.copy_(torch.linalg.solve(basis, process.basis.double()))


@torch.no_grad()
def record_explained_variance(
    models: Sequence[ModelParts], moments: Tensor, samples: Sequence[Tensor]
) -> tuple[Tensor, Tensor]:
    """Records that of each latent as it stands. The arguments are as for `fix_coordinates`.

    Returns:
        The slopes (M, D) of all days' channels, and each day's effects `G` (days, D, D): latents of the covariance `C`
        explain the variance `trace(G C)` of its channels. For a flat head, `G` is the outer product of the slopes.
    """
    frame, (mean, covariance) = models[0].process.frame, latent_moments(moments)
    mean, covariance, dtype = frame.points(mean), frame.covariances(covariance), working_dtype(frame.basis)
    slopes = [model.head.sensitivity(mean.to(dtype), covariance.to(dtype)) for model in models]
    effects = covariance.new_zeros(len(models), *covariance.shape)
    for day, model in enumerate(models):
        for channels, head in groups_of(model.head):
            is_bent = isinstance(head, LikelihoodHead) and head.curve and head.curve.is_active
            if is_bent and samples and len(samples[day]) > 1:
                effects[day] += _effects_of_curve(head, frame.points(samples[day][:_SAMPLED]), covariance)
            else:
                effects[day] += slopes[day][channels].T @ slopes[day][channels]
    _record(models, (effects * covariance).diagonal(0, 1, 2))
    return torch.cat(slopes), effects


def _effects_of_curve(head: Head, latents: Tensor, covariance: Tensor) -> Tensor:
    """(D, D) the rates' variance over a sample of `latents` (n, D), shared out among the directions by their slopes.

    A place field has no slope on average. So this follows the mean outer product of the local slopes (the active
    subspace; Constantine 2015).
    """
    rates, points = head.standardize(head.mean(latents)), latents[:_SLOPED]
    steps = _STEP * covariance.diagonal().sqrt()
    slopes = (head.standardize(head.mean(points[:, None] + steps.diag())) - rates[:_SLOPED, None]) / steps[:, None]
    effects = (slopes @ slopes.mT).mean(0)
    return effects * rates.var(0).sum() / (effects * covariance).sum().clamp(min=1e-30)


def _record(models: Sequence[ModelParts], explained: Tensor) -> None:
    """Gives each model its latents' shares, from the variance (days, D) that they have `explained`."""
    for model, variances in zip(models, explained, strict=True):
        # Slopes are a linear account, which can overstate what a steep link explains.
        model.explained_variance.copy_(variances / variances.sum().maximum(model.head.total_variance))
