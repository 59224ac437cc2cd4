"""Draws the pictures of the README and the how-tos: python docs/images/recordings.py [name ...]

Most are of the recordings of docs/benchmarks.md, in the folder that HSDE_DATA names.
"""

import functools
import io
import os
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from torch_hsde import HSDE, PoissonHead, adapt, analysis, fit, fit_sessions, infer, plots
from torch_hsde.data import read, simulators

HERE, DATA = Path(__file__).parent, Path(os.environ["HSDE_DATA"])


def save(figure: Figure, name: str, dpi: int = 90) -> None:
    """With few colours, which makes the file a third as large."""
    figure.savefig(file := io.BytesIO(), dpi=dpi)
    Image.open(file).convert("RGB").quantize(192, Image.Quantize.FASTOCTREE).save(HERE / f"{name}.png", optimize=True)


@functools.cache
def maze_results():
    """The file has no labels, so a trial's direction is that in which the hand has moved, to the nearest 45 degrees."""
    recording = read(DATA / "mc_maze_small.h5", dt=0.005, bin_size=0.02)
    results = infer(fit(recording, held_out_score=False), recording)
    right, up = results.behavior.sum("time").values.T
    direction = np.round(np.degrees(np.arctan2(up, right)) / 45).astype(int) % 8 * 45
    return results.assign_coords(direction=("trial", direction), time=results.time - 0.25)


def reach_recording():
    return read(DATA / "reach_datahigh.mat", dt=0.001, bin_size=0.02)


@functools.cache
def reach_results():
    recording = reach_recording()
    return infer(fit(recording, held_out_score=False), recording).sel(time=slice(0, 1))


def introduction() -> None:
    results = maze_results()
    figure, (spikes, paths, rates) = plt.subplots(1, 3, figsize=(11, 3.3))
    plots.observations(results.observed.values, float(results.dt), trial=1, ax=spikes, start=-0.25)
    spikes.set(title="In: spikes (one of 75 reaches)", ylabel="neuron", xlabel="time from movement onset (s)")
    colors = {direction: f"C{index}" for index, direction in enumerate(np.unique(results.direction))}
    plots.trajectories(results, by="direction", dims=[0, 1], ax=paths, colors=colors)
    paths.set_title("Out: a path for every reach")
    hertz = results.rates / results.dt
    neuron = int(hertz.std("trial").mean("time").values.argmax())
    for direction, rate in zip(results.direction.values, hertz[:, :, neuron], strict=True):
        rates.plot(results.time, rate, color=colors[direction], linewidth=0.8)
    rates.set(title="Out: one neuron in every reach", xlabel="time from movement onset (s)", ylabel="rate (Hz)")
    save(figure, "introduction", dpi=100)


def kilosort() -> None:
    save(plots.psth(reach_results(), by="condition"), "kilosort", dpi=80)


def gpfa() -> None:
    figure, axes = plt.subplots(1, 3, figsize=(10, 2.8))
    for latent, ax in enumerate(axes):
        plots.condition_trajectories(reach_results(), dims=[latent], ax=ax)
        if ax is not axes[-1]:
            ax.get_legend().remove()
    save(figure, "gpfa")


def decoding() -> None:
    results = maze_results()
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2))
    velocity = analysis.decode(results)
    for name, color, series in ("measured", "k", results.behavior), ("decoded", "C0", velocity.predictions):
        joined = series.values[:8, :, 0].ravel()
        left.plot(float(results.dt) * np.arange(len(joined)), joined, color, label=name)
    left.set(title="The hand's horizontal velocity", xlabel="eight reaches, end to end (s)")
    windows = results.coarsen(time=5, boundary="trim").mean()
    for source in ("rates", "observed"):
        direction = analysis.decode(windows, "direction", source=source)
        (line,) = right.plot(direction.time, direction.accuracy, "o-", label=source)
        right.axhline(float(direction.chance), color=line.get_color(), linestyle=":")
    right.set(title="The reach's direction (dotted: chance)", ylabel="accuracy", ylim=(0, 1))
    right.set_xlabel("time from movement onset (s)")
    for ax in (left, right):
        ax.margins(y=0.2)
        ax.legend(frameon=False, loc="upper left", ncols=2)
    save(figure, "decoding")


def cluster() -> None:
    """What the tasks of a job array over the number of latents would print."""
    dims, recording = [2, 4, 6, 8], reach_recording()
    scores = [fit(recording, latent_dim=dim, val_fraction=0.1).validation_score for dim in dims]
    figure, ax = plt.subplots(figsize=(5, 2.8))
    ax.plot(dims, scores, "o-")
    ax.set(xlabel="latent_dim, one task each", ylabel="held-out bits per spike", xticks=dims)
    save(figure, "cluster")


def days() -> None:
    """Simulated."""
    recordings = [simulators.reaching_day(seed).recording for seed in range(3)]
    models = fit_sessions(recordings, latent_dim=3, align_on="condition", held_out_score=False)
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.1), sharex=True, sharey=True)
    for day, (model, recording, ax) in enumerate(zip(models, recordings, axes, strict=True), start=1):
        plots.condition_trajectories(infer(model, recording), dims=[0, 1], ax=ax)
        ax.set_title(f"Day {day}")
        if ax is not axes[-1]:
            ax.get_legend().remove()
    save(figure, "days")


def likelihoods() -> None:
    """Simulated, by the first example of that page."""
    example = re.findall(r"```python\n(.*?)model\.save", (HERE.parent / "howto/likelihoods.md").read_text(), re.DOTALL)
    exec(example[0], variables := {})
    simulated, power = variables["simulated"], variables["power"]
    truth, results = 4 * (simulated.latents @ simulated.weight.T).exp(), infer(variables["model"], power)
    figure, axes = plt.subplots(1, 3, figsize=(9, 2.6))
    for channel, ax in enumerate(axes):
        ax.plot(results.time, power[0, :, channel], ".", color="0.6", label="data")
        ax.plot(results.time, truth[0, :, channel], "k--", label="true mean")
        ax.plot(results.time, results.rates[0, :, channel], label="model")
        ax.set(xlabel="time (s)", title=f"Channel {channel}")
    axes[0].set_ylabel("power")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    save(figure, "likelihoods")


def long() -> None:
    """The session is joined again and fitted whole. Half a minute of it is shown."""
    counts = np.concatenate(np.load(DATA / "long_reach.npz")["counts"])
    model = fit([counts], 0.1, held_out_score=False)
    results = infer(model, [counts[15_000:15_500]]).isel(time=slice(100, 400), latent=slice(3))
    results = results.assign_coords(time=results.time + 1500)
    figure, (top, bottom) = plt.subplots(2, figsize=(9, 4.2), sharex=True)
    plots.observations(results, ax=top)
    plots.latents(results, ax=bottom)
    top.set_xlabel("")
    save(figure, "long")


def calcium() -> None:
    traces, shown = np.load(DATA / "calcium_v1.npz")["dff"].astype(float), slice(1800, 3600)
    recording = read(traces, dt=1 / 30, deconvolve=True)
    model = fit(recording, latent_dim=4, held_out_score=False)
    results = infer(model, recording).isel(trial=0, time=shown)
    figure, (top, middle, bottom) = plt.subplots(3, figsize=(9, 7), sharex=True, height_ratios=[3, 2, 2])
    for row, cell in enumerate(np.argsort(-traces[shown].std(0))[[1, 4, 10, 25]]):
        height = np.ptp(traces[shown, cell])
        top.plot(results.time, traces[shown, cell] / height - 1.6 * row, "0.5", lw=0.6)
        top.plot(results.time, results.observed[:, cell] / height - 1.6 * row - 0.5, "C3", lw=0.8)
    top.set(yticks=[], ylabel="Four cells", title="dF/F (grey) and transients (red)")
    times, cells = (results.observed.values > results.observed.values.std(0) * 3).nonzero()
    middle.scatter(results.time[times], cells, s=3, c="k", marker="|", lw=0.6)
    middle.set(ylabel="Cell", title="Large transients of all cells")
    bottom.plot(results.time, results.latents, lw=0.9)
    bottom.set(xlabel="Time (s)", ylabel="Latents", xlim=results.time[[0, -1]])
    save(figure, "calcium")


def behavior() -> None:
    """The session is joined again, and its last fifth is predicted."""
    data = np.load(DATA / "w_maze.npz")
    counts, place = (np.concatenate(data[name]).astype(float) for name in ("counts", "behavior"))
    border = 4 * len(counts) // 5
    model = fit([counts[:border]], 0.1, guide=[place[:border]], held_out_score=False)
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
    save(figure, "behavior")


def gains() -> None:
    """The gains come first in a fit, so its start has them."""
    recording = read(DATA / "visual_day1.npz", variable="counts", axes="trials,time,channels", dt=0.01, bin_size=0.02)
    model = HSDE(PoissonHead(len(recording.channel_names), 8), 0.02, gains="slow").initialize(recording)
    save(plots.gains(model), "gains", dpi=80)


def areas() -> None:
    results = {name: infer(fit(area), area) for name, area in read(DATA / "v1v2.npz").by_area().items()}
    save(plots.communication(analysis.communication(results, by=[])), "areas", dpi=80)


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
    save(figure, "attractors")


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
    save(figure, "sleep")


if __name__ == "__main__":
    plt.rcParams.update({"figure.constrained_layout.use": True, "axes.spines.top": False, "axes.spines.right": False})
    of_reaches = introduction, kilosort, gpfa, decoding, cluster, long
    for draw in (*of_reaches, days, likelihoods, calcium, behavior, gains, areas, attractors, sleep):
        if draw.__name__ in sys.argv[1:] or not sys.argv[1:]:
            draw()
