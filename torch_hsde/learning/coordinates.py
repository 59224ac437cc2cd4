"""Fixes the scale, rotation and sign of the reported latents, which the likelihood leaves free."""

import torch
from torch import Tensor

from torch_hsde.heads.base import working_dtype
from torch_hsde.heads.composed import ComposedHead
from torch_hsde.parts import ModelParts


def latent_moments(moments: Tensor) -> tuple[Tensor, Tensor]:
    """The mean (D,) and covariance (D, D) of `y`, from the summed `moments` (1 + D, 1 + D) of `(1, y)`."""
    mean = moments[0, 1:] / moments[0, 0]
    return mean, moments[1:, 1:] / moments[0, 0] - mean.outer(mean)


@torch.no_grad()
def fix_coordinates(model: ModelParts, moments: Tensor) -> None:
    """Makes the latents centred, white and ordered by explained variance, and records that variance.

    The model's law is unchanged. Coordinates that the user pinned, by giving `W` or any value in latent
    units, stay as they are.

    Args:
        model: the model.
        moments: (1 + D, 1 + D) of `(1, y)` over the training steps, in the process's own coordinates.
    """
    process, head = model.process, model.head
    own_mean, own_covariance = latent_moments(moments)
    process.envelope.copy_(torch.stack([own_mean, own_covariance.diagonal()]))
    mean, covariance = process.frame.points(own_mean), process.frame.covariances(own_covariance)
    dtype = working_dtype(process.basis)
    slopes = head.sensitivity(mean.to(dtype), covariance.to(dtype))
    explained = slopes.square().sum(0) * covariance.diagonal()
    root, failed = torch.linalg.cholesky_ex(covariance)
    if isinstance(head, ComposedHead) and head.weight.requires_grad and not process.anchored and not failed:
        explained, rotation = torch.linalg.eigh(root.T @ slopes.T @ slopes @ root)
        explained, basis = explained.flip(0).clamp(min=0), root @ rotation.flip(1)
        # The sum of cubes follows the strongest loadings, and flips less readily than the single largest.
        basis = basis * torch.where((slopes @ basis).pow(3).sum(0) < 0, -1.0, 1.0)
        origin = mean if head.bias.requires_grad else torch.zeros_like(mean)
        head.change_coordinates(basis, origin)
        process.origin.copy_(torch.linalg.solve(basis, process.origin - origin))
        process.basis.copy_(torch.linalg.solve(basis, process.basis.double()))
    # Slopes are a linear account, which can overstate what a steep link explains.
    model.explained_variance.copy_(explained / torch.maximum(head.total_variance.double(), explained.sum()))
