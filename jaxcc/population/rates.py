"""A model's parameters laid out by step, area and class: all that need not be inside the scan."""

import dataclasses
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcc.errors import DataError
from jaxcc.population.classes import Curve
from jaxcc.population.parameters import NONNEGATIVE, SHARE, Limits, Part, Value, spread_to
from jaxcc.population.priors import check_by_class

if TYPE_CHECKING:
    from jaxcc.population.model import PopulationModel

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


def by_class(model: "PopulationModel", name: str, value: Value) -> ByClass:
    """Spread a parameter, which may be a curve of length or age, over steps, areas and classes."""
    if isinstance(value, Curve):
        for field in value.LIMITS:
            spread_to(f"The {field} of {name}", getattr(value, field), (), "")
        value = value.at(model.classes.positions(model.seasons))
        value = jnp.tile(value, (len(model.years), 1)) if len(value) > 1 else value
    return model.grid.by_class(name, value)


def _movement(model: "PopulationModel") -> Float[Array, "steps classes areas areas"] | None:
    if model.movement is None:
        return None
    grid = model.grid
    if jnp.shape(model.movement)[-2:] != (grid.areas, grid.areas):
        raise DataError(
            f"movement needs a row and a column for each of the {grid.areas} areas, but has shape "
            f"{jnp.shape(model.movement)}."
        )
    shape = (grid.steps, grid.classes, grid.areas, grid.areas)
    return spread_to("movement", model.movement, shape, "step, class, from, to")


def rates_of(model: "PopulationModel") -> Rates:
    """Lay out a model whose priors have been replaced by values."""
    grid = model.grid

    def own(name: str) -> ByClass:
        return by_class(model, name, getattr(model, name))

    def each_year(name: str, value: Value) -> Array:
        return jnp.tile(spread_to(name, value, (grid.seasons,), "season"), grid.years)

    def of_fleets(name: str, default: Value) -> ByFleet:
        values = {key: getattr(fleet, name) for key, fleet in model.fleets.items()}
        return jnp.stack(
            [
                by_class(model, f"{key}.{name}", default if value is None else value)
                for key, value in values.items()
            ],
            1,
        )

    def duration(name: str) -> Array:
        given = getattr(model, name)
        return each_year(name, model.seasons if given is None else given)[:, None]

    effort = grid.by_time("effort", model.effort) * duration("fishing_time")
    F = jnp.stack([grid.by_time(f"{k}.F", f.F) * effort for k, f in model.fleets.items()], 1)
    weight, growth = own("weight"), model.classes.transitions(model.seasons)
    entry = model.recruitment.entry
    if entry is not None and jnp.shape(entry)[-1:] != (grid.classes,):
        raise DataError(f"The recruits' entry needs a share for each of {grid.classes} classes.")
    last_season = np.arange(grid.steps) % grid.seasons == grid.seasons - 1
    return Rates(
        M=own("M") * duration("natural_time")[..., None],
        F=F[..., None] * of_fleets("selectivity", 1.0),
        discard=of_fleets("discard", 0.0),
        weight=weight,
        catch_weight=of_fleets("weight", weight),
        mature_weight=weight * own("maturity"),
        eggs_per_weight=own("fecundity") * own("female_share"),
        M_before_spawning=own("M_before_spawning"),
        F_before_spawning=own("F_before_spawning"),
        spawning=each_year("spawning", model.spawning),
        entry=grid.by_class("entry", np.eye(grid.classes)[0] if entry is None else entry),
        growth=None if growth is None else jnp.tile(growth, (grid.years, 1, 1)),
        movement=_movement(model),
        year_ends=jnp.asarray(last_season) if grid.seasons > 1 else None,
    )
