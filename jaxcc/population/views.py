"""The paper's model as the tables and plots of a fit see it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array, Float

from jaxcc.population.classes import Ages, Sizes
from jaxcc.population.coordinates import replay
from jaxcc.population.dynamics import at_class
from jaxcc.population.labels import Labels, Source
from jaxcc.population.observations import Catch
from jaxcc.population.parameters import is_fixed
from jaxcc.population.simulation import draw_data

if TYPE_CHECKING:
    from jaxcc.population.model import PopulationModel


def times(model: "PopulationModel") -> Float[np.ndarray, " steps"]:
    """Return the time at which each step begins."""
    return np.add.outer(model.years, np.cumsum(model.seasons) - model.seasons).ravel()


def labels(model: "PopulationModel") -> Labels:
    """Return the words for the model's axes."""
    classes = model.classes.labels
    word = {Ages: "age", Sizes: "length"}.get(type(model.classes), "class")
    first = classes[0] if model.recruitment.entry is None else None
    ends = classes[model.fbar_classes][[0, -1]].tolist()
    delay = round(model.delay / len(model.seasons))
    return Labels(classes, word, tuple(ends), first, delay, word == "age", *model.units)


def sources(model: "PopulationModel") -> dict[str, Source]:
    """Describe each observation."""
    return {name: part.source(model) for name, part in model.observations.items()}


def at_age(model: "PopulationModel", data: Any, unknowns: Any) -> dict[str, Array]:
    """Return one draw's `N` and `F` by year and class, and its `fbar`."""
    found = at_class(*replay(model, data, unknowns).world)
    return found | {"fbar": found["F"][:, model.fbar_classes].mean(1)}


def replicate(model: "PopulationModel", key: Array, data: Any, unknowns: Any) -> dict[str, Any]:
    """Observe one draw anew."""
    return draw_data(key, replay(model, data, unknowns).world, data)


def pointwise(model: "PopulationModel", data: Any, unknowns: Any) -> dict[str, Array]:
    """Return one draw's log-likelihood of each observation, by cell or by row."""
    world = replay(model, data, unknowns).world
    parts = world.model.observations.items()
    return {name: part._pointwise(data[name], part.expected(world)) for name, part in parts}


def catch_in_weight(model: "PopulationModel", data: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return each year's whole observed catch, or NaN where no one observation gives it."""
    weights = [
        model.weight if fleet.weight is None else fleet.weight for fleet in model.fleets.values()
    ]
    for name, part in model.observations.items():
        if not isinstance(part, Catch) or (part.part, part.fleets, part.area) != (
            "total",
            None,
            None,
        ):
            continue
        values = data[name]
        if part.measure == "numbers":
            shapes = ((), values.shape[1:], values.shape)
            if (
                values.ndim == 1
                or len(weights) > 1
                or not (is_fixed(weights[0]) and weights[0].shape in shapes)
            ):
                continue
            values = values * weights[0]
        total = np.nansum(values.reshape(len(model.years), -1), 1)
        return np.where(total > 0, total, np.nan)
    return np.full(len(model.years), np.nan)
