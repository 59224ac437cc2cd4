"""The posterior given the event times, which is a differentiable function of the data and the parameters."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_hsde.heads.base import Head
from torch_hsde.inference.backends import eager
from torch_hsde.inference.backends.selection import select_backend
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.engine import Estimate, observe, without_autocast
from torch_hsde.inference.rao_blackwell import needs_float64
from torch_hsde.inference.sites import Belief
from torch_hsde.inference.types import Sites
from torch_hsde.process.dynamics import Dynamics
from torch_hsde.process.latent import LatentProcess
from torch_hsde.process.waits import path_log_prob, segment_waits


def _prepare(process: LatentProcess, head: Head, batch: Batch, backend: str) -> tuple[Dynamics, Sites]:
    observer = observe(process, head)
    dynamics = process.dynamics(observer.dtype)
    belief = observer.settle(batch, dynamics, select_backend(backend, dynamics, 1), process.envelope[0])
    sites = observer.sites(batch, belief, observer.dtype)
    if needs_float64(dynamics, sites):
        return process.dynamics(torch.float64), observer.sites(batch, belief, torch.float64)
    return dynamics, sites


def condition(process: LatentProcess, head: Head, batch: Batch, paths: Tensor, backend: str) -> Estimate:
    """The mixture over `paths` (B, K, T). Its log evidence is the mean of `log p(z, path)`.

    By Fisher's identity, that mean's gradient estimates the gradient of `log p(z)`.
    """
    dynamics, sites = _prepare(process, head, batch, backend)
    moments = select_backend(backend, dynamics, 1).smooth(dynamics, sites, batch.lengths, paths)
    if (longest := int(paths.max())) > dynamics.wait_log_prob.shape[1]:
        dynamics = dynamics._replace(wait_log_prob=process.waits.log_prob(longest))
    joint = (moments.log_likelihood + path_log_prob(dynamics, segment_waits(paths))).mean(1)
    joint = joint + observe(process, head).evidence_gap(batch, sites, Belief.of(batch, moments))
    return Estimate(
        moments, paths, (paths > 0).double().mean(1), joint, torch.full_like(joint, paths.shape[1])
    )


def draw_latents(process: LatentProcess, head: Head, batch: Batch, path: Tensor, noise: Tensor) -> Tensor:
    """A joint draw of `y` (B, T, D) in users' coordinates, given `path` (B, T) and normals (B, T, 4D)."""
    dynamics, sites = _prepare(process, head, batch, "torch" if torch.is_grad_enabled() else "auto")
    own = eager.sample(dynamics, sites, batch.lengths, path, noise.to(sites.target))
    return process.frame.points(own.to(observe(process, head).dtype)) * batch.inside[..., None]


def _differentiable_parts(estimate: Estimate) -> tuple[Tensor, ...]:
    return estimate.moments.mean, estimate.moments.covariance, estimate.moments.marks, estimate.log_evidence


class _Recomputed(torch.autograd.Function):
    """Passes on values from a fused kernel; the backward pass computes them again with the torch backend.

    A call that is never differentiated thus costs nothing extra, in time or in memory.
    """

    @staticmethod
    def forward(
        ctx: Any, recompute: Callable[[Tensor], Estimate], estimate: Estimate, *inputs: Tensor
    ) -> Any:
        ctx.recompute, ctx.parameters = recompute, inputs[1:]
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return _differentiable_parts(estimate)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor | None) -> Any:
        rows = (
            ctx.saved_tensors[0].detach().requires_grad_()
        )  # unpacking also checks that nothing has changed
        with torch.enable_grad(), without_autocast(rows.device):
            outputs = _differentiable_parts(ctx.recompute(rows))
            terms = [
                (out * given).sum()
                for out, given in zip(outputs, gradients, strict=True)
                if given is not None
            ]
            if not terms:
                return (None,) * (3 + len(ctx.parameters))
            total = torch.stack([term.double() for term in terms]).sum()
            return None, None, *torch.autograd.grad(total, [rows, *ctx.parameters], allow_unused=True)


def attach_gradients(process: LatentProcess, head: Head, batch: Batch, estimate: Estimate) -> Estimate:
    """`estimate` with the gradients of `condition` along its paths, if anything asks for gradients."""
    parameters = [part for part in (*process.parameters(), *head.parameters()) if part.requires_grad]
    if not torch.is_grad_enabled() or not (parameters or batch.rows.requires_grad):
        return estimate
    paths = estimate.paths

    def recompute(rows: Tensor) -> Estimate:
        return condition(process, head, batch._replace(rows=rows), paths, "torch")

    mean, covariance, marks, log_evidence = _Recomputed.apply(recompute, estimate, batch.rows, *parameters)
    moments = estimate.moments._replace(mean=mean, covariance=covariance, marks=marks)
    return estimate._replace(moments=moments, log_evidence=log_evidence)
