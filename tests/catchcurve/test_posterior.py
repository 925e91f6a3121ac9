"""Catch-curve posteriors against JAGS's figures and quadrature."""

import re
import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxcc
from jaxcc.catchcurve.problem import set_up
from jaxcc.catchcurve.samples import group_samples
from tests.catchcurve import oracle
from tests.catchcurve.conftest import example_3
from tests.conftest import ROOT

CASE_1 = {"anomalies": (), "full_selectivity_age": None}


@pytest.mark.thorough
def test_quillback_2004_agrees_with_jags(quillback):
    want = {
        "Z": (0.1065, 0.022), "beta_k": (0.344, 0.27), "alpha": (11.8, 6.6), "rho1": (4.6, 3.2),
        "rho2": (6.5, 2.8), "tau": (1.14, 0.53), "n": (167, 78),
    }  # fmt: skip
    got = example_3().sample(quillback.select(2004), seed=1, draws=25_000).to_frame()
    assert list(got.parameter) == list(want)
    for row in got.itertuples():
        mean, sd = want[row.parameter]
        assert row.mean == pytest.approx(mean, abs=0.06 * sd), row.parameter
        assert row.sd == pytest.approx(sd, rel=0.06), row.parameter


@pytest.mark.parametrize("likelihood", ["dirichlet", "logistic-normal", "multinomial"])
def test_the_samplers_density_is_the_likelihood(simulated, x64, likelihood):
    model = example_3(likelihood=likelihood)
    problem = set_up(model, group_samples(model, simulated)).problem
    values = (problem.lower[0] + problem.upper[0]) / 2 * [0.05, 1, 1, 1, 1, 1, 1]
    inputs = (problem.objective, values, jax.tree.map(lambda leaf: leaf[0], problem.data))
    got, want = (
        jax.jit(jax.value_and_grad(f, 1))(*inputs)
        for f in (type(problem.objective).sampler_nll, type(problem.objective).nll)
    )
    free = np.r_[True, problem.lower[0] < problem.upper[0]]
    np.testing.assert_allclose(np.r_[got][free], np.r_[want][free], rtol=1e-9)


@pytest.mark.thorough
def test_a_users_prior_gives_the_posterior_that_quadrature_does(simulated):
    model, sample = example_3(**CASE_1), simulated.select("0")
    priors = {"Z": dist.LogNormal(np.log(0.12), 0.1), "n": dist.Uniform(20, 60)}
    found = model.sample(sample, priors=priors, seed=1, draws=3000)
    Z, n = np.linspace(0.06, 0.18, 60), np.arange(20.5, 60)
    curve = oracle.Curve(model, sample)
    weight = np.exp(-np.array([[curve.nll({"Z": z, "n": size}) for size in n] for z in Z]))
    weight *= stats.lognorm(0.1, scale=0.12).pdf(Z)[:, None]
    weight /= weight.sum()
    assert found["Z"].mean() == pytest.approx(Z @ weight.sum(1), abs=5e-4)
    assert found["n"].mean() == pytest.approx(n @ weight.sum(0), abs=0.5)
    assert "LogNormal for Z" in found.notes[-1]


@pytest.mark.thorough
def test_ratios_and_bad_samples(simulated):
    table = simulated.select(0, 1, 2).to_frame()
    table.loc["2"] = 0
    with pytest.warns(jaxcc.JaxccWarning, match="no fish"):
        found = example_3(**CASE_1).sample(table, seed=1)
    a, b = found.select(0), found.select(1)
    ratio = jaxcc.mortality_ratio(a, b)
    np.testing.assert_allclose(ratio["ratio"], a["Z"] / b["Z"])
    np.testing.assert_allclose(jaxcc.mortality_ratio(a, 0.05)["F_over_M"], (a["Z"] - 0.05) / 0.05)
    apart = a.with_draws({**a.draws, "n": a.draws["n"] + 50 * np.arange(4)[:, None]})
    with pytest.warns(jaxcc.JaxccWarning, match="disagree about n"):
        assert not jaxcc.mortality_ratio(apart, b).converged
    assert abs(np.corrcoef(a["Z"], b["Z"])[0, 1]) < 0.08
    with pytest.raises(jaxcc.DataError, match="no fish"):
        example_3(**CASE_1).sample(table.loc[["2"]])
    with pytest.raises(jaxcc.DataError, match="different samples"):
        jaxcc.mortality_ratio(a, a)


@pytest.mark.parametrize(
    ("priors", "cause"),
    [
        ({"tau": dist.Exponential()}, "Unknown free parameter"),
        ({"Z": 0.2}, "NumPyro distribution"),
        ({"Z": dist.Uniform(6, 7)}, "outside its bounds"),
    ],
)
def test_bad_priors(simulated, priors, cause):
    with pytest.raises(jaxcc.DataError, match=cause):
        example_3(**CASE_1).sample(simulated, priors=priors)


def test_a_posterior_that_presses_on_a_bound_says_so():
    model = example_3(**CASE_1)
    found = model.sample(model.simulate({"Z": 0.15, "n": 20_000}, seed=1), seed=1)
    assert "n presses on its upper bound" in found.notes[-1]


def test_a_prior_cut_by_the_bounds_is_warned_of(simulated):
    with pytest.raises(jaxcc.JaxccWarning, match="cut off 37% of its prior"):
        example_3(**CASE_1).sample(simulated, priors={"Z": dist.Exponential(0.2)})


@pytest.mark.thorough
def test_the_command_reports_the_posterior(cli, simulated, tmp_path):
    simulated.to_frame().to_csv(tmp_path / "ages.csv")
    rows = cli(
        "fit", tmp_path / "ages.csv", "--first-age", 5, "--plus-age", 28, "--min-proportion", 0.025,
        "--posterior", "--seed", 1, "--json", "--plot", tmp_path / "boxes.png",
    ).rows  # fmt: skip
    want = example_3(**CASE_1).sample(simulated.select(3), seed=1)
    assert rows[3]["Z_posterior_mean"] == pytest.approx(want["Z"].mean())
    assert rows[3]["posterior_status"] == "converged"


@pytest.mark.thorough
@pytest.mark.parametrize(
    "choice",
    [["--cases", "1", "--likelihoods", "dirichlet"], pytest.param([], marks=pytest.mark.slow)],
)
def test_the_example_finds_that_z_about_doubled(reference, tmp_path, choice):
    command = [
        sys.executable,
        ROOT / "examples/quillback.py",
        reference("data/quillback.csv"),
        *choice,
    ]
    printed = subprocess.run(
        command, cwd=tmp_path, check=True, capture_output=True, text=True
    ).stdout
    intervals = np.array(re.findall(r"\((\S+) to (\S+)\)", printed), float)
    assert len(intervals) == (1 if choice else 8)
    assert ((intervals[:, 0] < 2) & (intervals[:, 1] > 2)).all()
    assert 1.5 < float(re.search(r"is (\S+) times", printed)[1]) < 2.5
