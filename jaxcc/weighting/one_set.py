"""One likelihood of one data set in the engine's form: its table, objective and pure fit.

The data set's numbers may be traced. Its bins and sexes are not.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PyTree

from jaxcc.data.sets import CompositionSet
from jaxcc.errors import DataError
from jaxcc.inference.solve.objective import LaneByLane
from jaxcc.inference.solve.optimum import Task, as_working, find_optimum
from jaxcc.inference.solve.parameters import Log, Parameter, bounds_of
from jaxcc.inference.solve.solution import Solution
from jaxcc.runtime.arrays import is_traced
from jaxcc.runtime.settings import full_products
from jaxcc.runtime.tiling import take
from jaxcc.status import Status
from jaxcc.weighting import layouts, objectives, profiled
from jaxcc.weighting.distribution import SetSimulator
from jaxcc.weighting.objectives import SetMember
from jaxcc.weighting.options import EXTRAS, FORMS, WeightingOptions
from jaxcc.weighting.profiled import LIMIT, MOST_STARTS, find_modes

ARRAYS = ("observed", "expected", "n", "mask", "bins", "sexes")


def from_arrays(
    design: WeightingOptions, name: str, data: Any
) -> tuple[CompositionSet, Bool[Array, ""]]:
    """Return a dictionary's arrays as a set whose years sum to 1, and whether it can be fitted."""
    if isinstance(data, CompositionSet):
        data = {key: getattr(data, key) for key in ARRAYS}
    if not isinstance(data, Mapping) or not {"observed", "expected", "n"} <= data.keys():
        raise DataError("Give a dictionary of observed and expected, as years by bins, and n.")
    if is_traced([data.get("bins"), data.get("sexes")]):
        raise DataError("JAX cannot trace bins or sexes: close over them.")
    y, p, n = as_working([jnp.asarray(data[key]) * 1.0 for key in ("observed", "expected", "n")])
    if y.ndim != 2 or p.shape not in (y.shape, y.shape[1:]) or n.shape not in (y.shape[:1], ()):
        raise DataError(
            f"observed has shape {y.shape}, expected {p.shape} and n {n.shape}. Give the first two "
            "as years by bins, and an n for each year. For a batch, use jax.vmap."
        )
    ones = np.ones(y.shape)
    labels: dict[str, Any] = {key: data.get(key) for key in ("bins", "sexes")}
    blank = CompositionSet.from_arrays(ones, ones, 1, **labels)
    if problem := design._obstacle(name, blank) or (
        "Split the sexes with fit, or estimate each part by itself."
        * (design.sexes == "split" and blank.sexed)
    ):
        raise DataError(problem)
    mask = data.get("mask", True)
    mask = (jnp if is_traced(mask) else np).broadcast_to(mask, y.shape).astype(bool)
    y, p = (jnp.where(mask, jnp.broadcast_to(part, y.shape), 0) for part in (y, p))
    n, bins = jnp.broadcast_to(n, len(y)), mask.sum(1)
    needed = (y > 0) if FORMS[name].takes_zeros else mask
    valid = (jnp.isfinite(y + p) & (y >= 0) & (p >= 0) & (~needed | ((y > 0) & (p > 0)))).all()
    valid &= (jnp.isfinite(n) & (n > 0) & (bins > 1) & y.any(1)).all()
    valid &= bins.max() >= len(FORMS[name].correlation or ()) + 2
    valid &= (bins - 1).sum() > len(design.parameters(name, blank))
    y, p = (jnp.where(valid, part, mask) for part in (y, p))
    y, p = (part / jnp.maximum(part.sum(1, keepdims=True), ~valid) for part in (y, p))
    arrays: dict[str, Any] = {
        "observed": y,
        "expected": p,
        "mask": mask,
        "n": jnp.where(valid, n, 1),
    }
    return dataclasses.replace(blank, **arrays), valid


def paper_table(
    design: WeightingOptions, name: str, data: CompositionSet | None
) -> tuple[Parameter, ...]:
    """Return a likelihood's parameters as the paper has them, for one set or for any."""
    if FORMS[name].correlation is None:
        return tuple(filter(None, [FORMS[name].weight]))
    known = {
        "sigma": Parameter("sigma", 1e-8, np.inf, 0.5, (0.2, 2), Log()),
        "phi": Parameter("phi", -LIMIT, LIMIT, 0.3),
        "psi": Parameter("psi", -1, 1, 0.1),
        "phi1": Parameter("phi1", -2, 2, 0.0, (-0.5, 0.5)),
        "phi2": Parameter("phi2", -LIMIT, LIMIT, 0.0, (-0.4, 0.4)),
        **EXTRAS,
    }
    return tuple(known[word] for word in design.parameters(name, data))


class PaperObjective(LaneByLane):
    """The full likelihood in the paper's parameters. A member is a layout and its `constants`."""

    name: str = eqx.field(static=True)
    inner: Any

    def nll(self, values: Float[Array, " p"], member: PyTree) -> Float[Array, ""]:
        layout, (freedom, constant) = member
        if (own := FORMS[self.name].correlation) is None:
            return objectives.cells_nll(
                values[0] if len(values) else jnp.zeros(()), layout, self.name
            )
        pair = jnp.pad(values[1 : 1 + len(own)], (0, 2 - len(own)))
        if self.name == "LN3":
            pair = pair.at[0].divide(1 - pair[1])
        rest = jnp.concatenate([pair, values[1 + len(own) :]])
        least, log_sigma = self.inner.profile(rest, _member(self.name, layout, values.dtype))
        # Away from its best value, sigma adds to the profiled likelihood in closed form.
        gap = jnp.log(values[0]) - log_sigma
        full = least + constant + freedom * (gap + jnp.expm1(-2 * gap) / 2)
        return jnp.where(jnp.abs(pair[0]) < 1, full, jnp.inf)


def _member(name: str, layout: Any, dtype: DTypeLike) -> SetMember:
    return SetMember(None, jnp.asarray(name == "LN3m", dtype), layout)


def paper_objective(
    design: WeightingOptions, name: str, route: str, table: tuple[Parameter, ...]
) -> PaperObjective:
    """Return the objective of sets that carry their own layouts."""
    inner = None if route in FORMS else profiled.objective(design, route, None)
    return PaperObjective(tuple(row.transform for row in table), name, inner)


def simulator(
    design: WeightingOptions, name: str, data: CompositionSet, values: Float[Any, " p"]
) -> SetSimulator:
    """Return the simulator of a set at the paper's parameters."""
    cells, values = as_working((layouts.cells(design, name, data), values))
    if FORMS[name].correlation is None:
        return SetSimulator(name, cells, values[0] if len(values) else 0.0)
    terms = objectives.Terms.from_paper(
        dict(zip(design.parameters(name, data), values, strict=True))
    )
    dense = as_working(layouts.dense(design, name, data))
    matrix = objectives.bin_covariance(terms, dense, design._structure(name, data))
    years = values[0] ** 2 * terms.year_variance(dense.variance)
    return SetSimulator(name, cells, matrix * years[:, None, None])


def _unsearched(nll: Array, size: int, valid: Array) -> Solution:
    """Return the solution of a likelihood that has nothing to search for."""
    never, good = jnp.zeros(size, bool), valid & jnp.isfinite(nll)
    codes = jnp.where(jnp.isfinite(nll), int(Status.CONVERGED), int(Status.NON_FINITE))
    codes = jnp.where(valid, codes, int(Status.INVALID_DATA))
    arrays: Any = (
        jnp.zeros(size, nll.dtype), jnp.full((size, size), jnp.nan, nll.dtype),
        jnp.where(good, nll, jnp.nan), codes.astype(jnp.int32), jnp.int32(0), never, never, never,
    )  # fmt: skip
    return Solution((), *arrays)


def _starts(design: WeightingOptions, name: str, route: str, layout: Any, count: int | None) -> Any:
    """Return the starts of `Search` for the two coefficients, with NaN for those that it skips."""
    pairs = profiled.process_starts(name, route, count)
    if not profiled.has_mode_grid(design, name, route) or is_traced(layout.lengths):
        return pairs
    modes = jnp.asarray(
        find_modes([jax.tree.map(jax.lax.stop_gradient, layout)._replace(lengths=layout.lengths)])[
            0
        ]
    )
    found = jnp.isfinite(modes[:, 0]).sum()
    blind = (found == 0) | (found == MOST_STARTS) | (count is not None)
    return jnp.concatenate([modes, jnp.where(blind, pairs, jnp.nan)])


def _search_and_settle(objective: Any, task: Task, valid: Array, limit: int) -> Solution:
    """Search, then search again with psi on its bound if it ended near. One loop compiles once."""

    def search(now: tuple[Task, Array], _: None) -> tuple[tuple[Task, Array], Solution]:
        found = find_optimum(objective, now[0], now[1], limit)
        end = jnp.where(found.values[1] < 0, -1, 1).astype(task.lower.dtype)
        starts = jnp.full_like(task.starts, jnp.nan).at[0].set(found.values)
        held = Task(task.member, task.lower.at[1].set(end), task.upper.at[1].set(end), starts)
        return (held, profiled.near_psi_bound(found)), found

    both = jax.lax.scan(search, (task, valid), length=2)[1]
    found = take(both, 0)
    held, better = profiled.on_psi_bound(take(both, 1), found.nll)
    return jax.tree.map(lambda new, old: jnp.where(better, new, old), held, found)  # type: ignore[no-any-return]


def estimate(
    design: WeightingOptions,
    name: str,
    data: CompositionSet,
    valid: Array,
    starts: int | None,
    limit: int,
) -> Solution:
    """Take the steps of `Search` for one set, as a pure function."""
    route, dtype = profiled.route(design, name, data), data.observed.dtype
    layout = layouts.for_route(route)[0](design, name, data)
    member = _member(name, as_working(layout), dtype)
    if route in FORMS:
        if (weight := FORMS[name].weight) is None:
            return _unsearched(
                objectives.cells_nll(jnp.zeros((), dtype), member.own, name), 0, valid
            )
        (low,), (high,) = bounds_of([weight], 1)
        task = Task(member, low, high, profiled.weight_starts(weight, starts))
        found = find_optimum(
            objectives.CellsObjective((weight.transform,), name, None), task, valid, limit
        )
        return dataclasses.replace(found, names=(weight.name,))

    table, objective = profiled.table(design, name, route), profiled.objective(design, route, None)
    lower, upper = as_working(take(bounds_of(table, 1), 0))
    if all(row.fixed for row in table):
        found = _unsearched(objective.nll(lower, member), len(table), valid)
    else:
        points = profiled.with_extras(table, _starts(design, name, route, layout, starts))
        task = Task(member, lower, upper, as_working(points))
        search = _search_and_settle if name == "LN3m" else find_optimum
        found = search(objective, task, valid, limit)
    with full_products():
        values = jnp.where(jnp.isfinite(found.values), found.values, 0)
        _, log_sigma, slope = objectives.sigma_and_slope(objective, (values, member))
        found = dataclasses.replace(found, names=tuple(row.name for row in table))
        rows = jax.tree.map(
            lambda leaf: jnp.asarray(leaf)[None],
            (found, log_sigma, slope, *profiled.constants(data)),
        )
        return take(profiled.with_sigma(name, *rows), 0)  # type: ignore[no-any-return]
