import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

from tests import oracle
from tests.heads.examples import DT, HEADS, make_data, make_model, seeded
from tests.inference.test_gradients import fitted
from torch_hsde import HSDE, PoissonHead, RaoBlackwellFilter, StreamingEncoder
from torch_hsde.inference.engine import observe
from torch_hsde.streaming import StreamedHead, streamed_head


def run(stream, bins):
    """Means and covariances, with time first."""
    means, covariances = zip(*[(stream(z), stream.covariance) for z in bins], strict=True)
    return torch.stack(means), torch.stack(covariances)


def filtering_distribution(problem):
    exact = [oracle.solve(replace(problem, z=problem.z[: step + 1])) for step in range(len(problem.z))]
    return np.array([part.mean[-1] for part in exact]), np.array([part.covariance[-1] for part in exact])


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("prior", ["state_dependent", "everything"])
def test_with_certain_event_times_it_is_the_exact_filter(prior, backend):
    every_third_step = {"shape": np.array([2000.0]), "rate": np.array([2000 / 0.15]), "repulsion": 0.0}
    problem = replace(oracle.make_problem(prior), **every_third_step)
    model = oracle.build_model(problem, RaoBlackwellFilter(backend=backend))
    for found, exact in zip(run(StreamingEncoder(model, 4), problem.z), filtering_distribution(problem), strict=True):
        assert_allclose(found, exact, atol=1e-7)


@pytest.mark.parametrize("prior", ["state_dependent", "everything"])
def test_it_follows_the_exact_filtering_distribution(prior):
    problem = oracle.make_problem(prior, steps=7)
    model, (mean, covariance) = oracle.build_model(problem), filtering_distribution(problem)
    means, covariances = run(StreamingEncoder(model, 8000), problem.z)
    assert_allclose(means, mean, atol=0.015)
    assert_allclose(covariances, covariance, rtol=0.05, atol=0.002)


@pytest.mark.parametrize("kind", ["gaussian", "isotropic", "poisson", "poisson_exp"])
@torch.no_grad()
def test_the_tabulated_heads_equal_the_heads(kind):
    model = copy.deepcopy(fitted(kind)).double()
    observer, rng = observe(model.process, model.head), np.random.default_rng(0)
    z, root = make_data(kind, missing=0.3)[0, :6].double().numpy(), 0.3 * rng.standard_normal((6, 2, 2))
    arguments = z, rng.standard_normal((6, 2)), root @ root.swapaxes(1, 2)
    quick, general = streamed_head(observer), StreamedHead(observer)
    assert type(quick) is not StreamedHead and model.head.row_covariance.any()
    assert_close(quick.pseudo_obs(*arguments), general.pseudo_obs(*arguments))
    arguments = z, rng.standard_normal((6, 2)), *arguments[1:]
    assert_close(quick.distance(*arguments), general.distance(*arguments))


@pytest.mark.parametrize("kind", HEADS)
def test_it_ends_near_the_smoother_and_each_stream_runs_as_alone(kind):
    model, z = copy.deepcopy(fitted(kind)), make_data(kind, steps=15)
    z[0, 4] = torch.nan
    with torch.inference_mode():
        means, _ = run(StreamingEncoder(model), z.transpose(0, 1))
        posterior = model(z, generator=seeded())
    assert torch.all((means[-1] - posterior.mean[:, -1]).abs() < posterior.std[:, -1])
    assert_close(run(StreamingEncoder(model), z[1].numpy())[0], means[:, 1], rtol=0, atol=1e-4)


@pytest.mark.parametrize("gap", [0, 300])
def test_a_burst_far_from_the_prediction_is_iterated_to_its_fixed_point(gap):
    model = HSDE(PoissonHead(4, 1, weight=torch.ones(4, 1), bias=0.0), DT, marks="independent")
    stream = StreamingEncoder(model)
    run(stream, torch.full((gap + 1, 4), torch.nan))
    # 2,000 spikes outweigh the prior; one Newton step from it would overshoot by hundreds.
    assert stream(torch.full((4,), 500.0)).item() == pytest.approx(np.log(500 / DT), abs=0.05)
    assert stream.covariance.item() == pytest.approx(1 / 2000, rel=0.35)


def test_reset_starts_over_with_the_current_parameters():
    model, z = make_model("poisson"), make_data("poisson", steps=10)[0]
    stream, state = StreamingEncoder(model), torch.get_rng_state()
    first, _ = run(stream, z)
    stream.reset()
    start, _ = run(stream, z[:5])
    with torch.no_grad():
        model.head.bias += 1
    assert torch.equal(torch.cat([start, run(copy.deepcopy(stream), z[5:])[0]]), first)
    stream.reset()
    assert not torch.equal(run(stream, z)[0], first)
    assert torch.equal(torch.get_rng_state(), state)


def test_its_state_does_not_grow():
    stream, z = StreamingEncoder(make_model("poisson")), make_data("poisson", steps=120)[0]
    run(stream, z[:10])
    size = len(pickle.dumps(stream))
    run(stream, z[10:])
    assert len(pickle.dumps(stream)) < size + 100


def test_unstable_marks_in_a_long_gap_raise_an_error():
    problem = replace(oracle.make_problem(), feedback=20 * np.eye(2, 4))
    with pytest.raises(FloatingPointError, match="reset"):
        run(StreamingEncoder(oracle.build_model(problem)), np.full((500, 3), np.nan))


def test_an_artefact_is_treated_as_missing_with_a_warning():
    model, z = copy.deepcopy(fitted("gaussian")), torch.tensor([1, 1e7, 0, 1, 2])
    with pytest.warns(UserWarning, match=r"channels \[1\]"):
        screened = StreamingEncoder(model)(z)
    assert torch.equal(screened, StreamingEncoder(model)(z.masked_fill(z > 10, torch.nan)))


def test_bad_bins_are_refused_and_leave_the_stream_as_it_was():
    model = make_model("poisson")
    stream, good = StreamingEncoder(model), torch.ones(5)
    with pytest.raises(ValueError, match="before the first bin"):
        _ = stream.covariance
    with pytest.raises(ValueError, match="4 channels"):
        stream(torch.ones(2, 4))
    stream(good)
    for bad, message in [
        (torch.ones(1, 3, 5), "LatentEncoder"),
        (torch.ones(2, 5), "reset"),
        (-good, "negative"),
        (good * torch.inf, "infinities"),
    ]:
        with pytest.raises(ValueError, match=message):
            stream(bad)
    assert torch.equal(stream(good), run(StreamingEncoder(model), [good, good])[0][1])
