"""What the model returns. Times are in seconds, and entries past a trial's end are zero."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeGuard

import torch
from torch import Tensor
from torch.utils._pytree import tree_map


class Events(NamedTuple):
    """K equally likely sequences of inducing points for each trial, padded with zeros to the longest, S.

    A sequence's last point lies beyond the trial's last bin: it is where the final bridge was heading.

    Attributes:
        times: (batch, K, S) float64, from the trial's first bin.
        waits: (batch, K, S) float64, the time since the point before.
        marks: (batch, K, S, D) the drift that X is steered to at that time, in latent units per second.
        count: (batch, K) int64, the number of points in each sequence.

    Example:
        >>> events = posterior.events
        >>> times = events.times[0, 0, : events.count[0, 0]]  # one draw for the first trial
        >>> bool((times.diff() > 0).all())
        True
    """

    times: Tensor
    waits: Tensor
    marks: Tensor
    count: Tensor  # type: ignore[assignment]


class Posterior(NamedTuple):
    """The latents given the observations.

    Attributes:
        mean: (batch, time, D) of Y.
        covariance: (batch, time, D, D) of Y.
        drift_mean: (batch, time, D) of X, in latent units per second.
        drift_covariance: (batch, time, D, D) of X.
        event_probability: (batch, time) that an inducing point lies at this bin; 0 at a trial's first bin.
        events: sampled inducing points.
        log_evidence: (batch,) float64, an estimate of `log p(z)`. With `RaoBlackwellFilter` it is an estimate
            of a lower bound, unless the head is Gaussian and certain of its weights.
        effective_sample_size: (batch,) of the filter's particles, averaged over time.
        lengths: (batch,) int64.

    Example:
        >>> posterior = model(spikes)
        >>> upper = posterior.mean + 1.96 * posterior.std  # of the 95% band
    """

    mean: Tensor
    covariance: Tensor
    drift_mean: Tensor
    drift_covariance: Tensor
    event_probability: Tensor
    events: Events
    log_evidence: Tensor
    effective_sample_size: Tensor
    lengths: Tensor

    @property
    def std(self) -> Tensor:
        """(batch, time, D) the standard deviation of Y."""
        return self.covariance.diagonal(0, -2, -1).clamp(min=0).sqrt()


class MixedPosterior(Posterior):
    """The posterior of a model with nonlinear dynamics. It unpacks to the nine fields, and carries more.

    The moments are those of the mixture of the chain and the SDE. The other fields are the SDE's.
    That of a model without a chain carries only any `behavior` and `knot_weights`.

    Attributes:
        rates: (batch, time, channels) the mixture's expected observations at a gain of 1.
        rate_std: (batch, time, channels) their standard deviation, where `infer` has asked for it.
        chain_weight: (batch, time) the chain's share of the mixture.
        head_values: the parameters of the head whose `rates` these are, in one vector on the CPU.
        behavior: (batch, time, 2, k) the mean and standard deviation of the predicted behaviour, if there is a guide.
        knot_weights: (batch, time, K) from which the bins' gains follow, if some channel changes; see `Gains`.
    """

    rates: Tensor
    chain_weight: Tensor
    head_values: Tensor
    behavior: Tensor
    knot_weights: Tensor

    def to(self, device: torch.device | str, **options: Any) -> Posterior:
        """On another device. Lightning moves predictions with this, and would otherwise drop the extras."""
        return map_trials(self, lambda tensor: tensor.to(device, **options))


def carrying(posterior: Posterior, **extras: Tensor) -> MixedPosterior:
    """`posterior` with those further attributes."""
    carrier = MixedPosterior._make(posterior)
    vars(carrier).update(getattr(posterior, "__dict__", {}), **extras)
    return carrier


def map_trials(posterior: Posterior, function: Callable[[Tensor], Tensor]) -> Posterior:
    """`function` of each tensor that runs over the trials."""
    mapped = type(posterior)(*tree_map(function, tuple(posterior)))
    for name, extra in getattr(posterior, "__dict__", {}).items():
        setattr(mapped, name, extra if name == "head_values" else function(extra))
    return mapped


def is_mixed(posterior: Posterior) -> TypeGuard[MixedPosterior]:
    """False too for one that was rebuilt from its nine fields, which keeps the type alone."""
    return hasattr(posterior, "rates")


class Simulation(NamedTuple):
    """Draws from the model.

    Attributes:
        observations: (batch, time, channels).
        latents: (batch, time, D) Y.
        drift: (batch, time, D) X, in latent units per second.
        is_event: (batch, time) bool, whether an inducing point lies at this bin.
        events: the inducing points, with K = 1.

    Example:
        >>> model.sample(3, 50).observations.shape
        torch.Size([3, 50, 12])
    """

    observations: Tensor
    latents: Tensor
    drift: Tensor
    is_event: Tensor
    events: Events


class HeldOut(NamedTuple):
    """A fit's scores on a part of its recording that was held out.

    Attributes:
        score: over all channels; None in a file that does not hold it.
        channel_scores: (M,) each channel's own.
        trial_ids: (R,) int64, of the recording's trials. The scores say nothing of any other trial.
    """

    score: float | None
    channel_scores: Tensor
    trial_ids: Tensor
