"""The long table, with the faults that peers have had."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest

from jaxcc import (
    CompositionSet,
    DataError,
    Weighting,
    read_composition_sets,
)

TABLE = pd.DataFrame({
    "year": [2001] * 3 + [2002] * 3,
    "age": [1, 2, "3+"] * 2,
    "observed": [0.2, 0.5, 0.3, 0.1, 0.6, 0.3],
    "expected": [0.3, 0.4, 0.3, 0.2, 0.5, 0.3],
    "n": [40] * 3 + [60] * 3,
})  # fmt: skip


def test_counts_and_percentages_are_scaled_openly_and_n_is_never_guessed():
    table = TABLE.assign(observed=TABLE["observed"] * 700, expected=TABLE["expected"] * 100)
    data = read_composition_sets(table.iloc[[2, 0, 1, 5, 4, 3]])[0]
    np.testing.assert_allclose(data.observed.ravel(), TABLE["observed"])
    assert list(data.n) == [40, 60]
    assert "700" in data.notes[0]
    assert "100" in data.notes[1]
    with pytest.raises(DataError, match="not guessed"):
        read_composition_sets(table.drop(columns="n"))
    assert list(read_composition_sets(table.drop(columns="n"), sample_size=9)[0].n) == [9, 9]


def test_a_joint_composition_is_one_set_and_separate_sexes_are_two():
    both = pd.concat([TABLE.assign(sex="F"), TABLE.assign(sex="M")])
    assert read_composition_sets(both).names == ("age F", "age M")
    (joint,) = read_composition_sets(
        both.assign(observed=both["observed"] / 2, expected=both["expected"] / 2)
    )
    assert joint.sexes == (*"FFFMMM",)
    assert list(joint.n) == [40, 60]


def test_absent_rows_and_empty_years_are_reported():
    data = read_composition_sets(TABLE.drop(index=0))[0]
    assert not data.mask[0, 0]
    assert "not taken as zeros" in data.notes[-1]
    data = read_composition_sets(TABLE.assign(n=[0] * 3 + [60] * 3))[0]
    assert data.years == ("2002",)
    assert "2001" in data.notes[0]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("0.6", "", "line 6: observed, expected and n"),
        ("0.6", "-0.6", "line 6: observed, expected and n"),
        ("2002,2", "2002,1", "line 6: this year and age appear twice"),
        ("2002,2", "2002,two", "line 6: 'two' is not a valid age or length"),
        ("2002,2", ",2", "line 6: the year is blank"),
        ("0.5,60", "0.5,61", "line 6: n differs"),
        ("expected", "other", "no column headed expected"),
    ],
)
def test_a_bad_table_names_the_file_and_line(tmp_path, old, new, words):
    path = tmp_path / "fit.csv"
    path.write_text(TABLE.to_csv(index=False).replace(old, new))
    with pytest.raises(DataError, match=rf"fit\.csv.*{words}"):
        Weighting().fit(path)


def same(found, table=TABLE):
    pd.testing.assert_frame_equal(found.to_frame(), read_composition_sets(table).to_frame())


def test_packed_files_standard_input_and_file_options(tmp_path, monkeypatch):
    path, text = tmp_path / "fit.gz", TABLE.to_csv(index=False, sep=";", decimal=",")
    path.write_bytes(gzip.compress(f"A title\n{text}".encode("utf-16")))
    same(read_composition_sets(path, header_line=2, delimiter=";", decimal=","))
    with pytest.raises(DataError, match="no sheet"):
        read_composition_sets(path, sheet=2)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    same(read_composition_sets("-"))
    with pytest.raises(DataError, match="sample_size must"):
        read_composition_sets(TABLE, sample_size=np.inf)


def test_an_index_and_a_padded_xarray():
    table = TABLE.assign(age=[1, 2, 3] * 2).drop(index=3)
    indexed = table.set_index(["year", "age"])
    same(read_composition_sets(indexed), table)
    same(found := Weighting().data_sets(indexed.to_xarray()), table)
    assert "line 4" in found.notes[0]


def test_a_label_in_another_case_is_not_another_sex_or_fleet():
    halves = TABLE.assign(observed=TABLE["observed"] / 2, expected=TABLE["expected"] / 2)
    table = pd.concat([halves.assign(sex=s, fleet="trawl") for s in "FM"], ignore_index=True)
    typed = table.copy()
    typed.loc[0, "sex"], typed.loc[1, "fleet"] = "f.", "Trawl"
    same(found := read_composition_sets(typed), table)
    assert "'f.' was read as 'F'." in found.notes


def test_ages_and_lengths_in_one_table_stay_apart():
    table = TABLE.drop(columns="age")
    kinds = [
        table.assign(kind="age", bin=[1, 2, 3] * 2),
        table.assign(kind="len", bin=[20, 30, 40] * 2),
    ]
    assert read_composition_sets(pd.concat(kinds)).names == ("age", "len")


def test_a_set_named_by_a_number_can_be_selected():
    data = CompositionSet.from_arrays([1, 2], [2, 1], 5, name=3)
    assert Weighting().data_sets(data).select(3).names == ("3",)
