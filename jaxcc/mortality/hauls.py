"""What catching fish in clusters adds to the variance of log Z, by a jackknife over hauls.

Schools of young or old fish tilt a pooled curve without roughening it, so the fit cannot see them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcc.mortality.limits import contrasts
from jaxcc.mortality.problem import MortalitySetup

_PERTURBATIONS = 64


class Clustering(NamedTuple):
    """The variance among hauls, what independent fish would give, and the degrees of freedom."""

    among: Float[np.ndarray, "members quantities"]
    within: Float[np.ndarray, "members quantities"]
    freedom: Float[np.ndarray, " members"]


def _variants(setup: MortalitySetup, member: int) -> tuple[np.ndarray, list[np.ndarray], float]:
    """Return a member's counts with noise added, those without each haul by year, and their df."""
    found, counts = setup.found, setup.counts[member]
    fitted = found.axis.ruler.inside | found.axis.ruler.plus
    signs = np.random.default_rng(0).choice([-1, 1], (_PERTURBATIONS, *counts.shape))
    noisy = counts + signs * np.sqrt(counts).clip(max=counts) / 2
    without, freedom = [], 0.0
    for place, row in np.ndenumerate(setup.rows[member]):
        hauls = found.hauls[found.owner == row]
        hauls = hauls[hauls[:, fitted].any(1)]
        part = np.repeat(counts[None], len(hauls), 0)
        # Sums of the others are exactly zero where they should be, as differences are not.
        part[:, *place] = [np.delete(hauls, i, 0).sum(0) for i in range(len(hauls))]
        sizes = hauls[:, fitted].sum(1)
        without.append(part)
        freedom += sizes.sum() ** 2 / (sizes**2).sum() - 1  # unequal hauls count as fewer
    return noisy, without, max(freedom, 1)


def clustering(setup: MortalitySetup, periods: int) -> Clustering:
    """Refit every usable member's variants. A variance is NaN if one of those refits failed."""
    sums, members = contrasts(periods), np.flatnonzero(setup.problem.valid)
    blank = np.full((len(setup.samples), len(sums)), np.nan)
    found = Clustering(blank, blank.copy(), blank[:, 0].copy())
    for member in members.tolist():
        noisy, without, found.freedom[member] = _variants(setup, member)
        problem = setup.design.problem(np.concatenate([noisy, *without]), True)
        fits = problem.solve(problem.starts(1))
        logs = np.log(np.where(fits.ok[:, None], fits.values[:, :periods], np.nan)) @ sums.T
        first, *years = np.split(logs, np.cumsum([len(noisy), *map(len, without)])[:-1])
        found.within[member] = 4 * first.var(0, ddof=1)
        found.among[member] = sum((len(year) - 1) * year.var(0) for year in years)
    return found
