"""The same cells in another state, whose latents move at another speed."""

import copy
import warnings

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d

from tests.quick import fit
from torch_hsde import RaoBlackwellFilter, adapt, infer, load

ENGINE = RaoBlackwellFilter(16, num_paths=2)


def state(width, seed):
    """Counts, their rates and their latents, which are smooth over that many bins."""
    rng = np.random.default_rng(seed)
    latents = gaussian_filter1d(rng.normal(size=(24, 210, 2)), width, axis=1)[:, 80:-80]
    latents /= latents.std()
    rates = 0.5 * np.logaddexp(0, latents @ np.random.default_rng(0).normal(size=(2, 24)))
    return rng.poisson(rates), rates, latents


@pytest.fixture(scope="module")
def awake():
    return fit(state(15, 1)[0], 0.02, 2, engine=ENGINE, max_epochs=15)


def warnings_of(model, counts):
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = infer(model, counts)
    return results, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("width", [15, 30])
def test_new_data_that_are_no_faster_get_no_warning(awake, width):
    assert "faster" not in warnings_of(awake, state(width, 2)[0])[1]


def test_faster_data_are_noticed_and_the_named_call_mends_their_bands(awake, tmp_path):
    (counts, rates, _), before = state(1.5, 2), copy.deepcopy(awake.state_dict())

    def coverage(results):
        return (abs(results.rates - rates) < 1.96 * results.rate_std).mean()

    results, said = warnings_of(awake, counts)
    assert "adapt(model, recording, learn='dynamics')" in said and coverage(results) < 0.7
    adapt(awake, counts, learn="dynamics", max_epochs=15).save(tmp_path / "asleep.pt")
    asleep = load(tmp_path / "asleep.pt")
    assert coverage(infer(asleep, counts)) > 0.88 and asleep.held_out_score > 0
    assert "faster" not in warnings_of(asleep, state(1.5, 3)[0])[1]
    torch.testing.assert_close(awake.state_dict(), before, equal_nan=True)
    torch.testing.assert_close(asleep.head.state_dict(), awake.head.state_dict(), equal_nan=True)
    assert asleep.process.frame.basis.equal(awake.process.frame.basis) and asleep.head.weight.requires_grad


def test_a_guided_model_adapts_to_a_state_without_behaviour_and_still_predicts_it():
    (counts, _, latents), (asleep, _, truth) = state(15, 1), state(4, 2)
    model = fit(counts, 0.02, 2, guide=list(latents[..., :1]), engine=ENGINE, max_epochs=3, dynamics="nonlinear")
    adapted = adapt(model, asleep, learn="dynamics", max_epochs=3, held_out_score=False)
    assert np.corrcoef(infer(adapted, asleep).predicted_behavior.values.ravel(), truth[..., 0].ravel())[0, 1] > 0.8


def test_what_does_not_suit_the_same_cells_is_refused(awake):
    counts = state(15, 2)[0]
    for data, options, words in [
        (counts[..., :20], {"learn": "dynamics"}, "20 channels"),
        (counts, {"learn": "process"}, "learn"),
        (counts, {"learn": "dynamics", "manifold": "curved"}, "keeps the model's head"),
    ]:
        with pytest.raises(ValueError, match=words):
            adapt(awake, data, **options)
