"""What a user gets who gives only `dt`: scores on the public recordings, the fall-back, the bands, and the speed.

python benchmarks/default.py [recordings fallback bands release gpfa channels threads] [--seeds 3]
    [--only place w_maze] [--release FOLDER]
"""

import argparse
import os
import tempfile
from functools import partial
from pathlib import Path
from timeit import timeit

import numpy as np
import protocols
import releases
import torch
from accuracy import spread
from protocols import DEFAULT, fit
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

from torch_hsde import infer, load
from torch_hsde.analysis.cosmoothing import co_smooth
from torch_hsde.data import as_trials
from torch_hsde.data.batches import TrialBatch

RECORDINGS = "reach", "maze", "taps", "place", "w_maze", "track", "pinball", "clicks"
TIMED, RELEASE = ("reach", "maze", "place"), "97befc7"
SPELLED_OUT = {"latent_dim": 8, "manifold": "curved", "dynamics": "nonlinear"}


def recordings(seeds: range, names: list[str] | None) -> None:
    print("| Recording | Bits per spike | Seconds to fit |\n|---|---|---|")
    for name in names or RECORDINGS:
        split = getattr(protocols, name)()
        scores, seconds = zip(*(protocols.score_hsde(split, None, seed, **DEFAULT) for seed in seeds), strict=True)
        print(f"| {name} | {spread(scores)} | {np.mean(seconds):.0f} |", flush=True)


def smooth(random: np.random.Generator, trials: int, steps: int, dim: int, width: float = 6) -> np.ndarray:
    margin = round(4 * width)
    paths = gaussian_filter1d(random.normal(size=(trials, steps + 2 * margin, dim)), width, axis=1)[:, margin:-margin]
    return paths / paths.std()


def linear_latents(random: np.random.Generator, trials: int, steps: int, dim: int) -> np.ndarray:
    """Damped oscillators of unit variance, each with its own frequency."""
    noise = random.normal(size=(dim, trials, steps + 100))
    turns = random.uniform(0.05, 0.2, dim)
    paths = [lfilter([1], [1, -1.8 * np.cos(turn), 0.81], own)[:, 100:] for turn, own in zip(turns, noise, strict=True)]
    return np.stack([path / path.std() for path in paths], 2)


def flat_spikes(random: np.random.Generator, trials: int = 80, steps: int = 50, units: int = 40) -> tuple:
    latents = linear_latents(random, trials, steps, 3)
    rates = 0.3 * np.logaddexp(0, 0.8 * latents @ random.normal(size=(3, units)) + 0.5)
    return random.poisson(rates), rates, latents


def flat_signals(random: np.random.Generator, channels: int = 30, dim: int = 3) -> tuple:
    latents = linear_latents(random, 80, 50, dim)
    means = latents @ random.normal(size=(dim, channels))
    return means + random.normal(size=means.shape), means, latents


def eeg(random: np.random.Generator) -> tuple:
    """Six rhythms in 32 channels, with noise that lasts."""
    latents = linear_latents(random, 40, 100, 6)
    means = latents @ random.normal(size=(6, 32))
    return means + 0.6 * lfilter([1], [1, -0.8], random.normal(size=means.shape), axis=1), means, latents


def repeated_reaches(random: np.random.Generator) -> tuple:
    latents = smooth(random, 4, 50, 3, 8)[np.arange(80) % 4] + 0.25 * smooth(random, 80, 50, 3)
    rates = 0.25 * np.exp(0.4 * latents @ random.normal(size=(3, 40)))
    return random.poisson(rates), rates, latents


def place_cells(random: np.random.Generator, dim: int) -> tuple:
    """On a track that the animal runs up and down, or in an open field."""
    path = smooth(random, 1, 6000, dim, 20).reshape(40, 150, dim)
    place = abs(np.cumsum(0.02 * path).reshape(path.shape) % 2 - 1) if dim == 1 else 0.5 + path / 4
    distances = np.linalg.norm(place[:, :, None] - random.uniform(size=(20 * dim + 10, dim)), axis=3)
    rates = 0.01 + random.uniform(0.5, 2, distances.shape[2]) * np.exp(-0.5 * (distances / (0.06 * dim)) ** 2)
    return random.poisson(rates), rates, place


def fallback(seeds: range, names: list[str] | None) -> None:
    """Co-smoothing over all channels, in the last quarter of the trials, or in all but the first where it is short."""
    fmri = protocols.recording("fmri.csv", dt=1.0).trials[0]
    simulations = {
        "flat spikes": lambda random: np.split(flat_spikes(random)[0], [60]),
        "flat signals": lambda random: np.split(flat_signals(random)[0], [60]),
        "one short trial": lambda random: np.split(flat_spikes(random, 20, 150, 30)[0], [1]),
        "three channels": lambda random: np.split(flat_signals(random, 3, 2)[0], [60]),
        "eeg": lambda random: np.split(eeg(random)[0], [30]),
        "fmri": lambda _: (fmri[:190], fmri[190:]),
    }
    print("| Data | Flat and linear | Default | Default over flat |\n|---|---|---|---|")
    for name in names or simulations:
        scores = []
        for seed in seeds:
            train, test = map(as_trials, simulations[name](np.random.default_rng(seed)))
            models = fit(train, 0.02, seed=seed, gains="fixed"), fit(train, 0.02, seed=seed, **DEFAULT)
            scores.append([co_smooth(model, TrialBatch(test), 0).overall()[0] for model in models])
        flat, default = np.transpose(scores)
        print(f"| {name} | {flat.mean():.3f} | {default.mean():.3f} | {spread(default / flat)} |", flush=True)


def coverage(counts: np.ndarray, rates: np.ndarray, latents: np.ndarray, seed: int) -> list[float]:
    """Of 95% bands in new trials: the rates', and the latents' under the affine map that suits the training trials."""
    border = len(counts) * 3 // 4
    model = fit(counts[:border], 0.02, seed=seed, **DEFAULT).requires_grad_(False)
    results, posterior = infer(model, counts[border:], progress=False), model(counts)
    means = torch.nn.functional.pad(posterior.mean.double(), (0, 1), value=1.0)
    truth = torch.from_numpy(latents)
    affine = torch.linalg.lstsq(means[:border].flatten(0, 1), truth[:border].flatten(0, 1)).solution
    variance = (posterior.covariance.double() @ affine[:-1] * affine[:-1]).sum(-2)

    def standardised(values: np.ndarray) -> float:
        return float((values[:border].var((0, 1)) / model.head.scale.numpy() ** 2).sum())

    return [
        float((abs(results.rates - rates[border:]) < 1.96 * results.rate_std).mean()),
        float(((means @ affine - truth).abs() < 1.96 * variance.sqrt())[border:].double().mean()),
        float(model.explained_variance.sum()) * standardised(counts) / standardised(rates),
    ]


def bands(seeds: range, names: list[str] | None) -> None:
    simulations = {
        "flat spikes": flat_spikes,
        "flat signals": flat_signals,
        "repeated reaches": repeated_reaches,
        "track": partial(place_cells, dim=1),
        "open field": partial(place_cells, dim=2),
    }
    print("| Simulation | Rates covered | Latents covered | Explained variance over the true |\n|---|---|---|---|")
    for name in names or simulations:
        runs = [coverage(*simulations[name](np.random.default_rng(seed)), seed) for seed in seeds]
        print(f"| {name} | {' | '.join(map(spread, zip(*runs, strict=True)))} |", flush=True)


def timed_and_scored(code: Path, split: protocols.Split, **options) -> tuple[float, float]:
    """The CPU seconds of a fit by the `code` in that folder, and its score."""
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/model.pt"
        seconds = releases.time_fit(code, split.train, 1, dt=split.dt, save=path, **SPELLED_OUT | options)["seconds"]
        return seconds, protocols.co_smooth(partial(protocols.predict, load(path)), split)


def release(seeds: range, names: list[str] | None) -> None:
    """The two take turns, each in a process of its own. The release's `fit` makes no second fit for a score."""
    print("| Recording | Seconds | Over the release's | With the second fit | Score | The release's |")
    print("|---" * 6 + "|")
    with releases.release(RELEASE) as code:
        for name in names or TIMED:
            split = getattr(protocols, name)()
            runs = [[timed_and_scored(side, split, seed=seed) for side in (releases.ROOT, code)] for seed in seeds]
            (ours, theirs), scores = np.transpose(runs)
            _, scored = protocols.timed(fit, split.train, split.dt, held_out_score=True, **DEFAULT)
            cells = f"{ours.mean():.1f}", spread(ours / theirs), f"{scored / theirs.mean():.2f}", *map(spread, scores)
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


def gpfa(seeds: range, names: list[str] | None) -> None:
    print("| Recording | Seconds | Those of GPFA, D = 8 | Over GPFA's |\n|---|---|---|---|")
    for name in names or TIMED[:2]:
        split = getattr(protocols, name)()
        ours, theirs = protocols.fit_hsde(split, None, 0, **DEFAULT)[1], protocols.score_gpfa(split, 8, 0)[1]
        print(f"| {name} | {ours:.1f} | {theirs:.1f} | {ours / theirs:.2f} |", flush=True)


def channels(seeds: range, names: list[str] | None) -> None:
    """Place cells in an open field, in 20 trials of 100 bins. Every fit has the same number of epochs."""
    print("| Channels | Seconds to start | Seconds to fit | Peak memory, GB |\n|---|---|---|---|")
    for count in map(int, names or (400, 4000, 10_000)):
        random = np.random.default_rng(0)
        distances = np.linalg.norm(smooth(random, 20, 100, 2)[:, :, None] - random.normal(size=(count, 2)), axis=3)
        trials = list(random.poisson(0.02 + 0.5 * np.exp(-2 * distances**2)).astype(np.float32))
        run = releases.time_fit(releases.ROOT, trials, 1, dt=0.05, max_epochs=5, **SPELLED_OUT)
        print(f"| {count:,} | {run['start']:.1f} | {run['seconds']:.1f} | {run['peak'] / 1e9:.1f} |", flush=True)


def threads(seeds: range, names: list[str] | None) -> None:
    """The quickest wall time of each, in turns. It needs two idle cores."""
    print("| Recording | Seconds on one thread | On two | Times as fast |\n|---|---|---|---|")
    for name in names or TIMED[:1]:
        split, times = getattr(protocols, name)(), {2: [], 1: []}
        for count in [*times] * len(seeds):
            torch.set_num_threads(count)
            times[count].append(timeit(partial(fit, split.train, split.dt, **DEFAULT), number=1))
        two, one = map(min, times.values())
        print(f"| {name} | {one:.1f} | {two:.1f} | {one / two:.2f} |", flush=True)


def main() -> None:
    sections = {
        section.__name__: section for section in (recordings, fallback, bands, release, gpfa, channels, threads)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; by default all")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="+", help="some rows of one section")
    parser.add_argument("--release", type=Path, help=f"a checkout of {RELEASE}; by default git makes one")
    arguments = parser.parse_args()
    if arguments.release:
        os.environ["HSDE_RELEASE"] = str(arguments.release.resolve())
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no section {', '.join(unknown)}")
    torch.set_num_threads(1)
    with threadpool_limits(1):
        protocols.warm_up()
        for name in arguments.sections or sections:
            sections[name](range(arguments.seeds), arguments.only)


if __name__ == "__main__":
    main()
