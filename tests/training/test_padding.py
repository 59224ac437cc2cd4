"""Zeros that pad trials are left out wherever data enter, and zeros that were recorded are not."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from lightning_modules import HSDEEstimator, TrialDataModule
from tests.quick import fit, fit_sessions, select_latent_dim
from tests.training.common import assert_same_model
from torch_hsde import HSDE, PoissonHead, infer
from torch_hsde.data import read
from torch_hsde.data.silence import find_padding

pytestmark = pytest.mark.filterwarnings("error:.*silence")
RNG = np.random.default_rng(0)
LENGTHS = np.r_[30, RNG.integers(8, 31, 15)]
INSIDE = (np.arange(30) < LENGTHS[:, None])[..., None]
DRIVE, SPEED = RNG.normal(size=(2, 16, 30, 1))
WHOLE = RNG.poisson(np.geomspace(0.5, 2, 12) * np.exp(0.3 * SPEED))
PADDED = WHOLE * INSIDE


def cut(trials):
    return [trial[:length] for trial, length in zip(trials, LENGTHS, strict=True)]


def test_read_cuts_the_behaviour_too_and_says_so_unless_it_is_told_not_to():
    recording = read({"counts": PADDED, "speed": SPEED}, dt=0.02)
    assert_close(recording.trials, cut(torch.tensor(WHOLE).float()))
    assert_close(recording.behavior, cut(torch.tensor(SPEED)))
    assert f"left out the zeros that pad {(LENGTHS < 30).sum()} trials" in recording.summary()
    kept = read(PADDED, dt=0.02, as_is=True)
    assert_close(TrialDataModule(kept, val_fraction=0).days.opened[0].train.trials, list(torch.tensor(PADDED).float()))


@pytest.mark.parametrize(
    "values", [WHOLE, WHOLE / 0.03, WHOLE * RNG.gamma(8, 1, WHOLE.shape), WHOLE - 1.5, WHOLE + 0.5]
)
def test_padding_at_either_end_of_any_kind_of_data(values):
    head = read(values, dt=0.03).head
    behind, in_front = (read((values * INSIDE)[:, ::way], dt=0.03) for way in (1, -1))
    assert list(map(len, behind.trials)) == list(LENGTHS) and behind.head == in_front.head == head
    assert_close(torch.stack(in_front.trials).isnan().all(2), torch.tensor(~INSIDE[:, ::-1, 0]))


def test_one_padded_trial_and_an_empty_one():
    last_piece = WHOLE.copy()
    last_piece[-1, 12:] = 0
    assert list(map(len, read(last_piece, dt=0.02).trials)) == [30] * 15 + [12]
    with_empty = PADDED * (np.arange(16) != 3)[:, None, None]
    assert read(with_empty, dt=0.02).trials[3].isnan().all()
    assert np.isfinite(HSDEEstimator(0.02, 1, max_epochs=1).fit_transform(with_empty)).all()


def test_the_rate_of_sparse_data_is_not_raised_by_the_cut():
    lengths = RNG.integers(100, 400, 400)
    spikes = RNG.poisson(0.05, (400, 400, 2)) * (np.arange(400) < lengths[:, None])[..., None]
    assert sum(map(len, read(spikes, dt=0.001).trials)) == pytest.approx(lengths.sum(), rel=0.01)


def honest_rates(rng):
    time, shape = np.arange(80)[:, None], (60, 1, 1)
    return {
        "sparse": np.full((60, 80, 3), 0.01),
        "sparse, with a gain": rng.gamma(0.5, 0.05, shape) * np.ones((80, 5)),
        "down states": (rng.random((60, 8, 1)) < 0.6).repeat(10, 1) * np.ones(10),
        "of one duration": (time < 30) * np.ones((60, 1, 10)),
        "of many durations": ((time >= 3) & (time < rng.integers(20, 90, shape))) * np.ones(10),
        "of many latencies": (time >= rng.integers(10, 50, shape)) * np.ones(10),
        "dying down": np.exp(-time / 6) * rng.lognormal(0, 0.5, shape) * np.ones(10),
        "a passing field": np.exp(-(((time - rng.uniform(20, 60, shape)) / 5) ** 2)) * np.ones(10),
    }


@pytest.mark.parametrize("kind", honest_rates(RNG))
def test_honest_silence_is_no_padding(kind):
    for rng in map(np.random.default_rng, range(20)):
        assert find_padding(list(rng.poisson(honest_rates(rng)[kind]))) is None


def test_zeros_of_one_length_are_open_to_doubt():
    with pytest.warns(UserWarning, match="end in zeros.*`lengths`"):
        assert len(read(WHOLE * (np.arange(30) < 20)[:, None], dt=0.02).trials[0]) == 30


def test_a_fit_with_inputs_and_a_guide_is_that_of_the_trials_themselves():
    options = {"dt": 0.02, "latent_dim": 2, "max_epochs": 1, "input_span": 0.1}
    expected = fit(cut(WHOLE), inputs=cut(DRIVE), guide=cut(SPEED), **options)
    for data in (PADDED, read(PADDED, dt=0.02)):
        assert_same_model(fit(data, inputs=DRIVE, guide=SPEED * INSIDE, **options), expected, 1e-5)
    with pytest.raises(ValueError, match="on the data's bins"):
        fit(read(PADDED, dt=0.02, bin_size=0.04), inputs=DRIVE, latent_dim=2)


def test_days_sweeps_and_first_values_are_those_of_the_trials_themselves():
    options = {"dt": 0.02, "max_epochs": 1}
    assert_same_model(*(fit_sessions([data], latent_dim=1, **options)[0] for data in (PADDED, cut(WHOLE))), 1e-5)
    padded, expected = (select_latent_dim(data, [1], folds=2, **options) for data in (PADDED, cut(WHOLE)))
    assert padded.score[1] == pytest.approx(expected.score[1])
    model = HSDE(PoissonHead(12, 1), 0.02).initialize(PADDED)
    assert_close(model.head.center, torch.tensor(np.concatenate(cut(WHOLE)).mean(0)).float())


def test_results_keep_the_shape_of_padded_arrays_and_the_true_rate():
    estimator = HSDEEstimator(0.02, 1, max_epochs=2).fit(PADDED)
    results = infer(estimator.model_, PADDED)
    assert estimator.transform(PADDED).shape == results.latents.shape == (16, 30, 1)
    assert results.rates[:, -3].mean() == pytest.approx(WHOLE.mean(), rel=0.15)
    assert (results.observed.notnull().values == INSIDE).all()
    data = TrialDataModule(PADDED, val_trials=PADDED, test_trials=PADDED)
    day = data.days.opened[0]
    assert [batch.num_steps for batch in (day.train, day.val, data.test, day.all)] == [LENGTHS.sum()] * 3 + [480]
