"""The model as a NumPyro function, in the form that is sampled.

Recruits are unknowns in their own right, relative to the model's scale. The stock-recruitment
curve then stays outside the scan, and its forms can be summed out exactly.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float
from numpyro import handlers

from jaxcc.errors import DataError
from jaxcc.population import gamma
from jaxcc.population.dynamics import Eggs, History, run, start
from jaxcc.population.observations import World
from jaxcc.population.parameters import is_fixed, realise, spread_to
from jaxcc.population.random_steps import Centred, Expected, Latent
from jaxcc.population.rates import Rates, rates_of

if TYPE_CHECKING:
    from jaxcc.population.model import PopulationModel

RECRUITS, SURVIVAL, SURVIVORS = "log_recruits", "survival_latents", "log_survivors"


class Centring(NamedTuple):
    """Asks for one stock-recruitment form, and for the survivors themselves as the unknowns."""

    form: Any
    living: Bool[np.ndarray, "steps areas classes"] | None


class State(NamedTuple):
    """One point of the posterior, with what a projection needs to go on from it."""

    world: World
    form_probability: Float[Array, " forms"]
    deviations: Float[Array, "forms events areas"]
    waiting: Eggs


def _latent(name: str, shape: tuple[int, ...]) -> Array:
    """Declare standard normal latents whose true density is added as a factor."""
    return numpyro.sample(name, dist.Normal(0.0, 1.0).expand(shape).mask(False))


def follow_curve(
    model: "PopulationModel",
    rates: Rates,
    first: Array,
    waiting: Eggs,
    form: Any,
    shifts: Float[Array, "steps areas"],
    chance: Expected,
    noise: Any = None,
    *,
    continuing: bool = False,
) -> History:
    """Run the life cycle with recruits from one form of curve, times exp(`shifts`)."""
    arrives = np.resize(model.recruits_in_season, len(shifts))
    arrives[0] &= continuing

    def curve(eggs: Array, factor: Array) -> Array:
        return jnp.exp(model.recruitment.log_medians(eggs[None], model.scale)[form, 0]) * factor

    factors = jnp.exp(shifts) * arrives[:, None]
    return run(
        model.classes, rates, first, factors, chance, noise,
        curve=curve, waiting=waiting, continuing=continuing,
    )  # fmt: skip


def has_deviations(model: "PopulationModel") -> bool:
    """Say whether recruits stray from their curve."""
    sd = model.recruitment.sd
    return not (is_fixed(sd) and not sd.any())


def population(
    priors: "PopulationModel", data: Mapping[str, Any], centring: Centring | None = None
) -> State:
    """Declare a model's priors, states and likelihood to NumPyro."""
    model = realise(priors)
    grid, recruitment, events = model.grid, model.recruitment, model.recruiting
    rates = rates_of(model)
    first, waiting = start(model, rates)
    shifts = recruitment.shifts(grid.steps)[:, None]

    chance = Expected()
    noise: Any = None
    if model.process is not None:
        for name in model.process.LIMITS:
            spread_to(
                f"The process's {name}", getattr(model.process, name), (model.grid.areas,), "area"
            )
        if centring is None:
            chance = Latent(model.process, model.unit, model.shape_floor)
            noise = _latent(SURVIVAL, (grid.steps, grid.areas, grid.classes + 1))
        else:
            chance = Centred(model.process, model.unit, model.shape_floor)
            noise = (_latent(SURVIVORS, (grid.steps, grid.areas, grid.classes)), centring.living)

    if has_deviations(priors):
        logs = _latent(RECRUITS, (len(events), grid.areas)) + jnp.log(model.scale)
        recruits = jnp.zeros((grid.steps, grid.areas))
        # A slice is far cheaper to differentiate than a list of places.
        at = slice(1, grid.steps) if len(events) == grid.steps - 1 else events
        recruits = recruits.at[at].set(jnp.exp(logs), unique_indices=True)
        history = run(model.classes, rates, first, recruits, chance, noise)
        eggs = jnp.concatenate([waiting, history.eggs])
        medians = recruitment.log_medians(eggs[at], model.scale)
        deviations = (logs - shifts[events])[None] - medians
        evidence = recruitment.log_density(deviations)
        if centring is None:
            evidence += jnp.log(recruitment.form_weights)
            numpyro.factor("recruitment", logsumexp(evidence))
        else:
            chosen = np.arange(len(evidence)) == centring.form
            numpyro.factor("recruitment", jnp.where(chosen, evidence, 0).sum())
            evidence = jnp.where(chosen, 0.0, -jnp.inf)
    else:
        history = follow_curve(model, rates, first, waiting, 0, shifts, chance, noise)
        eggs = jnp.concatenate([waiting, history.eggs])
        deviations, evidence = jnp.zeros((1, len(events), grid.areas)), jnp.zeros(1)
    if isinstance(chance, Centred):
        numpyro.factor("process", history.record[2].sum())  # the engine adds the constant
    elif noise is not None:
        numpyro.factor("process", gamma.latent_log_density(noise, history.record[1]).sum())

    world = World(model, rates, history)
    for name, part in model.observations.items():
        try:
            expected = part.expected(world)
            if expected.shape != part.values.shape:
                raise DataError(
                    f"Its values have shape {part.values.shape}, but the model gives "
                    f"{expected.shape}. Use NaN for what was not observed."
                )
            numpyro.factor(f"{name}/likelihood", part.log_density(data[name], expected).sum())
        except DataError as error:
            raise DataError(f"Observation {name!r}: {error}") from None
    return State(world, jax.nn.softmax(evidence), deviations, eggs[grid.steps :])


def check_shapes(model: "PopulationModel") -> None:
    """Trace the model without computing anything, so that parts that do not fit are refused."""

    def trace() -> None:
        with handlers.block(), handlers.seed(rng_seed=0):
            population(model, model.data)

    with jax.enable_x64(True):
        jax.eval_shape(trace)
