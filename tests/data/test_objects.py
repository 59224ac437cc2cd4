"""Objects of neo, pynapple, MNE, xarray and pandas, and the files that those libraries write."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose

from tests.data.common import MILLISECONDS, TRAINS, assert_trials, counts
from torch_hsde.data import read

WHOLE, VALUES = counts(0, 6000), np.random.default_rng(0).normal(size=(300, 3))
NAMES = ["Fz", "Cz", "Pz"]


def neo_segment(start, stop, **annotations):
    neo = pytest.importorskip("neo")
    segment = neo.Segment(**annotations)
    for name, train, quality in zip("abc", MILLISECONDS, ["good", "mua", "good"], strict=True):
        inside = train[(train >= start) & (train < stop)].astype(float)
        segment.spiketrains.append(neo.SpikeTrain(inside, stop, "ms", t_start=start, name=name, quality=quality))
    return segment


def test_neo_spike_trains_bring_their_units_bounds_and_labels():
    neo = pytest.importorskip("neo")
    block = neo.Block()
    block.segments.extend([neo_segment(1000, 2000, side="left"), neo_segment(3000, 3500, side="right")])
    recording = read(block, bin_size=0.1, quality="good")
    assert_trials(recording, [WHOLE[10:20, ::2], WHOLE[30:35, ::2]])
    assert (recording.channel_names, recording.labels) == (["a", "c"], {"side": ["left", "right"]})
    assert_trials(read(block, bin_size=0.1, trials=[[3.4, 3.6]]), [[WHOLE[34], [nan] * 3]])

    segment = neo_segment(0, 6000)
    segment.events.append(neo.Event([1200, 3100], units="ms", labels=["l", "r"], name="cue"))
    for trials in ("cue", segment.events[0]):
        recording = read(segment, bin_size=0.1, trials=trials, window=(0, 0.2))
        assert_trials(recording, [WHOLE[12:14], WHOLE[31:33]])
        assert recording.labels["label"] == ["l", "r"]


def test_neo_signals(refused):
    neo, pq = pytest.importorskip("neo"), pytest.importorskip("quantities")
    segment = neo.Segment()
    segment.analogsignals.append(
        neo.AnalogSignal(VALUES, "mV", sampling_period=10 * pq.ms, t_start=2 * pq.s, name="lfp")
    )
    times = np.arange(2005, 5000, 10.0)
    segment.irregularlysampledsignals.append(neo.IrregularlySampledSignal(times, times, "m", "ms", name="x"))
    refused("lfp, x; pick with `variable`", segment)
    recording = read(segment, behavior="x", window=(3, 4))
    assert_trials(recording, [VALUES[100:200]])
    assert_allclose(recording.behavior[0][:, 0], times[100:200])
    assert_trials(read([segment.analogsignals[0]] * 2), [VALUES] * 2)


def test_pynapple_objects_and_their_files(tmp_path):
    nap = pytest.importorskip("pynapple")
    epochs = nap.IntervalSet([1, 3], [2, 3.5], metadata={"side": ["left", "right"]})
    units = {7 * unit: nap.Ts(train) for unit, train in enumerate(TRAINS)}
    # Without its checks pynapple compiles nothing, which would take seconds.
    group = nap.TsGroup(units, time_support=epochs, bypass_check=True, metadata={"quality": ["good", "mua", "good"]})
    group.save(tmp_path / "group.npz")
    expected = [WHOLE[10:20], WHOLE[30:35]]
    assert_trials(read(tmp_path / "group.npz", bin_size=0.1), expected)
    recording = read(group, bin_size=0.1, quality="good")
    assert_trials(recording, [trial[:, ::2] for trial in expected])
    assert (recording.channel_names, recording.labels["side"]) == (["unit_0", "unit_14"], ["left", "right"])
    assert_trials(read(group, bin_size=0.1, trials=[1.9], window=(0, 0.2)), [[WHOLE[19], [nan] * 3]])

    assert_trials(read(nap.TsGroup(units), bin_size=0.1, trials=[[0, 6]]), [WHOLE])

    clock = nap.Tsd(np.arange(60) / 10 + 0.05, np.arange(60.0))
    recording = read(units, bin_size=0.1, trials=epochs, behavior=clock)
    assert_trials(recording, expected)
    assert (recording.labels, recording.behavior[1][0].item()) == ({"side": ["left", "right"]}, 30)

    frame = nap.TsdFrame(clock.t, WHOLE, time_support=epochs, columns=NAMES)
    frame.save(tmp_path / "frame.npz")
    for source in (frame, tmp_path / "frame.npz"):
        recording = read(source)
        assert_trials(recording, expected)
        assert recording.times[1][0] == pytest.approx(3)
    assert read(frame).channel_names == NAMES
    assert_trials(read(frame, trials=[[1.9, 2.1]]), [[WHOLE[19], [nan] * 3]])


@pytest.fixture
def raw():
    mne = pytest.importorskip("mne")
    info = mne.create_info([*NAMES, "EOG"], 100.0, ["eeg"] * 3 + ["eog"])
    raw = mne.io.RawArray(np.c_[VALUES, VALUES[:, 0]].T * 1e-6, info, first_samp=500, verbose="error")
    return raw.set_annotations(mne.Annotations([0.5, 1.0, 2.0], [0, 0.1, 0], ["tone", "BAD_blink", "tone"]))


def test_mne_raw_keeps_good_channels_and_good_spans(raw):
    raw.info["bads"] = ["Cz"]
    expected = VALUES[:, ::2] * 1e-6
    expected[100:110] = nan
    assert_allclose(read(raw).trials[0], expected)
    recording = read(raw, trials="tone", window=(-0.1, 0.2), behavior="EOG")
    assert_allclose(np.stack(recording.trials), [expected[40:70], expected[190:220]])
    assert (recording.channel_names, recording.behavior_names) == (["Fz", "Pz"], ["EOG"])


def test_mne_epochs_and_their_files(raw, tmp_path):
    mne = pytest.importorskip("mne")
    events, metadata = np.array([[550, 0, 1], [700, 0, 2]]), pd.DataFrame({"rt": [0.3, 0.4]})
    epochs = mne.Epochs(raw, events, {"a": 1, "b": 2}, -0.1, 0.19, None, metadata=metadata, verbose="error")
    epochs.save(tmp_path / "sub-epo.fif", verbose="error")
    for source in (epochs, tmp_path / "sub-epo.fif"):
        recording = read(source)
        assert_allclose(np.stack(recording.trials) * 1e6, [VALUES[40:70], VALUES[190:220]], rtol=1e-6)
        assert (recording.labels, recording.times[1][0]) == ({"condition": ["a", "b"], "rt": [0.3, 0.4]}, -0.1)
    assert_allclose(read(epochs, window=(0, 0.1)).trials[1] * 1e6, VALUES[200:210])


@pytest.mark.parametrize(
    ("name", "writer", "unit"), [("a_raw.fif", "mne", 1e-6), ("a.edf", "edfio", 1e-6), ("a.set", "eeglabio", 1)]
)
def test_eeg_files(name, writer, unit, raw, tmp_path, refused, monkeypatch):
    pytest.importorskip(writer)
    (raw.save if writer == "mne" else raw.export)(tmp_path / name, verbose="error")
    recording = read(tmp_path / name, channels=NAMES, window=(0, 1))
    assert_allclose(recording.trials[0] / unit, VALUES[:100], atol=1e-3)
    monkeypatch.setitem(sys.modules, "mne", None)
    refused(r"torch-hsde\[eeg\]", tmp_path / name, ImportError)


def test_xarray_is_read_by_its_dimensions(refused):
    xr = pytest.importorskip("xarray")
    block = VALUES.reshape(5, 60, 3)
    coords = {
        "time": ("time", np.arange(-100, 500, 10), {"units": "ms"}),
        "site": NAMES,
        "side": ("trial", list("lrlrl")),
    }
    array = xr.DataArray(block, coords, ("trial", "time", "site")).transpose("site", "time", "trial")
    recording = read(array)
    assert_trials(recording, block)
    assert (recording.dt, recording.times[0][0], recording.channel_names) == (0.01, -0.1, NAMES)
    assert recording.labels == {"side": list("lrlrl")}
    assert_trials(read([array[..., 0], array[..., 1]]), block[:2])
    assert_trials(read(array.drop_vars("time"), dt=0.5), block)

    dataset = xr.Dataset({"lfp": array, "speed": array[0].drop_vars("site"), "rt": ("trial", np.arange(5))})
    recording = read(dataset, behavior="speed")
    assert_allclose(np.stack(recording.behavior), block[..., :1])
    assert recording.labels["rt"] == [0, 1, 2, 3, 4]
    refused("lfp, copy; pick with `variable`", dataset.assign(copy=array))


def test_an_index_of_floats_is_time(refused):
    frame = pd.DataFrame(VALUES[:4], [2.0, 2.1, 2.3, 2.4])
    assert_trials(read(frame), [np.insert(VALUES[:4], 2, nan, axis=0)])
    assert read(frame[1]).times[0][0] == 2
    refused("own step is 100 s.*`time_unit`", frame.set_axis(frame.index * 1000), dt=0.1)


def test_neo_segments_keep_their_behaviour_when_they_are_cut_anew():
    neo, pq = pytest.importorskip("neo"), pytest.importorskip("quantities")
    segments = [neo_segment(1000, 2000), neo_segment(3000, 4000)]
    for segment, start in zip(segments, (1, 3), strict=True):
        values = start + np.arange(10) / 10
        segment.analogsignals.append(
            neo.AnalogSignal(values, "m", t_start=start * pq.s, sampling_rate=10 * pq.Hz, name="x")
        )
    recording = read(segments, bin_size=0.1, trials=[1.5, 3.2], window=(0, 0.2), behavior="x")
    assert_trials(recording, [WHOLE[15:17], WHOLE[32:34]])
    assert_allclose(np.hstack(recording.behavior).T, [[1.5, 1.6], [3.2, 3.3]])


def test_a_list_of_objects_keeps_what_they_share_and_must_agree(refused):
    xr, neo, pq = map(pytest.importorskip, ("xarray", "neo", "quantities"))
    variables = {"lfp": (("time", "site"), VALUES), "speed": ("time", VALUES[:, 0])}
    dataset = xr.Dataset(variables, {"time": np.arange(300) / 100, "site": NAMES})
    assert_allclose(read([dataset, dataset], behavior="speed").behavior, [VALUES[:, :1]] * 2)
    refused("differ in their channels", [dataset, dataset.isel(site=[0, 1])])
    refused("differ in their steps", [neo.AnalogSignal(VALUES, "mV", sampling_rate=rate * pq.Hz) for rate in (10, 20)])
