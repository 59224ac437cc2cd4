"""The autograd M-step against closed forms and SciPy's optimisers."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import optimize, stats
from torch import distributions

from tests import oracle
from tests.heads.examples import DT, make_data, make_model, seeded
from torch_hsde import HSDE, GaussianHead, Marks, NormalInverseWishart, Waits
from torch_hsde.learning.em import DayLearner, ExpectationMaximization
from torch_hsde.learning.maximization import _value_and_gradient, ascend, maximize_head, maximize_law
from torch_hsde.process.waits import count_waits

CONVERGED = {"steps": 100, "tolerance": 1e-12}


def make_process(**options):
    return HSDE(GaussianHead(3, 2), DT, **options).double().process


def regression_samples(count, inputs, outputs, seed=0):
    """Rows `(1, input, output)`."""
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((count, inputs + outputs)) @ rng.standard_normal((inputs + outputs,) * 2)
    return np.hstack([np.ones((count, 1)), 0.2 * values + 0.1])


@pytest.mark.parametrize("kind", ["state_dependent", "independent", "per_event", "initial"])
@torch.no_grad()
def test_marks_and_initial_state_reach_least_squares(kind):
    law = make_process().initial if kind == "initial" else make_process(marks=Marks(kind, max_events=3)).marks
    (outputs, inputs), used = law.feedback.shape, 5 if kind == "state_dependent" else 1
    samples = [regression_samples(30 + 10 * row, inputs, outputs, row) for row in range(len(law.mean))]
    law.solve(torch.tensor(np.array([rows.T @ rows for rows in samples])))
    for row, rows in enumerate(samples):
        moments = rows.T @ rows + law.prior_moments.numpy()  # the prior is a set of prior rows
        coefficients = np.linalg.solve(moments[:used, :used], moments[:used, -outputs:]).T
        scatter = moments[-outputs:, -outputs:] - coefficients @ moments[:used, -outputs:]
        assert_allclose(law.mean[row], coefficients[:, 0], atol=1e-6)
        assert_allclose(law.feedback[:, : used - 1], coefficients[:, 1:], atol=1e-6)
        assert_allclose(law.covariance[row], scatter / (len(rows) + float(law.prior_count)), atol=1e-6)


@pytest.mark.parametrize("frozen", [None, "mean", "feedback", "root"])
@torch.no_grad()
def test_least_squares_end_where_autograd_ascent_does(frozen):
    solved, rows = make_process().marks, regression_samples(30, 4, 2)
    if frozen:
        solved.get_parameter(frozen).requires_grad_(False)
    climbed, moments = copy.deepcopy(solved), torch.tensor(rows.T @ rows)[None]
    solved.solve(moments)
    ascend(climbed, partial(_value_and_gradient, partial(climbed.objective, moments)), None, **CONVERGED)
    for name in ("mean", "feedback", "covariance"):
        assert_allclose(getattr(solved, name), getattr(climbed, name), atol=1e-6)


@torch.no_grad()
def test_unsound_moments_do_not_spoil_a_regression():
    law, moments = make_process().initial, torch.tensor([1.0, 1, 1, 1, -9]).double().diag()[None]
    covariance = law.covariance
    law.solve(moments)
    with pytest.raises(FloatingPointError, match="not finite"):
        law.solve(moments * torch.nan)
    assert law.covariance.equal(covariance) and law.mean.isfinite().all()


@pytest.mark.parametrize("given", [None, np.array([1.0, 2])])
@torch.no_grad()
def test_marks_reach_the_mode_under_a_normal_inverse_wishart_prior(given):
    scale, center, dof, spread = np.array([[40.0, 5], [5, 20]]), np.array([3.0, -1]), 5.0, 0.25
    prior = NormalInverseWishart(scale, dof, center, spread)
    law = make_process(marks=Marks("per_event", given, prior=prior, max_events=2)).marks
    rows = regression_samples(7, 4, 2)
    law.solve(torch.tensor(np.array([rows.T @ rows, 0 * rows.T @ rows])))
    for row, marks in enumerate([rows[:, -2:] / DT, np.zeros((0, 2))]):  # the second event never happened
        mean = (marks.sum(0) + center / spread) / (len(marks) + 1 / spread) if given is None else given
        scatter = scale + (marks - mean).T @ (marks - mean) + np.outer(mean - center, mean - center) / spread
        assert_allclose(law.mean[row] / DT, mean, rtol=1e-4)
        assert_allclose(law.covariance[row] / DT**2, scatter / (len(marks) + dof + 2 + 2), rtol=1e-4)


@pytest.mark.parametrize("sigma", ["learned", "shared"])
@pytest.mark.parametrize("growth", [1e-3, 1.1, 1e3])
@torch.no_grad()
def test_a_noise_reaches_its_mean_square_in_one_step(sigma, growth):
    noise, count = make_process(sigma_y=sigma).latent_noise, torch.tensor([0.01, 0.03]).double()
    squares = count * noise.variance * torch.tensor([growth, 1])
    maximize_law(noise, torch.stack([count, squares]), steps=1, tolerance=1e-9)
    assert_allclose(noise.variance, squares / count if sigma == "learned" else squares.sum() / count.sum(), rtol=1e-9)


@torch.no_grad()
def test_a_float32_noise_falls_from_far_above_its_floor():
    noise = make_process().float().latent_noise
    noise.log_variance += 10
    for _ in range(2):
        maximize_law(noise, torch.zeros(2, 2).double(), steps=1, tolerance=1e-9)
    assert_allclose(noise.variance, noise.floor, rtol=0.01)


GAMMA_SHAPE = distributions.Gamma(6.0, 2.0), stats.gamma(6, scale=1 / 2)
GAMMA_RATE = distributions.Gamma(4.0, 0.5), stats.gamma(4, scale=2)


@pytest.mark.parametrize(
    ("on_shape", "on_rate", "options"),
    [
        (GAMMA_SHAPE, GAMMA_RATE, {}),
        ((distributions.Exponential(0.5), stats.expon(scale=2)), GAMMA_RATE, {}),
        ((distributions.LogNormal(1.0, 0.25), stats.lognorm(0.25, scale=np.e)), GAMMA_RATE, {}),
        (GAMMA_SHAPE, (distributions.InverseGamma(3.0, 40.0), stats.invgamma(3, scale=40)), {}),
        (GAMMA_SHAPE, GAMMA_RATE, {"minimum": 2 * DT}),
        (GAMMA_SHAPE, GAMMA_RATE, {"repulsion": 4 * DT**2}),
    ],
    ids=["gamma", "exponential", "lognormal", "inverse gamma", "minimum", "repulsive"],
)
@torch.no_grad()
def test_waits_reach_scipys_maximum(on_shape, on_rate, options):
    sequences = [(3, 7, 4, 9, 2, 6), (5, 2, 11, 4, 6, 3)]
    process = make_process(waits=Waits(shape_prior=on_shape[0], rate_prior=on_rate[0], **options))
    for _ in range(25 if "repulsion" in options else 2):  # the repulsive bound is tight only where it is taken
        statistics = count_waits(process.dynamics(torch.float64), torch.tensor(sequences)[:, None])
        maximize_law(process.waits, statistics, **CONVERGED)
    base = replace(oracle.make_problem(), **options)

    def loss(logs):
        shape, rate = np.exp(logs)
        problem = replace(base, shape=np.array([shape]), rate=np.array([rate]))
        terms = [oracle.wait_probabilities(problem, s[:i], 150)[n - 1] for s in sequences for i, n in enumerate(s)]
        return -np.log(terms).sum() - on_shape[1].logpdf(shape) - on_rate[1].logpdf(rate)

    best = np.exp(optimize.minimize(loss, [1.0, 2.5]).x)
    assert_allclose([process.waits.shape[0], process.waits.rate[0]], best, rtol=2e-3)


@torch.no_grad()
def test_the_noise_statistics_give_the_gradient_of_the_exact_evidence():
    problem = oracle.make_problem("state_dependent")
    model = oracle.build_model(problem)
    expectations = ExpectationMaximization([DayLearner(model, 8)]).expect(problem.z[None], None, seed=0)
    sequences = [tuple(n for n in s if n) for s in (expectations.posterior.events.waits[0] / DT).round().int().tolist()]
    for (count, squares), name, noise in zip(
        expectations.statistics.noise,
        ("sigma_y", "sigma_x"),
        (model.process.latent_noise, model.process.bridge_noise),
        strict=True,
    ):
        sides = [replace(problem, **{name: getattr(problem, name) * np.exp([step, 0])}) for step in (1e-4, -1e-4)]
        high, low = (np.mean([oracle.solve(side, [s]).log_evidence for s in sequences]) for side in sides)
        assert (squares / noise.variance - count)[0] == pytest.approx((high - low) / 2e-4, rel=1e-4)


def fit_head(kind, missing):
    """A head after an M-step on 60 rows, with its prior on rows in users' units, and the rows as arrays."""
    head, z = make_model(kind).double().head, make_data(kind, trials=1, steps=60, missing=missing)[0].double()
    head.calibrate(z)
    mean = z.nan_to_num(1)[:, :2] - 1 + torch.randn(60, 2, generator=seeded()).double()
    covariance = torch.tensor([[0.1, 0.03], [0.03, 0.2]]).double().expand(60, -1, -1)
    for _ in range(3):  # the first prior and preconditioner come from random weights
        maximize_head(head, (z, mean, covariance), steps=30, tolerance=1e-12)
    return head, z.numpy(), np.hstack([mean, np.ones((60, 1))]), np.pad(covariance[0], (0, 1))


@pytest.mark.parametrize("kind", ["gaussian", "isotropic", "full"])
@torch.no_grad()
def test_a_gaussian_head_reaches_its_closed_form(kind):
    head, z, extended, covariance = fit_head(kind, missing=0)
    scale, rows, uncertainty = head.scale.numpy(), head.loadings(torch.float64).numpy(), head.row_covariance.numpy()
    z, gram = (z - head.center.numpy()) / scale, extended.T @ extended + 60 * covariance
    noise = head.noise_variance.numpy()
    noise = (noise if kind == "full" else np.diag(noise)) / np.outer(scale, scale)
    # Given the noise, the rows solve a generalised ridge regression.
    prior, precision = head.prior_precision.numpy(), np.linalg.inv(noise)
    pull = precision @ z.T @ extended + prior @ head.prior_mean.numpy()
    best = np.linalg.solve(np.kron(precision, gram) + np.kron(np.eye(5), prior), pull.ravel())
    assert_allclose(rows.ravel(), best, atol=1e-5)
    # Given the rows, the noise is the mean squared residual; its weak prior moves it by a few per cent.
    residual = z - extended @ rows.T
    scatter = residual.T @ residual + 60 * rows @ covariance @ rows.T + np.diag((uncertainty * gram).sum((1, 2)))
    scatter = scatter * np.outer(scale, scale) / 61
    expected = {"full": scatter, "gaussian": scatter.diagonal(), "isotropic": scatter.diagonal().mean()}[kind]
    assert_allclose(head.noise_variance, expected, rtol=5e-3, atol=1e-4)


@pytest.mark.parametrize("kind", ["poisson", "poisson_exp"])
@torch.no_grad()
def test_poisson_rows_reach_scipys_maximum(kind):
    head, z, extended, covariance = fit_head(kind, missing=0.2)
    prior, center = head.prior_precision.numpy(), head.prior_mean.numpy()
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)

    def loss(row, counts, uncertainty):
        variance = (
            row @ covariance @ row + (extended @ uncertainty * extended).sum(1) + (uncertainty * covariance).sum()
        )
        predictor = extended @ row + nodes[:, None] * np.sqrt(variance)
        mean = np.exp(predictor) if kind == "poisson_exp" else DT * float(head.knee) * np.logaddexp(0, predictor)
        terms = weights @ (counts * np.log(mean) - mean) / weights.sum()
        return 0.5 * (row - center) @ prior @ (row - center) - np.nansum(terms)

    channels = zip(z.T, head.row_covariance.numpy(), strict=True)
    best = np.array([optimize.minimize(loss, np.zeros(3), channel).x for channel in channels])
    assert_allclose(head.weight, best[:, :2], atol=1e-3)
    assert_allclose(head.bias, best[:, 2] - np.log(DT) * (kind == "poisson_exp"), atol=2e-3)
