"""Kalman smoothers along eight paths at a time, which may belong to different trials.

The forward pass keeps one state in every CHUNK steps, and the backward pass filters each chunk again, so
memory hardly grows with a trial's length.
"""

from typing import NamedTuple

import numpy as np

from torch_hsde.inference.backends.numba import steps
from torch_hsde.inference.backends.numba.algebra import View, any_lane, clear, copy
from torch_hsde.inference.backends.numba.compiling import inlined, kernel, routine
from torch_hsde.inference.backends.numba.lanes import LANES, block, lane_view
from torch_hsde.inference.backends.numba.steps import DUE, LOG_LIKELIHOOD, SHAPE, Model, Parameters
from torch_hsde.inference.types import Moments

CHUNK = 128
WAIT, REMAINING, SEGMENT = range(3)
TRIAL, PATH, LENGTH = range(3)


class Memory(NamedTuple):
    """Views of the workspace; the last three stack one entry for each step of a chunk, or for each chunk."""

    message: View
    product: View
    smoothed: View
    innovations: View
    states: View
    checkpoints: View


def workspace_cells(dim: int, total_steps: int) -> int:
    chunk, chunks = min(CHUNK, total_steps), -(-total_steps // CHUNK)
    fixed = steps.scratch_cells(dim) + chunk * steps.innovation_cells(dim)
    return fixed + (3 + chunk + chunks) * steps.state_cells(dim)


@inlined
def _open_memory(workspace: np.ndarray, dim: int, total_steps: int) -> Memory:
    chunk, size, innovations = min(CHUNK, total_steps), steps.state_cells(dim), steps.scratch_cells(dim)
    first = innovations + chunk * steps.innovation_cells(dim)
    return Memory(
        lane_view(workspace, first, 3 * dim),
        lane_view(workspace, first + size, 3 * dim),
        lane_view(workspace, first + 2 * size, 3 * dim),
        lane_view(workspace, innovations, dim),
        lane_view(workspace, first + 3 * size, 3 * dim),
        lane_view(workspace, first + (3 + chunk) * size, 3 * dim),
    )


@routine
def _read_clocks(paths: np.ndarray, lanes: np.ndarray, longest: int, clocks: np.ndarray) -> None:
    """Fills `clocks` (T, 3, LANES) with each lane's segment at every step."""
    for lane in range(LANES):
        wait, remaining, segment = 1, 0, -1
        for step in range(longest):
            remaining = max(remaining - 1, 0)
            if step < lanes[LENGTH, lane] and paths[lanes[TRIAL, lane], lanes[PATH, lane], step] > 0:
                wait = remaining = paths[lanes[TRIAL, lane], lanes[PATH, lane], step]
                segment += 1
            clocks[step, WAIT, lane], clocks[step, REMAINING, lane] = wait, remaining
            clocks[step, SEGMENT, lane] = segment


@inlined
def _set_control(model: Model, clocks: View, step: int) -> None:
    """Describes the move into `step`, and the segments that start there."""
    for lane in range(LANES):
        model.control[DUE, 0, lane] = clocks[step, WAIT, lane] == clocks[step, REMAINING, lane]
    if step:
        steps.set_bridge(model, clocks[step - 1, WAIT], clocks[step - 1, REMAINING])


@routine
def _filter_chunk(model: Model, memory: Memory, factor: np.ndarray, target: np.ndarray, lanes: np.ndarray,
                  clocks: View, begin: int, end: int, log_likelihood: np.ndarray) -> View:  # fmt: skip
    """Filters steps `begin` to `end` from their checkpoint into `memory`, and returns the last state."""
    dim, site, rows = model.dim, model.site, 3 * model.dim + 1
    previous = block(memory.checkpoints, begin // CHUNK * rows, 0)
    for step in range(begin, end):
        state = block(memory.states, (step - begin) * rows, 0)
        copy(state, previous, rows, rows - 1)
        _set_control(model, clocks, step)
        if step:
            steps.advance(model, state)
        if any_lane(model.control, DUE, 0):
            steps.renew(model, state, block(clocks, step, SEGMENT))
        clear(site, dim + 1, dim)
        for lane in range(LANES):
            if step < lanes[LENGTH, lane]:
                trial = lanes[TRIAL, lane]
                for i in range(dim):
                    site[dim, i, lane] = target[trial, step, i]
                    for j in range(i + 1):
                        site[i, j, lane] = factor[trial, step, i, j]
        innovation = block(memory.innovations, (step - begin) * (4 * dim + 1), 0)
        steps.update(model, state, innovation)
        for lane in range(LANES):
            log_likelihood[lane] += model.control[LOG_LIKELIHOOD, 0, lane]
        previous = state
    return previous


@routine
def _add_to_mixture(smoothed: View, lane: int, dim: int, earlier: int, mean: np.ndarray,
                    covariance: np.ndarray) -> None:  # fmt: skip
    """Welford's update of one step's `mean` (2D,) and `covariance` (2, D, D), after `earlier` paths."""
    share, last = 1 / (earlier + 1), 3 * dim
    for part in range(2):
        first = part * dim
        for i in range(dim):
            offset = (smoothed[last, first + i, lane] - mean[first + i]) * (1 - share)
            for j in range(i + 1):
                between = offset * (smoothed[last, first + j, lane] - mean[first + j])
                change = smoothed[first + i, first + j, lane] + between - covariance[part, i, j]
                covariance[part, j, i] = covariance[part, i, j] = covariance[part, i, j] + share * change
    for i in range(2 * dim):
        mean[i] += share * (smoothed[last, i, lane] - mean[i])


@routine
def _add_moments(smoothed: View, lane: int, last: int, share: float, moments: np.ndarray) -> None:
    """Adds to the lower triangle of `moments` (1 + n, 1 + n), for the state's first `n` entries."""
    moments[0, 0] += share
    for i in range(len(moments) - 1):
        value = np.float64(smoothed[last, i, lane])
        moments[1 + i, 0] += share * value
        for j in range(i + 1):
            moments[1 + i, 1 + j] += share * (smoothed[i, j, lane] + value * smoothed[last, j, lane])


@routine
def _record(model: Model, smoothed: View, lanes: np.ndarray, clocks: View, step: int, statistics: bool,
            out: Moments) -> None:  # fmt: skip
    dim, last, share = model.dim, 3 * model.dim, 1 / out.marks.shape[1]
    for lane in range(LANES):
        if step >= lanes[LENGTH, lane]:
            continue
        trial, path = lanes[TRIAL, lane], lanes[PATH, lane]
        _add_to_mixture(smoothed, lane, dim, path, out.mean[trial, step], out.covariance[trial, step])
        for i in range(dim):
            out.marks[trial, path, step, i] = smoothed[last, 2 * dim + i, lane]
        if statistics and model.control[DUE, 0, lane]:
            row = min(clocks[step, SEGMENT, lane], model.mark_rows - 1)
            _add_moments(smoothed, lane, last, share, out.event_moments[trial, row])
            if step == 0:
                _add_moments(smoothed, lane, last, share, out.initial_moments[trial])


@routine
def _record_final(state: View, last: int, lanes: np.ndarray, step: int, mean: np.ndarray,
                  covariance: np.ndarray) -> None:  # fmt: skip
    for lane in range(LANES):
        if step == lanes[LENGTH, lane] - 1:
            trial, path = lanes[TRIAL, lane], lanes[PATH, lane]
            for i in range(last):
                mean[trial, path, i] = state[last, i, lane]
                for j in range(last):
                    covariance[trial, path, i, j] = state[i, j, lane]


@routine
def _record_noise(model: Model, message: View, lanes: np.ndarray, share: float, noise: np.ndarray) -> None:
    dim, last = model.dim, 3 * model.dim
    for lane in range(LANES):  # past its trial's end, a lane's message is zero
        for i in range(2 * dim):
            part, index = (0, i) if i < dim else (1, i - dim)
            bridge = model.bridge_variance[0, index, 0] * model.control[SHAPE, 0, lane]
            variance = share * (bridge if part else model.latent_variance[0, index, 0])
            noise[lanes[TRIAL, lane], part, 0, index] += variance * message[i, i, lane]
            noise[lanes[TRIAL, lane], part, 1, index] += variance * (message[last, i, lane] * message[last, i, lane])


@kernel
def smooth_trials(parameters: Parameters, workspace: np.ndarray, clock_memory: np.ndarray, factor: np.ndarray,
                  target: np.ndarray, lengths: np.ndarray, paths: np.ndarray, trials: np.ndarray,
                  statistics: bool, out: Moments, lanes: np.ndarray, log_likelihood: np.ndarray) -> None:  # fmt: skip
    """Smooths every path of `trials` into `out`, a zeroed `Moments` of arrays."""
    model, (_, count, total_steps) = steps.open_model(parameters, workspace), paths.shape
    dim, last, clocks = model.dim, 3 * model.dim, lane_view(clock_memory, 0, 3)
    memory = _open_memory(workspace, dim, total_steps)
    for first_job in range(0, len(trials) * count, LANES):
        longest = 0
        for lane in range(LANES):
            job = first_job + lane
            trial = trials[min(job // count, len(trials) - 1)]
            lanes[TRIAL, lane], lanes[PATH, lane] = trial, job % count
            lanes[LENGTH, lane] = lengths[trial] if job < len(trials) * count else 0
            longest, log_likelihood[lane] = max(longest, lanes[LENGTH, lane]), 0
        _read_clocks(paths, lanes, longest, clock_memory)

        steps.start(model, memory.checkpoints)
        for begin in range(0, longest, CHUNK):
            end = min(begin + CHUNK, longest)
            state = _filter_chunk(model, memory, factor, target, lanes, clocks, begin, end, log_likelihood)
            if end < longest:
                copy(block(memory.checkpoints, end // CHUNK * (last + 1), 0), state, last + 1, last)
        for lane in range(LANES):
            if lanes[LENGTH, lane]:
                out.log_likelihood[lanes[TRIAL, lane], lanes[PATH, lane]] = log_likelihood[lane]

        clear(memory.message, last + 1, last)
        for step in range(longest - 1, -1, -1):
            slot = step % CHUNK
            if slot == CHUNK - 1 and step < longest - 1:
                _filter_chunk(model, memory, factor, target, lanes, clocks, step - slot, step + 1, log_likelihood)
            _set_control(model, clocks, step)
            state, renewed = block(memory.states, slot * (last + 1), 0), any_lane(model.control, DUE, 0)
            size = last if statistics and renewed else 2 * dim
            steps.combine(model, state, memory.message, memory.product, memory.smoothed, size)
            _record(model, memory.smoothed, lanes, clocks, step, statistics, out)
            _record_final(state, last, lanes, step, out.final_mean, out.final_covariance)
            if step:
                steps.undo_update(model, memory.message, block(memory.innovations, slot * (4 * dim + 1), 0))
                if renewed:
                    steps.undo_renew(model, memory.message, memory.product)
                if statistics:
                    _record_noise(model, memory.message, lanes, 1 / count, out.noise_moments)
                steps.undo_advance(model, memory.message)
