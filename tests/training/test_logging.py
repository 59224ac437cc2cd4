import csv
from dataclasses import astuple
from pathlib import Path

import pytest
import torch
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data

from lightning_modules import EpochProgressBar, HSDEModule, TensorBoardReport, TrialDataModule
from tests.training.common import DT, new_module, new_trainer, ragged_spikes
from torch_hsde import HSDE, GaussianHead, Waits
from torch_hsde.data import Recording
from torch_hsde.data.simulators import chirp

pytestmark = pytest.mark.filterwarnings("ignore:The number of training batches")
SCALARS = {
    *("train/log_evidence", "train/effective_sample_size", "train/explained_variance", "val/score"),
    *("inducing_points/per_trial", "inducing_points/per_second", "marks/mean", "marks/std"),
    *("waits/mean", "waits/std", "waits/gamma_shape", "waits/gamma_rate"),
    *("noise/sigma_x", "noise/sigma_y", "seconds/e_step", "seconds/m_step"),
}
FIGURES = {"figures/latents", "figures/event_probability", "figures/prediction"}


def read_events(logger):
    return EventAccumulator(logger.log_dir, {"scalars": 0, "images": 0, "histograms": 0}).Reload()


def test_the_event_file_holds_scalars_histograms_figures_and_hyperparameters():
    names = [rf"$\unit{{{index}$" for index in range(12)]  # not TeX, though it looks like it
    data = TrialDataModule(Recording(ragged_spikes(10), DT, names, "poisson"), batch_size=5)
    logger, module = TensorBoardLogger("logs"), new_module()
    trainer = new_trainer(max_epochs=3, logger=logger, callbacks=TensorBoardReport(every_n_epochs=2))
    trainer.fit(module, data)

    events = read_events(logger)
    for tag in SCALARS | {"val/bits_per_spike"}:
        assert [event.step for event in events.Scalars(tag)] == [1, 3, 5], tag
    evidence = [event.value * module.num_observed for event in events.Scalars("train/log_evidence")]
    assert evidence == pytest.approx(module.history)
    for tag in ("waits/seconds", "marks/values"):
        assert [event.step for event in events.Histograms(tag)] == [1, 3, 5]
    waits = events.Histograms("waits/seconds")[-1].histogram_value
    assert waits.sum / waits.num == pytest.approx(events.Scalars("waits/mean")[-1].value)
    for tag in FIGURES:
        assert [event.step for event in events.Images(tag)] == [3, 5]

    first = sorted(events.Tags()["scalars"])[:3]
    for shown, tag in zip(first, ("val/score", "train/log_evidence", "inducing_points/per_second"), strict=True):
        assert [event[1:] for event in map(astuple, events.Scalars(shown))] == [
            event[1:] for event in map(astuple, events.Scalars(tag))
        ]
    assert "latent_dim: 2" in Path(logger.log_dir, "hparams.yaml").read_text()

    content = events.PluginTagToContent("hparams")[SESSION_START_INFO_TAG]
    hparams = parse_session_start_info_plugin_data(content).hparams
    assert (hparams["latent_dim"].number_value, hparams["head"].string_value) == (2, "PoissonHead")
    assert [event.value for event in events.Scalars("final/val_score")] == [events.Scalars("val/score")[-1].value]

    silent = new_module()
    new_trainer(max_epochs=3).fit(silent, data)
    assert torch.equal(silent.model.head.weight, module.model.head.weight)


def test_one_trial_of_one_channel_is_logged_in_the_users_units():
    head = GaussianHead(1, 1, weight=1.0, bias=0.0, noise_variance=0.25)
    model = HSDE(head, 0.5, waits=Waits(mean=4.0, shape=16.0), sigma_y=0.01)
    trainer = new_trainer(max_epochs=1, logger=True)
    trainer.fit(HSDEModule(model), TrialDataModule(chirp(num_steps=200).observations))
    events = read_events(trainer.logger)
    assert set(events.Tags()["images"]) == FIGURES
    value = {tag: events.Scalars(tag)[0].value for tag in SCALARS | {"noise/observation"}}
    exact = {"waits/gamma_shape": 16, "waits/gamma_rate": 4, "noise/sigma_y": 0.01, "noise/observation": 0.5}
    near = {"waits/mean": 4, "waits/std": 1, "inducing_points/per_second": 0.25, "inducing_points/per_trial": 25}
    assert {tag: value[tag] for tag in exact} == pytest.approx(exact, rel=1e-4)
    assert {tag: value[tag] for tag in near} == pytest.approx(near, rel=0.25)


def test_another_logger_gets_the_scalars_and_the_bar_counts_epochs(capsys):
    logger = CSVLogger("logs")
    trainer = new_trainer(logger=logger, callbacks=EpochProgressBar(), enable_progress_bar=True)
    trainer.fit(new_module(), TrialDataModule(ragged_spikes()))
    with Path(logger.log_dir, "metrics.csv").open() as file:
        assert set(csv.DictReader(file).fieldnames) >= SCALARS
    assert "latent_dim: 2" in Path(logger.log_dir, "hparams.yaml").read_text()
    bar = capsys.readouterr().err.split("\r")[-1]
    assert "2/2" in bar
    assert f"val/score={float(trainer.callback_metrics['val/score']):.4f}" in bar
