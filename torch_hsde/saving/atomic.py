"""Writes that leave either the old file or the whole new one."""

import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

import torch

_PAUSES = (0.02, 0.1, 0.4)  # seconds; a virus scanner or an indexer soon lets go of a file


@contextmanager
def write_atomically(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A path to write to that leaves either the old file or the whole new one, whenever it is interrupted."""
    target = Path(path).expanduser().resolve()  # through a link, not over it
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file, such as {Path(path) / 'model.pt'}.")
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        _replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def open_atomically(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    with write_atomically(path) as partial, partial.open("wb") as file:
        yield file


def remove_unfinished(folder: Path) -> None:
    """What writes that were killed have left anywhere in `folder`. Nobody may be writing there now."""
    for partial in folder.rglob(f".{'[0-9a-f]' * 32}.partial"):
        partial.unlink()


class FileInUseError(PermissionError):
    """A file could not be replaced, and its new contents are in the file `kept` instead."""

    kept: Path


def _replace(partial: Path, target: Path) -> None:
    """Windows refuses to replace a file that any program holds open."""
    for pause in (0, *_PAUSES):
        time.sleep(pause)
        with suppress(PermissionError):
            partial.replace(target)
            return
    spares = (target.with_stem(f"{target.stem}-new{number}") for number in count(1))
    kept = partial.rename(next(spare for spare in spares if not spare.exists()))
    error = FileInUseError(
        f"Cannot replace {target}, which another program may hold open; the new contents are in {kept.name}."
    )
    error.kept = kept
    raise error


def save_atomically(contents: dict[str, Any], path: str | os.PathLike[str]) -> None:
    with open_atomically(path) as file:
        torch.save(contents, file)
