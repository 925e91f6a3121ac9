"""Full-length runs: convergence, recovery of simulated truth, and North Sea cod."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

from jaxcc import Assessment
from jaxcc.population import examples, parts
from jaxcc.population.dirichlet.sampling import sample_posterior
from tests.population import oracle

pytestmark = pytest.mark.slow


def inside(fit, truth):
    """Say for each element of some true values whether its 95% interval holds it."""
    limits = {name: np.quantile(fit[name], [0.025, 0.975], axis=0) for name in truth}
    return np.concatenate(
        [np.ravel((limits[k][0] <= x) & (x <= limits[k][1])) for k, x in truth.items()]
    )


def distances(fit, truth):
    """Return each true value's distance from its posterior mean, in standard deviations."""
    return np.concatenate(
        [np.ravel(abs(fit[name].mean(0) - x) / fit[name].std(0)) for name, x in truth.items()]
    )


def report(fit, truth):
    print(fit.diagnostics().to_string(), inside(fit, truth).mean(), distances(fit, truth).max())


def test_appendix_4_converges_and_ages_narrow_its_intervals():
    model = examples.appendix4()
    curve = dataclasses.replace(model.recruitment, forms="beverton-holt", form_weights=None)
    world = model.replace(recruitment=curve).simulate(parameters=examples.TABLE_A1, seed=1)
    widths = []
    for compositions in (False, True):
        fit = examples.appendix4(compositions=compositions).with_data(world.data()).sample(seed=1)
        truth = {k: x for k, x in examples.TABLE_A1.items() if k in fit.parameter_names}
        truth["abundance"] = world.yearly["abundance"][0]
        widths.append([np.log(fit[name]).std(0).mean() for name in ("abundance", "recruits")])
        report(fit, truth)
        print(fit.forms(), widths[-1])
        assert fit.status == "converged"
        assert inside(fit, truth).mean() > 0.8
        assert list(fit.forms()["form"]) == ["beverton-holt", "ricker"]
    assert (np.array(widths[1]) < widths[0]).all()


@pytest.mark.parametrize("build", [examples.size_structured, examples.two_areas])
def test_other_structures_recover_their_truth(build):
    model = build()
    world = model.simulate(seed=1)
    fit = model.with_data(world.data()).sample(seed=1, draws=1000)
    truth = {name: x[0] for name, x in (world.parameters | world.yearly).items()}
    report(fit, truth)
    assert fit.status == "converged"
    assert inside(fit, truth).mean() > 0.85
    assert distances(fit, truth).max() < 4
    # The priors alone would pass those, so the data must also have narrowed them.
    assert fit["scale"].std() / fit["scale"].mean() < 0.25


def test_the_defaults_suit_a_stock_unlike_cod(tmp_path):
    ssb, F = oracle.write_stock(tmp_path, range(1991, 2016), range(9), M=0.35, seed=2)
    fit = Assessment.read(tmp_path, (3, 6)).model.sample(seed=1)
    report(fit, {"ssb": ssb, "fbar": F})
    assert fit.status == "converged"
    assert inside(fit, {"ssb": ssb, "fbar": F}).mean() > 0.85
    assert np.median(abs(np.log(fit.to_frame()["ssb"] / ssb))) < 0.1


def test_north_sea_cod_has_the_history_that_sam_gives(cli, reference):
    result = cli(
        "assess", reference("data/lowestoft/nscod"), "--fbar", "2-4", "--seed", 2, "--json"
    )
    ours, sam = pd.DataFrame(result.rows), pd.read_csv(reference("expected/nscod_sam.csv"))
    print(result.stderr)
    assert set(ours["status"]) == {"converged"}
    assert list(ours["year"]) == list(sam["year"])
    for name, theirs in (("ssb", "ssb"), ("fbar", "fbar_2_4"), ("recruits", "recruits")):
        assert np.corrcoef(np.log(ours[name]), np.log(sam[theirs]))[0, 1] >= 0.98
        assert np.median(abs(np.log(ours[name] / sam[theirs]))) <= 0.06


def test_herring_s_changing_selectivity_is_not_taken_for_process_error(reference):
    sam = json.loads(reference("expected/sam_fits.json").read_text())["ns_herring"]
    model = Assessment.read(reference("data/stocks/ns_herring"), (2, 4)).model
    fit = sample_posterior(model, model.data, seed=2, chains=2, draws=400, warmup=200)
    late = fit.to_frame().assign(sam=np.array(sam["ssb"])[:, 0]).query("year >= 1990")
    assert (late["ssb"] / late["sam"]).mean() < 1.2
    assert late["sam"].between(late["ssb_lower"], late["ssb_upper"]).all()


def test_the_study_counts_fits_that_have_not_converged(cli, tmp_path):
    words = ["--chains", 2, "--draws", 50, "--warmup", 100, "--seed", 1, "--out", tmp_path / "s"]
    summary = pd.DataFrame(cli("study", "population-recovery", *words, "--json").rows)
    assert set(summary["statuses"]) == {"1 not_converged"}
    rows = pd.read_parquet(tmp_path / "s" / "replicates")
    assert set(rows["estimator"]) == {"with-ages", "without-ages"}
    assert list(rows.query("parameter == 'M'")["truth"]) == [0.25, 0.25]
    assert rows["estimate"][rows["parameter"].str.startswith("P(")].sum() == pytest.approx(2)


def test_intervals_are_calibrated_when_the_truth_comes_from_the_priors():
    # Eta is held at Table A1's value, since most of its prior gives fits that take far longer.
    process = parts.TemporalVariation(examples.TABLE_A1["process.eta"])
    model = examples.appendix4().replace(process=process)
    worlds, held = model.simulate(16, seed=1), {"parameters": [], "abundance": []}
    for i in range(len(worlds)):
        fit = sample_posterior(model, worlds.data(i), seed=i, chains=2, draws=250, warmup=150)
        truth = {k: worlds.parameters[k][i] for k in examples.TABLE_A1 if k in fit.parameter_names}
        held["parameters"].append(inside(fit, truth).mean())
        held["abundance"].append(inside(fit, {"abundance": worlds.yearly["abundance"][i]}).mean())
        print(i, {name: round(shares[-1], 2) for name, shares in held.items()}, flush=True)
    print({name: np.mean(shares) for name, shares in held.items()})
    # A replicate's years miss together, so abundance has few independent trials.
    assert 0.91 < np.mean(held["parameters"]) < 0.985
    assert np.mean(held["abundance"]) > 0.83
