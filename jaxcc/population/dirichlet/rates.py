"""A model's parameters laid out by step, area and class: all that need not be inside the scan."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcc.population.dirichlet.parameters import (
    NONNEGATIVE,
    SHARE,
    Limits,
    Part,
    Value,
    check_by_class,
)

ByClass = Float[Array, "steps areas classes"]
ByFleet = Float[Array, "steps fleets areas classes"]


@dataclasses.dataclass(frozen=True, eq=False)
class Fleet(Part):
    """A fishery. Its annual mortality is `F` times `selectivity` times the model's `effort`.

    Args:
        F: a number, or values by [time] or [time, area].
        selectivity: by class, or a `Logistic`.
        discard: the share of the fish caught that is thrown back dead, likewise.
        weight: the weight of a fish in the catch. The default is that in the stock.
    """

    F: Value = 1.0
    selectivity: Value = 1.0
    discard: Value = None
    weight: Value = None

    LIMITS: ClassVar[dict[str, Limits]] = {
        "F": NONNEGATIVE,
        "selectivity": NONNEGATIVE,
        "discard": SHARE,
        "weight": NONNEGATIVE,
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        check_by_class(self, "selectivity", "weight")


class Rates(NamedTuple):
    """What acts on the fish in each step. Mortalities are already multiplied by its length."""

    M: ByClass
    F: ByFleet
    discard: ByFleet
    weight: ByClass
    catch_weight: ByFleet
    mature_weight: ByClass
    eggs_per_weight: ByClass
    M_before_spawning: ByClass
    F_before_spawning: ByClass
    spawning: Float[Array, " steps"]
    entry: ByClass
    growth: Float[Array, "steps classes classes"] | None
    movement: Float[Array, "steps classes areas areas"] | None
    year_ends: Bool[Array, " steps"] | None

    @property
    def Z(self) -> ByClass:
        """Total mortality."""
        return self.M + self.F.sum(1)

    def fates(self) -> tuple[ByClass, ByFleet, ByClass]:
        """Return Baranov's chances of surviving, being caught by each fleet and dying naturally."""
        Z = self.Z
        survival = jnp.exp(-Z)
        dying = jnp.where(Z > 1e-5, (1 - survival) / jnp.maximum(Z, 1e-5), 1 - Z / 2 + Z * Z / 6)
        return survival, self.F * dying[:, None], self.M * dying

    def spawning_weight(self) -> ByClass:
        """Return the spawning biomass that one fish at the start of a step gives in that step."""
        before = self.M_before_spawning * self.M + self.F_before_spawning * self.F.sum(1)
        return self.spawning[:, None, None] * self.mature_weight * jnp.exp(-before)
