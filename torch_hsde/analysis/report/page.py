"""Puts the report's sections together.

One page that compares the days of a fit.
"""

import os
from collections.abc import Sequence
from importlib.resources import files
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torch_hsde.analysis.decoding import decode, leaks
from torch_hsde.analysis.dynamics import timescales
from torch_hsde.analysis.figure_data import (
    Groups,
    are_informative,
    evenly_spread,
    group_trials,
    has_task,
    is_session,
    mean_wait,
    score_guide,
    trial_mean,
)
from torch_hsde.analysis.impulses import clearest, responses
from torch_hsde.analysis.report import charts, session
from torch_hsde.analysis.report.traces import Chart, Panel, Section, grid, line, palette
from torch_hsde.data.names import counted, duration, listed
from torch_hsde.model import HSDE
from torch_hsde.saving.atomic import open_atomically

if TYPE_CHECKING:
    from xarray import Dataset

_MOST_GROUPS, _DRAWN_INPUTS = 24, 10
_DECODED_BINS, _DECODED_BEHAVIOURS, _DRAWN_BEHAVIOURS = 50_000, 24, 6


def write_report(
    path: str | os.PathLike[str],
    title: str,
    model: HSDE,
    results: "Dataset",
    opening: dict[str, list[str]],
    by: str | None = None,
    is_event: np.ndarray | None = None,
    history: Sequence[float] = (),
) -> None:
    """Writes one HTML file that holds all it needs.

    Args:
        path: the file.
        title: its heading.
        model: the model.
        results: from `infer`.
        opening: the paragraphs of the first sections, by their titles.
        by: the label that tells conditions apart; see `group_trials`.
        is_event: (trial, time) the true inducing points of simulated data.
        history: the training evidence for each observed value, in each epoch.
    """
    is_uncut, (by, groups) = is_session(results, by), group_trials(results, by)
    behaviors = [] if has_task(results, by) and not is_uncut else session.varying(results)
    sections = [
        *(Section(name, lines) for name, lines in opening.items()),
        *([session.stretch(results)] if is_uncut else _by_condition(model, results, by, groups)),
        *(session.by_behavior(results, behaviors) if is_uncut or behaviors else []),
        _inducing_points(model, results, by, is_event, is_uncut),
        *_inputs(model, results),
        *_guide(results),
        _decoding(results),
        *_channel_scores(results),
        _dynamics(model, results),
        *_convergence(history),
    ]
    write_page(path, title, sections)


def write_page(path: str | os.PathLike[str], title: str, sections: list[Section]) -> None:
    import jinja2
    from plotly.io import to_html
    from plotly.offline import get_plotlyjs

    def draw(chart: Chart, name: str) -> str:
        config = {"displaylogo": False, "showSendToCloud": False}
        height = f"{chart['layout']['height']}px"
        return to_html(
            chart, config, include_plotlyjs=False, full_html=False, validate=False, div_id=name, default_height=height
        )

    template = jinja2.Template((files(__package__) / "page.html").read_text(encoding="utf-8"), autoescape=True)
    page = template.render(title=title, sections=sections, draw=draw, plotly=get_plotlyjs())
    with open_atomically(path) as file:
        file.write(page.encode("utf-8", "replace"))


def _by_condition(model: HSDE, results: "Dataset", by: str | None, groups: Groups) -> list[Section]:
    notes = [f"Trials are grouped by the label “{by}”." if by else "No label divides the trials into conditions."]
    if len(groups) > _MOST_GROUPS:
        notes.append(f"Of its {len(groups):,} values, the {_MOST_GROUPS} with the most trials are drawn.")
        groups = _largest(groups)
    if results.sizes["trial"] > 1:
        notes.append("Bold lines are means, which end where half their trials have; faint ones are single trials.")
    notes.append("A dot marks the start." + " Drag to turn the view." * (model.latent_dim > 1))
    notes.append("Below are the means against time.")
    psths = (
        "The channels that the model finds most modulated. Dots are the data and lines the model, both averaged "
        "over trials; bands are the data's standard error. "
        "The model saw these data, so the score above is the stricter test. The lines borrow from all "
        "channels, so a test of a single neuron needs the data (observed), not the rates. They also rise before their "
        "cause, so latencies need infer(..., causal=True), the dots, or inputs."
    )
    return [
        Section("Trajectories", [" ".join(notes)], chart=charts.trajectories(results, groups, by)),
        Section("PSTHs" if model.head.takes_counts else "Channels", [psths], chart=charts.psths(results, groups, by)),
    ]


def _largest(groups: Groups) -> Groups:
    largest = sorted(groups, key=lambda name: -len(groups[name]))[:_MOST_GROUPS]
    return {name: trials for name, trials in groups.items() if name in largest}


def _inducing_points(
    model: HSDE, results: "Dataset", by: str | None, is_event: np.ndarray | None, is_uncut: bool
) -> Section:
    title, wait = "Inducing points", mean_wait(model)
    expected = f"The model expects one every {duration(float(f'{wait:.3g}'))}"
    if is_event is None and not are_informative(results.event_probability.values, wait / model.dt):
        usual = ", as is usual for spikes" * model.head.takes_counts
        return Section(title, [f"{expected}, and the data say little about when{usual}."], is_empty=True)
    text = f"At an inducing point, the latents' drift takes a new course. {expected}."
    if is_uncut:
        results, by = results.isel(trial=[0]), None
    elif results.sizes["trial"] > 1:
        text += (
            " A peak marks a time at which trials tend to turn; a ripple at the start comes from counting the first "
            "wait from there."
        )
    by, groups = group_trials(results, by)
    return Section(title, [text], chart=charts.inducing_points(results, _largest(groups), by, is_event))


def _convergence(history: Sequence[float]) -> list[Section]:
    if len(history) < 2:
        return []
    text = (
        f"The log evidence of the training data in each of the {len(history)} epochs; in the last it changed by "
        f"{history[-1] - history[-2]:.2g}. It should level off, but for Monte Carlo noise. A long recording or a "
        "curved head has done most of its climb before the first epoch."
    )
    return [Section("Convergence", [text], chart=charts.convergence(history))]


def _inputs(model: HSDE, results: "Dataset") -> list[Section]:
    if not model.input_names:
        return []
    found = responses(model, results.channel.values)
    driven, total = (results[name].var(("trial", "time")).values for name in ("driven_latents", "latents"))
    rows = [[str(dim), f"{share:.0%}"] for dim, share in enumerate(driven / np.maximum(total, 1e-30))]
    text = (
        "What an input of 1 for one bin adds, with 95% bands, in the latents and the channels that respond most "
        "clearly. The table gives the variance of what the inputs add to each latent, over that of the latent."
    )
    if len(model.input_names) > _DRAWN_INPUTS:
        text += f" Of the {len(model.input_names):,} inputs, the {_DRAWN_INPUTS} clearest are drawn."
    chart = charts.impulse_responses(found.isel(input=clearest(found, "input", _DRAWN_INPUTS)))
    return [Section("Responses to inputs", [text], [["Latent", "Driven by the inputs"], *rows], chart)]


def _channel_scores(results: "Dataset") -> list[Section]:
    if "channel_score" not in results or not (scores := results.channel_score.dropna("channel")).size:
        return []
    text = (
        f"The score of {scores.long_name}, in {scores.units}. It is above 0 for {int((scores > 0).sum()):,} of "
        f"{counted(scores.size, 'channel')}. The rates of the others only echo the population. A channel with few "
        "spikes can lie a little above 0 by chance."
    )
    ranked = scores.sortby(scores, ascending=False)
    rows = [[str(name), f"{score:.3f}"] for name, score in zip(ranked.channel.values, ranked.values, strict=True)]
    return [Section("Each channel", [text], [["Channel, from the best to the worst", "Score"], *rows])]


def _dynamics(model: HSDE, results: "Dataset") -> Section:
    try:
        modes = timescales(model, results)
    except ValueError as error:
        return Section("Dynamics", [str(error)], is_empty=True)
    if modes.empty:
        return Section(
            "Dynamics",
            ["Every mode of the learned dynamics dies within one wait between inducing points."],
            is_empty=True,
        )
    rows = [
        [
            f"{tau:.3g}" if 0 < tau < np.inf else "does not decay",
            f"{hertz:.3g}" if rotates else "none shown",
            str(latent),
        ]
        for tau, hertz, latent, rotates in modes.itertuples(index=False)
    ]
    text = (
        "Left alone, the SDE's latents are expected to move as a sum of these modes. Each shrinks to 37% in its time "
        "constant. One longer than a trial says only that the decay is slow. A rotation is given only where the "
        "observations themselves turn that way. A sequence of responses, or a stimulus, looks the same, so it is no "
        "evidence of an oscillator."
    )
    return Section("Dynamics", [text], [["Time constant (s)", "Rotation (Hz)", "Mostly in latent"], *rows])


def _guide(results: "Dataset") -> list[Section]:
    title = "Predicted behaviour"
    if "is_training" in results and results.is_training.all():
        text = "The guide of these trials shaped the fit, so its prediction is no test. Run hsde predict on other data."
        return [Section(title, [text], is_empty=True)]
    if (scores := score_guide(results)) is None:
        return []
    text = (
        "The behaviour that guided the fit, as the model predicts it from the channels alone, on the "
        f"{counted(scores.trials, 'trial')} that the fit never saw."
    )
    results = results.isel(trial=~results.is_training.values)
    rows = [[name, f"{r2:.3f}", f"{scores.coverage[name]:.0%}"] for name, r2 in scores.r2.items()]
    drawn = list(scores.r2)[:_DRAWN_BEHAVIOURS]
    predicted = results.predicted_behavior.sel(guide_name=drawn).rename(guide_name="behavior_name")
    chart = charts.decoded(results, predicted)
    return [Section(title, [text], [["Behaviour", "R2", "Within the 95% band"], *rows], chart)]


def _decoding(results: "Dataset") -> Section:
    title, notes = "Decoded behaviour", []
    if "behavior" in results and (told := sorted({*chain(*leaks(results, results.behavior).values())})):
        names, results = listed(results.behavior_name.values[told]), results.drop_isel(behavior_name=told)
        notes.append(f"Not decoded, since it or its like went into the model as inputs or its guide: {names}.")
        if not results.behavior.size:
            return Section(title, notes, is_empty=True)
    if "behavior" not in results or not results.behavior.size:
        return Section(title, ["The recording has no behaviour to decode."], is_empty=True)
    total = results.sizes["trial"]
    results = results.isel(trial=evenly_spread(total, max(5, _DECODED_BINS // results.sizes["time"])))
    behavior = results.behavior
    varying = np.flatnonzero(behavior.max(("trial", "time")) > behavior.min(("trial", "time")))
    if not len(varying):
        return Section(title, ["The behaviour is constant or missing, so there is nothing to decode."], is_empty=True)
    behavior = behavior.isel(behavior_name=varying[:_DECODED_BEHAVIOURS])
    try:
        decoding = decode(results.isel(behavior_name=varying[:_DECODED_BEHAVIOURS]))
    except ValueError as error:
        return Section(title, [f"Not decoded: {error}"], is_empty=True)
    text = (
        "Ridge regression from the model's rates, with no lag. Each consecutive fifth of the data is predicted by a "
        "decoder fitted to the rest. An R2 of 1 is perfect, and 0 or less is no better than the mean. Chance is the R2 "
        "that 5% of the behaviour's shifts in time exceed, and p is from 99 such shifts, which leave its linear "
        "trend in place."
    )
    if total < 5:
        text += " With so few trials the fifths are stretches of time, and a movement made only once scores poorly."
    if results.sizes["trial"] < total:
        text += f" It uses {results.sizes['trial']:,} of the {total:,} trials."
    if left_out := results.sizes["behavior_name"] - behavior.sizes["behavior_name"]:
        text += (
            f" Left out as constant, missing or past the first {_DECODED_BEHAVIOURS}: {counted(left_out, 'column')}."
        )
    columns = behavior.behavior_name, decoding.r2, decoding.chance, decoding.p_value
    rows = [
        [str(name), f"{r2:.3f}", f"{chance:.3f}", f"{p:.2f}"]
        for name, r2, chance, p in zip(*(column.values for column in columns), strict=True)
    ]
    best = {"behavior_name": np.sort(np.argsort(-decoding.r2.values)[:_DRAWN_BEHAVIOURS])}
    chart = charts.decoded(results, decoding.predictions.isel(best))
    return Section(title, [text, *notes], [["Behaviour", "R2", "Chance", "p"], *rows], chart)


if TYPE_CHECKING:
    from xarray import Dataset

_MOST_DAYS, _DAYS_MOST_GROUPS, _SESSION_BINS = 12, 12, 500


class Day(NamedTuple):
    """`folder` holds its own report, beside the page. `lines` say how well it fits and agrees with the others."""

    name: str
    folder: str
    lines: list[str]
    results: "Dataset"


def write_comparison(
    path: str | os.PathLike[str], title: str, days: list[Day], by: str | None, warned: list[str]
) -> None:
    """`by` is the label that tied the `days`, and `warned` the warnings about any of them."""
    rows = [
        [day.name, f"{day.results.sizes['trial']:,}", " ".join(dict.fromkeys(day.lines[:1] + day.lines[-1:]))]
        for day in days
    ]
    links = [(day.name, f"{day.folder}/report.html") for day in days]
    sections = [Section("The days", [], [["Day", "Trials", "How well it fits and agrees"], *rows], links=links)]
    sections.append(Section("Warnings", warned or ["None."]))
    groups = [group_trials(day.results, by)[1] if by else {"all trials": slice(None)} for day in days[:_MOST_DAYS]]
    names = list(dict.fromkeys(name for own in groups for name in own))[:_DAYS_MOST_GROUPS]
    shades, panels = dict(zip(names, palette(names, None, by), strict=True)), list[Panel]()
    dim, listed = days[0].results.sizes["latent"], set[str]()
    for day, own in zip(days, groups, strict=False):
        results = day.results.isel(time=slice(_SESSION_BINS)) if is_session(day.results, by) else day.results
        traces, latents = [], results.latents.isel(latent=slice(2)).values
        for name in (name for name in names if name in own):
            mean = trial_mean(latents[own[name]])
            traces.append(
                line(
                    mean[:, 0] if dim > 1 else results.time.values, mean[:, -1], name, shades[name], name not in listed
                )
            )
            listed.add(name)
        panels.append((day.name, f"latent {min(1, dim - 1)}", traces))
    chart = grid(panels, 3, "latent 0" if dim > 1 else "time (s)", by, False, 300)
    for number in range(2, len(panels) + 1):
        chart["layout"][f"xaxis{number}"]["matches"], chart["layout"][f"yaxis{number}"]["matches"] = "x", "y"
    text = (
        f"Each condition's mean, on the same axes; of a session, its first {_SESSION_BINS} bins. The fit pulls the "
        "days together, so even noise would look alike here; go by the correlations above, beside their controls."
    )
    write_page(path, title, [*sections, Section("The latents of each day", [text], chart=chart)])
