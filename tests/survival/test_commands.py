"""`jaxcc survival`, `jaxcc multiyear` and their plots."""

import numpy as np
import pandas as pd
import pytest

import jaxcc
from tests.survival.conftest import SURVEYS, curve


def test_survival_prints_json_rows(cli, reference):
    result = cli(
        "survival", reference("data/brook_trout.csv"), "--first-age", 2, "--last-age", 6,
        "--method", "chapman-robson", "--method", "regression", "--json",
    )  # fmt: skip
    keys = "sample method n S S_se Z Z_se Z_lower Z_upper status first_age"
    assert set(keys.split()) <= set(result.rows[0])
    assert [row["Z"] for row in result.rows] == pytest.approx([0.7040051, 0.6599870])
    assert result.rows[0]["n"] == 235


def test_survival_reports_the_first_age_and_saves(cli, reference, tmp_path):
    table, plot = tmp_path / "z.csv", tmp_path / "z.png"
    file = reference("data/brook_trout.csv")
    result = cli("survival", file, "--output", table, "--plot", plot, "--verbose")
    assert "chapman-robson-corrected" in result.stdout
    assert "first age is 3, by the peak-plus-one rule" in result.stderr
    assert pd.read_csv(table)["first_age"].tolist() == [3]
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_multiyear_prints_json_rows_and_tables(cli, reference, surveys, tmp_path):
    chosen = [word for year in SURVEYS for word in ("--sample", year)]
    command = ["multiyear", reference("data/quillback.csv"), "--first-age", 19, *chosen]
    rows = cli(*command, "--json").rows
    overall = [row for row in rows if row["sample"] is None]
    assert [row["model"] for row in overall] == ["separate", "pooled", "random-effects"]
    assert [row["focused_dic"] for row in overall] == surveys.models()["focused_dic"].tolist()
    assert [row["Z"] for row in rows] == surveys.to_frame()["Z"].tolist()
    assert "92.954" in cli(*command, "--plot", tmp_path / "years.svg").stdout
    assert (tmp_path / "years.svg").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["survival", "--first-age", 7], "--sample-size"),
        (["survival", "--first-age", 70], "outside the table's ages"),
        (["survival", "--first-age", "7.5"], "--first-age"),
        (["survival", "--method", "best"], "Unknown method"),
        (["survival", "--method", "bayes", "--prior", "one"], "--prior"),
        (["multiyear", "--first-age", 7], "--sample-size"),
        (["multiyear", "--tau-prior", "1"], "two numbers"),
    ],
)
def test_bad_input_exits_with_two(cli, tmp_path, arguments, words):
    file = tmp_path / "rates.csv"
    file.write_text("age,2001,2002\n7,0.09,0.08\n8,0.06,0.05\n9,0.03,0.03\n10,0.02,0.01\n")
    result = cli(arguments[0], file, *arguments[1:])
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr


def test_the_log_catch_plot_draws_the_fitted_line():
    data = curve([[9, 128, 64, 0, 16, 8, 30], [0] * 7], plus_group=True)
    with pytest.warns(jaxcc.JaxccWarning):
        result = jaxcc.estimate_survival(data, "regression", first_age=1)
    axes, empty = result.plot().axes
    lines = {line.get_label(): line.get_xydata() for line in axes.lines}
    np.testing.assert_allclose(lines["regression: Z = 0.693"], [[1, 128], [5, 8]])
    assert lines["plus group"].tolist() == [[6, 30]]
    assert lines["no fish"][:, 0].tolist() == [3]
    assert axes.get_yscale() == "log"
    assert empty.lines[0].get_label() == "regression: invalid_data"
    assert len(result.plot(1).axes) == 1


def test_the_multiyear_plot_draws_each_model(surveys):
    frame = surveys.to_frame().dropna(subset="sample")
    lines = {line.get_label(): line.get_ydata() for line in surveys.plot().axes[1].lines}
    np.testing.assert_array_equal(np.r_[lines["separate"], lines["random effects"]], frame["Z"])
    assert lines["pooled"][0] == surveys.models()["Z"][1]
