"""Ways to forecast recruits from a draw's own history, which serve every stock model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcc.population.contract import (
    FORMS,
    Assumptions,
    Outlook,
    Yearly,
)

# Where a curve that is fitted afterwards may bend, in multiples of the least and the most spawners.
BENDS: dict[str, tuple[float, float]] = {
    "hockey-stick": (1, 1),
    "beverton-holt": (0.05, 3),
    "ricker": (np.exp(-1), 3 * np.exp(-1)),
}


RECRUITMENTS = ("model", "recent", *BENDS)
# Gives the median log recruits of a spawning biomass.
_Median = Callable[[Array], Array]


def _fitted_curve(
    key: PRNGKeyArray,
    form: str,
    past: Yearly,
    delay: int,
    chosen: Bool[Array, " years"],
    years: int,
) -> tuple[_Median, Float[Array, " ahead"]]:
    """Draw a curve from its posterior given this draw's history, and its future deviations.

    Given the bend, the capacity is a mean and the deviations are an AR(1) series.
    """
    keys, recruits = jax.random.split(key, 3), jnp.log(past["recruits"] + 1e-100)
    spawners, used = jnp.log(past["ssb"][: len(chosen) - delay] + 1e-100), chosen[delay:]
    least, most = (
        spawners.min(where=used, initial=np.inf),
        spawners.max(where=used, initial=-np.inf),
    )
    bends = jnp.linspace(least + np.log(BENDS[form][0]), most + np.log(BENDS[form][1]), 60)
    one, count = jnp.ones(()), used.sum()
    errors = recruits[None, delay:] - FORMS[form](spawners[None] - bends[:, None], one)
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
    return (lambda ssb: top + FORMS[form](jnp.log(ssb) - bends[i], one)), deviations


def with_recruits(
    key: PRNGKeyArray, way: str, outlook: Outlook, past: Yearly, delay: int, given: Assumptions
) -> Outlook:
    """Return an outlook whose recruits come in one of the `RECRUITMENTS`, from a draw's history."""
    if way == "model":
        return outlook
    years = len(jax.tree.leaves(outlook.years)[0])
    median: _Median = jnp.zeros_like
    if way == "recent":
        drawn = jax.random.categorical(key, jnp.log(given.recruit_years * 1.0), shape=(years,))
        deviations = jnp.log(past["recruits"][drawn] + 1e-100)
    else:
        median, deviations = _fitted_curve(key, way, past, delay, given.recruit_years, years)

    def advance(carry: Any, inputs: Any, multiplier: Array, _: Array | None) -> tuple[Any, Yearly]:
        (state, spawners), (own, deviation) = carry, inputs
        # Fish of age 0 come from this year's spawners, among which they are not counted.
        parents = (
            spawners[0]
            if delay
            else outlook.advance(state, own, multiplier, 0 * deviation)[1]["ssb"]
        )
        recruits = jnp.exp(median(parents + 1e-100) + deviation)
        state, found = outlook.advance(state, own, multiplier, recruits)
        return (state, jnp.append(spawners, found["ssb"])[1:]), found

    first = len(past["ssb"]) - given.again
    spawners = past["ssb"][jnp.maximum(np.arange(-delay, 0) + first, 0)]
    return Outlook((outlook.start, spawners), (outlook.years, deviations), advance, outlook.fbar)
