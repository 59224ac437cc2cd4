"""What `HSDE` accepts, and what it says to the rest."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.heads.examples import DT, fitted_model, make_data, make_model, run_em, seeded
from torch_hsde import HSDE, GaussianHead, Marks, NormalInverseWishart, PoissonHead, RaoBlackwellFilter


def build(**options):
    return HSDE(**{"head": GaussianHead(5, 2), "dt": DT, **options})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: build(dt=0), "dt must be a positive"),
        (lambda: build(head="poisson"), "head must be an instance of Head"),
        (lambda: build(engine="bootstrap"), "engine must be an instance of Engine"),
        (lambda: build(marks="shared"), "'state_dependent', 'independent', 'per_event'"),
        (lambda: build(sigma_x=-1.0), "sigma_x .* at least 0"),
        (lambda: build(sigma_x="fixed"), "'learned', 'shared'"),
        (lambda: build(sigma_y=[1, 2, 3]), r"sigma_y has shape \(3,\)"),
        (lambda: build(marks=Marks(covariance=[[1, 2], [2, 1]])), "positive definite"),
        (lambda: build(marks=Marks(feedback=np.eye(2))), r"shape \(2, 4\)"),
        (lambda: build(marks=Marks(prior=NormalInverseWishart(1.0, 0.5))), "dof above 1"),
        (lambda: Marks("independent", feedback=np.eye(2, 4)), "no feedback"),
        (lambda: GaussianHead(2, 3), "latent_dim=2 or less"),
        (lambda: GaussianHead(5, 2, weight=np.ones((2, 5))), r"shape \(5, 2\)"),
        (lambda: GaussianHead(5, 2, noise_variance=0.0), "must be positive"),
        (lambda: GaussianHead(5, 2, noise="banded"), "'isotropic', 'diagonal', 'full'"),
        (lambda: PoissonHead(5, 2, bias=np.nan), "finite"),
        (lambda: PoissonHead(5, 2.5), "latent_dim must be a whole number"),
        (lambda: RaoBlackwellFilter(0), "num_particles"),
        (lambda: RaoBlackwellFilter(backend="jax"), "backend must be one of"),
        (lambda: build().sample(0, 5), "num_trials"),
        (lambda: build().forecast(torch.ones(1, 4, 5), 0), "num_steps"),
        (lambda: build().initialize(torch.full((2, 9, 5), torch.nan)), "nothing to fit"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize(
    ("z", "lengths", "message"),
    [
        (torch.ones(4, 5), None, r"z\[None\]"),
        (torch.ones(1, 0, 5), None, "empty"),
        (torch.ones(1, 5, 4), None, "4 channels, but the model has 5"),
        (torch.ones(1, 4, 5) * 1j, None, "complex"),
        (np.ones((1, 4, 5)) * 1j, None, "complex"),
        (torch.ones(1, 4, 5) * torch.inf, None, "infinities"),
        (-torch.ones(1, 4, 5), None, "negative"),
        (torch.ones(1, 4, 5) / 2, None, "whole counts"),
        ([np.ones((4, 5)), np.ones((3, 5))], None, "pad_trials"),
        *((torch.ones(2, 4, 5), lengths, "from 1 to 4") for lengths in ([4], [4, 5], [0, 4], [2.5, 4])),
    ],
)
def test_bad_observations_are_named(z, lengths, message):
    with pytest.raises(ValueError, match=message):
        make_model("poisson")(z, lengths)


@torch.no_grad()
def test_events_of_other_trials_are_refused():
    model, z = make_model("gaussian"), make_data("gaussian", steps=90)
    with pytest.raises(ValueError, match="same trials"):
        model(z, events=model(z[:, :5], generator=seeded()).events)


@pytest.mark.parametrize("kind", ["gaussian", "poisson", "negative_binomial"])
@torch.no_grad()
def test_a_parameter_that_is_nan_raises_an_error(kind):
    for index in range(len(list(make_model(kind).parameters()))):
        model = make_model(kind)
        name, parameter = list(model.named_parameters())[index]
        parameter.fill_(torch.nan)
        with pytest.raises(FloatingPointError, match="parameters are finite"):
            model(make_data(kind, trials=1, steps=6), generator=seeded())
            pytest.fail(f"{name} went unnoticed")


@torch.no_grad()
def test_arrays_lists_and_integers_are_all_observations():
    model, z = make_model("poisson"), make_data("poisson", missing=0)
    expected = model(z, generator=seeded()).mean
    for form in (z.numpy(), z.tolist(), z.long(), z.numpy().astype(np.uint8), z.mT.contiguous().mT):
        assert_close(model(form, generator=seeded()).mean, expected)


@torch.no_grad()
def test_a_fit_does_not_depend_on_the_units_of_time_or_of_the_channels():
    z, unit, results = make_data("gaussian").double(), torch.tensor([1e-6, 1, 1e5, 3, 0.2]).double(), []
    for data, dt in ((z, DT), (unit * (z + 100), 1000 * DT)):
        model = build(dt=dt).double()
        run_em(model, data, 3)
        posterior = model(data, generator=seeded())
        results.append((posterior.mean, posterior.drift_mean * dt, posterior.event_probability))
    assert_close(*results, rtol=0, atol=1e-3)


@torch.no_grad()
def test_an_artefact_is_treated_as_missing_with_a_warning():
    model, z = fitted_model("gaussian"), make_data("gaussian")
    z[0, 4, 3] = 1e7
    with pytest.warns(UserWarning, match=r"channels \[3\]"):
        screened = model(z, generator=seeded())
    z[0, 4, 3] = torch.nan
    assert_close(screened, model(z, generator=seeded()))


@torch.no_grad()
def test_masked_entries_are_missing():
    model, z = make_model("gaussian"), make_data("gaussian")
    masked = np.ma.masked_array(z.nan_to_num(999.0).numpy(), z.isnan().numpy())
    assert_close(model(masked, generator=seeded()), model(z, generator=seeded()))


@torch.no_grad()
def test_lengths_and_trials_may_be_any_kind_of_array():
    model, z = make_model("poisson"), np.ones((2, 4, 5))
    for lengths in (np.uint16([4, 2]), np.uint64([4, 2]), np.array([2, 4])[::-1]):
        assert model(z, lengths).lengths.tolist() == [4, 2]
    assert model(z[:1][::-1]).lengths.tolist() == [4]


def test_given_values_may_be_reversed_views_or_symmetric_only_up_to_rounding():
    weight, noise = np.arange(10.0).reshape(5, 2)[:, ::-1], np.eye(5)
    noise[0, 1], noise[1, 0] = 1e-17, -1e-17
    assert GaussianHead(5, 2, weight=weight, noise_variance=noise).weight.tolist() == weight.tolist()
    noise[0, 1] = 0.1
    with pytest.raises(ValueError, match="symmetric"):
        GaussianHead(5, 2, noise_variance=noise)


def test_predict_asks_for_a_posterior():
    model, z = HSDE(GaussianHead(3, 1), dt=0.1), torch.zeros(1, 5, 3)
    for data in (z, z.numpy(), [z[0]]):
        with pytest.raises(TypeError, match=r"model.predict\(model\(z\)\)"):
            model.predict(data)


@torch.no_grad()
def test_a_guided_posterior_keeps_its_behaviour_when_it_is_moved():
    posterior = build(guide=["x"])(make_data("gaussian", steps=4))
    assert_close(posterior.to("cpu").behavior, posterior.behavior)
