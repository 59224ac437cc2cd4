"""Which of a file's variables is the recording, and which are its behaviour."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lightning_modules.cli.sources import READ_OPTIONS, open_source
from tests.data.common import assert_trials
from torch_hsde.data import read

RNG = np.random.default_rng(0)
COUNTS, SERIES = RNG.poisson(1, (6, 20, 8)), RNG.normal(size=(6, 20, 2))


@pytest.mark.parametrize(
    ("recording", "other", "behavior"),
    [("counts", "tones", []), ("m1", "hand_vel", ["hand_vel_0", "hand_vel_1"]), ("spikes", "lick_counts", None)],
)
def test_names_tell_the_recording_from_what_lies_beside_it(recording, other, behavior):
    result = read({other: SERIES, recording: COUNTS}, dt=0.02)
    assert_trials(result, COUNTS)
    assert behavior is None or result.behavior_names == behavior


@pytest.mark.parametrize("names", [("a", "b"), ("counts", "counts_sleep"), ("X", "kinematics"), ("m1", "events")])
def test_names_that_leave_it_open_are_refused(names, refused):
    refused("Several variables", dict(zip(names, (COUNTS, SERIES), strict=True)), dt=0.02)


def test_a_behaviour_may_be_as_large_as_the_recording():
    assert_trials(read({"counts": COUNTS[..., :2], "behavior": SERIES}, dt=0.02), COUNTS[..., :2])


def test_only_behaviour_that_fits_the_bins_is_carried_unasked():
    others = {"speed": SERIES[..., 0], "pupil": SERIES[:, :15], "eye": np.inf * SERIES, "direction": np.arange(6)}
    recording = read({"counts": COUNTS} | others, dt=0.02)
    assert (recording.behavior_names, list(recording.labels)) == (["speed"], ["direction"])
    assert_allclose(recording.behavior, SERIES[..., :1])
    assert read({"counts": COUNTS} | others, dt=0.02, behavior=[]).behavior is None


def test_public_recordings_need_only_their_step(public_data):
    clicks = read(public_data("clicks.npz"), dt=0.01)
    assert list(map(len, clicks.trials)) == np.load(public_data("clicks.npz"))["lengths"].tolist()
    assert read(public_data("w_maze.npz"), dt=0.1).behavior_names == ["behavior_0", "behavior_1"]
    assert read(public_data("head_direction.npz"), dt=0.1024).angles == ("angle",)


def test_an_input_that_is_read_by_name_leaves_the_guide_in_place(tmp_path):
    np.savez(path := tmp_path / "day.npz", counts=COUNTS, tones=SERIES[..., 0], speed=SERIES[..., 1])
    options = READ_OPTIONS | {"path": path, "simulate": None, "dt": 0.02}
    assert open_source(options, ["tones"], ["speed"]).recording.behavior_names == ["speed", "tones"]
