"""The smoother's two time loops, over `room` steps from `begin`, for N = `total` paths, `count` to a trial.

They fill a record of C = `room` steps: `states` and `messages` (N, C, cells), `innovations`
(N, C, D, 5, W), and `clocks` (N, C, 3), which holds the wait, the steps remaining and the segments started.
Entries past a trial's end are neither written nor read. Neither kernel reads what it writes: no barriers.
"""

import triton
import triton.language as tl

from torch_hsde.inference.backends.triton.layout import Model, kernel, load, locate, store
from torch_hsde.inference.backends.triton.steps import (
    advance,
    bridge,
    renew,
    undo_advance,
    undo_renew,
    undo_update,
    update,
)


@kernel("state_before", "state_after", "states", "innovations")
def sweep_forward(
    model: Model,
    factor: tl.tensor,
    target: tl.tensor,
    lengths: tl.tensor,
    paths: tl.tensor,
    state_before: tl.tensor,
    clock_before: tl.tensor,
    state_after: tl.tensor,
    clock_after: tl.tensor,
    log_likelihood: tl.tensor,
    states: tl.tensor,
    innovations: tl.tensor,
    clocks: tl.tensor,
    total: tl.tensor,
    count: tl.tensor,
    steps: tl.tensor,
    begin: tl.tensor,
    room: tl.tensor,
    dim: tl.tensor,
    mark_rows: tl.tensor,
    width: tl.constexpr,
    lanes: tl.constexpr,
) -> None:
    """The Kalman filter between two checkpoints, each (N, cells) and (N, 3); `log_likelihood` is (N,)."""
    path = tl.program_id(0).to(tl.int64) * lanes + tl.arange(0, lanes)
    used, trial = path < total, path // count
    extent = tl.minimum(tl.load(lengths + trial, used, 0).to(tl.int32) - begin, room)
    state = load(locate(state_before, path, width), used, width)
    wait = tl.load(clock_before + 3 * path, used, 0)
    remaining = tl.load(clock_before + 3 * path + 1, used, 0)
    started = tl.load(clock_before + 3 * path + 2, used, 0)
    summed = tl.full((lanes,), 0.0, tl.float64)
    for offset in range(tl.max(extent, 0)):
        live, entry, pseudo = offset < extent, path * room + offset, trial * steps + begin + offset
        fresh = tl.load(paths + path * steps + begin + offset, live, 0)
        due = fresh > 0
        wait, remaining = tl.where(due, fresh, wait), tl.maximum(remaining - 1, 0) + fresh
        started += due.to(tl.int32)
        if tl.max(fresh, 0) > 0:
            state = renew(model, state, due, tl.minimum(started, mark_rows) - 1, dim, width)
        innovation = innovations + entry * dim * (5 * width)
        state, gained = update(state, factor + pseudo * dim * dim, target + pseudo * dim, live, innovation, dim, width)
        summed += tl.where(live, gained, 0.0).to(tl.float64)
        store(locate(states, entry, width), state, live, width)
        tl.store(clocks + 3 * entry, wait, live)
        tl.store(clocks + 3 * entry + 1, remaining, live)
        tl.store(clocks + 3 * entry + 2, started, live)
        pull, shape = bridge(wait, remaining, states.dtype.element_ty)
        state = advance(model, state, pull, shape, width)
    store(locate(state_after, path, width), state, used, width)
    tl.store(clock_after + 3 * path, wait, used)
    tl.store(clock_after + 3 * path + 1, remaining, used)
    tl.store(clock_after + 3 * path + 2, started, used)
    tl.store(log_likelihood + path, summed, used)


@triton.jit
def _diagonal(block: tl.tensor, width: tl.constexpr) -> tl.tensor:
    index = tl.arange(0, width)
    return tl.sum(tl.where(index[None, :, None] == index[None, None, :], block, 0.0), 2)


@kernel("message_after", "message_before", "messages", "innovations")
def sweep_backward(
    model: Model,
    lengths: tl.tensor,
    paths: tl.tensor,
    message_after: tl.tensor,
    message_before: tl.tensor,
    noise: tl.tensor,
    messages: tl.tensor,
    innovations: tl.tensor,
    clocks: tl.tensor,
    total: tl.tensor,
    count: tl.tensor,
    steps: tl.tensor,
    begin: tl.tensor,
    room: tl.tensor,
    dim: tl.tensor,
    width: tl.constexpr,
    lanes: tl.constexpr,
) -> None:
    """The backward recursion, from one message (N, cells) to another. A message is zero past its trial's end.

    `noise` (N, 2, 2, W) receives `Moments.noise_moments`, but for the factors of the two variances.
    """
    path = tl.program_id(0).to(tl.int64) * lanes + tl.arange(0, lanes)
    used = path < total
    extent = tl.minimum(tl.load(lengths + path // count, used, 0).to(tl.int32) - begin, room)
    message, longest = load(locate(message_after, path, width), used, width), tl.max(extent, 0)
    y_count, y_squares = tl.full((lanes, width), 0.0, tl.float64), tl.full((lanes, width), 0.0, tl.float64)
    x_count, x_squares = tl.full((lanes, width), 0.0, tl.float64), tl.full((lanes, width), 0.0, tl.float64)
    for done in range(longest):
        offset = longest - 1 - done
        live, entry = offset < extent, path * room + offset
        wait, remaining = tl.load(clocks + 3 * entry, live, 1), tl.load(clocks + 3 * entry + 1, live, 1)
        pull, shape = bridge(wait, remaining, messages.dtype.element_ty)
        y_count += _diagonal(message.yy, width).to(tl.float64)
        y_squares += (message.y * message.y).to(tl.float64)
        x_count += (shape[:, None] * _diagonal(message.xx, width)).to(tl.float64)
        x_squares += (shape[:, None] * message.x * message.x).to(tl.float64)
        message = undo_advance(message, pull)
        store(locate(messages, entry, width), message, live, width)
        message = undo_update(message, innovations + entry * dim * (5 * width), live, dim, width)
        fresh = tl.load(paths + path * steps + begin + offset, live, 0)
        if tl.max(fresh, 0) > 0:
            message = undo_renew(model, message, fresh > 0, dim, width)
    store(locate(message_before, path, width), message, used, width)
    sums = noise + path[:, None] * 4 * width + tl.arange(0, width)[None, :]
    tl.store(sums, y_count, used[:, None])
    tl.store(sums + width, y_squares, used[:, None])
    tl.store(sums + 2 * width, x_count, used[:, None])
    tl.store(sums + 3 * width, x_squares, used[:, None])
