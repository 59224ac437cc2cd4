"""Fits with inputs: recovery, names in a recording, loaders, and awkward inputs."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from scipy.signal import lfilter
from sklearn.base import clone
from torch.utils.data import DataLoader, TensorDataset

from lightning_modules import HSDEEstimator, HSDEModule, TrialDataModule
from tests.quick import fit, select_latent_dim
from tests.training.common import DT, assert_same_model, new_trainer
from torch_hsde import HSDE, GaussianHead, RaoBlackwellFilter, infer, load, plots
from torch_hsde.analysis import responses, save_netcdf
from torch_hsde.data import Recording, read
from torch_hsde.data.inputs import input_names, inputs_for
from torch_hsde.plots.report import write_report

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*LeafSpec", "ignore:Be aware", "ignore:Using ModelCheckpoint", "ignore:The number of training"
)
LAG = np.arange(15)
KERNELS = np.stack([np.exp(-LAG / 4) * [[1.0], [-0.5]], np.sin(LAG / 2.4) * np.exp(-LAG / 6) * [[0.3], [1.2]]])


def simulate(trials=40, steps=50, channels=10, seed=0, counts=False):
    """Data, two trains of impulses, their drive of two wandering latents, and the channels' weights."""
    rng = np.random.default_rng(seed)
    inputs = (rng.random((trials, steps, 2)) < 0.06).astype(float)
    drive = np.stack([sum(lfilter(KERNELS[k, d], 1, inputs[..., k]) for k in range(2)) for d in range(2)], -1)
    own = lfilter([0.04], np.poly([0.85, 0.85]), rng.normal(size=(trials, steps + 40, 2)), axis=1)[:, 40:]
    weight = rng.normal(size=(channels, 2))
    signal = (own + drive) @ weight.T
    z = rng.poisson(np.exp(0.5 * signal - 0.5)) if counts else signal + rng.normal(size=signal.shape)
    return z.astype(np.float32), inputs, drive, weight


@pytest.fixture(scope="module")
def fitted():
    z, inputs, drive, weight = simulate(60)
    return fit(z, DT, 2, inputs=inputs, input_span=15 * DT), z, inputs, drive, weight


def test_a_simulated_response_is_recovered_with_honest_bands(fitted):
    model, z, inputs, drive, weight = fitted
    found, truth = responses(model), KERNELS.transpose(0, 2, 1) @ weight.T
    assert ((found.rates - truth) ** 2).sum() < 0.05 * (truth**2).sum()
    misses = ((found.rates - truth) / found.rate_std).values
    assert (abs(misses) < 1.96).mean() > 0.85 and 0.6 < misses.std() < 1.4
    np.testing.assert_allclose(found.lag, DT * LAG)

    results = infer(model, z[:8], inputs=inputs[:8])
    np.testing.assert_allclose(results.driven_latents + results.undriven_latents, results.latents, atol=1e-5)
    seen, expected = results.driven_latents.values @ model.head.weight.detach().numpy().T, drive[:8] @ weight.T
    assert ((seen - expected) ** 2).sum() < 0.06 * (expected**2).sum()


def test_the_responses_are_drawn_from_the_results_file_alone(fitted, tmp_path):
    model, z, inputs, *_ = fitted
    save_netcdf(infer(model, z[:2], inputs=inputs[:2]), tmp_path / "results.nc")
    loaded = xarray.load_dataset(tmp_path / "results.nc")
    for ours, direct in zip(plots.responses(loaded).axes, plots.responses(responses(model)).axes, strict=True):
        np.testing.assert_allclose(ours.lines[2].get_xydata(), direct.lines[2].get_xydata(), atol=1e-5)
    with pytest.raises(ValueError, match="no responses"):
        plots.responses(loaded[["latents"]])


def test_the_plot_and_the_report_show_the_responses(fitted, tmp_path):
    model, z, inputs, *_ = fitted
    found = responses(model, list("abcdefghij"))
    figure = plots.responses(found, channels=["c"])
    assert [ax.get_title() for ax in figure.axes] == ["latent 0", "latent 1", "c"]
    np.testing.assert_allclose(figure.axes[2].lines[2].get_ydata(), found.rates.sel(input="input_1", channel="c"))
    write_report(tmp_path / "report.html", "A fit", model, infer(model, z[:4], inputs=inputs[:4]), {})
    assert "Responses to inputs" in (tmp_path / "report.html").read_text()
    with pytest.raises(ValueError, match="has inputs"):
        responses(HSDE(GaussianHead(2, 1), DT))


@pytest.mark.parametrize("manifold", ["flat", "curved"])
def test_spikes_are_predicted_from_the_inputs_alone(manifold):
    z, inputs, drive, weight = simulate(24, 40, 14, counts=True)
    model = fit(z, DT, 2, inputs=inputs, input_span=15 * DT, manifold=manifold, max_epochs=8)
    rates = infer(model, np.full_like(z, np.nan), inputs=inputs).rates.values
    assert np.corrcoef(rates.ravel(), np.exp(0.5 * drive @ weight.T).ravel())[0, 1] > 0.85


def test_constant_collinear_and_offset_inputs_get_a_sane_fit():
    z, inputs, _, weight = simulate()
    first, second = inputs[..., 0], inputs[..., 1]
    awkward = np.stack([first, first, 1e4 + 1e-2 * second, np.full_like(first, 3.0)], -1)
    with pytest.warns(UserWarning, match=r"\['input_3'\] never vary"):
        found = responses(fit(z, DT, 2, inputs=awkward, input_span=15 * DT, max_epochs=12))
    rates, truth = found.rates.values, KERNELS.transpose(0, 2, 1) @ weight.T
    assert ((np.stack([rates[0] + rates[1], 1e-2 * rates[2]]) - truth) ** 2).sum() < 0.1 * (truth**2).sum()
    assert found.rate_std[0].mean() > 2e-2 * found.rate_std[2].mean()  # either twin could be the cause
    assert not rates[3].any() and found.rate_std[3].isnull().all()


def test_misaligned_inputs_are_refused():
    z, inputs, *_ = simulate(3, 20)
    for given, message in [
        (inputs[:2], "inputs for 2 trials, but data for 3"),
        (inputs[:, 1:], r"Trial 0 has 20 bins.*\(19, 2\)"),
        (inputs.transpose(0, 2, 1), "transpose them"),
        (["cue"], "only for a Recording"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(z, DT, inputs=given)
    with pytest.raises(ValueError, match="input_span needs inputs"):
        fit(z, DT, input_span=1.0)
    with pytest.warns(UserWarning, match="input_span is 30 s, or 1,500 bins, but no trial has more than 20"):
        HSDE(GaussianHead(10, 2), DT, inputs=2, input_span=30).process.response.initialize_from(torch.tensor(inputs))
    with pytest.raises(ValueError, match="give val_inputs"):
        TrialDataModule(z, val_trials=z, inputs=inputs)


@pytest.fixture
def recording():
    time = np.arange(400) * 0.05
    table = pd.DataFrame({"time": time, "a": np.sin(time), "b": np.cos(3 * time), "c": np.sin(2 * time), "hum": time})
    go = 1.0 + 3 * np.arange(6)
    trials = {"go": go, "reward_ms": 1000 * (go + np.array([0.3, 0.5, np.nan, 0.72, 9, 0.1])), "side": [*"LRLRL", None]}
    trials = pd.DataFrame(trials | {"contrast": [1.0, 0.5] * 3})
    return read(table, behavior="hum", trials=trials, align="go", window=(-0.2, 1.4), verbose=False)


def test_names_find_series_events_and_labels(recording):
    names = input_names(recording, ["hum", "reward*", "side", "contrast"])
    assert names == ["hum", "reward_ms", "side=L", "side=R", "contrast=0.5", "contrast=1"]
    values = torch.stack(inputs_for(names, recording))
    assert torch.equal(values[..., :1], torch.stack(recording.behavior))
    assert values[..., 1].nonzero().tolist() == [[0, 10], [1, 14], [3, 18], [5, 6]]
    assert values[..., 2:4].nonzero().tolist() == [[trial, 4, trial % 2] for trial in range(5)]
    assert input_names(recording, names) == names and len(input_names(recording, "label:go")) == 6
    for name, message in [("a", "read as a channel"), ("cue", "matches nothing")]:
        with pytest.raises(ValueError, match=message):
            input_names(recording, name)
    many = Recording([torch.ones(5, 1)] * 20, 0.1, ["a"], "gaussian", labels={"cue": list(np.arange(20) + 50.5)})
    with pytest.raises(ValueError, match="not times within the trials"):
        input_names(many, "cue")


def test_an_event_column_may_hold_words_and_never_vanishes_silently(recording):
    expected, times = inputs_for(["reward_ms"], recording), recording.labels["reward_ms"]
    recording.labels["reward_ms"] = ["missed" if np.isnan(time) else str(time) for time in times]
    torch.testing.assert_close(inputs_for(input_names(recording, "reward_ms"), recording), expected)
    recording.labels["reward_ms"] = [1000 * time for time in times]
    with pytest.warns(UserWarning, match="No value of reward_ms is a time within its trial"):
        inputs_for(["reward_ms"], recording)


def test_a_saved_model_finds_its_inputs_in_another_recording(recording, tmp_path):
    fit(recording[:4], latent_dim=2, inputs=["side", "reward_ms"], max_epochs=2).save(tmp_path / "model.pt")
    model = load(tmp_path / "model.pt")
    assert responses(model).sizes["lag"] == 28  # a label acts until the trial's end
    results = infer(model, recording[[1, 3]])
    assert results.inputs.sum("time").values.tolist() == [[0, 1, 1]] * 2
    assert not results.driven_latents.sel(time=slice(None, -0.01)).any() and results.driven_latents.any()
    assert inputs_for(model.input_names, recording[1], ["reward*", "label:side"])[0].sum(0).tolist() == [0, 1, 1]
    for others in (["side", "go"], "side"):
        with pytest.raises(ValueError, match="but the model's are side=L, side=R, reward_ms"):
            infer(model, recording, inputs=others)
    recording.labels["side"][0] = "up"
    with pytest.warns(UserWarning, match="not fitted with side = up"):
        infer(model, recording[:1])
    del recording.labels["side"]
    with pytest.raises(ValueError, match="needs the input 'side=L'"):
        infer(model, recording)
    with pytest.raises(ValueError, match="needs its inputs"):
        infer(model, recording.trials)


def test_the_report_does_not_decode_what_the_model_was_told(recording, tmp_path):
    model = fit(recording, latent_dim=1, inputs="hum", max_epochs=1)
    write_report(tmp_path / "report.html", "A fit", model, infer(model, recording), {})
    assert "<h2>Decoded behaviour" not in (tmp_path / "report.html").read_text()


def test_cross_validation_keeps_each_trials_inputs(recording):
    assert select_latent_dim(recording, [1], folds=2, inputs="go", max_epochs=1).score.notna().all()
    estimator = HSDEEstimator(latent_dim=1, inputs=["hum", "side"], max_epochs=1)
    parts = [recording[index] for index in range(6)]  # as scikit-learn picks them
    assert clone(estimator).fit(parts).score(parts[:2]) == estimator.fit(recording).score(recording[:2])


def test_any_loader_brings_inputs_and_a_fit_resumes_within_a_round(tmp_path):
    z, inputs = (torch.tensor(part) for part in simulate(6, 20)[:2])

    def run(*loaders, ckpt_path=None, **options):
        torch.manual_seed(0)
        module = HSDEModule(HSDE(GaussianHead(10, 2), DT, RaoBlackwellFilter(16), inputs=2, input_span=0.1), 0)
        new_trainer(**options).fit(module, *loaders, ckpt_path=ckpt_path)
        return module.model

    whole, lengths = run(TrialDataModule(z, val_fraction=0, inputs=inputs)), torch.full((6,), 20)
    assert whole.process.response.weight.any()
    assert_same_model(run(DataLoader(TensorDataset(z, lengths, inputs), 6)), whole)
    assert_same_model(run(DataLoader([{"z": a, "inputs": b} for a, b in zip(z, inputs, strict=True)], 6)), whole)
    with pytest.raises(ValueError, match="the batch has none"):
        run(DataLoader(z, 6))

    data, saving = (
        TrialDataModule(z, 2, 0.2, inputs=inputs),
        ModelCheckpoint(tmp_path / "saved", "{step}", every_n_train_steps=4),
    )
    straight = run(data, callbacks=saving, enable_checkpointing=True, logger=TensorBoardLogger(tmp_path / "log"))
    assert_same_model(run(data, ckpt_path=tmp_path / "saved" / "step=4.ckpt"), straight)
