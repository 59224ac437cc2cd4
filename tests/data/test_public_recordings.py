"""Real files, against what their formats' own libraries find in them."""

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from torch_hsde.data import read


def test_the_papers_trial_needs_no_option(public_data):
    path = public_data("mc_maze_trial_748.csv")
    table, recording = np.loadtxt(path, delimiter=",", skiprows=1), read(path)
    assert (recording.dt, recording.head) == (0.001, "poisson")
    assert_array_equal(recording.trials[0], table[:, 9:])
    assert_array_equal(recording.behavior[0], table[:, 1:9])
    assert read(path, bin_size=0.01, min_spikes=6).trials[0].shape == (323, 79)


def test_datahigh_reaches(public_data):
    path = public_data("reach_datahigh.mat")
    trials, recording = scipy.io.loadmat(path)["D"][0], read(path, dt=0.001, bin_size=0.02)
    assert recording.labels == {"condition": [trial["condition"].item() for trial in trials]}
    for binned, trial in zip(recording.trials, trials, strict=True):
        spikes = trial["data"].T.astype(int)
        assert_array_equal(binned, np.diff(np.pad(spikes.cumsum(0), [(1, 0), (0, 0)])[::20], axis=0))


@pytest.mark.parametrize("split", ["train", "eval"])
def test_benchmark_tensors(split, public_data):
    path = public_data("mc_maze_small.h5")
    with h5py.File(path) as file:
        expected = np.dstack([file[f"{split}_spikes_heldin"], file[f"{split}_spikes_heldout"]])
    assert_array_equal(np.stack(read(path, dt=0.005, split=split).trials), expected)


def test_nwb_trials_equal_integer_binning(public_data):
    pytest.importorskip("pynwb")
    path = public_data("mc_maze_small_test.nwb")
    with h5py.File(path) as file:
        samples = np.round(file["units/spike_times"][:] * 30000).astype(int)
        units = np.searchsorted(file["units/spike_times_index"][:], np.arange(len(samples)), side="right")
    expected = np.zeros((100, 160, 107))  # Trials start every 0.8 s, and the units are observed for 0.7 s.
    np.add.at(expected, (samples // 24000, samples % 24000 // 150, units), 1)
    expected[:, 140:] = np.nan
    recording = read(path, bin_size=0.005, align="move_onset_time", window=(-0.25, 0.55))
    assert_array_equal(np.stack(recording.trials), expected)


def test_nwb_without_trials(public_data):
    pytest.importorskip("pynwb")
    (trial,) = read(public_data("no_trials.nwb"), bin_size=0.05).trials
    assert trial.sum(0).tolist() == [11020, 4690, 5644]


def test_phy_equals_integer_binning(public_data):
    folder = public_data("phy")
    samples, clusters = (np.load(folder / f"spike_{name}.npy")[:, 0].astype(int) for name in ("times", "clusters"))
    expected = np.zeros((samples.max() // 600 + 1, 15))
    np.add.at(expected, (samples // 600, clusters), 1)
    assert_array_equal(read(folder, bin_size=0.02, sample_rate=30000).trials[0], expected)


def test_fmri_keeps_every_digit(public_data, refused):
    path = public_data("fmri.csv")
    refused("give `dt`", path)
    assert_array_equal(read(path, dt=1.89).trials[0], np.loadtxt(path, delimiter=",", skiprows=1))
