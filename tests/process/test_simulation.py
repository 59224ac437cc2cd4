from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

from tests import oracle
from tests.heads.examples import DT, make_model, seeded

TRIALS = 20_000


def assert_law(draws, mean, covariance):
    """Compares after whitening, so that one tolerance suits every entry."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws.flatten(1).numpy() - mean.ravel()).T)
    assert_allclose(white.mean(1), 0, atol=0.035)
    assert_allclose(np.cov(white), np.eye(len(white)), atol=0.06)


@pytest.mark.parametrize("prior", oracle.PRIORS)
def test_sample_has_the_law_of_the_model(prior):
    problem = replace(oracle.make_problem(prior), z=np.full((7, 3), np.nan))
    exact, drawn = oracle.solve(problem), oracle.build_model(problem).sample(TRIALS, 7, seeded())
    assert_law(drawn.latents, exact.mean, exact.joint_covariance)
    assert_law(drawn.drift[:, -1], exact.drift_mean[-1], exact.drift_covariance[-1])
    assert_law(
        drawn.observations[:, 3] - drawn.latents[:, 3] @ torch.tensor(problem.weight.T), problem.bias, problem.noise
    )
    assert_allclose(drawn.is_event.double().mean(0), exact.event_probability, atol=0.015)
    waits = (drawn.events.waits[:, 0] / problem.dt).round().int().tolist()
    seen = Counter(tuple(wait for wait in sequence if wait) for sequence in waits)
    assert set(seen) <= set(exact.sequences)
    assert_allclose([seen[sequence] / TRIALS for sequence in exact.sequences], exact.probability, atol=0.012)


def test_without_noise_the_drift_meets_each_mark_at_its_time():
    drawn = make_model("gaussian", sigma_x=0.0).sample(1, 100, seeded())
    steps = (drawn.events.times[0, 0, :-1] / DT).round().long()
    assert steps.tolist() == drawn.is_event[0].nonzero()[:, 0].tolist()
    assert_close(drawn.drift[0, steps], drawn.events.marks[0, 0, :-1])
    assert drawn.events.times[0, 0, -1] > 99.5 * DT


def test_an_overflow_is_an_error():
    problem = replace(oracle.make_problem(), feedback=1000 * np.eye(2, 4))
    with pytest.raises(FloatingPointError, match="unstable"):
        oracle.build_model(problem).float().sample(1, 300, seeded())
