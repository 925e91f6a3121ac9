"""The unsmoothed key, against sums by hand and Quinn and Deriso's variance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcc

AGED = np.array([[8, 2, 0], [3, 5, 2], [0, 4, 8], [0, 0, 5]])
MEASURED = np.array([120, 300, 150, 30])
SIZES = np.array([10, 15, 20, 25])
SHARES = AGED / AGED.sum(1, keepdims=True)


def aged_table(rows=slice(None)):
    wide = pd.DataFrame(AGED, pd.Index(SIZES, name="length"), pd.Index([1, 2, 3], name="age"))
    return wide.iloc[rows].stack().rename("count").reset_index()


def measured(sizes=SIZES, counts=MEASURED):
    return pd.DataFrame({"length": sizes, "count": counts})


def test_the_key_is_the_table_of_proportions():
    table, n = jaxcc.ClassicKey().fit(aged_table()).to_frame(), AGED.sum(1, keepdims=True)
    assert_allclose(table["proportion"], SHARES.ravel())
    assert_allclose(table["se"], np.sqrt(SHARES * (1 - SHARES) / (n - 1)).ravel(), atol=1e-12)
    assert (table["lower"] < table["upper"]).all()
    assert table["upper"][2] == pytest.approx(stats.binomtest(0, 10).proportion_ci().high)
    assert table["lower"][11] == pytest.approx(stats.binomtest(5, 5).proportion_ci().low)


def test_the_composition_has_the_two_stage_variance():
    ages = jaxcc.age_composition(measured(), jaxcc.ClassicKey().fit(aged_table()))
    share = MEASURED / MEASURED.sum()
    p = share @ SHARES
    within = (share**2 / (AGED.sum(1) - 1)) @ (SHARES * (1 - SHARES))
    between = share @ (SHARES - p) ** 2 / MEASURED.sum()
    wanted = np.c_[p, np.sqrt(within + between), MEASURED @ SHARES]
    assert_allclose(ages.summary()[["proportion", "se", "number"]], wanted)
    assert_allclose(ages.length_at_age()["proportion"], (SHARES.T * share / p[:, None]).ravel())


def test_equal_hauls_give_the_standard_error_of_their_mean(aged):
    table = jaxcc.ClassicKey().fit(aged, where={"area": "east"}).to_frame()
    shares = aged.query("area == 'east'").pivot_table("count", "haul", ["length", "age"]) / 6
    wanted = shares.fillna(0).sem()
    assert_allclose(table.set_index(["length", "age"])["se"][wanted.index], wanted, atol=1e-12)


def test_finer_lengths_take_the_key_of_their_class():
    fine = measured([10, 14, 15, 19, 22, 29], [100, 20, 1, 299, 150, 30])
    ages = jaxcc.age_composition(fine, jaxcc.ClassicKey().fit(aged_table()))
    assert_allclose(ages.summary()["number"], MEASURED @ SHARES)


def test_lengths_with_no_aged_fish_are_reported_and_kept():
    key = jaxcc.ClassicKey(width=5).fit(aged_table([0, 2, 3]))
    filled = np.array([SHARES[0], SHARES[[0, 2]].mean(0), SHARES[2], SHARES[3], SHARES[3]])
    counts = np.r_[100, 50, 200, 100, 50]
    with pytest.warns(jaxcc.JaxccWarning, match=r"length 15, 30, where 20.00% of the fish"):
        ages = jaxcc.age_composition(measured([*SIZES, 30], counts), key)
    assert_allclose(ages.summary()["number"], counts @ filled)
    with pytest.warns(jaxcc.JaxccWarning, match="No fish was aged at length 15"):
        table = key.to_frame()
    assert table["borrowed"].equals(table["length"] == 15)
    assert table["se"].isna().equals(table["borrowed"])
    with pytest.warns(jaxcc.JaxccWarning):
        bars = key.plot().axes[0].patches
    assert_allclose([bar.get_height() for bar in bars], filled[:4].T.ravel())
    with pytest.raises(jaxcc.DataError, match="millimetres"):
        jaxcc.age_composition(measured(10 * SIZES), key)


def test_fitted_lengths_and_counted_ones_meet_either_key(hauls, aged, key):
    # A free logit for each class is the count itself, by another route.
    free = jaxcc.LengthModel("C(length) * area").fit(hauls)
    for one in (key, jaxcc.ClassicKey(by="area").fit(aged)):
        found, wanted = (jaxcc.age_composition(x, one, by=()).summary() for x in (hauls, free))
        assert_allclose(found["number"], wanted["number"])
        assert_allclose(found["se"], wanted["se"], rtol=0.03)
    with pytest.raises(jaxcc.DataError, match="Leave it out"):
        jaxcc.age_composition(hauls, key, bootstrap=10)


def test_the_command(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    aged_table().to_csv("aged.csv", index=False)
    measured().to_csv("lengths.csv", index=False)
    command = ("key", "aged.csv", "--classic")
    assert_allclose([row["proportion"] for row in cli(*command, "--json").rows], SHARES.ravel())
    rows = cli(*command, "--lengths", "lengths.csv", "--json").rows
    assert_allclose([row["number"] for row in rows], MEASURED @ SHARES)
    for show in ("proportions", "raw", "summary"):
        assert cli(*command, "--show", show).exit_code == 0
    for extra in (("--formula", "log(length)"), ("--show", "anova"), ("--bootstrap", 9)):
        assert f"--classic does not use {extra[0]}" in cli(*command, *extra).stderr


def test_pooled_years_are_not_sent_to_a_formula():
    aged, lengths = (
        pd.concat([table.assign(year=year) for year in (2020, 2021)])
        for table in (aged_table(), measured())
    )
    with pytest.warns(jaxcc.JaxccWarning, match="add year to by, or"):
        key = jaxcc.ClassicKey().fit(aged)
    with pytest.warns(jaxcc.JaxccWarning, match="add year to by, or"):
        jaxcc.age_composition(lengths, key)
