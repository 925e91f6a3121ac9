"""The optimiser for a user's own likelihood."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxcc.errors import DataError, listing, whole_number
from jaxcc.inference.objective import FunctionObjective
from jaxcc.inference.parameters import Parameter
from jaxcc.inference.problem import MAX_ITERATIONS, Problem
from jaxcc.inference.profile import interval_columns, profile_limits
from jaxcc.inference.solution import Solution
from jaxcc.inference.starts import table_starts


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Minimum(Solution):
    """What `minimize` returns: a `Solution` that can also profile its likelihood."""

    problem: Problem
    starts: Float[np.ndarray, "fits starts p"]

    def profile_interval(self, parameter: str, level: float = 0.95) -> pd.DataFrame:
        """Return each fit's profile-likelihood interval for one parameter."""
        found = profile_limits(self.problem, self, parameter, self.starts, level)
        return pd.DataFrame(interval_columns(self, parameter, found))


def minimize(
    nll: Callable[[dict[str, Array], Any], Array],
    parameters: Sequence[Parameter],
    data: Any,
    *,
    starts: int = 8,
    max_iterations: int = MAX_ITERATIONS,
    optimizer: Any = None,
) -> Minimum:
    """Fit a model to each of a batch of data sets, by maximum likelihood within bounds.

    Args:
        nll: a pure JAX function of a dictionary of parameters and one data set, returning the
            negative log-likelihood. Define it once: each new function object is compiled anew.
        parameters: the parameter table.
        data: an array, or a tuple or dictionary of arrays, with one row per data set.
        starts: how many deterministic starts to search from.
        max_iterations: the most steps from each start.
        optimizer: an optax optimiser to use in place of `damped_newton`.
    """
    table = tuple(parameters)
    names = tuple(row.name for row in table)
    if not names or len(set(names)) < len(names):
        raise DataError(f"Give at least one parameter, and each a name of its own, not {names}.")
    data = jax.tree.map(np.asarray, data, is_leaf=lambda leaf: isinstance(leaf, list))
    sizes = {len(leaf) if leaf.ndim else 0 for leaf in jax.tree.leaves(data)}
    if len(sizes) != 1 or 0 in sizes:
        raise DataError(
            f"The arrays in data have {listing(sorted(sizes)) or 'no'} rows: give each one row "
            "per data set, and close over what the data sets share."
        )
    (members,) = sizes
    transforms = tuple(row.transform for row in table)
    problem = Problem(
        objective=FunctionObjective(transforms, nll, names),
        table=table,
        data=data,
        lower=np.tile([float(row.lower) for row in table], (members, 1)),
        upper=np.tile([float(row.upper) for row in table], (members, 1)),
        valid=np.ones(members, bool),
    )
    points = table_starts(table, whole_number("starts", starts, 1, 100_000))
    points = np.broadcast_to(points, (members, *points.shape))
    solution = problem.solve(
        points, max_iterations=max_iterations, optimizer=optimizer, label="Fitting"
    )
    return Minimum(**vars(solution), problem=problem, starts=points)
