"""The lognormal model as a population model: its data by name, its quantities and simulations."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from jaxcc.inference.latent.objective import Member
from jaxcc.inference.latent.states import Normal, with_errors
from jaxcc.inference.optimum import as_working
from jaxcc.inference.solution import Solution
from jaxcc.population.estimation import Data, Named, StockObjective, yearly_links
from jaxcc.population.labels import YEARLY
from jaxcc.population.links import Link
from jaxcc.population.lognormal.density import UNSEEN_SD, LognormalDensity
from jaxcc.population.lognormal.simulation import carry_on, draw_errors, step_root
from jaxcc.population.lognormal.starts import first_member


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

    def first_member(self, packed: Any) -> Member:
        return first_member(self, self.table, packed)

    def _named(self, values: Array) -> Named:
        return {row.name: values[j] for j, row in enumerate(self.table)}

    def yearly(self, states: Float[Array, "steps k"]) -> Named:
        """Return the yearly quantities."""
        return {name: x[:, 0] for name, x in self.stock(states[..., None]).yearly().items()}

    def quantities(self, values: Array, states: Array, packed: Any) -> Named:
        return self._named(values) | self.yearly(states)

    def standard_errors(self, found: Solution, normal: Normal, packed: Any) -> Named:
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
