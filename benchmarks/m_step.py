"""What the fused gradient of a head saves, and what the process's autograd costs, as shares of a whole fit.

    python benchmarks/m_step.py

Beside each M-step of the head, a copy of it takes the same step by autograd. Times are CPU time on one thread.
"""

import copy
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from unittest.mock import patch

import torch

from torch_hsde import fit
from torch_hsde.data import simulators
from torch_hsde.learning import em
from torch_hsde.learning.maximization import maximize_head, maximize_process

MODELS = {"default": {}, "flat, linear": {"manifold": "flat", "dynamics": "linear"}}
seconds: Counter = Counter()


@contextmanager
def timed(name: str) -> Iterator[None]:
    start = time.process_time()
    yield
    seconds[name] += time.process_time() - start


def head_both_ways(head, *arguments, **options) -> None:
    twin = copy.deepcopy(head)
    with timed("autograd"):
        maximize_head(twin, *arguments, **options | {"backend": "torch"})
    with timed("fused"):
        maximize_head(head, *arguments, **options)


def main() -> None:
    torch.set_num_threads(1)
    simulated = simulators.reaches()[1]
    drive = simulated.latents @ simulated.weight.T
    signals = drive + torch.randn(drive.shape, generator=torch.Generator().manual_seed(0))
    data = {"poisson": simulated.observations, "negative_binomial": simulated.observations, "gaussian": signals}
    print("| Head | Model | Fit | Saved by the fused gradient | The process's M-step |\n|---|---|---|---|---|")
    for head, z in data.items():
        fit(z[:12], simulated.dt, head=head, max_epochs=2, held_out_score=False)  # loads the kernels
        for name, options in MODELS.items():
            seconds.clear()
            spies = {"maximize_head": head_both_ways, "maximize_process": timed("process")(maximize_process)}
            with patch.multiple(em, **spies), timed("all"):
                fit(z, simulated.dt, head=head, held_out_score=False, **options)
            whole = seconds["all"] - seconds["autograd"]
            saved = (seconds["autograd"] - seconds["fused"]) / (seconds["all"] - seconds["fused"])
            print(f"| {head} | {name} | {whole:.1f} s | {saved:.0%} | {seconds['process'] / whole:.0%} |", flush=True)


if __name__ == "__main__":
    main()
