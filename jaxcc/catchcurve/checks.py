"""Whether each sample contradicts its catch curve: by a rising limb, or by its scatter."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxcc.catchcurve.problem import CurveSetup
from jaxcc.catchcurve.samples import Grouped
from jaxcc.catchcurve.uncertainty import Local, interior
from jaxcc.data.grouping import leaders, sum_in_place
from jaxcc.inference import assumptions
from jaxcc.inference.assumptions import ALARM, Rows, Table, add_remark, chi_squared_tail
from jaxcc.inference.solution import Solution
from jaxcc.runtime.arrays import special_functions

UNEVEN = assumptions.scattered(
    "some stray further than the fitted dispersion allows, as strong and weak year classes do"
)
BEYOND_SAMPLING = (
    "The ages vary more than in a random sample. The limits allow for that if it comes from "
    "clustered catches, but are too narrow if it comes from uneven recruitment: see jaxcc "
    "mortality."
)


def rising_limbs(grouped: Grouped, likelihood: str, recruitment: Any = 1.0) -> np.ndarray:
    """Give each sample's warning of a rising limb, or "". Fitted anomalies may rise."""
    begins, counted = grouped.begins, ~np.isnan(grouped.sample_size)
    # A table's bin may hold several ages, so each group's fish are shared evenly among its ages.
    totals, widths = (
        sum_in_place(x, begins) for x in (grouped.at_age / recruitment, 1.0 + 0 * begins)
    )
    lead = leaders(begins)
    even = np.take_along_axis(totals / np.maximum(widths, 1), lead, axis=1)
    counts = even * np.where(counted, grouped.sample_size, 1)[:, None]
    lognormal = likelihood == "logistic-normal"
    return assumptions.rising_limbs(counts, lead[:, -1], counted, grouped.first_age, lognormal)


def _uneven(
    residual: Table,
    design: Float[np.ndarray, "samples ages k"],
    used: np.ndarray,
    size: Table | None,
) -> Rows:
    """Return the chance of residuals so uneven, whatever their common variance.

    One test looks for an outlier. The other, if there is a `size`, asks whether they grow with it.
    """
    special, (basis, values, _) = special_functions(), np.linalg.svd(design, full_matrices=False)
    kept = values > 1e-7 * values[:, :1]
    basis, df = basis * kept[:, None], used.sum(1) - kept.sum(1)
    enough, df = df > 2, np.maximum(df, 3)
    residual = residual - (basis * (basis * residual[..., None]).sum(1)[:, None]).sum(2)
    share = residual**2 / np.maximum((residual**2).sum(1, keepdims=True), 1e-300)
    unfitted = used - (basis**2).sum(2)
    # A squared residual over its share of the sum of squares is Beta(1/2, (df - 1) / 2).
    largest = (share / np.where(unfitted > 1e-6, unfitted, np.inf)).max(1).clip(0, 1)
    chance = used.sum(1) * special.betainc((df - 1) / 2, 0.5, 1 - largest)
    if size is not None:
        # The residuals' mean size, with a Beta distribution matched to its exact moments.
        mean = (unfitted * size).sum(1) / df
        cross = (basis * size[..., None]).transpose(0, 2, 1) @ basis
        square = ((2 * unfitted - used) * size**2).sum(1) + (cross**2).sum((1, 2))
        variance = np.maximum(2 * (square / df - mean**2) / (df + 2), 1e-12)
        total = np.maximum(mean * (1 - mean) / variance - 1, 1e-9)
        found = (share * size).sum(1).clip(0, 1)
        growing = special.betainc((1 - mean) * total + 1e-9, mean * total + 1e-9, 1 - found)
        chance = 2 * np.minimum(chance, growing)
    return np.where(enough, chance, 1)


def scatter(setup: CurveSetup, solution: Solution, local: Local) -> np.ndarray:
    """Say of each sample whether it scatters more than its limits allow for, or give ""."""
    grouped, likelihood = setup.grouped, setup.objective.layout.likelihood
    ages, moved = grouped.at_age.shape[1], interior(solution)
    used: Bool[np.ndarray, "samples ages"] = grouped.begins & solution.ok[:, None]
    y, p = grouped.observed * used, local.expected[:, :ages] * used
    counted, k = ~np.isnan(grouped.sample_size), moved[:, :-1].sum(1)
    fish = np.where(counted, grouped.sample_size, 0)[:, None]
    statistic, cells = assumptions.pearson(fish * y, fish * p)
    beyond = chi_squared_tail(statistic, cells - 1 - k) < ALARM
    words = np.full(len(y), "", object)
    if likelihood == "multinomial":
        add_remark(words, beyond, assumptions.scattered())
        return words

    y, p = (np.where(used, np.maximum(x, 1e-300), 1) for x in (y, p))
    dispersion, size = np.where(solution.ok, solution.values[:, -1], 1)[:, None], None
    if likelihood == "dirichlet":
        # The cube root of a gamma variate is close to normal, if its shape is not tiny.
        used &= dispersion * p > 0.2
        shape = np.where(used, dispersion * p, 1)
        weight = used * np.sqrt(shape)
        residual = 3 * weight * (np.cbrt(y) / np.cbrt(p) - 1 + 1 / (9 * shape))
        # Recruitment's variance grows with the mean squared, and the Dirichlet's with the mean.
        size = weight / np.maximum(weight.max(1, keepdims=True), 1e-300)
    else:
        weight = used / dispersion
        residual = weight * (np.log(y) - np.log(p))
        residual -= used * (residual.sum(1) / np.maximum(used.sum(1), 1))[:, None]
    slopes = np.where(moved[:, None, :-1], local.slopes[:, :ages], 0)
    design = weight[..., None] * np.concatenate([np.ones((*y.shape, 1)), slopes], axis=2)
    squares = (residual**2).sum(1)
    # A dispersion that is fixed or on a bound cannot follow the scatter.
    held = ~moved[:, -1] & (chi_squared_tail(squares, used.sum(1) - 1 - k) < ALARM)
    # Counts that random sampling explains need no other cause, nor does a curve fitted exactly.
    doubted = np.where(counted, beyond, squares > 1e-3) & ~held
    uneven = np.zeros(len(y), bool)
    size = None if size is None else size[doubted]
    uneven[doubted] = _uneven(residual[doubted], design[doubted], used[doubted], size) < ALARM
    add_remark(words, held, assumptions.scattered())
    add_remark(words, uneven, UNEVEN)
    add_remark(words, beyond & (words == "") & (likelihood == "dirichlet"), BEYOND_SAMPLING)
    return words
