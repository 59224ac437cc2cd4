"""Signals with known latents: the paper's chirp and Lorenz system, spikes, a task with sharp turns, and its days."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.interpolate import make_interp_spline
from torch import Tensor

from torch_hsde.data.names import numbered
from torch_hsde.data.recording import Recording

_ANGLES = (0, 90, 180, 270)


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


def _observe(latents: np.ndarray, dt: float, weight: np.ndarray, variance: np.ndarray, noise: np.ndarray) -> Simulated:
    observations = latents @ weight.T + np.sqrt(variance) * noise
    return Simulated(
        torch.tensor(observations[None]), torch.tensor(latents[None]), dt, torch.tensor(weight), torch.tensor(variance)
    )


def chirp(seed: int = 0, num_steps: int = 500) -> Simulated:
    """One channel at 2 Hz whose oscillation slows down, with noise of variance 0.1.

    Example:
        >>> simulators.chirp().observations.shape
        torch.Size([1, 500, 1])
    """
    time = 0.5 * np.arange(1, num_steps + 1)
    signal = 7 * np.exp(-np.cos(2 * np.pi * (0.001 * time + 0.001 * time**2 / 16)))[::-1, None]
    noise = np.random.default_rng(seed).normal(size=signal.shape)
    return _observe(signal - signal.mean(), 0.5, np.ones((1, 1)), np.full(1, 0.1), noise)


def lorenz(seed: int = 0, num_steps: int = 500, start: float = 20.0, spacing: float = 0.02) -> Simulated:
    """The Lorenz system in ten noisy channels, sampled every `spacing` from `start` and presented at 10 Hz.

    Example:
        >>> simulators.lorenz(num_steps=100).latents.shape
        torch.Size([1, 100, 3])
    """

    def flow(_: float, state: np.ndarray) -> list[float]:
        x, y, z = state
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    times = start + spacing * np.arange(num_steps)
    path = solve_ivp(flow, (0, times[-1] + spacing), [-1, 1, -1], "DOP853", times, rtol=1e-10, atol=1e-10).y.T
    generator = np.random.default_rng(seed)
    weight, variance = 0.1 * generator.normal(size=(10, 3)), 0.1 * np.abs(generator.normal(size=10))
    return _observe(path - path.mean(0), 0.1, weight, variance, generator.normal(size=(num_steps, 10)))


def spikes(seed: int = 0, num_trials: int = 40, num_steps: int = 100, num_channels: int = 50) -> Simulated:
    """Counts in 20 ms bins at about 15 Hz, driven by a rotation of random phase and a bump at a random time.

    Example:
        >>> simulators.spikes(num_trials=5).observations.shape
        torch.Size([5, 100, 50])
    """
    generator, dt = np.random.default_rng(seed), 0.02
    time = dt * np.arange(num_steps)
    phase, frequency, onset = generator.uniform([0, 0.8, 0.2], [2 * np.pi, 1.2, 0.8], (num_trials, 1, 3)).transpose(
        2, 0, 1
    )
    angle, bump = (phase + 2 * np.pi * frequency * time, np.exp(-0.5 * ((time - onset * dt * num_steps) / 0.15) ** 2))
    latents = np.stack([np.cos(angle), np.sin(angle), bump], -1)
    latents = (latents - latents.mean((0, 1))) / (latents.std((0, 1)) + 1e-12)
    weight = 0.35 * generator.normal(size=(num_channels, 3))
    counts = generator.poisson(dt * np.exp(latents @ weight.T + generator.normal(np.log(12), 0.4, num_channels)))
    return Simulated(
        torch.tensor(counts).float(), torch.tensor(latents).float(), dt, torch.tensor(weight).float(), None
    )


def turns(seed: int = 0, num_trials: int = 40, num_steps: int = 100, num_channels: int = 20) -> SimulatedTask:
    """Three latents that take one of four routes, seen in 20 ms bins through channels with little noise.

    The drift runs straight between corners about half a second apart, which are the true inducing points.
    Each condition has its own corners, and each trial moves them a little.

    Example:
        >>> simulators.turns(num_trials=5).is_event.shape
        torch.Size([5, 100])
    """
    generator, dt, wait, variance = np.random.default_rng(seed), 0.02, 25, 0.03**2
    names, count = "ABCD", num_steps // wait + 3
    typical_waits = wait * generator.uniform(0.7, 1.3, (len(names), count))
    headings, shape = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]), (len(names), count, 3)
    zigzag = headings[:, None] * (-1.0) ** np.arange(count)[:, None]  # so that every corner is a sharp one
    typical_marks = generator.normal(size=shape) + zigzag * generator.uniform(0, 2, shape)
    condition, steps = np.arange(num_trials) % len(names), np.arange(num_steps)
    waits = typical_waits[condition] + generator.normal(0, 1.5, (num_trials, count))
    corners = np.pad(waits.round().cumsum(1), ((0, 0), (1, 0)))
    marks = np.pad(
        typical_marks[condition] + generator.normal(0, 0.25, (num_trials, count, 3)), ((0, 0), (1, 0), (0, 0))
    )
    drift = np.stack([make_interp_spline(*route, k=1)(steps) for route in zip(corners, marks, strict=True)])
    latents = dt * (drift.cumsum(1) - drift)
    latents = (latents - latents.mean((0, 1))) / (latents.std((0, 1)) + 1e-12)
    weight = generator.normal(size=(num_channels, 3)) / 3**0.5
    observations = latents @ weight.T + generator.normal(0, variance**0.5, (num_trials, num_steps, num_channels))
    return SimulatedTask(
        torch.tensor(observations),
        torch.tensor(latents),
        dt,
        torch.tensor(weight),
        torch.full((num_channels,), variance, dtype=torch.float64),
        [names[index] for index in condition],
        torch.tensor((corners[:, 1:, None] == steps).any(1)),
    )


def reaches(seed: int = 0) -> tuple[Recording, Simulated]:
    """The demo: `reaching_day` with 80 neurons and eight targets in random order, and the hand's velocity as behaviour.

    Example:
        >>> simulators.reaches()[0].behavior_names
        ['velocity_x', 'velocity_y']
    """
    # In a cycle, shifted behaviour would match the latents as well as the true one, and raise decoding's chance level.
    targets = np.random.default_rng(seed).permutation(45 * (np.arange(96) % 8)).tolist()
    recording, latents, weight = _reaches(seed, 96, 40, 80, targets)
    recording = replace(
        recording, behavior=list(10 * latents[..., :2].double()), behavior_names=["velocity_x", "velocity_y"]
    )
    return recording, Simulated(torch.stack(recording.trials), latents, recording.dt, weight, None)


def reaching_day(
    seed: int = 0, num_trials: int = 48, num_steps: int = 40, num_channels: int = 40, angles: Sequence[int] = _ANGLES
) -> SimulatedDay:
    """Counts in 20 ms bins at about 20 Hz, on reaches toward `angles` in degrees. Each seed gives other neurons.

    Two latents curl toward the target and a third rises and falls, alike on every day. Trials wander about that.

    Example:
        >>> simulators.reaching_day(seed=1).recording.labels["condition"][:4]
        [0, 90, 180, 270]
    """
    return SimulatedDay(*_reaches(seed, num_trials, num_steps, num_channels, angles)[:2])


def _reaches(
    seed: int, num_trials: int, num_steps: int, num_channels: int, angles: Sequence[int]
) -> tuple[Recording, Tensor, Tensor]:
    generator, dt, phase = np.random.default_rng(seed), 0.02, np.linspace(0, 1, num_steps)
    targets = [angles[trial % len(angles)] for trial in range(num_trials)]
    curl = 2 * np.sin(0.8 * np.pi * phase) * np.exp(1j * (np.radians(targets)[:, None] + 1.5 * phase))
    latents = np.stack(np.broadcast_arrays(curl.real, curl.imag, -1.4 * np.cos(2 * np.pi * phase)), -1)
    waves = np.cos(np.pi * np.arange(4) * phase[:, None])
    latents = latents + 0.2 * waves @ generator.normal(size=(num_trials, 4, 3))
    weight, bias = 0.35 * generator.normal(size=(num_channels, 3)), generator.normal(np.log(15), 0.4, num_channels)
    counts = torch.tensor(generator.poisson(dt * np.exp(latents @ weight.T + bias))).float()
    recording = Recording(list(counts), dt, numbered("unit", num_channels), "poisson", labels={"condition": targets})
    return recording, torch.tensor(latents).float(), torch.tensor(weight).float()
