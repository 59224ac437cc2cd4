"""What every fit shares, of one day or of several: one EM iteration for each training step."""

import time
from collections.abc import Callable
from itertools import chain
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO

from lightning_modules.callbacks.tensorboard import TensorBoardReport, hyperparameters
from lightning_modules.monitoring.summary import EpochSummary, chain_scalars, head_scalars
from lightning_modules.runtime.checkpoint_io import AtomicCheckpointIO
from lightning_modules.runtime.cluster import require_float64
from lightning_modules.runtime.final_checkpoints import finish_checkpoints
from lightning_modules.runtime.processes import gather
from torch_hsde import HSDE
from torch_hsde._utils.parameters import check_seed
from torch_hsde.analysis.checks import check_claims
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.compact import count_observed
from torch_hsde.heads.groups import has_learned_curve
from torch_hsde.learning.convergence import BestIterate, has_diverged, patience_for
from torch_hsde.learning.em import ExpectationMaximization, Expectations, merge
from torch_hsde.learning.finishing import begin, finish
from torch_hsde.learning.training_set import TrainingSet
from torch_hsde.schedules import EPOCHS_TO_JUDGE, FIRST_SAMPLE, Patience, patience_after_growth


class _MStep(torch.optim.Optimizer):
    """Runs the M-step as its closure. Lightning counts optimiser steps, and the ascent takes any number."""

    def step(self, closure: Callable[[], Any]) -> Any:  # type: ignore[override]
        return closure()


class EMModule(LightningModule):
    """Fits the `models` of this process, by the numbers of their days; `model` is the first.

    A subclass says where they and their batches come from.

    Attributes:
        history: the log evidence of the training set in each epoch so far.
        num_observed: the values in the training set that are not missing.
        has_settled: whether the callback that stops a fit has found it converged.
        chain_scalars: what a fit with a curve, nonlinear dynamics or a guide found at its end.
        inherited: the trajectories of a model that is adapted.
    """

    model: HSDE
    models: dict[int, HSDE]

    def __init__(self, seed: int | None) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.seed = torch.initial_seed() if seed is None else check_seed(seed)
        self.history: list[float] = []
        self.num_observed = 0
        self.chain_scalars: dict[str, float] = {}
        self.has_settled = False
        self._em: ExpectationMaximization | None = None
        self._epoch = EpochSummary()
        self._best: list[BestIterate] = []
        self.inherited: dict[str, Any] = {}
        self._grown_steps = 0  # those of the whole training set, if the fit began on a sample of it
        self._went_back: bool | None = None
        self._resumed: dict[str, Any] | None = None

    def training_set(self) -> TrainingSet:
        """The days, with their training trials or an even sample of those."""
        raise NotImplementedError

    def patience(self) -> Patience:
        """The same in every process. One active curve keeps the evidence creeping, so it sets the rule."""
        if self._grown_steps:
            return patience_after_growth(self._grown_steps)
        own = [patience_for(model.head) for model in self.models.values()]
        return max(chain(*gather(self.trainer, own)), key=lambda patience: patience.enough)

    def _new_em(self) -> ExpectationMaximization:
        """Also starts a new model, and counts `num_observed`."""
        raise NotImplementedError

    def _saved_states(self, saved: dict[str, Any]) -> list[dict[str, Any]]:
        """For each day, its "em" and its "best" from a checkpoint's training state."""
        raise NotImplementedError

    def _by_day(self, batch: Any, batch_idx: int) -> list[TrialBatch]:
        """This process's part of a training batch."""
        raise NotImplementedError

    def _day_scalars(self, own: dict[int, dict[str, float]]) -> dict[str, float]:
        """What to log, under the same names in every process, given the scalars of this process's days."""
        raise NotImplementedError

    def _epoch_scalars(self, day: int) -> dict[str, float]:
        """Any of that day's own, in the epoch that has just ended."""
        return {}

    def _finish(self) -> None:
        finish(self.training_set(), self.seed, self.inherited)

    def _finish_checkpoint(self, checkpoint: dict[str, Any]) -> bool:
        """Gives the model in that of an earlier step the fit's last step, in place, and says whether it did."""
        return False

    def _grow(self, em: ExpectationMaximization) -> bool:
        """Fits a sample first if the recording is long, and says whether it did."""
        return False

    def _note_e_step(self, days: list[list[Expectations]]) -> None:
        """Is shown each day's groups of trials."""

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return _MStep(self.parameters(), {})

    def configure_callbacks(self) -> list[Callback]:
        wanted = any(isinstance(logger, TensorBoardLogger) for logger in self.trainer.loggers)
        given = any(isinstance(callback, TensorBoardReport) for callback in self.trainer.callbacks)  # type: ignore[attr-defined]
        return [TensorBoardReport()] if wanted and not given else []

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        require_float64(trainer)
        if trainer.precision in ("16-true", "bf16-true", "16-mixed"):
            raise ValueError(
                f"precision={trainer.precision!r} is too coarse for a Kalman filter; "
                "use '32-true', '64-true' or 'bf16-mixed'."
            )
        if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
            trainer.strategy.checkpoint_io = AtomicCheckpointIO()
        self.seed = trainer.strategy.broadcast(self.seed)
        self._resumed = None

    def on_fit_start(self) -> None:
        if not all(isinstance(optimizer, _MStep) for optimizer in self.trainer.optimizers):
            raise ValueError(
                "HSDEModule is fitted by EM and takes no other optimiser; leave `--optimizer` out. "
                "To train by gradient descent, use LatentEncoder in a module of your own."
            )
        self._went_back, self.chain_scalars = None, {}
        if saved := self._resumed:
            # Before the callbacks start, and before a shuffling DataLoader draws its order.
            self.history, self.num_observed = list(saved["history"]), saved["num_observed"]
            self._grown_steps = saved.get("grown_steps", 0)
            self._best = [BestIterate(state["best"]) for state in self._saved_states(saved)]
            torch.set_rng_state(saved["processes"][self._saved_rank]["random_state"].cpu())

    @property
    def _saved_rank(self) -> int:
        return self.global_rank % len(self._resumed["processes"]) if self._resumed else 0

    def on_train_start(self) -> None:
        earlier, em = self._em, self._new_em()
        for day, data in self.training_set().data.items():
            begin(self.models[day], data)
        if saved := self._resumed:
            states, self._epoch = [state["em"] for state in self._saved_states(saved)], EpochSummary(saved["epoch"])
        elif earlier and self.trainer.global_step:  # the same Trainer goes on
            states = [earlier.state_dict(day) for day in range(len(self.models))]
        else:
            states, self.history, self._epoch, self._best = [], [], EpochSummary(), [BestIterate() for _ in self.models]
        if states and self._grown_steps:
            em.resize(em.total_steps)  # as its last sample left it
        for day, state in enumerate(states):
            em.load_state_dict(state, day)
        self._em, self._resumed = em, None
        if not states:
            self._grown_steps = em.total_steps if self._grow(em) else 0
        for logger in self.trainer.loggers:
            if not isinstance(logger, TensorBoardLogger):  # which gets them with the final scores
                logger.log_hyperparams(hyperparameters(self))

    def training_step(self, batch: Any, batch_idx: int) -> dict[str, Any]:
        """One EM iteration. Callbacks get the E-step's `posteriors`, one for each group of similar length."""
        trainer, em = self.trainer, self._em
        assert em is not None
        own = self._by_day(batch, batch_idx)
        if not self._epoch.sums:
            for best, model in zip(self._best, self.models.values(), strict=True):
                best.begin_epoch(model)
        start, seed = self._clock(), self._next_seed()
        days = [list(em.expect_trials(trials, seed, day)) for day, trials in enumerate(own)]
        middle = self._clock()
        self.optimizers().step(closure=lambda: em.maximize(*map(merge, days)))  # type: ignore[union-attr]
        self._epoch.add_times(middle - start, self._clock() - middle)

        posteriors = [part.posterior for parts in days for part in parts]
        observed = sum(count_observed(part.rows[0]) for parts in days for part in parts)
        self._epoch.add(posteriors, observed, em.total, self.device, full=not trainer.barebones)
        self._note_e_step(days)
        # Not in an epoch hook: checkpoints are written before those, and must hold the finished epoch.
        if trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches:
            self._finish_epoch(em)
        return {"posteriors": posteriors}

    def _next_seed(self) -> int:
        """Every random number follows from the seed and the iteration, so there is no state to lose."""
        assert self._em is not None
        return int(np.random.default_rng([self.seed, self._em.iteration]).integers(2**62))

    def _clock(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()

    def _finish_epoch(self, em: ExpectationMaximization) -> None:
        epoch, self._epoch = self._epoch, EpochSummary()
        self.history.append(epoch.evidence_per_value * self.num_observed)
        for best, model in zip(self._best, self.models.values(), strict=True):
            best.end_epoch(self.history)
            if not em.alignment:
                model.averages = ()  # any from an earlier fit are out of date
            elif em.learns_process and not has_diverged(self.history, self.num_observed):
                model.averages = em.alignment.averages or model.averages
        if not self.trainer.barebones:
            self._log_epoch({"train/log_evidence": epoch.evidence_per_value}, prog_bar=True)
            own = {day: head_scalars(model) | self._epoch_scalars(day) for day, model in self.models.items()}
            self._log_epoch(epoch.scalars(self.model) | self._day_scalars(own))

    def _log_epoch(self, scalars: dict[str, float], prog_bar: bool = False) -> None:
        self.log_dict(scalars, prog_bar, on_step=False, on_epoch=True, sync_dist=True, batch_size=1)

    def choose_final_model(self) -> bool:
        """Returns to the best epoch if the fit has diverged, and then takes the fit's last step.

        It acts once in a fit, and says whether it went back.
        """
        if self._went_back is None:
            self._went_back = False
            for best, model in zip(self._best, self.models.values(), strict=False):
                warn = self.trainer.is_global_zero and model is self.model
                self._went_back = best.restore_if_diverged(model, self.history, self.num_observed, warn)
            is_bent = any(has_learned_curve(model.head) for model in self.models.values())
            if any(gather(self.trainer, is_bent)) or self.model.is_unfinished:
                self._finish()
                self.chain_scalars = self._day_scalars(
                    {day: chain_scalars(model) for day, model in self.models.items()}
                )
                for logger in self.trainer.loggers:
                    logger.log_metrics(self.chain_scalars, max(0, self.trainer.global_step - 1))
        return self._went_back

    def on_fit_end(self) -> None:
        self.choose_final_model()  # a fit that resumes at its end has no `on_train_end`

    def on_train_end(self) -> None:
        went_back = self.choose_final_model()
        if self.chain_scalars:
            finish_checkpoints(self.trainer, not went_back, self._finish_checkpoint)
        if self.trainer.is_global_zero:
            self.model.process.waits.warn_if_coarse()
        if self.epochs_to_count >= EPOCHS_TO_JUDGE:
            self.training_set().for_own_days(self._judge)

    @property
    def evidence_per_value(self) -> list[float]:
        """The `history` in nats for each observed value."""
        return [evidence / max(1, self.num_observed) for evidence in self.history]

    @property
    def epochs_to_count(self) -> int:
        """Those so far, with what a growing sample stands for. A fit that has settled has had enough."""
        epochs = len(self.history) + FIRST_SAMPLE.least * bool(self._grown_steps)
        return max(epochs, EPOCHS_TO_JUDGE) if self.has_settled else epochs

    def _judge(self, day: int) -> None:
        """Warns of what is wrong with that day's fit."""
        days = self.training_set()
        check_claims(days.models[day], days.data[day])

    def _progress(self) -> dict[str, Any]:
        """The part of a checkpoint's training state that every process holds alike."""
        progress = {"history": self.history[:], "epoch": dict(self._epoch.sums), "num_observed": self.num_observed}
        return progress | {"grown_steps": self._grown_steps}
