"""A DataFrame's columns go by their names."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from torch.testing import assert_close

from lightning_modules import HSDEEstimator, HSDEModule, TrialDataModule
from tests.quick import FLAT, adapt, fit, fit_sessions
from tests.training.common import new_trainer
from torch_hsde import HSDE, PoissonHead, infer
from torch_hsde.data import as_trials
from torch_hsde.data.simulators import reaching_day

NAMES = [*"hgfedcba"]
TABLES = [pd.DataFrame(trial.numpy(), columns=NAMES) for trial in reaching_day(0, 6, 30, 8).recording.trials]
REVERSED = [table.iloc[:, ::-1] for table in TABLES]
MIXED = TABLES[:1] + REVERSED[1:]


@pytest.fixture(scope="module")
def estimator():
    return HSDEEstimator(0.02, 2, max_epochs=1, **FLAT).fit(TABLES)


def test_fit_and_infer_match_columns_within_a_list_and_to_the_model(estimator):
    model, expected = estimator.model_, infer(estimator.model_, TABLES)
    assert_close(fit(MIXED, 0.02, 2, max_epochs=1).state_dict(), model.state_dict())
    assert list(expected.channel) == NAMES
    for tables in (REVERSED, MIXED, [table.to_numpy() for table in TABLES]):
        assert_array_equal(infer(model, tables).rates, expected.rates)
    with pytest.warns(UserWarning, match="lack 1 of"):
        assert infer(model, REVERSED[0].drop(columns="c")).observed.sel(channel="c").isnull().all()
    with pytest.raises(ValueError, match="named otherwise"):
        infer(model, TABLES[0].add_prefix("other_"))
    with pytest.raises(ValueError, match="share some names"):
        as_trials([TABLES[0], TABLES[1].rename(columns={"a": "z"})])


def test_the_numbers_that_pandas_makes_up_go_by_position_until_they_are_reordered(estimator):
    numbered = pd.DataFrame(TABLES[0].to_numpy())
    assert_array_equal(estimator.transform(numbered), estimator.transform(TABLES[0]))
    unnamed = clone(estimator).fit(numbered)
    assert_array_equal(unnamed.transform(numbered.iloc[:, ::-1]), unnamed.transform(numbered))
    assert not hasattr(unnamed, "feature_names_in_")


def test_validation_and_test_trials_are_matched(estimator):
    scores = []
    for tables in (TABLES, REVERSED):
        module, data = HSDEModule(estimator.model_), TrialDataModule(TABLES, val_trials=tables, test_trials=tables)
        scores.append([run(module, data, verbose=False) for run in (new_trainer().validate, new_trainer().test)])
    assert scores[0] == scores[1]


def test_days_and_first_values_keep_the_names():
    (day,) = fit_sessions([MIXED], 0.02, 1, max_epochs=1)
    assert day.channel_names == HSDE(PoissonHead(8, 1), 0.02).initialize(MIXED).channel_names == NAMES
    assert adapt(day, REVERSED, max_epochs=1).channel_names == NAMES[::-1]


def test_the_estimator_knows_its_features_as_scikit_learn_expects(estimator):
    assert (estimator.n_features_in_, estimator.feature_names_in_.dtype) == (8, object)
    assert list(estimator.feature_names_in_) == NAMES
    assert not any(hasattr(clone(estimator), name) for name in ("n_features_in_", "feature_names_in_"))
    assert_array_equal(estimator.transform(REVERSED), estimator.transform(TABLES))
    assert estimator.score(REVERSED) == estimator.score(TABLES)
    assert list(estimator.get_feature_names_out(NAMES)) == ["latent_0", "latent_1"]
    with pytest.raises(ValueError, match="not equal to feature_names_in_"):
        estimator.get_feature_names_out(NAMES[1:])
    with pytest.raises(ValueError, match=r"feature names should match.* c;"):
        estimator.transform(TABLES[0].drop(columns="c"))
    assert not hasattr(clone(estimator).fit(np.stack(TABLES)), "feature_names_in_")
