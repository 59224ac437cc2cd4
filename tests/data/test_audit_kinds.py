"""The audit finds a fault by its values, under any name and from any source, and leaves healthy data alone."""

import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from numpy import nan
from numpy.testing import assert_allclose

from tests.data.common import TIMES, TRAINS, UNITS, assert_trials, counts
from tests.data.test_audit import AROUND_CUE, LENGTHS, PADDED, UNPADDED, VALUES, WHOLE, nwb, regions, saved, warned
from tests.training.common import hsde
from torch_hsde import HSDE, PoissonHead, infer
from torch_hsde.analysis import save_nwb
from torch_hsde.data import read
from torch_hsde.data.orientation import has_trials_for_channels

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)
SESSION = [np.sort(RNG.uniform(0, 200, 2000)) for _ in range(4)]
STARTS, CUES = 5.0 * np.arange(40), RNG.uniform(0.5, 1.5, 40)
GRADES, KEPT = ["good", "noise", "mua"], [counts(0, 6000)[:, ::2]]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_short_empty_trials_are_judged_together_and_sparse_ones_are_not():
    short = WHOLE[:, :3] * (np.arange(24) < 20)[:, None, None]
    warned(r"in 4 trials \(20, 21, 22, 23\)", short, dt=0.02, axes="trials,time,channels")
    for rates in (0.01, RNG.gamma(0.3, 1, (300, 1, 1))):
        read(RNG.poisson(rates, (300, 10, 8)), dt=0.02, axes="trials,time,channels")


def test_trials_in_a_pause_are_missing_and_a_short_pause_is_named():
    twice = [np.r_[train, train + 900] for train in TRAINS]
    recording = warned(r"pause.* 1 trial \(1\)", twice, bin_size=0.1, trials=[1, 400, 901], window=(0, 1))
    assert_trials(recording, [counts(1000, 2000), np.full((10, 3), nan), counts(1000, 2000)])
    events = [np.r_[train[train < 60], train[train < 60] + 105] for train in np.sort(RNG.uniform(0, 200, (9, 30)))]
    warned("fitted as silence", events, bin_size=0.1)


def test_cues_that_crowd_or_coincide_need_no_known_names():
    warned("sliver.*each trial's start", SESSION, trials={"on": STARTS, "cue": CUES}, **AROUND_CUE)
    unset = np.arange(40) % 4 > 0
    warned("cue is 0 s in 10 trials", SESSION, trials={"cue": (STARTS + CUES) * unset}, **AROUND_CUE)
    np.savez("own", counts=WHOLE, cue=(CUES * unset)[:24], dt=0.1)
    warned("cue is 0 s in 6 trials", "own.npz", **AROUND_CUE)


@pytest.mark.parametrize("cues", [1 + np.arange(40) / 20, RNG.permutation(np.arange(200) / 8), STARTS.repeat(2)])
def test_windows_of_a_healthy_session_may_overlap(cues):
    assert len(read(SESSION, trials={"cue": cues}, **AROUND_CUE)) == len(cues)


def test_cues_before_their_trials_start_are_kept_if_they_vary():
    table = {"start": STARTS + 1, "stop": STARTS + 3, "cue": CUES - 0.8}
    assert_allclose(warned("evidently", SESSION, trials=table, **AROUND_CUE).onsets, STARTS + CUES + 0.2)


@pytest.mark.parametrize("rows", [np.arange(60), np.arange(0, 60, 2), np.r_[0:7, 9:60]])
def test_trials_in_frames_follow_the_sources_own_numbers(rows):
    step, frames = rows[1], 100 + rows
    options = {"dt": 0.1 * step, "trials": {"onset_frame": [110, 140], "duration_frames": [6, 6]}}
    table = pd.DataFrame(VALUES[rows]).add_prefix("roi_").assign(frame=frames)
    for source in (xr.DataArray(VALUES[rows], {"frame": frames}, ("frame", "unit")), table, table.assign(t=rows / 10)):
        assert_trials(read(source, **options), [VALUES[10:16:step], VALUES[40:46:step]])


@pytest.mark.parametrize("name", ["neuron_num", "unit_id", "roi", "anything"])
def test_a_column_of_cell_numbers_is_no_channel(name, refused):
    long = pd.DataFrame({"frame": np.arange(60).repeat(3), name: np.tile([3, 8, 11], 60), "C": VALUES.ravel()})
    refused("share their 'frame'.*pivot", long.drop(index=5), dt=0.05, head="gaussian")


def test_frames_that_start_anew_may_be_cells_or_trials(refused):
    table = pd.DataFrame({" ": np.arange(180), "Mean": VALUES.T.ravel(), "Slice": np.tile(np.arange(60), 3)})
    refused("pivot.*`trial_column`.*`channels`", table, dt=0.05)
    for source, options in ((table, {"channels": "Mean"}), (table.rename(columns={"Mean": "roi_1"}), {})):
        assert_trials(read(source, dt=0.05, **options), [VALUES.T.reshape(-1, 1)])


@pytest.mark.parametrize(
    "columns",
    [
        {"verdict": GRADES},
        {"quality": ["single", "noise", "multi"]},
        {"group": ["", "noise", "unsorted"]},
        {"decoder_label": ["sua", "noise", "mua"]},
        {"KSLabel": ["noise", "good", "good"], "cluster_group": ["good", "noise", ""]},
        {"group": ["shank0"] * 3, "label": GRADES, "preferred": ["noise", "tone", "tone"]},
    ],
)
def test_grades_are_known_by_their_words_in_any_source(columns):
    file = nwb(TRAINS)
    for name, words in columns.items():
        file.add_unit_column(name, "", data=words)
    table = pd.DataFrame({"time": TIMES / 1000, "unit": UNITS} | {k: np.array(v)[UNITS] for k, v in columns.items()})
    for source in (saved(file), table):
        assert_trials(read(source, bin_size=0.1), KEPT)


def test_matlab_units_labelled_noise_are_left_out_but_a_noise_stimulus_is_not():
    units = np.array(list(zip(TRAINS, GRADES, strict=True)), dtype=[("spikes", "O"), ("quality", "O")])
    scipy.io.savemat("units.mat", {"unit": units})
    assert_trials(read("units.mat", bin_size=0.1), KEPT)
    for label in ("noise", np.where(TIMES < 3000, "noise", "tone")):
        table = pd.DataFrame({"time": TIMES / 1000, "unit": UNITS, "label": label})
        assert_trials(read(table, bin_size=0.1), [counts(0, 6000)])


def test_nwb_regions_by_verdict_before_probability_and_without_padding():
    for columns in ({"iscell": [0.9, 0.1, 0.6]}, {"iscell": [0.1, 0.9, 0.9], "accepted": [True, False, True]}):
        assert_trials(read(regions(np.r_[VALUES, np.zeros((1, 3))], **columns)), [VALUES[:, ::2]])


def test_each_file_of_a_folder_has_its_own_verdicts(tmp_path):
    for name, good, bad in (("a", [0], [1]), ("b", [0, 2], [1]), ("stale/c", [0, 7], [1])):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        with h5py.File(f"{name}.hdf5", "w") as file:
            file["estimates/C"], file["params/data/fr"] = VALUES.T, 20
            file["estimates/idx_components"], file["estimates/idx_components_bad"] = good, bad
    for options in ({}, {"window": (0, 3)}, {"quality": "good", "window": (0, 3)}):
        assert_trials(read(tmp_path, variable="estimates/C", **options), [VALUES[:, ::2] * [1, nan], VALUES[:, ::2]])
    assert_trials(warned("does not fit the 3 traces", "stale/c.hdf5", variable="estimates/C"), [VALUES])


def test_a_folder_keeps_what_its_files_state(tmp_path):
    for name, starts in (("a.nwb", [1, 3]), ("b.nwb", [1, 60])):
        file = nwb(TRAINS, starts)
        file.add_unit_column("quality", "", data=GRADES)
        (tmp_path / saved(file)).rename(name)
    recording = warned(r"b.nwb: .*missing in 1 trial \(1\)", tmp_path, bin_size=0.1)
    assert recording.channel_names == ["unit_0", "unit_2"]


def test_inscopix_states_its_cells_like_any_source(csv_file):
    rows = "".join(f"{index / 20},{','.join(map(str, row))}\n" for index, row in enumerate(VALUES))
    path = csv_file(" ,C0,C1,C2\nTime(s)/Cell Status,undecided,rejected,accepted\n" + rows)
    assert read(path).channel_names == ["C0", "C2"]
    assert_trials(read(path, channels=["C1", "C*"]), [VALUES[:, [1, 0, 2]]])


def test_a_models_rejected_cells_are_missing_unless_they_are_named():
    file = nwb(SESSION, STARTS[:8])
    file.add_unit_column("quality", "", data=["noise", "good"] * 2)
    whole = read(saved(file), bin_size=0.1, quality=["good", "noise"])
    HSDE(PoissonHead(4, 1), 0.1).initialize(whole).save("model.pt")
    line = "test --ckpt_path model.pt --data.path session.nwb"
    with warnings.catch_warnings(action="ignore"):
        by_default, named = hsde(line), hsde(f"{line} --data.channels {','.join(whole.channel_names)}")
    assert "4 channels" in by_default and "50% missing" in by_default
    assert "4 channels" in named and "% missing" not in named


def test_swapped_axes_are_found_in_sparse_counts_and_not_in_padded_ones():
    sparse = RNG.poisson(np.geomspace(0.0005, 0.3, 30), (60, 100, 30))
    warned("'channels,time,trials'", sparse.T, dt=0.02)
    padded = RNG.poisson(1, (24, 36, 16)) * (np.arange(36) < LENGTHS[:, None] - 8)[..., None]
    assert list(map(len, read(padded, dt=0.02).trials)) == list(LENGTHS - 8)


@pytest.mark.parametrize("name", ["taps", "place_cells", "track", "w_maze", "visual_day1", "visual_day3"])
def test_swapped_axes_of_public_recordings(name, public_data):
    values = np.load(public_data(f"{name}.npz"))["counts"]
    assert (has_trials_for_channels(values), has_trials_for_channels(values.T)) == (False, True)


def test_padding_at_the_front_and_lengths_in_a_group_or_a_split():
    front = PADDED[:, ::-1]
    expected = np.where((np.arange(36) < LENGTHS[:, None])[..., None], WHOLE, nan)[:, ::-1]
    assert_trials(read(front, dt=0.02, lengths=LENGTHS), expected)
    for data, lengths in (("day/counts", "day/lengths"), ("train_recon_data", "train_lengths")):
        with h5py.File("padded.h5", "w") as file:
            file.update({data: PADDED, lengths: LENGTHS})
        for given in (None, "lengths", lengths):
            assert_trials(read("padded.h5", dt=0.02, lengths=given), UNPADDED)


@pytest.mark.parametrize(
    ("clock", "options", "pattern"),
    [
        ({"timestamp": np.arange(60) * 100.0}, {}, "like time_ms"),
        ({"frame": np.arange(60)}, {"frame_rate": 5}, "Check `frame_rate`"),
        ({"frame": np.arange(60)}, {"frame_rate": 20}, "Check `frame_rate`; .* missing"),
    ],
)
def test_the_clock_of_behaviour_is_held_against_the_data(clock, options, pattern):
    warned(pattern, TRAINS, bin_size=0.1, behavior=clock | {"x": VALUES[:, 0]}, **options)


def test_behaviour_may_outlast_the_data_or_cover_only_the_trials():
    for times, trials in ((np.arange(0, 900, 0.1), None), (np.arange(0, 2, 0.1), [[0, 1], [1, 2]])):
        read(TRAINS, bin_size=0.1, trials=trials, behavior={"time": times, "x": np.sin(times)})


def test_tracking_keeps_a_time_of_its_own(refused):
    times, points = np.arange(60) / 10 + 0.5, VALUES[:, :2]
    columns = pd.MultiIndex.from_product([["net"], ["nose"], ["x", "y"]], names=["scorer", "bodyparts", "coords"])
    table = pd.DataFrame(points, columns=columns)
    timed = table.copy()
    timed["time", "", ""] = times
    timed.to_csv("timed.csv", sep=";", decimal=",")
    timed.to_csv("timed.txt", sep="\t", encoding="utf-16")
    rows = {"track": nan, "frame_idx": range(60), "instance.score": 1, "nose.x": points[:, 0], "nose.y": points[:, 1]}
    sleap = pd.DataFrame(rows).assign(time_ms=1000 * times)
    for tracking in (timed, "timed.csv", "timed.txt", table.set_axis(times), sleap):
        for rate in (None, 10):
            recording = read(TRAINS, bin_size=0.1, behavior=tracking, frame_rate=rate)
            assert_allclose(recording.behavior[0], np.r_[np.full((5, 2), nan), points[:55]])
    with h5py.File("sleap.h5", "w") as file:
        file.update({"tracks": points.T[None, :, None], "node_names": [b"nose"]})
    for source in (sleap, "sleap.h5"):
        refused("SLEAP's tracking; give it as the `behavior`", source, dt=0.1)


def test_minus_one_is_a_missing_angle():
    times = np.arange(600) / 100
    angles = np.where(np.arange(600) % 50 == 7, -1, 5 * times % (2 * np.pi))
    recordings = [
        read(TRAINS, bin_size=0.1, behavior={"time": times, "a": own}, angles=["a"])
        for own in (angles, np.where(angles < 0, nan, angles))
    ]
    table = pd.DataFrame({"unit_0": counts(0, 6000, 10)[:, 0], "a": angles})
    for recording in (recordings[0], read(table, dt=0.01, bin_size=0.1, angles=["a"])):
        assert_allclose(recording.behavior[0], recordings[1].behavior[0])


def test_units_of_other_libraries_keep_their_own_names_and_bounds():
    neo, nap = map(pytest.importorskip, ("neo", "pynapple"))
    segments, whole = [neo.Segment() for _ in range(4)], counts(0, 6000)
    for segment, names in zip(segments[1:], ("ab", "bc", "cd"), strict=True):
        segment.spiketrains = [neo.SpikeTrain(TRAINS[0], 6, "s", name=name) for name in names]
    recording = read(segments, bin_size=0.1)
    assert (len(recording), recording.channel_names) == (3, [*"abcd"])
    assert_allclose(recording.trials[2], whole[:, :1] * [nan, nan, 1, 1])
    units = [nap.Ts(own).restrict(nap.IntervalSet(0, end)) for own, end in zip(TRAINS, (6, 6, 3), strict=True)]
    assert_trials(read(units, bin_size=0.1), [np.where(np.outer(np.arange(60) >= 30, [0, 0, 1]), nan, whole)])


def test_time_unit_serves_alf_and_pynapple(tmp_path):
    nap, expected = pytest.importorskip("pynapple"), [counts(1000, 2000), counts(3000, 4000)]
    np.save("spikes.times", TIMES + 0.5), np.save("spikes.clusters", UNITS)
    for scale in (1, 1000):
        np.save("trials.intervals", scale * np.array([[1.0, 2], [3, 4]]))
        assert_trials(read(tmp_path, bin_size=0.1, time_unit="ms"), expected)
    units = [nap.Ts(1000 * own + 0.5).restrict(nap.IntervalSet([1000, 3000], [2000, 4000])) for own in TRAINS]
    assert_trials(read(units, bin_size=0.1, time_unit="ms"), expected)


def test_a_window_starts_where_that_of_mne_does():
    mne = pytest.importorskip("mne")
    raw = mne.io.RawArray(np.arange(900)[None] + 0.5, mne.create_info(1, 256.0, "eeg"), verbose="error")
    recording = read(raw, trials=[1.0], window=(-0.1, 0.3))
    epochs = mne.Epochs(raw, np.array([[256, 0, 1]]), tmin=-0.1, tmax=0.3, baseline=None, verbose="error")
    assert_allclose(recording.trials[0][:, 0], epochs.get_data(verbose="error")[0, 0, :102])
    assert_allclose(recording.times[0], epochs.times[:102], atol=1e-12)


@pytest.mark.parametrize("words", [["noise", "tone", "click"], ["noise"] * 3])
def test_a_noise_stimulus_or_treatment_is_no_grade(words):
    table = pd.DataFrame({"time": TIMES / 1000, "unit": UNITS, "best_stim_label": np.array(words)[UNITS]})
    assert_trials(read(table, bin_size=0.1), [counts(0, 6000)])
    table["KSLabel"] = np.array(["good", "mua", "good"])[UNITS]
    assert_trials(read(table, bin_size=0.1), [counts(0, 6000)])
    table["trial_label"] = np.where(TIMES < 3000, "rejected", "accepted")
    assert_trials(read(table, bin_size=0.1, quality="good"), KEPT)


def test_zeros_in_trials_beside_a_pause_are_real():
    twice = [np.r_[train, train + 900] for train in TRAINS]
    expected = [counts(4000, 10_000), counts(-4000, 2000)]
    assert_trials(read(twice, bin_size=0.1, trials=[4, 896], window=(0, 6)), expected)
    onsets = 20 + 70.0 * np.arange(6)
    evoked = [(onsets[[0, 1, 2, 4, 5], None] + train).ravel() for train in TRAINS]  # one trial has no stimulus
    expected = [counts(-3000, 9000) * (trial != 3) for trial in range(6)]
    assert_trials(warned(r"silence", evoked, bin_size=0.1, trials=onsets, window=(-3, 9)), expected)


def test_lengths_are_found_by_their_exact_name_first(refused):
    np.savez("exact", counts=WHOLE, stim_length=np.full(24, 5), length=LENGTHS)
    assert_trials(read("exact.npz", dt=0.02, lengths="length"), UNPADDED)
    np.savez("two", counts=WHOLE, stim_length=np.full(24, 5), trial_length=LENGTHS)
    refused("any of: stim_length, trial_length", "two.npz", dt=0.02, lengths="length")


@pytest.mark.parametrize(("ids", "expected"), [([50, 52], [50, 52]), ([4, 4], [0, 1])])
def test_a_saved_copy_names_no_trial_by_a_label_that_repeats(ids, expected):
    table = {"start": [1.0, 3.0], "trial_id": ids, "id": [17, 17]}
    recording = read(saved(nwb(TRAINS)), bin_size=0.1, trials=table, window=(0, 0.1))
    save_nwb(infer(HSDE(PoissonHead(3, 1), 0.1), recording), "session.nwb", "copy.nwb")
    with h5py.File("copy.nwb") as copy:
        assert copy["processing/hsde/trial/data"][:].tolist() == expected


def test_a_thresholded_transient_ends_in_no_padding():
    values = VALUES * (np.arange(60)[:, None] < [50, 5, 0])
    assert_trials(read(regions(values, iscell=[1, 1, 1])), [values])


def test_a_gain_that_a_trials_channels_share_swaps_no_axes():
    rates = np.geomspace(0.15, 1.5, 60)[:, None, None] * np.linspace(0.7, 1.3, 30)
    assert len(read(np.random.default_rng(0).poisson(rates, (60, 50, 30)), dt=0.02)) == 60


def test_a_latency_that_varies_is_no_padding():
    rng = np.random.default_rng(0)
    responds = np.arange(100)[:, None] >= rng.integers(10, 60, (80, 1, 1))
    assert len(read(rng.poisson(responds * np.linspace(0.06, 0.6, 20) + 0.0005), dt=0.01)) == 80


def test_a_few_early_trials_may_overlap():
    assert read(SESSION, bin_size=0.1, trials=[25, 10, 20, 30], window=(-5, 20)).onsets == (20, 5, 15, 25)


def test_a_column_of_sweeps_is_pointed_out_as_the_trials(refused):
    table = pd.DataFrame(VALUES).add_prefix("C00").assign(bin=np.arange(60) % 20, sweep=np.arange(60) // 20)
    refused("share their 'bin'.*`trial_column`", table, dt=0.1)
    assert_trials(read(table, dt=0.1, trial_column="sweep"), np.split(VALUES, 3))
