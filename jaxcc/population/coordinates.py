"""A model's unknowns as one unconstrained vector: its layout, start, density and meaning."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.infer.util import potential_energy

from jaxcc.population.density import RECRUITS, State, population
from jaxcc.population.dynamics import start, summary

if TYPE_CHECKING:
    from jaxcc.population.model import PopulationModel

Vector = Float[Array, " size"]
Data = Mapping[str, Any]


def _middle(site: dict[str, Any]) -> Array | None:
    """Return a central value of a site's prior."""
    if site["type"] != "sample" or site["is_observed"]:
        return None
    prior, transform = site["fn"], dist.biject_to(site["fn"].support)
    zero = transform(jnp.zeros(transform.inverse_shape(prior.shape())))
    try:
        value = prior.icdf(0.5) if isinstance(prior, dist.TransformedDistribution) else prior.mean
    except (NotImplementedError, ImportError):
        return jnp.asarray(zero)
    return jnp.where(jnp.isfinite(value), value, zero)


def _starts(model: "PopulationModel") -> dict[str, Array]:
    """Start parameters in the middle of their priors, and recruits on the curve. Unconstrained."""
    with handlers.trace() as sites, handlers.substitute(substitute_fn=_middle):
        known, rates, _ = population(model, model.data).world
    starts = {
        name: dist.biject_to(site["fn"].support).inv(site["value"])
        for name, site in sites.items()
        if site["type"] == "sample" and not site["is_observed"]
    }
    if RECRUITS in starts:
        per_fish = rates.mature_weight[0] * rates.eggs_per_weight[0]
        eggs = (start(known, rates)[0] * per_fish).sum(1)
        logs = known.recruitment.log_medians(eggs[None], known.scale)[0] - jnp.log(known.scale)
        starts[RECRUITS] = jnp.broadcast_to(logs, starts[RECRUITS].shape)
    return starts


@functools.lru_cache(maxsize=16)
def layout(model: "PopulationModel") -> dict[str, tuple[int, ...]]:
    """Return each unknown's unconstrained shape, in the vector's order."""
    with jax.enable_x64(True):
        shapes = jax.eval_shape(lambda: _starts(model))
    return {name: item.shape for name, item in shapes.items()}


def starting_point(model: "PopulationModel") -> Vector:
    """Return the vector from which the search for the mode begins."""
    starts = _starts(model)
    return jnp.concatenate([starts[name].ravel() for name in layout(model)])


def _unpack(model: "PopulationModel", x: Vector) -> dict[str, Array]:
    shapes = layout(model)
    pieces = jnp.split(x, np.cumsum([int(np.prod(shape)) for shape in shapes.values()])[:-1])
    return {name: piece.reshape(shapes[name]) for name, piece in zip(shapes, pieces, strict=True)}


def potential(model: "PopulationModel", data: Data, x: Vector) -> Float[Array, ""]:
    """Return the negative log posterior density, up to a constant."""
    with numpyro.validation_enabled(False):
        return jnp.asarray(potential_energy(population, (model, data), {}, _unpack(model, x)))


def potential_and_slope(model: "PopulationModel", data: Data, x: Vector) -> Float[Array, " size+1"]:
    """Return the potential followed by its gradient."""
    value, slope = jax.value_and_grad(potential, 2)(model, data, x)
    return jnp.concatenate([value[None], slope])


def describe(model: "PopulationModel", _: None, data: Data, x: Vector) -> dict[str, Any]:
    """Return a point's unknowns by name, its yearly quantities, and each form's probability."""
    free = _unpack(model, x)

    def constrain(site: dict[str, Any]) -> Any:
        if site["type"] == "sample" and site["name"] in free:
            return dist.biject_to(site["fn"].support)(free[site["name"]])
        return None

    with handlers.trace() as sites, handlers.substitute(substitute_fn=constrain):
        state = population(model, data)
    return {
        "unknowns": {name: sites[name]["value"] for name in free},
        "yearly": summary(*state.world),
        "forms": state.form_probability,
    }


def replay(model: "PopulationModel", data: Data, unknowns: Mapping[str, Array]) -> State:
    """Rebuild the population of one posterior draw."""
    with handlers.substitute(data=unknowns):
        return population(model, data)


class Whitened(eqx.Module):
    """The NumPyro model that is sampled: the posterior after a linear change of coordinates."""

    model: "PopulationModel" = eqx.field(static=True)

    def __call__(self, given: Data) -> None:
        z = numpyro.sample("z", dist.Normal(0.0, 1.0).expand(given["centre"].shape).mask(False))
        with handlers.block():
            value = potential(self.model, given["data"], given["centre"] + given["factor"] @ z)
        numpyro.factor("density", -value)
