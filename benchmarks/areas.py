"""What two areas share, in simulations and in V1 and V2.

python benchmarks/areas.py [simulated | recorded]

Each simulated area gets a flat, linear fit of five latents and at most ten epochs. Its gains are fixed, so that the
slow change stays in the latents. V1 and V2 each get the default fit on mDLAG's 300 training trials. The ridge
regression of `prediction` then predicts each area's test counts from the other, and the errors of both are pooled.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
import protocols
import torch
from scipy.ndimage import gaussian_filter1d

from torch_hsde import analysis, infer
from torch_hsde.analysis.areas import held_out_error, regression_moments
from torch_hsde.analysis.queries import BAND

DELAYS = np.array([-15, 30])  # ms
SIMULATIONS, TRIALS, BINS = 40, 150, 60


def simulate(seed: int) -> list[np.ndarray]:
    """Counts (trials, bins, 60) and (trials, bins, 25). Each area has two shared signals and two of its own.

    In every simulation, one of its own has the same stimulus response, and the other the same change over the session.
    """
    random = np.random.default_rng(seed)
    signals = gaussian_filter1d(random.normal(size=(TRIALS, 20 * BINS + 600, 6)), 60, axis=1)  # in steps of 1 ms
    signals, steps = signals / signals.std(), 300 + 20 * np.arange(BINS)
    stimulus, slow = 2 * np.hanning(BINS), np.linspace(-1.5, 1.5, TRIALS)[:, None]
    counts = []
    for area, units in enumerate((60, 25)):
        shared = [signals[:, steps - area * delay, index] for index, delay in enumerate(DELAYS)]
        latents = np.dstack([*shared, signals[:, steps, 2 + area] + stimulus, signals[:, steps, 4 + area] + slow])
        drive = 0.6 * latents @ random.normal(size=(4, units)) + random.normal(0.3, 0.5, units)
        counts.append(random.poisson(0.4 * np.logaddexp(0, drive)))
    return counts


def simulated() -> None:
    """Unrelated areas are the first of one simulation and the second of the one before."""
    results = [
        [
            infer(protocols.fit(counts, 0.02, 5, gains="fixed", max_epochs=10), counts)[
                ["latents", "latent_std", "rates", "observed"]
            ]
            for counts in simulate(seed)
        ]
        for seed in range(SIMULATIONS)
    ]
    related, unrelated = (
        [analysis.communication({"A": first, "B": results[seed - back][1]}) for seed, (first, _) in enumerate(results)]
        for back in (0, 1)
    )
    print(f"Unrelated areas with a shared dimension: {sum(not table.empty for table in unrelated)} of {SIMULATIONS}")
    print(f"Related areas with just two: {sum(len(table) == 2 for table in related)} of {SIMULATIONS}")
    rows = pd.concat([table[:2].sort_values("delay") for table in related if len(table) > 1])
    errors = 1000 * rows["delay"].to_numpy().reshape(-1, 2) - DELAYS
    covered = abs(errors) < BAND * 1000 * rows["delay_std"].to_numpy().reshape(-1, 2)
    print(
        f"Delays: error {np.sqrt(np.mean(errors**2)):.1f} ms, standard error {1000 * rows['delay_std'].mean():.1f} ms"
    )
    print(f"95% intervals that cover: {covered.mean():.1%}; simulations in which both do: {covered.all(1).mean():.1%}")
    print(f"Shared share, of a true half: {np.mean([table.shares['shared'] for table in related]):.2f}")


def score(sources: list[np.ndarray], targets: list[np.ndarray], test: np.ndarray, max_lag: int) -> float:
    """The pooled R2 on the `test` trials, of each area's `targets` from the other's `sources`."""
    error = 0.0
    for source, target in zip(sources[::-1], targets, strict=True):
        trials = [*np.array_split(np.flatnonzero(~test), 5), test]
        moments = torch.stack([regression_moments(source[fold], target[fold], max_lag) for fold in trials])
        error += held_out_error(moments[:-1], moments[-1], target.shape[2]).item()
    return 1 - error / sum(np.square(target[test] - target[test].mean((0, 1))).sum() for target in targets)


def recorded() -> None:
    recording, start = protocols.recording("v1v2.npz"), time.process_time()
    test = np.array(recording.labels.pop("test"), bool)
    results = {
        name: infer(protocols.fit(area[~test], **protocols.DEFAULT), area, progress=False)
        for name, area in recording.by_area().items()
    }
    fitted = time.process_time()
    table = analysis.communication(results)
    print(table, table.shares, table.prediction, sep="\n")
    print(f"The fits took {fitted - start:.0f} s, and the analysis {time.process_time() - fitted:.1f} s")
    counts, latents = (
        [area[name].values.astype(float) for area in results.values()] for name in ("observed", "latents")
    )
    for name, centred in {
        "each trial's mean": lambda values: values - values.mean(1, keepdims=True),
        "the training PSTH": lambda values: values - values[~test].mean(0),
    }.items():
        targets = list(map(centred, counts))
        ours, five, eleven = (
            score(list(map(centred, sources)), targets, test, max_lag)
            for sources, max_lag in ((latents, 10), (counts, 2), (counts, 5))
        )
        print(
            f"R2 of counts less {name}: from latents {ours:.4f}, from counts at 5 lags {five:.4f}, at 11 {eleven:.4f}"
        )


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", UserWarning)  # the latents follow the trials' order, as they should here
    if sys.argv[1:2] != ["recorded"]:
        simulated()
    if sys.argv[1:2] != ["simulated"]:
        recorded()
