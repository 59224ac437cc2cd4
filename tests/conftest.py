import atexit
import gc
import os
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).resolve().parent.parent
# Parallel workers take whole files in this order, and then the rest, so that none is left with a long one at the end.
SLOWEST_FIRST = (
    "tests/test_notebooks.py",
    "tests/inference/test_triton.py",
    "tests/test_manual.py",
    "tests/training/test_cluster.py",
    "tests/training/test_ddp.py",
    "tests/training/",
    "tests/test_",
    "tests/learning/",
    "tests/inference/",
    "tests/heads/",
    "tests/analysis/",
)


@pytest.fixture
def public_data():
    """Finds a public recording by name, and skips the test where it is absent."""

    def find(name):
        path = Path(os.environ.get("HSDE_DATA", ROOT.parent / "shared" / "data")) / name
        if not path.exists():
            pytest.skip(f"{name} is not in the folder that HSDE_DATA names")
        return path

    return find


def pytest_configure(config):
    if config.getoption("numprocesses", None):  # the workers inherit it; their threads would only spin on each other
        os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_ignore_collect(collection_path, config):
    """`pytest -m cuda` imports no other file, so a GPU's machine needs none of the other tests' packages."""
    if config.getoption("markexpr") == "cuda" and collection_path.suffix == ".py":
        return "mark.cuda" not in collection_path.read_text(encoding="utf-8") or None


def pytest_collection_finish():
    gc.freeze()  # or every full collection would search the libraries' objects again
    atexit.register(gc.unfreeze)


def pytest_collection_modifyitems(config, items):
    if hasattr(config, "workerinput"):
        items.sort(key=lambda item: [*map(item.nodeid.startswith, SLOWEST_FIRST), True].index(True))
    if not torch.cuda.is_available():
        for item in items:
            if item.get_closest_marker("cuda"):
                item.add_marker(pytest.mark.skip(reason="needs a GPU"))
