"""The paper's experiments and claims, measured.

python benchmarks/paper.py [SECTION ...] [--quick] [--threads 1]

engines: Against enumeration of all patterns of inducing points, under six priors that include the repulsive one.
poisson: 8 trials of 20 bins, 6 units and one latent, with 0.05 to 1.2 spikes in a bin. The figures are the largest root
    mean square differences from a bootstrap filter of 200,000 particles, and include both filters' Monte Carlo error.
accuracy: The defaults and the Gaussian process are averaged over five draws of the noise. The chirp has one channel.
    Lorenz has ten, sampled every 0.02 from time 20, or for the burst every 0.01 from time 0.
calibration: 50 trials of 2,000 steps, which the model simulates with little noise.
points: With no noise and too few points, a fit is erratic, and may warn that it diverged.
"""

import argparse
import sys
import tempfile
import warnings
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from protocols import DATA, DEFAULT, fit, recording, timed
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from threadpoolctl import threadpool_limits

from lightning_modules import cli
from torch_hsde import (
    HSDE,
    BootstrapFilter,
    GaussianHead,
    Marks,
    PoissonHead,
    Posterior,
    RaoBlackwellFilter,
    Waits,
    load,
)
from torch_hsde.data.simulators import Simulated, chirp, lorenz
from torch_hsde.schedules import MAX_EPOCHS

ROOT = Path(__file__).resolve().parents[1]
SIGNALS = {"Chirp": chirp, "Lorenz": lorenz, "Lorenz with a burst": partial(lorenz, start=0.0, spacing=0.01)}


class Size(NamedTuple):
    steps: int = 500
    epochs: int = MAX_EPOCHS
    data_seeds: int = 5
    fit_seeds: int = 20
    particles: int = 200_000
    trials: int = 50


QUICK = Size(steps=100, epochs=3, data_seeds=1, fit_seeds=2, particles=2000, trials=2)


def table(title: str, *columns: str) -> None:
    print(f"\n## {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: Any) -> None:
    print("|", " | ".join(cell if isinstance(cell, str) else f"{cell:.4g}" for cell in cells), "|", flush=True)


def mean_square(values: Any) -> float:
    return float(np.mean(np.square(np.asarray(values))))


@torch.no_grad()
def infer(model: HSDE, z: Any, seed: int = 0) -> Posterior:
    return model(z, generator=torch.Generator().manual_seed(seed))


def decode(data: Simulated, size: Size, seed: int = 0, **options: Any) -> Posterior:
    """The posterior after a fit with the true head."""
    head = GaussianHead(*data.weight.shape, data.weight, 0.0, data.noise_variance)
    model = fit(data.observations, data.dt, head=head, seed=seed, max_epochs=size.epochs, **options or DEFAULT)
    return infer(model, data.observations, seed)


def errors(data: Simulated, mean: Any, std: Any) -> list[float]:
    """Of latents (time, D): MSE to the data and to the truth, RMSE to the truth, and 95% coverage."""
    mean, std, truth = np.asarray(mean), np.asarray(std), data.latents[0].numpy()
    misfit = mean_square(mean @ data.weight.numpy().T - data.observations[0].numpy())
    error = mean_square(mean - truth)
    return [misfit, error, error**0.5, float(np.mean(np.abs(mean - truth) < 1.96 * std))]


def gaussian_process(data: Simulated, every: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Weighted least squares in each bin, then a fitted RBF process for each latent: mean and std (time, D)."""
    deviation = data.noise_variance.sqrt()
    z, weight = (data.observations[0] / deviation).numpy(), (data.weight / deviation[:, None]).numpy()
    time, seen, fits = np.arange(len(z), dtype=float)[:, None], slice(every // 2, None, every), []
    variances = np.linalg.inv(weight.T @ weight).diagonal()
    for series, variance in zip(np.linalg.lstsq(weight, z.T, rcond=None)[0], variances, strict=True):
        signal = ConstantKernel(series.var()) * RBF(max(5.0, every), (1.0, 1e3))
        noise = WhiteKernel(variance, "fixed")
        regressor = GaussianProcessRegressor(signal + noise).fit(time[seen], series[seen])
        mean, std = regressor.predict(time, return_std=True)
        fits.append([mean, np.sqrt((std**2 - regressor.kernel_.k2.noise_level).clip(min=0))])
    mean, std = np.transpose(fits, (1, 2, 0))
    return mean, std


def engines(size: Size) -> None:
    sys.path.insert(0, str(ROOT))
    from tests import oracle

    table(
        "Against enumeration: largest errors on 8 steps",
        *("Prior", "Engine", "Log evidence", "Mean, in posterior SDs", "Event probability"),
    )
    candidates = {
        "Rao-Blackwell": RaoBlackwellFilter(size.particles // 50, num_paths=size.particles // 200),
        **{f"bootstrap, {name}": BootstrapFilter(size.particles, name) for name in ("prior", "guided")},
    }
    for prior in oracle.PRIORS:
        problem = oracle.make_problem(prior)
        problem = replace(problem, noise=8 * problem.noise, sigma_y=3 * problem.sigma_y)
        exact = oracle.solve(problem)
        std = np.sqrt(np.einsum("tii->ti", exact.covariance))
        for name, engine in candidates.items():
            found = infer(oracle.build_model(problem, engine), problem.z[None])
            row(
                prior,
                name,
                abs(float(found.log_evidence) - exact.log_evidence),
                np.abs((found.mean[0].numpy() - exact.mean) / std).max(),
                np.abs(found.event_probability[0].numpy() - exact.event_probability).max(),
            )


def poisson(size: Size) -> None:
    table(
        "The default engine against the bootstrap filter: root mean square differences on 20 steps of 6 units",
        *("Link", "Spikes in a bin", "Engine", "Mean, in posterior SDs", "Log SD", "Event probability"),
        "Log evidence",
    )
    marks, weight = (Marks(mean=0.0, covariance=16.0, feedback=[[-5.0, 0.0]]), torch.linspace(-1, 1, 6)[:, None])
    for link, bias, knee in (("exp", 0.0, 1), ("exp", 3.0, 1), ("softplus", 0.5, 20)):
        head = PoissonHead(6, 1, weight, bias, link=link)
        head.knee.fill_(knee)
        model = HSDE(head, 0.05, None, Waits(0.2, 4), marks, sigma_x=10.0, sigma_y=0.5).double()
        z = model.sample(min(size.trials, 8), 20, torch.Generator().manual_seed(0)).observations
        model.engine = repeat = BootstrapFilter(size.particles)
        reference = infer(model, z, seed=1)
        for name, model.engine in (("Rao-Blackwell", RaoBlackwellFilter()), ("bootstrap again", repeat)):
            found = infer(model, z)
            differences = (
                (found.mean - reference.mean) / reference.std,
                (found.std / reference.std).log(),
                found.event_probability - reference.event_probability,
                found.log_evidence - reference.log_evidence,
            )
            row(link, float(z.mean()), name, *(mean_square(part) ** 0.5 for part in differences))


def accuracy(size: Size) -> None:
    table(
        f"Default fits, mean over {size.data_seeds} draws of the noise",
        *("Signal", "Method", "MSE to the data", "MSE to the truth", "RMSE to the truth", "95% coverage"),
    )
    for name in ("Chirp", "Lorenz"):
        draws = [SIGNALS[name](seed, size.steps) for seed in range(size.data_seeds)]
        posteriors = [decode(data, size) for data in draws]
        methods = {
            "torch-hsde": [(posterior.mean[0], posterior.std[0]) for posterior in posteriors],
            "GP on all samples": list(map(gaussian_process, draws)),
        }
        if name == "Chirp":
            methods["GP on a sample every 10 s"] = [gaussian_process(data, 20) for data in draws]
        for method, fits in methods.items():
            row(name, method, *np.mean([errors(data, *one) for data, one in zip(draws, fits, strict=True)], 0))


def tracking(size: Size) -> None:
    table(
        f"Lost track: {size.fit_seeds} fits of the same data",
        *("Signal", "Error to the truth", "Median", "Worst", "Worst over median"),
    )
    for name, simulate in SIGNALS.items():
        data, (measure, power) = simulate(0, size.steps), ("MSE", 1) if name == "Chirp" else ("RMSE", 0.5)
        fits = (decode(data, size, seed) for seed in range(size.fit_seeds))
        found = [mean_square(posterior.mean - data.latents) ** power for posterior in fits]
        row(name, measure, np.median(found), max(found), max(found) / np.median(found))


def calibration(size: Size) -> None:
    steps, span = 4 * size.steps, size.steps // 2
    table(
        f"Event probability on {size.trials} simulated trials of {steps} steps",
        *("Steps", "Stated probability", "Bins", "Mean stated", "Share with an event"),
    )
    marks = Marks(mean=0.0, covariance=0.09, feedback=-0.02 * np.eye(2, 4))
    head = GaussianHead(2, 2, np.eye(2), 0.0, 0.01)
    model = HSDE(head, 1.0, None, Waits(10, 4), marks, sigma_x=0.005, sigma_y=0.01)
    truth = model.sample(size.trials, steps, torch.Generator().manual_seed(0))
    probability = infer(model, truth.observations, seed=1).event_probability
    for name, part in ((f"first {span}", slice(1, span + 1)), (f"last {span}", slice(-span, None))):
        stated, happened = probability[:, part], truth.is_event[:, part].double()
        for low, high in ((0, 0.02), (0.02, 0.1), (0.1, 0.3), (0.3, 0.6), (0.6, 1)):
            chosen = (stated >= low) & ((stated < high) | (high == 1))
            if chosen.any():
                means = (float(values[chosen].mean()) for values in (stated, happened))
                row(name, f"{low} to {high}", str(int(chosen.sum())), *means)


def points(size: Size) -> None:
    table(
        "Error against the number of inducing points",
        *("Signal", "Sigmas", "Mean wait in steps", "Inducing points", "MSE to the truth"),
    )
    # Learned noise can stand in for missing points, so the claim is also tested without any.
    for name in ("Chirp", "Lorenz"):
        data = SIGNALS[name](0, size.steps)
        for sigma in (0.0, "learned"):
            for wait in (128, 64, 32, 16, 8, 4)[:: 5 if size == QUICK else 1]:
                found = decode(data, size, waits=Waits(wait * data.dt, 8), sigma_x=sigma, sigma_y=sigma)
                count = float(found.event_probability.sum())
                row(name, str(sigma), str(wait), count, mean_square(found.mean - data.latents))


def transitions(size: Size) -> None:
    table(
        "Inducing points in 100 bins, by thirds of the true path's derivatives",
        *("Signal", "Bins sorted by", "Lowest third", "Middle third", "Highest third", "Highest over lowest"),
    )
    for name, simulate in SIGNALS.items():
        draws = [simulate(seed, size.steps) for seed in range(size.data_seeds)]
        probability = np.mean([decode(data, size).event_probability[0].numpy() for data in draws], 0)
        derivative = draws[0].latents[0].numpy()
        for measure in ("speed", "acceleration", "jerk"):
            derivative = np.gradient(derivative, axis=0)
            order = np.linalg.norm(derivative, axis=1).argsort()
            rates = [100 * probability[third].mean() for third in np.array_split(order, 3)]
            row(name, measure, *rates, rates[2] / rates[0])


def trial(size: Size) -> None:
    table(
        "The paper's trial at 1 ms, D = 3",
        *("Steps", "Units", "Seconds to fit", "Seconds to infer", "Inducing points", "Mean wait in ms"),
    )
    data = recording("mc_maze_trial_748.csv", min_spikes=6)
    z = data.trials[0][None]
    infer(fit(z[:, :200], data.dt, 3, max_epochs=1), z[:, :200])  # compiles
    model, fitting = timed(fit, data, latent_dim=3, max_epochs=size.epochs)
    posterior, inferring = timed(infer, model, z)
    count, wait = float(posterior.event_probability.sum()), 1000 * model.process.waits.mean.item()
    row(*map(str, z.shape[1:]), fitting, inferring, count, wait)


def settings(size: Size) -> None:
    results = []
    for name in ("Chirp", "Lorenz"):
        with tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
            options = [f"--config={ROOT}/configs/{name.lower()}_paper.yaml", f"--trainer.default_root_dir={folder}"]
            if size == QUICK:
                options += ["--trainer.max_epochs=1", "--model.engine.init_args.num_particles=200"]
            cli.main(["fit", *options, "--trainer.enable_progress_bar=false"])
            model, data = load(next(Path(folder).glob("*/model.pt"))), SIGNALS[name]()
        found = infer(model, data.observations)
        results.append([name, *errors(data, found.mean[0], found.std[0]), float(found.event_probability.sum())])
    table(
        "The paper's filter and settings, one run",
        *("Signal", "MSE to the data", "MSE to the truth", "RMSE to the truth", "95% coverage"),
        "Inducing points",
    )
    for result in results:
        row(*result)


SECTIONS = {
    section.__name__: section
    for section in (engines, poisson, accuracy, tracking, calibration, points, transitions, trial, settings)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that everything runs")
    parser.add_argument("--threads", type=int, default=1)
    options = parser.parse_args()
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]}; choose from {', '.join(SECTIONS)}")
    torch.set_num_threads(options.threads)
    if options.quick:
        warnings.simplefilter("ignore")
        print("Quick mode: these figures are not results.")
    with threadpool_limits(options.threads):
        for name in options.sections or SECTIONS:
            if name == "trial" and not options.sections and not (DATA / "mc_maze_trial_748.csv").exists():
                print("\nSkipped the paper's trial: mc_maze_trial_748.csv is not in HSDE_DATA.")
                continue
            SECTIONS[name](QUICK if options.quick else Size())


if __name__ == "__main__":
    main()
