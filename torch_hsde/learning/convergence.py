"""When to stop EM."""

from collections.abc import Sequence
from statistics import fmean

MAX_EPOCHS = 200
_WINDOW = 5
_LEAST_EPOCHS = 20
_GAIN = 5e-5  # nats for each observed value, in one epoch


def has_converged(log_evidence: Sequence[float], num_observed: int) -> bool:
    """Whether the training evidence has stopped rising; averages over a few epochs hide its Monte Carlo noise.

    Args:
        log_evidence: of the whole training set, one for each epoch so far.
        num_observed: the number of values in the training set that are not missing.
    """
    if len(log_evidence) < _LEAST_EPOCHS:
        return False
    gain = (fmean(log_evidence[-_WINDOW:]) - fmean(log_evidence[-2 * _WINDOW : -_WINDOW])) / _WINDOW
    return gain < _GAIN * num_observed
