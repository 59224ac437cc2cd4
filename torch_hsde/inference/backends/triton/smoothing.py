"""The smoother: launches the sweeps and the combining kernels over as many steps as the workspace holds.

A record of every step of an hour's recording would take gigabytes. Long trials are therefore cut into chunks,
and a first forward sweep keeps only a checkpoint for each, from which the way back records it again.

Smoothed moments from the record of `sweeps`. Steps are independent here, so they run in parallel.

Every sum has one owner, which adds in a fixed order: there are no atomics, and results repeat to the bit.
"""

import math
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_hsde.inference.backends.triton import layout
from torch_hsde.inference.backends.triton.layout import (
    MIXTURE_TILINGS,
    PATH_TILINGS,
    Model,
    cells,
    initial_state,
    kernel,
    launch,
    locate,
    matrix_cell,
    padded_width,
    trial_groups,
    unpack,
    vector_cell,
)
from torch_hsde.inference.backends.triton.sweeps import sweep_backward, sweep_forward
from torch_hsde.inference.types import Moments, PseudoObservations
from torch_hsde.process.dynamics import Dynamics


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


class _Checkpoint(NamedTuple):
    """N paths before a chunk's first step: packed states (N, cells) and int32 clocks (N, 3)."""

    state: Tensor
    clock: Tensor


def _record_bytes(dynamics: Dynamics) -> int:
    """What the record takes for one step of one path."""
    dim, width = dynamics.latent_dim, padded_width(dynamics.latent_dim)
    return (2 * cells(width) + 5 * dim * width) * dynamics.feedback.element_size() + 12


class _Record:
    """The workspace of a group of trials, which holds one chunk of steps at a time; see `sweeps`."""

    def __init__(self, dynamics: Dynamics, pseudo_obs: PseudoObservations, lengths: Tensor, paths: Tensor) -> None:
        self.model, self.pseudo_obs, self.lengths, self.paths = Model.of(dynamics), pseudo_obs, lengths, paths
        self.trials, self.count, self.steps = paths.shape
        self.total, self.dim = self.trials * self.count, dynamics.latent_dim
        self.width = padded_width(self.dim)
        # Below the square root, the checkpoints would outgrow what shorter chunks save.
        affordable = layout.WORKSPACE_BYTES // (self.total * _record_bytes(dynamics))
        self.room = min(self.steps, max(affordable, math.isqrt(self.steps)))
        self.states = pseudo_obs.factor.new_empty(self.total, self.room, cells(self.width))
        self.messages = torch.empty_like(self.states)
        self.innovations = self.states.new_empty(self.total, self.room, self.dim, 5, self.width)
        self.clocks = paths.new_empty(self.total, self.room, 3)

    def _sizes(self, begin: int) -> tuple[int, ...]:
        return self.count, self.steps, begin, self.room, self.dim

    def forward(self, begin: int, before: _Checkpoint) -> tuple[_Checkpoint, Tensor]:
        """Records the chunk's states. Returns the next checkpoint and the chunk's log likelihood (B, K)."""
        lanes, warps = PATH_TILINGS[self.width].of(self.states.dtype)
        after = _Checkpoint._make(map(torch.empty_like, before))
        log_likelihood = self.states.new_empty(self.trials, self.count, dtype=torch.float64)
        launch(
            sweep_forward, (triton.cdiv(self.total, lanes),), warps,
            self.model, *self.pseudo_obs, self.lengths, self.paths, *before, *after, log_likelihood,
            self.states, self.innovations, self.clocks,
            self.total, *self._sizes(begin), len(self.model.mark_mean), width=self.width, lanes=lanes,
        )  # fmt: skip
        return after, log_likelihood

    def keep_final(self, begin: int, final: Tensor) -> Tensor:
        """`final` (N, cells) with the last states of the trials that reach this chunk."""
        offset = (self.lengths[:, None] - 1 - begin).expand(-1, self.count).reshape(-1, 1, 1)
        last = self.states.gather(1, offset.clamp(0, self.room - 1).expand(-1, 1, final.shape[1]))
        return torch.where(offset >= 0, last, final[:, None])[:, 0]

    def backward(self, begin: int, after: Tensor) -> tuple[Tensor, Tensor]:
        """Records the chunk's messages. Returns the one before it (N, cells) and noise sums (B, 2, 2, D)."""
        lanes, warps = PATH_TILINGS[self.width].of(self.states.dtype)
        before = torch.empty_like(after)
        noise = self.states.new_empty(self.trials, self.count, 2, 2, self.width, dtype=torch.float64)
        launch(
            sweep_backward, (triton.cdiv(self.total, lanes),), warps,
            self.model, self.lengths, self.paths, after, before, noise,
            self.messages, self.innovations, self.clocks,
            self.total, *self._sizes(begin), width=self.width, lanes=lanes,
        )  # fmt: skip
        return before, (noise.mean(1) * self.model.variance[:, None])[..., : self.dim]

    def mix(self, begin: int, out: Moments) -> None:
        """Fills the chunk's steps of the mean, the covariance and the marks."""
        lanes, warps = MIXTURE_TILINGS[self.width].of(self.states.dtype)
        launch(
            mix_paths, (self.trials * triton.cdiv(self.room, lanes), 3), warps,
            self.states, self.messages, self.lengths, out.mean, out.covariance, out.marks,
            *self._sizes(begin), width=self.width, lanes=lanes,
        )  # fmt: skip

    def add_events(self, begin: int, sums: Tensor) -> None:
        """Adds the chunk's segments to `sums` (B, K, 1 + E, cells)."""
        launch(
            sum_events, (self.total, 6), max(1, self.width // 4),
            self.states, self.messages, self.clocks, self.lengths, self.paths, sums,
            *self._sizes(begin), len(self.model.mark_mean), width=self.width,
        )  # fmt: skip


def _bordered(sums: Tensor, dim: int) -> Tensor:
    """Sums (..., 1 + 3D, 1 + 3D) of `v v'` for `v = (1, y, x, m)`, from packed ones (..., cells)."""
    vector, matrix, count = unpack(sums, dim)
    top = torch.cat([count[..., None], vector], -1)
    return torch.cat([top[..., None, :], torch.cat([vector[..., None], matrix], -1)], -2)


def _smooth_group(dynamics: Dynamics, record: _Record, statistics: bool, out: Moments) -> None:
    begins, dim = range(0, record.steps, record.room), record.dim
    final = initial_state(dynamics).repeat(record.total, 1)
    checkpoints = [_Checkpoint(final, record.paths.new_zeros(record.total, 3))]
    for begin in begins:
        checkpoint, log_likelihood = record.forward(begin, checkpoints[-1])
        checkpoints.append(checkpoint)
        out.log_likelihood.add_(log_likelihood)
        final = record.keep_final(begin, final)
    final_mean, final_covariance, _ = unpack(final.unflatten(0, (record.trials, record.count)), dim)
    out.final_mean.copy_(final_mean)
    out.final_covariance.copy_(final_covariance)

    message, rows = torch.zeros_like(final), len(dynamics.mark_mean) + 1 if statistics else 0
    sums = out.event_moments.new_zeros(record.trials, record.count, rows, final.shape[1])
    for begin in reversed(begins):
        if begin != begins[-1]:  # the last chunk is still in the record
            record.forward(begin, checkpoints[begin // record.room])
        message, noise = record.backward(begin, message)
        record.mix(begin, out)
        if statistics:
            out.noise_moments.add_(noise)
            record.add_events(begin, sums)
    if statistics:
        moments = _bordered(sums.mean(1), dim)
        out.initial_moments.copy_(moments[:, 0, : 1 + 2 * dim, : 1 + 2 * dim])
        out.event_moments.copy_(moments[:, 1:])
        out.event_moments[:, 0].add_(moments[:, 0])


@torch.no_grad()
def smooth(
    dynamics: Dynamics, pseudo_obs: PseudoObservations, lengths: Tensor, paths: Tensor, statistics: bool = False
) -> Moments:
    """See `types.Backend.smooth`."""
    (batch, count, steps), dim, rows = paths.shape, dynamics.latent_dim, len(dynamics.mark_mean)
    working, double = pseudo_obs.factor.new_zeros, dynamics.wait_log_prob.new_zeros
    out = Moments(
        working(batch, steps, 2 * dim),
        working(batch, steps, 2, dim, dim),
        working(batch, count, steps, dim),
        double(batch, count),
        working(batch, count, 3 * dim),
        working(batch, count, 3 * dim, 3 * dim),
        double(batch, 1 + 2 * dim, 1 + 2 * dim),
        double(batch, rows, 1 + 3 * dim, 1 + 3 * dim),
        double(batch, 2, 2, dim),
    )
    sums_bytes = 8 * (rows + 1) * cells(padded_width(dim)) * statistics
    for group in trial_groups(batch, count * (math.isqrt(steps) * _record_bytes(dynamics) + sums_bytes)):
        factor, target, own_lengths, own_paths = (
            part[group].contiguous() for part in (*pseudo_obs, lengths, paths.int())
        )
        _smooth_group(
            dynamics,
            _Record(dynamics, PseudoObservations(factor, target), own_lengths, own_paths),
            statistics,
            Moments._make(part[group] for part in out),
        )
    return out
