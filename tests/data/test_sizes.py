"""Scaling samples to their sizes."""

import warnings

import numpy as np
import pytest

from jaxcc import Compositions, JaxccWarning
from jaxcc.data.compositions import scale_to_size


def test_proportions_come_back_whole_and_other_samples_are_left_alone():
    counts = np.array([29.0, 57, 14, 7])
    rows = [counts / 107, counts / 10, 1e12 * counts, 0 * counts]
    found = scale_to_size(Compositions(rows, sample_size=[107, np.nan, np.nan, np.nan]))
    np.testing.assert_array_equal(found.values, [counts, counts / 10, 0 * counts, 0 * counts])
    assert ["exceeds" in text for text in found.problems] == [False, False, True, False]
    assert "were scaled" in found.notes[0]


def test_percentages_are_questioned_even_if_rounded():
    exact, rounded = [50, 30, 20], [51, 30, 20]
    with pytest.warns(JaxccWarning, match="sums to 100"):
        scale_to_size(Compositions(exact))
    with pytest.warns(JaxccWarning, match="sums to about 100"):
        scale_to_size(Compositions([exact, rounded]))
    with warnings.catch_warnings(action="error"):
        scale_to_size(Compositions(rounded))
        scale_to_size(Compositions(exact, sample_size=100))
