"""One page that compares the days of a fit."""

import os
from typing import TYPE_CHECKING, NamedTuple

from torch_hsde.analysis.conditions import group_trials
from torch_hsde.analysis.curves import trial_mean
from torch_hsde.analysis.report.page import write_page
from torch_hsde.analysis.report.session import is_session
from torch_hsde.analysis.report.traces import Panel, Section, grid, line, palette

if TYPE_CHECKING:
    from xarray import Dataset

_MOST_DAYS, _MOST_GROUPS, _SESSION_BINS = 12, 12, 500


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
    names = list(dict.fromkeys(name for own in groups for name in own))[:_MOST_GROUPS]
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
