"""Prior and posterior predictive checks."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import handlers
from numpyro.distributions import biject_to

from jaxcc._version import __version__
from jaxcc.errors import DataError, confidence_level, whole_number
from jaxcc.population.compositions import Proportions
from jaxcc.population.coordinates import layout, potential, replay
from jaxcc.population.dynamics import summary
from jaxcc.population.parameters import realise
from jaxcc.population.results import StockFit
from jaxcc.population.simulation import map_draws
from jaxcc.runtime.keys import replicate_ids, replicate_key, resolve_seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcc.population.fit import PopulationFit
    from jaxcc.population.model import PopulationModel


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PredictiveCheck:
    """Data beside replicates of them. Proportions are closed to sum to 1.

    Attributes:
        kind: "prior" or "posterior".
        drawn: for each observation, by draw, the replicate `values`, what was `expected`, and the
            `misfits` of the data and of the replicate.
        message: why the posterior cannot be relied on, or "".
    """

    model: "PopulationModel"
    kind: str
    data: dict[str, np.ndarray]
    drawn: dict[str, dict[str, np.ndarray]]
    seed: int
    message: str = ""
    version: str = __version__

    def __post_init__(self) -> None:
        if not self.data:
            raise DataError("The model has no observations to check: use simulate instead.")

    def __repr__(self) -> str:
        table = self.summary().to_string(index=False, float_format="{:.3g}".format)
        title = f"{self.kind.capitalize()} predictive check, seed {self.seed}"
        return "\n".join(filter(None, (self.message, title, table)))

    def pair(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return an observation's times, its values by [time, column], and their replicates."""
        values, replicates = self.data[name], self.drawn[name]["values"]
        if isinstance(self.model.observations[name], Proportions):
            values, replicates = (
                x / np.maximum(np.nansum(x, -1, keepdims=True), 1e-300)
                for x in (values, replicates)
            )
        times, seasons = np.asarray(self.model.years, float), self.model.seasons
        if len(values) > len(times):
            times = (times[:, None] + np.cumsum(seasons) - seasons).ravel()
        values = values.reshape(len(times), -1)
        return times, values, replicates.reshape(-1, *values.shape)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row for each datum, with its replicates' median and limits."""
        tail, frames = (1 - confidence_level(level)) / 2, []
        for name in self.data:
            times, values, replicates = self.pair(name)
            rows, columns = np.nonzero(~np.isnan(values))
            limits = np.quantile(replicates[:, rows, columns], [0.5, tail, 1 - tail], axis=0)
            place = {"observation": name, "time": times[rows], "column": columns}
            found = dict(zip(("median", "lower", "upper"), limits, strict=True))
            frames.append(pd.DataFrame({**place, "observed": values[rows, columns], **found}))
        return pd.concat(frames, ignore_index=True)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return each observation's share of data `inside` their limits, and a `p_value`.

        That is how often a replicate fits worse than the data: near 0, the model misfits them.
        """
        frame = self.to_frame(level)
        slack = 1e-9 * frame["observed"]  # a count can equal its limit, but for rounding
        frame["inside"] = frame["observed"].between(frame["lower"] - slack, frame["upper"] + slack)
        table = frame.groupby("observation", sort=False)["inside"].agg(n="size", inside="mean")
        worse = [(np.diff(self.drawn[name]["misfits"]) >= 0).mean() for name in table.index]
        return table.assign(p_value=worse).reset_index()

    def plot(self, level: float = 0.95) -> "Figure":
        """Draw each observation over its replicates: totals, or for proportions the mean bin."""
        from jaxcc.population.plots import plot_check

        series = {}
        for name, part in self.model.observations.items():
            times, *both = self.pair(name)
            seen = ~np.isnan(both[0]).all(1)
            shares = isinstance(part, Proportions)
            weights = np.arange(1, both[0].shape[1] + 1) if shares else 1
            values, replicates = (np.where(seen, np.nansum(x * weights, -1), np.nan) for x in both)
            series[f"{name}: mean bin" if shares else name] = (
                times,
                values,
                replicates,
                not shares,
            )
        return plot_check(series, level)


def prior_check(model: "PopulationModel", draws: int, seed: int | None) -> PredictiveCheck:
    """Compare a model's data with those that its priors give."""
    simulated = model.simulate(whole_number("draws", draws, 2), method="floored", seed=seed)
    return PredictiveCheck(model, "prior", model.data, simulated.drawn, simulated.seed)


def _replicate(model: Any, _: None, data: Any, row: Any) -> Any:
    return model._replicate(replicate_key(row[1]), data, row[0])


def rows_of(fit: StockFit, draws: int, seed: int, stream: str) -> tuple[Any, np.ndarray]:
    """Return at most `draws` of a fit's draws, and a random identity for each."""
    unknowns = fit._draws(whole_number("draws", draws, 2), seed)
    return unknowns, replicate_ids(seed, stream, np.arange(len(jax.tree.leaves(unknowns)[0])))


def posterior_check(fit: StockFit, draws: int, seed: int | None) -> PredictiveCheck:
    """Compare the data with new observations of populations drawn from a fit."""
    model, seed = fit._required_model(), resolve_seed(seed)
    drawn = map_draws(_replicate, model, None, fit.data, rows_of(fit, draws, seed, "check"))
    return PredictiveCheck(model, "posterior", fit.data, drawn, seed, fit.message)


def _prior(model: "PopulationModel", _: None, __: None, identity: Any) -> dict[str, Any]:
    with handlers.trace() as sites, handlers.seed(rng_seed=replicate_key(identity)):
        realise(model)
    return {name: site["value"] for name, site in sites.items()}


def prior_draws(model: "PopulationModel", draws: int, seed: int) -> dict[str, np.ndarray]:
    """Draw the parameters from their priors."""
    return dict(
        map_draws(_prior, model, None, None, replicate_ids(seed, "prior", np.arange(draws)))
    )


def _again(model: "PopulationModel", _: None, data: Any, unknowns: Any) -> tuple[Any, Any]:
    """Return a draw's yearly quantities and log density."""
    with handlers.trace() as sites:
        world = replay(model, data, unknowns).world
    free = [biject_to(sites[name]["fn"].support).inv(unknowns[name]) for name in layout(model)]
    return summary(*world), -potential(model, data, jnp.concatenate([x.ravel() for x in free]))


def is_fit_of(fit: "PopulationFit", model: "PopulationModel") -> bool:
    """Say whether a model with a fit's data has its unknowns, and gives its density and history."""
    unknowns = fit.unknowns(1)
    if set(unknowns) != set(layout(model)):
        return False
    try:
        return fit._begins_with(*map_draws(_again, model, None, model.data, unknowns))
    except (TypeError, ValueError):  # the unknowns have other shapes
        return False
