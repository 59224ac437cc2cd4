"""The model as a module from tensors to tensors: a layer for whole trials, and a stream for one bin at a time."""

from numbers import Integral

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torch_hsde._utils.parallel import own_threads
from torch_hsde._utils.parameters import check_count, check_seed, is_number
from torch_hsde.heads.guide import OF_BEHAVIOR, check_output
from torch_hsde.inference.batch import Batch, as_tensor, with_inputs
from torch_hsde.inference.chain.posteriors import chain_posterior, mixed_draw
from torch_hsde.inference.chain.states import ChainCache, expected_observations
from torch_hsde.inference.conditioning import draw_latents
from torch_hsde.inference.engine import backend_of
from torch_hsde.inference.resampling import draw_seed, scramble, uniform_stream
from torch_hsde.model import HSDE, OptionalArray, runs_the_filter
from torch_hsde.posterior import Posterior
from torch_hsde.streaming import (
    CPU,
    DEFAULT_PARTICLES,
    FIELDS,
    Streams,
    filter_trials,
    filtered_posterior,
    zero_of_waits,
)


class _Encoder(nn.Module):
    """The options that both encoders have. `special_output` is the one output that the other encoder lacks."""

    def __init__(self, model: HSDE, output: str, seed: int, num_particles: int, special_output: str) -> None:
        super().__init__()
        if not isinstance(model, HSDE):
            raise TypeError(
                f"model must be an HSDE, not {type(model).__name__}; try HSDE(head, dt), or an encoder's .model."
            )
        check_output(output, model.guide, "mean", special_output, "drift", "rates")
        self.model, self.output, self.seed = model, output, check_seed(seed)
        self.num_particles = check_count("num_particles", num_particles)


class LatentEncoder(_Encoder):
    """Maps observations (batch, time, channels) to latents (batch, time, D), differentiably.

    Gradients reach the input and the model's parameters, with the sampled event times held fixed. A head for
    counts accepts fractional input here, so that a network can stand in front. `requires_grad_(False)` freezes
    the model.

    In eval mode a trial has the same output in any batch, except that copies of it in one batch get different random
    numbers. It computes in at least float32, and returns the model's dtype. A missing value has a gradient of zero.

    In float32, the gradient under a head that is not flat and Gaussian is that of the fixed point of its iterated
    approximation. In float64 it goes through every iteration, which takes several times the time and memory. Plain
    torch, which is about ten times slower, gives the gradients of a sample, of `drift_covariance`, of a flat Gaussian
    head's `covariance`, and of models whose noise is too small for float32 or whose marks are very unstable.

    With nonlinear dynamics, a sample is a path of the SDE or of the chain. The latter has the gradient of its mean.

    Args:
        model: fitted or not. It is shared, not copied.
        output: "mean" for the posterior mean of Y, "sample" for one draw of the whole trajectory, "drift" for the
            mean of X, or "rates" for the expected observation (batch, time, channels), as `model.predict`. A guided
            model also has "behavior" and "behavior_std" (batch, time, k).
        seed: of the random numbers in eval mode. In training mode they come from torch's global generator.
        causal: gives each bin's output from the bins up to it. In eval mode, that is what a `StreamingEncoder` with
            the same `output`, `seed` and `num_particles` gives.
        num_particles: of the causal filter, which does not use the model's engine; by default 64.

    Example:
        >>> network = torch.nn.Sequential(LatentEncoder(model), torch.nn.Linear(2, 1))
        >>> network(spikes).shape
        torch.Size([8, 30, 1])
    """

    def __init__(
        self, model: HSDE, output: str = "mean", seed: int = 0, causal: bool = False, num_particles: int | None = None
    ) -> None:
        super().__init__(model, output, seed, DEFAULT_PARTICLES if num_particles is None else num_particles, "sample")
        if not isinstance(causal, bool):
            raise TypeError(f"causal must be True or False, not {causal!r}.")
        if causal and output == "sample":
            raise ValueError("A sample is of the whole trajectory, so it cannot be causal; use another output.")
        if num_particles is not None and not causal:
            raise ValueError("num_particles is for causal=True; otherwise set it in the model's engine.")
        self.causal = causal

    def extra_repr(self) -> str:
        causal = f", causal=True, num_particles={self.num_particles}" if self.causal else ""
        return f"output={self.output!r}, seed={self.seed}{causal}"

    @runs_the_filter
    def forward(self, z: ArrayLike, lengths: OptionalArray = None, inputs: OptionalArray = None) -> Tensor:
        """The output (batch, time, D, channels or k) in the model's dtype; zero past a trial's end.

        Args:
            z: (batch, time, channels); NaN is missing.
            lengths: (batch,) the number of bins in each trial.
            inputs: (batch, time, k), for a model that has inputs.
        """
        batch, seed = self._batch_and_seed(z, lengths, inputs)
        output = self._sample(batch, seed) if self.output == "sample" else batch.unpack(self._expectation(batch, seed))
        return output.to(self.model.process.basis)

    @runs_the_filter
    def posterior(self, z: ArrayLike, lengths: OptionalArray = None, inputs: OptionalArray = None) -> Posterior:
        """The whole posterior for the arguments of `forward`, as for a loss that includes `log_evidence`.

        If the encoder is causal, the five fields that run over time are filtered. The rest describe whole trials.
        """
        model, (batch, seed) = self.model, self._batch_and_seed(z, lengths, inputs)
        posterior = model._sde_posterior(batch, model._infer(batch, seed))
        if self.causal:
            posterior = filtered_posterior(model, batch, posterior, self.num_particles, seed)
        return model._mixed(batch, posterior, self.causal)

    def _batch_and_seed(self, z: ArrayLike, lengths: OptionalArray, inputs: OptionalArray) -> tuple[Batch, int]:
        batch = self.model._batch(z, lengths, fractional=True, causal=self.causal)
        return with_inputs(self.model.process, batch, inputs), draw_seed(None) if self.training else self.seed

    def _expectation(self, batch: Batch, seed: int) -> Tensor:
        """Any output but a sample, (N, ...) for the N bins of `batch`, without the cost of mixing a whole posterior."""
        model, output = self.model, self.output
        if self.causal:
            moments = filter_trials(model, batch, self.num_particles, seed, FIELDS[output])
        else:
            posterior = model._sde_posterior(batch, model._infer(batch, seed))
            moments = [batch.pack(getattr(posterior, field)) for field in FIELDS[output]]
        summary = None
        if chain := model._chain():
            summary, weight = chain_posterior(chain, model.head, batch, moments[0], self.causal)
        if output in OF_BEHAVIOR:
            return model._behavior(batch, moments, summary, self.causal)[OF_BEHAVIOR.index(output)]
        under_sde = expected_observations(model.head, *moments) if output == "rates" else moments[-1]
        mixed = under_sde.to(weight).lerp(summary.output(output), weight[:, None]) if summary else under_sde
        if output == "rates" and model.gains and batch.knot_weights is not None:
            return model.gains.apply_to(mixed, batch.knot_weights)
        return mixed

    def _sample(self, batch: Batch, seed: int) -> Tensor:
        """One draw (B, T, D) of Y: first a sequence of inducing points, and then the latents given it."""
        model, process, head = self.model, self.model.process, self.model.head
        estimate = model._infer(batch, seed)
        trials, num_paths, steps = estimate.paths.shape
        # Each trial has random numbers apart from the filter's, so its draw is the same in any batch.
        uniforms = uniform_stream(scramble(~batch.seeds(head, seed)), 2 + 3 * process.dim, steps)
        normals = torch.special.ndtri(uniforms.clamp(min=2.0**-53))
        first_of_chain = 1 + 2 * process.dim  # in the second axis; the SDE's and the chain's each begin with uniforms

        chosen = (uniforms[:, 0, 0, 0] * num_paths).long()
        path = estimate.paths[range(trials), chosen]
        noise = normals[:, 1:first_of_chain].transpose(1, 2).flatten(2)
        drawn = draw_latents(process, head, batch, path, noise, backend_of(model.engine), estimate)
        drawn = drawn + zero_of_waits(model)
        if chain := model._chain():
            mean, noise = model._mean_rows(batch, estimate), normals[:, first_of_chain + 1 :, :, 0].mT
            return mixed_draw(chain, head, batch, mean, drawn, uniforms[:, first_of_chain], noise)
        return drawn


class StreamingEncoder(_Encoder):
    """Takes one bin and returns the latent given the bins so far, in constant time and memory.

    The first bin after a reset fixes the number of streams, and copies the model's parameters to the CPU,
    where the filter runs. The output is on the model's device, and has no gradients.

    Args:
        model: a fitted model.
        num_particles: for each stream.
        seed: of the random numbers, which start over at every reset.
        output: "mean" of Y, "drift" for that of X, or "rates" for the expected observation, as `model.predict`.
            "log_likelihood" is the property of that name. A guided model also has "behavior" and "behavior_std".

    Example:
        >>> stream = StreamingEncoder(model)
        >>> [stream(counts) for counts in spikes[0]][-1].shape
        torch.Size([2])
    """

    _filter_device = CPU
    _streams: Streams | None = None

    def __init__(
        self, model: HSDE, num_particles: int = DEFAULT_PARTICLES, seed: int = 0, output: str = "mean"
    ) -> None:
        super().__init__(model, output, seed, num_particles, "log_likelihood")
        self._chains = ChainCache()  # so that the first bin after a reset is not held up

    def __dir__(self) -> list[str]:
        """Without the properties that would raise an error, since `torch.jit.trace` reads them before it is refused."""
        unready = set() if self._streams else {"covariance", "log_likelihood"}
        if unready or not self.model.guide:
            unready.add("behavior_std")
        return list({*super().__dir__()} - unready)

    def extra_repr(self) -> str:
        return f"num_particles={self.num_particles}, seed={self.seed}, output={self.output!r}"

    def reset(self, stream: int | None = None) -> None:
        """Forgets every bin, so that the next one starts a trial: in all streams, or in that one of the batch."""
        if stream is None:
            self._streams = None
        elif not is_number(stream, Integral):
            raise TypeError(f"stream must be an index in the batch, not {stream!r}.")
        elif self._streams:
            count = self._streams.shape.numel()
            if not -count <= stream < count:
                raise ValueError(f"stream must be the index of one of the {count} streams, not {stream!r}.")
            with torch.no_grad(), own_threads():
                self._streams.restart(int(stream) % count)

    @runs_the_filter
    def chunk(self, z: ArrayLike, inputs: OptionalArray = None) -> Tensor:
        """Takes consecutive bins, and returns the output of each, as if they had come one by one.

        Args:
            z: (time, channels), or (batch, time, channels) for several streams. The output has those first axes.
            inputs: (time, k) or (batch, time, k), for a model that has inputs.

        Example:
            >>> StreamingEncoder(model).chunk(spikes[0, :5]).shape
            torch.Size([5, 2])
        """
        z = as_tensor(z)
        if z.dim() not in (2, 3):
            raise ValueError(f"A chunk must be (time, channels) or (batch, time, channels), not {tuple(z.shape)}.")
        return torch.stack(self._take_in(z, inputs, z.shape[:-2]), z.dim() - 2)

    @runs_the_filter
    def forward(self, z: ArrayLike, inputs: OptionalArray = None) -> Tensor:
        """The output given the bins so far: (D,) for a bin (channels,), and (batch, D) for (batch, channels).

        Rates have the bin's own shape. The rows of a batch are separate streams; for consecutive bins, see `chunk`.

        Args:
            z: NaN is missing; a bin that is all NaN moves time on.
            inputs: this bin's, (k,) or (batch, k), for a model that has inputs.
        """
        z = as_tensor(z)
        if z.dim() not in (1, 2):
            raise ValueError(
                f"A bin must be (channels,) or (batch, channels), not {tuple(z.shape)}; "
                "for consecutive bins use chunk(), and for whole trials LatentEncoder."
            )
        return self._take_in(z, inputs, z.shape[:-1])[0]

    @property
    def covariance(self) -> Tensor:
        """The filtered covariance of Y at the latest bin, (D, D) or (batch, D, D)."""
        return self._latest("covariance")

    @property
    @runs_the_filter
    def log_likelihood(self) -> Tensor:
        """The log probability in nats, () or (batch,), that the SDE gave the latest bin before it came.

        Missing channels add nothing. For counts it is a lower bound. A lasting fall shows a changed recording.
        """
        return self._latest("log_likelihood")

    @property
    def behavior_std(self) -> Tensor:
        """The standard deviation of a guided model's predicted behaviour at the latest bin, (k,) or (batch, k)."""
        check_output("behavior_std", self.model.guide)
        return self._latest("behavior_std")

    def _take_in(self, z: Tensor, inputs: OptionalArray, shape: torch.Size) -> list[Tensor]:
        """The output for each bin of `z`, whose first axes are those of the streams, of that `shape`."""
        if self._streams and shape != self._streams.shape:
            raise ValueError(
                f"The bin's batch shape is {tuple(shape)}, but that of the bins before it was "
                f"{tuple(self._streams.shape)}. Each row is a stream of its own; pass consecutive bins to chunk(), or "
                "call reset() to start new streams."
            )
        with torch.no_grad():
            streams = self._streams or Streams(self.model, shape, self.num_particles, self.seed, self._chains)
            outputs = streams.take_in(z, inputs, self.output)
        if not self._streams:  # only now, so that a refused bin starts nothing
            self._streams = streams
        return [self._as_returned(output, shape) for output in outputs]

    @torch.no_grad()
    def _latest(self, name: str) -> Tensor:
        if self._streams is None:
            raise ValueError(f"There is no {name} before the first bin; pass a bin first.")
        return self._as_returned(self._streams.output(name), self._streams.shape)

    def _as_returned(self, output: Tensor, shape: torch.Size) -> Tensor:
        """A `Streams.output` for a batch of that `shape`, with the model's device and dtype."""
        return (output if shape else output[0]).to(self.model.process.basis)
