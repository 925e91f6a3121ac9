"""The model as a NumPyro function, and its unknowns as one unconstrained vector.

Recruits are unknowns in their own right, relative to the model's scale. The stock-recruitment
curve then stays outside the scan, and its forms can be summed out exactly.
"""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, PyTree
from numpyro import handlers
from numpyro.infer.util import potential_energy

from jaxcc.errors import DataError
from jaxcc.population.dirichlet.dynamics import Eggs, run, start, summary
from jaxcc.population.dirichlet.parameters import is_fixed, realise, spread_to
from jaxcc.population.dirichlet.population import History, Population, World, rates_of
from jaxcc.population.dirichlet.process import Centred, Expected, Latent, latent_log_density
from jaxcc.population.dirichlet.rates import Rates
from jaxcc.runtime.arrays import is_traced

RECRUITS, SURVIVAL, SURVIVORS = "log_recruits", "survival_latents", "log_survivors"
Vector = Float[Array, " size"]
Data = Mapping[str, Any]
IMPOSSIBLE = (
    "The data are impossible with every parameter in the middle of its prior. Look for fish "
    "observed where the model has none, and for priors in the wrong units."
)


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
    model: Population,
    rates: Rates,
    first: Array,
    waiting: Eggs,
    form: Any,
    shifts: Float[Array, "steps areas"],
    chance: Expected,
    noise: PyTree = None,
    *,
    continuing: bool = False,
    instead: Float[Array, "steps areas"] | None = None,
) -> History:
    """Run the life cycle with recruits from one form of curve, times exp(`shifts`).

    Any recruits in `instead` that are not NaN take the place of the curve's.
    """
    arrives = np.resize(model.recruits_in_season, len(shifts))
    arrives[0] &= continuing

    def curve(eggs: Array, now: tuple[Array, Array | None]) -> Array:
        own = jnp.exp(model.recruitment.log_medians(eggs[None], model.scale)[form, 0]) * now[0]
        return own if now[1] is None else jnp.where(jnp.isnan(now[1]), own, now[1])

    factors = (jnp.exp(shifts) * arrives[:, None], instead)
    return run(
        model.classes, rates, first, factors, chance, noise,
        curve=curve, waiting=waiting, continuing=continuing,
    )  # fmt: skip


def has_deviations(model: Population) -> bool:
    """Say whether recruits stray from their curve."""
    sd = model.recruitment.sd
    return not (is_fixed(sd) and not sd.any())


def population(
    priors: Population, data: Mapping[str, Any], centring: Centring | None = None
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
        numpyro.factor("process", latent_log_density(noise, history.record[1]).sum())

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


def check_shapes(model: Population) -> None:
    """Trace the model without computing anything, so that parts that do not fit are refused."""

    def trace() -> None:
        with handlers.block(), handlers.seed(rng_seed=0):
            population(model, model.data)

    with jax.enable_x64(True):
        jax.eval_shape(trace)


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


def starts(model: Population) -> dict[str, Array]:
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
def layout(model: Population) -> dict[str, tuple[int, ...]]:
    """Return each unknown's unconstrained shape, in the vector's order."""
    with jax.enable_x64(True):
        shapes = jax.eval_shape(lambda: starts(model))
    return {name: item.shape for name, item in shapes.items()}


@functools.lru_cache(maxsize=16)
def supports(model: Population) -> dict[str, tuple[float, float]]:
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


def check_recruitment(model: Population) -> None:
    """Refuse a model whose recruits can be simulated, but have no density."""
    sd, several = model.recruitment.sd, len(model.recruitment.forms) > 1
    if is_fixed(sd) and not sd.all() and (has_deviations(model) or several):
        raise DataError(
            "Recruitment's sd must be above 0 in every area, or else 0 in all with a single form."
        )


def starting_point(model: Population) -> Vector:
    """Return the vector from which the search for the mode begins."""
    first = starts(model)
    return jnp.concatenate([first[name].ravel() for name in layout(model)])


def unpack(shapes: Mapping[str, tuple[int, ...]], x: Vector) -> dict[str, Array]:
    """Cut a vector into arrays by name."""
    pieces = jnp.split(x, np.cumsum([int(np.prod(shape)) for shape in shapes.values()])[:-1])
    return {name: piece.reshape(shapes[name]) for name, piece in zip(shapes, pieces, strict=True)}


def potential(model: Population, data: Data, x: Vector) -> Float[Array, ""]:
    """Return the negative log posterior density, up to a constant."""
    with numpyro.validation_enabled(False):
        return jnp.asarray(
            potential_energy(population, (model, data), {}, unpack(layout(model), x))
        )


def potential_and_slope(model: Population, data: Data, x: Vector) -> Float[Array, " size+1"]:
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


def describe(model: Population, _: None, data: Data, x: Vector) -> dict[str, Any]:
    """Return a point's unknowns by name, its yearly quantities, and each form's probability."""
    free = unpack(layout(model), x)
    with constrained(free) as sites:
        state = population(model, data)
    return {
        "unknowns": {name: sites[name]["value"] for name in free},
        "yearly": summary(*state.world),
        "forms": state.form_probability,
    }


def replay(model: Population, data: Data, unknowns: Mapping[str, Array]) -> State:
    """Rebuild the population of one of the sampler's draws."""
    with handlers.substitute(data=unknowns):
        return population(model, data)


class Whitened(eqx.Module):
    """The NumPyro model that is sampled: the posterior after a linear change of coordinates."""

    model: Population = eqx.field(static=True)

    def __call__(self, given: Data) -> None:
        z = numpyro.sample("z", dist.Normal(0.0, 1.0).expand(given["centre"].shape).mask(False))
        with handlers.block():
            value = potential(self.model, given["data"], given["centre"] + given["factor"] @ z)
        numpyro.factor("density", -value)
