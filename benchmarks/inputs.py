"""The click recording: predicted from the clicks alone, and co-smoothed with and without them.

python benchmarks/inputs.py [--seeds 3] [--manifolds flat curved]

The first 400 trials are split as in `protocols.py`, and an input acts for 1 s. The GLM that the manual compares with
is not run here. It is a Poisson regression for each neuron, on bumps of the clicks' lags and of the trial's time.
"""

import argparse

import numpy as np
import protocols
import torch
from accuracy import report
from protocols import fit
from threadpoolctl import threadpool_limits

from torch_hsde.data import pad_trials


def click_inputs() -> tuple[list[torch.Tensor], list[torch.Tensor]]:
    """The left and right clicks (time, 2) of the training trials and of the test trials, in bins of 20 ms."""
    with np.load(protocols.DATA / "clicks.npz") as file:
        clicks, lengths = torch.tensor(file["clicks"][:400]).float(), file["lengths"][:400] // 2
    trials = [trial.view(-1, 2, 2).sum(1)[:length] for trial, length in zip(clicks, lengths, strict=True)]
    return [trial for index, trial in enumerate(trials) if index % 4 != 3], trials[3::4]


def scores(split: protocols.Split, train: list | None, test: list | None, **options) -> tuple[float, float, float]:
    """Bits per spike with every spike hidden and in co-smoothing, and the seconds that the fit took."""
    span = train and 1.0
    model, seconds = protocols.timed(fit, split.train, split.dt, 8, inputs=train, input_span=span, **options)

    @torch.no_grad()
    def predictor(z: torch.Tensor, lengths: torch.Tensor) -> torch.Tensor:
        return model.predict(model(z, lengths, torch.Generator().manual_seed(0), inputs=test and pad_trials(test)[0]))

    blind = split._replace(held_out=torch.ones_like(split.held_out))
    return protocols.co_smooth(predictor, blind), protocols.co_smooth(predictor, split), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--manifolds", nargs="+", default=["flat", "curved"])
    arguments, split = parser.parse_args(), protocols.clicks()
    torch.set_num_threads(1)
    with threadpool_limits(1):
        protocols.warm_up()
        print("| Data and score | Method | Score | Seconds to fit |\n|---|---|---|---|")
        for manifold in arguments.manifolds:
            for name, inputs in (("with", click_inputs()), ("without", (None, None))):
                found = [scores(split, *inputs, seed=seed, manifold=manifold) for seed in range(arguments.seeds)]
                for index, score in enumerate(("every spike hidden", "co-smoothing")):
                    results = [(row[index], row[2]) for row in found]
                    report(f"Clicks, {score}", f"{manifold}, D = 8, {name} inputs", results, digits=4)


if __name__ == "__main__":
    main()
