"""Fournier's robust normal, as Francis (2014) gives it in A17 and the text that follows.

It ignores that proportions are positive and sum to 1, so it is not proper and cannot weight itself.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcc.likelihoods import base
from jaxcc.likelihoods.base import Dispersion, Mask, Proportions

DISPERSION = "sample_size"
CONTINUOUS = True
PROPER = "no"
LARGEST_SIZE = 1000


def _variance(p: Array, n: Dispersion, keep: Array) -> list[Array]:
    keep, p, size = jnp.broadcast_arrays(keep, p, base.per_bin(n, p))
    bins = keep.sum(-1, keepdims=True, dtype=p.dtype)
    return [keep, p, (p * (1 - p) + 0.1 / bins) / jnp.minimum(size, LARGEST_SIZE)]


def log_density(
    observed: Proportions, expected: Proportions, n: Dispersion, mask: Mask = None
) -> Float[Array, "*batch"]:
    """Return the log-likelihood. Sample sizes above 1000 count as 1000, and zeros are allowed.

    Args:
        observed: the observed proportions, with the bins on the last axis.
        expected: the expected proportions, with the bins on the last axis.
        n: the number of fish in the sample.
        mask: True for the bins to use, over which the proportions sum to 1. None uses all.
    """
    keep, (y, p) = base.masked(mask, observed, expected)
    y, keep, p, variance = jnp.broadcast_arrays(y, *_variance(p, n, keep))
    fit = jnp.log(jnp.exp(-((y - p) ** 2) / (2 * variance)) + 0.01)
    return base.total(fit - 0.5 * jnp.log(2 * math.pi * variance), keep)


def sample(
    key: PRNGKeyArray, expected: Proportions, n: Dispersion, mask: Mask = None
) -> Float[Array, "*batch bins"]:
    """Return a draw from the normal core, since the robust term has no distribution.

    The values can be negative, and do not sum to 1.

    Args:
        key: a JAX random key.
        expected: the expected proportions, with the bins on the last axis.
        n: the number of fish in the sample.
        mask: True for the bins to use, over which the proportions sum to 1. None uses all.
    """
    keep, (p,) = base.masked(mask, expected)
    keep, p, variance = _variance(p, n, keep)
    return jnp.where(keep, p + jnp.sqrt(variance) * jax.random.normal(key, p.shape, p.dtype), 0)
