"""Counts in other units, such as Hz, are fitted as the counts themselves, and answered in their own units."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from lightning_modules import HSDEEstimator, TrialDataModule
from tests.quick import adapt, fit
from tests.training.common import DT, QUICK, hsde, new_module, new_trainer, ragged_spikes, refusal
from torch_hsde import GaussianHead, GroupedHead, NegativeBinomialHead, PoissonHead, StreamingEncoder, infer, load
from torch_hsde.data import as_trials, infer_head, read
from torch_hsde.data.kinds import spike_size, warn_if_step_is_odd
from torch_hsde.data.simulators import reaching_day

pytestmark = pytest.mark.filterwarnings("error:.*channels fire")
RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(0.4, (4, 50, 12)).astype(float)
SPIKES = torch.stack(reaching_day(0, 12, 30, 16).recording.trials)


def spoiled(values, artefact=32767):
    values = values.copy()
    values[0, 0, 0], values[1, :10] = artefact, np.nan
    return values


@pytest.mark.parametrize(
    ("values", "dt", "size"),
    [
        (COUNTS * 2, 0.02, 2),
        (COUNTS * 0.3, 0.02, 0.3),
        (COUNTS / 0.02, 0.02, 50),
        (COUNTS * 2 / 0.02, 0.02, 100),
        ((COUNTS / 0.03).astype("f4"), 0.03, 1 / 0.03),
        ((COUNTS / 0.03).round(), 0.03, 1 / 0.03),
        ((COUNTS / 0.3).round(), 0.3, 1 / 0.3),
        ((COUNTS / 0.1024).round(1), 0.1024, 1 / 0.1024),
        ((COUNTS > 0) * 1000, 0.001, 1000),
        (RNG.poisson(80, COUNTS.shape) / 0.3, 0.3, 1 / 0.3),
        (spoiled(COUNTS * 50), 0.02, 50),
        (spoiled(COUNTS * 50, 1), 0.02, 50),
    ],
)
def test_what_a_spike_adds_is_found(values, dt, size):
    assert spike_size(as_trials(values), dt) == pytest.approx(size, rel=1e-4)
    assert infer_head(as_trials(values), dt) == "poisson"


@pytest.mark.parametrize(
    ("values", "head"),
    [
        (spoiled(COUNTS), "poisson"),
        (RNG.poisson(50 * COUNTS), "poisson"),
        (RNG.poisson(1e7, COUNTS.shape), "poisson"),
        (np.full((50, 3), 10), "poisson"),
        (np.zeros((50, 3)), "poisson"),
        (np.array([[0, 10], [20, 0]]), "poisson"),
        (spoiled(COUNTS, 0.5), "events"),
        ((COUNTS * RNG.gamma(8, 1, COUNTS.shape)).round(1), "events"),
        (RNG.normal(0, 3, (200, 3)).round() * 0.195, "gaussian"),
        (RNG.normal(100, 3, (200, 3)).round() * 0.195, "gaussian"),
    ],
)
def test_true_counts_events_and_quantised_signals_have_no_such_size(values, head):
    assert (spike_size(as_trials(values), 0.03), infer_head(as_trials(values), 0.03)) == (None, head)


@pytest.mark.parametrize(
    ("size", "options"),
    [
        (32, {"manifold": "curved", "dynamics": "nonlinear"}),
        (2, {"head": "negative_binomial"}),
        (0.25, {"head": "poisson", "link": "exp"}),
    ],
)
def test_the_fit_and_its_scores_are_those_of_the_counts(size, options):
    """Powers of two round nothing, so the same particles survive."""
    estimators = [HSDEEstimator(1 / 32, 2, max_epochs=2, **options).fit(SPIKES[:9] * scale) for scale in (1, size)]
    estimators[1].model_.save("model.pt")
    counted, scaled = infer(estimators[0].model_, SPIKES[9:]), infer(load("model.pt"), SPIKES[9:] * size)
    assert_close(scaled.rates.values / size, counted.rates.values, rtol=0.01, atol=0)
    assert_close(scaled.rate_std.values / size, counted.rate_std.values, rtol=0.01, atol=0)
    assert_close(scaled.channel_score.values, counted.channel_score.values, rtol=0, atol=0.01)
    assert (scaled.rates.units, scaled.channel_score.units) == ("as the data", "bits per spike")
    assert estimators[1].score(SPIKES[9:] * size) == pytest.approx(estimators[0].score(SPIKES[9:]), abs=0.003)


def test_a_model_of_rates_streams_samples_adapts_and_refuses_other_units():
    labelled = reaching_day(0, 12, 30, 16).recording
    counted, scaled = (
        fit(read({"counts": SPIKES * size, **labelled.labels}, dt=1 / 32), latent_dim=2, max_epochs=2)
        for size in (1, 32)
    )
    for spikes in SPIKES[0, :3]:
        assert_close(StreamingEncoder(scaled)(32 * spikes), StreamingEncoder(counted)(spikes), rtol=0, atol=0.01)
    assert scaled.sample(4, 30).observations.unique()[:2].tolist() == [0, 32]
    new_day = read({"counts": SPIKES, **labelled.labels}, dt=1 / 32)
    assert infer(adapt(scaled, new_day, "condition", max_epochs=1), new_day).rates.units == "spikes per bin"
    for model, size in ((scaled, 1), (scaled, 64), (counted, 32), (counted, 2)):
        with pytest.raises(ValueError, match="same units"):
            infer(model, SPIKES * size)
    infer(scaled, 0 * SPIKES[:1])


def test_heads_that_were_built_by_hand_take_rates_too():
    module = new_module()
    new_trainer().fit(module, TrialDataModule(COUNTS * 50))
    assert infer(module.model, COUNTS * 50).rates.mean() == pytest.approx(50 * COUNTS.mean(), rel=0.15)
    mixed = np.dstack([COUNTS[..., :6], COUNTS[..., 6:] / 0.03, RNG.normal(size=(4, 50, 2))])
    head = GroupedHead([PoissonHead(6, 2), NegativeBinomialHead(6, 2), GaussianHead(2, 2)])
    rates = infer(fit(mixed, 0.03, head=head, max_epochs=1), mixed).rates.values
    assert_close(rates.mean((0, 1))[:12], mixed.mean((0, 1))[:12].astype("f4"), rtol=0.2, atol=0)


def test_hertz_stay_hertz_in_wider_bins_and_spikes_are_still_counted():
    options = {"dt": 0.03, "bin_size": 0.06, "min_spikes": int(np.median(COUNTS.sum((0, 1)))) + 1}
    counted, rates = read(COUNTS, **options), read(COUNTS / 0.03, head="poisson", **options)
    assert_close(rates.trials, [trial / 0.06 for trial in counted.trials])
    assert "rates in Hz" in rates.summary() and len(rates.channel_names) < 12
    assert_close(read(2 * COUNTS, **options).trials, [2 * trial for trial in counted.trials])


def test_the_command_fits_rates_and_holds_later_data_to_their_units(capsys, monkeypatch):
    monkeypatch.setattr("lightning_modules.cli.commands.write_results", lambda *_, **__: None)
    np.save("rates.npy", (SPIKES / 0.03).round()), np.save("counts.npy", SPIKES)
    printed = hsde(f"fit --data.path rates.npy --data.dt 0.03 --model.latent_dim 2 {QUICK}")
    assert "poisson head; taken as rates in Hz" in printed
    assert "bits per spike" in hsde("test --ckpt_path runs/fit_001/model.pt --data.path rates.npy")
    Path("runs").rename("earlier")  # a refusal leaves no run
    capsys.readouterr()  # the progress bars
    assert "same units" in refusal("predict --ckpt_path earlier/fit_001/model.pt --data.path counts.npy", capsys)


@pytest.mark.parametrize(
    ("dt", "message"), [(20, "for bins of 20 ms, give 0.02"), (1 / 30_000, "the length of one bin")]
)
def test_a_step_in_other_units_is_noticed_by_the_firing_rates(dt, message):
    with pytest.warns(UserWarning, match=f"fire at .* Hz on average.*{message}"):
        fit(ragged_spikes(2), dt, 1, max_epochs=1)


def test_usual_rates_raise_no_doubt_of_the_step():
    with warnings.catch_warnings(action="error"):
        for values, dt in ((COUNTS, DT), (RNG.poisson(100, COUNTS.shape), 20), (COUNTS, 86_400), (0 * COUNTS, 20)):
            warn_if_step_is_odd(as_trials(values), dt, None)


@pytest.mark.parametrize(("name", "dt"), [("reach_datahigh.mat", 0.001), ("place_cells.npz", 0.1)])
def test_public_recordings_are_known_as_counts_and_as_rates(public_data, name, dt):
    trials = read(public_data(name), dt=dt, verbose=False).trials
    assert spike_size(trials, dt) is None
    assert spike_size([trial / dt for trial in trials], dt) == pytest.approx(1 / dt)
