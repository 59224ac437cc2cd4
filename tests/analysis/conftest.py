"""One small fit that the tests of what follows a fit share."""

import json
import re

import numpy as np
import pytest
import torch

from tests.quick import fit
from torch_hsde import RaoBlackwellFilter, infer
from torch_hsde.data import Recording, simulators


def charts_in(page):
    """Those of a report that plotly draws."""
    decoder, charts = json.JSONDecoder(), []
    for call in re.finditer(r'<script>draw\("[\w-]+", ', page):
        data, end = decoder.raw_decode(page, call.end())
        charts.append({"data": data, "layout": decoder.raw_decode(page, page.index("{", end))[0]})
    return charts


@pytest.fixture(scope="session")
def recording():
    """Twelve ragged trials around a cue, whose behaviour is two of the true latents."""
    truth = simulators.spikes(0, 12, 40, 16)
    lengths = [40 - 4 * (index % 4) for index in range(12)]
    return Recording(
        [trial[:length] for trial, length in zip(truth.observations, lengths, strict=True)],
        truth.dt,
        [f"unit_{10 * index}" for index in range(16)],
        "poisson",
        [path[:length, :2].double() for path, length in zip(truth.latents, lengths, strict=True)],
        ["x", "y"],
        {"condition": ["left", "right", "up"] * 4},
        starts=(-0.2,) * 12,
        onsets=tuple(np.arange(12) + 4.8),
        align="cue",
    )


@pytest.fixture(scope="session")
def model(recording):
    with torch.random.fork_rng(devices=[]):
        return fit(recording, latent_dim=3, engine=RaoBlackwellFilter(16, num_paths=2), max_epochs=3)


@pytest.fixture(scope="session")
def results(model, recording):
    return infer(model, recording)
