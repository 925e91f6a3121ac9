"""A user's `Model` and data sets in the form that the engine runs."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, UInt32

from jaxcc.errors import DataError, listing
from jaxcc.inference import padding
from jaxcc.inference.frames import Columns, gaps, labelled_sets, numeric_columns
from jaxcc.inference.objective import LaneByLane, TracedObjective
from jaxcc.inference.optimum import as_working
from jaxcc.inference.padding import Padded
from jaxcc.inference.parameters import Linear, Parameter, bounds_of, check_table, convert
from jaxcc.inference.prepared import Binding, Setup, starting_at
from jaxcc.inference.problem import Problem
from jaxcc.inference.solution import Solution
from jaxcc.inference.starts import table_starts
from jaxcc.inference.status import Status
from jaxcc.runtime.arrays import namespace
from jaxcc.runtime.keys import replicate_key
from jaxcc.runtime.programs import program
from jaxcc.runtime.settings import cast, computing, using
from jaxcc.runtime.tiling import bucket, map_rows, take
from jaxcc.runtime.traced import Traced, call, trace

_TABLE_COLUMNS = (
    "sample", "nll", "parameters", "aic", "aicc", "status", "at_bound", "undetermined",
    "iterations", "observations", "message", "rank", "name", "model", "weight", "replicate",
)  # fmt: skip


class _UserObjective(TracedObjective):
    def starts(
        self, table: Sequence[Parameter], members: Padded, lower: Any, upper: Any, count: int
    ) -> Float[Any, "members count p"]:
        """Begin at the model's own guess, and spread about it where the table gives no range."""
        xp, plain = namespace(members.guess), table_starts(table, count)
        open_ended = np.array(
            [not np.isfinite(r.search or (r.lower, r.upper)).all() for r in table]
        )
        x = convert(self.transforms, "to_working", plain)
        guess = convert(self.transforms, "to_working", members.guess)[:, None]
        moved = convert(self.transforms, "to_natural", guess + (x - x[:1])[None])
        use = (open_ended[None] | (np.arange(count) == 0)[:, None])[None] & xp.isfinite(moved)
        return xp.where(use, moved, plain[None])


class _SizedObjective(_UserObjective, LaneByLane):
    """It branches on a data set's size, so lanes must not be evaluated together."""


def _scaled(row: Parameter) -> Parameter:
    """Give a parameter with no transform a working unit that suits its range or start."""
    low, high = row.search or (row.lower, row.upper)
    size = (high - low) / 8 if math.isfinite(high - low) else abs(row.start or 0) / 2
    if row.transform != Linear() or size < 2:
        return row
    return dataclasses.replace(row, transform=Linear(2.0 ** int(math.log2(size))))


class _Calls:
    """A model's methods as functions of a vector of parameters, with their faults explained."""

    def __init__(self, model: Any, absent: Mapping[str, str]) -> None:
        self.model, self.absent = model, absent
        self.table = tuple(map(_scaled, check_table(model.table())))
        self.names = tuple(row.name for row in self.table)
        self.transforms = tuple(row.transform for row in self.table)
        if taken := [name for name in self.names if name in _TABLE_COLUMNS]:
            raise DataError(f"The results use the name {taken[0]!r}: rename that parameter.")

    def _call(self, method: str, *inputs: Any) -> Any:
        where = f"{type(self.model).__name__}.{method}"
        try:
            return getattr(self.model, method)(*inputs)
        except KeyError as error:
            name, columns = error.args[0], listing(inputs[-1])
            cause = self.absent.get(name) or (
                f"the data have only {columns}, and the table {listing(self.names)}."
            )
            raise DataError(f"{where} asks for {name!r}, but {cause}") from error
        except jax.errors.JAXTypeError as error:
            error.add_note(
                f"JAX traces {where}: use jax.numpy in place of NumPy, SciPy and math, and "
                "jnp.where in place of if."
            )
            raise

    def _by_name(self, values: Array) -> dict[str, Array]:
        return {name: values[j] for j, name in enumerate(self.names)}

    def terms(self, values: Array, data: Any) -> Array:
        found = self._call("nll", self._by_name(values), _widened(data))
        if found is None:
            raise DataError(f"{type(self.model).__name__}.nll returned nothing: add a return.")
        return jnp.asarray(found, values.dtype)

    def nll(self, values: Array, data: Any) -> Array:
        return self.terms(values, data).sum()

    def draw(self, key: Array, values: Array, data: Columns) -> Columns:
        new = self._call("draw", key, self._by_name(values), _widened(data))
        if not isinstance(new, Mapping) or any(
            name not in data or jnp.shape(column) != data[name].shape
            for name, column in new.items()
        ):
            raise DataError(
                f"{type(self.model).__name__}.draw must return a dictionary of some of the data's "
                f"columns ({listing(data)}), each with the shape that it has there."
            )
        return dict(new)

    def guess(self, data: Any) -> Float[Any, " p"]:
        blank = np.full((1, 1, len(self.names)), np.nan)
        return starting_at(blank, self.names, self._call("start", data))[0, 0]


def _widened(data: Any) -> Any:
    """Give whole numbers JAX's widest type, so that the cube of a length cannot overflow."""
    return jax.tree.map(lambda a: a.astype(int) if a.dtype == np.int32 else a, data)


def _same(one: Any, other: Any) -> bool:
    pairs = list(zip(*map(jax.tree.leaves, (one, other)), strict=True))
    return all(np.allclose(a, b, 1e-11, 1e-11, equal_nan=True) for a, b in pairs) and all(
        np.isfinite(a).any() for a, _ in pairs
    )


def _evaluate(function: Any, *inputs: Any) -> Any:
    return program(call)(trace(function, *cast(inputs)), cast(inputs))


def _probes(sets: Sequence[Columns]) -> list[int]:
    """Choose the shortest, a middling and the longest data set that have no gaps, if any do."""
    order = np.argsort([padding.row_count(data) for data in sets], stable=True).tolist()
    chosen = [order[0], order[len(order) // 2], order[-1]]
    if any(gaps(sets[i]) for i in chosen):
        order = [i for i in order if not gaps(sets[i])] or order
    return list(dict.fromkeys([order[0], order[len(order) // 2], order[-1]]))


def _rows_are_independent(calls: _Calls, sets: Sequence[Columns], members: Padded) -> bool:
    """Tell whether summing rows one by one gives the model's own likelihood, at several points."""
    points = table_starts(calls.table, 8).clip(*bounds_of(calls.table, 1))

    def by_row(values: Array, member: Padded) -> Array:
        return padding.sum_of_rows(lambda row: calls.nll(values, row), member)

    with using(precision="float64", device="cpu"), computing():
        for i in _probes(sets):
            values = np.r_[points, np.where(np.isnan(g := members.guess[i]), points[0], g)[None]]
            whole = _evaluate(jax.vmap(calls.nll, (0, None)), values, sets[i])
            try:
                apart = _evaluate(jax.vmap(by_row, (0, None)), values, take(members, i))
            except Exception:  # it ran on the whole, so it can only be failing on a single row
                return False
            if not _same(whole, apart):
                return False
    return True


def _problem(
    calls: _Calls, sets: Sequence[Columns], valid: np.ndarray
) -> tuple[Problem, list[padding.Shapes], bool]:
    """Return the problem, the data sets' distinct shapes, and whether rows are taken one by one."""
    with computing():
        guesses = np.array([calls.guess(data) for data in sets], float)
    by_row = padding.is_table(sets)
    if by_row:
        members, shapes = padding.stack(sets, guesses, bucket(max(map(padding.row_count, sets))))
        by_row = _rows_are_independent(calls, sets, members)
    if not by_row:
        members, shapes = padding.stack(sets, guesses)

    def nll(values: Array, member: Padded) -> Array:
        if by_row:
            return padding.sum_of_rows(lambda row: calls.nll(values, row), member)
        return padding.at_own_size(lambda data: calls.nll(values, data), member, shapes)  # type: ignore[no-any-return]

    with computing():
        function = trace(nll, *cast((guesses[0], take(members, 0))))
    kind = _UserObjective if by_row or len(shapes) == 1 else _SizedObjective
    bounds = bounds_of(calls.table, len(sets))
    return (
        Problem(kind(calls.transforms, function), calls.table, members, *bounds, valid),
        shapes,
        by_row,
    )


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _TableSetup(Setup):
    """Its `data` is a list of dictionaries of arrays."""

    def mismatch(self, other: Any) -> str:
        alike = self.samples == other.samples and (self.observations == other.observations).all()
        shared = [name for name in self.data[0] if name in other.data[0]]
        if alike and shared:
            pairs = zip(self.data, other.data, strict=True)
            if all(np.array_equal(a[k], b[k], equal_nan=True) for a, b in pairs for k in shared):
                return ""
        return "it has other samples, rows or values. Fit every model to the same data."


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _UserSetup(_TableSetup):
    calls: _Calls
    sets: list[Columns]  # the data, with a stand-in for any set that is empty

    def solve(self, starts: int, start: Mapping[str, Any] | None, **search: Any) -> Solution:
        found = super().solve(starts, start, **search)
        for i in np.flatnonzero(found.codes == Status.NON_FINITE).tolist():
            if missing := gaps(self.data[i]):
                found.codes[i], self.problems[i] = Status.INVALID_DATA, (
                    f"{self.place(i)}: the likelihood has no value, and there are missing values "
                    f"in {missing}. Remove those rows, or fill them in."
                )  # fmt: skip
        return found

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
        problem, shapes, padded = _problem(calls, sets, self.problem.valid)
        with using(precision="float64", device="cpu"), computing():
            for i in _probes(sets) if padded else ():
                whole, longer = (
                    _evaluate(drawn, identity, values[i], data)
                    for data in (sets[i], take(problem.data.columns, i))
                )
                own = {name: column.shape for name, column in whole.items()}
                padded = padded and _same(whole, padding.cut(longer, own))

        def draw(key: Array, values: Array, member: Padded) -> Padded:
            def filled(data: Columns) -> Columns:
                new = calls.draw(key, values, data)
                return padding.refilled(member.columns, new, member.rows if padded else None)

            if padded:
                return member._replace(columns=filled(member.columns))
            return member._replace(columns=padding.at_own_size(filled, member, shapes))

        with computing():
            examples = cast((values[0], take(problem.data, 0)))
            return problem, values, trace(draw, replicate_key(identity), *examples)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SavedSetup(_TableSetup):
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
    calls = _Calls(model, absent)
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
    problem, shapes, by_row = _problem(calls, sets, valid)
    with computing():
        terms = jax.eval_shape(calls.terms, *cast((problem.lower[0], sets[0]))).size
    rows = problem.data.rows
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
        observations=valid * rows * max(terms // rows[0], 1),
        notes=(slow,) * (not by_row and len(shapes) > 1),
        calls=calls,
        sets=sets,
    )


def bind(model: Any, data: Any) -> Binding:
    """Join one data set, whose arrays may be traced, to a user's model."""
    absent: list[str] = []
    if isinstance(data, pd.DataFrame):
        data, absent = numeric_columns(data)
    elif isinstance(data, list):
        raise DataError("estimate fits one data set. For a batch, use jax.vmap of it, or fit.")
    calls = _Calls(model, dict.fromkeys(absent, "it holds something other than numbers."))
    data = as_working(jax.tree.map(jnp.asarray, data, is_leaf=lambda leaf: isinstance(leaf, list)))
    lower, upper = as_working(take(bounds_of(calls.table, 1), 0))
    member = Padded(data, None, None, as_working(calls.guess(data)))
    function = trace(lambda values, member: calls.nll(values, member.columns), lower, member)
    return Binding(_UserObjective(calls.transforms, function), calls.table, member, lower, upper)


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
    sets = [padding.cut(take(drawn, i), shapes) for i in range(len(ids))]
    flat = {len(shape) for shape in shapes.values()} == {1} and padding.is_table([old])
    return [pd.DataFrame(data) for data in sets] if flat else sets
