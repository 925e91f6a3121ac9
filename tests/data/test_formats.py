"""Workbooks, R files, other libraries' tables, and text as people save it."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxcc

TABLE = pd.DataFrame({"age": [1, 2, 3], "2003": [1234, 0, 1.5], "2004": [7, 2, 1.0]})
WANT = {"2003": {"1": 1234, "2": 0, "3": 1.5}, "2004": {"1": 7, "2": 2, "3": 1}}
STACKED = "North\n,1,2,3\n2003,5,4,3\n2004,6,5,4\nSouth\n2005,9,8,7\n\nWest\n,1,2,3\n2003,1,1,1\n"


def contents(data):
    return data.to_frame().to_dict("index")


@pytest.fixture
def file(tmp_path):
    def write(content, name="ages.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "text",
    [
        'age,2003,2004\n1,"1,234",7\n2,0,2\n3,1.5,1\n',
        "age;2003;2004\n1;1.234;7\n2;0;2\n3;1,5;1\n",
        "age;2003;2004\n1;1\u202f234;7\n2;0;2\n3;1,5;1\n",
        "sep=|\nage|2003|2004\n1|1234|7\n2|0|2\n3|1.5|1\n",
        "age  2003  2004\n  1  1234     7\n  2     0     2\n  3   1,5     1\n",
        '"2003" "2004"\n"1" 1234 7\n"2" 0 2\n"3" 1.5 1\n',
        "#age 2003 2004\n1 1234 7 # a big year\n2 0 2\n3 1.5 1\n",
        "Age, by year\n\n,AGE "
        ",2003,2004,Total\n,1,1234,7,1241\n,2,0,2,2\n,3,1.5,1,2.5\n,Total,1235.5,10,\n",
        "Survey,,\nage,2003,2004\n1,1234,7\n2,0,2\n3,1.5,1\nSource: a simulation,,\n",
        'age,2003,2004\r="1",1.234E+03,7\r2,0,2\r3,1.5,1\r\x1a',
        "Year\tAge 1\tAge 2\tAge 3\n2003\t1234\t0\t1.5\n2004\t7\t2\t1\n",
        "age,2003,2004,Remarks\n1E+00,1234,7,ok\x00\n2E+00,0,2,\n3E+00,1.5,1,\n",
        "year,age_1,age_2,age_3\n2003.0,1234,0,1.5\n2004.0,7,2,1\n",
    ],
)
def test_text_as_people_save_it(file, text):
    assert contents(jaxcc.read(file(text))) == WANT


@pytest.mark.parametrize("suffix", ["xlsx", "ods", "xls"])
def test_workbooks_by_sheet(tmp_path, suffix):
    path = tmp_path / f"book.{suffix}"
    if suffix == "xls":
        import xlwt

        book = xlwt.Workbook()
        book.add_sheet("Notes").write(0, 0, "read me")
        sheet = book.add_sheet("Ages")
        for i, row in enumerate([list(TABLE), *TABLE.to_numpy().tolist()]):
            for j, cell in enumerate(row):
                sheet.write(i + 2, j + 1, cell)
        book.save(path)
    else:
        with pd.ExcelWriter(path) as book:
            pd.DataFrame({"read me": []}).to_excel(book, sheet_name="Notes", index=False)
            TABLE.to_excel(book, sheet_name="Ages", index=False, startrow=2, startcol=1)
    assert (
        contents(jaxcc.read(path))
        == contents(jaxcc.read(path, sheet="ages"))
        == contents(jaxcc.read(path, sheet=2))
        == WANT
    )
    with pytest.raises(jaxcc.DataError, match="Choose from: 1 'Notes', 2 'Ages'"):
        jaxcc.read(path, sheet="Catch")


def test_r_files(tmp_path):
    import rdata

    rdata.write_rds(tmp_path / "one.rds", TABLE)
    rdata.write_rda(tmp_path / "two.rda", {"other": TABLE[:1], "ages": TABLE, "n": 3})
    assert (
        contents(jaxcc.read(tmp_path / "one.rds"))
        == contents(jaxcc.read(tmp_path / "two.rda", table="ages"))
        == WANT
    )
    with pytest.raises(jaxcc.DataError, match="holds 2 tables"):
        jaxcc.read(tmp_path / "two.rda")


def test_polars_and_xarray():
    import polars
    import xarray

    array = xarray.DataArray(TABLE.iloc[:, 1:].to_numpy(), {"age": [1, 2, 3], "year": [2003, 2004]})
    frame = polars.DataFrame(TABLE.to_dict("list"))
    for source in (
        frame,
        frame.lazy(),
        array,
        array.T,
        array.to_dataset(name="count"),
        array.expand_dims(area=["N"]),
    ):
        assert contents(jaxcc.read(source)) == WANT


def test_standard_input_compression_and_lowestoft(file, monkeypatch):
    text = TABLE.to_csv(index=False).encode()
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text)))
    assert contents(jaxcc.read("-")) == contents(jaxcc.read(file(gzip.compress(text)))) == WANT
    data = jaxcc.read(file("Catch\r\n1 2\r\n2003 2004\r\n1 3\r\n1\r\n1234 0 1.5\r\n7 2 1\r\n"))
    assert (data.values.tolist(), data.plus_group) == ([[1234, 0, 1.5], [7, 2, 1]], True)
    pd.testing.assert_frame_equal(
        jaxcc.read_table(file(text)), TABLE, check_dtype=False, check_column_type=False
    )


def test_stacked_tables_are_never_merged(file):
    with pytest.raises(jaxcc.DataError, match="holds 3 tables: 1 'North', 2 'South', 3 'West'"):
        jaxcc.read(file(STACKED))
    assert contents(jaxcc.read(file(STACKED), table="south")) == {"2005": {"1": 9, "2": 8, "3": 7}}
    assert jaxcc.read(file(STACKED), table=3).values.tolist() == [[1, 1, 1]]
    with pytest.raises(jaxcc.DataError, match="holds 2 tables"):
        jaxcc.read(file("year,age,count\n2003,1,5\nyear,age,count\n2004,1,6\n"))


def test_oversized_and_damaged_files_are_refused(file, tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "wide.xlsx", "w") as book:
        book.writestr("xl/worksheets/sheet1.xml", '<worksheet><dimension ref="A1:XFD1048576"/>')
    with pytest.raises(jaxcc.DataError, match="spans over"):
        jaxcc.read(tmp_path / "wide.xlsx")
    for damaged in (
        b"PK\x03\x04 cut short",
        b"RDX3\nX\n cut short",
        gzip.compress(b"age\n1\n" * 50)[:-12],
    ):
        with pytest.raises(jaxcc.DataError, match=r"ages\.txt"):
            jaxcc.read(file(damaged))
    monkeypatch.setattr("jaxcc.io.tables.MAX_BYTES", 1000)
    for big in (b"1\n" * 1000, gzip.compress(b"1\n" * 1000)):
        with pytest.raises(jaxcc.DataError, match="exceeds the limit"):
            jaxcc.read(file(big))


def test_files_as_their_owners_saved_them(reference, quillback):
    folder = reference("data/as-saved")
    pd.testing.assert_frame_equal(
        jaxcc.read(folder / "CCA.qbr.rda").to_frame(), quillback.to_frame()
    )

    shore, plain = (
        jaxcc.read(folder / "us-shore-age-data.csv"),
        pd.read_csv(folder / "us-shore-age-data.csv"),
    )
    np.testing.assert_allclose(
        np.c_[shore.sample_size, shore.values], plain.drop(columns=["year", "n.trips"])
    )

    fish, plain = jaxcc.read(folder / "LWAdata_2021.csv"), pd.read_csv(folder / "LWAdata_2021.csv")
    np.testing.assert_array_equal(fish.values[0], np.bincount(plain.Age_yrs)[int(fish.bins[0]) :])

    with pytest.raises(jaxcc.DataError, match="holds 6 tables"):
        jaxcc.read(folder / "can-age-data.csv")
    plain = pd.read_csv(
        folder / "can-age-data.csv", skiprows=31, nrows=17, header=None, index_col=0
    )
    np.testing.assert_allclose(
        jaxcc.read(folder / "can-age-data.csv", table="Freezer Trawler age comps").values, plain
    )

    with pytest.raises(jaxcc.DataError, match="holds 9 sheets"):
        jaxcc.read(folder / "Planilla merluza.xlsx")
    hake = jaxcc.read(folder / "Planilla merluza.xlsx", sheet="Age Comps", header_line=7)
    plain = pd.read_excel(
        folder / "Planilla merluza.xlsx", "Age Comps", header=6, engine="openpyxl"
    )[:-1]
    np.testing.assert_allclose(np.c_[hake.sample_size, hake.values], plain.iloc[:, 8:])
    second = jaxcc.read(folder / "Planilla merluza.xlsx", sheet="Age Comps", table=2)
    pd.testing.assert_frame_equal(second.to_frame(), hake.to_frame())
    assert (hake.samples[0], hake.covariates["Flt/Svy"].nunique()) == ("1992/1", 3)

    options = {
        "kind": "length",
        "missing": "zero",
        "where": {"Art": "MÖRT"},
        "sample_columns": "Årtal",
    }
    roach = jaxcc.read(folder / "Catch_data_FM09.csv", **options)
    plain = pd.read_csv(folder / "Catch_data_FM09.csv", sep=";", encoding="latin-1").query(
        "Art == 'MÖRT'"
    )
    np.testing.assert_array_equal(
        roach.values, plain.groupby("Årtal", sort=False)[[*map(str, range(1, 15))]].sum()
    )


def test_every_lowestoft_file_reads(reference):
    for path in reference("data/lowestoft").rglob("*.dat"):
        first = 7 if path.stem == "survey" else 5
        data = jaxcc.read(path, table=1 if path.stem == "survey" else None, missing="zero")
        row = [
            float(x)
            for x in path.read_text()
            .splitlines()[first - (path.stem == "survey")]
            .split("#")[0]
            .split()
        ]
        want = np.divide(row[1:], row[0]) if path.stem == "survey" else row
        np.testing.assert_allclose(
            data.values[0], np.broadcast_to(want[: len(data.bins)], len(data.bins))
        )
