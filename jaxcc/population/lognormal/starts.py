"""Where a fit of the lognormal model begins: a rough cohort analysis of its own catches."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcc.inference.latent.objective import Member, in_one_lane
from jaxcc.inference.parameters import Parameter
from jaxcc.population.lognormal.density import LognormalDensity

_ROUGH_F = 0.4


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
