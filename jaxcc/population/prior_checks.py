"""The paper's model against its priors, and against a saved posterior."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to

from jaxcc.errors import whole_number
from jaxcc.population.checks import PredictiveCheck
from jaxcc.population.coordinates import layout, potential, replay
from jaxcc.population.draws import map_draws
from jaxcc.population.dynamics import summary
from jaxcc.population.parameters import realise
from jaxcc.runtime.keys import replicate_ids, replicate_key

if TYPE_CHECKING:
    from jaxcc.population.fit import PopulationFit
    from jaxcc.population.model import PopulationModel


def prior_check(model: "PopulationModel", draws: int, seed: int | None) -> PredictiveCheck:
    """Compare a model's data with those that its priors give."""
    simulated = model.simulate(whole_number("draws", draws, 2), method="floored", seed=seed)
    return PredictiveCheck(model, "prior", model.data, simulated.drawn, simulated.seed)


def _prior(model: "PopulationModel", _: None, __: None, identity: Any) -> dict[str, Any]:
    with handlers.trace() as sites, handlers.seed(rng_seed=replicate_key(identity)):
        realise(model)
    return {name: site["value"] for name, site in sites.items()}


def prior_draws(model: "PopulationModel", draws: int, seed: int) -> dict[str, np.ndarray]:
    """Draw the parameters from their priors."""
    return dict(
        map_draws(_prior, model, None, None, replicate_ids(seed, "prior", np.arange(draws)))
    )


def _again(model: "PopulationModel", _: None, data: Any, unknowns: Any) -> tuple[Any, Any]:
    """Return a draw's yearly quantities and log density."""
    with handlers.trace() as sites:
        world = replay(model, data, unknowns).world
    free = [biject_to(sites[name]["fn"].support).inv(unknowns[name]) for name in layout(model)]
    return summary(*world), -potential(model, data, jnp.concatenate([x.ravel() for x in free]))


def is_fit_of(fit: "PopulationFit", model: "PopulationModel") -> bool:
    """Say whether a model with a fit's data has its unknowns, and gives its density and history."""
    unknowns = fit.unknowns(1)
    if set(unknowns) != set(layout(model)):
        return False
    try:
        return fit._begins_with(*map_draws(_again, model, None, model.data, unknowns))
    except (TypeError, ValueError):  # the unknowns have other shapes
        return False
