"""Cross-validated decoders that do their work on the inputs once, so that a hundred shifted targets cost little."""

import math
from itertools import combinations
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torch_hsde._utils.ridge import Solver
from torch_hsde.analysis.curves import evenly_spread

_PENALTIES = np.logspace(-6, 2, 9)  # for each bin, on inputs of unit variance
_COMPONENTS, _MOST_EXAMPLES = 32, 20_000  # in which neighbours are sought, and among which


class Decoder(Protocol):
    """Is built from `inputs` (N, F), the n rows (N,) whose targets are `known`, and each row's `fold` (N,)."""

    known: Tensor

    def __call__(self, targets: Tensor) -> Tensor:
        """Predictions (N, k) of float64 `targets` (n, k), each fold's from the other folds."""


class Ridge:
    """Each fold's penalty is the one that does best among the other folds."""

    def __init__(self, inputs: Tensor, known: Tensor, fold: Tensor) -> None:
        self.known, self.rows = known, {index: fold == index for index in fold.unique().tolist()}
        center = inputs.mean(0).double()  # sums of products lose a small variation beside a large offset
        self.designs = {
            index: torch.nn.functional.pad(inputs[rows] - center, (1, 0), value=1.0)
            for index, rows in self.rows.items()
        }
        self.fitted = {
            index: own if known.all() else own[known[self.rows[index]]] for index, own in self.designs.items()
        }
        self.grams = {index: own.T @ own for index, own in self.fitted.items()}
        self.solvers = {}
        for held_out in (*combinations(self.rows, 1), *combinations(self.rows, 2)):
            gram = _without(self.grams, held_out)
            self.solvers[held_out] = Solver(gram, (_PENALTIES * float(gram[0, 0])).tolist())

    def __call__(self, targets: Tensor) -> Tensor:
        center, width = targets.mean(0), targets.shape[1]
        products = {
            index: own.T @ (targets[self.rows[index][self.known]] - center) for index, own in self.fitted.items()
        }
        errors = {index: targets.new_zeros(len(_PENALTIES), width) for index in self.rows}
        for pair in combinations(self.rows, 2):
            weights = self.solvers[pair].weights(_without(products, pair))
            for outer, inner in (pair, pair[::-1]):  # up to the targets' own squares
                errors[outer] += (weights * (self.grams[inner] @ weights - 2 * products[inner])).sum(1)
        predictions = targets.new_empty(len(self.known), width)
        for index, rows in self.rows.items():
            weights = self.solvers[index,].weights(_without(products, (index,)))
            predictions[rows] = (
                self.designs[index] @ weights[errors[index].argmin(0), :, torch.arange(width)].T + center
            )
        return predictions


def _without(sums: dict[int, Tensor], held_out: tuple[int, ...]) -> Tensor:
    return torch.stack([own for index, own in sums.items() if index not in held_out]).sum(0)


class Neighbors:
    """The mean of the `sqrt(n) / 3` nearest among n bins of the other folds."""

    def __init__(self, inputs: Tensor, known: Tensor, fold: Tensor) -> None:
        from sklearn.neighbors import NearestNeighbors  # slow to load

        self.known, self.graphs = known, []
        for index in fold.unique().tolist():
            examples = (fold[known] != index).nonzero()[:, 0]
            examples = examples[evenly_spread(len(examples), _MOST_EXAMPLES)]
            count = math.ceil(len(examples) ** 0.5 / 3)
            search = NearestNeighbors(n_neighbors=count).fit(inputs[known][examples].numpy())
            self.graphs.append(
                (fold == index, examples, search.kneighbors_graph(inputs[fold == index].numpy()) / count)
            )

    def __call__(self, targets: Tensor) -> Tensor:
        predictions = targets.new_empty(len(self.known), targets.shape[1])
        for rows, examples, graph in self.graphs:
            predictions[rows] = torch.from_numpy(graph @ targets[examples].numpy())
        return predictions


def components(rows: Tensor, are_channels: bool, are_counts: bool) -> Tensor:
    """(N, at most `_COMPONENTS`) from `rows` (N, F). The roots of counts have the same noise at every rate."""
    if are_counts:
        rows = rows.clamp(min=0).sqrt()
    rows = rows - rows.mean(0)
    if are_channels and not are_counts:
        rows = rows / rows.std(0).clamp(min=1e-30)
    sample = rows[evenly_spread(len(rows), _MOST_EXAMPLES)].double()
    return rows @ torch.linalg.eigh(sample.T @ sample).eigenvectors[:, -_COMPONENTS:].to(rows)
