"""Tells glitches of the tracking from rare behaviour: the channels confirm only what the animal really did."""

import numpy as np
import scipy  # its submodules load on first use
import torch
from torch import Tensor

from torch_hsde.data.compact import expanded
from torch_hsde.data.names import counted, listed
from torch_hsde.heads.base import warn_of_artefacts
from torch_hsde.heads.channels import channel_moments, channel_quantiles

_WILD = 10  # spans between the 1st and 99th percentiles, from the median
_WINDOW, _ORDINARY_WINDOWS = 8, 2000  # the most bins of an episode that are judged; the windows that it is held against
_FALSE_DISCOVERIES = 0.01


def without_glitches(behavior: Tensor, names: list[str], trials: list[Tensor]) -> Tensor:
    """`behavior` (N, k) of the `trials` (time, M), with NaN for glitches, which would set the scale of the rest."""
    low, middle, high = channel_quantiles(behavior, 0.01, 0.5, 0.99)
    distances = (behavior - middle).abs()
    is_wild = (distances > _WILD * (high - low)) & (high > low) & behavior.isfinite()
    is_glitch = is_wild | behavior.isinf()
    for column in is_wild.any(0).nonzero()[:, 0].tolist():
        is_real = torch.from_numpy(_confirmed(is_wild[:, column].cpu().numpy(), torch.cat(trials))).to(is_wild.device)
        # The tracking can also fail in the middle of a real run.
        is_real &= distances[:, column] < _WILD * distances[is_real, column].nanmedian()
        is_glitch[is_real, column] = False
    if is_glitch.any():
        where = listed(name for name, has_any in zip(names, is_glitch.any(0).tolist(), strict=True) if has_any)
        warn_of_artefacts(
            f"the guide has {counted(int(is_glitch.sum()), 'value')} far outside its usual range, in {where}, with no "
            "sign of that in the channels"
        )
    return behavior.masked_fill(is_glitch, torch.nan)


def _confirmed(is_wild: np.ndarray, z: Tensor) -> np.ndarray:
    """(N,) bool, the runs of wild bins (N,) in which the channels `z` (N, M) do what they do in no ordinary bins.

    A window's score is what it adds to the squared length of the other episodes' summed activity, so episodes that are
    alike support each other. The false discovery rate is that of Benjamini and Hochberg (1995).
    """
    episodes = [bins for (bins,) in scipy.ndimage.find_objects(scipy.ndimage.label(is_wild)[0])]
    lengths = np.array([min(_WINDOW, bins.stop - bins.start) for bins in episodes])
    starts = (np.array([bins.start + bins.stop for bins in episodes]) - lengths) // 2
    ordinary = np.flatnonzero(~scipy.ndimage.binary_dilation(is_wild, iterations=_WINDOW))
    ordinary = ordinary[:: max(1, len(ordinary) // _ORDINARY_WINDOWS)]
    if not len(ordinary):
        return np.zeros_like(is_wild)
    center, scale = channel_moments(expanded(z[ordinary]))

    def sums(firsts: np.ndarray) -> np.ndarray:
        """(n, `_WINDOW`, M) the standardised activity, summed over windows of each length."""
        windows = z[(firsts[:, None] + np.arange(_WINDOW)).clip(max=len(z) - 1)]
        return ((windows - center) / scale).nan_to_num(0, 0, 0).cumsum(1).cpu().numpy()

    activity, usual = sums(starts)[np.arange(len(starts)), lengths - 1], sums(ordinary)
    others, p_values = activity.sum(0) - activity, np.zeros(len(episodes))
    scores = (activity * (activity + 2 * others)).sum(1)
    for length in np.unique(lengths):
        windows, chosen = usual[:, length - 1], lengths == length
        by_chance = np.square(windows).sum(1, keepdims=True) + 2 * windows @ others[chosen].T
        p_values[chosen] = (by_chance >= scores[chosen]).mean(0)
    is_real = np.zeros_like(is_wild)
    for bins, p_value in zip(episodes, scipy.stats.false_discovery_control(p_values), strict=True):
        is_real[bins] = p_value < _FALSE_DISCOVERIES
    return is_real
