"""Draws the README's picture from simulated spikes: python docs/images/introduction.py"""

from pathlib import Path

import numpy as np

from lightning_modules import fit
from torch_hsde import infer, plots
from torch_hsde.data import Recording, as_trials, simulators
from torch_hsde.data.names import numbered
from torch_hsde.plots.canvas import new_figure

task, generator = simulators.turns(num_trials=80, num_channels=80), np.random.default_rng(0)
hertz = 12 * np.exp(0.6 * (task.latents @ task.weight.T).numpy()).clip(max=10)
counts = generator.poisson(hertz * task.dt)
recording = Recording(
    as_trials(counts), task.dt, numbered("unit", 80), "poisson", labels={"condition": task.conditions}
)
results = infer(fit(recording, latent_dim=3), recording)

figure = new_figure(3.3, 11)
spikes, paths, rates = figure.subplots(1, 3)
plots.observations(counts, task.dt, trial=1, ax=spikes)
spikes.set(title="In: spikes (one of 80 trials)", ylabel="neuron")
plots.condition_trajectories(results, dims=[0, 1], ax=paths)
paths.set_title("Out: a path for every trial")
unit = int((results.rates.std(("trial", "time")) / results.rates.max(("trial", "time"))).values.argmax())
for trial in range(24):
    rates.plot(results.time, results.rates[trial, :, unit] / task.dt, color=f"C{trial % 4}", linewidth=1)
rates.set(title="Out: a neuron in single trials", xlabel="time (s)", ylabel="rate (Hz)")
for ax in (paths, rates):
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
