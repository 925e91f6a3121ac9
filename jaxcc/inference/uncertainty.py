"""Judging where searches ended: bounds reached, covariances, and undetermined parameters."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcc.inference.newton import bound_slack
from jaxcc.inference.parameters import Transform, convert
from jaxcc.inference.status import Status
from jaxcc.runtime.programs import stored

# A parameter lies on a ridge if the others leave it less than this share of its curvature.
FLAT = 1e-7


class Ends(NamedTuple):
    """One row per search. `x` is in working coordinates, and `covariance` in natural units."""

    x: Any
    value: Any
    covariance: Any
    iterations: Any
    status: Any
    at_lower: Any
    at_upper: Any
    undetermined: Any
    states: Any = None


def invert_information(
    hessian: Float[Array, "p p fits"], interior: Bool[Array, "p fits"], flat: float = FLAT
) -> tuple[Float[Array, "p p fits"], Bool[Array, "p fits"]]:
    """Invert each Hessian over its interior parameters, by the sweep operator.

    Returns generalised inverses, and which parameters are determined. One is not if it has no
    curvature, or shares a flat ridge with others.
    """
    row_index = lax.broadcasted_iota(jnp.int32, hessian.shape, 0)
    column_index = lax.broadcasted_iota(jnp.int32, hessian.shape, 1)
    diagonal = jnp.where(row_index == column_index, hessian, 0).sum(0)
    # In working units this much curvature is a standard error in the thousands.
    usable = interior & (diagonal > 1e-7)
    scale = stored(jnp.where(usable, lax.rsqrt(jnp.where(usable, diagonal, 1)), 0))
    least = max(flat, 100 * float(jnp.finfo(hessian.dtype).eps))

    def sweep(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, swept = carry
        old = matrix[k]
        go = old[k] > least
        inverse = jnp.where(go, 1 / jnp.where(go, old[k], 1), 0)[None]
        row = jnp.where(row_index[:, 0] == k, -inverse, old * inverse)
        old, row = stored((old, row))
        new = jnp.where(column_index == k, row[:, None], matrix - old[:, None] * row[None])
        new = jnp.where(row_index == k, row[None], new)
        return jnp.where(go[None, None], new, matrix), swept.at[k].set(go)

    start = (hessian * scale[None] * scale[:, None], jnp.zeros_like(usable))
    matrix, swept = lax.fori_loop(np.int32(0), np.int32(len(hessian)), sweep, start)
    # An unswept row now holds its regression on the swept ones: the direction of its ridge.
    on_ridge = ((jnp.abs(matrix) > 1e-2) & (usable & ~swept)[:, None]).any(0)
    scale = jnp.where(swept, scale, 0)
    return -matrix * scale[None] * scale[:, None], swept & ~on_ridge


def judge_ends(
    transforms: tuple[Transform, ...],
    x: Float[Array, "p fits"],
    value: Float[Array, " fits"],
    hessian: Float[Array, "p p fits"],
    iterations: Int[Array, " fits"],
    status: Int[Array, " fits"],
    lower: Float[Array, "p fits"],
    upper: Float[Array, "p fits"],
    flat: float = FLAT,
) -> Ends:
    """Give each converged search its covariance and its final status."""
    slack = 2 * bound_slack(x, hessian)
    at_lower, at_upper = x - lower <= slack, upper - x <= slack
    done = status == int(Status.CONVERGED)
    interior = ~at_lower & ~at_upper & done[None]
    inverse, determined = invert_information(hessian, interior, flat)
    slope = convert(transforms, "slope", x.T).T
    slope = stored(jnp.where(determined, slope, jnp.nan))
    undetermined = interior & ~determined
    status = jnp.where(done & (~interior & (lower < upper)).any(0), int(Status.AT_BOUND), status)
    status = jnp.where(undetermined.any(0), int(Status.SINGULAR), status)
    covariance = jnp.moveaxis(inverse * slope[None] * slope[:, None], -1, 0)
    return Ends(x.T, value, covariance, iterations, status, at_lower.T, at_upper.T, undetermined.T)
