"""The solver's queue of searches: lining them up, working through them, and judging their ends.

`Problem.solve` uses these with NumPy and `estimate` with JAX, round the same solver.

A few lanes advance together, and a lane that finishes takes the next search at once. So no lane
waits for a slow neighbour, and the time taken follows the queue's length, not its padded size.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcc.inference.solve.newton import NewtonState, bound_slack, damped_newton
from jaxcc.inference.solve.parameters import Transform, convert
from jaxcc.inference.solve.solution import Solution
from jaxcc.runtime.arrays import namespace
from jaxcc.runtime.programs import stored
from jaxcc.status import Status, reached_optimum

# A parameter lies on a ridge if the others leave it less than this share of its curvature.
FLAT = 1e-7
Record = Float[Array, "width lanes"]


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


class Searches(NamedTuple):
    """One row per search, in working coordinates. One that starts at NaN ends at once."""

    start: Any
    lower: Any
    upper: Any
    member: Any


def line_up(
    transforms: Sequence[Transform],
    members: Any,
    lower: Any,
    upper: Any,
    starts: Float[ArrayLike, "members starts p"],
) -> Searches:
    """Give each start a row, with its member's data and bounds. It is moved inside them."""
    xp = namespace(starts, lower)
    inside = xp.clip(starts, lower[:, None], upper[:, None])
    count, each, size = inside.shape
    x, low, high = (convert(transforms, "to_working", item) for item in (inside, lower, upper))
    rest = (low, high, members)
    if each > 1:
        rest = jax.tree.map(lambda leaf: xp.repeat(leaf, each, axis=0), rest)
    return Searches(x.reshape(count * each, size), *rest)


def best_ends(ends: Ends, members: int, double: bool) -> Ends:
    """Keep each member's lowest end. Among near ties, keep the first that converged."""
    xp, value = namespace(ends.value), ends.value.reshape(members, -1)
    if value.shape[1] == 1:
        return ends
    near = value <= value.min(1, keepdims=True) + (1e-7 if double else 1e-3)
    merit = xp.where(near, xp.where(reached_optimum(ends.status).reshape(members, -1), 2, 1), 0)
    rows = xp.arange(members) * value.shape[1] + merit.argmax(1)
    return jax.tree.map(lambda field: field[rows], ends)  # type: ignore[no-any-return]


def conclude(
    names: tuple[str, ...], transforms: Sequence[Transform], ends: Ends, lower: Any, upper: Any
) -> Solution:
    """Return each member's end in natural units, with bounds hit exactly."""
    xp = namespace(ends.x)
    values = convert(transforms, "to_natural", ends.x)
    values = xp.where(ends.at_lower, lower, xp.where(ends.at_upper, upper, values))
    free: Bool[Any, "members p"] = lower < upper
    finite = (ends.status != int(Status.NON_FINITE)) & xp.isfinite(ends.value)
    return Solution(
        names=names,
        values=xp.where(finite[:, None], values, xp.nan),
        covariance=xp.where(finite[:, None, None], ends.covariance, xp.nan),
        nll=xp.where(finite, ends.value, xp.nan),
        codes=ends.status,
        iterations=ends.iterations,
        free=free,
        at_bound=free & (ends.at_lower | ends.at_upper) & finite[:, None],
        undetermined=ends.undetermined & finite[:, None],
        states=ends.states,
    )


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
