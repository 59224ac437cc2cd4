"""A run's folder, and what is written there while it lasts."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from torch_hsde.data.names import listed
from torch_hsde.saving.package import COMMAND_KEY

LAST_CHECKPOINT = Path("checkpoints", "last.ckpt")
_RESULTS = ("results.mat", "results.nc", "overview.png", "report.html")  # in the order of their writing


def new_folder(root: Path, kind: str) -> Path:
    """Creates `root/kind_N`, numbered after all earlier ones. Runs that start together get different ones."""
    root.mkdir(parents=True, exist_ok=True)
    matches = (re.fullmatch(rf"{kind}_(\d+)", path.name) for path in root.iterdir())
    numbers = count(max((int(match[1]) for match in matches if match), default=0) + 1)
    while True:
        folder = root / f"{kind}_{next(numbers):03d}"
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        return folder


@contextmanager
def awaiting_results(run: Path, *days: Path) -> Iterator[None]:
    """Notes on Ctrl-C, or on an error, which file of the `run` and its `days` was next, and where the fit is kept."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        expected = [*(folder / name for folder in days or [run] for name in _RESULTS), run / "report.html"]
        missing = [path for path in expected if not path.exists()]
        if missing and not hasattr(error, "__notes__") and not getattr(error, "filename", None):
            error.add_note(f"{missing[0]} was not written.")
        models = [folder / "model.pt" for folder in days or [run]]
        if all(path.exists() for path in models):
            error.add_note(f"The fit is kept in {listed(models, 3)}, from which hsde predict writes the results.")
        elif (run / LAST_CHECKPOINT).exists():
            error.add_note(f"The fit is kept in {run / LAST_CHECKPOINT}; give that as --ckpt_path.")
        raise


def checkpoint_callbacks(folder: Path, validated: bool) -> list[Callback]:
    """Keep the last epoch, and the best if there is a validation score."""
    common: dict[str, Any] = {"dirpath": folder / "checkpoints", "enable_version_counter": False}
    callbacks: list[Callback] = [ModelCheckpoint(filename="last", save_on_train_epoch_end=True, **common)]
    if validated:
        callbacks.append(ModelCheckpoint(filename="best", monitor="val/score", mode="max", **common))
    return callbacks


class KeepOptions(Callback):
    """Puts the run's options in its checkpoints, so that a later command needs only the file."""

    def __init__(self, options: dict[str, Any]) -> None:
        self.options = options

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint[COMMAND_KEY] = self.options
