"""Warnings that point to the user's own line."""

import warnings
from inspect import currentframe
from itertools import takewhile
from traceback import walk_stack

_PACKAGES = ("torch_hsde.", "lightning_modules.", "lightning.", "torch.", "contextlib")  # ours, and their callers


def warn(message: str) -> None:
    """Warns in the name of the line that called into the library, however deep the cause was found."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(currentframe()))
    inside = takewhile(lambda module: module.startswith(_PACKAGES), modules)
    warnings.warn(message, stacklevel=1 + len(list(inside)))
