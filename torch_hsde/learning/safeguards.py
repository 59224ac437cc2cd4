"""Keeps a fit that has diverged from ending on a bad model."""

from collections.abc import Sequence

from torch import Tensor

from torch_hsde.learning.convergence import has_diverged, warn_if_diverged
from torch_hsde.learning.model_parts import ModelParts


class BestIterate:
    """The model's state at the start of the epoch that had the highest evidence."""

    def __init__(self, states: dict[str, dict[str, Tensor]] | None = None) -> None:
        self.states = dict(states or {})

    def begin_epoch(self, model: ModelParts) -> None:
        self.states["current"] = {name: value.to("cpu", copy=True) for name, value in model.state_dict().items()}

    def end_epoch(self, history: Sequence[float]) -> None:
        if (current := self.states.pop("current", None)) and history[-1] >= max(history):
            self.states["best"] = current

    def restore_if_diverged(self, model: ModelParts, history: Sequence[float], num_observed: int, warn: bool) -> bool:
        """Says whether it has changed the model."""
        outcome = ""
        if "best" in self.states and has_diverged(history, num_observed):
            model.load_state_dict(self.states["best"])
            outcome = f"The model is that of epoch {history.index(max(history)) + 1}, the best. "
        if warn:
            warn_if_diverged(history, num_observed, outcome)
        return bool(outcome)
