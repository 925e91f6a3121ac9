"""What every correlated logistic-normal shares: the likelihood in terms of four sums.

With r = log(observed / expected), C the covariance and Q its inverse, the matrix V of Francis's
(2014) A8 has w'V^-1 w = r'Qr - (1'Qr)^2 / 1'Q1 and |V| = |C| 1'Q1. So no bin is a reference.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcc.likelihoods import base
from jaxcc.likelihoods.base import Mask, Proportions


class Sums(NamedTuple):
    """r'Qr, 1'Qr, 1'Q1 and log |C| for each composition. They add over independent blocks."""

    squares: Float[Array, "*batch"]
    cross: Float[Array, "*batch"]
    ones: Float[Array, "*batch"]
    log_determinant: Float[Array, "*batch"]

    def reduced(self) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
        """Return w'V^-1 w and log |V|. Both are zero for a composition with no bins."""
        ones = jnp.where(self.ones == 0, 1, self.ones)
        return self.squares - self.cross**2 / ones, self.log_determinant + jnp.log(ones)


def centred(
    observed: Proportions, expected: Proportions, mask: Mask
) -> tuple[Bool[Array, "*batch bins"], Float[Array, "*batch bins"]]:
    """Return the mask, and r less its mean, with zeros in the masked bins."""
    keep, (y, p) = base.masked(mask, observed, expected)
    ratios = base.safe_log(y) - base.safe_log(p)
    mean = base.total(ratios, keep) / jnp.maximum(keep.sum(-1, dtype=p.dtype), 1)
    return keep, jnp.where(keep, ratios - mean[..., None], 0)


def log_density(
    observed: Proportions, mask: Bool[Array, "*batch bins"], sums: Sums
) -> Float[Array, "*batch"]:
    """Return minus A8. An observed zero, or a covariance that is not valid, gives -inf."""
    keep, (y,) = base.masked(mask, observed)
    freedom = jnp.maximum(keep.sum(-1, dtype=y.dtype) - 1, 0)
    constant = 0.5 * freedom * math.log(2 * math.pi) + base.total(base.safe_log(y), keep)
    distance, log_determinant = sums.reduced()
    constant, outside, distance = jnp.broadcast_arrays(constant, (y <= 0).any(-1), distance)
    value = -constant - 0.5 * (distance + log_determinant)
    return jnp.where(outside | jnp.isnan(sums.log_determinant), -jnp.inf, value)


def profiled_sigma(mask: Bool[Array, "*batch years bins"], sums: Sums) -> Float[Array, "*batch"]:
    """Return the factor on every standard deviation that maximises the likelihood (A11, A13)."""
    distance = sums.reduced()[0]
    freedom = jnp.maximum(mask.sum(-1, dtype=distance.dtype) - 1, 0)
    return jnp.sqrt(distance.sum(-1) / jnp.broadcast_to(freedom, distance.shape).sum(-1))
