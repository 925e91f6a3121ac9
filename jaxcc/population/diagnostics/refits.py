"""Refits of a stock to parts of its data, and how their histories are tabled."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcc.errors import listing, warn
from jaxcc.inference.estimates import Estimates
from jaxcc.inference.status import labels
from jaxcc.population.estimation import Data, refit_rows

if TYPE_CHECKING:
    from jaxcc.population.estimated import PopulationEstimate

MAIN = ("ssb", "fbar", "recruits")


def refit_all(fit: "PopulationEstimate", sets: Sequence[Data]) -> Estimates:
    """Refit data sets that differ only in their gaps, in one batch."""
    rows = {name: np.stack([item[name] for item in sets]) for name in fit.data}
    return refit_rows(fit._fitted(), fit.start, rows, None, errors=False)


def histories(
    fit: "PopulationEstimate", key: str, names: Sequence[Any], found: Estimates
) -> pd.DataFrame:
    """Return a row for each refit and year, with each quantity's relative change from the fit."""
    if not found.ok.all():
        failed = listing(np.array(names, object)[~found.ok])
        warn(f"The refit reached no optimum for {key} {failed}, so it has no estimates.")
    index = pd.MultiIndex.from_product([names, fit.years], names=[key, "year"])
    values = {name: np.where(found.ok[:, None], found.values[name], np.nan) for name in MAIN}
    changes = {f"{name}_change": relative(values[name], fit[name]) for name in MAIN}
    frame = pd.DataFrame({name: x.ravel() for name, x in (values | changes).items()}, index)
    return frame.reset_index().assign(
        status=np.repeat(labels(np.asarray(found.status)), len(fit.years))
    )


def relative(values: Any, base: np.ndarray) -> np.ndarray:
    """Return (values - base) / base, or 0 where the base is, as F is in a year without fishing."""
    return np.asarray((values - base) / np.where(base > 0, base, 1))
