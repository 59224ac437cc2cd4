"""What a live recording needs: chunks of bins, streams that start anew, artefacts, and a sign of drift."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats
from torch.testing import assert_close

from tests import oracle
from tests.heads.examples import seeded
from tests.quick import fit
from torch_hsde import LatentEncoder, RaoBlackwellFilter, StreamingEncoder
from torch_hsde.data.simulators import reaching_day, spikes

pytestmark = pytest.mark.filterwarnings("error::UserWarning:torch_hsde")
Z = spikes(0, 12, 60, 30).observations


@pytest.fixture(scope="module")
def model():
    return fit(Z, 0.02, 2, max_epochs=5).requires_grad_(False)


def with_bins(bins, value):
    z = Z[:2].clone()
    z[1, bins] = value
    return z


def test_a_chunk_is_its_bins_one_by_one(model):
    stream, in_packets = StreamingEncoder(model), StreamingEncoder(model)
    expected = torch.stack([stream(z) for z in Z[:2, :12].unbind(1)], 1)
    first = in_packets.chunk(Z[:2, :5])
    with pytest.raises(ValueError, match="infinities"):
        in_packets.chunk(with_bins(8, torch.inf)[:, 5:12])
    assert_close(torch.cat([first, in_packets.chunk(Z[:2, 5:12])], 1), expected)
    assert_close(StreamingEncoder(model).chunk(Z[0, :12]), expected[0])
    with pytest.raises(ValueError, match=r"consecutive bins to chunk\(\)"):
        stream(Z[0, :5])


def test_a_stream_lists_the_properties_that_it_can_give(model):
    stream, of_a_bin = StreamingEncoder(model), {"covariance", "log_likelihood", "behavior_std"}
    assert not of_a_bin & {*dir(stream)}
    stream(Z[0, 0])
    assert of_a_bin & {*dir(stream)} == {"covariance", "log_likelihood"}


@pytest.fixture(scope="module")
def driven():
    """A model with inputs and nonlinear dynamics, and its training data."""
    z = torch.stack(reaching_day(0, 16, 20, 16).recording.trials)
    inputs = torch.randn(16, 20, 1, generator=seeded())
    model = fit(z, 0.02, 2, inputs=inputs, dynamics="nonlinear", max_epochs=2)
    model.catalogue.weight.fill_(0.5)
    return model, z, inputs


def test_a_chunk_with_bad_inputs_moves_nothing_on(driven):
    model, z, inputs = driven
    stream, spoiled = StreamingEncoder(model, 8), inputs[0, 2:5].clone()
    spoiled[2] = torch.inf
    first = stream.chunk(z[0, :2].clone().requires_grad_(), inputs[0, :2])
    for bad, message in ((spoiled, "infinities"), (inputs[0, :2], r"\(3, 1\) or \(1, 3, 1\), not \(2, 1\)")):
        with pytest.raises(ValueError, match=message):
            stream.chunk(z[0, 2:5], bad)
    outputs = torch.cat([first, stream.chunk(z[0, 2:5], inputs[0, 2:5])])
    assert_close(outputs, StreamingEncoder(model, 8).chunk(z[0, :5], inputs[0, :5]))


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_one_stream_starts_anew_and_the_others_go_on(driven, backend):
    model, z, inputs = driven
    model.engine = RaoBlackwellFilter(backend=backend)
    stream = StreamingEncoder(model, 8)
    stream.chunk(z[:3, :9], inputs[:3, :9])
    stream.reset(1)
    found = stream.chunk(z[:3, 9:], inputs[:3, 9:])
    assert_close(found[1], StreamingEncoder(model, 8).chunk(z[1, 9:], inputs[1, 9:]), atol=1e-4, rtol=0)
    assert_close(found[::2], StreamingEncoder(model, 8).chunk(z[:3:2], inputs[:3:2])[:, 9:], atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="one of the 3 streams"):
        stream.reset(3)


@pytest.mark.parametrize("bins", [[30], [30, 31], [0, 20, 59]])
@pytest.mark.parametrize("way", ["model", "encoder", "causal", "stream"])
def test_an_artefact_is_a_missing_bin_with_one_warning(model, bins, way):
    run = {
        "model": lambda z: model(z, generator=seeded()).mean,
        "encoder": LatentEncoder(model).eval(),
        "causal": LatentEncoder(model, causal=True).eval(),
        "stream": lambda z: StreamingEncoder(model).chunk(z),
    }[way]
    with pytest.warns(UserWarning, match="wildly improbable") as caught:
        found = run(with_bins(bins, 20))
    assert len(caught) == 1
    assert_close(found, run(with_bins(bins, torch.nan)))


def test_a_burst_is_followed(model):
    z = with_bins(slice(30, 40), torch.poisson(8 * Z.mean((0, 1)).expand(10, -1), seeded()))
    lasting = with_bins(slice(30, 40), 20)
    for run in (LatentEncoder(model, "rates"), LatentEncoder(model, "rates", causal=True)):
        usual = run(with_bins(slice(30, 40), torch.nan))[1, 33:40].mean()
        assert run(z)[1, 33:40].mean() > 1.3 * usual
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The Gaussian approximation")
        assert LatentEncoder(model, "rates")(lasting)[1, 30:40].mean() > 1.5 * usual


def test_with_certain_event_times_the_log_likelihoods_add_up_to_the_evidence():
    every_third_step = {"shape": np.array([2000.0]), "rate": np.array([2000 / 0.15]), "repulsion": 0.0}
    problem = replace(oracle.make_problem("everything"), **every_third_step)
    found = StreamingEncoder(oracle.build_model(problem), 4, output="log_likelihood").chunk(problem.z)
    exact = [oracle.solve(replace(problem, z=problem.z[: step + 1])).log_evidence for step in range(len(problem.z))]
    assert_allclose(found.cumsum(0), exact, atol=1e-5)


def test_the_log_likelihood_falls_when_the_channels_drift(model):
    stream = StreamingEncoder(model, output="log_likelihood")
    healthy = stream.chunk(Z[:6])
    plain = stats.poisson.logpmf(Z[:6], Z.mean((0, 1))).sum(2).mean()
    assert_close(stream.log_likelihood, healthy[:, -1])
    stream.reset()
    assert stream.chunk(Z[:6].roll(7, 2)).mean() < plain < healthy.mean() < 0


def test_the_worse_an_artefact_the_lower_its_log_likelihood(model):
    with pytest.warns(UserWarning, match="as missing"):
        found = [StreamingEncoder(model, output="log_likelihood")(torch.full((30,), n)) for n in (1, 20, 5000)]
    assert 0 > found[0] > found[1] > found[2] > -np.inf


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("name", "attempt"),
    [
        ("torch.export", lambda encoder: torch.export.export(encoder, (Z[:1],))),
        ("torch.jit.trace", lambda encoder: torch.jit.trace(encoder, Z[:1])),
        ("vmap", lambda encoder: torch.vmap(encoder)(Z[:2, None])),
    ],
)
def test_what_cannot_work_is_refused_by_name(model, name, attempt):
    with pytest.raises(NotImplementedError, match=f"^{name} cannot"):
        attempt(torch.nn.Sequential(LatentEncoder(model), torch.nn.Linear(2, 1)))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_streams_and_forecasts_are_refused_likewise(model):
    with pytest.raises(NotImplementedError, match=r"^torch\.jit\.trace cannot"):
        torch.jit.trace(StreamingEncoder(model), Z[0, 0])
    with pytest.raises(NotImplementedError, match=r"^vmap cannot"):
        torch.vmap(lambda z: model.forecast(z, 2).mean)(Z[:2, None])
