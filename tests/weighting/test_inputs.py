"""The long table and Stock Synthesis's CompReport.sso, with the faults that peers have had."""

import gzip
import io
import re

import numpy as np
import pandas as pd
import pytest

from jaxcc import (
    CompositionSet,
    DataError,
    Weighting,
    effective_sample_sizes,
    read_composition_sets,
)

TABLE = pd.DataFrame({
    "year": [2001] * 3 + [2002] * 3,
    "age": [1, 2, "3+"] * 2,
    "observed": [0.2, 0.5, 0.3, 0.1, 0.6, 0.3],
    "expected": [0.3, 0.4, 0.3, 0.2, 0.5, 0.3],
    "n": [40] * 3 + [60] * 3,
})  # fmt: skip


def report(reference, stem):
    return reference(f"data/ss3/{stem}_CompReport.sso")


@pytest.fixture(scope="module")
def widow(reference):
    return read_composition_sets(report(reference, "widow_2015"))


@pytest.fixture
def edited(reference, tmp_path):
    def read(change, stem="pacific_hake_2019"):
        path = tmp_path / "CompReport.sso"
        path.write_text(change(report(reference, stem).read_text()))
        return read_composition_sets(path)

    return read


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
        ("2002,2", "2002,two", "line 6: 'two' is not an age"),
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


def test_widow_has_a_set_for_each_fleet_kind_partition_and_sex_structure(widow):
    assert len(widow) == 16
    assert not any(item.problem for item in widow)
    years = [
        len(widow[f"fleet 1 length {rest}"].years)
        for rest in ("retained joint", "discarded unsexed", "discarded male")
    ]
    assert years == [39, 10, 3]


def test_age_at_length_and_skipped_rows_are_left_out(widow):
    assert not [name for name in widow.names if name.startswith("fleet 8 age")]
    assert widow.notes[0].startswith(f"{12 * 80} rows that the assessment did not fit")
    assert widow.notes[1].startswith(f"{246 * 41:,} rows of age at length")


def test_pooled_small_fish_are_not_labelled_as_one_sex(widow):
    data = widow["fleet 1 length retained joint"]
    assert data.sexes == ("both",) * 7 + ("female",) * 18 + ("male",) * 18
    assert data.bins[6] == 20  # a length, not an index
    assert widow["fleet 1 age retained joint"].sexes.count("both") == 2


@pytest.mark.parametrize(
    ("stem", "constant", "years", "first"),
    [
        ("pacific_hake_2019", 0.001, [45, 13], "1975"),
        ("simple_small", 0.0001, [12, 12, 4, 4], "2011"),
    ],
)
def test_summary_rows_and_a_closing_row_with_a_real_year_are_not_data(
    reference, stem, constant, years, first
):
    sets = read_composition_sets(report(reference, stem))
    assert [len(item.years) for item in sets] == years
    assert sets[0].years[0] == first
    for item in sets:
        assert item.mask.all()
        assert item.added_constant == constant
        assert f"added {constant:g}" in item.notes[-1]


def test_mcallister_ianelli_matches_the_effn_column(reference):
    path = report(reference, "simple_small")
    rows = [line.split() for line in path.read_text().splitlines() if " LEN " in line]
    theirs = [
        float(row[21])
        for row in rows
        if len(row) > 21 and (row[5], row[12], row[15]) == ("1", "1", "26")
    ]
    ours = effective_sample_sizes(read_composition_sets(path, where={"fleet": 1, "kind": "length"}))
    assert ours["mcallister_ianelli_n"][0] == pytest.approx(
        1 / np.mean(1 / np.array(theirs)), rel=1e-4
    )
    assert ours["mcallister_ianelli_arithmetic_n"][0] == pytest.approx(np.mean(theirs), rel=1e-4)


@pytest.mark.parametrize(
    ("code", "sex", "size"), [("Pick_sex", "Sex", "Nsamp_adj"), ("Pick_gender", "Gender", "N")]
)
def test_columns_are_found_by_name_in_any_order(edited, code, sex, size):
    def change(text):
        head, table = text.split("Composition_Database\n")
        table = (
            table.replace(" Sexes ", f" {code} ")
            .replace(" Sex ", f" {sex} ")
            .replace(" N ", f" {size} ")
        )
        rows = [line.split() for line in table.splitlines()]
        moved = [
            " ".join(["New", *row[5:7], *row[:5], *row[7:]] if len(row) > 1 else row)
            for row in rows
        ]
        return "\n".join([head + "Composition_Database", *moved])

    pd.testing.assert_frame_equal(edited(change).to_frame(), edited(str).to_frame())


def test_a_two_sex_code_in_a_one_sex_model(edited):
    sets = edited(lambda text: text.replace(" 0 AGE ", " 3 AGE "))
    pd.testing.assert_frame_equal(sets.to_frame(), edited(str).to_frame())
    assert "model has one" in sets.notes[0]


def test_repeated_samples_in_a_year_stay_apart(edited):
    years = edited(lambda text: text.replace("\n1976 ", "\n1975 "))[0].years
    assert years[:3] == ("1975", "1975 #2", "1977")


def test_damaged_reports(edited):
    with pytest.raises(DataError, match="incomplete"):
        edited(lambda text: text[:50_000])
    with pytest.raises(DataError, match="no column is headed obs"):
        edited(lambda text: text.replace(" Obs ", " Seen "))
    with pytest.raises(DataError, match="no Composition_Database"):
        edited(lambda text: text[:500])
    first, second = edited(lambda text: re.sub(r".* 0\.334447 .*\n", "", text))
    assert "1975 sum to 0.6656" in first.problem
    assert not second.problem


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


@pytest.mark.parametrize(("encoding", "newline"), [("utf-16", "\r\n"), ("utf-8", "\r")])
def test_a_report_saved_again(reference, tmp_path, encoding, newline):
    original, path = report(reference, "simple_small"), tmp_path / "CompReport.sso"
    path.write_text(original.read_text(), encoding, newline=newline)
    same(read_composition_sets(path), original)
    with pytest.raises(DataError, match="drop sheet"):
        read_composition_sets(path, sheet=1)


def test_split_sexes_still_warn_of_the_added_constant(widow):
    data = widow["fleet 1 age retained joint"]
    with pytest.warns(Warning, match="over 5%.*age part"):
        frame = Weighting("LN1", sexes="split").fit(data).to_frame()
    empty = (
        data.to_frame().assign(zero=data.at_constant[data.mask]).groupby(["year", "bin"])["zero"]
    )
    assert frame["replaced"][0] == pytest.approx(empty.all().mean())
    assert frame["replaced"][1] > 0
    assert list(frame["constant"]) == [1e-4, 1e-4]
