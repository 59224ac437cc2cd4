"""Slow gains and offsets, against the known truth of simulations, and on data that have none."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy
import torch
import xarray as xr
from lightning import Trainer
from scipy.ndimage import gaussian_filter1d
from torch.utils.data import DataLoader

from lightning_modules import HSDEModule
from lightning_modules.cli import main
from tests.quick import OPTIONS, adapt, fit, fit_sessions
from torch_hsde import (
    HSDE,
    EventsHead,
    GaussianHead,
    GroupedHead,
    LatentEncoder,
    Likelihood,
    LikelihoodHead,
    NegativeBinomialHead,
    PoissonHead,
    StreamingEncoder,
    analysis,
    infer,
    load,
    plots,
)
from torch_hsde.data import Recording
from torch_hsde.data.day import Day
from torch_hsde.learning.catalogue.building import harvest
from torch_hsde.learning.slow_changes import _OWN_NOISE, _Spectra, wave_basis

DT, TRIALS, BINS, UNITS = 0.02, 64, 30, 30
RAMP = np.linspace(1.7, 0.3, TRIALS)[:, None, None]
ON_A_CLOCK = {"onsets": tuple(np.arange(float(TRIALS))), "clock": 3}


def wander(rng, width, *shape):
    paths = gaussian_filter1d(rng.normal(size=(shape[0], shape[1] + 8 * width, *shape[2:])), width, axis=1)
    return paths[:, 4 * width : -4 * width] * np.sqrt(2 * width * np.sqrt(np.pi))


def population(seed, shift=0.0):
    """A generator, two latents, of which the first has that `shift`, and the rates of steady units."""
    rng = np.random.default_rng(seed)
    latents = wander(rng, 3, TRIALS, BINS, 2) + np.multiply.outer(shift, [1, 0])
    return rng, latents, 0.8 * np.logaddexp(0, 0.6 * latents @ rng.normal(size=(2, UNITS)) + 0.5)


def session(values, **more):
    names = [f"cell{number}" for number in range(values.shape[2])]
    head = "poisson" if values.dtype.kind == "i" else "gaussian"
    return Recording(list(torch.tensor(values, dtype=torch.float32)), DT, names, head, **more)


def gains_of(data, head=None):
    return HSDE(head or PoissonHead(UNITS, 2), DT, gains="slow").initialize(data).gains


def explained(latents, truth):
    design = np.c_[np.reshape(latents, (-1, latents.shape[-1])), np.ones(latents[..., 0].size)]
    target = np.broadcast_to(truth, (*latents.shape[:2], truth.shape[-1])).reshape(len(design), -1)
    return 1 - np.linalg.lstsq(design, target)[1].sum() / (len(target) * target.var(0).sum())


@pytest.fixture(scope="module")
def drifting():
    """Every unit wanders, three are lost half way, and two appear late. Every fourth trial is new."""
    rng, latents, rates = population(0)
    gain = np.exp(0.4 * wander(rng, 10, 1, TRIALS, UNITS)[0])[:, None]
    gain[TRIALS // 2 :, :, :3] = gain[: TRIALS // 4, :, 3:5] = 0.01
    data = session(rng.poisson(gain * rates), onsets=tuple(np.arange(TRIALS) * 2.0), clock=7)
    is_new = np.arange(TRIALS) % 4 == 2
    with warnings.catch_warnings(action="error", category=UserWarning):
        model = fit(data[~is_new], latent_dim=2)
    return model, data, latents, gain * rates, is_new


def test_drift_takes_no_latent_and_the_rates_and_their_bands_follow_it(drifting):
    model, data, latents, rates, is_new = drifting
    results = infer(model, data[~is_new])
    fixed = infer(fit(data[~is_new], latent_dim=2, gains="fixed", max_epochs=7), data[~is_new])
    assert (
        explained(results.latents.values, latents[~is_new])
        > 0.83
        > 0.7
        > explained(fixed.latents.values, latents[~is_new])
    )
    assert (fixed.gain == 1).all() and "offset" not in results
    assert results.gain[-20:, :, :3].max() < 0.1 and results.gain[:10, :, 3:5].max() < 0.1
    assert 0.88 < (abs(results.rates - rates[~is_new]) < 1.96 * results.rate_std).mean() < 0.99
    assert {0, 1, 2, 3, 4} <= set(model.gains.changed_channels())


def test_an_absent_unit_says_nothing_about_the_latents(drifting):
    model, data, *_ = drifting
    late = data[[-2]]
    noisy = replace(late, trials=[late.trials[0].index_fill(1, torch.arange(3), 2.0)])
    xr.testing.assert_equal(infer(model, late).latents, infer(model, noisy).latents)


@pytest.mark.parametrize("has_clock", [True, False])
def test_a_new_trial_gets_the_gains_of_its_time_whatever_its_batch(drifting, has_clock):
    model, data, latents, rates, is_new = drifting
    new = data[is_new] if has_clock else data[is_new].trials
    results, alone = infer(model, new), infer(model, new[-1:])
    assert explained(results.latents.values, latents[is_new]) > 0.8
    assert np.corrcoef(results.rates.values.mean(1).ravel(), rates[is_new].mean(1).ravel())[0, 1] > 0.95
    for name in ("latents", "rates", "gain"):
        np.testing.assert_allclose(alone[name][0], results[name][-1], atol=1e-4)


def test_a_hidden_channels_gain_owes_nothing_to_its_new_values(drifting):
    model, data, _, rates, is_new = drifting
    hidden = torch.stack(data[is_new].trials).index_fill(2, torch.tensor([0]), torch.nan)
    predicted = model.predict(model(hidden)).mean(1)[:, 0].detach().numpy()
    assert predicted[:6].min() > 10 * predicted[-6:].max()
    assert predicted[:6].mean() == pytest.approx(rates[is_new][:6, :, 0].mean(), rel=0.25)


def test_the_encoders_forecasts_and_a_saved_model_have_the_gains(drifting, tmp_path):
    model, data, *_ = drifting
    z = torch.stack(data.trials)[[2, -2]]
    model.save(tmp_path / "model.pt")
    xr.testing.assert_identical(infer(load(tmp_path / "model.pt"), z), infer(model, z))
    streamed = StreamingEncoder(model, output="rates").chunk(z)
    torch.testing.assert_close(LatentEncoder(model, "rates", causal=True).eval()(z), streamed, atol=1e-3, rtol=1e-3)
    smoothed = LatentEncoder(model, "rates")(z.requires_grad_())
    for rates in (streamed[:, -5:], smoothed, model.predict(model.forecast(z, 3))):
        assert rates[0, :, :3].mean() > 10 * rates[1, :, :3].mean()
    (gradient,) = torch.autograd.grad(smoothed.sum(), z)
    assert gradient.isfinite().all() and not gradient[1, :, :3].any() and gradient[0, :, :3].any()
    with pytest.warns(UserWarning, match="does not carry its trials' gains"):
        model.predict(type(posterior := model(z))(*posterior))


def test_a_stream_begins_with_the_late_gains_whatever_its_first_bin(drifting):
    model, data, *_ = drifting
    first_rates = StreamingEncoder(model, output="rates")(torch.stack(data.trials)[[2, -2], 0])
    assert first_rates[:, :3].mean() < 0.3 * data.trials[2][:, :3].mean()


def test_a_restarted_stream_forgets_its_gains(drifting):
    model, data, *_ = drifting
    stream, (early, late) = StreamingEncoder(model, output="rates"), torch.stack(data.trials)[[2, -2], None]
    fresh = stream.chunk(early[:, :5])
    stream.chunk(late)
    stream.reset(0)
    torch.testing.assert_close(stream.chunk(early[:, :5]), fresh)


def test_a_guided_training_trial_is_still_barred_from_its_own_trajectory(drifting):
    _, data, latents, *_ = drifting
    model = fit(data, latent_dim=2, dynamics="nonlinear", max_epochs=1, guide=list(latents[..., :1]))
    assert explained(infer(model, data[:16]).predicted_behavior.values, latents[:16, :, :1]) > 0.8
    harvested = harvest(model, Day(data).all._replace(guide=list(torch.tensor(latents[..., :1]))), 1, 0).trajectories
    model.catalogue.fill(**harvested._asdict(), cluster=0 * harvested.owners(), nearness=[[0]], gain=[], weight=0.5)
    batch = model._batch(data.trials[5][None])
    assert not batch.rows.equal(batch.given)
    assert harvested.trial[model._chain().barred_trajectories(batch).any(0)].unique().tolist() == [
        model.signature.ids[5]
    ]


@pytest.mark.parametrize("seed", range(4))
def test_steady_units_have_a_gain_of_exactly_1_beside_those_that_fade(seed):
    rng, _, rates = population(seed)
    assert not gains_of(rng.poisson(rates)).gain.numel()
    rates[..., :2] *= 1.5 * RAMP
    gains = gains_of(rng.poisson(rates))
    assert sorted(gains.changed_channels()) == [0, 1] and (gains.gain == 1).all(0).sum() >= UNITS - 4
    np.testing.assert_allclose(gains.gain[:, :2], np.broadcast_to(RAMP[:, 0], (TRIALS, 2)), atol=0.3)


def test_an_uncut_recording_has_gains_but_one_that_is_short_or_has_slow_latents_has_none():
    rng, _, rates = population(1)
    rates[..., :2] *= 1.5 * RAMP
    uncut = rng.poisson(rates.repeat(2, 1)).reshape(1, -1, UNITS)
    assert sorted(gains_of(uncut).changed_channels()) == [0, 1]
    assert not gains_of(uncut[:, ::2]).gain.numel()
    slow = wander(rng, 100, 1, 4000, 2) @ rng.normal(size=(2, UNITS)) + rng.normal(size=(1, 4000, UNITS))
    assert not gains_of(slow, GaussianHead(UNITS, 2)).gain.numel()


@pytest.mark.parametrize("shift", [0.7, 2.0])
def test_conditions_in_blocks_are_no_gains_with_a_label_or_without(shift):
    late = np.arange(TRIALS) >= TRIALS // 2
    rng, _, rates = population(2, shift * late[:, None])
    counts = rng.poisson(rates)
    for more in ({}, {"labels": {"odour": late.tolist()}}, {"labels": {"odour": late.tolist()}, **ON_A_CLOCK}):
        assert not gains_of(session(counts, **more)).gain.numel()


def test_a_step_of_the_whole_population_is_a_condition_and_is_named_unless_a_label_explains_it():
    rng, _, rates = population(3)
    late = np.arange(TRIALS) >= 40
    rates[late] *= np.exp(0.6 * rng.normal(size=UNITS))
    rates[..., 0] *= 2 * RAMP[..., 0]
    counts = rng.poisson(rates)
    with pytest.warns(UserWarning, match="change at once, 62% of the way"):
        assert gains_of(counts).changed_channels() == [0]
    with warnings.catch_warnings(action="error"):
        assert gains_of(session(counts, labels={"room": late.tolist()}, **ON_A_CLOCK)).changed_channels() == [0]


def day(seed):
    """Its units wander, and its labels, which come in blocks, have no effect."""
    rng, _, rates = population(seed)
    counts = rng.poisson(rates * np.exp(0.5 * wander(rng, 12, 1, TRIALS, UNITS)[0][:, None]))
    labels = {"part": (np.arange(TRIALS) // 16).tolist(), "cue": (np.arange(TRIALS) >= 32).tolist()}
    return session(counts, labels=labels, onsets=tuple(range(TRIALS)))


def test_drift_gives_a_late_cue_without_effect_no_response():
    def clearest(gains):
        response = analysis.responses(fit(day(7), latent_dim=3, inputs="cue", gains=gains, max_epochs=7))
        return float(abs(response.latents / response.latent_std).max())

    assert clearest("slow") < 3 and clearest("fixed") > 6


def test_drift_does_not_make_days_agree():
    with pytest.warns(UserWarning, match="at chance"):
        first, second = fit_sessions([day(7), day(8)], latent_dim=3, align_on="part", max_epochs=8)
    assert len(first.gains.changed_channels()) > 10 and not first.gains.gain.equal(second.gains.gain)
    steady = replace(day(7), trials=session(np.random.default_rng(0).poisson(population(7)[2])).trials)
    assert not adapt(first, steady, "part", max_epochs=1).gains.gain.numel()


def test_a_continuous_channel_has_an_offset_and_a_flat_line_is_absent():
    rng, latents, _ = population(8)
    truth = latents @ rng.normal(size=(2, 12)) + 1000
    truth[..., :4] += 8 * np.sin(np.linspace(0, 4, TRIALS)[:, None, None] + np.arange(4))
    values = truth + 0.5 * rng.normal(size=truth.shape)
    values[40:, :, 5] = 0
    model = fit(values, DT, 2, max_epochs=10)
    results = infer(model, values)
    assert explained(results.latents.values, latents) > 0.95 and {0, 1, 2, 3, 5} <= set(model.gains.changed_channels())
    assert abs(results.rates - truth).mean() < 0.2 and not results.gain[41:, :, 5].any()
    assert (results.gain[..., :5] == 1).all() and abs(results.offset[..., :4]).max() > 5


class Gamma(Likelihood):
    def log_prob(self, z, predictor):
        return -4 * (predictor + z / predictor.exp())

    def mean(self, predictor):
        return predictor.exp()


class Bernoulli(Likelihood):
    def log_prob(self, z, predictor):
        return z * predictor - torch.nn.functional.softplus(predictor)

    def mean(self, predictor):
        return predictor.sigmoid()


@pytest.mark.parametrize("kind", ["negative binomial", "events", "hertz", "gamma", "grouped"])
def test_every_head_whose_mean_can_be_scaled_has_gains(kind):
    rng, _, rates = population(9)
    rates[..., :2] *= 1.5 * RAMP
    counts, half = rng.poisson(rates), UNITS // 2
    head, values = {
        "negative binomial": (NegativeBinomialHead(UNITS, 2), counts),
        "events": (EventsHead(UNITS, 2), counts * rng.uniform(0.1, 9, UNITS)),
        "hertz": (PoissonHead(UNITS, 2), counts / DT),
        "gamma": (LikelihoodHead(Gamma(), UNITS, 2), rng.gamma(4, rates / 4)),
        "grouped": (GroupedHead([PoissonHead(half, 2), GaussianHead(half, 2)]), counts),
    }[kind]
    results = infer(fit(values, DT, head=head, max_epochs=2), values)
    late = results.rates.values[-10:, :, :2].mean() / values[-10:, :, :2].mean()
    assert results.gain[-1, 0, :2].max() < 0.5 and late == pytest.approx(1, abs=0.25)


def test_a_bounded_likelihood_keeps_its_gains_and_the_fit_says_so():
    rng, _, rates = population(9)
    rates[..., :2] *= RAMP**2
    with pytest.warns(UserWarning, match="changes slowly, vanishes or appears"):
        model = fit(rng.poisson(rates) > 0, DT, 2, Bernoulli(), max_epochs=8)
    assert not model.gains.gain.numel()


def test_the_spectras_likelihood_and_filter_are_those_of_dense_gaussian_processes():
    count, rng = 20, np.random.default_rng(0)
    basis = wave_basis(count)
    spectra, values = _Spectra(basis, _OWN_NOISE), torch.from_numpy(0.5 * rng.normal(size=(count, 1)))
    values -= values.mean()
    total, slow = (basis.T * table[:, None] @ basis for table in (spectra.total, spectra.slow))
    total, prior = total + 1 / count, torch.outer(*spectra.priors).flatten()  # the mean is 0, with a variance of 1
    dense = torch.distributions.MultivariateNormal(0 * values[:, 0], total).log_prob(values[:, 0]) + prior.log()
    posterior = dense.softmax(0)
    torch.testing.assert_close(spectra.fit(basis @ values)[0][:, 0].softmax(0), posterior, rtol=1e-4, atol=1e-9)
    expected = torch.tensordot(posterior, slow @ torch.linalg.solve(total, values.expand(len(total), -1, -1)), 1)
    torch.testing.assert_close(basis.T @ spectra.filter(basis @ values)[0], expected, rtol=1e-4, atol=1e-9)


def test_the_command_the_report_and_the_figure_name_the_units_that_changed(tmp_path, capsys):
    rng, _, rates = population(1)
    rates[..., 7] *= 2 * RAMP[..., 0]
    np.savez(tmp_path / "day.npz", counts=rng.poisson(rates))
    options = f"{OPTIONS} --model.latent_dim 2 --data.dt {DT} --trainer.max_epochs 2 --held_out_score false"
    main(["fit", str(tmp_path / "day.npz"), *options.split(), "--trainer.default_root_dir", str(tmp_path)])
    (folder,) = tmp_path.glob("fit_*")
    assert "1 channel changed slowly over the session (channel_7)" in capsys.readouterr().out
    assert "over the training session: channel_7." in (folder / "report.html").read_text()
    assert "gains: slow" in (folder / "config.yaml").read_text()
    gain = scipy.io.loadmat(folder / "results.mat", squeeze_me=True)["gain"]
    with xr.open_dataset(folder / "results.nc") as results:
        np.testing.assert_array_equal(results.gain[-1], gain[-1])
    (ax,) = plots.gains(load(folder / "model.pt")).axes
    assert ax.get_title() == "channel_7" and ax.lines[-1].get_ydata()[-1] == pytest.approx(gain[-1][-1, 7])
    with pytest.raises(ValueError, match="gains are fixed"):
        plots.gains(HSDE(PoissonHead(3, 1), DT))


@pytest.mark.parametrize("has_clock", [True, False])
def test_many_blocks_of_smoothly_tuned_conditions_are_no_gains(has_clock):
    rng, direction = np.random.default_rng(0), np.arange(TRIALS) // 4
    tuning = np.exp(2 * np.cos(direction[:, None, None] * np.pi / 8 - rng.uniform(0, 2 * np.pi, UNITS)) - 2)
    counts = rng.poisson(0.05 + 0.8 * tuning, (TRIALS, BINS, UNITS))
    assert not gains_of(
        session(counts, labels={"angle": direction.tolist()}, **ON_A_CLOCK if has_clock else {})
    ).gain.numel()
    assert gains_of(counts).gain.numel()


@pytest.mark.parametrize("labels", [{}, {"block": (np.arange(TRIALS) // 8).tolist()}])
def test_units_that_are_lost_together_are_no_condition(labels):
    rng, _, rates = population(4)
    rates[TRIALS // 2 :, :, :12] = 0
    with warnings.catch_warnings(action="error"):
        gains = gains_of(session(rng.poisson(rates), labels=labels, **ON_A_CLOCK))
    assert sorted(gains.changed_channels()) == list(range(12))


def test_blocks_without_a_clock_keep_their_order_where_a_unit_is_lost_in_one_of_them():
    late = np.arange(TRIALS) >= TRIALS // 2
    rng, _, rates = population(2, 2.0 * late[:, None])
    rates[48:, :, :4] = 0
    gain = gains_of(session(rng.poisson(rates), labels={"odour": late.tolist()})).gain
    assert gain[50:, :4].median() < 0.1 and gain[:46, :4].min() > 0.5


def test_the_course_of_a_trial_is_no_gain_if_trials_lengthen_or_are_few_and_long():
    rng = np.random.default_rng(0)
    response = np.exp(-(((np.arange(90) - 12) / 5) ** 2) / 2)[:, None] * rng.uniform(0, 1.5, UNITS)
    lengths = np.linspace(30, 85, TRIALS).astype(int) + rng.integers(5, size=TRIALS)
    assert not gains_of([rng.poisson(0.15 + response[:length]) for length in lengths]).gain.numel()
    time = np.linspace(0, 1, 1500)
    rates = 0.3 * np.exp(np.c_[np.sin(np.pi * time), time] @ rng.normal(size=(2, UNITS)))
    assert not gains_of(rng.poisson(rates, (4, *rates.shape))).gain.numel()


def test_a_unit_that_is_missing_for_half_the_session_has_its_gain_in_the_other_half():
    rng, _, rates = population(5)
    rates[..., 0] *= 4 * RAMP[..., 0] ** 3
    counts = rng.poisson(rates).astype(float)
    counts[TRIALS // 2 :, :, 0] = np.nan
    gain = gains_of(counts).gain[:, 0]
    assert gain[2] / gain[28] == pytest.approx((RAMP[2] / RAMP[28]).item() ** 3, rel=0.3)


@pytest.mark.parametrize("scale", [1.0, 1e-13])
def test_an_artefact_or_a_flat_line_does_not_move_a_new_trial_to_another_time(scale):
    rng, latents, _ = population(8)
    values = latents @ rng.normal(size=(2, 12)) + 100 + 5 * wander(rng, 12, 1, TRIALS, 12)[0][:, None]
    values = scale * (values + 0.5 * rng.normal(size=values.shape))
    values[44:, :, 5] = 0
    gains = gains_of(values[::2], GaussianHead(12, 2))
    assert len(gains.changed_channels()) >= 10
    values[:, 20, 3] += 5000 * scale
    knots = [int(gains.evidence(trial).sum(0).argmax()) for trial in torch.tensor(values[1::2])]
    assert abs(np.array(knots) - np.arange(TRIALS // 2)).mean() < 1.5 and min(knots[22:]) >= 22


def test_a_loader_that_shuffles_gives_the_gains_of_the_data_sets_order():
    rng, _, rates = population(1)
    rates[..., :2] *= 1.5 * RAMP
    counts = torch.tensor(rng.poisson(rates)).float()
    model, loader = HSDE(PoissonHead(UNITS, 2), DT, gains="slow"), DataLoader(counts, batch_size=40, shuffle=True)
    Trainer(max_epochs=1, accelerator="cpu", barebones=True).fit(HSDEModule(model), loader)
    assert sorted(model.gains.changed_channels()) == [0, 1]
    torch.testing.assert_close(model.gains.gain, gains_of(counts).gain)


def test_a_gain_alone_earns_a_channel_no_score():
    rng, _, rates = population(6)
    rates[..., :4] = 0.6 * RAMP**2
    counts = rng.poisson(rates)
    scores = infer(fit(counts[::2], DT, 2, max_epochs=5), counts[1::2]).channel_score.values
    assert scores[:4].max() < 0.03 < np.median(scores[4:])
