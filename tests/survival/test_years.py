"""The models of several years against the reference, brute force and NUTS."""

import itertools
import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcc
from jaxcc import DataError, JaxccWarning
from jaxcc.survival.random_effects import fit_years, log_marginal
from tests.survival.conftest import curve
from tests.survival.oracle import BruteForce

CRITERIA = ("dic", "pD", "focused_dic", "focused_pD")
YEARS = [[50, 31, 12, 9, 3], [80, 30, 14, 2, 1], [41, 33, 20, 11, 9]]


def rows(fit, model):
    frame = fit.to_frame()
    frame = frame[frame["model"] == model]
    return frame.iloc[0], frame.iloc[1:]


def simulate(fish, mean, sd, years=6, seed=0):
    rng = np.random.default_rng([seed, years, int(np.sum(fish))])
    tau = mean * (1 - mean) / max(sd, 1e-7) ** 2 - 1
    S = rng.beta(tau * mean, tau * (1 - mean), years).clip(0, 0.999)
    return np.broadcast_to(fish, years), rng.negative_binomial(fish, 1 - S)


def assert_matches_brute_force(N, T, brute=None, **priors):
    found = jaxcc.multiyear_batch(N, T, **priors).iloc[2]
    for name, value in (brute or BruteForce(N, T)).summary().items():
        tolerance = {"abs": 2e-3} if name in CRITERIA else {"rel": 5e-4}
        assert found[name] == pytest.approx(value, **tolerance), name


def test_quillback_surveys_match_the_reference(surveys, reference):
    expected = json.loads(reference("expected/quillback_random_effects.json").read_text())
    assert (surveys.N.tolist(), surveys.T.tolist()) == (expected["N"], expected["T"])
    overall, yearly = rows(surveys, "random-effects")
    criteria = ("separate_years_dic", "pooled_dic", "random_effects_dic")
    assert surveys.models()["dic"].tolist() == pytest.approx(
        [expected[k] for k in criteria], abs=1e-3
    )
    for name in CRITERIA[1:]:  # the printed -log m would halve the last two
        assert overall[name] == pytest.approx(expected[name], abs=1e-3)
    means = expected["random_effects_posterior_means"]
    names = {"S": "S_star", "S_se": "S_star_sd", "Z": "Z_star", "process_sd": "process_sd"}
    for ours, theirs in names.items():
        assert overall[ours] == pytest.approx(means[theirs], abs=1e-5)
    assert overall.tau == pytest.approx(means["tau"], abs=0.05)
    assert yearly["S"].tolist() == pytest.approx(means["S_by_year"], abs=1e-5)


@pytest.mark.parametrize("fish", [10, 300, 10**6])
@pytest.mark.parametrize("sd", [0, 0.02, 0.15, 0.4])
def test_quadrature_from_ten_fish_to_a_million_and_any_variation(fish, sd):
    assert_matches_brute_force(*simulate(fish, 0.6, sd))


@pytest.mark.parametrize(
    ("N", "T"),
    [
        ([10, 12], [30, 9]),
        ([10**6, 10**6], [10**4, 10**8]),
        ([10, 10**6, 40, 10**4], [90, 10**6, 3, 10**5]),
        ([10] * 6, [0, 0, 1, 0, 2, 0]),
    ],
)
def test_quadrature_on_awkward_data(N, T):
    assert_matches_brute_force(N, T)


@pytest.mark.parametrize(("mean", "tau"), [((30, 5), (4, 0.1)), ((1, 1), (1, 1e-4))])
def test_quadrature_with_other_priors(mean, tau):
    N, T = simulate(200, 0.7, 0.02)
    brute = BruteForce(N, T, mean, tau, top=14)
    assert_matches_brute_force(N, T, brute, mean_prior=mean, tau_prior=tau)


@pytest.mark.slow
@pytest.mark.parametrize("years", [2, 6, 40])
def test_quadrature_over_a_wide_grid(years):
    cases = itertools.product([10, 100, 10**4, 10**6], [0.15, 0.6, 0.95], [0, 0.02, 0.2, 0.8])
    for fish, mean, share in cases:
        N, T = simulate(fish, mean, share * np.sqrt(mean * (1 - mean)), years, seed=1)
        if T.any():
            assert_matches_brute_force(N, T)


@pytest.mark.filterwarnings("ignore::jaxcc.errors.JaxccWarning")
@pytest.mark.parametrize(
    ("fish", "sd"),
    [
        (10**6, 0),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [(10, 0), (10, 0.25), (300, 0.05)]
        ),
    ],
)
def test_limits_hold_their_share_of_the_posterior(fish, sd):
    N, T = simulate(fish, 0.3, sd, years=4)
    # All that matters is N and T, so put each year's fish in two neighbouring ages.
    counts = np.zeros((4, 30))
    counts[range(4), T // N], counts[range(4), T // N + 1] = N - T % N, T % N
    overall, yearly = rows(jaxcc.multiyear(curve(counts), first_age=0, level=0.9), "random-effects")
    brute = BruteForce(N, T, rows=1500)
    for name, values in (("S", brute.S), ("process_sd", brute.process_sd)):
        points, inverse = np.unique(values, return_inverse=True)
        mass = np.bincount(inverse, brute.weight)
        below = np.interp(overall[[f"{name}_lower", f"{name}_upper"]].astype(float), points,
                          mass.cumsum() - mass / 2)  # fmt: skip
        assert below == pytest.approx([0.05, 0.95], abs=2e-3), name
    brute = BruteForce(N, T)
    for end, share in (("S_lower", 0.05), ("S_upper", 0.95)):
        below = special.betainc(brute.a, brute.b, yearly[[end]].to_numpy()) @ brute.weight
        np.testing.assert_allclose(below, share, atol=2e-5)


def test_separate_and_pooled_are_the_single_curve_posteriors():
    data, names = curve(YEARS, plus_group=True), ["S", "S_se", "Z", "Z_se", "Z_lower", "S_lower"]
    options = {"first_age": 1, "prior": (2, 3), "level": 0.8}
    fit = jaxcc.multiyear(data, **options)
    single = jaxcc.estimate_survival(data, "bayes", **options).to_frame()
    average, yearly = rows(fit, "separate")
    np.testing.assert_allclose(yearly[names], single[names], rtol=1e-8)
    assert [average.Z, average.Z_se] == pytest.approx(
        [single["Z"].mean(), np.linalg.norm(single["Z_se"]) / 3]
    )
    summed = jaxcc.estimate_survival(curve(np.sum(YEARS, 0), plus_group=True), "bayes", **options)
    np.testing.assert_allclose(fit.models()[names][1:2], summed.to_frame()[names], rtol=1e-8)


def test_the_marginal_likelihood_is_a_distribution_of_t_given_n(x64):
    totals = np.arange(400.0)[:, None]
    found = jax.jit(jax.vmap(lambda T: log_marginal(np.array([7.0]), T, 0.6, 30.0)))(totals)
    np.testing.assert_allclose(found, stats.betanbinom.logpmf(totals[:, 0], 7, 12, 18), rtol=1e-10)


def test_the_kernel_keeps_its_type(x64):
    sums = np.ones(6, np.float32)
    shapes = jax.tree.leaves(jax.eval_shape(fit_years, sums, sums))
    assert {leaf.dtype.name for leaf in shapes} == {"float32", "int32"}


@pytest.mark.thorough
def test_nuts_agrees_with_quadrature(surveys):
    posterior = surveys.sample(seed=1, draws=1500)
    overall, yearly = rows(surveys, "random-effects")
    for ours, theirs in (("S", "S_star"), ("Z", "Z_star"), ("process_sd", "process_sd")):
        draws, sd = posterior[theirs], overall[f"{ours}_se"]
        assert draws.mean() == pytest.approx(overall[ours], abs=0.1 * sd)
        below = [np.mean(draws < overall[f"{ours}_{end}"]) for end in ("lower", "upper")]
        assert below == pytest.approx([0.025, 0.975], abs=0.012)
    for name in "SZ":
        gaps = (posterior[name].mean(0) - yearly[name]) / yearly[f"{name}_se"]
        assert gaps.abs().max() < 0.1
        np.testing.assert_allclose(posterior[name].std(0), yearly[f"{name}_se"], rtol=0.06)
    assert posterior.to_datatree()["posterior"]["year"].values.tolist() == list(surveys.years)


def test_a_bad_year_is_left_out_and_reported():
    with pytest.warns(JaxccWarning, match="left out of every model"):
        frame = jaxcc.multiyear(curve([*YEARS, [0] * 5]), first_age=0).to_frame()
    bad = frame["sample"] == "4"
    assert frame["status"][bad].tolist() == ["invalid_data"] * 2
    expected = jaxcc.multiyear(curve(YEARS), first_age=0).to_frame()
    pd.testing.assert_frame_equal(frame[~bad].reset_index(drop=True), expected)


def test_a_bad_data_set_changes_no_other():
    N = [[50, 60, 70], [50, 0, 0], [50, -1, 70], [50, 60, np.nan], [50, 60, 0], [9, 9, 9]]
    T = [[80, 70, 99], [80, 0, 0], [80, 70, 99], [80, 70, 99], [80, 70, 0], [0, 0, 0]]
    with pytest.warns(JaxccWarning, match="8 of 18"):
        frame = jaxcc.multiyear_batch(N, T)
    failed = frame["status"] == "invalid_data"
    assert np.flatnonzero(failed).tolist() == [5, 6, 7, 8, 9, 10, 11, 17]
    assert frame["dic"].isna().equals(failed)
    assert frame["message"].str.contains("N and T must lie").equals(failed)
    pd.testing.assert_frame_equal(frame[:3], jaxcc.multiyear_batch(N[0], T[0]), check_exact=True)
    np.testing.assert_array_equal(
        frame["dic"][12:15], jaxcc.multiyear_batch([50, 60], [80, 70])["dic"]
    )


def test_a_negative_number_of_parameters_is_reported():
    fit = jaxcc.multiyear(curve([[1391, 64], [286, 12]]), first_age=0)
    overall, _ = rows(fit, "random-effects")
    assert overall.focused_pD < 0
    assert "do not choose" in overall.message
    batch = jaxcc.multiyear_batch(fit.N, fit.T)
    assert batch["message"].str.contains("do not choose").tolist() == [False, False, True]


def test_the_average_of_separate_years_has_its_own_limits_for_s():
    counts = np.round([5000 * S ** np.arange(30) for S in (0.2, 0.8)])
    fit = jaxcc.multiyear(curve(counts), first_age=0)
    draws = stats.beta(fit.T + 0.5, fit.N).rvs((100_000, 2), random_state=1)
    average, _ = rows(fit, "separate")
    for name, values in (("S", draws), ("Z", -np.log(draws))):
        expected = np.quantile(values.mean(1), [0.025, 0.975])
        found = [average[f"{name}_lower"], average[f"{name}_upper"]]
        assert found == pytest.approx(expected, abs=5e-4)


def test_a_year_of_rates_does_not_move_the_peak():
    with pytest.warns(JaxccWarning, match="left out of every model"):
        fit = jaxcc.multiyear(curve([*YEARS, [1, 2, 500.5, 100, 20]]))
    pd.testing.assert_frame_equal(fit.models(), jaxcc.multiyear(curve(YEARS)).models())


def test_every_row_of_a_subcomposition_says_that_z_is_biased():
    with pytest.warns(JaxccWarning, match="biases Z upwards"):
        fit = jaxcc.multiyear(curve(YEARS).subcomposition(range(4)), first_age=0)
    assert fit.to_frame()["message"].str.contains("biases Z upwards").all()


def test_the_prior_on_tau_keeps_the_process_sd_from_zero():
    found = jaxcc.multiyear_batch([10**6] * 6, [10**6] * 6)
    assert 0.005 < found["process_sd"][2] < 0.015


def test_the_peak_rule_uses_the_sum_and_a_rising_year_is_flagged():
    with pytest.warns(JaxccWarning, match="rising"):
        fit = jaxcc.multiyear(curve([*YEARS, [1, 2, 4, 9, 20]], 3))
    assert (fit.to_frame()["first_age"] == 4).all()
    assert rows(fit, "separate")[1]["status"].tolist() == ["converged"] * 3 + ["unreliable"]
    assert "from age 4" in repr(fit)


@pytest.mark.parametrize(
    ("counts", "options", "words"),
    [
        (YEARS[:1], {}, "at least two"),
        ([[5, 0], [7, 0]], {}, "one age"),
        (YEARS, {"mean_prior": (0, 1)}, "mean_prior"),
        (YEARS, {"tau_prior": (1, np.inf)}, "tau_prior"),
        (YEARS, {"tau_prior": (1e6, 1e-6)}, "its mean"),
        ([[9, 3]] * 1001, {}, "limit of 1,000"),
    ],
)
def test_bad_input(counts, options, words):
    with pytest.raises(DataError, match=words):
        jaxcc.multiyear(curve(counts), first_age=0, **options)


def test_batch_shapes_must_match():
    with pytest.raises(DataError, match="one shape"):
        jaxcc.multiyear_batch([[5, 6]], [[5, 6, 7]])
