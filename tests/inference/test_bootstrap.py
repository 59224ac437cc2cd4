"""The paper's filter against exact posteriors, against the default engine, and as a part of the model."""

import functools
import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from torch.utils._pytree import tree_map_only

from tests import oracle
from tests.heads.examples import HEADS, make_data, make_model, run_em, seeded
from tests.problems import random_dynamics
from tests.quick import fit
from torch_hsde import HSDE, BootstrapFilter, GaussianHead, Marks, PoissonHead, RaoBlackwellFilter, Waits, load
from torch_hsde.inference.batch import make_batch
from torch_hsde.inference.bootstrap import step_keys
from torch_hsde.inference.engine import Training
from torch_hsde.inference.proposals import PriorProposal, Proposal, standard_log_density
from torch_hsde.inference.resampling import normals

pytestmark = pytest.mark.filterwarnings("ignore:The bootstrap filter")


class WideProposal(Proposal):
    """A user's own: off centre and too wide, so that only the importance weight makes it right."""

    def propose(self, prior, guide, noise):
        return 0.1 + 1.1 * noise, standard_log_density(noise) - 2 * noise.shape[-1] * math.log(1.1)


@functools.cache
def solved(prior):
    """The oracle's problem with more noise; as it stands, a million particles leave errors of a tenth."""
    problem = oracle.make_problem(prior)
    problem = replace(problem, noise=8 * problem.noise, sigma_y=3 * problem.sigma_y)
    return problem, oracle.solve(problem)


def infer(model, z, lengths=None, seed=0):
    with torch.no_grad():
        return model(z, lengths, seeded(seed))


def assert_matches(exact, posterior):
    """Compares the average of independent runs, in units of the exact posterior's spread."""
    assert float(posterior.log_evidence.mean()) == pytest.approx(exact.log_evidence, abs=0.05)
    assert np.abs(posterior.event_probability.mean(0).numpy() - exact.event_probability).max() < 0.03
    for mean, covariance, true_mean, true_covariance in (
        (posterior.mean, posterior.covariance, exact.mean, exact.covariance),
        (posterior.drift_mean, posterior.drift_covariance, exact.drift_mean, exact.drift_covariance),
    ):
        std = np.sqrt(np.einsum("tii->ti", true_covariance))
        assert np.abs((mean.mean(0).numpy() - true_mean) / std).max() < 0.08
        error = (covariance.mean(0).numpy() - true_covariance) / std[:, :, None] / std[:, None]
        assert np.abs(error).max() < 0.1


def copies(problem, count=4):
    return np.repeat(problem.z[None], count, 0)


@pytest.mark.parametrize("proposal", ["prior", "guided"])
@pytest.mark.parametrize("prior", oracle.PRIORS)
def test_agrees_with_enumeration(prior, proposal):
    problem, exact = solved(prior)
    model = oracle.build_model(problem, BootstrapFilter(40_000, proposal))
    assert_matches(exact, infer(model, copies(problem)))


@pytest.mark.parametrize("options", [{"proposal": WideProposal()}, {"resample_below": 1}])
def test_other_proposals_and_resampling_rules_target_the_same_posterior(options):
    problem, exact = solved("independent")
    assert_matches(exact, infer(oracle.build_model(problem, BootstrapFilter(60_000, **options)), copies(problem)))


def test_reported_events_follow_the_exact_posterior():
    problem, exact = solved("state_dependent")
    events = infer(oracle.build_model(problem, BootstrapFilter(40_000, num_paths=1000)), copies(problem)).events
    count = exact.probability @ [len(waits) for waits in exact.sequences]
    assert float(events.count.double().mean()) == pytest.approx(count, abs=0.08)
    np.testing.assert_allclose(events.marks[:, :, 0].mean((0, 1)), exact.mark_mean[0], atol=0.4)


def test_guidance_keeps_more_particles_where_y_is_free_to_move():
    problem = replace(oracle.make_problem(), sigma_y=np.array([4.0, 4.0]))
    prior, guided = (
        infer(oracle.build_model(problem, BootstrapFilter(4000, name)), problem.z[None]).effective_sample_size
        for name in ("prior", "guided")
    )
    assert guided > 1.5 * prior


@pytest.mark.parametrize("prior", ["state_dependent", "per_event"])
def test_m_step_statistics_equal_the_kalman_smoothers(prior):
    problem, exact = solved(prior)
    model = oracle.build_model(problem)
    batch = make_batch(model.head, copies(problem))
    with torch.no_grad():
        sampled, smoothed = (
            engine(model.process, model.head, batch, 0, Training(8)).moments
            for engine in (BootstrapFilter(80_000), RaoBlackwellFilter(4096, num_paths=512, backend="torch"))
        )
    for name in ("initial_moments", "event_moments"):
        actual, expected = getattr(sampled, name).mean(0), getattr(smoothed, name).mean(0)
        scale = expected.diagonal(dim1=-2, dim2=-1).sqrt()
        assert ((actual - expected) / scale[..., None] / scale[..., None, :]).abs().max() < 0.1
    # A squared standardised residual has the expectation 1 + q u^2 - q N.
    excess = [moments.noise_moments.mean(0).diff(dim=1) for moments in (sampled, smoothed)]
    torch.testing.assert_close(*excess, atol=0.25, rtol=0)
    # The first step of a bridge has no noise.
    noisy = 7 - (1 + exact.event_probability[:-1].sum())
    np.testing.assert_allclose(sampled.noise_moments.mean(0)[:, 0], [[7, 7], [noisy, noisy]], atol=0.06)


@pytest.mark.parametrize("proposal", ["prior", "guided"])
def test_the_default_engines_poisson_approximation_is_close(proposal):
    head = PoissonHead(6, 1, weight=torch.linspace(-1, 1, 6)[:, None], bias=3.0)
    marks = Marks(mean=0.0, covariance=16.0, feedback=[[-5.0, 0.0]])
    model = HSDE(head, 0.05, None, Waits(mean=0.2, shape=4), marks, sigma_x=10.0, sigma_y=0.5).double()
    z = model.sample(3, 20, seeded()).observations
    model.engine = RaoBlackwellFilter(2048, backend="torch")
    approximate = infer(model, z)
    model.engine = BootstrapFilter(40_000, proposal)
    reference = infer(model, z)
    assert ((approximate.mean - reference.mean) / reference.std).square().mean().sqrt() < 0.08
    assert (approximate.std / reference.std).log().square().mean().sqrt() < 0.06
    assert (approximate.event_probability - reference.event_probability).abs().mean() < 0.025
    assert (approximate.log_evidence - reference.log_evidence).abs().max() < 0.4


def test_normals_are_normal_and_independent():
    keys = step_keys(torch.tensor([0, 1]), 2).flatten()
    values = normals(keys, (50_001,)).double()
    assert stats.kstest(values.flatten(), "norm").pvalue > 0.01
    neighbors = torch.cat([values[:, 1:], values[:, :-1]])
    assert (neighbors.corrcoef() - torch.eye(8)).abs().max() < 0.02


@pytest.mark.parametrize(("dim", "rows", "window"), [(1, 1, 0), (3, 3, 2)])
def test_the_compiled_loop_equals_the_tensor_one(dim, rows, window):
    z, lengths = torch.randn(3, 12, dim, generator=seeded()), torch.tensor([12, 1, 7])

    def likelihood(step, y):
        return -(z[:, step, None] - y).square().sum(-1)

    class Uncompiled(PriorProposal):
        """Only the prior proposal itself is compiled."""

    arguments = random_dynamics(dim, rows, window), likelihood, 12, lengths, torch.tensor([5, -6, 7]), z
    compiled, eager = (BootstrapFilter(51, proposal).run_filter(*arguments) for proposal in ("prior", Uncompiled()))
    assert (eager.ancestors[1:] != torch.arange(51)).any()
    torch.testing.assert_close(compiled.weights, eager.weights, atol=1e-5, rtol=0)
    for name in ("states", "waits", "ancestors", "log_evidence", "effective_size"):
        for trial, length in enumerate(lengths):
            steps = slice(name == "ancestors", length)
            pair = (getattr(history, name)[steps, trial] for history in (compiled, eager))
            torch.testing.assert_close(*pair, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("proposal", ["prior", "guided"])
@pytest.mark.parametrize("kind", HEADS)
def test_a_trial_is_inferred_alike_alone_and_in_a_ragged_batch(kind, proposal):
    z, lengths = make_data(kind, steps=12).double(), [12, 1, 7]
    z[2, 3] = math.nan
    model = make_model(kind, engine=BootstrapFilter(200, proposal)).double()
    together, alone = infer(model, z, lengths), infer(model, z[2:, :7])
    for name in ("mean", "covariance", "drift_mean", "event_probability"):
        torch.testing.assert_close(getattr(together, name)[2:, :7], getattr(alone, name))
        assert not getattr(together, name)[2, 7:].any()
    torch.testing.assert_close(together.log_evidence[2:], alone.log_evidence)
    assert not torch.equal(infer(model, z[2:, :7], seed=1).mean, alone.mean)


@pytest.mark.cuda
@pytest.mark.parametrize("proposal", ["prior", "guided"])
def test_agrees_with_enumeration_on_a_gpu(proposal):
    problem, exact = solved("everything")
    posterior = infer(oracle.build_model(problem, BootstrapFilter(100_000, proposal)).cuda(), copies(problem))
    assert_matches(exact, tree_map_only(torch.Tensor, torch.Tensor.cpu, posterior))


def test_em_ends_where_it_does_with_the_default_engine():
    def model(engine, **options):
        return HSDE(GaussianHead(1, 1, 1.0, 0.0, 0.25), 1.0, engine, Waits(6, 4), sigma_x=0.02, **options)

    source = model(None, marks=Marks("independent", 0.1, 0.25), sigma_y=0.6)
    z, learned = source.sample(12, 30, seeded()).observations, []
    for engine, iterations in ((BootstrapFilter(1000, "guided"), 20), (None, 15), (None, 0)):
        learner = model(engine, marks="independent").initialize(z)
        learner.process.latent_noise.initialize_at(torch.ones(1))  # plain EM is slow to raise a small variance
        run_em(learner, z, iterations)
        learned.append([learner.process.sigma_y.item(), learner.process.marks.root.item()])
    assert learned[0] == pytest.approx(learned[1], rel=0.12)
    assert learned[2] != pytest.approx(learned[1], rel=0.4)


def test_trains_through_lightning_then_saves_forecasts_and_differentiates(tmp_path):
    z, engine = make_data("poisson"), BootstrapFilter(300, "guided", 0.8, 4)
    model = fit(z, 0.05, 2, engine=engine, max_epochs=2)
    model.save(tmp_path / "model.pt")
    loaded = load(tmp_path / "model.pt")
    assert loaded.engine.settings() == engine.settings()
    assert torch.equal(infer(loaded, z).mean, infer(model, z).mean)
    assert (loaded.forecast(z, 3).std > 0).all()
    loaded(z).log_evidence.sum().backward()
    assert loaded.head.weight.grad.abs().min() > 0


def test_a_proposal_of_ones_own_is_asked_for_when_loading(tmp_path):
    engine = BootstrapFilter(10, WideProposal())
    make_model("gaussian", engine=engine).save(tmp_path / "model.pt")
    with pytest.raises(ValueError, match=r"WideProposal.*engine=BootstrapFilter"):
        load(tmp_path / "model.pt")
    assert load(tmp_path / "model.pt", engine=engine).engine is engine


def test_warns_only_when_it_has_collapsed():
    problem = oracle.make_problem()
    model = oracle.build_model(problem, BootstrapFilter(5000))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        infer(model, problem.z[None])
    with pytest.warns(UserWarning, match="one particle held"):
        infer(model, problem.z[None] + 30 * (np.arange(8) > 4)[:, None])
    gentle = HSDE(GaussianHead(1, 1, 1.0, 0.0, 0.1), 1.0, BootstrapFilter(100, resample_below=1))
    with pytest.warns(UserWarning, match="one ancestor"):
        assert infer(gentle, torch.zeros(1, 600, 1)).std[0, 0] < 1e-5


@pytest.mark.parametrize("proposal", ["prior", WideProposal()], ids=["compiled", "tensor"])
@pytest.mark.parametrize(("value", "message"), [(-math.inf, "bin 0 a probability of zero"), (math.nan, "finite")])
def test_a_likelihood_that_fails_is_an_error(proposal, value, message):
    model = make_model("network", engine=BootstrapFilter(20, proposal))
    model.head.log_prob = lambda z, y: torch.full_like(z, value)
    with pytest.raises(FloatingPointError, match=message):
        infer(model, make_data("network", steps=4))


def test_refuses_a_job_that_cannot_fit():
    with pytest.raises(MemoryError, match="lower num_particles"):
        infer(make_model("gaussian", engine=BootstrapFilter(10**11)), make_data("gaussian"))


@pytest.mark.parametrize(
    "options", [{"num_particles": 0}, {"proposal": "optimal"}, {"proposal": WideProposal}, {"resample_below": 2}]
)
def test_refuses_bad_settings(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        BootstrapFilter(**options)
