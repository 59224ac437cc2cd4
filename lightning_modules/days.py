"""Opens the days of a fit, and has them agree on their step, inputs, guide and conditions.

A day is a recording with channels of its own. `fit` has one, `fit_sessions` any number, and `adapt` a new one.
"""

import math
from collections.abc import Sequence, Sized
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import chain, permutations
from os import PathLike
from typing import Any, Self

import torch
from torch import Tensor

from torch_hsde import HSDE
from torch_hsde._utils.parameters import check_positive
from torch_hsde._utils.warning import warn
from torch_hsde.averages import ConditionAverages, Grid
from torch_hsde.data import Recording, read
from torch_hsde.data.batches import TrialBatch
from torch_hsde.data.day import Day, first_cells, grid_of, grids_worth_keeping
from torch_hsde.data.guides import find_guide, fitted_ranges, is_named, warn_if_rescaled
from torch_hsde.data.inputs import input_names, inputs_for
from torch_hsde.data.names import counted, listed
from torch_hsde.data.recording import blocks, require_same_step
from torch_hsde.data.trials import are_recordings
from torch_hsde.heads.guide import Ranges
from torch_hsde.learning.alignment import Conditions, guide_grid
from torch_hsde.learning.training_set import ALONE, Team


@dataclass
class Days:
    """The data of a fit as they were given, and after `open` this process's days.

    Args:
        sources: for each day a `Recording`, its trials, a path, or a function that returns one of those.
        dt: the step in seconds. After `open` it is known, unless the days do not `need_dt`.
        inputs: names for all days, or a list with what `fit` takes for each day.
        guide: likewise.
        aligns: whether the days are tied together, or to a `fitted` model, by their condition averages.
        align_on: the label of those conditions; see `fit_sessions`.

    Attributes:
        opened: this process's days, by their numbers from 0.
        input_names: over all days; `guide_ranges` likewise.
        conditions: by which the latents are averaged, if they are.
    """

    sources: Sequence[Any]
    dt: float | None = None
    inputs: object = None
    guide: object = None
    aligns: bool = False
    align_on: str | None = None
    fitted: HSDE | None = None
    need_dt: bool = True

    team: Team = ALONE
    opened: dict[int, Day] = field(default_factory=dict)
    input_names: list[str] = field(default_factory=list)
    guide_ranges: Ranges | None = None
    conditions: Conditions | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.align_on, str | None):
            raise TypeError(f"align_on must be the name of a label, or None, not a {type(self.align_on).__name__}.")
        if self.dt is not None:
            self.dt = check_positive("dt", self.dt)
        self.inputs_by_day, self._guides = self._by_day("inputs", self.inputs), self._by_day("guide", self.guide)

    def _by_day(self, option: str, given: Any) -> Sequence[object]:
        """Each day's value of an `option` that is names, or arrays for each day."""
        if given is None or is_named(given):
            return [given] * len(self.sources)
        count = len(given) if isinstance(given, Sized) else 1
        if count != len(self.sources):
            raise ValueError(
                f"`{option}` has {counted(count, 'item')} for {counted(len(self.sources), 'day')}; give names, or for "
                "each day a list with one (time, k) array for each trial."
            )
        return given

    def open(self, team: Team) -> None:
        """Reads and checks this process's days. Every process of the `team` must call it."""
        if team.size > team.num_days:
            raise ValueError(
                f"There are {team.size} processes for {counted(team.num_days, 'day')}, and a day belongs to one "
                f"process; use at most {team.num_days}."
            )
        self.team, self.opened = team, team.for_own_days(self._read)
        self._agree_on_step()
        self._add_inputs()
        behavior = self._add_guide()
        self.conditions = self._shared_conditions(behavior) if self.aligns else self._conditions_to_keep(behavior)
        if self.conditions:
            for day in self.opened.values():
                day.all = day.all._replace(cells=first_cells(self._labelled(day), self.conditions.grids))

    def _read(self, number: int) -> Day:
        source = self.sources[number]
        if callable(source):
            source = source()
        if isinstance(source, str | PathLike):
            source = read(source, bin_size=self.dt, verbose=False)
        if are_recordings(source) and self.aligns:
            raise ValueError("A day is one Recording, not a list of them; give each on its own.")
        if isinstance(source, Recording):
            self._require_given_step(source.dt)
        elif self.dt is None and self.need_dt:
            raise ValueError(
                "These are several recordings. Use fit_sessions for days that have channels of their own, or give dt "
                "to pool the trials of the same channels."
                if are_recordings(source)
                else "dt is missing; give the seconds in one bin, such as dt=0.02."
            )
        return Day(source, self.dt)

    def _require_given_step(self, step: float) -> None:
        if self.fitted:
            require_same_step(step, self.fitted.dt)
        elif self.dt and not math.isclose(self.dt, step, rel_tol=1e-4):
            raise ValueError(
                f"dt is {self.dt:g} s, but the recording has bins of {step:g} s; leave dt out, or read the data with "
                f"bin_size={self.dt:g}."
            )

    def _agree_on_step(self) -> None:
        self.dt, *others = self.team.for_all_days(lambda number: self.opened[number].all.dt)
        for number, step in enumerate(others, 2):
            if step and self.dt and not math.isclose(step, self.dt, rel_tol=1e-4):
                raise ValueError(
                    f"Day {number} has bins of {step:g} s, but day 1 has {self.dt:g} s; read all days with one "
                    "`bin_size`."
                )

    def _add_inputs(self) -> None:
        """A label's values are those of all days."""
        if self.fitted:
            self.input_names = self.fitted.input_names
        else:
            names = self.team.for_all_days(lambda day: input_names(self.opened[day].source, self.inputs_by_day[day]))
            _require_one_kind(names)
            self.input_names = list(dict.fromkeys(chain(*names)))

        def add(number: int) -> None:
            day = self.opened[number]
            day.all = day.all._replace(inputs=inputs_for(self.input_names, day.source, self.inputs_by_day[number]))

        self.team.for_own_days(add)

    def _add_guide(self) -> list[Tensor]:
        """Returns the guide (time, k) of every trial of all days. An angle need not wrap around on every day."""
        guides, known = self._guides, self.fitted.guide if self.fitted else None
        if self.fitted and known is None and guides[0] is not None:
            raise ValueError("The model was fitted without a guide, so leave `guide` out.")
        if known and (guides[0] is None or is_named(guides[0])):
            guides = [fitted_ranges(known, guides[0])]
        if guides[0] is None:
            return []
        days = self.team.for_all_days(lambda day: find_guide(self.opened[day].source, guides[day], self.input_names))
        self.guide_ranges = ranges = dict(known.ranges if known else days[0].ranges)
        behavior = []
        for number, (day_ranges, values) in enumerate(days):
            if day_ranges.keys() == ranges.keys():
                values = [trial[:, [list(day_ranges).index(name) for name in ranges]] for trial in values]
            elif len(day_ranges) != len(ranges) or is_named(guides[0]):
                raise ValueError(
                    f"The guide of day {number + 1} is {listed(day_ranges)}, not {listed(ranges)}; every day needs "
                    "the same."
                )
            _agree_on_angles(ranges, day_ranges)
            if number in self.opened:
                self.opened[number].all = self.opened[number].all._replace(guide=values)
            behavior += values
        if known:
            warn_if_rescaled(known, behavior)
        return behavior

    def _conditions_to_keep(self, behavior: list[Tensor]) -> Conditions | None:
        """Those of a single recording, for the sake of a later `adapt`."""
        recording = self.opened[0].recording
        grids = grids_worth_keeping(recording) if recording else []
        if recording and self.guide_ranges:
            grids = [*(grid for grid in grids if grid.label), guide_grid(self.guide_ranges, behavior)]
        return Conditions(grids) if grids else None

    def _shared_conditions(self, behavior: list[Tensor]) -> Conditions:
        given = _kept_averages(self.fitted, self.align_on) if self.fitted else None
        if self.guide_ranges and self.align_on is None:
            return Conditions([given.grid if given else guide_grid(self.guide_ranges, behavior)], True, given)
        grids = [given.grid] if given else []
        grids += self.team.for_all_days(self._grid)
        events = dict.fromkeys(grid.event or "their start" for grid in grids)
        if len(events) > 1 and self.team.rank == 0:
            warn(
                f"The days' trials are timed from different events ({listed(events)}), which are taken to be the "
                "same moment. If they are not, read all days with the same `align`."
            )
        grid = reduce(Grid.joined, grids)
        return Conditions([grid], True, given and given.on(grid))

    def _grid(self, number: int) -> Grid:
        grid = grid_of(self._labelled(self.opened[number]), self.align_on)
        if not grid.conditions:
            raise ValueError(f"`align_on` is {self.align_on!r}, which is missing in every trial; choose another label.")
        return grid

    def _labelled(self, day: Day) -> Recording:
        """Arrays stand for a recording without labels."""
        return day.recording or Recording(day.all.trials, self.step, [], day.suited_head)

    @property
    def step(self) -> float:
        """`dt`, once it is known."""
        assert self.dt is not None
        return self.dt

    def restricted_to(self, trials: TrialBatch) -> Self:
        """A single opened day, as if it had only those `trials`."""
        return replace(self, opened={0: self.opened[0].restricted_to(trials)}, conditions=None)

    def identity(self) -> dict[str, object]:
        """What a checkpoint must agree with, for its fit to go on. Every process must call it."""
        return {
            "kind of fit": "adapt" if self.fitted else "fit_sessions" if self.aligns else "fit",
            "training trials": self.team.for_all_days(lambda number: _size(self.opened[number].train)),
            "align_on": self.align_on,
            "inputs": self.input_names,
        }


def _size(train: TrialBatch) -> list[float]:
    """The sum of the values tells days of one shape apart."""
    total = sum(float(block.nansum(dtype=torch.float64)) for block in blocks(train.trials))  # each is copied
    return [len(train.trials), train.num_steps, train.num_channels, train.num_observed, float(f"{total:.9g}")]


def _agree_on_angles(ranges: Ranges, of_day: Ranges) -> None:
    """Adds to the `ranges` so far the angles that one day has shown."""
    for name, ends in of_day.items():
        if ends and name in ranges:
            ranges[name] = known = ranges[name] or ends
            if not math.isclose(known[1] - known[0], ends[1] - ends[0]):
                raise ValueError(f"The angle {name!r} is in degrees on one day and radians on another; convert it.")


def _require_one_kind(days: list[list[str]]) -> None:
    """Refuses a column that is an event among one day's names of inputs, and only a label among another's."""
    for (first, events), (second, others) in permutations(enumerate(days, 1), 2):
        for name in sorted(set(events) - set(others)):
            if any(other.startswith(f"{name}=") for other in others):
                raise ValueError(
                    f"`inputs`: {name!r} looks like times on day {first}, but like a label on day {second}. Check "
                    f"that each day's times are on its own clock, and write 'event:{name}' or 'label:{name}'."
                )


def _kept_averages(model: HSDE, label: str | None) -> ConditionAverages:
    kept = {averages.grid.label: averages for averages in model.averages}
    if label in kept:
        return kept[label]
    without_label = "by the states of its guide" if model.guide else "over all trials"
    wanted = without_label if label is None else f"by {label!r}"
    choice = f"Set `align_on` to one that it has ({listed(map(repr, kept))}), or fit" if kept else "Fit"
    raise ValueError(
        f"The model keeps no averages of its latents {wanted}, to align a new day with. {choice} it again on its own "
        f"recording, with fit_sessions([recording], align_on={label!r})."
    )
