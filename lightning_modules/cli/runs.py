"""A run: its folder, its Trainer, and what is written there while it lasts."""

import errno
import hashlib
import os
import re
import shlex
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint, ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger

from lightning_modules.callbacks import EpochProgressBar, StopWhenConverged
from lightning_modules.cli.invocation import Invocation
from lightning_modules.cli.slurm import Listener, in_job, restarts
from lightning_modules.cluster import as_list
from lightning_modules.fitting import train
from lightning_modules.module import HSDEModule
from torch_hsde.data.names import listed
from torch_hsde.saving.atomic import open_atomically, remove_unfinished
from torch_hsde.saving.package import KEY, read_file, restore

_DISK_IS_FULL = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_LAST_CHECKPOINT = Path("checkpoints", "last.ckpt")
_RESULTS = ("results.mat", "results.nc", "overview.png", "report.html")  # in the order of their writing


def new_folder(call: Invocation) -> Path:
    """Creates one such as `runs/fit_001` with its config, after all earlier ones. Runs that start together differ."""
    call.root.mkdir(parents=True, exist_ok=True)
    matches = (re.fullmatch(rf"{call.name}_(\d+)", path.name) for path in call.root.iterdir())
    for number in count(max((int(match[1]) for match in matches if match), default=0) + 1):
        folder = call.root / f"{call.name}_{number:03d}"
        with suppress(FileExistsError):
            folder.mkdir()
            break
    with open_atomically(folder / "config.yaml") as file:
        file.write(call.config.encode())
    return folder


def quoted(path: str | Path) -> str:
    """For a command that the user may paste. Forward slashes need no quotes, and Windows takes them too."""
    return shlex.quote(Path(path).as_posix())


def trainer_config(call: Invocation) -> dict[str, Any]:
    """The Trainer's options, with a progress bar unless it is turned off."""
    config = call.options.trainer.as_dict()
    callbacks: list[Callback] = as_list(config["callbacks"])
    if not call.data.validates and any(
        str(getattr(callback, "monitor", "")).startswith("val/") for callback in callbacks
    ):
        raise ValueError("A callback monitors the validation score, so `val_fraction` must be above 0.")
    if call.progress and not any(isinstance(callback, ProgressBar) for callback in callbacks):
        callbacks.append(EpochProgressBar())
    return config | {"callbacks": callbacks}


class Run:
    """Makes the folder of a fit and its Trainer. A requeued job gets back the folder that it had.

    Attributes:
        folder: known to the first process alone, unless the job was `requeued`.
    """

    def __init__(self, call: Invocation) -> None:
        self.call, config = call, trainer_config(call)
        job = name_in_job(call) if in_job() else None
        earlier = _earlier_folder(call, job) if job else None
        self.requeued = bool(earlier)
        self._is_new = call.member.rank == 0 and not earlier  # Lightning tells the others where the first writes
        self.folder = new_folder(call) if self._is_new else earlier or call.root
        try:
            self._complete(config)
            self.trainer = call.member.trainer(**config)
        except Exception:
            self._discard()
            raise
        if job and self._is_new:
            (self.folder / f"{job}_{restarts()}").touch()
        if earlier and call.member.rank == 0:
            remove_unfinished(earlier)

    def _complete(self, config: dict[str, Any]) -> None:
        """Gives the Trainer's `config` the run's folder, and its stopping, checkpoints and log unless they are off."""
        callbacks: list[Callback] = config["callbacks"]
        config["default_root_dir"] = self.folder
        if self.call.options.stop_when_converged:
            callbacks.append(StopWhenConverged())
        has_checkpoints = any(isinstance(callback, Checkpoint) for callback in callbacks)
        if in_job():
            callbacks.append(_Requeue(self.call.listener, self.folder / _LAST_CHECKPOINT, has_checkpoints))
        if config["barebones"]:
            return
        if config["enable_checkpointing"] is not False and not has_checkpoints:
            checkpoint = partial(ModelCheckpoint, self.folder / "checkpoints", enable_version_counter=False)
            callbacks.append(checkpoint("last", save_on_train_epoch_end=True))
            if self.call.data.validates and config["limit_val_batches"] != 0:
                callbacks.append(checkpoint("best", monitor="val/score", mode="max"))
        if config["logger"] in (None, True):
            config["logger"] = TensorBoardLogger(self.call.root, "", self.folder.name, default_hp_metric=False)

    def _discard(self) -> None:
        """Removes the folder of a fit that never began, if this command made it."""
        if self._is_new:
            shutil.rmtree(self.folder, ignore_errors=True)

    def train(self, module: HSDEModule) -> None:
        """Goes on from where a requeued job had come, or else from any checkpoint that the call resumes."""
        call, last, model = self.call, self.folder / _LAST_CHECKPOINT, self.folder / "model.pt"
        if self.requeued and model.exists():
            call.say(f"The fit in {self.folder} had ended before the job was requeued.")
            restore(read_file(model)[KEY], module.model)
            return
        call.say(f"Writing to {self.folder}")
        checkpoint = Path(call.options.ckpt_path).expanduser() if call.resumes else None
        if self.requeued and last.exists():
            call.say(f"The job was requeued; resuming from {last}")
            checkpoint = last
        try:
            train(self.trainer, module, call.data, checkpoint)
        except (ValueError, OSError) as error:
            if isinstance(error, OSError) and error.errno in _DISK_IS_FULL and not error.filename:
                error.filename = f"TensorBoard's logs in {self.folder}"  # every other write names its file
            if not self.trainer.global_step:
                self._discard()
            raise
        except SystemExit:  # Ctrl-C, or a scheduler's signal
            if last.exists():
                call.say(f"Interrupted. To go on: hsde {call.name} --ckpt_path {quoted(last)}")
            raise

    def say_where_to_look(self) -> None:
        """It names TensorBoard in full where that is not on the path."""
        if isinstance(self.trainer.logger, TensorBoardLogger):
            program = "tensorboard" if shutil.which("tensorboard") else Path(sys.executable).with_name("tensorboard")
            self.call.say(f"To see how the fit went: {quoted(program)} --logdir {quoted(self.trainer.logger.save_dir)}")


@contextmanager
def awaiting_results(run: Path, *days: Path) -> Iterator[None]:
    """Notes on Ctrl-C, or on an error, which file of the `run` and its `days` was next, and where the fit is kept."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        expected = [*(folder / name for folder in days for name in _RESULTS), run / "report.html"]
        missing = [path for path in expected if not path.exists()]
        if missing and not hasattr(error, "__notes__") and not getattr(error, "filename", None):
            error.add_note(f"{missing[0]} was not written.")
        models = [folder / "model.pt" for folder in days]
        if all(path.exists() for path in models):
            error.add_note(f"The fit is kept in {listed(models, 3)}, from which hsde predict writes the results.")
        elif (run / _LAST_CHECKPOINT).exists():
            error.add_note(f"The fit is kept in {run / _LAST_CHECKPOINT}; give that as --ckpt_path.")
        raise


def name_in_job(call: Invocation) -> str:
    """That of a hidden file which marks this fit's folder. It is the same at every start of the SLURM job.

    A script may run many fits, in many tasks, so the job's number alone would mix them up.
    """
    task = os.environ.get("SLURM_PROCID") if call.member.alone else None
    digest = hashlib.sha256(f"{task} {call.lasting_config}".encode())
    for trial in call.sources[0].recording.stored if call.is_single else ():
        digest.update(trial.contiguous().numpy().data)
    return f".job_{os.environ['SLURM_JOB_ID']}_{digest.hexdigest()[:16]}"


def _earlier_folder(call: Invocation, name: str) -> Path | None:
    """The one that an earlier start of the job made for the fit of that `name`. Equal fits each get their own."""
    for marker in sorted(call.root.glob(f"*_*/{name}_*")):
        if int(marker.name.rpartition("_")[2]) < restarts():
            with suppress(FileExistsError):
                (marker.parent / f".resumed_{restarts()}_{call.member.rank}").touch(exist_ok=False)
                return marker.parent
    return None


class _Requeue(Callback):
    """Saves the fit at `path` and requeues the job, at the end of the iteration in which the `listener` is signalled.

    With `every_epoch` it saves after each epoch too, for a job that is preempted without notice.
    """

    def __init__(self, listener: Listener, path: Path, every_epoch: bool) -> None:
        self.listener, self.path, self.every_epoch = listener, path, every_epoch

    def on_train_batch_start(self, *_: object, **__: object) -> None:
        self.listener.waits = True

    def on_train_batch_end(self, trainer: Trainer, *_: object, **__: object) -> None:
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
