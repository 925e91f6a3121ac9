"""Fitting a population model by the Laplace engine: once from cold, or many times from a fit.

A model with several stock-recruitment forms is fitted with each, and the fits are averaged by
their evidence. Arrays here have the forms on their first axis.
"""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcc.errors import DataError, listing
from jaxcc.inference.estimates import Estimates
from jaxcc.inference.latent.banded import invert
from jaxcc.inference.latent.objective import LatentObjective, Member, in_one_lane
from jaxcc.inference.latent.states import Normal, normal_of, scatter
from jaxcc.inference.optimum import Task, as_working, find_optimum
from jaxcc.inference.parameters import Parameter, bounds_of, convert
from jaxcc.inference.problem import Problem
from jaxcc.inference.solution import Solution
from jaxcc.population.labels import YEARLY
from jaxcc.population.links import Link
from jaxcc.runtime.arrays import namespace
from jaxcc.runtime.lapack import guarded
from jaxcc.runtime.settings import current
from jaxcc.runtime.tiling import map_rows, take

MAX_ITERATIONS = 500
Data = Mapping[str, Any]
Named = dict[str, Any]


class Start(NamedTuple):
    """Where each form's search begins, as in `Member`."""

    guess: Float[Any, "forms p"]
    states: Float[Any, "forms steps k"]
    curvature: Float[Any, "forms p p"]


class StockObjective(LatentObjective):
    """A population model as the engine fits it. Its methods take one data set, and no lanes.

    Attributes:
        form_weights: the prior probability of each stock-recruitment form.
    """

    table: tuple[Parameter, ...] = eqx.field(static=True, kw_only=True)
    form_weights: tuple[float, ...] = eqx.field(static=True, default=(1.0,), kw_only=True)
    central: ClassVar[bool] = False

    @abc.abstractmethod
    def pack(self, data: Data, form: Any) -> tuple[Any, Bool[Any, ""]]:
        """Return observations by name in the form that `joint` reads, and whether they suit it."""

    @abc.abstractmethod
    def first_member(self, packed: Any) -> Member:
        """Return where a cold search begins."""

    @abc.abstractmethod
    def quantities(self, values: Array, states: Array, packed: Any) -> Named:
        """Return the parameters by name, and the yearly quantities."""

    @abc.abstractmethod
    def standard_errors(self, found: Solution, normal: Normal, packed: Any) -> Named:
        """Return the standard errors of `quantities`."""

    @abc.abstractmethod
    def links(self) -> dict[str, Link]:
        """Return the link of each of `quantities`, in the order to show them."""

    @abc.abstractmethod
    def redraw(
        self, key: Array, values: Array, states: Array, data: Data, form: int, process: bool
    ) -> tuple[Data, Named, Array]:
        """Simulate new data with the gaps of these. Also gives the truth, and a start's states."""

    def carried_on(self, keys: Array, values: Array, states: Array, kept: Any) -> Array:
        """Draw the states after some `kept` years anew. By default a normal draw of them serves."""
        return states

    def details(self, values: Array, states: Array, packed: Any) -> Named:
        """Return anything else that a result should say of a fit."""
        return {}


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


def check_data(data: Any, own: Data) -> dict[str, Any]:
    """Return observations that have the names and shapes of a model's own."""
    if not isinstance(data, Mapping) or set(data) != set(own):
        raise DataError(f"Give the data as a dictionary of {listing(own)}, as model.data is.")
    for name, values in own.items():
        if np.shape(data[name]) != values.shape:
            raise DataError(
                f"{name} has shape {np.shape(data[name])}, but the model's own has "
                f"{values.shape}. Use NaN for what was not observed."
            )
    return {name: namespace(data[name]).array(data[name], float) for name in own}


def estimate(
    objective: StockObjective, own: Data, data: Data | None, start: Any, limit: Any
) -> Estimates:
    """Do the work of a model's `estimate`."""
    if start is not None:
        start = start.details.get("start") if isinstance(start, Estimates) else start
        if not isinstance(start := getattr(start, "start", start), Start):
            raise DataError("start must be an earlier fit or estimate of this model.")
    data = check_data(own if data is None else data, own)
    return averaged(objective, fit_forms(objective, data, start, 0.0, limit))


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


def yearly_links() -> dict[str, Link]:
    """Return the links of the yearly quantities, which are all positive."""
    return dict.fromkeys(YEARLY, Link())


def signature(objective: StockObjective, data: Data, start: Start) -> Float[Array, " 6"]:
    """Return a few numbers that change if the model does, by which a saved fit knows its own."""
    packed, values, states = objective.pack(data, 0)[0], start.guess[0], start.states[0]
    yearly = objective.quantities(values, states, packed)
    joint = objective.joint(*in_one_lane((values, states, packed)))
    return jnp.concatenate([joint, jnp.stack([yearly[name].sum() for name in YEARLY])])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Simulator:
    """A fit as a pure simulator of data, truth and starting states.

    With `spread`, the roots and the factor of a `Normal`, the true states are drawn about these.
    """

    objective: StockObjective
    values: Any
    states: Any
    data: Data
    spread: Any
    form: int = dataclasses.field(metadata={"static": True})
    process: bool = dataclasses.field(metadata={"static": True})

    def __call__(self, key: Any, scenario: Any = None) -> dict[str, Any]:
        states = self.states
        if self.spread is not None:
            key, own = jax.random.split(key)
            root, factor = as_working(self.spread)
            states += scatter(root, factor, jax.random.normal(own, states.shape))
        found = self.objective.redraw(key, self.values, states, self.data, self.form, self.process)
        return dict(zip(("data", "truth", "states"), found, strict=True))
