"""How long each iteration of the library runs, and how far it steps."""

from collections.abc import Iterator
from typing import NamedTuple

MAX_EPOCHS = 200
EPOCHS_TO_JUDGE = 8  # a shorter fit was not meant to be good, so it is not warned about


class Patience(NamedTuple):
    """When EM has converged.

    Attributes:
        least: the fewest epochs, unless the evidence has come to a standstill.
        window: the epochs in an average, which hides the evidence's Monte Carlo noise.
        enough: the gain to go on for, in nats for each observed value and epoch.
        share: nor go on for less in an epoch than this share of all that was gained.
    """

    least: int
    window: int
    enough: float
    share: float = 0.0


FLAT = Patience(20, 5, 5e-5)  # the marks' feedback still improves forecasts when the evidence hardly moves
CURVED = Patience(7, 2, 5e-4, 0.1)  # a curve predicts its best long before the evidence stops creeping
CURVE_STILL_FLAT = Patience(10, 5, 5e-5)  # it starts from a flat fit, and has had three searches for a curve by then
STILL_EPOCHS, STILL_SHARE = 6, 0.02  # large data sets have no noise to wait out, and stand still within that share
MOST_MOMENTUM = 0.7  # more overshoots on the E-step's Monte Carlo noise

# A round is one pass over the data.
SEARCHING_ROUNDS = (0, 3, 9, 27)  # a curve's basis moves and tries other length scales, at three times a round's cost
ROUGH_ROUNDS = 3  # in which a curve has fewer components, and neighbouring bins may be regressed as one
RESPONSE_DAMPING = 0.6  # the head and the initial state move at the same time, to explain the same residuals


FEW_LATENTS, _SHORT_STEPS = 4, 1000
WEIGHED_STEPS = 500  # from which on EM weighs lasting noise; with fewer, that stifles weak latents for little gain
ROUGH_PASSES = 12  # of CVI, where the last digits do not matter
HIDDEN_PASSES = 2  # of CVI, for a new trial's posterior without a fold of the channels


def flat_iterations(steps: int, first_wait: float) -> int:
    """Those before a curve, which can refine the latents but not find them. Many would overfit few `steps`.

    Sparse spikes start with a long mean wait, in bins, and EM is slow to shorten it.
    """
    return 12 if steps < _SHORT_STEPS else min(30, max(12, steps // 400, min(20, round(2 * first_wait))))


def evidence_to_bend(steps: int, channels: int, latent_dim: int) -> float:
    """The nats that a flat head needs beyond the usual, before it takes a curve.

    With many latents, a curve can learn a short recording by heart: the shared noise tells it where in time it is.
    """
    return 3 * channels * max(0.0, 1 - steps / (2 * _SHORT_STEPS)) if latent_dim > FEW_LATENTS else 0.0


def curve_step(round_number: int) -> float:
    """The share of a Fisher-scoring step that a curve takes.

    All channels move at once, and each moves the others' latents, so whole steps overshoot. Later steps shrink, so that
    the curve converges in spite of the noise of its folds.
    """
    return min(0.75, 4 / (round_number + 1))


def measures_responses(round_number: int) -> bool:
    """Whether to measure the information on the responses to inputs. It changes slowly, and costs several E-steps."""
    return round_number in (0, 1, 3, 6) or round_number % 12 == 0


def batch_damping(fraction: float, iteration: int) -> float:
    """Mini-batches of that `fraction` are averaged over about an epoch, and over less while the estimates are poor."""
    return max(fraction, iteration**-0.6)


def variational_rate(done: int, is_curved: bool) -> float:
    """The share of the way that a belief moves after `done` passes.

    Rates and variances can chase each other, and so can a curve's slopes and the latents. Shorter steps cure both.
    """
    rates = (0.7, 0.5, 0.3, 0.15) if is_curved else (1.0, 0.7, 0.4, 0.4)
    return rates[(done >= 5) + (done >= 15) + (done >= 25)]


def streaming_rate(done: int) -> float:
    """Likewise for one bin of a stream, which mostly needs two or three passes."""
    return 1.0 if done < 8 else 0.5


SECOND_FIT_STEPS = 30_000  # the most that the command's fit for a held-out score trains on


def second_fit_epochs(epochs: int) -> int:
    """Those of that fit, beside the `epochs` of the first. On four fifths of the data it takes under half as long."""
    return max(1, round(0.4 * epochs))


LONG_STEPS = 20_000  # from which on a fit may begin on a sample
KEPT_STEPS = 250_000  # beyond which no beliefs are kept between epochs, and one pass over the data is enough
FIRST_SAMPLE = Patience(20, 3, 3e-4)  # the dynamics need many iterations rather than many data
FIRST_SPIKES, _MOST_FIRST = 50_000, 60_000  # and the bins at most. A few thousand spikes show no place field.


def piece_steps(dt: float) -> int:
    """The bins in a piece of a long trial: at least 5 s, which holds many waits."""
    return max(250, round(5 / dt))


def first_sample_steps(total_steps: int, spikes_a_step: float) -> int:
    """The bins of a fit's first sample, or all of them where a sample would save little."""
    steps = max(min(8000, max(4000, total_steps // 8)), round(min(_MOST_FIRST, FIRST_SPIKES / spikes_a_step)))
    return steps if total_steps >= max(LONG_STEPS, 2 * steps) else total_steps


def growing_samples(first_steps: int, total_steps: int, is_curved: bool) -> Iterator[tuple[int, int, int]]:
    """Each sample's size as a multiple of the first, and the least and the most iterations on it.

    A curve has had its flat fit by then.
    """
    yield (1, 4, 4) if is_curved else (1, FIRST_SAMPLE.least, 60)  # with two of a curve's costly searches
    factor = ratio = 4 if is_curved else 3
    while factor * first_steps < min(total_steps, KEPT_STEPS) / 2:
        yield factor, 2, 2
        factor *= ratio


def patience_after_growth(total_steps: int) -> Patience:
    return Patience(1, 0, 0.0) if total_steps > KEPT_STEPS else Patience(2, 1, 5e-3)


def first_passes(is_curved: bool) -> int:
    """Those of CVI on a piece that joins the sample. The E-step takes as many again where it is left far off."""
    return 3 if is_curved else 2
