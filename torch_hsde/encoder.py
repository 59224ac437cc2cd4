"""The model as a layer of a larger network."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_hsde._utils.parallel import own_threads
from torch_hsde._utils.parameters import check_count, check_seed
from torch_hsde._utils.uncompiled import uncompiled
from torch_hsde.heads.base import working_dtype
from torch_hsde.heads.guide import OF_BEHAVIOR, check_output
from torch_hsde.inference.batch import Batch, with_inputs
from torch_hsde.inference.chain.posteriors import mixed_draw
from torch_hsde.inference.chain.states import expected_observations
from torch_hsde.inference.conditioning import attach_gradients, draw_latents
from torch_hsde.inference.engine import Estimate, backend_of, make_posterior, without_autocast
from torch_hsde.inference.resampling import draw_seed, scramble, uniform_stream
from torch_hsde.model import HSDE
from torch_hsde.posterior import Posterior
from torch_hsde.streaming.filter import DEFAULT_PARTICLES
from torch_hsde.streaming.trials import filter_trials, filtered_posterior

# The fields of a posterior that each output needs.
_FIELDS: dict[str, tuple[str, ...]] = {
    "mean": ("mean",),
    "drift": ("mean", "drift_mean"),
    "rates": ("mean", "covariance"),
}
_FIELDS |= dict.fromkeys(OF_BEHAVIOR, ("mean", "covariance", "drift_mean"))


class LatentEncoder(nn.Module):
    """Maps observations (batch, time, channels) to latents (batch, time, D), differentiably.

    Gradients reach the input and the model's parameters, with the sampled event times held fixed. A head for
    counts accepts fractional input here, so that a network can stand in front. `requires_grad_(False)` freezes
    the model.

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

    causal = False  # for encoders that were pickled without it

    def __init__(
        self, model: HSDE, output: str = "mean", seed: int = 0, causal: bool = False, num_particles: int | None = None
    ) -> None:
        super().__init__()
        if not isinstance(model, HSDE):
            raise TypeError(f"model must be an HSDE, not {type(model).__name__}; try HSDE(head, dt).")
        check_output(output, model.guide, "mean", "sample", "drift", "rates")
        if not isinstance(causal, bool):
            raise TypeError(f"causal must be True or False, not {causal!r}.")
        if causal and output == "sample":
            raise ValueError("A sample is of the whole trajectory, so it cannot be causal; use another output.")
        if num_particles is not None and not causal:
            raise ValueError("num_particles is for causal=True; otherwise set it in the model's engine.")
        self.model, self.output, self.seed, self.causal = model, output, check_seed(seed), causal
        self.num_particles = DEFAULT_PARTICLES if num_particles is None else check_count("num_particles", num_particles)

    def extra_repr(self) -> str:
        causal = f", causal=True, num_particles={self.num_particles}" if self.causal else ""
        return f"output={self.output!r}, seed={self.seed}{causal}"

    @uncompiled
    def forward(self, z: Any, lengths: Any = None, inputs: Any = None) -> Tensor:
        """The output (batch, time, D, channels or k) in the model's dtype; zero past a trial's end.

        Args:
            z: (batch, time, channels); NaN is missing.
            lengths: (batch,) the number of bins in each trial.
            inputs: (batch, time, k), for a model that has inputs.
        """
        basis = self.model.process.basis
        with without_autocast(basis.device), own_threads():
            batch, seed = self._prepare(z, lengths, inputs)
            if self.output == "sample":
                return self._sample(batch, seed).to(basis.dtype)
            if self.causal:
                series = filter_trials(self.model, batch, self.num_particles, seed, _FIELDS[self.output])
            else:
                series = self._smoothed(batch, seed)
            found = self.model._chain_posterior(batch, series[0], self.causal)
            if self.output in OF_BEHAVIOR:
                behavior = self.model._behavior(batch, series, found[0] if found else None, self.causal)
                return behavior[OF_BEHAVIOR.index(self.output)].to(basis.dtype)
            output = self._rates(batch, *series) if self.output == "rates" else series[-1]
            if found:
                chain, weight = map(batch.unpack, (found[0].output(self.output), found[1][:, None]))
                output = torch.lerp(output.to(chain), chain, weight)
            return output.to(basis.dtype)

    @uncompiled
    def posterior(self, z: Any, lengths: Any = None, inputs: Any = None) -> Posterior:
        """The whole posterior for the arguments of `forward`, as for a loss that includes `log_evidence`.

        If the encoder is causal, the five fields that run over time are filtered. The rest describe whole trials.
        """
        with without_autocast(self.model.process.basis.device), own_threads():
            batch, seed = self._prepare(z, lengths, inputs)
            posterior = make_posterior(self.model.process, self._differentiable(batch, seed), batch)
            if not self.causal:
                return self.model._mixed(batch, posterior)
            filtered = filtered_posterior(self.model, batch, posterior, self.num_particles, seed)
            return self.model._mixed(batch, filtered, causal=True)

    def _prepare(self, z: Any, lengths: Any, inputs: Any) -> tuple[Batch, int]:
        batch = with_inputs(self.model.process, self.model._batch(z, lengths, True, self.causal), inputs)
        return batch, draw_seed(None) if self.training else self.seed

    def _differentiable(self, batch: Batch, seed: int) -> Estimate:
        return attach_gradients(
            self.model.process, self.model.head, batch, self.model._infer(batch, seed), backend_of(self.model.engine)
        )

    def _smoothed(self, batch: Batch, seed: int) -> list[Tensor]:
        """The `_FIELDS` of the output, without the cost of the rest of a posterior."""
        process, moments = self.model.process, self._differentiable(batch, seed).moments
        latent, drift = moments.mean.to(working_dtype(process.basis)).chunk(2, -1)
        fields = {
            "mean": lambda: process.frame.points(latent) * batch.inside[..., None],
            "covariance": lambda: process.frame.covariances(moments.covariance[:, :, 0].to(latent)),
            "drift_mean": lambda: process.frame.vectors(drift) / process.dt,
        }
        return [fields[name]() for name in _FIELDS[self.output]]

    def _rates(self, batch: Batch, mean: Tensor, covariance: Tensor) -> Tensor:
        head = self.model.head
        return batch.unpack(expected_observations(head, batch.pack(mean), batch.pack(covariance)))

    def _sample(self, batch: Batch, seed: int) -> Tensor:
        process, head, estimate = self.model.process, self.model.head, self.model._infer(batch, seed)
        trials, count, steps = estimate.paths.shape
        # Each trial has a stream apart from the filter's, so its draw is the same in any batch.
        streams = uniform_stream(scramble(~batch.seeds(head, seed)), 2 + 3 * process.dim, steps)
        uniforms, of_chain = streams.tensor_split([1 + 2 * process.dim], 1)
        chosen = (uniforms[:, 0, 0, 0] * count).long()
        path = estimate.paths[torch.arange(trials, device=chosen.device), chosen]
        noise = torch.special.ndtri(uniforms[:, 1:].clamp(min=2.0**-53)).transpose(1, 2).flatten(2)
        drawn = draw_latents(process, head, batch, path, noise, backend_of(self.model.engine), estimate)
        # Zeros, not None, for the waits: DistributedDataParallel waits for a gradient of every parameter.
        drawn = drawn + 0 * sum(parameter.sum() for parameter in process.waits.parameters())
        if (chain := self.model._chain()) is None:
            return drawn
        mean = batch.pack(process.frame.points(estimate.moments.mean[..., : process.dim]))
        noise = torch.special.ndtri(of_chain[:, 1:, :, 0].clamp(min=2.0**-53)).mT
        return mixed_draw(chain, head, batch, mean, drawn, of_chain[:, 0], noise)
