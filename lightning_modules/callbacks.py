"""Callbacks that stop a fit and show its progress."""

import sys
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm.auto import tqdm

from lightning_modules.module import HSDEModule
from torch_hsde.learning.convergence import has_converged, has_diverged


class StopWhenConverged(Callback):
    """Stops once the training evidence no longer rises. It needs no validation data.

    Attributes:
        converged: whether it has asked the Trainer to stop a fit that had not diverged.

    Example:
        >>> trainer = Trainer(accelerator="cpu", max_epochs=200, callbacks=[StopWhenConverged()])
    """

    converged = False

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, HSDEModule)
        # Every process holds the same history, so they agree without a word.
        stalled = has_converged(pl_module.history, pl_module.num_observed, patience=pl_module.patience())
        self.converged = stalled and not has_diverged(pl_module.history, pl_module.num_observed)
        pl_module.has_settled = self.converged
        trainer.should_stop |= stalled

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.global_step:  # a fit may have been killed after its last checkpoint
            self.on_train_epoch_end(trainer, pl_module)


class EpochProgressBar(ProgressBar):
    """Shows the epoch, the training evidence and the validation score.

    With full batches, Lightning's own bar would start again at every step.

    Example:
        >>> trainer = Trainer(accelerator="cpu", callbacks=[EpochProgressBar()])
    """

    _enabled = True
    _bar: Any = None

    def enable(self) -> None:
        self._enabled = True

    def disable(self) -> None:
        self._enabled = False

    def on_train_batch_start(self, trainer: Trainer, *_: object, **__: object) -> None:
        if self._bar is not None:  # it opens only now, so that it never stands before an error about the data
            return
        self._bar = tqdm(
            desc="Fitting",
            total=trainer.max_epochs if (trainer.max_epochs or 0) > 0 else None,
            initial=trainer.current_epoch,
            unit="epoch",
            mininterval=0.1 if sys.stderr.isatty() else 10,  # a log file keeps every update
            dynamic_ncols=True,
            disable=not self._enabled,
        )

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: object, batch: object, batch_idx: int
    ) -> None:
        if 1 < trainer.num_training_batches < float("inf"):
            self._bar.set_description(f"Fitting, batch {batch_idx + 1}/{trainer.num_training_batches}", False)
            self._bar.update(0)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._bar is None:  # a fit may resume at an epoch's end
            return
        metrics = trainer.progress_bar_metrics
        self._bar.set_postfix({name: f"{value:.4f}" for name, value in metrics.items()}, refresh=False)
        self._bar.update(trainer.current_epoch + 1 - self._bar.n)

    def _close(self, *_: object, **__: object) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    on_train_end = on_exception = _close
