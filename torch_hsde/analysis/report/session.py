"""The report's sections for a recording without trials."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_hsde.analysis.colors import CYCLIC, ORDERED, circle_of
from torch_hsde.analysis.embedding import embed
from torch_hsde.analysis.figure_data import evenly_spread
from torch_hsde.analysis.figure_data import is_session as is_session  # for days.py
from torch_hsde.analysis.report.traces import (
    GREY,
    RED,
    Chart,
    Panel,
    Section,
    band,
    dots,
    grid,
    line,
    literal,
    numbers,
    palette,
)
from torch_hsde.analysis.tuning import position_of, tuning
from torch_hsde.analysis.units import BAND, COUNT_UNITS
from torch_hsde.data.names import duration

if TYPE_CHECKING:
    from xarray import Dataset

_STRETCH, _RASTER_ROWS, _LATENTS = 1200, 150, 12
_EMBEDDED, _COLORINGS, _CHANNELS = 3000, 3, 6


def varying(results: "Dataset") -> list[str]:
    """The behaviours that are not constant."""
    if "behavior" not in results:
        return []
    varies = results.behavior.max(("trial", "time")) > results.behavior.min(("trial", "time"))
    return [str(name) for name in results.behavior_name.values[varies.values]]


def by_behavior(results: "Dataset", names: list[str]) -> list[Section]:
    """The embedding, and the tuning to the most telling of the behaviours that `names` has."""
    place = position_of(names)
    are_angles = [
        name for name in names if circle_of(results.behavior.sel(behavior_name=name).values.ravel(), name, results)
    ]
    names = list(dict.fromkeys([*are_angles, *place, *names]))[:_COLORINGS]
    tuned = [place] * bool(place) + [[name] for name in names if name not in place][:2]
    return [_embedding(results, names), *(_tuning(results, own) for own in tuned)]


def stretch(results: "Dataset") -> Section:
    """The middle of the trial that has most data."""
    has_data = np.isfinite(results.observed.values).any(2)
    trial = has_data.sum(1).argmax()
    bins = np.flatnonzero(np.isfinite(results.latents.values[trial, :, 0]) & (has_data[trial] | ~has_data.any()))
    first = bins[max(0, len(bins) - _STRETCH) // 2]
    own = results.isel(trial=trial, time=slice(first, min(first + _STRETCH, bins[-1] + 1)))
    time, rates, latents = own.time.values + float(own.clock_offset), own.rates.values, own.latents.values
    # Channels that follow the same latents then lie together, and a sequence shows as a diagonal.
    along = (rates - rates.mean(0)).T @ (latents - latents.mean(0))[:, :2]
    order = np.arctan2(along[:, -1], along[:, 0]).argsort()[evenly_spread(len(along), _RASTER_ROWS)]
    z = own.observed.values[:, order].T
    is_sparse = not (z < 0).any() and np.mean(z == 0) > 0.3
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of channels that are missing
        z = z - (0 if is_sparse else np.nanmean(z, 1, keepdims=True))
        scale = np.nanmean(np.where(z > 0, z, np.nan), 1) if is_sparse else np.nanstd(z, 1)
    shades = np.nan_to_num(3 * z / np.where(scale > 0, scale, 1)[:, None]).round().clip(-9, 9).astype(int)
    raster = {"type": "heatmap", "x0": time[0], "dx": results.attrs["dt"], "z": shades.tolist(), "showscale": False}
    raster["y"] = [literal(str(name)) for name in own.channel.values[order]]
    raster |= (
        {"zmin": 0, "zmax": 5, "colorscale": [[0, "white"], [1, "black"]]}
        if is_sparse
        else {"colorscale": "RdBu", "zmid": 0}
    )
    traces, reach = [], BAND * own.latent_std.values
    for dim, shade in enumerate(palette(range(min(_LATENTS, latents.shape[1])), "tab10")):
        name, path = f"latent {own.latent.values[dim]}", latents[:, dim] - 5 * dim
        traces += [band(time, path, reach[:, dim], name, shade), line(time, path, name, shade)]
    panels: list[Panel] = [("The channels", "", [raster | {"hoverinfo": "x+y"}]), ("The latents", "", traces)]
    chart = grid(panels, 1, "time (s)", None, False, 340)
    chart["layout"]["xaxis2"] |= {"matches": "x", "range": [time[0], time[-1]]}
    chart["layout"]["xaxis"] |= {"range": [time[0], time[-1]]}
    chart["layout"]["yaxis"] |= {"type": "category", "automargin": True, "showgrid": False, "tickfont": {"size": 10}}
    chart["layout"]["yaxis2"] |= {"showticklabels": False}
    dt, where = results.attrs["dt"], "the recording" if results.sizes["trial"] == 1 else f"trial {own.trial.values}"
    text = (
        f"{duration(float(f'{len(time) * dt:.3g}'))}: {'the middle' if len(time) < len(bins) else 'all'} of "
        f"{where}. Drag over either panel to zoom, and double-click to "
        f"go back. {len(order):,} of the {results.sizes['channel']:,} channels are drawn, each on its own scale, in "
        "the order of their tuning to the first two latents. The latents have 95% bands, and lie 5 standard deviations "
        "apart."
    )
    if results.sizes["trial"] > 1:
        text += " The trials are too few, or too unlike in their course, for their mean to be shown."
    return Section("A stretch of the recording", [text], chart=chart)


def _embedding(results: "Dataset", names: list[str]) -> Section:
    title, sample = (
        "The manifold",
        results.isel(time=evenly_spread(results.sizes["time"], _EMBEDDED // min(results.sizes["trial"], 100))),
    )
    try:
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always", UserWarning)
            points = embed(sample).values.reshape(-1, 2)
    except ValueError as error:
        return Section(title, [str(error)], is_empty=True)
    inside = np.flatnonzero(np.isfinite(points[:, 0]))
    inside = inside[evenly_spread(len(inside), _EMBEDDED)]
    colorings = {name: sample.behavior.sel(behavior_name=name).values.ravel() for name in names}
    panels: list[Panel] = []
    for name, values in (colorings or {"time (s)": (sample.clock_offset + sample.time).values.ravel()}).items():
        ends = names and circle_of(results.behavior.sel(behavior_name=name).values.ravel(), name, results)
        known = inside[np.isfinite(values[inside])]
        low, high = ends or (np.quantile(values[known], [0.01, 0.99]) if len(known) else (0, 1))
        marker = {"color": numbers(values[known]), "size": 4, "cmin": low, "cmax": high, "showscale": True}
        marker |= {"colorscale": _scale(CYCLIC if ends else ORDERED), "colorbar": _bar(len(panels), max(1, len(names)))}
        trace = {"type": "scatter", "mode": "markers", "marker": marker, "showlegend": False}
        panels.append((name, "axis 1", [trace | {"x": numbers(points[known, 0]), "y": numbers(points[known, 1])}]))
    chart = grid(panels, _COLORINGS, "axis 0", None, False, 460 - 45 * len(panels))
    for number in ("", "2", "3")[: len(panels)]:
        for axis, (low, high) in zip("xy", np.quantile(points[inside], [0.01, 0.99], 0).T, strict=True):
            reach = [low - 0.2 * (high - low), high + 0.2 * (high - low)]  # a few stray bins would shrink the rest
            chart["layout"][f"{axis}axis{number}"] |= {"range": reach, "constrain": "domain"}
        chart["layout"][f"yaxis{number}"] |= {"scaleanchor": f"x{number}"}
    text = (
        "Isomap of the rates (analysis.embed), with a dot for each of some bins. It keeps the distances along the "
        "manifold, so a ring shows as a ring, which it may not in the latents. The colours had no part in it"
        + (
            ", except through the guide."
            if "guide_name" in results.coords
            else ", unless they are inputs."
            if "input" in results.coords
            else "."
        )
    )
    return Section(title, [text, *(str(own.message) for own in doubts if own.category is UserWarning)], chart=chart)


def _scale(name: str) -> list[list[Any]]:
    """matplotlib's colour map, for plotly."""
    return [[step / 31, shade] for step, shade in enumerate(palette(range(32), name))]


def _bar(column: int, columns: int) -> Chart:
    """A colour bar at the right of that panel of a `grid` of one row."""
    return {"x": (column + 0.75) / (columns - 0.25), "xanchor": "left", "xpad": 2, "thickness": 8, "len": 0.8}


def _tuning(results: "Dataset", names: list[str]) -> Section:
    title = "Place fields" if len(names) == 2 else f"Tuning to {names[0]}"
    if not np.isfinite(results.behavior.sel(behavior_name=names).values).all(2).any():
        return Section(title, ["The coordinates are never known together."], is_empty=True)
    found, unit = tuning(results, names), "Hz" if results.rates.attrs["units"] == COUNT_UNITS else "value"
    panels: list[Panel] = []
    for channel in np.argsort(-found.strength, kind="stable")[:_CHANNELS]:
        name, data, model = str(results.channel.values[channel]), found.data[..., channel], found.model[..., channel]
        if len(names) == 1:
            traces = [dots(found.centers[0], data, "data", GREY) | {"showlegend": not panels, "opacity": 1}]
            panels.append((name, unit, [*traces, line(found.centers[0], model, "model", RED, not panels)]))
            continue
        image = {"type": "heatmap", "z": numbers(data.T), "colorscale": _scale(ORDERED), "showscale": False}
        image |= dict(zip("xy", map(numbers, found.centers), strict=True))
        peak = np.fmax.reduce(data, None)
        panels.append((f"{name}, up to {peak:.3g}{' Hz' * (unit == 'Hz')}", names[1], [image]))
    text = (
        "The mean of the data in each place; white places were seldom visited."
        if len(names) == 2
        else "Dots are the mean of the data, and lines that of the model's rates, which borrow from all channels."
    )
    text += " These are the channels that vary most with it. They were picked for that, so this is no test of tuning."
    return Section(title, [text], chart=grid(panels, 3, names[0], None, False))
