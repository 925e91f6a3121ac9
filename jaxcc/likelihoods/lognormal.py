"""Independent lognormal errors about the expected proportions, which are their medians.

It ignores that proportions sum to 1, so it is not proper, and an estimate of its sigma is biased.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcc.likelihoods import base
from jaxcc.likelihoods.base import Dispersion, Mask, Proportions

DISPERSION = "sigma"
CONTINUOUS = True
PROPER = "no"


def log_density(
    observed: Proportions, expected: Proportions, sigma: Dispersion, mask: Mask = None
) -> Float[Array, "*batch"]:
    """Return the log-likelihood. An observed zero is outside the support, and gives -inf.

    Args:
        observed: the observed proportions, with the bins on the last axis.
        expected: the expected proportions, with the bins on the last axis.
        sigma: the standard deviation of the errors on the log scale.
        mask: True for the bins to use, over which the proportions sum to 1. None uses all.
    """
    keep, (y, p) = base.masked(mask, observed, expected)
    keep, y, p, sd = jnp.broadcast_arrays(keep, y, p, base.per_bin(sigma, p))
    logs = base.safe_log(y)
    terms = logs + jnp.log(math.sqrt(2 * math.pi) * sd) + ((logs - base.safe_log(p)) / sd) ** 2 / 2
    return jnp.where((y <= 0).any(-1), -jnp.inf, -base.total(terms, keep))


def sample(
    key: PRNGKeyArray, expected: Proportions, sigma: Dispersion, mask: Mask = None
) -> Float[Array, "*batch bins"]:
    """Return a draw of what the density describes: positive values that do not sum to 1.

    Args:
        key: a JAX random key.
        expected: the expected proportions, with the bins on the last axis.
        sigma: the standard deviation of the errors on the log scale.
        mask: True for the bins to use, over which the proportions sum to 1. None uses all.
    """
    keep, (p,) = base.masked(mask, expected)
    keep, p, sd = jnp.broadcast_arrays(keep, p, base.per_bin(sigma, p))
    return jnp.where(keep, p * jnp.exp(sd * jax.random.normal(key, p.shape, p.dtype)), 0)
