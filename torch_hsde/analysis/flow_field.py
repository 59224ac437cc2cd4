"""The latents' equation of motion, `y' = y + f(y) + B u + N(0, Q)`, and its fixed points.

`f` is linear plus two Gaussian processes on radial basis functions (RBFs), after Duncker, Bohner, Boussard and Sahani
2019. Each round of the fit linearises `f` about the posterior of `y`, runs a Kalman smoother, and takes a Gauss-Newton
step on the likelihood, in which `y` is integrated out.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import inf, nan
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, einsum
from torch.linalg import eigh, eigvals, solve
from torch.nn.functional import pad
from torch.utils.data import default_collate

from torch_hsde._utils.parallel import join_rows
from torch_hsde._utils.warning import warn
from torch_hsde.analysis.curves import FAINT, RED, Curve, Style
from torch_hsde.analysis.evidence import LEVEL, Bins, Evidence, evidence_of, eye, p_value_of
from torch_hsde.analysis.queries import evenly_spread
from torch_hsde.heads.arrays import with_one
from torch_hsde.heads.readouts import RadialBasis
from torch_hsde.inference.kalman import Gaussian, Innovation, apply, cholesky, combine, undo_update, update
from torch_hsde.model import HSDE
from torch_hsde.schedules import piece_steps

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_LATENTS, _MOST_BINS = 8, 50_000
_WIDE, _NARROW = 2.2, 0.7  # the RBFs' length scales, in standard deviations of the latents
_LINEAR_ROUNDS, _CURVED_ROUNDS, _LAST_ROUNDS = 5, 10, 5
_UNDECIDED = 0.001, 0.2  # after such a p value, another third is held out too
_OVERSHOOT = 0.01  # nats a bin that a round may lose, as the linearisation settles, before the steps are halved
_NEAR, _FEWEST_VISITS = 0.5, 3  # so many pieces must come that near to a fixed point
_CLEAR = 3, 2  # standard deviations, for a real and for a complex eigenvalue; a search for zeros favours steep ones
_SHALLOW = 3  # standard deviations of the latents about a point, which noise covers with ease
_SLOW, _SURELY_SLOW = 0.1, 0.45  # shares of the fastest rate
_SEEDS, _SEARCH_STEPS, _DRAWS, _GRID, _DRAWN_PATHS = 1000, 30, 100, 30, 40
_DOT, _CIRCLE = Style(0, "o", 9, zorder=5), Style(0, "o", 9, zorder=5, fillstyle="none")
_MARKERS = {
    "stable": ("#0050c8", _DOT),
    "marginal": ("#009e73", _DOT),
    "saddle": ("#9400d3", _CIRCLE),
    "unstable": (RED, _CIRCLE),
}


def smooth(
    start: Gaussian, matrices: Tensor, offsets: Tensor, noise: Tensor, pieces: Bins
) -> tuple[Gaussian, Gaussian, Tensor, Innovation]:
    """The Kalman smoother (Durbin and Koopman 2012) of `y' = matrix y + offset + N(0, noise)`.

    The `matrices`, the `offsets` and all results have the leading dimensions (time, pieces).

    Returns:
        The posterior of `y`. The log likelihood's gradient by the offset, and minus its Hessian. The covariance of `y`
        given the bins up to its own. And each bin's innovation.
    """
    state = Gaussian(start.vector.expand_as(offsets[0]), start.matrix.expand_as(matrices[0]))
    forward, backward = [], []
    for matrix, offset, factor, target in zip(matrices, offsets, pieces.factor, pieces.target, strict=True):
        state, innovation = update(state, factor, target)
        forward.append((matrix, state, innovation))
        state = Gaussian(apply(matrix, state.vector) + offset, matrix @ state.matrix @ matrix.mT + noise)
    message = Gaussian(*map(torch.zeros_like, state))
    for matrix, filtered, innovation in reversed(forward):
        earlier = Gaussian(apply(matrix.mT, message.vector), matrix.mT @ message.matrix @ matrix)
        backward.append((combine(filtered, earlier), message, filtered.matrix, innovation))
        message = undo_update(earlier, innovation)
    return default_collate(backward[::-1])  # stacks each field over time


def _normal(*shape: int) -> Tensor:
    """The same draws in every call."""
    return torch.randn(shape, generator=torch.Generator().manual_seed(0)).double()


def _scatter(values: Tensor) -> Tensor:
    """(k, k) the sum of the outer products of `values` (..., k)."""
    rows = values.flatten(0, -2)
    return rows.T @ rows


class Field(NamedTuple):
    """An equation of motion in d white coordinates, with time in steps.

    Attributes:
        weights: (d, K) of the features: `y`, 1, the inputs in both bins of a step, and each of the `bases`.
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

    def features(self, mean: Tensor, covariance: Tensor) -> list[Tensor]:
        """Their means (N, K) and mean slopes (N, d, K) under beliefs (N, d) and (N, d, d), with inputs of 0."""
        (count, dim), size = mean.shape, self.weights.shape[1] - sum(len(basis.centers) for basis in self.bases)
        linear = pad(with_one(mean), (0, size - dim - 1)), eye(size)[:dim].expand(count, -1, -1)
        curved = (basis.expected_with_slopes(mean, covariance) for basis in self.bases)
        return [torch.cat(blocks, -1) for blocks in zip(linear, *curved, strict=True)]

    def at(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The step (N, d), its Jacobian and its posterior covariance (N, d, d), and the features' slopes (N, d, K)."""
        values, slopes = self.features(points, 0 * points.diag_embed())
        doubt = einsum("nk,ikjl,nl->nij", values, self.covariance.reshape(2 * self.weights.shape), values)
        return values @ self.weights.T, self.weights @ slopes.mT, doubt, slopes

    def infer(self, pieces: Bins) -> tuple[Bins, Tensor, tuple]:
        """Linearises about the posterior in the `pieces`, and smooths.

        Returns:
            The pieces with their new posterior, and a lower bound (pieces,) on their log likelihood. Then, for `learn`:
            its gradient (d, K), the features that the linearisation missed (time, pieces, K), the smoother's messages,
            innovations and matrices, and the features at the new means.
        """
        _, _, mean, covariance, inputs, is_used = pieces
        dim, inputs = len(self.noise), torch.cat([inputs, inputs.roll(-1, 0)], 2)
        features = self.features(mean.flatten(0, 1), covariance.flatten(0, 1))
        values, slopes = (rows.unflatten(0, is_used.shape) for rows in features)
        values[..., dim + 1 : dim + 1 + inputs.shape[2]] = inputs
        jacobians = (slopes @ self.weights.T).mT
        matrices, offsets = jacobians + eye(dim), values @ self.weights.T - apply(jacobians, mean)
        state, message, filtered, innovation = smooth(self.start, matrices, offsets, self.noise, pieces)

        # What the linearisation misses at a draw from the posterior counts as noise, or rough fields would gain by it.
        shift = apply(cholesky(covariance), _normal(*mean.shape))
        missed, first = values + einsum("tpi,tpik->tpk", shift, slopes), values.shape[2]
        for basis in self.bases[::-1]:
            first -= len(basis.centers)
            missed[..., first : first + len(basis.centers)] -= basis.at(mean + shift)
        missed[..., :first] = missed[~is_used] = 0
        errors = missed @ self.weights.T
        bound = innovation.log_likelihood - (errors @ self.noise.inverse() * errors).sum(2) / 2

        values += einsum("tpi,tpik->tpk", state.vector - mean, slopes)
        gradient = einsum("tpi,tpk->ik", message.vector, values)
        gradient -= einsum("tpij,tpjk->ik", message.matrix @ matrices @ filtered, slopes)
        pieces = pieces._replace(mean=mean.lerp(state.vector, 0.7), covariance=covariance.lerp(state.matrix, 0.7))
        return pieces, bound.sum(0), (gradient, missed, message, innovation, matrices, values)

    def log_likelihood(self, pieces: Bins) -> Tensor:
        """(pieces,) its lower bound, once the linearisation has settled."""
        for _ in range(5):
            pieces, bound, _ = self.infer(pieces)
        return bound


def learn(field: Field, pieces: Bins, rounds: int) -> tuple[Field, Bins]:
    """Raises the likelihood of the `pieces`, and returns them too, with their new posterior."""
    (dim, size), share, best, earlier = field.weights.shape, 0.8, -inf, field
    grams = [basis.gram() + 1e-4 * eye(len(basis.centers)) for basis in field.bases]
    blocks = [eye(size - sum(map(len, grams))), *grams]
    linear, *grams = (torch.block_diag(*(block * (block is chosen) for block in blocks)) for chosen in blocks)
    for _ in range(rounds):
        following, bound, (gradient, missed, message, innovation, matrices, values) = field.infer(pieces)
        best -= _OVERSHOOT * int(pieces.is_used.sum())
        if not bound.sum() > best:  # go back, and take half that step
            field = field._replace(weights=earlier.weights.lerp(field.weights, 0.5), noise=earlier.noise)
            share /= 2
            continue
        earlier, pieces, best, noise = field, following, float(bound.sum()), field.noise
        # The bound overstates what roughness costs, and in full would flatten the field.
        prior = eye(dim).kron(linear) + noise.inverse().contiguous().kron(_scatter(missed) / 2)
        for amplitude, gram in zip(field.amplitudes, grams, strict=True):
            prior += amplitude.inverse().contiguous().kron(gram)

        # The information on the weights comes from how they move the filter's predictions.
        information, moved = prior.clone(), values.new_zeros(len(bound), dim, dim * size)
        for whitener, gain, matrix, features in zip(*innovation[:2], matrices, values, strict=True):
            information += _scatter(whitener.mT @ moved)
            moved = (matrix - matrix @ gain @ whitener.mT) @ moved
            moved.view(-1, dim, dim, size).diagonal(0, 1, 2).add_(features[..., None])
        covariance = cholesky(information).cholesky_inverse()
        goal = field.weights + (covariance @ (gradient.flatten() - prior @ field.weights.flatten())).view(dim, size)

        amplitudes = []
        for amplitude, gram in zip(field.amplitudes, grams, strict=True):
            doubt = einsum("ikjl,kl->ij", covariance.reshape(2 * goal.shape), gram)
            amplitude = _rescaled(amplitude, goal @ gram @ goal.T, gram.diag().count_nonzero() * amplitude - doubt, 1)
            amplitudes.append(amplitude + 1e-3 * amplitude.trace() * eye(dim))
        # The less of the noise the data resolve, the further a plain update falls short.
        resolved = noise @ message.matrix.sum((0, 1))
        power = 2 - eigvals(resolved).real.max() / pieces.is_used.sum()
        noise = _rescaled(noise, _scatter(message.vector @ noise), resolved @ noise, share * max(1, float(power)))
        first = pieces.mean[0]
        start = Gaussian(first.mean(0), first.T.cov() + pieces.covariance[0].mean(0) + eye(dim) / len(first))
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
    return root * (ratios.relu() ** power).clamp(0.2, 5) @ root.T + 1e-8 * eye(len(root))


def _basis(points: Tensor, metric: Tensor, count: int) -> RadialBasis:
    """Each centre is the one of the `points` (N, d) that is farthest from the others, so that transients get some."""
    points = points @ metric.T
    distance, centers = points.norm(dim=1), []
    for _ in range(count):
        centers.append(points[distance.argmax()])
        distance = distance.minimum((points - centers[-1]).norm(dim=1))
    return RadialBasis(metric, torch.stack(centers))


@dataclass(frozen=True, eq=False, repr=False)
class Flow:
    """What `flow` finds, in the coordinates of `infer`'s latents.

    Attributes:
        is_nonlinear: whether `p_value` is below 0.01. Otherwise the field is the linear one.
        p_value: of the test that a nonlinear field predicts held-out data no better than a linear one.
        noise: (D, D) the covariance that the latents gain in a second, beside the field.
        paths: (pieces, time, D) the latents under this field, and NaN in bins that were not used.
    """

    is_nonlinear: bool
    p_value: float
    noise: NDArray
    paths: NDArray
    _dt: float
    _field: Field
    _center: Tensor
    _axes: Tensor
    _whitening: Tensor

    def velocity(self, points: ArrayLike) -> NDArray:
        """(..., D) per second, at `points` (..., D) and without inputs."""
        return self._at(points)[0]

    def std(self, points: ArrayLike) -> NDArray:
        """(..., D) the posterior standard deviation of `velocity`, given the model's tuning."""
        return self._at(points)[1]

    def _at(self, points: ArrayLike) -> list[NDArray]:
        def of_rows(rows: Tensor) -> tuple[Tensor, Tensor]:
            step, jacobian, doubt, _ = self._field.at(rows)
            # A step follows the path's curve through a whole bin.
            return (step - apply(jacobian, step) / 2) @ self._axes.T, (self._axes @ doubt * self._axes).sum(2).sqrt()

        series = join_rows(of_rows, self._white(points)[None].flatten(0, -2), row_size=self._field.weights.numel())
        return [values.numpy().reshape(np.shape(points)) / self._dt for values in series]

    def _white(self, points: ArrayLike) -> Tensor:
        array = np.asarray(points, float).copy()
        if array.shape[-1:] != self._center.shape:
            raise ValueError(f"points must have the {len(self._center)} latents in their last axis, not {array.shape}.")
        return (torch.from_numpy(array) - self._center) @ self._whitening.T

    @cached_property
    def _visited(self) -> NDArray:
        """(n, D) a sample of the `paths`."""
        places = self.paths[np.isfinite(self.paths[..., 0])]
        return places[evenly_spread(len(places), _SEEDS)]

    @cached_property
    def fixed_points(self) -> "DataFrame":
        """One row a point: `latent_0` and so on, its `kind`, and its `eigenvalues` per second.

        A "marginal" point has a direction that neither attracts nor repels, as along a ring or a line attractor.
        Smooth latents without any dynamics have one point too, so that of a linear field is no finding.
        """
        import pandas

        field, paths, dim = self._field, self._white(self.paths), len(self._whitening)
        points = self._white(self._visited if self.is_nonlinear else self._center[None])
        radius = _NEAR * (dim / 2) ** 0.5
        slowest = len(paths) / int(paths[..., 0].isfinite().sum())  # the rate that shows within a piece
        for _ in range(_SEARCH_STEPS):  # Levenberg and Marquardt's, which hardly move along a slow direction
            step, jacobian, doubt, slopes = field.at(points)
            system = jacobian.mT @ jacobian
            system += (_SLOW**2 * system.norm(dim=(1, 2), keepdim=True)).clamp(slowest**2) * eye(dim)
            points = points - solve(system, apply(jacobian.mT, step)).renorm(2, 0, radius)
        misses = (step * solve(doubt, step)).mean(1)
        errors = _normal(_DRAWS, field.weights.numel()) @ cholesky(field.covariance).T
        draws = field.weights + errors.view(_DRAWS, dim, -1)

        kinds, spectra = {}, {}
        while misses.min() < 2:  # the velocity is 0 within its error
            best = int(misses.argmin())
            misses[(points - points[best]).norm(dim=1) < radius] = inf
            drawn = np.sort(eigvals(eye(dim) + draws @ slopes[best].T).log().numpy())
            spectra[best] = np.sort(eigvals(eye(dim) + jacobian[best]).log().numpy())
            if ((paths - points[best]).norm(dim=2) < radius).any(1).sum() >= _FEWEST_VISITS:
                kinds[best] = _kind(spectra[best], drawn.real.std(0), slowest)
        clear = [point for point, kind in kinds.items() if kind]

        # Noise spreads the latents about a point with the covariance Q / (2 rate). If that reaches a marginal point,
        # this one is only a ripple on the same ring or line.
        scaled = (points @ cholesky(field.noise.inverse())).numpy()
        for _, point, other in product(kinds, repeat=3):  # repeated, so that it passes along a row of them
            if kinds[point] != "unstable" and kinds[other] == "marginal":
                depth = 2 * abs(spectra[point][-1].real) * ((scaled[point] - scaled[other]) ** 2).sum()
                kinds[point] = "marginal" if depth < _SHALLOW**2 else kinds[point]

        columns = [f"latent_{number}" for number in range(len(self._center))]
        table = pandas.DataFrame((self._center + points[clear] @ self._axes.T).numpy(), columns=columns)
        eigenvalues = [(spectra[point][::-1] / self._dt).round(3) for point in clear]
        table = table.assign(kind=[kinds[point] for point in clear], eigenvalues=eigenvalues)
        return table.sort_values(["kind", *columns], ignore_index=True)

    def in_plane(self, axes: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """On a grid in the plane that `axes` (2, D) project on. Off it, the latents are where they mostly were.

        Returns:
            The nodes and the velocity, both (2, n, n). And (n, n) how well that is known, from 1 down to 0 where the
            latents never went, or where the velocity is all error.
        """
        flat = self._visited @ axes.T
        reach = 0.35 * flat.std(0)
        nodes = np.dstack(np.meshgrid(*np.linspace(flat.min(0) - reach, flat.max(0) + reach, _GRID).T))
        nearness = np.exp(-(((nodes[:, :, None] - flat) / reach) ** 2).sum(3)) + 1e-100
        visits = nearness.sum(2)
        usual = nearness @ self._visited / visits[..., None]
        velocity, std = self._at(usual + (nodes - usual @ axes.T) @ np.linalg.pinv(axes).T)
        velocity, variance = velocity @ axes.T, (std**2 @ axes.T**2).sum(2)
        power = (velocity**2).sum(2)
        known = np.tanh(visits) * (1 - variance / power.clip(np.average(power, weights=visits))).clip(0)
        return nodes.transpose(2, 0, 1), velocity.transpose(2, 0, 1), known

    def curves(self, axes: NDArray) -> list[Curve]:
        """Some faint paths, and the fixed points, projected by `axes` (k, D)."""
        shown = self.paths[evenly_spread(len(self.paths), _DRAWN_PATHS)]
        curves = [Curve("", "#d55e00", FAINT, axes @ path.T) for path in shown]
        for kind, points in self.fixed_points.groupby("kind"):
            color, style = _MARKERS[kind]
            curves.append(Curve(kind, color, style, axes @ points.iloc[:, :-2].to_numpy().T))
        return curves

    def __repr__(self) -> str:
        kinds = ", ".join(f"{count} {kind}" for kind, count in self.fixed_points.kind.value_counts().items())
        return (
            f"Flow({'nonlinear' if self.is_nonlinear else 'linear, which is no finding'}, p = {self.p_value:.2g}; the "
            f"data determine {len(self._whitening)} of {len(self._center)} directions; fixed points: {kinds or 'none'})"
        )


def _kind(eigenvalues: NDArray, spread: NDArray, slowest: float) -> str | None:
    """None if it is in doubt. `spread` (d,) is the standard deviation of the real parts of the `eigenvalues` (d,).

    A rate is slow beside the fastest one, or beside the `slowest` that shows within a piece.
    """
    rates = eigenvalues.real
    least = _SLOW * abs(rates).max(initial=2 * slowest)
    is_clear = abs(rates) > least + np.where(eigenvalues.imag == 0, *_CLEAR) * spread
    repels, attracts = (rates[is_clear] > 0).any(), (rates[is_clear] < 0).any()
    if repels and attracts:
        return "saddle"
    if is_clear.all():
        return "unstable" if repels else "stable"
    is_slow = abs(rates) + spread < _SURELY_SLOW * abs(eigenvalues).max(initial=2 * slowest)
    return "marginal" if not repels and (is_clear | is_slow).all() else None


def flow(model: HSDE, recording: object, *, where: ArrayLike | None = None, inputs: object = None) -> Flow:
    """The velocity field of the latents, with its uncertainty, its noise and its fixed points.

    A linear and a nonlinear field are fitted to two thirds of the trials, and compared on the rest. The nonlinear one
    is kept only if it is clearly better, beyond any response that all trials share. Directions of the latents that the
    data hardly determine are left out.

    Args:
        model: a fitted model, of which the field takes the tuning but not the dynamics.
        recording: as for `infer`. Of more than 50,000 bins, a sample is used.
        where: (trial, time) bool, the bins to use, such as a stretch or a condition. Make it from `infer`'s results.
        inputs: as for `infer`. They push the latents, and the field is what remains.

    Returns:
        A `Flow`, with `velocity(points)`, `std(points)`, `noise`, `is_nonlinear`, `p_value` and `fixed_points`.

    Example:
        >>> field = analysis.flow(model, recording, where=results.time > 0.1)
        >>> field.velocity(results.latents).shape
        (8, 30, 2)
    """
    evidence = evidence_of(model, recording, inputs, where, _MOST_BINS)
    if model.latent_dim > _MOST_LATENTS:
        warn(
            f"A flow suits up to {_MOST_LATENTS} latents, and this model has {model.latent_dim}. The time grows with "
            "their cube, and the data cover them thinly, so curves and fixed points are easily missed. Fit fewer."
        )
    return flow_of(evidence, model.dt)


def flow_of(evidence: Evidence, dt: float) -> Flow:
    """Fits both fields, tests them, and fits the better one to all pieces.

    In the test both may follow the trials' mean, or any response that is locked to a stimulus would count as nonlinear.
    """
    _, center, axes, whitening, *_ = evidence
    pieces, units, folds = evidence.with_mean_response().pieces(piece_steps(dt), _MOST_BINS)
    gains = torch.zeros(len(units)).double()
    for fold in folds.unique():
        linear, curved = _rivals(pieces.select(folds != fold))
        held = pieces.select(folds == fold)
        gains[folds == fold] = curved.log_likelihood(held) - linear.log_likelihood(held)
        p_value = p_value_of(gains[folds <= fold], units[folds <= fold])
        if not _UNDECIDED[0] < p_value < _UNDECIDED[1]:
            break
    pieces.inputs[..., -len(whitening) :] = 0  # the field itself describes all that the latents did
    field, pieces = learn(curved if p_value < LEVEL else linear, pieces, _LAST_ROUNDS)
    paths = (center + pieces.mean @ axes.T).where(pieces.is_used[..., None], nan).transpose(0, 1).numpy()
    noise = (axes @ field.noise @ axes.T).numpy() / dt
    return Flow(p_value < LEVEL, p_value, noise, paths, dt, field, center, axes, whitening)


def _rivals(pieces: Bins) -> tuple[Field, Field]:
    """The linear and the nonlinear field of the `pieces`."""
    points, steps = pieces.mean[pieces.is_used], pieces.mean.diff(dim=0)[pieces.is_used[1:]]
    identity = eye(dim := points.shape[1])
    noise = 3 * _scatter(steps) / len(steps) + 1e-5 * identity  # the posterior's paths are smoother than the truth
    weights = points.new_zeros(dim, dim + 1 + 2 * pieces.inputs.shape[2])
    still = Field(weights, noise, Gaussian(0 * points[0], identity), [], [], noise)
    linear, pieces = learn(still, pieces, _LINEAR_ROUNDS)

    # The narrow RBFs lie along the two directions of least noise, in which attractors can hold the latents.
    wide = _basis(points, identity / _WIDE / (dim / 2) ** 0.5, min(10 * dim, 30))
    narrow = _basis(points, eigh(linear.noise).eigenvectors.T[:2] / _NARROW, min(25 * dim, 50))
    weights = pad(linear.weights, (0, len(wide.centers) + len(narrow.centers)))
    curved = linear._replace(weights=weights, bases=[wide, narrow], amplitudes=[0.2 * identity, 1e-4 * identity])
    # The linear field goes on too, or it would lose for want of rounds.
    return learn(linear, pieces, _LINEAR_ROUNDS)[0], learn(curved, pieces, _CURVED_ROUNDS)[0]
