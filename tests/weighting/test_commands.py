"""`jaxcc likelihoods` and `jaxcc study composition-bias`."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jaxcc
from jaxcc.experiments.composition_bias import cell_biases


@pytest.fixture
def hake_file(reference):
    return reference("data/hake_subantarctic.csv")


def test_json_rows(cli, hake_file, answers):
    rows = cli("likelihoods", hake_file, "--json").rows
    assert [row["likelihood"] for row in rows] == ["dirichlet", "LN1", "LN2", "LN3", "LN3m"]
    assert {"dataset", "nll", "aic", "status", "alpha0", "sigma", "phi", "psi"} <= set(rows[0])
    assert rows[0]["sigma"] is None
    assert rows[3]["nll"] == pytest.approx(answers["fits"]["LN3"]["negloglik"], abs=1e-6)


def test_the_example_ranks_its_truth_first(cli, tmp_path):
    path = tmp_path / "fit.csv"
    path.write_text(cli("likelihoods", "--example").stdout)
    result = cli("likelihoods", path, "--output", tmp_path / "out.csv")
    frame = pd.read_csv(tmp_path / "out.csv")
    assert list(frame["likelihood"][frame["rank"] == 1]) == ["LN2", "dirichlet"]
    assert "pennington_n" in result.stdout
    chosen = ("--where", "fleet=trawl", "--sample", 2010, "--sample", 2011, "--json")
    assert {(row["dataset"], row["years"]) for row in cli("likelihoods", path, *chosen).rows} == {
        ("fleet trawl", 2)
    }


@pytest.mark.parametrize(
    ("table", "column", "rows"),
    [
        ("residuals", "osa", 285),
        ("sample-sizes", "ratio", 1),
        ("correlations", "predicted", 18),
        ("pairs", "actual", 171),
        ("sensitivity", "constant", 25),
    ],
)
def test_other_tables(cli, hake_file, tmp_path, table, column, rows):
    result = cli("likelihoods", hake_file, "--show", table, "--output", tmp_path / "out.csv")
    assert column in result.stdout
    assert len(pd.read_csv(tmp_path / "out.csv")[column]) == rows


def test_zeros_are_reported_on_stderr(cli, reference):
    result = cli(
        "likelihoods",
        reference("data/haddock_gom.csv"),
        "--zeros",
        "shift",
        "--constant",
        1e-4,
        "--json",
        "--verbose",
    )
    assert "over 5%" in result.stderr
    assert "0.0001 was added to every observed and expected value" in result.stderr
    assert {row["constant"] for row in result.rows} == {1e-4}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--zeros", "drop"), "Unknown treatment"),
        (("--show", "all"), "Unknown table"),
        (("--sample", "1800"), "Unknown year"),
        (("--diagnose", "multinomial"), "Unknown fitted likelihood"),
        (("--example",), "either a FILE"),
        (("--output", None), "would overwrite"),
        (("--covariance", None), "only numbers"),
    ],
)
def test_bad_input_exits_with_two(cli, hake_file, tmp_path, options, words):
    path = tmp_path / "fit.csv"
    path.write_bytes(hake_file.read_bytes())
    result = cli("likelihoods", path, *(option or path for option in options))
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr


@pytest.mark.thorough
def test_the_study_shows_both_biases_and_recovers_the_weights(hake, tmp_path):
    study = jaxcc.builtin_study("composition-bias", hake, likelihoods="dirichlet,LN1")
    study.run(1000, seed=1, out=tmp_path / "study")
    result = jaxcc.load_study(tmp_path / "study")
    summary = result.summary().set_index(["likelihood", "parameter"])
    z = summary["bias"] / summary["bias_mcse"]
    assert max(abs(z["dirichlet", "ratio_rare"]), abs(z["LN1", "log_ratio_slope"])) < 3
    assert (
        min(z["LN1", "ratio_rare"], -z["LN1", "ratio_common"], z["dirichlet", "log_ratio_slope"])
        > 10
    )
    refits = summary[summary["estimator"] == "refit"]
    np.testing.assert_allclose(refits["mean"], [75.79, 0.9765], rtol=0.02)
    np.testing.assert_allclose(refits["coverage"], 0.95, atol=0.02)

    cells = cell_biases(result).set_index("likelihood")
    rare = cells.loc["LN1"].sort_values("expected", kind="stable")["ratio"][:57]
    assert rare.mean() == pytest.approx(
        summary.loc[("LN1", "ratio_rare"), "mean"]
    )  # the same draws
    # A Dirichlet's expected log is a digamma, so figure 10 has an exact answer.
    exact = special.digamma(75.789 * (hake.n / hake.n.mean())[:, None] * hake.expected) - np.log(
        hake.expected
    )
    own = cells.loc["dirichlet"]
    errors = (own["centred"] - (exact - exact.mean(1, keepdims=True)).ravel()) / own["centred_mcse"]
    assert np.abs(errors).max() < 4.5


@pytest.mark.slow
def test_the_study_command(cli, tmp_path):
    rows = cli(
        "study",
        "composition-bias",
        "--replicates",
        50,
        "--seed",
        1,
        "--json",
        "--plot",
        tmp_path / "bias.png",
    ).rows
    assert {row["likelihood"] for row in rows} == {"dirichlet", "LN1", "LN2", "LN3", "LN3m"}
    assert not any(row["failures"] for row in rows)
    assert (tmp_path / "bias.png").stat().st_size > 10_000
    assert cli("study", "composition-bias", "--likelihood", "multinomial").exit_code == 2
