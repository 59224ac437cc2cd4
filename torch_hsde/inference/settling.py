"""The sites of a batch, in a dtype that can hold them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde.inference.batch import Batch
from torch_hsde.inference.sites import Belief, Observer
from torch_hsde.inference.types import Backend, Sites
from torch_hsde.process.dynamics import Dynamics
from torch_hsde.process.latent import LatentProcess

_BLANK_SITE = 1e-12  # the precision of a step without data is only jitter
_FLOAT32_CONTRAST = 1e5  # of a site's precision to the prior's, beyond which an update cancels too many digits


class Settled(NamedTuple):
    """The `sites` at a `belief`, with the `dynamics` and the `backend` for their dtype."""

    dynamics: Dynamics
    backend: Backend
    belief: Belief
    sites: Sites


class Anchor(Belief):
    """The belief at which an estimate's sites were last taken, which spares a backward pass the settling.

    It settled along evenly spaced events, except in the trials `retaken` (B,), where it did along their own paths.
    """

    retaken: Tensor

    @staticmethod
    def after(batch: Batch, settled: Belief, following: Belief, gain: Tensor) -> "Anchor":
        """From the belief that `Observer.smooth` was given, and two fields of its result."""
        anchor = Anchor(*following.where(batch.per_row(gain != 0), settled))
        anchor.retaken = gain != 0
        return anchor


def settle_sites(
    process: LatentProcess,
    observer: Observer,
    batch: Batch,
    choose_backend: Callable[[Dynamics], Backend],
    belief: Belief | None = None,
    dtype: torch.dtype | None = None,
) -> Settled:
    """Takes the sites at `belief`, or else where they settle; in float64 if `dtype`, or the observer's, will not do."""
    dtype = dtype or observer.dtype
    dynamics = process.dynamics(dtype)
    backend = choose_backend(dynamics)
    at = belief or observer.settle(batch, dynamics, backend, process.envelope)
    sites = observer.sites(batch, at, dtype)
    if dtype != torch.float64 and _needs_float64(dynamics, sites):
        return settle_sites(process, observer, batch, choose_backend, belief, torch.float64)
    return Settled(dynamics, backend, at, sites)


@torch.no_grad()
def _needs_float64(dynamics: Dynamics, sites: Sites) -> bool:
    """Whether some site is so sharp that float32 would lose the variance that it leaves."""
    precision = sites.factor.square() @ sites.factor.new_ones(dynamics.latent_dim)  # its diagonal
    seen = precision.sum(2) > _BLANK_SITE * dynamics.latent_dim
    steps = torch.arange(seen.shape[1], device=seen.device)
    # Before each site lies a gap, mostly of one step, in which the drift may have wandered like a random walk.
    gap = steps - pad((steps * seen).cummax(1).values[:, :-1], (1, 0))
    wandering = dynamics.mark_covariance[0].diagonal() * (1 + gap[..., None].double() ** 3 / 12)
    spread = dynamics.initial_covariance.diagonal()[: dynamics.latent_dim] + wandering
    return bool((precision * spread).max() > _FLOAT32_CONTRAST)
