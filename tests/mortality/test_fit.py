"""One sample at a time: the likelihood, the limits, and what is reported."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcc
from jaxcc import Compositions, DataError, JaxccWarning, Mortality
from jaxcc.inference.latent.averaging import Mixture, limits_of
from jaxcc.mortality.curve import negative_binomial_constant, negative_binomial_excess

from . import oracle
from .oracle import AGES

LIMITS = ["Z", "Z_se", "Z_lower", "Z_upper"]
COUNTS = oracle.curves(np.random.default_rng(1), 200)


@pytest.fixture(scope="module")
def fit():
    return Mortality(M=0.2).fit(Compositions(COUNTS, AGES, range(1801, 2001)))


def rates(model, *data, **options):
    return model.fit(Compositions(*data, **options)).to_frame()[LIMITS].to_numpy()


def test_limits_hold_the_truth_and_agree_with_the_standard_error(fit):
    table = fit.to_frame()
    assert set(table.status) == {"converged"}
    assert 0.91 <= ((table.Z_lower < 0.35) & (table.Z_upper > 0.35)).mean() <= 0.99
    assert table.Z.mean() == pytest.approx(0.35, rel=0.03)
    assert table.Z_se.mean() == pytest.approx(table.Z.std(), rel=0.2)
    np.testing.assert_allclose(table.Z_upper - table.Z_lower, 4 * table.Z_se, 0.06)
    assert table.age50.median() == pytest.approx(2.5, abs=0.3)
    assert table.sigma.median() == pytest.approx(0.5, abs=0.12)
    assert (table.message == "").all()
    np.testing.assert_allclose([table.S, table.A], [np.exp(-table.Z), 1 - np.exp(-table.Z)])
    np.testing.assert_allclose(table["F/Z"], (table.Z - 0.2) / table.Z)
    np.testing.assert_allclose(table.F_upper, table.Z_upper - 0.2)


@pytest.mark.parametrize("rho", [None, 0.6])
def test_the_objective_is_a_dense_laplace_plus_its_priors(x64, rho):
    counts, model = COUNTS[0, 2:], Mortality(first_age=3, last_age=10, autocorrelated=bool(rho))
    bound = jaxcc.mortality.problem.bind(model, counts, AGES[2:], None)[0]
    p = {"Z": 0.4, "sigma": 0.6, "intercept": 4.0} | ({"rho": rho} if rho else {})
    age, fish = AGES[2:10], counts[:8]
    expected = oracle.laplace(fish, 4 - 0.4 * (age - np.average(age, weights=fish)), 0.6, rho or 0)
    expected -= np.log(stats.halfnorm.pdf(0.6) * 0.6)
    expected -= stats.norm.logpdf(np.arctanh(rho), 0.35, 0.45) if rho else 0
    assert float(jax.jit(bound.nll)(p)) == pytest.approx(expected, abs=1e-7)


def test_limits_are_those_of_the_exact_posterior():
    found = rates(Mortality(first_age=4, last_age=12), COUNTS[:3], AGES)
    for row, counts in zip(found, COUNTS, strict=False):
        exact = oracle.exact_limits(counts[3:12], np.linspace(-0.3, 1.1, 141))
        assert exact[0] - 0.1 * row[1] < row[2] < exact[0] + 0.5 * row[1]
        assert exact[1] - 0.1 * row[1] < row[3] < exact[1] + 0.5 * row[1]  # it is skewed on purpose


def test_a_mixtures_limits_and_the_negative_binomial(x64):
    weights, means, sds = np.array([[0.6, 0.3, 0.1], [0.0, 1.0, -2.0], [0.2, 1.0, 3.0]])
    ends = np.asarray(limits_of(Mixture(weights, means[:, None], sds[:, None] ** 2), 0.95))
    np.testing.assert_allclose(stats.norm.cdf(ends, means, sds) @ weights, [0.025, 0.975], 1e-4)
    count, size = np.array([0.0, 3, 40, 900]), np.array([0.3, 49, 51, 1e5])
    mean = np.array([2.0, 9, 35, 1000])
    exact = stats.poisson.logpmf(count, count) - stats.nbinom.logpmf(
        count, size, size / (size + mean)
    )
    found = negative_binomial_excess(count, np.log(mean), size)
    np.testing.assert_allclose(found + negative_binomial_constant(count, size), exact, atol=1e-8)


@pytest.mark.thorough
def test_zeros_beyond_the_fish_the_ages_origin_and_proportions_change_nothing():
    counts = np.minimum(COUNTS[:4, :15], 500) + 1
    usual = rates(Mortality(), counts, AGES[:15])
    np.testing.assert_allclose(
        rates(Mortality(), np.pad(counts, ((0, 0), (2, 7))), AGES + 4), usual, 2e-3
    )
    shares, sizes = counts / counts.sum(1, keepdims=True), counts.sum(1)
    np.testing.assert_allclose(
        rates(Mortality(), shares, AGES[:15], sample_size=sizes), usual, 2e-3
    )


def test_a_plus_group_and_a_table_cut_short_leave_Z_unbiased():
    pooled = np.c_[COUNTS[:, :7], COUNTS[:, 7:].sum(1)]
    marked = rates(Mortality(), np.pad(pooled, ((0, 0), (9, 0))), range(17), plus_group=True)
    np.testing.assert_allclose(rates(Mortality(plus_age=8), COUNTS, AGES), marked, 5e-3)
    cut = Mortality().fit(Compositions(np.pad(COUNTS[:, :10], ((0, 0), (0, 14))), AGES)).to_frame()
    for found in (marked, cut[LIMITS].to_numpy()):
        assert np.median(found[:, 0]) == pytest.approx(0.35, rel=0.07)
        assert ((found[:, 2] < 0.35) & (found[:, 3] > 0.35)).mean() > 0.9
    assert cut.message.str.contains("taken to end there").mean() > 0.7


@pytest.mark.slow
def test_ranges_of_ages_give_the_Z_of_single_ones():
    counts = np.round(1e5 * oracle.selectivity(AGES) * np.exp(-0.35 * AGES))
    pooled = np.add.reduceat(counts, [0, 1, 2, 3, 4, 5, 7, 10, 15])
    labels = [1, 2, 3, 4, 5, "6-7", "8-10", "11-15", "16-24"]
    assert rates(Mortality(), pooled, labels)[0, 0] == pytest.approx(0.35, rel=0.01)


def test_doubtful_samples_say_so_and_bad_ones_change_no_other(fit):
    rows = np.zeros((6, len(AGES)))
    rows[0], rows[1, :3], rows[2, :12], rows[3] = COUNTS[0], [5, 9, 0], np.arange(12) * 9 + 5, 0.3
    rows[4, :8] = [*COUNTS[1, :7], 8 * COUNTS[1, 6]]
    with pytest.warns(JaxccWarning, match="3 invalid_data"):
        table = Mortality().fit(Compositions(rows, AGES)).to_frame()
    np.testing.assert_allclose(table[LIMITS][:1], fit.to_frame()[LIMITS][:1], 1e-6)
    words = ["at least 3", "flat or rising", "Give sample_size", "is a plus group", "no fish"]
    for word, text in zip(words, table.message[1:], strict=True):
        assert word in text
    with pytest.raises(DataError, match="Sample 1: Z needs fish in at least 3"):
        Mortality().fit(Compositions(rows[1], AGES))


@pytest.mark.thorough
def test_millions_of_fish_without_scatter_give_Z_exactly():
    counts = np.round(1e7 * oracle.selectivity(AGES) * np.exp(-0.35 * AGES))
    row = Mortality().fit(Compositions(counts, AGES)).to_frame().iloc[0]
    np.testing.assert_allclose([row.Z, row.age50, row.rise], [0.35, 2.5, 1.5], 2e-3)
    assert 0.345 < row.Z_lower < 0.35 < row.Z_upper < 0.355


def test_commercial_numbers_of_fish_are_fitted():
    counts = [oracle.curves(np.random.default_rng(i), 8, fish=10**i) for i in (7, 9, 11)]
    for plus_age in (None, 15):
        table = Mortality(plus_age=plus_age).fit(Compositions(np.vstack(counts), AGES)).to_frame()
        assert set(table.status) == {"converged"}
        assert table.Z.mean() == pytest.approx(0.35, rel=0.03)


def test_strays_raised_counts_and_limbs_are_pointed_out():
    rows = np.zeros((4, len(AGES)))
    rows[0, :7], rows[0, 22] = [20, 90, 70, 30, 14, 6, 2], 1
    rows[1, :10] = 1000 * np.array([9, 40, 30, 22, 12, 6, 3, 0, 0, 1])
    rows[2, 5:11], rows[3, :12] = (
        [120, 75, 35, 14, 1, 1],
        [2, 9, 40, 90, 120, 80, 55, 30, 22, 9, 7, 3],
    )
    messages = Mortality().fit(Compositions(rows, AGES)).to_frame().message
    for text, word in zip(messages, ["far older", "look raised", "give first_age"], strict=False):
        assert word in text
    assert messages[3] == ""
    assert (
        "rise after"
        in Mortality(first_age=1).fit(Compositions(rows[3], AGES)).to_frame().message[0]
    )


def test_raised_counts_are_named_without_gaps_and_are_not_taken_for_a_plus_group():
    rows = np.zeros((4, len(AGES)))
    rows[0, :12] = 137 * np.array([22, 70, 121, 117, 75, 40, 25, 14, 7, 3, 1, 1])
    rows[1, :14] = 137 * np.array([22, 70, 121, 117, 75, 40, 25, 14, 7, 3, 0, 0, 0, 1])
    rows[2], rows[3, :7] = rows[0], 137 * np.array([22, 70, 121, 75, 40, 25, 190])
    rows[2, :3] += [1, 5, 2]
    messages = Mortality().fit(Compositions(rows, AGES)).to_frame().message
    assert list(messages.str.contains("look raised")) == [True, True, False, True]
    assert list(messages.str.contains("is a plus group")) == [False, False, False, True]
    assert messages.str.contains("sample_size").all()


def test_the_plus_group_is_tabled_and_drawn():
    counts = np.round(1e4 * oracle.selectivity(AGES) * np.exp(-0.35 * AGES))
    fit = Mortality(plus_age=9).fit(Compositions([counts, 0 * counts + COUNTS[0]], AGES))
    table = fit.fitted()
    assert list(table.age[table.plus_group]) == [9, 9]
    np.testing.assert_array_equal(table.groupby("sample")["observed"].sum(), fit.to_frame().n)
    plus = table.iloc[8]
    np.testing.assert_allclose([plus.curve, plus.expected], counts[8:].sum(), 0.02)
    (axes,) = fit.plot(1).axes
    (mark,) = (line for line in axes.lines if line.get_label() == "plus group")
    assert mark.get_xydata().tolist() == [[9, counts[8:].sum()]]
    assert axes.get_ylim()[0] > 10  # no empty decades below large counts


def test_a_planted_year_class_is_found_and_drawn():
    counts = np.round(900 * np.exp(-0.3 * AGES) * np.where(AGES == 6, 4, 1))
    fit = Mortality().fit(Compositions(counts, AGES, [2020]))
    best = fit.strengths().sort_values("strength").iloc[-1]
    assert (best.age, best.year_class) == (6, 2014)
    assert 1 < best.strength_lower < best.strength < 4 < 1.1 * best.strength_upper
    table = fit.fitted()
    np.testing.assert_allclose(table.expected[:6], table.observed[:6], 0.15)
    np.testing.assert_allclose(fit.plot().axes[0].lines[-1].get_ydata(), table.curve)


def test_the_ratio_of_two_samples_covers(fit):
    found = [fit.ratio(1801 + i, 1901 + i).iloc[0] for i in range(100)]
    assert 0.89 <= np.mean([row.lower < 1 < row.upper for row in found]) < 1
    assert found[0].ratio == pytest.approx(fit.to_frame().Z[0] / fit.to_frame().Z[100])
    assert fit.ratio(1901, 1801).upper[0] == pytest.approx(1 / found[0].lower)
    with pytest.raises(DataError, match="Unknown sample '7'"):
        fit.ratio(7, 1801)


@pytest.mark.thorough
def test_it_is_profiled_and_simulated():
    fit = Mortality(M=0.1, plus_age=12).fit(Compositions(COUNTS[0], AGES))
    row, profile = fit.to_frame().iloc[0], fit.profile_interval("Z").iloc[0]
    assert row.Z_lower < profile.lower < row.Z < profile.upper < 1.03 * row.Z_upper
    drawn = fit.simulate(200, seed=1)
    assert drawn.bin_labels[-1] == "12+"
    assert (drawn.values.sum(1) == 600).all()
    again = Mortality().fit(Compositions(drawn.values, drawn.bin_labels)).to_frame().Z
    assert again.mean() == pytest.approx(row.Z, abs=0.3 * row.Z_se)


@pytest.mark.slow
def test_the_bootstrap_and_the_sampler_agree_with_the_limits():
    data = Compositions(COUNTS[0], AGES)
    fit = Mortality().fit(data)
    row = fit.to_frame().iloc[0]
    assert fit.bootstrap(300, seed=1).summary().sd[0] == pytest.approx(row.Z_se, rel=0.25)
    draws = Mortality().sample(data, seed=1, chains=2).draws["Z"]
    ends = np.quantile(draws, [0.025, 0.975])
    np.testing.assert_allclose(ends, [row.Z_lower, row.Z_upper], atol=0.5 * row.Z_se)


@pytest.mark.slow
def test_estimate_is_the_fit_under_jit_vmap_and_grad(fit, x64):
    counts = COUNTS[:8].astype(float)
    counts[7, 3] = -1
    found = jax.jit(jax.vmap(Mortality().estimate))(counts)
    got = np.array([found[name] for name in LIMITS]).T
    np.testing.assert_allclose(got[:7], fit.to_frame()[LIMITS][:7], 1e-3)
    assert found.status[7] == jaxcc.Status.INVALID_DATA
    assert np.isnan(got[7]).all()
    slope = jax.jit(jax.grad(lambda x: Mortality().estimate(x).Z))(counts[0])
    moved = counts[0] + np.array([[0.2], [-0.2]]) * (AGES == 7)
    up, down = rates(Mortality(), moved, AGES, sample_size=moved.sum(1))[:, 0]
    assert slope[6] == pytest.approx((up - down) / 0.4, rel=0.05)


@pytest.mark.slow
def test_estimate_in_single_precision(fit):
    found = jax.jit(jax.vmap(Mortality().estimate))(COUNTS.astype(np.float32))
    table = fit.to_frame()
    errors = (
        np.abs(np.array([found[name] - table[name].to_numpy() for name in LIMITS]))
        / table.Z_se.to_numpy()
    )
    print(
        np.bincount(found.status),
        np.nanquantile(errors, [0.5, 0.99], axis=1),
        np.isnan(errors).sum(1),
    )
    assert found.ok.all()
    assert np.quantile(errors, 0.98) < 0.2


@pytest.mark.slow
def test_the_coverage_study():
    study = jaxcc.builtin_study("mortality-coverage", methods=["mortality", "poisson"])
    with pytest.warns(JaxccWarning, match="estimates failed"):
        table = study.run(125, seed=2).summary().groupby("estimator")
    assert table.failure_rate.mean()["mortality"] < 0.001
    coverage, score = table.coverage.mean(), table.interval_score.mean()
    assert 0.93 < coverage["mortality"] < 0.97
    assert score["mortality"] < 0.95 * score["poisson"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"M": -1}, "M must be a positive"),
        ({"periods": [2005]}, "add joint=True"),
        ({"growth": (50, 0.2), "first_age": 2}, "first_age is for ages"),
        ({"width": 2}, "is for lengths"),
        ({"first_age": 10, "last_age": 5}, "must be above first_age"),
        ({"growth": [50]}, "two numbers"),
        ({"last_age": 9, "plus_age": 8}, "not both"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(DataError, match=message):
        Mortality(**options)


def test_the_command(cli, tmp_path):
    Compositions(COUNTS[:2], AGES, [2020, 2021]).to_frame().to_csv(path := tmp_path / "ages.csv")
    rows = cli("mortality", path, "--M", "0.2", "--json").rows
    assert {"sample", *LIMITS, "S", "A", "F", "F/Z", "status"} <= set(rows[0])
    assert rows[1]["Z"] == pytest.approx(rates(Mortality(), COUNTS[1], AGES)[0, 0])
    (ratio,) = cli("mortality", path, "--ratio", "2021,2020", "--json").rows
    assert ratio["ratio"] == pytest.approx(rows[1]["Z"] / rows[0]["Z"])
    assert max(map(len, cli("mortality", path, "--show", "fitted").stdout.split("\n"))) <= 80
    refused = cli("mortality", path, "--periods", "2021")
    assert refused.exit_code == 2
    assert "--joint" in refused.stderr


@pytest.mark.thorough
def test_the_coverage_study_prints_a_row_for_each_estimator(cli, tmp_path):
    words = ["study", "mortality-coverage", "--methods", "heincke", "--replicates", 5, "--seed", 1]
    name, coverage, *_ = cli(*words, "--output", tmp_path / "a.csv").stdout.splitlines()[2].split()
    cells = pd.read_csv(tmp_path / "a.csv")
    assert (name, len(cells)) == ("heincke", 72)
    assert float(coverage) == pytest.approx(cells["coverage"].mean(), abs=1e-3)
