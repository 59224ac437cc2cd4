"""A progress bar over epochs: with full batches, Lightning's own would start again at every step."""

import sys
from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm.auto import tqdm


class EpochProgressBar(ProgressBar):
    """Shows the epoch, the training evidence and the validation score.

    Example:
        >>> trainer = Trainer(accelerator="cpu", callbacks=[EpochProgressBar()])
    """

    def __init__(self) -> None:
        super().__init__()
        self._enabled = True
        self._bar: Any = None

    def enable(self) -> None:
        self._enabled = True

    def disable(self) -> None:
        self._enabled = False

    def print(self, *args: Any, sep: str = " ", **kwargs: Any) -> None:
        tqdm.write(sep.join(map(str, args)), **kwargs)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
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
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if 1 < trainer.num_training_batches < float("inf"):
            self._bar.set_description(f"Fitting, batch {batch_idx + 1}/{trainer.num_training_batches}", False)
            self._bar.update(0)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        metrics = trainer.progress_bar_metrics
        self._bar.set_postfix({name: f"{value:.4f}" for name, value in metrics.items()}, refresh=False)
        self._bar.update(trainer.current_epoch + 1 - self._bar.n)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._close()

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
