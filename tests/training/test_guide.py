"""Fits that behaviour guides: what they predict, what they must not claim, and every way in."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray
from lightning.pytorch.callbacks import ModelCheckpoint
from scipy import stats
from scipy.io import loadmat
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from torch.testing import assert_close

from lightning_modules import HSDEModule, TrialDataModule
from tests.heads.examples import seeded
from tests.heads.manifolds import track, wander
from tests.quick import adapt, fit, fit_sessions, select_latent_dim
from tests.training.common import QUICK, assert_same_model, hsde, new_trainer, refusal
from torch_hsde import HSDE, LatentEncoder, PoissonHead, StreamingEncoder, infer, load
from torch_hsde.analysis import decode
from torch_hsde.analysis.decoding import score_guide
from torch_hsde.data import Recording
from torch_hsde.data.guides import find_guide
from torch_hsde.data.names import numbered
from torch_hsde.heads.guide import Guide

pytestmark = pytest.mark.filterwarnings("ignore:Checkpoint directory", "ignore:Using ModelCheckpoint with manual")
DT = 0.05


def session(counts, **behavior):
    columns = torch.stack(list(behavior.values()), -1).double()
    return Recording(list(counts), DT, numbered("unit", counts.shape[2]), "poisson", list(columns), list(behavior))


def laps(trials=14, seed=0):
    counts, _, position = track(trials, seed=seed)
    return session(counts, heading=360 * position)


def foraging(trials=10, seed=0, neurons=0):
    """Two latents that move the cells strongly, and two that move them weakly and are the behaviour."""
    latents = wander(trials, 100, 4, seeded(seed))
    weights = torch.randn(4, 30, generator=seeded(100 + neurons)) * torch.tensor([0.5, 0.5, 0.2, 0.2])[:, None]
    counts = torch.poisson((latents @ weights).exp(), seeded(seed))
    return session(counts, x=50 + 10 * latents[..., 2], y=latents[..., 3])


@pytest.fixture(scope="module")
def model():
    return fit(laps(), latent_dim=2, guide="head*", manifold="curved", dynamics="nonlinear").requires_grad_(False)


def test_a_guide_claims_a_latent_that_a_stronger_signal_would_take():
    train, fresh = foraging(), foraging(6, 1)
    guided, plain = (infer(fit(train, latent_dim=2, guide=guide, max_epochs=12), fresh) for guide in ("x", None))
    r2, coverage = score_guide(guided)["x"]
    assert r2 > 0.2 > 0.05 > decode(plain, "x", "latents").score
    assert r2 == pytest.approx(
        r2_score(guided.behavior[..., 0].values.ravel(), guided.predicted_behavior.values.ravel())
    )
    assert coverage > 0.8


def test_an_angle_is_predicted_around_its_circle_from_the_channels_alone(model):
    fresh = laps(6, 1)
    results = infer(model, fresh)
    r2, coverage = score_guide(results)["heading"]
    assert model.guide.ranges == {"heading": (0, 360)} and model.guide.chain_weight.min() > 0.5
    assert r2 > 0.9 and coverage > 0.85
    assert results.predicted_behavior_std.median() < 30
    assert 0 <= results.predicted_behavior.min() < results.predicted_behavior.max() <= 360
    scrambled = infer(model, replace(fresh, behavior=[own.flip(0) for own in fresh.behavior]))
    xarray.testing.assert_identical(scrambled.drop_vars("behavior"), results.drop_vars("behavior"))
    assert score_guide(scrambled)["heading"][0] < 0.3


def test_unrelated_behaviour_is_not_predicted_and_its_bands_say_so():
    train, fresh = (
        session(track(count, seed=seed)[0], pupil=wander(count, 120, 1, seeded(seed + 5))[..., 0])
        for count, seed in ((14, 0), (10, 1))
    )
    results = infer(fit(train, latent_dim=3, guide="pupil", dynamics="nonlinear", max_epochs=8), fresh)
    r2, coverage = score_guide(results)["pupil"]
    assert r2 < 0.05 and coverage > 0.85


def test_training_trials_are_marked_wherever_they_are_scored(model):
    train, fresh = laps(), laps(3, 1)
    both = infer(
        model, replace(train, trials=train.trials[:3] + fresh.trials, behavior=train.behavior[:3] + fresh.behavior)
    )
    assert both.is_training.values.tolist() == [True] * 3 + [False] * 3
    assert score_guide(both) == score_guide(both.isel(trial=slice(-3, None))) != {}
    assert not score_guide(both.isel(trial=[0]))
    with pytest.raises(ValueError, match=r"heading guided the fit to 3 of these 6 trials.*~results.is_training"):
        decode(both)
    assert decode(both.sel(trial=~both.is_training)).score > 0.5
    with pytest.raises(ValueError, match="another `window`"):
        decode(both.isel(trial=[0]), both.behavior[:1, :, 0].drop_vars("behavior_name").rename("angle"))
    one = foraging(1)
    fitted = fit(one, latent_dim=2, guide="x", val_fraction=0.1, max_epochs=1)
    assert infer(fitted, [one.trials[0], one.trials[0][:45]]).is_training.all()


def test_gaps_and_glitches_in_the_tracking_count_as_missing():
    train = foraging()
    for number, own in enumerate(train.behavior):
        own[10 * number : 10 * number + 30, number % 2] = math.nan
    train.behavior[0][:], train.behavior[1][0, 0] = math.nan, 1e6
    with pytest.warns(UserWarning, match="1 value far outside its usual range, in x"):
        fitted = fit(train, latent_dim=4, guide=["x", "y"], max_epochs=10)
    assert min(r2 for r2, _ in score_guide(infer(fitted, foraging(6, 1))).values()) > 0.6


def test_a_predictions_moments_are_those_of_the_mixture():
    guide, generator = Guide({"x": None, "turn": (-180, 180)}, 2), np.random.default_rng(0)
    guide.chain_weight.fill_(0.25)
    draws = generator.normal([[1.0, 170.0], [4.0, 230.0]], [[0.5, 20.0], [1.0, 10.0]], (200_000, 2, 2))
    columns = np.stack([draws[..., 0], np.cos(np.radians(draws[..., 1])), np.sin(np.radians(draws[..., 1]))], -1)
    moments = torch.tensor(np.stack([columns.mean(0), columns.var(0)], 1))
    x, turn = np.concatenate([draws[:150_000, 0], draws[150_000:, 1]]).T
    expected = [[x.mean(), stats.circmean(turn, 180, -180)]], [[x.std(), stats.circstd(turn, 180, -180)]]
    assert_close(
        tuple(guide.prediction(moments[:1], moments[1:])),
        tuple(map(torch.tensor, np.array(expected))),
        rtol=0.02,
        atol=0,
    )


def test_both_encoders_give_the_behaviour_and_a_stream_equals_the_causal_one(model):
    z, results = torch.stack(laps(2, 1).trials)[:, :40], infer(model, laps(2, 1).trials[0][:40])
    for output, name in (("behavior", "predicted_behavior"), ("behavior_std", "predicted_behavior_std")):
        found = LatentEncoder(model, output).eval()(z[:1])
        assert float((found - torch.tensor(results[name].values)).abs().median()) < 1
        stream, causal = StreamingEncoder(model, output=output), LatentEncoder(model, output, causal=True).eval()(z)
        assert_close(torch.stack([stream(counts) for counts in z.unbind(1)], 1), causal, atol=0.05, rtol=0)
    assert_close(stream.behavior_std, causal[:, -1], atol=0.05, rtol=0)
    z.requires_grad_()
    LatentEncoder(model, "behavior")(z).sum().backward()
    assert z.grad.isfinite().all() and z.grad.any()


def test_a_guided_model_is_saved_and_its_fit_resumes(model):
    model.save("model.pt")
    xarray.testing.assert_identical(infer(load("model.pt"), laps()[:2]), infer(model, laps()[:2]))
    options = {"latent_dim": 2, "guide": ["x", "y"], "dynamics": "nonlinear", "max_epochs": 3}
    whole = fit(foraging(4), callbacks=ModelCheckpoint(".", "{epoch}", save_top_k=-1), **options)
    assert_same_model(fit(foraging(4), ckpt_path="epoch=0.ckpt", **options), whole)
    with pytest.raises(ValueError, match="guide is"):
        fit(foraging(4), ckpt_path="epoch=0.ckpt", **options | {"guide": ["y", "x"]})


def test_days_without_trials_share_a_latent_space_through_their_behaviour():
    days, fresh = ([foraging(8, seed + day, day) for day in range(3)] for seed in (0, 10))
    days[1] = replace(days[1], behavior=[own.flip(1) for own in days[1].behavior], behavior_names=["y", "x"])
    models = fit_sessions(days[:2], latent_dim=4, guide=["x", "y"], max_epochs=10)
    models.append(adapt(models[0], days[2], max_epochs=10))
    results = list(map(infer, models, fresh))
    pairs = [(own.latents.values.reshape(-1, 4), own.behavior.values.reshape(-1, 2)) for own in results]
    decoder = LinearRegression().fit(*pairs[0])
    for own, pair in zip(results, pairs, strict=True):
        assert decoder.score(*pair) > 0.6 and min(r2 for r2, _ in score_guide(own).values()) > 0.6


def test_a_behaviour_in_other_units_or_an_undeclared_angle_does_not_pass_silently(model):
    day = laps(2, 2)
    with pytest.raises(ValueError, match="whole turn of 360, but wraps around after 6"):
        adapt(model, replace(day, behavior=[own.deg2rad() for own in day.behavior]))
    with pytest.raises(ValueError, match="guide is heading, not 'turn'"):
        adapt(model, day, guide="turn")
    with pytest.warns(UserWarning, match="'turn' wraps around"):
        find_guide(replace(day, behavior_names=["turn"]), "turn")
    with pytest.warns(UserWarning, match="'turn' wraps around"):
        decode(infer(model, replace(day, behavior_names=["turn"])))
    first, second = fit(foraging(2), latent_dim=2, guide="x", max_epochs=1), foraging(2, 1)
    with pytest.warns(UserWarning, match="same units and coordinates"):
        adapt(first, replace(second, behavior=[100 * own for own in second.behavior]), max_epochs=1)


def test_the_trainer_takes_a_guide_and_a_sweep_does_too():
    data, guide = foraging(4), list(foraging(4).behavior)
    module = HSDEModule(HSDE(PoissonHead(30, 2), DT, guide=2))
    new_trainer().fit(module, TrialDataModule(data.trials, batch_size=2, val_fraction=0.25, guide=guide))
    assert infer(module.model, data).guide_name.values.tolist() == ["guide_0", "guide_1"]
    with pytest.raises(ValueError, match="give TrialDataModule the `guide`"):
        new_trainer().fit(module, TrialDataModule(data))
    scores = [select_latent_dim(data, [2], folds=2, guide=own, max_epochs=1).score[2] for own in ("x", guide, None)]
    assert len(set(scores)) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"guide": "speed"}, "matches nothing; the names are: x, y"),
        ({"guide": "unit_3"}, "was read as a channel"),
        ({"guide": []}, "is empty"),
        ({"guide": "x", "inputs": "x"}, "both an input and a guide"),
        ({"guide": {"x": (360, 0)}}, "its range"),
        ({"guide": [torch.ones(100, 1)] * 2}, "is constant"),
        ({"guide": [torch.rand(99, 1)] * 2}, "99"),
    ],
)
def test_a_guide_that_cannot_be_meant_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(foraging(2), latent_dim=2, **options)


def test_an_unguided_model_has_no_behaviour_to_give():
    for encoder in (LatentEncoder, StreamingEncoder):
        with pytest.raises(ValueError, match="fit one with guide"):
            encoder(HSDE(PoissonHead(4, 2), DT), output="behavior")


def test_the_command_reads_the_guide_and_says_on_which_trials_it_is_scored(capsys):
    for name, own in (("monday", foraging(6)), ("later", foraging(2, 1)), ("tuesday", foraging(6, 2, 1))):
        np.savez(name, counts=torch.stack(own.trials), position=torch.stack(own.behavior))
    data = f"--data.variable counts --data.dt {DT} --data.axes trials,time,channels --model.latent_dim 2 {QUICK}"
    assert "guide speed could not be read" in refusal(f"fit --data.path monday.npz {data} --model.guide speed", capsys)
    said = hsde(f"fit --data.path monday.npz {data} --model.guide position")
    assert "The guide is position_0, position_1" in said and "In the held-out data, the channels alone" in said
    saved, results = loadmat("runs/fit_001/results.mat"), xarray.load_dataset("runs/fit_001/results.nc")
    assert_close(saved["predicted_behavior_std"][1, 0], results.predicted_behavior_std.values[1])
    assert saved["is_training"].all() and saved["guide_names"][1, 0] == "position_1"

    predict = "predict --ckpt_path runs/fit_001/model.pt --data.path later.npz"
    assert "on 2 trials that the fit never saw" in hsde(f"{predict} --data.behavior position")
    assert "guide is predicted" not in hsde(f"{predict} --data.behavior []")
    assert "predicted_behavior" in xarray.load_dataset("runs/predict_002/results.nc")
    said = hsde(f"adapt --ckpt_path runs/fit_001/model.pt --data.path tuesday.npz {QUICK}")
    assert "Aligning on the states of the guide" in said and "predict the guide with" in said


def test_an_array_that_surely_wraps_is_an_angle_as_a_guide_and_as_a_target():
    counts, _, place = track(8)
    model = fit(counts, 0.05, 3, guide=list(360 * place[..., None]), max_epochs=1)
    assert model.guide.ranges == {"guide_0": (0, 360)}
    results = infer(model, track(8, seed=1)[0])
    target = results.latents[..., 0].copy(data=360 * track(8, seed=1)[2].numpy()).rename(None)
    assert decode(results, target).score == decode(results, target.rename("angle")).score
