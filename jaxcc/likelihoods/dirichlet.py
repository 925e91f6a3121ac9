"""The Dirichlet distribution with effective sample size `n` (Schnute and Haigh's Table 4)."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcc.likelihoods import base
from jaxcc.likelihoods.base import Dispersion, Mask, Proportions
from jaxcc.likelihoods.special import log_gamma, log_gamma_and_derivatives, log_gamma_variates
from jaxcc.runtime.programs import stored

DISPERSION = "n"
CONTINUOUS = True
PROPER = "yes"

statistic = base.masked_log


def kernel_nll(
    observed: Proportions, expected: Proportions, n: Dispersion, mask: Mask = None
) -> Float[Array, "*batch"]:
    """Return the negative log-likelihood without its constant (T4.4)."""
    keep, (y, p) = base.masked(mask, observed, expected)
    size = base.per_bin(n, p)
    shapes = base.floored(size * p)
    return base.total(log_gamma(shapes) - shapes * base.safe_log(y), keep) - log_gamma(size[..., 0])


def log_density(
    observed: Proportions, expected: Proportions, n: Dispersion, mask: Mask = None
) -> Float[Array, "*batch"]:
    """Return the log density. An observed zero is outside the support, and gives -inf.

    Args:
        observed: the observed proportions, with the bins on the last axis.
        expected: the expected proportions, with the bins on the last axis.
        n: the effective sample size, which is the Dirichlet's concentration.
        mask: True for the bins to use, over which the proportions sum to 1. None uses all.
    """
    keep, (y, _) = base.masked(mask, observed, expected)
    value = -kernel_nll(observed, expected, n, mask) - base.total(base.safe_log(y), keep)
    return jnp.where((y <= 0).any(-1), -jnp.inf, value)


def nll_constant(observed: Any, n: Any, mask: Any) -> Float[Any, "*batch"]:
    """Return what `kernel_nll` leaves out of the full negative log-likelihood, in NumPy or JAX."""
    return base.masked_log(observed, mask).sum(-1)


def sample(
    key: PRNGKeyArray, expected: Proportions, n: Dispersion, mask: Mask = None
) -> Float[Array, "*batch bins"]:
    """Return simulated proportions. They are positive even where very few fish are expected.

    Args:
        key: a JAX random key.
        expected: the expected proportions, with the bins on the last axis.
        n: the effective sample size, which is the Dirichlet's concentration.
        mask: True for the bins to use, over which the proportions sum to 1. None uses all.
    """
    keep, (p,) = base.masked(mask, expected)
    # The sampler rejects least often at a large shape, so masked bins get one.
    shapes = jnp.where(keep, base.floored(base.per_bin(n, p) * p), 1e4)
    return base.close_logs(log_gamma_variates(key, shapes), keep)


def moments(expected: Proportions, n: Dispersion, mask: Mask = None) -> base.Moments:
    """Return the mean and covariance matrix of the proportions.

    Args:
        expected: the expected proportions, with the bins on the last axis.
        n: the effective sample size, which is the Dirichlet's concentration.
        mask: True for the bins to use, over which the proportions sum to 1. None uses all.
    """
    return base.multinomial_moments(expected, jnp.asarray(n) + 1, mask)


def estimate_dispersion(
    observed: Proportions, expected: Proportions, mask: Mask = None
) -> Float[Array, "*batch"]:
    """Return Stirling's approximation to the best `n` (T4.5). A perfect fit gives infinity."""
    keep, (y, p) = base.masked(mask, observed, expected)
    divergence = base.total(p * (base.safe_log(p) - base.safe_log(y)), keep)
    return (keep.sum(-1, dtype=p.dtype) - 1) / (2 * jnp.maximum(divergence, 0))


def curvature(
    log_y: Float[Array, "bins lanes"],
    expected: Float[Array, "bins lanes"],
    n: Float[Array, " lanes"],
    mask: Bool[Array, "bins lanes"],
) -> base.Curvature:
    """Return `kernel_nll` and its derivatives."""
    shapes = jnp.where(mask, n[None] * expected, 1)
    value, first, second = stored(log_gamma_and_derivatives(shapes))
    whole = log_gamma_and_derivatives(n)
    terms = jnp.where(mask, value - shapes * log_y, 0)
    slope = jnp.where(mask, first - shapes * log_y, 0)
    diagonal = jnp.where(mask, second, 0) + slope
    terms, slope, diagonal = stored((terms, slope, diagonal))
    return base.Curvature(
        value=terms.sum(0) - whole[0],
        slope=slope,
        diagonal=diagonal,
        coupling=None,
        cross=diagonal,
        dispersion_slope=slope.sum(0) - whole[1],
        dispersion_curvature=diagonal.sum(0) - whole[1] - whole[2],
    )
