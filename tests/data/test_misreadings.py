"""Tables that could be misread: each is read rightly, warned of, or refused."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxcc
from jaxcc.logits.samples import read_samples

AGES = np.random.default_rng(1).permutation(np.repeat([1, 2, 3, 4], [30, 16, 9, 5]))
FISH = {"1": 30, "2": 16, "3": 9, "4": 5}
YEARS = {"2003": {"1": 50, "2": 20, "3": 9}, "2004": {"1": 60, "2": 31, "3": 4}}
WIDE = "year,1,2,3\n2003,50,20,9\n2004,60,31,4\n"
LONG = "2003,1,50\n2003,2,20\n2003,3,9\n{}2004,1,60\n2004,2,31\n2004,3,4\n{}"


def fish(header, row):
    return "\n".join([header, *(row(i, age) for i, age in enumerate(AGES, 1)), ""])


def contents(data):
    return data.to_frame().to_dict("index")


def hauls(source, kind="length", **options):
    return read_samples(source, kind, (), width=None, classes=None, **options)


@pytest.fixture
def file(tmp_path):
    def write(content):
        path = tmp_path / "fish.csv"
        if isinstance(content, str):
            path.write_text(content, encoding="utf-8")
            return path
        book = openpyxl.Workbook()
        for row in content[0]:
            book.active.append(row)
        for cells in content[1:]:
            book.active.merge_cells(cells)
        book.active["AV1048576"].number_format = "0.0"  # a far cell that only has a format
        book.save(path)
        return path

    return write


@pytest.mark.parametrize("text", [
    fish("Number,Length,Age", lambda i, a: f"{i},{100 * a + i},{a}"),
    fish("N,Age", lambda i, a: f"{i % 30 + 1},{a}"),
    fish("id,age", lambda i, a: f"{'#' * (i > 9)}{i},{a}"),
    fish("#,sex,age", lambda i, a: f"{i},F,{a}"),
    fish("id age", lambda i, a: f"{i}\t{a}"),
    fish("age,note", lambda i, a: f'{a},"two\nlines"'),
    fish("age,cpue,weight", lambda i, a: f"{a},2.5,{i / 7}"),
    fish("AR,age,weight", lambda i, a: f"{i % 2},{a},{i / 7}"),
    fish("age", lambda i, a: f"{a}+"),
    fish("age", lambda i, a: f"{a}") + "-9\n",
    fish("id,age", lambda i, a: f"{i},{a}") + "Min,1\nMean,1.82\nSD,0.98\nMax,4\n",
    fish("id,age", lambda i, a: f"{i},{a}") + "Keskiarvo,1.8\nHajonta,1\n",
    fish("age", lambda i, a: f"{a}") + "1.816667\n",
    fish("reader,age", lambda i, a: f"{'SD' if i == 60 else 'AB'},{a}"),
    fish("fish_id,age", lambda i, a: f"{i % 20},{a}"),
    "Age,Number of fish,Mean TL (mm),SD\n1,30,90,4\n2,16,140,6\n3,9,170,7\n4,5,190,9\n",
    "año,edad 1,edad 2,edad 3,edad 4\n2003,30,16,9,5\n",
    "age,%\n1,30\n2,16\n3,9\n4,5\n",
    "age,cpue,weight\n1,30,0.1\n2,16,0.3\n3,9,0.5\n4,5,0.7\n",
    "age,n,percent\n1,30,50\n2,16,27\n3,9,15\n4,5,8\n",
    "Alter;Länge;Anzahl\n1;10;30\n2;14;16\n3;17;9\n4;20;5\n",
])  # fmt: skip
def test_one_sample_in_a_misleading_form(file, text):
    assert list(contents(jaxcc.read(file(text))).values()) == [FISH]


@pytest.mark.parametrize("content", [
    WIDE + "All years,110,51,13\n",
    WIDE + "Keskiarvo,55,25.5,6.5\n",
    WIDE + ",110,51,13\n",
    "age,2003,2004\n1,50,60\n2,20,31\n3,9,4\nn,79,95\n",
    "year,age,count\n" + LONG.format("2003,Yht.,79\n", "2004,Total,95\n"),
    "year,age,count\n" + LONG.format("", "Tous,1,110\nTous,2,51\nTous,3,13\n"),
    *(f"{header}\n" + LONG.format("", "") for header in (
        "año,edad,número", "Année,Âge,Effectif", "ano,idade,quantidade", "Jahr,Alter,Anzahl",
        "År,Ålder,Antal", "år,alder,antall", "Ár,Aldur,Fjöldi", "vuosi,ikä,lukumäärä",
    )),
    ([["Year", "Age"], [None, 1, 2, 3], [2003, 50, 20, 9], [2004, 60, 31, 4]], "A1:A2", "B1:D1"),
    ([["year", "age", "count"], [2003, 1, 50], [None, 2, 20], [None, 3, 9], [2004, 1, 60],
      [None, 2, 31], [None, 3, 4]], "A2:A4", "A5:A7"),
])  # fmt: skip
def test_two_years_among_totals_and_in_other_languages(file, content):
    assert contents(jaxcc.read(file(content))) == YEARS


def test_a_sum_and_a_mean_among_named_samples(file):
    text = "lake,1,2,3\nA,50,20,9\nB,60,31,9\nC,10,9,3\nRazem,120,60,21\nSrednia,40,20,7\n"
    data = jaxcc.read(file(text))
    assert (data.samples, data.reading.dropped) == (("A", "B", "C"), {"are totals or means": 2})
    assert jaxcc.read(file("age,NL,Day,NS\n1,9,7,3\n2,5,2,1\n")).samples == ("NL", "Day", "NS")


@pytest.mark.parametrize(("text", "bins"), [
    ("year,YOY,1,2\n2003,9,5,3\n", "0 1 2"), ("year,1,2,+gp\n2003,9,5,3\n", "1 2 3+"),
    ("year,0+,1+,2+\n2003,9,5,3\n", "0 1 2"), ("age,2003\n0+,9\n1,5\n2+,3\n", "0 1 2"),
    ("length,2003\n10-15,9\n15-20,5\n20-25,3\n", "10-15 15-20 20-25"),
])  # fmt: skip
def test_the_first_and_last_bins_are_kept(file, text, bins):
    data = jaxcc.read(file(text))
    assert (data.bin_labels, data.values.tolist()) == (tuple(bins.split()), [[9, 5, 3]])


@pytest.mark.parametrize(("content", "cause"), [
    (fish("age,note", lambda i, a: f"{a},{chr(34) * (i == 9)}ok"), "line 10: a quote"),
    (fish("note,age", lambda i, a: f"{chr(34) if i in (4, 5) else 'ok'},{a}"), "line 5: a quote"),
    (fish("Number,Length,Age", lambda i, a: f"{i * 7 % 61},{i},{a}"), "whether 'Number'"),
    (fish("haul,catch,age", lambda i, a: f"{i % 2},{50 + i % 2},{a}"), "whether 'catch'"),
    (fish("id,age1,age2", lambda i, a: f"{i},{a},{a + (i % 5 == 0)}"), "readings.*bin_column"),
    ("length,age,pieces\n14,1,400\n15,1,300\n18,2,200\n22,3,90\n14,1,30\n", "whether 'pieces'"),
    ("length,n\n" + "".join(f"{i},{i % 9 + 1}\n" for i in range(10, 40)), "whether 'n'"),
    ("age,weight\n1,0.1\n2,0.3\n3,0.5\n4,0.6\n", "each age has one row"),
    (([["year", datetime.date(2020, 1, 2), 3, 4], [2003, 9, 5, 3]],), "2020-01-02.*a date"),
    (([["age", 2003], [1, "1.200"], [2, 640]],), "'1.200' could be a decimal"),
    ("# ASAP VERSION 3.0\n# Number of Years\n40\n# First Year\n1980\n", "ASAP.*Export"),
    ("@model\nstart_year 1975\nmin_age 1\n", "Casal2.*Export"),
    ("## MODEL DIMENSIONS\n1 # areas\n", "iSCAM.*Export"),
    ("# Configuration saved\n$minAge\n1\n", "SAM.*Lowestoft"),
])  # fmt: skip
def test_refusals(file, content, cause):
    with pytest.raises(jaxcc.DataError, match=cause):
        jaxcc.read(file(content))


@pytest.mark.parametrize(("text", "doubt"), [
    (fish("age", lambda i, a: f"{99 if i == 3 else a}"), "missing_codes=99"),
    (fish("age", lambda i, a: f"{40 if i == 3 else a}"), "age 40 lies far"),
    (fish("count,age", lambda i, a: f"{i},{a}"), "numbers the rows"),
    (fish("age,xq", lambda i, a: f"{a},{i * i % 7 + 1}"), "'xq' could hold counts"),
    (fish("species,age", lambda i, a: f"{'ab'[i % 2]},{a}"), "different species"),
    (fish("soort,age", lambda i, a: f"{'ab'[int(a > 2)]},{a}"), "different soort"),
    (fish("spp_code,age", lambda i, a: f"{i % 2 + 10},{a}"), "different spp_code"),
    (fish("id,reader,age", lambda i, a: f"{i},A,{a}\n{i},B,{a}"), "repeat an earlier id"),
    (fish("id,age,stk", lambda i, a: f"{i},{a},{1 if i % 5 else i // 5}"), "'stk' could hold"),
    (fish("id,age,raising", lambda i, a: f"{i},{a},{i * i % 3 + 2}"), "'raising' could hold"),
    (fish("id,length", lambda i, a: f"{i},{(i > 2) * (20 + i % 9)}"), "a length of 0"),
    (fish("gear,age", lambda i, a: f"{'ab'[i % 2]},{a}"), "different gear"),
    (fish("sex,age", lambda i, a: f"{'FM'[int(a > 1)]},{a}"), "different sex"),
    (fish("date,age", lambda i, a: f"{2003 + i % 2}-05-01,{a}"), "different date"),
    (fish("length,age", lambda i, a: f"{a * 10},{a if a > 1 or i < 9 else ''}"), "jaxcc key"),
    ("year,juv,1,2,3\n2003,50,20,9,4\n", "'juv' lies beside"),
    ("year,1,2,3,Total\n2003,50,20,9,200\n", "not the sum"),
    (WIDE + "2005,110,51,13\n", "2005 is the sum"),
])  # fmt: skip
def test_warnings(file, text, doubt):
    with pytest.warns(jaxcc.JaxccWarning, match=doubt):
        jaxcc.read(file(text))


def test_like_sexes_and_fish_unaged_at_random_are_no_warning(file):
    text = fish("sex,length,age", lambda i, a: f"{'FM'[i % 2]},{a * 10},{a if i % 3 else ''}")
    reading = jaxcc.read(file(text)).reading
    assert (reading.rows, reading.dropped) == (40, {"have no age": 20})
    assert reading.roles == {"sex": "pooled", "length": "pooled", "age": "age"}


def test_a_missing_code_for_ages_spares_counts_and_hauls():
    table = pd.DataFrame({"haul": 99, "length": [99, 100, 101, -9], "age": [1, 2, 99, 2]})
    table["count"] = [99, 5, 2, 3]
    assert hauls(table, "age", missing_codes=[-9, 99]).summed.tolist() == [[99, 0], [0, 5]]
    assert jaxcc.read(table, missing_codes="99").values.tolist() == [[99, 8]]
    with pytest.warns(jaxcc.JaxccWarning, match="99 is an ordinary value in 'length'"):
        assert hauls(table[["length"]], missing_codes=[99]).counts.sum() == 3


def test_a_key_with_the_numbers_measured(file):
    path = file("len,nl,A1,A2\n20,40,9,1\n22,90,6,4\n24,15,0,6\n")
    assert (hauls(path).counts.sum(), hauls(path, "age").counts.sum()) == (145, 26)
    with pytest.raises(jaxcc.DataError, match="whether 'measured'"):
        hauls(file("len,measured,A1,A2\n20,40,9,1\n22,90,6,4\n24,15,0,6\n"))
    with pytest.raises(jaxcc.DataError, match=r"readings.*age_column"):
        hauls(file(fish("length,age1,age2", lambda i, a: f"{i},{a},{a + i % 2}")), "age")


def test_empty_classes_and_odd_station_names_raise_no_warning(file):
    table = pd.DataFrame({"length": np.arange(2.5, 50, 5), "count": [0] * 6 + [3, 12, 30, 8]})
    assert hauls(table).counts.sum() == 53
    text = fish("plats,length", lambda i, a: f"{['11', '13E401'][i % 2]},{a + 10}")
    assert hauls(file(text)).counts.sum() == 60


def test_a_kind_column_does_not_hide_the_header(file):
    rows = [f"{y},age,{b},{p},0.5,40" for y in (2001, 2002) for b, p in ((1, 0.2), (2, 0.8))]
    sets = jaxcc.read_composition_sets(
        file("\n".join(["year,kind,bin,observed,expected,n", *rows]))
    )
    assert sets[0].observed.tolist() == [[0.2, 0.8]] * 2
    assert sets.reading.roles["n"] == "sample size"


def test_zip_archives(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "fish.zip", "w") as archive:
        archive.writestr("README.txt", "Counts at age")
        archive.writestr("ages.csv", WIDE)
    assert contents(jaxcc.read(path)) == YEARS
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("other.csv", "age\n1\n")
    with pytest.raises(jaxcc.DataError, match="holds 2 tables"):
        jaxcc.read(path)
    assert contents(jaxcc.read(path, table="ages.csv")) == YEARS


def test_r_lists(tmp_path, reference):
    import rdata

    path, catch = tmp_path / "fish.rds", np.array([[50.0, 60], [20, 31], [9, 4]])
    rdata.write_rds(path, {"age": np.arange(1, 4), "years": np.array([2003, 2004]), "catch": catch})
    assert contents(jaxcc.read(path)) == YEARS
    rdata.write_rds(path, {"wham_version": "1.0", "years": np.arange(3)})
    with pytest.raises(jaxcc.DataError, match=r"WHAM.*Export"):
        jaxcc.read(path)
    found = hauls(reference("data/as-saved/goatfish.rda"))
    assert (found.counts.sum(), found.classes[0]) == (3816, 6.5)


def test_limits_and_memory(file, monkeypatch):
    monkeypatch.setattr("jaxcc.io.text.MAX_ROWS", 500)
    with pytest.raises(jaxcc.DataError, match="exceeds the limit of 500 lines"):
        jaxcc.read(file("age\n" + "1\n" * 1000))

    def exhausted(*args):
        raise MemoryError

    monkeypatch.setattr("jaxcc.io.text.split", exhausted)
    with pytest.raises(jaxcc.DataError, match="not enough memory"):
        jaxcc.read(file(WIDE))


@pytest.mark.parametrize(("header", "worked"), [
    ("y", np.log), ("y", np.log10), ("y", np.cumsum), ("y", lambda x: x / x.sum()),
    ("landed_kg", lambda x: x * np.arange(1, 7) ** 2),
])  # fmt: skip
def test_a_column_worked_out_from_the_counts_is_no_silent_sample(file, header, worked):
    counts = np.array([310, 122, 61, 33, 18, 12])
    table = pd.DataFrame({"age": range(1, 7), "Ct": counts, header: worked(counts).round(4)})
    path = file(table.to_csv(index=False))
    with pytest.warns(jaxcc.JaxccWarning, match="weight or a calculation.*count_column"):
        jaxcc.read(path)
    assert jaxcc.read(path, count_column="Ct").values.tolist() == [counts.tolist()]


def test_a_decimal_comma_cannot_push_a_row_into_a_blank_column(file):
    text = fish("length,age,note", lambda i, a: f"{20 + i}{',5' * (i == 7)},{a},")
    with pytest.raises(jaxcc.DataError, match="line 8: 4 cells under a header of 3"):
        jaxcc.read(file(text))
    padded = fish("length,age,note", lambda i, a: f"{20 + i},{a},{'worn' * (i == 7)},")
    assert jaxcc.read(file(padded)).values.sum() == len(AGES)


def test_a_size_column_headed_like_a_label_tells_no_samples_apart(file):
    data = jaxcc.read(
        file("year,sample,1,2\n2003,50,0.6,0.4\n2004,50,0.7,0.3\n"), size_column="sample"
    )
    assert (data.samples, data.sample_size.tolist()) == (("2003", "2004"), [50, 50])


CATCH = np.array([41, 212, 130, 66, 31, 17, 6, 3])


@pytest.mark.parametrize("columns", [
    {"Ct": CATCH, "y": np.log(CATCH).round(1)},
    {"Ct": CATCH[:4], "y": np.log(CATCH[:4]).round(3)},
    {"Ct": CATCH, "y": (CATCH / 506).round(2)},
    {"Ct": CATCH, "y": (CATCH / 5.06).round()},
    {"Ct": CATCH, "y": (CATCH.cumsum() / 5.06).round()},
    {"Ct": CATCH, "y": CATCH[::-1].cumsum()[::-1]},
    {"2019": CATCH, "2020": CATCH[::-1], "2019 %": (CATCH / 5.06).round(1)},
])  # fmt: skip
def test_a_calculation_is_found_though_rounded_or_among_years(columns):
    table = pd.DataFrame(columns).rename_axis("age")
    with pytest.warns(jaxcc.JaxccWarning, match=f"{table.columns[-1]!r} looks like a weight"):
        jaxcc.read(table)


def test_samples_that_agree_to_the_nearest_fish_are_no_calculation():
    table = pd.DataFrame({"Log Creek": [40, 20, 10, 6, 2], "Mill Creek": [21, 10, 5, 3, 1]})
    assert len(jaxcc.read(table.rename_axis("age"))) == 2


@pytest.mark.parametrize(("header", "row"), [
    ("length,age,sex,note", lambda i, a: f"{20 + i}{',5' * (i == 7)},{a},,"),
    ("length,age,note", lambda i, a: f"{20 + i}{',5' * (i == 7)},{a},{'ok' * (i % 3 != 1)}"),
    ("length,age,note", lambda i, a: f"{20 + i}{',5' * (i >= 7)},{a},"),
])  # fmt: skip
def test_a_decimal_comma_is_found_wherever_the_blanks_are(file, header, row):
    with pytest.raises(jaxcc.DataError, match=r"line 8: \d cells under a header"):
        jaxcc.read(file(fish(header, row)))


@pytest.mark.parametrize(("mark", "note"), [(",", "worn"), (";", "3"), ("\t", "3")])
def test_a_spare_delimiter_after_a_lone_note_is_no_decimal_comma(file, mark, note):
    text = fish("length,age,note", lambda i, a: f"{20 + i},{a},{f'{note},' * (i == 7)}")
    assert list(contents(jaxcc.read(file(text.replace(",", mark)))).values()) == [FISH]


def test_a_third_label_that_is_unlike_the_rest_is_a_warning_despite_slips():
    table = pd.DataFrame({"soort": np.repeat([*"abc"], len(AGES)), "age": np.tile(AGES, 3)})
    table.loc[table["soort"] == "c", "age"] += 3
    table.loc[:1, "soort"] = ["A", "a?"]
    with pytest.warns(jaxcc.JaxccWarning, match="different soort"):
        jaxcc.read(table[:-5])
    assert jaxcc.read(table.replace("c", "NA")).values.sum() == len(table)  # NA is no label
