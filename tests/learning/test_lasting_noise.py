"""Noise that lasts: the bands must cover the truth whatever its shape, and white noise must change nothing."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from scipy.stats import multivariate_normal, norm

from tests.learning.test_gains import wander
from tests.quick import fit
from torch_hsde import GaussianHead, infer, load
from torch_hsde.inference.backends.selection import fuse
from torch_hsde.learning.lasting_noise import redundancy

TRIALS, BINS, CHANNELS = 10, 200, 20
SHAPES = {"slow": [-0.9], "brief": [-0.5], "oscillating": [-1.9 * np.cos(2 * np.pi / 40), 0.9]}


def simulate(feedback, seed=0, width=8):
    rng = np.random.default_rng(seed)
    truth = wander(rng, width, TRIALS, BINS, 2) @ rng.normal(size=(2, CHANNELS))
    noise = lfilter([1], [1, *feedback], rng.normal(size=(TRIALS, 2 * BINS, CHANNELS)), axis=1)[:, BINS:]
    return truth, truth + 1.2 * noise / noise.std()


def coverage(model, truth, values):
    results = infer(model, values)
    return float((abs(results.rates - truth) < 1.96 * results.rate_std).mean())


@pytest.mark.parametrize("shape", SHAPES)
def test_bands_cover_the_truth(shape, recwarn):
    truth, values = simulate(SHAPES[shape])
    assert 0.9 < coverage(fit(values, 0.02, 2, max_epochs=15), truth, values) < 0.99
    assert not [warning for warning in recwarn if "too narrow" in str(warning.message)]


def test_they_do_not_with_fixed_gains_and_a_saved_model_keeps_its_weights(tmp_path):
    truth, values = simulate(SHAPES["slow"])
    assert coverage(fit(values, 0.02, 2, max_epochs=7, gains="fixed"), truth, values) < 0.7
    fit(values, 0.02, 2, max_epochs=7, noise="full").save(tmp_path / "model.pt")
    assert load(tmp_path / "model.pt").head.redundancy > 2


def test_a_short_recording_keeps_its_weak_latents_and_is_weighed_at_the_end():
    rng = np.random.default_rng(0)
    signals, noise = (lfilter([1], [1, -0.6], rng.normal(size=(200, count)), axis=0) for count in (8, CHANNELS))
    values = signals @ rng.normal(size=(8, CHANNELS)) / 2 + noise
    default, fixed = (fit([values], 0.02, 4, max_epochs=3, gains=gains) for gains in ("slow", "fixed"))
    assert default.head.weight.equal(fixed.head.weight) and default.head.redundancy.mean() > 1.5


def test_white_noise_gives_the_model_of_fixed_gains():
    _, values = simulate([0.0])
    default, fixed = (fit(values, 0.02, 2, max_epochs=2, gains=gains) for gains in ("slow", "fixed"))
    assert default.head.redundancy is None and default.head.weight.equal(fixed.head.weight)


def test_under_very_slow_latents_the_redundancy_is_the_long_run_variance_of_each_channel():
    rng = np.random.default_rng(0)
    truth = wander(rng, 40, 1, 8000, 1)[0] @ rng.normal(size=(1, 40))
    noise = rng.normal(size=truth.shape)
    noise[:, :20] = lfilter([1], [1, -0.6], noise[:, :20], axis=0)
    factors = redundancy(torch.tensor(truth + noise), torch.tensor(truth), 1)
    assert factors[:20].mean() == pytest.approx((1 + 0.6) / (1 - 0.6), rel=0.15) and factors[20:].median() < 1.3


@pytest.mark.parametrize("noise", ["diagonal", "full"])
def test_the_redundancy_divides_the_log_likelihood_in_every_form(noise):
    torch.manual_seed(0)
    head = GaussianHead(5, 2, noise=noise).double()
    head.redundancy = torch.linspace(1, 4, 5).double() if noise == "diagonal" else torch.tensor([3.0]).double()
    z, y, certain = torch.randn(4, 5).double(), torch.randn(4, 2).double(), torch.zeros(4, 2, 2).double()
    residuals, variance = (z - head.mean(y)).detach().numpy(), head.noise_variance.detach().numpy()
    if noise == "diagonal":
        expected = (norm.logpdf(residuals, scale=variance**0.5) / head.redundancy.numpy()).sum(1)
    else:
        expected = multivariate_normal.logpdf(residuals, cov=variance) / 3
    for value in (head.log_likelihood(z, y[:, None])[:, 0], head.expected_log_prob(z, y, certain)):
        np.testing.assert_allclose(value.detach(), expected)
    with torch.no_grad():
        fused = fuse(head, "numba", torch.float64)
    if fused:
        by_kernel, by_autograd = (
            torch.autograd.grad(source.objective(z, y, certain).sum(), list(head.parameters()))
            for source in (fused, head)
        )
        torch.testing.assert_close(by_kernel, by_autograd)
