"""The causal encoder against the stream, and both encoders' outputs and inputs."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

from tests import oracle
from tests.heads.examples import make_data, make_model, seeded
from tests.heads.test_curved import bent_model
from tests.inference.test_gradients import fitted
from tests.problems import random_problem
from torch_hsde import LatentEncoder, RaoBlackwellFilter, StreamingEncoder
from torch_hsde.inference.backends import eager
from torch_hsde.inference.backends.numba.differentiable import DifferentiableStream
from torch_hsde.inference.types import PseudoObservations

LENGTHS = [9, 4, 8]


def driven_model(kind):
    model = make_model(kind, inputs=["left", "right"], input_span=0.2, engine=RaoBlackwellFilter(16)).double()
    torch.nn.init.normal_(model.process.response.weight, std=0.2, generator=seeded())
    return model, make_data(kind, steps=10).double(), torch.randn(3, 10, 2, generator=seeded()).double()


def case(kind):
    """A float64 model, three trials of ten bins, and their inputs."""
    if kind.startswith("driven"):
        return driven_model(kind.split()[1])
    if kind == "curved":
        model = bent_model("poisson")
        model.process.envelope[1] = 1.5  # off the first prediction's variance, where the first belief has a kink
        return model, model.sample(3, 10, seeded()).observations, None
    return copy.deepcopy(fitted(kind)).double(), make_data(kind, steps=10).double(), None


def streamed(stream, z, inputs=None):
    bins = zip(z.unbind(1), [None] * z.shape[1] if inputs is None else inputs.unbind(1), strict=True)
    return torch.stack([stream(*arguments) for arguments in bins], 1)


def test_the_taped_stream_has_the_torch_backends_values_and_gradients():
    dynamics, (factor, target), _, uniforms = random_problem(2, [9] * 9, islands=1, rows=2, window=2, mean_wait=2.0)
    results = []
    for kind in (DifferentiableStream, eager.Stream):
        inputs = [part.clone().requires_grad_() for part in (3 * factor, 5 * target, *dynamics[:7])]
        parts = [0.5 * (part + part.mT) if index in (1, 3) else part for index, part in enumerate(inputs[2:])]
        stream = kind(dynamics._make([*parts, *dynamics[7:]]), 9, 11)
        pseudo_obs = [None, *(PseudoObservations(inputs[0][:, step], inputs[1][:, step]) for step in range(8))]
        steps = [stream.step(pseudo, uniforms[:, 0, step]) for step, pseudo in enumerate(pseudo_obs)]
        moments = [torch.stack(column) for column in zip(*steps, strict=True)]
        loss = sum((part * torch.randn(part.shape, generator=seeded())).sum() for part in moments)
        results.append((moments, torch.autograd.grad(loss, inputs)))
    assert (stream.cloud.log_weights.diff() == 0).all(-1).any(), "the case must resample"
    assert_close(*results, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize(
    ("kind", "output"),
    [
        ("gaussian", "drift"),
        ("full", "rates"),
        ("poisson", "mean"),
        ("negative_binomial", "mean"),
        ("curved", "rates"),
        ("driven gaussian", "mean"),
        ("driven poisson", "drift"),
    ],
)
def test_it_gives_what_the_stream_gives_and_sees_no_later_bin(kind, output):
    model, z, inputs = case(kind)
    encoder = LatentEncoder(model, output, 3, causal=True, num_particles=12).eval()
    expected = streamed(StreamingEncoder(model, 12, 3, output), z, inputs)
    expected = expected * (torch.arange(10) < torch.tensor(LENGTHS)[:, None])[..., None]
    with torch.no_grad():
        assert_close(encoder(z, LENGTHS, inputs), expected)
    found = encoder(z.requires_grad_(), LENGTHS, inputs)
    assert_close(found, expected)
    found[:, 5].sum().backward()
    assert z.grad[0, :6].any(-1).all() and not z.grad[:, 6:].any() and not z.grad[z.isnan()].any()


@torch.no_grad()
def test_in_training_too_no_output_depends_on_a_later_bin():
    encoder, z = LatentEncoder(make_model("poisson"), causal=True), make_data("poisson", steps=8)
    outputs = []
    for seed, data in ((0, z), (0, torch.cat([z[:, :5], z[:, 5:] + 3], 1)), (1, z)):
        torch.manual_seed(seed)
        outputs.append(encoder(data)[:, :5])
    assert torch.equal(outputs[0], outputs[1]) and not torch.equal(outputs[0], outputs[2])


@pytest.mark.parametrize(("kind", "output"), [("driven gaussian", "drift"), ("poisson", "rates"), ("curved", "mean")])
def test_its_gradients_are_finite_differences(kind, output):
    model, z, inputs = case(kind)
    encoder = LatentEncoder(model, output, causal=True, num_particles=6).eval()
    leaves = [part.requires_grad_() for part in (z.add_(0.25), inputs, *model.parameters()) if part is not None]
    probe = torch.randn(encoder(z, LENGTHS, inputs).shape, generator=seeded())
    gradients = torch.autograd.grad((encoder(z, LENGTHS, inputs) * probe).sum(), leaves)
    with torch.no_grad():
        for leaf, gradient in zip(leaves, gradients, strict=True):
            step, sides = 1e-7 * torch.randn(leaf.shape, generator=seeded()).double(), []
            for move in (step, -2 * step):
                leaf += move
                sides.append((encoder(z, LENGTHS, inputs) * probe).sum())
            leaf += step
            assert_close((sides[0] - sides[1]) / 2, (gradient * step).sum(), rtol=1e-4, atol=1e-11)


@torch.no_grad()
def test_with_certain_event_times_its_posterior_is_the_exact_filter():
    every_third_step = {"shape": np.array([2000.0]), "rate": np.array([2000 / 0.15]), "repulsion": 0.0}
    problem = replace(oracle.make_problem("everything"), **every_third_step)
    model = oracle.build_model(problem, RaoBlackwellFilter(4))
    posterior = LatentEncoder(model, causal=True, num_particles=4).eval().posterior(problem.z[None])
    exact = [oracle.solve(replace(problem, z=problem.z[: step + 1])) for step in range(len(problem.z))]
    for name in ("mean", "covariance", "drift_mean", "drift_covariance", "event_probability"):
        assert_allclose(getattr(posterior, name)[0], [getattr(part, name)[-1] for part in exact], atol=1e-6)
    assert_allclose(posterior.log_evidence[0], exact[-1].log_evidence, atol=1e-5)


def test_unstable_marks_do_not_overflow_in_the_padding():
    model = oracle.build_model(replace(oracle.make_problem(), feedback=20 * np.eye(2, 4)))
    z = torch.zeros(2, 150, 3).double()
    with torch.no_grad():
        assert LatentEncoder(model, causal=True, num_particles=2).eval()(z, [150, 2]).isfinite().all()
        z[1, 2:] = torch.nan
        with pytest.raises(FloatingPointError, match="long gap"):
            LatentEncoder(model, causal=True, num_particles=2).eval()(z)


def test_the_smoothed_drift_and_rates_are_the_posteriors():
    model, z, inputs = driven_model("poisson")
    posterior = LatentEncoder(model).eval().posterior(z, LENGTHS, inputs)
    for output, expected in (("drift", posterior.drift_mean), ("rates", model.predict(posterior))):
        found = LatentEncoder(model, output).eval()(z, LENGTHS, inputs)
        assert_close(found, expected)
        weight = model.process.response.weight
        assert_close(*(torch.autograd.grad(part.sum(), weight, retain_graph=True) for part in (found, expected)))


@pytest.mark.parametrize("options", [{}, {"output": "sample"}, {"causal": True}])
@torch.no_grad()
def test_inputs_act_as_an_offset_of_the_latents(options):
    """With a flat Gaussian head, that is the same as taking their effect out of the data."""
    model, z, inputs = driven_model("gaussian")
    drive = model.process.response(inputs)
    encoder, seeds = LatentEncoder(model, **options).eval(), torch.arange(3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torch_hsde.inference.batch.Batch.seeds", lambda *_: seeds)  # they follow the data
        assert_close(encoder(z, None, inputs), encoder(z - drive @ model.head.weight.T, None, 0 * inputs) + drive)


def test_a_stream_checks_its_inputs_and_keeps_a_constant_state():
    model, z, inputs = driven_model("gaussian")
    stream = StreamingEncoder(model)
    stream(z[:, 0], inputs[0, 0])
    for bad, message in [(None, "needs its inputs"), (inputs[:2, 1], r"\(2,\) or \(3, 2\)"), ("on", "numbers")]:
        with pytest.raises(ValueError, match=message):
            stream(z[:, 1], bad)
    alone = streamed(lambda z, inputs, one=StreamingEncoder(model): one(z[0], inputs[0])[None], z, inputs)  # noqa: B008
    assert_close(streamed(stream, z[:, 1:], inputs[:, 1:])[0], alone[0, 1:])
    size = len(pickle.dumps(stream))
    streamed(stream, z, inputs)
    assert len(pickle.dumps(stream)) < size + 20
    with pytest.raises(ValueError, match="takes no inputs"):
        StreamingEncoder(make_model("gaussian"))(z[0, 0], inputs[0, 0])


def test_bad_arguments_are_named():
    model, z, _ = driven_model("gaussian")
    for options, message in [
        ({"causal": True, "output": "sample"}, "cannot be causal"),
        ({"num_particles": 8}, "engine"),
        ({"causal": True, "num_particles": 0}, "num_particles"),
        ({"causal": True}, "needs its inputs"),
        ({}, "needs its inputs"),
    ]:
        with pytest.raises(ValueError, match=message):
            LatentEncoder(model, **options)(z)
    with pytest.raises(ValueError, match="'drift', 'rates'"):
        StreamingEncoder(model, output="sample")
