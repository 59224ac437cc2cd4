"""Deconvolution, against least squares and against the spikes that made the traces."""

import functools
import re

import numpy as np
import pandas as pd
import pytest
import scipy
import torch
import xarray
from numpy.testing import assert_allclose

from tests.data.common import TRAINS, assert_trials, glow, write_suite2p
from torch_hsde.data import read
from torch_hsde.data.calcium import oasis

DT = 0.05
SPIKES = np.random.default_rng(0).poisson(0.02, (4000, 4))
DFF = glow(SPIKES, DT)


def deconvolved(source=DFF, **options):
    return read(source, **{"dt": DT, "deconvolve": True, "verbose": False} | options)


def events_in(recording):
    return torch.cat(recording.trials).numpy()


def events_of(source=DFF, **options):
    return events_in(deconvolved(source, **options))


@functools.cache
def events_of_dff():
    return events_of(DFF)


def worst_correlation(events, spikes=SPIKES):
    return min(np.corrcoef(*pair)[0, 1] for pair in zip(events.T, spikes.T, strict=True))


@pytest.mark.parametrize("factor", [0.1, 0.8, 0.99])
@pytest.mark.parametrize("level", [-1.0, 0.0, 2.0])
@pytest.mark.parametrize("penalty", [0.0, 0.7])
def test_pooling_solves_penalised_least_squares_in_each_stretch(factor, level, penalty):
    trace = level + np.random.default_rng(1).normal(size=120) + np.linspace(0, 4, 120)
    trace[[80, 82, 83, 86]] = np.nan
    events = oasis(trace, factor, penalty)
    assert np.array_equal(np.isnan(events), np.isnan(trace)) and events[:80].any()
    for stretch in (slice(80), slice(81, 82), slice(84, 86), slice(87, 120)):
        transients = np.tril(scipy.linalg.toeplitz(factor ** np.arange(len(trace[stretch]))))
        # The information on an event is what the calcium from before the stretch cannot explain of its transient.
        earlier = transients[:, 0] / np.linalg.norm(transients[:, 0])
        information = ((transients - np.outer(earlier, earlier @ transients)) ** 2).sum(0)
        costs = np.r_[0, penalty * (information[1:] * (1 - factor**2)) ** 0.25]
        target = trace[stretch] - np.linalg.solve(transients.T, costs)  # which completes the square
        expected = scipy.optimize.lsq_linear(transients, target, (0, np.inf), method="bvls").x
        assert_allclose(events[stretch], [0, *expected[1:]], atol=1e-3)


def glowing_trials(dt, decay, rate, noise, frames):
    """Spikes and traces (trials, frames, cells), with calcium from before each trial. `rate` is spikes a frame."""
    generator = np.random.default_rng(5)
    spikes = generator.poisson(np.broadcast_to(rate, (40, 150, frames)).transpose(1, 2, 0))
    calcium = scipy.signal.lfilter([1], [1, -np.exp(-dt / decay)], spikes.reshape(-1, 40), axis=0).reshape(spikes.shape)
    return spikes, calcium + noise * generator.normal(size=spikes.shape)


@pytest.mark.parametrize(
    ("dt", "decay", "rate", "noise", "given"),
    [
        (1 / 30, 1.0, 0.02, 0.2, True),
        (1 / 30, 0.4, 0.02, 0.4, False),
        (1 / 30, 1.5, 0.2, 0.5, True),
        (1 / 60, 0.7, 0.01, 0.4, True),
        (0.25, 0.7, 0.1, 0.3, False),
    ],
)
def test_trials_neither_open_nor_close_with_a_burst_or_a_silence(dt, decay, rate, noise, given):
    spikes, traces = glowing_trials(dt, decay, rate, noise, frames=100)
    events = np.stack(deconvolved(traces, dt=dt, decay=decay if given else None).trials)
    assert_allclose(events.mean((0, 2)) / events[:, 30:70].mean(), 1, atol=0.35)
    assert np.corrcoef(events[:, -3:].sum(1).ravel(), spikes[:, -3:].sum(1).ravel())[0, 1] > 0.6


def test_a_true_burst_at_the_end_stays_and_one_in_the_middle_does_not_lift_the_edges():
    rate = np.full(100, 0.02)
    rate[45:55], rate[-1] = 0.5, 0.3
    events = np.stack(deconvolved(glowing_trials(DT, 0.6, rate, 0.15, 100)[1], decay=0.6).trials).mean((0, 2))
    assert events[-1] > 0.5 * rate[-1]
    assert events[0] == pytest.approx(events[5:40].mean(), rel=0.4)


def test_dropped_frames_have_no_burst_or_silence_beside_them():
    traces = glowing_trials(1 / 30, 1.0, 0.02, 0.3, 100)[1][:90].reshape(-1, 40)
    whole = events_of(traces, dt=1 / 30, decay=1.0).mean()
    draws = np.random.default_rng(6).random(len(traces) - 6)
    for dropped in (0.01, 0.1, 0.2):  # each share includes the frames of the one before
        gaps = 3 + np.flatnonzero(draws < dropped)
        traces[gaps] = np.nan
        events = events_of(traces, dt=1 / 30, decay=1.0)
        assert_allclose([np.nanmean(events[gaps + lag]) / whole for lag in (-2, -1, 1, 2)], 1, atol=0.35)


def test_events_fall_in_the_bins_of_the_spikes_and_have_their_size():
    recording = deconvolved()
    events = recording.trials[0].numpy()
    assert recording.head == "events" and events.min() == 0
    assert worst_correlation(events) > 0.97
    assert_allclose(events.sum(0), SPIKES.sum(0), rtol=0.15)


def test_gaps_dropped_frames_and_separate_trials_restart_the_decay():
    spikes = SPIKES.copy()
    spikes[1005], spikes[1006:1015] = 5, 0  # unseen, but its calcium outlasts the gap
    dff = glow(spikes, DT)
    gapped = dff.copy()
    gapped[1000:1010] = np.nan
    events = events_of(gapped, decay=0.6)
    assert np.array_equal(np.isnan(events), np.isnan(gapped))
    assert events[1010:1015].max() < 0.3

    table = pd.DataFrame(gapped).add_prefix("roi_").assign(time=DT * np.arange(4000)).dropna()
    assert_allclose(events_of(table, decay=0.6, dt=None), events, atol=0.05)
    assert_allclose(events_of([dff[:1000], dff[1010:]], decay=0.6), np.delete(events, slice(1000, 1010), 0), atol=0.05)


def test_trials_and_bins_are_cut_from_the_events_and_behaviour_is_left_alone():
    table = pd.DataFrame(DFF).add_prefix("roi_").assign(speed=-DFF[:, 0])
    recording, whole = deconvolved(table, trials=[[10, 20], [50, 55]], bin_size=2 * DT), events_of_dff()
    assert_trials(recording, [trial.reshape(-1, 2, 4).sum(1) for trial in (whole[200:400], whole[1000:1100])])
    assert_allclose(recording.behavior[0][:, 0], -DFF[200:400, 0].reshape(-1, 2).mean(1))


def test_a_drifting_baseline_gives_no_events():
    time = DT * np.arange(4000)[:, None]
    events = events_of(DFF + 3 * np.exp(-time / 150) + 0.3 * np.sin(time / 40))
    assert worst_correlation(events) > 0.95
    assert_allclose(events.sum(0), SPIKES.sum(0), rtol=0.2)


def test_raw_fluorescence_gives_the_same_events_in_its_own_units():
    gains = np.array([300, 40, 2000, 1e-4])
    assert_allclose(events_of(gains * (4 + DFF)) / gains, events_of_dff(), atol=1e-4)
    assert worst_correlation(events_of((1000 + 300 * DFF).astype(np.uint16))) > 0.97


def test_traces_without_transients_give_no_events():
    noise, ramp = np.random.default_rng(1).normal(size=(4000, 40)), np.linspace(0, 5, 4000)[:, None]
    quiet = np.hstack([noise, noise[:, :4] + ramp, ramp, 0 * ramp, 0 * ramp + 7, np.nan * ramp])
    recording = deconvolved(np.hstack([DFF, quiet]))
    assert_allclose(recording.trials[0], np.hstack([events_of_dff(), 0 * quiet]))
    assert "no transients in 48 channels" in recording.summary()
    assert not events_of(noise).any() and not events_of(noise[:5, :2]).any()


def test_noise_that_is_filtered_or_has_heavy_tails_gives_no_events():
    generator = np.random.default_rng(3)
    noise = generator.normal(size=(4000, 24))
    for traces in (
        glow(noise, DT, 0.1),
        noise + np.sin(np.arange(4000) / 3)[:, None],
        generator.standard_t(3, (4000, 60)),
    ):
        assert not events_of(traces).any()


def test_trials_with_baselines_of_their_own_and_dropped_frames_keep_the_decay_and_the_events():
    generator, trials = np.random.default_rng(4), DFF.reshape(50, 80, 4)
    for traces in (
        trials + generator.normal(0, 0.5, (50, 1, 4)),
        trials - trials[:, :10].mean(1, keepdims=True),
        np.where(generator.random((4000, 1)) < 0.02, np.nan, DFF),
    ):
        recording = deconvolved(traces)
        assert re.search(r"decay of [56]\d0 ms", recording.summary())
        assert worst_correlation(np.nan_to_num(events_in(recording))) > 0.9


def test_dim_cells_are_not_taken_for_noise():
    spikes = np.random.default_rng(1).poisson(0.05, (6000, 20))
    assert events_of(glow(spikes, 1 / 30, 1.0, noise=1.4), dt=1 / 30, decay=1.0).any(0).all()


@pytest.mark.parametrize(("hertz", "decay"), [(0.5, 0.3), (0.5, 1.5), (20, 0.8)])
def test_the_decay_is_estimated_even_where_slow_rates_look_like_slow_calcium(hertz, decay):
    generator = np.random.default_rng(2)
    slow = scipy.ndimage.gaussian_filter1d(generator.normal(size=(6000, 12)), 20, axis=0)
    spikes = generator.poisson(hertz * DT * np.exp(0.5 * slow / slow.std()))
    estimate, unit = re.search(
        r"decay of (\S+) (m?s) \(estimated\)", deconvolved(glow(spikes, DT, decay)).summary()
    ).groups()
    assert float(estimate) / (1000 if unit == "ms" else 1) == pytest.approx(decay, rel=0.25)


def test_a_given_decay_is_used_and_the_printed_line_says_which(capsys):
    right, short = (events_of(decay=decay, verbose=True) for decay in (0.6, 0.1))
    assert worst_correlation(right) > 0.97 > 0.8 > worst_correlation(short)
    deconvolved(verbose=True)
    given, _, estimated = capsys.readouterr().out.splitlines()
    assert "events head" in given and "deconvolved with a decay of 600 ms (as given)" in given
    assert re.search(r"decay of (5[5-9]|6[0-5])0 ms \(estimated\)", estimated)


def test_suite2p_loses_its_neuropil(tmp_path, refused):
    folder = write_suite2p(tmp_path / "suite2p", 100 * (5 + DFF), 50 * (4 + glow(SPIKES[::-1], DT)))
    arrays = {path.stem: np.load(path) for path in folder.glob("plane0/*.npy")}
    scipy.io.savemat(tmp_path / "Fall.mat", arrays | {"ops": {"fs": 1 / DT}})
    for source in (folder, folder / "plane0/F.npy", tmp_path / "Fall.mat"):
        recording = deconvolved(source)
        assert_allclose(recording.trials[0] / 100, events_of_dff(), atol=1e-3)
        assert "from F less 0.7 Fneu" in recording.summary()
    assert_trials(read(folder, dt=DT, variable="F"), [arrays["F"][:4].T])
    refused("deconvolved already", folder, dt=DT, deconvolve=True, variable="spks")
    (folder / "plane0/Fneu.npy").unlink()
    refused("Fneu is missing", folder, dt=DT, deconvolve=True)


def test_arrays_tables_and_their_files_give_the_same_events(tmp_path):
    h5py, time = pytest.importorskip("h5py"), DT * np.arange(4000)
    table = pd.DataFrame(DFF).add_prefix("roi_").assign(time=time)
    table.to_csv(tmp_path / "dff.csv", index=False)
    np.save(tmp_path / "dff.npy", DFF)
    np.savez(tmp_path / "dff.npz", dff=DFF, time=time)
    scipy.io.savemat(tmp_path / "dff.mat", {"dff": DFF})
    with h5py.File(tmp_path / "dff.h5", "w") as file:
        file["dff"] = DFF
    labelled = xarray.DataArray(DFF.T, {"time": time}, ("cell", "time"))
    for source in (*tmp_path.iterdir(), torch.tensor(DFF), DFF[None], {"dff": DFF}, table, labelled):
        assert_allclose(events_of(source), events_of_dff(), atol=1e-5)


def test_nwb_and_other_libraries_objects_give_the_same_events(tmp_path):
    pynwb, nap, neo, pq, mne = map(pytest.importorskip, ("pynwb", "pynapple", "neo", "quantities", "mne"))
    file = pynwb.NWBFile("a session", "id", pd.Timestamp("2024-01-01", tz="UTC").to_pydatetime())
    file.add_acquisition(pynwb.TimeSeries(name="dff", data=DFF, unit="1", rate=1 / DT))
    with pynwb.NWBHDF5IO(tmp_path / "dff.nwb", "w") as io:
        io.write(file)
    for source in (
        tmp_path / "dff.nwb",
        nap.TsdFrame(DT * np.arange(4000), DFF),
        neo.AnalogSignal(DFF, "dimensionless", sampling_period=DT * pq.s),
        mne.io.RawArray(DFF.T, mne.create_info(4, 1 / DT, "eeg"), verbose=False),
    ):
        assert_allclose(events_of(source, dt=None), events_of_dff(), atol=1e-5)


@pytest.mark.parametrize(
    ("pattern", "options"),
    [
        ("set `deconvolve` too", {"decay": 0.5}),
        ("True or False", {"deconvolve": 0.5}),
        ("`decay` must be", {"deconvolve": True, "decay": 0}),
        ("`decay` must be", {"deconvolve": True, "decay": "slow"}),
        ("`decay` is in seconds", {"deconvolve": True, "decay": 700}),
        ("not counts", {"deconvolve": True, "head": "poisson"}),
        ("0 or more.*`deconvolve`", {"head": "events"}),
        ("needs counts.*`deconvolve`.*'events'", {"head": "poisson"}),
    ],
)
def test_bad_options_name_their_fix(pattern, options, refused):
    refused(pattern, DFF, dt=DT, **options)


def test_what_is_not_fluorescence_is_refused(refused):
    refused("these are spike times", TRAINS, bin_size=0.1, deconvolve=True)
    refused("infinities", np.where(DFF > 2, np.inf, DFF), dt=DT, deconvolve=True)
    refused("Give `decay`.*are deconvolved", DFF[::-1], dt=DT, deconvolve=True)


def test_events_follow_recorded_spikes(public_data):
    data = np.load(public_data("calcium_truth.npz"))
    rows = np.flatnonzero(data["lengths"] == 7200)
    events = events_of(data["dff"][rows].T, dt=1 / 30)
    smoothed = (scipy.ndimage.gaussian_filter1d(cells.astype(float), 3) for cells in (events.T, data["spikes"][rows]))
    assert np.median([np.corrcoef(*pair)[0, 1] for pair in zip(*smoothed, strict=True)]) > 0.8
