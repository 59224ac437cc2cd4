"""`filtering.run_filter` for the prior proposal on the CPU: the same random numbers, in two compiled passes.

The head's likelihood stays tensor code between the passes, so every head works.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hsde.inference.backends.numba.compiling import inlined, routine, scalar_kernel
from torch_hsde.inference.bootstrap.filtering import (
    COUNTER_STRIDE,
    TO_OPEN_INTERVAL,
    History,
    Likelihood,
    Particles,
    normals,
    step_keys,
)
from torch_hsde.inference.resampling import uniform_stream
from torch_hsde.process.dynamics import Dynamics

_Y, _X, _MARK = range(3)
_WAIT, _REMAINING, _SEGMENT, _HISTORY = range(4)  # the clocks' rows; the latest waits follow

# Peter Acklam's rational approximations to the normal quantile, highest power first; relative error 1.2e-9.
_CENTRAL_REACH = 0.47575
# fmt: off
_CENTRAL_ABOVE = (-39.69683028665376, 220.9460984245205, -275.9285104469687, 138.3577518672690,
                  -30.66479806614716, 2.506628277459239)
_CENTRAL_BELOW = (-54.47609879822406, 161.5858368580409, -155.6989798598866, 66.80131188771972,
                  -13.28068155288572, 1.0)
_TAIL_ABOVE = (-0.007784894002430293, -0.3223964580411365, -2.400758277161838, -2.549732539343734,
               4.374664141464968, 2.938163982698783)
_TAIL_BELOW = (0.0, 0.007784695709041462, 0.3224671290700398, 2.445134137142996, 3.754408661907416, 1.0)
# fmt: on


class _Law(NamedTuple):
    """`Dynamics` as float64 arrays, with square roots and probabilities ready."""

    mark_mean: np.ndarray
    mark_root: np.ndarray
    feedback: np.ndarray
    latent_deviation: np.ndarray
    bridge_deviation: np.ndarray
    wait_probability: np.ndarray
    wait_cumulative: np.ndarray
    repulsion: float

    @staticmethod
    def of(dynamics: Dynamics) -> "_Law":
        probability = dynamics.wait_log_prob.exp()
        tensors = (
            dynamics.mark_mean,
            torch.linalg.cholesky_ex(dynamics.mark_covariance).L,
            dynamics.feedback,
            dynamics.latent_variance.sqrt(),
            dynamics.bridge_variance.sqrt(),
            probability,
            probability.cumsum(-1),
        )
        arrays = [tensor.detach().double().contiguous().numpy() for tensor in tensors]
        return _Law._make([*arrays, float(dynamics.repulsion)])


class _Scratch(NamedTuple):
    """One trial's working memory, since the compiled routines may not allocate.

    Attributes:
        hashes: (P D,) uint64.
        bits: (2 P D,) the same memory as int32.
        noise: (2 P D,) standard normals for `y`, then for `x`.
        pull: (P,) a bridge's gain.
        width: (P,) the factor on its standard deviation.
        cumulative: (1, N) the weights of a repelled wait.
    """

    hashes: np.ndarray
    bits: np.ndarray
    noise: np.ndarray
    pull: np.ndarray
    width: np.ndarray
    cumulative: np.ndarray

    @staticmethod
    def of(particles: int, dim: int, support: int) -> "_Scratch":
        hashes, (pull, width) = np.empty(particles * dim, np.uint64), np.empty((2, particles))
        noise, cumulative = np.empty(2 * len(hashes)), np.empty((1, support))
        return _Scratch(hashes, hashes.view(np.int32), noise, pull, width, cumulative)


def run_filter(
    dynamics: Dynamics,
    likelihood: Likelihood,
    z: Tensor,
    lengths: Tensor,
    seeds: Tensor,
    particles: int,
    resample_below: float,
) -> History:
    """See `filtering.run_filter`."""
    (batch, steps, _), dim, law = z.shape, dynamics.latent_dim, _Law.of(dynamics)
    keys, offsets = step_keys(seeds, steps), uniform_stream(seeds, 1, steps)[:, 0, :, 0].T
    start = Particles.start(dynamics, normals(keys[0], (2, particles, dim)).to(dynamics.feedback))
    previous = torch.stack(start[:3], 1).numpy()
    # NumPy asks for huge pages, which makes first writing to a large record cheaper.
    states = np.empty((steps, *previous.shape), previous.dtype)
    waits, ancestors = np.empty((2, steps, batch, particles), np.int32)
    log_evidence, effective_size = np.zeros((2, steps, batch))
    clocks = np.zeros((2, batch, _HISTORY + dynamics.window, particles), np.int32)
    clocks[:, :, _SEGMENT] = -1
    log_weights, weights = start.log_weights.numpy(), start.log_weights.exp().numpy()
    scratch = _Scratch.of(particles, dim, law.wait_cumulative.shape[1])
    all_inside = np.arange(steps)[:, None] < lengths.numpy()
    randomness = zip(keys.numpy().view(np.uint64), offsets.contiguous().numpy(), strict=True)
    for step, (key, offset) in enumerate(randomness):
        inside, current = all_inside[step], states[step]
        needed = inside & (effective_size[step - 1] < resample_below * particles) & (step > 0)
        before, after = (previous, clocks[step % 2]), (current, clocks[1 - step % 2])
        _advance(law, scratch, before, after, weights, needed, key, offset, ancestors[step], waits[step])
        terms = likelihood(z[:, step], torch.from_numpy(current[:, _Y])).double().contiguous().numpy()
        _reweight(terms, inside, needed, log_weights, weights, log_evidence[step], effective_size[step])
        previous = current
    return History._make(map(torch.from_numpy, (states, waits, ancestors, weights, log_evidence, effective_size)))


@inlined
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    a, b, c, d, e, f = coefficients
    return ((((a * x + b) * x + c) * x + d) * x + e) * x + f


@inlined
def _hash(key: np.uint64, pair: int) -> np.uint64:
    """The bits behind entries `2 pair` and `2 pair + 1` of `noise.normals`."""
    bits = key + np.uint64(pair) * np.uint64(COUNTER_STRIDE)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inlined
def _centered_uniform(bits: np.int32) -> float:
    return 0.5 * np.float64(np.float32(bits) * np.float32(TO_OPEN_INTERVAL))


@inlined
def _central_quantile(offset: float) -> float:
    square = offset * offset
    return offset * _polynomial(_CENTRAL_ABOVE, square) / _polynomial(_CENTRAL_BELOW, square)


@inlined
def _quantile(offset: float) -> float:
    """The normal quantile of `1/2 + offset`."""
    if abs(offset) <= _CENTRAL_REACH:
        return _central_quantile(offset)
    depth = math.sqrt(-2 * math.log(0.5 - abs(offset)))
    return math.copysign(_polynomial(_TAIL_ABOVE, depth) / _polynomial(_TAIL_BELOW, depth), offset)


@inlined
def _normal(key: np.uint64, index: int) -> float:
    """Entry `index` of `noise.normals`."""
    return _quantile(_centered_uniform(np.int32(_hash(key, index >> 1) >> np.uint64(32 * (index & 1)))))


@inlined
def _uniform(key: np.uint64, index: int) -> float:
    """Entry `index` of `noise.uniforms`."""
    return float(_hash(~key, index) & np.uint64(2**53 - 1)) * 2.0**-53


@routine
def _draw_noise(key: np.uint64, scratch: _Scratch) -> None:
    """Fills in the first entries of `noise.normals`. The tails come last, so that the rest is vectorised."""
    hashes, bits, values = scratch.hashes, scratch.bits, scratch.noise
    for pair in range(len(hashes)):
        hashes[pair] = _hash(key, pair)
    for index in range(len(values)):
        values[index] = _central_quantile(_centered_uniform(bits[index]))
    for index in range(len(values)):
        if abs(np.int64(bits[index])) > int(_CENTRAL_REACH * 2**32):
            values[index] = _quantile(_centered_uniform(bits[index]))


@routine
def _resample(weights: np.ndarray, uniform: float, ancestors: np.ndarray) -> None:
    """`resampling.systematic`, by the same two passes, which have no branch to mispredict."""
    count, cumulative = len(weights), 0.0
    ancestors[:] = 0
    for parent in range(count - 1):
        cumulative += weights[parent]
        position = cumulative * count - uniform
        if position <= count - 1:
            ancestors[math.ceil(position)] += 1
    for particle in range(1, count):
        ancestors[particle] += ancestors[particle - 1]


@routine
def _repel(probability: np.ndarray, history: np.ndarray, repulsion: float, cumulative: np.ndarray) -> None:
    """Fills in the `cumulative` weights (N,) of the next wait, after the waits in `history`."""
    total = 0.0
    for column in range(len(probability)):
        weight = probability[column]
        for earlier in history:
            if earlier:
                squared = float(column + 1 - earlier) ** 2
                weight *= squared / (squared + repulsion)
        total += weight
        cumulative[column] = total


@inlined
def _invert(cumulative: np.ndarray, row: int, uniform: float) -> int:
    """The wait at which a `row` of `cumulative` (E, N) passes the share `uniform`, by bisection."""
    level, first, span = uniform * cumulative[row, -1], 0, cumulative.shape[1]
    while span > 1:
        half = span >> 1
        first += half * (cumulative[row, first + half - 1] <= level)
        span -= half
    return first + 1


@routine
def _move(
    law: _Law,
    before: np.ndarray,
    clocks_before: np.ndarray,
    ancestors: np.ndarray,
    scratch: _Scratch,
    state: np.ndarray,
    clocks: np.ndarray,
) -> None:
    """One trial's step from the ancestors' states (3, P, D), with the noise in `scratch`."""
    (_, count, size), noise, pull, width = state.shape, scratch.noise, scratch.pull, scratch.width
    for row in range(len(clocks)):
        for particle in range(count):
            clocks[row, particle] = clocks_before[row, np.uint32(ancestors[particle])]
    for particle in range(count):
        wait, remaining = float(clocks[_WAIT, particle]), float(clocks[_REMAINING, particle])
        pull[particle], width[particle] = 1 / remaining, math.sqrt(remaining * (wait - remaining) / wait)
    for particle in range(count):
        clocks[_REMAINING, particle] -= 1
    for dim in range(size):
        y_deviation, x_deviation = law.latent_deviation[dim], law.bridge_deviation[dim]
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
def _renew(
    law: _Law, scratch: _Scratch, key: np.uint64, state: np.ndarray, clocks: np.ndarray, waits: np.ndarray
) -> None:
    """Draws a wait and a mark for those of one trial's particles whose bridge has ended."""
    _, count, size = state.shape
    repelled, noise = scratch.cumulative, scratch.noise
    waits[:] = 0
    for particle in range(count):
        if clocks[_REMAINING, particle]:
            continue
        segment = clocks[_SEGMENT, particle] + 1
        level, row = _uniform(key, particle), min(segment, len(law.wait_cumulative) - 1)
        if len(clocks) > _HISTORY:
            _repel(law.wait_probability[row], clocks[_HISTORY:, particle], law.repulsion, repelled[0])
            wait = _invert(repelled, 0, level)
        else:
            wait = _invert(law.wait_cumulative, row, level)
        for age in range(len(clocks) - 1, _HISTORY - 1, -1):
            clocks[age, particle] = wait if age == _HISTORY else clocks[age - 1, particle]
        waits[particle] = clocks[_WAIT, particle] = clocks[_REMAINING, particle] = wait
        clocks[_SEGMENT, particle], row = segment, min(segment, len(law.mark_mean) - 1)
        for i in range(size):
            noise[i] = _normal(key, (_MARK * count + particle) * size + i)
        for i in range(size):
            mark = law.mark_mean[row, i]
            for j in range(size):
                mark += law.feedback[i, j] * state[_Y, particle, j] + law.mark_root[row, i, j] * noise[j]
                mark += law.feedback[i, size + j] * state[_X, particle, j]
            state[_MARK, particle, i] = mark


@scalar_kernel
def _advance(
    law: _Law,
    scratch: _Scratch,
    before: tuple[np.ndarray, np.ndarray],
    after: tuple[np.ndarray, np.ndarray],
    weights: np.ndarray,
    needed: np.ndarray,
    keys: np.ndarray,
    offsets: np.ndarray,
    ancestors: np.ndarray,
    waits: np.ndarray,
) -> None:
    """Resamples, moves and renews; `before` and `after` are states (B, 3, P, D) and clocks (B, ., P)."""
    (old, old_clocks), (states, clocks) = before, after
    batch, count = weights.shape
    for trial in range(batch):
        if needed[trial]:
            _resample(weights[trial], offsets[trial], ancestors[trial])
        else:
            for particle in range(count):
                ancestors[trial, particle] = particle
        if old_clocks[trial, _SEGMENT, 0] < 0:  # the first step has only its segment to start
            for part, particle, dim in np.ndindex(old.shape[1:]):
                states[trial, part, particle, dim] = old[trial, part, particle, dim]
        else:
            _draw_noise(keys[trial], scratch)
            _move(law, old[trial], old_clocks[trial], ancestors[trial], scratch, states[trial], clocks[trial])
        _renew(law, scratch, keys[trial], states[trial], clocks[trial], waits[trial])


@scalar_kernel
def _reweight(
    log_likelihood: np.ndarray,
    inside: np.ndarray,
    resampled: np.ndarray,
    log_weights: np.ndarray,
    weights: np.ndarray,
    log_evidence: np.ndarray,
    effective_size: np.ndarray,
) -> None:
    """Updates the weights (B, P) of the trials that are `inside` (B,), and fills in the last two (B,)."""
    batch, count = weights.shape
    for trial in range(batch):
        if not inside[trial]:
            continue
        logs, plain, even = log_weights[trial], weights[trial], -math.log(count)
        peak, total, squares = -math.inf, 0.0, 0.0
        for particle in range(count):
            logs[particle] = (even if resampled[trial] else logs[particle]) + log_likelihood[trial, particle]
            peak = max(peak, logs[particle])
        peak = peak if peak > -math.inf else 0.0
        for particle in range(count):
            plain[particle] = math.exp(logs[particle] - peak)
            total += plain[particle]
            squares += plain[particle] * plain[particle]
        evidence, scale = peak + np.log(total), 1 / total
        for particle in range(count):
            logs[particle] -= evidence
            plain[particle] *= scale
        log_evidence[trial], effective_size[trial] = evidence, total * total / squares
