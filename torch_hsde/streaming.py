"""The causal filter, which gives each bin's latents from the bins up to it.

`OnlineFilter` is the particle filter itself. `Streams` runs it on live data, together with all else that a model
follows from bin to bin, and `filter_trials` runs it over whole trials, with gradients.

The filter computes on the CPU in float64, since no step can be run again. Its arrays are NumPy's, whose calls on one
bin cost a fraction of torch's. Where it is `differentiable`, the same code runs on tensors, so that autograd can go
through it. Throughout, a bin `z` is (B, M) for B streams, with NaN where a value is missing.
"""

from collections.abc import Sequence
from copy import deepcopy
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torch_hsde._utils.memory import require_memory
from torch_hsde._utils.warning import warn
from torch_hsde.heads.arrays import Array, clip, library, to_numpy
from torch_hsde.heads.base import working_dtype
from torch_hsde.heads.groups import counted_once, groups_of, spike_sizes, with_loadings
from torch_hsde.heads.guide import OF_BEHAVIOR
from torch_hsde.heads.likelihood_head import affine_matrix
from torch_hsde.heads.presets import has_closed_forms
from torch_hsde.inference.artefacts import StreamScreen
from torch_hsde.inference.backends.selection import select_backend
from torch_hsde.inference.batch import Batch, as_tensor, make_batch, standardized_inputs
from torch_hsde.inference.chain.online import OnlineChain, mix_gaussians
from torch_hsde.inference.chain.states import ChainCache
from torch_hsde.inference.decoding import completed
from torch_hsde.inference.engine import backend_of, observe
from torch_hsde.inference.gains import StreamGains, changing
from torch_hsde.inference.kalman import apply
from torch_hsde.inference.types import PseudoObservations
from torch_hsde.inference.variational import Observer
from torch_hsde.model import HSDE, OptionalArray
from torch_hsde.posterior import Posterior
from torch_hsde.schedules import streaming_rate

DEFAULT_PARTICLES = 64
CPU = torch.device("cpu")

# The fields of a `Posterior` that each of the encoders' outputs needs.
FIELDS = {
    "mean": ["mean"],
    "drift": ["mean", "drift_mean"],
    "covariance": ["mean", "covariance"],
    "rates": ["mean", "covariance"],
} | dict.fromkeys(OF_BEHAVIOR, ("mean", "covariance", "drift_mean"))

_TOLERANCE = 0.3  # on `Head.distance`; the last step is Newton's, so the error left is about its square
_MOST_PASSES = 100
_NARROW_VARIANCE = 0.01  # of the first belief after a gap, as a share of the training latents'
_LARGEST_GROWTH = 1e12  # of a variance over the training latents', beyond which an update loses its digits
_HEAD_TAPE = 480  # bytes for each of a head's `row_size`, that autograd keeps of a bin's iterated pseudo-observations

# Two arrays. A belief is the means (B, D) and covariances (B, D, D) of `y`, in the process's own coordinates. A
# pseudo-observation is the precisions (B, D, D) of a Gaussian that stands in for a bin, and its log's gradients (B, D).
Pair = tuple[Array, Array]


def on_host(value: object, differentiable: bool) -> Any:
    """A tensor, or a tuple that holds some, in float64 on the CPU; as NumPy arrays unless it is `differentiable`."""
    convert = Tensor.double if differentiable else to_numpy
    return tree_map_only(Tensor, lambda tensor: convert(tensor.cpu()), value)


class StreamedHead:
    """A head as the filter sees it, in the process's own coordinates. This form serves any head, by calling it."""

    def __init__(self, observer: Observer, differentiable: bool = False) -> None:
        self.observer, self.convert = observer, partial(on_host, differentiable=differentiable)

    def is_ordinary(self, z: Array) -> bool:
        """Whether `make_batch` and `Head.screen`, which take a quarter of a bin's time, would surely pass the bins."""
        return False

    def _for_head(self, *arrays: Array) -> list[Tensor]:
        return [torch.as_tensor(array, device=self.observer.frame.basis.device) for array in arrays]

    def pseudo_obs(self, z: Array, mean: Array, covariance: Array) -> Pair:
        """The pseudo-observation of `z` at a belief, with its gradient at the `mean`; see `Head.pseudo_obs`."""
        observer = self.observer
        z, mean, covariance = self._for_head(z, mean, covariance)
        z = z if observer.head.is_conjugate else z.to(observer.dtype)
        factor, target = observer.pseudo_obs_rows(z, mean, covariance)
        miss = target - apply(factor.mT, mean)
        return self.convert((factor @ factor.mT, apply(factor, miss)))

    def distance(self, z: Array, *move: Array) -> Array:
        """(B,) the size of a belief's `move`: its mean, its shift and its widening, as in `Head.distance`."""
        tensors = (tensor.to(self.observer.dtype) for tensor in self._for_head(z, *move))
        return self.convert(self.observer.distance(*tensors))


class _TabulatedHead(StreamedHead):
    """The built-in heads' formulas, with all that depends only on the parameters worked out once."""

    def __init__(self, observer: Observer, differentiable: bool) -> None:
        super().__init__(observer, differentiable)
        head, change = observer.head, affine_matrix(*observer.frame)
        self.groups = [
            (channels, group.formulas(torch.float64, change).converted(self.convert))
            for channels, group in with_loadings(head)
        ]
        center, reach = head.center.double(), head.limit.double().clamp(max=1e30)
        lowest = torch.where(spike_sizes(head) > 0, (center - reach).relu(), center - reach)
        self.lowest, self.highest = self.convert((lowest, center + reach))

    def is_ordinary(self, z: Array) -> bool:
        has_right_shape = z.size and z.shape[-1] == len(self.lowest)
        return has_right_shape and not ((z < self.lowest) | (z > self.highest)).any()

    def pseudo_obs(self, z: Array, *belief: Array) -> Pair:
        of_groups = (formulas.pseudo_obs(z[:, channels], *belief) for channels, formulas in self.groups)
        precisions, gradients = zip(*of_groups, strict=True)
        return reduce(add, precisions), reduce(add, gradients)

    def distance(self, z: Array, *move: Array) -> Array:
        of_groups = (formulas.distance(z[:, channels], *move) for channels, formulas in self.groups)
        return reduce(library(z).maximum, of_groups)


def streamed_head(observer: Observer, differentiable: bool = False) -> StreamedHead:
    """The quickest form of a head."""
    is_built_in = all(has_closed_forms(group) for _, group in groups_of(observer.head))
    return (_TabulatedHead if is_built_in else StreamedHead)(observer, differentiable)


class OnlineFilter:
    """Filters `count` streams. It keeps views of the `model`'s parameters, which must not change while it runs.

    Attributes:
        cloud: the particles, as a backend's `Stream`. They leave out what inputs add to `y`, and so do the next two.
        filtered: the belief about the latest bin, given the bins up to it.
        predicted: the belief about the coming bin, given the same bins.
        drive: (B, D) what inputs added to `y` in the latest bin, or 0.
        prior: what was predicted for the latest bin, with its drive.
    """

    cloud: Any
    filtered: Pair
    predicted: Pair

    def __init__(self, model: HSDE, particles: int, seed: int, count: int, differentiable: bool = False) -> None:
        process = model.process
        self.head, self.count, self.dt, self.differentiable = model.head, count, model.dt, differentiable
        self.likelihood = streamed_head(observe(process, model.head), differentiable)
        constants = *process.frame, *process.envelope, torch.eye(process.dim)
        self.basis, self.origin, self.center, self.variance, self.identity = on_host(constants, differentiable)
        dynamics = on_host(process.dynamics(torch.float64), differentiable=True)
        if differentiable:
            # Importing numba takes a while.
            from torch_hsde.inference.backends.numba.differentiable import DifferentiableStream

            self.cloud = DifferentiableStream(dynamics, count, particles)
        else:
            backend = "torch" if backend_of(model.engine) == "torch" else "auto"
            self.cloud = select_backend(backend, dynamics, particles).Stream(dynamics, count, particles)
        self.generator = np.random.default_rng(seed)
        self.generators_of_restarted = dict[int, np.random.Generator]()
        self._step(None)

    def take_in(self, z: Array, drive: Array = 0, has_ended: Array = None) -> None:
        """Filters one bin, to whose `y` inputs add `drive` (B, D). A stream idles where `has_ended` (B,) holds."""
        self._require_sound(*self.predicted)
        self.drive, self.prior = drive, (self.predicted[0] + drive, self.predicted[1])
        precision, gradient, anchor = self._pseudo_obs(counted_once(self.head, z))

        # The backends take a pseudo-observation as a root of its precision, and a whitened target. Missing channels
        # make the precision singular. The jitter is centred on the anchor, so it pulls nowhere.
        linalg, where = library(z).linalg, library(z).where
        factor = linalg.cholesky(precision + self.identity * (1e-12 * precision + 1e-14))
        target = linalg.solve(factor, gradient[..., None])[..., 0] + ((anchor - drive)[:, None] @ factor)[:, 0]
        if has_ended is not None:  # a pseudo-observation holds them, lest unstable marks overflow in the padding
            factor = where(has_ended[:, None, None], self.identity, factor)
            target = where(has_ended[:, None], self.center, target)
        self._step(PseudoObservations(torch.as_tensor(factor), torch.as_tensor(target)))
        self._require_sound(*self.filtered)

    def adopt(self, stream: int, single: "OnlineFilter") -> None:
        """Replaces one stream by that of a new filter of one, with its random numbers."""
        self.cloud.adopt(stream, single.cloud)
        self.generators_of_restarted[stream] = single.generator
        for moment, initial in zip(self.predicted, single.predicted, strict=True):
            moment[stream] = initial[0]

    def log_likelihood(self, z: np.ndarray) -> Tensor:
        """(B,) `log p(z | the bins before)` of the latest bin, as `E_q log p(z | y) - KL(q || prior)`.

        The prior is taken as Gaussian, and `q` is what it becomes with `z`. For a Gaussian head that is exact.
        """
        z, observer = counted_once(self.head, z), self.likelihood.observer
        beliefs = *self._condition(*self._pseudo_obs(z)), *self.prior
        mean, covariance, prior_mean, prior_covariance = map(torch.from_numpy, beliefs)
        shift, ratio = mean - prior_mean, torch.linalg.solve(prior_covariance, covariance)
        distance = (shift * torch.linalg.solve(prior_covariance, shift)).sum(1)
        divergence = ((ratio.diagonal(0, 1, 2) - 1).sum(1) - ratio.slogdet().logabsdet + distance) / 2
        belief = observer.in_frame(mean, covariance)
        return self.head.expected_log_prob(torch.as_tensor(z, dtype=observer.dtype), *belief) - divergence

    def moments(self, fields: Sequence[str]) -> list[Tensor]:
        """Those `fields` (B, ...) of a `Posterior` for the latest bin, in users' coordinates and seconds.

        Only a `differentiable` filter knows the last two.
        """
        (mean, covariance), basis = self.filtered, self.basis
        formulas = {
            "mean": lambda: (mean + self.drive) @ basis.T + self.origin,
            "covariance": lambda: basis @ covariance @ basis.T,
            "drift_mean": lambda: (self.predicted[0] - mean) @ basis.T / self.dt,  # the step that `y` should take
            "drift_covariance": lambda: basis @ self.cloud.drift_covariance @ basis.T / self.dt**2,
            "event_probability": lambda: self.cloud.event_probability.detach(),
        }
        return [torch.as_tensor(formulas[field]()) for field in fields]

    def _step(self, pseudo_obs: PseudoObservations | None) -> None:
        # All streams share their random numbers, so that each runs as it would alone.
        uniforms = self.generator.random((1, 2)).repeat(self.count, 0)
        for stream, generator in self.generators_of_restarted.items():
            uniforms[stream] = generator.random(2)
        moments = self.cloud.step(pseudo_obs, torch.from_numpy(uniforms))
        mean, covariance = moments if self.differentiable else map(Tensor.numpy, moments)
        self.filtered = mean[:, 0], covariance[:, 0]
        self.predicted = mean[:, 1], covariance[:, 1]

    def _require_sound(self, mean: Array, covariance: Array) -> None:
        growth = covariance.diagonal(0, 1, 2) / self.variance
        if not (growth.min() >= 0 and growth.max() < _LARGEST_GROWTH and library(mean).isfinite(mean).all()):
            raise FloatingPointError(
                "The filter overflowed, as unstable marks do in a long gap; cut the trial there, or reset() a stream. "
                "If that does not help, check that the parameters are finite, and the units of the data."
            )

    def _pseudo_obs(self, z: Array) -> tuple[Array, Array, Array]:
        """The arguments of `_condition` for a bin. They are iterated until they are taken near the belief they give."""
        mean, covariance = self._first_belief()
        if self.differentiable and self.head.is_conjugate:  # they are the same at every belief
            mean, covariance = mean.detach(), covariance.detach()
        for passes_done in range(_MOST_PASSES + 1):
            precision, gradient = self.likelihood.pseudo_obs(z, mean, covariance)
            if self.head.is_conjugate:
                break
            goal_mean, goal_covariance = self._condition(precision, gradient, mean)
            shift, widening = goal_mean - mean, goal_covariance - covariance
            distance = self.likelihood.distance(z, mean, shift, widening)
            is_far = distance > _TOLERANCE
            if not is_far.any():
                break
            if passes_done == _MOST_PASSES:
                warn(
                    "The Gaussian approximation of a bin did not settle, so its latent is rough. Look for artefacts "
                    "and for rates far from those of training, and pass them as NaN."
                )
                break
            share = is_far * streaming_rate(passes_done) / clip(distance, 1.0)
            mean, covariance = mean + share[:, None] * shift, covariance + share[:, None, None] * widening
        return precision, gradient, mean

    def _first_belief(self) -> Pair:
        """The prior, unless it is vaguer than the training latents: expected rates can then be huge."""
        mean, covariance = self.prior
        is_vague = (covariance.diagonal(0, 1, 2) > self.variance).any(1, keepdims=True)
        if not is_vague.any():
            return self.prior
        narrower = self.identity * self.variance * (1.0 if self.head.is_curved else _NARROW_VARIANCE)
        where = library(mean).where
        return where(is_vague, self.center, mean), where(is_vague[..., None], narrower, covariance)

    def _condition(self, precision: Array, gradient: Array, anchor: Array) -> Pair:
        """The prior times a pseudo-observation, whose `gradient` is that at the `anchor` (B, D)."""
        mean, covariance = self.prior
        covariance = library(mean).linalg.solve(self.identity + covariance @ precision, covariance)
        pull = gradient[..., None] + precision @ (anchor - mean)[..., None]
        return mean + (covariance @ pull)[..., 0], covariance


class _Convolution:
    """Convolves values that come one bin at a time with a `kernel` (C, L, ...), whose earliest lag comes first.

    Attributes:
        history: (B, L, C, ...) the values of the latest L bins, which have that `shape` after their first two axes.
    """

    def __init__(self, kernel: Tensor, count: int, *shape: int) -> None:
        self.kernel, self.history = kernel, kernel.new_zeros(count, kernel.shape[1], len(kernel), *shape)

    def restart(self, stream: int) -> None:
        self.history = self.history.index_fill(0, torch.tensor(stream), 0)

    def take_in(self, values: Tensor) -> None:
        self.history = torch.cat([self.history[:, 1:], values[:, None]], 1)

    def latest(self) -> Tensor:
        """(B, ...) the sum over the lags and the C columns."""
        return torch.tensordot(self.history, self.kernel, ([1, 2], [1, 0]))


class Streams:
    """All that a `StreamingEncoder` remembers from one reset to the next. It is used without gradients.

    Attributes:
        model: a copy on the CPU, so that later changes to the original have no effect.
        shape: () for a single stream, or (B,).
        z: the latest bin without any slow changes, even where it was taken for an artefact.
        drive: of the inputs, if the model has any.
        reading: of the `Decoder.terms`, if a guide has a causal `decoder`.
    """

    reading: _Convolution | None = None

    def __init__(self, model: HSDE, shape: torch.Size, particles: int, seed: int, chains: ChainCache) -> None:
        count = shape.numel()
        needed = 8 * count * particles * (3 * model.latent_dim + 1) ** 2
        require_memory(needed, CPU, f"lower num_particles ({particles:,}), or step fewer streams at once")
        with torch.inference_mode(False):  # a head of one's own is differentiated for its pseudo-observations
            model = deepcopy(model).cpu()
        model._chains = chains
        self.model, self.shape = model, shape
        self.new_filter = partial(OnlineFilter, model, particles, seed)
        self.filter = self.new_filter(count)
        self.screen = StreamScreen(model.process, model.head, count)
        chain, response, gains = model._chain(), model.process.response, changing(model.gains)
        self.gains = gains and StreamGains(gains, count)
        self.chain = OnlineChain(chain, count) if chain else None
        self.drive = _Convolution(response.kernel(torch.float64).flip(1), count) if response else None
        if model.guide and not model.guide.causal_decoder.is_empty:
            decoder = model.guide.causal_decoder.double()
            self.decoder, self.reliance = decoder, decoder.reliance()
            self.reading = _Convolution(decoder.windows, count, 2, len(decoder.intercept))

    def restart(self, stream: int) -> None:
        """Forgets the bins of the stream with that index, from 0 to B - 1."""
        self.filter.adopt(stream, self.new_filter(1))
        self.z[stream] = np.nan
        for follower in (self.gains, self.screen, self.drive, self.chain, self.reading):
            if follower:
                follower.restart(stream)

    def take_in(self, z: Tensor, inputs: OptionalArray, name: str) -> list[Tensor]:
        """The `output` of that `name` for each bin of `z`, which has the axes `shape`, any time, and channels.

        All the bins are checked before the first is taken in.
        """
        count, time_shape = self.filter.count, z.shape[len(self.shape) : -1]
        steps = time_shape.numel()
        bins = z.real.cpu().double().numpy().reshape(count, steps, z.shape[-1])
        is_ordinary = not z.is_complex() and self.filter.likelihood.is_ordinary(bins)
        if not is_ordinary:
            make_batch(self.model.head, z.reshape(bins.shape), fractional=True)
        if self.drive and inputs is not None:
            inputs = _for_each_stream(inputs, count, *time_shape, len(self.drive.kernel))
        if self.drive or inputs is not None:
            standardized = standardized_inputs(self.model.process, inputs, torch.ones(count, steps, dtype=torch.bool))
        outputs = []
        for step in range(steps):
            given = torch.from_numpy(bins[:, step].copy())
            steady = self.gains.take_in(given) if self.gains else given
            self.z = steady.numpy()
            if self.drive and standardized is not None:
                self.drive.take_in(standardized[:, step])
            self._advance(self.screen(steady, is_ordinary and not self.gains), given)
            outputs.append(self.output(name))
        return outputs

    def _advance(self, z: Tensor, given: Tensor) -> None:
        """Moves on by a float64 bin `z`, which is that `given` without changes and artefacts. Its inputs are in."""
        online, drive = self.filter, self.drive.latest() if self.drive else None
        online.take_in(z.numpy(), 0 if drive is None else drive.numpy())
        if self.chain:
            self.chain.take_in(z.to(self.chain.chain.dtype), given, drive, *online.moments(["mean"]))
        if self.reading:
            is_recorded = ~z.isnan()
            if not is_recorded.all():
                z = completed(online.head, z, *online.moments(FIELDS["rates"]))
            self.reading.take_in(self.decoder.terms(z, is_recorded, self.reliance))

    def output(self, name: str) -> Tensor:
        """(B, ...) an encoder's output of that `name` for the latest bin, or the "covariance" of Y."""
        if name == "log_likelihood":
            return self.filter.log_likelihood(self.z)
        head, guide, chain = self.model.head, self.model.guide, self.chain
        moments = self.filter.moments(FIELDS[name])
        if guide and name in OF_BEHAVIOR:
            decoded = self.decoder.decoded(self.reading.latest()) if self.reading else None
            under_chain = chain.summary().behavior if chain else None
            return guide.prediction(guide.under_sde(*moments), under_chain, decoded)[OF_BEHAVIOR.index(name)]
        moments = [moment.to(working_dtype(head.center)) for moment in moments]
        under_sde = head.predict(*moments) if name == "rates" else moments[-1]
        if chain and name == "covariance":
            return mix_gaussians((moments[0], under_sde), chain.summary()[:2], chain.weight)[1]
        mixed = under_sde.lerp(chain.output(name), chain.weight[:, None]) if chain else under_sde
        return self.gains.apply_to(mixed) if self.gains and name == "rates" else mixed


def _for_each_stream(inputs: ArrayLike, *shape: int) -> Tensor:
    """(B, T, k) from `inputs` of that `shape`, (B, k) or (B, T, k). Without its first axis, they serve all streams."""
    demand = f"The inputs must be one array of numbers, {shape[1:]} or {shape}"
    try:
        inputs = as_tensor(inputs)
    except ValueError as error:
        raise ValueError(f"{demand}.") from error
    if inputs.shape not in (shape[1:], shape):
        raise ValueError(f"{demand}, not {tuple(inputs.shape)}.")
    return inputs.expand(shape).reshape(shape[0], -1, shape[-1])


def filter_trials(model: HSDE, batch: Batch, particles: int, seed: int, fields: Sequence[str]) -> list[Tensor]:
    """Those `fields` (N, ...) of the SDE's filtered `Posterior` in the N bins of `batch`, on the model's device."""
    # Importing numba takes a while.
    from torch_hsde.inference.backends.numba.differentiable import DifferentiableStream

    sources = batch.rows, batch.drive, *model.parameters(), *model.buffers()
    needs_gradients = torch.is_grad_enabled() and any(source is not None and source.requires_grad for source in sources)
    differentiable = needs_gradients or "drift_covariance" in fields
    lengths = on_host(batch.lengths, differentiable)
    trials, shortest, longest = len(lengths), int(lengths.min()), int(lengths.max())

    # The bytes of one trial in one step: its particles, what autograd keeps, and its data and results.
    dim, head = model.latent_dim, model.head
    cloud_bytes = DifferentiableStream.bytes_a_step(dim, particles)
    tape_bytes = cloud_bytes + 240 * dim**2 + (80 if head.is_conjugate else _HEAD_TAPE) * head.row_size
    step_bytes = 8 * head.num_channels + 48 * dim**2 + needs_gradients * tape_bytes
    require_memory(
        trials * (longest * step_bytes + 3 * cloud_bytes),
        CPU,
        f"lower num_particles ({particles}) or latent_dim ({dim}), pass fewer or shorter trials at once, or use "
        "torch.no_grad()",
    )

    def by_step(rows: Tensor, fill: float) -> list[Array]:
        return list(on_host(batch.unpack(rows, fill).transpose(0, 1)[:longest], differentiable))

    with torch.set_grad_enabled(needs_gradients):
        online = OnlineFilter(model, particles, seed, trials, differentiable)
        drives = [0] * longest if batch.drive is None else by_step(batch.drive, 0)
        records = []
        for step, z in enumerate(by_step(batch.rows, torch.nan)):
            online.take_in(z, drives[step], None if step < shortest else lengths <= step)
            records.append(online.moments(fields))
        device, dtype = batch.rows.device, working_dtype(model.process.basis)
        padded = (torch.stack(field, 1).to(device, dtype) for field in zip(*records, strict=True))
        return [series[batch.inside[:, :longest]] + zero_of_waits(model) for series in padded]


def filtered_posterior(model: HSDE, batch: Batch, whole: Posterior, particles: int, seed: int) -> Posterior:
    """The SDE's posterior of `whole` trials, with the five fields that run over time filtered instead."""
    *moments, probability = map(batch.unpack, filter_trials(model, batch, particles, seed, Posterior._fields[:5]))
    probability[:, 0] = 0  # the first segment's start is no inducing point
    return Posterior._make([*moments, probability, *whole[5:]])


def zero_of_waits(model: HSDE) -> Tensor | int:
    """Gives the waits a gradient of 0, not None: DistributedDataParallel waits for one of every parameter."""
    return 0 * sum(map(torch.sum, model.process.waits.parameters()))
