"""The LightningModule: one EM iteration for each training step."""

import time
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from lightning import Callback, LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor

from lightning_modules.batches.forms import TrialBatch, as_batch
from lightning_modules.callbacks.tensorboard import TensorBoardReport, hyperparameters
from lightning_modules.em.expectation import expect, merge
from lightning_modules.em.seeds import check_seed, iteration_seed
from lightning_modules.em.survey import Survey, count_observed, survey
from lightning_modules.monitoring.summary import EpochSummary
from lightning_modules.runtime.checkpoint_io import AtomicCheckpointIO
from lightning_modules.runtime.cluster import require_float64
from lightning_modules.runtime.processes import copy_from_first, gather, total_over, without_repeats
from lightning_modules.scoring.held_out import HeldOutScore
from torch_hsde import HSDE, Posterior, storage
from torch_hsde.analysis.posteriors import seeded_posterior
from torch_hsde.data.orientation import Oriented
from torch_hsde.data.recording import require_same_step
from torch_hsde.learning.em import ExpectationMaximization
from torch_hsde.learning.safeguards import BestIterate, warn_if_uninformative
from torch_hsde.saving.package import pack

_EPOCHS_TO_JUDGE = 8  # a shorter fit was not meant to be good
TRAINING_KEY = "hsde_training"  # of EM's state in a checkpoint


class _MStep(torch.optim.Optimizer):
    """Runs the M-step as its closure. Lightning counts optimiser steps, and the ascent takes any number."""

    def step(self, closure: Callable[[], Any]) -> Any:  # type: ignore[override]
        return closure()


class HSDEModule(LightningModule):
    """Fits `model` in place by expectation-maximisation, and starts it from the data if it is new.

    A batch is z (batch, time, channels), `(z, lengths)`, `{"z": z, "lengths": lengths}`, or a list of
    (time, channels) trials. A model's inputs (batch, time, k) come third, or under the key "inputs".

    Args:
        model: the model.
        seed: of the particles. By default that of `seed_everything` or `torch.manual_seed`.
        held_out_channels: the indices that validation and testing hide and predict; by default every fourth.

    Attributes:
        history: the log evidence of the training set in each epoch so far.
        num_observed: the values in the training set that are not missing.
    """

    def __init__(self, model: HSDE, seed: int | None = None, held_out_channels: Sequence[int] | None = None) -> None:
        super().__init__()
        if not isinstance(model, HSDE):
            raise TypeError(f"model must be an HSDE, not a {type(model).__name__}; use HSDE(head, dt=...).")
        self.automatic_optimization = False
        self.model = model
        self.seed = torch.initial_seed() if seed is None else check_seed(seed)
        self.held_out_channels = _check_channels(held_out_channels, model.num_channels)
        self.history: list[float] = []
        self.num_observed = 0
        self._em: ExpectationMaximization | None = None
        self._epoch = EpochSummary()
        self._best = BestIterate()
        self._went_back: bool | None = None
        self._sample: Survey | None = None
        self._resumed: dict[str, Any] | None = None
        self._score: HeldOutScore | None = None

    def forward(self, *args: Any, **kwargs: Any) -> Posterior:
        """See `HSDE.forward`."""
        return self.model(*args, **kwargs)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return _MStep(self.model.parameters(), {})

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
        self._went_back = None
        if saved := self._resumed:
            # Before the callbacks start, and before a shuffling DataLoader draws its order.
            self.history, self.num_observed = list(saved["history"]), saved["num_observed"]
            self._best.states = dict(saved.get("best", {}))
            torch.set_rng_state(saved["processes"][self._saved_rank]["random_state"].cpu())

    @property
    def _saved_rank(self) -> int:
        return self.global_rank % len(self._resumed["processes"]) if self._resumed else 0

    def on_train_start(self) -> None:
        trainer, data = self.trainer, survey(self.trainer, self.model.input_names)
        if not self.model.initialized:
            self.model.initialize(Oriented(data.trials), data.inputs)
            copy_from_first(trainer, self.model)
        earlier, self.num_observed, self._sample = self._em, data.num_observed, data
        self._em = ExpectationMaximization(self.model, data.num_steps, total_over(trainer))
        if self._resumed:
            self._resume(self._em, self._resumed)
        elif earlier and trainer.global_step:  # the same Trainer goes on
            self._em.load_state_dict(earlier.state_dict())
        else:
            self.history, self._epoch, self._best = [], EpochSummary(), BestIterate()
        for logger in trainer.loggers:
            if not isinstance(logger, TensorBoardLogger):  # which gets them with the final scores
                logger.log_hyperparams(hyperparameters(self))

    def _resume(self, em: ExpectationMaximization, saved: dict[str, Any]) -> None:
        states = [process["em"] for process in saved["processes"]]
        state = states[self._saved_rank]
        if len(states) != self.trainer.world_size:  # the trials are shared out anew
            state = {**state, "beliefs": {k: v for other in states for k, v in other["beliefs"].items()}}
        em.load_state_dict(state)
        self._epoch, self._resumed = EpochSummary(saved["epoch"]), None

    def _own_trials(self, batch: Any, loaders: Any, batch_idx: int, dataloader_idx: int = 0) -> TrialBatch:
        if isinstance(loaders, dict):
            loaders = list(loaders.values())
        loader = loaders[dataloader_idx] if isinstance(loaders, list | tuple) else loaders
        batch = without_repeats(as_batch(batch, self.model.input_names), loader, batch_idx)
        require_same_step(batch.dt, self.model.dt)
        if batch.trials and batch.trials[0].shape[1] != self.model.num_channels:
            raise ValueError(
                f"The data have {batch.trials[0].shape[1]} channels, but the model has "
                f"{self.model.num_channels}; give the same channels, with NaN for those that are missing."
            )
        return batch

    def training_step(self, batch: Any, batch_idx: int) -> dict[str, Any]:
        """One EM iteration. Callbacks get the E-step's `posteriors`, one for each group of similar length."""
        trainer, em = self.trainer, self._em
        assert em is not None
        own = self._own_trials(batch, trainer.train_dataloader, batch_idx)
        if not self._epoch.sums:
            self._best.begin_epoch(self.model)
        start = self._clock()
        parts = expect(em, own, iteration_seed(self.seed, em.iteration))
        middle = self._clock()
        self.optimizers().step(closure=lambda: em.maximize(merge(parts)))  # type: ignore[union-attr]
        self._epoch.add_times(middle - start, self._clock() - middle)

        posteriors = [part.posterior for part in parts]
        observed = sum(count_observed(part.rows[0]) for part in parts)
        self._epoch.add(posteriors, observed, em.total, self.device, full=not trainer.barebones)
        # Not in an epoch hook: checkpoints are written before those, and must hold the finished epoch.
        if trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches:
            self._finish_epoch()
        return {"posteriors": posteriors}

    def _clock(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()

    def _finish_epoch(self) -> None:
        epoch, self._epoch = self._epoch, EpochSummary()
        self.history.append(epoch.evidence_per_value * self.num_observed)
        self._best.end_epoch(self.history)
        if not self.trainer.barebones:
            self._log_epoch({"train/log_evidence": epoch.evidence_per_value}, prog_bar=True)
            self._log_epoch(epoch.scalars(self.model))

    def _log_epoch(self, scalars: dict[str, float], prog_bar: bool = False) -> None:
        self.log_dict(scalars, prog_bar, on_step=False, on_epoch=True, sync_dist=True, batch_size=1)

    def choose_final_model(self) -> bool:
        """Returns to the best epoch if the fit has diverged, and says whether it did. It acts once in a fit."""
        if self._went_back is None:
            warn = self.trainer.is_global_zero
            self._went_back = self._best.restore_if_diverged(self.model, self.history, self.num_observed, warn)
        return self._went_back

    def on_fit_end(self) -> None:
        self.choose_final_model()  # a fit that resumes at its end has no `on_train_end`

    def on_train_end(self) -> None:
        sample, self._sample = self._sample, None
        self.choose_final_model()
        if self.trainer.is_global_zero:
            self.model.process.waits.warn_if_coarse()
            if sample and len(self.history) >= _EPOCHS_TO_JUDGE:
                warn_if_uninformative(self.model, sample.trials, sample.inputs)

    def _score_batch(self, batch: TrialBatch) -> None:
        if self._score is not None:  # with one seed for every epoch, so that the score's changes are the model's
            self._score.add(batch, self.held_out_channels, self.seed)

    def _log_score(self, stage: str) -> None:
        score, self._score = self._score, None
        if score is not None:
            for name, value in score.compute().items():
                self._log_epoch({f"{stage}/{name}": value}, prog_bar=name == "score")

    def on_validation_epoch_start(self) -> None:
        # The sanity check comes before the model is started from the data, so it only checks the batches.
        self._score = None if self.trainer.sanity_checking else HeldOutScore(self.model, self.trainer)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score_batch(self._own_trials(batch, self.trainer.val_dataloaders, batch_idx, dataloader_idx))

    def on_validation_epoch_end(self) -> None:
        self._log_score("val")

    def on_test_epoch_start(self) -> None:
        self._score = HeldOutScore(self.model, self.trainer)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score_batch(self._own_trials(batch, self.trainer.test_dataloaders, batch_idx, dataloader_idx))

    def on_test_epoch_end(self) -> None:
        self._log_score("test")

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Posterior:
        """The batch's posterior; `model.predict` turns it into expected observations."""
        own = self._own_trials(batch, None, batch_idx)
        return seeded_posterior(self.model, own.trials, self.seed, own.inputs)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[storage.KEY] = pack(self.model)
        training: dict[str, Any] = {"seed": self.seed, "held_out_channels": self.held_out_channels}
        if self._em is not None and "optimizer_states" in checkpoint:  # not with save_weights_only
            em = move_data_to_device(self._em.state_dict(), "cpu")
            processes = gather(self.trainer, {"em": em, "random_state": torch.get_rng_state()})
            training |= {"processes": processes, "history": self.history[:], "epoch": dict(self._epoch.sums)}
            training |= {"num_observed": self.num_observed, "best": dict(self._best.states)}
        checkpoint[TRAINING_KEY] = training

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        package, training = checkpoint[storage.KEY], checkpoint[TRAINING_KEY]
        storage.check_version(package)
        _require_same_model(package, self.model)
        # Lightning alone would round a float64 model to this one's dtype.
        storage.restore(package, self.model)
        self.seed = training["seed"]
        self._resumed = training if "processes" in training else None

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: Any, map_location: Any = None, *, model: HSDE | None = None, **kwargs: Any
    ) -> Self:
        """Rebuilds the module and its model. With a head of your own, pass a new `model` to load into."""
        contents = storage.read_file(checkpoint_path)
        package = contents[storage.KEY]
        saved = {name: contents.get(TRAINING_KEY, {}).get(name) for name in ("seed", "held_out_channels")}
        if model is None:
            model = storage.unpack(package)
        else:
            _require_same_model(package, model)
            storage.restore(package, model)
        for name in ("weights_only", "strict", "hparams_file"):  # Lightning's, with nothing to act on here
            kwargs.pop(name, None)
        module = cls(model, **{**saved, **kwargs})
        module.history = list(contents.get(TRAINING_KEY, {}).get("history", ()))
        return module if map_location is None else module.to(map_location)


def _require_same_model(package: dict[str, Any], model: HSDE) -> None:
    state = package["state"]
    saved = package["settings"]["dt"], len(state["head.center"]), len(state["explained_variance"])
    if saved != (own := (model.dt, model.num_channels, model.latent_dim)):
        raise ValueError(
            f"The checkpoint's dt, channels and latent_dim are {saved}, but this model's are {own}; "
            "let HSDEModule.load_from_checkpoint build the model."
        )
    heads = package["head"], pack(model)["head"]
    stored, present = ((head["kind"], head.get("settings", {}).get("link")) for head in heads)
    if stored != present and "custom" not in (stored[0], present[0]):
        raise ValueError(
            f"The checkpoint's head and link are {stored}, but this model's are {present}; give the same ones, or "
            "let HSDEModule.load_from_checkpoint build the model."
        )


def _check_channels(channels: Sequence[int] | Tensor | None, count: int) -> list[int] | None:
    if channels is None:
        return None
    given = torch.as_tensor(channels)
    are_indices = given.ndim == 1 and not given.is_floating_point() and given.dtype != torch.bool
    if not are_indices or not 0 < len(given.unique()) < count or given.min() < 0 or given.max() >= count:
        raise ValueError(f"held_out_channels must be some, but not all, of the indices 0 to {count - 1}.")
    return given.unique().tolist()
