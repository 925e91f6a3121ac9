"""The chain rule from a model's weights in bins, through grouping and closure, to a likelihood.

A model that can write down the derivatives of its weights gets its Hessian from here, at a
fraction of the cost of automatic differentiation. Every array has the lanes last.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcc.likelihoods import Likelihood
from jaxcc.runtime.programs import stored

_UNROLL = 8  # padded sizes are multiples of this


def _sum_groups(
    weights: Float[Array, "rows slots lanes"], leader: Int[Array, "slots lanes"]
) -> Float[Array, "rows slots lanes"]:
    """Put each group's sum in its first slot, by doubling: lanes may differ in their groups."""
    slots = len(leader)
    slot = jnp.arange(slots, dtype=leader.dtype)[:, None]
    reach = 1
    while reach < slots:
        together = jnp.pad(leader[reach:], ((0, reach), (0, 0)), constant_values=slots) <= slot
        ahead = jnp.pad(weights[:, reach:], ((0, 0), (0, reach), (0, 0)))
        weights = stored(weights + jnp.where(together[None], ahead, 0))
        reach *= 2
    return weights


def _inner_products(
    left: Float[Array, "a slots lanes"], right: Float[Array, "b slots lanes"]
) -> Float[Array, "a b lanes"]:
    """Sum products over slots. Unrolled, this runs several times faster on a CPU than a dot."""
    left, right = (side.reshape(len(side), -1, _UNROLL, side.shape[-1]) for side in (left, right))
    terms = [left[:, None, :, i] * right[None, :, :, i] for i in range(_UNROLL)]
    return jnp.asarray(stored(sum(terms[1:], terms[0])).sum(2))


def chain_through_groups(
    likelihood: Likelihood,
    weights: Float[Array, "p slots lanes"],
    leader: Int[Array, "slots lanes"],
    statistic: Float[Array, "slots lanes"],
    dispersion: Float[Array, " lanes"],
) -> tuple[
    Float[Array, " lanes"],
    Float[Array, "p lanes"],
    Float[Array, "p p lanes"],
    Float[Array, "slots lanes"],
]:
    """Differentiate a likelihood of grouped, closed weights.

    Args:
        likelihood: the likelihood's module.
        weights: the weight in each slot, then its derivatives in the model's p - 1 parameters.
        leader: for each slot, the first slot of its group.
        statistic: the data, in each group's first slot.
        dispersion: the last parameter. Derivatives are in its logarithm.

    Returns:
        The negative log-likelihood kernel, its gradient, its Hessian, and its slope in each
        slot's weight. The Hessian still lacks the weights' second derivatives times that slope.
    """
    weights = stored(weights)
    mask = leader == jnp.arange(len(leader), dtype=leader.dtype)[:, None]
    totals, groups = weights.sum(1), _sum_groups(weights, leader)
    per_total = stored(1 / totals[:1])
    per_group = stored(1 / jnp.where(mask, groups[0], 1))
    mean = stored(totals[1:] * per_total)
    # The derivatives of the log proportions.
    logs = stored(jnp.where(mask[None], groups[1:] * per_group[None] - mean[:, None], 0))

    c = stored(likelihood.curvature(statistic, groups[0] * per_total, dispersion, mask))
    weighted = logs * (c.diagonal - c.slope)[None]
    right = stored(jnp.concatenate(stored([weighted, c.cross[None], c.slope[None]])))
    products = stored(_inner_products(right, logs))
    hessian, cross, gradient = products[:-2], products[-2], products[-1]
    hessian -= gradient[None] * mean[:, None] + gradient[:, None] * mean[None]
    if c.coupling is not None:
        shared = logs.sum(1)
        hessian += c.coupling[None, None] * shared[None] * shared[:, None]

    last = stored(jnp.concatenate([cross, c.dispersion_curvature[None]]))
    hessian = jnp.concatenate([stored(hessian), cross[:, None]], axis=1)
    hessian = jnp.concatenate([stored(hessian), last[None]])
    pull = stored(c.slope * per_group - c.slope.sum(0)[None] * per_total)
    return (
        c.value,
        jnp.concatenate([gradient, c.dispersion_slope[None]]),
        stored(hessian),
        stored(jnp.take_along_axis(pull, leader, axis=0, mode="promise_in_bounds")),
    )
