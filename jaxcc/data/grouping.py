"""Pooling neighbouring bins. A grouping is a mask of the bins that begin a group."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcc.errors import DataError, listing


def check_min_proportion(value: float) -> float:
    """Return a minimum share, or say why it is not one."""
    if not (isinstance(value, int | float | np.floating) and 0 <= value <= 0.5):
        raise DataError(f"min_proportion must lie from 0 to 0.5 (0.01 is 1%), not {value!r}.")
    return float(value)


def by_min_proportion(
    values: Float[np.ndarray, "samples bins"],
    minimum: float,
    *,
    may_begin: Bool[np.ndarray, " bins"] | None = None,
    common: bool = False,
) -> Bool[np.ndarray, "samples bins"]:
    """Walk up the bins, closing a group once it has some fish and its share reaches `minimum`.

    What remains at the end joins the last group. Groups begin only where `may_begin` allows.
    With `common`, a group closes when every sample reaches the share, so all get the same groups.
    """
    samples, bins = values.shape
    needed = minimum * values.sum(1) * (1 - 1e-12)  # an exact tie must survive rounding
    begins = np.zeros((samples, bins), bool)
    held, opened = np.zeros(samples), np.zeros(samples, int)
    for j in range(bins):
        held += values[:, j]
        if may_begin is None or j == bins - 1 or may_begin[j + 1]:
            full = (held >= needed) & (held > 0)
            if common:
                full[:] = full.all()
            begins[full, opened[full]] = True
            held[full], opened[full] = 0, j + 1
    begins[:, 0] = True
    return begins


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


def leaders(begins: Bool[np.ndarray, "*samples bins"]) -> Int[np.ndarray, "*samples bins"]:
    """Return, for each bin, the index of the bin that begins its group."""
    index = np.arange(begins.shape[-1], dtype=np.int32)
    return np.maximum.accumulate(np.where(begins, index, 0), axis=-1)


def sum_in_place(
    values: Float[np.ndarray, "samples bins"], begins: Bool[np.ndarray, "samples bins"]
) -> Float[np.ndarray, "samples bins"]:
    """Put each group's sum in its first bin, and zero in the others."""
    sums = np.zeros(values.shape)
    sums[begins] = np.add.reduceat(values.ravel(), np.flatnonzero(begins))
    return sums
