"""One trial of a fit, in one figure.

The held-out score against the number of latents.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_hsde.analysis.colors import colors_of
from torch_hsde.analysis.figure_data import are_informative, mean_wait
from torch_hsde.data import Recording
from torch_hsde.data.channels import find_columns, take_columns
from torch_hsde.heads.groups import has_given_loadings
from torch_hsde.model import HSDE
from torch_hsde.plots.canvas import (
    are_results,
    as_array,
    check_index,
    figure_of,
    legend,
    new_figure,
    one_trial,
    panels,
    stack_height,
    trial_of,
)
from torch_hsde.plots.data import observations, prediction
from torch_hsde.plots.inferred import drift, event_probability, latents
from torch_hsde.posterior import Posterior, select_trials


def overview(
    model: Any,
    z: Any = None,
    posterior: Any = None,
    trial: int = 0,
    truth: Any = None,
    *,
    start: float = 0.0,
    channel_names: Sequence[str] | None = None,
    true_events: Any = None,
    ax: Any = None,
    colors: Any = None,
) -> Figure:
    """The data, Y, X, where inducing points lie, and the prediction.

    The points are marked on Y and X only if they are few, and the data locate them.

    Args:
        model: the results of `infer`; or a model, with the next two.
        z: the observations, (batch, time, channels), a list of trials or a `Recording`.
        posterior: `model(z)`.
        trial: which one to draw.
        truth: the true latents, (time, k) or (batch, time, k); aligned to the model's unless `W` is given.
        start: the time of the first bin, in seconds. If it is negative, time 0 is marked.
        channel_names: those of `z`, which are matched to the model's; by default the model's own.
        true_events: (n,) the times of this trial's true inducing points, in seconds from its first bin.
        ax: five Axes, one for each panel.
        colors: of the latents.

    Example:
        >>> figure = plots.overview(results, trial=2)
    """
    truth, align = None if truth is None else one_trial("truth", truth, trial), True
    if are_results(model):
        if z is not None:
            raise TypeError("The results of infer hold their data; give the other arguments by name, as in trial=2.")
        trial_of(model, trial)  # to refuse a wrong one by its own number
        z = posterior = model.isel(trial=[trial])
        expected, dt, dim = None, None, model.sizes["latent"]
    else:
        z, posterior, expected, channel_names = _predicted(model, z, posterior, trial, channel_names)
        dt, dim, align = model.dt, model.latent_dim, not has_given_loadings(model.head)
    heights = [1.8, *[0.8 * stack_height(dim)] * 2, 1.3, 2.4]
    if ax is None:
        ax = new_figure(sum(heights) + 0.5).subplots(len(heights), sharex=True, height_ratios=heights)
    axes = list(panels(ax, len(heights), 1, (0, 0)))
    observations(z, dt, ax=axes[0], start=start)
    latents(posterior, dt, ax=axes[1], start=start, truth=truth, align=align, colors=colors)
    drift(posterior, dt, ax=axes[2], start=start, colors=colors)
    event_probability(posterior, dt, ax=axes[3], trial=0, start=start, truth=true_events)
    prediction(z, expected, dt, ax=axes[4], channel_names=channel_names, start=start)
    for own in axes:
        own.label_outer()
    return figure_of(axes[0])


def _predicted(model: HSDE, z: Any, posterior: Posterior, trial: int, channel_names: Any) -> tuple[Any, ...]:
    """One trial's data in the model's order of channels, its posterior, its prediction, and the channels' names."""
    if z is None or posterior is None:
        raise TypeError("Give the results of infer alone, or a model with z and its posterior.")
    trial = check_index("trial", trial, len(posterior.mean))
    if isinstance(z, Recording):
        z, channel_names = z.trials, channel_names or z.channel_names
    z = one_trial("z", z, trial, posterior.lengths)
    if columns := find_columns(channel_names, model.channel_names, strict=False):
        z, channel_names = take_columns([torch.tensor(z)], columns)[0].numpy(), None
    channel_names = model.channel_names if channel_names is None else channel_names
    posterior = select_trials(posterior, slice(trial, trial + 1))  # so that no other trial is predicted
    if not are_informative(as_array(posterior.event_probability)[:, : len(z)], mean_wait(model) / model.dt):
        events = posterior.events  # a draw from little more than the prior, which would pass for a finding
        posterior = posterior._replace(events=events._replace(times=torch.zeros_like(events.times)))
    with torch.no_grad():
        return z, posterior, model.predict(posterior), channel_names


if TYPE_CHECKING:
    from pandas import DataFrame


def latent_dim_scores(scores: "DataFrame", ax: Axes | None = None, *, colors: Any = None) -> Figure:
    """The table of `select_latent_dim`: each score with its standard error, and the dimension that it chose.

    Example:
        >>> figure = plots.latent_dim_scores(select_latent_dim(recording, [1, 2], folds=2))
    """
    ax = new_figure(3.6, 6).add_subplot() if ax is None else ax
    best, chosen = scores.iloc[scores["score"].argmax()], scores[scores["chosen"]]
    band = ax.axhspan(best["score"] - best["std_error"], best["score"], color="0.88")
    compared = [name for name in ("head", "manifold", "dynamics") if name in scores]  # by `hsde select`
    kinds = scores.groupby(compared, sort=False) if compared else [(["mean ± standard error"], scores)]
    tables = {", ".join(kind): own for kind, own in kinds}
    bars = {
        name: ax.errorbar(own.index, own["score"], own["std_error"], marker="o", color=shade, capsize=3)
        for (name, own), shade in zip(tables.items(), colors_of(list(tables), colors), strict=True)
    }
    (ring,) = ax.plot(chosen.index, chosen["score"], "o", color="k", fillstyle="none", markersize=14)
    ax.set(
        xlabel="latent dimensions", ylabel=f"held-out {scores.attrs.get('unit', 'score')}", xticks=scores.index.unique()
    )
    ax.spines[["top", "right"]].set_visible(False)
    legend(ax, bars | {"as good as the best": band, "chosen": ring}, beside=bool(compared))
    return figure_of(ax)
