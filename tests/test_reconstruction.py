"""Paths rebuilt from inducing points, against the grid's recursion and against quadrature."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import quad

from tests import oracle
from tests.heads.examples import make_data, make_model, seeded
from torch_hsde import HSDE, Events, GaussianHead


def points(times, marks):
    times, marks = torch.tensor([[times]]).double(), torch.tensor([[marks]]).double()
    return Events(times, torch.zeros_like(times), marks[..., None], torch.tensor([[times.shape[-1]]]))


def line_model(dt=0.1):
    return HSDE(GaussianHead(1, 1), dt).double().requires_grad_(False)


def test_equals_a_simulation_without_noise():
    model = oracle.build_model(replace(oracle.make_problem(), sigma_x=np.zeros(2), sigma_y=np.zeros(2)))
    truth = model.sample(5, 40, seeded())
    assert len(truth.events.count.unique()) > 1
    rebuilt = model.reconstruct(truth.events, model.dt * np.arange(40), truth.latents[:, 0], truth.drift[:, 0])
    torch.testing.assert_close(rebuilt.latents[:, 0], truth.latents)
    torch.testing.assert_close(rebuilt.drift[:, 0], truth.drift)


def test_starts_from_the_models_initial_mean_in_users_coordinates():
    model = make_model("gaussian").double().initialize(make_data("gaussian"))
    model.process.initial.mean.detach().copy_(torch.tensor([1.0, -2.0, 0.3, 0.2]))
    model.process.initial.root.detach().mul_(1e-9)
    truth = model.sample(2, 5, seeded())
    rebuilt = model.reconstruct(truth.events, [0.0])
    torch.testing.assert_close(rebuilt.latents[:, 0], truth.latents[:, :1], atol=1e-6, rtol=0)
    torch.testing.assert_close(rebuilt.drift[:, 0], truth.drift[:, :1], atol=1e-6, rtol=0)


def test_off_the_grid_it_is_the_integral_of_straight_bridges():
    knots, marks, times = [0.33, 0.5, 1.27], [2.0, -1.0, 0.5], [1.9, 0.0, 0.011, 0.33, 0.77, 1.27]
    rebuilt = line_model(1e-9).reconstruct(points(knots, marks), times, [3.0], [-0.4])

    def drift(time):
        return np.interp(time, [0, *knots], [-0.4, *marks])

    np.testing.assert_allclose(rebuilt.drift.flatten(), drift(times), atol=1e-6)
    integrals = [3 + quad(drift, 0, time, points=knots)[0] for time in times]
    np.testing.assert_allclose(rebuilt.latents.flatten(), integrals, atol=1e-6)


def test_is_continuous_at_an_inducing_point_and_differentiable_in_its_mark():
    events = points([0.3, 0.8], [2.0, -1.0])
    events.marks.requires_grad_()
    latents = line_model().reconstruct(events, [0.3 - 1e-6, 0.3 + 1e-6, 0.8]).latents.flatten()
    assert abs(latents[1] - latents[0]) < 1e-5
    # Up to time 0.8, the first mark enters the steps' sum through a triangle of that base.
    assert float(torch.autograd.grad(latents[2], events.marks)[0][0, 0, 0]) == pytest.approx(0.4)


def test_each_trial_can_have_its_own_times():
    model = line_model()
    events, times = model.sample(2, 30, seeded()).events, torch.tensor([[0.1, 0.2], [1.5, 0.7]])
    second = model.reconstruct(events, times[1]).latents[1]
    torch.testing.assert_close(model.reconstruct(events, times).latents[1], second)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((points([0.5, 0.2], [1, 1]), [0.1]), "rise"),
        ((points([0.5], [np.nan]), [0.1]), "finite marks"),
        ((points([0.5], [1])._replace(marks=torch.zeros(1, 1, 1, 2)), [0.1]), "marks"),
        ((points([0.5], [1]), [-0.1]), "at least 0"),
        ((points([0.5], [1]), [np.nan]), "finite"),
        ((points([0.5], [1]), np.zeros((3, 2))), "times must be"),
        ((points([0.5], [1]), [0.1], [1.0, 2.0]), "initial_latent"),
    ],
)
def test_refuses_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        line_model().reconstruct(*arguments)
