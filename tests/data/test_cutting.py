"""`trials`, `align`, `window` and tables of behaviour, on each kind of source that has a clock."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from tests.data.common import TIMES, TRAINS, UNITS, assert_trials, counts, write_phy
from torch_hsde.data import read

TABLE = pd.DataFrame({"start": [1.0, 3.0], "stop": [2.0, 3.5], "cue": [1.2, 3.1], "side": ["left", "right"]})
AROUND_CUE = {"align": "cue", "window": (-0.2, 2.0)}
FINE = counts(0, 6000, 50)


@pytest.fixture(params=["phy", "lists", "rows", "rows in trials", "array", "table", "npz"])
def source(request, tmp_path):
    """A source and the options that it needs."""
    np.savez(tmp_path / "data.npz", counts=FINE[10:], time=np.arange(10, 120) * 0.05)
    rows = pd.DataFrame({"time": TIMES / 1000, "unit": UNITS})
    return {
        "phy": (write_phy(tmp_path / "phy"), {}),
        "lists": (TRAINS, {}),
        "rows": (rows, {}),
        "rows in trials": (rows.assign(trial=TIMES // 2000), {}),
        "array": (FINE, {"dt": 0.05}),
        "table": (pd.DataFrame(FINE, np.arange(120) * 0.05).iloc[7:], {}),
        "npz": (tmp_path / "data.npz", {}),
    }[request.param]


def test_every_source_with_a_clock_is_cut_alike(source):
    source, options = source
    recording = read(source, bin_size=0.1, trials=TABLE, **options)
    assert_trials(recording, [counts(1000, 2000), counts(3000, 3500)])
    assert recording.labels == {"cue": [1.2, 3.1], "side": ["left", "right"]}
    assert_allclose(recording.times[1], [3.0, 3.1, 3.2, 3.3, 3.4])

    clock = pd.DataFrame({"time_ms": np.arange(5, 6000, 10), "x": np.arange(5, 6000, 10) / 1000, "y": 1})
    recording = read(source, bin_size=0.1, trials=TABLE, behavior=[clock, "x"], **AROUND_CUE, **options)
    assert_trials(recording, [counts(1000, 3200), counts(2900, 5100)])
    assert recording.behavior_names == ["x"]
    assert_allclose(recording.behavior[1][:, 0], 3.1 + recording.times[1] + 0.05)


@pytest.mark.parametrize(
    "text",
    [
        "start_time,stop_time,side\n1,2,left\n3,3.5,right\n",
        "onset\tduration\tside\n1\t1\tleft\n3\t0.5\tright\n",
        "Session 3\nTrial Start (ms);Trial End (ms);side\n1000;2000;left\n;;\n3000;3500;right\n",
        "start_sample,end_sample\n30000,60000\n90000,105000\n",
        "start,end\n00:00:01,00:00:02\n00:00:03,00:00:03.5\n",
        "1 2\n3 3.5\n",
    ],
)
def test_trial_files_as_labs_write_them(text, csv_file, tmp_path):
    recording = read(write_phy(tmp_path / "phy"), bin_size=0.1, trials=str(csv_file(text)))
    assert_trials(recording, [counts(1000, 2000), counts(3000, 3500)])


def test_workbooks_parquet_and_arrays_serve_as_trials(tmp_path):
    pytest.importorskip("openpyxl"), pytest.importorskip("pyarrow")
    bounds = TABLE[["start", "stop"]].to_numpy()
    TABLE.to_excel(tmp_path / "t.xlsx", index=False), TABLE.to_parquet(tmp_path / "t.parquet")
    np.save(tmp_path / "t.npy", bounds), np.savez(tmp_path / "t.npz", start=TABLE.start, end=TABLE.stop, rate=1)
    scipy.io.savemat(tmp_path / "t.mat", {"trials": TABLE.astype(object).to_records(index=False)})
    for trials in (*tmp_path.iterdir(), bounds, bounds.tolist(), TABLE.to_dict("list"), TABLE.to_records(index=False)):
        assert_trials(read(TRAINS, bin_size=0.1, trials=trials), [counts(1000, 2000), counts(3000, 3500)])


def test_labels_may_mix_words_and_numbers_and_events_may_be_missing(csv_file):
    path = csv_file("cue,odour,contrast\n1.2,1,25\n,2,50\n3.1,blank,100\n4,2,0\n")
    recording = read(TRAINS, bin_size=0.1, trials=path, align="CUE", window=(0, 0.1))
    assert recording.labels == {"cue": [1.2, 3.1, 4], "odour": ["1", "blank", "2"], "contrast": [25, 100, 0]}
    assert "dropped 1 trial without cue" in recording.summary()


def test_dates_are_cut_by_dates():
    index = pd.date_range("2024-03-01 10:00", periods=120, freq="50ms", tz="Europe/Paris")
    table = pd.DataFrame({"start": index[[20, 60]], "stop": index[[40, 70]]})
    assert_trials(read(pd.DataFrame(FINE, index), trials=table), [FINE[20:40], FINE[60:70]])


def test_trials_that_are_cut_already_can_be_aligned_on_a_label(tmp_path):
    np.savez(tmp_path / "data.npz", counts=FINE.reshape(2, 60, 3), tap=[0.5, 2.95])
    recording = read(tmp_path / "data.npz", dt=0.05, align="tap", window=(-0.1, 0.1))
    assert_trials(recording, [FINE[8:12], [*FINE[117:], [nan] * 3]])


def test_trials_beyond_the_recording_are_missing_not_silent():
    with pytest.warns(UserWarning, match=r"missing in 1 trial \(1\)"):
        recording = read(TRAINS, bin_size=0.1, trials=[1.0, 60.0], window=(0, 0.2))
    assert_trials(recording, [counts(1000, 1200), np.full((2, 3), nan)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trials": [1.0, 2.0]}, "give a `window`"),
        ({"trials": []}, "`trials` is empty"),
        ({"trials": [[1, 2], [4, 3]]}, "Row 2 of `trials` stops before"),
        ({"trials": np.ones((2, 5))}, "no start and stop"),
        ({"trials": 3}, "`trials` must be"),
        ({"trials": "gratings"}, "no tables of its own"),
        ({"trials": [[1000, 2000]]}, "miss all spikes.*start_ms"),
        ({"trials": TABLE, "align": "go", "window": (0, 1)}, "start, stop, cue"),
        ({"trials": TABLE, "align": "side", "window": (0, 1)}, "'left', which is not a number"),
        ({"trials": TABLE, "align": "cue"}, "needs a `window`"),
        ({"trials": TABLE[["cue"]].assign(go=1.0), "window": (0, 1)}, "cue, go; pick with `align`"),
        ({"align": "cue", "window": (0, 1)}, "give `trials`"),
        ({"behavior": pd.DataFrame({"x": [1, 2]})}, "one column named like time"),
        ({"behavior": pd.DataFrame({"time": [900, 901], "x": [1, 2]})}, "runs from 900 to 901 s"),
        ({"behavior": [pd.DataFrame({"time": [0, 1], "x": [1, 2]}), "z"]}, "'z' matches no numeric column"),
        ({"behavior": np.ones((60, 2))}, "no times of its own"),
        ({"quality": "good"}, "`quality`"),
    ],
)
def test_doubtful_requests_are_refused(options, message, refused):
    refused(message, TRAINS, bin_size=0.1, **options)


def test_a_table_of_times_does_not_fit_trials_on_clocks_of_their_own(refused):
    clock = pd.DataFrame({"time": [0, 1.0], "x": [1, 2]})
    for options in ({"trials": TABLE}, {"behavior": clock}):
        refused("already 2 trials", [TRAINS, TRAINS], bin_size=0.1, **options)
        refused("already 2 trials", [FINE, FINE], dt=0.05, **options)


def test_jittered_samples_go_to_their_nearest_bins(refused):
    rng = np.random.default_rng(0)
    frames = np.delete(np.arange(3000), rng.choice(np.arange(1, 2999), 200))
    lags = rng.uniform(-0.4, 0.4, len(frames))
    table = pd.DataFrame({"time": 50 + (frames + lags) / 30, "roi_1": frames + 0.5})
    refused("not evenly spaced.*give `dt`", table)
    recording = read(table, dt=1 / 30)
    assert_array_equal(recording.trials[0][frames, 0], frames + 0.5)
    assert int(recording.trials[0].isnan().sum()) == 3000 - len(frames)
    assert "samples moved to their nearest bins by up to 13." in recording.summary()


def test_many_dropped_frames_do_not_blur_the_step():
    rng = np.random.default_rng(0)
    frames = np.flatnonzero(rng.random(2000) > 0.1)
    recording = read(
        pd.DataFrame({"time": (frames + rng.uniform(-0.1, 0.1, len(frames))) / 256, "roi_1": frames + 0.5})
    )
    assert recording.dt == 1 / 256
    assert_array_equal(recording.trials[0][frames - frames[0], 0], frames + 0.5)


def test_a_clock_that_runs_slow_is_followed_by_absolute_time():
    times = np.arange(2000) * 0.1005
    values = read(pd.DataFrame({"time": times, "roi_1": times}), dt=0.1).trials[0][:, 0].numpy()
    assert np.nanmax(abs(values - 0.1 * np.arange(len(values)))) <= 0.0501
    assert np.isnan(values).sum() == 10


def test_samples_that_share_a_bin_are_added_if_counts_and_else_averaged():
    table = pd.DataFrame({"time": [0, 0.11, 0.13, 0.2, 0.42, 0.5, 0.6], "ch1": [1, 2, 3, 4, 5, 6, 7]})
    assert_trials(read(table, dt=0.1), [np.c_[[1, 5, 4, nan, 5, 6, 7]]])
    recording = read(table, dt=0.1, head="gaussian")
    assert_trials(recording, [np.c_[[1, 2.5, 4, nan, 5, 6, 7]]])
    assert "1 sample joined another" in recording.summary()


@pytest.mark.parametrize("period", [8.01, 5.041])
def test_pauses_between_sweeps_add_no_drift(period):
    times = (np.arange(100)[:, None] * period + np.arange(150) / 30).ravel()
    table = pd.DataFrame({"time": times, "roi_1": times})
    recording = read(table, dt=1 / 30 if period < 8 else None)
    assert np.nanmax(abs(recording.trials[0][:, 0].numpy() - recording.times[0])) < 0.6 / 30
    if period > 8:
        assert_trials(read(table, trials=times[::150], window=(0, 5)), times.reshape(100, 150, 1))


@pytest.mark.parametrize(
    ("name", "values", "mean"),
    [
        ("heading", [359, 3], 1),
        ("head_direction", [-3.1, 3.0], np.pi - 0.05),
        ("angle_deg", [10, 30], 20),
        ("x", [359, 3], 181),
    ],
)
def test_angles_are_averaged_along_the_circle(name, values, mean):
    table = pd.DataFrame({"time": np.arange(20) * 0.05, "unit_1": 1, name: values * 10})
    assert_allclose(read(table, bin_size=0.1).behavior[0], mean)
    assert_allclose(read(TRAINS, bin_size=0.1, window=(0, 1), behavior=[table, name]).behavior[0], mean)


def test_a_table_with_frame_numbers_and_trials_of_its_own_can_be_cut_anew():
    rows = np.arange(120)
    table = pd.DataFrame(FINE).add_prefix("unit_").assign(time=rows * 0.05, frame=rows, trial=rows // 60)
    assert_trials(read(table, trials=[[2.5, 3.5]]), [FINE[50:70]])
