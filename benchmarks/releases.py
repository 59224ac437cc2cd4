"""Times a default fit in a process of its own, with this checkout's code or with that of an earlier commit."""

import inspect
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "2ac04eb"


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


@contextmanager
def release(commit: str = RELEASE) -> Iterator[Path]:
    """A folder with the release's code: the one that HSDE_RELEASE names, or a temporary one from git."""
    if "HSDE_RELEASE" in os.environ:
        yield Path(os.environ["HSDE_RELEASE"])
        return
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"git does not have commit {commit}; set HSDE_RELEASE to a checkout of it.")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)


def time_fit(code: Path, trials: list, threads: int, **options) -> dict[str, float]:
    """The `seconds`, `epochs` and `peak` bytes of `fit(trials, **options)`, and the seconds of its `start`.

    With one thread, those are CPU seconds.
    """
    with tempfile.TemporaryDirectory() as scratch:
        np.savez(Path(scratch, "trials.npz"), *trials)
        command = [sys.executable, __file__, Path(scratch, "trials.npz"), str(threads), json.dumps(options)]
        if "devices" in options:  # started together, as on a cluster
            command[1:1] = "-m", "torch.distributed.run", "--nproc_per_node", str(options["devices"])
        reply = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(code)}, cwd=scratch)
    return json.loads(reply.splitlines()[-1])


def main(path: str, threads: str, options: str) -> None:
    import torch
    from lightning import Callback

    from lightning_modules import fit

    class Epochs(Callback):
        def on_train_start(self, trainer, module) -> None:
            self.begun = clock()

        def on_train_end(self, trainer, module) -> None:
            self.count = trainer.current_epoch

    warnings.simplefilter("ignore")
    torch.set_num_threads(int(threads))
    plain = {"manifold": "flat", "dynamics": "linear", "held_out_score": False}
    known = inspect.signature(fit).parameters
    given = {name: value for name, value in plain.items() if name in known} | json.loads(options)
    kept = given.pop("save", None)
    phase = torch.linspace(0, 40, 200)[None, :, None] + torch.arange(12) / 2
    fields = torch.poisson((2 * phase.cos()).exp(), torch.Generator().manual_seed(0))
    fit(fields, **given | {"dt": 0.02, "latent_dim": 2, "max_epochs": 2})  # loads or compiles the kernels
    trials, epochs = [torch.from_numpy(trial) for trial in np.load(path).values()], Epochs()
    clock = time.process_time if threads == "1" and "devices" not in given else time.perf_counter
    start = clock()
    model = fit(trials, callbacks=[epochs], barebones=True, **given)
    times = {"seconds": clock() - start, "start": epochs.begun - start}
    print(json.dumps(times | {"epochs": epochs.count, "peak": peak_bytes()}), flush=True)
    if kept:
        model.save(kept)


if __name__ == "__main__":
    main(*sys.argv[1:])
