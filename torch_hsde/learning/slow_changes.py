"""Separates the slow changes in a table of K stretches of a session by M channels from all that is faster.

    value = effects of conditions + what the channels share + a channel's own slow change and steps + noise

The slow change and the noise are Gaussian processes, each with independent weights on the same waves (Whittle 1953).
So the likelihood of a whole grid of spectra is one matrix product, and the slow change follows by their Wiener filter.
The channels share a prior over that grid, which they choose themselves (empirical Bayes; Efron 2008).

What the channels share is left to the latents, except for a part that takes a fifth of the session or longer.
A series' F = K - 1 weights are called its waves here. Their frequencies count about half cycles in the session.
"""

import math
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

MARGIN = 4  # stretches on either side of a step

# A spectrum is `height / (1 + (frequency / corner)^power)`. These are the grids' corners, powers and heights.
_OWN_NOISE = (10, 20, 40), (2, 6), (1, 4, 16, 100, 1e3, 1e4)
_PLAIN_NOISE = (10,), (2,), (1, 4, 16, 100)  # few, for a regression under each
_SHARED_NOISE = (5, 10, 20, 40), (2, 4, 8), (1, 4, 16, 100, 1e3, 1e4, 1e5)
_SLOW = (1, 2, 4), (4,), (3, 10, 30, 100, 300, 1e3, 1e4, 1e5, 1e7)  # the heights are multiples of the noise's
_FAST = 8  # the frequency above which the channels' shared axes are sought
_NOISE_EDGE = 1.2  # times the largest singular value that independent channels would give

_CLEAR = 5.0  # nats, beyond the log of the number of tests
_TOGETHER = 30.0  # nats; fainter changes take no latent, and their gains would mostly add error
_PRIOR_ROUNDS, _SPLITTING_ROUNDS = 20, 3
_MOST_STEPS, _MOST_SHARED_STEPS = 3, 12
_EFFECT = 4.5  # median absolute deviations, which are three standard deviations
_FEW_STEADY = 0.4  # of the channels; data that say nothing leave the prior's half
_STEP_VARIANCE = 25.0  # a priori, as a multiple of the noise's
_FEWEST_VOTES, _BROAD_SHARE = 4, 0.2  # of the channels, for a step to be the population's


class Separation(NamedTuple):
    """What `separate` finds.

    Attributes:
        slow: (K, M) the slow change, with a channel's own steps; exactly 0 for a steady channel.
        error: (K, M) the variance of its error.
        broad_steps: the stretches at which many channels step at once, and not as the latents move them otherwise.
    """

    slow: Tensor
    error: Tensor
    broad_steps: list[int]


def wave_basis(count: int) -> Tensor:
    """(count - 1, count) a straight line and then ever faster waves, all orthonormal (Demmler and Reinsch 1975).

    Cosines would level off at the ends of the session, where a real change goes on.
    """
    slopes, bends = (torch.eye(count).double().diff(order, 0) for order in (1, 2))
    return torch.linalg.eigh(bends.T @ bends + 1e-5 * slopes.T @ slopes).eigenvectors.T[1:]


class _Spectra:
    """A grid of H spectra, each a slow change plus a noise, in units of a white noise that is at least 1.

    Attributes:
        slow: (H, F) the slow change's part of each spectrum, and `total` (H, F) the whole.
        seen_share: (M,) of the stretches. A channel's missing ones hold its mean, and are no evidence.
        priors: the probability of each slow change, of which the first is none, and that of each noise.
        steps: (K - 2 margin + 1, F) the waves of a unit step at each place.
    """

    def __init__(self, basis: Tensor, noise_grid: tuple, seen_share: Tensor | float = 1.0) -> None:
        count, frequencies = basis.shape[1], torch.arange(len(basis)).double() + 1

        def family(grid: tuple) -> Tensor:
            corner, power, height = torch.tensor([(1, 1, 0), *product(*grid)]).T[..., None]
            return height / (1 + (frequencies / corner) ** power)

        noise = 1 + family(noise_grid)
        slow = family(_SLOW)[:, None] * noise[:, :1]
        self.slow, self.total, self.seen_share = slow.flatten(0, 1), (slow + noise).flatten(0, 1), seen_share
        self.basis = basis
        self.inverse, self.log_determinant = 1 / self.total, self.total.log().sum(1, keepdim=True)
        self.priors = [torch.full([size], 0.5 / (size - 1)).double() for size in slow.shape[:2]]
        self.priors[0][0] = self.priors[1][0] = 0.5
        self.steps = basis.flip(1).cumsum(1).flip(1).T[MARGIN : count + 1 - MARGIN]

    def fit(
        self, waves: Tensor, explained: Tensor | float = 0.0, penalty: Tensor | float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """Each spectrum's log probability with `waves` (F, M), and their white noise under it; both (H, M).

        Further regressors have `explained` so much of the squares, and add a `penalty` to the log determinant.
        """
        squares = self.inverse @ waves.square() - explained
        white = (squares / len(waves)).clamp(min=1)
        misfit = squares / white + len(waves) * white.log() + self.log_determinant + penalty
        return torch.outer(*self.priors).log().view(-1, 1) - self.seen_share * misfit / 2, white

    def precision(self, waves: Tensor) -> Tensor:
        """(F, M) of `waves` (F, M), under their posterior over the spectra."""
        log_probability, white = self.fit(waves)
        return self.inverse.T @ (log_probability.softmax(0) / white)

    def step_scores(self, waves: Tensor) -> Tensor:
        """(places, M) the squared z-score of a step at each place."""
        return _scores(self.steps, waves, self.precision(waves))

    def try_steps(self, waves: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
        """The log Bayes factor (M,) for a step at each one of the `places`, and that step's waves (F, M)."""
        step = self.steps[places].T
        cross, norm = self.inverse @ (step * waves), self.inverse @ step.square() + 1 / _STEP_VARIANCE
        with_step, _ = self.fit(waves, cross.square() / norm, (_STEP_VARIANCE * norm).log())
        size = (with_step.softmax(0) * cross / norm).sum(0)
        return with_step.logsumexp(0) - self.fit(waves)[0].logsumexp(0), size * step

    def unexplained(self, waves: Tensor, design: Tensor) -> Tensor:
        """`waves` (F, M) less their regression on a `design` (F, P) under every spectrum, whose priors it learns.

        The effects are not shrunk, since the slow change would take what is left of them.
        """
        weighted = self.inverse[:, None] * design.T
        information, cross = weighted @ design + 1e-6 * torch.eye(design.shape[1]), weighted @ waves
        effects = torch.linalg.solve(information, cross)  # (H, P, M)
        regression = (effects * cross).sum(1), information.logdet()[:, None]
        self.learn_priors(waves, *regression)
        posterior = self.fit(waves, *regression)[0].softmax(0)
        return waves - design @ (effects * posterior[:, None]).sum(0)

    def clear_steps(self, waves: Tensor) -> Tensor:
        """The waves (F, M) of the steps that each column of `waves` surely takes."""
        stepwise = torch.zeros_like(waves)
        for _ in range(_MOST_STEPS):
            places = self.step_scores(waves - stepwise).argmax(0)
            factor, step = self.try_steps(waves - stepwise, places)
            if not (has_step := factor > _CLEAR + math.log(len(self.steps))).any():
                break
            stepwise += step * has_step
        return stepwise

    def learn_priors(self, waves: Tensor, *regression: Tensor) -> None:
        """By EM over the channels of `waves` (F, M), and one more that has the first priors. See `fit` for the rest."""
        first, posterior = self.priors, self.fit(waves, *regression)[0].softmax(0)
        likelihood = posterior.unflatten(0, (len(first[0]), -1)) / torch.outer(*first)[..., None]
        for _ in range(_PRIOR_ROUNDS):
            prior = torch.outer(*self.priors)
            counts = prior * (likelihood @ (1 / torch.tensordot(prior, likelihood, 2)))
            self.priors = [(counts.sum(1 - axis) + first[axis]) / (waves.shape[1] + 1) for axis in (0, 1)]

    def filter(self, waves: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The slow part (F, M) of `waves`, its error's variance (K, M), and the log Bayes factor (M,) for any."""
        log_probability, white = self.fit(waves)
        posterior, wiener, noises = log_probability.softmax(0), self.slow * self.inverse, len(self.priors[1])
        share = wiener.T @ posterior
        variance = (wiener * (self.total - self.slow)).T @ (posterior * white)
        variance += (wiener.T.square() @ posterior - share.square()) * waves.square()  # between the spectra
        odds = log_probability[noises:].logsumexp(0) - log_probability[:noises].logsumexp(0)
        return share * waves, self.basis.T.square() @ variance, odds + self.priors[0][0].logit()


def separate(values: Tensor, covariates: list[Tensor], seen_share: Tensor, is_vanishing: Tensor) -> Separation:
    """Of float64 `values` (K, M), whose noise has a variance of at least 1.

    Args:
        values: without NaN.
        covariates: each (K, P), such as the values of a label. Their effects are no slow change.
        seen_share: (M,) see `_Spectra`.
        is_vanishing: (M,) bool. A unit that falls silent has no say in whether a step is the population's.
    """
    basis = wave_basis(len(values))
    of_channels, of_axes = _Spectra(basis, _OWN_NOISE, seen_share), _Spectra(basis, _SHARED_NOISE)
    waves, broad_steps = basis @ values, []
    axes = _shared_axes(waves)
    unshared = waves - waves @ axes.pinverse() @ axes
    if all(of_channels.fit(series)[0].log_softmax(0)[0].min() > -_CLEAR for series in (waves, unshared)):
        return Separation(0 * values, 0 * values, [])  # every channel is white noise, with the latents and without

    # A step that the population takes is a condition without a label, and so joins the covariates.
    design = _design(of_channels, waves, covariates)
    for _ in range(_MOST_SHARED_STEPS):
        residuals = _Spectra(basis, _PLAIN_NOISE, seen_share).unexplained(waves, design) if design.numel() else waves
        shared, axes, private, stepwise = _split(of_channels, residuals)
        if (place := _step_of_axes(of_axes, shared)) is None:
            if (place := _broad_step(of_channels, private, ~is_vanishing)) is None:
                break
            broad_steps.append(MARGIN + place)
        design = torch.column_stack([design, of_channels.steps[place]])

    of_channels.learn_priors(private - stepwise)
    slow, error, factor = of_channels.filter(private - stepwise)
    # Over a wider band, a slow part would serve only to mend the shape of the latents' spectrum.
    shared_slow, shared_error, shared_factor = _Spectra(basis[: 2 * _FAST], _SHARED_NOISE).filter(shared[: 2 * _FAST])

    # A change that is smaller than the channel's other variation may be a latent's that the axes have missed.
    is_small = slow.norm(dim=0) < (residuals - slow).norm(dim=0)
    has_changed = stepwise.any(0) | (factor > _CLEAR * (1 + is_small) + math.log(len(factor)))
    has_axis_changed = shared_factor > _CLEAR + math.log(1 + len(axes))
    # Where many channels change, even those that do so too faintly to be sure of would together take a latent.
    steady_share = of_channels.priors[0][0]
    together = torch.logaddexp(steady_share.log(), (1 - steady_share).log() + factor).sum()
    if together > _TOGETHER:
        has_changed |= factor > steady_share.logit()
        has_axis_changed |= shared_factor > steady_share.logit().clamp(min=1)

    slow = (slow + stepwise) * has_changed
    slow[: len(shared_slow)] += (shared_slow * has_axis_changed) @ axes
    error = error * has_changed + (shared_error * has_axis_changed) @ axes.square()
    return Separation(basis.T @ slow, error, sorted(broad_steps))


def _design(spectra: _Spectra, waves: Tensor, covariates: list[Tensor]) -> Tensor:
    """The waves (F, P) of those `covariates` whose effects on `waves` (F, M) could pass for a slow change.

    One is left out only if most channels change in spite of it, and it explains no more than when it is shifted in
    time. So conditions in blocks keep their effects, and a cue without any is given none.
    """
    basis, slowest = spectra.basis, min(2 * _FAST, len(waves) // 4)

    def columns(tables: list[Tensor]) -> Tensor:
        return normalize(basis @ torch.column_stack([basis.T[:, :0], *tables]), dim=0)

    def is_slow(table: Tensor) -> bool:
        return bool(columns([table])[:slowest].square().mean() > 2 / len(waves))

    def has_effect(table: Tensor) -> bool:
        precision = spectra.precision(waves)
        shifted = (columns([table.roll(shift, 0)]).T for shift in range(len(table)))
        scores = torch.stack([_scores(regressors, waves, precision).sum() for regressors in shifted]).log()
        excess = scores - scores.median()
        return bool(excess[0] > _EFFECT * excess.abs().median())

    if slow_ones := list(filter(is_slow, covariates)):
        regression = _Spectra(basis, _PLAIN_NOISE, spectra.seen_share)
        regression.unexplained(waves, columns(slow_ones))
        if regression.priors[0][0] < _FEW_STEADY:
            return columns(list(filter(has_effect, slow_ones)))
    return columns(slow_ones)


def _scores(regressors: Tensor, waves: Tensor, precision: Tensor) -> Tensor:
    """(P, M) the squared z-scores of `regressors` (P, F), each alone, in `waves` of that `precision`, both (F, M)."""
    return (regressors @ (precision * waves)).square() / (regressors.square() @ precision)


def _split(spectra: _Spectra, waves: Tensor) -> tuple[Tensor, ...]:
    """A factor analysis of `waves` (F, M), in which a channel counts for little where it changes by itself.

    Returns:
        The shared waves (F, D), their axes (D, M), the channels' private waves (F, M), and the steps among those.
    """
    axes = _shared_axes(waves - spectra.clear_steps(waves))  # or units that are lost together would make an axis
    precision, stepwise, prior = spectra.precision(waves), torch.zeros_like(waves), waves.new_tensor(1e-9)
    for _ in range(_SPLITTING_ROUNDS):
        shared = _regress(axes.T, (waves - stepwise).T, precision.T, prior)
        prior = 1 / shared[2 : 2 * _FAST].square().mean(0)  # the slowest waves are expected to be like the next ones
        axes = _regress(shared, waves - stepwise, spectra.precision(waves - stepwise - shared @ axes), 1e-9).T
        private = waves - shared @ axes
        stepwise = spectra.clear_steps(private)
        precision = spectra.precision(private - stepwise)
    return shared, axes, private, stepwise


def _shared_axes(waves: Tensor) -> Tensor:
    """(D, M) the principal axes of the fast `waves` (F, M) that stand out from noise (Marchenko and Pastur 1967)."""
    fast = waves[_FAST:]
    noise = fast[len(fast) // 2 :].square().mean(0).sqrt().clamp(min=1)
    _, sizes, axes = torch.linalg.svd(fast / noise, full_matrices=False)
    count = int((sizes > _NOISE_EDGE * sum(map(math.sqrt, fast.shape))).sum())
    return normalize(axes[: min(count, min(fast.shape) // 2)] * noise)


def _regress(design: Tensor, targets: Tensor, precision: Tensor, prior: Tensor | float) -> Tensor:
    """Weights (n, P) of `targets` of that `precision`, both (N, n), on a `design` (N, P), with a ridge `prior`."""
    weighted = precision.T[:, None] * design.T
    return torch.linalg.solve(weighted @ design + prior * torch.eye(design.shape[1]), (precision * targets).T @ design)


def _step_of_axes(spectra: _Spectra, shared: Tensor) -> int | None:
    """The place of the clearest step in the `shared` waves (F, D), if it is beyond doubt."""
    place = spectra.step_scores(shared).sum(1).argmax()
    return int(place) if _is_sure_step(spectra, spectra.try_steps(shared, place[None])[0]) else None


def _broad_step(spectra: _Spectra, private: Tensor, may_vote: Tensor) -> int | None:
    """The place of any step that many of the `private` waves (F, M) take at once, of those that `may_vote` (M,)."""
    place = (spectra.step_scores(private).clamp(max=2 * _CLEAR) * may_vote).sum(1).argmax()
    factors = spectra.try_steps(private, place[None])[0][may_vote]
    is_broad = (factors > 1).sum() >= max(_FEWEST_VOTES, _BROAD_SHARE * len(factors))
    return int(place) if is_broad and _is_sure_step(spectra, factors) else None


def _is_sure_step(spectra: _Spectra, factors: Tensor) -> bool:
    """Whether log Bayes `factors` (n,) put a step beyond doubt, if each series is as likely as not to take part."""
    return bool((factors.exp() / 2 + 1 / 2).log().sum() > _CLEAR + math.log(len(spectra.steps)))
