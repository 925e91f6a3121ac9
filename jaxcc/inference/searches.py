"""From members and their starts to a queue of searches, and from its ends to a solution.

`Problem.solve` uses these with NumPy and `estimate` with JAX, round the same solver.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jaxtyping import ArrayLike, Bool, Float

from jaxcc.inference.parameters import Transform, convert
from jaxcc.inference.solution import Solution
from jaxcc.inference.status import Status, reached_optimum
from jaxcc.inference.uncertainty import Ends
from jaxcc.runtime.arrays import namespace


class Searches(NamedTuple):
    """One row per search, in working coordinates. One that starts at NaN ends at once."""

    start: Any
    lower: Any
    upper: Any
    member: Any


def line_up(
    transforms: Sequence[Transform],
    members: Any,
    lower: Any,
    upper: Any,
    starts: Float[ArrayLike, "members starts p"],
) -> Searches:
    """Give each start a row, with its member's data and bounds. It is moved inside them."""
    xp = namespace(starts, lower)
    inside = xp.clip(starts, lower[:, None], upper[:, None])
    count, each, size = inside.shape
    x, low, high = (convert(transforms, "to_working", item) for item in (inside, lower, upper))
    rest = (low, high, members)
    if each > 1:
        rest = jax.tree.map(lambda leaf: xp.repeat(leaf, each, axis=0), rest)
    return Searches(x.reshape(count * each, size), *rest)


def best_ends(ends: Ends, members: int, double: bool) -> Ends:
    """Keep each member's lowest end. Among near ties, keep the first that converged."""
    xp, value = namespace(ends.value), ends.value.reshape(members, -1)
    if value.shape[1] == 1:
        return ends
    near = value <= value.min(1, keepdims=True) + (1e-7 if double else 1e-3)
    merit = xp.where(near, xp.where(reached_optimum(ends.status).reshape(members, -1), 2, 1), 0)
    rows = xp.arange(members) * value.shape[1] + merit.argmax(1)
    return jax.tree.map(lambda field: field[rows], ends)  # type: ignore[no-any-return]


def conclude(
    names: tuple[str, ...], transforms: Sequence[Transform], ends: Ends, lower: Any, upper: Any
) -> Solution:
    """Return each member's end in natural units, with bounds hit exactly."""
    xp = namespace(ends.x)
    values = convert(transforms, "to_natural", ends.x)
    values = xp.where(ends.at_lower, lower, xp.where(ends.at_upper, upper, values))
    free: Bool[Any, "members p"] = lower < upper
    finite = (ends.status != int(Status.NON_FINITE)) & xp.isfinite(ends.value)
    return Solution(
        names=names,
        values=xp.where(finite[:, None], values, xp.nan),
        covariance=xp.where(finite[:, None, None], ends.covariance, xp.nan),
        nll=xp.where(finite, ends.value, xp.nan),
        codes=ends.status,
        iterations=ends.iterations,
        free=free,
        at_bound=free & (ends.at_lower | ends.at_upper) & finite[:, None],
        undetermined=ends.undetermined & finite[:, None],
        states=ends.states,
    )
