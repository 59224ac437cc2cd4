"""The posterior given the event times, which is a differentiable function of the data and the parameters."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_hsde.heads.base import Head
from torch_hsde.inference.backends import eager
from torch_hsde.inference.backends.selection import select_backend
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.drive import without_drive
from torch_hsde.inference.engine import Estimate, observe, without_autocast
from torch_hsde.inference.rao_blackwell import needs_float64
from torch_hsde.inference.sites import Belief, Observer, Smoothed
from torch_hsde.inference.types import Sites
from torch_hsde.parallel import own_threads
from torch_hsde.process.dynamics import Dynamics
from torch_hsde.process.latent import LatentProcess
from torch_hsde.process.waits import path_log_prob, segment_waits


def sites_at(process: LatentProcess, observer: Observer, batch: Batch, belief: Belief) -> tuple[Dynamics, Sites]:
    """The dynamics and the sites at `belief`, in float64 if the observer's dtype would not do."""
    dynamics, sites = process.dynamics(observer.dtype), observer.sites(batch, belief, observer.dtype)
    if observer.dtype != torch.float64 and needs_float64(dynamics, sites):
        return process.dynamics(torch.float64), observer.sites(batch, belief, torch.float64)
    return dynamics, sites


def _smooth(process: LatentProcess, head: Head, batch: Batch, paths: Tensor, name: str) -> tuple[Dynamics, Smoothed]:
    """What the default engine does once it has its `paths` (B, K, T), on the backend `name`."""
    observer = observe(process, head)
    dynamics = process.dynamics(observer.dtype)
    belief = observer.settle(batch, dynamics, select_backend(name, dynamics, 1), process.envelope)
    dynamics, sites = sites_at(process, observer, batch, belief)
    return dynamics, observer.smooth(batch, dynamics, select_backend(name, dynamics, 1), belief, sites, paths)


def condition(process: LatentProcess, head: Head, batch: Batch, paths: Tensor, backend: str) -> Estimate:
    """The mixture over `paths` (B, K, T). Its log evidence is the mean of `log p(z, path)`.

    By Fisher's identity, that mean's gradient estimates the gradient of `log p(z)`.
    """
    dynamics, (moments, sites, _, _) = _smooth(process, head, batch, paths, backend)
    if (longest := int(paths.max())) > dynamics.wait_log_prob.shape[1]:
        dynamics = dynamics._replace(wait_log_prob=process.waits.log_prob(longest))
    joint = (moments.log_likelihood + path_log_prob(dynamics, segment_waits(paths))).mean(1)
    joint = joint + observe(process, head).evidence_gap(batch, sites, Belief.of(batch, moments))
    return Estimate(moments, paths, (paths > 0).double().mean(1), joint, torch.full_like(joint, paths.shape[1]))


def draw_latents(process: LatentProcess, head: Head, batch: Batch, path: Tensor, noise: Tensor) -> Tensor:
    """A joint draw of `y` (B, T, D) in users' coordinates, given `path` (B, T) and normals (B, T, 4D)."""
    backend = "torch" if torch.is_grad_enabled() and not head.exact_sites else "auto"
    dynamics, (_, sites, _, _) = _smooth(process, head, batch, path[:, None], backend)
    own = eager.sample(dynamics, without_drive(batch, sites), batch.lengths, path, noise.to(sites.target))
    own = own if batch.drive is None else own + batch.unpack(batch.drive)
    return process.frame.points(own.to(observe(process, head).dtype)) * batch.inside[..., None]


def _differentiable_parts(estimate: Estimate) -> tuple[Tensor, ...]:
    return estimate.moments.mean, estimate.moments.covariance, estimate.moments.marks, estimate.log_evidence


class _AlongPaths(nn.Module):
    """`condition` as a module, so that it can run on other tensors than those the model holds by then."""

    def __init__(self, process: LatentProcess, head: Head) -> None:
        super().__init__()
        self.process, self.head = process, head

    def forward(self, batch: Batch, paths: Tensor) -> tuple[Tensor, ...]:
        return _differentiable_parts(condition(self.process, self.head, batch, paths, "torch"))


class _Recomputed(torch.autograd.Function):
    """Passes on values from a fused kernel; the backward pass computes them again with the torch backend.

    A call that is never differentiated thus costs nothing extra, in time or in memory.
    """

    @staticmethod
    def forward(ctx: Any, recompute: Callable[..., tuple[Tensor, ...]], estimate: Estimate, *inputs: Tensor) -> Any:
        ctx.recompute = recompute
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return _differentiable_parts(estimate)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor | None) -> Any:
        # Detached, so that hooks on the parameters fire once. Unpacking checks that nothing has changed.
        needed = ctx.needs_input_grad[2:]
        inputs = [part.detach().requires_grad_(need) for part, need in zip(ctx.saved_tensors, needed, strict=True)]
        with torch.enable_grad(), without_autocast(inputs[0].device), own_threads():
            pairs = [
                (output, given)
                for output, given in zip(ctx.recompute(*inputs), gradients, strict=True)
                if given is not None and output.requires_grad
            ]
            if not pairs:
                return (None,) * (2 + len(inputs))
            total = torch.stack([(output * given).sum().double() for output, given in pairs]).sum()
            # Zeros, not None: DistributedDataParallel waits for a gradient of every parameter.
            wanted = [part for part in inputs if part.requires_grad]
            found = iter(torch.autograd.grad(total, wanted, materialize_grads=True))
        return None, None, *(next(found) if need else None for need in needed)


def attach_gradients(process: LatentProcess, head: Head, batch: Batch, estimate: Estimate) -> Estimate:
    """`estimate` with the gradients of `condition` along its paths, if anything asks for gradients."""
    if not torch.is_grad_enabled():
        return estimate
    module, paths = _AlongPaths(process, head), estimate.paths
    tensors = {**dict(module.named_parameters()), **dict(module.named_buffers())}
    learned = {name: part for name, part in tensors.items() if part.requires_grad}
    if not (learned or batch.rows.requires_grad):
        return estimate

    def recompute(rows: Tensor, *values: Tensor) -> tuple[Tensor, ...]:
        state = {**tensors, **dict(zip(learned, values, strict=True))}
        return torch.func.functional_call(module, state, (batch._replace(rows=rows), paths))

    mean, covariance, marks, log_evidence = _Recomputed.apply(recompute, estimate, batch.rows, *learned.values())
    moments = estimate.moments._replace(mean=mean, covariance=covariance, marks=marks)
    return estimate._replace(moments=moments, log_evidence=log_evidence)
