"""Names: the role and the unit that one gives away, picking things by them, and wording them for messages."""

import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from itertools import chain

_TICKS_PER_SECOND = {
    1.0: r"s|secs?|seconds?",
    1e3: r"ms|msecs?|millis|milliseconds?",
    1e6: r"us|usecs?|microseconds?",
    1e9: r"ns|nanoseconds?",
    1 / 60: r"mins?|minutes?",
    1 / 3600: r"h|hrs?|hours?",
}
_ANY_UNIT = "|".join(_TICKS_PER_SECOND.values())
_AS_TIME = rf"( ?times?)?( in)?( ({_ANY_UNIT}|samples?|frames?))?"

_ROLES = {
    "time": (
        rf"(t|(\w+ )?(time ?stamps?|times?)|date ?time|date|elapsed)( in)?( ({_ANY_UNIT}|samples))?"
        r"|secs?|seconds|ms|msecs?|milliseconds|minutes"
    ),
    "counter": r"|unnamed \d+|index|idx|row|(time ?)?(bin|frame|sample|step|point)( (id|index|number|no))?",
    "trial": r"trials?( ?(id|index|idx|number|num|no|nr))?",
    "unit": r"(spike )?(unit|neuron|cluster|cell|channel)s?( ?(id|index|idx|number|name|label))?",
    "cell id": r"(unit|neuron|cluster|cell|roi|component)s?( [a-z]+ | )?(ids?|index|idx|number|num|no|nr)",
    "neural": r"(unit|neuron|cluster|cell|channel|chan|ch|electrode|roi|spikes?|n) ?\d.*|(unit|neuron) .+",
    "label": (
        r"(condition|cond|label|stimulus|stim|target|choice|outcome|session|subject|block)( \w+)?"
        r"|trial type|markers?|events?|triggers?|notes?|comments?|annotations?"
    ),
    "behavior": (
        r"(.* )?(pos|position|vel|velocity|speed|accel|acceleration|force|angle|direction|hand|eye|cursor"
        r"|pupil|licks?|reward|wheel|running|behaviou?r|stimulus|stim|condition)( .*)?|[xyz]"
    ),
    "activity": (
        r"(.* )?((spike)?counts?|spikes?|spks|(firing)?rates?|rasters?|events|dff|traces?|neural|activity|lfp|eeg)"
        r"( .*)?"
    ),
    "repetition": r"(epoch|sweep|segment|repetition|repeat|rep|episode|lap)s?( ?(id|index|idx|number|num|no|nr))?",
    "start": rf"(t ?|time |trial ?)?(start|begin|onset)s?{_AS_TIME}|intervals 0",
    "stop": rf"(t ?|time |trial ?)?(stop|end|offset)s?{_AS_TIME}|intervals 1",
    "instant": r".*times?|start|stop|end|(.* )?intervals [01]",
    "duration": rf"(trial )?(duration|dur){_AS_TIME}",
    "spikes": rf"((spikes?|spk|sp) ?)?(times?|time ?stamps?|ts|samples)( ({_ANY_UNIT}))?|spikes?|spk|st|t",
    "cluster": r"(spikes? ?)?(unit|neuron|cluster|cell|clu|template|sender)s?( ?(ids?|index|idx|numbers?))?|ids?",
    "probe": r"(tetrode|tet|tt|shank|probe|electrode|channel|chan)s?",
    "quality": r"(.* )?(quality|(ks2?)?label|group|curation)",
    "area": r"(.* )?(brain ?)?(area|region|structure|location|acronym)s?( ?(name|label|acronym)s?)?( ccf.*)?",
    "verdict": r"(.* )?(quality|curation)",
    "automatic": r"(.* )?(ks|kilosort|decoder|auto|predicted|bc|bombcell).*",
    "angle": (
        r"(?!.*(vel|speed|accel|rate))(.* )?"
        r"(heading|hd|(head ?)?dir(ection)?|angle|orientation|azimuth|yaw|theta|phase|bearing"
        r"|deg(rees)?|rad(ians)?)( .*)?"
    ),
    "length": r"(.* )?((trial|seq|sequence)?(lengths?|lens?)|(n|num) ?(bins|frames|steps|samples))",
    "clock": r"(.* )?(times?|time ?stamps?|ts|unix|utc|epoch|frames?)( .*)?",
    "frame": r"(?!.*\b(per|px|cm|mm) frame).*\bframes?( (id|idx|index|number|no))?",
    "value": r"(n |num |spike )?(counts?|spikes)|values?|(firing )?rate",
}


def _words(name: str) -> str:
    """'SpikeTime (µs)' becomes 'spike time us'."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold().replace("\N{GREEK SMALL LETTER MU}", "u")
    return " ".join(re.findall(r"[^\W_]+", spaced))


def has_role(name: str, *roles: str) -> bool:
    """Whether a name is a usual one for any of those `roles`, which are keys of `_ROLES`."""
    return any(re.fullmatch(_ROLES[role], _words(name)) for role in roles)


def with_role(names: Iterable[str], *roles: str) -> list[str]:
    """Those of the names that have any of the `roles`."""
    return [name for name in names if has_role(name, *roles)]


def without(names: Iterable[str], *groups: Iterable[str | None]) -> list[str]:
    """The names that are in none of the `groups`, in their order."""
    unwanted = set(chain(*groups))
    return [name for name in names if name not in unwanted]


def ticks_per_second(name: str, sample_rate: float | None = None) -> float | None:
    """The unit that ends a name such as 'time_ms', or None."""
    last_word = _words(name).rpartition(" ")[2]
    if last_word in ("sample", "samples"):
        return sample_rate
    return next((ticks for ticks, unit in _TICKS_PER_SECOND.items() if re.fullmatch(unit, last_word)), None)


def match(patterns: Sequence[str], names: Sequence[str], option: str) -> list[int]:
    """Positions of the names that glob patterns pick, in the patterns' order, whatever the letter case."""
    # A name such as "ch[1]" means itself before it means a pattern.
    exact = {name: [index] for index, name in enumerate(names)}
    picked = []
    for pattern in patterns:
        positions = exact.get(pattern) or [index for index, name in enumerate(names) if matches(pattern, name)]
        if not positions:
            raise ValueError(f"`{option}`: {pattern!r} matches nothing; the names are: {listed(names)}.")
        picked += positions
    return list(dict.fromkeys(picked))


def matches(pattern: str, name: str) -> bool:
    return pattern == name or fnmatchcase(name.casefold(), pattern.casefold())


def matches_any(patterns: Iterable[str] | None, name: str) -> bool:
    return any(matches(pattern, name) for pattern in patterns or ())


def like(pattern: str, names: Iterable[str]) -> list[str]:
    """Those of the names that a glob pattern picks, if any."""
    return [name for name in names if matches(pattern, name)]


def unique_or(names: Iterable[object], fallback: list[str]) -> list[str]:
    """The names that a source states if there is a different one for each thing, and otherwise `fallback`."""
    stated = [str(name) for name in names if isinstance(name, str) and name]
    return stated if len(set(stated)) == len(stated) == len(fallback) else fallback


def column_name(label: object) -> str:
    """A DataFrame's label of a column as text; the levels of a MultiIndex are joined."""
    return "_".join(str(level) for level in label if level != "") if isinstance(label, tuple) else str(label)


def numbered(stem: str, count: int) -> list[str]:
    return [f"{stem}_{index}" for index in range(count)]


def natural_key(name: str) -> list[int | str]:
    """Sorts trial_2 before trial_10. Text and numbers alternate, so only like is compared with like."""
    return [int(run) if run.isdecimal() else run for run in re.split(r"(\d+)", name.lower())]


def listed(things: Iterable[object], most: int = 12) -> str:
    """As in "a, b, ..., z", on one line."""
    words = [" ".join(str(thing).split()) for thing in things]
    if len(words) > most:
        words[most - 2 : -1] = ["..."]
    return ", ".join(words) or "none"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    return f"{1000 * seconds:.6g} ms" if seconds < 1 else f"{seconds:.6g} s"
