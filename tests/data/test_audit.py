"""Times on another clock, padding, rejected cells, and what else gives wrong trials without an error."""

import warnings
from datetime import UTC, datetime

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from numpy import nan
from numpy.testing import assert_allclose

from tests.data.common import MILLISECONDS, TIMES, TRAINS, UNITS, assert_trials, counts, glow
from tests.quick import fit
from tests.training.common import QUICK, hsde
from torch_hsde import HSDE, GaussianHead, PoissonHead, infer, load
from torch_hsde.analysis import decode, save_nwb
from torch_hsde.data import read

pytestmark = pytest.mark.filterwarnings("error::UserWarning:torch_hsde")
RNG = np.random.default_rng(0)
VALUES, FINE = RNG.normal(9, 1, (60, 3)), counts(0, 6000, 50)
TABLE = {"start": [0.0, 2.0, 4.0], "stop": [1.0, 3.0, 5.0]}
AROUND_CUE = {"bin_size": 0.1, "align": "cue", "window": (0, 0.3)}
LENGTHS = 10 + np.arange(24)
WHOLE = RNG.poisson(np.geomspace(0.1, 3, 16), (24, 36, 16))
PADDED, UNPADDED = (
    WHOLE * (np.arange(36) < LENGTHS[:, None])[..., None],
    [z[:n] for z, n in zip(WHOLE, LENGTHS, strict=True)],
)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def warned(pattern, source, **options):
    with pytest.warns(UserWarning, match=pattern) as caught:
        recording = read(source, verbose=False, **options)
    assert len(caught) == 1
    return recording


def nwb(trains=(), starts=(), length=1.0):
    pynwb = pytest.importorskip("pynwb")
    file = pynwb.NWBFile("a session", "id", datetime(2024, 1, 1, tzinfo=UTC))
    for train in trains:
        file.add_unit(spike_times=train)
    for number, start in enumerate(starts):
        file.add_trial(float(start), start + length, id=10 * number)
    return file


def saved(file):
    with pytest.importorskip("pynwb").NWBHDF5IO("session.nwb", "w") as io:
        io.write(file, cache_spec=False)
    return "session.nwb"


@pytest.mark.parametrize(("source", "step"), [(TRAINS, {}), (FINE, {"dt": 0.05})])
@pytest.mark.parametrize(
    ("cues", "pattern", "firsts"),
    [
        ([0.2, 0.4, 0.6], "counts from each trial's start", [200, 2400, 4600]),
        ([0.2, 0, 4.6], "is 0 or less in 1 trial", [200, 4600]),
        ([0.2, 4.4, 4.6], r"outside its own trial in 1 of 3 \(1\)", [200, 4400, 4600]),
    ],
)
def test_an_event_is_held_to_its_own_trial(source, step, cues, pattern, firsts):
    recording = warned(pattern, source, trials=TABLE | {"cue": cues}, **AROUND_CUE, **step)
    assert_trials(recording, [counts(first, first + 300) for first in firsts])
    assert_allclose(recording.labels["cue"], np.array(firsts) / 1000)


def test_a_files_own_trials_are_held_against_its_spikes(refused):
    recording = warned(r"missing in 1 trial \(1\)", saved(nwb(TRAINS, [1, 60])), bin_size=0.1)
    assert_trials(recording, [counts(1000, 2000), np.full((10, 3), nan)])
    warned("start anew in each trial", saved(nwb([train % 1 for train in TRAINS], [0, 3, 6])), bin_size=0.1)
    path = saved(nwb([train + 0.5 for train in MILLISECONDS], [1, 3], 2.0))
    with pytest.warns(UserWarning, match="time_unit"), pytest.raises(ValueError, match="time_unit"):
        read(path, bin_size=0.1, trials=[[-9, -8]])
    assert_trials(read(path, bin_size=0.1, time_unit="ms"), [counts(1000, 3000), counts(3000, 5000)])
    refused("stop_time is missing throughout; give a `window`", saved(nwb(TRAINS, [1, 3], nan)), bin_size=0.1)


def test_trials_beyond_samples_and_trials_in_frames(refused):
    warned("milliseconds or frames", VALUES, dt=0.5, trials=[4, 40], window=(0, 1))
    frames = {"trials": {"onset_frame": [4, 40]}, "window": (0, 1)}
    assert_trials(read(VALUES, dt=0.5, **frames), [VALUES[4:6], VALUES[40:42]])
    refused("counts frames.*give `frame_rate`", TRAINS, bin_size=0.1, **frames)
    assert_trials(read(TRAINS, bin_size=0.1, frame_rate=10, **frames), [counts(400, 1400), counts(4000, 5000)])


def test_padding_is_cut_off_at_the_lengths(refused):
    np.savez("own", counts=PADDED, lengths=LENGTHS, size=LENGTHS)
    for source, options in ((PADDED, {"lengths": LENGTHS}), ("own.npz", {}), ("own.npz", {"lengths": "size"})):
        assert_trials(read(source, dt=0.02, **options), UNPADDED)
    assert [len(z) for z in read("own.npz", dt=0.02, bin_size=0.04).trials] == list(LENGTHS // 2)
    assert read(PADDED, dt=0.02, lengths=LENGTHS, window=(0, 0.4)).trials[0][10:].isnan().all()
    np.savez("other", counts=WHOLE, lengths=LENGTHS)
    assert_trials(read("other.npz", dt=0.02), WHOLE)
    refused("from 1 to 36, for each of its 24 trials", PADDED, dt=0.02, lengths=LENGTHS + 9)


def test_sparse_or_bursty_data_are_not_taken_for_padded_but_a_dropout_is_named():
    for rates in (0.002, 0.5 * (RNG.random((200, 20, 1)) < 0.3).repeat(10, 1)):
        assert len(read(RNG.poisson(rates, (200, 200, 8)), dt=0.01)) == 200
    warned(r"0 for up to 36 bins on end in 1 trial \(5\)", WHOLE * (np.arange(24) != 5)[:, None, None], dt=0.02)


def test_long_pauses_cut_trials_unless_a_window_is_given():
    twice = [np.r_[train, train + 900] for train in TRAINS]
    first, second = read(twice, bin_size=0.1).trials
    assert_allclose(first, counts(0, 6000)), assert_allclose(second, first)
    assert len(warned("fitted as silence", twice, bin_size=0.1, window=(0, 906))) == 1
    times = np.r_[np.arange(30), np.arange(30) + 10**7] / 20
    recording = read(pd.DataFrame(VALUES, times), max_gigabytes=0.01)
    assert_trials(recording, [VALUES[:30], VALUES[30:]])
    assert recording.onsets == (0, 500_000) and "missing" not in recording.summary()


def test_layouts_that_cannot_be_meant(refused):
    warned("'channels,time,trials'", WHOLE.T, dt=0.02)
    long = pd.DataFrame(
        {"unit_id": np.repeat([3, 8, 11], 60), "frame": np.tile(np.arange(60), 3), "C": VALUES.T.ravel()}
    )
    wide = pd.DataFrame(VALUES.T).rename(columns=str).assign(cell_id=[3, 8, 11])
    refused("pivot", long, dt=0.05)
    refused("numbers cells.*`axes`", wide, dt=0.05)
    assert_trials(read(wide, dt=0.05, axes="channels,time"), [VALUES])


def test_noise_units_are_left_out_and_an_earlier_model_still_runs():
    file = nwb(TRAINS, [1, 3])
    file.add_unit_column("quality", "", data=["good", "mua", "noise"])
    path, names, expected = saved(file), ["unit_0", "unit_1", "unit_2"], [counts(1000, 2000), counts(3000, 4000)]
    assert_trials(read(path, bin_size=0.1), [own[:, :2] for own in expected])
    assert_trials(read(path, bin_size=0.1, quality="noise"), [own[:, 2:] for own in expected])
    assert_trials(whole := read(path, bin_size=0.1, channels=names), expected)
    model = HSDE(PoissonHead(3, 1), 0.1).initialize(whole)
    with pytest.warns(UserWarning, match="taken as missing"):
        assert infer(model, read(path, bin_size=0.1)).observed[..., 2].isnull().all()
    model.save("model.pt")
    with warnings.catch_warnings(action="ignore"):
        assert "3 channels" in hsde(f"test --ckpt_path model.pt --data.path {path} --data.channels {','.join(names)}")


def regions(values, rows=(0, 1, 2), **columns):
    """A saved series of those `rows` of a table of regions."""
    file, ophys = nwb(), pytest.importorskip("pynwb.ophys")
    light = ophys.OpticalChannel(name="green", description="", emission_lambda=510.0)
    plane = file.create_imaging_plane("plane", light, "", file.create_device("scope"), 920.0, "GCaMP", "V1")
    module, segmentation = file.create_processing_module("ophys", ""), ophys.ImageSegmentation()
    module.add(segmentation)
    table = segmentation.create_plane_segmentation("", plane, "regions")
    for number in range(max(rows) + 1):
        table.add_roi(pixel_mask=[(number, 0, 1.0)])
    for name, column in columns.items():
        table.add_column(name, "", column)
    rois = table.create_roi_table_region("some", region=list(rows))
    module.add(ophys.RoiResponseSeries(name="F", data=values, unit="", rate=20.0, rois=rois))
    return saved(file)


@pytest.mark.parametrize("stored", [VALUES, VALUES.T])
def test_nwb_regions_that_are_no_cells_in_either_orientation(stored):
    with warnings.catch_warnings(action="ignore"):
        path = regions(stored, [1, 2, 3], iscell=np.array([[0, 0.1], [1, 0.9], [0, 0.2], [1, 0.8]]))
    assert_trials(read(path), [VALUES[:, ::2]])


def test_nwb_regions_lose_their_padding_before_they_are_deconvolved():
    traces = 5 + glow(np.random.default_rng(0).poisson(0.02, (300, 3)), 0.05)
    path, options = regions(np.r_[traces, np.zeros((2, 3))], iscell=[1, 1, 1]), {"deconvolve": True, "decay": 0.6}
    assert_trials(read(path, **options), read(traces, dt=0.05, **options).trials)


def test_caiman_and_suite2p_as_they_were_curated(tmp_path):
    with h5py.File("caiman.hdf5", "w") as file:
        file.update({"estimates/C": VALUES.T, "estimates/idx_components": [0, 2], "estimates/idx_components_bad": [1]})
        file["params/data/fr"] = 20
    for options in ({}, {"window": (0, 3)}):
        assert_trials(read("caiman.hdf5", variable="estimates/C", **options), [VALUES[:, ::2]])
    with h5py.File("caiman.hdf5", "r+") as file:
        del file["estimates/idx_components"]
        file["estimates/idx_components"] = "NoneType"
    assert_trials(read("caiman.hdf5", variable="estimates/C"), [VALUES])

    (folder := tmp_path / "suite2p" / "combined").mkdir(parents=True)
    traces = VALUES.T.copy()
    traces[2, -2:] = 0
    np.save(folder / "F", traces), np.save(folder / "iscell", [[1, 1], [0, 0], [1, 1]])
    scipy.io.savemat(folder / "Fall.mat", {"F": traces, "iscell": np.ones((3, 2))})
    assert_trials(read(folder.parent, dt=0.05, variable="F"), [VALUES[:-2, ::2]])
    assert_trials(warned("iscell.npy", folder / "Fall.mat", dt=0.05, variable="F"), [VALUES[:-2, ::2]])


def test_alf_takes_the_last_revision_and_codes_from_2_as_good(tmp_path):
    for revision, start in ((".", 0), ("#2024-01-01#", 1), ("#2025-01-01#", 2)):
        (folder := tmp_path / "alf" / revision).mkdir(exist_ok=True)
        np.save(folder / "_ibl_trials.intervals.npy", [[start, start + 1.0]])
    for name, values in (
        ("spikes.times", TIMES / 1000),
        ("spikes.clusters", UNITS),
        ("clusters._phy_annotation", [3, 1, 2]),
    ):
        np.save(f"alf/{name}.npy", values)
    assert_trials(read("alf", bin_size=0.1, quality="good"), [counts(2000, 3000)[:, ::2]])


def test_what_objects_of_other_libraries_state():
    neo, pq, nap, mne = map(pytest.importorskip, ("neo", "quantities", "pynapple", "mne"))
    trains = [neo.SpikeTrain(train, 6, "s", name=name) for train, name in zip(TRAINS, "abc", strict=True)]
    expected = counts(0, 6000)
    assert_trials(read([trains[:2], trains[:0:-1]], bin_size=0.1), [expected * [1, 1, nan], expected * [nan, 1, 1]])
    signal = neo.AnalogSignal(VALUES, "mV", sampling_rate=20 * pq.Hz)
    assert_trials(read([signal, signal.rescale("uV")]), [VALUES, VALUES])
    assert_trials(read(TRAINS, bin_size=0.1, trials={"start": [2000] * pq.ms}, window=(0, 1)), [expected[20:30]])
    units = [nap.Ts(train, time_support=nap.IntervalSet([1, 3], [2, 4])) for train in TRAINS]
    assert_trials(read(units, bin_size=0.1), [expected[10:20], expected[30:40]])

    raw = mne.io.RawArray(np.arange(900)[None] + 0.5, mne.create_info(1, 256.0, "eeg"), verbose="error")
    raw.set_annotations(mne.annotations_from_events(np.array([[67 * n, 0, 1] for n in range(1, 9)]), 256.0, {1: "go"}))
    epochs = mne.Epochs(
        raw, mne.events_from_annotations(raw, verbose="error")[0], None, 0, 15 / 256, None, verbose="error"
    )
    assert_trials(read(raw, trials="go", window=(0, 1 / 16)), epochs.get_data(verbose="error").transpose(0, 2, 1))

    frames = xr.DataArray(VALUES, {"frame": 2 * np.arange(60)}, ("frame", "unit")).drop_isel(frame=[20, 21])
    assert_trials(read(frames, dt=0.1), [np.where(np.arange(60)[:, None] // 2 == 10, nan, VALUES)])


def test_an_angle_of_any_name_reaches_the_guide_and_the_decoder_and_timestamps_stay_out():
    time = np.arange(1200) / 200
    pd.DataFrame({"time": time, "bump": 290 * time % 360, "camera_ts": 1.7e9 + time}).to_csv("track.csv", index=False)
    options = {"bin_size": 0.02, "behavior": "track.csv"}
    recording = read(TRAINS, **options)
    assert recording.angles == read(TRAINS, angles=["bu*"], **options).angles == ("bump",)
    assert "bump taken as an angle" in recording.notes and not read(TRAINS, angles=[], **options).angles
    assert recording.behavior_names == ["bump"]
    assert_allclose(recording.behavior[0][:, 0], 290 * (recording.times[0] + 0.0075) % 360, atol=1e-6)
    assert decode(infer(HSDE(PoissonHead(3, 1), 0.02), recording)).predictions.min() >= 0
    pd.DataFrame({"time": TIMES / 1000, "unit": UNITS}).to_csv("spikes.csv", index=False)
    with warnings.catch_warnings(action="ignore"):
        given = "--data.bin_size 0.02 --data.behavior track.csv --data.angles bump --model.guide bump"
        hsde(f"fit --data.path spikes.csv {given} --held_out_score false {QUICK}")
    assert load("runs/fit_001/model.pt").guide.ranges == {"bump": (0, 360)}


def test_a_position_that_starts_anew_or_is_lost_is_no_angle():
    laps = np.tile(np.linspace(1, 355, 36), (24, 1))
    lost = np.where(np.arange(864) % 7 == 3, 0, 190 + 165 * np.sin(np.arange(864) / 30)).reshape(24, 36)
    for position in (laps, lost):
        assert not warned("wraps around", {"counts": WHOLE, "position": position}, dt=0.02).angles


def test_tracking_from_deeplabcut_and_sleap(refused):
    points = VALUES[:, :2].copy()
    columns = pd.MultiIndex.from_product(
        [["net"], ["nose"], ["x", "y", "likelihood"]], names=["scorer", "bodyparts", "coords"]
    )
    table = pd.DataFrame(np.c_[points, np.arange(60) != 7], columns=columns)
    table.to_csv("dlc.csv")
    points[7] = nan
    rows = {
        "track": "mouse",
        "frame_idx": np.arange(60),
        "instance.score": 1,
        "nose.x": points[:, 0],
        "nose.y": points[:, 1],
    }
    pd.DataFrame(rows).drop(7).to_csv("sleap.csv", index=False)
    with h5py.File("sleap.h5", "w") as file, h5py.File("dlc.h5", "w") as other:
        file.update({"tracks": points.T[None, :, None], "node_names": [b"nose"]})
        other["df_with_missing/table"] = 0
    for tracking in ("dlc.csv", table, "sleap.csv", "sleap.h5"):
        refused("give `frame_rate`", TRAINS, bin_size=0.1, behavior=tracking)
        recording = read(TRAINS, bin_size=0.1, behavior=tracking, frame_rate=10)
        assert recording.behavior_names == ["nose_x", "nose_y"]
        assert_allclose(recording.behavior[0], points)
    refused("pandas.read_hdf", TRAINS, bin_size=0.1, behavior="dlc.h5", frame_rate=10)


def test_refusals_name_the_real_cause(refused):
    file = nwb(TRAINS)
    file.create_time_intervals("encoding", "").add_row(start_time=1.0, stop_time=2.0)
    refused("one of its tables: encoding", saved(file), **AROUND_CUE)
    with h5py.File("old.nwb", "w") as old:
        old["nwb_version"] = "NWB-1.0.5"
    refused("NWB version 1", "old.nwb")


def test_a_saved_copy_holds_the_files_own_trial_ids():
    file = nwb(TRAINS, [0, 2, 4])
    file.add_trial_column("cue", "", data=[0.5, nan, 4.5])
    save_nwb(infer(HSDE(PoissonHead(3, 1), 0.1), read(saved(file), **AROUND_CUE)), "session.nwb", "copy.nwb")
    with h5py.File("copy.nwb") as copy:
        assert copy["processing/hsde/trial/data"][:].tolist() == [0, 0, 0, 20, 20, 20]


def test_a_blank_last_frame_is_missing_and_a_lasting_event_is_not():
    z = 500 + np.sin(np.arange(400)[:, None] / 9 + np.arange(12)) + 0.1 * RNG.normal(size=(400, 12))
    blank, event = z.copy(), z.copy()
    blank[-1, :6], event[200:203] = 480, z[200:203] + 20
    with pytest.warns(UserWarning, match="blank or saturated frame"):
        model = fit(blank, 0.03, 2, max_epochs=8)
    assert np.abs(infer(model, z).rates.values[0] - z).mean() < 0.1
    model = HSDE(GaussianHead(12, 2), 0.03).initialize(z)
    assert not np.allclose(*(infer(model, own).latents[0, 201] for own in (z, event)), atol=0.5)


@pytest.mark.parametrize("unset", [0.0, -1.0])
def test_cues_that_count_from_the_trials_start_may_also_be_missing(unset):
    starts = 1.0 + np.arange(5)
    table = {"start": starts, "stop": starts + 0.9, "cue": [unset, unset, unset, 0.5, 0.5]}
    assert_allclose(warned("evidently.*3 trials", TRAINS, trials=table, **AROUND_CUE).onsets, [4.5, 5.5])


def test_data_that_are_trials_already_are_aligned_on_their_own_clocks():
    np.savez("a.npz", counts=WHOLE, start_time=10.0 + 5 * np.arange(24), cue=np.full(24, 0.2))
    assert_trials(read("a.npz", dt=0.1, align="cue", window=(0, 0.3), verbose=False), WHOLE[:, 2:5])


def test_frames_that_are_not_needed_need_no_rate_and_ambiguous_ones_are_refused():
    table = {"start_frame": [30, 60], "cue": [1.5, 2.5]}
    assert_allclose(read(TRAINS, trials=table, verbose=False, **AROUND_CUE).onsets, [1.5, 2.5])
    video = pd.DataFrame({"frame": np.arange(360), "speed_px_per_frame": np.ones(360)})
    options = {"dt": 0.1, "behavior": video, "frame_rate": 60, "verbose": False}
    assert read(VALUES, **options).behavior_names == ["speed_px_per_frame"]
    with pytest.raises(ValueError, match="could count the recording's frames"):
        read(VALUES, trials={"onset_frame": [10, 30]}, window=(0, 1), **options)


def test_a_response_that_dies_down_is_no_padding():
    rates = np.where(np.arange(100) < 25, 0.5, 0.002)[:, None]
    assert len(read(np.random.default_rng(1).poisson(rates, (100, 100, 10)), dt=0.01, verbose=False).trials) == 100


def test_an_nwb_file_that_is_in_milliseconds_throughout_is_read_with_its_unit():
    path = saved(nwb([1000 * train for train in TRAINS], [0, 2000, 4000], 1000.0))
    expected = read(TRAINS, trials=TABLE, bin_size=0.1, verbose=False)
    assert_trials(read(path, time_unit="ms", bin_size=0.1, verbose=False), expected.trials)


def test_a_saved_copy_holds_the_rows_ids_beside_a_column_called_trial_id():
    file = nwb(TRAINS, [0, 2, 4])
    file.add_trial_column("trial_id", "", data=[501, 502, 503])
    recording = read(saved(file), bin_size=0.1, window=(0, 0.1))
    assert recording.labels["trial_id"] == [501, 502, 503]
    save_nwb(infer(HSDE(PoissonHead(3, 1), 0.1), recording), "session.nwb", "copy.nwb")
    with h5py.File("copy.nwb") as copy:
        assert copy["processing/hsde/trial/data"][:].tolist() == [0, 10, 20]
