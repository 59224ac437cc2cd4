"""Gives checkpoints the guarantees of a saved model."""

import warnings
from pathlib import Path
from typing import Any

from lightning.pytorch.plugins import TorchCheckpointIO

from torch_hsde.saving.atomic import FileInUseError, save_atomically
from torch_hsde.saving.package import read_file


def is_remote(path: Any) -> bool:
    return "://" in str(path)


class AtomicCheckpointIO(TorchCheckpointIO):
    """Renames a finished file into place, and explains a file that is damaged or newer.

    Lightning's own writer moves the file from the temporary folder, which across disks is a plain copy.
    A checkpoint that another program holds open, which on Windows locks it, does not end the fit.
    """

    def __init__(self) -> None:
        super().__init__()
        self._spares: dict[str, Path] = {}  # where the newest contents of a locked checkpoint are

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if is_remote(path) or storage_options is not None:
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        outdated = self._spares.pop(str(path), None)
        try:
            save_atomically(checkpoint, path)
        except FileInUseError as error:
            self._spares[str(path)] = error.kept
            warnings.warn(str(error), stacklevel=2)
        if outdated not in (None, self._spares.get(str(path))):
            self.remove_checkpoint(outdated)

    def remove_checkpoint(self, path: Any) -> None:
        try:
            super().remove_checkpoint(path)
        except PermissionError:
            warnings.warn(f"Cannot delete the outdated {path}, which another program may hold open.", stacklevel=2)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        if is_remote(path) or kwargs.get("weights_only") is False:
            return super().load_checkpoint(path, *args, **kwargs)
        contents = read_file(path)
        if "state_dict" not in contents:
            raise ValueError(
                f"{path} is a saved model, not a checkpoint; pass HSDEModule(load(path)) and no ckpt_path."
            )
        return contents
