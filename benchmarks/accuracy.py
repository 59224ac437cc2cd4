"""Held-out prediction on public recordings, against spike smoothing, elephant's GPFA and factor analysis.

python benchmarks/accuracy.py [reach maze decoding trial fmri] [--seeds 3] [--threads 1]
"""

import argparse
import math
import warnings

import numpy as np
import protocols
import torch
from protocols import Split, bits_per_spike, predict, recording
from sklearn.linear_model import RidgeCV
from threadpoolctl import threadpool_limits
from torch import Tensor

from lightning_modules import fit

FOLDS = 5


def spread(values, digits: int = 3) -> str:
    mean = f"{np.mean(values):.{digits}f}"
    return mean if len(values) == 1 else f"{mean} ± {np.std(values, ddof=1):.{digits}f}"


def report(data: str, method: str, results: list[tuple[float, float]]) -> None:
    scores, seconds = zip(*results, strict=True)
    print(f"| {data} | {method} | {spread(scores)} | {np.mean(seconds):.1f} |", flush=True)


def compare(name: str, split: Split, dims: list[int], seeds: range, gpfa: bool = True) -> None:
    report(name, "smoothing", [protocols.score_smoothing(split)])
    if gpfa:
        report(name, f"GPFA, D = {dims[0]}", [protocols.score_gpfa(split, dims[0], 0)])
    for dim in dims:
        report(name, f"torch-hsde, D = {dim}", [protocols.score_hsde(split, dim, seed) for seed in seeds])


def reach(seeds: range) -> None:
    compare("Reach, bits per spike", protocols.reach(), [12, 16, 24], seeds)


def maze(seeds: range) -> None:
    compare("Maze at 20 ms, bits per spike", protocols.maze(0.02), [12], seeds)
    compare("Maze at 5 ms, bits per spike", protocols.maze(0.005), [12], seeds, gpfa=False)


@torch.no_grad()
def decoding(seeds: range) -> None:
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
        ("Maze, hand velocity R²", "torch-hsde, D = 12, from the latents"),
        ("Maze, hand velocity R²", "torch-hsde, D = 12, from the rates"),
        ("Maze, forward bits per spike", "torch-hsde, D = 12, trained with the forward bins"),
        ("Maze, forward bits per spike", "torch-hsde, D = 12, trained without them"),
    )
    results = []
    for seed in seeds:
        decoded, forecast = velocity.new_zeros(2, *velocity.shape), future.new_zeros(2, *future.shape)
        seconds = np.zeros(2)
        for fold in range(FOLDS):
            test, generator = torch.arange(len(z)) % FOLDS == fold, torch.Generator().manual_seed(0)
            for index, train in enumerate((torch.cat([z, future], 1), z)):
                model, took = protocols.timed(fit, train[~test], dt=data.dt, latent_dim=12, seed=seed)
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


def trial(seeds: range) -> None:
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

    fixed = {f"{count} iterations": {"max_epochs": count, "stop_when_converged": False} for count in (20, 200)}
    for name, options in {"until converged": {}, **fixed}.items():
        results = [np.mean([score(seed, fold, **options) for fold in range(FOLDS)], 0) for seed in seeds]
        report("Single trial, bits per spike", f"torch-hsde, D = 3, {name}", results)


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


def fmri(seeds: range) -> None:
    """A fifth of the entries hidden at random; the mean over channels of their R². A seed also sets the mask."""
    z = recording("fmri.csv", dt=1.0).trials[0]
    for dim in (3, 5, 8):
        methods = {
            "factor analysis": lambda seen, seed, dim=dim: factor_analysis(seen, dim),
            "torch-hsde": lambda seen, seed, dim=dim: predict(fit([seen], 1.0, dim, seed=seed), seen[None])[0],
        }
        for name, method in methods.items():
            results = []
            for seed in seeds:
                hidden = torch.rand(z.shape, generator=torch.Generator().manual_seed(seed)) < 0.2
                guess, seconds = protocols.timed(method, z.masked_fill(hidden, torch.nan), seed)
                results.append((1 - float(((guess - z) / z.std(0))[hidden].square().mean()), seconds))
            report("fMRI, R² of hidden entries", f"{name}, D = {dim}", results)


def main() -> None:
    sections = {section.__name__: section for section in (reach, maze, decoding, trial, fmri)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; by default all")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--threads", type=int, default=1)
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no section {', '.join(unknown)}")
    torch.set_num_threads(arguments.threads)
    warnings.filterwarnings("ignore", ".*too coarse")
    with threadpool_limits(arguments.threads):
        protocols.warm_up()
        print("| Data and score | Method | Score | Seconds to fit |\n|---|---|---|---|")
        for name in arguments.sections or sections:
            sections[name](range(arguments.seeds))


if __name__ == "__main__":
    main()
