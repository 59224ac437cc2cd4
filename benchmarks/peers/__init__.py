"""Runs other libraries, each in an environment of its own, because their NumPy versions clash."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).resolve().parent
REQUIREMENTS = {"gpfa": ["elephant==1.2.1", "scikit-learn"], "particles": ["particles==0.4"]}


def interpreter(peer: str) -> Path:
    """The peer's Python, installed on first use."""
    home = FOLDER.parent.parent / f".venv-{peer}"
    python, ready = home / "bin" / "python", home / "installed"
    if not ready.exists():
        print(f"Installing {' '.join(REQUIREMENTS[peer])} into {home.name} ...", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *REQUIREMENTS[peer]], check=True)
        ready.touch()
    return python


def run(peer: str, threads: int, **inputs) -> dict[str, np.ndarray]:
    """The arrays that the peer's script returns for these ones."""
    limits = {f"{name}_NUM_THREADS": str(threads) for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
    with tempfile.TemporaryDirectory() as scratch:
        request, reply = Path(scratch, "request.npz"), Path(scratch, "reply.npz")
        np.savez(request, **inputs)
        command = [interpreter(peer), FOLDER / f"run_{peer}.py", request, reply]
        subprocess.run(command, check=True, env=os.environ | limits, stdout=subprocess.DEVNULL)
        return dict(np.load(reply))
