"""Pooling neighbouring bins. A grouping is a mask of the bins that begin a group.

The functions of counts take NumPy arrays on the host, or JAX arrays inside a compiled fit.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.errors import DataError, listing
from jaxcc.runtime.arrays import namespace, running_maximum, scan


def check_min_proportion(value: float) -> float:
    """Return a minimum share, or say why it is not one."""
    if not (isinstance(value, int | float | np.floating) and 0 <= value <= 0.5):
        raise DataError(f"min_proportion must lie from 0 to 0.5 (0.01 is 1%), not {value!r}.")
    return float(value)


def by_min_proportion(
    values: Float[Any, "samples bins"],
    minimum: float,
    *,
    may_begin: Bool[np.ndarray, " bins"] | None = None,
    common: bool = False,
) -> Bool[Any, "samples bins"]:
    """Walk up the bins, closing a group once it has some fish and its share reaches `minimum`.

    What remains at the end joins the last group. Groups begin only where `may_begin` allows.
    With `common`, a group closes when every sample reaches the share, so all get the same groups.
    """
    xp, (samples, bins) = namespace(values), values.shape
    rounding = max(1e-12, 8 * float(xp.finfo(xp.result_type(values, 1.0)).eps))
    needed = minimum * values.sum(1) * (1 - rounding)  # an exact tie must survive
    may_close = np.ones(bins, bool) if may_begin is None else np.append(may_begin[1:], True)
    least = xp.maximum(needed, xp.finfo(needed.dtype).tiny)  # a group needs some fish
    enough = xp.where(may_close[:, None], least[None], np.inf)

    def add(held: Any, row: tuple[Any, Any]) -> tuple[Any, Any]:
        held = held + row[0]
        full = held >= row[1]
        full = full & full.all() if common else full
        return held * ~full, full

    closes = scan(add, xp.zeros_like(needed), (values.T, enough)).T
    closed = closes.cumsum(1)
    later = closes[:, :-1] & (closed[:, :-1] < closed[:, -1:])
    return xp.concatenate([xp.ones((samples, 1), bool), later], axis=1)


def by_cuts(ends: Float[np.ndarray, " bins"], cuts: Sequence[float]) -> Bool[np.ndarray, " bins"]:
    """Close a group at each cut point, the last bin it includes. Later bins form one more."""
    points = np.asarray(cuts, float).ravel()
    if not len(points) or not (np.diff(points) > 0).all():
        raise DataError(
            f"Cut points must rise, as in (12, 20), not ({listing(f'{p:g}' for p in points)})."
        )
    if stray := [f"{point:g}" for point in points if point not in ends]:
        raise DataError(
            f"No bin ends at the cut point {listing(stray)}. Cut at the last value of a bin, from "
            f"{ends[0]:g} to {ends[-1]:g}."
        )
    return np.asarray(np.r_[True, np.isin(ends[:-1], points)])


def leaders(begins: Bool[Any, "*samples bins"]) -> Int[Any, "*samples bins"]:
    """Return, for each bin, the index of the bin that begins its group."""
    xp, index = namespace(begins), np.arange(begins.shape[-1], dtype=np.int32)
    return running_maximum(xp.where(begins, np.broadcast_to(index, begins.shape), 0))


def sum_in_place(
    values: Float[Any, "samples bins"], begins: Bool[Any, "samples bins"]
) -> Float[Any, "samples bins"]:
    """Put each group's sum in its first bin, and zero in the others."""
    if (xp := namespace(values, begins)) is not np:
        return (
            xp.zeros_like(values).at[np.arange(len(values))[:, None], leaders(begins)].add(values)
        )
    sums = np.zeros(values.shape)
    sums[begins] = np.add.reduceat(values.ravel(), np.flatnonzero(begins))
    return sums
