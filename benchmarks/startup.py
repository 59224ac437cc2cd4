"""How long a user waits before any work is done. Each figure is a ratio of fresh processes, run in turn.

python benchmarks/startup.py [--repeats 3]
python benchmarks/startup.py --shares FILE [OPTIONS]    where the time of `hsde fit FILE [OPTIONS]` goes
"""

import argparse
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

import numpy as np

HSDE = ("-m", "lightning_modules.cli")
ONE_EPOCH = (*HSDE, "fit", "--trainer.max_epochs=1")
QUICK_REPEATS = 3  # of the short commands, for each fit
# The first stage that has one of its words in a running function's file or name gets the time.
STAGES = {
    "Imports": ["importlib._bootstrap"],
    "Loading the compiled kernels": ["_compile_for_args"],
    "TensorBoard": ["tensorboard", "monitoring.py"],
    "Plain smoothing's score": ["score_smoothing"],
    "The held-out score, with its second fit": ["assessment.py"],
    "The fit": ["fitting.py"],
    "Inferring all trials": ["posteriors.py"],
    "The figure and the report": ["overview", "report"],
    "The other files": ["outputs.py", "saving"],
}


def seconds(*arguments: str, **environment: str) -> np.ndarray:
    """The wall time and the CPU time of Python with `arguments`, on one thread."""

    def clocks() -> np.ndarray:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return np.array([time.perf_counter(), usage.ru_utime + usage.ru_stime])

    start, variables = clocks(), os.environ | {"OMP_NUM_THREADS": "1"} | environment
    subprocess.run([sys.executable, *arguments], env=variables, stdout=subprocess.DEVNULL, check=True)
    return clocks() - start


def cold_and_warm() -> list[np.ndarray]:
    """Two fits that share a kernel cache, which starts empty. They must give the same latents."""
    from scipy.io import loadmat  # late, so that the command pays for its own imports

    with tempfile.TemporaryDirectory() as folder:
        command = (*ONE_EPOCH, f"--trainer.default_root_dir={folder}", "--trainer.enable_progress_bar=false")
        times = [seconds(*command, NUMBA_CACHE_DIR=str(Path(folder, "kernels"))) for _ in range(2)]
        cold, warm = (np.stack(loadmat(path)["latents"].ravel()) for path in Path(folder).glob("*/results.mat"))
    np.testing.assert_array_equal(cold, warm)
    return times


def report(what: str, times: np.ndarray, reference: np.ndarray) -> None:
    """`times` and `reference` are (runs, 2); the result is the median over the runs."""
    wall, cpu = np.median(times / reference, 0)
    own, other = np.median(times[:, 1]), np.median(reference[:, 1])
    print(f"| {what} | {cpu:.2f} of the CPU time ({own:.2f} s against {other:.2f} s), {wall:.2f} of the wall time |")


def shares(words: list[str]) -> None:
    """Runs the command in this process, and looks at its stack after every 5 ms of CPU time."""
    spent = Counter({"Imports": time.process_time()})

    def look(_, innermost) -> None:
        codes = [frame.f_code for frame, _ in traceback.walk_stack(innermost)]
        stack = " ".join(f"{code.co_filename} {code.co_name}" for code in codes)
        stage = next((name for name, signs in STAGES.items() if any(sign in stack for sign in signs)), "The rest")
        spent[stage] += time.process_time() - spent.total()

    os.environ["OMP_NUM_THREADS"] = "1"
    signal.signal(signal.SIGPROF, look)
    signal.setitimer(signal.ITIMER_PROF, 0.005, 0.005)
    from lightning_modules import cli

    with tempfile.TemporaryDirectory() as folder:
        sys.argv = ["hsde", "fit", *words, f"--trainer.default_root_dir={folder}"]
        cli.main()
    signal.setitimer(signal.ITIMER_PROF, 0)
    print("\n| Stage | CPU seconds | Share |\n|---|---|---|")
    for stage, value in spent.most_common():
        print(f"| {stage} | {value:.1f} | {value / spent.total():.0%} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="of the pair of fits")
    parser.add_argument("--shares", nargs=argparse.REMAINDER, help="the words that follow `hsde fit`")
    arguments = parser.parse_args()
    if arguments.shares is not None:
        shares(arguments.shares)
        return
    repeats = arguments.repeats
    if repeats < 1:
        parser.error("--repeats must be at least 1")
    commands = ("-c", "import torch"), ("-c", "import torch_hsde"), (*HSDE, "--help")
    seconds("-c", "import lightning_modules.cli.commands")  # so that no timed run reads or byte-compiles it first
    quick = np.array([[seconds(*command) for command in commands] for _ in range(QUICK_REPEATS * repeats)])
    fits = np.array([cold_and_warm() for _ in range(repeats)])
    print("| Measure | Result |\n|---|---|")
    report("`import torch_hsde` against `import torch`", quick[:, 1], quick[:, 0])
    report("`hsde --help` against `import torch`", quick[:, 2], quick[:, 0])
    report("A one-epoch `hsde fit`, with an empty kernel cache against a full one", fits[:, 0], fits[:, 1])


if __name__ == "__main__":
    main()
