"""A batch of maximum-likelihood problems, and the multi-start search that solves it."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxcc.errors import whole_number
from jaxcc.inference.lanes import Searches, run_searches
from jaxcc.inference.objective import Objective
from jaxcc.inference.other_optimizers import run_with_optimizer
from jaxcc.inference.parameters import Parameter, convert
from jaxcc.inference.solution import Solution
from jaxcc.inference.status import Status, reached_optimum
from jaxcc.inference.uncertainty import Ends
from jaxcc.runtime.programs import program
from jaxcc.runtime.settings import cast, current
from jaxcc.runtime.tiling import join, map_chunks, pad, take, tile_shape, to_host

MAX_ITERATIONS = 200


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """One objective, and a data set and bounds for each member of a batch.

    Attributes:
        objective: the negative log-likelihood.
        table: its parameters. Their names and transforms are used here; bounds are per member.
        data: a tree of NumPy arrays with one row per member.
        lower: each member's lower bounds.
        upper: each member's upper bounds. Equal bounds fix a parameter.
        valid: which members to fit. The rest get the status `invalid_data`.
    """

    objective: Objective
    table: tuple[Parameter, ...]
    data: Any
    lower: Float[np.ndarray, "members p"]
    upper: Float[np.ndarray, "members p"]
    valid: Bool[np.ndarray, " members"]

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names."""
        return tuple(row.name for row in self.table)

    def select(self, rows: Any) -> "Problem":
        """Return the problem for some members, which may repeat."""
        data, lower, upper, valid = take((self.data, self.lower, self.upper, self.valid), rows)
        return dataclasses.replace(self, data=data, lower=lower, upper=upper, valid=valid)

    def solve(
        self,
        starts: Float[np.ndarray, "#members starts p"],
        *,
        max_iterations: int = MAX_ITERATIONS,
        optimizer: Any = None,
        label: str | None = None,
    ) -> Solution:
        """Search from every start (moved inside the bounds), and keep each member's best end."""
        max_iterations = whole_number("max_iterations", max_iterations, 1, 10**8)
        starts = np.broadcast_to(starts, (len(self.valid), *starts.shape[1:]))
        solution = Solution.unfitted(self.names, len(self.valid))
        members = np.flatnonzero(self.valid)

        def work(chunk: slice) -> None:
            rows: Any = members[chunk]
            if rows[-1] - rows[0] == len(rows) - 1:
                rows = slice(rows[0], rows[-1] + 1)  # which saves copies
            part = self.select(rows)
            inside = np.clip(starts[rows], part.lower[:, None], part.upper[:, None])
            x, lower, upper = (
                convert(self.table, "to_working", item) for item in (inside, part.lower, part.upper)
            )
            count, each = x.shape[:2]
            owner = np.repeat(np.arange(count), each) if each > 1 else np.s_[:]
            searches = Searches(
                x.reshape(count * each, -1), *take((lower, upper, part.data), owner)
            )
            ends = _search(self.objective, searches, max_iterations, optimizer)
            part._record(_best(ends, count), solution, rows)

        if len(members):
            map_chunks(work, len(members), max(tile_shape()[1] // starts.shape[1], 1), label)
        return solution

    def _record(self, ends: Ends, into: Solution, rows: Any) -> None:
        """Write each member's end into `rows` of a solution, with bounds hit exactly."""
        values = convert(self.table, "to_natural", ends.x)
        values = np.where(ends.at_lower, self.lower, np.where(ends.at_upper, self.upper, values))
        free, finite = self.lower < self.upper, ends.status != Status.NON_FINITE
        into.values[rows] = np.where(finite[:, None], values, np.nan)
        into.nll[rows] = np.where(finite, ends.value, np.nan)
        into.covariance[rows], into.undetermined[rows] = ends.covariance, ends.undetermined
        into.codes[rows], into.iterations[rows], into.free[rows] = (
            ends.status,
            ends.iterations,
            free,
        )
        into.at_bound[rows] = free & (ends.at_lower | ends.at_upper) & finite[:, None]


def _search(objective: Objective, searches: Searches, max_iterations: int, optimizer: Any) -> Ends:
    """Run any number of searches through a program of fixed size."""
    lanes, capacity = tile_shape()
    size = capacity if optimizer is None else lanes
    objective, limit = cast(objective), np.int32(max_iterations)
    parts = []
    for first in range(0, len(searches.start), size):
        tile = take(searches, slice(first, first + size))
        count = len(tile.start)
        if optimizer is None:
            run = program(run_searches, "lanes")
            ends = run(objective, pad(tile, size), np.int32(count), limit, lanes=lanes)
        else:
            run = program(run_with_optimizer, "optimizer")
            ends = run(objective, pad(tile, size), limit, optimizer=optimizer)
        parts.append(take(to_host(ends), slice(count)))
    return Ends(*(parts[0] if len(parts) == 1 else join(parts)))


def _best(ends: Ends, members: int) -> Ends:
    """Keep each member's lowest end. Among near ties, keep the first that converged."""
    value = ends.value.reshape(members, -1)
    if value.shape[1] == 1:
        return ends
    tie = 1e-7 if current().precision == "float64" else 1e-3
    near = value <= value.min(1, keepdims=True) + tie
    merit = near * (1 + reached_optimum(ends.status).reshape(members, -1))
    return Ends(*take(ends, np.arange(members) * value.shape[1] + merit.argmax(1)))
