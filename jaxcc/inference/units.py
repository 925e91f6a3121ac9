"""A `LatentModel` and its data sets, by row and by unit, in the form that the engine runs.

The engine calls them a row at a time, so no term can reach beyond the band, and padding is exact.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcc.data.table import as_frame
from jaxcc.errors import DataError, listing
from jaxcc.inference.calls import Calls, Columns, labelled_sets, snapshot, split_batch, widened
from jaxcc.inference.datasets import TableSetup, pure_columns
from jaxcc.inference.latent.banded import States
from jaxcc.inference.latent.laplace import LatentObjective, Member, by_lane
from jaxcc.inference.latent.states import normal_of, with_errors
from jaxcc.inference.solve.optimum import as_working
from jaxcc.inference.solve.parameters import bounds_of
from jaxcc.inference.solve.problem import Problem, starting_at
from jaxcc.inference.solve.setup import Setup
from jaxcc.inference.solve.solution import Solution
from jaxcc.runtime.arrays import is_traced, namespace
from jaxcc.runtime.keys import replicate_key
from jaxcc.runtime.settings import cast, computing
from jaxcc.runtime.sizes import bucket
from jaxcc.runtime.tiling import take
from jaxcc.runtime.traced import CHANGED, Traced, stamp, trace

Row = dict[str, Any]


class Units(NamedTuple):
    """One padded data set.

    Attributes:
        columns: by row.
        unit: each row's unit.
        real_rows: which rows are not padding.
        first_rows: each unit's first row.
        real_units: which units are not padding.
    """

    columns: Row
    unit: Int[Any, " rows"]
    real_rows: Bool[Any, " rows"]
    first_rows: Int[Any, " units"]
    real_units: Bool[Any, " units"]

    @property
    def by_unit(self) -> Row:
        """Each unit's first row."""
        return {name: column[self.first_rows] for name, column in self.columns.items()}


class UnitCalls:
    """A model's methods, on a vector of parameters and a vector of one unit's states."""

    def __init__(self, calls: Calls, row: Row, guessed: Mapping[str, tuple[int, ...]]) -> None:
        self.calls, self.name = calls, type(calls.model).__name__
        values = jnp.ones(len(calls.names))
        self.shapes = dict(guessed) | self._shapes_of(lambda p: calls.call("prior", p, row), values)
        self.linked = calls.writes("transition")
        if not self.shapes:
            raise DataError(
                f"{self.name} has no states. Give it a prior method; or for a chain, a transition "
                "method, and rough values of its states from start."
            )
        if taken := [name for name in self.shapes if name in (*calls.names, "sample", "unit")]:
            raise DataError(f"{self.name} uses the name {taken[0]!r} twice: rename that state.")
        self.size = sum(map(math.prod, self.shapes.values()))
        before = self.split(jnp.zeros(self.size))
        method, inputs = ("transition", (before, row)) if self.linked else ("prior", (row,))
        given = self._shapes_of(lambda p: calls.call(method, p, *inputs), values)
        if given != self.shapes:
            raise DataError(
                f"{self.name}.{method} gives the states {given}, but prior and start give "
                f"{self.shapes}. Make their names and shapes agree."
            )

    def _shapes_of(self, function: Any, values: Array) -> dict[str, tuple[int, ...]]:
        shapes = {}

        def look(values: Array) -> None:
            found = function(self.calls.by_name(values))
            if not isinstance(found, Mapping) or not all(
                hasattr(d, "log_prob") for d in found.values()
            ):
                raise DataError(
                    f"{self.name}'s prior and transition must each return a dictionary of NumPyro "
                    'distributions, as in {"effect": dist.Normal(0, p["sd"])}.'
                )
            for name, item in found.items():
                if type(getattr(item.support, "base_constraint", item.support)).__name__ != "_Real":
                    raise DataError(
                        f"The state {name!r} of {self.name} is bounded or discrete, and Laplace's "
                        "approximation needs an unbounded one. Model its logarithm or its logit."
                    )
                shapes[name] = tuple(item.shape())

        jax.eval_shape(look, values)
        return shapes

    def split(self, x: Float[Array, " k"]) -> dict[str, Array]:
        """Name a unit's states."""
        found, first = {}, 0
        for name, shape in self.shapes.items():
            found[name], first = (
                x[first : first + math.prod(shape)].reshape(shape),
                first + math.prod(shape),
            )
        return found

    def _both(self, values: Array, x: Array) -> dict[str, Array]:
        return self.calls.by_name(values) | self.split(x)

    def _distributions(self, values: Array, before: Array | None, row: Row) -> Any:
        p, row = self.calls.by_name(values), widened(row)
        if before is None:
            return self.calls.call("prior", p, row)
        return self.calls.call("transition", p, self.split(before), row)

    def datum(self, values: Array, x: Array, row: Row) -> Array:
        """Return a row's negative log-likelihood."""
        found = self.calls.call("nll", self._both(values, x), widened(row))
        if found is None:
            raise DataError(f"{self.name}.nll returned nothing: add a return.")
        terms = jnp.asarray(found, values.dtype)
        if terms.size > max(column.size for column in row.values()):
            raise DataError(
                f"{self.name}.nll gives {terms.size} terms for one row, so each datum would count "
                "several times. prior describes one unit's states, not every unit's. If you do "
                "mean these terms, return their sum."
            )
        return terms.sum()

    def state(self, values: Array, x: Array, row: Row, before: Array | None = None) -> Array:
        """Return the negative log density of a unit's states."""
        own, given = self.split(x), self._distributions(values, before, row)
        terms = (item.log_prob(own[name]).sum() for name, item in given.items())
        return -sum(terms, jnp.zeros((), values.dtype))

    def report(self, values: Array, x: Array, row: Row) -> dict[str, Array]:
        """Return a unit's states, and what the model derives from them."""
        derived = self.calls.call("derived", self._both(values, x), widened(row))
        if not isinstance(derived, Mapping):
            raise DataError(f"{self.name}.derived must return a dictionary by name.")
        if taken := [name for name in derived if name in (*self.shapes, *self.calls.names)]:
            raise DataError(f"{self.name}.derived repeats the name {listing(taken)}: rename it.")
        return self.split(x) | {name: jnp.asarray(a, values.dtype) for name, a in derived.items()}

    def _draw_state(
        self, key: Array, values: Array, x: Array, row: Row, before: Any = None
    ) -> Array:
        """Draw a unit's states. One with a flat prior stays as it is in `x`."""
        own = self.split(x)
        for i, (name, item) in enumerate(self._distributions(values, before, row).items()):
            own[name] = item.sample(jax.random.fold_in(key, i))
        return jnp.concatenate([own[name].ravel() for name in self.shapes])

    def draw(
        self, key: PRNGKeyArray, values: Array, states: Array, data: Units, *, process: bool
    ) -> tuple[Units, Array]:
        """Simulate a data set and its states. A row's draw does not depend on the padding."""

        def keys(stream: int, count: int) -> Array:
            own = jax.random.fold_in(key, stream)
            return jax.vmap(lambda i: jax.random.fold_in(own, i))(jnp.arange(count))

        def link(before: Array, now: Any) -> tuple[Array, Array]:
            key, x, row = now
            return (self._draw_state(key, values, x, row, before),) * 2

        units = (keys(0, len(states)), states, data.by_unit)
        if process and self.linked:
            key_0, *rest = jax.tree.map(lambda x: x[0], units)
            first = self._draw_state(key_0, values, *rest)
            later = lax.scan(link, first, jax.tree.map(lambda x: x[1:], units))[1]
            states = jnp.concatenate([first[None], later])
        elif process:
            states = jax.vmap(lambda k, x, row: self._draw_state(k, values, x, row))(*units)
        states = jnp.where(data.real_units[:, None], states, 0)

        def row(key: Array, x: Array, row: Row) -> Row:
            return self.calls.checked_draw(key, self._both(values, x), row)

        new = jax.vmap(row)(keys(1, len(data.unit)), states[data.unit], data.columns)
        new = {name: x.astype(data.columns[name].dtype) for name, x in new.items()}
        return data._replace(columns=data.columns | new), states

    def reading(self, row: Row, traced: "Functions | None" = None) -> list[str]:
        """Stamp all that a simulation would now read, to see later whether it has changed."""
        p = self._both(jnp.ones(len(self.calls.names)), jnp.zeros(self.size))
        return stamp(traced or self.traced(row)) + self.calls.draw_stamp(p, row)

    def traced(self, row: Row) -> "Functions":
        """Trace the methods as they stand now."""
        values, x = jnp.ones(len(self.calls.names)), jnp.zeros(self.size)
        order: list[str] = []

        def report(*inputs: Any) -> Any:
            order.extend(found := self.report(*inputs))
            return found

        step = trace(self.state, values, x, row, x) if self.linked else None
        own = [trace(function, values, x, row) for function in (self.datum, self.state, report)]
        return Functions(*own, step, tuple(order))  # type: ignore[call-arg, arg-type]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Functions:
    """The traced methods of `UnitCalls`, and the names that `report` gives, in order."""

    datum: Traced
    prior: Traced
    report: Traced
    transition: Traced | None
    reported: tuple[str, ...] = dataclasses.field(metadata={"static": True})


class UnitObjective(LatentObjective):
    """A user's model. Its data are `Units`, and each unit is a step."""

    functions: Functions

    def _one(self, values: Array, states: Float[Array, "units k"], data: Units) -> Array:
        own, rows, real = self.functions, data.by_unit, data.real_units
        terms = jax.vmap(own.datum, (None, 0, 0))(values, states[data.unit], data.columns)
        # Padding takes the first unit's states, at which the model's functions have values.
        safe = jnp.where(real[:, None], states, states[:1])
        if own.transition is None:
            hidden = jax.vmap(own.prior, (None, 0, 0))(values, safe, rows)
        else:
            first, later = (
                jax.tree.map(lambda x, at=at: x[at], rows) for at in (0, slice(1, None))
            )
            steps = jax.vmap(own.transition, (None, 0, 0, 0))(values, safe[1:], later, safe[:-1])
            hidden = jnp.concatenate([own.prior(values, safe[0], first)[None], steps])
        filler = (states**2 + math.log(2 * math.pi)).sum(1) / 2
        return jnp.where(data.real_rows, terms, 0).sum() + jnp.where(real, hidden, filler).sum()

    def joint(self, values: Array, states: States, data: Units) -> Array:
        return by_lane(self._one, values, states, data)  # type: ignore[no-any-return]


def _row_count(data: Columns) -> int:
    lengths = {len(column) for column in data.values() if np.ndim(column)}
    if len(lengths) != 1:
        raise DataError(
            "A model with states needs a table: give every array the same number of rows."
        )
    return lengths.pop()


def _units(data: Columns, unit: Any, rows: int, units: int) -> Units:
    """Pad a data set by repeating its last row. `unit` counts from 0."""
    xp, count = namespace(unit, *data.values()), len(unit)
    index = np.minimum(np.arange(rows), count - 1)
    columns = {k: x[index] if np.ndim(x) else xp.broadcast_to(x, rows) for k, x in data.items()}
    unit = xp.asarray(unit)
    order = xp.argsort(unit, stable=True)
    first = order[xp.minimum(xp.searchsorted(unit[order], np.arange(units)), count - 1)]
    return Units(
        columns, unit[index], np.arange(rows) < count, first, np.arange(units) <= unit.max()
    )


def _guessed(calls: Calls, data: Columns) -> tuple[Any, dict[str, Any]]:
    """Return the model's first parameters, and its first states by row."""
    start, rows = calls.call("start", data), _row_count(data)
    if not isinstance(start, Mapping):
        raise DataError(f"{type(calls.model).__name__}.start must return a dictionary by name.")
    blank, states = np.full((1, 1, len(calls.names)), np.nan), {}
    for name in (name for name in start if name not in calls.names):
        x = (xp := namespace(start[name])).asarray(start[name], float)
        states[name] = x if x.shape[:1] == (rows,) else xp.broadcast_to(x, (rows, *x.shape))
    values = {name: x for name, x in start.items() if name in calls.names}
    return starting_at(blank, calls.names, values)[0, 0], states


def _member(own: UnitCalls, data: Units, guess: Any, states: Mapping[str, Any]) -> Member:
    xp, count = namespace(guess, data.unit, *states.values()), len(data.first_rows)
    parts = [
        xp.asarray(states[name])[data.first_rows] if name in states else np.zeros(count)
        for name in own.shapes
    ]
    parts = [
        xp.broadcast_to(x.reshape(count, -1), (count, int(np.prod(shape))))
        for x, shape in zip(parts, own.shapes.values(), strict=True)
    ]
    first = xp.concatenate(parts, 1)
    first = xp.where(data.real_units[:, None] & xp.isfinite(first), first, 0)
    return Member(data, guess, first, np.full((len(guess),) * 2, np.nan))


def _prepared(calls: Calls, data: Units, states: Mapping[str, Any]) -> tuple[UnitCalls, Any]:
    row = as_working(take(data.columns, 0))
    own = UnitCalls(calls, row, {name: x.shape[1:] for name, x in states.items()})
    return own, UnitObjective(calls.transforms, own.traced(row), linked=own.linked)


def _has_gaps(labels: Any) -> Any:
    """Tell whether a chain's units are numbers that do not rise evenly."""
    xp, steps = namespace(labels), namespace(labels).diff(labels)
    least = xp.where(steps > 0, steps, xp.inf).min(initial=xp.inf)
    return (steps > 1.001 * least).any()


def _check_order(model: Any, own: UnitCalls, labels: Sequence[np.ndarray | None]) -> None:
    """Refuse a chain whose units are words or dates, since those show neither order nor gaps."""
    if own.linked and any(item is not None and item.dtype.kind not in "iuf" for item in labels):
        raise DataError(
            f"A chain needs numbers in {model.by}, such as years, to know its order and its gaps. "
            "Code that column as evenly spaced numbers."
        )


def _coded(item: Any, by: str | None, sample: str) -> tuple[Any, np.ndarray | None]:
    """Return a data set whose units are numbers, and the units' own labels."""
    table = item if isinstance(item, Mapping) else as_frame(item)
    if by is None or table is None:
        return item, None
    if not isinstance(by, str):
        raise DataError(f"by names one column, not {by!r}. Join several into one beforehand.")
    if by not in table:
        raise DataError(f"Sample {sample!r} has no column {by!r}, which the model's by names.")
    codes, labels = pd.factorize(column := pd.Series(table[by]), sort=True)
    if (codes < 0).any():
        raise DataError(
            f"Sample {sample!r}, row {codes.argmin() + 1}: {by} is blank. Fill it in, or remove "
            "the row."
        )
    numeric = pd.api.types.is_numeric_dtype(column)
    return (item if numeric else {**table, by: codes}), np.asarray(labels)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class UnitSetup(TableSetup):
    """`units` has each sample's labels for its units."""

    own: UnitCalls
    read: list[str]
    units: list[np.ndarray]
    process: bool = True
    fitted: Any = None

    def simulator(self, values: Float[np.ndarray, "samples p"]) -> tuple[Problem, np.ndarray, Any]:
        members = self.problem.data

        def draw(key: Array, values: Array, member: Member) -> Member:
            data, states = self.own.draw(
                key, values, member.states, member.data, process=self.process
            )
            return member._replace(data=data, states=states)

        with computing():
            if self.own.reading(as_working(cast(take(members.data.columns, (0, 0))))) != self.read:
                raise DataError(CHANGED)
            key = replicate_key(jnp.zeros(3, jnp.uint32))
            traced = trace(draw, key, *cast((values[0], take(members, 0))))
        members = members._replace(states=np.nan_to_num(self.fitted))
        return dataclasses.replace(self.problem, data=members), values, traced


def set_up(model: Any, data: Any, samples: Sequence[Any] | None) -> Setup:
    """Check and stack a user's data sets."""
    labels, items = split_batch(data, samples)
    coded = [_coded(item, model.by, name) for item, name in zip(items, labels, strict=True)]
    _, given, absent = labelled_sets([item for item, _ in coded], labels)
    calls, counts = Calls(snapshot(model), absent), np.array([*map(_row_count, given)])
    problems = np.array([f"Sample {name!r} has no rows: leave it out." for name in labels], object)
    problems[counts > 0] = ""
    if not counts.any():
        raise DataError(problems[0])
    usable = np.where(counts > 0, np.arange(len(counts)), counts.argmax())
    keys = [given[i][model.by] if model.by else np.arange(counts[i]) for i in usable]
    found = [np.unique(key, return_inverse=True) for key in keys]
    sizes = bucket(int(counts.max())), bucket(max(len(own) for own, _ in found))
    padded = [_units(given[i], unit, *sizes) for i, (_, unit) in zip(usable, found, strict=True)]
    with computing():
        guesses = [jax.tree.map(np.asarray, _guessed(calls, given[i])) for i in usable]
        kinds = _column_types(calls, padded, guesses[0][1])
        padded = [p._replace(columns=jax.tree.map(np.asarray, p.columns, kinds)) for p in padded]
        own, objective = _prepared(calls, cast(padded[0]), guesses[0][1])
        read = own.reading(as_working(cast(take(padded[0].columns, 0))), objective.functions)
    for i, (order, _) in enumerate(found):
        if own.linked and not problems[i] and _has_gaps(order):
            at = order[np.diff(order).argmax()]
            problems[i] = (
                f"Sample {labels[i]!r}: the chain has a gap after {model.by} {at:g}. Add a row for "
                f"each missing {model.by}, with a column that tells nll to give it 0."
            )
    _check_order(model, own, [names for _, names in coded])
    members = [_member(own, item, *guess) for item, guess in zip(padded, guesses, strict=True)]
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *members)
    bounds = bounds_of(calls.table, len(labels))
    return UnitSetup(
        problem=Problem(objective, calls.table, stacked, *bounds, problems == ""),
        data=given,
        samples=labels,
        problems=problems,
        active=np.ones(bounds[0].shape, bool),
        observations=counts,
        own=own,
        read=read,
        units=[
            np.arange(n) if names is None else names
            for n, (_, names) in zip(counts, coded, strict=True)
        ],
    )


def _column_types(calls: Calls, sets: Sequence[Units], states: Mapping[str, Any]) -> dict[str, Any]:
    """Return a type for each column that holds every data set's values, and simulated ones."""
    kinds = {k: np.result_type(*{item.columns[k].dtype for item in sets}) for k in sets[0].columns}
    if not calls.writes("draw"):
        return kinds
    row = as_working(cast(take(sets[0].columns, 0)))
    own = UnitCalls(calls, row, {name: x.shape[1:] for name, x in states.items()})
    p = calls.by_name(jnp.ones(len(calls.names))) | own.split(jnp.zeros(own.size))
    drawn = jax.eval_shape(calls.checked_draw, jax.random.key(0), p, row)
    return kinds | {name: float for name, kind in drawn.items() if kind.dtype.kind == "f"}


def bind(model: Any, data: Any) -> Problem:
    """Join one data set to a model. If its units are traced, there is room for one a row."""
    if isinstance(data, list):
        raise DataError("estimate fits one data set. For a batch, use jax.vmap of it, or fit.")
    names = None
    if not is_traced(data) and model.by:
        data, names = _coded(data, model.by, "all")
    if model.by and model.by not in data:
        raise DataError(f"The data have no column {model.by!r}, which the model's by names.")
    key = data[model.by] if model.by else None
    calls, data = pure_columns(model, data)
    rows = _row_count(data)
    if is_traced(key):
        order, unit = jnp.unique(key, return_inverse=True, size=rows, fill_value=key.max())  # type: ignore[arg-type, union-attr]
    else:
        order, unit = np.unique(np.arange(rows) if key is None else key, return_inverse=True)  # type: ignore[assignment]
    padded = _units(data, unit.ravel(), rows, len(order))
    guess, states = _guessed(calls, data)
    own, objective = _prepared(calls, padded, states)
    _check_order(model, own, [names])
    valid = ~_has_gaps(order) if own.linked else True
    member = as_working(_member(own, padded, guess, states))
    lower, upper = as_working(take(bounds_of(calls.table, 1), 0))
    return Problem(objective, calls.table, member, lower, upper, valid)


def unit_estimates(objective: UnitObjective, row: tuple[Solution, Member]) -> tuple[Any, Any]:
    """Return one fit's states and derived quantities by unit, and their standard errors."""
    (found, member), data = row, row[1].data
    report = jax.vmap(objective.functions.report, (None, 0, 0))
    values, se = with_errors(
        lambda *at: report(*at, data.by_unit), normal_of(objective, found, member), by_step=True
    )

    def known(where: Any, tree: Any) -> Any:
        return jax.tree.map(lambda x: jnp.where(where & data.real_units, x.T, jnp.nan).T, tree)

    return known(jnp.isfinite(found.nll), values), known(found.ok, se)
