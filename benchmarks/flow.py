"""Flow fields and jumps: false findings, known fields and their time, measured events, and sleep.

python benchmarks/flow.py [nulls] [fields] [events] [sleep]

nulls: Each has 3,600 bins. Ten each are of smooth latents in spikes, in an uncut session and in continuous signals,
    and ten are of linear dynamics.
fields: The fit is the default one, without its second fit. R2 is that of the velocity along the true paths.
events: The fit has four latents. The events are leaving the odour port, entering the water port, water, and leaving it.
sleep: The first fit is to ten waking minutes.
"""

import sys
import warnings

import numpy as np
import protocols
import torch
from protocols import DATA, DEFAULT, fit, timed
from scipy.ndimage import gaussian_filter1d
from sklearn.metrics import roc_auc_score

from torch_hsde import analysis, infer

DT = 0.02
FIELDS = {  # the equation of motion, its latents, and its noise
    "Two wells": (lambda x, y: (5 * y, 5 * (x - x**3 - 0.6 * y)), 2, 0.4),
    "Van der Pol's cycle": (lambda x, y: (6 * y, 6 * (1.5 * (1 - x * x) * y - x)), 2, 0.5),
    "A ring": (lambda x, y: (5 * x * (1 - x * x - y * y), 5 * y * (1 - x * x - y * y)), 2, 0.5),
    "Lorenz's, scaled": (lambda x, y, z: (10 * (y - x), x * (3 - 10 * z) - y, 10 * x * y - 8 / 3 * (z + 2.5)), 3, 0.3),
}


def velocity(field, states):
    return np.stack(field(*np.moveaxis(states, -1, 0)), -1)


def simulate(rng, field, dim, noise, trials, steps):
    states = [rng.uniform(-1.5, 1.5, (trials, dim))]
    for _ in range(10 * steps - 1):
        kicks = noise * np.sqrt(DT / 10) * rng.normal(size=(trials, dim))
        states.append(states[-1] + DT / 10 * velocity(field, states[-1]) + kicks)
    return np.stack(states[::10], 1)


def smooth(rng, trials, steps, dim):
    return gaussian_filter1d(rng.normal(size=(trials, steps + 80, dim)), rng.uniform(4, 10), axis=1)[:, 40:-40]


def predictors(rng, latents, units):
    return 0.7 * (latents - latents.mean((0, 1))) / latents.std((0, 1)) @ rng.normal(size=(latents.shape[-1], units))


def spikes(rng, latents, units=80):
    return rng.poisson(15 * DT * np.logaddexp(0, predictors(rng, latents, units) + rng.normal(0.3, 0.5, units)))


def nulls() -> None:
    """The last of each kind's ten fits is the default one, and the others are flat and linear."""

    def spiral(rng):
        decay, turn = rng.uniform(1, 5), rng.uniform(0, 10)
        return simulate(rng, lambda x, y: (-decay * x - turn * y, turn * x - decay * y), 2, 0.8, 60, 60)

    kinds = {
        "Smooth latents, spikes": (lambda rng: spikes(rng, smooth(rng, 60, 60, 2), 40), 2),
        "Three of them, uncut": (lambda rng: spikes(rng, smooth(rng, 1, 3600, 3), 40), 3),
        "Smooth latents, signals": (lambda rng: rng.normal(predictors(rng, smooth(rng, 60, 60, 2), 12)), 2),
        "Linear dynamics, spikes": (lambda rng: spikes(rng, spiral(rng), 40), 2),
    }
    print("| Simulation | Called nonlinear | Least p | With jumps |\n" + "|---" * 4 + "|")
    for number, (name, (make, dim)) in enumerate(kinds.items()):
        p_values, jumps = [], 0
        for seed in range(10):
            z = make(np.random.default_rng([number, seed]))
            model = fit(z, DT, dim, **(DEFAULT if seed == 9 else {}))
            p_values.append(analysis.flow(model, z).p_value)
            jumps += bool(analysis.jumps(model, z).any())
        print(f"| {name} | {sum(np.less(p_values, 0.01))} | {min(p_values):.2g} | {jumps} |", flush=True)


def fields() -> None:
    print("| Equation | R2 | Noise, as a share of the truth | Seconds to fit | For the flow | |\n" + "|---" * 6 + "|")
    for name, (field, dim, noise) in FIELDS.items():
        truth = simulate(rng := np.random.default_rng(0), field, dim, noise, 150, 80)
        model, fitting = timed(fit, z := spikes(rng, truth), DT, dim, **DEFAULT)
        flow, flowing = timed(analysis.flow, model, z)
        rows = np.c_[truth.reshape(-1, dim), np.ones(150 * 80)]
        change = np.linalg.lstsq(rows, infer(model, z).latents.values.reshape(-1, dim))[0]
        back, true = np.linalg.inv(change[:-1]), velocity(field, rows[:, :-1])
        r2 = 1 - np.mean((flow.velocity(rows @ change) @ back - true) ** 2) / true.var()
        share = np.sqrt(np.diag(back.T @ flow.noise @ back)) / noise
        print(f"| {name} | {r2:.2f} | {share.round(2)} | {fitting:.1f} | {flowing:.1f} | {flow} |", flush=True)


def events() -> None:
    """The AUC with which each series tells the 0.2 s after an event from the bins that are 0.3 s from all events."""
    data = np.load(DATA / "ofc_events.npz")
    results = infer(model := fit(data["counts"], DT, 4, **DEFAULT), data["counts"])
    jumps, seconds = timed(analysis.jumps, model, data["counts"])
    print(f"{float(jumps.sum('time').mean()):.1f} jumps a trial, p = {jumps.p_value:.1g}, in {seconds:.0f} s")
    speed = np.linalg.norm(np.gradient(results.latents.values, axis=1), axis=2)
    lags = {
        name: results.time.values - data[name][:, None] for name in ("odor_out", "water_in", "water_on", "water_out")
    }
    is_quiet = np.all([~(abs(lag) < 0.3) for lag in lags.values()], 0)
    print(f"| | {' | '.join(lags)} |\n" + "|---" * 5 + "|")
    for name, series in {"Jumps": jumps, "Speed": speed, "Inducing points": results.event_probability}.items():
        series, scores = gaussian_filter1d(np.asarray(series), 2, axis=1), []
        for lag in lags.values():
            is_after = (lag >= 0) & (lag < 0.2)
            scores.append(roc_auc_score(is_after[is_after | is_quiet], series[is_after | is_quiet]))
        print(f"| {name} | {' | '.join(f'{score:.2f}' for score in scores)} |")


def sleep() -> None:
    """In shuffled sleep, each cell's spikes are shifted by a time of its own."""
    data, rng = np.load(DATA / "ring_sleep.npz"), np.random.default_rng(0)
    awake, asleep = fit([data["counts"][:30_000]], DT, 2, **DEFAULT), data["counts_sws"][:15_000]
    shuffled = np.stack([np.roll(cell, rng.integers(len(cell))) for cell in asleep.T], 1)
    states = {
        "Awake": data["counts"][-15_000:],
        "REM": data["counts_rem"][:15_000],
        "SWS": asleep,
        "Shuffled": shuffled,
    }
    print("| State | Called too fast | chain_weight | Bits per spike | After adapt | Noise |\n" + "|---" * 6 + "|")
    for name, z in states.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            weight = float(infer(awake, [z[:10_000]]).chain_weight.mean())
        is_fast = any("faster" in str(warning.message) for warning in caught)
        adapted = protocols.adapt(awake, [z[:10_000]], learn="dynamics")
        before, after = (float(infer(model, [z[10_000:]]).channel_score.mean()) for model in (awake, adapted))
        noise = np.trace(analysis.flow(adapted, [z[:10_000]]).noise) / 2
        print(f"| {name} | {is_fast} | {weight:.2f} | {before:.2f} | {after:.2f} | {noise:.1f} |", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    protocols.warm_up()
    for part in sys.argv[1:] or ("nulls", "fields", "events", "sleep"):
        {"nulls": nulls, "fields": fields, "events": events, "sleep": sleep}[part]()
