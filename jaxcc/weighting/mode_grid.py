"""A survey of LN3m's whole parameter space, which finds its modes before any search.

Where every year has the same bins, the profiled likelihood depends on the data only through
S = sum of r r' / W**2, and is a rising function of a linear form in S. So one matrix product gives
it at every node of a grid, for every set, at a cost that does not grow with the years.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcc.runtime.arrays import namespace
from jaxcc.weighting.layouts import Series

LIMIT = 0.999  # of a partial autocorrelation, whose process has no variance at 1
BINS = range(4, 65)  # the survey's cost grows with their square
MOST_STARTS = 6
MARGIN = 1.0  # in log-likelihood: a mode this close to the best is searched too

_ANGLES = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 33))  # closer together towards -1 and 1
PHI, PSI = LIMIT * _ANGLES, np.sort(np.r_[_ANGLES, -0.989, -0.97, 0.97, 0.989])


def _precisions(bins: int) -> tuple[Float[np.ndarray, "psi phi bins bins"], np.ndarray]:
    """Return the inverse and the log determinant of one series' covariance, at each node.

    The innovations are (I - (phi + psi) G) r, less a share h of what came before the first bin.
    """
    index, decay = np.arange(bins), -PSI[:, None, None]
    lag, total = index[:, None] - index, (PHI + PSI[:, None])[..., None, None]
    g = np.where(lag > 0, decay ** np.maximum(lag - 1, 0), 0)[:, None]
    h, transposed = (decay**index)[:, None], g.swapaxes(-1, -2)
    before = total**2 / (1 - PHI**2)[:, None, None]
    determinant = 1 + before * (h * h).sum(-1, keepdims=True)
    first = (h - total * (h @ g)) * np.sqrt(before / determinant)
    squares = np.eye(bins) - total * (g + transposed) + total**2 * (transposed @ g)
    return squares - first * first.swapaxes(-1, -2), np.log(determinant[..., 0, 0])


@functools.lru_cache(4)
def _forms(lengths: tuple[int, ...]) -> Float[np.ndarray, "nodes pairs"]:
    """Return each node's weights on the upper triangle of S, for series of these lengths."""
    bins, ends = sum(lengths), np.cumsum(lengths)
    q, logs = np.zeros((len(PSI), len(PHI), bins, bins)), np.zeros((len(PSI), len(PHI)))
    for length, end in zip(lengths, ends, strict=True):
        q[..., end - length : end, end - length : end], part = _precisions(length)
        logs += part
    flat, (i, j) = q.reshape(-1, bins, bins), np.triu_indices(bins)
    rows = flat.sum(1)
    ones = rows.sum(1, keepdims=True)
    scale = np.exp((logs.reshape(-1, 1) + np.log(ones)) / (bins - 1))
    return np.asarray((flat[:, i, j] - rows[:, i] * rows[:, j] / ones) * scale * (2 - (i == j)))


def surface(laid: Sequence[Series]) -> Float[Any, "psi phi sets"]:
    """Return exp(2 nll / degrees of freedom) but for a factor, for sets with the same bins."""
    lengths = laid[0].lengths[:, 0]
    kept = np.arange(lengths.max()) < lengths[:, None]
    rows = (item.ratios.swapaxes(0, 1)[np.nonzero(kept)] for item in laid)
    xp, pairs = namespace(laid[0].ratios), zip(rows, laid, strict=True)
    products = xp.array([(r / item.variance[None]) @ r.T for r, item in pairs])
    i, j = np.triu_indices(lengths.sum())
    values = _forms(tuple(lengths[lengths > 0].tolist())) @ products[:, i, j].T
    return values.reshape(len(PSI), len(PHI), -1)


def _valley(values: Float[Any, "psi phi sets"]) -> tuple[Any, Any]:
    """Return the least log value at each psi and its phi, from a parabola through three nodes."""
    xp = namespace(values)
    middle = values[:, 1:-1].argmin(1)[:, None] + 1
    left, centre, right = (xp.log(xp.take_along_axis(values, middle + k, 1)) for k in (-1, 0, 1))
    slope, bend = (right - left) / 2, left + right - 2 * centre
    step = xp.clip(-slope / xp.maximum(bend, 1e-12), -1, 1)
    phi = LIMIT * xp.sin(np.pi * ((middle + step) / (len(PHI) - 1) - 0.5))
    return (centre + step * (slope + step * bend / 2))[:, 0], phi[:, 0]


def _modes(laid: Sequence[Series]) -> Float[Any, "sets starts 2"]:
    values = surface(laid)
    xp = namespace(values)
    freedom = np.array([len(item.variance) for item in laid]) * (laid[0].lengths[:, 0].sum() - 1)
    # Modes lie along the valley, or on a bound of phi, where they can be too narrow for it.
    with np.errstate(divide="ignore", invalid="ignore"):  # a perfect fit has no logarithm
        floor, phi = _valley(values)
        curves = (
            xp.stack([floor, xp.log(values[:, 0]), xp.log(values[:, -1])]) * freedom[None, None] / 2
        )
        curves = curves - curves.min((0, 1), keepdims=True)
    walls = xp.pad(curves, ((0, 0), (1, 1), (0, 0)), constant_values=np.inf)
    dips = (curves <= walls[:, :-2]) & (curves < walls[:, 2:]) & (curves < MARGIN)
    dips &= (np.arange(3) == 0)[:, None, None] | (curves < curves[:1] + MARGIN / 10)
    heights = xp.where(dips, curves, np.inf).reshape(-1, len(laid))
    order = xp.argsort(heights, 0, stable=True)[:MOST_STARTS]
    (curve, row), owner = xp.divmod(order, len(PSI)), np.arange(len(laid))[None]
    pairs = xp.stack(
        [xp.where(curve == 0, phi[row, owner], LIMIT * (2 * curve - 3)), xp.asarray(PSI)[row]]
    )
    modes = xp.where(xp.isfinite(heights[order, owner])[None], pairs, np.nan).T
    # The slope in psi is always zero at -1 and 1, so a search that began there would stay.
    return modes.clip(*np.array([[[[-LIMIT, -0.997]]], [[[LIMIT, 0.997]]]]))


def find_modes(laid: Sequence[Series]) -> Float[Any, "sets starts 2"]:
    """Return phi and psi near each mode that could be a set's best, and then rows of NaN.

    A set whose bins differ by year, or are many, is not surveyed, and has only NaN.
    """
    groups: dict[tuple[int, ...], list[int]] = {}
    for row, item in enumerate(laid):
        by_sex = item.lengths.tolist()
        lengths = tuple(years[0] for years in by_sex)
        if sum(lengths) in BINS and all(len(set(years)) == 1 for years in by_sex):
            groups.setdefault(lengths, []).append(row)
    if len(laid) == 1 and groups:  # which JAX may be tracing
        return _modes(laid)
    found = np.full((len(laid), MOST_STARTS, 2), np.nan)
    for rows in groups.values():
        for first in range(0, len(rows), 256):  # which keeps a surface in the cache
            some = rows[first : first + 256]
            found[some] = _modes([laid[row] for row in some])
    return found
