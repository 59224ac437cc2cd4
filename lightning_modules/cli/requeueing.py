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


class Listener:
    """Requeues the job on SIGUSR1: at once, unless EM is under way and has something to save first.

    Lightning's own handler saves at once, which may be halfway through an M-step or an exchange between processes.

    Args:
        is_first: whether this process is the one to ask SLURM.
    """

    def __init__(self, is_first: bool) -> None:
        self.is_first, self.waits, self.signalled, self._has_asked = is_first, False, False, False

    @contextmanager
    def listening(self) -> Iterator[None]:
        if not hasattr(signal, "SIGUSR1") or threading.current_thread() is not threading.main_thread():
            yield
            return
        before = signal.signal(signal.SIGUSR1, self._hear)
        try:
            yield
        finally:
            signal.signal(signal.SIGUSR1, before)

    def _hear(self, *_: Any) -> None:
        self.signalled, self._has_asked = True, False
        if not self.waits:
            self.ask()

    def ask(self) -> None:
        """Once for each signal."""
        if self.is_first and not self._has_asked:
            self._has_asked = self.signalled
            _requeue()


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

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.listener.waits = False
        if self.listener.signalled:
            self.listener.ask()


def _requeue() -> None:
    """SLURM then ends the job; until it does, the fit goes on."""
    job = os.environ["SLURM_JOB_ID"]
    if "SLURM_ARRAY_TASK_ID" in os.environ:  # one element's own number is that of the whole array
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    try:
        subprocess.run(["scontrol", "requeue", job], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        warnings.warn(f"Job {job} was not requeued, but its checkpoint is saved: {error}", stacklevel=1)
