"""When to stop EM, and how a fit that has diverged still ends on its best model."""

from collections.abc import Sequence
from statistics import fmean

from torch import Tensor

from torch_hsde._utils.warning import warn
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import with_loadings
from torch_hsde.learning.model_parts import ModelParts
from torch_hsde.schedules import CURVE_STILL_FLAT, CURVED, FLAT, STILL_EPOCHS, STILL_SHARE, Patience

_ALARMING_LOSS = 0.05  # nats for each observed value


def patience_for(head: Head) -> Patience:
    curves = [group.curve for _, group in with_loadings(head) if group.curve]
    if not curves:
        return FLAT
    return CURVED if any(curve.is_active for curve in curves) else CURVE_STILL_FLAT


def has_converged(log_evidence: Sequence[float], num_observed: int, patience: Patience = FLAT) -> bool:
    """Whether the training evidence has stopped rising.

    Args:
        log_evidence: of the whole training set, one for each epoch so far.
        num_observed: the number of values in the training set that are not missing.
        patience: as suits the head.
    """
    least, window, enough, share = patience
    if len(log_evidence) < least:
        return _stands_still(log_evidence, enough * num_observed)
    if not window:
        return True
    gain = (fmean(log_evidence[-window:]) - fmean(log_evidence[-2 * window : -window])) / window
    return gain < max(enough * num_observed, share * (log_evidence[-1] - log_evidence[0]))


def _stands_still(log_evidence: Sequence[float], enough: float) -> bool:
    """Whether several epochs together have moved it by less than `enough`, and by next to nothing of its rise."""
    if len(log_evidence) < 2 * STILL_EPOCHS:
        return False
    last = log_evidence[-STILL_EPOCHS:]
    return max(last) - min(last) < min(enough, STILL_SHARE * (last[-1] - log_evidence[0]))


def has_diverged(log_evidence: Sequence[float], num_observed: int) -> bool:
    """Whether the last epoch lies far below the best. The arguments are those of `has_converged`."""
    return bool(log_evidence) and max(log_evidence) - log_evidence[-1] > max(100, _ALARMING_LOSS * num_observed)


class BestIterate:
    """The model's state at the start of the epoch that had the highest evidence."""

    def __init__(self, states: dict[str, dict[str, Tensor]] | None = None) -> None:
        self.states = dict(states or {})

    def begin_epoch(self, model: ModelParts) -> None:
        self.states["current"] = {name: value.clone() for name, value in model.state_dict().items()}

    def end_epoch(self, history: Sequence[float]) -> None:
        if (current := self.states.pop("current", None)) and history[-1] >= max(history):
            self.states["best"] = current

    def restore(self, model: ModelParts) -> bool:
        """Gives `model` that state, and says whether there was one."""
        if "best" in self.states:
            model.load_state_dict(self.states["best"])
        return "best" in self.states


def warn_of_divergence(log_evidence: Sequence[float], went_back: bool) -> None:
    """Of a fit that `has_diverged`, and that perhaps `went_back` to its best epoch."""
    best = max(log_evidence)
    outcome = f"The model is that of epoch {log_evidence.index(best) + 1}, the best. " if went_back else ""
    warn(
        f"The fit fell {best - log_evidence[-1]:.3g} nats below its best evidence, so it may have diverged. {outcome}"
        "Look for artefacts in the data, or try a smaller latent_dim, more particles, or for bursts the "
        "negative-binomial head."
    )
