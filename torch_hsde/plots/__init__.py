"""Figures of data and posteriors.

Every function returns its figure. A panel draws into `ax` if one is given, and otherwise into a new figure
that pyplot knows nothing of: call its `show` or `savefig`, or leave it as the last value of a notebook cell.

The results of `infer` can stand in for the first argument, and then supply `dt`, the times and the names. `colors`
are a colour map's name, a list, or a mapping from the labels.
"""

from torch_hsde.plots.state_space import condition_trajectories, flow, manifold, trajectories
from torch_hsde.plots.summaries import communication, gains, latent_dim_scores, psth, responses
from torch_hsde.plots.time_series import (
    comparison,
    drift,
    event_probability,
    firing_rate,
    inducing_points,
    latents,
    observations,
    overview,
    prediction,
)

__all__ = [
    "communication",
    "comparison",
    "condition_trajectories",
    "drift",
    "event_probability",
    "firing_rate",
    "flow",
    "gains",
    "inducing_points",
    "latent_dim_scores",
    "latents",
    "manifold",
    "observations",
    "overview",
    "prediction",
    "psth",
    "responses",
    "trajectories",
]
