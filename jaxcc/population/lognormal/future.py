"""One draw of the lognormal model, carried past its last year or to an equilibrium."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcc.errors import DataError
from jaxcc.population.curves import FORMS
from jaxcc.population.lognormal.simulation import (
    Recruits,
    Year,
    draw_luck,
    eve,
    next_year,
    one_year,
    own_recruits,
)
from jaxcc.population.lognormal.stock import Biology, Stock
from jaxcc.population.outlook import Assumptions, Outlook, Yearly

# Where a curve that is fitted afterwards may bend, in multiples of the least and the most spawners.
BENDS: dict[str, tuple[float, float]] = {
    "hockey-stick": (1, 1),
    "beverton-holt": (0.05, 3),
    "ricker": (np.exp(-1), 3 * np.exp(-1)),
}


def _typical_year(past: Stock, weights: Float[Array, " years"]) -> tuple[Biology, Array]:
    """Average some years' biology, and their log F. A `fishing` of 1 gives a mean F of 1."""
    biology = jax.tree.map(lambda x: jnp.tensordot(weights, x, 1), past.biology)
    fished = jnp.asarray(np.array(past.structure.groups)[:, None] >= 0, weights.dtype)
    biology, walk = biology._replace(fishing=fished), jnp.log(weights @ jnp.exp(past.walk[..., 0]))
    states = jnp.concatenate([past.log_N[-1, :, 0], walk])
    return biology, walk - jnp.log(one_year(past.structure, biology, states).yearly()["fbar"][0])


def _fitted_curve(
    key: Array, form: str, past: Stock, chosen: Bool[Array, " years"], years: int
) -> tuple[Recruits, Float[Array, " ahead"]]:
    """Draw a curve from its posterior given this draw's history, and its future deviations.

    Given the bend, the capacity is a mean and the deviations are an AR(1) series.
    """
    delay, keys = past.structure.delay, jax.random.split(key, 3)
    spawners, used = jnp.log(past.ssb[: len(chosen) - delay, 0] + 1e-100), chosen[delay:]
    least, most = (
        spawners.min(where=used, initial=np.inf),
        spawners.max(where=used, initial=-np.inf),
    )
    bends = jnp.linspace(least + np.log(BENDS[form][0]), most + np.log(BENDS[form][1]), 60)
    one, count = jnp.ones(()), used.sum()
    errors = past.log_N[None, delay:, 0, 0] - FORMS[form](spawners[None] - bends[:, None], one)
    capacity = errors.mean(1, where=used[None])
    errors = jnp.where(used[None], errors - capacity[:, None], 0)
    variance = (errors**2).sum(1) / count + 1e-12
    rho = ((errors[:, 1:] * errors[:, :-1]).sum(1) / (count * variance)).clip(0, 0.9)
    i = jax.random.categorical(keys[0], -count / 2 * jnp.log(variance * (1 - rho**2)))
    sd, phi = jnp.sqrt(variance[i]), rho[i]
    top = capacity[i] + sd * jnp.sqrt((1 + phi) / (1 - phi) / count) * jax.random.normal(keys[1])

    def deviate(last: Array, normal: Array) -> tuple[Array, Array]:
        return (phi * last + sd * jnp.sqrt(1 - phi**2) * normal,) * 2

    last = jnp.where(used[-1], errors[i, -1], errors[i, -2])  # 0 if the chosen years end earlier
    deviations = lax.scan(deviate, last, jax.random.normal(keys[2], (years,)))[1]
    return (lambda _, ssb: top + FORMS[form](jnp.log(ssb) - bends[i], one)), deviations


def outlook_of(
    key: Array, values: Array, past: Stock, years: int, given: Assumptions, recruitment: str
) -> Outlook:
    """Set one draw on the eve of its future. `recruitment` is "model", "recent" or a form."""
    if given.covariates is not None:
        raise DataError("The model's recruitment has no covariates: leave them out.")
    structure, keys = past.structure, jax.random.split(key)
    luck, recruits = draw_luck(keys[0], structure, values, years), own_recruits(structure, values)
    if recruitment == "recent":
        drawn = jax.random.categorical(keys[1], jnp.log(given.recruit_years * 1.0), shape=(years,))
        luck, recruits = luck.at[:, 0].set(past.log_N[drawn, 0, 0]), lambda last, _: 0 * last
    elif recruitment != "model":
        recruits, deviations = _fitted_curve(keys[1], recruitment, past, given.recruit_years, years)
        luck = luck.at[:, 0].set(deviations)
    typical, walk = _typical_year(past, given.weights)
    last = jax.tree.map(lambda x: x[-1], past.biology)

    def advance(carry: Any, inputs: Any, multiplier: Array) -> tuple[Any, Yearly]:
        repeats, luck = inputs
        biology = jax.tree.map(lambda a, b: jnp.where(repeats, a, b), last, typical)
        biology = biology._replace(fishing=typical.fishing * multiplier)
        year = Year(biology, walk, luck, past.log_N[-1, :, 0], repeats)
        carry, states = next_year(structure, recruits, carry, year)
        return carry, {k: x[0, 0] for k, x in one_year(structure, biology, states).yearly().items()}

    before = len(past.F) - 1 - given.again
    inputs = (given.again & (np.arange(years) == 0), luck)
    return Outlook(eve(past, before), inputs, advance, past.yearly()["fbar"][before, 0])


def per_recruit(past: Stock, weights: Array, F: Float[Array, " grid"]) -> Yearly:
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
