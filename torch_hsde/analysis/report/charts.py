"""The report's charts, as plotly's plain dictionaries. Each has a bounded size, however large the recording."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_hsde.analysis.colors import circle_of
from torch_hsde.analysis.figure_data import (
    Groups,
    best_modulated,
    evenly_spread,
    is_aligned,
    likely_points,
    psth_curves,
    thinned,
    time_label,
    trial_mean,
)
from torch_hsde.analysis.impulses import clearest
from torch_hsde.analysis.report.traces import (
    GREY,
    MOST_POINTS,
    RED,
    Chart,
    Panel,
    axis_named,
    band,
    dots,
    figure,
    grid,
    joined,
    line,
    literal,
    numbers,
    palette,
)
from torch_hsde.analysis.units import BAND, COUNT_UNITS

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_FAINT_TRIALS, _FAINT_POINTS = 60, 12_000
_PSTH_CHANNELS = 6
_IMAGE_ROWS, _IMAGE_COLUMNS = 80, 300
_DECODED_TRIALS, _DECODED_BINS = 6, 1000
_LATENTS, _MEAN_POINTS, _SPACE_HEIGHT, _POINTS_BINS = 12, 200, 600, 300


def trajectories(results: "Dataset", groups: Groups, by: str | None) -> Chart:
    """The latents in their space, above each against time. One legend serves both."""
    space, panels = _in_space(results, groups, by), list[Panel]()
    for dim in range(min(_LATENTS, results.sizes["latent"])):
        traces, time, paths = [], results.time.values, results.latents.values[..., dim]
        for (name, trials), shade in zip(groups.items(), palette(groups, None, by), strict=True):
            mean = thinned(trial_mean(paths[trials]), _MEAN_POINTS * 8 // max(8, len(groups)))
            traces.append(line(thinned(time, _MEAN_POINTS * 8 // max(8, len(groups))), mean, name, shade, False))
        panels.append((f"latent {results.latent.values[dim]}", "", traces))
    chart = grid(panels, 4 if len(panels) > 3 else 3, time_label(results), by, is_aligned(results), 210, first=2)
    layout, height = chart["layout"], chart["layout"]["height"] + _SPACE_HEIGHT
    lower, upper = [0, (height - _SPACE_HEIGHT - 105) / (height - 105)], [1 - (_SPACE_HEIGHT - 60) / (height - 105), 1]
    layout["grid"]["domain"] = {"y": lower}
    if "scene" in space["layout"]:
        layout["scene"] = space["layout"]["scene"] | {"domain": {"x": [0, 1], "y": upper}}
    else:
        layout["xaxis"] = space["layout"]["xaxis"] | {"domain": [0, 1], "anchor": "y"}
        layout["yaxis"] = space["layout"]["yaxis"] | {"domain": upper, "anchor": "x"}
    return {"data": space["data"] + chart["data"], "layout": layout | {"height": height}}


def _in_space(results: "Dataset", groups: Groups, by: str | None) -> Chart:
    """The first three latents; fewer are drawn against time."""
    time, paths = results.time.values, results.latents.values[..., :3]
    names = [f"latent {dim}" for dim in range(paths.shape[-1])]
    if len(names) < 3:
        names.insert(0, time_label(results))
        paths = np.concatenate([np.where(np.isnan(paths[..., :1]), np.nan, time[:, None]), paths], -1)
    kind, faint_count = "scatter3d" if len(names) == 3 else "scatter", -(-_FAINT_TRIALS // len(groups))

    def trace(points: np.ndarray, **style: Any) -> Chart:
        return {"type": kind, **dict(zip("xyz", map(numbers, points.T), strict=False)), **style}

    traces, events = [], []
    for (name, trials), shade in zip(groups.items(), palette(groups, None, by), strict=True):
        common = {"name": literal(name), "legendgroup": literal(name), "showlegend": False}
        if len(trials) > 1:
            shown = paths[trials[evenly_spread(len(trials), faint_count)]]
            faint = joined([thinned(path, _FAINT_POINTS // _FAINT_TRIALS) for path in shown])
            style = {"mode": "lines", "line": {"color": shade, "width": 1.5}, "opacity": 0.25, "hoverinfo": "skip"}
            traces.append(trace(faint, **common, **style))
        mean = trial_mean(paths[trials])
        bold = {"color": shade, "width": 7 if kind == "scatter3d" else 3}
        traces.append(trace(thinned(mean, MOST_POINTS), **common | {"showlegend": True}, mode="lines", line=bold))
        first = mean[np.isfinite(mean).all(1)][:1]
        traces.append(trace(first, **common, mode="markers", marker={"color": shade, "size": 5}))
        events.append(mean[abs(time).argmin()])
    if is_aligned(results):
        marker = {"color": "black", "size": 4, "symbol": "diamond"}
        traces.append(
            trace(np.array(events), name=literal(results.attrs.get("align", "time 0")), mode="markers", marker=marker)
        )
    axes = {f"{axis}axis": axis_named(name) for axis, name in zip("xyz", names, strict=False)}
    scene = {"scene": axes | {"aspectmode": "cube", "camera": {"eye": {"x": 1.45, "y": 1.45, "z": 0.9}}}}
    return figure(traces, 600, by, **(scene if kind == "scatter3d" else axes))


def psths(results: "Dataset", groups: Groups, by: str | None) -> Chart:
    panels: list[Panel] = []
    unit = "Hz" if results.rates.attrs["units"] == COUNT_UNITS else "value"
    for channel in best_modulated(results, groups, _PSTH_CHANNELS):
        traces = []
        for (name, curves), shade in zip(
            psth_curves(results, groups, channel).items(), palette(groups, None, by), strict=True
        ):
            traces += [
                band(*curves.data, curves.error, name, shade),
                dots(*curves.data, name, shade),
                line(*curves.model, name, shade, listed=not panels),
            ]
        panels.append((str(results.channel.values[channel]), unit, traces))
    return grid(panels, 3, time_label(results), by, is_aligned(results))


def inducing_points(results: "Dataset", groups: Groups, by: str | None, is_event: np.ndarray | None) -> Chart:
    """A path with its points; their rate in each group; their probability in single trials.

    `is_event` (trial, time) is the truth.
    """
    time, probability = results.time.values, results.event_probability.values
    rates = [
        line(time, trial_mean(probability[trials]) / results.attrs["dt"], name, shade)
        for (name, trials), shade in zip(groups.items(), palette(groups, None, by), strict=True)
    ]
    order = np.concatenate(list(groups.values()))
    shown = order[evenly_spread(len(order), _IMAGE_ROWS)]
    image = {
        "type": "heatmap",
        "x": numbers(thinned(time, _IMAGE_COLUMNS)),
        "z": numbers(thinned(probability[shown].T, _IMAGE_COLUMNS).T),
        "zmin": 0,
        "colorscale": [[0, "white"], [1, "black"]],
        "colorbar": {"title": {"text": "probability"}, "len": 0.4, "y": 0.2, "thickness": 12},
    }
    single: list[Chart] = [image]
    if is_event is not None:
        rows, bins = np.nonzero(is_event[shown])
        single.append(dots(time[bins], rows, "true points", RED) | {"showlegend": True, "opacity": 1})
    panels = [_path_with_points(results)]
    if len(order) > 1:
        panels.append(("Mean over trials", "points per second", rates))
        panels.append(("Single trials, by condition from the bottom up", "row", single))
    return grid(panels, 1, time_label(results), by, is_aligned(results), 300)


def _path_with_points(results: "Dataset") -> Panel:
    own = results.isel(trial=0, latent=slice(3))
    own = own.isel(time=np.flatnonzero(np.isfinite(own.latents.values[:, 0]))[:_POINTS_BINS])
    time, steps, traces = own.time.values, likely_points(own.event_probability.values), list[Chart]()
    for dim, (path, shade) in enumerate(zip(own.latents.values.T, ("#222", "#777", "#aaa"), strict=False)):
        marks = {"marker": {"color": RED, "size": 8, "symbol": "circle-open"}, "opacity": 1, "showlegend": not dim}
        traces += [line(time, path, f"latent {own.latent.values[dim]}", shade)]
        traces += [dots(time[steps], path[steps], "likely points", RED) | marks] if len(steps) else []
    return "The first trial", "latent", traces


def convergence(history: Sequence[float]) -> Chart:
    trace = line(np.arange(1.0, len(history) + 1), np.array(history), "", RED, False) | {"mode": "lines+markers"}
    return grid([("", "nats for each value", [trace])], 1, "epoch", None, False, 200)


def impulse_responses(found: "Dataset") -> Chart:
    """The clearest latents' and channels' responses to each input, with their bands."""
    factor, unit = (1 / found.attrs["dt"], "change (Hz)") if found.rates.units == COUNT_UNITS else (1.0, "change")
    series = [
        (f"latent {dim}", "change", found.latents.values[..., dim], found.latent_std.values[..., dim])
        for dim in clearest(found, "latent", 3)
    ] + [
        (
            str(found.channel.values[i]),
            unit,
            factor * found.rates.values[..., i],
            factor * found.rate_std.values[..., i],
        )
        for i in clearest(found, "channel", 3)
    ]
    panels: list[Panel] = []
    lag, shades = found.lag.values, palette(found.input.values)
    for title, label, means, deviations in series:
        traces = []
        for name, mean, deviation, shade in zip(found.input.values, means, deviations, shades, strict=True):
            traces += [band(lag, mean, BAND * deviation, name, shade), line(lag, mean, name, shade, not panels)]
        panels.append((title, label, traces))
    return grid(panels, 3, "lag (s)", "input", False)


def decoded(results: "Dataset", predictions: "DataArray") -> Chart:
    """A few trials end to end, or the start of a long one. `predictions` are (trial, time, behavior_name)."""
    actual, dt = results.behavior.sel(behavior_name=predictions.behavior_name.values), results.attrs["dt"]
    panels: list[Panel] = []
    shown = evenly_spread(actual.sizes["trial"], _DECODED_TRIALS)
    inside = predictions.notnull().any("behavior_name").values
    for column, name in enumerate(actual.behavior_name.values):
        traces, ends = [], circle_of(actual.values[..., column].ravel(), str(name), results)
        for label, series, shade in (("measured", actual, GREY), ("decoded", predictions, RED)):
            values = series.values[..., column]
            values = joined([values[trial, inside[trial]][:_DECODED_BINS] for trial in shown])
            time = dt * np.arange(len(values))
            trace = line(time, values, label, shade, listed=not panels)
            traces.append(trace | _broken(time, values, ends[1] - ends[0]) if ends else trace)
        panels.append((str(name), "value", traces))
    return grid(panels, 2, "time (s), trials end to end" if len(shown) > 1 else "time (s)", None, False)


def _broken(time: np.ndarray, angles: np.ndarray, turn: float) -> Chart:
    """A line through (time,) angles that breaks at each wrap. Its points are picked, as means would cross one."""
    kept = np.union1d(evenly_spread(len(time), MOST_POINTS), np.flatnonzero(np.isnan(angles)))
    wraps = 1 + np.flatnonzero(np.abs(np.diff(angles[kept])) > turn / 2)
    return {axis: numbers(np.insert(own[kept], wraps, np.nan)) for axis, own in (("x", time), ("y", angles))}
