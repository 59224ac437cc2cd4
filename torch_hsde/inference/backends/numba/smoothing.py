"""Kalman smoothers along eight paths at a time, which may belong to different trials, or to pieces of one.

The forward pass keeps one state in every CHUNK steps, and the backward pass filters each chunk again, so memory hardly
grows with a trial's length.

A long trial with few paths is cut into pieces that are smoothed side by side. A piece also covers a margin at either
end, over which it forgets that it started from the prior and saw no later data. At each seam, the earlier piece knows
the true filtered state and the later one the true message. If both pieces agree on the two, then by the Markov property
they are the whole trial's smoother. The cuts depend on the trial alone, so that its result does not change with the
batch or with the threads.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.linalg import diagonal

from torch_hsde.inference.backends.numba import steps
from torch_hsde.inference.backends.numba.compiling import Floats, Integers, inlined, kernel, routine
from torch_hsde.inference.backends.numba.filtering import REMAINING, SEGMENT, WAIT
from torch_hsde.inference.backends.numba.lanes import LANES, View, any_lane, block, clear, lane_view, tile_view
from torch_hsde.inference.backends.numba.steps import (
    DUE,
    LOG_LIKELIHOOD,
    SHAPE,
    Model,
    Parameters,
    as_array,
    new_scratch,
    new_states,
    share_out,
)
from torch_hsde.inference.kalman import Gaussian, combine
from torch_hsde.inference.types import Moments, PseudoObservations
from torch_hsde.process.dynamics import Dynamics

CHUNK = 128
# A piece of a TRIAL runs over the steps FIRST to STOP, and reports BEGIN to END. Those are the columns of `pieces`,
# and the first rows of `lanes`, where the last three count from FIRST.
TRIAL, FIRST, BEGIN, END, STOP, SLOT, PATH, LANE_ROWS = range(8)

_LEAST_MARGIN, _MARGIN_IN_WAITS = 256, 24
_FEWEST_PIECES, _MOST_LANES = 4, 2 * LANES  # beyond these the filter, which cannot be cut, takes most of the time
_SHORTEST_PIECE, _ROOMY_PIECE = 8, 16  # in margins
_WIDENING = 4
_SHORTEST_CUT = _FEWEST_PIECES * _SHORTEST_PIECE * _LEAST_MARGIN
_ATTEMPTS = 2  # after which a trial is smoothed whole

Seams: TypeAlias = dict[int, int]  # from the step at which a piece begins, in order, to the margin on both its sides


def smooth(
    dynamics: Dynamics, pseudo_obs: PseudoObservations, lengths: Tensor, paths: Tensor, statistics: bool = False
) -> Moments:
    """See `types.Backend.smooth`."""
    smoother, is_left = _Smoother(dynamics, pseudo_obs, lengths, paths, statistics), np.ones(len(lengths), bool)
    long = np.flatnonzero(smoother.lengths >= _SHORTEST_CUT).tolist()
    plans = {trial: plan_seams(smoother.paths[trial, :, : lengths[trial]]) for trial in long}
    for _ in range(_ATTEMPTS):
        if tried := {trial: seams for trial, seams in plans.items() if seams}:
            plans = smoother.in_pieces(tried)
            is_left[list(tried.keys() - plans.keys())] = False
    smoother.whole(np.flatnonzero(is_left))
    moments = smoother.out
    for lower in (moments.initial_moments, moments.event_moments) if statistics else ():
        lower += lower.tril(-1).mT
    return moments


class _Smoother:
    """One call of `smooth`, with its results in `out`."""

    def __init__(
        self, dynamics: Dynamics, pseudo_obs: PseudoObservations, lengths: Tensor, paths: Tensor, statistics: bool
    ) -> None:
        self.dynamics, self.statistics, self.count = dynamics, statistics, paths.shape[1]
        self.factor, self.target, self.lengths, self.paths = map(as_array, (*pseudo_obs, lengths, paths))
        self.out = Moments.blank(dynamics, *paths.shape)

    def whole(self, trials: Integers) -> None:
        start = np.zeros_like(self.lengths)
        pieces = np.stack([np.arange(len(start)), start, start, self.lengths, self.lengths], 1)
        self._run(pieces, trials, self.out, has_seams=False)

    def in_pieces(self, plans: dict[int, Seams]) -> dict[int, Seams]:
        """Smooths the trials in `plans`, and returns new plans for those whose pieces did not join."""
        pieces = np.concatenate([_cut(trial, self.lengths[trial], seams) for trial, seams in plans.items()])
        series, failed = self.out[:3], {}
        by_piece = Moments._make(series + Moments.blank(self.dynamics, len(pieces), self.count, 0)[3:])
        edges = self._run(pieces, np.arange(len(pieces)), by_piece, has_seams=True)
        for trial, seams in plans.items():
            of_trial = pieces[:, TRIAL] == trial
            revised = revise_seams(seams, torch.from_numpy(edges[of_trial]))
            if revised != seams:
                failed[trial] = revised
                for field in series:
                    field[trial] = 0
                continue
            for name in Moments._fields[3:]:
                values = getattr(by_piece, name)[of_trial]
                getattr(self.out, name)[trial] = values[-1] if name.startswith("final") else values.sum(0)
        return failed

    def _run(self, pieces: Integers, slots: Integers, out: Moments, has_seams: bool) -> Floats:
        """Runs `smooth_pieces` on all threads, and returns its `edges`."""
        dim, count, parameters = self.dynamics.latent_dim, self.count, Parameters.of(self.dynamics)
        edges = np.zeros((has_seams * len(pieces), count, 2, 2, 3 * dim + 1, 3 * dim), self.target.dtype)
        results, spans = Moments._make(map(as_array, out)), pieces[:, STOP] - pieces[:, FIRST]
        # Pieces of like length share tiles; a group fills whole tiles where it can. For statistics it must, since they
        # are summed tile by tile, and their rounding would otherwise follow the threads' cuts.
        group = LANES // math.gcd(LANES, count) if self.statistics else max(1, LANES // count)
        order = slots[np.argsort(-spans[slots], kind="stable")]

        def run(begin: int, end: int) -> None:
            chosen = order[begin * group : end * group]
            memory = Memory.of(self.dynamics, int(spans[chosen[0]]))
            inputs = self.factor, self.target, self.paths
            smooth_pieces(parameters, memory, *inputs, pieces, chosen, self.statistics, results, edges)

        share_out(run, -(-len(order) // group))
        return edges


def plan_seams(paths: Integers) -> Seams:
    """For one trial's `paths` (K, its length); none if it is short, or if its paths fill the lanes by themselves."""
    count, length = paths.shape
    margin = max(_LEAST_MARGIN, _MARGIN_IN_WAITS * paths.size // max(1, int(np.count_nonzero(paths))))
    pieces = min(_MOST_LANES // count, length // (_SHORTEST_PIECE * margin))
    if pieces < _FEWEST_PIECES:
        return {}
    pieces -= pieces % (LANES // count) if pieces * count > LANES else 0  # whole tiles
    margin = max(margin, length // (_ROOMY_PIECE * pieces))
    return {length * index // pieces: margin for index in range(1, pieces)}


def _cut(trial: int, length: int, seams: Seams) -> list[tuple[int, ...]]:
    """The trial's rows of `pieces`."""
    return [
        (trial, max(0, begin - seams.get(begin, 0)), begin, end, min(length, end + seams.get(end, 0)))
        for begin, end in zip([0, *seams], [*seams, length], strict=True)
    ]


def revise_seams(seams: Seams, edges: Tensor) -> Seams:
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
    filtered, message = (Gaussian(rows[..., -1, :], rows[..., :-1, :]) for rows in both.unbind(-3))
    deviation = diagonal(filtered.matrix[0]).abs().sqrt().clamp(min=1e-30)
    errors = []
    for vector, matrix in (filtered, combine(filtered, message)):
        errors.append((vector[0] - vector[1]) / (deviation + vector[0].abs()))
        errors.append(((matrix[0] - matrix[1]) / deviation[..., None] / deviation[..., None, :]).flatten(-2))
    return torch.cat(errors, -1).abs().amax((1, 2))


class Memory(NamedTuple):
    """That of one thread.

    Attributes:
        scratch: for `open_model`.
        backward: three tiles, for the message, the smoothed state and their product.
        innovations: a tile for each step of a chunk, as has `states`.
        checkpoints: the state before each chunk, and after the last.
        clocks: (T, 3, LANES) int32, each lane's segment at every step.
        lanes: (LANE_ROWS, LANES) int64, each lane's job.
        log_likelihood: (LANES,) float64.
    """

    scratch: Floats
    backward: Floats
    innovations: Floats
    states: Floats
    checkpoints: Floats
    clocks: Integers
    lanes: Integers
    log_likelihood: Floats

    @staticmethod
    def of(dynamics: Dynamics, longest: int) -> "Memory":
        chunk = min(CHUNK, longest)
        return Memory(
            new_scratch(dynamics),
            new_states(dynamics, 3),
            new_scratch(dynamics, chunk),
            new_states(dynamics, chunk),
            new_states(dynamics, longest // CHUNK + 2),
            np.empty((longest, 3, LANES), np.int32),
            np.empty((LANE_ROWS, LANES), np.int64),
            np.empty(LANES),
        )


@routine
def _fill_lanes(pieces: Integers, slots: Integers, count: int, first_job: int, lanes: Integers) -> int:
    """Gives each lane one of the `count` paths of a piece, and returns the most steps that any has to run."""
    longest = 0
    for lane in range(LANES):
        index = (first_job + lane) // count
        is_used = index < len(slots)
        slot = slots[index * is_used]
        lanes[SLOT, lane], lanes[PATH, lane] = slot, first_job + lane - index * count
        lanes[TRIAL, lane], lanes[FIRST, lane] = pieces[slot, TRIAL], pieces[slot, FIRST]
        for row in range(BEGIN, SLOT):
            lanes[row, lane] = is_used * (pieces[slot, row] - pieces[slot, FIRST])
        longest = max(longest, lanes[STOP, lane])
    return longest


@inlined
def _reports(lanes: Integers, lane: int, step: int) -> bool:
    return (lanes[BEGIN, lane] <= step) & (step < lanes[END, lane])


@routine
def _read_clocks(paths: Integers, lanes: Integers, longest: int, clocks: View) -> None:
    """Fills `clocks` (T, 3) with each lane's segment at every step."""
    for lane in range(LANES):
        wait, remaining, segment = 1, 0, -1
        path, first = paths[lanes[TRIAL, lane], lanes[PATH, lane]], lanes[FIRST, lane]
        for step in range(-first, longest):
            remaining = max(remaining - 1, 0)
            if step < lanes[STOP, lane] and path[first + step] > 0:
                wait = remaining = path[first + step]
                segment += 1
            if step >= 0:
                clocks[step, WAIT, lane], clocks[step, REMAINING, lane] = wait, remaining
                clocks[step, SEGMENT, lane] = segment


@inlined
def _set_control(model: Model, clocks: View, step: int) -> None:
    """Describes the move into `step`, and the segments that start there."""
    for lane in range(LANES):
        model.control[DUE, 0, lane] = clocks[step, WAIT, lane] == clocks[step, REMAINING, lane]
    if step:
        steps.set_bridge(model, clocks[step - 1, WAIT], clocks[step - 1, REMAINING])


@routine
def _filter_chunk(model: Model, memory: Memory, factor: Floats, target: Floats, begin: int, end: int) -> None:
    """Filters steps `begin` to `end` into `memory`, from their checkpoint to the next."""
    dim, pseudo, lanes, clocks = model.dim, model.pseudo, memory.lanes, lane_view(memory.clocks, 0, 3)
    previous = tile_view(memory.checkpoints[begin // CHUNK])
    for step in range(begin, end):
        state = tile_view(memory.states[step - begin])
        steps.set_state(model, state, previous)
        _set_control(model, clocks, step)
        if step:
            steps.advance(model, state)
        steps.renew(model, state, block(clocks, step, SEGMENT))
        clear(pseudo, dim + 1, dim)
        for lane in range(LANES):
            if step < lanes[STOP, lane]:
                trial, at = lanes[TRIAL, lane], lanes[FIRST, lane] + step
                for i in range(dim):
                    pseudo[dim, i, lane] = target[trial, at, i]
                    for j in range(i + 1):
                        pseudo[i, j, lane] = factor[trial, at, i, j]
        steps.update(model, state, tile_view(memory.innovations[step - begin]))
        for lane in range(LANES):
            if _reports(lanes, lane, step):
                memory.log_likelihood[lane] += model.control[LOG_LIKELIHOOD, 0, lane]
        previous = state
    steps.set_state(model, tile_view(memory.checkpoints[begin // CHUNK + 1]), previous)


@routine
def _add_moments(smoothed: View, lane: int, last: int, share: float, moments: Floats) -> None:
    """Adds to the lower triangle of `moments` (1 + n, 1 + n), for the state's first `n` entries."""
    moments[0, 0] += share
    for i in range(len(moments) - 1):
        value = np.float64(smoothed[last, i, lane])
        moments[1 + i, 0] += share * value
        for j in range(i + 1):
            moments[1 + i, 1 + j] += share * (smoothed[i, j, lane] + value * smoothed[last, j, lane])


@routine
def _record(model: Model, smoothed: View, lanes: Integers, clocks: View, step: int, statistics: bool,
            out: Moments) -> None:  # fmt: skip
    dim, last, share = model.dim, model.last, 1 / out.marks.shape[1]
    for lane in range(LANES):
        if not _reports(lanes, lane, step):
            continue
        trial, slot, path, at = lanes[TRIAL, lane], lanes[SLOT, lane], lanes[PATH, lane], lanes[FIRST, lane] + step
        for variable in range(2):  # `y`, then `x`
            mean, covariance = out.mean[trial, at], out.covariance[trial, at, variable]
            steps.add_to_mixture(smoothed, lane, variable * dim, 1 / (path + 1), mean, covariance)
        for i in range(dim):
            out.marks[trial, path, at, i] = smoothed[last, 2 * dim + i, lane]
        if statistics and model.control[DUE, 0, lane]:
            row = min(clocks[step, SEGMENT, lane], model.mark_rows - 1)
            _add_moments(smoothed, lane, last, share, out.event_moments[slot, row])
            if at == 0:
                _add_moments(smoothed, lane, last, share, out.initial_moments[slot])


@routine
def _extract(view: View, lane: int, vector: Floats, matrix: Floats) -> None:
    last = len(vector)
    for i in range(last):
        vector[i] = view[last, i, lane]
        for j in range(last):
            matrix[i, j] = view[i, j, lane]


@routine
def _record_edges(state: View, message: View, lanes: Integers, step: int, out: Moments, edges: Floats) -> None:
    for lane in range(LANES):
        slot, path, side = lanes[SLOT, lane], lanes[PATH, lane], np.intp(step + 1 == lanes[END, lane])
        if side:
            _extract(state, lane, out.final_mean[slot, path], out.final_covariance[slot, path])
        if len(edges) and step + 1 == lanes[BEGIN + side, lane]:
            for is_message in range(2):
                edge = edges[slot, path, side, is_message]
                _extract(message if is_message else state, lane, edge[-1], edge)


@routine
def _record_noise(model: Model, message: View, lanes: Integers, step: int, share: float, noise: Floats) -> None:
    dim, last = model.dim, model.last
    for lane in range(LANES):
        if not _reports(lanes, lane, step):
            continue
        for variable in range(2):  # `y`, then `x`
            sums = noise[lanes[SLOT, lane], variable]
            weight = share * model.control[SHAPE, 0, lane] if variable else share
            for i in range(dim):
                variance, entry = weight * model.noise_variance[variable, i, 0], variable * dim + i
                sums[0, i] += variance * message[entry, entry, lane]
                sums[1, i] += variance * message[last, entry, lane] ** 2


@kernel
def smooth_pieces(parameters: Parameters, memory: Memory, factor: Floats, target: Floats, paths: Integers,
                  pieces: Integers, slots: Integers, statistics: bool, out: Moments,
                  edges: Floats) -> None:  # fmt: skip
    """Smooths every path of the rows `slots` of `pieces` (n, 5).

    `out` is a zeroed `Moments` of arrays. Those with a time axis have a row for each trial, and the rest one for each
    piece. So has `edges`, for `revise_seams`, unless it is empty.
    """
    model, count = steps.open_model(parameters, memory.scratch), paths.shape[1]
    last, lanes, clocks = model.last, memory.lanes, lane_view(memory.clocks, 0, 3)
    message, smoothed = tile_view(memory.backward[0]), tile_view(memory.backward[1])
    product = tile_view(memory.backward[2])
    steps.set_state(model, tile_view(memory.checkpoints[0]), model.first_state)
    for first_job in range(0, len(slots) * count, LANES):
        longest = _fill_lanes(pieces, slots, count, first_job, lanes)
        _read_clocks(paths, lanes, longest, clocks)

        memory.log_likelihood.fill(0)
        for begin in range(0, longest, CHUNK):
            _filter_chunk(model, memory, factor, target, begin, min(begin + CHUNK, longest))
        for lane in range(LANES):
            if lanes[STOP, lane]:
                out.log_likelihood[lanes[SLOT, lane], lanes[PATH, lane]] = memory.log_likelihood[lane]

        clear(message, last + 1, last)
        for step in range(longest - 1, -1, -1):
            place = step % CHUNK
            if place == CHUNK - 1 and step < longest - 1:
                _filter_chunk(model, memory, factor, target, step - place, step + 1)
            _set_control(model, clocks, step)
            state, renewed = tile_view(memory.states[place]), any_lane(model.control, DUE, 0)
            size = last if statistics and renewed else 2 * model.dim
            steps.combine(model, state, message, product, smoothed, size)
            _record(model, smoothed, lanes, clocks, step, statistics, out)
            _record_edges(state, message, lanes, step, out, edges)
            if step:
                steps.undo_update(model, message, tile_view(memory.innovations[place]))
                if renewed:
                    steps.undo_renew(model, message)
                if statistics:
                    _record_noise(model, message, lanes, step, 1 / count, out.noise_moments)
                steps.undo_advance(model, message)
