"""A file for HDF5 to write to. A write that fails in HDF5's own hands can crash the process."""

import io
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_LARGEST_RECORD = 2**20  # bytes; more is an array's values, on which HDF5 does not depend


class ShieldedFile(io.FileIO):
    """Keeps the first `failure` to itself, and from then on writes to memory, since HDF5 reads its records back."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "r+")
        self.failure: BaseException | None = None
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
    hears_ctrl_c = threading.current_thread() is threading.main_thread()
    hears_ctrl_c &= signal.getsignal(signal.SIGINT) is signal.default_int_handler
    with ShieldedFile(path) as file:
        if hears_ctrl_c:
            signal.signal(signal.SIGINT, lambda *_: setattr(file, "failure", KeyboardInterrupt()))
        try:
            yield file
        finally:
            if hears_ctrl_c:
                signal.signal(signal.SIGINT, signal.default_int_handler)
            file.raise_any_failure()
