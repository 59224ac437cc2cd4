import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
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
