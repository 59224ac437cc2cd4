"""The M-step of the impulse responses: a damped Newton step on the evidence, `H += damping * information^-1 gradient`.

It gathers the sums over a round, which is one pass over the data, and then moves once.

What the data say about the responses' weights once the process's own part of `y` is integrated out.

Given the pseudo-observations and the event times, the evidence is quadratic in the weights. Its curvature is the Gram
matrix of the innovations that a Kalman filter finds in each weight's drive (de Jong's augmented filter).
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde._utils.memory import require_memory
from torch_hsde._utils.parallel import map_rows
from torch_hsde.heads.arrays import outer
from torch_hsde.inference import kalman
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.engine import Estimate, observe
from torch_hsde.inference.kalman import apply
from torch_hsde.inference.types import PseudoObservations
from torch_hsde.learning.model_parts import ModelParts
from torch_hsde.process.dynamics import Clock, Dynamics
from torch_hsde.process.latent import LatentProcess
from torch_hsde.process.response import Response
from torch_hsde.schedules import RESPONSE_DAMPING, measures_responses

_PIECE = 256  # steps; longer trials are cut, so that the time loop stays short
_STEPS_AT_ONCE = 16


class Information(NamedTuple):
    """A float64 symmetric matrix over the weights, P = K D for each input, in the shape of an arrow.

    The E exclusive inputs meet only the S others, so a label with many values costs no more than their sum.

    Attributes:
        shared: (S P, S P).
        cross: (E, P, S P).
        exclusive: (E, P, P).
    """

    shared: Tensor
    cross: Tensor
    exclusive: Tensor

    @staticmethod
    def zeros(response: Response) -> "Information":
        size, exclusive = response.weight[0].numel(), int(response.is_exclusive.sum())
        shared = size * (len(response.names) - exclusive)
        shapes = (shared, shared), (exclusive, size, shared), (exclusive, size, size)
        return Information._make(response.basis.new_zeros(shape, dtype=torch.float64) for shape in shapes)

    def times(self, vectors: Tensor, is_exclusive: Tensor) -> Tensor:
        """(k, P) from (k, P)."""
        shared, own, product = vectors[~is_exclusive].flatten(), vectors[is_exclusive], torch.empty_like(vectors)
        product[~is_exclusive] = (self.shared @ shared + own.flatten() @ self.cross.flatten(0, 1)).view(
            -1, own.shape[1]
        )
        product[is_exclusive] = self.cross @ shared + kalman.apply(self.exclusive, own)
        return product

    def posterior(self, prior: Tensor, pull: Tensor, is_exclusive: Tensor) -> tuple[Tensor, Tensor]:
        """Each input's mean (k, P) and covariance (k, P, P), given `prior` precisions (k, P, P) and `pull` (k, P)."""
        size, is_shared = prior.shape[-1], ~is_exclusive
        alone = _invert(self.exclusive + prior[is_exclusive])
        coupling = alone @ self.cross
        reduced = self.shared - self.cross.flatten(0, 1).T @ coupling.flatten(0, 1)
        joint = _invert(reduced + torch.block_diag(*prior[is_shared], prior[0, :0, :0]))
        shared = joint @ (pull[is_shared].flatten() - pull[is_exclusive].flatten() @ coupling.flatten(0, 1))
        mean, covariance, count = torch.empty_like(pull), torch.empty_like(prior), len(joint) // size
        mean[is_shared] = shared.view(count, size)
        mean[is_exclusive] = kalman.apply(alone, pull[is_exclusive]) - coupling @ shared
        covariance[is_shared] = joint.reshape(count, size, count, size).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
        covariance[is_exclusive] = alone + coupling @ joint @ coupling.mT
        return mean, covariance


def _invert(matrix: Tensor) -> Tensor:
    return torch.cholesky_inverse(torch.linalg.cholesky(matrix))


def measure(
    response: Response, dynamics: Dynamics, pseudo_obs: PseudoObservations, path: Tensor, standardized: Tensor
) -> Information:
    """The information in `pseudo_obs`, along one `path` (B, T) a trial, for `standardized` inputs (B, T, k)."""
    total, lags = Information.zeros(response), len(response.basis)
    steps, shared = min(_PIECE, path.shape[1]), len(total.shared)

    def in_pieces(series: Tensor, lead: int = 0) -> Tensor:
        """(pieces, lead + steps, ...) from (B, T, ...)."""
        padded = pad(series.movedim(1, -1), (lead, -series.shape[1] % steps))
        return padded.unfold(-1, lead + steps, steps).movedim((-2, -1), (1, 2)).flatten(0, 1)

    step = torch.arange(path.shape[1], device=path.device)
    paths, remaining = in_pieces(path.long()), in_pieces((path + step).cummax(1).values - step)
    paths[:, 0] = remaining[:, 0].clamp(min=1)
    inputs = in_pieces(standardized, lags - 1)
    candidates = inputs[..., response.is_exclusive]
    if candidates.shape[-1]:
        slots = candidates.abs().sum(1).argmax(1)
        own = candidates.take_along_dim(slots[:, None, None], 2)
    else:
        slots, own = torch.zeros_like(paths[:, 0]), candidates
    inputs, factors = torch.cat([inputs[..., ~response.is_exclusive], own], 2), in_pieces(pseudo_obs.factor)
    columns = inputs.shape[-1] * response.weight[0].numel()

    def gram(*part: Tensor) -> Tensor:
        inputs, factors, paths = part
        return _innovations_gram(dynamics, response.features(inputs)[:, lags - 1 :].flatten(2), factors, paths)

    # Pieces of one slot add up as they go, so that no piece needs a matrix of its own.
    for slot in slots.unique().tolist():
        chosen = (part[slots == slot] for part in (inputs, factors, paths))
        matrix = torch.stack(map_rows(gram, *chosen, row_size=dynamics.latent_dim * columns)).sum(0)
        total.shared.add_(matrix[:shared, :shared])
        if len(total.exclusive):
            total.cross[slot] += matrix[shared:, :shared]
            total.exclusive[slot] += matrix[shared:, shared:]
    return total


def _innovations_gram(dynamics: Dynamics, features: Tensor, factors: Tensor, paths: Tensor) -> Tensor:
    """Float64 (F D, F D), from `features` (B, T, F), the precisions' `factors` (B, T, D, D) and `paths` (B, T)."""
    (count, steps, size), dim = features.shape, dynamics.latent_dim
    state, clock = kalman.initial_state(dynamics, (count,)), Clock.start((count,), 0, paths.device)
    y, x, mark = features.new_zeros(3, count, dim, size * dim)
    gram, residuals = features.new_zeros(size * dim, size * dim, dtype=torch.float64), []
    for step in range(steps):
        if step:
            y, x = y + x, x.lerp(mark, clock.remaining.clamp(min=1).to(x).reciprocal()[:, None, None])
            state = kalman.advance(dynamics, state, clock)
            clock = clock._replace(remaining=(clock.remaining - 1).clamp(min=0))
        due, clock = paths[:, step] > 0, clock.begin(paths[:, step])
        state = kalman.renew(dynamics, state, due, clock.segment)
        mark = torch.where(due[:, None, None], dynamics.feedback @ torch.cat([y, x], 1), mark)
        state, innovation = kalman.update(state, factors[:, step], state.vector[:, :dim] * 0)
        whitener = innovation.whitener.mT
        residual = (features[:, step, None, :, None] * whitener[:, :, None]).flatten(2) - whitener @ y
        y, x, mark = (
            part.baddbmm(gain, residual) for part, gain in zip((y, x, mark), innovation.gain.chunk(3, 1), strict=True)
        )
        residuals.append(residual.flatten(0, 1))
        if len(residuals) == _STEPS_AT_ONCE or step == steps - 1:
            stacked, residuals = torch.cat(residuals), []
            gram += stacked.T @ stacked
    # Rounding must not leave a direction of negative information, as collinear inputs have none.
    return gram + (8 * torch.finfo(features.dtype).eps * gram.diagonal()).diag()


_PRIOR_STEPS = 2
_VARIANCES = 1e-4, 1e2  # the range of each factor of the prior


class ResponseStatistics(NamedTuple):
    """Float64 sums over trials.

    Attributes:
        gradient: (k, K, D) of the log evidence by the weights.
        shared: with the next two, an `Information`; all are empty in a round that does not measure it.
    """

    gradient: Tensor
    shared: Tensor
    cross: Tensor
    exclusive: Tensor


class ResponseLearner:
    """Fits `response` on a training set of `total_steps` steps."""

    def __init__(self, response: Response, total_steps: int) -> None:
        self.response, self.total_steps = response, total_steps
        self.round, self.steps = 0, 0.0
        self.sums: ResponseStatistics | None = None
        self.information: Information | None = None
        columns = response.weight[0].numel() * (1 + int((~response.is_exclusive).sum()))
        require_memory(80 * columns**2, response.weight.device, "use fewer inputs, or a shorter input_span")

    @staticmethod
    def of(process: LatentProcess, total_steps: int) -> "ResponseLearner | None":
        """None unless the process has responses to learn."""
        response = process.response
        return ResponseLearner(response, total_steps) if response and response.weight.requires_grad else None

    @property
    def _measures(self) -> bool:
        return measures_responses(self.round)

    def empty(self) -> ResponseStatistics:
        gradient = torch.zeros_like(self.response.weight, dtype=torch.float64)
        return ResponseStatistics(
            gradient, *Information.zeros(self.response) if self._measures else gradient.new_zeros(3, 0)
        )

    def expect(self, model: ModelParts, batch: Batch, standardized: Tensor, estimate: Estimate) -> ResponseStatistics:
        """The sums of a batch with `standardized` inputs (B, T, k), whose posterior is `estimate`."""
        observer, pseudo_obs = observe(model.process, model.head), estimate.pseudo_obs
        if pseudo_obs is None:
            pseudo_obs = observer.pseudo_obs(batch, estimate.marginals_in(batch), observer.dtype)
        (factor, target), standardized = pseudo_obs, standardized.to(pseudo_obs.target)
        pull = apply(factor, target - apply(factor.mT, estimate.moments.mean[..., : model.latent_dim]))
        gradient = self.response.weight_gradient(standardized, pull)
        if not self._measures:
            return self.empty()._replace(gradient=gradient)
        dynamics = model.process.dynamics(target.dtype)
        return ResponseStatistics(
            gradient, *measure(self.response, dynamics, pseudo_obs, estimate.paths[:, 0], standardized)
        )

    def add(self, statistics: ResponseStatistics, steps: float) -> None:
        """Takes in the sums over all processes of a batch of `steps` steps, and moves if that ends a round."""
        self.sums = statistics if self.sums is None else ResponseStatistics._make(map(torch.add, self.sums, statistics))
        self.steps += steps
        if self.steps > self.total_steps - 0.5:
            gradient, *information = (part * (self.total_steps / self.steps) for part in self.sums)
            if self._measures:
                self.information = Information._make(information)
            self._move(gradient)
            self.round, self.steps, self.sums = self.round + 1, 0.0, None

    def _move(self, gradient: Tensor) -> None:
        response, information = self.response, self.information
        assert information is not None
        shape, exclusive = response.weight.shape, response.is_exclusive
        pull = gradient.flatten(1) + information.times(response.weight.double().flatten(1), exclusive)
        for _ in range(_PRIOR_STEPS):
            mean, covariance = information.posterior(self._prior_precision(), pull, exclusive)
            mean, covariance = mean.view(shape), covariance.view(*shape, *shape[1:])
            self._learn_prior(mean, covariance.diagonal(dim1=1, dim2=3).movedim(-1, 1))
        basis = response.basis.double()
        response.weight.lerp_(mean.to(response.weight), RESPONSE_DAMPING)
        response.covariance.copy_(torch.einsum("la,kaibj,lb->klij", basis, covariance, basis))

    def _prior_precision(self) -> Tensor:
        """(k, K D, K D)."""
        response = self.response
        directions = torch.linalg.inv(response.direction_covariance.double()).contiguous()
        each = torch.kron(response.lag_variance.double().reciprocal().diag(), directions)
        return each / response.input_variance[:, None, None]

    def _learn_prior(self, mean: Tensor, covariance: Tensor) -> None:
        """MacKay's update from each weight's `mean` (k, K, D) and `covariance` (k, K, D, D).

        Each factor also sees one imagined weight of the usual size, which keeps it from collapsing.
        """
        response, dim = self.response, mean.shape[-1]
        directions = response.direction_covariance.double()
        precision = torch.linalg.inv(directions)
        variance = response.input_variance.double().outer(response.lag_variance.double())
        determined = (dim - (covariance * precision).sum((-2, -1)) / variance).clamp(min=0)
        squares = (mean @ precision * mean).sum(-1)
        for factor, axis in ((response.input_variance, 1), (response.lag_variance, 0)):
            seen = factor * (squares / variance).sum(axis)
            factor.copy_(((seen + factor.mean()) / (determined.sum(axis) + 1)).clamp(*_VARIANCES))
            variance = response.input_variance.double().outer(response.lag_variance.double())
        scatter = ((outer(mean) + covariance) / variance[..., None, None]).sum((0, 1))
        scatter = scatter + scatter.trace() / dim / variance.numel() * torch.eye(dim).to(scatter)
        response.direction_covariance.copy_(scatter * dim / scatter.trace())
        level = response.lag_variance.mean()
        response.lag_variance.div_(level)
        response.input_variance.mul_(level)

    def state_dict(self) -> dict[str, Any]:
        tensors = {name: getattr(self, name) and list(getattr(self, name)) for name in ("sums", "information")}
        return {"round": self.round, "steps": self.steps, **tensors}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        device, self.round, self.steps = self.response.weight.device, state["round"], state["steps"]
        self.sums = state["sums"] and ResponseStatistics._make(part.to(device) for part in state["sums"])
        self.information = state["information"] and Information._make(part.to(device) for part in state["information"])
