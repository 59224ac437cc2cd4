"""The pseudo-observations of a batch, in a dtype that can hold them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde.inference.batch import Batch
from torch_hsde.inference.types import Backend, PseudoObservations
from torch_hsde.inference.variational import Belief, Observer
from torch_hsde.process.dynamics import Dynamics
from torch_hsde.process.latent import LatentProcess

_BLANK_PRECISION = 1e-12  # the precision of a step without data is only jitter
_FLOAT32_CONTRAST = (
    1e5  # of a pseudo-observation's precision to the prior's, beyond which an update cancels too many digits
)


class Converged(NamedTuple):
    """The `pseudo_obs` at a `belief`, with the `dynamics` and the `backend` for their dtype."""

    dynamics: Dynamics
    backend: Backend
    belief: Belief
    pseudo_obs: PseudoObservations


class Anchor(Belief):
    """The belief at which an estimate's pseudo-observations were last taken, which spares a backward pass its CVI.

    It converged along evenly spaced events, except in the trials `retaken` (B,), where it did along their own paths.
    """

    retaken: Tensor

    @staticmethod
    def after(batch: Batch, converged: Belief, following: Belief, gain: Tensor) -> "Anchor":
        """From the belief that `Observer.smooth` was given, and two fields of its result."""
        anchor = Anchor(*following.where(batch.per_row(gain != 0), converged))
        anchor.retaken = gain != 0
        return anchor


def converge_pseudo_obs(
    process: LatentProcess,
    observer: Observer,
    batch: Batch,
    choose_backend: Callable[[Dynamics], Backend],
    belief: Belief | None = None,
    dtype: torch.dtype | None = None,
    passes: int | None = None,
) -> Converged:
    """Takes them at `belief`, or else where CVI converges; in float64 if `dtype`, or the observer's, will not do."""
    dtype = dtype or observer.dtype
    dynamics = process.dynamics(dtype)
    backend = choose_backend(dynamics)
    at = belief or observer.converge(batch, dynamics, backend, process.envelope, passes)
    pseudo_obs = observer.pseudo_obs(batch, at, dtype)
    if dtype != torch.float64 and _needs_float64(dynamics, pseudo_obs):
        return converge_pseudo_obs(process, observer, batch, choose_backend, belief, torch.float64, passes)
    return Converged(dynamics, backend, at, pseudo_obs)


@torch.no_grad()
def _needs_float64(dynamics: Dynamics, pseudo_obs: PseudoObservations) -> bool:
    """Whether some pseudo-observation is so sharp that float32 would lose the variance that it leaves."""
    precision = pseudo_obs.factor.square() @ pseudo_obs.factor.new_ones(dynamics.latent_dim)  # its diagonal
    seen = precision.sum(2) > _BLANK_PRECISION * dynamics.latent_dim
    steps = torch.arange(seen.shape[1], device=seen.device)
    # Before each observed bin lies a gap, mostly of one step, in which the drift may have wandered like a random walk.
    gap = steps - pad((steps * seen).cummax(1).values[:, :-1], (1, 0))
    wandering = dynamics.mark_covariance[0].diagonal() * (1 + gap[..., None].double() ** 3 / 12)
    spread = dynamics.initial_covariance.diagonal()[: dynamics.latent_dim] + wandering
    return bool((precision * spread).max() > _FLOAT32_CONTRAST)
