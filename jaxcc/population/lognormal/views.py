"""The lognormal model as the analyses of a fit see it."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcc.inference.optimum import as_working
from jaxcc.population.estimation import Data
from jaxcc.population.labels import Labels, Source
from jaxcc.population.lognormal import future
from jaxcc.population.lognormal.stock import Stock
from jaxcc.population.outlook import Assumptions, Outlook

if TYPE_CHECKING:
    from jaxcc.population.lognormal.model import LognormalModel


def labels(model: "LognormalModel") -> Labels:
    """Return the words for the model's axes."""
    stock = model.stock
    first, plus = int(stock.ages[0]), model._objective.structure.plus_group
    return Labels(stock.ages, "age", stock.fbar, first, first, plus, *stock.units)


def sources(model: "LognormalModel") -> dict[str, Source]:
    """Describe the catch and each survey."""
    return {
        name: Source(
            model.years * 1.0,
            model.stock.ages if x.ndim > 1 else None,
            survey=i > 0,
            unit="index" if i else model.stock.units[0],
        )
        for i, (name, x) in enumerate(model.data.items())
    }


def process_sources(model: "LognormalModel") -> dict[str, Source]:
    """Label the process's errors. Ages that share an F go by the youngest."""
    years, ages = model.years[1:] * 1.0, model.stock.ages
    groups = model._objective.structure.groups
    youngest = ages[[groups.index(state) for state in range(max(groups) + 1)]]
    return {
        "recruits": Source(years),
        "survival": Source(years, ages[1:]),
        "F": Source(years, youngest),
    }


def catch_in_weight(model: "LognormalModel", data: Data) -> np.ndarray:
    """Return each year's observed catch."""
    total = np.nansum(data["catch"] * model.stock.catch_weight, 1)
    return np.where((total > 0) | model.stock.closed, total, np.nan)


def _stock(model: "LognormalModel", unknowns: Data) -> Stock:
    return as_working(model._objective).stock(unknowns["states"][..., None])  # type: ignore[no-any-return]


def at_age(model: "LognormalModel", data: Data, unknowns: Data) -> dict[str, Array]:
    """Return one draw's `N` and `F` by year and age, and its `fbar`."""
    stock = _stock(model, unknowns)
    found = {"N": jnp.exp(stock.log_N), "F": stock.F, "fbar": stock.yearly()["fbar"]}
    return {name: x[..., 0] for name, x in found.items()}


def outlook(
    model: "LognormalModel",
    key: Array,
    data: Data,
    unknowns: Data,
    years: int,
    given: Assumptions,
    recruits: str,
) -> Outlook:
    """Set one draw on the eve of its future."""
    return future.outlook_of(
        key, unknowns["values"], _stock(model, unknowns), years, given, recruits
    )


def per_recruit(
    model: "LognormalModel", data: Data, unknowns: Data, weights: Array, F: Array
) -> Any:
    """Return one draw's equilibrium at each F."""
    return future.per_recruit(_stock(model, unknowns), weights, F)


def standardised(model: "LognormalModel", data: Data, unknowns: Data) -> Any:
    """Return one draw's errors of the process, and of the data."""
    return as_working(model._objective).standardised(unknowns["values"], unknowns["states"], data)


def pointwise(model: "LognormalModel", data: Data, unknowns: Data) -> dict[str, Array]:
    """Return one draw's log-likelihood of each datum."""
    return as_working(model._objective).pointwise(unknowns["values"], unknowns["states"], data)  # type: ignore[no-any-return]


def replicate(model: "LognormalModel", key: Array, data: Data, unknowns: Data) -> dict[str, Any]:
    """Observe one draw anew."""
    objective, at = as_working(model._objective), (unknowns["values"], unknowns["states"])
    expected, new = objective.observe(key, *at, data)
    old, again = (objective.standardised(*at, x)[1] for x in (data, new))
    return {
        name: {
            "expected": expected[name],
            "values": new[name],
            "misfits": jnp.stack([jnp.nansum(x[name] ** 2) for x in (old, again)]),
        }
        for name in data
    }
