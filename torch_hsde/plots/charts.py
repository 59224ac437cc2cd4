"""The report's charts, as plotly's plain dictionaries. Each has a bounded size, however large the recording.

What they all look like is in report.html.
"""

import html
import io
from base64 import b64encode
from math import ceil, floor, log10, nan
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from numpy.typing import NDArray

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
from torch_hsde.analysis.queries import (
    Group,
    behavior_of,
    circle_of,
    column_names,
    evenly_spread,
    group_trials,
    holds_counts,
    latent_names,
    thinned,
    time_label,
)

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Chart = dict  # a figure, a trace or a layout

_MOST_POINTS, _FAINT_POINTS = 1500, 200  # of one line
LATENTS = 12
_WHITE_TO_BLACK = {"colorscale": [[0, "white"], [1, "black"]], "zmin": 0}


def grid(panels: list[Panel], columns: int, x_name: str, by: str | None = None, height: int = 240) -> Chart:
    """Rows of `panels`, with a legend of the label `by`."""
    rows, traces, titles = ceil(len(panels) / columns), [], []
    layout: Chart = {"grid": {"rows": rows, "columns": min(columns, len(panels)), "pattern": "independent"}}
    for number, (title, unit, curves) in enumerate(panels, 1):
        suffix = number if number > 1 else ""  # plotly's axes are x, x2, x3, ...
        traces += [_as_trace(curve) | {"xaxis": f"x{suffix}", "yaxis": f"y{suffix}"} for curve in curves]
        layout |= {f"xaxis{suffix}": _titled(x_name), f"yaxis{suffix}": _titled(unit)}
        titles.append({"text": _literal(title), "xref": f"x{suffix} domain", "yref": f"y{suffix} domain"})
    return _chart(traces, layout | {"annotations": titles, "height": 80 + height * rows}, by)


def linked(chart: Chart) -> Chart:
    """The panels of a `grid` then have the same ranges, and zoom together."""
    for name, axis in chart["layout"].items():
        if name[-1].isdigit():
            axis["matches"] = name[0]
    return chart


def _chart(traces: list[Chart], layout: Chart, by: str | None) -> Chart:
    """Its legend, of the label `by`, lists each name once, and a click there hides all that bear it."""
    listed = {""}
    for trace in traces:
        if trace.get("showlegend"):
            trace["showlegend"] = trace["name"] not in listed
            listed.add(trace["name"])
    return {"data": traces, "layout": layout | {"legend": _titled(by or "")}}


@rc_context({"svg.fonttype": "none"})
def as_svg(figure: Figure) -> str:
    """In base 64. Its text stays text, which can be edited, and which the browser shows in any script."""
    figure.savefig(image := io.BytesIO(), format="svg", dpi=130)
    return b64encode(image.getvalue()).decode()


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
        "showlegend": style not in UNLISTED,
        "mode": "lines" if not style.marker else "lines+markers" if style.linewidth else "markers",
        "line": {
            "color": color,
            "width": style.linewidth * (3 if is_3d else 1.4),
            "dash": "solid" if style.linestyle == "-" else "dash",
        },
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


def _heat_map(x: NDArray, y: NDArray, values: NDArray) -> Chart:
    """Of `values` (x, y)."""
    return _coordinates([x, y, values.T]) | {"type": "heatmap", "colorscale": "Viridis"}


def _rounded(values: NDArray) -> list:
    """To a ten-thousandth of their range, to keep the file small."""
    finite = values[np.isfinite(values)]
    span = np.ptp(finite) if finite.size else 0
    digits = 4 - floor(log10(span or 0.01))
    return values.astype(float).round(digits).tolist()  # plotly writes NaN as null


def _literal(name: str) -> str:
    """Plotly would follow tags and links in a name."""
    return html.escape(name, quote=False)


def _titled(title: str) -> Chart:
    return {"title": {"text": _literal(title)}}


# Of trials.

_FAINT_TRIALS = 60
_IMAGE_ROWS, _IMAGE_COLUMNS = 80, 300
_DECODED_TRIALS, _DECODED_BINS = 6, 1000


def trajectories(results: "Dataset", groups: list[Group], by: str | None) -> Chart:
    """The first three latents in their space, or two against time."""
    paths = against_time(results.time.values, results.latents.values[..., :3])[..., -3:]
    names = [time_label(results), *latent_names(results)[:3]][-3:]
    scene = dict(zip(("xaxis", "yaxis", "zaxis"), map(_titled, names), strict=True))
    curves = condition_curves(results, groups, paths, _FAINT_TRIALS)
    layout = {"scene": scene, "height": 560, "width": 900, "margin": {"l": 0, "t": 0, "b": 0}}
    return _chart([*map(_as_trace, curves)], layout, by)


def inducing_points(results: "Dataset", by: str | None, is_event: NDArray | None) -> Chart:
    """Their probability in single trials, with any true ones."""
    time, probability = results.time.values, results.event_probability.values
    order = np.concatenate([group.trials for group in group_trials(results, by)])
    shown = order[evenly_spread(len(order), _IMAGE_ROWS)]
    image = _heat_map(
        thinned(time, _IMAGE_COLUMNS), np.arange(len(shown)), thinned(probability[shown].T, _IMAGE_COLUMNS)
    )
    image |= _WHITE_TO_BLACK | {"showscale": True}
    single = Panel("Their probability in single trials, by condition from the bottom up", "row", [image])
    if is_event is not None:
        rows, bins = is_event[shown].nonzero()
        single.curves.append(Curve("true points", RED, DOTS, (time[bins], rows)))
    return grid([single], 1, time_label(results))


def decoded(results: "Dataset", predictions: "DataArray") -> Chart:
    """A few trials end to end, or the start of a long one. `predictions` are (trial, time, behaviour)."""
    shown, panels = evenly_spread(len(results.trial), _DECODED_TRIALS), []
    inside = np.isfinite(predictions.values).any(2)
    for column, name in enumerate(column_names(predictions)):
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
        panels.append(Panel(name, "", curves))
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
        "hoverinfo": "x+y",
    }
    image |= _WHITE_TO_BLACK if is_sparse(z) else {"colorscale": "RdBu", "zmid": 0}
    shown = stretch.isel(latent=slice(LATENTS)).assign_coords(time=time)
    offsets = -5 * shown.latent.values
    curves, _ = latent_curves(shown, offsets)
    chart = grid([Panel("The channels", "", [image]), Panel("The latents", "", curves)], 1, "time (s)", height=340)
    layout = chart["layout"]
    layout["xaxis"]["range"] = time[[0, -1]]
    layout["yaxis"]["type"] = "category"
    layout["yaxis2"] |= {"tickvals": offsets, "ticktext": latent_names(shown)}
    layout["xaxis2"]["matches"], layout["showlegend"] = "x", False
    return chart


def tuned_channels(results: "Dataset", names: list[str]) -> Chart:
    """The tuning curves, or for two `names` the place fields, of the channels that vary most with those behaviours."""
    centers, data, model, strength = tuning(results, names)
    unit, panels = "Hz" * holds_counts(results), []
    for channel in np.argsort(-strength, kind="stable")[:_TUNED_CHANNELS]:
        name, means = str(results.channel.values[channel]), data[..., channel]
        if len(names) == 1:
            curves = [
                Curve("data", GREY, DOTS, (*centers, means)),
                Curve("model", RED, LINE, (*centers, model[:, channel])),
            ]
            panels.append(Panel(name, unit, curves))
        else:
            title = f"{name}, up to {np.fmax.reduce(means, None):.3g} {unit}"
            panels.append(Panel(title, names[1], [_heat_map(centers[0], centers[1], means)]))
    return grid(panels, 3, names[0])
