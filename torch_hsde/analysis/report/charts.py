"""The report's charts, as plotly's plain dictionaries. Each has a bounded size, however large the recording."""

import html
from math import ceil, floor, log10, nan
from typing import TYPE_CHECKING

import numpy as np
from numpy.ma import masked_invalid
from numpy.typing import NDArray

from torch_hsde.analysis.colors import CYCLIC, ORDERED, Circle, circle_of, colors_of
from torch_hsde.analysis.curves import (
    AREA,
    DOTS,
    FAINT,
    GREY,
    LINE,
    RED,
    UNLISTED,
    Curve,
    Panel,
    Points,
    against_time,
    condition_curves,
    is_sparse,
    latent_curves,
    raster,
    tuning,
)
from torch_hsde.analysis.flow_field import Flow
from torch_hsde.analysis.queries import (
    Group,
    behavior_of,
    evenly_spread,
    holds_counts,
    inside_trials,
    is_aligned,
    latent_names,
    thinned,
    time_label,
    trial_mean,
)

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Chart = dict  # a figure, a trace or a layout

_MOST_POINTS, _FAINT_POINTS = 1500, 200  # of one line
_LATENTS = 12
_WHITE_TO_BLACK = [[0, "white"], [1, "black"]]


def grid(
    panels: list[Panel], columns: int, x_name: str, by: str | None = None, aligned: bool = False, height: int = 260
) -> Chart:
    """Rows of `panels`, with a legend of the label `by`. If they are `aligned`, a line marks time 0.

    Their axes are numbered from 2, which leaves the first to a chart above them.
    """
    columns = min(columns, len(panels))
    rows = ceil(len(panels) / columns)
    traces, titles, cells = [], [], []
    layout: Chart = {}
    for number, (title, unit, curves) in enumerate(panels, 2):
        x, y = f"x{number}", f"y{number}"
        cells.append(x + y)
        traces += [_as_trace(curve) | {"xaxis": x, "yaxis": y} for curve in curves]
        layout[f"xaxis{number}"] = _titled(x_name) | {"automargin": True, "zeroline": aligned, "zerolinecolor": "black"}
        layout[f"yaxis{number}"] = _titled(unit) | {"zeroline": False}
        place = {"xref": f"{x} domain", "yref": f"{y} domain", "x": 0.5, "y": 1, "yanchor": "bottom"}
        titles.append({"text": _literal(title), "showarrow": False, **place})
    subplots = np.reshape(cells + [""] * (rows * columns - len(cells)), (rows, columns)).tolist()
    layout |= {
        "grid": {"rows": rows, "columns": columns, "subplots": subplots, "xgap": 0.25, "ygap": 0.36},
        "annotations": titles,
        "height": 85 + height * rows,
        "legend": _titled(by or "") | {"tracegroupgap": 0},
        "margin": {"l": 60, "r": 20, "t": 55, "b": 50},
    }
    return {"data": traces, "layout": layout}


def as_html(chart: Chart, name: str) -> str:
    """An element of that `name`. Its legend lists each name once, and a click there hides all that bear it."""
    from plotly.io import to_html

    listed = set()
    for trace in chart["data"]:
        if trace.get("showlegend"):
            trace["showlegend"] = trace["name"] not in listed
            listed.add(trace["name"])
    config, height = {"displaylogo": False, "showSendToCloud": False}, f"{chart['layout']['height']}px"
    return to_html(
        chart, config, include_plotlyjs=False, full_html=False, validate=False, div_id=name, default_height=height
    )


def _as_trace(curve: Curve | Chart) -> Chart:
    if isinstance(curve, dict):
        return curve
    name, color, style, columns = curve
    points = np.transpose(columns)
    if style is AREA:
        points = thinned(points, _MOST_POINTS // 2)
        points = points[np.isfinite(points).all(1)]
        points = np.r_[points[:, :2], points[::-1, ::2]]  # along the lower edge, and back along the upper
    trace = _coordinates(thinned(points, _FAINT_POINTS if style is FAINT else _MOST_POINTS).T)
    is_3d = "z" in trace
    trace |= {
        "type": "scatter3d" if is_3d else "scatter",
        "name": _literal(name),
        "legendgroup": _literal(name),
        "showlegend": style not in UNLISTED and bool(name),
        "mode": "lines" if not style.marker else "lines+markers" if style.linewidth else "markers",
        "line": {"color": color, "width": style.linewidth * (3 if is_3d else 1.4)},
        "marker": {
            "color": color,
            "size": style.markersize,
            "symbol": "circle" if style.fillstyle == "full" else "circle-open",
        },
        "opacity": style.alpha,
        "hoverinfo": "skip" if style in (AREA, FAINT) else "all",
    }
    return trace | {"fill": "toself", "fillcolor": color} if style is AREA else trace


def _coordinates(columns: Points) -> Chart:
    """As x, y and any z."""
    return dict(zip("xyz", map(_rounded, columns), strict=False))


def _rounded(values: NDArray) -> list:
    """To a ten-thousandth of their range, to keep the file small."""
    finite = values[np.isfinite(values)]
    span = np.ptp(finite) if finite.size else 0
    digits = 4 - floor(log10(span)) if span else 6
    return masked_invalid(values.astype(float).round(digits)).tolist()


def _literal(name: str) -> str:
    """Plotly would follow tags and links in a name."""
    return html.escape(name, quote=False)


def _titled(title: str) -> Chart:
    return {"title": {"text": _literal(title)}}


# Of trials.

_FAINT_TRIALS, _MEAN_POINTS = 60, 1600  # and of all the means in a panel
_SPACE_HEIGHT, _MARGINS = 600, 105
_PATH_BINS, _IMAGE_ROWS, _IMAGE_COLUMNS = 200, 80, 300
_DECODED_TRIALS, _DECODED_BINS = 6, 1000


def trajectories(results: "Dataset", groups: list[Group], by: str | None) -> Chart:
    """The first three latents in their space, or fewer against time, above each one's means against time."""
    time, paths, names = results.time.values, results.latents.values, latent_names(results)
    panels = [Panel(name, "", []) for name in names[:_LATENTS]]
    for name, trials, color, _ in groups:
        means = thinned(against_time(time, trial_mean(paths[trials])), _MEAN_POINTS // max(8, len(groups))).T
        for column, panel in enumerate(panels, 1):
            panel.curves.append(Curve(name, color, LINE, means[[0, column]]))
    chart = grid(panels, 4, time_label(results), by, is_aligned(results), 210)

    if len(names) < 3:
        paths, names = against_time(time, paths), [time_label(results), *names]
    chart["data"][:0] = map(_as_trace, condition_curves(results, groups, paths[..., :3], _FAINT_TRIALS))
    axes = dict(zip(("xaxis", "yaxis", "zaxis"), map(_titled, names), strict=False))
    layout = chart["layout"]
    layout["height"] += _SPACE_HEIGHT
    inner = layout["height"] - _MARGINS
    upper = [1 - (_SPACE_HEIGHT - 60) / inner, 1]
    layout["grid"]["domain"] = {"y": [0, 1 - _SPACE_HEIGHT / inner]}
    if "zaxis" in axes:
        camera = {"eye": {"x": 1.45, "y": 1.45, "z": 0.9}}
        layout["scene"] = axes | {"aspectmode": "cube", "camera": camera, "domain": {"x": [0, 1], "y": upper}}
    else:
        layout["xaxis"] = axes["xaxis"] | {"domain": [0, 1], "anchor": "y"}
        layout["yaxis"] = axes["yaxis"] | {"domain": upper, "anchor": "x"}
    return chart


def inducing_points(results: "Dataset", groups: list[Group], by: str | None, is_event: NDArray | None) -> Chart:
    """A path with its points; their rate in each group; their probability in single trials, and any true ones."""
    time, probability = results.time.values, results.event_probability.values
    first = results.isel(trial=0, time=np.flatnonzero(inside_trials(results)[0])[:_PATH_BINS], latent=slice(3))
    paths, marks = latent_curves(first, first.latents, first.latent_std, ("#222", "#777", "#aaa"))
    rates = [
        Curve(name, color, LINE, (time, trial_mean(probability[trials]) / results.dt))
        for name, trials, color, _ in groups
    ]
    order = np.concatenate([group.trials for group in groups])
    shown = order[evenly_spread(len(order), _IMAGE_ROWS)]
    image = {
        "type": "heatmap",
        "x": _rounded(thinned(time, _IMAGE_COLUMNS)),
        "z": _rounded(thinned(probability[shown].T, _IMAGE_COLUMNS).T),
        "zmin": 0,
        "colorscale": _WHITE_TO_BLACK,
        "colorbar": _titled("probability") | {"len": 0.4, "y": 0.2, "thickness": 12},
    }
    single = Panel("Single trials, by condition from the bottom up", "row", [image])
    if is_event is not None:
        rows, bins = is_event[shown].nonzero()
        single.curves.append(Curve("true points", RED, DOTS, (time[bins], rows)))
    panels = [
        Panel("The first trial", "latent", paths + marks),
        Panel("Mean over trials", "points per second", rates),
        single,
    ]
    return grid(panels if len(order) > 1 else panels[:1], 1, time_label(results), by, is_aligned(results), 300)


def flow(field: Flow) -> Chart:
    """In the plane of the first two latents, as arrows that fade where it is unknown."""
    axes = np.eye(2, len(field.noise))
    nodes, (across, up), known = (values.reshape(*values.shape[:-2], -1) for values in field.in_plane(axes))
    marker = {"symbol": "arrow", "size": 9, "color": "black", "angle": _rounded(np.degrees(np.arctan2(across, up)))}
    arrows = {"mode": "markers", "marker": marker | {"opacity": _rounded(known)}, "showlegend": False}
    chart = grid(
        [Panel("", "latent 1", [_coordinates(nodes) | arrows, *field.curves(axes)])], 1, "latent 0", height=600
    )
    chart["layout"]["yaxis2"]["scaleanchor"] = "x2"
    return chart


def decoded(results: "Dataset", predictions: "DataArray") -> Chart:
    """A few trials end to end, or the start of a long one. `predictions` are (trial, time, behaviour)."""
    shown, panels = evenly_spread(len(results.trial), _DECODED_TRIALS), []
    inside = np.isfinite(predictions.values).any(2)
    for column, name in enumerate(predictions[predictions.dims[2]].values):
        measured, curves = behavior_of(results, name), []
        ends = circle_of(measured, name, results)
        for label, color, series in ("measured", GREY, measured), ("decoded", RED, predictions.values[..., column]):
            # A NaN after each trial lifts the pen.
            values = np.concatenate([np.r_[series[trial, inside[trial]][:_DECODED_BINS], nan] for trial in shown])
            bins = np.arange(len(values))
            if ends:  # an angle's points are picked, as means would cross its wraps, and its line breaks at each
                bins = evenly_spread(len(values), _MOST_POINTS)
                values[bins[1:][abs(np.diff(values[bins])) > np.ptp(ends) / 2]] = nan
            curves.append(Curve(label, color, LINE, (results.dt * bins, values[bins])))
        panels.append(Panel(name, "value", curves))
    return grid(panels, 2, "time (s), trials end to end" if len(shown) > 1 else "time (s)")


# Of a session.

RASTER_ROWS = 150
_TUNED_CHANNELS = 6


def raster_and_latents(stretch: "Dataset") -> Chart:
    """Of consecutive bins of one trial."""
    time, rates, latents = (stretch.time + stretch.clock_offset).values, stretch.rates.values, stretch.latents.values
    # Channels that follow the same latents then lie together, and a sequence shows as a diagonal.
    along = rates.T @ (latents - latents.mean(0))[:, :2]
    order = np.arctan2(along[:, -1], along[:, 0]).argsort()[evenly_spread(len(along), RASTER_ROWS)]
    z = stretch.observed.values[:, order]
    shades = np.nan_to_num(9 * raster(z, len(z)).T).round().clip(-9, 9).astype(int)  # one digit keeps the file small
    image = {
        "type": "heatmap",
        "x0": time[0],
        "dx": stretch.dt,
        "y": [_literal(str(name)) for name in stretch.channel.values[order]],
        "z": shades.tolist(),
        "showscale": False,
        "hoverinfo": "x+y",
    }
    image |= (
        {"zmin": 0, "zmax": 9, "colorscale": _WHITE_TO_BLACK} if is_sparse(z) else {"colorscale": "RdBu", "zmid": 0}
    )
    shown = stretch.isel(latent=slice(_LATENTS)).assign_coords(time=time)
    curves, _ = latent_curves(shown, shown.latents - 5 * shown.latent, shown.latent_std)
    chart = grid([Panel("The channels", "", [image]), Panel("The latents", "", curves)], 1, "time (s)", height=340)
    layout, span = chart["layout"], time[[0, -1]].tolist()
    layout["xaxis2"]["range"] = span
    layout["xaxis3"] |= {"matches": "x2", "range": span}
    layout["yaxis2"] |= {"type": "category", "automargin": True, "showgrid": False, "tickfont": {"size": 10}}
    layout["yaxis3"]["showticklabels"] = False
    return chart


def manifold(points: NDArray, colorings: dict[str, tuple[NDArray, Circle]]) -> Chart:
    """The `points` (n, 2), once for each of the `colorings`: its values (n,), and the ends of its circle if any."""
    panels = []
    for column, (name, (values, ends)) in enumerate(colorings.items()):
        known = np.isfinite(values)
        low, high = ends or (np.quantile(values[known], [0.01, 0.99]) if known.any() else (0, 1))
        right_edge = (column + 0.75) / (len(colorings) - 0.25)
        marker = {
            "color": _rounded(values[known]),
            "size": 4,
            "cmin": low,
            "cmax": high,
            "colorscale": _color_scale(CYCLIC if ends else ORDERED),
            "showscale": True,
            "colorbar": {"x": right_edge, "xanchor": "left", "xpad": 2, "thickness": 8, "len": 0.8},
        }
        trace = _coordinates(points[known].T) | {"mode": "markers", "marker": marker, "showlegend": False}
        panels.append(Panel(name, "axis 1", [trace]))
    chart = grid(panels, len(panels), "axis 0", height=460 - 45 * len(panels))
    limits = np.quantile(points, [0.01, 0.99], 0)  # a few stray bins would shrink the rest
    x_range, y_range = (limits + 0.2 * (limits - limits[::-1])).T.tolist()
    for number, _ in enumerate(panels, 2):
        chart["layout"][f"xaxis{number}"] |= {"range": x_range, "constrain": "domain"}
        chart["layout"][f"yaxis{number}"] |= {"range": y_range, "constrain": "domain", "scaleanchor": f"x{number}"}
    return chart


def tuned_channels(results: "Dataset", names: list[str]) -> Chart:
    """The tuning curves, or for two `names` the place fields, of the channels that vary most with those behaviours."""
    centers, data, model, strength = tuning(results, names)
    unit, panels = "Hz" if holds_counts(results) else "value", []
    for channel in np.argsort(-strength, kind="stable")[:_TUNED_CHANNELS]:
        name, means = str(results.channel.values[channel]), data[..., channel]
        if len(names) == 1:
            curves = [
                Curve("data", GREY, DOTS, (*centers, means)),
                Curve("model", RED, LINE, (*centers, model[:, channel])),
            ]
            panels.append(Panel(name, unit, curves))
        else:
            image = {"type": "heatmap", "colorscale": _color_scale(ORDERED), "showscale": False}
            title = f"{name}, up to {np.fmax.reduce(means, None):.3g}{' Hz' if unit == 'Hz' else ''}"
            panels.append(Panel(title, names[1], [image | _coordinates([*centers, means.T])]))
    return grid(panels, 3, names[0])


def _color_scale(name: str) -> list:
    """matplotlib's colour map, for plotly."""
    return [[step / 31, shade] for step, shade in enumerate(colors_of(range(32), name))]
