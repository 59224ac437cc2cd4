"""A long trial that is smoothed in pieces, against the same trial smoothed whole."""

import pytest
import torch
from torch.testing import assert_close

from tests.problems import random_problem
from torch_hsde.inference.backends import numba
from torch_hsde.inference.backends.numba import smoothing
from torch_hsde.inference.types import PseudoObservations

LENGTH = 4 * 2100  # four pieces


def problem(lengths, count=1, **options):
    dynamics, pseudo_obs, lengths, uniforms = random_problem(2, lengths, islands=count, **options)
    genealogy = numba.run_filter(dynamics, pseudo_obs, lengths, uniforms, 1, 50)
    return (
        dynamics,
        pseudo_obs,
        lengths,
        numba.trace_paths(genealogy, lengths, torch.arange(count).expand(len(lengths), -1)),
    )


def dimmed(pseudo_obs, steps, strength):
    factor, target = pseudo_obs.factor.clone(), pseudo_obs.target.clone()
    factor[:, steps] *= strength
    target[:, steps] *= strength
    return PseudoObservations(factor, target)


def without_feedback(dynamics):
    """The latents then wander without bound, and never forget by themselves."""
    return dynamics._replace(feedback=0 * dynamics.feedback)


@pytest.fixture
def compare(monkeypatch):
    """Checks a problem's moments, and returns the seams that were kept after each attempt."""

    def run(*inputs, tolerance=1e-10):
        revise, kept = smoothing.revise_seams, []
        monkeypatch.setattr(smoothing, "revise_seams", lambda *given: kept.append(revise(*given)) or kept[-1])
        pieced = numba.smooth(*inputs, statistics=True)
        monkeypatch.setattr(smoothing, "plan_seams", lambda paths: {})
        assert_close(pieced, numba.smooth(*inputs, statistics=True), rtol=tolerance, atol=tolerance)
        return kept

    return run


@pytest.mark.parametrize(("length", "count", "pieces"), [(LENGTH, 1, 4), (LENGTH + 3, 3, 4), (33_001, 1, 16)])
def test_pieces_equal_the_whole(compare, length, count, pieces):
    (kept,) = compare(*problem([length], count, rows=3))
    assert len(kept) == pieces - 1


def test_pieces_equal_the_whole_in_float32(compare):
    (kept,) = compare(*problem([LENGTH], dtype=torch.float32), tolerance=1e-5)
    assert len(kept) == 3


@pytest.mark.parametrize("gap", [slice(3800, 4200), slice(4200, 4600)], ids=["before", "after"])
def test_a_seam_beside_a_gap_is_given_up(compare, gap):
    dynamics, pseudo_obs, lengths, paths = problem([LENGTH])
    kept = compare(without_feedback(dynamics), dimmed(pseudo_obs, gap, 0), lengths, paths, tolerance=1e-8)
    assert [list(plan) for plan in kept] == [[2100, 6300]] * 2


def test_margins_widen_where_the_data_are_faint(compare):
    dynamics, pseudo_obs, lengths, paths = problem([LENGTH])
    kept = compare(
        without_feedback(dynamics), dimmed(pseudo_obs, slice(3000, 5400), 0.15), lengths, paths, tolerance=1e-8
    )
    assert kept == [{2100: 256, 4200: 1024, 6300: 256}] * 2


def test_a_state_that_never_forgets_is_smoothed_whole(compare):
    dynamics, pseudo_obs, lengths, paths = problem([LENGTH])
    still = {
        name: 1e-14 * getattr(dynamics, name) for name in ("mark_covariance", "latent_variance", "bridge_variance")
    }
    assert compare(without_feedback(dynamics)._replace(**still), pseudo_obs, lengths, paths, tolerance=0) == [{}]


def test_a_long_trial_is_smoothed_alike_in_any_batch_and_on_any_threads():
    dynamics, pseudo_obs, lengths, paths = problem([17_000, 40, LENGTH], dtype=torch.float32)
    pseudo_obs.factor[0, 1800:2500] = pseudo_obs.target[0, 1800:2500] = 0
    dynamics, before = without_feedback(dynamics), torch.get_num_threads()
    try:
        torch.set_num_threads(2)
        together = numba.smooth(dynamics, pseudo_obs, lengths, paths, True)
        torch.set_num_threads(1)
        for trial in torch.arange(3)[:, None]:
            its_data = PseudoObservations._make(field[trial] for field in pseudo_obs)
            alone = numba.smooth(dynamics, its_data, lengths[trial], paths[trial], True)
            assert_close(alone, together.select(trial), rtol=0, atol=0)
    finally:
        torch.set_num_threads(before)
