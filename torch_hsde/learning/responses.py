"""The M-step of the impulse responses: a damped Newton step on the evidence, `H += damping * information^-1 gradient`.

Given the pseudo-observations and the event times, the evidence is quadratic in the responses' weights, with the
process's own part of `y` integrated out. Its curvature is the Gram matrix of the innovations that a Kalman filter finds
in each weight's drive (de Jong's augmented filter). The learner gathers the sums over a round, and then moves once.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde._utils.memory import require_memory
from torch_hsde._utils.parallel import sum_rows
from torch_hsde.heads.arrays import outer
from torch_hsde.inference.backends.eager import filter_along
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.engine import Estimate, observe
from torch_hsde.inference.kalman import apply
from torch_hsde.inference.types import PseudoObservations, Segments
from torch_hsde.learning.model_parts import ModelParts
from torch_hsde.learning.rounds import RoundLearner, State
from torch_hsde.process.dynamics import Dynamics
from torch_hsde.process.response import Response
from torch_hsde.schedules import RESPONSE_DAMPING, measures_responses

_PIECE = 256  # steps; longer trials are cut, so that the time loop stays short
_STEPS_AT_ONCE = 16  # whose innovations make one matrix product
_PRIOR_STEPS = 2
_VARIANCES = 1e-4, 1e2  # the range of each factor of the prior


class ResponseStatistics(NamedTuple):
    """Float64 sums over trials, for k inputs with P = K D weights each.

    The last three are the information on the weights, and are empty in a round that does not measure it. The E
    exclusive inputs meet only the S others, so that matrix has the shape of an arrow, and a label with many values
    costs no more than their sum.

    Attributes:
        gradient: (k, K, D) of the log evidence by the weights.
        shared: (S P, S P).
        cross: (E, P, S P).
        exclusive: (E, P, P).
    """

    gradient: Tensor
    shared: Tensor
    cross: Tensor
    exclusive: Tensor


class ResponseLearner(RoundLearner[ResponseStatistics]):
    """Fits `response` on a training set of `total_steps` steps.

    Attributes:
        information: the last three `ResponseStatistics` of the latest round that measured them.
    """

    information: list[Tensor] | None = None

    def __init__(self, response: Response, total_steps: int) -> None:
        self.response, self.total_steps = response, total_steps
        size, exclusive = response.weight[0].numel(), int(response.is_exclusive.sum())
        shared = size * (len(response.names) - exclusive)
        self.shapes = (shared, shared), (exclusive, size, shared), (exclusive, size, size)
        require_memory(80 * (size + shared) ** 2, response.weight.device, "use fewer inputs, or a shorter input_span")

    def empty(self) -> ResponseStatistics:
        gradient = torch.zeros_like(self.response.weight, dtype=torch.float64)
        shapes = self.shapes if measures_responses(self.round) else (0, 0, 0)
        return ResponseStatistics(gradient, *map(gradient.new_zeros, shapes))

    def expect(self, model: ModelParts, batch: Batch, standardized: Tensor, estimate: Estimate) -> ResponseStatistics:
        """The sums of a batch with `standardized` inputs (B, T, k), whose posterior is `estimate`."""
        observer = observe(model.process, model.head)
        factor, target = estimate.pseudo_obs or observer.pseudo_obs(batch, estimate.marginals_in(batch), observer.dtype)
        pull = apply(factor, target - apply(factor.mT, estimate.moments.mean[..., : model.latent_dim]))
        inputs = standardized.to(target)
        sums = self.empty()._replace(gradient=self.response.weight_gradient(inputs, pull))
        if measures_responses(self.round):
            _measure(sums, self.response, model.process.dynamics(target.dtype), inputs, factor, estimate.paths[:, 0])
        return sums

    def end_round(self, sums: ResponseStatistics) -> None:
        response = self.response
        gradient, *information = (self.total_steps / self.steps * total for total in sums)
        if measures_responses(self.round):
            self.information = information
        assert self.information
        weight = response.weight.double().flatten(1)
        for _ in range(_PRIOR_STEPS):
            directions = response.direction_covariance.double().inverse().contiguous()
            by_lag = (1 / response.lag_variance.double()).diag()
            prior = by_lag.kron(directions) / response.input_variance[:, None, None]
            pull = gradient.flatten(1) - apply(prior, weight)
            step, covariance = solve_arrow(self.information, prior, pull, response.is_exclusive)
            mean = (weight + step).view_as(gradient)
            covariance = covariance.view(*mean.shape, *mean.shape[1:])
            _learn_prior(response, mean, covariance.diagonal(0, 1, 3).movedim(-1, 1))
        basis = response.basis.double()
        response.weight.lerp_(mean.to(response.weight), RESPONSE_DAMPING)
        response.covariance.copy_(torch.einsum("la,kaibj,lb->klij", basis, covariance, basis))
        self.next_round()

    def state_dict(self) -> State:
        sums = self.sums and list(self.sums)
        return {"round": self.round, "steps": self.steps, "sums": sums, "information": self.information}

    def load_state_dict(self, state: State) -> None:
        self.round, self.steps, self.information = state["round"], state["steps"], state["information"]
        self.sums = state["sums"] and ResponseStatistics(*state["sums"])


def _measure(
    sums: ResponseStatistics, response: Response, dynamics: Dynamics, inputs: Tensor, factor: Tensor, path: Tensor
) -> None:
    """Adds to `sums` the information in pseudo-observations with that `factor` (B, T, D, D).

    The trials have those standardised `inputs` (B, T, k), and one `path` (B, T) each.
    """
    length, shared, is_exclusive = path.shape[1], len(sums.shared), response.is_exclusive
    steps = min(_PIECE, length)

    def in_pieces(series: Tensor, lead: int = 0) -> Tensor:
        """(pieces, lead + steps, ...) from (B, T, ...)."""
        padded = pad(series.movedim(1, -1), (lead, -length % steps))
        return padded.unfold(-1, lead + steps, steps).movedim((-2, -1), (1, 2)).flatten(0, 1)

    # A piece that begins within a segment begins a segment of the steps that remain.
    paths = in_pieces(path.long())
    paths[:, 0] = Segments.of(path).remaining[:, ::steps].flatten()
    inputs, factors = in_pieces(inputs, len(response.basis) - 1), in_pieces(factor)

    # Pieces in which the same exclusive input acts add up as they go, so that no piece needs a matrix of its own.
    acting = pad(inputs[..., is_exclusive].abs().sum(1), (0, 1)).argmax(1)
    gram = partial(_innovations_gram, response, dynamics)
    row_size = dynamics.latent_dim * (shared + sums.cross.shape[1])
    for slot in acting.unique().tolist():
        is_chosen = acting == slot
        chosen = inputs[is_chosen]
        chosen = torch.cat([chosen[..., ~is_exclusive], chosen[..., is_exclusive][..., slot : slot + 1]], 2)
        matrix = sum_rows(gram, chosen, factors[is_chosen], paths[is_chosen], row_size=row_size)
        sums.shared.add_(matrix[:shared, :shared])
        if is_exclusive.any():
            sums.cross[slot] += matrix[shared:, :shared]
            sums.exclusive[slot] += matrix[shared:, shared:]


def _innovations_gram(response: Response, dynamics: Dynamics, inputs: Tensor, factors: Tensor, paths: Tensor) -> Tensor:
    """Float64 (n P, n P), from n `inputs` (B, lead + T, n), the precisions' `factors` (B, T, D, D) and `paths` (B, T).

    Beside the usual Kalman filter run the means `y`, `x` and `mark` that it would have if it observed one weight's
    drive, each (B, D, n P).
    """
    (count, steps), dim = paths.shape, dynamics.latent_dim
    features = response.features(inputs)[:, -steps:].flatten(2)
    size = features.shape[2] * dim
    kalman_steps = filter_along(dynamics, PseudoObservations(factors, 0 * factors[..., 0]), paths[:, None])
    y, x, mark = features.new_zeros(3, count, dim, size)
    gram, residuals = features.new_zeros(size, size, dtype=torch.float64), []
    for step, (_, innovation, clock) in enumerate(kalman_steps):
        mark = torch.where(paths[:, step, None, None] > 0, dynamics.feedback @ torch.cat([y, x], 1), mark)
        whitener, gains = innovation.whitener[:, 0].mT, innovation.gain[:, 0].chunk(3, 1)
        residual = (features[:, step, None, :, None] * whitener[:, :, None]).flatten(2) - whitener @ y
        y, x, mark = (means.baddbmm(gain, residual) for means, gain in zip((y, x, mark), gains, strict=True))
        residuals.append(residual)
        if len(residuals) == _STEPS_AT_ONCE or step == steps - 1:
            stacked, residuals = torch.cat(residuals).flatten(0, 1), []
            gram += stacked.T @ stacked
        y, x = y + x, x.lerp(mark, 1 / clock.remaining.clamp(min=1).to(x)[..., None])
    # Rounding must not leave a direction of negative information, as collinear inputs have none.
    return gram + (8 * torch.finfo(features.dtype).eps * gram.diagonal()).diag()


def solve_arrow(information: list[Tensor], prior: Tensor, pull: Tensor, is_exclusive: Tensor) -> tuple[Tensor, Tensor]:
    """`(information + prior)^-1 pull` (k, P), and that inverse's diagonal blocks (k, P, P), by the Schur complement.

    The `information` is that of `ResponseStatistics`, the `prior` precisions are (k, P, P), and `pull` is (k, P).
    """
    (shared, cross, exclusive), size, is_shared = information, pull.shape[1], ~is_exclusive
    alone = _invert(exclusive + prior[is_exclusive])
    coupling = alone @ cross
    reduced = shared - cross.flatten(0, 1).T @ coupling.flatten(0, 1)
    joint = _invert(reduced + torch.block_diag(*prior[is_shared], prior[0, :0, :0]))
    together = joint @ (pull[is_shared].flatten() - pull[is_exclusive].flatten() @ coupling.flatten(0, 1))
    solution, covariance, count = torch.empty_like(pull), torch.empty_like(prior), len(joint) // size
    solution[is_shared] = together.view(count, size)
    solution[is_exclusive] = apply(alone, pull[is_exclusive]) - coupling @ together
    covariance[is_shared] = joint.reshape(count, size, count, size).diagonal(0, 0, 2).movedim(2, 0)
    covariance[is_exclusive] = alone + coupling @ joint @ coupling.mT
    return solution, covariance


def _invert(matrix: Tensor) -> Tensor:
    return torch.linalg.cholesky(matrix).cholesky_inverse()


def _learn_prior(response: Response, mean: Tensor, covariance: Tensor) -> None:
    """MacKay's update of the prior's three factors, from each weight's `mean` (k, K, D) and `covariance` (k, K, D, D).

    Each factor also sees one imagined weight of the usual size, which keeps it from collapsing.
    """
    by_input, by_lag, dim = response.input_variance, response.lag_variance, mean.shape[-1]
    precision, variance = response.direction_covariance.double().inverse(), by_input.double().outer(by_lag)
    determined = (dim - (covariance * precision).sum((2, 3)) / variance).clamp(min=0)
    squares = (mean @ precision * mean).sum(2)
    for factor, axis in ((by_input, 1), (by_lag, 0)):
        seen = factor * (squares / variance).sum(axis)
        factor.copy_(((seen + factor.mean()) / (determined.sum(axis) + 1)).clamp(*_VARIANCES))
        variance = by_input.double().outer(by_lag)
    scatter = ((outer(mean) + covariance) / variance[..., None, None]).sum((0, 1))
    scatter.diagonal().add_(scatter.trace() / dim / variance.numel())
    response.direction_covariance.copy_(scatter * dim / scatter.trace())
    by_input.mul_(by_lag.mean())
    by_lag.div_(by_lag.mean())
