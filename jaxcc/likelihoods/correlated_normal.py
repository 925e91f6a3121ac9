"""The logistic-normal with any covariance between bins (Francis 2014, A1 and A8).

Its dispersion is the covariance C of the normal errors on the log scale. A mask selects rows and
columns of C. Compositions that share C and the mask share one factorisation.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxcc.likelihoods import base
from jaxcc.likelihoods.base import (
    Mask,
    Proportions,
    Sums,
    centred,
    density_from_sums,
    profiled_sigma,
)

DISPERSION = "covariance"
CONTINUOUS = True
PROPER = "yes"

Covariance = Float[ArrayLike, "*#batch bins bins"]


def _factor(covariance: Covariance, mask: Mask, dtype: jnp.dtype) -> Array:
    """Return the Cholesky factor, with the identity in masked rows. It is NaN if there is none."""
    matrix = jnp.asarray(covariance, dtype)
    if mask is not None:
        keep = jnp.asarray(mask, bool)
        eye = jnp.eye(matrix.shape[-1], dtype=dtype)
        both, matrix, eye = jnp.broadcast_arrays(
            keep[..., :, None] & keep[..., None, :], matrix, eye
        )
        matrix = jnp.where(both, matrix, eye)
    return jnp.linalg.cholesky(matrix)


def _apply(matrix: Array, vectors: Array) -> Array:
    """Multiply vectors by matrices whose batch axes broadcast against theirs."""
    matrix = matrix.reshape((1,) * (vectors.ndim + 1 - matrix.ndim) + matrix.shape)
    return jnp.einsum("...ij,...j->...i", matrix, vectors, precision="highest")


def ratio_sums(ratios: Float[Array, "*batch bins"], covariance: Covariance, mask: Mask) -> Sums:
    """Return the likelihood's sums, for log ratios that are zero in the masked bins."""
    factor = _factor(covariance, mask, ratios.dtype)
    diagonal = jnp.diagonal(factor, axis1=-2, axis2=-1)
    keep = jnp.asarray(True if mask is None else mask, ratios.dtype)
    ratios, ones, logs = jnp.broadcast_arrays(ratios, keep, jnp.log(diagonal))
    if diagonal.shape == ratios.shape:
        both = solve_triangular(factor, jnp.stack([ratios, ones], -1), lower=True)
        errors, units = both[..., 0], both[..., 1]
    else:
        eye = jnp.broadcast_to(jnp.eye(ratios.shape[-1], dtype=ratios.dtype), factor.shape)
        inverse = solve_triangular(factor, eye, lower=True)
        errors, units = _apply(inverse, ratios), _apply(inverse, ones)
    return Sums((errors**2).sum(-1), (errors * units).sum(-1), (units**2).sum(-1), 2 * logs.sum(-1))


def sums(
    observed: Proportions, expected: Proportions, covariance: Covariance, mask: Mask = None
) -> tuple[Bool[Array, "*batch bins"], Sums]:
    """Return the mask at full size, and the sums that make up the likelihood."""
    keep, ratios = centred(observed, expected, mask)
    return keep, ratio_sums(ratios, covariance, mask)


def log_density(
    observed: Proportions, expected: Proportions, covariance: Covariance, mask: Mask = None
) -> Float[Array, "*batch"]:
    """Return the log density. A zero, or a covariance that is not positive definite, gives -inf.

    Args:
        observed: the observed proportions, with the bins on the last axis.
        expected: the expected proportions, with the bins on the last axis.
        covariance: that of the errors on the log scale, with a row and a column for each bin.
        mask: True for the bins to use, over which the proportions sum to 1. None uses all.
    """
    return density_from_sums(observed, *sums(observed, expected, covariance, mask))


def estimate_dispersion(
    observed: Float[ArrayLike, "*batch years bins"],
    expected: Float[ArrayLike, "*batch years bins"],
    covariance: Covariance,
    mask: Mask = None,
) -> Float[Array, "*batch"]:
    """Return the best sigma for years whose covariances are sigma**2 * covariance (A13)."""
    return profiled_sigma(*sums(observed, expected, covariance, mask))


def sample(
    key: PRNGKeyArray, expected: Proportions, covariance: Covariance, mask: Mask = None
) -> Float[Array, "*batch bins"]:
    """Return simulated proportions.

    Args:
        key: a JAX random key.
        expected: the expected proportions, with the bins on the last axis.
        covariance: that of the errors on the log scale, with a row and a column for each bin.
        mask: True for the bins to use, over which the proportions sum to 1. None uses all.
    """
    keep, (p,) = base.masked(mask, expected)
    factor = _factor(covariance, mask, p.dtype)
    keep, logs, _ = jnp.broadcast_arrays(keep, base.safe_log(p), factor[..., 0])
    return base.close_logs(logs + _apply(factor, jax.random.normal(key, logs.shape, p.dtype)), keep)
