"""Every layout and kind of table gives the same samples, or a message."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcc
from jaxcc.logits.samples import read_samples


def read(data, kind="length", variables=(), **options):
    return read_samples(data, kind, variables, width=None, classes=None, **options)


def assert_same(found, wanted):
    assert sorted(found.counts.tolist()) == sorted(wanted.counts.tolist())
    assert_array_equal(found.summed, wanted.summed)
    assert_array_equal(found.classes, wanted.classes)
    assert found.cells.astype(str).equals(wanted.cells.astype(str))


def wide(table, index, columns, **options):
    return table.pivot_table("count", index, columns, "sum", fill_value=0, **options)


def test_polars_tables(hauls, lengths, key):
    polars = pytest.importorskip("polars")
    table = polars.DataFrame(hauls.to_dict("list"))
    assert_same(read(table.lazy(), variables=["area"]), lengths.samples)
    at = polars.DataFrame({"area": ["west"]})
    assert_allclose(lengths.predict(at)["se"], lengths.predict({"area": "west"})["se"])
    weights = polars.DataFrame({"Area": ["west", "east"], "Weight": [3, 1]})
    assert_allclose(*(
        jaxcc.age_composition(lengths, key, weights=one).values
        for one in (weights, {"east": 1, "west": 3})
    ))  # fmt: skip


def test_xarray_tables_keep_their_coordinates(hauls, lengths):
    array = hauls.set_index(["haul", "length"])["count"].to_xarray()
    array = array.assign_coords(area=("haul", [name[:4] for name in array["haul"].values]))
    for data in (array, array.T, array.to_dataset()):
        assert_same(read(data, variables=["area"]), lengths.samples)


def test_wide_lengths(hauls, lengths, tmp_path):
    table = wide(hauls, ["haul", "area"], "length")
    table.add_prefix("L").to_csv(tmp_path / "wide.csv")
    for data in (table, tmp_path / "wide.csv"):
        assert_same(read(data, variables=["area"]), lengths.samples)
    for data in (
        wide(hauls, "haul", "length", margins=True),
        wide(hauls, "haul", "length").reset_index(drop=True),
        wide(hauls, "length", "haul").assign(Total=lambda t: t.sum(axis=1)),
        jaxcc.Compositions(hauls, sample_columns="haul"),
    ):
        assert_same(read(data), read(hauls))
    assert_same(read(table, where={"area": "west"}), read(hauls, where={"area": "west"}))


def test_a_column_for_each_year():
    table = pd.DataFrame({"Length": [10, 11, 12], "X2020": [5, 9, 1], "X2021": [2, 4, 8]})
    found = read(table, variables=["year"])
    assert found.cells["year"].tolist() == [2020, 2021]
    assert found.counts.tolist() == [[5, 9, 1], [2, 4, 8]]


def test_a_blank_in_a_wide_table_is_located(hauls):
    table = wide(hauls, "haul", "length").astype(float)
    table.iloc[2, 3] = np.nan
    with pytest.raises(jaxcc.DataError, match=r"row 3, column '13'.*missing"):
        read(table)
    assert read(table, missing="zero").counts.sum() == table.sum().sum()


def test_wide_ages(aged, key):
    table = wide(aged, ["haul", "area", "length"], "age")
    for data in (table, table.add_prefix("Age "), wide(aged, ["haul", "area", "age"], "length")):
        assert_same(read(data, "age", ["area"]), key.samples)
    found = read(table.assign(**{"5+": 0}), "age", ["area"])
    assert_same(found, key.samples)
    assert found.plus_group
    with pytest.raises(jaxcc.DataError, match="length_column"):
        read(wide(aged, "haul", "age").add_prefix("a"))


def test_counts_under_another_header_are_not_read_as_single_fish(hauls):
    assert_same(read(hauls.rename(columns={"count": "Num"})), read(hauls))
    assert_same(read(hauls.assign(proportion=0.1, n=50)), read(hauls))
    strange = hauls.rename(columns={"count": "HLNoAtLngt"})
    with pytest.raises(jaxcc.DataError, match="'HLNoAtLngt' holds counts"):
        read(strange)
    assert_same(read(strange, count_column="HLNoAtLngt"), read(hauls))
    assert read(strange, layout="fish").counts.sum() == len(hauls)
    depths = hauls.drop(columns="count").assign(depth=np.where(hauls["area"] == "east", 40, 90))
    assert read(depths).counts.sum() == len(hauls)


def test_single_fish_may_have_other_measurements(aged, key):
    fish = aged.loc[aged.index.repeat(aged["count"])].drop(columns="count")
    rng = np.random.default_rng(0)
    fish = fish.assign(weight=rng.random(len(fish)), gonad=rng.integers(1, 9, len(fish)))
    assert_same(read(fish, "age", ["area"]), key.samples)
    with pytest.raises(jaxcc.DataError, match="'girth' holds counts"):
        read(pd.DataFrame({"length": [10.2, 11.7, 12.1], "girth": [5, 7, 6]}))


def test_fish_numbered_in_turn_are_not_counts(hauls):
    fish = hauls.loc[hauls.index.repeat(hauls["count"])].drop(columns="count")
    for numbers in (np.arange(len(fish)), fish.groupby("haul").cumcount().to_numpy()):
        assert_same(read(fish.assign(Number=numbers + 1)), read(hauls))


@pytest.mark.parametrize("length", [1e9, 1e300])
def test_an_absurd_length_is_refused_among_uneven_ones(hauls, length):
    with pytest.raises(jaxcc.DataError, match=r"row 4.*limit"):
        read(hauls.assign(length=np.where(hauls.index == 3, length, hauls["length"] ** 0.5)))
    with pytest.raises(jaxcc.DataError, match="classes"):
        jaxcc.LengthModel(classes=[10, 15, length])


def test_doubtful_tables_are_warned_of(hauls):
    tables = {
        "row 4.*width of 1": hauls.assign(length=hauls["length"] + 0.5 * (hauls.index == 3)),
        "letter case": hauls.assign(area=hauls["area"].mask(hauls["haul"] == "east1", "East")),
        "the value above": hauls.assign(haul=hauls["haul"].mask(hauls["length"] > 13)),
        "add year to unit": pd.concat([hauls.assign(year=2020), hauls.assign(year=2021)]),
    }
    for complaint, table in tables.items():
        with pytest.warns(jaxcc.JaxccWarning, match=complaint):
            read(table, variables=["area"])
    assert len(read(tables["add year to unit"], unit=("year", "haul")).counts) == 60
    assert any("12 rows repeat" in note for note in read(pd.concat([hauls, hauls[:12]])).notes)


def test_ices_rectangles_are_not_numbers(hauls):
    table = hauls.assign(area=np.where(hauls["area"] == "east", "41E7", "42E8"))
    assert read(table, variables=["area"]).cells["area"].tolist() == ["41E7", "42E8"]
