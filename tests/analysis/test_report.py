import html
import json
import re

import numpy as np
import plotly.graph_objects as go
import pytest
from numpy.testing import assert_allclose
from plotly.offline import get_plotlyjs

from tests.analysis.conftest import charts_in
from torch_hsde.analysis import decode, timescales
from torch_hsde.plots.report import write_report

HOSTILE = '</script><img src=x onerror=alert(1)><a href="x">{{ 1 }}'


@pytest.fixture
def report(model, tmp_path):
    def write(results, lines=None, **options):
        """The page without plotly's own script, and its charts."""
        write_report(tmp_path / "report.html", "A fit", model, results, lines or {}, **options)
        whole = (tmp_path / "report.html").read_text(encoding="utf-8")
        assert get_plotlyjs() in whole
        page = whole.replace(get_plotlyjs(), "")
        return page, charts_in(page)

    return write


def test_the_page_holds_valid_charts_of_the_results_and_fetches_nothing(report, model, results):
    page, charts = report(results, is_event=np.arange(40) == np.arange(12)[:, None])
    trajectories, *_, points = map(go.Figure, charts)  # which checks every key against plotly's schema
    (mean,) = (trace for trace in trajectories.data if trace.showlegend and trace.name == "up")
    assert mean.type == "scatter3d"
    assert_allclose(mean.z[:28], results.latents[2::3, :28, 2].mean("trial"), atol=1e-3)
    assert_allclose(points.data[-1].x[:4], results.time[[0, 3, 6, 9]])
    assert f"<td>x</td><td>{float(decode(results).r2[0]):.3f}</td>" in page
    assert f"<td>{timescales(model).time_constant[0]:.3g}</td>" in page
    assert set(re.findall('src="(.{5})', page)) == {"data:"} and "http" not in page


def test_users_names_stay_text(report, results):
    named = (
        results.assign_coords({HOSTILE: ("trial", [HOSTILE, "b"] * 6)})
        .assign_coords(
            channel=[f"{HOSTILE}{index}" for index in range(16)],
            behavior_name=[HOSTILE, "y"],
        )
        .assign_attrs(align=HOSTILE)
    )
    page, charts = report(
        named, dict.fromkeys(["read", "scores", "warnings", "details"], (HOSTILE, f"{HOSTILE}. {HOSTILE}")), by=HOSTILE
    )
    assert "<img src" not in page and "<a href" not in page and "<" not in json.dumps(charts)
    assert HOSTILE in html.unescape(page) and html.unescape(charts[0]["data"][0]["name"]) == HOSTILE


def test_thousands_of_trials_or_one_long_one_make_a_small_page(report, results, monkeypatch):
    monkeypatch.setattr("torch_hsde.plots.report._flow", lambda *_: None)  # its chart has a fixed size
    many = results.isel(trial=np.arange(3000) % 12).assign_coords(trial=np.arange(3000))
    page, _ = report(many.assign_coords(condition=("trial", np.arange(3000) % 500)))
    assert len(page) < 700_000 and "Of its 500 values, the 24" in page
    long = results.isel(trial=[0], time=np.arange(50_000) % 40).assign_coords(time=0.02 * np.arange(50_000))
    assert len(report(long)[0]) < 500_000


def test_the_score_and_a_figure_come_first_and_methods_fold_away_beneath_each(report, results):
    page = report(results, {"scores": ["Held-out score: 1"], "details": ["3 latents."]})[0].partition("<body>")[2]
    opening, *sections = page.split("<h2>")
    assert re.sub("<.*?>", "", opening).split() == ["A", "fit", "Held-out", "score:", "1"]
    assert [section.partition("<")[0] for section in sections[:3]] == ["Trajectories", "Decoded labels", "PSTHs"]
    for section in sections[:3]:
        assert section.count("<p>", 0, section.index("<figure>")) == 1
        assert section.rindex("</figure>") < section.index("Methods and caveats")
    assert page.count(">SVG<") == page.count("<figure>") and "3 latents." in sections[-1]


def test_a_label_is_shown_as_decode_gives_it(report, results):
    short = results.isel(time=slice(28))
    page, charts = report(short)
    for source, line, chance in zip(("rates", "observed"), *np.reshape(charts[2]["data"], (2, 2)).T, strict=True):
        decoding = decode(short, "condition", source)
        assert_allclose(line["y"], decoding.accuracy, atol=1e-3)
        assert_allclose(chance["y"], decoding.chance, atol=1e-3)
        assert f"<td>condition</td><td>{source}</td><td>{float(decoding.accuracy.max()):.0%}</td>" in page


@pytest.mark.parametrize(
    ("change", "title"),
    [
        (lambda r: r.isel(latent=[0]).drop_vars("behavior"), "Decoded behaviour"),
        (lambda r: r.isel(trial=[0], time=[0]), "Decoded behaviour"),
        (lambda r: r.assign(behavior=r.behavior.where(r.trial == 0)), "Decoded behaviour"),
        (lambda r: r.assign(channel_score=r.channel_score * np.nan, observed=r.observed * np.nan), "Each channel"),
        (lambda r: r.isel(trial=slice(9), latent=[0, 1]), "Decoded labels"),
        (lambda r: r.assign(event_probability=0 * r.event_probability + 0.1), "Inducing points"),
    ],
)
def test_a_section_with_nothing_to_say_is_left_out(report, results, change, title):
    assert title not in report(change(results))[0]
