"""Figures by condition, from the results of `infer`.

The responses to inputs.
"""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torch_hsde.analysis import impulses
from torch_hsde.analysis.colors import colors_of
from torch_hsde.analysis.figure_data import (
    Groups,
    best_modulated,
    evenly_spread,
    group_trials,
    is_session,
    psth_curves,
    time_label,
    trial_mean,
)
from torch_hsde.analysis.impulses import clearest
from torch_hsde.analysis.units import BAND, COUNT_UNITS
from torch_hsde.data.names import match
from torch_hsde.plots.canvas import as_list, check_index, figure_of, label_edges, legend, new_figure, panels, time_axes
from torch_hsde.plots.state_space import draw_path, label_space, space_axes

if TYPE_CHECKING:
    from xarray import Dataset

_MOST_FAINT_TRIALS = 150
_DASHES = "-", "--", ":", "-."
_DEFAULT_CHANNELS, _MOST_CHANNELS, _COLUMNS = 6, 60, 3


def condition_trajectories(
    results: "Dataset", by: str | None = None, dims: Sequence[int] | None = None, ax: Any = None, *, colors: Any = None
) -> Figure:
    """Each condition's mean latents over faint single trials, with a dot at the start and a ring at time 0.

    Args:
        results: from `infer`.
        by: the label to group by. By default "condition", or else the first label with a few repeated values.
        dims: up to three latent dimensions, from 0; by default the first ones. One is drawn against time.
        ax: where to draw; three dimensions need `projection="3d"`.
        colors: of the conditions. By default numbers get ordered colours, and directions cyclic ones.

    Example:
        >>> figure = plots.condition_trajectories(results, by="condition")
    """
    by, groups = group_trials(results, by)
    ax, dims = space_axes(ax, dims, results.sizes["latent"])
    time, paths = results.time.values, results.latents.isel(latent=dims).values
    if len(dims) == 1:
        paths = np.stack([np.broadcast_to(time, paths.shape[:2]), paths[..., 0]], -1)
    entries, marks = {}, {}
    for (name, trials), shade in zip(groups.items(), colors_of(list(groups), colors, by), strict=True):
        for trial in trials[evenly_spread(len(trials), -(-_MOST_FAINT_TRIALS // len(groups)))]:
            draw_path(ax, paths[trial], color=shade, linewidth=0.6, alpha=0.2)
        mean = trial_mean(paths[trials])
        entries[name] = draw_path(ax, mean, color=shade, linewidth=2.2, zorder=3)
        ax.plot(*mean[np.isfinite(mean).all(1)][:1].T, "o", color=shade, markersize=5, zorder=4)
        if time[0] < 0 <= time[-1]:
            ring = {"color": "k", "fillstyle": "none", "markersize": 7, "zorder": 5}
            (marks[_event_name(results)],) = ax.plot(*mean[[abs(time).argmin()]].T, "o", **ring)
    legend(ax, entries | marks, beside=True, title=by)
    label_space(ax, [f"latent {results.latent.values[dim]}" for dim in dims])
    return figure_of(ax)


def psth(
    results: "Dataset",
    by: str | Sequence[str] | None = None,
    channels: str | Sequence[str | int] | None = None,
    *,
    ax: Any = None,
    colors: Any = None,
) -> Figure:
    """Each condition's mean data (dots, with their standard error) against the model (lines), one panel a channel.

    The lines rise before their cause, unless the results are `causal`, and borrow tuning from the other channels.
    Take latencies from causal results, the dots or `inputs`, and test a single neuron on `observed`.

    Args:
        results: from `infer`. Counts are shown in Hz.
        by: as for `condition_trajectories`; or two labels, of which the second sets the style of the line.
        channels: names, glob patterns or positions. By default the six that the model finds most modulated.
        ax: one Axes for each channel.
        colors: as for `condition_trajectories`.

    Example:
        >>> figure = plots.psth(results, by="condition", channels=["unit_3"])
    """
    by, groups, styles = _styled_groups(results, by, colors)
    if is_session(results, by):
        warnings.warn(
            "A PSTH says little here: the session is uncut, or its trials are too few or too unlike in their course. "
            "Cut trials around an event with read(..., align=..., window=...), or use plots.prediction.",
            stacklevel=2,
        )
    chosen = (
        best_modulated(results, groups, _DEFAULT_CHANNELS) if channels is None else channel_positions(results, channels)
    )
    unit = "rate (Hz)" if results.rates.attrs.get("units") == COUNT_UNITS else "value"
    entries, axes = {}, list(panels(ax, len(chosen), _COLUMNS, (2.9, 2.2)))
    for own, channel in zip(axes, chosen, strict=True):
        time_axes(own, unit, start=float(results.time[0]))
        own.set_title(str(results.channel.values[channel]), fontsize="medium", parse_math=False)
        own.set_xlabel(time_label(results), parse_math=False)
        for (name, curves), (shade, dashes) in zip(psth_curves(results, groups, channel).items(), styles, strict=True):
            time, mean = curves.data
            own.fill_between(time, mean - curves.error, mean + curves.error, color=shade, alpha=0.15, linewidth=0)
            own.plot(time, mean, ".", color=shade, markersize=4, alpha=0.6)
            (entries[name],) = own.plot(*curves.model, color=shade, linewidth=1.5, linestyle=dashes)
    kinds = {"(data)": Line2D([], [], color="k", marker=".", linestyle=""), "(model)": Line2D([], [], color="k")}
    label_edges(axes)
    legend(own, entries | kinds, beside=True, title=by, among=axes)
    return figure_of(own)


def _styled_groups(results: "Dataset", by: Any, colors: Any) -> tuple[str | None, Groups, list[tuple[str, str]]]:
    """The legend's title, the groups of one label or of two, and each one's colour and style of line."""
    labels = [by] if by is None or isinstance(by, str) else list(by)
    if len(labels) not in (1, 2):
        raise ValueError(f"by takes one label or two, not {len(labels)}.")
    by, groups = group_trials(results, labels[0])
    shades = colors_of(list(groups), colors, by)
    if len(labels) == 1:
        return by, groups, [(shade, "-") for shade in shades]
    second, others = group_trials(results, labels[1])
    if len(others) > len(_DASHES):
        raise ValueError(f"{second!r} has {len(others)} values, and lines have {len(_DASHES)} styles; name it first.")
    both = {
        f"{name}, {other}": (shared, (shade, dashes))
        for (name, trials), shade in zip(groups.items(), shades, strict=True)
        for (other, more), dashes in zip(others.items(), _DASHES, strict=False)
        if len(shared := np.intersect1d(trials, more))
    }
    return f"{by}, {second}", {name: own[0] for name, own in both.items()}, [own[1] for own in both.values()]


def channel_positions(results: "Dataset", channels: str | Sequence[str | int]) -> list[int]:
    names, chosen = list(map(str, results.channel.values)), []
    for item in as_list(channels):
        chosen += (
            match([item], names, "channels") if isinstance(item, str) else [check_index("A channel", item, len(names))]
        )
    if not 1 <= len(chosen) <= _MOST_CHANNELS:
        raise ValueError(f"channels picks {len(chosen)}; one figure holds from 1 to {_MOST_CHANNELS}.")
    return chosen


def _event_name(results: "Dataset") -> str:
    return f"{results.attrs.get('align', 'event')} (time 0)"


if TYPE_CHECKING:
    from xarray import Dataset

_IMPULSES_COLUMNS, _MOST_INPUTS = 3, 12


def responses(
    found: "Dataset", channels: str | Sequence[str | int] | None = None, *, ax: Any = None, colors: Any = None
) -> Figure:
    """Each input's response with its 95% band: in three latents above, and in some channels below.

    Args:
        found: the results of `infer`, or `analysis.responses`. Of its latents and inputs, the clearest 3 and 12 are
            drawn; pick others with `found.sel`.
        channels: names, glob patterns or positions. By default the three that respond most clearly.
        ax: one Axes for each latent and channel.
        colors: of the inputs.

    Example:
        >>> driven = fit(recording, latent_dim=2, inputs="condition", input_span=0.3)
        >>> figure = plots.responses(infer(driven, recording))
    """
    if hasattr(found, "data_vars") and "lag" not in found.dims:
        found = impulses.responses(found)
    if not {"input", "lag", "latent", "channel"} <= set(getattr(found, "dims", ())):
        raise TypeError(
            "Expected the Dataset that infer or analysis.responses returns, with all its dimensions; pick a single "
            "input with a list, as in found.isel(input=[0])."
        )
    found = found.isel(input=clearest(found, "input", _MOST_INPUTS))
    chosen = clearest(found, "channel", _IMPULSES_COLUMNS) if channels is None else channel_positions(found, channels)
    factor, unit = (1 / found.attrs["dt"], "change (Hz)") if found.rates.units == COUNT_UNITS else (1.0, "change")
    shown = [
        (position, f"latent {found.latent.values[dim]}", "change", found.latents[..., dim], found.latent_std[..., dim])
        for position, dim in enumerate(clearest(found, "latent", _IMPULSES_COLUMNS))
    ]
    columns = min(_IMPULSES_COLUMNS, max(len(shown), len(chosen)))
    for position, index in enumerate(chosen, columns):
        rates = (factor * series[..., index] for series in (found.rates, found.rate_std))
        shown.append((position, str(found.channel.values[index]), unit, *rates))  # type: ignore[arg-type]
    rows = 1 - (-len(chosen) // columns)
    if ax is None:
        figure = new_figure(0.8 + 2.2 * rows, 0.5 + 2.9 * columns)
        ax = [figure.add_subplot(rows, columns, panel[0] + 1) for panel in shown]
    entries, shades = {}, colors_of(found.input.values.tolist(), colors)
    axes = list(panels(ax, len(shown), 1, (0, 0)))
    for own, (_, title, label, means, deviations) in zip(axes, shown, strict=True):
        ax = time_axes(own, label)
        ax.set_title(title, fontsize="medium", parse_math=False)
        ax.set_xlabel("lag (s)")
        ax.axhline(0, color="k", linewidth=0.5)
        for mean, deviation, shade in zip(means, deviations, shades, strict=True):
            ax.fill_between(found.lag, mean - BAND * deviation, mean + BAND * deviation, color=shade, alpha=0.2, lw=0)
            (entries[mean.input.item()],) = ax.plot(found.lag, mean, color=shade, marker="." * (len(mean) < 8))
    label_edges(axes)
    legend(ax, entries, beside=True, title="input", among=axes)
    return figure_of(ax)
