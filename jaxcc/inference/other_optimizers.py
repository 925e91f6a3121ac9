"""Searching with any optax optimiser in place of the Newton step."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float

from jaxcc.inference.newton import damped_newton, default_tolerance
from jaxcc.inference.objective import Objective
from jaxcc.inference.searches import Searches
from jaxcc.inference.status import Status
from jaxcc.inference.uncertainty import Ends, judge_ends


def _fold(u: Float[Array, " p"], lower: Array, upper: Array) -> Float[Array, " p"]:
    """Map the real line into the bounds so that they are reached at finite points.

    An optimum on a bound becomes an ordinary stationary point, which an unbounded method finds.
    """
    has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
    low, high = jnp.where(has_lower, lower, 0), jnp.where(has_upper, upper, 0)
    rise = jnp.sqrt(u * u + 1) - 1
    one_sided = jnp.where(has_lower, low + rise, jnp.where(has_upper, high - rise, u))
    return jnp.where(has_lower & has_upper, low + (high - low) * jnp.sin(u) ** 2, one_sided)


def _unfold(x: Float[Array, " p"], lower: Array, upper: Array) -> Float[Array, " p"]:
    """Invert `_fold`, a little inside the bounds because its slope is zero on them."""
    has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
    share = jnp.clip((x - lower) / jnp.where(upper > lower, upper - lower, 1), 1e-3, 1 - 1e-3)
    gap = jnp.maximum(jnp.where(has_lower, x - lower, upper - x), 1e-3)
    one_sided = jnp.where(has_lower | has_upper, jnp.sqrt((gap + 1) ** 2 - 1), x)
    return jnp.where(has_lower & has_upper, jnp.arcsin(jnp.sqrt(share)), one_sided)


def _search(
    objective: Objective, search: Searches, max_iterations: Array, optimizer: Any
) -> tuple[Array, Array]:
    lower, upper = search.lower, search.upper
    tolerance = default_tolerance(search.start.dtype)

    def value_fn(u: Array) -> Array:
        x = jnp.where(lower < upper, _fold(u, lower, upper), lower)
        return objective.working_nll(x, search.member)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        u, state, _, count = carry
        value, gradient = jax.value_and_grad(value_fn)(u)
        updates, state = optimizer.update(
            gradient, state, u, value=value, grad=gradient, value_fn=value_fn
        )
        moving = (gradient**2).sum() > tolerance * 1e-2
        return jnp.where(moving, u + updates, u), state, moving, count + 1

    start = _unfold(search.start, lower, upper)
    carry = (start, optimizer.init(start), jnp.array(True), jnp.int32(0))
    u, _, _, count = lax.while_loop(lambda c: c[2] & (c[3] < max_iterations), step, carry)
    x, near = _fold(u, lower, upper), tolerance**0.5
    return jnp.where(x - lower < near, lower, jnp.where(upper - x < near, upper, x)), count


def run_with_optimizer(
    objective: Objective, searches: Searches, max_iterations: Array, optimizer: Any
) -> Ends:
    """Run a tile of searches, then judge each end point by Newton's test, without moving it."""
    extended = optax.with_extra_args_support(optimizer)
    x, iterations = jax.vmap(lambda one: _search(objective, one, max_iterations, extended))(
        searches
    )
    _, lower, upper, members = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), searches)
    value, gradient, hessian = objective.free_derivatives(x.T, members, lower < upper)
    judge = damped_newton(tolerance=100 * default_tolerance(x.dtype), damping=1e-3)
    _, state = judge.update(
        gradient, judge.init(x.T), x.T, value=value, hessian=hessian, lower=lower, upper=upper
    )
    status = jnp.where(iterations < max_iterations, int(Status.STALLED), int(Status.MAX_ITERATIONS))
    status = jnp.where(state.converged, int(Status.CONVERGED), status)
    status = jnp.where(jnp.isinf(state.value), int(Status.NON_FINITE), status)
    return judge_ends(
        objective.transforms, x.T, state.value, state.hessian, iterations, status, lower, upper
    )
