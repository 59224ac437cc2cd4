"""Conjugate-computation variational inference, CVI (Khan and Lin 2017), so that the filter never sees channels.

Each bin's likelihood is replaced by a Gaussian pseudo-observation `exp(h'y - y'Jy / 2)`. With `E` the expected log
likelihood under the present posterior `N(m, V)`, `J = -2 dE/dV` and `h = dE/dm + J m`. Alternating that with Kalman
smoothing climbs the evidence lower bound (ELBO). A flat Gaussian head is conjugate, and needs one pass.

An `Observer` gives the steps of that. `converge_pseudo_obs` runs them on a batch, in a dtype that can hold the result.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.linalg import diagonal
from torch.nn.functional import pad

from torch_hsde._utils.parallel import join_rows, map_rows
from torch_hsde._utils.warning import warn
from torch_hsde.heads.arrays import identity_matrix, indices
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import counted_once, groups_of
from torch_hsde.heads.likelihood_head import affine_matrix
from torch_hsde.inference.backends.selection import fuse
from torch_hsde.inference.batch import Batch, smooth_along
from torch_hsde.inference.kalman import Gaussian, apply, cholesky, solve_lower
from torch_hsde.inference.types import Backend, Moments, PseudoObservations
from torch_hsde.process.dynamics import Dynamics
from torch_hsde.process.latent import Frame, LatentProcess
from torch_hsde.schedules import variational_rate

if TYPE_CHECKING:
    from torch_hsde.inference.backends.numba.heads.head import FusedHead

_MOST_PASSES = 60
_TOLERANCE = 0.02  # on the root mean square of `Head.distance` over a trial
_ROUGH = 0.1  # likewise over a stretch, which is as good as converged if it is left nearer than this
_STRETCH, _ROUGH_SHARE = 100, 0.01  # bins; and the share of all bins in rough stretches that is worth a warning
_STALE_DISTANCE = 2.0  # at any one step
_BLANK_PRECISION = 1e-12  # the precision of a step without data is only jitter
# Of a pseudo-observation's precision to the prior's, beyond which an update cancels too many digits.
_FLOAT32_CONTRAST = 1e5


class Belief(NamedTuple):
    """Marginals of `y` for N rows, in the process's coordinates: (N, D) and (N, D, D)."""

    mean: Tensor
    covariance: Tensor

    @staticmethod
    def of(batch: Batch, moments: Moments) -> "Belief":
        dim = moments.covariance.shape[-1]
        return Belief(batch.pack(moments.mean[..., :dim]), batch.pack(moments.covariance[:, :, 0]))

    def with_rows(self, rows: Tensor, other: "Belief") -> "Belief":
        """This, with `other` in those `rows`, a mask or indices; `other` has only those."""
        return Belief(self.mean.index_put((rows,), other.mean), self.covariance.index_put((rows,), other.covariance))

    def to(self, dtype: torch.dtype) -> "Belief":
        return Belief(self.mean.to(dtype), self.covariance.to(dtype))


class Converged(NamedTuple):
    """The `pseudo_obs` at a `belief`, with the `dynamics` and the `backend` for their dtype."""

    dynamics: Dynamics
    backend: Backend
    belief: Belief
    pseudo_obs: PseudoObservations

    def smooth(self, batch: Batch, paths: Tensor, statistics: bool = False) -> Moments:
        return smooth_along(self.backend, self.dynamics, batch, self.pseudo_obs, paths, statistics)


class Anchor(NamedTuple):
    """The `belief` at which pseudo-observations of that `dtype` were last taken, which spares a backward pass its CVI.

    It converged along evenly spaced events, except in the trials `retaken` (B,), where it did along their own paths.
    """

    belief: Belief
    retaken: Tensor
    dtype: torch.dtype


class Smoothed(NamedTuple):
    """The result of `Observer.smooth`. The last three fields keep their defaults if the head is conjugate.

    Attributes:
        moments: of the mixture over the paths.
        pseudo_obs: those that led to them.
        anchor: where those were taken.
        following: where to take them next time.
        gain: (B,) what taking some pseudo-observations again added to the paths' mean log likelihood.
    """

    moments: Moments
    pseudo_obs: PseudoObservations
    anchor: Anchor | None = None
    following: Belief | None = None
    gain: Tensor | float = 0.0


# What has the three methods of `_Groups`, which work on a slice of rows, and knows what a row costs.
Evaluator: TypeAlias = "FusedHead | _Groups | Observer"


class _Groups(NamedTuple):
    """Joins the `groups` of a head, given the channels of each and its `FusedHead` or `Observer`."""

    groups: Sequence[tuple[slice, Evaluator]]
    row_size: int
    distance_size: int

    def pseudo_obs_rows(self, z: Tensor, *belief: Tensor) -> tuple[Tensor, Tensor]:
        by_group = (group.pseudo_obs_rows(z[:, channels], *belief) for channels, group in self.groups)
        factors, targets = (torch.cat(side, -1) for side in zip(*by_group, strict=True))
        factor = cholesky(factors @ factors.mT)
        return factor, solve_lower(factor, apply(factors, targets))

    def expected_log_prob(self, z: Tensor, *belief: Tensor) -> Tensor:
        return reduce(torch.add, (group.expected_log_prob(z[:, channels], *belief) for channels, group in self.groups))

    def distance(self, z: Tensor, *move: Tensor) -> Tensor:
        return reduce(torch.maximum, (group.distance(z[:, channels], *move) for channels, group in self.groups))


class Observer(NamedTuple):
    """A head as the process sees it, through its frame.

    `dtype` is the one that the head computes in, and `backend` the name of the engine's. See `fixed` for `kernels`.
    """

    head: Head
    frame: Frame
    dtype: torch.dtype
    backend: str = "auto"
    kernels: "Evaluator | None" = None

    @property
    def row_size(self) -> int:
        return self.head.row_size

    @property
    def distance_size(self) -> int:
        return self.row_size

    def fixed(self) -> "Observer":
        """For several calls between which no parameter changes: the CPU kernels' tables are then made only once."""
        return self._replace(kernels=self._evaluator())

    def _evaluator(self) -> Evaluator:
        """The CPU kernels for the groups that they serve, and this observer's tensor code for the rest."""
        if self.kernels is not None and not torch.is_grad_enabled():
            return self.kernels
        groups, change = groups_of(self.head), affine_matrix(*self.frame)
        fused = [fuse(head, self.backend, self.dtype, change) for _, head in groups]
        if len(groups) == 1 or not any(fused):
            return fused[0] or self
        pairs = zip(groups, fused, strict=True)
        evaluators = [(channels, quick or self._replace(head=head)) for (channels, head), quick in pairs]
        return _Groups(evaluators, self.row_size, self.row_size)

    def in_frame(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        return self.frame.points(mean.to(self.dtype)), self.frame.covariances(covariance.to(self.dtype))

    def pseudo_obs_rows(self, z: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Float64 factors (N, D, D) and targets (N, D) of the pseudo-observations of `z` (N, M) at a belief."""
        precision, gradient = self.head.pseudo_obs(z, *self.in_frame(mean, covariance))
        # Missing channels make the precision singular. The jitter is centred on the belief, so it pulls nowhere.
        jitter = 4 * mean.shape[-1] * torch.finfo(precision.dtype).eps * diagonal(precision)
        basis = self.frame.basis.double()
        precision = ((precision.double() + jitter.diag_embed()) @ basis).mT.contiguous() @ basis
        factor = cholesky(precision + 1e-14 * identity_matrix(len(basis), basis))
        return factor, solve_lower(factor, gradient.double() @ basis) + apply(factor.mT, mean.double())

    def pseudo_obs(self, batch: Batch, belief: Belief, dtype: torch.dtype) -> PseudoObservations:
        evaluator = self._evaluator()

        def rounded(z: Tensor, *rows: Tensor) -> list[Tensor]:
            return [field.to(dtype) for field in evaluator.pseudo_obs_rows(counted_once(self.head, z), *rows)]

        fields = join_rows(rounded, batch.rows, *belief, row_size=evaluator.row_size)
        return PseudoObservations._make(map(batch.unpack, fields))

    def expected_log_prob(self, z: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        return self.head.expected_log_prob(z, *self.in_frame(mean, covariance))

    def evidence_gap(self, batch: Batch, pseudo_obs: PseudoObservations, belief: Belief) -> Tensor:
        """(B,) `E[log p(z | y) - log pseudo(y)]`; added to the pseudo-observations' log evidence, it is the ELBO."""
        evaluator = self._evaluator()

        def gap(z: Tensor, factor: Tensor, target: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
            miss = (target - apply(factor.mT, mean)).square().sum(-1) + (covariance @ factor * factor).sum((-2, -1))
            return evaluator.expected_log_prob(counted_once(self.head, z), mean, covariance) + 0.5 * miss

        rows = (batch.rows, *map(batch.pack, pseudo_obs), *belief)
        return batch.sum_by_trial(torch.cat(map_rows(gap, *rows, row_size=evaluator.row_size)))

    def distance(self, z: Tensor, mean: Tensor, shift: Tensor, widening: Tensor) -> Tensor:
        """(N,) how far a belief moves; without a measure from the head, in the latents' own unit scale."""
        measured = self.head.distance(
            z, self.frame.points(mean), self.frame.vectors(shift), self.frame.covariances(widening)
        )
        return 2 * shift.abs().amax(-1) + widening.abs().amax((-2, -1)) if measured is None else measured

    def approach(self, z: Tensor, belief: Belief, goal: Belief, rate: float) -> tuple[Belief, Tensor]:
        """Moves `belief` by the share `rate` of the way to `goal`, but no further than a distance of 1.

        Returns:
            The new belief, and the distance (N,) that there was to go.
        """
        evaluator = self._evaluator()

        def move(z: Tensor, mean: Tensor, covariance: Tensor, *goal: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            shift, widening = goal[0] - mean, goal[1] - covariance
            distance = evaluator.distance(z, mean, shift, widening)
            share = rate / distance.clamp(min=1)
            return mean + share[:, None] * shift, covariance + share[:, None, None] * widening, distance

        mean, covariance, distance = join_rows(move, z, *belief, *goal.to(self.dtype), row_size=evaluator.distance_size)
        return Belief(mean, covariance), distance

    def converge(
        self, batch: Batch, dynamics: Dynamics, backend: Backend, envelope: Tensor, passes: int | None = None
    ) -> Belief:
        """The belief at which to take the pseudo-observations of new data: damped passes with evenly spaced events.

        They start from the training latents' mean and variance, `envelope` (2, D). With a limit on the `passes`, the
        result may be rough.
        """
        (center, variance), bins = envelope.to(self.dtype), len(batch.rows)
        variance = variance if self.head.is_curved else torch.full_like(variance, 0.01)
        belief = Belief(center.expand(bins, -1), variance.diag().expand(bins, -1, -1))
        if self.head.is_conjugate:
            return belief
        paths, everyone = even_paths(batch, dynamics), torch.ones_like(batch.lengths, dtype=torch.bool)
        belief, rough = self.iterate(batch, dynamics, backend, belief, paths, everyone, passes)
        if not passes and rough > _ROUGH_SHARE * bins:
            warn(
                f"The Gaussian approximation did not settle in {rough / bins:.0%} of the bins, where the "
                "latents still move by more than their standard deviation, so the bands there are too narrow. "
                "Look for artefacts and for rates far from those of training, and set them to NaN. Where sparse "
                "activity fits several places on a curved manifold, try dynamics='nonlinear' or a larger `bin_size`."
            )
        return belief

    def rate(self, done: int) -> float:
        return variational_rate(done, self.head.is_curved)

    def iterate(
        self,
        batch: Batch,
        dynamics: Dynamics,
        backend: Backend,
        belief: Belief,
        paths: Tensor,
        active: Tensor,
        passes: int | None,
    ) -> tuple[Belief, int]:
        """Alternates pseudo-observations and smoothing along `paths` (B, K, T) for the trials `active` (B,).

        Each trial stops by itself, so that it converges as it would alone.

        Returns:
            The belief, and the number of bins in stretches that are still far from converging.
        """
        for done in range(passes or _MOST_PASSES):
            trials, rows = batch.indices_of(active)
            unsettled, current = batch.subset(trials, rows), Belief._make(moment[rows] for moment in belief)
            pseudo_obs = self.pseudo_obs(unsettled, current, dynamics.feedback.dtype)
            goal = Belief.of(unsettled, smooth_along(backend, dynamics, unsettled, pseudo_obs, paths[trials]))
            current, distance = self.approach(unsettled.rows, current, goal, self.rate(done))
            belief = belief.with_rows(rows, current)
            is_moving = unsettled.sum_by_trial(distance.square()) > _TOLERANCE**2 * unsettled.lengths
            active = active.index_put((trials,), is_moving)
            if not active.any():
                return belief, 0
        return belief, count_rough(unsettled, current, goal, distance)

    def smooth(
        self, batch: Batch, converged: Converged, paths: Tensor, statistics: bool = False, passes: int | None = None
    ) -> Smoothed:
        """Smooths along `paths` (B, K, T) with the `converged` pseudo-observations.

        Far from its belief a pseudo-observation is wrong, and the result overshoots. That happens when the paths follow
        a burst better than even spacing did, or after a long M-step. Such trials get new pseudo-observations, along
        their paths, in at most that many `passes`.
        """
        dynamics, backend, belief, pseudo_obs = converged
        first = moments = converged.smooth(batch, paths, statistics)
        if self.head.is_conjugate:
            return Smoothed(moments, pseudo_obs)
        dtype = pseudo_obs.target.dtype
        following, distance = self.approach(batch.rows, belief, Belief.of(batch, moments), self.rate(0))
        is_stale = batch.unpack(distance).amax(1) > _STALE_DISTANCE
        if is_stale.any():
            following, _ = self.iterate(batch, dynamics, backend, following, paths, is_stale, passes)
            belief = Belief._make(Gaussian(*following).where(batch.per_row(is_stale), Gaussian(*belief)))
            pseudo_obs = self.pseudo_obs(batch, belief, dtype)
            moments = smooth_along(backend, dynamics, batch, pseudo_obs, paths, statistics)
        gain = (moments.log_likelihood - first.log_likelihood).mean(1)
        return Smoothed(moments, pseudo_obs, Anchor(belief, is_stale, dtype), following, gain)


def count_rough(batch: Batch, belief: Belief, goal: Belief, distance: Tensor) -> int:
    """The bins of the stretches in which `belief` is a `distance` (N,) from its `goal` that matters.

    A long trial of sparse spikes always has a few bins that swing between two modes, within their own bands.
    """
    variance = diagonal(belief.covariance).minimum(diagonal(goal.covariance))
    moves = ((goal.mean - belief.mean).square() / variance).amax(1)
    series = batch.unpack(torch.stack([torch.ones_like(distance), distance.square(), moves.to(distance)], 1))
    bins, squares, moves = torch.stack([stretch.sum(1) for stretch in series.split(_STRETCH, 1)]).unbind(2)
    return int(bins[(squares > _ROUGH**2 * bins) & (moves > bins)].sum())


def typical_wait(dynamics: Dynamics) -> int:
    """The mean wait in whole steps."""
    probability = dynamics.wait_log_prob.detach().exp().mean(0)
    return round(float(probability @ (1 + indices(len(probability), probability)).to(probability)))


def even_paths(batch: Batch, dynamics: Dynamics) -> Tensor:
    """One path (B, 1, T) for each trial, with an event after every typical wait."""
    wait = typical_wait(dynamics)
    starts = indices(batch.inside.shape[1], batch.inside) % wait == 0
    return ((starts & batch.inside) * wait).int()[:, None]


def converge_pseudo_obs(
    process: LatentProcess,
    observer: Observer,
    batch: Batch,
    choose_backend: Callable[[Dynamics], Backend],
    belief: Belief | None = None,
    dtype: torch.dtype | None = None,
    passes: int | None = None,
) -> Converged:
    """Takes them at `belief`, or else where CVI converges; without a `dtype`, in the observer's or else float64."""
    may_widen, dtype = dtype is None, dtype or observer.dtype
    dynamics = process.dynamics(dtype)
    backend = choose_backend(dynamics)
    at = belief or observer.converge(batch, dynamics, backend, process.envelope, passes)
    pseudo_obs = observer.pseudo_obs(batch, at, dtype)
    if may_widen and dtype != torch.float64 and _needs_float64(dynamics, pseudo_obs):
        return converge_pseudo_obs(process, observer, batch, choose_backend, belief, torch.float64, passes)
    return Converged(dynamics, backend, at, pseudo_obs)


@torch.no_grad()
def _needs_float64(dynamics: Dynamics, pseudo_obs: PseudoObservations) -> bool:
    """Whether some pseudo-observation is so sharp that float32 would lose the variance that it leaves."""
    precision = pseudo_obs.factor.square() @ pseudo_obs.factor.new_ones(dynamics.latent_dim)  # its diagonal
    seen = precision.sum(2) > _BLANK_PRECISION * dynamics.latent_dim
    steps = indices(seen.shape[1], seen)
    # Before each observed bin lies a gap, mostly of one step, in which the drift may have wandered like a random walk.
    gap = steps - pad((steps * seen).cummax(1).values[:, :-1], (1, 0))
    wandering = dynamics.mark_covariance[0].diagonal() * (1 + gap[..., None].double() ** 3 / 12)
    spread = dynamics.initial_covariance.diagonal()[: dynamics.latent_dim] + wandering
    return bool((precision * spread).max() > _FLOAT32_CONTRAST)
