"""Table 1 against schools of fish simulated one by one, and the distributions against SciPy."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxcc.likelihoods import dirichlet_multinomial
from jaxcc.population.dirichlet.process import latent_log_density, multiplier
from jaxcc.population.parts import (
    Correlated,
    EqualSchools,
    Independent,
    RandomSchools,
    TemporalVariation,
)

pytestmark = pytest.mark.usefixtures("x64")
FISH, SURVIVAL, TRIALS = 120, 0.7, 200_000


def mean_survival(rng, eta):
    return rng.beta(SURVIVAL * eta, (1 - SURVIVAL) * eta, TRIALS)


def copying_fish(rng, rho):
    """Each fish shares a leader's fate with probability sqrt(rho), so pairs correlate by rho."""
    followers = rng.binomial(FISH, np.sqrt(rho), TRIALS)
    return followers * (rng.random(TRIALS) < SURVIVAL) + rng.binomial(FISH - followers, SURVIVAL)


def random_schools(rng, schools, concentration):
    shares = rng.dirichlet(np.full(schools, concentration / schools), TRIALS)
    sizes = 1 + rng.multinomial(FISH - schools, shares)
    return (sizes * (rng.random(sizes.shape) < SURVIVAL)).sum(1)


@pytest.mark.parametrize(
    ("case", "survivors"),
    [
        (Independent(), lambda rng: rng.binomial(FISH, SURVIVAL, TRIALS)),
        (TemporalVariation(15), lambda rng: rng.binomial(FISH, mean_survival(rng, 15))),
        (EqualSchools(10, 15), lambda rng: 10 * rng.binomial(FISH // 10, mean_survival(rng, 15))),
        (Correlated(0.1), lambda rng: copying_fish(rng, 0.1)),
        (RandomSchools(8, 0.25), lambda rng: random_schools(rng, 8, 1 / 0.25 - 1)),
    ],
    ids=["1", "2", "3", "4", "5"],
)
def test_variances_match_simulated_schools(case, survivors):
    variance = survivors(np.random.default_rng(1)).var()
    assert case.variance(FISH, SURVIVAL) == pytest.approx(variance, rel=0.015)
    eta = float(case.concentration(FISH, SURVIVAL))
    matched = stats.betabinom(FISH, SURVIVAL * eta, (1 - SURVIVAL) * eta)
    assert matched.var() == pytest.approx(variance, rel=0.015)
    size = case.effective_size(FISH, SURVIVAL)
    assert SURVIVAL * (1 - SURVIVAL) / size == pytest.approx(variance / FISH**2, rel=0.015)


def test_concentrations_are_those_of_table_1():
    N, mu, s, eta, k, psi = 500.0, 0.6, 7, 20, 12, 0.3
    assert TemporalVariation(eta).concentration(N, mu) == pytest.approx(eta)
    assert Correlated(0.04).concentration(N, mu) == pytest.approx(1 / 0.04 - 1)
    equal = (N - s) * eta / ((s - 1) * eta + N - 1)
    assert EqualSchools(s, eta).concentration(N, mu) == pytest.approx(equal)
    spread = (N - k) * (1 + (N - k - 1) * psi)
    own, shared = mu / k * (N**2 * (1 - mu) / k + spread * (1 - 1 / k)), -(mu**2) / k**2 * spread
    ratio = (k * own + k * (k - 1) * shared) / (N * mu * (1 - mu))
    assert RandomSchools(k, psi).concentration(N, mu) == pytest.approx((N - ratio) / (ratio - 1))


def test_the_printed_effective_size_and_school_concentration_are_wrong():
    assert FISH * 10 * (1 - 15) / (FISH + 10**2 * 15) < 0
    size = EqualSchools(10, 15).effective_size(FISH, SURVIVAL)
    assert size == pytest.approx(FISH * 16 / (FISH + 150))
    printed = random_schools(np.random.default_rng(1), 8, 1 / 0.25).var()
    assert RandomSchools(8, 0.25).variance(FISH, SURVIVAL) > 1.08 * printed


def test_the_dirichlet_multinomial_and_its_dirichlet_approximation():
    shares, eta, case = np.array([0.5, 0.3, 0.2]), 6.0, TemporalVariation(6.0)
    exact = stats.dirichlet_multinomial(eta * shares, 12)
    counts = np.array([(i, j, 12 - i - j) for i in range(13) for j in range(13 - i)])
    # This needs the Gamma(eta) that Appendix 1 leaves out.
    found = dirichlet_multinomial.log_density(counts / 12, shares[None], eta, n=12.0)
    np.testing.assert_allclose(found, exact.logpmf(counts), rtol=1e-11)
    assert case.variance(12, 0.5) == pytest.approx(exact.var()[0])  # mu (1 - mu), not mu (1 + mu)
    # This needs the -1 that the main text leaves out.
    approximation = stats.dirichlet(float(case.dirichlet_concentration(12, 0.5)) * shares)
    np.testing.assert_allclose(144 * approximation.cov(), exact.cov(), rtol=1e-10)


@pytest.mark.parametrize("shape", [0.01, 0.05, 0.3, 1.0, 7.5, 400.0, 1e6])
def test_latents_give_exact_gamma_variates_and_are_nearly_normal(shape):
    z, step = np.linspace(-9, 9, 36_001, retstep=True)
    density = np.exp(jax.jit(latent_log_density)(z, np.full_like(z, shape)))
    variates = shape * np.asarray(jax.jit(multiplier)(z, np.full_like(z, shape)))
    below = (np.cumsum(density) - density / 2) * step
    usable = variates > 1e-300
    np.testing.assert_allclose(below[usable], stats.gamma.cdf(variates[usable], shape), atol=1e-6)
    mean = z @ density * step
    assert abs(mean) < 1
    assert 0.6 < np.sqrt((z - mean) ** 2 @ density * step) < 1.15
