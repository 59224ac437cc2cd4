"""Latent paths in their own space, without a time axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torch_hsde.analysis.colors import colors_of
from torch_hsde.analysis.figure_data import group_trials, grouped, thinned
from torch_hsde.plots.canvas import (
    are_results,
    check_by,
    check_index,
    figure_of,
    inferred,
    legend,
    name_of,
    new_figure,
    one_trial,
    with_bins,
)
from torch_hsde.plots.inferred import event_steps

_MOST_POINTS = 50_000


def trajectories(
    posterior: Any,
    dt: float | None = None,
    ax: Any = None,
    truth: Any = None,
    conditions: Sequence[Any] | None = None,
    dims: Sequence[int] | None = None,
    *,
    by: str | None = None,
    colors: Any = None,
) -> Figure:
    """Every trial's mean of Y, with a dot at its start. A single trial also shows its inducing points.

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
    if isinstance(conditions, str) and by is None:
        by, conditions = conditions, None
    check_by(by, posterior, conditions, "conditions")
    if are_results(posterior) and conditions is None:
        by = group_trials(posterior, by)[0]
        posterior = with_bins(posterior) if truth is None else posterior
        conditions = None if by is None else posterior[by]
    by = name_of(conditions)
    starts = (
        posterior.time.values[posterior.latents.notnull().values[..., 0].argmax(1)] if are_results(posterior) else None
    )
    posterior, dt, _, _, names, points = inferred(posterior, dt, None)
    trials, _, size = posterior.mean.shape
    groups = grouped(["posterior mean"] * trials if conditions is None else conditions, trials)
    ax, dims = space_axes(ax, dims, size)

    def coordinates(name: str, values: Any, trial: int) -> np.ndarray:
        path = one_trial(name, values, trial, posterior.lengths)
        if path.shape[1] != size:
            raise ValueError(f"{name} has {path.shape[1]} dimensions; give it the latents' {size}.")
        path = path[:, list(dims)]
        return (
            np.column_stack([dt * np.arange(len(path)) + (0 if starts is None else starts[trial]), path])
            if len(dims) == 1
            else path
        )

    labels = {trial: name for name, members in groups.items() for trial in members.tolist()}
    colors, lines, entries = dict(zip(groups, colors_of(list(groups), colors, by), strict=True)), {}, {}
    for trial, label in sorted(labels.items()):
        if truth is not None:
            entries["truth"] = draw_path(ax, coordinates("truth", truth, trial), color="0.6", linewidth=0.8)
        path = coordinates("posterior", posterior.mean, trial)
        lines[label] = draw_path(ax, path, color=colors[label], linewidth=1.1, alpha=1 if trials == 1 else 0.7)
        ax.plot(*path[:1].T, "o", color=colors[label], markersize=4)
    if trials == 1 and len(events := event_steps(posterior, dt, 0)):
        (entries[points],) = ax.plot(*path[events].T, "k.", markersize=4)
    legend(ax, {name: lines[name] for name in groups} | entries, beside=conditions is not None, title=by)
    label_space(ax, [names[dim] for dim in dims])
    return figure_of(ax)


def space_axes(ax: Any, dims: Sequence[int] | None, size: int) -> tuple[Any, list[int]]:
    """`ax` or new axes, and which of `size` latent dimensions to draw there."""
    most = 3 if ax is None or ax.name == "3d" else 2
    dims = list(range(min(size, most))) if dims is None else [check_index("A dimension", dim, size) for dim in dims]
    if not 1 <= len(dims) <= most or (ax is not None and ax.name == "3d" and len(dims) < 3):
        raise ValueError(f"Cannot draw {len(dims)} dimensions here: flat axes take one or two, 3-D ones three.")
    return new_figure(5.5, 6.5).add_subplot(projection="3d" if len(dims) == 3 else None) if ax is None else ax, dims


def draw_path(ax: Any, path: np.ndarray, **style: Any) -> Any:
    """The line through `path`, (time, 2) or (time, 3)."""
    return ax.plot(*thinned(path, _MOST_POINTS).T, **style)[0]


def label_space(ax: Any, names: list[str]) -> None:
    ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), ["time (s)"] * (len(names) == 1) + names, strict=False)))
    if len(names) == 3:
        ax.locator_params(nbins=5)
        ax.set_box_aspect(None, zoom=0.9)  # the layout makes no room for the third label
