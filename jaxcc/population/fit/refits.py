"""Fitting a population model by the Laplace engine: once from cold, or many times from a fit.

A model with several stock-recruitment forms is fitted with each, and the fits are averaged by
their evidence. Arrays here have the forms on their first axis.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcc.inference.latent.banded import invert
from jaxcc.inference.latent.laplace import Member, in_one_lane
from jaxcc.inference.latent.states import Normal, normal_of
from jaxcc.inference.solve.optimum import Task, as_working, find_optimum
from jaxcc.inference.solve.parameters import bounds_of, convert
from jaxcc.inference.solve.problem import Problem
from jaxcc.inference.solve.solution import Estimates, Solution
from jaxcc.population.contract import (
    MAX_ITERATIONS,
    YEARLY,
    Data,
    Link,
    Named,
    Start,
    StockObjective,
)
from jaxcc.runtime.arrays import namespace
from jaxcc.runtime.lapack import guarded
from jaxcc.runtime.settings import current
from jaxcc.runtime.tiling import map_rows, take


class Outcome(NamedTuple):
    """Each form's fit."""

    solution: Solution
    values: Named
    se: Named
    start: Start
    evidence: Float[Any, " forms"]
    details: Named
    normal: Normal | None


def _describe(objective: StockObjective, found: Solution, member: Member) -> Outcome:
    assert found.states is not None
    began = jnp.isfinite(found.nll)
    if not objective.errors:
        values = objective.quantities(found.values, found.states, member.data)
        values = jax.tree.map(lambda x: jnp.where(began, x, jnp.nan), values)
        blank = jax.tree.map(lambda x: x * jnp.nan, values)
        start = Start(found.values, found.states, member.curvature)
        return Outcome(found, values, blank, start, -found.nll, {}, None)
    normal = normal_of(objective, found, member)
    values = objective.quantities(normal.values, normal.states, member.data)
    se = objective.standard_errors(found, normal, member.data)
    working = convert(objective.transforms, "to_working", normal.values)
    slope, known = convert(objective.transforms, "slope", working), normal.covariance.diagonal() > 0
    covariance = normal.covariance / jnp.outer(slope, slope) + jnp.diag(1.0 - known)
    curvature, pivots = invert(covariance)
    return Outcome(
        solution=found,
        values=jax.tree.map(lambda x: jnp.where(began, x, jnp.nan), values),
        se=jax.tree.map(lambda x: jnp.where(found.ok, x, jnp.nan), se),
        start=Start(normal.values, normal.states, curvature),
        evidence=jnp.log(pivots).sum() / 2 - found.nll,
        details=objective.details(normal.values, normal.states, member.data),
        normal=normal,
    )


def fit_forms(
    objective: StockObjective, data: Data, start: Start | None, shift: Any, limit: Any
) -> Outcome:
    """Fit one data set, as a pure function. `shift` moves a cold start, in working coordinates."""
    objective, data, start = as_working((objective, dict(data), start))
    lower, upper = take(bounds_of(objective.table, 1), 0)

    def fit_one(last: Start, now: tuple[Array, Start | None]) -> tuple[Start, Outcome]:
        packed, valid = objective.pack(data, now[0])
        member = Member(packed, *lax.stop_gradient(last if now[1] is None else now[1]))
        found = find_optimum(
            objective, Task(member, lower, upper, member.guess[None]), valid, limit
        )
        outcome = guarded(_describe, objective, found, member)
        # The next form starts from this one's fit.
        return jax.tree.map(lambda a, b: jnp.where(found.ok, a, b), outcome.start, last), outcome

    if start is None:
        first = Start(*objective.first_member(lax.stop_gradient(objective.pack(data, 0)[0]))[1:])
        moved = convert(objective.transforms, "to_working", first.guess) + shift
        first = first._replace(guess=convert(objective.transforms, "to_natural", moved))
    else:
        first = take(start, 0)
    forms = (jnp.arange(len(objective.form_weights), dtype=jnp.int32), start)
    if len(objective.form_weights) == 1:
        return take(fit_one(first, take(forms, 0))[1], None)  # type: ignore[no-any-return]
    return lax.scan(fit_one, first, forms)[1]


def mixture(link: Link, each: Any, se: Any, weights: Float[Any, "forms *batch"]) -> tuple[Any, Any]:
    """Average the forms' estimates of a quantity on its link. Also gives the standard error."""
    if len(weights) == 1:
        return each[0], se[0]
    xp, share = namespace(each), weights.reshape(weights.shape + (1,) * (each.ndim - weights.ndim))
    x, sd = link.of(each), link.spread(each, se)
    mean = (share * x).sum(0)
    value = xp.where((each == each[0]).all(0), each[0], link.back(mean))
    return value, xp.sqrt((share * (sd**2 + (x - mean) ** 2)).sum(0)) * link.slope(value)


def averaged(objective: StockObjective, outcome: Outcome) -> Estimates:
    """Average the forms' fits on each quantity's link. Any batch's axes come after the forms'."""
    found, links = outcome.solution, objective.links()
    xp = namespace(found.nll)
    prior = np.log(objective.form_weights).reshape(-1, *[1] * (found.nll.ndim - 1))
    evidence = xp.where(xp.isfinite(outcome.evidence), outcome.evidence + prior, -1e300)
    weights = xp.exp(evidence - evidence.max(0))
    weights /= weights.sum(0)
    values, se = {}, {}
    for name, link in links.items():
        values[name], se[name] = mixture(link, outcome.values[name], outcome.se[name], weights)
    limits = {name: link.limits(values[name], se[name], 0.95) for name, link in links.items()}
    return Estimates(
        values=values,
        se=se,
        nll=(weights * found.nll).sum(0),
        status=found.codes.max(0),
        lower={name: ends[0] for name, ends in limits.items()},
        upper={name: ends[1] for name, ends in limits.items()},
        details={
            "form_probability": xp.moveaxis(weights, 0, -1),
            "iterations": found.iterations.sum(0),
            "start": jax.tree.map(lambda x: xp.moveaxis(x, 0, found.nll.ndim - 1), outcome.start),
        },
    )


def _pack_row(objective: StockObjective, row: tuple[Data, Any]) -> Any:
    return objective.pack(*row)


def _describe_row(objective: StockObjective, row: tuple[Solution, Member]) -> Outcome:
    return _describe(objective, *row)._replace(normal=None)


def _cold_row(objective: StockObjective, data: Data) -> Outcome:
    return fit_forms(objective, data, None, 0.0, MAX_ITERATIONS)._replace(normal=None)


def fit_rows(objective: StockObjective, data: Data) -> Estimates:
    """Fit data sets that have a leading axis, each from cold."""
    found = map_rows(_cold_row, objective, dict(data), width=1, tiles=4, large=True)
    with np.errstate(all="ignore"):
        return averaged(objective, jax.tree.map(lambda x: x.swapaxes(0, 1), found))


def refit_rows(
    objective: StockObjective, start: Start, data: Data, states: Any, *, errors: bool
) -> Estimates:
    """Refit data sets that have a leading axis, from a fit's `start` or with their own `states`."""
    forms, count = len(start.guess), len(next(iter(data.values())))
    objective = dataclasses.replace(objective, errors=errors or forms > 1)
    form, rows = np.repeat(np.arange(forms), count), np.tile(np.arange(count), forms)
    packed, valid = map_rows(_pack_row, objective, (take(dict(data), rows), form), width=64)
    members = Member(packed, *take(start, form))
    if states is not None and forms == 1:  # one form's states would be a poor start for another
        members = members._replace(states=states[rows])
    bounds = bounds_of(objective.table, len(rows))
    problem = Problem(objective, objective.table, members, *bounds, valid)
    found = problem.solve(members.guess[:, None], max_iterations=MAX_ITERATIONS, label="Refitting")
    width = 1 if objective.errors and current().on_cpu else 64
    outcome = map_rows(_describe_row, objective, (found, members), width=width, large=True)
    outcome = jax.tree.map(lambda x: x.reshape(forms, count, *x.shape[1:]), outcome)
    with np.errstate(all="ignore"):
        return averaged(objective, outcome)


def signature(objective: StockObjective, data: Data, start: Start) -> Float[Array, " 6"]:
    """Return a few numbers that change if the model does, by which a saved fit knows its own."""
    packed, values, states = objective.pack(data, 0)[0], start.guess[0], start.states[0]
    yearly = objective.quantities(values, states, packed)
    joint = objective.joint(*in_one_lane((values, states, packed)))
    return jnp.concatenate([joint, jnp.stack([yearly[name].sum() for name in YEARLY])])
