"""Both engines' torch paths on fake CUDA tensors, which have a shape and a device but no values.

Mixing them with a CPU tensor raises, and so does asking for a value, which on a GPU would stall the host.
"""

from contextlib import contextmanager

import pytest
import torch
from torch._subclasses.fake_tensor import DataDependentOutputException, DynamicOutputShapeException, FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from tests.problems import random_problem
from torch_hsde import BootstrapFilter, GaussianHead, NegativeBinomialHead, PoissonHead
from torch_hsde.inference import kalman
from torch_hsde.inference.backends import eager
from torch_hsde.inference.bootstrap import trace_back
from torch_hsde.inference.engine import without_autocast
from torch_hsde.inference.proposals import GuidedProposal, PriorProposal
from torch_hsde.inference.resampling import systematic
from torch_hsde.inference.types import PseudoObservations

aten = torch.ops.aten
CUDA = torch.device("cuda", 0)
TABLES = [pytest.param({}, id="plain"), pytest.param({"rows": 3}, id="per event")]
TABLES += [pytest.param({"rows": 3, "window": 2}, id="repulsive")]


class LeftTheDevice(AssertionError):
    pass


class StayOnDevice(TorchDispatchMode):
    """Refuses the waits for a GPU that fake tensors allow: copies to or from the host, and error checks."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator.overloadpacket in (aten._linalg_check_errors, aten._linalg_eigh, aten._linalg_svd):
            raise LeftTheDevice(f"{operator} waits for the device")
        result = operator(*args, **(kwargs or {}))
        if operator.namespace == "aten":
            tensors = [part for part in tree_leaves((args, kwargs, result)) if isinstance(part, torch.Tensor)]
            copying = operator.overloadpacket in (aten._to_copy, aten.copy_, aten.to)
            if any(part.device != CUDA and (copying or part.dim()) for part in tensors):
                raise LeftTheDevice(f"{operator} uses a tensor on the host")
        return result


def index(tensor, key):
    """`tensor[key]`, spelled out in operators."""
    key = list(key) if isinstance(key, tuple) else [key]
    unnamed = tensor.dim() - sum(part is not None and part is not ... for part in key)
    gathers = []  # for each axis so far, its index tensor or None
    for part in key:
        if part is ...:
            gathers += [None] * unnamed
        elif isinstance(part, int):
            tensor = tensor.select(len(gathers), part)
        elif isinstance(part, torch.Tensor):
            if part.dtype == torch.bool:
                raise LeftTheDevice("the shape of a masked tensor depends on values")
            gathers.append(part)
        elif part is None:
            tensor = tensor.unsqueeze(len(gathers))
            gathers.append(None)
        else:
            tensor = aten.slice(tensor, len(gathers), part.start, part.stop, part.step or 1)
            gathers.append(None)
    return aten.index(tensor, gathers) if any(part is not None for part in gathers) else tensor


def overwrite(tensor, key, values):
    assert key is ..., "only a whole tensor can be assigned here"
    aten.copy_(tensor, values)


class WithoutDeviceGuards(TorchFunctionMode):
    """Some of `Tensor`'s methods select the CUDA device before they dispatch, which a CPU build cannot do."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        replacements = {
            "__getitem__": index,
            "__setitem__": overwrite,
            "__invert__": torch.bitwise_not,
            "contiguous": aten.contiguous,
            "copy_": aten.copy_,
            "nonzero": aten.nonzero,
        }
        return replacements.get(function.__name__, function)(*args, **(kwargs or {}))


@contextmanager
def on_fake_cuda(*values):
    """Yields `values` with fake CUDA tensors in place of their own."""
    with FakeTensorMode(), WithoutDeviceGuards(), torch.no_grad():
        fakes = tree_map_only(torch.Tensor, lambda part: torch.empty(part.shape, dtype=part.dtype, device=CUDA), values)
        with StayOnDevice():
            yield fakes


def assert_on_device(*results):
    assert {part.device for part in tree_leaves(results)} == {CUDA}


@pytest.mark.parametrize("tables", TABLES)
def test_the_rao_blackwell_loops_stay_on_the_device(tables):
    problem = random_problem(2, [2, 1], dtype=torch.float32, **tables)
    with on_fake_cuda(*problem, torch.zeros(2, 3, dtype=torch.int64)) as (*problem, chosen):
        dynamics, pseudo_obs, lengths, _ = problem
        genealogy = eager.run_filter(*problem, 4, 1)
        paths = eager.trace_paths(genealogy, lengths, chosen)
        moments = eager.smooth(dynamics, pseudo_obs, lengths, paths, statistics=True)
        assert_on_device(genealogy, paths, moments, eager.event_probability(genealogy, lengths, 1))


def test_joint_draws_and_streams_stay_on_the_device():
    dynamics, pseudo_obs, lengths, uniforms = random_problem(2, [2, 1], dtype=torch.float32, rows=2)
    inputs = dynamics, pseudo_obs, lengths, torch.zeros(2, 2, dtype=torch.int32), torch.zeros(2, 2, 8)
    with on_fake_cuda(inputs, uniforms[:, 0, 0]) as (inputs, uniform):
        stream, pseudo = eager.Stream(inputs[0], 2, 4), PseudoObservations._make(part[:, 0] for part in inputs[1])
        assert_on_device(eager.sample(*inputs), stream.step(None, uniform), stream.step(pseudo, uniform))


class Likelihood(torch.nn.Module):
    def __init__(self, head):
        super().__init__()
        self.head = head

    def forward(self, z, y):
        return self.head.log_likelihood(z, y)


@pytest.mark.parametrize(
    ("make_head", "proposal", "tables"),
    [
        pytest.param(lambda: PoissonHead(3, 2), PriorProposal(), {"rows": 3, "window": 2}, id="poisson"),
        pytest.param(lambda: GaussianHead(3, 2), GuidedProposal(), {}, id="gaussian, guided"),
        pytest.param(lambda: GaussianHead(3, 2, noise="full"), PriorProposal(), {"rows": 3}, id="full noise"),
        pytest.param(lambda: NegativeBinomialHead(3, 2, manifold="curved"), PriorProposal(), {}, id="curved"),
    ],
)
def test_the_bootstrap_loops_stay_on_the_device(make_head, proposal, tables):
    dynamics, _, lengths, _ = random_problem(2, [2, 1], dtype=torch.float32, **tables)
    module = Likelihood(make_head())
    values = dynamics, lengths, module.state_dict(), torch.zeros(2, 2, 3), torch.zeros(2, 2, 5, 2)
    with on_fake_cuda(*values) as (dynamics, lengths, state, z, guides):

        def likelihood(step, y):
            return torch.func.functional_call(module, state, (z[:, step], y))

        history = BootstrapFilter(8, proposal).run_filter(dynamics, likelihood, 2, lengths, lengths, guides)
        assert_on_device(history, trace_back(history, lengths, 4))


@pytest.mark.parametrize(
    ("mistake", "error"),
    [
        pytest.param(lambda matrix: bool(matrix.isnan().any()), DataDependentOutputException, id="a branch"),
        pytest.param(lambda matrix: matrix[matrix > 0], LeftTheDevice, id="a mask"),
        pytest.param(torch.unique, DynamicOutputShapeException, id="a shape that depends on values"),
        pytest.param(lambda matrix: matrix.cpu(), LeftTheDevice, id="a copy to the host"),
        pytest.param(lambda matrix: matrix + torch.eye(6), LeftTheDevice, id="a tensor made on the host"),
        pytest.param(torch.linalg.cholesky, LeftTheDevice, id="a checked factorisation"),
    ],
)
def test_a_mistake_in_a_loop_would_be_caught(monkeypatch, mistake, error):
    update = kalman.update
    monkeypatch.setattr(kalman, "update", lambda state, *pseudo: (mistake(state.matrix), update(state, *pseudo))[1])
    with on_fake_cuda(*random_problem(2, [1])) as problem, pytest.raises(error):
        eager.run_filter(*problem, 4, 1)


def test_resampling_nan_weights_gives_indices_in_range():
    drawn = systematic(torch.full((2, 5), torch.nan), torch.tensor([0.0, 0.7]), 4)
    assert ((drawn >= 0) & (drawn < 5)).all()


def test_tf32_is_off_during_inference_on_cuda_and_then_restored():
    torch.set_float32_matmul_precision("medium")
    try:
        with pytest.raises(ZeroDivisionError), without_autocast(CUDA):
            assert not torch.backends.cuda.matmul.allow_tf32
            raise ZeroDivisionError
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.skipif(torch.__version__ < "2.9", reason="needs torch's newer interface to TF32")
def test_tf32_is_also_off_when_set_through_the_newer_interface():
    matmul = torch.backends.cuda.matmul
    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    try:
        with without_autocast(CUDA):
            assert matmul.fp32_precision == "ieee"
        assert matmul.fp32_precision == "tf32"
    finally:
        matmul.fp32_precision = before
