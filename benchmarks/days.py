"""Several days: a new day cut from the reaches, the cost of 2 to 20 simulated days, and the three visual days.

python benchmarks/days.py [reaches] [scaling] [visual] [--seeds 3] [--models flat curved nonlinear]

reaches: Of the first 50 bins, day A has the even trials and neurons, and day B the odd ones.
scaling: Each day has 100 trials of 50 bins and 100 units, and there are three latents.
visual: There are 8 latents and bins of 20 ms. Every fourth trial is tested, and no fit sees it.
"""

import argparse
import multiprocessing.forkserver
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import protocols
import torch
from accuracy import MODELS, spread
from protocols import adapt, fit, fit_sessions
from releases import peak_bytes
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import r2_score
from threadpoolctl import threadpool_limits

from torch_hsde import HSDE, infer
from torch_hsde.data import Recording
from torch_hsde.data.simulators import reaching_day

PARTS = ("reaches", "scaling", "visual")


def latents(model: HSDE, recording: Recording) -> np.ndarray:
    """(trials, time, D)."""
    return infer(model, recording, progress=False).latents.values


def averages(values: np.ndarray, recording: Recording) -> dict[str, np.ndarray]:
    conditions = np.array(recording.labels["condition"])
    return {name: values[conditions == name].mean(0) for name in np.unique(conditions)}


def linear_map(own: dict[str, np.ndarray], target: dict[str, np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    """The regression of one day's condition averages on another's."""
    line = LinearRegression().fit(*(np.concatenate([day[name] for name in own]) for day in (own, target)))
    return lambda values: values @ line.coef_.T + line.intercept_


def cut_reaches() -> tuple[Recording, Recording, Recording]:
    """Day A, and the trials of day B to learn from and to score."""
    whole = protocols.recording("reach_datahigh.mat", dt=0.001, bin_size=0.02)
    first, second = (
        replace(
            whole, trials=[trial[:50, day::2] for trial in whole.trials], channel_names=whole.channel_names[day::2]
        )[day::2]
        for day in range(2)
    )
    return first, second[::3], second[np.arange(len(second)) % 3 != 0]


def reaches(seeds: range, kinds: list[str]) -> None:
    first, learned, scored = cut_reaches()
    split = protocols.Split([], scored.trials, torch.arange(len(scored.channel_names)) % 4 == 3, scored.dt)

    def scores(model: HSDE, reference: HSDE, seconds: float, mapped: bool = False) -> tuple[float, ...]:
        target, found = averages(latents(reference, first), first), latents(model, scored)
        found = linear_map(averages(latents(model, learned), learned), target)(found) if mapped else found
        expected = np.concatenate([target[name] for name in scored.labels["condition"]])
        quarters = [
            protocols.co_smooth(lambda *batch: protocols.predict(model, *batch), part)
            for part in protocols.every_quarter(split)
        ]
        r2 = r2_score(expected, np.concatenate(found), multioutput="variance_weighted")
        return r2, quarters[3], np.mean(quarters), seconds

    print(
        "| Reaches | R2 against A's averages | Co-smoothing in B | Over all four quarters | CPU seconds |\n"
        + "|---" * 5
        + "|"
    )
    for kind in kinds:
        rows: dict[str, list] = defaultdict(list)
        for seed in seeds:
            options = {"latent_dim": 6, "seed": seed, **MODELS[kind]}
            model = fit(first, **options)
            alone, seconds = protocols.timed(fit, learned, **options)
            rows["separate fits and a linear map"].append(scores(alone, model, seconds, mapped=True))
            adapted, seconds = protocols.timed(adapt, model, learned, align_on="condition", seed=seed)
            rows["adapt"].append(scores(adapted, model, seconds))
            if kind == "flat":
                adapted, seconds = protocols.timed(
                    adapt, model, learned, align_on="condition", seed=seed, manifold="curved"
                )
                rows["adapt, with a curved head"].append(scores(adapted, model, seconds))
            (model, joint), seconds = protocols.timed(fit_sessions, [first, learned], align_on="condition", **options)
            rows["fit_sessions"].append(scores(joint, model, seconds))
        for method, results in rows.items():
            *columns, seconds = zip(*results, strict=True)
            print(f"| {kind}, {method} | {' | '.join(map(spread, columns))} | {np.mean(seconds):.1f} |", flush=True)


def _cost(count: int) -> tuple[float, float]:
    """The CPU seconds of ten epochs with their start, and the megabytes that they and the data add to the peak."""
    torch.set_num_threads(1)
    options = {"latent_dim": 3, "align_on": "condition", "stop_when_converged": False}
    fit_sessions([reaching_day(seed, 4, 10, 8).recording for seed in range(2)], max_epochs=2, **options)
    before, days = peak_bytes(), [reaching_day(seed, 100, 50, 100).recording for seed in range(count)]
    return protocols.timed(fit_sessions, days, max_epochs=10, **options)[1], (peak_bytes() - before) / 1e6


def scaling() -> None:
    print(
        "| Days of 100 trials, 50 bins and 100 units | CPU seconds | A day | Megabytes | A day |\n" + "|---" * 5 + "|"
    )
    for count in (2, 5, 10, 20):
        with multiprocessing.get_context("forkserver").Pool(1) as pool:  # so that the peak is this fit's own
            seconds, size = pool.apply(_cost, (count,))
        print(f"| {count} | {seconds:.1f} | {seconds / count:.2f} | {size:.0f} | {size / count:.1f} |", flush=True)


def visual_day(number: int) -> tuple[Recording, Recording]:
    """The training and the test trials in which one side has the higher contrast."""
    day = protocols.recording(f"visual_day{number}.npz", variable="counts", axes=protocols.AXES, bin_size=0.02)
    side = np.sign(np.subtract(day.labels["contrast_right"], day.labels["contrast_left"]))
    day = replace(day, labels={"condition": np.where(side > 0, "right", "left").tolist()})[side != 0]
    return day[np.arange(len(day)) % 4 != 3], day[3::4]


def visual() -> None:
    """A logistic regression on a trial's whole latent path finds the side."""
    train, test = zip(*map(visual_day, (1, 2, 3)), strict=True)
    print("| Visual days | Decoder of | On day 1 | On day 2 | On day 3 | CPU seconds |\n" + "|---" * 6 + "|")
    fits = {
        "separate fits and a linear map": protocols.timed(lambda: [fit(day, latent_dim=8) for day in train]),
        "fit_sessions": protocols.timed(fit_sessions, train, latent_dim=8, align_on="condition"),
    }
    for method, (models, seconds) in fits.items():
        seen, unseen = (list(map(latents, models, days)) for days in (train, test))
        means = list(map(averages, seen, train))
        for source in range(3):
            decoder = LogisticRegression(max_iter=1000)
            decoder.fit(seen[source].reshape(len(seen[source]), -1), train[source].labels["condition"])
            shares = []
            for day, found in enumerate(unseen):
                found = found if method == "fit_sessions" else linear_map(means[day], means[source])(found)
                shares.append(f"{decoder.score(found.reshape(len(found), -1), test[day].labels['condition']):.0%}")
            print(f"| {method} | day {source + 1} | {' | '.join(shares)} | {seconds:.0f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    multiprocessing.forkserver.ensure_running()
    torch.set_num_threads(1)
    runs = {
        "reaches": lambda: reaches(range(arguments.seeds), arguments.models),
        "scaling": scaling,
        "visual": visual,
    }
    with threadpool_limits(1):
        protocols.warm_up()
        for part in arguments.parts or PARTS:
            runs[part]()


if __name__ == "__main__":
    main()
