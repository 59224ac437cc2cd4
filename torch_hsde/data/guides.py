"""The behaviour that guides a fit, as one (time, k) tensor a trial: from arrays, or by name from a `Recording`.

Glitches of the tracking are left out. Rare behaviour stays, since the channels confirm what the animal really did.
"""

from collections.abc import Mapping, Sequence
from math import isclose, log
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_hsde._utils.warning import warn
from torch_hsde.data.angles import angle_range, evident_range, warn_if_it_wraps, whole_turn
from torch_hsde.data.inputs import Source, are_names, from_arrays, trials_of
from torch_hsde.data.names import counted, like, listed, matches, no_match, without
from torch_hsde.data.recording import Recording, expanded
from torch_hsde.heads.base import channel_moments, channel_quantiles, channel_range, warn_of_artefacts
from torch_hsde.heads.guide import Guide, Ranges, as_ranges, encode

_WILD = 10  # spans between the 1st and 99th percentiles, from the median
_WINDOW, _ORDINARY_WINDOWS = 8, 2000  # the most bins of an episode that are judged; the windows that it is held against
_FALSE_DISCOVERIES = 0.01
_RESCALED = 5  # standard deviations, or times one


def without_glitches(behavior: Tensor, names: list[str], trials: list[Tensor]) -> Tensor:
    """`behavior` (N, k) of the `trials` (time, M), with NaN for glitches, which would set the scale of the rest."""
    low, middle, high = channel_quantiles(behavior, 0.01, 0.5, 0.99)
    distances = (behavior - middle).abs()
    is_wild = (distances > _WILD * (high - low)) & (high > low) & behavior.isfinite()
    is_glitch = is_wild | behavior.isinf()
    for column in is_wild.any(0).nonzero()[:, 0].tolist():
        is_real = is_wild.new_tensor(_confirmed(is_wild[:, column].cpu().numpy(), torch.cat(trials)))
        # The tracking can also fail in the middle of a real run.
        is_real &= distances[:, column] < _WILD * distances[is_real, column].nanmedian()
        is_glitch[is_real, column] = False
    if is_glitch.any():
        where = listed(name for name, has_any in zip(names, is_glitch.any(0).tolist(), strict=True) if has_any)
        warn_of_artefacts(
            f"the guide has {counted(int(is_glitch.sum()), 'value')} far outside its usual range, in {where}, with no "
            "sign of that in the channels"
        )
    return behavior.masked_fill(is_glitch, torch.nan)


def _confirmed(is_wild: NDArray, z: Tensor) -> NDArray:
    """(N,) bool, the runs of wild bins (N,) in which the channels `z` (N, M) do what they do in no ordinary bins.

    A window's score is what it adds to the squared length of the other episodes' summed activity, so episodes that are
    alike support each other. The false discovery rate is that of Benjamini and Hochberg (1995).
    """
    episodes = [bins for (bins,) in scipy.ndimage.find_objects(scipy.ndimage.label(is_wild)[0])]
    lengths = np.array([min(_WINDOW, bins.stop - bins.start) for bins in episodes])
    starts = (np.array([bins.start + bins.stop for bins in episodes]) - lengths) // 2
    ordinary = np.flatnonzero(~scipy.ndimage.binary_dilation(is_wild, iterations=_WINDOW))
    ordinary = ordinary[:: max(1, len(ordinary) // _ORDINARY_WINDOWS)]
    is_real = np.zeros_like(is_wild)
    if not len(ordinary):
        return is_real
    center, scale = channel_moments(expanded(z[ordinary]))

    def sums(firsts: NDArray) -> NDArray:
        """(n, `_WINDOW`, M) the standardised activity, summed over windows of each length."""
        windows = z[(firsts[:, None] + np.arange(_WINDOW)).clip(max=len(z) - 1)]
        return ((windows - center) / scale).nan_to_num(0, 0, 0).cumsum(1).cpu().numpy()

    activity, usual = sums(starts)[np.arange(len(starts)), lengths - 1], sums(ordinary)
    others, p_values = activity.sum(0) - activity, np.zeros(len(episodes))
    scores = (activity * (activity + 2 * others)).sum(1)
    for length in np.unique(lengths):
        windows, chosen = usual[:, length - 1], lengths == length
        by_chance = np.square(windows).sum(1, keepdims=True) + 2 * windows @ others[chosen].T
        p_values[chosen] = (by_chance >= scores[chosen]).mean(0)
    for bins, p_value in zip(episodes, scipy.stats.false_discovery_control(p_values), strict=True):
        is_real[bins] = p_value < _FALSE_DISCOVERIES
    return is_real


class Behavior(NamedTuple):
    """The `ranges` of k behaviours by name, and their `values` (time, k) in each trial."""

    ranges: Ranges
    values: list[Tensor]


def is_named(guide: object) -> bool:
    return are_names(guide) or isinstance(guide, Mapping)


def stands_for(pattern: str, name: str) -> bool:
    """Whether it matches that column's `name`, or the variable that holds it, as "position" does position_0."""
    return matches(pattern, name) or matches(f"{pattern}_*", name)


def is_behavior(recording: Recording, pattern: str) -> bool:
    return any(stands_for(pattern, name) for name in recording.behavior_names)


def find_guide(source: Source, guide: object, input_names: Sequence[str] = ()) -> Behavior:
    """The guide of the trials in `source`: arrays, names and glob patterns, or a mapping like `Ranges`."""
    if isinstance(guide, list | tuple) and not guide:
        raise ValueError("`guide` is empty; name a behaviour, or leave it out.")
    if is_named(guide):
        ranges, values = _from_recording(source, guide)
    else:
        values = [trial.double() for trial in from_arrays(guide, source, "guide")]
        names = as_ranges(values[0].shape[1])
        ranges = {
            name: evident_range([trial[:, at].cpu().numpy() for trial in values]) for at, name in enumerate(names)
        }
    if both := [name for name in ranges if name in input_names]:
        raise ValueError(
            f"{listed(both)} cannot be both an input and a guide, since it would predict itself; keep it as one."
        )
    rows = without_glitches(torch.cat(values), list(ranges), trials_of(source))
    for name, (least, greatest) in zip(ranges, channel_range(rows).T.tolist(), strict=True):
        if not least < greatest:
            state = "constant" if least == greatest else "missing throughout"
            raise ValueError(f"The guide {name!r} is {state}, so it can guide nothing; leave it out.")
    for column, (name, ends) in zip(rows.T.cpu().numpy(), ranges.items(), strict=True):
        if ends is None and not isinstance(guide, Mapping):
            warn_if_it_wraps(column, name)
        elif ends and (turn := whole_turn(column)) and not isclose(turn, ends[1] - ends[0], rel_tol=0.01):
            raise ValueError(
                f"The angle {name!r} should have a whole turn of {ends[1] - ends[0]:.3g}, but wraps around after "
                f"{turn:.3g}; convert it between degrees and radians."
            )
    return Behavior(ranges, list(rows.split(list(map(len, values)))))


def fitted_ranges(fitted: Guide, given: object) -> Ranges:
    """The ranges of the `fitted` guide, which any `given` names must mean."""
    for pattern in as_ranges(fitted.names if given is None else given):
        if not any(stands_for(pattern, name) for name in fitted.names):
            raise ValueError(
                f"The model's guide is {listed(fitted.names)}, not {pattern!r}; name the behaviour so, or give arrays."
            )
    return fitted.ranges


def warn_if_rescaled(fitted: Guide, trials: list[Tensor]) -> None:
    """If a new day's behaviour, `trials` (time, k), lies far from that which the model knows."""
    mean, deviation = channel_moments(fitted.standardize(encode(fitted.ranges, torch.cat(trials).to(fitted.center))))
    if ((mean.abs() > _RESCALED) | (deviation.log().abs() > log(_RESCALED))).any():
        warn("The guide's range is far from that of the model's own; give it in the same units and coordinates.")


def _from_recording(data: Source, guide: object) -> Behavior:
    if not isinstance(data, Recording):
        raise ValueError("A guide can be named only for a Recording; give one (time, k) array for each trial instead.")
    known, ranges = data.behavior_names, Ranges()
    for pattern, ends in as_ranges(guide).items():
        if names := like(pattern, known) or like(f"{pattern}_*", known):
            ranges |= dict.fromkeys(without(names, ranges), ends)
        elif pattern in data.channel_names:
            raise ValueError(f"`guide`: {pattern!r} was read as a channel; read the data with `behavior` {pattern!r}.")
        elif pattern in data.labels:
            raise ValueError(
                f"`guide`: {pattern!r} is a label of whole trials; give it as one of the `inputs` instead."
            )
        elif known:
            raise no_match(pattern, known, "guide")
    if not data.behavior:
        raise ValueError("The recording has no behaviour; read it with `behavior` to guide a fit.")
    columns = list(map(known.index, ranges))
    if not isinstance(guide, Mapping):
        for name, values in zip(ranges, torch.cat(data.behavior).numpy().T[columns], strict=True):
            ranges[name] = angle_range(values, name, "angle" if name in data.angles else "")
    return Behavior(ranges, [trial[:, columns].detach().double() for trial in data.behavior])
