"""The Kalman steps of `inference.kalman`, in place, on a tile of eight particles; and the memory that they work in.

A state or a message is a view of (3D + 1, 3D): the matrix, then the vector as its last row. Of a state's
matrix only the lower triangle is kept, except that `advance` also writes the upper one of `(y, x)`.
An innovation is a view of (4D + 1, D): the whitener, the gain, and the residual as the last row.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hsde._utils.parallel import allocate, own_threads, parallel_map
from torch_hsde.inference.backends.numba.compiling import Floats, Integers, inlined, routine
from torch_hsde.inference.backends.numba.lanes import (
    LANES,
    Lanes,
    View,
    any_layout,
    at_least,
    block,
    converted,
    copy,
    dot,
    log,
    mirror,
    multiply,
    shared_view,
    sqrt,
    subtract_product,
    tile_view,
    transposed,
    zero_like,
)
from torch_hsde.inference.kalman import initial_state
from torch_hsde.process.dynamics import Dynamics

# Cells of a tile's control view, a column of per-particle numbers.
DUE, PULL, SHAPE, LOG_LIKELIHOOD = range(4)
_FULL, _LOWER = False, True
_PIECES_A_THREAD = 4  # evens out ragged trials


def as_array(tensor: Tensor) -> np.ndarray:
    """Contiguous; it shares the tensor's memory if that is."""
    return tensor.detach().contiguous().numpy()


def new_states(dynamics: Dynamics, *shape: int) -> Floats:
    """Tiles (*shape, 3D + 1, 3D, LANES) of zeros, for states or messages. They are aligned to a cache line."""
    size = 3 * dynamics.latent_dim
    return allocate(dynamics.feedback, *shape, size + 1, size, LANES).zero_().numpy()


def new_scratch(dynamics: Dynamics, count: int = 7) -> Floats:
    """Likewise (count, 4D + 1, D, LANES), for innovations; by default as many as `open_model` takes."""
    dim = dynamics.latent_dim
    return allocate(dynamics.feedback, count, 4 * dim + 1, dim, LANES).zero_().numpy()


def first_state(dynamics: Dynamics) -> Tensor:
    """(3D + 1, 3D) the state before its first mark."""
    mean, covariance = initial_state(dynamics, ())
    return torch.vstack([covariance, mean])


def share_out(run: Callable[[int, int], None], jobs: int) -> None:
    """Calls `run(begin, end)` on ranges that cover the jobs, whose results must not depend on the cuts."""
    with own_threads() as threads:
        pieces = min(jobs, threads * _PIECES_A_THREAD if threads > 1 else 1)
        parallel_map(lambda piece: run(jobs * piece // pieces, jobs * (piece + 1) // pieces), range(pieces))


class Parameters(NamedTuple):
    """`Dynamics` as contiguous arrays, with probabilities and their running sums for the waits."""

    first_state: Floats
    mark_mean: Floats
    mark_covariance: Floats
    feedback: Floats
    noise_variance: Floats
    wait_probability: Floats
    wait_cumulative: Floats
    repulsion: float

    @staticmethod
    def of(dynamics: Dynamics) -> "Parameters":
        """Copies, which later changes to the model leave alone."""
        tensors = first_state(dynamics), *dynamics[2:5], dynamics.noise_variance, *dynamics.wait_distribution()
        return Parameters._make([*(as_array(tensor).copy() for tensor in tensors), float(dynamics.repulsion)])


class Model(NamedTuple):
    """Views of the parameters and of the scratch space. Unlike arrays, they are free to pass around."""

    dim: int
    last: int  # 3D, the row of a state that holds its vector
    mark_rows: int
    first_state: View
    mark_mean: View
    mark_covariance: View
    noise_variance: View
    feedback: View  # (2D, D), transposed
    packed_feedback: View  # likewise, with eight of its columns in the lanes of one
    control: View
    pseudo: View  # (D + 1, D): the factor, then the target
    innovation: View
    square: View  # this and the next are free for any step to use
    tall: View


@routine
def open_model(parameters: Parameters, scratch: Floats) -> Model:
    dim = len(parameters.feedback)
    feedback, packed = tile_view(scratch[0]), tile_view(scratch[1])
    for i in range(dim):
        for k in range(2 * dim):
            feedback[k, i] = packed[k, i // LANES, i % LANES] = parameters.feedback[i, k]
    return Model(
        dim,
        3 * dim,
        len(parameters.mark_mean),
        shared_view(parameters.first_state, 0, 3 * dim),
        shared_view(parameters.mark_mean, 0, dim),
        shared_view(parameters.mark_covariance, 0, dim),
        shared_view(parameters.noise_variance, 0, dim),
        feedback,
        packed,
        tile_view(scratch[2]),
        tile_view(scratch[3]),
        tile_view(scratch[4]),
        tile_view(scratch[5]),
        tile_view(scratch[6]),
    )


@inlined
def set_state(model: Model, state: View, source: View) -> None:
    copy(state, source, model.last + 1, model.last)


@routine
def inherit(model: Model, state: View, tiles: Floats, ancestors: Integers) -> None:
    """Gives each lane the state of its ancestor, which is a particle of the `tiles`."""
    last = model.last
    for lane in range(LANES):
        source, its_lane = tile_view(tiles[ancestors[lane] // LANES]), ancestors[lane] % LANES
        for i in range(last + 1):
            for j in range(min(i + 1, last)):
                state[i, j, lane] = source[i, j, its_lane]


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
        state[yi, yi] += model.noise_variance[0, yi]
        state[xi, xi] += model.control[SHAPE, 0] * model.noise_variance[1, yi]


@routine
def _feed_back(model: Model, state: View, lane: int, begin: int, end: int, out: View) -> None:
    """`out[i, j - begin] = feedback[i] . state[j]` in one lane, for rows `j` from `begin` to `end`.

    Few particles of a tile renew at once, so here the lanes hold eight rows of the feedback instead.
    """
    dim, packed, sums = model.dim, model.packed_feedback, model.tall
    for group in range((dim + LANES - 1) // LANES):
        for j0 in range(begin, end, 4):
            j1, j2, j3 = min(j0 + 1, end - 1), min(j0 + 2, end - 1), min(j0 + 3, end - 1)
            s0 = s1 = s2 = s3 = zero_like(state)
            for k in range(2 * dim):
                column = packed[k, group]
                s0, s1 = s0 + column * state[j0, k, lane], s1 + column * state[j1, k, lane]
                s2, s3 = s2 + column * state[j2, k, lane], s3 + column * state[j3, k, lane]
            sums[j0, 0], sums[j1, 0], sums[j2, 0], sums[j3, 0] = s0, s1, s2, s3
        for i in range(min(LANES, dim - group * LANES)):
            for j in range(begin, end):
                out[group * LANES + i, j - begin, lane] = sums[j, 0, i]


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
        control[LOG_LIKELIHOOD, 0] -= 0.5 * error * error + log(pivot)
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
    dim, last, pulled, inner = model.dim, model.last, model.tall, model.square
    whitener, residual = innovation, block(innovation, 4 * dim, 0)
    gains = transposed(block(innovation, dim, 0))
    for j in range(dim):
        pulled[0, j] = residual[0, j] - dot(message, last, gains, j, 0, last)
    for i in range(dim):
        message[last, i] += dot(whitener, i, pulled, 0, 0, dim)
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
def _undo_renew_of_rows(model: Model, view: View, rows: int) -> None:
    dim, due, moved = model.dim, model.control[DUE, 0], model.tall
    for i in range(rows):
        for j in range(dim):
            moved[i, j] = 0 - due * view[i, 2 * dim + j]
            view[i, 2 * dim + j] += moved[i, j]
    subtract_product(view, moved, model.feedback, rows, 2 * dim, dim, _FULL)


@inlined
def undo_renew(model: Model, message: View) -> None:
    """In the lanes that are DUE, all that the message says of the mark moves to `(y, x)`."""
    _undo_renew_of_rows(model, message, model.last + 1)
    _undo_renew_of_rows(model, transposed(message), 2 * model.dim)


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
