import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats import circvar
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from torch_hsde.analysis import decode


def nested_ridge(inputs, target, fold):
    """scikit-learn's predictions of each fold, with the penalty that does best within the other folds."""

    def predict(train, test, penalty):
        train = train & ~np.isnan(target)
        decoder = make_pipeline(StandardScaler(), Ridge(penalty * train.sum()))
        return decoder.fit(inputs[train], target[train]).predict(inputs[test])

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
