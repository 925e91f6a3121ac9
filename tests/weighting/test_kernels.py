"""The densities and simulators, against Francis's own results, SciPy and integration."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxcc.likelihoods import (
    autoregressive,
    correlated_normal,
    dirichlet,
    dirichlet_multinomial,
    logistic_normal_multinomial,
    lognormal,
    robust_normal,
)
from jaxcc.likelihoods import correlations as cor
from tests.weighting import oracle

pytestmark = pytest.mark.usefixtures("x64")
P = np.array([0.2, 0.5, 0.3])
PROCESSES = [{}, {"phi1": 0.7}, {"phi1": 0.9, "phi2": -0.4}, {"phi1": 0.6, "psi": -0.3}]
series_density = jax.jit(autoregressive.log_density)
dense_density = jax.jit(correlated_normal.log_density)


def process(phi1=0.0, phi2=0.0, psi=0.0):
    return cor.Process(*map(float, cor.arma(phi1, psi) if psi else cor.ar2(phi1, phi2)))


def test_densities_match_francis(hake_arrays, answers):
    observed, expected, n = hake_arrays
    weights = autoregressive.year_weights(n)
    for case in answers["nll_at"]:
        series = process(
            case.get("phi", case.get("phi1", 0)), case.get("phi2", 0), case.get("psi", 0)
        )
        found = series_density(observed, expected, case["sigma"] * weights, None, series)
        assert -found.sum() == pytest.approx(case["nll"], abs=1e-6)
    sigma = jax.jit(autoregressive.estimate_dispersion)(observed, expected, weights)
    assert sigma == pytest.approx(answers["fits"]["LN1"]["sigma"], abs=1e-6)
    covariance = np.eye(19) * np.asarray(weights)[:, None, None] ** 2
    assert jax.jit(correlated_normal.estimate_dispersion)(
        observed, expected, covariance
    ) == pytest.approx(sigma)


@pytest.mark.parametrize("given", PROCESSES)
def test_masks_and_scales_match_the_printed_matrices(given):
    rng = np.random.default_rng(1)
    mask = rng.random((6, 9)) < 0.7
    mask[:, 3:5], scale = True, np.linspace(0.5, 2, 9)
    y, p = (np.where(mask, rng.random((6, 9)), np.nan) for _ in range(2))
    y, p = y / np.nansum(y, 1, keepdims=True), p / np.nansum(p, 1, keepdims=True)
    full = oracle.correlations(9, **given)
    fast, dense = (
        series_density(y, p, 0.7, mask, process(**given), scale),
        dense_density(y, p, full, mask),
    )
    for i, k in enumerate(mask):
        skipped = oracle.correlations(k.sum(), **given) * np.outer(scale[k], scale[k]) * 0.49
        assert fast[i] == pytest.approx(oracle.log_density(y[i, k], p[i, k], skipped), abs=1e-9)
        assert dense[i] == pytest.approx(
            oracle.log_density(y[i, k], p[i, k], full[k][:, k]), abs=1e-9
        )


def test_the_misprints_are_corrected():
    matrix = jax.jit(cor.correlation_matrix, static_argnums=1)
    assert matrix(process(0.5, -0.2), 6)[0, 1] == pytest.approx(0.5 / 1.2)  # A.5 prints -2.5
    for given in PROCESSES:
        np.testing.assert_allclose(
            matrix(process(**given), 6), oracle.correlations(6, **given), atol=1e-12
        )
    np.testing.assert_allclose(
        matrix(process(0.6, psi=-0.25), 6), matrix(process(0.6, psi=-4.0), 6)
    )


def test_lag_plus_one_can_be_invalid():
    build = jax.jit(
        lambda p: cor.sexed_correlation_matrix(
            p, np.tile(np.arange(9), 2), np.repeat([0, 1], 9), 1.0, 1
        )
    )
    even = np.full(18, 1 / 18)
    for given, valid in ((process(0.4), True), (process(1.2, -0.7), False)):
        matrix = build(given)
        assert (np.linalg.eigvalsh(matrix).min() > 0) == valid == cor.positive_definite(matrix)
        assert (dense_density(even, even, matrix) > -np.inf) == valid
        assert not np.isnan(dense_density(even, even, matrix))


@functools.cache
def simplex():
    """Points of the three-bin simplex, and the area that each stands for."""
    axis = np.arange(-14, 14, 0.1)
    points = special.softmax(np.array([(a, b, 0) for a in axis for b in axis]), 1)
    return points, points.prod(1) * 0.01


COVARIANCE = np.array([[0.5, 0.2, -0.1], [0.2, 0.9, 0.3], [-0.1, 0.3, 0.4]])
CONTINUOUS = [
    *((autoregressive, (0.8, None, given)) for given in PROCESSES),
    (correlated_normal, (COVARIANCE,)),
    (dirichlet, (12.0,)),
]


@pytest.mark.parametrize(("kernel", "arguments"), CONTINUOUS)
def test_densities_integrate_to_one_and_simulators_follow_them(kernel, arguments):
    if kernel is autoregressive:
        arguments = (*arguments[:2], process(**arguments[2]), np.array([0.7, 1.0, 1.3]))
    points, area = simplex()
    mass = np.exp(jax.jit(kernel.log_density)(points, P, *arguments)) * area
    assert mass.sum() == pytest.approx(1, abs=1e-6)
    draws = np.asarray(
        jax.jit(kernel.sample)(jax.random.key(1), np.tile(P, (40_000, 1)), *arguments)
    )

    def features(x):
        return np.c_[x, np.log(x) ** 2, np.log(x) * np.log(np.roll(x, 1, 1))]

    error = features(draws).mean(0) - mass @ features(points)
    assert (np.abs(error) < 4 * features(draws).std(0) / 200).all()


def test_a_masked_simulator_follows_its_density():
    mask, p = np.array([0, 1, 0, 1, 1], bool), np.array([np.nan, 0.2, np.nan, 0.5, 0.3])
    given, k = PROCESSES[2], np.array([[1, 0, -1], [0, 1, -1]])
    full, centre = oracle.correlations(5, **given), np.tile(p, (40_000, 1))
    for draws, covariance in (
        (
            jax.jit(autoregressive.sample)(jax.random.key(2), centre, 1.0, mask, process(**given)),
            full[:3, :3],
        ),
        (
            jax.jit(correlated_normal.sample)(jax.random.key(2), centre, full, mask),
            full[mask][:, mask],
        ),
    ):
        draws = np.asarray(draws)
        assert (draws[:, ~mask] == 0).all()
        np.testing.assert_allclose(
            np.cov(k @ np.log(draws[:, mask]).T), k @ covariance @ k.T, rtol=0.04
        )


COUNTS = np.array([c for c in itertools.product(range(13), repeat=3) if sum(c) == 12])


@pytest.mark.thorough
@pytest.mark.parametrize("kernel", [dirichlet_multinomial, logistic_normal_multinomial])
def test_count_likelihoods_and_their_simulators(kernel):
    if kernel is dirichlet_multinomial:
        dispersion, tolerance = 4.0, 1e-10
        exact = stats.dirichlet_multinomial(4 * P, 12).pmf(COUNTS)
        spread = np.cov(COUNTS.T / 12, aweights=exact, ddof=0)
        np.testing.assert_allclose(jax.jit(kernel.moments)(P, 4.0, n=12.0)[1], spread)
    else:
        dispersion, tolerance = 0.6, 0.02  # Laplace's error
        points, area = simplex()
        mass = np.exp(series_density(points, P, 0.6)) * area
        ways = special.factorial(12) / special.factorial(COUNTS).prod(1)
        exact = ways * (np.exp(COUNTS @ np.log(points).T) @ mass)
    found = np.exp(jax.jit(kernel.log_density)(COUNTS / 12, P, dispersion, n=12.0))
    np.testing.assert_allclose(found, exact, rtol=tolerance)
    draws = jax.jit(kernel.sample)(jax.random.key(3), np.tile(P, (20_000, 1)), dispersion, n=12.0)
    seen = (np.rint(np.asarray(draws) * 12)[:, None] == COUNTS).all(-1).sum(0)
    assert stats.chisquare(seen, exact / exact.sum() * 20_000).pvalue > 0.001


def test_the_improper_likelihoods():
    y = np.array([0.1, 0.65, 0.25])
    sd = np.sqrt((P * (1 - P) + 0.1 / 3) / 40)
    robust = np.log(stats.norm(P, sd).pdf(y) + 0.01 * stats.norm(0, sd).pdf(0)).sum()
    density = jax.jit(robust_normal.log_density)
    assert density(y, P, 40.0) == pytest.approx(robust)
    assert density(y, P, 5000.0) == density(y, P, 1000.0)
    assert jax.jit(lognormal.log_density)(y, P, 0.5) == pytest.approx(
        stats.lognorm(0.5, scale=P).logpdf(y).sum()
    )
    points, area = simplex()
    totals = [np.exp(jax.jit(lognormal.log_density)(points, P, s)) @ area for s in (0.3, 0.6)]
    assert totals[0] > 1.5 * totals[1]
    centre, key = np.tile(P, (5000, 1)), jax.random.key(4)
    normal = (np.asarray(jax.jit(robust_normal.sample)(key, centre, 40.0)) - P) / sd
    logs = np.log(np.asarray(jax.jit(lognormal.sample)(key, centre, 0.5)) / P) / 0.5
    assert min(stats.kstest(z.ravel(), "norm").pvalue for z in (normal, logs)) > 0.001


@pytest.mark.thorough
@pytest.mark.parametrize(
    "density",
    [
        functools.partial(autoregressive.log_density, process=cor.Process(0.5, 0.0, 0.2)),
        lambda y, p, s, mask: correlated_normal.log_density(
            y, p, s * jnp.eye(4, dtype=p.dtype), mask
        ),
        functools.partial(dirichlet_multinomial.log_density, n=20.0),
        functools.partial(logistic_normal_multinomial.log_density, n=20.0),
        robust_normal.log_density,
        lognormal.log_density,
    ],
)
def test_expected_zeros_and_masked_nan_leave_gradients_finite_in_float32(density):
    y, p = np.float32([0.1, 0.6, 0.3, np.nan]), np.float32([0, 0.6, 0.4, np.nan])
    both = jax.jit(jax.value_and_grad(density, (1, 2)))
    value, (by_p, by_dispersion) = both(y, p, np.float32(0.9), np.array([1, 1, 1, 0], bool))
    assert value.dtype == np.float32
    assert np.isfinite([value, *by_p, by_dispersion]).all()


def test_numpyro_distributions():
    import numpyro
    from numpyro.infer.util import log_density

    from jaxcc.likelihoods.distributions import CorrelatedLogisticNormal, LogisticNormal

    covariance = 0.64 * oracle.correlations(3, 0.7)
    for law in (
        LogisticNormal(P, np.full(2, 0.8), cor.ar1(0.7)),
        CorrelatedLogisticNormal(np.tile(P, (2, 1)), covariance),
    ):
        draws = np.asarray(jax.jit(lambda law: law.sample(jax.random.key(5), (4,)))(law))
        assert draws.shape == (4, 2, 3)

        def joint(law, draws):
            return log_density(lambda: numpyro.sample("y", law, obs=draws), (), {}, {})[0]

        exact = sum(oracle.log_density(y, P, covariance) for y in draws.reshape(-1, 3))
        assert jax.jit(joint)(law, draws) == pytest.approx(exact)
