import numpy as np
import pytest

from estimation.numerics.columns import row_keys


@pytest.mark.parametrize("size", [1, 1e7])
def test_row_keys_sort_and_group_as_the_rows_do(size):
    cells = size * np.random.default_rng(0).integers(-3, 4, (500, 3)).astype(float)
    expected = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    assert np.array_equal(np.unique(row_keys(cells), return_inverse=True)[1], expected)
