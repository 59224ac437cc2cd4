"""What users get when they give only the data: the curved, nonlinear model, and all that follows from it."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray
import yaml
from lightning.pytorch.callbacks import ModelCheckpoint

import lightning_modules
import torch_hsde
from lightning_modules import HSDEEstimator, HSDEModule, TrialDataModule
from lightning_modules.cli.parser import with_paths_named
from tests import quick
from tests.heads.examples import seeded
from tests.heads.manifolds import track, wander
from tests.training.common import DT, hsde, new_trainer, small_days
from torch_hsde import (
    HSDE,
    GaussianHead,
    PoissonHead,
    adapt,
    analysis,
    fit,
    fit_sessions,
    infer,
    load,
    select_latent_dim,
)
from torch_hsde.analysis.cosmoothing import co_smooth
from torch_hsde.data.batches import TrialBatch
from torch_hsde.learning.momentum import Momentum

pytestmark = pytest.mark.filterwarnings("ignore:Checkpoint directory", "ignore:Using ModelCheckpoint with manual")
ROOT = Path(__file__).resolve().parents[2]
BRIEF = {"max_epochs": 1, "held_out_score": False}


def kind(model):
    return model.head.manifold, model.dynamics


def score(model, z):
    return co_smooth(model, TrialBatch(list(z)), 0).overall()[0]


@pytest.fixture(scope="module")
def place_model():
    return fit(track()[0], 0.05, held_out_score=False).requires_grad_(False)


def test_every_way_in_gives_the_curved_nonlinear_model_but_a_module_built_by_hand_does_not(monkeypatch):
    days, models = small_days(), []
    models += fit_sessions([days[0], days[2]], latent_dim=2, align_on="condition", **BRIEF)
    models += [
        adapt(models[0], days[2], "condition", **BRIEF),
        HSDEEstimator(latent_dim=2, max_epochs=1).fit(days[0]).model_,
    ]
    monkeypatch.setattr(
        "lightning_modules.selection.co_smooth", lambda model, *rest: models.append(model) or co_smooth(model, *rest)
    )
    select_latent_dim(days[2], [1], folds=2, max_epochs=1)
    assert list(map(kind, models)) == [("curved", "nonlinear")] * 6
    assert kind(HSDE(PoissonHead(12, 2), DT)) == ("flat", "linear")
    assert fit(track(2)[0], DT, head=PoissonHead(12, 1, torch.ones(12, 1)), **BRIEF).dynamics == "linear"
    assert kind(adapt(quick.fit(days[0], latent_dim=2, max_epochs=1), days[2], "condition", **BRIEF)) == (
        "flat",
        "linear",
    )
    assert all(getattr(torch_hsde, name) is getattr(lightning_modules, name) for name in ("adapt", "select_latent_dim"))


def test_place_cells_are_predicted_far_better_than_by_the_flat_model(place_model):
    fresh = track(6, seed=1)[0]
    assert place_model.latent_dim == 8
    assert score(place_model, fresh) > 1.1 * score(quick.fit(track()[0], 0.05), fresh) > 0


def test_the_bands_cover_the_rates_of_place_cells_and_the_shares_count_their_fields(place_model):
    counts, rates, _ = track(10, seed=1)
    results = infer(place_model, counts)
    assert 0.9 < (abs(results.rates - rates.numpy()) < 1.96 * results.rate_std).mean() < 0.99
    true_share = float((rates.var((0, 1)) / counts.var((0, 1))).mean())
    assert float(place_model.explained_variance.sum()) == pytest.approx(true_share, rel=0.12)
    assert (place_model.explained_variance.diff() <= 1e-6).all()


def test_a_latent_of_which_the_data_say_nothing_keeps_its_whole_band_and_has_no_mode(place_model):
    posterior = place_model(track(6, seed=1)[0])
    variance = posterior.mean.var((0, 1)) + posterior.std.square().mean((0, 1))
    assert place_model.catalogue.weight > 0.3 and variance[-2:].min() > 0.7 and variance.max() < 1.4
    unused = (place_model.explained_variance < 1e-5).nonzero()[:, 0].tolist()
    assert unused and not analysis.timescales(place_model).latent.isin(unused).any()


def test_samples_have_the_rates_of_the_data(place_model):
    counts, sample = track()[0], place_model.sample(100, 120, seeded()).observations
    assert float(sample.mean() / counts.mean()) == pytest.approx(1, abs=0.1)
    correlations = [torch.corrcoef(z.flatten(0, 1).T) for z in (counts, sample)]
    assert (correlations[0] - correlations[1]).abs().max() < 0.2


@pytest.mark.parametrize(("trials", "channels", "is_spikes"), [(24, 20, True), (1, 20, True), (12, 3, False)])
def test_it_falls_back_on_flat_data(trials, channels, is_spikes):
    generator = seeded()
    drive = wander(trials + 8, 80, 2, generator, 4) @ torch.randn(2, channels, generator=generator)
    z = drive + torch.randn(drive.shape, generator=generator)
    if is_spikes:
        z = torch.poisson(0.5 * torch.nn.functional.softplus(drive), generator)
    default, flat = fit(z[:trials], DT, 3, held_out_score=False), quick.fit(z[:trials], DT, 3)
    assert not default.head.curve.is_active and not default.catalogue.weight
    tolerance = 0.02 if trials > 1 else 0.05  # two fits to 80 bins differ by a few per cent either way
    assert score(default, z[trials:]) > (1 - tolerance) * score(flat, z[trials:]) > 0


def test_a_curve_that_stays_flat_goes_on_with_the_momentum_of_its_start(monkeypatch):
    generator, pushed, push = seeded(), [], Momentum.push
    monkeypatch.setattr(Momentum, "push", lambda self, *arguments: pushed.append(self) or push(self, *arguments))
    z = wander(8, 80, 2, generator, 4) @ torch.randn(2, 12, generator=generator)
    module = HSDEModule(HSDE(GaussianHead(12, 2, manifold="curved"), DT))
    new_trainer(max_epochs=1).fit(module, TrialDataModule(z + torch.randn(z.shape, generator=generator)))
    assert not module.model.head.curve.is_active and len(pushed) > 1 and set(pushed) == {module.em.momentum}


def test_a_rotation_keeps_its_frequency():
    generator = seeded()
    phase = 6.3 * torch.rand(30, 1, generator=generator) + 2 * torch.pi * 2.5 * DT * torch.arange(40)
    latents = torch.stack([phase.cos(), phase.sin()], 2)
    z = torch.poisson(0.4 * (0.7 * latents @ torch.randn(2, 20, generator=generator)).exp(), generator)
    model = fit(z, DT, held_out_score=False)
    modes = analysis.timescales(model, infer(model, z)).query("rotates")
    assert modes.frequency.iloc[0] == pytest.approx(2.5, rel=0.2)


def test_a_checkpoint_goes_on_with_the_model_that_it_has():
    day, saver = small_days()[2], ModelCheckpoint("saved")
    events = replace(day, trials=[trial * torch.rand(trial.shape) for trial in day.trials], head="events")
    quick.fit(events, latent_dim=2, head="gaussian", max_epochs=1, callbacks=[saver])
    resumed = fit(events, latent_dim=2, ckpt_path=saver.best_model_path, max_epochs=2, held_out_score=False)
    assert kind(resumed) == ("flat", "linear") and type(resumed.head) is torch_hsde.GaussianHead


def test_the_config_of_an_earlier_run_keeps_its_model_and_a_new_one_names_its_own():
    shutil.copy(ROOT / "tests/fixtures/v1/config.yaml", "old.yaml")
    Path("mine.yaml").write_text("data: {simulate: lorenz}\nmodel: {latent_dim: 1}\n")
    for config, expected in (("old", ("flat", "linear")), ("mine", ("curved", "nonlinear"))):
        hsde(f"fit --config {config}.yaml --trainer.max_epochs 1 --trainer.logger false --held_out_score false")
        run = max(Path("runs").iterdir())
        written = yaml.safe_load((run / "config.yaml").read_text())["model"]
        assert kind(load(run / "model.pt")) == (written["manifold"], written["dynamics"]) == expected


def test_the_command_needs_only_the_file_and_ends_with_what_matters():
    counts, _, place = track(8)
    twice = torch.cat([counts, counts[..., :1]], 2).flatten(0, 1)
    np.savez("session", counts=twice.int(), angle=2 * np.pi * place.flatten(), dt=0.05)
    output = hsde("fit session.npz --model.latent_dim 2 --trainer.max_epochs 2")
    score_line, *doubts, report = output.split("\n\n")[-1].splitlines()
    assert re.fullmatch(r"Held-out score: [\d.]+ bits per spike \(smoothing: [\d.]+; higher is better\)\.", score_line)
    assert all(line.startswith("Attention: ") for line in doubts) and Path(report.removeprefix("Report: ")).is_file()
    assert "count once: channel_0 = channel_12." in output
    assert xarray.load_dataset("runs/fit_001/results.nc").is_angle.values.tolist() == [True]


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("fit a.nwb --x 1", "fit --x 1 --data.path a.nwb"),
        ("fit --x -0.2 a.nwb --y=2 b.nwb", "fit --x -0.2 --y=2 --data.paths a.nwb b.nwb"),
        ("predict --ckpt_path model.pt fit", "predict --ckpt_path model.pt --data.path fit"),
        ("fit --print_config a.nwb", "fit --print_config --data.path a.nwb"),
        ("fit new.npz --config old.yaml", "fit --config old.yaml --data.path new.npz"),
        ("fit --data.path a.nwb b.nwb", "fit --data.paths a.nwb b.nwb"),
    ],
)
def test_a_path_may_stand_alone_anywhere(given, meant):
    assert with_paths_named(given.split()[1:]) == meant.split()[1:]


def test_a_fit_that_settles_within_a_few_epochs_is_still_checked(monkeypatch):
    monkeypatch.setattr("lightning_modules.callbacks.has_converged", lambda *_, **__: True)
    with pytest.warns(UserWarning, match="may be noise"):
        quick.fit(torch.poisson(torch.full((30, 40, 20), 0.3), seeded()), DT, 2)


def test_constant_neurons_get_no_band_for_a_curve_that_they_lack():
    counts, _, _ = track()
    constant = torch.poisson(torch.full((*counts.shape[:2], 10), 0.2), seeded())
    z = torch.cat([counts, constant], 2)
    results = infer(quick.fit(z, 0.05, 2, manifold="curved"), z).isel(channel=slice(12, None))
    error, band = results.rates.values - 0.2, results.rate_std.values
    assert (abs(error) < 1.96 * band).mean() > 0.9 and np.linalg.norm(band) < 1.3 * np.linalg.norm(error)


def test_a_short_recording_with_shared_slow_noise_is_not_learned_by_heart():
    """Twenty slow sources are more than the latents can hold, as in fMRI."""
    generator = seeded()
    mixing = torch.randn(20, 30, generator=generator) / torch.arange(1.0, 21)[:, None].sqrt()
    z = wander(1, 260, 20, generator, 1) @ mixing + 0.3 * torch.randn(1, 260, 30, generator=generator)
    default, flat = fit(z[:, :190], DT, held_out_score=False), quick.fit(z[:, :190], DT)
    assert score(default, z[:, 190:]) > 0.95 * score(flat, z[:, 190:]) > 0
