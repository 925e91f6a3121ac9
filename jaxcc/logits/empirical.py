"""Proportions as they were counted, with no smoothing, and their errors."""

import numpy as np
import pandas as pd

from jaxcc.logits import variance as variances
from jaxcc.logits.samples import Samples


def counted(samples: Samples, variance: str | None, unbiased: bool = False) -> variances.Linearised:
    """Return each cell's proportions, with their errors unless `variance` is None.

    The sandwich is the CR2 of the smooth fits. A cell that it cannot judge, having one haul, is
    multinomial like every cell under the delta method; `unbiased` then divides by one fish fewer.
    """
    totals = samples.summed
    fish = totals.sum(1)
    p, known = totals / fish[:, None], np.ones(totals.shape, bool)
    if variance is None:
        return variances.Linearised(p, np.zeros((*p.shape, 0)), None, (), known)
    compared, hauls = np.zeros(len(samples.cell), bool), 0
    sandwich = variances.resolve(variance, samples.haul is not None) == "sandwich"
    if sandwich and samples.haul is not None:
        compared, hauls = np.bincount(samples.cell)[samples.cell] > 1, int(samples.haul.max()) + 1
    plain = ~np.isin(np.arange(len(p)), samples.cell[compared])
    cell, own = np.nonzero(plain[:, None] & (p > 0) & (p < 1))
    variances.check_size(p.size, hauls + len(cell))
    loadings = np.zeros((*p.shape, hauls + len(cell)))
    size = np.maximum(fish - 1, np.minimum(fish, 1)) if unbiased else fish
    moves = (own[:, None] == np.arange(p.shape[1])) - p[cell]
    loadings[cell, :, hauls + np.arange(len(cell))] = (
        moves * np.sqrt(p[cell, own] / size[cell])[:, None]
    )
    if samples.haul is None or not hauls:
        return variances.Linearised(p, loadings, None, ((len(cell), np.inf),), known)
    counts, where = samples.counts[compared], samples.cell[compared]
    caught, whole = counts.sum(1, keepdims=True), fish[where, None]
    pulls = (counts - caught * p[where]) / np.sqrt(whole * (whole - caught))
    loadings[where, :, samples.haul[compared]] = pulls
    # A haul moves only its own cells, so counting those that move an estimate is enough.
    runs = ((hauls, np.zeros(hauls)), (len(cell), np.inf))
    return variances.Linearised(p, loadings, None, runs, known)


class Frequencies:
    """Measured lengths, in the form in which `age_composition` takes a fit to them."""

    ok = True

    def __init__(self, samples: Samples) -> None:
        self.samples = samples

    def cells(self) -> pd.DataFrame:
        """Return the strata that were sampled."""
        return self.samples.cells

    def _linearise(self, cells: pd.DataFrame, variance: str | None) -> variances.Linearised:
        return counted(self.samples, variance)
