"""The built-in catch-curve studies against the printed tables and a NumPy simulation."""

import runpy

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcc
from jaxcc.experiments.survival_bias import DESIGNS
from tests.conftest import ROOT


def test_table_3(cli):
    rows = cli("study", "survival-bias", "--seed", 1, "--json").rows
    assert len(rows) == 18
    for row in rows:
        assert (row["replicates"], row["failures"]) == (10_000, 0)
        for name, unit in (("mean", 0.01), ("sd", 0.001), ("mean_se", 0.001)):
            # The printed figure has Monte Carlo error too, from as many curves.
            allowed = unit / 2 + 3 * 2**0.5 * row[f"{name}_mcse"]
            if (row["true_S"], row["sigma"], name) == (0.9, 0.25, "mean_se"):
                allowed = unit  # 0.00345, printed as 0.004, as if rounded twice
            assert abs(row[name] - row[f"printed_{name}"]) <= allowed, (row, name)


@pytest.mark.thorough
def test_the_design_in_the_papers_text_does_not_give_its_table():
    row = (
        jaxcc.builtin_study("survival-bias", design="independent")
        .run(1000, seed=1)
        .summary()
        .iloc[0]
    )
    assert row.sd < row.printed_sd / 2


@pytest.mark.parametrize("design", DESIGNS)
def test_counts_have_their_binomial_moments(x64, design):
    alive = np.array([1, 0.7, 0.3, 0.05, 0])
    keys = jax.random.split(jax.random.key(1), 20_000)
    counts = np.asarray(jax.jit(jax.vmap(DESIGNS[design], (0, None)))(keys, alive))
    want = 100 * np.minimum.outer(alive, alive) - 100 * np.outer(alive, alive)
    np.testing.assert_allclose(counts.mean(0), 100 * alive, atol=0.12)
    np.testing.assert_allclose(
        np.cov(counts.T), want if design == "cohort" else np.diag(want.diagonal()), atol=0.7
    )


@pytest.mark.thorough
def test_table_4_has_the_papers_pattern_and_an_independent_pooled_dic():
    table = jaxcc.builtin_study("model-selection").run(seed=1).summary()
    chosen = table[table.estimator == "pooled"].pivot(
        index=["true_S", "sigma"], columns="parameter", values="selection_rate"
    )
    assert (chosen.focused_dic > chosen.dic).all()
    for S in (0.6, 0.8):
        assert chosen.focused_dic[S, 0] > chosen.focused_dic[S, 0.1] > chosen.focused_dic[S, 0.2]
    assert table.query("parameter == 'focused_pD'")["mean"].between(2, 2.6).all()

    life = np.random.default_rng(1).geometric(0.2, (4000, 6, 100)).clip(max=51) - 1
    N, T = life.sum(-1), (life * (life - 1) // 2).sum(-1)
    deviance = -2 * stats.nbinom.logpmf(T, N, (N.sum(1) / (N + T).sum(1))[:, None]).sum(1)
    row = table.iloc[0]
    assert row["mean"] == pytest.approx(deviance.mean() + 2, abs=4 * row.mean_mcse)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*estimates failed")
@pytest.mark.parametrize("replicates", [32, pytest.param(1000, marks=pytest.mark.slow)])
def test_curve_bias_is_small_where_an_estimators_assumptions_hold(replicates):
    table = jaxcc.builtin_study("curve-bias").run(replicates, seed=1).summary()
    assert table.estimator.nunique() == 13
    assert table.failure_rate.max() < 0.05
    bias = (
        table.query("overdispersion == 0").set_index(["selectivity", "anomalies", "estimator"]).bias
    )
    for held in (
        (0, 0, "mle"),
        (0, 0, "case-1"),
        (1, 0, "case-2"),
        (0, 1, "case-3"),
        (1, 1, "case-4"),
    ):
        assert abs(bias[held]) < 0.015, held
    assert bias[1, 1, "case-1"] < -0.05
    assert bias[0, 0, "regression"] < -0.02


@pytest.mark.thorough
def test_the_example_runs(capsys):
    runpy.run_path(str(ROOT / "examples" / "own_study.py"))
    assert capsys.readouterr().out.count("mine") == 4


def test_unknown_studies_and_options(cli):
    with pytest.raises(jaxcc.DataError, match="takes design"):
        jaxcc.builtin_study("survival-bias", sigma=1)
    assert cli("study", "survival-bias", "--replicates", 0).exit_code == 2
    assert cli("study", "survival-bias", "--design", "other").exit_code == 2
