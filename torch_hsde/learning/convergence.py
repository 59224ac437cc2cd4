"""When to stop EM."""

import warnings
from collections.abc import Sequence
from statistics import fmean
from typing import Any

from torch_hsde.heads.base import Head
from torch_hsde.heads.composed import ComposedHead

MAX_EPOCHS = 200
FEW_LATENTS = 4
_STILL_EPOCHS, _STILL_SHARE = 6, 0.02
_ALARMING_LOSS = 0.05  # nats for each observed value


def patience_for(head: Head) -> dict[str, Any]:
    """The options of `has_converged` that suit `head`. A curved one starts from a flat fit."""
    if not isinstance(head, ComposedHead) or head.curve is None:
        return {}
    if not head.curve.is_bent:
        return {"least": 10}
    # A curve predicts as well as it ever will long before the evidence stops creeping, and with few latents sooner.
    if head.latent_dim <= FEW_LATENTS:
        return {"least": 6, "window": 2, "enough": 5e-4, "share": 0.07}
    return {"least": 8, "window": 3, "enough": 5e-4}


def has_converged(
    log_evidence: Sequence[float],
    num_observed: int,
    least: int = 20,
    window: int = 5,
    enough: float = 5e-5,
    share: float = 0.0,
) -> bool:
    """Whether the training evidence has stopped rising; averages over a few epochs hide its Monte Carlo noise.

    Args:
        log_evidence: of the whole training set, one for each epoch so far.
        num_observed: the number of values in the training set that are not missing.
        least: the fewest epochs, unless the evidence has come to a standstill, with no noise to speak of.
        window: the epochs in an average.
        enough: the gain to go on for, in nats for each observed value and epoch.
        share: nor go on for less in an epoch than this share of all that was gained.
    """
    if len(log_evidence) < least:
        return _stands_still(log_evidence, enough * num_observed)
    gain = (fmean(log_evidence[-window:]) - fmean(log_evidence[-2 * window : -window])) / window
    return gain < max(enough * num_observed, share * (log_evidence[-1] - log_evidence[0]))


def _stands_still(log_evidence: Sequence[float], enough: float) -> bool:
    """Whether several epochs together have moved it by less than `enough`, and by next to nothing of its rise."""
    if len(log_evidence) < 2 * _STILL_EPOCHS:
        return False
    last = log_evidence[-_STILL_EPOCHS:]
    return max(last) - min(last) < min(enough, _STILL_SHARE * (last[-1] - log_evidence[0]))


def has_diverged(log_evidence: Sequence[float], num_observed: int) -> bool:
    """Whether the last epoch lies far below the best. The arguments are those of `has_converged`."""
    return bool(log_evidence) and max(log_evidence) - log_evidence[-1] > max(100, _ALARMING_LOSS * num_observed)


def warn_if_diverged(log_evidence: Sequence[float], num_observed: int, outcome: str = "") -> None:
    """Warns if the fit `has_diverged`; `outcome` is a sentence on what was done about it."""
    if has_diverged(log_evidence, num_observed):
        warnings.warn(
            f"The fit fell {max(log_evidence) - log_evidence[-1]:.3g} nats below its best evidence, so it may have "
            f"diverged. {outcome}Look for artefacts in the data, or try a smaller latent_dim, more particles, or "
            "for bursts the negative-binomial head.",
            stacklevel=2,
        )
