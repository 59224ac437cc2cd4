"""Writes that leave either the old file or the whole new one, and that say which file failed."""

import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from errno import EACCES
from io import FileIO
from itertools import count
from pathlib import Path
from signal import SIGINT, default_int_handler, getsignal, signal
from sys import exception
from threading import current_thread, main_thread
from typing import BinaryIO
from uuid import uuid4

import torch

FilePath = str | os.PathLike[str]

_LARGEST_RECORD = 2**20  # bytes; more is an array's values, on which HDF5 does not depend


class FileInUseError(PermissionError):
    """A file could not be replaced, and its new contents are in the file `kept` instead."""

    kept: Path


@contextmanager
def write_atomically(path: FilePath) -> Iterator[Path]:
    """An empty file to write to, which then takes the place of `path`. It has the permissions of any file there.

    A write that fails raises an OSError that names `path`, whatever the library that wrote has made of it.
    """
    target = Path(path).expanduser().resolve()  # through a link, not over it
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file, such as {Path(path) / 'model.pt'}.")
    partial = target.with_name(f".{uuid4().hex}.partial")
    unrelated = exception()  # the caller may be saving because of another error
    try:
        _create(partial, target)
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file)
        _replace(partial, target)
    except (OSError, RuntimeError, KeyboardInterrupt) as error:
        # After a failed write, torch fails again as it closes the file, with a RuntimeError.
        for cause in causes(error, unrelated):
            if isinstance(cause, KeyboardInterrupt):
                cause.add_note(f"{path} was not written.")
                raise cause from None
            if isinstance(cause, OSError) and cause.errno:
                if cause.filename and ".partial" not in str(cause):  # of another file
                    raise
                raise OSError(cause.errno, os.strerror(cause.errno), os.fspath(path)) from error
        raise
    finally:
        with suppress(OSError):  # it is gone if all went well
            partial.unlink()


@contextmanager
def open_atomically(path: FilePath) -> Iterator[BinaryIO]:
    with write_atomically(path) as partial, partial.open("wb") as file:
        yield file


def save_atomically(contents: dict, path: FilePath) -> None:
    with open_atomically(path) as file:
        torch.save(contents, file)


def remove_unfinished(folder: Path) -> None:
    """Deletes what writes that were killed have left anywhere in `folder`. Nobody may be writing there now."""
    for partial in folder.rglob(f".{'[0-9a-f]' * 32}.partial"):
        partial.unlink()


def causes(error: BaseException | None, since: BaseException | None = None) -> Iterator[BaseException]:
    """`error` and the errors that led to it, back to but without `since`."""
    while error and error is not since:
        yield error
        error = error.__context__


def _create(partial: Path, target: Path) -> None:
    """Makes `partial` such that, at no moment, can anyone open it who cannot open an existing `target`."""
    target.parent.mkdir(parents=True, exist_ok=True)
    if not target.exists():
        return partial.touch()
    if not os.access(target, os.W_OK):  # a rename would get round that protection
        raise OSError(EACCES, os.strerror(EACCES))
    partial.touch(0o600)
    old = target.stat()
    # It stays private where the system does not let it have the same group, or has no permissions to set.
    with suppress(OSError):
        if hasattr(os, "chown"):
            os.chown(partial, -1 if os.geteuid() else old.st_uid, old.st_gid)  # only root may give a file away
        shutil.copystat(target, partial)  # the mode alone would give the group what an access list gave to others


def _replace(partial: Path, target: Path) -> None:
    with suppress(PermissionError):  # Windows refuses to replace a file that any program holds open
        partial.replace(target)
        return
    spares = (target.with_stem(f"{target.stem}-new{number}") for number in count(1))
    kept = partial.rename(next(spare for spare in spares if not spare.exists()))
    error = FileInUseError(
        f"Cannot replace {target}, which another program may hold open; the new contents are in {kept.name}."
    )
    error.kept = kept
    raise error


class ShieldedFile(FileIO):
    """A file for HDF5 to write to, since a write that fails in HDF5's own hands can crash the process.

    It keeps the first `failure` to itself, and from then on writes to memory, since HDF5 reads its records back.
    """

    failure: BaseException | None = None

    def __init__(self, path: Path) -> None:
        super().__init__(path, "r+")
        self._unwritten: list[tuple[int, bytes]] = []  # each with its place in the file

    def write(self, data: memoryview) -> int:  # type: ignore[override]
        rest = whole = memoryview(data).cast("B")
        while rest and not self.failure:
            try:
                rest = rest[super().write(rest) :]
            except OSError as error:
                self.failure = error.with_traceback(None)
        if 0 < len(rest) <= _LARGEST_RECORD:
            self._unwritten.append((self.tell(), bytes(rest)))
        return len(whole)

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        start, view = self.tell(), memoryview(buffer).cast("B")
        size = super().readinto(view) or 0
        view[size:] = bytes(len(view) - size)
        for place, data in self._unwritten:
            first, last = max(start, place), min(start + len(view), place + len(data))
            if first < last:
                view[first - start : last - start] = data[first - place : last - place]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
        return size or 0

    def raise_any_failure(self) -> None:
        if self.failure:
            raise self.failure


@contextmanager
def shielded(path: Path) -> Iterator[ShieldedFile]:
    """Opens an existing file. A failed write, or Ctrl-C, is raised in the end, when HDF5 has let go of it."""
    with ShieldedFile(path) as file, ExitStack() as in_the_end:
        in_the_end.callback(file.raise_any_failure)
        if current_thread() is main_thread() and getsignal(SIGINT) is default_int_handler:
            signal(SIGINT, lambda *_: setattr(file, "failure", KeyboardInterrupt()))
            in_the_end.callback(signal, SIGINT, default_int_handler)
        yield file
