"""Signals with known latents: the paper's chirp and Lorenz system, spikes, a task with sharp turns, and its days."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle, islice
from math import pi
from typing import NamedTuple

import numpy as np
from numpy.random import Generator, default_rng
from numpy.typing import NDArray
from scipy.integrate import solve_ivp
from scipy.interpolate import make_interp_spline
from torch import Tensor, tensor

from torch_hsde.data.names import numbered
from torch_hsde.data.recording import Recording

_DT = 0.02  # seconds in a bin of the tasks


class Simulated(NamedTuple):
    """Data and the truth behind them.

    Attributes:
        observations: (trials, time, channels).
        latents: (trials, time, D).
        dt: the step in seconds.
        weight: (channels, D).
        noise_variance: (channels,); None for spikes.
    """

    observations: Tensor
    latents: Tensor
    dt: float
    weight: Tensor
    noise_variance: Tensor | None


class SimulatedTask(NamedTuple):
    """The fields of `Simulated`, and two more.

    Attributes:
        conditions: one name a trial.
        is_event: (trials, time) bool, whether a true inducing point lies at this bin.
    """

    observations: Tensor
    latents: Tensor
    dt: float
    weight: Tensor
    noise_variance: Tensor
    conditions: list[str]
    is_event: Tensor


class SimulatedDay(NamedTuple):
    """Spikes with the label "condition", and their true `latents` (trials, time, 3)."""

    recording: Recording
    latents: Tensor


def _observed(latents: NDArray, dt: float, weight: NDArray, variance: NDArray, generator: Generator) -> Simulated:
    """(trials, time, D) `latents`, seen through the `weight` (channels, D) and noise of `variance` (channels,)."""
    observations = generator.normal(latents @ weight.T, np.sqrt(variance))
    return Simulated(tensor(observations), tensor(latents), dt, tensor(weight), tensor(variance))


def _spiking(latents: NDArray, num_channels: int, hertz: float, generator: Generator) -> Simulated:
    """The counts of neurons whose log rates follow (trials, time, 3) `latents`, about a typical rate in `hertz`."""
    weight = generator.normal(0, 0.35, (num_channels, 3))
    bias = generator.normal(np.log(hertz), 0.4, num_channels)
    counts = generator.poisson(_DT * np.exp(latents @ weight.T + bias))
    return Simulated(tensor(counts).float(), tensor(latents).float(), _DT, tensor(weight).float(), None)


def _standardized(latents: NDArray) -> NDArray:
    return (latents - latents.mean((0, 1))) / (latents.std((0, 1)) + 1e-12)


def chirp(seed: int = 0, num_steps: int = 500) -> Simulated:
    """One channel at 2 Hz whose oscillation slows down, with noise of variance 0.1.

    Example:
        >>> simulators.chirp().observations.shape
        torch.Size([1, 500, 1])
    """
    time = 0.5 * np.arange(1, num_steps + 1)
    signal = 7 * np.exp(-np.cos(2 * pi * (0.001 * time + 0.001 * time**2 / 16)))[None, ::-1, None]
    return _observed(signal - signal.mean(), 0.5, np.eye(1), np.array([0.1]), default_rng(seed))


def lorenz(seed: int = 0, num_steps: int = 500, start: float = 20.0, spacing: float = 0.02) -> Simulated:
    """The Lorenz system in ten noisy channels, sampled every `spacing` from `start` and presented at 10 Hz.

    Example:
        >>> simulators.lorenz(num_steps=100).latents.shape
        torch.Size([1, 100, 3])
    """

    def flow(_: float, state: NDArray) -> list[float]:
        x, y, z = state
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    times = start + spacing * np.arange(num_steps)
    path = solve_ivp(flow, (0, times[-1] + spacing), [-1, 1, -1], "DOP853", times, rtol=1e-10, atol=1e-10).y.T
    generator = default_rng(seed)
    weight, variance = generator.normal(0, 0.1, (10, 3)), abs(generator.normal(0, 0.1, 10))
    return _observed(path[None] - path.mean(0), 0.1, weight, variance, generator)


def spikes(seed: int = 0, num_trials: int = 40, num_steps: int = 100, num_channels: int = 50) -> Simulated:
    """Counts in 20 ms bins at about 15 Hz, driven by a rotation of random phase and a bump at a random time.

    Example:
        >>> simulators.spikes(num_trials=5).observations.shape
        torch.Size([5, 100, 50])
    """
    generator, time = default_rng(seed), _DT * np.arange(num_steps)
    draws = generator.uniform([0, 0.8, 0.2], [2 * pi, 1.2, 0.8], (num_trials, 3))
    phase, frequency, onset = np.hsplit(draws, 3)
    angle = phase + 2 * pi * frequency * time
    bump = np.exp(-0.5 * ((time - onset * _DT * num_steps) / 0.15) ** 2)
    return _spiking(_standardized(np.dstack([np.cos(angle), np.sin(angle), bump])), num_channels, 12, generator)


def turns(seed: int = 0, num_trials: int = 40, num_steps: int = 100, num_channels: int = 20) -> SimulatedTask:
    """Three latents that take one of four routes, seen in 20 ms bins through channels with little noise.

    The drift runs straight between corners about half a second apart, which are the true inducing points.
    Each condition has its own corners, and each trial moves them a little.

    Example:
        >>> simulators.turns(num_trials=5).is_event.shape
        torch.Size([5, 100])
    """
    generator, wait = default_rng(seed), 25
    count = num_steps // wait + 3  # of corners
    typical_waits = wait * generator.uniform(0.7, 1.3, (4, count))
    headings = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    zigzag = headings[:, None] * (-1) ** np.arange(count)[:, None]  # so that every corner is a sharp one
    typical_marks = generator.normal(size=zigzag.shape) + zigzag * generator.uniform(0, 2, zigzag.shape)

    conditions, steps = np.arange(num_trials) % 4, np.arange(num_steps)
    waits = generator.normal(typical_waits[conditions], 1.5)
    corners = np.insert(waits.round().cumsum(1), 0, 0, axis=1)
    marks = np.insert(generator.normal(typical_marks[conditions], 0.25), 0, 0, axis=1)
    drift = np.stack([make_interp_spline(*route, k=1)(steps) for route in zip(corners, marks, strict=True)])
    latents = _standardized(_DT * (drift.cumsum(1) - drift))
    weight = generator.normal(size=(num_channels, 3)) / 3**0.5
    simulated = _observed(latents, _DT, weight, np.full(num_channels, 0.03**2), generator)
    is_event = (corners[:, 1:, None] == steps).any(1)
    names = ["ABCD"[index] for index in conditions]
    return SimulatedTask._make([*simulated, names, tensor(is_event)])


def reaches(seed: int = 0) -> tuple[Recording, Simulated]:
    """The demo: `reaching_day` with 80 neurons and eight targets in random order, and the hand's velocity as behaviour.

    Example:
        >>> simulators.reaches()[0].behavior_names
        ['velocity_x', 'velocity_y']
    """
    # In a cycle, shifted behaviour would match the latents as well as the true one, and raise decoding's chance level.
    targets = default_rng(seed).permutation(45 * (np.arange(96) % 8)).tolist()
    recording, truth = _reaches(seed, 40, 80, targets)
    velocity = 10 * truth.latents[..., :2].double()
    return replace(recording, behavior=list(velocity), behavior_names=["velocity_x", "velocity_y"]), truth


def reaching_day(
    seed: int = 0,
    num_trials: int = 48,
    num_steps: int = 40,
    num_channels: int = 40,
    angles: Sequence[int] = (0, 90, 180, 270),
) -> SimulatedDay:
    """Counts in 20 ms bins at about 20 Hz, on reaches toward `angles` in degrees. Each seed gives other neurons.

    Two latents curl toward the target and a third rises and falls, alike on every day. Trials wander about that.

    Example:
        >>> simulators.reaching_day(seed=1).recording.labels["condition"][:4]
        [0, 90, 180, 270]
    """
    recording, truth = _reaches(seed, num_steps, num_channels, list(islice(cycle(angles), num_trials)))
    return SimulatedDay(recording, truth.latents)


def _reaches(seed: int, num_steps: int, num_channels: int, targets: list[int]) -> tuple[Recording, Simulated]:
    generator, phase = default_rng(seed), np.linspace(0, 1, num_steps)
    curl = 2 * np.sin(0.8 * pi * phase) * np.exp(1j * (np.radians(targets)[:, None] + 1.5 * phase))
    latents = np.dstack(np.broadcast_arrays(curl.real, curl.imag, -1.4 * np.cos(2 * pi * phase)))
    waves = np.cos(pi * np.arange(4) * phase[:, None])
    latents += 0.2 * waves @ generator.normal(size=(len(targets), 4, 3))
    truth = _spiking(latents, num_channels, 15, generator)
    names = numbered("unit", num_channels)
    return Recording(list(truth.observations.clone()), _DT, names, "poisson", labels={"condition": targets}), truth
