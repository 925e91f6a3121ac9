"""Ages for single fish."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcc
from jaxcc.logits.assignment import _draw
from tests.logits.test_classic import MEASURED, SHARES, SIZES, aged_table, measured


@pytest.fixture(scope="module")
def classic():
    return jaxcc.ClassicKey().fit(aged_table())


@pytest.fixture(scope="module")
def fish():
    rng = np.random.default_rng(0)
    lengths = rng.permutation(SIZES.repeat(MEASURED + 3)) + rng.integers(0, 50, 612) / 10
    return pd.DataFrame({"Length": lengths, "note": "x"}, index=np.arange(612)[::-1] * 2)


def test_semi_random_ages_are_the_expected_numbers_rounded(classic, fish):
    before, found = fish.copy(), jaxcc.assign_ages(fish, classic, seed=1)
    pd.testing.assert_frame_equal(found[list(fish)], before)
    pd.testing.assert_frame_equal(fish, before)
    counts = pd.crosstab(found["Length"] // 5, found["age"]).to_numpy()
    assert (abs(counts - (MEASURED + 3)[:, None] * SHARES) < 1).all()
    assert found.equals(jaxcc.assign_ages(fish, classic, seed=1))
    drawn = jaxcc.assign_ages(fish, classic)
    assert not drawn.equals(found)
    assert drawn.equals(jaxcc.assign_ages(fish, classic, seed=drawn.attrs["seed"]))


@pytest.mark.parametrize("method", ["semi-random", "random"])
def test_every_fish_has_the_keys_probabilities(method):
    p, cells = np.array([0.55, 0, 0.3, 0.15]), 5000
    ages = _draw(
        np.random.default_rng(1), np.tile(p, (cells, 1)), np.arange(cells).repeat(3), method
    )
    for place in ages.reshape(cells, 3).T:
        assert_allclose(np.bincount(place) / cells, p, atol=0.025)
    youngest = np.bincount((ages.reshape(cells, 3) == 0).sum(1), minlength=4) / cells
    wanted = stats.binom.pmf(range(4), 3, 0.55) if method == "random" else [0, 0.35, 0.65, 0]
    assert_allclose(youngest, wanted, atol=0.025)


def test_a_smooth_key_is_read_by_stratum_and_counts_become_fish(hauls, key):
    found = jaxcc.assign_ages(hauls, key, seed=1)
    assert (len(found), set(found["count"])) == (hauls["count"].sum(), {1})
    table = key.to_frame().set_index(["area", "length", "age"])["proportion"].unstack()
    expected = table.mul(hauls.groupby(["area", "length"])["count"].sum(), axis=0)
    counts = pd.crosstab([found["area"], found["length"]], found["age"])
    assert (abs(counts.to_numpy() - expected.to_numpy()) < 1).all()


def test_read_ages_stay_and_no_row_is_lost(classic):
    fish = pd.DataFrame({"length": [26, 26, None, 27, 41], "Age": [7, None, None, -9, None]})
    with pytest.warns(jaxcc.JaxccWarning) as said:
        found = jaxcc.assign_ages(fish, classic, layout="fish")
    assert found["Age"].fillna(0).tolist() == [7, 3, 0, 3, 3]
    assert found["age_assigned"].tolist() == [False, True, False, True, True]
    text = " ".join(str(item.message) for item in said)
    assert "No fish was aged at length 40" in text
    assert "have no length (the first is row 3)" in text


def test_each_year_has_its_own_key_or_is_left_without_ages():
    aged = pd.DataFrame({"year": [2001, 2002], "length": 20, "age": [1, 2], "count": 9})
    keys = jaxcc.ClassicKey(by="year", plus_age=2).fit(aged)
    fish = pd.DataFrame({"year": [2002, 2003, 2001, None], "length": 20.4})
    with pytest.warns(jaxcc.JaxccWarning) as said:
        found = jaxcc.assign_ages(fish, keys, layout="fish")
    assert found["age"].fillna(0).tolist() == [2, 0, 1, 0]
    assert found["plus_group"].tolist() == [True, False, False, False]
    text = " ".join(str(item.message) for item in said)
    assert all(words in text for words in ("no key for year 2003", "no length or year", "or older"))


def test_fish_that_cannot_be_aged(classic, fish, key):
    calls = {
        "method": lambda: jaxcc.assign_ages(fish, classic, "SR"),
        "row 1.*not a whole": lambda: jaxcc.assign_ages(measured(counts=MEASURED + 0.5), classic),
        "millimetres": lambda: jaxcc.assign_ages(measured(10 * SIZES), classic),
        "row 1.*spans": lambda: jaxcc.assign_ages(measured(["10-19", "20-29"], [3, 8]), classic),
        "area": lambda: jaxcc.assign_ages(fish, key),
        "Give the fish": lambda: jaxcc.assign_ages(classic, fish),
    }
    for complaint, call in calls.items():
        with pytest.raises(jaxcc.DataError, match=complaint):
            call()


def test_the_command_keeps_the_files_columns(cli, classic, fish, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    aged_table().to_csv("aged.csv", index=False)
    fish.assign(tag=[f"{i:04}" for i in range(len(fish))]).to_csv("fish.csv", index=False)
    command = ("key", "aged.csv", "--classic", "--assign", "fish.csv", "--seed", 3)
    for method in ("semi-random", "random"):
        assert cli(*command, "--assignment", method, "--output", "out.csv").exit_code == 0
        found, given = (pd.read_csv(name, dtype=str) for name in ("out.csv", "fish.csv"))
        pd.testing.assert_frame_equal(found[list(given)], given)
        wanted = jaxcc.assign_ages(fish, classic, method, seed=3)["age"]
        assert found["age"].astype(int).tolist() == wanted.tolist()
    assert cli(*command, "--output", "fish.csv").exit_code == 2
