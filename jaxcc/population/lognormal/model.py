"""The lognormal model of a stock, and what can be done with it."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcc.errors import DataError, listing, whole_number
from jaxcc.inference.solve.optimum import as_working
from jaxcc.population.contract import (
    Assumptions,
    Data,
    Labels,
    Named,
    Outlook,
    Source,
    Unknowns,
    Yearly,
    check_data,
)
from jaxcc.population.fit.model import FittableModel
from jaxcc.population.lognormal.density import UNSEEN_SD
from jaxcc.population.lognormal.objective import LognormalObjective
from jaxcc.population.lognormal.simulation import equilibria, outlook_of
from jaxcc.population.lognormal.structure import build_structure, series_names
from jaxcc.population.lognormal.trajectory import Biology, Trajectory
from jaxcc.population.stock.data import StockData


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LognormalModel(FittableModel):
    """The lognormal state-space assessment of Nielsen and Berg (2014), as SAM fits it.

    Get one from `jaxcc.Assessment.read(folder, model="lognormal").model`. Log F follows a random
    walk, log numbers are normal about last year's survivors, and the log catches and indices have
    normal errors. Zeros are missing data. A fit starts from a cohort analysis of the catches.

    In `sample`, the priors are uniform on each sd, each correlation and each log catchability. A
    recruitment curve's log slope and log capacity are normal, with an sd of 2, about that analysis.

    Args:
        stock: the catches, surveys and biology.
        settings: which ages share each parameter, and the rest of the TOML model file.
    """

    stock: StockData
    settings: Mapping[str, Any]

    def __post_init__(self) -> None:
        _ = self.objective

    def __repr__(self) -> str:
        ages = self.stock.ages
        return (
            f"ages {ages[0]} to {ages[-1]} in {self.years[0]} to {self.years[-1]} (lognormal; "
            f"data: {listing(self.data)})"
        )

    @functools.cached_property
    def objective(self) -> LognormalObjective:
        stock = self.stock
        structure, table = build_structure(stock, self.settings)
        fishing = ~stock.closed[:, None] & (np.array(structure.groups) >= 0)
        in_fbar = (stock.ages >= stock.fbar[0]) & (stock.ages <= stock.fbar[1])
        known = [getattr(stock, name) for name in Biology._fields[:-2]] + [fishing, in_fbar]
        biology = Biology(*(np.broadcast_to(x, fishing.shape)[..., None] * 1.0 for x in known))
        names = tuple(tuple(k for k, x in self.data.items() if x.ndim == n) for n in (2, 1))
        transforms = tuple(row.transform for row in table)
        return LognormalObjective(transforms, structure, biology, table=table, names=names)

    @property
    def years(self) -> np.ndarray:
        """The years, to the last with any data."""
        return self.stock.years

    @property
    def data(self) -> dict[str, np.ndarray]:
        """The catch and each survey, by year and age. NaN is missing."""
        names = series_names(self.stock)
        surveys = {names[name]: survey.values for name, survey in self.stock.surveys.items()}
        return {"catch": self.stock.catch, **surveys}

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed in building the model."""
        notes = self.stock.notes
        if unseen := self.stock.ages[list(self.objective.structure.unseen)].tolist():
            notes += (
                f"The fish of age {listing(unseen)} in {self.years[0]} were never seen by "
                "themselves, so their log numbers are taken to be those of the age before, with an "
                f"sd of {UNSEEN_SD:g}.",
            )
        return notes

    @property
    def forms(self) -> tuple[str, ...]:
        return (self.objective.structure.form,)

    def doubt(self, details: Named) -> str:
        totals = np.nansum(self.stock.catch, 1)
        years, totals = self.years[totals > 0], totals[totals > 0]
        if len(jumps := np.flatnonzero(np.abs(np.diff(np.log10(totals))) > 2)):
            return (
                f"The catch changes over a hundredfold from {years[jumps[0]]} to "
                f"{years[jumps[0] + 1]}. Check its units, since a slip there ruins the whole fit."
            )
        if all(np.isnan(survey.values).all() for survey in self.stock.surveys.values()):
            return "There is no survey, and catches alone say little about recent years: add one."
        return ""

    def with_data(self, data: Data) -> "LognormalModel":
        """Return this model with other values for its `data`, such as a simulation's.

        Args:
            data: arrays with the names and shapes of the model's own `data`. Only NaN marks what is
                missing.
        """
        given = check_data(data, self.data)
        for name, values in given.items():
            if (bad := np.argwhere(~np.isnan(values) & ~((values > 0) & (values < np.inf)))).size:
                raise DataError(
                    f"{name} has {values[tuple(bad[0])]:g} in {self.years[bad[0, 0]]}, which no "
                    "lognormal gives. Use NaN to leave it out."
                )
        surveys = {
            name: self.stock.surveys[name]._replace(values=given[label])
            for name, label in series_names(self.stock).items()
        }
        stock = dataclasses.replace(self.stock, catch=given["catch"], surveys=surveys)
        return LognormalModel(stock, self.settings)

    def extended(self, years: int) -> "LognormalModel":
        """Return this model with more years, which have the last one's biology and no data yet.

        They do not change the fit, so a simulation can fill them in and refit with one program.

        Args:
            years: how many years to add.
        """
        return LognormalModel(
            self.stock.extended(whole_number("years", years, 1, 500)), self.settings
        )

    @property
    def labels(self) -> Labels:
        stock = self.stock
        first, plus = int(stock.ages[0]), self.objective.structure.plus_group
        return Labels(stock.ages, "age", stock.fbar, first, first, plus, *stock.units)

    @property
    def sources(self) -> dict[str, Source]:
        return {
            name: Source(
                self.years * 1.0,
                self.stock.ages if x.ndim > 1 else None,
                survey=i > 0,
                unit="index" if i else self.stock.units[0],
            )
            for i, (name, x) in enumerate(self.data.items())
        }

    @property
    def process_sources(self) -> dict[str, Source]:
        years, ages = self.years[1:] * 1.0, self.stock.ages
        groups = self.objective.structure.groups
        youngest = ages[[groups.index(state) for state in range(max(groups) + 1)]]
        return {
            "recruits": Source(years),
            "survival": Source(years, ages[1:]),
            "F": Source(years, youngest),
        }

    def catch_in_weight(self, data: Data) -> np.ndarray:
        total = np.nansum(data["catch"] * self.stock.catch_weight, 1)
        return np.where((total > 0) | self.stock.closed, total, np.nan)

    def _trajectory(self, unknowns: Unknowns) -> Trajectory:
        return as_working(self.objective).stock(unknowns["states"][..., None])  # type: ignore[no-any-return]

    def history(self, data: Data, unknowns: Unknowns) -> Yearly:
        past = self._trajectory(unknowns)
        found = past.yearly() | {"N": jnp.exp(past.log_N), "F": past.F}
        return {name: x[..., 0] for name, x in found.items()}

    def outlook(
        self, key: PRNGKeyArray, data: Data, unknowns: Unknowns, years: int, given: Assumptions
    ) -> Outlook:
        return outlook_of(key, unknowns["values"], self._trajectory(unknowns), years, given)

    def per_recruit(
        self, data: Data, unknowns: Unknowns, weights: Array, F: Float[Array, " grid"]
    ) -> Yearly:
        return equilibria(self._trajectory(unknowns), weights, F)

    def standardised(self, data: Data, unknowns: Unknowns) -> Any:
        return as_working(self.objective).standardised(unknowns["values"], unknowns["states"], data)

    def pointwise(self, data: Data, unknowns: Unknowns) -> dict[str, Array]:
        return as_working(self.objective).pointwise(unknowns["values"], unknowns["states"], data)  # type: ignore[no-any-return]

    def observe(self, key: PRNGKeyArray, data: Data, unknowns: Unknowns) -> dict[str, Any]:
        objective, at = as_working(self.objective), (unknowns["values"], unknowns["states"])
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
