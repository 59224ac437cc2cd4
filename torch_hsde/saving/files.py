"""Writes and opens the files of models and checkpoints. Opening never runs stored code."""

import os
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import torch

from torch_hsde.learning.model_parts import ModelParts
from torch_hsde.saving.atomic import save_atomically
from torch_hsde.saving.package import check_version, pack

KEY = "hsde"  # of the model, in a saved file and in a Lightning checkpoint alike
TRAINING_KEY = "hsde_training"  # of EM's state in a checkpoint
COMMAND_KEY = "hsde_command"  # of the options of the command that wrote it


def save(model: ModelParts, path: str | os.PathLike[str], command: dict[str, Any] | None = None) -> None:
    save_atomically({KEY: pack(model), **({COMMAND_KEY: command} if command else {})}, path)


def _verify_checksums(file: BinaryIO) -> None:
    """`torch.load` would read a flipped bit as another number."""
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            if member.CRC:  # torch can be told to write none
                archive.read(member)
    file.seek(0)


def read_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The contents of a saved model or a checkpoint, on the CPU, with its format checked."""
    with Path(path).expanduser().open("rb") as file:
        try:
            _verify_checksums(file)
            contents = torch.load(file, map_location="cpu", weights_only=True)
        except MemoryError:
            raise
        except Exception as error:  # a damaged archive fails in more ways than can be listed
            raise ValueError(
                f"Cannot open {path}: it is truncated, damaged, or holds pickled code, which is never run. "
                "Copy it again, or save it again with model.save."
            ) from error
    package = contents.get(KEY) if isinstance(contents, dict) else None
    if not isinstance(package, dict) or "format_version" not in package:
        raise ValueError(f"{path} holds no torch-hsde model; give a file from model.save or an HSDEModule checkpoint.")
    check_version(package)
    package.setdefault("channel_names", contents.get(COMMAND_KEY, {}).get("channel_names"))  # where version 1 has them
    return contents
