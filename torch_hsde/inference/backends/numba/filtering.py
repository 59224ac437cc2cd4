"""The particle filter, one island at a time: over whole trials, or as a `Stream`; and the walk through its genealogy.

The routines for weights, ancestors and waits serve the bootstrap filter too.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hsde.inference.backends.numba import steps
from torch_hsde.inference.backends.numba.compiling import Floats, Integers, inlined, kernel, routine
from torch_hsde.inference.backends.numba.lanes import LANES, View, at_least, block, exp, lane_view, tile_view
from torch_hsde.inference.backends.numba.steps import (
    DUE,
    LOG_LIKELIHOOD,
    Model,
    Parameters,
    as_array,
    share_out,
)
from torch_hsde.inference.resampling import RESAMPLE_BELOW, STRIDES
from torch_hsde.inference.types import Genealogy, PseudoObservations, zeros
from torch_hsde.process.dynamics import Dynamics

# Rows of a clock array; the latest waits follow.
WAIT, REMAINING, SEGMENT, HISTORY = range(4)


class Island(NamedTuple):
    """The memory of one island. Resampling copies states and clocks from one of two sides to the other.

    Attributes:
        scratch: for `open_model`.
        states: (2, tiles, 3D + 1, 3D, LANES).
        clocks: (2, 3 + window, P rounded up to whole tiles) int32.
        log_weights: (P,) float64, normalised; like `weights`, the start of memory that fills whole tiles.
        weights: (P,) their exponentials.
        side: (1,) int64, the side in use.
        parents: (P rounded up,) int32, scratch.
    """

    scratch: Floats
    states: Floats
    clocks: Integers
    log_weights: Floats
    weights: Floats
    side: Integers
    parents: Integers

    @staticmethod
    def of(dynamics: Dynamics, particles: int) -> "Island":
        tiles = -(-particles // LANES)
        log_weights, weights = np.zeros((2, tiles * LANES))[:, :particles]
        clocks = np.zeros((2, HISTORY + dynamics.window, tiles * LANES), np.int32)
        scratch, states = steps.new_scratch(dynamics), steps.new_states(dynamics, 2, tiles)
        side, parents = np.zeros(1, np.int64), np.zeros(tiles * LANES, np.int32)
        return Island(scratch, states, clocks, log_weights, weights, side, parents)


@routine
def level(log_weights: Floats, weights: Floats) -> None:
    """Makes all weights equal."""
    even = -math.log(len(weights))
    for particle in range(len(weights)):
        log_weights[particle], weights[particle] = even, 1 / len(weights)


@routine
def _start(model: Model, island: Island) -> None:
    for state in island.states[0]:
        steps.set_state(model, tile_view(state), model.first_state)
    island.side[0] = 0
    clocks = island.clocks[0]
    clocks.fill(0)
    clocks[WAIT].fill(1)
    clocks[SEGMENT].fill(-1)
    level(island.log_weights, island.weights)


@routine
def systematic(weights: Floats, uniform: float, ancestors: Integers) -> None:
    """`resampling.systematic`, by the same two passes, which have no branch to mispredict.

    Any `ancestors` beyond the last particle's are valid indices too.
    """
    count, cumulative = len(weights), 0.0
    ancestors.fill(0)
    for parent in range(count - 1):
        cumulative += weights[parent]
        position = cumulative * count - uniform
        if position <= count - 1:
            ancestors[math.ceil(position)] += 1
    for particle in range(1, len(ancestors)):
        ancestors[particle] += ancestors[particle - 1]


@routine
def inherit_clocks(old: Integers, ancestors: Integers, new: Integers) -> None:
    """Copies the ancestors' columns of one array of clocks (rows, P) to another."""
    for row in range(len(new)):
        for particle in range(len(ancestors)):
            new[row, particle] = old[row, np.uint32(ancestors[particle])]  # unsigned, to spare a check


@routine
def _resample(model: Model, island: Island, uniform: float, ancestors: Integers) -> None:
    weights, clocks, side = island.weights, island.clocks, island.side[0]
    count, concentration = len(weights), 0.0
    for particle in range(count):
        ancestors[particle] = particle
        concentration += weights[particle] * weights[particle]
    if not concentration * (RESAMPLE_BELOW * count) > 1:
        return
    systematic(weights, uniform, island.parents)
    for particle in range(count):
        ancestors[particle] = island.parents[particle]
    inherit_clocks(clocks[side], island.parents, clocks[1 - side])
    for tile, state in enumerate(island.states[1 - side]):
        steps.inherit(model, tile_view(state), island.states[side], island.parents[tile * LANES :])
    island.side[0] = 1 - side
    level(island.log_weights, weights)


@routine
def _draw_repelled(probability: Floats, history: Integers, repulsion: float, uniform: float) -> int:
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


@inlined
def draw_wait(parameters: Parameters, clocks: Integers, particle: int, uniform: float) -> int:
    """The wait of a `particle`'s next segment. Its `clocks` (rows, P) count that segment, and remember the wait."""
    clocks[SEGMENT, particle] += 1
    cumulative = parameters.wait_cumulative
    row = min(clocks[SEGMENT, particle], len(cumulative) - 1)
    if len(clocks) > HISTORY:
        history = clocks[HISTORY:, particle]
        wait = _draw_repelled(parameters.wait_probability[row], history, parameters.repulsion, uniform)
        for age in range(len(history) - 1, 0, -1):
            history[age] = history[age - 1]
        history[0] = wait
        return wait
    return 1 + int(np.searchsorted(cumulative[row, :-1], uniform, "right"))


@routine
def _draw_waits(parameters: Parameters, clocks: Integers, uniform: float, drawn: Integers) -> None:
    """Fills `drawn` with the wait of every particle whose segment ends with the coming move, or 0."""
    for particle in range(len(drawn)):
        drawn[particle] = 0
        if clocks[REMAINING, particle] <= 1:
            spread = uniform + STRIDES[(clocks[SEGMENT, particle] + 1) % len(STRIDES)] * particle
            drawn[particle] = draw_wait(parameters, clocks, particle, spread - math.floor(spread))


@inlined
def _move(model: Model, state: View, clocks: View, drawn: View, live: int, first: bool) -> None:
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
    if not first:
        steps.advance(model, state)
    if started:
        steps.renew(model, state, block(clocks, SEGMENT, 0))


@inlined
def _sweep(model: Model, island: Island, drawn: Integers, first: bool, move: bool, reweight: bool) -> None:
    """Moves and reweights tile by tile, so that each is read from memory once in a step."""
    count, side, log_weights = len(island.weights), island.side[0], island.log_weights
    tiles = island.states.shape[1]
    clocks, waits = lane_view(island.clocks[side], 0, tiles), lane_view(drawn, 0, tiles)
    for tile in range(tiles):
        state, live = tile_view(island.states[side, tile]), min(LANES, count - tile * LANES)
        if move:
            _move(model, state, block(clocks, 0, tile), block(waits, 0, tile), live, first)
        if reweight:
            steps.update(model, state, model.innovation)
            for lane in range(live):
                log_weights[tile * LANES + lane] += model.control[LOG_LIKELIHOOD, 0, lane]


@routine
def normalize(log_weights: Floats, weights: Floats) -> tuple[float, float]:
    """Returns the log of the weights' sum, and the effective sample size. Both arrays' memory fills whole tiles."""
    largest, total, squares = -np.inf, 0.0, 0.0
    for value in log_weights:
        largest = max(largest, value)
    logs, plain = lane_view(log_weights, 0, 1), lane_view(weights, 0, 1)
    for tile in range(-(-len(weights) // LANES)):
        plain[tile, 0] = exp(at_least(logs[tile, 0] - largest, -64.0))
    for weight in weights:
        total += weight
        squares += weight * weight
    evidence, scale = largest + math.log(total), 1 / total
    for particle in range(len(weights)):
        weights[particle] *= scale
        log_weights[particle] -= evidence
    return evidence, total * total / squares


@kernel
def filter_islands(parameters: Parameters, island: Island, factor: Floats, target: Floats,
                   lengths: Integers, uniforms: Floats, lag: int, record: tuple, begin: int,
                   end: int) -> None:  # fmt: skip
    """Runs islands `begin` to `end`, counted across trials, and fills `record`, a `Genealogy` of arrays."""
    ancestors, waits, weights, log_evidence, effective_size = record
    model = steps.open_model(parameters, island.scratch)
    islands = uniforms.shape[1]
    for job in range(begin, end):
        trial, index = divmod(job, islands)
        _start(model, island)
        for step in range(lengths[trial]):
            drawn = waits[trial, index, step]
            _resample(model, island, uniforms[trial, index, step, 0], ancestors[trial, index, step])
            _draw_waits(parameters, island.clocks[island.side[0]], uniforms[trial, index, step, 1], drawn)
            steps.set_pseudo_obs(model, factor[trial, step], target[trial, step])
            _sweep(model, island, drawn, step == 0, True, True)
            evidence, size = normalize(island.log_weights, island.weights)
            log_evidence[trial, index] += evidence
            effective_size[trial, index] += size / lengths[trial]
            if (step + 1) % lag == 0 or step + 1 == lengths[trial]:
                for particle in range(len(drawn)):
                    weights[trial, index, step // lag, particle] = island.weights[particle]


def run_filter(
    dynamics: Dynamics, pseudo_obs: PseudoObservations, lengths: Tensor, uniforms: Tensor, particles: int, lag: int
) -> Genealogy:
    """See `types.Backend.run_filter`."""
    genealogy, parameters = Genealogy.blank(uniforms, particles, lag), Parameters.of(dynamics)
    arrays = *map(as_array, (*pseudo_obs, lengths, uniforms)), lag, tuple(map(as_array, genealogy))

    def run(begin: int, end: int) -> None:
        filter_islands(parameters, Island.of(dynamics, particles), *arrays, begin, end)

    share_out(run, genealogy.log_evidence.numel())
    return genealogy


@routine
def _mix(island: Island, mean: Floats, covariance: Floats) -> None:
    """Turns zeros (D,) and (D, D) into the island's moments of `y`."""
    total = 0.0
    for particle, weight in enumerate(island.weights):
        total += weight
        state = tile_view(island.states[island.side[0], particle // LANES])
        steps.add_to_mixture(state, particle % LANES, 0, weight / total, mean, covariance)


@kernel
def stream_step(parameters: Parameters, island: Island, factor: Floats, target: Floats,
                uniforms: Floats, first: bool, mean: Floats, covariance: Floats) -> None:  # fmt: skip
    """Takes in one pseudo-observation, unless `first`, and moves on to the next step.

    The zeros in `mean` (2, D) and `covariance` (2, D, D) become the moments of `y`: filtered, then predicted.
    """
    model = steps.open_model(parameters, island.scratch)
    drawn = island.parents[: len(island.weights)]  # a stream keeps no record of ancestors and waits
    if first:
        _start(model, island)
    else:
        steps.set_pseudo_obs(model, factor, target)
        _sweep(model, island, drawn, False, False, True)
        normalize(island.log_weights, island.weights)
        _mix(island, mean[0], covariance[0])
        _resample(model, island, uniforms[0], drawn)
    _draw_waits(parameters, island.clocks[island.side[0]], uniforms[1], drawn)
    _sweep(model, island, drawn, first, True, False)
    _mix(island, mean[1], covariance[1])


class Stream:
    """One island for each of `batch` streams, stepped a pseudo-observation at a time."""

    def __init__(self, dynamics: Dynamics, batch: int, particles: int) -> None:
        self.parameters, self.islands = Parameters.of(dynamics), [Island.of(dynamics, particles) for _ in range(batch)]

    def step(self, pseudo_obs: PseudoObservations | None, uniforms: Tensor) -> tuple[Tensor, Tensor]:
        """See `eager.Stream.step`."""
        batch, dim, dtype = len(self.islands), len(self.parameters.feedback), self.parameters.feedback.dtype
        mean, covariance = np.zeros((batch, 2, dim), dtype), np.zeros((batch, 2, dim, dim), dtype)
        factor, target = (covariance[:, 0], mean[:, 0]) if pseudo_obs is None else map(as_array, pseudo_obs)
        for index, (island, uniform) in enumerate(zip(self.islands, as_array(uniforms), strict=True)):
            stream_step(
                self.parameters, island, factor[index], target[index], uniform, pseudo_obs is None,
                mean[index], covariance[index],
            )  # fmt: skip
        return torch.from_numpy(mean), torch.from_numpy(covariance)

    def adopt(self, index: int, single: "Stream") -> None:
        """See `eager.Stream.adopt`."""
        self.islands[index] = single.islands[0]


@kernel
def trace(ancestors: Integers, waits: Integers, lengths: Integers, chosen: Integers,
          paths: Integers, begin: int, end: int) -> None:  # fmt: skip
    """Fills `paths` (B, K, T) for trials `begin` to `end`."""
    for trial in range(begin, end):
        for path in range(chosen.shape[1]):
            island, particle = divmod(chosen[trial, path], waits.shape[3])
            for step in range(lengths[trial] - 1, -1, -1):
                paths[trial, path, step] = waits[trial, island, step, particle]
                particle = ancestors[trial, island, step, particle]


def trace_paths(genealogy: Genealogy, lengths: Tensor, chosen: Tensor) -> Tensor:
    """See `types.Backend.trace_paths`."""
    paths = zeros(genealogy.waits, *chosen.shape, genealogy.waits.shape[2])
    share_out(partial(trace, *map(as_array, (*genealogy[:2], lengths, chosen, paths))), len(lengths))
    return paths
