"""The embedding, figures from results alone, the report of a session, and what they claim."""

import re

import numpy as np
import plotly.graph_objects as go
import pytest
import xarray
from matplotlib import pyplot
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

from tests.analysis.conftest import charts_in
from torch_hsde import analysis, plots
from torch_hsde.analysis.curves import latent_panels, mean_curves, position_of, psth_panels, tuning
from torch_hsde.analysis.queries import Group, are_informative, colors_of, group_trials, likely_points
from torch_hsde.plots.report import write_report

RNG = np.random.default_rng(0)
FROM_RESULTS = sorted(set(plots.__all__) - {"communication", "flow", "gains", "responses", "latent_dim_scores"})


def session(results, places):
    """One trial of 16 cells with fields at `places` (time, 2), which are its behaviour."""
    own = results.isel(trial=[0], time=np.arange(len(places)) % 20).assign_coords(time=0.02 * np.arange(len(places)))
    fields = np.exp(2j * np.pi * np.arange(16) / 16)
    rates = np.exp(-np.square(np.abs(places @ [1, 1j] - fields[:, None])).T)[None]
    series = {"rates": rates, "observed": RNG.poisson(rates) * 1.0, "behavior": places[None]}
    return own.assign({name: own[name].copy(data=values) for name, values in series.items()})


def test_a_ring_keeps_its_hole_and_a_disc_gets_none(results):
    angles = RNG.uniform(0, 2 * np.pi, 600)

    def radii(lengths):
        points = analysis.embed(session(results, (lengths * [np.cos(angles), np.sin(angles)]).T)).values[0]
        return np.linalg.norm(points - points.mean(0), axis=1), np.arctan2(*points.T)

    ring, phase = radii(np.ones(600))
    assert ring.min() > 0.8 * np.median(ring)
    assert max(abs(np.exp(1j * (phase + way * angles)).mean()) for way in (1, -1)) > 0.99
    disc = radii(RNG.uniform(0, 1, 600) ** 0.5)[0]
    assert np.mean(disc < np.median(disc) / 2) > 0.07


def test_the_embedding_has_the_labels_and_the_gaps_of_the_results(results):
    embedding = analysis.embed(results, dims=3)
    assert embedding.condition.equals(results.condition)
    assert embedding.isnull().any("axis").equals(results.latents.isnull().any("latent"))
    with pytest.raises(ValueError, match="too few"):
        analysis.embed(results.isel(trial=[0], time=slice(9)))


@pytest.mark.parametrize("name", FROM_RESULTS)
def test_every_plot_takes_results_from_a_file_and_axes(results, name, tmp_path):
    analysis.save_netcdf(results, tmp_path / "results.nc")
    loaded, figure = xarray.load_dataset(tmp_path / "results.nc"), Figure()
    ax = figure.subplots({"overview": 5, "psth": 6}.get(name, 1))
    assert getattr(plots, name)(loaded, *[{"model": loaded}] * (name == "comparison"), ax=ax) is figure
    assert all(panel.has_data() or panel.texts for panel in np.ravel(ax))


def test_latents_are_drawn_at_their_own_times_under_their_own_numbers(results):
    ax = plots.latents(results.sel(latent=[2]), trial=3, colors="red").axes[0]
    line, trial = ax.lines[-1], results.latents[3, :, 2].dropna("time")
    assert_allclose(line.get_xydata(), np.c_[trial.time, trial], atol=1e-6)
    assert to_hex(line.get_color()) == "#ff0000"
    assert plots.trajectories(results.sel(latent=[1, 2])).axes[0].get_xlabel() == "latent 1"


def test_ordered_labels_get_ordered_colours_and_directions_cyclic_ones():
    assert np.diff([np.dot(to_rgb(own), [0.2, 0.7, 0.1]) for own in colors_of([0, 0.25, 0.5, 1])]).min() > 0
    around = np.array([to_rgb(own) for own in colors_of(range(0, 360, 30))])
    assert np.linalg.norm(around[-1] - around[0]) < 0.5 * np.linalg.norm(around[6] - around[0])
    assert colors_of(["0", "b"], {"b": "blue", 0: "red"}) == ["#ff0000", "#0000ff"]


def test_an_angle_gets_a_cyclic_map_and_a_ramp_does_not(results):
    turning = session(results, np.c_[np.arange(300) * 5 % 360, np.arange(300)] * 1.0)
    found = [plots.manifold(turning, color=name).axes[0].collections[0].cmap.name for name in "xy"]
    assert found == ["hsv", "viridis"]


def test_a_psth_has_the_standard_error_and_takes_two_labels(results):
    short = results.isel(time=slice(20)).assign_coords(half=("trial", ["a"] * 6 + ["b"] * 6))
    (panel,) = psth_panels(short, group_trials(short, None), [3])
    _, low, high = panel.curves[0].points
    assert_allclose((high - low) / 2, stats.sem(short.observed[..., 3] / short.dt, nan_policy="omit"), rtol=1e-5)
    ax = plots.psth(short, ["condition", "half"], [3]).axes[0]
    styles = {(line.get_color(), line.get_linestyle()) for line in ax.lines if line.get_linewidth() == 1.5}
    assert len({style for style in styles if style[1] != "None"}) == len(ax.collections) == 6


def test_the_bands_of_condition_means_are_standard_errors_over_the_trials_that_reach_a_bin(results):
    groups = group_trials(results, "condition")
    band, line = latent_panels(results, groups)[1].curves[2:4]
    right = results.latents.values[1::3, :, 1]  # of 36, 40, 28 and 32 bins
    assert_allclose(line.points[1][:36], np.nanmean(right, 0)[:36], atol=1e-6)
    assert_allclose((band.points[2] - line.points[1])[:36], stats.sem(right[:, :36], nan_policy="omit"), rtol=1e-4)
    assert np.isnan(band.points[2][36:]).all()
    assert len(plots.condition_trajectories(results, dims=[1]).axes[0].collections) == 3


def test_the_bands_keep_their_coverage_where_smooth_trials_of_no_effect_are_averaged_down():
    walks = np.random.default_rng(0).normal(size=(400 * 30, 50)).cumsum(1)
    groups = [Group("", trials, "") for trials in np.arange(len(walks)).reshape(400, 30)]
    low, high = np.transpose([band.points[1:] for band in mean_curves(np.arange(50), walks, groups, 5)[::2]], (1, 0, 2))
    assert np.mean((low < 0) & (high > 0)) == pytest.approx(2 * stats.t.cdf(1, 29) - 1, abs=0.05)


@pytest.mark.filterwarnings("ignore:.*non-interactive")
def test_a_figure_can_be_shown(results):
    pyplot.switch_backend("agg")
    (figure := plots.latents(results)).show()
    assert pyplot.gcf() is figure
    pyplot.close(figure)


def test_points_are_shown_only_where_the_data_locate_them():
    sharp = (np.arange(200) % 20 == 7) * 0.9 + 0.005
    assert likely_points(sharp).tolist() == list(range(7, 200, 20))
    assert are_informative(sharp[None])
    for wait in (3, 20):  # the prior, with the noise of 32 particles
        assert not are_informative(RNG.binomial(32, 1 / wait, (5, 200)) / 32)


def test_tuning_is_the_mean_in_each_cell_and_is_weak_for_another_behaviour(results):
    own = session(results, RNG.uniform(-1, 1, (4000, 2)))
    (centers,), data, _, strength = tuning(own, ["x"])
    edges = np.r_[-9, (centers[1:] + centers[:-1]) / 2, 9]
    expected = stats.binned_statistic(own.behavior[0, :, 0], own.observed[0, :, 0] / own.dt, bins=edges).statistic
    assert_allclose(data[:, 0], expected, rtol=1e-5)
    unrelated = own.assign(behavior=own.behavior.roll(time=100))
    assert tuning(unrelated, ["x"])[-1].max() < 0.01 < 0.1 < strength[0]
    assert position_of(["vel_x", "vel_y", "nose_x", "nose_y"]) == ["nose_x", "nose_y"]


def test_a_sessions_report_has_its_own_sections_and_no_empty_one(model, results, tmp_path):
    write_report(tmp_path / "a.html", "A", model, session(results, RNG.uniform(-1, 1, (1200, 2))), {}, history=[1, 2])
    page = (tmp_path / "a.html").read_text(encoding="utf-8").partition("<body>")[2]
    titles = re.findall("<h2>(.*)</h2>", page)
    assert (
        titles[:3] == ["The manifold", "A stretch of the recording", "Decoded behaviour"] and "Place fields" in titles
    )
    assert titles[-1] == "Convergence" and not {"PSTHs", "Trajectories", "Inducing points"} & {*titles}
    assert all(go.Figure(chart).data for chart in charts_in(page))


def test_pynapple_gets_all_trials_at_their_bins_centres(results):
    pytest.importorskip("pynapple")
    own = results.assign_coords(clock_offset=("trial", 5.0 * np.arange(12)[::-1]))
    frame, last = analysis.to_pynapple(own, "rates"), own.rates[-1].dropna("time")
    assert len(frame) == own.latents[..., 0].count() and list(frame.columns) == list(own.channel.values)
    assert frame.time_support.metadata["condition"].tolist() == own.condition.values[::-1].tolist()
    assert_allclose(frame.restrict(frame.time_support[0]).t, last.time + own.dt / 2, atol=1e-9)
    assert_allclose(frame.values[: len(last)], last / own.dt)
    assert_allclose(analysis.to_pynapple(own.transpose(), "rates").values, frame.values)
    with pytest.raises(ValueError, match="overlap"):
        analysis.to_pynapple(results.assign_coords(clock_offset=("trial", 0.1 * np.arange(12))))


def test_selections_are_matched_by_their_coordinates_or_refused(results):
    some = results.isel(trial=[5, 1], time=slice(5, 15), channel=[3, 0])
    line = plots.comparison(some, {"whole": results}).axes[0].lines[-1]
    assert_allclose(line.get_ydata(), some.rates[0, :, 0])
    embedding = analysis.embed(results)
    dots = plots.manifold(some, embedding=embedding).axes[0].collections[0].get_offsets()
    assert_allclose(dots[:10], embedding[5, 5:15])
    with pytest.raises(ValueError, match="consecutive bins"):
        plots.latents(results.isel(time=slice(None, None, 5)))
    with pytest.raises(TypeError, match="trial=2"):
        plots.latents(results, 2)
