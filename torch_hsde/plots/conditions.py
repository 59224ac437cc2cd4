"""Figures by condition, from the results of `infer`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torch_hsde.analysis.conditions import best_modulated, group_trials
from torch_hsde.analysis.curves import evenly_spread, psth_curves, time_label, trial_mean
from torch_hsde.analysis.results import COUNT_UNITS
from torch_hsde.data.names import match
from torch_hsde.plots.canvas import distinct_colors, figure_of, legend, new_figure, time_axes
from torch_hsde.plots.series import check_index
from torch_hsde.plots.state_space import draw_path, label_space, space_axes

if TYPE_CHECKING:
    from xarray import Dataset

_MOST_FAINT_TRIALS = 150
_DEFAULT_CHANNELS, _MOST_CHANNELS, _COLUMNS = 6, 60, 3


def condition_trajectories(
    results: "Dataset", by: str | None = None, dims: Sequence[int] | None = None, ax: Any = None
) -> Figure:
    """Each condition's mean latents over faint single trials, with a dot at the start and a ring at time 0.

    Args:
        results: from `infer`.
        by: the label to group by. By default "condition", or else the first label with a few repeated values.
        dims: up to three latent dimensions, from 0; by default the first ones. One is drawn against time.
        ax: where to draw; three dimensions need `projection="3d"`.

    Example:
        >>> figure = plots.condition_trajectories(results, by="condition")
    """
    by, groups = group_trials(results, by)
    ax, dims = space_axes(ax, dims, results.sizes["latent"])
    time, paths = results.time.values, results.latents.isel(latent=dims).values
    if len(dims) == 1:
        paths = np.stack([np.broadcast_to(time, paths.shape[:2]), paths[..., 0]], -1)
    entries, marks = {}, {}
    for (name, trials), shade in zip(groups.items(), distinct_colors(len(groups)), strict=True):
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


def psth(results: "Dataset", by: str | None = None, channels: str | Sequence[str | int] | None = None) -> Figure:
    """Each condition's mean of the data (dots) against that of the model (lines), one panel a channel.

    The lines rise before their cause, unless the results are `causal`, and borrow tuning from the other channels.
    Take latencies from causal results, the dots or `inputs`, and test a single neuron on `observed`.

    Args:
        results: from `infer`. Counts are shown in Hz.
        by: as for `condition_trajectories`.
        channels: names, glob patterns or positions. By default the six that the model finds most modulated.

    Example:
        >>> figure = plots.psth(results, by="condition", channels=["unit_3"])
    """
    by, groups = group_trials(results, by)
    chosen = (
        best_modulated(results, groups, _DEFAULT_CHANNELS) if channels is None else channel_positions(results, channels)
    )
    columns = min(_COLUMNS, len(chosen))
    rows = -(-len(chosen) // columns)
    figure, shades = new_figure(0.8 + 2.2 * rows, 0.5 + 2.9 * columns), distinct_colors(len(groups))
    unit = "rate (Hz)" if results.rates.attrs.get("units") == COUNT_UNITS else "value"
    entries = {}
    for panel, channel in enumerate(chosen):
        ax = time_axes(figure.add_subplot(rows, columns, panel + 1), unit, start=float(results.time[0]))
        ax.set_title(str(results.channel.values[channel]), fontsize="medium", parse_math=False)
        ax.set_xlabel(time_label(results), parse_math=False)
        for (name, curves), shade in zip(psth_curves(results, groups, channel).items(), shades, strict=True):
            ax.plot(*curves.data, ".", color=shade, markersize=4, alpha=0.6)
            (entries[name],) = ax.plot(*curves.model, color=shade, linewidth=1.5)
    styles = {"(data)": Line2D([], [], color="k", marker=".", linestyle=""), "(model)": Line2D([], [], color="k")}
    legend(ax, entries | styles, beside=True, title=by)
    return figure


def channel_positions(results: "Dataset", channels: str | Sequence[str | int]) -> list[int]:
    names, chosen = list(map(str, results.channel.values)), []
    for item in [channels] if isinstance(channels, str) else channels:
        chosen += (
            match([item], names, "channels") if isinstance(item, str) else [check_index("A channel", item, len(names))]
        )
    if not 1 <= len(chosen) <= _MOST_CHANNELS:
        raise ValueError(f"channels picks {len(chosen)}; one figure holds from 1 to {_MOST_CHANNELS}.")
    return chosen


def _event_name(results: "Dataset") -> str:
    return f"{results.attrs.get('align', 'event')} (time 0)"
