"""Profile likelihoods, and the intervals that they give."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcc.errors import confidence_level, normal_quantile, unknown
from jaxcc.inference.solve.problem import Problem
from jaxcc.inference.solve.solution import Solution
from jaxcc.runtime.arrays import special_functions

# Distances of the first, coarse scan from the estimate, in normal-theory half-widths.
_SCAN = np.array([0.5, 0.9, 1.2, 1.6, 2.2, 3.2, 5, 9, 25, 300])
_REFINEMENTS = 40


class ProfileLimits(NamedTuple):
    """Each member's lower and upper limit, which limits are bounds, and which fits were beaten."""

    limits: Float[np.ndarray, "members 2"]
    at_bound: Bool[np.ndarray, "members 2"]
    beaten: Bool[np.ndarray, " members"]


def column_of(problem: Problem, name: str) -> int:
    """Find a parameter in the table."""
    if name not in problem.names:
        raise unknown("parameter", name, problem.names)
    return problem.names.index(name)


def profile(
    problem: Problem,
    rows: np.ndarray,
    column: int,
    values: Float[np.ndarray, " points"],
    starts: Float[np.ndarray, "points starts p"],
) -> Solution:
    """Refit member `rows[i]` with one parameter held at `values[i]`, for every i."""
    part = problem.select(rows)
    lower, upper = part.lower.copy(), part.upper.copy()
    lower[:, column] = upper[:, column] = values
    return dataclasses.replace(part, lower=lower, upper=upper).solve(starts, label="Profiling")


def profile_limits(
    problem: Problem,
    solution: Solution,
    name: str,
    starts: Float[np.ndarray, "members starts p"],
    level: float,
    critical: Float[np.ndarray, "members 2"] | None = None,
) -> ProfileLimits:
    """Find the outermost values of a parameter that a likelihood-ratio test does not reject.

    The profile can pass from one mode to another, so each point is searched from all `starts`
    as well as from its neighbour, and a scan runs out to the bound before a crossing is refined.
    Members with no optimum, or with the parameter fixed, get NaN. `critical` gives the root
    deviance at each limit, in place of the normal quantile of `level`.
    """
    column = column_of(problem, name)
    transform = problem.table[column].transform
    normal = normal_quantile(level)
    result = ProfileLimits(
        np.full((len(solution), 2), np.nan),
        np.zeros((len(solution), 2), bool),
        np.zeros(len(solution), bool),
    )
    members = np.flatnonzero(solution.ok & solution.free[:, column])
    if not len(members):
        return result
    rows, side = np.repeat(members, 2), np.tile([0, 1], len(members))
    quantile = np.full(len(rows), normal) if critical is None else critical[rows, side]
    bound = np.where(side, problem.upper[rows, column], problem.lower[rows, column])

    def excess(which: np.ndarray, x: np.ndarray, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the root deviance less its critical value (nearly linear in x), and the fits."""
        owners = rows[which]
        value = np.clip(
            transform.to_natural(x), problem.lower[owners, column], problem.upper[owners, column]
        )
        both = np.concatenate([near[:, None], starts[owners]], axis=1)
        fits = profile(problem, owners, column, value, both)
        rise = np.nan_to_num(fits.nll, nan=np.inf) - solution.nll[owners]
        result.beaten[owners[rise < -1e-2]] = True
        return np.sqrt(2 * np.clip(rise, 0, 1e3)) - quantile[which], fits.values

    centre = transform.to_working(solution.values[rows, column])
    error = solution.standard_errors[rows, column] / transform.slope(centre)
    reach = np.abs(transform.to_working(bound) - centre)
    width = np.minimum(np.where(error > 0, error * quantile, 0.5), reach / 4)
    offsets = np.minimum(width[:, None] * np.r_[0, _SCAN], reach[:, None])
    offsets[:, -1] = np.where(np.isfinite(reach), reach, offsets[:, -1])
    grid = centre[:, None] + (2 * side[:, None] - 1) * offsets

    each = np.arange(len(rows))
    which = np.repeat(each, grid.shape[1])
    with np.errstate(over="ignore"):
        scan, fits = excess(which, grid.ravel(), solution.values[rows[which]])
    scan = scan.reshape(grid.shape)
    scan[:, 0] = -quantile
    last = grid.shape[1] - 1 - np.argmax(scan[:, ::-1] <= 0, axis=1)
    at_bound = last == grid.shape[1] - 1
    beyond = np.minimum(last + 1, grid.shape[1] - 1)
    inner, inner_excess = grid[each, last], scan[each, last]
    outer, outer_excess = grid[each, beyond], scan[each, beyond]
    near = fits.reshape(*grid.shape, -1)[each, last]

    root, todo = inner.copy(), each[~at_bound]
    for attempt in range(_REFINEMENTS):
        if not len(todo):
            break
        # False position, with a halving now and then in case one end stays put.
        share = inner_excess[todo] / (inner_excess[todo] - outer_excess[todo])
        root[todo] = inner[todo] + (0.5 if attempt % 4 == 3 else share) * (outer - inner)[todo]
        found, fits = excess(todo, root[todo], near[todo])
        inside, outside = todo[found <= 0], todo[found > 0]
        inner[inside], inner_excess[inside] = root[inside], found[found <= 0]
        outer[outside], outer_excess[outside] = root[outside], found[found > 0]
        near[inside] = fits[found <= 0]
        todo = todo[(np.abs(found) > 1e-5) & (np.abs(outer - inner)[todo] > 1e-9)]

    with np.errstate(over="ignore"):
        result.limits[rows, side] = np.where(at_bound, bound, transform.to_natural(root))
    result.at_bound[rows, side] = at_bound
    return result


def interval_columns(solution: Solution, name: str, found: ProfileLimits) -> dict[str, np.ndarray]:
    """Lay out one parameter's limits as table columns, with a message wherever they need one."""
    column = solution.names.index(name)
    message = np.full(len(solution), "", dtype=object)
    message[found.at_bound.any(1)] = "The interval ends at a bound, not where the data rule it out."
    message[found.beaten] = "The profile found a better fit: refit with more starts."
    message[~solution.free[:, column]] = "The parameter was not estimated."
    message[~solution.ok] = "The fit reached no optimum: see its status."
    return {
        "parameter": np.full(len(solution), name, dtype=object),
        "estimate": solution.values[:, column],
        "lower": found.limits[:, 0],
        "upper": found.limits[:, 1],
        "lower_at_bound": found.at_bound[:, 0],
        "upper_at_bound": found.at_bound[:, 1],
        "message": message,
    }


def student(df: Float[np.ndarray, " rows"], level: float) -> Float[np.ndarray, " rows"]:
    """Return the multiple of a standard error that an interval needs. `df` may be infinite."""
    special, (each, index) = special_functions(), np.unique(df, return_inverse=True)
    top = (1 + confidence_level(level)) / 2
    return np.where(np.isinf(each), special.ndtri(top), special.stdtrit(each, top))[index]
