"""Turns a missing file, a missing library and a library's failure to open a file into one line each."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

_LIBRARIES = ("neo", "quantities", "pynapple", "mne", "xarray", "pandas")


def existing(source: str | PathLike[str]) -> Path:
    path = Path(source).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder at {path}.")
    if path.is_file() and path.stat().st_size == 0:
        raise ValueError(f"{path.name} is empty (0 bytes).")
    return path


def require(module: str, extra: str, user: str) -> Any:
    """Imports a module that an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(f'{user} needs the `{extra}` extra: pip install "torch-hsde[{extra}]".') from None


def library_of(data: Any) -> str | None:
    """The library that an object is from, asked without importing any."""
    packages = (cls.__module__.partition(".")[0] for cls in type(data).__mro__)
    return next((package for package in packages if package in _LIBRARIES), None)


@contextmanager
def opening(path: Path, kind: str, remedy: str = "copy or export it again") -> Iterator[None]:
    """Wrap the library's calls only: on damaged bytes they raise almost any type of exception."""
    try:
        yield
    except (PermissionError, MemoryError, ImportError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:160] or type(error).__name__
        raise ValueError(f"{path.name} is truncated, damaged or not {kind} ({cause}); {remedy}.") from error
