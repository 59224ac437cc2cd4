import contextlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from lightning_modules import TrialDataModule
from tests.quick import fit_sessions
from tests.training import ddp_job
from tests.training.common import new_module, new_trainer, ragged_spikes, small_days
from torch_hsde import load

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


def test_two_processes_share_one_long_trial(ranks, alone):
    first, second = (own["long"] for own in ranks)
    torch.testing.assert_close(first["state"], second["state"], rtol=0, atol=0)
    assert first["observed"] == alone["long"]["observed"]
    assert first["history"] == pytest.approx(alone["long"]["history"], rel=1e-3)


def test_two_processes_fit_a_curve_as_one_does(ranks, alone):
    first, second = (rank["curved"] for rank in ranks)
    torch.testing.assert_close(first["state"], second["state"], rtol=0, atol=0)
    assert first["state"]["head.curve.amplitude"].min() > 0
    assert first["history"] == pytest.approx(alone["curved"]["history"], rel=5e-3)


def test_two_processes_fit_responses_as_one_does(ranks, alone):
    first, second = (rank["inputs"] for rank in ranks)
    torch.testing.assert_close(first["state"], second["state"], rtol=0, atol=0)
    assert first["history"] == pytest.approx(alone["inputs"]["history"], rel=5e-3)
    found, expected = (own["state"]["process.response.weight"].flatten(1) for own in (first, alone["inputs"]))
    assert ((found - expected).norm(dim=1) < 0.2 * expected.norm(dim=1)).all()


def test_two_processes_end_with_the_same_catalogue_of_every_trial(ranks, folder):
    first, second = (rank["nonlinear"]["state"] for rank in ranks)
    (checkpoint,) = (folder / "chain_2").iterdir()
    for other in (second, load(checkpoint).state_dict()):
        torch.testing.assert_close(other, first, rtol=0, atol=0)
    assert first["catalogue.lengths"].sum() == 14 * 60 and first["catalogue.weight"] > 0

    days = [rank["days"]["nonlinear"] for rank in ranks]
    torch.testing.assert_close(*days, rtol=0, atol=0)
    assert days[0][0]["catalogue.mean"].numel() and days[0][0]["catalogue.mean"].equal(days[0][1]["catalogue.mean"])
    best = torch.load(folder / "best_days" / "best.ckpt")
    assert best["global_step"] < ddp_job.DAYS["max_epochs"]
    assert [bool(day["model"]["state"]["finished"]) for day in best["hsde_training"]["days"]] == [True] * 3


def test_two_processes_fit_and_calibrate_a_guide_as_one_does(ranks, alone):
    first, second = (rank["guide"]["state"] for rank in ranks)
    torch.testing.assert_close(second, first, rtol=0, atol=0)
    assert first["guide.correction"].any()
    for name in ("guide.correction", "guide.widening", "signature.ids"):
        torch.testing.assert_close(first[name], alone["guide"]["state"][name], rtol=0.05, atol=0.01)


def test_each_process_opens_its_own_days_and_all_end_with_every_model(ranks, alone, folder):
    first, second = (rank["days"] for rank in ranks)
    assert (first["opened"], second["opened"]) == ([0, 2], [1])
    for other in (second["whole"], first["resumed"], second["resumed"]):
        torch.testing.assert_close(other, first["whole"], rtol=0, atol=0)
    torch.testing.assert_close(first["one day"], second["one day"], rtol=0, atol=0)  # whose trials they share
    assert first["error"] == second["error"] and first["error"].startswith("Day 2: dt is missing")

    in_one = fit_sessions(small_days(), ckpt_path=folder / "days_2" / "epoch=2.ckpt", **ddp_job.DAYS)
    for states in (alone["days"]["whole"], [model.state_dict() for model in in_one]):
        for state, expected in zip(states, first["whole"], strict=True):
            for name in ("head.weight", "process.response.weight", "process.marks.feedback"):
                torch.testing.assert_close(state[name], expected[name], rtol=0, atol=0.01)
