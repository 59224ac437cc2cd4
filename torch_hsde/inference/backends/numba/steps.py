"""The Kalman steps of `inference.kalman`, in place, on a tile of eight particles; and the memory that they work in.

A state or a message is a view of (3D + 1, 3D): the matrix, then the vector as its last row. Of a state's
matrix only the lower triangle is kept, except that `advance` also writes the upper one of `(y, x)`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_hsde._utils.parallel import allocate, own_threads, parallel_map
from torch_hsde.inference.backends.numba.algebra import clear, copy, dot, mirror, multiply, subtract_product
from torch_hsde.inference.backends.numba.compiling import Floats, inlined, routine
from torch_hsde.inference.backends.numba.lanes import (
    LANES,
    Lanes,
    View,
    any_layout,
    at_least,
    block,
    converted,
    gather,
    lane_view,
    log,
    shared_view,
    sqrt,
    transposed,
    zero_like,
)
from torch_hsde.process.dynamics import Dynamics

# Cells of a tile's control view, a column of per-particle numbers.
DUE, PULL, SHAPE, LOG_LIKELIHOOD, CONTROL_CELLS = range(5)
_FULL, _LOWER = False, True
_PIECES_A_THREAD = 4  # evens out ragged trials


def as_array(tensor: Tensor) -> np.ndarray:
    """Contiguous; it shares the tensor's memory if that is."""
    return tensor.detach().contiguous().numpy()


def new_workspace(like: Tensor, cells: int) -> Floats:
    """Zeros of that tensor's dtype, aligned to a cache line."""
    return allocate(like, cells * LANES).zero_().numpy()


def share_out(run: Callable[[int, int], None], jobs: int) -> None:
    """Calls `run(begin, end)` on ranges that cover the jobs, whose results must not depend on the cuts."""
    with own_threads() as threads:
        pieces = min(jobs, threads * _PIECES_A_THREAD if threads > 1 else 1)
        parallel_map(lambda piece: run(jobs * piece // pieces, jobs * (piece + 1) // pieces), range(pieces))


class Parameters(NamedTuple):
    """`Dynamics` as contiguous arrays, with probabilities and their running sums for the waits."""

    initial_mean: Floats
    initial_covariance: Floats
    mark_mean: Floats
    mark_covariance: Floats
    feedback: Floats
    latent_variance: Floats
    bridge_variance: Floats
    wait_probability: Floats
    wait_cumulative: Floats
    repulsion: float

    @staticmethod
    def of(dynamics: Dynamics) -> "Parameters":
        """Copies, which later changes to the model leave alone."""
        tensors = *dynamics[:7], *dynamics.wait_distribution()
        return Parameters._make([*(as_array(tensor).copy() for tensor in tensors), float(dynamics.repulsion)])


class Model(NamedTuple):
    """Views of the parameters and of the scratch space. Unlike arrays, they are free to pass around."""

    dim: int
    last: int  # 3D, the row of a state that holds its vector
    mark_rows: int
    initial_mean: View
    initial_covariance: View
    mark_mean: View
    mark_covariance: View
    feedback: View
    latent_variance: View
    bridge_variance: View
    control: View
    square: View
    tall: View
    wide: View
    pseudo: View  # (D + 1, D): the factor, then the target
    packed_feedback: View


@inlined
def state_cells(dim: int) -> int:
    return (3 * dim + 1) * 3 * dim


@inlined
def innovation_cells(dim: int) -> int:
    """An innovation is a view of (4D + 1, D): the whitener, the gain, and the residual as the last row."""
    return (4 * dim + 1) * dim


@inlined
def scratch_cells(dim: int) -> int:
    return CONTROL_CELLS + 8 * dim * dim + 4 * (dim + 1) * dim


@routine
def open_model(parameters: Parameters, workspace: Floats) -> Model:
    """Takes the first `scratch_cells` of `workspace`."""
    dim = len(parameters.feedback)
    area = dim * dim
    feedback = lane_view(workspace, CONTROL_CELLS, 2 * dim)
    packed = lane_view(workspace, CONTROL_CELLS + 2 * area, 2 * dim)
    for i in range(dim):
        for k in range(2 * dim):
            feedback[i, k] = packed[i // LANES, k, i % LANES] = parameters.feedback[i, k]
    return Model(
        dim,
        3 * dim,
        len(parameters.mark_mean),
        shared_view(parameters.initial_mean, 0, 2 * dim),
        shared_view(parameters.initial_covariance, 0, 2 * dim),
        shared_view(parameters.mark_mean, 0, dim),
        shared_view(parameters.mark_covariance, 0, dim),
        feedback,
        shared_view(parameters.latent_variance, 0, dim),
        shared_view(parameters.bridge_variance, 0, dim),
        lane_view(workspace, 0, 1),
        lane_view(workspace, CONTROL_CELLS + 4 * area, dim),
        lane_view(workspace, CONTROL_CELLS + 5 * area, dim),
        lane_view(workspace, CONTROL_CELLS + 8 * area, 3 * dim),
        lane_view(workspace, CONTROL_CELLS + 8 * area + 3 * (dim + 1) * dim, dim),
        packed,
    )


@routine
def start(model: Model, state: View) -> None:
    dim = model.dim
    clear(state, 3 * dim + 1, 3 * dim)
    for i in range(2 * dim):
        state[3 * dim, i] = model.initial_mean[0, i]
        for j in range(2 * dim):
            state[i, j] = model.initial_covariance[i, j]


@routine
def inherit(model: Model, state: View, tiles: View, ancestors: Lanes) -> None:
    """Gives each lane the state of its ancestor, which is a particle of the stacked `tiles`."""
    last = model.last
    for i in range(last + 1):
        for j in range(min(i + 1, last)):
            state[i, j] = gather(tiles, last + 1, ancestors, i, j)


@routine
def set_pseudo_obs(model: Model, factor: Floats, target: Floats) -> None:
    """Gives all lanes the same `factor` (D, D) and `target` (D,)."""
    for i in range(model.dim):
        model.pseudo[model.dim, i] = target[i]
        for j in range(model.dim):
            model.pseudo[i, j] = factor[i, j]


@inlined
def set_bridge(model: Model, wait: Lanes, remaining: Lanes) -> None:
    """Describes the coming step to `advance` and `undo_advance`, from integer lanes."""
    length, left = converted(wait, model.control), at_least(converted(remaining, model.control), 0.0)
    model.control[PULL, 0] = 1.0 / at_least(left, 1.0)
    model.control[SHAPE, 0] = left * (length - left) / length


@routine
def advance(model: Model, state: View) -> None:
    dim, pull = model.dim, model.control[PULL, 0]
    stay, last = 1.0 - pull, 3 * dim
    for yi in range(dim):
        xi, mi = yi + dim, yi + 2 * dim
        state[last, yi] += state[last, xi]
        state[last, xi] = stay * state[last, xi] + pull * state[last, mi]
        for yj in range(yi + 1):
            xj, mj = yj + dim, yj + 2 * dim
            # Entry (i, j) of each of the nine blocks; those above the diagonal are read from their mirror.
            yy, yx, ym = state[yi, yj], state[xj, yi], state[mj, yi]
            xy, xx, xm = state[xi, yj], state[xi, xj], state[mj, xi]
            my, mx, mm = state[mi, yj], state[mi, xj], state[mi, mj]
            yy, yx, ym = yy + xy, yx + xx, ym + xm
            xy, xx, xm = stay * xy + pull * my, stay * xx + pull * mx, stay * xm + pull * mm
            state[yi, yj] = state[yj, yi] = yy + yx
            state[xi, xj] = state[xj, xi] = stay * xx + pull * xm
            state[xi, yj] = state[yj, xi] = xy + xx
            state[xj, yi] = state[yi, xj] = stay * yx + pull * ym
            state[mi, yj], state[mj, yi] = my + mx, ym
            state[mi, xj], state[mj, xi] = stay * mx + pull * mm, xm
        state[yi, yi] += model.latent_variance[0, yi]
        state[xi, xi] += model.control[SHAPE, 0] * model.bridge_variance[0, yi]


@routine
def _feed_back(model: Model, state: View, lane: int, begin: int, end: int, out: View) -> None:
    """`out[i, j - begin] = feedback[i] . state[j]` in one lane, for rows `j` from `begin` to `end`.

    Few particles of a tile renew at once, so here the lanes hold eight rows of the feedback instead.
    """
    dim, packed, sums = model.dim, model.packed_feedback, model.wide
    for group in range((dim + LANES - 1) // LANES):
        for j0 in range(begin, end, 4):
            j1, j2, j3 = min(j0 + 1, end - 1), min(j0 + 2, end - 1), min(j0 + 3, end - 1)
            s0 = s1 = s2 = s3 = zero_like(state)
            for k in range(2 * dim):
                column = packed[group, k]
                s0, s1 = s0 + column * state[j0, k, lane], s1 + column * state[j1, k, lane]
                s2, s3 = s2 + column * state[j2, k, lane], s3 + column * state[j3, k, lane]
            sums[0, j0], sums[0, j1], sums[0, j2], sums[0, j3] = s0, s1, s2, s3
        for i in range(min(LANES, dim - group * LANES)):
            for j in range(begin, end):
                out[group * LANES + i, j - begin, lane] = sums[0, j, i]


@routine
def renew(model: Model, state: View, segments: View) -> None:
    """Draws the marks of the lanes that are DUE; `segments[0, 0]` holds the new segments' numbers."""
    dim, kept, last = model.dim, 2 * model.dim, model.last
    for lane in range(LANES):
        if not model.control[DUE, 0, lane]:
            continue
        _feed_back(model, state, lane, 0, kept, any_layout(block(state, kept, 0)))
        # The mark's own rows and the vector follow each other, so one pass gives its covariance and mean.
        _feed_back(model, state, lane, kept, last + 1, any_layout(transposed(block(state, kept, kept))))
        row = min(segments[0, 0, lane], model.mark_rows - 1)
        for i in range(dim):
            state[last, kept + i, lane] += model.mark_mean[row, i, 0]
            for j in range(i + 1):
                state[kept + i, kept + j, lane] += model.mark_covariance[row * dim + i, j, 0]


@routine
def update(model: Model, state: View, innovation: View) -> None:
    """Conditions on `model.pseudo`; fills `innovation` and the LOG_LIKELIHOOD cell."""
    dim, control, root, last = model.dim, model.control, model.square, model.last
    whitener, gain, residual = innovation, block(innovation, dim, 0), block(innovation, 4 * dim, 0)
    factor, target, columns = model.pseudo, block(model.pseudo, dim, 0), transposed(model.pseudo)
    multiply(model.tall, columns, state, dim, dim, dim, _FULL)
    multiply(root, columns, model.tall, dim, dim, dim, _LOWER)
    control[LOG_LIKELIHOOD, 0] = zero_like(state)
    determinant = zero_like(state) + 1.0
    for j in range(dim):  # column j of the Cholesky factor, and of the solves against it
        # The pivot is at least 1 but for rounding.
        pivot = sqrt(at_least(1.0 + root[j, j] - dot(root, j, root, j, 0, j), 1.0))
        inverse = 1.0 / pivot
        for i in range(j + 1, dim):
            root[i, j] = (root[i, j] - dot(root, i, root, j, 0, j)) * inverse
        for i in range(dim):
            whitener[i, j] = (factor[i, j] - dot(whitener, i, root, j, 0, j)) * inverse
        error = target[0, j] - dot(state, last, columns, j, j, dim)
        residual[0, j] = error = (error - dot(residual, 0, root, j, 0, j)) * inverse
        control[LOG_LIKELIHOOD, 0] -= 0.5 * error * error
        determinant *= pivot
        if j & 3 == 3 or j == dim - 1:  # four pivots cannot overflow
            control[LOG_LIKELIHOOD, 0] -= log(determinant)
            determinant = zero_like(state) + 1.0
    multiply(gain, state, transposed(whitener), last, dim, dim, _FULL)
    for i in range(last):
        state[last, i] += dot(gain, i, residual, 0, 0, dim)
    subtract_product(state, gain, gain, last, last, dim, _LOWER)


@routine
def combine(model: Model, state: View, message: View, product: View, smoothed: View, size: int) -> None:
    """Fills the vector of `smoothed`, and the lower triangle of the first `size` rows of its matrix."""
    last = model.last
    mirror(state, last)
    for i in range(last):
        smoothed[last, i] = state[last, i] + dot(state, i, message, last, 0, last)
    multiply(product, state, message, size, last, last, _FULL)
    copy(smoothed, state, size, size)
    subtract_product(smoothed, product, state, size, size, last, _LOWER)


@inlined
def add_to_mixture(state: View, lane: int, first: int, share: float, mean: Floats, covariance: Floats) -> None:
    """Welford's update of a mixture by one `lane`, which has that `share` of the weight so far.

    The `covariance` (D, D) is that of the state's entries from `first` on, and the `mean` is indexed like the state.
    """
    dim = len(covariance)
    for i in range(dim):
        offset = (state[3 * dim, first + i, lane] - mean[first + i]) * (1 - share)
        for j in range(i + 1):
            between = offset * (state[3 * dim, first + j, lane] - mean[first + j])
            change = state[first + i, first + j, lane] + between - covariance[i, j]
            covariance[j, i] = covariance[i, j] = covariance[i, j] + share * change
    for i in range(first, first + dim):
        mean[i] += share * (state[3 * dim, i, lane] - mean[i])


@routine
def undo_update(model: Model, message: View, innovation: View) -> None:
    dim, last, pulled, wide, inner = model.dim, model.last, model.tall, model.wide, model.square
    whitener, residual = innovation, block(innovation, 4 * dim, 0)
    gains = transposed(block(innovation, dim, 0))
    for j in range(dim):
        wide[dim, j] = residual[0, j] - dot(message, last, gains, j, 0, last)
    for i in range(dim):
        message[last, i] += dot(whitener, i, wide, dim, 0, dim)
    # With H = N G and the whitener A, the columns of y lose H A', and the rows of y lose A (H' - (I + G'H) A').
    multiply(pulled, message, gains, last, dim, last, _FULL)
    multiply(inner, gains, transposed(pulled), dim, dim, last, _FULL)
    for i in range(dim):
        inner[i, i] += 1.0
    subtract_product(message, pulled, whitener, last, dim, dim, _FULL)
    subtract_product(pulled, whitener, inner, dim, dim, dim, _FULL)
    subtract_product(message, whitener, pulled, dim, dim, dim, _LOWER)
    mirror(message, last)


@routine
def undo_renew(model: Model, message: View, product: View) -> None:
    dim, due, folded = model.dim, model.control[DUE, 0], model.wide
    kept, last, feedback = 2 * dim, 3 * dim, transposed(model.feedback)
    # With U = N_ms + N_mm B / 2, the block of (y, x) gains B'U and its transpose.
    multiply(transposed(folded), feedback, block(message, kept, kept), kept, dim, dim, _FULL)
    for i in range(dim):
        for j in range(kept):
            folded[i, j] = message[kept + i, j] + 0.5 * folded[i, j]
    multiply(product, feedback, transposed(folded), kept, kept, dim, _FULL)
    for i in range(kept):
        message[last, i] += due * dot(block(message, last, kept), 0, feedback, i, 0, dim)
        for j in range(kept):
            message[i, j] += due * (product[i, j] + product[j, i])
    for i in range(kept, last):
        message[last, i] *= 1.0 - due
        for j in range(i + 1):
            message[i, j] = message[j, i] = (1.0 - due) * message[i, j]


@inlined
def _undo_advance_of_rows(view: View, rows: int, dim: int, pull: Lanes) -> None:
    for i in range(rows):
        for j in range(dim):
            drift = view[i, dim + j]
            view[i, dim + j] = view[i, j] + drift - pull * drift
            view[i, 2 * dim + j] += pull * drift


@routine
def undo_advance(model: Model, message: View) -> None:
    dim, pull = model.dim, model.control[PULL, 0]
    _undo_advance_of_rows(message, 3 * dim + 1, dim, pull)
    _undo_advance_of_rows(transposed(message), 3 * dim, dim, pull)
