"""The M-step of Gaussian-process tuning curves: Fisher scoring, `v += damping * (F + prior)^-1 gradient`.

It gathers the sums over a round, which is one pass over the data, and then moves once.
"""

from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde._utils.parallel import allocate, join_rows
from torch_hsde.heads.arrays import with_one
from torch_hsde.heads.groups import witnesses
from torch_hsde.heads.guide import num_recorded
from torch_hsde.heads.likelihood_head import LikelihoodHead, affine_matrix
from torch_hsde.heads.readouts import Curve, RadialBasis
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.engine import Estimate, backend_of, observe
from torch_hsde.inference.fusing import fuse
from torch_hsde.inference.variational import Belief
from torch_hsde.learning.coordinates import latent_moments
from torch_hsde.learning.curves.folds import (
    GUIDE,
    BeliefCache,
    assign_folds,
    hidden_posteriors,
    hides_whole_channels,
)
from torch_hsde.learning.curves.placement import SLOTS, gather_sample, place_rbfs, scatter_sample
from torch_hsde.learning.curves.regression import Pools, Regression, add_equations, blocks, mirror
from torch_hsde.learning.model_parts import ModelParts
from torch_hsde.process.latent import Frame
from torch_hsde.schedules import CURVE_DAMPING, POOLED_ROUNDS, SEARCHING_ROUNDS, curve_decay, evidence_to_bend

_WIDENINGS = (1 / 1.4, 1.0, 1.4)
_LEAST_EVIDENCE = 5.0  # nats; for less, the head stays flat
_LONGEST_STEP = 3.0  # in a standardised predictor
_STRETCH = 2  # mean waits, over which residuals may agree
_POOL, _POOLS_A_FEATURE = 0.7, 10  # a pool spans at most that many mean waits
_BLOCK = 2048  # pools at a time
_PINNED = 1e12  # the prior precision of a value that is given


class CurveStatistics(NamedTuple):
    """Float64 sums over trials, in the process's own coordinates, which do not turn during a round.

    Attributes:
        equations: (C, M, F + 2, F) the sums of `add_equations` for each candidate set of RBFs.
        scatter: (2, M) the squared sums of the slopes over stretches of time, and what independence would give.
        sample: (SLOTS, D + 1) see `scatter_sample`.
    """

    equations: Tensor
    scatter: Tensor
    sample: Tensor


def place_curve(head: LikelihoodHead, curve: Curve, frame: Frame, sample: Tensor, moments: Tensor) -> RadialBasis:
    """New RBFs of users' latents, from a `sample` table and the latents' `moments`, both in own coordinates."""
    latents, covariance = frame.points(gather_sample(sample)), frame.covariances(latent_moments(moments)[1])
    return place_rbfs(head.formulas(torch.float64), latents, covariance, len(curve.centers), float(curve.length_scale))


class CurveLearner:
    """Fits the curve of `head`, the group of `model` with those `channels`, and its loadings while it is active.

    Attributes:
        damping: the share of a Fisher-scoring step that the first rounds take.
    """

    def __init__(self, model: ModelParts, channels: slice, head: LikelihoodHead, total_steps: int) -> None:
        assert head.curve is not None
        self.model, self.channels, self.head, self.curve, self.total_steps = (
            model,
            channels,
            head,
            head.curve,
            total_steps,
        )
        self.round, self.steps, self.damping = 0, 0.0, CURVE_DAMPING
        self.sums: CurveStatistics | None = None
        self._begin_round(self.curve.rbfs(torch.float64))

    def refit_at_once(self) -> None:
        """Makes this round one whole step, with the RBFs as they are, so that the loadings follow its data alone."""
        self.damping, self.widenings = 1.0, [1.0] if self.curve.is_active else []

    def search_if_flat(self) -> None:
        """Between rounds, for more data than it has seen: they may show a curve that fewer did not."""
        self.widenings = self.widenings or list(_WIDENINGS)

    @property
    def _frame(self) -> Tensor:
        return affine_matrix(*self.model.process.frame)

    @property
    def _backend(self) -> str:
        return backend_of(self.model.engine)

    def _begin_round(self, rbfs: RadialBasis) -> None:
        searching = self.round in SEARCHING_ROUNDS
        self.widenings = list(_WIDENINGS) if searching else [1.0] if self.curve.is_active else []
        self.rbfs, self.sums, self.steps = rbfs.through(self._frame), None, 0.0

    def empty(self) -> CurveStatistics:
        channels, dim = self.head.num_channels, self.head.latent_dim
        size = dim + 1 + len(self.rbfs.centers)
        shapes = (len(self.widenings), channels, size + 2, size), (2, channels), (SLOTS, dim + 1)
        return CurveStatistics._make(allocate(self.rbfs.metric, *shape).zero_() for shape in shapes)

    def expect(self, batch: Batch, sample: Tensor, folds: Tensor, posteriors: list[Belief]) -> CurveStatistics:
        """The sums of a batch, from the results of `expect_curves`."""
        if not self.widenings:
            return self.empty()._replace(sample=sample)
        z, folds = batch.rows[:, self.channels], folds[:, self.channels]
        sums, wait = self.empty()._replace(sample=sample), self.model.process.mean_wait
        pool = self._pool_size(wait, sums.equations.shape[-1])
        stretch, steps = pool * max(1, round(max(2, _STRETCH * wait) / pool)), batch.steps()
        score = self._scorer()
        for rows in blocks(steps, stretch, _BLOCK * pool):
            own = [Belief._make(part[rows] for part in belief) for belief in posteriors]
            predictor, slope, weight = score(z[rows], folds[rows], own)
            sums.scatter[0] += Pools.of(steps[rows], stretch).sum(slope).double().square().sum(0)
            pools = Pools.of(steps[rows], pool)
            weight = pools.sum(weight)
            sums.scatter[1] += weight.double().sum(0)
            present = weight * pools.gather(predictor).mean(1)
            targets = torch.stack([present, present + pools.sum(slope)], -1)
            pooled = [Belief._make(map(pools.gather, belief)) for belief in own], pools.gather(folds[rows])[:, 0]
            for equations, factor in zip(sums.equations, self.widenings, strict=True):
                add_equations(equations, self.rbfs.widened(factor), *pooled, weight, targets, self._backend)
        mirror(sums.equations.flatten(0, 1))
        return sums

    def _pool_size(self, wait: float, features: int) -> int:
        """The bins that are regressed as one, given the mean `wait` in steps.

        Neighbours have nearly the same features, so the first, rough rounds lose nothing by it. Later ones would.
        """
        num_witnesses = len(_recorded_witnesses(self.model).unique())
        if self.round >= POOLED_ROUNDS or not hides_whole_channels(num_witnesses, self.head.latent_dim):
            return 1
        return max(1, int(min(_POOL * wait, self.total_steps / (_POOLS_A_FEATURE * features))))

    def _scorer(self) -> Callable[[Tensor, Tensor, list[Belief]], list[Tensor]]:
        """Gives each entry's predictor and `Formulas.score` (n, M), under the posterior from which it was hidden."""
        dtype = self.head.compute_dtype(observe(self.model.process, self.head).dtype)
        fused = fuse(self.head, self._backend, dtype, self._frame)
        formulas: Any = fused or self.head.formulas(dtype, self._frame)
        read = fused.predictors if fused else formulas.readout.read

        def score(z: Tensor, folds: Tensor, *beliefs: Tensor) -> tuple[Tensor, ...]:
            pairs = zip(beliefs[::2], beliefs[1::2], strict=True)
            readings = [read(mean.to(dtype), covariance.to(dtype))[:2] for mean, covariance in pairs]
            mean, variance = (
                torch.stack(part).gather(0, folds[None].long())[0] for part in zip(*readings, strict=True)
            )
            return mean, *formulas.score(z, mean, variance)

        size = (fused or self.head).row_size
        return lambda z, folds, posteriors: join_rows(score, z, folds, *chain(*posteriors), row_size=size)

    def add(self, statistics: CurveStatistics, steps: float) -> None:
        """Takes in the sums over all processes of a batch of `steps` steps, and moves if that ends a round."""
        self.sums = statistics if self.sums is None else CurveStatistics._make(map(torch.add, self.sums, statistics))
        self.steps += steps
        if self.round_is_over and self.widenings:
            self._move(self.sums)

    @property
    def round_is_over(self) -> bool:
        return self.steps > self.total_steps - 0.5

    def go_on(self, moments: Tensor) -> None:
        """Begins the next round if this one is over; `moments` are the latents', as for `fix_coordinates`."""
        if self.sums is not None and self.round_is_over:
            self.round += 1
            rbfs, frame = self.curve.rbfs(torch.float64), self.model.process.frame
            if self.round in SEARCHING_ROUNDS:
                rbfs = place_curve(self.head, self.curve, frame, self.sums.sample, moments)
            self._begin_round(rbfs)

    def _regression(self, equations: Tensor, scatter: Tensor) -> Regression:
        head, frame = self.head, self._frame
        # Bursts and slow noise make neighbouring residuals agree. Counted in full, they would pass for a curve.
        redundancy = ((scatter[0] + 1) / (scatter[1] + 1)).clamp(min=1)
        sums = equations * (self.total_steps / self.steps / redundancy)[:, None, None]
        sums[:, : len(frame)] = frame @ sums[:, : len(frame)]
        sums[..., : len(frame)] = sums[..., : len(frame)] @ frame.T
        rows, free = head.loadings(torch.float64), head.free_entries().to(frame.device)
        precision = torch.where(free[:, None] & free, head.prior_precision.double(), 0.0) + (_PINNED * ~free).diag()
        means = torch.stack([rows, torch.where(free, head.prior_mean, rows)], -1)
        return Regression.of(sums, precision, means, self._backend)

    def _move(self, sums: CurveStatistics) -> None:
        regressions = [self._regression(equations, sums.scatter) for equations in sums.equations]
        choices = [regression.best_amplitudes() for regression in regressions]
        best = max(range(len(choices)), key=lambda index: choices[index][1])
        amplitude, evidence = choices[best]
        to_begin = _LEAST_EVIDENCE + evidence_to_bend(self.total_steps, len(amplitude), self.head.latent_dim)
        if not self.curve.is_active and evidence < to_begin:
            return
        if evidence < _LEAST_EVIDENCE:
            amplitude = torch.zeros_like(amplitude)
        rbfs = self.rbfs.widened(self.widenings[best]).through(torch.linalg.inv(self._frame))
        present, goal = regressions[best].loadings(amplitude)

        whitening, centers = rbfs.whitening(), torch.linalg.solve(rbfs.metric, rbfs.centers.T).T
        features = torch.cat([with_one(centers), rbfs.at(centers) @ whitening], 1)
        longest = ((goal - present) @ features.T).abs().amax(1, keepdim=True)
        damping = self.damping * curve_decay(self.round)
        rows = torch.lerp(present, goal, (_LONGEST_STEP / longest).clamp(max=damping))
        self.head.set_loadings(rows[:, : -len(centers)])
        self.curve.weight.copy_(rows[:, -len(centers) :] @ whitening.T)
        self.curve.set_rbfs(rbfs)
        self.curve.amplitude.copy_(amplitude)
        self.curve.length_scale.mul_(self.widenings[best])

    def state_dict(self) -> dict[str, Any]:
        sums = None if self.sums is None else list(self.sums)
        plain = {name: getattr(self, name) for name in ("round", "steps", "widenings")}
        return {**plain, "bumps": list(self.rbfs), "sums": sums}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        device = self.model.initialized.device
        self.round, self.steps, self.widenings = state["round"], state["steps"], list(state["widenings"])
        self.rbfs = RadialBasis._make(part.to(device) for part in state["bumps"])
        self.sums = state["sums"] and CurveStatistics._make(part.to(device) for part in state["sums"])


def _recorded_witnesses(model: ModelParts) -> Tensor:
    return witnesses(model.head)[: num_recorded(model.head)]


def expect_curves(
    learners: list[CurveLearner], batch: Batch, estimate: Estimate, cache: BeliefCache, keys: list[str], passes: int
) -> list[CurveStatistics]:
    """The sums of each of a model's curves. The batch's full posterior is `estimate`; `keys` name it in `cache`."""
    model, full, observed = learners[0].model, estimate.marginals_in(batch), batch.observed()
    seeds = batch.seeds(model.head, 0)
    names = batch.per_row(seeds) + batch.steps()
    sample = scatter_sample(full.mean[observed], names[observed], learners[0].total_steps)
    folds = assign_folds(batch, seeds, model.latent_dim, witness=_recorded_witnesses(model))
    folds = pad(folds, (0, model.num_channels - folds.shape[1]), value=GUIDE)
    posteriors = []
    if any(learner.widenings for learner in learners):
        posteriors = hidden_posteriors(
            model, batch, folds, estimate.paths[:, :1].contiguous(), full, cache, keys, passes
        )
    return [learner.expect(batch, sample, folds, posteriors) for learner in learners]
