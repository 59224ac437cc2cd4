import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose

from tests.data.common import TRAINS
from torch_hsde import HSDE, GaussianHead, Head, PoissonHead, infer
from torch_hsde.analysis import posteriors, responses
from torch_hsde.analysis.cosmoothing import co_smooth, folds_for
from torch_hsde.data import pad_trials, read
from torch_hsde.data.batches import TrialBatch


def test_series_equal_the_posterior_and_are_nan_past_a_trials_end(model, recording, results):
    with torch.no_grad():
        z, lengths = pad_trials(recording.trials)
        posterior = model(z, lengths, torch.Generator().manual_seed(0))
        expected = {
            "latents": posterior.mean,
            "latent_std": posterior.std,
            "drift": posterior.drift_mean,
            "rates": model.predict(posterior),
            "event_probability": posterior.event_probability,
            "observed": z,
            "behavior": pad_trials(recording.behavior)[0],
        }
    for name, values in expected.items():
        values = values.numpy().copy()
        values[np.arange(40) >= lengths.numpy()[:, None]] = np.nan
        assert_allclose(results[name], values, atol=1e-5, err_msg=name)
        assert results[name].dims[:2] == ("trial", "time") and results[name].attrs["units"]
    assert_allclose(results.log_evidence, posterior.log_evidence)


def test_names_times_and_labels_come_along(recording, results):
    assert_allclose(results.time, recording.times[0], atol=1e-12)
    assert float(results.sel(time=0).time) == 0 and results.attrs == {"dt": 0.02, "align": "cue"}
    assert_allclose(results.clock_offset, np.arange(12) + 5)
    last = results.observed.groupby("condition").mean().sel(condition="left", channel="unit_30")[-1]
    assert float(last) == recording.trials[0][-1, 3]  # the only such trial that lasts so long


def test_it_is_repeatable_in_pieces_of_any_size_and_leaves_the_random_state(model, recording, results, monkeypatch):
    state, sizes, whole = torch.get_rng_state(), [], posteriors._stretches
    monkeypatch.setattr(posteriors, "INFERENCE_STEPS", 130)
    monkeypatch.setattr(posteriors, "_stretches", lambda *args: sizes.append(len(args[1].lengths)) or whole(*args))
    xr.testing.assert_allclose(infer(model, recording), results, atol=1e-4)
    assert max(sizes) <= 4 and torch.equal(torch.get_rng_state(), state)
    assert_allclose(infer(model, [recording.trials[4].numpy()]).latents[0], results.latents[4], atol=1e-4)
    assert not np.allclose(infer(model, recording[:1], seed=1).latents, results.latents[:1], atol=1e-4)


def test_folds_score_the_same_in_one_call_as_one_by_one(model, recording):
    data = TrialBatch(recording.trials[:4])
    apart = sum(co_smooth(model, data, 0, [fold]).sums for fold in folds_for(model.head))
    assert_allclose(co_smooth(model, data, 0).sums, apart, rtol=1e-5)


def test_only_long_work_shows_progress(model, recording, monkeypatch, capsys):
    infer(model, recording[:1])
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(posteriors, "_QUIET_SECONDS", 0)
    infer(model, recording[:1])
    assert "Inferring" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("starts", "first"), [((-0.2, -0.1), -0.2), ((3.0, 7.013), 0), ((-9.0, 0.0), 0), ((5.0, 5.0), 5)]
)
def test_trials_that_start_at_other_times_keep_their_clock(model, recording, starts, first):
    pair = replace(recording[:2], starts=starts, onsets=())
    results = infer(model, pair)
    for index, times in enumerate(pair.times):
        trial = results.observed[index].dropna("time")
        assert_allclose(trial.time + trial.clock_offset, times, atol=1e-9)
        assert_allclose(trial, pair.trials[index])
    assert results.time[0] == first


def test_the_readers_clock_gives_each_trials_event():
    cues = {"cue": [1.25, np.nan, 3.5]}
    recording = read(TRAINS, bin_size=0.1, trials=cues, align="cue", window=(-0.2, 0.5), verbose=False)
    results = infer(HSDE(PoissonHead(3, 1), 0.1), recording[::-1])
    assert_allclose(results.clock_offset, [3.5, 1.25])
    assert results.attrs["align"] == "cue"


def test_awkward_labels_keep_their_values(model, recording):
    labels = {"time": [1, None], "label_time": ["a", None], "rates": [True, False], "mixed": [2, 10**20]}
    labels["dt"] = [3, 4]
    results = infer(model, replace(recording[:2], labels=labels))
    assert results.dt == 0.02 and results.label_dt.values.tolist() == [3, 4]
    assert_allclose(results.label_label_time, [1, np.nan])
    found = [results[name].values.tolist() for name in ("label_time", "label_rates", "mixed")]
    assert found == [["a", ""], [True, False], ["2", str(10**20)]]


def test_any_head_serves():
    class Bent(Head):
        def mean(self, y):
            return torch.cat([y, y.square()], -1)

        def log_prob(self, z, y):
            return -2 * (z - self.mean(y)).square()

    results = infer(HSDE(Bent(2, 1), 0.1), np.linspace(0, 1, 20).reshape(1, 10, 2))
    assert_allclose(results.rates[..., 1], (results.latents**2 + results.latent_std**2)[..., 0], rtol=1e-3)
    assert results.rates.attrs["units"] == "as the data"


def test_bad_input_is_refused(model, recording, monkeypatch):
    with pytest.raises(ValueError, match=r"bins of 0\.01 s"):
        infer(model, replace(recording, dt=0.01))
    with pytest.raises(ValueError, match="3 channels, but the model has 16"):
        infer(model, np.zeros((2, 5, 3)))
    with pytest.raises(TypeError, match="a model and then the data"):
        infer(recording, model)
    monkeypatch.setattr("torch_hsde._utils.memory.available_bytes", lambda device: 2**28)
    with pytest.raises(MemoryError, match="padded to the longest"):
        infer(HSDE(GaussianHead(1, 1), 1.0), [np.zeros((100_000, 1))] + [np.zeros((2, 1))] * 300)


def test_importing_the_package_loads_none_of_the_slow_libraries_and_a_figure_no_pyplot():
    code = (
        "import sys, torch_hsde; assert 'torch_hsde.data' not in sys.modules; from torch_hsde import infer;"
        "assert not {'xarray', 'pandas', 'sklearn', 'plotly', 'matplotlib', 'lightning'} & sys.modules.keys();"
        "from torch_hsde import plots; plots.observations([1.0, 2.0], 1)._repr_png_();"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_responses_outlast_selecting_and_joining_trials(recording):
    model = HSDE(PoissonHead(16, 1), recording.dt, inputs=1, input_span=3 * recording.dt)
    found = infer(model, recording[:3], inputs=[torch.ones(len(trial), 1) for trial in recording.trials[:3]])
    found = found.assign(rate_response=found.rate_response + found.response_lag).assign_coords(lag=found.trial % 2)
    joined = xr.concat([found.isel(trial=[0]), found.isel(trial=[1])], "trial", data_vars="all")
    for own in (found.where(found.trial > 0), found.where(found.trial > 0, drop=True), joined, found.isel(trial=0)):
        xr.testing.assert_identical(responses(own), responses(found))
        assert len(own.latents.to_dataframe()) == own.latents.size
    assert_allclose(responses(joined).rates, found.rate_response)
    with pytest.raises(ValueError, match="different models"):
        responses(joined.assign(rate_response=joined.rate_response + joined.trial))
