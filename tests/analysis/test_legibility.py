"""Figures agree with one another, keep their keys in sight, and say only what is true of the data."""

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from torch_hsde import plots
from torch_hsde.analysis.curves import position_of
from torch_hsde.analysis.queries import colors_of, is_session
from torch_hsde.plots import charts
from torch_hsde.plots.report import write_report

pytestmark = pytest.mark.filterwarnings("error")


def key_of(figure):
    box = next(ax.get_legend() for ax in figure.axes if ax.get_legend())
    return {text.get_text(): line.get_color() for text, line in zip(box.get_texts(), box.legend_handles, strict=True)}


@pytest.mark.parametrize("names", [["c2", "c10", "c1"], ["-90", "180", "90", "0"], [0.5, np.nan, -1.0, 10.0]])
def test_a_condition_has_one_colour_in_every_figure(results, names):
    own = results.assign_coords(kind=("trial", names * (12 // len(names))))
    keys = [key_of(draw(own, by="kind")) for draw in (plots.trajectories, plots.manifold, plots.condition_trajectories)]
    assert list(keys[0].items()) == list(keys[1].items()) == list(keys[2].items())[:-1]
    assert next(iter(keys[0])) in ("c1", "-90", "-1")


def test_orientations_and_signed_directions_get_cyclic_colours():
    around = colors_of([0, 90, 180, 270])
    assert colors_of([0, 45, 90, 135], name="orientation") == around != colors_of([0, 45, 90, 135], name="speed")
    assert colors_of([-180, -90, 0, 90, 180], name="direction") == around[2:] + around[:3]
    assert colors_of([0, 45, 180, 315])[2] == around[2]
    assert colors_of([f"target={angle}" for angle in (0, 90, 180, 270)]) == around


def test_the_manifold_is_coloured_by_the_results_own_time_through_any_colours(results):
    (dots,) = plots.manifold(results, colors=["r", "b"]).axes[0].collections
    assert_allclose(dots.get_array()[:40], results.time)
    assert [to_hex(dots.cmap(end)) for end in (0.0, 1.0)] == ["#ff0000", "#0000ff"]
    with pytest.raises(ValueError, match="'virids' is no colour"):
        plots.manifold(results, colors="virids")


@pytest.mark.parametrize("layout", [None, "constrained"])
@pytest.mark.parametrize(
    ("draw", "shape"),
    [
        (plots.condition_trajectories, (1, 1)),
        (lambda results, ax: plots.psth(results, channels=range(4), ax=ax), (2, 2)),
        (lambda results, ax: plots.manifold(results, by="condition", channels=[3], ax=ax), (1, 2)),
    ],
)
def test_a_legend_stays_in_the_users_figure_and_off_its_panels(results, draw, shape, layout):
    figure = Figure((8, 5), layout=layout)
    FigureCanvasAgg(draw(results, ax=figure.subplots(*shape))).draw()
    (box,) = (ax.get_legend().get_window_extent() for ax in figure.axes if ax.get_legend())
    assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
    assert not box.count_overlaps([part.get_window_extent() for ax in figure.axes for part in (ax, ax.title)])


def test_a_continuous_label_gets_a_true_colour_bar(results):
    delays = np.random.default_rng(0).random(36)
    many = results.isel(trial=np.arange(36) % 12).assign_coords(delay=("trial", delays))
    ax, bar = plots.trajectories(many, by="delay", dims=[0, 1]).axes
    assert ax.get_legend() is None and bar.get_ylabel() == "delay"
    assert [to_hex(own) for own in bar.collections[-1].to_rgba(delays)] == [own.get_color() for own in ax.lines[::2]]


def test_the_overview_marks_points_only_where_they_are_located_and_few(model, recording):
    def marked(steps, probability):
        z = recording.trials[0].repeat(steps // 40, 1)
        with torch.no_grad():
            posterior = model(z[None])._replace(event_probability=probability(torch.arange(steps))[None])
        return any(line.get_marker() == "o" for line in plots.overview(model, z, posterior).axes[1].lines)

    assert marked(80, lambda step: 0.9 * (step % 16 == 5))
    assert not marked(80, lambda step: 0.1 + 0 * step)
    assert not marked(1200, lambda step: 0.9 * (step % 16 == 5))


def test_the_overview_shows_no_peak_of_one_trial_where_the_trials_locate_no_points(results):
    peak = 0.9 * (results.trial == 0) * (results.time == results.time[30])
    flat = results.assign(event_probability=0 * results.event_probability + 0.1 + peak)
    _, latents, velocity, points, _ = plots.overview(flat).axes
    assert not points.has_data() and "say little" in points.texts[0].get_text()
    assert not any(line.get_marker() == "o" for line in latents.lines)
    assert latents.get_ylabel() == "latents" and "velocity" in velocity.get_ylabel()
    assert plots.overview(flat, true_events=[0.1]).axes[3].has_data()


def test_each_stacked_channel_stays_in_the_lane_that_bears_its_name(results):
    (ax,) = plots.prediction(results, channels=[0, 5, 9]).axes
    dots = [line.get_ydata() for line in ax.lines if line.get_marker() == "."]
    for lane, name_at, heights in zip(ax.patches, ax.get_yticks(), dots, strict=True):
        assert lane.get_y() < heights.min() < name_at < heights.max() < lane.get_y() + lane.get_height()
    assert np.diff(ax.get_yticks()).max() < -ax.patches[0].get_height()


def test_marks_have_a_legend_or_a_note_that_there_are_none(results):
    flat = results.assign(event_probability=0 * results.event_probability)
    assert "no likely inducing points" in plots.inducing_points(flat).axes[0].texts[0].get_text()
    sharp = flat.assign(event_probability=flat.event_probability + (flat.time == 0))
    assert list(key_of(plots.inducing_points(sharp))) == ["latent 0", "latent 1", "latent 2"]


@pytest.mark.parametrize("draw", [plots.observations, plots.prediction, plots.firing_rate, plots.event_probability])
def test_panels_of_the_data_take_colours(results, draw):
    (ax,) = draw(results, colors="#123456").axes
    shades = [own.get_color() for own in ax.lines] + [own.get_facecolor() for own in ax.patches]
    assert "#123456" in map(to_hex, shades + [own.cmap(1.0) for own in ax.images])


def test_panels_name_the_channels_and_call_only_counts_spikes(results):
    (ax,) = plots.observations(results.isel(channel=slice(10, 15))).axes
    assert ax.get_yticklabels()[0].get_text() == "unit_100"
    figure = plots.firing_rate(np.array([0, 0.3, 0, 0]), np.full(4, 0.1), 0.02)
    assert "spike" not in figure.axes[0].get_ylabel() and "bins with transients" in key_of(figure)
    assert_allclose(figure.axes[0].lines[0].get_ydata(), 0.1)


def test_the_chosen_model_is_ringed_in_a_colour_of_its_own():
    scores = pd.DataFrame({"head": list("abcde"), "score": 1.0, "std_error": 0.1, "chosen": np.arange(5) == 0})
    *others, ring = (to_hex(line.get_color()) for line in plots.latent_dim_scores(scores).axes[0].lines)
    assert ring not in others


def pieces(results, locked, seed=0):
    """Unlabelled, unaligned trials of slow noise, with a course in common of the size `locked`."""
    own = results.drop_vars("condition").drop_attrs(deep=False).assign_attrs(dt=0.02)
    walks = (
        np.random.default_rng(seed).normal(size=own.observed.shape).cumsum(1)
        + locked * np.sin(np.arange(40) / 4)[:, None]
    )
    return own.assign(observed=own.observed * 0 + walks).assign_coords(time=0.02 * np.arange(40))


def test_trials_without_a_task_are_averaged_only_if_they_share_a_course(model, results, tmp_path):
    assert sum(is_session(pieces(results, 0, seed), None) for seed in range(40)) >= 38
    assert is_session(pieces(results, 2).isel(trial=[0]), None)
    for locked in (0, 2):
        write_report(tmp_path / "a.html", "A", model, pieces(results, locked), {})
        page = (tmp_path / "a.html").read_text(encoding="utf-8")
        assert ("<h2>PSTHs" in page) == bool(locked) and "<h2>The manifold" in page and "<h2>Place fields" in page
    with pytest.warns(UserWarning, match="align="):
        plots.psth(pieces(results, 0))


def test_pieces_of_a_session_are_coloured_by_the_time_in_the_session(results):
    cut = pieces(results, 0)
    (dots,) = plots.manifold(cut.assign_coords(clock_offset=0 * cut.clock_offset)).axes[0].collections
    assert_allclose(dots.get_array(), 0.02 * np.arange(cut.latents[..., 0].count()), atol=1e-9)
    (dots,) = plots.manifold(cut).axes[0].collections
    assert_allclose(dots.get_array()[[0, 40]], cut.clock_offset[:2])


def test_the_rasters_rows_bear_their_channels_names(results):
    trial = results.isel(trial=0)
    raster = charts.raster_and_latents(trial)["data"][0]
    assert ((np.array(raster["z"]) > 0) == (trial.observed.sel(channel=raster["y"]).T > 0)).all()


def test_a_decoded_angle_is_not_joined_across_its_wraps(results):
    turning = results.assign(behavior=(0 * results.behavior + 1900 * results.time) % 360)
    turning = turning.assign_coords(is_angle=("behavior_name", [True, True]))
    for trace in charts.decoded(turning, turning.behavior)["data"]:
        assert np.nanmax(np.abs(np.diff(np.array(trace["y"], float)))) == pytest.approx(38)


@pytest.mark.parametrize("pair", ["xpos ypos", "posx posy", "PosX PosY", "SpatialSeries_0 SpatialSeries_1", "x y"])
def test_a_position_is_found_by_its_usual_names(pair):
    assert position_of(["eye_x", "eye_y", *pair.split()]) == pair.split()
