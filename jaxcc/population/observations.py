"""Observation models for amounts: catches and survey indices. NaN marks what was not observed."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcc.errors import DataError, unknown
from jaxcc.population.dynamics import History
from jaxcc.population.labels import Source
from jaxcc.population.parameters import (
    NONNEGATIVE,
    POSITIVE,
    SHARE,
    Limits,
    Part,
    Value,
    spread_to,
)
from jaxcc.population.rates import ByFleet, Rates, by_class, rates_of

if TYPE_CHECKING:
    from jaxcc.population.model import PopulationModel

Table = Float[Array, "time *columns"]
PARTS = ("total", "landings", "discards")


class World(NamedTuple):
    """What can be observed: a model with values for its parameters, and its population."""

    model: "PopulationModel"
    rates: Rates
    history: History

    def in_area(self, x: Float[Array, "*rows areas classes"], area: str | None) -> Array:
        """Take one area's part of an array, or the sum over areas."""
        if area is None:
            return x.sum(-2)
        if area not in self.model.areas:
            raise unknown("area", area, self.model.areas)
        return x[..., list(self.model.areas).index(area), :]

    def catch(self, part: str, measure: str) -> ByFleet:
        """Return the total catch, landings or discards, in numbers or biomass."""
        if part not in PARTS:
            raise unknown("part of the catch", part, PARTS)
        if measure not in ("numbers", "biomass"):
            raise unknown("measure", measure, ("numbers", "biomass"))
        caught, discard = self.history.caught, self.rates.discard
        if part != "total":
            caught = caught * (discard if part == "discards" else 1 - discard)
        return caught * self.rates.catch_weight if measure == "biomass" else caught

    def of_fleets(self, x: ByFleet, fleets: str | Sequence[str] | None, part: str) -> Array:
        """Sum an array over some fleets, or all."""
        names = list(self.model.fleets)
        chosen = [fleets] if isinstance(fleets, str) else list(fleets or names)
        for name in chosen:
            if name not in names:
                raise unknown("fleet", name, names)
        if part == "discards" and all(self.model.fleets[name].discard is None for name in chosen):
            raise DataError("Discards are observed, but their fleet has none: give it `discard`.")
        return sum((x[:, names.index(name)] for name in chosen[1:]), x[:, names.index(chosen[0])])

    def present(self, timing: Value, selectivity: Value) -> Float[Array, "steps areas classes"]:
        """Return the fish that a survey meets, `timing` of the way through each step."""
        alive = self.history.grown * jnp.exp(-spread_to("timing", timing, (), "") * self.rates.Z)
        return alive * by_class(self.model, "A survey's selectivity", selectivity)

    def fishable(self) -> Float[Array, "steps areas classes"]:
        """Return the catch weight of the fish at mid-step, times each class's share of summed F."""
        # A step without fishing still has a pattern: the one that any effort would give.
        fishing = copy.copy(self.model)
        object.__setattr__(fishing, "effort", 1.0)
        F = rates_of(fishing).F
        share = F / jnp.maximum(F.sum((1, 3), keepdims=True), 1e-30)
        return self.present(0.5, 1.0) * (share * self.rates.catch_weight).sum(1)

    def over_rows(self, x: Table, rows: int, *, summed: bool) -> Table:
        """Match steps to data by step or by year. Only a catch can be `summed` to years."""
        grid = self.model.grid
        if rows == grid.steps:
            return x
        if rows == grid.years and summed:
            return x.reshape(grid.years, grid.seasons, *x.shape[1:]).sum(1)
        raise DataError(
            f"It has {rows} rows, but the model has {grid.steps} steps. Give a row for each, with "
            "NaN where nothing was observed."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Observation(Part):
    """The base of a model's data.

    To add your own kind, subclass it and write `expected`, `log_density`, `draw` and `discrepancy`.

    Args:
        values: the data, with a row for each step and NaN for what was not observed.
    """

    values: np.ndarray

    def __post_init__(self) -> None:
        super().__post_init__()
        kind = type(self).__name__
        try:
            values = np.array(self.values, float)
        except (TypeError, ValueError):
            raise DataError(f"{kind}'s values must be an array of numbers.") from None
        if values.ndim not in (1, 2) or np.isnan(values).all():
            raise DataError(f"{kind}'s values need a row for each step, and something observed.")
        object.__setattr__(self, "values", values)
        self.refuse((values < 0) | np.isinf(values), "is negative or infinite. Use NaN if missing.")

    def refuse(self, bad: np.ndarray, why: str) -> None:
        """Name the first bad row of the values, if there is one."""
        if bad.any():
            raise DataError(f"{type(self).__name__}: row {np.argwhere(bad)[0, 0] + 1} {why}")

    def source(self, model: "PopulationModel") -> Source:
        """Describe the data, for tables and plots."""
        by_year = len(self.values) == len(model.years)
        columns = np.arange(1, self.values.shape[1] + 1) if self.values.ndim > 1 else None
        return Source(np.asarray(model.years, float) if by_year else model._times, columns, "other")

    def expected(self, world: World) -> Table:
        """Return what the population leads one to expect, in the shape of the values.

        Args:
            world: the `model` with values for its parameters, its `rates`, and its population's
                `history`.
        """
        raise NotImplementedError

    def log_density(self, values: Table, expected: Table) -> Float[Array, " time"]:
        """Return each row's log density, which is 0 for a missing one.

        Args:
            values: the data, with NaN for what was not observed.
            expected: what `expected` returned.
        """
        raise NotImplementedError

    def _pointwise(self, values: Table, expected: Table) -> Table:
        """Return the log density of each part that could be left out alone: a row, or a cell."""
        return self.log_density(values, expected)

    def draw(self, key: PRNGKeyArray, values: Table, expected: Table) -> Table:
        """Return simulated data, with the sample sizes and gaps of `values`.

        Args:
            key: a JAX random key.
            values: the data, with NaN for what was not observed.
            expected: what `expected` returned.
        """
        raise NotImplementedError

    def discrepancy(self, values: Table, expected: Table) -> Float[Array, ""]:
        """Return a measure of misfit, for predictive checks.

        Args:
            values: the data, with NaN for what was not observed.
            expected: what `expected` returned.
        """
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, eq=False)
class Lognormal(Observation):
    """Positive amounts whose logarithms have normal errors with standard deviation `sd`."""

    sd: Value

    LIMITS: ClassVar[dict[str, Limits]] = {"sd": POSITIVE}
    SPREADS = ("sd",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.refuse(self.values == 0, "has a zero, which no lognormal gives. Use NaN to omit it.")

    def source(self, model: "PopulationModel") -> Source:
        found = super().source(model)._replace(kind="lognormal")
        by_class = self.values.shape[1:] == model.classes.labels.shape
        return found._replace(columns=model.classes.labels) if by_class else found

    def _sd(self) -> Table:
        return spread_to("Its sd", self.sd, self.values.shape, "time, class")

    def _errors(self, values: Table, expected: Table) -> Table:
        missing = jnp.isnan(values)
        ratio = (expected + 1e-100) / jnp.where(missing, 1, values)
        return jnp.where(missing, 0, jnp.log(ratio) / self._sd())

    def _by_cell(self, values: Table, expected: Table) -> Table:
        terms = self._errors(values, expected) ** 2 / 2
        constant = jnp.broadcast_to(jnp.log(self.sd * np.sqrt(2 * np.pi)), terms.shape)
        return -(terms + jnp.where(jnp.isnan(values), 0, constant + jnp.log(values)))

    def log_density(self, values: Table, expected: Table) -> Float[Array, " time"]:
        return self._by_cell(values, expected).reshape(len(values), -1).sum(1)

    def _pointwise(self, values: Table, expected: Table) -> Table:
        if type(self).log_density is not Lognormal.log_density:  # a subclass has its own law
            return super()._pointwise(values, expected)
        return self._by_cell(values, expected)

    def draw(self, key: PRNGKeyArray, values: Table, expected: Table) -> Table:
        noise = jnp.exp(self._sd() * jax.random.normal(key, values.shape))
        return jnp.where(jnp.isnan(values), jnp.nan, (expected + 1e-100) * noise)

    def discrepancy(self, values: Table, expected: Table) -> Float[Array, ""]:
        return (self._errors(values, expected) ** 2).sum()


@dataclasses.dataclass(frozen=True, eq=False)
class Catch(Lognormal):
    """The catch, observed with lognormal errors.

    Args:
        measure: "biomass" or "numbers".
        part: "total", "landings" or "discards".
        fleets: whose catch it is. Default: all.
        area: where it was taken. Default: everywhere.
        values: the catch by [time], or by [time, class]. Use NaN for what is missing, and for
            zeros.
        sd: the standard deviation of its logarithm, which may differ by time and class.
    """

    measure: str = "biomass"
    part: str = "total"
    fleets: str | Sequence[str] | None = None
    area: str | None = None

    def source(self, model: "PopulationModel") -> Source:
        return super().source(model)._replace(unit=model.units[self.measure == "biomass"])

    def expected(self, world: World) -> Table:
        caught = world.of_fleets(world.catch(self.part, self.measure), self.fleets, self.part)
        caught = world.over_rows(world.in_area(caught, self.area), len(self.values), summed=True)
        return caught.sum(1) if self.values.ndim == 1 else caught


@dataclasses.dataclass(frozen=True, eq=False)
class Index(Lognormal):
    """A survey index, observed with lognormal errors.

    Args:
        catchability: the index per fish, or per unit of weight. It may differ by class.
        selectivity: by class, or a `Logistic`.
        timing: how far through the step the survey is, from 0 to 1.
        measure: "numbers", "biomass" or "mature-biomass", each at `timing`; "catch-biomass", the
            step's catch in weight; or "fishable-biomass", the catch weight of the fish at mid-step,
            weighted by each class's F over the sum of F.
        area: where it is. Default: everywhere.
        plus_group: the class (an age, lower length or name) that also counts all later ones. Its
            catchability applies to their sum.
        values: the index by [step], or by [step, class]. Use NaN for what the survey does not
            cover, and for zeros.
        sd: the standard deviation of its logarithm, which may differ by time and class.
    """

    catchability: Value = 1.0
    selectivity: Value = 1.0
    timing: Value = 0.0
    measure: str = "numbers"
    area: str | None = None
    plus_group: Any = None

    LIMITS: ClassVar[dict[str, Limits]] = {
        "sd": POSITIVE,
        "catchability": POSITIVE,
        "selectivity": NONNEGATIVE,
        "timing": SHARE,
    }

    def source(self, model: "PopulationModel") -> Source:
        return super().source(model)._replace(survey=True, unit="index")

    def _measured(self, world: World) -> Float[Array, "steps areas classes"]:
        rates = world.rates
        weights: dict[str, Value] = {
            "numbers": 1.0,
            "biomass": rates.weight,
            "mature-biomass": rates.mature_weight,
        }
        if self.measure in weights:
            return world.present(self.timing, self.selectivity) * weights[self.measure]
        selectivity = by_class(world.model, "A survey's selectivity", self.selectivity)
        if self.measure == "catch-biomass":
            return world.catch("total", "biomass").sum(1) * selectivity
        if self.measure == "fishable-biomass":
            return world.fishable() * selectivity
        raise unknown("measure", self.measure, [*weights, "catch-biomass", "fishable-biomass"])

    def _pooled(self, seen: Float[Array, "steps classes"], labels: list[Any]) -> Table:
        if self.plus_group not in labels:
            raise unknown("class for plus_group", self.plus_group, labels)
        last = labels.index(self.plus_group)
        if self.values.ndim == 1 or not np.isnan(self.values[:, last + 1 :]).all():
            raise DataError(
                f"With plus_group={self.plus_group!r}, its values must be by class, and NaN in the "
                "later classes."
            )
        total = seen[:, last:].sum(1, keepdims=True)
        return jnp.concatenate([seen[:, :last], total, seen[:, last + 1 :]], 1)

    def expected(self, world: World) -> Table:
        seen = world.in_area(self._measured(world), self.area)
        seen = world.over_rows(seen, len(self.values), summed=False)
        if self.plus_group is not None:
            seen = self._pooled(seen, world.model.classes.labels.tolist())
        seen = seen.sum(1) if self.values.ndim == 1 else seen
        return seen * spread_to("Its catchability", self.catchability, seen.shape, "time, class")
