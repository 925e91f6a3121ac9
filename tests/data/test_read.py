"""Reading each layout from text."""

import numpy as np
import pandas as pd
import pytest

import jaxcc

WANT = {"2003": {"1": 2, "2": 0, "3+": 1}, "2004": {"1": 1, "2": 2, "3+": 1}}
LAYOUTS = {
    "ages in rows": "age,2003,2004\n1,2,1\n2,0,2\n3+,1,1\n",
    "ages out of order": "Age,X2003,X2004\n3+,1,1\n1,2,1\n2,0,2\n",
    "unnamed ages": ",2003,2004\n1,2,1\n2,0,2\n3+,1,1\n",
    "ages in columns": "year,a1,a2,a3+\n2003,2,0,1\n2004,1,2,1\n",
    "long": "year,age,count\n2003,1,2\n2003,3+,1\n2004,1,1\n2004,2,2\n2004,3+,1\n",
    "fish": "year,age\n2003,1\n2003,1\n2003,3+\n2004,2\n2004,1\n2004,3+\n2004,2\n2004,NA\n",
}
SAVES = {
    "plain": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "semicolons": lambda text: ("Längd\n\n" + text.replace(",", ";")).encode("cp1252"),
    "comments": lambda text: ("# a, b\n" + text.replace(",", " , ") + ",,\n").encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "ages.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jaxcc.read(path, **options)

    return read


@pytest.mark.parametrize("save", SAVES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_compositions(read, layout, save):
    data = read(SAVES[save](LAYOUTS[layout]))
    assert data.to_frame().to_dict("index") == WANT
    assert list(data.covariates.year) == [2003, 2004]
    assert data.notes[0].startswith("Read ")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_where_works_in_every_layout(read, layout):
    assert read(LAYOUTS[layout], where={"Year": 2004}).to_frame().to_dict("index") == {
        "2004": WANT["2004"]
    }
    with pytest.raises(jaxcc.DataError, match="Unknown column 'sex'"):
        read(LAYOUTS[layout], where={"sex": "F"})


def test_what_is_dropped_or_pooled_is_noted(read):
    text = "year,sex,age\n2003,F,1\n2003,M,1\n2003,F,2\n2003,F,\n"
    assert "1 row has no age" in repr(read(text))
    assert "pooled whatever their sex" in repr(read(text))
    assert read(text, sample_columns=["year", "sex"]).samples == ("2003/F", "2003/M")


def test_decimal_commas_sample_sizes_and_covariates(read):
    data = read("year;gear;n;1;2\n2003;trawl;80;0,25;0,75\n")
    assert (data.values.tolist(), data.sample_size[0]) == ([[0.25, 0.75]], 80)
    assert data.covariates.gear.iloc[0] == "trawl"


def test_a_bad_cell_marks_only_its_own_sample(read):
    with pytest.warns(jaxcc.JaxccWarning, match=r"ages.csv, line 4, column '2004': 'x' is not"):
        data = read("# note\nage,2003,2004\n1,2,1\n2,0,x\n")
    assert [bool(problem) for problem in data.problems] == [False, True]
    assert read("age,2003\n1,2\n2,\n", missing="zero").values.tolist() == [[2, 0]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("age,2003\n", "no rows"),
        (b"PK\x03\x04\x00\x00", "ages.csv"),
        ("a,b\n1,2\n", "No column is headed 'age'"),
        ("age,2003\n1,2\nold,3\n", "line 3: 'old' is not a valid age"),
        ("age,2003\n1,2\n1,3\n", "line 3: age 1 appears twice"),
        ("age,2003\n1,2,5\n2,3\n3,1\n", "line 2: 3 cells"),
        ("age,2003,2003\n1,2,3\n", "Two columns"),
        ("age;2003\n1;1,234\n2;5\n", "decimal or a number of thousands"),
        ("age\n1\n1000000000\n", "line 3: age 1000000000 exceeds"),
        ("year,1,2\n2003,1,2\n2003,3,4\n", "line 3: sample 2003 appears twice"),
        ("year,age,count\n2003,1,5\n2003,1,6\n", "line 3: sample 2003 has age 1 twice"),
        ("year,age,stuck\n2003,1,5\n2003,2,6\n2004,1,7\n", "whether 'stuck' holds counts"),
        (
            "number,year,age,length\n1,2003,1,20\n2,2003,1,20\n3,2003,2,30\n",
            "whether 'number' holds",
        ),
        ("year,length,age,stuck\n2003,20,1,50\n2003,21,1,70\n", "whether 'stuck' holds"),
        ("year,3,4,>4\n2003,9,5,4\n", "'>4' follows the bins"),
        ("year,age,count\n2003,1,5\n,2,6\n", "line 3: year is missing"),
    ],
)
def test_refusals_name_the_place_and_cause(read, text, cause):
    with pytest.raises(jaxcc.DataError, match=cause) as error:
        read(text)
    assert "ages.csv" in str(error.value)


@pytest.mark.parametrize("header", ["X3.", ">=3", "3 and over", "age_3_plus"])
def test_ways_to_write_a_plus_group(read, header):
    assert (
        read(f"year,X1,X2,{header}\n2003,2,0,1\n2004,1,2,1\n").to_frame().to_dict("index") == WANT
    )


def test_long_tables_pool_to_the_lowest_plus_group_and_isolate_a_bad_age(read):
    text = "year,age,count\n2003,1,2\n2003,3+,1\n2004,1,1\n2004,2,2\n2004,3,0\n2004,4+,1\n"
    assert read(text).to_frame().to_dict("index") == WANT
    with pytest.warns(jaxcc.JaxccWarning, match="line 8: 'old' is not a valid age"):
        assert read(text + "2005,old,1\n").select(2003, 2004).to_frame().to_dict("index") == WANT


def test_margins_are_not_samples():
    fish = pd.DataFrame({"year": [2003, 2003, 2004], "age": [1, 2, 2]})
    table = pd.crosstab(fish.year, fish.age, margins=True)
    for source in (table, table.T[:-1]):
        assert jaxcc.read(source).values.tolist() == [[1, 1], [0, 1]]


def test_labels_are_spelled_one_way(read):
    text = "area,age,count\nV\u00e4st,1,2\nVa\u0308st,2,1\n".encode() + "V\u00e4st,3,1\n".encode(
        "cp1252"
    )
    assert read(text + b"Syd,1,1\n").samples == ("V\u00e4st", "Syd")
    with pytest.warns(jaxcc.JaxccWarning, match="differ only in letter case"):
        read("area,age,count\nSyd,1,2\nSYD,2,1\n")


def test_real_files(reference, quillback):
    table = pd.read_csv(reference("data/quillback.csv"), index_col=0)
    np.testing.assert_array_equal(quillback.values, table.T)
    assert list(jaxcc.read(reference("data/brook_trout.csv")).values[0, :3]) == [39, 93, 112]
    fish = pd.read_csv(reference("data/rock_bass.csv")).age
    np.testing.assert_array_equal(
        jaxcc.read(reference("data/rock_bass.csv")).values[0], np.bincount(fish)[6:]
    )
    hake = jaxcc.read(reference("data/hake_subantarctic.csv"))
    assert (hake.values[0, 0], hake.sample_size[0]) == (0.0019, 19)
    assert jaxcc.read(reference("data/haddock_gom.csv")).samples[0] == "1/1977"
