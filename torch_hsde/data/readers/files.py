"""Turns a library's failure to open a file into one line."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def opening(path: Path, kind: str) -> Iterator[None]:
    """Wrap the library's calls only: on damaged bytes they raise almost any type of exception."""
    try:
        yield
    except (PermissionError, MemoryError, ImportError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:160] or type(error).__name__
        raise ValueError(
            f"{path.name} is truncated, damaged or not {kind} ({cause}); copy or export it again."
        ) from error
