"""When to stop EM."""

import warnings
from collections.abc import Sequence
from statistics import fmean

MAX_EPOCHS = 200
_WINDOW = 5
_LEAST_EPOCHS = 20
_GAIN = 5e-5  # nats for each observed value, in one epoch
_ALARMING_LOSS = 0.05  # nats for each observed value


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


def warn_if_diverged(log_evidence: Sequence[float], num_observed: int) -> None:
    """Warns if the fit ended far below its best. The arguments are those of `has_converged`."""
    if log_evidence and (loss := max(log_evidence) - log_evidence[-1]) > max(100, _ALARMING_LOSS * num_observed):
        warnings.warn(
            f"The fit ended {loss:.3g} nats below its best evidence, so it may have diverged. Look for artefacts "
            "in the data, or try a smaller latent_dim or more particles.",
            stacklevel=2,
        )
