"""One message is worded for Python or for the command line, and like ones are printed once."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxcc
from jaxcc.errors import withheld
from jaxcc.messages import about, condensed, doubt, for_command_line, worded

STRAYS = {"east": 50, "north": 51, "west": 52}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_aged():
    """Write aged fish from three areas. Each has one young fish that is far too long."""
    length, age = np.meshgrid(np.arange(20, 32), [1, 2, 3], indexing="ij")
    shares = special.softmax(-0.5 * ((length - 18 - 4 * age) / 2) ** 2, 1)
    rng, rows = np.random.default_rng(1), []
    for area, stray in STRAYS.items():
        cells = zip(length.flat, age.flat, rng.multinomial(60, shares).flat, strict=True)
        rows += [(area, *cell) for cell in (*cells, (stray, 1, 1))]
    pd.DataFrame(rows, columns=["area", "length", "age", "count"]).to_csv("aged.csv", index=False)


def lines(result, kind):
    return [line for line in result.stderr.splitlines() if line.startswith(f"{kind}: ")]


def test_like_warnings_are_printed_once_and_each_in_full_under_verbose(cli):
    write_aged()
    brief, full = (cli("key", "aged.csv", "--by", "area", *more) for more in ([], ["--verbose"]))
    assert (brief.exit_code, full.exit_code) == (0, 0)
    each = lines(full, "Warning")
    for line, (area, length) in zip(each, STRAYS.items(), strict=True):
        assert line.startswith(f"Warning: area {area}: ")
        assert f"length {length}: look for misread fish" in line
    assert "The like holds" not in full.stderr
    rest = "The like holds for area north, area west: --verbose gives each one's figures."
    assert lines(brief, "Warning") == [f"{each[0]} {rest}"]


def test_only_messages_of_one_kind_about_different_subjects_are_condensed():
    apart = [
        about(["a"], doubt("strays", "3 strays.")),
        about(["a"], doubt("strays", "4 more strays.")),
        about(["b"], doubt("sparse", "Few fish.")),
        about(["b"], "Of no kind."),
        about(["c"], "Of no kind."),
        doubt("strays", "About nothing."),
        "A plain string.",
    ]
    assert condensed(apart) == apart
    assert condensed([*apart, about(["d"], doubt("strays", "9 strays."))]) == [
        "a: 3 strays. The like holds for d: --verbose gives each one's figures.",
        *apart[1:],
    ]


def test_a_long_list_of_like_subjects_is_cut_short():
    (line,) = condensed(about([name], doubt("strays", "Strays.")) for name in "abcdefghi")
    assert "for b, c, d, e, f, g and 2 more:" in line


def test_a_status_keeps_its_name_beside_the_option_of_that_name(cli):
    Path("ages.csv").write_text("age,count\n1,190\n2,95\n3,61\n4,22\n5,16\n6,5\n7,4\n")
    result = cli("fit", "ages.csv", "--first-age", 1, "--max-iterations", 1, "--json")
    assert [row["status"] for row in result.rows] == ["max_iterations"]
    (warning,) = lines(result, "Warning")
    assert "(1 max_iterations)" in warning
    assert "raise --max-iterations" in result.rows[0]["message"]


def test_a_file_or_column_named_like_an_option_keeps_its_name(cli):
    Path("first_age.csv").write_text("age,plus_age\n1,80\n2,0\n3,0\n4,0\n")
    (error,) = lines(cli("survival", "first_age.csv", "--first-age", 1), "Error")
    assert error.startswith("Error: first_age.csv, sample plus_age: ")
    assert re.findall(r"--[\w-]+", error) == ["--first-age"]
    write_aged()
    (error,) = lines(cli("key", "aged.csv", "--by", "plus_age"), "Error")
    assert "Unknown column 'plus_age'" in error


def test_a_value_that_looks_like_a_field_is_not_filled_in():
    with for_command_line():
        found = worded("{file}: lower {first_age}.", file="{plus_age}.csv")
    assert found == "{plus_age}.csv: lower --first-age."


def test_a_refusal_names_the_keyword_in_python_and_the_flag_in_a_command(cli):
    def refusal():
        with pytest.raises(jaxcc.DataError, match="Lower first_age,") as caught:
            jaxcc.estimate_survival(jaxcc.read("ages.csv"), first_age=1)
        return str(caught.value)

    Path("ages.csv").write_text("age,count\n1,80\n2,0\n3,0\n4,0\n")
    before, result = refusal(), cli("survival", "ages.csv", "--first-age", 1)
    assert result.exit_code == 2
    assert lines(result, "Error") == [f"Error: {before.replace('first_age', '--first-age')}"]
    assert refusal() == before  # the command's wording ends with it


def test_a_rising_limb_is_not_grouped_with_scatter(cli, tmp_path):
    falling = 400 * 0.7 ** np.arange(10)
    samples = {"rising": np.r_[5, 60, falling[:8]], "rough": falling * np.resize([1.6, 0.5], 10)}
    pd.DataFrame({"age": range(1, 11), **samples}).round().to_csv(tmp_path / "a.csv", index=False)
    said = cli("survival", tmp_path / "a.csv", "--first-age", 1).stderr.splitlines()
    assert "rough" not in next(line for line in said if "rising limb" in line)
    assert "rough" in next(line for line in said if "overdispersed" in line)


def test_keys_that_fail_for_different_causes_say_each(cli, tmp_path):
    rng = np.random.default_rng(1)
    age = rng.integers(1, 4, 400)
    fish = pd.DataFrame({"year": np.arange(400) % 4, "age": age})
    fish["length"] = np.where(fish.year == 1, 20, rng.normal(15 + 4 * age, 3).round())
    fish.loc[fish.year == 0, "age"] = 2
    fish.to_csv(tmp_path / "k.csv", index=False)
    said = cli("key", tmp_path / "k.csv", "--by", "year", "--formula", "poly(length, 2)").stderr
    assert said.count("There is no key") == 2


@pytest.mark.parametrize(
    ("options", "flag"),
    [(("--first-age", 4, "--last-age", 2), "--last-age"), (("--first-age", 2), "--first-age")],
)
def test_a_refused_window_of_ages_names_its_flag(cli, options, flag):
    said = cli("mortality", "-", *options, input="age,count\n1-2,90\n3,40\n4,20\n5,9\n6,4\n").stderr
    assert f"{flag} " in said.splitlines()[-1]


@pytest.mark.parametrize("option", ["plus_age", "last_age"])
def test_an_age_within_a_plus_group_splits_no_bin(option):
    data = jaxcc.Compositions([90, 40, 20, 9, 4], [1, 2, 3, 4, "5-9"], plus_group=True)
    with withheld():
        assert jaxcc.Mortality(**{option: 7}).set_up(data).problem.valid.all()
