"""Simulation and the parametric bootstrap."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcc
from tests.catchcurve import oracle
from tests.catchcurve.conftest import TRUTH, example_3


def test_simulated_samples_have_the_models_moments():
    data = example_3().simulate(TRUTH, 20_000, seed=1)
    p = oracle.proportions(TRUTH, 5, 28, 20, (11, 19))
    variance = p * (1 - p) / 301
    assert np.abs((data.values.mean(0) - p) / np.sqrt(variance / len(data))).max() < 4
    np.testing.assert_allclose(data.values.var(0), variance, rtol=0.08)
    assert data.bin_labels[-1] == "28+"


@pytest.mark.thorough
@pytest.mark.parametrize("likelihood", ["dirichlet", "logistic-normal", "multinomial"])
def test_refits_are_optima_for_the_data_that_simulate_returns(simulated, likelihood):
    model = example_3(likelihood=likelihood)
    fit = model.fit(simulated.select("0"))
    curve = oracle.Curve(model, simulated.select("0"))
    refits, data = fit.bootstrap(6, seed=2).to_frame(), fit.simulate(6, seed=2).close()
    for y, (_, row) in zip(data.values, refits.iterrows(), strict=True):
        curve.y, estimates = y, {name: row[name] for name in fit.parameters()}
        assert row.nll == pytest.approx(curve.nll(estimates), abs=1e-7)
        assert row.nll <= curve.search(estimates) + 1e-6


def test_a_replicate_depends_only_on_seed_sample_and_index(simulated, fit):
    few = fit.bootstrap(50, seed=7).to_frame()
    with jaxcc.using(cores=3):
        many = example_3().fit(simulated.select(1, 0)).bootstrap(3000, seed=7).to_frame()
    pd.testing.assert_frame_equal(many[3000:3050].reset_index(drop=True), few, check_exact=True)
    assert not np.isin(few.Z, fit.bootstrap(50, seed=8).to_frame().Z).any()


def test_a_drawn_seed_is_recorded(fit):
    first = fit.bootstrap(5)
    pd.testing.assert_frame_equal(first.to_frame(), fit.bootstrap(5, seed=first.seed).to_frame())


def test_summary_gives_bias_and_widened_percentiles(fit):
    result = fit.bootstrap(2000, seed=1)
    Z, row = result.to_frame().Z, result.summary(0.9).iloc[0]
    assert row.bias == pytest.approx(Z.mean() - fit.parameters()["Z"])
    ranks = np.array([0.05, 0.95]) * 2001
    m = fit.to_frame().groups[0] - 1
    stretch = np.sqrt(m / (m - 6)) * stats.t.ppf(0.95, m - 6) / stats.norm.ppf(0.95)
    reach = np.interp(ranks, np.arange(1, 2001), sorted(Z)) - row.estimate
    assert [row.lower, row.upper] == pytest.approx(row.estimate + stretch * reach)
    assert (row.used, row.failed) == (2000, 0)
    assert row.sd == pytest.approx(Z.std())


def test_away_from_bounds_the_bootstrap_agrees_with_the_hessian():
    model = example_3(case=1, min_proportion=0)
    fit = model.fit(model.simulate({"Z": 0.15, "n": 300}, seed=1))
    assert fit.bootstrap(2000, seed=1).summary().sd[0] == pytest.approx(
        fit.to_frame().Z_se[0], rel=0.1
    )


def test_failed_refits_are_kept_and_counted(simulated):
    fit = example_3().fit(simulated.select("0"), max_iterations=8)
    with pytest.warns(jaxcc.JaxccWarning, match="refits reached no optimum"):
        result = fit.bootstrap(500, seed=1)
    failed = (result.to_frame().status == "max_iterations").sum()
    assert 0 < failed == result.summary().failed[0] == 500 - result.summary().used[0]


def test_more_starts_never_give_a_worse_refit(fit):
    gain = (
        fit.bootstrap(300, seed=1).to_frame().nll
        - fit.bootstrap(300, seed=1, starts=12).to_frame().nll
    )
    assert gain.min() > -1e-7
    assert gain.max() > 1e-3


def test_truth_is_recovered_and_intervals_cover_it():
    model = example_3(likelihood="multinomial", min_proportion=0)
    curve = {name: value for name, value in TRUTH.items() if name != "n"}
    got = model.fit(model.simulate(curve, 1000, seed=1, sample_size=5000), starts=4).to_frame()
    assert got.Z.mean() == pytest.approx(0.13, abs=5e-4)
    assert 0.925 < (abs(got.Z - 0.13) < 1.96 * got.Z_se).mean() < 0.975


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: example_3().simulate({"Z": 0.1}), "lack beta_k"),
        (lambda: example_3(case=1).simulate(TRUTH), "Unknown parameter 'beta_k'"),
        (lambda: example_3().simulate({**TRUTH, "n": -1}), "n must be"),
        (lambda: example_3().simulate(TRUTH, 10**9), "exceed the limit"),
        (lambda: example_3().simulate(TRUTH, seed=-1), "seed"),
        (lambda: example_3(plus_age=None).simulate(TRUTH), "needs first_age, plus_age"),
    ],
)
def test_bad_simulations(call, cause):
    with pytest.raises(jaxcc.DataError, match=cause):
        call()
