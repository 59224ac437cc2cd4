"""The CPU kernels of a curve's regression, against the tensor code and dense algebra."""

import pytest
import torch
from torch.testing import assert_close

from tests.heads.examples import seeded
from tests.heads.test_fused import assert_equal_to_rounding, problem
from torch_hsde.inference.backends.numba.heads.regression import spectrum
from torch_hsde.inference.variational import Belief
from torch_hsde.learning.curves.learner import Pools, Regression, add_equations, blocks


@pytest.mark.parametrize(("dtype", "size"), [(torch.float32, 120), (torch.float32, 24), (torch.float64, 48)])
@torch.no_grad()
def test_the_normal_equations_are_the_tensor_codes(dtype, size):
    observer, z, belief = problem("poisson", "curved", dtype, rows=150, channels=5)
    z, belief = z[:75], Belief._make(part.unflatten(0, (75, 2)) for part in belief)
    every = observer.head.curve.rbfs(torch.float64)
    posteriors = [
        torch.stack([moments.roll(sign * fold, 0) for fold in range(4)], 2)
        for moments, sign in zip(belief, (1, -1), strict=True)
    ]
    folds, weight = torch.randint(4, z.shape, dtype=torch.int8), torch.rand_like(z)
    whitening = torch.eye(len(every.centers)).double()[:, : size - 4]
    arguments = every, whitening, posteriors, folds, weight, torch.randn(75, 5, 2).to(z)
    sums = torch.ones(2, 5, size + 2, size).double()
    for own, backend in zip(sums, ("auto", "torch"), strict=True):
        add_equations(own, *arguments, backend)
    assert_equal_to_rounding(*sums.tril(), dtype)  # the rest of a Gram matrix does not count


@pytest.mark.parametrize(("size", "rank"), [(1, 1), (2, 2), (40, 40), (40, 7), (5, 0)])
def test_the_spectrum_gives_what_dense_algebra_does(size, rank):
    root = torch.randn(3, size, rank, generator=seeded()).double() * torch.logspace(2, -4, rank)
    matrices, vectors = root @ root.mT, torch.randn(3, size, generator=seeded(1)).double()
    matrices[1], vectors[2] = matrices[1].diag().diag(), 0
    values, projections = spectrum(matrices, vectors)
    assert_close(values.sort(1).values, torch.linalg.eigvalsh(matrices), rtol=0, atol=1e-8)
    for shift in (0.01, 1.0, 100.0):
        solved = torch.linalg.solve(matrices + shift * torch.eye(size).double(), vectors)
        assert_close((projections.square() / (values + shift)).sum(1), (solved * vectors).sum(1))


@pytest.mark.parametrize("backend", ["auto", "torch"])
@torch.no_grad()
def test_a_gram_matrix_that_rounding_left_indefinite_is_still_solved(backend):
    features = 300 * torch.randn(6, 12, generator=seeded())
    sums = (torch.cat([features, torch.ones(6, 2)], 1).T @ features).double()
    assert torch.linalg.eigvalsh(sums[:12])[0] < -1e-3
    identity = torch.eye(2).double()
    regression = Regression.of(sums[None], torch.ones(1), identity, identity, torch.zeros(1, 2, 2).double(), backend)
    assert regression.log_evidence(torch.tensor([20.0]).double()).isfinite().all()
    for rows in regression.loadings(torch.tensor([20.0]).double()):
        assert_close(features.double() @ rows[0], torch.ones(6).double(), rtol=0, atol=1e-3)


def test_pools_keep_to_their_trials_in_any_block():
    steps, values = torch.cat([torch.arange(7), torch.arange(1), torch.arange(6)]), torch.arange(14.0)[:, None]
    for length in (1, 5, 100):
        sums = [Pools(steps[rows], 3, steps.device).sum(values[rows]) for rows in blocks(steps, 3, length)]
        assert torch.cat(sums)[:, 0].tolist() == [0 + 1 + 2, 3 + 4 + 5, 6, 7, 8 + 9 + 10, 11 + 12 + 13]
