"""Draws the how-tos' pictures from the recordings of docs/benchmarks.md, in the folder that HSDE_DATA names.

python docs/images/recordings.py [name ...]
"""

import os
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from lightning_modules import fit
from torch_hsde import HSDE, PoissonHead, adapt, analysis, infer, plots
from torch_hsde.data import read

HERE, DATA = Path(__file__).parent, Path(os.environ["HSDE_DATA"])


def calcium() -> None:
    traces, shown = np.load(DATA / "calcium_v1.npz")["dff"].astype(float), slice(1800, 3600)
    recording = read(traces, dt=1 / 30, deconvolve=True)
    model = fit(recording, latent_dim=4, manifold="curved", dynamics="nonlinear")
    results = infer(model, recording).isel(trial=0, time=shown)
    figure, (top, middle, bottom) = plt.subplots(3, figsize=(9, 7), sharex=True, height_ratios=[3, 2, 2])
    for row, cell in enumerate(np.argsort(-traces[shown].std(0))[[1, 4, 10, 25]]):
        height = np.ptp(traces[shown, cell])
        top.plot(results.time, traces[shown, cell] / height - 1.6 * row, "0.5", lw=0.6)
        top.plot(results.time, results.observed[:, cell] / height - 1.6 * row - 0.5, "C3", lw=0.8)
    top.set(yticks=[], ylabel="Four cells", title="dF/F (grey) and events (red)")
    times, cells = (results.observed.values > results.observed.values.std(0) * 3).nonzero()
    middle.scatter(results.time[times], cells, s=3, c="k", marker="|", lw=0.6)
    middle.set(ylabel="Cell", title="Large events of all cells")
    bottom.plot(results.time, results.latents, lw=0.9)
    bottom.set(xlabel="Time (s)", ylabel="Latents", xlim=results.time[[0, -1]])
    figure.savefig(HERE / "calcium.png")


def odour() -> None:
    data = np.load(DATA / "calcium_odor.npz")
    recording = read(data["dff"], dt=0.268, axes="trials,time,channels", deconvolve=True)
    results, odours = infer(fit(recording, latent_dim=8, dynamics="linear"), recording), data["rewarded"] > 0
    during = results.observed.sel(time=slice(8, 12)).mean("time")
    cells = np.argsort(-abs(during[odours].mean("trial") - during[~odours].mean("trial")).values)[:3]
    figure, axes = plt.subplots(1, 3, figsize=(9, 2.8))
    for cell, ax in zip(cells, axes, strict=True):
        ax.axvspan(8, 10, color="0.92")
        for trials, name, color in ((odours, "rewarded", "C1"), (~odours, "unrewarded", "C0")):
            ax.plot(results.time, results.observed[trials, :, cell].mean("trial"), ".", color=color, ms=3)
            ax.plot(results.time, results.rates[trials, :, cell].mean("trial"), color=color, label=name)
        ax.set(xlabel="Time (s)", title=f"Cell {cell}")
    axes[0].set(ylabel="Events (dots), rate (line)")
    axes[0].legend(frameon=False, fontsize=8)
    figure.savefig(HERE / "odour.png")


def behavior() -> None:
    """The session is joined again, and its last fifth is predicted."""
    data = np.load(DATA / "w_maze.npz")
    counts, place = (np.concatenate(data[name]).astype(float) for name in ("counts", "behavior"))
    border = 4 * len(counts) // 5
    model = fit([counts[:border]], 0.1, 4, guide=[place[:border]], manifold="curved", dynamics="nonlinear")
    results = infer(model, [counts[border:]]).isel(trial=0)
    figure, axes = plt.subplots(2, figsize=(9, 4), sharex=True)
    for column, (name, ax) in enumerate(zip("xy", axes, strict=True)):
        predicted, band = results.predicted_behavior[:, column], 1.96 * results.predicted_behavior_std[:, column]
        ax.fill_between(results.time, predicted - band, predicted + band, alpha=0.25, lw=0, label="95% band")
        ax.plot(results.time, place[border:, column], "k", lw=1, label="tracked")
        ax.plot(results.time, predicted, lw=1, label="predicted")
        ax.set(ylabel=f"{name} (pixels)", xlim=results.time[[0, -1]], ylim=(100, 560))
    axes[0].legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    axes[1].set(xlabel="Time since the end of the training data (s)")
    figure.savefig(HERE / "behavior.png")


def gains() -> None:
    """The gains come first in a fit, so its start has them."""
    recording = read(DATA / "visual_day1.npz", variable="counts", axes="trials,time,channels", dt=0.01, bin_size=0.02)
    model = HSDE(PoissonHead(len(recording.channel_names), 8), 0.02, gains="slow").initialize(recording)
    plots.gains(model).savefig(HERE / "gains.png", dpi=80)


def areas() -> None:
    results = {name: infer(fit(area), area) for name, area in read(DATA / "v1v2.npz").by_area().items()}
    plots.communication(analysis.communication(results, by=[])).savefig(HERE / "areas.png", dpi=80)


def attractors() -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.8))
    awake = [np.load(DATA / "ring_sleep.npz")["counts"]]
    print(flow := analysis.flow(fit(awake, 0.02, 2, held_out_score=False), awake), flow.fixed_points)
    plots.flow(flow, ax=left)

    data = np.load(DATA / "pmd_decision.npz")  # from 0.12 s after the stimulus to the reaction
    trials = [trial[32 : 20 + int(100 * rt)] for trial, rt in zip(data["counts"], data["rt"], strict=True)]
    model = fit(trials, 0.01, 2, manifold="flat", dynamics="linear", held_out_score=False)
    print(flow := analysis.flow(model, trials), flow.fixed_points)
    plots.flow(flow, ax=right)
    ends = np.array([path[np.isfinite(path[:, 0])][-1] for path in infer(model, trials).latents.values])
    for choice in ("Left", "Right"):
        right.annotate(choice, ends[data["choice"] == choice].mean(0), ha="center", bbox={"fc": "w", "alpha": 0.8})
    left.set_title("Head-direction cells", loc="left", pad=20)
    right.set_title("PMd in a decision", loc="left", pad=20)
    figure.savefig(HERE / "attractors.png", dpi=90)


def sleep() -> None:
    data = np.load(DATA / "ring_sleep.npz")
    counts, angle, asleep = data["counts"][:30_000], data["angle"][:30_000], data["counts_sws"][:10_000]
    recording = read(counts, dt=0.02, behavior={"time": 0.02 * np.arange(len(angle)) + 0.01, "angle": angle})
    awake = fit(recording, latent_dim=2, guide="angle", held_out_score=False)
    adapted = adapt(awake, [asleep], learn="dynamics", held_out_score=False)
    figure, axes = plt.subplots(2, figsize=(9, 4.5), sharex=True)
    shown = slice(3000, 3400)
    bins, cells = asleep[shown].nonzero()
    for ax, name, model in zip(axes, ("The waking model", "After adapt"), (awake, adapted), strict=True):
        results = infer(model, [asleep]).isel(trial=0, time=shown)
        ax.scatter(results.time[bins], np.degrees(data["preferred"][cells]), s=30, c="0.5", marker="|")
        ax.plot(results.time, np.degrees(results.predicted_behavior[:, 0]) % 360, ".", color="C3", ms=3)
        ax.set(title=name, ylabel="Direction (degrees)", yticks=[0, 180, 360], xlim=results.time[[0, -1]])
    axes[1].set(xlabel="Time in slow-wave sleep (s)")
    figure.savefig(HERE / "sleep.png", dpi=90)


if __name__ == "__main__":
    plt.rcParams.update({"figure.constrained_layout.use": True, "axes.spines.top": False, "axes.spines.right": False})
    for draw in (calcium, odour, behavior, gains, areas, attractors, sleep):
        if draw.__name__ in sys.argv[1:] or not sys.argv[1:]:
            draw()
