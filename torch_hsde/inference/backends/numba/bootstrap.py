"""The bootstrap filter's particles under the prior proposal, compiled; `inference.bootstrap` has the reference.

The head's likelihood stays tensor code between a step's two passes, so every head works.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_hsde.inference.backends.numba.compiling import Floats, Integers, inlined, routine, scalar_kernel
from torch_hsde.inference.backends.numba.filtering import (
    HISTORY,
    REMAINING,
    SEGMENT,
    WAIT,
    draw_wait,
    inherit_clocks,
    level,
    normalize,
    systematic,
)
from torch_hsde.inference.backends.numba.lanes import LANES
from torch_hsde.inference.backends.numba.steps import Parameters, as_array
from torch_hsde.inference.kalman import cholesky
from torch_hsde.inference.resampling import COUNTER_STRIDE, TO_OPEN_INTERVAL
from torch_hsde.inference.types import History
from torch_hsde.process.dynamics import Dynamics

_Y, _X, _MARK = range(3)
_ROOT_TWO = math.sqrt(2)


class CompiledParticles:
    """Like `bootstrap.Particles`, from the same random numbers.

    Attributes:
        clocks: (2, B, 3 + window, P) int32, of the even steps and of the odd ones.
        weights: (2, B, P rounded up to whole tiles) the logarithms, and the weights themselves.
        hashes: (B, 3PD / 2 rounded up) uint64, the bits of a step's `resampling.normals`.
        noise: (B, twice as many) float32, those normals over the root of 2.
        bridges: (2, P) scratch for each particle's pull and the factor on its standard deviation.
    """

    def __init__(self, dynamics: Dynamics, history: History) -> None:
        (batch, count), dynamics = history.weights.shape, dynamics.to(torch.float64)
        self.parameters, self.history = Parameters.of(dynamics), History._make(map(as_array, history))
        self.mark_root = as_array(cholesky(dynamics.mark_covariance))
        self.clocks = np.zeros((2, batch, HISTORY + dynamics.window, count), np.int32)
        self.clocks[:, :, SEGMENT] = -1
        self.weights, self.bridges = np.zeros((2, batch, count + -count % LANES)), np.empty((2, count))
        self.hashes = np.empty((batch, -(-3 * count * dynamics.latent_dim // 2)), np.uint64)
        self.noise = torch.empty(batch, 2 * self.hashes.shape[1], dtype=torch.float32, device="cpu")

    def advance(self, step: int, least_size: float) -> None:
        """See `bootstrap.Particles.advance`."""
        _fill_hashes(self.history.keys[step], self.hashes)
        # Torch's inverse error function is vectorised. The kernels apply the root of 2 that makes these standard.
        self.noise.copy_(torch.from_numpy(self.hashes.view(np.int32))).mul_(TO_OPEN_INTERVAL).erfinv_()
        memory = self.clocks, self.weights, self.bridges, self.noise.numpy()
        _advance(self.parameters, self.mark_root, self.history, memory, step, least_size)

    def reweight(self, step: int, log_likelihood: Tensor) -> None:
        """See `bootstrap.Particles.reweight`."""
        _reweight(self.history, self.weights, step, as_array(log_likelihood.double()))


@inlined
def _hash(key: int, counter: int) -> np.uint64:
    """One entry of `resampling._random_bits`."""
    bits = np.uint64(key) + np.uint64(counter) * np.uint64(COUNTER_STRIDE)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@scalar_kernel
def _fill_hashes(keys: Integers, hashes: Integers) -> None:
    for trial, key in enumerate(keys):
        for counter in range(hashes.shape[1]):
            hashes[trial, counter] = _hash(key, counter)


@routine
def _move(parameters: Parameters, before: Floats, ancestors: Integers, noise: Floats, bridges: Floats, state: Floats,
          clocks: Integers) -> None:  # fmt: skip
    """One trial's step, from the ancestors' states `before` (3, P, D) and the `clocks` that it has inherited."""
    (_, count, size), pull, width = state.shape, bridges[0], bridges[1]
    for particle in range(count):
        wait, remaining = float(clocks[WAIT, particle]), float(clocks[REMAINING, particle])
        pull[particle], width[particle] = 1 / remaining, math.sqrt(remaining * (wait - remaining) / wait)
    for dim in range(size):
        y_deviation = math.sqrt(2 * parameters.noise_variance[0, dim])
        x_deviation = math.sqrt(2 * parameters.noise_variance[1, dim])
        for particle in range(count):
            # Unsigned indices spare the check for negative ones.
            parent = np.uint32(ancestors[particle])
            on_y, on_x = np.uint64(particle * size + dim), np.uint64((count + particle) * size + dim)
            y, x, mark = before[_Y, parent, dim], before[_X, parent, dim], before[_MARK, parent, dim]
            kick = width[particle] * x_deviation * noise[on_x]
            state[_Y, particle, dim] = y + x + y_deviation * noise[on_y]
            state[_X, particle, dim] = x + pull[particle] * (mark - x) + kick
            state[_MARK, particle, dim] = mark


@routine
def _renew(parameters: Parameters, mark_root: Floats, key: int, noise: Floats, state: Floats, clocks: Integers,
           waits: Integers) -> None:  # fmt: skip
    """Ticks one trial's clocks, and draws a wait and a mark for the particles whose bridge has ended."""
    (_, count, size), feedback = state.shape, parameters.feedback
    for particle in range(count):
        clocks[REMAINING, particle] -= 1
        if clocks[REMAINING, particle] > 0:
            continue
        uniform = float(_hash(~key, particle) & np.uint64(2**53 - 1)) * 2.0**-53
        wait = draw_wait(parameters, clocks, particle, uniform)
        waits[particle] = clocks[WAIT, particle] = clocks[REMAINING, particle] = wait
        row, first = min(clocks[SEGMENT, particle], len(mark_root) - 1), (_MARK * count + particle) * size
        for i in range(size):
            mark = parameters.mark_mean[row, i]
            for j in range(size):
                mark += feedback[i, j] * state[_Y, particle, j] + feedback[i, size + j] * state[_X, particle, j]
                mark += _ROOT_TWO * mark_root[row, i, j] * noise[first + j]
            state[_MARK, particle, i] = mark


@scalar_kernel
def _advance(parameters: Parameters, mark_root: Floats, history: History, memory: tuple, step: int,
             least_size: float) -> None:  # fmt: skip
    (all_clocks, weights, bridges, noise), count = memory, history.waits.shape[2]
    for trial, key in enumerate(history.keys[step]):
        state, ancestors = history.states[step, trial], history.ancestors[step, trial]
        clocks = all_clocks[step % 2, trial]
        for particle in range(count):
            ancestors[particle] = particle
        is_uneven = step > 0 and history.inside[step, trial] and history.effective_size[step - 1, trial] < least_size
        if is_uneven:
            systematic(history.weights[trial], history.offsets[step, trial], ancestors)
        if is_uneven or not step:
            level(weights[0, trial, :count], weights[1, trial, :count])
        if step:
            inherit_clocks(all_clocks[1 - step % 2, trial], ancestors, clocks)
            _move(parameters, history.states[step - 1, trial], ancestors, noise[trial], bridges, state, clocks)
        _renew(parameters, mark_root, key, noise[trial], state, clocks, history.waits[step, trial])


@scalar_kernel
def _reweight(history: History, weights: Floats, step: int, log_likelihood: Floats) -> None:
    batch, count = log_likelihood.shape
    for trial in range(batch):
        if not history.inside[step, trial]:
            continue
        logs, plain, is_possible = weights[0, trial, :count], weights[1, trial, :count], False
        for particle in range(count):
            logs[particle] += log_likelihood[trial, particle]
            is_possible |= logs[particle] != -math.inf
        evidence, history.effective_size[step, trial] = normalize(logs, plain)
        history.log_evidence[step, trial] = evidence if is_possible else -math.inf
        for particle in range(count):
            history.weights[trial, particle] = plain[particle]
