"""The events head wherever the Poisson head works, and the data that get it by default."""

import copy
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray
from torch.testing import assert_close

from lightning_modules import HSDEEstimator, TrialDataModule
from lightning_modules.options import ModelOptions
from tests.data.common import glow, write_suite2p
from tests.quick import adapt, fit, fit_sessions, select_latent_dim
from tests.training.common import DT, QUICK, hsde
from torch_hsde import EventsHead, GroupedHead, LatentEncoder, PoissonHead, StreamingEncoder, infer, load, plots
from torch_hsde.analysis.cosmoothing import UNITS, co_smooth
from torch_hsde.data import Recording, read
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.simulators import reaching_day
from torch_hsde.metrics import LatentR2

pytestmark = pytest.mark.filterwarnings("error:.*Gaussian head")


def imaged(seed=0, trials=16, channels=24):
    """A day whose spikes have sizes that differ within a cell, and by orders of magnitude between cells."""
    recording, truth = reaching_day(seed, trials, 30, channels)
    sizes = torch.logspace(-2, 2, channels) * torch.tensor(
        np.random.default_rng(seed).gamma(9, 1, (trials, 30, channels))
    )
    return replace(recording, trials=list(torch.stack(recording.trials) * sizes.float()), head="events"), truth


RECORDING, TRUTH = imaged()
Z = torch.stack(RECORDING.trials)
SPIKES = np.random.default_rng(0).poisson(0.02, (1500, 8))


@pytest.fixture(scope="module")
def model():
    return fit(RECORDING, latent_dim=3, max_epochs=5)


def score(model, z=Z):
    value, name = co_smooth(model, TrialBatch(list(z)), 0).overall()
    return value, UNITS[name]


@torch.no_grad()
def rates(model, z=Z):
    return model.predict(model(z, generator=torch.Generator().manual_seed(0)))


def recovery(latents, truth=TRUTH):
    return float(LatentR2()(latents, truth))


def test_the_latents_are_found_and_the_rates_are_in_the_datas_units(model):
    results = infer(model, RECORDING)
    assert isinstance(model.head, EventsHead) and recovery(results.latents.values) > 0.6
    assert results.rates.min() >= 0 and results.rates.units == "as the data"
    assert_close(rates(model).mean((0, 1)), Z.mean((0, 1)), rtol=0.15, atol=0)
    assert rates(model, 0 * Z).min() >= 0 and rates(model, 5 * Z).min() >= 0


@pytest.mark.parametrize("options", [{}, {"manifold": "curved", "dynamics": "nonlinear"}], ids=["flat", "nonlinear"])
def test_neither_the_fit_nor_its_score_depends_on_a_cells_scale(options):
    scales = 2.0 ** torch.linspace(30, -30, 24).round()  # these round nothing, so the same particles survive
    one, other = (fit(z, DT, 2, "events", max_epochs=2, **options) for z in (Z[:12], Z[:12] * scales))
    assert_close(rates(other, Z[12:] * scales) / scales, rates(one, Z[12:]), rtol=1e-3, atol=0)
    bits, unit = score(one, Z[12:])
    assert bits > 0.02 and unit == "bits per transient"
    assert score(other, Z[12:] * scales)[0] == pytest.approx(bits, rel=1e-3)


def test_silent_constant_and_missing_cells_do_no_harm():
    z = Z.clone()
    z[..., 3], z[..., 4], z[..., 5], z[0, 5:9] = 0, 2.5, torch.nan, torch.nan
    model = fit(z, DT, 2, "events", max_epochs=2)
    found = rates(model, z)
    assert found.isfinite().all() and 0 < found[..., 3].mean() < 0.01 * found.mean()
    assert_close(found[..., 4].mean(), torch.tensor(2.5), rtol=0.05, atol=0)
    woken = z.index_fill(2, torch.tensor(3), 1e4)
    assert_close(rates(model, woken), found, rtol=0.01, atol=0)
    assert score(model, woken)[0] == pytest.approx(score(model, z)[0], rel=0.01)


def test_an_artefact_is_left_out_and_raw_fluorescence_is_refused(model):
    spoilt, missing = Z[:2].clone(), Z[:2].clone()
    spoilt[1, 9, 5], missing[1, 9, 5] = 1000 * Z[..., 5].max(), torch.nan
    with pytest.warns(UserWarning, match=r"channels \[5\] lie far outside"):
        found = rates(model, spoilt)
    assert_close(found, rates(model, missing), rtol=0.2, atol=0)
    with pytest.raises(ValueError, match="never come near 0"):
        rates(model, Z + Z.amax((0, 1)))


def test_it_is_saved_and_serves_both_encoders(model):
    model.save("model.pt")
    assert torch.equal(rates(load("model.pt")), rates(model))
    z = Z[:4].clone().requires_grad_()
    latents = LatentEncoder(copy.deepcopy(model))(z)
    latents.square().sum().backward()
    assert recovery(latents, TRUTH[:4]) > 0.6 and z.grad.isfinite().all() and z.grad.any()
    stream, streamed = StreamingEncoder(model), []
    for trial in Z[:4]:
        stream.reset()
        streamed.append(torch.stack([stream(row) for row in trial]))
    assert recovery(torch.stack(streamed), TRUTH[:4]) > 0.5


def test_inputs_drive_it(capsys):
    labelled = replace(RECORDING, labels={"side": list(map(str, RECORDING.labels["condition"]))})
    model = fit(labelled, latent_dim=3, inputs=["side"], input_span=0.6, max_epochs=3, val_fraction=0.2)
    assert recovery(infer(model, labelled).driven_latents.values[..., :3], TRUTH[..., :2]) > 0.5
    assert "(bits per transient)" in capsys.readouterr().out


def test_days_of_events_and_of_spikes_share_their_latents(capsys):
    spikes = reaching_day(1, 16, 30, 20).recording
    days = fit_sessions([RECORDING, spikes], latent_dim=3, align_on="condition", max_epochs=2, val_fraction=0.2)
    first, second = capsys.readouterr().out.splitlines()
    assert "bits per transient" in first and "bits per spike" in second
    later = imaged(2, channels=20)[0]
    for day, kind in ((later, EventsHead), (replace(later, head="gaussian"), EventsHead), (spikes, PoissonHead)):
        adapted = adapt(days[0], day, "condition", max_epochs=1)
        means = [infer(*pair).latents.groupby("condition").mean() for pair in ((days[0], RECORDING), (adapted, day))]
        assert type(adapted.head) is kind and xarray.corr(*means) > 0.7


def test_groups_estimators_and_sweeps_score_it_by_events(capsys):
    both = torch.cat([Z, torch.stack(reaching_day(0, 16, 30, 8).recording.trials)], -1)
    fit(both, DT, head=GroupedHead([EventsHead(24, 2), PoissonHead(8, 2)]), max_epochs=1, val_fraction=0.2)
    assert [part.split(")")[0] for part in capsys.readouterr().out.split("(bits per ")[1:]] == [
        "transient",
        "transient",
        "spike",
    ]
    estimator = HSDEEstimator(dt=DT, latent_dim=2, head="events", max_epochs=1).fit(Z.numpy())
    assert estimator.score(Z.numpy()) == score(estimator.model_)[0] > 0
    scores = select_latent_dim(RECORDING, [2], folds=2, max_epochs=1)
    assert scores.attrs["unit"] == "bits per transient" and scores.score.min() > 0


def test_figures_show_events_as_a_raster_and_name_no_spikes(model):
    with torch.no_grad():
        posterior = model(Z)
    (image,) = plots.observations(Z, DT).axes[0].images
    assert image.cmap.name == "Greys" and (image.get_array().max(1) > 0.3 * image.norm.vmax).all()
    for figure in (plots.psth(infer(model, RECORDING)), plots.manifold(model, posterior, channels=[0])):
        labels = " ".join(text.get_text() for text in figure.findobj(lambda part: hasattr(part, "get_text")))
        assert "value" in labels and "Hz" not in labels and "spike" not in labels


def test_the_command_goes_from_suite2p_to_a_report_and_deconvolves_later_data_too(monkeypatch):
    monkeypatch.setattr("lightning_modules.cli.outputs._draw_overview", lambda *_: None)  # slower than the fit
    traces = 100 * (5 + glow(SPIKES, 0.05))
    write_suite2p(Path("suite2p"), traces, 0 * traces)
    output = hsde(f"fit --data.path suite2p --data.dt 0.05 --data.deconvolve true --model.latent_dim 2 {QUICK}")
    report = Path("runs/fit_001/report.html").read_text(encoding="utf-8")
    assert "(estimated)" in output and "events head" in output
    assert all("bits per transient" in text and "per spike" not in text for text in (output, report))
    np.savetxt("later.csv", traces, delimiter=",", header=",".join(f"roi_{n}" for n in range(8)), comments="")
    assert "(estimated)" in hsde("predict --ckpt_path runs/fit_001/model.pt --data.path later.csv --data.dt 0.05")


def new_head(values, head=None):
    days = TrialDataModule(
        Recording([torch.tensor(values)], 0.05, [], "gaussian", padded_length=0), val_fraction=0
    ).days
    return ModelOptions(head=head).make_head(days.opened[0], 0.05)


def test_events_get_their_head_unless_another_is_asked_for():
    values = Z.flatten(0, 1).numpy()
    folder = write_suite2p(Path("suite2p"), values, 0 * values)
    np.save(folder / "plane0/spks.npy", np.c_[values, values[:, 0]].T)
    with_rounding_error = values + 1e-12 * np.random.default_rng(0).normal(size=values.shape)
    for data in (read(folder, dt=DT), values.round(2), with_rounding_error):
        model = fit(data, DT, 2, max_epochs=1)
        assert type(model.head) is EventsHead and infer(model, data).rates.min() >= 0
    assert read(values, dt=DT, head="gaussian").head == read(values, dt=DT, as_is=True).head == "gaussian"
    assert fit(values, DT, 2, noise="isotropic", max_epochs=1).head.noise == "isotropic"


def test_a_config_from_before_events_were_recognised_keeps_its_head(monkeypatch):
    monkeypatch.setattr("lightning_modules.cli.commands.write_results", lambda *_, **__: None)
    np.save("events.npy", Z[:4].numpy())
    assert "events head" in hsde(f"fit --data.path events.npy --data.dt {DT} --model.latent_dim 1 {QUICK}")
    Path("old.yaml").write_text(Path("runs/fit_001/config.yaml").read_text().replace("  as_is: false\n", ""))
    assert "gaussian head" in hsde("fit --config old.yaml")
    assert "gaussian head" in hsde("test --ckpt_path runs/fit_002/model.pt --data.path events.npy")


@pytest.mark.parametrize("values", [glow(SPIKES, 0.05, noise=0.2), (100 * (5 + glow(SPIKES, 0.05))).round()])
def test_fluorescence_is_no_count_and_is_warned_of_unless_its_head_was_chosen(values):
    for data in (values, read(values, dt=0.05)):
        with pytest.warns(UserWarning, match="deconvolve=True"):
            model = fit(data, 0.05, 1, max_epochs=1)
        assert type(model.head) is type(new_head(values, "gaussian"))


def test_other_signals_get_no_warning():
    noise = np.random.default_rng(0).normal(size=(1500, 8))
    slow = glow(noise, 0.05)
    waves = np.sin(np.arange(1500)[:, None] / np.arange(2, 10)) + 0.1 * noise
    heavy = np.random.default_rng(0).standard_t(3, (1500, 8))
    stepped = 0.2 * slow + 3.0 * (np.arange(1500) > 700)[:, None]
    with warnings.catch_warnings(action="error"):
        for values in (
            noise,
            slow,
            stepped,
            noise.cumsum(0),
            waves,
            slow**2,
            np.exp(0.3 * slow),
            heavy,
            noise + 50 * SPIKES,
        ):
            assert read(values, dt=0.05, axes="time,channels").head == "gaussian"
            new_head(values)


def test_the_wrong_head_names_the_right_route():
    for values, head, hint in (
        (Z, "poisson", "head='events'"),
        (Z - 1, "poisson", "deconvolve=True"),
        (Z - 1, "events", "deconvolve=True"),
    ):
        with pytest.raises(ValueError, match=hint):
            fit(values, DT, 2, head)
