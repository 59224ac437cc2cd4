"""The exact posterior of a short series, from enumerating every sequence of waits.

The mathematics here is in users' units (seconds) and uses only NumPy and SciPy. `build_model`, at the end, is
the one function that touches the library.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special, stats

PRIORS = ("independent", "state_dependent", "per_event", "repulsive", "minimum", "everything")


@dataclass(frozen=True)
class Problem:
    """A model with a Gaussian head, and data `z` (T, M) with NaN where missing.

    Tables have a row for each segment; later segments use the last row.
    """

    dt: float
    z: np.ndarray
    weight: np.ndarray  # (M, D)
    bias: np.ndarray  # (M,)
    noise: np.ndarray  # (M, M)
    initial_mean: np.ndarray  # (2D,) of (y, x)
    initial_covariance: np.ndarray
    mark_mean: np.ndarray  # (E, D)
    mark_covariance: np.ndarray  # (E, D, D)
    feedback: np.ndarray  # (D, 2D)
    sigma_x: np.ndarray  # (D,)
    sigma_y: np.ndarray  # (D,)
    shape: np.ndarray  # (E',)
    rate: np.ndarray  # (E',) per second
    minimum: float | None = None  # seconds
    repulsion: float = 0.0  # squared seconds
    window: int = 2


class Exact(NamedTuple):
    log_evidence: float
    mean: np.ndarray  # (T, D) of Y
    covariance: np.ndarray  # (T, D, D)
    drift_mean: np.ndarray  # (T, D)
    drift_covariance: np.ndarray  # (T, D, D)
    event_probability: np.ndarray  # (T,), 0 at the first step
    mark_mean: np.ndarray  # (T, D) of the mark that the drift is heading for
    joint_covariance: np.ndarray  # (T D, T D) of Y over all steps
    sequences: list[tuple[int, ...]]  # the waits in steps; the last one overhangs
    probability: np.ndarray  # of each sequence


def make_problem(prior="state_dependent", steps=8):
    """Two latents and three channels. The signal turns sharply, so the data say where the events are."""
    rng, dt = np.random.default_rng(0), 0.05
    weight, bias = np.array([[1.0, 0.3], [-0.4, 0.9], [0.6, -0.7]]), np.array([0.5, -1.0, 2.0])
    time = np.arange(steps)
    signal = np.stack([0.45 * np.abs(time - 4) - 1.0, 0.5 * np.sin(0.7 * time)], 1)
    z = signal @ weight.T + bias + 0.2 * rng.standard_normal((steps, 3))
    z[2:3], z[5:6, 1] = np.nan, np.nan
    initial_root = np.diag([0.7, 0.6, 5.0, 4.0]) @ (np.eye(4) + 0.3 * np.tri(4, k=-1))
    problem = Problem(
        dt=dt,
        z=z,
        weight=weight,
        bias=bias,
        noise=np.diag([0.05, 0.08, 0.06]),
        initial_mean=np.array([0.4, -0.2, -3.0, 2.0]),
        initial_covariance=initial_root @ initial_root.T,
        mark_mean=np.array([[1.0, -1.5]]),
        mark_covariance=np.array([[[36.0, 9.0], [9.0, 25.0]]]),
        feedback=np.zeros((2, 4)),
        sigma_x=np.array([40.0, 25.0]),
        sigma_y=np.array([0.3, 0.5]),
        shape=np.array([4.0]),
        rate=np.array([4.0 / (3 * dt)]),
    )
    feedback = {"feedback": np.array([[-5.0, 3.0, 0.4, 0.1], [-2.0, -4.0, -0.2, 0.3]])}
    gammas = {"shape": np.array([6.0, 3.0, 4.0]), "rate": np.array([6 / 3.5, 3 / 2, 4 / 3]) / dt}
    marks = {
        "mark_mean": np.array([[-6.0, 1.0], [5.0, -4.0], [2.0, 2.0]]),
        "mark_covariance": problem.mark_covariance * np.array([0.5, 1.5, 0.8])[:, None, None],
    }
    changes = {
        "independent": {},
        "state_dependent": feedback,
        "per_event": {**marks, **gammas},
        "repulsive": {**feedback, "repulsion": 3 * dt**2},
        "minimum": {**feedback, "minimum": 2.5 * dt},
        "everything": {
            **marks,
            **gammas,
            "repulsion": 2 * dt**2,
            "window": 1,
            "minimum": 2 * dt,
            "noise": problem.noise + 0.03 * np.array([[0, 1, -0.5], [1, 0, 0.3], [-0.5, 0.3, 0]]),
        },
    }
    return replace(problem, **changes[prior])


def _longest_wait(problem):
    tail = stats.gamma.isf(1e-11, problem.shape, scale=1 / problem.rate).max()
    return int((tail + (problem.minimum or 0)) / problem.dt) + len(problem.z)


def wait_probabilities(problem, earlier=(), longest=None):
    """P(n) for n = 1, ..., longest, after the waits `earlier` (in steps, oldest first)."""
    row, dt = min(len(earlier), len(problem.shape) - 1), problem.dt
    seconds = np.arange(1, (longest or _longest_wait(problem)) + 1) * dt
    shape, rate = problem.shape[row], problem.rate[row]
    mass = special.gammaincc(shape, rate * (seconds - dt / 2)) - special.gammaincc(shape, rate * (seconds + dt / 2))
    mass = mass * (seconds >= (problem.minimum or 0) - 1e-12)
    for wait in earlier[-problem.window :] if problem.repulsion else ():
        with np.errstate(divide="ignore"):
            mass = mass / (1 + problem.repulsion / (seconds - wait * dt) ** 2)
    return mass / mass.sum()


def enumerate_waits(problem):
    """Every possible sequence of waits that covers the series, and its log prior probability."""
    steps, longest, found = len(problem.z), _longest_wait(problem), {}

    def grow(earlier, log_prior):
        for wait, probability in enumerate(wait_probabilities(problem, earlier, longest), 1):
            if probability < 1e-11:
                continue
            sequence = (*earlier, wait)
            if sum(sequence) >= steps:
                found[sequence] = log_prior + np.log(probability)
            else:
                grow(sequence, log_prior + np.log(probability))

    grow((), 0.0)
    return list(found), np.array(list(found.values()))


def _affine_states(problem, sequences):
    """`(y, x, m)` as affine maps (S, T, 3, D, 1 + N) of `(1, independent standard normals)`."""
    steps, dim, dt = len(problem.z), problem.weight.shape[1], problem.dt
    clocks = [
        [(i, n, r) for i, n in enumerate(waits) for r in range(n, max(0, n - steps), -1)][:steps] for waits in sequences
    ]
    segment, wait, remaining = np.array(clocks, dtype=int).T[..., None, None]  # each (T, S, 1, 1)
    basis = np.eye(1 + 3 * dim * steps)
    one, normals = basis[0], basis[1:].reshape(steps, 3, dim, -1)
    first = problem.initial_mean[:, None] * one
    first = first + np.linalg.cholesky(problem.initial_covariance) @ np.concatenate(normals[0, :2])
    y, x = np.split(np.broadcast_to(first, (len(sequences), *first.shape)), 2, axis=1)
    mark, states = np.zeros_like(y), []
    for t in range(steps):
        if t:
            n, r = wait[t - 1], remaining[t - 1]
            y = y + dt * x + np.sqrt(dt) * problem.sigma_y[:, None] * normals[t, 0]
            x = x + (mark - x) / r + dt * np.sqrt(r * (n - r) / n) * problem.sigma_x[:, None] * normals[t, 1]
        row = np.minimum(segment[t, :, 0, 0], len(problem.mark_mean) - 1)
        fresh = problem.mark_mean[row][..., None] * one + problem.feedback @ np.concatenate([y, x], 1)
        fresh = fresh + np.linalg.cholesky(problem.mark_covariance)[row] @ normals[t, 2]
        mark = np.where(remaining[t] == wait[t], fresh, mark)
        states.append(np.stack([y, x, mark], 1))
    return np.stack(states, 1)


def solve(problem, sequences=None):
    """The exact posterior; or, given `sequences` of waits, the posterior among those alone."""
    steps, dim = len(problem.z), problem.weight.shape[1]
    if sequences is None:
        sequences, log_prior = enumerate_waits(problem)
    else:
        log_prior = np.log(
            [[wait_probabilities(problem, s[:i])[n - 1] for i, n in enumerate(s)] for s in sequences]
        ).sum(1)
    states, seen = _affine_states(problem, sequences), ~np.isnan(problem.z).ravel()
    offset, loading = states[..., 0], states[..., 1:].reshape(len(sequences), 3 * dim * steps, -1)
    observed = (problem.weight @ states[:, :, 0]).reshape(len(sequences), problem.z.size, -1)[:, seen]
    residual = (problem.z - problem.bias).ravel()[seen] - observed[..., 0]
    design = observed[..., 1:]
    marginal = design @ design.swapaxes(1, 2) + np.kron(np.eye(steps), problem.noise)[np.ix_(seen, seen)]
    root = np.linalg.cholesky(marginal)
    whitened = np.linalg.solve(root, np.concatenate([residual[..., None], design], -1))
    log_joint = log_prior - 0.5 * (whitened[..., 0] ** 2 + np.log(2 * np.pi)).sum(1)
    log_joint = log_joint - np.log(np.diagonal(root, axis1=1, axis2=2)).sum(1)
    probability = special.softmax(log_joint)

    gain = loading @ whitened[..., 1:].swapaxes(1, 2)
    means = offset.reshape(len(sequences), -1) + (gain @ whitened[..., :1])[..., 0]
    mean = probability @ means

    def average_square(factors):
        weighted = np.hstack(factors * np.sqrt(probability)[:, None, None])
        return weighted @ weighted.T

    covariance = average_square(loading) - average_square(gain) + average_square((means - mean)[..., None])
    mean, covariance = mean.reshape(steps, 3, dim), covariance.reshape(steps, 3, dim, steps, 3, dim)
    events = np.zeros(steps)
    for waits, share in zip(sequences, probability, strict=True):
        events[np.cumsum(waits)[:-1]] += share
    return Exact(
        float(special.logsumexp(log_joint)),
        mean[:, 0],
        np.einsum("titj->tij", covariance[:, 0, :, :, 0]),
        mean[:, 1],
        np.einsum("titj->tij", covariance[:, 1, :, :, 1]),
        events,
        mean[:, 2],
        covariance[:, 0, :, :, 0].reshape(steps * dim, -1),
        sequences,
        probability,
    )


@functools.cache
def solved(prior):
    """`make_problem(prior)` and its exact posterior."""
    problem = make_problem(prior)
    return problem, solve(problem)


def build_model(problem, engine=None):
    """The float64 `HSDE` of `problem`. Its process's parameters can be learned only if they are per event."""
    import torch

    from torch_hsde import HSDE, GaussianHead, Marks, Waits

    dt, events, gammas = problem.dt, len(problem.mark_mean), len(problem.shape)
    if events > 1:
        marks = Marks("per_event", max_events=events)
    else:
        given = {"mean": problem.mark_mean[0], "covariance": problem.mark_covariance[0]}
        dependent = problem.feedback.any()
        marks = Marks(feedback=problem.feedback, **given) if dependent else Marks("independent", **given)
    law = {"shape": problem.shape[0], "mean": problem.shape[0] / problem.rate[0]}
    waits = Waits(
        **({"per_event": True, "max_events": gammas} if gammas > 1 else law),
        minimum=problem.minimum,
        repulsion=problem.repulsion,
        window=problem.window,
    )
    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)  # so that no given value is rounded on its way in
    try:
        head = GaussianHead(*problem.weight.shape, problem.weight, problem.bias, problem.noise)
        model = HSDE(head, dt, engine, waits, marks, problem.sigma_x, problem.sigma_y)
    finally:
        torch.set_default_dtype(default)

    # No constructor takes these. The process holds them with time in steps.
    process, per_step = model.process, np.repeat([1, dt], head.latent_dim)
    values = [
        (process.initial.mean, problem.initial_mean * per_step),
        (process.initial.root, per_step[:, None] * np.linalg.cholesky(problem.initial_covariance)),
    ]
    if events > 1:
        values += [(process.marks.mean, problem.mark_mean * dt)]
        values += [(process.marks.root, np.linalg.cholesky(problem.mark_covariance) * dt)]
    if gammas > 1:
        values += [(process.waits.log_shape, np.log(problem.shape))]
        values += [(process.waits.log_mean, np.log(problem.shape / problem.rate / dt))]
    for parameter, value in values:
        parameter.detach().copy_(torch.from_numpy(value))
    model.initialized.fill_(True)
    return model
