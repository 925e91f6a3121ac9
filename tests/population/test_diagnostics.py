"""Retrospectives, residuals and self-tests: against SAM, a Kalman filter and planted faults."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxcc import Assessment, DataError, JaxccWarning
from jaxcc.inference.latent.states import Linearised, residuals
from jaxcc.population.diagnostics.checks import p_values
from jaxcc.population.fit.estimate import fit_stock
from tests.population.lognormal_oracle import plain_model, simulated_stock
from tests.population.test_centred import small

slow = pytest.mark.slow


def refitted(fit, data):
    return fit_stock(fit.model, 1, 500, data)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["nscod", pytest.param("yellowtail", marks=slow)])
def test_mohn_s_rho_is_sam_s(real_model, sam, name):
    expected = dict(sam[name]["mohn"])
    retro = real_model(name).fit().retrospective(expected.pop("peels"), replicates=0)
    assert dict(zip(retro["quantity"], retro["rho"], strict=True)) == pytest.approx(
        expected, abs=2e-4
    )
    assert retro.peels.groupby("peel")["year"].max()[2] == sam[name]["years"][-3]


def underreported(fit):
    return fit.data | {"catch": fit.data["catch"] * np.where(fit.years >= 2019, 0.4, 1)[:, None]}


@pytest.mark.thorough
def test_unreported_catch_gives_a_rho_beyond_chance(example):
    plain = example.retrospective(3, replicates=60, seed=1)
    assert (plain["chance_lower"] < 0).all()
    assert (plain["chance_upper"] > 0).all()
    assert plain["message"][0] == ""
    spoiled = refitted(example, underreported(example)).retrospective(5, replicates=60, seed=1)
    assert spoiled["rho"][0] > spoiled["chance_upper"][0]
    assert "revise its recent estimates down" in spoiled["message"][0]
    assert "rho" in spoiled.plot().axes[0].get_title()


@slow
@pytest.mark.filterwarnings("ignore:In . of 79 simulations")
def test_the_range_of_rho_holds_that_of_stocks_from_the_model(example):
    sets = example.simulate(60, process=True, seed=2)
    tables = [refitted(example, x).retrospective(3, replicates=79, seed=1).to_frame() for x in sets]
    table = pd.concat(tables)
    inside = table["rho"].between(table["chance_lower"], table["chance_upper"])
    print(inside.groupby(table["quantity"]).mean(), inside.mean())
    assert 0.89 < inside.mean() < 0.99


def test_leaving_a_survey_out_is_the_fit_without_it(example):
    table = example.leave_out().to_frame().query("survey == 'Autumn'")
    without = refitted(example, example.data | {"Autumn": example.data["Autumn"] * np.nan})
    np.testing.assert_allclose(table["ssb"], without["ssb"], 1e-3)
    np.testing.assert_allclose(table["ssb_change"], without["ssb"] / example["ssb"] - 1, atol=1e-3)
    assert table["ssb_change"].abs().max() > 0.005


def test_a_jitter_finds_the_optimum_again_and_says_if_it_finds_a_better(example):
    found = example.jitter(6, seed=1)
    assert (found["nll_change"].abs() < 1e-5).sum() >= 5
    worse = type(example)(**vars(example) | {"nll": example.nll + 1})
    with pytest.warns(JaxccWarning, match="better optimum, by 1.000"):
        worse.jitter(2, seed=1)


@pytest.mark.thorough
def test_residuals_are_a_kalman_filter_s_wherever_they_are_linearised():
    rng, count = np.random.default_rng(1), 30
    y = np.cumsum(0.3 * rng.normal(size=count)) + 0.5 * rng.normal(size=count)
    level, variance, expected = y[0], 0.25, [np.nan]
    for datum in y[1:]:
        variance += 0.09
        expected.append((datum - level) / np.sqrt(variance + 0.25))
        gain = variance / (variance + 0.25)
        level, variance = level + gain * (datum - level), variance * (1 - gain)
    x, steps = rng.normal(size=count), np.diff(np.eye(count), axis=0) / 0.3
    process, data = Linearised(steps @ x, steps), Linearised((y - x) / 0.5, -np.eye(count) / 0.5)
    np.testing.assert_allclose(residuals(process, data, rng)[0], expected, atol=1e-6)

    covariance = np.linalg.inv(steps.T @ steps + np.eye(count) / 0.25)
    drawn = np.array([residuals(process, data, rng)[1] for _ in range(1500)])
    np.testing.assert_allclose(drawn.mean(0), steps @ covariance @ y / 0.25, atol=0.1)
    np.testing.assert_allclose(np.cov(drawn.T), steps @ covariance @ steps.T, atol=0.1)


def assert_white(frames, slack):
    z = np.concatenate([frame["residual"] for frame in frames])
    assert stats.kstest(z, "norm").statistic < slack
    assert z.std() == pytest.approx(1, abs=1.5 * slack)
    for lag in range(1, 8):  # the next ages, and about a year on
        # A fitted catchability centres its age's residuals, which correlates them by -1 / years.
        assert -2 * slack - 1 / 30 < np.corrcoef(z[lag:], z[:-lag])[0, 1] < 2 * slack


@pytest.mark.thorough
def test_residuals_of_simulated_stocks_are_standard_normal_and_uncorrelated(example):
    fits = [refitted(example, data) for data in example.simulate(15, process=True, seed=1)]
    for process in (False, True):
        found = [fit.residuals(process=process, seed=i) for i, fit in enumerate(fits)]
        assert_white(found, 0.025)
        assert (pd.concat([x.tests for x in found])["message"] != "").mean() < 0.15
    assert (
        len(fits[0].residuals().to_frame()) == 180 + 140 + 66 - 11
    )  # less the first year's states


@slow
def test_residuals_allow_for_correlated_errors_and_a_curve():
    stock = simulated_stock(1, first_age=2)[0]
    changes = {"spring": {"correlation_groups": [0] * 5}, "recruitment": {"form": "ricker"}}
    effects = np.exp(0.4 * np.random.default_rng(1).normal(size=(25, 1)))
    model = plain_model(stock, **changes)
    fit = fit_stock(model, 1, 500, model.data | {"spring": model.data["spring"] * effects})
    assert fit["spring.correlation"] > 0.4
    fits = [refitted(fit, data) for data in fit.simulate(20, process=True, seed=1)]
    for process in (False, True):
        assert_white([x.residuals(process=process, seed=i) for i, x in enumerate(fits)], 0.025)


@slow
def test_the_paper_s_model_has_white_residuals_and_its_refits_too():
    model = small()
    worlds = model.simulate(40, seed=1)
    fits = [fit_stock(model, 1, 500, worlds.data(i)) for i in range(40)]
    for process in (False, True):
        assert_white([x.residuals(process=process, seed=i) for i, x in enumerate(fits)], 0.04)
    retro = fits[0].retrospective(2, replicates=39, seed=1).to_frame()
    assert retro["rho"].between(retro["chance_lower"], retro["chance_upper"]).all()
    assert fits[0].jitter(2, sd=0.3, seed=1)["nll_change"].abs().max() < 1e-3
    assert fits[0].self_test(40, seed=1)["coverage"].mean() > 0.88
    assert set(fits[0].leave_out()["survey"]) == {"survey"}


@pytest.mark.thorough
def test_a_planted_year_effect_and_change_in_catchability_are_revealed(example):
    spring, rng = example.data["Spring"], np.random.default_rng(1)
    effects = 0.3 * rng.normal(size=(31, 1))
    fit = refitted(example, example.data | {"Spring": spring * np.exp(effects)})
    found, check = fit.residuals(seed=1), fit.check(seed=1).summary()
    means = found.to_frame().query("fleet == 'Spring'").groupby("year")["residual"].mean()
    assert np.corrcoef(means, effects[3:, 0])[0, 1] > 0.7
    for table in (found.tests, check):
        assert table["message"][1].startswith("Spring shows year effects")
        assert table["p_year_effects"][0] > 0.05
    assert check["p_value"][1] > 0.2  # which the sum of squares cannot see

    step = np.where(np.arange(31) >= 21, 2, 1)[:, None]
    fit = refitted(example, example.data | {"Autumn": example.data["Autumn"] * step})
    for table in (fit.residuals(seed=1).tests, fit.check(seed=1).summary()):
        assert "a shift over time" in table["message"][2]
    assert (example.residuals(seed=1).tests["p_shift"] > 0.01).all()


def test_the_year_effect_s_p_value_is_that_of_an_analysis_of_variance():
    rng = np.random.default_rng(1)
    errors = rng.normal(size=(1, 12, 4)) + 0.4 * rng.normal(size=(1, 12, 1))
    errors[0, 3], errors[0, 5, :2] = np.nan, np.nan
    found = p_values(errors, 0 * errors + rng.normal(size=(20_000, 12, 4)))
    rows = [row[~np.isnan(row)] for row in np.delete(errors[0], 3, 0)]
    assert found["p_year_effects"] == pytest.approx(stats.f_oneway(*rows).pvalue, abs=0.01)
    assert np.isnan(p_values(errors[..., :1], errors[..., :1])["p_year_effects"])


def test_recruits_that_are_no_random_walk_alternate_in_their_residuals(example):
    tests = example.residuals(process=True, seed=1).tests.set_index("process")
    assert "correlated from year to year" in tests.loc["recruits", "message"]


@pytest.mark.thorough
def test_a_self_test_gives_each_year_s_bias_and_coverage(example):
    found = example.self_test(60, seed=1)
    table = found.to_frame().set_index(["quantity", "year"])
    assert table["coverage"].mean() == pytest.approx(0.94, abs=0.03)
    assert abs(table["bias"].mean()) < 0.02
    rows = found.study.to_frame().query("parameter == 'ssb[2024]'")
    assert table.loc[("ssb", 2024), "bias"] == pytest.approx(
        (rows.estimate / rows.truth).median() - 1
    )
    assert np.log(rows["truth"]).std() == pytest.approx(
        example.se["ssb"][-2] / example["ssb"][-2], rel=0.35
    )
    fixed = example.self_test(4, states="fitted", seed=1).to_frame()
    np.testing.assert_allclose(fixed.query("quantity == 'ssb'")["truth"], example["ssb"])


def test_a_cross_test_refuses_a_fit_to_other_data(example):
    with pytest.raises(DataError, match="different data"):
        example.cross_test(refitted(example, underreported(example)))


@slow
def test_each_model_recovers_the_other_s_stock(example, example_folder):
    paper = Assessment.read(example_folder, (3, 5), model="lognormal").other().model.fit()
    for truth, other, count in ((paper, example, 100), (example, paper, 8)):
        table = truth.cross_test(other, count, seed=1).brief()
        print(table)
        assert (table["bias"].abs() < 0.08).all()
        assert (table["coverage"][:2] > 0.8).all()  # the models differ most about recruits


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("words", "keys"),
    [
        ("--retro 2 --show mohn --replicates 40", "quantity rho chance_lower"),
        ("--retro 2 --show peels --replicates 0", "peel year ssb"),
        ("--show leave-out", "survey year ssb_change"),
        ("--show jitter --replicates 2", "start nll"),
        ("--show residuals", "fleet year age residual"),
        ("--show process-residuals", "process year age residual"),
        ("--show self-test --replicates 4", "quantity year bias coverage"),
    ],
)
def test_each_diagnostic_has_rows_text_and_a_plot(assess, tmp_path, words, keys):
    result = assess(
        *words.split(), "--seed", 1, "--plot", tmp_path / "a.png", "--output", tmp_path / "a.csv"
    )
    assert set(keys.split()) <= set(pd.read_csv(tmp_path / "a.csv"))
    assert "e+0" not in result.stdout
    assert len(result.stdout.splitlines()) > 2
    assert (tmp_path / "a.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--retro 40", "peels must be a whole number from 1 to 27"),
        ("--retro 3 --replicates 30", "needs at least 39 replicates"),
        ("--retro 3 --show ages", "--retro is only for --show mohn, peels"),
        ("--show residuals --method mcmc", "needs --method ml"),
        ("--show self-test --states true", "Unknown states"),
        ("--show residual", "Did you mean 'residuals'"),
    ],
)
def test_bad_requests_are_refused(assess, words, message):
    result = assess(*words.split())
    assert result.exit_code == 2
    assert message in result.stderr
