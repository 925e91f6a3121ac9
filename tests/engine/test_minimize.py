"""The optimiser on problems with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import jaxcc
from jaxcc import Log, Parameter
from jaxcc.inference.results.comparison import aic, aicc, akaike_weights
from jaxcc.inference.solve.parameters import spread

NORMAL = [Parameter("mean"), Parameter("sd", 0, transform=Log())]


def normal(p, x):
    return len(x) * jnp.log(p["sd"]) + ((x - p["mean"]) ** 2).sum() / (2 * p["sd"] ** 2)


def quadratic(p, data):
    return 0.5 * ((data["A"] @ jnp.stack([p[name] for name in "abcd"]) - data["y"]) ** 2).sum()


def test_estimates_errors_and_profiles_of_a_normal_sample():
    x = np.random.default_rng(0).normal(
        np.array([[0], [-40], [3000]]), [[1], [0.01], [50]], (3, 20)
    )
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        result = jaxcc.minimize(normal, NORMAL, x)
    got, sd = result.to_frame(), x.std(1)
    assert set(got.status) == {"converged"}
    np.testing.assert_allclose(got[["mean", "sd"]].T, [x.mean(1), sd], rtol=1e-5)
    np.testing.assert_allclose(got[["mean_se", "sd_se"]].T, [sd / 20**0.5, sd / 40**0.5], rtol=1e-4)
    interval = result.profile_interval("mean")
    half = sd * np.sqrt(np.expm1(stats.chi2.ppf(0.95, 1) / 20))
    np.testing.assert_allclose(
        [got["mean"] - interval.lower, interval.upper - got["mean"]], [half] * 2, rtol=1e-4
    )


@pytest.mark.parametrize(
    "optimizer",
    [None, optax.lbfgs(), optax.adam(optax.exponential_decay(0.1, 500, 0.5))],
    ids=["newton", "lbfgs", "adam"],
)
def test_bounded_least_squares_matches_scipy(optimizer):
    generator = np.random.default_rng(1)
    data = {"A": generator.normal(1, 1, (40, 8, 4)), "y": generator.normal(0, 3, (40, 8))}
    lower, upper = [-0.5, 0, -np.inf, -np.inf], [0.5, np.inf, 0.2, np.inf]
    table = [Parameter(*row) for row in zip("abcd", lower, upper, strict=True)]
    result = jaxcc.minimize(
        quadratic, table, data, starts=2, optimizer=optimizer, max_iterations=5000
    )
    want = [
        optimize.lsq_linear(A, y, (lower, upper), "bvls")
        for A, y in zip(*data.values(), strict=True)
    ]
    np.testing.assert_allclose(result.values, [fit.x for fit in want], atol=2e-4)
    np.testing.assert_array_equal(result.at_bound, [fit.active_mask != 0 for fit in want])
    np.testing.assert_array_equal(np.isnan(result.standard_errors), result.at_bound)
    assert set(result.status) == {"converged", "at_bound"}


def test_a_ridge_is_undetermined_but_other_parameters_keep_their_errors():
    generator = np.random.default_rng(2)
    A, y = generator.normal(size=(8, 4)), generator.normal(size=8)
    A[:, 2] = 2 * A[:, 0]
    table = [Parameter(name) for name in "abcd"]
    got = jaxcc.minimize(quadratic, table, {"A": A[None], "y": y[None]}).to_frame().iloc[0]
    assert (got.status, got.undetermined) == ("singular", "a c")
    want = np.sqrt(np.linalg.pinv(A.T @ A).diagonal())
    assert (got.b_se, got.d_se) == pytest.approx((want[1], want[3]))


def test_multistart_leaves_a_local_minimum():
    def wavy(p, centre):
        return 0.2 * (p["x"] - centre) ** 2 - 2 * jnp.cos(3 * (p["x"] - centre))

    table, centres = [Parameter("x", -10, 10)], np.array([-7.3, 4.1])
    assert (abs(jaxcc.minimize(wavy, table, centres, starts=1).values[:, 0] - centres) > 1).all()
    np.testing.assert_allclose(
        jaxcc.minimize(wavy, table, centres, starts=20).values[:, 0], centres, atol=1e-5
    )
    np.testing.assert_array_equal(spread(50, 3)[:10], spread(10, 3))


def test_a_member_with_no_finite_likelihood_changes_no_other():
    x = np.random.default_rng(3).normal(size=(200, 20))
    clean = jaxcc.minimize(normal, NORMAL, x)
    x[77, 0] = np.nan
    spoilt = jaxcc.minimize(normal, NORMAL, x)
    assert spoilt.status[77] == "non_finite"
    assert "not finite" in spoilt.messages()[77]
    np.testing.assert_array_equal(np.delete(spoilt.values, 77, 0), np.delete(clean.values, 77, 0))


def test_a_kink_is_not_called_converged():
    result = jaxcc.minimize(
        lambda p, c: jnp.abs(p["x"] - c), [Parameter("x")], np.array([0.3]), max_iterations=30
    )
    assert not result.ok[0]


def test_the_newton_step_is_an_ordinary_optax_transformation(x64):
    def rosenbrock(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    newton = jaxcc.damped_newton()

    @jax.jit
    def step(x, state):
        value, gradient = jax.value_and_grad(rosenbrock)(x)
        updates, state = newton.update(
            gradient, state, x, value=value, hessian=jax.hessian(rosenbrock)(x)
        )
        return optax.apply_updates(x, updates), state

    x = jnp.array([-1.2, 1.0])
    state = newton.init(x)
    for _ in range(60):
        x, state = step(x, state)
    assert state.converged
    np.testing.assert_allclose(state.params, 1, atol=1e-6)


def test_criteria():
    assert aic(41.5996, 2) == pytest.approx(87.1992)
    assert list(aicc(41.5996, 2, [36, 3])) == pytest.approx([87.5628, np.inf], abs=1e-4)
    _, weights = akaike_weights([[10, 10 + 2 * np.log(3), np.inf, np.nan]])
    np.testing.assert_allclose(weights, [[0.75, 0.25, 0, np.nan]])


@pytest.mark.parametrize(
    ("table", "data", "cause"),
    [
        (NORMAL * 2, np.ones((2, 3)), "name of its own"),
        (NORMAL, (np.ones(2), np.ones(3)), "one row per data set"),
    ],
)
def test_bad_calls(table, data, cause):
    with pytest.raises(jaxcc.DataError, match=cause):
        jaxcc.minimize(normal, table, data)
