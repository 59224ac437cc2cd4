"""Inference in which nothing happens before its cause.

Filtering alone is not enough. Dynamics that were fitted to aligned trials have learned when the response comes, and
begin it unprompted. So this filter keeps the head and the inputs, and takes the latents for a random walk.
"""

import copy
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torch_hsde._utils.parallel import own_threads
from torch_hsde.data import pad_trials
from torch_hsde.data.inputs import pad_inputs
from torch_hsde.inference.drive import with_inputs
from torch_hsde.inference.engine import make_posterior, without_autocast
from torch_hsde.model import HSDE
from torch_hsde.posterior import Posterior
from torch_hsde.process.dynamics import Dynamics
from torch_hsde.process.latent import LatentProcess
from torch_hsde.streaming.filter import DEFAULT_PARTICLES
from torch_hsde.streaming.trials import filtered_posterior

_WANDERING = 0.25  # of a latent's variance, in a mean wait
_INERTIA = 0.1  # of the marks' covariance; with more, a step's steepest rise comes late


def without_expectations(model: HSDE) -> HSDE:
    """A view of `model` that shares its values, but has neither its learned dynamics nor its trajectories."""
    view, process = copy.copy(model), copy.copy(model.process)
    vars(process)["dynamics"] = partial(_random_walk, model.process)
    view._modules = model._modules | {"process": process, "catalogue": None}
    return view


def _random_walk(process: LatentProcess, dtype: torch.dtype) -> Dynamics:
    learned, (center, variance) = process.dynamics(dtype), process.envelope.to(dtype)
    marks = _INERTIA * learned.mark_covariance[-1:]
    return learned._replace(
        initial_mean=torch.cat([center, 0 * center]),
        initial_covariance=torch.block_diag(variance.diag(), marks[0]),
        mark_mean=0 * learned.mark_mean[-1:],
        mark_covariance=marks,
        feedback=0 * learned.feedback,
        latent_variance=learned.latent_variance + _WANDERING * variance / process.mean_wait,
    )


@torch.no_grad()
def causal_posterior(model: HSDE, trials: Sequence[Tensor], seed: int, inputs: Sequence[Tensor] | None) -> Posterior:
    """Like `seeded_posterior`, but each bin's from the bins up to it."""
    with without_autocast(model.initialized.device), own_threads():
        batch = with_inputs(model.process, model._batch(*pad_trials(trials), causal=True), pad_inputs(inputs))
        whole = make_posterior(model.process, model._infer(batch, seed), batch)
        return model._mixed(batch, filtered_posterior(model, batch, whole, DEFAULT_PARTICLES, seed), causal=True)
