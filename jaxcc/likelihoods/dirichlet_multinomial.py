"""The Dirichlet-multinomial: `n` fish drawn from proportions that are themselves Dirichlet.

Its dispersion is the Dirichlet's concentration. The linear form sets that to `theta * n`, and the
saturating form to a constant `beta`. With fractional counts it is proper only in part: the
concentration can be estimated, but `n` cannot.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcc.likelihoods import base, dirichlet, multinomial
from jaxcc.likelihoods.base import Dispersion, Mask, Proportions
from jaxcc.likelihoods.special import log_gamma

DISPERSION = "concentration"
CONTINUOUS = False
PROPER = "partly"


def effective_size(concentration: Dispersion, n: Dispersion) -> Float[Array, "*batch"]:
    """Return the size of the multinomial sample that has the same variance."""
    alpha, size = jnp.broadcast_arrays(jnp.asarray(concentration), jnp.asarray(n))
    return size * (1 + alpha) / (size + alpha)


def _per_bin(concentration: Dispersion, n: Dispersion, like: Array) -> list[Array]:
    return jnp.broadcast_arrays(base.per_bin(concentration, like), base.per_bin(n, like))


def log_density(
    observed: Proportions,
    expected: Proportions,
    concentration: Dispersion,
    mask: Mask = None,
    *,
    n: Dispersion,
) -> Float[Array, "*batch"]:
    """Return the log probability. The counts `n * observed` need not be whole.

    Args:
        observed: the observed proportions, with the bins on the last axis.
        expected: the expected proportions, with the bins on the last axis.
        concentration: that of the Dirichlet. The larger it is, the nearer to a multinomial.
        mask: True for the bins to use, over which the proportions sum to 1. None uses all.
        n: the number of fish in the sample.
    """
    keep, (y, p) = base.masked(mask, observed, expected)
    keep, y, p, alpha, size = jnp.broadcast_arrays(keep, y, p, *_per_bin(concentration, n, p))
    counts, shapes = size * y, base.floored(alpha * p)
    terms = log_gamma(counts + shapes) - log_gamma(shapes) - log_gamma(counts + 1)
    alpha, size = alpha[..., 0], size[..., 0]
    return (
        log_gamma(size + 1) + log_gamma(alpha) - log_gamma(size + alpha) + base.total(terms, keep)
    )


def sample(
    key: PRNGKeyArray,
    expected: Proportions,
    concentration: Dispersion,
    mask: Mask = None,
    *,
    n: Dispersion,
) -> Float[Array, "*batch bins"]:
    """Return the proportions in a simulated sample of `n` fish, rounded to a whole number.

    Args:
        key: a JAX random key.
        expected: the expected proportions, with the bins on the last axis.
        concentration: that of the Dirichlet. The larger it is, the nearer to a multinomial.
        mask: True for the bins to use, over which the proportions sum to 1. None uses all.
        n: the number of fish in the sample.
    """
    keep, (p,) = base.masked(mask, expected)
    keep, p, alpha, size = jnp.broadcast_arrays(keep, p, *_per_bin(concentration, n, p))
    first, second = jax.random.split(key)
    shares = dirichlet.sample(first, p, alpha[..., 0], keep)
    return multinomial.sample(second, shares, size[..., 0], keep)


def moments(
    expected: Proportions, concentration: Dispersion, mask: Mask = None, *, n: Dispersion
) -> base.Moments:
    """Return the mean and covariance matrix of the proportions.

    Args:
        expected: the expected proportions, with the bins on the last axis.
        concentration: that of the Dirichlet. The larger it is, the nearer to a multinomial.
        mask: True for the bins to use, over which the proportions sum to 1. None uses all.
        n: the number of fish in the sample.
    """
    return base.multinomial_moments(expected, effective_size(concentration, n), mask)
