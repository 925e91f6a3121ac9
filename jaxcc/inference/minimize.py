"""The optimiser for a user's own likelihood."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxcc.errors import DataError, listing, warn, whole_number
from jaxcc.inference.frames import numeric_columns
from jaxcc.inference.objective import TracedObjective
from jaxcc.inference.parameters import Parameter, bounds_of, check_table
from jaxcc.inference.problem import MAX_ITERATIONS, Problem
from jaxcc.inference.profile import interval_columns, profile_limits
from jaxcc.inference.solution import Solution
from jaxcc.runtime.arrays import refuse_traced
from jaxcc.runtime.settings import cast, computing
from jaxcc.runtime.tiling import take
from jaxcc.runtime.traced import trace

_FEW = 3  # so few rows are no sample


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Minimum(Solution):
    """What `minimize` returns: a `Solution` that can also profile its likelihood."""

    problem: Problem
    starts: Float[np.ndarray, "fits starts p"]

    def profile_interval(self, parameter: str, level: float = 0.95) -> pd.DataFrame:
        """Return each fit's profile-likelihood interval for one parameter."""
        found = profile_limits(self.problem, self, parameter, self.starts, level)
        return pd.DataFrame(interval_columns(self, parameter, found))


def _is_batch(terms: Callable[[Array, Any], Array], parameters: int, data: Any) -> bool:
    """Tell a batch of data sets from the rows of one, where each row is only single numbers."""
    leaves = jax.tree.leaves(data)
    shapes = {leaf.shape for leaf in leaves if leaf.ndim}
    if len(shapes) != 1 or len(shape := shapes.pop()) > 1:
        return True
    if len(leaves) > sum(leaf.ndim for leaf in leaves):
        return False  # a batch would have a row of everything
    try:
        with computing():
            summed = not jax.eval_shape(terms, *cast((np.zeros(parameters), data))).ndim
    except (TypeError, ValueError):  # it takes single numbers only
        return True
    if not summed and shape[0] > _FEW:
        warn(
            f"Each of the {shape[0]:,} rows is being fitted as a data set of its own. If together "
            "they are one sample, give batch=False; if this is what you meant, give batch=True."
        )
    return not summed


def minimize(
    nll: Callable[[dict[str, Array], Any], Array],
    parameters: Sequence[Parameter],
    data: Any,
    *,
    starts: int = 8,
    max_iterations: int = MAX_ITERATIONS,
    optimizer: Any = None,
    batch: bool | None = None,
) -> Minimum:
    """Fit a function to each of a batch of data sets, by maximum likelihood within bounds.

    A `jaxcc.Model` gets this and more: unequal sizes, a bootstrap, AIC and a posterior.

    Args:
        nll: a pure JAX function of a dictionary of parameters and one data set, returning the
            negative log-likelihood or its terms.
        parameters: the parameter table.
        data: an array, or a tuple or dictionary of arrays, with one row per data set. A DataFrame
            is one data set.
        starts: how many deterministic starts to search from.
        max_iterations: the most steps from each start.
        optimizer: an optax optimiser to use in place of `damped_newton`.
        batch: False takes `data` as one data set, and True takes each row as one. By default,
            plain columns that `nll` sums over are one data set, and anything else is a batch.

    Returns:
        The estimates, with a row for each data set.
    """
    refuse_traced(data, "minimize", "the estimate method of a jaxcc.Model")
    table = check_table(parameters)
    names = tuple(row.name for row in table)

    def terms(values: Array, member: Any) -> Array:
        return jnp.asarray(nll({name: values[j] for j, name in enumerate(names)}, member))

    if isinstance(data, pd.DataFrame):
        data, batch = numeric_columns(data)[0], bool(batch)
    data = jax.tree.map(np.asarray, data, is_leaf=lambda leaf: isinstance(leaf, list))
    if not (_is_batch(terms, len(names), data) if batch is None else batch):
        data = jax.tree.map(lambda leaf: leaf[None], data)
    sizes = {len(leaf) if leaf.ndim else 0 for leaf in jax.tree.leaves(data)}
    if len(sizes) != 1 or 0 in sizes:
        raise DataError(
            f"The arrays in data have {listing(sorted(sizes)) or 'no'} rows: give each one row "
            "per data set, and close over what the data sets share. For one data set, give "
            "batch=False."
        )
    (members,) = sizes
    with computing():
        examples = cast((np.zeros(len(names)), take(data, 0)))
        function = trace(lambda values, member: terms(values, member).sum(), *examples)
    objective = TracedObjective(tuple(row.transform for row in table), function)
    problem = Problem(objective, table, data, *bounds_of(table, members), np.ones(members, bool))
    points = problem.starts(whole_number("starts", starts, 1, 100_000))
    solution = problem.solve(
        points, max_iterations=max_iterations, optimizer=optimizer, label="Fitting"
    )
    return Minimum(**vars(solution), problem=problem, starts=points)
