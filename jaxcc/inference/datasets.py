"""A user's `Model` and data sets, checked and padded into the form that the engine runs.

Where a model's rows are independent, each row is evaluated by itself and the padding is masked.
Any other model (one that takes a mean over rows, say) sees its data cut back to their own size,
at the cost of compiling each size. Which kind a model is, is found by trying both.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxcc.errors import DataError
from jaxcc.inference.calls import (
    Calls,
    Columns,
    gaps,
    labelled_sets,
    numeric_columns,
    snapshot,
    without_overflow,
)
from jaxcc.inference.solve.objective import LaneByLane, TracedObjective
from jaxcc.inference.solve.optimum import as_working
from jaxcc.inference.solve.parameters import Parameter, bounds_of, starts_about
from jaxcc.inference.solve.problem import Problem
from jaxcc.inference.solve.setup import Setup
from jaxcc.inference.solve.solution import Solution
from jaxcc.runtime.arrays import is_traced
from jaxcc.runtime.keys import replicate_key
from jaxcc.runtime.programs import program
from jaxcc.runtime.settings import cast, computing, using
from jaxcc.runtime.sizes import bucket
from jaxcc.runtime.tiling import map_rows, take
from jaxcc.runtime.traced import CHANGED, Traced, call, trace
from jaxcc.status import Status

Shapes = dict[str, tuple[int, ...]]


class Padded(NamedTuple):
    """A data set's padded columns, its rows, the number of its shape, and a first start."""

    columns: Columns
    rows: Any
    shape: Any
    guess: Any


def row_count(data: Columns) -> int:
    """Return the length of a data set's longest column, or 1 if it has only single numbers."""
    return max((len(column) for column in data.values() if np.ndim(column)), default=1)


def is_table(sets: Sequence[Columns]) -> bool:
    """Tell whether every set's arrays have the same rows, and the sets differ only in how many."""
    return len({tuple(column.shape[1:] for column in data.values()) for data in sets}) == 1 and all(
        len({len(column) for column in data.values() if column.ndim}) == 1 for data in sets
    )


def stack(
    sets: Sequence[Columns], guesses: np.ndarray, rows: int = 0
) -> tuple[Padded, list[Shapes]]:
    """Stack data sets, padded to at least `rows` by repeating their last values.

    Also returns the distinct shapes, which `Padded.shape` numbers.
    """
    own = [tuple(column.shape for column in data.values()) for data in sets]
    numbers = {shape: i for i, shape in enumerate(dict.fromkeys(own))}
    columns = {}
    for j, name in enumerate(sets[0]):
        size = np.max([shape[j] for shape in numbers], axis=0).astype(int)
        size[:1] = np.maximum(size[:1], rows)
        kind = np.result_type(*{data[name].dtype for data in sets})
        columns[name] = whole = np.empty((len(sets), *size), kind)
        for i, data in enumerate(sets):
            column = data[name]
            if column.ndim > 1:
                whole[i] = np.pad(column, np.c_[0 * size, size - column.shape], "edge")
            elif column.ndim:
                whole[i, : len(column)], whole[i, len(column) :] = column, column[-1]
            else:
                whole[i] = column
    counts, index = np.array([*map(row_count, sets)]), np.array([numbers[shape] for shape in own])
    shapes = [dict(zip(sets[0], shape, strict=True)) for shape in numbers]
    return Padded(columns, counts, index, guesses), shapes


def cut(columns: Columns, shapes: Shapes) -> Columns:
    """Cut padded columns back to a data set's own shapes."""
    return {name: columns[name][tuple(map(slice, shape))] for name, shape in shapes.items()}


def at_own_size(function: Callable[[Columns], Any], member: Padded, shapes: list[Shapes]) -> Any:
    """Apply a function to a data set without its padding."""
    branches = [lambda columns, own=own: function(cut(columns, own)) for own in shapes]
    return lax.switch(member.shape, branches, member.columns)


def sum_of_rows(function: Callable[[Columns], Any], member: Padded) -> jax.Array:
    """Apply a function to each row as a data set of its own, and sum over the real rows."""
    listed = {name: column[:, None] for name, column in member.columns.items() if column.ndim}
    terms = jax.vmap(lambda row: function({**member.columns, **row}))(listed)
    return jnp.where(jnp.arange(len(terms), dtype=member.rows.dtype) < member.rows, terms, 0).sum()


def refilled(columns: Columns, new: Columns, rows: Any = None) -> Columns:
    """Put new values in the padded columns. Padding beyond `rows` repeats the last real row."""
    result = dict(columns)
    for name, values in new.items():
        old, values = columns[name], jnp.asarray(values)
        if rows is not None and values.ndim:
            values = values[jnp.minimum(jnp.arange(len(values)), rows - 1)]
        result[name] = lax.dynamic_update_slice(old, values.astype(old.dtype), (0,) * old.ndim)
    return result


class _UserObjective(TracedObjective):
    def starts(
        self, table: Sequence[Parameter], members: Padded, lower: Any, upper: Any, count: int
    ) -> Float[Any, "members count p"]:
        return starts_about(table, members.guess, count)


class _SizedObjective(_UserObjective, LaneByLane):
    """It branches on a data set's size, so lanes must not be evaluated together."""


def _same(one: Any, other: Any) -> bool:
    pairs = list(zip(*map(jax.tree.leaves, (one, other)), strict=True))
    return all(np.allclose(a, b, 1e-11, 1e-11, equal_nan=True) for a, b in pairs) and all(
        np.isfinite(a).any() for a, _ in pairs
    )


def _evaluate(function: Any, *inputs: Any) -> Any:
    return program(call)(trace(function, *cast(inputs)), cast(inputs))


def _probes(sets: Sequence[Columns]) -> list[int]:
    """Choose the shortest, a middling and the longest data set that have no gaps, if any do."""
    order = np.argsort([row_count(data) for data in sets], stable=True).tolist()
    chosen = [order[0], order[len(order) // 2], order[-1]]
    if any(gaps(sets[i]) for i in chosen):
        order = [i for i in order if not gaps(sets[i])] or order
    return list(dict.fromkeys([order[0], order[len(order) // 2], order[-1]]))


def _rows_are_independent(calls: Calls, sets: Sequence[Columns], by_row: Problem) -> bool:
    """Tell whether summing rows one by one gives the model's own likelihood.

    They are compared at the starts, and also at an optimum: far from one, a penalty that is
    counted once for each row can be lost in the rounding of a huge likelihood.
    """
    probes = by_row.select(rows := _probes(sets))
    with using(precision="float64", device="cpu"), computing():
        function = _traced_nll(calls, probes.data, None)
        objective = _UserObjective(calls.transforms, function)
        probes = dataclasses.replace(probes, objective=objective, valid=np.ones(len(rows), bool))
        starts = probes.starts(8).clip(probes.lower[:, None], probes.upper[:, None])

        def agree(points: Float[np.ndarray, "probes points p"]) -> bool:
            apart = probes.select(np.repeat(np.arange(len(rows)), 8)).evaluate(np.vstack([*points]))
            whole = [
                _evaluate(jax.vmap(calls.nll, (0, None)), x, sets[i])
                for x, i in zip(points, rows, strict=True)
            ]
            return _same(list(apart.reshape(len(rows), 8)), whole)

        return agree(starts) and agree(probes.solve(starts).values[:, None].repeat(8, 1))


def _traced_nll(calls: Calls, members: Padded, shapes: list[Shapes] | None) -> Traced:
    """Trace the likelihood at each data set's own size, or with no `shapes` row by row."""

    def nll(values: Array, member: Padded) -> Any:
        if shapes is None:
            return sum_of_rows(lambda row: calls.nll(values, row), member)
        return at_own_size(lambda data: calls.nll(values, data), member, shapes)

    with computing():
        return trace(nll, *cast((members.guess[0], take(members, 0))))


def _problem(
    calls: Calls, sets: Sequence[Columns], valid: np.ndarray, by_row: bool
) -> tuple[Problem, list[Shapes]]:
    """Return the problem, and the data sets' distinct shapes."""
    with computing():
        guesses = np.array([calls.guess(data) for data in sets], float)
    rows = bucket(max(map(row_count, sets))) if by_row else 0
    members, shapes = stack(sets, guesses, rows)
    kind = _UserObjective if by_row or len(shapes) == 1 else _SizedObjective
    objective = kind(calls.transforms, _traced_nll(calls, members, None if by_row else shapes))
    return Problem(
        objective, calls.table, members, *bounds_of(calls.table, len(sets)), valid
    ), shapes


def _draw_stamp(calls: Calls, data: Columns) -> list[str]:
    with using(precision="float64", device="cpu"), computing():
        return calls.draw_stamp(*cast((dict.fromkeys(calls.names, 1.0), data)))


def _term_counts(calls: Calls, sets: Sequence[Columns], by_row: bool) -> np.ndarray:
    """Count each data set's observations: the terms of `nll`, or the rows if it sums them."""
    known: dict[Any, int] = {}
    counts = []
    for data in sets:
        rows, shape = row_count(data), by_row or tuple(map(np.shape, data.values()))
        if shape not in known:
            with computing():
                terms = jax.eval_shape(calls.terms, *cast((np.zeros(len(calls.names)), data)))
            known[shape] = (terms.size if terms.ndim else rows) // (rows if by_row else 1)
        counts.append(max(known[shape], 1) * (rows if by_row else 1))
    return np.array(counts)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class TableSetup(Setup):
    """Its `data` is a list of dictionaries of arrays."""

    def solve(self, starts: int, start: Mapping[str, Any] | None, **search: Any) -> Solution:
        found = super().solve(starts, start, **search)
        for i in np.flatnonzero(found.codes == Status.NON_FINITE).tolist():
            if missing := gaps(self.data[i]):
                found.codes[i], self.problems[i] = Status.INVALID_DATA, (
                    f"{self.place(i)}: the likelihood has no value, and there are missing values "
                    f"in {missing}. Remove those rows, or fill them in."
                )  # fmt: skip
        return found

    def mismatch(self, other: Any) -> str:
        shared = [name for name in self.data[0] if name in other.data[0]]
        if (
            not shared
            or self.samples != other.samples
            or not all(
                np.array_equal(a[name], b[name], equal_nan=True)
                for a, b in zip(self.data, other.data, strict=True)
                for name in shared
            )
        ):
            return "it has other samples, rows or values. Fit every model to the same data."
        if (self.observations != other.observations).any():
            return "it counts other observations. Make each nll return one term for each of them."
        return ""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _UserSetup(TableSetup):
    calls: Calls
    by_row: bool
    draw_read: list[str]
    sets: list[Columns]  # the data, with a stand-in for any set that is empty

    def simulator(self, values: Float[np.ndarray, "samples p"]) -> tuple[Problem, np.ndarray, Any]:
        calls = self.calls
        identity: Any = np.zeros(3, np.uint32)

        def drawn(identity: Array, values: Array, data: Columns) -> Columns:
            return calls.draw(replicate_key(identity), values, data)

        with computing():
            kinds = jax.eval_shape(drawn, identity, *cast((values[0], self.sets[0])))
        # Whole lengths may be simulated as fractions.
        wider = [name for name, kind in kinds.items() if kind.dtype.kind == "f"]
        sets = [data | {name: data[name].astype(float) for name in wider} for data in self.sets]
        problem, shapes = _problem(calls, sets, self.problem.valid, padded := self.by_row)
        now, before = (item.evaluate(values) for item in (problem, self.problem))
        same = np.allclose(now, before, 1e-5, 1e-5, equal_nan=True)
        if not same or _draw_stamp(calls, self.sets[0]) != self.draw_read:
            raise DataError(CHANGED)
        with using(precision="float64", device="cpu"), computing():
            for i in _probes(sets) if padded else ():
                whole, longer = (
                    _evaluate(drawn, identity, values[i], data)
                    for data in (sets[i], take(problem.data.columns, i))
                )
                own = {name: column.shape for name, column in whole.items()}
                padded = padded and _same(whole, cut(longer, own))

        def draw(key: Array, values: Array, member: Padded) -> Padded:
            def filled(data: Columns) -> Columns:
                new = calls.draw(key, values, data)
                return refilled(member.columns, new, member.rows if padded else None)

            if padded:
                return member._replace(columns=filled(member.columns))
            return member._replace(columns=at_own_size(filled, member, shapes))

        with computing():
            examples = cast((values[0], take(problem.data, 0)))
            return problem, values, trace(draw, replicate_key(identity), *examples)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SavedSetup(TableSetup):
    """What a file holds of a user's setup: all but the model's code."""

    @staticmethod
    def state_of(setup: Setup) -> dict[str, Any]:
        """Return the plain values to save."""
        own = ("data", "samples", "problems", "active", "observations", "notes")
        return {name: getattr(setup, name) for name in own} | {
            name: getattr(setup.problem, name) for name in ("names", "lower", "upper", "valid")
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Invert `state_of`."""
        table = tuple(map(Parameter, state.pop("names")))
        bounds = [state.pop(name) for name in ("lower", "upper", "valid")]
        return cls(problem=Problem(None, table, None, *bounds), **state)  # type: ignore[arg-type]

    def is_solved_by(self, setup: Setup, solution: Solution) -> bool:
        """Tell whether a setup has these bounds, and the saved likelihood at these estimates."""
        new, old = setup.problem, self.problem
        if new.names != old.names or not np.array_equal(
            (new.lower, new.upper), (old.lower, old.upper)
        ):
            return False
        ok = np.isfinite(solution.nll)
        found = new.evaluate(np.nan_to_num(solution.values))
        setup.problems[:] = self.problems
        return bool(np.allclose(found[ok], solution.nll[ok], 1e-5, 1e-5))


def set_up(model: Any, data: Any, samples: Sequence[Any] | None) -> Setup:
    """Check and stack a user's data sets."""
    labels, given, absent = labelled_sets(data, samples)
    calls = Calls(snapshot(model), absent)
    valid = np.array([all(column.size for column in item.values()) for item in given])
    problems = np.array(
        [
            f"Sample {name!r} has no rows: leave it out." * (not on)
            for name, on in zip(labels, valid.tolist(), strict=True)
        ],
        object,
    )
    if not valid.any():
        raise DataError(problems[0])
    sets = [item if on else given[valid.argmax()] for item, on in zip(given, valid, strict=True)]
    with computing():  # the model's own faults are reported here, and not taken for anything else
        jax.eval_shape(calls.nll, *cast((np.zeros(len(calls.names)), sets[0])))
    try:
        by_row = is_table(sets)
        problem, shapes = _problem(calls, sets, valid, by_row)
    except (TypeError, ValueError, IndexError, AssertionError):  # it cannot take a single row
        by_row = False
        problem, shapes = _problem(calls, sets, valid, False)
    if by_row and not (by_row := _rows_are_independent(calls, sets, problem)):
        problem, shapes = _problem(calls, sets, valid, False)
    slow = (
        f"The likelihood is not a sum over independent rows, so each of the {len(shapes)} sizes of "
        "data set was compiled by itself."
    )
    return _UserSetup(
        problem=problem,
        data=given,
        samples=labels,
        problems=problems,
        active=np.ones(problem.lower.shape, bool),
        observations=valid * _term_counts(calls, sets, by_row),
        notes=(slow,) * (not by_row and len(shapes) > 1),
        calls=calls,
        draw_read=_draw_stamp(calls, sets[0]),
        by_row=by_row,
        sets=sets,
    )


def pure_columns(model: Any, data: Any) -> tuple[Calls, Any]:
    """Return a model's calls, and one data set as JAX's arrays. They may be traced already."""
    if isinstance(data, list):
        raise DataError("estimate fits one data set. For a batch, use jax.vmap of it, or fit.")
    absent: list[str] = []
    if isinstance(data, pd.DataFrame | Mapping):
        # Nested dictionaries and what JAX already holds are taken as they are.
        ready = {
            k: v for k, v in data.items() if isinstance(v, jax.Array | Mapping) or is_traced(v)
        }
        plain, absent = numeric_columns({k: v for k, v in data.items() if k not in ready})
        data = plain | ready
    calls = Calls(model, dict.fromkeys(absent, "it holds something other than numbers."))
    data = jax.tree.map(jnp.asarray, data, is_leaf=lambda leaf: isinstance(leaf, list))
    return calls, as_working(data)


def bind(model: Any, data: Any) -> Problem:
    """Join one data set to a user's model."""
    calls, data = pure_columns(model, data)
    lower, upper = as_working(take(bounds_of(calls.table, 1), 0))
    if lower.dtype == np.float32:  # JAX then has no wider whole numbers either
        data = without_overflow(lambda data: calls.nll(lower, data), data)
    member = Padded(data, None, None, as_working(calls.guess(data)))
    function = trace(lambda values, member: calls.nll(values, member.columns), lower, member)
    filled = all(leaf.size for leaf in jax.tree.leaves(data))
    return Problem(
        _UserObjective(calls.transforms, function), calls.table, member, lower, upper, filled
    )


def _draw_columns(draw: Traced, row: tuple[Array, Padded, UInt32[Array, " 3"]]) -> Columns:
    return draw(replicate_key(row[2]), *row[:2]).columns  # type: ignore[no-any-return]


def simulate_sets(
    setup: Setup, row: int, values: Float[np.ndarray, "samples p"], ids: UInt32[np.ndarray, "n 3"]
) -> list[Any]:
    """Simulate one sample, as DataFrames if it is a plain table and otherwise as dictionaries."""
    problem, values, draw = setup.simulator(np.where(np.isfinite(values), values, values[row]))
    rows = (*take((values, problem.data), np.full(len(ids), row)), ids)
    drawn, old = map_rows(_draw_columns, draw, rows, width=8, tiles=8), setup.data[row]
    shapes = {name: column.shape for name, column in old.items()}
    sets = [cut(take(drawn, i), shapes) for i in range(len(ids))]
    flat = {len(shape) for shape in shapes.values()} == {1} and is_table([old])
    return [pd.DataFrame(data) for data in sets] if flat else sets
