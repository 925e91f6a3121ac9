"""Drawing the lognormal model's states and data, in its years and beyond. Arrays have no lanes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcc.errors import DataError
from jaxcc.population.contract import Assumptions, Outlook, Yearly
from jaxcc.population.lognormal.structure import Structure
from jaxcc.population.lognormal.trajectory import (
    Biology,
    Trajectory,
    log_recruits,
    lookup,
    step_precision,
)

Values = Float[Array, " p"]
Years = Float[Array, "years k"]
# Gives the median log recruits, from last year's and from the spawning biomass behind them.
Recruits = Callable[[Array, Array], Array]
# The log numbers that the survivors give, and the spawners whose young are yet to come.
Carry = tuple[Float[Array, " ages"], Float[Array, " delay"]]


class Year(NamedTuple):
    """A year's inputs. If it is `kept`, its numbers are `log_N` and are not drawn."""

    biology: Biology
    walk: Float[Array, " groups"]
    shock: Float[Array, " ages"]
    log_N: Float[Array, " ages"]
    kept: Bool[Array, ""]


def one_year(structure: Structure, biology: Biology, states: Float[Array, " k"]) -> Trajectory:
    """Return a stock of one year and one lane."""
    return Trajectory(structure, jax.tree.map(lambda x: x[None], biology), states[None, :, None])


def step_root(structure: Structure, values: Values) -> Float[Array, "groups groups"]:
    """Return the Cholesky factor of the covariance of a year's steps in log F."""
    precision = step_precision(structure, values[:, None])[0][..., 0]
    return jnp.linalg.cholesky(jnp.linalg.inv(precision))


def draw_walk(key: PRNGKeyArray, structure: Structure, values: Values, years: int) -> Array:
    """Return the random walk in log F, from 0, in each of the years that follow."""
    root = step_root(structure, values)
    return jnp.cumsum(jax.random.normal(key, (years, len(root)), values.dtype) @ root.T, 0)


def draw_shocks(key: PRNGKeyArray, structure: Structure, values: Values, years: int) -> Array:
    """Return the process errors of log N, by year and age."""
    sd = lookup(values[:, None], structure.process_sd, 1).T
    return sd * jax.random.normal(key, (years, structure.ages), values.dtype)


def own_recruits(structure: Structure, values: Values) -> Recruits:
    """Return the model's own rule for its recruits."""
    if not structure.curve:
        return lambda last, _: last
    return lambda _, ssb: log_recruits(structure, values[:, None], ssb[None])[0]


def passed_on(stock: Trajectory, year: Any) -> Carry:
    """Return what one of a stock's years passes to the next."""
    structure, logs = stock.structure, (stock.log_N - stock.Z)[year, :, 0]
    oldest = jnp.logaddexp(logs[-2], logs[-1]) if structure.plus_group else logs[-2]
    spawned = jnp.maximum(np.arange(1 - structure.delay, 1) + year, 0)
    return jnp.concatenate([stock.log_N[year, :1, 0], logs[:-2], oldest[None]]), stock.ssb[
        spawned, 0
    ]


def next_year(
    structure: Structure, recruits: Recruits, before: Carry, year: Year
) -> tuple[Carry, Array]:
    """Return a year's states, after what it passes on."""
    expected, spawners = before
    states = jnp.concatenate([expected + year.shock, year.walk])
    # Fish of age 0 come from this year's spawners, among which they are not counted.
    unborn = one_year(structure, year.biology, states.at[0].set(-jnp.inf)).ssb[0]
    states = states.at[0].set(
        recruits(expected[0], jnp.append(spawners, unborn)[0]) + year.shock[0]
    )
    states = jnp.where(year.kept, jnp.concatenate([year.log_N, year.walk]), states)
    stock = one_year(structure, year.biology, states)
    return (passed_on(stock, 0)[0], jnp.append(spawners, stock.ssb[0])[1:]), states


def carry_on(keys: PRNGKeyArray, values: Values, past: Trajectory, kept: Any) -> Years:
    """Keep a stock's first years' states, and draw the rest. It takes two keys."""
    structure, count = past.structure, len(past.F) - 1
    walk, keep = past.walk[..., 0], np.arange(1, count + 1) < kept
    moves = jnp.pad(draw_walk(keys[0], structure, values, count), ((1, 0), (0, 0)))
    walk = jnp.where(keep[:, None], walk[1:], moves[1:] + (walk - moves)[kept - 1][None])
    years = Year(
        jax.tree.map(lambda x: x[1:], past.biology), walk,
        draw_shocks(keys[1], structure, values, count), past.log_N[1:, :, 0], keep,
    )  # fmt: skip
    step = functools.partial(next_year, structure, own_recruits(structure, values))
    first = jnp.concatenate([past.log_N[:1, :, 0], past.walk[:1, :, 0]], 1)
    return jnp.concatenate([first, lax.scan(step, passed_on(past, 0), years)[1]])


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


def _typical_year(past: Trajectory, weights: Float[Array, " years"]) -> tuple[Biology, Array]:
    """Average some years' biology, and their log F. A `fishing` of 1 gives a mean F of 1."""
    biology = jax.tree.map(lambda x: jnp.tensordot(weights, x, 1), past.biology)
    fished = jnp.asarray(np.array(past.structure.groups)[:, None] >= 0, weights.dtype)
    biology, walk = biology._replace(fishing=fished), jnp.log(weights @ jnp.exp(past.walk[..., 0]))
    states = jnp.concatenate([past.log_N[-1, :, 0], walk])
    return biology, walk - jnp.log(one_year(past.structure, biology, states).yearly()["fbar"][0])


def outlook_of(
    key: Array, values: Array, past: Trajectory, years: int, given: Assumptions
) -> Outlook:
    """Set one draw at the start of its future."""
    if given.covariates is not None:
        raise DataError("The model's recruitment has no covariates: leave them out.")
    structure, own = past.structure, own_recruits(past.structure, values)
    shocks = draw_shocks(jax.random.split(key)[0], structure, values, years)
    typical, walk = _typical_year(past, given.weights)
    last = jax.tree.map(lambda x: x[-1], past.biology)

    def advance(carry: Any, inputs: Any, multiplier: Array, recruits: Any) -> tuple[Any, Yearly]:
        repeats, shock = inputs
        if recruits is not None:
            shock = shock.at[0].set(jnp.log(recruits + 1e-100))
        biology = jax.tree.map(lambda a, b: jnp.where(repeats, a, b), last, typical)
        biology = biology._replace(fishing=typical.fishing * multiplier)
        year = Year(biology, walk, shock, past.log_N[-1, :, 0], repeats)
        rule = own if recruits is None else lambda last, _: 0 * last
        carry, states = next_year(structure, rule, carry, year)
        return carry, {k: x[0, 0] for k, x in one_year(structure, biology, states).yearly().items()}

    before = len(past.F) - 1 - given.again
    inputs = (given.again & (np.arange(years) == 0), shocks)
    return Outlook(passed_on(past, before), inputs, advance, past.yearly()["fbar"][before, 0])


def equilibria(past: Trajectory, weights: Array, F: Float[Array, " grid"]) -> Yearly:
    """Return the yearly quantities at equilibrium, with one recruit a year and no process error."""
    structure, (typical, walk) = past.structure, _typical_year(past, weights)

    def settled(multiplier: Array) -> Yearly:
        biology = typical._replace(fishing=typical.fishing * multiplier)
        states = jnp.concatenate([jnp.zeros(structure.ages), walk])
        Z = one_year(structure, biology, states).Z[0, :, 0]
        log_N = Z - jnp.cumsum(Z)
        if structure.plus_group:
            log_N = log_N.at[-1].add(-jnp.log(-jnp.expm1(-Z[-1])))
        stock = one_year(structure, biology, jnp.concatenate([log_N, walk]))
        return {name: x[0, 0] for name, x in stock.yearly().items()}

    return jax.vmap(settled)(F)
