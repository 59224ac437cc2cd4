"""Groups the catalogue's states by their similarity, which decides where the chain may jump."""

import torch
from torch import Tensor

from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import spike_sizes
from torch_hsde.inference.chain.evidence import state_rates
from torch_hsde.inference.resampling import scramble
from torch_hsde.learning.kmeans import kmeans, nearest_center
from torch_hsde.process.catalogue import Trajectories

_COMPONENTS = 16
_STATES_A_CLUSTER, _MOST_CLUSTERS = 12, 255
_LAG, _GUIDED_LAG = 3.0, 2.0  # mean waits
_GUIDE_SPREAD = 3.0  # so that states are grouped by the behaviour, rather than by a drift that spare latents follow


def cluster_states(head: Head, trajectories: Trajectories, wait: float) -> tuple[Tensor, Tensor]:
    """`Catalogue.cluster` and `nearness`, by k-means. `wait` is the mean wait, in states.

    States are alike if their rates and any guide are, and those a little earlier and later (a delay embedding), which
    tells a track's two directions apart. Counts enter by their square roots, whose noise is the same at every rate.
    """
    rates = state_rates(head, trajectories)
    sizes = spike_sizes(head)
    features = torch.where(sizes > 0, 2 * (rates / sizes).clamp(min=0).sqrt(), head.standardize(rates)).double()
    behavior = trajectories.behavior.double()
    behavior = behavior - behavior.mean(0)
    features = torch.cat([features, _GUIDE_SPREAD * behavior / (behavior.square().mean(0).sqrt() + 1e-300)], 1)
    features = features - features.mean(0)
    features = features @ torch.linalg.eigh(features.T @ features).eigenvectors[:, -_COMPONENTS:]

    states, (first, last) = torch.arange(len(rates), device=rates.device), trajectories.bounds()
    lag = max(1, round((_GUIDED_LAG if behavior.shape[1] else _LAG) * wait))
    features = torch.cat([features[(states + shift).clamp(first, last)] for shift in (-lag, 0, lag)], 1)

    count = max(1, min(_MOST_CLUSTERS, len(states) // _STATES_A_CLUSTER))
    centers = kmeans(features[scramble(states).argsort()], count)
    return nearest_center(features, centers), torch.cdist(centers, centers).argsort(stable=True, dim=1).argsort(1)
