"""Held-out prediction on public recordings, against spike smoothing, elephant's GPFA, an HMM and factor analysis.

python benchmarks/accuracy.py [reach maze taps place clicks track w_maze pinball visual forecast sizes decoding trial
    fmri] [--methods curved nonlinear] [--seeds 3]

The splits are in `protocols.py`. Smoothing is a Poisson regression on the log of smoothed held-in spikes, with a width
and a penalty that training trials choose. GPFA is elephant's with its defaults, fitted to all neurons. The HMM is in
`hmm.py`. LFADS is not run here: its figures are from lfads-torch under the same splits, with 20 to 40 factors.

The single trial has the 79 units with more than five spikes, at 10 ms. Each of five folds hides the entries where
`(bin // 2 + unit) % 5` is its number, and scores them against each unit's visible mean rate.
"""

import argparse
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import protocols
import torch
from hmm import fit_hmm
from protocols import Split, bits_per_spike, co_smooth, fit, predict, recording
from sklearn.linear_model import RidgeCV
from threadpoolctl import threadpool_limits
from torch import Tensor

FOLDS = 5
MODELS: dict[str, dict] = {
    "flat": {"manifold": "flat"},
    "curved": {"manifold": "curved"},
    "nonlinear": {"manifold": "curved", "dynamics": "nonlinear"},
}
METHODS = ["baselines", *MODELS, "negative_binomial"]


def spread(values, digits: int = 3) -> str:
    mean = f"{np.mean(values):.{digits}f}"
    return mean if len(values) == 1 else f"{mean} ± {np.std(values, ddof=1):.{digits}f}"


def report(data: str, method: str, results: list[tuple[float, float]], digits: int = 3) -> None:
    scores, seconds = zip(*results, strict=True)
    print(f"| {data} | {method} | {spread(scores, digits)} | {np.mean(seconds):.1f} |", flush=True)


class Plan(NamedTuple):
    """What to run: the `seeds`, and any of `METHODS`."""

    seeds: range
    methods: list[str]

    @property
    def models(self) -> dict[str, dict]:
        """The options of `fit` for each."""
        return {name: options for name, options in MODELS.items() if name in self.methods}


def compare(name: str, split: Split, dims: list[int], plan: Plan, gpfa: bool = True, quarters: bool = False) -> None:
    """With `quarters`, the fitted models are also scored on each fourth of the neurons in turn."""

    def report_fits(method: str, fits: list[tuple[Callable, float]]) -> None:
        report(f"{name}, bits per spike", method, [(co_smooth(fitted, split), took) for fitted, took in fits])
        if quarters:
            splits = protocols.every_quarter(split)
            results = [(np.mean([co_smooth(fitted, part) for part in splits]), took) for fitted, took in fits]
            report(f"{name}, mean over the four quarters of the neurons", method, results)

    if "baselines" in plan.methods:
        report(f"{name}, bits per spike", "smoothing", [protocols.score_smoothing(split)])
        if gpfa:
            report(f"{name}, bits per spike", f"GPFA, D = {dims[0]}", [protocols.score_gpfa(split, dims[0], 0)])
        report_fits("HMM", [protocols.timed(fit_hmm, split.train, seed) for seed in plan.seeds])
    for dim in dims:
        for method, options in plan.models.items():
            fits = [protocols.fit_hsde(split, dim, seed, **options) for seed in plan.seeds]
            report_fits(f"{method}, D = {dim}", fits)
    if "negative_binomial" in plan.methods and quarters:
        options = {"head": "negative_binomial", "manifold": "curved"}
        fits = [protocols.fit_hsde(split, dims[0], seed, **options) for seed in plan.seeds]
        report_fits(f"curved, negative binomial, D = {dims[0]}", fits)


def reach(plan: Plan) -> None:
    compare("Reach", protocols.reach(), [12, 4], plan)


def maze(plan: Plan) -> None:
    compare("Maze", protocols.maze(0.02), [12], plan)


def taps(plan: Plan) -> None:
    compare("Taps", protocols.taps(), [16], plan, gpfa=False)


def place(plan: Plan) -> None:
    compare("Place", protocols.place(), [8], plan, gpfa=False, quarters=True)


def clicks(plan: Plan) -> None:
    compare("Clicks", protocols.clicks(), [8], plan, gpfa=False)


def track(plan: Plan) -> None:
    compare("Track", protocols.track(), [4], plan, gpfa=False)


def w_maze(plan: Plan) -> None:
    compare("W-maze", protocols.w_maze(), [4], plan, gpfa=False)


def pinball(plan: Plan) -> None:
    compare("Pinball", protocols.pinball(), [8], plan, gpfa=False)


def visual(plan: Plan) -> None:
    ours = plan._replace(methods=list(plan.models))  # smoothing's grid takes long on 700 neurons
    compare("Visual", protocols.visual(), [8], ours)


def forecast(plan: Plan) -> None:
    """The place cells' test trials in pieces of 5 s: all neurons' last second, from the four before it."""
    split = protocols.place()
    past, future = torch.cat([trial.view(-1, 50, trial.shape[1]) for trial in split.test]).split([40, 10], 1)
    for method, options in plan.models.items():
        results = []
        for seed in plan.seeds:
            model, seconds = protocols.timed(fit, split.train, split.dt, 8, seed=seed, **options)
            rates = model.predict(model.forecast(past, 10, generator=torch.Generator().manual_seed(0)))
            results.append((bits_per_spike(rates, future), seconds))
        report("Place, forecast bits per spike", f"{method}, D = 8", results)


def sizes(plan: Plan) -> None:
    """The flat head with more latents, and with finer bins."""
    flat = plan._replace(methods=["flat"])
    compare("Reach", protocols.reach(), [16, 24], flat)
    compare("Maze at 5 ms", protocols.maze(0.005), [12], flat)


def decoding(plan: Plan) -> None:
    for method in plan.models:
        _decoding(plan.seeds, method)


@torch.no_grad()
def _decoding(seeds: range, method: str) -> None:
    """Five folds of the maze's training trials: hand velocity from the latents, and the next 200 ms of spikes."""
    options = {"dt": 0.005, "bin_size": 0.02}
    data = recording("mc_maze_small.h5", **options)
    z, velocity = torch.stack(data.trials), torch.stack(data.behavior)
    parts = [f"train_spikes_{part}_forward" for part in ("heldin", "heldout")]
    future = torch.cat(
        [
            torch.stack(recording("mc_maze_small.h5", variable=name, axes=protocols.AXES, **options).trials)
            for name in parts
        ],
        -1,
    )
    names = (
        ("Maze, hand velocity R²", f"{method}, D = 12, from the latents"),
        ("Maze, hand velocity R²", f"{method}, D = 12, from the rates"),
        ("Maze, forward bits per spike", f"{method}, D = 12, trained with the forward bins"),
        ("Maze, forward bits per spike", f"{method}, D = 12, trained without them"),
    )
    results = []
    for seed in seeds:
        decoded, forecast = velocity.new_zeros(2, *velocity.shape), future.new_zeros(2, *future.shape)
        seconds = np.zeros(2)
        for fold in range(FOLDS):
            test, generator = torch.arange(len(z)) % FOLDS == fold, torch.Generator().manual_seed(0)
            for index, train in enumerate((torch.cat([z, future], 1), z)):
                model, took = protocols.timed(fit, train[~test], dt=data.dt, latent_dim=12, seed=seed, **MODELS[method])
                forecast[index, test] = model.predict(model.forecast(z[test], future.shape[1], generator=generator))
                seconds[index] += took / FOLDS
            posterior = model(z, generator=generator)
            for index, features in enumerate((posterior.mean, model.predict(posterior))):
                decoded[index, test] = _ridge(features[~test], velocity[~test], features[test])
        r2 = 1 - (decoded - velocity).square().mean((1, 2)) / velocity.var((0, 1), correction=0)
        scores = [*r2.mean(1).tolist(), *(bits_per_spike(rates, future) for rates in forecast)]
        results.append(list(zip(scores, seconds[[1, 1, 0, 1]], strict=True)))
    for name, row in zip(names, zip(*results, strict=True), strict=True):
        report(*name, row)


def _ridge(train: Tensor, target: Tensor, test: Tensor) -> Tensor:
    """Predictions (trials, time, k) of a ridge regression; its penalty is cross-validated over whole trials."""
    decoder = RidgeCV(np.logspace(-3, 2, 6), cv=FOLDS).fit(train.flatten(0, 1).double(), target.flatten(0, 1))
    return torch.tensor(decoder.predict(test.flatten(0, 1))).view(*test.shape[:2], -1).to(target)


def trial(plan: Plan) -> None:
    """The paper's single trial, with a fifth of its entries hidden in turn."""
    z = recording("mc_maze_trial_748.csv", bin_size=0.01, min_spikes=6).trials[0]
    folds = (torch.arange(len(z))[:, None] // 2 + torch.arange(z.shape[1])) % FOLDS

    def score(seed: int, fold: int, **options) -> tuple[float, float]:
        hidden = folds == fold
        seen = z.masked_fill(hidden, torch.nan)
        model, seconds = protocols.timed(fit, [seen], dt=0.01, latent_dim=3, seed=seed, **options)
        rate, flat = predict(model, seen[None])[0], (seen.nansum(0) + 0.5) / (~hidden).sum(0)
        gain = z * (rate / flat).log() - (rate - flat)
        return float(gain[hidden].sum() / z[hidden].sum()) / math.log(2), seconds

    runs = plan.models
    if "flat" in runs:
        runs["flat, 200 iterations"] = {"max_epochs": 200, "stop_when_converged": False}
    for name, options in runs.items():
        results = [np.mean([score(seed, fold, **options) for fold in range(FOLDS)], 0) for seed in plan.seeds]
        report("Single trial, bits per spike", f"{name}, D = 3", results)


def factor_analysis(seen: Tensor, dim: int, iterations: int = 300) -> Tensor:
    """Predictions (time, channels) of maximum-likelihood factor analysis, fitted by EM around the NaNs."""
    mask, center = (~seen.isnan()).double(), seen.nanmean(0)
    scale = (seen - center).square().nanmean(0).sqrt()
    z = ((seen - center) / scale).nan_to_num()
    variances, axes = torch.linalg.eigh(z.T @ z / len(z))
    weight, bias, noise = (
        axes[:, -dim:] * variances[-dim:].sqrt(),
        torch.zeros_like(scale),
        torch.full_like(scale, 0.5),
    )
    for _ in range(iterations):
        covariance = torch.linalg.inv(torch.eye(dim) + torch.einsum("tm,mi,mj->tij", mask / noise, weight, weight))
        mean = (covariance @ (((z - bias) * mask / noise) @ weight)[..., None])[..., 0]
        design = torch.nn.functional.pad(mean, (0, 1), value=1.0)
        moments = design[:, :, None] * design[:, None] + torch.nn.functional.pad(covariance, (0, 1, 0, 1))
        rows = torch.linalg.solve(torch.einsum("tm,tij->mij", mask, moments), z.T @ design)
        weight, bias = rows[:, :-1], rows[:, -1]
        noise = ((z.square().sum(0) - (rows * (z.T @ design)).sum(1)) / mask.sum(0)).clamp(min=1e-3)
    return center + scale * (design @ rows.T)


def fmri(plan: Plan) -> None:
    """A fifth of the entries hidden at random; the mean over channels of their R². A seed also sets the mask."""
    z = recording("fmri.csv", dt=1.0).trials[0]

    def guess_hidden(method: str, seen: Tensor, dim: int, seed: int) -> Tensor:
        if method == "factor analysis":
            return factor_analysis(seen, dim)
        return predict(fit([seen], 1.0, dim, seed=seed, **MODELS[method]), seen[None])[0]

    for dim in (3, 5, 8):
        for name in ["factor analysis"] * ("baselines" in plan.methods) + [*plan.models]:
            results = []
            for seed in plan.seeds:
                hidden = torch.rand(z.shape, generator=torch.Generator().manual_seed(seed)) < 0.2
                guess, seconds = protocols.timed(guess_hidden, name, z.masked_fill(hidden, torch.nan), dim, seed)
                results.append((1 - float(((guess - z) / z.std(0))[hidden].square().mean()), seconds))
            report("fMRI, R² of hidden entries", f"{name}, D = {dim}", results)


def main() -> None:
    recordings = reach, maze, taps, place, clicks, track, w_maze, pinball, visual
    sections = {section.__name__: section for section in (*recordings, forecast, sizes, decoding, trial, fmri)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; by default all")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--threads", type=int, default=1)
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no section {', '.join(unknown)}")
    torch.set_num_threads(arguments.threads)
    with threadpool_limits(arguments.threads):
        protocols.warm_up()
        print("| Data and score | Method | Score | Seconds to fit |\n|---|---|---|---|")
        for name in arguments.sections or sections:
            sections[name](Plan(range(arguments.seeds), arguments.methods))


if __name__ == "__main__":
    main()
