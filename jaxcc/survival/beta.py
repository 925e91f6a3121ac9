"""Moments and quantiles of the Beta distribution, which JAX lacks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import betainc, ndtri
from jaxtyping import Array, Float

from jaxcc.likelihoods.special import log_gamma_and_derivatives

Values = Float[Array, "*shape"]


class Moments(NamedTuple):
    """The means and standard deviations of S and of Z = -log S."""

    S: Values
    S_sd: Values
    Z: Values
    Z_sd: Values


def polygammas(x: Values) -> tuple[Values, Values, Values]:
    """Return log-gamma, digamma and trigamma."""
    value, first, second = log_gamma_and_derivatives(x)
    return value, first / x, second / (x * x)


def beta_moments(a: Values, b: Values) -> Moments:
    """Return the exact moments when S is Beta(a, b)."""
    total = a + b
    _, psi_a, slope_a = polygammas(a)
    _, psi_total, slope_total = polygammas(total)
    sd = jnp.sqrt((a / total) * (b / total) / (total + 1))
    return Moments(a / total, sd, psi_total - psi_a, jnp.sqrt(slope_a - slope_total))


def logit_quantile(tail: Any, a: Values, b: Values) -> Values:
    """Return the logit of the point that has the probability `tail` of Beta(a, b) below it."""
    tail = jnp.asarray(tail, a.dtype)
    eps = float(jnp.finfo(a.dtype).eps)
    (log_a, psi_a, slope_a), (log_b, psi_b, slope_b) = polygammas(a), polygammas(b)
    log_beta = log_a + log_b - polygammas(a + b)[0]

    # The Cornish-Fisher expansion is the start, and for large shapes it is more exact than betainc.
    z, sd = ndtri(tail), jnp.sqrt(slope_a + slope_b)
    skew = (slope_b**2 - slope_a**2) / sd**3
    kurtosis = 2 * (slope_a**3 + slope_b**3) / sd**4
    shift = skew * (z**2 - 1) / 6 + kurtosis * (z**3 - 3 * z) / 24
    shift -= skew**2 * (2 * z**3 - 5 * z) / 36
    least = jnp.minimum(a, b)
    start = psi_a - psi_b + sd * (z + jnp.where(least > 3, shift, 0))
    settled = ~((least > 0) & (least < (1e4 if eps < 1e-10 else 50)))

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Take a Newton step on the log of the cdf, or else bisect."""
        u, low, high, done, count = state
        near, far = jnp.where(u > 0, b, a), jnp.where(u > 0, a, b)
        # Shapes of 1 end betainc's loop at once, so finished members do not hold up the others.
        area = betainc(
            jnp.where(done, 1, near), jnp.where(done, 1, far), jax.nn.sigmoid(-jnp.abs(u))
        )
        area = jnp.where(jnp.abs(u) > 60, jnp.exp(-near * jnp.abs(u) - log_beta) / near, area)
        cdf = jnp.where(u > 0, 1 - area, area)
        density = jnp.exp(-a * jax.nn.softplus(-u) - b * jax.nn.softplus(u) - log_beta)
        low, high = jnp.where(cdf < tail, u, low), jnp.where(cdf < tail, high, u)
        new = u + jnp.log(tail / cdf) * cdf / density
        trusted = (new >= low) & (new <= high) & (cdf > 1e-4 * tail)
        close = trusted & (jnp.abs(new - u) < eps**0.4 * jnp.minimum(sd, 1))
        new = jnp.where(trusted, new, (low + high) / 2)
        return jnp.where(done, u, new), low, high, done | close | (new == u), count + 1

    # Cantelli's inequality brackets the quantile.
    odds = jnp.sqrt(tail / (1 - tail))
    mean = psi_a - psi_b
    state: tuple[Array, ...] = (start, mean - sd / odds, mean + sd * odds, settled, jnp.int32(0))
    return lax.while_loop(lambda s: ~s[3].all() & (s[4] < 100), improve, state)[0]


def mortality_limits(a: Values, b: Values, level: Any) -> tuple[Values, Values]:
    """Return the equal-tailed limits of Z when S is Beta(a, b)."""
    low, high = logit_quantile((1 - level) / 2, jnp.stack([b, a]), jnp.stack([a, b]))
    return jax.nn.softplus(low), jax.nn.softplus(-high)


def t_quantile(level: Any, df: Values) -> Values:
    """Return the multiple of a standard error that a two-sided Student interval needs."""
    return jnp.sqrt(df * jnp.exp(-logit_quantile(1 - level, df / 2, jnp.full_like(df, 0.5))))
