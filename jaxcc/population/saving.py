"""A fitted stock as labelled arrays, for the files that R and ArviZ read."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcc.errors import DataError
from jaxcc.population.draws import map_draws
from jaxcc.population.labels import YEARLY, Labels

if TYPE_CHECKING:
    import xarray

    from jaxcc.population.fit import PopulationFit
    from jaxcc.population.results import StockFit

_UNSTATED = "those of the data"
_PARTS = {
    "": "",
    "lower": ", lower 95% limit",
    "upper": ", upper 95% limit",
    "se": ", standard error",
}


def _described(column: str, labels: Labels) -> dict[str, str]:
    """Return the netCDF attributes of a yearly quantity, or of its limit or error."""
    name, _, part = column.partition("_")
    if name not in YEARLY:
        return {}
    return {"long_name": labels.title(name) + _PARTS[part], "units": labels.unit(name) or _UNSTATED}


def yearly_table(fit: "StockFit") -> "xarray.Dataset":
    """Return a fit's `to_frame`, with units. Its status and message are attributes too."""
    import xarray

    frame, labels = fit.to_frame(), fit._labels
    columns = {
        name: ("year", np.array(frame[name].tolist()), _described(name, labels))
        for name in frame.columns
    }
    return xarray.Dataset(columns, attrs={"status": fit.status, "message": fit.message})


def _unlabelled(arrays: Mapping[str, np.ndarray], *first: str) -> "xarray.Dataset":
    import xarray

    return xarray.Dataset({
        name: ((*first, *(f"{name}_dim_{i}" for i in range(x.ndim - len(first)))), x)
        for name, x in arrays.items()
    })  # fmt: skip


def _observed(fit: "PopulationFit") -> "xarray.Dataset":
    """Label the data by year, or by time where there are seasons, and by class or bin."""
    import xarray

    if fit.model is None:
        return fit._stored.get("observed_data", _unlabelled(fit.data))
    labels, variables, coords = fit._labels, {}, dict[str, Any]()
    for name, source in fit.model._sources.items():
        yearly = len(source.times) == len(fit.years)
        axes = {"year": fit.years} if yearly else {"time": source.times}
        if source.columns is not None:
            by_class = np.array_equal(source.columns, labels.classes)
            axes[labels.word if by_class else f"{name}_bin"] = source.columns
        # A survey may itself be called "age", and netCDF has one name for one thing.
        axes = {axis + "_" * (axis in fit.data): ticks for axis, ticks in axes.items()}
        unit = source.unit if source.kind == "lognormal" else ""  # shares may be given as counts
        variables[name] = (tuple(axes), fit.data[name], {"units": unit} if unit else {})
        coords |= axes
    return xarray.Dataset(variables, coords)


def _pointwise(model: Any, _: None, data: Any, unknowns: Any) -> Any:
    return model._pointwise(data, unknowns)


def _log_likelihood(fit: "PopulationFit") -> "xarray.Dataset":
    """Lay all the observations along one axis, with no gaps, as `arviz.loo` takes them."""
    import xarray

    if "log_likelihood" in fit._stored:
        return fit._stored["log_likelihood"]
    model, places, terms = fit._required_model(), [], []
    if not fit.data:
        raise DataError("The model has no observations, so leave out log_likelihood.")
    found = map_draws(_pointwise, model, None, fit.data, fit.unknowns())
    for name, source in model._sources.items():
        values, own = fit.data[name], found.pop(name)
        if own.ndim == values.ndim:  # one term for each row
            values, source = np.where(source.seen(values), 0, np.nan), source._replace(columns=None)
        index, place = source.places(values)
        places.append(pd.DataFrame({"fleet": name, **place}))
        terms.append(own[:, *index])
    chains, draws = fit.posterior.statistics["diverging"].shape[1:]
    table = pd.concat(places).rename(columns={"age": fit._labels.word})
    coords: dict[str, Any] = {
        "chain": np.arange(chains),
        "draw": np.arange(draws),
        "observation": np.arange(len(table)),
        **{name: ("observation", np.array(table[name].tolist())) for name in table.columns},
    }
    every = np.concatenate(terms, axis=1).reshape(chains, draws, -1)
    return xarray.Dataset({"data": (("chain", "draw", "observation"), every)}, coords)


def posterior_tree(fit: "PopulationFit", log_likelihood: bool) -> "xarray.DataTree":
    """Return a sampled stock in ArviZ's layout."""
    tree = fit.posterior.to_datatree()
    summary = fit._stored["summary"] if "summary" in fit._stored else yearly_table(fit)
    for name in YEARLY:
        tree["posterior"][name].attrs.update(summary[name].attrs)
    tree["observed_data"] = _observed(fit)
    tree["latents"] = _unlabelled(fit.latents, "chain", "draw")
    tree["summary"] = summary
    if log_likelihood:
        tree["log_likelihood"] = _log_likelihood(fit)
    tree.attrs.update(summary.attrs)
    return tree
