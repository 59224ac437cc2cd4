"""Names: the role and the unit that one gives away, picking and matching channels by them, and wording messages."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import lru_cache
from itertools import chain
from math import nan
from typing import Any
from unicodedata import normalize

from torch import Tensor
from torch.nn.functional import pad

from torch_hsde._utils.warning import warn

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

_BY_POSITION = "and are taken to be the same ones in the same order."
_SUMMARY = r"((neuron|unit|cell|roi|pop|population|grand)s? )?(average|avg|mean|median|sum|totals?|sem|sd|std|stdev)"

_ROLES = {
    "time": (
        rf"(t|(\w+ )?(time ?stamps?|times?)|date ?time|date|elapsed)( in)?( ({_ANY_UNIT}|samples))?"
        r"|secs?|seconds|ms|msecs?|milliseconds|minutes"
    ),
    "counter": r"|unnamed \d+|index|idx|row|(time ?)?(bin|frame|slice|sample|step|point)( (id|index|number|no))?",
    "trial": r"trials?( ?(id|index|idx|number|num|no|nr))?",
    "unit": r"(spike )?(unit|neuron|cluster|cell|channel)s?( ?(id|index|idx|number|num|no|name|label))?",
    "cell id": r"(unit|neuron|cluster|cell|roi|component)s?( [a-z]+ | )?(ids?|index|idx|number|num|no|nr)",
    "neural": (
        r"(unit|neuron|cluster|cell|(e[ex]g ?)?(channel|chan|ch)|electrode|roi|spikes?|n) ?\d.*"
        r"|(unit|neuron) (?!([a-z]+ )?(ids?|index|idx|number|num|no|nr|mean|average|avg|sum|total)$).+"
    ),
    "electrode": r"(fp|af|f[ct]?|cp?|tp?|po?|o|i|a|m)(z|\d\d?)",  # of the 10-20 system
    "aside": (  # markers of events, and what an imaging program adds to its regions
        r"((.* )?(background|bkg|neuropil)|([a-z]+ )?(event|evt|markers?|trig|triggers?|ttl|kbd|keyboard|strobed?))"
        rf"( ?\d+)?|bg|{_SUMMARY}|err|error|(.* )?(start|stop|end)( .*)?|all ?file.*"
    ),
    "total": rf"{_SUMMARY}|min|max|count|n",  # the last four are one only beside the others
    "measure": r"(area|min|max|mode|median|std dev|(raw )?int den|perim|[xy]m?)([ \d].*)?",  # ImageJ's, beside Mean1
    "placeholder": r"(column|col|var|v|x|t) ?\d+",
    "moment": r"(time( ?(bin|point))?|frame|bin|sample|trial) ?\d.*|[\d ]+ ?(ms|s|sec)",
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
    "probe": (
        r"(spike )?(tetrode|tet|tt|shank|probe|electrode( group)?|channel|chan|ch|well|(brain )?(area|region))s?"
        r"( ?(id|index|idx|number|num|no|name|label|raw))?"
    ),
    "place": r".*(probe|well|area|region).*",  # of a probe, or of the task
    "quality": r"(.* )?(quality|(ks2?)?label|group|curation)",
    "area": r"(.* )?(brain ?)?(area|region|structure|location|acronym)s?( ?(name|label|acronym)s?)?( ccf.*)?",
    "verdict": r"(.* )?(quality|curation)",
    "automatic": r"(.* )?(ks|kilosort|decoder|auto|predicted|bc|bombcell).*",
    "angle": (
        r"(?!.*(vel|speed|accel|rate|power))(.* )?"
        r"(heading|hd|(head ?)?dir(ection)?|angle|orientation|azimuth|yaw|phase|bearing|deg(ree)?|rad(ian)?)s?( ?\d+)?"
    ),
    "length": r"(.* )?((trial|seq|sequence)?(lengths?|lens?)|(n|num) ?(bins|frames|steps|samples))",
    "clock": r"(.* )?(times?|time ?stamps?|ts|unix|utc|epoch|frames?)( .*)?",
    "frame": r"(?!.*\b(per|px|cm|mm) frame).*\bframes?( (id|idx|index|number|no))?",
    "value": r"(n |num |spike )?(counts?|spikes)|values?|(firing )?rate",
}


@lru_cache(2**16)
def _words(name: str) -> str:
    """'SpikeTime (µs)' becomes 'spike time us'. The mark of a repeated name is dropped."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|\(\d+ of \d+\)", " ", name).casefold().replace("\u03bc", "u")  # mu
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


def joined_by_name(tables: Sequence[Mapping[str, Iterable]]) -> dict[str, list]:
    """The values of one table after another's, under the names that they all have."""
    shared = [name for name in tables[0] if all(name in table for table in tables)]
    return {name: [value for table in tables for value in table[name]] for name in shared}


def stem_of(name: str) -> str:
    """What comes before any number or bracket, as "Mean" does in Mean12 and in Mean(soma)."""
    return re.split(r"-?\d|\(", name)[0]


def spelled_alike(labels: Collection[object]) -> list:
    """Words that differ only in letter case, spaces or the encoding of an accent get their commonest spelling.

    The case of a single letter is kept, as it may well tell two conditions apart.
    """
    usual, spellings = dict[str, str](), {}
    for label, _ in Counter(label for label in labels if isinstance(label, str)).most_common():
        word = " ".join(normalize("NFC", label).split())
        key = re.sub(r"(?<!\d) | (?!\d)", "", word.casefold() if sum(map(str.isalpha, word)) > 1 else word)
        spellings[label] = usual.setdefault(normalize("NFKC", key), word)
    return [spellings[label] if isinstance(label, str) else label for label in labels]


def ticks_per_second(name: str, sample_rate: float | None = None) -> float | None:
    """The unit that ends a name such as 'time_ms', or None."""
    last_word = _words(name).rpartition(" ")[2]
    if last_word in ("sample", "samples"):
        return sample_rate
    return next((ticks for ticks, unit in _TICKS_PER_SECOND.items() if re.fullmatch(unit, last_word)), None)


def picked_by(patterns: Iterable[str], names: Collection[str], option: str) -> list[str]:
    """The names that an `option`'s glob patterns pick, in the patterns' order, whatever the letter case."""
    picked = []
    for pattern in patterns:
        if not (matching := like(pattern, names)):
            raise no_match(pattern, names, option)
        picked += matching
    return list(dict.fromkeys(picked))


def match(patterns: Sequence[str], names: Sequence[str], option: str) -> list[int]:
    """The positions of those."""
    return list(map(names.index, picked_by(patterns, names, option)))


def no_match(pattern: str, names: Iterable[str], option: str) -> ValueError:
    return ValueError(f"`{option}`: {pattern!r} matches nothing; the names are: {listed(names)}.")


def matches(pattern: str, name: str) -> bool:
    return pattern == name or fnmatchcase(name.casefold(), pattern.casefold())


def matches_any(patterns: Iterable[str] | None, name: str) -> bool:
    return any(matches(pattern, name) for pattern in patterns or ())


def like(pattern: str, names: Collection[str]) -> list[str]:
    """Those of the names that a glob pattern picks, if any. One such as "ch[1]" means itself before all else."""
    return [pattern] if pattern in names else [name for name in names if matches(pattern, name)]


def unique_or(names: Iterable[object], fallback: list[str]) -> list[str]:
    """The names that a source states if there is a different one for each thing, and otherwise `fallback`."""
    stated = [str(name) for name in names if isinstance(name, str) and name]
    return stated if len(set(stated)) == len(stated) == len(fallback) else fallback


def as_text(value: Any) -> Any:
    """Bytes as text, and anything else as it is."""
    return value.decode(errors="replace") if isinstance(value, bytes) else value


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


# Matching a recording's channels to a model's


def count_up(names: Sequence[str]) -> bool:
    """Whether they are such as unit_0, unit_1 and so on, which another session's neurons may be called too."""
    return list(names) == numbered(names[0].removesuffix("_0"), len(names))


def are_unnamed(names: Sequence[str] | None) -> bool:
    """True too for the numbers that a reader or pandas makes up, which say nothing of which channel is which."""
    if not names or list(names) == list(map(str, range(len(names)))):
        return True
    return any(list(names) == numbered(stem, len(names)) for stem in ("channel", "column"))


def find_columns(names: Sequence[str] | None, trained: Sequence[str] | None, strict: bool = True) -> list[int] | None:
    """For each of a model's `trained` names, its place among `names`, or -1; None where channels go by position.

    Names that are all different from the model's are refused if `strict`, and otherwise go by position.
    """
    if names is None or not trained or list(names) == list(trained):
        return None
    places = {name: index for index, name in enumerate(names)}
    absent, unknown = without(trained, names), places.keys() - trained
    share_none, are_as_many = len(absent) == len(trained), len(names) == len(trained)
    have_repeats = len(places) < len(names) or len(set(trained)) < len(trained)
    if have_repeats or (are_unnamed(names) and (absent or unknown)) or (are_unnamed(trained) and share_none):
        return None
    if share_none and strict:
        raise ValueError(
            f"{_differ(names, trained)}. For other neurons, use adapt. If they are the same ones in the same "
            "order, give arrays, such as recording.trials, which have no names."
        )
    if share_none or (absent and are_as_many and are_unnamed(trained)):
        if are_as_many:
            warn(f"{_differ(names, trained)}, {_BY_POSITION}")
        return None
    if absent:
        warn(
            f"The data lack {len(absent)} of the model's {counted(len(trained), 'channel')} ({listed(absent, 4)}), "
            "which are taken as missing. Check that equal names mean the same neurons."
        )
    if unknown and (strict or count_up(names)):
        warn(
            f"The model has not seen {counted(len(unknown), 'channel')} of the data ({listed(sorted(unknown), 4)}), "
            "which are left out. To use them, fit again or use adapt."
        )
    return [places.get(name, -1) for name in trained]


def _differ(names: Sequence[str], others: Sequence[str], whose: str = "the model's") -> str:
    return f"The channels ({listed(names, 4)}) are named otherwise than {whose} ({listed(others, 4)})"


def in_order_of(first: Sequence[str], names: Sequence[str], trials: list[Tensor]) -> list[Tensor]:
    """`trials` with channels of those `names`, to be pooled with a recording whose channels are named `first`."""
    if list(names) == list(first) or len(names) != len(first):
        return trials
    if sorted(names) == sorted(set(first)):
        return take_columns(trials, list(map(list(names).index, first)))
    if not (are_unnamed(names) or are_unnamed(first)):
        differ = _differ(names, first, "the first recording's")
        if not set(names).isdisjoint(first):
            raise ValueError(
                f"{differ}, though they share some names; give all the same channels, with NaN for absent ones."
            )
        warn(f"{differ}, {_BY_POSITION} For other neurons, use fit_sessions.")
    return trials


def take_columns(trials: Sequence[Tensor], columns: list[int]) -> list[Tensor]:
    """Those of each trial (time, channels), with NaN for -1."""
    return [pad(trial, (0, 1), value=nan)[:, columns] for trial in trials]


def model_names(trained: list[str] | None, given: Sequence[str] | None, count: int) -> list[str]:
    """Names for a model's `count` channels, in its order: its `trained` ones, unless those `given` are others."""
    if trained and (given is None or find_columns(given, trained, strict=False)):
        return trained
    return numbered("channel", count) if given is None else list(given)
