"""Estimates, their uncertainty, and the model's options."""

import numpy as np
import optax
import pandas as pd
import pytest
from scipy import stats

import jaxcc
from tests.catchcurve import oracle
from tests.catchcurve.conftest import TRUTH, example_3


def exact(p, anomalies=(11, 19)):
    """A million fish in exactly the expected proportions."""
    return jaxcc.Compositions(
        oracle.proportions(p, 5, 28, 20, anomalies), range(5, 29), sample_size=1e6
    )


@pytest.mark.parametrize("likelihood", ["dirichlet", "logistic-normal", "multinomial"])
def test_every_case_is_the_optimum_of_an_independent_likelihood(simulated, likelihood):
    model, sample = example_3(likelihood=likelihood), simulated.select("1")
    curve = oracle.Curve(model, sample)
    ranking = model.compare(sample)
    assert [fit.model.case for fit in ranking.fits] == [1, 2, 3, 4]
    for fit, count in zip(ranking.fits, (2, 4, 5, 7), strict=True):
        got, estimates = fit.to_frame().iloc[0], fit.parameters()
        assert got.parameters == len(estimates) == count - (likelihood == "multinomial")
        assert got.nll == pytest.approx(curve.nll(estimates), abs=1e-8)
        assert got.nll <= curve.multistart(estimates, 3) + 1e-7
        assert got.aic == pytest.approx(2 * got.nll + 2 * got.parameters)


def test_a_small_case_is_the_same_with_or_without_the_larger_options(simulated):
    alone = example_3(anomalies=(), full_selectivity_age=None).fit(simulated).to_frame()
    within = example_3(case=1).fit(simulated).to_frame()
    pd.testing.assert_frame_equal(alone, within, rtol=1e-6)


def test_standard_errors_match_a_numerical_hessian(simulated, fit):
    assert fit.solution.status[0] == "converged"
    curve, p = oracle.Curve(fit.model, simulated.select("0")), fit.parameters()
    x = np.array(list(p.values()))
    steps = np.diag(1e-4 * x)

    def f(point):
        return curve.nll(dict(zip(p, point, strict=True)))

    hessian = [
        [
            (f(x + a + b) - f(x + a - b) - f(x - a + b) + f(x - a - b)) / (4 * a.sum() * b.sum())
            for a in steps
        ]
        for b in steps
    ]
    m = len(curve.y) - 1
    want = np.linalg.inv(hessian) * m / (m - 6)  # the curve's 6 parameters overfit the dispersion
    scale = np.sqrt(np.outer(want.diagonal(), want.diagonal()))
    np.testing.assert_allclose(fit.covariance() / scale, want / scale, atol=2e-3)
    assert fit.to_frame().Z_se[0] == pytest.approx(want[0, 0] ** 0.5, rel=1e-3)


def test_a_bound_is_reached_exactly_and_flagged(simulated):
    got = example_3(bounds={"Z": (0.3, 1)}, case=1).fit(simulated.select("0")).to_frame().iloc[0]
    assert (got.Z, got.status, got.at_bound) == (0.3, "at_bound", "Z")
    assert np.isnan(got.Z_se)
    assert got.n_se > 0 or "n" in got.at_bound
    assert "At a bound: Z" in got.message


@pytest.mark.thorough
def test_fixed_parameters_are_held_and_not_counted(simulated):
    model, sample = example_3(fixed={"tau": 0, "alpha": 3}), simulated.select("0")
    fit = model.fit(sample)
    got = fit.to_frame().iloc[0]
    assert (got.tau, got.alpha, got.parameters) == (0, 3, 5)
    assert "tau" not in got.at_bound
    best = oracle.Curve(model, sample).search(TRUTH, {"tau": 0, "alpha": 3})
    assert got.nll == pytest.approx(best, abs=1e-5)


def test_a_parameter_without_effect_is_reported_as_undetermined(simulated):
    got = example_3(fixed={"beta_k": 1}).fit(simulated.select("0")).to_frame().iloc[0]
    case_3 = example_3(case=3).fit(simulated.select("0")).to_frame().iloc[0]
    assert (got.status, got.undetermined) == ("singular", "alpha")
    assert np.isnan(got.alpha_se)
    assert (got.Z, got.Z_se) == pytest.approx((case_3.Z, case_3.Z_se), rel=1e-4)


@pytest.mark.thorough
def test_the_extensions_recover_their_truth():
    truth = {"Z": 0.13, "beta_k": 0.2, "alpha": 4, "rho1": 2, "rho2": 4.5, "tau1": 0.7, "tau2": 1.6}
    truth |= {"anomaly_age1": 12.3, "anomaly_age2": 17.6}
    model = example_3(
        likelihood="multinomial",
        min_proportion=0,
        spread_per_anomaly=True,
        estimate_anomaly_ages=True,
    )
    assert model.fit(exact(truth)).parameters() == pytest.approx(truth, rel=1e-5)


def test_short_lived_fish_may_have_z_above_one():
    counts = np.round(1e5 * oracle.proportions({"Z": 2.2}, 0, 4))
    model = jaxcc.CatchCurve(likelihood="multinomial", min_proportion=0)
    assert model.fit(jaxcc.Compositions(counts, range(5))).parameters()["Z"] == pytest.approx(
        2.2, rel=1e-3
    )


def test_a_plus_group_is_censored_not_a_single_age():
    counts = [500, 250, 125, 125]  # S = 0.5 exactly, if the last holds all older fish
    model = jaxcc.CatchCurve(likelihood="multinomial", plus_age=7)
    fit = model.fit(jaxcc.Compositions(counts, ["1", "2", "3", "4+"]))
    assert fit.parameters()["Z"] == pytest.approx(np.log(2))
    assert "own plus group begins at 4" in repr(fit)


def test_a_batch_gives_each_sample_its_lone_fit(simulated):
    batch = example_3().fit(simulated).to_frame()
    assert batch.groups.nunique() > 1
    alone = pd.concat([example_3().fit(one).to_frame() for one in simulated], ignore_index=True)
    pd.testing.assert_frame_equal(batch, alone, check_exact=True)


@pytest.mark.thorough
def test_anomalies_may_differ_by_sample(simulated):
    own = {"0": (11, 19), "1": (19,), "2": ()}
    with pytest.warns(jaxcc.JaxccWarning, match="1 invalid_data"):
        got = example_3(anomalies=own).fit(simulated.select(0, 1, 2, 3)).to_frame()
    assert list(got.case[:3]) == [4, 4, 2]
    assert np.isnan(got.rho2[1])
    assert "no entry" in got.message[3]
    for i, (name, ages) in enumerate(own.items()):
        want = example_3(anomalies=ages).fit(simulated.select(name)).to_frame().iloc[0]
        assert (got.nll[i], got.aicc[i]) == pytest.approx((want.nll, want.aicc), abs=1e-7)


def test_cuts_and_pooled_input_give_the_same_fit(simulated):
    cuts, sample = (6, 8, 9, 10, 11, 12, 14, 17, 18, 19, 20, 23), simulated.select("0")
    by_cuts = example_3(cuts=cuts).fit(sample)
    pooled = example_3(min_proportion=0).fit(sample.amalgamate(cuts))
    assert by_cuts.parameters() == pytest.approx(pooled.parameters(), rel=1e-5)
    groups = by_cuts.fitted("group")
    assert list(groups.last_age) == [*cuts, 200]
    np.testing.assert_allclose(groups.observed, sample.amalgamate(cuts).close().values[0])
    at_age = oracle.proportions(by_cuts.parameters(), 5, 28, 20, (11, 19))
    np.testing.assert_allclose(groups.expected, np.add.reduceat(at_age, groups.first_age - 5))


def test_counts_proportions_and_percentages_fit_alike(simulated, fit):
    shares = simulated.select("0").close().values
    for scale in (1, 100):
        other = example_3().fit(jaxcc.Compositions(scale * shares, simulated.bins))
        assert other.parameters() == pytest.approx(fit.parameters(), rel=1e-6)


def test_fish_left_out_are_reported(simulated):
    sample = simulated.select("0")
    fit = example_3(first_age=7).fit(sample)
    young = sample.values[0, :2].sum()
    got = fit.to_frame().iloc[0]
    assert (got.excluded, got.sample_size) == pytest.approx((young / 400, 400 - young))
    assert "younger than 7 were left out" in repr(fit)


@pytest.mark.thorough
def test_profile_limits_lie_where_an_independent_profile_crosses(simulated, fit):
    curve, best = oracle.Curve(fit.model, simulated.select("0")), fit.to_frame().nll[0]
    m = len(curve.y) - 1
    critical = m * np.log1p(stats.f.ppf(0.9, 1, m - 6) / (m - 6))
    for row in fit.profile_interval(["Z", "rho2"], level=0.9).itertuples():
        assert row.lower < row.estimate < row.upper
        for limit in (row.lower, row.upper):
            starts = [{**fit.parameters(), "alpha": alpha} for alpha in (2, 8, 24)]
            rise = min(curve.search(start, {row.parameter: limit}) for start in starts) - best
            assert 2 * rise == pytest.approx(critical, abs=2e-3)
        assert 2 * fit.profile(row.parameter, [row.upper]).delta_nll[0] == pytest.approx(
            critical, abs=1e-3
        )


def test_a_profile_that_reaches_a_bound_says_so(simulated):
    fit = example_3(bounds={"alpha": (3.5, 4.5)}).fit(simulated.select("0"))
    row = fit.profile_interval("alpha").iloc[0]
    assert (row.lower, row.upper, row.lower_at_bound, row.upper_at_bound) == (3.5, 4.5, True, True)
    assert "ends at a bound" in row.message


def test_akaike_weights_and_ranks(simulated):
    both = jaxcc.compare(
        [example_3(likelihood=name).compare(simulated) for name in ("dirichlet", "logistic-normal")]
    )
    for _, rows in both.to_frame().groupby("sample"):
        support = np.exp(-(rows.aicc - rows.aicc.min()) / 2)
        np.testing.assert_allclose(rows.weight, support / support.sum())
        assert rows.aicc.is_monotonic_increasing
        assert list(rows["rank"]) == list(range(1, 9))


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"likelihood": "multinomial"}, "multinomial"), ({"min_proportion": 0.05}, "groups")],
)
def test_unlike_likelihoods_are_not_ranked(simulated, fit, change, cause):
    with pytest.raises(jaxcc.DataError, match=cause):
        jaxcc.compare([fit, example_3(**change).fit(simulated.select("0"))])


def test_an_unfinished_search_is_reported(simulated):
    with pytest.warns(jaxcc.JaxccWarning, match="max_iterations"):
        got = example_3().fit(simulated.select("0"), max_iterations=2).to_frame().iloc[0]
    assert got.status == "max_iterations"
    assert np.isnan(got.Z_se)


@pytest.mark.thorough
def test_another_optax_optimiser_reaches_the_same_fit(simulated, fit):
    other = example_3().fit(simulated.select("0"), starts=4, optimizer=optax.lbfgs())
    assert other.solution.status[0] == "converged"
    assert other.parameters() == pytest.approx(fit.parameters(), rel=1e-3)


@pytest.mark.thorough
def test_float32_is_close_to_float64(simulated):
    want = example_3().fit(simulated).to_frame()
    with jaxcc.using(precision="float32"):
        fit = example_3().fit(simulated)
    assert fit.options["precision"] == "float32"
    np.testing.assert_allclose(fit.to_frame().Z, want.Z, atol=1e-3)
    np.testing.assert_allclose(fit.to_frame().nll, want.nll, atol=0.02)


@pytest.mark.thorough
def test_nothing_recompiles_for_new_samples_or_batch_sizes(simulated, compilations):
    def work(model, data, replicates):
        fit = model.fit(data)
        return (
            fit.to_frame(),
            fit.bootstrap(replicates, seed=1),
            fit.fitted(),
            fit.profile_interval(),
        )

    work(example_3(plus_age=33, anomalies=(9, 11, 19)), simulated.select("0"), 3)
    assert compilations  # the counter works: no other test has this design
    compilations.clear()
    work(example_3(plus_age=33, anomalies=(9, 11, 19)), simulated.select("1"), 6000)
    work(example_3(plus_age=34, anomalies=(8, 12, 18), min_proportion=0.01, case=3), simulated, 7)
    assert compilations == []
