import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit
from scipy.signal import lfilter

from tests.quick import fit
from torch_hsde import HSDE, GaussianHead, Marks, RaoBlackwellFilter, Waits
from torch_hsde.analysis import timescales


@pytest.mark.parametrize("dt", [0.02, 0.004])
def test_a_mode_is_that_of_the_mean_of_the_models_own_draws(dt):
    marks = Marks(mean=0.0, covariance=1e-6, feedback=[[-5.0, -6.0, 0.0, 0.0], [6.0, -5.0, 0.0, 0.0]])
    model = HSDE(GaussianHead(2, 2), dt, waits=Waits(mean=0.08, shape=3.0), marks=marks, sigma_x=0.0, sigma_y=0.0)
    with torch.no_grad():
        model.process.initial.mean[0, 0] = 1000.0
    mean = model.sample(3000, round(1.6 / dt), torch.Generator().manual_seed(0)).latents.mean(0).numpy() / 1000
    time = dt * np.arange(len(mean))

    def damped(t, size, decay, hertz, phase):
        return size * np.exp(-t * decay) * np.cos(2 * np.pi * hertz * t + phase)

    (_, decay, hertz, _), _ = curve_fit(damped, time[time > 0.4], mean[time > 0.4, 0], [1, 1, 1, 0])
    slowest = timescales(model).iloc[0]
    assert (1 / slowest.time_constant, slowest.frequency) == pytest.approx((decay, abs(hertz)), rel=0.03, abs=0.06)


def test_a_fit_finds_a_simulated_rotation_and_decay():
    generator = np.random.default_rng(0)
    kicks = generator.normal(size=(3, 60, 200))
    rotation = lfilter([1], [1, -np.exp(0.02 * (-1 / 0.5 + 2j * np.pi * 2))], kicks[0] + 1j * kicks[1])
    decay = lfilter([1], [1, -np.exp(-0.02 / 0.2)], kicks[2])
    latents = np.stack([rotation.real, rotation.imag, decay], -1)[:, 100:]
    z = latents / latents.std((0, 1)) @ generator.normal(size=(3, 15)) + generator.normal(0, 0.5, (60, 100, 15))
    modes = timescales(fit(z, 0.02, 3, engine=RaoBlackwellFilter(16, num_paths=2), max_epochs=30))
    assert modes.frequency[:2].tolist() == pytest.approx([2, 0], abs=0.1)
    assert modes.time_constant[:2].tolist() == pytest.approx([0.5, 0.2], rel=0.25)


def test_marks_without_feedback_have_no_dynamics():
    with pytest.raises(ValueError, match="state_dependent"):
        timescales(HSDE(GaussianHead(2, 2), 0.1, marks="independent"))
