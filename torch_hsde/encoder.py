"""The model as a layer of a larger network."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_hsde.inference.batch import Batch, make_batch
from torch_hsde.inference.conditioning import attach_gradients, draw_latents
from torch_hsde.inference.engine import Estimate, make_posterior, require_sound, without_autocast
from torch_hsde.inference.resampling import draw_seed, scramble, uniform_stream
from torch_hsde.model import HSDE
from torch_hsde.parallel import own_threads
from torch_hsde.parameters import check_choice, check_seed
from torch_hsde.posterior import Posterior
from torch_hsde.uncompiled import uncompiled


class LatentEncoder(nn.Module):
    """Maps observations (batch, time, channels) to latents (batch, time, D), differentiably.

    Gradients reach the input and the model's parameters, and are exact given the sampled event times. A head
    for counts accepts fractional input here, so that a network can stand in front. `requires_grad_(False)`
    freezes the model.

    Args:
        model: fitted or not. It is shared, not copied.
        output: "mean" for the posterior mean of Y, or "sample" for one draw of the whole trajectory.
        seed: of the random numbers in eval mode. In training mode they come from torch's global generator.
    """

    def __init__(self, model: HSDE, output: str = "mean", seed: int = 0) -> None:
        super().__init__()
        if not isinstance(model, HSDE):
            raise TypeError(f"model must be an HSDE, not {type(model).__name__}; try HSDE(head, dt).")
        check_choice("output", output, "mean", "sample")
        self.model, self.output, self.seed = model, output, check_seed(seed)

    def extra_repr(self) -> str:
        return f"output={self.output!r}, seed={self.seed}"

    @uncompiled
    def forward(self, z: Any, lengths: Any = None) -> Tensor:
        """The latents (batch, time, D) in the model's dtype; zero past a trial's end.

        Args:
            z: (batch, time, channels); NaN is missing.
            lengths: (batch,) the number of bins in each trial.
        """
        latents = self._sample(z, lengths) if self.output == "sample" else self.posterior(z, lengths).mean
        return latents.to(self.model.process.basis.dtype)

    @uncompiled
    def posterior(self, z: Any, lengths: Any = None) -> Posterior:
        """The whole posterior for the arguments of `forward`, as for a loss that includes `log_evidence`."""
        process, head = self.model.process, self.model.head
        with without_autocast(process.basis.device), own_threads():
            batch, estimate, _ = self._infer(z, lengths)
            return make_posterior(process, attach_gradients(process, head, batch, estimate, self._backend), batch)

    @property
    def _backend(self) -> str:
        return getattr(self.model.engine, "backend", "auto")

    def _infer(self, z: Any, lengths: Any) -> tuple[Batch, Estimate, int]:
        model = self.model
        batch = make_batch(model.head, z, lengths, fractional=True)
        seed = draw_seed(None) if self.training else self.seed
        with torch.no_grad():
            return batch, require_sound(model.engine(model.process, model.head, batch, seed)), seed

    def _sample(self, z: Any, lengths: Any) -> Tensor:
        process, head = self.model.process, self.model.head
        with without_autocast(process.basis.device), own_threads():
            batch, estimate, seed = self._infer(z, lengths)
            trials, count, steps = estimate.paths.shape
            # Each trial has a stream apart from the filter's, so its draw is the same in any batch.
            uniforms = uniform_stream(scramble(~batch.seeds(head, seed)), 1 + 2 * process.dim, steps)
            chosen = (uniforms[:, 0, 0, 0] * count).long()
            path = estimate.paths[torch.arange(trials, device=chosen.device), chosen]
            noise = torch.special.ndtri(uniforms[:, 1:].clamp(min=2.0**-53)).transpose(1, 2).flatten(2)
            return draw_latents(process, head, batch, path, noise, self._backend, estimate)
