"""The streaming filter as a module: tensors in, tensors out.

A guide's plain decoder, one bin at a time.

The drive of inputs that arrive one bin at a time.
"""

import copy
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_hsde._utils.memory import require_memory
from torch_hsde._utils.parallel import own_threads
from torch_hsde._utils.parameters import check_count, check_seed
from torch_hsde._utils.uncompiled import uncompiled
from torch_hsde.heads.arrays import Array, to_numpy
from torch_hsde.heads.base import Head, working_dtype
from torch_hsde.heads.guide import OF_BEHAVIOR, Decoded, Decoder, Guide, Prediction, check_output
from torch_hsde.inference.artefacts import StreamScreen
from torch_hsde.inference.batch import as_tensor, make_batch, standardized_inputs
from torch_hsde.inference.chain.online import OnlineChain, mix_gaussians
from torch_hsde.inference.chain.states import ChainCache
from torch_hsde.inference.decoding import completed
from torch_hsde.inference.engine import backend_of, without_autocast
from torch_hsde.model import HSDE
from torch_hsde.process.latent import LatentProcess
from torch_hsde.streaming.filter import DEFAULT_PARTICLES, OnlineFilter


class OnlineDecoder:
    """Runs a causal `decoder` on `count` streams.

    Attributes:
        history: (count, L, W, 2, K) the `Decoder.terms` of the latest bins.
    """

    def __init__(self, decoder: Decoder, count: int) -> None:
        self.decoder, self.reliance = decoder.double(), decoder.reliance()
        windows, lags = decoder.windows.shape
        self.history = self.reliance.new_zeros(count, lags, windows, 2, len(decoder.intercept))

    def restart(self, index: int) -> None:
        """Forgets one stream's bins."""
        self.history = self.history.index_fill(0, torch.tensor(index % len(self.history)), 0.0)

    def take_in(self, rows: np.ndarray, online: OnlineFilter) -> None:
        """Moves on by the bin `rows` (count, M), which the filter `online` has just taken in."""
        z, is_recorded = torch.from_numpy(rows), torch.from_numpy(~np.isnan(rows))
        if not is_recorded.all():
            z = completed(online.head, z, torch.as_tensor(online.mean()), torch.as_tensor(online.covariance()))
        terms = self.decoder.terms(z, is_recorded, self.reliance)
        self.history = torch.cat([self.history[:, 1:], terms[:, None]], 1)

    def decoded(self) -> Decoded:
        """Of the latest bin."""
        return self.decoder.decoded(torch.tensordot(self.history, self.decoder.windows, ([1, 2], [1, 0])))


class OnlineDrive:
    """What the inputs so far will add to `y` in each coming bin, for `count` streams of a `process` on the CPU."""

    def __init__(self, process: LatentProcess, count: int) -> None:
        self.process, self.inside = process, torch.ones(count, 1, dtype=torch.bool)
        if process.response is not None:
            self.kernel = to_numpy(process.response.kernel(torch.float64))
            self.pending = np.zeros((count, *self.kernel.shape[1:]))

    def check(self, inputs: Any) -> np.ndarray | None:
        """A bin's `inputs`, (k,) for all streams or (count, k), standardised (count, k); None without a response."""
        if inputs is not None and self.process.response is not None:
            shape = len(self.inside), len(self.kernel)
            try:
                inputs = as_tensor(inputs).detach().cpu()
            except ValueError as error:
                raise ValueError(f"A bin's inputs must be one array of numbers, {shape[1:]} or {shape}.") from error
            if inputs.shape not in (shape[1:], shape):
                raise ValueError(f"A bin's inputs must be {shape[1:]} or {shape}, not {tuple(inputs.shape)}.")
            inputs = inputs.expand(shape)[:, None]
        standardized = standardized_inputs(self.process, inputs, self.inside)
        return None if standardized is None else to_numpy(standardized[:, 0])

    def advance(self, standardized: np.ndarray | None) -> np.ndarray | None:
        """This bin's drive (count, D), given the result of `check`."""
        if standardized is None:
            return None
        total = self.pending + np.tensordot(standardized, self.kernel, 1)
        self.pending[:, :-1] = total[:, 1:]
        return total[:, 0]

    def restart(self, index: int) -> None:
        """Forgets one stream's inputs."""
        if self.process.response is not None:
            self.pending[index] = 0


_CPU = torch.device("cpu")
_OF_THE_LATEST_BIN = "behavior_std", "covariance", "log_likelihood"


class StreamingEncoder(nn.Module):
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

    _guides: list[Guide | None]  # the copy on the CPU; a list hides it from `state_dict`
    _decoder: OnlineDecoder | None = None  # if the guide has a causal one
    _bin: np.ndarray  # the latest (B, M), even if it was taken as missing
    _screen: StreamScreen

    def __init__(
        self, model: HSDE, num_particles: int = DEFAULT_PARTICLES, seed: int = 0, output: str = "mean"
    ) -> None:
        super().__init__()
        if not isinstance(model, HSDE):
            raise TypeError(f"model must be an HSDE, not {type(model).__name__}; an encoder's is its .model.")
        check_output(output, model.guide, "mean", "drift", "rates", "log_likelihood")
        self.model, self.seed, self.output = model, check_seed(seed), output
        self.num_particles = check_count("num_particles", num_particles)
        self._state: tuple[OnlineFilter, OnlineDrive, OnlineChain | None] | None = None
        self._batch_shape: tuple[int, ...] = ()
        self._chains = ChainCache()  # so that the first bin after a reset is not held up

    def __dir__(self) -> list[str]:
        """Without the properties that would raise an error, since `torch.jit.trace` reads them before it is refused."""
        unready = ("behavior_std",) * (self.model.guide is None) if self._state else _OF_THE_LATEST_BIN
        return [name for name in super().__dir__() if name not in unready]

    def extra_repr(self) -> str:
        return f"num_particles={self.num_particles}, seed={self.seed}, output={self.output!r}"

    def reset(self, stream: int | None = None) -> None:
        """Forgets every bin, so that the next one starts a trial: in all streams, or in that one of the batch."""
        if stream is not None and (isinstance(stream, bool) or not isinstance(stream, Integral)):
            raise TypeError(f"stream must be an index in the batch, not {stream!r}.")
        if stream is None or self._state is None:
            self._state = None
            return
        online, drive, chain = self._state
        if not -online.count <= stream < online.count:
            raise ValueError(f"stream must be the index of one of the {online.count} streams, not {stream!r}.")
        with torch.no_grad(), own_threads():
            online.adopt(stream % online.count, self._filter(drive.process, online.head, 1))
            drive.restart(stream)
            self._bin[stream] = np.nan
            self._screen.restart(stream)
            if chain is not None:
                chain.restart(stream)
            if self._decoder is not None:
                self._decoder.restart(stream)

    @uncompiled
    def chunk(self, z: Any, inputs: Any = None) -> Tensor:
        """Takes consecutive bins, and returns the output of each, as if they had come one by one.

        Args:
            z: (time, channels), or (batch, time, channels) for several streams. The output has those first axes.
            inputs: (time, k) or (batch, time, k), for a model that has inputs.

        Example:
            >>> StreamingEncoder(model).chunk(spikes[0, :5]).shape
            torch.Size([5, 2])
        """
        z, inputs = as_tensor(z), None if inputs is None else as_tensor(inputs)
        if z.dim() not in (2, 3) or not z.numel():
            raise ValueError(f"A chunk must be (time, channels) or (batch, time, channels), not {tuple(z.shape)}.")
        if inputs is not None and inputs.shape[:-1] not in (z.shape[:-1], z.shape[-2:-1]):
            raise ValueError(
                f"A chunk's inputs need a row for each bin, {tuple(z.shape[:-1])}, not {tuple(inputs.shape)}."
            )
        if inputs is not None and not inputs.isfinite().all():
            raise ValueError("The chunk's inputs hold NaN or infinities; give 0 where there is no input.")
        make_batch(self.model.head, z.reshape(1, -1, z.shape[-1]), fractional=True)  # refuse before moving on
        each = [None] * z.shape[-2] if inputs is None else inputs.unbind(-2)
        return torch.stack([self(*own) for own in zip(z.unbind(-2), each, strict=True)], z.dim() - 2)

    @uncompiled
    def forward(self, z: Any, inputs: Any = None) -> Tensor:
        """The output given the bins so far: (D,) for a bin (channels,), and (batch, D) for (batch, channels).

        Rates have the bin's own shape. The rows of a batch are separate streams; for consecutive bins, see `chunk`.

        Args:
            z: NaN is missing; a bin that is all NaN moves time on.
            inputs: this bin's, (k,) or (batch, k), for a model that has inputs.
        """
        z = as_tensor(z).detach()
        shape = tuple(z.shape[:-1])
        if z.dim() not in (1, 2):
            raise ValueError(
                f"A bin must be (channels,) or (batch, channels), not {tuple(z.shape)}; "
                "for consecutive bins use chunk(), and for whole trials LatentEncoder."
            )
        if self._state is not None and shape != self._batch_shape:
            raise ValueError(
                f"The bin's batch shape is {shape}, but that of the bins before it was "
                f"{self._batch_shape}. Each row is a stream of its own; pass consecutive bins to chunk(), or "
                "call reset() to start new streams."
            )
        z = z.cpu() if shape else z.cpu()[None]
        with torch.no_grad(), without_autocast(_CPU), own_threads():
            online, drive, chain = self._state or self._start(len(z))
            is_ordinary = not z.is_complex() and online.likelihood.is_ordinary(z.double().numpy())
            if not is_ordinary:
                make_batch(online.head, z[None], fractional=True)
            standardized = drive.check(inputs)
            if self._state is None:  # only now, so that a refused bin starts nothing
                self._state, self._batch_shape = (online, drive, chain), shape
                self._screen = StreamScreen(drive.process, online.head, len(z))
            self._bin, rows = z.double().numpy().copy(), self._screen(z.double(), is_ordinary).numpy()
            online.take_in(rows, added := drive.advance(standardized))
            if chain is not None:
                self._follow(chain, rows, added, online.mean())
            if self._decoder is not None:
                self._decoder.take_in(rows, online)
            if self.output == "log_likelihood":
                return self.log_likelihood
            if self.output in OF_BEHAVIOR:
                return self._output(self._behavior()[OF_BEHAVIOR.index(self.output)])
            if self.output == "rates":
                belief, dtype = (online.mean(), online.covariance()), working_dtype(online.head.center)
                output = online.head.predict(*(torch.from_numpy(part).to(dtype) for part in belief))
            else:
                output = online.drift() if self.output == "drift" else online.mean()
            if chain is not None:
                weight = chain.weight[:, None]
                output = torch.lerp(torch.as_tensor(output).to(weight), chain.output(self.output), weight)
            return self._output(output)

    @property
    def log_likelihood(self) -> Tensor:
        """The log probability in nats, () or (batch,), that the SDE gave the latest bin before it came.

        Missing channels add nothing. A lasting fall shows that the recording has drifted from the model.
        """
        if self._state is None:
            raise ValueError("There is no log likelihood before the first bin; pass a bin first.")
        with torch.no_grad(), without_autocast(_CPU), own_threads():
            return self._output(self._state[0].log_likelihood(self._bin))

    def _filter(self, process: LatentProcess, head: Head, count: int) -> OnlineFilter:
        needed = 8 * count * self.num_particles * (3 * process.dim + 1) ** 2
        require_memory(needed, _CPU, f"lower num_particles ({self.num_particles:,}), or step fewer streams at once")
        backend = backend_of(self.model.engine)
        return OnlineFilter(process, head, count, self.num_particles, self.seed, backend, differentiable=False)

    def _follow(self, chain: OnlineChain, z: np.ndarray, drive: np.ndarray | None, mean: Array) -> None:
        """Moves the `chain` on by a bin, at which the SDE's filtered `mean` is (B, D)."""
        rows, mean = (torch.as_tensor(part).to(chain.chain.dtype) for part in (z, mean))
        chain.take_in(rows, None if drive is None else torch.from_numpy(drive), mean)

    def _behavior(self) -> Prediction:
        if self._state is None:
            raise ValueError("There is no prediction before the first bin; pass a bin first.")
        (online, _, chain), guide = self._state, self._guides[0]
        assert guide is not None
        sde = guide.under_sde(*map(torch.from_numpy, (online.mean(), online.covariance(), online.drift())))
        decoded = None if self._decoder is None else self._decoder.decoded()
        return guide.prediction(sde, None if chain is None else chain.summary().behavior, decoded)

    @property
    def behavior_std(self) -> Tensor:
        """The standard deviation of a guided model's predicted behaviour at the latest bin, (k,) or (batch, k)."""
        check_output("behavior_std", self.model.guide)
        with torch.no_grad():
            return self._output(self._behavior().std)

    def _start(self, count: int) -> tuple[OnlineFilter, OnlineDrive, OnlineChain | None]:
        with torch.inference_mode(False):  # a head of one's own is differentiated for its pseudo-observations
            process, head = copy.deepcopy(self.model.process).cpu(), copy.deepcopy(self.model.head).cpu()
            self._guides = [self.model.guide and copy.deepcopy(self.model.guide).cpu()]
            decoder = None if self._guides[0] is None else self._guides[0].causal_decoder
            self._decoder = None if decoder is None or decoder.is_empty else OnlineDecoder(decoder, count)
        backend, online = backend_of(self.model.engine), self._filter(process, head, count)
        catalogue, chain = self.model.catalogue, None
        if catalogue is not None and self.model._uses_chain:
            tables = self._chains.get(copy.deepcopy(catalogue).cpu(), self.model.signature, head, process, backend)
            chain = OnlineChain(tables, count)
        return online, OnlineDrive(process, count), chain

    @property
    def covariance(self) -> Tensor:
        """The filtered covariance of Y at the latest bin, (D, D) or (batch, D, D)."""
        if self._state is None:
            raise ValueError("There is no covariance before the first bin; pass a bin first.")
        online, _, chain = self._state
        if chain is None:
            return self._output(online.covariance())
        summary, weight = chain.summary(), chain.weight
        mean, covariance = (torch.from_numpy(part).to(weight) for part in (online.mean(), online.covariance()))
        return self._output(mix_gaussians((mean, covariance), summary[:2], weight)[1])

    def _output(self, values: np.ndarray | Tensor) -> Tensor:
        return torch.as_tensor(values if self._batch_shape else values[0]).to(self.model.process.basis)
