"""The figures hold the right numbers, and draw for every shape of input."""

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from torch_hsde import HSDE, Events, GaussianHead, PoissonHead, Posterior, plots

DT = 0.1
HOSTILE = ["$a^$", "_hidden", r"50% \bad"]

pytestmark = pytest.mark.filterwarnings("error")


def make_posterior(lengths, dim=2):
    """Sinusoids with a standard deviation of 0.5, and an inducing point every four bins."""
    lengths = torch.tensor(lengths)
    batch, steps = len(lengths), int(lengths.max())
    step = torch.arange(steps)
    inside = step < lengths[:, None]
    mean = (0.3 * step[:, None] + torch.arange(dim) + torch.arange(batch)[:, None, None]).sin()
    mean, covariance = mean * inside[..., None], 0.25 * torch.eye(dim) * inside[..., None, None]
    count = ((lengths + 3) // 4)[:, None].expand(-1, 2)
    order = torch.arange(1, int(count.max()) + 1)
    times = 4 * DT * order.double() * (order <= count[..., None])
    events = Events(times, 4 * DT * (times > 0), times[..., None].expand(-1, -1, -1, dim), count)
    probability = inside * (1 + torch.arange(batch)[:, None]) / 10
    return Posterior(mean, covariance, -mean, covariance, probability, events, lengths, lengths, lengths)


def is_png(figure):
    return figure._repr_png_().startswith(b"\x89PNG")


def test_latents_show_the_trials_mean_band_and_inducing_points():
    posterior = make_posterior([20, 10], dim=1)
    (ax,) = plots.latents(posterior, DT, trial=1).axes
    mean, (line, points) = posterior.mean[1, :10, 0].numpy(), ax.lines
    np.testing.assert_allclose(line.get_xydata(), np.stack([DT * np.arange(10), mean], 1))
    np.testing.assert_allclose(points.get_xydata(), [[0.4, mean[4]], [0.8, mean[8]]])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(mean.max() + 0.98, abs=1e-3)
    np.testing.assert_allclose(plots.drift(posterior, DT, 1).axes[0].lines[0].get_ydata(), -mean)


def test_truth_is_aligned_on_request():
    posterior = make_posterior([20], dim=1)
    truth = torch.cat([3 * posterior.mean + 2, torch.ones(1, 20, 1)], -1)
    mean, aligned, _ = plots.latents(posterior, DT, truth=truth, align=True).axes[0].lines
    np.testing.assert_allclose(aligned.get_ydata(), mean.get_ydata(), atol=1e-5)


def test_event_probability_averages_over_the_trials_that_reach_each_bin():
    (bars,) = plots.event_probability(make_posterior([4, 2]), DT).axes[0].patches
    np.testing.assert_allclose(bars.get_data().values, [0.15, 0.15, 0.1, 0.1], rtol=1e-6)


def test_rates_are_per_second_and_errors_skip_missing_bins():
    z, expected = np.array([0, 2, np.nan, 1]), np.full(4, 0.5)
    rate, spikes = plots.firing_rate(z, expected, DT).axes[0].lines
    np.testing.assert_allclose(rate.get_ydata(), 5)
    np.testing.assert_allclose(spikes.get_xdata(), [0.1, 0.3])
    texts = plots.comparison(z, {"flat": expected}, DT).axes[0].get_legend().get_texts()
    assert texts[1].get_text() == "flat (MSE 0.917)"


@pytest.mark.parametrize(("head", "dim", "lengths"), [(GaussianHead, 1, [1]), (PoissonHead, 12, [30, 9])])
def test_every_panel_draws(head, dim, lengths):
    posterior, model = make_posterior(lengths, dim), HSDE(head(dim, dim), DT)
    z = model.head.sample(posterior.mean, torch.Generator().manual_seed(0)).detach()
    z[:, :, -1] = torch.nan
    assert is_png(plots.overview(model, z, posterior, trial=-1, truth=posterior.mean))
    assert is_png(plots.trajectories(posterior, DT, truth=posterior.mean))
    assert is_png(plots.inducing_points(posterior, DT, trial=-1))


def test_a_long_trial_is_thinned_without_losing_a_peak():
    posterior = make_posterior([200_000], dim=1)
    posterior.mean[0, 123_457] = 50
    figure = plots.overview(HSDE(GaussianHead(5, 1), DT), posterior.mean.expand(-1, -1, 5), posterior)
    assert max(len(line.get_xdata()) for ax in figure.axes for line in ax.lines) <= 8000
    assert figure.axes[1].lines[0].get_ydata().max() == 50
    assert is_png(figure)


def test_users_text_is_shown_as_it_is():
    posterior = make_posterior([8, 8, 8], dim=3)
    paths = plots.trajectories(posterior, DT, conditions=HOSTILE)
    assert {text.get_text() for text in paths.axes[0].get_legend().get_texts()} == set(HOSTILE)
    assert is_png(paths)
    for channels in ([0], [0, 1, 2]):
        assert is_png(plots.prediction(posterior.mean, posterior.mean, DT, channels=channels, channel_names=HOSTILE))


def test_trials_of_one_condition_share_a_colour():
    (ax,) = plots.trajectories(make_posterior([8, 6, 7]), DT, conditions=torch.tensor([2, 1, 2])).axes
    first, second, third = (line.get_color() for line in ax.lines[::2])
    assert first == third != second


def test_draws_into_given_axes():
    figure = Figure()
    ax = figure.subfigures(1, 2)[0].add_subplot()
    assert plots.latents(make_posterior([8]), DT, ax=ax) is figure
    assert ax.lines


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda p: plots.latents(p, DT, trial=2), "trial must be"),
        (lambda p: plots.latents(p, 0), "dt"),
        (lambda p: plots.latents(p, DT, truth=np.zeros((8, 3))), "align=True"),
        (lambda p: plots.prediction(p.mean, p.mean[..., :1], DT), "shape"),
        (lambda p: plots.prediction(p.mean, p.mean, DT, channel_names=["a"]), "channel_names"),
        (lambda p: plots.trajectories(p, DT, conditions=[1]), "conditions"),
        (lambda p: plots.trajectories(p, DT, dims=[5]), "dimension"),
    ],
)
def test_refuses_bad_input(draw, message):
    with pytest.raises(ValueError, match=message):
        draw(make_posterior([8, 8]))
