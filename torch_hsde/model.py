"""`HSDE`, the model that joins a latent process, a head (observation model) and an engine; and `load`."""

import copy
import functools
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from typing import Any, TypeVar, cast

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torch_hsde._utils.memory import require_memory
from torch_hsde._utils.parallel import own_threads
from torch_hsde._utils.parameters import check_choice, check_count, check_positive, require_no_rounding
from torch_hsde._utils.warning import warn
from torch_hsde.averages import ConditionAverages
from torch_hsde.heads.base import Head, working_dtype
from torch_hsde.heads.groups import groups_of
from torch_hsde.heads.guide import Guide, Prediction, Ranges
from torch_hsde.heads.likelihoods.base import Likelihood
from torch_hsde.inference.artefacts import without_artefacts
from torch_hsde.inference.batch import (
    Batch,
    make_batch,
    standardized_inputs,
    with_drive,
    with_future_inputs,
    with_inputs,
)
from torch_hsde.inference.chain.posteriors import (
    chain_posterior,
    head_values,
    mixed_forecast,
    mixed_posterior,
    posterior_with_bands,
    simulate_chain,
)
from torch_hsde.inference.chain.states import Chain, ChainCache, Summary, expected_observations
from torch_hsde.inference.conditioning import attach_gradients, condition
from torch_hsde.inference.decoding import decode_batch
from torch_hsde.inference.engine import (
    Engine,
    Estimate,
    backend_of,
    event_paths,
    make_events,
    make_posterior,
    require_sound,
    without_autocast,
)
from torch_hsde.inference.forecasting import extend
from torch_hsde.inference.gains import Gains, Starts, changing, steadied
from torch_hsde.inference.rao_blackwell import RaoBlackwellFilter
from torch_hsde.inference.resampling import draw_seed, scramble
from torch_hsde.inference.signature import Signature
from torch_hsde.posterior import Events, HeldOut, Posterior, Simulation, carrying, is_mixed
from torch_hsde.process.catalogue import Catalogue
from torch_hsde.process.dynamics import simulate
from torch_hsde.process.hyperpriors import plain
from torch_hsde.process.latent import LatentProcess
from torch_hsde.process.marks import Marks
from torch_hsde.process.response import Response
from torch_hsde.process.waits import Waits
from torch_hsde.reconstruction import Reconstruction, reconstruct
from torch_hsde.saving.atomic import FilePath
from torch_hsde.saving.migrations import migrate_state
from torch_hsde.saving.package import KEY, as_plain, read_file, require_same, save, unpack, warn_if_unfinished

OptionalArray = ArrayLike | None
Method = TypeVar("Method", bound=Callable[..., object])

_NO_GRAPH = (
    "{} cannot record the particle filter, whose steps depend on the data; run the model in Python, and export only "
    "the layers around it."
)


def runs_the_filter(method: Method) -> Method:
    """Marks a module's method that runs inference, which needs full precision and the library's own threads.

    Its steps depend on the data, so `torch.compile` is kept out of it, and what must record a graph is refused.
    """

    def run(module: nn.Module, *arguments: object, **keywords: object) -> object:
        if torch.jit.is_tracing():
            raise NotImplementedError(_NO_GRAPH.format("torch.jit.trace"))
        if any(level.key().name == "Vmap" for level in torch._C._functorch.get_interpreter_stack() or ()):
            raise NotImplementedError("vmap cannot map over the particle filter; pass the trials as one batch instead.")
        device = getattr(module, "_filter_device", None) or next(module.buffers()).device
        with without_autocast(device), own_threads():
            return method(module, *arguments, **keywords)

    call = run

    @functools.wraps(method)
    def run_uncompiled(*arguments: Any, **keywords: Any) -> object:
        nonlocal call
        if torch.compiler.is_exporting():
            raise NotImplementedError(_NO_GRAPH.format("torch.export"))
        # `disable` loads the compiler, which takes as long as importing torch. Until it is loaded, nothing compiles.
        if call is run and "torch._dynamo" in sys.modules:
            call = torch.compiler.disable(run)
        return call(*arguments, **keywords)

    return cast(Method, run_uncompiled)


class HSDE(nn.Module):
    """Inducing points steer Brownian bridges X, which are the drift of a latent Y, which a head observes.

    Args:
        head: the observation model; it sets the number of channels and of latent dimensions.
        dt: the step in seconds.
        engine: the particle filter; a `RaoBlackwellFilter` by default.
        waits: settings of the waiting times.
        marks: settings of the marks, or just their kind.
        sigma_x: the bridges' noise: "learned" for each dimension, "shared" for one learned value, or fixed
            standard deviations, one or D.
        sigma_y: the noise of Y, likewise.
        inputs: the number of inputs that drive Y, or their names. Every call then needs their values.
        input_span: the seconds for which an input acts; by default 1, or 16 bins if that is longer.
        dynamics: "linear", or "nonlinear" to add a prior that replays and splices the training trajectories.
        guide: the behaviours that training sees and the model then predicts: their number, their names, or
            `TrialDataModule.guide_ranges`, which knows angles.
        gains: "fixed", or "slow" to let each channel's gain or offset change over the session, and its noise last.

    Attributes:
        catalogue: those trajectories and their weight in the posterior, from the end of a fit; None if linear.
        gains: those slow changes; None if they are fixed.
        guide: the head of those behaviours, with their `names`; None without any.
        explained_variance: (D,) the share of the standardised training data's variance that each latent
            dimension accounts for; zero before a fit.
        channel_names: those of the training `Recording` or DataFrame, by which `infer` matches; None after arrays.
        validation_score: how well it predicts the data that `fit` withheld, if any; it is not saved.
        held_out_score: how well hidden channels are predicted in a part of the training recording that was held out.
        channel_scores: (M,) likewise for each channel. Both are saved, but not in the `state_dict`.
        signature: a lossy record of the training trials, by which the model knows them again.
        averages: of the training latents by condition, for `adapt`; saved, but not in the `state_dict`.

    Example:
        >>> new = HSDE(PoissonHead(num_channels=12, latent_dim=2), dt=0.02).initialize(spikes)
        >>> new(spikes).mean.shape
        torch.Size([8, 30, 2])
    """

    explained_variance: Tensor
    initialized: Tensor
    finished: Tensor
    validation_score: float | None = None
    held_out: HeldOut | None = None
    averages: Sequence[ConditionAverages] = ()
    channel_names: list[str] | None = None

    def __init__(
        self,
        head: Head,
        dt: float,
        engine: Engine | None = None,
        waits: Waits | None = None,
        marks: Marks | str = "state_dependent",
        sigma_x: ArrayLike = "learned",
        sigma_y: ArrayLike = "learned",
        inputs: int | Sequence[str] | None = None,
        input_span: float | None = None,
        dynamics: str = "linear",
        guide: int | Sequence[str] | Ranges | None = None,
        gains: str = "fixed",
    ) -> None:
        super().__init__()
        marks = Marks(marks) if isinstance(marks, str) else marks
        waits, engine = waits or Waits(), engine or RaoBlackwellFilter()
        for name, value, kind in (
            ("head", head, Head),
            ("engine", engine, Engine),
            ("waits", waits, Waits),
            ("marks", marks, Marks),
        ):
            if not isinstance(value, kind):
                raise TypeError(f"{name} must be an instance of {kind.__name__}, not {value!r}.")
        self.dt = check_positive("dt", dt)
        if vars(head).get("dt", self.dt) != self.dt:  # the model that has this head must keep its own step
            head = copy.deepcopy(head)
        head.dt = self.dt
        self.head, self.engine = head, engine
        self.process = LatentProcess(head.latent_dim, self.dt, waits, marks, sigma_x, sigma_y)
        if inputs is not None:
            self.process.response = Response(inputs, input_span, head.latent_dim, self.dt)
        elif input_span is not None:
            raise ValueError("input_span needs inputs; give them too, or leave it out.")
        dynamics = str(dynamics).lower()
        check_choice("dynamics", dynamics, "linear", "nonlinear")
        self.catalogue = Catalogue() if dynamics == "nonlinear" else None
        self._chains = ChainCache()
        gains = str(gains).lower()
        check_choice("gains", gains, "fixed", "slow")
        self.gains = Gains() if gains == "slow" else None
        self.guide = None if guide is None else Guide(guide, head.latent_dim).to(head.center)
        self._sigmas = {"sigma_x": plain(sigma_x), "sigma_y": plain(sigma_y)}
        self.register_buffer("explained_variance", torch.zeros(head.latent_dim))
        self.register_buffer("initialized", torch.tensor(False))
        self.register_buffer("finished", torch.tensor(False))
        self.signature = Signature()
        if head.center.dtype == torch.float64:
            self.double()

    @property
    def dynamics(self) -> str:
        return "nonlinear" if self.catalogue else "linear"

    @property
    def is_unfinished(self) -> bool:
        """Whether it lacks the last step of a fit, which learns nonlinear dynamics and calibrates a guide."""
        needs_last_step = self.catalogue or self.guide
        return bool(needs_last_step and self.initialized and not self.finished)

    @property
    def held_out_score(self) -> float | None:
        return self.held_out and self.held_out.score

    @property
    def channel_scores(self) -> Tensor | None:
        return self.held_out and self.held_out.channel_scores

    @property
    def latent_dim(self) -> int:
        return self.head.latent_dim

    @property
    def num_channels(self) -> int:
        return self.head.num_channels

    @property
    def input_names(self) -> list[str]:
        """Empty for a model without inputs."""
        return list(self.process.response.names) if self.process.response else []

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments other than the head and the engine, as plain data."""
        process = self.process
        settings = {"dt": self.dt, "waits": asdict(process.waits.settings), "marks": asdict(process.marks.settings)}
        settings |= self._sigmas | {"dynamics": self.dynamics, "gains": "slow" if self.gains else "fixed"}
        if process.response:
            settings.update(inputs=self.input_names, input_span=process.response.span)
        if self.guide:
            settings["guide"] = dict(self.guide.ranges)
        return settings

    @runs_the_filter
    def forward(
        self,
        z: ArrayLike,
        lengths: OptionalArray = None,
        generator: torch.Generator | None = None,
        events: Events | None = None,
        inputs: OptionalArray = None,
        *,
        starts: Starts = None,
    ) -> Posterior:
        """Infers the latents. Gradients hold the sampled event times and the gains fixed.

        Args:
            z: (batch, time, channels), a tensor or an array; NaN is missing.
            lengths: (batch,) the number of bins in each trial; what follows them is ignored.
            generator: the source of randomness; torch's global one by default.
            events: those of an earlier posterior of the same trials, to keep their times instead of sampling.
                `log_evidence` is then the mean of `log p(z, event times)`.
            inputs: (batch, time, k), for a model that has inputs.
            starts: when each trial was recorded, for its gains. `infer` and the Trainer give them.

        Example:
            >>> model(spikes[:2], lengths=[30, 20]).lengths
            tensor([30, 20])
        """
        batch = with_inputs(self.process, self._batch(z, lengths, starts=starts), inputs)
        if events is None:
            estimate = self._infer(batch, draw_seed(generator))
        else:
            estimate = self._condition(batch, event_paths(events, self.dt, batch))
        return self._mixed(batch, self._sde_posterior(batch, estimate))

    @runs_the_filter
    def predict(self, posterior: Posterior) -> Tensor:
        """The expected observation (batch, time, channels), in missing bins too; for spikes, counts per bin.

        Example:
            >>> hertz = model.predict(model(spikes)) / model.dt
            >>> hertz.shape
            torch.Size([8, 30, 12])
        """
        if not isinstance(getattr(posterior, "mean", None), Tensor):
            raise TypeError(
                f"predict takes a Posterior, not a {type(posterior).__name__}; infer one first, as in "
                "model.predict(model(z))."
            )
        rates, weights = self._steady_rates(posterior), getattr(posterior, "knot_weights", None)
        if not (gains := changing(self.gains)):
            return rates
        if weights is None:
            warn(
                "This posterior does not carry its trials' gains, so the rates lack them. Pass what this model "
                "returned, and index the rates afterwards."
            )
            return rates
        return gains.apply_to(rates, weights) * weights.any(2, keepdim=True)

    def _steady_rates(self, posterior: Posterior) -> Tensor:
        """The result of `predict` at a gain of 1."""
        if is_mixed(posterior) and posterior.head_values.equal(head_values(self.head)):
            return posterior.rates.clone()
        if is_mixed(posterior) or (self.catalogue and self.catalogue.weight):
            warn(
                "This posterior does not carry the rates of this head under nonlinear dynamics, so it is taken to be "
                "Gaussian, which is wrong where it has several modes. Pass what this model returned since its last "
                "change, and index the rates afterwards."
            )
        batch = Batch.of_rows(posterior.mean.flatten(0, 1), posterior.lengths, posterior.mean.shape[1])
        expected = expected_observations(self.head, batch.rows, posterior.covariance.flatten(0, 1))
        return batch.unpack(expected) * batch.inside[..., None]

    @runs_the_filter
    @torch.no_grad()
    def forecast(
        self,
        z: ArrayLike,
        num_steps: int,
        lengths: OptionalArray = None,
        generator: torch.Generator | None = None,
        inputs: OptionalArray = None,
    ) -> Posterior:
        """The posterior over the `num_steps` bins that follow each trial of `z` (batch, time, channels).

        Each latent's root mean square is held within three standard deviations of the training latents (or
        1.4 times its value at the trial's end). Event times count from the trial's last bin. A model with `inputs`
        needs them for the future too: (batch, time + num_steps, k), where each trial's run on from its own end.

        Example:
            >>> model.predict(model.forecast(spikes, num_steps=5)).shape
            torch.Size([8, 5, 12])
        """
        steps, process, dim = check_count("num_steps", num_steps), self.process, self.latent_dim
        batch, seed = self._batch(z, lengths), draw_seed(generator)
        # The bytes were measured. Each step leaves small tensors behind, so this bounds the time too.
        bytes_a_bin = 2500 + 1000 * dim + 50 * dim**2  # the marks and events of 32 paths, and covariances
        remedy = f"lower num_steps ({steps:,}), which counts bins, or forecast fewer trials at once"
        require_memory(steps * (4000 + len(batch.lengths) * bytes_a_bin), batch.rows.device, remedy)

        batch, ahead = with_future_inputs(process, batch, inputs, steps)
        estimate = self._infer(batch, seed)
        if not isinstance(self.engine, RaoBlackwellFilter):  # forecasts start from Kalman states
            estimate = estimate._replace(moments=self._condition(batch, estimate.paths).moments)
        seeds = scramble(batch.seeds(self.head, seed) + 1)
        future = extend(process.dynamics(torch.float64), process.envelope, estimate, batch.lengths, steps, seeds)
        posterior = make_posterior(process, future._replace(moments=with_drive(ahead, future.moments)), ahead)
        without_last_known_bin = (series[:, 1:] for series in posterior[:5])
        posterior = Posterior._make([*without_last_known_bin, *posterior[5:8], ahead.lengths - 1])
        if chain := self._chain(ahead=True):
            posterior = mixed_forecast(chain, self.head, batch, self._mean_rows(batch, estimate), ahead, posterior)
        if batch.knot_weights is None:
            return posterior
        at_end = batch.knot_weights[batch.lengths.cumsum(0) - 1]
        return carrying(posterior, knot_weights=at_end[:, None].repeat(1, steps, 1))

    @torch.no_grad()
    def sample(
        self, num_trials: int, num_steps: int, generator: torch.Generator | None = None, inputs: OptionalArray = None
    ) -> Simulation:
        """Simulates `num_trials` trials of `num_steps` bins, driven by any `inputs` (num_trials, num_steps, k).

        Where a fit found nonlinear dynamics, the paths are spliced from its trajectories, and have no inducing points.

        Example:
            >>> model.sample(num_trials=3, num_steps=50).latents.shape
            torch.Size([3, 50, 2])
        """
        count, steps = check_count("num_trials", num_trials), check_count("num_steps", num_steps)
        process, frame, device = self.process, self.process.frame, self.initialized.device
        bytes_a_bin = 28 + frame.basis.itemsize * (9 * self.latent_dim + 2 * self.num_channels)  # measured
        remedy = f"lower num_trials ({count:,}) or num_steps ({steps:,}), or sample a few trials at a time"
        require_memory(steps * (1500 + count * bytes_a_bin), device, remedy)

        generator = torch.Generator(device).manual_seed(draw_seed(generator))
        with without_autocast(device):
            standardized = standardized_inputs(process, inputs, self.initialized.new_ones(count, steps))
            drive = process.response(standardized) if process.response else None
            chain = self._chain(ahead=True)
            if chain and chain.forecast_weight == 1:
                return simulate_chain(chain, self.head, (count, steps), drive, generator)
            states, paths = simulate(process.dynamics(working_dtype(frame.basis)), count, steps, generator)
            if not states.isfinite().all():
                raise FloatingPointError("The marks' feedback is unstable and the latents overflowed; use fewer steps.")
            y, x, marks = states.chunk(3, -1)
            latents, drift = frame.points(y if drive is None else y + drive), frame.vectors(x) / self.dt
            is_event = paths > 0
            is_event[:, 0] = False  # the first segment's start is no inducing point
            events = make_events(process, paths[:, None], marks[:, None])
            return Simulation(self.head.sample(latents, generator), latents, drift, is_event, events)

    def reconstruct(
        self,
        events: Events,
        times: ArrayLike,
        initial_latent: OptionalArray = None,
        initial_drift: OptionalArray = None,
    ) -> Reconstruction:
        """X and Y from inducing points alone: the recursion without its noise, and smooth between bins.

        X runs straight from mark to mark, and stays at the last one. The points may lie off the grid too.
        What inputs add to Y is not included.

        Args:
            events: the points; their `waits` are not used.
            times: (N,) or (batch, N), in seconds from the first bin.
            initial_latent: Y at time 0, (D,) or (batch, D), such as `posterior.mean[:, 0]`; by default the
                model's initial mean.
            initial_drift: X at time 0, likewise.

        Example:
            >>> path = model.reconstruct(posterior.events, times=torch.linspace(0, 0.5, 200))
            >>> path.latents.shape[2:]
            torch.Size([200, 2])
        """
        with without_autocast(self.initialized.device):
            return reconstruct(self.process, events, times, initial_latent, initial_drift)

    def initialize(self, trials: Any, inputs: Any = None, guide: Any = None) -> "HSDE":
        """Starts every learned parameter from the data. Training does this by itself the first time.

        Args:
            trials: a list of (time, channels) arrays, or one array (batch, time, channels).
            inputs: one (time, k) array for each trial, for a model that has inputs.
            guide: likewise, for a guided model that cannot find its behaviour in a `Recording` by name.

        Example:
            >>> HSDE(PoissonHead(12, 2), dt=0.02).initialize(recording).channel_names[:2]
            ['unit_0', 'unit_1']
        """
        from torch_hsde.data.day import Day
        from torch_hsde.data.guides import find_guide
        from torch_hsde.data.inputs import inputs_for
        from torch_hsde.learning.initialization import initialize
        from torch_hsde.learning.training_set import TrainingSet

        day = Day(trials)
        day.all = day.all._replace(inputs=inputs_for(self.input_names, day.source, inputs))
        if self.guide:
            behavior = find_guide(day.source, self.guide.ranges if guide is None else guide)
            day.all = day.all._replace(guide=behavior.values)
        initialize(TrainingSet({0: self}, {0: day.without_padding()}))
        self.averages, self.channel_names = (), day.all.channel_names
        return self

    def save(self, path: FilePath) -> None:
        """Writes the model atomically, in a form that `load` opens without running any stored code.

        Example:
            >>> model.save("model.pt")
        """
        save(self, path)

    # The steps of inference, which the encoders and the analyses share.

    def _batch(
        self,
        z: ArrayLike,
        lengths: OptionalArray = None,
        fractional: bool = False,
        causal: bool = False,
        starts: Starts = None,
    ) -> Batch:
        """The result of `make_batch`, `steadied`, and with NaN in place of artefacts."""
        batch = steadied(self.gains, make_batch(self.head, z, lengths, fractional), starts, causal)
        return without_artefacts(self.process, self.head, batch, causal)

    @torch.no_grad()
    def _infer(self, batch: Batch, seed: int) -> Estimate:
        """Samples the event times, and smooths the latents along them."""
        return require_sound(self.engine(self.process, self.head, batch, seed))

    @torch.no_grad()
    def _condition(self, batch: Batch, paths: Tensor) -> Estimate:
        """Smooths the latents along the event times of given `paths` (B, K, T)."""
        return require_sound(condition(self.process, self.head, batch, paths, backend_of(self.engine)))

    def _sde_posterior(self, batch: Batch, estimate: Estimate) -> Posterior:
        """The `estimate` with gradients, in users' coordinates and seconds."""
        estimate = attach_gradients(self.process, self.head, batch, estimate, backend_of(self.engine))
        return make_posterior(self.process, estimate, batch)

    def _mean_rows(self, batch: Batch, estimate: Estimate) -> Tensor:
        """(N, D) the mean of Y in the N bins of `batch`, in users' coordinates."""
        return batch.pack(self.process.frame.points(estimate.moments.mean[..., : self.latent_dim]))

    def _chain(self, ahead: bool = False) -> Chain | None:
        """The chain of nonlinear dynamics, if it has a share in posteriors or in predicted behaviour.

        With `ahead`, it must have one in forecasts and samples instead.
        """
        catalogue = self.catalogue
        if catalogue and catalogue.num_states:
            predicts_behavior = self.guide and self.guide.chain_weight.any()
            has_share = catalogue.forecast_weight if ahead else catalogue.weight or predicts_behavior
            if has_share:
                return self._chains.get(catalogue, self.signature, self.head, self.process, backend_of(self.engine))
        return None

    def _mixed(self, batch: Batch, sde: Posterior, causal: bool = False, with_bands: bool = False) -> Posterior:
        """The `sde`'s posterior of `batch`, with any chain's mixed in, and any gains and guide's prediction.

        For `with_bands`, see `posterior_with_bands`.
        """
        chain = self._chain()
        if chain is None:
            summary, mixed = None, sde
        elif with_bands and chain.covariance_share < 1:  # a share of 1 asks for the bands of a Gaussian
            summary, mixed = posterior_with_bands(chain, self.head, batch, sde)
        else:
            summary, weight = chain_posterior(chain, self.head, batch, batch.pack(sde.mean), causal)
            mixed = mixed_posterior(self.head, batch, sde, summary, weight)
        if batch.knot_weights is not None:
            mixed = carrying(mixed, knot_weights=batch.unpack(batch.knot_weights))
        if self.guide is None:
            return mixed
        prediction = self._behavior(batch, map(batch.pack, sde[:3]), summary, causal)
        return carrying(mixed, behavior=batch.unpack(torch.stack(prediction, 1)))

    def _behavior(self, batch: Batch, sde: Iterable[Tensor], chain: Summary | None, causal: bool) -> Prediction:
        """(N, k) for the N bins of `batch`, from the SDE's mean, covariance and drift in them, and the chain's."""
        guide = self.guide
        assert guide
        mean, covariance, drift = sde
        decoder = guide.decoder_for(causal)
        decoded = None if decoder.is_empty else decode_batch(decoder, self.head, batch, mean, covariance)
        return guide.prediction(guide.under_sde(mean, covariance, drift), chain and chain.behavior, decoded)

    # A `state_dict` carries the options that give its values their meaning, and is checked against them.

    def _meaning(self) -> dict[str, object]:
        return {
            "manifold": "curved" if self.head.is_curved else "flat",
            "dynamics": self.dynamics,
            "gains": "slow" if self.gains else "fixed",
            "dt": self.dt,
            "link": ", ".join(str(getattr(group, "link", None)) for _, group in groups_of(self.head)),
            "inputs": self.input_names,
            "guide": self.guide and self.guide.ranges,
        }

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        """They go beside torch's version number, so that the values are all tensors."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        metadata = getattr(destination, "_metadata", {}).get(prefix[:-1], {})
        metadata.update(as_plain(self._meaning() | {"channel_names": self.channel_names}))

    def _load_from_state_dict(self, state_dict: dict, prefix: str, metadata: dict, *arguments: Any) -> None:
        require_same(metadata, self._meaning(), "state_dict")
        require_no_rounding(self, state_dict, prefix, metadata)
        self.channel_names, self.held_out = metadata.get("channel_names", self.channel_names), None
        migrate_state(state_dict, prefix, self.dt)
        super()._load_from_state_dict(state_dict, prefix, metadata, *arguments)


def load(path: FilePath, head: Head | Likelihood | None = None, engine: Engine | None = None) -> HSDE:
    """Opens a file from `HSDE.save`, or a Lightning checkpoint, on the CPU. It never runs stored code.

    Args:
        path: the file.
        head: for a model with a head or a likelihood of your own, a new instance to load its values into.
        engine: replaces the saved engine.

    Example:
        >>> model.save("model.pt")
        >>> load("model.pt").latent_dim
        2
    """
    model = unpack(HSDE, read_file(path)[KEY], head, engine)
    warn_if_unfinished(model)
    return model
