"""The posterior given the event times, `p(y | times, z)`, which is differentiable in the data and the parameters.

By Fisher's identity, `grad log p(z) = E[grad log p(z, times) | z]` (Cappe, Moulines and Ryden 2005).
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_hsde._utils.memory import require_memory
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import all_have_loadings
from torch_hsde.inference.backends import eager
from torch_hsde.inference.backends.selection import select_backend
from torch_hsde.inference.batch import Batch, without_drive
from torch_hsde.inference.engine import Estimate, observe
from torch_hsde.inference.gradients.fixed_point import Pairs, pseudo_obs_at_fixed_point, with_gradients
from torch_hsde.inference.gradients.smoother import REMEDY, Differentiable, group_bytes, tape_bytes
from torch_hsde.inference.types import Moments
from torch_hsde.inference.variational import Anchor, Belief, Converged, converge_pseudo_obs
from torch_hsde.process.dynamics import Dynamics
from torch_hsde.process.latent import LatentProcess
from torch_hsde.process.waits import path_log_prob, segment_waits

_USUAL_PASSES = 8  # of iterated pseudo-observations
# The tensors of a head's `row_size` that autograd keeps of its pseudo-observations.
_EXACT_TAPE, _ITERATED_TAPE = 10, 35


def condition(process: LatentProcess, head: Head, batch: Batch, paths: Tensor, backend: str) -> Estimate:
    """The mixture over `paths` (B, K, T). Its log evidence is the mean of `log p(z, path)`."""
    given_paths = _AlongPaths(process, head, backend, paths)
    converged, moments = given_paths.smooth(batch)
    log_joint = given_paths.log_joint(batch, converged, moments)
    return Estimate(moments, paths, (paths > 0).double().mean(1), log_joint, torch.full_like(log_joint, paths.shape[1]))


def draw_latents(
    process: LatentProcess, head: Head, batch: Batch, path: Tensor, noise: Tensor, backend: str, estimate: Estimate
) -> Tensor:
    """A joint draw of `y` (B, T, D) in users' coordinates, given `path` (B, T) and normals (B, T, 4D)."""
    paths = path[:, None]
    (dynamics, _, _, pseudo_obs), _ = _AlongPaths(process, head, backend, paths, estimate.anchor).converge(batch)
    _check_memory(head, batch, dynamics, paths, fused=False, passes=torch.is_grad_enabled())
    y = eager.sample(dynamics, without_drive(batch, pseudo_obs), batch.lengths, path, noise.to(pseudo_obs.target))
    y = y if batch.drive is None else y + batch.unpack(batch.drive)
    return process.frame.points(y.to(observe(process, head).dtype)) * batch.inside[..., None]


def attach_gradients(
    process: LatentProcess, head: Head, batch: Batch, estimate: Estimate, backend: str = "auto"
) -> Estimate:
    """`estimate` with the gradients of `condition` along its paths, if anything asks for gradients."""
    module = _AlongPaths(process, head, backend, estimate.paths, estimate.anchor)
    outputs = *estimate.moments[:3], estimate.log_evidence
    mean, covariance, marks, log_evidence = with_gradients(outputs, module, batch)
    moments = estimate.moments._replace(mean=mean, covariance=covariance, marks=marks)
    return estimate._replace(moments=moments, log_evidence=log_evidence)


class _AlongPaths(nn.Module):
    """The model given `paths` (B, K, T), on the backend of that name, with any `anchor` from the engine.

    It is a module, so that a backward pass can run it on other tensors than those that the model holds by then.
    """

    def __init__(
        self, process: LatentProcess, head: Head, backend: str, paths: Tensor, anchor: Anchor | None = None
    ) -> None:
        super().__init__()
        self.process, self.head, self.backend, self.paths, self.anchor = process, head, backend, paths, anchor

    def forward(self, batch: Batch, gradients: Sequence[Tensor | None]) -> Pairs:
        converged, moments = self.smooth(batch)
        joint = None if gradients[-1] is None else self.log_joint(batch, converged, moments)
        return zip((*moments[:3], joint), gradients, strict=True)

    def smooth(self, batch: Batch) -> tuple[Converged, Moments]:
        converged, moments = self.converge(batch)
        return converged, moments or converged.smooth(batch, self.paths)

    def converge(self, batch: Batch) -> tuple[Converged, Moments | None]:
        """The pseudo-observations that the default engine ends with, and the moments if finding them took those.

        Iterated ones get their gradients `implicit`ly, at their fixed point, or `unrolled` through every pass.
        """
        process, head, paths, anchor = self.process, self.head, self.paths, self.anchor
        observer, recording = observe(process, head, self.backend), torch.is_grad_enabled()
        # A head of one's own has no sure measure of how near CVI ends to its fixed point, and float64 is for checks
        # against finite differences.
        implicit = recording and all_have_loadings(head) and observer.dtype != torch.float64
        unrolled = recording and not (implicit or head.is_conjugate)

        def choose_backend(dynamics: Dynamics) -> Any:
            backend = select_backend(self.backend, dynamics)
            is_fused = backend is not eager
            _check_memory(head, batch, dynamics, paths, is_fused, _USUAL_PASSES if unrolled else recording)
            return Differentiable(backend, not head.is_conjugate) if recording and is_fused else backend

        if head.is_conjugate:
            return converge_pseudo_obs(process, observer, batch, choose_backend), None
        if not (implicit and anchor):
            with torch.set_grad_enabled(unrolled):
                converged = converge_pseudo_obs(process, observer, batch, choose_backend)
                moments, pseudo_obs, anchor, *_ = observer.smooth(batch, converged, paths)
            if not (implicit and anchor):
                return converged._replace(pseudo_obs=pseudo_obs), moments
        dynamics = process.dynamics(anchor.dtype)
        backend = choose_backend(dynamics)
        pseudo_obs = pseudo_obs_at_fixed_point(observer, batch, dynamics, backend, anchor, paths)
        return Converged(dynamics, backend, anchor.belief, pseudo_obs), None

    def log_joint(self, batch: Batch, converged: Converged, moments: Moments) -> Tensor:
        """(B,) the mean of `log p(z, path)`. By Fisher's identity, its gradient estimates that of `log p(z)`."""
        dynamics, belief, longest = converged.dynamics, Belief.of(batch, moments), int(self.paths.max())
        if longest > dynamics.wait_log_prob.shape[1]:
            dynamics = dynamics._replace(wait_log_prob=self.process.waits.log_prob(longest))
        if self.head.is_conjugate:  # the gap is then the same at every belief
            belief = Belief._make(map(Tensor.detach, belief))
        joint = (moments.log_likelihood + path_log_prob(dynamics, segment_waits(self.paths))).mean(1)
        return joint + observe(self.process, self.head, self.backend).evidence_gap(batch, converged.pseudo_obs, belief)


def _check_memory(head: Head, batch: Batch, dynamics: Dynamics, paths: Tensor, fused: bool, passes: int) -> None:
    """`passes` counts those of the pseudo-observations that autograd records."""
    dim, itemsize, steps = dynamics.latent_dim, dynamics.feedback.itemsize, batch.inside.numel()
    needed = itemsize * (steps * 10 * dim * dim + paths.numel() * (dim + 6))
    if passes:
        tape = _EXACT_TAPE if head.is_conjugate else _ITERATED_TAPE
        needed += passes * len(batch.rows) * (tape * head.row_size * itemsize + 100 * dim * dim)
        evenly = 0 if head.is_conjugate else passes * tape_bytes(dynamics, paths[:, :1])
        needed += group_bytes(dynamics, paths) if fused else tape_bytes(dynamics, paths) + evenly
    elif not fused:
        needed += 3 * paths.numel() * (3 * dim + 1) ** 2 * itemsize
    require_memory(needed, batch.rows.device, REMEDY)
