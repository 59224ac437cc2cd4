"""Fits elephant's GPFA with its defaults to all neurons, and infers latents from the held-in ones."""

import os
import sys
import time

import numpy as np
from elephant.gpfa import gpfa_core


def sequences(counts, lengths, neurons):
    trials = [(length, np.sqrt(trial[:length, neurons].T)) for trial, length in zip(counts, lengths, strict=True)]
    return np.array(trials, dtype=[("T", int), ("y", "O")])


def main(request, reply):
    given = dict(np.load(request))
    train = given["train"].astype(float), given["train_lengths"]
    test = given["test"].astype(float), given["test_lengths"]
    active = np.nansum(train[0], (0, 1)) > 0  # GPFA cannot take a silent neuron
    np.random.seed(int(given["seed"]))
    clock = time.process_time if os.environ["OMP_NUM_THREADS"] == "1" else time.perf_counter  # as for torch-hsde
    start = clock()
    fitted, _ = gpfa_core.fit(sequences(*train, active), int(given["latent_dim"]), 1000 * float(given["dt"]))
    seconds = clock() - start

    seen = ~given["held_out"][active]
    fitted = {**fitted, "C": fitted["C"][seen], "d": fitted["d"][seen], "R": fitted["R"][np.ix_(seen, seen)]}

    def latents(split):
        inferred, _ = gpfa_core.exact_inference_with_ll(sequences(*split, active & ~given["held_out"]), fitted)
        return np.concatenate([trial.T for trial in inferred["latent_variable"]])

    np.savez(reply, train=latents(train), test=latents(test), seconds=seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
