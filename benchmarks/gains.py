"""Slow gains against fixed ones: `python benchmarks/gains.py [recordings steady]`."""

import sys
import warnings

import numpy as np
import protocols
from protocols import DEFAULT, fit, timed

from torch_hsde import infer
from torch_hsde.data import simulators

SPLITS = {
    **{f"visual day {day}": lambda day=day: protocols.visual(day) for day in (1, 2, 3)},
    "clicks": protocols.clicks,
    "track": protocols.track,
}


def order_explained(latents: np.ndarray) -> float:
    """The R2 of the trials' order, regressed on their mean `latents` (trials, time, D)."""
    means, order = np.nanmean(latents, 1), np.arange(len(latents))
    return 1 - np.linalg.lstsq(np.c_[means, 0 * order + 1], order)[1][0] / (len(order) * order.var())


def recordings() -> None:
    for name, load in SPLITS.items():
        split = load()
        for gains in ("slow", "fixed"):
            model, seconds = timed(fit, split.train, dt=split.dt, gains=gains, **DEFAULT)
            score = protocols.co_smooth(lambda *trials, model=model: protocols.predict(model, *trials), split)
            order = order_explained(infer(model, split.train, progress=False).latents.values)
            named = len(model.gains.changed_channels()) if model.gains else 0
            print(
                f"{name}, {gains}: {score:.3f} bits per spike, order {order:.2f}, {named} named, {seconds:.0f} s",
                flush=True,
            )


def steady() -> None:
    counts = simulators.spikes().observations
    for name, data in (("spikes", counts), ("signals", counts + np.random.default_rng(0).normal(size=counts.shape))):
        seconds = [timed(fit, data, dt=0.02, gains=gains, **DEFAULT)[1] for gains in ("slow", "fixed") * 3]
        slow, fixed = min(seconds[::2]), min(seconds[1::2])
        print(f"Steady {name}: {slow / fixed:.2f} times the time of fixed gains ({fixed:.1f} s)", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    protocols.warm_up()
    for section in sys.argv[1:] or ("recordings", "steady"):
        {"recordings": recordings, "steady": steady}[section]()
