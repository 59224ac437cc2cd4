"""The library on a GPU. Without one, the tests that take `device` run on an imitation.

The imitation labels CPU tensors as CUDA ones. It shows that no code mixes the two, that an iteration of a default fit
seldom waits for the device, and that no sum's order varies. The tests marked `cuda` need a real GPU.
"""

import copy
import warnings
from contextlib import nullcontext
from dataclasses import replace
from itertools import product

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves, tree_map_only

import torch_hsde
from tests import imitation
from tests.heads.likelihoods import Bernoulli
from tests.imitation import CUDA, ImitatedCuda, count_chain, count_fit, counting, trainer_options
from tests.inference.test_gradients import assert_near, smoother_gradients, with_paths
from tests.problems import random_problem
from tests.quick import adapt, fit, fit_sessions
from torch_hsde import (
    HSDE,
    GaussianHead,
    GroupedHead,
    LatentEncoder,
    Marks,
    NegativeBinomialHead,
    NormalInverseWishart,
    PoissonHead,
    RaoBlackwellFilter,
    Waits,
    infer,
    load,
)
from torch_hsde._utils.parallel import sum_by
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.simulators import reaching_day
from torch_hsde.inference.backends import eager, selection
from torch_hsde.inference.backends.selection import select_backend
from torch_hsde.inference.bootstrap import BootstrapFilter
from torch_hsde.inference.chain import markov
from torch_hsde.inference.gradients.smoother import Differentiable, Run, _by_smoothing
from torch_hsde.learning.catalogue.building import fill_catalogue, harvest
from torch_hsde.learning.em import DayLearner, ExpectationMaximization
from torch_hsde.process import response
from torch_hsde.process.catalogue import Catalogue

pytestmark = pytest.mark.filterwarnings("ignore:The bootstrap filter")

LENGTHS = [12, 7]


@pytest.fixture(params=[pytest.param("real", marks=pytest.mark.cuda), "imitated"])
def device(request, monkeypatch):
    """A context in which CUDA works, and the backend to use there."""
    if request.param == "real":
        return nullcontext(), "auto"
    if torch.cuda.is_available():
        pytest.skip("there is a real GPU")
    monkeypatch.setattr(torch.cuda, "synchronize", lambda device: None)
    return ImitatedCuda(), "torch"


def to(device, values):
    return tree_map_only(torch.Tensor, lambda part: part.detach().to(device), values)


def from_gpu(values):
    assert all(part.is_cuda for part in tree_leaves(values))
    return to("cpu", values)


def make_model(kind, engine, backend):
    """A float64 model on the CPU, so that both devices take the same random decisions, and ragged data."""
    torch.manual_seed(0)
    head, options = {
        "poisson": (PoissonHead(4, 2), {}),
        "gaussian": (GaussianHead(4, 2), {"waits": Waits(repulsion=0.5)}),
        "per event": (
            GaussianHead(4, 2, noise="full"),
            {"marks": Marks("per_event", max_events=3, prior=NormalInverseWishart(0.1, 5.0))},
        ),
    }.get(kind) or (NegativeBinomialHead(4, 2, manifold="curved"), {})
    if kind == "curved":
        torch.nn.init.normal_(head.curve.weight, std=0.05)
    engines = {"default": RaoBlackwellFilter(16, 2, 2, backend), "bootstrap": BootstrapFilter(64, "guided", 0.5, 2)}
    model = HSDE(head, dt=0.5, engine=engines[engine], **options).double()
    z = model.sample(len(LENGTHS), max(LENGTHS)).observations
    z[0, 3, 1] = torch.nan
    return model, z


def seeded():
    return torch.Generator().manual_seed(1)


def on_both(device, compute, kind, engine="default"):
    """Asserts that `compute(model, z)` gives the same on the GPU as on the CPU, and leaves it on the GPU."""
    context, backend = device
    model, z = make_model(kind, engine, backend)
    expected = compute(copy.deepcopy(model), z.clone())
    with context:
        actual = from_gpu(compute(model.to(CUDA), z.to(CUDA)))
    # The bootstrap filter's normals are float32, and each device rounds them in its own way.
    assert_close(actual, to("cpu", expected), rtol=1e-4, atol=1e-5)


CASES = [("poisson", "default"), ("gaussian", "default"), ("per event", "default")]
CASES += [("poisson", "bootstrap"), ("gaussian", "bootstrap")]


@pytest.mark.filterwarnings("ignore:Using the slower torch backend")
@pytest.mark.parametrize(("kind", "engine"), CASES)
def test_inference_and_its_gradients_equal_the_cpus(device, kind, engine):
    def infer(model, z):
        posterior = model(z.requires_grad_(), LENGTHS, seeded())
        loss = posterior.mean.square().sum() + posterior.log_evidence.sum()
        return posterior, model.predict(posterior), torch.autograd.grad(loss, [z, *model.parameters()])

    on_both(device, infer, kind, engine)


@pytest.mark.filterwarnings("ignore:Using the slower torch backend")
@pytest.mark.parametrize(("kind", "engine"), CASES)
def test_em_equals_the_cpus(device, kind, engine):
    def learn(model, z):
        model.initialize([trial[:length] for trial, length in zip(z, LENGTHS, strict=True)])
        em = ExpectationMaximization([DayLearner(model, sum(LENGTHS))])
        for seed in range(2):
            em.maximize(em.expect(z, LENGTHS, seed))
        return dict(model.state_dict())

    on_both(device, learn, kind, engine)


@pytest.mark.filterwarnings("ignore:Using the slower torch backend")
def test_a_curved_negative_binomial_head_infers_and_learns_as_on_the_cpu(device, monkeypatch):
    monkeypatch.setattr("torch_hsde.learning.initialization.flat_iterations", lambda *_: 1)
    monkeypatch.setattr("torch_hsde.learning.curves.learner._LEAST_EVIDENCE", -1e9)  # so few bins prove no curve
    monkeypatch.setattr("torch_hsde.learning.curves.learner.SEARCHING_ROUNDS", (0, 1))

    def compute(model, z):
        with torch.no_grad():
            before = model.predict(model(z, LENGTHS, seeded()))
        torch.manual_seed(0)
        model.initialize([trial[:length] for trial, length in zip(z, LENGTHS, strict=True)])
        em = ExpectationMaximization([DayLearner(model, sum(LENGTHS))])
        for seed in range(2):
            em.maximize(em.expect(z, LENGTHS, seed))
        assert model.head.curve.is_active
        return before, dict(model.state_dict())

    on_both(device, compute, "curved")


def test_forecasts_fixed_events_and_encoded_samples_equal_the_cpus(device):
    @torch.no_grad()
    def compute(model, z):
        events = to("cpu", model(z, LENGTHS, seeded()).events)
        sample = LatentEncoder(model, "sample").eval()(z, LENGTHS)
        return model.forecast(z, 3, LENGTHS, seeded()), model(z.cpu(), LENGTHS, events=events), sample

    on_both(device, compute, "gaussian")


@pytest.mark.parametrize("kind", ["poisson", "per event"])
def test_the_causal_encoder_equals_the_cpus(device, kind):
    def compute(model, z):
        return LatentEncoder(model, "rates", causal=True, num_particles=4).eval()(z[:, :4], [4, 2])

    on_both(device, compute, kind)


@pytest.mark.filterwarnings("ignore:Using the slower torch backend")
@pytest.mark.parametrize("kind", ["poisson", "gaussian"])
def test_nonlinear_dynamics_are_learned_and_used_as_on_the_cpu(device, kind, monkeypatch):
    monkeypatch.setattr(Catalogue, "drop_if_unused", lambda *_: None)

    def compute(model, z):
        model.catalogue = Catalogue().to(z.device, z.dtype)
        model.signature.sign(list(z[:, :7]), model.dt)
        own = harvest(model, TrialBatch(list(z[:, :7])), 1, 0)
        fill_catalogue(model, own, [own.trajectories], 0, 1, 0)
        model.catalogue.fill(weight=0.5, forecast_weight=1.0)
        posterior = model(z.requires_grad_(), LENGTHS, seeded())
        gradient = torch.autograd.grad(model.predict(posterior).square().sum(), z)
        with torch.no_grad():
            encoders = LatentEncoder(model, "sample"), LatentEncoder(model, causal=True, num_particles=4)
            encoded = [encoder.eval()(z[:, :4], [4, 2]) for encoder in encoders]
        forecast = model.forecast(z, 3, LENGTHS, seeded())
        return dict(model.catalogue.state_dict()), tuple(posterior), gradient, encoded, model.predict(forecast)

    on_both(device, compute, kind)


@pytest.fixture
def on_the_gpu(device, monkeypatch):
    """A context, and the options of a fit on the GPU with the triton backend. Its imitation refuses CPU tensors too."""
    if device[1] == "torch":
        obstacle = "it needs CUDA tensors"
        monkeypatch.setattr(selection, "_triton_obstacle", lambda own, _: None if own.feedback.is_cuda else obstacle)
        monkeypatch.setattr(selection, "_TRITON", eager.__name__)
    monkeypatch.setattr("torch_hsde.learning.initialization.flat_iterations", lambda *_: 1)
    engine = RaoBlackwellFilter(8, 1, 1, "triton")

    def options():
        return {"engine": engine, "max_epochs": 2} | trainer_options()

    return device[0], options


FITS = {
    "flat": {"val_fraction": 0.25},
    "curved": {"manifold": "curved", "head": "negative_binomial"},
    "inputs": {"inputs": "condition", "input_span": 0.1},
    "nonlinear": {"dynamics": "nonlinear", "batch_size": 4},
    "guide": {"guide": "clock", "dynamics": "nonlinear"},
    "likelihood": {"head": Bernoulli()},
    "groups": {"head": GroupedHead([PoissonHead(4, 2), GaussianHead(2, 2)])},
}


@pytest.mark.filterwarnings("ignore:.*LeafSpec", "ignore:GPU available")
@pytest.mark.parametrize(
    ("kind", "num_days"), [(kind, 2 if kind in ("curved", "inputs", "guide") else 1) for kind in FITS]
)
def test_whole_fits_run_on_the_gpu_and_come_back_able_to_infer(on_the_gpu, kind, num_days):
    (context, options), seen = on_the_gpu, []
    days = [reaching_day(seed, 8, 6, 6, (0, 180)).recording for seed in range(num_days)]
    clock = {"behavior": [torch.arange(6.0)[:, None]] * len(days[0]), "behavior_names": ["clock"]}
    days = [replace(day, trials=[trial.clamp(max=1) for trial in day.trials], **clock) for day in days]
    watch = LambdaCallback(on_train_batch_start=lambda _, module, *__: seen.append(module.model.head.center.is_cuda))
    with context:
        if num_days == 1:
            models = [fit(days[0], latent_dim=2, callbacks=watch, **FITS[kind], **options())]
        else:
            models = fit_sessions(days, latent_dim=2, callbacks=watch, **FITS[kind], **options())
            models.append(adapt(models[0], days[1], callbacks=watch, **options()))
        assert seen and all(seen)
        assert all(infer(model, days[0]).latents.notnull().all() for model in models)


def with_lasting_noise(data):
    """Continuous channels, with noise that lasts for eight bins, and with an offset that grows in one."""
    generator, trials = torch.Generator().manual_seed(0), []
    for index, trial in enumerate(data.trials):
        noise = torch.randn(len(trial) + 7, trial.shape[1], generator=generator).unfold(0, 8, 1).mean(2)
        trials.append(trial + 6 * noise + 0.5 * index * (torch.arange(trial.shape[1]) == 2))
    return replace(data, trials=trials)


@pytest.mark.filterwarnings("ignore:.*LeafSpec", "ignore:GPU available", "error:The fit is whole")
@pytest.mark.parametrize("head", ["poisson", "gaussian"])
def test_slow_gains_and_lasting_noise_equal_the_cpus(on_the_gpu, head):
    (context, options), data = on_the_gpu, imitation.recording(20, 16, 10)
    data = with_lasting_noise(data) if head == "gaussian" else data
    settings = {"latent_dim": 2, "head": head, "max_epochs": 2}
    expected = fit(data, engine=RaoBlackwellFilter(8, 1, 1), **settings)
    assert expected.gains.changed_channels() and (head == "poisson" or expected.head.redundancy.max() > 1.25)
    z = torch.stack([trial[:12] for trial in data.trials[-2:]])  # new trials, whose time only their values tell

    def rates(model):
        encoder = LatentEncoder(model, "rates", causal=True, num_particles=4).eval()
        return model.predict(model(z, generator=seeded())), encoder(z[:, :3])

    with context, torch.no_grad():
        model = fit(data, **settings | options())
        assert_close(model.gains.state_dict(), expected.gains.state_dict(), rtol=1e-3, atol=1e-3)
        assert_close(model.head.redundancy, expected.head.redundancy, rtol=0.2, atol=0)
        actual = from_gpu(rates(copy.deepcopy(expected).double().to(CUDA)))
        assert infer(model.to(CUDA), data).rates.notnull().any()
    assert_close(actual, to("cpu", rates(expected.double())), rtol=1e-4, atol=1e-5)


@pytest.fixture
def counted():
    pytest.importorskip("triton")
    with counting() as device:
        yield device


@pytest.mark.filterwarnings("ignore:.*LeafSpec")
def test_a_default_fit_seldom_waits_and_adds_in_a_fixed_order(counted, monkeypatch):
    monkeypatch.setattr("torch_hsde.learning.initialization.flat_iterations", lambda *_: 1)
    monkeypatch.setattr(Catalogue, "drop_if_unused", lambda *_: None)
    data = imitation.recording(20, 20, 16)
    model, counts = count_fit(counted, data, latent_dim=2, max_epochs=4)
    assert model.head.curve.is_active and model.gains.changed_channels()
    assert counts[-1][1] <= 25

    monkeypatch.setattr(markov, "_ON_DEVICE", (2**10, 2**12))  # a bin a chunk
    model.head._set_optional("witness", torch.arange(16).clamp(min=1))
    model, z = model.to(CUDA), torch.stack([data.trials[0], data.trials[5]]).to(CUDA)
    short, long = (count_chain(counted, model, trials) for trials in (z, z.repeat(1, 3, 1)))
    assert long[0] > 2 * short[0] and long[1] == short[1]
    assert not counted.unordered


def test_responses_to_inputs_are_learned_in_a_fixed_order(counted):
    z, inputs = torch.randn(2, 2, 12, 2, generator=seeded()).to(CUDA)
    model = HSDE(GaussianHead(2, 1), 0.1, inputs=2).to(CUDA)
    sums = ExpectationMaximization([DayLearner(model, 24)]).expect(z, None, 0, inputs).response
    assert sums.gradient.any() and not counted.unordered
    model.process.response.weight_gradient(inputs, z[..., :1])  # outside EM, the user's setting holds
    assert counted.unordered


def test_em_sees_trials_that_were_changed_in_place_on_the_gpu(device):
    model, z = make_model("gaussian", "default", device[1])
    with device[0]:
        learner, trials = DayLearner(model.to(CUDA), 24), TrialBatch(list(z.nan_to_num().to(CUDA)))
        before = learner.prepared(trials).rows
        assert learner.prepared(trials).rows is before
        trials.trials[0].add_(1)
        assert_close(learner.prepared(trials).rows[:12], before[:12] + 1)


def test_sums_by_index_equal_a_loop(device):
    index, values = torch.tensor([[2, 0, 2], [1, 1, 1]]), torch.arange(12.0).view(2, 3, 2)
    expected = torch.zeros(2, 4, 2)
    for group, entry in product(range(2), range(3)):
        expected[group, index[group, entry]] += values[group, entry]
    assert_close(sum_by(index, values, 4), expected)
    with device[0]:
        assert_close(from_gpu(sum_by(index.to(CUDA), values.to(CUDA), 4)), expected)


def test_the_imitation_counts_what_would_wait_or_vary(counted):
    there = torch.ones(2, 2, device=CUDA).triu()
    index = there[0].long()
    waiting = [there.cpu, there.tolist, there.nonzero, there.inverse, lambda: bool(there.any())]
    waiting += [lambda: there[there > 0], lambda: there[[0]], lambda: torch.ones(1).to(there)]
    for count, call in enumerate(waiting, 1):
        call()
        assert counted.waits.total() == count
    counted.reset()
    there.index_add(0, index, there[index] + torch.ones(2).to(there, non_blocking=True))
    assert not counted.waits and counted.operations == 3 and counted.unordered.total() == 1


def test_inputs_are_convolved_without_tf32(device, monkeypatch):
    model, dtypes = HSDE(GaussianHead(2, 1), 0.1, inputs=1), []
    monkeypatch.setattr(response, "conv1d", lambda *parts: dtypes.append(parts[0].dtype) or torch.conv1d(*parts))
    with device[0]:
        drive = model.to(torch.ones(1, device=CUDA)).process.response(torch.ones(1, 5, 1, device=CUDA))
    assert dtypes == [torch.float64] and drive.dtype == torch.float32


def test_the_imitation_refuses_what_a_gpu_does():
    with ImitatedCuda():
        there = torch.ones(2, device=CUDA)[:1] * torch.tensor(2.0)
        assert there.is_cuda and not there.cpu().is_cuda and torch.ones(1).to(there).is_cuda
        mistakes = [lambda: there + torch.ones(1), lambda: torch.ones(3)[there.long()], there.numpy]
        mistakes += [lambda: torch.ones(()).sub_(there[0]), lambda: torch.stack([there[0], torch.ones(())])]
        for mistake in mistakes:
            with pytest.raises((RuntimeError, TypeError), match=r"same device|to numpy"):
                mistake()


@pytest.mark.cuda
@pytest.mark.parametrize("kind", ["poisson", "gaussian"])
def test_a_model_simulates_on_the_gpu_and_loads_on_the_cpu(tmp_path, kind):
    model = make_model(kind, "default", "auto")[0].to(CUDA)
    assert_close(*(from_gpu(model.sample(2, 20, seeded())) for _ in range(2)))
    model.save(tmp_path / "model.pt")
    assert_close(dict(load(tmp_path / "model.pt").state_dict()), from_gpu(dict(model.state_dict())))


@pytest.fixture
def fused():
    pytest.importorskip("triton")
    from torch_hsde.inference.backends import triton

    return triton


def run(backend, problem, particles):
    return selection.run_backend(backend, selection.Problem(*problem), particles)


@pytest.mark.cuda
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("dim", [1, 3, 8, 12, 32])
def test_auto_picks_the_triton_backend(fused, dim, dtype):
    dynamics = to(CUDA, random_problem(dim, [1], dtype=dtype)[0])
    states = torch.get_rng_state(), torch.cuda.get_rng_state()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Using the slower")
        assert select_backend("auto", dynamics, 32) is fused
    assert_close((torch.get_rng_state(), torch.cuda.get_rng_state()), states)


@pytest.mark.cuda
@pytest.mark.parametrize(
    ("dim", "particles", "options"),
    [(1, 1, {}), (2, 1024, {}), (3, 200, {"rows": 3, "window": 2}), (8, 128, {}), (12, 33, {}), (24, 16, {})],
)
def test_backends_agree_given_the_same_random_numbers(fused, dim, particles, options):
    problem = random_problem(dim, [140, 1, 17, 128], **options)
    expected = run(eager, problem, particles)
    for backend in (eager, fused):
        assert_close(from_gpu(run(backend, to(CUDA, problem), particles)), expected, rtol=1e-7, atol=1e-8)


@pytest.mark.cuda
@pytest.mark.parametrize(("dim", "count", "rows"), [(1, 1, 1), (3, 4, 3), (12, 2, 1)])
def test_the_fused_backward_pass_is_autograds(fused, dim, count, rows):
    problem = with_paths(dim, [40, 1, 17], count, rows=rows)
    actual = smoother_gradients(Differentiable(fused, approximate=True), to(CUDA, problem), "all")
    assert_near(from_gpu(actual), smoother_gradients(eager, problem, "all"), 1e-5)


def test_the_fused_backward_pass_keeps_to_the_device(device):
    """Its tensor code, called directly, since the imitation does not see what autograd calls."""

    def compute(dynamics, pseudo_obs, lengths, paths):
        run = Run(eager, dynamics, pseudo_obs, lengths, paths)
        moments = run.smooth()
        return _by_smoothing(run, moments, (moments.mean, moments.covariance, *moments[2:4]))

    problem = with_paths(2, [6, 3], 2, rows=2)
    with device[0]:
        actual = from_gpu(compute(*to(CUDA, problem)))
    assert_near(actual, compute(*problem), 1e-5)


@pytest.mark.cuda
def test_the_same_seed_gives_the_same_default_model():
    data = imitation.recording(48, 40, 30)
    first, second = (torch_hsde.fit(data, latent_dim=3, accelerator="cuda").state_dict() for _ in range(2))
    assert_close(first, second, rtol=0, atol=0, equal_nan=True)


@pytest.mark.cuda
def test_a_busy_gpu_repeats_its_results_to_the_bit(fused):
    """A missing barrier would show here, where many programs compete."""
    problem = to(CUDA, random_problem(5, [200] * 128, islands=8, dtype=torch.float32))
    first = run(fused, problem, 48)
    for _ in range(3):
        assert_close(run(fused, problem, 48), first, rtol=0, atol=0)


@pytest.mark.cuda
def test_float32_in_chunks_stays_close_to_float64_over_10000_steps(fused, monkeypatch):
    dynamics, pseudo_obs, lengths, uniforms = to(CUDA, random_problem(3, [10_000], islands=1))
    genealogy = fused.run_filter(dynamics, pseudo_obs, lengths, uniforms, 64, 50)
    paths = fused.trace_paths(genealogy, lengths, lengths.new_tensor([[0, 40]]))
    exact = fused.smooth(dynamics, pseudo_obs, lengths, paths)
    monkeypatch.setattr(fused.layout, "WORKSPACE_BYTES", 2**20)
    rounded = fused.smooth(dynamics.to(torch.float32), to(torch.float32, pseudo_obs), lengths, paths)
    assert_close(rounded.mean.double(), exact.mean, rtol=0, atol=1e-4)
    assert_close(rounded.covariance.double(), exact.covariance, rtol=1e-3, atol=1e-5)


@pytest.mark.cuda
@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_kernels_run_on_their_tensors_gpu_and_not_the_current_one(fused):
    problem = random_problem(2, [20, 9])
    with torch.cuda.device(0):
        actual = run(fused, to("cuda:1", problem), 16)
    assert_close(from_gpu(actual), run(eager, problem, 16), rtol=1e-7, atol=1e-8)
