"""Runs a command, and turns what the user can mend into one line."""

import os
import sys
import threading
import warnings
from contextlib import ExitStack

from lightning.fabric.utilities.exceptions import MisconfigurationException

from lightning_modules.cli.command import Command
from lightning_modules.cli.messages import WarningLog, one_line
from lightning_modules.monitoring.quiet import quiet_lightning
from torch_hsde._utils.memory import explain_exhaustion
from torch_hsde.saving.atomic import causes

_USERS_ERRORS = (ValueError, OSError, MemoryError, FloatingPointError, ImportError, MisconfigurationException)


def _report_thread_error(failure: threading.ExceptHookArgs) -> None:
    """TensorBoard's thread also hands a failed write to the main one, which reports it."""
    if not (isinstance(failure.exc_value, OSError) and type(failure.thread).__module__.startswith("tensorboard")):
        threading.__excepthook__(failure)


def run(args: list[str] | None) -> None:
    with quiet_lightning():
        warnings.filterwarnings("ignore", "LightningCLI's args parameter")
        warnings.showwarning = warned = WarningLog()
        try:
            with explain_exhaustion(), ExitStack() as cleanup:
                cleanup.callback(setattr, threading, "excepthook", threading.excepthook)
                threading.excepthook = _report_thread_error
                Command(args, cleanup, warned)
        except (Exception, KeyboardInterrupt) as error:
            # Compiled libraries turn Ctrl-C into errors of their own.
            is_interrupt = any(isinstance(cause, KeyboardInterrupt) for cause in causes(error))
            if os.environ.get("HSDE_TRACEBACK") or not (is_interrupt or isinstance(error, _USERS_ERRORS)):
                raise
            what = "interrupted." if is_interrupt else f"error: {one_line(error)}"
            print("hsde:", what, *getattr(error, "__notes__", ()), file=sys.stderr)
            raise SystemExit(130 if is_interrupt else 2) from None
