"""The states of a fit: their uncertainty, that of what is derived from them, and residuals."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcc.inference.latent import banded
from jaxcc.inference.latent.laplace import (
    LatentObjective,
    Member,
    as_mode,
    in_one_lane,
    value_and_slope,
)
from jaxcc.inference.solve.parameters import Parameter, bounds_of, convert
from jaxcc.inference.solve.solution import Solution

# The sd that stands for a flat prior.
_WIDE = 1e4


class Normal(NamedTuple):
    """One fit's normal approximation to its parameters and states together.

    Attributes:
        covariance: of the parameters, with zeros for any that has no standard error.
        sensitivity: the derivative of the states' mode in each parameter.
        factor: of the states' precision given the parameters, in one lane.
    """

    values: Float[Any, " p"]
    covariance: Float[Any, "p p"]
    states: Float[Any, "steps k"]
    sensitivity: Float[Any, "steps k p"]
    factor: banded.Factor


def normal_of(objective: LatentObjective, found: Solution, member: Member) -> Normal:
    """Return the approximation at a search's end, or at its start if it had no value."""
    assert found.states is not None
    began = jnp.isfinite(found.nll)
    values = jnp.where(began, found.values, jnp.nan_to_num(member.guess, nan=1.0))
    at, data = in_one_lane((values, member.data))
    states = in_one_lane(lax.stop_gradient(jnp.where(began, found.states, member.states)))
    states = as_mode(objective, at, states, data)
    factor = banded.factorise(objective.band(at, states, data))

    def slope(values: Array) -> tuple[Array, Array]:
        return (value_and_slope(objective, values[:, None], states, data)[1][..., 0],) * 2

    pulls, left = jax.jacfwd(slope, has_aux=True)(values)
    moves = -banded.solve(factor, jnp.concatenate([left[..., None], pulls], -1))
    covariance = jnp.where(jnp.isfinite(found.covariance), found.covariance, 0)
    return Normal(values, covariance, states[..., 0] + moves[..., 0], moves[..., 1:], factor)


def with_errors(
    function: Callable[[Array, Array], Any], normal: Normal, *, by_step: bool = False
) -> tuple[Any, Any]:
    """Return a tree of quantities `function(values, states)`, and their standard errors.

    A variance is that given the parameters, plus what the parameters' own variance adds. If each
    array is `by_step`, with a row for each step that reads no other's states, the cost is linear.
    """
    values, covariance, states, sensitivity, factor = normal
    found, change = jax.linearize(function, values, states)
    totals = jax.vmap(change, -1, -1)(jnp.eye(len(values), dtype=values.dtype), sensitivity)

    def with_states(move: Array) -> Any:
        return change(jnp.zeros_like(values), move)

    if by_step:
        own = banded.inverse_band(factor).own[..., 0]
        units = jnp.broadcast_to(jnp.eye(own.shape[1], dtype=own.dtype), own.shape)
        slopes = jax.vmap(with_states, -1, -1)(units)
        given = jax.tree.map(lambda s: jnp.einsum("t...i,tij,t...j->t...", s, own, s), slopes)
    else:

        def variance(slopes: Array) -> Array:
            right = jnp.moveaxis(slopes.reshape(-1, *states.shape), 0, -1)
            return banded.forwards(factor, right)[1].reshape(slopes.shape[:-2])

        given = jax.tree.map(variance, jax.jacrev(with_states)(states))

    def error(given: Array, total: Array) -> Array:
        variance = given + ((total @ covariance) * total).sum(-1)
        return jnp.sqrt(jnp.where(variance > 0, variance, 1)) * (variance > 0)

    return found, jax.tree.map(error, given, totals)


def roots(factor: banded.Factor) -> Float[np.ndarray, "steps k k"]:
    """Return a square root of each of a factor's inverses, on the host."""
    inverse = np.asarray(factor.inverse)[..., 0]
    variances, axes = np.linalg.eigh((inverse + inverse.swapaxes(1, 2)) / 2)
    return np.asarray(axes * np.sqrt(variances.clip(0))[:, None])


def scatter(
    root: Float[Any, "steps k k"], factor: banded.Factor, z: Float[Array, "steps k"]
) -> Float[Array, "steps k"]:
    """Turn standard normals into the states' errors given the parameters."""
    return banded.backwards(factor, (root * z[:, None]).sum(2)[..., None])[..., 0]


def draw_normal(
    normal: Normal, table: Sequence[Parameter], count: int, rng: np.random.Generator
) -> tuple[Float[np.ndarray, "count p"], Float[np.ndarray, "count steps k"]]:
    """Draw parameters and states on the host. The former are normal in working coordinates."""
    transforms = [row.transform for row in table]
    centre, lower, upper = (
        convert(transforms, "to_working", x) for x in (normal.values, *bounds_of(table, 1))
    )
    slope = convert(transforms, "slope", centre)
    covariance = normal.covariance / np.outer(slope, slope)
    x = rng.multivariate_normal(centre, covariance, count, check_valid="ignore").clip(lower, upper)
    z = rng.standard_normal((count, *normal.states.shape))
    errors = np.einsum("tij,ntj->nti", roots(normal.factor), z)
    for t in range(errors.shape[1] - 2, -1, -1) if normal.factor.gain is not None else ():
        errors[:, t] -= errors[:, t + 1] @ normal.factor.gain[t, ..., 0].T  # type: ignore[index]
    moved = np.einsum("tkp,np->ntk", normal.sensitivity * slope, x - centre)
    return convert(transforms, "to_natural", x), normal.states + moved + errors


class Linearised(NamedTuple):
    """Errors that the model takes as independent and standard normal, and their derivatives."""

    values: Float[np.ndarray, " errors"]
    slopes: Float[np.ndarray, "errors states"]


def residuals(
    process: Linearised, data: Linearised, rng: np.random.Generator
) -> tuple[Float[np.ndarray, " data"], Float[np.ndarray, " process"]]:
    """Return each datum's error given those before it, and one draw of the process's given all.

    Under a linear model both are independent and standard normal. The process's errors at their
    mode would be neither. A datum that serves to fix a state with a flat prior has NaN.
    """
    from scipy import linalg

    count, size = process.slopes.shape
    axes, upper = linalg.qr(process.slopes.T)
    along = data.slopes @ axes
    # What each datum would be is a linear map of the process's errors and of the flat directions.
    loads = linalg.solve_triangular(upper[:count], along[:, :count].T).T
    every = np.c_[loads, _WIDE * along[:, count:], np.eye(len(loads))]
    root = linalg.qr(every.T, mode="r")[0][: len(loads)].T
    root *= np.sign(root.diagonal())
    surprise = data.values - loads @ process.values

    def whitened(x: np.ndarray) -> np.ndarray:
        return linalg.solve_triangular(root, x, lower=True)  # type: ignore[no-any-return]

    steps, flat = whitened(surprise), (whitened(every[:, count:size]) ** 2).sum(1) > 0.5
    shock = rng.standard_normal(count)
    missed = steps + whitened(loads @ shock + rng.standard_normal(len(loads)))
    drawn = shock - loads.T @ linalg.solve_triangular(root.T, missed)
    return np.where(flat, np.nan, steps), drawn
