"""Summaries of each channel, which go through the rows in pieces, against NumPy."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from tests.heads.examples import seeded
from torch_hsde._utils.parallel import allocate, join_rows
from torch_hsde.heads.base import channel_counts, channel_moments, channel_quantiles, channel_range


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # NumPy's, of the channel without data
def test_summaries_pass_over_missing_values():
    z = torch.randn(3001, 200, generator=seeded())
    z[:2000:3, ::2] = z[:, 5] = torch.nan
    values = z.double().numpy()
    assert_array_equal(channel_counts(z), np.isfinite(values).sum(0))
    assert_array_equal(channel_range(z), [np.nanmin(values, 0), np.nanmax(values, 0)])
    assert_allclose(torch.stack(channel_moments(z)), np.nan_to_num([np.nanmean(values, 0), np.nanstd(values, 0)]))
    quantiles = np.nanquantile(values, [0.01, 0.5], axis=0, method="nearest")
    assert_array_equal(channel_quantiles(z, 0.01, 0.5), np.nan_to_num(quantiles))


def test_infinities_count_in_the_range():
    z = torch.tensor([[torch.inf, -torch.inf], [torch.nan, torch.nan]])
    assert torch.equal(channel_range(z), z[[0, 0]])


@torch.no_grad()
def test_large_results_are_joined_in_order():
    z = torch.randn(6001, 200, generator=seeded())
    doubled, sums = join_rows(lambda piece: [2 * piece, piece[:, 0].double()], z, row_size=200)
    assert torch.equal(doubled, 2 * z) and torch.equal(sums, z[:, 0].double())
    assert allocate(z, 3, 2**19).is_contiguous() and doubled.data_ptr() % 64 == 0
