"""The held-out score against the number of latents."""

from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_hsde.analysis.colors import colors_of
from torch_hsde.plots.canvas import figure_of, legend, new_figure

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
