"""A first guess of a model's parameters, from rough latents that are linear in its smoothed data.

Those are mostly the principal components. Where these would fold the manifold, they are the slow features (Wiskott and
Sejnowski 2002): the white components of least `E|y(t + lag) - y(t)|^2`.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hsde._utils.parallel import allocate, own_threads, slices, sum_rows
from torch_hsde._utils.ridge import components, leading_axes
from torch_hsde.data.batches import TrialBatch, places_of_pieces
from torch_hsde.heads.base import Head, working_dtype
from torch_hsde.heads.groups import counted_once, groups_of, has_given_loadings, spike_sizes, with_loadings
from torch_hsde.heads.guide import Guide, guide_of, num_recorded
from torch_hsde.heads.likelihood_head import LikelihoodHead
from torch_hsde.inference.batch import Batch, batch_of
from torch_hsde.inference.engine import backend_of, without_autocast
from torch_hsde.inference.gains import changing, steadied
from torch_hsde.inference.kalman import summed_moments
from torch_hsde.learning.coordinates import fix_coordinates
from torch_hsde.learning.gains import learn_gains
from torch_hsde.learning.growth import covering, first_sample, presence
from torch_hsde.learning.lasting_noise import has_noise_to_weigh, weigh_channels
from torch_hsde.learning.maximization import maximize_head
from torch_hsde.learning.model_parts import ModelParts
from torch_hsde.learning.screening import calibrate, calibrate_without_artefacts
from torch_hsde.process.latent import LatentProcess
from torch_hsde.schedules import LONG_STEPS, WEIGHED_STEPS

_PIECE = 2_000  # bins
_STEPS_AT_ONCE = 32  # of a smoothing, which is a product with a banded matrix
_WIDTHS = [2 ** (power / 2) for power in range(17)]  # of a smoothing, in bins
_SPIKES_A_LATENT = 4.0  # in a smoothing's window
_SEARCHED_A_LATENT = 4  # principal components, among which the slow ones are sought
_COMPARED_STEPS, _NEIGHBORS = 1500, 10
_CLEARLY_LESS = 0.9
_USUAL_NOISE, _GUIDE_MARGIN = 0.1, 4.0  # less noise costs co-smoothing
_ROUGH_VARIANCE = 0.1  # the uncertainty of a rough latent
_SHORTEST_WAIT, _WAIT_IN_WIDTHS = 4.0, 2.0
_INITIAL_TRIALS, _LONE_TRIAL_PRIOR = 4.0, 200.0  # the weight of the initial state's prior, in trials


def guess(
    model: ModelParts, data: TrialBatch, whole: TrialBatch, may_unfold: bool, may_grow: bool
) -> tuple[TrialBatch, bool]:
    """Sets the head and the process, from up to 20,000 bins, or as many as the first sample of a fit that `may_grow`.

    The `data` may be a sample of the `whole` recording, from which any gains come.

    Returns:
        The part of the data that they were set from, and whether that was from its `slow_features`.
    """
    head, process = model.head, model.process
    with without_autocast(head.center.device), own_threads():
        for _, group in groups_of(head):
            group.redundancy = None
        data = data._replace(trials=calibrate(head, data.trials, model.dt))
        learn_gains(model, whole)
        if changing(model.gains):
            calibrate_without_artefacts(head, _steady_batch(model, data))
        excerpt = _excerpt(data, min(LONG_STEPS, first_sample(head, data.num_steps) if may_grow else LONG_STEPS))
        batch = _steady_batch(model, excerpt)
        width, latents, is_unfolded = _rough_latents(head, batch, may_unfold)

        mean = latents.to(working_dtype(process.basis))
        covariance = _ROUGH_VARIANCE * torch.eye(head.latent_dim).to(mean)
        for channels, group in groups_of(head):
            rows = batch.rows[:, channels], mean, covariance.expand(len(mean), -1, -1)
            if not isinstance(group, LikelihoodHead):
                maximize_head(group, rows, steps=50)
            elif group.weight.requires_grad:
                _regress(group, rows, backend_of(model.engine))
        if guide := guide_of(head):
            guide.temper()
        if has_noise_to_weigh(model) and whole.num_steps >= WEIGHED_STEPS:
            weigh_channels(head, batch.rows, head.mean(mean), least=1.0)

        units = _relative_units(process, latents) if has_given_loadings(head) else latents.new_ones(head.latent_dim)
        _initialize_process(process, batch, latents / units, width, units, len(data.trials))
        moments = summed_moments((latents - process.origin) / process.basis.diagonal())
        floor = pad(process.envelope[1] * 1e-3, (1, 0)).diag() * len(latents)
        fix_coordinates([model], moments + floor)
    return excerpt, is_unfolded


def _steady_batch(model: ModelParts, data: TrialBatch) -> Batch:
    return steadied(model.gains, batch_of(torch.cat(data.trials), map(len, data.trials)), data.starts())


def _excerpt(data: TrialBatch, most_steps: int) -> TrialBatch:
    """Evenly spread pieces of the trials, few enough to be quick."""
    places = places_of_pieces(data.trials, _PIECE, slices)
    excerpt = data.excerpts(places)
    stride = math.ceil(excerpt.num_steps / most_steps)
    if stride > 1:
        excerpt = excerpt.pick(covering(torch.arange(len(places)) % stride == 0, presence(excerpt)))
    return excerpt._replace(trials=list(map(Tensor.clone, excerpt.trials)))


def _rough_latents(head: Head, batch: Batch, may_unfold: bool) -> tuple[float, Tensor, bool]:
    """The smoothing's width, float64 latents (N, D), and whether those are `slow_features`."""
    dim, recorded, z = head.latent_dim, num_recorded(head), counted_once(head, batch.rows)
    channels, behavior = head.standardize(z.double()).tensor_split([recorded], 1)
    spikes_a_bin = (z.nansum(0) / spike_sizes(head))[:recorded].sum() / len(z)
    width = choose_width(batch, channels, float(spikes_a_bin), dim)
    for columns, group in with_loadings(head):
        if not group.weight.requires_grad:
            return width, _invert(group, batch, batch.rows[:, columns].double(), width), False
    if guide := guide_of(head):
        return width, guided_components(guide, batch, smooth(batch, channels, width), behavior), False
    for columns, group in with_loadings(head):
        if group.latents_carry_means:
            return width, _components_about_bias(group, batch, batch.rows[:, columns].double(), width), False
    leading = components(smooth(batch, channels, width), _SEARCHED_A_LATENT * (dim + 1))
    variance = leading[:, :dim].square().mean(0)
    principal = leading[:, :dim] / (variance + 1e-6 * variance[0] + 1e-12).sqrt()
    slow = slow_features(batch, leading, width, principal) if may_unfold else principal
    return width, slow, slow is not principal


def smooth(batch: Batch, values: Tensor, width: float, leave_out: bool = False) -> Tensor:
    """A Gaussian-weighted mean (N, M) of the observed `values` near each step; 0 where there are none.

    With `leave_out`, the step itself has no weight. Unlike `scipy.ndimage`, it hardly slows down with the `width`.
    """
    reach, steps = math.ceil(3 * width), torch.arange(batch.inside.shape[1]).to(values)

    def convolve(rows: Tensor) -> Tensor:
        padded = batch.unpack(rows)
        sums = allocate(padded, *padded.shape)
        for bins in slices(len(steps), _STEPS_AT_ONCE):
            near = slice(max(0, bins.start - reach), bins.stop + reach)
            lags = (steps[bins, None] - steps[near]).abs()
            band = (-0.5 * (lags / width) ** 2).exp() * (lags <= reach) * (lags >= leave_out)
            sums[:, bins] = band @ padded[:, near]
        return batch.pack(sums)

    if values.sum().isnan():
        return convolve(values.nan_to_num()).div_(convolve((~values.isnan()).to(values)) + 1e-3)
    return convolve(values).div_(convolve(torch.ones_like(values[:, :1])) + 1e-3)


def choose_width(batch: Batch, standardized: Tensor, spikes_a_bin: float, dim: int) -> float:
    """The smoothing under which a step's neighbours best predict it, along `dim` principal axes.

    The channels (N, M) are `standardized`. `spikes_a_bin` is of them all, and NaN unless they all count spikes.
    """
    widths = [width for width in _WIDTHS if width <= max(1, batch.inside.shape[1] / 4)]
    # A window with only a few spikes makes noise look like signal, which would favour short widths. NaN bars none.
    spikes = math.sqrt(math.tau) * spikes_a_bin
    widths = [width for width in widths if not width * spikes < _SPIKES_A_LATENT * dim] or widths[-1:]
    best, best_score, filled = widths[0], -math.inf, standardized.nan_to_num()
    for width in widths:
        if width > 2 * best:
            break
        neighbors = smooth(batch, standardized, width, leave_out=True)
        axes = leading_axes(neighbors, dim)
        guess, truth = neighbors @ axes, filled @ axes
        score = float(((guess * truth).sum(0).clamp(min=0) ** 2 / (guess.square().sum(0) + 1e-12)).sum())
        if score > best_score * (1 + 1e-6):
            best, best_score = width, score
    return best


def weigh_by_components(head: Head, batch: Batch) -> None:
    """Weighs lasting noise after EM, for a recording that was too short to be weighed during it.

    Unweighed latents follow some of the noise, so the smoothed data's principal components stand in for them.
    """
    channels = head.standardize(batch.rows.double())
    smoothed = smooth(batch, channels, choose_width(batch, channels, math.nan, head.latent_dim))
    axes = leading_axes(smoothed, head.latent_dim)
    weigh_channels(head, channels, smoothed @ axes @ axes.T, least=1.0)


def slow_features(batch: Batch, leading: Tensor, width: float, principal: Tensor) -> Tensor:
    """The slowest white mixtures (N, D) of the `leading` components, or else the `principal` ones (N, D).

    The slow ones are taken if the manifold clearly folds less in them. A narrowly tuned ring has about as much variance
    in each of its first harmonics. Principal components mix those, so the ring crosses itself, and no curve can undo
    that. The first harmonic is the slowest.
    """
    variance, dim = leading.square().mean(0), principal.shape[1]
    white = (leading / variance.sqrt())[:, variance > 1e-6 * variance[0]]
    gap = math.ceil(4 * width)  # smoothing makes nearer steps alike, so their differences would be mostly noise
    padded, steps = batch.unpack(white), batch.observed().nonzero()[:, 0]
    changes = (padded[:, gap:] - padded[:, :-gap])[batch.inside[:, gap:]]
    if white.shape[1] <= dim or min(len(changes), len(steps)) < 10 * (gap + _NEIGHBORS):
        return principal
    slow = white @ leading_axes(changes, white.shape[1])[:, -dim:].flip(1)
    steps = steps[:: math.ceil(len(steps) / _COMPARED_STEPS)]
    too_near = (steps[:, None] - steps).abs() <= gap

    def miss(latents: Tensor) -> Tensor:
        """Of predicting a step's data from the steps that lie beside it in `latents`."""
        distance = torch.cdist(latents[steps], latents[steps]).masked_fill_(too_near, math.inf)
        neighbors = steps[distance.topk(_NEIGHBORS, largest=False).indices]
        return (leading[steps] - leading[neighbors].mean(1)).square().sum()

    return slow if miss(slow) < _CLEARLY_LESS * miss(principal) else principal


def guided_components(guide: Guide, batch: Batch, smoothed: Tensor, behavior: Tensor) -> Tensor:
    """White latents (N, D): the principal components of a guide, and then those of what it leaves of the channels.

    Its columns `behavior` (N, K) and the `smoothed` channels (N, M) are standardised. It also sets the guide's
    `noise_share`. A latent gains about `1 / (2 noise)` nats a bin from a column, and `variance / 2` from the first
    component that is left out, which must not be more.
    """

    def regressed(targets: Tensor, inputs: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        known = inputs[rows]
        return inputs @ (torch.linalg.pinv(known.T @ known, hermitian=True) @ known.T @ targets[rows])

    jitter = (batch.unpack(behavior, math.nan).diff(2, 1).square().nanmean((0, 1)) / 6).nan_to_num()
    dim = guide.latent_dim
    leading = components(smoothed, _SEARCHED_A_LATENT * dim)
    for column, is_missing in zip(behavior.T, behavior.isnan().T, strict=True):  # where the channels stand in
        column[is_missing] = regressed(column, leading, ~is_missing)[is_missing]
    first = components(behavior, dim)
    first = first[:, first.square().mean(0) > _USUAL_NOISE]
    rest = components(smoothed - regressed(smoothed, first), dim + 1)
    latents, left_out = torch.cat([first, rest], 1).tensor_split([dim], 1)
    noise = len(rest) / (_GUIDE_MARGIN * left_out[:, :1].square().sum())
    guide.noise_share.copy_(jitter.maximum(noise.clamp(max=_USUAL_NOISE)))
    return latents / (latents.square().mean(0) + 1e-8).sqrt()


def _components_about_bias(head: LikelihoodHead, batch: Batch, z: Tensor, width: float) -> Tensor:
    """White but uncentred latents (N, D) of `z` (N, M). With the bias given, they must carry the channels' means."""
    offset = (head.center.double() - head.bias) / head.scale * ~z.isnan().all(0)
    latents = components(smooth(batch, head.standardize(z), width) + offset, head.latent_dim)
    latents = latents @ leading_axes(latents - latents.mean(0), head.latent_dim)
    variance = latents.var(0, correction=0)
    return latents / (variance + 1e-6 * variance[0] + 1e-8 * latents.square().mean(0) + 1e-12).sqrt()


def _invert(head: LikelihoodHead, batch: Batch, z: Tensor, width: float) -> Tensor:
    """The latents (N, D) that best explain `z` (N, M), once smoothed, through a given `W`; by Newton's method."""
    shrinking, iterations = (1.0, 1) if head.is_conjugate else (0.9, 20)
    z = (shrinking * smooth(batch, z - head.center, width) + head.center).masked_fill(z.isnan().all(0), math.nan)
    latents = z.new_zeros(len(z), head.latent_dim)
    certain = latents.diag_embed()
    for _ in range(iterations):
        precision, gradient = head.pseudo_obs(z, latents, certain)
        information = precision.diagonal(0, 1, 2)
        # Capped for each latent, since the user's latents may differ in scale.
        ridge = torch.minimum(1e-6 * information.mean(), 1e-4 * information.mean(0)) + 1e-300
        step = torch.linalg.solve(precision + ridge.diag(), gradient)
        latents += step / head.distance(z, latents, step, certain).clamp(min=1)[:, None]
    return latents


def _regress(head: LikelihoodHead, rows: tuple[Tensor, ...], backend: str) -> None:
    """Regresses the data (N, M) on rough latents, whose mean (N, D) and covariance (N, D, D) follow in `rows`."""
    dim, bias = head.latent_dim, head.loadings(torch.float64)[:, -1:]
    head.set_loadings(pad(bias, (dim, 0)))
    head.row_covariance.zero_()  # at an outlying latent, uncertain loadings would make the rates overflow
    curvature = sum_rows(head.curvature, *rows, row_size=head.row_size)
    # The first prior is learned from this spread, and so starts wide.
    head.row_covariance.copy_(pad(torch.ones(dim), (0, 1)).diag() / dim)
    head.begin_ascent(curvature, 1.0)
    if head.latents_carry_means:
        # Left in the residuals, the channels' means would be put down to noise before W could take them up.
        z, latents, covariance = map(Tensor.double, rows)
        target = head.standardize(z).nan_to_num() - bias.T
        weight = torch.linalg.solve(latents.T @ latents + covariance.sum(0), latents.T @ target)
        head.set_loadings(pad(weight.T, (0, 1)))
    for _ in range(3):
        head.anchor_prior()
        maximize_head(head, rows, backend=backend)
    head.anchor_prior()


def _relative_units(process: LatentProcess, latents: Tensor) -> Tensor:
    """(D,) 1, or less for a latent that is tiny beside the others and that no setting ties to their unit."""
    deviation, center = torch.std_mean(latents, 0, correction=0)
    share = deviation / deviation.max()
    tied = process.anchored or min(len(process.bridge_noise.log_variance), len(process.latent_noise.log_variance)) == 1
    varies = (share > 1e-9) & (deviation > 1e-4 * center.abs())  # by more than rounding
    return share.where(varies & (share < 0.01) & (not tied), 1.0)


def _initialize_process(
    process: LatentProcess, batch: Batch, latents: Tensor, width: float, units: Tensor, num_trials: int
) -> None:
    """Sets the frame, the waits, and the scales of marks and noise from rough `latents` (N, D) in `units` (D,)."""
    variance, center = torch.var_mean(latents, 0, correction=0)
    variance = variance + 1e-4 * variance.max() if variance.any() else 1 + center**2
    if not process.anchored:
        unit = variance.mean().sqrt()
        process.origin.copy_(center * units)
        process.basis.copy_((unit * units).diag())
        latents, center, variance = (latents - center) / unit, torch.zeros_like(center), variance / unit**2
    process.envelope.copy_(torch.stack([center, variance]))
    waits = process.waits
    if waits.log_mean.requires_grad and waits.settings.initial_mean is None:
        waits.initialize_at(max(_SHORTEST_WAIT, _WAIT_IN_WIDTHS * width, 1.5 * waits.shortest))
    wait = float(waits.log_mean.mean().exp())

    padded, lag = batch.unpack(latents, math.nan), max(1, round(min(wait / 2, width)))
    slopes = ((padded[:, lag:] - padded[:, :-lag]) / lag).square().nanmean((0, 1))
    speed = slopes.where(slopes > 0, 0.25 * variance / wait**2) + 1e-6 * variance / wait**2
    state_variance = torch.cat([variance, speed])
    process.marks.initialize_from(center, state_variance, wait)
    process.bridge_noise.initialize_at(0.1 * speed / wait**2)
    process.latent_noise.initialize_at(0.01 * speed * wait)
    at_rest = pad(center, (0, process.dim)), latents.new_zeros(2 * process.dim, 0), state_variance.diag()
    process.initial.initialize_at(*at_rest)
    # A few trials say nothing of how trials start. Learning it from them would let the first bins' latents go
    # anywhere, so the prior then holds the initial state near the law of any other step.
    pseudo_count = _INITIAL_TRIALS + _LONE_TRIAL_PRIOR / num_trials**2
    process.initial.center_prior(*at_rest, latents.new_tensor([pseudo_count / 4]), pseudo_count)
