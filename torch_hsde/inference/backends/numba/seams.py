"""Cuts a long trial into pieces that are smoothed side by side, and checks that they join.

A piece also covers a margin at either end, over which it forgets that it started from the prior and saw no later
data. At each seam, the earlier piece knows the true filtered state and the later one the true message. If both
pieces agree on the two, then by the Markov property they are the whole trial's smoother.

The cuts depend on the trial alone, so that its result does not change with the batch or with the threads.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_hsde.inference.backends.numba.lanes import LANES
from torch_hsde.inference.kalman import Gaussian, combine

_LEAST_MARGIN, _MARGIN_IN_WAITS = 256, 24
_FEWEST_PIECES, _MOST_LANES = 4, 2 * LANES  # beyond these the filter, which cannot be cut, takes most of the time
_SHORTEST_PIECE, _ROOMY_PIECE = 8, 16  # in margins
_WIDENING = 4

SHORTEST_CUT = _FEWEST_PIECES * _SHORTEST_PIECE * _LEAST_MARGIN
ATTEMPTS = 2  # after which a trial is smoothed whole

Seams: TypeAlias = dict[int, int]  # from the step at which a piece begins, in order, to the margin on both its sides


class Piece(NamedTuple):
    """The smoother runs over steps `first` to `stop` of a trial, and reports `begin` to `end`."""

    trial: int
    first: int
    begin: int
    end: int
    stop: int


def plan(paths: np.ndarray) -> Seams:
    """For one trial's `paths` (K, its length); none if it is short, or if its paths fill the lanes by themselves."""
    count, length = paths.shape
    margin = max(_LEAST_MARGIN, _MARGIN_IN_WAITS * paths.size // max(1, int(np.count_nonzero(paths))))
    pieces = min(_MOST_LANES // count, length // (_SHORTEST_PIECE * margin))
    if pieces < _FEWEST_PIECES:
        return {}
    pieces -= pieces % (LANES // count) if pieces * count > LANES else 0  # whole tiles
    margin = max(margin, length // (_ROOMY_PIECE * pieces))
    return {length * index // pieces: margin for index in range(1, pieces)}


def cut(trial: int, length: int, seams: Seams) -> list[Piece]:
    return [
        Piece(trial, max(0, begin - seams.get(begin, 0)), begin, end, min(length, end + seams.get(end, 0)))
        for begin, end in zip([0, *seams], [*seams, length], strict=True)
    ]


def revise(seams: Seams, edges: Tensor) -> Seams:
    """`seams` if all hold. Otherwise a seam gets wider margins where that promises enough, and goes where not.

    Args:
        seams: one trial's.
        edges: (pieces, K, 2, 2, 3D + 1, 3D) the filtered state and the message, at the step before each piece
            and at its last.
    """
    tolerance = torch.finfo(edges.dtype).eps ** (2 / 3)  # leaves room for the rounding of two runs
    errors = _mismatch(edges[:-1, :, 1].double(), edges[1:, :, 0].double()).tolist()
    return {
        step: margin if error <= tolerance else _WIDENING * margin
        for (step, margin), error in zip(seams.items(), errors, strict=True)
        if error <= tolerance ** (1 / _WIDENING)  # forgetting is exponential; a NaN goes too
    }


def _mismatch(earlier: Tensor, later: Tensor) -> Tensor:
    """(seams,) the largest relative difference of the filtered and smoothed states, from (seams, K, 2, 3D + 1, 3D)."""
    both = torch.stack([earlier, later])
    filtered, message = (Gaussian(part[..., -1, :], part[..., :-1, :]) for part in both.unbind(-3))
    deviation = filtered.matrix[0].diagonal(dim1=-2, dim2=-1).abs().sqrt().clamp(min=1e-30)
    errors = []
    for vector, matrix in (filtered, combine(filtered, message)):
        errors.append((vector[0] - vector[1]) / (deviation + vector[0].abs()))
        errors.append(((matrix[0] - matrix[1]) / deviation[..., None] / deviation[..., None, :]).flatten(-2))
    return torch.cat(errors, -1).abs().amax((1, 2))
