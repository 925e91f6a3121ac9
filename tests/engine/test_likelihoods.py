"""The kernels against SciPy, quadrature and their own simulators."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

from jaxcc.likelihoods import dirichlet, logistic_normal, multinomial
from jaxcc.likelihoods.special import log_gamma_and_derivatives, log_gamma_variates

pytestmark = pytest.mark.usefixtures("x64")
P, Y = np.array([0.4, 0.3, 0.2, 0.1]), np.array([0.35, 0.25, 0.35, 0.05])
each = pytest.mark.parametrize(
    ("kernel", "dispersion"), [(multinomial, 20.0), (dirichlet, 20.0), (logistic_normal, 0.05)],
    ids=["multinomial", "dirichlet", "logistic-normal"],
)  # fmt: skip


@pytest.mark.parametrize("seed", range(3))
def test_densities_match_scipy(seed):
    generator = np.random.default_rng(seed)
    p, y = generator.dirichlet(np.ones(6), 2)
    n, sigma = generator.uniform(0.5, 500), generator.uniform(0.1, 3)
    counts = generator.multinomial(30, p)
    ratios = stats.multivariate_normal(np.log(p[:-1] / p[-1]), sigma**2 * (np.eye(5) + 1))
    normal = ratios.logpdf(np.log(y[:-1] / y[-1])) - np.log(y).sum()
    assert logistic_normal.log_density(y, p, sigma) == pytest.approx(normal, rel=1e-10)
    assert dirichlet.log_density(y, p, n) == pytest.approx(
        stats.dirichlet.logpdf(y, n * p), rel=1e-10
    )
    want = stats.multinomial.logpmf(counts, 30, p)
    assert multinomial.log_density(counts / 30, p, 30) == pytest.approx(want, rel=1e-10)


@pytest.mark.parametrize(("kernel", "dispersion"), [(dirichlet, 15.0), (logistic_normal, 0.5)])
def test_densities_integrate_to_one(kernel, dispersion):
    grid = np.stack(np.meshgrid(*[(np.arange(400) + 0.5) / 400] * 2), -1).reshape(-1, 2)
    grid = grid[grid.sum(1) < 1 - 1e-9]
    density = np.exp(kernel.log_density(np.c_[grid, 1 - grid.sum(1)], [0.5, 0.3, 0.2], dispersion))
    assert density.sum() / 400**2 == pytest.approx(1, abs=1e-3)


@each
def test_the_host_constant_completes_the_kernel(kernel, dispersion):
    constant = kernel.nll_constant(Y, np.array(dispersion), np.ones(4, bool))
    assert kernel.kernel_nll(Y, P, dispersion) + constant == pytest.approx(
        -kernel.log_density(Y, P, dispersion)
    )


@each
def test_masked_bins_affect_nothing(kernel, dispersion):
    mask = np.array([True, False, True, True, False, True])
    y, p = np.insert(Y, [1, 3], [np.nan, 0]), np.insert(P, [1, 3], [0, np.nan])
    both = jax.jit(jax.value_and_grad(kernel.log_density, (0, 1, 2)))
    value, gradients = both(y, p, dispersion, mask)
    want, wanted = both(Y, P, dispersion)
    assert value == pytest.approx(want)
    for got, plain in zip(gradients[:2], wanted[:2], strict=True):
        np.testing.assert_allclose(got, np.insert(plain, [1, 3], 0))
    assert gradients[2] == pytest.approx(wanted[2])


@pytest.mark.thorough
@each
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_zeros_give_finite_gradients_in_the_given_type(kernel, dispersion, dtype):
    zeroed, plain = np.array([0.5, 0.3, 0.2, 0], dtype), P.astype(dtype)
    both = jax.jit(jax.value_and_grad(kernel.log_density, (1, 2)))
    with jax.numpy_dtype_promotion("strict"):
        for y, p in ((zeroed, plain), (plain, zeroed), (zeroed, zeroed)):
            value, gradients = both(y, p, dtype(dispersion))
            assert value.dtype == dtype
            assert np.isfinite(np.r_[gradients]).all()
            assert (value == -np.inf) == (kernel.CONTINUOUS and y is zeroed)
    assert jax.jit(kernel.sample)(jax.random.key(0), plain, dtype(dispersion)).dtype == dtype


@pytest.mark.thorough
@each
def test_simulators_have_the_stated_moments(kernel, dispersion):
    mask, p = np.array([True, True, False, True, True]), np.insert(P, 2, np.nan)
    draws = np.asarray(
        jax.jit(kernel.sample)(jax.random.key(1), np.tile(p, (100_000, 1)), dispersion, mask)
    )
    mean, covariance = kernel.moments(p, dispersion, mask)
    assert (draws[:, 2] == 0).all()
    np.testing.assert_allclose(draws.sum(1), 1)
    np.testing.assert_allclose(draws.mean(0), mean, atol=1.5e-3)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.015 * covariance.max())


def test_log_ratio_moments_are_exact_and_need_a_common_denominator():
    logs = np.log(logistic_normal.sample(jax.random.key(2), np.tile(P, (200_000, 1)), 1.5))
    ratios = logs - logs[:, -1:]
    mean, covariance = logistic_normal.log_ratio_moments(P, 1.5)
    np.testing.assert_allclose(ratios.mean(0), mean, atol=0.02)
    np.testing.assert_allclose(np.cov(ratios.T), covariance, atol=0.05)
    # T5.8 as printed chains the ratios, for which the sign is the opposite.
    assert np.cov(logs[:, 0] - logs[:, 1], logs[:, 1] - logs[:, 2])[0, 1] == pytest.approx(
        -2.25, abs=0.05
    )


def test_dispersion_estimates_maximise_the_likelihoods():
    def best(kernel, y, limits):
        nll = jax.jit(kernel.kernel_nll)
        return optimize.minimize_scalar(
            lambda d: float(nll(y, P, d)), bounds=limits, options={"xatol": 1e-9}
        ).x

    # Dividing by g, as T5.5 prints, would be 13% too small here.
    assert logistic_normal.estimate_dispersion(Y, P) == pytest.approx(
        best(logistic_normal, Y, (0.01, 3))
    )
    near = 0.9 * P + 0.1 * Y
    assert dirichlet.estimate_dispersion(near, P) == pytest.approx(
        best(dirichlet, near, (1, 1e5)), rel=5e-3
    )


@pytest.mark.parametrize("shape", [0.01, 0.5, 1, 7, 1e6])
def test_gamma_variates_follow_their_distribution(shape):
    logs = jax.jit(log_gamma_variates)(jax.random.key(3), jnp.full(100_000, float(shape)))
    assert stats.kstest(np.asarray(logs), stats.loggamma(shape).cdf).pvalue > 0.001


@pytest.mark.thorough
def test_the_dirichlet_simulator_is_differentiable_and_never_zero():
    def first_share(p):
        return dirichlet.sample(
            jax.random.key(4), jnp.tile(jnp.stack([p, 1 - p]), (20_000, 1)), 5.0
        )[:, 0].mean()

    assert jax.grad(first_share)(0.3) == pytest.approx(1, abs=0.02)
    assert (
        dirichlet.sample(jax.random.key(5), np.tile([1 - 1e-9, 1e-9], (100, 1)), 10.0) > 0
    ).all()


def test_stirling_series_matches_scipy():
    x = np.r_[np.geomspace(1e-100, 1e12, 500), np.linspace(0.1, 12, 500), 8]
    want = special.gammaln(x), x * special.digamma(x), x**2 * special.polygamma(1, x)
    np.testing.assert_allclose(
        log_gamma_and_derivatives(jnp.asarray(x)), want, rtol=1e-12, atol=1e-12
    )
