"""Lets a SLURM job go on with its fits after it has been requeued."""

import hashlib
import os
import signal
import subprocess
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from lightning_modules.runtime.cluster import Member


def in_job() -> bool:
    return "SLURM_JOB_ID" in os.environ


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
        self._start, self._rank = int(os.environ.get("SLURM_RESTART_COUNT", 0)), member.rank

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
    """On SIGUSR1, saves the fit at `path` and requeues the job.

    Lightning's own handler saves at once, which may be halfway through an M-step or an exchange between
    processes. This one waits for the iteration to end.

    Args:
        path: of the checkpoint.
        every_epoch: whether to save it after each epoch too, for a job that is preempted without notice.
    """

    def __init__(self, path: Path, every_epoch: bool) -> None:
        self.path, self.every_epoch, self.signalled = path, every_epoch, False

    @contextmanager
    def listening(self) -> Iterator[None]:
        if not hasattr(signal, "SIGUSR1") or threading.current_thread() is not threading.main_thread():
            yield
            return
        before = signal.signal(signal.SIGUSR1, lambda *_: setattr(self, "signalled", True))
        try:
            yield
        finally:
            signal.signal(signal.SIGUSR1, before)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *args: Any, **kwargs: Any) -> None:
        if trainer.strategy.reduce_boolean_decision(self.signalled, all=False):
            trainer.save_checkpoint(self.path)
            self.signalled = False
            if trainer.is_global_zero:
                _requeue()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.every_epoch:
            trainer.save_checkpoint(self.path)


def _requeue() -> None:
    """SLURM then ends the job; until it does, the fit goes on."""
    job = os.environ["SLURM_JOB_ID"]
    if "SLURM_ARRAY_TASK_ID" in os.environ:  # one element's own number is that of the whole array
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    try:
        subprocess.run(["scontrol", "requeue", job], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        warnings.warn(f"Job {job} was not requeued, but its checkpoint is saved: {error}", stacklevel=1)
