"""Refits of a stock to parts of its data, and how their histories are tabled and drawn."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcc.errors import listing, warn
from jaxcc.inference.solve.solution import Estimates
from jaxcc.plotting.style import GUIDE, line_style, panels, plain
from jaxcc.population.contract import (
    MAIN,
    Data,
    Labels,
    MaximisedStock,
)
from jaxcc.population.plots import band, ends_of, label_years, legend_below
from jaxcc.status import labels


def refit_all(fit: MaximisedStock, sets: Sequence[Data]) -> Estimates:
    """Refit data sets that differ only in their gaps, in one batch."""
    rows = {name: np.stack([item[name] for item in sets]) for name in fit.data}
    return fit._refitter(errors=False)(rows, None)


def histories(
    fit: MaximisedStock, key: str, names: Sequence[Any], found: Estimates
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


def _over_fit(
    full: pd.DataFrame, refits: pd.DataFrame, key: str, words: str, labels: Labels
) -> Any:
    """Draw refits over a fit's limits, each with a dot on its last year."""
    figure, grid = panels(len(MAIN), 3, (4.2, 3.6))
    for axes, name in zip(grid, MAIN, strict=True):
        band(axes, full["year"], ends_of(full, name), 0.95, GUIDE, "All data")
        for i, (which, part) in enumerate(refits.groupby(key, sort=False)):
            style = line_style(i) | {"linestyle": "-", "label": plain(words.format(which))}
            axes.plot(part["year"], part[name], marker="o", markevery=[-1], markersize=4, **style)
        label_years(axes, name, labels)
    return legend_below(figure, grid[0]), grid
