"""Carrying the uncertainty of logits, or of plain counts, to proportions.

Uncertainty is held as loadings: an estimate's response to each of several independent errors of
unit variance. Sums and ratios then keep every covariance, and no covariance matrix is formed.
The arrays may be NumPy's or JAX's, but degrees of freedom are always NumPy's.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcc.errors import DataError, unknown
from jaxcc.inference.results.profile import student
from jaxcc.logits.continuation import log_proportions
from jaxcc.logits.samples import HaulCounts
from jaxcc.runtime.arrays import namespace, running_maximum, special_functions

VARIANCES = ("auto", "delta", "sandwich", "independent")
MAX_LOADINGS = 100_000_000
# Runs of errors: how many there are, and their degrees of freedom or, for hauls, their leverages.
Runs = tuple[tuple[int, float | Float[np.ndarray, " hauls"]], ...]


class LogitSlopes(NamedTuple):
    """Proportions whose loadings are `slopes @ root`, a product that may be too large to form."""

    values: Float[np.ndarray, "cells classes"]
    slopes: Float[np.ndarray, "cells classes p"]
    root: Float[np.ndarray, "p errors"] | None  # None if the slopes are the loadings
    runs: Runs
    known: Bool[np.ndarray, "cells classes"]

    def loadings(self, slopes: Float[np.ndarray, "*shape p"]) -> Float[np.ndarray, "*shape errors"]:
        """Return the loadings of some sums of the slopes."""
        if self.root is None:
            return slopes
        check_size(slopes[..., 0].size, self.root.shape[1])
        return slopes @ self.root


def resolve(variance: str, hauls: bool) -> str:
    """Check a choice of variance, and settle "auto"."""
    if variance not in VARIANCES:
        raise unknown("variance", variance, VARIANCES)
    if variance == "sandwich" and not hauls:
        raise DataError("The sandwich variance compares hauls: name their column as unit.")
    return variance if variance != "auto" else "sandwich" if hauls else "delta"


def check_size(proportions: int, errors: int) -> None:
    """Refuse loadings that would not fit in memory."""
    if proportions * errors > MAX_LOADINGS:
        raise DataError(
            f"The variances of {proportions:,} proportions need too much memory. Take fewer "
            "strata at a time, or use wider classes."
        )


def multiplier(level: float, df: float | np.ndarray) -> np.ndarray:
    """Return the standard errors that a two-sided interval reaches."""
    return student(np.ravel(df), level).reshape(np.shape(df))


def log_loadings(
    logits: Float[Any, "cells steps"], loadings: Float[Any, "cells steps errors"]
) -> Float[Any, "cells steps+1 errors"]:
    """Turn the loadings of logits into those of the log proportions, by the delta method."""
    xp, expit = namespace(logits), special_functions(logits).expit
    own = expit(-logits)[..., None] * loadings
    earlier = xp.cumsum(expit(logits)[..., None] * loadings, axis=1)
    return xp.pad(own, ((0, 0), (0, 1), (0, 0))) - xp.pad(earlier, ((0, 0), (1, 0), (0, 0)))


def independent_log_variance(
    logits: Float[Any, "cells steps"], variances: Float[Any, "cells steps"]
) -> Float[Any, "cells steps+1"]:
    """Return the paper's equation 1 over the squared proportion. It ignores covariances."""
    xp, expit = namespace(logits), special_functions(logits).expit
    own = expit(-logits) ** 2 * variances
    earlier = xp.cumsum(expit(logits) ** 2 * variances, axis=1)
    return xp.pad(own, ((0, 0), (0, 1))) + xp.pad(earlier, ((0, 0), (1, 0)))


def spread(
    loadings: Float[Any, "*shape errors"], df: float | Runs
) -> tuple[Float[Any, "*shape"], np.ndarray]:
    """Return standard errors and their degrees of freedom.

    Where some errors are hauls, Satterthwaite's rule counts those that matter to each estimate.
    """
    squares = loadings**2
    variance = squares.sum(-1)
    if not isinstance(df, tuple):
        return namespace(variance).sqrt(variance), np.asarray(df)
    if len(stated := [own for _, own in df if not isinstance(own, np.ndarray)]) == len(df):
        return np.sqrt(variance), np.asarray(min(stated))
    shares, first = squares / np.where(variance > 0, variance, 1)[..., None], 0
    inverse = np.zeros(variance.shape)
    for count, own in df:
        run, first = shares[..., first : first + count], first + count
        freedom = _haul_freedom(run, own) if isinstance(own, np.ndarray) else own
        inverse += run.sum(-1) ** 2 / freedom
    return np.sqrt(variance), 1 / np.maximum(inverse, 1e-12)


def _haul_freedom(
    squares: Float[np.ndarray, "*shape hauls"], leverage: Float[np.ndarray, " hauls"]
) -> Float[np.ndarray, "*shape"]:
    shares = squares / np.maximum(squares.sum(-1, keepdims=True), 1e-300)
    # Observed fourth powers would count a third of the hauls; this counts two thirds, less one.
    # One odd haul is no reason to go below 3, which would put a rare class's upper limit near 1.
    counted = np.maximum(2 / np.maximum((shares**2).sum(-1), 1e-12) - 1, 3)
    # Fitting uses up a share of the hauls that matter: half, if each stratum has two.
    sizes = np.sqrt(shares)
    counted *= 1 - sizes @ leverage / np.maximum(sizes.sum(-1), 1)
    return np.asarray(np.maximum(np.minimum((shares > 1e-12).sum(-1) - 1, counted), 1))


def limits(
    log_p: Float[Any, "*shape"],
    log_se: Float[Any, "*shape"],
    df: float | np.ndarray,
    level: float,
) -> dict[str, Any]:
    """Return proportions, standard errors, and limits that are symmetric on the logit scale."""
    xp, expit = namespace(log_p), special_functions(log_p).expit
    rest = xp.maximum(-xp.expm1(log_p), max(1e-200, float(xp.finfo(log_p.dtype).tiny)))
    centre, reach = log_p - xp.log(rest), multiplier(level, df) * log_se / rest
    return {
        "proportion": xp.exp(log_p),
        "se": xp.exp(log_p) * log_se,
        "lower": expit(centre - reach),
        "upper": expit(centre + reach),
    }


def ceiling(
    shares: Float[Any, "*shape classes"],
    loadings: Float[Any, "*shape classes errors"],
    df: float | Runs,
    level: float,
) -> Float[Any, "*shape classes"]:
    """Return the least upper limit of any tail of the distribution that holds each class.

    A class with next to no fish has an upper limit near 1 on the logit scale, even where the
    whole tail around it is known to be small.
    """
    xp, caps = namespace(shares), []
    for order in (slice(None), slice(None, None, -1)):
        tail = xp.clip(xp.cumsum(shares[..., order], -1), 1e-300, 1)
        se, freedom = spread(xp.cumsum(loadings[..., order, :], -2), df)
        upper = xp.where(tail > 1e-100, limits(xp.log(tail), se / tail, freedom, level)["upper"], 1)
        caps.append(-running_maximum(-upper[..., ::-1])[..., ::-1][..., order])
    return xp.maximum(xp.minimum(*caps), shares)


def from_logits(
    logits: Float[Any, "cells steps"],
    loadings: Float[Any, "cells steps errors"],
    df: float | Runs,
    level: float,
    independent: bool = False,
) -> dict[str, Any]:
    """Return proportions with their limits, by the delta method or else by equation 1."""
    log_p = log_proportions(logits)
    if independent:
        log_se = independent_log_variance(logits, (loadings**2).sum(-1)) ** 0.5
        return limits(log_p, log_se, spread(loadings, df)[1], level)
    relative = log_loadings(logits, loadings)
    found = limits(log_p, *spread(relative, df), level)
    p = found["proportion"]
    highest = ceiling(p, p[..., None] * relative, df, level)
    found["upper"] = namespace(p).minimum(found["upper"], highest)
    return found


def from_totals(
    totals: Float[np.ndarray, "*shape classes"],
    loadings: Float[np.ndarray, "*shape classes errors"],
    df: Runs,
    level: float,
) -> dict[str, np.ndarray]:
    """Return the shares that totals make of their last axis, with limits by the delta method."""
    whole = totals.sum(-1, keepdims=True)
    whole = np.where(whole > 0, whole, np.nan)
    share = totals / whole
    moved = (loadings - share[..., None] * loadings.sum(-2, keepdims=True)) / whole[..., None]
    se, freedom = spread(moved, df)
    safe = np.clip(share, 1e-300, 1)
    found = limits(np.log(safe), se / safe, freedom, level)
    found["upper"] = np.minimum(found["upper"], ceiling(share, moved, df, level))
    # At 1 the logit has no scale, and rounding alone would decide the limits.
    found["lower"] = np.where(share == 1, 1, found["lower"])
    return {name: np.where(share == 0, 0, column) for name, column in found.items()}


def multinomial(counts: Float[Any, "cells classes"], level: float) -> dict[str, Any]:
    """Return raw proportions with the paper's equation 2. They are NaN where there are no fish."""
    xp = namespace(counts)
    fish = xp.broadcast_to(counts.sum(1, keepdims=True), counts.shape)
    size = xp.where(fish > 0, fish, np.nan)
    p = counts / size
    se = xp.sqrt(p * (1 - p) / size)
    reach = multiplier(level, np.inf) * se
    bounds = {"lower": xp.maximum(p - reach, 0), "upper": xp.minimum(p + reach, 1)}
    return {"proportion": p, "se": se, **bounds, "count": counts, "fish": fish}


def counted(samples: HaulCounts, variance: str | None, unbiased: bool = False) -> LogitSlopes:
    """Return each cell's proportions, with their errors unless `variance` is None.

    The sandwich is the CR2 of the smooth fits. A cell that it cannot judge, having one haul, is
    multinomial like every cell under the delta method; `unbiased` then divides by one fish fewer.
    """
    totals = samples.summed
    fish = totals.sum(1)
    p, known = totals / fish[:, None], np.ones(totals.shape, bool)
    if variance is None:
        return LogitSlopes(p, np.zeros((*p.shape, 0)), None, (), known)
    compared, hauls = np.zeros(len(samples.cell), bool), 0
    sandwich = resolve(variance, samples.haul is not None) == "sandwich"
    if sandwich and samples.haul is not None:
        compared, hauls = np.bincount(samples.cell)[samples.cell] > 1, int(samples.haul.max()) + 1
    plain = ~np.isin(np.arange(len(p)), samples.cell[compared])
    cell, own = np.nonzero(plain[:, None] & (p > 0) & (p < 1))
    check_size(p.size, hauls + len(cell))
    loadings = np.zeros((*p.shape, hauls + len(cell)))
    size = np.maximum(fish - 1, np.minimum(fish, 1)) if unbiased else fish
    moves = (own[:, None] == np.arange(p.shape[1])) - p[cell]
    loadings[cell, :, hauls + np.arange(len(cell))] = (
        moves * np.sqrt(p[cell, own] / size[cell])[:, None]
    )
    if samples.haul is None or not hauls:
        return LogitSlopes(p, loadings, None, ((len(cell), np.inf),), known)
    counts, where = samples.counts[compared], samples.cell[compared]
    caught, whole = counts.sum(1, keepdims=True), fish[where, None]
    pulls = (counts - caught * p[where]) / np.sqrt(whole * (whole - caught))
    loadings[where, :, samples.haul[compared]] = pulls
    # A haul moves only its own cells, so counting those that move an estimate is enough.
    runs = ((hauls, np.zeros(hauls)), (len(cell), np.inf))
    return LogitSlopes(p, loadings, None, runs, known)


class Frequencies:
    """Measured lengths, in the form in which `age_composition` takes a fit to them."""

    ok = True

    def __init__(self, samples: HaulCounts) -> None:
        self.samples = samples

    def cells(self) -> pd.DataFrame:
        """Return the strata that were sampled."""
        return self.samples.cells

    def _linearise(self, cells: pd.DataFrame, variance: str | None) -> LogitSlopes:
        return counted(self.samples, variance)
