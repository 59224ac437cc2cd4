"""On data that the model simulated, its probabilities are frequencies."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests import oracle
from tests.heads.examples import seeded

STEPS = 2000


@pytest.fixture(scope="module")
def simulated():
    problem = oracle.make_problem("state_dependent")
    sharp = {"noise": 0.2 * problem.noise, "sigma_x": 0.2 * problem.sigma_x, "sigma_y": 0.2 * problem.sigma_y}
    model = oracle.build_model(replace(problem, **sharp, feedback=-np.eye(2, 4), rate=problem.rate / 2))
    truth = model.sample(10, STEPS, seeded())
    with torch.no_grad():
        return truth, model(truth.observations, generator=seeded(1))


@pytest.mark.parametrize("span", [slice(1, 400), slice(-400, None)], ids=["start", "end"])
def test_event_probability_is_calibrated_and_informative(simulated, span):
    truth, posterior = simulated
    probability, happened = posterior.event_probability[:, span], truth.is_event[:, span].double()
    for low, high in [(0, 0.05), (0.05, 0.2), (0.2, 0.4), (0.4, 1.01)]:
        chosen = (probability >= low) & (probability < high)
        assert chosen.sum() > 200
        assert happened[chosen].mean() == pytest.approx(float(probability[chosen].mean()), abs=0.04 + 0.06 * high)
    assert (probability - happened).square().mean() < 0.9 * happened.var()


def test_bands_cover_the_true_latents(simulated):
    truth, posterior = simulated
    covered = (truth.latents - posterior.mean).abs() < 1.96 * posterior.std
    assert 0.92 < covered.double().mean() < 0.97
