"""Where the bumps stand: at k-means centres of the training latents."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torch_hsde.heads.readouts.curved import NUM_BUMPS, Bumps
from torch_hsde.inference.resampling import scramble

SLOTS = 16_384
_LLOYD_STEPS = 10


def scatter_sample(latents: Tensor, names: Tensor, total_steps: int) -> Tensor:
    """A random sample of `latents` (N, D), as a table (SLOTS, D + 1) that adds up over batches and processes.

    Each latent's slot follows from its whole number in `names` (N,). The last column counts a slot's latents.
    """
    slots = scramble(names) % max(SLOTS, 2 * total_steps)
    table = latents.new_zeros(SLOTS + 1, latents.shape[1] + 1, dtype=torch.float64)
    return table.index_add_(0, slots.clamp(max=SLOTS), pad(latents.double(), (0, 1), value=1.0))[:-1]


def gather_sample(table: Tensor) -> Tensor:
    """The latents (n, D) of a table from `scatter_sample`, in random order, without those that collided."""
    filled = table[table[:, -1] > 0]
    if not len(filled):
        return table[:1, :-1]
    alone = filled[filled[:, -1] == filled[:, -1].min()]
    return alone[:, :-1] / alone[:, -1:]


def place_bumps(sample: Tensor, variance: Tensor, explained: Tensor, length_scale: float) -> Bumps:
    """Float64 bumps over a `sample` (n, D) of latents in random order.

    Each latent is standardised by its `variance` (D,), and then given the share of a unit total variance that it
    has `explained` (D,). Two latents are thus near where the data that they predict are alike.
    """
    share = explained.double() + 1e-4 * explained.max() + 1e-30
    metric = ((share / share.sum() / variance).sqrt() / length_scale).diag()
    places = sample @ metric
    centers = places[torch.arange(NUM_BUMPS, device=places.device) % len(places)]
    for _ in range(_LLOYD_STEPS):
        members = one_hot(torch.cdist(places, centers).argmin(1), NUM_BUMPS).to(places)
        sizes = members.sum(0)[:, None]
        centers = torch.where(sizes > 0, members.T @ places / sizes.clamp(min=1), centers)
    return Bumps(metric, centers)
