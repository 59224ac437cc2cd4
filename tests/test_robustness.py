"""Data that have broken other libraries. A sensible fit recovers the latents about as well as on clean data."""

import math

import numpy as np
import pytest
import torch

from tests.quick import fit
from torch_hsde import HSDE, GaussianHead, PoissonHead, RaoBlackwellFilter
from torch_hsde.data import as_trials, pad_trials, simulators
from torch_hsde.metrics import LatentR2

SPIKES = simulators.spikes(seed=1, num_trials=12, num_steps=60, num_channels=30)
ENGINE = RaoBlackwellFilter(32, num_paths=2)


def counts():
    return SPIKES.observations.clone()


def continuous():
    noise = torch.randn(12, 60, 12, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return (SPIKES.latents @ SPIKES.weight[:12].T).double() + 0.4 * noise


def quick_fit(trials, latent_dim=3, dt=0.02, **options):
    return fit(trials, dt, latent_dim, **{"engine": ENGINE, "max_epochs": 8, **options})


@torch.no_grad()
def infer(model, trials):
    posterior = model(*pad_trials(as_trials(trials)), generator=torch.Generator().manual_seed(0))
    expected = model.predict(posterior)
    for values in (*posterior[:5], posterior.log_evidence, expected, *model.parameters()):
        assert values.isfinite().all()
    return posterior, expected


def recovery(posterior, where=np.s_[:, :]):
    metric = LatentR2()
    metric.update(posterior.mean[where], SPIKES.latents[where])
    return float(metric.compute())


def set_to(where, value):
    def spoil(z):
        z[where] = value
        return z

    return spoil


def duplicate(z):
    return torch.cat([z, z[..., :2], z[..., :1]], -1)


@pytest.mark.filterwarnings("error:.*(did not settle|treated as missing)")
@pytest.mark.parametrize(("data", "least"), [(counts, 0.7), (continuous, 0.85)])
@pytest.mark.parametrize(
    ("spoil", "judged"),
    [
        pytest.param(lambda z: z, np.s_[:], id="clean"),
        pytest.param(set_to(np.s_[..., 4], 0), np.s_[:], id="a silent channel"),
        pytest.param(set_to(np.s_[..., 4], 2), np.s_[:], id="a constant channel"),
        pytest.param(duplicate, np.s_[:], id="duplicated channels"),
        pytest.param(set_to(np.s_[:, :5], math.nan), np.s_[:, 5:], id="missing first bins"),
        pytest.param(set_to(np.s_[..., 4], math.nan), np.s_[:], id="a missing channel"),
        pytest.param(set_to(np.s_[0], math.nan), np.s_[1:], id="a missing trial"),
    ],
)
def test_the_latents_are_still_recovered(data, least, spoil, judged):
    z = spoil(data())
    assert recovery(infer(quick_fit(z), z)[0], judged) > least


@pytest.mark.parametrize("value", [0.0, 0.1, math.nan])
def test_a_continuous_channel_that_is_live_only_in_test_trials(value):
    z = 1000 * (continuous() + 100)
    z[:9, :, 4] = value
    model = quick_fit(z[:9])
    with pytest.warns(UserWarning, match=r"channels \[4\]"):
        assert recovery(infer(model, z)[0]) > 0.85


@pytest.mark.parametrize("offset", [50, 1000])
def test_with_the_bias_fixed_a_latent_carries_the_offset(offset):
    z = continuous() + offset
    _, expected = infer(quick_fit(z, 4, head=GaussianHead(12, 4, bias=0)), z)
    assert (expected - z).square().mean().sqrt() < 0.45


def test_given_weights_with_latents_whose_scales_differ_by_1e6():
    head = GaussianHead(12, 3, weight=SPIKES.weight[:12] * torch.tensor([1e3, 1, 1e-3]))
    z = continuous()
    _, expected = infer(quick_fit(z, head=head), z)
    assert (expected - z).square().mean().sqrt() < 0.42


@pytest.mark.parametrize("data", [counts, continuous])
def test_an_artefact_in_a_short_recording_is_set_aside_too(data):
    z = data()[:1, :40]
    z[0, 20, 5] = 1000
    with pytest.warns(UserWarning, match="treated as missing"):
        assert infer(quick_fit(z), z)[1].abs().max() < 20


def test_a_long_missing_tail_does_not_set_the_scale_of_the_latents():
    z = torch.cat([continuous(), torch.full((12, 200, 12), math.nan)], 1)
    model = quick_fit(z, marks="independent")
    assert 0.3 < model.explained_variance.sum() < 1.05
    assert infer(model, z)[0].mean[:, :60].std() == pytest.approx(1, abs=0.2)


def test_a_neuron_that_fires_only_in_test_trials():
    z = counts()
    z[:9, :, 4] = 0
    posterior, rates = infer(quick_fit(z[:9]), z)
    assert recovery(posterior, np.s_[9:]) > 0.7
    assert rates[..., 4].min() > 0
    assert rates[:9, :, 4].mean() < 0.02


@pytest.mark.parametrize(
    ("data", "where", "least"), [(counts, (3, 20, 5), 0.7), (continuous, (3, 20, 5), 0.85), (continuous, (3, 20), 0.85)]
)
def test_an_artefact_is_set_aside_with_a_warning(data, where, least):
    z = data()
    z[where] = 1000
    with pytest.warns(UserWarning, match="treated as missing"):
        posterior, expected = infer(quick_fit(z), z)
    assert recovery(posterior) > least
    assert expected.abs().max() < 20


@pytest.mark.parametrize("link", ["exp", "softplus"])
@pytest.mark.filterwarnings("ignore:.*did not settle")
@pytest.mark.parametrize("where", [(3, 20, 5), (3, 20)], ids=["one channel", "all channels"])
def test_a_count_of_1000_that_is_kept_does_not_derail_the_fit(link, where):
    z = counts()
    z[where] = 1000
    _, rates = infer(quick_fit(z, head=PoissonHead(30, 3, link=link, screen_artefacts=False)), z)
    assert float(rates.mean() / z.mean()) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("link", ["exp", "softplus"])
def test_about_1000_counts_in_every_bin(link):
    z = torch.poisson(1000 * (0.5 * SPIKES.latents @ SPIKES.weight.T).exp(), torch.Generator().manual_seed(0))
    posterior, rates = infer(quick_fit(z, head=PoissonHead(30, 3, link=link)), z)
    assert recovery(posterior) > 0.95
    assert (rates / z - 1).abs().median() < 0.06


def test_units_of_channels_and_of_time_do_not_matter():
    z, scales = continuous(), torch.tensor([1e6, -1e-6, 3.0] + [1.0] * 9, dtype=torch.float64)
    z[::2, ::3, 0] = math.nan
    _, plain = infer(quick_fit(z), z)
    _, scaled = infer(quick_fit(z * scales, dt=20.0), z * scales)
    # Rounding can change which event times are sampled, and nothing else.
    assert (scaled / scales - plain).square().mean().sqrt() < 0.02


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.uint64, bool])
def test_unsigned_and_boolean_arrays_are_counts(dtype):
    z = counts().numpy().astype(dtype)
    model, reference = quick_fit(z, max_epochs=2), quick_fit(z.astype(np.float32), max_epochs=2)
    assert isinstance(model.head, PoissonHead)
    assert torch.equal(model.head.weight, reference.head.weight)
    means = [model(data, generator=torch.Generator().manual_seed(0)).mean for data in (z, z.astype(np.float32))]
    torch.testing.assert_close(*means)


@pytest.mark.parametrize(("data", "least"), [(counts, 0.7), (continuous, 0.85)])
def test_a_trial_of_one_bin_among_others(data, least):
    trials = [*data()[:11], data()[11, :1]]
    assert recovery(infer(quick_fit(trials), trials)[0], np.s_[:11]) > least


@pytest.mark.parametrize("data", [counts, continuous])
@pytest.mark.parametrize(
    "part", [np.s_[:1], np.s_[:1, :8], np.s_[:, :1], np.s_[:1, :1]],
    ids=["one trial", "more channels than bins", "trials of one bin", "one bin in all"],
)  # fmt: skip
def test_very_little_data_give_predictions_no_worse_than_the_grand_mean(data, part):
    z = data()[part]
    _, expected = infer(quick_fit(z), z)
    assert (expected - z).square().mean() < 1.02 * z.var(correction=0)


def test_data_without_any_spike_predict_almost_none():
    z = torch.zeros(3, 40, 6)
    assert infer(quick_fit(z, head="poisson"), z)[1].max() < 0.02


@pytest.mark.filterwarnings("error:.*(did not settle|diverged)")
@pytest.mark.parametrize("data", [counts, continuous])
def test_500_iterations_do_not_drift(data):
    z = data()[:3, :40, :12]
    (early, _), (late, _) = (infer(quick_fit(z, 2, max_epochs=n, stop_when_converged=False), z) for n in (30, 500))
    assert late.log_evidence.sum() > early.log_evidence.sum() - 15


def test_a_job_that_cannot_fit_is_refused_at_once():
    model = HSDE(PoissonHead(30, 3), 0.02, RaoBlackwellFilter(10**10))
    with pytest.raises(MemoryError, match="lower num_particles"):
        model(counts())


@pytest.mark.parametrize("seed", [0, 4])
def test_growing_data_give_a_model_that_survives_a_long_gap(seed):
    generator = torch.Generator().manual_seed(0)
    z = torch.randn(8, 1, 1, generator=generator) * (0.06 * torch.arange(50.0)).exp()[:, None] * torch.ones(3)
    z += 0.1 * torch.randn(z.shape, generator=generator)
    model = quick_fit(z, 1, max_epochs=15, seed=seed)
    gapped = torch.cat([z[:1], torch.full((1, 600, 3), math.nan), z[1:2]], 1)
    posterior, expected = infer(model, gapped)
    assert (expected - gapped).abs().nanmedian() < 0.2
    exact = model.double()(gapped, events=posterior.events)
    torch.testing.assert_close(posterior.std.double(), exact.std.detach(), rtol=0.01, atol=0)


def test_a_lone_trial_that_starts_with_an_outlier_does_not_send_hidden_channels_astray():
    z = continuous()[0]
    z[0, 4:] += 8 * z.std(0)[4:]
    z[:3, :4] = math.nan
    model = quick_fit(z, 4, max_epochs=30)
    assert model.process.initial.mean.abs().max() < 0.5
    assert infer(model, z)[1][0, :3, :4].abs().max() < 8 * z[3:, :4].std()


def test_a_head_that_is_reused_at_another_step_leaves_the_first_model_alone():
    first = HSDE(PoissonHead(3, 1, weight=torch.ones(3, 1), bias=0.0), 0.02)
    second = HSDE(first.head, 1.0)
    assert [float(model.head.mean(torch.zeros(1))[0]) for model in (first, second)] == pytest.approx([0.02, 1.0])
