"""Observation models for amounts: catches and survey indices. NaN marks what was not observed."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcc.errors import DataError, unknown
from jaxcc.population.contract import Source
from jaxcc.population.dirichlet.parameters import (
    NONNEGATIVE,
    POSITIVE,
    SHARE,
    Limits,
    Value,
    spread_to,
)
from jaxcc.population.dirichlet.population import (
    Observation,
    Population,
    Table,
    World,
    by_class,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Lognormal(Observation):
    """Positive amounts whose logarithms have normal errors with standard deviation `sd`."""

    sd: Value

    LIMITS: ClassVar[dict[str, Limits]] = {"sd": POSITIVE}
    SPREADS = ("sd",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.refuse(self.values == 0, "has a zero, which no lognormal gives. Use NaN to omit it.")

    def source(self, model: Population) -> Source:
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
        if type(self).log_density is not Lognormal.log_density:  # a subclass has its own density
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

    def source(self, model: Population) -> Source:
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

    def source(self, model: Population) -> Source:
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
