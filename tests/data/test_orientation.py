"""Transposed data are noticed by their values, whatever their shape."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.signal
from numpy.testing import assert_array_equal

from lightning_modules import TrialDataModule
from tests.quick import fit
from torch_hsde import HSDE, PoissonHead
from torch_hsde.data import read
from torch_hsde.data.orientation import time_axis


def population(trials, bins, neurons):
    rng = np.random.default_rng(0)
    latents = scipy.signal.lfilter([0.3], [1, -0.9], rng.normal(size=(trials, bins, 2)), axis=1)
    return rng.poisson(np.exp(0.4 * latents @ rng.normal(size=(2, neurons)) + rng.normal(-1, 0.8, neurons)))


def warnings_about_axes(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return sum("`axes`" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("shape", [(32, 35, 142), (20, 200, 12), (1, 3000, 30), (1, 60, 200)])
def test_time_is_found_in_any_shape(shape):
    counts = population(*shape)
    assert (time_axis(counts), time_axis(counts.swapaxes(1, 2))) == (0, 1)


def test_standardised_signals_with_artefacts_and_gaps_are_judged_by_autocorrelation():
    values = scipy.signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(300, 20)), axis=0)
    values = (values - values.mean(0)) / values.std(0)
    values[40], values[100:120], values[:, 3] = 1e6, np.nan, np.nan
    assert (time_axis([values]), time_axis([values.T])) == (0, 1)


def test_noise_gives_no_verdict():
    rng = np.random.default_rng(0)
    assert {time_axis(rng.poisson(0.5, rng.integers(1, 40, 3))) for _ in range(100)} == {None}


def test_files_are_read_in_the_documented_order_if_the_values_agree(tmp_path, refused):
    counts, path = population(32, 35, 142), tmp_path / "counts.npy"
    np.save(path, counts)
    assert warnings_about_axes(lambda: assert_array_equal(np.stack(read(path, dt=0.02).trials), counts)) == 0
    np.save(path, counts.swapaxes(1, 2))
    with pytest.warns(UserWarning, match="142 channels over 35 bins.*`axes` as 'trials,channels,time'"):
        read(path, dt=0.02)
    np.save(path, population(1, 500, 20)[0].T)
    refused("`axes`", path, dt=0.02)


@pytest.mark.parametrize(
    "use",
    [
        lambda data: read(data, dt=0.02),
        TrialDataModule,
        lambda data: HSDE(PoissonHead(data.shape[-1], 2), 0.02).initialize(data),
        lambda data: fit(data, dt=0.02, latent_dim=2, max_epochs=1),
        lambda data: fit(read(data, dt=0.02), latent_dim=2, max_epochs=1),
    ],
)
def test_every_way_in_warns_once(use):
    counts = population(6, 40, 25)
    assert warnings_about_axes(lambda: use(counts.swapaxes(1, 2))) == 1
    assert warnings_about_axes(lambda: use(counts)) == 0


def test_a_table_with_a_row_for_each_neuron(tmp_path):
    counts = population(1, 400, 20)[0]
    frame = pd.DataFrame(counts.T)
    frame.to_csv(tmp_path / "counts.csv")
    for source in (frame, tmp_path / "counts.csv"):
        with pytest.warns(UserWarning, match="`axes` as 'channels,time'"):
            read(source, dt=0.02)
        assert_array_equal(read(source, dt=0.02, axes="channels,time").trials[0], counts)


def test_giving_the_axes_settles_it():
    data = population(6, 40, 25).swapaxes(1, 2)
    assert warnings_about_axes(lambda: TrialDataModule(read(data, dt=0.02, axes="trials,time,channels"))) == 0


@pytest.mark.parametrize("name", ["taps", "place_cells", "clicks", "visual_day1", "visual_day2", "visual_day3"])
def test_public_recordings_are_judged_rightly(name, public_data):
    counts = np.load(public_data(f"{name}.npz"))["counts"]
    assert (time_axis(counts), time_axis(counts.swapaxes(1, 2))) == (0, 1)
