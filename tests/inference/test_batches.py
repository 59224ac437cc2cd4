"""Padding, missing values and seeds."""

import pytest
import torch
from torch.testing import assert_close

from tests.heads.examples import fitted_model, make_data, make_model, run_em, seeded
from torch_hsde import RaoBlackwellFilter

SERIES = ("mean", "covariance", "drift_mean", "drift_covariance", "event_probability")


@pytest.fixture
def restore_threads():
    count = torch.get_num_threads()
    yield
    torch.set_num_threads(count)


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("kind", ["gaussian", "full", "poisson"])
@torch.no_grad()
def test_a_padded_batch_gives_each_trial_the_posterior_it_has_alone(kind, backend):
    model, z, lengths = fitted_model(kind).double(), make_data(kind, steps=20), [13, 20, 1]
    model.engine = RaoBlackwellFilter(32, backend=backend)
    z[0, 13:], z[2, 1:] = -torch.inf, 1e9
    together = model(z, lengths, seeded())
    predicted = model.predict(together)
    for trial, length in enumerate(lengths):
        alone = model(z[trial, None, :length], generator=seeded())
        for name in SERIES:
            assert_close(getattr(together, name)[trial, :length], getattr(alone, name)[0], msg=name)
            assert not getattr(together, name)[trial, length:].any()
        assert_close(together.log_evidence[trial], alone.log_evidence[0])
        assert_close(together.events.count[trial], alone.events.count[0])
        assert_close(predicted[trial, :length], model.predict(alone)[0])
        assert not predicted[trial, length:].any()


@pytest.mark.parametrize("kind", ["gaussian", "full", "poisson", "negative_binomial", "network"])
def test_float32_gradients_with_missing_values_are_those_of_float64(kind):
    model, z = fitted_model(kind), make_data(kind, steps=10, missing=0.2)
    z[0, 3], z[0, 6, 1:], z[1, :, 2], z[2] = [torch.nan] * 4  # a bin, all but one channel, a channel, a trial
    with torch.no_grad():
        events = model(z, [10, 7, 5], seeded()).events
    gradients = []
    for dtype in (torch.float32, torch.float64):
        given = z.to(dtype, copy=True).requires_grad_()
        posterior = model.to(dtype)(given, [10, 7, 5], events=events)
        loss = posterior.log_evidence.sum() + posterior.mean.square().sum() + posterior.covariance.sum()
        gradients.append(torch.autograd.grad(loss, [given, *model.parameters()]))
    for single, double in zip(*gradients, strict=True):
        assert double.isfinite().all() and double.any()
        assert_close(single.double(), double, rtol=0, atol=0.02 * float(double.abs().max()))
    assert not gradients[0][0][z.isnan()].any()
    assert not gradients[0][0][1, 7:].any()


@pytest.mark.parametrize("kind", ["gaussian", "poisson"])
@torch.no_grad()
def test_a_trial_without_data_has_evidence_one(kind):
    posterior = fitted_model(kind)(torch.full((1, 12, 5), torch.nan), generator=seeded())
    assert abs(posterior.log_evidence) < 1e-4


@pytest.mark.parametrize("kind", ["gaussian", "poisson"])
@pytest.mark.usefixtures("restore_threads")
def test_a_seed_gives_the_same_fit_and_posterior_whatever_the_thread_count(kind):
    z = make_data(kind, trials=12, steps=130, channels=100)  # enough rows to be cut into pieces

    def run(threads, seed):
        torch.set_num_threads(threads)
        model = make_model(kind, channels=100, engine=RaoBlackwellFilter(32))
        run_em(model, z, 2, seed)
        with torch.no_grad():
            posterior = model(z, generator=seeded(seed))
        assert torch.get_num_threads() == threads
        return model.state_dict(), posterior

    one = run(1, seed=0)
    assert_close(run(3, seed=0), one, rtol=0, atol=0)
    assert not torch.equal(run(1, seed=1)[1].mean, one[1].mean)


@torch.no_grad()
def test_without_a_generator_the_global_seed_decides():
    model, z = make_model("gaussian"), make_data("gaussian")
    torch.manual_seed(3)
    first, second = model(z).mean, model(z).mean
    torch.manual_seed(3)
    assert torch.equal(model(z).mean, first)
    assert not torch.equal(first, second)
