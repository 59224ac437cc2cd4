"""Controls: data in which a claim is false, beside data in which it holds."""

import math
import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray as xr
from scipy.ndimage import gaussian_filter1d
from scipy.signal import detrend

from tests.quick import adapt, fit, fit_sessions
from torch_hsde import HSDE, GaussianHead, PoissonHead, infer, load
from torch_hsde.analysis import decode, timescales
from torch_hsde.analysis.checks import check_claims, shared_signal
from torch_hsde.data import Recording
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.chronology import chronology, timing_of
from torch_hsde.heads.bands import rate_std
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.variational import Belief, count_rough
from torch_hsde.plots.report import _channel_scores, _decoding, _dynamics

DT, TRIALS, BINS = 0.02, 48, 40
SHORT = {"max_epochs": 8}
FIXED = SHORT | {"gains": "fixed"}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def wander(rng, width, *shape):
    """Independent Gaussian processes along the second axis, of unit variance."""
    paths = gaussian_filter1d(rng.normal(size=(shape[0], shape[1] + 8 * width, *shape[2:])), width, axis=1)
    return paths[:, 4 * width : -4 * width] * math.sqrt(2 * width * math.sqrt(math.pi))


def tuned(rng, latents, count=24):
    loadings = rng.normal(size=(latents.shape[-1], count))
    return 0.3 * np.exp(latents @ (0.6 * loadings / np.linalg.norm(loadings, axis=0)))


def session(values, **more):
    head = "poisson" if values.dtype.kind == "i" else "gaussian"
    names = [f"cell{number}" for number in range(values.shape[2])]
    return Recording(list(torch.tensor(values, dtype=torch.float32)), DT, names, head, **more)


def heard(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        found = function(*arguments, **options)
    return found, " ".join(str(own.message) for own in caught if own.category is UserWarning)


def doubts(model, data):
    return heard(check_claims, model, TrialBatch(data.trials, timing=timing_of(data)))[1]


@pytest.fixture(scope="module")
def healthy():
    """The true rates of 24 tuned and 12 constant neurons, their recording, its model and its results."""
    rng = np.random.default_rng(1)
    truth = np.concatenate([tuned(rng, wander(rng, 4, TRIALS, BINS, 2)), np.full((TRIALS, BINS, 12), 0.3)], 2)
    data = session(rng.poisson(truth))
    model, said = heard(fit, data, latent_dim=2, held_out_score=True)
    results, more = heard(infer, model, data)
    assert not said + more
    return truth, data, model, results


def test_noise_is_called_noise_though_a_fit_explains_some_of_it(rng):
    model, said = heard(fit, session(rng.poisson(0.3, (TRIALS, BINS, 30))), **SHORT)
    assert "may be noise" in said and model.explained_variance.sum() > 0


def test_a_model_that_misses_a_real_signal_is_said_to(healthy):
    _, data, _, _ = healthy
    blind = HSDE(PoissonHead(36, 2), DT).initialize(data)
    blind.head.weight.detach().mul_(1e-4)
    assert "The model predicts hidden values no better" in doubts(blind, data)


@pytest.mark.parametrize("width", [1, 20])
def test_the_shared_signal_of_independent_channels_is_a_z_score_however_slow_they_are(rng, width):
    scores = [shared_signal(torch.tensor(z), 3) for z in wander(rng, width, 60, 800, 20)]
    assert abs(np.mean(scores)) < 0.8 and 0.7 < np.std(scores) < 1.7
    assert shared_signal(torch.tensor(wander(rng, 1, 1, 800, 20)[0] + 0.5 * wander(rng, 1, 1, 800, 1)[0]), 3) > 10


def test_one_recording_scores_only_what_its_channels_share(rng):
    own = wander(rng, 15, 1, 900, 24) + 0.3 * rng.normal(size=(1, 900, 24))
    shared = wander(rng, 15, 1, 900, 2) @ rng.normal(size=(2, 24))
    alone, together = (heard(fit, z, DT, 2, val_fraction=0.2, **SHORT)[0] for z in (own, shared + 0.5 * own))
    assert alone.validation_score < 0.05 and together.validation_score > 0.5


def test_nor_do_consecutive_pieces_give_each_other_away(rng):
    pieces = (wander(rng, 70, 1, 2000, 30) + 0.3 * rng.normal(size=(1, 2000, 30))).reshape(40, 50, 30)
    assert heard(fit, session(pieces), latent_dim=4, val_fraction=0.2, **SHORT)[0].validation_score < 0.05


def test_few_channels_do_not_score_by_their_own_past(rng):
    model, said = heard(
        fit,
        session(wander(rng, 4, 30, BINS, 8) + 0.3 * rng.normal(size=(30, BINS, 8))),
        None,
        5,
        val_fraction=0.3,
        **SHORT,
    )
    assert model.channel_scores.max() < 0.05 and "may be noise" in said and "may not hold beyond" in said


def test_one_new_trial_is_not_called_noise(healthy):
    assert not any(heard(check_claims, healthy[2], TrialBatch([z]), is_new=True)[1] for z in healthy[1].trials[:4])


def test_with_fixed_gains_slow_noise_is_said_to_narrow_the_bands_and_white_noise_is_not(rng):
    signal = wander(rng, 5, 24, BINS, 2) @ rng.normal(size=(2, 20))
    assert "bands are too narrow" in heard(fit, session(signal + wander(rng, 2, 24, BINS, 20)), None, 2, **FIXED)[1]
    assert not heard(fit, session(signal + rng.normal(size=signal.shape)), None, 2, **FIXED)[1]
    lasting = 0.55 * wander(rng, 20, 24, BINS, 20) + rng.normal(size=signal.shape)
    assert "at a lag of 4 bins" in heard(fit, session(signal + lasting), None, 2, **FIXED)[1]


def test_silent_neurons_are_not_slow_noise(healthy):
    counts = np.pad(torch.stack(healthy[1].trials).int().numpy(), ((0, 0), (0, 0), (0, 30)))
    assert "too narrow" not in heard(fit, session(counts), latent_dim=2, **SHORT)[1]


def test_units_that_come_or_go_in_new_data_are_named_unless_they_are_marked_missing_or_sparse(healthy, rng):
    truth, _, model, _ = healthy
    counts = rng.poisson(truth * np.where(np.arange(36) > 25, 0.03, 1)).astype(float)
    counts[24:, :, 1] = counts[:16, :, 5] = counts[18:30, :, 7] = 0
    counts[24:, :, 9] = np.nan
    for data in (counts, counts.repeat(2, 0).reshape(1, -1, 36)):
        assert sorted(re.findall(r"cell\d+", doubts(model, session(data)))) == ["cell1", "cell5", "cell7"]


def test_sparse_cells_that_fire_in_one_of_two_sorted_conditions_are_not_lost(rng):
    side, rates = np.arange(TRIALS) // 24, np.full((TRIALS, 1, 200), 0.06)
    rates[:24, :, :10] = rates[24:, :, 10:20] = 0
    counts, model = rng.poisson(rates, (TRIALS, BINS, 200)), HSDE(PoissonHead(200, 2), DT)
    model.initialize(session(counts))
    assert "vanishes" in doubts(model, session(counts))
    assert "vanishes" not in doubts(model, session(counts, labels={"side": side.tolist()}))


def test_a_flat_line_is_a_lost_channel_too(rng):
    values = wander(rng, 5, 24, BINS, 2) @ rng.normal(size=(2, 12)) + rng.normal(size=(24, BINS, 12))
    model = HSDE(GaussianHead(12, 2), DT).initialize(session(values))
    values[15:, :, 4] = 0.5
    assert "in 1 channel (cell4)" in doubts(model, session(values))


def test_sorted_trials_are_interleaved_unless_a_clock_says_otherwise():
    labels = {"cue": list("xyxyxyxyx"), "side": list("aaabbbbbb")}
    ranks = [own.rank for own in chronology(9, labels, ())]
    assert [rank // 3 for rank in ranks] == [0, 1, 2, 0, 0, 1, 1, 2, 2]
    assert [own.rank for own in chronology(9, labels, np.arange(9.0)[::-1])] == list(range(9))[::-1]
    assert [own.rank for own in chronology(9, {"number": list(range(9))}, [0.0] * 9)] == list(range(9))


def test_only_a_rotation_rotates(healthy, rng):
    _, _, model, results = healthy
    modes = timescales(model, results)
    assert modes.frequency.any() and not modes.rotates.any() and "rotates" not in timescales(model)
    assert {row[1] for row in _dynamics(model, results).table[1:]} == {"none shown"}

    phase = rng.uniform(0, 7, (TRIALS, 1)) + 2 * np.pi * 2.5 * DT * np.arange(BINS)
    data = session(rng.poisson(tuned(rng, 1.4 * np.stack([np.cos(phase), np.sin(phase)], 2))))
    model = fit(data, latent_dim=2)
    assert timescales(model, infer(model, data)).query("rotates").frequency.iloc[0] == pytest.approx(2.5, rel=0.2)
    # The model's dynamics turn the latents of any data, and the wrong way round for these.
    backward = replace(data, trials=[trial.flip(0) for trial in data.trials])
    for other in (backward, session(rng.poisson(0.35, (TRIALS, BINS, 24)))):
        assert not timescales(model, infer(model, other)).rotates.any()
    with pytest.raises(ValueError, match="all of this model's latents and channels"):
        timescales(model, results)


def test_signals_that_only_drift_like_the_neurons_are_not_decoded(healthy, rng):
    results, size = healthy[3].copy(), TRIALS * BINS
    results["rates"] = results.rates + 0.1 * (wander(rng, size // 10, 1, size, 3) @ rng.normal(size=(3, 36))).reshape(
        TRIALS, BINS, 36
    )
    made_up = wander(rng, size // 10, 1, size, 30).reshape(TRIALS, BINS, 30)
    found = decode(results, xr.DataArray(made_up, dims=("trial", "time", "signal")))
    assert found.r2.median() < 0.05 and (found.p_value < 0.05).sum() <= 4
    for decoder in ("ridge", "neighbors"):
        true = decode(healthy[3], results.latents[..., 0], decoder=decoder)
        assert true.p_value == 0.01 and true.chance < 0.3 < true.r2 and len([*true]) == 4


def test_the_chance_level_is_that_of_decoding_shifted_behaviour(healthy, monkeypatch):
    monkeypatch.setattr("torch_hsde.analysis.decoding._SHIFTS", 1)
    results, target = healthy[3], healthy[3].latents[..., 0]
    shift = round((0.5 + np.random.default_rng(3).random()) / 2 * target.size)
    rest = detrend(target.values.ravel().astype(float)).reshape(target.shape)
    shifted = target - rest + np.roll(rest, shift)
    assert float(decode(results, target, seed=3).chance[0]) == pytest.approx(decode(results, shifted).score, abs=1e-5)


def test_a_trend_that_the_neurons_share_is_decoded_but_is_no_finding(healthy, rng):
    results, ramp = healthy[3].copy(), np.linspace(-2, 2, TRIALS * BINS).reshape(TRIALS, BINS, 1)
    results["rates"] = results.rates + 0.1 * ramp * rng.normal(size=36)
    found = decode(results, xr.DataArray(ramp + 0.5 * wander(rng, 5, TRIALS, BINS, 20), dims=("trial", "time", "k")))
    assert found.r2.median() > 0.5 and (found.p_value < 0.05).sum() <= 3 and "p_value" in repr(found)
    assert decode(results, results.latents[..., 0] + ramp[..., 0]).p_value == 0.01


def test_no_fold_takes_a_whole_condition_of_a_sorted_file_but_runs_stay_consecutive(healthy, rng):
    results = healthy[3].assign_coords(side=("trial", np.arange(TRIALS) // 12))
    of_condition = 0.2 * results.latents[..., 0] + results.side % 2
    assert decode(results, of_condition, folds=4).fold[:, 0].values.tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3] * 4
    drifting = of_condition.copy(data=wander(rng, 200, 1, TRIALS * BINS).reshape(TRIALS, BINS))
    assert decode(results, drifting, folds=4).fold[:, 0].values.tolist() == results.side.values.tolist()


def test_an_input_is_not_decoded_from_itself(healthy, rng):
    behavior = torch.tensor(wander(rng, 5, 12, BINS, 2))
    data = replace(healthy[1][:12], behavior=list(behavior), behavior_names=["speed", "pupil"])
    results = infer(fit(data, latent_dim=2, inputs="speed", input_span=0.2, max_epochs=1), data)
    speed = results.behavior[..., 0].drop_vars("behavior_name")
    for target in ("speed", None, 3 - speed, speed**2, speed.shift(time=7), speed + results.behavior[..., 1]):
        with pytest.raises(ValueError, match=r"The model's inputs predict.*source='observed'"):
            decode(results, target)
    assert not heard(decode, results, "pupil")[1] + heard(decode, results, "speed", source="observed")[1]
    section = _decoding(results)
    assert [row[0] for row in section.table[1:]] == ["pupil"] and section.methods.endswith("like them: speed.")


def test_what_follows_the_guide_is_refused_on_its_training_trials(healthy, rng):
    hand, pupil = wander(rng, 5, 2, 12 * BINS).reshape(2, 12, BINS)
    speed = abs(np.gradient(hand, axis=1))
    behavior = torch.tensor(np.stack([hand, 2 * hand + 1, speed, hand + pupil, pupil], 2))
    data = replace(healthy[1][:12], behavior=list(behavior), behavior_names=["hand", "cursor", "speed", "mix", "pupil"])
    results = infer(fit(data, latent_dim=2, guide="hand", max_epochs=1), data)
    with pytest.raises(ValueError, match="recalls hand, cursor, speed, mix there"):
        decode(results)
    assert decode(results, "pupil").score < 0.1 and decode(results, "hand", source="observed").score < 0.1
    assert [row[0] for row in _decoding(results).table[1:]] == ["pupil"]
    by_arrays = infer(fit(data, latent_dim=2, guide=list(behavior[..., :1]), max_epochs=1), data)
    with pytest.raises(ValueError, match="guide_0 guided the fit"):
        decode(by_arrays, "hand")


def test_the_rates_bands_cover_tuned_and_constant_neurons(healthy):
    truth, _, _, results = healthy
    inside = (abs(results.rates - truth) < 1.96 * results.rate_std).values
    assert 0.88 < inside[..., :24].mean() < 0.98 and 0.9 < inside[..., 24:].mean() < 0.998


def test_the_rates_spread_is_that_of_a_lognormal():
    head, mean, covariance = (
        PoissonHead(3, 2, link="exp").double(),
        torch.randn(5, 2).double(),
        0.1 * torch.eye(2).double(),
    )
    head.row_covariance[:, -1, -1] = 0.02
    rates = head.predict(mean, covariance.expand(5, 2, 2))
    variance = 0.1 * head.weight.square().sum(1) + 0.02
    expected = rates * variance.expm1().sqrt()
    torch.testing.assert_close(rate_std(head, mean, covariance.expand(5, 2, 2), rates), expected, rtol=0.01, atol=0)


def test_each_channels_score_tells_tuned_neurons_from_those_that_only_borrow(healthy, tmp_path):
    _, data, _, results = healthy
    fit(data, latent_dim=2, val_fraction=0.4, **SHORT).save(tmp_path / "model.pt")
    validated = infer(load(tmp_path / "model.pt"), data).channel_score
    for scores in (results.channel_score, validated):
        assert "held out" in scores.long_name and scores.units == "bits per spike"
        assert (scores[:24] > 0.03).mean() > 0.9 and scores[24:].max() < 0.03 and scores[24:].mean() < 0
    assert "above 0 for" in _channel_scores(results).finding


def test_a_causal_response_does_not_begin_before_its_cause(rng):
    step = np.broadcast_to(1.2 * (np.arange(BINS) >= 25)[:, None], (TRIALS, BINS, 1))
    truth = tuned(rng, np.concatenate([wander(rng, 5, TRIALS, BINS, 1), step], 2), 30)
    data, change = session(rng.poisson(truth)), truth[:, 25:].mean((0, 1)) - truth[:, :25].mean((0, 1))
    model = fit(data, latent_dim=2)
    smoothed, causal = (infer(model, data, causal=flag) for flag in (False, True))
    early, late = (own.rates.values.mean(0) @ change / (change @ change) for own in (smoothed, causal))
    assert early[24] - early[12] > 0.25 and late[24] - late[12] < 0.05 and late[32] - late[24] > 0.3
    assert causal.attrs["causal"] and model.training


@pytest.mark.parametrize(
    "options", [{}, {"manifold": "curved", "dynamics": "nonlinear", "inputs": "speed", "guide": "x"}]
)
def test_no_causal_bin_depends_on_a_later_one(healthy, rng, options):
    data = replace(
        healthy[1][:8], behavior=list(torch.tensor(wander(rng, 5, 8, BINS, 2))), behavior_names=["speed", "x"]
    )
    model = fit(data, latent_dim=2, max_epochs=1, **options)
    cut = replace(data, **{name: [own[:20] for own in getattr(data, name)] for name in ("trials", "behavior")})
    whole, early = (
        infer(model, own[:2], causal=True).drop_vars(["log_evidence", "channel_score", "is_training"], errors="ignore")
        for own in (data, cut)
    )
    xr.testing.assert_allclose(whole.isel(time=slice(20)), early, atol=1e-5)


def test_a_meaningless_day_is_flagged_and_a_real_one_is_not(rng):
    side, paths = np.arange(TRIALS) % 3, 0.7 * wander(rng, 7, 3, BINS, 3) + wander(rng, 7, 1, BINS, 3)
    first, second = (
        session(rng.poisson(tuned(rng, paths[side] + 0.4 * wander(rng, 4, TRIALS, BINS, 3))), labels={"side": [*side]})
        for _ in range(2)
    )
    permuted, model = replace(second, labels={"side": [*rng.permutation(side)]}), fit(first, latent_dim=3, **SHORT)
    assert not heard(adapt, model, second, "side", **SHORT)[1]
    assert "at chance" in heard(adapt, model, permuted, "side", **SHORT)[1]
    noise = session(rng.poisson(0.3, (TRIALS, BINS, 24)), labels=first.labels)
    assert "at chance" in heard(adapt, model, noise, "side", **SHORT)[1]
    told = heard(fit_sessions, [first, permuted], latent_dim=3, align_on="side", inputs="side", **SHORT)[1]
    assert "Day 2: What tells the conditions apart" in told


def test_only_stretches_that_move_beyond_their_bands_are_rough():
    batch = Batch.of_rows(torch.zeros(1000, 1), torch.tensor([1000]), 1000)
    belief, moves = Belief(torch.zeros(1000, 2), 0.04 * torch.eye(2).expand(1000, 2, 2)), torch.zeros(1000)
    moves[::100] = 1.5  # single bins that swing far
    assert count_rough(batch, belief, belief._replace(mean=moves[:, None].expand(-1, 2)), 2 * moves) == 0
    moves[300:400] = 0.3
    assert count_rough(batch, belief, belief._replace(mean=moves[:, None].expand(-1, 2)), 2 * moves) == 100
