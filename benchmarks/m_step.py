"""What the M-step's shortcuts save, and what is left of the process's M-step, as shares of a whole fit.

    python benchmarks/m_step.py

Beside each M-step of a head, and each least-squares solution for the initial state and the marks, a copy takes the
same step by autograd. Times are CPU time on one thread.

The data are the demo's 96 trials of 80 channels, with 8 latents and no second fit. A shortcut stays only where it
saves over 5% of some fit.
"""

import copy
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import numpy as np
import torch

from torch_hsde import fit
from torch_hsde._utils.parameters import cholesky_direction
from torch_hsde.data import simulators
from torch_hsde.learning import em
from torch_hsde.learning.maximization import maximize_head, maximize_law, maximize_process
from torch_hsde.process.marks import GaussianRegression

FLAT = {"manifold": "flat", "dynamics": "linear"}
# The trials, bins and channels that each fit takes, and its options.
MODELS = {
    "default": (np.s_[:], {}),
    "flat, linear": (np.s_[:], FLAT),
    "small": (np.s_[:6, :40, :12], FLAT | {"latent_dim": 2}),
}
seconds: Counter = Counter()
solve = GaussianRegression.solve


@contextmanager
def timed(name: str) -> Iterator[None]:
    start = time.process_time()
    yield
    seconds[name] += time.process_time() - start


def head_both_ways(head, *arguments, **options) -> None:
    with timed("twins"):
        twin = copy.deepcopy(head)
        with timed("autograd"):
            maximize_head(twin, *arguments, **options | {"backend": "torch"})
    with timed("fused"):
        maximize_head(head, *arguments, **options)


def fisher_scoring(law, moments):
    """The best preconditioner of a regression, under which two steps go nearly the whole way."""
    root, inverse = law.root.double().tril(), law._inverse_gram(moments)

    def precondition(gradients):
        by_feedback = gradients.get("feedback", law.feedback.double())[None]
        step = root @ root.mT @ torch.cat([gradients["mean"][..., None], by_feedback], 2) @ inverse
        by_root = cholesky_direction(root, gradients["root"], moments[:, 0, 0] + law.prior_count)
        return {"mean": step[..., 0], "feedback": step[0, :, 1:], "root": by_root}

    return precondition


def regression_both_ways(law, moments) -> None:
    with timed("twins"), timed("twin regressions"):
        twin = copy.deepcopy(law)
        twin.preconditioner = partial(fisher_scoring, twin)
        with timed("ascent"):
            maximize_law(twin, moments)
    with timed("solved"):
        solve(law, moments)


def main() -> None:
    torch.set_num_threads(1)
    simulated = simulators.reaches()[1]
    drive = simulated.latents @ simulated.weight.T
    signals = drive + torch.randn(drive.shape, generator=torch.Generator().manual_seed(0))
    data = {"poisson": simulated.observations, "negative_binomial": simulated.observations, "gaussian": signals}
    print("| Head | Model | Fit | Saved by the fused gradient | By least squares | The process's M-step |")
    print("|---" * 6 + "|")
    for head, z in data.items():
        fit(z[:12], simulated.dt, head=head, max_epochs=2, held_out_score=False)  # loads the kernels
        for name, (taken, options) in MODELS.items():
            seconds.clear()
            spies = {"maximize_head": head_both_ways, "maximize_process": timed("process")(maximize_process)}
            solving = patch.object(GaussianRegression, "solve", regression_both_ways)
            with patch.multiple(em, **spies), solving, timed("all"):
                fit(z[taken], simulated.dt, head=head, held_out_score=False, **options)
            whole = seconds["all"] - seconds["twins"]
            gains = seconds["autograd"] - seconds["fused"], seconds["ascent"] - seconds["solved"]
            saved = " | ".join(f"{gain / (whole + gain):.1%}" for gain in gains)
            left = (seconds["process"] - seconds["twin regressions"]) / whole
            print(f"| {head} | {name} | {whole:.1f} s | {saved} | {left:.1%} |", flush=True)


if __name__ == "__main__":
    main()
