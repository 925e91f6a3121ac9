"""The nine estimators against FSA, fishmethods, SciPy and simulated truth."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import jaxcc
from jaxcc.survival.curve import Curve, Reason, logit_quantile, t_quantile
from jaxcc.survival.kernels import KERNELS
from tests.survival import oracle
from tests.survival.conftest import curve, estimate

# The curves here are rough on purpose. tests/test_assumptions.py checks the warnings.
pytestmark = pytest.mark.filterwarnings("ignore:.*(overdispersed|rising limb)")
COUNTS = np.array([112, 45, 58, 20, 8, 9, 0, 3.0])
N, T = COUNTS.sum(), COUNTS @ np.arange(8)
CORRECTED = "chapman-robson-corrected"
PEERS = {
    "chapmanRobson original": ("chapman-robson", {}),
    "chapmanRobson Hoenigetal": (CORRECTED, {"overdispersion": "none"}),
    "chapmanRobson Smithetal": (CORRECTED, {"overdispersion": "fsa"}),
    "catchCurve": ("regression", {}),
    "catchCurve weighted": ("weighted-regression", {}),
    "Heincke": ("heincke", {}),
    "Chapman-Robson CB": (CORRECTED, {}),
    "Poisson Model": ("poisson", {}),
    "Random-Intercept Poisson Model": ("poisson-random-intercept", {}),
}


@pytest.fixture(scope="module")
def real(reference, quillback):
    found = {
        name: jaxcc.read(reference(f"data/{name}.csv")) for name in ("brook_trout", "rock_bass")
    }
    return {**found, "quillback 1986": quillback.select(1986)}


@pytest.mark.parametrize("peer", PEERS)
def test_agrees_with_fsa_and_fishmethods(peer, real, reference):
    expected = pd.read_csv(reference("expected/catch_curves.csv"))
    assert set(expected["method"]) == set(PEERS)
    method, options = PEERS[peer]
    tolerance = 1e-3 if method.startswith("poisson") else 1e-7
    for row in expected[expected["method"] == peer].itertuples():
        found = estimate(real[row.data], method, row.first_age, **options)
        assert found[row.parameter] == pytest.approx(row.estimate, abs=tolerance)
        se = row.se
        if method == "heincke" and row.parameter == "Z":
            se /= np.sqrt(1 - found.S)
        elif method == CORRECTED and row.parameter == "Z":
            se /= np.sqrt(min(found.dispersion, 1))
        if (row.data, method) != ("quillback 1986", "poisson-random-intercept"):
            assert found[f"{row.parameter}_se"] == pytest.approx(se, abs=tolerance)


@pytest.mark.parametrize(
    ("name", "first"),
    [("rock_bass", 6), pytest.param("quillback 1986", 19, marks=pytest.mark.slow)],
)
def test_random_intercept_is_the_laplace_optimum(real, name, first):
    data = real[name]
    y = np.trim_zeros(data.values[0, data.bins >= first], "b")
    Z, se, sigma = oracle.random_intercept(np.pad(y, (0, 2 * (first + len(y) - 1))))
    found = estimate(data, "poisson-random-intercept", first)
    assert [found.Z, found.Z_se, found.sigma] == pytest.approx([Z, se, sigma], rel=1e-4)


def test_random_intercept_is_poisson_without_overdispersion():
    data = curve([128, 64, 32, 16, 8, 4, 2, 1])
    mixed, plain = (estimate(data, name) for name in ("poisson-random-intercept", "poisson"))
    assert (mixed.status, mixed.sigma) == ("at_bound", 0)
    assert [mixed.Z, mixed.Z_se] == pytest.approx([plain.Z, plain.Z_se], rel=1e-5)


def test_mle_maximises_the_geometric_likelihood_and_z_is_positive():
    def nll(Z):
        return -COUNTS @ stats.geom.logpmf(np.arange(8) + 1, 1 - np.exp(-Z))

    Z = optimize.minimize_scalar(nll, bounds=(0.01, 3), options={"xatol": 1e-10}).x
    se = 1e-4 / np.sqrt(nll(Z + 1e-4) - 2 * nll(Z) + nll(Z - 1e-4))
    found = estimate(curve(COUNTS), "mle", level=0.9)
    assert [found.Z, found.Z_se] == pytest.approx([Z, se], rel=1e-5)
    assert [found.Z_lower, found.Z_upper] == pytest.approx(
        stats.norm.interval(0.9, Z, se), rel=1e-5
    )
    assert [found.S, found.S_lower] == pytest.approx(np.exp([-found.Z, -found.Z_upper]))


def test_chapman_robson_and_its_variance_are_exactly_unbiased(x64):
    fish, S, totals = 5, 0.6, np.arange(1, 200)
    counts = np.eye(200)[totals] + (fish - 1) * np.eye(200)[:1]
    found = jax.jit(jax.vmap(lambda row: KERNELS["chapman-robson"](Curve(row))[:2]))(counts)
    found = np.asarray(found)
    chance = stats.nbinom.pmf(totals, fish, 1 - S)  # at T = 0 both estimates are 0
    assert chance @ found[0] == pytest.approx(S, abs=1e-12)
    assert chance @ found[1] ** 2 == pytest.approx(chance @ found[0] ** 2 - S**2, abs=1e-12)


@pytest.mark.parametrize("prior", [(0.5, 0), (1, 1), (40, 7)])
def test_bayes_is_the_beta_posterior(prior):
    posterior = stats.beta(T + prior[0], N + prior[1])
    Z, square = (
        integrate.quad(lambda s, k=k: (-np.log(s)) ** k * posterior.pdf(s), 0.2, 0.9)[0]
        for k in (1, 2)
    )
    found = estimate(curve(COUNTS), "bayes", prior=prior, level=0.8)
    assert [found.S, found.S_se] == pytest.approx([posterior.mean(), posterior.std()], rel=1e-12)
    assert [found.Z, found.Z_se] == pytest.approx([Z, np.sqrt(square - Z**2)], rel=1e-7)
    assert [found.S_lower, found.S_upper] == pytest.approx(posterior.interval(0.8), rel=1e-9)
    assert [found.Z_upper, found.Z_lower] == pytest.approx(-np.log(posterior.interval(0.8)))


@pytest.mark.parametrize(("prior", "method"), [((0, 0), "mle"), ((0, -1), "chapman-robson")])
def test_classical_estimators_are_limits_of_bayes(prior, method):
    expected = estimate(curve(COUNTS), method).S
    assert pytest.approx(expected, rel=1e-14) == estimate(curve(COUNTS), "bayes", prior=prior).S


@pytest.mark.slow
def test_quantiles_match_scipy_for_shapes_of_any_size(x64):
    rng = np.random.default_rng(1)
    a, b = 10 ** rng.uniform(-1, 8, (2, 3000))
    tail = rng.choice([1e-4, 0.025, 0.3], 3000)
    u = np.asarray(jax.jit(logit_quantile)(tail, a, b))
    area = np.where(
        u < 0, special.betainc(a, b, special.expit(u)), special.betaincc(b, a, special.expit(-u))
    )
    np.testing.assert_allclose(area, tail, rtol=2e-4)
    assert np.median(np.abs(area / tail - 1)) < 1e-7
    df = np.array([1.0, 2, 3, 10, 60, 998])
    np.testing.assert_allclose(jax.jit(t_quantile)(0.99, df), stats.t.ppf(0.995, df), rtol=1e-9)


@pytest.mark.parametrize(("min_count", "ages"), [(0, [0, 1, 2, 3, 4, 5, 7]), (9, [0, 1, 2, 3])])
def test_regression_stops_at_the_first_small_count(min_count, ages):
    line = stats.linregress(ages, np.log(COUNTS[ages]))
    found = estimate(curve(COUNTS), "regression", min_count=min_count)
    limits = stats.t.interval(0.95, len(ages) - 2, -line.slope, line.stderr)
    assert [found.Z, found.Z_se, found.intercept] == pytest.approx(
        [-line.slope, line.stderr, line.intercept]
    )
    assert [found.Z_lower, found.Z_upper] == pytest.approx(limits)
    assert (found.last_age, found.n) == (ages[-1], COUNTS[ages].sum())


def test_heincke_has_binomial_limits_and_errors():
    found = estimate(curve(COUNTS), "heincke")
    assert [found.S_lower, found.S_upper] == pytest.approx(stats.beta.interval(0.95, 143.5, 112.5))
    assert found.S_se == pytest.approx(stats.binom.std(N, 143 / N) / N)
    assert found.Z_se == pytest.approx(found.S_se / found.S)


@pytest.mark.parametrize("kind", ["fishmethods", "fsa"])
def test_a_dispersion_below_one_shrinks_no_error(kind):
    data = curve([128, 64, 32, 16, 8, 4, 2, 1])
    found, plain = (estimate(data, CORRECTED, overdispersion=name) for name in (kind, "none"))
    assert found.dispersion < 0.3
    assert [found.Z_se, found.S_se] == pytest.approx([plain.Z_se, plain.S_se], rel=0.01)


def test_fsa_counts_unused_ages_in_its_degrees_of_freedom():
    data = curve([20, 70, 120, 45, 38, 11, 9, 2])
    found = estimate(data, CORRECTED, 2, overdispersion="fsa")
    assert [found.Z_se, found.Z_se * np.sqrt(5 / 7)] == pytest.approx([0.0692, 0.0585], abs=5e-5)


@pytest.mark.parametrize(("rule", "ages"), [("peak", [3, 1]), ("peak-plus-one", [4, 2])])
def test_peak_rules_apply_to_each_sample(rule, ages):
    data = curve([[5, 20, 60, 30, 14, 8, 3], [70, 70, 30, 15, 8, 3, 90]], 1, plus_group=True)
    result = jaxcc.estimate_survival(data, "mle", first_age=rule)
    assert result.to_frame()["first_age"].tolist() == ages
    assert result.to_frame()["Z"].tolist() == [
        estimate(one, "mle", age).Z for one, age in zip(data, ages, strict=True)
    ]
    assert rule in repr(result)


@pytest.mark.filterwarnings("ignore::jaxcc.errors.JaxccWarning")
@pytest.mark.parametrize("plus", [False, True])
def test_simulated_truth_is_recovered_and_covered(plus):
    chance = 0.35 * 0.65 ** np.arange(70 if not plus else 6)
    counts = np.random.default_rng(2).multinomial(600, chance, 600)  # the last takes the remainder
    frame = jaxcc.estimate_survival(curve(counts, plus_group=plus), "all", first_age=0).to_frame()
    assert frame["status"].isin(["converged", "at_bound"]).all()
    Z = -np.log(0.65)
    frame["covered"] = (frame["Z_lower"] < Z) & (frame["Z_upper"] > Z)
    for name in "SZ":
        error = frame[f"{name}_se"]
        frame[f"{name}_scatter"] = frame.groupby("method")[name].transform("std") / error
        frame[f"{name}_width"] = (frame[f"{name}_upper"] - frame[f"{name}_lower"]) / (2 * error)
    by_method = frame.groupby("method")
    means = by_method[["Z", "covered"]].mean().join(by_method[["S_scatter", "Z_scatter"]].median())
    means = means if plus else means.drop(["regression", "weighted-regression"])  # biased by zeros
    np.testing.assert_allclose(means["Z"], Z, rtol=0.015)
    assert means["covered"].between(0.88, 0.985).all(), means
    print(means)
    np.testing.assert_allclose(means[["S_scatter", "Z_scatter"]], 1, atol=0.2)
    widths = frame.loc[~frame["method"].str.contains("regression"), ["S_width", "Z_width"]]
    np.testing.assert_allclose(widths, 1.96, rtol=0.02)


@pytest.mark.filterwarnings("ignore::jaxcc.errors.JaxccWarning")
def test_random_intercept_converges_on_rough_curves_of_any_size():
    rng = np.random.default_rng(3)
    size, Z = 10 ** rng.uniform(1.5, 6, (500, 1)), rng.uniform(0.25, 1.2, (500, 1))
    noise = rng.normal(size=(500, 70)) * rng.uniform(0, 1, (500, 1))
    data = curve(rng.poisson(size * np.exp(noise - Z * np.arange(70))))
    frame = jaxcc.estimate_survival(data, "poisson-random-intercept", first_age=0).to_frame()
    assert frame["status"].isin(["converged", "at_bound", "unreliable", "invalid_data"]).all()
    assert frame["Z"].notna().mean() > 0.99
    assert np.nanmedian(frame["Z"] / Z[:, 0]) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("method", KERNELS)
def test_kernels_keep_their_type(method, x64):
    shapes = jax.eval_shape(lambda c: KERNELS[method](Curve(c)), COUNTS.astype(np.float32))
    assert {leaf.dtype.name for leaf in shapes} == {"float32", "int32"}


def test_kernels_ignore_padding_flag_bad_counts_and_drop_unused_limits(x64):
    def summary(counts, mask):
        found = KERNELS["bayes"](Curve(counts, mask))
        return found.S, found.Z_se, found.reason

    counts = np.array([[9, 4, 2, np.nan], [9, -4, 2, 0], [9, np.inf, 2, 0], [0, 0, 0, 7]])
    run = jax.jit(jax.vmap(summary, (0, None)))
    S, _, reason = run(counts, np.arange(4) < 3)
    np.testing.assert_allclose(S, [8.5 / 23.5, np.nan, np.nan, np.nan])
    assert reason.tolist() == [0, Reason.BAD_COUNTS, Reason.BAD_COUNTS, Reason.NO_FISH]
    assert "while" not in run.lower(counts, np.arange(4) < 3).as_text()


@pytest.mark.slow
def test_float32_is_close(real):
    def fit():
        return jaxcc.estimate_survival(real["quillback 1986"], "all", first_age=19).to_frame()

    names = ["S", "Z", "Z_se", "Z_lower", "Z_upper"]
    with jaxcc.using(precision="float32"):
        single = fit()
    np.testing.assert_allclose(single[names], fit()[names], rtol=2e-3)


def test_a_new_batch_or_option_compiles_nothing(compilations):
    estimate(curve(COUNTS), "bayes")
    compilations.clear()
    jaxcc.estimate_survival(curve([COUNTS] * 7), "bayes", first_age=1, prior=(2, 3), level=0.5)
    assert not compilations
