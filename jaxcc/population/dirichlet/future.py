"""One draw of the paper's model, carried past its last year or to an equilibrium."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcc.errors import DataError
from jaxcc.population.contract import Assumptions, Outlook, Yearly
from jaxcc.population.dirichlet.density import State, follow_curve
from jaxcc.population.dirichlet.dynamics import run, start, yearly
from jaxcc.population.dirichlet.population import History, Population, World
from jaxcc.population.dirichlet.process import Expected
from jaxcc.population.dirichlet.rates import Rates
from jaxcc.population.dirichlet.simulation import chance_of


def _typical_year(world: World, weights: Float[Array, " years"]) -> Rates:
    """Average some years' rates, with F scaled to a mean of about 1."""

    def mean(x: Array) -> Array:
        x = x.reshape(len(weights), -1, *x.shape[1:])
        return x[-1] if x.dtype == bool else jnp.tensordot(weights, x, 1)

    rates = jax.tree.map(mean, world.rates)
    return rates._replace(F=rates.F / (weights @ yearly(*world)["fbar"]))  # type: ignore[no-any-return]


def _of_year(model: Population, rates: Rates, history: History) -> Yearly:
    return {name: x[0] for name, x in yearly(model, rates, history).items()}


def _recruit_shares(model: Population, history: History) -> Float[Array, "seasons areas"]:
    """Return how a year's recruits have been spread over its seasons and areas."""
    recruits = history.recruits.reshape(model.grid.years, model.grid.seasons, -1)[1:].sum(0)
    return recruits / recruits.sum()


def outlook_of(key: Array, state: State, years: int, given: Assumptions) -> Outlook:
    """Set one draw at the start of its future."""
    model, past, history = state.world
    if given.covariates is not None and model.recruitment.covariates is None:
        raise DataError("The model's recruitment has no covariates: leave them out.")
    grid, curve, seasons = model.grid, model.recruitment, model.grid.seasons
    steps, keys = years * seasons, jax.random.split(key, 3)

    def either(again: Any, onward: Any, chosen: Array = given.again) -> Any:
        return jax.tree.map(lambda a, b: jnp.where(chosen, a, b), again, onward)

    form = jax.random.categorical(keys[0], jnp.log(state.form_probability))
    events = np.flatnonzero(np.tile(model.recruits_in_season, years))
    known, each = state.deviations[form], len(events) // years
    ahead = curve.deviations(jax.random.normal(keys[1], (len(events), grid.areas)), known[-1])
    deviations = either(jnp.concatenate([known[-each:], ahead[:-each]]), ahead)
    effects = curve.shifts(grid.steps)
    if given.covariates is None:
        coming = jnp.full(steps, effects[model.recruiting].mean())
    else:
        coming = curve.shifts(steps, given.covariates)
    coming = either(coming.at[:seasons].set(effects[-seasons:]), coming)
    shifts = jnp.zeros((steps, grid.areas)).at[events].set(deviations) + coming[:, None]

    typical = _typical_year(state.world, given.weights)
    last = jax.tree.map(lambda x: x[-seasons:], past)._replace(F=typical.F)

    def advance(carry: Any, inputs: Any, multiplier: Array, recruits: Any) -> tuple[Any, Yearly]:
        (fish, waiting), (repeats, shifts, shock) = carry, inputs
        rates = either(last, typical, repeats)
        rates = rates._replace(F=rates.F * multiplier)
        if recruits is not None:
            recruits = jnp.where(repeats, jnp.nan, recruits * _recruit_shares(model, history))
        found = follow_curve(
            model, rates, fish, waiting, form, shifts, chance_of(model, "floored"), shock,
            continuing=True, instead=recruits,
        )  # fmt: skip
        waiting = jnp.concatenate([waiting, found.eggs])[seasons:]
        return (found.last, waiting), _of_year(model, rates, found)

    eggs = jnp.concatenate([start(model, past)[1], history.eggs])
    before = model.classes.close_step(history.survivors[-seasons - 1], None)
    fbar = yearly(*state.world)["fbar"]
    return Outlook(
        either((before, eggs[grid.steps - seasons : -seasons]), (history.last, state.waiting)),
        (
            given.again & (np.arange(years) == 0),
            shifts.reshape(years, seasons, grid.areas),
            jax.random.split(keys[2], (years, seasons)),
        ),
        advance,
        either(fbar[-2], fbar[-1]),
    )


def equilibria(world: World, weights: Array, F: Float[Array, " grid"]) -> Yearly:
    """Return the yearly quantities at equilibrium, with one recruit a year and no process error."""
    model, _, history = world
    typical, grid = _typical_year(world, weights), model.grid
    share = _recruit_shares(model, history)
    empty = jnp.zeros((grid.areas, grid.classes))

    def settled(multiplier: Array) -> Yearly:
        rates = typical._replace(F=typical.F * multiplier)

        def year(fish: Array) -> History:
            return run(model.classes, rates, fish, share, Expected(), continuing=True)

        # A year is a linear map of the fish that enter it, plus its recruits' survivors.
        kept = jax.jacfwd(lambda fish: year(fish).last)(empty).reshape(empty.size, -1)
        fish = jnp.linalg.solve(jnp.eye(empty.size) - kept, year(empty).last.ravel())
        return _of_year(model, rates, year(fish.reshape(empty.shape)))

    return lax.map(settled, F)  # type: ignore[no-any-return]
