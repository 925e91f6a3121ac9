"""The logistic-normal distribution with independent errors (Schnute and Haigh's Table 5)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcc.likelihoods import base
from jaxcc.likelihoods.base import Dispersion, Mask, Proportions
from jaxcc.runtime.arrays import namespace
from jaxcc.runtime.programs import stored

DISPERSION = "sigma"
CONTINUOUS = True
PROPER = "yes"

statistic = base.masked_log


def _squares(
    observed: Proportions, expected: Proportions, mask: Mask
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """Return the sum of squared centred log ratios, and the number of bins."""
    keep, (y, p) = base.masked(mask, observed, expected)
    bins = keep.sum(-1, dtype=p.dtype)
    ratios = base.safe_log(y) - base.safe_log(p)
    centred = ratios - (base.total(ratios, keep) / bins)[..., None]
    return base.total(centred**2, keep), bins


def kernel_nll(
    observed: Proportions, expected: Proportions, sigma: Dispersion, mask: Mask = None
) -> Float[Array, "*batch"]:
    """Return the negative log-likelihood without its constant (T5.4)."""
    squares, bins = _squares(observed, expected, mask)
    sd = jnp.asarray(sigma, squares.dtype)
    return (bins - 1) * jnp.log(sd) + squares / (2 * sd**2)


def log_density(
    observed: Proportions, expected: Proportions, sigma: Dispersion, mask: Mask = None
) -> Float[Array, "*batch"]:
    """Return the log density. An observed zero is outside the support, and gives -inf.

    Args:
        observed: the observed proportions, with the bins on the last axis.
        expected: the expected proportions, with the bins on the last axis.
        sigma: the standard deviation of the errors on the log scale.
        mask: True for the bins to use, over which the proportions sum to 1. None uses all.
    """
    keep, (y, _) = base.masked(mask, observed, expected)
    bins = keep.sum(-1, dtype=y.dtype)
    constant = 0.5 * ((bins - 1) * math.log(2 * math.pi) + jnp.log(bins))
    constant += base.total(base.safe_log(y), keep)
    value = -kernel_nll(observed, expected, sigma, mask) - constant
    return jnp.where((y <= 0).any(-1), -jnp.inf, value)


def nll_constant(observed: Any, sigma: Any, mask: Any) -> Float[Any, "*batch"]:
    """Return what `kernel_nll` leaves out of the full negative log-likelihood, in NumPy or JAX."""
    bins = mask.sum(-1)
    normal = 0.5 * ((bins - 1) * math.log(2 * math.pi) + namespace(mask).log(bins))
    return normal + base.masked_log(observed, mask).sum(-1)


def sample(
    key: PRNGKeyArray, expected: Proportions, sigma: Dispersion, mask: Mask = None
) -> Float[Array, "*batch bins"]:
    """Return simulated proportions.

    Args:
        key: a JAX random key.
        expected: the expected proportions, with the bins on the last axis.
        sigma: the standard deviation of the errors on the log scale.
        mask: True for the bins to use, over which the proportions sum to 1. None uses all.
    """
    keep, (p,) = base.masked(mask, expected)
    sd = base.per_bin(sigma, p)
    return base.close_logs(base.safe_log(p) + sd * jax.random.normal(key, sd.shape, p.dtype), keep)


def moments(expected: Proportions, sigma: Dispersion, mask: Mask = None) -> base.Moments:
    """Return the mean and covariance of the proportions, to first order in sigma.

    No closed form exists; `log_ratio_moments` is exact.

    Args:
        expected: the expected proportions, with the bins on the last axis.
        sigma: the standard deviation of the errors on the log scale.
        mask: True for the bins to use, over which the proportions sum to 1. None uses all.
    """
    mean, jacobian = base.multinomial_moments(expected, 1 / jnp.asarray(sigma), mask)
    return mean, jacobian @ jacobian


def log_ratio_moments(
    expected: Proportions, sigma: Dispersion, mask: Mask = None, reference: int = -1
) -> base.Moments:
    """Return the exact mean and covariance of log(y / y[reference]) (T5.6 to T5.8).

    The reference bin must be unmasked. It and the masked bins get zeros.
    """
    keep, (p,) = base.masked(mask, expected)
    logs, sd = base.safe_log(p), base.per_bin(sigma, p)
    keep = keep.at[..., reference].set(False)
    sd = jnp.where(keep, sd, 0)
    shared = sd[..., :, None] * sd[..., None, :]
    eye = jnp.broadcast_to(jnp.eye(p.shape[-1], dtype=p.dtype), shared.shape)
    return jnp.where(keep, logs - logs[..., reference, None], 0), shared * (1 + eye)


def estimate_dispersion(
    observed: Proportions, expected: Proportions, mask: Mask = None
) -> Float[Array, "*batch"]:
    """Return the maximum-likelihood sigma. It divides by g - 1, where T5.5 prints g."""
    squares, bins = _squares(observed, expected, mask)
    return jnp.sqrt(squares / (bins - 1))


def curvature(
    log_y: Float[Array, "bins lanes"],
    expected: Float[Array, "bins lanes"],
    sigma: Float[Array, " lanes"],
    mask: Bool[Array, "bins lanes"],
) -> base.Curvature:
    """Return `kernel_nll` and its derivatives."""
    weight = mask.astype(expected.dtype)
    bins, precision = weight.sum(0), 1 / sigma**2
    ratios = stored(jnp.log(jnp.where(mask, expected, 1)) - log_y)
    centred = stored(weight * (ratios - (ratios.sum(0) / bins)[None]))
    squares = (centred**2).sum(0) * precision
    slope = centred * precision[None]
    return base.Curvature(
        value=(bins - 1) * jnp.log(sigma) + squares / 2,
        slope=slope,
        diagonal=weight * precision[None],
        coupling=-precision / bins,
        cross=-2 * slope,
        dispersion_slope=bins - 1 - squares,
        dispersion_curvature=2 * squares,
    )
