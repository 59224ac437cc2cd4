"""The triton backend without a GPU: interpreted, compiled, and chosen or passed over."""

import os
import re
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from torch_hsde import HSDE, GaussianHead, RaoBlackwellFilter
from torch_hsde.inference.backends import eager, selection
from torch_hsde.inference.backends.selection import select_backend

pytest.importorskip("triton")

from benchmarks.triton_resources import compile_backend
from torch_hsde.inference.backends import triton as fused
from torch_hsde.inference.backends.triton import layout

CPU = torch.device("cpu")
needs_compiler = pytest.mark.skipif(layout.INTERPRETED, reason="TRITON_INTERPRET is set")


@needs_compiler
def test_the_kernels_pass_their_tests_under_the_interpreter():
    tests = Path(__file__).with_name("test_triton_interpreted.py")
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", str(tests)],
        env={**os.environ, "TRITON_INTERPRET": "1"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr


def narrow_products(ttir):
    """The 32-bit products in a kernel's IR that grow with the number of programs or of steps."""
    large, products = {"%steps", "%room", "%begin"}, []
    for line in ttir.splitlines():
        if match := re.match(r"\s*(%\w+) = (\S+) (.*?)(?: loc\(.*)?$", line):
            result, operation, rest = match.groups()
            narrow = re.search(r"(?:\b|x)i32>?$", rest)
            if (operation, rest[0]) == ("tt.get_program_id", "x"):
                large.add(result)
            elif narrow and large & set(re.findall(r"%\w+", rest)):
                large.add(result)
                products += [line] if operation == "arith.muli" else []
    return products


def test_narrow_products_are_found():
    ttir = "%0 = tt.get_program_id x : i32\n%1 = arith.addi %0, %c : i32\n%2 = arith.muli %1, %d : i32 loc(#a)"
    assert len(narrow_products(ttir)) == 1


@needs_compiler
@pytest.mark.parametrize(
    ("architecture", "dim", "dtype", "window"), [(80, 7, torch.float32, 0), (90, 2, torch.float64, 2)]
)
def test_the_kernels_compile(architecture, dim, dtype, window):
    binaries = compile_backend(architecture, dim, dtype, window=window)
    assert len(binaries) == 4
    for name, binary in binaries.items():
        ptx = binary.asm["ptx"]
        assert binary.asm["cubin"] and f".target sm_{architecture}" in ptx
        assert binary.metadata.shared <= 48 * 1024
        assert not re.search(r"mma\.|tf32", ptx), f"{name} uses tensor cores"
        assert not re.search(r"\b(atom|red)\.", ptx), f"{name} uses atomics"
        assert "ld.global.nc" not in ptx, f"{name} reads through a cache that barriers do not order"
        assert dtype == torch.float32 or "f32" not in binary.asm["ttir"], f"{name} rounds to float32"
        assert narrow_products(binary.asm["ttir"]) == [], f"{name} has offsets that can overflow"
    # Sizes of 1 and of 16 are the ones that Triton would compile anew.
    for particles in (1, 16):
        others = compile_backend(architecture, layout.padded_width(dim), dtype, particles, window)
        assert all(others[name] is binary for name, binary in binaries.items())


def test_every_width_within_the_limits_has_tilings():
    widths = {layout.padded_width(dim) for dim in range(1, selection.TRITON_MAX_LATENT_DIM + 1)}
    for tilings in (layout.FILTER_TILINGS, layout.PATH_TILINGS):
        assert set(tilings) == widths


@pytest.mark.parametrize("repulsive", [False, True])
@pytest.mark.parametrize("width", layout.FILTER_TILINGS)
def test_the_first_use_check_resamples_and_rounding_cannot_tip_it(width, repulsive):
    problem = selection.Variant(CPU, torch.float32, width, 128, repulsive).problem()
    assert layout.padded_width(problem.dynamics.latent_dim) == width
    # Float32 moves a threshold by about 2e-5 of the gap between two particles.
    lower, upper = (
        eager.run_filter(*problem[:3], problem.uniforms + torch.tensor([nudge, 0]), selection.PARTICLES, 4)
        for nudge in (-2e-4, 2e-4)
    )
    assert (lower.ancestors != torch.arange(selection.PARTICLES)).any()
    assert torch.equal(lower.ancestors, upper.ancestors)


def claiming_cuda(dim=2):
    """Dynamics that are on a GPU as far as the selection can tell."""
    feedback = SimpleNamespace(device=torch.device("cuda", 0), dtype=torch.float32)
    return SimpleNamespace(feedback=feedback, latent_dim=dim, window=0)


@pytest.fixture
def forget_choices():
    caches = selection._import_failure, selection._comparison_failure, selection._warn_once
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


@pytest.fixture
def comparisons(monkeypatch, forget_choices):
    """Stands the torch backend on the CPU in for the kernels on a GPU, and lists the variants compared."""
    variants, compare = [], selection.disagreements

    def compare_on_cpu(backend, variant):
        variants.append(variant)
        return compare(backend, variant._replace(device=CPU))

    monkeypatch.setattr(selection, "disagreements", compare_on_cpu)
    for name in ("run_filter", "trace_paths", "smooth"):
        monkeypatch.setattr(fused, name, getattr(eager, name))
    return variants


def assert_passed_over(dynamics, particles, reason):
    with pytest.warns(UserWarning, match=reason) as caught:
        assert [select_backend("auto", dynamics, particles) for _ in range(2)] == [eager, eager]
    assert len(caught) == 1
    with pytest.raises(ValueError, match=reason):
        select_backend("triton", dynamics, particles)


def test_auto_compares_once_for_each_set_of_kernels_and_draws_no_random_numbers(comparisons):
    state = torch.get_rng_state()
    with warnings.catch_warnings(action="error"):
        for dim, particles in [(3, 32), (4, 1), (3, 128), (3, 129), (5, 32)]:
            assert select_backend("auto", claiming_cuda(dim), particles) is fused
    assert [(variant.width, variant.span) for variant in comparisons] == [(4, 128), (4, 256), (8, 128)]
    assert torch.equal(torch.get_rng_state(), state)


def test_the_torch_backend_is_taken_as_asked(comparisons):
    assert select_backend("torch", claiming_cuda(), 32) is eager
    assert comparisons == []


@pytest.mark.parametrize(
    ("dynamics", "particles", "reason"),
    [
        (claiming_cuda(dim=33), 32, "latent_dim is 33"),
        (claiming_cuda(), 1025, "num_islands"),
    ],
)
def test_jobs_beyond_the_limits_are_passed_over(comparisons, dynamics, particles, reason):
    assert_passed_over(dynamics, particles, reason)
    assert comparisons == []


def test_a_missing_triton_names_the_extra(monkeypatch, forget_choices):
    for name in [name for name in sys.modules if name.startswith(fused.__name__)]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "triton", None)
    assert_passed_over(claiming_cuda(), 32, r"torch-hsde\[cuda\]")


@pytest.mark.parametrize("factor", [1.01, torch.nan])
def test_kernels_that_disagree_are_passed_over(monkeypatch, comparisons, factor):
    def smooth(*arguments, **options):
        moments = eager.smooth(*arguments, **options)
        return moments._replace(noise_moments=factor * moments.noise_moments)

    monkeypatch.setattr(fused, "smooth", smooth)
    assert_passed_over(claiming_cuda(), 32, "disagrees with the torch backend in noise_moments")
    assert len(comparisons) == 1


def test_a_filter_that_fails_only_on_large_islands_is_passed_over_for_those(monkeypatch, comparisons):
    def run_filter(*arguments):
        genealogy = eager.run_filter(*arguments)
        return genealogy._replace(log_evidence=genealogy.log_evidence * (arguments[4] <= 128))

    monkeypatch.setattr(fused, "run_filter", run_filter)
    assert select_backend("auto", claiming_cuda(), 32) is fused
    assert_passed_over(claiming_cuda(), 200, "large island")


def test_kernels_that_raise_are_passed_over(monkeypatch, comparisons):
    def fail(*arguments):
        raise RuntimeError("Failed to find C compiler")

    monkeypatch.setattr(fused, "run_filter", fail)
    assert_passed_over(claiming_cuda(), 32, "C compiler")
    assert len(comparisons) == 1


def test_running_out_of_memory_is_not_held_against_the_kernels(monkeypatch, comparisons):
    def fail(*arguments):
        raise torch.OutOfMemoryError

    with monkeypatch.context() as patch, pytest.raises(torch.OutOfMemoryError):
        patch.setattr(fused, "run_filter", fail)
        select_backend("auto", claiming_cuda(), 32)
    assert select_backend("auto", claiming_cuda(), 32) is fused


@needs_compiler
def test_the_triton_backend_on_the_cpu_says_what_to_do():
    model = HSDE(GaussianHead(2, 1), dt=0.1, engine=RaoBlackwellFilter(backend="triton"))
    with pytest.raises(ValueError, match=r"needs CUDA tensors.*model\.cuda\(\)"):
        model(torch.zeros(1, 5, 2))
