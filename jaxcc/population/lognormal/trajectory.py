"""What the lognormal model's states imply: mortality, catches, biomasses and expected data."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcc.population.contract import FORMS
from jaxcc.population.lognormal.errors import ByAge, Cells, Pools
from jaxcc.population.lognormal.structure import Structure
from jaxcc.runtime.programs import stored

Values = Float[Array, "p lanes"]
ByYear = Float[Array, "years lanes"]


class Biology(NamedTuple):
    """What is known of each year and age, with one lane. `fishing` is 1 where there is any."""

    M: Float[Any, "years ages 1"]
    stock_weight: Float[Any, "years ages 1"]
    catch_weight: Float[Any, "years ages 1"]
    maturity: Float[Any, "years ages 1"]
    F_before_spawning: Float[Any, "years ages 1"]
    M_before_spawning: Float[Any, "years ages 1"]
    fishing: Float[Any, "years ages 1"]
    in_fbar: Float[Any, "years ages 1"]


def pick(x: Array, places: Sequence[int], axis: int = 0, absent: float = 0.0) -> Array:
    """Take fixed places along an axis, with `absent` for -1.

    It joins slices, since a CPU is slow at the scatter that a gather's derivative needs.
    """
    parts = []
    for _, run in itertools.groupby(enumerate(places), lambda at: at[1] < 0 or (at[1] - at[0],)):
        some = [place for _, place in run]
        if some[0] < 0:
            shape = (*x.shape[:axis], len(some), *x.shape[axis + 1 :])
            parts.append(jnp.full(shape, absent, x.dtype))
        else:
            parts.append(x[(slice(None),) * axis + (slice(some[0], some[-1] + 1),)])
    return jnp.concatenate(parts, axis)


def lookup(values: Values, places: Any, absent: float) -> Float[Array, "*places lanes"]:
    """Return the parameters at an array of places, with `absent` for -1."""
    places = np.asarray(places, int)
    found = values.at[np.maximum(places, 0)].get(mode="promise_in_bounds")
    return stored(jnp.where((places < 0)[..., None], absent, found))  # type: ignore[no-any-return]


class Trajectory:
    """A stock in some years, from its states by [year, state, lane]."""

    def __init__(self, structure: Structure, biology: Biology, states: Array) -> None:
        self.structure, self.biology = structure, biology
        self.log_N, self.walk = states[:, : structure.ages], states[:, structure.ages :]
        self.log_F = pick(self.walk, structure.groups, 1)
        self.F = stored(jnp.exp(self.log_F) * biology.fishing)
        self.Z = self.F + jnp.maximum(biology.M, 1e-10)
        self.dead = stored(-jnp.expm1(-self.Z))

    @property
    def caught(self) -> ByAge:
        """Baranov's catch in numbers."""
        return jnp.exp(self.log_N) * self.F * self.dead / self.Z

    @property
    def ssb(self) -> ByYear:
        """The spawning biomass."""
        known = self.biology
        before = known.F_before_spawning * self.F + known.M_before_spawning * known.M
        return (jnp.exp(self.log_N - before) * known.stock_weight * known.maturity).sum(1)

    def biomass(self, kind: str) -> ByYear:
        """Return what an index of biomass measures."""
        known = self.biology
        if kind == "spawning":
            return self.ssb
        if kind == "catch":
            return (self.caught * known.catch_weight).sum(1)
        if kind == "total":
            return (jnp.exp(self.log_N) * known.stock_weight).sum(1)
        # The pattern of F, which a year without fishing has too.
        pattern = jnp.exp(self.log_F) * (np.array(self.structure.groups) >= 0)[None, :, None]
        return (jnp.exp(self.log_N - self.Z / 2) * known.catch_weight * pattern).sum(1) / (
            pattern.sum(1)
        )

    def yearly(self) -> dict[str, ByYear]:
        """Return the quantities that every population fit reports."""
        return {
            "ssb": self.ssb,
            "fbar": (self.F * self.biology.in_fbar).sum(1) / self.biology.in_fbar.sum(1),
            "recruits": jnp.exp(self.log_N[:, 0]),
            "abundance": jnp.exp(self.log_N).sum(1),
            "catch": self.biomass("catch"),
        }

    def logs_at_age(self) -> tuple[Cells, Cells, Cells]:
        """Return the log numbers that each series meets, and two derivatives in log F."""
        F, Z = self.F, self.Z
        logs, slope, bend = [], [], []
        for series in self.structure.by_age:
            if series.kind == "catch-at-age":
                by_Z, by_dead = stored((1 / Z, 1 / self.dead))
                share = F * (by_Z - by_dead + 1)
                logs.append(stored(self.log_N + self.log_F + jnp.log(self.dead * by_Z)))
                slope.append(1 - share)
                bend.append(F * F * (by_Z * by_Z - by_dead * (by_dead - 1)) - share)
            else:
                logs.append(self.log_N - series.timing * Z)
                slope.append(-series.timing * F)
                bend.append(slope[-1])
        return stored(tuple(jnp.stack(part, 1) for part in (logs, slope, bend)))  # type: ignore[no-any-return]

    def expected(self, values: Values) -> dict[str, Array]:
        """Return the logarithms of the data's medians, laid out as the data are."""
        by_age, biomass = self.structure.by_age, self.structure.biomass
        sums = series_pools(self.structure).sums(self.logs_at_age()[0])[0]
        found = {"by_age": sums + jnp.log(lookup(values, [s.catchability for s in by_age], 1))}
        if biomass:
            q = lookup(values, [series.catchability[0] for series in biomass], 1)
            amounts = jnp.stack([self.biomass(series.kind) for series in biomass], 1)
            found["biomass"] = jnp.log(amounts + 1e-30) + jnp.log(q)[None]
        return found


def series_pools(structure: Structure) -> Pools:
    """Return the plus groups of the series that count fish at age."""
    return Pools(tuple(series.pool for series in structure.by_age), structure.ages)


def survivor_pool(structure: Structure) -> Pools:
    """Return the ages whose survivors join in the stock's plus group."""
    ages = structure.ages
    return Pools(((ages - 2, ages - 1) if structure.plus_group else (),), ages)


def log_recruits(structure: Structure, values: Values, ssb: Float[Array, "*years lanes"]) -> Array:
    """Return the log of the median recruits that a curve gives."""
    slope, capacity = (jnp.log(values[place]) for place in structure.curve)
    x = jnp.log(ssb) + jnp.broadcast_to(slope - capacity, ssb.shape)
    return FORMS[structure.form](x, jnp.ones(())) + jnp.broadcast_to(capacity, ssb.shape)


def step_precision(structure: Structure, values: Values) -> tuple[Array, Array]:
    """Return the inverse covariance of the steps in log F, and the covariance's log determinant."""
    size, sd = len(structure.step_sd), lookup(values, structure.step_sd, 1)
    rho = lookup(values, [[structure.rho]], 0)
    apart = np.abs(np.arange(size) - np.arange(size)[:, None])[..., None]
    if structure.correlation == "equal":
        whole = 1 + (size - 1) * rho
        inverse = ((apart == 0) - rho / whole) / (1 - rho)
        log = (size - 1) * jnp.log1p(-rho) + jnp.log(whole)
    else:
        inner = (apart == 0) * ((apart == 1).sum(1, keepdims=True) - 1)
        inverse = ((apart == 0) + inner * rho * rho - (apart == 1) * rho) / (1 - rho * rho)
        log = (size - 1) * jnp.log1p(-rho * rho)
    return stored((inverse / (sd[:, None] * sd[None]), log[0, 0] + 2 * jnp.log(sd).sum(0)))  # type: ignore[no-any-return]
