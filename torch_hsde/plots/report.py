"""Pages that open offline: the report of a fit, and those that compare its days and its brain areas.

A page opens with its result. Each section shows a finding, with the methods folded away, or else it is left out.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib.resources import files
from itertools import chain, zip_longest
from math import ceil, inf
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from torch_hsde import plots
from torch_hsde.analysis.curves import (
    DASHED,
    DOTTED_LINE,
    GREY,
    RED,
    Curve,
    Panel,
    condition_curves,
    latent_panels,
    position_of,
    psth_panels,
)
from torch_hsde.analysis.decoding import decode, decode_label, leaks, score_guide
from torch_hsde.analysis.dynamics import timescales
from torch_hsde.analysis.embedding import embed
from torch_hsde.analysis.evidence import evidence_of
from torch_hsde.analysis.flow_field import flow_of
from torch_hsde.analysis.posteriors import never_fatal
from torch_hsde.analysis.queries import (
    are_informative,
    behavior_of,
    choose_label,
    circle_of,
    colors_of,
    condition_labels,
    group_trials,
    has_task,
    holds_counts,
    inside_trials,
    is_session,
    spread_along,
    time_label,
)
from torch_hsde.data.names import counted, listed
from torch_hsde.learning.catalogue.pieces import quietly
from torch_hsde.model import HSDE
from torch_hsde.plots import charts
from torch_hsde.plots.canvas import panels
from torch_hsde.plots.charts import Chart, grid
from torch_hsde.saving.atomic import open_atomically

if TYPE_CHECKING:
    from xarray import Dataset

    from torch_hsde.analysis.areas import Communication

_MOST_GROUPS, _COLORINGS = 24, 3
_PATH_BINS, _STRETCH, _EMBEDDED = 200, 1200, 3000  # bins
_DECODED_BINS, _DECODED_BEHAVIOURS, _DRAWN_BEHAVIOURS = 50_000, 24, 6
_DECODED_TRIALS, _DECODED_WINDOWS, _DECODED_LABELS = 600, 30, 3
_FLOW_BINS, _FEWEST_FLOW_BINS, _FLOW_DIRECTIONS = 30_000, 2000, 4
_MOST_DAYS, _GROUPS_OF_DAYS, _SESSION_BINS = 12, 12, 500


class Section(NamedTuple):
    """All its text is escaped. One with neither a figure nor a row in its table is left out.

    Attributes:
        title: its heading.
        finding: the line above the figures.
        figures: plotly's, which the reader can zoom and turn, or matplotlib's.
        methods: what folds away beneath them, with a line for each paragraph.
        table: its first row is the header.
    """

    title: str
    finding: str
    figures: Sequence[Chart | Figure] = ()
    methods: str = ""
    table: Sequence[Sequence] = ()


def write_report(
    path: Path,
    title: str,
    model: HSDE,
    results: "Dataset",
    lines: dict[str, list[str]],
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
        lines: any of "read", "scores" and "warnings", which open the page, and "details", which end it.
        by: the label that tells conditions apart; see `choose_label`.
        is_event: (trial, time) the true inducing points of simulated data.
        history: the training evidence for each observed value, in each epoch.
    """
    by = choose_label(results, by)
    is_uncut = is_session(results, by)
    behaviors = _varying(results) if is_uncut or not has_task(results, by) else []
    manifold, *tuning = _by_behavior(results, behaviors) if is_uncut or behaviors else [None]
    course = [_stretch(results)] if is_uncut else _by_condition(results, by)
    sections = [
        *([manifold, *course] if is_uncut and behaviors else [*course, manifold]),  # the most telling figure first
        _guide(results),
        _decoding(results),
        *tuning,
        _inputs(results),
        _inducing_points(results, by, is_event, is_uncut),
        _flow(model, results) or _dynamics(model, results),
        _gains(model, results),
        _channel_scores(results),
        _convergence(history),
    ]
    _write_page(path, title=title, sections=sections, **lines)


def _write_page(path: Path, **contents: object) -> None:
    """The `contents` are the variables of the template."""
    import jinja2
    from plotly.io.json import to_json_plotly  # which escapes what could end a script
    from plotly.offline import get_plotlyjs

    template = jinja2.Template((files(__package__) / "report.html").read_text("utf-8"), autoescape=True)
    page = template.render(contents, as_json=to_json_plotly, as_svg=charts.as_svg, plotly=get_plotlyjs())
    with open_atomically(path) as file:
        file.write(page.encode("utf-8", "replace"))


def _by_condition(results: "Dataset", by: str | None) -> Iterator[Section]:
    groups = group_trials(results, by, most=_MOST_GROUPS)
    finding = f"The mean latents for each value of “{by}”." if by else "The mean latents of all trials."
    if by and (count := len(np.unique(results[by]))) > _MOST_GROUPS:
        finding += f" Of its {count:,} values, the {_MOST_GROUPS} with the most trials are drawn."
    in_time = grid(latent_panels(results.isel(latent=slice(charts.LATENTS)), groups), 4, time_label(results), by)
    in_space = [charts.trajectories(results, groups, by)] if len(results.latent) > 1 else []
    yield Section(
        "Trajectories",
        finding,
        [*in_space, in_time],
        "Bold lines are means, which end where half their trials have. Faint lines are single trials, and a dot marks "
        "the start. Drag to turn the view, and click a name in a legend to hide it.\n"
        "Against time, the bands are one standard error over trials on either side of the mean.",
    )
    yield _labels(results, by)
    yield Section(
        "PSTHs" if holds_counts(results) else "Channels",
        "The channels that the model finds most modulated. Dots are the data, and lines the model.",
        [grid(psth_panels(results, groups), 3, time_label(results), by)],
        "Both are averaged over trials, and the bands are the data's standard error. The model saw these data, so the "
        "held-out score is the stricter test.\n"
        "The lines borrow from all channels, so a test of a single neuron needs the data (observed), not the rates. "
        "They also rise before their cause, so latencies need infer(..., causal=True), the dots, or inputs.",
    )


def _labels(results: "Dataset", by: str | None) -> Section:
    """Decodes the label `by`, and the next ones that name conditions."""
    results = spread_along("trial", results, _DECODED_TRIALS)
    windows = results.coarsen(time=ceil(len(results.time) / _DECODED_WINDOWS), boundary="trim").mean()
    time, curves, rows = windows.time.values + results.dt / 2, defaultdict[str, list](list), []
    for name in [*dict.fromkeys(filter(None, [by, *condition_labels(results)]))][:_DECODED_LABELS]:
        for source, color in ("rates", RED), ("observed", GREY):
            with suppress(ValueError):  # too few trials, or the model was told the label
                decoding = decode_label(windows, name, source)
                accuracy, chance = decoding.accuracy, float(decoding.chance)
                curves[name] += [
                    Curve(source, color, DOTTED_LINE, (time, accuracy)),
                    Curve("chance", color, DASHED, (time, 0 * time + chance)),
                ]
                rows.append([name, source, f"{accuracy.max():.0%}", f"{chance:.0%}", f"{decoding.p_value.min():.2f}"])
    shown = [Panel(name, "balanced accuracy", lines) for name, lines in curves.items()]
    return Section(
        "Decoded labels",
        "How well single trials tell each label, by the model's rates and by the observed data. Only what lies above "
        "the dashed line of its colour beats chance. The rates draw on later bins, so take a latency from the data.",
        [grid(shown, 3, time_label(results))] if shown else [],
        "In each window of time, a linear discriminant guesses the label of each consecutive fifth of the trials, and "
        f"is fitted to the rest (analysis.decode). It uses up to {_DECODED_TRIALS} trials. Balanced accuracy is the "
        "mean over the classes of the share that is guessed right, so a common class gains nothing.\n"
        "Chance is what 5% of the label's shuffles exceed in any window, so it lies above a mere guess. The shuffles "
        "keep blocks and slow changes, so a label in a few long blocks cannot pass: it may only tell the time.\n"
        "The rates are left out if the model's inputs or its guide could give the label away.",
        [["Label", "Decoded from", "Best accuracy", "Chance", "p"], *rows],
    )


def _stretch(results: "Dataset") -> Section:
    """The middle of the trial that has most data."""
    has_data = np.isfinite(results.observed.values).any(2)
    trial = has_data.sum(1).argmax()
    bins = np.flatnonzero((has_data if has_data.any() else inside_trials(results))[trial])
    first = bins[max(0, len(bins) - _STRETCH) // 2]
    stretch = results.isel(trial=trial, time=slice(first, min(first + _STRETCH, bins[-1] + 1)))
    return Section(
        "A stretch of the recording",
        "From the middle of the recording, or of its longest trial. Drag to zoom, and double-click to go back.",
        [charts.raster_and_latents(stretch)],
        f"Up to {charts.RASTER_ROWS} channels are drawn, in the order of their tuning to the first two latents. Unless "
        "they are counts, each has its own scale. The latents have 95% bands, and lie 5 standard deviations apart.\n"
        "Trials that are too few, or too unlike in their course, are not averaged.",
    )


def _varying(results: "Dataset") -> list[str]:
    """The behaviours that are not constant."""
    if "behavior" not in results:
        return []
    varies = results.behavior.max(("trial", "time")) > results.behavior.min(("trial", "time"))
    return results.behavior_name.values[varies].tolist()


def _by_behavior(results: "Dataset", names: list[str]) -> Iterator[Section | None]:
    """The embedding, and the tuning to the most telling of the behaviours of those `names`."""
    place, angles = position_of(names), [name for name in names if circle_of(behavior_of(results, name), name, results)]
    names = [*dict.fromkeys(angles + place + names)][:_COLORINGS]
    yield _manifold(results, names)
    picked = "These are the channels that vary most with it. They were picked for that, so this is no test of tuning."
    if place and np.isfinite(behavior_of(results, place)).all(2).any():
        yield Section(
            "Place fields",
            "The mean of the data in each place. White places were seldom visited.",
            [charts.tuned_channels(results, place)],
            picked,
        )
    for name in [name for name in names if name not in place][:2]:
        yield Section(
            f"Tuning to {name}",
            "Dots are the mean of the data, and lines that of the model's rates, which borrow from all channels.",
            [charts.tuned_channels(results, [name])],
            picked,
        )


def _manifold(results: "Dataset", names: list[str]) -> Section | None:
    """Coloured by each of the behaviours of those `names`, or else by time."""
    sample = spread_along("time", results, _EMBEDDED // min(len(results.trial), 100))
    try:
        with warnings.catch_warnings(action="ignore"):  # of separate clusters, which the methods mention
            embedding = embed(sample)
    except ValueError:  # too few bins, or rates that never change
        return None
    for ax, name in zip_longest(panels(None, len(names) or 1, (4.2, 3.2)), names):
        figure = plots.manifold(sample, color=name, embedding=embedding, ax=ax)
        ax.axis("equal")
    return Section(
        "The manifold",
        "Each dot is one time bin, and dots that lie close together have similar activity.",
        [figure],
        "Isomap of the rates (analysis.embed), on a sample of the bins. It keeps the distances along the manifold, so "
        "a ring shows as a ring, which it may not in the latents. Distances between separate clusters mean little.\n"
        "The colours had no part in it, unless they went into the model as inputs or as its guide.",
    )


def _inducing_points(results: "Dataset", by: str | None, is_event: NDArray | None, is_uncut: bool) -> Section | None:
    if is_event is None and not are_informative(results.event_probability.values):
        return None
    first = results.isel(trial=[0], time=np.flatnonzero(inside_trials(results)[0])[:_PATH_BINS], latent=slice(3))
    figures: list = [plots.latents(first)]
    if not is_uncut:
        figures += plots.event_probability(results), charts.inducing_points(results, by, is_event)
    return Section(
        "Inducing points",
        "At an inducing point, the latents' velocity takes a new course. There are "
        f"{results.event_probability.mean() / results.dt:.2g} of them a second.",
        figures,
        "The latents are those at the start of the first trial. In the probability's mean over trials, a peak marks "
        "a time at which they tend to turn. A ripple at the start comes from counting the first wait from there.",
    )


def _inputs(results: "Dataset") -> Section | None:
    if "input" not in results:
        return None
    driven, total = (results[name].var(("trial", "time")).values for name in ("driven_latents", "latents"))
    rows = [[dim, f"{share:.0%}"] for dim, share in enumerate(driven / total.clip(1e-30))]
    return Section(
        "Responses to inputs",
        "What an input of 1 for one bin adds, with 95% bands.",
        [plots.responses(results)],
        "These are the latents, the channels and the inputs whose responses are clearest. The table gives the variance "
        "of what the inputs add to each latent, over that of the latent.",
        [["Latent", "Driven by the inputs"], *rows],
    )


def _guide(results: "Dataset") -> Section | None:
    if not (scores := score_guide(results)):
        return None
    unseen = results.isel(trial=~results.is_training)
    rows = [[name, f"{r2:.3f}", f"{coverage:.0%}"] for name, (r2, coverage) in scores.items()]
    return Section(
        "Predicted behaviour",
        "The behaviour that guided the fit, as the model predicts it from the channels alone, on the "
        f"{counted(len(unseen.trial), 'trial')} that the fit never saw.",
        [charts.decoded(unseen, unseen.predicted_behavior.sel(guide_name=list(scores)[:_DRAWN_BEHAVIOURS]))],
        "",
        [["Behaviour", "R2", "Within the 95% band"], *rows],
    )


def _decoding(results: "Dataset") -> Section | None:
    if "behavior" not in results:
        return None
    told = results.behavior_name.values[sorted({*chain(*leaks(results, results.behavior).values())})]
    results = spread_along("trial", results, max(5, _DECODED_BINS // len(results.time)))
    names = [name for name in _varying(results) if name not in told][:_DECODED_BEHAVIOURS]
    try:
        decoding = decode(results, names)
    except (TypeError, ValueError):  # there are none, or they are known in too few folds
        return None
    columns = zip(names, decoding.r2, decoding.chance, decoding.p_value, strict=True)
    rows = [[name, f"{r2:.3f}", f"{chance:.3f}", f"{p_value:.2f}"] for name, r2, chance, p_value in columns]
    best = np.sort(np.argsort(-decoding.r2.values)[:_DRAWN_BEHAVIOURS])
    return Section(
        "Decoded behaviour",
        "The behaviour as the model's rates predict it, by a decoder that never saw it.",
        [charts.decoded(results, decoding.predictions[..., best])],
        "Ridge regression, with no lag (analysis.decode). Each consecutive fifth of the data is predicted by a decoder "
        "fitted to the rest. With fewer than five trials the fifths are stretches of time, and a movement that is made "
        f"only once scores poorly. It uses {counted(len(results.trial), 'trial')}.\n"
        "An R2 of 1 is perfect, and 0 or less is no better than the mean. Chance is the R2 that 5% of the behaviour's "
        "shifts in time exceed, and p is from 99 such shifts, which leave its linear trend in place.\n"
        f"Left out are constant behaviours, those past the first {_DECODED_BEHAVIOURS}, and those that went into the "
        f"model as inputs or its guide, or are like them: {listed(told)}.",
        [["Behaviour", "R2", "Chance", "p"], *rows],
    )


def _gains(model: HSDE, results: "Dataset") -> Section | None:
    if not (changed := model.gains and model.gains.changed_channels()):
        return None
    return Section(
        "Channels that change",
        f"These channels changed slowly over the training session: {listed(results.channel.values[changed], 100)}.",
        [plots.gains(model)],
        "The clearest are drawn, with 95% bands. The rates include that change, and the latents do not. A gain near 0 "
        "marks a unit that is lost or silent. A change that many channels share may be arousal or learning.",
    )


def _channel_scores(results: "Dataset") -> Section:
    scores = results.channel_score
    ranked = scores.to_series().dropna().sort_values(ascending=False)
    rows = [[name, f"{score:.3f}"] for name, score in ranked.items()]
    return Section(
        "Each channel",
        f"The held-out score is above 0 for {sum(ranked > 0):,} of {counted(len(ranked), 'channel')}.",
        [],
        f"It is the score of {scores.long_name}, in {scores.units}. The rates of a channel at or below 0 only echo the "
        "population. A channel with few spikes can lie a little above 0 by chance.",
        [["Channel, from the best to the worst", "Score"], *rows],
    )


def _flow(model: HSDE, results: "Dataset") -> Section | None:
    """None without a finding. It is sought only in a few directions, where that is quick and a plane shows it."""
    results = spread_along("trial", results, max(1, _FLOW_BINS // len(results.time))).isel(time=slice(_FLOW_BINS))
    if np.isfinite(results.observed.values).any(2).sum() < _FEWEST_FLOW_BINS:
        return None
    inputs = list(results.inputs.fillna(0).values) if "inputs" in results else None
    field = None
    with never_fatal("the search for its flow field failed"), quietly(model):
        evidence = evidence_of(model, results.observed.values, inputs)
        if len(evidence.whitening) <= _FLOW_DIRECTIONS:
            field = flow_of(evidence, model.dt)
    if not (field and field.is_nonlinear):
        return None
    rows = [
        [kind, listed(np.round(place, 2), 8), listed(map(_eigenvalue, values[values.imag >= 0]))]
        for *place, kind, values in field.fixed_points.values
    ]
    return Section(
        "Dynamics",
        f"A nonlinear flow field predicts held-out data better than a linear one (p = {field.p_value:.1g}).",
        [plots.flow(field)],
        "The streamlines of analysis.flow fade where the field is unknown. It describes what the latents did, "
        "including what unrecorded inputs made them do. Along a ring or a line attractor, fixed points are marginal.",
        [["Fixed point", "Latents", "Eigenvalues (per second)"], *rows],
    )


def _eigenvalue(value: complex) -> str:
    """With its conjugate, if it has one."""
    return f"{value.real:.2g}" + f" ± {value.imag:.2g}i" * bool(value.imag)


def _dynamics(model: HSDE, results: "Dataset") -> Section:
    rows = []
    with suppress(ValueError):  # of a model whose marks have no feedback
        rows = [
            [f"{tau:.3g}" if 0 < tau < inf else "does not decay", f"{hertz:.3g}" if rotates else "none shown", latent]
            for _, tau, hertz, latent, rotates in timescales(model, results).itertuples()
        ]
    return Section(
        "Dynamics",
        "Left alone, the SDE's latents are expected to move as a sum of these modes.",
        [],
        "Each mode shrinks to 37% in its time constant. One longer than a trial says only that the decay is slow.\n"
        "A rotation is given only where the observations themselves turn that way. A sequence of responses, or a "
        "stimulus, looks the same, so it is no evidence of an oscillator.",
        [["Time constant (s)", "Rotation (Hz)", "Mostly in latent"], *rows],
    )


def _convergence(history: Sequence[float]) -> Section | None:
    if len(history) < 2:
        return None
    curve = Curve("", RED, DOTTED_LINE, np.transpose([*enumerate(history, 1)]))
    return Section(
        "Convergence",
        "The log evidence of the training data should level off, but for Monte Carlo noise.",
        [grid([Panel("", "nats for each value", [curve])], 1, "epoch", height=160)],
        "A long recording or a curved head has done most of its climb before the first epoch.",
    )


class Day(NamedTuple):
    """`folder` holds its own report, beside the page. `lines` say how well it fits and agrees with the others."""

    name: str
    folder: str
    lines: list[str]
    results: "Dataset"


def write_comparison(path: Path, title: str, days: list[Day], by: str | None, warned: list[str]) -> None:
    """`by` is the label that tied the `days`, and `warned` the warnings about any of them."""
    rows = [[name, len(results.trial), " ".join(lines)] for name, _, lines, results in days]
    groups = [group_trials(day.results, by, most=_GROUPS_OF_DAYS) for day in days[:_MOST_DAYS]]
    names = [*dict.fromkeys(group.name for group in chain(*groups))]
    shades, in_plane, in_time = dict(zip(names, colors_of(names, name=by), strict=True)), [], []
    for (name, _, _, results), conditions in zip(days, groups, strict=False):
        bins = _SESSION_BINS if is_session(results, choose_label(results, by)) else None
        first = results.isel(time=slice(bins), latent=slice(3))
        colored = [group._replace(color=shades[group.name]) for group in conditions]
        if len(first.latent) > 1:
            in_plane.append(Panel(name, "latent 1", condition_curves(first, colored, first.latents.values[..., :2], 0)))
        in_time += [Panel(name, latent, curves) for latent, _, curves in latent_panels(first, colored)]
    layouts = (in_plane, 3, "latent 0"), (in_time, len(first.latent), time_label(first))
    figures = [charts.linked(grid(*layout, by)) for layout in layouts if layout[0]]
    sections = [
        Section("The days", "", table=[["Day", "Trials", "How well it fits and agrees"], *rows]),
        Section(
            "The latents of each day",
            "Each condition's mean, on the same axes. The fit pulls the days together, so even noise would look alike "
            "here. Go by the correlations above, beside their controls.",
            figures,
            f"The bands are one standard error over trials. Of a session, its first {_SESSION_BINS} bins are drawn.",
        ),
    ]
    _write_page(path, title=title, sections=sections, warnings=warned, days=days)


def write_communication(path: Path, title: str, table: "Communication", lines: dict[str, list[str]]) -> None:
    """`table` is that of `analysis.communication`. For `lines`, see `write_report`."""
    methods = (
        "Each area was fitted alone. Trials are compared with their neighbours of the same condition (labels: "
        f"{listed(table.conditions)}), and the pieces of an uncut session with theirs. So neither a common stimulus "
        "nor a slow change counts, but a condition without a label does.\n"
        "The delay is the seconds by which the second area follows the first, and delay_std its standard error. It is "
        "missing where the correlation has no peak. An area leads only if the delay is over three standard errors "
        "from 0. A delay is no proof of a cause: a third area may drive both.\n"
        "At the top is the R2 with which each area's latents predict the channels of each other area, on held-out "
        "data. Most of a neuron's variance is spiking noise, so it is small. Beside it is the share of each area's "
        "latent variance that lies in shared dimensions, each counted by its correlation.\n"
        "Up to six of the strongest dimensions follow: their correlation at each lag, with the delay's 95% interval, "
        "and their two time courses."
    )
    finding = (
        f"The areas share {counted(len(table), 'dimension')}." if len(table) else "No dimension holds against the null."
    )
    rounded = table.round(4).reset_index().astype(object)
    rows = [list(rounded), *rounded.where(rounded.notna(), "").values]
    sections = [Section("What the areas share", "", [plots.communication(table)], methods, rows)]
    _write_page(path, title=title, sections=sections, scores=[finding], **lines)
