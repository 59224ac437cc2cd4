"""The smoother: two kernels sweep through time, and tensor code combines what they record.

The sweeps write every step's filtered state and backward message. Given those the steps are independent, so
`inference.kalman` takes them all at once. A record of an hour's recording would take gigabytes. Long trials are
therefore cut into chunks, and a first forward sweep keeps only the state before each, from which the way back records
it again.

A chunk has C steps of N = `total` paths, `count` to a trial. Its record is (B, C, K, ...), and entries past a trial's
end are neither written nor read. Neither kernel reads what it writes, so they need no barriers.
"""

import math
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_hsde._utils.parallel import slices
from torch_hsde.inference import kalman
from torch_hsde.inference.backends.triton import layout
from torch_hsde.inference.backends.triton.layout import (
    PATH_TILINGS,
    Block,
    Model,
    Pointer,
    Size,
    Vector,
    block_offsets,
    cells,
    initial_state,
    kernel,
    launch,
    load,
    padded_width,
    store,
    unpack,
)
from torch_hsde.inference.backends.triton.steps import (
    advance,
    bridge,
    renew,
    undo_advance,
    undo_renew,
    undo_update,
    update,
)
from torch_hsde.inference.types import Moments, PseudoObservations, Segments, inside_trials
from torch_hsde.process.dynamics import Dynamics

_UNPACKED_COPIES = 6  # of a state's covariance, that combining holds at once


class _Chunk(NamedTuple):
    """The smoother's inputs for C consecutive steps.

    Attributes:
        factor: (B, C, D, D).
        target: (B, C, D).
        lengths: (B,) how many of the steps lie inside each trial.
        clocks: (B, C, K, 3) int32: the segment's wait, its steps remaining, and its row of the mark table.
    """

    factor: Tensor
    target: Tensor
    lengths: Tensor
    clocks: Tensor


class _Filtered(NamedTuple):
    """What the forward sweep writes.

    Attributes:
        following: (B, K, cells) the states before the next chunk.
        states: (B, C, K, cells).
        innovations: (B, C, K, D, 5, W); see `steps.update`.
        log_likelihood: (B, K) float64.
    """

    following: Tensor
    states: Tensor
    innovations: Tensor
    log_likelihood: Tensor


@kernel("before", "following", "states", "innovations")
def sweep_forward(
    model: Model,
    factor: Pointer,
    target: Pointer,
    lengths: Pointer,
    clocks: Pointer,
    before: Pointer,
    following: Pointer,
    states: Pointer,
    innovations: Pointer,
    log_likelihood: Pointer,
    total: Size,
    steps: Size,
    count: Size,
    dim: Size,
    width: tl.constexpr,
    lanes: tl.constexpr,
) -> None:
    """The Kalman filter through a `_Chunk`, from the states `before` it; it fills a `_Filtered`."""
    path = tl.program_id(0).to(tl.int64) * lanes + tl.arange(0, lanes)
    used, trial = path < total, path // count
    length = tl.load(lengths + trial, used, 0).to(tl.int32)
    state = load(before, path, used, width)
    summed = tl.full((lanes,), 0.0, tl.float64)
    for step in range(tl.max(length, 0)):
        live, pseudo = step < length, trial * steps + step
        entry = pseudo * count + path % count
        wait, remaining = tl.load(clocks + 3 * entry, live, 1), tl.load(clocks + 3 * entry + 1, live, 0)
        due = wait == remaining
        if tl.max(due.to(tl.int32), 0) > 0:
            state = renew(model, state, due, tl.load(clocks + 3 * entry + 2, live, 0), dim, width)
        innovation = innovations + entry * dim * (5 * width)
        state, gained = update(state, factor + pseudo * dim * dim, target + pseudo * dim, live, innovation, dim, width)
        summed += tl.where(live, gained, 0.0).to(tl.float64)
        store(states, entry, state, live, width)
        state = advance(model, state, wait, remaining, width)
    store(following, path, state, used, width)
    tl.store(log_likelihood + path, summed, used)


@triton.jit
def _diagonal(block: Block, width: tl.constexpr) -> Vector:
    return tl.sum(tl.where(block_offsets(width) % (width + 1) == 0, block, 0.0), 2)


@kernel("after", "preceding", "messages", "innovations")
def sweep_backward(
    model: Model,
    lengths: Pointer,
    clocks: Pointer,
    innovations: Pointer,
    after: Pointer,
    preceding: Pointer,
    messages: Pointer,
    noise: Pointer,
    total: Size,
    steps: Size,
    count: Size,
    dim: Size,
    width: tl.constexpr,
    lanes: tl.constexpr,
) -> None:
    """The backward recursion, from the messages `after` a chunk to those `preceding` it; zero past a trial's end.

    `noise` (B, K, 2, 2, W) receives `Moments.noise_moments`, but for the factors of the two variances.
    """
    path = tl.program_id(0).to(tl.int64) * lanes + tl.arange(0, lanes)
    used, trial = path < total, path // count
    length = tl.load(lengths + trial, used, 0).to(tl.int32)
    message, longest = load(after, path, used, width), tl.max(length, 0)
    blank = tl.full((lanes, width), 0.0, tl.float64)
    y_count, y_squares, x_count, x_squares = blank, blank, blank, blank
    for done in range(longest):
        step = longest - 1 - done
        live, entry = step < length, (trial * steps + step) * count + path % count
        wait, remaining = tl.load(clocks + 3 * entry, live, 1), tl.load(clocks + 3 * entry + 1, live, 0)
        pull, shape = bridge(wait, remaining, message.y.dtype)
        y_count += _diagonal(message.yy, width).to(tl.float64)
        y_squares += (message.y * message.y).to(tl.float64)
        x_count += (shape[:, None] * _diagonal(message.xx, width)).to(tl.float64)
        x_squares += (shape[:, None] * message.x * message.x).to(tl.float64)
        message = undo_advance(message, pull)
        store(messages, entry, message, live, width)
        message = undo_update(message, innovations + entry * dim * (5 * width), live, dim, width)
        due = wait == remaining
        if tl.max(due.to(tl.int32), 0) > 0:
            message = undo_renew(model, message, due, dim, width)
    store(preceding, path, message, used, width)
    sums = y_count, y_squares, x_count, x_squares
    first = noise + path[:, None] * 4 * width + tl.arange(0, width)[None, :]
    for index in tl.static_range(4):
        tl.store(first + index * width, sums[index], used[:, None])


def _sweep(function: triton.JITFunction, chunk: _Chunk, *arguments: object) -> None:
    """Launches one of the two kernels, with the chunk's sizes after the `arguments`."""
    (trials, steps, count, _), dim = chunk.clocks.shape, chunk.target.shape[2]
    total, width = trials * count, padded_width(dim)
    lanes, warps = PATH_TILINGS[width].of(chunk.target.dtype)
    launch(function, triton.cdiv(total, lanes), warps, *arguments, total, steps, count, dim, width=width, lanes=lanes)


def _filter(model: Model, chunk: _Chunk, before: Tensor) -> _Filtered:
    entries, dim = chunk.clocks.shape[:3], chunk.target.shape[2]
    filtered = _Filtered(
        torch.empty_like(before),
        before.new_zeros(*entries, before.shape[2]),
        before.new_empty(*entries, dim, 5, padded_width(dim)),
        before.new_empty(before.shape[:2], dtype=torch.float64),
    )
    _sweep(sweep_forward, chunk, model, *chunk, before, *filtered)
    return filtered


def _combine(chunk: _Chunk, begin: int, states: Tensor, messages: Tensor, statistics: bool, out: Moments) -> None:
    """Puts into `out` what follows from the packed `states` and `messages` of the chunk at the step `begin`."""
    (_, steps, count, _), dim = chunk.clocks.shape, chunk.target.shape[2]
    smoothed, span = kalman.combine(unpack(states, dim), unpack(messages, dim)), slice(begin, begin + steps)
    out.mean[:, span], out.covariance[:, span], marks = kalman.mix_paths(smoothed)
    out.marks[:, :, span] = marks.transpose(1, 2)
    if not statistics:
        return
    wait, remaining, row = chunk.clocks.unbind(3)
    inside = inside_trials(chunk.lengths, steps)
    starts = ((wait == remaining) & inside[..., None]).nonzero(as_tuple=True)
    moments = kalman.second_moments(smoothed.vector[starts], smoothed.matrix[starts]) / count
    out.event_moments.index_put_((starts[0], row[starts]), moments, accumulate=True)
    if not begin:
        initial = kalman.second_moments(smoothed.vector[:, 0], smoothed.matrix[:, 0]).mean(1)
        out.initial_moments.copy_(initial[:, : 1 + 2 * dim, : 1 + 2 * dim])


def _smooth_chunks(dynamics: Dynamics, chunks: dict[int, _Chunk], statistics: bool, out: Moments) -> None:
    """Fills `out` for a group of trials, whose `chunks` are listed by their first steps."""
    model, dim = Model.of(dynamics), dynamics.latent_dim
    state = final = initial_state(dynamics).repeat(*out.log_likelihood.shape, 1)
    checkpoints = {}
    for begin, chunk in chunks.items():
        checkpoints[begin] = state
        state, states, innovations, log_likelihood = _filter(model, chunk, state)
        out.log_likelihood.add_(log_likelihood)
        last = chunk.lengths[:, None, None] - 1
        final = torch.where(last < 0, final, states.take_along_dim(last.clamp(min=0)[..., None], 1)[:, 0])
    out.final_mean[:], out.final_covariance[:] = unpack(final, dim)

    after = torch.zeros_like(final)
    for done, (begin, chunk) in enumerate(reversed(chunks.items())):
        if done:  # the last chunk's record is still at hand
            _, states, innovations, _ = _filter(model, chunk, checkpoints[begin])
        preceding, messages = torch.empty_like(after), torch.zeros_like(states)
        noise = log_likelihood.new_empty(*log_likelihood.shape, 2, 2, padded_width(dim))
        _sweep(sweep_backward, chunk, model, *chunk[2:], innovations, after, preceding, messages, noise)
        _combine(chunk, begin, states, messages, statistics, out)
        if statistics:
            out.noise_moments.add_((noise.mean(1) * model.variance[:, None])[..., :dim])
        after = preceding


def _step_bytes(dynamics: Dynamics) -> int:
    """The workspace for one step of one path."""
    dim, width = dynamics.latent_dim, padded_width(dynamics.latent_dim)
    return (2 * cells(width) + 5 * dim * width + _UNPACKED_COPIES * (3 * dim) ** 2) * dynamics.feedback.itemsize


@torch.no_grad()
def smooth(
    dynamics: Dynamics, pseudo_obs: PseudoObservations, lengths: Tensor, paths: Tensor, statistics: bool = False
) -> Moments:
    """See `types.Backend.smooth`."""
    (batch, count, steps), out = paths.shape, Moments.blank(dynamics, *paths.shape)
    number, _, wait, remaining = Segments.of(paths)
    clocks = torch.stack([wait, remaining, number.clamp(max=len(dynamics.mark_mean) - 1)], 3).int().transpose(1, 2)
    # Below the square root, the checkpoints would outgrow what shorter chunks save.
    shortest, step_bytes = math.isqrt(steps), count * _step_bytes(dynamics)
    room = max(shortest, layout.WORKSPACE_BYTES // (batch * step_bytes))
    for group in slices(batch, layout.WORKSPACE_BYTES // (shortest * step_bytes)):
        chunks = {}
        for begin in range(0, steps, room):
            span, inside = (group, slice(begin, begin + room)), (lengths[group] - begin).clamp(0, room)
            chunks[begin] = _Chunk(pseudo_obs.factor[span], pseudo_obs.target[span], inside, clocks[span])
        _smooth_chunks(dynamics, chunks, statistics, out.select(group))
    return out
