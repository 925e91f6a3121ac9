"""Deterministic starting points for a multi-start search."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcc.inference.parameters import Parameter, convert
from jaxcc.runtime.arrays import namespace


def spread(count: int, size: int) -> Float[np.ndarray, "count size"]:
    """Spread points evenly over the unit cube, the centre first.

    This is an additive recurrence on powers of the generalised golden ratio. Every prefix is
    even too, so asking for more starts keeps the earlier ones and cannot give a worse fit.
    """
    ratio = 2.0
    for _ in range(50):
        ratio = (1 + ratio) ** (1 / (size + 1))
    steps = ratio ** -np.arange(1.0, size + 1)
    return np.asarray((0.5 + np.arange(count)[:, None] * steps) % 1)


def table_starts(table: Sequence[Parameter], count: int) -> Float[np.ndarray, "count p"]:
    """Spread starts over each parameter's search range, evenly in working coordinates."""
    starts = spread(count, len(table))
    for column, row in enumerate(table):
        to_working = row.transform.to_working
        low, high = (float(to_working(end)) for end in row.search or (row.lower, row.upper))
        guess = 0.0 if row.start is None else float(to_working(row.start))
        guess = (
            float(np.clip(guess, low + min(1, high - low), high)) if row.start is None else guess
        )
        low, high = low if low > -np.inf else guess - 2, high if high < np.inf else guess + 2
        starts[:, column] = row.transform.to_natural(low + (high - low) * starts[:, column])
        if row.start is not None:
            starts[0, column] = row.start
    return starts


def starts_about(
    table: Sequence[Parameter], guess: Float[Any, "members p"], count: int
) -> Float[Any, "members count p"]:
    """Begin at each member's own guess, and spread about it where the table gives no range."""
    xp, plain = namespace(guess), table_starts(table, count)
    transforms = [row.transform for row in table]
    open_ended = np.array([not np.isfinite(r.search or (r.lower, r.upper)).all() for r in table])
    x = convert(transforms, "to_working", plain)
    centre = convert(transforms, "to_working", guess)[:, None]
    moved = convert(transforms, "to_natural", centre + (x - x[:1])[None])
    use = (open_ended[None] | (np.arange(count) == 0)[:, None])[None] & xp.isfinite(moved)
    return xp.where(use, moved, plain[None])
