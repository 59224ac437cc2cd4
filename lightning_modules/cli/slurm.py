"""SIGUSR1, by which SLURM announces a job's time limit. Nothing here loads torch."""

import os
import signal
import subprocess
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


def in_job() -> bool:
    return "SLURM_JOB_ID" in os.environ


def restarts() -> int:
    return int(os.environ.get("SLURM_RESTART_COUNT", 0))


def _can_hear() -> bool:
    return in_job() and hasattr(signal, "SIGUSR1") and threading.current_thread() is threading.main_thread()


@contextmanager
def holding_the_signal() -> Iterator[None]:
    """Keeps it waiting until `release_the_signal`, since it would kill a command that is still loading."""
    if _can_hear():
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
    try:
        yield
    finally:
        release_the_signal()


def release_the_signal() -> None:
    if _can_hear():
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGUSR1])


class Listener:
    """Requeues the job on SIGUSR1: at once, unless EM is under way and has something to save first.

    Lightning's own handler saves at once, which may be halfway through an M-step or an exchange between processes.

    Args:
        is_first: whether this process is the one to ask SLURM.
    """

    def __init__(self, is_first: bool) -> None:
        self.is_first, self.waits, self.signalled, self._has_asked = is_first, False, False, False

    def listen(self, cleanup: ExitStack) -> None:
        """Until the `cleanup` unwinds."""
        if _can_hear():
            before = signal.signal(signal.SIGUSR1, self._hear)
            cleanup.callback(signal.signal, signal.SIGUSR1, before)

    def _hear(self, *_: object) -> None:
        self.signalled, self._has_asked = True, False
        if not self.waits:
            self.ask()

    def ask(self) -> None:
        """Once for each signal."""
        if self.is_first and not self._has_asked:
            self._has_asked = self.signalled
            _requeue()


def _requeue() -> None:
    """SLURM then ends the job; until it does, the fit goes on."""
    job = os.environ["SLURM_JOB_ID"]
    if "SLURM_ARRAY_TASK_ID" in os.environ:  # one element's own number is that of the whole array
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    try:
        subprocess.run(["scontrol", "requeue", job], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        warnings.warn(f"Job {job} was not requeued, though any checkpoint is saved: {error}", stacklevel=1)
