import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from estimation.numerics.running_median import running_median


@pytest.mark.parametrize("count", [1, 2, 5, 40])
@pytest.mark.parametrize(("mode", "padding"), [("mirror", "reflect"), ("reflect", "symmetric")])
def test_it_is_the_median_of_each_window_however_short_the_series(count, mode, padding):
    values = np.random.default_rng(0).normal(size=count)
    expected = np.median(sliding_window_view(np.pad(values, 15, padding), 31), axis=1)
    np.testing.assert_array_equal(running_median(values, 31, mode), expected)
