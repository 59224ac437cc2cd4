"""The figures that follow a fit in TensorBoard."""

from typing import Any

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch import Tensor

from torch_hsde import HSDE, Posterior, plots


@torch.no_grad()
def training_figures(
    model: HSDE, z: Tensor, posterior: Posterior, channel_names: list[str] | None
) -> dict[str, Figure]:
    """Figures by name, from the `posterior` of some trials, of which `z` (time, channels) is the first."""
    expected = model.predict(posterior)[0, : len(z)]
    figures = {
        "latents": plots.latents(posterior, model.dt),
        "event_probability": plots.event_probability(posterior, model.dt),
        "prediction": plots.prediction(z, expected, model.dt, channel_names=channel_names),
    }
    for figure in figures.values():
        _fit_to_card(figure)
    return figures


def _fit_to_card(figure: Figure) -> None:
    """TensorBoard's cards are about 320 pixels wide, and would shrink a wider figure's text past reading."""
    figure.set_size_inches(4.4, max(3.0, 0.8 * figure.get_figheight()))
    figure.set_dpi(144)
    (ax,) = figure.axes
    if (wide := ax.get_legend()) is not None:
        handles: list[Any] = wide.legend_handles
        names = [text.get_text() for text in wide.get_texts()]
        wide.remove()
        figure.legend(handles, names, loc="outside upper center", ncols=2, frameon=False, fontsize="small")


def render(figure: Figure) -> np.ndarray:
    """(height, width, 3) uint8, without pyplot, whose backend is the user's to choose."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()
