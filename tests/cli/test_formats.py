"""Every command that reads a table takes every format, and has readable help."""

import pandas as pd
import pytest
import typer

import jaxcc
from jaxcc.cli.app import app
from jaxcc.weighting.inputs import example_table


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The same four tables as CSV files, and as the sheets of one workbook."""
    path, hauls = tmp_path_factory.mktemp("tables"), jaxcc.example_hauls()
    tables = {
        "ages": jaxcc.example_data().to_frame().reset_index(),
        "hauls": hauls.lengths,
        "aged": hauls.ages,
        "fitted": example_table().round(8),
    }
    with pd.ExcelWriter(path / "book.xlsx") as book:
        for name, table in tables.items():
            table.to_csv(path / f"{name}.csv", index=False)
            table.to_excel(book, sheet_name=name, index=False)
    return path


@pytest.mark.parametrize(
    ("command", "table", "options"),
    [
        ("fit", "ages", ["--first-age", 12]),
        ("survival", "ages", []),
        ("multiyear", "ages", []),
        ("lengths", "hauls", []),
        ("key", "aged", ["--plus-age", 8]),
        ("likelihoods", "fitted", ["--likelihood", "LN1"]),
    ],
)
def test_a_sheet_and_standard_input_give_what_the_csv_does(cli, folder, command, table, options):
    file, options = folder / f"{table}.csv", [*options, "--json"]
    want = cli(command, file, *options).rows
    assert want
    assert cli(command, folder / "book.xlsx", "--sheet", table, *options).rows == want
    assert (
        cli(command, "-", *options, input=file.read_text().replace(",", ";").encode("utf-16")).rows
        == want
    )
    assert "--sheet NAME" in cli(command, folder / "book.xlsx").stderr


def test_a_key_and_its_lengths_may_be_two_sheets(cli, folder):
    book, options = folder / "book.xlsx", ["--plus-age", 8, "--json"]
    want = cli("key", folder / "aged.csv", "--lengths", folder / "hauls.csv", *options).rows
    sheets = ["--sheet", "aged", "--lengths", book, "--length-option", "sheet=hauls"]
    assert cli("key", book, *sheets, *options).rows == want
    assert cli("key", book, *sheets, "--at", "area=north", "--at", "area=south").exit_code == 2


def test_every_command_and_option_has_help(cli):
    def walk(command, path):
        assert command.help, path
        assert cli(*path, "--help").exit_code == 0
        assert all(parameter.help for parameter in command.params), path
        for name, inner in getattr(command, "commands", {}).items():
            walk(inner, [*path, name])

    walk(typer.main.get_command(app), [])
