"""The latents' equation of motion, `y' = y + f(y) + B u + N(0, Q)`, with its fixed points.

`f` is linear plus Gaussian processes of a long and a short length scale, on radial basis functions (RBFs). This is the
model of Duncker, Bohner, Boussard and Sahani 2019. Each round of its fit linearises `f` about the posterior of `y`,
runs a Kalman smoother, and takes a Gauss-Newton step on the likelihood, in which `y` is integrated out.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor
from torch.linalg import cholesky, eigh, eigvals, solve
from torch.nn.functional import pad

from torch_hsde._utils.parallel import join_rows
from torch_hsde._utils.warning import warn
from torch_hsde.analysis.evidence import LEVEL, Bins, evidence_of, p_value_of
from torch_hsde.analysis.queries import evenly_spread
from torch_hsde.heads.arrays import identity_matrix, with_one
from torch_hsde.heads.readouts import RadialBasis
from torch_hsde.inference.kalman import Gaussian, Innovation, apply, combine, undo_update, update
from torch_hsde.model import HSDE
from torch_hsde.schedules import piece_steps

if TYPE_CHECKING:
    from pandas import DataFrame

MOST_LATENTS = 8
_MOST_BINS = 50_000
# Lengths are in standard deviations of two latents, and grow with the root of their number.
_SCALES = ((2.2, 1 / 3, 0.2), (0.5, 1.0, 1e-4))  # each one's length, its share of the centres, its first variance
_CENTERS_A_LATENT, _MOST_WEIGHTS, _BLURS = 30, 360, 3
_LINEAR_ROUNDS, _CURVED_ROUNDS, _LAST_ROUNDS, _DAMPING = 5, 10, 5, 0.8
_OVERSHOOT = 30  # nats that a round may lose, before the steps are halved
_NEAR, _FEWEST_VISITS = 0.5, 3  # pieces must come that near to a fixed point
_CLEAR = 3, 2  # standard deviations of a real and of a complex eigenvalue; a search for zeros favours steep ones
_SLOW, _SURELY_SLOW = 0.1, 0.35  # shares of the fastest rate
_SEEDS, _SEARCH_STEPS, _DRAWS, _GRID = 300, 30, 100, 40


class Smoothed(NamedTuple):
    """The result of `smooth`, with the leading dimensions (time, pieces).

    Attributes:
        state: the posterior of `y`.
        message: the log likelihood's gradient, and minus its Hessian, by the offset of the step from this bin.
        filtered: (..., d, d) the covariance given the bins up to this one.
        innovation: of the bin's pseudo-observation.
    """

    state: Gaussian
    message: Gaussian
    filtered: Tensor
    innovation: Innovation


def smooth(start: Gaussian, matrices: Tensor, offsets: Tensor, noise: Tensor, pieces: Bins) -> Smoothed:
    """Under `y' = matrix y + offset + N(0, noise)`, with `matrices` (time, pieces, d, d) (Durbin and Koopman 2012)."""
    state, forward = Gaussian(start.vector.expand_as(offsets[0]), start.matrix.expand_as(matrices[0])), []
    for matrix, offset, factor, target in zip(matrices, offsets, pieces.factor, pieces.target, strict=True):
        state, innovation = update(state, factor, target)
        forward.append((*state, *innovation))
        state = Gaussian(apply(matrix, state.vector) + offset, matrix @ state.matrix @ matrix.mT + noise)
    message, backward = Gaussian(0 * state.vector, 0 * state.matrix), []
    for matrix, (_, _, *innovation) in zip(matrices.flip(0), forward[::-1], strict=True):
        earlier = Gaussian(apply(matrix.mT, message.vector), matrix.mT @ message.matrix @ matrix)
        backward.append((*message, *earlier))
        message = undo_update(earlier, Innovation(*innovation))
    mean, covariance, *innovations = map(torch.stack, zip(*forward, strict=True))
    messages = list(map(torch.stack, zip(*backward[::-1], strict=True)))
    state = combine(Gaussian(mean, covariance), Gaussian(*messages[2:]))
    return Smoothed(state, Gaussian(*messages[:2]), covariance, Innovation(*innovations))


class Field(NamedTuple):
    """An equation of motion in d white coordinates, with time in steps.

    Attributes:
        weights: (d, K) of the features: `y`, 1, the inputs, and each of the `bases`.
        noise: (d, d) `Q`.
        start: the law of a piece's first bin.
        bases: none for a linear field.
        amplitudes: for each basis, the prior covariance (d, d) of what it adds to a step.
        covariance: (d K, d K) of the weights' posterior.
    """

    weights: Tensor
    noise: Tensor
    start: Gaussian
    bases: list[RadialBasis]
    amplitudes: list[Tensor]
    covariance: Tensor

    def features(self, mean: Tensor, covariance: Tensor | None = None, inputs: Tensor | None = None) -> list[Tensor]:
        """Their means (N, K) and mean slopes (N, d, K) under beliefs, or else at the points `mean` without inputs."""
        covariance = 0 * mean.diag_embed() if covariance is None else covariance
        width = self.weights.shape[1] - sum(len(basis.centers) for basis in self.bases)
        values = with_one(mean) if inputs is None else torch.cat([with_one(mean), inputs], 1)
        slopes = torch.eye(mean.shape[1], width).to(mean).expand(len(mean), -1, -1)
        curved = (basis.expected_with_slopes(mean, covariance) for basis in self.bases)
        linear = pad(values, (0, width - values.shape[1])), slopes
        return [torch.cat(blocks, -1) for blocks in zip(linear, *curved, strict=True)]

    def at(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The step (N, d), its Jacobian (N, d, d), and the step's posterior covariance (N, d, d)."""
        values, slopes = self.features(points)
        blocks = self.covariance.reshape(2 * self.weights.shape)
        doubt = torch.einsum("nk,ikjl,nl->nij", values, blocks, values)
        return values @ self.weights.T, self.weights @ slopes.mT, doubt

    def infer(self, pieces: Bins) -> "Inferred":
        """Linearises about the posterior in the `pieces`, and smooths."""
        inputs = torch.cat([pieces.inputs, pieces.inputs.roll(-1, 0)], 2)
        rows = (series.flatten(0, 1) for series in (pieces.mean, pieces.covariance, inputs))
        values, slopes = (series.unflatten(0, inputs.shape[:2]) for series in self.features(*rows))
        jacobians = (slopes @ self.weights.T).mT
        matrices = jacobians + identity_matrix(len(self.noise), jacobians)
        offsets = values @ self.weights.T - apply(jacobians, pieces.mean)
        smoothed = smooth(self.start, matrices, offsets, self.noise, pieces)

        def linearized(shift: Tensor) -> Tensor:
            return values + (shift[:, :, None] @ slopes)[:, :, 0]

        shift = apply(torch.linalg.cholesky_ex(pieces.covariance).L, _normal(*offsets.shape))
        exact = torch.cat([values[..., :0], *(basis.at(pieces.mean + shift) for basis in self.bases)], 2)
        width = values.shape[2] - exact.shape[2]
        rest = pad(exact - linearized(shift)[..., width:], (width, 0)) * pieces.is_used[..., None]
        misses = rest @ self.weights.T
        bound = smoothed.innovation.log_likelihood - (misses @ self.noise.inverse() * misses).sum(2) / 2
        mean, covariance = smoothed.state
        following = pieces._replace(mean=pieces.mean.lerp(mean, 0.7), covariance=pieces.covariance.lerp(covariance, 0.7))
        return Inferred(following, bound.sum(0), smoothed, matrices, linearized(mean - pieces.mean), slopes, rest)

    def log_likelihood(self, pieces: Bins) -> Tensor:
        """(pieces,) its lower bound."""
        for _ in range(5):
            pieces, bound, *_ = self.infer(pieces)
        return bound


class Inferred(NamedTuple):
    pieces: Bins
    bound: Tensor
    smoothed: Smoothed
    matrices: Tensor
    values: Tensor
    slopes: Tensor
    rest: Tensor


def _normal(*shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(0)).double()


def learn(field: Field, pieces: Bins, rounds: int) -> tuple[Field, Bins]:
    """Raises the likelihood of the `pieces`, and returns them too, with their new posterior."""
    dim, size = field.weights.shape
    identity = identity_matrix(dim, field.noise)
    grams = [basis.gram() + 1e-4 * torch.eye(len(basis.centers)) for basis in field.bases]
    blocks = [identity_matrix(size - sum(map(len, grams)), identity), *grams]
    linear, *grams = (torch.block_diag(*(block * (block is chosen) for block in blocks)) for chosen in blocks)
    share, latest = _DAMPING, -torch.inf
    for _ in range(rounds):
        pieces, bound, (state, message, filtered, innovation), matrices, values, slopes, rest = field.infer(pieces)
        earlier, latest = latest, float(bound.sum())
        share /= 2 if latest < earlier - _OVERSHOOT else 1
        roughness = rest.flatten(0, 1).T @ rest.flatten(0, 1)
        prior = identity.kron(linear) + field.noise.inverse().contiguous().kron(roughness)
        for amplitude, gram in zip(field.amplitudes, grams, strict=True):
            prior += amplitude.inverse().contiguous().kron(gram)
        gradient = torch.einsum("tpi,tpk->ik", message.vector, values)
        gradient -= torch.einsum("tpij,tpjk->ik", message.matrix @ matrices @ filtered, slopes)

        # The weights move the filter's predictions, and their slopes also act on what the posterior leaves open.
        curvature, open_slopes = message.matrix.sum((0, 1)), (cholesky(state.matrix).mT @ slopes)[pieces.is_used > 0]
        information = prior + curvature.kron(open_slopes.flatten(0, 1).T @ open_slopes.flatten(0, 1)) / len(open_slopes)
        moved = values.new_zeros(values.shape[1], dim, dim * size)
        for whitener, gain, matrix, features in zip(*innovation[:2], matrices, values, strict=True):
            surprise = (whitener.mT @ moved).flatten(0, 1)
            information.addmm_(surprise.T, surprise)
            moved = (matrix - matrix @ gain @ whitener.mT) @ moved
            moved.view(-1, dim, dim, size).diagonal(0, 1, 2).add_(features[..., None])
        covariance = cholesky(information).cholesky_inverse()
        goal = field.weights + (covariance @ (gradient.flatten() - prior @ field.weights.flatten())).view(dim, size)

        amplitudes = []
        for amplitude, gram in zip(field.amplitudes, grams, strict=True):
            doubt = torch.einsum("ikjl,kl->ij", covariance.reshape(2 * goal.shape), gram)
            amplitude = _rescaled(amplitude, goal @ gram @ goal.T, gram.diag().count_nonzero() * amplitude - doubt, 1)
            amplitudes.append(amplitude + 1e-3 * amplitude.trace() * identity)
        # The less of the noise the data resolve, the shorter a plain step falls.
        kicks, expected = message.vector.flatten(0, 1) @ field.noise, field.noise @ curvature @ field.noise
        resolved = eigvals(field.noise @ curvature).real.max() / len(open_slopes)
        noise = _rescaled(field.noise, kicks.T @ kicks + field.weights @ roughness @ field.weights.T, expected, share / _DAMPING * max(1, 2 - float(resolved)))
        first = state.vector[0]
        start = Gaussian(first.mean(0), first.T.cov(correction=0) + state.matrix[0].mean(0) + identity / len(first))
        if __import__("os").environ.get("DBG"): print(round(latest,1), round(float((goal-field.weights).flatten()@information@(goal-field.weights).flatten()),1), eigh(noise)[0].sqrt().numpy().round(4), [eigh(a)[0].sqrt().numpy().round(3) for a in amplitudes])
        field = Field(field.weights.lerp(goal, share), noise, start, field.bases, amplitudes, covariance)
    return field, pieces


def _rescaled(covariance: Tensor, observed: Tensor, expected: Tensor, power: float) -> Tensor:
    """MacKay's (1992) update of a variance, `covariance * (observed / expected)^power`, for matrices (d, d).

    It has the fixed point of EM, which would take hundreds of rounds.
    """
    root = cholesky(covariance)
    sizes, axes = eigh(solve(root, solve(root, expected).T))
    root, sizes = root @ axes, sizes.abs() + 1e-9
    ratios, axes = eigh(2 * solve(root, solve(root, observed).T) / (sizes + sizes[:, None]))
    root = root @ axes
    return root * (ratios.relu() ** power).clamp(0.2, 5) @ root.T + 1e-8 * identity_matrix(len(root), root)


def _with_bases(linear: Field, points: Tensor, blur: Tensor) -> Field:
    """Each centre is the one of the `points` (N, d) that is farthest from the others, so that transients get some.

    No field can be resolved within their posterior covariance, `blur` (d, d), so the RBFs are wider than that.
    """
    dim, distance, centers = points.shape[1], points.norm(dim=1), []
    for _ in range(min(_CENTERS_A_LATENT * dim, _MOST_WEIGHTS // dim)):
        centers.append(points[distance.argmax()])
        distance = distance.minimum((points - centers[-1]).norm(dim=1))
    identity, field = identity_matrix(dim, points), linear
    for length, share, variance in _SCALES:
        metric = cholesky(length**2 * dim / 2 * identity + _BLURS**2 * blur).inverse()
        basis = RadialBasis(metric, torch.stack(centers[: round(share * len(centers))]) @ metric.T)
        field = field._replace(
            weights=pad(field.weights, (0, len(basis.centers))),
            bases=[*field.bases, basis],
            amplitudes=[*field.amplitudes, variance * identity],
        )
    return field


class Plane(NamedTuple):
    """A flow on a grid in a plane. Off the plane, the latents are where they were on average near that place.

    Attributes:
        axes: (2, D) that project on it.
        grid: (2, n) the coordinates along each.
        velocity: (2, n, n) whose last index goes along the first axis.
        known: (n, n) from 1 down to 0 where the latents never went, or the velocity is all error.
    """

    axes: NDArray
    grid: NDArray
    velocity: NDArray
    known: NDArray


@dataclass(frozen=True, eq=False, repr=False)
class Flow:
    """What `flow` finds, in the coordinates of `infer`'s latents.

    Attributes:
        p_value: of the test that a nonlinear field predicts held-out data no better than a linear one.
        paths: (pieces, time, D) the latents that it was fitted to, and NaN between them.
    """

    p_value: float
    paths: NDArray
    _dt: float
    _field: Field
    _center: Tensor
    _axes: Tensor
    _whitening: Tensor

    @property
    def is_nonlinear(self) -> bool:
        """Whether `p_value` is below 0.01. Otherwise the field is the linear one."""
        return self.p_value < LEVEL

    @property
    def noise(self) -> NDArray:
        """(D, D) the covariance that the latents gain in a second, beside the field."""
        return (self._axes @ self._field.noise @ self._axes.T / self._dt).numpy()

    def velocity(self, points: ArrayLike) -> NDArray:
        """(..., D) per second, at `points` (..., D) and without inputs."""
        return self._at(points)[0]

    def std(self, points: ArrayLike) -> NDArray:
        """(..., D) the posterior standard deviation of `velocity`, given the model's tuning."""
        return self._at(points)[1]

    def _at(self, points: ArrayLike) -> list[NDArray]:
        def of_rows(rows: Tensor) -> tuple[Tensor, Tensor]:
            step, jacobian, doubt = self._field.at(rows)
            # A step follows the curve of the path through a whole bin.
            return (step - apply(jacobian, step) / 2) @ self._axes.T, (self._axes @ doubt * self._axes).sum(2).sqrt()

        white = self._white(points)
        series = join_rows(of_rows, white.reshape(-1, white.shape[-1]), row_size=self._field.weights.numel() * 8)
        return [(values / self._dt).numpy().reshape(np.shape(points)) for values in series]

    def _white(self, points: ArrayLike) -> Tensor:
        array = np.array(points, float)
        if array.shape[-1:] != self._center.shape:
            raise ValueError(f"points must have the {len(self._center)} latents in their last axis, not {array.shape}.")
        return (torch.from_numpy(array) - self._center) @ self._whitening.T

    def _sample(self, count: int) -> NDArray:
        """(count, D) of the visited places."""
        places = self.paths[np.isfinite(self.paths[..., 0])]
        return places[evenly_spread(len(places), count)]

    @cached_property
    def fixed_points(self) -> "DataFrame":
        """One row a point: `latent_0` and so on, its `kind`, and its `eigenvalues` per second.

        A "marginal" point has a direction that neither attracts nor repels, as along a ring or a line attractor.
        Smooth latents without any dynamics have one point too, so that of a linear field is no finding.
        """
        import pandas

        field, paths = self._field, self._white(self.paths)
        identity, radius = identity_matrix(len(field.noise), paths), _NEAR * (len(field.noise) / 2) ** 0.5
        points = 0 * identity[:1]
        for basis in field.bases:
            points = torch.cat([self._white(self._sample(_SEEDS)), solve(basis.metric, basis.centers.T).T])
        for _ in range(_SEARCH_STEPS):  # Levenberg and Marquardt's, which hardly move along a slow direction
            step, jacobian, doubt = field.at(points)
            system = jacobian.mT @ jacobian
            system += _SLOW**2 * system.norm(dim=(1, 2), keepdim=True) * identity + 1e-30 * identity
            points = points - solve(system, apply(jacobian.mT, step)).renorm(2, 0, radius)
        misses = (step * solve(doubt, step)).mean(1)

        normal = _normal(_DRAWS, len(field.covariance))
        weights = field.weights + (normal @ cholesky(field.covariance).T).unflatten(1, field.weights.shape)
        if __import__('os').environ.get('DBG'): print(misses.sort()[0][::30])
        rows, taken = [], [points[0] + torch.inf]
        for point in points[misses.argsort()][: (misses < 2).sum()]:
            visits = ((paths - point).norm(dim=2) < radius).any(1).sum()
            if visits < _FEWEST_VISITS or (torch.stack(taken) - point).norm(dim=1).min() < radius:
                continue
            taken.append(point)
            jacobians = torch.cat([field.weights[None], weights]) @ field.features(point[None])[1][0].T
            eigenvalues = np.sort(eigvals(identity + jacobians).log().numpy() / self._dt)[:, ::-1]
            if __import__('os').environ.get('DBG'): print(point, visits, eigenvalues[0], eigenvalues.real.std(0))
            if kind := _kind(eigenvalues[0], eigenvalues.real.std(0)):
                rows.append([*(self._center + self._axes @ point).tolist(), kind, eigenvalues[0].round(3)])
        columns = [f"latent_{dim}" for dim in range(len(self._center))]
        table = pandas.DataFrame(rows, columns=[*columns, "kind", "eigenvalues"])
        return table.astype(dict.fromkeys(columns, float)).sort_values(["kind", *columns], ignore_index=True)

    def in_plane(self, axes: NDArray) -> Plane:
        """That which those `axes` (2, D) project on."""
        places = self._sample(2 * _GRID**2)
        flat = places @ axes.T
        margin = 0.3 * flat.std(0)
        grid = np.linspace(flat.min(0) - margin, flat.max(0) + margin, _GRID).T
        nodes = np.stack(np.meshgrid(*grid), -1)
        nearness = np.exp(-(((nodes[..., None, :] - flat) / margin) ** 2).sum(-1)) + 1e-100
        visits = nearness.sum(-1)
        usual = nearness @ places / visits[..., None]
        velocity, std = self._at(usual + (nodes - usual @ axes.T) @ np.linalg.pinv(axes).T)
        velocity, variance = velocity @ axes.T, (std**2 @ axes.T**2).sum(-1)
        power = (velocity**2).sum(-1)
        power = np.maximum(power, np.average(power, weights=visits))
        return Plane(axes, grid, np.moveaxis(velocity, -1, 0), np.tanh(visits) * (1 - variance / power).clip(0))

    def __repr__(self) -> str:
        kinds = ", ".join(f"{count} {kind}" for kind, count in self.fixed_points.kind.value_counts().items())
        return (
            f"Flow({'nonlinear' if self.is_nonlinear else 'linear, which is no finding'}, p = {self.p_value:.2g}; the "
            f"data determine {len(self._whitening)} of {len(self._center)} directions; fixed points: {kinds or 'none'})"
        )


def _kind(eigenvalues: NDArray, spread: NDArray) -> str | None:
    """None if it is in doubt. `spread` (d,) is the standard deviation of the real parts of the `eigenvalues` (d,)."""
    rates = eigenvalues.real
    is_clear = abs(rates) > np.where(eigenvalues.imag == 0, *_CLEAR) * spread + _SLOW * abs(rates).max()
    repels, attracts = (rates[is_clear] > 0).any(), (rates[is_clear] < 0).any()
    if repels and attracts:
        return "saddle"
    if not (is_clear | (abs(rates) + 2 * spread < _SURELY_SLOW * abs(eigenvalues).max())).all():
        return None
    return "marginal" if not is_clear.all() else "unstable" if repels else "stable"


@torch.no_grad()
def flow(model: HSDE, recording: object, *, where: object = None, inputs: object = None) -> Flow:
    """The velocity field of the latents, with its uncertainty, its noise and its fixed points.

    A linear and a nonlinear field are fitted to two thirds of the trials, and compared on the rest. The nonlinear one
    is kept only if it is clearly better. Directions of the latents that the data hardly determine are left out.

    Args:
        model: a fitted model, of which the field uses the tuning but not the dynamics.
        recording: as for `infer`. Of more than 50,000 bins, it takes a sample.
        where: (trial, time) bool, the bins to use, such as a stretch or a condition. Make it from `infer`'s results.
        inputs: as for `infer`. They push the latents, and the field is what remains.

    Returns:
        An object with `velocity(points)`, `std(points)`, `noise`, `is_nonlinear`, `p_value` and `fixed_points`.

    Example:
        >>> field = analysis.flow(model, recording, where=results.time > 0.1)
        >>> field.velocity(results.latents).shape
        (8, 30, 2)
    """
    evidence = evidence_of(model, recording, inputs, where)
    if model.latent_dim > MOST_LATENTS:
        warn(
            f"A flow suits up to {MOST_LATENTS} latents, and this model has {model.latent_dim}. The time grows with "
            "their cube, and the data cover them thinly, so curves and fixed points are easily missed. Fit fewer."
        )
    bounds, units, is_held = evidence.pieces(piece_steps(model.dt), _MOST_BINS)
    pieces = evidence.bins.in_pieces(bounds)
    is_used, identity = pieces.is_used > 0, identity_matrix(len(evidence.whitening), pieces.mean)
    paths = (evidence.center + pieces.mean @ evidence.axes.T).where(is_used[..., None], torch.nan)

    steps = pieces.mean.diff(dim=0)[is_used[1:]]
    noise = 3 * steps.T @ steps / len(steps) + 1e-5 * identity  # the posterior's paths are smoother than the truth
    weights = pad(0 * identity, (0, 1 + 2 * pieces.inputs.shape[2]))
    still = Field(weights, noise, Gaussian(0 * identity[0], identity), [], [], identity)
    linear, train = learn(still, pieces.select(~is_held), _LINEAR_ROUNDS)
    curved, _ = learn(_with_bases(linear, pieces.mean[is_used], pieces.covariance[is_used].mean(0)), train, _CURVED_ROUNDS)
    held = pieces.select(is_held)
    p_value = p_value_of(curved.log_likelihood(held) - linear.log_likelihood(held), units[is_held])
    if __import__("os").environ.get("DBG"): print((curved.log_likelihood(held) - linear.log_likelihood(held)).sort()[0].numpy().round(1))
    field, _ = learn(curved if p_value < LEVEL else linear, pieces, _LAST_ROUNDS)
    return Flow(p_value, paths.transpose(0, 1).numpy(), model.dt, field, *evidence[1:4])
