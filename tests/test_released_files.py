"""What users have saved opens, and gives the values that were recorded with it."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray

from lightning_modules import adapt, fit_sessions
from tests.heads.manifolds import track
from tests.training.common import hsde
from torch_hsde import Events, analysis, infer, load, plots
from torch_hsde.analysis.cosmoothing import training_trials
from torch_hsde.data import Recording, read
from torch_hsde.data.names import numbered
from torch_hsde.saving.migrations import has_version_2_hash

V1 = Path(__file__).parent / "fixtures" / "v1"
V2 = V1.with_name("v2")


def recorded(name):
    return {key: torch.from_numpy(value) for key, value in np.load((V1 / name).with_suffix(".npz")).items()}


def as_day(z):
    return Recording(list(z), 0.02, numbered("unit", z.shape[2]), "poisson", labels={"condition": [0, 180, 0, 180]})


@pytest.mark.parametrize(
    "name",
    ["curved.pt", "negative_binomial.pt", "inputs.pt", "day.pt", "days.ckpt"]
    + [f"../{version}/{name}" for version in ("v2", "v3") for name in ("nonlinear.pt", "guided.pt")],
)
def test_a_model_gives_its_recorded_outputs(name):
    expected, model = recorded(name), load(V1 / name)
    events = Events._make(expected[field] for field in Events._fields)
    posterior = model(expected["z"], events=events, inputs=expected.get("inputs"))
    outputs = {"mean": posterior.mean, "std": posterior.std, "rates": model.predict(posterior)}
    torch.testing.assert_close(outputs, {key: expected[key] for key in outputs}, rtol=0.01, atol=0.01)


@pytest.mark.parametrize("name", ["../v2/guided.pt", "../v3/guided.pt"])
def test_a_guided_model_predicts_its_recorded_angle(name):
    expected = recorded(name)
    results = infer(load(V1 / name), expected["z"])
    turned = results.predicted_behavior.values - expected["predicted_behavior"].numpy()
    assert np.median(abs((turned + 180) % 360 - 180)) < 2
    assert np.median(results.predicted_behavior_std / expected["predicted_behavior_std"].numpy()) == pytest.approx(
        1, 0.1
    )


def test_a_negative_binomial_model_keeps_its_dispersions():
    name = "negative_binomial.pt"
    torch.testing.assert_close(load(V1 / name).head.dispersion, recorded(name)["dispersion"])


def test_a_days_model_keeps_its_averages_and_adapts():
    expected, model = recorded("day.pt"), load(V1 / "day.pt")
    (averages,) = model.averages
    assert (averages.grid.label, averages.grid.conditions) == ("condition", ["0", "180"])
    torch.testing.assert_close(averages.means, expected["averages"])
    adapted = adapt(model, as_day(recorded("days.ckpt")["z"]), align_on="condition", max_epochs=1)
    assert adapted.num_channels == 6
    torch.testing.assert_close(adapted.process.state_dict(), model.process.state_dict())


def test_a_checkpoint_of_days_resumes():
    expected = recorded("days.ckpt")
    days = [as_day(expected[name]) for name in ("z", "second_day")]
    models = fit_sessions(days, latent_dim=2, align_on="condition", max_epochs=3, ckpt_path=V1 / "days.ckpt")
    torch.testing.assert_close(models[1].head.weight, expected["resumed"], rtol=0.02, atol=0.02)


def test_a_config_repeats_its_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(V1 / "config.yaml", tmp_path)
    hsde("fit --config config.yaml --trainer.logger false")
    saved, repeated = (xarray.load_dataset(folder / "results.nc") for folder in (V1, Path("runs/fit_001")))
    assert load("runs/fit_001/model.pt").settings()["marks"]["kind"] == "independent"
    for name, variable in saved.variables.items():
        assert repeated[name].dims == variable.dims
    np.testing.assert_allclose(repeated.observed, saved.observed, atol=1e-3)
    np.testing.assert_allclose(repeated.latents, saved.latents, atol=0.15)


def test_saved_results_can_be_plotted_and_saved_again(tmp_path):
    results = xarray.load_dataset(V1 / "results.nc")
    assert results.latents.shape == (1, 500, 2)
    assert results.attrs["dt"] == pytest.approx(0.1)
    assert plots.psth(results).axes
    analysis.save_netcdf(results, tmp_path / "again.nc")
    xarray.testing.assert_identical(xarray.load_dataset(tmp_path / "again.nc"), results)


@pytest.mark.parametrize("name", ["nonlinear.pt", "guided.pt"])
def test_a_version_2_model_loses_its_parity_bits_when_it_is_saved_again(name, tmp_path):
    old_state = torch.load(V2 / name)["hsde"]["state"]
    model = load(V2 / name)
    model.save(tmp_path / name)
    new_state = torch.load(tmp_path / name)["hsde"]["state"]
    bins = len(old_state["catalogue.codes"])
    assert [
        key for key, value in new_state.items() if value.shape[:1] == (bins,) and not value.is_floating_point()
    ] == ["catalogue.cluster"]
    model.load_state_dict(old_state)
    torch.testing.assert_close(dict(model.state_dict()), dict(new_state))


def test_a_version_2_model_still_knows_its_training_trial():
    recording = read(recorded("../v2/nonlinear.pt")["z"], dt=0.05, verbose=False)
    assert training_trials(load(V2 / "nonlinear.pt"), recording).tolist() == [False, True]


def test_a_version_2_guide_knows_its_training_trials_by_its_hashes_alone():
    """That is all that a model with linear dynamics has."""
    torch.manual_seed(0)
    z, hashes = 0.3 * track(16, 80)[0], load(V2 / "guided.pt").signature.version_2_hashes
    assert [has_version_2_hash(trial, hashes) for trial in z[:4]] == [False, False, True, True]


def test_a_model_without_a_signature_is_not_scored_on_its_own_recording():
    model, z = load(V1 / "negative_binomial.pt"), recorded("negative_binomial.pt")["z"]
    assert infer(model, z).channel_score.isnull().all()
    other = infer(model, z[:2]).channel_score
    assert other.notnull().any() and "unless the model learned from them" in other.long_name


def test_old_files_give_their_channels_names_and_scores(tmp_path):
    """Version 1 has the names among the command's options, and version 2 has scores that name no trials."""
    contents, names = torch.load(V1 / "model.pt"), ["a", "b", "c", "d"]
    contents["hsde"]["channel_scores"] = torch.arange(4.0)
    torch.save(contents | {"hsde_command": {"channel_names": names}}, tmp_path / "old.pt")
    model = load(tmp_path / "old.pt")
    assert (model.channel_names, model.channel_scores.tolist()) == (names, [0, 1, 2, 3])
    assert model.held_out_score is None and not len(model.held_out.trial_ids)
