import pytest
import torch

from torch_hsde.parallel import join_rows, map_rows


@pytest.mark.parametrize("count", [1, 2, 3, 31])
@pytest.mark.parametrize("row_size", [1, 2**17, 2**20])
def test_every_row_is_in_one_slice_and_no_slice_is_empty(count, row_size):
    rows = torch.arange(count)
    assert min(map_rows(len, rows, row_size=row_size)) > 0
    with torch.no_grad():
        assert join_rows(lambda part: [2 * part], rows, row_size=row_size)[0].equal(2 * rows)
