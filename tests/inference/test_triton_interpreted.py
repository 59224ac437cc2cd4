"""The kernels under Triton's interpreter, which is chosen before Triton is imported.

`test_triton.py` runs this file in a process of its own. To run it directly, set TRITON_INTERPRET=1.
"""

import os

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves, tree_map_only

from tests.inference.test_gradients import assert_near, smoother_gradients
from tests.problems import random_problem
from torch_hsde import HSDE, GaussianHead, PoissonHead, RaoBlackwellFilter
from torch_hsde.inference.backends import eager, selection
from torch_hsde.inference.gradients.smoother import Differentiable
from torch_hsde.inference.types import PseudoObservations

__test__ = os.environ.get("TRITON_INTERPRET") == "1"

if __test__:
    import triton.language as tl
    from triton.runtime import interpreter

    from torch_hsde.inference.backends import triton as fused
    from torch_hsde.inference.backends.triton import layout, smoothing

EXACT = {"rtol": 1e-9, "atol": 1e-10}


class MemoryWatch:
    """Fails on what the interpreter forgives and a GPU does not.

    It takes every access to be by another thread, so a write needs a barrier between itself and any other
    access to its address. Programs may run in any order, so none may touch what another writes.
    """

    def begin_launch(self, arguments):
        tensors = [part for part in tree_leaves(arguments) if isinstance(part, torch.Tensor)]
        assert all(part.is_contiguous() for part in tensors), "an argument is not contiguous"
        self.now = 0
        # For each byte, when it was first read, last read and last written; 0 is never.
        self.times = {part.data_ptr(): np.zeros((3, part.nbytes), np.int32) for part in tensors}

    def begin_program(self):
        self.now = self.program_start = self.now + 1

    def barrier(self):
        self.now += 1

    def access(self, pointers, mask, writing):
        addresses = pointers.data[np.broadcast_to(mask.data, pointers.data.shape)].astype(np.int64)
        if not addresses.size:
            return
        first = int(addresses.min())
        base = max((base for base in self.times if base <= first), default=None)
        assert base and addresses.max() < base + self.times[base].shape[1], "an access is out of bounds"
        times, index = self.times[base], addresses - base
        earlier = times[:, index] if writing else times[2:, index]
        assert not (earlier[-2:] == self.now).any(), "an access races with another since the last barrier"
        assert not ((earlier > 0) & (earlier < self.program_start)).any(), "an access races with another program"
        if writing:
            assert len(np.unique(index)) == len(index), "two lanes write to one address"
            times[2, index] = self.now
        else:
            times[0, index[times[0, index] == 0]] = times[1, index] = self.now


@pytest.fixture(autouse=True)
def watched_interpreter(monkeypatch):
    watch, builder, patched = MemoryWatch(), interpreter.interpreter_builder, {}

    def before(owner, name, action):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args, **kwargs: (action(*args), original(*args, **kwargs))[1])

    before(interpreter.GridExecutor, "__call__", lambda _, *arguments: watch.begin_launch(arguments))
    before(builder, "set_grid_idx", lambda *_: watch.begin_program())
    before(builder, "create_barrier", watch.barrier)
    before(builder, "create_masked_load", lambda at, mask, *_: watch.access(at, mask, writing=False))
    before(builder, "create_masked_store", lambda at, _, mask, *rest: watch.access(at, mask, writing=True))

    # The interpreter patches the language anew for every call within a kernel, which is most of its time.
    def patch_once(function, patch=interpreter._patch_lang):
        if (key := "core" in function.__globals__) not in patched:
            patched[key] = patch(function)
        return patched[key]

    before(interpreter.GridExecutor, "__call__", lambda *_: patched.clear())
    monkeypatch.setattr(interpreter, "_patch_lang", patch_once)
    monkeypatch.setattr(builder, "options", interpreter.InterpreterOptions(sanitize_overflow=False))

    # Fresh device memory holds anything.
    monkeypatch.setattr(torch.utils.deterministic, "fill_uninitialized_memory", True)
    torch._C._set_deterministic_algorithms(True)  # the public function imports the whole compiler
    yield
    torch._C._set_deterministic_algorithms(False)


def assert_backends_agree(problem, particles, **tolerances):
    actual, expected = (
        selection.run_backend(backend, selection.Problem(*problem), particles) for backend in (fused, eager)
    )
    assert_close(actual, expected, **tolerances)


def surprising_problem(steps, **options):
    """One island, with data so unlikely that it often resamples."""
    dynamics, (factor, target), *rest = random_problem(1, [steps], islands=1, mean_wait=2.0, **options)
    return dynamics, PseudoObservations(4 * factor, 20 * target), *rest


def some_paths(dynamics, pseudo_obs, lengths, uniforms, count):
    genealogy = eager.run_filter(dynamics, pseudo_obs, lengths, uniforms, count, 4)
    islands = uniforms.shape[1]
    return eager.trace_paths(genealogy, lengths, (torch.arange(count) * islands).expand(len(lengths), -1))


@pytest.mark.parametrize(
    ("dim", "particles", "lengths", "options"),
    [
        pytest.param(1, 1, [1], {"islands": 1}, id="every size is 1"),
        pytest.param(2, 5, [6, 1], {"rows": 2, "mean_wait": 2.0}, id="per event, ragged"),
        pytest.param(3, 21, [7], {"islands": 1, "rows": 3, "window": 2, "mean_wait": 2.0}, id="repulsive, two tiles"),
        pytest.param(9, 2, [2], {"islands": 1}, id="wide tiles"),
    ],
)
def test_backends_agree_given_the_same_random_numbers(dim, particles, lengths, options):
    assert_backends_agree(random_problem(dim, lengths, **options), particles, **EXACT)


@pytest.mark.parametrize(("particles", "window"), [(70, 0), (300, 1)])
def test_genealogies_are_equal_through_resampling(particles, window):
    problem = surprising_problem(10, window=window)
    actual, expected = (backend.run_filter(*problem, particles, 5) for backend in (fused, eager))
    assert (expected.ancestors != torch.arange(particles))[:, :, :-1].any(), "the case must resample"
    assert_close(actual, expected, **EXACT)


def test_more_paths_than_a_tile_are_traced():
    dynamics, pseudo_obs, lengths, uniforms = random_problem(1, [9, 4], islands=3)
    genealogy = eager.run_filter(dynamics, pseudo_obs, lengths, uniforms, 13, 4)
    chosen = torch.arange(39).flip(0).expand(2, -1)
    assert_close(*(backend.trace_paths(genealogy, lengths, chosen) for backend in (fused, eager)))


def test_float32_passes_the_check_on_first_use():
    variant = selection.Variant(torch.device("cpu"), torch.float32, 2, 128, False)
    assert selection.disagreements(fused, variant) == []


def test_strided_inputs_and_a_workspace_too_small_for_two_trials(monkeypatch):
    monkeypatch.setattr(layout, "WORKSPACE_BYTES", 1)
    problem = random_problem(2, [2, 4], islands=1, rows=2, mean_wait=3.0)
    strided = tree_map_only(torch.Tensor, lambda part: torch.stack([part, -part], -1)[..., 0], problem)
    assert_backends_agree(strided, 3, **EXACT)


def test_smoothing_in_chunks_keeps_to_the_workspace(monkeypatch):
    dynamics, pseudo_obs, lengths, uniforms = random_problem(2, [11, 4, 2], rows=2, mean_wait=3.0)
    paths, rooms, sweep = some_paths(dynamics, pseudo_obs, lengths, uniforms, 3), [], smoothing._filter
    monkeypatch.setattr(layout, "WORKSPACE_BYTES", 4 * 9 * smoothing._step_bytes(dynamics))
    monkeypatch.setattr(smoothing, "_filter", lambda *given: rooms.append(given[1].clocks.shape[1]) or sweep(*given))
    assert_close(*(backend.smooth(dynamics, pseudo_obs, lengths, paths, True) for backend in (fused, eager)), **EXACT)
    assert rooms == [4, 4, 3, 4, 4]  # three chunks, two of them twice


def test_a_site_that_is_not_finite_spoils_only_its_own_trial():
    dynamics, pseudo_obs, lengths, uniforms = random_problem(1, [4, 4], islands=1)
    pseudo_obs.factor[0, 1] = torch.nan
    with np.errstate(invalid="ignore"), pytest.warns(RuntimeWarning, match="All-NaN"):
        actual = fused.run_filter(dynamics, pseudo_obs, lengths, uniforms, 6, 2)
    assert actual.log_evidence[0].isnan().all()
    assert_close(actual, eager.run_filter(dynamics, pseudo_obs, lengths, uniforms, 6, 2), equal_nan=True)


@pytest.mark.parametrize("kind", [GaussianHead, PoissonHead])
def test_the_engine_gives_the_torch_backends_posterior(kind):
    torch.manual_seed(0)
    model = HSDE(kind(3, 1), dt=0.5).double()
    z = model.sample(2, 4).observations
    posteriors = []
    for backend in ("triton", "torch"):
        model.engine = RaoBlackwellFilter(8, num_islands=2, num_paths=2, backend=backend)
        posteriors.append(model(z, [4, 2], generator=torch.Generator().manual_seed(1)))
    assert_close(*posteriors)


def test_the_backward_pass_runs_on_these_kernels(monkeypatch):
    dynamics, pseudo_obs, lengths, uniforms = random_problem(1, [3], islands=1, mean_wait=2.0)
    problem = dynamics, pseudo_obs, lengths, some_paths(dynamics, pseudo_obs, lengths, uniforms, 1)
    expected = smoother_gradients(eager, problem, "means")
    monkeypatch.delattr(eager, "smooth")
    assert_near(smoother_gradients(Differentiable(fused, approximate=True), problem, "means"), expected, 1e-9)


@pytest.mark.parametrize("dropped", [1, 2, 3])
def test_the_watch_misses_none_of_the_filters_barriers(monkeypatch, dropped):
    builder, calls = interpreter.interpreter_builder, iter(range(1, 100))
    barrier = builder.create_barrier
    monkeypatch.setattr(builder, "create_barrier", lambda: next(calls) % 3 == dropped % 3 or barrier())
    with pytest.raises(interpreter.InterpreterError, match="races with"):
        fused.run_filter(*surprising_problem(9), 16, 2)


def test_the_watch_notices_an_access_out_of_bounds():
    @layout.kernel()
    def fill(out: tl.tensor):
        tl.store(out + tl.arange(0, 4), 1.0)

    with pytest.raises(interpreter.InterpreterError, match="out of bounds"):
        layout.launch(fill, 1, 1, torch.zeros(8)[:3])
