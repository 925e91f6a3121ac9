"""The pure fit of one data set, which works under `jit`, `vmap`, `scan` and `grad`.

`vmap` hands the whole batch to the solver's queue, in place of masking one loop for each member.
A derivative comes from the implicit function theorem at the optimum, never from the iterations.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, PyTree

from jaxcc.inference.solve.objective import Objective
from jaxcc.inference.solve.parameters import convert
from jaxcc.inference.solve.searches import (
    Ends,
    Searches,
    best_ends,
    conclude,
    invert_information,
    line_up,
)
from jaxcc.inference.solve.solution import Estimates, Solution
from jaxcc.runtime import sizes
from jaxcc.runtime.lapack import guarded
from jaxcc.runtime.programs import program
from jaxcc.runtime.settings import current, full_products
from jaxcc.runtime.tiling import across_some, take
from jaxcc.status import Status


class Task(NamedTuple):
    """One data set with its bounds, and its starts as rows. Starts of NaN are not searched."""

    member: Any
    lower: Any
    upper: Any
    starts: Any


def _search_live(objective: Objective, searches: Searches, limit: Array, lanes: int) -> Ends:
    """Move the searches that start at NaN behind the end of the queue, where they cost nothing."""
    live = ~jnp.isnan(searches.start).any(1)
    ahead, count = jnp.cumsum(live, dtype=jnp.int32), live.sum(dtype=jnp.int32)
    index = jnp.arange(len(live), dtype=jnp.int32)
    place = jnp.where(live, ahead - 1, count + index - ahead)
    order = jnp.zeros_like(index).at[place].set(index, unique_indices=True)
    ends = take(objective.search(take(searches, order), jnp.maximum(count, 1), limit, lanes), place)
    return ends._replace(  # type: ignore[no-any-return]
        value=jnp.where(live, ends.value, jnp.inf),
        status=jnp.where(live, ends.status, int(Status.NON_FINITE)),
    )


def solve_rows(objective: Objective, limit: Array, tasks: Task) -> Solution:
    """Fit tasks that have a leading axis, a queue at a time."""
    total, each, _ = tasks.starts.shape
    queue = objective.queue(tasks.member, total * each)
    pieces = -(-total // max(queue.capacity // each, 1))
    count = -(-total // pieces)
    lanes = min(queue.lanes, count * each)
    if current().on_cpu:  # a short queue would leave most of 64 lanes idle
        lanes = min(lanes, sizes.fitting(max(count * each, 16), 4, lanes))

    def solve(part: Task) -> Solution:
        searches = line_up(objective.transforms, *part)
        if each == 1:
            ends = objective.search(searches, jnp.int32(count), limit, lanes)
        else:
            ends = _search_live(objective, searches, limit, lanes)
        ends = best_ends(ends, count, part.starts.dtype == jnp.float64)
        return conclude((), objective.transforms, ends, part.lower, part.upper)

    if pieces == 1:
        return solve(tasks)
    rows = jnp.minimum(jnp.arange(pieces * count), total - 1).reshape(pieces, count)
    found = lax.map(lambda some: solve(take(tasks, some)), rows)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:total], found)  # type: ignore[no-any-return]


_solve = custom_vmap(solve_rows)


@_solve.def_vmap
def _lengthen_queue(size: int, batched: list[Any], *inputs: Any) -> tuple[Solution, Any]:
    if any(jax.tree.leaves(batched[:2])):  # members of one queue must share their objective
        found = across_some(solve_rows, inputs, batched)
    else:

        def merged(leaf: Array, mapped: bool) -> Array:
            full = leaf if mapped else jnp.broadcast_to(leaf, (size, *leaf.shape))
            return full.reshape(size * full.shape[1], *full.shape[2:])

        found = _solve(*inputs[:2], jax.tree.map(merged, inputs[2], batched[2]))
        found = jax.tree.map(
            lambda leaf: leaf.reshape(size, len(leaf) // size, *leaf.shape[1:]), found
        )
    return found, jax.tree.map(lambda _: True, found)


@jax.custom_jvp
def _optimum(objective: Objective, limit: Array, task: Task) -> Solution:
    return take(_solve(objective, limit, jax.tree.map(lambda leaf: leaf[None], task)), 0)  # type: ignore[no-any-return]


def _inverse_curvature(
    objective: Objective, hessian: Float[Array, "p p"], found: Solution
) -> Float[Array, "p p"]:
    """Invert the Hessian over the parameters that the data move, with zeros for the others."""
    moving = found.free & ~found.at_bound
    x = convert(objective.transforms, "to_working", lax.stop_gradient(found.values))
    slope = jnp.where(moving, convert(objective.transforms, "slope", x), 1)
    units, both = jnp.outer(slope, slope), moving[:, None] & moving[None]
    working = jnp.where(both, hessian * units, 0)
    return invert_information(working[..., None], moving[:, None])[0][..., 0] * units


@_optimum.defjvp
def _move_optimum(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Solution, Solution]:
    objective, _, task = primals
    found = _optimum(*primals)

    def masked(where: Any, change: Any) -> Any:
        return change if change.dtype == jax.dtypes.float0 else jnp.where(where, change, 0)

    # A failed fit has no derivative, and its NaNs must not reach what a batch shares.
    d_objective, _, d_task = jax.tree.map(functools.partial(masked, found.ok), tangents)

    def nll(values: Array, objective: Objective, member: PyTree) -> Array:
        return guarded(type(objective).nll, objective, values, member)  # type: ignore[no-any-return]

    at = (found.values, objective, task.member)
    moving = found.free & ~found.at_bound
    held = masked(~moving, jnp.where(found.values >= task.upper, d_task.upper, d_task.lower))
    inverse = _inverse_curvature(objective, jax.hessian(nll)(*at), found)
    changes = (held, d_objective, d_task.member)
    (_, _), (d_nll, pull) = jax.jvp(jax.value_and_grad(nll), at, changes)
    d_values = held - inverse @ masked(moving, pull)
    d_hessian = jax.jvp(jax.hessian(nll), at, (d_values, *changes[1:]))[1]
    d_covariance = -inverse @ masked(moving[:, None] & moving[None], d_hessian) @ inverse
    return found, dataclasses.replace(
        jax.tree.map(jax.custom_derivatives.zero_from_primal, found),
        values=masked(found.ok, d_values),
        nll=masked(found.ok, d_nll),
        covariance=masked(jnp.isfinite(found.covariance), d_covariance),
    )


def _find(objective: Objective, limit: Array, task: Task, valid: Array) -> Solution:
    starts = lax.stop_gradient(jnp.where(valid, task.starts, jnp.nan))
    found = _optimum(objective, limit, task._replace(starts=starts))
    return dataclasses.replace(
        found,
        nll=found.nll + objective.constant(task.member, task.lower),
        codes=jnp.where(valid, found.codes, int(Status.INVALID_DATA)),
    )


def as_working(tree: Any) -> Any:
    """Make a tree's numbers JAX arrays, with its floats in JAX's current precision."""

    def convert_leaf(leaf: Any) -> Array:
        array = jnp.asarray(leaf)
        floating = jnp.issubdtype(array.dtype, jnp.floating)
        return array.astype(jnp.result_type(float) if floating else array.dtype)

    return jax.tree.map(convert_leaf, tree)


def find_optimum(
    objective: Objective, task: Task, valid: Bool[Any, ""], max_iterations: Any
) -> Solution:
    """Search from each start and return the best end, with the full likelihood as its `nll`."""
    objective, task = as_working((objective, task))
    with full_products():
        return program(_find, pure=True)(objective, jnp.int32(max_iterations), task, valid)  # type: ignore[no-any-return]


def as_estimates(found: Solution, names: Sequence[str | None]) -> Estimates:
    """Name the estimates of `find_optimum`. A parameter whose name is None is left out."""
    kept = {name: j for j, name in enumerate(names) if name is not None}
    variance = jnp.diagonal(found.covariance, axis1=-2, axis2=-1)
    known = jnp.isfinite(variance)
    se = jnp.where(known, jnp.sqrt(jnp.where(known, variance, 1)), jnp.nan)
    index = jnp.array(list(kept.values()), int)
    return Estimates(
        values={name: found.values[..., j] for name, j in kept.items()},
        se={name: se[..., j] for name, j in kept.items()},
        nll=found.nll,
        status=found.codes,
        details={
            "covariance": found.covariance[..., index, :][..., index],
            "at_bound": found.at_bound[..., index],
            "undetermined": found.undetermined[..., index],
            "iterations": found.iterations,
        },
    )
