import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats import circvar
from sklearn.linear_model import Ridge
from sklearn.metrics import balanced_accuracy_score, r2_score
from sklearn.neighbors import NearestCentroid

from torch_hsde.analysis import decode


def nested_ridge(inputs, target, fold):
    """scikit-learn's predictions of each fold, with the penalty that does best within the other folds."""

    inputs = inputs / inputs.std(0, ddof=1)

    def predict(train, test, penalty):
        train = train & ~np.isnan(target)
        return Ridge(penalty * train.sum()).fit(inputs[train], target[train]).predict(inputs[test])

    def error(outer, penalty):
        others = [fold == inner for inner in set(fold) - {outer}]
        return sum(np.nansum((predict(~test & (fold != outer), test, penalty) - target[test]) ** 2) for test in others)

    predictions = np.empty(len(target))
    for outer in set(fold):
        best = min(np.logspace(-6, 2, 9), key=lambda penalty: error(outer, penalty))
        predictions[fold == outer] = predict(fold != outer, fold == outer, best)
    return predictions


def test_predictions_and_scores_equal_nested_cross_validation(results):
    behavior = results.behavior + np.array([0, 1e6])
    behavior[2, 5:20, 0] = np.nan
    decoding, inside = decode(results, behavior, folds=3), results.latents[..., 0].notnull().values
    assert (decoding.fold.std("time") == 0).all() and (
        decoding.predictions.notnull().all("behavior_name") == inside
    ).all()
    for column in range(2):
        target = behavior.values[inside, column]
        expected = nested_ridge(results.rates.values[inside].astype(float), target, decoding.fold.values[inside])
        assert_allclose(decoding.predictions.values[inside, column], expected, atol=1e-4, rtol=0)
        known = ~np.isnan(target)
        assert float(decoding.r2[column]) == pytest.approx(r2_score(target[known], expected[known]), abs=1e-4)
    assert decoding.score == pytest.approx(float(decoding.r2.mean())) and decoding.score > 0.3


def test_a_lag_pairs_behaviour_with_earlier_activity(results):
    later = results.latents.sel(latent=0).shift(time=3)
    assert decode(results, later, "latents", lag=0.06).score == pytest.approx(1, abs=1e-6)
    assert decode(results, later, "latents", lag=-0.06).score < 0.9


def test_noise_is_not_decoded_and_one_trial_is_cut_into_stretches(results):
    noise = xr.DataArray(np.random.default_rng(0).normal(size=(12, 40)), dims=("trial", "time"))
    assert decode(results, noise, "observed").score < 0.01
    single = decode(results.isel(trial=[0]), "X")
    assert_allclose(single.fold[0], np.arange(40) // 8)
    assert single.r2.behavior_name.values.tolist() == ["x"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: decode(r.drop_vars("behavior")), "no behaviour"),
        (lambda r: decode(r, "speed"), "matches nothing"),
        (lambda r: decode(r, r.behavior * 0), "'x' is constant"),
        (lambda r: decode(r, r.behavior.where(r.trial == 0)), "only 1 fold"),
        (lambda r: decode(r, lag=0.03), "multiple"),
        (lambda r: decode(r, lag=2.0), "shorten the lag"),
        (lambda r: decode(r, folds=2), "at least 3"),
        (lambda r: decode(r.isel(trial=0)), "with a list"),
        (lambda r: decode(r, r.behavior.values), "DataArray"),
    ],
)
def test_bad_input_is_refused(results, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(results)


def with_rates(results, rates):
    return results.assign(rates=results.rates.copy(data=rates).where(results.rates.notnull()))


def test_a_cell_that_fires_in_only_one_fold_does_not_wreck_the_decoding(results):
    gain = np.ones(results.rates.shape)
    gain[2:, :, :3] = 0.01
    faded = with_rates(results, results.rates.values * gain)
    without = decode(results.isel(channel=slice(3, None))).score
    assert without > 0.3 and decode(faded).score > without - 0.1


def test_neighbours_decode_place_fields_that_a_line_cannot_and_no_noise(results):
    generator, count = np.random.default_rng(0), results.sizes["channel"]
    place = xr.DataArray(generator.uniform(size=(12, 40)), dims=("trial", "time"))
    loops = 2 + np.cos(2 * np.pi * place.values[..., None] * np.resize([3, 4, 3, 4], count) + np.arange(count))
    tuned = with_rates(results, loops)
    assert decode(tuned, place, decoder="neighbors").score > 0.7 > 0.3 > decode(tuned, place).score
    assert decode(results, place, decoder="neighbors").score < 0.02


@pytest.mark.parametrize("decoder", ["ridge", "neighbors"])
def test_an_angle_is_decoded_around_its_circle(results, decoder):
    angle = np.random.default_rng(0).uniform(-180, 180, (12, 40))
    tuned = with_rates(results, 2 + np.cos(np.radians(angle)[..., None] + np.arange(results.sizes["channel"])))
    heading = xr.DataArray(angle, dims=("trial", "time"), attrs={"units": "degrees"})
    decoding = decode(tuned, heading, decoder=decoder)
    errors = np.radians(decoding.predictions.values[..., 0] - angle)
    known = np.isfinite(errors)
    assert np.cos(errors[known]).min() > 0.95 and abs(decoding.predictions).max() <= 180
    expected = 1 - (1 - np.cos(errors[known])).mean() / circvar(angle[known], 180, -180)
    assert decoding.score == pytest.approx(expected)
    assert decode(tuned, heading.rename("heading").drop_attrs(), decoder=decoder).score == pytest.approx(expected)
    assert decode(results, heading, decoder=decoder).score < 0.1


def test_the_result_is_a_tuple_of_four_that_carries_its_test(results):
    decoding = decode(results)
    score, r2, predictions, fold = decoding
    assert isinstance(decoding, tuple) and len(decoding) == 4 and list(decoding._asdict())[1] == "r2"
    assert score == pytest.approx(r2.mean()) and predictions.ndim == 3 and fold.ndim == 2
    assert decoding.chance.dims == decoding.p_value.dims == r2.dims
    assert "p_value" in repr(decoding)


def labelled(label, activity, has_clock=True):
    """Results whose latents and rates are `activity` (trial, time, k)."""
    count, steps, _ = activity.shape
    series = {"latents": (("trial", "time", "latent"), activity), "rates": (("trial", "time", "channel"), activity)}
    labels = {"choice": ("trial", label), "clock_offset": ("trial", np.arange(count) * has_clock)}
    return xr.Dataset(series, {"trial": np.arange(count), "time": 0.1 * np.arange(steps), **labels}, {"dt": 0.1})


def test_a_rare_choice_is_decoded_from_when_it_shows_as_by_dense_algebra():
    rng = np.random.default_rng(0)
    is_rare, activity = rng.random(150) < 0.15, rng.normal(size=(150, 6, 3)) @ [[1, 1, 0], [0, 1, 0], [0, 0, 3]]
    activity[is_rare, 3:, 0] += 2.5
    decoding = decode(labelled(np.where(is_rare, "left", "right"), activity), "choice", "latents")
    assert decoding.classes.values.tolist() == ["left", "right"] and 0.5 < decoding.chance < 0.8
    assert (decoding.accuracy > decoding.chance).values.tolist() == [False] * 3 + [True] * 3
    assert ((decoding.accuracy > decoding.chance) == (decoding.p_value <= 0.05)).all()

    guesses, last = np.empty(150), activity[:, -1]
    for is_held_out in np.arange(150) // 30 == np.arange(5)[:, None]:
        covariance = np.cov(last[~is_held_out].T, bias=True)
        white = last @ np.linalg.cholesky(np.linalg.inv(120 * covariance + covariance.trace() * np.eye(3)))
        guesses[is_held_out] = (
            NearestCentroid().fit(white[~is_held_out], ~is_rare[~is_held_out]).predict(white[is_held_out])
        )
    assert_allclose(decoding.predictions[:, -1], guesses)
    assert float(decoding.accuracy[-1]) == pytest.approx(balanced_accuracy_score(~is_rare, guesses))


TRIALS = np.arange(60)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.permutation(TRIALS) < 8,
        lambda rng: TRIALS // 30,
        lambda rng: TRIALS // 15 % 2,
        lambda rng: rng.random(60) < TRIALS / 60,
    ],
    ids=["unbalanced", "two blocks", "four blocks", "learning"],
)
def test_a_label_without_an_effect_is_at_chance_while_the_activity_changes_slowly(draw):
    rng, is_significant = np.random.default_rng(0), []
    for session in range(20):
        activity = rng.normal(size=(60, 3, 4)) + rng.normal(size=(60, 1, 4)).cumsum(0)
        decoding = decode(labelled(draw(rng), activity, has_clock=session % 2), "choice")
        is_significant.append(decoding.p_value.min() <= 0.05)
    assert sum(is_significant) <= 3  # with single trials shuffled, most sessions with blocks would pass


@pytest.mark.parametrize(
    ("label", "has_clock"),
    [(TRIALS % 4, True), (TRIALS // 4 % 2, True), (TRIALS // 15, False)],
    ids=["in turns", "short blocks", "a sorted file"],
)
def test_a_true_effect_is_found_in_any_usual_order_of_trials(label, has_clock):
    activity = np.random.default_rng(0).normal(size=(60, 3, 4)) + 4 * np.eye(4)[label, None]
    decoding = decode(labelled(label, activity, has_clock), "choice")
    assert decoding.accuracy.min() > 0.9 and decoding.p_value.max() <= 0.05


def test_missing_labels_and_rare_values_are_left_out_and_decoding_ends_with_a_class():
    label = np.r_[np.nan, 7, np.arange(38) % 2]
    activity = np.random.default_rng(0).normal(size=(40, 4, 2))
    activity[label == 1, 2:] = np.nan
    decoding = decode(labelled(label, activity).assign_coords(accuracy=("trial", np.ones(40))), "choice")
    assert decoding.classes.values.tolist() == ["0", "1"] and decoding.predictions[:2].isnull().all()
    assert decoding.accuracy.isnull().values.tolist() == decoding.p_value.isnull().values.tolist() == [0, 0, 1, 1]


def test_a_label_that_the_model_was_told_or_that_has_no_classes_is_refused():
    rng = np.random.default_rng(0)
    results = labelled(rng.permutation(60) % 2, rng.normal(size=(60, 20, 2)))
    results["observed"] = results.rates
    cue = (results.choice * (results.time == 0)).expand_dims(input=["tone"], axis=2).astype(float)
    for told in results.assign(inputs=cue), results.assign(is_training=results.trial < 9):
        with pytest.raises(ValueError, match="can give choice away"):
            decode(told, "choice")
        assert decode(told, "choice", "observed").p_value.min() > 0.05
    assert decode(results.assign(inputs=0 * cue + 1), "choice").equals(decode(results, "choice"))
    for times in rng.random(60), np.r_[[0.3] * 4, [0.4] * 5, rng.random(51)]:  # rounded times repeat by chance
        with pytest.raises(ValueError, match="Divide a number into classes"):
            decode(results.assign_coords(rt=("trial", times)), "rt")
    with pytest.raises(ValueError, match="leave `lag`"):
        decode(results, "choice", lag=0.1)


def test_a_label_that_is_misspelt_or_not_given_by_its_name_gets_the_list_of_labels(results):
    for mistake in "conditon", ["condition"], results.condition:
        with pytest.raises(ValueError, match="give its name alone; the labels are: condition"):
            decode(results, mistake)


def test_the_order_of_the_dimensions_does_not_matter(results):
    square = results.isel(time=slice(24, 36))  # ragged, and with as many bins as trials, so that a mix-up would run
    for some in results, square:
        xr.testing.assert_equal(decode(some.transpose(), "x").predictions, decode(some, "x").predictions)
