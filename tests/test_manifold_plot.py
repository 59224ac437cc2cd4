import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tests.heads.examples import DT, make_data, make_model, seeded
from torch_hsde import plots

LENGTHS = [30, 12, 20]
INSIDE = torch.arange(30) < torch.tensor(LENGTHS)[:, None]


@pytest.fixture(scope="module")
def inferred():
    model = make_model("poisson")
    with torch.no_grad():
        return model, model(make_data("poisson"), LENGTHS, seeded())


def test_bins_are_coloured_by_behaviour_and_by_a_named_channels_rate(inferred):
    model, posterior = inferred
    behaviour = [np.arange(length)[:, None] + 100.0 * trial for trial, length in enumerate(LENGTHS)]
    figure = plots.manifold(model, posterior, behaviour, ["$b$"], ["a", "$b$", "c", "d", "e"], label="speed")
    first, second = (ax for ax in figure.axes if ax.get_title())
    assert (first.get_title(), second.get_title()) == ("speed", "$b$") and not second.title.get_parse_math()
    assert_allclose(first.collections[0].get_offsets(), posterior.mean[INSIDE])
    assert_allclose(first.collections[0].get_array(), np.concatenate(behaviour)[:, 0])
    rates = model.predict(posterior).detach()[INSIDE][:, 1] / DT
    assert_allclose(second.collections[0].get_array(), rates.sort().values, rtol=1e-5)


def test_labels_get_a_colour_each(inferred):
    (ax,) = plots.manifold(*inferred, ["right", "left", "right"]).axes
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["left", "right"]
    assert [len(line.get_xdata()) for line in ax.lines] == [12, 50]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"color": np.zeros((3, 30, 2))}, "single value in every bin"),
        ({"color": [1, 2]}, "each of the 3 trials"),
        ({"channels": ["x"]}, "No channel is named 'x'"),
        ({"dims": [0]}, "two or three"),
    ],
)
def test_what_cannot_be_drawn_is_refused(inferred, options, message):
    with pytest.raises(ValueError, match=message):
        plots.manifold(*inferred, **options)
