"""Speed and memory. Every comparison is a ratio within one run, on equal numbers of threads.

python benchmarks/speed.py [gpfa release bootstrap backends flops threads scaling heads likelihoods]
    [--device cuda]

bootstrap: `RaoBlackwellFilter` gets the fewest particles whose spread over 200 runs is at most that of 30 runs of
    `particles` with 100,000, whose filter gives the evidence alone. All use one fitted model of the chirp.
backends: One trial of 500 steps, with 256 particles and 3 latents.
flops: The filter has 256 particles, the smoother 8 paths, and the head 100 channels.
threads: 64 trials of 200 steps, 100 channels and 8 latents. A training iteration is a chain of short stages, which lose
    much of a second thread to waking it and to Python's interpreter lock.
scaling: From 32 trials of 500 steps, 50 channels, 128 particles and 4 latents; for a curved head, from 8 such trials of
    64 channels. Memory is the growth of a fresh process's peak.

The peers, elephant 1.2.1 and `particles` 0.4, are installed into environments of their own on first use.
"""

import argparse
import copy
import math
import multiprocessing.forkserver
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import peers
import protocols
import psutil
import releases
import torch
from protocols import fit

from torch_hsde import (
    HSDE,
    BootstrapFilter,
    GaussianHead,
    Likelihood,
    NegativeBinomialHead,
    PoissonHead,
    RaoBlackwellFilter,
)
from torch_hsde.data import simulators
from torch_hsde.inference.backends.selection import select_backend
from torch_hsde.inference.batch import make_batch
from torch_hsde.inference.engine import observe
from torch_hsde.inference.resampling import uniform_stream
from torch_hsde.inference.variational import Belief
from torch_hsde.learning.em import DayLearner, ExpectationMaximization
from torch_hsde.learning.maximization import maximize_head

DT = 0.02
warnings.filterwarnings("ignore", ".*collapsed")


def report(what: str, result: str) -> None:
    print(f"| {what} | {result} |", flush=True)


def best_time(function: Callable, repeats: int = 5, seconds: float = 3.0) -> float:
    """The least of `repeats` timings or more, over at least `seconds`, after one run that warms up."""
    times = []
    while len(times) <= repeats or sum(times[1:]) < seconds:
        start = time.perf_counter()
        function()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return min(times[1:])


def counts(trials: int, steps: int, channels: int, dim: int) -> torch.Tensor:
    """From a model with waits of 8 bins and about 10 spikes a second in each channel."""
    torch.manual_seed(0)
    weight = 0.5 * torch.randn(channels, dim) / dim**0.5
    return HSDE(PoissonHead(channels, dim, weight, np.log(10)), DT).sample(trials, steps).observations


def spiking(trials: int, steps: int, channels: int, dim: int, **engine) -> tuple[HSDE, torch.Tensor]:
    """A model that was started from some `counts`, and those."""
    z = counts(trials, steps, channels, dim)
    return HSDE(PoissonHead(channels, dim), DT, RaoBlackwellFilter(**engine)).initialize(z), z


class Kernels:
    """One backend's filter and smoother, on the pseudo-observations of given data."""

    def __init__(self, model: HSDE, z: torch.Tensor, backend: str, islands: int, particles: int) -> None:
        self.batch, self.dynamics = make_batch(model.head, z), model.process.dynamics(torch.float32)
        self.backend, self.particles = select_backend(backend, self.dynamics, particles), particles
        self.observer, self.islands = observe(model.process, model.head), islands
        self.belief = self.observer.converge(self.batch, self.dynamics, self.backend, model.process.envelope)
        self.pseudo_obs = self.make_pseudo_obs()

    def make_pseudo_obs(self):
        return self.observer.pseudo_obs(self.batch, self.belief, torch.float32)

    def filter(self, seed: int = 0, pseudo_obs=None):
        lengths = self.batch.lengths
        uniforms = uniform_stream(
            1000 * seed + 10**6 * torch.arange(len(lengths)).to(lengths), self.islands, int(lengths[0])
        )
        return self.backend.run_filter(
            self.dynamics, pseudo_obs or self.pseudo_obs, lengths, uniforms, self.particles, 16
        )

    def smoother(self) -> Callable:
        """Smooths one path from each island."""
        lengths = self.batch.lengths
        chosen = (self.particles * torch.arange(self.islands)).repeat(len(lengths), 1).to(lengths)
        paths = self.backend.trace_paths(self.filter(), lengths, chosen)
        return lambda: self.backend.smooth(self.dynamics, self.pseudo_obs, lengths, paths, True)


def gpfa(device: str) -> None:
    split = protocols.reach()
    peer_score, theirs = protocols.score_gpfa(split, 12, 0)
    report("GPFA on the reach data, D = 12", f"{theirs:.1f} s for {peer_score:.3f} bits per spike")
    for manifold, dim in (("flat", 12), ("curved", 12), ("curved", 4)):
        score, ours = np.mean([protocols.score_hsde(split, dim, seed, manifold=manifold) for seed in range(3)], 0)
        report(f"A {manifold} fit, D = {dim}", f"{ours / theirs:.3f} of GPFA's time ({ours:.1f} s for {score:.3f})")


def against_release(name: str, code: Path, trials: list[torch.Tensor], threads: int, repeats: int, **options) -> None:
    """The quickest of each side's runs, which take turns."""
    runs = [releases.time_fit(folder, trials, threads, dt=DT, **options) for folder in (code, releases.ROOT) * repeats]
    old, new = (min(runs[side::2], key=lambda run: run["seconds"]) for side in range(2))
    ours, theirs = (f"{run['seconds']:.1f} s, {run['epochs']} epochs, {run['peak'] / 1e9:.1f} GB" for run in (new, old))
    report(f"{name}, against the release", f"{new['seconds'] / old['seconds']:.2f} of its time ({ours}; it: {theirs})")


def release(device: str) -> None:
    wide = protocols.recording("visual_day3.npz", variable="counts", axes=protocols.AXES, dt=0.01, bin_size=DT)
    with releases.release() as code:
        against_release("Flat fit of the reach data, D = 12", code, protocols.reach().train, 1, 5, latent_dim=12)
        against_release("Flat fit of 756 visual neurons, D = 8", code, wide.trials, 1, 2, latent_dim=8)


def bootstrap(device: str) -> None:
    chirp = simulators.chirp()
    z, variance = chirp.observations, float(chirp.noise_variance)
    model = fit(z, chirp.dt, head=GaussianHead(1, 1, chirp.weight, 0.0, variance))
    process, dynamics = model.process, model.process.dynamics(torch.float64)
    given = {
        "z": z.flatten(),
        "offset": process.origin[0],
        "gain": process.basis[0, 0],
        "noise_variance": variance,
        "initial_mean": dynamics.initial_mean,
        "initial_covariance": dynamics.initial_covariance,
        "mark_mean": dynamics.mark_mean[0, 0],
        "mark_deviation": dynamics.mark_covariance[0, 0, 0].sqrt(),
        "feedback": dynamics.feedback[0],
        "latent_variance": dynamics.latent_variance[0],
        "bridge_variance": dynamics.bridge_variance[0],
        "wait_cumulative": dynamics.wait_log_prob[0].exp().cumsum(0),
    }
    peer = peers.run("particles", 1, num_particles=100_000, repeats=30, **given)
    target, seconds = peer["log_evidence"].std(ddof=1), peer["seconds"].min()
    report(
        "Chirp, `particles` with 100,000 particles",
        f"log evidence {peer['log_evidence'].mean():.1f} ± {target:.2f} in {seconds:.2f} s",
    )
    for count in (round(32 * 2 ** (power / 2) / 8) * 8 for power in range(20)):
        kernels = Kernels(model, z, "numba", 1, count)
        values = np.array([float(kernels.filter(seed).log_evidence) for seed in range(200)])
        if values.std(ddof=1) <= target:
            break
    # The pseudo-observations leave out a constant, which the model's own call adds.
    values += float(kernels.observer.evidence_gap(kernels.batch, kernels.pseudo_obs, kernels.belief))
    alone = best_time(lambda: kernels.filter(pseudo_obs=kernels.make_pseudo_obs()), 20)
    model.engine = RaoBlackwellFilter(count, num_islands=1)
    whole = best_time(lambda: model(z), 20)
    report(
        f"Chirp, `RaoBlackwellFilter` with {count} particles in one island",
        f"log evidence {values.mean():.1f} ± {values.std(ddof=1):.2f} in {1000 * alone:.1f} ms, "
        f"{seconds / alone:.0f} times less; {seconds / whole:.0f} times less with the smoothed posterior too",
    )
    model.engine = BootstrapFilter(10_000)
    ours, theirs = (best_time(lambda: model(z)), peers.run("particles", 1, num_particles=10_000, repeats=5, **given))
    report(
        "Chirp, `BootstrapFilter` against `particles`, 10,000 particles",
        f"{ours / theirs['seconds'].min():.2f} of its time ({ours:.2f} s, with smoothing)",
    )


def backends(device: str) -> None:
    fused = "numba" if device == "cpu" else "triton"
    for trials, dim in [(1, 3)] if device == "cpu" else [(1, 3), (64, 3), (64, 8)]:
        model, z = spiking(trials, 500, 50, dim)
        model, z, times = model.to(device), z.to(device), []
        for name in ("torch", fused):
            model.engine, kernels = RaoBlackwellFilter(256, backend=name), Kernels(model, z, name, 8, 32)
            times.append(np.array([best_time(kernels.filter, 2), best_time(partial(model, z), 2)]))
        ratios = times[0] / times[1]
        report(
            f"`{fused}` against `torch` on {device}: {trials} x 500 steps, 256 particles, D = {dim}",
            f"filter {ratios[0]:.0f} times faster, whole posterior {ratios[1]:.0f} times ({1000 * times[1][1]:.0f} ms)",
        )


def flops(device: str) -> None:
    """Only the leading terms count, with every triangular and symmetric saving taken, and no mark's renewal."""
    matrix = torch.randn(2048, 2048)
    peak = 2 * 2048**3 / best_time(lambda: matrix @ matrix)
    report("Float32 matrix product", f"{peak / 1e9:.0f} GFLOP/s")
    for dim in (8, 12):
        (model, z), channels, rows = spiking(8, 500, 100, dim), 100, 4000
        kernels = Kernels(model, z, "numba", 8, 32)
        smooth = kernels.smoother()
        belief = kernels.observer.in_frame(*Belief.of(kernels.batch, smooth()))
        # An update costs 9 D^3 for the covariance, 3 for the gain, and 8/3 for the D x D factors. The smoother
        # adds 44 for the marginal covariance of (y, x) and 30 to carry its message across the update.
        stages = {
            "Filter": (kernels.filter, 256 * rows * 44 / 3 * dim**3),
            "Smoother": (smooth, 8 * rows * (44 / 3 + 74) * dim**3),
            "Pseudo-observations": (kernels.make_pseudo_obs, 3 * rows * channels * dim**2),
            "The head's M-step": (
                partial(maximize_head, model.head, (z.flatten(0, 1), *belief)),
                8 * rows * channels * dim**2,
            ),
        }
        for name, (stage, work) in stages.items():
            seconds = best_time(stage)
            share = f"{work / seconds / 1e9:.1f} GFLOP/s, {work / seconds / peak:.0%} of that"
            report(f"{name}, D = {dim}", f"{share} ({1e6 * seconds / rows:.1f} µs a step)")


def iteration(model: HSDE, z: torch.Tensor) -> Callable:
    em = ExpectationMaximization([DayLearner(model, z.shape[0] * z.shape[1])])
    return lambda: em.maximize(em.expect(z, None, em.iteration))


def first_iteration(model: HSDE, z: torch.Tensor) -> None:
    """On a copy, so that every call does the same work."""
    iteration(copy.deepcopy(model), z)()


def threads(device: str) -> None:
    (model, z), matrix = spiking(64, 200, 100, 8), torch.randn(2048, 2048)
    kernels = Kernels(model, z, "numba", 8, 32)
    tasks = {
        "a float32 matrix product": lambda: matrix @ matrix,
        "the filter (64 x 200 steps, 100 channels, D = 8)": kernels.filter,
        "its smoother": kernels.smoother(),
        "the whole posterior": lambda: model(z),
        "an EM iteration": iteration(model, z),
    }
    for name, task in tasks.items():
        times = {2: math.inf, 1: math.inf}
        for count in (2, 1) * 5:  # in turn, since a shared machine's speed wanders
            torch.set_num_threads(count)
            times[count] = min(times[count], best_time(task, 1, 1.0))
        report(f"Two threads against one: {name}", f"{times[1] / times[2]:.2f} times as fast")


@torch.no_grad()
def _cost(model: HSDE, z: torch.Tensor) -> tuple[float, int]:
    torch.set_num_threads(1)
    protocols.warm_up()
    before = psutil.Process().memory_info().rss
    return best_time(partial(first_iteration, model, z), 2), releases.peak_bytes() - before


def in_a_fresh_process(function: Callable, *arguments):
    """So that the peak memory is the function's own. The fork server starts before this process has grown."""
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        return pool.apply(function, arguments)


def scaling(device: str) -> None:
    base = {"trials": 32, "steps": 500, "channels": 50, "num_particles": 128}

    def cost(**changes) -> np.ndarray:
        return np.array(in_a_fresh_process(_cost, *spiking(**(base | changes), dim=4)))

    reference = cost()
    for name, size in base.items():
        ratios = cost(**{name: 10 * size}) / reference
        report(
            f"An EM iteration with ten times the {name.removeprefix('num_')}",
            f"{ratios[0]:.1f} times the time, {ratios[1]:.1f} the memory",
        )


def heads(device: str) -> None:
    z = counts(16, 250, 200, 8)
    for manifold in ("flat", "curved"):
        models = (started(kind, z, 8, manifold) for kind in (PoissonHead, NegativeBinomialHead))
        poisson, negative_binomial = (best_time(partial(first_iteration, model, z), 2, 1.0) for model in models)
        report(
            f"A {manifold} EM iteration, 200 channels, D = 8: negative binomial against Poisson",
            f"{negative_binomial / poisson:.2f} times the time",
        )

    def cost(steps: int, channels: int) -> np.ndarray:
        z = counts(8, steps, channels, 4)
        return np.array(in_a_fresh_process(_cost, started(PoissonHead, z, 4, "curved"), z))

    reference = cost(500, 64)  # from 64 channels on, the number of RBFs stays the same
    for name, ratios in (("steps", cost(5000, 64) / reference), ("channels", cost(500, 640) / reference)):
        report(
            f"A curved EM iteration with ten times the {name}",
            f"{ratios[0]:.1f} times the time, {ratios[1]:.1f} the memory",
        )


class Gamma(Likelihood):
    """The manual's."""

    def build(self, num_channels: int) -> None:
        self.log_shape = torch.nn.Parameter(torch.zeros(num_channels))

    def mean(self, predictor: torch.Tensor) -> torch.Tensor:
        return predictor.exp()

    def log_prob(self, z: torch.Tensor, predictor: torch.Tensor) -> torch.Tensor:
        shape, log_ratio = self.log_shape.exp(), z.log() - predictor
        return shape * (self.log_shape + log_ratio - log_ratio.exp()) - shape.lgamma() - z.log()


class GammaByDistributions(Gamma):
    def log_prob(self, z: torch.Tensor, predictor: torch.Tensor) -> torch.Tensor:
        return torch.distributions.Gamma(self.log_shape.exp(), (self.log_shape - predictor).exp()).log_prob(z)


def likelihoods(device: str) -> None:
    """Fits of 20 epochs, on the same latents and loadings."""
    for channels, manifold in ((40, "flat"), (40, "curved"), (200, "flat")):
        torch.manual_seed(0)
        truth = simulators.spikes(0, 40, 100, channels)
        power = torch.distributions.Gamma(2.0, (-truth.latents @ truth.weight.T).exp()).sample()
        options = {"manifold": manifold, "max_epochs": 20, "stop_when_converged": False}
        fits = (truth.observations, "poisson"), (power, Gamma()), (power, GammaByDistributions())
        poisson, *gammas = (
            min(protocols.timed(fit, z, DT, 3, head, **options)[1] for _ in range(2)) for z, head in fits
        )
        report(
            f"A user's Gamma against the Poisson head: {manifold}, {channels} channels, D = 3",
            f"{gammas[0] / poisson:.1f} times the time; {gammas[1] / poisson:.1f} through torch.distributions",
        )


def started(kind: type, z: torch.Tensor, dim: int, manifold: str) -> HSDE:
    """A model that was started from `z`. A curve is switched on here, since these data would keep it flat."""
    model = HSDE(kind(z.shape[-1], dim, manifold=manifold), DT).initialize(z)
    if model.head.curve is not None:
        model.head.curve.weight.normal_(0, 0.01)
        model.head.curve.amplitude.fill_(0.1)
    return model


def main() -> None:
    parts = gpfa, release, bootstrap, backends, flops, threads, scaling, heads, likelihoods
    sections = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; by default all")
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"], help="cuda runs `backends` alone")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no section {', '.join(unknown)}")
    if arguments.device == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda needs a GPU, and torch sees none")
    multiprocessing.forkserver.ensure_running()
    torch.set_num_threads(1)
    protocols.warm_up()
    print("| Measure | Result |\n|---|---|")
    for name in ["backends"] if arguments.device == "cuda" else arguments.sections or sections:
        with torch.no_grad():
            sections[name](arguments.device)


if __name__ == "__main__":
    main()
