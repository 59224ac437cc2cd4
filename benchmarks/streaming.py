"""The time that `StreamingEncoder` takes for one bin.

python benchmarks/streaming.py [--channels 200] [--latent-dim 8] [--particles 64] [--bins 2000]

The first rows are simulated models of that size. The rest are fits of public recordings, on their test trials.
"""

import argparse
import time

import numpy as np
import protocols
import torch

from lightning_modules import fit
from torch_hsde import HSDE, GaussianHead, PoissonHead, StreamingEncoder

DT = 0.02
SPIKES_A_SECOND = 10.0
CURVE_AMPLITUDE = 1.0
WARM_UP_BINS = 50
RECORDINGS = {"maze": protocols.maze, "place cells": protocols.place}
FITS = ("flat", "linear"), ("curved", "nonlinear")


def make_model(kind: str, channels: int, latent_dim: int) -> HSDE:
    weight = 0.5 * torch.randn(channels, latent_dim) / latent_dim**0.5
    if kind == "gaussian":
        return HSDE(GaussianHead(channels, latent_dim, weight, bias=0.0, noise_variance=1.0), DT)
    if kind == "poisson, exp":
        return HSDE(PoissonHead(channels, latent_dim, weight, np.log(SPIKES_A_SECOND), link="exp"), DT)
    manifold = "curved" if kind.endswith("curved") else "flat"
    head = PoissonHead(channels, latent_dim, 2 * weight, bias=0.5, link="softplus", manifold=manifold)
    head.knee.fill_(SPIKES_A_SECOND)
    if head.curve is not None:  # a draw from its Gaussian process
        whitening = head.curve.rbfs(torch.float64).whitening().float()
        head.curve.weight.data = CURVE_AMPLITUDE * torch.randn_like(head.curve.weight) @ whitening.T
    return HSDE(head, DT)


def time_bins(stream: StreamingEncoder, bins: torch.Tensor) -> np.ndarray:
    """Milliseconds (bins, 2) of CPU time and of wall time."""
    times = []
    for z in bins:
        cpu, wall = time.process_time(), time.perf_counter()
        stream(z)
        times.append((time.process_time() - cpu, time.perf_counter() - wall))
    return 1000 * np.array(times)


def print_row(name: str, stream: StreamingEncoder, bins: torch.Tensor) -> None:
    cpu, wall = time_bins(stream, bins)[WARM_UP_BINS:].T
    figures = [np.median(cpu), cpu.mean(), np.percentile(cpu, 99), *np.percentile(wall, [50, 99])]
    print(f"| {name} | " + " | ".join(f"{figure:.2f}" for figure in figures) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description="The time that StreamingEncoder takes for one bin.")
    parser.add_argument("--channels", type=int, default=200)
    parser.add_argument("--latent-dim", type=int, default=8)
    parser.add_argument("--particles", type=int, default=64)
    parser.add_argument("--bins", type=int, default=2000)
    options = parser.parse_args()
    torch.manual_seed(0)
    torch.set_num_threads(1)
    print(f"{options.channels} channels, D = {options.latent_dim}, {options.particles} particles; ms a bin\n")
    print("| Model | CPU median | CPU mean | CPU 99th percentile | Wall median | Wall 99th percentile |")
    print("|---|---|---|---|---|---|")
    for kind in ("gaussian", "poisson, softplus", "poisson, exp", "poisson, curved"):
        model = make_model(kind, options.channels, options.latent_dim)
        bins = model.sample(1, WARM_UP_BINS + options.bins).observations[0]
        print_row(kind, StreamingEncoder(model, options.particles), bins)
    for name, load in RECORDINGS.items():
        split = load()
        bins = torch.cat(split.test)[: WARM_UP_BINS + options.bins]
        for manifold, dynamics in FITS:
            model = fit(
                split.train, split.dt, options.latent_dim, manifold=manifold, dynamics=dynamics, held_out_score=False
            )
            print_row(f"{name}, {manifold}, {dynamics}", StreamingEncoder(model, options.particles), bins)


if __name__ == "__main__":
    main()
