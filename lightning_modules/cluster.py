"""Where a fit runs: which processes belong to it, on what device, and what Lightning may say meanwhile.

Left alone, Lightning takes every task of a cluster job for a member of one fit. Here the options decide.
"""

import logging
import os
import signal
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from lightning import Trainer
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import SIGTERMException

from torch_hsde.learning.training_set import Team
from torch_hsde.schedules import MAX_EPOCHS

TRAINER_DEFAULTS = {
    "accelerator": "cpu",
    "devices": 1,
    "max_epochs": MAX_EPOCHS,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
}
_LOGGERS = ("lightning.pytorch", "lightning.fabric")
_IRRELEVANT = (
    r".*available but not used",
    r".*LeafSpec",
    r"The `srun` command is available",
    r"You defined a `validation_step` but have no `val_dataloader`",
    r"The number of training batches",
    r"Checkpoint directory .* exists and is not empty",
    r"Using ModelCheckpoint with manual optimization",
    r"`trainer.ckpt_path =.*` was called",
    r"The dirpath has changed",
    r"Be aware that when using `ckpt_path`",
)


class _SlurmTasks(SLURMEnvironment):
    """The tasks of one `srun`. Their number has been checked, so `--ntasks` serves as well as `--ntasks-per-node`."""

    @staticmethod
    def _validate_srun_variables() -> None:
        pass

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        pass


class Member(NamedTuple):
    """This process's part in a fit.

    Attributes:
        rank: 0 in the process that writes.
        alone: whether the fit has no other process.
        environment: for the Trainer; None where the user gave one, or Lightning's own choice is right.
    """

    rank: int
    alone: bool
    environment: ClusterEnvironment | None

    def trainer(self, **options: Any) -> Trainer:
        if self.environment is not None:
            options["plugins"] = [*as_list(options.get("plugins")), self.environment]
        trainer = Trainer(**options)
        require_float64(trainer)
        if SLURMEnvironment.detect():
            # Or Lightning resumes from any hpc_ckpt_*.ckpt in the root folder, whichever fit left it there.
            trainer._checkpoint_connector._user_managed = True
        return trainer


@contextmanager
def membership(options: dict[str, Any], cooperates: bool = True) -> Iterator[Member]:
    """Joins the fit that the Trainer's `options` describe.

    Work that never `cooperates` is left to the first process, so the others need not exist.
    """
    ranked: Any = rank_zero_only  # where Lightning keeps the rank
    devices, nodes, outer_rank = _count_devices(options), options.get("num_nodes", 1), ranked.rank
    environment = None if has_own_environment(options) else _environment(devices, nodes, cooperates)
    if alone := devices * nodes == 1:
        rank = ranked.rank = 0  # Lightning has read the task's number, and would keep loggers from writing
    elif isinstance(environment, _SlurmTasks):
        rank = environment.global_rank()
    else:
        rank = outer_rank + devices * int(os.environ.get("NODE_RANK", 0))
    try:
        yield Member(rank, alone, environment)
    except SIGTERMException as stop:
        stop.code = 128 + signal.SIGTERM  # Lightning's 0 would tell a scheduler that the fit is done
        raise
    finally:
        if alone:
            ranked.rank = outer_rank


def team_of(trainer: Trainer | None, num_days: int) -> Team:
    if trainer is None:
        return Team(num_days=num_days)
    return Team(trainer.global_rank, trainer.world_size, num_days, trainer.strategy.root_device)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """For someone who did not build the Trainer, hides its banners and the advice that does not apply."""
    with ExitStack() as in_the_end, warnings.catch_warnings():
        for logger in map(logging.getLogger, _LOGGERS):
            in_the_end.callback(logger.setLevel, logger.level)
            logger.setLevel(max(logger.level, logging.WARNING))
        for message in _IRRELEVANT:
            warnings.filterwarnings("ignore", message)
        yield


def require_float64(trainer: Trainer) -> None:
    devices = getattr(trainer.strategy, "parallel_devices", None) or [trainer.strategy.root_device]
    if any(device.type == "mps" for device in devices):
        raise ValueError(
            "The Trainer chose Apple's MPS, which lacks the float64 that the filter needs; pass accelerator='cpu' "
            "(to the command, --trainer.accelerator cpu)."
        )


def as_list(given: object) -> list[Any]:
    """A Trainer's option that may be None, one item or several."""
    return list(given) if isinstance(given, list | tuple) else [] if given is None else [given]


def has_own_environment(options: dict[str, Any]) -> bool:
    given = [*as_list(options.get("plugins")), getattr(options.get("strategy"), "cluster_environment", None)]
    return any(isinstance(item, ClusterEnvironment) for item in given)


def _count_devices(options: dict[str, Any]) -> int:
    """On each node."""
    devices = getattr(options.get("strategy"), "parallel_devices", None) or options["devices"]
    if isinstance(devices, list | tuple):
        return len(devices)
    text = str(devices).strip()
    if "," in text:
        return len(text.strip(",").split(","))
    if text.isdigit():
        return int(text)
    return 1 if options["accelerator"] == "cpu" else max(1, torch.cuda.device_count())


def _environment(devices: int, nodes: int, cooperates: bool) -> ClusterEnvironment | None:
    if devices * nodes == 1:
        return LightningEnvironment()
    if TorchElasticEnvironment.detect() or not SLURMEnvironment.detect():
        return None
    # A batch script is one process, however many tasks its job may start.
    in_script = os.environ.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in os.environ
    tasks = 1 if in_script else int(os.environ["SLURM_NTASKS"])
    if tasks == devices * nodes and int(os.environ.get("SLURM_LOCALID", 0)) < devices:
        return _SlurmTasks(auto_requeue=False)
    if tasks == nodes == 1 or not cooperates:
        return LightningEnvironment()  # which starts the other processes, where they are needed
    raise ValueError(
        f"The fit has devices={devices} and num_nodes={nodes}, which does not match SLURM's tasks ({tasks} in all); "
        f"run it with srun --nodes={nodes} --ntasks-per-node={devices}."
    )
