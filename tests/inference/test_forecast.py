from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

from tests import oracle
from tests.heads.examples import fitted_model, make_data, seeded
from torch_hsde import RaoBlackwellFilter


@pytest.mark.parametrize("prior", oracle.PRIORS)
def test_a_short_forecast_is_the_exact_posterior_of_missing_bins(prior):
    problem = oracle.make_problem(prior)
    past = problem.z[:5]
    exact = oracle.solve(replace(problem, z=np.vstack([past, np.full((3, 3), np.nan)])))
    model = oracle.build_model(problem, RaoBlackwellFilter(12_000, 24, 3000))
    future = model.forecast(past[None], 3, generator=seeded())
    assert future.lengths.tolist() == [3]
    assert_allclose(future.mean[0], exact.mean[5:], atol=0.05)
    assert_allclose(future.covariance[0], exact.covariance[5:], rtol=0.06, atol=0.005)
    assert_allclose(future.drift_mean[0], exact.drift_mean[5:], atol=0.5)
    assert_allclose(future.event_probability[0], exact.event_probability[5:], atol=0.05)
    first_event = np.array([next(t for t in np.cumsum(s) if t > 4) - 4 for s in exact.sequences])
    assert_allclose(future.events.times[0, :, 0].mean() / problem.dt, first_event @ exact.probability, atol=0.15)


@pytest.mark.parametrize("feedback", [0.0, 8.0], ids=["independent", "unstable"])
def test_a_long_forecast_stays_within_the_training_range(feedback):
    problem = replace(oracle.make_problem("independent"), feedback=feedback * np.eye(2, 4))
    future = oracle.build_model(problem).forecast(problem.z[None], 400, generator=seeded())
    root_mean_square = (future.mean.square() + future.std.square()).sqrt()[0]
    assert root_mean_square.max() < 4.5  # the training latents count as standard normal here
    assert root_mean_square[-1].min() > 1
    assert future.drift_mean.isfinite().all()


@pytest.mark.parametrize("kind", ["gaussian", "poisson"])
def test_each_trial_is_forecast_from_its_own_end(kind):
    model, z = fitted_model(kind).double(), make_data(kind)
    together = model.forecast(z, 40, [30, 11, 1], seeded())
    alone = model.forecast(z[1:2, :11], 40, generator=seeded())
    assert_close(together.mean[1], alone.mean[0])
    assert_close(together.covariance[1], alone.covariance[0])
    predicted = model.predict(together)
    assert predicted.shape == (3, 40, 5) and predicted.isfinite().all()
    assert torch.all(together.std[0, -1] > together.std[0, 0])
