"""Nesterov extrapolation between EM iterations.

EM creeps when the data say little about each mark. Carrying on in the direction of the last iteration reaches
the same fixed point in about half as many.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_hsde._utils.parameters import set_if_learned
from torch_hsde.heads.groups import with_loadings
from torch_hsde.heads.likelihood_head import affine_matrix
from torch_hsde.learning.model_parts import ModelParts
from torch_hsde.schedules import MOST_MOMENTUM

_OF_PROCESS = 5  # the first of the remembered tensors; the heads' loadings follow


class Momentum:
    """Remembers the last M-step's result, in the process's own coordinates, which do not turn."""

    def __init__(self) -> None:
        self.previous: list[Tensor] = []
        self.log_evidence = -math.inf
        self.streak = 0

    @torch.no_grad()
    def push(self, models: Sequence[ModelParts], log_evidence: float) -> None:
        """Moves `models`, which share a process, past an M-step's result; `log_evidence` is of the E-step before it."""
        # A fall means an overshoot, or that only Monte Carlo noise is left. Either way, start again from rest.
        self.streak = self.streak + 1 if log_evidence > self.log_evidence else 0
        self.log_evidence = log_evidence
        share = min(MOST_MOMENTUM, (self.streak - 2) / (self.streak + 1))

        process = models[0].process
        days = [groups for model in models if (groups := with_loadings(model.head))]
        parameters = [process.marks.mean, process.marks.feedback, process.initial.mean]
        roots = [process.marks.root, process.initial.root]
        frame = affine_matrix(*process.frame)
        current = [tensor.to(torch.float64, copy=True) for tensor in (*parameters, *roots)]
        current += [torch.cat([head.loadings(torch.float64) for _, head in groups]) @ frame for groups in days]
        previous, self.previous = self.previous, current
        if share <= 0:
            return
        ahead = [now + share * (now - before.to(now)) for now, before in zip(current, previous, strict=True)]
        for parameter, value in zip(parameters, ahead, strict=False):
            set_if_learned(parameter, value)
        for root, value in zip(roots, ahead[len(parameters) :], strict=False):
            if ((value / root).diagonal(0, 1, 2) > 0.5).all():  # never near a singular covariance
                set_if_learned(root, value)
        for groups, of_process in zip(days, ahead[_OF_PROCESS:], strict=True):
            loadings = torch.linalg.solve(frame, of_process, left=False)
            for (_, head), rows in zip(groups, loadings.split([head.num_channels for _, head in groups]), strict=True):
                head.set_loadings(rows)

    def state_dict(self, day: int) -> dict[str, Any]:
        """With the head of one day, so that days can be shared out anew among processes."""
        return {**vars(self), "previous": self.previous[:_OF_PROCESS] + self.previous[_OF_PROCESS:][day : day + 1]}

    def load_state_dict(self, state: dict[str, Any], day: int) -> None:
        """Takes the days' states in their order."""
        previous = self.previous + state["previous"][_OF_PROCESS:] if day else state["previous"]
        vars(self).update(state, previous=previous)
