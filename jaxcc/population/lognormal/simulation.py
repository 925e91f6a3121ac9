"""Drawing the lognormal model's states and observations. Arrays here have no lanes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcc.population.lognormal.stock import Biology, Stock, log_recruits, lookup, step_precision
from jaxcc.population.lognormal.structure import Structure

Values = Float[Array, " p"]
Years = Float[Array, "years k"]


def _one_year(structure: Structure, biology: Biology, states: Float[Array, " k"]) -> Stock:
    return Stock(structure, jax.tree.map(lambda x: x[None], biology), states[None, :, None])


def draw_walk(key: PRNGKeyArray, structure: Structure, values: Values, years: int) -> Array:
    """Return the random walk in log F, from 0, in each of the years that follow."""
    precision = step_precision(structure, values[:, None])[0][..., 0]
    root = jnp.linalg.cholesky(jnp.linalg.inv(precision))
    return jnp.cumsum(jax.random.normal(key, (years, len(root)), values.dtype) @ root.T, 0)


def carry_on(
    key: PRNGKeyArray,
    structure: Structure,
    values: Values,
    past: Stock,
    biology: Biology,
    walk: Float[Array, "years groups"],
) -> Years:
    """Draw the states of the years after a stock's last, given their biology and their log F."""
    sd, delay = lookup(values[:, None], structure.process_sd, 1)[:, 0], structure.delay
    noise = sd * jax.random.normal(key, (len(walk), structure.ages), values.dtype)

    def survivors(stock: Stock) -> Array:
        logs = (stock.log_N - stock.Z)[-1, :, 0]
        oldest = jnp.logaddexp(logs[-2], logs[-1]) if structure.plus_group else logs[-2]
        return jnp.concatenate([stock.log_N[-1, :1, 0], logs[:-2], oldest[None]])

    def year(carry: tuple[Array, Array], now: Any) -> tuple[tuple[Array, Array], Array]:
        (expected, spawners), (known, log_F, luck) = carry, now
        states = jnp.concatenate([expected + luck, log_F])
        if structure.curve:
            # Fish of age 0 come from this year's spawners, among which they are not counted.
            unborn = _one_year(structure, known, states.at[0].set(-jnp.inf)).ssb[0]
            median = log_recruits(structure, values[:, None], spawners[0] if delay else unborn)
            states = states.at[0].set(median[0] + luck[0])
        stock = _one_year(structure, known, states)
        return (survivors(stock), jnp.concatenate([spawners, stock.ssb])[1:]), states

    spawners = past.ssb[np.maximum(np.arange(-delay, 0) + len(past.F), 0)]
    return lax.scan(year, (survivors(past), spawners), (biology, walk, noise))[1]


def draw_errors(
    key: PRNGKeyArray, structure: Structure, values: Values, years: int
) -> dict[str, Array]:
    """Return the errors of every datum's logarithm, laid out as the data are."""
    first, second = jax.random.split(key)

    def by_series(series: Any, field: str, absent: float) -> Array:
        return lookup(values[:, None], [getattr(item, field) for item in series], absent)[..., 0]

    def age(before: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        z = now[0] * before + jnp.sqrt(1 - now[0] ** 2) * now[1]
        return z, z

    fresh = jax.random.normal(first, (structure.ages, years, len(structure.by_age)), values.dtype)
    r = by_series(structure.by_age, "correlation", 0).T[:, None]
    z = jnp.moveaxis(lax.scan(age, fresh[0], (r, fresh))[1], 0, -1)
    errors = {"by_age": z * by_series(structure.by_age, "sd", 1)[None]}
    if structure.biomass:
        sd = by_series(structure.biomass, "sd", 1).T
        errors["biomass"] = sd * jax.random.normal(second, (years, sd.size), values.dtype)
    return errors
