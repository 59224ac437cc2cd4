import os
import warnings
from unittest import mock

import pytest
import torch


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Lightning writes to the working folder, and keeps its seed in the environment."""
    monkeypatch.chdir(tmp_path)
    for message in (".*LeafSpec", ".*does not have many workers", "You defined a `validation_step`"):
        warnings.filterwarnings("ignore", message)
    with mock.patch.dict(os.environ), torch.random.fork_rng(devices=[]):
        for name in [name for name in os.environ if name.startswith("SLURM_")]:  # the tests may run in a job
            del os.environ[name]
        torch.manual_seed(0)
        yield
