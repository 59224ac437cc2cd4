"""The default engine against the enumeration oracle."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tests import oracle
from tests.heads.examples import seeded
from torch_hsde import HSDE, Marks, PoissonHead, RaoBlackwellFilter, Waits

BACKENDS = ("numba", "torch")


def sequences_of(events, dt):
    waits = (events.waits[0] / dt).round().int().tolist()
    return [tuple(wait for wait in sequence if wait) for sequence in waits]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("prior", oracle.PRIORS)
@torch.no_grad()
def test_many_particles_give_the_exact_posterior(prior, backend):
    problem, exact = oracle.solved(prior)
    model = oracle.build_model(problem, RaoBlackwellFilter(12_000, 24, 2000, backend))
    posterior = model(problem.z[None], generator=seeded())
    assert_allclose(posterior.log_evidence[0], exact.log_evidence, atol=0.08)
    assert_allclose(posterior.mean[0], exact.mean, atol=0.008)
    assert_allclose(posterior.covariance[0], exact.covariance, atol=0.001)
    assert_allclose(posterior.drift_mean[0], exact.drift_mean, atol=0.3)
    assert_allclose(posterior.drift_covariance[0], exact.drift_covariance, atol=0.8)
    assert_allclose(posterior.event_probability[0], exact.event_probability, atol=0.05)
    # The overhanging last wait has its exact law too.
    last = np.array([sequence[-1] for sequence in exact.sequences]) @ exact.probability
    assert np.mean([s[-1] for s in sequences_of(posterior.events, problem.dt)]) == pytest.approx(last, abs=0.2)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("prior", oracle.PRIORS)
@torch.no_grad()
def test_given_the_event_times_the_posterior_is_exact(prior, backend):
    problem = oracle.make_problem(prior, steps=14)
    model = oracle.build_model(problem, RaoBlackwellFilter(16, 1, 1, backend))
    sampled = model(problem.z[None], generator=seeded())
    (sequence,) = sequences_of(sampled.events, problem.dt)
    exact = oracle.solve(problem, [sequence])
    conditioned = model(problem.z[None], events=sampled.events)
    for posterior in (sampled, conditioned):
        for name in ("mean", "covariance", "drift_mean", "drift_covariance"):
            assert_allclose(getattr(posterior, name)[0], getattr(exact, name), atol=1e-7, err_msg=name)
        assert_allclose(posterior.events.times[0, 0], np.cumsum(sequence) * problem.dt)
        assert_allclose(posterior.events.marks[0, 0], exact.mark_mean[np.cumsum(sequence) - sequence], atol=1e-7)
    assert_allclose(conditioned.log_evidence[0], exact.log_evidence, atol=1e-6)


@pytest.mark.parametrize("islands", [1, None])
@torch.no_grad()
def test_the_error_falls_as_particles_are_added(islands):
    problem, exact = oracle.solved("state_dependent")
    errors = []
    for particles in (64, 4096):
        model = oracle.build_model(problem, RaoBlackwellFilter(particles, islands, 1))
        posterior = model(np.repeat(problem.z[None], 24, 0), generator=seeded())
        errors.append((posterior.event_probability - torch.tensor(exact.event_probability)).square().mean())
    assert errors[1] < errors[0] / 16


def test_the_gradient_of_the_evidence_is_the_exact_one():
    problem = oracle.make_problem("everything")
    model = oracle.build_model(problem, RaoBlackwellFilter(24_000, 24, 1500))
    z = torch.tensor(problem.z[None], requires_grad=True)
    model(z, generator=seeded()).log_evidence.sum().backward()

    def slope(field, index, step):
        values = [getattr(problem, field).copy() for _ in range(2)]
        values[0][index] += step
        values[1][index] -= step
        high, low = (oracle.solve(replace(problem, **{field: value})).log_evidence for value in values)
        return (high - low) / (2 * step)

    waits, marks = model.process.waits, model.process.marks
    assert z.grad[0, 4, 0] == pytest.approx(slope("z", (4, 0), 1e-4), rel=0.02)
    assert marks.mean.grad[1, 0] * problem.dt == pytest.approx(slope("mark_mean", (1, 0), 1e-3), abs=0.005)
    assert waits.log_mean.grad[0] == pytest.approx(-slope("rate", 0, 1e-3) * problem.rate[0], abs=0.15)


@torch.no_grad()
def test_poisson_evidence_is_a_close_lower_bound_and_the_mean_is_close():
    """The reference weighs simulated latents by their likelihood."""
    head = PoissonHead(3, 1, weight=[[0.8], [-0.6], [0.5]], bias=3.0)
    marks = Marks("independent", mean=0.0, covariance=9.0)
    model = HSDE(head, 0.05, RaoBlackwellFilter(4096, 256, 256), Waits(0.15, 4.0), marks, 10.0, 0.3).double()
    z = torch.tensor([[1, 1, 0], [2, 0, 1], [torch.nan] * 3, [3, 0, 2], [4, torch.nan, 1], [2, 1, 3]]).double()
    latents = model.sample(60_000, len(z), seeded()).latents
    law = torch.distributions.Poisson(0.05 * (latents @ head.weight.T + 3).exp())
    log_weights = (law.log_prob(z.nan_to_num()) * ~z.isnan()).sum((1, 2))
    evidence, weights = log_weights.logsumexp(0) - np.log(len(latents)), log_weights.softmax(0)
    mean = weights @ latents[..., 0]
    posterior = model(z[None], generator=seeded())
    assert -0.1 < posterior.log_evidence[0] - evidence < 0.04
    assert_allclose(posterior.mean[0, :, 0], mean, atol=0.03)
    assert_allclose(posterior.std[0, :, 0], (weights @ (latents[..., 0] - mean).square()).sqrt(), rtol=0.08)
