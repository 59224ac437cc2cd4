"""The public recordings' splits, and the methods that are scored on them."""

import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import peers
import torch
from scipy.ndimage import gaussian_filter1d
from sklearn.linear_model import PoissonRegressor
from torch import Tensor

import torch_hsde
from torch_hsde import HSDE
from torch_hsde.data import pad_trials, read
from torch_hsde.metrics import BitsPerSpike

AXES = "trials,time,channels"
DATA = Path(os.environ.get("HSDE_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
# A benchmark names what it adds to the flat, linear model, or asks for the `DEFAULT`. None times the second fit.
PLAIN = {"manifold": "flat", "dynamics": "linear", "held_out_score": False}
DEFAULT = {"manifold": None, "dynamics": None}
fit, fit_sessions = partial(torch_hsde.fit, **PLAIN), partial(torch_hsde.fit_sessions, **PLAIN)
adapt = partial(torch_hsde.adapt, held_out_score=False)


class Split(NamedTuple):
    """Trials (time, neurons), and which neurons (neurons,) are predicted from the rest on test trials."""

    train: list[Tensor]
    test: list[Tensor]
    held_out: Tensor
    dt: float


def recording(name: str, **options):
    if not (DATA / name).exists():
        raise SystemExit(f"{name} is missing; set HSDE_DATA to the folder that holds it (see docs/benchmarks.md).")
    return read(DATA / name, verbose=False, **options)


def _every_fourth(trials: list[Tensor], dt: float) -> Split:
    train = [trial for index, trial in enumerate(trials) if index % 4 != 3]
    return Split(train, trials[3::4], torch.arange(trials[0].shape[1]) % 4 == 3, dt)


def reach() -> Split:
    return _every_fourth(recording("reach_datahigh.mat", dt=0.001, bin_size=0.02).trials, 0.02)


def _counts(name: str, **options) -> list[Tensor]:
    return recording(name, variable="counts", axes=AXES, **options).trials


def taps() -> Split:
    return _every_fourth(_counts("taps.npz", dt=0.01, bin_size=0.02)[:200], 0.02)


def place() -> Split:
    return _every_fourth(_counts("place_cells.npz", dt=0.1), 0.1)


def clicks() -> Split:
    return _every_fourth(_counts("clicks.npz", dt=0.01, bin_size=0.02)[:400], 0.02)


def _session(name: str, dt: float, num_train: int | None = None) -> Split:
    """Consecutive pieces of one session, of which the first ones, by default 80%, are for training."""
    pieces = _counts(name, dt=dt)
    count = num_train or int(0.8 * len(pieces))
    return Split(pieces[:count], pieces[count:], torch.arange(pieces[0].shape[1]) % 4 == 3, dt)


def track() -> Split:
    return _session("track.npz", 0.025)


def w_maze() -> Split:
    return _session("w_maze.npz", 0.1)


def pinball() -> Split:
    return _session("pinball.npz", 0.07, 31)


def visual(day: int = 1) -> Split:
    return _every_fourth(_counts(f"visual_day{day}.npz", dt=0.01, bin_size=0.02), 0.02)


def maze(bin_size: float = 0.02) -> Split:
    options = {"dt": 0.005, "bin_size": bin_size}
    train, test = (recording("mc_maze_small.h5", split=split, **options).trials for split in ("train", "eval"))
    held_in = recording("mc_maze_small.h5", variable="train_spikes_heldin", axes=AXES, **options).trials[0].shape[1]
    return Split(train, test, torch.arange(train[0].shape[1]) >= held_in, bin_size)


def timed(function: Callable, *arguments, **options):
    """Its result and its seconds. On one thread those are CPU seconds, which other work on the machine changes less."""
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    start = clock()
    return function(*arguments, **options), clock() - start


def bits_per_spike(rates: Tensor, spikes: Tensor) -> float:
    metric = BitsPerSpike()
    metric.update(rates, spikes)
    return float(metric.compute())


@torch.no_grad()
def predict(model: HSDE, z: Tensor, lengths: Tensor | None = None) -> Tensor:
    return model.predict(model(z, lengths, torch.Generator().manual_seed(0)))


def warm_up() -> None:
    """Loads or compiles the kernels, so that no timing includes that. The neurons have fields, so a curve bends."""
    phase = torch.linspace(0, 40, 200)[None, :, None] + torch.arange(12) / 2
    z = torch.poisson((2 * phase.cos()).exp(), torch.Generator().manual_seed(0))
    fit(z, 0.02, 2, max_epochs=2, manifold="curved", dynamics="nonlinear")


def co_smooth(predictor: Callable[[Tensor, Tensor], Tensor], split: Split) -> float:
    """Bits per spike of the held-out neurons. `predictor` maps padded trials and their lengths to rates."""
    z, lengths = pad_trials(split.test)
    rates = predictor(z.masked_fill(split.held_out, torch.nan), lengths)
    return bits_per_spike(rates[..., split.held_out], z[..., split.held_out])


def every_quarter(split: Split) -> list[Split]:
    """`split` with each fourth of the neurons held out in turn."""
    return [split._replace(held_out=torch.arange(len(split.held_out)) % 4 == rest) for rest in range(4)]


def fit_hsde(split: Split, latent_dim: int, seed: int, **options) -> tuple[Callable[..., Tensor], float]:
    """A predictor for `co_smooth`, and the seconds that the fit took."""
    model, seconds = timed(fit, split.train, dt=split.dt, latent_dim=latent_dim, seed=seed, **options)
    return partial(predict, model), seconds


def score_hsde(split: Split, latent_dim: int, seed: int, **options) -> tuple[float, float]:
    """Co-smoothing bits per spike, and the seconds that the fit took."""
    predictor, seconds = fit_hsde(split, latent_dim, seed, **options)
    return co_smooth(predictor, split), seconds


def _regress(train: np.ndarray, counts: np.ndarray, test: np.ndarray, penalty: float) -> np.ndarray:
    """Each neuron's Poisson regression on features, evaluated at `test`."""
    counts = counts + 0.5 / len(counts) * ~counts.any(0)  # a silent neuron gets half a spike, or its rate would be 0
    models = [PoissonRegressor(alpha=penalty, max_iter=300).fit(train, neuron) for neuron in counts.T]
    return np.stack([model.predict(test) for model in models], 1)


def _held_out(trials: list[Tensor], split: Split) -> Tensor:
    return torch.cat(trials)[:, split.held_out].double()


def score_gpfa(split: Split, latent_dim: int, seed: int) -> tuple[float, float]:
    """GPFA's latents of the held-in neurons, then a Poisson regression. The time is that of GPFA's fit alone."""
    (train, train_lengths), (test, test_lengths) = pad_trials(split.train), pad_trials(split.test)
    arrays = {"train": train, "train_lengths": train_lengths, "test": test, "test_lengths": test_lengths}
    settings = {"held_out": split.held_out, "dt": split.dt, "latent_dim": latent_dim, "seed": seed}
    reply = peers.run("gpfa", torch.get_num_threads(), **arrays, **settings)
    rates = _regress(reply["train"], _held_out(split.train, split).numpy(), reply["test"], 1e-4)
    return bits_per_spike(torch.tensor(rates), _held_out(split.test, split)), float(reply["seconds"])


def score_smoothing(split: Split) -> tuple[float, float]:
    """Smoothed held-in spikes, then a Poisson regression; width and penalty come from the training trials."""

    def score(train: list[Tensor], test: list[Tensor], width: float, penalty: float) -> float:
        def features(trials: list[Tensor]) -> np.ndarray:
            seen = [trial[:, ~split.held_out].double().numpy() / split.dt for trial in trials]
            return np.log(np.concatenate([gaussian_filter1d(part, width / split.dt, axis=0) for part in seen]) + 5)

        center, scaled = features(train).mean(0), penalty * split.dt / 0.02
        rates = _regress(features(train) - center, _held_out(train, split).numpy(), features(test) - center, scaled)
        return bits_per_spike(torch.tensor(rates), _held_out(test, split))

    rest = [trial for index, trial in enumerate(split.train) if index % 4 != 3]
    grid = [(width, penalty) for width in (0.04, 0.06, 0.09) for penalty in (0.003, 0.01, 0.03, 0.1)]
    best = max(grid, key=lambda settings: score(rest, split.train[3::4], *settings))
    return timed(score, split.train, split.test, *best)
