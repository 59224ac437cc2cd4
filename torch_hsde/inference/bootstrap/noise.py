"""Each particle's random numbers, as a hash of a trial's seed, the step and the index.

A generator would tie a trial's numbers to its place in the batch, and to the device.
"""

import math

import torch
from torch import Tensor

from torch_hsde.inference.resampling import scramble

COUNTER_STRIDE = 0x9E3779B97F4A7C15 - 2**64
TO_OPEN_INTERVAL = (1 - 2.0**-24) * 2.0**-31  # takes an int32 into (-1, 1), even after rounding to float32


def step_keys(seeds: Tensor, steps: int) -> Tensor:
    """Int64 keys (steps, B) from seeds (B,)."""
    return scramble(scramble(~seeds) + torch.arange(steps, device=seeds.device)[:, None])


def normals(keys: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Float32 standard normals (B, *shape) from one step's keys (B,)."""
    size = math.prod(shape)
    counter = torch.arange(-(-size // 2), device=keys.device) * COUNTER_STRIDE
    bits = scramble(keys[:, None] + counter).view(torch.int32)[:, :size]
    return bits.float().mul_(TO_OPEN_INTERVAL).erfinv_().mul_(math.sqrt(2)).unflatten(1, shape)


def uniforms(keys: Tensor, count: int) -> Tensor:
    """Float64 uniforms (B, count) in [0, 1) from one step's keys (B,), independent of its normals."""
    counter = torch.arange(count, device=keys.device) * COUNTER_STRIDE
    return (scramble(~keys[:, None] + counter) & (2**53 - 1)).double() * 2.0**-53
