"""How a likelihood is searched: its route, coordinates and starts, and the way back to sigma.

A logistic-normal is searched in a box, with sigma profiled out. The batch on the host and the pure
fit both take these steps, so the functions of results accept NumPy's arrays or JAX's.

Where every year has the same bins, the profiled likelihood depends on the data only through
S = sum of r r' / W**2, and is a rising function of a linear form in S. So one matrix product gives
it at every node of a grid, for every set, at a cost that does not grow with the years.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxcc.data.sets import CompositionSet
from jaxcc.inference.solve.parameters import Linear, Parameter, spread
from jaxcc.inference.solve.solution import Solution
from jaxcc.runtime.arrays import namespace
from jaxcc.status import Status
from jaxcc.weighting import objectives
from jaxcc.weighting.layouts import BinSeries
from jaxcc.weighting.options import EXTRAS, FORMS, WeightingOptions

LIMIT = 0.999  # of a partial autocorrelation, whose process has no variance at 1
# LN3m is white noise all along phi = -psi, and often has a mode near each end of that line.
_STARTS = {
    "LN2": [(0.3, 0)],
    "LN3": [(0.3, 0)],
    "LN3m": [(0.3, 0.1), (0.9, -0.7), (0.8, -0.97), (-0.6, 0.6), (-0.9, 0.9), (-LIMIT, 0.99),
             (-0.97, 0.99), (0.9, -0.9), (0.3, -0.3)],
}  # fmt: skip
BINS = range(4, 65)  # the survey's cost grows with their square
MOST_STARTS = 6
MARGIN = 1.0  # in log-likelihood: a mode this close to the best is searched too
_ANGLES = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 33))  # closer together towards -1 and 1
PHI, PSI = LIMIT * _ANGLES, np.sort(np.r_[_ANGLES, -0.989, -0.97, 0.97, 0.989])


def route(design: WeightingOptions, name: str, data: CompositionSet) -> str:
    """Name the kind of program that fits a likelihood to a set."""
    if FORMS[name].correlation is None:
        return name
    structure = design._structure(name, data)
    return "series" if structure in ("bin-order", "independent") else structure


def table(design: WeightingOptions, name: str, route: str) -> list[Parameter]:
    """Return the two coefficients of the process, unnamed where it lacks them, and the extras."""
    own, limits = FORMS[name].correlation or (), [LIMIT, 1.0 if name == "LN3m" else LIMIT]
    rows = [Parameter(word, -limit, limit) for word, limit in zip(own, limits, strict=False)]
    rows += [Parameter("", 0.0, 0.0)] * (2 - len(own))
    return rows + [EXTRAS[word] for word in design._extras(route)]


def objective(design: WeightingOptions, route: str, stack: Any) -> Any:
    """Return a logistic-normal's objective, for a stack of sets or for members with their own."""
    extras = design._extras(route)
    transforms = (Linear(),) * (2 + len(extras))
    if route == "series":
        return objectives.SeriesObjective(transforms, extras, stack)
    return objectives.DenseObjective(transforms, extras, route, stack)


def has_mode_grid(design: WeightingOptions, name: str, route: str) -> bool:
    """Tell whether a grid can look for the modes before any search."""
    return name == "LN3m" and route == "series" and not design._extras(route)


def weight_starts(weight: Parameter, count: int | None) -> Float[np.ndarray, "starts 1"]:
    """Return the starts of a likelihood with one parameter."""
    return np.asarray((weight.start or 1.0) * np.exp(8 * spread(count or 1, 1) - 4))


def process_starts(name: str, route: str, count: int | None) -> Float[np.ndarray, "starts 2"]:
    """Return the starts for the two coefficients of the process that need no look at the data."""
    pairs = np.array(_STARTS.get(name, [(0, 0)]), float)
    if route == "lag-plus-one" and name == "LN3m":  # the starts of negative phi are not valid
        pairs = np.array([(0.3, 0.1), (0.9, -0.7), (0.1, 0.0)])
    if count is not None and FORMS[name].correlation:
        pairs = np.r_[pairs, 1.96 * spread(count, 2) - 0.98][:count]
    return pairs


def with_extras(
    rows: Sequence[Parameter], pairs: Float[Any, "*starts 2"]
) -> Float[Any, "*starts p"]:
    """Add the extra parameters' own starts."""
    rest = np.broadcast_to([row.start for row in rows[2:]], (*pairs.shape[:-1], len(rows) - 2))
    return namespace(pairs).concatenate([pairs, rest.astype(pairs.dtype)], -1)


def near_psi_bound(found: Solution) -> Bool[Any, "*fits"]:
    """Tell which fits may have stopped short of psi's bound, where the slope is always zero."""
    return found.ok & ~found.at_bound[..., 1] & (abs(found.values[..., 1]) > 0.998)


def on_psi_bound(held: Solution, nll: Any) -> tuple[Solution, Bool[Any, "*fits"]]:
    """Report fits with psi held as being at its bound, and tell which are as good as `nll`."""
    xp = namespace(held.nll)
    psi = np.broadcast_to(np.arange(held.free.shape[-1]) == 1, held.free.shape)
    codes = xp.where(held.codes == int(Status.CONVERGED), int(Status.AT_BOUND), held.codes)
    moved = dataclasses.replace(
        held, free=held.free | psi, at_bound=held.at_bound | psi, codes=codes
    )
    return moved, held.ok & (held.nll <= nll + 1e-7)


def constants(data: CompositionSet) -> tuple[Any, Any]:
    """Return a set's degrees of freedom, and what the profiled objective leaves out of A12."""
    xp, freedom = namespace(data.observed), 1.0 * data.mask.sum() - len(data.n)
    logs = xp.log(xp.where(data.mask, data.observed, 1)).sum()
    return freedom, logs + freedom * (1 + math.log(2 * math.pi)) / 2


def with_sigma(
    name: str, solution: Solution, log_sigma: Any, slope: Any, freedom: Any, constant: Any
) -> Solution:
    """Return the solution in the paper's parameters, with sigma and its covariances put back."""
    xp, (fits, size) = namespace(solution.values), solution.values.shape
    fitted, index = xp.isfinite(solution.nll), np.arange(size + 1)

    def finite(array: Any) -> Any:
        return xp.where(xp.isfinite(array), array, 0)

    def after(first: Any, rest: Any) -> Any:
        return xp.concatenate([first[:, None], rest], 1)

    sigma, rest = xp.exp(finite(log_sigma)), finite(solution.values)
    # Given the others, log sigma has variance 1 / (2 freedom), and it moves with them by `slope`.
    inner = xp.pad(finite(solution.covariance), ((0, 0), (1, 0), (1, 0)))
    inner = xp.where((index[:, None] + index == 0)[None], 0.5 / freedom[:, None, None], inner)
    values, rows = (
        after(sigma, rest),
        list(xp.broadcast_to(xp.eye(size + 1)[:, None], (size + 1, fits, size + 1))),
    )
    rows[0] = sigma[:, None] * after(xp.ones_like(sigma), finite(slope))
    if name == "LN3":  # phi1 = first (1 - phi2)
        rows[1] = rows[1] * (1 - rest[:, 1:2]) - rows[2] * rest[:, :1]
        values = xp.where(index[None] == 1, values * (1 - rest[:, 1:2]), values)
    jacobian = xp.stack(rows, 1)
    known = after(solution.ok, xp.isfinite(xp.diagonal(solution.covariance, axis1=1, axis2=2)))
    # As sums, since the GPU compiler fails on a batched product of such small matrices.
    left = (jacobian[..., None] * inner[:, None]).sum(2)
    covariance = (left[:, :, None] * jacobian[:, None]).sum(3)
    covariance = xp.where(known[:, None] & known[:, :, None], covariance, np.nan)
    names = ("sigma", *solution.names)
    keep, never = np.flatnonzero([word != "" for word in names]), xp.zeros(fits, bool)
    return dataclasses.replace(
        solution,
        names=tuple(filter(None, names)),
        values=xp.where(fitted[:, None], values, np.nan)[:, keep],
        covariance=covariance[:, keep][:, :, keep],
        nll=solution.nll + constant,
        free=after(~never, solution.free)[:, keep],
        at_bound=after(never, solution.at_bound)[:, keep],
        undetermined=after(never, solution.undetermined)[:, keep],
    )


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


def surface(laid: Sequence[BinSeries]) -> Float[Any, "psi phi sets"]:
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


def _modes(laid: Sequence[BinSeries]) -> Float[Any, "sets starts 2"]:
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


def find_modes(laid: Sequence[BinSeries]) -> Float[Any, "sets starts 2"]:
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
