"""A key for each year is the key of that year alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcc

MODELS = [jaxcc.AgeLengthKey, jaxcc.ClassicKey]
NUMBERS = ["proportion", "se", "lower", "upper"]


def dated(table):
    return table.assign(year=np.where(table["area"] == "east", 2021, 2022)).drop(columns="area")


@pytest.fixture(scope="module")
def years(aged):
    """2021 has no fish aged 4, and 2022 none aged 1."""
    return dated(aged).query("(year == 2021 and age < 4) or (year == 2022 and age > 1)")


@pytest.mark.filterwarnings("ignore:.*No fish was aged")
@pytest.mark.parametrize("model", MODELS)
def test_each_year_is_as_if_alone(model, years, hauls, tmp_path):
    keys = model(by="year").fit(years)
    table = jaxcc.age_composition(dated(hauls), keys).summary().set_index(["year", "age"])
    for year, absent in ((2021, 4), (2022, 1)):
        alone = model().fit(years, where={"year": year})
        own = keys.to_frame().query("year == @year and age != @absent")
        assert_allclose(own[NUMBERS], alone.to_frame()[NUMBERS], atol=1e-9)
        wanted = jaxcc.age_composition(dated(hauls), alone, where={"year": year}).summary()
        assert_allclose(table.loc[year].drop(absent)[NUMBERS], wanted[NUMBERS], atol=1e-9)
        assert table["proportion"][year, absent] == 0
    keys.save(tmp_path / "keys")
    pd.testing.assert_frame_equal(jaxcc.load_fit(tmp_path / "keys").to_frame(), keys.to_frame())
    assert keys.predict([15], {"year": 2022})["year"].tolist() == [2022] * 4
    assert [axes.get_title() for axes in keys.plot().axes] == ["2021", "2022"]


def test_separate_keys_are_a_full_interaction(aged, lengths):
    keys = jaxcc.AgeLengthKey(by="area", dispersion=1).fit(aged)
    joint = jaxcc.AgeLengthKey("length * area", dispersion=1).fit(aged)
    assert_allclose(*(key.pooling("area")[["df", "deviance", "F"]] for key in (keys, joint)))
    found, wanted = (jaxcc.age_composition(lengths, k, by=()).summary() for k in (keys, joint))
    assert_allclose(found, wanted, rtol=1e-6)
    refits = jaxcc.age_composition(lengths.with_dispersion(1), keys, by=(), bootstrap=500, seed=1)
    delta = jaxcc.age_composition(lengths.with_dispersion(1), joint)
    assert_allclose(refits.summary()["se"], delta.summary()["se"], rtol=0.12)


def test_a_year_without_a_key_is_reported_and_stops_no_other(aged, hauls):
    with pytest.warns(jaxcc.JaxccWarning, match="no key for year 2022: Every fish is aged 2"):
        one_age = jaxcc.AgeLengthKey(by="year").fit(dated(aged).query("year == 2021 or age == 2"))
    for keys in (one_age, jaxcc.ClassicKey(by="year").fit(dated(aged).query("year == 2021"))):
        with pytest.warns(jaxcc.JaxccWarning, match="lengths but no key for year 2022"):
            assert jaxcc.age_composition(dated(hauls), keys).samples == ("2021",)
        with pytest.raises(jaxcc.DataError, match="no key for year 2022"):
            jaxcc.age_composition(dated(hauls), keys, by=())


def test_lengths_beyond_one_years_aged_fish_are_reported(aged, hauls):
    keys = jaxcc.AgeLengthKey(by="year").fit(dated(aged).query("year == 2021 or length < 19"))
    with pytest.warns(jaxcc.JaxccWarning, match="year 2022: .* to 18. The key was extrapolated"):
        jaxcc.age_composition(dated(hauls), keys)


def test_a_pooled_key_is_pointed_out(aged, hauls):
    with pytest.warns(jaxcc.JaxccWarning, match="pooled"):
        key = jaxcc.AgeLengthKey().fit(dated(aged))
    with pytest.warns(jaxcc.JaxccWarning, match="One key served every year"):
        jaxcc.age_composition(dated(hauls), key, by="year")
    with pytest.raises(jaxcc.DataError, match="Take it out of by"):
        jaxcc.AgeLengthKey("length + year", by="year")


def test_the_command(cli, aged, hauls, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dated(aged).to_csv("aged.csv", index=False)
    dated(hauls).to_csv("hauls.csv", index=False)
    both = pd.DataFrame(cli("key", "aged.csv", "--by", "year", "--json").rows)
    alone = pd.DataFrame(cli("key", "aged.csv", "--where", "year=2022", "--json").rows)
    assert_allclose(both.query("year == 2022")[NUMBERS], alone[NUMBERS])
    for show in ("raw", "conditional", "coefficients"):
        rows = cli("key", "aged.csv", "--by", "year", "--show", show, "--json").rows
        assert {row["year"] for row in rows} == {2021, 2022}
    dated(aged).drop(columns="year").to_csv("undated.csv", index=False)
    result = cli("key", "undated.csv", "--by", "year", "--lengths", "hauls.csv")
    assert (result.exit_code, "One key served every year" in result.stderr) == (0, True)


def test_the_reported_case(cli, reference):
    aged, measured = (reference(f"cases/tables/by-year-{name}.csv") for name in ("aged", "lengths"))
    result = cli("key", aged, "--lengths", measured, "--by", "year", "--json")
    counts = pd.read_csv(aged).groupby(["year", "age"])["count"].sum()  # every fish was aged
    assert_allclose([row["proportion"] for row in result.rows], counts / 500, atol=0.002)
    assert "Warning" not in result.stderr
