"""The report's sections, with their words; and the pages that compare the days of a fit, and brain areas."""

import warnings
from collections.abc import Iterator, Sequence
from importlib.resources import files
from itertools import chain
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_hsde.analysis.colors import Circle, circle_of, colors_of
from torch_hsde.analysis.curves import (
    DOTTED_LINE,
    LINE,
    RED,
    Curve,
    Panel,
    against_time,
    communication_panels,
    gain_panels,
    position_of,
    psth_panels,
    response_panels,
)
from torch_hsde.analysis.decoding import decode, leaks
from torch_hsde.analysis.dynamics import timescales
from torch_hsde.analysis.embedding import embed
from torch_hsde.analysis.evidence import evidence_of
from torch_hsde.analysis.flow_field import flow_of
from torch_hsde.analysis.held_out import score_guide
from torch_hsde.analysis.impulses import responses
from torch_hsde.analysis.queries import (
    are_informative,
    behavior_of,
    choose_label,
    evenly_spread,
    group_trials,
    has_task,
    holds_counts,
    inside_trials,
    is_aligned,
    is_session,
    latent_names,
    time_label,
    trial_mean,
)
from torch_hsde.analysis.report import charts
from torch_hsde.analysis.report.charts import RASTER_ROWS, Chart, grid
from torch_hsde.analysis.sampling import never_fatal
from torch_hsde.data.names import counted, duration, listed
from torch_hsde.learning.catalogue.pieces import quietly
from torch_hsde.model import HSDE
from torch_hsde.saving.atomic import open_atomically

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

    from torch_hsde.analysis.areas import Communication

_MOST_GROUPS, _DRAWN_INPUTS, _DRAWN_GAINS = 24, 10, 9
_STRETCH, _EMBEDDED, _COLORINGS = 1200, 3000, 3  # bins, bins and behaviours
_DECODED_BINS, _DECODED_BEHAVIOURS, _DRAWN_BEHAVIOURS = 50_000, 24, 6
_FLOW_BINS, _FEWEST_FLOW_BINS, _FLOW_DIRECTIONS = 30_000, 2000, 4
_MOST_DAYS, _GROUPS_OF_DAYS, _SESSION_BINS = 12, 12, 500


class Section(NamedTuple):
    """All its text is escaped. The table's first row is its header.

    One with neither a chart nor a table says why not, in a line at the end of the page, unless it `is_text`.
    """

    title: str
    paragraphs: Sequence[str]
    chart: Chart | None = None
    table: Sequence[Sequence] = ()
    is_text: bool = False
    links: Sequence[tuple[str, str]] = ()


def write_report(
    path: Path,
    title: str,
    model: HSDE,
    results: "Dataset",
    opening: dict[str, list[str]],
    by: str | None = None,
    is_event: NDArray | None = None,
    history: Sequence[float] = (),
) -> None:
    """Writes one HTML file that holds all it needs.

    Args:
        path: the file.
        title: its heading.
        model: the model.
        results: from `infer`.
        opening: the paragraphs of the first sections, by their titles.
        by: the label that tells conditions apart; see `choose_label`.
        is_event: (trial, time) the true inducing points of simulated data.
        history: the training evidence for each observed value, in each epoch.
    """
    by = choose_label(results, by)
    is_uncut = is_session(results, by)
    behaviors = _varying(results) if is_uncut or not has_task(results, by) else []
    sections = [
        *(Section(name, lines, is_text=True) for name, lines in opening.items()),
        *([_stretch(results)] if is_uncut else _by_condition(results, by)),
        *(_by_behavior(results, behaviors) if is_uncut or behaviors else []),
        _inducing_points(model, results, by, is_event, is_uncut),
        _inputs(results),
        _guide(results),
        _decoding(results),
        _gains(model, results),
        _channel_scores(results),
        _flow(model, results) or _dynamics(model, results),
        _convergence(history),
    ]
    _write_page(path, title, sections)


def _write_page(path: Path, title: str, sections: Sequence[Section | None]) -> None:
    import jinja2
    from plotly.offline import get_plotlyjs

    template = jinja2.Template((files(__package__) / "page.html").read_text("utf-8"), autoescape=True)
    page = template.render(title=title, sections=[*filter(None, sections)], draw=charts.as_html, plotly=get_plotlyjs())
    with open_atomically(path) as file:
        file.write(page.encode("utf-8", "replace"))


def _by_condition(results: "Dataset", by: str | None) -> Iterator[Section]:
    groups = group_trials(results, by, most=_MOST_GROUPS)
    text = f"Trials are grouped by the label “{by}”." if by else "No label divides the trials into conditions."
    if by and (count := len(np.unique(results[by]))) > _MOST_GROUPS:
        text += f" Of its {count:,} values, the {_MOST_GROUPS} with the most trials are drawn."
    if len(results.trial) > 1:
        text += " Bold lines are means, which end where half their trials have; faint ones are single trials."
    text += " A dot marks the start."
    if len(results.latent) > 1:
        text += " Drag to turn the view."
    yield Section(
        "Trajectories", [f"{text} Below are the means against time."], charts.trajectories(results, groups, by)
    )
    text = (
        "The channels that the model finds most modulated. Dots are the data and lines the model, both averaged over "
        "trials; bands are the data's standard error. The model saw these data, so the score above is the stricter "
        "test. The lines borrow from all channels, so a test of a single neuron needs the data (observed), not the "
        "rates. They also rise before their cause, so latencies need infer(..., causal=True), the dots, or inputs."
    )
    chart = grid(psth_panels(results, groups), 3, time_label(results), by, is_aligned(results))
    yield Section("PSTHs" if holds_counts(results) else "Channels", [text], chart)


def _stretch(results: "Dataset") -> Section:
    """The middle of the trial that has most data."""
    has_data = np.isfinite(results.observed.values).any(2)
    trial = has_data.sum(1).argmax()
    bins = np.flatnonzero((has_data if has_data.any() else inside_trials(results))[trial])
    first = bins[max(0, len(bins) - _STRETCH) // 2]
    stretch = results.isel(trial=trial, time=slice(first, min(first + _STRETCH, bins[-1] + 1)))
    steps, channels = stretch.rates.shape
    where = f"trial {stretch.trial.values}" if len(has_data) > 1 else "the recording"
    text = (
        f"{_about(steps * results.dt)}: {'the middle' if steps < len(bins) else 'all'} of {where}. Drag over either "
        f"panel to zoom, and double-click to go back. {min(channels, RASTER_ROWS):,} of the {channels:,} channels are "
        "drawn, in the order of their tuning to the first two latents. Unless they are counts, each has its own scale. "
        "The latents have 95% bands, and lie 5 standard deviations apart."
    )
    if len(has_data) > 1:
        text += " The trials are too few, or too unlike in their course, for their mean to be shown."
    return Section("A stretch of the recording", [text], charts.raster_and_latents(stretch))


def _about(seconds: float) -> str:
    return duration(float(f"{seconds:.3g}"))


def _varying(results: "Dataset") -> list[str]:
    """The behaviours that are not constant."""
    if "behavior" not in results:
        return []
    varies = results.behavior.max(("trial", "time")) > results.behavior.min(("trial", "time"))
    return results.behavior_name.values[varies].tolist()


def _by_behavior(results: "Dataset", names: list[str]) -> Iterator[Section]:
    """The embedding, and the tuning to the most telling of the behaviours of those `names`."""
    place = position_of(names)
    circles = {name: circle_of(behavior_of(results, name), name, results) for name in names}
    names = list(dict.fromkeys([*filter(circles.get, names), *place, *names]))[:_COLORINGS]
    yield _manifold(results, {name: circles[name] for name in names})
    picked = "These are the channels that vary most with it. They were picked for that, so this is no test of tuning."
    if place and np.isnan(behavior_of(results, place)).any(2).all():
        yield Section("Place fields", ["The coordinates are never known together."])
    elif place:
        text = f"The mean of the data in each place; white places were seldom visited. {picked}"
        yield Section("Place fields", [text], charts.tuned_channels(results, place))
    for name in [name for name in names if name not in place][:2]:
        text = "Dots are the mean of the data, and lines that of the model's rates, which borrow from all channels."
        yield Section(f"Tuning to {name}", [f"{text} {picked}"], charts.tuned_channels(results, [name]))


def _manifold(results: "Dataset", circles: dict[str, Circle]) -> Section:
    """Coloured by each behaviour in `circles`, which has the ends of those that are angles; or else by time."""
    title = "The manifold"
    sample = results.isel(time=evenly_spread(len(results.time), _EMBEDDED // min(len(results.trial), 100)))
    try:
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            points = embed(sample).values
    except ValueError as error:
        return Section(title, [str(error)])
    bins = np.argwhere(inside_trials(sample))
    shown = tuple(bins[evenly_spread(len(bins), _EMBEDDED)].T)
    colorings = {name: (behavior_of(sample, name)[shown], ends) for name, ends in circles.items()}
    by_time: dict = {"time (s)": ((sample.clock_offset + sample.time).values[shown], None)}
    text = (
        "Isomap of the rates (analysis.embed). Each dot is one time bin of a sample. It keeps the distances along the "
        "manifold, so a ring shows as a ring, which it may not in the latents. The colours had no part in it"
    )
    if "guide_name" in results:
        text += ", except through the guide"
    elif "input" in results:
        text += ", unless they are inputs"
    doubts = [str(warning.message) for warning in caught if warning.category is UserWarning]
    return Section(title, [f"{text}.", *doubts], charts.manifold(points[shown], colorings or by_time))


def _inducing_points(
    model: HSDE, results: "Dataset", by: str | None, is_event: NDArray | None, is_uncut: bool
) -> Section:
    title, wait = "Inducing points", model.process.mean_wait
    expected = f"The model expects one every {_about(wait * model.dt)}"
    if is_event is None and not are_informative(results.event_probability.values, wait):
        usual = ", as is usual for spikes" if holds_counts(results) else ""
        return Section(title, [f"{expected}, and the data say little about when{usual}."])
    text = f"At an inducing point, the latents' drift takes a new course. {expected}."
    if is_uncut:
        results, by = results.isel(trial=[0]), None
    elif len(results.trial) > 1:
        text += (
            " A peak marks a time at which trials tend to turn; a ripple at the start comes from counting the first "
            "wait from there."
        )
    groups = group_trials(results, by, most=_MOST_GROUPS)
    return Section(title, [text], charts.inducing_points(results, groups, by, is_event))


def _inputs(results: "Dataset") -> Section | None:
    if "input" not in results:
        return None
    driven, total = (results[name].var(("trial", "time")).values for name in ("driven_latents", "latents"))
    rows = [[dim, f"{share:.0%}"] for dim, share in enumerate(driven / total.clip(1e-30))]
    text = (
        "What an input of 1 for one bin adds, with 95% bands, in the latents and the channels that respond most "
        "clearly. The table gives the variance of what the inputs add to each latent, over that of the latent."
    )
    if len(results.input) > _DRAWN_INPUTS:
        text += f" Of the {len(results.input):,} inputs, the {_DRAWN_INPUTS} clearest are drawn."
    chart = grid(response_panels(responses(results), _DRAWN_INPUTS), 3, "lag (s)", "input")
    return Section("Responses to inputs", [text], chart, [["Latent", "Driven by the inputs"], *rows])


def _guide(results: "Dataset") -> Section | None:
    title = "Predicted behaviour"
    if "is_training" in results and results.is_training.all():
        text = "The guide of these trials shaped the fit, so its prediction is no test. Run hsde predict on other data."
        return Section(title, [text])
    if not (scores := score_guide(results)):
        return None
    unseen = results.isel(trial=~results.is_training)
    text = (
        "The behaviour that guided the fit, as the model predicts it from the channels alone, on the "
        f"{counted(len(unseen.trial), 'trial')} that the fit never saw."
    )
    rows = [[name, f"{r2:.3f}", f"{coverage:.0%}"] for name, (r2, coverage) in scores.items()]
    chart = charts.decoded(unseen, unseen.predicted_behavior.sel(guide_name=list(scores)[:_DRAWN_BEHAVIOURS]))
    return Section(title, [text], chart, [["Behaviour", "R2", "Within the 95% band"], *rows])


def _decoding(results: "Dataset") -> Section:
    title, notes = "Decoded behaviour", []
    if "behavior" not in results:
        return Section(title, ["The recording has no behaviour to decode."])
    told = results.behavior_name.values[sorted({*chain(*leaks(results, results.behavior).values())})]
    if len(told):
        notes = [f"Not decoded, since it or its like went into the model as inputs or its guide: {listed(told)}."]
    total = len(results.trial)
    results = results.isel(trial=evenly_spread(total, max(5, _DECODED_BINS // len(results.time))))
    names = [name for name in _varying(results) if name not in told][:_DECODED_BEHAVIOURS]
    if not names:
        return Section(title, notes or ["The behaviour is constant or missing, so there is nothing to decode."])
    try:
        decoding = decode(results, names)
    except ValueError as error:
        return Section(title, [f"Not decoded: {error}"])
    text = (
        "Ridge regression from the model's rates, with no lag. Each consecutive fifth of the data is predicted by a "
        "decoder fitted to the rest. An R2 of 1 is perfect, and 0 or less is no better than the mean. Chance is the R2 "
        "that 5% of the behaviour's shifts in time exceed, and p is from 99 such shifts, which leave its linear "
        "trend in place."
    )
    if total < 5:
        text += " With so few trials the fifths are stretches of time, and a movement made only once scores poorly."
    if len(results.trial) < total:
        text += f" It uses {len(results.trial):,} of the {total:,} trials."
    if left_out := len(results.behavior_name) - len(told) - len(names):
        text += (
            f" Left out as constant, missing or past the first {_DECODED_BEHAVIOURS}: {counted(left_out, 'column')}."
        )
    columns = zip(names, decoding.r2, decoding.chance, decoding.p_value, strict=True)
    rows = [[name, f"{r2:.3f}", f"{chance:.3f}", f"{p_value:.2f}"] for name, r2, chance, p_value in columns]
    best = np.sort(np.argsort(-decoding.r2.values)[:_DRAWN_BEHAVIOURS])
    chart = charts.decoded(results, decoding.predictions[..., best])
    return Section(title, [text, *notes], chart, [["Behaviour", "R2", "Chance", "p"], *rows])


def _gains(model: HSDE, results: "Dataset") -> Section | None:
    if not (changed := model.gains and model.gains.changed_channels()):
        return None
    text = (
        f"These channels changed slowly over the training session: {listed(results.channel.values[changed], 100)}. "
        "The rates include that change, and the latents do not. A gain near 0 marks a unit that is lost or silent. A "
        "change that many channels share may be arousal or learning. The clearest are drawn, with 95% bands."
    )
    return Section("Channels that change", [text], grid(gain_panels(model, changed[:_DRAWN_GAINS]), 3, "session (s)"))


def _channel_scores(results: "Dataset") -> Section | None:
    scores = results.get("channel_score")
    if scores is None or not scores.count():
        return None
    ranked = scores.to_series().dropna().sort_values(ascending=False)
    text = (
        f"The score of {scores.long_name}, in {scores.units}. It is above 0 for {sum(ranked > 0):,} of "
        f"{counted(len(ranked), 'channel')}. The rates of the others only echo the population. A channel with few "
        "spikes can lie a little above 0 by chance."
    )
    rows = [[name, f"{score:.3f}"] for name, score in ranked.items()]
    return Section("Each channel", [text], table=[["Channel, from the best to the worst", "Score"], *rows])


def _flow(model: HSDE, results: "Dataset") -> Section | None:
    """None without a finding. It is sought only in a few directions, where that is quick and a plane shows it."""
    trials = evenly_spread(len(results.trial), max(1, _FLOW_BINS // len(results.time)))
    results = results.isel(trial=trials, time=slice(_FLOW_BINS))
    if np.isfinite(results.observed.values).any(2).sum() < _FEWEST_FLOW_BINS:
        return None
    inputs = list(results.inputs.fillna(0).values) if "inputs" in results else None
    field = None
    with never_fatal(), quietly(model):
        evidence = evidence_of(model, results.observed.values, inputs)
        field = flow_of(evidence, model.dt) if len(evidence.whitening) <= _FLOW_DIRECTIONS else None
    if not (field and field.is_nonlinear):
        return None
    text = (
        f"A nonlinear flow field predicts held-out data better than a linear one (p = {field.p_value:.1g}; see "
        "analysis.flow). Its arrows fade where it is unknown. It describes what the latents did, including what "
        "unrecorded inputs made them do. Along a ring or a line attractor, fixed points are marginal."
    )
    rows = [
        [kind, listed(np.round(place, 2), 8), listed(np.real_if_close(values.round(1)), 8)]
        for *place, kind, values in field.fixed_points.values
    ]
    table = rows and [["Fixed point", "Latents", "Eigenvalues (per second)"], *rows]
    return Section("Dynamics", [text], charts.flow(field) if model.latent_dim > 1 else None, table, is_text=True)


def _dynamics(model: HSDE, results: "Dataset") -> Section:
    try:
        modes = timescales(model, results)
    except ValueError as error:
        return Section("Dynamics", [str(error)])
    if modes.empty:
        return Section("Dynamics", ["Every mode of the learned dynamics dies within one wait between inducing points."])
    rows = [
        [f"{tau:.3g}" if 0 < tau < inf else "does not decay", f"{hertz:.3g}" if rotates else "none shown", latent]
        for _, tau, hertz, latent, rotates in modes.itertuples()
    ]
    text = (
        "Left alone, the SDE's latents are expected to move as a sum of these modes. Each shrinks to 37% in its time "
        "constant. One longer than a trial says only that the decay is slow. A rotation is given only where the "
        "observations themselves turn that way. A sequence of responses, or a stimulus, looks the same, so it is no "
        "evidence of an oscillator."
    )
    return Section("Dynamics", [text], table=[["Time constant (s)", "Rotation (Hz)", "Mostly in latent"], *rows])


def _convergence(history: Sequence[float]) -> Section | None:
    if len(history) < 2:
        return None
    text = (
        f"The log evidence of the training data in each of the {len(history)} epochs; in the last it changed by "
        f"{history[-1] - history[-2]:.2g}. It should level off, but for Monte Carlo noise. A long recording or a "
        "curved head has done most of its climb before the first epoch."
    )
    curve = Curve("", RED, DOTTED_LINE, np.transpose([*enumerate(history, 1)]))
    return Section("Convergence", [text], grid([Panel("", "nats for each value", [curve])], 1, "epoch", height=200))


class Day(NamedTuple):
    """`folder` holds its own report, beside the page. `lines` say how well it fits and agrees with the others."""

    name: str
    folder: str
    lines: list[str]
    results: "Dataset"


def write_comparison(path: Path, title: str, days: list[Day], by: str | None, warned: list[str]) -> None:
    """`by` is the label that tied the `days`, and `warned` the warnings about any of them."""
    rows = [
        [name, f"{len(results.trial):,}", " ".join(dict.fromkeys(lines[:1] + lines[-1:]))]
        for name, _, lines, results in days
    ]
    table = [["Day", "Trials", "How well it fits and agrees"], *rows]
    links = [(day.name, f"{day.folder}/report.html") for day in days]

    groups = [group_trials(day.results, by) for day in days[:_MOST_DAYS]]
    names = list(dict.fromkeys(group.name for group in chain(*groups)))[:_GROUPS_OF_DAYS]
    shades, panels = dict(zip(names, colors_of(names, name=by), strict=True)), []
    *_, x_name, y_name = "time (s)", *latent_names(days[0].results)[:2]  # a single latent goes against time
    for (day_name, _, _, results), conditions in zip(days, groups, strict=False):
        bins = slice(_SESSION_BINS if is_session(results, choose_label(results, by)) else None)
        paths = against_time(results.time.values[bins], results.latents[:, bins, :2].values)[..., -2:]
        curves = [
            Curve(name, shades[name], LINE, trial_mean(paths[trials]).T)
            for name, trials, *_ in conditions
            if name in shades
        ]
        panels.append(Panel(day_name, y_name, curves))
    chart = grid(panels, 3, x_name, by, height=300)
    for number, _ in enumerate(panels[1:], 3):
        for axis in "xy":
            chart["layout"][f"{axis}axis{number}"]["matches"] = f"{axis}2"
    text = (
        f"Each condition's mean, on the same axes; of a session, its first {_SESSION_BINS} bins. The fit pulls the "
        "days together, so even noise would look alike here; go by the correlations above, beside their controls."
    )
    sections = [
        Section("The days", [], table=table, links=links),
        Section("Warnings", warned or ["None."], is_text=True),
        Section("The latents of each day", [text], chart),
    ]
    _write_page(path, title, sections)


def write_communication(path: Path, title: str, table: "Communication", opening: dict[str, list[str]]) -> None:
    """`table` is that of `analysis.communication`. For `opening`, see `write_report`."""
    method = (
        "Each area was fitted alone. Trials are compared with their neighbours of the same condition (labels: "
        f"{listed(table.conditions)}), and the pieces of an uncut session with theirs. So neither a common stimulus "
        "nor a slow change counts, but a condition without a label does."
    )
    text = (
        "The delay is the seconds by which the second area follows the first, and delay_std its standard error. It is "
        "missing where the correlation has no peak. An area leads only if the delay is over three standard errors "
        "from 0. A delay is no proof of a cause: a third area may drive both. Up to six of the strongest dimensions "
        "are drawn: their correlation at each lag, with the delay's 95% interval, and their two time courses."
    )
    dimensions = Section("Shared dimensions", [method, "No dimension holds against the null."], is_text=True)
    if len(table):
        chart = grid(communication_panels(table), 2, "time (s), trials end to end", "area", aligned=True)
        for number in range(2, len(chart["layout"]["annotations"]) + 2, 2):
            chart["layout"][f"xaxis{number}"]["title"] = {"text": "lag (s)"}
        dimensions = Section(dimensions.title, [method, text], chart, _cells(table))
    text = (
        "The share of each area's latent variance that lies in shared dimensions, each counted by its correlation; "
        "and the R2 with which its latents predict the channels of each other area, on held-out data. Most of a "
        "neuron's variance is spiking noise, so R2 is small."
    )
    areas = table.shares.join(table.prediction.add_prefix("predicts ")).rename_axis("area")
    others = (Section(name, lines, is_text=True) for name, lines in opening.items())
    _write_page(path, title, [dimensions, Section("The areas", [text], table=_cells(areas)), *others])


def _cells(frame: "DataFrame") -> list[Sequence]:
    """Its header and rows, with the index."""
    rounded = frame.round(4).reset_index().astype(object)
    return [list(rounded), *rounded.where(rounded.notna(), "").values]
