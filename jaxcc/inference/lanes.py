"""The compiled loop that works through a queue of Newton searches.

A few lanes advance together, and a lane that finishes takes the next search at once. So no lane
waits for a slow neighbour, and the time taken follows the queue's length, not its padded size.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcc.inference.newton import NewtonState, damped_newton
from jaxcc.inference.parameters import Transform
from jaxcc.inference.searches import Searches
from jaxcc.inference.status import Status
from jaxcc.inference.uncertainty import FLAT, Ends, judge_ends
from jaxcc.runtime.programs import stored

Record = Float[Array, "width lanes"]


class _Lanes(NamedTuple):
    search: Int[Array, " lanes"]
    taken: Int[Array, ""]
    inputs: Searches
    state: Any
    record: Float[Array, "capacity width"]


def choose(where: Bool[Array, " lanes"], new: Any, old: Any) -> Any:
    """Take some lanes of a tree from `new`, and the rest from `old`."""
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(where, b.shape), a, b), new, old)


def record_of(state: NewtonState, iterations: Array, status: Array, *states: Array) -> Record:
    """Lay out what is kept of a search that has ended."""
    dtype = state.value.dtype
    scalars = jnp.stack([state.value, iterations.astype(dtype), status.astype(dtype)])
    parts = (scalars, state.params, state.hessian, *states)
    return jnp.concatenate([part.reshape(-1, len(status)) for part in parts])


def work_through(
    transforms: tuple[Transform, ...],
    searches: Searches,
    count: Int[Array, ""],
    lanes: int,
    begin: Callable[[Searches], Any],
    advance: Callable[[Searches, Any], tuple[Any, Array, Record]],
    states: tuple[int, ...] | None = None,
    flat: float = FLAT,
) -> Ends:
    """Run the first `count` searches. Later rows of the result mean nothing.

    `begin` gives the lanes' first state from their inputs. `advance` gives the next, which lanes
    are done, and their records. `states` is the shape of any latent states in a record.
    """
    capacity, size = searches.start.shape
    matrix_end = 3 + size + size * size

    def load(search: Array) -> Any:
        rows = jnp.minimum(search, count - 1)
        return jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf.at[rows].get(mode="promise_in_bounds"), 0, -1), searches
        )

    def turn(now: _Lanes) -> _Lanes:
        state, done, rows = advance(now.inputs, now.state)
        done &= now.search < count
        places = jnp.where(done, now.search, capacity)
        record = now.record.at[places].set(stored(rows).T, mode="drop")
        order = jnp.cumsum(done, dtype=jnp.int32)
        search = jnp.where(done, now.taken + order - 1, now.search)
        inputs = load(stored(search))
        state = choose(done, begin(inputs), state)
        return _Lanes(search, now.taken + order[-1], inputs, state, record)

    search = jnp.arange(lanes, dtype=jnp.int32)
    inputs, width = load(search), matrix_end + (math.prod(states) if states else 0)
    blank = jnp.zeros((capacity, width), searches.start.dtype)
    first = _Lanes(search, jnp.int32(lanes), inputs, begin(inputs), blank)
    rows = lax.while_loop(lambda now: (now.search < count).any(), turn, first).record
    record = stored(rows[:, :matrix_end].T)
    ends = judge_ends(
        transforms,
        x=record[3 : 3 + size],
        value=record[0],
        hessian=record[3 + size :].reshape(size, size, capacity),
        iterations=record[1].astype(jnp.int32),
        status=record[2].astype(jnp.int32),
        lower=searches.lower.T,
        upper=searches.upper.T,
        flat=flat,
    )
    return ends._replace(states=rows[:, matrix_end:].reshape(-1, *states)) if states else ends


def run_searches(
    objective: Any,
    searches: Searches,
    count: Int[Array, ""],
    max_iterations: Int[Array, ""],
    lanes: int,
) -> Ends:
    """Take bounded Newton steps on an `Objective`'s first `count` searches."""
    newton = damped_newton()

    def begin(inputs: Searches) -> Any:
        return inputs.start, newton.init(inputs.start), jnp.zeros(lanes, jnp.int32)

    def advance(inputs: Searches, now: Any) -> tuple[Any, Array, Record]:
        (x, state, iterations), lower, upper = now, inputs.lower, inputs.upper
        value, gradient, hessian = objective.free_derivatives(x, inputs.member, lower < upper)
        step, state = newton.update(
            gradient, state, x, value=value, hessian=hessian, lower=lower, upper=upper
        )
        x, iterations = jnp.clip(optax.apply_updates(x, step), lower, upper), iterations + 1

        status = jnp.full(lanes, int(Status.MAX_ITERATIONS), jnp.int32)
        status = jnp.where(state.stalled, int(Status.STALLED), status)
        status = jnp.where(state.converged, int(Status.CONVERGED), status)
        status = jnp.where(jnp.isinf(state.value), int(Status.NON_FINITE), status)
        done = (status != int(Status.MAX_ITERATIONS)) | (iterations >= max_iterations)
        return (x, state, iterations), done, record_of(state, iterations, status)

    return work_through(objective.transforms, searches, count, lanes, begin, advance)
