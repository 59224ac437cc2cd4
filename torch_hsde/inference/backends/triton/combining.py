"""Smoothed moments from the record of `sweeps`. Steps are independent here, so they run in parallel.

Every sum has one owner, which adds in a fixed order: there are no atomics, and results repeat to the bit.
"""

import triton
import triton.language as tl

from torch_hsde.inference.backends.triton.launching import kernel
from torch_hsde.inference.backends.triton.layout import locate, matrix_cell, vector_cell


@triton.jit
def _smoothed_mean(
    state: tl.tensor, message: tl.tensor, live: tl.tensor, part: tl.tensor, width: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The smoothed mean (L, W) of `y`, `x` or `m`, and that `part`'s rows (L, W, 4W) of the filtered matrix.

    `state` and `message` are (L,) pointers, which are followed where `live` (L,).
    """
    row, inner = part * width + tl.arange(0, width)[None, :], tl.arange(0, 4 * width)[None, :]
    real = live[:, None] & (inner < 3 * width)
    cell = matrix_cell(row[:, :, None], inner[:, None, :], width)
    strip = tl.load(state[:, None, None] + cell, real[:, None, :], 0.0)
    vector = tl.load(message[:, None] + vector_cell(inner, width), real, 0.0)
    filtered = tl.load(state[:, None] + vector_cell(row, width), live[:, None], 0.0)
    return filtered + tl.sum(strip * vector[:, None, :], 2), strip


@triton.jit
def _smoothed_block(
    state: tl.tensor,
    message: tl.tensor,
    live: tl.tensor,
    strip: tl.tensor,
    part: tl.tensor,
    other: tl.tensor,
    dim: tl.tensor,
    width: tl.constexpr,
) -> tl.tensor:
    """The block (L, W, W) of `P - P N P` between `part`, whose rows of `P` are `strip`, and `other`."""
    index, inner = tl.arange(0, width)[None, :], tl.arange(0, 4 * width)[None, :]
    real, column = live[:, None] & (inner < 3 * width), other * width + index
    cell = matrix_cell(part * width + index[:, :, None], column[:, None, :], width)
    block = tl.load(state[:, None, None] + cell, live[:, None, None], 0.0)
    for unpadded in range(3 * dim):
        middle = unpadded // dim * width + unpadded % dim
        of_message = tl.load(message[:, None] + matrix_cell(middle, inner, width), real, 0.0)
        of_state = tl.load(state[:, None] + matrix_cell(middle, column, width), live[:, None], 0.0)
        block -= tl.sum(strip * of_message[:, None, :], 2)[:, :, None] * of_state[:, None, :]
    return block


@kernel("states", "messages")
def mix_paths(
    states: tl.tensor,
    messages: tl.tensor,
    lengths: tl.tensor,
    mean: tl.tensor,
    covariance: tl.tensor,
    marks: tl.tensor,
    count: tl.tensor,
    steps: tl.tensor,
    begin: tl.tensor,
    room: tl.tensor,
    dim: tl.tensor,
    width: tl.constexpr,
    lanes: tl.constexpr,
) -> None:
    """Fills those fields of `Moments`. A program takes `lanes` steps of a trial, for `y`, `x` or `m`."""
    program, part, tiles = tl.program_id(0).to(tl.int64), tl.program_id(1), tl.cdiv(room, lanes)
    trial, offset = program // tiles, program % tiles * lanes + tl.arange(0, lanes)
    step, index = begin + offset, tl.arange(0, width)[None, :]
    live = (offset < room) & (step < tl.load(lengths + trial))
    wanted = live[:, None] & (index < dim)
    center = tl.full((lanes, width), 0.0, states.dtype.element_ty)
    scatter = tl.full((lanes, width, width), 0.0, states.dtype.element_ty)
    seen = tl.full((), 0.0, states.dtype.element_ty)
    for number in range(count):
        path = trial * count + number
        state, message = (locate(states, path * room + offset, width), locate(messages, path * room + offset, width))
        own, strip = _smoothed_mean(state, message, live, part, width)
        if part == 2:
            tl.store(marks + (path * steps + step[:, None]) * dim + index, own, wanted)
        else:
            # Welford's update, which does not cancel when the means are large beside their spread.
            seen += 1.0
            shift = own - center
            center += shift / seen
            scatter += _smoothed_block(state, message, live, strip, part, part, dim, width)
            scatter += shift[:, :, None] * shift[:, None, :] * ((seen - 1.0) / seen)
    if part < 2:
        row = (2 * (trial * steps + step[:, None]) + part) * dim + index
        tl.store(mean + row, center, wanted)
        entry = covariance + row[:, :, None] * dim + index[:, None, :]
        tl.store(entry, scatter / seen, wanted[:, :, None] & wanted[:, None, :])


@kernel("states", "messages")
def sum_events(
    states: tl.tensor,
    messages: tl.tensor,
    clocks: tl.tensor,
    lengths: tl.tensor,
    paths: tl.tensor,
    sums: tl.tensor,
    count: tl.tensor,
    steps: tl.tensor,
    begin: tl.tensor,
    room: tl.tensor,
    dim: tl.tensor,
    mark_rows: tl.tensor,
    width: tl.constexpr,
) -> None:
    """Adds the raw moments at each segment's start to the packed float64 `sums` (N, 1 + E, cells).

    The first segment has the leading row to itself, and the first spare cell counts the segments. A program
    takes one path and one of the six blocks.
    """
    path, block = tl.program_id(0).to(tl.int64), tl.program_id(1) + tl.arange(0, 1)
    part = (block >= 1).to(tl.int32) + (block >= 3).to(tl.int32)
    other, index, live = (block - part * (part + 1) // 2, tl.arange(0, width)[None, :], tl.full((1,), 1, tl.int1))
    square = (block * width + index[:, :, None]) * width + index[:, None, :]
    owns_vector, owns_counter = (other == 0)[:, None], block == 0
    for offset in range(tl.minimum(tl.load(lengths + path // count).to(tl.int32) - begin, room)):
        if tl.load(paths + path * steps + begin + offset) > 0:
            entry = path * room + offset + tl.arange(0, 1)
            state, message = locate(states, entry, width), locate(messages, entry, width)
            right, _ = _smoothed_mean(state, message, live, other, width)
            left, strip = _smoothed_mean(state, message, live, part, width)
            moments = _smoothed_block(state, message, live, strip, part, other, dim, width).to(tl.float64)
            moments += left.to(tl.float64)[:, :, None] * right.to(tl.float64)[:, None, :]
            started = tl.load(clocks + 3 * entry + 2)
            row = tl.where(started == 1, 0, tl.minimum(started, mark_rows))
            packed = locate(sums, path * (mark_rows + 1) + row, width)
            matrix, vector = (
                packed[:, None, None] + square,
                packed[:, None] + vector_cell(part * width + index, width),
            )
            counter = packed + vector_cell(3 * width, width)
            moments += tl.load(matrix)
            first_moments = left.to(tl.float64) + tl.load(vector, owns_vector, 0.0)
            segments = 1.0 + tl.load(counter, owns_counter, 0.0)
            # Several threads may load an entry that only one of them stores.
            tl.debug_barrier()
            tl.store(matrix, moments)
            tl.store(vector, first_moments, owns_vector)
            tl.store(counter, segments, owns_counter)
            tl.debug_barrier()
