"""What the report is built of: sections, and plotly's charts and traces as plain dictionaries."""

import html
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_hsde.analysis.colors import colors_of
from torch_hsde.analysis.figure_data import thinned

Chart = dict[str, Any]
Panel = tuple[str, str, list[Chart]]  # its title, the name of its y axis, and its traces

MOST_POINTS = 1500  # of one line
GREY, RED = "#888", "#d62728"


class Section(NamedTuple):
    """All its text is escaped. The table's first row is its header. One that `is_empty` gets a line at the end."""

    title: str
    paragraphs: Sequence[str]
    table: Sequence[Sequence[str]] = ()
    chart: Chart | None = None
    is_empty: bool = False
    links: Sequence[tuple[str, str]] = ()


def grid(
    panels: list[Panel],
    columns: int,
    time: str,
    by: str | None,
    aligned: bool,
    height: int = 260,
    first: int = 1,
) -> Chart:
    """Panels against time. If they are `aligned`, a line marks time 0. Their axes are numbered from `first`."""
    columns = min(columns, len(panels))
    rows = -(-len(panels) // columns)
    layout = {"rows": rows, "columns": columns, "pattern": "independent", "xgap": 0.25, "ygap": 0.36}
    traces, titles, axes = [], [], {}
    for number, (title, unit, own) in enumerate(panels, first):
        suffix = str(number) if number > 1 else ""
        traces += [trace | {"xaxis": f"x{suffix}", "yaxis": f"y{suffix}"} for trace in own]
        axes[f"xaxis{suffix}"] = axis_named(time) | {"automargin": True, "zeroline": aligned, "zerolinecolor": "black"}
        axes[f"yaxis{suffix}"] = axis_named(unit) | {"zeroline": False}
        place = {"xref": f"x{suffix} domain", "yref": f"y{suffix} domain", "x": 0.5, "y": 1, "yanchor": "bottom"}
        titles.append({"text": literal(title), "showarrow": False, **place})
    if first > 1:
        names = [
            f"x{number}y{number}" if number - first < len(panels) else ""
            for number in range(first, first + rows * columns)
        ]
        layout["subplots"] = [names[row * columns :][:columns] for row in range(rows)]
    return figure(traces, 85 + height * rows, by, grid=layout, annotations=titles, **axes)


def figure(traces: list[Chart], height: int, by: str | None, **layout: Any) -> Chart:
    legend = {"title": {"text": literal(by or "")}, "tracegroupgap": 0}
    margin = {"l": 60, "r": 20, "t": 55, "b": 50}
    return {"data": traces, "layout": {"height": height, "legend": legend, "margin": margin, **layout}}


def line(x: np.ndarray, y: np.ndarray, name: str, shade: str, listed: bool = True) -> Chart:
    x, y = (numbers(thinned(values, MOST_POINTS)) for values in (x, y))
    names = {"name": literal(name), "legendgroup": literal(name), "showlegend": listed}
    return {"type": "scatter", "x": x, "y": y, "mode": "lines", "line": {"color": shade, "width": 2}, **names}


def dots(x: np.ndarray, y: np.ndarray, name: str, shade: str) -> Chart:
    style = {"mode": "markers", "marker": {"color": shade, "size": 4}, "opacity": 0.6}
    return line(x, y, name, shade, listed=False) | style


def band(x: np.ndarray, y: np.ndarray, reach: np.ndarray, name: str, shade: str) -> Chart:
    """From `y - reach` to `y + reach`, where that is known."""
    x, y, reach = (thinned(own, MOST_POINTS // 2) for own in (x, y, reach))
    x, y, reach = (own[np.isfinite(x + y + reach)] for own in (x, y, reach))
    outline = {"x": numbers(np.r_[x, x[::-1]]), "y": numbers(np.r_[y + reach, (y - reach)[::-1]])}
    style = {"fill": "toself", "fillcolor": shade, "opacity": 0.2, "line": {"width": 0}, "hoverinfo": "skip"}
    return {"type": "scatter", "mode": "lines", "legendgroup": literal(name), "showlegend": False, **outline, **style}


def axis_named(title: str) -> Chart:
    return {"title": {"text": literal(title)}}


def joined(parts: list[np.ndarray]) -> np.ndarray:
    """One line of several (time, ...), with a NaN between them to lift the pen."""
    return np.concatenate([piece for part in parts for piece in (part, np.full((1, *part.shape[1:]), np.nan))])


def numbers(values: np.ndarray) -> Any:
    """A list, rounded to a ten-thousandth of its range to keep the file small."""
    finite = values[np.isfinite(values)]
    span = float(np.ptp(finite)) if finite.size else 0.0
    digits = 4 - int(np.floor(np.log10(span))) if span else 6
    return np.where(np.isfinite(values), values.astype(np.float64).round(digits), None).tolist()  # type: ignore[call-overload]


def literal(name: str) -> str:
    """Plotly would follow tags and links in a name."""
    return html.escape(name, quote=False)


def palette(labels: Iterable[Any], given: str | None = None, name: str | None = None) -> list[str]:
    return colors_of(list(labels), given, name)
