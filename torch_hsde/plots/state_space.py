"""The latents in their own space, without a time axis: paths of trials and of conditions, the manifold and the flow."""

from collections.abc import Sequence
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from mpl_toolkits.mplot3d import Axes3D
from numpy.typing import ArrayLike, NDArray

from torch_hsde.analysis.curves import (
    LINE,
    START,
    Curve,
    Style,
    against_time,
    condition_curves,
    marked_points,
    mean_curves,
    with_band,
)
from torch_hsde.analysis.flow_field import Flow
from torch_hsde.analysis.queries import (
    BAND,
    CYCLIC,
    ORDERED,
    Colors,
    choose_label,
    circle_of,
    column_names,
    group_trials,
    grouped,
    holds_counts,
    inside_trials,
    is_session,
    label_names,
    latent_names,
    named_channels,
    per_second,
    session_time,
    time_label,
    units_of,
)
from torch_hsde.data.names import listed, model_names
from torch_hsde.model import HSDE
from torch_hsde.plots.canvas import (
    Arrays,
    Inferred,
    Panels,
    are_results,
    as_array,
    as_list,
    as_results,
    channel_index,
    check_index,
    color_map,
    draw,
    legend,
    matched,
    new_figure,
    one_trial,
    panels,
    trial_of,
)
from torch_hsde.posterior import Posterior

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_MOST_FAINT_TRIALS, _MOST_DOTS = 150, 20_000


def condition_trajectories(
    results: "Dataset",
    by: str | None = None,
    dims: Sequence[int] | None = None,
    ax: Axes | None = None,
    *,
    colors: Colors = None,
) -> Figure:
    """Each condition's mean latents over faint single trials, with a dot at the start and a ring at time 0.

    Args:
        results: from `infer`.
        by: the label to group by. By default "condition", or else the first label with a few repeated values.
        dims: up to three latent dimensions, from 0; by default the first ones. One is drawn against time, with the
            standard error over trials.
        ax: where to draw; three dimensions need `projection="3d"`.
        colors: of the conditions. By default numbers get ordered colours, and directions cyclic ones.

    Example:
        >>> figure = plots.condition_trajectories(results, by="condition")
    """
    by = choose_label(results, by)
    ax, dims = _space(results, ax, dims)
    paths = _coordinates(results.time.values, results.latents.values, dims)
    groups = group_trials(results, by, colors)
    curves = condition_curves(results, groups, paths, _MOST_FAINT_TRIALS)
    if len(dims) == 1:
        curves += mean_curves(results.time.values, paths[..., 1], groups)[::2]  # only the bands
    return legend(ax, draw(ax, curves), beside=True, title=by)


def trajectories(
    posterior: Inferred,
    dt: float | None = None,
    ax: Axes | None = None,
    truth: Arrays = None,
    conditions: Any = None,
    dims: Sequence[int] | None = None,
    *,
    by: str | None = None,
    colors: Colors = None,
) -> Figure:
    """Every trial's mean latents, with a dot at its start. A single trial also shows its inducing points.

    Args:
        posterior: the results of `infer`, or a `Posterior`.
        dt: the step in seconds.
        ax: where to draw; three dimensions need `projection="3d"`.
        truth: the true latents, (time, D) or (batch, time, D).
        conditions: one label for each trial, to colour by.
        dims: up to three latent dimensions, from 0; by default the first ones. One is drawn against time.
        by: the label of the results to colour by; by default as for `condition_trajectories`.
        colors: of the conditions. By default numbers get ordered colours, and directions cyclic ones.

    Example:
        >>> figure = plots.trajectories(posterior, dt=0.02, conditions=recording.labels["condition"])
    """
    results = as_results(posterior, dt)
    conditions = _coloring(results, by, conditions, "conditions")
    inside, count = inside_trials(results), len(results.trial)
    if not inside.any():
        raise ValueError("No trial has a bin among these times; select others.")
    if conditions is None and (by := choose_label(results, None)):
        conditions = results[by]
    by, labels = _name_of(conditions), ["posterior mean"] * count if conditions is None else conditions
    if len(labels) != count:
        raise ValueError(f"conditions has {len(labels)} labels; give one for each of the {count} trials.")
    groups = grouped(labels, by, colors)
    group_of = {trial: group for group in groups for trial in group.trials}
    ax, dims = _space(results, ax, dims)
    curves, style = [], Style(1.1, alpha=1 if count == 1 else 0.7)
    for trial, bins in enumerate(inside):
        time, latents = results.time.values[bins], results.latents.values[trial, bins]
        if truth is not None:
            true = one_trial("truth", truth, trial)[: len(time)]
            if true.shape[1] != latents.shape[1]:
                raise ValueError(f"truth has {true.shape[1]} dimensions; give it the latents' {latents.shape[1]}.")
            curves.append(Curve("truth", "0.6", Style(0.8), _coordinates(time[: len(true)], true, dims).T))
        path = _coordinates(time, latents, dims)
        name, _, color, _ = group_of[trial]
        curves += [Curve(name, color, style, path.T), Curve(name, color, START, path[:1].T)]
    if count == 1:
        curves += marked_points(trial_of(results, 0), path)
    entries = dict.fromkeys(group.name for group in groups) | draw(ax, curves)  # in the groups' order
    return legend(ax, entries, beside=conditions is not None, title=by)


@torch.no_grad()
def manifold(
    model: "Dataset | HSDE",
    posterior: Posterior | None = None,
    color: Any = None,
    channels: Sequence[int | str] = (),
    channel_names: Sequence[str] | None = None,
    dims: Sequence[int] | None = None,
    label: str | None = None,
    cmap: str | None = None,
    *,
    by: str | None = None,
    embedding: "DataArray | None" = None,
    ax: Panels = None,
    colors: Colors = None,
) -> Figure:
    """Every bin's latent as a dot: once coloured by `color`, and once by each chosen channel's expected value.

    Args:
        model: the results of `infer`; or a model.
        posterior: that model's.
        color: the name of a behaviour or a label of the results; a behaviour, as (batch, time) or one (time,) series
            for each trial; or one label for each trial. By default the time in the trial, or in a session that is
            uncut or only cut into pieces.
        channels: indices or names.
        channel_names: of all the channels; by default the model's.
        dims: two or three latent dimensions, from 0; by default the first two.
        label: what `color` is.
        cmap: matplotlib's colour map for a behaviour; by default a cyclic one for an angle, and otherwise "viridis".
        by: the name of a label of the results, in place of `color`.
        embedding: `analysis.embed(results)`, to draw in place of the latents.
        ax: one Axes for each panel.
        colors: of the labels; for a behaviour, a colour map or a list of colours to pass through.

    Example:
        >>> figure = plots.manifold(results, by="condition", channels=["unit_3"])
    """
    channels = as_list(channels)
    if are_results(model):
        if posterior is not None:
            raise TypeError("The results of infer need no posterior; give the rest by name, as in color='speed'.")
        results = model
    elif embedding is not None or posterior is None or not isinstance(model, HSDE):
        raise TypeError("Give the results of infer, with any embedding; or a model and its posterior.")
    else:
        results = as_results(posterior, model.dt)
        if channels:
            names = model_names(model.channel_names, channel_names, model.num_channels)
            units = {"units": units_of(model.head)}
            results["rates"] = ("trial", "time", "channel"), model.predict(posterior).numpy(force=True), units
            results["channel"] = named_channels(names, model.num_channels)
    if embedding is not None and getattr(embedding, "dims", ())[:2] != ("trial", "time"):
        raise ValueError("embedding must be analysis.embed of these same results.")
    space = results.latents if embedding is None else matched(embedding, results, "embedding")
    axis_names = [f"{space.dims[2]} {number}" for number in column_names(space)]
    dims = _chosen(dims, len(axis_names), 2)
    if len(dims) not in (2, 3):
        raise ValueError("A manifold is drawn in two or three latent dimensions; for one, use plots.latents.")

    inside = inside_trials(results)
    every = ceil(inside.sum() / _MOST_DOTS)
    trials, bins = np.argwhere(inside)[::every].T
    points, is_3d = space.values[trials, bins][:, dims], len(dims) == 3
    first, *others = panels(ax, 1 + len(channels), (4.2, 3.2), "3d" if is_3d else None)
    for panel in first, *others:
        _label_space(panel, [axis_names[dim] for dim in dims])

    def shade(panel: Axes3D, values: NDArray, order: NDArray, unit: str, **palette: object) -> None:
        dots = panel.scatter(*points[order].T, c=values[order], s=5, linewidths=0, rasterized=True, **palette)
        bar = panel.figure.colorbar(dots, shrink=0.8, pad=0.15 if is_3d else 0.05)
        bar.set_label(unit, parse_math=False)

    color = _coloring(results, by, color, "color")
    if color is None and "observed" in results and is_session(results, choose_label(results, None)):
        color = session_time(results).rename("time in the session (s)")
    label = label or _name_of(color)
    first.set_title(label or ("time in the trial" if color is None else ""), parse_math=False)
    entries = {}
    if color is not None and len(color) == len(inside) and all(np.ndim(value) == 0 for value in color):
        for name, members, hue, _ in grouped(color, label, colors):
            first.plot(*points[np.isin(trials, members)].T, ".", color=hue, markersize=3)
            entries[name] = Line2D([], [], color=hue, marker="o", linestyle="")  # large enough to show its colour
    else:
        if color is None:
            values, ends, unit = results.time.values[bins], None, time_label(results)
        else:
            values = _in_each_bin(color, inside)
            values, ends, unit = values[::every], circle_of(values, label or "", results), ""
        palette = color_map(cmap or colors, CYCLIC if ends else ORDERED)
        shade(first, values, np.isfinite(values), unit, cmap=palette, norm=Normalize(*ends or ()))
    for channel, panel in zip(channels, others, strict=True):
        selected = results.isel(channel=channel_index(channel, list(map(str, results.channel.values))))
        rates = per_second(selected, "rates").values[trials, bins]
        unit = "spikes/s" if holds_counts(results) else "expected value"
        panel.set_title(str(selected.channel.values), parse_math=False)
        shade(panel, rates, rates.argsort(), unit, cmap="magma_r")
    return legend(first, entries, beside=True)


def flow(flow: Flow, dims: ArrayLike | None = None, ax: Axes | None = None) -> Figure:
    """Streamlines that fade where the field is unknown, with its fixed points and some of the latents' paths.

    Args:
        flow: from `analysis.flow`. That of a single latent is drawn as its velocity, with a 95% band.
        dims: the plane: two latent dimensions from 0, by default the first, or two axes (2, D) to project on. Off the
            plane, the field is taken where the latents mostly were.
        ax: where to draw.

    Example:
        >>> figure = plots.flow(analysis.flow(model, recording))
    """
    if not isinstance(flow, Flow):
        raise TypeError(f"Expected the result of analysis.flow(model, recording), not a {type(flow).__name__}.")
    ax, size = ax or new_figure(5.5, 6).add_subplot(), len(flow.noise)
    ax.set_title("" if flow.is_nonlinear else "Linear: no finding", loc="left")
    if size == 1:
        places = np.linspace(np.nanmin(flow.paths), np.nanmax(flow.paths), 200)[:, None]
        line = with_band("", "black", places[:, 0], flow.velocity(places)[:, 0], BAND * flow.std(places)[:, 0], LINE)
        ax.axhline(0, color="0.7")
        _label_space(ax, ["latent 0", "velocity (per second)"])
        return legend(ax, draw(ax, line + flow.curves(np.eye(2, 1))))
    if dims is not None and np.ndim(dims) == 2:
        axes, names = np.array(dims, float), ["axis 0", "axis 1"]
    else:
        chosen = _chosen(None if dims is None else as_list(dims), size, 2)
        axes, names = np.eye(size)[chosen], [f"latent {dim}" for dim in chosen]
    if axes.shape != (2, size) or np.linalg.matrix_rank(axes) < 2:
        raise ValueError(f"dims must span a plane: two different latents, or two axes of the shape (2, {size}).")
    _label_space(ax, names)
    (x, y), (u, v), known = flow.in_plane(axes)
    fading = LinearSegmentedColormap.from_list("", ["#0000", "#000c"])
    ax.streamplot(x, y, u, v, density=1.3, linewidth=0.9, color=known, cmap=fading, norm=Normalize(0, 1))
    return legend(ax, draw(ax, flow.curves(axes)))


def _coloring(results: "Dataset", by: str | None, color: Any, argument: str) -> Any:
    """The label `by`; or the behaviour or label that `color`, which is that `argument`, names; or `color` itself."""
    if by is not None:
        if color is not None or "point_bin" in results:  # which is of a Posterior
            raise TypeError(
                f"by names a label of the results of infer; give either those and by, or labels as {argument}."
            )
        return results[choose_label(results, by)]
    if not isinstance(color, str):
        return color
    behaviors, labels = results.indexes.get("behavior_name", []), label_names(results)
    if color not in (*behaviors, *labels):
        raise ValueError(f"There is no behaviour or label {color!r}; they are: {listed([*behaviors, *labels])}.")
    return results.behavior.sel(behavior_name=color).rename(color) if color in behaviors else results[color]


def _in_each_bin(color: Any, inside: NDArray) -> NDArray:
    """(N,) in the bins that are `inside` (trial, time), from an array of that shape or from a series for each trial."""
    if getattr(color, "shape", None) == inside.shape:
        return as_array(color)[inside]
    series = list(map(as_array, [color] if len(inside) == 1 and len(color) > 1 else color))
    pairs = list(zip(series, inside.sum(1), strict=False))
    if len(series) != len(inside) or not all(
        values.ndim and values.size == len(values) >= bins for values, bins in pairs
    ):
        raise ValueError(
            f"color must hold one label, or one series with a single value in every bin, for each of the "
            f"{len(inside)} trials."
        )
    return np.concatenate([values[:bins] for values, bins in pairs], None)


def _name_of(values: object) -> str | None:
    """That of a DataArray or a Series."""
    name = getattr(values, "name", None)
    return name if isinstance(name, str) else None


def _chosen(dims: Sequence[int] | None, size: int, default: int) -> list[int]:
    """Of `size` dimensions: those `dims`, or else the first ones."""
    return [check_index("A dimension", dim, size) for dim in (range(min(size, default)) if dims is None else dims)]


def _space(results: "Dataset", ax: Axes | None, dims: Sequence[int] | None) -> tuple[Axes, list[int]]:
    """`ax` or new axes, with their labels, and which latent dimensions to draw there."""
    dims = _chosen(dims, len(results.latent), 2 if ax and ax.name != "3d" else 3)
    ax = ax or new_figure(5.5, 6.5).add_subplot(projection="3d" if len(dims) == 3 else None)
    names = [latent_names(results)[dim] for dim in dims]
    _label_space(ax, names if len(dims) > 1 else ["time (s)", *names])
    return ax, dims


def _coordinates(time: NDArray, paths: NDArray, dims: list[int]) -> NDArray:
    """Those `dims` of `paths` (..., time, D); a single one goes against `time`."""
    return paths[..., dims] if len(dims) > 1 else against_time(time, paths[..., dims])


def _label_space(ax: Axes3D, names: list[str]) -> None:
    if len(names) != (3 if ax.name == "3d" else 2):
        raise ValueError("Cannot draw that many dimensions here: flat axes take one or two, and 3-D ones three.")
    ax.set(xlabel=names[0], ylabel=names[1])
    if len(names) == 3:
        ax.set_zlabel(names[2])
        ax.locator_params(nbins=5)
        ax.set_box_aspect(None, zoom=0.9)  # the layout makes no room for the third label
