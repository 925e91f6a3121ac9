"""One short assessment of a simulated stock, and all that can be done with it."""

import json

import numpy as np
import numpyro.distributions as dist
import pytest
from typer.testing import CliRunner

from jaxcc import Assessment, DataError, PopulationFit
from jaxcc.cli.app import app
from jaxcc.population.analysis import map_draws
from jaxcc.population.dirichlet.density import replay
from jaxcc.population.dirichlet.sampling import approximate
from jaxcc.population.parts import TemporalVariation
from tests.population import oracle


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("assessment")
    truth = oracle.write_stock(folder / "stock")
    words = ["assess", folder / "stock", "--fbar", "2-3", "--seed", 1, "--chains", 2, "--draws", 50]
    words += ["--warmup", 100, "--save", folder / "fit.nc", "--json"]
    return folder, truth, CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


@pytest.fixture(scope="module")
def fit(run):
    return PopulationFit.load(run[0] / "fit.nc", Assessment.read(run[0] / "stock", (2, 3)).model)


def test_a_short_run_says_first_that_it_has_not_converged(run, fit, cli):
    folder, _, result = run
    assert result.stderr.startswith("Warning: The sampler has not converged")
    assert repr(fit).startswith("The sampler has not converged")
    words = ["assess", folder / "stock", "--load", folder / "fit.nc", "--plot", folder / "fit.png"]
    assert cli(*words, "--fbar", "2-3").stdout.startswith("The sampler has not converged")
    assert (folder / "fit.png").stat().st_size > 10_000
    assert "another model" in cli(*words, "--fbar", "1-3").stderr


def test_the_rows_follow_the_truth_and_load_back(run):
    folder, (ssb, F), result = run
    rows = json.loads(result.stdout)
    assert [row["year"] for row in rows] == list(range(2001, 2013))
    assert (
        np.mean([r["ssb_lower"] < x < r["ssb_upper"] for r, x in zip(rows, ssb, strict=True)]) > 0.8
    )
    assert (
        np.mean([r["fbar_lower"] < x < r["fbar_upper"] for r, x in zip(rows, F, strict=True)]) > 0.8
    )
    loaded = PopulationFit.load(folder / "fit.nc")
    assert loaded.to_frame().to_dict("records") == rows
    assert (loaded.seed, loaded.status, loaded.options["draws"]) == (1, "not_converged", 50)
    assert loaded.forms()["probability"].sum() == pytest.approx(1)
    assert "process.eta" in set(loaded.parameters()["parameter"])
    with pytest.raises(DataError, match="needs the model"):
        loaded.project(0.2, 3)


@pytest.mark.slow
def test_a_saved_fit_is_refused_by_a_model_with_other_priors(run, fit):
    other = fit.model.replace(process=TemporalVariation(dist.LogNormal(5.0, 1.0)))
    with pytest.raises(DataError, match="another model"):
        PopulationFit.load(run[0] / "fit.nc", other)


@pytest.mark.slow
def test_priors_are_wider_than_the_posterior(fit):
    before, after = fit.model.check(200, seed=1).to_frame(), fit.check(seed=1).to_frame()
    assert (before["upper"] / before["lower"] > 3 * after["upper"] / after["lower"]).all()
    assert before["observed"].between(before["lower"], before["upper"]).all()
    (axes,) = fit.plot_priors(["fishery.F.start"]).axes
    prior, posterior = (patch.get_data().values for patch in axes.patches)
    assert prior.sum() == pytest.approx(0.98, abs=0.015)
    assert posterior.max() > 2 * prior.max()


def last_state(model, _, data, unknowns):
    state = replay(model, data, unknowns)
    return state.world.history.last[0], state.world.rates.F[-1, 0, 0]


def test_projection_follows_the_given_f(fit):
    fished, rested = (fit.project(F, 3, seed=1) for F in ([0.6, 0.4, 0.2], 0.0))
    assert list(fished.to_frame()["year"]) == [2013, 2014, 2015]
    np.testing.assert_allclose(fished.yearly["fbar"], np.tile([0.6, 0.4, 0.2], (100, 1)))
    assert (rested.yearly["catch"] == 0).all()
    assert (rested.yearly["ssb"] > fished.yearly["ssb"]).all()

    fish, F = map_draws(last_state, fit.model, None, fit.data, fit.unknowns())
    Z = 0.5 + 0.6 * F / F[:, 2:].mean(1, keepdims=True)
    ssb = (fish * np.exp(-0.67 * Z)) @ (fit.model.weight[-1] * fit.model.maturity[-1])
    np.testing.assert_allclose(fished.yearly["ssb"][:, 0], ssb)
    assert 0.5 < np.median(fished.yearly["recruits"]) / np.median(fit["recruits"]) < 2
    line = fished.plot().axes[1].lines[1]
    np.testing.assert_allclose(line.get_ydata(), fished.to_frame()["ssb"])
    with pytest.raises(DataError, match="2 values for 3 years"):
        fit.project([0.1, 0.2], 3)


def test_the_posterior_check_passes_the_data_and_catches_a_wrong_year(fit):
    check = fit.check(seed=1)
    table = check.summary().set_index("observation")
    assert list(table["n"]) == [47, 24, 12]
    assert (table["inside"] > 0.85).all()
    assert (table["p_value"] > 0.05).all()
    assert len(check.plot().axes) == 3

    spoiled = {**fit.data, "Larvae": fit.data["Larvae"] * np.where(np.arange(12) == 5, 30, 1)}
    again = PopulationFit(fit.posterior, fit.latents, spoiled, fit.model).check(seed=1)
    assert again.summary().set_index("observation").loc["Larvae", "p_value"] < 0.02


def test_the_posterior_check_sees_year_effects_that_the_sd_would_absorb(fit):
    name, effects = "Acoustic survey", np.exp(0.5 * np.cos(2.0 * np.arange(12)))[:, None]
    spoiled = fit.data | {name: fit.data[name] * effects}
    for data, seen in ((fit.data, False), (spoiled, True)):
        check = PopulationFit(fit.posterior, fit.latents, data, fit.model).check(seed=1)
        assert (
            "year effects" in check.summary().set_index("observation").loc[name, "message"]
        ) == seen


def test_a_posterior_has_tables_at_age_but_no_refits(fit):
    ages, years = fit.at_age(), fit.to_frame()
    np.testing.assert_allclose(ages.query("age == 0")["N_upper"], years["recruits_upper"])
    np.testing.assert_allclose(ages.query("age == 3")["F"], years["fbar"])
    fitted = fit.fitted()
    assert len(fitted) == 47 + 24 + 12
    assert np.log(fitted["observed"] / fitted["fitted"]).std() < 0.3
    with pytest.raises(DataError, match=r"use model\.fit\(\)"):
        fit.retrospective(2)


def test_whitening_finds_a_correlated_gaussian():
    rng = np.random.default_rng(1)
    factor, centre = rng.normal(size=(8, 8)) * np.geomspace(0.01, 1, 8), rng.normal(size=8)
    precision = np.linalg.inv(factor @ factor.T)

    def potential(x):
        slopes = (x - centre) @ precision
        return (slopes * (x - centre)).sum(1) / 2, slopes

    found = approximate(potential, np.zeros(8), np.zeros(8, bool), np.arange(8)[::-1], rng)
    np.testing.assert_allclose(found.centre, centre, atol=1e-4)
    np.testing.assert_allclose(found.factor.T @ precision @ found.factor, np.eye(8), atol=0.02)
