"""ICES DATRAS exchange files, against sums worked by hand and with pandas."""

import io
import runpy
import zipfile

import pandas as pd
import pytest

import jaxcc
from jaxcc.logits.samples import read_samples
from tests.conftest import ROOT

KEY = "Year,Quarter,Country,Ship,Gear,StNo,HaulNo"
TEXT = f"""RecordType,{KEY},HaulDur,HaulVal,DataType
HH,2020,1,DK,A,GOV,13E4,1,30,V,C
HH,2020,1,DK,A,GOV,-9,2,20,V,R
HH,2020,1,DK,A,GOV,3,3,30,I,R
RecordType,{KEY},SpecCode,SpecVal,SubFactor,LngtCode,LngtClass,HLNoAtLngt
HL,2020,1,DK,A,GOV,13E4,1,7,1,1,1,20,8
HL,2020,1,DK,A,GOV,13E4,1,7,1,1,1,21,4
HL,2020,1,DK,A,GOV,-9,2,7,1,3,0,205,2
HL,2020,1,DK,A,GOV,-9,2,7,1,3,.,219,5
HL,2020,1,DK,A,GOV,-9,2,7,4,1,-9,-9,-9
HL,2020,1,DK,A,GOV,-9,2,7,0,1,1,21,50
HL,2020,1,DK,A,GOV,3,3,7,1,1,1,20,90
HL,2020,1,DK,A,GOV,3,3,8,1,1,1,20,90
RecordType,{KEY},SpecCode,LngtCode,LngtClass,PlusGr,AgeRings,CANoAtLngt
CA,2020,1,DK,A,GOV,13E4,1,7,1,20,-9,1,2
CA,2020,1,DK,A,GOV,13E4,1,7,.,214,+,2,1
CA,2020,1,DK,A,GOV,13E4,1,7,1,21,-9,3,3
CA,2020,1,DK,A,GOV,13E4,1,7,1,21,-9,-9,1
"""
NEW_NAMES = {
    "RecordType": "RecordHeader", "Ship": "Platform", "StNo": "StationName", "HaulNo": "HaulNumber",
    "SpecCode": "SpeciesCode", "SubFactor": "SubsamplingFactor", "LngtClass": "LengthClass",
    "HLNoAtLngt": "NumberAtLength", "CANoAtLngt": "NumberAtLength", "AgeRings": "IndividualAge",
}  # fmt: skip


def read(path, kind, species=7, **options):
    where = species and {"SpecCode": species}
    return read_samples(path, kind, (), width=None, classes=None, where=where or None, **options)


@pytest.mark.parametrize("names", [{}, NEW_NAMES], ids=["old", "new"])
def test_codes_factors_and_invalid_records(tmp_path, names):
    text = TEXT
    for old, new in names.items():
        text = text.replace(old, new)
    (path := tmp_path / "exchange.csv").write_text(text)
    lengths, ages = read(path, "length"), read(path, "age")
    assert (lengths.classes.tolist(), lengths.length_unit) == ([20, 21], "cm")
    assert sorted(lengths.counts.tolist()) == [[4, 2], [6, 15]]
    assert lengths.reading.rows + sum(lengths.reading.dropped.values()) == 8
    assert read(path, "length", count_column="per_hour").counts.sum() == 12 + 63
    assert (ages.summed.tolist(), ages.plus_group) == ([[2, 0], [0, 4]], True)


def test_padding_and_decimal_commas(tmp_path):
    text = TEXT.replace(",", ";").replace(";I;", ";I ;").replace(";1;3;", ";1;3,0;")
    (path := tmp_path / "exchange.csv").write_text(text)
    assert sorted(read(path, "length").counts.tolist()) == [[4, 2], [6, 15]]


def test_records_that_came_through_another_program(tmp_path):
    frame = pd.read_csv(io.StringIO(TEXT[TEXT.rindex("RecordType") :]))
    frame.to_csv(path := tmp_path / "with row names.csv")
    for source in (frame, path):
        ages = read(source, "age")
        assert (ages.lengths.tolist(), ages.summed.tolist()) == ([20, 21], [[2, 0], [0, 4]])
    with pytest.warns(jaxcc.JaxccWarning, match="chosen by length"):
        jaxcc.read(frame, bin_column="AgeRings", count_column="CANoAtLngt")


def test_records_that_come_twice(tmp_path):
    row = "HL,2020,1,DK,A,GOV,13E4,1,7,1,1,1,21,4\n"
    (path := tmp_path / "exchange.csv").write_text(TEXT.replace(row, 2 * row))
    with pytest.warns(jaxcc.JaxccWarning, match="line 8: 1 HL records repeat"):
        read(path, "length")


def test_refusals(tmp_path):
    (path := tmp_path / "exchange.csv").write_text(TEXT)
    with pytest.raises(jaxcc.DataError, match="holds 2 species"):
        read(path, "length", None)
    with pytest.raises(jaxcc.DataError, match="jaxcc key"):
        jaxcc.read(path)
    assert len(jaxcc.read_table(path, table="HH")) == 3
    path.write_text(TEXT.replace(",0,205", ",x,205"))
    with pytest.raises(jaxcc.DataError, match="line 8: the LngtCode 'x'"):
        read(path, "length")
    path.write_text(TEXT[TEXT.index("RecordType", 5) :])
    with pytest.warns(jaxcc.JaxccWarning, match="no haul"):
        read(path, "length")


@pytest.mark.filterwarnings("ignore::jaxcc.errors.JaxccWarning")
def test_a_download(reference):
    path = reference("data/datras/Exchange1.zip")
    with zipfile.ZipFile(path) as archive:
        parts = archive.read(archive.namelist()[0]).decode().split("RecordType")[1:]
    ca, hh, hl = (pd.read_csv(io.StringIO("x" + part), dtype={"StNo": str}) for part in parts)
    hl, ca = (
        part.query("SpecCode == 164744").merge(hh.query("HaulVal == 'V'"), on=KEY.split(","))
        for part in (hl, ca)
    )
    caught = hl.HLNoAtLngt * hl.SubFactor * (hl.HaulDur / 60).where(hl.DataType == "C", 1)
    lengths, wanted = read(path, "length", 164744), caught.groupby(hl.LngtClass).sum()
    assert lengths.summed[0] == pytest.approx(wanted.reindex(lengths.classes, fill_value=0))
    assert read(path, "age", 164744).counts.sum() == ca.query("Age >= 0").NoAtALK.sum()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcc.errors.JaxccWarning")
def test_the_example_reaches_z(reference, monkeypatch):
    monkeypatch.setattr("sys.argv", ["", str(reference("data/datras/Exchange1.zip")), "164744"])
    found = runpy.run_path(str(ROOT / "examples" / "datras_to_mortality.py"))
    assert found["curve"]["status"] == "converged"
    assert found["ages"].values.sum() == pytest.approx(1)
