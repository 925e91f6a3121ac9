"""Reading Stock Synthesis's CompReport.sso, with the faults that peers have had."""

import re

import numpy as np
import pandas as pd
import pytest

from jaxcc import DataError, Weighting, effective_sample_sizes, read_composition_sets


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


@pytest.mark.parametrize(("encoding", "newline"), [("utf-16", "\r\n"), ("utf-8", "\r")])
def test_a_report_saved_again(reference, tmp_path, encoding, newline):
    original, path = report(reference, "simple_small"), tmp_path / "CompReport.sso"
    path.write_text(original.read_text(), encoding, newline=newline)
    pd.testing.assert_frame_equal(
        read_composition_sets(path).to_frame(), read_composition_sets(original).to_frame()
    )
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
