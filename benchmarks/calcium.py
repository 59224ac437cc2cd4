"""Calcium imaging: real spikes made to glow, cells with true spikes, real events, an odour, and speed.

python benchmarks/calcium.py [glowing truth events odour speed] [--seeds 3]

glowing: The cells with more than 20 spikes are made into dF/F by `glow`, and the decay is not given. Three quarters of
    the pieces are fitted, and on the rest every fourth cell is predicted from the others. A prediction is divided by
    its channel's training mean, floored at 0.05, and scaled to the cell's mean count. The Gaussian head gets the dF/F.
truth: True spikes and transients are both smoothed over 100 ms, in the cells with more than ten spikes.
events: The cells with five transients or more are fitted. Ridge regression on the rates decodes the position in every
    fourth trial, which no fit saw.
odour: A logistic regression decodes it, from 8 latents' rates. Chance is 50%.
"""

import argparse

import numpy as np
import protocols
import torch
from accuracy import MODELS, spread
from protocols import fit
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from torch_hsde.data import pad_trials, read

SESSIONS = {"track": (0.025, 32, 4), "pinball": (0.07, 31, 8)}  # the step, the pieces and the latents


def report(what: str, result: str) -> None:
    print(f"| {what} | {result} |", flush=True)


def glow(spikes: np.ndarray, dt: float, seed: int) -> np.ndarray:
    """dF/F (time, cells) from `spikes` (time, cells)."""
    generator, cells = np.random.default_rng(seed), spikes.shape[1]
    decays, sizes = generator.uniform(0.5, 1.2, cells), 0.2 * generator.lognormal(0, 0.4, cells)
    calcium = np.stack(
        [lfilter([1], [1, -np.exp(-dt / decay)], own) for own, decay in zip(spikes.T, decays, strict=True)], 1
    )
    return sizes * calcium + 0.12 * generator.normal(size=spikes.shape)


def score_glowing(counts: np.ndarray, dt: float, dim: int, seed: int, source: str, **options) -> tuple[float, ...]:
    """Bits per true spike of every fourth cell of `counts` (pieces, time, cells), the rates' lag, and the seconds."""
    spikes = counts[..., counts.sum((0, 1)) > 20].astype(float)
    traces, head = glow(spikes.reshape(-1, spikes.shape[2]), dt, seed), source
    if source == "events":
        traces = read(traces, dt=dt, axes="time,channels", deconvolve=True, verbose=False).trials[0].numpy()
    z = torch.tensor(spikes if source == "poisson" else traces).view(spikes.shape).float()
    count, held_out = 3 * len(z) // 4, torch.arange(z.shape[2]) % 4 == 3
    model, seconds = protocols.timed(fit, z[:count], dt, dim, head, seed, **options)
    rates, truth = protocols.predict(model, z[count:].masked_fill(held_out, torch.nan)), torch.tensor(spikes[count:])
    relative = (rates / z[:count].mean((0, 1)).clamp(min=1e-9)).clamp(min=0.05) * torch.tensor(
        spikes[:count].mean((0, 1))
    )
    score = protocols.bits_per_spike(relative[..., held_out].clamp(min=1e-6), truth[..., held_out])
    found, lags = protocols.predict(model, z[count:]), range(-10, 21)
    found, truth = ((part - part.mean((0, 1))) / (part.std((0, 1)) + 1e-12) for part in (found.double(), truth))
    products = [float((found.roll(-lag, 1) * truth)[:, 10:-20].mean()) for lag in lags]
    return score, lags[int(np.argmax(products))], seconds


def glowing(seeds: range) -> None:
    for name, (dt, pieces, dim) in SESSIONS.items():
        counts = np.load(protocols.DATA / f"{name}.npz")["counts"][:pieces]
        runs = [("events", kind) for kind in MODELS] + [("poisson", "curved"), ("gaussian", "curved")]
        for source, kind in runs:
            scores, lags, seconds = zip(
                *(score_glowing(counts, dt, dim, seed, source, **MODELS[kind]) for seed in seeds), strict=True
            )
            report(
                f"{name}, {source} head, {kind}",
                f"{spread(scores)} bits per spike; lags {lags} bins; {np.mean(seconds):.1f} s",
            )


def truth(_: range) -> None:
    """The rows are cells of different recordings, and are read together. The even ones chose the decay's windows."""
    data = np.load(protocols.DATA / "calcium_truth.npz")
    inside = np.arange(data["dff"].shape[1]) < data["lengths"][:, None]
    recording = read(np.where(inside, data["dff"], np.nan), dt=1 / 30, axes="channels,time", deconvolve=True)
    pairs = zip(recording.trials[0].T.numpy(), data["spikes"], inside, strict=True)
    correlations = [
        np.corrcoef(gaussian_filter1d(np.stack([events[kept], spikes[kept]]).astype(float), 3))[0, 1]
        if spikes.sum() > 10
        else np.nan
        for events, spikes, kept in pairs
    ]
    every, odd = (np.nanmedian(part) for part in (correlations, correlations[1::2]))
    report("Median correlation of events with true spikes", f"{every:.3f}; on the odd rows {odd:.3f}")


def events(seeds: range) -> None:
    data = np.load(protocols.DATA / "calcium_events.npz")
    cells = (data["events"] > 0).sum((0, 1)) >= 5
    trials, places = (
        [torch.tensor(own[:length]).float() for own, length in zip(part, data["lengths"], strict=True)]
        for part in (data["events"][..., cells], data["behavior"])
    )
    z, lengths = pad_trials(trials)
    inside, is_test = torch.arange(z.shape[1]) < lengths[:, None], (torch.arange(len(z)) % 4 == 3)[:, None]
    place = pad_trials(places)[0].reshape(*z.shape[:2], -1)

    def r2(features: torch.Tensor) -> float:
        decoder = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-2, 4, 7)))
        decoder.fit(features[inside & ~is_test].double(), place[inside & ~is_test])
        return decoder.score(features[inside & is_test].double(), place[inside & is_test])

    train = [trial for index, trial in enumerate(trials) if index % 4 != 3]
    for head, kind in [("events", kind) for kind in MODELS] + [("gaussian", "curved")]:
        models = (fit(train, 0.05, 4, head, seed, **MODELS[kind]) for seed in seeds)
        report(
            f"Position R2 from real events, {head} head, {kind}",
            spread([r2(protocols.predict(model, z, lengths)) for model in models]),
        )


def odour(seeds: range) -> None:
    """Which odour it was, from the mean of 8 to 12 s, over five folds of trials. No fit sees the labels."""
    data = np.load(protocols.DATA / "calcium_odor.npz")
    options = {"dt": 0.268, "axes": protocols.AXES}
    recording, during = read(data["dff"], deconvolve=True, **options), slice(round(8 / 0.268), round(12 / 0.268))

    def accuracy(features: np.ndarray) -> float:
        decoder = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
        return cross_val_score(decoder, features[:, during].mean(1), data["rewarded"], cv=5).mean()

    z = torch.stack(recording.trials)
    report("Odour from smoothed dF/F", f"{accuracy(gaussian_filter1d(data['dff'].astype(float), 2, axis=1)):.3f}")
    report("Odour from smoothed events", f"{accuracy(gaussian_filter1d(z.numpy(), 2, axis=1)):.3f}")
    for kind in ("flat", "curved"):
        models = (fit(recording, latent_dim=8, seed=seed, manifold=kind) for seed in seeds)
        scores = [accuracy(protocols.predict(model, z).numpy()) for model in models]
        report(f"Odour from the rates, {kind}", spread(scores))


def speed(_: range) -> None:
    spikes = np.random.default_rng(0).poisson(0.02, (108_000, 50))
    traces = np.tile(glow(spikes, 1 / 30, 0).astype(np.float32), 20)
    read(traces[:5000, :5], dt=1 / 30, deconvolve=True, verbose=False)
    seconds = protocols.timed(read, traces, dt=1 / 30, deconvolve=True)[1]
    report("Deconvolving an hour of 1,000 cells at 30 Hz", f"{seconds:.0f} s")
    for name, (dt, pieces, dim) in SESSIONS.items():
        counts = np.load(protocols.DATA / f"{name}.npz")["counts"][:pieces].astype(np.float32)
        traces = glow(counts.reshape(-1, counts.shape[2]), dt, 0)
        found = read(traces, dt=dt, axes="time,channels", deconvolve=True, verbose=False).trials[0].view(counts.shape)
        for kind in ("flat", "curved"):
            options = {"max_epochs": 10, "stop_when_converged": False, "manifold": kind}
            on_spikes, on_events = (
                min(protocols.timed(fit, z, dt, dim, head, **options)[1] for _ in range(3))
                for z, head in ((counts, "poisson"), (found, "events"))
            )
            report(f"Ten epochs, {name}, {kind}", f"Poisson head {on_spikes:.2f} s, events head {on_events:.2f} s")


def main() -> None:
    parts = {part.__name__: part for part in (glowing, truth, events, odour, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(parts)}")
    torch.set_num_threads(1)
    with threadpool_limits(1):
        protocols.warm_up()
        for part in arguments.parts or parts:
            parts[part](range(arguments.seeds))


if __name__ == "__main__":
    main()
