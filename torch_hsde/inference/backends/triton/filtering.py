"""The particle filter's whole time loop in one kernel, and the walk back through its genealogy.

One program runs each island of each trial. An island's states do not fit in registers, so they lie in global memory,
twice: a step reads the parents from one side and writes the children to the other. Any thread may read what any other
wrote, so a barrier stands between every write and the reads on either side of it.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_hsde._utils.parallel import slices
from torch_hsde.inference.backends.triton import layout
from torch_hsde.inference.backends.triton.layout import (
    FILTER_TILINGS,
    Mask,
    Model,
    Pointer,
    Size,
    WaitLaw,
    initial_state,
    kernel,
    launch,
    load,
    padded_width,
    store,
)
from torch_hsde.inference.backends.triton.steps import advance, renew, update
from torch_hsde.inference.resampling import RESAMPLE_BELOW, STRIDES
from torch_hsde.inference.types import Genealogy, PseudoObservations
from torch_hsde.process.dynamics import Dynamics

_RESAMPLE_BELOW = tl.constexpr(RESAMPLE_BELOW)
_PATHS_A_PROGRAM = 32
# Rows of an island's clocks. The waits, newest first, come last, so that the current one leads the history.
_REMAINING, _STARTED, _WAITS = tl.constexpr(0), tl.constexpr(1), tl.constexpr(2)
_TURNS = tl.constexpr(len(STRIDES))


def particle_span(particles: int) -> int:
    """S, the length of the vectors that hold a number for each particle. Usual islands share one binary."""
    return max(128, triton.next_power_of_2(particles))


@triton.jit
def _count_at_most(ordered: Pointer, size: Size, value: tl.tensor, live: Mask) -> tl.tensor:
    """How many (S,) of the `size` sorted numbers at `ordered` are at most `value` (S,); 0 unless `live`."""
    count = tl.full(value.shape, 0, tl.int32)
    undecided = size
    while undecided > 0:
        stride = (undecided + 1) // 2
        count += tl.where(live & (tl.load(ordered + count + stride - 1, live, 0.0) <= value), stride, 0)
        undecided -= stride
    return count


@triton.jit
def choose_ancestors(
    log_weights: tl.tensor, uniform: tl.tensor, scratch: Pointer, particles: Size, span: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """See `resampling.choose_ancestors`. `log_weights` (S,) is minus infinity past the last particle.

    The caller must pass a barrier before it next uses the S float64 cells at `scratch`.
    """
    particle, count = tl.arange(0, span), particles.to(tl.float64)
    weights = tl.exp(log_weights)
    # A mask and not a branch: threads that rounded the sum differently would part ways at the barrier.
    low = tl.where(particle < particles, tl.sum(weights * weights, 0), 0.0) * (count * _RESAMPLE_BELOW) > 1.0
    tl.store(scratch + particle, tl.cumsum(weights, 0) * count - uniform)
    tl.debug_barrier()
    drawn = _count_at_most(scratch, particles - 1, particle.to(tl.float64), low)
    return tl.where(low, drawn, particle), tl.where(low, -tl.log(count), log_weights)


@triton.jit
def _count_repelled(
    law: WaitLaw,
    row: tl.tensor,
    uniform: tl.tensor,
    due: Mask,
    history: Pointer,
    support: Size,
    window: Size,
    span: tl.constexpr,
) -> tl.tensor:
    """How many (S,) waits of the table's `row` (S,) the `uniform` (S,) passes over, under the repulsive prior.

    `history` (S,) points to the earlier waits, S cells apart.
    """
    piece: tl.constexpr = 4 if span <= 256 else 1
    table = law.probability + row.to(tl.int64)[:, None] * support
    left, below = tl.full((span,), 0.0, tl.float64), tl.full((span,), 0, tl.int32)
    for is_counting in tl.static_range(2):  # the first pass only finds the total, and leaves minus that
        for first in range(0, support, piece):
            column = first + tl.arange(0, piece)[None, :]
            weights = tl.load(table + column, due[:, None] & (column < support), 0.0)
            for age in range(window):
                earlier = tl.load(history + age * span, due, 0)[:, None]
                gap = (column + 1 - earlier).to(tl.float64)
                weights *= tl.where(earlier > 0, gap * gap / (gap * gap + tl.load(law.repulsion)), 1.0)
            if is_counting:
                below += tl.sum((tl.cumsum(weights, 1) <= left[:, None]).to(tl.int32), 1)
            left -= tl.sum(weights, 1)
        left *= -uniform
    return below


@triton.jit
def _start_segments(
    law: WaitLaw,
    parent: Pointer,
    child: Pointer,
    uniform: tl.tensor,
    live: Mask,
    wait_rows: Size,
    support: Size,
    window: Size,
    span: tl.constexpr,
    repulsive: tl.constexpr,
) -> tl.tensor:
    """Ticks the clocks at the pointers `parent` (S,) into `child` (S,); returns the waits (S,) that start."""
    remaining = tl.load(parent + _REMAINING * span, live, 0)
    started = tl.load(parent + _STARTED * span, live, 0)
    due, row, history = live & (remaining <= 1), tl.minimum(started, wait_rows - 1), parent + _WAITS * span
    if repulsive:
        below = _count_repelled(law, row, uniform, due, history, support, window, span)
    else:
        below = _count_at_most(law.cumulative + row.to(tl.int64) * support, support - 1, uniform, due)
    wait = tl.where(due, tl.minimum(below + 1, support), 0)
    tl.store(child + _REMAINING * span, tl.where(due, wait, remaining - 1), live)
    tl.store(child + _STARTED * span, started + due.to(tl.int32), live)
    newer = wait
    for age in range(tl.maximum(window, 1)):
        kept = tl.load(history + age * span, live, 0)
        tl.store(child + (_WAITS + age) * span, tl.where(due, newer, kept), live)
        newer = kept
    return wait


@kernel("states")
def filter_islands(
    model: Model,
    law: WaitLaw,
    factor: Pointer,
    target: Pointer,
    lengths: Pointer,
    uniforms: Pointer,
    offsets: Pointer,
    states: Pointer,
    clocks: Pointer,
    scratch: Pointer,
    ancestors: Pointer,
    waits: Pointer,
    weights: Pointer,
    log_evidence: Pointer,
    effective_size: Pointer,
    islands: Size,
    particles: Size,
    steps: Size,
    lag: Size,
    dim: Size,
    mark_rows: Size,
    wait_rows: Size,
    support: Size,
    window: Size,
    width: tl.constexpr,
    lanes: tl.constexpr,
    span: tl.constexpr,
    repulsive: tl.constexpr,
) -> None:
    """See `run_filter` for the shapes. A stored state has already advanced to the next step."""
    island = tl.program_id(0).to(tl.int64)
    trial, particle = island // islands, tl.arange(0, span)
    length, live = tl.load(lengths + trial).to(tl.int32), particle < particles
    clock_cells = (_WAITS + tl.maximum(window, 1)) * span
    cumulative, likelihoods = scratch + 2 * island * span, scratch + (2 * island + 1) * span
    log_weights = tl.where(live, -tl.log(particles.to(tl.float64)), float("-inf"))
    evidence, size = tl.full((), 0.0, tl.float64), tl.full((), 0.0, tl.float64)
    for step in range(length):
        old, new, moment = 2 * island + step % 2, 2 * island + (step + 1) % 2, island * steps + step
        parent, log_weights = choose_ancestors(log_weights, tl.load(uniforms + 2 * moment), cumulative, particles, span)
        parent_clock, new_clocks = clocks + old * clock_cells + parent, clocks + new * clock_cells
        turn = tl.load(parent_clock + _STARTED * span, live, 0) % _TURNS
        uniform = tl.load(uniforms + 2 * moment + 1) + tl.load(offsets + turn * span + particle)
        wait = _start_segments(
            law, parent_clock, new_clocks + particle,
            uniform - tl.floor(uniform), live, wait_rows, support, window, span, repulsive,
        )  # fmt: skip
        parents, started = ancestors + moment * particles, waits + moment * particles
        tl.store(parents + particle, parent, live)
        tl.store(started + particle, wait, live)
        tl.debug_barrier()

        pseudo = trial * steps + step + tl.arange(0, 1)
        for first in range(0, particles, lanes):
            lane = first + tl.arange(0, lanes)
            used, clock = lane < particles, new_clocks + lane
            source = tl.load(parents + lane, used, 0)
            due = tl.load(started + lane, used, 0) > 0
            state = load(states, old * particles + source, used, width)
            if tl.max(due.to(tl.int32), 0) > 0:
                row = tl.minimum(tl.load(clock + _STARTED * span, used, 1), mark_rows) - 1
                state = renew(model, state, due, row, dim, width)
            state, log_likelihood = update(
                state, factor + pseudo * dim * dim, target + pseudo * dim, tl.full((1,), 1, tl.int1), None, dim, width
            )
            tl.store(likelihoods + lane, log_likelihood.to(tl.float64), used)
            current_wait = tl.load(clock + _WAITS * span, used, 1)
            remaining = tl.load(clock + _REMAINING * span, used, 1)
            state = advance(model, state, current_wait, remaining, width)
            store(states, new * particles + lane, state, used, width)
        tl.debug_barrier()

        log_weights += tl.load(likelihoods + particle, live, 0.0)
        highest = tl.max(log_weights, 0)
        share = tl.exp(log_weights - highest)
        total = tl.sum(share, 0)
        gained, share = highest + tl.log(total), share / total
        log_weights -= gained
        evidence += gained
        size += 1.0 / tl.sum(share * share, 0)
        if ((step + 1) % lag == 0) | (step + 1 == length):
            tl.store(weights + (island * tl.cdiv(steps, lag) + step // lag) * particles + particle, share, live)
    tl.store(log_evidence + island, evidence)
    tl.store(effective_size + island, size / length.to(tl.float64))


@torch.no_grad()
def run_filter(
    dynamics: Dynamics, pseudo_obs: PseudoObservations, lengths: Tensor, uniforms: Tensor, particles: int, lag: int
) -> Genealogy:
    """See `types.Backend.run_filter`."""
    (batch, islands, steps, _), dim = uniforms.shape, dynamics.latent_dim
    width, span = padded_width(dim), particle_span(particles)
    lanes, warps = FILTER_TILINGS[width].of(pseudo_obs.factor.dtype)
    genealogy = Genealogy.blank(uniforms, particles, lag)
    model, law, initial = Model.of(dynamics), WaitLaw.of(dynamics), initial_state(dynamics)
    indices = torch.arange(span, dtype=torch.float64, device=uniforms.device)
    offsets = torch.stack([stride * indices for stride in STRIDES])
    for group in slices(batch, layout.WORKSPACE_BYTES // (2 * islands * particles * initial.nbytes)):
        programs = len(lengths[group]) * islands
        states = initial.repeat(programs, 2, particles, 1)
        clocks = lengths.new_zeros(programs, 2, _WAITS.value + max(dynamics.window, 1), span, dtype=torch.int32)
        launch(
            filter_islands, programs, warps, model, law,
            *(given[group] for given in (*pseudo_obs, lengths, uniforms)),
            offsets, states, clocks, uniforms.new_empty(programs, 2, span),
            *(field[group] for field in genealogy),
            islands, particles, steps, lag, dim,
            len(model.mark_mean), *law.probability.shape, dynamics.window,
            width=width, lanes=lanes, span=span, repulsive=dynamics.window > 0,
        )  # fmt: skip
    return genealogy


@kernel()
def trace(
    ancestors: Pointer,
    waits: Pointer,
    lengths: Pointer,
    chosen: Pointer,
    paths: Pointer,
    islands: Size,
    particles: Size,
    steps: Size,
    count: Size,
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


def trace_paths(genealogy: Genealogy, lengths: Tensor, chosen: Tensor) -> Tensor:
    """See `types.Backend.trace_paths`."""
    (batch, islands, steps, particles), count = genealogy.waits.shape, chosen.shape[1]
    paths = genealogy.waits.new_zeros(batch, count, steps)
    launch(
        trace, batch * triton.cdiv(count, _PATHS_A_PROGRAM), 1, *genealogy[:2], lengths, chosen, paths,
        islands, particles, steps, count, lanes=_PATHS_A_PROGRAM,
    )  # fmt: skip
    return paths
