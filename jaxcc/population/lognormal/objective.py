"""The lognormal model as a population model: its data by name, its quantities and simulations."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float, PyTree

from jaxcc.inference.latent.laplace import Member, in_one_lane
from jaxcc.inference.latent.states import Normal, with_errors
from jaxcc.inference.solve.optimum import as_working
from jaxcc.inference.solve.parameters import Parameter
from jaxcc.inference.solve.solution import Solution
from jaxcc.population.contract import YEARLY, Data, Link, Named, StockObjective, yearly_links
from jaxcc.population.lognormal.density import UNSEEN_SD, LognormalDensity
from jaxcc.population.lognormal.simulation import carry_on, draw_errors, step_root
from jaxcc.runtime.tiling import map_rows, take

_ROUGH_F = 0.4

# The sd of the priors on a curve's log slope and log capacity, about a cohort analysis's.
CURVE_SD = 2.0


def _filled(logs: Float[Array, "years ages"]) -> Float[Array, "years ages"]:
    """Fill gaps with a mean of the same age's other years, in which near ones count most."""
    seen, years = ~jnp.isnan(logs), np.arange(len(logs))
    known, nearness = jnp.where(seen, logs, 0), (1.0 + np.abs(years - years[:, None])) ** -4
    total, weight = (jnp.asarray(nearness, logs.dtype) @ x for x in (known, seen * 1.0))
    guess = jnp.where(weight > 0, total / weight, jnp.nanmin(logs))
    return jnp.where(seen, logs, guess)


def _cohorts(catch: Float[Array, "years ages"], M: Array) -> tuple[Array, Array]:
    """Return log N and log F by Pope's approximation, run backwards from a guess at F."""

    def from_F(catch: Array, M: Array, F: Array) -> Array:
        return catch * (M + F) / F / -jnp.expm1(-M - F)

    def year(later: Array, now: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        catch, M = now
        half = jnp.exp(M[:-2] / 2)
        young = (later[1:-1] * half + catch[:-2]) * half
        F = -jnp.log1p(-catch[:-2] * half / young)
        F = jnp.concatenate([F, jnp.full(2, _ROUGH_F, F.dtype)]).clip(1e-6, 3)
        numbers = jnp.concatenate([young, from_F(catch, M, F)[-2:]])
        return numbers, (numbers, F)

    def analyse(last_F: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        last = from_F(catch[-1], M[-1], last_F)
        numbers, F = lax.scan(year, last, (catch[:-1], M[:-1]), reverse=True)[1]
        # Young fish are less fished than the guess, so the next pass takes earlier years' pattern.
        pattern = jnp.exp(jnp.log(F[-8:]).mean(0))
        return pattern, (jnp.vstack([numbers, last]), jnp.vstack([F, last_F]))

    numbers, F = lax.scan(analyse, jnp.full_like(catch[0], _ROUGH_F), length=5)[1]
    return jnp.log(numbers[-1]), jnp.log(F[-1])


def first_member(objective: LognormalDensity, table: Sequence[Parameter], data: Any) -> Member:
    """Return a data set with its first parameters, states and curvature."""
    structure, count = objective.structure, len(table)
    catch = jnp.exp(_filled(data["by_age"][:, 0]))
    log_N, log_F = _cohorts(catch, objective.biology.M[..., 0])
    groups = np.array(structure.groups)
    walk = [log_F[:, groups == state].mean(1) for state in range(len(structure.step_sd))]
    states = objective.by_step(jnp.concatenate([log_N, jnp.stack(walk, 1)], 1))

    guess = jnp.array([1.0 if row.start is None else row.start for row in table], states.dtype)
    stock = objective.stock(in_one_lane(states))
    expected = stock.expected(in_one_lane(guess))
    shift, uses = jnp.zeros_like(guess), jnp.zeros_like(guess)
    for name, logs in data.items():
        series, errors = getattr(structure, name), logs - expected[name][..., 0]
        seen = (~jnp.isnan(errors)).sum(0).ravel()
        for field in ("catchability", "sd", "correlation"):
            if len(places := np.ravel([getattr(item, field) for item in series])):
                uses = uses.at[np.where(places < 0, count, places)].add(seen, mode="drop")
        places = np.ravel([item.catchability for item in series])
        total = jnp.nansum(errors, 0).ravel()
        shift = shift.at[np.where(places < 0, count, places)].add(total, mode="drop")
    guess *= jnp.exp(shift / jnp.maximum(uses, 1))
    if structure.curve:
        recruits = jnp.exp(log_N[:, 0].mean())
        curve = jnp.stack([3 * recruits / jnp.exp(jnp.log(stock.ssb).mean()), 1.5 * recruits])
        guess = guess.at[np.array(structure.curve)].set(curve)

    # A parameter's curvature grows with the number of terms that use it.
    hidden = (*structure.step_sd, *structure.process_sd, structure.rho, *structure.curve)
    years = np.bincount([place for place in hidden if place >= 0], minlength=count) * len(catch)
    is_scale = np.array([row.start is None for row in table])
    curvature = jnp.where(is_scale, 5.0, 1.0) * uses + 0.3 * years + 5
    return Member(data, guess, states, jnp.diag(curvature).astype(states.dtype))


class LognormalObjective(LognormalDensity, StockObjective):
    """`names` has the names of the series in `by_age`, and of those in `biomass`."""

    names: tuple[tuple[str, ...], ...] = eqx.field(static=True, kw_only=True)
    is_plain: ClassVar[bool] = True

    def _layout(self) -> dict[str, tuple[str, ...]]:
        return {k: v for k, v in zip(("by_age", "biomass"), self.names, strict=True) if v}

    def pack(self, data: Data, form: Any) -> tuple[Any, Bool[Any, ""]]:
        given = {k: jnp.stack([data[n] for n in names], 1) for k, names in self._layout().items()}
        packed = {
            k: jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), jnp.nan) for k, x in given.items()
        }
        seen, series = given["by_age"] > 0, self.structure.by_age
        possible = np.array([item.sd for item in series])[None] >= 0
        wrong = (seen & ~possible).any() | (seen[:, 0] & (self.biology.fishing[..., 0] == 0)).any()
        if self.structure.span:  # a longer gap than the program was built for
            age = np.arange(seen.shape[2])[None, None]
            last = jax.lax.cummax(jnp.where(seen, age, -1), 2)[..., :-1]
            far = seen[..., 1:] & (last >= 0) & (age[..., 1:] - last > self.structure.span)
            wrong |= (
                far & np.array([max(s.correlation) >= 0 for s in series])[None, :, None]
            ).any()
        return packed, ~wrong

    def unpack(self, logs: dict[str, Array], like: Data) -> dict[str, Array]:
        """Invert `pack`, with the gaps of some other data."""
        return {
            name: jnp.where(like[name] > 0, jnp.exp(logs[kind][:, i]), jnp.nan)
            for kind, names in self._layout().items()
            for i, name in enumerate(names)
        }

    def first_member(self, packed: PyTree) -> Member:
        return first_member(self, self.table, packed)

    def _named(self, values: Array) -> Named:
        return {row.name: values[j] for j, row in enumerate(self.table)}

    def yearly(self, states: Float[Array, "steps k"]) -> Named:
        """Return the yearly quantities."""
        return {name: x[:, 0] for name, x in self.stock(states[..., None]).yearly().items()}

    def quantities(self, values: Array, states: Array, packed: PyTree) -> Named:
        return self._named(values) | self.yearly(states)

    def standard_errors(self, found: Solution, normal: Normal, packed: PyTree) -> Named:
        def by_step(values: Array, states: Array) -> Array:
            yearly = self.yearly(states)
            return self.by_step(jnp.stack([yearly[name] for name in YEARLY], 1))

        se = with_errors(by_step, normal, by_step=True)[1].reshape(-1, len(YEARLY))
        yearly = dict(zip(YEARLY, se[: len(self.biology.M)].T, strict=True))
        return self._named(jnp.sqrt(found.covariance.diagonal())) | yearly

    def links(self) -> dict[str, Link]:
        # An sd's bounds are far from any that matters, so its limits are those of its logarithm.
        own = {
            row.name: Link(row.lower, row.upper) if row.upper <= 1 else Link() for row in self.table
        }
        return own | yearly_links()

    def prior_centre(self, data: Data) -> Named:
        if not self.structure.curve:
            return {}
        return {"curve": map_rows(_curve_centre, self, take(dict(data), None), width=1)[0]}

    def log_prior(self, values: Array, centre: Named) -> Any:
        if not self.structure.curve:
            return 0.0
        logs = jnp.log(values[np.array(self.structure.curve)] / centre["curve"])
        return -((logs / CURVE_SD) ** 2).sum() / 2

    def observe(self, key: Array, values: Array, states: Array, data: Data) -> tuple[Data, Data]:
        """Return the data's medians, and new data."""
        expected = self.stock(states[..., None]).expected(values[:, None])
        expected = {name: x[..., 0] for name, x in expected.items()}
        errors = draw_errors(key, self.structure, values, len(self.biology.M))
        return self.unpack(expected, data), self.unpack(
            jax.tree.map(jnp.add, expected, errors), data
        )

    def redraw(
        self, key: Array, values: Array, states: Array, data: Data, form: int, process: bool
    ) -> tuple[Data, Named, Array]:
        self, values, states = as_working((self, values, states))
        keys = jax.random.split(key, 3)
        if process:
            states = self.carried_on(keys[:2], values, states, 1)
        new = self.observe(keys[2], values, states, data)[1]
        return new, self.quantities(values, states, None), states

    def carried_on(self, keys: Array, values: Array, states: Array, kept: Any) -> Array:
        return self.by_step(carry_on(keys, values, self.stock(states[..., None]), kept))

    def pointwise(self, values: Array, states: Array, data: Data) -> Named:
        """Return the log density of each datum, and not of its logarithm, given all the others."""
        values, stock = values[:, None], self.stock(states[..., None])
        packed = jax.tree.map(lambda x: x[..., None], self.pack(data, 0)[0])
        found = {"by_age": self.observed(values, stock, packed)[0].given_others()}
        if self.structure.biomass:
            errors, sd = self.biomass_errors(values, stock, packed)
            found["biomass"] = norm.logpdf(errors, 0, sd)
        return {
            name: (found[kind] - packed[kind])[:, i, ..., 0]
            for kind, names in self._layout().items()
            for i, name in enumerate(names)
        }

    def standardised(self, values: Array, states: Array, data: Data) -> tuple[Named, Named]:
        """Return the process's errors and the data's, independent and standard. NaN is none."""
        structure, values, stock = self.structure, values[:, None], self.stock(states[..., None])
        packed = jax.tree.map(lambda x: x[..., None], self.pack(data, 0)[0])
        found = {"by_age": self.observed(values, stock, packed)[0].standard()}
        if structure.biomass:
            found["biomass"] = jnp.divide(*self.biomass_errors(values, stock, packed))
        errors = {
            name: jnp.where(data[name] > 0, found[kind][:, i, ..., 0], jnp.nan)
            for kind, names in self._layout().items()
            for i, name in enumerate(names)
        }
        root = step_root(structure, values[:, 0])
        process = {
            "recruits": self.recruit_errors(values, stock)[:, 0]
            / values[structure.process_sd[0], 0],
            "survival": self._survived(values, stock).standard()[:-1, 0, :-1, 0],
            "F": jnp.diff(stock.walk[..., 0], axis=0) @ jnp.linalg.inv(root).T,
        }
        if structure.unseen:
            steps = jnp.diff(stock.log_N[0, :, 0])
            process["unseen"] = steps[np.array(structure.unseen) - 1] / UNSEEN_SD
        return process, errors


def _curve_centre(objective: LognormalObjective, data: Any) -> Array:
    guess = objective.first_member(objective.pack(data, 0)[0]).guess
    return guess[np.array(objective.structure.curve)]  # type: ignore[no-any-return]
