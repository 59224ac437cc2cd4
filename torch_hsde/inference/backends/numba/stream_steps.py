"""One Kalman step of each stream's particles, forward and in reverse.

States are (B, tiles, 3D + 1, 3D, LANES), as in `steps`. A gradient on a state has the form of a message.
"""

from typing import Any, NamedTuple

import numpy as np

from torch_hsde.inference.backends.numba import steps
from torch_hsde.inference.backends.numba.algebra import View, any_lane, dot, mirror, multiply
from torch_hsde.inference.backends.numba.compiling import kernel, routine
from torch_hsde.inference.backends.numba.lanes import LANES, block, gather, lane_view, transposed
from torch_hsde.inference.backends.numba.steps import DUE, LOG_LIKELIHOOD, SHAPE, Model, Parameters

# Rows of a tile's plan: its particles' ancestors, their clocks before the move, and the number of the segment that
# starts after it, or -1.
ANCESTOR, WAIT, REMAINING, STARTS = range(4)
PLAN_ROWS = 4


class Gradients(NamedTuple):
    """Sums, some still over lanes.

    Attributes:
        states: on those before the step.
        pseudo_obs: (B, D + 1, D, LANES) on each pseudo-observation's precision, and in the last row on its shift.
        mark_mean: (E, D).
        mark_covariance: (E, D, D).
        feedback: (D, 2D).
        variances: (2, D, LANES) on those of `y` and of the bridges.
    """

    states: np.ndarray
    pseudo_obs: np.ndarray
    mark_mean: np.ndarray
    mark_covariance: np.ndarray
    feedback: np.ndarray
    variances: np.ndarray


def workspace_cells(dim: int) -> int:
    return steps.scratch_cells(dim) + 2 * steps.state_cells(dim) + (8 * dim + 3) * dim


@routine
def _predict(model: Model, before: View, plan: View, advances: bool, state: View) -> None:
    """`before` stacks all tiles of the stream."""
    last, ancestors = 3 * model.dim, plan[ANCESTOR, 0]
    for i in range(last + 1):
        for j in range(min(i + 1, last) if advances else last):
            state[i, j] = gather(before, last + 1, ancestors, i, j)
    for lane in range(LANES):
        model.control[DUE, 0, lane] = plan[STARTS, 0, lane] >= 0
    if advances:
        steps.set_bridge(model, plan[WAIT, 0], plan[REMAINING, 0])
        steps.advance(model, state)
    steps.renew(model, state, block(plan, STARTS, 0))


@routine
def _load_pseudo_obs(model: Model, pseudo: np.ndarray, stream: int) -> None:
    for i in range(model.dim + 1):
        for j in range(model.dim):
            model.pseudo[i, j] = pseudo[stream, i, j]


@kernel
def step(parameters: Parameters, workspace: np.ndarray, plans: np.ndarray, advances: bool, before: np.ndarray,
         pseudo: np.ndarray, after: np.ndarray, log_likelihood: np.ndarray, begin: int, end: int) -> None:  # fmt: skip
    """Moves and updates streams `begin` to `end`. `pseudo` (B, D + 1, D) is the factor, then the target."""
    model, tiles = steps.open_model(parameters, workspace), plans.shape[1]
    dim, size = model.dim, steps.state_cells(model.dim)
    innovation = lane_view(workspace, steps.scratch_cells(dim), dim)
    for stream in range(begin, end):
        _load_pseudo_obs(model, pseudo, stream)
        earlier = lane_view(before, stream * tiles * size, 3 * dim)
        for tile in range(stream * tiles, (stream + 1) * tiles):
            state = lane_view(after, tile * size, 3 * dim)
            _predict(model, earlier, lane_view(plans, tile * PLAN_ROWS, 1), advances, state)
            steps.update(model, state, innovation)
            mirror(state, 3 * dim)
            lane_view(log_likelihood, tile, 1)[0, 0] = model.control[LOG_LIKELIHOOD, 0]


@routine
def _undo_update(model: Model, state: View, message: View, on_weight: Any, work: View, on_pseudo: View) -> None:
    """Carries `message` back across the update that led to `state`; `model.pseudo` holds its precision and shift.

    In terms of the filtered state no solve is needed: the gain is its columns of `y` times the precision.
    """
    dim, last, pseudo = model.dim, 3 * model.dim, model.pseudo
    pulled, side, inner = work, block(work, last + 1, 0), block(work, 2 * last + 2, 0)
    turned, slope = block(inner, dim, 0), block(inner, 2 * dim, 0)
    multiply(pulled, message, state, last + 1, dim, last, False)
    multiply(inner, state, transposed(pulled), dim, dim, last, False)
    for i in range(dim):
        slope[0, i] = pseudo[dim, i] - dot(
            pseudo, i, state, last, 0, dim
        )  # the log pseudo-observation's, at the filtered mean
        weighted = on_weight * state[last, i]
        on_pseudo[dim, i] += pulled[last, i] + weighted
        for j in range(dim):
            inner[i, j] += 0.5 * on_weight * state[i, j]
            on_pseudo[i, j] -= inner[i, j] + (pulled[last, i] + 0.5 * weighted) * state[last, j]
    # The matrix's columns of `y` lose `side`, and so do its rows.
    multiply(turned, pseudo, inner, dim, dim, dim, False)
    for i in range(dim):
        for j in range(dim):
            pulled[i, j] -= 0.5 * turned[i, j]
        pulled[i, i] += 0.25 * on_weight
    multiply(side, pulled, pseudo, last + 1, dim, dim, False)
    for j in range(dim):
        message[last, j] += 0.5 * on_weight * slope[0, j] - side[last, j]  # the matrix needs it halfway
    for j in range(dim):
        for i in range(last):
            change = 0.5 * message[last, i] * slope[0, j] - side[i, j]
            message[i, j] += change
            message[j, i] += change
    for j in range(dim):
        message[last, j] += 0.5 * on_weight * slope[0, j]


@routine
def _add_marks(model: Model, predicted: View, message: View, plan: View, out: Gradients) -> None:
    dim, kept, last = model.dim, 2 * model.dim, 3 * model.dim
    on_feedback = model.wide
    multiply(on_feedback, block(message, kept, 0), transposed(predicted), dim, kept, last, False)
    for lane in range(LANES):
        row = min(plan[STARTS, 0, lane], model.mark_rows - 1)
        for i in range(dim if row >= 0 else 0):
            on_mean = message[last, kept + i, lane]
            out.mark_mean[row, i] += on_mean
            for j in range(dim):
                out.mark_covariance[row, i, j] += message[kept + i, kept + j, lane]
            for k in range(kept):
                out.feedback[i, k] += 2 * on_feedback[i, k, lane] + on_mean * predicted[last, k, lane]


@kernel
def undo_step(parameters: Parameters, workspace: np.ndarray, plans: np.ndarray, advances: bool, before: np.ndarray,
              pseudo: np.ndarray, after: np.ndarray, on_after: np.ndarray, on_weight: np.ndarray, out: Gradients,
              begin: int, end: int) -> None:  # fmt: skip
    """Adds to `out`, given the gradients on `step`'s results. Here `pseudo` is the precision, then the shift."""
    model, tiles = steps.open_model(parameters, workspace), plans.shape[1]
    dim, last, size, first = model.dim, 3 * model.dim, steps.state_cells(model.dim), steps.scratch_cells(model.dim)
    message, predicted = lane_view(workspace, first, last), lane_view(workspace, first + size, last)
    work, on_variances = lane_view(workspace, first + 2 * size, dim), lane_view(out.variances, 0, dim)
    for stream in range(begin, end):
        _load_pseudo_obs(model, pseudo, stream)
        earlier, on_pseudo = lane_view(before, stream * tiles * size, last), lane_view(out.pseudo_obs, 0, dim)
        for tile in range(stream * tiles, (stream + 1) * tiles):
            given, plan = lane_view(on_after, tile * size, last), lane_view(plans, tile * PLAN_ROWS, 1)
            for i in range(last):
                message[last, i] = given[last, i]
                for j in range(i + 1):
                    message[i, j] = message[j, i] = 0.5 * (given[i, j] + given[j, i])
            state, weight = lane_view(after, tile * size, last), lane_view(on_weight, tile, 1)[0, 0]
            _undo_update(model, state, message, weight, work, block(on_pseudo, stream * (dim + 1), 0))
            _predict(model, earlier, plan, advances, predicted)
            if any_lane(model.control, DUE, 0):
                _add_marks(model, predicted, message, plan, out)
                steps.undo_renew(model, message, predicted)
            if advances:
                for i in range(dim):
                    on_variances[0, i] += message[i, i]
                    on_variances[1, i] += model.control[SHAPE, 0] * message[dim + i, dim + i]
                steps.undo_advance(model, message)
            _hand_back(message, last, plan, lane_view(out.states, stream * tiles * size, last))


@routine
def _hand_back(message: View, last: int, plan: View, on_before: View) -> None:
    """Adds each lane to its ancestor's, folded into the lower triangle."""
    for lane in range(LANES):
        ancestor = plan[ANCESTOR, 0, lane]
        target, own = block(on_before, ancestor // LANES * (last + 1), 0), ancestor % LANES
        for i in range(last):
            target[last, i, own] += message[last, i, lane]
            target[i, i, own] += message[i, i, lane]
            for j in range(i):
                target[i, j, own] += 2 * message[i, j, lane]
