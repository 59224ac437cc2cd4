import html
import json
import re

import numpy as np
import plotly.graph_objects as go
import pytest
from numpy.testing import assert_allclose
from plotly.offline import get_plotlyjs

from torch_hsde.analysis import decode, timescales
from torch_hsde.analysis.report import write_report

HOSTILE = '</script><img src=x onerror=alert(1)><a href="x">{{ 1 }}'


@pytest.fixture
def report(model, tmp_path):
    def write(results, opening=None, **options):
        """The page without plotly's own script, and its charts."""
        write_report(tmp_path / "report.html", "A fit", model, results, opening or {}, **options)
        whole = (tmp_path / "report.html").read_text(encoding="utf-8")
        assert get_plotlyjs() in whole
        page, decoder, charts = whole.replace(get_plotlyjs(), ""), json.JSONDecoder(), []
        for call in re.finditer(r'Plotly\.newPlot\(\s*"[\w-]+",\s*', page):
            data, end = decoder.raw_decode(page, call.end())
            charts.append({"data": data, "layout": decoder.raw_decode(page, page.index("{", end))[0]})
        return page, charts

    return write


def test_the_page_holds_valid_charts_of_the_results_and_fetches_nothing(report, model, results):
    page, charts = report(results, is_event=np.arange(40) == np.arange(12)[:, None])
    trajectories, _, points, _ = map(go.Figure, charts)  # which checks every key against plotly's schema
    (mean,) = (trace for trace in trajectories.data if trace.showlegend and trace.name == "up")
    assert mean.type == "scatter3d"
    assert_allclose(mean.z[:28], results.latents[2::3, :28, 2].mean("trial"), atol=1e-3)
    assert_allclose(points.data[-1].x[:4], results.time[[0, 3, 6, 9]])
    assert f"<td>x</td><td>{float(decode(results).r2[0]):.3f}</td>" in page
    assert f"<td>{timescales(model).time_constant[0]:.3g}</td>" in page
    assert "src=" not in page and "http" not in page


def test_users_names_stay_text(report, results):
    named = (
        results.assign_coords({HOSTILE: ("trial", [HOSTILE, "b"] * 6)})
        .assign_coords(
            channel=[f"{HOSTILE}{index}" for index in range(16)],
            behavior_name=[HOSTILE, "y"],
        )
        .assign_attrs(align=HOSTILE)
    )
    page, charts = report(named, {"Warnings": [HOSTILE]}, by=HOSTILE)
    assert "<img" not in page and "<" not in json.dumps(charts)
    assert HOSTILE in html.unescape(page) and html.unescape(charts[0]["data"][0]["name"]) == HOSTILE


def test_thousands_of_trials_or_one_long_one_make_a_small_page(report, results, monkeypatch):
    monkeypatch.setattr("torch_hsde.analysis.report.page._flow", lambda *_: None)  # its chart has a fixed size
    many = results.isel(trial=np.arange(3000) % 12).assign_coords(trial=np.arange(3000))
    page, _ = report(many.assign_coords(condition=("trial", np.arange(3000) % 500)))
    assert len(page) < 500_000 and "Of its 500 values, the 24" in page
    long = results.isel(trial=[0], time=np.arange(50_000) % 40).assign_coords(time=0.02 * np.arange(50_000))
    assert len(report(long)[0]) < 500_000


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda r: r.isel(latent=[0]).drop_vars("behavior"), "no behaviour to decode"),
        (lambda r: r.isel(trial=[0], time=[0]), "constant or missing"),
        (lambda r: r.assign(behavior=r.behavior.where(r.trial == 0)), "Not decoded"),
        (lambda r: r.assign(behavior=r.behavior * [0, 1], observed=r.observed * np.nan), "1 column"),
    ],
)
def test_what_cannot_be_shown_is_said(report, results, change, words):
    assert words in report(change(results))[0]
