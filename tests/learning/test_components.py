"""The principal components of many channels, which are found without a decomposition of their covariance."""

import numpy as np
import pytest
import torch

from torch_hsde import PoissonHead
from torch_hsde._utils.ridge import leading_axes
from torch_hsde.analysis.checks import shared_signal


def population(steps, channels):
    random = np.random.default_rng(0)
    signal = random.normal(size=(steps, 3)) * [0.8, 0.6, 0.4] @ random.normal(size=(3, channels))
    return signal + random.normal(size=signal.shape)


@pytest.mark.parametrize(("steps", "channels"), [(300, 20), (300, 600), (10, 600)])
def test_the_leading_axes_are_the_singular_vectors(steps, channels):
    series = population(steps, channels)
    axes = leading_axes(torch.from_numpy(series), 3).numpy()
    exact = np.linalg.svd(series, full_matrices=False)[2][:3]
    np.testing.assert_allclose(abs(exact @ axes), np.eye(3), atol=1e-6)


def test_the_shared_signal_is_that_of_its_dense_weights():
    z, statistic, variance = population(80, 12), 0, 0
    for fold in np.split(np.arange(80), 4):
        others = np.delete(z, fold, 0)
        values, axes = np.linalg.eigh(np.cov(others.T))
        weights = axes[:, -2:] * (values[-2:] - values.mean()) @ axes[:, -2:].T * (1 - np.eye(12))
        centered = z[fold] - others.mean(0)
        power = abs(np.fft.fft(centered, axis=0, norm="ortho")) ** 2
        statistic += (centered @ weights * centered).sum()
        variance += 2 * (power @ weights**2 * power).sum()
    assert shared_signal(torch.from_numpy(z), 2) == pytest.approx(statistic / variance**0.5)


def test_bursts_are_measured_in_many_channels_and_in_one():
    random = np.random.default_rng(0)
    for channels in (1, 400):
        head = PoissonHead(channels, 1)
        head.calibrate(torch.tensor(random.negative_binomial(0.1, 1 / 6, (2000, channels))).float())
        assert float(head.overdispersion.median()) == pytest.approx(6, rel=0.25)
