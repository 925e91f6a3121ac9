"""`jaxcc fit`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcc

DESIGN = ["--first-age", 4, "--full-selectivity-age", 12, "--anomalies", "11,19"]
KEYS = "sample case likelihood groups Z Z_se nll nll_kernel aic aicc status beta_k rho1 tau n"


@pytest.fixture
def file(cli, tmp_path):
    path = tmp_path / "ages.csv"
    path.write_text(cli("example").stdout)
    return path


def test_cases_are_ranked_and_the_simulated_truth_wins(cli, file):
    rows = cli("fit", file, *DESIGN, "--sample", 2024, "--json").rows
    assert set(KEYS.split()) <= set(rows[0])
    assert [row["rank"] for row in rows] == [1, 2, 3, 4]
    assert rows[0]["case"] == 4
    assert abs(rows[0]["Z"] - 0.15) < 2 * rows[0]["Z_se"]
    assert next(row for row in rows if row["case"] == 1)["rho1"] is None


def test_limits_are_in_the_table_json_and_file_at_the_level_given(cli, file, tmp_path):
    command = ["fit", file, *DESIGN, "--sample", 2023, "--sample", 2024, "--level", 0.8]
    printed = cli(*command, "--output", tmp_path / "out.csv").stdout
    for rows in (pd.DataFrame(cli(*command, "--json").rows), pd.read_csv(tmp_path / "out.csv")):
        want = stats.t.interval(0.8, rows.df, rows.Z, rows.Z_se)
        np.testing.assert_allclose([rows.Z_lower, rows.Z_upper], want)
    assert "80% limits" in printed
    assert f"{rows.Z_upper[0]:.4g}" in printed


def test_the_paper_from_the_command_line(cli, reference):
    result = cli(
        "fit", reference("data/quillback.csv"), "--first-age", 5, "--plus-age", 28,
        "--min-proportion", 0.025, "--full-selectivity-age", 20, "--anomalies", "11,19",
        "--where", "year=2004", "--case", 4, "--bound", "n=10,1000", "--json",
        "--likelihood", "dirichlet", "--likelihood", "logistic-normal",
    )  # fmt: skip
    assert [(row["likelihood"], round(row["Z"], 3)) for row in result.rows] == [
        ("logistic-normal", 0.135),
        ("dirichlet", 0.132),
    ]


@pytest.mark.thorough
def test_bootstrap_profile_and_files(cli, file, tmp_path):
    output, plot = tmp_path / "fits.csv", tmp_path / "fit.png"
    result = cli(
        "fit", file, *DESIGN, "--sample", 2024, "--sample", 2023, "--bootstrap", 200, "--seed", 1,
        "--profile", "--verbose", "--output", output, "--plot", plot,
    )  # fmt: skip
    assert "Z_lower" in result.stdout
    assert "pooled until" in result.stderr
    assert plot.read_bytes().startswith(b"\x89PNG")
    got = pd.read_csv(output).iloc[0]
    fit = jaxcc.CatchCurve(first_age=4, full_selectivity_age=12, anomalies=(11, 19)).fit(
        jaxcc.read(file).select(2024)
    )
    want = fit.bootstrap(200, seed=1).summary().iloc[0]
    assert (got.Z_bias, got.Z_lower, got.Z_upper) == pytest.approx(
        (want.bias, want.lower, want.upper)
    )
    assert got.Z_profile_upper == pytest.approx(fit.profile_interval().upper[0])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["ages.csv", "fit.png", "fits.csv"]


def test_a_bad_year_is_a_status_among_others_and_an_error_alone(cli, tmp_path):
    path = tmp_path / "bad.csv"
    path.write_text("age,=good,bad\n1,90,80\n2,50,-4\n3,31,20\n4,12,9\n5,19,7\n")
    result = cli("fit", path, "--json", "--bootstrap", 20, "--output", tmp_path / "out.csv")
    assert [row["status"] for row in result.rows] == ["converged", "invalid_data"]
    assert result.rows[1]["Z"] is None
    assert "\n'=good," in (tmp_path / "out.csv").read_text()
    alone = cli("fit", path, "--sample", "bad")
    assert (alone.exit_code, alone.stdout) == (2, "")
    assert "bad.csv, line 3, column 'bad': the count -4 is negative" in alone.stderr


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--case", 2], "needs --full-selectivity-age"),
        (["--anomalies", "11;19"], "separated by commas"),
        (["--anomalies", 50, "--sample", 2024, "--first-age", 12], "outside the ages"),
        (["--sample", 1900], "Unknown sample"),
        (["--where", "year"], "a name and a value"),
        (["--fix", "Z=1,2"], "one number"),
        (["--first-age", 34, "--plus-age", 35], "No sample can be fitted"),
        (["--output", "no/such/folder/out.csv"], "folder that exists"),
        (["--plot", "fit.doc"], ".png"),
    ],
)
def test_bad_options_exit_with_2_and_one_message(cli, file, options, cause):
    result = cli("fit", file, *options)
    assert (result.exit_code, result.stdout, result.stderr.count("Error:")) == (2, "", 1)
    assert cause in result.stderr


def test_the_input_is_never_overwritten(cli, file):
    before = file.read_bytes()
    assert cli("fit", file, "--output", file).exit_code == 2
    assert file.read_bytes() == before
    assert "cannot be read" in cli("fit", file.with_name("absent.csv")).stderr
