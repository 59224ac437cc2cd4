"""Canonical correlation analysis with a delay for each pair of directions (Hotelling 1936, with lags).

For series x and y, the strongest pair maximises corr(u'x(t), v'y(t + lag)) over the weights u and v and the lag. Each
later pair is uncorrelated with the earlier ones within its own series. All of it is computed from the sums of products
of independent groups of data, so that a null or a subsample is a weighted sum of those.
"""

from collections.abc import Iterator
from itertools import combinations
from math import nan
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_HALVES, _SWEEPS = 100, 3
_RIDGE = 0.1  # of the mean variance; whitening would otherwise blow up latents that the data hardly move
_MOST_AT_EDGE = 0.1  # the share of halves whose peak may lie at an end of the lags


class Dimension(NamedTuple):
    """A pair of directions. Lags and delays are the bins by which y follows x.

    Attributes:
        weights: (Dx + Dy,) u and then v, each up to a positive factor.
        correlogram: (lags,) their correlation, from the most negative lag on.
        correlation: at the delay, in groups that had no part in choosing the weights or the delay.
        delay: NaN if the correlogram has no peak.
        delay_std: its standard error.
        p_value: of there being no further pair.
    """

    weights: NDArray
    correlogram: NDArray
    correlation: float
    delay: float
    delay_std: float
    p_value: float


def lagged_moments(x: NDArray, y: NDArray, max_lag: int) -> NDArray:
    """The sums of products (lags, Dx + Dy, Dx + Dy) of [x(t), y(t + lag)], from two (rows, time, D) with NaN.

    Each row is centred on just the bins that are used at that lag, and those are as many at every lag. Otherwise a slow
    signal would keep more of its variance at short lags, which pulls a peak towards 0.
    """
    padded, moments = np.pad(y, [(0, 0), (max_lag, max_lag), (0, 0)], constant_values=nan), []
    for start in range(2 * max_lag + 1):
        both = np.dstack([x, padded[:, start : start + x.shape[1]]])
        overlaps = np.isfinite(both).all(2, keepdims=True)
        from_end = np.minimum(overlaps.cumsum(1), overlaps[:, ::-1].cumsum(1)[:, ::-1])
        weights = overlaps * np.clip(from_end - (max_lag - abs(start - max_lag)) / 2, 0, 1)  # trims both ends alike
        both = np.nan_to_num(both)
        both -= (weights * both).sum(1, keepdims=True) / weights.sum(1, keepdims=True).clip(0.5)
        moments.append(np.tensordot(weights * both, both, ((0, 1), (0, 1))))
    return np.array(moments)


def shared_dimensions(moments: NDArray, x_dim: int, level: float, random: np.random.Generator) -> Iterator[Dimension]:
    """The pairs whose p-value is at most `level`, from each group's `lagged_moments` (groups, lags, n, n).

    The whole search is repeated in random halves of the groups. A half's estimate differs from that of all by about
    the standard error of the latter, and the other half is its held-out data.
    """
    groups, lags, size, _ = moments.shape
    sides = np.eye(2)[np.where(np.arange(size) < x_dim, 0, 1)]  # (n, 2), which series each column is of
    within = sides @ sides.T
    scales = (np.einsum("glii->li", moments) @ (within / within.sum(0))) ** -0.5  # to a mean variance of 1 in each
    moments = moments * scales[:, None] * scales[..., None]
    halves = random.permuted(np.tile(np.arange(groups) % 2, (_HALVES, 1)), axis=1)
    samples = np.tensordot(np.r_[np.ones((1, groups)), 2 * halves], moments, 1)  # all the data come first
    covariance, each = samples[:, lags // 2] * within, np.arange(len(samples))
    allowed = np.tile(np.eye(size), (len(samples), 1, 1, 1))  # projects onto weights uncorrelated with the pairs'
    pairs: list[NDArray] = []
    p_values: list[float] = []
    for _ in range(min(x_dim, size - x_dim)):
        variances = _transformed(samples * within, allowed) + _RIDGE * np.eye(size)
        whitening = np.linalg.solve(np.linalg.cholesky(variances), allowed)
        p_value = _flip_signs(_transformed(moments, whitening[0])[..., :x_dim, x_dim:], round(10 / level), random)
        if p_value > level:
            break
        crosses = _transformed(samples * (1 - within), whitening)
        peaks = _refined_peaks(np.linalg.eigvalsh(crosses)[..., -1])
        # Weights from the nearest whole lag would draw the delay to it.
        nearness = np.maximum(0, 1 - abs(np.arange(lags) - peaks[:, None]))
        cross, basis = np.einsum("sl,kslij->ksij", nearness, [crosses, whitening])
        weights = np.linalg.eigh(cross)[1][:, None, :, -1] @ basis * sides.T  # (samples, 2, n)
        pairs.append(weights / np.sqrt((weights @ covariance * weights).sum(2, keepdims=True)))
        p_values.append(max([p_value, *p_values]))
        patterns = np.linalg.qr(allowed @ (weights @ covariance).swapaxes(1, 2)[:, None])[0]
        allowed = allowed - _transformed(np.eye(2), patterns)

    unmixed = _unmixed(np.array(pairs), samples)
    for weights, p_value in zip(unmixed[:, 0] if pairs else [], p_values, strict=True):
        likeness = abs((unmixed * (weights @ covariance[0])).sum(3)).sum(2)
        matched = unmixed[likeness.argmax(0), each]  # a half may find the same pairs in another order
        correlograms = _correlograms(samples, matched)
        held_out = _correlograms(2 * samples[0] - samples[1:], matched[1:])[each[:-1], correlograms[1:].argmax(1)]
        delays = _refined_peaks(correlograms) - lags // 2
        at_edge = abs(delays) == lags // 2
        if at_edge[0] or at_edge.mean() > _MOST_AT_EDGE:
            delays *= nan
        delay_std = np.sqrt(np.mean((delays[1:] - delays[0]) ** 2))
        yield Dimension(weights.sum(0), correlograms[0], held_out.mean(), delays[0], delay_std, p_value)


def _transformed(moments: NDArray, rows: NDArray) -> NDArray:
    """The `moments` (..., n, n) of the weighted sums that the `rows` (..., k, n) make."""
    return rows @ moments @ rows.swapaxes(-1, -2)


def _unmixed(pairs: NDArray, samples: NDArray) -> NDArray:
    """Rotates the `pairs` (pairs, samples, 2, n) until one's x is as unrelated as can be to another's y, at all lags.

    Two signals of like strength would otherwise be found as mixtures, with delays between their own. This is joint
    diagonalisation by Jacobi rotations (Cardoso and Souloumiac 1996).
    """
    for first, second in [*combinations(range(len(pairs)), 2)] * _SWEEPS:
        one, other = pairs[[first, second]]
        products = _transformed(samples, np.hstack([one, other])[:, None])  # of x, y, the other x and the other y
        contrast = products[..., 0, 1] - products[..., 2, 3] + 1j * (products[..., 0, 3] + products[..., 2, 1])
        angle = np.angle((contrast**2).sum(1))[:, None, None] / 4
        pairs[first] = np.cos(angle) * one + np.sin(angle) * other
        pairs[second] = np.cos(angle) * other - np.sin(angle) * one
    return pairs


def _flip_signs(products: NDArray, draws: int, random: np.random.Generator) -> float:
    """The p-value of whitened cross products (groups, lags, Dx, Dy), against those with a random sign for each group.

    The statistic is the sum of the canonical correlations' fourth powers, at the lag where that is greatest.
    """
    signs = np.r_[np.ones((1, len(products))), random.choice([-1, 1], (draws - 1, len(products)))]
    sums = (np.tensordot(signs, at_lag, 1) for at_lag in products.swapaxes(0, 1))
    statistics = np.max([np.square(cross @ cross.swapaxes(1, 2)).sum((1, 2)) for cross in sums], 0)
    # Very slow signals make consecutive groups alike, so that their sum varies more than with independent signs.
    deviations = products - products.mean(0)
    likeness = sum(np.vdot(deviations[step:], deviations[:-step]) for step in (1, 2, 3)) / np.vdot(
        deviations, deviations
    )
    return np.mean(statistics * max(1, 1 + 2 * likeness) ** 2 >= statistics[0])


def _correlograms(moments: NDArray, weights: NDArray) -> NDArray:
    """(samples, lags), from `moments` (samples, lags, n, n) and `weights` (samples, 2, n)."""
    products = _transformed(moments, weights[:, None])
    return products[..., 0, 1] / np.sqrt(products[..., 0, 0] * products[..., 1, 1])


def _refined_peaks(curves: NDArray) -> NDArray:
    """Where each of (samples, lags) is greatest: at one of its ends, or else by a parabola through three values."""
    peaks = curves.argmax(1)
    middle = peaks.clip(1, curves.shape[1] - 2)
    before, top, after = np.take_along_axis(curves, middle[:, None] + [-1, 0, 1], 1).T
    return np.where(peaks == middle, peaks + (after - before) / (2 * (2 * top - before - after)), peaks)
