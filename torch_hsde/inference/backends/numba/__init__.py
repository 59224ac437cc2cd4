"""The `numba` backend: fused time loops for the CPU, with eight particles in every instruction."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_hsde._utils.parallel import allocate, own_threads, parallel_map
from torch_hsde.inference.backends.numba import filtering, seams, smoothing
from torch_hsde.inference.backends.numba.lanes import LANES
from torch_hsde.inference.backends.numba.steps import Parameters
from torch_hsde.inference.types import Genealogy, Moments, PseudoObservations
from torch_hsde.process.dynamics import Dynamics

_PIECES_A_THREAD = 4  # evens out ragged trials


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


def _parameters(dynamics: Dynamics) -> Parameters:
    probability = dynamics.wait_log_prob.exp()
    cumulative = probability.cumsum(-1)
    arrays = map(_array, (*dynamics[:7], probability, cumulative / cumulative[:, -1:]))
    return Parameters._make([*arrays, float(dynamics.repulsion)])


def _workspace(cells: int, dtype: torch.dtype) -> np.ndarray:
    return allocate(torch.empty(0, dtype=dtype), cells * LANES).zero_().numpy()  # aligned to a cache line


def _island(dynamics: Dynamics, particles: int) -> filtering.Island:
    tiles = -(-particles // LANES)
    return filtering.Island(
        _workspace(filtering.workspace_cells(dynamics.latent_dim, tiles), dynamics.feedback.dtype),
        np.zeros((2, filtering.HISTORY + dynamics.window, tiles * LANES), np.int32),
        np.zeros(tiles * LANES)[:particles],
        np.zeros(tiles * LANES)[:particles],
        np.zeros(1, np.int64),
        np.zeros(tiles * LANES, np.int32),
        np.zeros(tiles * LANES, np.int32)[:particles],
    )


def _share_out(run: Callable[[int, int], None], jobs: int) -> None:
    """Calls `run(begin, end)` on ranges that cover the jobs, whose results must not depend on the cuts."""
    with own_threads() as threads:
        pieces = min(jobs, threads * _PIECES_A_THREAD if threads > 1 else 1)
        parallel_map(lambda piece: run(jobs * piece // pieces, jobs * (piece + 1) // pieces), range(pieces))


def run_filter(
    dynamics: Dynamics, pseudo_obs: PseudoObservations, lengths: Tensor, uniforms: Tensor, particles: int, lag: int
) -> Genealogy:
    batch, islands, steps, _ = uniforms.shape
    record = (
        np.zeros((batch, islands, steps, particles), np.int32),
        np.zeros((batch, islands, steps, particles), np.int32),
        np.zeros((batch, islands, -(-steps // lag), particles)),
        np.zeros((batch, islands)),
        np.zeros((batch, islands)),
    )
    parameters, inputs = _parameters(dynamics), [_array(part) for part in (*pseudo_obs, lengths, uniforms)]

    def run(begin: int, end: int) -> None:
        filtering.filter_islands(parameters, _island(dynamics, particles), *inputs, lag, record, begin, end)

    _share_out(run, batch * islands)
    return Genealogy._make(map(torch.from_numpy, record))


def trace_paths(genealogy: Genealogy, lengths: Tensor, chosen: Tensor) -> Tensor:
    paths = np.zeros((*chosen.shape, genealogy.waits.shape[2]), np.int32)
    inputs = [_array(part) for part in (*genealogy[:2], lengths, chosen)]
    _share_out(partial(filtering.trace, *inputs, paths), len(lengths))
    return torch.from_numpy(paths)


def event_probability(genealogy: Genealogy, lengths: Tensor, lag: int) -> Tensor:
    probability = np.zeros(genealogy.waits.shape[:3])
    inputs = [_array(part) for part in (*genealogy[:3], lengths)]

    def run(begin: int, end: int) -> None:
        filtering.weigh_events(*inputs, lag, np.empty(genealogy.waits.shape[3], np.int32), probability, begin, end)

    _share_out(run, genealogy.log_evidence.numel())
    return torch.from_numpy(probability)


class _Smoother:
    """One call of `smooth`. `out` holds its results, as arrays."""

    def __init__(self, dynamics: Dynamics, pseudo_obs: PseudoObservations, paths: Tensor, statistics: bool) -> None:
        self.dynamics, self.parameters, self.statistics = dynamics, _parameters(dynamics), statistics
        self.pseudo_obs, self.paths = [_array(part) for part in pseudo_obs], _array(paths)
        (batch, count, steps), dim = paths.shape, dynamics.latent_dim
        shapes = (batch, steps, 2 * dim), (batch, steps, 2, dim, dim), (batch, count, steps, dim)
        self.series = [np.zeros(shape, self.parameters.feedback.dtype) for shape in shapes]
        self.out = self._blank(batch)

    def _blank(self, pieces: int) -> Moments:
        count, dim, dtype = self.paths.shape[1], self.dynamics.latent_dim, self.parameters.feedback.dtype
        summaries = [
            np.zeros((pieces, count)),
            np.zeros((pieces, count, 3 * dim), dtype),
            np.zeros((pieces, count, 3 * dim, 3 * dim), dtype),
            np.zeros((pieces, 1 + 2 * dim, 1 + 2 * dim)),
            np.zeros((pieces, len(self.dynamics.mark_mean), 1 + 3 * dim, 1 + 3 * dim)),
            np.zeros((pieces, 2, 2, dim)),
        ]
        return Moments._make([*self.series, *summaries])

    def _edges(self, pieces: int) -> np.ndarray:
        size = 3 * self.dynamics.latent_dim
        return np.zeros((pieces, self.paths.shape[1], 2, 2, size + 1, size), self.parameters.feedback.dtype)

    def _run(self, pieces: np.ndarray, slots: np.ndarray, out: Moments, edges: np.ndarray) -> None:
        # Pieces of like length share tiles; a group fills whole tiles where it can. For statistics it must, since they
        # are summed tile by tile, and their rounding would otherwise follow the threads' cuts.
        spans, count = pieces[:, smoothing.STOP] - pieces[:, smoothing.FIRST], self.paths.shape[1]
        group = LANES // math.gcd(LANES, count) if self.statistics else max(1, LANES // count)
        order = slots[np.argsort(-spans[slots], kind="stable")]

        def run(begin: int, end: int) -> None:
            own = order[begin * group : end * group]
            steps = int(spans[own[0]])
            scratch = (
                _workspace(smoothing.workspace_cells(self.dynamics.latent_dim, steps), self.dynamics.feedback.dtype),
                np.empty((steps, 3, LANES), np.int32),
                np.empty((smoothing.LANE_ROWS, LANES), np.int64),
                np.empty(LANES),
            )
            smoothing.smooth_pieces(
                self.parameters, scratch, *self.pseudo_obs, self.paths, pieces, own, self.statistics, out, edges
            )

        _share_out(run, -(-len(order) // group))

    def whole(self, lengths: np.ndarray, trials: np.ndarray) -> None:
        start = np.zeros_like(lengths)
        pieces = np.stack([np.arange(len(lengths)), start, start, lengths, lengths], 1)
        self._run(pieces, trials, self.out, self._edges(0))

    def in_pieces(self, lengths: np.ndarray, plans: dict[int, seams.Seams]) -> dict[int, seams.Seams]:
        """Smooths the trials in `plans`, and returns new plans for those whose pieces did not join."""
        pieces = np.array([piece for trial in plans for piece in seams.cut(trial, lengths[trial], plans[trial])])
        parts, edges, failed = self._blank(len(pieces)), self._edges(len(pieces)), {}
        self._run(pieces, np.arange(len(pieces)), parts, edges)
        for trial, plan in plans.items():
            own = pieces[:, smoothing.TRIAL] == trial
            if (revised := seams.revise(plan, torch.from_numpy(edges[own]))) != plan:
                failed[trial] = revised
                for series in self.series:
                    series[trial] = 0
                continue
            for name in Moments._fields[len(self.series) :]:
                values = getattr(parts, name)[own]
                getattr(self.out, name)[trial] = values[-1] if name.startswith("final") else values.sum(0)
        return failed


def smooth(
    dynamics: Dynamics, pseudo_obs: PseudoObservations, lengths: Tensor, paths: Tensor, statistics: bool = False
) -> Moments:
    smoother, steps = _Smoother(dynamics, pseudo_obs, paths, statistics), _array(lengths)
    is_left = np.ones(len(steps), bool)
    long = np.flatnonzero(steps >= seams.SHORTEST_CUT).tolist()
    plans = {trial: seams.plan(smoother.paths[trial, :, : steps[trial]]) for trial in long}
    for _ in range(seams.ATTEMPTS):
        if tried := {trial: plan for trial, plan in plans.items() if plan}:
            plans = smoother.in_pieces(steps, tried)
            is_left[[trial for trial in tried if trial not in plans]] = False
    smoother.whole(steps, np.flatnonzero(is_left))
    moments = Moments._make(map(torch.from_numpy, smoother.out))
    for lower in (moments.initial_moments, moments.event_moments) if statistics else ():
        lower += lower.tril(-1).mT
    return moments


class Stream:
    """One island for each of `batch` streams, stepped a pseudo-observation at a time."""

    def __init__(self, dynamics: Dynamics, batch: int, particles: int) -> None:
        self.parameters = Parameters._make(np.copy(part) if np.ndim(part) else part for part in _parameters(dynamics))
        self.islands = [_island(dynamics, particles) for _ in range(batch)]

    def step(self, pseudo_obs: PseudoObservations | None, uniforms: Tensor) -> tuple[Tensor, Tensor]:
        """See `eager.Stream.step`."""
        batch, dim, dtype = len(self.islands), len(self.parameters.feedback), self.parameters.feedback.dtype
        mean, covariance = np.zeros((batch, 2, dim), dtype), np.zeros((batch, 2, dim, dim), dtype)
        factor, target = (covariance[:, 0], mean[:, 0]) if pseudo_obs is None else map(_array, pseudo_obs)
        for index, (island, uniform) in enumerate(zip(self.islands, _array(uniforms), strict=True)):
            filtering.stream_step(
                self.parameters, island, factor[index], target[index], uniform, pseudo_obs is None,
                mean[index], covariance[index],
            )  # fmt: skip
        return torch.from_numpy(mean), torch.from_numpy(covariance)

    def adopt(self, index: int, single: "Stream") -> None:
        """See `eager.Stream.adopt`."""
        self.islands[index] = single.islands[0]
