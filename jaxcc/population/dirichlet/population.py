"""A population as its parts describe it: their checks, its rates, and what can be observed."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcc.errors import DataError, listing, unknown, whole_number
from jaxcc.population.contract import Labels, Source
from jaxcc.population.dirichlet.classes import Ages, Classes, Curve, Sizes
from jaxcc.population.dirichlet.parameters import (
    NONNEGATIVE,
    POSITIVE,
    SHARE,
    Dimensions,
    Limits,
    Part,
    Value,
    check_by_class,
    check_shares,
    checked,
    is_fixed,
    spread_to,
)
from jaxcc.population.dirichlet.process import Fish, ProcessError
from jaxcc.population.dirichlet.rates import ByClass, ByFleet, Fleet, Rates
from jaxcc.population.dirichlet.recruitment import Recruitment

MAX_CELLS = 1_000_000
SHAPE_FLOOR = 0.05
Table = Float[Array, "time *columns"]
PARTS = ("total", "landings", "discards")
ByArea = Float[Array, "steps areas"]


class History(NamedTuple):
    """A population's course. `numbers` open each step, and `grown` meet its mortality."""

    numbers: ByClass
    grown: ByClass
    survivors: ByClass
    caught: ByFleet
    died: ByClass
    recruits: ByArea
    eggs: ByArea
    last: Fish
    record: Any


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Population(Part):
    """The checked parts of a `PopulationModel`, which documents them."""

    years: Sequence[int]
    classes: Classes
    initial: Value
    M: Value
    recruitment: Recruitment
    fleets: Mapping[str, Fleet]
    observations: Mapping[str, "Observation"] = dataclasses.field(default_factory=dict)
    process: ProcessError | None = None
    scale: Value = 1.0
    effort: Value = 1.0
    weight: Value = 1.0
    maturity: Value = 1.0
    female_share: Value = 1.0
    fecundity: Value = 1.0
    M_before_spawning: Value = 0.0
    F_before_spawning: Value = 0.0
    seasons: Value = (1.0,)
    natural_time: Value = None
    fishing_time: Value = None
    spawning: Value = None
    areas: Sequence[str] = ("all",)
    movement: Value = None
    fbar: tuple[Any, Any] | None = None
    unit: float = 1.0
    shape_floor: float = SHAPE_FLOOR
    notes: tuple[str, ...] = ()
    units: tuple[str, str] = ("", "")

    LIMITS: ClassVar[dict[str, Limits]] = {
        **dict.fromkeys(("initial", "M", "effort", "weight", "fecundity"), NONNEGATIVE),
        **dict.fromkeys(("natural_time", "fishing_time"), NONNEGATIVE),
        **dict.fromkeys(("maturity", "female_share", "spawning", "movement"), SHARE),
        **dict.fromkeys(("M_before_spawning", "F_before_spawning"), SHARE),
        **dict.fromkeys(("scale", "seasons"), POSITIVE),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_calendar()
        self._check_parts()
        check_shares("movement", self.movement, "Each row must include the fish that stay.")
        check_by_class(self, "M", "weight", "fecundity", "initial")
        for name in ("unit", "shape_floor"):
            if not is_fixed(value := checked(name, getattr(self, name), POSITIVE)) or value.ndim:
                raise DataError(f"{name} must be one fixed number.")
        if np.prod(self.grid, dtype=float) * len(self.fleets) > MAX_CELLS:
            raise DataError(
                f"Steps, areas, classes and fleets make over {MAX_CELLS:,} cells: use fewer."
            )

    def _check_calendar(self) -> None:
        if not 2 <= len(self.years) <= 1000:
            raise DataError(f"A model needs 2 to 1,000 years, not {len(self.years):,}.")
        years = np.asarray(self.years)
        if years.dtype.kind not in "iu" or (np.diff(years) != 1).any():
            raise DataError("years must be consecutive whole numbers. Mark missing data with NaN.")
        object.__setattr__(self, "years", years)
        if not is_fixed(self.seasons) or self.seasons.ndim != 1:
            raise DataError("seasons must be a list of fixed lengths, such as (0.25, 0.75).")
        check_shares("seasons", self.seasons, "They are fractions of one year.")
        if self.spawning is None:
            object.__setattr__(self, "spawning", (np.arange(len(self.seasons)) == 0) * 1.0)
        if is_fixed(self.spawning) and not self.spawning.any():
            raise DataError("spawning is 0 in every season: let the fish spawn in one.")

    def _check_parts(self) -> None:
        kinds: list[tuple[str, Any, Any]] = [
            ("classes", self.classes, Classes),
            ("recruitment", self.recruitment, Recruitment),
            ("process", self.process, ProcessError | None),
        ]
        for field, kind in (("fleets", Fleet), ("observations", Observation)):
            if not isinstance(parts := getattr(self, field), Mapping):
                raise DataError(f"{field} must be a dictionary of them by name.")
            object.__setattr__(self, field, dict(parts))  # its programs are kept by its identity
            kinds += [(f"{field}[{name!r}]", part, kind) for name, part in parts.items()]
        for name, part, kind in kinds:
            if not isinstance(part, kind):
                raise DataError(f"{name} cannot be a {type(part).__name__}: see PopulationModel.")
        if not self.fleets:
            raise DataError("Give at least one fleet. An unfished stock has Fleet(F=0).")
        names = [*self.fleets, *self.observations, "classes", "recruitment", "process"]
        for name in names:
            if not isinstance(name, str) or not name or "/" in name or names.count(name) > 1:
                raise DataError(f"{name!r} cannot name a fleet or observation: choose another.")
        if isinstance(self.units, str) or len(self.units) != 2:
            raise DataError('units must be two names, as in ("thousands", "tonnes").')
        if isinstance(self.areas, str) or not 0 < len(set(self.areas)) == len(self.areas):
            raise DataError("areas must be a list of different names.")
        delay = whole_number("Recruitment's delay", self.delay, 0, 100 * len(self.seasons))
        if delay == 0:
            immature = is_fixed(self.maturity) and not np.atleast_1d(self.maturity)[..., 0].any()
            if not immature or self.movement is not None or self.recruitment.entry is not None:
                raise DataError(
                    "Fish can recruit in the step of spawning only if they enter the first class, "
                    "its maturity is fixed at 0, and none move. Give Recruitment a delay of 1."
                )
        _ = self.fbar_classes

    def __repr__(self) -> str:
        labels = self.classes.labels
        return (
            f"{type(self.classes).__name__.lower()} {labels[0]} to {labels[-1]} in "
            f"{self.years[0]} to {self.years[-1]} (areas: {listing(self.areas)}; fleets: "
            f"{listing(self.fleets)}; data: {listing(self.observations) or 'none'})"
        )

    @property
    def grid(self) -> Dimensions:
        """The numbers of years, seasons, areas and classes."""
        return Dimensions(
            len(self.years), len(self.seasons), len(self.areas), len(self.classes.labels)
        )

    @property
    def delay(self) -> int:
        """The steps from spawning to recruitment."""
        if self.recruitment.delay is not None:
            return self.recruitment.delay
        return len(self.seasons) * (self.classes.first if isinstance(self.classes, Ages) else 1)

    @property
    def recruits_in_season(self) -> np.ndarray:
        """Whether recruits arrive in each season."""
        spawns = self.spawning > 0 if is_fixed(self.spawning) else True
        return np.roll(np.broadcast_to(spawns, len(self.seasons)), self.delay)

    @property
    def recruiting(self) -> np.ndarray:
        """The steps, after the first, at which recruits arrive."""
        return np.flatnonzero(np.tile(self.recruits_in_season, len(self.years))[1:]) + 1

    @property
    def fbar_classes(self) -> slice:
        """The classes over which F is averaged."""
        labels = self.classes.labels.tolist()
        ends = (labels[0], labels[-1]) if self.fbar is None else np.ravel(self.fbar).tolist()
        found = [labels.index(end) for end in ends if end in labels]
        if not (len(ends) == len(found) == 2 and found[0] <= found[1]):
            raise DataError(
                f"fbar must be a first and last class from {labels[0]} to {labels[-1]}, not {ends}."
            )
        return slice(found[0], found[1] + 1)

    @property
    def times(self) -> Float[np.ndarray, " steps"]:
        """The time at which each step begins."""
        return np.add.outer(self.years, np.cumsum(self.seasons) - self.seasons).ravel()

    @property
    def labels(self) -> Labels:
        """The words for its axes."""
        classes = self.classes.labels
        word = {Ages: "age", Sizes: "length"}.get(type(self.classes), "class")
        first = classes[0] if self.recruitment.entry is None else None
        ends = classes[self.fbar_classes][[0, -1]].tolist()
        delay = round(self.delay / len(self.seasons))
        return Labels(classes, word, tuple(ends), first, delay, word == "age", *self.units)

    @property
    def data(self) -> dict[str, np.ndarray]:
        """Each observation's values."""
        return {name: part.values for name, part in self.observations.items()}

    def replace(self, **changes: Any) -> Self:
        """Return a model with some parts changed.

        Args:
            **changes: new values for any of the model's arguments, as in `M=0.25`.
        """
        return dataclasses.replace(self, **changes)


def by_class(model: Population, name: str, value: Value) -> ByClass:
    """Spread a parameter, which may be a curve of length or age, over steps, areas and classes."""
    if isinstance(value, Curve):
        for field in value.LIMITS:
            spread_to(f"The {field} of {name}", getattr(value, field), (), "")
        value = value.at(model.classes.positions(model.seasons))
        value = jnp.tile(value, (len(model.years), 1)) if len(value) > 1 else value
    return model.grid.by_class(name, value)


def _movement(model: Population) -> Float[Array, "steps classes areas areas"] | None:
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


def rates_of(model: Population) -> Rates:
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


class World(NamedTuple):
    """What can be observed: a model with values for its parameters, and its population."""

    model: Population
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

    def source(self, model: Population) -> Source:
        """Describe the data, for tables and plots."""
        by_year = len(self.values) == len(model.years)
        columns = np.arange(1, self.values.shape[1] + 1) if self.values.ndim > 1 else None
        return Source(np.asarray(model.years, float) if by_year else model.times, columns, "other")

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
