"""A curved head starts as the flat one, fitted: a curve can refine the latents, but not find them."""

import torch
from torch import Tensor

from torch_hsde.heads.composed import ComposedHead
from torch_hsde.heads.readouts.curved import FIRST_LENGTH_SCALE, Curve
from torch_hsde.inference.batch import Batch
from torch_hsde.inference.rao_blackwell import RaoBlackwellFilter
from torch_hsde.learning.convergence import FEW_LATENTS, has_converged
from torch_hsde.learning.curves.learner import place_curve
from torch_hsde.learning.curves.placement import scatter_sample
from torch_hsde.learning.em import DayLearner, ExpectationMaximization
from torch_hsde.parts import ModelParts

_MOST_ITERATIONS, _MOST_WITH_FEW_LATENTS = 30, 12


class _HeldHead(DayLearner):
    def maximize(self, *_: object) -> None:
        """Leaves the head as it is."""


def start_curve(model: ModelParts, head: ComposedHead, curve: Curve, batch: Batch, unfolded: bool) -> None:
    """Fits `model`, whose `head` is flat for now, to `batch`, and spreads the bumps of `curve` over its latents.

    A head that has `unfolded` the manifold is held, since the best flat one would fold it again.
    """
    engine = model.engine
    if not isinstance(engine, RaoBlackwellFilter):
        model.engine = RaoBlackwellFilter()
    em = ExpectationMaximization([(_HeldHead if unfolded else DayLearner)(model, len(batch.rows))], len(batch.rows))
    history: list[float] = []
    z, observed = batch.unpack(batch.rows), ~batch.rows.isnan()
    most = _MOST_WITH_FEW_LATENTS if head.latent_dim <= FEW_LATENTS else _MOST_ITERATIONS
    try:
        while len(history) < most and not has_converged(history, int(observed.sum())):
            expectations = em.expect(z, batch.lengths, seed=len(history))
            latents = torch.linalg.solve(model.process.basis, (expectations.rows[1] - model.process.origin).T).T
            em.maximize(expectations)
            history.append(float(expectations.statistics.log_evidence))
    finally:
        model.engine = engine
    assert em.running is not None
    spread_curve(model, head, curve, latents[observed.any(1)], em.running.latents)


def spread_curve(model: ModelParts, head: ComposedHead, curve: Curve, latents: Tensor, moments: Tensor) -> None:
    """Starts `curve` flat, with its bumps over `latents` (N, D). They and their `moments` are the process's own."""
    sample = scatter_sample(latents, torch.arange(len(latents), device=latents.device), len(latents))
    curve.weight.zero_()
    curve.amplitude.zero_()
    curve.length_scale.fill_(FIRST_LENGTH_SCALE)
    curve.set_bumps(place_curve(head, curve, model.process.frame, sample, moments))
