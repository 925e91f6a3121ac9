"""Whether the samples contradict what the survival methods assume."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcc.inference import assumptions
from jaxcc.inference.assumptions import ALARM, chi_squared_tail
from jaxcc.survival.limbs import Limbs


class Checks(NamedTuple):
    """What each sample's limb shows.

    Attributes:
        rising: the warning of a rising limb, or "".
        rising_in_logs: the same, for the methods that allow for lognormal scatter.
        scattered: whether its ages scatter about a geometric decline more than a random sample's.
        dispersion: Pearson's, with the sparse ages pooled.
    """

    rising: np.ndarray
    rising_in_logs: np.ndarray
    scattered: Bool[np.ndarray, " samples"]
    dispersion: Float[np.ndarray, " samples"]


def check_limbs(limbs: Limbs) -> Checks:
    """Test each sample over its own ages, up to its oldest fish."""
    last = np.where(limbs.counts > 0, np.arange(limbs.counts.shape[1]), 0).max(1)
    ages, plus = np.arange(last.max() + 1), limbs.censored > 0
    counts, used = limbs.counts[:, ages], ages <= last[:, None]
    rising, in_logs = (
        assumptions.rising_limbs(counts, last + 1 - plus, limbs.counted, limbs.first_age, lognormal)
        for lognormal in (False, True)
    )

    n, T = counts.sum(1, keepdims=True), (counts * ages).sum(1, keepdims=True)
    S = T / np.maximum(n - limbs.censored[:, None] + T, 1e-300)
    expected = used * n * S**ages * np.where(ages < last[:, None], 1 - S, 1)
    expected[~plus] = assumptions.declining_fit(counts[~plus], used[~plus])
    statistic, cells = assumptions.pearson(counts, expected)
    scattered = limbs.counted & (chi_squared_tail(statistic, cells - 2) < ALARM)
    return Checks(rising, in_logs, scattered, statistic / np.maximum(cells - 2, 1))


def years_differ(N: Float[np.ndarray, " years"], T: Float[np.ndarray, " years"]) -> bool:
    """Tell whether the years' survival rates differ by more than sampling explains."""
    table = np.stack([N, T])
    expected = table.sum(1, keepdims=True) * table.sum(0) / table.sum()
    deviance = 2 * (table * np.log(np.where(table > 0, table, expected) / expected)).sum()
    return bool(chi_squared_tail(np.maximum(deviance, 0), np.array(len(N) - 1)) < ALARM)
