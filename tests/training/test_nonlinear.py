"""Whole fits with nonlinear dynamics: what they gain, what they must not claim, and every way in."""

import copy
import math
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

from lightning_modules import HSDEEstimator, HSDEModule, TrialDataModule
from tests.heads.examples import NegativeBinomialHead, seeded
from tests.heads.manifolds import track
from tests.quick import adapt, fit, fit_sessions
from tests.training.common import assert_same_model, hsde, new_trainer
from torch_hsde import HSDE, LatentEncoder, PoissonHead, Posterior, StreamingEncoder, infer, load
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.simulators import reaching_day, spikes
from torch_hsde.inference.chain import states
from torch_hsde.learning.catalogue import building
from torch_hsde.metrics import BitsPerSpike
from torch_hsde.process.catalogue import Catalogue

pytestmark = pytest.mark.filterwarnings("ignore:Checkpoint directory", "ignore:Using ModelCheckpoint with manual")
DT, BRIEF = 0.05, "--trainer.max_epochs 6 --trainer.logger false --held_out_score false"
TRAIN, (FRESH, FRESH_RATES, FRESH_POSITION) = track()[0], track(10, seed=1)


@pytest.fixture(scope="module")
def model():
    return fit(TRAIN, DT, 2, manifold="curved", dynamics="nonlinear").requires_grad_(False)


def linear(model):
    """The same fit without its catalogue."""
    model = copy.deepcopy(model)
    model.catalogue = None
    return model


@torch.no_grad()
def rates(model, z, **options):
    return model.predict(model(z, generator=seeded(), **options))


def co_smoothing(model, z, **options):
    held_out, metric = torch.arange(z.shape[2]) % 3 == 1, BitsPerSpike()
    metric.update(rates(model, z.masked_fill(held_out, math.nan), **options)[..., held_out], z[..., held_out])
    return float(metric.compute())


def test_place_cells_are_predicted_better_than_by_the_linear_model_which_it_contains(model):
    alone = fit(TRAIN, DT, 2, manifold="curved")
    assert_close(*(dict(own.named_parameters()) for own in (model, alone)), rtol=0, atol=0)
    assert co_smoothing(model, FRESH) > co_smoothing(alone, FRESH) + 0.01


def test_a_silence_holds_both_places_that_fit_it_until_a_field_tells_them_apart(model):
    def next_fields(z):
        """The share of the spikes to come that is from the cells around 0.5, and not from those around 0."""
        coming = model.predict(model.forecast(z, 12, generator=seeded()))[0].sum(0)
        return float(coming[6:].sum() / coming.sum())

    assert 0.3 < next_fields(torch.zeros(1, 8, 12)) < 0.7
    for place, low, high in ((0.25, 0.9, 1.0), (0.75, 0.0, 0.1)):
        end = 30 + int((FRESH_POSITION[0, 30:] - place).abs().argmin())
        assert not FRESH[0, end - 2 : end].any()
        assert low < next_fields(FRESH[:1, end - 25 : end]) < high


def test_forecasts_beat_the_linear_models(model):
    errors = [
        (own.predict(own.forecast(FRESH[:, :100], 20, generator=seeded())) - FRESH_RATES[:, 100:]).square().mean()
        for own in (model, linear(model))
    ]
    assert errors[0] < 0.8 * errors[1]


def test_on_linear_dynamics_it_is_no_worse():
    truth = fit(spikes(0, 12, 60, 24).observations, 0.02, 3, max_epochs=8)
    z = truth.sample(48, 60, seeded()).observations
    model = fit(z[:28], 0.02, 3, dynamics="nonlinear")
    assert co_smoothing(model, z[28:]) > 0.99 * co_smoothing(linear(model), z[28:]) > 0


@pytest.mark.filterwarnings("ignore:The model predicts hidden")
@pytest.mark.parametrize(("shape", "rate"), [((60, 30, 10), 0.03), ((40, 30, 12), 0.15)])
def test_on_independent_noise_it_falls_back_and_no_trial_recalls_itself(monkeypatch, shape, rate):
    z = torch.poisson(torch.full(shape, rate), seeded())
    monkeypatch.setattr(Catalogue, "drop_if_unused", lambda *_: None)
    model = fit(z, DT, 6, dynamics="nonlinear", max_epochs=8)
    assert model.catalogue.weight == model.catalogue.forecast_weight == 0 and not hasattr(model(z), "rates")
    model.catalogue.fill(weight=1.0, tolerance=1e9)
    model.catalogue.mean *= 4  # so that each trajectory is a sharp picture of its own noise
    bound = co_smoothing(linear(model), z)
    assert co_smoothing(model, z) <= bound
    monkeypatch.setattr(states, "_BARRED", 0.0)
    assert co_smoothing(model, z) > bound


def test_a_training_trial_is_inferred_as_if_its_trajectory_were_absent(model, monkeypatch):
    """Whole, as an excerpt, and with hidden channels."""
    moved = copy.deepcopy(model)
    moved.catalogue.mean[moved.catalogue.trajectories.owners() == 4] += 0.05
    forms = TRAIN[4:5], TRAIN[4:5, 30:100], TRAIN[4:5].masked_fill(torch.arange(12) % 4 == 0, math.nan)
    for z in forms:
        assert_close(rates(moved, z), rates(model, z), atol=1e-4, rtol=0)
    monkeypatch.setattr(states, "_BARRED", 0.0)
    assert (rates(moved, forms[0]) - rates(model, forms[0])).abs().max() > 0.01


def orbits(trials, generator, radius=1.0):
    """Latents that circle, and 16 noisy channels of them."""
    phase = 6.3 * torch.rand(trials, 1, generator=generator) + 0.15 * torch.arange(80)
    latents = torch.as_tensor(radius)[..., None] * torch.stack([phase.cos(), phase.sin()], -1)
    signal = latents @ torch.randn(2, 16, generator=seeded(5))
    return signal + 0.8 * torch.randn(signal.shape, generator=generator), signal


@pytest.fixture(scope="module")
def orbiting():
    return fit(orbits(28, seeded())[0], DT, 2, dynamics="nonlinear").requires_grad_(False)


def test_samples_and_forecasts_stay_on_a_ring_that_linear_dynamics_leave(orbiting):
    def off_the_ring(latents):
        return float((latents.norm(dim=-1) / 2**0.5 - 1).abs().mean())  # white latents circle at that radius

    z = orbits(8, seeded(1))[0]
    assert off_the_ring(orbiting.sample(8, 200, seeded()).latents) < 0.12
    assert off_the_ring(linear(orbiting).sample(8, 200, seeded()).latents) > 0.24
    assert off_the_ring(orbiting.forecast(z, 20, generator=seeded()).mean) < 0.15


def test_a_trajectory_unlike_any_in_training_is_still_tracked(orbiting):
    model, (familiar, _) = orbiting, orbits(4, seeded(1))
    assert model(familiar).chain_weight.mean() > 0.5
    novel, signal = orbits(4, seeded(1), radius=2 * torch.linspace(-1, 1, 80))  # through the hole, and beyond the ring
    for causal in (False, True):
        errors = [
            (LatentEncoder(own, "rates", causal=causal).eval()(novel) - signal).square().mean() / signal.var()
            for own in (model, linear(model))
        ]
        assert errors[0] < min(errors[1] + 0.02, 0.15)


def test_bands_cover_the_latents_of_fresh_trials():
    day = reaching_day(0, 128)
    z, truth = torch.stack(day.recording.trials), day.latents.flatten(0, 1).double()
    model = fit(z[:64], 0.02, 3, dynamics="nonlinear").requires_grad_(False)
    assert model.catalogue.weight > 0.3
    posterior, fresh = model(z, generator=seeded()), slice(64 * 40, None)
    design = torch.nn.functional.pad(posterior.mean.flatten(0, 1).double(), (0, 1), value=1.0)
    affine = torch.linalg.lstsq(design[: fresh.start], truth[: fresh.start]).solution
    variance = torch.einsum("nij,ik,jk->nk", posterior.covariance.flatten(0, 1).double(), affine[:3], affine[:3])
    assert 0.88 < ((design @ affine - truth).abs() < 1.96 * variance.sqrt())[fresh].double().mean() < 0.995


def test_ragged_trials_with_gaps_are_inferred_as_each_is_alone(model):
    z = FRESH[:3].clone()
    z[0, 20:30] = z[1, :, 3] = math.nan
    together = rates(model, z, lengths=[120, 50, 1])
    for trial, length in enumerate([120, 50, 1]):
        assert_close(together[trial, :length], rates(model, z[trial : trial + 1, :length])[0], atol=1e-3, rtol=0)
    results = infer(model, [z[0], z[1, :50]], seed=0)
    assert 0.5 < float(results.chain_weight.mean()) <= model.catalogue.weight
    assert np.isnan(results.chain_weight[1, 50:]).all()


def test_both_encoders_give_the_mixture_and_a_stream_equals_the_causal_one(model):
    z = torch.cat([FRESH[:1, :60], TRAIN[:1, :60]])
    for output, field in (("mean", "mean"), ("drift", "drift_mean"), ("rates", "rates")):
        for causal in (False, True):
            encoder = LatentEncoder(model, output, causal=causal).eval()
            assert_close(encoder(z), getattr(encoder.posterior(z), field), atol=1e-3, rtol=1e-3)
        stream = StreamingEncoder(model, output=output)
        assert_close(torch.stack([stream(bin) for bin in z.unbind(1)], 1), encoder(z), atol=2e-3, rtol=2e-3)
    assert_close(stream.covariance, encoder.posterior(z).covariance[:, -1], atol=1e-3, rtol=1e-2)
    assert_close(encoder(z[:, :30]), encoder(z)[:, :30])


def test_the_encoders_samples_have_the_mixtures_moments(model):
    z = FRESH[:1, :20]
    with torch.no_grad():  # a trial's values seed its draw
        draws = LatentEncoder(model, "sample").eval()(z + 1e-6 * torch.arange(300)[:, None, None])
    posterior = model(z, generator=seeded())
    assert ((draws.mean(0) - posterior.mean[0]) / posterior.std[0]).abs().mean() < 0.15
    assert float((draws.std(0) / posterior.std[0]).median()) == pytest.approx(1, abs=0.15)


def test_a_posterior_that_lost_its_rates_says_so(model):
    posterior = model(FRESH[:1])
    assert_close(model.predict(posterior.to("cpu")), posterior.rates)
    with pytest.warns(UserWarning, match="does not carry the rates"):
        model.predict(Posterior(*posterior))
    lesioned = copy.deepcopy(model)
    lesioned.head.weight.zero_()
    with pytest.warns(UserWarning, match="does not carry the rates"):
        assert not lesioned.predict(posterior).allclose(posterior.rates)


def test_a_saved_model_holds_its_trajectories(model):
    model.save("model.pt")
    assert_close(rates(load("model.pt"), TRAIN[:2]), rates(model, TRAIN[:2]), atol=0, rtol=0)
    empty = HSDE(PoissonHead(12, 2, manifold="curved"), DT, dynamics="nonlinear", gains="slow")
    empty.load_state_dict(model.state_dict())
    assert_same_model(empty, model)


@pytest.mark.parametrize("head", ["negative_binomial", "gaussian", NegativeBinomialHead])
def test_every_head_gains(head):
    options = {"head": head, "manifold": "flat"} if isinstance(head, str) else {"head": head(12, 3)}
    model = HSDEEstimator(DT, 3, dynamics="nonlinear", max_epochs=4, **options).fit(TRAIN).model_
    errors = [(rates(own, FRESH[:4]) - FRESH_RATES[:4]).square().mean() for own in (model, linear(model))]
    assert errors[0] < errors[1]


@pytest.fixture
def unused_trajectories_are_kept(monkeypatch):
    monkeypatch.setattr(Catalogue, "drop_if_unused", lambda *_: None)


@pytest.mark.usefixtures("unused_trajectories_are_kept")
def test_inputs_choose_among_the_trajectories():
    day = reaching_day(0, 64, angles=(0, 180)).recording
    cue = torch.zeros(64, 40, 2)
    cue[torch.arange(64), 0, torch.arange(64) % 2] = 1
    z = torch.stack(day.trials)
    model = fit(z[:56], 0.02, 3, dynamics="nonlinear", inputs=list(cue[:56])).requires_grad_(False)
    model.catalogue.fill(weight=1.0, forecast_weight=1.0)
    means = model(z[56:], inputs=cue[56:]).mean[:, 20]
    unseen = model(torch.full_like(z[56:], math.nan), inputs=cue[56:]).mean[:, 20]
    coming = model.forecast(z[56:, :1], 39, inputs=cue[56:]).mean[:, 19]
    for found in (unseen, coming, model.sample(8, 40, seeded(), inputs=cue[56:]).latents[:, 20]):
        assert (torch.cdist(found, means).argmin(1) % 2).tolist() == [0, 1] * 4


def test_one_long_recording_is_cut_and_thinned_to_a_bounded_catalogue(monkeypatch):
    monkeypatch.setattr(building, "MOST_STATES", 1000)
    model = fit(track(1, 3000)[0], DT, 3, dynamics="nonlinear")
    assert model.catalogue.stride > 1 and 800 < model.catalogue.num_states < 1200
    assert co_smoothing(model, FRESH) > co_smoothing(linear(model), FRESH) + 0.05


@pytest.mark.filterwarnings("ignore:The model predicts hidden", "ignore:.*waits")
@pytest.mark.parametrize("shape", [(1, 5), (3, 2), (1, 40)])
def test_too_few_data_leave_the_sde_alone(shape):
    z = torch.poisson(torch.ones(*shape, 6), seeded())
    model = fit(z, DT, 2, dynamics="nonlinear", max_epochs=2)
    assert not model.is_unfinished
    assert_close(rates(model, z), rates(linear(model), z))


@pytest.mark.usefixtures("unused_trajectories_are_kept")
def test_days_share_their_trajectories_and_a_new_day_inherits_them():
    days = [reaching_day(seed, count).recording for seed, count in enumerate((40, 40, 16))]
    first, second = fit_sessions(days[:2], latent_dim=3, align_on="condition", dynamics="nonlinear")
    assert_close(first.catalogue.trajectories, second.catalogue.trajectories)
    assert len(first.catalogue.lengths) == 80 and first.catalogue.weight > 0 and second.catalogue.weight > 0
    new = adapt(first, days[2], "condition")
    assert_close(new.catalogue.mean[: 80 * 40], first.catalogue.mean)
    fresh = torch.stack(reaching_day(2, 16).recording.trials)
    assert len(new.catalogue.lengths) == 96 and new.catalogue.weight > 0
    assert rates(new, fresh).isfinite().all()
    for day in days[:2]:  # which replaces its earlier self, or it could recall that
        assert len(adapt(new, day[:16], "condition", max_epochs=1).catalogue.lengths) == 96 - 40 + 16


@pytest.mark.usefixtures("unused_trajectories_are_kept")
@pytest.mark.filterwarnings("ignore:This checkpoint lacks")
def test_a_checkpoint_from_the_middle_of_adapting_inherits_the_trajectories_too():
    old, new = (reaching_day(seed, 8, 20, 10, (0, 180)).recording for seed in range(2))
    model = fit(old, latent_dim=2, dynamics="nonlinear", max_epochs=2)
    saving = ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    adapt(model, new, "condition", max_epochs=2, callbacks=saving)
    module = HSDEModule.load_from_checkpoint("saved/epoch=0.ckpt")
    assert module.model.is_unfinished
    module.finish_for_use(TrialBatch(list(new.trials)))
    assert module.model.catalogue.lengths.sum() == 2 * model.catalogue.lengths.sum() == 2 * 8 * 20


def train(max_epochs=6, ckpt_path=None, **options):
    module = HSDEModule(HSDE(PoissonHead(12, 3), DT, dynamics="nonlinear"), 0)
    saving = ModelCheckpoint("saved", "{epoch}", save_top_k=-1, save_last=True, enable_version_counter=False)
    trainer = new_trainer(max_epochs=max_epochs, callbacks=saving, enable_checkpointing=True, **options)
    trainer.fit(module, TrialDataModule(TRAIN, val_fraction=0), ckpt_path=ckpt_path)
    return module.model


def test_the_trainer_logs_the_weight_saves_the_trajectories_and_resumes():
    logger = TensorBoardLogger("logs")
    whole = train(logger=logger, log_every_n_steps=1)
    (logged,) = EventAccumulator(logger.log_dir).Reload().Scalars("chain/weight")
    assert logged.value == whole.catalogue.weight > 0
    for name in ("last", "epoch=5"):
        assert_same_model(load(f"saved/{name}.ckpt"), whole)
    with pytest.warns(UserWarning, match="lacks the fit's last step"):
        assert load("saved/epoch=2.ckpt").is_unfinished
    for name in ("epoch=2", "last"):
        assert_same_model(train(ckpt_path=f"saved/{name}.ckpt"), whole)
    assert not train(7, "saved/last.ckpt").catalogue.mean.equal(whole.catalogue.mean)
    with pytest.raises(ValueError, match="checkpoint's dynamics are nonlinear"):
        new_trainer().fit(
            HSDEModule(HSDE(PoissonHead(12, 3), DT)),
            TrialDataModule(TRAIN, val_fraction=0),
            ckpt_path="saved/last.ckpt",
        )


def test_the_command_fits_an_uncut_recording_and_its_config_repeats_the_fit():
    np.save("session.npy", track(1, 1600)[0][0].numpy())
    said = hsde(f"fit --data.path session.npy --data.dt {DT} --model.latent_dim 3 --model.manifold flat {BRIEF}")
    model = load("runs/fit_001/model.pt")
    assert f"a weight of {model.catalogue.weight:.2f}" in said
    assert xarray.load_dataset("runs/fit_001/results.nc").chain_weight.max() == model.catalogue.weight > 0
    assert "dynamics: nonlinear" in Path("runs/fit_001/config.yaml").read_text()
    hsde("fit --config runs/fit_001/config.yaml")
    assert_same_model(load("runs/fit_002/model.pt"), model)


def test_an_unknown_kind_of_dynamics_is_refused():
    with pytest.raises(ValueError, match=r"dynamics.*nonlinear"):
        fit(TRAIN, DT, 2, dynamics="non-linear")
