"""The encoder as a layer, beside a bidirectional GRU, on the maze and on one thread.

python benchmarks/layer.py [speed] [gradients] [decoding] [--repeats 7] [--seeds 3]

A step is a forward and a backward pass over 32 trials of 35 bins and 142 channels. The networks of the notebook learn
the hand's velocity from 60 trials, and are scored on 15.
"""

import argparse
import contextlib
import copy
import io
import json
import os
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import protocols
import torch
from torch import Tensor, nn

from lightning_modules import fit
from torch_hsde import HSDE, GaussianHead, LatentEncoder, PoissonHead, RaoBlackwellFilter

DT, TRIALS, LATENT_DIM, GRU_UNITS = 0.02, 32, 8, 64
NOTEBOOK = Path(__file__).resolve().parents[1] / "notebooks" / "encoder.ipynb"
HEADS = {"Gaussian": GaussianHead, "Poisson": PoissonHead}
ENGINES = {"default engine": RaoBlackwellFilter(), "16 particles, one path": RaoBlackwellFilter(16, num_paths=1)}


def maze() -> tuple[Tensor, Tensor]:
    """Counts (75, 35, 142) and hand velocity (75, 35, 2)."""
    data = protocols.recording("mc_maze_small.h5", dt=0.005, bin_size=DT)
    return torch.stack(data.trials), torch.stack(data.behavior).float()


def started(head: str, z: Tensor) -> HSDE:
    torch.manual_seed(0)
    return HSDE(HEADS[head](z.shape[-1], LATENT_DIM), DT).initialize(z)


def time_step(layer: Callable[[Tensor], Tensor], z: Tensor) -> tuple[float, float]:
    """CPU seconds of the forward and of the backward pass, to the input and the parameters."""
    start = time.process_time()
    loss = layer(z.clone().requires_grad_()).square().mean()
    middle = time.process_time()
    loss.backward()
    return middle - start, time.process_time() - middle


def speed(options: argparse.Namespace) -> None:
    z = maze()[0][:TRIALS]
    gru = nn.GRU(z.shape[-1], GRU_UNITS, batch_first=True, bidirectional=True)
    layers: dict[str, Callable[[Tensor], Tensor]] = {"GRU": lambda z: gru(z)[0]}
    models = {head: started(head, z) for head in HEADS}
    models["Curved, nonlinear"] = fit(
        maze()[0], DT, LATENT_DIM, manifold="curved", dynamics="nonlinear", held_out_score=False
    )
    for head, model in models.items():
        for name, engine in ENGINES.items():
            model = copy.deepcopy(model)
            model.engine = engine
            layers[f"{head}, {name}"] = LatentEncoder(model)
        for particles in (64, 16):
            layers[f"{head}, causal, {particles} particles"] = LatentEncoder(
                model, causal=True, num_particles=particles
            )
    # In turns, so that a change in the machine's load reaches every row alike. The first round warms up.
    # A copy must work out its states' rates anew, as a model must after each step of an optimiser.
    rounds = [[time_step(copy.deepcopy(layer), z) for layer in layers.values()] for _ in range(1 + options.repeats)]
    times = 1000 * np.median(rounds[1:], 0)
    print("| Layer | Forward, ms | Backward, ms | Backward over forward | Step over the GRU's |\n|---|---|---|---|---|")
    for name, (forward, backward) in zip(layers, times, strict=True):
        ratios = backward / forward, (forward + backward) / times[0].sum()
        print(f"| {name} | {forward:.0f} | {backward:.0f} | {ratios[0]:.2f} | {ratios[1]:.1f} |")


def gradients(options: argparse.Namespace) -> None:
    """The largest relative error, over the input and the parameters, beside the torch backend in float64."""
    z = maze()[0][:TRIALS]
    print("| Head | Loss on | float32, fused | float32, torch backend |\n|---|---|---|---|")
    for head in HEADS:
        model = started(head, z)
        model.engine = ENGINES["16 particles, one path"]
        with torch.no_grad():
            events = model(z).events

        def differentiate(backend: str, dtype: torch.dtype, field: str) -> list[Tensor]:
            own, given = copy.deepcopy(model).to(dtype), z.to(dtype, copy=True).requires_grad_()  # noqa: B023
            own.engine = RaoBlackwellFilter(backend=backend)
            output = getattr(own(given, events=events), field)  # noqa: B023
            return list(torch.autograd.grad(output.square().sum(), [given, *own.parameters()]))

        for field in ("mean", "drift_mean", "log_evidence"):
            exact, errors = differentiate("torch", torch.float64, field), []
            for backend in ("auto", "torch"):
                pairs = zip(differentiate(backend, torch.float32, field), exact, strict=True)
                errors.append(max(float((found - true).norm() / true.norm()) for found, true in pairs if true.any()))
            print(f"| {head} | `{field}` | {errors[0]:.1e} | {errors[1]:.1e} |")


def decoding(options: argparse.Namespace) -> None:
    """Runs the notebook, which trains on the first 60 trials and tests on the last 15."""
    maze()  # without the data the notebook would simulate
    os.environ.update(HSDE_DATA=str(protocols.DATA), HSDE_SMALL="0", MPLBACKEND="agg")
    cells = json.loads(NOTEBOOK.read_text())["cells"]
    settings, *rest = ("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    runs = []
    for seed in range(options.seeds):
        variables: dict = {}
        with contextlib.redirect_stdout(io.StringIO()):
            exec("\n".join([settings, f"SEED = {seed}", *rest]), variables)
        runs.append(variables["scores"])
    print("| Network | Hand velocity R², mean | Each seed |\n|---|---|---|")
    for name in runs[0]:
        scores = [run[name] for run in runs]
        print(f"| {name} | {np.mean(scores):.3f} | {', '.join(f'{score:.3f}' for score in scores)} |")


def main() -> None:
    parts = {"speed": speed, "gradients": gradients, "decoding": decoding}
    parser = argparse.ArgumentParser(description="The encoder as a layer, beside a bidirectional GRU.")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {', '.join(unknown)}; choose from {', '.join(parts)}")
    torch.set_num_threads(1)
    for name in options.parts or parts:
        parts[name](options)
        print()


if __name__ == "__main__":
    main()
