"""The multinomial distribution of proportions from `n` fish (Schnute and Haigh's Table 3)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcc.likelihoods import base
from jaxcc.likelihoods.base import Dispersion, Mask, Proportions
from jaxcc.runtime.arrays import namespace, special_functions

DISPERSION = "sample_size"
CONTINUOUS = False
PROPER = "no"  # for fractional counts


def kernel_nll(
    observed: Proportions, expected: Proportions, n: Dispersion, mask: Mask = None
) -> Float[Array, "*batch"]:
    """Return the negative log-likelihood without its constant (T3.4)."""
    keep, (y, p) = base.masked(mask, observed, expected)
    return -base.total(base.per_bin(n, p) * y * base.safe_log(p), keep)


def log_density(
    observed: Proportions, expected: Proportions, n: Dispersion, mask: Mask = None
) -> Float[Array, "*batch"]:
    """Return the log probability. The counts `n * observed` need not be whole.

    Args:
        observed: the observed proportions, with the bins on the last axis.
        expected: the expected proportions, with the bins on the last axis.
        n: the number of fish in the sample.
        mask: True for the bins to use, over which the proportions sum to 1. None uses all.
    """
    keep, (y, _) = base.masked(mask, observed, expected)
    size = base.per_bin(n, y)
    ways = gammaln(size[..., 0] + 1) - base.total(gammaln(size * y + 1), keep)
    return ways - kernel_nll(observed, expected, n, mask)


def nll_constant(observed: Any, n: Any, mask: Any) -> Float[Any, "*batch"]:
    """Return what `kernel_nll` leaves out of the full negative log-likelihood, in NumPy or JAX."""
    xp, log_gamma = namespace(observed, n), special_functions(observed, n).gammaln
    counts = xp.where(mask, observed, 0) * n[..., None]
    return log_gamma(counts + 1).sum(-1) - log_gamma(n + 1)


def sample(
    key: PRNGKeyArray, expected: Proportions, n: Dispersion, mask: Mask = None
) -> Float[Array, "*batch bins"]:
    """Return the proportions in a simulated sample of `n` fish, rounded to a whole number.

    Args:
        key: a JAX random key.
        expected: the expected proportions, with the bins on the last axis.
        n: the number of fish in the sample.
        mask: True for the bins to use, over which the proportions sum to 1. None uses all.
    """
    keep, (p,) = base.masked(mask, expected)
    p, size = jnp.broadcast_arrays(jnp.where(keep, p, 0), jnp.round(base.per_bin(n, p)))
    return jax.random.multinomial(key, size[..., 0], p, dtype=p.dtype) / size


def moments(expected: Proportions, n: Dispersion, mask: Mask = None) -> base.Moments:
    """Return the mean and covariance matrix of the proportions.

    Args:
        expected: the expected proportions, with the bins on the last axis.
        n: the number of fish in the sample.
        mask: True for the bins to use, over which the proportions sum to 1. None uses all.
    """
    return base.multinomial_moments(expected, n, mask)


def statistic(observed: Any, mask: Any) -> Float[Any, "*batch bins"]:
    """Return the form of the data that `curvature` reads."""
    return namespace(observed, mask).where(mask, observed, 0.0)


def curvature(
    y: Float[Array, "bins lanes"],
    expected: Float[Array, "bins lanes"],
    n: Float[Array, " lanes"],
    mask: Bool[Array, "bins lanes"],
) -> base.Curvature:
    """Return `kernel_nll` and its derivatives. The sample size is known, so it has none."""
    slope = -n[None] * y
    logs = jnp.log(jnp.where(mask & (y > 0), expected, 1))
    flat, zero = jnp.zeros_like(slope), jnp.zeros_like(n)
    return base.Curvature((slope * logs).sum(0), slope, flat, None, flat, zero, zero)
