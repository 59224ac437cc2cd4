"""What a command has to work with, once its options are parsed."""

from contextlib import ExitStack
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from jsonargparse import Namespace

from lightning_modules.cli import runs
from lightning_modules.cli.models import ModelSection
from lightning_modules.cli.signals import Listener
from lightning_modules.runtime.cluster import Member
from torch_hsde import HSDE
from torch_hsde.saving.atomic import open_atomically
from torch_hsde.saving.package import COMMAND_KEY, KEY, unpack

RESUMED = ("stop_when_converged", "trainer.max_epochs", "trainer.min_epochs", "trainer.max_steps", "seed_everything")


@dataclass
class Invocation:
    """One call of the command, in one process.

    Attributes:
        name: the command, such as "fit".
        options: with their classes built.
        config: the same as YAML.
        lasting_config: what tells a cluster job's fits apart; empty outside a job.
        saved: the contents of --ckpt_path; empty without one.
        member: this process.
        cleanup: unwinds when the command has ended.
        warned: the warnings so far.
        listener: for SLURM's signal.
    """

    name: str
    options: Namespace
    config: str
    lasting_config: str
    saved: dict[str, Any]
    member: Member
    cleanup: ExitStack
    warned: list[str]
    listener: Listener

    @property
    def choices(self) -> ModelSection:
        return ModelSection(**{option.name: self.options["model"][option.name] for option in fields(ModelSection)})

    def saved_model(self) -> HSDE | None:
        return unpack(HSDE, self.saved[KEY], engine=self.choices.engine) if self.saved else None

    @property
    def earlier_run(self) -> dict[str, Any]:
        """What the run that wrote --ckpt_path kept of its options."""
        return self.saved.get(COMMAND_KEY, {})

    @property
    def resumed_options(self) -> dict[str, Any]:
        return {name: self.options[name] for name in RESUMED}

    @property
    def root(self) -> Path:
        return Path(self.options["trainer.default_root_dir"] or ".").expanduser()

    @property
    def progress(self) -> bool:
        return self.options["trainer.enable_progress_bar"] is not False and not self.options["trainer.barebones"]

    def new_folder(self) -> Path:
        folder = runs.new_folder(self.root, self.name)
        with open_atomically(folder / "config.yaml") as file:
            file.write(self.config.encode())
        return folder

    def say(self, line: str) -> None:
        if self.member.rank == 0:
            print(line, flush=True)
