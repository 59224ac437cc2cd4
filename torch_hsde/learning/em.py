"""One EM iteration at a time, on whole data sets or mini-batches, in one process or several."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_hsde.heads.composed import ComposedHead
from torch_hsde.inference.batch import make_batch
from torch_hsde.inference.drive import driven, standardized_inputs
from torch_hsde.inference.engine import Training, make_posterior, observe, require_sound, without_autocast
from torch_hsde.inference.sites import Belief
from torch_hsde.learning.beliefs import BeliefCache, content_keys
from torch_hsde.learning.coordinates import fix_coordinates
from torch_hsde.learning.curves.folds import NUM_FOLDS
from torch_hsde.learning.curves.learner import CurveLearner, CurveStatistics
from torch_hsde.learning.maximization import Total, alone, maximize_head, maximize_process
from torch_hsde.learning.momentum import Momentum
from torch_hsde.learning.responses.learner import ResponseLearner, ResponseStatistics
from torch_hsde.learning.statistics import Statistics
from torch_hsde.parallel import own_threads
from torch_hsde.parts import ModelParts
from torch_hsde.posterior import Posterior


class Expectations(NamedTuple):
    """An E-step's result.

    Attributes:
        posterior: of the batch.
        rows: its observations (N, M), and the mean (N, D) and covariance (N, D, D) of `y`, without padding.
        statistics: of the latent process.
        curve: those of the head's curve, if it has one to learn.
        response: those of the responses to inputs, likewise.
    """

    posterior: Posterior
    rows: tuple[Tensor, Tensor, Tensor]
    statistics: Statistics
    curve: CurveStatistics | None = None
    response: ResponseStatistics | None = None


class ExpectationMaximization:
    """Holds what EM carries from one iteration to the next. The model must be initialised.

    Args:
        model: the model to fit, in place.
        total_steps: the number of time steps in the whole training set, over all processes.
        total: adds a float64 tensor up over processes. Every process must then call `maximize` equally often.
    """

    def __init__(self, model: ModelParts, total_steps: int, total: Total = alone) -> None:
        self.model, self.total_steps, self.total = model, total_steps, total
        self.iteration = 0
        self.running: Statistics | None = None
        self.momentum = Momentum()
        head, self.curve = model.head, None
        if isinstance(head, ComposedHead) and head.curve is not None and head.curve.weight.requires_grad:
            self.curve = CurveLearner(model, head, head.curve, total_steps)
        self.response = ResponseLearner.of(model.process, total_steps)
        self.beliefs = BeliefCache(2 * total_steps * (1 + NUM_FOLDS if self.curve else 1))

    @torch.no_grad()
    def expect(self, z: Any, lengths: Any, seed: int, inputs: Any = None) -> Expectations:
        """The E-step on `z` (batch, time, channels), with any `inputs` (batch, time, k).

        A trial's random numbers follow from `seed` and its data.
        """
        model = self.model
        with without_autocast(model.initialized.device), own_threads():
            batch = make_batch(model.head, z, lengths)
            standardized = standardized_inputs(model.process, inputs, batch.inside)
            batch = driven(model.process, batch, standardized)
            keys = [] if model.head.exact_sites else content_keys(batch)
            known = self.beliefs.recall(keys, batch.rows.device, observe(model.process, model.head).dtype)
            training = Training(self.total_steps, known)
            estimate = require_sound(model.engine(model.process, model.head, batch, seed, training))
            if estimate.belief is not None:
                self.beliefs.remember(keys, estimate.belief, batch.lengths)
            posterior = make_posterior(model.process, estimate, batch)
            rows = batch.rows, batch.pack(posterior.mean), batch.pack(posterior.covariance)
            marginals, observed = Belief.of(batch, estimate.moments), ~batch.rows.isnan().all(1)
            curve = self.curve.expect(batch, estimate, self.beliefs, keys) if self.curve else None
            response = None
            if self.response and standardized is not None:
                response = self.response.expect(model, batch, standardized, estimate)
            statistics = Statistics.of(model.process, estimate, marginals, observed)
            return Expectations(posterior, rows, statistics, curve, response)

    @torch.no_grad()
    def maximize(self, expectations: Expectations | None) -> None:
        """The M-step. A process that has no trials in this batch passes None."""
        model, dim = self.model, self.model.latent_dim
        with without_autocast(model.initialized.device), own_threads():
            if expectations is None:
                blank = model.process.basis.new_zeros(0, dtype=observe(model.process, model.head).dtype)
                rows = blank.view(0, model.num_channels), blank.view(0, dim), blank.view(0, dim, dim)
                statistics = Statistics.empty(model.process)
            else:
                rows, statistics = expectations.rows, expectations.statistics
            statistics = Statistics._make(map(self.total, statistics))
            steps = float(statistics.latents[0, 0])
            fraction = min(1.0, steps / self.total_steps)
            statistics = Statistics._make(part / fraction for part in statistics)
            # Mini-batches are averaged over about an epoch, and over less while the estimates are still poor.
            self.iteration += 1
            damping = max(fraction, self.iteration**-0.6)
            self.running = statistics if self.running is None else self.running.blend(statistics, damping)
            backend = getattr(model.engine, "backend", "auto")
            maximize_head(model.head, rows, 1 / fraction, min(damping, fraction**0.5), self.total, backend=backend)
            maximize_process(model.process, self.running)
            if self.response:
                own = (expectations and expectations.response) or self.response.empty()
                self.response.add(ResponseStatistics._make(map(self.total, own)), steps)
            if self.curve:
                sums = (expectations and expectations.curve) or self.curve.empty()
                self.curve.add(CurveStatistics._make(map(self.total, sums)), steps)
            if self.curve and self.curve.curve.is_bent:  # its steps do not climb the evidence
                self.momentum = Momentum()
            elif fraction == 1:  # mini-batches are too noisy to extrapolate
                self.momentum.push(model, float(statistics.log_evidence))
            model.process.marks.stabilize(self.running.marks, float(model.process.waits.mean.mean()) / model.dt)
            fix_coordinates(model, self.running.latents)
            if self.curve:
                self.curve.go_on(self.running.latents)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain data only. `beliefs` holds the trials that this process has seen."""
        return {
            "iteration": self.iteration,
            "running": None if self.running is None else self.running._asdict(),
            "momentum": self.momentum.state_dict(),
            "beliefs": self.beliefs.state_dict(),
            "curve": self.curve.state_dict() if self.curve else None,
            "response": self.response.state_dict() if self.response else None,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        device, running = self.model.initialized.device, state["running"]
        self.iteration = state["iteration"]
        self.momentum.load_state_dict(state["momentum"])
        self.running = running and Statistics(**{name: part.to(device) for name, part in running.items()})
        self.beliefs.load_state_dict(state["beliefs"], device)
        if self.curve and state.get("curve"):
            self.curve.load_state_dict(state["curve"])
        if self.response and state.get("response"):
            self.response.load_state_dict(state["response"])
