"""A model's unknowns as one unconstrained vector: its layout, start, density and meaning."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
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

from jaxcc.errors import DataError
from jaxcc.population.density import RECRUITS, SURVIVAL, State, has_deviations, population
from jaxcc.population.dynamics import start, summary
from jaxcc.population.parameters import is_fixed, realise
from jaxcc.runtime.arrays import is_traced

if TYPE_CHECKING:
    from jaxcc.population.model import PopulationModel

Vector = Float[Array, " size"]
Data = Mapping[str, Any]
IMPOSSIBLE = (
    "The data are impossible with every parameter in the middle of its prior. Look for fish "
    "observed where the model has none, and for priors in the wrong units."
)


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


def starts(model: "PopulationModel") -> dict[str, Array]:
    """Start parameters in the middle of their priors, and recruits on the curve. Unconstrained."""
    with handlers.trace() as sites, handlers.substitute(substitute_fn=_middle):
        known, rates, _ = population(model, model.data).world
    found = {
        name: dist.biject_to(site["fn"].support).inv(site["value"])
        for name, site in sites.items()
        if site["type"] == "sample" and not site["is_observed"]
    }
    if RECRUITS in found:
        per_fish = rates.mature_weight[0] * rates.eggs_per_weight[0]
        eggs = (start(known, rates)[0] * per_fish).sum(1)
        logs = known.recruitment.log_medians(eggs[None], known.scale)[0] - jnp.log(known.scale)
        found[RECRUITS] = jnp.broadcast_to(logs, found[RECRUITS].shape)
    return found


@functools.lru_cache(maxsize=16)
def layout(model: "PopulationModel") -> dict[str, tuple[int, ...]]:
    """Return each unknown's unconstrained shape, in the vector's order."""
    with jax.enable_x64(True):
        shapes = jax.eval_shape(lambda: starts(model))
    return {name: item.shape for name, item in shapes.items()}


@functools.lru_cache(maxsize=16)
def supports(model: "PopulationModel") -> dict[str, tuple[float, float]]:
    """Return the least and the most that each parameter's prior allows."""
    found = {}

    def look() -> None:
        with handlers.trace() as sites, handlers.seed(rng_seed=0):
            realise(model)
        for name, site in sites.items():
            support = getattr(site["fn"].support, "base_constraint", site["fn"].support)
            ends = (
                (0, 1) if isinstance(support, type(dist.constraints.simplex)) else (-np.inf, np.inf)
            )
            lower, upper = (
                getattr(support, "lower_bound", ends[0]),
                getattr(support, "upper_bound", ends[1]),
            )
            found[name] = (
                -np.inf if is_traced(lower) else float(np.asarray(lower).min()),
                np.inf if is_traced(upper) else float(np.asarray(upper).max()),
            )

    with jax.enable_x64(True):
        jax.eval_shape(look)
    return found


def is_latent(name: str) -> bool:
    """Say whether an unknown is part of the population's history, and not a parameter."""
    return name in (RECRUITS, SURVIVAL) or name.endswith(".steps")


def check_recruitment(model: "PopulationModel") -> None:
    """Refuse a model whose recruits can be simulated, but have no density."""
    sd, several = model.recruitment.sd, len(model.recruitment.forms) > 1
    if is_fixed(sd) and not sd.all() and (has_deviations(model) or several):
        raise DataError(
            "Recruitment's sd must be above 0 in every area, or else 0 in all with a single form."
        )


def starting_point(model: "PopulationModel") -> Vector:
    """Return the vector from which the search for the mode begins."""
    first = starts(model)
    return jnp.concatenate([first[name].ravel() for name in layout(model)])


def unpack(shapes: Mapping[str, tuple[int, ...]], x: Vector) -> dict[str, Array]:
    """Cut a vector into arrays by name."""
    pieces = jnp.split(x, np.cumsum([int(np.prod(shape)) for shape in shapes.values()])[:-1])
    return {name: piece.reshape(shapes[name]) for name, piece in zip(shapes, pieces, strict=True)}


def potential(model: "PopulationModel", data: Data, x: Vector) -> Float[Array, ""]:
    """Return the negative log posterior density, up to a constant."""
    with numpyro.validation_enabled(False):
        return jnp.asarray(
            potential_energy(population, (model, data), {}, unpack(layout(model), x))
        )


def potential_and_slope(model: "PopulationModel", data: Data, x: Vector) -> Float[Array, " size+1"]:
    """Return the potential followed by its gradient."""
    value, slope = jax.value_and_grad(potential, 2)(model, data, x)
    return jnp.concatenate([value[None], slope])


@contextlib.contextmanager
def constrained(free: Mapping[str, Array]) -> Iterator[Any]:
    """Give NumPyro's sites these unconstrained values, and yield its trace."""

    def constrain(site: dict[str, Any]) -> Any:
        if site["type"] == "sample" and site["name"] in free:
            return dist.biject_to(site["fn"].support)(free[site["name"]])
        return None

    with handlers.trace() as sites, handlers.substitute(substitute_fn=constrain):
        yield sites


def describe(model: "PopulationModel", _: None, data: Data, x: Vector) -> dict[str, Any]:
    """Return a point's unknowns by name, its yearly quantities, and each form's probability."""
    free = unpack(layout(model), x)
    with constrained(free) as sites:
        state = population(model, data)
    return {
        "unknowns": {name: sites[name]["value"] for name in free},
        "yearly": summary(*state.world),
        "forms": state.form_probability,
    }


def replay(model: "PopulationModel", data: Data, unknowns: Mapping[str, Array]) -> State:
    """Rebuild the population of one draw, from a posterior or from a fit's approximation."""
    if "states" in unknowns:
        packed = (data, unknowns["form"])
        return model._objective.replay(unknowns["values"], unknowns["states"], packed)[0]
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
