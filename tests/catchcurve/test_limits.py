"""The corrected errors and limits, against least squares and by their coverage."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import jaxcc
from tests.catchcurve import oracle
from tests.catchcurve.conftest import TRUTH, example_3
from tests.conftest import ROOT

AGES = np.arange(5, 17)
SHARES = np.exp(-0.3 * AGES + 0.3 * np.random.default_rng(1).normal(size=12))
LINE = stats.linregress(AGES, np.log(SHARES))


def line(**options):
    """With no older ages, a logistic-normal curve is a regression of the log catches."""
    model = example_3(
        likelihood="logistic-normal", case=1, min_proportion=0, last_age=16, plus_age=None,
        full_selectivity_age=None, anomalies=(), **options,
    )  # fmt: skip
    return model.fit(jaxcc.Compositions(SHARES, AGES))


@pytest.mark.parametrize("level", [0.95, 0.8])
def test_errors_and_limits_are_exact_where_the_curve_is_a_regression(level):
    fit = line()
    got, want = fit.to_frame(level).iloc[0], stats.t.interval(level, 10, -LINE.slope, LINE.stderr)
    assert (got.df, got.Z_se) == pytest.approx((10, LINE.stderr), rel=1e-5)
    assert fit.covariance().iloc[0, 0] == pytest.approx(LINE.stderr**2, rel=1e-5)
    assert (got.Z_lower, got.Z_upper) == pytest.approx(want, rel=1e-5)
    squares = ((np.log(SHARES) - LINE.intercept - LINE.slope * AGES) ** 2).sum()
    sigma = np.sqrt(squares / stats.chi2.interval(level, 10))[::-1]
    profiled = fit.profile_interval(["Z", "sigma"], level)[["lower", "upper"]]
    np.testing.assert_allclose(profiled, [want, sigma], rtol=1e-4)
    drawn = fit.bootstrap(10_000, seed=1).summary(level)[["lower", "upper"]]
    np.testing.assert_allclose(drawn, [want, sigma], atol=0.15 * LINE.stderr)


def test_a_fixed_dispersion_gives_normal_limits():
    got = line(fixed={"sigma": 0.3}).to_frame().iloc[0]
    se = 0.3 / np.sqrt(12 * AGES.var())
    assert (got.df, got.Z_se) == pytest.approx((np.inf, se), rel=1e-5)
    assert (got.Z_lower, got.Z_upper) == pytest.approx(stats.norm.interval(0.95, got.Z, se), 1e-5)


def test_z_on_a_bound_has_profile_limits_and_a_fixed_z_has_none():
    bound = -LINE.slope + LINE.stderr
    got = line(bounds={"Z": (bound, 1)}).to_frame().iloc[0]
    rise = np.var(np.log(SHARES) + got.Z_upper * AGES) / np.var(np.log(SHARES) + bound * AGES)
    assert (got.Z_lower, rise) == pytest.approx((bound, 1 + stats.f.ppf(0.95, 1, 11) / 11), 1e-4)
    assert "from its profile" in got.message
    held = line(fixed={"Z": 0.3}).to_frame().iloc[0]
    assert np.isnan(held.Z_lower)
    assert "Z is fixed" in held.message


def test_one_degree_of_freedom_gives_wide_limits_and_says_so():
    got = line(cuts=(7, 11)).to_frame().iloc[0]
    assert (got.df, got.Z_upper) == pytest.approx((1, got.Z + 12.7062 * got.Z_se), rel=1e-5)
    assert got.Z_lower >= 0
    assert "Under three degrees of freedom" in got.message
    with pytest.raises(jaxcc.DataError, match="level"):
        line().to_frame(95)


def test_a_parameter_on_a_bound_is_not_taken_as_known():
    """Data that match the curve put alpha a hair either side of its bound, with the same error."""
    truth = {**TRUTH, "alpha": 3.0}
    data = jaxcc.Compositions(
        oracle.proportions(truth, 5, 28, 20, (11, 19)), range(5, 29), sample_size=1e6
    )
    inside, on, known = (
        example_3(likelihood="multinomial", **options).fit(data).to_frame().iloc[0]
        for options in ({}, {"bounds": {"alpha": (3.001, 25)}}, {"fixed": {"alpha": 3}})
    )
    assert on.at_bound == "alpha"
    assert on.Z_se == pytest.approx(inside.Z_se, rel=0.01)
    assert on.Z_se > 1.2 * known.Z_se


def test_a_file_from_the_first_release_keeps_its_errors_but_gets_right_limits(tmp_path):
    jaxcc.load_fit(ROOT / "tests/stored/fits-1/curve.fit").save(tmp_path / "again")
    old = jaxcc.load_fit(tmp_path / "again")
    got, new = old.to_frame(), old.model.fit(old.data).to_frame()
    np.testing.assert_allclose(got.Z_se * np.sqrt(16 / 15), new.Z_se, rtol=1e-5)
    np.testing.assert_allclose(got.Z_upper, new.Z_upper, rtol=1e-5)
    assert got.message.str.contains("fit again").all()


CUTS = {12: (6, 8, 10, 11, 13, 16, 18, 19, 21, 24, 28), 30: tuple(range(5, 34)), "chosen": None}
DISPERSIONS = {"dirichlet": {"n": 200}, "logistic-normal": {"sigma": 0.35}, "multinomial": {}}
PARTS = {1: ["Z"], 2: ["Z", "beta_k", "alpha"], 3: ["Z", "rho1", "rho2", "tau"], 4: [*TRUTH][:-1]}


def own_model(likelihood, case, groups, samples):
    """Fits to samples of the model itself. "chosen" groups are each sample's own, about 19."""
    model = example_3(
        likelihood=likelihood, case=case, plus_age=34, cuts=CUTS[groups], min_proportion=0.02
    )
    truth = {name: TRUTH[name] for name in PARTS[case]} | DISPERSIONS[likelihood]
    fish = None if DISPERSIONS[likelihood] else 400
    return model.fit(model.simulate(truth, samples, seed=7, sample_size=fish), starts=3 * case)


def coverage(lower, upper):
    return np.mean((lower < TRUTH["Z"]) & (upper > TRUTH["Z"]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*reached no optimum")
@pytest.mark.parametrize("groups", CUTS)
@pytest.mark.parametrize("case", PARTS)
@pytest.mark.parametrize("likelihood", DISPERSIONS)
def test_limits_cover_and_warnings_are_rare_under_the_model(likelihood, case, groups):
    fit = own_model(likelihood, case, groups, 2000)
    got = fit.to_frame()
    covered, warned = coverage(got.Z_lower, got.Z_upper), got.message.str.contains("jaxcc mort")
    plain = coverage(*stats.norm.interval(0.95, got.Z, fit.solution.standard_errors[:, 0]))
    print(f"\n{likelihood} {case} {groups}: {covered:.3f}, plain {plain:.3f}, {warned.mean():.3f}")
    assert 0.92 < covered < 0.98
    assert warned.mean() < 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*reached no optimum")
@pytest.mark.parametrize(("case", "groups"), [(1, 12), (4, 12), (4, 30)])
@pytest.mark.parametrize("likelihood", DISPERSIONS)
def test_profile_and_bootstrap_limits_cover(likelihood, case, groups):
    fit = own_model(likelihood, case, groups, 500)
    profiled = dataclasses.replace(fit, options={**fit.options, "starts": 1}).profile_interval()
    drawn = fit.bootstrap(99, seed=1).summary().query("parameter == 'Z'")
    covered = [coverage(table.lower, table.upper) for table in (profiled, drawn)]
    print(f"\n{likelihood} {case} {groups}: profile {covered[0]:.3f}, bootstrap {covered[1]:.3f}")
    assert covered == pytest.approx([0.95, 0.95], abs=0.035)
