"""The chain over training trajectories, against enumeration, dense algebra and SciPy."""

import itertools
import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from torch.testing import assert_close

from tests.heads.examples import NetworkHead, seeded
from torch_hsde import HSDE, GaussianHead, LatentEncoder, NegativeBinomialHead, PoissonHead, RaoBlackwellFilter
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.chain import markov
from torch_hsde.inference.chain.posteriors import chain_posterior, local_mean
from torch_hsde.inference.chain.states import TEMPERING, evidence_of
from torch_hsde.learning.catalogue.building import best_weight, fit_gains, one_in
from torch_hsde.learning.catalogue.pieces import subsample
from torch_hsde.process.catalogue import lower_triangle, symmetric

CHANNELS, DIM = 5, 2


def with_catalogue(head=None, lengths=(3, 2), weight=0.6, stride=1, backend="auto"):
    """A float64 model with random trajectories in three clusters, to which all data are familiar."""
    torch.manual_seed(0)
    head, count = head or PoissonHead(CHANNELS, DIM), sum(lengths)
    model = HSDE(head, 0.1, RaoBlackwellFilter(8, 2, 2, backend), dynamics="nonlinear").double()
    roots = 0.2 * torch.randn(count, 2, DIM, DIM)
    model.catalogue.fill(
        mean=torch.randn(count, 2, DIM),
        covariance=lower_triangle(roots @ roots.mT + 0.01 * torch.eye(DIM)),
        drive=torch.zeros(count, 0),
        behavior=torch.zeros(count, 0),
        lengths=lengths,
        begins_trial=[index == 0 for index in range(len(lengths))],
        cluster=torch.arange(count) % 3,
        nearness=[[0, 1, 2], [2, 0, 1], [2, 1, 0]],
        day=[0] * len(lengths),
        trial=range(len(lengths)),
        first_bin=[0] * len(lengths),
        weight=weight,
        forecast_weight=1.0,
        tolerance=1e9,
        stride=stride,
    )
    return model


def dense_chain(model):
    """The first state's law and the transition matrix, entry by entry from the constants in chain/markov.py."""
    catalogue = model.catalogue
    count, stride, cluster = catalogue.num_states, int(catalogue.stride), catalogue.cluster.tolist()
    ends = catalogue.lengths.cumsum(0).tolist()
    jump, advance = np.zeros((2, count, count))
    for state in range(count):
        last = min(end for end in ends if end > state) - 1
        near = np.array([(2.0 + int(catalogue.nearness[cluster[state], other])) ** -5 for other in cluster])
        leave = 1.0 if state == last else min(0.2, 0.3 / model.process.mean_wait)
        jump[state] = leave * ((1 - 5e-4) * near / near.sum() + 5e-4 / count)
        jump[state, state] += 1 - leave
        for step, probability in enumerate((0.8, 0.1) if stride == 1 else (1 / stride,), 1):
            if state + step <= last:
                advance[state, state + step] = probability
        advance[state, state] = 1 - advance[state].sum()
    initial = (np.arange(count) == 0) + 8 / count
    return initial / initial.sum(), jump @ advance


def enumerate_paths(model, likelihood):
    """Every path (P, T) through the states, and its joint probability with data of that `likelihood` (T, S)."""
    (initial, matrix), steps = dense_chain(model), len(likelihood)
    paths = np.array(list(itertools.product(range(len(initial)), repeat=steps)))
    prior = initial[paths[:, 0]] * matrix[paths[:, :-1], paths[:, 1:]].prod(1)
    return paths, prior * likelihood[np.arange(steps), paths].prod(1)


def marginals(model, likelihood):
    paths, joint = enumerate_paths(model, likelihood)
    return torch.tensor(np.stack([np.bincount(column, joint) for column in paths.T]) / joint.sum())


@torch.no_grad()
def forward_backward(model, logs, uniforms=None):
    """The posterior (T, B, S) and the bins' log probabilities (T, B), given log likelihoods (T, B, S)."""
    chunks = markov.forward_backward(
        model._chain().transitions, lambda bins: logs[bins].clone(), logs.shape[:2], uniforms
    )
    _, *series = zip(*reversed(list(chunks)), strict=True)
    return list(map(torch.cat, series))


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(("stride", "in_blocks"), [(1, False), (1, True), (3, False)])
def test_forward_backward_equals_the_sum_over_all_paths(monkeypatch, backend, stride, in_blocks):
    if in_blocks:  # of two chunks of two bins
        monkeypatch.setattr(markov, "_CHUNK", 24)
        monkeypatch.setattr(markov, "_MOST_ENTRIES", 48)
    model = with_catalogue(lengths=(4, 2), stride=stride, backend=backend)
    logs = 2 * torch.randn(6, 2, 6, generator=seeded(), dtype=torch.float64)
    posterior, log_probability = forward_backward(model, logs)
    for trial in range(2):
        likelihood = logs[:, trial].exp().numpy()
        assert_close(posterior[:, trial], marginals(model, likelihood))
        totals = [enumerate_paths(model, likelihood[:steps])[1].sum() for steps in range(1, 7)]
        assert_close(log_probability[:, trial].cumsum(0), torch.tensor(totals).log())


def test_drawn_paths_have_the_law_of_whole_paths():
    model, draws = with_catalogue(), 20_000
    logs = torch.randn(3, 1, 5, generator=seeded(), dtype=torch.float64)
    uniforms = torch.rand(3, draws, generator=seeded(1), dtype=torch.float64)
    states = forward_backward(model, logs.repeat(1, draws, 1), uniforms)[0].argmax(2)
    joint = enumerate_paths(model, logs[:, 0].exp().numpy())[1]
    frequency = torch.bincount(25 * states[0] + 5 * states[1] + states[2], minlength=125).numpy() / draws
    assert np.abs(frequency - joint / joint.sum()).sum() < 0.04


def test_simulated_paths_follow_the_transition_matrix():
    model = with_catalogue()
    sample = model.sample(4000, 6, seeded())
    states = torch.cdist(sample.drift, model.catalogue.mean[None, :, 1]).argmin(2)
    for state, covariance in enumerate(symmetric(model.catalogue.covariance[:, 0], DIM)):
        errors = sample.latents[states == state] - model.catalogue.mean[state, 0]
        assert (errors.T @ errors / len(errors) - covariance).norm() < 0.15 * covariance.norm()
    pairs = torch.bincount((5 * states[:, :-1] + states[:, 1:]).flatten()).view(5, 5)
    initial, matrix = dense_chain(model)
    assert np.abs((pairs / pairs.sum(1, keepdim=True)).numpy() - matrix).max() < 0.03
    assert np.abs(torch.bincount(states[:, 0]).numpy() / 4000 - initial).max() < 0.03


@pytest.mark.parametrize("kind", [PoissonHead, NegativeBinomialHead, GaussianHead, NetworkHead])
@torch.no_grad()
def test_the_evidence_is_scipys_log_likelihood_of_the_observed_channels(kind):
    torch.manual_seed(0)
    head, latents = kind(CHANNELS, DIM).double(), torch.randn(7, DIM, dtype=torch.float64)
    rates, z = head.mean(latents), torch.poisson(torch.full((4, CHANNELS), 1.5, dtype=torch.float64))
    z[1, 2] = z[3] = math.nan
    if kind is PoissonHead:
        logs = stats.poisson.logpmf(z[:, None], rates)
    elif kind is NegativeBinomialHead:
        logs = stats.nbinom.logpmf(z[:, None], 1 / head.dispersion, 1 / (1 + head.dispersion * rates))
    else:
        spread = head.log_std.exp() if kind is NetworkHead else head.noise_variance.sqrt()
        logs = stats.norm.logpdf(z[:, None], rates, spread)
    expected, evidence = torch.tensor(np.nansum(logs, 2)), evidence_of(head, latents, rates)
    found = evidence.at_states(z)
    assert_close(found - found[:, :1], expected - expected[:, :1])
    assert_close(evidence.at(z, latents[:4]), found.diagonal())


def state_posterior(model, z):
    """The states' rates (S, M), and their probabilities (T, S) given counts `z` (T, M), by enumeration."""
    catalogue = model.catalogue
    rates = model.head.predict(catalogue.mean[:, 0], symmetric(catalogue.covariance[:, 0], DIM))
    return rates, marginals(model, np.exp(TEMPERING * np.nansum(stats.poisson.logpmf(z[:, None], rates), 2)))


def without_chain(model, method, *arguments):
    catalogue, model.catalogue = model.catalogue, None
    try:
        return method(*arguments)
    finally:
        model.catalogue = catalogue


def ragged_counts():
    z = torch.poisson(torch.ones(2, 5, CHANNELS, dtype=torch.float64), seeded())
    z[0, 1, 2] = z[0, 3] = math.nan
    return z, [5, 3]


@torch.no_grad()
def test_the_mixtures_moments_and_rates_are_those_of_its_components():
    model, (z, lengths) = with_catalogue(), ragged_counts()
    mixed, sde = model(z, lengths, seeded()), without_chain(model, model, z, lengths, seeded())
    sde_rates, catalogue = without_chain(model, model.predict, sde), model.catalogue
    for trial, length in enumerate(lengths):
        rates, probability = state_posterior(model, z[trial, :length])
        for step in range(length):
            shares = torch.cat([0.6 * probability[step], probability.new_tensor([0.4])])
            for part in range(2):  # the latents, and their drift
                means = torch.cat([catalogue.mean[:, part], sde[2 * part][trial, step, None]])
                within = torch.cat(
                    [symmetric(catalogue.covariance[:, part], DIM), sde[2 * part + 1][trial, step, None]]
                )
                between = means.T.cov(correction=0, aweights=shares)
                assert_close(mixed[2 * part][trial, step], shares @ means)
                assert_close(mixed[2 * part + 1][trial, step], between + torch.einsum("s,sij->ij", shares, within))
            assert_close(model.predict(mixed)[trial, step], shares @ torch.cat([rates, sde_rates[trial, step, None]]))
    assert len(mixed) == 9 and not model.predict(mixed)[1, 3:].any() and not mixed.mean[1, 3:].any()
    assert_close(mixed[4:], sde[4:])


@torch.no_grad()
def test_a_forecast_is_the_chains_posterior_over_bins_without_data():
    model, (z, _) = with_catalogue(weight=1.0), ragged_counts()
    forecast = model.forecast(z[:, :3], 2, [3, 2], seeded())
    for trial, length in enumerate([3, 2]):
        rates, probability = state_posterior(model, torch.cat([z[trial, :length], z.new_full((2, CHANNELS), math.nan)]))
        assert_close(model.predict(forecast)[trial], probability[length:] @ rates)
        assert_close(forecast.mean[trial], probability[length:] @ model.catalogue.mean[:, 0])


@torch.no_grad()
def test_the_causal_encoder_is_the_forward_pass():
    model, (z, lengths) = with_catalogue(weight=1.0), ragged_counts()
    found = LatentEncoder(model, "rates", causal=True).eval()(z, lengths)
    for trial, length in enumerate(lengths):
        for step in range(length):
            rates, probability = state_posterior(model, z[trial, : step + 1])
            assert_close(found[trial, step], probability[-1] @ rates)


@pytest.mark.parametrize("causal", [False, True])
def test_gradients_through_the_chain_equal_finite_differences(causal):
    model = with_catalogue(weight=1.0)
    encoder, z = LatentEncoder(model, "rates", causal=causal).eval(), ragged_counts()[0].nan_to_num() + 0.5

    def loss():
        return encoder(z, [5, 3]).square().sum()

    values = z.requires_grad_(), next(model.head.parameters())
    for value, gradient in zip(values, torch.autograd.grad(loss(), values), strict=True):
        direction, ends = torch.randn(value.shape, generator=seeded(), dtype=torch.float64), []
        with torch.no_grad():
            for step in (1e-6, -2e-6):
                value += step * direction
                ends.append(loss())
            value += 1e-6 * direction
        assert gradient.any()
        assert_close((gradient * direction).sum(), (ends[0] - ends[1]) / 2e-6, rtol=1e-5, atol=1e-7)


def dense_means(model, z, causal):
    """The means (T, D + M) of the latents and the rates in a trial `z` (T, M), in a form that autograd can follow."""
    catalogue, head = model.catalogue, model.head
    (predicted, matrix), latents = map(torch.tensor, dense_chain(model)), catalogue.mean[:, 0]
    rates = head.predict(latents, symmetric(catalogue.covariance[:, 0], DIM))
    if isinstance(head, PoissonHead):
        rates = rates * catalogue.gain[catalogue.cluster]
        logs = z.nan_to_num() @ rates.log().T - (~z.isnan()).double() @ rates.T
    else:
        logs = head.log_likelihood(z, latents.expand(len(z), -1, -1))
    likelihoods, filtered, messages = (TEMPERING * logs).softmax(1), [], [torch.ones_like(predicted)]
    for likelihood in likelihoods:
        filtered.append(predicted * likelihood / (predicted @ likelihood))
        predicted = filtered[-1] @ matrix
    for likelihood in likelihoods.flip(0)[:-1]:
        messages.insert(0, matrix @ (likelihood * messages[0]))
    joint = torch.stack(filtered) * (1 if causal else torch.stack(messages))
    return joint / joint.sum(1, keepdim=True) @ torch.cat([latents, rates], 1)


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize(
    ("kind", "backend", "in_blocks"),
    [("curved", "auto", False), ("curved", "torch", True), ("gaussian", "auto", True), ("network", "auto", False)],
)
def test_gradients_equal_autograds_through_a_dense_forward_backward(monkeypatch, kind, backend, in_blocks, causal):
    if in_blocks:  # of two chunks of two bins, and one trial at a time
        monkeypatch.setattr(markov, "_CHUNK", 14)
        monkeypatch.setattr(markov, "_MOST_ENTRIES", 28)
        monkeypatch.setattr("torch_hsde.inference.chain.states._CPU_ENTRIES", 7)
    torch.manual_seed(0)
    head = {"gaussian": GaussianHead, "network": NetworkHead}.get(kind, partial(PoissonHead, manifold="curved"))
    model, lengths = with_catalogue(head(CHANNELS, DIM), (4, 3), backend=backend), [6, 11, 1]
    if kind == "curved":
        torch.nn.init.normal_(model.head.curve.weight, std=0.1)
        model.catalogue.fill(gain=0.5 + torch.rand(3, CHANNELS))
    z = 2 * torch.rand(3, 11, CHANNELS, dtype=torch.float64)
    z[0, 1, 2] = z[1, 3] = math.nan
    sources, slopes = [z.requires_grad_(), *model.head.parameters()], 1e-30 * torch.randn(18, DIM + CHANNELS).double()

    chain = chain_posterior(model._chain(), model.head, model._batch(z, lengths, True), z.new_zeros(18, DIM), causal)[0]
    dense = torch.cat([dense_means(model, trial[:length], causal) for trial, length in zip(z, lengths, strict=True)])
    actual, expected = (
        [1e30 * gradient for gradient in torch.autograd.grad(means, sources, slopes, materialize_grads=True)]
        for means in (torch.cat([chain.mean, chain.rates], 1), dense)
    )
    assert expected[0].any() and expected[1].any()
    assert_close(actual, expected)


@pytest.mark.parametrize("causal", [False, True])
def test_gradients_respect_the_inputs_and_the_bar_on_a_trials_own_trajectory(causal):
    model, z = with_catalogue(lengths=(4, 3)), torch.poisson(torch.full((2, 9, CHANNELS), 3.0), seeded()).double()
    model.signature.sign([z[0]], model.dt)
    model.catalogue.fill(drive=torch.randn(7, DIM), trial=[int(model.signature.ids[0]), 1])
    batch, drive = model._batch(z, [9, 6]), torch.randn(15, DIM, dtype=torch.float64, requires_grad=True)

    def means(drive):
        driven = batch._replace(drive=drive)
        return chain_posterior(model._chain(), model.head, driven, z.new_zeros(15, DIM), causal)[0].mean

    assert torch.autograd.gradcheck(means, drive, fast_mode=True)
    barred = means(drive)
    model.signature.clear()
    assert not barred[:9].allclose(means(drive)[:9])


@torch.no_grad()
def test_a_training_trial_beside_a_longer_one_has_the_posterior_that_it_has_alone():
    """Its own trajectory is barred in its bins, but not in its padding."""
    model, z = with_catalogue(lengths=(4, 3)), torch.poisson(torch.full((2, 9, CHANNELS), 3.0), seeded()).double()
    model.signature.sign([z[0, :4]], model.dt)
    model.catalogue.fill(trial=[int(model.signature.ids[0]), 1])
    chain, alone = model._chain(), model._batch(z[:1, :4], [4])
    assert chain.barred_trajectories(alone).any()
    assert_close(chain.smooth(model._batch(z, [4, 9]))[0][:4], chain.smooth(alone)[0])


def test_a_drawn_path_of_the_chain_has_the_gradient_of_the_chains_mean():
    model, z = with_catalogue(weight=1.0), (ragged_counts()[0] + 0.5).requires_grad_()
    sample, mean = (LatentEncoder(model, output).eval()(z) for output in ("sample", "mean"))
    with torch.no_grad():
        assert_close(sample, LatentEncoder(model, "sample").eval()(z))
    on_sample, on_mean = (torch.autograd.grad(latents.sum(), [z, model.head.weight]) for latents in (sample, mean))
    assert on_mean[0].any()
    assert_close(on_sample, on_mean)


@pytest.mark.parametrize(("output", "causal"), [("mean", False), ("rates", True), ("sample", False)])
def test_every_parameter_gets_a_gradient_as_distributed_training_needs(output, causal):
    model = with_catalogue()
    LatentEncoder(model, output, causal=causal)(*ragged_counts()).sum().backward()
    assert all(parameter.grad is not None for parameter in model.parameters())


def test_a_networks_state_dict_fills_a_new_model_of_the_same_kind_and_names_what_another_lacks():
    def network(manifold="curved", dynamics="nonlinear"):
        model = HSDE(PoissonHead(CHANNELS, DIM, manifold=manifold), 0.1, RaoBlackwellFilter(8, 2, 2), dynamics=dynamics)
        return torch.nn.Sequential(LatentEncoder(model.double())).eval()

    trained = torch.nn.Sequential(LatentEncoder(with_catalogue(PoissonHead(CHANNELS, DIM, manifold="curved")))).eval()
    new, z = network(), ragged_counts()[0]
    new.load_state_dict(trained.state_dict())
    assert new(z).equal(trained(z))
    with pytest.raises(ValueError, match="dynamics are nonlinear"):
        network(dynamics="linear").load_state_dict(trained.state_dict())
    with pytest.raises(ValueError, match="manifold is curved"):
        network(manifold="flat").load_state_dict(trained.state_dict())


def test_the_local_mean_is_that_under_an_exponential_window():
    values, lengths = torch.randn(70, generator=seeded(), dtype=torch.float64), torch.tensor([50, 20])
    windows = [(-(torch.arange(n)[:, None] - torch.arange(n)).abs() / 12).exp().double() for n in lengths]
    window = torch.block_diag(*windows)
    assert_close(local_mean(Batch.of_rows(values, lengths, 50), values, 12.0), window @ values / window.sum(1))


@pytest.mark.parametrize("conditions", [2, 4, 7, 8])
def test_no_cycle_of_conditions_falls_in_step_with_the_pieces_that_are_kept_or_withheld(conditions):
    condition = torch.arange(560) % conditions
    for chosen in (subsample(torch.full((560,), 40), 11_200), one_in(7, 560)):
        assert torch.bincount(condition[chosen], minlength=conditions).min() > 0.4 * chosen.sum() / conditions


def test_the_weight_is_the_likelihoods_peak_and_zero_where_the_chain_adds_only_noise():
    head, generator = PoissonHead(30, DIM), seeded()
    sde, chain = 0.1 + 2 * torch.rand(2, 4000, 30, generator=generator)
    z = torch.poisson(torch.lerp(sde, chain, 0.3), generator)
    peak = optimize.minimize_scalar(lambda w: -stats.poisson.logpmf(z, sde + w * (chain - sde)).sum(), bounds=(0, 1))
    assert best_weight(head, z, sde, chain, 20) == pytest.approx(peak.x, abs=0.03)
    for z in torch.poisson(sde.expand(5, -1, -1), generator):
        assert best_weight(head, z, sde, chain, 20) == 0


@torch.no_grad()
def test_gains_find_a_clusters_true_rates_and_are_left_out_where_the_head_is_right():
    model = with_catalogue(lengths=(6,) * 10)
    catalogue, states = model.catalogue, torch.arange(60).repeat(200)
    rates = model.head.predict(catalogue.mean[:, 0], symmetric(catalogue.covariance[:, 0], DIM))[states]
    doubled = (catalogue.cluster[states, None] == 0) & (torch.arange(CHANNELS) == 1)
    gain = fit_gains(model.head, catalogue, torch.poisson(rates * (1 + doubled), seeded()), states)
    assert 1.4 < gain[0, 1] < 2 and (gain[:, [0, 2, 3, 4]] - 1).abs().max() < 0.15
    assert not fit_gains(model.head, catalogue, torch.poisson(rates, seeded()), states).numel()
