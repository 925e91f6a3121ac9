"""Tables that are open-ended, cut, closed or partly bad."""

import numpy as np
import pandas as pd
import pytest

import jaxcc
from jaxcc import DataError, JaxccWarning
from tests.survival.conftest import curve, estimate

HALVING = [128, 64, 32, 16, 8, 4, 2, 1]
FISH = pd.DataFrame({"year": [1] * 6 + [2] * 3, "age": [3, 3, 3, 4, 4, 6, 3, 3, 4.5]})


def test_a_first_age_below_those_caught_starts_with_zeros():
    with pytest.warns(JaxccWarning, match="Ages 2.* are not in the table"):
        found = estimate(FISH[:6], "mle", 2)
    assert pytest.approx(11 / 17) == found.S
    assert estimate(FISH[:6], "mle", "peak").first_age == 3


def test_an_age_that_is_not_whole_marks_only_its_sample():
    with pytest.warns(JaxccWarning, match="4.5 is not a whole number"):
        frame = jaxcc.estimate_survival(FISH, "mle", first_age=3).to_frame()
    assert frame["status"].tolist() == ["converged", "invalid_data"]
    assert frame["S"][0] == pytest.approx(5 / 11)


def test_a_subcomposition_without_the_old_ages_is_truncated():
    cut = curve(HALVING).subcomposition(range(4))
    assert pytest.approx(np.log(2)) == estimate(cut, "poisson").Z
    with pytest.warns(JaxccWarning, match="biases Z upwards"):
        estimate(cut, "mle")
    for data, options in ((cut, {"plus_age": 2}), (cut.with_plus_group(2), {})):
        with pytest.raises(DataError, match="plus group would lack them"):
            estimate(data, "mle", **options)


def test_closing_counts_changes_no_estimate():
    data = curve([40, 20, 11, 5, 1])  # scaled back, the 5 falls just short
    whole, closed = (estimate(one, "regression", min_count=5) for one in (data, data.close()))
    pd.testing.assert_series_equal(whole, closed, check_exact=True)


def test_an_amalgamated_plus_group_is_censored():
    data = curve(HALVING, plus_group=True)
    assert estimate(data.amalgamate([0, 1, 2, 3]), "mle").Z == estimate(data, "mle", plus_age=4).Z


def test_a_rule_gives_a_bad_sample_no_first_age():
    with pytest.warns(JaxccWarning):
        result = jaxcc.estimate_survival(curve([[1, 5, 50, 30, 12, 4], [np.nan] * 6]), "mle")
    assert result.to_frame()["first_age"].isna().tolist() == [False, True]
    assert "The first age is 3, by" in repr(result)


@pytest.mark.parametrize("others", [[], [[0, 0, 0]]])
def test_likely_percentages_are_reported_alone_and_beside_a_bad_sample(others):
    with pytest.warns(JaxccWarning) as caught:
        jaxcc.estimate_survival(curve([[50, 30, 20], *others]), "mle", first_age=0)
    assert any("percentages" in str(item.message) for item in caught)


def test_limits_beyond_a_survival_of_one_are_explained():
    found = estimate(curve([30, 9, 12]), "regression")
    assert found.S_upper > 1
    assert "above S = 1" in found.message
