import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from numpy.testing import assert_allclose

from torch_hsde import plots
from torch_hsde.analysis.posteriors import seeded_posterior
from torch_hsde.analysis.queries import choose_label, group_trials
from torch_hsde.data.batches import TrialBatch

pytestmark = pytest.mark.filterwarnings("error")


def legend_texts(figure):
    return [text.get_text() for text in figure.axes[-1].get_legend().get_texts()]


def test_a_psth_is_in_hertz_and_averages_only_the_trials_that_reach_a_bin(recording, results):
    (ax,) = plots.psth(results, channels="unit_20").axes
    event, data, _, _, model, *_ = ax.lines
    trials = [recording.trials[index][:, 2].numpy() for index in (0, 3, 6, 9)]  # of 40, 28, 32 and 36 bins
    mean = [np.mean([trial[step] for trial in trials if step < len(trial)]) / 0.02 for step in range(36)]
    assert_allclose(data.get_ydata()[:18], np.reshape(mean, (18, 2)).mean(1), rtol=1e-6)
    assert_allclose(model.get_ydata()[:36], results.rates[::3, :36, 2].mean("trial") / 0.02, rtol=1e-5)
    assert np.isnan(model.get_ydata()[36:]).all() and model.get_xdata()[0] == pytest.approx(-0.19)
    assert (ax.get_title(), ax.get_xlabel(), event.get_xdata()[0]) == ("unit_20", "time from cue (s)", 0)


def test_bold_means_lie_over_faint_trials_with_the_event_marked(results):
    figure = plots.condition_trajectories(results, dims=[2, 0])
    *faint, mean, _ = figure.axes[0].lines[:6]
    event = figure.axes[0].lines[-1]
    expected = results.latents.sel(latent=[2, 0]).groupby("condition").mean().sel(condition="left")
    assert_allclose(mean.get_xydata()[:36], expected[:36], atol=1e-6)
    assert_allclose(event.get_xydata()[0], expected.sel(time=0), atol=1e-6)
    assert [line.get_alpha() for line in faint] == [0.2] * 4
    assert legend_texts(figure) == ["left", "right", "up", "cue (time 0)"]


@pytest.mark.parametrize("draw", [plots.condition_trajectories, lambda *args: plots.psth(*args, [0])])
def test_long_and_hostile_names_are_shown_whole(results, draw):
    names = [rf"_$\bad{{ a long name of a condition, number {index}$" for index in range(12)]
    figure = draw(results.assign_coords({"$a^$": ("trial", names)}), "$a^$")
    FigureCanvasAgg(figure).draw()
    box = figure.axes[-1].get_legend().get_window_extent()
    assert legend_texts(figure)[:12] == names
    assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) and box.x0 > figure.axes[-1].bbox.x1


def test_the_default_label_has_a_few_repeated_values(results):
    labels = {"id": np.arange(12), "split": ["test"] * 12, "contrast": [0.5, np.nan, -1, 10] * 3}
    unnamed = results.drop_vars("condition").assign_coords({name: ("trial", v) for name, v in labels.items()})
    assert choose_label(unnamed, None) == "contrast" and choose_label(unnamed.drop_vars("contrast"), None) is None
    groups = group_trials(unnamed, "contrast")
    assert [group.name for group in groups] == ["-1", "0.5", "10", "(missing)"]
    assert groups[-1].trials.tolist() == [1, 5, 9]
    with pytest.raises(ValueError, match="the labels are: condition"):
        plots.psth(results, "target")


def test_the_overview_has_real_times_names_scales_and_true_points(model, recording):
    z, names = recording.trials[0], recording.channel_names
    figure = plots.overview(
        model, z, seeded_posterior(model, TrialBatch([z]), 0), start=-0.2, channel_names=names, true_events=[0.3]
    )
    *_, points, prediction = figure.axes
    assert prediction.get_xlim() == pytest.approx((-0.2, 0.6), abs=0.021)
    assert points.lines[-1].get_xdata() == pytest.approx([0.1])
    assert {label.get_text() for label in prediction.get_yticklabels()} <= set(names)
    assert [text.get_text().split()[1] for text in prediction.texts] == ["Hz"] * 4


def test_a_scale_bar_is_as_long_as_it_says():
    ramp = np.linspace(0, 70.5, 30)
    z = np.stack([ramp, ramp / 1000], 1)
    (ax,) = plots.prediction(z, z, 0.1, channels=[0, 1]).axes
    for column, (bar, text, line) in enumerate(zip(ax.lines[:2], ax.texts, ax.lines[-2:], strict=True)):
        assert np.ptp(bar.get_ydata()) / np.ptp(line.get_ydata()) == pytest.approx(
            float(text.get_text()) / z[-1, column]
        )
