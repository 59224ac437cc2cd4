"""The fused CPU kernels against the heads' own tensor code, and their gradients against autograd."""

import copy
import math
from functools import partial

import pytest
import torch
from torch.testing import assert_close

from tests.heads.examples import DT, NetworkHead, run_em, seeded
from torch_hsde import HSDE, EventsHead, GaussianHead, NegativeBinomialHead, PoissonHead, RaoBlackwellFilter
from torch_hsde.heads.groups import set_spike_size
from torch_hsde.heads.likelihood_head import affine_matrix
from torch_hsde.inference.backends import selection
from torch_hsde.inference.backends.selection import fuse
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.variational import Belief, Observer
from torch_hsde.learning.maximization import maximize_head
from torch_hsde.process.latent import Frame

ROWS, CHANNELS, DIM = 37, 19, 3  # none fills whole vectors
HEADS = {
    "poisson": PoissonHead,
    "poisson_exp": partial(PoissonHead, link="exp"),
    "overdispersed": PoissonHead,
    "negative_binomial": NegativeBinomialHead,
    "negative_binomial_exp": partial(NegativeBinomialHead, link="exp"),
    "in_hertz": NegativeBinomialHead,
    "events": EventsHead,
    "gaussian": GaussianHead,
    "isotropic": partial(GaussianHead, noise="isotropic"),
}
CASES = [(kind, "flat", dtype) for kind in HEADS for dtype in (torch.float32, torch.float64)]
CASES += [(kind, "curved", torch.float32) for kind in ("poisson", "negative_binomial", "events", "gaussian")]
CASES += [("poisson", "curved", torch.float64)]
every_case = pytest.mark.parametrize(("kind", "manifold", "dtype"), CASES, ids=str)


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


def problem(kind, manifold="flat", dtype=torch.float32, rows=ROWS, channels=CHANNELS, dim=DIM):
    """An observer whose every parameter matters, sparse data with gaps, and beliefs."""
    torch.manual_seed(0)
    head = HEADS[kind](channels, dim, manifold=manifold).to(dtype)
    head.dt = DT
    z = torch.poisson(torch.rand(rows, channels) ** 6 * 8).to(dtype)
    z[1], z[2, 0], z[3, 0] = 0, 0.5, 40
    z[torch.rand(z.shape) < 0.1] = z[4] = math.nan
    if kind == "in_hertz":
        set_spike_size(head, 1 / DT)
        z /= DT
    head.calibrate(z)
    head.weight.normal_(0, 0.5)
    root = 0.1 * torch.randn(head.row_covariance.shape)
    head.row_covariance.copy_(root @ root.mT)
    for name, parameter in head.named_parameters():
        if name.startswith("likelihood."):
            parameter.normal_(-1, 2)
    if isinstance(head, PoissonHead):
        head.likelihood._set_optional(
            "overdispersion", 1 + 3 * torch.rand(channels) if kind == "overdispersed" else None
        )
    if head.curve is not None:
        head.curve.weight.normal_(0, 0.1)
        head.curve.metric.add_(0.2 * torch.randn(dim, dim))
        head.curve.amplitude.fill_(1)
    frame = Frame((torch.eye(dim) + 0.2 * torch.randn(dim, dim)).to(dtype), torch.randn(dim).to(dtype))
    root = 0.3 * torch.randn(rows, dim, dim, dtype=dtype)
    return Observer(head, frame, dtype), z, Belief(torch.randn(rows, dim, dtype=dtype), root @ root.mT)


def one_trial(z):
    return Batch.of_rows(z, torch.tensor([len(z)]), len(z))


def assert_equal_to_rounding(found, expected, dtype):
    tolerance = 2e-4 if dtype == torch.float32 else 1e-8
    assert_close(found, expected, rtol=tolerance, atol=0.1 * tolerance * float(expected.abs().max()))


def compare_inference(observer, z, belief):
    batch, dtype, results = one_trial(z), observer.dtype, []
    goal = Belief(belief.mean.flip(0), belief.covariance.flip(0))
    given = observer._replace(backend="torch").pseudo_obs(batch, belief, dtype)
    for own in (observer, observer._replace(backend="torch")):
        factor, target = own.pseudo_obs(batch, belief, dtype)
        moved, distance = own.approach(z, belief, goal, 0.7)
        gap = own.evidence_gap(batch, given, belief)
        results.append([factor @ factor.mT, factor @ target[..., None], *moved, distance, gap])
        assert not factor.triu(1).any()
    assert fuse(observer.head, observer.backend, dtype) is not None
    for found, expected in zip(*results, strict=True):
        assert_equal_to_rounding(found, expected, dtype)


@every_case
def test_sites_distances_and_evidence_are_the_tensor_codes(kind, manifold, dtype):
    compare_inference(*problem(kind, manifold, dtype))


@pytest.mark.parametrize("manifold", ["flat", "curved"])
@pytest.mark.parametrize(("channels", "dim"), [(1, 1), (8, 2), (33, 9)])
def test_any_size_will_do(manifold, channels, dim):
    compare_inference(*problem("poisson", manifold, channels=channels, dim=dim))


@every_case
def test_the_objective_and_its_gradient_are_autograds(kind, manifold, dtype):
    (head, *_), z, belief = problem(kind, manifold, dtype)
    learned = [parameter for name, parameter in head.named_parameters() if name not in head.fitted_apart()]
    results = []
    for source in (fuse(head, "auto", dtype), head):
        with torch.enable_grad():
            value = source.objective(z, *belief).double().sum()
            results.append([value.detach(), *(torch.autograd.grad(value, learned) if learned else ())])
    for fused, expected in zip(*results, strict=True):
        assert_equal_to_rounding(fused, expected, dtype)


@every_case
def test_the_m_step_is_the_tensor_codes(kind, manifold, dtype):
    (head, *_), z, belief = problem(kind, manifold, dtype)
    start, reference = copy.deepcopy(head.state_dict()), copy.deepcopy(head)
    maximize_head(head, (z, *belief), weight=2.0, steps=2)
    maximize_head(reference, (z, *belief), weight=2.0, steps=2, backend="torch")
    for name, expected in reference.state_dict().items():
        if expected.isfinite().all():
            assert_equal_to_rounding(head.state_dict()[name], expected, dtype)
    assert torch.equal(head.weight, start["weight"]) == (manifold == "curved")


def test_rows_beneath_a_frozen_curve_are_fitted():
    (head, *_), z, belief = problem("poisson", "curved")
    head.curve.weight.requires_grad_(False)
    reference = copy.deepcopy(head)
    maximize_head(head, (z, *belief))
    maximize_head(reference, (z, *belief), backend="torch")
    assert_equal_to_rounding(head.weight, reference.weight, torch.float32)


@pytest.mark.parametrize(("kind", "manifold", "dtype"), [case for case in CASES if case[1] == "curved"], ids=str)
def test_the_curves_score_is_the_tensor_codes(kind, manifold, dtype):
    (head, frame, *_), z, belief = problem(kind, manifold, dtype)
    own = head.compute_dtype(dtype)
    pairing = head.formulas(own, affine_matrix(*frame))
    reading = pairing.readout.read(*belief.to(own))
    found = fuse(head, "auto", dtype, affine_matrix(*frame)).score(z, *reading[:2])
    for pair in zip(found, pairing.score(z, *reading[:2]), strict=True):
        assert_equal_to_rounding(*pair, dtype)


@pytest.mark.parametrize("kind", ["poisson", "poisson_exp", "negative_binomial"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_extreme_rates_and_counts_keep_their_digits(kind, dtype):
    (head, *_), _, _ = problem(kind, dtype=dtype, channels=1, dim=1)
    head.set_loadings(torch.tensor([[1.0, 0.0]]))
    head.row_covariance.zero_()
    predictors, counts = torch.tensor([-200, -45, -15, -1, 0, 3, 24, 30, 500]), torch.tensor([0, 1, 2, 7.5, 300, 1e6])
    mean, z = torch.cartesian_prod(predictors.to(dtype), counts.to(dtype))[..., None].unbind(1)
    covariance = torch.full((len(z), 1, 1), 0.25, dtype=dtype)
    found = fuse(head, "auto", dtype).expected_log_prob(z, mean, covariance)
    expected = head.double().expected_log_prob(z.double(), mean.double(), covariance.double())
    size = expected.abs() + z[:, 0] * z[:, 0].log1p()  # of the terms that cancel
    assert ((found - expected).abs() <= (5e-6 if dtype == torch.float32 else 1e-9) * size).all()


@pytest.mark.parametrize("manifold", ["flat", "curved"])
def test_a_belief_that_is_nan_spoils_its_own_row_only(manifold):
    observer, z, belief = problem("poisson", manifold)
    belief.mean[1, 0] = belief.covariance[9, 0, 0] = math.nan
    spoiled = observer.pseudo_obs(one_trial(z), belief, torch.float32).target[0].isnan().any(1)
    assert spoiled.nonzero()[:, 0].tolist() == [1, 9]


@pytest.mark.parametrize("manifold", ["flat", "curved"])
def test_threads_change_nothing(manifold):
    observer, z, belief = problem("poisson", manifold, rows=3000, channels=150)
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            head = copy.deepcopy(observer.head)
            maximize_head(head, (z, *belief))
            results.append(
                [*observer.pseudo_obs(one_trial(z), belief, torch.float32), head.weight, head.row_covariance]
            )
    finally:
        torch.set_num_threads(before)
    assert all(map(torch.equal, *results))


def test_only_unchanged_heads_are_fused_and_never_under_autograd():
    class Named(PoissonHead):
        def describe(self):
            return "the same law"

    class Changed(Named):
        def pseudo_obs(self, z, mean, covariance):
            return [2 * part for part in super().pseudo_obs(z, mean, covariance)]

    patched = PoissonHead(4, 2)
    patched.formulas = lambda dtype: None
    assert fuse(Named(4, 2), "numba", torch.float32) is not None
    for head in (Changed(4, 2), patched, NetworkHead(4, 2), GaussianHead(4, 2, noise="full")):
        assert fuse(head, "auto", torch.float32) is None
    with torch.enable_grad():
        assert fuse(Named(4, 2), "auto", torch.float32) is None


@pytest.mark.parametrize("backend", ["torch", "auto"])
def test_the_engines_backend_decides(backend, monkeypatch):
    answers, ask = [], selection.can_fuse
    monkeypatch.setattr(selection, "can_fuse", lambda *arguments: answers.append(ask(*arguments)) or answers[-1])
    model = HSDE(PoissonHead(6, 2), DT, RaoBlackwellFilter(8, backend=backend))
    run_em(model, torch.poisson(torch.ones(2, 8, 6), seeded()), 1)
    assert set(answers) == {backend == "auto"}
