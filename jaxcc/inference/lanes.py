"""The compiled loop that works through a queue of Newton searches.

A few lanes advance together, and a lane that finishes takes the next search at once. So no lane
waits for a slow neighbour, and the time taken follows the queue's length, not its padded size.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcc.inference.newton import NewtonState, damped_newton
from jaxcc.inference.searches import Searches
from jaxcc.inference.status import Status
from jaxcc.inference.uncertainty import Ends, judge_ends
from jaxcc.runtime.programs import stored


class _Lanes(NamedTuple):
    search: Int[Array, " lanes"]
    taken: Int[Array, ""]
    iterations: Int[Array, " lanes"]
    x: Float[Array, "p lanes"]
    inputs: Searches
    state: NewtonState
    record: Float[Array, "capacity width"]


def _choose(where: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(where, a.shape), a, b), new, old)


def run_searches(
    objective: Any,
    searches: Searches,
    count: Int[Array, ""],
    max_iterations: Int[Array, ""],
    lanes: int,
) -> Ends:
    """Run an `Objective`'s first `count` searches. Later rows of the result mean nothing."""
    capacity, size = searches.start.shape
    dtype = searches.start.dtype
    newton = damped_newton()

    def load(search: Array) -> Any:
        rows = jnp.minimum(search, count - 1)
        return jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf.at[rows].get(mode="promise_in_bounds"), 0, -1), searches
        )

    def advance(now: _Lanes) -> _Lanes:
        lower, upper = now.inputs.lower, now.inputs.upper
        value, gradient, hessian = objective.free_derivatives(
            now.x, now.inputs.member, lower < upper
        )
        step, state = newton.update(
            gradient, now.state, now.x, value=value, hessian=hessian, lower=lower, upper=upper
        )
        x = jnp.clip(optax.apply_updates(now.x, step), lower, upper)
        iterations = now.iterations + 1

        status = jnp.full(lanes, int(Status.MAX_ITERATIONS), jnp.int32)
        status = jnp.where(state.stalled, int(Status.STALLED), status)
        status = jnp.where(state.converged, int(Status.CONVERGED), status)
        status = jnp.where(jnp.isinf(state.value), int(Status.NON_FINITE), status)
        done = (status != int(Status.MAX_ITERATIONS)) | (iterations >= max_iterations)
        done &= now.search < count

        scalars = jnp.stack([state.value, iterations.astype(dtype), status.astype(dtype)])
        rows = jnp.concatenate([scalars, state.params, state.hessian.reshape(-1, lanes)])
        rows = stored(rows).T
        record = now.record.at[jnp.where(done, now.search, capacity)].set(rows, mode="drop")

        order = jnp.cumsum(done, dtype=jnp.int32)
        search = jnp.where(done, now.taken + order - 1, now.search)
        inputs = load(stored(search))
        return _Lanes(
            search=search,
            taken=now.taken + order[-1],
            iterations=jnp.where(done, 0, iterations),
            x=_choose(done, inputs.start, x),
            inputs=inputs,
            state=_choose(done, newton.init(inputs.start), state),
            record=record,
        )

    search = jnp.arange(lanes, dtype=jnp.int32)
    inputs = load(search)
    first = _Lanes(
        search=search,
        taken=jnp.int32(lanes),
        iterations=jnp.zeros(lanes, jnp.int32),
        x=inputs.start,
        inputs=inputs,
        state=newton.init(inputs.start),
        record=jnp.zeros((capacity, 3 + size + size * size), dtype),
    )
    record = lax.while_loop(lambda now: (now.search < count).any(), advance, first).record
    record = stored(record.T)
    return judge_ends(
        objective.transforms,
        x=record[3 : 3 + size],
        value=record[0],
        hessian=record[3 + size :].reshape(size, size, capacity),
        iterations=record[1].astype(jnp.int32),
        status=record[2].astype(jnp.int32),
        lower=searches.lower.T,
        upper=searches.upper.T,
    )
