"""The life cycle as one scan: recruit, move, spawn, grow, then survive or die, and age."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxcc.population.dirichlet.classes import Classes
from jaxcc.population.dirichlet.parameters import (
    spread_to,
)
from jaxcc.population.dirichlet.population import (
    History,
    Population,
)
from jaxcc.population.dirichlet.process import Expected, Fish
from jaxcc.population.dirichlet.rates import Rates

Eggs = Float[Array, "delay areas"]


def start(model: Population, rates: Rates) -> tuple[Fish, Eggs]:
    """Return the first numbers, and the eggs already laid: as if by that same stock."""
    grid = model.grid
    first = spread_to("scale", model.scale, (), "") * spread_to(
        "initial", model.initial, (grid.areas, grid.classes), "area, class"
    )
    seasons = np.arange(-model.delay, 0) % grid.seasons
    per_fish = (rates.spawning_weight() * rates.eggs_per_weight)[: grid.seasons]
    return first, (per_fish * first[None]).sum(2)[seasons]


def run(
    classes: Classes,
    rates: Rates,
    first: Fish,
    recruitment: Any,
    chance: Expected,
    noise: PyTree = None,
    *,
    curve: Callable[[Array, Any], Array] | None = None,
    waiting: Eggs | None = None,
    continuing: bool = False,
) -> History:
    """Run the life cycle over the steps of `rates`.

    Args:
        classes: what ages the survivors.
        rates: mortality, growth, movement and fecundity.
        first: the numbers in the first step, or if `continuing` the survivors that enter it.
        recruitment: each step's recruits by area, or with `curve` its second argument.
        chance: how fish divide among fates.
        noise: each step's random input to `chance`.
        curve: turns the eggs that are due into recruits.
        waiting: the eggs laid before the first step, oldest first. Only `curve` needs them.
        continuing: whether fish move in the first step.
    """
    fates = rates.fates()
    fecundity = rates.spawning_weight() * rates.eggs_per_weight
    movement = rates.movement
    if movement is not None and not continuing:
        movement = movement.at[0].set(jnp.eye(movement.shape[-1]))

    def step(state: tuple[Fish, Any], now: Any) -> tuple[tuple[Fish, Any], Any]:
        fish, queue = state
        recruits, entry, moves, laying, growth, fate, year_ends, shock = now
        if curve is not None:
            recruits = curve(queue[0] if len(queue) else (fish * laying).sum(1), recruits)
        recruits = chance.whole(recruits)
        numbers = fish + chance.divide(recruits, entry, shock, 1)
        if moves is not None:
            numbers = chance.divide(numbers.T, moves, shock, 2).sum(1).T
        if curve is not None:
            queue = jnp.concatenate([queue, (numbers * laying).sum(1)[None]])[1:]
        grown = numbers if growth is None else chance.divide(numbers, growth[None], shock, 3).sum(1)
        survivors, record = chance.survive(grown, fate, shock)
        state = (classes.close_step(survivors, year_ends), queue)
        return state, (numbers, grown, survivors, recruits, record)

    inputs = (recruitment, rates.entry, movement, fecundity, rates.growth, fates, rates.year_ends)
    known = None if curve is not None else chance.given(noise)
    if known is not None:  # the steps can then be taken all at once
        later = jax.vmap(classes.close_step)(known, rates.year_ends)
        opening = jnp.concatenate([first[None], later[:-1]])
        last, steps = later[-1], jax.vmap(step)((opening, None), (*inputs, noise))[1]
    else:
        # Recomputing so small a body for the gradient is cheaper than storing its parts.
        (last, _), steps = lax.scan(
            jax.checkpoint(step, prevent_cse=False),
            (chance.whole(first), waiting),
            (*inputs, noise),
        )
    numbers, grown, survivors, recruits, record = steps
    caught, died = chance.deaths(grown, fates, record)
    eggs = (numbers * fecundity).sum(2)
    return History(numbers, grown, survivors, caught, died, recruits, eggs, last, record)


def _by_year(model: Population, x: Float[Array, "steps *rest"]) -> Array:
    return x.reshape(-1, model.grid.seasons, *x.shape[1:]).sum(1)


def at_class(model: Population, rates: Rates, history: History) -> dict[str, Array]:
    """Return each year's opening `N` and whole `F`. Areas count in proportion to their fish."""
    present = history.grown + 1e-100
    F = (rates.F.sum(1) * present).sum(1) / present.sum(1)
    return {"N": history.numbers[:: model.grid.seasons].sum(1), "F": _by_year(model, F)}


def yearly(model: Population, rates: Rates, history: History) -> dict[str, Array]:
    """Return each year's abundance, spawning biomass, recruits, catch in weight and mean F."""

    def total(x: Array) -> Array:
        return _by_year(model, x.reshape(len(x), -1).sum(1))

    found = at_class(model, rates, history)
    return {
        "abundance": found["N"].sum(1),
        "ssb": total(history.numbers * rates.spawning_weight()),
        "recruits": total(history.recruits),
        "catch": total(history.caught * rates.catch_weight),
        "fbar": found["F"][:, model.fbar_classes].mean(1),
    }


def summary(model: Population, rates: Rates, history: History) -> dict[str, Array]:
    """Return `yearly`, with the first class standing for the first step's recruits."""
    recruits = history.recruits
    if model.recruits_in_season[0]:
        recruits = recruits.at[0].set(history.numbers[0, :, 0])
    return yearly(model, rates, history._replace(recruits=recruits))
