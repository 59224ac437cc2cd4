"""Each head's likelihood against SciPy, and its pseudo-observations against finite differences."""

import copy
import functools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats
from torch.testing import assert_close

from tests.heads.examples import DT, HEADS, fitted_model, make_data, make_model, seeded
from torch_hsde import GaussianHead

BY_QUADRATURE = ("poisson", "negative_binomial")
fitted_once = functools.cache(fitted_model)


def fitted_head(kind):
    return copy.deepcopy(fitted_once(kind).head).double()


def make_rows(kind):
    """Observations that are whole, partly missing and all missing, and a belief for each."""
    z = make_data(kind, missing=0)[0, :4].double()
    z[1, 2], z[2, 1:], z[3] = [torch.nan] * 3
    mean, root = 0.5 * torch.randn(4, 2, generator=seeded()), 0.1 * torch.randn(4, 2, 2, generator=seeded(1))
    return z, mean.double(), (root @ root.mT + 0.01 * torch.eye(2)).double()


def scipy_log_likelihood(kind, head, z, y):
    """(P,) of one row `z` at latents `y` (P, D)."""
    seen = ~np.isnan(z)
    if not seen.any():
        return np.zeros(len(y))
    if kind == "negative_binomial":
        size, mean = head.log_dispersion.exp().numpy(), head.mean(torch.tensor(y)).numpy()
        return stats.nbinom.logpmf(z, size, size / (size + mean))[:, seen].sum(1)
    predictor = (y @ head.weight.numpy().T + head.bias.numpy())[:, seen]
    if kind.startswith("poisson"):
        rate = np.exp(predictor) if kind == "poisson_exp" else float(head.knee) * np.logaddexp(0, predictor)
        return stats.poisson.logpmf(z[seen], DT * rate).sum(1)
    noise = head.noise_variance.numpy()
    noise = noise if noise.ndim == 2 else np.diag(noise)
    return stats.multivariate_normal(z[seen], noise[np.ix_(seen, seen)]).logpdf(predictor)


@pytest.mark.parametrize("kind", [kind for kind in HEADS if kind != "network"])
@torch.no_grad()
def test_the_likelihood_and_its_expectation_are_scipys(kind):
    head, (z, mean, covariance) = fitted_head(kind), make_rows(kind)
    if kind != "negative_binomial":
        head.row_covariance.zero_()
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    grid, weights = (
        np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2),
        np.outer(weights, weights).ravel() / (2 * np.pi),
    )
    points = mean[:, None] + torch.tensor(grid) @ torch.linalg.cholesky(covariance).mT
    expected = np.array([scipy_log_likelihood(kind, head, *row) for row in zip(z.numpy(), points.numpy(), strict=True)])
    tolerance = 1e-3 if kind in BY_QUADRATURE else 1e-8
    assert_allclose(head.log_likelihood(z, points), expected, atol=1e-8)
    assert_allclose(head.expected_log_prob(z, mean, covariance), expected @ weights, atol=tolerance)
    assert_allclose(head.predict(mean, covariance), weights @ head.mean(points).numpy(), rtol=tolerance)


@pytest.mark.parametrize("kind", ["gaussian", "full", "poisson_exp"])
@torch.no_grad()
def test_uncertain_rows_are_integrated_out(kind):
    head, (z, mean, covariance) = fitted_head(kind), make_rows(kind)
    expected, rows, root = (
        head.expected_log_prob(z, mean, covariance),
        head.loadings(torch.float64),
        torch.linalg.cholesky(head.row_covariance),
    )
    head.row_covariance.zero_()
    certain, total = head.expected_log_prob(z, mean, covariance), 0
    for channel in range(5):  # the channels' rows are independent, so their effects add up
        for offset in 3**0.5 * torch.cat([root[channel].T, -root[channel].T]):
            head.set_loadings(rows + offset * (torch.arange(5) == channel)[:, None])
            total = total + (head.expected_log_prob(z, mean, covariance) - certain) / 6
    assert total[0] < -1e-3
    assert_close(expected - certain, total, rtol=0.05, atol=1e-9)


@pytest.mark.parametrize("kind", [kind for kind in HEADS if kind != "network"])
@torch.no_grad()
def test_sites_are_the_slopes_of_the_expected_likelihood(kind):
    head, (z, mean, covariance) = fitted_head(kind), make_rows(kind)
    precision, gradient = head.pseudo_obs(z, mean, covariance)

    def slope(shift, widening):
        high = head.expected_log_prob(z, mean + 1e-6 * shift, covariance + 1e-6 * widening)
        return (high - head.expected_log_prob(z, mean - 1e-6 * shift, covariance - 1e-6 * widening)) / 2e-6

    tolerance = 0.01 if kind in BY_QUADRATURE else 1e-5
    for way in torch.tensor([[1, 0], [0, 1], [1, 1]]).double():
        assert_close(gradient @ way, slope(way, 0), rtol=tolerance, atol=tolerance)
        assert_close(way @ precision @ way, -2 * slope(0, way.outer(way)), rtol=tolerance, atol=tolerance)
    assert not precision[3].any() and not gradient[3].any()


@torch.no_grad()
def test_a_likelihood_that_curves_upward_still_gives_a_proper_site():
    head, (z, mean, covariance) = make_model("network").double().head, make_rows("network")
    lowest = torch.linalg.eigvalsh(head.pseudo_obs(50 * z, mean, covariance)[0])
    assert lowest.min() >= 0 and lowest.max() > 0


@pytest.mark.parametrize("noise", [0.3, [0.1, 0.2, 0.3], [[0.3, 0.1, 0], [0.1, 0.3, 0], [0, 0, 0.2]]])
def test_given_noise_takes_any_of_its_three_shapes(noise):
    found = GaussianHead(3, 1, noise_variance=noise).noise_variance
    assert_allclose(found, np.broadcast_to(noise, found.shape), atol=1e-6)
