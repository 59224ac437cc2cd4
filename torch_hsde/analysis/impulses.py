"""The fitted responses to inputs, with their uncertainty."""

from collections.abc import Sequence
from math import nan
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_hsde.analysis.queries import COUNT_UNITS, DATA_UNITS, named_channels
from torch_hsde.data.channels import model_names
from torch_hsde.heads.groups import groups_of, with_loadings
from torch_hsde.model import HSDE

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

# The names that the responses have in the results of `infer`.
IN_RESULTS = {
    "lag": "response_lag",
    "latents": "latent_response",
    "latent_std": "latent_response_std",
    "rates": "rate_response",
    "rate_std": "rate_response_std",
}


@torch.no_grad()
def responses(model: "HSDE | Dataset", channel_names: Sequence[str] | None = None) -> "Dataset":
    """What an input of 1 for one bin adds at each lag, in seconds.

    Args:
        model: a model that was fitted with inputs; or its results from `infer`, which name their own channels.
        channel_names: as a `Recording` has them; by default the model's, or numbers.

    Returns:
        `latents` (input, lag, latent) and `rates` (input, lag, channel), with their standard deviations
        `latent_std` and `rate_std`. A channel's response is to first order, by its mean slope over the training
        latents. The deviations are NaN for an input that never varied in training.

    Example:
        >>> driven = fit(recording, latent_dim=2, inputs="condition", input_span=0.3)
        >>> analysis.responses(driven).rates.dims
        ('input', 'lag', 'channel')
    """
    import xarray

    if isinstance(model, xarray.Dataset):
        if not set(IN_RESULTS.values()) <= set(model.variables):
            raise ValueError("These results hold no responses; infer them with a model from fit(..., inputs=...).")
        stored = model[list(IN_RESULTS.values())].reset_coords(drop=True).map(_one_copy, keep_attrs=True)
        return stored.rename({long_name: name for name, long_name in IN_RESULTS.items()})
    response = getattr(getattr(model, "process", None), "response", None)
    if response is None:
        raise ValueError("responses needs a model that has inputs; fit one with fit(..., inputs=...).")
    names = named_channels(model_names(model.channel_names, channel_names, model.num_channels), model.num_channels)
    frame, scale = model.process.frame, response.scale.double()[:, None, None]
    mean, covariance = frame.vectors(response.kernel(torch.float64)), frame.covariances(response.covariance.double())
    slopes, uncertainty = _slopes(model)
    second_moments = covariance + mean[..., None] * mean[..., None, :]
    variance = torch.einsum("klij,mi,mj->klm", covariance, slopes, slopes) + second_moments.flatten(2) @ uncertainty.T

    def deviation(variance: Tensor) -> Tensor:
        return variance.relu().sqrt().masked_fill(scale.isinf(), nan)

    series = {
        "latents": ("latent", mean, "response of the latents"),
        "latent_std": ("latent", deviation(covariance.diagonal(0, -2, -1)), "its standard deviation"),
        "rates": ("channel", mean @ slopes.T, "response of the expected observation"),
        "rate_std": ("channel", deviation(variance), "its standard deviation"),
    }
    units = {"latent": "latent units", "channel": COUNT_UNITS if model.head.takes_counts else DATA_UNITS}
    variables = {
        name: (("input", "lag", dim), (values / scale).numpy(force=True), {"long_name": meaning, "units": units[dim]})
        for name, (dim, values, meaning) in series.items()
    }
    lags = ("lag", (model.dt * np.arange(mean.shape[1])).round(12), {"units": "s"})
    coordinates = {"input": model.input_names, "lag": lags, "latent": np.arange(model.latent_dim), "channel": names}
    return xarray.Dataset(variables, coordinates, {"dt": model.dt})


def _one_copy(response: "DataArray") -> "DataArray":
    """xarray's `where` and `concat` repeat a response along other dimensions, with NaN where they mask it."""
    columns = "latent" if "latent" in str(response.name) else "channel"
    copies = set(response.dims) - {"input", "response_lag", columns}
    highest = response.max(copies)
    if (highest > response.min(copies)).any():
        raise ValueError("These results join the responses of different models; give one model's results at a time.")
    return highest


def _slopes(model: HSDE) -> tuple[Tensor, Tensor]:
    """The channels' mean slopes (M, D) on the latents, in the data's units, and their covariances (M, D^2)."""
    frame = model.process.frame
    center, variance = model.process.envelope.double()
    mean, covariance = frame.points(center), frame.covariances(variance.diag())
    slopes = mean.new_zeros(model.num_channels, model.latent_dim)
    uncertainty = mean.new_zeros(model.num_channels, model.latent_dim**2)
    for channels, head in groups_of(model.head):
        if not with_loadings(head):  # a head of one's own does not say how certain it is
            slopes[channels] = head.sensitivity(mean.to(head.scale), covariance.to(head.scale)) * head.scale[:, None]
    for channels, head in with_loadings(model.head):
        loadings, growth = head.mean_slopes(mean, covariance)
        slopes[channels] = loadings * growth
        uncertainty[channels] = head.row_covariance[:, :-1, :-1].flatten(1) * growth**2
    return slopes, uncertainty
