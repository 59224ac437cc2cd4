"""Walks back through a filter's genealogy."""

import numpy as np

from torch_hsde.inference.backends.numba.compiling import kernel


@kernel
def trace(ancestors: np.ndarray, waits: np.ndarray, lengths: np.ndarray, chosen: np.ndarray,
          paths: np.ndarray, begin: int, end: int) -> None:  # fmt: skip
    """Fills `paths` (B, K, T) for trials `begin` to `end`."""
    for trial in range(begin, end):
        for path in range(chosen.shape[1]):
            island, particle = divmod(chosen[trial, path], waits.shape[3])
            for step in range(lengths[trial] - 1, -1, -1):
                paths[trial, path, step] = waits[trial, island, step, particle]
                particle = ancestors[trial, island, step, particle]


@kernel
def weigh_events(ancestors: np.ndarray, waits: np.ndarray, weights: np.ndarray, lengths: np.ndarray, lag: int,
                 lineage: np.ndarray, probability: np.ndarray, begin: int, end: int) -> None:  # fmt: skip
    """Fills `probability` (B, I, T) for islands `begin` to `end`, counted across trials; `lineage` (P,) is scratch."""
    _, islands, _, count = waits.shape
    for job in range(begin, end):
        trial, island = job // islands, job % islands
        last_block = (lengths[trial] - 1) // lag
        for block in range(last_block + 1):
            source = min(block + 1, last_block)
            for particle in range(count):
                lineage[particle] = particle
            for step in range(min((source + 1) * lag, lengths[trial]) - 1, block * lag - 1, -1):
                total = 0.0
                for particle in range(count):
                    forebear = lineage[particle]
                    total += weights[trial, island, source, particle] * (waits[trial, island, step, forebear] > 0)
                    lineage[particle] = ancestors[trial, island, step, forebear]
                if step < (block + 1) * lag:
                    probability[trial, island, step] = total
