"""Lowestoft files, tidy and otherwise, and the TOML settings made from them."""

import re
import tomllib

import numpy as np
import pytest

from jaxcc import Assessment, DataError, JaxccWarning
from jaxcc.io.lowestoft import read_lowestoft
from jaxcc.io.lowestoft_file import read_surveys, read_table
from tests.population.oracle import write_stock

HEAD = "Title, with 3 numbers\n1 2\n2001 2002\n1 3\n"
TABLE = [[1, 2, 3], [4, 5, 6]]


@pytest.fixture
def folder(tmp_path):
    write_stock(tmp_path / "stock")
    return tmp_path / "stock"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def test_missing_codes_reach_the_model_and_its_file(folder, tmp_path, cli):
    lines = (folder / "cn.dat").read_text().splitlines()
    lines[5] = " ".join(["99999999", "?", *lines[5].split()[2:]])
    (folder / "cn.dat").write_text("\n".join(lines))
    model = tmp_path / "model.toml"
    done = cli("assess", folder, "--missing-codes", "99999999,?,0", "--write-model", model)
    assert (done.exit_code, "Warning" in done.stderr) == (0, False)
    tables = Assessment.read(model).stock.tables
    assert np.argwhere(tables["cn"].isna()).tolist() == [[0, 0], [0, 1], [2, 0]]
    assert tables["mo"].iloc[0, 0] == 0


def test_a_code_among_real_values_is_a_warning():
    with pytest.warns(JaxccWarning, match="5 is within the range"):
        table = read_table("cn.dat", f"{HEAD}1\n1 2 3\n4 5 6\n".encode(), [5])
    assert np.argwhere(table.isna()).tolist() == [[1, 1]]


def test_every_real_file_reads(reference):
    for path in reference("data/lowestoft").rglob("*.dat"):
        if path.name != "survey.dat":
            np.testing.assert_array_equal(read_table(path), np.loadtxt(path, skiprows=5))
    stock = read_lowestoft(reference("data/lowestoft/nscod"))
    first, second = stock.surveys["IBTS_Q1_gam"], stock.surveys["IBTS_Q3_gam"]
    assert (first.timing, second.timing) == (0.125, 0.625)
    assert (first.index.shape, second.index.shape) == ((33, 5), (23, 4))
    assert (first.index.loc[1983, 1], second.index.loc[2014, 4]) == (3711.0243, 288.5161)


@pytest.mark.parametrize(
    ("body", "values"),
    [
        ("1\n1 2 3\n4 5 6", TABLE),
        ("2\n1 2 3\n", [[1, 2, 3]] * 2),
        ("3\n0.2\n", [[0.2] * 3] * 2),
        ("5\n7\n8\n", [[7] * 3, [8] * 3]),
        ("5\n7 8\n", [[7] * 3, [8] * 3]),
        ("1 layout\n# note\n\n1\t2\n 3 #2001\n4,5,6, last year\nThe end\n\x1a", TABLE),
        ("1\n1.0D0 .2e1 -1\nNA +5 6.\n", [[1, 2, np.nan], [np.nan, 5, 6]]),
    ],
)
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")]
)
def test_layouts_and_untidy_text(tmp_path, body, values, encoding, newline):
    (tmp_path / "x.dat").write_bytes((HEAD + body).replace("\n", newline).encode(encoding))
    table = read_table(tmp_path / "x.dat")
    np.testing.assert_array_equal(table, values)
    assert (list(table.index), list(table.columns)) == ([2001, 2002], [1, 2, 3])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "ends before"),
        (HEAD + "4\n1", "line 5: the layout code 4"),
        (HEAD + "1\n1 2 3\n", "ends before the end of the row for 2002"),
        (HEAD + "1\n1 2\n4 5 6\n", "row for 2001, from line 6, does not have the 3 values"),
        (HEAD + "1\n1 2 3\n4 5 6\n7 8 9", "line 8: there are more values"),
        (HEAD + "1\n1 2 3\n4 x 6", "line 7: 'x'"),
        (HEAD + "1\n1 2 3\n4 5 1e999", "'1e999'"),
        ("T\n1 2\n1 999999999\n1 3\n3\n1", "from 0 to 3000"),
    ],
)
def test_damaged_tables(tmp_path, text, words):
    (tmp_path / "x.dat").write_text(text)
    with pytest.raises(DataError, match=f"x.dat.*{words}"):
        read_table(tmp_path / "x.dat")


def test_surveys_are_per_unit_effort(tmp_path):
    (tmp_path / "s.dat").write_text(
        "T\n101\nQ1 trawl\n2001 2003\n1 1 0 .5\n1 2\n2 8\n6\n0 1 1\n4 -1 2"
    )
    survey = read_surveys(tmp_path / "s.dat")["Q1 trawl"]
    np.testing.assert_array_equal(survey.index, [[4, 3], [np.nan] * 2, [np.nan, 0.5]])


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("nm", "2001 2012", "2002 2012", "nm.dat has years 2002-2012, but cn.dat has 2001-2012"),
        ("nm", "0 3\n", "0 4\n", "nm.dat has ages 0-4, but cn.dat has 0-3"),
        ("pf", "0.67", "67", "pf.dat, year 2001, age 0"),
        ("survey", "2004 2012", "2004 2011", "more rows than years"),
    ],
)
def test_files_that_disagree(folder, cli, name, old, new, words):
    edit(folder / f"{name}.dat", old, new)
    result = cli("assess", folder, "--write-model", folder / "model.toml")
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr


def test_spare_years_are_noted_and_comments_may_precede_the_title(folder):
    edit(folder / "nm.dat", "2001 2012", "1990 2020")
    edit(folder / "nm.dat", "Simulated", "# Checked twice\n\nSimulated")
    edit(folder / "pf.dat", "Simulated", "# This comment is the title")
    assert "Only 2001-2012 of the years in nm.dat are used." in Assessment.read(folder).model.notes


def test_missing_files(folder):
    (folder / "pf.dat").unlink()
    assert "no pf.dat" in read_lowestoft(folder).notes[0]
    (folder / "sw.dat").unlink()
    with pytest.raises(DataError, match=r"no sw\.dat"):
        read_lowestoft(folder)


def test_the_model_file_is_commented_and_reads_back(folder, cli):
    path = folder.parent / "model.toml"
    assert cli("assess", folder, "--fbar", "1-2", "--write-model", path).exit_code == 0
    lines = path.read_text().splitlines()
    assert all(lines[i - 1].startswith("# ") for i, x in enumerate(lines) if re.match(r"\w+ = ", x))
    assert tomllib.loads(path.read_text())["folder"] == "stock"
    assert "may hold edits" in cli("assess", folder, "--write-model", path).stderr

    default = Assessment.read(folder, (1, 2))
    assert Assessment.read(path).settings == default.settings | {"folder": "stock"}
    assert "Zeros in the catch (1) were left out" in repr(default)
    edit(path, "use = true", "use = false")
    edit(path, "M_multiplier = 1.0", 'M_multiplier = { prior = "gamma", shape = 50, rate = 25 }')
    model = Assessment.read(path).model
    assert list(model.observations) == ["catch", "Larvae"]
    assert model.M.multiplier.concentration == 50


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("fbars = [1, 2]", "Unknown key 'fbars'. Did you mean 'fbar'"),
        ("[recruitment]\nform = 1", r"Unknown key in \[recruitment\] 'form'"),
        ("[surveys.Larva]\nuse = false", "Did you mean 'Larvae'"),
        ("[surveys.Larvae]\nuse = 0", "surveys.Larvae.use must be true or false"),
        ("catch = 3", "must be a section"),
        ("format = 3", "has format 3"),
        ("fbar = [1, 9]", "fbar must be"),
        ("fbar = ", "not valid TOML"),
        ("[catch]\nsd_groups = [0, 2, 2, 2]", "without gaps"),
        ("[catch]\nsd = [1, 2]", "one number, or 3"),
        ("[catch]\nsd = 0", "catch.sd must be above 0"),
        ("[catch]\nsd = { prior = 'cauchy' }", "Unknown prior for catch.sd"),
        ("[catch]\nsd = { prior = 'lognormal', median = 1 }", "needs median, log_sd"),
        ("[catch]\nsd = { prior = 'lognormal', median = 1, sd = 1 }", "Unknown key in the prior"),
        ("[catch]\nsd = { prior = 'normal', mean = 1, sd = 1 }", "catch.sd must be above 0"),
        ("[population]\neta = { prior = 'uniform', lower = 5, upper = 1 }", "upper must be above"),
    ],
)
def test_bad_model_files(folder, text, words):
    (folder / "model.toml").write_text(f'folder = "."\n{text}')
    with pytest.raises(DataError, match=rf"model\.toml.*{words}"):
        Assessment.read(folder / "model.toml")
