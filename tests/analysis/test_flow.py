"""The flow and the jumps of simulated latents, which a head with known loadings observes."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit, logsumexp
from scipy.stats import multivariate_normal

from torch_hsde import HSDE, GaussianHead, PoissonHead, RaoBlackwellFilter, analysis, infer, plots
from torch_hsde.analysis import flow_field
from torch_hsde.analysis.evidence import Bins, evidence_of, jump_filter
from torch_hsde.analysis.flow_field import smooth
from torch_hsde.data import read
from torch_hsde.inference.kalman import Gaussian
from torch_hsde.plots import report

DT = 0.02


def simulate(field, trials=60, steps=40, noise=0.6, dim=2, pushes=None):
    rng = np.random.default_rng(0)
    states = [rng.uniform(-1.4, 1.4, (trials, dim))]
    for step in range(5 * steps - 1):
        velocity = np.stack(field(*states[-1].T), 1) + (0 if pushes is None else pushes[:, step // 5])
        states.append(states[-1] + DT / 5 * velocity + noise * (DT / 5) ** 0.5 * rng.normal(size=(trials, dim)))
    return np.stack(states[::5], 1)


def observe(latents, inputs=None):
    """A model whose latents are the true ones, and its data."""
    dim = latents.shape[-1]
    z = latents + np.random.default_rng(1).normal(0, 0.1, latents.shape)
    head = GaussianHead(dim, dim, weight=np.eye(dim), bias=0.0, noise_variance=0.01)
    return HSDE(head, DT, RaoBlackwellFilter(16, num_paths=1), inputs=inputs and 1).initialize(z, inputs), z


def smooth_latents(trials=60, steps=40):
    latents = gaussian_filter1d(np.random.default_rng(2).normal(size=(trials, steps + 40, 2)), 5, axis=1)[:, 20:-20]
    return latents / latents.std()


def choice(x, y):
    return 4 * (x - x**3), -4 * y


def places(flow, kind):
    return flow.fixed_points.query("kind == @kind").filter(like="latent").to_numpy()


@pytest.fixture(scope="module")
def wells():
    """Of ragged trials with missing values and bins."""
    latents = simulate(choice, 90)
    model, z = observe(latents)
    z[np.random.default_rng(0).random(z.shape) < 0.2] = np.nan
    trials = [trial[: 30 + index % 11] for index, trial in enumerate(z)]
    return model, trials, latents, analysis.flow(model, trials)


def random_bins(rng, steps, dim):
    factor, target = np.tril(rng.normal(size=(steps, 1, dim, dim))), rng.normal(size=(steps, 1, dim))
    factor[2] = target[2] = 0  # a missing bin
    return Bins(torch.tensor(factor), torch.tensor(target), *[None] * 4), block_diag(*factor[:, 0]).T, target.ravel()


def dense_prior(mean, covariance, matrices, offsets, noises):
    """Of all the states of a chain, each of which is a linear map of the first and of the noises."""
    size = len(mean)
    steps = np.eye(size * (len(noises) + 1))
    steps[size:, :-size] -= block_diag(*matrices)
    carry = np.linalg.inv(steps)
    return carry @ np.r_[mean, np.ravel(offsets)], carry @ block_diag(covariance, *noises) @ carry.T


def dense_log_likelihood(mean, covariance, seen, target):
    law = multivariate_normal(seen @ mean, seen @ covariance @ seen.T + np.eye(len(target)))
    return law.logpdf(target) + len(target) / 2 * np.log(2 * np.pi)


def test_the_smoother_agrees_with_dense_algebra():
    rng, (steps, dim) = np.random.default_rng(0), (6, 3)
    pieces, seen, target = random_bins(rng, steps, dim)
    matrices, offsets = 0.5 * rng.normal(size=(steps, dim, dim)), rng.normal(size=(steps, dim))
    first, (start, noise) = rng.normal(size=dim), (root @ root.T for root in rng.normal(size=(2, dim, dim)))
    given = (torch.tensor(values) for values in (first, start, matrices[:, None], offsets[:, None], noise))
    state, message, _, innovation = smooth(Gaussian(next(given), next(given)), *given, pieces)

    def log_likelihood(offsets):
        prior = dense_prior(first, start, matrices[:-1], offsets[:-1], [noise] * (steps - 1))
        return dense_log_likelihood(*prior, seen, target)

    mean, covariance = dense_prior(first, start, matrices[:-1], offsets[:-1], [noise] * (steps - 1))
    posterior = np.linalg.inv(np.linalg.inv(covariance) + seen.T @ seen)
    assert_allclose(state.vector.flatten(), posterior @ (np.linalg.solve(covariance, mean) + seen.T @ target))
    assert_allclose(state.matrix[:, 0], np.einsum("titj->tij", posterior.reshape(steps, dim, steps, dim)), atol=1e-9)
    assert_allclose(innovation.log_likelihood.sum(), log_likelihood(offsets))
    # The log likelihood is quadratic in the offsets, so differences give its derivatives exactly.
    up, down = (
        np.array([log_likelihood(offsets + way * unit) for unit in np.eye(18).reshape(18, 6, 3)]) for way in (1, -1)
    )
    assert_allclose(message.vector.flatten(), (up - down) / 2, atol=1e-8)
    assert_allclose(message.matrix.diagonal(0, 2, 3).flatten(), 2 * log_likelihood(offsets) - up - down, atol=1e-8)


def test_the_jumps_probabilities_agree_with_enumeration():
    rng, steps, rate = np.random.default_rng(0), 7, 0.05
    pieces, seen, target = random_bins(rng, steps, 2)
    target = target + 3 * seen @ np.repeat(np.arange(steps) > 3, 2)
    pieces = pieces._replace(factor=3 * pieces.factor, target=torch.tensor(target).view(steps, 1, 2))
    seen = 3 * seen @ np.kron(np.eye(steps), np.eye(2, 4))
    logs, logits = (
        np.array([[[-4, 0.5], [0.5, -5]], [[-6, 0], [0, -5]], [[-3, 0], [0, -4]]]),
        np.array([[-3.0, -2.0], [1.0, 1.0]]),
    )
    total, probability = jump_filter(pieces, [*map(torch.tensor, (logs, logits, np.log(rate / (1 - rate))))], 1)

    matrix, small = np.diag(1 - 0.3 * expit(logits.ravel())) + np.eye(4, k=2), block_diag(*map(expm, logs[:2]))
    start = block_diag(np.eye(2), small[2:, 2:] / (1 - (1 - 0.3 * expit(1)) ** 2))
    patterns, weights = np.array([*itertools.product([0, 1], repeat=steps - 1)]), []
    for pattern in patterns:
        noises = [small + jump * block_diag(np.eye(2), expm(logs[2])) for jump in pattern]
        prior = dense_prior(np.zeros(4), start, [matrix] * len(noises), np.zeros((len(noises), 4)), noises)
        weights.append(dense_log_likelihood(*prior, seen, target) + np.log(np.where(pattern, rate, 1 - rate)).sum())
    expected = np.exp(weights - logsumexp(weights)) @ patterns
    assert expected.max() > 2 * rate > 2 * expected.min()
    assert_allclose(total, logsumexp(weights), atol=0.02)
    assert_allclose(probability[:, 0], np.r_[0, expected], atol=0.01)


def test_two_wells_and_their_barrier_are_recovered(wells):
    *_, latents, flow = wells
    assert flow.is_nonlinear and flow.fixed_points.kind.tolist() == ["saddle", "stable", "stable"]
    assert_allclose(flow.fixed_points.filter(like="latent"), [[0, 0], [-1, 0], [1, 0]], atol=0.15)
    assert_allclose(flow.fixed_points.eigenvalues[0], [4, -4], atol=1.2)
    assert_allclose(flow.noise, 0.36 * np.eye(2), atol=0.07)
    errors = flow.velocity(latents) - np.stack(choice(*latents.T)).T
    assert errors.var() < 0.1 * np.var(choice(*latents.T))
    assert 0.5 < (errors / flow.std(latents)).std() < 1.5
    assert flow.std([4, 4]).min() > 5 * flow.std([1, 0]).max()
    assert np.isnan(flow.velocity([np.nan, 0])).all()


def test_spikes_of_a_linear_spiral_are_linear():
    latents, rng = simulate(lambda x, y: (-2 * x - 9 * y, 9 * x - 2 * y), noise=1.0), np.random.default_rng(0)
    weight = rng.normal(0, 0.6, (40, 2))
    counts = rng.poisson(DT * np.exp(latents @ weight.T + 4))
    flow = analysis.flow(HSDE(PoissonHead(40, 2, weight=weight, link="exp"), DT).initialize(counts), counts)
    assert not flow.is_nonlinear and "no finding" in repr(flow)
    assert_allclose(places(flow, "stable"), [[0, 0]], atol=0.1)
    assert_allclose(flow.fixed_points.eigenvalues[0], [-2 + 9j, -2 - 9j], atol=0.6)


def test_smooth_latents_give_no_finding():
    model, z = observe(smooth_latents())
    flow, jumps = analysis.flow(model, z), analysis.jumps(model, z)
    assert not flow.is_nonlinear and len(flow.fixed_points) <= 1
    assert jumps.p_value > 0.01 and not jumps.any()


def test_a_ring_in_an_uncut_session_is_marginal_and_its_unvisited_centre_is_not_reported():
    latents = simulate(lambda x, y: (8 * x * (1 - x * x - y * y), 8 * y * (1 - x * x - y * y)), 1, 3000)[:, 50:]
    flow = analysis.flow(*observe(latents))
    assert set(flow.fixed_points.kind) == {"marginal"} and len(flow.fixed_points) > 3
    assert_allclose(np.linalg.norm(places(flow, "marginal"), axis=1), 1, atol=0.15)


def test_a_line_attractor_is_marginal_and_the_report_keeps_its_modes():
    model, z = observe(simulate(lambda x, y: (0 * x, -6 * y)))
    flow = analysis.flow(model, z)
    assert report._flow(model, infer(model, z)) is None and "no finding" in plots.flow(flow).axes[0].get_title("left")
    assert not flow.is_nonlinear and flow.fixed_points.kind.tolist() == ["marginal"]


def test_a_lone_integrator_is_marginal():
    assert analysis.flow(*observe(simulate(lambda x: [0 * x], dim=1))).fixed_points.kind.tolist() == ["marginal"]


def test_a_well_on_a_ring_is_marginal_once_the_noise_leaves_it_easily():
    def ring(x, y):
        pull, turn = 8 * (1 - x * x - y * y), -4 * y * np.exp(3 * (x - 1))  # toward (1, 0), from near it
        return pull * x - turn * y, pull * y + turn * x

    flow = analysis.flow(*observe(simulate(ring, 150, noise=0.7)))
    assert_allclose(places(flow, "stable"), [[1, 0]], atol=0.2)
    noisy = replace(flow, _field=flow._field._replace(noise=9 * flow._field.noise))
    assert not len(places(noisy, "stable")) and len(places(noisy, "marginal")) > len(places(flow, "marginal"))


def test_a_response_that_is_locked_to_the_trial_is_no_finding():
    response = 2.5 * np.exp(-(((np.arange(40)[:, None] - [12, 22]) / 4) ** 2) / 2)
    assert not analysis.flow(*observe(response + simulate(lambda x, y: (-4 * x, -4 * y)))).is_nonlinear


def test_an_undecided_test_holds_out_another_third(monkeypatch):
    sizes = []
    monkeypatch.setattr(flow_field, "p_value_of", lambda gains, _: sizes.append(len(gains)) or 0.05 ** len(sizes) ** 2)
    assert analysis.flow(*observe(simulate(lambda x: [-x], 30, 10, dim=1))).p_value == 0.05**4
    assert sizes == [10, 20]


def test_a_falling_bound_does_not_stall_the_fit(monkeypatch):
    """The first one is too high while the linearisation has not settled."""
    pieces, *_ = evidence_of(*observe(simulate(lambda x: [-5 * x], dim=1)), None).pieces(40, 5000)
    (linear, _), excess, infer_once = flow_field._rivals(pieces), [0.6], flow_field.Field.infer

    def inflated(field, pieces):
        following, bound, rest = infer_once(field, pieces)
        return following, bound + (excess.pop() if excess else 0), rest

    monkeypatch.setattr(flow_field.Field, "infer", inflated)
    again, _ = flow_field.learn(linear._replace(weights=0.9 * linear.weights), pieces, 8)
    assert_allclose(again.weights[0, 0], linear.weights[0, 0], rtol=0.015)


def test_only_a_sample_of_a_long_session_is_inferred():
    model, z = observe(smooth_latents(1, 6000))
    evidence = evidence_of(model, z, None, np.arange(6000) >= 1000, most_bins=2000)
    assert len(evidence.step) == 2000 and evidence.step.min() >= 1000
    assert abs((evidence.center + evidence.bins.mean @ evidence.axes.T).numpy() - z[0, evidence.step]).max() < 0.6


def test_a_plain_mask_goes_by_its_length_and_is_refused_if_that_suits_both_trials_and_time():
    model, z = observe(smooth_latents(20, 30))
    assert set(evidence_of(model, z, None, np.arange(20) < 5).trial) == set(range(5))
    with pytest.raises(ValueError, match="where must be"):
        analysis.flow(model, z[:, :20], where=np.arange(20) < 5)


def test_a_condition_and_a_stretch_have_their_own_field():
    latents = np.concatenate([simulate(lambda x, goal=goal: [6 * (goal - x)], 30, dim=1) for goal in (-1, 1)])
    latents[:, 30:] = 3
    model, z = observe(latents)
    recording = replace(
        read(z, dt=DT, axes="trials,time,channels", verbose=False), labels={"side": [*"L" * 30, *"R" * 30]}
    )
    results = infer(model, recording)
    flow = analysis.flow(model, recording, where=(results.side == "R") & (results.time < 0.59))
    assert_allclose(places(flow, "stable"), [[1]], atol=0.1)
    assert np.isfinite(flow.paths).sum() == 30 * 30
    assert plots.flow(flow).axes[0].get_ylabel() == "velocity (per second)"


def test_inputs_are_kept_out_of_the_field():
    pushes = np.zeros((60, 40, 1))
    pushes[:, 10:30] = np.random.default_rng(0).uniform(0, 10, (60, 1, 1))
    latents = simulate(lambda x: [-5 * x], dim=1, pushes=pushes)
    model, z = observe(latents, list(pushes))
    assert_allclose(places(analysis.flow(model, z, inputs=list(pushes)), "stable"), [[0]], atol=0.1)
    assert abs(analysis.flow(*observe(latents)).velocity([1.0])) < 2.5  # where it is -5


def test_a_latent_that_no_channel_sees_is_left_out(wells):
    z = np.nan_to_num(observe(wells[2][:30, :, :1])[1]).repeat(2, 2)
    head = GaussianHead(2, 2, weight=[[1, 1e-3], [1, -1e-3]], bias=0.0, noise_variance=0.02)
    flow = analysis.flow(HSDE(head, DT).initialize(z), z)
    assert "1 of 2 directions" in repr(flow) and flow.velocity(np.ones((3, 2))).shape == (3, 2)


def test_jumps_are_found_in_their_bins_on_top_of_smooth_motion():
    is_jump = np.random.default_rng(3).random((8, 260)) < 0.03
    is_jump[:, 0] = False
    model, z = observe(smooth_latents(8, 260) + 1.5 * (is_jump.cumsum(1) % 2)[..., None])
    trials = [trial[: 260 - 20 * index] for index, trial in enumerate(z)]
    jumps = analysis.jumps(model, trials[::-1])[::-1]
    assert jumps.dims == ("trial", "time") and jumps.count("time").values.tolist() == list(map(len, trials))
    assert abs(jumps - is_jump).max() < 0.5


def test_the_figure_fades_where_the_latents_never_went(wells):
    flow = wells[-1]
    nodes, velocity, known = flow.in_plane(np.eye(2)[::-1])
    assert_allclose(velocity[::-1].T, flow.velocity(nodes[::-1].T), atol=1e-6)
    assert known.flat[np.hypot(nodes[0], nodes[1] - 1).argmin()] > 0.9 > 0.1 > known[0, 0]
    for dims in [1, 0], [[0, 1], [1, 0]]:
        lines = plots.flow(flow, dims).axes[0].lines
        assert_allclose(lines[-1].get_xydata(), places(flow, "stable")[:, ::-1])


def test_the_report_shows_a_finding(wells):
    section = report._flow(wells[0], infer(*wells[:2]))
    assert [row[0] for row in section.table[1:]] == ["saddle", "stable", "stable"]
    assert len(section.figures[0].axes[0].patches) > 10  # the streamlines' arrows
    assert "j" not in str(section.table)
    assert list(map(report._eigenvalue, [-0.013 + 0j, -6 + 5.12j])) == ["-0.013", "-6 ± 5.1i"]


def test_bad_arguments_are_named(wells):
    model, trials, _, flow = wells
    for call, words in [
        (lambda: analysis.flow(model, trials, where=np.ones(7, bool)), "where must be"),
        (lambda: analysis.flow(model, trials, where=np.ones((90, 40))), "where must be"),
        (lambda: analysis.flow(model, trials, where=np.zeros((90, 40), bool)), "Only 0 of"),
        (lambda: analysis.jumps(model, trials[:1]), "at least 60"),
        (lambda: analysis.jumps(trials, model), "a model and then"),
        (lambda: analysis.flow(model, infer(model, trials[:1])), "not its results"),
        (lambda: flow.velocity([1, 2, 3]), "2 latents"),
        (lambda: plots.flow(flow, [1, 1]), "span a plane"),
        (lambda: plots.flow(model), "analysis.flow"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            call()


def test_more_than_eight_latents_get_a_warning(monkeypatch):
    monkeypatch.setattr("torch_hsde.analysis.flow_field.flow_of", lambda *_: None)
    with pytest.warns(UserWarning, match="has 9. The time grows"):
        analysis.flow(*observe(np.random.default_rng(0).normal(size=(4, 20, 9))))
