"""Waiting times between inducing points: a Gamma renewal process (Rajaei et al. 2025, Eq. 2), rounded to the grid.

`P(n steps)` is the Gamma's mass from `(n - 1/2) dt` to `(n + 1/2) dt`.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy  # its submodules load on first use
import torch
from torch import Tensor, nn
from torch.nn import Buffer
from torch.nn.functional import pad

from torch_hsde._utils.parallel import send, sum_by
from torch_hsde._utils.parameters import Preconditioner, check_count, check_positive, register, set_if_learned
from torch_hsde._utils.warning import warn
from torch_hsde.process.dynamics import Dynamics, repulsion_factor
from torch_hsde.process.hyperpriors import describe, log_density

# Without a shape prior, a learned shape stays in this range. Above it events are evenly spaced and say nothing;
# below it particles commit to waits so long that they miss a sudden change.
_LOG_SHAPE_RANGE = math.log(2), math.log(8)
_DEFAULT_SHAPE, _DEFAULT_STEPS = 4.0, 8.0
_TAIL_MASS = 1e-9
_COARSE_SHARE = 0.35  # of waits that last one or two steps
_LONGEST_WAIT = 1_000_000
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(8)


@dataclass
class Waits:
    """Settings of the waiting times. Times are in seconds.

    Args:
        mean: fixes the Gamma's mean.
        shape: fixes the Gamma's shape.
        initial_mean: where a learned mean starts; by default it comes from the data.
        initial_shape: where a learned shape starts.
        minimum: the shortest wait.
        repulsion: the strength of the repulsive prior, in squared seconds; 0 turns it off.
        window: how many earlier waits repel.
        per_event: gives each of the first `max_events` events a Gamma of its own; later ones share the last.
        max_events: see `per_event`.
        shape_prior: a `Gamma`, `Exponential` or `LogNormal` of torch.distributions, or a dict such as
            `{"family": "lognormal", "loc": 1, "scale": 0.5}`.
        rate_prior: a `Gamma` or `InverseGamma` on the rate per second, or such a dict.

    Example:
        >>> fixed = HSDE(PoissonHead(12, 2), dt=0.02, waits=Waits(mean=0.2, shape=4.0))
        >>> round(float(fixed.process.waits.mean), 2)
        0.2
    """

    mean: float | None = None
    shape: float | None = None
    initial_mean: float | None = None
    initial_shape: float | None = None
    minimum: float | None = None
    repulsion: float = 0.0
    window: int = 2
    per_event: bool = False
    max_events: int = 128
    shape_prior: Any = None
    rate_prior: Any = None

    def __post_init__(self) -> None:
        for name in ("mean", "shape", "initial_mean", "initial_shape", "minimum"):
            if getattr(self, name) is not None:
                setattr(self, name, check_positive(f"The waits' {name}", getattr(self, name)))
        for name in ("mean", "shape"):
            if getattr(self, name) and getattr(self, f"initial_{name}"):
                raise ValueError(f"Give the waits either {name} (fixed) or initial_{name} (learned), not both.")
        self.repulsion = check_positive("repulsion", self.repulsion) if self.repulsion else 0.0
        self.window = check_count("window", self.window, most=10**3)
        self.max_events = check_count("max_events", self.max_events, most=10**5)
        self.shape_prior = describe("shape_prior", self.shape_prior, "gamma", "exponential", "lognormal")
        self.rate_prior = describe("rate_prior", self.rate_prior, "gamma", "inverse_gamma")


class WaitCounts(NamedTuple):
    """Sufficient statistics of waits, both (E, N) float64.

    Attributes:
        counts: how often each wait occurred.
        relief: under the repulsive prior, the gradient of minus the log normalisers by each wait's
            probability, up to a constant. Their tangent is a lower bound, so maximising with it still ascends.
    """

    counts: Tensor
    relief: Tensor


class GammaWaits(nn.Module):
    """`P(n)` is the Gamma mass on `[n - 1/2, n + 1/2)` steps, normalised over the waits that are allowed."""

    log_shape: Tensor
    log_mean: Tensor
    _known_logs: Tensor | None = None

    def __init__(self, settings: Waits, dt: float) -> None:
        super().__init__()
        self.settings, self.dt = settings, dt
        self.shortest = max(1, math.ceil((settings.minimum or 0) / dt - 1e-9))
        self.window = settings.window if settings.repulsion else 0
        steps = (settings.mean or settings.initial_mean or max(_DEFAULT_STEPS, 2 * self.shortest) * dt) / dt
        if steps < 1 - 1e-9:
            raise ValueError(f"The mean wait ({steps * dt:g} s) is below dt ({dt:g} s); give it in seconds.")
        start = torch.tensor([settings.shape or settings.initial_shape or _DEFAULT_SHAPE, steps]).log()
        rows = torch.ones(settings.max_events if settings.per_event else 1)
        register(self, "log_shape", start[0] if settings.shape else None, start[0] * rows)
        register(self, "log_mean", start[1] if settings.mean else None, start[1] * rows)  # in steps
        self.center = Buffer(start)  # of the default hyperpriors

    @property
    def shape(self) -> Tensor:
        """(E,) the Gamma's shape."""
        return self.log_shape.exp()

    @property
    def mean(self) -> Tensor:
        """(E,) the Gamma's mean in seconds."""
        return self.log_mean.exp() * self.dt

    @property
    def rate(self) -> Tensor:
        """(E,) the Gamma's rate per second."""
        return self.shape / self.mean

    def initialize_at(self, steps: float) -> None:
        set_if_learned(self.log_mean, math.log(steps))
        self.center[1] = math.log(steps)

    def logs_on_host(self) -> Tensor:
        """(2, E) `log_shape` and `log_mean`."""
        known = self._known_logs
        return torch.stack([self.log_shape, self.log_mean]).detach().cpu() if known is None else known

    @contextmanager
    def unchanging(self) -> Iterator[None]:
        """While no parameter changes, they need be fetched from a GPU only once."""
        self._known_logs = self.logs_on_host()
        try:
            yield
        finally:
            self._known_logs = None

    def support(self) -> int:
        """The longest wait that has any probability worth keeping."""
        shape, mean = np.exp(self.logs_on_host().tolist())
        quantile = scipy.special.gammainccinv(shape, _TAIL_MASS) * mean / shape
        longest = float(quantile.max()) + self.shortest + self.window
        if math.isnan(longest):
            raise FloatingPointError("The waits' law is NaN. Check that the model's parameters are finite.")
        if longest > _LONGEST_WAIT:
            raise ValueError(f"Waits reach {longest:.3g} steps; use a larger dt, or a shorter mean wait.")
        return math.ceil(longest)

    def log_prob(self, support: int) -> Tensor:
        """(E, support) float64 log probabilities of waits of 1 to `support` steps."""
        # Quadrature, because torch's incomplete Gamma function has no gradient by the shape.
        shape = self.log_shape.double().exp()[:, None, None]
        waits = torch.arange(1, support + 1, device=shape.device)
        nodes = waits[:, None] + send(torch.from_numpy(_NODES / 2), shape)
        density = (shape - 1) * nodes.log() - shape / self.log_mean.double().exp()[:, None, None] * nodes
        mass = (density + send(torch.from_numpy(np.log(_NODE_WEIGHTS)), shape)).logsumexp(-1)
        return mass.masked_fill(waits < self.shortest, -math.inf).log_softmax(-1)

    def warn_if_coarse(self) -> None:
        """Warns if a fixed mean wait comes so near `dt` that the grid cannot resolve the waits.

        A learned one is left alone: it is short because the data change in every bin, which harms no latent.
        """
        if self.settings.mean is None:
            return
        share = float(self.log_prob(self.support()).detach().exp()[:, :2].sum(-1).mean())
        if share > _COARSE_SHARE:
            warn(
                f"{share:.0%} of the waits last only one or two steps of dt = {self.dt:g} s, so the grid is too "
                "coarse to place inducing points. Use smaller bins, a longer mean wait, or a minimum wait."
            )

    def log_prior(self) -> Tensor:
        settings, (center_shape, center_mean) = self.settings, self.center.tolist()
        log_shape, log_mean = self.log_shape.double(), self.log_mean.double()
        # The defaults are in logs of the shape and of the mean, so that they do not depend on the unit of time.
        width = 0.3 if settings.per_event else 1.0
        on_shape = -0.5 * ((log_shape - center_shape) / width).square()
        on_rate = -0.5 * ((log_mean - center_mean) / width).square()
        if settings.shape_prior:
            on_shape = log_density(settings.shape_prior, log_shape.exp())
        if settings.rate_prior:
            on_rate = log_density(settings.rate_prior, (log_shape - log_mean).exp() / self.dt)
        return (on_shape + on_rate).sum()

    def objective(self, statistics: WaitCounts) -> Tensor:
        """The expected log probability of the waits, plus the log prior."""
        counts, relief = statistics
        log_prob = self.log_prob(2 * counts.shape[-1])[:, : counts.shape[-1]]  # room for the tail to grow
        allowed = slice(self.shortest - 1, None)
        return (counts[:, allowed] * log_prob[:, allowed]).sum() + (relief * log_prob.exp()).sum() + self.log_prior()

    def preconditioner(self, statistics: WaitCounts) -> Preconditioner:
        """The Gamma's Fisher information is diagonal in the logs of its shape and mean."""
        count, shape = statistics.counts.sum(-1), self.shape.double()
        prior = 10.0 if self.settings.per_event else 1.0
        information = {"log_shape": count * (shape**2 * shape.polygamma(1) - shape), "log_mean": count * shape}
        return lambda gradients: {name: gradients[name] / (information[name] + prior) for name in gradients}

    def constrain(self) -> None:
        if self.settings.shape_prior is None:
            ends = *_LOG_SHAPE_RANGE, float(self.center[0])
            set_if_learned(self.log_shape, self.log_shape.clamp(min(ends), max(ends)))
        # A prior whose mode is at 0 would otherwise take an unused row there.
        set_if_learned(self.log_shape, self.log_shape.clamp(min=math.log(0.2)))
        set_if_learned(self.log_mean, self.log_mean.clamp(0, float(self.center[1]) + math.log(100)))


def segment_waits(paths: Tensor) -> Tensor:
    """The waits of paths (..., T) in order, (..., most segments) int64, padded with zeros."""
    position = (paths > 0).cumsum(-1) - 1
    waits = position.new_zeros(*paths.shape[:-1], int(position.max()) + 1)
    return waits.scatter_add_(-1, position, paths.long())


def _cells(dynamics: Dynamics, waits: Tensor) -> tuple[Tensor, Tensor]:
    """The row and the column (n,) in `wait_log_prob` of each real segment in `waits` (..., S)."""
    real = waits.nonzero(as_tuple=True)
    return real[-1].clamp(max=len(dynamics.wait_log_prob) - 1), waits[real] - 1


def _repulsion(dynamics: Dynamics, waits: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
    """For each real segment, the factor (n, N) on each wait's probability, and the normaliser (n, 1) after that."""
    history = pad(waits[..., :-1], (dynamics.window, 0)).unfold(-1, dynamics.window, 1)[waits > 0]
    factor = repulsion_factor(history, dynamics.wait_log_prob.shape[1], dynamics.repulsion)
    return factor, (factor * dynamics.wait_log_prob.exp()[row]).sum(1, keepdim=True)


def path_log_prob(dynamics: Dynamics, waits: Tensor) -> Tensor:
    """The prior log probability (...) of sequences of waits (..., S), padded with zeros."""
    row, column = _cells(dynamics, waits)
    terms = dynamics.wait_log_prob[row, column]
    if dynamics.window:
        factor, normalizer = _repulsion(dynamics, waits, row)
        terms = terms + (factor.gather(1, column[:, None]) / normalizer).log().flatten()
    return terms.new_zeros(waits.shape).masked_scatter(waits > 0, terms).sum(-1)


def count_waits(dynamics: Dynamics, waits: Tensor) -> WaitCounts:
    """Statistics of waits (B, K, S): summed over trials, averaged over paths."""
    row, column = _cells(dynamics, waits)
    counts = torch.zeros_like(dynamics.wait_log_prob)
    relief = counts.clone()
    counts.index_put_((row, column), counts.new_ones(()), accumulate=True)
    if dynamics.window:
        factor, normalizer = _repulsion(dynamics, waits, row)
        relief = sum_by(row, (1 - factor) / normalizer, len(relief))
    return WaitCounts(counts / waits.shape[1], relief / waits.shape[1])
