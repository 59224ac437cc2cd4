import contextlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from lightning_modules import TrialDataModule
from tests.training import ddp_job
from tests.training.common import new_module, new_trainer, ragged_spikes

pytestmark = [
    pytest.mark.skipif(not torch.distributed.is_available(), reason="needs torch.distributed"),
    pytest.mark.filterwarnings("ignore:.*LeafSpec", "ignore:Be aware that", "ignore:You defined a"),
]
FITS = ["full batch", "mini-batches", "resumed", "own loader", "own loader, new model"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("ddp")


@pytest.fixture(scope="module")
def alone(folder):
    with contextlib.chdir(folder):
        return ddp_job.run_fits(devices=1)[1]


@pytest.fixture(scope="module")
def ranks(folder, alone):  # after `alone`, which leaves the kernels compiled
    root = str(Path(ddp_job.__file__).resolve().parents[2])
    environment = {**os.environ, "PYTHONPATH": root, "OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1"}
    # The pipes close only once both processes have ended.
    job = subprocess.run(
        [sys.executable, "-m", ddp_job.__name__, folder],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert job.returncode == 0, job.stderr
    return [torch.load(folder / f"rank_{rank}.pt") for rank in range(2)]


def test_two_processes_fit_as_one_does(ranks, alone, folder):
    first, second = ranks
    for name in FITS:
        torch.testing.assert_close(first[name]["state"], second[name]["state"], rtol=0, atol=0, msg=name)
        assert first[name]["history"] == second[name]["history"], name
        assert first[name]["observed"] == alone[name]["observed"], name
    for name in FITS[:4]:
        assert first[name]["history"] == pytest.approx(alone[name]["history"], rel=1e-3), name
        for scalar in ("val/score", "waits/mean", "inducing_points/per_trial"):
            expected = pytest.approx(alone[name]["scalars"][scalar], rel=0.02, abs=0.002)
            assert first[name]["scalars"][scalar] == expected, (name, scalar)

    torch.testing.assert_close(first["resumed"]["state"], first["mini-batches"]["state"], rtol=0, atol=0)
    assert first["predicted"] + second["predicted"] == alone["predicted"]

    module, data = new_module(), TrialDataModule(ragged_spikes(10)[:7], batch_size=2, val_fraction=0)
    new_trainer().fit(module, data, ckpt_path=folder / "saved_2" / "epoch=0.ckpt")
    assert module.history == pytest.approx(first["mini-batches"]["history"], rel=1e-3)


def test_two_processes_fit_a_curve_as_one_does(ranks, alone):
    first, second = (rank["curved"] for rank in ranks)
    torch.testing.assert_close(first["state"], second["state"], rtol=0, atol=0)
    assert first["state"]["head.curve.amplitude"].min() > 0
    assert first["history"] == pytest.approx(alone["curved"]["history"], rel=5e-3)
