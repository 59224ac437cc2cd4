"""How the latents move: their modes when left alone, with a test of rotations, and their responses to inputs."""

from collections.abc import Sequence
from math import ceil, exp, inf, nan, pi
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.fft import fft, ifft
from numpy.linalg import eig, norm, pinv, solve
from numpy.typing import NDArray
from torch import Tensor

from torch_hsde.analysis.queries import (
    check_results,
    inside_trials,
    named_channels,
    spread_along,
    units_of,
    z_scores,
)
from torch_hsde.data.batches import even_slices
from torch_hsde.data.names import model_names
from torch_hsde.heads.arrays import outer
from torch_hsde.heads.groups import groups_of, with_loadings
from torch_hsde.model import HSDE

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import DataArray, Dataset

_NODES_IN_A_WAIT = 5  # of the grid that long waits are moved to, which bounds the eigenproblem's size
_TAIL_MASS = 1e-6
_LEAST_SHARE = 1e-3  # of the explained variance, in the latent that a mode moves most
_NO_DECAY = 1e-9  # in a step


@torch.no_grad()
def timescales(model: HSDE, results: "Dataset | None" = None) -> "DataFrame":
    """The modes in which the latents are expected to move when left alone, the slowest to decay first.

    A mode goes as `exp(-t / time_constant) * cos(2 pi frequency t + phase)`. Modes that die within one mean wait
    are left out, since the inducing points cannot resolve them. So are those of latents that explain next to nothing.
    Smoothness alone gives modes a frequency, so claim a rotation only where `rotates` holds.

    Args:
        model: a fitted model.
        results: from `infer` with this model, to test each mode's rotation against their observations.

    Returns:
        One row a mode: `time_constant` in seconds, which is negative if the mode grows; `frequency` in Hz, which
        is 0 if its eigenvalue is real; and `latent`, the dimension from 0 that it moves most. With `results`, `rotates`
        says whether the data turn that way in the mode's plane, as a sequence or a response to a stimulus does too.

    Example:
        >>> rotations = analysis.timescales(model, results).query("rotates").frequency
    """
    import pandas

    if model.process.marks.settings.kind != "state_dependent":
        raise ValueError("Only state-dependent marks have dynamics to report; fit with marks='state_dependent'.")
    dynamics, dim = model.process.dynamics(torch.float64), model.latent_dim
    probability = dynamics.wait_log_prob[-1].exp().cpu().numpy()
    mean_wait = probability @ np.arange(1, len(probability) + 1)
    stride = ceil(mean_wait / _NODES_IN_A_WAIT)
    factors, vectors = eig(_renewal_matrix(dynamics.feedback.cpu().numpy(), probability, stride))
    kept = (abs(factors) > exp(-stride / mean_wait)) & (factors.imag >= 0)
    loadings = model.process.basis.double().cpu().numpy() @ vectors[:dim]
    explained, most_moved = model.explained_variance.cpu().numpy(), abs(loadings).argmax(0)
    kept &= explained[most_moved] >= _LEAST_SHARE * explained.sum()
    loadings, exponents = loadings[:, kept], np.log(factors[kept].astype(complex)) / stride
    decay = -exponents.real
    modes = {
        "time_constant": np.divide(model.dt, decay, out=np.full(len(decay), inf), where=abs(decay) > _NO_DECAY),
        "frequency": abs(exponents.imag) / (2 * pi * model.dt),
        "latent": most_moved[kept],
    }
    if results is not None:
        results = check_results(results)
        if (len(results.latent), len(results.channel)) != (dim, model.num_channels):
            raise ValueError("The results must have all of this model's latents and channels; use infer(model, ...).")
        modes["rotates"] = _supported_rotations(results, loadings, exponents)
    return pandas.DataFrame(modes).iloc[decay.argsort()].reset_index(drop=True).rename_axis("mode")


def _renewal_matrix(feedback: NDArray, probability: NDArray, stride: int) -> NDArray:
    """The companion matrix of `u(t) = sum over n of P(n) A(n) u(t - n)`, on a grid of `stride` steps.

    `u(t)` is the expected state `(y, x)` at an inducing point at `t`, and `A(n)` carries it over a wait of `n`
    steps. `A(mean wait)` alone would miss the damping that comes of uneven waits.

    Args:
        feedback: (D, 2D).
        probability: (N,) of waits of 1 to N steps.
        stride: steps between the grid's nodes.
    """
    dim = len(feedback)
    probability = probability[: probability.cumsum().searchsorted(1 - _TAIL_MASS) + 1]
    waits = np.arange(1, len(probability) + 1)
    nodes = np.arange(ceil(len(waits) / stride) + 1)
    shares = probability * (1 - abs(waits / stride - nodes[:, None])).clip(0)
    # A(n) = constant + n * slope: x ends at the mark, and y gains the area under the line to it.
    y, x = np.eye(dim, 2 * dim), np.eye(dim, 2 * dim, dim)
    constant, slope = np.vstack([y + (x - feedback) / 2, feedback]), np.vstack([(x + feedback) / 2, 0 * x])
    terms = shares.sum(1)[:, None, None] * constant + (shares @ waits)[:, None, None] * slope
    matrix = np.eye(2 * dim * nodes[-1], k=-2 * dim)
    matrix[: 2 * dim] = solve(np.eye(2 * dim) - terms[0], np.hstack(terms[1:]))
    return matrix


_FEWEST_TRIALS, _STRETCHES, _SHORTEST_STRETCH = 12, 24, 8
_MOST_STEPS = 100_000
_RIVALS, _NEAR_BEST = (1, 0.25, 0.5, 2, 4), 0.9  # multiples of a frequency, which must not suit the data much better


def _supported_rotations(results: "Dataset", loadings: NDArray, exponents: NDArray) -> NDArray:
    """(K,) bool, for modes that go as `Re(loadings exp(exponent step))`, with complex `loadings` (D, K).

    A Gaussian process looks the same when time is reversed, so its lagged covariance `C(lag)` is symmetric, however
    smooth it is. A rotation at the angular frequency `w` adds an antisymmetric part in proportion to `sin(w lag)`. The
    test takes that from the observations, since the latents have been smoothed by the very dynamics in question.

    Each needs a t value over trials, or over stretches of few trials, that the best plane of D latents would seldom
    reach by chance: the largest singular value of an antisymmetric matrix of unit noise is under `2 sqrt(D - 1) + 1`.
    """
    from scipy.special import ndtr, stdtrit  # slow to load

    rotates = np.zeros(len(exponents), bool)
    if not exponents.imag.any() or len(stretches := _unsmoothed_latents(results)) < 3:
        return rotates
    needed = -stdtrit(len(stretches) - 1, ndtr(-2 * (len(loadings) - 1) ** 0.5 - 1))
    for mode in np.flatnonzero(exponents.imag):
        turning = _turning([stretch @ loadings[:, mode].conj() for stretch in stretches], exponents[mode])
        matches, best = turning[:, 0], turning.mean(0).max()
        rotates[mode] = matches.mean() > max(needed * matches.std(ddof=1) / len(matches) ** 0.5, _NEAR_BEST * best)
    return rotates


def _turning(places: list[NDArray], exponent: complex) -> NDArray:
    """(stretches, rivals) how the antisymmetric lagged products of complex `places` (time,) match a mode's.

    The first is the mode itself, and the others differ from it in their frequency.
    """
    lags = np.arange(min(max(map(len, places)), round(2 * pi / exponent.imag) + 1))
    shapes = np.sin(exponent.imag * np.outer(lags, _RIVALS)) * np.exp(min(exponent.real, 0) * lags)[:, None]
    spectra = [abs(fft(path, len(path) + len(lags))) ** 2 for path in places]
    products = [ifft(spectrum)[lags].imag for spectrum in spectra]
    return products @ (shapes / norm(shapes, axis=0).clip(1e-30))


def _unsmoothed_latents(results: "Dataset") -> list[NDArray]:
    """(time, D) for each trial or stretch: the least-squares estimate of the latents from each bin's channels alone."""
    count, steps = len(results.trial), len(results.time)
    results = spread_along("trial", results, max(_STRETCHES, _MOST_STEPS // steps)).isel(time=slice(_MOST_STEPS))
    inside = inside_trials(results)
    latents, z = results.latents.values[inside].astype(float), np.nan_to_num(z_scores(results.observed.values[inside]))
    slopes = pinv(latents - latents.mean(0)).astype(z.dtype) @ z
    trials = np.split(z @ pinv(slopes), inside.sum(1).cumsum()[:-1])
    longest = steps if count >= _FEWEST_TRIALS else max(_SHORTEST_STRETCH, len(z) // _STRETCHES)
    return [trial[bins] for trial in trials for bins in even_slices(len(trial), longest)]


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
    second_moments = covariance + outer(mean)
    variance = torch.einsum("klij,mi,mj->klm", covariance, slopes, slopes) + second_moments.flatten(2) @ uncertainty.T

    def deviation(variance: Tensor) -> Tensor:
        return variance.relu().sqrt().masked_fill(scale.isinf(), nan)

    series = {
        "latents": ("latent", mean, "response of the latents"),
        "latent_std": ("latent", deviation(covariance.diagonal(0, -2, -1)), "its standard deviation"),
        "rates": ("channel", mean @ slopes.T, "response of the expected observation"),
        "rate_std": ("channel", deviation(variance), "its standard deviation"),
    }
    units = {"latent": "latent units", "channel": units_of(model.head)}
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
