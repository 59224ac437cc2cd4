"""The curved readout against quadrature, autograd and the bootstrap filter."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.heads.examples import DT, seeded
from torch_hsde import HSDE, BootstrapFilter, GaussianHead, NegativeBinomialHead, PoissonHead, RaoBlackwellFilter
from torch_hsde.heads.likelihood_head import affine_matrix
from torch_hsde.heads.readouts import RadialBasis
from torch_hsde.inference.engine import observe
from torch_hsde.streaming import StreamedHead, streamed_head

CHANNELS = 8
NOISE = 0.05 * (torch.eye(CHANNELS) + 0.3)
HEADS = {
    "gaussian": lambda dim: GaussianHead(CHANNELS, dim, noise_variance=0.05, manifold="curved"),
    "full": lambda dim: GaussianHead(CHANNELS, dim, noise_variance=NOISE, manifold="curved"),
    "poisson": lambda dim: PoissonHead(CHANNELS, dim, bias=40.0, link="softplus", manifold="curved"),
    "poisson_exp": lambda dim: PoissonHead(CHANNELS, dim, bias=3.5, manifold="curved"),
    "negative_binomial": lambda dim: NegativeBinomialHead(CHANNELS, dim, bias=3.5, manifold="curved"),
}


@torch.no_grad()
def bent_model(kind, dim=2, amplitude=0.4, **options):
    """A float64 model whose curve is a draw from its Gaussian process."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = HSDE(HEADS[kind](dim), DT, **options).double()
        curve, scale = model.head.curve, 20 if kind == "poisson" else 1
        model.head.weight *= scale
        curve.set_rbfs(curve.rbfs(torch.float64).widened(1.5))
        gram = curve.rbfs(torch.float64).gram()
        root = torch.linalg.cholesky(gram + 1e-3 * torch.eye(len(gram)))
        curve.weight.copy_(scale * amplitude * torch.randn_like(curve.weight) @ root.inverse())
    return model


def beliefs(spread, count=4):
    root = spread * (torch.eye(2) + 0.4 * torch.randn(count, 2, 2, generator=seeded(1)))
    return 0.7 * torch.randn(count, 2, generator=seeded()).double(), (root @ root.mT).double()


def dense_grid(mean, covariance):
    """Gauss-Hermite points (N, P, 2) and weights (P,)."""
    nodes, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(40))
    points = mean[:, None] + torch.cartesian_prod(nodes, nodes) @ torch.linalg.cholesky(covariance).mT
    return points, weights.outer(weights).flatten() / (2 * np.pi)


def observations(head, mean):
    z = head.sample(mean, seeded(2)).detach()
    z[1, 2], z[2, 3:] = torch.nan, torch.nan
    return z


def test_the_bumps_means_and_slopes_are_those_of_dense_quadrature():
    rbfs = RadialBasis(torch.tensor([[1.5, 0.4], [-0.3, 0.9]]), torch.randn(7, 2, generator=seeded())).to(torch.float64)
    mean, covariance = beliefs(0.5)

    def averaged(mean):
        points, weights = dense_grid(mean, covariance)
        return weights @ (-0.5 * ((points @ rbfs.metric.T)[:, :, None] - rbfs.centers).square().sum(-1)).exp()

    values, slopes = rbfs.expected_with_slopes(mean, covariance)
    assert_close(values, averaged(mean), rtol=0, atol=1e-7)
    exact = torch.autograd.functional.jacobian(lambda mean: averaged(mean).sum(0), mean).permute(1, 2, 0)
    assert_close(slopes, exact, rtol=0, atol=1e-6)


def test_the_whitened_bumps_have_the_kernel_of_a_gaussian_process():
    grid = torch.linspace(-4, 4, 11).double()
    rbfs = RadialBasis(torch.eye(2).double(), torch.cartesian_prod(grid, grid))
    y = torch.randn(20, 2, generator=seeded()).double()
    features = rbfs.at(y) @ rbfs.whitening()
    assert_close(features @ features.T, (-0.5 * torch.cdist(y, y) ** 2).exp(), rtol=0, atol=0.01)


@pytest.mark.parametrize("kind", HEADS)
def test_at_a_point_a_site_is_autograds_gradient_and_the_gauss_newton_matrix(kind):
    head, (mean, covariance) = bent_model(kind).head, beliefs(1e-5)
    z = observations(head, mean)
    precision, gradient = head.pseudo_obs(z, mean, covariance)
    for row in range(len(z)):

        def log_likelihood(y, row=row):
            return head.log_likelihood(z[row, None], y[None, None]).sum()

        assert_close(gradient[row], torch.func.grad(log_likelihood)(mean[row]), rtol=1e-3, atol=1e-4)
        # A flat head that touches the curve here has the Gauss-Newton matrix for its Hessian.
        tangent, slopes = bent_model(kind, amplitude=0).head, torch.func.jacrev(head.predictor)(mean[row])
        with torch.no_grad():
            tangent.weight.copy_(slopes)
            tangent.bias.copy_(head.predictor(mean[row]) - slopes @ mean[row])
        hessian = torch.autograd.functional.hessian(
            lambda y, row=row, tangent=tangent: tangent.log_likelihood(z[row, None], y[None, None]).sum(), mean[row]
        )
        assert_close(precision[row], -hessian, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("kind", HEADS)
def test_under_a_belief_sites_and_expectations_are_near_dense_quadrature(kind):
    head, (mean, covariance) = bent_model(kind).head, beliefs(0.12)
    z = observations(head, mean)
    points, weights = dense_grid(mean.requires_grad_(), covariance)
    exact = head.log_likelihood(z, points) @ weights
    assert_close(head.expected_log_prob(z, mean, covariance), exact, rtol=0, atol=0.03)
    assert_close(head.predict(mean, covariance), weights @ head.mean(points), rtol=0.005, atol=1e-6)
    # Gauss-Newton leaves out how the slopes change within the belief; the error is in standard deviations.
    precision, gradient = head.pseudo_obs(z, mean, covariance)
    miss = gradient - torch.autograd.grad(exact.sum(), mean)[0]
    assert (miss[:, None] @ covariance @ miss[..., None]).sqrt().max() < 0.1
    assert torch.linalg.eigvalsh(precision).min() > 0


@pytest.mark.parametrize("kind", ["gaussian", "poisson_exp", "negative_binomial"])
@torch.no_grad()
def test_the_posterior_is_near_the_bootstrap_filters(kind):
    model = bent_model(kind, dim=1, engine=RaoBlackwellFilter(1024), sigma_y=0.8)
    z = model.sample(3, 10, seeded(3)).observations
    ours = model(z, generator=seeded())
    model.engine = BootstrapFilter(10_000)
    exact = model(z, generator=seeded())
    model.head.curve.weight.zero_()
    model.engine = RaoBlackwellFilter(1024)
    unbent = model(z, generator=seeded())

    def distance(posterior):
        return ((posterior.mean - exact.mean) / exact.std).square().mean().sqrt()

    assert distance(ours) < 0.2 and distance(unbent) > 3 * distance(ours)
    assert (ours.std / exact.std).log().square().mean().sqrt() < 0.15
    assert_close(ours.log_evidence, exact.log_evidence, rtol=0, atol=0.6)


@pytest.mark.parametrize("kind", ["gaussian", "poisson", "negative_binomial"])
@torch.no_grad()
def test_a_change_of_coordinates_and_the_streaming_form_keep_the_law(kind):
    model, (mean, covariance) = bent_model(kind), beliefs(0.3)
    head, z = model.head, observations(model.head, mean)
    basis, origin = torch.tensor([[1.0, 0.5], [-0.2, 2.0]]).double(), torch.tensor([0.3, -0.1]).double()
    model.process.basis.copy_(basis)
    model.process.origin.copy_(origin)
    observer, arguments = observe(model.process, head), [part.numpy() for part in (z, mean, covariance)]
    quick, general = streamed_head(observer), StreamedHead(observer)
    assert type(quick) is not StreamedHead
    assert_close(quick.pseudo_obs(*arguments), general.pseudo_obs(*arguments))

    before = head.mean(mean @ basis.T + origin)
    assert_close(
        head.readout(torch.float64, affine_matrix(basis, origin)).at(mean),
        head.readout(torch.float64).at(mean @ basis.T + origin),
    )
    head.bias.requires_grad_()
    head.change_coordinates(basis, origin)
    assert_close(head.mean(mean), before)


def test_gradients_through_a_curved_posterior_are_those_of_finite_differences():
    model = bent_model("gaussian", engine=RaoBlackwellFilter(16, num_paths=1))
    z = model.sample(1, 6, seeded()).observations.requires_grad_()
    events, direction = model(z, generator=seeded()).events, torch.randn(z.shape, generator=seeded(1)).double()
    model(z, events=events).mean.square().sum().backward()
    with torch.no_grad():
        high, low = (model(z + step * direction, events=events).mean.square().sum() for step in (1e-6, -1e-6))
    assert_close((z.grad * direction).sum(), (high - low) / 2e-6, rtol=1e-3, atol=1e-6)
    assert model.head.curve.weight.grad.abs().max() > 0


def test_an_unknown_manifold_is_refused():
    with pytest.raises(ValueError, match="manifold must be one of 'flat', 'curved'"):
        PoissonHead(4, 2, manifold="round")
