"""Closed-form estimators from the geometric distribution of ages. All censor a plus group."""

import jax.numpy as jnp

from jaxcc.inference.estimates import Estimates
from jaxcc.survival.beta import beta_moments, mortality_limits
from jaxcc.survival.curve import (
    DEFAULTS,
    Curve,
    Options,
    Reason,
    Scalar,
    Tally,
    conclude,
    normal_limits,
    tally,
)


def mle(curve: Curve, options: Options = DEFAULTS) -> Estimates:
    """Maximum likelihood: S = T / (N + T)."""
    sums = tally(curve)
    N, T = sums.N, sums.T
    Z, se = jnp.log1p(N / T), jnp.sqrt(N / T / (N + T))
    faults = {Reason.FIRST_AGE_ONLY: T == 0, Reason.TOO_FEW_FISH: N == 0}
    limits = normal_limits(Z, se, options.level)
    return conclude(sums, faults, S=T / (N + T), Z=Z, Z_se=se, limits=limits)


def _unbiased(sums: Tally) -> tuple[Scalar, Scalar, Scalar, dict[Reason, Scalar]]:
    """Return the unbiased S, its standard error, -log S, and the faults that rule them out."""
    N, T = sums.N, sums.T
    S = T / (N + T - 1)
    # S (S - (T - 1) / (N + T - 2)), without its cancellation.
    se = jnp.sqrt(S * (N - 1) / (N + T - 1) / (N + T - 2))
    faults = {Reason.FIRST_AGE_ONLY: T == 0, Reason.TOO_FEW_FISH: (N <= 1) | (N + T <= 2)}
    return S, se, jnp.log1p((N - 1) / T), faults


def chapman_robson(curve: Curve, options: Options = DEFAULTS) -> Estimates:
    """The minimum-variance unbiased estimator, S = T / (N + T - 1), with Z = -log S."""
    sums = tally(curve)
    S, se, Z, faults = _unbiased(sums)
    limits = normal_limits(Z, se / S, options.level)
    return conclude(sums, faults, S=S, S_se=se, Z=Z, Z_se=se / S, limits=limits)


def chapman_robson_corrected(curve: Curve, options: Options = DEFAULTS) -> Estimates:
    """Chapman-Robson with Z corrected for bias, and standard errors for overdispersion."""
    sums = tally(curve)
    S, S_se, raw, faults = _unbiased(sums)
    N, T, kind = sums.N, sums.T, options.overdispersion
    Z = raw - (N - 1) / N * (N - 2) / (T + 1) / (N + T - 1)

    # fishmethods scales the expected catches to all the fish, and FSA to those of the first age.
    first = jnp.where(kind == 1, sums.counts[0], sums.n * (1 - S))
    expected = first * jnp.exp(-raw * sums.age) / jnp.where(sums.plus, 1 - S, 1)
    pearson = jnp.where(sums.counts > 0, (sums.counts - expected) ** 2 / expected, expected)
    dispersion = jnp.where(sums.age <= sums.last, pearson, 0).sum() / sums.last
    dispersion = jnp.where(kind == 2, 1, dispersion)
    at = jnp.where(kind == 0, S, jnp.exp(-Z))
    # With few ages the dispersion is often below 1 by chance, and the limits would not cover.
    inflation = jnp.sqrt(jnp.maximum(dispersion, 1))
    se = inflation * (1 - at) / jnp.sqrt(N * at)
    return conclude(
        sums,
        {**faults, Reason.EMPTY_FIRST_AGE: first == 0},
        S=S,
        S_se=inflation * S_se,
        Z=Z,
        Z_se=se,
        limits=normal_limits(Z, se, options.level),
        dispersion=dispersion,
    )


def heincke(curve: Curve, options: Options = DEFAULTS) -> Estimates:
    """The share of fish older than the first age, with a binomial's error and Jeffreys's limits."""
    sums = tally(curve)
    young, old = sums.counts[0], sums.counts[1:].sum()
    S = old / sums.n
    return conclude(
        sums,
        {
            Reason.TOO_FEW_FISH: sums.N == 0,
            Reason.FIRST_AGE_ONLY: old == 0,
            Reason.EMPTY_FIRST_AGE: young == 0,
        },
        S=S,
        S_se=jnp.sqrt(S * (1 - S) / sums.n),
        Z=jnp.log1p(young / old),
        Z_se=jnp.sqrt(young / sums.n / old),
        limits=mortality_limits(old + 0.5, young + 0.5, options.level),
    )


def bayes(curve: Curve, options: Options = DEFAULTS) -> Estimates:
    """Posterior means, sds and equal-tailed limits: S is Beta(T + alpha, N + beta)."""
    sums = tally(curve)
    alpha, beta = (jnp.asarray(shape, sums.T.dtype) for shape in options.prior)
    a, b = sums.T + alpha, sums.N + beta
    S, S_sd, Z, Z_sd = beta_moments(a, b)
    faults = {Reason.FIRST_AGE_ONLY: a <= 0, Reason.TOO_FEW_FISH: (b <= 0) | (sums.N == 0)}
    limits = mortality_limits(a, b, options.level)
    return conclude(sums, faults, S=S, S_se=S_sd, Z=Z, Z_se=Z_sd, limits=limits)
