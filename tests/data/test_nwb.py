import os
import sys
from datetime import UTC, datetime

import h5py
import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from torch_hsde.data import read

pynwb = pytest.importorskip("pynwb")


def new_session():
    return pynwb.NWBFile("test", "test", datetime(2024, 1, 1, tzinfo=UTC))


def save(session, folder):
    with pynwb.NWBHDF5IO(folder / "session.nwb", "w") as io:
        io.write(session, cache_spec=False)
    return folder / "session.nwb"


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    session = new_session()
    session.add_trial_column("go_time", "")
    session.add_trial_column("side", "")
    session.add_trial(1.0, 1.45, go_time=1.2, side="left", tags=["a", "b"])
    session.add_trial(2.0, 2.3, go_time=nan, side="right", tags=["a"])
    session.add_unit(id=7, spike_times=[0.5, 1.0, 1.3, 1.31, 1.42, 2.1], obs_intervals=[[0.0, 1.15], [1.15, 3.0]])
    session.add_unit(id=9, spike_times=[1.1], obs_intervals=[[1.1, 1.35]])
    session.add_invalid_time_interval(2.23, 2.25)

    behavior, times = session.create_processing_module("behavior", ""), np.arange(100, 210) / 100
    hand = np.column_stack([times, -times])
    behavior.add(pynwb.TimeSeries(name="hand", data=hand, unit="m", conversion=10.0, timestamps=times))
    behavior.add(pynwb.TimeSeries(name="pupil", data=np.arange(12.0), unit="mm", rate=4.0))
    session.add_acquisition(
        pynwb.TimeSeries(name="lfp", data=np.arange(22.0) + 0.5, unit="V", rate=10.0, starting_time=0.02)
    )
    return save(session, tmp_path_factory.mktemp("task"))


def test_units_are_missing_where_they_were_not_observed(task):
    recording = read(task, bin_size=0.1)
    assert recording.channel_names == ["unit_7", "unit_9"]
    assert_array_equal(recording.trials[0].T, [[1, 0, 0, 2], [nan, 1, 0, nan]])
    assert_array_equal(recording.trials[1].T, [[0, 1, nan], [nan, nan, nan]])
    assert recording.labels["side"] == ["left", "right"]

    assert recording.behavior_names == ["hand_0", "hand_1", "pupil"]
    assert_allclose(recording.behavior[0][:, 0], [10.45, 11.45, 12.45, 13.45])
    assert_allclose(recording.behavior[0][:, 2], [4, 4.6, 5, 5.4])
    assert_allclose(recording.behavior[1][:, 1], [-20.45, nan, nan])


def test_alignment_drops_trials_without_the_event(task):
    recording = read(task, bin_size=0.1, align="go_time", window=(-0.1, 0.3), channels=["*7"], behavior=["pupil"])
    assert [trial.flatten().tolist() for trial in recording.trials] == [[0, 0, 2, 1]]
    assert (recording.labels["side"], recording.behavior_names) == (["left"], ["pupil"])
    assert "dropped 1 trial without go_time" in recording.summary()


def test_a_series_is_cut_into_trials(task):
    recording = read(task, variable="lfp", behavior=[])
    assert (recording.dt, recording.head, recording.behavior) == (0.1, "gaussian", None)
    assert_array_equal(recording.trials[0][:, 0], [10.5, 11.5, 12.5, 13.5])
    assert_array_equal(recording.trials[1][:, 0], [20.5, 21.5, nan])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give `bin_size`"),
        ({"bin_size": 0.1, "align": "go_time"}, "needs a `window`"),
        ({"bin_size": 0.1, "align": "cue", "window": (0, 1)}, "start_time, stop_time, go_time"),
        ({"variable": "ecog"}, "hand, lfp, pupil"),
        ({"variable": "lfp", "bin_size": 0.15}, "not a multiple"),
        ({"variable": "lfp", "window": (0, 1e9)}, "`max_gigabytes`"),
    ],
)
def test_doubtful_requests_are_refused(task, options, message, refused):
    refused(message, task, **options)


def test_series_come_in_their_stated_unit_with_gaps_missing(tmp_path, refused):
    session = new_session()
    group = session.create_electrode_group("shank", "", "M1", session.create_device("probe"))
    for _ in range(3):
        session.add_electrode(group=group, location="M1")
    stored = np.arange(12, dtype=np.int16).reshape(4, 3)
    session.add_acquisition(
        pynwb.ecephys.ElectricalSeries(
            name="raw",
            data=stored,
            electrodes=session.create_electrode_table_region([0, 1, 2], ""),
            channel_conversion=[1.0, 2.0, 4.0],
            conversion=0.5,
            offset=-1.0,
            rate=1000.0,
        )
    )
    session.add_acquisition(
        pynwb.TimeSeries(name="dff", data=[0.5, 1.5, 2.5, 3.5], unit="", timestamps=[5.0, 5.1, 5.3, 5.4])
    )
    path = save(session, tmp_path)

    refused("acquisition/dff, acquisition/raw; pick with `variable`", path)
    recording = read(path, variable="raw", channels=["raw_2", "raw_0"])
    assert recording.dt == 0.001
    assert_array_equal(recording.trials[0], stored[:, [2, 0]] * [2.0, 0.5] - 1)
    assert_array_equal(read(path, variable="acquisition/dff").trials[0][:, 0], [0.5, 1.5, nan, 2.5, 3.5])
    assert_array_equal(read(path, variable="dff", window=(4.9, 5.2)).trials[0][:, 0], [nan, 0.5, 1.5])


def test_without_trials_the_observed_time_is_one_trial(tmp_path, refused):
    session = new_session()
    session.add_unit(spike_times=[10.25], obs_intervals=[[10.0, 10.1], [10.2, 10.4]])
    path = save(session, tmp_path)
    assert_array_equal(read(path, bin_size=0.1).trials[0][:, 0], [0, nan, 1, 0])
    refused("has none", path, bin_size=0.1, align="go_time", window=(0, 1))
    os.truncate(path, path.stat().st_size // 2)
    refused("session.nwb is truncated", path, bin_size=0.1)


def test_damage_that_shows_only_while_cutting_is_named_and_the_file_is_closed(tmp_path, refused):
    session = new_session()
    values = pynwb.H5DataIO(np.arange(500.0), compression="gzip")
    session.add_acquisition(pynwb.TimeSeries(name="lfp", data=values, unit="V", rate=10.0))
    path = save(session, tmp_path)
    read(path)
    with h5py.File(path, "r+") as file:  # which HDF5 refuses while the file is open for reading
        file["acquisition/lfp/data"].id.write_direct_chunk((0,), b"damaged")
    refused("session.nwb is truncated, damaged", path)


def test_nwb_names_its_extra(task, monkeypatch, refused):
    monkeypatch.setitem(sys.modules, "pynwb", None)
    refused(r"torch-hsde\[nwb\]", task, ImportError, bin_size=0.1)


def test_units_and_intervals_are_found_wherever_they_are(tmp_path, refused):
    session = new_session()
    module = session.create_processing_module("ecephys", "")
    module.add(pynwb.TimeSeries(name="LFP", data=np.ones(50), unit="V", rate=10.0))
    for name, time in (("probe_a", 1.05), ("probe_b", 1.15)):
        table = pynwb.misc.Units(name=name, description="")
        table.add_column("quality", "")
        table.add_unit(spike_times=[time, 3.0], quality="good")
        table.add_unit(spike_times=[1.0], quality="mua")
        module.add(table)
    flashes = session.create_time_intervals("flashes", "")
    flashes.add_column("colour", "")
    flashes.add_row(start_time=1.0, stop_time=1.2, colour="red")
    path = save(session, tmp_path)

    refused("ecephys/probe_a, processing/ecephys/probe_b; pick with `variable`", path, bin_size=0.1)
    refused("the names are: flashes", path, bin_size=0.1, variable="probe_a", trials="gratings")
    recording = read(path, bin_size=0.1, variable="probe_*", trials="flashes", quality="good")
    assert (recording.trials[0].tolist(), recording.labels["colour"]) == ([[1, 0], [0, 1]], ["red"])


def test_a_table_of_trials_replaces_the_files_own(task):
    recording = read(task, bin_size=0.1, trials=[1.3], window=(0, 0.2), channels=["unit_7"], behavior="hand")
    assert (recording.trials[0].tolist(), recording.labels) == ([[2], [1]], {})
    assert_allclose(recording.behavior[0][:, 0], [13.45, 14.45])


def test_behaviour_keeps_step_names_and_angles(tmp_path, refused):
    session, frames = new_session(), (np.arange(60)[:, None] * 2.04 + np.arange(10) / 10).ravel()
    session.add_acquisition(pynwb.TimeSeries(name="dff", data=frames, unit="", timestamps=frames))
    module, clock = session.create_processing_module("behavior", ""), np.arange(12200) / 100
    for kind, values, unit in (("Position", clock, "m"), ("CompassDirection", np.tile([6.2, 0.2], 6100), "radians")):
        series = pynwb.behavior.SpatialSeries(name="xy", data=values, reference_frame="", rate=100.0, unit=unit)
        module.add(getattr(pynwb.behavior, kind)(series))
    stamps = clock.copy()
    stamps[[205, 300]] = nan, 0
    module.add(pynwb.TimeSeries(name="pupil", data=np.where(stamps == clock, 1.0, 99), unit="mm", timestamps=stamps))
    module.add(pynwb.TimeSeries(name="reversed", data=clock, unit="mm", timestamps=clock[::-1]))
    path = save(session, tmp_path)

    recording = read(path)
    assert recording.behavior_names == ["CompassDirection/xy", "Position/xy", "pupil"]
    assert "left out reversed" in recording.summary()
    heading, position, pupil = recording.behavior[0][~recording.trials[0][:, 0].isnan()].T
    assert_allclose(heading, 3.2 - np.pi, atol=1e-6)
    assert_allclose(position, frames + 0.045)
    assert_allclose(pupil, 1)
    refused("timestamps of reversed", path, behavior="reversed")
