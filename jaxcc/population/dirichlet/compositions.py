"""Observation models for proportions: ages, lengths, and the shares of fleets and discards."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcc.errors import DataError, unknown
from jaxcc.likelihoods import (
    autoregressive,
    correlated_normal,
    correlations,
    dirichlet,
    dirichlet_multinomial,
    logistic_normal,
    logistic_normal_multinomial,
    lognormal,
    multinomial,
    robust_normal,
)
from jaxcc.messages import spelled
from jaxcc.population.contract import Source
from jaxcc.population.dirichlet.classes import Ages, checked_edges, normal_shares
from jaxcc.population.dirichlet.parameters import (
    CORRELATION,
    NONNEGATIVE,
    POSITIVE,
    REAL,
    SHARE,
    Limits,
    Value,
    checked,
    is_fixed,
    spread_to,
)
from jaxcc.population.dirichlet.population import Observation, Population, Table, World

# Each likelihood's kernel, and the fields it needs.
KERNELS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "multinomial": (multinomial, ("sample_size",)),
    "robust-normal": (robust_normal, ("sample_size",)),
    "dirichlet-multinomial": (dirichlet_multinomial, ("dispersion", "sample_size")),
    "logistic-normal-multinomial": (logistic_normal_multinomial, ("dispersion", "sample_size")),
    "dirichlet": (dirichlet, ("dispersion",)),
    "lognormal": (lognormal, ("dispersion",)),
    "logistic-normal": (logistic_normal, ("dispersion",)),
    "LN1": (logistic_normal, ("dispersion",)),
    "LN2": (autoregressive, ("dispersion", "phi1")),
    "LN3": (autoregressive, ("dispersion", "phi1", "phi2")),
    "LN3m": (autoregressive, ("dispersion", "phi1", "phi2")),
    "correlated-normal": (correlated_normal, ("covariance",)),
}
_LEAST_SHARE = 1e-290
_PROCESSES: dict[str, Any] = {
    "LN2": correlations.ar1,
    "LN3": correlations.ar2,
    "LN3m": correlations.arma,
}


@dataclasses.dataclass(frozen=True, eq=False)
class Proportions(Observation):
    """Counts or proportions by [time, bin]. Each row is divided by its sum over the observed bins.

    Args:
        likelihood: one of `KERNELS`.
        dispersion: the Dirichlet's concentration, or sigma. It may differ by row.
        sample_size: the fish behind each row, for likelihoods of counts.
        phi1: the first correlation parameter of LN2, LN3 or LN3m; `phi2` is the second.
        covariance: between bins, for "correlated-normal".
    """

    likelihood: str
    dispersion: Value = None
    _: dataclasses.KW_ONLY
    sample_size: Value = None
    phi1: Value = None
    phi2: Value = None
    covariance: Value = None

    LIMITS: ClassVar[dict[str, Limits]] = {
        "dispersion": POSITIVE,
        "sample_size": POSITIVE,
        "phi1": REAL,
        "phi2": CORRELATION,
        "covariance": REAL,
    }
    SPREADS = ("dispersion", "phi1", "phi2")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.likelihood not in KERNELS:
            raise unknown("likelihood", self.likelihood, KERNELS)
        needs = KERNELS[self.likelihood][1]
        for name in Proportions.LIMITS:
            if (getattr(self, name) is None) == (name in needs):
                verb = "needs" if name in needs else "has no use for"
                raise DataError(f"The {self.likelihood} likelihood {verb} {name}.")
        if self.likelihood in ("LN2", "LN3m"):
            checked(f"The {self.likelihood}'s phi1", self.phi1, CORRELATION)
        fixed = self.likelihood == "LN3" and is_fixed(self.phi1) and is_fixed(self.phi2)
        if fixed and (abs(self.phi1) >= 1 - self.phi2).any():
            raise DataError("LN3 needs phi1 to be nearer to 0 than 1 - phi2: change one.")
        if self.values.ndim != 2:
            raise DataError("Proportions need a row for each step and a column for each bin.")
        bins = (~np.isnan(self.values)).sum(1)
        empty = (bins == 1) | ((bins > 0) & (np.nansum(self.values, 1) == 0))
        self.refuse(empty, "has no fish, or only one bin. Make it all NaN to omit it.")
        if "sample_size" not in needs:
            self.refuse(
                self.values == 0,
                f"has a zero, which the {self.likelihood} cannot give. Make it NaN, pool the "
                "bins, or use the dirichlet-multinomial.",
            )

    def source(self, model: Population) -> Source:
        return super().source(model)._replace(kind="shares", unit="share")

    def _closed(self, values: Table, expected: Table) -> tuple[Table, Table, Array]:
        """Return both as proportions of the observed bins, with stand-ins for missing rows."""
        blank = jnp.isnan(values).all(1, keepdims=True)
        keep = blank | ~jnp.isnan(values)
        y = jnp.where(blank, 1, jnp.where(keep, values, 0))
        p = jnp.where(keep, expected + 1e-100, 0)
        y = jnp.where(y > 0, jnp.maximum(y / y.sum(1, keepdims=True), _LEAST_SHARE), 0)
        return y, p / p.sum(1, keepdims=True), keep

    def _call(self, function: str, first: Array, p: Table, keep: Array) -> Array:
        kernel, needs = KERNELS[self.likelihood]
        extra: dict[str, Any] = {}
        if needs == ("covariance",):
            dispersion = spread_to("Its covariance", self.covariance, p.shape[1:] * 2, "bin, bin")
        else:
            dispersion = spread_to(f"Its {needs[0]}", getattr(self, needs[0]), (len(p),), "time")
        if "sample_size" in needs[1:]:
            extra["n"] = spread_to(
                f"Its {spelled('sample_size')}", self.sample_size, (len(p),), "time"
            )
        if self.likelihood in _PROCESSES:
            extra["process"] = _PROCESSES[self.likelihood](*(getattr(self, n) for n in needs[1:]))
        gaps = np.isnan(self.values)
        mask = keep if (gaps.any(1) & ~gaps.all(1)).any() else None
        return jnp.asarray(getattr(kernel, function)(first, p, dispersion, mask, **extra))

    def log_density(self, values: Table, expected: Table) -> Float[Array, " time"]:
        y, p, keep = self._closed(values, expected)
        density = self._call("log_density", y, p, keep)
        if self.likelihood == "dirichlet":
            # A simulated share can underflow, and is then known only to be below the least.
            shapes = jnp.broadcast_to(self.dispersion, len(p))[:, None] * jnp.where(keep, p, 1)
            censored = keep & (y <= _LEAST_SHARE)
            density += jnp.where(censored, np.log(_LEAST_SHARE) - jnp.log(shapes), 0).sum(1)
        return jnp.where(jnp.isnan(values).all(1), 0, density)

    def draw(self, key: PRNGKeyArray, values: Table, expected: Table) -> Table:
        drawn = self._call("sample", key, *self._closed(values, expected)[1:])
        # The robust normal's core can go below zero, which no sample does.
        return jnp.where(jnp.isnan(values), jnp.nan, jnp.maximum(drawn, 0))

    def discrepancy(self, values: Table, expected: Table) -> Float[Array, ""]:
        # Freeman and Tukey's statistic, which rare bins do not dominate.
        y, p, _ = self._closed(values, expected)
        return jnp.where(jnp.isnan(values), 0, (jnp.sqrt(y) - jnp.sqrt(p)) ** 2).sum()


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class CatchShares(Proportions):
    """How the catch divides: each fleet's landings and then, if it has any, its discards.

    Args:
        measure: "biomass" or "numbers".
        area: where the catch was taken. Default: everywhere.
        values: amounts or shares, with a row for each year or step and a column for each of those
            parts.
        likelihood: any that `Composition` takes, such as "dirichlet".
        dispersion: the Dirichlet's concentration, or sigma.
        sample_size: the fish behind each row, for likelihoods of counts.
        phi1: the first correlation parameter of LN2, LN3 or LN3m.
        phi2: the second correlation parameter of LN3 or LN3m.
        covariance: that between columns, for "correlated-normal".
    """

    measure: str = "biomass"
    area: str | None = None

    def expected(self, world: World) -> Table:
        landings, discards = (
            world.in_area(world.catch(part, self.measure), self.area).sum(2)
            for part in ("landings", "discards")
        )
        kept = [
            column
            for j, fleet in enumerate(world.model.fleets.values())
            for column in (2 * j, 2 * j + 1)[: 1 if fleet.discard is None else 2]
        ]
        table = jnp.stack([landings, discards], 2).reshape(len(landings), -1)
        table = table if len(kept) == table.shape[1] else table[:, np.array(kept)]
        return world.over_rows(table, len(self.values), summed=True)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Composition(Proportions):
    """The ages, lengths or stages in the catch, or in a survey if `selectivity` is given.

    Args:
        fleets: whose catch was sampled. Default: all.
        part: "total", "landings" or "discards".
        area: where the sample is from. Default: everywhere.
        selectivity: a survey's, by class.
        timing: how far through the step the survey is.
        key: the share of each class (row) recorded in each bin, for pooling or ageing error.
        length_edges: with `Ages` that have growth, the bounds of the length bins.
        length_cv: the coefficient of variation of length at age.
        values: counts or proportions, with a row for each step and a column for each bin. A catch
            may have a row for each year. NaN marks what was not observed.
        likelihood: "multinomial", "robust-normal", "dirichlet", "dirichlet-multinomial",
            "logistic-normal" (or "LN1"), "LN2", "LN3", "LN3m", "logistic-normal-multinomial",
            "lognormal" or "correlated-normal". Only those with a `sample_size` take zeros.
        dispersion: the Dirichlet's concentration, or sigma. It may differ by row.
        sample_size: the fish behind each row, for the robust normal and the three likelihoods of
            counts.
        phi1: the first correlation parameter of LN2, LN3 or LN3m.
        phi2: the second correlation parameter of LN3 or LN3m.
        covariance: that between bins, for "correlated-normal".
    """

    fleets: str | Sequence[str] | None = None
    part: str = "total"
    area: str | None = None
    selectivity: Value = None
    timing: Value = 0.0
    key: Value = None
    length_edges: Sequence[float] | None = None
    length_cv: Value = 0.1

    LIMITS: ClassVar[dict[str, Limits]] = {
        **Proportions.LIMITS,
        "selectivity": NONNEGATIVE,
        "timing": SHARE,
        "key": SHARE,
        "length_cv": POSITIVE,
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.selectivity is None and not (is_fixed(self.timing) and not self.timing.any()):
            raise DataError("timing is for a survey: give its selectivity too, even if that is 1.")

    def source(self, model: Population) -> Source:
        found = super().source(model)._replace(survey=self.selectivity is not None)
        if self.key is not None:
            return found
        edges = self.length_edges
        return found._replace(
            columns=model.classes.labels if edges is None else np.array(edges[:-1])
        )

    def expected(self, world: World) -> Table:
        model = world.model
        if self.selectivity is None:
            fish = world.of_fleets(world.catch(self.part, "numbers"), self.fleets, self.part)
        elif self.fleets is None and self.part == "total":
            fish = world.present(self.timing, self.selectivity)
        else:
            raise DataError("Give either a survey's selectivity or a catch's fleets and part.")
        fish = world.in_area(fish, self.area)
        if self.length_edges is not None:
            if not isinstance(model.classes, Ages) or model.classes.growth is None:
                raise DataError("length_edges needs Ages with growth. For Sizes, give a key.")
            lengths = model.classes.positions(model.seasons)
            edges = checked_edges("length_edges", self.length_edges)
            key = normal_shares(edges, lengths, lengths * self.length_cv)
            fish = jnp.einsum("tk,tkb->tb", fish, jnp.tile(key, (len(model.years), 1, 1)))
        if self.key is not None:
            if jnp.shape(self.key) != (shape := (fish.shape[1], self.values.shape[1])):
                raise DataError(f"Its key needs the shape {shape}: classes by bins.")
            fish = fish @ self.key
        return world.over_rows(fish, len(self.values), summed=self.selectivity is None)
