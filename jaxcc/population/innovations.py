"""The paper's model as errors that are independent and standard normal, or nearly so."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import digamma, polygamma
from jaxtyping import Array, Float

from jaxcc.population.density import RECRUITS, SURVIVORS
from jaxcc.population.labels import Source
from jaxcc.population.observations import Lognormal, World

if TYPE_CHECKING:
    from jaxcc.population.model import PopulationModel

Tables = dict[str, Array]


def _survival(world: World, living: np.ndarray) -> Float[Array, "steps areas classes"]:
    """Standardise each class's log survivors against the dead, by the Dirichlet's moments."""
    history = world.history
    dead, shapes = history.record[:2]
    expected = history.grown * world.rates.fates()[0] * dead[..., None]
    ratios = jnp.log(jnp.where(living, history.survivors, 1) / jnp.where(living, expected, 1))
    means = digamma(shapes) - jnp.log(shapes)
    sd = lax.stop_gradient(jnp.sqrt(polygamma(1, shapes)))
    z = jnp.where(living, (ratios - means[..., :-1] + means[..., -1:]) / sd[..., :-1], 0)
    # The dead's error is in every ratio. This symmetric root keeps each class's own in its place.
    shared = jnp.where(living, sd[..., -1:] / sd[..., :-1], 0)
    root = jnp.sqrt(1 + (shared**2).sum(2, keepdims=True))
    z -= shared * (shared * z).sum(2, keepdims=True) / (root * (root + 1))
    return jnp.where(living, z, jnp.nan)


def _by_area(model: "PopulationModel", name: str) -> list[str]:
    return [name + f" in {area}" * (len(model.areas) > 1) for area in model.areas]


def standardised(priors: "PopulationModel", data: Any, unknowns: Any) -> tuple[Tables, Tables]:
    """Return the process's errors, and those of the lognormal data, with NaN for none."""
    layout, values = priors._objective.layout, unknowns["values"]
    process: Tables = {}
    states = layout.arrangement.unknowns(unknowns["states"])
    state, sites = layout.unknowns.trace(values, states, data, unknowns["form"])
    model = state.world.model
    if RECRUITS in layout.unknowns.states:
        found = model.recruitment.innovations(state.deviations)[unknowns["form"]]
        process |= dict(zip(_by_area(model, "recruits"), found.T, strict=True))
    if layout.unknowns.living is not None:
        found = _survival(state.world, layout.unknowns.living)
        process |= dict(zip(_by_area(model, "survival"), found.swapaxes(0, 1), strict=True))
    for name in layout.unknowns.states.keys() - {RECRUITS, SURVIVORS}:
        steps = sites[name]["value"] / jnp.sqrt(sites[name]["fn"].variance)
        process[name.removesuffix(".steps")] = (
            steps.reshape(len(steps), -1) if steps.ndim > 1 else steps
        )
    errors = {
        name: jnp.where(
            jnp.isnan(data[name]), jnp.nan, -part._errors(data[name], part.expected(state.world))
        )
        for name, part in model.observations.items()
        if isinstance(part, Lognormal)
    }
    return process, errors


def process_sources(model: "PopulationModel") -> dict[str, Source]:
    """Label the process's errors. A walk's steps go by the time at which they end."""
    found: dict[str, Source] = {}
    times = model._times
    for name, (rows, *rest) in model._objective.layout.unknowns.states.items():
        if name == RECRUITS:
            found |= dict.fromkeys(_by_area(model, "recruits"), Source(times[model.recruiting]))
        elif name == SURVIVORS:
            found |= dict.fromkeys(_by_area(model, "survival"), Source(times, model.classes.labels))
        else:
            span = times if rows >= len(model.years) else np.asarray(model.years, float)
            ends = span[np.linspace(0, len(span) - 1, rows + 1)[1:].round().astype(int)]
            columns = np.arange(int(np.prod(rest))) if rest else None
            found[name.removesuffix(".steps")] = Source(ends, columns)
    return found
