"""Choosing the dimension, and the scikit-learn estimator."""

import inspect
import pickle
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from lightning_modules import HSDEEstimator
from lightning_modules.selection import split_folds
from tests.quick import FLAT, OPTIONS, fit, select_latent_dim
from tests.training.common import DT, assert_same_model, hsde, ragged_spikes, refusal
from torch_hsde import RaoBlackwellFilter, infer
from torch_hsde.data import read, simulators
from torch_hsde.data.batches import TrialBatch
from torch_hsde.metrics import BitsPerSpike

QUICK = {"engine": RaoBlackwellFilter(16, num_paths=2), "max_epochs": 2, **FLAT}


def test_the_estimator_is_fit_infer_and_a_score_of_hidden_channels():
    trials, estimator = ragged_spikes(), clone(HSDEEstimator(DT, 2, **QUICK))
    with pytest.raises(NotFittedError):
        estimator.transform(trials)
    latents, model = estimator.fit_transform(trials), fit(trials, DT, 2, **QUICK)
    assert_same_model(estimator.model_, model)
    for own, padded in zip(latents, infer(model, trials).latents, strict=True):
        assert_allclose(own, padded.dropna("time"))
    z = np.stack([trial[:20] for trial in trials])
    assert pickle.loads(pickle.dumps(estimator)).transform(z).shape == (7, 20, 2)
    quarters = [np.arange(12) % 4 == quarter for quarter in range(4)]
    rates = sum(hidden * infer(model, np.where(hidden, np.nan, z)).rates.values for hidden in quarters)
    assert estimator.score(z) == pytest.approx(float(BitsPerSpike()(rates, z)), abs=1e-3)


def test_the_estimator_takes_every_setting_of_the_model_that_fit_takes():
    of_the_run = {"trials", "val_fraction", "stop_when_converged", "progress", "ckpt_path", "trainer_options"}
    of_the_run.add("held_out_score")  # which the estimator's own `score` replaces
    defaults = {
        name: item.default for name, item in inspect.signature(fit).parameters.items() if name not in of_the_run
    }
    assert HSDEEstimator().get_params() == defaults


def test_a_grid_search_takes_a_recording_and_a_pipeline_classifies_ragged_trials():
    task = simulators.turns(0, 16, 40, 8)
    trials = [trial[: 40 - index % 3] for index, trial in enumerate(task.observations)]
    search = GridSearchCV(HSDEEstimator(**QUICK), {"latent_dim": [1, 3]}, cv=2, error_score="raise")
    assert search.fit(read(trials, dt=DT, verbose=False)).best_params_ == {"latent_dim": 3}
    ends = FunctionTransformer(lambda latents: np.array([trial[-1] for trial in latents]))
    pipeline = make_pipeline(HSDEEstimator(DT, 3, **QUICK), ends, LogisticRegression())
    assert cross_val_score(pipeline, trials, task.conditions, cv=2, error_score="raise").mean() > 0.8


def test_neos_spike_trains_give_what_their_counts_give():
    neo = pytest.importorskip("neo")
    counts = ragged_spikes(4)
    trains = [
        [
            neo.SpikeTrain(np.repeat(20 * np.arange(len(unit)) + 7.0, unit.long()), 20 * len(unit), "ms")
            for unit in trial.T
        ]
        for trial in counts
    ]
    estimator = HSDEEstimator(DT, 2, **QUICK)
    assert_allclose(*(cross_val_score(estimator, X, cv=2, error_score="raise") for X in (trains, counts)))
    with pytest.raises(ValueError, match="dt is missing"):
        HSDEEstimator().fit(trains)
    with pytest.raises(ValueError, match="one list of spike trains for each trial"):
        estimator.fit(trains[0])


def test_the_true_dimension_is_chosen():
    task = simulators.turns(0, 12, 50, 16)
    z = task.observations + 0.3 * torch.randn(task.observations.shape)
    scores = select_latent_dim(z, [5, 1, 3], dt=DT, folds=3, **QUICK)
    assert scores["chosen"].to_dict() == {1: False, 3: True, 5: False} and scores.attrs["unit"] == "R2"


def test_the_choice_is_the_smallest_within_one_standard_error_of_the_best(monkeypatch):
    folds = iter([0.1, 0.1, 0.35, 0.37, 0.41, 0.43, 0.4, 0.6, 0.45, 0.45])
    monkeypatch.setattr("lightning_modules.selection.co_smooth", lambda *_: Mock(overall=lambda: (next(folds), "r2")))
    monkeypatch.setattr("lightning_modules.selection.fit_days", lambda *_: [None])
    scores = select_latent_dim(ragged_spikes(), [1, 2, 3, 4, 5], DT, folds=2)
    assert scores.loc[4, ["score", "std_error"]].tolist() == pytest.approx([0.5, 0.1])
    assert scores.index[scores["chosen"]].tolist() == [3]


@pytest.mark.parametrize("count", [1, 7])
def test_every_bin_is_held_out_once_and_then_not_trained_on(count):
    bins = torch.arange(20.0 * count)
    folds = split_folds(TrialBatch(list(bins.view(count, 20, 1))), 3, seed=0)
    splits = [(train.trials, held.trials) for train, held in folds]
    for parts in [[*train, *held] for train, held in splits] + [[part for _, held in splits for part in held]]:
        assert torch.cat(parts).flatten().sort().values.tolist() == bins.tolist()


def test_the_command_writes_the_table_that_the_function_gives():
    z = np.stack([trial[:20] for trial in ragged_spikes(4)])
    np.save("counts.npy", z)
    output = hsde(f"select counts.npy --data.dt 0.02 --latent_dims 2,1 --folds 2 --trainer.max_epochs 1 {OPTIONS}")
    expected = select_latent_dim(z, [1, 2], DT, folds=2, max_epochs=1)
    pd.testing.assert_frame_equal(pd.read_csv("runs/select_001/scores.csv", index_col=0), expected, atol=1e-5)
    assert f"--model.latent_dim {expected['chosen'].idxmax()}" in output
    assert Path("runs/select_001/scores.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--latent_dims [2,99]", "number of channels, 50"),
        ("--latent_dims two", "whole numbers"),
        ("--folds 1", "at least 2"),
        ("--ckpt_path model.pt", "fits new models"),
    ],
)
def test_bad_input_to_select_gets_one_line(options, message, capsys):
    assert message in refusal(f"select {options}", capsys)
