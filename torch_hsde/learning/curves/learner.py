"""The M-step of Gaussian-process tuning curves: Fisher scoring, `v += damping * (F + prior)^-1 gradient`.

Each step is a Bayesian linear regression, whose prior's amplitude is chosen by the evidence (empirical Bayes; MacKay
1992). A channel has F loadings: those of `y`, of 1, and of the leading principal components of the radial basis
functions (RBFs). The learner gathers the normal equations over a round, and then moves once.
"""

import importlib
import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise, starmap
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde._utils.parallel import allocate, join_rows, map_rows, send
from torch_hsde.heads.arrays import with_one
from torch_hsde.heads.groups import witnesses
from torch_hsde.heads.guide import num_recorded
from torch_hsde.heads.likelihood_head import LikelihoodHead, affine_matrix
from torch_hsde.heads.readouts import RadialBasis
from torch_hsde.inference.backends.selection import can_fuse, fuse
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.engine import Estimate, backend_of
from torch_hsde.inference.kalman import apply
from torch_hsde.learning.curves.folds import (
    GUIDE,
    NUM_FOLDS,
    BeliefCache,
    assign_folds,
    hidden_posteriors,
    hides_whole_channels,
)
from torch_hsde.learning.curves.placement import SLOTS, place_curve, scatter_sample
from torch_hsde.learning.model_parts import ModelParts
from torch_hsde.learning.rounds import RoundLearner, State
from torch_hsde.schedules import FEW_LATENTS, ROUGH_ROUNDS, SEARCHING_ROUNDS, curve_step, evidence_to_bend

_WIDENINGS = [1 / 1.4, 1.0, 1.4]  # of the RBFs, which a search tries
_LEAST_EVIDENCE = 5.0  # nats; for less, the head stays flat
_BENT_SHARE, _CHANNELS_A_LATENT = 0.25, 10  # of a first curve's evidence, which must lie off the flat manifold
_LONGEST_STEP = 3.0  # in a standardised predictor
_STRETCH = 2  # mean waits, over which residuals may agree
_POOL, _POOLS_A_FEATURE = 0.7, 10  # a pool spans at most that many mean waits
_PANEL = 24  # the CPU kernel takes only multiples of that many features
_BLOCK = 2048  # pools at a time
_PINNED = 1e12  # the prior precision of a value that is given
_LOG_AMPLITUDES = (math.log(0.01), math.log(20.0), 39)  # a grid
_SPREADS = (0.35, 0.7, 1.4)  # of the channels' log amplitudes
_FAINT_PRIOR = 0.05  # as a share of the usual precision
_RESOLUTION = 1e-14  # of an eigenvalue, as a share of the largest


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


class CurveLearner(RoundLearner[CurveStatistics]):
    """Fits the curve of `head`, the group of `model` with those `channels`, and its loadings while it is active.

    Attributes:
        rbfs: this round's, of the process's own coordinates.
        widenings: the factors by which this round's candidates are wider than those; none while the head stays flat.
    """

    takes_whole_steps = False

    def __init__(self, model: ModelParts, channels: slice, head: LikelihoodHead, total_steps: int) -> None:
        assert head.curve
        self.model, self.channels, self.total_steps = model, channels, total_steps
        self.head, self.curve = head, head.curve
        self.rbfs, self.widenings = self.curve.rbfs(torch.float64).through(self._frame), _WIDENINGS

    def refit_at_once(self) -> None:
        """Makes this round one whole step, with the RBFs as they are, so that the loadings follow its data alone."""
        self.takes_whole_steps, self.widenings = True, [1.0] if self.curve.is_active else []

    def search_if_flat(self) -> None:
        """Between rounds, for more data than it has seen: they may show a curve that fewer did not."""
        self.widenings = self.widenings or _WIDENINGS

    @property
    def num_features(self) -> int:
        """F. A rough round or a search has fewer, at a third of the cost."""
        is_rough = self.round < ROUGH_ROUNDS or len(self.widenings) > 1
        components = len(self.rbfs.centers) * (0.5 if is_rough else 0.85)
        return _PANEL * round((self.model.latent_dim + components) / _PANEL)

    def _candidate(self, widening: float) -> tuple[RadialBasis, Tensor]:
        """The RBFs, and their leading components (K, F - D - 1)."""
        rbfs = self.rbfs.widened(widening)
        return rbfs, rbfs.whitening()[:, : self.num_features - self.model.latent_dim - 1]

    @property
    def _frame(self) -> Tensor:
        return affine_matrix(*self.model.process.frame)

    def empty(self) -> CurveStatistics:
        (channels, dim), size = self.head.weight.shape, self.num_features
        shapes = (len(self.widenings), channels, size + 2, size), (2, channels), (SLOTS, dim + 1)
        return CurveStatistics._make(allocate(self._frame, *shape).zero_() for shape in shapes)

    def expect(self, batch: Batch, folds: Tensor, hidden: Sequence[Tensor], may_pool: bool) -> CurveStatistics:
        """The sums of a batch without its `sample`, from its `folds` (N, M) and their `hidden_posteriors`."""
        sums, steps, wait = self.empty(), batch.steps().cpu(), self.model.process.mean_wait
        if not self.widenings:
            return sums
        # Neighbours have nearly the same features, so the first, rough rounds lose nothing by regressing them as one.
        pool = 1
        if may_pool and self.round < ROUGH_ROUNDS:
            pool = max(1, int(min(_POOL * wait, self.total_steps / (_POOLS_A_FEATURE * self.num_features))))
        candidates = list(map(self._candidate, self.widenings))
        stretch = pool * max(1, round(max(2, _STRETCH * wait) / pool))
        z, folds = batch.rows[:, self.channels], folds[:, self.channels]
        score, backend = self._scorer(hidden[0].dtype), backend_of(self.model.engine)
        for rows in blocks(steps, stretch, _BLOCK * pool):
            beliefs, pools = [moments[rows] for moments in hidden], Pools(steps[rows], pool, z.device)
            predictor, slope, weight = score(z[rows], folds[rows], *beliefs)
            weight = pools.sum(weight)
            sums.scatter[0] += Pools(steps[rows], stretch, z.device).sum(slope).double().square().sum(0)
            sums.scatter[1] += weight.double().sum(0)
            present = weight * pools.gather(predictor).mean(1)
            targets = torch.stack([present, present + pools.sum(slope)], -1)
            beliefs, pooled_folds = list(map(pools.gather, beliefs)), folds[rows][pools.rows[:, 0]]
            for equations, candidate in zip(sums.equations, candidates, strict=True):
                add_equations(equations, *candidate, beliefs, pooled_folds, weight, targets, backend)
        return sums

    def _scorer(self, dtype: torch.dtype) -> Callable[..., list[Tensor]]:
        """Gives each entry's predictor and `Formulas.score` (n, M), under the posterior from which it was hidden."""
        head, dtype = self.head, self.head.compute_dtype(dtype)
        formulas = head.formulas(dtype, self._frame)
        fused = fuse(head, backend_of(self.model.engine), dtype, self._frame)
        read = fused.predictors if fused else formulas.readout.read

        def score(z: Tensor, folds: Tensor, *beliefs: Tensor) -> tuple[Tensor, ...]:
            readings = read(*(moments.flatten(0, 1).to(dtype) for moments in beliefs))[:2]
            index = folds[:, None].long()
            mean, variance = (moments.unflatten(0, (-1, NUM_FOLDS)).gather(1, index)[:, 0] for moments in readings)
            return mean, *(fused or formulas).score(z, mean, variance)

        return partial(join_rows, score, row_size=2 * (fused or head).row_size)

    def end_round(self, sums: CurveStatistics) -> None:
        """Moves to the candidate with the most evidence. The next round has to wait for `go_on`."""
        if not self.widenings:
            return
        head, curve = self.head, self.curve
        regressions = self._regressions(sums)
        evidences, amplitudes = zip(*map(Regression.best_amplitudes, regressions), strict=True)
        evidence = max(evidences)
        best = evidences.index(evidence)
        if not curve.is_active and evidence < _LEAST_EVIDENCE + evidence_to_bend(self.total_steps, *head.weight.shape):
            return
        if not curve.is_active and regressions[best].only_warps(head.loadings()[:, :-1], evidence):
            return
        amplitude = amplitudes[best] * (evidence >= _LEAST_EVIDENCE)
        present, goal = regressions[best].loadings(amplitude)
        rbfs, whitening = self._candidate(self.widenings[best])
        rbfs, whitening = rbfs.through(self._frame.inverse()), whitening.to(self._frame)

        # No channel's predictor may move too far at any of the centres.
        centers = rbfs.centers @ rbfs.metric.inverse().T
        features = torch.cat([with_one(centers), rbfs.at(centers) @ whitening], 1)
        longest = ((goal - present) @ features.T).abs().amax(1, keepdim=True)
        share = (_LONGEST_STEP / longest).clamp(max=1 if self.takes_whole_steps else curve_step(self.round))
        flat, curved = present.lerp(goal, share).tensor_split([-whitening.shape[1]], 1)
        head.set_loadings(flat)
        curve.weight.copy_(curved @ whitening.T)
        curve.set_rbfs(rbfs)
        curve.amplitude.copy_(amplitude)
        curve.length_scale.mul_(self.widenings[best])

    def _regressions(self, sums: CurveStatistics) -> list["Regression"]:
        """Each candidate's, under the head's prior on its flat loadings."""
        head, frame, backend = self.head, self._frame, backend_of(self.model.engine)
        # Bursts and slow noise make neighbouring residuals agree. Counted in full, they would pass for a curve.
        redundancy = ((sums.scatter[0] + 1) / (sums.scatter[1] + 1)).clamp(min=1)
        weight = self.total_steps / self.steps / redundancy
        loadings, free = head.loadings(torch.float64), head.free_entries().to(frame.device)
        precision = head.prior_precision.double() * free.outer(free) + (_PINNED * ~free).diag()
        means = torch.stack([loadings, head.prior_mean.where(free, loadings)], -1)
        return [Regression.of(equations, weight, frame, precision, means, backend) for equations in sums.equations]

    def go_on(self, moments: Tensor) -> None:
        """Begins the next round if this one is over; `moments` are the latents', as for `fix_coordinates`."""
        if self.sums is None or not self.round_is_over:
            return
        rbfs, self.widenings = self.curve.rbfs(torch.float64), [1.0] if self.curve.is_active else []
        if self.round + 1 in SEARCHING_ROUNDS:
            rbfs = place_curve(self.head, self.curve, self.model.process.frame, self.sums.sample, moments)
            self.widenings = _WIDENINGS
        self.rbfs = rbfs.through(self._frame)
        self.next_round()

    def state_dict(self) -> State:
        return {
            "round": self.round,
            "steps": self.steps,
            "widenings": self.widenings,
            "bumps": list(self.rbfs),
            "sums": self.sums and list(self.sums),
        }

    def load_state_dict(self, state: State) -> None:
        self.round, self.steps, self.widenings = state["round"], state["steps"], state["widenings"]
        self.rbfs, self.sums = RadialBasis(*state["bumps"]), state["sums"] and CurveStatistics(*state["sums"])


def expect_curves(
    learners: list[CurveLearner], batch: Batch, estimate: Estimate, cache: BeliefCache, keys: list[str]
) -> list[CurveStatistics]:
    """The sums of each of a model's curves. The batch's full posterior is `estimate`; `keys` name it in `cache`."""
    model, full, observed = learners[0].model, estimate.marginals_in(batch), batch.observed()
    seeds, witness = batch.seeds(model.head, 0), witnesses(model.head)[: num_recorded(model.head)].cpu()
    names = batch.per_row(seeds) + batch.steps()
    sample = scatter_sample(full.mean, names, observed, learners[0].total_steps)
    folds = assign_folds(batch, seeds, model.latent_dim, witness)
    folds, hidden = pad(folds, (0, model.num_channels - len(witness)), value=GUIDE), []
    if any(learner.widenings for learner in learners):
        hidden = hidden_posteriors(model, batch, folds, estimate, cache, keys)
    may_pool = hides_whole_channels(witness, model.latent_dim)
    return [learner.expect(batch, folds, hidden, may_pool)._replace(sample=sample) for learner in learners]


class Pools:
    """n runs of P = `size` neighbouring bins, from the `steps` (N,) of rows, of which the first is a multiple of P.

    The `steps` are on the CPU. A trial's last run may be shorter; it then repeats its last row.

    Attributes:
        rows: (n, P).
        is_real: (n, P) bool, False for a repeat.
    """

    def __init__(self, steps: Tensor, size: int, device: torch.device) -> None:
        starts = (steps % size == 0).nonzero()
        last = pad(starts[1:], (0, 0, 0, 1), value=len(steps)) - 1
        rows = starts + torch.arange(size)
        self.rows, self.is_real = send(rows.minimum(last), device), send(rows <= last, device)

    def gather(self, values: Tensor) -> Tensor:
        """(n, P, ...) from (N, ...)."""
        return values.index_select(0, self.rows.flatten()).unflatten(0, self.rows.shape)

    def sum(self, values: Tensor) -> Tensor:
        """(n, M) from (N, M)."""
        return (self.gather(values) * self.is_real[..., None]).sum(1)


def blocks(steps: Tensor, size: int, length: int) -> list[slice]:
    """Slices of about `length` rows, which split none of `Pools(steps, size)`."""
    starts = (steps % size == 0).nonzero()[:, 0].tolist()
    stride = math.ceil(len(starts) / math.ceil(len(steps) / length))
    return list(starmap(slice, pairwise([*starts[::stride], len(steps)])))


def _kernels(like: Tensor, backend: str) -> ModuleType | None:
    """The module of CPU kernels, or None if tensors `like` this are not for it."""
    fused = can_fuse(like, backend)
    return importlib.import_module("torch_hsde.inference.backends.numba.heads.regression") if fused else None


def add_equations(
    sums: Tensor,
    rbfs: RadialBasis,
    whitening: Tensor,
    beliefs: Sequence[Tensor],
    folds: Tensor,
    weight: Tensor,
    targets: Tensor,
    backend: str,
) -> None:
    """Adds n pools of P bins to the normal equations. A pool's features are the mean of its bins'.

    Args:
        sums: (M, F + 2, F) float64: each channel's weighted Gram matrix of the features, of which only the lower
            triangle counts, and then its two `targets`' sums.
        rbfs: of the beliefs' coordinates.
        whitening: (K, F - D - 1) from those to the curve's features.
        beliefs: the mean (n, P, folds, D) and the covariance (n, P, folds, D, D) without each fold.
        folds: (n, M) which of them gives each entry its features.
        weight: (n, M).
        targets: (n, M, 2).
        backend: the name of the engine's.
    """
    kernels, rbfs, whitening = _kernels(weight, backend), rbfs.to(weight), send(whitening, weight)
    size, (count, pool) = sums.shape[2], beliefs[0].shape[:2]
    expected = kernels.expected_rbfs(rbfs) if kernels else rbfs.expected

    def features(mean: Tensor, covariance: Tensor) -> list[Tensor]:
        heights = expected(mean.flatten(0, 1), covariance.flatten(0, 1)).unflatten(0, (-1, pool)).mean(1)
        return [torch.cat([with_one(mean.mean(1)), heights @ whitening], 1)]

    by_fold = (torch.cat(moments.unbind(2)).to(weight) for moments in beliefs)
    (table,) = join_rows(features, *by_fold, row_size=(pool + 1) * size)

    def add_channels(sums: Tensor, *entries: Tensor) -> None:
        if kernels:
            kernels.add_products(sums, table, *entries)
            return
        for of_channel, rows, weights, target in zip(sums, *entries, strict=True):
            design = table.index_select(0, rows)
            of_channel += torch.cat([design * weights[:, None], target], 1).T @ design

    rows = folds.T.long() * count + torch.arange(count, device=folds.device)
    map_rows(add_channels, sums, rows, weight.T, targets.transpose(0, 1), row_size=count * size // 4)


def _spectrum(matrices: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    values, axes = torch.linalg.eigh(matrices)
    return values, apply(axes.mT, vectors)


class Regression(NamedTuple):
    """Every channel's Gaussian problem, with its flat part (L = D + 1 entries) eliminated.

    The last axis of `flat` and `pull` holds two targets: the present predictors, and those after a full step.

    Attributes:
        flat: (M, L, 2) the flat part's solution if the RBFs' weights were 0.
        coupling: (M, L, K) how it falls with those weights.
        information: (M, K, K) what the data say about them.
        pull: (M, K, 2) the data's on them.
        eigenvalues: (M, K) of `information`.
        projections: (M, K) the pull of the second target along its eigenvectors, up to signs.
    """

    flat: Tensor
    coupling: Tensor
    information: Tensor
    pull: Tensor
    eigenvalues: Tensor
    projections: Tensor

    @staticmethod
    def of(sums: Tensor, weight: Tensor, frame: Tensor, precision: Tensor, means: Tensor, backend: str) -> "Regression":
        """From the `sums` of `add_equations`, of which each channel's count with its `weight` (M,).

        The `frame` (L, L) takes their flat features to those of the loadings, whose prior has that `precision` (L, L)
        and those `means` (M, L, 2).
        """
        size, kernels = len(frame), _kernels(sums, backend)

        def eliminate(sums: Tensor, weight: Tensor, means: Tensor) -> tuple[Tensor, ...]:
            sums = sums * weight[:, None, None]
            gram, pull = sums[:, :-2].tril(), sums[:, -2:].mT
            gram += gram.tril(-1).mT
            cross = frame @ gram[:, :size, size:]
            right = torch.cat([frame @ pull[:, :size] + precision @ means, cross], 2)
            solved = torch.linalg.solve(frame @ gram[:, :size, :size] @ frame.T + precision, right)
            flat, coupling = solved.tensor_split([2], 2)
            information, pull = gram[:, size:, size:] - cross.mT @ coupling, pull[:, size:] - cross.mT @ flat
            values, projections = (kernels.spectrum if kernels else _spectrum)(information, pull[..., 1])
            # Rounding can leave the least eigenvalue below 0, where no prior would be sure to make up for it.
            least, greatest = values.aminmax(dim=1, keepdim=True)
            lift = _RESOLUTION * greatest.abs() - least.clamp(max=0)
            information.diagonal(0, 1, 2).add_(lift)
            return flat, coupling, information, pull, values + lift, projections

        return Regression(*join_rows(eliminate, sums, weight, means, row_size=4 * sums[0].numel()))

    def log_evidence(self, amplitudes: Tensor) -> Tensor:
        """(M, A) of a curve with each of `amplitudes` (A,), over that of no curve."""
        variance = amplitudes[:, None] ** 2
        gain = self.eigenvalues[:, None] * variance
        return 0.5 * (self.projections[:, None] ** 2 * variance / (1 + gain) - gain.log1p()).sum(-1)

    def best_amplitudes(self) -> tuple[float, Tensor]:
        """The log evidence of all the curves together, and each channel's amplitude (M,).

        The log amplitudes share a Gaussian prior, whose mean and spread maximise that evidence.
        """
        logs = torch.linspace(*_LOG_AMPLITUDES).to(self.information)
        evidence = self.log_evidence(logs.exp())
        priors = torch.cat([(-0.5 * ((logs - logs[:, None]) / spread) ** 2).log_softmax(1) for spread in _SPREADS])
        total, best = (evidence[:, None] + priors).logsumexp(-1).sum(0).max(0)
        return float(total), ((evidence + priors[best]).softmax(1) @ logs).exp()

    def only_warps(self, weights: Tensor, evidence: float) -> bool:
        """Whether curves with that `evidence` lie almost wholly in the span of the flat `weights` (M, D).

        Those leave the manifold flat, and only bend its coordinates until nonlinear dynamics look linear. With many
        latents for the channels, a real curve begins in that span too.
        """
        channels, dim = weights.shape
        if dim > min(FEW_LATENTS, channels / _CHANNELS_A_LATENT):
            return False
        scale = self.eigenvalues.sum(1, keepdim=True).sqrt() + 1e-30
        span, pull = weights * scale, self.pull[..., 1] / scale
        values, projections = _spectrum(self.information, (pull - span @ span.pinverse() @ pull) * scale)
        beyond, _ = self._replace(eigenvalues=values.relu(), projections=projections).best_amplitudes()
        return beyond + 2 * _LEAST_EVIDENCE < _BENT_SHARE * evidence

    def loadings(self, amplitude: Tensor) -> list[Tensor]:
        """Loadings (M, F) that give the present predictors, nearly unshrunk, and those after a full step."""

        def solve(variance: Tensor, flat: Tensor, coupling: Tensor, information: Tensor, pull: Tensor) -> list[Tensor]:
            system = information[:, None] * variance
            system.diagonal(0, 2, 3).add_(1)
            curved = torch.cholesky_solve(pull.mT[..., None] * variance, torch.linalg.cholesky(system))[..., 0]
            return [*torch.cat([flat.mT - curved @ coupling.mT, curved], 2).unbind(1)]

        variances = torch.stack([amplitude**2 / _FAINT_PRIOR, amplitude**2], 1)[..., None, None]
        return join_rows(solve, variances, *self[:4], row_size=4 * self.information[0].numel())
