"""The machinery around the CPU kernels: SIMD arithmetic, the disk cache and threads."""

import ast
import gc
import multiprocessing
import os
import platform
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import numba
import numpy as np
import pytest
import torch
from numba.core import caching

from torch_hsde import HSDE, GaussianHead
from torch_hsde._utils.parallel import parallel_map
from torch_hsde.inference.backends.numba import compiling
from torch_hsde.inference.backends.numba.compiling import KernelCompiler, kernel, routine
from torch_hsde.inference.backends.numba.lanes import LANES, exp, lane_view, log, subtract_product
from torch_hsde.inference.engine import _reported_covariances


@numba.njit
def log_and_exp(positive, negative):
    logs, exponentials = lane_view(positive, 0, 1), lane_view(negative, 0, 1)
    for tile in range(len(positive) // LANES):
        logs[tile, 0] = log(logs[tile, 0])
        exponentials[tile, 0] = exp(exponentials[tile, 0])


def test_packed_logarithm_and_exponential_equal_numpys():
    positive, negative = np.geomspace(1e-30, 1e30, 800), -np.linspace(0, 60, 800)
    positive[3] = negative[3] = np.nan
    logs, exponentials = positive.copy(), negative.copy()
    log_and_exp(logs, exponentials)
    np.testing.assert_allclose(logs, np.log(positive), rtol=0, atol=1e-12)
    np.testing.assert_allclose(exponentials, np.exp(negative), rtol=1e-8)


@numba.njit
def subtract(out, left, right):
    views = lane_view(out, 0, out.shape[1]), lane_view(left, 0, left.shape[1]), lane_view(right, 0, left.shape[1])
    subtract_product(*views, len(out), out.shape[1], left.shape[1], np.bool_(False))


@pytest.mark.parametrize(("rows", "columns"), [(1, 5), (3, 3), (4, 8), (8, 7)])
def test_blocked_products_handle_their_edges(rows, columns):
    shapes = (rows, columns, LANES), (rows, 5, LANES), (columns, 5, LANES)
    out, left, right = map(np.random.default_rng(0).normal, (0, 0, 0), (1, 1, 1), shapes)
    expected = out - np.einsum("ikl,jkl->ijl", left, right)
    subtract(out, left, right)
    np.testing.assert_allclose(out, expected, atol=1e-12)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
def test_products_compile_to_packed_instructions():
    subtract(*np.zeros((3, 3, 3, LANES), np.float32))
    assembly = subtract.inspect_asm(subtract.signatures[-1])
    packed, scalar = ([assembly.count(name + kind) for name in ("mul", "231", "213")] for kind in ("ps", "ss"))
    assert sum(packed) >= 9
    assert sum(scalar) == 0


def test_a_routine_is_translated_once_for_all_constants_and_stays_a_python_function(monkeypatch):
    translate = Mock(wraps=compiling.translate)
    monkeypatch.setattr(compiling, "translate", translate)

    @routine
    def scaled(value, factor):
        return value * factor

    assert numba.njit(lambda value: scaled(value, 2) + scaled(value, 3))(7) == scaled(7, 5) == 35
    assert translate.call_count == 1


def test_compiling_gives_the_garbage_collector_back_even_when_it_fails():
    with pytest.raises(numba.TypingError):
        numba.njit(pipeline_class=KernelCompiler)(lambda value: value.nothing)(1)
    assert gc.isenabled()


def test_only_the_first_run_compiles_and_it_says_so(tmp_path):
    script = (
        "import numpy as np; from torch_hsde.inference.backends.numba.filtering import trace;"
        "record, one = np.zeros((1, 1, 1, 1), int), np.ones(1, int);"
        "trace(record, record, one, record[0, 0], record[0], 0, 1); print(sum(trace.stats.cache_hits.values()))"
    )
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "capture_output": True, "text": True}
    first, second = (subprocess.run([sys.executable, "-c", script], check=True, **options) for _ in range(2))
    assert ("compiling" in first.stderr, first.stdout.strip()) == (True, "0")
    assert ("compiling" in second.stderr, second.stdout.strip()) == (False, "1")


def test_a_kernel_runs_where_no_cache_can_be_written(monkeypatch):
    def refuse(self):
        raise PermissionError("read-only")

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert kernel(lambda value: value + 1)(2) == 3


def double_in_parallel():
    torch.set_num_threads(2)
    return parallel_map(lambda value: 2 * value, range(5))


@pytest.mark.skipif(sys.platform != "linux", reason="forks, as a DataLoader does on Linux")
def test_the_pool_works_in_a_forked_worker_and_gives_torch_its_threads_back():
    before = torch.get_num_threads()
    try:
        assert double_in_parallel() == [0, 2, 4, 6, 8]
        assert torch.get_num_threads() == 2
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.apply_async(double_in_parallel).get(60) == [0, 2, 4, 6, 8]
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize(("count", "dim"), [(1, 1), (8, 2), (13, 5), (3000, 14)])
def test_turned_covariances_equal_dense_algebra_and_are_symmetric(count, dim):
    generator = np.random.default_rng(dim)
    roots, bases = generator.normal(size=(count, 2, dim, dim)), generator.normal(size=(dim, dim)) * [[[1]], [[2]]]
    covariances = roots @ roots.swapaxes(2, 3)
    process = HSDE(GaussianHead(dim, dim), dt=0.5).double().process
    process.basis.copy_(torch.from_numpy(bases[0]))
    turned = torch.stack(_reported_covariances(process, torch.from_numpy(covariances)))
    np.testing.assert_allclose(turned.swapaxes(0, 1), bases @ covariances @ bases.swapaxes(1, 2), atol=1e-10)
    assert turned.equal(turned.mT)


@pytest.mark.parametrize("changed", ["heads/likelihoods/base.py", "heads/readouts.py", "heads/arrays.py"])
def test_the_cache_follows_the_constants_that_are_compiled_in(monkeypatch, changed):
    package, read = Path(compiling.__file__).parents[3], Path.read_bytes
    entry_point = package / "inference/backends/numba/heads/entries.py"
    before = compiling._source_digest.__wrapped__(entry_point)
    monkeypatch.setattr(Path, "read_bytes", lambda path: read(path) + b"#" * (path == package / changed))
    assert compiling._source_digest.__wrapped__(entry_point) != before


def test_the_cache_follows_every_file_from_which_the_kernels_import_a_constant():
    folder = Path(compiling.__file__).parent
    package = folder.parents[2]
    followed = {*folder.rglob("*.py"), *(path for pattern in compiling.COMPILED_IN for path in package.glob(pattern))}
    imports = [node for file in folder.rglob("*.py") for node in ast.walk(ast.parse(file.read_text("utf-8")))]
    modules = {
        node.module
        for node in imports
        if isinstance(node, ast.ImportFrom) and any(alias.name.isupper() for alias in node.names)
    }
    files = {package.parent / f"{module.replace('.', '/')}.py" for module in modules if module.startswith("torch_hsde")}
    assert package / "inference/resampling.py" in files
    assert files <= followed
