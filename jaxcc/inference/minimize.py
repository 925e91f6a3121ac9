"""The optimiser for a user's own likelihood."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from jaxcc.errors import DataError, listing, unknown, warn, whole_number
from jaxcc.inference.calls import numeric_columns, widened
from jaxcc.inference.results.profile import interval_columns, profile_limits
from jaxcc.inference.solve.objective import TracedObjective
from jaxcc.inference.solve.parameters import Parameter, bounds_of, check_table
from jaxcc.inference.solve.problem import MAX_ITERATIONS, Problem
from jaxcc.inference.solve.solution import Solution
from jaxcc.runtime.arrays import refuse_traced
from jaxcc.runtime.settings import cast, computing
from jaxcc.runtime.tiling import take
from jaxcc.runtime.traced import trace

if TYPE_CHECKING:
    import optax

_FEW = 3  # so few rows are no sample


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Minimum(Solution):
    """What `minimize` returns: estimates, with a row for each data set. See `to_frame()`.

    Attributes:
        names: the parameters, in the order of the arrays' last axes.
        values: the estimates, as data sets by parameters.
        covariance: each fit's inverse Hessian. It is NaN for a parameter that is fixed, at a bound
            or undetermined.
        nll: each fit's negative log-likelihood.
    """

    problem: Problem
    starts: Float[np.ndarray, "fits starts p"]

    def profile_interval(self, parameter: str, level: float = 0.95) -> pd.DataFrame:
        """Return one parameter's profile-likelihood interval, with a row for each data set.

        The columns are those of `ModelFit.profile_interval`.

        Args:
            parameter: its name.
            level: the level of the limits, such as 0.95 for 95%.
        """
        found = profile_limits(self.problem, self, parameter, self.starts, level)
        return pd.DataFrame(interval_columns(self, parameter, found))


def _is_batch(terms: Callable[[Array, Any], Array], parameters: int, data: Any) -> bool:
    """Tell a batch of data sets from the rows of one, and warn where it could be either."""
    leaves = jax.tree.leaves(data)
    ranks, lengths = {leaf.ndim for leaf in leaves}, {len(leaf) for leaf in leaves if leaf.ndim}
    if 1 not in ranks or len(lengths) > 1:
        return True
    if 0 in ranks:
        return False  # a batch would have a row of everything
    try:
        with computing():
            summed = not jax.eval_shape(terms, *cast((np.zeros(parameters), data))).ndim
    except (TypeError, ValueError, IndexError):  # it takes single rows only
        return True
    (rows,) = lengths
    if summed and ranks == {1}:
        if rows > 1 and parameters <= len(leaves):  # so few that one row might determine them
            warn(
                f"The {rows:,} rows are being fitted together, as one data set. If that is what "
                "you meant, give batch=False; if each is a data set, give batch=True."
            )
        return False
    if summed or ranks == {1}:
        _warn_of_rows(rows)
    return True


def _warn_of_rows(rows: int) -> None:
    if rows > _FEW:
        warn(
            f"Each of the {rows:,} rows is being fitted as a data set of its own. If together "
            "they are one sample, give batch=False; if this is what you meant, give batch=True."
        )


def _from_frame(
    terms: Callable[[Array, Any], Array], parameters: int, frame: pd.DataFrame, batch: bool | None
) -> tuple[Any, bool]:
    """Return a table's columns as one data set, or its rows as a batch if `nll` takes no names."""
    columns = numeric_columns(frame)[0]
    try:
        with computing():
            jax.eval_shape(
                terms, *cast((np.zeros(parameters), take(columns, 0) if batch else columns))
            )
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        if isinstance(error, KeyError) and isinstance(error.args[0], str):
            raise unknown("column of numbers, or parameter,", error.args[0], columns) from error
        if batch is None:
            _warn_of_rows(len(frame))
        return frame.to_numpy(), batch is not False
    return columns, bool(batch)


def minimize(
    nll: Callable[[dict[str, Array], Any], Array],
    parameters: Sequence[Parameter],
    data: Any,
    *,
    starts: int = 8,
    max_iterations: int = MAX_ITERATIONS,
    optimizer: "optax.GradientTransformation | None" = None,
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
            It warns where the data could be either.

    Returns:
        The estimates, with a row for each data set.
    """
    refuse_traced(data, "minimize", "the estimate method of a jaxcc.Model")
    table = check_table(parameters)
    names = tuple(row.name for row in table)

    def terms(values: Array, member: PyTree) -> Array:
        return jnp.asarray(nll({name: values[j] for j, name in enumerate(names)}, widened(member)))

    if isinstance(data, pd.DataFrame):
        data, batch = _from_frame(terms, len(names), data, batch)
    data = jax.tree.map(np.array, data, is_leaf=lambda leaf: isinstance(leaf, list))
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
