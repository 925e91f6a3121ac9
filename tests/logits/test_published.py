"""The paper's Table 1, and R's fits to the haddock data."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcc
from jaxcc.logits.continuation import log_proportions


def test_table_1():
    successes, trials = jaxcc.conditional_binomials([10, 25, 14, 3, 2])
    assert successes.tolist() == [10, 25, 14, 3]
    assert trials.tolist() == [54, 44, 19, 5]
    assert (successes / trials).round(2).tolist() == [0.19, 0.57, 0.74, 0.60]
    back = jaxcc.unconditional_proportions(successes / trials)
    assert back.round(2).tolist() == [0.19, 0.46, 0.26, 0.06, 0.04]


def test_the_expansion_inverts_under_jit(x64):
    counts = np.random.default_rng(0).integers(1, 50, (3, 4, 9)).astype(float)

    @jax.jit
    def back(counts):
        y, n = jaxcc.conditional_binomials(counts)
        return jaxcc.unconditional_proportions(y / n), log_proportions(jax.numpy.log(y / (n - y)))

    shares, logs = back(counts)
    assert_allclose(shares, counts / counts.sum(-1, keepdims=True), rtol=1e-12)
    assert_allclose(np.exp(logs), shares, rtol=1e-12)


def test_haddock_deviance_and_dispersion(haddock, expected):
    wanted, found = expected["lengths"], haddock.summary().iloc[0]
    for name in ("rows", "parameters", "deviance", "residual_df", "dispersion"):
        assert found[name] == pytest.approx(wanted[name], rel=1e-6)
    assert found["status"] == "converged"


def test_haddock_f_table(haddock, expected):
    wanted, table = expected["lengths"], haddock.anova()
    terms = table.iloc[1:-1]
    assert terms["term"].tolist() == [row["term"] for row in wanted["anova"]]
    for name in ("df", "deviance", "F"):
        assert_allclose(terms[name], [row[name] for row in wanted["anova"]], rtol=1e-6)
    shares = np.array([row["deviance"] for row in wanted["anova"]]) / wanted["null_deviance"]
    assert_allclose(table["deviance"][0], wanted["null_deviance"], rtol=1e-6)
    assert_allclose(terms["r_squared"], shares, rtol=1e-6)
    assert_allclose(terms["cumulative_r_squared"], shares.cumsum(), rtol=1e-6)


def test_haddock_lengths_from_the_command_line(cli, reference, expected):
    result = cli(
        "lengths", reference("data/haddock_lengths.csv"), "--formula",
        "poly(length, 5) * quarter * area", "--unit", "haul", "--json",
    )  # fmt: skip
    rows = [row for row in result.rows if (row["quarter"], row["area"]) == ("Q1", "RF2")]
    for row, wanted in zip(rows, expected["lengths"]["Q1_RF2"], strict=True):
        assert row["length"] == wanted["length"]
        assert row["proportion"] == pytest.approx(wanted["proportion"], abs=1e-7)
        assert row["lower"] < row["proportion"] < row["upper"]
    assert "sandwich" in result.stderr


def test_haddock_key_from_the_command_line(cli, reference, expected):
    command = [
        "key", reference("data/haddock_ages.csv"), "--where", "quarter=Q1", "--formula",
        "length + area", "--plus-age", 5, "--json",
    ]  # fmt: skip
    wanted = expected["key"]
    rows = [
        r for r in cli(*command).rows if r["area"] == "RF2" and r["length"] in wanted["lengths"]
    ]
    assert [row["age"] for row in rows] == [1, 2, 3, 4, 5] * 6
    assert_allclose(
        [r["proportion"] for r in rows], np.ravel(wanted["proportion_at_age"]), atol=1e-6
    )
    slopes = [
        r["estimate"]
        for r in cli(*command, "--show", "coefficients").rows
        if r["column"] == "length"
    ]
    assert_allclose(slopes, wanted["length_slopes"], rtol=1e-6)


def test_one_improbable_fish_does_not_decide_a_keys_variance(reference):
    model = jaxcc.AgeLengthKey("length + area", plus_age=5)
    fit = model.fit(reference("data/haddock_ages.csv"), where={"quarter": "Q1"})
    assert fit.summary()["dispersion"][0] > 100
    # R's mgcv, with scale.est = "fletcher".
    assert_allclose(fit.summary()["scale"], [1.002581, 1.054577, 1.045094, 1.055270], rtol=1e-5)
    assert any("improbable" in note for note in fit.notes)


def test_a_key_from_one_row_per_fish(cli, reference):
    import pandas as pd

    path = reference("data/as-saved/LWAdata_2021.csv")
    table, fish = pd.DataFrame(cli("key", path, "--plus-age", 12, "--json").rows), pd.read_csv(path)
    assert_allclose(table.groupby("length")["proportion"].sum(), 1)
    assert table["length"].unique().tolist() == list(range(19, 72))
    # With an intercept for each age, the key returns about the ages that it was fitted to.
    implied = (table["proportion"] * table["fish"]).groupby(table["age"]).sum()
    counted = fish["Age_yrs"].clip(upper=12).value_counts().sort_index()
    assert implied[1] == pytest.approx(counted[1])
    assert_allclose(implied / len(fish), counted / len(fish), atol=0.005)


def test_equation_1_overstates_the_variance_of_a_smooth_fit(haddock):
    table = haddock.bootstrap(1000, seed=1, overdispersion=False).compare_variances()
    common = table[table["proportion"] > 0.01]
    assert common["delta"].abs().max() < 0.1
    # A standard deviation from 1,000 replicates has a Monte Carlo error of 2.2%.
    assert common["independent"].max() > 5 * 0.022
    assert abs(common["delta"].mean()) < 0.01 < 0.03 < common["independent"].mean()
    assert common["multinomial"].median() > 0.2
    assert (common["bias"].abs() < 0.2 * common["sd"]).all()


def test_a_rare_class_is_not_given_more_than_its_whole_tail(haddock):
    # Between hauls these classes are less certain, but their limits must still be far from 1.
    for variance, most in (("delta", 0.1), ("auto", 0.5)):
        table = haddock.to_frame(variance).query("quarter == 'Q1' and length in (12, 44)")
        assert (table["upper"] < most).all()
        assert (table["upper"] > table["observed"]).all()


def test_overdispersed_haddock_replicates_all_end(haddock):
    statuses = haddock.bootstrap(1000, seed=1).to_frame()["status"]
    assert set(statuses) == {"converged", "singular"}
