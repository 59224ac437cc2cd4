"""A fused smoother that autograd can go through. Its gradients come from further runs of the same smoother.

Given its path the model is Gaussian, and its moments are derivatives of `log Z(h, J, dynamics)`, for
pseudo-observations with shifts `h` and precisions `J`. Second derivatives are symmetric. So the gradient of `g . mean`
by anything is the change in that thing's own statistic when `h` gains `g`, and a loss on the covariance moves `J`
likewise. Where that would lose its digits, autograd goes through the torch backend instead.
"""

import functools
import operator
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import diagonal
from torch.nn.functional import pad

from torch_hsde._utils.memory import require_memory
from torch_hsde._utils.parallel import slices, sum_by
from torch_hsde.heads.arrays import identity_matrix, indices
from torch_hsde.inference.backends import eager
from torch_hsde.inference.gradients.fixed_point import Gradients, Pairs, Recomputed
from torch_hsde.inference.kalman import apply, cholesky, solve_lower, with_intercept
from torch_hsde.inference.types import Backend, Moments, PseudoObservations, Segments, inside_trials
from torch_hsde.process.dynamics import Dynamics, table_row
from torch_hsde.process.marks import residual_map

_GROUP_ENTRIES = 2**22  # in the pseudo-observations' factors, which each path of a group has a copy of
_GROUP_COPIES = 12
_TAPE_MATRICES = 10  # the states' covariances that autograd keeps of a step of the torch backend
_DIFFERENTIABLE = 4  # the first fields of `Moments`
_FAINT = 1e-7  # the factor of a pseudo-observation that only tilts
_LEAST_MARGIN = 100  # of a variance over its state's rounding
_MOST_RESPONSE = 1000  # over the change that is left of it

REMEDY = "pass fewer or shorter trials at once, lower num_paths or latent_dim, or use torch.no_grad()"


def tape_bytes(dynamics: Dynamics, paths: Tensor) -> int:
    """What autograd keeps of the torch backend's smoother along `paths` (B, K, T)."""
    return paths.numel() * _TAPE_MATRICES * (3 * dynamics.latent_dim + 1) ** 2 * dynamics.feedback.itemsize


def group_bytes(dynamics: Dynamics, paths: Tensor) -> int:
    """What the fused backward pass along `paths` (B, K, T) works in."""
    entries = paths[:, 0].numel() * dynamics.latent_dim**2
    largest = slices(paths.shape[1], _GROUP_ENTRIES // entries)[0]
    return _GROUP_COPIES * entries * largest.stop * dynamics.feedback.itemsize


class Imprecise(ArithmeticError):
    """The result would be a difference of nearly equal numbers."""


class Adjoint(NamedTuple):
    """A gradient from N runs. That on the dynamics is linear in statistics like those of `Moments`, summed over runs.

    Attributes:
        factor: (N, T, D, D) on the pseudo-observations' factors.
        target: (N, T, D).
        initial: (1, 1 + 2D, 1 + 2D) float64, in place of `initial_moments`.
        events: (E, 1 + 3D, 1 + 3D) float64, in place of `event_moments`.
        noise: (2, D) float64, on the logarithms of the variances of `y` and `x`.
    """

    factor: Tensor
    target: Tensor
    initial: Tensor
    events: Tensor
    noise: Tensor

    def plus(self, other: "Adjoint") -> "Adjoint":
        return Adjoint._make(map(operator.add, self, other))


class Run(NamedTuple):
    """A smoother's inputs."""

    backend: Backend
    dynamics: Dynamics
    pseudo_obs: PseudoObservations
    lengths: Tensor
    paths: Tensor

    def smooth(self, statistics: bool = False) -> Moments:
        return self.backend.smooth(self.dynamics, self.pseudo_obs, self.lengths, self.paths, statistics)

    def inside(self) -> Tensor:
        """(B, T, 1) bool, False past a trial's end."""
        return inside_trials(self.lengths, self.paths.shape[2])[..., None]

    def centered(self, pseudo_obs: PseudoObservations) -> "Run":
        """The same with other `pseudo_obs`, and a prior mean of zero."""
        initial, marks = map(torch.zeros_like, (self.dynamics.initial_mean, self.dynamics.mark_mean))
        return self._replace(
            dynamics=self.dynamics._replace(initial_mean=initial, mark_mean=marks), pseudo_obs=pseudo_obs
        )


class Differentiable(NamedTuple):
    """Stands in for a fused `backend` in `smooth`, whose mean, covariance, marks and log likelihood get gradients.

    Attributes:
        backend: runs the backward pass too.
        approximate: lets a gradient through the covariance of `y` keep only half of its digits. Any other
            gradient through a covariance takes the torch backend.
    """

    backend: Backend
    approximate: bool

    def smooth(
        self,
        dynamics: Dynamics,
        pseudo_obs: PseudoObservations,
        lengths: Tensor,
        paths: Tensor,
        statistics: bool = False,
    ) -> Moments:
        if len(dynamics.mark_mean) > 1:  # each path's statistics would hold every row of the table
            used = int((paths > 0).sum(-1).max())
            dynamics = dynamics._replace(
                mark_mean=dynamics.mark_mean[:used], mark_covariance=dynamics.mark_covariance[:used]
            )
        run = Run(self.backend, dynamics, pseudo_obs, lengths, paths)
        moments = run.smooth(statistics)

        def pull_back(given: Gradients, factor: Tensor, target: Tensor, *parameters: Tensor) -> Pairs:
            on_covariance = given[1]
            if on_covariance is None or not on_covariance[:, :, int(self.approximate) :].any():
                with suppress(Imprecise):
                    return zip((factor, target, *parameters), _by_smoothing(run, moments, given), strict=True)
            require_memory(tape_bytes(dynamics, paths), lengths.device, REMEDY)
            recorded = Dynamics._make(parameters + dynamics[7:]), PseudoObservations(factor, target)
            return zip(eager.smooth(*recorded, lengths, paths), given, strict=False)

        # Detached, or the outputs' graph would hold the outputs.
        outputs = list(map(Tensor.detach, moments[:_DIFFERENTIABLE]))
        outputs = Recomputed.apply(pull_back, outputs, *pseudo_obs, *dynamics[:7])
        return Moments._make([*outputs, *moments[_DIFFERENTIABLE:]])


@torch.no_grad()
def _by_smoothing(run: Run, mixture: Moments, given: Gradients) -> Gradients:
    """The gradients on the smoother's inputs, from those `given` on the first four fields of the `mixture`."""
    groups = slices(run.paths.shape[1], _GROUP_ENTRIES // run.pseudo_obs.factor.numel())
    total = functools.reduce(Adjoint.plus, (_of_paths(run, mixture, given, group) for group in groups))
    return total.factor, total.target, *_on_dynamics(run.dynamics.to(torch.float64), total)


def _of_paths(run: Run, mixture: Moments, given: Gradients, group: slice) -> Adjoint:
    """What the paths in `group` add. The mixture hides their own moments, so each runs as a trial of its own.

    The functions below take such a `run` of N trials with one path each.
    """
    on_mean, on_covariance, on_marks, on_likelihood = given
    paths, total, dim = run.paths[:, group], run.paths.shape[1], run.dynamics.latent_dim
    trials, count, steps = paths.shape

    def for_each_path(values: Tensor) -> Tensor:
        return values[:, None].expand(-1, count, *values.shape[1:]).flatten(0, 1)

    pseudo_obs = PseudoObservations._make(map(for_each_path, run.pseudo_obs))
    run = run._replace(pseudo_obs=pseudo_obs, lengths=for_each_path(run.lengths), paths=paths.reshape(-1, 1, steps))
    moments = mixture if total == 1 and on_likelihood is None else run.smooth(statistics=on_likelihood is not None)
    terms, on_state = [], pseudo_obs.target.new_zeros(trials * count, steps, 3 * dim)
    if on_likelihood is not None:
        terms.append(_of_likelihood(run, moments, on_likelihood[:, group].flatten()))
    if on_mean is not None:
        on_state[..., : 2 * dim] = for_each_path(on_mean) / total
    if on_marks is not None:
        on_state[..., 2 * dim :] = on_marks[:, group].flatten(0, 1)
    if on_covariance is not None and on_covariance.any():
        on_spread = for_each_path(on_covariance[:, :, 0] + on_covariance[:, :, 0].mT) / (2 * total)
        on_state[..., :dim] += 2 * apply(on_spread, (moments.mean - for_each_path(mixture.mean))[..., :dim])
        terms.append(_of_covariances(run, moments, on_spread))
    if not terms or on_state.any():
        terms.append(_of_means(run, moments, on_state))
    adjoint = functools.reduce(Adjoint.plus, terms)
    on_pseudo_obs = (gradient.unflatten(0, (trials, count)).sum(1) for gradient in adjoint[:2])
    return Adjoint._make([*on_pseudo_obs, *adjoint[2:]])


def _of_likelihood(run: Run, moments: Moments, weight: Tensor) -> Adjoint:
    """Of the log likelihoods times `weight` (N,), by Fisher's identity; `moments` has the statistics."""
    (factor, target), mean = run.pseudo_obs, moments.mean[..., : run.dynamics.latent_dim]
    miss, scale = target - apply(factor.mT, mean), weight.to(target)[:, None, None]
    on_factor = mean[..., None] * miss[..., None, :] - moments.covariance[:, :, 0] @ factor
    return Adjoint(scale[..., None] * on_factor, -scale * miss, *_statistics(moments, weight))


def _statistics(moments: Moments, weight: Tensor) -> list[Tensor]:
    """The last three fields of the `Adjoint` of the log likelihoods times `weight` (N,)."""
    noise = 0.5 * (moments.noise_moments[:, :, 1] - moments.noise_moments[:, :, 0])
    statistics = moments.initial_moments[:, None], moments.event_moments, noise
    return [torch.tensordot(weight.double(), statistic, 1) for statistic in statistics]


def _of_means(run: Run, moments: Moments, gradient: Tensor) -> Adjoint:
    """Of the means of `(y, x, m)` times `gradient` (N, T, 3D)."""
    dynamics = run.dynamics
    segments, inside, dim = Segments.of(run.paths[:, 0]), run.inside(), dynamics.latent_dim
    state = torch.cat([moments.mean, moments.marks[:, 0]], -1)
    change = _tilt(run, segments, gradient * inside)
    (factor, target), mean, moved = run.pseudo_obs, state[..., :dim], change[..., :dim]
    miss, on_target = target - apply(factor.mT, mean), apply(factor.mT, moved)
    on_factor = moved[..., None] * miss[..., None, :] - mean[..., None] * on_target[..., None, :]

    state, change, starts = state.double(), change.double(), run.paths[:, 0] > 0
    extended, tangent = with_intercept(state[starts]), pad(change[starts], (1, 0))
    rows = len(dynamics.mark_mean)
    uses = segments.number[starts].clamp(max=rows - 1) == indices(rows, state)[:, None]
    events = (extended.T * uses[:, None]) @ tangent
    initial = with_intercept(state[:, 0, : 2 * dim]).T @ pad(change[:, 0, : 2 * dim], (1, 0))

    noise = (segments.kicks(state) * segments.kicks(change) * inside[:, 1:]).sum((1, 2))
    _require_digits(dynamics, state)
    on_noise = noise / dynamics.noise_variance
    return Adjoint(on_factor, on_target, (initial + initial.T)[None], events + events.mT, on_noise)


def _require_digits(dynamics: Dynamics, state: Tensor) -> None:
    """The noises are differences of rounded states (N, T, 3D), so none that is used may be tiny beside them."""
    size, eps = state.square().mean((0, 1)).view(3, -1), torch.finfo(dynamics.feedback.dtype).eps
    covariances = dynamics.initial_covariance, dynamics.mark_covariance
    initial, marks = (diagonal(cholesky(block)) ** 2 for block in covariances)
    margins = [(initial / size[:2].flatten()).min() / eps, (marks / size[2]).min() / eps]
    # A noise's own gradient shrinks with its variance, so it need only stay small.
    noises = zip((dynamics.latent_variance, dynamics.bridge_variance), size, strict=False)
    margins += [(variance / squares).min() / eps**2 for variance, squares in noises if variance.requires_grad]
    if (torch.stack(margins) < _LEAST_MARGIN).any():
        raise Imprecise


def _tilt(run: Run, segments: Segments, gradient: Tensor) -> Tensor:
    """The posterior covariance of `(y, x, m)` times `gradient` (N, T, 3D): how tilting the density moves the mean.

    Pseudo-observations can tilt `y` alone. But `m` is its noise plus the feedback of `(y, x)`, and `x` is the next step
    of `y` less its noise. Tilting a noise just moves its mean, and the prior's response to that is known.
    """
    dynamics, dim, (factor, _) = run.dynamics, run.dynamics.latent_dim, run.pseudo_obs
    on_y, on_x, on_mark = gradient.chunk(3, -1)
    response, inside = None, run.inside()
    if on_x.any() or on_mark.any():
        on_mark = sum_by(segments.start, on_mark, on_mark.shape[1])
        through_y, through_x = (on_mark @ dynamics.feedback).chunk(2, -1)
        on_x = on_x + through_x
        on_y = pad(on_y + through_y - on_x, (0, 0, 0, 1)) + pad(on_x, (0, 0, 1, 0))
        on_marks = apply(table_row(dynamics.mark_covariance, segments.number), on_mark)
        response = pad(_respond(run, segments, -dynamics.latent_variance * on_x, on_marks), (0, 0, 0, 1))
        run, factor = run._replace(lengths=run.lengths + 1, paths=pad(run.paths, (0, 1))), pad(factor, (0,) * 5 + (1,))
    blank = diagonal(factor) == 0
    factor = factor + (_FAINT * blank.to(factor)).diag_embed()
    target = solve_lower(factor, on_y)
    target = target if response is None else target - apply(factor.mT, response[..., :dim])
    moved = run.centered(PseudoObservations(factor * run.inside()[..., None], target)).smooth()
    change = torch.cat([moved.mean, moved.marks[:, 0]], -1)
    if response is None:
        return change
    change = (change + response)[:, :-1] * inside
    # Unstable marks make the response grow without bound, and the smoother must then cancel it.
    limit = _MOST_RESPONSE * change.abs().amax((1, 2))
    if not (response.abs().amax((1, 2)) <= limit).all():
        raise Imprecise
    return change


def _respond(run: Run, segments: Segments, on_y: Tensor, on_marks: Tensor) -> Tensor:
    """The prior's states (N, T, 3D) from rest, with the means `on_y` and `on_marks` (N, T, D) of their noises."""
    feedback, due = run.dynamics.feedback.T, run.paths[:, 0, :, None] > 0
    pull = segments.remaining[..., None].to(on_y).reciprocal()
    y = x = mark = torch.zeros_like(on_y[:, 0])
    states, steps = [], (series.unbind(1) for series in (due, pull, on_y, on_marks))
    for starts, share, on_step, on_mark in zip(*steps, strict=True):
        mark = torch.where(starts, torch.addmm(on_mark, torch.cat([y, x], 1), feedback), mark)
        states += [y, x, mark]
        y, x = y + x + on_step, x.lerp(mark, share)
    return torch.cat(states, 1).view(*on_y.shape[:2], -1) * run.inside()


def _of_covariances(run: Run, moments: Moments, gradient: Tensor) -> Adjoint:
    """Of the covariances of `y` times a symmetric `gradient` (N, T, D, D).

    They are not polynomial in the precisions, so this central difference keeps only half of the digits.
    """
    (factor, target), variance = run.pseudo_obs, diagonal(moments.covariance[:, :, 0]).double()
    inside = run.inside()[..., None]
    gradient, identity = gradient.double() * inside, identity_matrix(factor.shape[-1], variance)
    size = (apply(gradient.square(), variance) * variance).sum(-1).clamp(min=0).sqrt()
    step = torch.finfo(factor.dtype).eps ** (1 / 3) / size.amax(1).clamp(min=1e-100)
    precision, move = factor.double() @ factor.double().mT, step[:, None, None, None] * gradient
    precision = precision + 1e-14 * identity * (1 + precision)

    def factorize(middle: Tensor, move: Tensor) -> tuple[Tensor, Tensor]:
        return torch.linalg.cholesky_ex(torch.stack([middle + move, middle - move]))

    def difference(roots: Tensor, weight: Tensor) -> Adjoint:
        rest = torch.zeros_like(target)
        up, down = (
            run.centered(PseudoObservations((root.to(factor) * inside).contiguous(), rest)).smooth(True)
            for root in roots
        )
        on_precision = (up.covariance[:, :, 0] - down.covariance[:, :, 0]) * weight.to(factor)[:, None, None, None]
        statistics = map(operator.sub, _statistics(down, weight), _statistics(up, weight))
        return Adjoint(on_precision @ factor, rest, *statistics)

    roots, failed = factorize(precision, move)
    if not failed.any():
        return difference(roots, 1 / step)
    # A bin with little data cannot lose that much precision. Both sides get more, and extrapolation removes it.
    extra = (1.01 * step[:, None] * size * failed.any(0))[..., None] / variance.clamp(min=1e-30)
    far, near = (factorize(precision + share * extra.diag_embed(), share * move)[0] for share in (0.5, 0.25))
    return difference(near, 8 / step).plus(difference(far, -2 / step))


def _on_dynamics(dynamics: Dynamics, adjoint: Adjoint) -> list[Tensor]:
    """The gradients on the first seven fields of the float64 `dynamics`. Autograd rounds them to the inputs' dtype."""
    _, _, initial, events, noise = adjoint
    nothing = dynamics.feedback.new_zeros(len(dynamics.initial_mean), 0)
    start, _, spread = _on_regression(dynamics.initial_mean[None], nothing, dynamics.initial_covariance[None], initial)
    mean, feedback, covariance = _on_regression(dynamics.mark_mean, dynamics.feedback, dynamics.mark_covariance, events)
    return [start[0], spread[0], mean, covariance, feedback, *(noise / dynamics.noise_variance)]


def _on_regression(mean: Tensor, feedback: Tensor, covariance: Tensor, moments: Tensor) -> tuple[Tensor, ...]:
    """The gradients of a `GaussianRegression`'s expected log likelihood on its first three arguments."""
    residual, precision = residual_map(mean, feedback), torch.linalg.inv_ex(covariance).inverse
    pull = precision @ residual @ moments
    on_covariance = 0.5 * (pull @ residual.mT @ precision - moments[:, :1, :1] * precision)
    return pull[..., 0], pull[..., 1 : 1 + feedback.shape[1]].sum(0), on_covariance
