"""Likelihoods of one's own, and groups of channels."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats
from torch.testing import assert_close

from lightning_modules import HSDEEstimator
from tests.heads.examples import NetworkHead, seeded
from tests.heads.likelihoods import Bernoulli, Gamma, StudentT, gamma_draws, observed
from tests.heads.manifolds import ring, track, wander
from tests.learning.test_curves import ring_agreement
from tests.quick import adapt, fit, fit_sessions
from torch_hsde import (
    HSDE,
    BootstrapFilter,
    GaussianHead,
    GroupedHead,
    Head,
    LatentEncoder,
    Likelihood,
    LikelihoodHead,
    PoissonHead,
    RaoBlackwellFilter,
    StreamingEncoder,
    load,
)
from torch_hsde.data import Recording
from torch_hsde.data.names import numbered
from torch_hsde.data.simulators import reaching_day
from torch_hsde.metrics import LatentR2

DT = 0.05
pytestmark = pytest.mark.filterwarnings("ignore:.*LeafSpec")


@torch.no_grad()
def recovery(model, z, truth):
    score = LatentR2()
    score.update(model(z, generator=seeded()).mean, truth)
    return float(score.compute())


@pytest.mark.parametrize("kind", [Gamma, Bernoulli])
@torch.no_grad()
def test_expectations_and_their_derivatives_equal_scipys_integrals(kind):
    head = LikelihoodHead(kind(), 1, 1, weight=1.0, bias=0.3).double()
    z, mean, variance = (torch.tensor([[value]], dtype=torch.float64) for value in (1.0, 0.4, 0.09))

    def expected(function, mean=0.4, variance=0.09):
        return integrate.quad(lambda y: function(y + 0.3) * stats.norm.pdf(y, mean, variance**0.5), -5, 5)[0]

    link = np.exp if kind is Gamma else special.expit

    def log_prob(predictor):
        return stats.gamma.logpdf(1, 1, scale=link(predictor)) if kind is Gamma else np.log(link(predictor))

    slope = (expected(log_prob, mean=0.401) - expected(log_prob, mean=0.399)) / 0.002
    curvature = -2 * (expected(log_prob, variance=0.091) - expected(log_prob, variance=0.089)) / 0.002
    belief = mean, variance[None]
    found = head.expected_log_prob(z, *belief), head.predict(*belief), *head.pseudo_obs(z, *belief)
    oracle = [expected(log_prob), expected(link), curvature, slope]
    assert list(map(float, found)) == pytest.approx(oracle, rel=0.035)  # two nodes, in the curvature
    assert list(map(float, found[:2])) == pytest.approx(oracle[:2], rel=1e-3)


@torch.no_grad()
def test_a_poisson_likelihood_of_ones_own_gives_the_built_in_heads_posterior():
    class Counts(Likelihood):
        def mean(self, predictor):
            return self.dt * predictor.exp()

        def log_prob(self, z, predictor):
            return torch.distributions.Poisson(self.mean(predictor)).log_prob(z)

    weight = 0.7 * torch.randn(8, 2, generator=seeded())
    built_in = HSDE(PoissonHead(8, 2, weight, 3.0), DT)
    z = torch.poisson(built_in.head.mean(wander(3, 30, 2, seeded())), seeded())
    z[0, 3:9, 2] = math.nan
    events = built_in(z, generator=seeded()).events
    own = HSDE(LikelihoodHead(Counts(), 8, 2, weight=weight, bias=3.0), DT)(z, events=events)
    assert_close(own[:2], built_in(z, events=events)[:2], atol=0.02, rtol=0)
    assert_close(own.log_evidence, built_in(z, events=events).log_evidence, atol=0.1, rtol=0)


@pytest.fixture(scope="module", params=[Gamma, Bernoulli, StudentT])
def fitted(request):
    z, truth = observed(request.param)
    z[:, 5:9, 3] = math.nan
    return request.param, fit(z, DT, 2, head=request.param(), max_epochs=10), z, truth


@torch.no_grad()
def test_it_recovers_white_latents_and_its_own_parameters_in_any_units(fitted):
    kind, model, z, truth = fitted
    assert recovery(model, z, truth) > 0.88
    posterior = model(z, generator=seeded())
    spread = posterior.mean.flatten(0, 1).T.cov() + posterior.covariance.mean((0, 1))
    assert_close(spread, torch.eye(2), atol=0.1, rtol=0)
    if kind is Gamma:
        assert float(model.head.likelihood.log_shape.exp().median()) == pytest.approx(4, rel=0.1)
    if kind is StudentT:
        assert float(model.head.likelihood.scale.exp()) == pytest.approx(200, rel=0.1)


def test_it_is_saved_and_serves_both_encoders(fitted, tmp_path):
    kind, model, z, _ = fitted
    model.save(tmp_path / "model.pt")
    with pytest.raises(ValueError, match=f"head={kind.__name__}"):
        load(tmp_path / "model.pt")
    z = z[:2, :12].masked_fill(torch.arange(20) == 0, math.nan)  # a channel that is missing throughout
    with torch.inference_mode():
        expected = LatentEncoder(model).eval()(z)
    for head in (kind(), LikelihoodHead(kind(), 20, 2)):
        encoded = LatentEncoder(load(tmp_path / "model.pt", head=head)).eval()(z)
        assert_close(encoded, expected, atol=0, rtol=0)
    stream, causal = StreamingEncoder(model), LatentEncoder(model, causal=True).eval()(z)
    assert_close(torch.stack([stream(bin) for bin in z.unbind(1)], 1), causal, atol=1e-3, rtol=0)
    for output in (LatentEncoder(model).eval()(z), causal):
        gradients = torch.autograd.grad(output.square().sum(), list(model.head.parameters()))
        assert all(gradient.isfinite().all() and gradient.any() for gradient in gradients)


def test_it_gets_the_curve():
    _, rates, heading = ring()
    z = gamma_draws(rates, 2.0, seeded())
    flat, curved = (
        fit(z[:12], DT, head=LikelihoodHead(Gamma(), 30, 2, kind), max_epochs=8) for kind in ("flat", "curved")
    )
    with torch.no_grad():
        errors = [(own.predict(own(z[12:])) - rates[12:]).square().mean() for own in (flat, curved)]
        assert errors[1] < 0.3 * errors[0] and ring_agreement(curved(z).mean, heading) > 0.9


def test_it_serves_several_days_and_a_new_one():
    def day(seed, channels):
        recording, truth = reaching_day(seed, 24)
        z = gamma_draws((truth @ (0.4 * torch.randn(3, channels, generator=seeded(seed)))).exp(), 3.0, seeded(seed))
        return Recording(list(z), 0.02, numbered("band", channels), "gaussian", labels=recording.labels)

    days = [day(seed, channels) for seed, channels in enumerate((12, 15, 10))]
    head = LikelihoodHead(Gamma(), 12, 3)
    models = fit_sessions(days[:2], head=head, align_on="condition", max_epochs=6)
    models.append(adapt(models[0], days[2], "condition", max_epochs=6))
    with torch.no_grad():
        paths = [model(torch.stack(own.trials)).mean.flatten() for model, own in zip(models, days, strict=True)]
    assert torch.stack(paths).corrcoef().min() > 0.75 and models[2].head.likelihood.log_shape.shape == (10,)


def spikes_and_lfp(trials=12, steps=80, seed=0):
    """Twenty neurons and six LFP bands. Each kind sees one of two latents well, and the other faintly."""
    generator = seeded(seed)
    latents, weights = wander(trials, steps, 2, generator), torch.randn(2, 26, generator=generator)
    spikes = torch.poisson((latents * torch.tensor([0.6, 0.15]) @ weights[:, :20] - 1).exp(), generator)
    lfp = latents * torch.tensor([0.15, 0.8]) @ weights[:, 20:] + torch.randn(trials, steps, 6, generator=generator)
    return torch.cat([spikes, 40 * lfp - 300], -1), latents


def two_groups(**options):
    return GroupedHead([PoissonHead(20, 2, **options), GaussianHead(6, 2, **options)])


def test_spikes_and_lfp_together_recover_the_latents_better_than_either(capsys):
    z, truth = spikes_and_lfp()
    both = fit(z, DT, head=two_groups(), val_fraction=0.2)
    alone = [recovery(fit(part, DT, 2), part, truth) for part in z.split([20, 6], -1)]
    assert recovery(both, z, truth) > max(alone) + 0.1
    assert "(bits per spike). Group 2:" in capsys.readouterr().out


@torch.no_grad()
def test_two_gaussian_groups_are_one_gaussian_head():
    weight, variance = torch.randn(7, 2, generator=seeded()), 0.2 + torch.rand(7, generator=seeded())
    parts = [
        GaussianHead(len(own), 2, own, 0.0, noise)
        for own, noise in zip(weight.split(4), variance.split(4), strict=True)
    ]
    z = torch.randn(2, 20, 7, generator=seeded(1))
    z[0, 3, :4] = z[1, 5] = math.nan
    for engine in (RaoBlackwellFilter(), RaoBlackwellFilter(16, backend="torch"), BootstrapFilter(3000)):
        whole, grouped = (
            HSDE(head, DT, engine) for head in (GaussianHead(7, 2, weight, 0.0, variance), GroupedHead(parts))
        )
        expected, found = whole(z, generator=seeded()), grouped(z, generator=seeded())
        assert_close((found.mean, found.log_evidence), (expected.mean, expected.log_evidence), atol=1e-3, rtol=0)
    assert_close(StreamingEncoder(grouped)(z[:, 0]), StreamingEncoder(whole)(z[:, 0]))


def test_groups_are_saved_pickled_and_aligned_across_days(tmp_path):
    days = [spikes_and_lfp(4, 30, seed)[0] for seed in range(2)]
    model = fit_sessions(days, DT, head=[two_groups(), two_groups()], max_epochs=2)[0]
    model.save(tmp_path / "model.pt")
    for other in (load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(model))):
        assert_close(other(days[0], generator=seeded()).mean, model(days[0], generator=seeded()).mean, atol=0, rtol=0)
    assert adapt(model, days[1], max_epochs=1).head.heads[1].noise_variance.shape == (6,)
    assert model.sample(1, 5).observations.shape == (1, 5, 26)


def test_groups_take_curves_nonlinear_dynamics_and_any_head():
    counts, rates, position = track()
    signals = (2 * math.pi * position[..., None] + torch.arange(4)).cos()
    z = torch.cat([counts, signals + torch.randn(signals.shape, generator=seeded())], -1)
    head = GroupedHead([PoissonHead(12, 2, manifold="curved"), GaussianHead(4, 2, manifold="curved")])
    model = fit(z, DT, head=head, dynamics="nonlinear", max_epochs=5).requires_grad_(False)
    assert model.head.heads[0].curve.is_active and model.catalogue.weight > 0
    assert (model.predict(model(z))[..., :12] - rates).square().mean() < 0.3 * rates.var()
    mixed = fit(z[:4], DT, head=GroupedHead([PoissonHead(12, 2), NetworkHead(4, 2)]), max_epochs=2)
    assert mixed(z[:1]).mean.isfinite().all()


def test_groups_refuse_what_cannot_be_meant():
    z = spikes_and_lfp(2, 20)[0]
    with pytest.raises(ValueError, match="channels 0 to 19 are fractional"):
        HSDE(two_groups(), DT)(z.abs() + 0.5)
    with pytest.raises(ValueError, match="channels 20 to 25 is missing"):
        fit(z.masked_fill(torch.arange(26) >= 20, math.nan), DT, head=two_groups())
    with pytest.raises(ValueError, match="same latent_dim"):
        GroupedHead([PoissonHead(4, 2), GaussianHead(4, 3)])
    with pytest.raises(TypeError, match="instance of a subclass"):
        LikelihoodHead(Gamma, 4, 2)
    for head, hint in ((Gamma, "give an instance"), ([PoissonHead(26, 2)], "GroupedHead")):
        with pytest.raises(TypeError, match=hint):
            fit(z, DT, head=head)
    for options, hint in (({"manifold": "curved"}, "option of the head"), ({"latent_dim": 3}, "option of the head")):
        with pytest.raises(ValueError, match=hint):
            fit_sessions([z], DT, head=LikelihoodHead(StudentT(), 26, 2), **options)
    with pytest.raises(ValueError, match="learns those"):
        fit_sessions([z], DT, head=LikelihoodHead(StudentT(), 26, 2, weight=torch.ones(26, 2)))


def test_one_likelihood_does_not_stand_in_for_two_groups(tmp_path):
    HSDE(GroupedHead([LikelihoodHead(StudentT(), 3, 2), LikelihoodHead(StudentT(), 3, 2)]), DT).save(tmp_path / "a.pt")
    with pytest.raises(ValueError, match="head=GroupedHead"):
        load(tmp_path / "a.pt", head=StudentT())


def test_a_likelihood_that_multiplies_the_data_runs_in_inference_mode():
    model = HSDE(LikelihoodHead(Bernoulli(), 4, 2), DT)
    z = (torch.rand(2, 10, 4, generator=seeded()) < 0.3).float()
    expected = model(z, generator=seeded()).mean
    with torch.inference_mode():
        assert_close(model(z.clone(), generator=seeded()).mean, expected)


class PoissonAndNormal(Head):
    def __init__(self):
        super().__init__(26, 2)
        self.linear = torch.nn.Linear(2, 26)

    def mean(self, y):
        predictor = self.linear(y)
        return torch.cat([predictor[..., :20].exp(), predictor[..., 20:]], -1)

    def log_prob(self, z, y):
        rates, means = self.mean(y).split([20, 6], -1)
        laws = torch.distributions.Poisson(rates), torch.distributions.Normal(means, 1.0)
        return torch.cat([law.log_prob(part) for law, part in zip(laws, z.split([20, 6], -1), strict=True)], -1)


@pytest.mark.filterwarnings("error:The fit is whole")
def test_a_head_with_two_kinds_of_channel_takes_hidden_values():
    z = spikes_and_lfp(4, 30)[0]
    z[..., 20:] = (z[..., 20:] + 300) / 10
    estimator = HSDEEstimator(DT, head=PoissonAndNormal(), max_epochs=8).fit(z)
    assert estimator.score(z) > 0
    assert HSDE(PoissonAndNormal(), DT)(z.masked_fill(torch.arange(26) == 3, math.nan)).mean.isfinite().all()


def test_a_check_that_fails_does_not_lose_the_fit(monkeypatch):
    monkeypatch.setattr("torch_hsde.analysis.checks.infer_sample", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="The fit is whole.*division by zero"):
        assert fit(spikes_and_lfp(2, 20)[0][..., :20], DT, 2, max_epochs=8).initialized
