"""Long recordings. Every comparison is a ratio within one run, so leave the machine alone.

python benchmarks/long.py [pieces short cores night maze]
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import protocols
import releases
import torch
from scipy.signal import lfilter

from torch_hsde import load

DT, SAMPLE_RATE = 0.02, 30_000
ON_WHOLE_TRIALS = "521bdce"  # a commit that passes over all the data in every iteration


def pieces() -> None:
    """290 pieces of a session are joined into one trial, and the other 24 are co-smoothed."""
    trials = protocols.recording("long_reach.npz", variable="counts", axes=protocols.AXES, dt=0.1).trials
    split = protocols.Split([torch.cat(trials[:290])], trials[290:], torch.arange(trials[0].shape[1]) % 4 == 3, 0.1)
    with releases.release(ON_WHOLE_TRIALS) as earlier, tempfile.TemporaryDirectory() as folder:
        for manifold in ("flat", "curved"):
            found, path = [], str(Path(folder, "model.pt"))
            for code in (earlier, releases.ROOT):
                cost = releases.time_fit(code, split.train, 1, dt=0.1, latent_dim=8, manifold=manifold, save=path)
                model = load(path)
                score = protocols.co_smooth(lambda *z, model=model: protocols.predict(model, *z), split)
                found.append((cost["seconds"], score))
            (before, theirs), (now, ours) = found
            print(f"{manifold}: {ours:.4f} in {now:.1f} s, {now / before:.2f} of {before:.1f} s for {theirs:.4f}")


def short() -> None:
    """The best of five fits each, taken in turn."""
    with releases.release(ON_WHOLE_TRIALS) as earlier:
        trials, codes = protocols.maze().train, (earlier, releases.ROOT)
        runs = [
            [releases.time_fit(code, trials, 1, dt=DT, latent_dim=8)["seconds"] for code in codes] for _ in range(5)
        ]
    before, now = np.min(runs, 0)
    print(f"The maze's 75 trials: {now:.1f} s, {now / before:.2f} of {before:.1f} s")


def simulated_counts(minutes: int, channels: int):
    """Yields each minute's (bins, channels), at about 5 Hz, from 8 latents that are smooth over 0.2 s."""
    random, decay = np.random.default_rng(0), np.exp(-DT / 0.1)
    latents = lfilter([1], np.poly([decay, decay]), random.normal(size=(round(60 / DT) * minutes, 8)), axis=0)
    weight, bias = 0.25 * random.normal(size=(8, channels)), random.normal(np.log(3.5 * DT), 0.5, channels)
    for part in np.split(latents / latents.std(), minutes):
        yield random.poisson(np.exp(part @ weight + bias)).astype(np.float32)


def cores() -> None:
    """The best of three fits each, taken in turn. By Amdahl, a serial share s gains 1 / (s + (1 - s) / cores)."""
    hour = [np.concatenate(list(simulated_counts(60, 200)))]
    ways = (1, {}), (2, {}), (1, {"devices": 2, "strategy": "ddp"})
    runs = [
        [
            releases.time_fit(releases.ROOT, hour, threads, dt=DT, latent_dim=8, **own)["seconds"]
            for threads, own in ways
        ]
        for _ in range(3)
    ]
    alone, *shared = np.min(runs, 0)
    print(f"An hour of 200 channels on one thread: {alone:.1f} s")
    for name, seconds in zip(("threads", "processes"), shared, strict=True):
        serial = max(0, 2 * seconds / alone - 1)
        gains = " and ".join(f"{1 / (serial + (1 - serial) / count):.1f} on {count}" for count in (16, 64))
        print(f"Two {name}: {alone / seconds:.2f} times as fast; {serial:.0%} is serial, which predicts {gains} cores")


def write_kilosort(folder: Path, minutes: int) -> None:
    times, clusters, samples = [], [], round(DT * SAMPLE_RATE)
    for minute, counts in enumerate(simulated_counts(minutes, 300)):
        bins, units = (np.repeat(own, counts[counts > 0].astype(int)) for own in counts.nonzero())
        times.append((minute * len(counts) + bins) * samples + samples // 2)
        clusters.append(units.astype(np.int32))
    np.save(folder / "spike_times.npy", np.concatenate(times))
    np.save(folder / "spike_clusters.npy", np.concatenate(clusters))
    (folder / "params.py").write_text(f"sample_rate = {SAMPLE_RATE}\n")


def night() -> None:
    """The whole command, from its start to its report, on two threads. It needs 8 GB of temporary disk."""
    hour = None
    for hours in (1, 10):
        with tempfile.TemporaryDirectory() as folder:
            # In a process of its own, since a child's peak memory starts from its parent's.
            subprocess.run([sys.executable, __file__, "--write", folder, str(60 * hours)], check=True)
            command = [sys.executable, "-m", "lightning_modules.cli", "fit", "--data.path", folder]
            command += ["--data.bin_size", str(DT), "--trainer.default_root_dir", f"{folder}/runs"]
            start, environment = time.perf_counter(), os.environ | {"OMP_NUM_THREADS": "2"}
            job = subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
            printed, (_, status, usage) = job.stdout.read(), os.wait4(job.pid, 0)
            seconds = time.perf_counter() - start
            if status:
                raise SystemExit(printed)
            hour, (report,) = hour or seconds, Path(folder).glob("runs/*/report.html")
            print(
                f"{hours} h of 300 units: {seconds:.0f} s, {seconds / hour:.1f} times an hour's; "
                f"{usage.ru_maxrss * 1024 / 1e9:.2f} GB at the peak; a report of {report.stat().st_size / 1e6:.1f} MB; "
                f"{', '.join(re.findall(r'[0-9.]+ bits per spike', printed))}"
            )


def maze() -> None:
    split = protocols.maze()
    peer_score, theirs = protocols.score_gpfa(split, 12, 0)
    protocols.warm_up()
    options = {"latent_dim": 12, "dynamics": "nonlinear", "max_epochs": 5}  # chosen on folds of the training trials
    score, ours = np.mean([protocols.score_hsde(split, seed=seed, **options) for seed in range(3)], 0)
    print(f"{options}: {score:.3f} in {ours:.1f} s, {ours / theirs:.3f} of GPFA's {theirs:.1f} s for {peer_score:.3f}")


def main() -> None:
    sections = {part.__name__: part for part in (pieces, short, cores, night, maze)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; by default all")
    parser.add_argument("--write", nargs=2, metavar=("FOLDER", "MINUTES"), help="only simulates a Kilosort folder")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no section {', '.join(unknown)}")
    if arguments.write:
        return write_kilosort(Path(arguments.write[0]), int(arguments.write[1]))
    torch.set_num_threads(1)
    for name in arguments.sections or sections:
        sections[name]()


if __name__ == "__main__":
    main()
