"""`jaxcc read`, what commands print, and that nothing computed is lost."""

import io
import sys
import types

import numpy as np
import pandas as pd
import pytest

import jaxcc
from jaxcc.cli.console import format_table
from jaxcc.cli.running import deliver, running
from jaxcc.io.contents import Titled, View


@pytest.fixture(autouse=True)
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ages = [*np.repeat([1, 2, 3, 4], [40, 24, 15, 9]), 99]
    pd.DataFrame({"id": range(89), "year": 2003, "age": ages}).to_csv("fish.csv", index=False)


def test_read_shows_roles_samples_and_what_was_dropped(cli):
    assert cli("read", "fish.csv", "--json").rows == [
        {"column": "id", "role": "pooled"},
        {"column": "year", "role": "sample"},
        {"column": "age", "role": "age"},
    ]
    words = " ".join(cli("read", "fish.csv", "--missing-codes", "-9,99").stdout.split())
    assert "2003 88 1 4" in words
    assert "1 that has no age" in words


def test_one_line_then_the_table_then_warnings(cli):
    command = ["survival", "fish.csv", "--first-age", 1, "--method", "mle"]
    lines = cli(*command).output.splitlines()
    assert [lines[i].split()[0] for i in (0, 1, -1)] == ["Read", "Survival", "Warning:"]
    assert "--missing-codes 99" in lines[-2]
    assert "overdispersed" in lines[-1]
    clean = cli(*command, "--missing-codes", 99)
    assert len(clean.stderr.splitlines()) == 1
    assert (
        "99 in 'age' was read as missing"
        in cli(*command, "--missing-codes", 99, "--verbose").stderr
    )


def test_half_ages_give_the_slope(cli):
    table = pd.DataFrame({"age": np.arange(7) + 1.5, "catch": [90, 50, 26, 14, 8, 4, 2]})
    rows = cli(
        "survival", "-", "--method", "regression", "--json", input=table.to_csv(index=False)
    ).rows
    assert rows[0]["Z"] == pytest.approx(-np.polyfit(table.age[1:], np.log(table.catch[1:]), 1)[0])


def test_a_wide_table_is_split_and_loses_no_cell():
    frame = pd.DataFrame({"sample": ["a", "a", "b"], "case": [1, 2, 1]})
    frame = frame.assign(**{f"column{j}": [f"x{j}y{i}" for i in range(3)] for j in range(20)})
    text = format_table(frame.assign(message="word " * 40))
    assert max(map(len, text.splitlines())) <= 80
    assert all(part.startswith("sample  case") for part in text.split("\n\n"))
    assert set(frame.iloc[:, 2:].to_numpy().ravel()) <= set(text.split())
    assert text.count("word") == 120


def test_each_part_of_a_wide_table_tells_its_rows_apart():
    sites = ["Lake Winnebago, north shore, 2022", "Lake Winnebago, south shore, 2022"]
    methods = ["chapman-robson-corrected", "regression"]
    values = {f"column{j}": np.arange(4) + 10 * j for j in range(20)}
    labels = {"sample": np.repeat(sites, 2), "fish": 500, "method": methods * 2}
    first, *rest = format_table(pd.DataFrame(labels | values)).split("\n\n")
    assert first.splitlines()[3].split()[:8] == ["3", *sites[1].split(), "500", methods[0]]
    for part in rest:
        rows = [line.split() for line in part.splitlines()[1:]]
        assert [row[:2] for row in rows] == [[str(i + 1), methods[i % 2]] for i in range(4)]
        assert [int(row[2]) % 10 for row in rows] == [0, 1, 2, 3]


class ClosedPipe(io.StringIO):
    def write(self, text):
        raise BrokenPipeError


def test_files_are_saved_whatever_the_console_does(tmp_path, monkeypatch):
    frame, narrow = pd.DataFrame({"site": ["年齢"]}), io.TextIOWrapper(io.BytesIO(), "cp1252")
    for i, stream in enumerate([ClosedPipe(), narrow]):
        monkeypatch.setattr(sys, "stdout", stream)
        path = tmp_path / f"{i}.csv"
        with running((), path, cache=False):
            deliver(View(frame, lambda: [Titled("Sites", frame, announced=False)]))
        assert pd.read_csv(path).site[0] == "年齢"
    assert narrow.buffer.getvalue().split() == [b"site", b"??"]


def test_an_output_is_tested_before_the_input_is_read(cli, tmp_path, monkeypatch):
    (tmp_path / ".~lock.out.csv#").touch()
    assert "spreadsheet program" in cli("survival", "absent.csv", "--output", "out.csv").stderr
    assert "Cannot write" in cli("survival", "absent.csv", "--output", "x" * 300 + ".csv").stderr

    def in_use(*args, **kwargs):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr("pathlib.Path.open", in_use)  # as Windows answers for a file in Excel
    assert "spreadsheet program" in cli("read", "absent.csv", "--output", "fish.csv").stderr
    assert "spreadsheet program" in cli("read", "fish.csv").stderr


def test_running_out_of_memory_is_one_message(cli, monkeypatch):
    def exhausted(*args, **kwargs):
        raise MemoryError

    monkeypatch.setattr("jaxcc.data.compositions.parse_table", exhausted)
    result = cli("survival", "fish.csv")
    assert (result.exit_code, result.stderr.count("\n")) == (2, 1)
    assert "not enough memory" in result.stderr


def test_strata_do_not_hide_that_years_share_a_key(cli, tmp_path):
    rows = [
        f"{year},{length},{age},{1 + (length + age * year) % 7}"
        for year in (2021, 2022)
        for length in range(10, 18)
        for age in (1, 2)
    ]
    (path := tmp_path / "aged.csv").write_text("\n".join(["year,length,age,count", *rows]))
    command = ("key", path, "--lengths", path, "--by", "year", "--length-formula", "length + year")
    assert "One key served every year" in cli(*command, "--strata", "year").stderr
    assert "One key" not in cli(*command, "--formula", "length + year").stderr


@pytest.mark.parametrize("verbose", [False, True])
def test_a_study_keeps_routine_notes_for_verbose(cli, monkeypatch, verbose):
    def stop(*args, **options):
        raise jaxcc.DataError("Stopped.")

    built = types.SimpleNamespace(settings={"notes": ["A routine note."]}, run=stop)
    monkeypatch.setattr("jaxcc.experiments.composition_bias.study", lambda *args, **options: built)
    said = cli("study", "composition-bias", *["--verbose"] * verbose).stderr
    assert ("A routine note." in said, "Simulated data" in said) == (verbose, True)
