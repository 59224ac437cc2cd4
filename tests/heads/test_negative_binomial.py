"""The negative-binomial head against SciPy, and the recovery of its dispersion."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats
from torch.testing import assert_close

from tests.heads.examples import DT, seeded
from tests.heads.manifolds import wander
from tests.heads.test_curved import dense_grid
from tests.heads.test_pseudo_observations import make_rows
from tests.quick import fit
from torch_hsde import HSDE, NegativeBinomialHead, PoissonHead, load

DISPERSION = np.array([1e-3, 0.1, 0.5, 2.0, 10.0])
WEIGHT = 0.7 * torch.randn(5, 2, generator=seeded(100))


def make_head(link, dispersion=DISPERSION):
    return HSDE(NegativeBinomialHead(5, 2, WEIGHT, 3.5, link, dispersion=dispersion), DT).double().head


def scipy_law(head, y):
    dispersion = head.dispersion.numpy()
    return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * head.mean(y).numpy()))


@pytest.mark.parametrize("link", ["exp", "softplus"])
def test_the_likelihood_and_its_expectation_are_scipys(link):
    head, (z, mean, covariance) = make_head(link), make_rows("poisson")
    points, weights = dense_grid(mean, covariance)
    expected = np.nansum(scipy_law(head, points).logpmf(z[:, None].numpy()), -1)
    assert_allclose(head.log_likelihood(z, points), expected, atol=1e-8)
    assert_allclose(head.expected_log_prob(z, mean, covariance), expected @ weights.numpy(), atol=1e-4)
    dense = head.expected_log_prob(z.clone().requires_grad_(), mean, covariance)  # as behind a network
    assert_close(dense, head.expected_log_prob(z, mean, covariance))


def test_sites_are_the_slopes_of_the_expected_likelihood():
    head, (z, mean, covariance) = make_head("exp"), make_rows("poisson")
    precision, gradient = head.pseudo_obs(z, mean, covariance)
    value = head.expected_log_prob(z, mean.requires_grad_(), covariance.requires_grad_()).sum()
    by_mean, by_covariance = torch.autograd.grad(value, (mean, covariance))
    assert_close(gradient, by_mean)
    assert_close(precision, -2 * by_covariance)


@pytest.mark.parametrize("link", ["exp", "softplus"])
def test_without_dispersion_it_is_the_poisson_head(link):
    head, poisson = make_head(link, 1e-7), HSDE(PoissonHead(5, 2, WEIGHT, 3.5, link), DT).double().head
    rows = make_rows("poisson")
    assert_close(
        head.pseudo_obs(*rows), poisson.pseudo_obs(*rows), rtol=0.01, atol=1e-5
    )  # quadrature against a closed form
    assert_close(head.expected_log_prob(*rows), poisson.expected_log_prob(*rows), rtol=1e-3, atol=1e-4)


def test_its_draws_follow_its_law():
    head, y = make_head("exp"), torch.zeros(40_000, 2).double()
    z, law = head.sample(y, seeded()), scipy_law(head, y[0])
    for count in range(4):
        assert_allclose((z == count).double().mean(0), law.pmf(count), atol=0.01)
    assert torch.equal(z, head.sample(y, seeded()))


def test_a_fit_recovers_each_channels_dispersion(tmp_path):
    dispersion = np.tile([0.0, 0.2, 0.6, 1.5], 4)
    latents = wander(20, 100, 2, seeded())
    rates = 2 * torch.nn.functional.softplus(latents @ torch.randn(2, 16, generator=seeded(1)) * 0.7 + 0.7).numpy()
    random, size = np.random.default_rng(0), 1 / np.maximum(dispersion, 1e-9)
    z = random.poisson(rates * random.gamma(size, 1 / size, rates.shape))
    model = fit(z, DT, 2, head="negative_binomial")
    found = model.head.dispersion.detach().numpy()
    assert_allclose(found, dispersion, rtol=0.2, atol=0.05)
    model.save(tmp_path / "model.pt")
    assert torch.equal(load(tmp_path / "model.pt").head.dispersion, model.head.dispersion)


def test_a_given_dispersion_stays_and_must_be_positive(tmp_path):
    z = torch.poisson(torch.ones(3, 30, 5), seeded())
    fit(z, DT, head=NegativeBinomialHead(5, 2, dispersion=0.5), max_epochs=2).save(tmp_path / "model.pt")
    head = load(tmp_path / "model.pt").head
    assert_close(head.dispersion, torch.full((5,), 0.5))
    assert "log_dispersion" not in dict(head.named_parameters())
    with pytest.raises(ValueError, match="dispersion must be positive"):
        NegativeBinomialHead(5, 2, dispersion=0)
