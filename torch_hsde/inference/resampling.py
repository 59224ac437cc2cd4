"""Systematic resampling (Kitagawa 1996), and the random numbers that the backends share.

Particle `i` of `P` descends from where the cumulative weight passes `(i + u) / P`, for one uniform `u`.

Every random number is a hash of a trial's seed and a counter. A generator would tie a trial's numbers to its place in
the batch, and to the device.
"""

import math

import torch
from torch import Tensor

from torch_hsde.heads.arrays import indices

RESAMPLE_BELOW = 0.5  # of the particle count, in effective sample size
# Far from any fraction, and rationally independent. Successive segments take them in turn; see `spread`.
STRIDES = ((5**0.5 - 1) / 2, 2**0.5 - 1, 3**0.5 - 1, (13**0.5 - 3) / 2, (21**0.5 - 3) / 6, (10**0.5 - 1) / 3)
COUNTER_STRIDE = 0x9E3779B97F4A7C15 - 2**64  # SplitMix64's
TO_OPEN_INTERVAL = (1 - 2.0**-24) * 2.0**-31  # takes an int32 into (-1, 1), even after rounding to float32


def systematic(weights: Tensor, uniform: Tensor, count: int) -> Tensor:
    """Sorted indices (..., count): the `j`-th is where the cumulative weight passes `(j + uniform) / count`.

    Args:
        weights: (..., P) normalised.
        uniform: (...) in [0, 1).
        count: how many to draw.
    """
    # Clamped as integers, because NaN survives a clamp, and a wild index kills a CUDA context.
    passed = (weights.cumsum(-1)[..., :-1] * count - uniform[..., None]).ceil().long().clamp(0, count)
    jumps = passed.new_zeros(*passed.shape[:-1], count + 1).scatter_add_(-1, passed, torch.ones_like(passed))
    return jumps[..., :-1].cumsum(-1)


def choose_ancestors(log_weights: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """Resamples where the effective sample size is low, without asking the host.

    Args:
        log_weights: (..., P) normalised.
        uniform: (...) in [0, 1).

    Returns:
        Ancestors (..., P), and the log weights (..., P) that follow.
    """
    count = log_weights.shape[-1]
    weights = log_weights.exp()
    low = weights.square().sum(-1, keepdim=True) * (RESAMPLE_BELOW * count) > 1
    ancestors = torch.where(low, systematic(weights, uniform, count), indices(count, low))
    return ancestors, torch.where(low, 0.0, log_weights).log_softmax(-1)


def take(values: Tensor, index: Tensor) -> Tensor:
    """Particles `index` (..., K) of `values` (..., P, *rest)."""
    rest = values.shape[index.dim() :]
    return values.gather(index.dim() - 1, index.view(*index.shape, *[1] * len(rest)).expand(*index.shape, *rest))


def spread(uniform: Tensor, segment: Tensor) -> Tensor:
    """Uniforms (..., P) from one (...), for particles that are about to start their `segment` (..., P).

    Neighbours lie far apart, so siblings try different waits. With one stride for all segments, a particle's
    first wait would all but fix its later ones, and more particles would reach no more sequences.
    """
    strides = torch.stack([uniform.new_full((), stride, dtype=torch.float64) for stride in STRIDES])
    particle = indices(segment.shape[-1], uniform)
    return (uniform.unsqueeze(-1) + strides.take(segment % len(STRIDES)) * particle).frac()


def scramble(values: Tensor) -> Tensor:
    """An int64 hash of each int64 entry (the SplitMix64 finaliser)."""
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64), (31, 1)):
        values = (values ^ ((values >> shift) & (2 ** (64 - shift) - 1))) * multiplier
    return values


def draw_seed(generator: torch.Generator | None) -> int:
    """One integer from `generator`, which may live on any device, or from torch's global one."""
    device = "cpu" if generator is None else generator.device
    return int(torch.randint(2**62, (), generator=generator, device=device))


def trial_seeds(rows: Tensor, seed: int) -> Tensor:
    """A seed (B,) for each trial, from an int64 digest of each of its steps (B, T) that is 0 in padding.

    A trial then gets the same random numbers in any batch, on any rank. Sharing one stream among trials would
    do that too, but would line their events up. Copies of a trial within a batch get streams of their own.
    """
    batch, steps = rows.shape
    digest = (rows * scramble(1 + indices(steps, rows))).sum(-1)
    ordered, order = digest.sort(stable=True)
    copy = indices(batch, rows) - torch.searchsorted(ordered, ordered)
    signed_seed = (seed + 2**63) % 2**64 - 2**63
    return scramble(scramble(digest + signed_seed) + copy[order.argsort()])


def _random_bits(keys: Tensor, count: int) -> Tensor:
    """Int64 (..., count) from keys (...)."""
    return scramble(keys[..., None] + indices(count, keys) * COUNTER_STRIDE)


def uniforms(keys: Tensor, count: int) -> Tensor:
    """Float64 uniforms (..., count) in [0, 1) from int64 keys (...)."""
    return (_random_bits(keys, count) & (2**53 - 1)).double() * 2.0**-53


def normals(keys: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Float32 standard normals (B, *shape) from int64 keys (B,), two from each hash."""
    size = math.prod(shape)
    bits = _random_bits(keys, -(-size // 2)).view(torch.int32)[:, :size]
    return bits.float().mul_(TO_OPEN_INTERVAL).erfinv_().mul_(math.sqrt(2)).unflatten(1, shape)


def uniform_stream(seeds: Tensor, islands: int, steps: int) -> Tensor:
    """Float64 uniforms (B, islands, steps, 2) from seeds (B,); more steps only extend them."""
    keys = scramble(seeds[:, None] + 1 + indices(islands, seeds))
    return uniforms(keys, 2 * steps).unflatten(2, (steps, 2))


def choose_final(weights: Tensor, seeds: Tensor, count: int) -> Tensor:
    """`count` (B, count) of each trial's final particles, by their `weights` (B, P)."""
    return systematic(weights.nan_to_num(), uniform_stream(scramble(seeds), 1, 1)[:, 0, 0, 0], count)
