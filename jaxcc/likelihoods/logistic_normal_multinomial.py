"""`n` fish drawn from proportions that are logistic-normal, with independent errors.

The errors are integrated out by Laplace's approximation, which is best when sigma is small or
every bin expects several fish. With fractional counts it is proper only in part.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcc.likelihoods import base, logistic_normal, multinomial
from jaxcc.likelihoods.base import Dispersion, Mask, Proportions

DISPERSION = "sigma"
CONTINUOUS = False
PROPER = "partly"

_MOST_STEPS = 500


def _curvature(errors: Array, data: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    """Return p, and D and m for the scaled Hessian D - v p p', whose determinant is |D| m."""
    keep, _, logs, variance, size = data
    p = base.close_logs(logs + errors, keep)
    diagonal = 1 + variance * size * p
    return p, diagonal, (p / diagonal).sum(-1, keepdims=True)


def _newton(errors: Array, data: tuple[Array, ...]) -> Array:
    """Return Newton's step towards the mode of the errors, by Sherman and Morrison's formula."""
    keep, y, _, variance, size = data
    p, diagonal, rest = _curvature(errors, data)
    plain = jnp.where(keep, variance * size * (y - p) - errors, 0) / diagonal
    return plain + variance * size * p / diagonal * (p * plain).sum(-1, keepdims=True) / rest


def _mode(data: tuple[Array, ...]) -> Array:
    held = jax.tree.map(lax.stop_gradient, data)
    enough = float(jnp.finfo(data[1].dtype).eps) ** 0.5

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, errors, _ = carry
        move = _newton(errors, held)
        # This damping ensures descent, since the curvature changes by at most exp(span).
        span = jnp.maximum(jnp.ptp(move, -1, keepdims=True), enough)
        return count + 1, errors + move * jnp.log1p(span) / span, (jnp.abs(move) > enough).any()

    start = (jnp.int32(0), jnp.zeros_like(held[1]), jnp.asarray(True))
    errors = lax.while_loop(lambda carry: carry[2] & (carry[0] < _MOST_STEPS), step, start)[1]
    for _ in range(2):  # from the mode, two steps carry its first three derivatives
        errors += _newton(errors, data)
    return errors


def log_density(
    observed: Proportions,
    expected: Proportions,
    sigma: Dispersion,
    mask: Mask = None,
    *,
    n: Dispersion,
) -> Float[Array, "*batch"]:
    """Return the approximate log probability. The counts `n * observed` need not be whole.

    Args:
        observed: the observed proportions, with the bins on the last axis.
        expected: the expected proportions, with the bins on the last axis.
        sigma: the standard deviation of the errors on the log scale.
        mask: True for the bins to use, over which the proportions sum to 1. None uses all.
        n: the number of fish in the sample.
    """
    keep, (y, p) = base.masked(mask, observed, expected)
    parts = (keep, y, base.safe_log(p), base.per_bin(sigma, p) ** 2, base.per_bin(n, p))
    data = keep, y, _, variance, size = tuple(jnp.broadcast_arrays(*parts))
    errors = _mode(data)
    shares, diagonal, rest = _curvature(errors, data)
    penalty = base.total(errors**2 / variance + jnp.log(diagonal), keep) + jnp.log(rest[..., 0])
    return multinomial.log_density(y, shares, size[..., 0], keep) - penalty / 2


def sample(
    key: PRNGKeyArray, expected: Proportions, sigma: Dispersion, mask: Mask = None, *, n: Dispersion
) -> Float[Array, "*batch bins"]:
    """Return the proportions in a simulated sample of `n` fish, rounded to a whole number.

    Args:
        key: a JAX random key.
        expected: the expected proportions, with the bins on the last axis.
        sigma: the standard deviation of the errors on the log scale.
        mask: True for the bins to use, over which the proportions sum to 1. None uses all.
        n: the number of fish in the sample.
    """
    keep, (p,) = base.masked(mask, expected)
    keep, p, sd, size = jnp.broadcast_arrays(keep, p, base.per_bin(sigma, p), base.per_bin(n, p))
    first, second = jax.random.split(key)
    shares = logistic_normal.sample(first, p, sd[..., 0], keep)
    return multinomial.sample(second, shares, size[..., 0], keep)
