"""Panels of a posterior: Y, X and the inducing points. `start` is the time of the first bin, in seconds."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torch_hsde.analysis.colors import colors_of
from torch_hsde.analysis.figure_data import block_means, block_size
from torch_hsde.analysis.units import BAND
from torch_hsde.plots.canvas import (
    Inferred,
    are_results,
    as_array,
    color,
    envelope,
    figure_of,
    inferred,
    label_rows,
    legend,
    one_trial,
    outline,
    scale_bar,
    shades_of,
    stack_height,
    step_of,
    time_axes,
)
from torch_hsde.posterior import Posterior

_MOST_OVERLAID = 3
_MOST_MARKERS, _MOST_STEMS = 40, 400  # more markers would hide the line that they sit on
_MOST_BARS = 1000


def latents(
    posterior: Any,
    dt: float | None = None,
    trial: int = 0,
    ax: Axes | None = None,
    truth: Any = None,
    align: bool = False,
    *,
    start: float = 0.0,
    colors: Any = None,
) -> Figure:
    """The latents with 95% bands, and their inducing points if those are few. More than three latents are stacked.

    Args:
        posterior: the results of `infer`, of which the likely points are marked; or a `Posterior`, with one draw.
        dt: the step in seconds.
        trial: which one to draw.
        ax: where to draw.
        truth: the true latents, (time, D) or (batch, time, D).
        align: maps `truth`, of any dimension, affinely onto the latents. A learned `W` calls for that.
        start: the time of the first bin, in seconds.
        colors: of the latents.

    Example:
        >>> figure = plots.latents(results, trial=1)
    """
    own = inferred(posterior, dt, trial, start)
    mean = one_trial("posterior", own.posterior.mean, own.trial, own.posterior.lengths)
    truth = None if truth is None else _matched_truth(one_trial("truth", truth, trial), mean, align)
    return _bands("Y", own, mean, own.posterior.covariance, ax, truth, colors)


def drift(
    posterior: Any,
    dt: float | None = None,
    trial: int = 0,
    ax: Axes | None = None,
    truth: Any = None,
    *,
    start: float = 0.0,
    colors: Any = None,
) -> Figure:
    """X, drawn as `latents` draws Y. `truth` is the true drift, (time, D) or (batch, time, D).

    The results of `infer` hold no band for it.

    Example:
        >>> figure = plots.drift(posterior, dt=0.02, trial=1)
    """
    own = inferred(posterior, dt, trial, start)
    mean = one_trial("posterior", own.posterior.drift_mean, own.trial, own.posterior.lengths)
    truth = None if truth is None else _matched_truth(one_trial("truth", truth, trial), mean, False)
    return _bands("X (per s)", own, mean, own.posterior.drift_covariance, ax, truth, colors)


def inducing_points(
    posterior: Any, dt: float | None = None, trial: int = 0, ax: Axes | None = None, *, colors: Any = None
) -> Figure:
    """The marks against their times: one draw as stems, and the other draws faintly.

    From the results of `infer`, the stems are the drift at the likely points, of which there may be none.

    Example:
        >>> figure = plots.inducing_points(posterior, dt=0.02)
    """
    posterior, dt, trial, start, names, points = inferred(posterior, dt, trial)
    times, marks = as_array(posterior.events.times[trial]), as_array(posterior.events.marks[trial])
    end = (int(posterior.lengths[trial]) - 0.5) * dt
    inside = (times > 0) & (times < end)
    ax, times, shades = time_axes(ax, "mark (per s)", start=start), start + times, _latent_colors(names, colors)
    ax.axhline(0, color="0.8", linewidth=0.8)
    entries = {}
    for dim in range(marks.shape[-1]):
        first = times[0, inside[0]], marks[0, inside[0], dim]
        if len(first[0]) > _MOST_STEMS:
            (entries[names[dim]],) = ax.plot(*outline(*first), color=shades[dim], linewidth=0.5)
            continue
        ax.plot(times[inside], marks[inside][:, dim], ".", color=shades[dim], alpha=0.2, markersize=3)
        ax.vlines(first[0], 0, first[1], color=shades[dim], linewidth=0.6)
        (entries[names[dim]],) = ax.plot(*first, "o", color=shades[dim], markersize=4)
    if inside.any():
        legend(ax, entries, beside=len(entries) > 5)
    else:
        ax.text(0.5, 0.65, f"This trial has no {points}.", transform=ax.transAxes, ha="center")
        ax.set_yticks([])
    ax.set_xlim(start, start + end)
    return figure_of(ax)


def event_probability(
    posterior: Any,
    dt: float | None = None,
    ax: Axes | None = None,
    trial: int | None = None,
    *,
    start: float = 0.0,
    truth: Any = None,
    colors: Any = None,
) -> Figure:
    """The chance of an inducing point in a bin, averaged over the trials that reach it, or in one `trial`.

    `truth` (n,) are the times of true inducing points, in seconds from the first bin.

    Example:
        >>> figure = plots.event_probability(posterior, dt=0.02)
    """
    if are_results(posterior) and trial is None:
        dt, start = step_of(posterior, dt), float(posterior.time[0])
        mean = np.nan_to_num(posterior.event_probability.mean("trial").values)
    else:
        own = inferred(posterior, dt, trial, start)
        dt, start, chosen = own.dt, own.start, slice(None) if trial is None else [own.trial]
        probability, lengths = (
            as_array(part)[chosen] for part in (own.posterior.event_probability, own.posterior.lengths)
        )
        inside = np.arange(lengths.max()) < lengths[:, None]
        mean = (probability[:, : inside.shape[1]] * inside).sum(0) / inside.sum(0)
    steps = np.arange(len(mean))
    size = block_size(len(steps), _MOST_BARS)
    ax = time_axes(ax, "P(inducing point)", start=start)
    edges = start + (np.append(steps[::size], len(steps)) - 0.5) * dt
    ax.stairs(block_means(mean, size), edges, fill=True, color=shades_of(["probability"], colors, "0.35")[0])
    if truth is not None:
        style: dict[str, Any] = {"color": color(3), "transform": ax.get_xaxis_transform()}
        (marks,) = ax.plot(start + as_array(truth), np.full(len(truth), 0.93), "v", **style)
        ax.margins(y=0.25)
        legend(ax, {"true inducing points": marks})
    ax.set_ylim(bottom=0)
    return figure_of(ax)


def _latent_colors(names: list[str], colors: Any) -> list[str]:
    return colors_of([name.split()[1] for name in names], "tab10" if colors is None else colors)


def event_steps(posterior: Posterior, dt: float, trial: int) -> np.ndarray:
    """The bins of the first draw's inducing points within the trial; none if they are too many to mark."""
    steps = (as_array(posterior.events.times[trial, 0]) / dt).round().astype(int)
    steps = steps[(steps > 0) & (steps < int(posterior.lengths[trial]))]
    return steps if len(steps) <= _MOST_MARKERS else steps[:0]


def _matched_truth(truth: np.ndarray, mean: np.ndarray, align: bool) -> np.ndarray:
    """`truth` (time or more, k) in the shape of `mean` (time, D)."""
    truth = truth[: len(mean)]
    if len(truth) < len(mean) or not (align or truth.shape == mean.shape):
        raise ValueError(
            f"truth has the shape {truth.shape} and the latents {mean.shape}; give one row for each bin, and "
            "align=True to compare latents of another dimension."
        )
    if not align:
        return truth
    design = np.column_stack([truth, np.ones(len(truth))])
    known = np.isfinite(design).all(1)
    return design @ np.linalg.lstsq(design[known], mean[known], rcond=None)[0]


def _bands(
    label: str,
    own: Inferred,
    mean: np.ndarray,
    covariance: Tensor,
    ax: Axes | None,
    truth: np.ndarray | None,
    colors: Any,
) -> Figure:
    (steps, dims), (posterior, dt, trial, start, names, points) = mean.shape, own
    shades = _latent_colors(names, colors)
    reach = BAND * np.sqrt(as_array(covariance[trial, :steps].diagonal(dim1=-2, dim2=-1)).clip(min=0))
    time, events = start + dt * np.arange(steps), event_steps(posterior, dt, trial)
    stacked = dims > _MOST_OVERLAID
    ax = time_axes(ax, label, stack_height(dims if stacked else 1), start)
    offsets = np.zeros(dims)
    if stacked:
        rows = -np.arange(dims) * (np.median(np.ptp(mean, axis=0) + 2 * reach.mean(0)) or 1.0)
        offsets = rows - mean.mean(0)
        label_rows(ax, rows.tolist(), [name.split()[1] for name in names])
        scale_bar(ax, rows[-1], 1, -rows[1])
    entries: dict[str, Any] = {}
    for dim, offset in enumerate(offsets):
        center = mean[:, dim] + offset
        band = envelope(time, center - reach[:, dim], center + reach[:, dim])
        ax.fill_between(*band, color=shades[dim], alpha=0.25, linewidth=0)
        (line,) = ax.plot(*outline(time, center), color=shades[dim], linewidth=1.2)
        if not stacked:
            entries["mean, 95% band" if dims == 1 and reach.any() else names[dim]] = line
    for dim, offset in enumerate(offsets):
        if truth is not None:
            (entries["truth"],) = ax.plot(*outline(time, truth[:, dim] + offset), "k--", linewidth=0.7)
        if len(events):
            (entries[points],) = ax.plot(
                time[events], mean[events, dim] + offset, "o", color="k", fillstyle="none", markersize=3.5
            )
    legend(ax, entries)
    return figure_of(ax)
