"""What both engines are asked, and what they answer."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.linalg import diagonal

from torch_hsde._utils.parallel import join_rows
from torch_hsde.heads.base import Head, working_dtype
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.types import Moments, PseudoObservations
from torch_hsde.inference.variational import Anchor, Belief, Observer
from torch_hsde.posterior import Events, Posterior
from torch_hsde.process.latent import LatentProcess
from torch_hsde.process.waits import segment_waits


class Training(NamedTuple):
    """Marks an E-step of training, which needs statistics.

    Attributes:
        total_steps: the steps in the whole training set; the more there are, the less each trial matters.
        belief: where the last E-step on these trials left the pseudo-observations, if there was one.
        first_passes: the most passes of CVI on trials that have no `belief`, if it need not converge.
    """

    total_steps: int
    belief: Belief | None = None
    first_passes: int | None = None


class Estimate(NamedTuple):
    """An engine's result in the process's own units.

    Attributes:
        moments: with statistics if the E-step is one of training.
        paths: (B, K, T) equally likely paths, the ones that `moments.marks` belongs to.
        event_probability: (B, T) that a segment starts.
        log_evidence: (B,) float64.
        effective_size: (B,).
        belief: where to take the pseudo-observations next time, if the engine iterates them and the E-step is one of
            training.
        pseudo_obs: those behind `moments`, if the engine has pseudo-observations and the E-step is one of training.
        anchor: where the pseudo-observations were taken, if the engine iterates them and gradients may follow.
        is_checked: whether the engine has found it sound.
    """

    moments: Moments
    paths: Tensor
    event_probability: Tensor
    log_evidence: Tensor
    effective_size: Tensor
    belief: Belief | None = None
    pseudo_obs: PseudoObservations | None = None
    anchor: Anchor | None = None
    is_checked: bool = False

    def marginals_in(self, batch: Batch) -> Belief:
        return Belief.of(batch, self.moments)

    def is_sound(self) -> bool:
        variance = diagonal(self.moments.covariance).flatten(0, 1).flatten(1)
        least, greatest = variance.amin(0), variance.amax(0)  # a NaN carries over to these
        extremes = [*self.log_evidence.aminmax(), *self.moments.mean.aminmax(), greatest.max()]
        return bool(torch.stack(extremes).isfinite().all() & (least >= -1e-6 * greatest).all())


class Engine(nn.Module):
    """A particle filter. It has no parameters, and is always called without gradients."""

    def forward(
        self, process: LatentProcess, head: Head, batch: Batch, seed: int, training: Training | None = None
    ) -> Estimate:
        raise NotImplementedError

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments, for saving."""
        raise NotImplementedError

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.settings().items())


def backend_of(engine: Engine) -> str:
    """The name of its backend, which the head's work outside the engine follows too."""
    return getattr(engine, "backend", "auto")


def observe(process: LatentProcess, head: Head, backend: str = "auto") -> Observer:
    return Observer(head, process.frame, working_dtype(process.basis), backend)


def make_events(process: LatentProcess, paths: Tensor, marks: Tensor) -> Events:
    """Users' inducing points from `paths` (B, K, T) and the current mark at every step (B, K, T, D)."""
    waits = segment_waits(paths)
    real, ends = waits > 0, waits.cumsum(-1)
    starts = ((ends - waits) * real)[..., None].expand(-1, -1, -1, marks.shape[-1])
    values = process.frame.vectors(marks.gather(2, starts).to(working_dtype(process.basis))) / process.dt
    return Events(
        (ends * real).double() * process.dt, waits.double() * process.dt, values * real[..., None], real.sum(-1)
    )


def event_paths(events: Events, dt: float, batch: Batch) -> Tensor:
    """The paths (B, K, T) of `events`, which must be on the grid and span each trial."""
    waits = (events.waits.to(batch.lengths.device) / dt).round().long()
    if waits.dim() != 3 or len(waits) != len(batch.lengths) or (waits.sum(-1) < batch.lengths[:, None]).any():
        raise ValueError("events must come from a posterior of the same trials, with the same dt.")
    starts = waits.cumsum(-1) - waits
    used = starts < batch.lengths[:, None, None]
    paths = waits.new_zeros(*waits.shape[:2], batch.inside.shape[1])
    return paths.scatter_add_(-1, starts * used, waits * used).int()


def _reported_covariances(process: LatentProcess, covariances: Tensor) -> list[Tensor]:
    """Those (N, D, D) of `y` and of the drift, exactly symmetric, from both (N, 2, D, D) in the process's units."""
    frame = process.frame

    def reported(rows: Tensor) -> tuple[Tensor, Tensor]:
        turned = frame.covariances(rows)
        both = turned + turned.mT
        return both[:, 0] * 0.5, both[:, 1] * (0.5 / process.dt**2)

    return join_rows(reported, covariances, row_size=4 * process.dim**2)


def make_posterior(process: LatentProcess, estimate: Estimate, batch: Batch) -> Posterior:
    """The estimate in users' coordinates and seconds."""
    frame, dtype, moments = process.frame, working_dtype(process.basis), estimate.moments
    latent, drift = moments.mean.to(dtype).chunk(2, -1)
    covariances = _reported_covariances(process, moments.covariance.flatten(0, 1).to(dtype))
    probability = estimate.event_probability.to(dtype).clamp(0, 1) * batch.inside
    probability[:, 0] = 0  # the first segment's start is no inducing point
    return Posterior(
        frame.points(latent) * batch.inside[..., None],
        batch.unpack(covariances[0]),
        frame.vectors(drift) / process.dt,
        batch.unpack(covariances[1]),
        probability,
        make_events(process, estimate.paths, moments.marks),
        estimate.log_evidence,
        estimate.effective_size.to(dtype),
        batch.lengths,
    )


def require_sound(estimate: Estimate) -> Estimate:
    if not (estimate.is_checked or estimate.is_sound()):
        raise FloatingPointError(
            "Inference overflowed. Check that the parameters are finite, that the head's log_prob is finite on "
            "these data, and that the data are in the units that the model was fitted to. A long gap with no data "
            "overflows too if the marks' feedback is unstable; cut the trial there."
        )
    return estimate


@contextmanager
def without_autocast(device: torch.device) -> Iterator[None]:
    """Turns off autocast, and on CUDA also TF32, whose three digits cannot keep a covariance positive.

    It also bars those of cuDNN's convolutions that add in an order that varies.
    """
    with torch.autocast(device.type, enabled=False), ExitStack() as on_exit:
        if device.type == "cuda":
            cudnn = torch.backends.cudnn
            on_exit.callback(setattr, cudnn, "deterministic", cudnn.deterministic)
            cudnn.deterministic = True
            try:
                before, exact = torch.get_float32_matmul_precision(), "highest"
                choose: Callable = torch.set_float32_matmul_precision
            except RuntimeError:  # torch has two interfaces to this setting, and the user chose the newer
                matmul = torch.backends.cuda.matmul
                before, exact, choose = matmul.fp32_precision, "ieee", partial(setattr, matmul, "fp32_precision")
            if before != exact:
                choose(exact)
                on_exit.callback(choose, before)
        yield
