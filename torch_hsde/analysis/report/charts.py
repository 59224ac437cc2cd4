"""The report's charts, as plotly's plain dictionaries. Each has a bounded size, however large the recording."""

import html
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_hsde.analysis.conditions import best_modulated
from torch_hsde.analysis.curves import Groups, evenly_spread, psth_curves, thinned, time_label, trial_mean
from torch_hsde.analysis.impulses import BAND, clearest
from torch_hsde.analysis.results import COUNT_UNITS

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Chart = dict[str, Any]
_Panel = tuple[str, str, list[Chart]]  # its title, the name of its y axis, and its traces

_MOST_POINTS = 1500  # of one line
_FAINT_TRIALS, _FAINT_POINTS = 60, 12_000
_PSTH_CHANNELS = 6
_IMAGE_ROWS, _IMAGE_COLUMNS = 80, 300
_DECODED_TRIALS = 6
_GREY, _RED = "#888", "#d62728"


def trajectories(results: "Dataset", groups: Groups, by: str | None) -> Chart:
    """The first three latents; fewer are drawn against time."""
    time, paths = results.time.values, results.latents.values[..., :3]
    names = [f"latent {dim}" for dim in range(paths.shape[-1])]
    if len(names) < 3:
        names.insert(0, time_label(results))
        paths = np.concatenate([np.where(np.isnan(paths[..., :1]), np.nan, time[:, None]), paths], -1)
    kind, faint_count = "scatter3d" if len(names) == 3 else "scatter", -(-_FAINT_TRIALS // len(groups))

    def trace(points: np.ndarray, **style: Any) -> Chart:
        return {"type": kind, **dict(zip("xyz", map(_numbers, points.T), strict=False)), **style}

    traces, events = [], []
    for (name, trials), shade in zip(groups.items(), _colors(len(groups)), strict=True):
        common = {"name": _text(name), "legendgroup": _text(name), "showlegend": False}
        if len(trials) > 1:
            shown = paths[trials[evenly_spread(len(trials), faint_count)]]
            faint = _joined([thinned(path, _FAINT_POINTS // _FAINT_TRIALS) for path in shown])
            style = {"mode": "lines", "line": {"color": shade, "width": 1.5}, "opacity": 0.25, "hoverinfo": "skip"}
            traces.append(trace(faint, **common, **style))
        mean = trial_mean(paths[trials])
        line = {"color": shade, "width": 7 if kind == "scatter3d" else 3}
        traces.append(trace(thinned(mean, _MOST_POINTS), **common | {"showlegend": True}, mode="lines", line=line))
        first = mean[np.isfinite(mean).all(1)][:1]
        traces.append(trace(first, **common, mode="markers", marker={"color": shade, "size": 5}))
        events.append(mean[abs(time).argmin()])
    if _is_aligned(results):
        marker = {"color": "black", "size": 4, "symbol": "diamond"}
        traces.append(
            trace(np.array(events), name=_text(results.attrs.get("align", "time 0")), mode="markers", marker=marker)
        )
    axes = {f"{axis}axis": _axis(name) for axis, name in zip("xyz", names, strict=False)}
    scene = {"scene": axes | {"aspectmode": "cube", "camera": {"eye": {"x": 1.45, "y": 1.45, "z": 0.9}}}}
    return _chart(traces, 600, by, **(scene if kind == "scatter3d" else axes))


def psths(results: "Dataset", groups: Groups, by: str | None) -> Chart:
    panels: list[_Panel] = []
    unit = "Hz" if results.rates.attrs["units"] == COUNT_UNITS else "value"
    for channel in best_modulated(results, groups, _PSTH_CHANNELS):
        traces = []
        for (name, curves), shade in zip(
            psth_curves(results, groups, channel).items(), _colors(len(groups)), strict=True
        ):
            traces += [_dots(*curves.data, name, shade), _line(*curves.model, name, shade, listed=not panels)]
        panels.append((str(results.channel.values[channel]), unit, traces))
    return _grid(panels, 3, time_label(results), by, _is_aligned(results))


def inducing_points(results: "Dataset", groups: Groups, by: str | None, is_event: np.ndarray | None) -> Chart:
    """Their rate in each group, above their probability in single trials. `is_event` (trial, time) is the truth."""
    time, probability = results.time.values, results.event_probability.values
    rates = [
        _line(time, trial_mean(probability[trials]) / results.attrs["dt"], name, shade)
        for (name, trials), shade in zip(groups.items(), _colors(len(groups)), strict=True)
    ]
    order = np.concatenate(list(groups.values()))
    shown = order[evenly_spread(len(order), _IMAGE_ROWS)]
    image = {
        "type": "heatmap",
        "x": _numbers(thinned(time, _IMAGE_COLUMNS)),
        "z": _numbers(thinned(probability[shown].T, _IMAGE_COLUMNS).T),
        "zmin": 0,
        "colorscale": [[0, "white"], [1, "black"]],
        "colorbar": {"title": {"text": "probability"}, "len": 0.4, "y": 0.2, "thickness": 12},
    }
    single: list[Chart] = [image]
    if is_event is not None:
        rows, bins = np.nonzero(is_event[shown])
        single.append(_dots(time[bins], rows, "true points", _RED) | {"showlegend": True, "opacity": 1})
    panels = [("Mean over trials" if len(order) > 1 else "", "points per second", rates)]
    if len(order) > 1:
        panels.append(("Single trials, by condition from the bottom up", "row", single))
    return _grid(panels, 1, time_label(results), by, _is_aligned(results), 300)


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
    panels: list[_Panel] = []
    lag, shades = found.lag.values, _colors(found.sizes["input"])
    for title, label, means, deviations in series:
        traces = []
        for name, mean, deviation, shade in zip(found.input.values, means, deviations, shades, strict=True):
            outline = np.r_[lag, lag[::-1]], np.r_[mean + BAND * deviation, (mean - BAND * deviation)[::-1]]
            band = {"fill": "toself", "fillcolor": shade, "opacity": 0.2, "line": {"width": 0}, "hoverinfo": "skip"}
            traces += [_line(*outline, name, shade, listed=False) | band, _line(lag, mean, name, shade, not panels)]
        panels.append((title, label, traces))
    return _grid(panels, 3, "lag (s)", "input", False)


def decoded(actual: "DataArray", predictions: "DataArray", dt: float) -> Chart:
    """A few trials end to end. Both are (trial, time, behavior_name)."""
    panels: list[_Panel] = []
    shown = evenly_spread(actual.sizes["trial"], _DECODED_TRIALS)
    inside = predictions.notnull().any("behavior_name").values
    for column, name in enumerate(actual.behavior_name.values):
        traces = []
        for label, series, shade in (("measured", actual, _GREY), ("decoded", predictions, _RED)):
            values = series.values[..., column]
            joined = _joined([values[trial, inside[trial]] for trial in shown])
            traces.append(_line(dt * np.arange(len(joined)), joined, label, shade, listed=not panels))
        panels.append((str(name), "value", traces))
    return _grid(panels, 2, "time (s), trials end to end" if len(shown) > 1 else "time (s)", None, False)


def _grid(
    panels: list[_Panel],
    columns: int,
    time: str,
    by: str | None,
    aligned: bool,
    height: int = 260,
) -> Chart:
    """Panels against time. If they are `aligned`, a line marks time 0."""
    columns = min(columns, len(panels))
    rows = -(-len(panels) // columns)
    grid = {"rows": rows, "columns": columns, "pattern": "independent", "xgap": 0.25, "ygap": 0.36}
    traces, titles, axes = [], [], {}
    for number, (title, unit, own) in enumerate(panels, 1):
        suffix = str(number) if number > 1 else ""
        traces += [trace | {"xaxis": f"x{suffix}", "yaxis": f"y{suffix}"} for trace in own]
        axes[f"xaxis{suffix}"] = _axis(time) | {"automargin": True, "zeroline": aligned, "zerolinecolor": "black"}
        axes[f"yaxis{suffix}"] = _axis(unit) | {"zeroline": False}
        place = {"xref": f"x{suffix} domain", "yref": f"y{suffix} domain", "x": 0.5, "y": 1, "yanchor": "bottom"}
        titles.append({"text": _text(title), "showarrow": False, **place})
    return _chart(traces, 85 + height * rows, by, grid=grid, annotations=titles, **axes)


def _chart(traces: list[Chart], height: int, by: str | None, **layout: Any) -> Chart:
    legend = {"title": {"text": _text(by or "")}, "tracegroupgap": 0}
    margin = {"l": 60, "r": 20, "t": 55, "b": 50}
    return {"data": traces, "layout": {"height": height, "legend": legend, "margin": margin, **layout}}


def _line(x: np.ndarray, y: np.ndarray, name: str, shade: str, listed: bool = True) -> Chart:
    x, y = (_numbers(thinned(values, _MOST_POINTS)) for values in (x, y))
    names = {"name": _text(name), "legendgroup": _text(name), "showlegend": listed}
    return {"type": "scatter", "x": x, "y": y, "mode": "lines", "line": {"color": shade, "width": 2}, **names}


def _dots(x: np.ndarray, y: np.ndarray, name: str, shade: str) -> Chart:
    style = {"mode": "markers", "marker": {"color": shade, "size": 4}, "opacity": 0.6}
    return _line(x, y, name, shade, listed=False) | style


def _axis(title: str) -> Chart:
    return {"title": {"text": _text(title)}}


def _is_aligned(results: "Dataset") -> bool:
    return bool(results.time[0] < 0 <= results.time[-1])


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """One line of several (time, ...), with a NaN between them to lift the pen."""
    return np.concatenate([piece for part in parts for piece in (part, np.full((1, *part.shape[1:]), np.nan))])


def _numbers(values: np.ndarray) -> Any:
    """A list, rounded to a ten-thousandth of its range to keep the file small."""
    finite = values[np.isfinite(values)]
    span = float(np.ptp(finite)) if finite.size else 0.0
    digits = 4 - int(np.floor(np.log10(span))) if span else 6
    return np.where(np.isfinite(values), values.astype(np.float64).round(digits), None).tolist()  # type: ignore[call-overload]


def _text(name: str) -> str:
    """Plotly would follow tags and links in a name."""
    return html.escape(name, quote=False)


def _colors(count: int) -> list[str]:
    from plotly.colors import qualitative, sample_colorscale

    return qualitative.D3[:count] if count <= len(qualitative.D3) else sample_colorscale("turbo", count)
