"""What `read` returns."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torch_hsde.data.names import counted, duration, listed


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """Trials on a common time step, with what is known about them.

    Attributes:
        trials: One (time, channels) tensor a trial: float32 counts, or float64 values. NaN is missing.
        dt: The length of a bin, in seconds.
        channel_names: One name a channel.
        head: The observation model that suits the data, "poisson" or "gaussian".
        behavior: One float64 (time, k) tensor a trial, on the same bins, or None.
        behavior_names: The k names.
        labels: For each name, such as "condition", one value a trial.
        notes: What the reader decided or left out; the summary ends with these.
    """

    trials: list[Tensor]
    dt: float
    channel_names: list[str]
    head: str
    behavior: list[Tensor] | None = None
    behavior_names: list[str] = field(default_factory=list)
    labels: dict[str, list[Any]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def summary(self) -> str:
        """One line: trials, bins, step, channels, head, and whatever the reader decided."""
        lengths = [len(trial) for trial in self.trials]
        bins = counted(max(lengths), "bin")
        if min(lengths) < max(lengths):
            bins = f"{min(lengths):,} to {bins}"
        parts = [
            f"{counted(len(lengths), 'trial')} of {bins} of {duration(self.dt)}, "
            f"{counted(len(self.channel_names), 'channel')} ({listed(self.channel_names, 3)}), "
            f"{self.head} head"
        ]
        missing = sum(int(trial.isnan().sum()) for trial in self.trials)
        if missing:
            parts.append(f"{100 * missing / (sum(lengths) * len(self.channel_names)):.3g}% missing")
        if self.behavior_names:
            parts.append(f"behaviour: {listed(self.behavior_names, 3)}")
        if self.labels:
            parts.append(f"labels: {listed(self.labels, 3)}")
        return "; ".join([*parts, *self.notes])

    def __repr__(self) -> str:
        return f"Recording({self.summary()})"
