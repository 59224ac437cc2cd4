"""The posterior given the event times, `p(y | times, z)`, which is differentiable in the data and the parameters.

By Fisher's identity, `grad log p(z) = E[grad log p(z, times) | z]` (Cappe, Moulines and Ryden 2005).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_hsde._utils.memory import require_memory
from torch_hsde.heads.base import Head
from torch_hsde.heads.groups import all_have_loadings
from torch_hsde.inference.backends import eager
from torch_hsde.inference.backends.selection import select_backend
from torch_hsde.inference.batch import Batch, smooth_along, without_drive
from torch_hsde.inference.engine import Estimate, observe
from torch_hsde.inference.gradients.fixed_point import Pairs, pseudo_obs_at_fixed_point, with_gradients
from torch_hsde.inference.gradients.smoother import REMEDY, Differentiable, group_bytes, tape_bytes
from torch_hsde.inference.types import Moments, PseudoObservations
from torch_hsde.inference.variational import Anchor, Belief, Converged, Observer, converge_pseudo_obs
from torch_hsde.process.dynamics import Dynamics
from torch_hsde.process.latent import LatentProcess
from torch_hsde.process.waits import path_log_prob, segment_waits

_USUAL_PASSES = 8  # of iterated pseudo-observations
_EXACT_TAPE, _ITERATED_TAPE = (
    10,
    35,
)  # the tensors of a head's `row_size` that autograd keeps of its pseudo-observations


class _Known(NamedTuple):
    """What a backward pass keeps of an engine's estimate. `dtype` is that of its pseudo-observations."""

    paths: Tensor
    anchor: Anchor | None
    dtype: torch.dtype

    @staticmethod
    def of(estimate: Estimate) -> "_Known":
        anchor = estimate.belief if isinstance(estimate.belief, Anchor) else None
        return _Known(estimate.paths, anchor, estimate.moments.mean.dtype)


def pseudo_obs_at(
    process: LatentProcess, observer: Observer, batch: Batch, belief: Belief
) -> tuple[Dynamics, PseudoObservations]:
    """The dynamics and the pseudo-observations at `belief`, in float64 if the observer's dtype would not do."""
    converged = converge_pseudo_obs(process, observer, batch, lambda _: eager, belief)  # with a belief, no backend runs
    return converged.dynamics, converged.pseudo_obs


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


def _stops_at_fixed_point(observer: Observer) -> bool:
    """Whether CVI ends so near its fixed point that its gradient can stand for that of the passes.

    A head of one's own has no sure measure of that, and float64 is for checks against finite differences.
    """
    head = observer.head
    return all_have_loadings(head) and not head.is_conjugate and observer.dtype != torch.float64


def _pseudo_obs_along(
    process: LatentProcess, head: Head, batch: Batch, paths: Tensor, name: str, known: _Known | None = None
) -> tuple[Converged, Moments | None]:
    """The pseudo-observations that the default engine ends with, given its `paths` (B, K, T), on the backend `name`.

    Also the moments, if finding the pseudo-observations took them.
    """
    observer, recording = observe(process, head, name), torch.is_grad_enabled()
    implicit = recording and _stops_at_fixed_point(observer)
    unrolled = recording and not (implicit or head.is_conjugate)

    def choose_backend(dynamics: Dynamics) -> Any:
        backend = select_backend(name, dynamics, 1)
        passes = _USUAL_PASSES if unrolled else recording
        _check_memory(head, batch, dynamics, paths, backend is not eager, passes)
        return Differentiable(backend, not head.is_conjugate) if recording and backend is not eager else backend

    if head.is_conjugate:
        return converge_pseudo_obs(process, observer, batch, choose_backend), None
    if implicit and known and known.anchor:
        anchor, dtype = known.anchor, known.dtype
    else:
        with torch.set_grad_enabled(unrolled):
            dynamics, backend, belief, pseudo_obs = converge_pseudo_obs(process, observer, batch, choose_backend)
            moments, pseudo_obs, following, gain, _ = observer.smooth(
                batch, dynamics, backend, belief, pseudo_obs, paths
            )
        if not (implicit and following):
            return Converged(dynamics, backend, belief, pseudo_obs), moments
        anchor, dtype = Anchor.after(batch, belief, following, gain), pseudo_obs.target.dtype
    dynamics = process.dynamics(dtype)
    backend = choose_backend(dynamics)
    pseudo_obs = pseudo_obs_at_fixed_point(observer, batch, dynamics, backend, anchor, paths)
    return Converged(dynamics, backend, anchor, pseudo_obs), None


def _log_joint(
    process: LatentProcess, observer: Observer, batch: Batch, paths: Tensor, converged: Converged, moments: Moments
) -> Tensor:
    """(B,) the mean of `log p(z, path)`. By Fisher's identity, its gradient estimates that of `log p(z)`."""
    dynamics, belief = converged.dynamics, Belief.of(batch, moments)
    if (longest := int(paths.max())) > dynamics.wait_log_prob.shape[1]:
        dynamics = dynamics._replace(wait_log_prob=process.waits.log_prob(longest))
    if observer.head.is_conjugate:  # the gap is then the same at every belief
        belief = Belief._make(part.detach() for part in belief)
    joint = (moments.log_likelihood + path_log_prob(dynamics, segment_waits(paths))).mean(1)
    return joint + observer.evidence_gap(batch, converged.pseudo_obs, belief)


def _smooth(
    process: LatentProcess, head: Head, batch: Batch, paths: Tensor, name: str, known: _Known | None = None
) -> tuple[Converged, Moments]:
    converged, moments = _pseudo_obs_along(process, head, batch, paths, name, known)
    return converged, moments or smooth_along(converged.backend, converged.dynamics, batch, converged.pseudo_obs, paths)


def condition(process: LatentProcess, head: Head, batch: Batch, paths: Tensor, backend: str) -> Estimate:
    """The mixture over `paths` (B, K, T). Its log evidence is the mean of `log p(z, path)`."""
    converged, moments = _smooth(process, head, batch, paths, backend)
    joint = _log_joint(process, observe(process, head, backend), batch, paths, converged, moments)
    return Estimate(moments, paths, (paths > 0).double().mean(1), joint, torch.full_like(joint, paths.shape[1]))


def draw_latents(
    process: LatentProcess, head: Head, batch: Batch, path: Tensor, noise: Tensor, backend: str, estimate: Estimate
) -> Tensor:
    """A joint draw of `y` (B, T, D) in users' coordinates, given `path` (B, T) and normals (B, T, 4D)."""
    (dynamics, _, _, pseudo_obs), _ = _pseudo_obs_along(
        process, head, batch, path[:, None], backend, _Known.of(estimate)
    )
    _check_memory(head, batch, dynamics, path[:, None], fused=False, passes=torch.is_grad_enabled())
    own = eager.sample(dynamics, without_drive(batch, pseudo_obs), batch.lengths, path, noise.to(pseudo_obs.target))
    own = own if batch.drive is None else own + batch.unpack(batch.drive)
    return process.frame.points(own.to(observe(process, head).dtype)) * batch.inside[..., None]


class _AlongPaths(nn.Module):
    """`condition` as a module, so that it can run on other tensors than those the model holds by then."""

    def __init__(self, process: LatentProcess, head: Head, backend: str, known: _Known) -> None:
        super().__init__()
        self.process, self.head, self.backend, self.known = process, head, backend, known

    def forward(self, batch: Batch, gradients: Sequence[Tensor | None]) -> Pairs:
        paths, observer = self.known.paths, observe(self.process, self.head, self.backend)
        converged, moments = _smooth(self.process, self.head, batch, paths, self.backend, self.known)
        joint = None if gradients[-1] is None else _log_joint(self.process, observer, batch, paths, converged, moments)
        return zip((*moments[:3], joint), gradients, strict=True)


def attach_gradients(
    process: LatentProcess, head: Head, batch: Batch, estimate: Estimate, backend: str = "auto"
) -> Estimate:
    """`estimate` with the gradients of `condition` along its paths, if anything asks for gradients."""
    module = _AlongPaths(process, head, backend, _Known.of(estimate))
    outputs = *estimate.moments[:3], estimate.log_evidence
    mean, covariance, marks, log_evidence = with_gradients(outputs, module, batch)
    moments = estimate.moments._replace(mean=mean, covariance=covariance, marks=marks)
    return estimate._replace(moments=moments, log_evidence=log_evidence)
