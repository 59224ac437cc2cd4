"""When to stop EM."""

import warnings
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

from torch_hsde.heads.base import Head
from torch_hsde.heads.composed import ComposedHead

MAX_EPOCHS = 200
_ALARMING_LOSS = 0.05  # nats for each observed value


class Patience(NamedTuple):
    least_epochs: int
    window: int
    gain: float  # nats for each observed value, in one epoch


_FROM_SCRATCH = Patience(20, 5, 5e-5)
_FROM_A_FLAT_FIT = Patience(10, 5, 5e-5)
_BENT = Patience(8, 3, 5e-4)  # a curve predicts as well as it will long before the evidence stops creeping


def patience_for(head: Head) -> Patience:
    if not isinstance(head, ComposedHead) or head.curve is None:
        return _FROM_SCRATCH
    return _BENT if head.curve.is_bent else _FROM_A_FLAT_FIT


def has_converged(log_evidence: Sequence[float], num_observed: int, patience: Patience = _FROM_SCRATCH) -> bool:
    """Whether the training evidence has stopped rising; averages over a few epochs hide its Monte Carlo noise.

    Args:
        log_evidence: of the whole training set, one for each epoch so far.
        num_observed: the number of values in the training set that are not missing.
        patience: how long to go on.
    """
    least, window, enough = patience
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
