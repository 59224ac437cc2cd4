"""Tables as acquisition programs and people write them, each against the values that went in."""

import unicodedata

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy import nan, pi
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from lightning_modules.cli.sources import READ_OPTIONS, open_source
from tests.data.common import TIMES, TRAINS, UNITS, assert_trials, counts
from torch_hsde.data import read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)
WHOLE, SECONDS = counts(0, 6000), TIMES / 1000
WIRES, CLUSTERS = np.array([1, 1, 2])[UNITS], np.array([1, 2, 1])[UNITS]
TRACES = (100 + RNG.normal(size=(40, 5)).cumsum(0) + 10 * np.arange(5)).round(3)
RASTERS = RNG.poisson(1, (3, 6, 20))  # units, trials, time


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(table, name="table.csv", index=False, **options):
    pd.DataFrame(table).to_csv(name, index=index, **options)
    return name


# Names of units


@pytest.mark.parametrize(
    ("wire", "unit"), [("tetrode", "cluster"), ("Channel", "Unit"), ("Channel (raw)", "Unit"), ("shank_id", "cell")]
)
def test_units_that_are_numbered_within_wires(wire, unit):
    table = {wire: WIRES, unit: CLUSTERS, "Timestamp": SECONDS, "PC 1": RNG.normal(size=len(UNITS)), "Area": TIMES % 97}
    recording = read(saved(table), bin_size=0.1)
    assert_trials(recording, [WHOLE])
    assert recording.channel_names[1] == f"{wire}_1_{unit}_2"
    with pytest.warns(UserWarning, match="different neurons.*`unit_column`"):
        assert_trials(read("table.csv", bin_size=0.1, unit_column=unit), [WHOLE @ [[1, 0], [0, 1], [1, 0]]])


def test_several_columns_name_a_unit_in_any_format():
    savemat("spikes.mat", {"sp": {"tetrode": WIRES, "clu": CLUSTERS, "st": SECONDS}})
    np.savez("spikes", a=WIRES, b=CLUSTERS, times=SECONDS)
    path = saved({"a": WIRES, "b": CLUSTERS, "time": SECONDS})
    assert_trials(read("spikes.mat", bin_size=0.1), [WHOLE])
    assert_trials(read("spikes.npz", bin_size=0.1, unit_column=["a", "b"]), [WHOLE])
    command = READ_OPTIONS | {"path": path, "simulate": None, "bin_size": 0.1, "unit_column": "a,b"}
    assert_trials(open_source(command).recording, [WHOLE])
    areas = {"area": np.array(["M1", "M1", "S1"])[UNITS], "neuron": CLUSTERS, "time": SECONDS}
    assert read(saved(areas), bin_size=0.1).areas == ["M1", "M1", "S1"]


def test_a_column_that_splits_no_unit(refused):
    table = pd.DataFrame({"time": SECONDS, "cluster": UNITS, "tetrode": WIRES, "probe": TIMES // 1000 % 2})
    assert read(table, bin_size=0.1).channel_names == ["unit_0", "unit_1", "unit_2"]
    peaks = table.assign(channel=10 * UNITS + TIMES % 2)
    refused(r"\['channel', 'cluster'\], and otherwise as \['cluster'\]", peaks, bin_size=0.1)


def test_electrodes_with_settings_beside_them_and_a_table_of_wells_below(csv_file):
    settings = ["Recording Name,plate 3", "Description,", ",", "   Sampling Frequency,12.5 kHz", "   Threshold,6"]
    settings += [","] * len(TIMES)
    rows = [f"{beside},{t},A1_1{unit},0.02" for beside, t, unit in zip(settings, SECONDS, UNITS, strict=False)]
    wells = ["", "Well Information", "Well,A1,A2,A3,B1,B2,B3", "Active" + ",TRUE" * 6, "Concentration,1,2,3,4,5,6"]
    recording = read(
        csv_file("\n".join(["Investigator,,Time (s),Electrode,Amplitude (mV)", *rows, *wells])), bin_size=0.1
    )
    assert_trials(recording, [WHOLE])
    assert recording.channel_names == ["A1_10", "A1_11", "A1_12"] and "Well Information" in recording.summary()


def test_a_title_among_the_data_is_no_footer(csv_file, refused):
    refused("line 4", csv_file("a,b\n1,2\n3,4\nSecond block\n5,6\n7,8\n"), dt=1)


# Axes


@pytest.mark.parametrize(
    "header", [np.arange(40) / 10, [f"V{bin + 1}" for bin in range(40)], [f"frame_{bin}" for bin in range(40)]]
)
@pytest.mark.parametrize("cells", [[f"cell_{cell}" for cell in range(5)], pd.Index([3, 8, 11, 12, 20], name="roi_id")])
def test_cells_in_rows(header, cells, refused):
    path = saved(pd.DataFrame(TRACES.T, cells, header), index=True)
    refused("`axes`", path, dt=0.1)
    recording = read(path, dt=0.1, axes="channels,time")
    assert_trials(recording, [TRACES])
    assert recording.channel_names[1] in ("cell_1", "unit_8")


@pytest.mark.parametrize("pattern", ["s{}", "{}0", "X0.{}", "{} ms"])
def test_values_show_cells_in_rows_under_any_header(pattern, refused):
    refused("`axes`", pd.DataFrame(TRACES.T, columns=map(pattern.format, range(40))), dt=0.1)


def test_a_row_of_background_is_no_cell_and_a_long_table_no_channel(refused):
    table = pd.DataFrame(TRACES.T, pd.Index([*"abcd", "Background"], name="name"))
    assert_trials(read(table, dt=0.1, axes="channels,time"), [TRACES[:, :4]])
    refused("pivot", saved({"Mean": TRACES.ravel(), "Slice": np.arange(200) // 5}), dt=0.1)


def test_the_other_columns_of_such_a_table_describe_its_cells_and_its_header_is_the_clock():
    table = pd.DataFrame(TRACES.T, columns=(np.arange(40) / 10 - 1).round(1))
    table.insert(0, "cell", list("abcde"))
    table.insert(1, "area", ["V1"] * 3 + ["LM"] * 2)
    recording = read(saved(table), axes="channels,time", window=(0, 1))
    assert_trials(recording, [TRACES[10:20]])
    assert (recording.channel_names, recording.areas[-1], recording.dt) == (list("abcde"), "LM", 0.1)


def test_a_row_for_each_trial_and_neuron(refused):
    table = pd.DataFrame(RASTERS.reshape(18, 20)).add_prefix("bin_")
    table = table.assign(neuron=np.arange(18) // 6, trial=np.arange(18) % 6, side=list("lr" * 9))
    recording = read(table, dt=0.1, axes="channels,trials,time")
    assert_trials(recording, RASTERS.transpose(1, 2, 0))
    assert recording.labels == {"trial": [0, 1, 2, 3, 4, 5], "side": list("lrlrlr")}
    refused("differ in their channels", table.drop(index=2), dt=0.1, axes="channels,trials,time")


def test_a_column_for_each_trial_or_channel(refused):
    table = pd.DataFrame(RASTERS[0].T).add_prefix("trial_")
    refused("`axes`", table, dt=0.1)
    assert_trials(read(table.assign(time=np.arange(20) / 10), axes="time,trials"), RASTERS[0, :, :, None])
    assert_trials(read(table, dt=0.1, axes="time,channels"), [RASTERS[0].T])


def write_raster(raster, name, sides="lrlrlr"):
    if name.endswith(".mat"):
        savemat(name, {"raster": raster, "side": np.array(list(sides), object)})
    elif name.endswith(".npy"):
        np.save(name, raster)
    else:
        bins = {f"time.{bin - 5}_{bin - 4}": values for bin, values in enumerate(raster.T)}
        saved({"site_info.channel": int(name[1]), "site_info.area": "IT", "side": list(sides)} | bins, name)


@pytest.mark.parametrize("suffix", [".csv", ".mat", ".npy"])
def test_axes_name_that_of_a_folders_files(suffix, tmp_path, refused):
    for unit, raster in enumerate(RASTERS):
        write_raster(raster, f"u{unit}{suffix}")
    recording = read(tmp_path, dt=0.1, axes="channels,trials,time")
    assert_trials(recording, RASTERS.transpose(1, 2, 0))
    assert recording.channel_names == ["u0", "u1", "u2"]
    if suffix == ".csv":
        assert recording.areas == ["IT"] * 3
        refused("`axes`", tmp_path, dt=0.1)
    else:
        assert_trials(read(tmp_path, dt=0.1, axes="trials,channels,time"), RASTERS.transpose(0, 2, 1))
    if suffix != ".npy":
        assert recording.labels == {"side": list("lrlrlr")}
        write_raster(RASTERS[2], f"u2{suffix}", "llrrlr")
        refused("not channels that were recorded together", tmp_path, dt=0.1, axes="channels,trials,time")


@pytest.mark.parametrize("save", [lambda name, train: savemat(f"{name}.mat", {"ts": train}), np.save])
def test_a_file_of_spike_times_for_each_unit_however_few(save, tmp_path):
    for unit, train in enumerate([*TRAINS, [0.25, 0.35]]):
        save(f"tt{unit}", train)
    expected = np.c_[WHOLE, np.isin(np.arange(60), [2, 3])]
    assert_trials(read(tmp_path, bin_size=0.1), [expected])
    assert_trials(read(tmp_path, bin_size=0.1, trials=[[0, 1], [4, 5]]), [expected[:10], expected[40:50]])


def test_options_that_a_format_cannot_obey(refused):
    pytest.importorskip("pyarrow")
    pd.DataFrame(TRACES).add_prefix("roi").to_parquet("table.parquet")
    for option in ({"header": False}, {"decimal": ","}, {"axes": "channels,trials"}):
        refused("does not apply", "table.parquet", dt=0.1, **option)


# Columns that are no neurons


@pytest.mark.parametrize("stem", ["Mean{}", "Mean(cell {})", "C00{}", "neuron {}"])
@pytest.mark.parametrize("others", [["Background", "Average", "Err"], ["laser"], ["neuron mean"]])
def test_summaries_beside_regions(stem, others):
    regions = {stem.format(cell): trace for cell, trace in enumerate(TRACES.T)}
    recording = read(saved({" ": np.arange(40) + 1} | regions | dict.fromkeys(others, TRACES.mean(1))), dt=0.1)
    assert_trials(recording, [TRACES])
    assert recording.behavior_names == others


@pytest.mark.parametrize("names", ["F3 F4 F7 F8 Fz", "M1_1 M1_2 M1_3 BG_1 BG_2", "LCau LPut LThal LFpol LAng"])
def test_channels_of_several_patterns_all_stay(names):
    assert_trials(read(pd.DataFrame(TRACES, columns=names.split()), dt=0.1), [TRACES])


@pytest.mark.parametrize(
    "names", ["C001 C002 C003 laser piezo", "Mean1 StdDev1 Mean2 StdDev2 Mean3", "Area Mean Min Max Mode"]
)
def test_an_open_choice_of_channels_is_refused(names, refused):
    refused("`channels`", pd.DataFrame(TRACES, columns=names.split()), dt=0.1)


def test_markers_beside_spike_times_can_be_the_trials():
    columns = dict(zip(("sig001a", "sig001b", "sig002a"), TRAINS, strict=True))
    columns |= {"EVT01": [1.0, 3.0], "Strobed": [9, 4, 7], "AllFile_Start": [0.0], "AllFile_End": [6.0]}
    path = saved({name: pd.Series(values) for name, values in columns.items()}, "stamps.txt", sep="\t")
    assert_trials(read(path, bin_size=0.1), [WHOLE])
    assert_trials(read(path, bin_size=0.1, channels="*a"), [WHOLE[:, ::2]])
    assert_trials(read(path, bin_size=0.1, trials="EVT01", window=(0, 1)), [WHOLE[10:20], WHOLE[30:40]])


# Packets

SAMPLES = np.arange(3000)
STAMPS = {
    "bursts": (SAMPLES // 5 + 1) * 0.02 - (4 - SAMPLES % 5) * 1e-4,
    "pairs": SAMPLES // 2 * 0.008,
    "late pairs": (SAMPLES // 2 * 0.008 + RNG.uniform(0, 0.003, 1500).repeat(2)).round(3),
    "long packets": SAMPLES // 120 * 0.48 + SAMPLES % 120 * 3e-5,
    "a slow clock": SAMPLES // 10 * 0.0402,
    "a stall": np.maximum(SAMPLES // 10 * 0.04, 5.5 * (SAMPLES > 1250)),
}


@pytest.mark.parametrize("name", STAMPS)
def test_samples_that_are_stamped_by_packet_are_even(name, refused):
    table = pd.DataFrame({"timestamp": 1000 + STAMPS[name], "ch1": SAMPLES + 0.5})
    assert_trials(read(table, dt=0.004), [SAMPLES[:, None] + 0.5])
    refused(r"`dt`, which is about 0.00[34]", table)


def test_lost_packets_are_missing_and_trials_keep_to_the_stamps():
    table = pd.DataFrame({"timestamp": STAMPS["a slow clock"], "ch1": SAMPLES + 0.5}).drop(range(1000, 1020))
    assert_trials(read(table, dt=0.004), [np.where(SAMPLES // 20 == 50, nan, SAMPLES + 0.5)[:, None]])
    first = read(table, dt=0.004, trials=[250 * 0.0402], window=(0, 0.1)).trials[0][0, 0]
    assert abs(first - 2500) < 11


@pytest.mark.parametrize("dt", [0.001, 0.002, 0.008])
def test_packets_confirm_no_wrong_step(dt, refused):
    refused("`dt`", pd.DataFrame({"timestamp": STAMPS["pairs"], "ch1": SAMPLES + 0.5}), dt=dt)


def test_a_headsets_log(csv_file, refused):
    header = (
        "%Raw EXG Data\n%Sample Rate = 250 Hz\nSample Index, EXG Channel 0, EXG Channel 1, Accel Channel 0, Other, "
    )
    header += "Other, Timestamp, Marker Channel, Timestamp (Formatted)\n"
    stamps = 1557936053329 + (1000 * STAMPS["late pairs"]).round().astype(int)
    rows = (f"{n % 256}, {n}.5, -{n}.5, 0.04,0,0, {stamps[n]},0, 12:00:53.329\n" for n in SAMPLES)
    path = csv_file(header + "".join(rows), "raw.txt")
    assert_trials(read(path, dt=0.004), [np.outer(SAMPLES + 0.5, [1, -1])])
    refused("`dt`, which is about 0.004", path)
    refused("'Other' matches nothing.*Other .1 of 2.", path, dt=0.004, behavior="Other")


# Labels


def labels_of(cells, csv_file):
    path = csv_file("start,stop,stim\n" + "".join(f"{n}.0,{n}.50,{cell}\n" for n, cell in enumerate(cells)))
    return read(TRAINS, bin_size=0.1, trials=path).labels["stim"]


def test_labels_are_text_where_numbers_would_merge_them(csv_file):
    for cells in (["1.1", "1.10", "1.2"], ["01", "001", "1"], ["9007199254740992", "9007199254740993"]):
        assert labels_of(cells, csv_file) == cells
    assert labels_of(["1", "1.0", "0.5", "-0", "0"], csv_file) == [1, 1, 0.5, 0, 0]
    samples = "trial,odour,unit_1\n" + "".join(f"{n // 5},{('1.1', '1.10')[n // 5]},{n}\n" for n in range(10))
    assert read(csv_file(samples), dt=0.1).labels["odour"] == ["1.1", "1.10"]
    spikes = {"time": SECONDS, "unit": np.array(["1.1", "1.2", "1.10"])[UNITS]}
    assert_trials(read(saved(spikes), bin_size=0.1), [WHOLE])


def test_times_that_are_typed_in_two_ways_are_still_times(csv_file):
    path = csv_file("cue,side\n1.5,left\n1.50,right\n,left\n")
    assert read(TRAINS, bin_size=0.1, trials=path, align="cue", window=(0, 1)).onsets == (1.5, 1.5)


def test_a_label_may_hold_lists():
    table = pd.DataFrame({"start": [1, 3], "stop": [2, 4], "tags": [["a"], ["a", "b"]]})
    assert read(TRAINS, bin_size=0.1, trials=table).labels == {"tags": [["a"], ["a", "b"]]}


def test_the_sheet_of_trials_is_named_so(refused):
    pytest.importorskip("openpyxl")
    for second in ("Trials", "practice"):
        with pd.ExcelWriter(f"{second}.xlsx") as book:
            for start, name in enumerate(("rig", second)):
                pd.DataFrame({"start": [start], "stop": [2]}).to_excel(book, sheet_name=name, index=False)
    assert read(TRAINS, bin_size=0.1, trials="Trials.xlsx").onsets == (1,)
    refused("call one of them trials", TRAINS, bin_size=0.1, trials="practice.xlsx")


def test_one_word_in_several_spellings(csv_file):
    cells = ["Left", "left", "left\N{NO-BREAK SPACE}", "côté", unicodedata.normalize("NFD", "côté")]
    assert labels_of(cells, csv_file) == ["left"] * 3 + ["côté"] * 2
    source = {"counts": RASTERS.T[:3], "side": ["no go", "NoGo", "1 2"]}
    assert read(source, dt=0.1, axes="trials,time,channels").labels["side"] == ["no go", "no go", "1 2"]
    with pytest.warns(UserWarning, match="A, a as different conditions"):
        assert labels_of("AaB", csv_file) == list("AaB")


@pytest.mark.parametrize("values", [["left", "right", "left"], [0.25, 0.5, 1]])
def test_a_label_in_the_first_row_or_with_a_slip(values):
    table = pd.DataFrame({"trial": np.arange(12) // 4, "condition": np.repeat(values, 4), "unit_1": np.arange(12)})
    for rows in (table.index % 4 == 0, table.index != 4):
        assert read(saved(table.assign(condition=table.condition[rows])), dt=0.1).labels["condition"] == values
    for row in (4, 6):
        with pytest.warns(UserWarning, match="'condition' has one value a trial but for"):
            slipped = table.assign(condition=table.condition.mask(table.index == row, values[0]))
            assert read(saved(slipped), dt=0.1).labels["condition"] == values


def test_a_rare_event_is_no_label():
    table = pd.DataFrame({"trial": np.arange(12) // 4, "unit_1": 1, "lick": np.arange(12) == 6})
    assert read(table.assign(tone=np.where(table.index % 4 == 2, 1, nan)), dt=0.1).behavior_names == ["lick", "tone"]


# Angles


def binned(name, values, **options):
    table = pd.DataFrame({"time": np.arange(len(values)) / 50, name: values, "unit_0": 1})
    return [
        read(source, bin_size=0.2, **more, **options).behavior[0][:, 0].numpy()
        for source, more in ((table, {}), (table[["time", "unit_0"]], {"behavior": table[["time", name]]}))
    ]


@pytest.mark.parametrize("name", ["theta_power", "theta", "phase_amplitude", "direction_index"])
def test_part_of_a_name_makes_no_angle(name):
    power = RNG.gamma(2, 40, 1000).clip(0, 350)
    assert_allclose(binned(name, power), [power.reshape(-1, 10).mean(1)] * 2)


@pytest.mark.parametrize(
    ("period", "angles"), [(360, None), (2 * pi, None), *((period, "x") for period in (1, pi, 180, 150))]
)
def test_what_wraps_is_averaged_along_its_own_circle(period, angles):
    turns = 0.0062 * np.arange(1000)
    for means in binned("x", turns % 1 * period, angles=angles):
        assert abs((means / period - turns.reshape(-1, 10).mean(1) + 0.5) % 1 - 0.5).max() < 0.01


# Ordinary files


@pytest.mark.parametrize("suffix", [".gz", ".bz2", ".xz", ".zip"])
def test_compressed_tables(suffix, tmp_path, refused):
    spikes = saved({"time": SECONDS, "unit": UNITS}, f"spikes.csv{suffix}")
    trials = saved({"start": [1], "end": [2]}, f"trials.csv{suffix}")
    assert_trials(read(spikes, bin_size=0.1, trials=trials), [WHOLE[10:20]])
    (tmp_path / spikes).write_bytes((tmp_path / spikes).read_bytes()[:200])
    refused("truncated", spikes, bin_size=0.1)


def test_names_may_repeat_where_nobody_asks_for_them(refused):
    table = pd.DataFrame(TRACES, columns=["ch1", "ch2", "spare", "spare", "x"])
    for source in (table, saved(table)):
        assert_trials(read(source, dt=0.1), [TRACES[:, :2]])
        refused("two columns named 'spare'", source, dt=0.1, channels=["ch*", "sp*"])
    refused("`time_column`", table.set_axis(["ch1", "ch2", "time", "time", "x"], axis=1))


@pytest.mark.parametrize(
    ("title", "name", "delimiter"), [("", "", " "), ("# 3 units\n\n", "", "\t"), ("Spike times\n", "n{},", ",")]
)
def test_a_line_of_spike_times_for_each_unit(title, name, delimiter, csv_file):
    regular = [250 * np.arange(1, count) + 20 for count in (24, 20, 3)]
    lines = [name.format(unit) + delimiter.join(map(str, train / 1000)) for unit, train in enumerate(regular)]
    recording = read(csv_file(title + "\n".join(lines), "trains.txt"), bin_size=0.1)
    assert_trials(recording, [counts(0, 5800, trains=regular)])
    assert recording.channel_names[0] == ("n0" if name else "unit_0")


@pytest.mark.parametrize("has_traces", [False, True])
def test_suite2p_is_curated_in_combined_or_in_a_plane(has_traces, tmp_path):
    events, probabilities = abs(TRACES.T - 120), np.array([0.9, 0.8, 0.1, 0.7, 0.2])
    in_planes, in_combined = np.c_[[1, 0, 0, 1, 0], probabilities], np.c_[[1, 1, 1, 0, 0], probabilities]
    for folder, regions in ("plane0", slice(2)), ("plane1", slice(2, 5)), ("combined", slice(5)):
        (tmp_path / folder).mkdir()
        np.save(f"{folder}/iscell", in_combined if folder == "combined" else in_planes[regions])
        if has_traces or folder != "combined":
            np.save(f"{folder}/spks", events[regions])
    for source in (tmp_path, "combined"):
        assert_trials(read(source, dt=0.1), [events[[0, 2]].T])


def test_sleap_without_an_animal_in_some_rows_or_tracks():
    points = np.where(np.arange(40)[:, None] % 10 == 5, nan, TRACES[:, :2])
    track = np.where(np.isnan(points[:, 0]), "", "track_0")
    rows = {"track": track, "frame_idx": range(40), "instance.score": 1, "nose.x": points[:, 0], "nose.y": points[:, 1]}
    with h5py.File("sleap.h5", "w") as file:
        file.update({"tracks": np.stack([nan * points.T, points.T])[:, :, None], "node_names": [b"nose"]})
    for tracking in (saved(rows), "sleap.h5"):
        recording = read(TRAINS, bin_size=0.1, window=(0, 4), behavior=tracking, frame_rate=10)
        assert recording.behavior_names == ["nose_x", "nose_y"]
        assert_array_equal(recording.behavior[0], points)


# What people add to a table

COUNTS = pd.DataFrame(RASTERS[:, :2].reshape(3, -1).T).add_prefix("unit_")


@pytest.mark.parametrize(
    "footer",
    [
        "Total,9,9,9\n",
        "Mean rate (Hz),9.5,9,9\n",
        "\nSUM:,9,9,9\n,,,\n",
        "Mean,1.1,1.1,1.1\n,,,\nSD,0.9,0.9,0.9\nMin,0,0,0\nMax,4,4,4\n",
    ],
)
@pytest.mark.parametrize("first", [[f"b{row}" for row in range(40)], pd.RangeIndex(40, name="bin")])
def test_totals_below_a_table_are_no_samples(footer, first, csv_file):
    recording = read(csv_file(COUNTS.set_axis(first).to_csv() + footer), dt=0.1)
    assert_trials(recording, [COUNTS])
    assert "left out line 4" in recording.summary()


def test_totals_are_no_trial_but_a_condition_may_be_called_mean(csv_file):
    rows = "trial,start,stop,stim\n1,0,1,{}\n2,2,3,low\n3,4,5,{}\n"
    for first, last, footer in (("a", "b", "Mean,2,3,\n"), ("mean", "mean", ""), ("a", "max", "")):
        recording = read(TRAINS, bin_size=0.1, trials=csv_file(rows.format(first, last) + footer))
        assert recording.labels == {"trial": [1, 2, 3], "stim": [first, "low", last]}


@pytest.mark.parametrize("statistic", ["sum", "mean"])
def test_totals_in_a_data_frame_or_without_a_word_are_refused(statistic, refused):
    table = pd.concat([COUNTS, COUNTS.agg([statistic])])
    refused("sum up the others", table.round(1), dt=0.1)
    refused("last row is the sum or the mean", saved(table), dt=0.1)


@pytest.mark.parametrize("silent", [0, 1, 2])
@pytest.mark.parametrize("delimiter", [" ", ","])
def test_a_blank_line_of_spike_times_is_a_silent_unit(silent, delimiter, csv_file):
    lines = [delimiter.join(map(str, train)) for train in TRAINS]
    path = csv_file("\n".join([*lines[:silent], "", *lines[silent:]]) + "\n\n")
    assert_trials(read(path, bin_size=0.1), [np.insert(WHOLE, silent, 0, axis=1)])
    for text in ("\n\n".join(lines), "\n".join(f"tetrode\n{line}" for line in lines)):
        assert_trials(read(csv_file(text), bin_size=0.1), [WHOLE])


def test_the_number_that_begins_a_line_of_spike_times_is_no_spike(csv_file):
    lines = [",".join(map(str, [unit + 1, *(train + 6)])) for unit, train in enumerate(TRAINS)]
    recording = read(csv_file("\n".join(lines)), bin_size=0.1)
    assert_trials(recording, [WHOLE])
    assert recording.channel_names == ["1", "2", "3"]


@pytest.mark.parametrize(
    ("cells", "labels"),
    [(["1.1", "1.10"], ["1.1", "1.10"]), (["01", "1", "catch"], ["01", "1", "catch"]), (["1", "1.0", "2"], [1, 1, 2])],
)
def test_a_label_has_one_type_in_all_the_files_of_a_folder(cells, labels, tmp_path):
    for index, cell in enumerate(cells):
        saved(COUNTS.assign(odour=cell), f"trial_{index}.csv")
    assert read(tmp_path, dt=0.1).labels["odour"] == labels


@pytest.mark.parametrize("stamps", [STAMPS["bursts"], STAMPS["long packets"], SAMPLES * 0.004])
def test_stamps_that_jitter_backwards_reorder_no_samples(stamps):
    late = stamps + np.random.default_rng(1).uniform(0, 0.009, len(stamps))
    table = pd.DataFrame({"timestamp": late, "ch1": SAMPLES + 0.5, "speed": SAMPLES % 7})
    recording = read(table, dt=0.004)
    assert_trials(recording, [SAMPLES[:, None] + 0.5])
    assert_array_equal(recording.behavior[0][:, 0], SAMPLES % 7)


def test_rows_with_exact_times_are_put_in_order():
    table = pd.DataFrame({"time": SAMPLES * 0.004, "ch1": SAMPLES + 0.5})
    assert_trials(read(table.iloc[SAMPLES ^ 1], dt=0.004), [SAMPLES[:, None] + 0.5])


@pytest.mark.parametrize("names", [[1, 2, 3, 4], list("abcd")])
def test_a_trial_that_is_named_only_in_its_first_row(names, refused):
    trial = pd.Series(np.repeat(names, 10))
    recording = read(saved(COUNTS.assign(trial=trial[::10])), dt=0.1)
    assert_trials(recording, COUNTS.values.reshape(4, 10, 3))
    assert recording.labels == {"trial": names}
    refused("'trial' is empty in data row 10", saved(COUNTS.assign(trial=trial.drop(9))), dt=0.1)
