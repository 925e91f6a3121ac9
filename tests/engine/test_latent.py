"""The Laplace engine against dense algebra, a Kalman filter and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxcc
from jaxcc import DataError, JaxccWarning, Parameter
from jaxcc.inference.latent import banded
from jaxcc.inference.latent.banded import Arrangement
from jaxcc.inference.latent.laplace import (
    Descent,
    find_mode,
    in_one_lane,
    marginal_and_gradient,
    value_and_slope,
    visit,
)
from jaxcc.inference.solve.optimum import as_working


def dense(own, link):
    steps, k = own.shape[:2]
    matrix = np.zeros((steps, k, steps, k))
    for t in range(steps):
        matrix[t, :, t] = own[t]
        if link is not None and t + 1 < steps:
            matrix[t, :, t + 1], matrix[t + 1, :, t] = link[t], link[t].T
    return matrix.reshape(steps * k, -1)


@pytest.mark.parametrize(("k", "linked", "count"), [(3, True, 1), (2, False, 1), (17, True, 2)])
def test_the_band_s_algebra_is_the_dense_one_s(x64, k, linked, count):
    rng = np.random.default_rng(k)
    own, link = rng.normal(size=(2, 5, k, k, 2))
    own = own + own.swapaxes(1, 2) + 8 * k * np.eye(k)[..., None]
    link[-1] = 0
    right = rng.normal(size=(-(-5 // count), k * count, 2))

    @jax.jit
    def everything(band):
        factor = banded.factorise(banded.merged(band, count) if linked else band)
        return factor.log_determinant, banded.solve(factor, right), banded.inverse_band(factor)

    log, solved, inverse = everything(banded.Band(own, link if linked else None))
    for lane in range(2):
        matrix = np.eye(right[..., 0].size)
        matrix[: 5 * k, : 5 * k] = dense(own[..., lane], link[..., lane] if linked else None)
        assert log[lane] == pytest.approx(np.linalg.slogdet(matrix)[1])
        np.testing.assert_allclose(matrix @ solved[..., lane].ravel(), right[..., lane].ravel())
        found = dense(*jax.tree.map(lambda x, lane=lane: np.asarray(x[..., lane]), inverse))
        np.testing.assert_allclose(found, np.linalg.inv(matrix) * (found != 0), atol=1e-14)


def test_a_pattern_found_by_trial_gives_the_whole_hessian_with_few_products(x64):
    times = np.r_[np.arange(30), np.arange(30), np.arange(0, 30, 6)]
    series = np.repeat([0, 1, 2], [30, 30, 5])

    def function(u):
        x, y, knots = u[:30], u[30:60], jnp.repeat(u[60:], 6)
        return jnp.exp(x[1:] * y[:-1] / 9 + knots[1:]).sum() + (x[3:] * jnp.sin(x[:-3])).sum()

    u = np.random.default_rng(1).normal(size=65)
    hessian = np.asarray(jax.jit(jax.hessian(function))(u))
    plan = Arrangement.of(hessian != 0, times, series)
    band = jax.jit(
        lambda u: plan.band(
            lambda x: function(plan.unknowns(x)) + plan.filler_nll(x), plan.states(u)
        )
    )(u)
    found = dense(*map(np.asarray, band))
    np.testing.assert_allclose(found[:65, :65], hessian[np.ix_(plan.order, plan.order)], atol=1e-12)
    np.testing.assert_array_equal(found[65:, 65:], np.eye(len(found) - 65))
    assert plan.colours.max() < 10
    assert len(plan.colours) > 5


class Trend(jaxcc.LatentModel):
    """A level and its slope, seen with error: a linear Gaussian model."""

    by = "year"

    def table(self):
        positive = {"lower": 0.01, "upper": 10, "transform": jaxcc.Log()}
        return [
            Parameter("phi", -0.99, 0.99),
            Parameter("step", **positive),
            Parameter("sd", **positive),
        ]

    def prior(self, p, data):
        return {"x": dist.Normal(jnp.zeros(2), 3.0)}

    def transition(self, p, before, data):
        level, slope = before["x"]
        return {"x": dist.Normal(jnp.stack([level + slope, p["phi"] * slope]), p["step"])}

    def nll(self, p, data):
        return -dist.Normal(p["x"][0], p["sd"]).log_prob(data["y"])

    def derived(self, p, data):
        return {"next": p["x"][0] + p["x"][1]}


def kalman(theta, y):
    """Return the exact negative log-likelihood, and the last state's mean and covariance."""
    phi, step, sd = theta
    move, mean, variance, nll = np.array([[1, 1], [0, phi]]), np.zeros(2), 9 * np.eye(2), 0
    for t, value in enumerate(y):
        if t:
            mean, variance = move @ mean, move @ variance @ move.T + step**2 * np.eye(2)
        spread = variance[0, 0] + sd**2
        nll -= stats.norm.logpdf(value, mean[0], np.sqrt(spread))
        gain = variance[0] / spread
        mean, variance = mean + gain * (value - mean[0]), variance - np.outer(gain, variance[0])
    return nll, mean, variance


def series(years, seed):
    rng, x, y = np.random.default_rng(seed), np.zeros(2), []
    for _ in range(years):
        x = np.array([x[0] + x[1], 0.6 * x[1]]) + 0.5 * rng.normal(size=2)
        y.append(x[0] + 0.8 * rng.normal())
    return pd.DataFrame({"year": 1950 + np.arange(years), "y": y})


def jacobian(function, x, h=1e-5):
    return np.array([(function(x + h * e) - function(x - h * e)) / (2 * h) for e in np.eye(len(x))])


@pytest.fixture(scope="module")
def trends():
    frames = [series(60, 1), series(41, 2).sample(frac=1, random_state=1)]
    return frames, Trend().fit(frames)


@pytest.mark.parametrize("sample", [0, 1])
def test_a_linear_gaussian_chain_is_the_kalman_filter_s(trends, sample):
    y, fit = trends[0][sample].sort_values("year")["y"].to_numpy(), trends[1]
    row, theta = fit.to_frame().iloc[sample], np.array([*fit.parameters(sample).values()])
    nll, mean, variance = kalman(theta, y)
    assert row["status"] == "converged"
    assert row["nll"] == pytest.approx(nll, abs=1e-8)
    best = optimize.minimize(lambda x: kalman(x, y)[0], [0.5, 0.5, 0.8], method="Nelder-Mead")
    assert row["nll"] < best.fun + 1e-7
    hessian = jacobian(lambda x: jacobian(lambda z: kalman(z, y)[0], x, 1e-4), theta, 1e-4)
    np.testing.assert_allclose(fit.covariance(sample), np.linalg.inv(hessian), rtol=1e-3)

    last = fit.states().query(f"sample == '{sample}'").iloc[-1]
    moves = jacobian(lambda x: kalman(x, y)[1], theta)
    variance = variance + moves.T @ np.linalg.inv(hessian) @ moves
    assert last["year"] == 1949 + len(y)
    np.testing.assert_allclose(last[["x[0]", "x[1]", "next"]].to_numpy(float), [*mean, mean.sum()])
    expected = np.sqrt([*variance.diagonal(), variance.sum()])
    np.testing.assert_allclose(
        last[["x[0]_se", "x[1]_se", "next_se"]].to_numpy(float), expected, 1e-4
    )


def test_a_saved_fit_keeps_its_states(trends, tmp_path):
    trends[1].save(tmp_path / "trend.fit")
    again = jaxcc.load_fit(tmp_path / "trend.fit")
    pd.testing.assert_frame_equal(again.states(0.8), trends[1].states(0.8))
    pd.testing.assert_frame_equal(again.to_frame(), trends[1].to_frame())


class Counts(jaxcc.LatentModel):
    """Poisson counts about a Gompertz population, whose first state has a flat prior."""

    def table(self):
        return [Parameter("a", -5, 5), Parameter("b", -1, 1), Parameter("sd", 0.01, 5)]

    def start(self, data):
        return {"x": 1.0}

    def transition(self, p, before, data):
        return {"x": dist.Normal(p["a"] + p["b"] * before["x"], p["sd"])}

    def nll(self, p, data):
        return jnp.exp(p["x"]) - data["y"] * p["x"] + jax.scipy.special.gammaln(data["y"] + 1)


COUNTS = np.array([3.0, 7, 12, 9, 25, 31, 14, 6, 2, 0, 1, 5, 11, 8, 19, 40, 22, 13])


def dense_laplace(theta, y=COUNTS):
    a, b, sd = theta
    steps, x = np.eye(len(y))[1:] - b * np.eye(len(y))[:-1], np.log(y + 1)
    for _ in range(30):
        hessian = np.diag(np.exp(x)) + steps.T @ steps / sd**2
        x = x - np.linalg.solve(hessian, np.exp(x) - y + steps.T @ (steps @ x - a) / sd**2)
    joint = -stats.poisson.logpmf(y, np.exp(x)).sum() - stats.norm.logpdf(steps @ x, a, sd).sum()
    return joint + np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2


def test_the_approximation_and_its_gradient_are_dense_laplace_s(x64):
    bound, theta = Counts().bind({"y": COUNTS}), np.array([0.7, 0.5, 0.6])

    @jax.jit
    def engine(objective, member):
        values, states, data = in_one_lane((theta, member.states, member.data))
        states = find_mode(objective, values, states, data)
        joint, pull = jax.vjp(lambda p: value_and_slope(objective, p, states, data), values)
        seen = visit(objective, values, Descent.begin(states), data, joint)
        return marginal_and_gradient(objective, values, states, data, seen, pull)

    value, gradient = engine(*as_working((bound.objective, bound.data)))
    assert value[0] == pytest.approx(dense_laplace(theta), abs=1e-10)
    np.testing.assert_allclose(gradient[:, 0], jacobian(dense_laplace, theta), atol=1e-7)


@pytest.mark.slow
def test_the_pure_fit_works_under_jit_vmap_and_grad(x64):
    def some(y):
        found = Counts().estimate({"y": y}, starts=1)
        return jnp.stack([found.values["b"], found.values["x"][4], found.se["x"][4], found.nll])

    nudged = COUNTS + 0.02 * np.array([[1], [-1], [0]]) * (np.arange(len(COUNTS)) == 4)
    up, down, found = jax.jit(jax.vmap(some))(nudged)
    best = optimize.minimize(dense_laplace, [0.5, 0.5, 0.6], method="Nelder-Mead", tol=1e-9)
    np.testing.assert_allclose(found[np.array([0, 3])], [best.x[1], best.fun], atol=1e-4)
    slope = jax.jit(jax.jacrev(some))(COUNTS)[:, 4]
    np.testing.assert_allclose(slope, (up - down) / 0.04, rtol=0.02, atol=2e-5)


class Lakes(jaxcc.LatentModel):
    by = "lake"

    def table(self):
        return [Parameter("mean", 0, 100), Parameter("between", 0.01, 50), Parameter("sd", 0.1, 50)]

    def prior(self, p, data):
        return {"effect": dist.Normal(0, p["between"])}

    def nll(self, p, data):
        return -dist.Normal(p["mean"] + p["effect"], p["sd"]).log_prob(data["length"])

    def draw(self, key, p, data):
        return {"length": dist.Normal(p["mean"] + p["effect"], p["sd"]).sample(key)}


@pytest.fixture(scope="module")
def lakes():
    rng = np.random.default_rng(3)
    lake = rng.permutation(np.repeat(np.arange(20), 5))
    length = (40 + 4 * rng.normal(size=20)[lake] + 3 * rng.normal(size=100)).round().astype(int)
    frame = pd.DataFrame({"lake": [f"lake {i:02}" for i in lake], "length": length})
    return frame, Lakes().fit(frame)


def test_independent_effects_give_the_balanced_design_s_closed_form(lakes):
    frame, fit = lakes
    means = frame.groupby("lake")["length"].mean()
    within = frame.groupby("lake")["length"].var().mean()
    between = means.var(ddof=0) - within / 5
    expected = [means.mean(), np.sqrt(between), np.sqrt(within)]
    np.testing.assert_allclose([*fit.parameters().values()], expected, 1e-4)
    states = fit.states().set_index("lake")
    shrunk = (means - means.mean()) * between / (between + within / 5)
    np.testing.assert_allclose(states["effect"], shrunk[states.index], atol=1e-3)


@pytest.mark.thorough
def test_a_bootstrap_draws_new_effects_unless_told_not_to(lakes):
    fit = lakes[1]
    se = fit.to_frame()["mean_se"][0]
    summary = fit.bootstrap(300, seed=1).summary().set_index("parameter")
    assert summary.loc["mean", "sd"] == pytest.approx(se, rel=0.15)
    assert summary["failed"].sum() == 0
    kept = fit.bootstrap(300, seed=1, process=False).summary().set_index("parameter")
    assert kept.loc["mean", "sd"] == pytest.approx(fit.parameters()["sd"] / 10, rel=0.15)
    assert fit.simulate(2, seed=1)[1]["length"].shape == (100,)


@pytest.mark.slow
def test_profiles_and_posteriors_follow_from_the_contract(lakes):
    frame, fit = lakes
    means, p = frame.groupby("lake")["length"].mean(), fit.parameters()
    row = fit.profile_interval("mean").iloc[0]
    reach = np.sqrt(means.var(ddof=0) * np.expm1(stats.chi2.ppf(0.95, 1) / 20))
    np.testing.assert_allclose([row["lower"], row["upper"]], p["mean"] + reach * np.r_[-1, 1], 1e-4)
    draws = Lakes().sample(frame, seed=1, warmup=300, draws=600)["mean"]
    assert draws.mean() == pytest.approx(p["mean"], abs=0.15)
    assert draws.std() == pytest.approx(means.std() / np.sqrt(20), rel=0.2)


def test_states_without_a_mode_get_their_own_status():
    class Unheld(Lakes):
        def nll(self, p, data):
            return -((data["length"] * p["effect"]) ** 2) - p["effect"] + p["mean"] * p["sd"]

    frame = {"lake": np.arange(4), "length": np.full(4, 200.0)}
    with pytest.warns(JaxccWarning, match="no_mode"):
        row = Unheld().fit(frame, starts=1).to_frame().iloc[0]
    assert "latent states have no mode" in row["message"]
    assert np.isnan(row["mean"])


@pytest.mark.parametrize(
    ("method", "body", "words"),
    [
        ("prior", lambda *_: {}, "has no states"),
        ("prior", lambda *_: {"effect": 1.0}, "dictionary of NumPyro"),
        ("prior", lambda *_: {"effect": dist.Gamma(1.0, 1.0)}, "Model its logarithm"),
        ("prior", lambda *_: {"sd": dist.Normal()}, "name 'sd' twice"),
        ("transition", lambda *_: {"other": dist.Normal()}, "names and shapes agree"),
        ("by", "pond", "no column 'pond'"),
    ],
)
def test_a_faulty_model_is_told_why(method, body, words):
    with pytest.raises(DataError, match=words):
        type("Bad", (Lakes,), {method: body})().fit({"lake": [1, 1, 2], "length": [3.0, 4, 5]})


def test_a_chain_with_a_missing_year_is_refused():
    with pytest.raises(DataError, match="gap after year 1953"):
        Trend().fit(series(10, 1).drop(4))


def test_a_chain_of_words_is_refused():
    with pytest.raises(DataError, match="needs numbers in year"):
        Trend().fit(series(10, 1).astype({"year": str}))


def test_a_vector_of_every_units_effects_is_refused():
    class AsInTMB(jaxcc.LatentModel):
        by = "lake"

        def table(self):
            return [jaxcc.Parameter("sd", 0.1, 10)]

        def prior(self, p, data):
            return {"u": dist.Normal(np.zeros(3), p["sd"])}

        def nll(self, p, data):
            return (data["y"] - p["u"]) ** 2

    with pytest.raises(jaxcc.DataError, match="3 terms for one row"):
        AsInTMB().fit({"lake": np.arange(6) % 3, "y": np.arange(6.0)})
