"""What a program loads before it has anything to do. benchmarks/startup.py has the times."""

import subprocess
import sys

import lightning_modules
from lightning_modules.cli import COMMANDS
from tests.conftest import ROOT


def run_python(*arguments):
    """What the program printed, and the modules that it loaded."""
    command = [sys.executable, "-X", "importtime", *arguments]
    ended = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    return ended.stdout, {line.rpartition("|")[2].strip() for line in ended.stderr.splitlines()}


def test_the_bare_help_lists_every_command_and_loads_no_library():
    text, loaded = run_python("-m", "lightning_modules.cli", "--help")
    assert all(f"{name} {description.split()[0]}" in " ".join(text.split()) for name, description in COMMANDS.items())
    assert "lightning_modules.cli" in loaded
    assert not loaded & {"torch", "numpy", "lightning", "jsonargparse"}


def test_the_package_loads_no_slow_library_but_torch():
    _, loaded = run_python("-c", "import torch_hsde")
    assert "torch_hsde.model" in loaded
    assert not loaded & {"numba", "scipy.special", "torch._dynamo", "pandas", "matplotlib", "sklearn", "lightning"}


def test_every_public_name_of_the_training_package_loads_on_use():
    for name in lightning_modules.__all__:
        assert name in dir(lightning_modules)
        assert getattr(lightning_modules, name).__name__ == name
