"""Every score that is shown is held out, and is of the data that were given."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from scipy.io import loadmat

from lightning_modules import HSDEEstimator, assessment
from lightning_modules.assessment import score_smoothing
from lightning_modules.splitting import held_out_trials, split
from tests.quick import OPTIONS, fit, fit_sessions
from tests.training.common import DT, assert_same_model, hsde
from torch_hsde import HSDE, GaussianHead, PoissonHead, infer, load
from torch_hsde.analysis.cosmoothing import training_trials
from torch_hsde.data import read
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.simulators import spikes
from torch_hsde.metrics import BitsPerSpike

FIT = "fit --data.path z.npz --data.variable counts --data.dt 0.02 --data.axes trials,time,channels"
FIT += f" --trainer.logger false {OPTIONS}"


def printed(output):
    """Every score of hidden channels, and smoothing's."""
    return [float(number) for number in re.findall(r"(?:score|smoothing): (-?[\d.]+)", output)]


def noise(seed, shape=(10, 20, 60), rate=0.5):
    return np.random.default_rng(seed).poisson(rate, shape)


def test_the_command_prints_one_score_and_noise_has_none_above_zero():
    np.savez("z", counts=noise(0), side=np.arange(10) % 2)
    held_out, smoothing = printed(hsde(f"{FIT} --trainer.max_epochs 8"))
    assert max(held_out, smoothing) < 0 and load("runs/fit_001/model.pt").held_out_score == pytest.approx(
        held_out, abs=1e-3
    )
    report = Path("runs/fit_001/report.html").read_text(encoding="utf-8")
    assert "(smoothing: " in report and "may be noise" in report and "need infer(..., causal=True)" in report
    scores = xr.load_dataset("runs/fit_001/results.nc").channel_score
    assert "held out" in scores.long_name and scores.median() < 0
    np.testing.assert_allclose(loadmat("runs/fit_001/results.mat")["channel_score"][:, 0], scores)

    assert not printed(hsde(f"{FIT} --trainer.max_epochs 8 --held_out_score false"))
    assert_same_model(load("runs/fit_001/model.pt"), load("runs/fit_002/model.pt"))
    for command in ("predict", "test"):
        assert printed(hsde(f"{command} --ckpt_path runs/fit_001/model.pt")) == [held_out]
    assert "may be noise" in Path("runs/predict_001/report.html").read_text(encoding="utf-8")
    assert "these are training trials" in hsde("test --ckpt_path runs/fit_002/model.pt")
    with pytest.raises(SystemExit):
        hsde("validate --ckpt_path runs/fit_002/model.pt --data.val_fraction 0.2")

    np.savez("more", counts=np.concatenate([noise(0), noise(1)[:3]]))
    assert "on 3 trials that the fit never saw" in hsde(
        "predict --ckpt_path runs/fit_001/model.pt --data.path more.npz"
    )
    assert "Left out 10 trials" in hsde("test --ckpt_path runs/fit_001/model.pt --data.path more.npz")
    assert len(printed(hsde(f"{FIT} --trainer.max_epochs 2 --data.val_fraction 0.2"))) == 2


@pytest.mark.filterwarnings("ignore:.*may be noise")
@pytest.mark.parametrize("options", [{}, {"val_fraction": 0.2}, {"dynamics": "nonlinear"}])
def test_scores_are_of_the_data_given_and_never_of_trials_that_were_fitted(options):
    tuned = spikes(0, 30, 30, 16).observations.numpy()
    z = np.dstack([tuned, noise(0, tuned.shape, 0.1)])
    model = fit(z[:20], DT, 6, max_epochs=8, held_out_score=True, **options)
    for given in (z[:20], z[20:], z):
        scores = infer(model, given).channel_score
        assert scores[16:].mean() < 0 < 0.05 < scores[:16].mean()
    assert "10 trials that" in infer(model, z[20:]).channel_score.long_name
    assert infer(model, noise(1, z.shape, 0.3)).channel_score.mean() < 0
    if not options:
        np.testing.assert_array_equal(infer(model, z[:5]).channel_score, model.channel_scores)
        altered = z[:20].copy()
        altered[..., 0] = noise(2, (20, 30), 0.1)
        assert infer(model, altered).channel_score.isnull().all()


@pytest.mark.filterwarnings("ignore:.*(may be noise|may not mean the same)")
def test_each_day_gets_held_out_scores_unless_they_are_declined():
    days = [noise(seed, (10, 20, 30)) for seed in range(2)]
    assert max(model.held_out_score for model in fit_sessions(days, DT, 4, max_epochs=4, held_out_score=True)) < 0
    declined = fit(days[0], DT, 4, max_epochs=1, held_out_score=False)
    assert declined.held_out_score is None and infer(declined, days[0]).channel_score.isnull().all()


def test_the_score_is_the_benchmarks_over_every_channel():
    z = spikes(0, 12, 30, 10).observations
    estimator, metric = HSDEEstimator(DT, 2, max_epochs=2).fit(z[:8]), BitsPerSpike()
    model, rates = estimator.model_, torch.empty_like(z[8:])
    for quarter in range(4):
        is_hidden = torch.arange(10) % 4 == quarter
        posterior = model(z[8:].masked_fill(is_hidden, torch.nan), generator=torch.Generator().manual_seed(0))
        rates[..., is_hidden] = model.predict(posterior)[..., is_hidden].detach()
    assert estimator.score(z[8:]) == pytest.approx(float(metric(rates, z[8:])), abs=1e-5)


def test_a_model_that_smoothing_beats_gets_advice_and_no_other_does():
    np.savez("z", counts=spikes(0, 30, 40, 40).observations.numpy())
    assert re.search("Attention: Plain smoothing.*try --model.manifold curved,", hsde(f"{FIT} --model.latent_dim 1"))
    assert "Attention" not in hsde(f"{FIT} --model.latent_dim 3 --trainer.max_epochs 8")


@pytest.mark.parametrize("by_components", [False, True])
def test_smoothing_nears_the_best_score_that_the_noise_allows(by_components, monkeypatch):
    if by_components:
        monkeypatch.setattr(assessment, "_MOST_CHANNELS", 4)
        monkeypatch.setattr(assessment, "_AXES", 3)
    wave = (torch.arange(1500.0)[:, None] / 20 + torch.arange(12)).sin() * 2**0.5
    z = wave + torch.randn(1500, 12)
    model, (train, held) = HSDE(GaussianHead(12, 2), DT).initialize([z]), split(TrialBatch([z]), 0.3, 0)
    assert 0.44 < score_smoothing(model.head, train, held_out_trials(held, model)).overall()[0] < 0.53


def test_smoothing_is_not_wrecked_by_a_cell_that_was_silent_in_training():
    rates = ((torch.arange(1500.0)[:, None] / 20 + torch.arange(12)).sin() - 1).exp()
    trials = list(torch.poisson(rates, torch.Generator().manual_seed(0)).split(100))
    for trial in trials[:12]:
        trial[:, 0] = 0
    trials[0][50, 0] = 1
    head, train = PoissonHead(12, 2), TrialBatch(trials[:12])
    head.calibrate(torch.cat(train.trials))
    assert score_smoothing(head, train, TrialBatch(trials[12:])).by_channel()[1:].mean() > 0.1


def test_a_held_out_stretch_keeps_the_inputs_that_still_act_on_it_and_hides_the_guide():
    series = torch.arange(100.0)[:, None]
    train, held = split(TrialBatch([series.expand(100, 4)], inputs=[series], guide=[series]), 0.2, 0)
    assert train.guide[0].isnan().nonzero()[:, 0].tolist() == list(range(40, 60))
    stretch = held_out_trials(held, HSDE(GaussianHead(4, 1), DT, inputs=1, input_span=0.1))
    assert stretch.inputs[0][:, 0].tolist() == list(range(35, 60))
    assert stretch.trials[0][:5].isnan().all() and stretch.trials[0][5:, 0].tolist() == list(range(40, 60))


def test_any_other_window_around_a_training_trial_of_the_same_file_is_known_by_its_clock():
    generator = np.random.default_rng(0)
    for name in ("first", "second"):
        np.savez(name, times=np.sort(generator.uniform(0, 42, 6000)), clusters=generator.integers(12, size=6000))

    def trials_of(name, window):
        return read(name, bin_size=DT, trials=np.arange(1.0, 41, 2), window=window, verbose=False)

    model = fit(trials_of("first.npz", (-0.2, 0.8))[:12], latent_dim=2, max_epochs=1, held_out_score=False)
    assert training_trials(model, trials_of("first.npz", (0.013, 0.213))).tolist() == [True] * 12 + [False] * 8
    assert not training_trials(model, trials_of("first.npz", (0.8, 1.2))).any()
    assert not training_trials(model, trials_of("second.npz", (0.013, 0.213))).any()


@pytest.mark.filterwarnings("ignore:.*may be noise")
def test_a_unit_is_not_predicted_from_its_own_copy():
    counts = noise(0, (30, 40, 18), 0.3)
    doubled = np.dstack([counts, np.random.default_rng(1).binomial(counts[..., :3], 0.9)])
    model = fit(doubled[:24], DT, 4, max_epochs=8, held_out_score=True)
    assert model.channel_scores[:3].max() < 0.05 and infer(model, doubled[24:]).channel_score[:3].max() < 0.05


@pytest.mark.parametrize("manifold", ["flat", "curved"])
def test_the_second_fit_keeps_nothing_of_the_first(manifold, monkeypatch):
    """The held-out trial moves the first fit, and must leave the second as it is."""
    trials, seconds, whole = list(spikes(0, 8, 30, 12).observations), [], assessment._fit_briefly
    monkeypatch.setattr(assessment, "_hold_out", lambda data, _: (data.pick(range(7)), data.pick([7])))
    monkeypatch.setattr(
        assessment, "_fit_briefly", lambda days, *rest: seconds.append(days.models[0]) or whole(days, *rest)
    )
    options = {"manifold": manifold, "max_epochs": 2, "held_out_score": True}
    firsts = [fit([*trials[:7], last], DT, 2, **options) for last in (trials[7], trials[7].flip(1))]
    assert not firsts[0].head.weight.allclose(firsts[1].head.weight, atol=1e-3)
    assert_same_model(*seconds, tolerance=1e-3)
