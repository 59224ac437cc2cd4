"""The days of a fit, and the processes that share its work. A fit of a single recording has one day."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor, distributed

from torch_hsde.data.batches import TrialBatch
from torch_hsde.heads.guide import guided
from torch_hsde.learning.alignment import Conditions
from torch_hsde.learning.maximization import Total, alone
from torch_hsde.learning.model_parts import ModelParts

Value = TypeVar("Value")


@dataclass(frozen=True)
class Team:
    """The processes of a fit, as one of them sees it. All of them must call each method alike.

    With one day, every process holds it, and they share its trials. Several days are dealt out in turn, and each
    belongs to one process alone.

    Attributes:
        rank: of this process.
        size: the number of processes.
        num_days: over all processes.
        device: on which tensors are exchanged.
    """

    rank: int = 0
    size: int = 1
    num_days: int = 1
    device: torch.device | str = "cpu"

    @property
    def within_day(self) -> "Team":
        """The processes that share the trials of a day."""
        return self if self.num_days == 1 else ALONE

    @property
    def across_days(self) -> "Team":
        """Processes that hold every day once between them."""
        return ALONE if self.num_days == 1 else self

    @property
    def own_days(self) -> range:
        """The numbers of this process's days, from 0."""
        return range(self.across_days.rank, self.num_days, self.size)

    @property
    def total(self) -> Total:
        """Adds a tensor up over the processes."""
        return alone if self.size == 1 else self._all_reduce

    def _all_reduce(self, values: Tensor) -> Tensor:
        summed = values.detach().to(self.device, copy=True).contiguous()
        distributed.all_reduce(summed)
        return summed.to(values.device)

    def gather(self, value: Value) -> list[Value]:
        """Every process's `value`, by rank."""
        values = [value] * self.size
        if self.size > 1 and distributed.is_initialized():
            distributed.all_gather_object(values, value)
        return values

    def gather_on_first(self, value: Value) -> list[Value]:
        """As `gather` in the first process. The others get their own value alone, and need no room for the rest."""
        values = [value] * (1 if self.rank else self.size)
        if self.size > 1 and distributed.is_initialized():
            distributed.gather_object(value, None if self.rank else values)
        return values

    def of_all_days(self, by_day: dict[int, Value]) -> list[Value]:
        """Every day's value, from those that each process has of its own days."""
        values = {day: value for share in self.across_days.gather(by_day) for day, value in share.items()}
        return [values[day] for day in range(self.num_days)]

    def for_own_days(self, work: Callable[[int], Value]) -> dict[int, Value]:
        """The result of `work` on each of this process's days, by number.

        If one process meets bad input, all raise its error, instead of waiting for it.
        """
        if self.num_days == 1:
            return {0: work(0)}
        results = {}
        try:
            for day in self.own_days:
                with _naming_the_day(day):
                    results[day] = work(day)
        except (ValueError, OSError) as error:
            self.gather(str(error))
            raise
        for message in filter(None, self.gather("")):
            raise ValueError(message)
        return results

    def for_all_days(self, work: Callable[[int], Value]) -> list[Value]:
        """The result of `work` on every day, each from the process that holds it."""
        return self.of_all_days(self.for_own_days(work))


ALONE = Team()


@contextmanager
def _naming_the_day(day: int) -> Iterator[None]:
    """Says in errors and warnings which day they are about."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except ValueError as error:
        raise ValueError(f"Day {day + 1}: {error}") from error
    finally:
        for warning in caught:
            warnings.warn(f"Day {day + 1}: {warning.message}", warning.category, stacklevel=3)


def concerns(warning: str, day: int) -> bool:
    """Whether the `warning` is about that day, or about all."""
    named = re.match(r"Day (\d+): ", warning)
    return not named or int(named[1]) == day + 1


def day_name(day: int) -> str:
    """For folders and logs, of the day with this number from 0."""
    return f"day_{day + 1}"


@dataclass
class TrainingSet:
    """The days that this process holds.

    Attributes:
        models: by the numbers of their days. They share one latent process.
        data: their training trials.
        conditions: by which the latents are averaged, if they are.
        team: the processes of the fit.
    """

    models: Mapping[int, ModelParts]
    data: dict[int, TrialBatch]
    conditions: Conditions | None = None
    team: Team = ALONE

    @property
    def first_model(self) -> ModelParts:
        return next(iter(self.models.values()))

    @property
    def alignment(self) -> Conditions | None:
        """The `conditions`, if they tie the days together."""
        return self.conditions if self.conditions and self.conditions.aligns else None

    def guided(self) -> "TrainingSet":
        """The same days as training sees them, with any guide as further channels."""
        models = {day: guided(model) for day, model in self.models.items()}
        data = {day: trials.joined(self.models[day].guide) for day, trials in self.data.items()}
        return replace(self, models=models, data=data)

    def sum(self, size: Callable[[int], int]) -> int:
        """Of each day's `size`, over all days."""
        return sum(self.team.for_all_days(size))
