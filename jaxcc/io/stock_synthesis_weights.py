"""What Stock Synthesis did to its compositions, recovered from the numbers that it wrote."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcc.data.origin import effective_n
from jaxcc.data.sets import NEGLIGIBLE, CompositionSet

_TOLERANCE = 5e-4  # a few times what the file's rounding can do to a sample size
UNRECOGNISED = "unrecognised"


def added_constant(data: CompositionSet) -> float | None:
    """Recover the constant c from the value c / (1 + c bins) that every observed zero became."""
    least, bins = np.where(data.mask, data.observed, 1).min(1), data.mask.sum(1)
    implied = (least / np.maximum(1 - bins * least, 1e-9)).min()
    guess = float(f"{implied:.2g}")
    if not (NEGLIGIBLE < guess <= 0.01 and abs(implied / guess - 1) < 2e-5):
        return None
    floor = guess / (1 + guess * bins[:, None])
    return guess if (data.expected >= floor * (1 - 2e-5))[data.mask].all() else None


def _sizes_behind_residuals(
    rows: pd.DataFrame,
) -> tuple[Float[np.ndarray, " samples"], Float[np.ndarray, " samples"]]:
    """Return n and the effective n that gives the Pearson residuals, where a sample shows it."""
    y, p, n, pearson = rows[["observed", "expected", "n", "pearson"]].to_numpy().T
    # Elsewhere the file's six digits leave too few in O - E or in 1 - E.
    clear = (np.abs(y - p) > 0.02 * np.maximum(y, p)) & (p > 1e-30) & (p < 0.98)
    clear &= (np.abs(pearson) < 1e30) & (n > 1e-12)
    scores = (y - p)[clear] / np.sqrt(p[clear] * (1 - p[clear]))
    _, first, sample = np.unique(
        rows["sample"].to_numpy()[clear], return_index=True, return_inverse=True
    )
    slope = np.bincount(sample, scores * pearson[clear]) / np.bincount(sample, scores**2)
    return n[clear][first], slope**2


def own_likelihood(rows: pd.DataFrame) -> tuple[str, float]:
    """Return the likelihood and parameter that give a data set's Pearson residuals.

    The name is "" if there are no residuals to tell by, and `UNRECOGNISED` if none gives them.
    Where every n is the same the two Dirichlet-multinomials are alike, and the linear is named.
    """
    n, effective = _sizes_behind_residuals(rows)
    if not len(n):
        return "", np.nan
    if np.abs(effective / n - 1).max() < _TOLERANCE:
        return "multinomial", np.nan
    # Each form has (effective - 1) scale = parameter (n - effective), solved by least squares.
    gap = 1 - effective / n
    candidates = []
    for name, scale in (("DM-linear", 1 / n), ("DM-saturating", 1)):
        parameter = float((scale * (effective - 1)) @ gap / (gap @ gap))
        if 0 < parameter < np.inf:
            error = np.abs(effective / effective_n(name, parameter, n) - 1).max()
            candidates.append((error if name == "DM-linear" else 2 * error + 1e-5, name, parameter))
    error, name, parameter = min(candidates, default=(np.inf, "", np.nan))
    return (name, parameter) if error < 4 * _TOLERANCE else (UNRECOGNISED, np.nan)


def variance_adjustment(rows: pd.DataFrame) -> float:
    """Return the factor between a fleet's input and adjusted sample sizes, or NaN if it is hidden.

    The model raises small adjusted sizes to a minimum, so the smallest may not show the factor.
    """
    sizes = rows[["n", "input_n"]].to_numpy()
    n, given = sizes[((sizes > 1e-12) & (sizes < 1e12)).all(1)].T
    if not len(n):
        return np.nan
    ratios, above = n / given, n > n.min()
    if above.any():
        ratios = ratios[above]
    elif n[0] == 1 and given[0] != 1:  # all at the usual minimum
        return np.nan
    return float(f"{np.median(ratios):.6g}") if np.ptp(ratios) < 1e-4 * ratios[0] else np.nan


def floored_share(rows: pd.DataFrame, adjustment: float) -> float:
    """Return the share of a fleet's samples that the model raised to its minimum size."""
    n, given = rows["n"].to_numpy(), rows["input_n"].to_numpy()
    # Without input sizes, only the usual minimum of 1 can be told.
    raised = np.where(np.isnan(given), (n == 1) & (adjustment < 1), n > 1.001 * given * adjustment)
    return float(raised.mean())
