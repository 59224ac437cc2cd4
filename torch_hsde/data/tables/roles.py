"""What the name of a table's column says about its role."""

import re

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


def has_role(name: str, role: str) -> bool:
    """Whether a name is a usual one for one of the roles above."""
    return re.fullmatch(_ROLES[role], _words(name)) is not None


def ticks_per_second(name: str, sample_rate: float | None = None) -> float | None:
    """The unit that ends a name such as 'time_ms', or None."""
    last_word = _words(name).rpartition(" ")[2]
    if last_word in ("sample", "samples"):
        return sample_rate
    return next((ticks for ticks, unit in _TICKS_PER_SECOND.items() if re.fullmatch(unit, last_word)), None)
