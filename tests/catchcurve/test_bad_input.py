"""Bad input: a clear error alone, and a status within a batch."""

import numpy as np
import pandas as pd
import pytest

import jaxcc
from tests.catchcurve.conftest import example_3


def spoil(simulated, change):
    table = simulated.select(0, 1, 2).to_frame().astype(object)
    table.loc["1"] = change(list(table.loc["1"]))
    return table


FAULTS = {
    "is negative": lambda row: [*row[:3], -2, *row[4:]],
    "'many' is not a finite number": lambda row: [*row[:3], "many", *row[4:]],
    "'inf' is not a finite number": lambda row: [*row[:3], np.inf, *row[4:]],
    "count is missing": lambda row: [*row[:3], None, *row[4:]],
    "there are no fish": lambda row: [0] * len(row),
    "too few groups": lambda row: [5, 5] + [0] * (len(row) - 3) + [5],
    "anomaly at age 19 is outside": lambda row: row[:13] + [0] * (len(row) - 13),
}


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:1 of 3 samples")
@pytest.mark.parametrize("cause", FAULTS)
def test_error_alone_and_status_in_a_batch(simulated, cause):
    table = spoil(simulated, FAULTS[cause])
    with pytest.raises(jaxcc.DataError, match=cause):
        example_3().fit(table.loc[["1"]])
    with pytest.raises(jaxcc.DataError, match=cause):
        example_3().fit(jaxcc.Compositions(table).select("1"))

    with pytest.warns(jaxcc.JaxccWarning, match="1 invalid_data"):
        fit = example_3().fit(table)
    got = fit.to_frame()
    assert got.status[1] == "invalid_data"
    assert cause in got.message[1]
    assert got.loc[1, ["Z", "Z_se", "nll", "aicc"]].isna().all()
    clean = example_3().fit(simulated.select(0, 2)).to_frame()
    pd.testing.assert_frame_equal(got.drop(1).reset_index(drop=True), clean, check_exact=True)

    assert fit.profile_interval().lower.isna().tolist() == [False, True, False]
    summary = fit.bootstrap(10, seed=1).summary()
    assert summary[summary.parameter == "Z"].failed.tolist() == [0, 10, 0]


@pytest.mark.parametrize("age", [4, 28, 90])
def test_an_anomaly_outside_the_model(simulated, age):
    model = example_3(anomalies=(11, age))
    for call in (model.fit, model.compare):
        with pytest.raises(
            jaxcc.DataError, match=f"anomaly at age {age} is outside the ages 5 to 27"
        ):
            call(simulated.select("0"))
    with pytest.warns(jaxcc.JaxccWarning):
        assert set(model.fit(simulated).solution.status) == {"invalid_data"}


def test_a_comparison_keeps_the_cases_that_have_enough_groups(simulated):
    with pytest.warns(jaxcc.JaxccWarning, match="2 invalid_data"):
        table = example_3(cuts=(9, 12, 16, 20)).compare(simulated.select("0")).to_frame()
    assert list(table.case) == [1, 2, 3, 4]
    assert list(table.weight[:2]) == [1, 0]
    assert "AICc is infinite" in table.message[1]
    assert table["rank"][2:].isna().all()


def test_ranking_falls_back_on_aic_and_says_so(simulated):
    with pytest.warns(jaxcc.JaxccWarning):
        top = example_3(cuts=(10, 18)).compare(simulated.select("0")).to_frame().iloc[0]
    assert (top.ranked_by, top.weight, top.aicc) == ("aic", 1, np.inf)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"likelihood": "dirichelt"}, "Did you mean 'dirichlet'"),
        ({"first_age": 2.5}, "whole number"),
        ({"plus_age": 5}, "above the first age"),
        ({"plus_age": 10**9}, "from 0 to 1,000"),
        ({"full_selectivity_age": 8}, "at least 9"),
        ({"min_proportion": 2.5}, "0.01 is 1%"),
        ({"anomalies": (11, 11)}, "once"),
        ({"anomalies": "11,19"}, "must be ages"),
        ({"anomalies": (), "case": 3}, "needs anomalies"),
        ({"fixed": {"rho3": 1}}, "Unknown parameter 'rho3'"),
        ({"fixed": {"beta_k": 2}}, "from 0 to 1"),
        ({"fixed": {"Z": float("nan")}}, "bounds of Z"),
        ({"bounds": {"Z": (1, 0)}}, "lower first"),
        ({"bounds": {"tau": (0, np.inf)}}, "finite"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(jaxcc.DataError, match=cause):
        example_3(**options)


@pytest.mark.parametrize(
    ("options", "bins", "cause"),
    [
        ({"first_age": 0}, range(1, 6), "outside the table's ages"),
        ({"first_age": 9}, range(1, 6), "outside the table's ages"),
        ({"first_age": 2}, ["1-2", 3, 4, 5, 6], "splits the bin 1-2"),
        ({}, [0.5, 1.5, 2.5, 3.5, 4.5], "whole ages"),
        ({"likelihood": "multinomial"}, range(5), "needs the number of fish"),
        ({"cuts": (0, 1, 2, 3)}, range(5), "a group has no fish"),
    ],
)
def test_data_that_do_not_suit_the_model(options, bins, cause):
    with pytest.raises(jaxcc.DataError, match=cause):
        jaxcc.CatchCurve(**options).fit(jaxcc.Compositions([0.5, 0.3, 0.15, 0, 0.05], bins))


def test_doubtful_defaults_are_warned_of():
    with pytest.warns(jaxcc.JaxccWarning, match="peak at about age 2"):
        jaxcc.CatchCurve().fit(jaxcc.Compositions([5, 20, 60, 30, 10, 5], range(6)))
    with pytest.warns(jaxcc.JaxccWarning, match="Ages 3 are not in the table"):
        jaxcc.CatchCurve().fit(jaxcc.Compositions([90, 50, 30, 10, 5], [0, 1, 2, 4, 5]))


def test_closing_the_data_keeps_the_multinomials_sample_size(simulated):
    model, sample = example_3(likelihood="multinomial"), simulated.select("0")
    got, want = (
        model.fit(data).to_frame()[["sample_size", "Z_se", "nll"]]
        for data in (sample.close(), sample)
    )
    pd.testing.assert_frame_equal(got, want)


def test_a_subcomposition_needs_a_model_that_ends_with_it():
    part = jaxcc.Compositions(np.exp(-0.15 * np.arange(40)), sample_size=1e4).subcomposition(
        range(3, 16)
    )
    with pytest.raises(jaxcc.DataError, match="set last_age to 15"):
        jaxcc.CatchCurve().fit(part)
    fit = jaxcc.CatchCurve(last_age=15, likelihood="multinomial").fit(part)
    assert fit.parameters()["Z"] == pytest.approx(0.15, rel=1e-5)


@pytest.mark.filterwarnings("ignore:1 of 2")
@pytest.mark.parametrize("row", [(2004, 1, -5), (2004, 1.5, 5)])
def test_a_bad_sample_does_not_move_the_default_first_age(row):
    rows = [(2003, age, count) for age, count in enumerate([200, 130, 95, 60, 41, 30, 17, 45], 3)]
    alone, both = (pd.DataFrame(r, columns=["year", "age", "count"]) for r in (rows, [*rows, row]))
    got = jaxcc.CatchCurve().fit(both).to_frame()
    assert (got.Z[0], got.status[1]) == (
        jaxcc.CatchCurve().fit(alone).parameters()["Z"],
        "invalid_data",
    )
