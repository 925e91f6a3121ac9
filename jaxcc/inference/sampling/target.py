"""A NumPyro model as a log density over one flat, unconstrained vector."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import init_to_uniform
from numpyro.infer.util import constrain_fn, potential_energy

from jaxcc.errors import DataError, unknown
from jaxcc.runtime.programs import TRACING

Vector = Float[Array, " size"]
_ATTEMPTS = 50


class Target(NamedTuple):
    """One data set's posterior."""

    log_density: Callable[[Vector], Float[Array, ""]]
    variables: Callable[[Vector], dict[str, Array]]  # the sampled and deterministic sites


def _unconstrained(model: Any, data: Any, key: Array, given: Mapping[str, Any]) -> dict[str, Array]:
    """Start each latent site at its given value, or else at random in (-2, 2), unconstrained."""

    def choose(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        if site["fn"].support.is_discrete:
            raise DataError(f"NUTS cannot sample the discrete {site['name']!r}: sum it out.")
        return given[site["name"]] if site["name"] in given else init_to_uniform(site)

    trace = handlers.trace(handlers.substitute(handlers.seed(model, key), substitute_fn=choose))
    with TRACING:
        found = trace.get_trace(data)
    sites = {
        name: biject_to(site["fn"].support).inv(site["value"])
        for name, site in found.items()
        if site["type"] == "sample" and not site["is_observed"]
    }
    if not sites:
        raise DataError("The model has nothing to sample: leave at least one parameter free.")
    for name in given:
        if name not in sites:
            raise unknown("sampled site in init", name, sites)
    return sites


def build_target(model: Any, data: Any) -> Target:
    """Return the log density of `model(data)`, and the map back to its variables."""
    shapes = jax.eval_shape(lambda: _unconstrained(model, data, jax.random.key(0), {}))
    _, unravel = ravel_pytree(jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes))

    def log_density(x: Vector) -> Array:
        with TRACING:
            return -jnp.asarray(potential_energy(model, (data,), {}, unravel(x)))

    def variables(x: Vector) -> dict[str, Array]:
        with TRACING:
            return dict(constrain_fn(model, (data,), {}, unravel(x), return_deterministic=True))

    return Target(log_density, variables)


def find_start(
    model: Any, data: Any, key: PRNGKeyArray, given: Mapping[str, Any], jitter: Array
) -> Vector:
    """Draw a start, again and again until its density is finite or the attempts run out."""
    log_density = build_target(model, data).log_density

    def draw(attempt: Array) -> Vector:
        first, second = jax.random.split(jax.random.fold_in(key, attempt))
        x, _ = ravel_pytree(_unconstrained(model, data, first, given))
        return jnp.asarray(x + jitter * jax.random.uniform(second, x.shape, x.dtype, -1, 1))

    def again(carry: tuple[Array, Vector, Array]) -> tuple[Array, Vector, Array]:
        x = draw(carry[0])
        return carry[0] + 1, x, jnp.isfinite(log_density(x))

    like = jax.eval_shape(draw, jnp.int32(0))
    start = (jnp.int32(0), jnp.zeros(like.shape, like.dtype), jnp.array(False))
    return lax.while_loop(lambda carry: ~carry[2] & (carry[0] < _ATTEMPTS), again, start)[1]
