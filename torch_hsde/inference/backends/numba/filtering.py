"""The particle filter's time loop, for one island at a time.

Walks back through a filter's genealogy.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_hsde.inference.backends.numba import steps
from torch_hsde.inference.backends.numba.algebra import View, exp_of_negative
from torch_hsde.inference.backends.numba.compiling import inlined, kernel, routine
from torch_hsde.inference.backends.numba.lanes import LANES, block, gather, lane_view
from torch_hsde.inference.backends.numba.steps import DUE, LOG_LIKELIHOOD, Model, Parameters
from torch_hsde.inference.resampling import RESAMPLE_BELOW, STRIDES

# Rows of a clock array; the latest waits follow.
WAIT, REMAINING, SEGMENT, HISTORY = range(4)


class Island(NamedTuple):
    """The memory of one island. Resampling copies states and clocks from one of two sides to the other.

    Attributes:
        workspace: scratch cells, an innovation, and both sides' tiles.
        clocks: (2, 3 + window, P rounded up to whole tiles) int32.
        log_weights: (P,) float64, normalised; like `weights`, the start of memory that fills whole tiles.
        weights: (P,) their exponentials.
        side: (1,) int64, the side in use.
        parents: (P rounded up,) int32, scratch.
        drawn: (P,) int32, scratch for a stream, which keeps no record of its ancestors and waits.
    """

    workspace: np.ndarray
    clocks: np.ndarray
    log_weights: np.ndarray
    weights: np.ndarray
    side: np.ndarray
    parents: np.ndarray
    drawn: np.ndarray


def workspace_cells(dim: int, tiles: int) -> int:
    fixed = steps.scratch_cells(dim) + steps.innovation_cells(dim)
    return fixed + 2 * tiles * steps.state_cells(dim)


@inlined
def _states(dim: int, island: Island, side: int) -> View:
    """One side's tiles, stacked: tile `k` starts at row `k (3D + 1)`."""
    tiles = island.clocks.shape[2] // LANES
    first = steps.scratch_cells(dim) + steps.innovation_cells(dim) + side * tiles * steps.state_cells(dim)
    return lane_view(island.workspace, first, 3 * dim)


@routine
def _level(log_weights: np.ndarray, weights: np.ndarray) -> None:
    even = -math.log(len(weights))
    for particle in range(len(weights)):
        log_weights[particle], weights[particle] = even, 1 / len(weights)


@routine
def _start(model: Model, island: Island) -> None:
    states = _states(model.dim, island, 0)
    for tile in range(island.clocks.shape[2] // LANES):
        steps.start(model, block(states, tile * (3 * model.dim + 1), 0))
    island.side[0] = 0
    for particle in range(island.clocks.shape[2]):
        for row in range(island.clocks.shape[1]):
            island.clocks[0, row, particle] = 0
        island.clocks[0, WAIT, particle], island.clocks[0, SEGMENT, particle] = 1, -1
    _level(island.log_weights, island.weights)


@routine
def _resample(model: Model, island: Island, uniform: float, ancestors: np.ndarray) -> None:
    weights, clocks, side, last = island.weights, island.clocks, island.side[0], 3 * model.dim
    count, concentration = len(weights), 0.0
    for particle in range(count):
        ancestors[particle] = particle
        concentration += weights[particle] * weights[particle]
    if not concentration * (RESAMPLE_BELOW * count) > 1:
        return
    old, new = _states(model.dim, island, side), _states(model.dim, island, 1 - side)
    parent, cumulative = 0, weights[0]
    for particle in range(clocks.shape[2]):  # the lanes that pad the last tile copy the last parent
        if particle < count:
            while parent < count - 1 and cumulative * count - uniform <= particle:
                parent += 1
                cumulative += weights[parent]
            ancestors[particle] = parent
        island.parents[particle] = parent
        for row in range(clocks.shape[1]):
            clocks[1 - side, row, particle] = clocks[side, row, parent]
    for tile in range(clocks.shape[2] // LANES):
        target, parents = block(new, tile * (last + 1), 0), lane_view(island.parents, tile, 1)[0, 0]
        for i in range(last + 1):
            for j in range(min(i + 1, last)):
                target[i, j] = gather(old, last + 1, parents, i, j)
    island.side[0] = 1 - side
    _level(island.log_weights, weights)


@routine
def _draw_repelled(probability: np.ndarray, history: np.ndarray, repulsion: float, uniform: float) -> int:
    threshold = np.inf
    for _ in range(2):  # the first pass finds the total
        total = 0.0
        for wait in range(1, len(probability) + 1):
            weight = probability[wait - 1]
            for earlier in history:
                if earlier > 0:
                    square = (wait - earlier) * (wait - earlier)
                    weight *= square / (square + repulsion)
            total += weight
            if total > threshold:
                return wait
        threshold = uniform * total
    return len(probability)


@routine
def _draw_waits(parameters: Parameters, clocks: np.ndarray, uniform: float, drawn: np.ndarray) -> None:
    """Fills `drawn` with the wait of every particle whose segment ends with the coming move, or 0."""
    cumulative = parameters.wait_cumulative
    for particle in range(len(drawn)):
        drawn[particle] = 0
        if clocks[REMAINING, particle] > 1:
            continue
        own = uniform + STRIDES[(clocks[SEGMENT, particle] + 1) % len(STRIDES)] * particle
        own -= math.floor(own)
        row = min(clocks[SEGMENT, particle] + 1, len(cumulative) - 1)
        if len(clocks) > HISTORY:
            probability, history = parameters.wait_probability[row], clocks[HISTORY:, particle]
            drawn[particle] = _draw_repelled(probability, history, parameters.repulsion, own)
            continue
        low, span = 0, cumulative.shape[1]
        while span > 1:  # bisection without a branch to mispredict
            half = span >> 1
            low += half * (cumulative[row, low + half - 1] <= own)
            span -= half
        drawn[particle] = low + 1


@inlined
def _move(model: Model, state: View, clocks: View, drawn: View, live: int, window: int, first: bool) -> None:
    """Advances one tile, and starts the segments `drawn` for its `live` lanes."""
    steps.set_bridge(model, clocks[WAIT, 0], clocks[REMAINING, 0])
    started = 0
    model.control[DUE, 0] = 0.0
    for lane in range(live):
        wait = drawn[0, 0, lane]
        due = wait > 0
        started += due
        model.control[DUE, 0, lane] = due
        clocks[REMAINING, 0, lane] = max(clocks[REMAINING, 0, lane] - 1, wait)
        clocks[WAIT, 0, lane] += due * (wait - clocks[WAIT, 0, lane])
        clocks[SEGMENT, 0, lane] += due
        if window and due:
            for age in range(window - 1, -1, -1):
                clocks[HISTORY + age, 0, lane] = clocks[HISTORY + age - 1, 0, lane] if age else wait
    if not first:
        steps.advance(model, state)
    if started:
        steps.renew(model, state, block(clocks, SEGMENT, 0))


@routine
def _set_pseudo_obs(model: Model, factor: np.ndarray, target: np.ndarray) -> None:
    for i in range(model.dim):
        model.pseudo[model.dim, i] = target[i]
        for j in range(model.dim):
            model.pseudo[i, j] = factor[i, j]


@inlined
def _sweep(model: Model, island: Island, drawn: np.ndarray, first: bool, move: bool, reweight: bool) -> None:
    """Moves and reweights tile by tile, so that each is read from memory once in a step."""
    dim, count, side, log_weights = model.dim, len(island.weights), island.side[0], island.log_weights
    rows, tiles = island.clocks.shape[1], island.clocks.shape[2] // LANES
    states, innovation = (_states(dim, island, side), lane_view(island.workspace, steps.scratch_cells(dim), dim))
    clocks, waits = lane_view(island.clocks, side * rows * tiles, tiles), lane_view(drawn, 0, tiles)
    for tile in range(tiles):
        state, live = block(states, tile * (3 * dim + 1), 0), min(LANES, count - tile * LANES)
        if move:
            _move(model, state, block(clocks, 0, tile), block(waits, 0, tile), live, rows - HISTORY, first)
        if reweight:
            steps.update(model, state, innovation)
            for lane in range(live):
                log_weights[tile * LANES + lane] += model.control[LOG_LIKELIHOOD, 0, lane]


@routine
def _normalize(log_weights: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Returns the log of the weights' sum, and the effective sample size."""
    largest, total, squares = -np.inf, 0.0, 0.0
    for value in log_weights:
        largest = max(largest, value)
    logs, plain = lane_view(log_weights, 0, 1), lane_view(weights, 0, 1)
    for tile in range(-(-len(weights) // LANES)):
        plain[tile, 0] = exp_of_negative(logs[tile, 0] - largest)
    for weight in weights:
        total += weight
        squares += weight * weight
    evidence, scale = largest + math.log(total), 1 / total
    for particle in range(len(weights)):
        weights[particle] *= scale
        log_weights[particle] -= evidence
    return evidence, total * total / squares


@kernel
def filter_islands(parameters: Parameters, island: Island, factor: np.ndarray, target: np.ndarray,
                   lengths: np.ndarray, uniforms: np.ndarray, lag: int, record: tuple, begin: int,
                   end: int) -> None:  # fmt: skip
    """Runs islands `begin` to `end`, counted across trials, and fills `record`, a `Genealogy` of arrays."""
    ancestors, waits, weights, log_evidence, effective_size = record
    model = steps.open_model(parameters, island.workspace)
    islands = uniforms.shape[1]
    for job in range(begin, end):
        trial, index = job // islands, job % islands
        _start(model, island)
        for step in range(lengths[trial]):
            drawn = waits[trial, index, step]
            _resample(model, island, uniforms[trial, index, step, 0], ancestors[trial, index, step])
            _draw_waits(parameters, island.clocks[island.side[0]], uniforms[trial, index, step, 1], drawn)
            _set_pseudo_obs(model, factor[trial, step], target[trial, step])
            _sweep(model, island, drawn, step == 0, True, True)
            evidence, size = _normalize(island.log_weights, island.weights)
            log_evidence[trial, index] += evidence
            effective_size[trial, index] += size / lengths[trial]
            if (step + 1) % lag == 0 or step + 1 == lengths[trial]:
                for particle in range(len(drawn)):
                    weights[trial, index, step // lag, particle] = island.weights[particle]


@routine
def _mix(dim: int, island: Island, mean: np.ndarray, covariance: np.ndarray) -> None:
    states, last = _states(dim, island, island.side[0]), 3 * dim
    mean.fill(0)
    covariance.fill(0)
    for particle, weight in enumerate(island.weights):
        for i in range(dim):
            mean[i] += weight * states[particle // LANES * (last + 1) + last, i, particle % LANES]
    for particle, weight in enumerate(island.weights):
        state, lane = block(states, particle // LANES * (last + 1), 0), particle % LANES
        for i in range(dim):
            for j in range(i + 1):
                between = (state[last, i, lane] - mean[i]) * (state[last, j, lane] - mean[j])
                covariance[j, i] = covariance[i, j] = covariance[i, j] + weight * (state[i, j, lane] + between)


@kernel
def stream_step(parameters: Parameters, island: Island, factor: np.ndarray, target: np.ndarray,
                uniforms: np.ndarray, first: bool, mean: np.ndarray, covariance: np.ndarray) -> None:  # fmt: skip
    """Takes in one pseudo-observation, unless `first`, and moves on to the next step.

    `mean` (2, D) and `covariance` (2, D, D) receive the moments of `y`: filtered, then predicted.
    """
    model = steps.open_model(parameters, island.workspace)
    dim, drawn = model.dim, island.drawn
    if first:
        _start(model, island)
    else:
        _set_pseudo_obs(model, factor, target)
        _sweep(model, island, drawn, False, False, True)
        _normalize(island.log_weights, island.weights)
        _mix(dim, island, mean[0], covariance[0])
        _resample(model, island, uniforms[0], drawn)
    _draw_waits(parameters, island.clocks[island.side[0]], uniforms[1], drawn)
    _sweep(model, island, drawn, first, True, False)
    _mix(dim, island, mean[1], covariance[1])


@kernel
def trace(ancestors: np.ndarray, waits: np.ndarray, lengths: np.ndarray, chosen: np.ndarray,
          paths: np.ndarray, begin: int, end: int) -> None:  # fmt: skip
    """Fills `paths` (B, K, T) for trials `begin` to `end`."""
    for trial in range(begin, end):
        for path in range(chosen.shape[1]):
            island, particle = divmod(chosen[trial, path], waits.shape[3])
            for step in range(lengths[trial] - 1, -1, -1):
                paths[trial, path, step] = waits[trial, island, step, particle]
                particle = ancestors[trial, island, step, particle]


@kernel
def weigh_events(ancestors: np.ndarray, waits: np.ndarray, weights: np.ndarray, lengths: np.ndarray, lag: int,
                 lineage: np.ndarray, probability: np.ndarray, begin: int, end: int) -> None:  # fmt: skip
    """Fills `probability` (B, I, T) for islands `begin` to `end`, counted across trials; `lineage` (P,) is scratch."""
    _, islands, _, count = waits.shape
    for job in range(begin, end):
        trial, island = job // islands, job % islands
        last_block = (lengths[trial] - 1) // lag
        for stretch in range(last_block + 1):
            source = min(stretch + 1, last_block)
            for particle in range(count):
                lineage[particle] = particle
            for step in range(min((source + 1) * lag, lengths[trial]) - 1, stretch * lag - 1, -1):
                total = 0.0
                for particle in range(count):
                    forebear = lineage[particle]
                    total += weights[trial, island, source, particle] * (waits[trial, island, step, forebear] > 0)
                    lineage[particle] = ancestors[trial, island, step, forebear]
                if step < (stretch + 1) * lag:
                    probability[trial, island, step] = total
