"""A fitted stock by year and age: its numbers, F and selectivity, and its fit to each fleet."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcc.errors import DataError, unknown
from jaxcc.population.draws import map_draws, with_ends

if TYPE_CHECKING:
    from jaxcc.population.results import StockFit


def _by_age(model: Any, data: Any, unknowns: Any) -> dict[str, Any]:
    found = model._at_age(data, unknowns)
    fbar = found.pop("fbar")[:, None]
    return found | {"selectivity": found["F"] / jnp.where(fbar > 0, fbar, 1)}  # type: ignore[no-any-return]


def at_age(fit: "StockFit", level: float = 0.95) -> pd.DataFrame:
    """Return the numbers, F and selectivity in each year and at each age.

    Args:
        level: the level of the limits.

    Returns:
        Rows of `year`, `age`, `N`, `F` and `selectivity`, with `_lower` and `_upper` limits.
        `N` opens the year. Selectivity is F over the year's mean F, and is NaN in a year without
        fishing. Any areas are pooled, and in a model of lengths or stages `age` holds the class.
    """
    found, classes = fit._with_limits(_by_age, level), fit._required_model()._labels.classes
    fished = (found["F"][0].sum(1) > 0)[:, None]
    found["selectivity"] = [np.where(fished, x, np.nan) for x in found["selectivity"]]
    columns: dict[str, Any] = {}
    for name in ("N", "F", "selectivity"):
        columns |= with_ends(name, map(np.ravel, found[name]))
    index = pd.MultiIndex.from_product([fit.years, classes], names=["year", "age"])
    return pd.DataFrame(columns, index).reset_index().assign(status=fit.status)


def selectivity(fit: "StockFit", level: float = 0.95) -> pd.DataFrame:
    """Return the selectivity columns of `at_age`: each age's F over the year's mean F.

    Args:
        level: the level of the limits, such as 0.95 for 95%.
    """
    return at_age(fit, level).filter(regex="^(year|age|selectivity.*|status)$")


def _expected(model: Any, _: None, data: Any, unknowns: Any) -> dict[str, Any]:
    drawn = model._replicate(jax.random.key(0), data, unknowns)
    return {name: item["expected"] for name, item in drawn.items()}


def fitted(fit: "StockFit", fleet: str | None = None) -> pd.DataFrame:
    """Return each datum beside the value that the fit expects.

    Args:
        fleet: the catch or the survey to keep. The default is all.

    Returns:
        Rows of `fleet`, `year`, `age`, `observed` and `fitted`. An index of biomass has no age.
        Compositions are given as shares.
    """
    model, frames = fit._required_model(), []
    if not fit.data:
        raise DataError("The model has no observations, so nothing was fitted.")
    if fleet is not None and fleet not in fit.data:
        raise unknown("fleet", fleet, fit.data)
    unknowns, combine = fit._centres()
    expected = map_draws(_expected, model, None, fit.data, unknowns)
    for name, source in model._sources.items():
        if fleet not in (None, name):
            continue
        observed = source.closed(fit.data[name])
        ours = combine(source.closed(np.where(np.isnan(observed), np.nan, expected[name])))
        index, place = source.places(observed)
        row = {"fleet": name, **place, "observed": observed[index], "fitted": ours[index]}
        frames.append(pd.DataFrame(row))
    return pd.concat(frames, ignore_index=True).assign(status=fit.status)
