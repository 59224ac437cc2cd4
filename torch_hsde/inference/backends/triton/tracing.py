"""Walks back through a filter's genealogy."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_hsde.inference.backends.triton.filtering import particle_span
from torch_hsde.inference.backends.triton.launching import kernel, launch
from torch_hsde.inference.types import Genealogy

_PATHS_A_PROGRAM = 32


@kernel()
def trace(
    ancestors: tl.tensor,
    waits: tl.tensor,
    lengths: tl.tensor,
    chosen: tl.tensor,
    paths: tl.tensor,
    islands: tl.tensor,
    particles: tl.tensor,
    steps: tl.tensor,
    count: tl.tensor,
    lanes: tl.constexpr,
) -> None:
    """One program for every `lanes` of a trial's `count` paths."""
    program, tiles = tl.program_id(0).to(tl.int64), tl.cdiv(count, lanes)
    trial, lane = program // tiles, program % tiles * lanes + tl.arange(0, lanes)
    live, path, length = lane < count, trial * count + lane, tl.load(lengths + trial)
    final = tl.load(chosen + path, live, 0)
    island, particle = trial * islands + final // particles, (final % particles).to(tl.int32)
    for done in range(length):
        step = length - 1 - done
        entry = (island * steps + step) * particles + particle
        tl.store(paths + path * steps + step, tl.load(waits + entry, live, 0), live)
        particle = tl.load(ancestors + entry, live, 0)


@kernel()
def weigh_events(
    ancestors: tl.tensor,
    waits: tl.tensor,
    weights: tl.tensor,
    lengths: tl.tensor,
    probability: tl.tensor,
    islands: tl.tensor,
    particles: tl.tensor,
    steps: tl.tensor,
    lag: tl.tensor,
    span: tl.constexpr,
) -> None:
    """One program for each `lag` steps of an island. Each weight follows its own lineage back."""
    program, blocks = tl.program_id(0).to(tl.int64), tl.cdiv(steps, lag)
    island, block, particle = program // blocks, program % blocks, tl.arange(0, span)
    length, live = tl.load(lengths + island // islands), particle < particles
    source = tl.minimum(block + 1, (length - 1) // lag)
    share = tl.load(weights + (island * blocks + source) * particles + particle, live, 0.0)
    end = tl.minimum((block + 2) * lag, length)
    for done in range(end - block * lag):
        step = end - 1 - done
        entry = (island * steps + step) * particles + particle
        if step < (block + 1) * lag:
            starting = tl.where(tl.load(waits + entry, live, 0) > 0, share, 0.0)
            tl.store(probability + island * steps + step, tl.sum(starting, 0))
        particle = tl.load(ancestors + entry, live, 0)


def trace_paths(genealogy: Genealogy, lengths: Tensor, chosen: Tensor) -> Tensor:
    """See `types.Backend.trace_paths`."""
    (batch, islands, steps, particles), count = genealogy.waits.shape, chosen.shape[1]
    paths = genealogy.waits.new_zeros(batch, count, steps)
    launch(
        trace, (batch * triton.cdiv(count, _PATHS_A_PROGRAM),), 1,
        *(part.contiguous() for part in (*genealogy[:2], lengths, chosen)), paths,
        islands, particles, steps, count, lanes=_PATHS_A_PROGRAM,
    )  # fmt: skip
    return paths


def event_probability(genealogy: Genealogy, lengths: Tensor, lag: int) -> Tensor:
    """See `types.Backend.event_probability`. Unlike the torch backend's on CUDA, it adds in a fixed order."""
    batch, islands, steps, particles = genealogy.waits.shape
    probability, span = (lengths.new_zeros(batch, islands, steps, dtype=torch.float64), particle_span(particles))
    launch(
        weigh_events, (batch * islands * triton.cdiv(steps, lag),), span // 128,
        *(part.contiguous() for part in (*genealogy[:3], lengths)), probability,
        islands, particles, steps, lag, span=span,
    )  # fmt: skip
    return probability
