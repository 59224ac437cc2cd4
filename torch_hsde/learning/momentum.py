"""Nesterov extrapolation between EM iterations.

EM creeps when the data say little about each mark. Carrying on in the direction of the last iteration reaches
the same fixed point in about half as many.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch_hsde.heads.composed import ComposedHead, affine_matrix
from torch_hsde.parameters import set_if_learned
from torch_hsde.parts import ModelParts

_MOST = 0.7


class Momentum:
    """Remembers the last M-step's result, in the process's own coordinates, which do not turn."""

    def __init__(self) -> None:
        self.previous: list[Tensor] = []
        self.log_evidence = -math.inf
        self.streak = 0

    @torch.no_grad()
    def push(self, model: ModelParts, log_evidence: float) -> None:
        """Moves the parameters past an M-step's result; `log_evidence` is that of the E-step before it."""
        # A fall means an overshoot, or that only Monte Carlo noise is left. Either way, start again from rest.
        self.streak = self.streak + 1 if log_evidence > self.log_evidence else 0
        self.log_evidence = log_evidence
        share = min(_MOST, (self.streak - 2) / (self.streak + 1))

        process, head = model.process, model.head
        parameters = [process.marks.mean, process.marks.feedback, process.initial.mean]
        roots = [process.marks.root, process.initial.root]
        current = [part.to(torch.float64, copy=True) for part in (*parameters, *roots)]
        frame = affine_matrix(*process.frame)
        if isinstance(head, ComposedHead):
            current.append(head.rows(torch.float64) @ frame)
        previous, self.previous = self.previous, current
        if share <= 0:
            return
        ahead = [now + share * (now - before.to(now)) for now, before in zip(current, previous, strict=True)]
        for parameter, value in zip(parameters, ahead, strict=False):
            set_if_learned(parameter, value)
        for root, value in zip(roots, ahead[len(parameters) :], strict=False):
            if ((value / root).diagonal(dim1=-2, dim2=-1) > 0.5).all():  # never near a singular covariance
                set_if_learned(root, value)
        if isinstance(head, ComposedHead):
            head.set_rows(torch.linalg.solve(frame, ahead[-1], left=False))

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
