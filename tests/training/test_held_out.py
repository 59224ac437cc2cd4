"""The command's held-out score, and the smoothing that stands beside it."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from scipy.io import loadmat

from lightning_modules import fit
from lightning_modules.data_module import split
from lightning_modules.scoring.assessment import assess
from lightning_modules.scoring.hiding import held_out_trials
from lightning_modules.scoring.second_fit import fit_briefly
from tests.training.common import DT, assert_same_model, hsde, ragged_spikes
from torch_hsde import HSDE, GaussianHead, load
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.simulators import spikes
from torch_hsde.learning.training_set import TrainingSet

FIT = "fit --data.path z.npz --data.variable counts --data.dt 0.02 --data.axes trials,time,channels"
FIT += " --trainer.logger false"


def printed(output):
    """The held-out score, smoothing's, and that on training trials."""
    return map(float, re.findall(r"(?:predicted with|smoothing scores) (-?[\d.]+)", output))


def test_noise_scores_only_on_training_trials_and_the_model_is_that_of_all_the_data():
    np.savez("z", counts=np.random.default_rng(0).poisson(0.5, (10, 20, 60)), side=np.arange(10) % 2)
    output = hsde(f"{FIT} --trainer.max_epochs 8")
    held_out, smoothing, training = printed(output)
    assert max(held_out, smoothing) < 0 < training and "on 2 held-out trials" in output
    report = Path("runs/fit_001/report.html").read_text(encoding="utf-8")
    assert "Plain smoothing scores" in report and "may be noise" in report and "need infer(..., causal=True)" in report
    scores = xr.load_dataset("runs/fit_001/results.nc").channel_score
    assert "held out" in scores.long_name and scores.median() < 0
    np.testing.assert_allclose(loadmat("runs/fit_001/results.mat")["channel_score"][:, 0], scores)

    assert "held-out" not in hsde(f"{FIT} --trainer.max_epochs 8 --held_out_score false")
    assert_same_model(load("runs/fit_001/model.pt"), load("runs/fit_002/model.pt"))
    hsde("predict --ckpt_path runs/fit_001/model.pt")
    assert "may be noise" in Path("runs/predict_001/report.html").read_text(encoding="utf-8")


def test_a_model_that_smoothing_beats_gets_advice_and_no_other_does():
    np.savez("z", counts=spikes(0, 30, 40, 40).observations.numpy())
    assert "try --model.manifold curved or" in hsde(f"{FIT} --model.latent_dim 1 --trainer.max_epochs 8")
    assert "To do better" not in hsde(f"{FIT} --model.latent_dim 3 --trainer.max_epochs 8")


@pytest.mark.parametrize("manifold", ["flat", "curved"])
def test_the_second_fit_keeps_nothing_of_the_first(manifold):
    trials, options = ragged_spikes(8), {"manifold": manifold, "max_epochs": 2}
    firsts = (fit(own, DT, 2, **options) for own in (trials, [trial.flip(1) for trial in trials]))
    seconds = [fit_briefly(TrainingSet.of_one(first, TrialBatch(trials[:6])), 2, 0, {})[0] for first in firsts]
    assert_same_model(*seconds, tolerance=1e-3)


def test_smoothing_nears_the_best_score_that_the_noise_allows():
    wave = (torch.arange(1500.0)[:, None] / 20 + torch.arange(12)).sin() * 2**0.5
    z = wave + torch.randn(1500, 12)
    found = assess(HSDE(GaussianHead(12, 2), DT).initialize([z]), *split(TrialBatch([z]), 0.3, 0), 0)
    assert 0.44 < found.pooled(HSDE(GaussianHead(12, 2), DT), None)[1] < 0.53


def test_a_held_out_stretch_keeps_the_inputs_that_still_act_on_it_and_hides_the_guide():
    series = torch.arange(100.0)[:, None]
    train, held = split(TrialBatch([series.expand(100, 4)], inputs=[series], guide=[series]), 0.2, 0)
    assert train.guide[0].isnan().nonzero()[:, 0].tolist() == list(range(40, 60))
    stretch = held_out_trials(held, HSDE(GaussianHead(4, 1), DT, inputs=1, input_span=0.1))
    assert stretch.inputs[0][:, 0].tolist() == list(range(35, 60))
    assert stretch.trials[0][:5].isnan().all() and stretch.trials[0][5:, 0].tolist() == list(range(40, 60))
