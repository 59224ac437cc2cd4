"""Long recordings: pieces, a sample that grows, compact counts, windows of inference, and results in pieces."""

import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
import xarray
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from lightning_modules import TrialDataModule
from tests.heads.manifolds import ring
from tests.quick import adapt, fit, fit_sessions
from tests.training.common import (
    CHANNELS,
    DT,
    QUICK,
    assert_same_model,
    hsde,
    long_session,
    new_module,
    new_trainer,
    refusal,
)
from torch_hsde import HSDE, GaussianHead, infer, load
from torch_hsde.analysis.posteriors import in_windows
from torch_hsde.data import Recording, read
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.names import numbered
from torch_hsde.data.simulators import spikes

SESSION = long_session()
TRAINS = [DT * (np.repeat(np.arange(3000), unit.int()) + 0.5) for unit in SESSION[0, :3000].T]
NEVER_EXPANDED = Recording.trials.getter(lambda _: pytest.fail("The counts were expanded."))


@pytest.fixture
def all_are_large(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name in ("torch_hsde.data.cutting.spikes.COMPACT_VALUES", "lightning_modules.cli.sources._MOST_VALUES"):
        monkeypatch.setattr(name, 1000)
    monkeypatch.setattr("torch_hsde.analysis.posteriors._LONGEST", 1000)
    monkeypatch.setattr("torch_hsde.analysis.posteriors.INFERENCE_STEPS", 2000)
    monkeypatch.setattr("torch_hsde.analysis.posteriors._MARGIN_STEPS", 100)
    monkeypatch.setattr("torch_hsde.analysis.posteriors._MARGIN_WAITS", 1)
    units = np.repeat(np.arange(CHANNELS), list(map(len, TRAINS)))
    np.savetxt("spikes.csv", np.c_[np.concatenate(TRAINS), units], "%g", ",", header="time,unit", comments="")


def test_pieces_hold_every_bin_once_and_the_inputs_before_them():
    z, inputs = SESSION[0, :1000], torch.arange(1000.0)[:, None]
    pieces = TrialBatch([z, z[:300]], inputs=[inputs, inputs[:300]]).in_pieces(100, lead=7)
    assert [len(own) for own in pieces.trials] == [100, *[107] * 9, 300]
    rows = torch.cat(pieces.trials)
    assert_close(rows[~rows.isnan().all(1)], torch.cat([z, z[:300]]))
    assert_close(pieces.inputs[3], inputs[293:400])
    assert TrialBatch([z], inputs=[inputs]).in_pieces(100, lead=1000).num_steps == 1000  # as for a label


def test_a_long_trial_takes_mini_batches_and_resumes_exactly(tmp_path):
    def run(path=None, **options):
        module, trainer = new_module(), new_trainer(**options)
        trainer.fit(module, datamodule=TrialDataModule(SESSION, 40, val_fraction=0), ckpt_path=path)
        assert trainer.global_step == 4 < module.em.iteration  # mini-batches of a single trial, after a sample
        return module.model

    every_step = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=1, save_top_k=-1)
    whole = run(callbacks=[every_step], enable_checkpointing=True)
    assert_same_model(run(tmp_path / "step=1.ckpt"), whole)


def test_a_long_fit_that_had_converged_takes_no_further_step(tmp_path):
    saving = ModelCheckpoint(tmp_path, every_n_train_steps=1)
    whole = fit(SESSION, DT, 1, callbacks=[saving])
    assert_same_model(fit(SESSION, DT, 1, ckpt_path=saving.best_model_path), whole)


def test_a_long_fit_takes_few_epochs_and_is_the_same_on_any_number_of_threads():
    models, before, epochs = [], torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            models.append(
                fit(SESSION, DT, 2, callbacks=[LambdaCallback(on_train_epoch_end=lambda *_: epochs.append(1))])
            )
    finally:
        torch.set_num_threads(before)
    assert_same_model(*models)
    assert len(epochs) <= 6


def test_long_days_stay_compact_in_pieces_begin_on_a_sample_and_resume_exactly(monkeypatch):
    """Each has half of the channels, and the guide ties them."""
    wave = (torch.arange(20_000.0)[:, None] / torch.tensor([7.0, 17.3])).sin().double()
    days = [
        Recording([z.half()], DT, numbered("unit", 6), "poisson", [wave], ["x", "y"], padded_length=0)
        for z in (3 * SESSION[0] + torch.poisson(torch.ones_like(SESSION[0]))).split(6, 1)
    ]
    monkeypatch.setattr(Recording, "trials", NEVER_EXPANDED)
    seen, options = [], {"latent_dim": 2, "guide": ["x", "y"], "max_epochs": 2}

    def watch(trainer, module, batch, _):
        seen.append((module.em.iteration, [len(day.trials) for day in batch.values()]))

    callbacks = [LambdaCallback(on_train_batch_start=watch), ModelCheckpoint("saved", "{epoch}", save_top_k=-1)]
    models = fit_sessions(days, callbacks=callbacks, **options)
    assert seen[0][0] >= 20 and seen[0][1] == [80, 80]
    for model, resumed in zip(models, fit_sessions(days, ckpt_path="saved/epoch=0.ckpt", **options), strict=True):
        assert_same_model(model, resumed)
    models.append(adapt(models[0], days[1], max_epochs=1))
    first, *others = (
        model(day.stored[0][None, :500]).mean for model, day in zip(models, [*days, days[1]], strict=True)
    )
    assert all((first - other).square().mean() < 0.4 * first.var() for other in others)


def test_compact_counts_give_the_same_trials(all_are_large):
    recording = read(TRAINS, bin_size=DT, min_spikes=1, verbose=False)
    assert recording[0].stored[0].dtype == torch.float16
    for own in (pickle.loads(pickle.dumps(recording)), replace(recording, dt=1.0), recording):
        assert_close(own.trials, [SESSION[0, :3000]])
    recording.trials[0][0] = -1
    assert recording.trials[0].min() == -1
    crowded = read([np.r_[np.full(2049, 0.5), 1000]] * 2, bin_size=1.0, verbose=False)
    assert crowded.trials[0][0].tolist() == [2049, 2049]


def test_windows_leave_no_seam(all_are_large, monkeypatch):
    model = fit(spikes(1, 4, 100, CHANNELS).observations.sqrt(), DT, 2, "gaussian", max_epochs=5)
    z = spikes(1, 1, 3000, CHANNELS).observations.sqrt()
    found = infer(model, z)
    monkeypatch.setattr("torch_hsde.analysis.posteriors._LONGEST", 3000)
    whole, other = infer(model, z), infer(model, z, seed=1)
    seams = {"time": np.r_[940:1060, 1940:2060]}
    for name in ("latents", "rates", "latent_std"):
        noise = (other[name] - whole[name]).std()
        assert 0 < (found[name] - whole[name]).isel(seams).std() < 1.5 * noise
    assert found.log_evidence.item() == pytest.approx(whole.log_evidence.item(), rel=2e-3)


def test_an_angle_fades_from_window_to_window_along_the_shorter_arc(monkeypatch):
    def window(bins):
        series = torch.tensor([10.0 if bins.start else 350.0]).expand(bins.stop - bins.start, 2).clone()
        events = dict.fromkeys(("event_draw", "event_time", "event_mark"), torch.zeros(0))
        yield {"latents": series.clone(), "predicted_behavior": series, "log_evidence": torch.zeros(()), **events}

    for name, value in {"INFERENCE_STEPS": 80, "_MARGIN_STEPS": 5, "_MARGIN_WAITS": 0}.items():
        monkeypatch.setattr(f"torch_hsde.analysis.posteriors.{name}", value)
    model = HSDE(GaussianHead(2, 2), DT, guide={"x": None, "heading": (0, 360)})
    faded = torch.cat([stretch["predicted_behavior"] for _, stretch in in_windows(model, window, 80)])
    assert faded[38:43].T.tolist() == [[350, 265, 180, 95, 10], [350, 355, 0, 5, 10]]


def test_the_command_never_expands_a_large_recording_and_writes_what_infer_gives(all_are_large, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Recording, "trials", NEVER_EXPANDED)
        hsde(f"fit --data.path spikes.csv --data.bin_size {DT} --model.latent_dim 2 {QUICK}")
    (folder,) = Path("runs").iterdir()
    expected = infer(load(folder / "model.pt"), read("spikes.csv", bin_size=DT, verbose=False))
    xarray.testing.assert_identical(xarray.load_dataset(folder / "results.nc"), expected)
    matlab = scipy.io.loadmat(folder / "results.mat")
    np.testing.assert_array_equal(matlab["rates"][0, 0], expected.rates[0])
    times = matlab["event_time"][0, 0][matlab["event_draw"][0, 0] == 1]
    assert np.diff(times).min() > 0 and times[0] < 2 and 58 < times[-1] < 60
    assert "results.nc has them all" in (folder / "report.html").read_text()


def test_results_that_the_disk_cannot_hold_are_refused_before_the_fit(all_are_large, monkeypatch, capsys):
    usage = shutil.disk_usage(".")._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert "default_root_dir" in refusal(f"fit --data.path spikes.csv --data.bin_size {DT}", capsys)


def test_the_first_pass_over_a_loader_stops_at_limit_train_batches():
    asked = []

    class Trials(list):
        def __getitem__(self, index):
            asked.append(index)
            return super().__getitem__(index)

    new_trainer(limit_train_batches=2).fit(new_module(), DataLoader(Trials(SESSION.view(500, 40, -1)), 4))
    assert max(asked) < 16


def test_a_limited_epoch_of_a_long_recording_has_no_sample_before_it():
    module = new_module()
    new_trainer(limit_train_batches=1, max_epochs=1).fit(module, TrialDataModule(SESSION, 4, val_fraction=0))
    assert module.em.iteration == 1


@pytest.mark.parametrize(("rate", "has_sample"), [(0.1, False), (2.0, True)])
def test_a_sample_holds_spikes_enough_or_there_is_none(rate, has_sample):
    module, z = new_module(), torch.poisson(torch.full((1, 20_000, CHANNELS), rate))
    new_trainer(max_epochs=1).fit(module, TrialDataModule(z, val_fraction=0))
    assert (module.em.iteration > 1) == has_sample


def test_a_curve_that_the_sample_did_not_show_is_sought_in_all_the_data(monkeypatch):
    monkeypatch.setattr("torch_hsde.schedules.FIRST_SPIKES", 1)
    monkeypatch.setattr("torch_hsde.learning.curves.learner._LEAST_EVIDENCE", np.inf)
    lower = LambdaCallback(
        on_train_epoch_start=lambda *_: monkeypatch.setattr("torch_hsde.learning.curves.learner._LEAST_EVIDENCE", 5)
    )
    model = fit(ring(1, 20_000, CHANNELS)[0], DT, 2, manifold="curved", max_epochs=1, callbacks=[lower])
    assert model.head.curve.is_active


def test_a_dataset_of_trials_is_taken_and_a_loader_is_told_where_to_go():
    z = SESSION[0, :200].view(5, 40, -1)
    assert_same_model(fit(TensorDataset(z), DT, 2, max_epochs=1), model := fit(z, DT, 2, max_epochs=1))
    assert_same_model(fit(TensorDataset(z[:2]) + TensorDataset(z[2:]), DT, 2, max_epochs=1), model)
    for data in (DataLoader(z), TensorDataset(z, z), TensorDataset(z[0])):
        with pytest.raises(ValueError, match=r"Trainer\(\).predict"):
            infer(model, data)


def test_the_samples_miss_no_channel_and_no_input_that_is_there_only_briefly(monkeypatch):
    monkeypatch.setattr("torch_hsde.learning.initialization.KEPT_STEPS", 5000)
    latents = spikes(0, 1, 20_000).latents[0, :, :2]
    generator = torch.Generator().manual_seed(0)
    truth = latents @ torch.randn(2, 8, generator=generator)
    z, inputs = truth + 0.3 * torch.randn(truth.shape, generator=generator), torch.zeros(20_000, 1)
    z[:7300, 3] = z[7600:, 3] = torch.nan
    inputs[12_010] = 1
    model = fit([z], DT, 2, inputs=[inputs], max_epochs=1)
    found = infer(model, [z[:500]], inputs=[inputs[:500]]).rates[0, :, 3]
    assert np.corrcoef(found, truth[:500, 3])[0, 1] > 0.9
    assert model.process.response.scale.isfinite().all()
