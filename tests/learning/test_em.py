"""Whole fits, on data that the model simulated."""

import copy

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import distributions
from torch.testing import assert_close

from tests.heads.examples import DT, fitted_model, make_data, make_model, run_em, seeded
from torch_hsde import HSDE, GaussianHead, Marks, NormalInverseWishart, PoissonHead, RaoBlackwellFilter, Waits
from torch_hsde.learning.coordinates import fix_coordinates

FEEDBACK = np.array([[-1.5, 1.0, -0.2, 0.0], [-1.0, -1.5, 0.0, -0.2]])  # stable, as a learned one is
MARK_COVARIANCE = np.array([[4.0, 1.0], [1.0, 3.0]])
WAITS = {"mean": 0.4, "shape": 5.0}


def true_marks():
    return Marks(mean=[0.5, -0.5], covariance=MARK_COVARIANCE, feedback=FEEDBACK)


def sharp_head():
    return GaussianHead(2, 2, weight=np.eye(2), bias=0.0, noise_variance=1e-3)


def test_em_recovers_marks_and_waits():
    noise = {"sigma_x": 2.0, "sigma_y": 0.05}
    truth = HSDE(sharp_head(), DT, waits=Waits(**WAITS), marks=true_marks(), **noise)
    model = HSDE(sharp_head(), DT, RaoBlackwellFilter(256, 8, 2), Waits(initial_mean=0.25), **noise)
    run_em(model, truth.sample(200, 25, seeded()).observations, 15)
    marks, waits = model.process.requires_grad_(False).marks, model.process.waits
    assert_allclose(marks.mean[0] / DT, [0.5, -0.5], atol=0.3)
    assert_allclose(marks.covariance[0] / DT**2, MARK_COVARIANCE, atol=0.8)
    assert_allclose(marks.feedback[:, :2] / DT, FEEDBACK[:, :2], atol=0.3)
    assert_allclose(marks.feedback[:, 2:], FEEDBACK[:, 2:], atol=0.15)
    assert waits.mean[0] == pytest.approx(0.4, rel=0.12)
    assert waits.shape[0] == pytest.approx(5, rel=0.3)


@pytest.mark.parametrize(
    ("kind", "sigma_x", "sigma_y"), [("learned", [12.0, 24.0], [0.2, 0.4]), ("shared", 20.0, 0.25)]
)
def test_em_recovers_the_noise_levels(kind, sigma_x, sigma_y):
    truth = HSDE(sharp_head(), DT, None, Waits(**WAITS), true_marks(), sigma_x, sigma_y)
    model = HSDE(sharp_head(), DT, RaoBlackwellFilter(64, 4, 2), Waits(**WAITS), true_marks(), kind, kind)
    run_em(model, truth.sample(150, 25, seeded()).observations, 25)
    assert_allclose(model.process.sigma_x.detach(), sigma_x, rtol=0.2)
    assert_allclose(model.process.sigma_y.detach(), sigma_y, rtol=0.2)


@pytest.mark.parametrize("noise", ["isotropic", "diagonal", "full", "poisson"])
def test_em_recovers_the_head_from_scratch(noise):
    weight, variance = 0.5 * torch.randn(10, 2, generator=seeded()), torch.linspace(0.1, 0.4, 10)
    given = {"isotropic": 0.2, "diagonal": variance, "full": variance.diag() + 0.05, "poisson": None}[noise]
    if noise == "poisson":
        true_head, head = PoissonHead(10, 2, 0.6 * weight, 4.0), PoissonHead(10, 2, link="exp")
    else:
        true_head, head = GaussianHead(10, 2, weight, 5.0, given), GaussianHead(10, 2, noise=noise)
    drawn = HSDE(true_head, DT, None, Waits(**WAITS), true_marks(), 5.0, 0.1).sample(30, 80, seeded())
    hidden = torch.rand(drawn.observations.shape, generator=seeded(1)) < 0.05
    z, model = drawn.observations.masked_fill(hidden, torch.nan), HSDE(head, DT)
    evidence = run_em(model, z, 12)
    with torch.no_grad():
        posterior, expected = model(z, generator=seeded()), true_head.mean(drawn.latents)
        assert evidence[-1] > evidence[0]
        found, true = ((part - part.mean((0, 1))).flatten(0, 1) for part in (posterior.mean, drawn.latents))
        assert (found @ torch.linalg.lstsq(found, true).solution - true).var() < 0.1 * true.var()
        assert (model.predict(posterior) - expected)[hidden].square().mean() < 0.1 * expected.var((0, 1)).mean()
        if noise != "poisson":
            assert_allclose(head.noise_variance, true_head.noise_variance, rtol=0.12, atol=0.025)


@pytest.mark.parametrize("kind", ["gaussian", "full", "poisson"])
def test_a_frozen_parameter_does_not_move_and_the_others_do(kind):
    z, start = make_data(kind), make_model(kind)
    names = [name for name, _ in start.named_parameters()]
    for frozen in (names[::2], names[1::2], ["head.bias"], names):
        model = copy.deepcopy(start)
        for name in frozen:
            model.get_parameter(name).requires_grad_(False)
        run_em(model, z, 2)
        for name in names:
            assert torch.equal(model.get_parameter(name), start.get_parameter(name)) == (name in frozen), name


def test_given_values_keep_their_meaning():
    weight = torch.randn(2, 5, generator=seeded(100)).T
    head = GaussianHead(5, 2, weight, 1.0, 0.09)
    model = HSDE(head, DT, None, Waits(**WAITS), true_marks(), [3.0, 4.0], 0.2).requires_grad_()
    run_em(model, make_data("gaussian"), 2)
    process = model.process
    assert_close((head.weight, head.bias), (weight, torch.ones(5)), rtol=0, atol=0)
    assert_close(tuple(process.frame), (torch.eye(2), torch.zeros(2)), rtol=0, atol=0)
    assert_allclose(head.noise_variance, 0.09, rtol=1e-5)
    assert_allclose([*process.sigma_x, *process.sigma_y], [3, 4, 0.2, 0.2], rtol=1e-5)
    assert_allclose([process.waits.mean[0], process.waits.shape[0]], [0.4, 5], rtol=1e-5)
    assert_allclose(process.marks.covariance[0] / DT**2, MARK_COVARIANCE, rtol=1e-5)


@pytest.mark.parametrize(("initial_mean", "grows"), [(1.0, True), (0.15, False)])
def test_with_per_event_parameters_the_event_count_moves_toward_the_truth(initial_mean, grows):
    noise = {"sigma_x": 2.0, "sigma_y": 0.05}
    truth = HSDE(sharp_head(), DT, waits=Waits(**WAITS), marks=true_marks(), **noise).sample(12, 80, seeded())
    waits = Waits(initial_mean=initial_mean, per_event=True, max_events=16)
    model = HSDE(sharp_head(), DT, RaoBlackwellFilter(64, 2, 2), waits, Marks("per_event", max_events=16), **noise)
    model.initialize(truth.observations)

    def excess():
        with torch.no_grad():
            count = model(truth.observations, generator=seeded()).events.count
        return count.double().mean() - truth.events.count.double().mean()

    before = excess()
    run_em(model, truth.observations, 10)
    assert (before < 0) == grows
    assert abs(excess()) < 0.8 * abs(before)
    assert model.process.waits.mean.std() > 0 and model.process.marks.mean.std(0).min() > 0


@pytest.mark.parametrize("kind", ["state_dependent", "independent", "per_event"])
def test_em_climbs_under_all_of_the_papers_priors_at_once(kind):
    waits = Waits(
        minimum=2 * DT,
        repulsion=DT**2,
        per_event=kind == "per_event",
        max_events=10,
        shape_prior=distributions.Exponential(0.2),
        rate_prior=distributions.InverseGamma(3.0, 40.0),
    )
    marks = Marks(kind, prior=NormalInverseWishart(20.0, 4.0), max_events=10)
    evidence = run_em(make_model("gaussian", waits=waits, marks=marks), make_data("gaussian", trials=6), 8)
    assert evidence[-1] > evidence[0] + 10


@pytest.mark.parametrize("kind", ["gaussian", "full", "poisson"])
@torch.no_grad()
def test_fixing_the_coordinates_keeps_the_law(kind):
    model, z = fitted_model(kind).double(), make_data(kind)
    before = model(z, generator=seeded())
    predicted, simulated = model.predict(before), model.head.mean(model.sample(2, 9, seeded()).latents)
    fix_coordinates([model], torch.tensor([[1, 0.4, -0.3], [0.4, 3, 0.8], [-0.3, 0.8, 0.7]]).double())
    after = model(z, generator=seeded())
    assert (after.mean - before.mean).abs().max() > 0.3
    tolerance = (
        0.03 if kind == "poisson" else 1e-7
    )  # its pseudo-observations are iterated to a tolerance, from a new start
    assert_close(after.log_evidence, before.log_evidence, rtol=0, atol=tolerance)
    assert_close(model.predict(after), predicted, rtol=tolerance, atol=tolerance)
    assert_close(model.head.mean(model.sample(2, 9, seeded()).latents), simulated)


@pytest.mark.parametrize("kind", ["gaussian", "poisson"])
@torch.no_grad()
def test_fitted_latents_are_white_ordered_and_alike_between_seeds(kind):
    z, latents = make_data(kind, trials=8, steps=50, channels=12), []
    for seed in (0, 1):
        model = make_model(kind, channels=12, seed=seed)
        run_em(model, z, 8, seed)
        posterior = model(z, generator=seeded())
        latents.append(posterior.mean.flatten(0, 1))
    assert_allclose(latents[1].mean(0), 0, atol=0.05)
    assert_allclose(latents[1].T.cov() + posterior.covariance.mean((0, 1)), np.eye(2), atol=0.1)
    assert 1 > model.explained_variance.sum() > model.explained_variance[0] > model.explained_variance[1] > 0
    assert (latents[0] - latents[1]).square().mean() < 0.02
