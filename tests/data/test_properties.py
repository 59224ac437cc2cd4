"""Binning, cutting and the parser of text tables, on generated input."""

import csv
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.data.common import assert_trials, counts
from torch_hsde.data import read

TRAINS = st.lists(st.lists(st.integers(0, 300), max_size=25).map(sorted), min_size=1, max_size=3)
STARTS = st.lists(st.integers(-20, 300), min_size=1, max_size=5)
RATES, OFFSETS = st.sampled_from([1000, 30000, 24414.0625]), st.sampled_from([0, 7, 30000 * 86400])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


def in_seconds(trains, offset, rate):
    # A spike on either side keeps every trial within the recording.
    return [(np.array([-100, *train, 500]) + offset) / rate for train in trains]


@given(TRAINS, STARTS, st.data(), st.integers(1, 20), RATES, OFFSETS)
def test_trials_with_bounds_equal_a_naive_count(trains, starts, data, width, rate, offset):
    bounds = [(start, start + data.draw(st.integers(1, 60))) for start in starts]
    kept = [row for row, (start, stop) in enumerate(bounds) if stop - start >= width]
    assume(kept)
    table = pd.DataFrame((np.array(bounds) + offset) / rate, columns=["start", "stop"]).assign(row=range(len(bounds)))
    recording = read(
        in_seconds(trains, offset, rate), bin_size=width / rate, trials=table, time_unit="s", verbose=False
    )
    assert_trials(recording, [counts(*bounds[row], width, trains) for row in kept])
    assert recording.labels == {"row": kept}


@given(TRAINS, STARTS, st.integers(-40, 10), st.integers(1, 5), st.integers(1, 10), RATES, OFFSETS)
def test_windows_around_events_equal_a_naive_count(trains, events, lead, bins, width, rate, offset):
    options = {"trials": (np.array(events) + offset) / rate, "window": (lead / rate, (lead + bins * width) / rate)}
    recording = read(in_seconds(trains, offset, rate), bin_size=width / rate, time_unit="s", verbose=False, **options)
    assert_trials(recording, [counts(at + lead, at + lead + bins * width, width, trains) for at in events])
    assert_allclose(recording.times[-1], (lead + width * np.arange(bins)) / rate, atol=1e-12)


@given(
    st.sets(st.integers(20, 80), max_size=25), st.lists(st.integers(-5, 95), min_size=1), st.integers(1, 30), OFFSETS
)
def test_cut_samples_equal_a_naive_lookup(dropped, starts, length, offset):
    frames = np.array(sorted(set(range(100)) - dropped))
    expected = [[[at + 0.5 if at in frames else np.nan] for at in range(start, start + length)] for start in starts]
    assume(not np.isnan(expected).all())
    table = pd.DataFrame({"time": (frames + offset // 1000) / 30, "roi_1": frames + 0.5})
    recording = read(table, trials=(np.array(starts) + offset // 1000) / 30, window=(0, length / 30), verbose=False)
    assert_trials(recording, expected)


VALUES = st.one_of(st.floats(-1e9, 1e9), st.integers(0, 2000).map(float), st.just(np.nan))


@settings(max_examples=200)
@given(
    st.integers(1, 4).flatmap(lambda k: st.lists(st.lists(VALUES, min_size=k, max_size=k), min_size=1, max_size=8)),
    st.sampled_from([",", ";", "\t", "|"]),
    st.sampled_from(".,"),
    st.sampled_from(["", "NaN", "NA", "#N/A"]),
    st.sampled_from(["", "Session 3\n", "# rig 2\n\n"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_a_written_table_comes_back_or_is_refused(
    path, rows, delimiter, decimal, missing, title, end, quoting, encoding
):
    names = [f"ch{index}" for index in range(len(rows[0]))]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n", quoting=quoting)
    writer.writerow(["time", *names])
    for time, row in enumerate(rows):
        writer.writerow([time, *(missing if np.isnan(v) else repr(v).replace(".", decimal) for v in row)])
    path.write_bytes((title + text.getvalue()).replace("\n", end).encode(encoding))
    try:
        recording = read(path, dt=1.0, head="gaussian", verbose=False)
    except ValueError as error:
        assert "thousands" in str(error) or np.isnan(rows).all()
    else:
        assert recording.channel_names == names
        assert_array_equal(recording.trials[0], rows)


PIECES = [
    *',,,;\t \n\n\n"#.-e|0123',
    "1.5",
    "time",
    "trial",
    "unit",
    "ch1",
    "nan",
    "inf",
    "1e999",
    "00:00:01",
    "\0",
    "é",
]


@settings(max_examples=400)
@given(
    st.one_of(st.binary(max_size=60), st.lists(st.sampled_from(PIECES), max_size=40).map("".join).map(str.encode)),
    st.sampled_from([b"", b"time,ch1\n0,1\n", b"unit,time\n", b"trial;time;ch1\n", b"1,2\n"]),
    st.sampled_from([{}, {"dt": 1.0}, {"bin_size": 0.5}]),
)
def test_any_bytes_give_a_recording_or_a_value_error(path, content, header, options):
    path.write_bytes(header + content)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            recording = read(path, max_gigabytes=1e-3, verbose=False, **options)
        except ValueError as error:
            assert type(error) is ValueError and str(error).endswith("."), "a library's error, not one of ours"
        else:
            assert {trial.shape[1] for trial in recording.trials} == {len(recording.channel_names)}
