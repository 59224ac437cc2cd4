"""A model with inputs, against the enumeration oracle and dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from tests import oracle
from tests.heads.examples import seeded
from tests.inference.test_exact import sequences_of
from torch_hsde import HSDE, BootstrapFilter, GaussianHead, RaoBlackwellFilter, load
from torch_hsde.learning.em import DayLearner, ExpectationMaximization
from torch_hsde.learning.responses import solve_arrow
from torch_hsde.process.response import Response


def driven_model(problem, engine, count=2):
    model = oracle.build_model(problem, engine)
    model.process.response = Response(count, 5 * problem.dt, 2, problem.dt).double()
    model.process.response.weight.detach().normal_(0, 0.8, generator=seeded())
    return model


def drive_of(model, inputs):
    """(T, D) by SciPy's filter."""
    kernel = model.process.response.kernel(torch.float64).detach().numpy()
    return sum(np.stack([lfilter(taps, 1, u) for taps in own.T], 1) for own, u in zip(kernel, inputs.T, strict=True))


def some_inputs(steps, count=2):
    return np.random.default_rng(1).normal(size=(steps, count))


def with_drive(problem, drive):
    return problem.z + drive @ problem.weight.T


@pytest.fixture(scope="module")
def solved():
    problem = replace(oracle.make_problem(), noise=0.5 * np.eye(3))  # noisy enough for the bootstrap filter
    return problem, oracle.solve(problem)


@pytest.mark.parametrize(
    ("engine", "error"),
    [
        (RaoBlackwellFilter(12_000, 24, 2000), 0.015),
        (BootstrapFilter(60_000), 0.07),
        (BootstrapFilter(60_000, "guided"), 0.07),
    ],
)
@torch.no_grad()
def test_the_posterior_is_the_exact_one(engine, error, solved):
    problem, exact = solved
    model, inputs = driven_model(problem, engine), some_inputs(8)
    drive = drive_of(model, inputs)
    posterior = model(with_drive(problem, drive)[None], generator=seeded(), inputs=inputs[None])
    assert np.abs(drive).max() > 1
    assert_allclose(posterior.log_evidence[0], exact.log_evidence, atol=5 * error)
    assert_allclose(posterior.mean[0], exact.mean + drive, atol=error)
    assert_allclose(posterior.covariance[0], exact.covariance, atol=error)


def test_a_forecast_and_a_sample_are_those_without_inputs_plus_the_drive():
    problem = oracle.make_problem()
    model, plain, inputs = driven_model(problem, None), oracle.build_model(problem), some_inputs(11)
    drive = drive_of(model, inputs)
    lengths, z = [8, 5], with_drive(problem, drive[:8])
    events = model.forecast(np.stack([z, z]), 3, lengths, seeded(), np.stack([inputs, inputs])).mean
    expected = plain.forecast(np.stack([problem.z] * 2), 3, lengths, seeded()).mean
    assert_allclose(events, expected.numpy() + np.stack([drive[8:], drive[5:8]]), atol=0.25)
    assert np.abs(drive[8:]).max() > 0.75
    simulated = model.sample(1, 11, seeded(), inputs[None]).latents
    assert_allclose(simulated[0], plain.sample(1, 11, seeded()).latents[0].numpy() + drive, atol=1e-9)


@pytest.mark.parametrize("exclusive", [[False] * 3, [True, False, True]])
def test_the_weights_gradient_and_information_are_the_dense_ones(exclusive):
    """Given the event times the log evidence is quadratic, so its differences are exact."""
    problem = oracle.make_problem(steps=10)
    model = driven_model(problem, RaoBlackwellFilter(16, 1, 1), 3)
    response, inputs = model.process.response, some_inputs(10, 3) * [0, 1, 1]
    response.is_exclusive.copy_(torch.tensor(exclusive))
    found = ExpectationMaximization([DayLearner(model, 10)]).expect(problem.z[None], None, 0, inputs[None])
    sequences, start = sequences_of(found.posterior.events, problem.dt), response.weight.detach().clone()

    def evidence(change):
        response.weight.detach().copy_(start + change)
        return oracle.solve(replace(problem, z=with_drive(problem, -drive_of(model, inputs))), sequences).log_evidence

    gradient, shared, cross, blocks = found.response
    for change in torch.randn(3, *start.shape, generator=seeded(), dtype=torch.float64):
        high, middle, low = evidence(change), evidence(0), evidence(-change)
        together, apart = change[~response.is_exclusive].flatten(), change[response.is_exclusive].flatten(1)
        curvature = together @ shared @ together + 2 * (apart * (cross @ together)).sum()
        curvature += torch.einsum("ei,eij,ej", apart, blocks, apart)
        assert float((gradient * change).sum()) == pytest.approx((high - low) / 2, rel=1e-6)
        assert float(curvature) == pytest.approx(2 * middle - high - low, rel=1e-6)


@pytest.mark.parametrize("exclusive", [[False] * 4, [True] * 4, [True, False, True, False]])
def test_the_arrow_is_inverted_as_the_whole_matrix_is(exclusive):
    exclusive, rng = torch.tensor(exclusive), seeded()
    design = torch.randn(4, 9, 4, 3, generator=rng, dtype=torch.float64)
    design = (design * (torch.eye(4, dtype=torch.bool) | ~exclusive)[:, None, :, None]).reshape(36, 12)
    whole, own, shared = (design.T @ design).view(4, 3, 4, 3), exclusive.nonzero()[:, 0], ~exclusive
    arrow = [
        whole[shared][:, :, shared].flatten(0, 1).flatten(1),
        whole[own][:, :, shared].flatten(2),
        whole[own, :, own],
    ]
    pull, prior = torch.randn(4, 3, generator=rng).double(), torch.rand(4, 3, generator=rng).double().diag_embed()
    inverse = np.linalg.inv((design.T @ design + torch.block_diag(*prior)).numpy())
    mean, covariance = solve_arrow(arrow, prior, pull, exclusive)
    assert_allclose(mean.flatten(), inverse @ pull.flatten().numpy(), atol=1e-10)
    assert_allclose(covariance, np.einsum("kikj->kij", inverse.reshape(4, 3, 4, 3)), atol=1e-10)


def test_inputs_that_are_absent_misaligned_or_unwanted_are_named(tmp_path):
    z, inputs = torch.randn(2, 9, 3, generator=seeded()), torch.rand(2, 9, 2, generator=seeded())
    model = HSDE(GaussianHead(3, 2), 0.1, inputs=["left", "right"], input_span=0.4).initialize(z, inputs)
    model.process.response.weight.detach().fill_(0.3)
    for call in (
        lambda: model(z),
        lambda: model.forecast(z, 2),
        lambda: model.sample(1, 3),
        lambda: model.initialize(z),
    ):
        with pytest.raises(ValueError, match=r"needs its inputs \(left, right\)"):
            call()
    with pytest.raises(ValueError, match=r"\(2, 9, 2\), not \(2, 8, 2\)"):
        model(z, inputs=inputs[:, 1:])
    with pytest.raises(ValueError, match=r"\(2, 11, 2\), not \(2, 9, 2\)"):
        model.forecast(z, 2, inputs=inputs)
    with pytest.raises(ValueError, match="takes no inputs"):
        HSDE(GaussianHead(3, 2), 0.1)(z, inputs=inputs)
    with pytest.raises(ValueError, match="infinities"):
        model(z, inputs=inputs / 0)

    expected = model(z, [9, 6], seeded(), inputs=inputs).mean
    inputs[1, 6:] = torch.nan  # padding, which draws no warning
    model.save(tmp_path / "model.pt")
    assert torch.equal(load(tmp_path / "model.pt")(z, [9, 6], seeded(), inputs=inputs).mean, expected)
    with pytest.warns(UserWarning, match="count as no input"):
        assert model(z, inputs=inputs).mean.isfinite().all()
