"""How a likelihood is searched: its route, coordinates and starts, and the way back to sigma.

A logistic-normal is searched in a box, with sigma profiled out. The batch on the host and the pure
fit both take these steps, so the functions of results accept NumPy's arrays or JAX's.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxcc.data.sets import CompositionSet
from jaxcc.inference.parameters import Linear, Parameter
from jaxcc.inference.solution import Solution
from jaxcc.inference.starts import spread
from jaxcc.inference.status import Status
from jaxcc.runtime.arrays import namespace
from jaxcc.weighting import objectives
from jaxcc.weighting.catalogue import FORMS
from jaxcc.weighting.mode_grid import LIMIT
from jaxcc.weighting.options import EXTRAS, WeightingOptions

# LN3m is white noise all along phi = -psi, and often has a mode near each end of that line.
_STARTS = {
    "LN2": [(0.3, 0)],
    "LN3": [(0.3, 0)],
    "LN3m": [(0.3, 0.1), (0.9, -0.7), (0.8, -0.97), (-0.6, 0.6), (-0.9, 0.9), (-LIMIT, 0.99),
             (-0.97, 0.99), (0.9, -0.9), (0.3, -0.3)],
}  # fmt: skip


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
