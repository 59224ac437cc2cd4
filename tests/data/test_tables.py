import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torch_hsde.data import read
from torch_hsde.data.files import read_text

CLEAN = """trial,time,condition,hand_x,unit_1,unit_2
1,0.00,café,-1250.5,0,1
1,0.02,café,0.25,2,0
2,0.00,tea,1e-4,1,
2,0.02,tea,3.5,0,4
"""
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SPELLINGS = {
    "clean": CLEAN,
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("-1250", "\N{MINUS SIGN}1.250"),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "aligned": CLEAN.replace(",\n", ",NaN\n").replace(",", "   "),
    "spaces": CLEAN.replace(",", " , "),
    "title": "Monkey J, day 3\n\n" + CLEAN,
    "padded title": "Export,,,,,\n,,,,,\n" + CLEAN + ",,,,,\n",
    "excel hint": "sep=;\n" + EUROPEAN,
    "comments": "# rig 2\n# " + CLEAN + "# end\n",
    "blank rows": CLEAN.replace("\n", "\n\n,,,,,\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "letter case": CLEAN.replace("time", "Time (S)").replace("trial", "TrialID"),
    "dashes for units": CLEAN.replace("\n", "\n-,-,,-,-,-\n", 1),
    "not available": CLEAN.replace(",\n", ",#N/A\n"),
}


def assert_is_the_clean_table(recording):
    assert_array_equal(np.stack(recording.trials), [[[0, 1], [2, 0]], [[1, np.nan], [0, 4]]])
    assert_array_equal(np.stack(recording.behavior), [[[-1250.5], [0.25]], [[1e-4], [3.5]]])
    assert (recording.channel_names, recording.behavior_names) == (["unit_1", "unit_2"], ["hand_x"])
    assert (recording.dt, recording.head, recording.labels["condition"]) == (0.02, "poisson", ["café", "tea"])


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_tables_as_people_save_them(spelling, csv_file):
    assert_is_the_clean_table(read(csv_file(SPELLINGS[spelling])))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings_need_no_option(encoding, csv_file):
    path = csv_file(CLEAN, encoding=encoding)
    assert read_text(path) == CLEAN
    assert_is_the_clean_table(read(path))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("text", ["#\n-\n1\n", "time (±)|u0\n€|1\n"])
def test_utf_8_stays_utf_8_however_little_it_looks_like_prose(text, csv_file):
    assert read_text(csv_file(text)) == text


def test_a_legacy_code_page_is_never_guessed_silently(csv_file, refused):
    with pytest.warns(UserWarning, match="Windows-1252 .line 2.*`encoding`"):
        assert_is_the_clean_table(read(csv_file(CLEAN, encoding="cp1252")))
    path = csv_file(CLEAN.replace("café", "чай"), encoding="cp1251")
    assert read(path, encoding="cp1251").labels["condition"] == ["чай", "tea"]
    refused("line 2, is not utf-8", path, encoding="utf-8")
    refused("'klingon' is unknown", path, encoding="klingon")


def test_data_frames_are_read_like_files(csv_file):
    frame = pd.read_csv(csv_file(CLEAN))
    assert_is_the_clean_table(read(frame))
    assert_is_the_clean_table(read(frame.set_index(["trial", "time"]).convert_dtypes()))
    assert_is_the_clean_table(read([trial.drop(columns="trial") for _, trial in frame.groupby("trial")]))


def test_nlb_tools_data_frames_need_no_option():
    columns = pd.MultiIndex.from_tuples([("hand_vel", "x"), ("spikes", 1011), ("spikes", 1021)])
    index = pd.to_timedelta([0, 5, 10], unit="ms").rename("clock_time")
    recording = read(pd.DataFrame([[0.5, 1, 0], [0.1, 0, 2], [0.2, 0, 0]], index, columns))
    assert (recording.dt, recording.channel_names) == (0.005, ["spikes_1011", "spikes_1021"])


@pytest.mark.parametrize("options", [{}, {"index": False}, {"index": False, "header": False}])
@pytest.mark.parametrize("channels", [1, 2, 5])
def test_pandas_own_files_come_back_unchanged(options, channels, tmp_path):
    values = np.random.default_rng(0).normal(size=(8, channels))
    values[3] = np.nan
    pd.DataFrame(values).to_csv(tmp_path / "table.csv", **options)
    assert_array_equal(read(tmp_path / "table.csv", dt=1.0).trials[0], values)


def test_a_first_row_of_numbers_is_data_unless_it_is_evidently_ids(csv_file):
    body = "0,1,0,2\n1,0,0,1\n" * 3
    assert len(read(csv_file(body), dt=1.0).trials[0]) == 6
    assert read(csv_file(body), dt=1.0, header=False).channel_names[0] == "column_0"
    path = csv_file("1011,1021,1022,1031\n" + body)
    assert read(path, dt=1.0).channel_names == ["1011", "1021", "1022", "1031"]
    assert read(path, dt=1.0, header=False).trials[0][0, 0] == 1011
    assert read(csv_file("3,1,2\n0,0,1\n"), dt=1.0, header=True).channel_names == ["3", "1", "2"]


def test_a_block_with_time_along_its_rows_needs_axes(tmp_path, refused):
    values = np.random.default_rng(0).normal(size=(2, 9))
    np.savetxt(tmp_path / "block.txt", values)
    refused("`axes`", tmp_path / "block.txt", dt=1.0)
    assert_array_equal(read(tmp_path / "block.txt", dt=1.0, axes="channels,time").trials[0], values.T)


def test_decimal_settles_what_could_be_thousands(csv_file, refused):
    path = csv_file("a;b\n1,250;2,500\n3,125;1,750\n")
    refused("line 2: '1,250' could be .*`decimal`", path, dt=1.0)
    assert read(path, dt=1.0, decimal=",").trials[0][0].tolist() == [1.25, 2.5]
    assert read(path, dt=1.0, decimal=".").trials[0][0].tolist() == [1250, 2500]
    path = csv_file("signal\n1,5\n1,25\n")
    refused("set `decimal` to ','", path, dt=1.0)
    assert read(path, dt=1.0, decimal=",").trials[0].tolist() == [[1.5], [1.25]]


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("t", ["7200.1", "7200.102", "7200.108", "7200.11"]),
        ("time_ms", ["0", "2", "8", "10"]),
        ("time", [f"0 days 00:00:00.{ms:03}" for ms in (0, 2, 8, 10)]),
        ("timestamp", [f"2024-03-01T10:00:00.{ms:03}Z" for ms in (0, 2, 8, 10)]),
        ("timestamp", [f"1700000000.{ms:03}" for ms in (0, 2, 8, 10)]),
    ],
)
def test_a_gap_in_time_becomes_missing_bins(name, times, csv_file):
    rows = [f"{time},{count}\n" for time, count in zip(times, [1, 2, 3, 4], strict=True)]
    for ordered in (rows, rows[::-1]):
        recording = read(csv_file(f"{name},unit_1\n" + "".join(ordered)))
        assert recording.dt == 0.002
        assert_array_equal(recording.trials[0][:, 0], [1, 2, np.nan, np.nan, 3, 4])


def test_a_gap_in_frame_numbers_becomes_a_missing_bin(csv_file):
    recording = read(csv_file("frame,a\n1,0.5\n2,0.1\n4,0.2\n"), dt=0.1)
    assert_array_equal(recording.trials[0][:, 0], [0.5, 0.1, np.nan, 0.2])


@pytest.mark.parametrize("rate", [30, 29.97, 256])
def test_rounded_times_give_the_true_step(rate):
    frames = np.delete(np.arange(4000), np.s_[1000:1900])
    recording = read(pd.DataFrame({"time": (frames / rate).round(3), "roi_1": frames + 0.5}))
    assert recording.dt == pytest.approx(1 / rate, rel=1e-9)
    assert_array_equal(recording.trials[0][frames, 0], frames + 0.5)


def test_options_settle_the_roles_of_columns():
    frame = pd.DataFrame(
        {"run": [1, 1, 2, 2], "clock": [0, 5, 0, 5], "a": [1, 0, 2, 0], "b": [0.5, 1, 2, 4], "c": [3, 3, 4, 4]}
    )
    options = {"trial_column": "RUN", "time_column": "clock", "time_unit": "ms", "bin_size": 0.01}
    recording = read(frame, channels=["a"], **options)
    assert (np.stack(recording.trials).tolist(), recording.labels) == ([[[1]], [[2]]], {"run": [1, 2], "c": [3, 4]})
    assert_allclose(np.stack(recording.behavior).ravel(), [0.75, 3])
    assert read(frame, behavior=["b"], **options).channel_names == ["a", "c"]
    assert read(frame, head="gaussian", **options).channel_names == ["a", "b", "c"]


def test_names_that_only_look_like_a_role():
    assert read(pd.DataFrame({"T": [3.5, 3.1], "P": [0.2, 0.1]}), dt=1, channels=["T", "P"]).trials[0][0, 0] == 3.5
    assert read(pd.DataFrame({"time": [0, 0.1], "v": [0.5, 0.2], "unit": "mV"}), dt=0.1).channel_names == ["v"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a,b\n0.5,1.5\n", {}, "give `dt`"),
        ("a,b\n", {}, "empty"),
        (CLEAN[:-5], {}, "line 5, has 4 cells, not 6; the file looks truncated"),
        ("1,2,3,\n4,5,\n6,7,8,\n9,1,2,\n", {"dt": 1}, "line 2, has 3 cells, not 4"),
        (CLEAN.replace("tea", "t\0a"), {}, "holds zero bytes"),
        (CLEAN.replace("0.25", "oops"), {}, "Line 3, column 'hand_x'.*'oops'"),
        ("a,b\n#DIV/0!,1\n2,3\n4,5\n", {"dt": 1}, "Line 2, column 'a'.*#DIV/0!"),
        ("a,b\nmV,uV\n" + "0.5,1.5\n" * 4, {"dt": 1}, "Line 2, column 'a'.*'mV'"),
        ("ch1,x\n1,(0.5)\n2,(1.5)\n3,2.5\n", {"dt": 1}, "Line 2, column 'x'.*0.5"),
        (CLEAN.replace("3.5", "inf"), {}, "hand_x has an infinite value"),
        (CLEAN.replace("unit_2", "unit_1"), {}, "two columns named 'unit_1'"),
        (CLEAN.replace("2,0.02", "2,"), {}, "'time' is empty in data row 4"),
        (CLEAN.replace("trial", "run"), {}, "repeats.*`trial_column`"),
        (CLEAN.replace("hand_x", "clock_time"), {}, "time, clock_time; pick with `time_column`"),
        (CLEAN, {"dt": 0.01}, "own step is 20 ms.*`bin_size`"),
        (CLEAN, {"axes": "channels,time"}, "`axes` does not apply"),
        ("trial,a\n1,0.5\n2,0.1\n1,0.2\n", {"dt": 1}, "not together"),
        ("time,a\n0,1\n0.1,1\n0.25,1\n0.35,1\n0.45,2\n", {}, "not evenly spaced"),
        ("time,a\n0,1\n0.001,1\n0.002,1\n1.7e9,1\n", {}, "limit of 2 GB.*jump in the times"),
        ("time,a\n0,1\n20,0\n40,2\n", {}, "steps by 20.*`time_unit`"),
        ("time,a\n01/02/2024,1\n02/02/2024,1\n", {}, "'01/02/2024'.*ISO 8601"),
        ("a,b,licks\n0,1,1\n2,0,0\n", {"dt": 1}, "may be behaviour: licks"),
        ("a,b\n0,0.5\n2,0.1\n", {"dt": 1}, r"counts \(a\) and some do not \(b\)"),
        ("Zeit,a\n" + "".join(f"{i / 10},0.5\n" for i in range(9)), {"dt": 0.1}, "'Zeit' rises evenly"),
    ],
)
def test_doubtful_tables_are_refused(text, options, message, csv_file, refused):
    refused(message, csv_file(text), **options)


def test_a_folder_holds_a_trial_a_file_in_natural_order(tmp_path, csv_file, refused):
    csv_file("time,unit_1,unit_2\n0,1,2\n0.1,3,4\n", "trial_2.csv")
    csv_file("unit_2;unit_1;time\n6;5;0,5\n", "trial_10.csv")
    csv_file("Notes", "README.txt")
    recording = read(tmp_path)
    assert [trial.tolist() for trial in recording.trials] == [[[1, 2], [3, 4]], [[5, 6]]]
    assert recording.labels == {"file": ["trial_2.csv", "trial_10.csv"]}
    csv_file("time,unit_1\n0,1\n", "trial_11.csv")
    refused("trial_11.csv and trial_2.csv differ in their columns: unit_2", tmp_path)
    np.save(tmp_path / "trial_12.npy", np.ones(3))
    refused("mixes .csv, .npy", tmp_path)


def test_a_long_pause_in_frame_numbers_begins_a_trial_as_one_in_times_does():
    frames = np.r_[0:20, 1000:1020]
    for clock in ({"frame": frames}, {"time": frames / 10}):
        recording = read(pd.DataFrame(clock | {"roi_1": np.cos(frames)}), dt=0.1)
        assert_array_equal(np.stack(recording.trials), np.cos(frames).reshape(2, 20, 1))
        assert recording.onsets == (0, 100)
