"""The faults that users of other catch-curve tools have met."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxcc
from jaxcc import DataError, JaxccWarning
from jaxcc.survival.kernels import KERNELS
from tests.survival.conftest import curve, estimate

# The zero in COUNTS is far from its curve. tests/test_assumptions.py checks that warning.
pytestmark = pytest.mark.filterwarnings("ignore:.*overdispersed")
REGRESSIONS = ["regression", "weighted-regression"]
NEED_COUNTS = [name for name in KERNELS if name not in REGRESSIONS]
RATES = [0.09, 0.06, 0.03, 0.02]
COUNTS = [90, 61, 30, 0, 12, 5, 2]


def everything(data, first_age=0, **options):
    return jaxcc.estimate_survival(data, "all", first_age=first_age, **options).to_frame()


@pytest.mark.thorough
@pytest.mark.parametrize("method", NEED_COUNTS)
def test_rates_are_refused_where_counts_are_needed(method):
    with pytest.raises(DataError, match=r"sample_size.*regression"):
        estimate(curve(RATES, 7), method, 7)
    sized = estimate(curve(RATES, 7, sample_size=200), method, 7)
    counted = estimate(curve([90, 60, 30, 20], 7), method, 7)
    assert [sized.Z, sized.Z_se, sized.n] == pytest.approx([counted.Z, counted.Z_se, 200])


def test_regression_takes_rates():
    found = estimate(curve(RATES, 7), "regression", 7)
    assert pytest.approx(-stats.linregress(range(4), np.log(RATES)).slope) == found.Z
    assert np.isnan(found.n)
    with pytest.raises(DataError, match=r"positive weight.*regression"):
        estimate(curve(RATES, 7), "weighted-regression", 7)
    with pytest.raises(DataError, match="sample_size"):
        jaxcc.multiyear(curve([RATES, RATES], 7), first_age=7)


def test_rescaling_and_likely_percentages_are_reported():
    result = jaxcc.estimate_survival(curve(COUNTS, sample_size=50), "mle", first_age=0)
    assert result.to_frame()["n"][0] == pytest.approx(50)
    assert "scaled" in repr(result)
    with pytest.warns(JaxccWarning, match="percentages"):
        jaxcc.estimate_survival(curve([[50, 30, 20], [60, 30, 10]]), "mle", first_age=0)


@pytest.mark.thorough
def test_zero_catches_count_in_likelihoods_and_are_reported_by_regressions():
    frame = everything(curve(COUNTS)).set_index("method")
    assert np.isfinite(frame[["Z", "Z_se", "S_lower"]]).all(axis=None)
    assert frame.loc["mle", "S"] == pytest.approx(206 / 406)
    assert frame.index[frame["message"].str.contains("zero catch")].tolist() == REGRESSIONS


def test_absent_and_unordered_ages_keep_their_values():
    table = pd.DataFrame({"age": [6, 0, 4, 1, 5, 2], "catch": [2, 90, 12, 61, 5, 30]})
    expected = everything(curve(COUNTS))["Z"]
    np.testing.assert_array_equal(everything(table)["Z"], expected)
    with pytest.warns(JaxccWarning, match="Ages 3 are not in the table"):
        found = everything(jaxcc.Compositions(table["catch"].to_numpy(), table["age"]))
    np.testing.assert_array_equal(found["Z"], expected)


@pytest.mark.thorough
def test_ages_may_start_at_zero_or_anywhere():
    early, late = everything(curve(COUNTS)), everything(curve(COUNTS, 60), 60)
    exact = ~early["method"].str.startswith("poisson")  # these add more zeros to older curves
    np.testing.assert_allclose(early["Z"][exact], late["Z"][exact], rtol=1e-12)
    np.testing.assert_allclose(early["Z"], late["Z"], rtol=1e-3)


def test_a_bad_sample_changes_no_other():
    with pytest.warns(JaxccWarning, match="missing"):
        data = curve([COUNTS, [9, np.nan, 3, 2, 1, 0, 0], [0] * 7, [5] + [0] * 6])
    with pytest.warns(JaxccWarning, match="missing or doubtful"):
        frame = everything(data)
    pd.testing.assert_frame_equal(frame[:9], everything(curve(COUNTS)), check_exact=True)
    assert (frame["status"][9:-1] == "invalid_data").all()
    assert frame["Z"][9:-1].isna().all()
    assert frame["message"][9:18].str.contains("missing").all()
    with pytest.raises(DataError, match="missing"):
        everything(data.select(2))


def test_a_plus_group_is_censored():
    counts = np.array([100, 75, 66, 50, 210])

    def nll(Z):
        ages = stats.geom(1 - np.exp(-Z), loc=-1)
        return -counts @ np.r_[ages.logpmf(range(4)), ages.logsf(3)]

    Z = optimize.minimize_scalar(nll, bounds=(0.01, 3), options={"xatol": 1e-10}).x
    se = 1e-4 / np.sqrt(nll(Z + 1e-4) - 2 * nll(Z) + nll(Z - 1e-4))
    data = jaxcc.Compositions(counts, ["6", "7", "8", "9", "10+"])
    frame = everything(data, 6).set_index("method")
    np.testing.assert_allclose(frame.loc[["mle", "poisson"], ["Z", "Z_se"]], [[Z, se]] * 2, 1e-5)
    np.testing.assert_allclose(frame["Z"], Z, rtol=0.05)  # as a single age it would give 0.35
    left_out = frame["message"].str.contains("plus group was left out")
    assert frame.index[left_out].tolist() == [*REGRESSIONS, "poisson-random-intercept"]
    assert frame["censored"].tolist() == [0 if out else 210 for out in left_out]
    assert frame["n"].tolist() == [291 if out else 501 for out in left_out]
    pooled = everything(curve([100, 75, 66, 50, 200, 0, 10], 6), 6, plus_age=10)
    np.testing.assert_array_equal(pooled["Z"], frame["Z"])


def test_an_empty_plus_group_changes_nothing():
    with_plus, without = (everything(curve([*COUNTS, 0], plus_group=p)) for p in (True, False))
    pd.testing.assert_frame_equal(with_plus, without)


def test_last_age_leaves_fish_out_and_warns_of_the_bias():
    data = curve([128, 64, 32, 16, 8, 4, 2, 1])
    with pytest.warns(JaxccWarning, match="biases Z upwards"):
        frame = everything(data, last_age=3).set_index("method")
    assert frame.loc["mle", "Z"] == estimate(curve([128, 64, 32, 16]), "mle").Z
    unbiased = [*REGRESSIONS, "poisson", "poisson-random-intercept"]
    np.testing.assert_allclose(frame.loc[unbiased, "Z"], np.log(2), rtol=1e-5)
    assert frame.index[~frame["message"].str.contains("upwards")].tolist() == unbiased


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"first_age": 1}, "outside the table's ages"),
        ({"first_age": 30}, "outside the table's ages"),
        ({"first_age": 2.5}, "whole number"),
        ({"first_age": "summit"}, "peak-plus-one"),
        ({"first_age": 4, "last_age": 4}, "at least two ages"),
        ({"last_age": 6, "plus_age": 6}, "not both"),
        ({"method": "chapman-robsn"}, "Did you mean 'chapman-robson'"),
        ({"method": []}, "Unknown method"),
        ({"level": 95}, "level"),
        ({"method": "bayes", "prior": (-1, 0)}, "prior"),
        ({"method": "bayes", "prior": (np.nan, 1)}, "prior"),
        ({"method": "bayes", "prior": 1}, "prior"),
        ({"method": "mle", "prior": (1, 1)}, "applies only to bayes"),
        ({"method": "regression", "min_count": -1}, "min_count"),
        ({"overdispersion": "some"}, "overdispersion"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(DataError, match=words):
        jaxcc.estimate_survival(curve(COUNTS, 2), **options)


def test_bins_must_be_single_whole_ages():
    with pytest.raises(DataError, match="whole ages"):
        estimate(curve(COUNTS, kind="length"), "mle")
    data = jaxcc.Compositions([50, 40, 20, 9, 8], ["0-1", "2", "3", "4", "5-7"])
    with pytest.raises(DataError, match="5-7 holds several ages"):
        estimate(data, "mle", 2)
    assert pytest.approx(62 / 131) == estimate(data, "mle", "peak", plus_age=5).S


@pytest.mark.parametrize(
    ("counts", "method", "words"),
    [
        ([30, 12], "regression", "too few ages"),
        ([30, 0, 12], "weighted-regression", "too few ages"),
        ([0, 1], "chapman-robson", "too few fish"),
        ([0, 30, 12, 3], "heincke", "fish at the first age"),
        ([3e12, 1e12], "mle", "exceeds"),
    ],
)
def test_too_little_or_too_much_data(counts, method, words):
    with pytest.raises(DataError, match=words):
        estimate(curve(counts), method)


@pytest.mark.parametrize("method", KERNELS)
@pytest.mark.parametrize(
    ("counts", "words"),
    [([40, 0, 0, 0], "one age|too few ages"), ([0, 0, 40, 0], "age"), ([3, 9, 20, 50], "rising")],
)
def test_one_age_or_a_rising_curve_is_never_passed_as_sound(method, counts, words):
    with pytest.warns(JaxccWarning, match=words):
        result = jaxcc.estimate_survival(curve([counts, [50, 20, 9, 3]]), method, first_age=0)
    bad, good = result.to_frame().itertuples()
    assert bad.status in ("invalid_data", "unreliable")
    assert np.isnan(bad.S) if bad.status == "invalid_data" else 0 < bad.S < 1
    assert good.status in ("converged", "at_bound")


@pytest.mark.parametrize("counts", [[3, 9, 20, 50], [7, 7, 7, 7]])
def test_regression_gives_no_survival_above_one(counts):
    with pytest.raises(DataError, match="flat or rising"):
        estimate(curve(counts), "regression")


def test_the_peak_rule_refuses_a_rising_curve():
    with pytest.raises(DataError, match="rises to its oldest age"):
        jaxcc.estimate_survival(curve([3, 9, 20, 50]))


def test_negative_regression_weights_become_zero():
    counts = np.array([200, 60, 25, 3, 2, 1, 1, 1.0])
    ages, y = np.arange(8), np.log(counts)
    weight = np.polyval(np.polyfit(ages, y, 1), ages)
    kept = weight > 0
    assert not kept.all()
    line, covariance = np.polyfit(ages[kept], y[kept], 1, w=np.sqrt(weight[kept]), cov=True)
    found = estimate(curve(counts), "weighted-regression")
    assert [found.Z, found.Z_se] == pytest.approx([-line[0], np.sqrt(covariance[0, 0])])
    assert "Negative weights" in found.message
