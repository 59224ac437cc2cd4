"""When to stop EM."""

import warnings
from collections.abc import Sequence
from statistics import fmean
from typing import Any

from torch_hsde.heads.base import Head
from torch_hsde.heads.composed import ComposedHead

MAX_EPOCHS = 200
_ALARMING_LOSS = 0.05  # nats for each observed value


def patience_for(head: Head) -> dict[str, Any]:
    """The options of `has_converged` that suit `head`. A curved one starts from a flat fit."""
    if not isinstance(head, ComposedHead) or head.curve is None:
        return {}
    # A curve predicts as well as it ever will long before the evidence stops creeping.
    return {"least": 8, "window": 3, "enough": 5e-4} if head.curve.is_bent else {"least": 10}


def has_converged(
    log_evidence: Sequence[float], num_observed: int, least: int = 20, window: int = 5, enough: float = 5e-5
) -> bool:
    """Whether the training evidence has stopped rising; averages over a few epochs hide its Monte Carlo noise.

    Args:
        log_evidence: of the whole training set, one for each epoch so far.
        num_observed: the number of values in the training set that are not missing.
        least: the fewest epochs.
        window: the epochs in an average.
        enough: the gain to go on for, in nats for each observed value and epoch.
    """
    if len(log_evidence) < least:
        return False
    gain = (fmean(log_evidence[-window:]) - fmean(log_evidence[-2 * window : -window])) / window
    return gain < enough * num_observed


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
