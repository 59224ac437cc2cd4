"""What nonlinear dynamics cost beside linear ones: on the recordings, from ten minutes to an hour, and in a stream.

python benchmarks/dynamics.py [recordings] [lengths] [--names place track]
"""

import argparse
import copy
import multiprocessing.forkserver
import tempfile
from pathlib import Path

import numpy as np
import protocols
import torch
from protocols import fit
from releases import peak_bytes
from streaming import WARM_UP_BINS, time_bins
from threadpoolctl import threadpool_limits

from torch_hsde import HSDE, StreamingEncoder, load
from torch_hsde.data import pad_trials

LATENTS = {"place": 8, "w_maze": 4, "track": 4, "pinball": 8, "maze": 12, "reach": 12, "clicks": 8, "taps": 16}
DT, CHANNELS = 0.02, 200


def without_catalogue(model: HSDE) -> HSDE:
    model = copy.deepcopy(model)
    model.catalogue = None
    return model


def recordings(names: list[str]) -> None:
    """Each time is the least of two runs, which alternate."""
    print("| Recording | States | Weight | Fit, times the linear one | Inference, likewise |\n" + "|---" * 5 + "|")
    for name in names:
        split, seconds = getattr(protocols, name)(), np.full((2, 2), np.inf)
        for index, dynamics in [*enumerate(["linear", "nonlinear"])] * 2:
            model, fitting = protocols.timed(
                fit, split.train, split.dt, LATENTS[name], manifold="curved", dynamics=dynamics
            )
            inferring = protocols.timed(protocols.predict, model, *pad_trials(split.train + split.test))[1]
            seconds[index] = np.minimum(seconds[index], [fitting, inferring])
        ratios, catalogue = seconds[1] / seconds[0], model.catalogue
        print(f"| {name} | {catalogue.num_states} | {catalogue.weight:.2f} | {ratios[0]:.2f} | {ratios[1]:.2f} |")


def laps(minutes: int) -> torch.Tensor:
    """Counts (1, time, channels) of sparse cells with fields on a circular track, at a wandering speed."""
    generator, steps = torch.Generator().manual_seed(minutes), round(minutes * 60 / DT)
    wobble = torch.nn.functional.interpolate(torch.randn(1, 1, steps // 50, generator=generator), steps, mode="linear")
    phase = (0.03 * (0.3 * wobble[0, 0].double()).exp()).cumsum(0) % (2 * torch.pi)
    nearness = (phase.float()[:, None] - torch.arange(CHANNELS) * 2 * torch.pi / CHANNELS).cos_()
    return torch.poisson(nearness.sub_(1).mul_(30).exp_().mul_(0.2).add_(0.002), generator)[None]


def _inference(path: Path, minutes: int, nonlinear: bool) -> tuple[float, float]:
    """The seconds to infer a fresh recording, and the process's peak memory in GB."""
    torch.set_num_threads(1)
    model, z = load(path) if nonlinear else without_catalogue(load(path)), laps(minutes + 1)
    protocols.predict(model, z[:, :100])
    return protocols.timed(protocols.predict, model, z[:, round(60 / DT) :])[1], peak_bytes() / 1e9


def lengths() -> None:
    """One uncut recording of 200 channels, with a flat head and D = 8. Each cell is linear, then nonlinear."""
    print("| Minutes | States | Weight | Seconds to fit | Seconds to infer | Peak GB |\n" + "|---" * 6 + "|")
    for minutes in (10, 60):
        fits = [protocols.timed(fit, laps(minutes), DT, 8, dynamics=kind) for kind in ("linear", "nonlinear")]
        model, costs = fits[1][0], []
        with tempfile.TemporaryDirectory() as folder:
            model.save(path := Path(folder) / "model.pt")
            for nonlinear in (False, True):
                with multiprocessing.get_context("forkserver").Pool(1) as pool:  # so that the peak is its own
                    costs.append(pool.apply(_inference, (path, minutes, nonlinear)))
        cells = [f"{first:.3g}, {second:.3g}" for first, second in ([took for _, took in fits], *np.transpose(costs))]
        print(f"| {minutes} | {model.catalogue.num_states} | {model.catalogue.weight:.2f} | {' | '.join(cells)} |")

    curved = fit(laps(10), DT, 8, manifold="curved", dynamics="nonlinear")
    print("\n| A streamed bin | States | Median ms | 99th percentile |\n" + "|---" * 4 + "|")
    for name, own in (("flat", model), ("curved", curved)):
        for kind, streamed in (("linear", without_catalogue(own)), ("nonlinear", own)):
            median, slow = np.percentile(time_bins(StreamingEncoder(streamed), laps(1)[0])[WARM_UP_BINS:, 1], [50, 99])
            print(f"| {name}, {kind} | {own.catalogue.num_states} | {median:.2f} | {slow:.2f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="recordings or lengths; by default both")
    parser.add_argument("--names", nargs="+", choices=LATENTS, default=list(LATENTS))
    arguments = parser.parse_args()
    parts = {"recordings": lambda: recordings(arguments.names), "lengths": lengths}
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(parts)}")
    multiprocessing.forkserver.ensure_running()
    torch.set_num_threads(1)
    with threadpool_limits(1):
        protocols.warm_up()
        for part in arguments.parts or parts:
            parts[part]()


if __name__ == "__main__":
    main()
