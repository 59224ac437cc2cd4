"""The folder and the Trainer of a command that fits."""

import errno
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning import Callback
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from lightning_modules.callbacks.convergence import StopWhenConverged
from lightning_modules.callbacks.progress import EpochProgressBar
from lightning_modules.cli import requeueing, runs
from lightning_modules.cli.invocation import Invocation
from lightning_modules.cli.shell import command_line, tensorboard_command
from lightning_modules.cli.signals import in_job
from lightning_modules.runtime.cluster import as_list
from torch_hsde.data.names import counted
from torch_hsde.saving.atomic import remove_unfinished


def trainer_config(call: Invocation, validated: bool) -> dict[str, Any]:
    """The Trainer's options, with a progress bar unless it is turned off."""
    config = call.options["trainer"].as_dict()
    callbacks: list[Callback] = as_list(config["callbacks"])
    if not validated and any(str(getattr(callback, "monitor", None)).startswith("val/") for callback in callbacks):
        raise ValueError("A callback monitors the validation score, so `val_fraction` must be above 0.")
    if call.progress and not any(isinstance(callback, ProgressBar) for callback in callbacks):
        callbacks.append(EpochProgressBar())
    return config | {"callbacks": callbacks}


class Training:
    """Makes the folder of a fit and its Trainer. A requeued job gets back the folder that it had.

    Args:
        call: the command.
        kept: the run's options, for its checkpoints.
        validated: whether there are validation data.
        trials: the data, each (time, channels), as far as they must tell a job's fits apart.

    Attributes:
        folder: known to the first process alone, unless the job was `requeued`.
    """

    def __init__(self, call: Invocation, kept: dict[str, Any], validated: bool, trials: list[Tensor]) -> None:
        self.call, self.folder, self.requeued, self.stopper = call, call.root, False, StopWhenConverged()
        config, job = trainer_config(call, validated), None
        if in_job():
            job = requeueing.JobFit(call.lasting_config, trials, call.member)
            if earlier := job.earlier_folder(call.root):
                self.folder, self.requeued = earlier, True
        self._is_new = call.member.rank == 0 and not self.requeued  # Lightning tells the others where the first writes
        if self._is_new:
            self.folder = call.new_folder()
        try:
            self.trainer = call.member.trainer(**config | self._fit_options(config, kept, validated))
        except Exception:
            self.discard()
            raise
        if job and self._is_new:
            job.mark(self.folder)
        if self.requeued and call.member.rank == 0:
            remove_unfinished(self.folder)

    def _fit_options(self, config: dict[str, Any], kept: dict[str, Any], validated: bool) -> dict[str, Any]:
        callbacks: list[Callback] = [*config["callbacks"], runs.KeepOptions(kept)]
        options: dict[str, Any] = {"default_root_dir": self.folder, "callbacks": callbacks}
        if self.call.options["stop_when_converged"]:
            callbacks.append(self.stopper)
        has_checkpoints = any(isinstance(callback, Checkpoint) for callback in callbacks)
        if in_job():
            callbacks.append(
                requeueing.Requeue(self.call.listener, self.folder / runs.LAST_CHECKPOINT, has_checkpoints)
            )
        if config["barebones"]:
            return options
        if config["enable_checkpointing"] is not False and not has_checkpoints:
            callbacks += runs.checkpoint_callbacks(self.folder, validated and config["limit_val_batches"] != 0)
        if config["logger"] in (None, True):
            options["logger"] = TensorBoardLogger(self.call.root, "", self.folder.name, default_hp_metric=False)
        return options

    def discard(self) -> None:
        """Removes the folder if this command made it. It is for a fit that never began."""
        if self._is_new:
            shutil.rmtree(self.folder, ignore_errors=True)

    @contextmanager
    def fitting(self, resumes: bool) -> Iterator[Path | None]:
        """Surrounds the fit, and gives the checkpoint to go on from: a requeued job's, or if it `resumes` the given."""
        call, last = self.call, self.folder / runs.LAST_CHECKPOINT
        call.say(f"Writing to {self.folder}")
        checkpoint = Path(call.options["ckpt_path"]).expanduser() if resumes else None
        if self.requeued and last.exists():
            call.say(f"The job was requeued; resuming from {last}")
            checkpoint = last
        try:
            yield checkpoint
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) and not error.filename:
                error.filename = f"TensorBoard's logs in {self.folder}"  # every other write names its file
            raise
        except SystemExit:  # Ctrl-C, or a scheduler's signal
            if last.exists():
                call.say(f"Interrupted. To go on: {command_line('hsde', call.name, '--ckpt_path', last)}")
            raise

    def say_ending(self) -> None:
        if epochs := self.trainer.current_epoch:  # spawned processes do not report theirs
            self.call.say(f"{'Converged' if self.stopper.converged else 'Stopped'} after {counted(epochs, 'epoch')}.")

    def say_where_to_look(self) -> None:
        if isinstance(logger := self.trainer.logger, TensorBoardLogger):
            self.call.say(f"To see how the fit went: {tensorboard_command(Path(logger.save_dir))}")
