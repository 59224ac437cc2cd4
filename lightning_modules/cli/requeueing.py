"""Lets a SLURM job go on with its fits after it has been requeued."""

import hashlib
import os
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from lightning_modules.cli.signals import Listener, restarts
from lightning_modules.runtime.cluster import Member


class JobFit:
    """One fit of this job, which its folder names in a hidden file.

    A script may run many fits, in many tasks, so the job's number alone would mix them up.

    Args:
        options: the command's, as text.
        trials: the data, each (time, channels).
        member: this process.
    """

    def __init__(self, options: str, trials: list[Tensor], member: Member) -> None:
        task = os.environ.get("SLURM_PROCID") if member.alone else None
        digest = hashlib.sha256(f"{task} {options}".encode())
        for trial in trials:
            digest.update(trial.contiguous().numpy().data)
        self._name = f".job_{os.environ['SLURM_JOB_ID']}_{digest.hexdigest()[:16]}"
        self._start, self._rank = restarts(), member.rank

    def scratch(self, root: Path) -> Path:
        """A folder that every start of the job finds again."""
        return root / self._name

    def mark(self, folder: Path) -> None:
        (folder / f"{self._name}_{self._start}").touch()

    def earlier_folder(self, root: Path) -> Path | None:
        """The folder that an earlier start of the job made for this fit. Equal fits each get their own."""
        for marker in sorted(root.glob(f"*_*/{self._name}_*")):
            if int(marker.name.rpartition("_")[2]) >= self._start:
                continue
            try:
                (marker.parent / f".resumed_{self._start}_{self._rank}").touch(exist_ok=False)
            except FileExistsError:
                continue
            return marker.parent
        return None


class Requeue(Callback):
    """Saves the fit at `path` and requeues the job, at the end of the iteration in which the `listener` is signalled.

    With `every_epoch` it saves after each epoch too, for a job that is preempted without notice.
    """

    def __init__(self, listener: Listener, path: Path, every_epoch: bool) -> None:
        self.listener, self.path, self.every_epoch = listener, path, every_epoch

    def on_train_batch_start(self, *_: Any, **__: Any) -> None:
        self.listener.waits = True

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if trainer.strategy.reduce_boolean_decision(self.listener.signalled, all=False):
            trainer.save_checkpoint(self.path)
            if trainer.is_global_zero:
                self.listener.ask()
            self.listener.signalled = False

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.every_epoch:
            trainer.save_checkpoint(self.path)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.listener.waits = False
        if self.listener.signalled:
            self.listener.ask()
