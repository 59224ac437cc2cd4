"""Checks a GPU against the CPU, times both, and counts how often the host waits for the GPU.

python benchmarks/cuda.py [kernels fits times counts] [--sizes small medium large] [--rehearse]

It runs in a clone that is not installed, and needs no network. Without a GPU it only counts, on an imitated one.
With --rehearse, every section runs on the imitation at a tiny size; that tests this script, and its times mean nothing.
The exit status is 1 if a check fails.
"""

# ruff: noqa: E402
import argparse
import copy
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

if __name__ == "cuda":  # torch asks for NVIDIA's package of that name, which this file hides from the other benchmarks
    raise ModuleNotFoundError("benchmarks/cuda.py is a script")
sys.path[0] = str(Path(__file__).resolve().parents[1])

import torch

from tests.imitation import CUDA, count_chain, count_fit, counting, recording, trainer_options
from tests.problems import random_problem
from torch_hsde import HSDE, LatentEncoder, fit
from torch_hsde.data import pad_trials
from torch_hsde.inference.backends import eager
from torch_hsde.inference.backends.selection import Problem, run_backend, select_backend
from torch_hsde.inference.engine import without_autocast
from torch_hsde.process.catalogue import Catalogue

CPU = torch.device("cpu")
SIZES = {"tiny": (20, 20, 16), "small": (64, 50, 50), "medium": (256, 100, 150), "large": (1024, 100, 300)}
LATENT_DIM, ISLANDS, PARTICLES = 8, 8, 32
MOST_WAITS = 25  # in an EM iteration
SCORE_TOLERANCE = 0.03  # rounding changes the particles' fates, so the devices differ as two seeds do
HAS_GPU = torch.cuda.is_available()
failures: list[str] = []


def report(what: str, result: str, passes: bool = True) -> None:
    print(f"| {what} | {result}{'' if passes else ' **FAILED**'} |", flush=True)
    if not passes:
        failures.append(what)


def describe(size: str) -> str:
    return "{} trials x {} bins x {} channels".format(*SIZES[size])


def seconds(function: Callable[[], object]) -> float:
    torch.cuda.synchronize()
    start = time.perf_counter()
    function()
    torch.cuda.synchronize()
    return time.perf_counter() - start


def best_seconds(function: Callable[[], object]) -> float:
    """The least of up to five timings in about 2 s, after a run that compiles."""
    function()
    times = [seconds(function)]
    while HAS_GPU and len(times) < 5 and sum(times) < 2:
        times.append(seconds(function))
    return min(times)


def default_fit(size: str, device: torch.device) -> HSDE:
    data = recording(*SIZES[size])
    if device == CPU:
        with torch._C.DisableTorchFunction():  # any imitation would only slow it down
            return fit(data)
    return fit(data, **{"accelerator": "cuda"} if HAS_GPU else trainer_options())


@cache
def timed_fit(size: str, device: torch.device) -> tuple[HSDE, float]:
    if size != "tiny":
        timed_fit("tiny", device)  # which compiles
    models = []
    elapsed = seconds(lambda: models.append(default_fit(size, device)))
    return models[0], elapsed


def kernels(sizes: list[str]) -> None:
    """Given the same random numbers, the Triton kernels must equal the torch backend on the CPU, in float64."""
    for dim, dtype, tolerance, options in [
        (3, torch.float64, 1e-7, {"rows": 3, "window": 2}),
        (LATENT_DIM, torch.float64, 1e-7, {}),
        (LATENT_DIM, torch.float32, 1e-3, {}),
    ]:
        # In float32, a long trial would meet a tie in resampling, after which only averages agree.
        problem = Problem(*random_problem(dim, [140, 1, 17] if dtype == torch.float64 else [12, 7], **options))
        moved, expected = problem.to(CUDA, dtype), run_backend(eager, problem, 20)
        with without_autocast(CUDA):
            backend = select_backend("triton", moved.dynamics, 20)
            actual, again = (run_backend(backend, moved, 20) for _ in range(2))
        errors = [(actual[name].cpu() - exact).abs().max() / exact.abs().max() for name, exact in expected.items()]
        error = float(torch.stack(errors).max())
        repeats = all(map(torch.equal, actual.values(), again.values()))
        result = f"relative error {error:.1e}; {'repeat' if repeats else 'do not repeat'} to the bit"
        report(f"Kernels, D = {dim}, {dtype}", result, error < tolerance and repeats)


def fits(sizes: list[str]) -> None:
    for size in sizes:
        expected, actual = (timed_fit(size, device)[0].held_out_score for device in (CPU, CUDA))
        agrees = abs(actual - expected) < SCORE_TOLERANCE * abs(expected)
        report(f"Held-out score, {describe(size)}", f"{actual:.4f}; on the CPU {expected:.4f}", agrees)
    first, second = timed_fit(sizes[0], CUDA)[0].state_dict(), default_fit(sizes[0], CUDA).state_dict()
    differing = [name for name in first if not first[name].nan_to_num().equal(second[name].nan_to_num())]
    report("A second fit with the same seed", f"differs in {len(differing)} of {len(first)} tensors", not differing)


def tasks(size: str, device: torch.device) -> dict[str, Callable[[], object]]:
    """Both devices get the CPU's model, and trials that it has not seen."""
    model = copy.deepcopy(timed_fit(size, CPU)[0]).to(device)
    z, lengths = pad_trials(recording(*SIZES[size], seed=1).trials)
    problem = Problem(*random_problem(LATENT_DIM, lengths.tolist(), ISLANDS)).to(device, torch.float32)
    backend, z = select_backend("auto", problem.dynamics, PARTICLES), z.to(device)
    network = torch.nn.ModuleList([LatentEncoder(copy.deepcopy(model)), torch.nn.Linear(LATENT_DIM, 2).to(device)])
    optimizer, share = torch.optim.SGD(network.parameters(), 1e-6), slice(len(z) // 4)

    def train() -> None:
        optimizer.zero_grad()
        network[1](network[0](z[share], lengths[share])).square().mean().backward()
        optimizer.step()

    return {
        f"Filter, {ISLANDS * PARTICLES} particles": partial(backend.run_filter, *problem, PARTICLES, 16),
        "Posterior": torch.no_grad()(partial(model, z, lengths)),
        "Encoder's training step, on a quarter": train,
    }


def times(sizes: list[str]) -> None:
    for size in sizes:
        on_cpu, on_gpu = (
            {"Default fit": timed_fit(size, device)[1]}
            | {name: best_seconds(task) for name, task in tasks(size, device).items()}
            for device in (CPU, CUDA)
        )
        for name, elapsed in on_gpu.items():
            result = f"{elapsed:.3g} s; on the CPU {on_cpu[name]:.3g} s, {on_cpu[name] / elapsed:.1f} times as long"
            report(f"{name}, {describe(size)}", result)


class RealCounts:
    """Counts the waits that torch reports of a real GPU, which does not report its operations."""

    operations = None

    def __init__(self) -> None:
        self.waits: Counter[str] = Counter()
        self.reset = self.waits.clear

    @contextmanager
    def watching(self) -> Iterator["RealCounts"]:
        def note(message: Warning, *_: object) -> None:
            self.waits["all"] += "synchronizing CUDA operation" in str(message)

        with warnings.catch_warnings():
            warnings.simplefilter("always")
            warnings.showwarning = note
            torch.cuda.set_sync_debug_mode("warn")
            try:
                yield self
            finally:
                torch.cuda.set_sync_debug_mode("default")


def counts(sizes: list[str]) -> None:
    def worded(operations: int | None, waits: int) -> str:
        return f"{waits} waits" + (f", {operations:,} operations" if operations else "")

    data = recording(*SIZES[sizes[0]])
    with RealCounts().watching() if HAS_GPU else nullcontext(imitated) as device:
        for name, options, is_held_to_the_limit in [
            ("the default", {}, True),
            ("flat", {"manifold": "flat"}, True),
            ("negative binomial", {"head": "negative_binomial"}, True),
            ("Gaussian", {"head": "gaussian"}, True),
            ("with inputs", {"inputs": "condition", "input_span": 0.1}, False),
            ("in two mini-batches", {"batch_size": len(data) // 2}, False),
            ("with its scalars logged", {"barebones": False}, False),
        ]:
            _, (first, *later) = count_fit(device, data, dynamics="linear", max_epochs=6, **options)
            usual, most = sorted(later, key=lambda count: count[1])[len(later) // 2], max(waits for _, waits in later)
            result = f"{worded(*usual)}; at most {most} waits, and {first[1]} in the first"
            report(f"An EM iteration, {name}", result, usual[1] <= MOST_WAITS or not is_held_to_the_limit)

        with patch.object(Catalogue, "drop_if_unused"):  # or there may be no chain to count
            model = count_fit(device, data, max_epochs=1)[0].to(CUDA)
        z, waits = pad_trials(data.trials[:5])[0].to(CUDA), set()
        for trials in (z, z.repeat(1, 10, 1)):
            count = count_chain(device, model, trials)
            waits.add(count[1])
            what = f"The chain's posterior, {model.catalogue.num_states:,} states, {trials.shape[1]} bins"
            report(what, worded(*count), len(waits) == 1)
        if not HAS_GPU:
            report("Sums in an order that varies", str(dict(device.unordered) or "none"), not device.unordered)


if __name__ == "__main__":
    sections = {section.__name__: section for section in (kernels, fits, times, counts)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; by default all")
    parser.add_argument("--sizes", nargs="+", choices=SIZES, default=["small", "medium", "large"])
    parser.add_argument("--rehearse", action="store_true")
    arguments = parser.parse_args()
    available = list(sections) if HAS_GPU or arguments.rehearse else ["counts"]
    if missing := set(arguments.sections) - set(available):
        parser.error(f"cannot run {', '.join(missing)}; on this machine there is {', '.join(available)}")
    warnings.simplefilter("ignore")
    warnings.filterwarnings("error", "The fit is whole")  # a check at its end has failed
    warnings.filterwarnings("error", "Using the slower")  # or the torch backend would be timed in the kernels' name
    gpu = torch.cuda.get_device_name(CUDA) if HAS_GPU else "No GPU: an imitation on the CPU stands in"
    print(
        f"{gpu}. torch {torch.__version__}; CPU threads: {torch.get_num_threads()}.\n\n| Measure | Result |\n|---|---|"
    )
    with nullcontext() if HAS_GPU else counting() as imitated:
        for name in arguments.sections or available:
            sections[name](["tiny"] if arguments.rehearse else arguments.sizes)
    sys.exit(bool(failures))
