"""A first guess of a model's parameters, from the principal components of its smoothed data.

Rough latents, by principal component analysis or slow feature analysis (Wiskott and Sejnowski 2002).

Both are linear in the smoothed data. Slow features are the white components of least `E|y(t + lag) - y(t)|^2`.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde._utils.parallel import allocate, own_threads, parallel_map, sum_rows
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.kinds import spike_size, warn_if_step_is_odd
from torch_hsde.heads.base import Head, channel_range
from torch_hsde.heads.groups import counted_once, counts_spikes, groups_of, set_spike_size, spike_sizes, with_loadings
from torch_hsde.heads.guide import guide_of, num_recorded
from torch_hsde.heads.likelihood_head import LikelihoodHead
from torch_hsde.inference.batch import Batch, make_batch
from torch_hsde.inference.engine import backend_of, observe, without_autocast
from torch_hsde.inference.kalman import apply
from torch_hsde.learning.coordinates import fix_coordinates
from torch_hsde.learning.coverage import covering, first_sample, presence
from torch_hsde.learning.maximization import maximize_head
from torch_hsde.learning.model_parts import ModelParts
from torch_hsde.learning.recurrence import calibrate_without_artefacts
from torch_hsde.learning.witnesses import find_witnesses
from torch_hsde.process.latent import LatentProcess
from torch_hsde.schedules import LONG_STEPS

_CHANNELS_AT_ONCE = 128
_STEPS_AT_ONCE = 32  # of a smoothing, which is a product with a banded matrix
_WIDTHS = [2 ** (power / 2) for power in range(17)]
_SPIKES_A_LATENT = 4.0
_SEARCHED_A_LATENT = 4  # principal components, among which the slow ones are sought
_COMPARED_STEPS, _NEIGHBORS = 1500, 10
_CLEARLY_LESS = 0.9
_USUAL_NOISE, _GUIDE_MARGIN = 0.1, 4.0  # less noise costs co-smoothing


def smooth(batch: Batch, values: Tensor, width: float, leave_out: bool = False) -> Tensor:
    """A Gaussian-weighted mean (N, M) of the observed `values` near each step; 0 where there are none."""
    reach, steps = math.ceil(3 * width), torch.arange(batch.inside.shape[1]).to(values)

    def convolve(rows: Tensor) -> Tensor:
        padded = batch.unpack(rows)
        sums = allocate(padded, *padded.shape)
        for first in range(0, len(steps), _STEPS_AT_ONCE):
            own, near = (
                slice(first, first + _STEPS_AT_ONCE),
                slice(max(0, first - reach), first + _STEPS_AT_ONCE + reach),
            )
            lags = (steps[own, None] - steps[near]).abs()
            sums[:, own] = (
                (-0.5 * (lags / width) ** 2).exp() * ((lags <= reach) & (lags >= leave_out)) @ padded[:, near]
            )
        return batch.pack(sums)

    if not values.sum().isnan():
        return convolve(values).div_(convolve(torch.ones_like(values[:, :1])) + 1e-3)
    return convolve(values.nan_to_num()).div_(convolve((~values.isnan()).to(values.dtype)) + 1e-3)


def leading_axes(smoothed: Tensor, dim: int) -> Tensor:
    """The leading principal axes (M, dim) of (N, M), with signs that do not depend on the library."""
    gram = smoothed.new_empty(smoothed.shape[1], smoothed.shape[1])

    def fill(first: int) -> None:  # the lower triangle, which is all that `eigh` reads
        end = first + _CHANNELS_AT_ONCE
        gram[first:end, :end] = smoothed[:, first:end].T @ smoothed[:, :end]

    parallel_map(fill, range(0, len(gram), _CHANNELS_AT_ONCE)[::-1], gram.is_cpu)
    axes = torch.linalg.eigh(gram.tril()).eigenvectors[:, -dim:].flip(1)
    return axes * torch.where(axes.pow(3).sum(0) < 0, -1.0, 1.0)


def principal_components(batch: Batch, head: Head) -> tuple[float, Tensor]:
    """The smoothing width under which neighbours predict a step best, and white latents (N, D) for it."""
    recorded, dim = slice(num_recorded(head)), head.latent_dim
    standardized = head.standardize(batch.rows.double())[:, recorded]
    widths = [width for width in _WIDTHS if width <= max(1, batch.inside.shape[1] / 4)]
    if ((sizes := spike_sizes(head)[recorded]) > 0).all():
        # A window with only a few spikes makes noise look like signal, which would favour short widths.
        spikes = math.sqrt(2 * math.pi) * float((batch.rows[:, recorded] / sizes).nansum()) / len(batch.rows)
        widths = [width for width in widths if width * spikes >= _SPIKES_A_LATENT * dim] or widths[-1:]
    best, best_score, filled = widths[0], -math.inf, standardized.nan_to_num()
    for width in widths:
        if width > 2 * best:
            break
        neighbors = smooth(batch, standardized, width, leave_out=True)
        axes = leading_axes(neighbors, dim)
        guess, truth = neighbors @ axes, filled @ axes
        score = float(((guess * truth).sum(0).clamp(min=0).square() / (guess.square().sum(0) + 1e-12)).sum())
        if score > best_score * (1 + 1e-6):
            best, best_score = width, score
    smoothed = smooth(batch, standardized, best)
    latents = smoothed @ leading_axes(smoothed, dim)
    variance = latents.square().mean(0)
    return best, latents / (variance + 1e-6 * variance[0] + 1e-12).sqrt()


def guided_components(batch: Batch, head: Head, width: float) -> tuple[Tensor, Tensor]:
    """White latents (N, D): the principal components of the guide, and then those of what it leaves of the channels.

    Also the guide's noise (K,), as a share of its variance. A latent gains about `1 / (2 noise)` nats a bin from
    a column, and `variance / 2` from the first component that is left out, which must not be more.
    """
    channels, guide = head.standardize(batch.rows.double()).tensor_split([num_recorded(head)], 1)
    smoothed, dim = smooth(batch, channels, width), head.latent_dim
    leading = smoothed @ leading_axes(smoothed, _SEARCHED_A_LATENT * dim)

    def regressed(targets: Tensor, inputs: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        return inputs @ (
            torch.linalg.pinv(inputs[rows].T @ inputs[rows], hermitian=True) @ inputs[rows].T @ targets[rows]
        )

    jitter = (batch.unpack(guide, math.nan).diff(2, 1).square().nanmean((0, 1)) / 6).nan_to_num()
    for column in guide.T:  # where it is missing, the channels stand in
        column.copy_(column.where(~column.isnan(), regressed(column, leading, ~column.isnan())))
    first = guide @ leading_axes(guide, dim)
    first = first[:, first.square().mean(0) > _USUAL_NOISE]
    rest = smoothed - regressed(smoothed, first)
    latents, left_out = torch.cat([first, rest @ leading_axes(rest, dim + 1)], 1).tensor_split([dim], 1)
    noise = (_GUIDE_MARGIN * left_out[:, :1].square().sum() / len(rest)).reciprocal().clamp(max=_USUAL_NOISE)
    return latents / (latents.square().mean(0) + 1e-8).sqrt(), jitter.maximum(noise)


def slow_features(batch: Batch, head: Head, width: float, principal: Tensor) -> Tensor | None:
    """The slowest components, white (N, D), if the manifold clearly folds less in them than in `principal` (N, D).

    A narrowly tuned ring has about as much variance in each of its first harmonics. Principal components mix those, so
    the ring crosses itself, and no curve can undo that. The first harmonic is the slowest.
    """
    smoothed, dim = smooth(batch, head.standardize(batch.rows.double()), width), head.latent_dim
    leading = smoothed @ leading_axes(smoothed, _SEARCHED_A_LATENT * (dim + 1))
    variance = leading.square().mean(0)
    white = (leading / variance.sqrt())[:, variance > 1e-6 * variance[0]]
    gap = math.ceil(4 * width)  # smoothing makes nearer steps alike, so their differences would be mostly noise
    padded, steps = batch.unpack(white), batch.observed().nonzero()[:, 0]
    changes = (padded[:, gap:] - padded[:, :-gap])[batch.inside[:, gap:]]
    if white.shape[1] <= dim or min(len(changes), len(steps)) < 10 * (gap + _NEIGHBORS):
        return None
    slow = white @ leading_axes(changes, white.shape[1])[:, -dim:].flip(1)
    steps = steps[:: math.ceil(len(steps) / _COMPARED_STEPS)]
    too_near = (steps[:, None] - steps).abs() <= gap

    def miss(latents: Tensor) -> Tensor:
        """Of predicting a step's data from the steps that lie beside it in `latents`."""
        distance = torch.cdist(latents[steps], latents[steps]).masked_fill_(too_near, math.inf)
        neighbors = steps[distance.topk(_NEIGHBORS, largest=False).indices]
        return (leading[steps] - leading[neighbors].mean(1)).square().sum()

    return slow if miss(slow) < _CLEARLY_LESS * miss(principal) else None


_PIECE = 2_000
_SHORTEST_WAIT = 4.0
_WAIT_IN_WIDTHS = 2.0
_INITIAL_TRIALS, _LONE_TRIAL_PRIOR = 4.0, 200.0  # the weight of the initial state's prior, in trials


def guess(model: ModelParts, data: TrialBatch, may_unfold: bool, may_grow: bool) -> tuple[TrialBatch, bool]:
    """Sets the head and the process, from up to 20,000 bins, or as many as the first sample of a fit that `may_grow`.

    Returns:
        The part of the data that they were set from, and whether that was from its `slow_features`.
    """
    head, process, unfolded = model.head, model.process, None
    with without_autocast(model.initialized.device), own_threads():
        rows = _calibrate(head, data.trials, model.dt)
        excerpt = _excerpt(data, rows, min(LONG_STEPS, first_sample(head, len(rows)) if may_grow else LONG_STEPS))
        sizes = torch.tensor([len(piece) for piece in excerpt.trials], device=head.center.device)
        batch = Batch.of_rows(torch.cat(excerpt.trials), sizes, int(sizes.max()))
        batches = {own: batch._replace(rows=batch.rows[:, channels]) for channels, own in groups_of(head)}
        regressions = [own for _, own in with_loadings(head)]
        given = [own for own in regressions if not own.weight.requires_grad]

        guide, batch = guide_of(head), batch._replace(rows=counted_once(head, batch.rows))
        width, latents = principal_components(batch, head)
        if given:
            latents = _invert(given[0], batches[given[0]], width)
        elif guide:
            latents, noise = guided_components(batch, head, width)
            guide.noise_share.copy_(noise)
        elif uncentred := [own for own in regressions if own.latents_carry_means]:
            latents = _components_about_bias(uncentred[0], batches[uncentred[0]], width)
        elif may_unfold and (unfolded := slow_features(batch, head, width, latents)) is not None:
            latents = unfolded
        units = _relative_units(process, latents) if given else latents.new_ones(head.latent_dim)
        rough = latents.to(observe(process, head).dtype)
        belief = rough, (0.1 * torch.eye(head.latent_dim).to(rough)).expand(len(rough), -1, -1)
        for group in (own for own in batches if own not in regressions):
            maximize_head(group, (batches[group].rows, *belief), steps=50)
        for group in (own for own in regressions if own not in given):
            _regress(group, (batches[group].rows, *belief), backend_of(model.engine))
        if guide:
            guide.temper()

        _initialize_process(process, batch, latents / units, width, units, len(data.trials))
        own = (latents - process.origin) / process.basis.diagonal()
        extended = pad(own, (1, 0), value=1.0)
        floor = pad(process.envelope[1] * 1e-3, (1, 0)).diag() * len(own)
        fix_coordinates(model, extended.T @ extended + floor)
    return excerpt, unfolded is not None


def _calibrate(head: Head, trials: list[Tensor], dt: float) -> Tensor:
    """Checks the `trials`, and gives the head their scales. Returns their bins (N, M), without artefacts."""
    head.limit.fill_(math.inf)
    for channels, group in groups_of(head):
        group.limit.fill_(math.inf)
        if counts_spikes(group) and trials[0].shape[1] == head.num_channels:
            spikes = [trial[:, channels] for trial in trials]
            set_spike_size(group, size := spike_size(spikes, dt))
            warn_if_step_is_odd(spikes, dt, size)
    rows = make_batch(head, torch.cat(trials)[None]).rows
    for channels, group in groups_of(head):
        if channel_range(rows[:, channels]).isnan().all():
            where = "the training data" if group is head else f"channels {channels.start} to {channels.stop - 1}"
            raise ValueError(f"Every value in {where} is missing (NaN); there is nothing to fit.")
    lengths = torch.tensor(list(map(len, trials)), device=rows.device)
    batch = calibrate_without_artefacts(head, Batch.of_rows(rows, lengths, int(lengths.max())))
    for channels, group in with_loadings(head):
        if group.screen_artefacts and group.weight.requires_grad and not getattr(group, "noise_is_given", False):
            per_bin = group.center / spike_sizes(group)
            group._set_optional("witness", find_witnesses(batch._replace(rows=batch.rows[:, channels]), per_bin))
    return batch.rows


def _excerpt(data: TrialBatch, rows: Tensor, most_steps: int) -> TrialBatch:
    """Evenly spread pieces of the trials, whose bins are `rows` (N, M), few enough to be quick."""
    data = TrialBatch(list(rows.split(list(map(len, data.trials)))), inputs=data.inputs, cells=data.cells)
    places = [
        (index, slice(first, min(first + _PIECE, len(trial))))
        for index, trial in enumerate(data.trials)
        for first in range(0, len(trial), _PIECE)
        if not trial[first : first + _PIECE].isnan().all()
    ]
    excerpt = data.excerpts(places)
    if (stride := math.ceil(excerpt.num_steps / most_steps)) > 1:
        excerpt = excerpt.pick(covering(torch.arange(len(places)) % stride == 0, presence(excerpt)))
    return excerpt._replace(trials=[piece.clone() for piece in excerpt.trials])


def _components_about_bias(head: LikelihoodHead, batch: Batch, width: float) -> Tensor:
    """White but uncentred latents (N, D). With the bias given, they must carry the channels' means too."""
    offset = ((head.center.double() - head.bias) / head.scale).masked_fill(batch.rows.isnan().all(0), 0)
    smoothed = smooth(batch, head.standardize(batch.rows.double()), width) + offset
    latents = smoothed @ leading_axes(smoothed, head.latent_dim)
    latents = latents @ leading_axes(latents - latents.mean(0), head.latent_dim)
    variance = latents.var(0, correction=0)
    return latents / (variance + 1e-6 * variance[0] + 1e-8 * latents.square().mean(0) + 1e-12).sqrt()


def _regress(head: LikelihoodHead, rows: tuple[Tensor, ...], backend: str) -> None:
    """Regresses the data (N, M) on rough latents, whose mean (N, D) and covariance (N, D, D) follow in `rows`."""
    latents = rows[1]
    head.set_loadings(head.loadings(torch.float64) * pad(latents.new_zeros(head.latent_dim), (0, 1), value=1.0))
    head.row_covariance.zero_()  # at an outlying latent, uncertain loadings would make the rates overflow
    curvature = sum_rows(head.curvature, *rows, row_size=head.row_size)
    # The first prior is learned from this spread, and so starts wide.
    head.row_covariance.copy_(pad(torch.ones(head.latent_dim), (0, 1)).diag() / head.latent_dim)
    head.begin_ascent(curvature, 1.0)
    if head.latents_carry_means:
        # Left in the residuals, the channels' means would be put down to noise before W could take them up.
        target = head.standardize(rows[0].double()).nan_to_num() - head.loadings(torch.float64)[:, -1]
        gram = latents.double().T @ latents.double() + 0.1 * len(latents) * torch.eye(head.latent_dim).to(target)
        head.set_loadings(pad(torch.linalg.solve(gram, latents.double().T @ target).T, (0, 1)))
    for _ in range(3):
        head.anchor_prior()
        maximize_head(head, rows, backend=backend)
    head.anchor_prior()


def _invert(head: LikelihoodHead, batch: Batch, width: float) -> Tensor:
    """The latents (N, D) that best explain the smoothed data through a given `W`."""
    z = smooth(batch, batch.rows.double() - head.center, width) * (1.0 if head.is_conjugate else 0.9) + head.center
    z = z.masked_fill(batch.rows.isnan().all(0), math.nan)
    latents = z.new_zeros(len(z), head.latent_dim)
    certain = z.new_zeros(len(z), head.latent_dim, head.latent_dim)
    for _ in range(1 if head.is_conjugate else 20):
        precision, gradient = head.pseudo_obs(z, latents, certain)
        information = precision.diagonal(dim1=-2, dim2=-1)
        # Capped for each latent, since the user's latents may differ in scale.
        ridge = torch.minimum(1e-6 * information.mean(), 1e-4 * information.mean(0)) + 1e-300
        step = apply(torch.linalg.inv(precision + ridge.diag()), gradient)
        distance = head.distance(z, latents, step, certain)
        latents = latents + (step if distance is None else step / distance.clamp(min=1)[:, None])
    return latents


def _relative_units(process: LatentProcess, latents: Tensor) -> Tensor:
    """(D,) 1, or less for a latent that is tiny beside the others and that no setting ties to their unit."""
    deviation = latents.std(0, correction=0)
    share = deviation / deviation.max()
    tied = process.anchored or min(len(process.bridge_noise.log_variance), len(process.latent_noise.log_variance)) == 1
    varies = (share > 1e-9) & (deviation > 1e-4 * latents.mean(0).abs())  # by more than rounding
    return torch.where(varies & (share < 0.01) & (not tied), share, 1.0)


def _initialize_process(
    process: LatentProcess, batch: Batch, latents: Tensor, width: float, units: Tensor, num_trials: int
) -> None:
    """Sets the frame, the waits, and the scales of marks and noise from rough `latents` (N, D) in `units` (D,)."""
    center, variance = latents.mean(0), latents.var(0, correction=0)
    variance = variance + 1e-4 * variance.max() if variance.max() > 0 else 1 + center.square()
    if not process.anchored:
        unit = variance.mean().sqrt()
        process.origin.copy_(center * units)
        process.basis.copy_((unit * units).diag())
        latents, center, variance = (latents - center) / unit, torch.zeros_like(center), variance / unit**2
    process.envelope.copy_(torch.stack([center, variance]))
    if process.waits.is_initialized_by_data:
        process.waits.initialize_at(max(_SHORTEST_WAIT, _WAIT_IN_WIDTHS * width, 1.5 * process.waits.shortest))
    wait = float(process.waits.log_mean.mean().exp())

    padded, lag = batch.unpack(latents, math.nan), max(1, round(min(wait, 2 * width) / 2))
    slopes = ((padded[:, lag:] - padded[:, :-lag]) / lag).square().nanmean((0, 1))
    speed = torch.where(slopes > 0, slopes, 0.25 * variance / wait**2) + 1e-6 * variance / wait**2
    state_variance = torch.cat([variance, speed])
    process.marks.initialize_from(center, state_variance, wait)
    process.bridge_noise.initialize_at(0.1 * speed / wait**2)
    process.latent_noise.initialize_at(0.01 * speed * wait)
    rest, nothing = torch.cat([center, torch.zeros_like(center)]), latents.new_zeros(2 * process.dim, 0)
    process.initial.initialize_at(rest, nothing, state_variance.diag())
    # A few trials say nothing of how trials start. Learning it from them would let the first bins' latents go
    # anywhere, so the prior then holds the initial state near the law of any other step.
    pseudo_count = _INITIAL_TRIALS + _LONE_TRIAL_PRIOR / num_trials**2
    process.initial.center_prior(
        rest, nothing, state_variance.diag(), latents.new_full((1,), pseudo_count / 4), pseudo_count
    )
