"""Serves each process its own days."""

import math
import warnings
from collections.abc import Callable, Sequence, Sized
from functools import reduce
from itertools import chain, permutations
from typing import Any, NamedTuple, TypeVar

from lightning import LightningDataModule, Trainer
from torch import Tensor

from lightning_modules.batches.loader import Batches, DaysLoader
from lightning_modules.data_module import check_val_fraction, split
from lightning_modules.days.sources import UNNAMED, about_day, open_day
from lightning_modules.em.options import input_options
from lightning_modules.runtime.processes import fail_together, gather
from torch_hsde import HSDE
from torch_hsde._utils.parameters import check_count, check_positive, check_seed
from torch_hsde.averages import ConditionAverages, Grid
from torch_hsde.data import Recording, as_trials
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.chronology import timing_of
from torch_hsde.data.conditions import first_cells, grid_of
from torch_hsde.data.guides import find_guide, is_named, own_guide, warn_if_rescaled
from torch_hsde.data.inputs import find_inputs, inputs_for
from torch_hsde.data.names import counted, listed
from torch_hsde.data.padding import without_padding
from torch_hsde.data.recording import require_same_step
from torch_hsde.data.trials import recorded_bins
from torch_hsde.heads.guide import Ranges
from torch_hsde.learning.alignment import Conditions, guide_grid

Result = TypeVar("Result")


class Day(NamedTuple):
    """A recording, and its trials as `TrialDataModule` splits them."""

    recording: Recording
    all: TrialBatch
    train: TrialBatch
    val: TrialBatch | None


class Size(NamedTuple):
    """Of a day's training trials. `total`, the sum of their values, tells days of one shape apart."""

    trials: int
    steps: int
    channels: int
    observed: int
    total: float


class DaysDataModule(LightningDataModule):
    """Day n belongs to process n modulo their number, and no other opens it. See `fit_sessions` for the arguments.

    Args:
        fitted: the model that the days are adapted to, if any.

    Attributes:
        days: this process's, by their numbers from 0. This and the rest are known after `setup`.
        sizes: of all days.
        conditions: by which they are aligned.
        input_options: for `HSDE`, over all days; `guide_ranges` likewise.
    """

    trainer: Trainer
    dt: float
    sizes: list[Size]
    conditions: Conditions
    input_options: dict[str, Any]
    guide_ranges: Ranges | None = None

    def __init__(
        self,
        sources: Sequence[Any],
        align_on: str | None,
        dt: float | None = None,
        inputs: Any = None,
        input_span: float | None = None,
        batch_size: int | None = None,
        val_fraction: float = 0.0,
        seed: int = 0,
        fitted: HSDE | None = None,
        guide: Any = None,
    ) -> None:
        super().__init__()
        if not isinstance(align_on, str | None):
            raise TypeError(f"align_on must be the name of a label, or None, not a {type(align_on).__name__}.")
        self.sources, self.align_on, self.fitted, self.input_span = sources, align_on, fitted, input_span
        if fitted and fitted.guide is None and guide is not None:
            raise ValueError("The model was fitted without a guide, so leave `guide` out.")
        if fitted and fitted.guide and (guide is None or is_named(guide)):
            guide = own_guide(fitted.guide, guide)
        self.inputs, self.guide = _by_day("inputs", inputs, len(sources)), _by_day("guide", guide, len(sources))
        self.given_dt = fitted.dt if fitted else None if dt is None else check_positive("dt", dt)
        self.given_averages = _kept_averages(fitted, align_on) if fitted else None
        self.batch_size = None if batch_size is None else check_count("batch_size", batch_size)
        self.val_fraction, self.seed = check_val_fraction(val_fraction), check_seed(seed)
        self.days: dict[int, Day] = {}
        if not self.val_fraction:  # Lightning validates wherever this hook exists
            self.val_dataloader = None  # type: ignore[assignment]

    def for_own_days(self, work: Callable[[int], Result]) -> dict[int, Result]:
        """`work` of each of this process's days, by number. Every process must call it, and all meet any error."""
        results, count = {}, len(self.sources)
        with fail_together(self.trainer):
            for number in range(self.trainer.global_rank, count, self.trainer.world_size):
                with about_day(number, count):
                    results[number] = work(number)
        return results

    def of_all_days(self, own: dict[int, Result]) -> list[Result]:
        """Every day's value, from each process's `own`."""
        found = {number: value for share in gather(self.trainer, own) for number, value in share.items()}
        return [found[number] for number in range(len(self.sources))]

    def setup(self, stage: str) -> None:
        if self.days:
            return
        if self.trainer.world_size > len(self.sources):
            raise ValueError(
                f"There are {self.trainer.world_size} processes for {counted(len(self.sources), 'day')}, and a day "
                f"belongs to one process; use at most {len(self.sources)}."
            )
        recordings = self.for_own_days(lambda number: open_day(self.sources[number], self.given_dt))
        self._agree_on_step(recordings)
        self._agree_on_inputs(recordings)
        guides = self._agree_on_guide(recordings)
        self._agree_on_conditions(recordings, guides)
        self.days = self.for_own_days(lambda day: self._split(recordings[day], self.inputs[day], guides[day]))
        self.sizes = self.of_all_days({number: _size(day.train) for number, day in self.days.items()})

    def _agree_on_step(self, recordings: dict[int, Recording]) -> None:
        steps = self.of_all_days({number: own.dt for number, own in recordings.items()})
        self.dt = self.given_dt or steps[0]
        for number, step in enumerate(steps):
            if self.fitted:
                require_same_step(step, self.dt)
            elif not math.isclose(step, self.dt, rel_tol=1e-4):
                raise ValueError(
                    f"Day {number + 1} has bins of {step:g} s, but {'dt is' if self.given_dt else 'day 1 has'} "
                    f"{self.dt:g} s; read all days with one `bin_size`."
                )

    def _agree_on_guide(self, recordings: dict[int, Recording]) -> list[list[Tensor]]:
        """Returns every day's. An angle need not wrap around on every day."""
        if self.guide[0] is None:
            return [[] for _ in self.sources]
        names = self.input_options["inputs"]
        days = self.of_all_days(self.for_own_days(lambda day: find_guide(recordings[day], self.guide[day], names)))
        ranges = dict(self.fitted.guide.ranges if self.fitted and self.fitted.guide else days[0].ranges)
        for number, (own, _) in enumerate(days, 1):
            if len(own) != len(ranges) or (is_named(self.guide[0]) and own.keys() != ranges.keys()):
                raise ValueError(
                    f"The guide of day {number} is {listed(own)}, not {listed(ranges)}; every day needs the same."
                )
            for name, ends in ((name, ends) for name, ends in own.items() if ends):
                ranges[name] = known = ranges[name] or ends
                if not math.isclose(known[1] - known[0], ends[1] - ends[0]):
                    raise ValueError(f"The angle {name!r} is in degrees on one day and radians on another; convert it.")
        self.guide_ranges = ranges
        order = [[list(own).index(name) for name in ranges] if own.keys() == ranges.keys() else ... for own, _ in days]
        found = [[values[:, columns] for values in day.values] for day, columns in zip(days, order, strict=True)]
        if self.fitted and self.fitted.guide:
            warn_if_rescaled(self.fitted.guide, found[0])
        return found

    def _agree_on_conditions(self, recordings: dict[int, Recording], guides: list[list[Tensor]]) -> None:
        given = self.given_averages
        if self.guide_ranges and self.align_on is None:
            grid = given.grid if given else guide_grid(self.guide_ranges, [*chain(*guides)])
            self.conditions = Conditions([grid], aligns=True, given=given)
            return
        grids = self.of_all_days(self.for_own_days(lambda number: _grid(recordings[number], self.align_on)))
        grids = [given.grid, *grids] if given else grids
        events = dict.fromkeys(grid.event or "their start" for grid in grids)
        if len(events) > 1 and self.trainer.is_global_zero:
            warnings.warn(
                f"The days' trials are timed from different events ({listed(events)}), which are taken to be the "
                "same moment. If they are not, read all days with the same `align`.",
                stacklevel=2,
            )
        grid = reduce(Grid.joined, grids)
        self.conditions = Conditions([grid], aligns=True, given=given and given.on(grid))

    def _agree_on_inputs(self, recordings: dict[int, Recording]) -> None:
        """A label's values are those of all days."""

        def options(number: int) -> dict[str, Any]:
            recording, inputs = recordings[number], self.inputs[number]
            names = None if inputs is None else find_inputs(recording, inputs).names
            return input_options(recording, names, self.input_span)

        if self.fitted:
            self.input_options = {"inputs": self.fitted.input_names or None}
            return
        days = self.of_all_days(self.for_own_days(options))
        names = list(dict.fromkeys(name for day in days for name in day["inputs"] or ()))
        _require_one_kind([day["inputs"] or [] for day in days])
        spans = [day["input_span"] for day in days if day["input_span"] is not None]
        self.input_options = {"inputs": names or None, "input_span": max(spans, default=None)}

    def _split(self, recording: Recording, inputs: Any, guide: list[Tensor]) -> Day:
        values = inputs_for(self.input_options["inputs"] or (), recording, inputs)
        trials, cells = (
            [trial.detach() for trial in as_trials(recording)],
            first_cells(recording, self.conditions.grids),
        )
        names = None if UNNAMED in recording.notes else recording.channel_names
        data = TrialBatch(trials, None, recording.dt, values, cells, names, guide or None, timing_of(recording))
        data = without_padding(data, recorded_bins(recording))
        return Day(recording, data, *split(data, self.val_fraction, self.seed))

    def train_dataloader(self) -> DaysLoader:
        most = max(size.trials for size in self.sizes)
        count = math.ceil(most / (self.batch_size or most))
        return DaysLoader([day.train for day in self.days.values()], count, self.seed, lambda: self.trainer.global_step)

    def val_dataloader(self) -> Batches:
        return Batches([{number: day.val for number, day in self.days.items()}])


def _by_day(option: str, given: Any, days: int) -> Any:
    """Each day's part of an `option` that is names, or arrays for each day."""
    if given is None or is_named(given):
        return [given] * days
    if (count := len(given) if isinstance(given, Sized) else 1) != days:
        raise ValueError(
            f"`{option}` has {counted(count, 'item')} for {counted(days, 'day')}; give names, or for "
            "each day a list with one (time, k) array for each trial."
        )
    return given


def _grid(recording: Recording, label: str | None) -> Grid:
    grid = grid_of(recording, label)
    if not grid.conditions:
        raise ValueError(f"`align_on` is {label!r}, which is missing in every trial; choose another label.")
    return grid


def _require_one_kind(days: list[list[str]]) -> None:
    """Refuses a column that is an event among one day's names of inputs, and only a label among another's."""
    for (first, events), (second, others) in permutations(enumerate(days, 1), 2):
        for name in sorted(set(events) - set(others)):
            if any(other.startswith(f"{name}=") for other in others):
                raise ValueError(
                    f"`inputs`: {name!r} looks like times on day {first}, but like a label on day {second}. Check "
                    f"that each day's times are on its own clock, and write 'event:{name}' or 'label:{name}'."
                )


def _size(train: TrialBatch) -> Size:
    total = sum(float(trial.double().nansum()) for trial in train.trials)
    return Size(len(train.trials), train.num_steps, train.trials[0].shape[1], train.num_observed, total)


def _kept_averages(model: HSDE, label: str | None) -> ConditionAverages:
    kept = {averages.grid.label: averages for averages in model.averages}
    if label in kept:
        return kept[label]
    if label is None and model.guide is not None:
        raise ValueError(
            "The model keeps no averages of its latents by the states of its guide, to align a new day with. Set "
            f"`align_on` to one that it has ({listed(map(repr, kept))}), or fit again with fit_sessions([recording])."
        )
    wanted = "over all trials" if label is None else f"by {label!r}"
    choice = f"Set `align_on` to one that it has ({listed(map(repr, kept))}), or fit" if kept else "Fit"
    raise ValueError(
        f"The model keeps no averages of its latents {wanted}, to align a new day with. {choice} it again on its own "
        f"recording, with fit_sessions([recording], align_on={label!r})."
    )
