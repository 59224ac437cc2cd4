"""Behaviour predicted on three sessions by guided models, by unguided ones with a decoder, and by simple decoders.

python benchmarks/behavior.py [track w_maze pinball] [--models flat curved nonlinear] [--latents 8] [--seeds 3]

Without options it measures the default model.

R2 is over all test bins, from all neurons, and is averaged over the behaviour's columns and the seeds. The guide's
defaults were chosen on five consecutive folds of the training pieces. Those are harder than the test on the W-maze,
where whole pieces at rest can be put at the wrong well. Pinball's test pieces come from a file of their own.
"""

import argparse

import numpy as np
import protocols
import torch
from accuracy import MODELS, spread
from scipy.ndimage import gaussian_filter1d
from sklearn.linear_model import RidgeCV
from sklearn.metrics import r2_score
from sklearn.neighbors import KNeighborsRegressor
from threadpoolctl import threadpool_limits

from lightning_modules import fit
from torch_hsde import StreamingEncoder, infer

SESSIONS = "track", "w_maze", "pinball"


def rows(trials) -> np.ndarray:
    return np.concatenate([np.asarray(trial, float) for trial in trials])


def simple_decoder(split: protocols.Split, behavior: np.ndarray) -> float:
    """R2 of ridge on ten bins, or of 25 neighbours on roots of smoothed counts, as the last training fifth chooses."""
    counts, count = rows(split.train + split.test), len(rows(split.train))
    window = np.concatenate([np.roll(counts, lag, 0) for lag in range(-2, 8)], 1)
    candidates = [(RidgeCV(np.logspace(0, 5, 6)), window)] + [
        (KNeighborsRegressor(25), gaussian_filter1d(counts, seconds / split.dt, axis=0) ** 0.5)
        for seconds in (0.1, 0.2, 0.5, 1, 2)
    ]

    def score(decoder, features: np.ndarray, end: int, stop: int | None) -> float:
        return decoder.fit(features[:end], behavior[:end]).score(features[end:stop], behavior[end:stop])

    return score(*max(candidates, key=lambda pair: score(*pair, 4 * count // 5, count)), count, None)


def one_seed(split: protocols.Split, behavior: np.ndarray, dim: int, seed: int, options: dict) -> list[float]:
    guide, truth = behavior[: len(split.train)], rows(behavior[len(split.train) :])
    options = options | {"seed": seed, "held_out_score": False}
    model, seconds = protocols.timed(fit, split.train, split.dt, dim, guide=list(guide), **options)
    plain, plain_seconds = protocols.timed(fit, split.train, split.dt, dim, **options)
    results = infer(model, split.test, progress=False)
    predicted, deviation = rows(results.predicted_behavior), rows(results.predicted_behavior_std)
    stream = StreamingEncoder(model, output="behavior")
    streamed = torch.stack([stream(counts) for counts in torch.stack(split.test, 1)], 1)
    rates = [rows(infer(plain, part, progress=False).rates) for part in (split.train, split.test)]
    return [
        r2_score(truth, predicted),
        (np.abs(predicted - truth) <= 1.96 * deviation).mean(),
        r2_score(truth, rows(streamed)),
        RidgeCV(np.logspace(-3, 3, 7)).fit(rates[0], rows(guide)).score(rates[1], truth),
        KNeighborsRegressor(25).fit(rates[0] ** 0.5, rows(guide)).score(rates[1] ** 0.5, truth),
        *(protocols.co_smooth(lambda *z, own=own: protocols.predict(own, *z), split) for own in (model, plain)),
        seconds / plain_seconds,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sessions", nargs="*", help=f"any of {', '.join(SESSIONS)}; by default all")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=["nonlinear"])
    parser.add_argument("--latents", type=int, default=8)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.sessions) - set(SESSIONS):
        parser.error(f"there is no session {unknown.pop()!r}")
    torch.set_num_threads(1)
    with threadpool_limits(1):
        protocols.warm_up()
        print(
            "| Session | Model | Guided R² | Coverage | Streamed R² | Unguided, ridge | Unguided, neighbours "
            "| Co-smoothing, guided | Unguided | Time, guided over unguided |\n" + "|---" * 10 + "|"
        )
        for name in arguments.sessions or SESSIONS:
            split, behavior = getattr(protocols, name)(), np.load(protocols.DATA / f"{name}.npz")["behavior"]
            behavior = behavior.reshape(*behavior.shape[:2], -1)
            print(f"| {name} | simple decoder | {simple_decoder(split, rows(behavior)):.3f} |", flush=True)
            for kind in arguments.models:
                runs = [
                    one_seed(split, behavior, arguments.latents, seed, MODELS[kind]) for seed in range(arguments.seeds)
                ]
                print(f"| {name} | {kind} | {' | '.join(map(spread, zip(*runs, strict=True)))} |", flush=True)


if __name__ == "__main__":
    main()
