import copy

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn
from torch.testing import assert_close

from tests import oracle
from tests.heads.examples import fitted_model, make_data, make_model, seeded
from tests.inference.test_gradients import fitted
from torch_hsde import LatentEncoder, RaoBlackwellFilter

KINDS = ["gaussian", "poisson"]
OUTPUTS = ["mean", "sample"]


def make_network(model, output="mean"):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 5), nn.Softplus(), LatentEncoder(model, output), nn.Linear(2, 1))


def small_input():
    return make_data("gaussian", trials=2, steps=5, missing=0)


@torch.no_grad()
def test_the_mean_is_the_posterior_mean_and_padding_is_zero():
    problem, exact = oracle.solved("state_dependent")
    encoder = LatentEncoder(oracle.build_model(problem, RaoBlackwellFilter(8000, 8, 500))).eval()
    latents = encoder(np.vstack([problem.z, np.ones((3, 3))])[None], lengths=[8])
    assert_allclose(latents[0, :8], exact.mean, atol=0.015)
    assert not latents[0, 8:].any()


@torch.no_grad()
def test_samples_follow_the_joint_posterior():
    problem, exact = oracle.solved("everything")
    encoder = LatentEncoder(oracle.build_model(problem, RaoBlackwellFilter(128, 2, 2)), "sample").eval()
    draws = encoder(np.repeat(problem.z[None], 2500, 0)).flatten(1).numpy()
    white = np.linalg.solve(np.linalg.cholesky(exact.joint_covariance), (draws - exact.mean.ravel()).T)
    assert_allclose(white.mean(1), 0, atol=0.1)
    assert_allclose(np.cov(white), np.eye(16), atol=0.12)


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("kind", KINDS)
@torch.no_grad()
def test_eval_mode_repeats_itself_in_any_batch_and_draws_nothing(kind, output):
    encoder, z = LatentEncoder(copy.deepcopy(fitted(kind)).double(), output).eval(), make_data(kind, steps=12)
    state = torch.get_rng_state()
    first = encoder(z, [12, 7, 12])
    assert torch.equal(encoder(z, [12, 7, 12]), first)
    assert_close(encoder(z[1:2, :7])[0], first[1, :7])
    assert torch.equal(torch.get_rng_state(), state)
    assert not torch.equal(LatentEncoder(encoder.model, output, seed=1).eval()(z)[0], first[0])
    assert not torch.equal(encoder.train()(z), encoder(z))


@pytest.mark.parametrize(
    ("kind", "output"),
    [
        *((k, o) for k in KINDS for o in OUTPUTS),
        ("poisson_exp", "mean"),
        ("full", "mean"),
        ("negative_binomial", "mean"),
    ],
)
def test_gradcheck_through_the_input_and_the_parameters(kind, output):
    torch.manual_seed(0)
    encoder = LatentEncoder(fitted_model(kind, engine=RaoBlackwellFilter(16, num_paths=2)).double(), output).eval()
    z = make_data(kind, trials=2, steps=6).double() + 0.25
    names, values = zip(*encoder.named_parameters(), strict=True)
    probe = torch.randn(2, 6, 2).double()

    def encode(*shifts):
        # Each tensor moves along one random direction, which keeps the number of passes small.
        moved = [part.detach() + shift * way for part, shift, way in zip((z, *values), shifts, ways, strict=True)]
        latents = torch.func.functional_call(encoder, dict(zip(names, moved[1:], strict=True)), (moved[0], [6, 4]))
        return (latents * probe).sum()

    ways = [torch.randn_like(part) for part in (z, *values)]
    shifts = [torch.zeros((), dtype=torch.float64, requires_grad=True) for _ in ways]
    assert torch.autograd.gradcheck(encode, shifts, eps=1e-7, atol=1e-5, check_undefined_grad=False)


@pytest.mark.parametrize("kind", KINDS)
def test_the_evidence_has_the_gradient_of_the_joint_along_the_sampled_events(kind):
    model, z = copy.deepcopy(fitted(kind)).double(), make_data(kind, trials=1, steps=6)
    posterior = LatentEncoder(model).eval().posterior(z)
    parameters = list(model.parameters())
    gradients = torch.autograd.grad(posterior.log_evidence.sum(), parameters)
    with torch.no_grad():
        for parameter, gradient in zip(parameters, gradients, strict=True):
            step, sides = 1e-6 * torch.randn(parameter.shape, generator=seeded()).double(), []
            for move in (step, -2 * step):
                parameter += move
                sides.append(model(z, events=posterior.events).log_evidence.sum())
            parameter += step
            assert_close((sides[0] - sides[1]) / 2, (gradient * step).sum(), rtol=1e-3, atol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_an_optimiser_raises_the_evidence_of_an_uninitialised_model(kind):
    torch.manual_seed(0)
    encoder, z = LatentEncoder(make_model(kind)), make_data(kind, trials=6, steps=4)
    optimizer, losses = torch.optim.Adam(encoder.parameters(), lr=0.05), []
    for _ in range(5):
        loss = -encoder.posterior(z).log_evidence.mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < 0.93 * losses[0]


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_network_trains_through_it(kind, frozen):
    network, z = make_network(make_model(kind)).eval(), small_input()
    network[2].requires_grad_(not frozen)
    before, losses = copy.deepcopy(network), []
    optimizer = torch.optim.Adam(network.parameters(), lr=0.02)
    for _ in range(3):
        loss = (network(z) - z[..., :1]).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0]
    for (name, new), old in zip(network.named_parameters(), before.parameters(), strict=True):
        # The waits only choose event times, which gradients of the latents hold fixed.
        still = (frozen and name.startswith("2.")) or ".waits." in name
        assert torch.equal(new, old) == still, name


def test_a_hook_on_a_parameter_fires_once():
    encoder, calls = LatentEncoder(make_model("gaussian")), []
    encoder.model.head.weight.register_hook(calls.append)
    encoder(small_input()).sum().backward()
    assert len(calls) == 1


def test_changing_a_parameter_before_the_backward_pass_is_an_error():
    encoder = LatentEncoder(make_model("gaussian"))
    loss = encoder(small_input()).sum()
    with torch.no_grad():
        encoder.model.head.weight += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("kind", KINDS)
def test_it_survives_what_modules_go_through(kind, output):
    network, z = make_network(copy.deepcopy(fitted(kind)), output).eval(), small_input()
    expected = network(z).detach()
    assert_close(copy.deepcopy(network).to("cpu")(z), expected)
    blank = make_network(make_model(kind, seed=1), output).eval()
    blank.load_state_dict(network.state_dict())
    assert_close(blank(z), expected)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert_close(network(z), expected, rtol=0, atol=1e-4)
    assert_close(copy.deepcopy(network).double()(z.double()), expected.double(), rtol=0, atol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_half_precision_around_it_leaves_the_filter_in_float32(kind):
    encoder = LatentEncoder(copy.deepcopy(fitted(kind))).eval()
    z = make_data(kind, steps=8).bfloat16().requires_grad_()
    expected = encoder(z.float())
    (gradient,) = torch.autograd.grad(expected.sum(), z)
    with torch.autocast("cpu", torch.bfloat16):
        latents = encoder(z)
        latents.sum().backward()
    assert torch.equal(latents, expected)
    assert_close(z.grad, gradient, rtol=0.02, atol=0.01)
    rounded = encoder.to(torch.bfloat16)(z)
    assert rounded.dtype == torch.bfloat16
    assert_close(rounded.float(), expected, rtol=0, atol=0.3)


def test_a_surrounding_compile_keeps_values_and_gradients():
    network, z = make_network(make_model("gaussian")).eval(), small_input()
    results = []
    for function in (network, torch.compile(network, backend="aot_eager")):
        output = function(z)
        results.append((output, torch.autograd.grad(output.sum(), list(network.parameters()))))
    assert_close(*results)


def test_only_the_encoder_takes_fractional_counts():
    model, z = make_model("poisson"), make_data("poisson", steps=6) + 0.5
    with torch.no_grad():
        assert LatentEncoder(model)(z).isfinite().all()
    for refuse in (model, model.initialize, lambda z: model(z.clone().requires_grad_())):
        with pytest.raises(ValueError, match="whole counts"):
            refuse(z)
    with pytest.raises(ValueError, match="negative"):
        LatentEncoder(model)(z - 1)


def test_bad_arguments_are_named():
    model = make_model("gaussian")
    with pytest.raises(TypeError, match="must be an HSDE"):
        LatentEncoder(model.head)
    with pytest.raises(ValueError, match="'mean', 'sample'"):
        LatentEncoder(model, output="mode")
    with pytest.raises(ValueError, match="seed"):
        LatentEncoder(model, seed=0.5)
    with pytest.raises(ValueError, match=r"\(batch, time, channels\)"):
        LatentEncoder(model)(torch.zeros(8, 5))
