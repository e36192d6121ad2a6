import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import median_filter

from edge.training.mixture import _running_median


@given(st.lists(st.integers(0, 5), min_size=1, max_size=12))
def test_the_running_median_is_scipys(run):
    expected = median_filter(np.pad(run, 2, mode="reflect"), 5)[2:-2]
    assert _running_median(np.array(run, dtype=float)).tolist() == expected.tolist()
