"""Whether the data rotate in a plane of the latents.

A Gaussian process looks the same when time is reversed, so its lagged covariance `C(lag)` is symmetric, however smooth
it is. A rotation at the angular frequency `w` adds an antisymmetric part in proportion to `sin(w lag)`. The test takes
that from the observations, since the latents have been smoothed by the very dynamics that are in question.
"""

from typing import TYPE_CHECKING

import numpy as np

from torch_hsde.analysis.curves import evenly_spread
from torch_hsde.data.grouping import even_slices

if TYPE_CHECKING:
    from xarray import Dataset

_FEWEST_TRIALS, _STRETCHES, _SHORTEST_STRETCH = 12, 24, 8
_MOST_STEPS = 100_000
_RIVALS, _NEAR_BEST = (1, 0.25, 0.5, 2, 4), 0.9  # multiples of a frequency, which must not suit the data much better


def supported_rotations(results: "Dataset", loadings: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """(K,) bool, for modes that go as `Re(loadings exp(exponent step))`, with complex `loadings` (D, K).

    Each needs a t value over trials, or over stretches of few trials, that the best plane of D latents would seldom
    reach by chance: the largest singular value of an antisymmetric matrix of unit noise is under `2 sqrt(D - 1) + 1`.
    """
    from scipy.special import ndtr, stdtrit  # slow to load

    rotates = np.zeros(len(exponents), bool)
    if not exponents.imag.any() or len(stretches := _unsmoothed_latents(results)) < 3:
        return rotates
    needed = -stdtrit(len(stretches) - 1, ndtr(-2 * (len(loadings) - 1) ** 0.5 - 1))
    for mode in np.flatnonzero(exponents.imag):
        turning = _turning([own @ loadings[:, mode].conj() for own in stretches], exponents[mode])
        own, best = turning[:, 0], turning.mean(0).max()
        rotates[mode] = own.mean() > max(needed * own.std(ddof=1) / len(own) ** 0.5, _NEAR_BEST * best)
    return rotates


def _turning(places: list[np.ndarray], exponent: complex) -> np.ndarray:
    """(stretches, rivals) how the antisymmetric lagged products of complex `places` (time,) match a mode's.

    The first is the mode itself, and the others differ from it in their frequency.
    """
    lags = np.arange(min(max(map(len, places)), round(2 * np.pi / exponent.imag) + 1))
    shapes = np.sin(exponent.imag * np.outer(lags, _RIVALS)) * np.exp(min(exponent.real, 0) * lags)[:, None]
    products = [np.fft.ifft(np.abs(np.fft.fft(own, len(own) + len(lags))) ** 2)[: len(lags)].imag for own in places]
    return np.array(products) @ (shapes / np.linalg.norm(shapes, axis=0).clip(1e-30))


def _unsmoothed_latents(results: "Dataset") -> list[np.ndarray]:
    """(time, D) for each trial or stretch: the least-squares estimate of the latents from each bin's channels alone."""
    count, steps = results.sizes["trial"], results.sizes["time"]
    results = results.isel(trial=evenly_spread(count, max(_STRETCHES, _MOST_STEPS // steps)))
    results = results.isel(time=slice(_MOST_STEPS)).transpose("trial", "time", ...)
    inside = np.isfinite(results.latents.values).all(2)
    latents, z = results.latents.values[inside].astype(float), results.observed.values[inside]
    z = np.nan_to_num(z - np.nansum(z, 0) / np.isfinite(z).sum(0).clip(1).astype(z.dtype))
    z /= np.where((spread := z.std(0)) > 0, spread, 1)
    slopes = np.linalg.pinv(latents - latents.mean(0)).astype(z.dtype) @ z
    trials = np.split(z @ np.linalg.pinv(slopes), inside.sum(1).cumsum()[:-1])
    longest = steps if count >= _FEWEST_TRIALS else max(_SHORTEST_STRETCH, len(z) // _STRETCHES)
    return [trial[bins] for trial in trials for bins in even_slices(len(trial), longest)]
