"""Stops a fit that has nothing left to gain."""

from typing import Any

from lightning import Callback, Trainer

from torch_hsde.learning.convergence import has_converged, has_diverged


class StopWhenConverged(Callback):
    """Stops once the training evidence no longer rises. It needs no validation data.

    Attributes:
        converged: whether it has asked the Trainer to stop a fit that had not diverged.

    Example:
        >>> trainer = Trainer(accelerator="cpu", max_epochs=200, callbacks=[StopWhenConverged()])
    """

    def __init__(self) -> None:
        self.converged = False

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.converged = False

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        # Every process holds the same history, so they agree without a word.
        stalled = has_converged(pl_module.history, pl_module.num_observed, patience=pl_module.patience())
        self.converged = stalled and not has_diverged(pl_module.history, pl_module.num_observed)
        pl_module.has_settled = self.converged
        trainer.should_stop = trainer.should_stop or stalled

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.global_step:  # a fit may have been killed after its last checkpoint
            self.on_train_epoch_end(trainer, pl_module)
