"""The figures that follow a fit in TensorBoard."""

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
    for figure in figures.values():  # TensorBoard's cards are small, and would shrink a wide figure's text
        figure.set_size_inches(6.0, max(3.6, figure.get_figheight()))
    return figures


def render(figure: Figure) -> np.ndarray:
    """(height, width, 3) uint8, without pyplot, whose backend is the user's to choose."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()
