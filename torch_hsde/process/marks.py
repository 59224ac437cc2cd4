"""Marks, the drifts that bridges steer to: `m ~ N(mean + feedback [y; x], covariance)` (Rajaei et al. 2025, Eq. 1).

That is a Bayesian linear regression, `GaussianRegression`, which without an input is also the first state's law.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import Buffer
from torch.nn.functional import pad

from torch_hsde._utils.parameters import (
    as_covariance,
    as_values,
    check_choice,
    check_count,
    invert_free,
    register,
    set_if_learned,
)
from torch_hsde.process.hyperpriors import NormalInverseWishart, plain

_RESTORING = 0.25  # the share of y that the prior's feedback undoes in one segment
_FEEDBACK_EVENTS = (0.01, 4.0)  # the feedback's prior weighs as much as this many events; it starts at the most
_COVARIANCE_EVENTS = 0.25
_STABLE_RADIUS, _MOST_PROJECTIONS = 0.999, 12


@dataclass
class Marks:
    """Settings of the marks, which are in latent units per second. A value that is given stays fixed.

    Args:
        kind: "state_dependent" for `N(mean + feedback [y; x], covariance)`; "independent" for
            `N(mean, covariance)`; "per_event" for a mean and covariance of each event's own.
        mean: a number, or D.
        covariance: a variance, D variances or a D x D matrix.
        feedback: D x 2D, on `y` and then on `x`.
        prior: the hyperprior on mean and covariance. By default a weak one is centred on the data.
        max_events: with "per_event", the events after this many share the last one's parameters.

    Example:
        >>> paper = HSDE(PoissonHead(12, 2), dt=0.02, marks=Marks("independent", mean=0.0))
    """

    kind: str = "state_dependent"
    mean: Any = None
    covariance: Any = None
    feedback: Any = None
    prior: NormalInverseWishart | None = None
    max_events: int = 128

    def __post_init__(self) -> None:
        check_choice("The marks' kind", self.kind, "state_dependent", "independent", "per_event")
        if self.feedback is not None and self.kind != "state_dependent":
            raise ValueError(f"Marks of kind {self.kind!r} have no feedback; use kind='state_dependent'.")
        self.max_events = check_count("max_events", self.max_events, most=10**5)
        self.mean, self.covariance, self.feedback = map(plain, (self.mean, self.covariance, self.feedback))
        if isinstance(self.prior, dict):
            self.prior = NormalInverseWishart(**self.prior)


def residual_map(mean: Tensor, feedback: Tensor) -> Tensor:
    """(E, O, 1 + I + O) float64, which takes a `GaussianRegression`'s `v` to the output less its mean."""
    rows, outputs = mean.shape
    identity = torch.eye(outputs, device=mean.device).expand(rows, -1, -1)
    return torch.cat([-mean[..., None].double(), -feedback.expand(rows, -1, -1), identity], -1)


class GaussianRegression(nn.Module):
    """`output ~ N(mean[e] + feedback input, root[e] root[e]')` for each of E rows.

    Its statistics are moments (E, 1 + I + O, 1 + I + O): sums of `E[v v']` for `v = (1, input, output)`. The
    prior is conjugate, so it is held as pseudo-counts: moments that add to those of the data. The feedback can be
    learned only if there is one row.
    """

    mean: Tensor
    feedback: Tensor
    root: Tensor

    def __init__(
        self,
        rows: int,
        inputs: int,
        initial_covariance: Tensor,
        mean: Tensor | None = None,
        feedback: Tensor | None = None,
        covariance: Tensor | None = None,
    ) -> None:
        """`initial_covariance` is (O, O). The values after it are (O,), (O, I) and (O, O), and stay fixed."""
        super().__init__()
        outputs = len(initial_covariance)
        root = None if covariance is None else torch.linalg.cholesky(covariance)
        register(self, "mean", mean, torch.zeros(rows, outputs))
        register(self, "feedback", feedback, torch.zeros(outputs, inputs))
        register(self, "root", root, torch.linalg.cholesky(initial_covariance).repeat(rows, 1, 1))
        size = 1 + inputs + outputs
        self.prior_moments, self.prior_count = Buffer(torch.zeros(size, size)), Buffer(torch.zeros(()))
        self.center_prior(self.mean[0], self.feedback, initial_covariance, torch.ones(1 + inputs), 1.0)

    @property
    def covariance(self) -> Tensor:
        """(E, O, O) float64."""
        root = self.root.double().tril()
        return root @ root.mT

    def center_prior(self, mean: Tensor, feedback: Tensor, covariance: Tensor, precision: Tensor, count: float) -> None:
        """Puts the prior's mode at `mean` (O,), `feedback` (O, I) and `covariance` (O, O).

        `precision` (1 + I,) is the prior sum of squares of each regressor, and `count` the number of
        pseudo-residuals. A fixed mean stands in for its mode, lest the prior inflate the covariance. So must a fixed
        feedback, which is left to the caller.
        """
        mean = mean if self.mean.requires_grad else self.mean[0]
        coefficients = torch.column_stack([mean, feedback]).double().detach()
        design = torch.cat([torch.eye(len(precision)).to(coefficients), coefficients])
        moments = design * precision.to(design) @ design.T
        moments[len(precision) :, len(precision) :] += count * covariance
        self.prior_moments.copy_(moments)
        self.prior_count.fill_(count)

    def initialize_at(self, mean: Tensor, feedback: Tensor, covariance: Tensor) -> None:
        """Sets the learned ones of `mean` (O,), `feedback` (O, I) and `covariance` (O, O), in every row."""
        set_if_learned(self.mean, mean)
        set_if_learned(self.feedback, feedback)
        set_if_learned(self.root, torch.linalg.cholesky(covariance))

    def _scatter(self, moments: Tensor) -> Tensor:
        """(E, O, O) the residuals' sums of squares."""
        residual = residual_map(self.mean, self.feedback)
        return residual @ moments @ residual.mT

    def _misfit(self, moments: Tensor) -> Tensor:
        """The sum of the squared residuals, each in units of its covariance."""
        return (self.covariance.inverse() * self._scatter(moments)).sum()

    def objective(self, moments: Tensor) -> Tensor:
        """The expected log likelihood plus the log prior, up to a constant."""
        count = moments[:, 0, 0] + self.prior_count
        return -0.5 * (count @ self.covariance.logdet() + self._misfit(moments + self.prior_moments))

    def _inverse_gram(self, moments: Tensor) -> Tensor:
        """(E, 1 + I, 1 + I) of the regressors, with the prior's; 0 for those whose coefficients are not learned."""
        free = torch.tensor([self.mean.requires_grad] + [self.feedback.requires_grad] * self.feedback.shape[1])
        return invert_free((moments + self.prior_moments)[:, : len(free), : len(free)], free.to(moments.device))

    def _shift(self, step: Tensor) -> None:
        """Adds `step` (E, O, 1 + I) to the mean and the feedback."""
        set_if_learned(self.mean, self.mean + step[..., 0])
        set_if_learned(self.feedback, self.feedback + step[0, :, 1:])

    def solve(self, moments: Tensor) -> None:
        """Goes straight to the maximum of `objective`, by least squares. That is much quicker than an ascent."""
        if not moments.isfinite().all():
            raise FloatingPointError(f"The statistics of {type(self).__name__} are not finite.")
        total, inverse = moments + self.prior_moments, self._inverse_gram(moments)
        self._shift(residual_map(self.mean, self.feedback) @ total[..., : inverse.shape[1]] @ inverse)
        root, failed = torch.linalg.cholesky_ex(self._scatter(total) / (moments[:, :1, :1] + self.prior_count))
        if not failed.any():  # rounding can spoil a scatter that is nearly singular
            set_if_learned(self.root, root)


def first_variance(dim: int, wait: float) -> Tensor:
    """(2D,) of `(y, x)` before a fit, for segments of about `wait` steps."""
    return torch.tensor([1, 0.25 / wait**2]).repeat_interleave(dim)


def restoring_feedback(dim: int, wait: float) -> Tensor:
    """A feedback (D, 2D) under which `y` returns to rest, for segments of about `wait` steps."""
    return torch.eye(dim, 2 * dim) * -(_RESTORING / wait)


def growth_factor(feedback: Tensor, wait: float) -> Tensor:
    """The spectral radius of the map of `(y, x)` over one segment of `wait` steps, for a feedback (D, 2D)."""
    feedback = feedback.double()
    identity = torch.eye(len(feedback)).to(feedback)
    latents = torch.cat([identity, (wait + 1) / 2 * identity], 1) + (wait - 1) / 2 * feedback
    return torch.linalg.eigvals(torch.cat([latents, feedback])).abs().max()


class GaussianMarks(GaussianRegression):
    """The marks' law, in latent units per step."""

    def __init__(self, settings: Marks, dim: int, dt: float, wait: float) -> None:
        mean = as_values("The marks' mean", settings.mean, (), (dim,))
        covariance = as_covariance("The marks' covariance", settings.covariance, dim)
        feedback = as_values("The marks' feedback", settings.feedback, (dim, 2 * dim))
        if feedback is not None:
            feedback = torch.cat([feedback[:, :dim] * dt, feedback[:, dim:]], 1)
        super().__init__(
            settings.max_events if settings.kind == "per_event" else 1,
            2 * dim,
            torch.eye(dim),
            None if mean is None else mean * dt,
            feedback if settings.kind == "state_dependent" else torch.zeros(()),
            None if covariance is None else covariance * dt**2,
        )
        self.settings, self.dt = settings, dt
        self.feedback_events = Buffer(torch.zeros(()))
        self.initialize_from(torch.zeros(dim), first_variance(dim, wait), wait)

    def initialize_from(self, center: Tensor, variance: Tensor, wait: float) -> None:
        """Sets the learned values and the prior.

        Args:
            center: (D,) the mean of `y`.
            variance: (2D,) that of `(y, x)`.
            wait: the mean wait in steps.
        """
        dim, variance = len(center), variance.double()
        feedback = restoring_feedback(dim, wait).to(variance) if self.feedback.requires_grad else self.feedback
        mean, covariance = -feedback[:, :dim].double() @ center.double(), variance[dim:].diag()
        self.initialize_at(mean, feedback, covariance)
        # With per-event marks a row may rest on one event, so it needs a proper prior.
        mean_precision, count = (1.0, 2.0 * dim + 4 if self.settings.kind == "per_event" else _COVARIANCE_EVENTS)
        if prior := self.settings.prior:  # it is conjugate, so it is pseudo-counts too
            mean_precision, count = 1 / prior.mean_spread, prior.dof + dim + 2
            mean, scatter = self._hyperprior(prior)
            covariance = scatter / count
        precision = torch.cat([variance.new_tensor([mean_precision]), _FEEDBACK_EVENTS[1] * variance])
        self.feedback_events.fill_(_FEEDBACK_EVENTS[1])
        self.center_prior(mean, feedback, covariance, precision, count)

    def _hyperprior(self, prior: NormalInverseWishart) -> tuple[Tensor, Tensor]:
        """Its mean (D,) and scatter (D, D) in steps. A given mean adds its distance from that one to the scatter."""
        dim = len(self.feedback)
        if prior.dof <= dim - 1:
            raise ValueError(f"The marks' prior needs dof above {dim - 1}, not {prior.dof:g}.")
        mean = as_values("The prior's mean", prior.mean, (), (dim,))
        scale = as_covariance("The prior's scale", prior.scale, dim)
        if mean is None or scale is None:
            raise ValueError("The marks' prior needs a mean and a scale.")
        mean, scatter = self.dt * mean.to(self.mean).expand(dim), self.dt**2 * scale.to(self.mean)
        if not self.mean.requires_grad:
            offset = self.mean[0] - mean
            scatter += offset.outer(offset) / prior.mean_spread
        return mean, scatter

    @torch.no_grad()
    def stabilize(self, moments: Tensor, wait: float) -> None:
        """Makes a learned feedback stable over segments of `wait` steps, at the least cost in likelihood.

        Short trials cannot tell slow decay from slow growth, but growth overflows in a long gap or simulation.
        """
        if not self.feedback.requires_grad:
            return
        feedback, tried = self.feedback, []
        for _ in range(_MOST_PROJECTIONS):
            with torch.enable_grad():
                radius = growth_factor(feedback, wait)
                if radius <= 1:
                    return
                (gradient,) = torch.autograd.grad(radius, feedback)
            tried.append((radius.item(), self.mean.clone(), feedback.clone()))
            step = self.covariance @ pad(gradient.double(), (1, 0)) @ self._inverse_gram(moments)
            share = (_STABLE_RADIUS - radius) / (step[..., 1:] * gradient).sum()
            if not share.isfinite():  # a repeated eigenvalue has no gradient
                break
            self._shift(share * step)
        if growth_factor(feedback, wait) > 1:  # near a repeated eigenvalue the projections jump about
            self._damp(*min(tried, key=lambda attempt: attempt[0])[1:], moments, wait)

    def _damp(self, mean: Tensor, feedback: Tensor, moments: Tensor, wait: float) -> None:
        """Moves `feedback` toward a gentle decay until it is stable, and `mean` so as to keep the average mark."""
        decay = restoring_feedback(len(feedback), wait).to(feedback)
        blends = (feedback.lerp(decay, share) for share in torch.logspace(-3, 0, 22).tolist())
        stable = next((blend for blend in blends if growth_factor(blend, wait) <= 1), decay)
        state = moments[:, 0, 1 : 1 + feedback.shape[1]].sum(0) / moments[:, 0, 0].sum().clamp(min=1e-12)
        set_if_learned(self.mean, mean + (feedback - stable).double() @ state.double())
        set_if_learned(self.feedback, stable)

    def learn_prior(self) -> None:
        """Empirical Bayes for the weight of the feedback's prior.

        Nearly deterministic dynamics lie far from the prior's mode, which would then inflate the covariance.
        """
        if self.feedback.requires_grad:
            inputs = self.prior_moments[:, 1 : 1 + self.feedback.shape[1]].double()
            shrinkage = inputs / inputs[1:].diagonal() @ inputs.T  # what of the prior's moments is the feedback's
            cost = self._misfit(shrinkage).clamp(min=1e-12)
            events = (self.feedback_events * self.feedback.numel() / cost).clamp(*_FEEDBACK_EVENTS)
            self.prior_moments.add_((events / self.feedback_events - 1) * shrinkage)
            self.feedback_events.copy_(events)
