"""What `event_probability` says about the times of the inducing points."""

import numpy as np

from torch_hsde.model import HSDE

_NEAR, _LIKELY = 2, 0.5  # bins on either side of a peak, and the probability that they must hold
_CLEAR = 0.2


def mean_wait(model: HSDE) -> float:
    """The prior's, in seconds."""
    return float(model.process.waits.mean.detach().mean())


def likely_points(probability: np.ndarray) -> np.ndarray:
    """The peaks of (time,) within two bins of which a point is likelier than not, and twice as likely as usual."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(np.nan_to_num(probability), _NEAR), 2 * _NEAR + 1)
    mass = around.sum(1)
    return np.flatnonzero((around.argmax(1) == _NEAR) & (mass > max(_LIKELY, 2 * mass.mean())))


def are_informative(probability: np.ndarray, wait: float) -> bool:
    """Whether (trial, time) probabilities differ from the prior's, whose mean `wait` is in bins.

    The prior's are flat once a few waits have passed. From then on, a fifth of the expected points must be likely ones.
    """
    later = probability[:, min(round(3 * wait), probability.shape[1] // 2) :]
    return sum(
        len(likely_points(own[np.isfinite(own)])) for own in later if np.isfinite(own).any()
    ) > _CLEAR * np.nansum(later)
