"""Curved fits of known manifolds, and the curve's regression against dense Gaussian algebra."""

import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from tests.heads.examples import DT, seeded
from tests.heads.manifolds import ring, sheet
from tests.quick import fit
from torch_hsde import GaussianHead, StreamingEncoder
from torch_hsde.inference.batch import Batch
from torch_hsde.learning.curves.folds import NUM_FOLDS, assign_folds
from torch_hsde.learning.curves.learner import Regression


@torch.no_grad()
def unexplained(model, z, truth):
    """The share of the variance of the true means that is missed, for hidden channels of new trials."""
    hidden = torch.arange(z.shape[-1]) % 4 == 3
    predicted = model.predict(model(z.masked_fill(hidden, torch.nan), generator=seeded()))
    return float((predicted - truth)[..., hidden].square().mean() / truth[..., hidden].var((0, 1)).mean())


def ring_agreement(latents, heading):
    """1 if the latents' angle is the heading, up to a rotation and a reflection."""
    angle = torch.atan2(latents[..., 1], latents[..., 0])
    return max((1j * (angle - sign * heading)).exp().mean().abs() for sign in (1, -1))


def fit_both(z, truth, held_out=4):
    models = [fit(z[held_out:], DT, 2, manifold=manifold) for manifold in ("flat", "curved")]
    return models[1], *(unexplained(model, z[:held_out], truth[:held_out]) for model in models)


@torch.no_grad()
def test_a_ring_is_recovered_with_two_latents():
    z, rates, heading = ring()
    model, flat, curved = fit_both(z, rates)
    assert curved < 0.1 and curved < 0.4 * flat
    latents = model(z, generator=seeded()).mean
    assert ring_agreement(latents, heading) > 0.9
    assert_close(latents.flatten(0, 1).T.cov(), torch.eye(2), rtol=0, atol=0.25)
    assert model.explained_variance[0] >= model.explained_variance[1] > 0

    stream = StreamingEncoder(model)
    streamed = torch.stack([stream(step) for step in z[:4].unbind(1)], 1)
    assert (streamed - latents[:4])[:, 5:].square().mean() < 0.1
    simulated, future = model.sample(4, 20, seeded()).observations, model.predict(model.forecast(z[:4], 5))
    assert 0.3 < simulated.mean() / z.mean() < 3 and 0.5 < future.mean() / z.mean() < 2


@torch.no_grad()
def test_a_ring_that_the_flat_head_winds_twice_is_unfolded():
    z, _, heading = ring(cells=36, opposite=0.15)

    def agreement(manifold):
        latents = fit(z, DT, 2, manifold=manifold, max_epochs=3)(z, generator=seeded()).mean
        return ring_agreement(latents, heading)

    assert agreement("flat") < 0.5 and agreement("curved") > 0.9


@torch.no_grad()
def test_a_curved_sheet_is_recovered():
    z, means, truth = sheet(16)
    model, flat, curved = fit_both(z, means)
    assert curved < 0.05 and curved < 0.25 * flat
    assert model.head.noise_variance.sqrt().median() == pytest.approx(0.15, rel=0.15)
    # The sheet's coordinates are free to warp, so points that are neighbours in the fit must be so in truth.
    latents, truth = model(z, generator=seeded()).mean.flatten(0, 1), truth.flatten(0, 1)
    nearest = torch.cdist(latents[:320], latents[320:]).argmin(1)
    assert (truth[:320] - truth[320:][nearest]).square().mean() < 0.05


@pytest.mark.parametrize("counts", [False, True])
def test_flat_data_keep_a_flat_head(counts):
    z, means, _ = sheet(bend=0.0, noise=0.5)
    if counts:
        means = 0.3 * torch.nn.functional.softplus(2 * means)
        z = torch.poisson(means, seeded())
    model, flat, curved = fit_both(z, means)
    assert curved < flat + 0.005
    assert model.head.curve.amplitude.median() < 0.1


@pytest.mark.parametrize(
    "make_head",
    [
        lambda: GaussianHead(1, 1, manifold="curved"),
        lambda: GaussianHead(4, 2, noise="full", manifold="curved"),
        lambda: GaussianHead(4, 2, weight=torch.eye(4, 2), bias=0.0, manifold="curved"),
    ],
    ids=["one channel", "full noise", "given rows"],
)
@torch.no_grad()
def test_few_channels_with_missing_values_are_fitted(make_head):
    head = make_head()
    z, means, _ = sheet(4, 60, head.num_channels)
    hidden = torch.rand(z.shape, generator=seeded()) < 0.2
    model = fit(z.masked_fill(hidden, torch.nan), DT, head=head, max_epochs=4)
    predicted = model.predict(model(z.masked_fill(hidden, torch.nan), generator=seeded()))
    assert (predicted - means)[hidden].square().mean() < 0.3 * means.var((0, 1)).mean()
    if not head.weight.requires_grad:
        assert torch.equal(model.head.weight, head.weight) and not model.head.bias.any()


@pytest.mark.parametrize(("channels", "whole"), [(20, True), (5, False)])
def test_folds_hide_whole_channels_unless_too_few_would_remain(channels, whole):
    batch = Batch.of_rows(torch.zeros(32, channels), torch.tensor([16, 16]), 16)
    folds = batch.unpack(assign_folds(batch, torch.tensor([1, 2]), 2, torch.arange(channels)))
    assert bool((folds == folds[:, :1]).all()) == whole
    assert not torch.equal(folds[0], folds[1])
    assert folds.flatten().bincount().tolist() == [32 * channels // NUM_FOLDS] * NUM_FOLDS


def test_the_regression_and_its_evidence_are_those_of_dense_algebra():
    random = seeded()
    features, targets = torch.randn(30, 8, generator=random).double(), torch.randn(30, 2, generator=random).double()
    weight, center = torch.rand(30, generator=random).double() + 0.5, torch.randn(3, generator=random).double()
    precision = torch.tensor([[2.0, 0.5, 0], [0.5, 1, 0], [0, 0, 0.3]]).double()
    sums = (torch.cat([features, targets], 1).T * weight) @ features
    frame, means = torch.randn(3, 3, generator=random).double(), center[None, :, None].repeat(1, 1, 2)
    regression = Regression.of(2 * sums[None].tril(), torch.tensor([0.5]), frame, precision, means, "auto")
    features[:, :3] = features[:, :3] @ frame.T
    mean = torch.cat([center, torch.zeros(5)])

    def prior(amplitude):
        return torch.block_diag(precision.inverse(), amplitude**2 * torch.eye(5).double())

    def marginal(amplitude):
        return MultivariateNormal(features @ mean, features @ prior(amplitude) @ features.T + (1 / weight).diag())

    amplitude = torch.tensor([0.7]).double()
    gain = marginal(amplitude[0]).log_prob(targets[:, 1]) - marginal(0).log_prob(targets[:, 1])
    assert_close(regression.log_evidence(amplitude)[0, 0], gain)
    pull = features.T @ marginal(amplitude[0]).precision_matrix @ (targets[:, 1] - features @ mean)
    assert_close(regression.loadings(amplitude)[1][0], mean + prior(amplitude[0]) @ pull)


@pytest.mark.parametrize(("in_plane", "dim", "expected"), [(True, 2, True), (False, 2, False), (True, 8, False)])
def test_a_curve_within_the_flat_manifold_of_a_few_latents_only_warps_it(in_plane, dim, expected):
    random = torch.Generator().manual_seed(0)
    weights, others, noise = (torch.randn(80, size, generator=random).double() for size in (dim, dim, 12))
    curves = (weights if in_plane else others) @ torch.randn(dim, 12, generator=random).double() / 4
    pull, information = 100 * curves + 10 * noise, 100 * torch.eye(12).double().expand(80, -1, -1)
    regression = Regression(None, None, information, pull[..., None].expand(-1, -1, 2), 100 + 0 * pull, pull)
    assert regression.only_warps(weights, regression.best_amplitudes()[0]) == expected
