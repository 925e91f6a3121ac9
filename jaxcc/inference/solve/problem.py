"""A batch of maximum-likelihood problems, and the multi-start search that solves it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcc.errors import DataError, listing, unknown, whole_number
from jaxcc.inference.solve.objective import Objective, run_with_optimizer
from jaxcc.inference.solve.optimum import Task, as_working, find_optimum, solve_rows
from jaxcc.inference.solve.parameters import Parameter
from jaxcc.inference.solve.searches import Ends, Searches, best_ends, conclude, line_up
from jaxcc.inference.solve.solution import Solution
from jaxcc.runtime import sizes
from jaxcc.runtime.arrays import namespace
from jaxcc.runtime.programs import program
from jaxcc.runtime.settings import cast, computing, current
from jaxcc.runtime.sizes import Queue
from jaxcc.runtime.tiling import join, map_chunks, map_rows, pad, take, to_host

if TYPE_CHECKING:
    import optax

MAX_ITERATIONS = 200


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """One objective, and a data set and bounds for each member of a batch.

    The pure fit's problem is of one data set, so its arrays have no axis of members, and any of
    them may be traced. It takes `optimum`, `nll` and `vector`, and a batch takes the other methods.

    Attributes:
        objective: the negative log-likelihood.
        table: its parameters. Their names and transforms are used here; bounds are per member.
        data: a tree of NumPy arrays with one row per member.
        lower: each member's lower bounds.
        upper: each member's upper bounds. Equal bounds fix a parameter.
        valid: which members to fit. The rest get the status `invalid_data`.
        hidden: the parameters that are no part of this model, and are not reported.
    """

    objective: Objective
    table: tuple[Parameter, ...]
    data: Any
    lower: Float[Any, "*members p"]
    upper: Float[Any, "*members p"]
    valid: Any = True
    hidden: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names."""
        return tuple(row.name for row in self.table)

    @property
    def reported(self) -> list[str | None]:
        """Each parameter's name, or None if it is hidden."""
        return [None if row.name in self.hidden else row.name for row in self.table]

    def task(self, starts: int, start: Mapping[str, Any] | None) -> Task:
        """Give one data set its starts."""
        member, lower, upper = take((self.data, self.lower, self.upper), None)
        points = starting_at(
            self.objective.starts(self.table, member, lower, upper, starts), self.reported, start
        )
        return Task(self.data, self.lower, self.upper, points[0])

    def optimum(self, starts: int, start: Mapping[str, Any] | None, limit: Any) -> Solution:
        """Fit one data set as a pure function."""
        return find_optimum(self.objective, self.task(starts, start), self.valid, limit)

    def nll(self, p: Mapping[str, Any]) -> Float[Array, ""]:
        """Return one data set's full negative log-likelihood, or NaN if it cannot be fitted."""
        objective, member, values = as_working((self.objective, self.data, self.vector(p)))
        full = objective.nll(values, member) + objective.constant(member, values)
        return jnp.where(self.valid, full, jnp.nan)

    def vector(self, p: Mapping[str, Any]) -> Float[Any, " p"]:
        """Return parameters, given by name, in the table's order. Fixed ones may be left out."""
        free = (row.name for row in self.table if not row.fixed and row.name not in self.hidden)
        if lacking := [name for name in free if name not in p]:
            raise DataError(f"The parameters lack {listing(lacking)}: give a value for each.")
        return starting_at(self.lower[None, None], self.reported, p or None)[0, 0]

    def select(self, rows: Any) -> "Problem":
        """Return the problem for some members, which may repeat."""
        data, lower, upper, valid = take((self.data, self.lower, self.upper, self.valid), rows)
        return dataclasses.replace(self, data=data, lower=lower, upper=upper, valid=valid)

    def starts(self, count: int) -> Float[np.ndarray, "members count p"]:
        """Return the objective's own starts for every member."""
        # Equinox takes longer to bind a method than this one takes to run.
        found = type(self.objective).starts(
            self.objective, self.table, self.data, self.lower, self.upper, count
        )
        return np.broadcast_to(found, (len(self.valid), *found.shape[1:]))

    def evaluate(self, values: Float[np.ndarray, "members p"]) -> Float[np.ndarray, " members"]:
        """Return each member's objective at its own values."""
        return map_rows(
            _nll, self.objective, (values, self.data), width=1, tiles=64, large=self.objective.large
        )  # type: ignore[no-any-return]

    def queue(self, searches: int) -> Queue:
        """Size the solver's program for a job of this many searches."""
        return type(self.objective).queue(self.objective, self.data, searches)

    def solve(
        self,
        starts: Float[np.ndarray, "#members starts p"],
        *,
        max_iterations: int = MAX_ITERATIONS,
        optimizer: "optax.GradientTransformation | None" = None,
        label: str | None = None,
        queue: Queue | None = None,
    ) -> Solution:
        """Search from every start (moved inside the bounds), and keep each member's best end."""
        max_iterations = whole_number("max_iterations", max_iterations, 1, 10**8)
        starts = np.broadcast_to(starts, (len(self.valid), *starts.shape[1:]))
        states = getattr(self.data, "states", None)
        solution = Solution.unfitted(self.names, len(self.valid), states)
        members, transforms = np.flatnonzero(self.valid), [row.transform for row in self.table]
        share, each = -(-len(members) // current().workers), starts.shape[1]
        shape = queue or self.queue(share * each)
        # On a CPU one program serves any number of starts, which are lined up on the host. An
        # accelerator would then be sent each start's data, and send back each one's end.
        whole = optimizer is None and not current().on_cpu
        most = max(shape.capacity // each, 1)
        if whole:
            most = sizes.rows_at_once(share, sizes.row_bytes((self.data, starts)))

        def work(chunk: slice) -> None:
            rows: Any = members[chunk]
            if rows[-1] - rows[0] == len(rows) - 1:
                rows = slice(rows[0], rows[-1] + 1)  # which saves copies
            if whole:
                task = Task(*take((self.data, self.lower, self.upper, starts), rows))
                solution.put(rows, _solve_whole(self.objective, task, most, max_iterations))
                return
            data, lower, upper = take((self.data, self.lower, self.upper), rows)
            searches = line_up(transforms, data, lower, upper, starts[rows])
            ends = _search(self.objective, searches, shape, max_iterations, optimizer)
            ends = best_ends(ends, len(lower), current().precision == "float64")
            solution.put(rows, conclude(self.names, transforms, ends, lower, upper))

        if len(members):
            map_chunks(work, len(members), most, label)
        return solution

    def solve_alone(self, start: Float[np.ndarray, "1 1 p"], max_iterations: int) -> Solution:
        """Run one search in a program of its own, since it would leave every other lane idle."""
        limit = np.int32(whole_number("max_iterations", max_iterations, 1, 10**8))
        with computing():
            task = Task(self.data, self.lower, self.upper, start)
            found = program(solve_rows, large=self.objective.large)(self.objective, limit, task)
        return dataclasses.replace(jax.tree.map(np.array, found), names=self.names)  # type: ignore[no-any-return]


def starting_at(
    starts: Float[Any, "members starts p"],
    names: Sequence[str | None],
    start: Mapping[str, Any] | None,
) -> Float[Any, "members starts p"]:
    """Put a user's values, by name, in place of the first start's. NaN leaves it as it was."""
    if start is None:
        return starts
    if not isinstance(start, Mapping):
        raise DataError("Give start as a dictionary by parameter name, such as fit.parameters().")
    for name in start:
        if name not in names:
            raise unknown("parameter in start", name, filter(None, names))
    xp, given = namespace(starts, *start.values()), np.zeros(starts.shape[1:], bool)
    given[0] = [name in start for name in names]
    values = xp.array([start.get(str(name), 0.0) for name in names])
    return xp.where(given[None] & xp.isfinite(values)[None, None], values[None, None], starts)


def _nll(objective: Objective, row: tuple[Any, Any]) -> Any:
    return objective.nll(*row)


def _solve_whole(objective: Objective, task: Task, size: int, max_iterations: int) -> Solution:
    """Solve some members, padded to `size`, by the pure fit's own program."""
    padded, count = pad(task, size), len(task.starts)
    padded.starts[count:] = np.nan
    found = program(solve_rows)(cast(objective), np.int32(max_iterations), padded)
    found = take(to_host(found), slice(count))
    values = found.values
    for end in (task.lower, task.upper):  # which float32 may have rounded
        values = np.where(values == cast(end), end, values)
    return dataclasses.replace(found, values=values)  # type: ignore[no-any-return]


def _run(objective: Objective, searches: Searches, count: Any, limit: Any, lanes: int) -> Ends:
    return objective.search(searches, count, limit, lanes)


def _search(
    objective: Objective,
    searches: Searches,
    queue: Queue,
    max_iterations: int,
    optimizer: "optax.GradientTransformation | None",
) -> Ends:
    """Run any number of searches through a program of fixed size."""
    size = queue.capacity if optimizer is None else queue.lanes
    objective, limit = cast(objective), np.int32(max_iterations)
    parts = []
    for first in range(0, len(searches.start), size):
        tile = take(searches, slice(first, first + size))
        count = len(tile.start)
        if optimizer is None:
            run = program(_run, large=objective.large)
            ends = run(objective, pad(tile, size), np.int32(count), limit, lanes=queue.lanes)
        else:
            run = program(run_with_optimizer)
            ends = run(objective, pad(tile, size), limit, optimizer=optimizer)
        parts.append(take(to_host(ends), slice(count)))
    return Ends(*join(parts))
