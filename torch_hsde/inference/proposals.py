"""Where the bootstrap filter tries its particles next: the paper's proposal density, pi."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import diagonal

from torch_hsde.heads.arrays import LOG_TWO_PI, identity_matrix
from torch_hsde.heads.base import Head
from torch_hsde.inference.backends.selection import select_backend
from torch_hsde.inference.batch import Batch, without_drive
from torch_hsde.inference.engine import observe
from torch_hsde.inference.kalman import cholesky
from torch_hsde.inference.variational import converge_pseudo_obs
from torch_hsde.process.latent import LatentProcess


class Transition(NamedTuple):
    """The prior's law of one step, in the process's own units: `y' = y_mean + y_deviation * innovation`.

    Attributes:
        y_mean: (B, P, D).
        y_deviation: (D,).
        x_mean: (B, P, D).
        x_deviation: (B, P, D); zero in a segment's first step.
    """

    y_mean: Tensor
    y_deviation: Tensor
    x_mean: Tensor
    x_deviation: Tensor


class Proposal:
    """Draws each particle's next `(y, x)`, by way of its innovations, which the prior makes standard normal.

    Innovations have a density even where the prior has no variance, and the change of variables cancels in
    the importance weight `p(z | y) p(y, x | past) / pi(y, x)`.
    """

    def prepare(self, process: LatentProcess, head: Head, batch: Batch) -> Tensor:
        """A guide (B, T, ...) for each step, before filtering. By default the data, with NaN in padding."""
        return batch.unpack(batch.rows, torch.nan)

    def propose(self, prior: Transition, guide: Tensor, noise: Tensor) -> tuple[Tensor, Tensor | None]:
        """Draws innovations.

        Args:
            prior: the prior's law of this step.
            guide: (B, ...) this step's part of what `prepare` returned.
            noise: (B, 2, P, D) standard normals, the only randomness to use.

        Returns:
            The innovations (B, 2, P, D) of `y` and of `x`, and their log density (B, P) under the proposal;
            None in its place says that it is the prior's.
        """
        raise NotImplementedError(f"{type(self).__name__} must define propose(prior, guide, noise).")


class PriorProposal(Proposal):
    """The model's own transition, so that the weight is just the likelihood."""

    def propose(self, prior: Transition, guide: Tensor, noise: Tensor) -> tuple[Tensor, None]:
        return noise, None


class GuidedProposal(Proposal):
    """Draws `y` given the step's observation too, which helps as far as `sigma_y` lets `y` move.

    With a Gaussian head this is the locally optimal proposal. Other heads' likelihoods are replaced by
    Gaussian pseudo-observations, and the weights correct for that. An observation says nothing about the same step's
    `x`.
    """

    def prepare(self, process: LatentProcess, head: Head, batch: Batch) -> Tensor:
        """(B, T, 2D + 1, D): the innovation's mean, affine in `y_mean`, and its covariance's root."""
        # A conjugate head needs no smoothing, and so no kernels.
        observer, choose = observe(process, head), partial(select_backend, "torch" if head.is_conjugate else "auto")
        dynamics, _, _, pseudo_obs = converge_pseudo_obs(process, observer, batch, choose, dtype=torch.float64)
        factor, target = without_drive(batch, pseudo_obs)
        scaled = dynamics.latent_variance.sqrt()[:, None] * factor
        identity = identity_matrix(process.dim, factor)
        precision_root = cholesky(identity + scaled @ scaled.mT)
        root = torch.linalg.solve_triangular(precision_root, identity, upper=False)
        gain = (root.mT @ root @ scaled).mT
        return torch.cat([target[..., None, :] @ gain, -factor @ gain, root], -2).to(observer.dtype)

    def propose(self, prior: Transition, guide: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        offset, slope, root = guide.split([1, guide.shape[-1], guide.shape[-1]], 1)
        on_y = offset + prior.y_mean @ slope + noise[:, 0] @ root
        log_determinant = diagonal(root).log().sum(-1, keepdim=True)
        return torch.stack([on_y, noise[:, 1]], 1), standard_log_density(noise) - log_determinant


def standard_log_density(innovations: Tensor) -> Tensor:
    """(B, P) the standard normal log density of (B, 2, P, D)."""
    squares = innovations.square()
    return -0.5 * (squares[:, 0] + squares[:, 1]).sum(-1) - innovations.shape[-1] * LOG_TWO_PI
