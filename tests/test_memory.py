import contextlib

import pytest
import torch
from torch.profiler import ProfilerActivity, profile

from tests.quick import fit, select_latent_dim
from torch_hsde import (
    HSDE,
    GaussianHead,
    LatentEncoder,
    Marks,
    PoissonHead,
    RaoBlackwellFilter,
    StreamingEncoder,
    Waits,
)
from torch_hsde._utils import memory

CPU = torch.device("cpu")


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    """Lays out a machine's cgroup files."""

    def lay_out(memberships, files):
        for name, text in {"memberships": memberships, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "memberships")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    for name in ("LOCAL_WORLD_SIZE", "MASTER_ADDR", "SLURM_STEP_NUM_NODES"):
        monkeypatch.delenv(name, raising=False)
    return lay_out


def test_a_limit_above_the_own_cgroup_holds_and_the_file_cache_gives_way(cgroups):
    files = {
        "slurm/job_7/task_0/memory.max": "max",
        "slurm/job_7/memory.max": 9000,
        "slurm/job_7/memory.current": 5000,
        "slurm/job_7/memory.stat": "anon 2000\nactive_file 1000\ninactive_file 2000",
        "slurm/job_8/memory.max": 10,
    }
    cgroups("0::/slurm/job_7/task_0", files)
    assert memory.available_bytes(CPU) == 7000


@pytest.mark.parametrize("folder", ["memory/slurm/job_7", "memory"], ids=["job", "container"])
def test_the_older_cgroups_are_read_too(cgroups, folder):
    files = {"limit_in_bytes": 9000, "usage_in_bytes": 5000, "stat": "inactive_file 1\ntotal_inactive_file 500"}
    cgroups("5:cpu:/other\n4:memory:/slurm/job_7\n0::/", {f"{folder}/memory.{k}": v for k, v in files.items()})
    assert memory.available_bytes(CPU) == 4500


def test_a_machine_without_cgroups_has_its_own_memory(cgroups):
    assert memory.available_bytes(CPU) > 2**20


@pytest.mark.parametrize(
    ("variables", "share"),
    [({"LOCAL_WORLD_SIZE": "2"}, 4000), ({"MASTER_ADDR": "127.0.0.1"}, 1000), ({"SLURM_STEP_NUM_NODES": "2"}, 2000)],
)
def test_the_processes_on_a_machine_share_its_memory(cgroups, monkeypatch, variables, share):
    cgroups("0::/", {"memory.max": 8000, "memory.current": 0})
    monkeypatch.setattr(memory.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(memory.distributed, "get_world_size", lambda: 8)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert memory.available_bytes(CPU) == share


def assert_guarded(job, monkeypatch, least=1.0):
    """The job is refused with `least` times the memory that torch allocates for it, and runs with three times."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        job()
    events = [event for event in profiler.profiler.kineto_results.events() if event.name() == "[memory]"]
    sizes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    peak = int(torch.tensor(sizes).cumsum(0).max())
    monkeypatch.setattr(memory, "_WORTH_CHECKING", 0)
    for free, outcome in ((least * peak, pytest.raises(MemoryError)), (3 * peak, contextlib.nullcontext())):
        monkeypatch.setattr(memory, "available_bytes", lambda device, free=free: free)
        with outcome:
            job()


@pytest.mark.parametrize(("steps", "particles"), [(3, 256), (30, 8)], ids=["filter", "smoother"])
def test_the_guard_covers_what_the_torch_backend_allocates(monkeypatch, steps, particles):
    model = HSDE(GaussianHead(8, 6), 0.02, RaoBlackwellFilter(particles, backend="torch")).requires_grad_(False)
    z = torch.randn(4, steps, 8, generator=torch.Generator().manual_seed(0))
    assert_guarded(lambda: model(z), monkeypatch)


@pytest.mark.parametrize(
    ("head", "backend", "field"),
    [(PoissonHead, "auto", "mean"), (GaussianHead, "torch", "mean"), (GaussianHead, "auto", "covariance")],
)
def test_the_backward_pass_has_a_guard_too(monkeypatch, head, backend, field):
    model = HSDE(head(100, 6), 0.02, RaoBlackwellFilter(8, num_paths=4, backend=backend))
    loss = getattr(model(model.sample(4, 10).observations), field).sum()
    assert_guarded(lambda: loss.backward(retain_graph=True), monkeypatch)


def test_so_has_the_causal_encoder(monkeypatch):
    encoder = LatentEncoder(HSDE(GaussianHead(8, 4), 0.02), causal=True, num_particles=16)
    assert_guarded(lambda: encoder(torch.zeros(4, 8, 8)).sum().backward(), monkeypatch)


@torch.no_grad()
def test_so_has_smoothing_along_given_events(monkeypatch):
    model, z = HSDE(GaussianHead(8, 6), 0.02, RaoBlackwellFilter(8, backend="torch")), torch.zeros(4, 10, 8)
    events = model(z).events
    assert_guarded(lambda: model(z, events=events), monkeypatch)


def test_a_failed_allocation_gets_the_remedy_and_other_errors_do_not():
    with pytest.raises(MemoryError, match=r"ran out \(.*allocate.*batch_size"), memory.explain_exhaustion():
        torch.empty(2**60, dtype=torch.uint8)
    with pytest.raises(RuntimeError, match=r"^other$"), memory.explain_exhaustion():
        raise RuntimeError("other")


Z, WIDE = torch.ones(2, 20, 8), torch.ones(4, 500, 450)


@pytest.mark.parametrize(
    ("job", "cause"),
    [
        (lambda model: model.forecast(Z, 10**9), "GB.*num_steps"),
        (lambda model: model.sample(10**6, 10**5), "GB.*num_trials"),
        (lambda model: model.sample(1, 10**10), "GB.*num_steps"),
        (lambda model: model.reconstruct(model(Z).events, torch.zeros(10**6)), "GB.*fewer times"),
        (lambda model: StreamingEncoder(model, 10**9)(Z[:, 0]), "GB.*num_particles"),
        (lambda _: HSDE(PoissonHead(8, 2), 0.02, RaoBlackwellFilter(num_paths=10**9))(Z), "GB.*num_paths"),
        (lambda _: PoissonHead(10**5, 200), "GB.*latent_dim"),
        (lambda _: GaussianHead(450, 400), "latent_dim is 400.*cube"),
        (lambda _: fit(WIDE, 0.02, 400, manifold="curved"), "latent_dim is 400.*cube"),
        (lambda _: select_latent_dim(WIDE, [2, 400], 0.02, max_epochs=0), "latent_dim is 400.*cube"),
        (lambda model: HSDE(model.head, 0.02, inputs=10**9), "inputs is.*at most"),
        (lambda model: HSDE(model.head, 0.02, inputs=5000, input_span=1900), "GB.*fewer inputs"),
        (lambda model: HSDE(model.head, 0.02, inputs=1, input_span=1500).initialize(Z, Z[..., :1]), "input_span is"),
        (lambda _: Waits(per_event=True, max_events=10**9), "max_events is.*at most"),
        (lambda _: Marks("per_event", max_events=10**9), "max_events is.*at most"),
    ],
)
def test_impossible_sizes_are_refused_before_any_work(monkeypatch, job, cause):
    monkeypatch.setattr(memory, "available_bytes", lambda device: 10**9)
    with pytest.raises((MemoryError, ValueError), match=cause):
        job(HSDE(PoissonHead(8, 2), 0.02))


@torch.no_grad()
def test_the_guards_of_forecasts_samples_and_reconstructions_match_what_they_allocate(monkeypatch):
    model = HSDE(PoissonHead(8, 4), 0.02, RaoBlackwellFilter(8))
    events = model(Z).events
    for job in (
        lambda: model.forecast(torch.ones(20, 3, 8), 40),
        lambda: model.sample(500, 30),
        lambda: model.reconstruct(events, torch.linspace(0, 1, 2000)),
    ):
        with monkeypatch.context() as patch:
            assert_guarded(job, patch, least=0.5)
