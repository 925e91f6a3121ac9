"""A `LatentModel`'s methods as functions of one row or one unit, and the objective they make.

The engine calls them a row at a time, so no term can reach beyond the band, and padding is exact.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcc.errors import DataError, listing
from jaxcc.inference.calls import Calls, widened
from jaxcc.inference.latent.banded import States
from jaxcc.inference.latent.objective import LatentObjective, by_lane
from jaxcc.runtime.traced import Traced, trace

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
        self.linked = type(calls.model).transition.__module__ != "jaxcc.inference.latent.model"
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
